"""The DC fit: the band below the first frequency, for a response that has settled.

**Idea.** A response that is causal and has settled is nearly zero over much of its span. A wrong DC
value adds a constant to the whole impulse response, and other wrong low points add slow waves. So
the right values are those that keep the response near zero wherever the data shows it to be quiet.

**Model.** Each term is a real impulse response h, sampled at the times t over one span. The lowest
measured points, with real and imaginary parts stacked, are

    y = A h + noise,    A[k, n] = exp(-j 2 pi f[k] t[n]).

**Fit.** There are more taps than data, so each tap gets a prior variance p[n]: the power that the
data shows at t[n] through a window that hides the gap (`power_profile`). With P = diag(p) and the
noise variance v, the weighted least-squares fit

    minimize  sum(h**2 / p) + |y - A h|**2 / v

has the solution h = P A' C^-1 y, where C = A P A' + v I. This is Gaussian-process regression, so it
also gives the variance of the DC value sum(h), which is sum(p) - (A p)' C^-1 (A p).

**Choice of prior.** Up to four priors are tried (`_fit_terms`). Leave-one-out cross-validation on
the lowest frequencies picks one for each term. If even that one misses them, the response has not
settled or is noisy, and `dc_loss` takes over.

The spectrum of h then gives any frequency in the gap. Constants marked "empirical" have no
derivation; tests/network/test_conditioning.py holds their results against exact circuits.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sdla_xr.dsp.moving import circular_gaussian
from sdla_xr.dsp.windows import kaiser
from sdla_xr.network.grid import NEGATIVE_TIME_FRACTION

# The fit uses this many points, and more for each step that the gap is wide (empirical). More
# points resolve the quiet times better, but the cost grows as their cube, hence the limit.
_BASE_POINTS = 44
_POINTS_PER_MISSING_STEP = 4
_MAX_POINTS = 320
# With 4 taps for each step from DC to the last fitted point, their Nyquist frequency is twice that
# point's. The model thus need not bend the fitted band to make it periodic.
_TAPS_PER_STEP = 4
# Terms are fitted in batches, each of at most 4 times this many covariance entries (32 MiB).
_BATCH_ENTRIES = 2**20

# Side lobes near -90 dB keep a strong echo out of the quiet times. On few points that window's
# main lobe would fill the span, so beta is at most a third of their number.
KAISER_BETA = 12.0
_POINTS_PER_BETA = 3

# Echoes are first located with more points than the fit has, on this many time bins.
_LOCATING_POINTS = 512
_LOCATING_BINS = 1024
# At the fit's coarse resolution a peak is wide, and one late in the span would wrap round its end.
# A term that peaks after 70 % of the span is fitted 40 % earlier, near the middle.
_LATE_PEAK = 0.7
_LATE_PEAK_SHIFT = 0.4
# For the same reason a peak at time zero needs room before it: the last 15 % of the span. It does
# not get that room if over 0.1 % of the power lies from 80 % to 98 % of the span, in a late echo.
_WIDE_NEGATIVE_TIME = 0.15
_LATE_BINS = slice(round(0.801 * _LOCATING_BINS), round(0.98 * _LOCATING_BINS))
_LATE_ECHO_POWER = 1e-3

# The noise is read from the quietest tenth of the span. For white noise, v comes to a fifth of its
# variance (empirical); the prior, which has the same noise as its floor, takes up the rest.
_QUIET_QUANTILE = 0.1
_NOISE_WEIGHT = 4
# A simulated file has no noise. This fraction of its power keeps C invertible in double precision.
_MIN_NOISE = 1e-13
_MIN_POWER = 1e-60  # the same for a term that is all zeros

# Conductor loss trails each echo, too slowly for the window to show. The other priors therefore
# add a weak exponential tail behind each echo, with a time constant of 1/22 of the span, so that
# the latest quiet time counts most (both empirical).
_LOSS_TAIL_POWER = 1e-3
_LOSS_TAIL_DECAY = 22
# A prior made from a fit is twice its squared taps, smoothed by a Gaussian of this many taps so
# that a zero crossing does not pin a tap at zero (empirical).
_REFINED_PRIOR_GAIN = 2
_SMOOTHING_TAPS = 3.0
_SMOOTHING_SIGMAS = 6  # cut off at 1e-8 of the peak, as the prior covers many decades
# A gap of more than this many steps gets a second refinement.
_WIDE_GAP = 4

# The points next to the gap show best how a prior will do inside it. So few make a noisy score,
# so another prior must halve their squared error to be taken.
_VALIDATION_POINTS = 3
_REQUIRED_ERROR_RATIO = 0.5


class EvenSamples(NamedTuple):
    """`terms[:, k]` lies at the frequency `first + step * k`."""

    first: float
    step: float
    terms: np.ndarray


class DcFit(NamedTuple):
    """For each term, a short real impulse response that has the data's spectrum near DC."""

    time: np.ndarray
    shift: np.ndarray  # each term's taps lie at `time + shift`
    taps: np.ndarray
    arrival: np.ndarray  # the time of each term's strongest echo
    uncertainty: np.ndarray  # the standard deviation of each DC value
    miss: np.ndarray  # the root of the summed squares of the cross-validation's errors

    @property
    def dc(self) -> np.ndarray:
        """The value of each term at DC."""
        return self.taps.sum(axis=1)

    def __call__(self, frequency: np.ndarray) -> np.ndarray:
        """Return the terms at frequencies in or near the gap."""
        shifted = self.taps @ np.exp(-2j * np.pi * np.outer(self.time, frequency))
        return shifted * np.exp(-2j * np.pi * np.outer(self.shift, frequency))


def fit_dc(samples: EvenSamples) -> DcFit:
    """Fit an impulse response to the lowest points of each term."""
    first, step, terms = samples
    gap = first / step
    count = int(min(terms.shape[1], _BASE_POINTS + _POINTS_PER_MISSING_STEP * gap, _MAX_POINTS))
    size = int(_TAPS_PER_STEP * (count + gap))
    terms, shift, negative = place_in_span(
        first, step, terms[:, : max(_LOCATING_POINTS, 2 * count)]
    )
    time = (np.arange(size) - np.ceil(negative * size)) / (size * step)
    basis = _FourierBasis(time, first, step, count)
    refinements = 2 if gap > _WIDE_GAP else 1
    rows = max(1, _BATCH_ENTRIES // count**2)
    batches = [
        _fit_terms(terms[k : k + rows], time, basis, refinements)
        for k in range(0, len(terms), rows)
    ]
    taps, arrival, *errors = (np.concatenate(part) for part in zip(*batches, strict=True))
    return DcFit(time, shift, taps, arrival + shift, *errors)


def power_profile(terms: np.ndarray, size: int, beta: float = KAISER_BETA) -> np.ndarray:
    """Return each term's power at `size` times over the span. It sums to the mean of |S|**2.

    The window falls to zero at both ends of the data, so neither the gap nor the band edge shows.
    """
    count = terms.shape[1]
    window = kaiser(count + 2, min(beta, count / _POINTS_PER_BETA))[1:-1]
    return np.abs(np.fft.ifft(terms * window, size)) ** 2 * size / (window @ window)


def place_in_span(
    first: float, step: float, terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the terms with late peaks advanced, each advance, and the fraction before time 0."""
    power = power_profile(terms, _LOCATING_BINS)
    peak = power.argmax(axis=1) / _LOCATING_BINS
    is_late = (peak > _LATE_PEAK) & (peak < 1 - NEGATIVE_TIME_FRACTION)
    shift = np.where(is_late, _LATE_PEAK_SHIFT / step, 0.0)
    if is_late.any():
        frequency = first + step * np.arange(terms.shape[1])
        terms = terms * np.exp(2j * np.pi * np.outer(shift, frequency))
        power = power_profile(terms, _LOCATING_BINS)
    has_late_echo = power[:, _LATE_BINS].sum() > _LATE_ECHO_POWER * power.sum()
    return terms, shift, NEGATIVE_TIME_FRACTION if has_late_echo else _WIDE_NEGATIVE_TIME


def _stack_parts(values: np.ndarray) -> np.ndarray:
    """Return the real parts followed by the imaginary parts."""
    return np.concatenate([values.real, values.imag], axis=-1)


class _FourierBasis:
    """The model's matrix: `spectra` is A', for taps at `time` and `count` even frequencies."""

    def __init__(self, time: np.ndarray, first: float, step: float, count: int) -> None:
        harmonics = np.vander(np.exp(-2j * np.pi * time * step), 2 * count - 1, increasing=True)
        offset = np.exp(-2j * np.pi * time * first)[:, None]
        self.count, self.spectra = count, _stack_parts(offset * harmonics[:, :count])
        # The spectra at each difference, and then at each sum, of two of the frequencies.
        self._products = np.hstack([harmonics[:, :count], offset**2 * harmonics]).view(float)

    def covariance(self, prior: np.ndarray) -> np.ndarray:
        """Return A P A', which is `spectra.T @ diag(row) @ spectra`, for each row of `prior`.

        A product of two sinusoids is a sum of sinusoids at the difference and the sum of their
        frequencies. Each quarter of the result is thus a Toeplitz plus a Hankel matrix, and
        takes 3 n sums over the taps in place of n**2.
        """
        n = self.count
        differences, sums = np.split((prior @ self._products).view(complex) / 2, [n], axis=1)
        differences = np.concatenate([differences[:, :0:-1].conj(), differences], axis=1)
        toeplitz = sliding_window_view(differences, n, axis=1)[..., ::-1]
        hankel = sliding_window_view(sums, n, axis=1)
        out = np.empty((len(prior), 2 * n, 2 * n))
        np.add(toeplitz.real, hankel.real, out=out[:, :n, :n])
        np.subtract(hankel.imag, toeplitz.imag, out=out[:, :n, n:])
        np.add(hankel.imag, toeplitz.imag, out=out[:, n:, :n])
        np.subtract(toeplitz.real, hankel.real, out=out[:, n:, n:])
        return out


def _noise_variance(terms: np.ndarray, count: int, size: int) -> np.ndarray:
    """Return v for each term, from twice the fit's points, which resolve quiet times better."""
    mean_power = np.mean(np.abs(terms[:, :count]) ** 2, axis=1, keepdims=True) + _MIN_POWER
    power = power_profile(terms[:, : 2 * count], 2 * size)
    floor = np.quantile(power, _QUIET_QUANTILE, axis=1, keepdims=True)
    return _NOISE_WEIGHT * size * floor + _MIN_NOISE * mean_power


def _solve(
    data: np.ndarray, basis: _FourierBasis, prior: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the taps, the variance of DC, and the cross-validation error, for one prior."""
    count = basis.count
    covariance, diagonal = basis.covariance(prior), np.arange(2 * count)
    covariance[:, diagonal, diagonal] += noise
    held_out = min(_VALIDATION_POINTS, count)
    lowest = np.r_[:held_out, count : count + held_out]  # their real and imaginary parts
    units = np.broadcast_to(np.eye(2 * count)[:, lowest], (len(data), 2 * count, lowest.size))
    dc_covariance = prior @ basis.spectra
    # One factorization gives C^-1 y, C^-1 (A p), and the columns of C^-1 for the lowest points.
    solved = np.linalg.solve(covariance, np.dstack([data, dc_covariance, units]))
    taps = prior * (solved[..., 0] @ basis.spectra.T)
    dc_variance = np.abs(prior.sum(axis=1) - np.vecdot(dc_covariance, solved[..., 1]))
    # A fit without the two values y[k] of one frequency misses them by C^-1[k, k]^-1 (C^-1 y)[k].
    parts = np.arange(lowest.size).reshape(2, -1).T
    blocks = solved[:, lowest[parts][:, :, None], 2 + parts[:, None, :]]
    residuals = np.linalg.solve(blocks, solved[:, lowest[parts], :1])
    return taps, dc_variance, (residuals**2).sum(axis=(1, 2, 3))


def _fit_terms(
    terms: np.ndarray, time: np.ndarray, basis: _FourierBasis, refinements: int
) -> tuple[np.ndarray, ...]:
    """Return each term's `taps`, `arrival`, `uncertainty` and `miss`, as `DcFit` has them."""
    size, count = time.size, basis.count
    data, noise = _stack_parts(terms[:, :count]), _noise_variance(terms, count, size)
    power = np.roll(power_profile(terms[:, :count], size), int(np.sum(time < 0)), axis=1)
    taps, dc_variance, error = _solve(data, basis, power, noise)

    # Loss tails make the end of the span count most, but a measurement's errors gather there too.
    # Cross-validation tells which of the two matters more for each term.
    tail = _LOSS_TAIL_POWER * np.exp(-_LOSS_TAIL_DECAY * np.arange(size) / size) / size
    tails = np.abs(np.fft.irfft(np.fft.rfft(power) * np.fft.rfft(tail), size))
    for attempt in range(1 + refinements):
        prior = _refined_prior(taps) if attempt else power
        new_taps, new_variance, new_error = _solve(data, basis, prior + tails, noise)
        better = new_error < _REQUIRED_ERROR_RATIO * error
        taps = np.where(better[:, None], new_taps, taps)
        dc_variance = np.where(better, new_variance, dc_variance)
        error = np.where(better, new_error, error)
    arrival = np.maximum(time[power.argmax(axis=1)], 0)
    return taps, arrival, np.sqrt(dc_variance), np.sqrt(error)


def _refined_prior(taps: np.ndarray) -> np.ndarray:
    """Return a prior from a fit's own taps. It is sharper than the window's, and has slow parts."""
    power = circular_gaussian(taps**2, _SMOOTHING_TAPS, round(_SMOOTHING_SIGMAS * _SMOOTHING_TAPS))
    return _REFINED_PRIOR_GAIN * power


def extrapolate_linearly(
    frequency: np.ndarray, terms: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Continue magnitude and phase from the first two points down to the frequencies `wanted`.

    This is the method of Tektronix's application note "Serial Data Link Analysis". The phase is
    bent to reach 0 or 180 degrees at DC.
    """
    f0, f1 = frequency[:2]
    first, second = terms[:, :1], terms[:, 1:2]
    position = (wanted - f0) / (f1 - f0)
    magnitude = np.maximum(np.abs(first) + (np.abs(second) - np.abs(first)) * position, 0)
    dc_phase = np.angle(first) - np.angle(second * first.conj()) * f0 / (f1 - f0)
    dc_phase = np.pi * np.round(dc_phase / np.pi)
    return magnitude * np.exp(1j * (dc_phase + (np.angle(first) - dc_phase) * wanted / f0))
