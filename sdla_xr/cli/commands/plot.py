"""`sdla-xr plot`: one network or waveform in a browser."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from sdla_xr.cli.commands.dashboard import (
    BrowserOption,
    MembersOption,
    PortOption,
    save_or_serve,
)
from sdla_xr.cli.options import quantity_option
from sdla_xr.cli.output import show
from sdla_xr.core.diagnostics import collect_warnings, warning_attrs
from sdla_xr.core.errors import SdlaError

if TYPE_CHECKING:
    import xarray as xr


def plot(
    file: Annotated[Path, Argument(help="A Touchstone or waveform file.")],
    output: Annotated[
        Path | None,
        Option(
            "--output", "-o", help="Write .png, .svg, or .html that works offline; do not serve."
        ),
    ] = None,
    port: PortOption = 0,
    browser: BrowserOption = True,
    members: MembersOption = 12,
    sample_interval: Annotated[
        float | None, quantity_option("s", "Seconds, for a waveform file that does not say.")
    ] = None,
    view: Annotated[
        str | None,
        Option(
            metavar="NAME", help="The dashboard's tab to draw as a picture. [default: the first]"
        ),
    ] = None,
) -> None:
    """Plot one file, in a browser or as a picture."""
    from sdla_xr.viz.dashboard import dashboard
    from sdla_xr.viz.report.api import PICTURE_SUFFIXES, save_picture

    suffix = output.suffix.lower() if output else ".html"
    if suffix not in (*PICTURE_SUFFIXES, ".html", ".htm"):
        raise SdlaError(
            f"{output}: -o writes .png, .svg or .html. For a PDF, see `sdla-xr report`",
            code="file.unsupported",
        )
    if view and suffix not in PICTURE_SUFFIXES:
        raise SdlaError("--view needs a .png or .svg file as -o", code="argument.conflict")
    source = read_source(file, sample_interval)
    if output and suffix in PICTURE_SUFFIXES:
        save_picture(source, output, file.name, view)
        show(f"Picture: {output}", "bold")
    else:
        board = dashboard(source, title=None if source is file else file.name)
        save_or_serve(board, output, port, browser, members)


def read_source(file: Path, sample_interval: float | None = None) -> "Path | xr.Dataset":
    """Return a network or a waveform with its warnings. An archive or a link stays a path."""
    from sdla_xr.cli.file_kinds import detect_kind
    from sdla_xr.io.touchstone import read_touchstone
    from sdla_xr.io.waveform import read_waveform
    from sdla_xr.link.inputs import CHUNK_SAMPLES
    from sdla_xr.viz.dashboard import MAX_LOADED_BYTES

    kind = detect_kind(file)
    if kind in ("model", "filter"):
        raise SdlaError(
            f"{file}: this is a {kind}, not a network or a waveform; try sdla-xr info",
            code="file.format",
        )
    if kind == "archive" or file.suffix.lower() == ".toml":
        return file
    with collect_warnings() as warnings:
        if kind == "network":
            data = read_touchstone(file)
        else:
            chunks = CHUNK_SAMPLES if file.stat().st_size > MAX_LOADED_BYTES else None
            data = read_waveform(file, sample_interval=sample_interval, chunks=chunks)
    return data.assign_attrs(warning_attrs(warnings))
