"""Training on a record's head: CTLE, clock recovery, MMSE start, LMS and lock detection."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xarray as xr

from sdla_xr.cdr.argument_types import SymbolRateArgument
from sdla_xr.cdr.lock_detect import NoLockError, check_finite
from sdla_xr.cdr.recovered_clock import RecoveredClock, symbols_within
from sdla_xr.cdr.settings import RATE_TOLERANCE
from sdla_xr.cdr.slicer_loop import Detector, run_slicer_loop
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.jit import as_kernel_record
from sdla_xr.core.units import si
from sdla_xr.dsp.interpolation import SINC_HALF_WIDTH
from sdla_xr.receiver import timing
from sdla_xr.receiver.blind.acquisition import OPEN_EYE_MSE
from sdla_xr.receiver.ctle_response import CtleFamily, CtleGains
from sdla_xr.receiver.ffe_dfe.adaptation import redecide_training, set_up_lms
from sdla_xr.receiver.ffe_dfe.lms import LmsProblem, LmsResult
from sdla_xr.receiver.ffe_dfe.lms_kernel import run_lms
from sdla_xr.receiver.lock_detect import ReceiverLock, detect_lock
from sdla_xr.receiver.mmse import MAX_PHASE_ADVANCE, MmseSolution, MmseSolver, check_block_size
from sdla_xr.receiver.phase_scan import find_main_taps, main_tap_is_free, with_move_penalty
from sdla_xr.receiver.record import ReceiverInput
from sdla_xr.receiver.settings import ReceiverSettings
from sdla_xr.receiver.training import TrainingSequence, find_training_sequence

# Each round of deciding the training block again removes most of the bias that is left.
REDECISIONS = 2


class FirstClock(NamedTuple):
    """The clock that training uses, and the variance that its source gives it, in UI squared."""

    clock: RecoveredClock
    variance: float
    training: TrainingSequence | None = None  # of bursts, which their clock comes with


class TrainedRecord(NamedTuple):
    """A record behind its CTLE, with its mean, its sampling clock and the taps to start from."""

    x: np.ndarray
    mean: float
    clock: RecoveredClock
    training: TrainingSequence
    solution: MmseSolution
    slicer_clock: timing.SlicerClock | None = None  # if that gave the `clock`


class ReceivedRecord(NamedTuple):
    """All that the receiver found in one record, or in the head of a long one."""

    trained: TrainedRecord
    problem: LmsProblem
    result: LmsResult
    lock: ReceiverLock

    def reliable_symbols(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the sampling positions and the amplitudes of the decisions to rely on."""
        amplitudes, idle = self.problem.amplitudes[self.result.symbols], self.problem.idle
        if idle.size:
            return self.problem.centres, np.where(np.isnan(idle), amplitudes, idle)
        kept = slice(self.lock.kept.start + self.lock.settled, self.lock.kept.stop)
        return self.problem.centres[kept], amplitudes[kept]


class ReceiverChain:
    """The settings of one call, ready to be applied at each point of a sweep.

    Attributes
    ----------
    ctle_settling : tuple of int
        The samples at the start and at the end on which the CTLE has not settled.
    kept : slice
        The samples that every point returns: those on which the slowest one's filters settle.
    detector : str or None
        The phase detector behind the equalizer, if the user asks for one.
    searches_phase : bool
        Whether the MMSE solver chooses the sampling phase.
    moves_main_tap : bool
        Whether another of the FFE's taps may become the main one.
    """

    def __init__(
        self, wave: xr.DataArray, symbol_rate: SymbolRateArgument, settings: ReceiverSettings
    ) -> None:
        self.wave, self.settings = wave, settings
        self.dtype = np.dtype(np.float32 if wave.dtype == np.float32 else np.float64)
        self.clock_sweep = timing.AcquiringClockSweep(wave, symbol_rate, settings)
        self.axis = self.clock_sweep.axis
        self.rate_is_estimated = not (self.clock_sweep.rate_given or self.clock_sweep.external)
        self.ffe, self.dfe = settings.ffe_or_bypass, settings.dfe_or_bypass
        self.ctle = CtleFamily(settings.ctle, self.axis.step) if settings.ctle else None
        if self.ffe.count > 1 or (self.ctle and self.ctle.needs_rate):
            self.clock_sweep.estimate_rates()
        self._highest_rate = 0.5 / self.axis.step  # stands in for a rate that nothing depends on
        self.slowest_rate = self.clock_sweep.slowest_rate or self._highest_rate
        self.ctle_settling = self.ctle.settling_samples(self.slowest_rate) if self.ctle else (0, 0)

        self.follows_data = settings.clock.method != "explicit" or self.clock_sweep.auto_delay
        self.detector = settings.clock.slicer_detector
        equalizes = bool(self.ctle) or self.ffe.count > 1 or self.dfe.count > 0
        # A detector's own phase is not searched, but the taps in its loop are the best ones.
        is_free = settings.phase is None or self.detector is not None
        self._trains_at_best_phase = is_free and self.follows_data and equalizes
        self.searches_phase = self._trains_at_best_phase and self.detector is None
        self.moves_main_tap = self._trains_at_best_phase and main_tap_is_free(self.ffe, self.dfe)
        self.kept = self._settled_samples()

    def _settled_samples(self) -> slice:
        axis, ffe, (head, tail) = self.axis, self.ffe, self.ctle_settling
        if ffe.count > 1:
            lowest_rate = self.slowest_rate * (1 - RATE_TOLERANCE)
            tap_spacing = 1 / (lowest_rate * axis.step * ffe.taps_per_symbol)
            first_main, last_main = (0, ffe.count - 1) if self.moves_main_tap else (ffe.main,) * 2
            head += math.ceil(tap_spacing * (ffe.count - 1 - first_main)) + SINC_HALF_WIDTH
            tail += math.ceil(tap_spacing * last_main) + SINC_HALF_WIDTH
        if head + tail + 2 > axis.size:
            raise SdlaError(
                f"the equalizers take {si((head + tail) * axis.step, 's')} to settle, and the "
                f"waveform lasts {si(axis.size * axis.step, 's')}. Record more, or check the "
                "settings' units",
                code="waveform.too_short",
            )
        return slice(head, axis.size - tail)

    def apply_ctle(self, record: ReceiverInput, gains: CtleGains | None) -> ReceiverInput:
        """Return the record behind the CTLE with these gains, if there is a CTLE."""
        if self.ctle is None or gains is None:
            return record
        check_finite(record.x, record.axis)  # before the filter spreads a gap
        filtered = self.ctle.apply(record.x, gains, record.rate.item() or self._highest_rate)
        return record._replace(x=as_kernel_record(filtered))

    def receive(self, record: ReceiverInput) -> ReceivedRecord:
        """Receive a record that has passed any CTLE. Raises `NoLockError`."""
        first = self.first_clock(record, before_equalizer=self.ffe.count > 1)
        try:
            return self._equalize(record, first)
        except NoLockError:
            # Edges that only just show a clock may have slipped.
            retry = 0 < first.variance < np.inf and self._tone_clock(record)
            if not retry:
                raise
        return self._equalize(record, retry)

    def _equalize(self, record: ReceiverInput, first: FirstClock) -> ReceivedRecord:
        trained = self._train(record, first)
        if self.detector:
            return self._adapt(record, self._retime(record, trained, self.detector))
        is_tone = first.variance == np.inf
        settings = self.settings.clock
        may_retime = self.ffe.count > 1 and (settings.method, settings.detector) == ("pll", "auto")
        # Behind a CTLE it is always tried, so that all settings are compared with the same clock.
        is_useful = bool(self.ctle) or timing.timing_costs_snr(first.variance, trained.solution)
        if is_tone or (may_retime and is_useful and not record.bursts):
            # If this fails, the first clock may still serve, or else shows why.
            with suppress(NoLockError):
                retimed = self._retime(record, trained, "mueller_muller")
                if is_tone or retimed.solution.mse < trained.solution.mse:
                    return self._adapt(record, retimed)
        if is_tone:
            trained = trained._replace(clock=self._as_requested(record, trained.clock))
        return self._adapt(record, trained)

    def _as_requested(self, record: ReceiverInput, clock: RecoveredClock) -> RecoveredClock:
        """Return a clock that follows the data, or the line through it for a constant clock."""
        if self.settings.clock.method != "constant":
            return clock
        return clock._replace(centres=timing.straighten(clock.centres, self.stated_ui(record.rate)))

    def stated_ui(self, rate: np.ndarray) -> float | None:
        """Return the unit interval in samples, if a constant clock must keep exactly this rate."""
        is_stated = rate.item() and not self.settings.clock.fit_rate
        return 1 / (rate.item() * self.axis.step) if is_stated else None

    def _adapt(self, record: ReceiverInput, trained: TrainedRecord) -> ReceivedRecord:
        """Run the FFE, DFE and slicer over the record, and judge the lock from their decisions."""
        x, mean, clock, training, solution, _ = trained
        problem = set_up_lms(x, mean, clock.centres, clock.ui, solution, training, self.settings)
        result = run_lms(problem)
        times = record.axis.start + record.axis.step * clock.centres
        lock = detect_lock(result, times, training, self.settings, self.rate_is_estimated)
        return ReceivedRecord(trained, problem, result, lock)

    def training_sequence(self, record: ReceiverInput, first: FirstClock) -> TrainingSequence:
        """Return the symbols to train on, for a record that has passed any CTLE."""
        return first.training or find_training_sequence(
            record.x, first.clock.centres, self.settings
        )

    def _train(self, record: ReceiverInput, first: FirstClock) -> TrainedRecord:
        """Find the training sequence, and solve for the sampling phase and the taps."""
        clock, training = first.clock, self.training_sequence(record, first)
        # A pulse with a flat top has no best phase, and is sampled near its centre instead.
        is_rounded = bool(self.ctle) or not training.eye_is_open
        if not (self.moves_main_tap and is_rounded):
            phase = 0.0 if self.detector else self.settings.phase or 0.0
            by_snr = is_rounded and self._trains_at_best_phase and self.ffe.adapts
            main = self.ffe.main if by_snr and self.ffe.count > 1 else None
            return self._train_from(record.x, clock, training, phase, main)
        check_block_size(training.block_size, self.ffe.count + self.dfe.count)
        delays, trials = self.ffe.delays, []
        for tap, phase in find_main_taps(record.x, clock.centres, training, self.settings):
            # Whole UIs only renumber the symbols, so the clock stays within the record.
            whole = round(phase)
            moved = clock._replace(centres=clock.centres + (phase - whole) * clock.ui)
            delayed = training.delayed(whole, clock.centres.size)
            trained = self._train_from(record.x, moved, delayed, phase, tap)
            cost = with_move_penalty(trained.solution.cost, delays[tap], self.settings)
            trials.append((float(cost), trained))
        return min(trials, key=lambda trial: trial[0])[1]

    def _train_from(
        self,
        x: np.ndarray,
        clock: RecoveredClock,
        training: TrainingSequence,
        phase: float,
        main: int | None,
    ) -> TrainedRecord:
        """Solve from a `clock` that has the given `phase`, and again with better decisions."""
        trained = self._solve(
            x, clock, training, phase, self._trains_at_best_phase, main, self.moves_main_tap
        )
        # Wrong blind decisions bias the taps, and the user's own DFE may make fewer.
        may_err = training.blind_mse > OPEN_EYE_MSE and not training.idle.size
        for _ in range(REDECISIONS if self.dfe.count and may_err else 0):
            x, mean, clock, training, solution, _ = trained
            arguments = x, mean, clock.centres, clock.ui, solution, training, self.settings
            if not (better := redecide_training(*arguments)):
                break
            clock = clock._replace(centres=clock.centres.copy())
            again = self._solve(x, clock, better, solution.phase, main is not None, main)
            if main is not None and again.solution.cost > solution.cost:  # it had a longer burst
                break
            trained = again
        return trained

    def _solve(
        self,
        x: np.ndarray,
        clock: RecoveredClock,
        training: TrainingSequence,
        phase: float,
        search_phase: bool,
        main: int | None,
        is_near_best: bool = True,
    ) -> TrainedRecord:
        """Run the MMSE solver from a `clock` that has the given `phase`, and move it in place."""
        centres = clock.centres
        behind_ctle = self.ctle is not None
        solver = MmseSolver(x, centres, training, self.ffe, self.dfe, main, behind_ctle=behind_ctle)
        solution = solver.solve(search_phase, nearby=is_near_best and main is not None)
        if search_phase:
            centres += solution.phase * clock.ui
            phase += solution.phase
        else:  # a whole UI, which renumbers the symbols and leaves the clock where it is
            training = training.delayed(round(solution.phase), centres.size)
        return TrainedRecord(x, solver.mean, clock, training, solution._replace(phase=phase))

    def _retime(
        self, record: ReceiverInput, trained: TrainedRecord, detector: Detector
    ) -> TrainedRecord:
        """Take the clock from a loop behind the trained equalizer, and solve for the taps again."""
        x, mean, clock, training, solution, _ = trained
        step = record.axis.step
        signal = timing.slicer_input(x, mean, clock.ui, solution, self.settings)
        signal, loop, state, phase = timing.follow_slicer(
            signal, clock.centres, training, detector, self.settings, step
        )
        stop = clock.centres[-1] + (phase + 0.5) * clock.ui
        centres = run_slicer_loop(signal, loop, state.copy(), stop)
        slicer_clock = timing.SlicerClock(solution, mean, signal._replace(x=x[:0]), loop, state)
        centres = self._as_requested(record, clock._replace(centres=centres)).centres
        # A phase counts from the lock point of the user's detector, and otherwise from the edges.
        shift = (self.settings.phase or 0.0) if self.detector else -phase
        centres += shift * clock.ui
        centres = centres[: np.searchsorted(centres, self._inside(record).stop - 1)]
        ui = float(centres[-1] - centres[0]) / (centres.size - 1)
        clock = clock._replace(centres=centres, ui=ui)
        phase = shift if self.detector else solution.phase
        retimed = self._solve(x, clock, training, phase, self.searches_phase, solution.main)
        return retimed._replace(slicer_clock=slicer_clock)

    def first_clock(self, record: ReceiverInput, *, before_equalizer: bool) -> FirstClock:
        """Return the clock to train with, for a record that has passed any CTLE."""
        if bursts := record.bursts:
            clock = bursts.clock
            centres = clock.centres + (self.settings.phase or 0.0) * clock.ui
            symbols = self._usable_symbols(record, centres, clock.ui)
            training = bursts.training_sequence(symbols, self.settings.levels)
            return FirstClock(clock._replace(centres=centres[symbols]), 0.0, training)
        options = {"before_equalizer": before_equalizer, "decimate": True}
        clock = self.clock_sweep.recover_part(self.behind_settled_ctle(record), **options)
        return self._place(record, clock)

    def _tone_clock(self, record: ReceiverInput) -> FirstClock | None:
        x, axis, rate, *_ = self.behind_settled_ctle(record)
        clock = self.clock_sweep.from_tone(x, axis, rate)
        return self._place(record, clock) if clock else None

    def behind_settled_ctle(self, record: ReceiverInput) -> ReceiverInput:
        """Return the record without the ends on which the CTLE has not settled."""
        head, tail = self.ctle_settling
        return record.part(head, record.x.size - tail)

    def _inside(self, record: ReceiverInput) -> slice:
        """Return `kept` for a record that may be only a part."""
        return slice(self.kept.start, record.x.size - (self.axis.size - self.kept.stop))

    def _place(self, record: ReceiverInput, clock: RecoveredClock) -> FirstClock:
        """Move the settled part's clock to the record and the given phase, and cut it to `kept`."""
        variance = timing.edge_timing_variance(clock, self.settings.clock, record.axis.step)
        centres, phase = clock.centres, 0.0 if self.detector else self.settings.phase or 0.0
        if shift := self.ctle_settling[0] + phase * clock.ui:
            centres += shift
        symbols = self._usable_symbols(record, centres, clock.ui)
        # Without its edges: the equalizers need none, and reusing their memory is faster.
        empty = np.empty(0)
        clock = clock._replace(centres=centres[symbols], edges=empty, edge_symbols=empty, tie=empty)
        return FirstClock(clock, variance)

    def _usable_symbols(self, record: ReceiverInput, centres: np.ndarray, ui: float) -> slice:
        # A detector's lock point and a phase after it can move the clock as far as a search can.
        moves = self._trains_at_best_phase or self.detector
        margin, inside = MAX_PHASE_ADVANCE * ui if moves else 0.0, self._inside(record)
        return symbols_within(centres, inside.start + margin, inside.stop - margin)
