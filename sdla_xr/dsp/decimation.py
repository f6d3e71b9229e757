"""Decimating an oversampled record by summing blocks of samples."""

import numpy as np

from sdla_xr.core.jit import as_kernel_record, kernel
from sdla_xr.core.parallel import run_in_threads

_unsigned = np.uint64  # such an index needs no test for wrapping, so its loop vectorizes


def block_sums(x: np.ndarray, factor: int) -> tuple[np.ndarray, bool]:
    """Return the sum of each `factor` samples of `x - x[0]`, and whether all of `x` is finite.

    The sums are float32, which is ample for a clock once the offset is gone. Sum k stands for
    position `k * factor + (factor - 1) / 2`. Samples that do not fill a block are dropped.
    """
    x, out = as_kernel_record(x), np.empty(x.size // factor, np.float32)
    offset = factor * float(x[0]) if x.size else 0.0

    def work(first: int, stop: int) -> float:
        return _sum_blocks(x[first * factor :], factor, offset, out[first:stop])

    totals = run_in_threads(work, out.size, cost=factor)
    return as_kernel_record(out), bool(np.isfinite([*totals, *x[out.size * factor :]]).all())


@kernel(fastmath=True)
def _sum_blocks(x: np.ndarray, factor: int, offset: float, out: np.ndarray) -> float:
    """Fill `out` with the sums less `offset`. Return their total, which shows any NaN."""
    total, quarter, last = 0.0, -(-out.size // 4), out.size - 1
    # One sum from each quarter in turn: memory serves four streams nearly as fast as one.
    # The last two quarters may overlap.
    for i in range(quarter):
        k, m, n = min(i + quarter, last), min(i + 2 * quarter, last), out.size - quarter + i
        a = b = c = d = -offset
        for j in range(factor):
            a += x[_unsigned(i * factor + j)]
            b += x[_unsigned(k * factor + j)]
            c += x[_unsigned(m * factor + j)]
            d += x[_unsigned(n * factor + j)]
        out[_unsigned(i)], out[_unsigned(k)], out[_unsigned(m)], out[_unsigned(n)] = a, b, c, d
        total += a + b + c + d
    return total
