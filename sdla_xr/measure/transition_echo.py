"""An echo that looks like unequal edges, because the symbols that it repeats equal the transitions.

The transitions of a PRBS are the same sequence at another delay: 121 symbols in PRBS7. So the fit
of one sample a symbol gives such an echo to the transitions. Their response over time says more.
DCD moves an edge, and so adds the impulse response; an edge that is slower one way adds that
response behind one more pole; an echo adds the pulse response.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdla_xr.measure.jitter.ddj_terms import MAX_LAG
from sdla_xr.measure.jitter.regression import lag_scores, variance
from sdla_xr.measure.pulse_fit import (
    FITTED_TRANSITIONS,
    POSTCURSORS,
    PRECURSORS,
    PulseTerms,
    SampleFit,
)

# Whether the transitions equal the symbols at a far lag is judged from so many of them.
COMPARED_TRANSITIONS = 1024
# In UI from the sampling instant: where the responses are fitted.
PHASES = np.arange(-3, 5) / 8
# In UI: the delays after a transition at which an echo reaches the fitted ones, and the time
# constants that are tried for unequal edges.
ECHO_DELAYS, EDGE_TIME_CONSTANTS = np.arange(-1.5, 4.5, 1 / 32), np.geomspace(0.03, 1.5, 32)
# The noise of a band-limited waveform has about two independent values in each UI.
NOISE_VALUES = 2 * FITTED_TRANSITIONS
# Chi-squares: the gain that shows one shape to be better than another (4.5 standard errors), the
# gain by which an echo must beat unequal edges, which are more common (2), and the most that noise
# leaves of the right shape (passed once in 1,000).
CLEAR_GAIN, PREFERRED_GAIN, MAX_MISFIT = 20, 4, 30
# Without noise, the responses are good to about this share of their rms (empirical).
SHAPE_ERROR = 0.03


class TransitionEcho(NamedTuple):
    """The `volts` of each transition's term that an echo explains, and whether it does so best."""

    volts: np.ndarray
    is_likeliest: bool


def equals_an_echo(fit: SampleFit) -> bool:
    """Return whether the transitions of continuous data are what was sent some time before."""
    start = min(MAX_LAG, fit.fitted.size // 2)
    some = fit.transitions[0, start : start + COMPARED_TRANSITIONS]
    index = POSTCURSORS + start + np.arange(some.size)
    scores = lag_scores(fit.sent[: index[-1] + 1], index, some - some.mean())
    return bool(scores.max() > some.size / 2)


def beyond_the_tail(terms: PulseTerms) -> np.ndarray:
    """Return the part of each transition's effect that is an echo, as DCD cannot give so much.

    The effect of DCD follows the impulse response. So behind the two nearest transitions it
    falls at least as fast as the tail of the pulse response.
    """
    dcd, pulse = terms.dcd, terms.pulse[PRECURSORS:]
    tail = np.abs(pulse[1 : dcd.size])
    ratios = np.minimum(tail[1:] / max(tail[0], np.finfo(float).eps * pulse[0]), 1)
    limit = np.r_[np.inf, np.inf, np.abs(dcd[:2]).sum() * ratios]
    return dcd - dcd.clip(-limit, limit)


def find_transition_echo(
    fit: SampleFit, volts_at: Callable[[float], np.ndarray]
) -> TransitionEcho | None:
    """Return the echo that explains the transitions' response, if one does and DCD alone does not.

    `volts_at` gives the waveform so many UI after the fitted samples.
    """
    weights, residuals = zip(*(fit.solve(volts_at(phase)) for phase in PHASES), strict=True)
    terms = PulseTerms.from_weights(np.transpose(weights))
    response, pulse = terms.dcd.ravel(), terms.pulse.ravel()
    errors = PulseTerms.from_weights(np.linalg.inv(fit.gram).diagonal()).dcd
    noise = errors.sum() * sum(map(variance, residuals)) + SHAPE_ERROR**2 * (response @ response)

    step = 1 / PHASES.size
    times = PHASES[0] - PRECURSORS + step * np.arange(pulse.size)
    # The slope of the pulse is the impulse response less itself one UI later, so sum the slopes.
    slope = np.convolve(pulse, np.array([-1, 8, 0, -8, 1]) / (12 * step), "same")
    impulse = slope.reshape(terms.pulse.shape).cumsum(axis=0).ravel()
    own = slice((PRECURSORS - 1) * PHASES.size, (PRECURSORS - 1) * PHASES.size + response.size)
    echoes = np.interp(times[own] + 0.5 - ECHO_DELAYS[:, None], times, pulse, left=0)
    poles = np.exp(-step * np.arange(own.stop) / EDGE_TIME_CONSTANTS[:, None])
    slower = np.array([np.convolve(impulse[: own.stop], pole)[own] for pole in poles])

    def without_dcd(shapes: np.ndarray) -> np.ndarray:
        dcd = impulse[own]
        return shapes - np.multiply.outer(shapes @ dcd / (dcd @ dcd), dcd)

    left, unit = without_dcd(response), noise / NOISE_VALUES
    echo_gain, echo = _best_shape(left, without_dcd(echoes))
    edge_gain, _ = _best_shape(left, without_dcd(slower))
    is_ruled_out = left @ left - echo_gain > MAX_MISFIT * unit
    if is_ruled_out or not echo_gain > max(CLEAR_GAIN * unit, edge_gain - CLEAR_GAIN * unit):
        return None
    volts = (echo @ echoes).reshape(terms.dcd.shape)[:, PHASES == 0].ravel()
    return TransitionEcho(volts, bool(echo_gain > edge_gain + PREFERRED_GAIN * unit))


def _best_shape(target: np.ndarray, shapes: np.ndarray) -> tuple[float, np.ndarray]:
    """Return how much of the `target`'s energy the best shape explains, and each one's weight."""
    projections = shapes @ target
    weights = projections / np.square(shapes).sum(axis=1).clip(np.finfo(float).tiny)
    best = np.argmax(weights * projections)
    return weights[best] * projections[best], weights * (np.arange(weights.size) == best)
