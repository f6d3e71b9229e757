"""Forward stepwise regression: least squares with only the terms that stand out of the noise."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from sdla_xr.dsp.gram import gram_matrix

# A term enters if it lowers the squared error by this many noise variances (an F test). That is
# 3.6 standard errors, which a term that only fits noise reaches 3 times in 10,000.
F_TO_ENTER = 13.0
# With fewer observations for each term, the residual is too poor an estimate of the noise.
MIN_OBSERVATIONS_PER_TERM = 8
# A term with less than this share of its energy left is a combination of those already chosen.
COLLINEARITY_TOLERANCE = 1e-6
# Gains within this ratio of the best, or within what noise explains, are equal. The earliest term
# then wins: a far symbol of a PRBS, or a power of the shift, can explain the same as a near symbol.
EQUAL_GAIN_RATIO = 0.999
# In UI squared. Without noise, this floor keeps rounding errors from being fitted.
MIN_NOISE_VARIANCE = 1e-12
_TINY = np.finfo(float).tiny


class Repeats(NamedTuple):
    """Each target is the mean of `times` observations, which have this `variance` about it."""

    times: float = 1.0
    variance: float = 0.0


ONCE = Repeats()


def variance(values: np.ndarray) -> float:
    """Return `values.var()` in a third of the time, for values whose mean is not large."""
    return max(float(np.einsum("i,i", values, values) / values.size - values.mean() ** 2), 0.0)


def fit_stepwise(
    terms: np.ndarray,
    target: np.ndarray,
    forced: int,
    blends: np.ndarray | None = None,
    repeats: Repeats = ONCE,
) -> np.ndarray:
    """Return a weight for each row of `terms`; 0 for a row that is not significant.

    The first `forced` rows always enter. After them, the row that lowers the squared error most
    enters, for as long as it passes the F test. So random jitter is not fitted as deterministic.

    The rows of `blends @ terms` are tried when no other row passes, and their weights come last.
    Each can show what is too faint in any one of its parts.
    """
    gram, projections = gram_matrix(terms), np.einsum("ij,j", terms, target)
    if blends is not None:
        mixed = blends @ gram
        gram = np.block([[gram, mixed.T], [mixed, mixed @ blends.T]])
        projections = np.r_[projections, blends @ projections]
    # The same two, for what the chosen terms leave unexplained.
    gram_left, projections_left = gram.copy(), projections.copy()
    squared_error = float(np.einsum("i,i", target, target)) + target.size * repeats.variance
    observations = round(target.size * repeats.times)
    least_energy = COLLINEARITY_TOLERANCE * gram.diagonal() + _TINY
    chosen: list[int] = []
    for step in range(min(len(gram), observations // MIN_OBSERVATIONS_PER_TERM)):
        energy = gram_left.diagonal()
        independent = energy > least_energy
        gain = np.where(independent, projections_left**2 / np.where(independent, energy, 1), 0)
        best = step
        if step >= forced:
            noise_variance = (squared_error - gain.max()) / (observations - len(chosen))
            least_gain = F_TO_ENTER * max(noise_variance, MIN_NOISE_VARIANCE / repeats.times)
            if gain.max() < least_gain:
                break
            if gain[: len(terms)].max() >= least_gain:
                gain = gain[: len(terms)]
            equal_gain = min(EQUAL_GAIN_RATIO * gain.max(), gain.max() - least_gain)
            best = int(np.argmax(gain >= max(equal_gain, least_gain)))
        if independent[best]:
            chosen.append(best)
            squared_error -= gain[best]
            pivot = gram_left[best] / gram_left[best, best]
            projections_left -= pivot * projections_left[best]
            gram_left -= np.outer(pivot, gram_left[best])
    weights = np.zeros(len(gram))
    weights[chosen] = np.linalg.solve(gram[np.ix_(chosen, chosen)], projections[chosen])
    return weights


def lag_scores(values: np.ndarray, index: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Return how well `values[index - lag]` explain `residual`, for each lag up to `index[0]`.

    A score is the correlation in standard errors, squared.
    """
    size = fft.next_fast_len(values.size, real=True)
    rows = np.zeros((2, size), np.float32)
    rows[0, index], rows[1, : values.size] = residual - residual.mean(), values
    impulses, spectrum = fft.rfft(rows)
    correlation = fft.irfft(impulses * spectrum.conj(), size)[: index[0] + 1].astype(float)
    energy = float(np.einsum("i,i", residual, residual)) * float(values.var())
    return correlation**2 / max(energy, _TINY)
