"""Removing an analyser's noise from S-parameters.

Noise is independent from point to point, so it fills the whole span of the impulse response, of
which the network fills only a part. It is also independent between Sij and Sji, which are equal in
a reciprocal network. Both steps here remove only what a statistical test cannot tell from noise.
"""

import numpy as np
from scipy import fft
from scipy.special import gammainccinv

from sdla_xr.core.diagnostics import Choice
from sdla_xr.dsp.moving import moving_maximum
from sdla_xr.dsp.windows import kaiser
from sdla_xr.network.conditioning.band_edge import append_taper, prepend_taper
from sdla_xr.network.conditioning.noise import MIN_NOISE_POINTS

# Noise below -100 dB is a simulator's or a file's rounding, and is left alone. What looks like
# noise above -30 dB is more likely a response that outlasts the span.
_MIN_NOISE, _MAX_NOISE = 1e-5, 0.03
# The probability with which the last test takes a term's noise for a signal somewhere. That only
# leaves a little noise in, so it can be large enough to find faint echoes.
_FALSE_ALARM = 0.05
# The same for a band's echoes, whose test already keeps a part from half of its limit on.
_ECHO_FALSE_ALARM = 1e-3
# For reciprocity it costs more, since the pair is then not averaged at all.
_RECIPROCITY_FALSE_ALARM = 1e-4
# No point moves by more than this many times the noise around it, so that a narrow resonance stays.
# The lowest points of an analyser are several times noisier than the rest, so this is not less.
_MAX_CHANGE = 8
# At its very lowest points, an analyser's calibration can be off by this much, but not more.
_MAX_LOW_POINT_ERROR = 0.02
# The noise around a point is the median over this many.
_LOCAL_POINTS = 33

# The impulse response is taken in overlapping bands, since noise and echoes both change along a
# sweep. This many points resolve the echoes to half a percent of the span.
_BAND_POINTS = 1024
_HOPS_PER_BAND = 4
# Side lobes near -105 dB keep a strong echo out of the noise.
_KAISER_BETA = 14.0
# The floor is the mean of the power that is under this many times the floor, found in a few rounds
# from a low quantile. For noise alone, that mean is this share of the true one.
_FLOOR_LIMIT, _FLOOR_ROUNDS, _FLOOR_QUANTILE = 3, 3, 0.2
_TRUNCATED_MEAN = 1 - _FLOOR_LIMIT / np.expm1(_FLOOR_LIMIT)
# Power is tested in means over this many taps: for sharp echoes, for clusters, and for plateaus.
_TEST_WIDTHS = (1, 15, 95)
# This many taps are kept on each side of an echo, which hold its skirts.
_GUARD_TAPS = 2
# A band that is quiet for less than this share of the span shows a decay, and no noise floor.
_MIN_QUIET_SHARE = 0.4
# An analyser leaves noise at every port. Less than this share of one term's span for each port is
# rather the dense echoes of a simulation.
_MIN_SHARE_PER_PORT = 0.25
# What was taken out is tested again, over the whole sweep and in bands that are each time this many
# times narrower, down to this many points.
_BAND_RATIO, _MIN_BAND_POINTS = 4, 16


def average_reciprocal_terms(terms: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, int]:
    """Return the terms with the mean of each Sij and Sji that differ by noise, and how many do.

    The difference is noise if its periodogram along the points has no significant peak.
    """
    ports, count = shape[0], terms.shape[1]
    if shape != (ports, ports) or count < MIN_NOISE_POINTS:
        return terms, 0
    row, column = np.triu_indices(ports, 1)
    upper, lower = row * ports + column, column * ports + row
    difference = (terms[upper] - terms[lower]) / 2
    typical = np.sqrt(np.mean(np.abs(difference) ** 2, axis=1))
    noisy = np.flatnonzero((typical > _MIN_NOISE) & (typical < _MAX_NOISE))
    result, pairs = terms.copy(), 0
    for k in noisy:
        from scipy.ndimage import median_filter

        level = median_filter(np.abs(difference[k]), _LOCAL_POINTS) + _MIN_NOISE
        whitened = _limit(difference[k] / level)
        power = np.abs(fft.fft(whitened, 2 * count)) ** 2
        if power.max() < power.mean() * np.log(power.size / _RECIPROCITY_FALSE_ALARM):
            result[upper[k]] -= whitened * level
            result[lower[k]] += whitened * level
            pairs += 1
    return result, pairs


def find_noise(
    terms: np.ndarray, variances: np.ndarray, excess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the noise to take out of evenly spaced terms, and the share of the span that it is in.

    `variances` are the terms' `band_variances`. `excess` is the error that the DC fit has found in
    their lowest points.
    """
    noise, shares = np.zeros_like(terms), np.zeros(len(terms))
    rows = np.flatnonzero(np.median(variances, axis=1) > _MIN_NOISE**2)
    if not rows.size:
        return noise, shares
    plausible = rows[np.abs(excess[rows]).max(axis=1, initial=0) < _MAX_LOW_POINT_ERROR]
    noise[plausible, : excess.shape[1]] = excess[plausible]
    bands = _Bands(terms.shape[1])
    for row, term in zip(rows, bands.continue_ends((terms - noise)[rows]), strict=True):
        responses = bands.split(term)
        power = np.abs(responses) ** 2 / bands.noise_gain
        floor = _find_floor(power)
        quiet = 1 - _find_echoes(power / floor, bands.taps_per_sample)
        quiet *= quiet.mean(axis=1, keepdims=True) > _MIN_QUIET_SHARE
        quiet *= (floor > _MIN_NOISE**2) & (floor < _MAX_NOISE**2)
        level = np.sqrt(bands.at_points(floor[:, 0]))
        noise[row] += level * _limit(_without_signals(bands.join(responses * quiet) / level))
        shares[row] = quiet.mean()
    # Without a noise floor, a term's lowest points have no errors either.
    is_noisy = (shares > 0) & (shares.sum() > _MIN_SHARE_PER_PORT * np.sqrt(shares.size))
    return noise * is_noisy[:, None], shares * is_noisy


def denoising_choice(pairs: int, shares: np.ndarray, change: np.ndarray) -> list[Choice]:
    """Return the choice that says what was removed, if anything was."""
    if not (pairs or shares.any()):
        return []
    rms, quiet = float(np.sqrt(np.mean(np.abs(change) ** 2))), float(shares.mean())
    steps = [f"in the {quiet:.0%} of the span that holds no echo"] if quiet else []
    steps += [f"by the mean of Sij and Sji for {pairs} of its pairs of ports"] if pairs else []
    text = f"noise: {rms:.1g} rms removed, {' and '.join(steps)}"
    return [
        Choice("network.denoised", text, removed=rms, quiet_share=quiet, reciprocal_pairs=pairs)
    ]


def _limit(noise: np.ndarray) -> np.ndarray:
    """Return `noise`, whose usual size is 1, without the points that are too large to be noise."""
    return np.where(np.abs(noise) < _MAX_CHANGE, noise, 0)


class _Bands:
    """Overlapping, windowed bands of `count` points, and the impulse response of each.

    They are counted from the last point, so that dropping low points changes only the lowest bands.
    `noise_gain` is the power at each tap that noise of variance 1 gives. `taps_per_sample` is how
    many taps the window makes alike.
    """

    def __init__(self, count: int) -> None:
        self._hop = hop = min(_BAND_POINTS, count) // _HOPS_PER_BAND
        size = hop * _HOPS_PER_BAND
        self._window = window = kaiser(size, _KAISER_BETA)
        self._middles = np.arange(count, -hop / 2, -hop)[::-1].astype(int)
        self._lead = size // 2 + hop
        self._points = self._middles[:, None] + hop + np.arange(size)
        self._measured, self._size = slice(self._lead, self._lead + count), count + 2 * self._lead
        is_measured = np.pad(np.ones(count), self._lead)
        self.noise_gain = (is_measured[self._points] @ window**2)[:, None] / size**2
        self.taps_per_sample = size * np.sum(window**4) / np.sum(window**2) ** 2
        self._overlap = self._add(np.broadcast_to(window**2, self._points.shape))

    def continue_ends(self, terms: np.ndarray) -> np.ndarray:
        """Return the terms fading out beyond both ends, so that those do not ring in time."""
        tapered = append_taper(prepend_taper(terms, self._hop), self._hop)
        return np.pad(tapered, ((0, 0), (self._lead - self._hop,) * 2))

    def split(self, continued: np.ndarray) -> np.ndarray:
        """Return the response of one continued term as (band, tap)."""
        return fft.ifft(continued[self._points] * self._window)

    def join(self, responses: np.ndarray) -> np.ndarray:
        """Return the measured points of the term that has these responses."""
        return self._add(fft.fft(responses) * self._window) / self._overlap

    def at_points(self, values: np.ndarray) -> np.ndarray:
        """Return a value of each band at the measured points."""
        return np.interp(np.arange(self._overlap.size), self._middles, values)

    def _add(self, bands: np.ndarray) -> np.ndarray:
        total = np.zeros(self._size, bands.dtype)
        for points, band in zip(self._points, bands, strict=True):
            total[points[0] : points[-1] + 1] += band
        return total[self._measured]


def _find_floor(power: np.ndarray) -> np.ndarray:
    """Return the mean power of the noise in each row. That power is exponentially distributed."""
    floor = np.quantile(power, _FLOOR_QUANTILE, axis=1, keepdims=True) / -np.log1p(-_FLOOR_QUANTILE)
    for _ in range(_FLOOR_ROUNDS):
        is_low = power <= _FLOOR_LIMIT * floor
        floor = np.mean(power, axis=1, keepdims=True, where=is_low) / _TRUNCATED_MEAN
    return np.maximum(floor, np.finfo(float).eps ** 2)


def _find_echoes(power: np.ndarray, taps_per_sample: float) -> np.ndarray:
    """Return 1 for the taps at which `power` is significantly above a noise floor of 1, else 0.

    In noise, the sum of n independent taps' power has a gamma distribution. Echoes that a narrow
    test has found count as noise in the wider ones, so that the quiet time between them is found.
    The result rises gradually up to the limit, so that it changes little with the data.
    """
    from scipy.ndimage import uniform_filter1d

    found = np.zeros(power.shape)
    for width in _TEST_WIDTHS:
        samples = max(width / taps_per_sample, 1)
        limit = gammainccinv(samples, _ECHO_FALSE_ALARM / power.shape[1]) / samples
        mean = uniform_filter1d(power + found * (1 - power), width, mode="wrap")
        certainty = np.clip(2 * (mean - 1) / (limit - 1) - 1, 0, 1)
        found = np.maximum(
            found, moving_maximum(certainty, width + 2 * _GUARD_TAPS, is_circular=True)
        )
    return found


def _without_signals(rest: np.ndarray) -> np.ndarray:
    """Return white noise of variance 1 or less, without what stands out of it in any band.

    A faint echo shows only over the whole sweep, and a slow tail or a resonance only in a narrow
    band. The bands overlap by half under a sine window, so they add up to the data again.
    """
    half = count = rest.size
    while 2 * half >= _MIN_BAND_POINTS:
        window = np.sin(np.pi * (np.arange(2 * half) + 0.5) / (2 * half))
        # The data lies in the middle of its bands, so that the widest one holds all of it.
        lead = half + (half // 2 if half == count else 0)
        halves = np.pad(rest, (lead, half + -(count + lead) % half)).reshape(-1, half)
        responses = fft.ifft(np.hstack([halves[:-1], halves[1:]]) * window)
        power = np.abs(responses) ** 2 * 4 * half
        found = power > np.log(power.size / _FALSE_ALARM)
        if found.any():
            found = moving_maximum(found, 1 + 2 * _GUARD_TAPS, is_circular=True)
            bands = fft.fft(responses * found) * window
            rest = rest - (bands[:-1, half:] + bands[1:, :half]).ravel()[lead - half :][:count]
        half //= _BAND_RATIO
    return rest
