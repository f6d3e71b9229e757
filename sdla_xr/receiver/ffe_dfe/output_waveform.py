"""The waveform at the slicer: the FFE's output at every sample, less the DFE's feedback.

Positions are in samples from the first of `x`.
"""

import math
from typing import NamedTuple

import numpy as np

from sdla_xr.core.jit import as_kernel_array, as_kernel_record, kernel
from sdla_xr.core.parallel import run_in_threads
from sdla_xr.dsp.interpolation import SINC_HALF_WIDTH, sinc_weights

_u = np.uint64  # an unsigned index needs no test for wrapping, so its loop vectorizes
# A tap that falls on a sample has sinc weights that are zero but for rounding; they are skipped.
NEGLIGIBLE_WEIGHT = 1e-12
# The feedback steps over this part of a UI, or over this many samples if that is longer: a quicker
# step could not be interpolated.
STEP_UI = 0.25
MIN_STEP_SAMPLES = 4.0
# Loops over a multiple of this many samples vectorize with no remainder. Running past the end of
# each UI to such a multiple pays off only for a UI that nearly fills one.
VECTOR_SAMPLES = 16
MIN_UI_TO_OVERRUN = 12
# In samples. A UI that is measured as just over a multiple must not cost another vector.
UI_SLACK = 0.1
# The FFE is summed for a multiple of the first many samples at a time, and at most the second.
PIECE_STEP, MAX_PIECE = 32, 1024
# Not tunable: `_varying_fir` writes out this many weights by name.
GROUP = 4


class VaryingFfe(NamedTuple):
    """An FFE whose `taps[block]` take over at `starts[block]`; the first also hold before that.

    Its output is `output_mean` plus the taps times the delayed record less its `mean`.
    """

    delays: np.ndarray
    taps: np.ndarray
    starts: np.ndarray
    mean: float
    output_mean: float


class Feedback(NamedTuple):
    """The `volts` that the DFE takes off at the sampling positions `centres`; none beyond them.

    Those positions count from `origin` samples before the first of `x`.
    """

    centres: np.ndarray
    volts: np.ndarray
    ui: float
    origin: int


def write_slicer_waveform(
    x: np.ndarray, ffe: VaryingFfe, feedback: Feedback | None, first: int, out: np.ndarray
) -> None:
    """Fill `out`, of the type of `x`, with the waveform at the slicer from sample `first` on."""
    linear = x[first : first + out.size]
    if ffe.delays.size > 1 or np.any(ffe.taps != 1):
        linear = np.empty_like(out) if feedback else out
        apply_ffe(x, ffe, first, linear)
    if not feedback:
        if linear is not out:
            out[:] = linear
        return
    ui, linear = feedback.ui, as_kernel_record(linear)
    centres, volts = as_kernel_array(feedback.centres), as_kernel_array(feedback.volts)
    origin = feedback.origin + first
    width = min(ui, max(STEP_UI * ui, MIN_STEP_SAMPLES))
    overrun = VECTOR_SAMPLES * math.ceil((ui - UI_SLACK) / VECTOR_SAMPLES)
    ramp = (np.arange(overrun) / width).astype(np.float32)  # enough for the step's shape

    def subtract(start: int, stop: int) -> None:
        k = int(np.searchsorted(centres, origin + start))
        arguments = centres, volts, k, float(origin), ui, width, ramp
        _subtract_feedback(linear, *arguments, start, stop, out)

    run_in_threads(subtract, out.size, cost=0.5)


def apply_ffe(x: np.ndarray, ffe: VaryingFfe, first: int, out: np.ndarray) -> None:
    """Fill `out` with the FFE's output from sample `first` on. The ends of `x` are held."""
    starts = np.append(np.clip(ffe.starts - first, 0, out.size), out.size).astype(np.int64)
    starts[0] = 0
    reach = int(np.abs(ffe.delays).max()) + SINC_HALF_WIDTH + 1
    weights = np.array([sinc_weights(-delay, reach) for delay in ffe.delays])
    used = np.flatnonzero(np.abs(weights).max(axis=0) > NEGLIGIBLE_WEIGHT)
    spare = -used.size % GROUP
    weights = np.pad(weights[:, used], ((0, 0), (0, spare)))
    shifts = np.pad(used - reach + first, (0, spare), mode="edge")
    piece = min(PIECE_STEP * math.ceil(np.median(np.diff(starts)) / PIECE_STEP + 1e-9), MAX_PIECE)
    if shifts[0] < 0 or shifts[-1] + out.size + piece > x.size:
        x, shifts = np.pad(x, (reach, reach + piece), mode="edge"), shifts + reach
    x, means = as_kernel_record(x), np.array([ffe.mean, ffe.output_mean], x.dtype)
    taps, weights = as_kernel_array(ffe.taps), as_kernel_array(weights)

    def filter_blocks(a: int, b: int) -> None:
        fir, sums = np.empty(shifts.size, x.dtype), np.zeros(piece, x.dtype)
        _varying_fir(x, means, starts[a:], taps[a:b], weights, shifts, fir, sums, out)

    # The loop vectorizes, so about 16 of its products cost as much as one sample elsewhere.
    run_in_threads(filter_blocks, len(taps), cost=out.size / len(taps) * used.size / 16)


@kernel(fastmath=True)
def _varying_fir(
    x: np.ndarray,
    means: np.ndarray,
    starts: np.ndarray,
    taps: np.ndarray,
    weights: np.ndarray,
    shifts: np.ndarray,
    fir: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set out[i] = means[1] + sum_j (taps[block] @ weights)[j] * (x[i + shifts[j]] - means[0])."""
    m = means[0]
    for block in range(taps.shape[0]):
        for j in range(fir.size):
            weight = 0.0
            for tap in range(taps.shape[1]):
                weight += taps[block, tap] * weights[tap, j]
            fir[j] = weight
        stop = starts[block + 1]
        for first in range(starts[block], stop, sums.size):
            for j in range(0, fir.size, GROUP):
                w0, w1, w2, w3 = fir[_u(j)], fir[_u(j + 1)], fir[_u(j + 2)], fir[_u(j + 3)]
                i0, i1 = first + shifts[_u(j)], first + shifts[_u(j + 1)]
                i2, i3 = first + shifts[_u(j + 2)], first + shifts[_u(j + 3)]
                earlier = np.float32(j > 0)
                for i in range(sums.size):
                    total = w0 * (x[_u(i0 + i)] - m) + w1 * (x[_u(i1 + i)] - m)
                    total += w2 * (x[_u(i2 + i)] - m) + w3 * (x[_u(i3 + i)] - m)
                    sums[i] = total + earlier * sums[i]
            # The mean comes last, so that float32 rounds at the size of the offset only once.
            for i in range(sums.size if first + sums.size < stop else stop - first):
                out[_u(first + i)] = sums[i] + means[1]


@kernel(fastmath=True)
def _subtract_feedback(
    x: np.ndarray,
    centres: np.ndarray,
    volts: np.ndarray,
    k: int,
    origin: float,
    ui: float,
    width: float,
    ramp: np.ndarray,
    i: int,
    end: int,
    out: np.ndarray,
) -> None:
    """Set out = x - feedback from sample `i` up to `end`. Symbol `k` is the first after `i`.

    The feedback moves from one symbol's value to the next midway between their sampling instants,
    along the smooth step 3 s**2 - 2 s**3, where s runs from 0 to 1. With a long `ui`, each pass
    takes a whole `ramp` of samples, and the next symbol overwrites those that are its own.
    """
    zero, one, three = np.float32(0), np.float32(1), np.float32(3)
    while i < end:
        # Before the first symbol and after the last, it steps as if from and to zero.
        old, previous = (volts[_u(k - 1)], centres[_u(k - 1)]) if k else (0.0, centres[0] - ui)
        new, centre = (volts[_u(k)], centres[_u(k)]) if k < centres.size else (0.0, previous + ui)
        stop = int(centre - origin) + 1 if centre - origin < end and k < centres.size else end
        step_start, change = (previous + centre - width) / 2 - origin, np.float32(new - old)
        while i < stop:
            size = (end if ui >= MIN_UI_TO_OVERRUN else stop) - i
            size = size if size < ramp.size else ramp.size
            progress = np.float32((i - step_start) / width)
            for j in range(size):
                s = progress + ramp[j]
                s = s if s > zero else zero
                s = s if s < one else one
                out[_u(i + j)] = x[_u(i + j)] - old - change * s * s * (three - s - s)
            i = i + size if i + size < stop else stop
        k += 1
