"""Drawing the density of a long record at the cost of a pass over its samples.

Each trace is cut into segments of about a quarter of a sample. A band-limited segment that short is
fixed by its two ends and its bend, so segments of one phase that agree in those coincide. One of
them is drawn, with the count of all. The picture thus holds only real traces, every trace counts in
it, and a rare one is drawn as it is. Near a mask, nothing is merged.
"""

import math

import numpy as np

from sdla_xr.core.jit import kernel
from sdla_xr.measure.eye.canvas import Canvas, Segments

# With so many segments to a sample, a sine at 0.4 of the sample rate leaves the parabola through a
# segment's ends by under 0.3 % of its amplitude.
MIN_SEGMENTS_PER_SAMPLE = 3.5
# Sorting a segment costs about as much as drawing two columns, so narrower ones gain nothing.
MIN_SEGMENT_COLUMNS = 4
# A bend is how far the middle of a segment lies from its chord. It is counted in half steps, up to
# this many each way. Neighbouring bends have cells of their own, and others must share them.
_BEND_PARTS, _MAX_BEND, _BEND_CELLS = 2, 120, 4
# In steps. A guarded region is widened by this, for the cell's size and the difference in bend.
_GUARD_STEPS = 1.5
# One in so many segments of a cell is drawn, so that a common cell is filled evenly.
_MAX_WEIGHT = 250
# In place of a cell's count: its segments may reach a guarded region.
_GUARDED = 255
# A segment that climbs by more than this share of all steps is not merged, which bounds the table.
_MAX_CLIMB_SHARE = 1 / 6
# The table then has 256 MB of addresses, of which the traces touch a small part.
_MAX_CELLS = 2**27
# A segment is less than so many points long, and the cubic along it needs so many. The list of
# segments to draw also has a start and a stride for each.
_MAX_LENGTH, _POINTS, _LIST_COLUMNS = 2, 6, 8
# That list has room for all segments of so many blocks of traces. Usually one in fifty is listed.
_LISTED_BLOCKS = 3
# The ends of the segments of so many traces stay in the processor's first cache.
_BATCH_TRACES = 32
# Positions in a block are kept in fixed point, which spares two conversions for each.
_FIXED_BITS = 30
_FIXED_ONE = 2**_FIXED_BITS
_unsigned = np.uint64  # such an index needs no test for wrapping


def segment_width(columns: int, samples_per_ui: float, steps: int) -> int | None:
    """Return the columns in one segment; None if that is too few, or the `steps` too many."""
    widest = int(columns / (MIN_SEGMENTS_PER_SAMPLE * samples_per_ui))
    width = next((n for n in range(widest, MIN_SEGMENT_COLUMNS - 1, -1) if columns % n == 0), None)
    return (
        width if width and _cell_count(_table_shape(columns // width, steps)) < _MAX_CELLS else None
    )


def _table_shape(parts: int, steps: int) -> tuple[int, int, int]:
    return parts, 2 * int(steps * _MAX_CLIMB_SHARE) + 1, steps


def _cell_count(shape: tuple[int, int, int]) -> int:
    return _BEND_CELLS * math.prod(shape)


def _empty_list(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return room for the points and the numbers of so many segments to draw."""
    return np.empty((rows, _LIST_COLUMNS), np.float32), np.empty((rows, 3), np.int32)


class SegmentMerger:
    """Draws traces on a `canvas`, and merges segments `width` columns wide that agree to a `step`.

    `step` is in volts, as are the guarded `regions`: [region, lowest or highest, column].
    """

    def __init__(self, canvas: Canvas, width: int, step: float, regions: np.ndarray) -> None:
        self.canvas, self.width, self.steps_per_row = canvas, width, canvas.row_height / step
        steps = int(canvas.row_count * self.steps_per_row) + 1
        self.shape = _table_shape(canvas.columns // width, steps)
        # By part of the UI, climb, bend and first step: the count that is not yet drawn, and the
        # first segment's bend. A last cell takes the segments that fit no other.
        self.cells = np.zeros(2 * _cell_count(self.shape) + 2, np.uint8)
        self.cells[-2] = _GUARDED
        slack = _GUARD_STEPS * np.array([[-1], [1]])
        self.regions = canvas.to_rows(regions) * self.steps_per_row + slack
        ends = _BATCH_TRACES * (self.shape[0] + 1)
        self.scratch = np.zeros((6, ends), np.float32), np.zeros((3, ends), np.int32)
        self.scratch[1][2] = np.arange(ends) % (self.shape[0] + 1) * self.shape[1]
        self.listed = _empty_list(0)
        self.count = 0
        self.firsts: list[tuple[Segments, np.ndarray]] = []

    def add(self, traces: Segments) -> None:
        """Count whole `traces`, whose points are float32."""
        if traces.strides.max() * self.width >= _MAX_LENGTH:  # the clock has a gap
            self.canvas.draw(traces, self.canvas.columns)
            return
        most = traces.starts.size * self.shape[0]
        if self.count + most > len(self.listed[0]):
            self._draw_listed()
            if _LISTED_BLOCKS * most > 2 * len(self.listed[0]):
                self.listed = _empty_list(_LISTED_BLOCKS * most)
        y, starts, strides = traces.y, traces.starts, traces.strides
        layout = self.width, self.steps_per_row, self.shape, self.regions, self.cells
        self.count = _merge_traces(
            y, starts, strides, *layout, *self.scratch, *self.listed, self.count
        )

    def finish(self) -> None:
        """Draw all that is left. The first segment of each cell takes the cell's count."""
        self._draw_listed()
        for firsts, places in self.firsts:
            counts = self.cells[2 * places].astype(np.int32)
            self.canvas.draw(firsts._replace(weights=counts), self.width)

    def _draw_listed(self) -> None:
        """Draw the listed segments, but put aside those that are the first of their cell."""
        parts, weights, places = self.listed[1][: self.count].T
        # One part of the UI after the other, so that its counts stay in the processor's cache.
        order = np.argsort(parts.astype(np.int16), kind="stable")
        is_first = weights[order] == 0
        self.canvas.draw(self._segments(order[~is_first]), self.width)
        self.firsts.append((self._segments(order[is_first]), places[order[is_first]]))
        self.count = 0

    def _segments(self, chosen: np.ndarray) -> Segments:
        points, numbers = (each.take(chosen, axis=0) for each in self.listed)
        starts = points[:, _POINTS] + _LIST_COLUMNS * np.arange(chosen.size)
        strides, columns = points[:, _POINTS + 1].astype(float), numbers[:, 0] * self.width
        return Segments(points.ravel(), starts, strides, columns, numbers[:, 1].copy())


@kernel()
def _merge_traces(
    y: np.ndarray,
    starts: np.ndarray,
    strides: np.ndarray,
    width: int,
    steps_per_row: float,
    shape: tuple[int, int, int],
    regions: np.ndarray,
    cells: np.ndarray,
    floats: np.ndarray,
    integers: np.ndarray,
    points: np.ndarray,
    numbers: np.ndarray,
    count: int,
) -> int:
    """Count the segments in their cells, and add those to draw to a list. Return its new `count`.

    The list has each one's `points`, start and stride, and the `numbers` of its part, its weight
    and its cell. The weight of a cell's first segment is 0.
    """
    (parts, climbs, steps), places, bends = shape, integers[0], integers[1]
    for first in range(0, starts.size, _BATCH_TRACES):
        batch = slice(first, first + _BATCH_TRACES)
        size = _gather_ends(y, starts[batch], strides[batch], width, parts, floats)
        _locate_segments(size, steps_per_row, shape, floats, integers)
        for k in range(size // (parts + 1)):
            for n in range(_unsigned(k * (parts + 1)), _unsigned(k * (parts + 1) + parts)):
                at, bend, weight = _unsigned(2 * places[n]), bends[n], 1
                held, is_alike = cells[at], bend == cells[at + _unsigned(1)]
                if is_alike and _unsigned(np.int64(held) - 1) < _unsigned(_MAX_WEIGHT - 1):
                    cells[at] = held + 1
                    continue
                part = int(n) - k * (parts + 1)
                if is_alike and held == _MAX_WEIGHT:
                    cells[at], weight = 1, _MAX_WEIGHT
                elif held == 0:
                    step = places[n] % steps
                    stop = step + places[n] // (steps * _BEND_CELLS) % climbs - climbs // 2
                    cells[at], cells[at + _unsigned(1)] = _GUARDED, bend
                    if not _is_guarded(regions, part * width, width, step, stop, bend):
                        cells[at], weight = 1, 0
                start = starts[first + k] + part * width * strides[first + k]
                for j in range(_POINTS):
                    points[count, j] = y[int(start) + j]
                points[count, _POINTS] = start - int(start)
                points[count, _POINTS + 1] = strides[first + k]
                numbers[count, 0], numbers[count, 1], numbers[count, 2] = part, weight, places[n]
                count += 1
    return count


@kernel()
def _gather_ends(
    y: np.ndarray, starts: np.ndarray, strides: np.ndarray, width: int, parts: int, out: np.ndarray
) -> int:
    """Fill the rows of `out` for each end of a segment, and return the number of ends.

    The rows are the four points around the end, its place between them, and the segment's length.
    """
    size, one, two, three = _unsigned(0), _unsigned(1), _unsigned(2), _unsigned(3)
    a, b, c, d, t, lengths = out[0], out[1], out[2], out[3], out[4], out[5]
    for k in range(starts.size):
        length = np.float32(strides[k] * width)
        at, advance = int(starts[k] * _FIXED_ONE), int(strides[k] * width * _FIXED_ONE)
        for _ in range(parts + 1):
            i = _unsigned(at >> _FIXED_BITS)
            a[size], b[size], c[size], d[size] = y[i], y[i + one], y[i + two], y[i + three]
            t[size], lengths[size] = np.int32(at & (_FIXED_ONE - 1)), length
            at, size = at + advance, size + one
    return int(size)


@kernel(fastmath=True)
def _locate_segments(
    size: int, steps_per_row: float, shape: tuple[int, int, int], ends: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out[0]` with the cell of the segment after each end, and `out[1]` with its bend.

    `out[2]` is its part of the UI, times the number of climbs. Both loops vectorize.
    """
    parts, climbs, steps = shape
    a, b, c, d, t, lengths = ends[0], ends[1], ends[2], ends[3], ends[4], ends[5]
    places, bends, firsts = out[0], out[1], out[2]
    # Plain literals would promote the arithmetic to float64.
    one, sixth, scale = np.float32(1), np.float32(1 / 6), np.float32(steps_per_row)
    to_bend, no_bend = np.float32(steps_per_row * _BEND_PARTS / 16), np.float32(_MAX_BEND + 0.5)
    for n in range(size):
        at_b, at_c = a[n] - b[n] - b[n] + c[n], b[n] - c[n] - c[n] + d[n]
        share = t[n] * np.float32(1 / _FIXED_ONE)
        curvature = at_b + share * (at_c - at_b)
        slope = c[n] - b[n] + (share - one) * (at_b + at_c + curvature) * sixth
        a[n], b[n] = (b[n] + share * slope) * scale, curvature
    for n in range(size - 1):
        step = np.int32(a[n])
        climb = np.int32(np.int32(a[n + 1]) - step + climbs // 2)
        bend = np.int32((b[n] + b[n + 1]) * lengths[n] * lengths[n] * to_bend + no_bend)
        fits = (np.uint32(step) < np.uint32(steps)) & (np.uint32(climb) < np.uint32(climbs))
        fits &= np.uint32(bend) < np.uint32(2 * _MAX_BEND)
        own = ((firsts[n] + climb) * _BEND_CELLS + (bend & (_BEND_CELLS - 1))) * steps + step
        places[n] = own if fits else parts * climbs * _BEND_CELLS * steps
        bends[n] = bend


@kernel()
def _is_guarded(
    regions: np.ndarray, column: int, width: int, start: int, stop: int, bend: int
) -> bool:
    """Return whether the parabola from the step `start` to the step `stop` meets a region."""
    sag, before = 4 * (bend - _MAX_BEND) / _BEND_PARTS, start + 0.5
    for j in range(width):
        t = (j + 1) / width
        after = start + 0.5 + t * (stop - start - sag * (1 - t))
        for region in range(regions.shape[0]):
            low, high = regions[region, 0, column + j], regions[region, 1, column + j]
            if (before >= low or after >= low) and (before <= high or after <= high):
                return True
        before = after
    return False
