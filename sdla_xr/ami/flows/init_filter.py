"""A model's equalizer as an FIR filter: AMI_Init's output, deconvolved by its input.

A captured waveform holds its channel already. So what is applied to it is not the response that
AMI_Init returns, but only the filter that turns the given response into the returned one.
"""

from typing import NamedTuple

import numpy as np

from sdla_xr.core.long_rows import Row, make_row

# The regularization floors that are tried, lowest first: -120 to -20 dB of the channel's peak.
_FLOORS = np.logspace(-6, -1, 11)
# A model that filters in double precision gives an exact quotient, even where the channel is at
# -200 dB. This floor only keeps the division finite.
_EXACT_FLOOR = 1e-13
# The signal band reaches to the Nyquist frequency, where the channel is within 40 dB of its peak.
# There the quotient is reliable without a floor.
_SIGNAL_BAND_GAIN = 1e-2
# Empirical. A CTLE's peak lies near the signal band, so a gain over three times the highest in that
# band is taken for a division by almost nothing.
_MAX_GAIN_OVER_SIGNAL_BAND = 3
# The filter's ends are dropped while the step response changes by less than this share of its
# peak. Behind a channel the filter rings for long at the nulls, so a tighter limit there would
# cost much of the record; for a unit impulse it is exact, to about the precision of float32.
_CHANNEL_STEP_TOLERANCE, _EXACT_STEP_TOLERANCE = 1e-4, 1e-7


class InitFilter(NamedTuple):
    """The filter out[n] = sum(taps[k] * in[n - first_lag - k]). Lags are in samples.

    `pulse_error` is how far it misses the model's pulse response, as a share of the peak.
    """

    taps: np.ndarray
    first_lag: int
    pulse_error: float = 0.0

    @property
    def last_lag(self) -> int:
        """The lag of the last tap."""
        return self.first_lag + self.taps.size - 1

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Return the filtered record, on the same time axis. It is zero beyond its ends."""
        from scipy.signal import oaconvolve

        taps = np.pad(self.taps, (max(self.first_lag, 0), max(-self.last_lag, 0)))
        return oaconvolve(np.asarray(x, dtype=float), taps)[max(-self.first_lag, 0) :][: x.size]

    def apply_to_row(self, x: Row) -> Row:
        """Return the same for a record that may be too long for memory."""

        def read(first: int, stop: int) -> np.ndarray:
            low = max(first - max(self.last_lag, 0), 0)
            return self.apply(x[low : stop + max(-self.first_lag, 0)])[first - low : stop - low]

        return make_row(x.size, read, x)


def exact_filter(
    impulse_in: np.ndarray, impulse_out: np.ndarray, samples_per_symbol: int
) -> InitFilter | None:
    """Return the filter that turns `impulse_in` into `impulse_out`, if a short one does exactly."""
    (nonzero,) = np.nonzero(impulse_in)
    if nonzero.size == 1:
        return trim_ends(impulse_out / impulse_in[nonzero[0]], -int(nonzero[0]))
    channel, output, max_gain = _spectra(impulse_in, impulse_out, samples_per_symbol)
    quotient = _quotient(output, channel, _EXACT_FLOOR)
    if not np.abs(quotient).max() <= max_gain:
        return None
    taps = np.fft.fftshift(np.fft.irfft(quotient))
    equalizer = trim_ends(taps, -taps.size // 2)
    return equalizer if equalizer.taps.size < impulse_in.size else None  # else it never ends


def deconvolve(
    impulse_in: np.ndarray, impulse_out: np.ndarray, samples_per_symbol: int
) -> InitFilter:
    """Return the filter that, convolved with `impulse_in`, comes nearest to `impulse_out`."""
    if exact := exact_filter(impulse_in, impulse_out, samples_per_symbol):
        return exact
    channel, output, max_gain = _spectra(impulse_in, impulse_out, samples_per_symbol)
    # The floor is the lowest that keeps the gain small where the channel passes nothing. One is
    # needed because the output need not vanish there: a DFE's taps have no band limit.
    for floor in _FLOORS:
        if np.abs(quotient := _quotient(output, channel, floor)).max() <= max_gain:
            break
    circular_taps = np.fft.irfft(quotient)
    size = circular_taps.size
    before, after = _needed_lags(circular_taps, channel, samples_per_symbol)

    pulse = np.fft.rfft(np.ones(samples_per_symbol), size)
    target = np.fft.irfft(output * pulse)
    response = _through_channel(circular_taps, channel, before, after)
    error = np.fft.irfft(np.fft.rfft(response) * pulse) - target
    pulse_error = float(np.abs(error).max() / np.abs(target).max())
    return InitFilter(circular_taps[np.arange(-before, after)], -before, pulse_error)


def filter_like(
    response: np.ndarray, given: np.ndarray, returned: np.ndarray, samples_per_symbol: int
) -> np.ndarray:
    """Return `response` * `returned` / `given`, where `given` is `response` behind an equalizer.

    Either quotient may be taken. The first is a filter unless the model has a DFE, and the second
    undoes the earlier equalizer, which is exact even then.
    """
    if np.array_equal(response, given):
        return returned
    equalizer = deconvolve(given, returned, samples_per_symbol)
    if equalizer.pulse_error:
        inverse = deconvolve(given, response, samples_per_symbol)
        if inverse.pulse_error < equalizer.pulse_error:
            return inverse.apply(returned)
    return equalizer.apply(response)


def _quotient(output: np.ndarray, channel: np.ndarray, floor: float) -> np.ndarray:
    """Return E = R conj(G) / (|G|^2 + floor^2). The floor is a share of the channel G's peak."""
    power = np.abs(channel) ** 2
    return output * channel.conj() / (power + floor**2 * power.max())


def _spectra(
    impulse_in: np.ndarray, impulse_out: np.ndarray, samples_per_symbol: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the two spectra, and the highest plausible gain of a filter between them."""
    size = 1 << (2 * impulse_in.size - 1).bit_length()
    channel, output = np.fft.rfft(impulse_in, size), np.fft.rfft(impulse_out, size)
    in_nyquist_band = np.fft.rfftfreq(size) * samples_per_symbol <= 0.5
    peak = np.abs(channel).max()
    band = in_nyquist_band & (np.abs(channel) > _SIGNAL_BAND_GAIN * peak)
    band_gain = np.abs(output[band] / channel[band]).max(initial=np.abs(output).max() / peak)
    return channel, output, _MAX_GAIN_OVER_SIGNAL_BAND * band_gain


def _through_channel(
    circular_taps: np.ndarray, channel: np.ndarray, before: int, after: int
) -> np.ndarray:
    """Return the impulse response of the channel and of the taps at lags `-before` to `after`."""
    size = circular_taps.size
    lags = np.fft.ifftshift(np.arange(size) - size // 2)
    return np.fft.irfft(np.fft.rfft(circular_taps * ((-before <= lags) & (lags < after))) * channel)


def _needed_lags(
    circular_taps: np.ndarray, channel: np.ndarray, samples_per_symbol: int
) -> tuple[int, int]:
    """Return how many lags before and after zero a step through the channel needs.

    The filter rings at the channel's nulls, where there is no signal. So its own decay does not
    show which taps matter.
    """
    size = circular_taps.size
    full = _through_channel(circular_taps, channel, size, size)
    tolerance = _CHANNEL_STEP_TOLERANCE * np.abs(np.cumsum(full)).max()

    def is_enough(before: int, after: int) -> bool:
        step_error = np.cumsum(_through_channel(circular_taps, channel, before, after) - full)
        return bool(np.abs(step_error).max() <= tolerance)

    # Powers of two, from about half a symbol up to all the lags on one side.
    lengths = [size // 2 >> k for k in reversed(range((size // samples_per_symbol).bit_length()))]
    return (
        next(length for length in lengths if is_enough(length, size)),
        next(length for length in lengths if is_enough(size, length)),
    )


def trim_ends(taps: np.ndarray, first_lag: int) -> InitFilter:
    """Drop the taps at each end that hardly change the step response."""
    from_start, from_end = np.abs(np.cumsum(taps)), np.abs(np.cumsum(taps[::-1]))
    tolerance = _EXACT_STEP_TOLERANCE * from_start.max()
    start = int(np.argmax(from_start > tolerance))
    stop = taps.size - int(np.argmax(from_end > tolerance))
    return InitFilter(taps[start:stop], first_lag + start)
