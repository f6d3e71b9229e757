"""The link's diagram as a picture: where each shape lies, and the same as SVG."""

import re
import unicodedata
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

from sdla_xr.link.diagram import DiagramItem, DiagramRow

# All in pixels, and only for the look. No font is at hand, so a character has a generous width.
NAME_SIZE, DETAIL_SIZE, TITLE_SIZE = 13, 11, 10.5
_CHARACTER_WIDTH, _MAX_CHARACTERS = 0.66, 24
_MARGIN, _TITLE_WIDTH, _WIRE, _PADDING = 10, 92, 22, 10
_ROW_HEIGHT, _BOX_HEIGHT, _POINT_HEIGHT, _MIN_BOX_WIDTH = 46, 38, 24, 60
TEXT, MUTED, WIRE = "#1b2430", "#5d6878", "#8793a4"
# The fill and the outline of each kind of item. A test point may bring its own colour.
_COLOURS = {
    "block": ("#f4f7fc", "#44526a"),
    "end": ("#e3e8ef", "#e3e8ef"),
    "point": ("#ffffff", "#1f6fd0"),
    "tap": ("#ffffff", MUTED),
}


class DiagramShape(NamedTuple):
    """A rounded box with its centre at `x`, `y`; y runs downward."""

    x: float
    y: float
    width: float
    height: float
    radius: float
    name: str
    detail: str
    fill: str
    outline: str
    text_colour: str
    dashed: bool


class DiagramLayout(NamedTuple):
    """The picture's size, its shapes, its wires (x0, x1, y) and its row titles (x, y, text)."""

    width: float
    height: float
    shapes: list[DiagramShape]
    wires: list[tuple[float, float, float]]
    titles: list[tuple[float, float, str]]


def _shortened(text: object) -> str:
    """Return text that fits a box, without the control characters that XML does not allow."""
    plain = re.sub(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", str(text))
    return plain if len(plain) <= _MAX_CHARACTERS else plain[: _MAX_CHARACTERS - 1] + "…"


def _text_width(text: str, size: float) -> float:
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return (len(text) + wide) * _CHARACTER_WIDTH * size


def _shape(item: DiagramItem, left: float, y: float) -> DiagramShape:
    name, detail = _shortened(item["name"]), _shortened(item.get("detail") or "")
    width = max(_text_width(name, NAME_SIZE), _text_width(detail, DETAIL_SIZE)) + 2 * _PADDING
    fill, outline = _COLOURS[item["kind"]]
    outline = item.get("colour") or outline
    dashed = item["kind"] == "tap" or bool(item.get("bypassed"))
    if item["kind"] in ("point", "tap"):
        size, colour = (width, _POINT_HEIGHT, _POINT_HEIGHT / 2), outline
    else:
        size, colour = (max(width, _MIN_BOX_WIDTH), _BOX_HEIGHT, 5), MUTED if dashed else TEXT
    return DiagramShape(left + size[0] / 2, y, *size, name, detail, fill, outline, colour, dashed)


def layout_diagram(rows: Sequence[DiagramRow]) -> DiagramLayout:
    """Place the rows one below another, and the items of each from left to right."""
    shapes, wires, titles, width = [], [], [], 0.0
    for k, row in enumerate(rows):
        x, y = float(_MARGIN + _TITLE_WIDTH), _MARGIN + (k + 0.5) * _ROW_HEIGHT
        titles.append((float(_MARGIN), y, row["title"].upper()))
        for position, item in enumerate(row["items"]):
            if position:
                wires.append((x, x + _WIRE, y))
                x += _WIRE
            shapes.append(_shape(item, x, y))
            x += shapes[-1].width
        width = max(width, x + _MARGIN)
    return DiagramLayout(width, 2 * _MARGIN + len(rows) * _ROW_HEIGHT, shapes, wires, titles)


def _svg_text(x: float, y: float, text: str, size: float, colour: str, more: str = "") -> str:
    place = f'x="{x:.1f}" y="{y + size / 3:.1f}"'  # y is the middle of a small letter
    return f'<text {place} font-size="{size}" fill="{colour}"{more}>{escape(text)}</text>'


def _svg_shape(shape: DiagramShape) -> str:
    x, y, width, height = shape[:4]
    dashes = ' stroke-dasharray="4 3"' if shape.dashed else ""
    box = (
        f'<rect x="{x - width / 2:.1f}" y="{y - height / 2:.1f}" width="{width:.1f}" '
        f'height="{height}" rx="{shape.radius}" fill="{shape.fill}" stroke="{shape.outline}" '
        f'stroke-width="1.5"{dashes}/>'
    )
    shift = height / 5 if shape.detail else 0
    name = _svg_text(x, y - shift, shape.name, NAME_SIZE, shape.text_colour, ' font-weight="600"')
    return box + name + (_svg_text(x, y + shift, shape.detail, DETAIL_SIZE, MUTED) if shift else "")


def diagram_svg(rows: Sequence[DiagramRow]) -> str:
    """Return the diagram as an SVG document, on white so that it suits a dark notebook too."""
    width, height, shapes, wires, titles = layout_diagram(rows)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width:.0f}" height="{height}" '
        f'viewBox="0 0 {width:.0f} {height}" font-family="Helvetica, Arial, sans-serif" '
        'text-anchor="middle" role="img" style="max-width: 100%; height: auto">',
        '<rect width="100%" height="100%" rx="7" fill="#ffffff"/>',
        *(_svg_text(*title, TITLE_SIZE, MUTED, ' text-anchor="start"') for title in titles),
        *(
            f'<path d="M{a:.1f} {y}H{b:.1f}" stroke="{WIRE}" stroke-width="2"/>'
            for a, b, y in wires
        ),
        *map(_svg_shape, shapes),
        "</svg>",
    ]
    return "\n".join(parts)
