"""Edges that lie too far from the fit for any jitter of the others. Values are in UI."""

import numpy as np
from scipy import special

from sdla_xr.measure.jitter.regression import variance

# The probability that a record with only Gaussian jitter shows an outlier.
OUTLIER_FALSE_ALARM = 1e-4
# From so many edges on, a record may be one of a hundred blocks of a long one. The limit is then at
# about 7 rms, which is still no further out than TJ at 1e-12.
LONG_EDGES, LONG_FALSE_ALARM = 2**19, 1e-6
# In UI, added to the outlier limit, so that numerical errors in a noiseless record are no outliers.
OUTLIER_MARGIN = 1e-3
# More edges than this are no outliers: they are enough for the tail fit, with 100 on each side.
MAX_OUTLIERS = 200


def outlier_q(edge_count: int) -> float:
    """Return how many rms Gaussian jitter exceeds in hardly any record of so many edges."""
    false_alarm = OUTLIER_FALSE_ALARM if edge_count < LONG_EDGES else LONG_FALSE_ALARM
    return float(-special.ndtri(false_alarm / (2 * edge_count)))


def find_outliers(residual: np.ndarray) -> np.ndarray:
    """Return which values lie too far out for the Gaussian of the others (sigma clipping)."""
    is_outlier, others = np.zeros(residual.size, bool), residual
    while True:
        limit = outlier_q(residual.size) * variance(others) ** 0.5 + OUTLIER_MARGIN
        mean = others.mean()
        if not max(others.max() - mean, mean - others.min()) > limit:
            return is_outlier
        beyond = np.abs(others - mean) > limit
        is_outlier[~is_outlier] = beyond
        others = others[~beyond]


def isolated_outliers(residual: np.ndarray, is_outlier: np.ndarray) -> np.ndarray:
    """Return the outliers that are few, and that a gap of one rms parts from all other edges.

    The others are the end of a tail that is longer than a Gaussian's.
    """
    if not is_outlier.any():
        return is_outlier
    size, ordinary = np.abs(residual), residual[~is_outlier]
    ordered = np.sort(np.r_[np.abs(ordinary).max(), size[is_outlier]])[-MAX_OUTLIERS - 1 :]
    before_gap = ordered[:-1][np.diff(ordered) > ordinary.std()]
    return is_outlier & (size > before_gap.min(initial=np.inf))
