"""A waveform sampled at its clock and sliced into symbols. Positions are in samples."""

from typing import Literal, NamedTuple, Self

import numpy as np

from sdla_xr.cdr.bursts.alignment import MAX_BETWEEN
from sdla_xr.cdr.bursts.layout import BurstLayout, number_through_idles
from sdla_xr.cdr.bursts.record import NoBurstError
from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.cdr.recovered_clock import RecoveredClock
from sdla_xr.dsp.crossings import Interpolation
from sdla_xr.dsp.edge_shape import choose_interpolation
from sdla_xr.dsp.interpolation import SINC_HALF_WIDTH, interpolate
from sdla_xr.dsp.slicer import midpoints, nearest_symbols
from sdla_xr.measure.pulse_fit import (
    IDLE_TAIL_LAGS,
    MAX_FITTED_SYMBOLS,
    POSTCURSORS,
    PRECURSORS,
    PulseTerms,
    SymbolGrid,
    fit_pulse,
    idle_ages,
)
from sdla_xr.receiver.blind.decisions import (
    SymbolDecisions,
    can_fit_channel,
    decide_symbols,
    find_levels,
    unexplained_variance,
)

# Fewer symbols cannot be expected to show every level and both kinds of edge.
MIN_SYMBOLS = 16
# But an acquisition may hold just one burst, and the shortest on a memory bus is this long.
MIN_BURST_SYMBOLS = 4
# Samples that differ by less than this share of their size differ by rounding alone.
FLAT_TOLERANCE = 1e-12
# The shape of the edges is judged from this many symbols, which hold a few hundred edges.
SHAPE_SYMBOLS = 512
# Below about 4 samples per symbol, a band-limited edge can look like a step or a ramp.
MIN_SAMPLES_PER_UI_FOR_SHAPE = 3.9
# A record is not band-limited if, at least once in `SYMBOLS_PER_STEP` symbols, it moves by this
# share of its swing within one sample. Only made-up data do that (both empirical).
STEP_SHARE, SYMBOLS_PER_STEP = 0.93, 32
# The swing is taken between these quantiles, which leave out overshoot.
SWING_QUANTILES = (0.1, 0.9)
# Behind the pulse response an idle changes slowly, so only one of so many samples is fitted.
LATE_IDLE_STEP = 4
# In level spacings. A wrong symbol leaves its sample about half a spacing or more from the fit of
# the pulse response, so one within half of that is right. A rough fit whose rms error is larger
# than the second limit saves the time of that test.
MAX_MISFIT, MAX_RMS_MISFIT = 0.25, 0.15

# Where a symbol begins by the clock: half a UI from the tick "before" that place, half a UI from
# the tick "after" it, or in the "middle" between the two.
ReferenceEdge = Literal["before", "after", "middle"]


class SlicedSignal(NamedTuple):
    """A waveform with its sampling instants, its samples there, and the symbols that they show."""

    volts: np.ndarray
    levels: int
    # The user's threshold of each eye; NaN where there is none.
    given_thresholds: np.ndarray
    # The clock's mean unit interval, its sampling instants, and the volts at those.
    ui: float
    centres: np.ndarray
    samples: np.ndarray
    # Where the data drift far from the clock, the slicer uses a tracking clock that stays in the
    # eye, so that each edge keeps its own symbol. Otherwise these are `centres` and `samples`.
    uses_tracking_clock: bool
    slicer_centres: np.ndarray
    slicer_samples: np.ndarray
    decisions: SymbolDecisions
    # The symbols at the start during which a PLL settles.
    settling_symbols: int
    # The curve between samples on which crossings are timed.
    interpolation: Interpolation
    # False for made-up steps and ramps, at which a sinc would ring.
    band_limited: bool
    # With bursts, the symbols are only those inside them.
    bursts: BurstLayout | None = None
    reference_edge: ReferenceEdge = "middle"

    def clock_edges(self, symbols: np.ndarray) -> np.ndarray:
        """Return where these symbols, of which none is the first, begin by the clock."""
        if self.reference_edge == "before":
            return self.centres[symbols - 1] + self.ui / 2
        if self.reference_edge == "after":
            return self.centres[symbols] - self.ui / 2
        return (self.centres[symbols - 1] + self.centres[symbols]) / 2

    def before(self, stop: float) -> Self:
        """Return the symbols that are sampled before `stop`."""
        count = int(np.searchsorted(self.centres, stop))
        if count >= self.centres.size:
            return self
        sliced, symbols, *others = self.decisions
        arrays = "centres", "samples", "slicer_centres", "slicer_samples"
        return self._replace(
            **{name: getattr(self, name)[:count] for name in arrays},
            decisions=SymbolDecisions._make((sliced[:count], symbols[:count], *others)),
            bursts=self.bursts and self.bursts.select(np.arange(self.centres.size) < count),
        )

    def volts_at(self, positions: np.ndarray) -> np.ndarray:
        """Return the waveform at these positions."""
        return _interpolate(self.volts, positions, self.band_limited)


def slice_signal(
    volts: np.ndarray,
    clock: RecoveredClock,
    levels: int,
    thresholds: np.ndarray,
    start: float = -np.inf,
    stop: float = np.inf,
) -> SlicedSignal:
    """Sample `volts` at the clock's instants from `start` up to `stop`, and decide the symbols."""
    ui = float(clock.centres[-1] - clock.centres[0]) / max(clock.centres.size - 1, 1)
    ui = clock.ui if clock.bursts else ui
    # Interpolation is not exact near the ends, and outside the clock's span the line may be idle.
    margin = SINC_HALF_WIDTH + ui / 2
    bounds = max(start, margin, clock.span[0]), min(stop, volts.size - 1 - margin, clock.span[1])
    first, last = np.searchsorted(clock.centres, bounds)
    bursts = clock.bursts
    if bursts:
        if last - first < MIN_BURST_SYMBOLS:
            raise NoBurstError(f"only {max(last - first, 0)} symbols lie in bursts; record more")
        index = np.arange(clock.centres.size)
        bursts = bursts.select((index >= first) & (index < last))
    elif last - first < MIN_SYMBOLS:
        # A part of a record may lie beyond the clock's ends. That is no failure if others do not.
        raise (NoLockError if np.isinf(start) and np.isinf(stop) else NoBurstError)(
            f"only {max(last - first, 0)} symbols are clocked, and a measurement needs "
            f"{MIN_SYMBOLS}; record more"
        )
    centres = slicer_centres = clock.centres[first:last]
    interpolation, band_limited = _edge_shape(volts, centres, ui, bursts is not None)
    samples = slicer_samples = _interpolate(volts, centres, band_limited)
    if clock.tracking_centres is not None:
        slicer_centres = clock.tracking_centres[first:last]
        slicer_samples = _interpolate(volts, slicer_centres, band_limited)
    lowest, highest = slicer_samples.min(), slicer_samples.max()
    if highest - lowest <= FLAT_TOLERANCE * max(-lowest, highest):
        raise NoLockError("the waveform is the same at every tick of the clock")
    for_slicer = None
    if np.isfinite(thresholds).any():
        own = midpoints(find_levels(slicer_samples, levels))
        for_slicer = np.where(np.isfinite(thresholds), thresholds, own)
    signal = SlicedSignal(
        volts=volts,
        levels=levels,
        given_thresholds=thresholds,
        ui=ui,
        centres=centres,
        samples=samples,
        uses_tracking_clock=clock.tracking_centres is not None,
        slicer_centres=slicer_centres,
        slicer_samples=slicer_samples,
        decisions=decide_symbols(slicer_samples, levels, for_slicer),
        settling_symbols=max(clock.settling_symbols - int(first), 0),
        interpolation=interpolation,
        band_limited=band_limited,
        bursts=bursts,
    )
    return _with_open_eye_confirmed(signal)


def _with_open_eye_confirmed(signal: SlicedSignal) -> SlicedSignal:
    """Mark a barely open eye as open if its symbols explain every sample, so that none is wrong."""
    (sliced, symbols, means, is_open), samples = signal.decisions, signal.slicer_samples
    if is_open or not (can_fit_channel(symbols) and np.array_equal(sliced, symbols)):
        return signal
    if unexplained_variance(samples, symbols) ** 0.5 > MAX_RMS_MISFIT * np.diff(means).mean():
        return signal
    if not (fit := fit_pulse(symbol_grid(signal), means)):
        return signal
    weights, residual = fit.solve(fit.grid.samples[fit.fitted])
    spacing = PulseTerms.from_weights(weights).pulse[PRECURSORS] * np.diff(fit.amplitudes).min()
    is_open = bool(np.abs(residual[fit.in_data]).max() < MAX_MISFIT * spacing)
    return signal._replace(decisions=signal.decisions._replace(eye_is_open=is_open))


def symbol_grid(signal: SlicedSignal) -> SymbolGrid:
    """Return the first symbols of a signal, with the idles between any bursts.

    An idle at a level is sampled too, on the clock of the burst before it. It shows the echoes and
    the tail that a short burst does not outlast, and that are an offset within the burst.
    """
    if not signal.bursts:
        rows = signal.decisions.symbols, signal.slicer_centres, signal.slicer_samples
        symbols, positions, samples = (row[:MAX_FITTED_SYMBOLS] for row in rows)
        return SymbolGrid(symbols, positions, samples)
    places, symbols, idle = fill_idles(signal)
    places = places[:MAX_FITTED_SYMBOLS]
    symbols = symbols[: places[-1] + 1]
    positions, samples = np.full((2, symbols.size), np.nan)
    positions[places] = signal.slicer_centres[: places.size]
    samples[places] = signal.slicer_samples[: places.size]
    is_idle = np.isnan(samples)
    if np.isnan(idle) and is_idle.any():
        # Only up to the first sign of anything else, such as a burst of the other direction.
        ages = idle_ages(is_idle)
        last = np.arange(ages.size) - ages
        breaks = np.cumsum(~is_idle | (symbols != np.bincount(symbols[is_idle]).argmax()))
        ahead = np.pad(breaks, (0, PRECURSORS + 1), "edge")[PRECURSORS + 1 :]
        is_wanted = (ages <= POSTCURSORS) | (ages % LATE_IDLE_STEP == 0)
        quiet = is_idle & (ahead == breaks[last]) & is_wanted & (ages <= IDLE_TAIL_LAGS[-1])
        positions[quiet] = positions[last[quiet]] + ages[quiet] * signal.ui
        samples[quiet] = signal.volts_at(positions[quiet])
    return SymbolGrid(symbols, positions, samples, is_idle, idle)


def fill_idles(signal: SlicedSignal) -> tuple[np.ndarray, np.ndarray, float]:
    """Put the symbols of bursts on a grid that runs on through the idles.

    Returns each one's place there, the symbols of the whole grid, and the idle level from -1 to 1
    if it lies between the levels, or else NaN. What lies outside the bursts is sliced as it is.
    """
    assert signal.bursts
    places = number_through_idles(signal.centres, signal.bursts.begins, signal.ui)
    means, idle = signal.decisions.means, signal.bursts.idle_level
    share = (idle - (means[0] + means[-1]) / 2) / (means[-1] - means[0] or np.nan)
    volts = np.full(places[-1] + 1, idle)
    if not abs(share) < MAX_BETWEEN:
        positions = np.interp(np.arange(volts.size), places, signal.centres)
        volts, share = signal.volts[np.rint(positions).astype(np.intp)], np.nan
    symbols = nearest_symbols(volts, means)
    symbols[places] = signal.decisions.symbols
    return places, symbols, float(2 * share)


def _edge_shape(
    volts: np.ndarray, centres: np.ndarray, ui: float, has_idles: bool
) -> tuple[Interpolation, bool]:
    """Return the curve on which to time crossings, and whether the record is band-limited."""
    if ui < MIN_SAMPLES_PER_UI_FOR_SHAPE:
        return "sinc", True
    head = volts[int(centres[0]) :][: int(SHAPE_SYMBOLS * ui)].astype(float)
    interpolation = choose_interpolation(head)
    if interpolation == "line":
        return interpolation, False
    count = max(int(head.size / ui / SYMBOLS_PER_STEP), 1)
    step = np.partition(np.abs(np.diff(head)), -count)[-count]
    data = volts[np.rint(centres[:SHAPE_SYMBOLS]).astype(np.intp)] if has_idles else head
    return interpolation, bool(step <= STEP_SHARE * np.ptp(np.quantile(data, SWING_QUANTILES)))


def _interpolate(volts: np.ndarray, positions: np.ndarray, band_limited: bool) -> np.ndarray:
    if band_limited:
        return interpolate(volts, positions)
    positions = positions.clip(0, volts.size - 1)
    before = np.minimum(positions.astype(np.intp), volts.size - 2)
    start = volts[before].astype(float)
    return start + (positions - before) * (volts[before + 1] - start)
