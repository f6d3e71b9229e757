"""Prefilters and edge detection for clock recovery. Positions are in samples.

The crossings of an open eye show its clock. Where ISI has spread them, the CDR takes its edges from
an equalized copy. That copy serves the clock only; no result is measured on it.
"""

from collections.abc import Iterator

import numpy as np

from sdla_xr.cdr.symbol_rate.spectral_line import MIN_EDGES, SEARCH_EDGES
from sdla_xr.core.jit import kernel
from sdla_xr.core.parallel import run_in_threads
from sdla_xr.dsp.crossings import find_crossings, middle_and_swing
from sdla_xr.dsp.decimation import block_sums
from sdla_xr.dsp.gram import gram_matrix
from sdla_xr.dsp.interpolation import SINC_HALF_WIDTH, interpolate

# Of the swing, each way: enough to ignore noise on an edge, and far below PAM4's inner levels.
_HYSTERESIS = 0.05
# Two steps of the root search leave far less error than the PLL averages away.
_SINC_STEPS = 2
# A prefiltered copy has an edge in most symbols, so this many hold about `SEARCH_EDGES` of them.
_SEARCH_SYMBOLS = 1.3 * SEARCH_EDGES

# A prefilter passes little above the symbol rate, so it can run at this many samples a symbol.
_FILTER_SAMPLES_PER_SYMBOL = 3
# The length, in UI, of the Hann-windowed sinc that limits its band.
_LOW_PASS_SPAN = 5
# Cut-off frequencies, as shares of the symbol rate. Data have little power above, but noise has.
_WHITENING_CUTOFF, _FFE_CUTOFF = 0.9, 0.75

# A copy's level is read from so many first samples of the record, which its first segment holds.
LEVEL_SAMPLES = 2**20

# The linear predictor has taps half a UI apart, and so looks back 6 UI.
_PREDICTOR_ORDER = 12
# With fewer samples for each tap, the predictor would fit the noise.
_MIN_SAMPLES_PER_TAP = 8
# White noise at -60 dB keeps the predictor's equations solvable for a noise-free record.
_DIAGONAL_LOAD = 1e-6
# Taps half a UI apart, with the response sin(pi f UI)^6: a band that is symmetric about half the
# symbol rate. Such a band of data crosses zero on the clock, however many levels the data have.
_NYQUIST_BAND_PASS = np.array([-1, 0, 6, 0, -15, 0, 20, 0, -15, 0, 6, 0, -1]) / 64
# Pre-cursor, main and post-cursor taps, from the strongest boost down to none. They are empirical.
_FFE_PRESETS = ([-0.5, 1, -0.5], [-0.1, 1, -0.7], [0, 1, -0.4], [0, 1, 0])

# The filter kernel takes its taps in groups of three vectors of eight float32 values.
_VECTOR = 8
_TAP_GROUP = 3 * _VECTOR
# This many taps cost about as much as one plain pass over a sample.
_TAPS_PER_PASS = 16
# This many samples stay in the processor's first cache from one pass to the next.
_CACHE_BLOCK = 2048


class Prefilter:
    """An FFE behind a low-pass, run on a decimated copy of the record.

    Its output is the sum of `weights` times the record `lags` UI earlier. `ui` is in samples, and
    `cutoff` is a share of the symbol rate.
    """

    def __init__(self, ui: float, weights: np.ndarray, lags: np.ndarray, cutoff: float) -> None:
        self.ui, self.weights, self.lags, self.cutoff = ui, weights, lags, cutoff
        self.decimation = max(int(ui / _FILTER_SAMPLES_PER_SYMBOL), 1)
        taps_per_ui = ui / self.decimation
        groups = (np.ptp(lags) + _LOW_PASS_SPAN) * taps_per_ui / _TAP_GROUP
        count = _TAP_GROUP * np.ceil(groups - 1e-3)  # a rounding error must not add a group
        t = np.arange(count) / taps_per_ui - _LOW_PASS_SPAN / 2 + lags.min() - lags[:, None]
        window = np.cos(np.pi * np.clip(t / _LOW_PASS_SPAN, -0.5, 0.5)) ** 2
        self.taps = weights @ (np.sinc(2 * cutoff * t) * window)
        # The position in the input that the first output stands for.
        main_tap = (_LOW_PASS_SPAN / 2 - lags.min()) * taps_per_ui
        self.origin = (self.taps.size - 0.5 - main_tap) * self.decimation - 0.5
        self._level: float | None = None

    def for_block_sums(self, factor: int) -> "Prefilter":
        """Return the same filter for a record that is already decimated by `factor`."""
        return Prefilter(self.ui / factor, self.weights, self.lags, self.cutoff)

    def apply(self, x: np.ndarray, *, is_block_sums: bool = False) -> np.ndarray:
        """Return the float32 copy, whose sample k stands for `origin + k * decimation`."""
        if self.decimation > 1 or not is_block_sums:
            x = block_sums(x, self.decimation)[0]
        taps = self.taps[::-1].astype(np.float32)
        y = np.empty(max(x.size - taps.size + 1, 0), np.float32)

        def work(first: int, stop: int) -> None:
            _correlate(x[first:], taps, y[first:stop])

        run_in_threads(work, y.size, cost=taps.size / _TAPS_PER_PASS)
        return y

    def find_record_edges(self, x: np.ndarray) -> np.ndarray:
        """Return the positions of all edges of a record, or of one of its segments.

        The first call fixes the level that they cross. In a long run the copy stays near that
        level, so segments with levels of their own would not find the same edges.
        """
        y = self.apply(x)
        if y.size < MIN_EDGES:
            return np.empty(0)
        offset = float(x[0]) * self.decimation * self.taps.sum()  # the copy is that of x - x[0]
        if self._level is None:
            self._level = middle_and_swing(y[: LEVEL_SAMPLES // self.decimation])[0] + offset
        crossings = find_crossings(y, self._level - offset, "fast_cubic")
        return self.to_input_positions(crossings.positions)

    def to_input_positions(self, positions: np.ndarray) -> np.ndarray:
        """Turn positions in the copy into positions in the input, in place."""
        positions *= self.decimation
        positions += self.origin
        return positions


@kernel(fastmath=True)
def _correlate(x: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` as `np.correlate(x, taps)` would, for a multiple of `_TAP_GROUP` taps."""
    for first in range(0, out.size, _CACHE_BLOCK):
        block = out[first : first + _CACHE_BLOCK]
        for i in range(block.size):
            block[i] = 0.0
        # Taps that are a whole vector apart share their loads, which cost more than the products.
        for group in range(0, taps.size, _TAP_GROUP):
            for j in range(group, group + _VECTOR):
                a, b, c, s = taps[j], taps[j + _VECTOR], taps[j + 2 * _VECTOR], x[first + j :]
                for i in range(block.size):
                    block[i] += a * s[i] + b * s[i + _VECTOR] + c * s[i + 2 * _VECTOR]


def search_window(x: np.ndarray, ui: float) -> np.ndarray:
    """Return as much of the record as a search for the rate looks at."""
    return x[: int(_SEARCH_SYMBOLS * ui)]


def whitening_prefilter(x: np.ndarray, ui: float) -> Prefilter:
    """Design a prediction-error filter for the record, with a band-pass at half the symbol rate.

    It keeps what the past cannot predict. Random data are unpredictable, so it undoes a
    minimum-phase channel, such as a lossy line, with no knowledge of the symbols.
    """
    low_pass = Prefilter(ui, np.ones(1), np.zeros(1), cutoff=1.0)
    y = low_pass.apply(search_window(x, ui)).astype(float)
    half_ui = ui / low_pass.decimation / 2
    count = int((y.size - 2 * SINC_HALF_WIDTH) / half_ui)
    weights = np.ones(1)
    if count > _MIN_SAMPLES_PER_TAP * _PREDICTOR_ORDER:
        samples = interpolate(y - y.mean(), SINC_HALF_WIDTH + half_ui * np.arange(count))
        weights = _prediction_error_taps(samples)
    weights = np.convolve(weights, _NYQUIST_BAND_PASS)
    lags = (np.arange(weights.size) - _NYQUIST_BAND_PASS.size // 2) / 2
    return Prefilter(ui, weights, lags, _WHITENING_CUTOFF)


def _prediction_error_taps(y: np.ndarray) -> np.ndarray:
    """Return 1, -a1, -a2, ..., where a1 y[k-1] + a2 y[k-2] + ... predicts y[k] best."""
    order = _PREDICTOR_ORDER
    gram = gram_matrix(np.array([y[order - k : y.size - k] for k in range(order + 1)]))
    gram += (_DIAGONAL_LOAD * gram[0, 0] + 1e-300) * np.eye(order + 1)  # a flat line has no power
    return np.append(1, -np.linalg.solve(gram[1:, 1:], gram[1:, 0]))


def closed_eye_prefilters(x: np.ndarray, ui: float) -> Iterator[Prefilter]:
    """Yield the prefilters to try: whitening, then fixed FFEs for data that are not random."""
    yield whitening_prefilter(x, ui)
    for weights in _FFE_PRESETS:
        yield Prefilter(ui, np.array(weights), np.arange(-1, 2), _FFE_CUTOFF)


def find_edges(
    x: np.ndarray, prefilter: Prefilter | None = None, max_count: int | None = None
) -> np.ndarray:
    """Return the positions in `x` of its first edges, or of those behind a `prefilter`."""
    if prefilter is None:
        return _middle_crossings(x, max_count)
    edges = _middle_crossings(prefilter.apply(x), max_count, fast=max_count is None)
    return prefilter.to_input_positions(edges)


def decimation_factor(ui: float) -> int:
    """Return 1, or the largest even number of samples to sum that leaves four sums a symbol."""
    return max(2 * int(ui / 8 + 0.01), 1)  # 7.92 samples a symbol count as 8: the rate may be off


def find_edges_in_sums(
    sums: np.ndarray, factor: int, prefilter: Prefilter | None = None, origin: int = 0
) -> np.ndarray:
    """Like `find_edges`, from a record's `block_sums`. Positions count from its sample `origin`."""
    if prefilter is None:
        edges = _middle_crossings(sums, fast=True)
    else:
        prefilter = prefilter.for_block_sums(factor)
        y = prefilter.apply(sums, is_block_sums=True)
        edges = prefilter.to_input_positions(_middle_crossings(y, fast=True))
    edges *= factor
    edges += (factor - 1) / 2 - origin
    return edges


def _middle_crossings(
    y: np.ndarray, max_count: int | None = None, *, fast: bool = False
) -> np.ndarray:
    """Return the crossings of the middle level. `fast` finds all those of a smooth copy."""
    if y.size < MIN_EDGES:
        return np.empty(0)
    middle, swing = middle_and_swing(y)
    if fast:
        return find_crossings(y, middle, "fast_cubic").positions
    return find_crossings(
        y, middle, hysteresis=_HYSTERESIS * swing, max_count=max_count, sinc_steps=_SINC_STEPS
    ).positions
