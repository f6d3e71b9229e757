"""A check on decided symbols: whether the gap at a threshold is an eye, or chance."""

import numpy as np

from sdla_xr.receiver.blind.decisions import can_fit_channel, unexplained_variance

# A gap is compared with the spread of this many samples next to it on each side.
GAP_NEIGHBOURS = 9
# A gap narrower than this fraction of the two spreads together is chance. That is 12 times the
# mean spacing of those samples, which a smooth distribution exceeds about once in 8,000 gaps.
MAX_CHANCE_GAP = 0.75
# Empirical: it is chance too if over this share of the samples lie within so many standard
# deviations of noise from its middle, because the noise would have carried some of them across.
MAX_SHARE_NEAR_GAP = 0.01
NEAR_GAP_DEVIATIONS = 1.25


def gap_is_chance(samples: np.ndarray, symbols: np.ndarray, eye: int) -> bool:
    """Return whether the gap above level `eye` is one that a closed eye would leave too."""
    # The lower side is negated, so that on both sides the smallest values are next to the gap.
    below, above = -samples[symbols <= eye], samples[symbols > eye]
    if min(below.size, above.size) < GAP_NEIGHBOURS:
        return False
    below, above = (
        np.sort(np.partition(side, GAP_NEIGHBOURS - 1)[:GAP_NEIGHBOURS]) for side in (below, above)
    )
    gap, middle = above[0] + below[0], (above[0] - below[0]) / 2
    if gap < MAX_CHANCE_GAP * (np.ptp(below) + np.ptp(above)):
        return True
    if not can_fit_channel(symbols):
        return False
    noise = unexplained_variance(samples, symbols) ** 0.5
    near = np.abs(samples - middle) < NEAR_GAP_DEVIATIONS * noise
    return bool(near.mean() > MAX_SHARE_NEAR_GAP)
