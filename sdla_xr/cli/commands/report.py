"""`sdla-xr report`: a result as a PDF or as one HTML file."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sdla_xr.cli.commands.plot import read_source
from sdla_xr.cli.output import show


def report(
    source: Annotated[
        Path, Argument(help="An archive, a link file to run, or one network or waveform.")
    ],
    output: Annotated[
        Path, Option("--output", "-o", help="The file to write: .pdf or .html")
    ] = Path("report.pdf"),
    title: Annotated[str | None, Option(help="The heading. [default: Link analysis]")] = None,
    members: Annotated[
        int, Option(help="The most sweep points whose eyes and blocks are drawn.")
    ] = 6,
    paper: Annotated[str, Option(metavar="a4|letter", help="The size of the pages.")] = "a4",
    allow_ami: Annotated[
        bool, Option("--allow-ami", help="Let the link run IBIS-AMI models: native code.")
    ] = False,
) -> None:
    """Write a report, as a PDF or as one HTML file.

    It has the diagram, verdicts, warnings, eyes, bathtubs, block responses, automatic choices and
    the checksums of the inputs. A failed limit is in the report, and not in the exit status.
    """
    from sdla_xr.cli.progress import show_progress
    from sdla_xr.viz.report import report as write_report

    with show_progress():
        given = read_source(source)
        write_report(given, output, title=title, members=members, paper=paper, allow_ami=allow_ami)  # type: ignore[arg-type]
    show(f"Report: {output}", "bold")
