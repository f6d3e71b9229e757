"""The density of an eye diagram: traces drawn into counts that can be added chunk by chunk."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sdla_xr.core.jit import kernel
from sdla_xr.dsp.sinc import Sinc, sinc_interpolate
from sdla_xr.measure.eye.canvas import Canvas, Segments
from sdla_xr.measure.eye.merging import SegmentMerger, segment_width
from sdla_xr.measure.symbols import SlicedSignal

# Traces are drawn on at least this many rows for each row of the result, so that whole rows can be
# merged later and the eye still fills most of the picture.
ROW_OVERSAMPLING = 3
# One in this many rows of the result stays empty above the traces, and as many below.
MARGIN_DIVISOR = 64
# Traces are drawn along a cubic through an upsampled copy. From this many samples per symbol,
# upsampling by 2 gives the cubic 12 points per symbol; with fewer, or at corners, 4 is used.
MIN_SAMPLES_PER_UI_TO_DOUBLE = 6
# So many traces are drawn one by one before any are merged. They show a mask's margin to about 4
# standard deviations, so that few of the later traces can lower it.
_FIRST_TRACES = 8000
# Segments are merged within one row of the result, or of a result with this many rows if finer.
_MIN_MERGE_ROWS = 512
# Samples drawn at a time, so that their upsampled copy stays in the processor's cache.
_BLOCK_SAMPLES = 2**15
# So many samples stay in its first cache from one pair of taps to the next.
_CACHE_BLOCK = 2000
_SINC = Sinc.for_ratio(1.0)
_HALF = _SINC.half
# The weights of the samples after a point at 1/4, 1/2 and 3/4 of a sample. Those of the samples
# before it are their mirror images, so both sides are weighed at once, as sums and differences.
_EARLY, _MIDDLE, _LATE = _SINC.taps(np.arange(1, 4) / 4)[:, _HALF:]
_FOLDED_TAPS = np.array([_MIDDLE, (_LATE + _EARLY) / 2, (_LATE - _EARLY) / 2], np.float32)


class EyeDensity(NamedTuple):
    """`counts[column, row]` over one UI. Row r starts at (`first_row` + r) * `row_height` volts.

    Row heights are powers of two, so that densities of any range can be added without blurring.
    """

    counts: np.ndarray
    first_row: int
    row_height: float

    @property
    def stop_row(self) -> int:
        """The number of the row above the last."""
        return self.first_row + self.counts.shape[1]


# From the density of the first traces and the range of all samples, to the volts between which
# nothing may be merged, as [region, lowest or highest, column].
Guard = Callable[[EyeDensity, float], np.ndarray]


def phase_axis(columns: int) -> np.ndarray:
    """Return the middle of each column, in UI: crossings are at 0 and 1, and the eye at 0.5."""
    return (np.arange(columns) + 0.5) * 2 / columns - 0.5


def draw_density(
    signal: SlicedSignal, rows: int, columns: int, merge: bool = False, guard: Guard | None = None
) -> EyeDensity:
    """Draw one UI of the waveform around each of its sampling positions.

    With `merge`, segments of traces that coincide are drawn once, with their count, except in the
    regions that `guard` names for the first traces.
    """
    starts, stops = _symbol_borders(signal)
    drawn = signal.volts[int(starts[0]) : int(stops[-1]) + 2]
    lowest = float(drawn.min())
    span = float(drawn.max()) - lowest
    canvas = Canvas(columns, lowest, span, _row_height(span, rows))
    steps = max(rows, _MIN_MERGE_ROWS)
    width = segment_width(columns, signal.ui, 2 * steps) if merge else None
    # float32 is good to a thousandth of a row, and has a kernel that upsamples far faster.
    merger, dtype = None, np.float32 if width else np.float64
    for count, block in _upsampled_blocks(signal, starts, stops, canvas, dtype):
        if width and not merger and count >= _FIRST_TRACES:
            regions = guard(_read_canvas(canvas), span) if guard else np.empty((0, 2, columns))
            merger = SegmentMerger(canvas, width, span / steps, regions)
        if merger:
            merger.add(block)
        else:
            canvas.draw(block, columns)
    if merger:
        merger.finish()
    return _read_canvas(canvas)


def _read_canvas(canvas: Canvas) -> EyeDensity:
    return EyeDensity(*canvas.counts(), canvas.row_height)


def _upsampled_blocks(
    signal: SlicedSignal, starts: np.ndarray, stops: np.ndarray, canvas: Canvas, dtype: type
) -> Iterator[tuple[int, Segments]]:
    """Yield the whole traces block by block, each time with the number of those before them."""
    band_limited, columns = signal.band_limited, canvas.columns
    factor = 2 if signal.ui >= MIN_SAMPLES_PER_UI_TO_DOUBLE and band_limited else 4
    firsts = np.searchsorted(starts, np.arange(starts[0], starts[-1], _BLOCK_SAMPLES))
    for first, last in pairwise(np.unique(np.r_[0, firsts, starts.size]).tolist()):
        start, stop = int(starts[first]) - 2, int(stops[last - 1]) + 5  # room for the cubic
        volts = _padded_slice(signal.volts, start - _SINC.half, stop + _SINC.half + 1)
        in_rows = canvas.to_rows(volts, dtype)
        trace = np.asarray(_upsample(in_rows, stop - start, factor, band_limited), in_rows.dtype)
        left, right = ((at[first:last] - start) * factor for at in (starts, stops))
        zeros = np.zeros(left.size, np.int32)
        yield first, Segments(trace, left - 1, (right - left) / columns, zeros, zeros + 1)


def _symbol_borders(signal: SlicedSignal) -> tuple[np.ndarray, np.ndarray]:
    """Return where each symbol starts and stops: at the clock's edges, if it has neighbours."""
    centres = signal.centres
    borders = np.empty(centres.size + 1)
    if signal.reference_edge == "middle":  # in place, as this is the usual case
        np.add(centres[1:], centres[:-1], out=borders[1:-1])
        borders[1:-1] /= 2
        borders[[0, -1]] = centres[[0, -1]] + (centres[[0, -1]] - borders[[1, -2]])
    else:
        borders[1:-1] = signal.clock_edges(np.arange(1, centres.size))
        borders[[0, -1]] = centres[[0, -1]] + np.array([-0.5, 0.5]) * signal.ui
    borders.clip(0, signal.volts.size - 1, out=borders)
    starts, stops = borders[:-1], borders[1:]
    if signal.bursts:
        starts, firsts, lasts = starts.copy(), signal.bursts.firsts, signal.bursts.lasts
        starts[firsts], stops[lasts] = (
            centres[firsts] - signal.ui / 2,
            centres[lasts] + signal.ui / 2,
        )
    return starts, stops


def add_densities(a: EyeDensity, b: EyeDensity, rows: int) -> EyeDensity:
    """Return the sum of two densities, fine enough for a result of so many `rows`."""
    bottom = min(each.first_row * each.row_height for each in (a, b))
    top = max(each.stop_row * each.row_height for each in (a, b))
    row_height = max(a.row_height, b.row_height, _row_height(top - bottom, rows))
    a, b = _merge_rows(a, row_height), _merge_rows(b, row_height)
    first_row = min(a.first_row, b.first_row)
    counts = np.zeros((a.counts.shape[0], max(a.stop_row, b.stop_row) - first_row))
    for each in (a, b):
        counts[:, each.first_row - first_row : each.stop_row - first_row] += each.counts
    return EyeDensity(counts, first_row, row_height)


def rebin_density(
    density: EyeDensity, rows: int, voltage_range: tuple[float, float] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the traces in each cell of (row, column) over two UI, and the volts of each row."""
    columns, fine_rows = density.counts.shape
    if voltage_range is None:
        factor = math.ceil(fine_rows / (rows - 2 * max(rows // MARGIN_DIVISOR, 1)))
        borders = (fine_rows - rows * factor) // 2 + factor * np.arange(rows + 1)
        used = np.flatnonzero((borders[1:] > 0) & (borders[:-1] < fine_rows))
        cells = np.zeros((columns, rows))
        cells[:, used] = np.add.reduceat(density.counts, borders[used].clip(0), axis=1)
    else:
        borders = np.linspace(*voltage_range, rows + 1) / density.row_height - density.first_row
        cumulative = np.pad(density.counts.cumsum(axis=1), ((0, 0), (1, 0)))
        cells = np.diff([np.interp(borders, np.arange(fine_rows + 1), each) for each in cumulative])
    voltage = (density.first_row + (borders[:-1] + borders[1:]) / 2) * density.row_height
    return cells.T[:, (np.arange(2 * columns) + columns // 2) % columns], voltage


def _row_height(span: float, rows: int) -> float:
    return 2.0 ** math.floor(math.log2(span / (ROW_OVERSAMPLING * rows)))


def _merge_rows(density: EyeDensity, row_height: float) -> EyeDensity:
    factor = round(row_height / density.row_height)
    if factor == 1:
        return density
    new_row = np.arange(density.first_row, density.stop_row) // factor
    starts = np.flatnonzero(np.diff(new_row, prepend=new_row[0] - 1))
    return EyeDensity(np.add.reduceat(density.counts, starts, axis=1), int(new_row[0]), row_height)


def _padded_slice(x: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Return x[start:stop], with the end samples held where that lies outside `x`."""
    if start >= 0 and stop <= x.size:
        return x[start:stop]
    return np.pad(x[max(start, 0) : stop], (max(-start, 0), max(stop - x.size, 0)), mode="edge")


def _upsample(x: np.ndarray, count: int, factor: int, band_limited: bool) -> np.ndarray:
    """Upsample the `count` samples of `x` that follow the sinc's margin."""
    if band_limited and x.dtype == np.float32:
        out = np.empty(4 * count, np.float32)
        _upsample_by_four(x, _FOLDED_TAPS, np.empty((3, _CACHE_BLOCK), np.float32), out)
        return np.ascontiguousarray(out[:: 4 // factor])
    if band_limited:
        return sinc_interpolate(x, _SINC.half, 1 / factor, count * factor, _SINC)
    return np.interp(_SINC.half + np.arange(count * factor) / factor, np.arange(x.size), x)


@kernel(fastmath=True)
def _upsample_by_four(x: np.ndarray, taps: np.ndarray, sums: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` as `sinc_interpolate` would. The loops over the samples vectorize."""
    middle, even, odd = sums[0], sums[1], sums[2]
    for first in range(0, out.size // 4, middle.size):
        size = min(middle.size, out.size // 4 - first)
        for i in range(size):
            middle[i] = even[i] = odd[i] = 0
        for k in range(0, _HALF, 2):
            before, after = x[first + _HALF - k - 1 :], x[first + _HALF + k + 1 :]
            m0, e0, o0 = taps[0, k], taps[1, k], taps[2, k]
            m1, e1, o1 = taps[0, k + 1], taps[1, k + 1], taps[2, k + 1]
            for i in range(size):
                a, b, c, d = before[i], before[i + 1], after[i], after[i + 1]
                middle[i] += m0 * (c + b) + m1 * (d + a)
                even[i] += e0 * (c + b) + e1 * (d + a)
                odd[i] += o0 * (c - b) + o1 * (d - a)
        own, block = x[first + _HALF :], out[4 * first :]
        for i in range(size):
            block[4 * i], block[4 * i + 1] = own[i], even[i] - odd[i]
            block[4 * i + 2], block[4 * i + 3] = middle[i], even[i] + odd[i]
