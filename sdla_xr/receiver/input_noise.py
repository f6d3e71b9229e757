"""The receiver's own noise, referred to its input, in front of the CTLE."""

from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.core.sweep import as_sweep
from sdla_xr.core.validation import check_numbers

# Each block of this many samples has a seed of its own, so any part can be made without the rest.
NOISE_BLOCK = 2**15


def noise_sweep(noise: Any) -> xr.DataArray | None:
    """Return the `noise` argument in volts rms. A list is the dimension "input_noise"."""
    if noise is None:
        return None
    swept = as_sweep("input_noise", noise)
    check_numbers("noise", swept, "V", at_least=0)
    return xr.DataArray(swept).compute()


def largest_noise(noise: xr.DataArray | None) -> float | None:
    """Return one value of a sweep of the noise, for the settings to check their keys with."""
    return None if noise is None else float(noise.values.max(initial=0))


def input_noise(rms: float, share: float, seed: int, start: int, stop: int) -> np.ndarray:
    """Return the samples from `start` up to `stop` of Gaussian noise that is white from DC on.

    Its band is `share` times the record's. Of a wider band, only the part that the record can hold
    is returned, so the density does not depend on the sample interval.
    """

    def white(block: int, size: int) -> np.ndarray:
        return np.random.default_rng([seed, block]).normal(0, rms / share**0.5, size)

    blocks = range(start // NOISE_BLOCK, -(-stop // NOISE_BLOCK))
    if share >= 1:
        noise = np.concatenate([white(block, NOISE_BLOCK) for block in blocks])
    else:
        # Filtered blocks overlap by half, in windows whose squares add up to 1.
        spectra = np.fft.rfft(
            [white(k, 2 * NOISE_BLOCK) for k in range(blocks[0], blocks.stop + 1)]
        )
        parts = np.fft.irfft(spectra[:, : round(share * NOISE_BLOCK) + 1], 2 * NOISE_BLOCK)
        parts *= np.sin(np.pi * np.arange(2 * NOISE_BLOCK) / (2 * NOISE_BLOCK))
        noise = (parts[:-1, NOISE_BLOCK:] + parts[1:, :NOISE_BLOCK]).ravel()
    return noise[start - blocks[0] * NOISE_BLOCK :][: stop - start]
