"""Data-dependent jitter (DDJ): the part of each edge's TIE that follows from the symbols, in UI.

Intersymbol interference (ISI) adds volts in proportion to each neighbouring symbol, and an edge
moves by those volts over its slope. With symbols a[k] from -1 to 1, the edge that begins symbol k
therefore moves by

    shift = offset[a[k-1], a[k]] + 2 / (a[k] - a[k-1]) * sum(weight[lag] * a[k - lag])

The offsets hold the duty-cycle distortion. A real edge is not straight, so the weights change with
the shift itself. So the fit goes in stages. Each keeps the shift of the stage before, and adds the
`ddj_terms` that explain more, among them powers of that shift.

This needs far less data than a mean for every history of symbols, needs no repeating pattern, and
reaches reflections thousands of symbols back. A pattern that does repeat is averaged edge by edge.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sdla_xr.measure.jitter.ddj_terms import (
    CURVATURE_TERMS,
    ECHO_CURVATURE_LAGS,
    MAX_LAG,
    NEAR_LAGS,
    SLOW_TERM,
    DdjStage,
    DdjTerm,
    add_neighbours,
    linear_weights,
)
from sdla_xr.measure.jitter.regression import (
    F_TO_ENTER,
    ONCE,
    Repeats,
    fit_stepwise,
    lag_scores,
    variance,
)
from sdla_xr.measure.pulse_fit import IDLE_TAIL_LAGS

# The fit's cost grows with the square of its terms, so only the strongest far lags are tried.
MAX_FAR_LAGS = 96
# A far lag is tried if its correlation with the residual TIE exceeds so many standard errors,
# squared. The slow tail of a lossy channel is faint at each lag but likely, so up to `TAIL_LAGS`
# 2 standard errors are enough. Beyond, noise passes 4.5 at any of 2,000 lags in 1 record of 60.
TAIL_LAGS, TAIL_SCORE, REFLECTION_SCORE = 64, 4, 20
# The model is fitted to this many edges, which bounds the time, and is then applied to all.
MAX_FITTED_EDGES = 2**15
# The first edges follow symbols that the record does not hold. Those of the first `TAIL_LAGS`
# symbols, or up to the last echo, are left out, but never more than one part in this many.
UNKNOWN_HISTORY_DIVISOR = 16
# Symbols of padding after the record: more than any negative lag.
LOOKAHEAD = 8
# After the linear stage, up to so many correct for the curvature of the edge. They end when one
# gains less than this share of the residual's variance, which is 1 % of its rms.
MAX_CURVATURE_STAGES, MIN_STAGE_GAIN = 4, 0.02
# Products of the ISI also change the linear weights of so many of the nearest lags.
CURVED_LAGS = 6
# The curvature is used up to this many times the largest ISI that it was fitted to.
MAX_EXTRAPOLATION = 1.5
# The means of a pattern add to the model only if they differ from it by this many standard
# deviations more than their noise explains (a chi-square test).
PATTERN_MEANS_SIGMAS = 4
# A pattern with fewer edges has hardly more edges than the model has near lags, and so cannot tell
# ISI from duty-cycle distortion.
MIN_PATTERN_EDGES_FOR_ISI = 32
# In UI: a floor for a divisor, far below any real jitter.
MIN_SHIFT_RMS = 1e-9
# The arrays of so many edges stay in the processor's cache through all the stages.
CACHED_EDGES = 2**15
_TINY = 1e-300

# Bounds on the time: the stages for echoes, and the lags that each keeps from the last.
MAX_ECHO_STAGES, MAX_ECHO_LAGS = 6, 160
# Such a stage has up to 400 terms, and with fewer edges would fit their noise.
MIN_EDGES_FOR_ECHOES = 2048
# In UI: about the shift over which the slope of a slow edge changes by its own size.
EDGE_TIME_CONSTANT = 0.25
# A stage for echoes must promise this share of the residual's variance, and the last must have
# gained as much. Below this variance in UI squared, the residual does not matter.
MIN_ECHO_GAIN, MIN_ECHO_VARIANCE = 0.05, 1e-4**2


class DdjEstimate(NamedTuple):
    """The `shift` that the data give each edge, and the number of values fitted to find it.

    `isi` is the part of `shift` that would stay the same if the data were inverted.
    """

    shift: np.ndarray
    isi: np.ndarray
    parameter_count: int


class _FitTarget(NamedTuple):
    """The `tie` that the model is fitted to at these `edges`, which may be means over `repeats`."""

    edges: slice
    tie: np.ndarray
    repeats: Repeats = ONCE


def _distinct(*lags: np.ndarray) -> np.ndarray:
    """Return each lag once, in the order given."""
    return np.array([*dict.fromkeys(np.concatenate(lags).tolist())], np.int64)


class DdjModel:
    """The DDJ model of the edges that begin the symbols numbered `edge_symbols`.

    `pattern_length` is 0 for data that do not repeat. `fitted_edges` selects the edges that the
    model is fitted to; the `unknown_history` edges before them follow unrecorded symbols.
    `transitions` numbers each edge by its two symbols, and in an even pattern by its parity too.
    """

    def __init__(
        self, edge_symbols: np.ndarray, symbols: np.ndarray, levels: int, pattern_length: int
    ) -> None:
        self.edge_symbols, self.pattern_length = edge_symbols, pattern_length
        self._max_unknown_symbols = symbols.size // UNKNOWN_HISTORY_DIVISOR
        self._skip_unknown_history(TAIL_LAGS)
        # The levels lie 2 apart, about zero. Only the ratio of a symbol to a step counts.
        self._values = np.zeros(MAX_LAG + symbols.size + LOOKAHEAD, np.float32)
        recorded = self._values[MAX_LAG:-LOOKAHEAD]
        recorded[:] = 2 * symbols.astype(np.int8, copy=False) - np.int8(levels - 1)
        self._values[:MAX_LAG] = recorded[:MAX_FITTED_EDGES].mean()
        self._threshold_reach = 0
        self.levels, self._transition_count = levels, levels**2
        before, after = symbols.take(edge_symbols - 1), symbols.take(edge_symbols)
        self._steps = after.astype(np.int8) - before.astype(np.int8)
        self.transitions = (before * levels + after).astype(np.intp)
        if pattern_length and pattern_length % 2 == 0:
            # Even-odd jitter repeats with such a pattern. Without offsets, it would pass for ISI.
            self.transitions += self._transition_count * (edge_symbols % 2)
            self._transition_count *= 2
        self._pattern_position = edge_symbols % pattern_length if pattern_length else None

    @property
    def step_sizes(self) -> np.ndarray:
        """By how many levels each edge moves."""
        return np.abs(self._steps)

    @property
    def is_rising(self) -> np.ndarray:
        """Whether each edge rises."""
        return self._steps > 0

    def set_idle_level(self, is_idle: np.ndarray, amplitude: float) -> None:
        """Give the symbols between bursts this amplitude, from -1 to 1, as the source of ISI.

        With NaN they keep their own. The record is taken to follow an idle.
        """
        recorded = self._values[MAX_LAG:-LOOKAHEAD]
        if np.isfinite(amplitude):
            recorded[is_idle] = amplitude * (self.levels - 1)
        if is_idle.any():
            self._values[:MAX_LAG] = recorded[is_idle].mean()
            self._threshold_reach = IDLE_TAIL_LAGS[-1]

    def fit(self, tie: np.ndarray) -> list[DdjStage]:
        """Fit the model to the `tie` of the edges, and return its stages for `predict`."""
        target = self._target(tie)
        # In a pattern the slow means hardly change, and its own means hold what they would.
        slow = [] if self.pattern_length else [SLOW_TERM]
        stages, far_lags = self._fit_linear(target, slow)
        last_variance = np.inf
        for count in range(MAX_CURVATURE_STAGES):
            estimate = self.predict(stages, target.edges)
            residual = target.tie - estimate.shift
            left = variance(residual) + target.repeats.variance
            if not (stages[-1].terms and left < (1 - MIN_STAGE_GAIN) * last_variance):
                break
            if count == 1:  # the curvature may have hidden far lags
                found, _ = self._find_far_lags(target, residual)
                far_lags = _distinct(found, far_lags)[:MAX_FAR_LAGS]
            # The weak near lags can add something only once the residual has become smaller.
            near, others = (NEAR_LAGS, slow) if count else (NEAR_LAGS[:CURVED_LAGS], [])
            terms = [DdjTerm(np.r_[near, np.sort(far_lags)]), *others, *CURVATURE_TERMS]
            stage, last_variance = self._fit_stage(target, terms, estimate.isi), left
            if not stage.terms:
                break
            stages.append(stage)
        return stages if self.pattern_length else self._refine_echoes(tie, stages)

    def fit_near_lags(self, tie: np.ndarray) -> list[DdjStage]:
        """Return a single linear stage, whose terms are too few to imitate other jitter."""
        return [self._fit_stage(self._target(tie), [DdjTerm(NEAR_LAGS)], np.zeros(0))]

    def _target(self, tie: np.ndarray) -> _FitTarget:
        return self._one_period(tie) or _FitTarget(self.fitted_edges, tie[self.fitted_edges])

    def _fit_linear(
        self, target: _FitTarget, slow: list[DdjTerm]
    ) -> tuple[list[DdjStage], np.ndarray]:
        """Return the linear stage, and the far lags that are worth trying in later ones."""
        stages = [self._fit_stage(target, [DdjTerm(NEAR_LAGS), *slow], np.zeros(0))]
        residual = target.tie - self.predict(stages, target.edges).shift
        far_lags, has_echo = self._find_far_lags(target, residual)
        if has_echo:  # other terms have stood in for it, and later stages would keep those
            terms = [DdjTerm(np.r_[NEAR_LAGS, np.sort(far_lags)]), *slow]
            stages = [self._fit_stage(target, terms, np.zeros(0))]
        return stages, far_lags

    def _one_period(self, tie: np.ndarray) -> _FitTarget | None:
        """Return the last period of a pattern with the means of all, which is faster to fit.

        None if that period is long, or if it or the one before has a wrong symbol.
        """
        length, stop = self.pattern_length, int(self.edge_symbols[-1]) - LOOKAHEAD
        history = min(max(length, TAIL_LAGS), MAX_LAG)
        first = stop - 2 * length - history
        if self._pattern_position is None or first < self.edge_symbols[self.unknown_history]:
            return None
        edges = slice(*np.searchsorted(self.edge_symbols, [stop - length, stop]).tolist())
        values = self._values[MAX_LAG + first : MAX_LAG + stop + LOOKAHEAD]
        is_regular = np.array_equal(values[length:], values[:-length])
        if not (is_regular and 0 < edges.stop - edges.start <= MAX_FITTED_EDGES):
            return None
        position, tie = self._pattern_position[self.unknown_history :], tie[self.unknown_history :]
        means = np.bincount(position, tie) / np.bincount(position).clip(1)
        repeats = Repeats(tie.size / (edges.stop - edges.start), variance(tie - means[position]))
        return _FitTarget(edges, means[self._pattern_position[edges]], repeats)

    def _refine_echoes(self, tie: np.ndarray, stages: list[DdjStage]) -> list[DdjStage]:
        """Add stages in which far lags have curvature too, for as long as that explains more.

        Each searches for far lags again, since strong echoes hide weak ones.
        """
        if not linear_weights(stages) or tie.size < MIN_EDGES_FOR_ECHOES:
            return stages
        self._skip_unknown_history(max(linear_weights(stages)))
        target, last_variance = self._target(tie), np.inf
        for _ in range(MAX_ECHO_STAGES):
            estimate = self.predict(stages, target.edges)
            residual = target.tie - estimate.shift
            lags, weights = map(np.array, zip(*linear_weights(stages).items(), strict=True))
            echo_variance = np.square(weights[~np.isin(lags, NEAR_LAGS[:CURVED_LAGS])]).sum()
            curvature = echo_variance * estimate.isi.var() / EDGE_TIME_CONSTANT**2
            left = max(residual.var(), MIN_ECHO_VARIANCE)
            if min(curvature, last_variance - left) < MIN_ECHO_GAIN * left:
                break
            last_variance, strongest = left, lags[np.argsort(-np.abs(weights))]
            found, _ = self._find_far_lags(target, residual)
            lags = _distinct(NEAR_LAGS, strongest[:MAX_ECHO_LAGS], np.sort(found))
            curved = [
                term._replace(lags=_distinct(term.lags, strongest[:count]))
                for term, count in zip(CURVATURE_TERMS, ECHO_CURVATURE_LAGS, strict=True)
            ]
            terms = [DdjTerm(lags), SLOW_TERM, *curved]
            stages = [*stages, self._fit_stage(target, terms, estimate.isi)]
        return stages

    def _skip_unknown_history(self, lag: int) -> None:
        """Leave out of the fit the edges that have no recorded symbol this far before them."""
        first_known = min(max(lag, TAIL_LAGS), self._max_unknown_symbols)
        self.unknown_history = int(np.searchsorted(self.edge_symbols, first_known))
        self.fitted_edges = slice(self.unknown_history, self.unknown_history + MAX_FITTED_EDGES)

    def predict(self, stages: list[DdjStage], edges: slice = slice(None)) -> DdjEstimate:
        """Return the DDJ of these `edges`, by the last of `stages`."""
        first, stop, _ = edges.indices(self.edge_symbols.size)
        shift, isi = np.empty(stop - first), np.empty(stop - first)
        for start in range(0, stop - first, CACHED_EDGES):
            part = slice(first + start, min(first + start + CACHED_EDGES, stop))
            own = slice(start, start + CACHED_EDGES)
            isi[own], asymmetry = self._predict_part(stages, part)
            np.add(isi[own], asymmetry, out=shift[own])
        count = np.count_nonzero(stages[-1].offsets) + sum(stage.fitted for stage in stages)
        return DdjEstimate(shift, isi, int(count))

    def _predict_part(self, stages: list[DdjStage], edges: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the ISI of these edges, and the rest of their DDJ."""
        values, index = self._history(edges)
        inverse_step, sums = 1 / self._steps[edges], None
        isi, asymmetry = np.zeros(index.size), stages[-1].offsets[self.transitions[edges]]
        for stage in stages:
            last_isi = isi
            if any(term.power for term, _ in stage.terms):
                last_isi = (isi - stage.isi_mean) * (1 / stage.isi_rms)
                last_isi.clip(-stage.isi_limit, stage.isi_limit, out=last_isi)
            isi *= stage.gain
            for term, weights in stage.terms:
                if term.asymmetric and stage is not stages[-1]:
                    continue
                source, taps = values, weights
                if term.is_slow:  # a mean is the difference of two running sums, over its length
                    source = sums = np.cumsum(values) if sums is None else sums
                    isi -= (weights @ self._slow_offsets) * inverse_step
                    taps = np.diff(weights / np.diff(term.lags), prepend=0, append=0)
                factor, out = (
                    term.factor(inverse_step, last_isi),
                    asymmetry if term.asymmetric else isi,
                )
                add_neighbours(source, index, term.lags, taps, factor, out)
        return isi, asymmetry

    def _history(self, edges: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the symbols that can move these edges, and the index of each edge in them."""
        symbols = self.edge_symbols[edges]
        values = self._values[symbols[0] : symbols[-1] + 1 + MAX_LAG + LOOKAHEAD]
        return values, np.add(symbols, MAX_LAG - symbols[0], dtype=np.int64)

    @cached_property
    def _slow_offsets(self) -> np.ndarray:
        """What is taken off each slow mean, so that it does not pass for duty-cycle distortion.

        Where the threshold's fit does not reach, the threshold already holds the mean of the tail.
        """
        offsets = [means.mean() for means in self._symbols_of(SLOW_TERM, self.fitted_edges)]
        return np.where(SLOW_TERM.lags[1:] > self._threshold_reach, offsets, 0)

    def _symbols_of(self, term: DdjTerm, edges: slice) -> Iterator[np.ndarray]:
        """Yield the symbol, or the slow mean, of each of the term's lags at these edges."""
        values, index = self._history(edges)
        source, start = np.cumsum(values) if term.is_slow else values, index - MAX_LAG
        at_lags = (source[MAX_LAG - lag :].take(start) for lag in term.lags.tolist())
        if not term.is_slow:
            return at_lags
        pairs = zip(pairwise(at_lags), np.diff(term.lags).tolist(), strict=True)
        return ((near - far) / length for (near, far), length in pairs)

    def average_pattern(self, tie: np.ndarray) -> DdjEstimate:
        """Return the mean `tie` of each edge over the repeats of the pattern."""
        assert self._pattern_position is not None
        counts = np.bincount(self._pattern_position)
        means = np.bincount(self._pattern_position, tie) / np.maximum(counts, 1)
        edge_count = int(np.count_nonzero(counts))
        return DdjEstimate(means[self._pattern_position], np.zeros(tie.size), edge_count)

    def denoise_pattern(
        self, tie: np.ndarray, modelled: DdjEstimate, rj_variance: float
    ) -> DdjEstimate:
        """Return the means of a repeating pattern, less the noise that averaging leaves in them.

        That noise would widen their range. So the means are shrunk towards the `modelled` DDJ by
        the share of the difference that noise explains (a James-Stein estimate).
        """
        difference, _, count = self.average_pattern(tie - modelled.shift)
        energy = float(np.einsum("i,i", difference, difference))
        # Noise alone gives 1, with a standard deviation of sqrt(2 / count).
        chi_square = energy / max(rj_variance * count, _TINY)
        is_significant = chi_square > 1 + PATTERN_MEANS_SIGMAS * np.sqrt(2 / count)
        share = 1 - 1 / chi_square if is_significant else 0.0
        isi = modelled.isi if count >= MIN_PATTERN_EDGES_FOR_ISI else np.zeros(tie.size)
        shift = self.average_pattern(modelled.shift).shift + share * difference
        return DdjEstimate(shift, isi, count)

    def isi_rms(self, shift: np.ndarray) -> float:
        """Return the rms of `shift` about the mean of each kind of transition."""
        shift, transition = shift[self.fitted_edges], self.transitions[self.fitted_edges]
        means = np.bincount(transition, shift) / np.bincount(transition).clip(1)
        return float(np.std(shift - means[transition]))

    def _fit_stage(
        self, target: _FitTarget, terms: list[DdjTerm], last_isi: np.ndarray
    ) -> DdjStage:
        transition = self.transitions[target.edges]
        present, mean, rms = np.flatnonzero(np.bincount(transition)), 0.0, 1.0
        if last_isi.any():
            mean, rms = last_isi.mean(), max(last_isi.std(), MIN_SHIFT_RMS)
        else:
            terms = [term for term in terms if term.is_linear]

        # A row for the offset of each transition that is present, one for the last ISI, and those
        # of the terms. Without that ISI, its powers would stand in for it and flatten its peaks.
        row_ends = np.cumsum([present.size, 1, *(term.size for term in terms)])
        rows = np.empty((row_ends[-1], transition.size))
        rows[: present.size] = transition == present[:, None]
        rows[present.size] = last_isi if last_isi.size else 0
        last_isi = (last_isi - mean) / rms
        inverse_step = 1 / self._steps[target.edges]
        for term, own in zip(terms, np.split(rows, row_ends[1:-1])[1:], strict=True):
            factor = term.factor(inverse_step, last_isi)
            for k, symbols in enumerate(self._symbols_of(term, target.edges)):
                own[k] = symbols - self._slow_offsets[k] if term.is_slow else symbols
                own[k] *= factor
        tails = np.hstack([term.tail_shapes() for term in terms])
        tails = np.pad(tails, ((0, 0), (row_ends[1], 0)))

        solution = fit_stepwise(rows, target.tie, row_ends[1], tails, target.repeats)
        fitted = int(np.count_nonzero(solution[row_ends[1] :]))
        solution = solution[: len(rows)] + solution[len(rows) :] @ tails
        offsets = np.zeros(self._transition_count)
        offsets[present], (gain,), *term_weights = np.split(solution, row_ends[:-1])
        significant = [
            (term, weights)
            if term.is_slow
            else (term._replace(lags=term.lags[weights != 0]), weights[weights != 0])
            for term, weights in zip(terms, term_weights, strict=True)
            if weights.any()
        ]
        limit = MAX_EXTRAPOLATION * np.abs(last_isi).max(initial=0)
        return DdjStage(offsets, gain, significant, fitted, mean, rms, limit)

    def _find_far_lags(self, target: _FitTarget, residual: np.ndarray) -> tuple[np.ndarray, bool]:
        """Return the far lags at which the symbols correlate with `residual`, strongest first.

        Also return whether any of them would enter the model by itself.
        """
        values, index = self._history(target.edges)
        count, scatter = target.repeats
        stop = min(self.pattern_length or MAX_LAG, round(index.size * count) // 2, MAX_LAG)
        lags = np.arange(NEAR_LAGS.max() + 1, stop)
        score = lag_scores(values[:-LOOKAHEAD], index, residual / self._steps[target.edges])[lags]
        score *= count / (1 + scatter / max(variance(residual), MIN_SHIFT_RMS**2))
        excess = score / np.where(lags < TAIL_LAGS, TAIL_SCORE, REFLECTION_SCORE)
        found = np.argsort(-excess)[: min(np.count_nonzero(excess > 1), MAX_FAR_LAGS)]
        return lags[found], bool((score[found] > F_TO_ENTER).any())
