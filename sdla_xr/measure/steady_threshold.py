"""The threshold midway between the levels that long runs settle to."""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sdla_xr.dsp.gram import gram_matrix
from sdla_xr.measure.jitter.ddj_terms import MAX_LAG
from sdla_xr.measure.jitter.regression import fit_stepwise, lag_scores

# The pulse response that the steady-state fit uses, in UI, and how many symbols it is fitted to.
STEADY_STATE_PRECURSORS, STEADY_STATE_POSTCURSORS = 2, 24
MIN_STEADY_STATE_SYMBOLS = 400  # about 12 for each unknown
MAX_STEADY_STATE_SYMBOLS = 2**15  # bounds the time taken
# With idles at a level, so are the mean amplitudes between these lags.
IDLE_TAIL_LAGS = (STEADY_STATE_POSTCURSORS, 40, 64, 128)
# Only the nearest transitions are fitted, because in PRBS7 each equals the symbol six UI later.
FITTED_TRANSITIONS = 5
# Empirical, for each symbol: below this eigenvalue the pattern does not separate the fit's terms.
MIN_EIGENVALUE = 2e-3
# Extrapolating from less of the pulse response than this would amplify the fit's error too much.
MIN_FITTED_SHARE = 0.6
# In bursts, so many of the far lags that correlate best with the residual are tried as echoes.
TRIED_ECHO_LAGS = 24
# Whether the transitions equal the symbols at a far lag is judged from so many of them.
COMPARED_TRANSITIONS = 1024


def _mean_amplitudes(sent: np.ndarray, symbols: np.ndarray) -> list[np.ndarray]:
    """Return the mean of what was `sent` before these symbols, between the `IDLE_TAIL_LAGS`."""
    sums = np.r_[0, np.cumsum(sent)]
    return [
        (sums[(symbols - near).clip(0)] - sums[(symbols - far).clip(0)]) / (far - near)
        for near, far in pairwise(IDLE_TAIL_LAGS)
    ]


def steady_state_threshold(
    samples: np.ndarray, symbols: np.ndarray, means: np.ndarray, idle: float = np.nan
) -> float | None:
    """Return the voltage midway between the two middle levels, as long runs would settle to them.

    Duty-cycle distortion (DCD) moves the mean of every level the same way, so a threshold between
    the `means` would hide part of it. The samples are therefore fitted by least squares as

        constant + sum of d[i] transition[k - i] + sum of pulse[i] amplitude[k - i],

    and the effect of the transitions is taken out. None if the pattern cannot separate the terms,
    and for three levels, which have no middle eye.

    A sample that is NaN lies in an idle between bursts. Its amplitude is `idle`, from -1 to 1, or
    if that is NaN, that of its symbol.
    """
    pre, post = STEADY_STATE_PRECURSORS, STEADY_STATE_POSTCURSORS
    fitted = post + np.flatnonzero(np.isfinite(samples[post:-pre]))
    fitted = fitted[: MAX_STEADY_STATE_SYMBOLS - post - pre]
    if (
        fitted.size + post + pre < MIN_STEADY_STATE_SYMBOLS
        or means.size == 3
        or not means[-1] > means[0]
    ):
        return None
    amplitudes = (2 * means - means[0] - means[-1]) / (means[-1] - means[0])
    # One row for each sample: the amplitudes from `pre` UI later to `post` UI earlier.
    count = fitted[-1] + pre + 1
    sent = amplitudes[symbols[:count]]
    if np.isfinite(idle):
        sent[np.isnan(samples[:count])] = idle
    history = sliding_window_view(sent, post + pre + 1)[fitted - post, ::-1]
    end = 1 + FITTED_TRANSITIONS  # they begin with the transition that follows the sample
    transitions = np.abs(history[:, 1:end] - history[:, 2 : end + 1]) / 2
    # The inner levels of PAM4 get terms of their own, as they need not be evenly spaced.
    on_inner = [symbols[fitted] == level for level in range(1, means.size - 1)]
    # An idle at a level shifts the start of each burst, through the tail and the echoes.
    has_idles = fitted.size < count - post - pre
    tail = _mean_amplitudes(sent, fitted) if has_idles and np.isnan(idle) else []
    rows = np.column_stack([np.ones(len(history)), transitions, history, *on_inner, *tail])
    # Where the bursts are too short to show a part of the tail, this keeps its weight near zero.
    damping = np.r_[np.zeros(rows.shape[1] - len(tail)), np.full(len(tail), 2 * MIN_EIGENVALUE)]
    gram, volts = gram_matrix(rows.T) + np.diag(damping * len(rows)), samples[fitted]
    if np.linalg.eigvalsh(gram)[0] < MIN_EIGENVALUE * len(rows):
        return None
    fit = np.linalg.solve(gram, np.einsum("ij,i", rows, volts))
    if has_idles:
        # In a PRBS, the echo at one far lag equals the transitions. Only idles tell the two apart.
        rows = np.hstack([rows, _echoes(sent, fitted, rows, volts, fit)])
        damping = np.pad(damping, (0, rows.shape[1] - damping.size))
        gram = gram_matrix(rows.T) + np.diag(damping * len(rows))
        fit = np.linalg.solve(gram, np.einsum("ij,i", rows, volts))
    constant, dcd, pulse = fit[0], fit[1:end], fit[end : end + history.shape[1]]
    is_ambiguous = not (has_idles or on_inner) and _equal_an_echo(transitions[:, 0], sent, post)
    echo = _beyond_the_tail(dcd, pulse[pre:]) if is_ambiguous else 0 * dcd
    constant, dcd = constant + transitions.mean(axis=0) @ echo, dcd - echo
    # Earlier transitions act through the tail of the pulse response, in proportion to its area.
    share = (pulse[:end].sum() + pulse[end] / 2) / pulse.sum() if pulse.sum() > 0 else 1.0
    earlier_dcd = transitions.mean() * dcd.sum() * (1 / np.clip(share, MIN_FITTED_SHARE, 1) - 1)
    if not on_inner:
        return float(constant - earlier_dcd)
    # The inner levels' own terms correct their amplitudes at the main cursor.
    corrections = fit[end + pulse.size :][: len(on_inner)] / pulse[pre]
    return float(constant - earlier_dcd + pulse.sum() * np.mean(amplitudes[1:-1] + corrections))


def _equal_an_echo(transitions: np.ndarray, sent: np.ndarray, first: int) -> bool:
    """Return whether the `transitions` at the symbols from `first` on are what was sent before."""
    start = min(MAX_LAG, transitions.size // 2)
    some = transitions[start : start + COMPARED_TRANSITIONS]
    index = first + start + np.arange(some.size)
    scores = lag_scores(sent[: index[-1] + 1], index, some - some.mean())
    return bool(scores.max() > some.size / 2)


def _beyond_the_tail(dcd: np.ndarray, pulse: np.ndarray) -> np.ndarray:
    """Return the part of each transition's effect that is an echo, as DCD cannot give so much.

    The effect of DCD follows the impulse response. So behind the two nearest transitions it
    falls at least as fast as the tail of the `pulse`, which begins at its main cursor.
    """
    tail = np.abs(pulse[1 : dcd.size])
    ratios = np.minimum(tail[1:] / max(tail[0], np.finfo(float).eps * pulse[0]), 1)
    limit = np.r_[np.inf, np.inf, np.abs(dcd[:2]).sum() * ratios]
    return dcd - dcd.clip(-limit, limit)


def _echoes(
    sent: np.ndarray, fitted: np.ndarray, rows: np.ndarray, volts: np.ndarray, fit: np.ndarray
) -> np.ndarray:
    """Return a column of what was `sent` for each far lag that adds to the `fit` of `rows`."""
    sent, index = np.pad(sent, (MAX_LAG, 0)), fitted + MAX_LAG
    scores = lag_scores(sent, index, volts - np.einsum("ij,j", rows, fit))[:MAX_LAG]
    scores[: STEADY_STATE_POSTCURSORS + 1] = 0
    far = sent[index - np.sort(np.argsort(-scores)[:TRIED_ECHO_LAGS])[:, None]]
    weights = fit_stepwise(np.vstack([rows.T, far]), volts / volts.std(), forced=fit.size)
    return far[weights[fit.size :] != 0].T
