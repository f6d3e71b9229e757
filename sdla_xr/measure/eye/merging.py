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
# A bend is how far the middle of a segment lies from its chord. It is kept in these parts of a
# step, and segments are merged if their bends differ by half a step at most.
_BEND_PARTS, _MAX_BEND_DIFFERENCE, _MAX_BEND = 8, 4, 120
# In steps. A guarded region is widened by this, for the cell's size and the difference in bend.
_GUARD_STEPS = 1.5
# One in so many segments of a cell is drawn, so that a common cell is filled evenly.
_MAX_WEIGHT = 250
# In place of a cell's count: its segments may reach a guarded region.
_GUARDED = 255
# A segment that climbs by more than this share of all steps is not merged, which bounds the table.
_MAX_CLIMB_SHARE = 1 / 8
# The points that the cubic needs along a segment that is less than two points long.
_KEPT_POINTS = 6
# The ends of the segments of so many traces stay in the processor's first cache.
_BATCH_TRACES = 48
# Positions in a block are kept in fixed point, which spares two conversions for each.
_FIXED_BITS = 30
_FIXED_ONE = 2**_FIXED_BITS
_unsigned = np.uint64  # such an index needs no test for wrapping


def segment_width(columns: int, samples_per_ui: float) -> int | None:
    """Return the columns in one segment; None if the segments would be too narrow to merge."""
    widest = int(columns / (MIN_SEGMENTS_PER_SAMPLE * samples_per_ui))
    return next((n for n in range(widest, MIN_SEGMENT_COLUMNS - 1, -1) if columns % n == 0), None)


class SegmentMerger:
    """Draws traces on a `canvas`, and merges segments `width` columns wide that agree to a `step`.

    `step` is in volts, as are the guarded `regions`: [region, lowest or highest, column].
    """

    def __init__(self, canvas: Canvas, width: int, step: float, regions: np.ndarray) -> None:
        self.canvas, self.width, self.steps_per_row = canvas, width, canvas.row_height / step
        steps = int(canvas.row_count * self.steps_per_row) + 1
        climbs = 2 * int(steps * _MAX_CLIMB_SHARE) + 1
        self.shape = canvas.columns // width, steps, climbs
        # By segment, step at its start and climb: the count not yet drawn, and the first's bend.
        # A last cell takes the segments that fit no other.
        self.cells = np.zeros((math.prod(self.shape) + 1, 2), np.uint8)
        self.cells[-1] = _GUARDED
        slack = _GUARD_STEPS * np.array([[-1], [1]])
        self.regions = canvas.to_rows(regions) * self.steps_per_row + slack
        self.kept: list[tuple[Segments, np.ndarray]] = []

    def add(self, traces: Segments) -> None:
        """Count whole `traces`, and draw those of their segments that must be drawn now."""
        parts, cells = self.shape[0], self.cells.ravel()
        places, bends = np.empty((2, traces.starts.size, parts + 1), np.int32)
        scratch = np.empty((7, _BATCH_TRACES * (parts + 1)), np.float32)
        layout = self.width, self.steps_per_row, *self.shape
        _locate_segments(*traces[:3], *layout, scratch, places.ravel(), bends.ravel())
        numbers, weights = np.empty((2, places.size), np.int32)
        count = _count_segments(places, bends, cells, self.shape, self.regions, numbers, weights)

        trace, part = np.divmod(numbers[:count], parts + 1)
        place, weights = places[trace, part], weights[:count]
        strides, columns = traces.strides[trace], part * self.width
        starts = traces.starts[trace] + columns * strides
        listed = Segments(traces.y, starts, strides, columns, weights)
        self.canvas.draw(_select(listed, weights > 0), self.width)
        self._keep(_select(listed, weights == 0), place[weights == 0])

    def _keep(self, firsts: Segments, places: np.ndarray) -> None:
        """Keep the first segments of these cells, with copies of their points."""
        whole = firsts.starts.astype(np.intp)
        points = firsts.y.take(whole[:, None] + np.arange(_KEPT_POINTS), mode="clip").ravel()
        starts = firsts.starts - whole + _KEPT_POINTS * np.arange(whole.size)
        self.kept.append((firsts._replace(y=points, starts=starts), places))

    def finish(self) -> None:
        """Draw the first segment of each cell, with the count that is left."""
        for firsts, places in self.kept:
            counts = self.cells[places, 0].astype(np.int32)
            self.canvas.draw(firsts._replace(weights=counts), self.width)


def _select(segments: Segments, chosen: np.ndarray) -> Segments:
    return Segments(segments.y, *(each[chosen] for each in segments[1:]))


@kernel(fastmath=True)
def _locate_segments(
    y: np.ndarray,
    starts: np.ndarray,
    strides: np.ndarray,
    width: int,
    steps_per_row: float,
    parts: int,
    steps: int,
    climbs: int,
    scratch: np.ndarray,
    places: np.ndarray,
    bends: np.ndarray,
) -> None:
    """Fill in each segment's place among the cells, and its bend. Each trace has one spare entry.

    The passes over a batch are separate loops, so that all but the first vectorize.
    """
    # Plain literals would promote the arithmetic to float64.
    one, sixth, scale = np.float32(1), np.float32(1 / 6), np.float32(steps_per_row)
    a, b, c, d, t = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    lengths, firsts = scratch[5], scratch[6]
    to_bend, no_bend = np.float32(steps_per_row * _BEND_PARTS / 16), np.float32(_MAX_BEND + 0.5)
    for n in range(firsts.size):
        firsts[n] = n % (parts + 1) * steps
    for first in range(0, starts.size, _BATCH_TRACES):
        size = _unsigned(0)
        for k in range(first, min(first + _BATCH_TRACES, starts.size)):
            at, length = int(starts[k] * _FIXED_ONE), int(strides[k] * width * _FIXED_ONE)
            points = np.float32(strides[k] * width)
            for _ in range(parts + 1):
                i = _unsigned(at >> _FIXED_BITS)
                a[size], b[size] = y[i], y[i + _unsigned(1)]
                c[size], d[size] = y[i + _unsigned(2)], y[i + _unsigned(3)]
                t[size], lengths[size] = np.int32(at & (_FIXED_ONE - 1)), points
                at, size = at + length, size + _unsigned(1)
        for n in range(size):
            at_b, at_c = a[n] - b[n] - b[n] + c[n], b[n] - c[n] - c[n] + d[n]
            share = t[n] * np.float32(1 / _FIXED_ONE)
            second = at_b + share * (at_c - at_b)
            slope = c[n] - b[n] + (share - one) * (at_b + at_c + second) * sixth
            a[n], b[n] = (b[n] + share * slope) * scale, second
        place, bend = places[first * (parts + 1) :], bends[first * (parts + 1) :]
        for n in range(int(size) - 1):
            step = np.int32(a[n])
            climb = np.int32(a[n + 1]) - step + climbs // 2
            bend[n] = np.int32((b[n] + b[n + 1]) * lengths[n] * lengths[n] * to_bend + no_bend)
            fits = (step >= 0) & (step < steps) & (climb >= 0) & (climb < climbs)
            fits &= (bend[n] > 0) & (bend[n] < 2 * _MAX_BEND) & (lengths[n] < 2)
            own = (np.int32(firsts[n]) + step) * climbs + climb
            place[n] = own if fits else parts * steps * climbs


@kernel()
def _count_segments(
    places: np.ndarray,
    bends: np.ndarray,
    cells: np.ndarray,
    shape: tuple[int, int, int],
    regions: np.ndarray,
    numbers: np.ndarray,
    weights: np.ndarray,
) -> int:
    """Count the segments in their cells, and list those to draw. Return the length of the list.

    It has each one's number in `places`, and its weight: 0 for the first of a cell.
    """
    (parts, steps, climbs), count = shape, 0
    width = regions.shape[2] // parts
    for k in range(places.shape[0]):
        for part in range(parts):
            at, bend, weight = _unsigned(2 * places[k, part]), bends[k, part], 1
            held, difference = cells[at], bend - cells[at + _unsigned(1)]
            is_alike = _unsigned(difference + _MAX_BEND_DIFFERENCE) <= 2 * _MAX_BEND_DIFFERENCE
            if is_alike and _unsigned(held - 1) < _unsigned(_MAX_WEIGHT - 1):
                cells[at] = held + 1
                continue
            if is_alike and held == _MAX_WEIGHT:
                cells[at], weight = 1, _MAX_WEIGHT
            elif held == 0:
                step = places[k, part] // climbs % steps
                stop = step + places[k, part] % climbs - climbs // 2
                cells[at], cells[at + _unsigned(1)] = _GUARDED, bend
                if not _is_guarded(regions, part * width, width, step, stop, bend):
                    cells[at], weight = 1, 0
            numbers[count], weights[count] = k * (parts + 1) + part, weight
            count += 1
    return count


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
