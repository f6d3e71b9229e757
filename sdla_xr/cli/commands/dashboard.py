"""`sdla-xr dashboard`: a link or its result in a browser."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from sdla_xr.cli.output import show

if TYPE_CHECKING:
    from sdla_xr.viz.dashboard import Dashboard

OutputOption = Annotated[
    Path | None,
    Option("--output", "-o", help="Write one HTML file that works offline, and do not serve."),
]
PortOption = Annotated[
    int, Option(help="The port on 127.0.0.1. [default: a free one]", show_default=False)
]
BrowserOption = Annotated[bool, Option(help="Open the served page in a browser.")]
MembersOption = Annotated[int, Option(help="The most sweep points that -o plots.")]


def dashboard(
    source: Annotated[
        Path | None, Argument(help="An archive, or a link file to edit. Left out, a new link.")
    ] = None,
    after: Annotated[
        Path | None, Argument(help="A second one, to compare: the first is then the one before.")
    ] = None,
    output: OutputOption = None,
    port: PortOption = 0,
    browser: BrowserOption = True,
    members: MembersOption = 12,
    allow_ami: Annotated[
        bool, Option("--allow-ami", help="Let the link run IBIS-AMI models: native code.")
    ] = False,
) -> None:
    """Build a link in a browser, or show a result.

    The page has the test points, eyes, filters and blocks. Given two results, it compares them.
    With the secret in the printed address, it edits the link with files from under this folder.
    """
    from sdla_xr.cli.progress import show_progress
    from sdla_xr.viz.dashboard.api import open_dashboard

    with show_progress():
        board = open_dashboard(
            after or source, allow_ami=allow_ami, reference=after and source, strict=bool(output)
        )
    save_or_serve(board, output, port, browser, members)


def save_or_serve(
    board: "Dashboard", output: Path | None, port: int, browser: bool, members: int
) -> None:
    """Write the dashboard to `output`, or else serve it until Ctrl-C."""
    if output:
        board.save(output, members=members)
        show(f"Dashboard: {output}", "bold")
    else:
        board.serve(port=port, browser=browser, ready=lambda at: show(f"Serving {at} until Ctrl-C"))
