"""How much of the transmitter's jitter is Gaussian, when noise and crosstalk blur it.

The residual at the edges is that at the quiet boundaries plus the jitter, so its characteristic
function is the product of theirs. Each bounded shape, with each share of Gaussian jitter, is
weighted by how well it gives that product, by generalized least squares.
"""

import numpy as np
from scipy import special

from sdla_xr.measure.jitter.tail_shapes import simple_shapes

# The characteristic functions are compared at these frequencies, in radians per rms of the edges.
_FREQUENCIES = 0.5 * np.arange(1, 49)
# The values are counted in bins of this many rms, up to so many rms.
_BIN_WIDTH, _LAST_BIN = 0.01, 600
# The Gaussian's share of the jitter's rms is tried at these values, all equally likely beforehand.
_GAUSSIAN_SHARES = np.geomspace(0.08, 0.95, 24)
# Beforehand, the jitter has no bounded part with this probability.
_GAUSSIAN_PRIOR = 0.6
# The jitter's variance is tried at so many standard errors from its estimate.
_VARIANCE_SCORES = np.linspace(-3, 3, 13)
# Each frequency is given this much more variance than one value's, for the errors of the model.
_MODEL_VARIANCE = 0.05
# And this share of the jitter's effect, as no edge is quite straight.
_MODEL_ERROR = 0.005


def gaussian_shares(
    edges: np.ndarray, quiet: np.ndarray, variance: float, error: float, quantiles: np.ndarray
) -> np.ndarray:
    """Return the Gaussian's share of the jitter's variance, at these `quantiles` of its posterior.

    The jitter adds `variance`, with the standard `error`, to the `quiet` values to give `edges`.
    """
    rms = edges.std()
    (at_edges, edge_covariance), (blur, blur_covariance) = (
        _characteristic_function(each / rms) for each in (edges, quiet)
    )
    sizes = np.sqrt((variance + error * _VARIANCE_SCORES).clip(0)) / rms
    models, shares, prior = _models(sizes)
    misfits = at_edges - models * blur
    best = models.reshape(-1, blur.size)[np.square(misfits).sum(axis=-1).argmin()]
    covariance = edge_covariance + np.outer(best, best) * blur_covariance
    covariance += np.diag(_MODEL_VARIANCE / edges.size + (_MODEL_ERROR * (1 - best) * blur) ** 2)
    scores = misfits @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    deviances = np.square(scores).sum(axis=-1) + _VARIANCE_SCORES**2
    posterior = (special.softmax(-deviances / 2 + np.log(prior)[:, None])).sum(axis=1)
    order = np.argsort(shares)
    return np.asarray(shares[order][np.searchsorted(np.cumsum(posterior[order]), quantiles)])


def _characteristic_function(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return its real part at `_FREQUENCIES`, and the covariance of that estimate."""
    bins = np.minimum(np.abs(values - values.mean()) / _BIN_WIDTH, _LAST_BIN).astype(np.intp)
    shares = np.bincount(bins) / values.size
    waves = np.cos(np.outer(_FREQUENCIES, (np.arange(shares.size) + 0.5) * _BIN_WIDTH))
    mean = waves @ shares
    return mean, ((waves * shares) @ waves.T - np.outer(mean, mean)) / values.size


def _models(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return characteristic functions as [model, rms, frequency], and their shares and priors."""
    shapes, turns = simple_shapes(), np.outer(sizes, _FREQUENCIES)
    grid = np.arange(0, turns.max() + 1, _FREQUENCIES[0] / 10)
    waves = np.cos(shapes.offsets[:, None] * grid[:, None])
    waves *= np.exp(-shapes.variances[:, None] * grid[:, None] ** 2 / 2)
    shares = _GAUSSIAN_SHARES[:, None, None] ** 2
    bounded = [
        np.interp(turns * np.sqrt(1 - shares), grid, each) * np.exp(-shares * turns**2 / 2)
        for each in np.einsum("sgk,sk->sg", waves, shapes.probabilities)
    ]
    models = np.concatenate([*bounded, [np.exp(-(turns**2) / 2)]])
    prior = np.r_[
        np.full(len(models) - 1, (1 - _GAUSSIAN_PRIOR) / (len(models) - 1)), _GAUSSIAN_PRIOR
    ]
    return models, np.r_[np.tile(shares.ravel(), len(bounded)), 1], prior
