"""Drawing traces into the counts of an eye's density, column by column."""

import math
from typing import NamedTuple

import numpy as np

from sdla_xr.core.jit import kernel

# The count of one trace in one column. Integers leave a cell that no trace touches at exactly 0.
_ONE_TRACE = 2**28
# The counts of so many columns stay in the processor's cache while all traces pass through them.
_TILE_COLUMNS = 16
_unsigned = np.uint64  # such an index needs no test for wrapping


class Segments(NamedTuple):
    """Traces, or equal parts of them, along the cubic through the points `y`, which are in rows.

    Segment k begins one point after the position `starts[k]` in `y`, in the column `columns[k]`. It
    advances by `strides[k]` points in each column, and stands for `weights[k]` traces.
    """

    y: np.ndarray
    starts: np.ndarray
    strides: np.ndarray
    columns: np.ndarray
    weights: np.ndarray


class Canvas:
    """Counts over one UI, for samples that `span` so many volts from the `lowest`."""

    def __init__(self, columns: int, lowest: float, span: float, row_height: float) -> None:
        self.columns, self.row_height = columns, row_height
        # Between its samples a trace may overshoot them, so leave half the span free on each side.
        self.first_row = math.floor((lowest - span / 2) / row_height)
        self.row_count = math.ceil(2 * span / row_height)
        self._differences = np.zeros((columns, self.row_count + 1), np.int64)
        self._shares = _ONE_TRACE // np.arange(1, self.row_count + 1)

    def to_rows(self, volts: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """Return `volts` in rows from the bottom."""
        rows = np.multiply(volts, 1 / self.row_height, dtype=np.result_type(volts, dtype))
        rows -= self.first_row
        return rows.astype(dtype, copy=False)

    def draw(self, segments: Segments, width: int) -> None:
        """Add `segments` that are so many columns wide."""
        _draw_segments(*segments, width, self._shares, self._differences)

    def counts(self) -> tuple[np.ndarray, int]:
        """Return the traces in each [column, row] that is in use, and the first row's number."""
        bottom, stop = np.flatnonzero(np.bitwise_or.reduce(self._differences))[[0, -1]].tolist()
        counts = self._differences[:, bottom:stop].cumsum(axis=1)
        return counts / _ONE_TRACE, self.first_row + bottom


@kernel(fastmath=True)
def _draw_segments(
    y: np.ndarray,
    starts: np.ndarray,
    strides: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    width: int,
    shares: np.ndarray,
    differences: np.ndarray,
) -> None:
    """Draw `Segments`.

    In each column a trace is shared among the rows that it passes, so steep edges stay joined.
    `differences` holds the change of count from row to row, so any slope takes two additions.
    """
    top = differences.shape[1] - 2.0
    one, two, three = _unsigned(1), _unsigned(2), _unsigned(3)
    for first in range(0, width, _TILE_COLUMNS):
        last = first + _TILE_COLUMNS if first + _TILE_COLUMNS < width else width
        for k in range(starts.size):
            start, stride, weight, previous = starts[k], strides[k], weights[k], one
            column, whole = columns[k] - 1, -2.0
            b = linear = square = cube = 0.0
            for j in range(first, last + 1):
                position = start + j * stride
                if position >= whole + 1:  # the cubic through the next four points, from b to c
                    i, whole = _unsigned(int(position)), float(int(position))
                    a, b, c, d = y[i], float(y[i + one]), y[i + two], y[i + three]
                    square, cube = (a - 2 * b + c) / 2, (d - 3 * (float(c) - b) - a) * (1 / 6)
                    linear = c - b - square - cube
                t = position - whole
                value = b + t * (linear + t * (square + t * cube))
                value = value if value < top else top
                row = _unsigned(int(value if value > 0 else 0.0))
                if j > first:
                    low = row if row < previous else previous
                    high = row + previous - low
                    share = shares[high - low] * weight
                    differences[_unsigned(column + j), low] += share
                    differences[_unsigned(column + j), high + one] -= share
                previous = row
