"""The FFE, DFE and LMS update of `lms.py`, compiled and unrolled for speed. Read that file first.

Each symbol must wait for the decision before it, so the rest of its work is done in that time. The
sums for the update then vectorize. One kernel with one signature and few loops is quick to compile.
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
# Where these begin in the work space, for one block: the errors, minus those of the FFE, the
# references, ones, and the decisions from those before the block on. The FFE's inputs follow.
_ERRORS, _FFE_ERRORS, _REFERENCES, _ONES, _DECISIONS = range(0, 5 * LMS_BLOCK, LMS_BLOCK)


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
    work, places = _work_space(delays.size, result.past.size + extra)
    decisions = slice(_DECISIONS + extra, _DECISIONS + extra + result.past.size)
    work[decisions] = result.past
    # Thresholds that NRZ and PAM3 do not have are out of reach.
    slicer = np.array([*amplitudes, 1, 1][:4] + [*midpoints(amplitudes), HUGE**0.5, HUGE**0.5][:3])
    constants = np.append(slicer, [problem.mean, problem.target])
    training, idle = problem.training.astype(np.int8), np.nan_to_num(problem.idle, nan=HUGE)
    batch = max(BATCH_INPUTS // (delays.size * LMS_BLOCK), 1) * LMS_BLOCK
    for first in range(0, problem.centres.size, batch):
        part = slice(first, first + batch)
        inputs = interpolate(problem.x, problem.centres[part] - delays[:, None])
        outputs = (
            result.samples[part],
            result.symbols[part],
            result.error[part],
            result.feedback[part],
        )
        given = training[part], idle[part], problem.freeze - first
        rows = history[first // LMS_BLOCK :]
        _run_blocks(inputs, constants, table, *given, work, places, *outputs, rows)
    return result._replace(history=history[:, own], final=table[0, own], past=work[decisions])


def _work_space(ffe_count: int, dfe_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return it, and where the two blocks begin whose product gives each parameter's descent."""
    inputs = _DECISIONS + dfe_count + LMS_BLOCK
    work = np.zeros(inputs + ffe_count * LMS_BLOCK)
    work[_ONES:_DECISIONS] = 1
    places = [(_FFE_ERRORS, inputs + tap * LMS_BLOCK) for tap in range(ffe_count)]
    places += [(_ERRORS, _DECISIONS + dfe_count - 1 - tap) for tap in range(dfe_count)]
    return work, np.array([*places, (_ERRORS, _REFERENCES), (_ERRORS, _ONES)], np.uint64)


@kernel(fastmath=True)
def _run_blocks(
    inputs: np.ndarray,
    c: np.ndarray,
    table: np.ndarray,
    training: np.ndarray,
    idle: np.ndarray,
    freeze: int,
    work: np.ndarray,
    places: np.ndarray,
    samples: np.ndarray,
    symbols: np.ndarray,
    errors: np.ndarray,
    feedback: np.ndarray,
    history: np.ndarray,
) -> None:
    """Fill the last five arrays block by block, and update `table[0]` and `work` in place.

    The latest decisions (a1 is a[k - 1]) and their taps are local variables, kept in registers.
    """
    n, tap_count = inputs.shape[0], table.shape[1] - 2
    count, p = tap_count - n, table[0]
    now = _DECISIONS + count  # the place of a block's first decision
    level0, level1, level2, level3, mean, target = c[0], c[1], c[2], c[3], c[7], c[8]
    a1, a2, a3 = work[_u(now - 1)], work[_u(now - 2)], work[_u(now - 3)]
    a4, a5, a6 = work[_u(now - 4)], work[_u(now - 5)], work[_u(now - 6)]
    for first in range(0, samples.size, LMS_BLOCK):
        size = LMS_BLOCK if first + LMS_BLOCK < samples.size else samples.size - first
        b1, b2, b3 = p[_u(n)], p[_u(n + 1)], p[_u(n + 2)]
        b4, b5, b6 = p[_u(n + 3)], p[_u(n + 4)], p[_u(n + 5)]
        level, offset = p[_u(tap_count)], p[_u(tap_count + 1)]
        low, mid, high = offset + level * c[4], offset + level * c[5], offset + level * c[6]
        for k in range(size):
            at, linear = _u(first + k), 0.0
            for i in range(n):
                u = work[_u(now + (i + 1) * LMS_BLOCK + k)] = inputs[_u(i), at] - mean
                linear += p[_u(i)] * u
            older = b6 * a6 + b5 * a5 + b4 * a4 + b3 * a3 + b2 * a2
            for j in range(count - UNROLLED_TAPS):
                older += p[_u(tap_count - 1 - j)] * work[_u(_DECISIONS + k + j)]
            # The latest decision comes in last, which keeps the wait for it short.
            y = (linear - older) - b1 * a1
            upper, lower = level3 if y > high else level2, level1 if y > low else level0
            a = reference = upper if y > mid else lower
            samples[at], feedback[at], symbols[at] = (
                y,
                linear - y,
                (y > low) + (y > mid) + (y > high),
            )
            error = y - offset - level * a
            errors[at] = error / level
            if idle.size and idle[at] < HUGE:
                a, error, reference, errors[at] = idle[at], 0.0, 0.0, 0.0
            elif first + k < training.size and training[at] != UNKNOWN_SYMBOL:
                reference = c[_u(training[at])]
                error = y - offset - level * reference
            a1, a2, a3, a4, a5, a6 = a, a1, a2, a3, a4, a5
            work[_u(now + k)], work[_u(_ERRORS + k)], work[_u(_REFERENCES + k)] = (
                a,
                error,
                reference,
            )
            work[_u(_FFE_ERRORS + k)] = (target - level) * reference - error

        for i in range(tap_count + 2):
            value = history[_u(first // LMS_BLOCK), i] = p[i]
            if (table[1, i] != 0) & ((first + LMS_BLOCK <= freeze) | (i >= tap_count)):
                descent, left, right = 0.0, places[i, 0], places[i, 1]
                for k in range(size):
                    descent += work[left + _u(k)] * work[right + _u(k)]
                value += table[1, i] * descent
                value = value if value > table[2, i] else table[2, i]
                p[i] = value if value < table[3, i] else table[3, i]
        for j in range(_DECISIONS, now):
            work[_u(j)] = work[_u(j + size)]
