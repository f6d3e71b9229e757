"""The compiled searches behind `crossings.find_crossings`. Call that function, not these."""

import numpy as np

from sdla_xr.core.jit import as_kernel_array, as_kernel_record, kernel
from sdla_xr.core.parallel import run_in_threads
from sdla_xr.dsp.interpolation import SINC_TABLE, values_at

# In samples. The sinc's own error of 0.1 % moves a crossing by more than this.
_ROOT_TOLERANCE = 1e-4
# The searches for so many roots stay in the processor's second cache.
_ROOT_BATCH = 4096
# A search has its number, its sample, the bracket's ends, the value at the second, the trial, and
# the last trial with its value.
_ROOT_STATE = 8
# This many samples stay in the processor's first cache from one pass to the next.
_CACHE_BLOCK = 2048
_unsigned = np.uint64  # such an index needs no test for wrapping, so its loop vectorizes


def search(
    x: np.ndarray, level: float, hysteresis: float, max_count: int | None, steps: int
) -> tuple[np.ndarray, bool]:
    """Return the crossings of a comparator with hysteresis, and whether the first one rises."""
    x, level = as_kernel_record(x), float(level)
    size = x.size if max_count is None else min(max_count, x.size)
    firsts, lasts = np.empty(size, np.int64), np.empty(size, np.int64)  # untouched pages are free
    count, first_rises = _run_comparator(x, level, float(hysteresis), firsts, lasts)
    firsts, lasts = firsts[:count], lasts[:count]
    positions = _find_roots(x, firsts, level, steps)
    if (several := np.flatnonzero(firsts != lasts)).size:
        positions[several] = 0.5 * (
            positions[several] + _find_roots(x, lasts[several], level, steps)
        )
    return positions, first_rises


@kernel()
def _run_comparator(
    x: np.ndarray, level: float, hysteresis: float, firsts: np.ndarray, lasts: np.ndarray
) -> tuple[int, bool]:
    """Return the number of edges, and whether the record starts low.

    `firsts` and `lasts` get the samples before each edge's first and last crossing of the level.
    """
    i = count = 0
    while i < x.size and abs(x[i] - level) <= hysteresis:
        i += 1
    starts_low = i < x.size and x[i] < level
    is_high = not starts_low
    # Where the output changes. This has no branch on the data, which a processor cannot predict.
    while i < x.size and count < lasts.size:
        offset = x[_unsigned(i)] - level
        was_high, is_high = is_high, (offset > hysteresis) | (is_high & (offset >= -hysteresis))
        lasts[_unsigned(count)] = i - 1
        count += is_high != was_high
        i += 1
    sign = 1.0 if starts_low else -1.0  # the direction of the edge
    for k in range(count):
        i = lasts[k]
        while i > 0 and sign * (x[_unsigned(i)] - level) > 0:
            i -= 1
        firsts[k] = lasts[k] = i
        while i > 0 and sign * (x[_unsigned(i)] - level) >= -hysteresis:
            i -= 1
            if sign * (x[_unsigned(i + 1)] - level) > 0:
                firsts[k] = i
        sign = -sign
    return count, starts_low


def _find_roots(x: np.ndarray, before: np.ndarray, level: float, steps: int) -> np.ndarray:
    """Return where the record meets `level` between each sample `before` and the next.

    The search starts on the straight line, and takes up to `steps` secant steps on the sinc. A
    batch takes each step together, so that no root waits for its own last value.
    """
    roots = np.empty(before.size)
    state = np.empty((min(before.size, _ROOT_BATCH), _ROOT_STATE))
    trials, values = np.empty((2, len(state)))
    for first in range(0, before.size, _ROOT_BATCH):
        batch, out = before[first : first + _ROOT_BATCH], roots[first : first + _ROOT_BATCH]
        at_a, at_b = (np.subtract(x[batch + k], level, dtype=float) for k in (0, 1))
        count = _start_secants(batch, at_a, at_b, state, trials, out)
        for _ in range(steps):
            values_at(x, as_kernel_array(trials[:count]), SINC_TABLE, values)
            if not (count := _step_secants(count, values, level, state, trials, out)):
                break
    return roots


@kernel()
def _start_secants(
    before: np.ndarray,
    at_a: np.ndarray,
    at_b: np.ndarray,
    state: np.ndarray,
    trials: np.ndarray,
    roots: np.ndarray,
) -> int:
    """Put the `roots` and the `trials` on the straight line, and fill in each search's `state`."""
    for k in range(before.size):
        t, row = at_a[k] / (at_a[k] - at_b[k]), state[k]
        row[0], row[1], row[2], row[3], row[4], row[5] = k, before[k], 0.0, 1.0, at_b[k], t
        row[6], row[7] = 0.0 if t < 0.5 else 1.0, at_a[k] if t < 0.5 else at_b[k]
        roots[k] = trials[k] = before[k] + t
    return before.size


@kernel()
def _step_secants(
    count: int,
    values: np.ndarray,
    level: float,
    state: np.ndarray,
    trials: np.ndarray,
    roots: np.ndarray,
) -> int:
    """Take a step from the `values` at the `trials`. Return how many searches go on.

    Those move to the front. A search bisects where a step would leave its bracket from a to b.
    """
    going = 0
    for k in range(count):
        row, new = state[k], state[_unsigned(going)]
        number, before, a, b, at_b, t = row[0], row[1], row[2], row[3], row[4], row[5]
        last, at_last, at_t = row[6], row[7], values[k] - level
        if at_t == at_last or at_t == 0.0:
            continue
        is_b = (at_t > 0) == (at_b > 0)
        a, b, at_b = a if is_b else t, t if is_b else b, at_t if is_b else at_b
        after = t + at_t * (last - t) / (at_t - at_last)
        after = after if (a <= after) & (after <= b) else 0.5 * (a + b)
        new[0], new[1], new[2], new[3], new[4], new[5] = number, before, a, b, at_b, after
        new[6], new[7] = t, at_t
        roots[_unsigned(number)] = trials[_unsigned(going)] = before + after
        going += abs(after - t) >= _ROOT_TOLERANCE
    return going


def search_smooth(x: np.ndarray, level: float) -> tuple[np.ndarray, bool]:
    """Return every crossing of a smooth record of 4 samples or more, and if the first rises."""
    x, threshold = as_kernel_record(x), np.float32(level)

    def work(first: int, stop: int) -> np.ndarray:
        out = np.empty(stop - first)  # untouched pages take no memory
        crosses, before = np.empty(_CACHE_BLOCK, np.uint8), np.empty(_CACHE_BLOCK + 1, np.int32)
        scratch = crosses, before, np.empty((4, _CACHE_BLOCK), np.float32)
        return out[: _cubic_crossings(x, threshold, first + 1, out, *scratch)]

    return np.concatenate(run_in_threads(work, x.size - 3)), not x[1] > threshold


@kernel(fastmath=True)
def _cubic_crossings(
    x: np.ndarray,
    level: np.float32,
    first: int,
    out: np.ndarray,
    crosses: np.ndarray,
    before: np.ndarray,
    neighbours: np.ndarray,
) -> int:
    """Search `out.size` sample intervals from sample `first` on. Return the number of crossings.

    Each crossing takes one Newton step from the straight line to the cubic through four samples.
    The four passes over a block are separate loops, so that the first and the last vectorize.
    """
    total = 0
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
