"""Fitting every shape of `tail_shapes`, convolved with a Gaussian, to the tails of a histogram.

The values have an rms of 1. A model has five parameters, in this order:

0. the logarithm of its rms;
1. the logarithm of the shape's rms over the Gaussian's;
2. its centre;
3. the logarithm of the amplitude of the early tail, which is 0 if the model explains all values;
4. the same for the late tail.

Arrays hold one row for each model, so all are fitted together.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from sdla_xr.measure.jitter.distribution import counted_quantiles
from sdla_xr.measure.jitter.normality import deviance
from sdla_xr.measure.jitter.tail_shapes import TailShapes, tail_shapes

SIDES = np.array([-1, 1])
# Bins in each tail, from its start to the last value. One more holds the nothing beyond.
_BINS = 16
# The standard deviations and the means of the priors. Only that of the ratio has a say: where the
# data allow either, it expects a shape of 0.4 to 7 times the Gaussian's rms (empirical).
_PRIOR, _PRIOR_MEAN = np.array([3, 1.5, 3, 1.5, 1.5]), np.array([0, 0.5, 0, 0, 0])
# The same for an amplitude that is held.
_HELD_PRIOR = 1e-4
# The fit starts from the best of these log ratios, judged by the quantiles at these Q.
_START_RATIOS, _START_Q = np.r_[-2, -1:3.1:0.5, 4:7], np.arange(0.25, 4.8, 0.25)
# A quantile with fewer values beyond it is too uncertain to start from.
_MIN_START_COUNT = 2
# A model has converged when a step gains less deviance than this. The count bounds the time.
_CONVERGED, _MAX_ITERATIONS = 0.1, 25
# A model is given up when so many steps like its next would leave it this far behind the best.
_HOPE_STEPS, _HOPELESS = 5, 30
# Levenberg-Marquardt damping: its start, its factor, and the value at which no step helps.
_FIRST_DAMPING, _DAMPING_FACTOR, _MAX_DAMPING = 1e-4, 8, 1e3
# A margin far below the rms, and the largest step of a fit.
_DELTA, _MAX_STEP = 1e-6, 1.0
# Added to each bin's expected count, so that one stray value cannot decide a fit.
_STRAY_COUNT = 1e-4
# In rms of the Gaussian: the grid beyond a shape's end on which its quantiles are found.
_BEYOND_END = np.r_[-3:6, 6:15:2]
_INNER_POINTS = 12
# If the Gaussian's rms is known, the log of a model's may lie about so far below it, or above.
_SIGMA_BELOW, _SIGMA_ABOVE = 0.02, 0.01
# A cost that no model with a chance has.
_EXCLUDED = 1e12


class TailHistogram(NamedTuple):
    """`counts[side, i]` values lie from `borders[side, i]` outwards to the next border.

    Borders are distances from zero towards their side. Each tail holds the `share` of all values.
    """

    borders: np.ndarray
    counts: np.ndarray
    share: float
    total: int


class ShapeFits(NamedTuple):
    """For each shape, the best `parameters`, their `covariance`, and how well the shape does."""

    parameters: np.ndarray
    covariance: np.ndarray
    log_evidence: np.ndarray
    # How often a true model would fit worse than the best of these does.
    p_value: float


def tail_histogram(ordered: np.ndarray, share: float) -> TailHistogram:
    """Count the outer `share` of the sorted values on each side."""
    borders, counts = [], []
    inner = int(ordered.size * (1 - share))
    for outwards in (-ordered[::-1], ordered):
        start = (outwards[inner - 1] + outwards[inner]) / 2
        borders.append(np.linspace(start, outwards[-1] + _DELTA, _BINS + 1))
        counts.append(np.diff(np.searchsorted(outwards, borders[-1]), append=ordered.size))
    return TailHistogram(np.array(borders), np.array(counts), share, ordered.size)


def select(shapes: TailShapes, rows: np.ndarray) -> TailShapes:
    """Return these rows of `shapes`."""
    return TailShapes(*(each[rows] for each in shapes))


def part_sizes(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rms of each model's shape and that of its Gaussian."""
    rms, ratio = np.exp(parameters[:, :2]).T
    sigma = rms / np.hypot(1, ratio)
    return sigma * ratio, sigma


def _diracs(shapes: TailShapes, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the place and the rms of the Gaussian at each Dirac."""
    size, sigma = (each[:, None] for each in part_sizes(parameters))
    return size * shapes.offsets, np.sqrt(sigma**2 + size**2 * shapes.variances)


def _beyond(shapes: TailShapes, parameters: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Return the probability beyond each `distance[model, i]` from the model's centre."""
    offsets, widths = _diracs(shapes, parameters)
    z = (offsets[:, None] - distance[..., None]) / widths[:, None]
    return np.einsum("mik,mk->mi", special.ndtr(z), shapes.probabilities)


def model_reach(shapes: TailShapes, parameters: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Return how far each model reaches from zero at each positive `q`, as (model, side, q)."""
    offsets, widths = _diracs(shapes, parameters)
    last = (offsets + _BEYOND_END[-1] * widths).argmax(axis=1)[:, None]
    end, width = (np.take_along_axis(each, last, 1) for each in (offsets, widths))
    inner = end * np.linspace(0, 1, _INNER_POINTS, endpoint=False)
    grid = np.sort(np.hstack([inner, end + width * _BEYOND_END]))
    beyond = _beyond(shapes, parameters, grid)[:, None] * np.exp(parameters[:, 3:, None])
    grid_q = -special.ndtri(beyond.clip(np.finfo(float).tiny, 1 - _DELTA))
    # All rows are interpolated at once, each on its own stretch of one axis.
    starts = (np.ptp(grid_q) + 1) * np.arange(2 * len(grid)).reshape(-1, 2, 1)
    within = q.clip(grid_q[..., :1], grid_q[..., -1:])
    reach = np.interp(within + starts, (grid_q + starts).ravel(), grid.repeat(2, axis=0).ravel())
    reach += (q - within).clip(0) * width[..., None]
    return np.asarray(reach + SIDES[:, None] * parameters[:, 2, None, None])


def _expected_counts(
    shapes: TailShapes, parameters: np.ndarray, histogram: TailHistogram
) -> tuple[np.ndarray, np.ndarray]:
    """Return them as [model, bin], and their derivatives as [model, parameter, bin]."""
    offsets, widths = _diracs(shapes, parameters)
    size, sigma = (each[:, None] for each in part_sizes(parameters))
    sides = SIDES.repeat(_BINS + 1)
    distance = histogram.borders.ravel() - sides * parameters[:, 2, None]
    z = (offsets[:, None] - distance[..., None]) / widths[:, None]
    beyond = special.ndtr(z) @ shapes.probabilities[..., None]
    # With the log ratio, z changes by a + b * distance, for each Dirac.
    share = size**2 / (size**2 + sigma**2)
    widening = ((1 - share) * size**2 * shapes.variances - share * sigma**2) / widths**2
    weights = np.stack([1 + 0 * widths, offsets * (1 - share - widening), widening], axis=-1)
    weights *= (shapes.probabilities / widths / np.sqrt(2 * np.pi))[..., None]
    density, a, b = np.moveaxis(np.exp(-0.5 * z * z) @ weights, -1, 0)
    rows = np.stack([beyond[..., 0], density * distance, a + b * distance, density * sides], axis=1)
    inside = -np.diff(rows.reshape(len(rows), -1, 2, _BINS + 1), append=0)
    inside *= np.exp(parameters[:, None, 3:, None]) * histogram.total
    inside = inside.reshape(rows.shape)
    counts = inside[:, :1].clip(0)
    by_amplitude = counts * (sides == SIDES[:, None])
    return counts[:, 0] + _STRAY_COUNT, np.concatenate([inside[:, 1:], by_amplitude], axis=1)


@cache
def _start_quantiles() -> np.ndarray:
    """Return the quantiles of models with an rms of 1, as (shape, start ratio, start Q)."""
    shapes = tail_shapes()
    by_ratio = []
    for ratio in _START_RATIOS:
        parameters = np.tile([0, ratio, 0, 0, 0], (len(shapes.offsets), 1))
        by_ratio.append(model_reach(shapes, parameters, _START_Q)[:, 1])
    return np.stack(by_ratio, axis=1)


def _start(ordered: np.ndarray, share: float, sigma: float | None) -> np.ndarray:
    """Return for each shape the parameters whose quantiles are nearest to the counted ones."""
    if sigma:
        ratio = np.log(max(1 / sigma**2 - 1, _SIGMA_ABOVE)) / 2
        return np.tile([0, ratio, 0, 0, 0], (len(tail_shapes().offsets), 1))
    beyond = special.ndtr(-_START_Q)
    used = (beyond <= share) & (beyond * ordered.size >= _MIN_START_COUNT)
    early, late = (counted_quantiles(ordered, side * _START_Q[used]) for side in SIDES)
    reach, models = (late - early) / 2, _start_quantiles()[..., used]
    scale = np.maximum(models @ reach / np.square(models).sum(axis=-1), _DELTA)
    best = np.square(scale[..., None] * models - reach).sum(axis=-1).argmin(axis=1)
    parameters = np.zeros((len(best), _PRIOR.size))
    parameters[:, 0] = np.log(scale[np.arange(len(best)), best])
    parameters[:, 1], parameters[:, 2] = _START_RATIOS[best], (late + early).mean() / 2
    return parameters


class _State(NamedTuple):
    """For each model -2 times the log posterior, of which `misfit` is the counts' deviance."""

    parameters: np.ndarray
    cost: np.ndarray
    misfit: np.ndarray
    information: np.ndarray
    gradient: np.ndarray


class _Posterior(NamedTuple):
    """The fit's problem. Each count is worth `weight` independent ones."""

    histogram: TailHistogram
    precision: np.ndarray
    weight: float
    sigma: float | None

    def evaluate(self, shapes: TailShapes, parameters: np.ndarray) -> _State:
        """Return the cost, the Fisher information and the gradient of the log posterior."""
        counts = self.histogram.counts.ravel()
        expected, slopes = _expected_counts(shapes, parameters, self.histogram)
        misfit = self.weight * deviance(counts, expected)
        cost = misfit + (parameters - _PRIOR_MEAN) ** 2 @ self.precision
        weighted = self.weight * slopes / expected[:, None]
        information = weighted @ slopes.swapaxes(1, 2) + np.diag(self.precision)
        gradient = np.einsum("mpi,mi->mp", weighted, counts - expected)
        gradient -= self.precision * (parameters - _PRIOR_MEAN)
        if self.sigma:
            size, sigma = part_sizes(parameters)
            excess = np.log(sigma / self.sigma)
            precision = np.where(excess < 0, _SIGMA_BELOW, _SIGMA_ABOVE) ** -2
            slope = np.zeros(parameters.shape)
            slope[:, 0], slope[:, 1] = 1, -(size**2) / (size**2 + sigma**2)
            # A mixture of Gaussians has no bounded part, but one is known to be there.
            cost += np.where(shapes.is_mixture, _EXCLUDED, precision * excess**2)
            information += precision[:, None, None] * slope[..., None] * slope[:, None]
            gradient -= (precision * excess)[:, None] * slope
        return _State(parameters, cost, misfit, information, gradient)


def fit_shapes(
    ordered: np.ndarray, share: float, correlation_factor: float, sigma: float | None = None
) -> ShapeFits:
    """Fit each shape to the outer `share` of the sorted values on each side.

    With a share of 0.5 the models must explain all values. With less, the amplitudes are free.
    `sigma` is the rms of the Gaussian, if that is known.
    """
    shapes, histogram, is_whole = tail_shapes(), tail_histogram(ordered, share), share == 0.5
    prior = np.r_[_PRIOR[:3], _HELD_PRIOR, _HELD_PRIOR] if is_whole else _PRIOR
    posterior = _Posterior(histogram, prior**-2.0, 1 / correlation_factor, sigma)
    best = _minimize(posterior, shapes, _start(ordered, share, sigma))
    # Laplace's approximation of the integral over the parameters.
    log_evidence = -(best.cost + np.linalg.slogdet(best.information)[1]) / 2
    freedom = 2 * _BINS - (3 if is_whole else _PRIOR.size)
    p_value = float(special.chdtrc(freedom, max(best.misfit[best.cost.argmin()], 0)))
    return ShapeFits(best.parameters, np.linalg.inv(best.information), log_evidence, p_value)


def _minimize(posterior: _Posterior, shapes: TailShapes, parameters: np.ndarray) -> _State:
    """Return the best state of each shape (Levenberg-Marquardt)."""
    best = posterior.evaluate(shapes, parameters)
    damping, active = np.full(len(parameters), _FIRST_DAMPING), np.arange(len(parameters))
    for _ in range(_MAX_ITERATIONS):
        damped = best.information[active] * (1 + damping[active, None, None] * np.eye(_PRIOR.size))
        step = np.linalg.solve(damped, best.gradient[active, :, None])[..., 0]
        # The gain that the step promises spares the trial of those with too little to gain.
        promised = np.einsum("mp,mp->m", step, best.gradient[active])
        is_hopeless = best.cost[active] - _HOPE_STEPS * promised > best.cost.min() + _HOPELESS
        goes_on = ~is_hopeless & (promised > _CONVERGED) & (damping[active] < _MAX_DAMPING)
        active, step = active[goes_on], step[goes_on]
        if not active.size:
            break
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / _MAX_STEP, 1)
        trial = posterior.evaluate(select(shapes, active), best.parameters[active] + step)
        better = trial.cost < best.cost[active]
        for kept, tried in zip(best, trial, strict=True):
            kept[active[better]] = tried[better]
        damping[active] *= np.where(better, 1 / _DAMPING_FACTOR, _DAMPING_FACTOR**2)
    return best
