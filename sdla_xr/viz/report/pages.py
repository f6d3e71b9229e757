"""A report as a PDF, and one view as a PNG or SVG picture."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from matplotlib.backends.backend_pdf import PdfPages

from sdla_xr.core.diagnostics import warn
from sdla_xr.core.progress import progress_task
from sdla_xr.io.files import atomic_write
from sdla_xr.viz.dashboard.cards import CardRow, TableCell
from sdla_xr.viz.report.content import ReportContent, ReportSection
from sdla_xr.viz.report.flow import BODY, GAP, SMALL, SUBHEADING, Flow, Strip
from sdla_xr.viz.report.sheet import (
    MUTED,
    RULE,
    STATUS_COLOURS,
    Sheet,
    TextStyle,
    Typesetter,
    printable,
    report_style,
)

# In points.
PAPER_SIZES = {"a4": (595.28, 841.89), "letter": (612.0, 792.0)}
_SIDE, _TOP, _BOTTOM, _FOOTER = 44, 40, 48, 36
_PICTURE_WIDTH, _PICTURE_MARGIN = 560, 12
# Half a page, which a block with its four charts takes. Keeping more would leave larger gaps.
_MAX_UNBROKEN = 390
# Pixels an inch: of a PNG, and of traces that are too long to store as lines.
DPI = 200
_TITLE, _VERDICT = TextStyle(18, bold=True), TextStyle(10, "#ffffff", bold=True)
# A warning lists this many of the characters that no font has.
_LISTED_CHARACTERS = 10


def _verdict(flow: Flow, verdict: TableCell) -> Strip:
    size = flow.typesetter.width(verdict.text, _VERDICT) + 2 * GAP, 2.2 * _VERDICT.size

    def draw(sheet: Sheet, left: float, top: float) -> None:
        sheet.box(left, top + GAP, size, STATUS_COLOURS.get(verdict.status, MUTED), 3)
        sheet.text(left + GAP, top + GAP + 0.46 * _VERDICT.size, verdict.text, _VERDICT)

    return Strip(size[1] + 1.5 * GAP, draw)


def _section(flow: Flow, section: ReportSection) -> Iterator[Strip]:
    """Yield a section. What lies between two headings stays on one page, unless it is long."""
    runs = [
        [*flow.heading(section.title), *(flow.diagram(section.diagram) if section.diagram else ())]
    ]
    for k, part in enumerate(section.parts):
        if isinstance(part, CardRow):
            runs[-1] += flow.cards(part)
            continue
        if part.is_heading and not runs[-1][-1].keep_with_next:
            runs.append([])
        keep = k < len(section.parts) - 1
        runs[-1] += flow.text(part.text, SUBHEADING if part.is_heading else BODY, keep)
        runs[-1].append(Strip(GAP / 2, keep_with_next=keep))
    runs[-1] += flow.code(section.code) if section.code else ()
    for *strips, last in runs:
        is_short = sum(strip.height for strip in strips) <= _MAX_UNBROKEN
        yield from (s._replace(keep_with_next=True, header=()) if is_short else s for s in strips)
        yield last


def _groups(strips: Iterable[Strip]) -> Iterator[list[Strip]]:
    """Yield the runs of strips that should share a page."""
    group: list[Strip] = []
    for strip in strips:
        group.append(strip)
        if not strip.keep_with_next:
            yield group
            group = []
    yield group


def paginate(strips: Iterable[Strip], height: float) -> list[list[Strip]]:
    """Fill pages. A table's header is repeated, and a group breaks only if no page can hold it."""
    pages: list[list[Strip]] = [[]]
    used = 0.0
    for group in filter(None, _groups(strips)):
        header = sum(strip.height for strip in group[0].header)
        fits = header + sum(strip.height for strip in group) <= height
        for part in [group] if fits else [[strip] for strip in group]:
            size = sum(strip.height for strip in part)
            if used + size > height and pages[-1]:
                if all(strip.draw is Strip(0).draw for strip in part):  # only a gap
                    continue
                pages.append(list(part[0].header))
                used = sum(strip.height for strip in pages[-1])
            pages[-1] += part
            used += size
    return pages


def _draw(sheet: Sheet, strips: Iterable[Strip], left: float, top: float) -> None:
    for strip in strips:
        strip.draw(sheet, left, top)
        top += strip.height


def _draw_footer(sheet: Sheet, title: str, page: str) -> None:
    right, y = sheet.width - _SIDE, sheet.height - _FOOTER
    sheet.line((_SIDE, right), (y, y), RULE)
    sheet.text(_SIDE, y + 3, sheet.typesetter.shorten(title, SMALL, 0.75 * right), SMALL)
    sheet.text(right, y + 3, page, SMALL, "right")


def _warn_of_missing_characters(typesetter: Typesetter, path: Path) -> None:
    if missing := "".join(typesetter.missing):
        warn(
            "plot.missing_font",
            f"{path}: no installed font has {missing[:_LISTED_CHARACTERS]!r}, so such characters "
            "are written as their codes. Install a TrueType font that has them, or write .html "
            "or .svg",
            characters=missing,
        )


def write_pdf(content: ReportContent, path: Path, paper: str) -> None:
    """Write a report on pages of one of `PAPER_SIZES`."""
    (width, height), typesetter = PAPER_SIZES[paper], Typesetter(embeds_fonts=True)
    metadata = {"Title": printable(content.title), "Creator": content.program}
    with (
        report_style(),
        atomic_write(path) as temporary,
        PdfPages(temporary, metadata=metadata) as pdf,
    ):
        flow = Flow(width - 2 * _SIDE, typesetter, compact=True)
        strips = [
            *flow.text(content.title, _TITLE),
            *flow.text(content.subtitle, BODY._replace(colour=MUTED)),
            _verdict(flow, content.verdict),
            *(strip for section in content.sections for strip in _section(flow, section)),
        ]
        pages = paginate(strips, height - _TOP - _BOTTOM)
        with progress_task("Drawing the pages", len(pages)) as advance:
            for number, page in enumerate(pages, 1):
                sheet = Sheet(width, height, typesetter)
                _draw(sheet, page, _SIDE, _TOP)
                _draw_footer(sheet, content.title, f"Page {number} of {len(pages)}")
                pdf.savefig(sheet.figure, dpi=DPI)
                advance(1)
    _warn_of_missing_characters(typesetter, path)


def write_picture(title: str, rows: Sequence[CardRow], notes: Sequence[str], path: Path) -> None:
    """Write the cards of one view as PNG or SVG, by the file's extension."""
    kind = path.suffix.lower().removeprefix(".")
    typesetter = Typesetter(embeds_fonts=kind != "svg")
    with report_style(), atomic_write(path) as temporary:
        flow = Flow(_PICTURE_WIDTH, typesetter)
        strips = [
            *flow.heading(title),
            *(strip for row in rows for strip in flow.cards(row)),
            *(strip for note in notes for strip in flow.text(note, SMALL)),
        ]
        height = sum(strip.height for strip in strips) + _PICTURE_MARGIN
        sheet = Sheet(_PICTURE_WIDTH + 2 * _PICTURE_MARGIN, height, typesetter)
        _draw(sheet, strips, _PICTURE_MARGIN, 0)
        sheet.figure.savefig(temporary, format=kind, dpi=DPI)
    _warn_of_missing_characters(typesetter, path)
