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
        self._used_rows = np.array([self.row_count, 0], np.uint64)

    def to_rows(self, volts: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """Return `volts` in rows from the bottom."""
        rows = np.multiply(volts, 1 / self.row_height, dtype=np.result_type(volts, dtype))
        rows -= self.first_row
        return rows.astype(dtype, copy=False)

    def draw(self, segments: Segments, width: int) -> None:
        """Add `segments` that are so many columns wide."""
        _draw_segments(*segments, width, self._shares, self._differences, self._used_rows)

    def counts(self) -> tuple[np.ndarray, int]:
        """Return the traces in each [column, row] that is in use, and the first row's number."""
        bottom, top = self._used_rows.tolist()
        counts = self._differences[:, bottom : top + 1].cumsum(axis=1)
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
    used_rows: np.ndarray,
) -> None:
    """Draw `Segments`, and widen the lowest and highest of the `used_rows` to hold them.

    In each column a trace is shared among the rows that it passes, so steep edges stay joined.
    `differences` holds the change of count from row to row, so any slope takes two additions.
    """
    top, lowest, highest = differences.shape[1] - 2.0, used_rows[0], used_rows[1]
    one, two, three = _unsigned(1), _unsigned(2), _unsigned(3)
    for first in range(0, width, _TILE_COLUMNS):
        last = first + _TILE_COLUMNS if first + _TILE_COLUMNS < width else width
        for k in range(starts.size):
            start, stride, weight, previous = starts[k], strides[k], weights[k], one
            column = columns[k] - 1
            for j in range(first, last + 1):
                position = start + j * stride
                i, t = _unsigned(int(position)), position - int(position)
                # The cubic through four points, a fraction t of the way from b to c.
                a, b, c, d = y[i], y[i + one], y[i + two], y[i + three]
                curvature = (2 - t) * (a - 2 * b + c) + (1 + t) * (b - 2 * c + d)
                value = b + t * (c - b + (t - 1) * curvature * (1 / 6))
                value = value if value < top else top
                row = _unsigned(int(value if value > 0 else 0.0))
                lowest, highest = row if row < lowest else lowest, row if row > highest else highest
                if j > first:
                    low = row if row < previous else previous
                    high = row + previous - low
                    share = shares[high - low] * weight
                    differences[_unsigned(column + j), low] += share
                    differences[_unsigned(column + j), high + one] -= share
                previous = row
    used_rows[0], used_rows[1] = lowest, highest
