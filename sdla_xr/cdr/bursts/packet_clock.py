"""The clock of bursts that have no strobe. Positions are in samples.

Bursts from one transmitter whose clock runs on share a clock, as continuous data do. Otherwise, as
on USB 2, each burst gets a clock of its own.
"""

from typing import NamedTuple

import numpy as np

from sdla_xr.cdr.bursts.edges import OuterLevels
from sdla_xr.cdr.bursts.layout import BurstLayout, within
from sdla_xr.cdr.lock_detect import NoLockError, drift_warning
from sdla_xr.cdr.pll import fit_clock
from sdla_xr.cdr.recovered_clock import RecoveredClock
from sdla_xr.cdr.settings import ClockSettings
from sdla_xr.cdr.symbol_rate.spectral_line import MIN_EDGES
from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.dsp.gram import gram_matrix
from sdla_xr.dsp.interpolation import interpolate

# The phase at a place in a burst is the mean of this many edges on each side, or at an end of as
# many on one side. That divides the jitter by 4, and is short enough to follow wander.
_PHASE_EDGES = 16
# The runs of PAM4 give the unit interval to about 1 %, which is half a UI over those edges. It is
# refined in these steps, on so many edges.
_UI_FACTORS, _REFINING_EDGES = np.linspace(0.98, 1.02, 81), 1024
# In a short pattern, the runs can suggest a wrong one. If the edges' phasors then have less than
# this share of the power of perfect ones, as with 0.13 UI rms of jitter, the search is wider.
_MIN_PHASE_POWER, _FAR_UI_FACTORS = 0.5, np.geomspace(0.6, 1.7, 1000)
# Groups of fewer edges span under 32 UI, over which that 1 % miscounts no symbol.
_MIN_REFINING_GROUP = 8
# In UI: longer runs leave the same ISI. The mean of fewer edges than this is shrunk towards zero.
_ISI_RUN, _MIN_ISI_EDGES = 4, 8
# In UI from an edge of PAM4: its own two symbols, and the others whose ISI is taken out.
_ISI_OFFSETS = np.array([0.5, -0.5, 1.5, -1.5, -2.5, -3.5, -4.5, -5.5])
# The clock and the ISI are fitted in turn. Each round leaves about a quarter of the error.
_ISI_ROUNDS = 3
# Bursts share a clock if bursts of random phase would line up as well only with this probability.
_FALSE_SHARING = 1e-3
# In UI. No idle may step the phase by more, or its symbols could be miscounted.
_MAX_SHARED_STEP = 0.3
# In UI. Idles that are all a little too long would give a shared clock a wrong rate. It must not
# drift from the bursts' own rate by more than this within a burst.
_MAX_SHARED_DRIFT = 0.03
# Steps between bursts are real if they are 3 times the jitter within them and 0.1 UI rms, a third
# of what unrelated phases give. Bursts of fewer edges do not show their jitter.
_MIN_STEP_OVER_JITTER, _MIN_RMS_STEP, _MIN_EDGES_FOR_STEPS = 3, 0.1, 6
# A symbol outside a burst's edges is data if it is as far from the middle as the weakest one
# inside, less this share for noise. Otherwise the line is on its way to or from idle.
_MIN_OUTER_SYMBOL = 0.98
# So many second, or later, symbols of a run show how weak such a symbol can be.
_MIN_REPEATS = 200


class PacketEdges(NamedTuple):
    """Edge i lies at `positions[i]`, in burst `bursts[i]`, and begins its symbol `symbols[i]`.

    The symbols of each burst count from an origin of its own.
    """

    positions: np.ndarray
    bursts: np.ndarray
    symbols: np.ndarray

    @property
    def firsts(self) -> np.ndarray:
        """The first edge of each burst that has any."""
        return np.flatnonzero(np.diff(self.bursts, prepend=-1))

    @property
    def lasts(self) -> np.ndarray:
        """The last edge of each burst that has any."""
        return np.flatnonzero(np.diff(self.bursts, append=-1))

    def local_mean(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of `values` over each edge's neighbours in its burst."""
        index = np.arange(values.size)
        start = np.maximum(index - _PHASE_EDGES, np.searchsorted(self.bursts, self.bursts))
        stop = np.minimum(index + _PHASE_EDGES, np.searchsorted(self.bursts, self.bursts, "right"))
        sums = np.r_[0, np.cumsum(values)]
        return (sums[stop] - sums[start]) / (stop - start)

    def about_burst_mean(self, values: np.ndarray) -> np.ndarray:
        """Return `values` less their mean in each burst."""
        counts = np.maximum(np.bincount(self.bursts), 1)
        return values - (np.bincount(self.bursts, values) / counts)[self.bursts]

    def fit_ui(self) -> float:
        """Return the slope of the parallel lines that fit the bursts best."""
        symbols = self.about_burst_mean(self.symbols)
        if not symbols.any():
            raise NoLockError("no burst has two edges, so they show no clock")
        return float(symbols @ self.about_burst_mean(self.positions) / (symbols @ symbols))

    def without_isi(self) -> "PacketEdges":
        """Return the edges less the mean TIE of those that follow runs of the same lengths.

        A short burst's own clock would follow its data-dependent jitter, and make that look random.
        """
        runs = np.diff(self.symbols, prepend=0).clip(1, _ISI_RUN)
        runs[self.firsts] = 0
        kinds = runs * (_ISI_RUN + 1) + np.roll(runs, 1) * (runs > 0)
        counts, edges = np.bincount(kinds), self
        for _ in range(_ISI_ROUNDS):
            tie = edges.positions - edges.phase_steps(edges.fit_ui())[0]
            means = np.bincount(kinds, tie) / np.maximum(counts, _MIN_ISI_EDGES)
            edges = edges._replace(positions=edges.positions - means[kinds] + means[kinds].mean())
        return edges

    def without_level_isi(self, x: np.ndarray, levels: OuterLevels) -> "PacketEdges":
        """Return symmetric edges of PAM4 less the TIE that the levels around them explain.

        ISI moves an edge by its volts over the size of the step, which the runs do not show.
        """
        ui = self.fit_ui()
        on_clock = self.phase_steps(ui)[0]
        times = (on_clock + ui * _ISI_OFFSETS[:, None]).clip(0, x.size - 1)
        after, before, *others = levels.scaled(interpolate(x, times))
        steps = np.sign(after - before) * np.where(np.abs(after - before) > 2 / 3, 1, 1 / 3)
        if steps.size < _MIN_ISI_EDGES * len(times) or not steps.all():
            return self
        rows = np.array([np.sign(steps), 1 / steps, *(others / steps)])
        rows -= rows.mean(axis=1, keepdims=True)
        projections = np.einsum("ij,j", rows, self.positions - on_clock)
        weights = np.linalg.lstsq(gram_matrix(rows), projections)[0]
        return self._replace(positions=self.positions - np.einsum("i,ij", weights, rows))

    def with_steady_ends(self, ui: float) -> np.ndarray:
        """Return the positions with the mean phase at the ends of each burst, for a shared PLL.

        That is fed the phase at the ends of an idle all through it, so those must not be noisy.
        Each mean holds at the mean of its symbols, which matters where the rate changes.
        """
        positions, symbols = self.positions.copy(), self.symbols
        ends = np.union1d(self.firsts, self.lasts)
        places, phases = (self.local_mean(v)[ends] for v in (symbols, positions - symbols * ui))
        positions[ends] = symbols[ends] * ui + np.interp(symbols[ends], places, phases)
        return positions

    def phase_steps(self, ui: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the clock's position at each edge, and the UI from each burst to the next."""
        on_clock = self.symbols * ui + self.local_mean(self.positions - self.symbols * ui)
        return on_clock, (on_clock[self.firsts[1:]] - on_clock[self.lasts[:-1]]) / ui

    def has_real_steps(self, ui: float) -> bool:
        """Return whether the phase steps between bursts by far more than it moves within them."""
        on_clock, gaps = self.phase_steps(ui)
        if not gaps.size or self.positions.size < _MIN_EDGES_FOR_STEPS * gaps.size:
            return False
        jitter = np.std(self.positions - on_clock) / ui
        step = np.sqrt(np.mean((gaps - np.rint(gaps)) ** 2))
        return bool(step > max(_MIN_STEP_OVER_JITTER * jitter, _MIN_RMS_STEP))


def refine_ui(positions: np.ndarray, spans: np.ndarray, ui: float) -> float:
    """Return the unit interval at which a burst's edges agree best in phase.

    It lies near `ui` if they agree there at all.
    """
    positions = positions[:_REFINING_EDGES]
    bursts = np.searchsorted(spans[:, 0], positions, side="right")
    groups = bursts + np.arange(positions.size) // (2 * _PHASE_EDGES)
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    if positions.size < _MIN_REFINING_GROUP * starts.size:
        return ui
    perfect = np.square(np.diff(starts, append=positions.size)).sum()

    def search(candidates: np.ndarray) -> tuple[float, bool]:
        sums = np.add.reduceat(np.exp(2j * np.pi * positions / candidates[:, None]), starts, axis=1)
        power = np.square(np.abs(sums)).sum(axis=1)
        return float(candidates[power.argmax()]), power.max() > _MIN_PHASE_POWER * perfect

    near, agrees = search(ui * _UI_FACTORS)
    if agrees:
        return near
    far, agrees = search(ui * _FAR_UI_FACTORS)
    return far if agrees else near


def number_packet_edges(positions: np.ndarray, spans: np.ndarray, ui: float) -> PacketEdges:
    """Count the symbols in each burst, against the mean phase of each edge's neighbours."""
    bursts = np.searchsorted(spans[:, 0], positions, side="right") - 1
    edges = PacketEdges(positions, bursts, np.empty(0))
    phase = np.unwrap(np.angle(edges.local_mean(np.exp(2j * np.pi * positions / ui))))
    return edges._replace(symbols=np.rint(positions / ui - phase / (2 * np.pi)).astype(np.int64))


def fit_packet_clock(
    edges: PacketEdges,
    spans: np.ndarray,
    ui: float,
    axis: TimeAxis,
    settings: ClockSettings,
    shared: bool | None,
) -> RecoveredClock:
    """Return the clock of the bursts at `spans`: `shared` by all, or else one for each."""
    clock = None if shared is False else _shared_clock(edges, spans, ui, axis, settings, shared)
    return clock or _own_clocks(edges, spans, ui, axis, settings)


def _shared_clock(
    edges: PacketEdges,
    spans: np.ndarray,
    ui: float,
    axis: TimeAxis,
    settings: ClockSettings,
    is_forced: bool | None,
) -> RecoveredClock | None:
    """Return one clock for all bursts, or None if their phases are unrelated."""
    gaps = edges.phase_steps(ui)[1]
    largest = np.abs(gaps - np.rint(gaps)).max(initial=0)
    is_related = largest < _MAX_SHARED_STEP and (2 * largest) ** gaps.size < _FALSE_SHARING
    if not (is_related or is_forced):
        return None
    steps = np.diff(edges.symbols, prepend=edges.symbols[0])
    steps[edges.firsts[1:]] = np.rint(gaps)
    symbols = np.cumsum(steps)
    positions = edges.positions
    if settings.method == "pll":
        positions = edges._replace(symbols=symbols).with_steady_ends(ui)
    clock = _fit_over(positions, symbols, spans[0, 0], spans[-1, 1], ui, axis, settings)
    drift = abs(clock.ui / ui - 1) * np.median(np.diff(spans)) / ui
    if not is_forced and (drift > _MAX_SHARED_DRIFT or clock.warning):
        return None
    centres = clock.centres[within(clock.centres, spans)]
    begins = np.diff(np.searchsorted(spans[:, 0], centres), prepend=-1) > 0
    layout = BurstLayout.from_begins(begins)
    return RecoveredClock(centres, clock.ui, warning=clock.warning, bursts=layout)


def _own_clocks(
    edges: PacketEdges, spans: np.ndarray, ui: float, axis: TimeAxis, settings: ClockSettings
) -> RecoveredClock:
    """Return a clock for each burst. A short one has the common rate, and only its own phase."""
    bounds = np.searchsorted(edges.bursts, np.arange(len(spans) + 1))
    parts, parameters, warning = [], 0, None
    for (start, stop), first, last in zip(spans, bounds[:-1], bounds[1:], strict=True):
        positions, symbols = edges.positions[first:last], edges.symbols[first:last]
        if positions.size >= MIN_EDGES:
            clock = _fit_over(positions, symbols, start, stop, ui, axis, settings)
            centres, warning = clock.centres, warning or clock.warning
            parameters += 1 + settings.fit_rate
        else:
            origin = np.mean(positions - symbols * ui) if positions.size else start
            centres = np.arange(start + (origin + ui / 2 - start) % ui, stop, ui)
            parameters += positions.size > 0
        parts.append(centres[(centres > start) & (centres < stop)])
    begins = np.concatenate([np.arange(part.size) == 0 for part in parts])
    layout = BurstLayout.from_begins(begins)._replace(clock_parameters=parameters)
    return RecoveredClock(np.concatenate(parts), ui, warning=warning, bursts=layout)


def _fit_over(
    positions: np.ndarray,
    symbols: np.ndarray,
    start: float,
    stop: float,
    ui: float,
    axis: TimeAxis,
    settings: ClockSettings,
) -> RecoveredClock:
    """Fit a clock to numbered edges, and let it run from before `start` to beyond `stop`."""
    symbols = symbols - symbols.min() + int((positions[0] - start) / ui) + 1
    count = symbols.max() + int((stop - positions[-1]) / ui) + 3
    clock = fit_clock(positions, symbols, count, settings, axis.step, ui)
    return clock._replace(warning=drift_warning(clock, axis, settings))


def count_unsettled_ends(
    x: np.ndarray, levels: OuterLevels, centres: np.ndarray, layout: BurstLayout, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how many symbols at each end of each burst are on their way to or from idle.

    Only those before a burst's first edge, or after its last, can be.
    """
    numbers, firsts, lasts = layout.numbers, layout.firsts, layout.lasts
    passed = np.searchsorted(edges, centres)
    is_leading, is_trailing = (passed == passed[ends][numbers] for ends in (firsts, lasts))
    volts = levels.scaled(interpolate(x, centres))
    sizes, is_inner = np.abs(volts), ~(is_leading | is_trailing)
    is_weak = sizes < _MIN_OUTER_SYMBOL * sizes[is_inner].min(initial=0.5)
    # Loss weakens a lone symbol as much as the first of an idle, but not the later ones of a run.
    runs = np.cumsum(np.diff(volts > 0, prepend=False) | layout.begins)
    ages = np.minimum(np.arange(centres.size) - np.searchsorted(runs, runs), 2)
    for same in (ages == 1, ages == 2):
        if np.count_nonzero(same & is_inner) >= _MIN_REPEATS:
            is_low = sizes < _MIN_OUTER_SYMBOL * sizes[same & is_inner].min()
            is_weak |= is_low & same & is_trailing & ~is_leading
    # A burst with no edge has one run, whose first half leads and whose second half trails.
    index = np.arange(centres.size)
    is_early = is_leading & (~is_trailing | (2 * index < (firsts + lasts)[numbers]))
    last_weak = np.maximum.reduceat(np.where(is_weak & is_early, index, -1), firsts)
    is_late = is_weak & is_trailing & ~is_early
    first_weak = np.minimum.reduceat(np.where(is_late, index, index.size), firsts)
    return np.maximum(last_weak + 1 - firsts, 0), np.maximum(lasts + 1 - first_weak, 0)
