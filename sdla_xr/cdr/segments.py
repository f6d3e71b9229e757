"""Joining the clocks of a long record's overlapping segments. Positions are in samples.

A PLL forgets how it started. So the clock of a segment that begins early enough equals the clock of
the segment before it where they overlap, but for a constant offset, and can take over from it.
"""

import numpy as np

# In symbols. The two clocks are matched this many symbols either way, which covers any offset of
# the sampling phase. Only a clock that jitters from tick to tick can tell those matches apart.
_MAX_LAG = 3
# This many symbols are enough to choose among them.
_MATCHED_SYMBOLS = 256
# Fewer common symbols do not show that the clocks agree.
_MIN_COMMON_SYMBOLS = 32
# In UI rms. Clocks that differ by more have not followed the same data, or one has slipped.
_MAX_DISAGREEMENT = 0.2


def join_clocks(earlier: np.ndarray, centres: np.ndarray, ui: float) -> np.ndarray | None:
    """Return `centres` moved onto the `earlier` ones; None if they do not overlap and agree."""
    if centres.size < _MIN_COMMON_SYMBOLS:
        return None
    start, stop = np.searchsorted(earlier, centres[[2 * _MAX_LAG, -2 * _MAX_LAG]])
    if stop - start < _MIN_COMMON_SYMBOLS:
        return None
    first = int(np.searchsorted(centres, earlier[start]))
    common = earlier[start:stop][: centres.size - first - _MAX_LAG]
    lags = range(first - _MAX_LAG, first + _MAX_LAG + 1)
    some = common[:_MATCHED_SYMBOLS]
    lag = min(lags, key=lambda lag: np.var(some - centres[lag:][: some.size]))
    offsets = common - centres[lag:][: common.size]
    return centres + offsets.mean() if offsets.std() < _MAX_DISAGREEMENT * ui else None
