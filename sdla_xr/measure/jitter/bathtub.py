"""The jitter CDF, and from it total jitter (TJ), dual-Dirac DJ and the bathtub curve, in UI."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from sdla_xr.measure.jitter.distribution import Q_GRID, QScaleDistribution, gaussian

# The deterministic jitter is grouped into this many bins. Each lies at the mean of its edges, so
# the error is a small part of a bin, which is 0.2 % of the range.
DJ_BINS = 512
# In UI: a floor for divisors, far below any real jitter.
MIN_JITTER = 1e-12
# The search for a reach ends at this error in Q, or after so many steps.
REACH_TOLERANCE, MAX_REACH_STEPS = 1e-9, 40
# An offset is left out of that search where it adds less than this share of the probability.
NEGLIGIBLE_SHARE = 1e-9
# The model is compared with the count where this many edges, or a power of ten times as many, lie
# further out. It may be off by this factor in probability, which chance exceeds once in a million,
# and also by this share of TJ(1e-12), half of what the method allows on each side.
MIN_CHECKED_EDGES, MAX_PROBABILITY_RATIO, MAX_TJ_SHARE = 30, 3, 0.02
# Chance gives a count this many times too low in both tails once in a million records.
MAX_EXCESS = 1.7
# In UI. Smaller differences may be errors of interpolating the crossings.
MIN_MISMATCH = 2e-3

LATE: Literal[1] = 1
EARLY: Literal[-1] = -1


class JitterCdf(NamedTuple):
    """Deterministic jitter, as `offsets` with their `probabilities`, convolved with the rest.

    At each offset, the rest has the one of the `uncorrelated` distributions that `kinds` names.
    """

    offsets: np.ndarray
    probabilities: np.ndarray
    uncorrelated: Sequence[QScaleDistribution]
    kinds: np.ndarray

    def tail(self, tie: np.ndarray | float, side: Literal[1, -1]) -> np.ndarray:
        """Return the probability that an edge is later (`LATE`) or earlier (`EARLY`) than `tie`."""
        q = np.asarray(tie)[..., None] - self.offsets
        for kind, each in enumerate(self.uncorrelated):
            if (own := self.kinds == kind).any():
                q[..., own] = each.q(q[..., own])
        return special.ndtr(-side * q) @ self.probabilities


def jitter_cdf(deterministic: np.ndarray, uncorrelated: QScaleDistribution | float) -> JitterCdf:
    """Return the distribution of edges that have these `deterministic` offsets, and other jitter.

    A number for the `uncorrelated` jitter is the rms of a Gaussian.
    """
    if not isinstance(uncorrelated, QScaleDistribution):
        uncorrelated = gaussian(uncorrelated)
    return jitter_cdf_by_kind(deterministic, [uncorrelated], 0)


def jitter_cdf_by_kind(
    deterministic: np.ndarray, uncorrelated: Sequence[QScaleDistribution], kinds: np.ndarray | int
) -> JitterCdf:
    """Return the same for edges whose `kinds` say which `uncorrelated` jitter they have."""
    span = max(np.ptp(deterministic), MIN_JITTER)
    bins = ((deterministic - deterministic.min()) * ((DJ_BINS - 1) / span)).astype(np.intp)
    bins += DJ_BINS * kinds
    counts = np.bincount(bins)
    used = counts > 0
    offsets = np.bincount(bins, deterministic)[used] / counts[used]
    shares = counts[used] / deterministic.size
    return JitterCdf(offsets, shares, uncorrelated, np.flatnonzero(used) // DJ_BINS)


def total_jitter(cdf: JitterCdf, ber: float) -> float:
    """Return the peak-to-peak jitter that all but `ber` of the edges on each side stay within."""
    return tail_reach(cdf, ber, LATE) + tail_reach(cdf, ber, EARLY)


def tail_reach(cdf: JitterCdf, ber: float, side: Literal[1, -1]) -> float:
    """Return how far to one side an edge goes with the probability `ber`.

    On the Q scale the tail is nearly straight, so the Illinois method takes only a few steps.
    """

    def reaches(probability: np.ndarray) -> np.ndarray:
        """Return how far the edges at each offset go with this probability."""
        found, q = side * cdf.offsets, -side * special.ndtri(probability.clip(max=1))
        for kind, each in enumerate(cdf.uncorrelated):
            own = cdf.kinds == kind
            found[own] += side * np.interp(q[own], Q_GRID, each.quantiles)
        return found

    def excess(reach: float) -> float:
        probability = float(near.tail(side * reach, side))
        return float(special.ndtri(max(probability, NEGLIGIBLE_SHARE * ber)) - special.ndtri(ber))

    inner = reaches(ber / cdf.probabilities).max()
    outer = reaches(np.full(cdf.offsets.size, ber)).max()
    matters = reaches(NEGLIGIBLE_SHARE * ber / cdf.probabilities) >= inner
    near = JitterCdf(
        cdf.offsets[matters], cdf.probabilities[matters], cdf.uncorrelated, cdf.kinds[matters]
    )
    last, other = (outer, excess(outer)), (inner, excess(inner))
    for _ in range(MAX_REACH_STEPS):
        if abs(last[1]) < REACH_TOLERANCE or last[1] * other[1] >= 0:
            break
        reach = (other[0] * last[1] - last[0] * other[1]) / (last[1] - other[1])
        new = reach, excess(reach)
        last, other = new, (last if new[1] * last[1] < 0 else (other[0], other[1] / 2))
    return float(min(last, other, key=lambda each: abs(each[1]))[0])


def dual_dirac_dj(tj: float, rj: float, ber: float) -> float:
    """Return the DJ for which the dual-Dirac model, TJ = DJ + 2 Q(ber) RJ, gives this `tj`."""
    q = -special.ndtri(ber)
    return max(tj - 2 * q * rj, 0)


def model_bathtub(cdf: JitterCdf, phase: np.ndarray) -> np.ndarray:
    """Return the probability that the edge at 0 is after `phase`, or the edge at 1 UI before it."""
    return np.minimum(cdf.tail(phase, LATE) + cdf.tail(phase - 1, EARLY), 1)


class BathtubMismatch(NamedTuple):
    """The total jitter at this `probability`, by the model and by counting."""

    probability: float
    modelled: float
    counted: float


def compare_bathtubs(cdf: JitterCdf, tie: np.ndarray) -> BathtubMismatch | None:
    """Return the lowest probability at which the model disagrees with the counted `tie`, if any."""
    ordered, count = np.sort(tie), MIN_CHECKED_EDGES
    slack = max(MAX_TJ_SHARE * total_jitter(cdf, 1e-12), MIN_MISMATCH)
    while (probability := count / tie.size) * MAX_PROBABILITY_RATIO < 0.5:
        early, late = ordered[count], ordered[-1 - count]
        most = float(np.minimum(cdf.tail(early + slack, EARLY), cdf.tail(late - slack, LATE)))
        least = float(np.maximum(cdf.tail(early - slack, EARLY), cdf.tail(late + slack, LATE)))
        if max(least / probability, probability / max(most, MIN_JITTER)) > MAX_PROBABILITY_RATIO:
            return BathtubMismatch(probability, total_jitter(cdf, probability), late - early)
        count *= 10
    return None


def overstates_tails(cdf: JitterCdf, tie: np.ndarray) -> bool:
    """Return whether the model has clearly more edges in both its tails than `tie` has."""
    count = MIN_CHECKED_EDGES
    early, late = np.partition(tie, [count, -1 - count])[[count, -1 - count]]
    return bool(min(cdf.tail(early, EARLY), cdf.tail(late, LATE)) * tie.size > MAX_EXCESS * count)


def counted_total_jitter(tie: np.ndarray, ber: float) -> float:
    """Return the same as `total_jitter` for the measured edges; their range if they are too few."""
    if not tie.size:
        return 0.0
    return float(np.ptp(tie if ber * tie.size < 1 else np.quantile(tie, [ber, 1 - ber])))
