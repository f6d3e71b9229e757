"""A CDR behind the equalizer: a loop whose phase detector uses the slicer's decisions.

Positions are in samples. For symbol k, sampled at t[k], with x the linear equalizers' output and b
the DFE's taps::

    f[k] = sum_j b[j] a[k - j]                        the feedback; j = 1, 2, ...
    a[k] = the amplitude nearest to x(t[k]) - f[k]
    e[k] = x(t[k]) - f[k] - a[k]                      for `mueller_muller`
    m[k] = x(t[k] - lead ui) - (f[k] + f[k - 1]) / 2  for `bang_bang`; the lead is 1/2 by default

e is clipped to half the level spacing, so that a burst of wrong feedback does not pull the clock.
Then `trim` times a[k - 1] is taken off it, which moves the lock point and leaves the decisions.

The detector's output z, over its gain, is the phase error in UI. It drives the PI filter of
`loop_filter`::

    drift   += ki z[k] / gain
    t[k + 1] = t[k] + ui (1 + drift + kp z[k] / gain)

The gain depends on the pulse and on the noise. `find_lock_point` measures it, so that the loop has
the bandwidth that is asked for. A test holds `run_slicer_loop` equal to `reference_slicer_loop`.
"""

import math
from functools import cache
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from sdla_xr.cdr.bang_bang import bang_bang
from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.cdr.mueller_muller import mueller_muller
from sdla_xr.cdr.settings import RATE_TOLERANCE
from sdla_xr.core.jit import as_kernel_array, as_kernel_record, kernel
from sdla_xr.dsp.interpolation import SINC_TABLE, interpolate, value_at
from sdla_xr.dsp.slicer import midpoints, nearest_symbols

Detector: TypeAlias = Literal["mueller_muller", "bang_bang"]

# In UI. One decision moves the clock by no more, so that it always moves forward.
MAX_STEP = 0.25
# The detector's mean output is measured in these steps, in UI, up to so many from the rough clock.
# The gain is its slope over two steps.
_PHASE_STEP, _MAX_PHASE_STEPS = 1 / 32, 20
# For each UI. A flat-topped pulse gives a Mueller-Müller detector no gain near the centre. With
# this floor the loop is still stable on the pulse's sides, which give up to 30 times more.
_MIN_GAIN = 0.2
# A sample beyond the outer levels by half their spacing shows that the DFE is in a burst of errors,
# which would pull the clock early. The detector then rests for this many symbols.
BURST_HOLD = 8.0
# Times this and clipped to 1, a value gives its sign.
_SIGN_GAIN = 1e30
# Where the decisions begin in a loop's state.
_PAST = 5


class LoopInput(NamedTuple):
    """The linear equalizers' output and the DFE's taps, scaled so that the outer levels are ±1."""

    x: np.ndarray
    ui: float
    amplitudes: np.ndarray
    dfe: np.ndarray
    edge_lead: float = 0.5
    trim: float = 0.0


class SlicerLoop(NamedTuple):
    """A detector with its gain for each UI of phase error, and the PI filter's discrete gains."""

    detector: Detector
    gain: float
    kp: float
    ki: float


def detector_output(
    signal: LoopInput, detector: Detector, centres: np.ndarray, decided: np.ndarray
) -> np.ndarray:
    """Return z for each symbol but the first, given where it is sampled and its amplitude."""
    feedback = np.convolve(decided, np.append(0, signal.dfe))[: decided.size]
    if detector == "mueller_muller":
        limit = 1 / (signal.amplitudes.size - 1)
        errors = interpolate(signal.x, centres) - feedback - decided
        errors = np.clip(errors, -limit, limit) - signal.trim * np.append(0, decided[:-1])
        return mueller_muller(errors, decided)
    edge_feedback = (feedback + np.append(0, feedback[:-1])) / 2
    edges = interpolate(signal.x, centres - signal.edge_lead * signal.ui)
    return bang_bang(edges - edge_feedback, decided)


def find_lock_point(
    signal: LoopInput, detector: Detector, centres: np.ndarray, sent: np.ndarray
) -> tuple[float, float]:
    """Return the nearest phase at which the loop locks, in UI after `centres`, and the gain there.

    The mean output for the amplitudes `sent`, over the phase, is the detector's S-curve. The loop
    locks where that falls through zero.
    """

    @cache
    def curve(step: int) -> float:
        at = centres + step * _PHASE_STEP * signal.ui
        return float(detector_output(signal, detector, at, sent).mean())

    for distance in range(_MAX_PHASE_STEPS):
        falls = [k for k in (distance, -1 - distance) if curve(k) > 0 >= curve(k + 1)]
        if falls:
            zero = min((k + curve(k) / (curve(k) - curve(k + 1)) for k in falls), key=abs)
            near = range(math.floor(zero) - 1, math.floor(zero) + 3)
            early, late = np.interp([zero - 1, zero + 1], near, [curve(k) for k in near])
            return zero * _PHASE_STEP, max(float(early - late) / (2 * _PHASE_STEP), _MIN_GAIN)
    raise NoLockError(
        f"the {detector} detector has no phase to lock to. Its pattern may be too regular, or "
        "its pulse too wide: add an equalizer, or use clock='pll'"
    )


def reference_slicer_loop(
    signal: LoopInput, loop: SlicerLoop, start: float, drift: float, stop: float
) -> np.ndarray:
    """Return the sampling positions from `start` up to `stop`, as the equations above say."""
    memory = signal.dfe.size + 3  # the symbols on which one output of the detector depends
    centres, decided = [start] * memory, [0.0] * memory
    t, rests = start, memory - 1.0  # until the DFE is full
    while t < stop:
        sample = interpolate(signal.x, [t]) - signal.dfe @ decided[::-1][: signal.dfe.size]
        decided.append(signal.amplitudes[nearest_symbols(sample, signal.amplitudes)[0]])
        centres.append(t)
        z = detector_output(
            signal, loop.detector, np.array(centres[-memory:]), np.array(decided[-memory:])
        )
        if signal.dfe.size and abs(sample[0]) > 1 + 1 / (signal.amplitudes.size - 1):
            rests = max(rests, BURST_HOLD)
        error, rests = z[-1] / loop.gain if rests <= 0 else 0.0, rests - 1
        drift = np.clip(drift + loop.ki * error, -RATE_TOLERANCE, RATE_TOLERANCE)
        t += signal.ui * (1 + drift + np.clip(loop.kp * error, -MAX_STEP, MAX_STEP))
    return np.array(centres[memory:])


def start_state(signal: LoopInput, start: float, drift: float) -> np.ndarray:
    """Return the state of a loop that first samples at `start`, with the rate error `drift`.

    It holds the next position, the drift, the last error and feedback, the number of symbols for
    which the detector rests, and then a[k - 1], a[k - 2], ...
    """
    return np.array([start, drift, 0, 0, signal.dfe.size + 2, *np.zeros(signal.dfe.size + 1)])


def run_slicer_loop(
    signal: LoopInput, loop: SlicerLoop, state: np.ndarray, stop: float
) -> np.ndarray:
    """Return the sampling positions up to `stop`, and leave `state` ready for those that follow."""
    out = np.empty(int(max(stop - state[0], 0) / (signal.ui * (1 - RATE_TOLERANCE))) + 2)
    # Thresholds that NRZ and PAM3 do not have repeat their last one.
    amplitudes = np.pad(signal.amplitudes, (0, 4 - signal.amplitudes.size), mode="edge")
    limit, lead = 1 / (signal.amplitudes.size - 1), signal.edge_lead * signal.ui
    constants = [signal.ui, lead, loop.kp / loop.gain, loop.ki / loop.gain, limit, stop]
    count = _run(
        as_kernel_record(signal.x),
        SINC_TABLE,
        np.array([*constants, *amplitudes, *midpoints(amplitudes), signal.trim, 1 + limit]),
        as_kernel_array(signal.dfe),
        int(loop.detector == "bang_bang"),
        state,
        out,
    )
    return out[:count]


@kernel(fastmath=True, forceinline=True)
def _clip(value: float, limit: float) -> float:
    value = value if value < limit else limit
    return value if value > -limit else -limit


@kernel(fastmath=True)
def _run(
    x: np.ndarray,
    table: np.ndarray,
    c: np.ndarray,
    dfe: np.ndarray,
    is_bang_bang: int,
    state: np.ndarray,
    out: np.ndarray,
) -> int:
    """Fill the start of `out` with the sampling positions, and return how many there are."""
    ui, lead, kp, ki, limit, stop = c[0], c[1], c[2], c[3], c[4], c[5]
    level0, level1, level2, level3, low, mid, high = c[6], c[7], c[8], c[9], c[10], c[11], c[12]
    t, drift, last_error, last_feedback, rests = state[0], state[1], state[2], state[3], state[4]
    k, edge, linear = 0, 0.0, 0.0
    while t < stop and k < out.size:
        feedback, last = 0.0, state[_PAST]
        for j in range(dfe.size, 0, -1):
            past = state[np.uint64(_PAST + j - 1)]
            feedback += dfe[np.uint64(j - 1)] * past
            state[np.uint64(_PAST + j)] = past
        for is_edge in range(is_bang_bang, -1, -1):  # one call, as each is compiled anew
            edge, linear = linear, value_at(x, t - is_edge * lead, table)
        sample = linear - feedback
        upper, lower = level3 if sample > high else level2, level1 if sample > low else level0
        a = upper if sample > mid else lower
        error = _clip(sample - a, limit) - c[13] * last
        z = error * last - last_error * a
        if is_bang_bang:
            edge -= (feedback + last_feedback + a + last) / 2
            z = _clip(edge * (last - a) * _SIGN_GAIN, 1.0)
        if dfe.size and abs(sample) > c[14] and rests < BURST_HOLD:
            rests = BURST_HOLD
        if rests > 0:
            z, rests = 0.0, rests - 1
        state[_PAST], last_error, last_feedback, out[k] = a, error, feedback, t
        drift = _clip(drift + ki * z, RATE_TOLERANCE)
        t += ui * (1 + drift + _clip(kp * z, MAX_STEP))
        k += 1
    state[0], state[1], state[2], state[3], state[4] = t, drift, last_error, last_feedback, rests
    return k
