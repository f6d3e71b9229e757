"""The slicer: levels, the thresholds between them, and the symbol that each sample shows.

A symbol is the index of its level, 0 for the lowest. Eye `k` lies between levels `k` and `k + 1`.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sdla_xr.core.jit import as_kernel_array, kernel

# By number of levels, lowest eye first.
EYE_NAMES = {2: ["middle"], 3: ["lower", "upper"], 4: ["lower", "middle", "upper"]}
# The outer levels are first sought at these quantiles, so that a few spikes cannot set them.
OUTER_LEVEL_QUANTILES = (0.02, 0.98)
# An open eye converges in a few iterations. A closed one can creep on, with no better levels.
MAX_LLOYD_ITERATIONS = 12
# Up to so many samples numpy takes under a millisecond, and no kernel need be loaded or compiled.
_MAX_PLAIN_SAMPLES = 2**16


def middle_eye(level_count: int) -> int:
    """Return the index of the middle eye, and so of its threshold; of three levels, the lower."""
    return level_count // 2 - 1


def ideal_levels(level_count: int) -> np.ndarray:
    """Return evenly spaced levels from -1 to 1."""
    return np.linspace(-1, 1, level_count)


def ideal_power(level_count: int) -> float:
    """Return the mean square of the `ideal_levels`: 1 for NRZ, 2/3 for PAM3, 5/9 for PAM4."""
    return (level_count + 1) / (3 * (level_count - 1))


def midpoints(levels: np.ndarray) -> np.ndarray:
    """Return the thresholds that lie midway between neighbouring levels."""
    return (levels[:-1] + levels[1:]) / 2


def slice_symbols(samples: np.ndarray, thresholds: Iterable[float | np.ndarray]) -> np.ndarray:
    """Return the symbol of each sample, as int8: the number of thresholds that it exceeds.

    A threshold is one number, or an array with one for each sample.
    """
    symbols = np.zeros(samples.size, np.int8)
    for threshold in thresholds:
        symbols += samples > threshold
    return symbols


def nearest_symbols(samples: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the symbol of the level that is nearest to each sample."""
    return slice_symbols(samples, midpoints(levels))


class LevelStatistics(NamedTuple):
    """For each symbol: how often it occurs, and the sum and the extremes of its samples."""

    counts: np.ndarray
    sums: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray


def level_statistics(samples: np.ndarray, symbols: np.ndarray, level_count: int) -> LevelStatistics:
    """Return the statistics of each symbol. The extremes of one that never occurs are infinite."""
    if samples.shape != symbols.shape:  # the kernel does not check its indices
        raise ValueError("there must be one symbol for each sample")
    if samples.size <= _MAX_PLAIN_SAMPLES:
        return _plain_statistics(samples, symbols, level_count)
    table = np.tile([0, 0, np.inf, -np.inf], (level_count, 1))
    symbols = np.ascontiguousarray(symbols, np.int8).view()
    symbols.flags.writeable = False
    _add_samples(as_kernel_array(samples), symbols, table)
    return LevelStatistics(table[:, 0].astype(np.int64), *table.T[1:])


def _plain_statistics(samples: np.ndarray, symbols: np.ndarray, count: int) -> LevelStatistics:
    lowest, highest = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(lowest, symbols, samples)
    np.maximum.at(highest, symbols, samples)
    counts, sums = np.bincount(symbols, minlength=count), np.bincount(symbols, samples, count)
    return LevelStatistics(counts, sums, lowest, highest)


@kernel()
def _add_samples(samples: np.ndarray, symbols: np.ndarray, table: np.ndarray) -> None:
    for k in range(samples.size):
        if 0 <= symbols[k] < table.shape[0]:
            row, value = table[np.uint64(symbols[k])], samples[k]
            row[0], row[1] = row[0] + 1, row[1] + value
            if value < row[2]:
                row[2] = value
            if value > row[3]:
                row[3] = value


def level_means(samples: np.ndarray, symbols: np.ndarray, default: np.ndarray) -> np.ndarray:
    """Return the mean sample of each symbol, or its `default` level if it never occurs."""
    if samples.size <= _MAX_PLAIN_SAMPLES:  # Lloyd's method calls this often, and needs no extremes
        counts = np.bincount(symbols, minlength=default.size)
        sums = np.bincount(symbols, samples, default.size)
    else:
        counts, sums, *_ = level_statistics(samples, symbols, default.size)
    return np.where(counts > 0, sums / np.maximum(counts, 1), default)


def level_extremes(
    samples: np.ndarray, symbols: np.ndarray, level_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest sample of each symbol; infinite if it never occurs."""
    return level_statistics(samples, symbols, level_count)[2:]


def evenly_spaced_levels(samples: np.ndarray, level_count: int) -> np.ndarray:
    """Return evenly spaced levels that span the samples, outliers aside."""
    low, high = np.quantile(samples, OUTER_LEVEL_QUANTILES)
    return np.linspace(low, high, level_count)


def refine_levels(samples: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Improve `levels` by Lloyd's method: slice, move each level to its samples' mean, repeat."""
    for _ in range(MAX_LLOYD_ITERATIONS):
        previous, levels = levels, level_means(samples, nearest_symbols(samples, levels), levels)
        if np.array_equal(levels, previous):
            break
    return levels


def estimate_levels(samples: np.ndarray, level_count: int) -> np.ndarray:
    """Return the levels of `samples`, by Lloyd's method. Pass a `subsample` of a long record."""
    return refine_levels(samples, evenly_spaced_levels(samples, level_count))
