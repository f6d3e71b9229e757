"""`sdla-xr run`: a link file to an archive, with a report of its results."""

from pathlib import Path
from typing import Annotated

import typer

from sdla_xr.cli.output import check_folder_exists, show
from sdla_xr.cli.scheduler import use_scheduler
from sdla_xr.core.diagnostics import collect_warnings
from sdla_xr.core.errors import SdlaError


def run(
    link: Annotated[Path, typer.Argument(help="The link file.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The netCDF archive to write.")
    ] = Path("result.nc"),
    json: Annotated[Path | None, typer.Option(help="Write measurements and verdicts here.")] = None,
    csv: Annotated[Path | None, typer.Option(help="The same, as a table.")] = None,
    allow_ami: Annotated[
        bool, typer.Option("--allow-ami", help="Let the link run IBIS-AMI models: native code.")
    ] = False,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A dask.distributed scheduler to use.")
    ] = None,
    choices: Annotated[
        bool, typer.Option("--choices", help="List the automatic choices after the results.")
    ] = False,
) -> None:
    """Run a link file and write its result to an archive.

    The exit status is 1 if a limit fails.
    """
    from sdla_xr.cli import run_report, running
    from sdla_xr.cli.progress import show_progress
    from sdla_xr.link import Link

    outputs = [path for path in (output, json, csv) if path]
    for path in outputs:
        check_folder_exists(path)
    if output.suffix.lower() in (".csv", ".json", ".html", ".toml", ".txt", ".wfm"):
        raise SdlaError(
            f"{output}: -o writes a netCDF archive, such as result.nc. For other formats see --csv "
            "and --json, `sdla-xr convert` and `sdla-xr dashboard`",
            code="cli.output_format",
        )
    with collect_warnings() as warnings, use_scheduler(scheduler):
        with show_progress():
            result = Link.from_file(link).run(allow_ami=allow_ami)
        running.check_inputs_are_kept(result, link.parent, outputs, link)
        running.compute_figures(result)
        running.write_result(result, output)
    rows = running.show_result(result, warnings, output, all_choices=choices)
    if json:
        run_report.write_json(result, rows, json)
    if csv:
        run_report.write_csv(rows, csv)
    show(f"Result: {output}", "bold")
    if not run_report.all_passed(rows):
        raise typer.Exit(1)
