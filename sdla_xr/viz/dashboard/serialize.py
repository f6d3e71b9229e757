"""Views as JSON for the page. Arrays are sent by name, so that a saved page holds each once."""

import base64
import hashlib
import zlib
from dataclasses import asdict
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from sdla_xr.viz.charts.chart import Chart, ChartAxis, ChartImage, ChartTrace
from sdla_xr.viz.charts.style import PALETTE, escape_markup
from sdla_xr.viz.dashboard.cards import Card, CardRow, TableCard

# The most cells along each side of an eye's image: more than a screen shows of one eye.
MAX_IMAGE_CELLS = 1024
# Points within this fraction of a step from an even grid are sent as start and step.
_EVEN_TOLERANCE = 1e-4
# Just inside the range of float32.
_MAX_FLOAT32 = 1e38
# Dropping the last 7 of a float32's 24 bits leaves five digits, and compresses better.
_ROUNDING_BIT, _KEPT_BITS = 0x40, 0xFFFFFF80
# A fast level, since a served page waits for it.
_ZLIB_LEVEL = 1
# The cells of an image are sent in steps of this fraction, so the page has each value to 0.5 %.
_CELL_STEP = 0.01

# A change to the receiver leaves the other eyes as they were, so they are encoded only once.
_encoded_images: WeakKeyDictionary[ChartImage, dict[int, tuple[dict[str, Any], str]]] = (
    WeakKeyDictionary()
)


def content_name(data: bytes) -> str:
    """Return a short name that is the same for the same content."""
    return hashlib.blake2b(data, digest_size=8).hexdigest()


def _encode_axis(axis: ChartAxis, span: tuple[float, ...] = ()) -> dict[str, Any]:
    return {
        "name": axis.name,
        "label": axis.label,
        "unit": axis.unit,
        "log": axis.log,
        "categories": [escape_markup(name) for name in axis.categories],
        "title": escape_markup(axis.title),
        "span": [float(end) for end in span],
    }


class ViewSerializer:
    """Encodes cards, and collects their compressed `arrays` by name."""

    def __init__(self, max_image_cells: int = MAX_IMAGE_CELLS) -> None:
        self.arrays: dict[str, str] = {}
        self._max_image_cells = max_image_cells

    def encode_rows(self, rows: list[CardRow]) -> list[dict[str, Any]]:
        """Return the rows of a view as plain values."""
        return [vars(row) | {"cards": [self._encode_card(c) for c in row.cards]} for row in rows]

    def encode_numbers(self, values: np.ndarray, *, exact: bool = False) -> dict[str, Any]:
        """Encode differences from the value nearest zero, to five digits or seven if `exact`."""
        values = np.asarray(values, float)
        finite = np.isfinite(values)
        if exact and values.size > 2 and finite.all():
            grid, step = np.linspace(values[0], values[-1], values.size, retstep=True)
            if np.abs(grid - values).max() <= _EVEN_TOLERANCE * abs(step):
                return {"start": float(values[0]), "step": float(step), "size": values.size}
        start = float(values[finite][np.abs(values[finite]).argmin()]) if finite.any() else 0.0
        differences = np.where(finite, (values - start).clip(-_MAX_FLOAT32, _MAX_FLOAT32), np.nan)
        bits = differences.astype("<f4").view("<u4")
        if not exact:
            bits = (bits + _ROUNDING_BIT) & _KEPT_BITS
        # All first bytes, then all second bytes and so on: similar bytes compress far better.
        planes = bits.astype("<u4").view(np.uint8).reshape(-1, 4).T
        return {"start": start, "name": self._store(planes.tobytes())}

    def _store(self, data: bytes) -> str:
        name = content_name(data)
        if name not in self.arrays:
            self.arrays[name] = _pack(data)
        return name

    def _encode_card(self, card: Card) -> dict[str, Any]:
        if isinstance(card, TableCard):
            return {"kind": "table", **asdict(card)}
        return self._encode_chart(card)

    def _encode_chart(self, chart: Chart) -> dict[str, Any]:
        x_span, y_span = chart.spans()
        return {
            "kind": "chart",
            "title": chart.title,
            "note": chart.note,
            "colour": chart.colour,
            "x": _encode_axis(chart.x, x_span),
            "y": _encode_axis(chart.y, y_span),
            "smith": chart.is_smith,
            "traces": [self._encode_trace(trace) for trace in chart.traces],
            "image": chart.image and self._encode_image(chart.image),
            "masks": [mask.T.tolist() for mask in chart.masks],
            "annotations": [[float(x), float(y), text] for x, y, text in chart.annotations],
        }

    def _encode_trace(self, trace: ChartTrace) -> dict[str, Any]:
        return {
            "x": self.encode_numbers(trace.x, exact=True),
            "y": self.encode_numbers(trace.y),
            "label": trace.label,
            "colour": trace.colour or PALETTE[0],
            "style": trace.style,
            "reduced": trace.reduced,
            "readings": [
                _encode_axis(axis) | {"values": self.encode_numbers(values)}
                for axis, values in trace.readings.items()
            ],
        }

    def _encode_image(self, image: ChartImage) -> dict[str, Any]:
        by_size = _encoded_images.setdefault(image, {})
        if self._max_image_cells not in by_size:
            by_size[self._max_image_cells] = _encode_cells(image, self._max_image_cells)
        description, packed = by_size[self._max_image_cells]
        self.arrays[description["name"]] = packed
        return description


def _pack(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data, _ZLIB_LEVEL)).decode()


def _encode_cells(image: ChartImage, max_cells: int) -> tuple[dict[str, Any], str]:
    """Encode each cell as its steps below the highest, counted from 1; an empty cell is 0."""
    values = image.with_max_cells(max_cells).values.astype(np.float32)
    low, high = image.colour_limits
    filled = values > 0
    codes = np.zeros(values.shape, "<u2")
    codes[filled] = 1.5 - np.log(values[filled] / np.float32(high)) / _CELL_STEP
    planes = codes.view(np.uint8).reshape(-1, 2).T.tobytes()
    description = {
        "name": content_name(planes),
        "shape": codes.shape,
        "bounds": [float(edge) for edge in image.bounds],
        "limits": [low, high],
        "step": _CELL_STEP,
        "quantity": image.quantity.label,
        "reduced": values.shape != image.values.shape,
    }
    return description, _pack(planes)
