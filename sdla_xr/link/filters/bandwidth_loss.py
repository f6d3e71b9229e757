"""How much of the signal at each test point the bandwidth limit removes."""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from sdla_xr.core.diagnostics import WarningRecord, issue_warning
from sdla_xr.core.units import si
from sdla_xr.link.filters import spectrum
from sdla_xr.link.filters.bandwidth import FilterBand, filter_bands
from sdla_xr.link.filters.designer import FilterDesigner
from sdla_xr.link.filters.gain_limit import largest_gain
from sdla_xr.link.filters.unwrap import TINY

# Removing this share of the signal (rms) is a warning.
# It is ten times the 0.1 % error that de-embedding is held to.
MAX_LOST_SHARE = 0.01
# The window spreads each tone over 8 bins, which must be little beside the passband.
BINS_IN_PASSBAND = 64
# Bounds on the number of bins up to the Nyquist frequency; the upper one bounds time and memory.
MIN_BINS, MAX_BINS = 128, 2**19
# The excerpt is at least this many segments long, so that the spectrum is an average.
MIN_SEGMENTS = 8
# Only power above this many times the noise floor is signal, since the floor's bins scatter.
NOISE_MARGIN = 2
# A scope's noise is not white, and boost would make it look like signal. So boost counts only up to
# this many stopbands, and only on what stands out from the local floor. Empirical.
BOOSTED_STOPBANDS = 1.5


class BandwidthLoss(NamedTuple):
    """`gain` is (sweep point, test point, frequency) with no bandwidth limit, without DC."""

    f: np.ndarray
    gain: np.ndarray
    bands: list[FilterBand]
    test_points: list[str]

    @classmethod
    def from_filters(cls, designer: FilterDesigner, filters: xr.Dataset) -> Self:
        """Solve the link without its bandwidth limit, up to the Nyquist frequency."""
        bands = filter_bands(filters)
        bins = BINS_IN_PASSBAND / 2 / (min(band.passband for band in bands) * designer.interval)
        bins = int(np.clip(bins, MIN_BINS, MAX_BINS))
        f = np.arange(1, bins + 1) / (2 * bins * designer.interval)
        max_gain = 10 ** (designer.tables.filters.gain_limit / 20)
        gain = designer.map_points(lambda point: largest_gain(designer.circuit(point).transfer(f)))
        return cls(f, np.fmin(gain, max_gain), bands, list(designer.tables.points))

    @property
    def samples(self) -> int:
        """How many samples of the waveform to analyse."""
        return max(spectrum.EXCERPT_SAMPLES, MIN_SEGMENTS * 2 * self.f.size)

    def lost_shares(self, x: np.ndarray) -> np.ndarray:
        """Return the rms share lost of `x(channel, time)`, as (sweep point, test point).

        The waveform's noise does not count as lost signal.
        """
        shares = np.zeros(self.gain.shape[:2])
        if x.shape[1] < 2 * self.f.size:
            return shares
        power = spectrum.power_spectrum(x, 2 * self.f.size).sum(axis=0)[1:]
        signal = np.maximum(power - NOISE_MARGIN * spectrum.noise_variance(power), 0)
        for k, (gain, band) in enumerate(zip(self.gain, self.bands, strict=True)):
            near, weight = self.f <= BOOSTED_STOPBANDS * band.stopband, band.weight(self.f)
            floor = power[near & (self.f >= band.passband)].min(initial=np.inf)
            boosted = np.where(near, np.clip(power - NOISE_MARGIN * floor, 0, signal), 0) * gain**2
            unboosted = signal * np.minimum(gain, np.maximum(gain[:, :1], 1)) ** 2
            lost = np.maximum(unboosted, boosted) @ (1 - weight) ** 2
            passed = gain**2 @ (power * weight**2)
            shares[k] = np.sqrt(lost / (lost + passed + TINY))
        return shares

    def check(self, v: xr.DataArray) -> None:
        """Warn if the band removes too much of `v`."""
        self._check_samples(spectrum.first_samples(v, self.samples))

    def check_when_computed(self, v: xr.DataArray) -> xr.DataArray:
        """Return the lazy `v`, with its first chunk checked when that is computed."""

        def check_block(block: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
            if not any(block_id):
                self._check_samples(block[(0,) * (block.ndim - 2)][:, : self.samples])
            return block

        v = v.transpose(..., "channel", "time")
        return v.copy(data=v.data.map_blocks(check_block, meta=v.data._meta))

    def _check_samples(self, x: np.ndarray) -> None:
        shares = self.lost_shares(x)
        if shares.max() >= MAX_LOST_SHARE:
            sweep_point, k = np.unravel_index(shares.argmax(), shares.shape)
            passband, test_point = self.bands[sweep_point].passband, self.test_points[k]
            warning = WarningRecord(
                "link.bandwidth_loss",
                f"the signal reaches past the bandwidth of {si(passband, 'Hz')}, which removes "
                f"about {shares.max():.0%} of it (rms) at {test_point!r} and so slows its edges. "
                "Raise [bandwidth] or its max_boost, or use data to a higher frequency",
                passband=passband,
                share=shares.max(),
                test_point=test_point,
            )
            issue_warning(warning)
