"""The receiver's clock: a first one from the edges or the clock tone, and one from the slicer."""

import copy
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from sdla_xr.cdr.clock_tone import find_tone_clock
from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.cdr.loop_filter import LoopFilter
from sdla_xr.cdr.recovered_clock import RecoveredClock
from sdla_xr.cdr.settings import ClockSettings
from sdla_xr.cdr.slicer_loop import (
    Detector,
    LoopInput,
    SlicerLoop,
    find_lock_point,
    run_slicer_loop,
    start_state,
)
from sdla_xr.cdr.sweep import ClockSweep
from sdla_xr.core.sweep import PointResult, ResultLayout, ResultVariable, SweepInput, map_sweep
from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.dsp.slicer import ideal_levels, ideal_power
from sdla_xr.receiver import heads
from sdla_xr.receiver.bursts import find_bursts
from sdla_xr.receiver.ffe_dfe.output_waveform import VaryingFfe, apply_ffe
from sdla_xr.receiver.mmse import MmseSolution
from sdla_xr.receiver.record import ReceiverInput, RecordSource
from sdla_xr.receiver.settings import ReceiverSettings
from sdla_xr.receiver.training import TrainingSequence

# This many edges give their spread to 2 %, and this many symbols a detector's lock point to about
# 0.005 UI.
MEASURED_EDGES, MEASURED_SYMBOLS = 2048, 4096
# The variance of the clock, over that of edges spread by ISI and noise: measured, for the golden
# PLL. It is in proportion to the loop's gain.
CLOCK_SHARE_OF_EDGE_VARIANCE = 0.008
# Behind an FFE the pulse is nearly a sinc. A timing error of t UI then adds this times t**2 to
# 1 / SNR.
ERROR_PER_SQUARED_UI = np.pi**2 / 3
# The edges serve while their noise costs less than this share of the error power: 0.2 dB.
MAX_TIMING_COST = 0.05
# Above 27 dB no symbol is at risk, so what the clock costs is judged as at that SNR.
MIN_JUDGED_MSE = 2e-3
# The slicer's loop first runs over this many symbols, two time constants of the golden PLL and
# more. It starts again on the line through them, and so in lock.
PULL_IN_SYMBOLS = 2048
# The largest postcursor that the detector adds to its errors, over the distance to a threshold.
# That adds an eighth to their power at an error ratio of 1e-2.
MAX_TRIM = 0.15


class AcquiringClockSweep(ClockSweep):
    """Clock recovery that uses the clock tone where the edges are too noisy to give a clock."""

    settings: ReceiverSettings

    def recover_part(self, record: ReceiverInput, **options: bool) -> RecoveredClock:
        """Recover a clock as `ClockSweep.recover` does, or else from the tone."""
        x, axis, rate, external, external_axis, _ = record
        sweep = copy.copy(self)
        if self.external:
            sweep.external = self.external._replace(axis=external_axis)
        try:
            return sweep.recover(x, axis, rate, external, **options)
        except NoLockError as error:
            if error.values.keys() & {"data_rate", "drift_ui"}:  # the edges do show a clock
                raise
            if not (clock := self.from_tone(x, axis, rate)):
                raise
            return clock

    def source(self, x: Any, rate: Any, external: Any = None) -> RecordSource:
        """Return the record that one point's part of `inputs` makes."""
        source, delay = RecordSource(x, self.axis, rate), self.settings.clock.delay
        if self.external:
            source.set_clock(external, self.external.axis, delay if isinstance(delay, float) else 0)
        return source

    @property
    def is_too_long_to_load(self) -> bool:
        """Whether lazy records are read a part at a time, and give lazy results."""
        is_lazy = any(each.array.chunks for each in self.inputs)
        return is_lazy and self.axis.size > heads.MAX_WHOLE_SAMPLES

    def estimate_rates(self) -> None:
        """Estimate each point's unknown rate now, from the part on which it will be trained."""
        if self.rate_given:
            return
        name = "estimated_symbol_rate"

        def estimate(*inputs: Any) -> PointResult:
            source = self.source(*inputs)
            for head in heads.Heads(source, self.settings).parts:
                record = source.part(head.start, head.stop)
                with suppress(NoLockError):  # the main pass fails in the same way, and reports it
                    return {name: 1 / (self._rough_ui(record) * self.axis.step)}
            return {}

        layout = ResultLayout({name: ResultVariable(fill=0.0)})
        in_blocks = self.is_too_long_to_load
        rates = map_sweep(
            estimate, self.inputs, layout, parallel=not in_blocks, in_blocks=in_blocks
        )
        self.inputs[1] = SweepInput("symbol_rate", rates[name].compute())

    def _rough_ui(self, record: ReceiverInput) -> float:
        # Bursts come first, as their idles can give a continuous clock a wrong rate.
        with suppress(NoLockError):
            if bursts := find_bursts(record, self.settings):
                return bursts.clock.ui
        return self.recover_part(record).ui

    def from_tone(self, x: np.ndarray, axis: TimeAxis, rate: np.ndarray) -> RecoveredClock | None:
        """Return the clock from the tone, if the settings allow it and there is one."""
        if self.external or self.settings.clock.detector == "edge" or np.isnan(rate):
            return None
        return find_tone_clock(x, axis, rate.item() or None, self.settings.levels)


def edge_timing_variance(clock: RecoveredClock, settings: ClockSettings, step: float) -> float:
    """Return the variance, in UI squared, that ISI and noise on the edges give the clock.

    It is infinite for a clock from the tone, which does not hold beyond the first symbols.
    """
    if not clock.pre_equalized:
        return 0.0
    if not clock.tie.size:
        return np.inf
    if settings.method != "pll":  # a constant clock averages all the edges
        return 0.0
    rate = 1 / (clock.ui * step)
    own, golden = (
        LoopFilter.from_settings(s, rate).proportional for s in (settings, ClockSettings())
    )
    spread = float(clock.tie[:MEASURED_EDGES].var()) / clock.ui**2
    return spread * CLOCK_SHARE_OF_EDGE_VARIANCE * own / golden


def timing_costs_snr(variance: float, solution: MmseSolution) -> bool:
    """Return whether a clock of this variance, in UI squared, lowers the SNR behind an FFE."""
    return ERROR_PER_SQUARED_UI * variance > MAX_TIMING_COST * max(solution.mse, MIN_JUDGED_MSE)


class SlicerClock(NamedTuple):
    """A loop behind the equalizer of `solution`, with its `state` at the first symbol.

    The `signal` holds no samples; `slicer_input` gives them.
    """

    solution: MmseSolution
    mean: float
    signal: LoopInput
    loop: SlicerLoop
    state: np.ndarray


def slicer_input(
    x: np.ndarray, mean: float, ui: float, solution: MmseSolution, settings: ReceiverSettings
) -> LoopInput:
    """Return the record behind the FFE of `solution`, and its DFE."""
    linear, level = np.empty(x.size, x.dtype), solution.level
    delays = settings.ffe_or_bypass.delays_from(solution.main) * ui
    ffe = VaryingFfe(
        delays, solution.ffe[None] / level, np.zeros(1), mean, -solution.offset / level
    )
    apply_ffe(x, ffe, 0, linear)
    return LoopInput(linear, ui, ideal_levels(settings.levels), solution.dfe / level)


def follow_slicer(
    signal: LoopInput,
    rough: np.ndarray,
    training: TrainingSequence,
    detector: Detector,
    settings: ReceiverSettings,
    step: float,
) -> tuple[LoopInput, SlicerLoop, np.ndarray, float]:
    """Return the signal for a slicer's loop, the loop, its first state, and its phase in UI.

    It begins with the same symbol as `rough`, and the phase counts from that clock. `step` is the
    sample interval in seconds.
    """
    sent = training.amplitudes[: min(training.block_size, MEASURED_SYMBOLS)]
    block, has_ffe = rough[training.first :][: sent.size], settings.ffe_or_bypass.count > 1
    phase, gain = find_lock_point(signal, detector, block, sent)
    if detector == "mueller_muller" and has_ffe and signal.dfe.size:
        # The precursor that an MMSE FFE leaves makes the loop lock early, where bursts of errors
        # push it out of lock. A postcursor of the same size brings it back to the FFE's own phase.
        limit = MAX_TRIM / (settings.levels - 1)
        trim = np.clip(phase * gain / ideal_power(settings.levels), -limit, limit)
        signal = signal._replace(trim=float(trim))
        phase, gain = find_lock_point(signal, detector, block, sent)
    if detector == "bang_bang" and has_ffe:
        # An FFE opens the eye only near the phase that it was set for. So the edge sample moves.
        signal, phase = signal._replace(edge_lead=0.5 - phase), 0.0
    period = signal.ui * step
    gains = LoopFilter.from_settings(settings.clock, 1 / period).discrete_gains(period)
    loop = SlicerLoop(detector, gain, *gains)

    def state_at_start(centres: np.ndarray) -> np.ndarray:
        line = straighten(centres, None if loop.ki else signal.ui)
        return start_state(signal, line[0], (line[-1] - line[0]) / (line.size - 1) / signal.ui - 1)

    head = rough[:PULL_IN_SYMBOLS] + phase * signal.ui
    head = run_slicer_loop(signal, loop, state_at_start(head), head[-1])
    return signal, loop, state_at_start(head), phase


def straighten(centres: np.ndarray, stated_ui: float | None) -> np.ndarray:
    """Return the constant clock nearest to `centres`; with `stated_ui`, at exactly that rate."""
    symbols = np.arange(centres.size) - (centres.size - 1) / 2
    return centres.mean() + symbols * (stated_ui or symbols @ centres / (symbols @ symbols))
