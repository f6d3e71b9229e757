"""The compiled searches behind `crossings.find_crossings`. Call that function, not these."""

import numpy as np

from sdla_xr.core.jit import as_kernel_record, kernel
from sdla_xr.core.parallel import run_in_threads
from sdla_xr.dsp.interpolation import SINC_TABLE, value_at

# In samples. The sinc's own error of 0.1 % moves a crossing by more than this.
_ROOT_TOLERANCE = 1e-4
# This many samples stay in the processor's first cache from one pass to the next.
_CACHE_BLOCK = 2048
_unsigned = np.uint64  # such an index needs no test for wrapping, so its loop vectorizes


def search(
    x: np.ndarray, level: float, hysteresis: float, max_count: int | None, steps: int
) -> tuple[np.ndarray, bool]:
    """Return the crossings of a comparator with hysteresis, and whether the first one rises."""
    x = as_kernel_record(x)
    out = np.empty(x.size if max_count is None else max_count)  # untouched pages take no memory
    count, first_rises = _run_comparator(x, float(level), float(hysteresis), SINC_TABLE, steps, out)
    return out[:count].copy(), first_rises


@kernel()
def _run_comparator(
    x: np.ndarray, level: float, hysteresis: float, table: np.ndarray, steps: int, out: np.ndarray
) -> tuple[int, bool]:
    """Fill `out` with crossings. Return their number, and whether the record starts low."""
    i = count = 0
    while i < x.size and abs(x[i] - level) <= hysteresis:
        i += 1
    starts_low = i < x.size and x[i] < level
    sign = 1.0 if starts_low else -1.0  # the direction of the next edge
    while count < out.size:
        while i < x.size and sign * (x[_unsigned(i)] - level) <= 0:
            i += 1
        # The samples before the first and the last crossing within the hysteresis band.
        first = last = i - 1
        while i < x.size and sign * (x[i] - level) <= hysteresis:
            if sign * (x[i] - level) <= 0:
                last = i
            if sign * (x[i] - level) < -hysteresis:
                break  # it left the band on the side that it came from: not an edge
            i += 1
        if i >= x.size:
            break
        if sign * (x[i] - level) > hysteresis:
            position = _find_root(x, first, level, table, steps)
            if last != first:
                position = 0.5 * (position + _find_root(x, last, level, table, steps))
            out[count] = position
            count += 1
            sign = -sign
    return count, starts_low


@kernel(forceinline=True)
def _find_root(x: np.ndarray, before: int, level: float, table: np.ndarray, steps: int) -> float:
    """Return where the record meets `level` between sample `before` and the next.

    The search starts on the straight line, and takes up to `steps` secant steps on the sinc. It
    bisects where a step would leave the bracket from `a` to `b`.
    """
    a, b = 0.0, 1.0
    at_a, at_b = x[before] - level, x[before + 1] - level
    t = at_a / (at_a - at_b)
    last, at_last = (a, at_a) if t < 0.5 else (b, at_b)
    for _ in range(steps):
        at_t = value_at(x, before + t, table) - level
        if at_t == at_last or at_t == 0.0:
            break
        if (at_t > 0) == (at_b > 0):
            b, at_b = t, at_t
        else:
            a, at_a = t, at_t
        step = at_t * (last - t) / (at_t - at_last)
        last, at_last = t, at_t
        t = t + step if a <= t + step <= b else 0.5 * (a + b)
        if abs(t - last) < _ROOT_TOLERANCE:
            break
    return before + t


def search_smooth(x: np.ndarray, level: float) -> tuple[np.ndarray, bool]:
    """Return every crossing of a smooth record of 4 samples or more, and if the first rises."""
    x, threshold = as_kernel_record(x), np.float32(level)

    def work(first: int, stop: int) -> np.ndarray:
        out = np.empty(stop - first)  # untouched pages take no memory
        return out[: _cubic_crossings(x, threshold, first + 1, out)]

    return np.concatenate(run_in_threads(work, x.size - 3)), not x[1] > threshold


@kernel(fastmath=True)
def _cubic_crossings(x: np.ndarray, level: np.float32, first: int, out: np.ndarray) -> int:
    """Search `out.size` sample intervals from sample `first` on. Return the number of crossings.

    Each crossing takes one Newton step from the straight line to the cubic through four samples.
    The four passes over a block are separate loops, so that the first and the last vectorize.
    """
    crosses, before = np.empty(_CACHE_BLOCK, np.uint8), np.empty(_CACHE_BLOCK + 1, np.int32)
    neighbours, total = np.empty((4, _CACHE_BLOCK), np.float32), 0
    # Plain literals would promote the arithmetic to float64.
    zero, one, two, six = np.float32(0), np.float32(1), np.float32(2), np.float32(6)
    for start in range(first, first + out.size, _CACHE_BLOCK):
        size, block, count = min(_CACHE_BLOCK, first + out.size - start), x[start - 1 :], 0
        for i in range(size):
            crosses[i] = (block[i + 1] > level) != (block[i + 2] > level)
        for i in range(size):
            before[_unsigned(count)] = i
            count += crosses[i]
        for k in range(count):
            for j in range(4):
                neighbours[j, k] = block[_unsigned(before[k] + j)]
        positions = out[total:]
        for k in range(count):
            a, b, c, d = neighbours[0, k], neighbours[1, k], neighbours[2, k], neighbours[3, k]
            t = (level - b) / (c - b)
            # Six times the height of the line above the cubic (Everett's formula).
            bend = t * (one - t) * ((two - t) * (a - two * b + c) + (one + t) * (b - two * c + d))
            t += bend / (six * (c - b))
            t = t if t > zero else zero
            positions[k] = float(before[k]) + start + (t if t < one else one)
        total += count
    return total
