"""The Gaussian share of the edges' uncorrelated jitter, from the waveform between the symbols.

A few aggressors that drift against the data give a histogram that is all but Gaussian. They differ
from noise in their spectrum, which has no DC, so `boundary_variances` measures the noise and the
jitter beneath them. But an equalizer also takes the DC out of Gaussian noise. So that part counts
as bounded only if a test rejects it as steady Gaussian noise: its variance beats with an
aggressor's rate, or its running sum has the flat distribution of data.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from sdla_xr.measure.jitter.boundaries import BoundarySamples
from sdla_xr.measure.jitter.boundary_fit import (
    JITTER_LAGS,
    BoundaryResidual,
    delayed,
    fit_boundaries,
    least_squares,
)
from sdla_xr.measure.jitter.boundary_variances import (
    BANDS,
    JITTER,
    NOISE,
    BoundaryVariances,
    crosstalk_variance,
    fit_variances,
    jitter_covariance,
)
from sdla_xr.measure.jitter.jitter_shape import gaussian_shares
from sdla_xr.measure.jitter.normality import (
    CONFIDENCE_Q,
    PERCENTILES,
    beat_p_value,
    excess_kurtosis,
    false_alarm,
    kurtosis_error,
)

# With fewer boundaries of either kind, quiet or at an edge, their variance is not known to 15 %.
MIN_BOUNDARIES = 100
# The first so many boundaries are screened: the rest is fitted only if neighbours there are
# anticorrelated by so many standard errors. Crosstalk with a tenth of the variance does that.
SCREENED_BOUNDARIES, MIN_SCREEN_SCORE = 2**12, 2.5
# The test is made only if the part without DC stands out by so many standard errors.
MIN_COLOUR_SCORE = 2.5
# The running sum of three equal aggressors has about this excess kurtosis.
HIDDEN_KURTOSIS = -0.3
# RJ is stated as at most this many times the low end of its interval and this many UI more, or
# else as the interval's middle. That bounds its error if the low end is the truth.
MAX_RJ_RATIO, MAX_RJ_EXCESS = 1.4, 0.004
# Values drawn from the posterior.
DRAWS = 400


class Crosstalk(NamedTuple):
    """The variances at a boundary, drawn from their posterior, and the test for Gaussian noise.

    `noise` and `bounded` are in V², and `jitter` and its Gaussian part `random_jitter` in UI². If
    the part without DC is not shown to be `bounded`, it counts as noise, and may hide a bounded
    share `hidden` of all the variance. A step of 1 has the `slope`, in V/UI, and the steps around
    it add `neighbours` to its square on average.
    """

    noise: np.ndarray
    bounded: np.ndarray
    jitter: np.ndarray
    random_jitter: np.ndarray
    slope: float
    neighbours: float
    p_value: float
    hidden: float
    is_bounded: bool

    def edge_rms(self, step: float) -> float:
        """Return the rms in UI that all the parts give the edge of such a step."""
        return float(np.sqrt(self._variances(step)[1][0]) / abs(step * self.slope))

    def bounded_share(self, step: float) -> float:
        """Return the crosstalk's share of that rms."""
        return float(np.sqrt(self.bounded[0] / self._variances(step)[1][0]))

    def _variances(self, step: float) -> tuple[np.ndarray, np.ndarray]:
        gain = (self.slope * step) ** 2 + self.neighbours
        return (
            self.noise + gain * self.random_jitter,
            self.noise + self.bounded + gain * self.jitter,
        )

    def gaussian_shares(self, step: float) -> np.ndarray:
        """Return the Gaussian's share of that rms: low, expected and high."""
        shares = np.sqrt(np.divide(*self._variances(step)))
        low, _, high = np.percentile(shares, PERCENTILES)
        # Where the data allow values far apart, the geometric mean is off by the smallest factor.
        expected = np.exp(np.log(shares).mean())
        near_low = MAX_RJ_RATIO * low + MAX_RJ_EXCESS / self.edge_rms(step)
        most = min(max(near_low, np.sqrt(low * high)), high)
        return np.array([low, np.clip(expected, low, most), high])


def find_crosstalk(
    samples: BoundarySamples, lateness: np.ndarray, pattern_length: int
) -> Crosstalk | None:
    """Return the parts at the boundaries, whose known `lateness` is in UI; None if too few."""
    if not (usable := usable_boundaries(samples, lateness)).size:
        return None
    residual = fit_boundaries(samples, lateness, pattern_length)
    variances = fit_variances(residual)
    level = false_alarm(usable.size // 2)
    p_value, most = _test_gaussian(residual, variances, pattern_length)
    if samples.middles and level <= p_value and _is_coloured(variances):
        middles = fit_boundaries(samples.middles, lateness, pattern_length)
        there, _ = _test_gaussian(middles, fit_variances(middles), pattern_length)
        p_value = _join(p_value, there)
    is_bounded = p_value < level

    # The same draws every time, so that a result can be repeated.
    rng = np.random.default_rng(0)
    errors = np.sqrt(variances.covariance.diagonal())
    correlation = variances.covariance / np.outer(errors, errors)
    scores = rng.multivariate_normal(0 * errors, correlation, DRAWS, check_valid="ignore")
    draws = variances.parameters + errors * np.r_[scores, -scores]
    is_possible = (draws[:, [NOISE, JITTER]] > 0).all(axis=1)
    draws = np.vstack([variances.parameters, draws[is_possible]])
    noise, jitter, bounded = draws[:, NOISE], draws[:, JITTER], crosstalk_variance(draws)
    quantiles = rng.permutation((np.arange(jitter.size) + 0.5) / jitter.size)
    random_jitter = jitter * _jitter_shares(residual, variances, quantiles)
    total = noise + bounded + jitter * np.mean(jitter_covariance(residual, [0])[0, residual.used])
    coupled = bounded.clip(0) * is_bounded
    hidden = 0 if is_bounded else np.percentile(bounded / total, PERCENTILES[-1]).clip(0, most)
    noise, bounded = (noise + bounded - coupled).clip(noise.min()), coupled
    jitter, random_jitter = jitter + residual.slow_jitter, random_jitter + residual.slow_jitter
    slope = residual.response[JITTER_LAGS.index(0)]
    around = (np.sum(residual.response**2) - slope**2) * np.mean(residual.steps[residual.used] ** 2)
    return Crosstalk(
        noise, bounded, jitter, random_jitter, slope, around, p_value, hidden, is_bounded
    )


def usable_boundaries(samples: BoundarySamples, lateness: np.ndarray) -> np.ndarray:
    """Return the boundaries that can be fitted; none if the first have too few of either kind."""
    usable = np.flatnonzero(np.isfinite(samples.volts[1 : lateness.size] + lateness[1:])) + 1
    first = usable[:SCREENED_BOUNDARIES]
    quiet = np.count_nonzero(samples.amplitudes[first] == samples.amplitudes[first - 1])
    return usable if min(quiet, first.size - quiet) >= MIN_BOUNDARIES else usable[:0]


def lacks_dc(
    samples: BoundarySamples, lateness: np.ndarray, pattern_length: int, least_share: float = 0.0
) -> bool:
    """Return whether the first boundaries are anticorrelated, as a quick test for crosstalk.

    It must also seem to have the `least_share` of the variance at the edges of the smallest steps.
    """
    if not (first := usable_boundaries(samples, lateness)[:SCREENED_BOUNDARIES]).size:
        return False
    residual = fit_boundaries(samples, lateness[: first[-1]], pattern_length)
    volts, (variances, jitter), found = residual.volts, residual.rough_variances(), []
    for lag, expected in enumerate(jitter * jitter_covariance(residual, (1, 2)), 1):
        pairs = residual.used & delayed(residual.used, -lag)
        weights = pairs / variances * delayed(1 / variances, -lag)
        excess = np.sum(weights * (volts * delayed(volts, -lag) - expected))
        found.append(excess / (weights.sum() or 1) * np.array([1, np.sqrt(weights.sum())]))
    covariances, scores = np.transpose(found)
    sizes = np.abs(residual.steps) * residual.used
    at_edges = variances[np.isclose(sizes, sizes[sizes > 0].min())].mean()
    # Without DC, the covariances at all lags add up to nothing.
    matters = -2 * covariances.clip(max=0).sum() > least_share * at_edges
    return bool(matters and min(*scores, scores.sum() / np.sqrt(2)) < -MIN_SCREEN_SCORE)


def _is_coloured(variances: BoundaryVariances) -> bool:
    error = np.sqrt(crosstalk_variance(crosstalk_variance(variances.covariance)))
    return bool(crosstalk_variance(variances.parameters) > MIN_COLOUR_SCORE * error)


def _join(*p_values: float) -> float:
    """Return the p-value of several independent tests, by Fisher's method."""
    logs = np.log(np.clip(p_values, np.finfo(float).tiny, 1))
    return float(special.chdtrc(2 * logs.size, -2 * logs.sum()))


def _test_gaussian(
    residual: BoundaryResidual, variances: BoundaryVariances, pattern_length: int
) -> tuple[float, float]:
    """Return the p-value of steady Gaussian noise, and the share that could be bounded unseen."""
    if not _is_coloured(variances):
        return 1.0, 1.0
    used, data = residual.used, variances.aggressors
    # An estimate is smaller where jitter hides its subject, which would repeat with the pattern.
    near = np.vstack([np.ones(used.size), residual.square_steps])
    squares = np.square(variances.crosstalk) * used
    squares -= least_squares(near * used, squares) @ near * used
    if 0 < 2 * pattern_length <= used.size:
        place = np.arange(used.size) % pattern_length
        squares -= (np.bincount(place, squares) / np.bincount(place, used).clip(1))[place] * used
    p_beat = beat_p_value(squares, residual.times)

    data = data * used / np.sqrt((least_squares(near * used, data**2) @ near).clip(data.var() / 4))
    correlations = [
        np.sum(data * delayed(data, lag)) / np.sum(data**2) for lag in range(1, 2 * BANDS)
    ]
    error = kurtosis_error(used.sum() / (1 + 2 * np.sum(np.power(correlations, 4))))
    kurtosis = excess_kurtosis(data[used])
    hidden = np.sqrt((min(kurtosis, 0) - CONFIDENCE_Q * error) / HIDDEN_KURTOSIS)
    return _join(p_beat, special.ndtr(kurtosis / error)), min(float(hidden), 1)


def _jitter_shares(
    residual: BoundaryResidual, variances: BoundaryVariances, quantiles: np.ndarray
) -> np.ndarray:
    """Return the Gaussian's share of the jitter's variance, from the largest steps."""
    volts, steps = residual.volts[residual.used], residual.steps[residual.used]
    largest = np.abs(steps).max()
    edges = (volts * np.sign(steps))[np.abs(steps) == largest]
    gain = (largest * residual.response[JITTER_LAGS.index(0)]) ** 2
    variance, error = variances.parameters[JITTER], np.sqrt(variances.covariance[JITTER, JITTER])
    # An edge flattens away from its middle. That is undone as for a Gaussian edge.
    share = gain * variance / edges.var()
    edges = edges * (1 + share * np.pi / 3 * (edges / (largest * residual.height)) ** 2)
    variance *= 1 + 2 * np.pi * gain * variance / (largest * residual.height) ** 2
    return gaussian_shares(edges, volts[steps == 0], gain * variance, gain * error, quantiles)
