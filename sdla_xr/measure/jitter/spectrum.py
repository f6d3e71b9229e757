"""The spectrum of the TIE, and its peaks.

Frequency is in cycles per symbol. One bin is one cycle per record.
"""

from functools import cached_property, reduce

import numpy as np
from scipy import fft

from sdla_xr.measure.jitter.outliers import find_outliers

# Up to this many symbols the FFT is padded to twice the length, to place peaks between bins.
# Longer records are not, to save time.
MAX_PADDED_SYMBOLS = 2**18
# Their FFT is taken as a matrix of so many rows, the fastest of those tried.
FFT_ROWS = 160
# The noise floor is the median of about this many points, which is good to 1 %.
NOISE_FLOOR_POINTS = 16384
# Noise gives a false peak in about exp(-8) of all records: one in several thousand.
FALSE_PEAK_EXPONENT = 8
# The local noise floor is the median over this many bins on each side. A tone, which is 4 bins wide
# under the Hann window, hardly moves it.
LOCAL_FLOOR_BINS = 64
# A clock's error in each burst raises the floor at the lowest frequencies only. So with idles, the
# median reaches no further above a peak than DC lies below it, but at least so many bins.
MIN_LOCAL_FLOOR_BINS = 16
# The Hann window times this, cut off at 1, tapers only 3 % of the record at each end.
FLAT_WINDOW_GAIN = 100
# With more edges, the Hann window hides no tone over a quarter of the rms, peak to peak.
MAX_EDGES_FOR_WEAK_TONES = 2**13
# In symbols. Data have shorter runs, so a longer time without an edge is an idle between bursts.
MIN_GAP = 64
_TINY = 1e-30


class TieSpectrum:
    """Spectra of values at the edges that begin `edge_symbols`, which count from 0.

    A symbol without an edge counts as zero. `span` is the number of symbols from the first edge to
    the last, unless it is given, and `time` runs from -1 to 1 over them.
    """

    def __init__(self, edge_symbols: np.ndarray, span: int | None = None) -> None:
        self.edge_symbols, self.span = edge_symbols, span or int(edge_symbols[-1])
        self._hann = edge_symbols.astype(np.float32)
        self._hann *= np.float32(np.pi / self.span)
        np.square(np.sin(self._hann, out=self._hann), out=self._hann)
        if self.span < MAX_PADDED_SYMBOLS:
            self._fft_size = 2 * fft.next_fast_len(self.span + 1, real=True)
        else:
            self._fft_size = 2 * FFT_ROWS * fft.next_fast_len(self.span // (2 * FFT_ROWS) + 1)
        self.points_per_bin = round(self._fft_size / self.span)
        # Noise has a Rayleigh amplitude, which exceeds k medians with probability 2 ** -(k * k).
        self.peak_margin = np.sqrt((np.log(self.span) + FALSE_PEAK_EXPONENT) / np.log(2))

    @cached_property
    def time(self) -> np.ndarray:
        """The time of each edge."""
        return self.edge_symbols * (2 / self.span) - 1

    @cached_property
    def frequency(self) -> np.ndarray:
        """The frequency of each of the `amplitudes`."""
        return np.linspace(0, 0.5, self._fft_size // 2 + 1)

    def amplitudes(self, tie: np.ndarray, *, flat_window: bool = False) -> np.ndarray:
        """Return the peak amplitude that a tone would have at each point of the FFT.

        A `flat_window` leaks more, but also shows what occurs only near an end of the record.
        """
        window = np.minimum(self._hann * FLAT_WINDOW_GAIN, 1) if flat_window else self._hann
        by_symbol = np.zeros(self._fft_size, np.float32)
        by_symbol[self.edge_symbols] = np.multiply(tie, window, dtype=np.float32)
        is_long = self.span >= MAX_PADDED_SYMBOLS
        magnitudes = _long_magnitudes(by_symbol) if is_long else np.abs(fft.rfft(by_symbol))
        magnitudes *= np.float32(2 / max(float(window.sum()), _TINY))
        return magnitudes

    def for_display(self, tie: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return frequencies and peak amplitudes, with about one point for each bin."""
        amplitudes, group = self.amplitudes(tie - tie.mean()), self.points_per_bin
        count = min(amplitudes.size // group, self.span // 2)
        frequency = np.arange((group - 1) / 2, count * group, group) / self._fft_size
        points = (amplitudes[k : count * group : group] for k in range(group))
        return frequency, reduce(np.maximum, points).astype(float)

    def find_peaks(
        self, tie: np.ndarray, min_amplitude: float, max_count: int
    ) -> list[tuple[float, float]]:
        """Return (frequency, amplitude) of the peaks that noise would not give, strongest first.

        The Hann window keeps strong tones apart, but loses a third of the evidence for a weak one.
        So if it shows none in a short record, where such a tone may matter, a flat one is tried.
        """
        peaks = self._find_peaks(tie, min_amplitude, max_count, flat_window=False)
        if peaks or self.edge_symbols.size > MAX_EDGES_FOR_WEAK_TONES or find_outliers(tie).any():
            return peaks
        return self._find_peaks(tie, min_amplitude, max_count, flat_window=True)

    def _find_peaks(
        self, tie: np.ndarray, min_amplitude: float, max_count: int, *, flat_window: bool
    ) -> list[tuple[float, float]]:
        amplitudes = self.amplitudes(tie, flat_window=flat_window)
        floor = _median(amplitudes[:: amplitudes.size // NOISE_FLOOR_POINTS + 1])
        margin = self.peak_margin
        high = np.flatnonzero(amplitudes > max(margin * floor, min_amplitude))
        if not high.size:
            return []
        padded = np.pad(amplitudes, 1, mode="reflect") + _TINY
        maxima = high[(amplitudes[high] >= padded[high]) & (amplitudes[high] >= padded[high + 2])]
        reach = LOCAL_FLOOR_BINS * self.points_per_bin
        maxima = maxima[np.argsort(-amplitudes[maxima])][:max_count]
        around, peaks = amplitudes, []
        has_idles = maxima.size and np.diff(self.edge_symbols).max() > MIN_GAP
        if has_idles:
            # Idles give a tone sidebands, which are no noise floor and go when the tone does.
            around = self.amplitudes(
                self._without_tone(tie, maxima[0] / self._fft_size), flat_window=flat_window
            )
        for k in maxima:
            # Random jitter need not be white, so a peak must also stand above its surroundings.
            if has_idles:
                reach = np.clip(
                    k, *self.points_per_bin * np.r_[MIN_LOCAL_FLOOR_BINS, LOCAL_FLOOR_BINS]
                )
            local = (around if k == maxima[0] else amplitudes)[max(k - reach, 0) : k + reach]
            if amplitudes[k] > margin * _median(local):
                point = k + _parabola_vertex(*np.log(padded[k : k + 3], dtype=float))
                peaks.append((max(point / self._fft_size, 0.5 / self.span), float(amplitudes[k])))
        return peaks

    def _without_tone(self, tie: np.ndarray, frequency: float) -> np.ndarray:
        phasor = np.exp(2j * np.pi * frequency * self.edge_symbols)
        return tie - 2 * (np.mean(tie * phasor.conj()) * phasor).real


def _long_magnitudes(values: np.ndarray) -> np.ndarray:
    """Return `abs(rfft(values))` by the four-step method. The size is 2 `FFT_ROWS` n.

    Many short FFTs use the processor's cache and vector instructions, and one long FFT does not.
    """
    columns, half = values.size // FFT_ROWS, FFT_ROWS // 2
    spectra = fft.rfft(values.reshape(FFT_ROWS, columns), axis=0)
    turn, twiddle = (
        np.exp(-2j * np.pi / values.size * np.arange(columns)),
        np.ones(columns, complex),
    )
    for row in spectra[1:]:
        twiddle *= turn
        row *= twiddle.astype(row.dtype)
    # Point k + FFT_ROWS * m lies in row k and column m. The missing rows are mirror images.
    found = np.abs(fft.fft(spectra, overwrite_x=True))
    magnitudes = np.empty(values.size // 2 + 1, np.float32)
    by_column = magnitudes[:-1].reshape(-1, FFT_ROWS)
    by_column[:, : half + 1] = found[:, : columns // 2].T
    by_column[:, half + 1 :] = found[half - 1 : 0 : -1, : columns // 2 - 1 : -1].T
    magnitudes[-1] = found[0, columns // 2]
    return magnitudes


def _median(values: np.ndarray) -> float:
    """Return the median, or the value just above it, without the overhead of `np.median`."""
    return float(np.partition(values, values.size // 2)[values.size // 2])


def _parabola_vertex(left: float, middle: float, right: float) -> float:
    """Return where the parabola through three evenly spaced values peaks, from the middle one."""
    if left + right >= 2 * middle:
        return 0.0
    return 0.5 * (left - right) / (left - 2 * middle + right)
