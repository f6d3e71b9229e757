"""What a report holds: sections of the dashboard's charts and tables, with no drawing."""

import datetime
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from sdla_xr.link.diagram import DiagramRow
from sdla_xr.link.file_cache import read_checksums
from sdla_xr.version import __version__
from sdla_xr.viz.charts.chart import Chart
from sdla_xr.viz.charts.style import format_label, join_notes
from sdla_xr.viz.dashboard.cards import CardRow, TableCard, TableCell
from sdla_xr.viz.dashboard.diagram import link_diagram
from sdla_xr.viz.dashboard.results import DashboardResults
from sdla_xr.viz.dashboard.side_panel import side_panel
from sdla_xr.viz.dashboard.views.tables import (
    Cells,
    FigureRow,
    figure_cell,
    figure_title,
    limit_rows,
    overall_verdict,
)
from sdla_xr.viz.report.view_sections import ReportPart, ReportText, view_sections

# About three pages. Of more limits than this, only those that fail are listed.
MAX_LISTED_LIMITS = 120


class CodeCell(TableCell):
    """A cell in a font of fixed width, such as a checksum."""


@dataclass
class ReportSection:
    """A heading, and below it any diagram, then rows of cards and text, then any file's text."""

    title: str
    parts: list[ReportPart] = field(default_factory=list)
    diagram: list[DiagramRow] = field(default_factory=list)
    code: str = ""


class ReportContent(NamedTuple):
    """All that a report shows. `program` names the package and its release."""

    title: str
    subtitle: str
    program: str
    verdict: TableCell
    sections: list[ReportSection]


def chart_lines(row: CardRow) -> Iterator[tuple[list[Chart], int]]:
    """Yield a row's charts as lines on paper, each with its number of columns."""
    charts = [card for card in row.cards if isinstance(card, Chart)]
    is_square = any(chart.image or chart.is_smith for chart in charts)
    is_wide = 1 in (row.columns, len(charts)) and not is_square
    columns = 1 if is_wide else 2 if len(charts) in (1, 2, 4) else 3
    for start in range(0, len(charts), columns):
        yield charts[start : start + columns], columns


def report_content(
    results: DashboardResults, title: str, source: str, members: int
) -> ReportContent:
    """Return the report of a result from the file `source`, with `members` points of a sweep."""
    program = f"sdla_xr {__version__}"
    computed_by = results.tree.attrs.get("sdla_xr_version", __version__)
    subtitle = join_notes(
        source,
        datetime.date.today().isoformat(),
        program if computed_by == __version__ else f"computed by {computed_by}, drawn by {program}",
    )
    verdict = overall_verdict(results) or TableCell("No limits are set")
    if verdict.status:
        verdict = TableCell(f"{verdict.status.upper()}: {verdict.text}", verdict.status)
    sections = [
        ReportSection("Link", diagram=link_diagram(results)),
        ReportSection("Verdicts", _verdicts(results)),
        ReportSection("Warnings", _warnings(results)),
        *(ReportSection(*section) for section in view_sections(results, members)),
        ReportSection("Automatic choices", _choices(results)),
        ReportSection("Input files", _inputs(results)),
        ReportSection("Link file", code=str(results.tree.attrs.get("link", "")).strip()),
    ]
    filled = [section for section in sections if section.parts or section.diagram or section.code]
    return ReportContent(title, subtitle, program, verdict, filled)


def _table(header: Cells, rows: list[Cells], *notes: str) -> list[ReportPart]:
    return [CardRow([TableCard("", header, rows, list(notes))])] if rows else []


def _place(row: FigureRow) -> str:
    labels = {dim: format_label(label) for dim, label in row["labels"].items() if dim != "mode"}
    point = labels.pop("test_point", "")
    swept = [f"{dim} {label}" for dim, label in labels.items()]
    return ", ".join(swept if swept and point == row["name"] else [point, *swept])


def _verdicts(results: DashboardResults) -> list[ReportPart]:
    """List every limit, the failures first."""
    rows = sorted(limit_rows(results), key=lambda row: row["verdict"] != "fail")
    notes = [f"{_place(row)}: {row['reason']}" for row in rows if row["value"] is None]
    if len(rows) > MAX_LISTED_LIMITS:
        passed = sum(row["verdict"] == "pass" for row in rows)
        if passed == len(rows):
            return [ReportText(f"All {passed} limits pass.")]
        rows, notes = rows[: len(rows) - passed], [*notes, f"The other {passed} limits pass."]
    body: list[Cells] = []
    for row in rows:
        cell, verdict = figure_cell([row], row["name"]), row["verdict"]
        status = TableCell(verdict.upper(), verdict)
        body.append([_place(row), figure_title(row["name"]), cell.text, cell.detail, status])
    return _table(["At", "Figure", "Value", "Limit", "Verdict"], body, *dict.fromkeys(notes))


def _warnings(results: DashboardResults) -> list[ReportPart]:
    rows: list[Cells] = [[record.message, CodeCell(record.code)] for record in results.warnings]
    return _table(["Warning", "Code"], rows) or [ReportText("There are none.")]


def _choices(results: DashboardResults) -> list[ReportPart]:
    rows: list[Cells] = [
        ["" if k else stage, str(record)]
        for stage, records in side_panel([], results.choices)
        for k, record in enumerate(records)
    ]
    return _table(["Stage", "Choice"], rows)


def _inputs(results: DashboardResults) -> list[ReportPart]:
    files = read_checksums(results.tree)
    return _table(["File", "SHA-256"], [[name, CodeCell(digest)] for name, digest in files])
