"""Moving filters along the last axis. scipy.ndimage has these, but is slow to import."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def _padded(x: np.ndarray, width: int, is_circular: bool) -> np.ndarray:
    widths = [(0, 0)] * (x.ndim - 1) + [(width // 2, (width - 1) // 2)]
    return np.pad(x, widths, "wrap") if is_circular else np.pad(x, widths, "edge")


def moving_maximum(x: np.ndarray, width: int, *, is_circular: bool = False) -> np.ndarray:
    """Return the largest of the `width` values around each one."""
    result, covered = _padded(x, width, is_circular), 1
    while covered < width:
        step = min(covered, width - covered)
        result, covered = np.maximum(result[..., :-step], result[..., step:]), covered + step
    return result


def circular_gaussian(x: np.ndarray, sigma: float, reach: int) -> np.ndarray:
    """Return the mean under a Gaussian that is cut off `reach` samples from its middle."""
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    windows = sliding_window_view(_padded(x, weights.size, True), weights.size, axis=-1)
    return np.einsum("...k,k->...", windows, weights / weights.sum())
