"""A subsample of a long array that represents all of it.

Every n-th value is a bad subsample of serial data: the stride can match the period of the pattern
or of the symbols, and then picks the same level each time. Steps of the golden ratio, modulo 1,
cover the array evenly and match no period.
"""

from functools import lru_cache

import numpy as np

GOLDEN_RATIO_STEP = 0.6180339887  # (sqrt(5) - 1) / 2


@lru_cache
def golden_fractions(count: int, *, ordered: bool = False) -> np.ndarray:
    """Return `count` places from 0 to 1, evenly spread but not periodic. The array is read-only."""
    fractions = np.arange(count) * GOLDEN_RATIO_STEP % 1
    if ordered:
        fractions.sort()
    fractions.flags.writeable = False
    return fractions


def subsample(x: np.ndarray, count: int, *, ordered: bool = False) -> np.ndarray:
    """Return `count` values of `x`, in their own order if `ordered`; all of a shorter `x`."""
    if x.size <= count:
        return x
    return x[subsample_indices(x.size, count, ordered=ordered)]


def subsample_indices(size: int, count: int, *, ordered: bool = False) -> np.ndarray:
    """Return the places that `subsample` takes from an array of `size`."""
    if size <= count:
        return np.arange(size)
    return (golden_fractions(count, ordered=ordered) * size).astype(int)
