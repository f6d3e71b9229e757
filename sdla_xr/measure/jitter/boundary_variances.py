"""The residual at the boundaries as noise, jitter and crosstalk, by their covariances.

* Noise is independent from one boundary to the next.
* Jitter acts only through the slope of a step. It is independent too, unless a score test shows
  that it is correlated over a few UI.
* Crosstalk is coupled by mutual inductance and capacitance, so it has no DC: it is the difference
  of neighbours in a sequence of short memory, the aggressors' data.

The covariance matrix is banded and linear in these variances. They are fitted by maximum
likelihood, with Fisher scoring on the average information.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sdla_xr.measure.jitter.boundary_fit import JITTER_LAGS, BoundaryResidual, delayed

# Boundaries are correlated up to this many UI apart, less one.
BANDS = JITTER_LAGS.stop
# The places of the variances among the parameters. The aggressors' autocovariance follows them.
NOISE, JITTER, AGGRESSORS = 0, 1, slice(2, None)
# The autocovariance of the crosstalk for each lag of that of the aggressors' data.
_LAGS = np.arange(BANDS)
_DIFFERENCE = np.array(
    [2.0 * (lag == _LAGS) - (abs(_LAGS - 1) == lag) - (lag == _LAGS + 1) for lag in _LAGS[:-1]]
)
# Correlated jitter is taken as means of independent values over so many boundaries. It is fitted if
# it stands out by so many standard errors.
_JITTER_SPANS, _MIN_CORRELATED_SCORE = (2, BANDS), 2.5
# The fit ends when a step gains less deviance than this. The counts bound the time.
_CONVERGED, _MAX_ITERATIONS, _MAX_HALVINGS = 0.5, 20, 8
# The fit of many boundaries starts from that of so many.
_START_BOUNDARIES = 2**12
# The step for numerical derivatives, as a share of the residual's variance.
_DELTA = 1e-8
# No step takes the noise or the jitter below this share of its value, so both stay positive.
_MIN_KEPT = 0.1
# The jitter is taken to have so many times its variance when the crosstalk is estimated. So little
# of it gets into that estimate, where bounded jitter would pass for an aggressor's data.
_JITTER_EMPHASIS = 16


class BoundaryVariances(NamedTuple):
    """The `parameters` in V² and UI² with their `covariance`, and two estimates at each boundary.

    Those are the `crosstalk` and the `aggressors`' data, each as the most likely value.
    """

    parameters: np.ndarray
    covariance: np.ndarray
    crosstalk: np.ndarray
    aggressors: np.ndarray


def crosstalk_variance(parameters: np.ndarray) -> np.ndarray:
    """Return the variance of the crosstalk for each row of `parameters`."""
    return np.asarray(parameters[..., AGGRESSORS] @ _DIFFERENCE[:, 0])


def jitter_covariance(residual: BoundaryResidual, lags: Iterable[int]) -> np.ndarray:
    """Return for jitter of 1 UI rms the covariance of boundary k + lag with k, as [lag, k]."""
    products = [residual.response * delayed(residual.response, -lag) for lag in lags]
    return np.asarray(np.einsum("lm,mk->lk", products, residual.square_steps))


class _Likelihood:
    """The deviance of a residual whose covariance is the parameters times the `parts`' bands."""

    def __init__(self, residual: BoundaryResidual) -> None:
        self.volts, self._is_unused = residual.volts, ~residual.used
        self._pairs = np.array([residual.used & delayed(residual.used, -k) for k in range(BANDS)])
        steady = np.vstack([_LAGS == 0, 0 * _LAGS, _DIFFERENCE])
        self.parts = steady[..., None] * self._pairs
        self.parts[JITTER] = jitter_covariance(residual, _LAGS) * self._pairs

    def add_correlated_jitter(self, slopes: np.ndarray) -> None:
        """Add what correlation changes of the jitter's covariance, as the last parts."""
        products = np.array([slopes * delayed(slopes, -lag) for lag in range(BANDS)]) * self._pairs
        spans = [(1 - _LAGS / span).clip(0)[:, None] * products for span in _JITTER_SPANS]
        self.parts = np.vstack([self.parts, spans - self.parts[JITTER]])

    def bands(self, parameters: np.ndarray) -> np.ndarray:
        bands = np.einsum("p,plk->lk", parameters, self.parts)
        bands[0] += self._is_unused
        return bands

    def deviance(self, parameters: np.ndarray) -> float:
        if (factor := _cholesky(self.bands(parameters))) is None:
            return np.inf
        return _log_determinant(factor) + float(np.sum(self.volts * _solve(factor, self.volts)))

    def normal_equations(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the information and the gradient of the log likelihood."""
        bands, delta = self.bands(parameters), _DELTA * self.volts.var()
        factor = _cholesky(bands)
        assert factor is not None
        whitened = _solve(factor, self.volts)
        pulls = np.array([_multiply(part, whitened) for part in self.parts])
        traces = np.zeros(len(pulls))
        for k, part in enumerate(self.parts):
            step = delta / (np.abs(part).max() or 1)
            if (moved := _cholesky(bands + step * part)) is not None:
                traces[k] = _log_determinant(moved[:1] / factor[:1]) / step
        information = np.einsum("pk,kq->pq", pulls, _solve(factor, pulls.T)) / 2
        return information, (np.einsum("pk,k", pulls, whitened) - traces) / 2


def fit_variances(residual: BoundaryResidual) -> BoundaryVariances:
    """Return the variances that explain the `residual` best."""
    likelihood = _Likelihood(residual)
    parameters, information = _climb(likelihood, _start(residual, likelihood))
    count, covariance = parameters.size, _inverse(information)
    likelihood.add_correlated_jitter(residual.slopes)
    parameters = np.pad(parameters, (0, len(_JITTER_SPANS)))
    information, gradient = likelihood.normal_equations(parameters)
    wider = _inverse(information)[count:]
    if (wider @ gradient).sum() > _MIN_CORRELATED_SCORE * np.sqrt(wider[:, count:].sum()):
        parameters, information = _climb(likelihood, parameters)
        covariance = _inverse(information)[:count, :count]
    bands = likelihood.bands(parameters)
    # Only the diagonal grows, which keeps the matrix positive.
    bands[0] += (_JITTER_EMPHASIS - 1) * parameters[JITTER] * likelihood.parts[JITTER, 0]
    whitened = _solve(_cholesky(bands), residual.volts)
    parameters = parameters[:count]
    autocovariance = np.broadcast_to(parameters[AGGRESSORS, None], (BANDS - 1, whitened.size))
    aggressors = _multiply(autocovariance, whitened - delayed(whitened, -1))
    crosstalk = aggressors - delayed(aggressors, 1)
    return BoundaryVariances(parameters, covariance, crosstalk, aggressors)


def _climb(likelihood: _Likelihood, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the most likely parameters, from these on, and their information."""
    while not np.isfinite(deviance := likelihood.deviance(parameters)):
        parameters[NOISE] *= 2  # the bands leave out some of the jitter's covariance
    for _ in range(_MAX_ITERATIONS):
        information, gradient = likelihood.normal_equations(parameters)
        step = _positive_step(information, gradient, parameters)
        for _ in range(_MAX_HALVINGS):
            if (gain := deviance - likelihood.deviance(parameters + step)) > 0:
                parameters, deviance = parameters + step, deviance - gain
                break
            step /= 2
        if gain < _CONVERGED:
            break
    return parameters, information


def _start(residual: BoundaryResidual, likelihood: _Likelihood) -> np.ndarray:
    """Return first parameters: those of the first boundaries, if many follow."""
    if (used := np.flatnonzero(residual.used)).size > 2 * _START_BOUNDARIES:
        arrays = (each[: used[_START_BOUNDARIES]] for each in residual[:4])
        head = BoundaryResidual._make([*arrays, *residual[4:]])
        of_head = _Likelihood(head)
        return _climb(of_head, _start(head, of_head))[0]
    parameters, both = np.zeros(len(likelihood.parts)), [NOISE, JITTER]
    parameters[both] = np.square(residual.volts).sum() / 2 / likelihood.parts[both, 0].sum(axis=1)
    return parameters


def _positive_step(information: np.ndarray, gradient: np.ndarray, now: np.ndarray) -> np.ndarray:
    """Return Newton's step, with the noise or the jitter held where it would fall too far."""
    step, held = np.zeros(now.size), np.zeros(now.size, bool)
    lowest = np.full(now.size, -np.inf)
    lowest[[NOISE, JITTER]] = (_MIN_KEPT - 1) * now[[NOISE, JITTER]]
    while True:
        pull = gradient[~held] - information[np.ix_(~held, held)] @ step[held]
        step[~held] = _inverse(information[np.ix_(~held, ~held)]) @ pull
        if not (too_far := step < lowest).any():
            return step
        step[too_far], held = lowest[too_far], held | too_far


def _inverse(information: np.ndarray) -> np.ndarray:
    norms = np.outer(*2 * [np.sqrt(information.diagonal())])
    return np.asarray(np.linalg.pinv(information / norms, hermitian=True) / norms)


def _multiply(bands: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the symmetric matrix of these lower `bands` times `values`."""
    product = bands[0] * values
    for lag in range(1, len(bands)):
        product[lag:] += bands[lag, :-lag] * values[:-lag]
        product[:-lag] += bands[lag, :-lag] * values[lag:]
    return np.asarray(product)


def _cholesky(bands: np.ndarray) -> np.ndarray | None:
    from scipy.linalg import lapack

    factor, failure = lapack.dpbtrf(bands, lower=1)
    return None if failure else factor


def _solve(factor: np.ndarray | None, values: np.ndarray) -> np.ndarray:
    from scipy.linalg import lapack

    return np.asarray(lapack.dpbtrs(factor, values, lower=1)[0])


def _log_determinant(factor: np.ndarray) -> float:
    return 2 * float(np.log(factor[0]).sum())
