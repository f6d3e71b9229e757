"""Jitter of narrow bandwidth that is not Gaussian: modulated tones, and more tones than `pj` fits.

Such jitter is bounded, but it changes so slowly that a histogram holds few independent values of
it. So it is filtered out of the TIE edge by edge, and then counts as far as it was seen to go.

Lines in the spectrum are always taken. A band that stands above the noise floor is taken only if
`normality` rejects it as Gaussian, because random jitter need not be white.

Amplitudes are in UI, and frequencies in cycles per symbol.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from sdla_xr.measure.jitter.normality import correlation_factor, gaussian_p_value
from sdla_xr.measure.jitter.pj import PjModel, PjTone
from sdla_xr.measure.jitter.spectrum import TieSpectrum

# The spectrum is judged by the median of each block of this many bins.
BLOCK_BINS = 64
# A block is in a band if its amplitude is this many times the floor. Noise reaches that in about
# one block of 100,000.
BAND_OVER_FLOOR = 1.7
# A line is taken with this many bins on each side, which follow it to the ends of the record.
LINE_BINS = 3
# Less than this share of the variance changes RJ by under 1 %, and is left in it.
MIN_POWER_SHARE = 0.02
# The first block is also a band if it has this share of the power above the floor.
MIN_DRIFT_SHARE = 0.05
# The filter also passes random jitter, whose share of the variance is about that of the values
# fitted to the edges. Wider bands are left to the tail fit, as they hold many independent values.
MAX_FITTED_SHARE = 0.1
# The level of the test for each band. Only the strongest few are tested, to bound the time.
BAND_FALSE_ALARM, MAX_BANDS = 1e-3, 3
# A band with fewer independent values than this can fail no test, and has no rms to extrapolate.
# It counts as far as it was seen to go, like a tone. What a PLL leaves of SSC is such a band.
MIN_INDEPENDENT_VALUES = 16
# The gaps between edges spread a strong band over the floor, which hides its own skirts. So the
# search is repeated on what is left.
MAX_SEARCHES = 4
# The filter's FFT is this much longer than the record, so that the two ends are independent.
PADDING = 1.25
# Steps of the conjugate gradient method, which leave about 1e-3 of the band.
FILTER_STEPS = 12


class ModulatedTones(NamedTuple):
    """The `jitter` at each edge, the number of values fitted, and the tones that are part of it."""

    jitter: np.ndarray
    parameter_count: int
    sidebands: list[PjTone]


def find_modulated_tones(residual: np.ndarray, pj: PjModel) -> ModulatedTones | None:
    """Return the bounded narrow-band part of the TIE that the tones of `pj` have left, if any."""
    spectrum = pj.spectrum
    taken, jitter = np.zeros(spectrum.frequency.size, bool), np.zeros(residual.size)
    taken_bands = taken
    max_points = MAX_FITTED_SHARE * residual.size * spectrum.points_per_bin / 2
    for _ in range(MAX_SEARCHES):
        left = residual - jitter
        lines, bands = _lines_and_bands(spectrum, left)
        # The gaps of a repeating pattern give a band many images, which go when the band does.
        lines &= np.count_nonzero(taken | lines) <= max_points
        wider = taken | lines
        for band in bands:
            # A band that meets one which was taken before is its skirt.
            is_skirt = (band & taken_bands).any()
            # A line would make a Gaussian band fail the test, so that waits for the next search.
            can_test = not (band & lines & ~taken).any()
            fits = np.count_nonzero(wider | band) <= max_points
            if fits and (is_skirt or (can_test and _is_bounded(left, band, pj))):
                wider, taken_bands = wider | band, taken_bands | band
        if not np.count_nonzero(taken) < np.count_nonzero(wider) <= max_points:
            break
        taken, jitter = wider, _band_pass(spectrum, residual, wider)
    if not taken.any():
        return None
    lowest, highest = spectrum.frequency[taken][[0, -1]]
    sidebands = [
        tone
        for tone in pj.tones
        if lowest <= tone.frequency <= highest and abs(tone.amplitude) ** 2 / 2 < jitter.var()
    ]
    return ModulatedTones(jitter, 2 * np.count_nonzero(taken) // spectrum.points_per_bin, sidebands)


def _lines_and_bands(
    spectrum: TieSpectrum, residual: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return masks over the spectrum: one of all its lines, and one for each of its bands."""
    amplitudes, width = (
        spectrum.amplitudes(residual, flat_window=True),
        BLOCK_BINS * spectrum.points_per_bin,
    )
    blocks = np.pad(amplitudes, (0, -amplitudes.size % width), "reflect").reshape(-1, width)
    # Padding makes neighbouring points alike, so every second one is enough.
    medians = np.median(blocks[:, ::2], axis=1)
    floor = np.median(medians)
    in_band = _widen(medians > BAND_OVER_FLOOR * floor, 1)
    # The power above the floor. Noise has a mean power of its median's over ln 2.
    power, noise = np.square(amplitudes), floor**2 / np.log(2)
    least = MIN_POWER_SHARE * power.sum()

    around = np.pad(medians, 1, "edge")
    local_floor = np.maximum.reduce([around[:-2], medians, around[2:]]).clip(floor)
    is_line = blocks > spectrum.peak_margin * local_floor[:, None]
    # Phase noise rises so steeply towards DC that its first bins would pass for lines.
    is_line[0] &= ~in_band[0]
    lines = is_line.ravel()[: amplitudes.size]
    if power[lines].sum() > least:
        lines = _widen(lines, LINE_BINS * spectrum.points_per_bin)
    else:
        lines[:] = False
    # Slow drift has its power in the first few bins, which the median of their block does not show.
    in_band[0] |= np.sum(power[:width] - noise) > MIN_DRIFT_SHARE * power.sum()
    ends = np.flatnonzero(np.diff(in_band, prepend=False, append=False)).reshape(-1, 2) * width
    excess = np.array([np.sum(power[start:stop] - noise) for start, stop in ends])
    bands = []
    for k in np.argsort(-excess)[: min(np.count_nonzero(excess > least), MAX_BANDS)]:
        bands.append(np.zeros(amplitudes.size, bool))
        bands[-1][slice(*ends[k])] = True
    return lines, bands


def _widen(mask: np.ndarray, points: int) -> np.ndarray:
    return np.convolve(mask, np.ones(2 * points + 1))[points:-points] > 0


def _is_bounded(residual: np.ndarray, band: np.ndarray, pj: PjModel) -> bool:
    """Return whether what `residual` holds in the `band` is not Gaussian.

    Fitted tones may be pieces of it, without which the rest looks Gaussian. So those with under a
    quarter of its power, too little to fail the test by themselves, are put back.
    """
    spectrum = pj.spectrum
    jitter = _band_pass(spectrum, residual, band)
    lowest, highest = spectrum.frequency[band][[0, -1]]
    pieces = [
        tone
        for tone in pj.tones
        if lowest <= tone.frequency <= highest and abs(tone.amplitude) ** 2 < jitter.var() / 2
    ]
    jitter += pj.sum_tones(pieces)
    factor = correlation_factor(jitter, spectrum.edge_symbols)
    is_few = jitter.size < MIN_INDEPENDENT_VALUES * factor
    return is_few or gaussian_p_value(jitter, factor) < BAND_FALSE_ALARM


def _band_pass(spectrum: TieSpectrum, residual: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return the signal with only the frequencies of `mask` that fits `residual` best.

    The symbols without an edge have no value, so this is a least-squares problem and not a product.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    edges = spectrum.edge_symbols
    size = fft.next_fast_len(int(PADDING * spectrum.span), real=True)
    passed = np.interp(fft.rfftfreq(size), spectrum.frequency, mask) > 0

    def filter_edges(values: np.ndarray) -> np.ndarray:
        by_symbol = np.zeros(size, np.float32)
        by_symbol[edges] = values
        return fft.irfft(fft.rfft(by_symbol) * passed, size)

    normal = LinearOperator((size, size), lambda x: filter_edges(x[edges]), dtype=np.float32)
    return cg(normal, filter_edges(residual), maxiter=FILTER_STEPS)[0][edges].astype(float)
