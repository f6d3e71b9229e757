"""The sums over a record's slicer errors from which `lock_detect` judges it, in bounded memory.

Errors here are in units of the distance from a level to its threshold, and *inward* if they point
toward a threshold. Those that are passed in are in amplitudes.
"""

import numpy as np

from sdla_xr.core.jit import kernel
from sdla_xr.dsp.slicer import ideal_levels
from sdla_xr.receiver.error_ratio import NoiseMemory
from sdla_xr.receiver.ffe_dfe.lms import UNKNOWN_SYMBOL

# Statistics are kept for blocks of this many symbols. A silence is sure to show if it fills one.
STATISTICS_BLOCK = 32
# A longer stretch of noise, or of a closed eye, shows in the mean of this many blocks.
AVERAGED_BLOCKS = 8
# Of the inward errors. A bin is under a tenth of their deviation up to an SNR of 55 dB.
HISTOGRAM_BINS = 2**13
# Runs, transitions and correlations are taken from this many first symbols, to bound the time.
FIRST_SYMBOLS = 8192

_u = np.uint64  # an unsigned index needs no test for wrapping


def block_mse(error: np.ndarray, level_count: int) -> np.ndarray:
    """Return the MSE of each whole block."""
    blocks = error[: error.size // STATISTICS_BLOCK * STATISTICS_BLOCK].reshape(
        -1, STATISTICS_BLOCK
    )
    return np.einsum("ij,ij->i", blocks, blocks) * ((level_count - 1) ** 2 / STATISTICS_BLOCK)


class SlicerStatistics:
    """What is known of the symbols so far.

    Attributes
    ----------
    count, compared, wrong : int
        The symbols summed, those of which it is known what was sent, and those that differ from it.
    histogram : ndarray
        Of the inward errors from 0 to 1. The others count as 0.
    worst_inward_mse : list of float
        The largest mean of the squared inward errors over one block, and over `AVERAGED_BLOCKS`.
    worst_time, symbol_rate : float
        When that one block begins, in seconds, and the rough rate of the first symbols.
    """

    def __init__(self, level_count: int) -> None:
        self.level_count, self.count, self.compared, self.wrong = level_count, 0, 0, 0
        self.histogram = np.zeros(HISTOGRAM_BINS, np.int64)
        self.worst_inward_mse, self.worst_time, self.symbol_rate = [0.0, 0.0], 0.0, 0.0
        self.first_symbols, self.memory = np.empty(0, np.int8), NoiseMemory()
        self._squares, self._by_level = 0.0, np.zeros(level_count)
        self._sums = np.zeros(level_count)
        self._last_blocks = np.zeros(AVERAGED_BLOCKS - 1)

    @property
    def mse(self) -> float:
        """The mean squared error."""
        return self._squares / self.count

    @property
    def level_mse(self) -> float:
        """The part of `mse` that is no noise: each level's mean is not quite the slicer's level."""
        return float(np.sum(self._sums**2 / np.maximum(self._by_level, 1))) / self.count

    @property
    def worst_error(self) -> float:
        """The largest inward error."""
        return float(np.flatnonzero(self.histogram)[-1]) / HISTOGRAM_BINS

    @property
    def level_power(self) -> float:
        """The mean square of the levels decided, in the units of the errors."""
        levels = ideal_levels(self.level_count) * (self.level_count - 1)
        return float(self._by_level @ levels**2) / self.count

    def add(
        self,
        error: np.ndarray,
        symbols: np.ndarray,
        times: np.ndarray,
        sent: np.ndarray,
        part: slice,
    ) -> None:
        """Add the symbols `part`, decided at `times`. Only whole blocks of them are summed."""
        if not self.count:
            self.first_symbols = symbols[part][:FIRST_SYMBOLS]
            top, amplitudes = self.level_count - 1, ideal_levels(self.level_count)
            first_errors = top * error[part][:FIRST_SYMBOLS]
            self.memory = NoiseMemory.measure(first_errors, amplitudes[self.first_symbols])
            self.symbol_rate = (times.size - 1) / (times[-1] - times[0])
        known = sent[part]
        compared = known != UNKNOWN_SYMBOL
        self.compared += int(np.count_nonzero(compared))
        self.wrong += int(np.count_nonzero(compared & (symbols[part][: known.size] != known)))

        first = -(-part.start // STATISTICS_BLOCK)
        inward = np.empty(max(part.stop // STATISTICS_BLOCK - first, 1))
        summed = slice(first * STATISTICS_BLOCK, (first + inward.size) * STATISTICS_BLOCK)
        error, symbols, top = error[summed], symbols[summed], self.level_count - 1
        inward = inward[: error.size // STATISTICS_BLOCK]  # the kernel does not check its indices
        self._squares += _sum_blocks(error, symbols, top, inward, self.histogram)
        self._by_level += [np.count_nonzero(symbols == level) for level in range(top + 1)]
        if top > 1:  # LMS itself keeps two levels at their means
            self._sums += top * np.bincount(symbols, error, top + 1)
        self.count += error.size

        recent = np.append(self._last_blocks, inward)
        self._last_blocks = recent[inward.size :]
        averages = np.convolve(recent, np.ones(AVERAGED_BLOCKS) / AVERAGED_BLOCKS, "valid")
        if inward.max() > self.worst_inward_mse[0]:
            self.worst_time = times[summed][inward.argmax() * STATISTICS_BLOCK]
        self.worst_inward_mse = np.fmax(
            self.worst_inward_mse, [inward.max(), averages.max()]
        ).tolist()


@kernel(fastmath=True)
def _sum_blocks(
    error: np.ndarray, symbols: np.ndarray, top: int, inward_mse: np.ndarray, histogram: np.ndarray
) -> float:
    """Fill `inward_mse` by block, add to the `histogram`, and return the sum of squared errors."""
    total = 0.0
    for block in range(inward_mse.size):
        squares = inward_squares = 0.0
        for k in range(block * STATISTICS_BLOCK, (block + 1) * STATISTICS_BLOCK):
            e, symbol = error[_u(k)] * top, symbols[_u(k)]
            # There is no threshold below the lowest level or above the highest.
            is_inward = ((symbol > 0) | (e > 0)) & ((symbol < top) | (e < 0))
            squares += e * e
            inward_squares += e * e * is_inward
            place = _u(int(abs(e) * HISTOGRAM_BINS) * is_inward)
            histogram[place if place < _u(HISTOGRAM_BINS) else _u(HISTOGRAM_BINS - 1)] += 1
        total += squares
        inward_mse[block] = inward_squares / STATISTICS_BLOCK
    return total
