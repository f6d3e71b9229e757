"""The least-squares fit of one sample a symbol to the symbols and the transitions around it.

    sample[k] = constant + sum of d[i] transition[k - i] + sum of pulse[i] amplitude[k - i]

Amplitudes run from -1 to 1, and a transition is half the size of a step. The transitions' terms
hold what does not change sign with the data: duty-cycle distortion (DCD), and unequal edges.
"""

from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sdla_xr.dsp.gram import gram_matrix
from sdla_xr.measure.jitter.ddj_terms import MAX_LAG
from sdla_xr.measure.jitter.pattern_length import find_pattern_length
from sdla_xr.measure.jitter.regression import fit_stepwise, lag_scores, variance

# The pulse response that is fitted, in UI, and how many symbols it is fitted to.
PRECURSORS, POSTCURSORS = 2, 24
MIN_FITTED_SYMBOLS = 400  # about 12 for each unknown
MAX_FITTED_SYMBOLS = 2**15  # bounds the time taken
# With idles at a level, so are the mean amplitudes between these lags. The tail of 4 dB of skin
# loss still holds 1 % of a step between the last two.
IDLE_TAIL_LAGS = (POSTCURSORS, 40, 64, 128, 320)
# Only the nearest transitions are fitted, because in PRBS7 each equals the symbol six UI later.
FITTED_TRANSITIONS = 5
# Empirical, for each symbol: below this eigenvalue the pattern does not separate the fit's terms.
MIN_EIGENVALUE = 2e-3
# So many of the far lags that correlate best with the residual are tried as echoes.
TRIED_ECHO_LAGS = 24
# A pattern that repeats within so many symbols is short enough for an echo to bias the other terms.
PATTERN_SEARCH_SYMBOLS = 4096
# Of the main cursor, for NRZ and for more levels. A smaller echo in such a pattern moves the
# threshold by under 0.1 % of the swing (empirical).
MIN_NRZ_ECHO, MIN_PAM_ECHO = 0.02, 0.004


class SymbolGrid(NamedTuple):
    """Symbols one UI apart, and the `positions` and `samples` to fit: NaN where there are none.

    Between bursts `is_idle` is true, and the amplitude is `idle`, or if that is NaN, the symbol's.
    """

    symbols: np.ndarray
    positions: np.ndarray
    samples: np.ndarray
    is_idle: np.ndarray | None = None
    idle: float = np.nan


class PulseTerms(NamedTuple):
    """The weights of a fit, in volts. `dcd` begins with the transition that follows the sample.

    `pulse` begins `PRECURSORS` before its main cursor. `others` begin with the inner levels' terms.
    """

    constant: np.ndarray
    dcd: np.ndarray
    pulse: np.ndarray
    others: np.ndarray

    @classmethod
    def from_weights(cls, weights: np.ndarray) -> Self:
        """Sort the weights of the rows of a `SampleFit`, which lie along the first axis."""
        ends = np.cumsum([FITTED_TRANSITIONS, PRECURSORS + 1 + POSTCURSORS])
        return cls(weights[0], *np.split(weights[1:], ends))


class SampleFit:
    """The fit of the symbols numbered `fitted`, which has one of the `rows` for each term."""

    def __init__(self, grid: SymbolGrid, means: np.ndarray, fitted: np.ndarray) -> None:
        self.grid, self.fitted = grid, fitted
        self.amplitudes = (2 * means - means[0] - means[-1]) / (means[-1] - means[0])
        count = fitted[-1] + PRECURSORS + 1
        self.sent = self.amplitudes[grid.symbols[:count]]
        is_idle = np.zeros(count, bool) if grid.is_idle is None else grid.is_idle[:count]
        if np.isfinite(grid.idle):
            self.sent[is_idle] = grid.idle
        # A record of bursts is taken to follow an idle.
        self._before = np.full(MAX_LAG, self.sent[is_idle].mean() if is_idle.any() else 0.0)
        self.in_data = ~is_idle[fitted]
        self._ages = idle_ages(is_idle)[fitted].clip(max=POSTCURSORS) if is_idle.any() else None

        window = sliding_window_view(self.sent, POSTCURSORS + PRECURSORS + 1)
        history, end = window[fitted - POSTCURSORS, ::-1].T, 1 + FITTED_TRANSITIONS
        self.transitions = np.abs(history[1:end] - history[2 : end + 1]) / 2
        # The inner levels of PAM4 get terms of their own, as they need not be evenly spaced.
        on_inner = [grid.symbols[fitted] == level for level in range(1, means.size - 1)]
        # An idle at a level shifts the start of each burst, through the tail and the echoes.
        tail = self._mean_amplitudes() if is_idle.any() and np.isnan(grid.idle) else []
        rows = np.vstack([np.ones(fitted.size), self.transitions, history, *on_inner, *tail])
        # Where the data do not show a part of the tail, this keeps its weight near zero.
        self._damping = 2 * MIN_EIGENVALUE * (np.arange(len(rows)) >= len(rows) - len(tail))
        self._set_rows(self._about_idle_means(rows))

    def _set_rows(self, rows: np.ndarray) -> None:
        damping = np.pad(self._damping, (0, len(rows) - self._damping.size))
        self.rows, self.gram = rows, gram_matrix(rows) + np.diag(damping * self.fitted.size)

    def _mean_amplitudes(self) -> list[np.ndarray]:
        """Return the mean of what was sent before each sample, between the `IDLE_TAIL_LAGS`."""
        sums, index = np.r_[0, self._before, self.sent].cumsum(), self.fitted + MAX_LAG
        return [
            (sums[index - near] - sums[index - far]) / (far - near)
            for near, far in pairwise(IDLE_TAIL_LAGS)
        ]

    def _about_idle_means(self, rows: np.ndarray) -> np.ndarray:
        """Take from the samples in idles their mean at each time after a burst.

        The line may return to idle in a way of its own, and to another voltage than the level's.
        What is left still shows the echoes and the tail of the burst.
        """
        ages = self._ages
        if ages is None or not ages.any():
            return rows
        shares = np.r_[0, 1 / np.bincount(ages)[1:].clip(1)]
        return np.array([row - (np.bincount(ages, row) * shares)[ages] for row in rows])

    def solve(self, volts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights of the `rows` for volts at the `fitted` symbols, and the rest."""
        (volts,) = self._about_idle_means(volts[None])
        weights = np.linalg.solve(self.gram, np.einsum("ij,j", self.rows, volts))
        return weights, volts - np.einsum("ij,i", self.rows, weights)

    def terms(self, volts: np.ndarray) -> PulseTerms:
        """Return the fit of these volts at the `fitted` symbols."""
        return PulseTerms.from_weights(self.solve(volts)[0])

    def add_echoes(self, period: int = 0) -> None:
        """Add a row for each far lag that adds to the fit. The data may have a `period`."""
        before = np.resize(self.sent[:period][::-1], MAX_LAG)[::-1] if period else self._before
        sent, index = np.r_[before, self.sent], self.fitted + MAX_LAG
        samples = self.grid.samples[self.fitted]
        weights, residual = self.solve(samples)
        scores = lag_scores(sent, index, residual)[: period or MAX_LAG]
        scores[: POSTCURSORS + 1] = 0
        largest = np.sqrt(scores.max() * variance(residual) / index.size / variance(self.sent))
        least = MIN_NRZ_ECHO if self.amplitudes.size == 2 else MIN_PAM_ECHO
        if period and largest < least * PulseTerms.from_weights(weights).pulse.max():
            return
        lags = np.sort(np.argsort(-scores)[:TRIED_ECHO_LAGS])
        far = self._about_idle_means(sent[index - lags[:, None]])
        (volts,), count = self._about_idle_means(samples[None]), len(self.rows)
        weights = fit_stepwise(np.vstack([self.rows, far]), volts / volts.std(), forced=count)
        if weights[count:].any():
            self._set_rows(np.vstack([self.rows, far[weights[count:] != 0]]))


def idle_ages(is_idle: np.ndarray) -> np.ndarray:
    """Return how many UI each symbol lies after the last that is not idle."""
    index = np.arange(is_idle.size)
    return index - np.maximum.accumulate(np.where(is_idle, 0, index))


def fit_pulse(grid: SymbolGrid, means: np.ndarray) -> SampleFit | None:
    """Return the fit of a grid whose levels have these `means`; None if it cannot be made."""
    fitted = POSTCURSORS + np.flatnonzero(np.isfinite(grid.samples[POSTCURSORS:-PRECURSORS]))
    fitted = fitted[: MAX_FITTED_SYMBOLS - POSTCURSORS - PRECURSORS]
    in_data = fitted.size if grid.is_idle is None else np.count_nonzero(~grid.is_idle[fitted])
    if in_data + POSTCURSORS + PRECURSORS < MIN_FITTED_SYMBOLS or not means[-1] > means[0]:
        return None
    fit = SampleFit(grid, means, fitted)
    if np.linalg.eigvalsh(fit.gram)[0] < MIN_EIGENVALUE * in_data:
        return None
    # In a PRBS, the echo at one far lag equals the transitions of NRZ; only idles tell the two
    # apart. In a short pattern, any other echo resembles the terms a little.
    if in_data < fitted[-1] + 1 - POSTCURSORS:
        fit.add_echoes()
    elif period := find_pattern_length(grid.symbols[:PATTERN_SEARCH_SYMBOLS]):
        fit.add_echoes(period)
    return fit
