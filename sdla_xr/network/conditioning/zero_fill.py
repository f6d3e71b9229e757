"""Resampling evenly spaced S-parameters by zero fill of the impulse response.

The inverse FFT gives one period of a circular response. Its end holds ringing from before time
zero, which must be moved to the front before zeros are added. The spectrum of the unwrapped taps
then passes through the data and can be read at any frequency.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from sdla_xr.dsp.moving import moving_maximum
from sdla_xr.network.grid import NEGATIVE_TIME_FRACTION

# The fraction of the span that goes before time zero, for all terms or for each; None finds it.
NegativeTime = float | np.ndarray | None

# Steps that differ by less than this fraction differ only by rounding.
_EVEN_STEP_TOLERANCE = 1e-8
# For so few uneven frequencies, a direct sum is cheaper than a dense spectrum and a spline.
_MAX_DIRECT_POINTS = 64
# About the middle of the taps and 8 times oversampled, a spectrum turns by at most 1/16 of a cycle
# in each step. A quintic spline follows that, given a few spare points beyond each end.
_OVERSAMPLING = 8
_SPLINE_DEGREE = 5
_SPLINE_MARGIN = 4

# The envelope is the largest magnitude within a hundredth of the span, to bridge zero crossings.
_ENVELOPE_DIVISOR = 100
# Negative time is at least this many taps, for a peak at time zero, and at most a quarter span.
_MIN_NEGATIVE_TAPS = 8
# A peak later than this fraction of the span rings on past its end.
_LATE_PEAK = 0.85
# Ringing has settled within a factor of 2 of its lowest level. A rise to 5 times the lowest level
# so far is another echo. The floors keep rounding errors from counting (all empirical).
_SETTLED_RATIO, _SETTLED_FLOOR = 2, 1e-9
_ECHO_RATIO, _ECHO_FLOOR = 5, 1e-6
# A response has a noise floor if its envelope is flat, within that factor of 2, between these
# quantiles, and is further above zero than a simulation's would be (empirical).
_NOISE_QUANTILES = (0.05, 0.25)
_MIN_NOISE_OVER_PEAK = 3e-5
_NOISE_SAMPLES = 256  # enough for those quantiles, as the envelope is smooth


class ImpulseTaps(NamedTuple):
    """Impulse responses, as a row of taps for each term from `start` in steps of `interval`."""

    taps: np.ndarray
    start: float
    interval: float
    zeros_at: np.ndarray  # for each term, the fraction of the span that went before time zero

    @property
    def time(self) -> np.ndarray:
        """The time of each tap, in seconds."""
        return self.start + self.interval * np.arange(self.taps.shape[1])

    def __call__(self, frequency: np.ndarray) -> np.ndarray:
        """Return the spectrum at any frequencies below the Nyquist frequency."""
        steps = np.diff(frequency)
        if steps.size and steps[0] > 0 and np.ptp(steps) < _EVEN_STEP_TOLERANCE * steps[0]:
            step = (frequency[-1] - frequency[0]) / steps.size
            return self._chirp_transform(frequency[0], step, frequency.size, self.start)
        if frequency.size <= _MAX_DIRECT_POINTS:
            return self.taps @ np.exp(-2j * np.pi * np.outer(self.time, frequency))
        from scipy.interpolate import make_interp_spline

        duration = self.taps.shape[1] * self.interval
        step = 1 / (_OVERSAMPLING * duration)
        first = frequency.min() - _SPLINE_MARGIN * step
        dense = first + step * np.arange(int(np.ptp(frequency) / step) + 2 * _SPLINE_MARGIN + 2)
        centred = self._chirp_transform(first, step, dense.size, -duration / 2)
        spline = make_interp_spline(dense, centred, _SPLINE_DEGREE, axis=1)
        return spline(frequency) * np.exp(-2j * np.pi * frequency * (self.start + duration / 2))

    def _chirp_transform(self, first: float, step: float, count: int, start: float) -> np.ndarray:
        """Return the spectrum on any even grid, by Bluestein's algorithm: one convolution."""
        size = self.taps.shape[1]
        n = np.arange(max(size, count), dtype=float)
        chirp = np.exp(-1j * np.pi * (n**2 * (step * self.interval) % 2))
        length = fft.next_fast_len(size + count - 1)
        kernel = np.zeros(length, complex)
        kernel[:count], kernel[length - size + 1 :] = chirp[:count], chirp[size - 1 : 0 : -1]
        before = chirp[:size] * np.exp(-2j * np.pi * first * self.interval * n[:size])
        after = chirp[:count] * np.exp(-2j * np.pi * start * (first + step * n[:count]))
        spectrum = fft.fft(self.taps * before, length)
        spectrum *= fft.fft(kernel.conj())
        return fft.ifft(spectrum, overwrite_x=True)[:, :count] * after

    def extent(self, level: float) -> float:
        """Return the time of the last tap of any term above `level`."""
        above = np.flatnonzero((np.abs(self.taps) > level).any(axis=0))
        return max(0.0, self.start + self.interval * above[-1]) if above.size else 0.0


def real_response(terms: np.ndarray, step: float, zeros_at: NegativeTime) -> ImpulseTaps:
    """Return the response of data at 0, step, 2 step ... that fades out at its end."""
    size = 2 * fft.next_fast_len(terms.shape[1] + 1, real=True)
    return _unwrap(fft.irfft(terms, size), 1 / (size * step), zeros_at)


def complex_response(terms: np.ndarray, step: float, zeros_at: NegativeTime) -> ImpulseTaps:
    """Return the response of data that fades out at both ends, with its first point as 0 Hz."""
    size = fft.next_fast_len(2 * terms.shape[1])
    return _unwrap(fft.ifft(terms, size), 1 / (size * step), zeros_at)


def _unwrap(circular: np.ndarray, interval: float, zeros_at: NegativeTime) -> ImpulseTaps:
    """Move the end of each circular response to the front, as negative time."""
    size = circular.shape[1]
    if zeros_at is None:
        negative = _count_negative_taps(np.abs(circular))
    else:
        negative = np.broadcast_to(np.rint(zeros_at * size).astype(int), len(circular))
    most = int(negative.max())
    taps = np.zeros((len(circular), size + most - int(negative.min())), circular.dtype)
    for row, count in enumerate(negative):
        taps[row, most - count : most - count + size] = np.roll(circular[row], count)
    return ImpulseTaps(taps, -most * interval, interval, negative / size)


def _count_negative_taps(magnitude: np.ndarray) -> np.ndarray:
    """Return how many taps at the end of each response belong before time zero.

    The search runs back from the end until the ringing has settled. For a peak near the end it
    runs forward from the peak, and the count is negative if the ringing passes the end.
    """
    size = magnitude.shape[1]
    envelope = moving_maximum(magnitude, max(3, size // _ENVELOPE_DIVISOR), is_circular=True)
    most = size // 4
    least = min(max(int(NEGATIVE_TIME_FRACTION * size), _MIN_NEGATIVE_TAPS), most)
    backward = envelope[:, size - most - 1 : size - least][:, ::-1]
    count = least + np.maximum(_taps_to_settle(backward), _taps_to_noise_floor(backward, envelope))
    peak = magnitude.argmax(axis=1)
    forward = np.take_along_axis(envelope, (peak[:, None] + np.arange(most)) % size, axis=1)
    is_late = (peak > _LATE_PEAK * size) & (peak < size - least)
    return np.where(is_late, size - peak - _taps_to_settle(forward), count)


def _taps_to_settle(envelope: np.ndarray) -> np.ndarray:
    """Return how far along each row the ringing is near its lowest, before any other echo."""
    is_echo = envelope > _ECHO_RATIO * np.minimum.accumulate(envelope, axis=1) + _ECHO_FLOOR
    ringing = np.where(np.logical_or.accumulate(is_echo, axis=1), np.inf, envelope)
    settled = _SETTLED_RATIO * ringing.min(axis=1, keepdims=True) + _SETTLED_FLOOR
    return np.argmax(ringing <= settled, axis=1)


def _taps_to_noise_floor(part: np.ndarray, envelope: np.ndarray) -> np.ndarray:
    """Return how far along each row `part` meets the noise floor of `envelope`; 0 if it has none.

    Test cables that moved after calibration leave an uneven plateau before time zero. A dip in it
    would end the search for settled ringing too soon.
    """
    stride = max(envelope.shape[1] // _NOISE_SAMPLES, 1)
    lowest, floor = np.quantile(envelope[:, ::stride], _NOISE_QUANTILES, axis=1)
    noisy = (floor < _SETTLED_RATIO * lowest) & (
        floor > _MIN_NOISE_OVER_PEAK * envelope.max(axis=1)
    )
    return np.where(noisy, np.argmax(part <= _SETTLED_RATIO * floor[:, None], axis=1), 0)
