"""The FFE, DFE and LMS update of `lms.py`, compiled and unrolled for speed. Read that file first.

Each block of symbols takes several passes, so that all but the DFE's own loop can vectorize. The
kernel has one signature and allocates nothing, which makes it quick to compile.
"""

import numpy as np

from sdla_xr.core.jit import kernel
from sdla_xr.dsp.interpolation import interpolate
from sdla_xr.dsp.slicer import midpoints
from sdla_xr.receiver.ffe_dfe.lms import (
    LMS_BLOCK,
    UNKNOWN_SYMBOL,
    LmsProblem,
    LmsResult,
    empty_result,
)

_u = np.uint64  # an unsigned index needs no test for wrapping, so its loop vectorizes
# Not tunable: `_run_blocks` writes out b1 to b6 by name. Any further taps take an inner loop.
UNROLLED_TAPS = 6
# Stands in for infinity and NaN, which fast math assumes never to occur.
HUGE = 1e300
# The FFE's inputs are interpolated this many at a time, so that they stay in the cache.
BATCH_INPUTS = 2**16


def run_lms(problem: LmsProblem) -> LmsResult:
    """Equalize, slice and adapt over all the symbols of `problem`."""
    result, delays, amplitudes = empty_result(problem), problem.ffe_delays, problem.amplitudes
    # A shorter DFE is filled up with taps that stay at zero.
    extra = max(UNROLLED_TAPS - result.past.size, 0)
    own = np.r_[: result.final.size - 2, -2, -1]
    # The rows are the parameters, their steps and their two bounds.
    table = np.zeros((4, result.final.size + extra))
    table[:, own] = result.final, problem.steps, *np.clip(problem.bounds, -HUGE, HUGE).T
    history = np.empty((len(result.history), table.shape[1]))
    # The decisions before a block, then the block's own.
    decisions = np.concatenate([np.zeros(extra), result.past, np.zeros(LMS_BLOCK)])
    # Thresholds that NRZ and PAM3 do not have are out of reach.
    slicer = np.array([*amplitudes, 1, 1][:4] + [*midpoints(amplitudes), HUGE**0.5, HUGE**0.5][:3])
    constants = np.append(slicer, [problem.mean, problem.target])
    training, idle = problem.training.astype(np.int8), np.nan_to_num(problem.idle, nan=HUGE)
    work = np.zeros((4, LMS_BLOCK))
    batch = max(BATCH_INPUTS // (delays.size * LMS_BLOCK), 1) * LMS_BLOCK
    for first in range(0, problem.centres.size, batch):
        part = slice(first, first + batch)
        inputs = interpolate(problem.x, problem.centres[part] - delays[:, None])
        outputs = (values[part] for values in result[:4])
        given = training[part], idle[part], problem.freeze - first
        rows = history[first // LMS_BLOCK :]
        _run_blocks(inputs, constants, table, *given, decisions, work, *outputs, rows)
    past = decisions[extra : decisions.size - LMS_BLOCK]
    return result._replace(history=history[:, own], final=table[0, own], past=past)


@kernel(fastmath=True)
def _run_blocks(
    inputs: np.ndarray,
    c: np.ndarray,
    table: np.ndarray,
    training: np.ndarray,
    idle: np.ndarray,
    freeze: int,
    decisions: np.ndarray,
    work: np.ndarray,
    samples: np.ndarray,
    symbols: np.ndarray,
    errors: np.ndarray,
    feedback: np.ndarray,
    history: np.ndarray,
) -> None:
    """Fill the last five arrays block by block, and update `table[0]` and `decisions` in place."""
    ffe_count, tap_count = inputs.shape[0], table.shape[1] - 2
    count = tap_count - ffe_count
    for first in range(0, samples.size, LMS_BLOCK):
        size = LMS_BLOCK if first + LMS_BLOCK < samples.size else samples.size - first
        for i in range(tap_count + 2):
            history[_u(first // LMS_BLOCK), i] = table[0, i]
        for i in range(ffe_count):
            tap, mean = table[0, i], c[7]
            for k in range(size):
                so_far = work[0, k] if i else 0.0
                work[0, k] = so_far + tap * (inputs[i, _u(first + k)] - mean)
        level, offset = table[0, _u(tap_count)], table[0, _u(tap_count + 1)]
        low, mid, high = offset + level * c[4], offset + level * c[5], offset + level * c[6]
        _slice_block(first, size, ffe_count, (low, mid, high), c, table, idle, decisions, work)

        for k in range(size):
            at, y, a = _u(first + k), work[1, k], decisions[_u(k + count)]
            samples[at], feedback[at] = y, work[0, k] - y
            symbols[at] = (y > low) + (y > mid) + (y > high)
            work[2, k], work[3, k] = y - offset - level * a, a
            errors[at] = work[2, k] / level
        for k in range(size if first < training.size or idle.size else 0):
            at = _u(first + k)
            if idle.size and idle[at] < HUGE:
                work[2, k] = work[3, k] = errors[at] = 0.0
            elif first + k < training.size and training[at] != UNKNOWN_SYMBOL:
                work[2, k] += level * (work[3, k] - c[_u(training[at])])
                work[3, k] = c[_u(training[at])]

        first_free = 0 if first + LMS_BLOCK <= freeze else tap_count
        _update(first, size, first_free, c[7], level - c[8], inputs, table, decisions, work)
        for j in range(count):
            decisions[j] = decisions[_u(size + j)]


@kernel(fastmath=True, forceinline=True)
def _slice_block(
    first: int,
    size: int,
    ffe_count: int,
    thresholds: tuple[float, float, float],
    c: np.ndarray,
    table: np.ndarray,
    idle: np.ndarray,
    decisions: np.ndarray,
    work: np.ndarray,
) -> None:
    """Subtract the feedback from `work[0]` and slice: fill `work[1]` and `decisions`.

    Each symbol must wait for the decision before it. So the latest decisions (a1 is a[k - 1]) and
    their taps are local variables, which stay in registers.
    """
    n, count = ffe_count, table.shape[1] - 2 - ffe_count
    b1, b2, b3 = table[0, _u(n)], table[0, _u(n + 1)], table[0, _u(n + 2)]
    b4, b5, b6 = table[0, _u(n + 3)], table[0, _u(n + 4)], table[0, _u(n + 5)]
    a1, a2, a3 = decisions[_u(count - 1)], decisions[_u(count - 2)], decisions[_u(count - 3)]
    a4, a5, a6 = decisions[_u(count - 4)], decisions[_u(count - 5)], decisions[_u(count - 6)]
    (low, mid, high), level0, level1, level2, level3 = thresholds, c[0], c[1], c[2], c[3]
    for k in range(size):
        older = b6 * a6 + b5 * a5 + b4 * a4 + b3 * a3 + b2 * a2
        for j in range(count - UNROLLED_TAPS):
            older += table[0, _u(n + count - 1 - j)] * decisions[_u(k + j)]
        # The latest decision comes in last, which keeps the wait for it short.
        sample = (work[0, k] - older) - b1 * a1
        upper = level3 if sample > high else level2
        lower = level1 if sample > low else level0
        a1, a2, a3, a4, a5, a6 = upper if sample > mid else lower, a1, a2, a3, a4, a5
        if idle.size and idle[_u(first + k)] < HUGE:
            a1 = idle[_u(first + k)]
        decisions[_u(k + count)], work[1, k] = a1, sample


@kernel(fastmath=True, forceinline=True)
def _update(
    first: int,
    size: int,
    first_free: int,
    mean: float,
    excess: float,
    inputs: np.ndarray,
    table: np.ndarray,
    decisions: np.ndarray,
    work: np.ndarray,
) -> None:
    """Take one LMS step for each parameter from `first_free` on.

    `work[2]` holds the errors and `work[3]` the references. `excess` is the level less the target.
    """
    ffe_count, tap_count = inputs.shape[0], table.shape[1] - 2
    for i in range(first_free, tap_count + 2):
        at, descent = _u(i), 0.0
        if table[1, at] == 0:
            continue
        if i < ffe_count:
            for k in range(size):
                descent -= (work[2, k] + excess * work[3, k]) * (inputs[at, _u(first + k)] - mean)
        elif i < tap_count:  # a DFE tap
            for k in range(size):
                descent += work[2, k] * decisions[_u(k + tap_count - 1 - i)]
        else:  # the level, then the offset
            for k in range(size):
                descent += work[2, k] * (work[3, k] if i == tap_count else 1.0)
        value = table[0, at] + table[1, at] * descent
        value = value if value > table[2, at] else table[2, at]
        table[0, at] = value if value < table[3, at] else table[3, at]
