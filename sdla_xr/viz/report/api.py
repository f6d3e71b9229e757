"""`report`: a result as a document to hand on."""

import os
from pathlib import Path
from typing import Literal

import xarray as xr

from sdla_xr.core.errors import SdlaError, located
from sdla_xr.core.schema import Data
from sdla_xr.core.validation import check_option, check_whole
from sdla_xr.io.files import PathLike, existing_file, unwritable_error, user_path
from sdla_xr.link import Link, stages
from sdla_xr.viz.dashboard.api import open_file
from sdla_xr.viz.dashboard.results import DashboardResults, as_result_tree

ReportSource = xr.DataTree | Data | Link | PathLike
PICTURE_SUFFIXES = (".png", ".svg")
_REPORT_SUFFIXES = (".pdf", ".html", ".htm")


def report(
    source: ReportSource,
    path: PathLike,
    *,
    title: str | None = None,
    members: int = 6,
    paper: Literal["a4", "letter"] = "a4",
    allow_ami: bool = False,
) -> None:
    """Write a report of a result, as a PDF or as one HTML file.

    It holds the link's diagram, the verdicts, the warnings, the dashboard's charts and tables, the
    automatic choices, and the checksums of the input files. It needs no browser.

    Parameters
    ----------
    source : xarray.DataTree, xarray.Dataset, xarray.DataArray, Link, str or path
        A result or its archive; a link or a link file, which is run; or a network or a waveform.
    path : str or path
        The file to write: ``.pdf`` or ``.html``. One that exists is replaced when the new one is
        complete.
    title : str, optional
        The heading. By default "Link analysis".
    members : int, default 6
        The most points of a sweep whose eyes and blocks are drawn. The worst is among them, and
        the tables hold all.
    paper : {"a4", "letter"}, default "a4"
        The size of a PDF's pages.
    allow_ami : bool, default False
        Let a link run IBIS-AMI models, which are native code.

    Examples
    --------
    >>> net = sdla_xr.read_touchstone("datasets/backplane/fixture.s4p")
    >>> sdla_xr.report(net, "fixture.pdf", title="Test fixture, serial number 12")
    """
    file = _check_output(path, _REPORT_SUFFIXES)
    members = check_whole("members", members, at_least=1)
    size = check_option("paper", str(paper).lower(), ("a4", "letter"))
    name, results = _open_results(source, allow_ami)
    from sdla_xr.viz.report import content, html, pages

    parts = content.report_content(results, title or "Link analysis", name, members)
    if file.suffix.lower() == ".pdf":
        pages.write_pdf(parts, file, size)
    else:
        html.write_html(parts, file)


def save_picture(source: ReportSource, path: PathLike, title: str, view: str | None) -> None:
    """Write one of the dashboard's views as PNG or SVG; by default its first."""
    file = _check_output(path, PICTURE_SUFFIXES)
    results = _open_results(source, False, title)[1]
    from sdla_xr.viz.report import pages, view_sections

    name, rows, notes = view_sections.first_view(results, view)
    pages.write_picture(f"{title}: {name}" if view else title, rows, notes, file)


def _check_output(path: PathLike, suffixes: tuple[str, ...]) -> Path:
    """Refuse a wrong name before any slow work is done."""
    file = user_path(path)
    if file.suffix.lower() not in suffixes:
        raise SdlaError(
            f"{file}: give a name that ends in {' or '.join(suffixes[:2])}", code="file.unsupported"
        )
    if not file.parent.is_dir():
        raise unwritable_error(file, f"there is no folder {file.parent}")
    return file


def _open_results(
    source: ReportSource, allow_ami: bool, label: str = "data"
) -> tuple[str, DashboardResults]:
    """Return the name of the source's file, if it has one, and its finished results."""
    name = ""
    if isinstance(source, str | os.PathLike):
        file = existing_file(source)
        name, source = file.name, open_file(file)
    if isinstance(source, Link):
        name, source = Path(stages.file_name(source)).name, source.run(allow_ami=allow_ami)
    elif isinstance(source, xr.Dataset) and "source" in source.attrs:
        name = label = Path(str(source.attrs["source"])).name
    with located(name):
        return name, DashboardResults(as_result_tree(source, label))
