"""What the commands that run a link share: guards, progress, the archive and the printed report."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import xarray as xr

from sdla_xr.cli import run_report
from sdla_xr.cli.progress import show_progress
from sdla_xr.core.diagnostics import WarningRecord
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.progress import progress_task
from sdla_xr.io.archive import write_archive
from sdla_xr.link.file_cache import read_checksums

_FIGURE_GROUPS = ("eye", "measurements", "statistical_eye", "com")


def check_inputs_are_kept(
    result: xr.DataTree, folder: Path, outputs: Iterable[Path], link_file: Path | None = None
) -> None:
    """Refuse an output that is an input of `result`, whose link's paths start from `folder`."""
    inputs = {(folder / name).resolve() for name, _ in read_checksums(result)}
    if link_file:
        inputs.add(link_file.resolve())
    for path in outputs:
        if path.resolve() in inputs:
            raise SdlaError(
                f"{path}: this is one of the link's inputs; write to another file",
                code="cli.overwrites_input",
            )


def compute_figures(result: xr.DataTree) -> None:
    """Compute lazy figures in place, so that the archive and the report do not each do so."""
    lazy = [name for name in _FIGURE_GROUPS if name in result and result[name].dataset.chunksizes]
    if not lazy:
        return
    from sdla_xr.link.long_results import compute_short_variables

    with show_progress():
        groups = compute_short_variables([result[name].to_dataset() for name in lazy])
    for name, group in zip(lazy, groups, strict=True):
        result[name] = group


def write_result(result: xr.DataTree, output: Path) -> None:
    """Write the archive, with progress if any of it is lazy."""
    if not any(node.to_dataset().chunksizes for node in result.subtree):
        write_archive(result, output)
        return
    with show_progress(delay=0), progress_task("Writing the archive", 1) as advance:
        shares = [0.0]

        def report(share: float) -> None:
            advance(share - shares[0])
            shares[0] = share

        write_archive(result, output, progress=report)


def show_result(
    result: xr.DataTree, warnings: Sequence[WarningRecord], output: Path, *, all_choices: bool
) -> list[run_report.Row]:
    """Print the test points, figures, verdicts, warnings and choices. Return the figures' rows."""
    rows = run_report.measurement_rows(result)
    run_report.show_test_points(result)
    if rows:
        run_report.show_measurements(rows)
        run_report.show_search_results(result)
        run_report.show_verdicts(rows)
    run_report.show_warning_codes(warnings)
    run_report.show_choices(result, output, in_full=all_choices)
    return rows
