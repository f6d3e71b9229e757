"""Band-limited (sinc) interpolation of a record. Positions are in samples."""

import numpy as np
from numpy.typing import ArrayLike

from sdla_xr.core.jit import as_kernel_array, as_kernel_record, kernel
from sdla_xr.core.parallel import run_in_threads
from sdla_xr.dsp.sinc import Sinc

# A sinc of 2 x 12 samples in this Kaiser window is within 0.1 % up to 0.4 of the sample rate.
SINC_HALF_WIDTH = 12
_KAISER_BETA = 7.5
# Rows of the table for each sample. Linear interpolation between them adds an error near 1e-5.
_PHASES = 256
# Beyond this a float64 holds almost no fraction of a sample. NaN and infinity fail the test too.
_MAX_POSITION = 1e15
_unsigned = np.uint64  # such an index needs no test for wrapping, so its loop vectorizes

# Row r holds the weights of samples -11 to 12 in the value at position r / _PHASES.
SINC_TABLE = Sinc(0.5, SINC_HALF_WIDTH, beta=_KAISER_BETA).taps(np.arange(_PHASES + 2) / _PHASES)


def interpolate(x: ArrayLike, positions: ArrayLike) -> np.ndarray:
    """Return the band-limited record at `positions`, of any shape; NaN gives NaN.

    The end samples are held, so values within `SINC_HALF_WIDTH` samples of an end are less exact.
    """
    positions = np.asarray(positions, dtype=float)
    out = np.empty(positions.size)
    record, flat = as_kernel_record(x), as_kernel_array(positions.ravel())

    def work(first: int, stop: int) -> None:
        values_at(record, flat[first:stop], SINC_TABLE, out[first:stop])

    run_in_threads(work, out.size, cost=2 * SINC_HALF_WIDTH)
    return out.reshape(positions.shape)


def sinc_weights(position: float, reach: int) -> np.ndarray:
    """Return the weights of samples -`reach` to `reach` in the value at `position`."""
    whole = int(np.floor(position))
    row, part = divmod((position - whole) * _PHASES, 1)
    below, above = SINC_TABLE[int(row)], SINC_TABLE[int(row) + 1]
    weights = np.zeros(2 * reach + 1)
    first = reach + whole + 1 - SINC_HALF_WIDTH
    weights[first : first + 2 * SINC_HALF_WIDTH] = (1 - part) * below + part * above
    return weights


@kernel(fastmath=True, forceinline=True)
def value_at(x: np.ndarray, position: float, table: np.ndarray) -> float:
    """Return the record at one position, for other kernels. `table` is `SINC_TABLE`."""
    whole = int(np.floor(position))
    phase = (position - whole) * _PHASES
    row = int(phase)
    first = whole + 1 - SINC_HALF_WIDTH
    total, part = 0.0, phase - row
    # The loop's length comes from the table, as numba would unroll a constant one into scalars.
    if first >= 0 and first + 2 * SINC_HALF_WIDTH <= x.size:
        for j in range(table.shape[1]):
            low, high = table[_unsigned(row), _unsigned(j)], table[_unsigned(row + 1), _unsigned(j)]
            total += (low + (high - low) * part) * x[_unsigned(first + j)]
        return total
    for j in range(table.shape[1]):
        weight = table[row, j] + (table[row + 1, j] - table[row, j]) * part
        total += weight * x[min(max(first + j, 0), x.size - 1)]
    return total


@kernel()
def values_at(x: np.ndarray, positions: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with the record at `positions`, on this thread. `table` is `SINC_TABLE`."""
    half = -(-positions.size // 2)
    for first in range(half):
        # One value from each half in turn: memory serves two streams nearly as fast as one.
        for k in range(first, positions.size, half):
            position = positions[_unsigned(k)]
            valid = abs(position) < _MAX_POSITION
            out[_unsigned(k)] = value_at(x, position, table) if valid else np.nan
