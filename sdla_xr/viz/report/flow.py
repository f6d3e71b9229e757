"""Headings, text, charts, tables and the diagram as strips, to place one below another."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from sdla_xr.link import diagram_svg
from sdla_xr.link.diagram import DiagramRow
from sdla_xr.viz.charts.chart import Chart
from sdla_xr.viz.dashboard.cards import CardRow, TableCard, TableCell
from sdla_xr.viz.report.chart import ChartPainter
from sdla_xr.viz.report.content import CodeCell, chart_lines
from sdla_xr.viz.report.sheet import (
    INK,
    MONO,
    MUTED,
    RULE,
    SHADE,
    STATUS_COLOURS,
    Sheet,
    TextStyle,
    Typesetter,
)

BODY, SMALL = TextStyle(8), TextStyle(7, MUTED)
SUBHEADING, _HEADING = TextStyle(9, bold=True), TextStyle(12, bold=True)
_CODE = TextStyle(6.8, family=MONO)
# In points, and only for the look: beside and above a cell's text, and between charts or tables.
_CELL_SIDE, _CELL_TOP, GAP = 5, 2.5, 9
# The height of a chart's axes with their labels, by the charts in its row. The compact one lets
# two sets of four charts share a page.
_CHART_HEIGHTS, _COMPACT_HEIGHT = {1: 112, 2: 150, 3: 120}, 106
# A column is not made narrower than this, in points. A table that needs it is cut into several.
_MIN_COLUMN_WIDTH = 52
# Points for each pixel of the diagram. A row that would need a smaller scale is folded.
_DIAGRAM_SCALE, _MIN_DIAGRAM_SCALE = 0.62, 0.47

Line = tuple[str, TextStyle]


class Strip(NamedTuple):
    """`draw(sheet, left, top)` fills `height` points. `header` is repeated at a page's top."""

    height: float
    draw: Callable[[Sheet, float, float], None] = lambda sheet, left, top: None
    keep_with_next: bool = False
    header: tuple["Strip", ...] = ()


def _draw_lines(lines: Sequence[tuple[float, Line]], sheet: Sheet, left: float, top: float) -> None:
    for offset, (text, style) in lines:
        # Smaller text has the baseline of the body's.
        sheet.text(left + offset, top + max(BODY.size - style.size, 0) / 2, text, style)


def _cell_parts(cell: str | TableCell, is_header: bool) -> list[Line]:
    """Return a cell's text, and below it any detail."""
    cell = cell if isinstance(cell, TableCell) else TableCell(str(cell))
    if isinstance(cell, CodeCell):
        return [(cell.text, _CODE)]
    colour = STATUS_COLOURS.get(cell.status) or cell.colour or (MUTED if is_header else INK)
    style = BODY._replace(colour=colour, bold=is_header or bool(cell.status or cell.colour))
    style = style._replace(size=7.2) if is_header else style
    return [(cell.text, style), *([(cell.detail, SMALL)] if cell.detail else [])]


def _share_out(wanted: Sequence[float], least: Sequence[float], width: float) -> list[float]:
    """Return column widths that fill `width`. If it is short, the widest columns give way."""
    if sum(wanted) <= width:
        return [own + (width - sum(wanted)) / len(wanted) for own in wanted]
    widths = list(least)
    for count, k in enumerate(sorted(range(len(wanted)), key=lambda k: wanted[k] - least[k])):
        widths[k] += min(wanted[k] - least[k], (width - sum(widths)) / (len(wanted) - count))
    return widths


class Flow:
    """Makes strips that are `width` points wide. If `compact`, all charts but eyes are lower."""

    def __init__(self, width: float, typesetter: Typesetter, compact: bool = False) -> None:
        self.width, self.typesetter, self._compact = width, typesetter, compact

    def text(self, text: str, style: TextStyle = BODY, keep: bool = False) -> Iterator[Strip]:
        """Yield a strip for each line. With `keep`, they stay on the page of what follows."""
        for line in self.typesetter.wrap(text, style, self.width):
            yield Strip(style.line_height, partial(_draw_lines, [(0, (line, style))]), keep)

    def code(self, text: str) -> Iterator[Strip]:
        """Yield the lines of a file."""
        return self.text(text, _CODE)

    def heading(self, text: str) -> Iterator[Strip]:
        """Yield a section's heading with a rule below it."""
        yield Strip(GAP, keep_with_next=True)
        yield from self.text(text, _HEADING, keep=True)
        yield self._rule(GAP - 2, INK)._replace(keep_with_next=True)

    def _rule(self, height: float, colour: str = RULE) -> Strip:
        return Strip(height, lambda c, x, y: c.line((x, x + self.width), (y, y), colour))

    def cards(self, row: CardRow) -> Iterator[Strip]:
        """Yield the charts of a row, two or three to a line, and then its tables."""
        for charts, columns in chart_lines(row):
            yield self.charts(charts, columns)
        for card in row.cards:
            if isinstance(card, TableCard):
                yield from self.table(card)

    def charts(self, charts: Sequence[Chart], columns: int) -> Strip:
        """Return one line of charts, which has room for `columns`."""
        width = (self.width - GAP * (columns - 1)) / columns
        painters = [ChartPainter(chart, width, self.typesetter) for chart in charts]
        head, height = max(p.head_height for p in painters), _CHART_HEIGHTS[columns]
        if self._compact and not any(chart.image or chart.is_smith for chart in charts):
            height = _COMPACT_HEIGHT

        def draw(sheet: Sheet, left: float, top: float) -> None:
            for k, painter in enumerate(painters):
                painter.draw(sheet, left + k * (width + GAP), top, head, height)

        return Strip(head + height + GAP / 2, draw)

    def table(self, table: TableCard) -> Iterator[Strip]:
        """Yield a table and its notes. Columns that do not fit follow, with the first repeated."""
        if table.title:
            yield from self.text(table.title, SUBHEADING, keep=True)
            yield Strip(2, keep_with_next=True)
        has_header = any(table.header)
        rows = [[_cell_parts(cell, True) for cell in table.header]] if has_header else []
        rows += [[_cell_parts(cell, False) for cell in row] for row in table.rows]
        count = max(map(len, rows), default=0) if table.rows else 0
        rows = [row + [[]] * (count - len(row)) for row in rows]
        sizes = [self._column_size([row[k] for row in rows]) for k in range(count)]
        for columns in self._column_groups([least for _, least in sizes]):
            wanted, least = zip(*(sizes[k] for k in columns), strict=True)
            widths = _share_out(wanted, least, self.width)
            cells = [[row[k] for k in columns] for row in rows]
            header = tuple(self._row(cells.pop(0), widths, SHADE)) if has_header else ()
            yield from (strip._replace(keep_with_next=True) for strip in header)
            for row in cells:
                yield from (strip._replace(header=header) for strip in self._row(row, widths))
            yield Strip(GAP / 3)
        for note in table.notes:
            yield from self.text(note, SMALL)
        yield Strip(GAP * 2 / 3)

    def _column_size(self, cells: list[list[Line]]) -> tuple[float, float]:
        """Return the width at which a column needs no wrapping, and the least that it may get."""
        measure, lines = self.typesetter.width, [line for cell in cells for line in cell]
        words = {(word, style) for text, style in lines for word in text.split()}
        wanted, word = (
            2 * _CELL_SIDE + 1 + max((measure(*line) for line in group), default=0)
            for group in (lines, words)
        )
        return wanted, min(wanted, max(min(word, self.width / 4), _MIN_COLUMN_WIDTH))

    def _column_groups(self, least: list[float]) -> list[list[int]]:
        groups = [[0]] if least else []
        for k in range(1, len(least)):
            if sum(least[j] for j in groups[-1]) + least[k] > self.width:
                groups.append([0])
            groups[-1].append(k)
        return groups

    def _row(self, cells: list[list[Line]], widths: list[float], fill: str = "") -> Iterator[Strip]:
        """Yield a strip for each line of a row, so that a row that is taller than a page breaks."""
        wrapped = [
            [
                (line, style)
                for text, style in cell
                for line in self.typesetter.wrap(text, style, width - 2 * _CELL_SIDE)
            ]
            for cell, width in zip(cells, widths, strict=True)
        ]
        offsets = [_CELL_SIDE + sum(widths[:k]) for k in range(len(widths))]
        count = max(1, *map(len, wrapped))
        size = self.width, count * BODY.line_height + 2 * _CELL_TOP
        yield Strip(_CELL_TOP, lambda c, x, y: c.box(x, y, size, fill) if fill else None, True)
        for k in range(count):
            lines = [(x, own[k]) for x, own in zip(offsets, wrapped, strict=True) if k < len(own)]
            yield Strip(BODY.line_height, partial(_draw_lines, lines), True)
        yield Strip(_CELL_TOP, keep_with_next=True)
        yield self._rule(0)

    def diagram(self, rows: Sequence[DiagramRow]) -> Iterator[Strip]:
        """Yield a strip for each row of the link's diagram."""
        layouts = [diagram_svg.layout_diagram([r]) for row in rows for r in self._folded(row)]
        scale = min(_DIAGRAM_SCALE, *(self.width / layout.width for layout in layouts))
        for layout in layouts:
            height = 1.25 * max(shape.height for shape in layout.shapes)
            yield Strip(scale * height, partial(_draw_diagram, layout, scale, height), True)
        yield Strip(GAP / 2)

    def _folded(self, row: DiagramRow) -> Iterator[DiagramRow]:
        """Yield the row in as few parts of equal length as fit the width."""
        items = row["items"]
        for count in range(1, len(items) + 1):
            size = math.ceil(len(items) / count)
            parts = [
                {"title": "continued" if k else row["title"], "items": items[k : k + size]}
                for k in range(0, len(items), size)
            ]
            if diagram_svg.layout_diagram(parts).width * _MIN_DIAGRAM_SCALE <= self.width:
                break
        yield from parts


def _draw_diagram(
    layout: diagram_svg.DiagramLayout,
    scale: float,
    height: float,
    sheet: Sheet,
    left: float,
    top: float,
) -> None:
    """Draw a layout of one row, in the middle of `height` pixels."""
    start, _, title = layout.titles[0]
    left, middle = left - scale * start, top + scale * height / 2

    def write(x: float, shift: float, text: str, style: TextStyle, align: str = "center") -> None:
        sheet.text(left + scale * x, middle + shift - 0.64 * style.size, text, style, align)

    write(start, 0, title, TextStyle(scale * diagram_svg.TITLE_SIZE, MUTED), "left")
    for x0, x1, _ in layout.wires:
        ends = left + scale * x0, left + scale * x1
        sheet.line(ends, (middle, middle), diagram_svg.WIRE, linewidth=2 * scale)
    for shape in layout.shapes:
        size = scale * shape.width, scale * shape.height
        dashes = (0, (3, 2)) if shape.dashed else "-"
        outline: dict[str, Any] = {
            "edgecolor": shape.outline,
            "linewidth": 1.4 * scale,
            "linestyle": dashes,
        }
        corner = left + scale * shape.x - size[0] / 2, middle - size[1] / 2
        sheet.box(*corner, size, shape.fill, scale * shape.radius, **outline)
        shift = size[1] / 5 if shape.detail else 0
        name = TextStyle(scale * diagram_svg.NAME_SIZE, shape.text_colour, bold=True)
        detail = TextStyle(scale * diagram_svg.DETAIL_SIZE, MUTED)
        for text, style, at in ((shape.name, name, -shift), (shape.detail, detail, shift)):
            # The layout knows no font, so wide text is made smaller to fit its box.
            fit = min(1, 0.9 * size[0] / (sheet.typesetter.width(text, style) or 1))
            write(shape.x, at, text, style._replace(size=fit * style.size))
