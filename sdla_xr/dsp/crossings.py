"""The edge finder: where a record crosses a level. Positions are in samples.

The compiled searches are in `crossing_kernels`.
"""

from typing import Literal, NamedTuple

import numpy as np

from sdla_xr.dsp.subsample import subsample

Interpolation = Literal["sinc", "cubic", "line", "fast_cubic", "midpoint"]

# The secant method converges superlinearly, and stops earlier if it can.
_SINC_STEPS = 6
# Each step shrinks the error by the relative change of the slope within one sample.
_CUBIC_STEPS = 3
# The mean of a level is then known to about 1 / sqrt(4096) of its spread.
_LEVEL_SAMPLES = 8192
# The first split is at the mean, which unbalanced data pull to one side. Two more correct that.
_LEVEL_ITERATIONS = 3


class Crossings(NamedTuple):
    """The positions of a record's crossings, which rise and fall in turn."""

    positions: np.ndarray
    first_rises: bool

    @property
    def rising(self) -> np.ndarray:
        """Whether each crossing rises."""
        rising = np.zeros(self.positions.size, dtype=bool)
        rising[0 if self.first_rises else 1 :: 2] = True
        return rising


def find_crossings(
    x: np.ndarray,
    level: float,
    interpolation: Interpolation = "sinc",
    *,
    hysteresis: float = 0.0,
    max_count: int | None = None,
    sinc_steps: int = _SINC_STEPS,
) -> Crossings:
    """Find where the record `x` crosses `level`.

    Parameters
    ----------
    x : ndarray
        The record.
    level : float
        The threshold, in the unit of `x`.
    interpolation : str
        What the record is taken to do between two samples:

        - "sinc": it is band-limited, as a scope's record is.
        - "cubic" or "line": it has corners, at which a sinc would ring. See `edge_shape`.
        - "fast_cubic": a cubic in float32 and on several cores, for a long, smooth, filtered copy.
          The first and the last sample interval are not searched.
        - "midpoint": nothing is assumed, so the error is up to half a sample. Needs no numba.
    hysteresis : float
        An edge must run from beyond ``level - hysteresis`` to beyond ``level + hysteresis``, or
        back. If noise crosses the level several times on the way, the edge lies midway between the
        first and the last time. Not for "fast_cubic" or "midpoint".
    max_count : int, optional
        Stop after this many crossings. Not for "fast_cubic" or "midpoint".
    sinc_steps : int
        The most steps of the root search on the sinc.

    Returns
    -------
    Crossings
        The positions in samples, and their directions.
    """
    if interpolation in ("fast_cubic", "midpoint") and (hysteresis or max_count is not None):
        raise ValueError(f"{interpolation!r} takes neither hysteresis nor max_count")
    if interpolation == "midpoint":
        above = x > level
        return Crossings(np.flatnonzero(above[1:] != above[:-1]) + 0.5, not above[:1].any())

    from sdla_xr.dsp import crossing_kernels

    if interpolation == "fast_cubic":
        return Crossings(*crossing_kernels.search_smooth(x, level))
    steps = sinc_steps if interpolation == "sinc" else 0
    positions, first_rises = crossing_kernels.search(x, level, hysteresis, max_count, steps)
    if interpolation == "cubic":
        positions = _refine_on_cubic(x, level, positions)
    return Crossings(positions, first_rises)


def _refine_on_cubic(x: np.ndarray, level: float, positions: np.ndarray) -> np.ndarray:
    """Move crossings from the straight line to the cubic, by Newton steps at the line's slope."""
    before = np.minimum(positions.astype(np.intp), x.size - 2)
    t, slope = positions - before, np.subtract(x[before + 1], x[before], dtype=float)
    slope[slope == 0] = np.inf
    for _ in range(_CUBIC_STEPS):
        t = (t - (lagrange_value(x, before, t, points=4) - level) / slope).clip(0, 1)
    return before + t


def lagrange_value(x: np.ndarray, before: np.ndarray, t: np.ndarray, points: int) -> np.ndarray:
    """Return the polynomial through an even number of `points`, at the positions `before + t`."""
    nodes = range(1 - points // 2, 1 + points // 2)
    total = np.zeros(t.size)
    for node in nodes:
        term = x[(before + node).clip(0, x.size - 1)].astype(float, copy=False)
        for other in nodes:
            if other != node:
                term *= (t - other) / (node - other)
        total += term
    return total


def crossing_phasors(positions: np.ndarray, instants: np.ndarray) -> np.ndarray:
    """Return exp(2 pi j phase) of each crossing: 1 on a clock's `instants`, -1 midway between."""
    return np.exp(2j * np.pi * np.interp(positions, instants, np.arange(instants.size)))


def middle_and_swing(x: np.ndarray) -> tuple[float, float]:
    """Return the level midway between the means of the high and the low samples, and their gap.

    This is k-means clustering with two clusters. A flat record has a swing of 0.
    """
    samples = subsample(x, _LEVEL_SAMPLES, ordered=True).astype(float, copy=False)
    middle, swing = float(samples.mean()), 0.0
    for _ in range(_LEVEL_ITERATIONS):
        above = samples > middle
        if above.all() or not above.any():
            break
        share = above.mean()
        high = float(samples @ above) / (share * samples.size)
        low = float(samples @ ~above) / ((1 - share) * samples.size)
        middle, swing = (high + low) / 2, high - low
    return middle, swing
