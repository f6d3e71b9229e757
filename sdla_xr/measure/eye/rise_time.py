"""Rise and fall time, 20 % to 80 %, of the mean full-swing edge. Time is in UI."""

from typing import NamedTuple, Self

import numpy as np

from sdla_xr.measure.crossings import ThresholdCrossings, find_data_edges
from sdla_xr.measure.symbols import SlicedSignal

LOW_SHARE, HIGH_SHARE = 0.2, 0.8
# The times from its crossing at which an edge is sampled: closest where a fast edge moves.
EDGE_TIMES = 2 * np.linspace(-1, 1, 129) * np.abs(np.linspace(-1, 1, 129))
# With 1, 2 or 3 equal symbols on each side, an edge's levels are read up to this far from its
# crossing. That stays at least half a UI away from the next edge.
REACH_BY_RUN = (0.5, 1.0, 2.0)
# Each chunk adds up to this many edges of each kind, which divides their noise by 23. They are
# taken from its first `SEARCHED_EDGES`.
MAX_EDGES, SEARCHED_EDGES = 512, 2**16
# Half of the crossings of PAM4 are edges that count, and noise adds some more.
SEARCHED_CROSSINGS = 3 * SEARCHED_EDGES
# The longest runs are used of which there are this many, so that noise is at least halved.
MIN_EDGES = 4
# Ringing is searched for up to here, before the next tap of an emphasis acts at 1 UI.
RINGING_REACH = 0.8
# The end of a step is searched for on this grid, with the slope taken over twice `SLOPE_REACH`.
SEARCH_STEP, SLOPE_REACH = 1 / 16, 1 / 8
# A slope that grows again by this share of the swing starts a new step. Less may be the noise of
# the mean edge (empirical).
NEW_STEP_SHARE = 0.015
# Added to the end of a range, so that the range includes it.
_INCLUSIVE = 0.01

RISING, FALLING = 0, 1


class EdgeSums(NamedTuple):
    """Sums of edges at `EDGE_TIMES`, and their counts, by [run length - 1, RISING or FALLING]."""

    volts: np.ndarray
    counts: np.ndarray

    @classmethod
    def zeros(cls) -> Self:
        """Return the sums of no edges."""
        shape = len(REACH_BY_RUN), 2
        return cls(np.zeros((*shape, EDGE_TIMES.size)), np.zeros(shape, int))


def sum_edges(signal: SlicedSignal, crossings: ThresholdCrossings) -> EdgeSums:
    """Sum the edges between the lowest and the highest level, aligned at their crossings.

    MLT-3 has none, so there they are the edges between the middle level and the highest.
    """
    first = crossings._replace(positions=tuple(p[:SEARCHED_CROSSINGS] for p in crossings.positions))
    positions, edge_symbols, _ = find_data_edges(signal, first, symmetric_only=True)
    symbols, top, longest = signal.decisions.symbols, signal.levels - 1, len(REACH_BY_RUN)
    inside = slice(*np.searchsorted(edge_symbols, [longest, symbols.size - longest + 1]))
    positions = positions[inside][:SEARCHED_EDGES]
    edge_symbols = edge_symbols[inside][:SEARCHED_EDGES]
    sums = EdgeSums.zeros()
    is_full = np.abs(symbols[edge_symbols] - symbols[edge_symbols - 1]) == top
    bottom = int(signal.levels == 3 and not is_full.any())
    burst = signal.bursts.numbers if signal.bursts else None
    for direction, before, after in ((RISING, bottom, top), (FALLING, top, bottom)):
        has_runs, by_run = np.ones(edge_symbols.size, bool), []
        for run in range(longest):
            has_runs &= symbols[edge_symbols + run] == after
            has_runs &= symbols[edge_symbols - 1 - run] == before
            if burst is not None:
                has_runs &= burst[edge_symbols + run] == burst[edge_symbols - 1 - run]
            by_run.append(positions[has_runs][:MAX_EDGES])
        for run, chosen in reversed(list(enumerate(by_run))):
            traces = signal.volts_at(chosen[:, None] + EDGE_TIMES * signal.ui)
            sums.volts[run, direction] = traces.sum(axis=0)
            sums.counts[run, direction] = chosen.size
            if chosen.size >= MIN_EDGES:  # shorter runs will not be used
                break
    return sums


def transition_time(sums: EdgeSums, direction: int) -> float:
    """Return the 20-80 % time of the mean edge between the longest runs; NaN if there is none."""
    run = int(np.flatnonzero(sums.counts[:, direction] >= MIN_EDGES).max(initial=0))
    edge = sums.volts[run, direction] if direction == RISING else -sums.volts[run, direction]
    start = -_end_of_step(-edge[::-1], REACH_BY_RUN[run])
    stop = _end_of_step(edge, REACH_BY_RUN[run])
    times = np.r_[start, EDGE_TIMES[(start < EDGE_TIMES) & (stop > EDGE_TIMES)], stop]
    volts = np.interp(times, EDGE_TIMES, edge)
    if volts[-1] <= volts[0]:
        return np.nan
    share = (volts - volts[0]) / (volts[-1] - volts[0])
    above = int(np.argmax(share >= HIGH_SHARE))
    below = int(np.flatnonzero(share[:above] <= LOW_SHARE)[-1])
    low, high = slice(below, below + 2), slice(above - 1, above + 1)
    return np.interp(HIGH_SHARE, share[high], times[high]) - np.interp(
        LOW_SHARE, share[low], times[low]
    )


def _end_of_step(edge: np.ndarray, reach: float) -> float:
    """Return the time at which the rising `edge` has completed its own step.

    That is the middle of the next symbol, or later for as long as the slope keeps falling. The next
    tap of an emphasis turns the signal back, and an echo steepens it; neither belongs to this edge.
    """
    early = edge[slice(*np.searchsorted(EDGE_TIMES, [0, min(RINGING_REACH, reach + _INCLUSIVE)]))]
    overshoot = early.max() - np.interp(reach, EDGE_TIMES, edge)
    # An overshoot that is half gone before the next tap is ringing, so use the settled level.
    if 0 < overshoot < 2 * np.ptp(early[early.argmax() :]):
        return reach
    times = np.arange(0.5, reach + _INCLUSIVE, SEARCH_STEP)
    before, volts, after = (
        np.interp(times + shift, EDGE_TIMES, edge) for shift in (-SLOPE_REACH, 0, SLOPE_REACH)
    )
    slope = after - before
    steepens = slope > np.minimum.accumulate(slope) + NEW_STEP_SHARE * np.ptp(edge)
    if steepens.any():
        volts = volts[: slope[: steepens.argmax()].argmin() + 1]
    return float(times[volts.argmax()])
