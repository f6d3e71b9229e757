"""The shapes that `tail_fit` tries for the part of a distribution that is not one Gaussian.

Each is a set of Diracs, symmetric about zero, with a variance of 1. They cover what crosstalk and
modulated tones give: one aggressor or many, equal or not, synchronous or not, and mostly idle.
All are equally likely beforehand, so where the data cannot tell them apart, their mix decides TJ.
"""

from collections.abc import Iterator
from functools import cache, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

# The Diracs of a shape. They lie closer towards its ends, which decide the tails.
DIRACS = 40
# A shape is built on a grid of this many steps for the peak of one aggressor.
_STEPS = 120
_BORDERS = np.linspace(-1, 1, 2 * _STEPS + 2)
_UNIFORM, _SINUSOID = np.diff(_BORDERS), np.diff(np.arcsin(_BORDERS))
# Equal aggressors that are summed: two-valued ones, and those with any value.
_TWO_VALUED_COUNTS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20)
_CONTINUOUS_COUNTS = (1, 2, 3, 4, 6)
# In a sum of unequal aggressors, or of one aggressor's cursors, each is this share of the last.
_DECAYS, _DECAYING_COUNT = (0.3, 0.62, 0.75, 0.85), 10
# Or so many aggressors are spread evenly in size, from the weakest to 1.
_UNEQUAL_COUNTS, _WEAKEST = (3, 4, 6, 8, 10, 13, 16, 22), (0.15, 0.55)
# So many aggressors that are not in step with the data are summed.
_DRIFTING_COUNTS = (1, 2, 3)
# The depths to which a tone's amplitude is modulated.
_AM_DEPTHS = (0.3, 0.6, 1.0)
# The shares of the edges that an aggressor hits, or that are slower and so take up more noise.
_DUTIES, _RARE_DUTIES = (0.5, 0.25, 0.08), (0.02, 0.005, 0.001)


class TailShapes(NamedTuple):
    """Arrays of (shape, Dirac). A Dirac lies at its offset, and adds its variance to the Gaussian.

    A Dirac of a bounded shape has the small variance of the cell that it stands for. A shape
    without offsets is a mixture of Gaussians, as noise gives on edges of unequal slope.
    """

    offsets: np.ndarray
    variances: np.ndarray
    probabilities: np.ndarray

    @property
    def is_mixture(self) -> np.ndarray:
        """Whether each shape is a mixture of Gaussians, and has no bounded part."""
        return np.asarray(~self.offsets.any(axis=1))


@cache
def tail_shapes() -> TailShapes:
    """Return all the shapes."""
    zeros = np.zeros(DIRACS)
    rows = list(map(_as_diracs, _densities()))
    position = (np.arange(DIRACS) + 0.5) / DIRACS
    for variances in (position, position**2, *(1.0 * (position < duty) for duty in _DUTIES)):
        rows.append((zeros, variances / variances.mean(), np.full(DIRACS, 1 / DIRACS)))
    return TailShapes(*map(np.array, zip(*rows, strict=True)))


@cache
def simple_shapes() -> TailShapes:
    """Return the shapes of one source of jitter, or of two: two-valued, uniform or sinusoidal."""
    two_valued = _two_valued(1)
    densities = [two_valued, _UNIFORM, _SINUSOID]
    densities += [np.convolve(each, each) for each in (two_valued, _UNIFORM)]
    return TailShapes(*map(np.array, zip(*map(_as_diracs, densities), strict=True)))


def _densities() -> Iterator[np.ndarray]:
    """Yield each bounded shape, as weights on an even grid from one end to the other."""
    for count in _TWO_VALUED_COUNTS:
        yield reduce(np.convolve, [_two_valued(1)] * count)
    for decay in _DECAYS:
        yield reduce(np.convolve, map(_two_valued, decay ** np.arange(_DECAYING_COUNT)))
    for count, weakest in product(_UNEQUAL_COUNTS, _WEAKEST):
        yield reduce(np.convolve, map(_two_valued, np.linspace(weakest, 1, count)))
    for count in _CONTINUOUS_COUNTS:
        yield reduce(np.convolve, [_UNIFORM] * count)
        yield reduce(np.convolve, [_SINUSOID] * count)
    cycle = np.cos(np.pi * (np.arange(4 * _STEPS) + 0.5) / (4 * _STEPS))
    for depth in _AM_DEPTHS:
        yield np.histogram(np.outer(cycle, 1 + depth * cycle) / (1 + depth), _BORDERS)[0]
    for depth, count in product(_AM_DEPTHS[:2], _DRIFTING_COUNTS):
        # An aggressor rises, falls or rests, and its phase against the data drifts.
        sizes = (1 + depth * cycle) / (1 + depth)
        drifting = np.histogram(np.outer([-1, 0, 0, 1], sizes), _BORDERS)[0].astype(float)
        yield reduce(np.convolve, [drifting] * count)
    for active in (_two_valued(1), _SINUSOID):
        for duty in _DUTIES + _RARE_DUTIES:
            density = active * (duty / active.sum())
            density[_STEPS] += 1 - duty
            yield density


def _two_valued(peak: float) -> np.ndarray:
    density = np.zeros(2 * round(peak * _STEPS) + 1)
    density[[0, -1]] = 1
    return density


def _as_diracs(density: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean, the variance and the probability of each cell of the density."""
    position, density = np.linspace(-1, 1, density.size), density / density.sum()
    cell = np.rint(np.arccos(position) / np.pi * (DIRACS - 1)).astype(np.intp)
    position /= np.sqrt(density @ position**2)
    weights = np.bincount(cell, density, DIRACS)
    divisor = np.where(weights, weights, 1)
    offsets = np.bincount(cell, density * position, DIRACS) / divisor
    variances = np.bincount(cell, density * (position - offsets[cell]) ** 2, DIRACS) / divisor
    return offsets, variances, weights
