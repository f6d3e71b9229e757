"""The FFE, DFE and slicer with block LMS adaptation: the equations, and a plain implementation.

For symbol k, sampled at t[k], with FFE taps c at delays d, and DFE taps b::

    u[i, k] = x(t[k] - d[i]) - mean                      the FFE's inputs
    y[k]    = sum_i c[i] u[i, k] - sum_j b[j] a[k - j]   the slicer's input; j = 1, 2, ...
    a[k]    = the amplitude for which offset + level * a[k] is nearest to y[k]
    e[k]    = y[k] - (offset + level * r[k])             the error

An amplitude is a symbol's level from -1 to 1. The reference r[k] is the training symbol where there
is one, and otherwise the decision a[k]. The feedback always uses the decisions, so errors propagate
as they do in hardware.

LMS moves each parameter down the gradient of e**2 / 2, by its own step size mu. The parameters
change after each block of symbols, by the sum over that block, and are then clipped to bounds::

    c[i]   -= mu sum_k (e[k] + (level - target) r[k]) u[i, k]
    b[j]   += mu sum_k e[k] a[k - j]
    level  += mu sum_k e[k] r[k]
    offset += mu sum_k e[k]

The FFE aims at a fixed `target` level, or else it would converge to zero. In noise it stays a
little below that, and the slicer's own level follows it there. Idle symbols have a given amplitude,
and count in no sum.

The package runs `lms_kernel.run_lms`, which a test holds equal to `run_lms_reference` here.
"""

from typing import NamedTuple

import numpy as np

from sdla_xr.dsp.interpolation import interpolate
from sdla_xr.dsp.slicer import nearest_symbols

# Symbols between updates. The taps are constant within a block, so its sums vectorize.
LMS_BLOCK = 32
# Stands in `LmsProblem.training` for a symbol that is not known.
UNKNOWN_SYMBOL = -1


class LmsProblem(NamedTuple):
    """A record, and the receiver to run on it. Positions and delays are in samples.

    The parameters are one vector: the FFE taps, the DFE taps, the slicer's level and its offset.
    """

    x: np.ndarray
    mean: float
    centres: np.ndarray  # the sampling instants t
    ffe_delays: np.ndarray
    amplitudes: np.ndarray  # of each symbol, from -1 to 1
    start: np.ndarray  # the parameters at the first symbol
    steps: np.ndarray  # the step size of each parameter; 0 holds it
    bounds: np.ndarray  # the lowest and the highest value of each parameter
    training: np.ndarray  # the symbols sent, from the first on; it may be short or empty
    freeze: int  # the taps hold still from this symbol on; the level and offset do not
    target: float
    past: np.ndarray = np.empty(0)  # the amplitudes before the first symbol, the latest last
    idle: np.ndarray = np.empty(0)  # if any symbol is idle: each one's amplitude, or NaN for data


class LmsResult(NamedTuple):
    """What happened at each symbol, and the parameters that each block used."""

    samples: np.ndarray  # y
    symbols: np.ndarray  # the index of a
    error: np.ndarray  # (y - offset) / level - a
    feedback: np.ndarray  # what the DFE took off
    history: np.ndarray  # [block, parameter]
    final: np.ndarray  # the parameters after the last block
    past: np.ndarray  # the last amplitudes, one for each DFE tap


def empty_result(problem: LmsProblem) -> LmsResult:
    """Return a result of the right size to be filled, whose state is that at the start."""
    count = problem.centres.size
    history = np.empty((-(-count // LMS_BLOCK), problem.start.size))
    samples, error, feedback = (np.empty(count) for _ in range(3))
    past = np.zeros(problem.start.size - problem.ffe_delays.size - 2)
    past[past.size - problem.past.size :] = problem.past
    symbols, final = np.empty(count, np.int8), problem.start.astype(float)
    return LmsResult(samples, symbols, error, feedback, history, final, past)


def data_symbols(idle: np.ndarray) -> np.ndarray | slice:
    """Return the index of the symbols that are data, given `LmsProblem.idle`."""
    return np.isnan(idle) if idle.size else slice(None)


def split_parameters(
    parameters: np.ndarray, ffe_count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the FFE taps, DFE taps, level and offset, from the last axis of `parameters`."""
    taps, level, offset = parameters[..., :-2], parameters[..., -2], parameters[..., -1]
    return taps[..., :ffe_count], taps[..., ffe_count:], level, offset


def run_lms_reference(problem: LmsProblem) -> LmsResult:
    """Equalize, slice and adapt one symbol at a time, exactly as the equations above say."""
    result, amplitudes, training = empty_result(problem), problem.amplitudes, problem.training
    parameters = problem.start.copy()
    ffe_count = problem.ffe_delays.size
    past = result.past[::-1]  # a[k - 1], a[k - 2], ...
    for block, first in enumerate(range(0, problem.centres.size, LMS_BLOCK)):
        result.history[block] = parameters
        ffe, dfe, level, offset = split_parameters(parameters, ffe_count)
        descent = np.zeros(parameters.size)
        for k in range(first, min(first + LMS_BLOCK, problem.centres.size)):
            u = interpolate(problem.x, problem.centres[k] - problem.ffe_delays) - problem.mean
            y = ffe @ u - dfe @ past
            symbol = nearest_symbols(np.array([y]), offset + level * amplitudes)[0]
            result.samples[k], result.symbols[k], result.feedback[k] = y, symbol, dfe @ past
            if problem.idle.size and not np.isnan(problem.idle[k]):
                result.error[k], past = 0, np.append(problem.idle[k], past)[:-1]
                continue
            result.error[k] = (y - offset) / level - amplitudes[symbol]

            is_known = k < training.size and training[k] != UNKNOWN_SYMBOL
            reference = amplitudes[training[k] if is_known else symbol]
            e = y - (offset + level * reference)
            descent[:ffe_count] -= (e + (level - problem.target) * reference) * u
            descent[ffe_count:] += e * np.append(past, [reference, 1])
            past = np.append(amplitudes[symbol], past)[:-1]
        adapts = problem.steps != 0
        if first + LMS_BLOCK > problem.freeze:
            adapts[:-2] = False
        stepped = np.clip(parameters + problem.steps * descent, *problem.bounds.T)
        parameters = np.where(adapts, stepped, parameters)
    return result._replace(final=parameters, past=past[::-1])
