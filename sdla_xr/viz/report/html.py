"""A report as one HTML file, with no script and nothing to fetch."""

import base64
import html
import io
from collections.abc import Iterator, Sequence
from pathlib import Path

from sdla_xr.core.progress import progress_task
from sdla_xr.io.files import atomic_write
from sdla_xr.link.diagram_svg import diagram_svg
from sdla_xr.viz.charts.chart import Chart
from sdla_xr.viz.dashboard.cards import CardRow, TableCard, TableCell
from sdla_xr.viz.report.content import CodeCell, ReportContent, ReportSection, chart_lines
from sdla_xr.viz.report.flow import Flow
from sdla_xr.viz.report.pages import DPI
from sdla_xr.viz.report.sheet import (
    INK,
    MUTED,
    RULE,
    SHADE,
    STATUS_COLOURS,
    Sheet,
    Typesetter,
    printable,
    report_style,
)

# In points: the width at which a line of charts is drawn. The browser scales it to the page.
_CHART_WIDTH = 600
_STYLE = f"""
body {{ font: 14px/1.4 "DejaVu Sans", Verdana, sans-serif; color: {INK}; background: #fff;
  max-width: 960px; margin: 32px auto; padding: 0 16px; overflow-wrap: break-word; }}
h1 {{ margin: 0; }}
h2 {{ border-bottom: 1px solid {INK}; margin: 28px 0 10px; }}
h3 {{ font-size: 15px; margin: 14px 0 6px; }}
h2, h3 {{ break-after: avoid; }}
img, tr {{ break-inside: avoid; }}
img {{ width: 100%; display: block; }}
table {{ border-collapse: collapse; width: 100%; margin-bottom: 10px; font-size: 13px; }}
th, td {{ text-align: left; vertical-align: top; padding: 4px 8px;
  border-bottom: 1px solid {RULE}; }}
th {{ background: {SHADE}; color: {MUTED}; }}
small, .muted {{ color: {MUTED}; display: block; font-weight: normal; }}
code, pre {{ font: 12px "DejaVu Sans Mono", monospace; white-space: pre-wrap;
  overflow-wrap: anywhere; }}
nav a {{ color: {MUTED}; margin-right: 12px; white-space: nowrap; }}
.table {{ overflow-x: auto; }}
.verdict {{ display: inline-block; padding: 7px 14px; border-radius: 5px; color: #fff;
  font-weight: bold; print-color-adjust: exact; }}
@media print {{ nav {{ display: none; }} }}
"""


def _text(text: object) -> str:
    return html.escape(printable(text))


def _cell(cell: str | TableCell, tag: str) -> str:
    cell = cell if isinstance(cell, TableCell) else TableCell(str(cell))
    inner = f"<code>{_text(cell.text)}</code>" if isinstance(cell, CodeCell) else _text(cell.text)
    if colour := STATUS_COLOURS.get(cell.status) or cell.colour:
        inner = f'<b style="color: {_text(colour)}">{inner}</b>'
    return f"<{tag}>{inner}{f'<small>{_text(cell.detail)}</small>' if cell.detail else ''}</{tag}>"


def _table(table: TableCard) -> Iterator[str]:
    def row(cells: Sequence[str | TableCell], tag: str) -> str:
        return f"<tr>{''.join(_cell(cell, tag) for cell in cells)}</tr>"

    if table.title:
        yield f"<h3>{_text(table.title)}</h3>"
    if table.rows:
        yield '<div class="table"><table>'
        if any(table.header):
            yield f"<thead>{row(table.header, 'th')}</thead>"
        yield from (row(cells, "td") for cells in table.rows)
        yield "</table></div>"
    yield from (f"<small>{_text(note)}</small>" for note in table.notes)


def _picture(flow: Flow, charts: Sequence[Chart], columns: int) -> str:
    strip = flow.charts(charts, columns)
    sheet, svg = Sheet(flow.width, strip.height, flow.typesetter), io.BytesIO()
    strip.draw(sheet, 0, 0)
    sheet.figure.savefig(svg, format="svg", dpi=DPI, metadata={"Date": None})
    data = base64.b64encode(svg.getvalue()).decode()
    titles = _text("; ".join(chart.title for chart in charts))
    return f'<img alt="{titles}" src="data:image/svg+xml;base64,{data}">'


def _section(flow: Flow, number: int, section: ReportSection) -> Iterator[str]:
    yield f'<h2 id="section{number}">{_text(section.title)}</h2>'
    if section.diagram:
        yield diagram_svg(section.diagram).replace(' xmlns="http://www.w3.org/2000/svg"', "", 1)
    for part in section.parts:
        if isinstance(part, CardRow):
            yield from (_picture(flow, *line) for line in chart_lines(part))
            for card in part.cards:
                yield from _table(card) if isinstance(card, TableCard) else ()
        else:
            tag = "h3" if part.is_heading else "p"
            yield f"<{tag}>{_text(part.text)}</{tag}>"
    if section.code:
        yield f"<pre>{_text(section.code)}</pre>"


def write_html(content: ReportContent, path: Path) -> None:
    """Write a report as one page."""
    colour = STATUS_COLOURS.get(content.verdict.status, MUTED)
    links = (f'<a href="#section{k}">{_text(s.title)}</a>' for k, s in enumerate(content.sections))
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f'<title>{_text(content.title)}</title>\n<link rel="icon" href="data:,">',
        f"<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{_text(content.title)}</h1>",
        f'<span class="muted">{_text(content.subtitle)}</span>',
        f'<p class="verdict" style="background: {colour}">{_text(content.verdict.text)}</p>',
        f"<nav>{' '.join(links)}</nav>",
    ]
    with report_style(), progress_task("Drawing the charts", len(content.sections)) as advance:
        flow = Flow(_CHART_WIDTH, Typesetter(embeds_fonts=False))
        for number, section in enumerate(content.sections):
            lines += _section(flow, number, section)
            advance(1)
    with atomic_write(path) as temporary:
        temporary.write_text("\n".join([*lines, "</body>\n</html>\n"]), encoding="utf-8")
