"""The threshold crossings of a sliced signal, sorted into data edges and glitches.

Positions are in samples.
"""

from typing import NamedTuple

import numpy as np

from sdla_xr.core.jit import as_kernel_array, kernel
from sdla_xr.dsp.crossings import find_crossings
from sdla_xr.dsp.noise import white_noise_rms
from sdla_xr.dsp.slicer import middle_eye
from sdla_xr.measure.steady_threshold import Thresholds, choose_thresholds
from sdla_xr.measure.symbols import ReferenceEdge, SlicedSignal
from sdla_xr.receiver.blind.level_checks import gap_is_chance

# The length of the mean phasor of the crossings' phases is 1 without jitter, and this with Gaussian
# jitter of 0.17 UI rms. The crossings then reach the middle of the eye at 3 standard deviations.
MIN_PHASE_COHERENCE = 0.55
# In UI. Within this time, noise may take one edge back and forth across the threshold (empirical).
MAX_CHATTER_UI = 0.25
# White noise stays within 5 standard deviations on each side, so a larger swing is signal.
MAX_NOISE_SWING = 10
# The noise is estimated from this many samples, which is good to about 1 %.
NOISE_SAMPLES = 2**16
# Of the swing. At three samples a UI, the peak of a lone symbol lies less far beyond the samples
# on either side. Its crossings are then found in so many steps, to 0.001 of a sample.
MAX_HIDDEN_PEAK, BISECTIONS = 0.07, 10
# Over so many crossings, a clock 0.5 % off its mean rate moves by a third of a symbol.
_GUESSED_CROSSINGS = 32
# Up to so many crossings a binary search takes a millisecond, and no kernel need be compiled.
_MAX_SEARCHED_CROSSINGS = 2**14
# The arrays for so many crossings stay in the processor's cache.
_CACHE_CROSSINGS = 2**15


class ThresholdCrossings(NamedTuple):
    """For each eye, its threshold in volts and all positions at which the signal crosses it.

    An eye is `closed` if its gap is only the one that any slicer leaves. `other_threshold` is a
    middle threshold that fits the data too, or NaN.
    """

    thresholds: np.ndarray
    positions: tuple[np.ndarray, ...]
    closed: np.ndarray
    other_threshold: float = np.nan

    @property
    def middle_threshold(self) -> float:
        """The threshold at which edges are timed."""
        return self.thresholds[middle_eye(self.thresholds.size + 1)]

    @property
    def middle_positions(self) -> np.ndarray:
        """The crossings of that threshold."""
        return self.positions[middle_eye(self.thresholds.size + 1)]


class DataEdges(NamedTuple):
    """Edge i lies at `positions[i]` and begins symbol `edge_symbols[i]`.

    `missing` counts the changes of symbol at which the signal does not cross the threshold.
    """

    positions: np.ndarray
    edge_symbols: np.ndarray
    missing: int


def find_threshold_crossings(
    signal: SlicedSignal, thresholds: Thresholds | None = None
) -> ThresholdCrossings:
    """Find the crossings of these `thresholds`, or by default of the signal's own."""
    is_own = thresholds is None
    volts, other = thresholds or choose_thresholds(signal)
    positions = tuple(_cross(signal, level) for level in volts)
    closed = _find_closed_eyes(signal, positions[0] if is_own else None)
    return ThresholdCrossings(volts, positions, closed, other)


def _cross(signal: SlicedSignal, level: float) -> np.ndarray:
    positions = find_crossings(signal.volts, level, signal.interpolation).positions
    if not (signal.decisions.eye_is_open and signal.band_limited):
        return positions
    hidden = _cross_between_samples(signal, level)
    return np.sort(np.r_[positions, hidden]) if hidden.size else positions


def _cross_between_samples(signal: SlicedSignal, level: float) -> np.ndarray:
    """Return both crossings of each weak symbol that passes `level` only between two samples."""
    samples, reach = signal.slicer_samples, MAX_HIDDEN_PEAK * np.ptp(signal.decisions.means)
    near = np.flatnonzero((samples > level - reach) & (samples < level + reach))
    centres, is_above = signal.slicer_centres[near], samples[near] > level
    beside = centres.astype(np.intp) + np.array([[0], [1]])
    is_hidden = ((signal.volts[beside] > level) != is_above).all(axis=0)
    if not is_hidden.any():
        return np.zeros(0)
    inner, is_above = np.tile(centres[is_hidden], 2), np.tile(is_above[is_hidden], 2)
    outer = beside[:, is_hidden].ravel().astype(float)
    for _ in range(BISECTIONS):
        middle = (inner + outer) / 2
        is_inner = (signal.volts_at(middle) > level) == is_above
        inner, outer = np.where(is_inner, middle, inner), np.where(is_inner, outer, middle)
    return (inner + outer) / 2


def _following(centres: np.ndarray, positions: np.ndarray, ui: float) -> np.ndarray:
    """Return `np.searchsorted(centres, positions)`, for rising `positions`, in linear time."""
    if positions.size <= _MAX_SEARCHED_CROSSINGS:
        return np.searchsorted(centres, positions).astype(np.int64, copy=False)
    out = np.empty(positions.size, np.int64)
    _walk_centres(as_kernel_array(centres), as_kernel_array(positions), 1 / ui, out)
    return out


@kernel()
def _walk_centres(centres: np.ndarray, positions: np.ndarray, rate: float, out: np.ndarray) -> None:
    """Guess each place from a recent one and the `rate`, and walk from there to the right one."""
    known, last = 0, centres.size - 1
    for k in range(positions.size):
        position = positions[k]
        j = known + 1 + int((position - centres[known]) * rate)
        j = guess = known if j < known else j if j < last else last
        while j > 0 and centres[np.uint64(j - 1)] >= position:
            j -= 1
        while j <= last and centres[np.uint64(j)] < position:
            j += 1
        out[k] = j
        if k % _GUESSED_CROSSINGS == 0 or abs(j - guess) > 1:
            known = j if j < last else last


def crossing_phases(signal: SlicedSignal, positions: np.ndarray) -> np.ndarray:
    """Return how far each crossing lies from one sampling instant to the next, from 0 to 1.

    The clock's edge between the two is at 0.5.
    """
    if signal.bursts:
        return _phases_in_bursts(signal, positions, signal.bursts.begins)
    centres = signal.centres
    positions = positions[slice(*np.searchsorted(positions, centres[[0, -1]]))]
    following = _following(centres, positions, signal.ui).clip(1)
    if signal.reference_edge != "middle":
        return _phases_from_own_tick(signal, positions, following)
    before = centres[following - 1]
    phases = (positions - before) / (centres[following] - before)
    phases[phases == 1] = 0
    return phases


def phase_range(signal: SlicedSignal, positions: np.ndarray) -> tuple[float, float]:
    """Return the lowest and the highest of the `crossing_phases`; infinite if there are none."""
    # Bursts need the phases of all crossings at once.
    count = 1 if signal.bursts else positions.size // _CACHE_CROSSINGS + 1
    lowest, highest = np.inf, -np.inf
    for block in np.array_split(positions, count):
        phases = crossing_phases(signal, block)
        lowest, highest = phases.min(initial=lowest), phases.max(initial=highest)
    return lowest, highest


def _phases_in_bursts(
    signal: SlicedSignal, positions: np.ndarray, begins: np.ndarray
) -> np.ndarray:
    """Return the phases of the crossings inside bursts, and of any that cut into an end symbol."""
    centres = np.r_[-np.inf, signal.centres, np.inf]
    following = _following(signal.centres, positions, signal.ui)
    since, until = positions - centres[following], centres[following + 1] - positions
    is_inside = ~np.r_[begins, True][following]
    inside = since[is_inside] / (since + until)[is_inside]
    if signal.reference_edge != "middle":
        inside = _phases_from_own_tick(signal, positions[is_inside], following[is_inside])
    usual = np.median(inside) if inside.size else 0.5
    early, late = since[~is_inside] / signal.ui, 1 - until[~is_inside] / signal.ui
    return np.r_[inside, early[early < usual], late[late > usual]]


def _phases_from_own_tick(
    signal: SlicedSignal, positions: np.ndarray, following: np.ndarray
) -> np.ndarray:
    return (0.5 + (positions - signal.clock_edges(following)) / signal.ui).clip(0, 1)


def launching_tick(signal: SlicedSignal, edges: DataEdges) -> ReferenceEdge:
    """Return which tick of a forwarded clock launched the edges: it shares their jitter."""
    if not edges.positions.size:
        return "after"
    before, after = (
        np.var(edges.positions - signal.centres[edges.edge_symbols - lag]) for lag in (1, 0)
    )
    return "before" if before < after else "after"


def _find_closed_eyes(signal: SlicedSignal, own: np.ndarray | None) -> np.ndarray:
    """Return which eyes are closed. `own` are any known crossings of NRZ's own threshold."""
    if signal.decisions.eye_is_open:
        return np.zeros(signal.levels - 1, bool)
    samples, symbols = signal.slicer_samples, signal.decisions.symbols
    closed = np.array([gap_is_chance(samples, symbols, eye) for eye in range(signal.levels - 1)])
    if signal.levels == 2 and not closed[0] and not signal.uses_tracking_clock:
        # A short pattern has few distinct samples, with wide gaps, so test its crossings too.
        own = _cross(signal, choose_thresholds(signal).volts[0]) if own is None else own
        phases = crossing_phases(signal, own)
        closed[0] |= abs(np.exp(2j * np.pi * phases).sum()) < MIN_PHASE_COHERENCE * phases.size
    return closed


def find_data_edges(
    signal: SlicedSignal, crossings: ThresholdCrossings, symmetric_only: bool
) -> DataEdges:
    """Match the crossings of the middle threshold to the changes of symbol.

    The symmetric edges of PAM4 are 0-3 and 1-2. Where noise takes an edge across the threshold
    several times, the edge lies midway between the first crossing and the last.

    Three levels have no middle threshold. A step is timed at the threshold that it crosses, and a
    double step midway between its crossings of both.
    """
    symbols = signal.decisions.symbols
    if signal.levels == 3:
        lower, upper = (
            _match_crossings(signal, positions, np.diff(symbols > eye))
            for eye, positions in enumerate(crossings.positions)
        )
        edge_symbols, edge = np.unique(np.r_[lower[1], upper[1]], return_inverse=True)
        positions = np.bincount(edge, np.r_[lower[0], upper[0]]) / np.bincount(edge)
        return DataEdges(positions, edge_symbols, lower.missing + upper.missing)
    if symmetric_only:
        is_edge = symbols[1:] + symbols[:-1] == signal.levels - 1
    else:
        is_edge = np.diff(symbols > middle_eye(signal.levels))
    return _match_crossings(signal, crossings.middle_positions, is_edge)


def _match_crossings(signal: SlicedSignal, positions: np.ndarray, changes: np.ndarray) -> DataEdges:
    """Return the edges among the crossings of a threshold that these `changes` of symbol cross."""
    begins_with_edge = np.r_[False, changes, False]
    if signal.bursts:
        begins_with_edge[signal.bursts.firsts] = False
    next_symbol = _following(signal.slicer_centres, positions, signal.ui)
    edges = np.empty(positions.size)
    count = _keep_edges(as_kernel_array(positions), begins_with_edge, next_symbol, edges)
    missing = np.count_nonzero(begins_with_edge) - count
    return DataEdges(edges[:count], next_symbol[:count], int(missing))


@kernel()
def _keep_edges(
    positions: np.ndarray, begins_with_edge: np.ndarray, next_symbol: np.ndarray, edges: np.ndarray
) -> int:
    """Fill `edges`, move their symbols to the front of `next_symbol`, and return their number.

    An edge has an odd number of crossings, and lies midway between the first and the last.
    """
    count = first = 0
    for last in range(positions.size):
        symbol = next_symbol[last]
        if last + 1 == positions.size or next_symbol[last + 1] != symbol:
            if begins_with_edge[symbol] and (last - first) % 2 == 0:
                edges[count], next_symbol[count] = (positions[first] + positions[last]) / 2, symbol
                count += 1
            first = last + 1
    return count


def find_glitches(
    signal: SlicedSignal, crossings: ThresholdCrossings
) -> tuple[np.ndarray, np.ndarray]:
    """Return the crossings that belong to no edge: their positions, and the symbol after each.

    They lie between two symbols on the same side of the middle threshold (for three levels, of
    either), or are too far from the other crossings of an edge for noise to explain.
    """
    eyes = (0, 1) if signal.levels == 3 else (middle_eye(signal.levels),)
    found = [_find_glitches_of_eye(signal, crossings.positions[eye], eye) for eye in eyes]
    positions, symbols = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(positions)
    return positions[order], symbols[order]


def _find_glitches_of_eye(
    signal: SlicedSignal, positions: np.ndarray, eye: int
) -> tuple[np.ndarray, np.ndarray]:
    centres = signal.slicer_centres
    positions = positions[slice(*np.searchsorted(positions, centres[[0, -1]], side="right"))]
    next_symbol = _following(centres, positions, signal.ui)
    if signal.bursts:
        is_inside = ~signal.bursts.begins[next_symbol]
        positions, next_symbol = positions[is_inside], next_symbol[is_inside]
    is_upper = signal.decisions.symbols > eye
    follows_glitch = np.r_[False, is_upper[1:] == is_upper[:-1]]

    # Three crossings of one edge that take longer than chatter does.
    is_slow = positions[2:] - positions[:-2] > MAX_CHATTER_UI * signal.ui
    first = np.flatnonzero((next_symbol[2:] == next_symbol[:-2]) & is_slow)
    if first.size:
        is_signal = _exceeds_noise(signal.volts, positions[first], positions[first + 2])
        follows_glitch[next_symbol[first[is_signal]]] = True
    is_glitch = follows_glitch[next_symbol]
    return positions[is_glitch], next_symbol[is_glitch]


def _exceeds_noise(volts: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Return whether the record moves further in each interval than its white noise could."""
    bounds = np.ceil(np.column_stack([starts, stops])).astype(np.intp).ravel()
    swings = np.maximum.reduceat(volts, bounds) - np.minimum.reduceat(volts, bounds)
    return swings[::2] > MAX_NOISE_SWING * white_noise_rms(volts[:NOISE_SAMPLES])
