"""The Gaussian and the bounded part of a distribution, and its far tails. Any unit will do.

1. If `normality` does not reject a Gaussian, the distribution is the Gaussian of the values' rms.
2. Otherwise each of `tail_shapes`, convolved with a Gaussian, is fitted to the whole histogram.
3. If none of them fits, they are fitted to ever less of the two tails, with free amplitudes, until
   one does. For two Diracs, that is the usual Q-scale fit.
4. Several shapes often fit equally well, and differ far out. So each result is the average over
   all shapes and parameters, weighted by their posterior probability, which also gives intervals.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from sdla_xr.measure.jitter.distribution import (
    MIN_RMS,
    Q_GRID,
    QScaleDistribution,
    counted_quantiles,
    gaussian,
)
from sdla_xr.measure.jitter.normality import (
    CONFIDENCE_Q,
    GAUSSIAN_FALSE_ALARM,
    PERCENTILES,
    SUSPECT_P_VALUE,
    correlation_factor,
    excess_kurtosis,
    false_alarm,
    gaussian_p_value,
    kurtosis_error,
    steady_variance_p_value,
)
from sdla_xr.measure.jitter.tail_model import ShapeFits, fit_shapes, model_reach, part_sizes, select
from sdla_xr.measure.jitter.tail_shapes import tail_shapes

# The shares of the values in each tail that are fitted, in turn.
TAIL_SHARES = (0.5, 0.15, 0.04, 0.01, 0.002)
# A tail with fewer values cannot fix five parameters. Further in, the counted quantiles are good to
# 10 % in probability, and are used as they are.
MIN_TAIL_COUNT = 100
# A fit stands unless a true model would fit as badly less often than this.
MIN_FIT_P_VALUE = 0.01
# A bounded part that changes slowly leaves the Gaussian's values independent. So correlation
# lowers the weight of the counts by no more than this (empirical).
MAX_FIT_CORRELATION = 4
# The true shape is seldom exactly one of those tried, so the evidence between them is divided by
# this (empirical).
EVIDENCE_DIVISOR = 2
# For the same reason, the intervals of the tails and of sigma are widened by these shares.
MODEL_ERROR, SIGMA_MODEL_ERROR = 0.01, 0.06
# Models drawn from the posterior. The ends of an interval then rest on 4 of them each.
DRAWS = 160
# The error of the rms is taken from so many parts of the record, as neighbours may be correlated.
BATCHES = 32
# The sum of three equal two-valued aggressors has this excess kurtosis. It stands for the bounded
# part that may hide in values that pass for Gaussian.
HIDDEN_KURTOSIS, HIDDEN_SHAPE = -2 / 3, 2
# Aggressors that drift against the data have hardly any kurtosis. Their tails are like those of
# twelve two-valued aggressors.
DRIFTING_SHAPE = 8
# With a larger share, the ends of their distribution would show.
MAX_HIDDEN_SHARE = 0.95
# The counted values fix a tail at about this Q, so an error of sigma moves it only further out.
COUNTED_Q = 2.5


class GaussianTest(NamedTuple):
    """The `p_value` of a Gaussian, the `correlation` factor, and whether the variance `beats`."""

    p_value: float = 1.0
    correlation: float = 1.0
    beats: bool = False
    is_passed: bool = True

    @property
    def is_suspect(self) -> bool:
        """Whether there is any sign of a bounded part."""
        return self.beats or not self.is_passed or self.p_value < SUSPECT_P_VALUE


class TailFit(NamedTuple):
    """The rms `sigma` of the Gaussian part, and the peak-to-peak size of the `bounded` part.

    `sigma_range` is a 95 % interval, and `distribution_range` has the narrowest and the widest
    tails of one. `p_value` is that of the test for a Gaussian. Beside a bounded part that was
    found, the share `hidden` of the Gaussian's variance may be bounded too.
    """

    sigma: float
    bounded: float
    distribution: QScaleDistribution
    sigma_range: tuple[float, float]
    distribution_range: tuple[QScaleDistribution, QScaleDistribution]
    p_value: float = 1.0
    hidden: float = 0.0
    is_gaussian: bool = False

    @property
    def narrowest(self) -> QScaleDistribution:
        """The narrowest tails, if that share is bounded."""
        narrow = self.distribution_range[0]
        if not self.hidden:
            return narrow
        q = Q_GRID[Q_GRID > 0]
        shorter = self.sigma * (q - _hidden_reach(DRIFTING_SHAPE, self.hidden)).clip(0)
        return _both_sides(_reach(narrow) - shorter)

    def scaled(self, factor: float) -> "TailFit":
        """Return the fit of the values times a positive `factor`."""
        (low, high), (narrow, wide) = self.sigma_range, self.distribution_range
        return self._replace(
            sigma=self.sigma * factor,
            bounded=self.bounded * factor,
            distribution=self.distribution.scaled(factor),
            sigma_range=(low * factor, high * factor),
            distribution_range=(narrow.scaled(factor), wide.scaled(factor)),
        )


def fit_tails(
    values: np.ndarray, symbols: np.ndarray | None = None, hidden: float = 0.0
) -> TailFit:
    """Return the parts and the distribution of `values` about their mean.

    With the increasing numbers of their `symbols`, the values may be correlated. Other evidence
    may allow that the share `hidden` of what looks Gaussian is bounded.
    """
    return fit_as_tested(values, look_for_bounded(values, symbols), hidden)


def look_for_bounded(values: np.ndarray, symbols: np.ndarray | None) -> GaussianTest:
    """Test `values` for a Gaussian, and for a steady variance."""
    if values.size < 2 * MIN_TAIL_COUNT or values.std() < MIN_RMS:
        return GaussianTest()
    p_value, factor = gaussian_p_value(values), 1.0
    if symbols is None:
        return GaussianTest(p_value, is_passed=p_value >= false_alarm(values.size))
    if p_value < MIN_FIT_P_VALUE:
        factor = correlation_factor(values, symbols)
        p_value = gaussian_p_value(values, factor)
    beats = steady_variance_p_value(values, symbols) < GAUSSIAN_FALSE_ALARM
    return GaussianTest(p_value, factor, beats, p_value >= false_alarm(values.size))


def fit_as_tested(values: np.ndarray, test: GaussianTest, hidden: float = 0.0) -> TailFit:
    """Return the same as `fit_tails`, for values whose `test` has been made."""
    if values.size < 2 * MIN_TAIL_COUNT or values.std() < MIN_RMS:
        return assume_gaussian(float(values.std()), values.size)
    hidden = MAX_HIDDEN_SHARE if test.beats else min(hidden, MAX_HIDDEN_SHARE)
    if test.is_passed:
        # A beat is a sign of a bounded part, but says nothing of its shape.
        p_value = GAUSSIAN_FALSE_ALARM if test.beats else test.p_value
        return _gaussian_fit(values, test.correlation, hidden)._replace(p_value=p_value)
    fit = fit_bounded(values, test.correlation)
    low, high = fit.sigma_range
    low = min(low, fit.sigma * (1 - hidden) ** 0.5)
    return fit._replace(sigma_range=(low, high), p_value=test.p_value, hidden=hidden)


def fit_bounded(values: np.ndarray, correlation: float = 1.0) -> TailFit:
    """Return the same for values that are known not to be Gaussian."""
    ordered, rms = _standardize(values)
    return _average_models(_fit_outwards(ordered, correlation), ordered).scaled(rms)


def fit_with_sigma(values: np.ndarray, shares: np.ndarray, correlation: float = 1.0) -> TailFit:
    """Return the same, if the Gaussian's `shares` of the rms are known: low, expected and high."""
    ordered, rms = _standardize(values)
    low, sigma, high = shares
    fits = _fit_outwards(ordered, correlation, sigma)
    if fits.p_value < GAUSSIAN_FALSE_ALARM:  # the tails are too short or too long for that sigma
        fits = _fit_outwards(ordered, correlation)
    fit, q = _average_models(fits, ordered), Q_GRID[Q_GRID > 0]
    sigma = min(sigma, fit.sigma_range[1])
    low, high = min(low, fit.sigma_range[0]), max(high, sigma * (1 + SIGMA_MODEL_ERROR))
    narrow, wide = (
        _both_sides(_reach(tails) + (end - sigma) * (q - COUNTED_Q).clip(0))
        for tails, end in zip(fit.distribution_range, (low, high), strict=True)
    )
    return TailFit(sigma, fit.bounded, fit.distribution, (low, high), (narrow, wide), 0).scaled(rms)


def _standardize(values: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the values in order, with a mean of 0 and an rms of 1; and the rms that they had."""
    rms = float(values.std())
    return np.sort((values - values.mean()) / rms), rms


def _fit_outwards(ordered: np.ndarray, correlation: float, sigma: float | None = None) -> ShapeFits:
    """Return the fits of as much of the tails as some shape explains."""
    for share in TAIL_SHARES:
        if share == 0.5 or share * ordered.size >= MIN_TAIL_COUNT:
            fits = fit_shapes(ordered, share, min(correlation, MAX_FIT_CORRELATION), sigma)
            if fits.p_value >= MIN_FIT_P_VALUE:
                break
    return fits


def assume_gaussian(rms: float, count: float) -> TailFit:
    """Return the Gaussian of `rms`, with the sampling error of so many independent values."""
    error = CONFIDENCE_Q / np.sqrt(2 * max(count, 1))
    low, high = rms / (1 + error), rms * (1 + error)
    ends = gaussian(low), gaussian(high)
    return TailFit(rms, 0.0, gaussian(rms), (low, high), ends, is_gaussian=True)


def _gaussian_fit(values: np.ndarray, correlation: float, hidden: float) -> TailFit:
    """Return the Gaussian, with intervals that reach down to a bounded part too weak to show.

    That part may have the share `hidden` of the variance, or more if the kurtosis allows it.
    """
    batches = np.square(values[: values.size // BATCHES * BATCHES] - values.mean())
    variances = batches.reshape(BATCHES, -1).mean(axis=1)
    # The variance of n independent values has a relative variance of 2 / n.
    independent = 2 * BATCHES * variances.mean() ** 2 / variances.var(ddof=1)
    fit = assume_gaussian(float(values.std()), min(independent, values.size))
    count = values.size / correlation
    lowest_kurtosis = min(excess_kurtosis(values), 0) - CONFIDENCE_Q * kurtosis_error(count)
    # A share s of the variance gives s ** 2 of its kurtosis. This form of s stays below 1.
    share = np.tanh(np.sqrt(lowest_kurtosis / HIDDEN_KURTOSIS))
    lowest_rms = fit.sigma_range[0]
    reach = np.minimum(_hidden_reach(HIDDEN_SHAPE, share), _hidden_reach(DRIFTING_SHAPE, hidden))
    return fit._replace(
        sigma_range=(lowest_rms * np.sqrt(1 - max(share, hidden)), fit.sigma_range[1]),
        distribution_range=(_both_sides(reach * lowest_rms), fit.distribution_range[1]),
    )


def _hidden_reach(shape: int, share: float) -> np.ndarray:
    """Return the reach of a Gaussian and a shape that has this share of a variance of 1."""
    parameters = np.array([[0, special.logit(share) / 2, 0, 0, 0]])
    return model_reach(select(tail_shapes(), np.array([shape])), parameters, Q_GRID[Q_GRID > 0])[0]


def _average_models(fits: ShapeFits, ordered: np.ndarray) -> TailFit:
    """Return the averages and the intervals over models drawn from the posterior."""
    cumulative = np.cumsum(special.softmax(fits.log_evidence / EVIDENCE_DIVISOR))
    rows = np.searchsorted(cumulative, (np.arange(DRAWS) + 0.5) / DRAWS)
    variances, directions = np.linalg.eigh(fits.covariance[rows])
    # The same draws every time, so that a result can be repeated.
    draws = np.random.default_rng(0).standard_normal(variances.shape) * np.sqrt(variances.clip(0))
    parameters = fits.parameters[rows] + np.einsum("mij,mj->mi", directions, draws)
    shapes = select(tail_shapes(), rows)

    size, sigma = part_sizes(parameters)
    sigma = np.where(shapes.is_mixture, np.hypot(size, sigma), sigma)
    low, median, high = np.percentile(sigma, PERCENTILES)
    low, high = low * (1 - SIGMA_MODEL_ERROR), high * (1 + SIGMA_MODEL_ERROR)
    bounded = float(np.median(size * np.ptp(shapes.offsets, axis=1)))

    q = Q_GRID[Q_GRID > 0]
    is_counted = special.ndtr(-q) * ordered.size >= MIN_TAIL_COUNT
    counted = [side * counted_quantiles(ordered, side * q[is_counted]) for side in (-1, 1)]
    reach = model_reach(shapes, parameters, q[~is_counted])
    # Jitter is bounded as far as the record shows: at most, a Gaussian about its furthest value.
    beyond_last = -special.ndtri(
        (special.ndtr(-q[~is_counted]) * ordered.size).clip(MIN_RMS**3, 0.5)
    )
    shown = np.abs(ordered[[0, -1], None]) + sigma[:, None, None] * beyond_last
    shown = np.where(q[~is_counted] < Q_GRID[-1], np.minimum(reach, shown), reach)
    modelled = [
        np.percentile(shown, PERCENTILES[0], axis=0),
        shown.mean(axis=0),
        np.percentile(reach, PERCENTILES[-1], axis=0),
    ]
    narrow, middle, wide = (_both_sides(np.hstack([counted, each])) for each in modelled)
    return TailFit(
        median,
        bounded,
        middle,
        (low, high),
        (narrow.scaled(1 - MODEL_ERROR), wide.scaled(1 + MODEL_ERROR)),
        p_value=0.0,
    )


def _reach(distribution: QScaleDistribution) -> np.ndarray:
    """Return how far a distribution reaches to the early and to the late side."""
    early, late = np.split(distribution.quantiles, 2)
    return np.array([-early[::-1], late])


def _both_sides(reach: np.ndarray) -> QScaleDistribution:
    """Return the distribution that reaches this far to the early and to the late side."""
    early, late = np.maximum.accumulate(reach, axis=1)
    return QScaleDistribution(np.maximum.accumulate(np.r_[-early[::-1], late]))
