"""How the uncorrelated jitter of an edge grows with its slowness.

Noise and crosstalk move a slow edge further. The slowest are the small steps of PAM3 and PAM4 and
the edges of weak lone symbols, and those also have the most DDJ. So one distribution for all edges
would give too low a TJ.
"""

from typing import NamedTuple

import numpy as np

from sdla_xr.measure.jitter.boundary_fit import least_squares
from sdla_xr.measure.jitter.distribution import MIN_RMS

# A size of step with fewer edges has an rms that is uncertain by over 10 %.
MIN_EDGES_FOR_RMS = 50
# Variances are unequal if they are this many standard errors apart: by chance, once in 1,000.
UNEQUAL_SCORE = 3.3
# The slope is a polynomial in the ISI with so many terms, and is taken in so many bins of it.
SLOPE_TERMS, ISI_BINS = 3, 32
# The slope of no bin is taken to be further from the mean than this factor.
MAX_SLOPE_RATIO = 3
# Factors on the rms are rounded to powers of this, so that there are only a few.
SCALE_STEP = 1.05


class EdgeSlopes(NamedTuple):
    """Some edges: by how many levels each moves, its ISI, and its slope in any unit."""

    steps: np.ndarray
    isi: np.ndarray
    slopes: np.ndarray


class EdgeScales(NamedTuple):
    """Edge i is of the kind `kinds[i]`. Each kind has a group of steps, and an rms of its own.

    The `groups` are 0 for the smallest steps and 1 for the rest, or all 0 if those do not differ.
    An edge that moves outwards gets slower yet: its rms grows by the share `growth` for each UI.
    """

    kinds: np.ndarray
    groups: np.ndarray
    rms: np.ndarray
    growth: np.ndarray


def find_edge_scales(
    residual: np.ndarray, steps: np.ndarray, isi: np.ndarray, slopes: EdgeSlopes | None
) -> EdgeScales:
    """Sort edges by the size of their `steps`, and by the `slopes` that go with their `isi`."""
    squares = np.square(residual)
    groups = _step_groups(squares, steps)
    group_count = 1 + int(groups.any())
    centres = np.linspace(isi.min(), isi.max(), ISI_BINS)
    cells = np.zeros(isi.size, np.intp)
    # ISI that is smaller than the other jitter does not choose the edges that set TJ.
    if slopes and np.ptp(centres) ** 2 > squares.mean():
        cells = ((isi - centres[0]) * ((ISI_BINS - 1) / np.ptp(centres)) + 0.5).astype(np.intp)
    else:
        slopes, centres = None, np.arange(float(ISI_BINS))
    if group_count > 1:
        cells += ISI_BINS * groups
    counts, sums = (
        np.bincount(cells, each, ISI_BINS * group_count).reshape(group_count, -1)
        for each in (None, squares)
    )
    kinds = np.zeros(counts.shape, np.intp)
    found: list[tuple[int, float, float]] = []
    for group, (count, total) in enumerate(zip(counts, sums, strict=True)):
        slowness = np.ones(ISI_BINS)
        if slopes:
            own = (slopes.steps > steps.min()) & (group_count > 1) == group
            slowness = _slowness(EdgeSlopes(*(each[own] for each in slopes)), centres)
        log_scales, is_used = np.log(_variances(slowness, count, total)) / 2, count > 0
        outwards = np.sign(centres - np.average(centres, weights=count))
        growth = (np.gradient(log_scales, centres) * outwards)[is_used].clip(0)
        powers, kind = np.unique(
            np.rint(log_scales[is_used] / np.log(SCALE_STEP)), return_inverse=True
        )
        kinds[group, is_used], scales = len(found) + kind, SCALE_STEP**powers
        rms = max(np.sqrt(total.sum() / (count[is_used] @ scales[kind] ** 2)), MIN_RMS)
        found += [(group, rms * scale, growth[kind == k].max()) for k, scale in enumerate(scales)]
    return EdgeScales(kinds.ravel()[cells], *map(np.array, zip(*found, strict=True)))


def _step_groups(squares: np.ndarray, steps: np.ndarray) -> np.ndarray:
    groups = steps > steps.min()
    if MIN_EDGES_FOR_RMS <= np.count_nonzero(groups) <= groups.size - MIN_EDGES_FOR_RMS:
        counts = np.bincount(groups)
        variances = np.bincount(groups, squares) / counts
        if np.ptp(variances) > UNEQUAL_SCORE * squares.std() * np.sqrt((1 / counts).sum()):
            return groups
    return np.zeros(steps.size, bool)


def _slowness(edges: EdgeSlopes, isi: np.ndarray) -> np.ndarray:
    """Return the square of the mean slope over the slope at each value of `isi`."""
    slopes = np.abs(edges.slopes) / edges.steps
    if slopes.size < MIN_EDGES_FOR_RMS or not slopes.any():
        return np.ones(isi.size)
    known, wanted = (np.vander(each / np.ptp(isi), SLOPE_TERMS).T for each in (edges.isi, isi))
    fitted = least_squares(known, slopes / slopes.mean()) @ wanted
    return np.asarray(fitted.clip(1 / MAX_SLOPE_RATIO, MAX_SLOPE_RATIO) ** -2)


def _variances(slowness: np.ndarray, counts: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Return each bin's variance over the mean: part of it grows with the slowness."""
    excess = slowness / np.average(slowness, weights=counts) - 1
    # The relative variance of a square is 2. The prior share is even from 0 to 1, with a variance
    # of 1 / 12, which matters only where the slopes differ too little to tell.
    evidence = (excess @ sums / max(sums.sum(), MIN_RMS**2) * counts.sum()) / 2
    share = (evidence + 12 / 2) / (counts @ excess**2 / 2 + 12)
    return np.asarray(1 + np.clip(share, 0, 1) * excess)
