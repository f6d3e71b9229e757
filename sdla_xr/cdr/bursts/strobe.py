"""A strobe: a clock that toggles only during bursts. Positions are in samples of the strobe."""

from typing import NamedTuple

import numpy as np

from sdla_xr.cdr.bursts.edges import OuterLevels, comparator_edges, find_outer_levels, is_full_edge
from sdla_xr.cdr.bursts.layout import mean_ui
from sdla_xr.dsp.interpolation import interpolate

# In UI. One missing edge makes an interval of 2, and jitter stays far below the half in between.
MAX_TICK_INTERVAL = 1.5
# The usual interval is the mean of those below this multiple of the lower quartile. That holds
# both halves of a cycle, up to a duty cycle of 36 %.
_MAX_INTERVAL_OVER_QUARTILE = 1.75
# The shortest burst has four edges, or three if a half step begins it. Fewer in a row are the
# start of a preamble, a pulse within one, or the return to idle.
MIN_BURST_EDGES = 3
# Those are at most this share of a strobe's edges. In random data they are half.
_MAX_STRAY_SHARE = 1 / 3
# Data have runs of 2 UI at both levels, each an eighth of all runs if random. A strobe has such
# runs only at the level of its preamble.
_MAX_DOUBLE_RUN_SHARE = 0.02
# So many first edges give the levels to 2 % of the noise.
_LEVEL_EDGES = 4096


class StrobeTicks(NamedTuple):
    """The edges of a strobe's bursts, whether each rises, and whether it `begins` a burst."""

    positions: np.ndarray
    rising: np.ndarray
    begins: np.ndarray
    # Whether the runs could also be those of data that mostly toggle.
    may_be_data: bool = False

    def for_symbols(self, edge: str, multiplier: int) -> "StrobeTicks":
        """Return one tick for each symbol: the chosen edges, and `multiplier` ticks for each."""
        keep = np.ones(self.begins.size, bool)
        if edge != "both":
            keep = self.rising == (edge == "rising")
        positions, numbers = self.positions[keep], np.cumsum(self.begins)[keep]
        begins = np.diff(numbers, prepend=0) > 0
        intervals = np.diff(positions, append=np.nan)
        is_last = np.roll(begins, -1)
        if is_last.all():
            intervals[:] = mean_ui(self.positions, self.begins) * 2
        else:
            intervals[is_last] = intervals[~is_last].mean()
        parts = np.arange(multiplier) / multiplier
        return StrobeTicks(
            (positions[:, None] + intervals[:, None] * parts).ravel(),
            np.repeat(self.rising[keep], multiplier),
            (begins[:, None] & (parts == 0)).ravel(),
        )


def find_strobe_ticks(x: np.ndarray, threshold: float | None = None) -> StrobeTicks | None:
    """Return the edges of a strobe or of a clock that never stops; None for anything else."""
    levels = find_outer_levels(x, quantile=1 / 4)  # the medians: a long preamble settles further
    levels = levels._replace(middle=_toggling_middle(x, levels) if threshold is None else threshold)
    crossings = comparator_edges(x, levels)
    if crossings.positions.size < MIN_BURST_EDGES:
        return None
    is_full = is_full_edge(x, crossings.positions, levels, _usual_interval(crossings.positions))
    return group_ticks(crossings.positions[is_full], crossings.rising[is_full])


def _toggling_middle(x: np.ndarray, levels: OuterLevels) -> float:
    """Return the volts midway between the levels of the half cycles, but not of the preambles."""
    edges = comparator_edges(x, levels, max_count=_LEVEL_EDGES).positions
    if edges.size < MIN_BURST_EDGES:
        return levels.middle
    is_half_cycle = np.diff(edges) < MAX_TICK_INTERVAL * _usual_interval(edges)
    volts = interpolate(x, ((edges[1:] + edges[:-1]) / 2)[is_half_cycle])
    high, low = volts[volts > levels.middle], volts[volts <= levels.middle]
    return float(np.median(high) + np.median(low)) / 2 if high.size and low.size else levels.middle


def group_ticks(positions: np.ndarray, rising: np.ndarray) -> StrobeTicks | None:
    """Group evenly spaced ticks into bursts, and drop the strays. None if too many are strays."""
    if positions.size < MIN_BURST_EDGES:
        return None
    runs = np.diff(positions) / _usual_interval(positions)
    begins = np.r_[True, runs > MAX_TICK_INTERVAL]
    numbers = np.cumsum(begins) - 1
    keep = np.bincount(numbers)[numbers] >= MIN_BURST_EDGES
    if keep.mean() < 1 - _MAX_STRAY_SHARE:
        return None
    doubles = np.bincount(rising[1:][np.rint(runs) == 2], minlength=2)
    may_be_data = bool(doubles.min() > _MAX_DOUBLE_RUN_SHARE * runs.size)
    return StrobeTicks(positions[keep], rising[keep], begins[keep], may_be_data)


def _usual_interval(positions: np.ndarray) -> float:
    intervals = np.diff(positions)
    limit = _MAX_INTERVAL_OVER_QUARTILE * np.quantile(intervals, 0.25)
    return float(intervals[intervals <= limit].mean())
