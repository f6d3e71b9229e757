"""A matplotlib figure to write on in points from its top left, and the fonts for users' text."""

import itertools
import re
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import matplotlib.style
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font, LoadFlags
from matplotlib.lines import Line2D
from matplotlib.patches import FancyBboxPatch
from matplotlib.transforms import Affine2D

POINTS_PER_INCH = 72
INK, MUTED, RULE, SHADE = "#1b2430", "#5d6878", "#d5dbe3", "#f1f4f8"
STATUS_COLOURS = {"pass": "#0f7a48", "fail": "#c0202c", "warn": "#a05a00"}
# matplotlib brings these, so a report looks the same on every machine.
SANS, MONO = "DejaVu Sans", "DejaVu Sans Mono"
_LINE_SPACING = 1.35
_SETTINGS = {
    "font.family": SANS,
    "text.parse_math": False,  # a "$" in a user's name is a dollar sign
    "pdf.fonttype": 42,  # TrueType, so that text can be searched and copied
    "svg.fonttype": "none",
    "svg.hashsalt": "sdla_xr",
}
# Control characters, and the halves of a pair that stand for bytes of a file name.
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


class TextStyle(NamedTuple):
    """The size in points, the colour and the face of some text."""

    size: float = 8
    colour: str = INK
    bold: bool = False
    family: str = SANS

    @property
    def line_height(self) -> float:
        """The distance between two lines, in points."""
        return _LINE_SPACING * self.size


def printable(text: object) -> str:
    """Return text without what XML or a font cannot hold."""
    return _UNPRINTABLE.sub("?", unicodedata.normalize("NFC", str(text)).replace("\t", " "))


@contextmanager
def report_style() -> Iterator[None]:
    """Draw with fixed settings, whatever the user's matplotlibrc says, and restore theirs."""
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        # `Typesetter` deals with these. In SVG, the reader's own fonts draw them.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


@cache
def _font(family: str, bold: bool) -> FT2Font:
    wanted = font_manager.FontProperties(family=[family], weight="bold" if bold else "normal")
    return FT2Font(font_manager.findfont(wanted))


@cache
def _family_with(character: str) -> str | None:
    """Return an installed TrueType family that has a character which the usual font lacks."""
    for entry in sorted(font_manager.fontManager.ttflist, key=lambda entry: entry.name):
        is_plain = entry.style == "normal" and entry.weight in (400, "normal", "regular")
        # Others are bitmaps, placeholders, or outlines that a PDF cannot hold as TrueType.
        if is_plain and not re.search("Last Resort|Emoji|^cm|STIX", entry.name):
            try:
                font = _font(entry.name, False)
                if font.get_char_index(ord(character)) and font.get_sfnt_table("maxp")["maxPoints"]:  # type: ignore[index]
                    return str(entry.name)
            except (OSError, RuntimeError, KeyError, TypeError, ValueError):
                continue
    return None


@cache
def _advance(character: str, family: str, bold: bool) -> float:
    """Return the width of a character as a share of the font's size."""
    font = _font(family, bold)
    if not font.get_char_index(ord(character)):
        return 1.0
    glyph = font.load_char(ord(character), LoadFlags.NO_SCALE)
    return float(glyph.horiAdvance / font.units_per_EM)


class Typesetter:
    """Measures and wraps text. If `embeds_fonts`, what no font has is written as its code."""

    def __init__(self, embeds_fonts: bool) -> None:
        self._embeds_fonts = embeds_fonts
        self.other_families: list[str] = []
        self.missing: dict[str, None] = {}

    def prepare(self, text: object, style: TextStyle) -> str:
        """Return text that can be drawn."""
        plain = printable(text)
        if plain.isascii() or not self._embeds_fonts:
            return plain
        return "".join(self._drawable(character, style) for character in plain)

    def _drawable(self, character: str, style: TextStyle) -> str:
        if character == "\n" or _font(style.family, style.bold).get_char_index(ord(character)):
            return character
        if (family := _family_with(character)) is None:
            self.missing[character] = None
            return f"[U+{ord(character):04X}]"
        if family not in self.other_families:
            self.other_families.append(family)
        return character

    def width(self, text: object, style: TextStyle) -> float:
        """Return the width of one line in points."""
        characters = self.prepare(text, style)
        return style.size * sum(_advance(c, style.family, style.bold) for c in characters)

    def wrap(self, text: object, style: TextStyle, width: float) -> list[str]:
        """Break text into lines at spaces. A word that is too long for a line is broken too."""
        lines: list[str] = []
        for paragraph in self.prepare(text, style).split("\n"):
            lines.append("")
            for word in re.findall(r" *[^ ]+", paragraph):
                for piece in self._pieces(word, style, width):
                    if lines[-1] and self.width(lines[-1] + piece, style) > width:
                        lines.append(piece.lstrip())
                    else:
                        lines[-1] += piece
        return lines

    def _pieces(self, word: str, style: TextStyle, width: float) -> Iterator[str]:
        """Yield a word whole, or else its parts between slashes and the like, or its characters."""
        if self.width(word.lstrip(), style) <= width:
            yield word
            return
        for part in re.split(r"(?<=[/\\_,-])", word):
            yield from [part] if self.width(part, style) <= width else part

    def shorten(self, text: object, style: TextStyle, width: float) -> str:
        """Return one line, which ends in an ellipsis if the text does not fit."""
        line = self.prepare(text, style).replace("\n", " ")
        if self.width(line, style) <= width:
            return line
        ends = itertools.accumulate(self.width(character, style) for character in line)
        return line[: sum(end <= width - style.size for end in ends)] + "\N{HORIZONTAL ELLIPSIS}"


class Sheet:
    """One page or picture. Positions are in points, and y runs downward."""

    def __init__(self, width: float, height: float, typesetter: Typesetter) -> None:
        self.width, self.height, self.typesetter = width, height, typesetter
        self.figure = Figure((width / POINTS_PER_INCH, height / POINTS_PER_INCH))
        to_inches = Affine2D().translate(0, -height).scale(1 / POINTS_PER_INCH).scale(1, -1)
        self._transform = to_inches + self.figure.dpi_scale_trans

    def font(self, style: TextStyle) -> dict[str, Any]:
        """Return matplotlib's keywords for a style."""
        return {
            "fontsize": style.size,
            "color": style.colour,
            "fontweight": "bold" if style.bold else "normal",
            "fontfamily": [style.family, *self.typesetter.other_families],
        }

    def text(self, x: float, top: float, text: str, style: TextStyle, align: str = "left") -> None:
        """Write one line, whose box begins at `top`."""
        if line := self.typesetter.prepare(text, style):
            options: dict[str, Any] = {"ha": align, "va": "baseline", "transform": self._transform}
            self.figure.text(x, top + style.size, line, **options, **self.font(style))

    def line(self, x: tuple[float, ...], y: tuple[float, ...], colour: str, **more: Any) -> None:
        """Draw a line through these points."""
        options = {"linewidth": 0.5, "solid_capstyle": "butt", **more}
        self.figure.add_artist(Line2D(x, y, color=colour, transform=self._transform, **options))

    def box(
        self,
        x: float,
        top: float,
        size: tuple[float, float],
        fill: str,
        radius: float = 0,
        **more: Any,
    ) -> None:
        """Draw a box behind the text."""
        shape = f"round,pad=0,rounding_size={radius}" if radius else "square,pad=0"
        options = {"edgecolor": "none", "facecolor": fill, "transform": self._transform, **more}
        self.figure.add_artist(FancyBboxPatch((x, top), *size, shape, **options))

    def axes(self, x: float, top: float, width: float, height: float) -> Axes:
        """Add axes with this frame."""
        bottom = self.height - top - height
        return self.figure.add_axes(
            (x / self.width, bottom / self.height, width / self.width, height / self.height)
        )
