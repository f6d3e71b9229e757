"""Estimating the lowest and the highest level of a waveform, without a clock.

The extremes would include noise and overshoot, and the mean of each half would include the inner
levels of PAM4 or of emphasis. So each level is taken as the outermost cluster of flat samples.
The shares here are empirical: they suit NRZ and PAM4 with emphasis, slow edges or ringing.
"""

import numpy as np

from sdla_xr.core.long_rows import Row, row_range
from sdla_xr.dsp.noise import white_noise_rms
from sdla_xr.dsp.subsample import subsample_indices

# Enough samples for a median to about 1 % of the noise, at a cost that no record length changes.
_SAMPLE_COUNT, _NOISE_SAMPLE_COUNT = 2**14, 4096
# A first measure of the swing, which a few spikes do not change.
_SWING_QUANTILES = (0.001, 0.999)
# A cluster reaches 4 sigma of the noise to each side. It reaches at least 1/40 of the swing, for a
# record with no noise, and at most 1/8, short of the PAM4 threshold at 1/6.
_CLUSTER_SIGMAS, _MIN_CLUSTER_DIVISOR, _MAX_CLUSTER_DIVISOR = 4, 40, 8
# A sample is flat if the record is about the same 1/5 UI before and after it, which is not so on
# an edge or an overshoot. A difference of two samples has sqrt(2) times their noise.
_FLAT_UI_DIVISOR, _FLAT_TOLERANCE = 5, 1.5
# With a smaller share of flat samples in either half, as in a lossy record, all samples are used.
_MIN_FLAT_SHARE = 0.02
# The search starts this near the outer end of each half: beyond any inner level, and inside the
# noise's tail. A few steps then bring it to the middle of the cluster.
_START_QUANTILES, _SEARCH_STEPS = (0.05, 0.95), 3


def estimate_outer_levels(x: Row, samples_per_symbol: int) -> tuple[float, float]:
    """Return the volts at which the lowest and the highest symbols settle; NaN if not finite."""
    gap = max(samples_per_symbol // _FLAT_UI_DIVISOR, 1)
    spread, inner = (subsample_indices(size, _SAMPLE_COUNT) for size in (x.size, x.size - 2 * gap))
    # All at once, as each read of a long record is a pass over it.
    samples, rest = np.split(x[np.r_[spread, inner, inner + gap, inner + 2 * gap]], [spread.size])
    samples, (before, centre, after) = samples.astype(float), rest.reshape(3, -1)
    low, high = np.quantile(samples, _SWING_QUANTILES, method="nearest")
    if not low < high:  # nearly flat, as for a lone pulse
        low, high = row_range(x)
        samples = np.array([low, high], dtype=float)
    if not np.isfinite(samples).all():
        return np.nan, np.nan
    middle, swing = (low + high) / 2, high - low
    noise = _CLUSTER_SIGMAS * white_noise_rms(x[:_NOISE_SAMPLE_COUNT])
    radius = np.fmin(max(swing / _MIN_CLUSTER_DIVISOR, noise), swing / _MAX_CLUSTER_DIVISOR)

    change = np.abs(np.stack([before, after]) - centre.astype(float)).max(axis=0)
    flat = centre[change <= _FLAT_TOLERANCE * radius]
    if min(np.sum(flat < middle), np.sum(flat > middle)) > _MIN_FLAT_SHARE * centre.size:
        samples = flat
    return (
        _cluster_median(samples[samples <= middle], _START_QUANTILES[0], radius),
        _cluster_median(samples[samples >= middle], _START_QUANTILES[1], radius),
    )


def _cluster_median(samples: np.ndarray, start_quantile: float, radius: float) -> float:
    """Start at a quantile, and repeatedly move to the median of the samples within `radius`."""
    level = np.quantile(samples, start_quantile, method="nearest")
    for _ in range(_SEARCH_STEPS):
        level = np.quantile(samples[abs(samples - level) <= radius], 0.5, method="nearest")
    return float(level)
