"""What `sdla-xr run` prints of a result, and its measurements as JSON or CSV."""

import csv
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from sdla_xr.cli.output import plain, show, show_list, show_table
from sdla_xr.core.diagnostics import Diagnostic, WarningRecord, read_choices, read_warnings
from sdla_xr.core.time_axis import time_axis
from sdla_xr.core.units import si
from sdla_xr.io.files import atomic_write
from sdla_xr.link.com_rows import channel_rows
from sdla_xr.link.limits import NO_LIMITS, statistical_figures, verdict_of, verdict_rows
from sdla_xr.link.receiver import default_mode

# One figure at one test point and sweep point; see `sdla_xr.measure.rows`.
Row = dict[str, Any]

# A table and its notes should fit on one screen. The files hold the rest.
MAX_TABLE_ROWS, MAX_REASONS = 40, 6
# Delays are shown to 0.1 ps, which hides rounding noise around zero.
DELAY_DECIMALS = 13
_EYE_AND_JITTER_FIGURES = ("eye_height", "eye_width", "rj", "dj", "tj")
_MAIN_FIGURES = (*_EYE_AND_JITTER_FIGURES, "mask_margin", "rlm", "bit_errors", "code_errors")
_TRANSMITTER_FIGURES = (
    *("sndr", "steady_state_voltage", "peak_ratio", "tx_rlm"),
    *("j3u", "j4u", "jrms", "tx_eoj", "tdecq"),
)
_VERDICT_STYLES = {"pass": "green", "fail": "bold red"}


def measurement_rows(result: xr.DataTree) -> list[Row]:
    """Return the result's figures with their verdicts; none if nothing was measured."""
    rows = verdict_rows(result["measurements"].to_dataset()) if "measurements" in result else []
    if "statistical_eye" in result:
        rows += verdict_rows(statistical_figures(result["statistical_eye"].to_dataset()))
    if "com" in result.children:
        rows += channel_rows(result["com"].to_dataset())
    return rows


def verdicts_by_point(rows: list[Row]) -> dict[str, str]:
    """Return "pass", "fail" or "no limits" for each test point, over its whole sweep."""
    by_point: dict[str, list[Row]] = {}
    for row in rows:
        by_point.setdefault(str(row["labels"]["test_point"]), []).append(row)
    return {point: verdict_of(own) for point, own in by_point.items()}


def all_passed(rows: list[Row]) -> bool:
    """Return whether no limit failed."""
    return all(row["verdict"] != "fail" for row in rows)


def show_test_points(result: xr.DataTree) -> None:
    """Print each test point's delay, gains and error estimate. Of a sweep, the worst are shown."""
    if "filters" not in result:
        return
    filters = result["filters"].to_dataset()
    waveforms = result["waveforms"].to_dataset() if "waveforms" in result else xr.Dataset()
    mode = default_mode(waveforms.get("mode", filters["mode"]).values.tolist())
    header = ["name", "plane", "delay", "peak gain", "noise gain"]
    if "error" in waveforms:
        header.append("error")
    rows = []
    for name in filters["test_point"].values:
        point = filters.sel(test_point=name, mode=mode)
        # Adding zero turns -0.0 into 0.0.
        ends = (float(point["delay"].min()), float(point["delay"].max()))
        delays = dict.fromkeys(si(round(end, DELAY_DECIMALS) + 0, "s") for end in ends)
        gains = [round(float(point[key].max()), 1) + 0 for key in ("peak_gain", "noise_gain")]
        row = [name, point["plane"].item(), " to ".join(delays), *(f"{g:.1f} dB" for g in gains)]
        if point["delay"].isnull().all():  # no filter reaches past a repeater
            row[2:] = ["-"] * len(row[2:])
        if "error" in waveforms:
            row.append(si(float(waveforms["error"].sel(test_point=name, mode=mode).max()), "V", 2))
        rows.append(row)
    show_table(header, rows, f"Test points: {_describe_waveforms(waveforms)}")


def _describe_waveforms(waveforms: xr.Dataset) -> str:
    if "v" not in waveforms:
        return "the waveforms are not kept"
    axis = time_axis(waveforms)
    sweeps = "".join(
        f", {size} of {dim}"
        for dim, size in waveforms["v"].sizes.items()
        if dim not in ("test_point", "mode", "time")
    )
    return f"{axis.size:,} samples from {si(axis.start, 's')} to {si(axis.last, 's')}{sweeps}"


def _format_value(row: Row) -> str:
    if row["value"] is None:
        return "-"
    if row["unit"] == "dB":
        return f"{row['value']:.2f} dB"
    return si(row["value"], row["unit"], 3) if row["unit"] else f"{row['value']:.3g}"


def _format_place(row: Row) -> str:
    labels = row["labels"]
    swept = [f"{dim} {label}" for dim, label in labels.items() if dim not in ("test_point", "mode")]
    return ", ".join([str(labels["test_point"]), *swept])


def show_measurements(rows: list[Row]) -> None:
    """Print the main figures at each test point, and the reason where some are missing."""
    places: dict[str, dict[str, str]] = {}
    reasons: dict[str, str] = {}
    for row in rows:
        if row["name"] == "com":  # it always has a limit, and is shown with that
            continue
        place = _format_place(row)
        places.setdefault(place, {})[row["name"]] = _format_value(row)
        if row["reason"] and row["name"] in _EYE_AND_JITTER_FIGURES:
            reasons.setdefault(place, row["reason"])
    _show_figures(places, _MAIN_FIGURES, "Measurements")
    for place, reason in list(reasons.items())[:MAX_REASONS]:
        show(f"  {place}: {reason}", "dim")
    has_transmitter = {
        place: figures
        for place, figures in places.items()
        if any(figures.get(name, "-") != "-" for name in _TRANSMITTER_FIGURES)
    }
    _show_figures(has_transmitter, _TRANSMITTER_FIGURES, "Transmitter")


def _show_figures(places: dict[str, dict[str, str]], wanted: Sequence[str], title: str) -> None:
    """Print a row for each place, with those of the `wanted` figures that any place has."""
    names = [n for n in wanted if any(p.get(n, "-") != "-" for p in places.values())]
    table = [[place, *(figures.get(n, "") for n in names)] for place, figures in places.items()]
    header = ["at", *(name.replace("_", " ") for name in names)]
    if table:
        show_table(header, table[:MAX_TABLE_ROWS], title)
    if len(table) > MAX_TABLE_ROWS:
        show(f"  and {len(table) - MAX_TABLE_ROWS} more: see --json, --csv or the archive")


def show_search_results(result: xr.DataTree) -> None:
    """Print the Tx taps and CTLE gains that a statistical eye's search has found."""
    for choice in read_choices(result):
        if choice.code in ("eye.tx_taps", "eye.ctle_gain"):
            show(f"  {choice}")


def show_verdicts(rows: list[Row]) -> None:
    """Print every figure that has a limit, or only the failures if those are too many."""
    limited = [row for row in rows if row["verdict"]]
    if not limited:
        show("No limits are set, so nothing has passed or failed.", "dim")
        return
    failed = [row for row in limited if row["verdict"] == "fail"]
    table = [
        [
            _format_place(row),
            row["name"],
            _format_value(row),
            row["limit"],
            plain(row["verdict"].upper(), _VERDICT_STYLES[row["verdict"]]),
        ]
        for row in (limited if len(limited) <= MAX_TABLE_ROWS else failed[:MAX_TABLE_ROWS])
    ]
    title = f"Limits: {len(limited) - len(failed)} of {len(limited)} pass"
    show_table(["at", "figure", "value", "limit", "verdict"], table, title)
    if untested := [p for p, verdict in verdicts_by_point(rows).items() if verdict == NO_LIMITS]:
        show(f"  No limits, and so no verdict, at: {', '.join(untested)}", "dim")


def show_warning_codes(warnings: Sequence[WarningRecord]) -> None:
    """Print a reminder of the warnings, which went to standard error as they arose."""
    if codes := dict.fromkeys(warning.code for warning in warnings):
        show(f"Warnings (in full above): {', '.join(codes)}", "bold yellow")


def show_choices(result: xr.DataTree, archive: Path, *, in_full: bool) -> None:
    """Print the automatic choices, or one line that says how to see them."""
    choices = read_choices(result)
    if in_full:
        show_list("Choices", choices)
    else:
        show(
            f"{len(choices)} automatic choices: see `sdla-xr info {archive}`, or run with --choices"
        )


def write_json(result: xr.DataTree, rows: list[Row], path: Path) -> None:
    """Write the report. "codes" holds the code of each choice and warning, in the same order."""
    records: dict[str, Sequence[Diagnostic]] = {
        "choices": read_choices(result),
        "warnings": read_warnings(result),
    }
    report = {
        "verdict": verdict_of(rows),
        "verdicts": verdicts_by_point(rows),
        "passed": all_passed(rows),  # no limit failed, which is also so without any
        "measurements": rows,
        **{key: [str(record) for record in group] for key, group in records.items()},
        "codes": {key: [record.code for record in group] for key, group in records.items()},
    }
    with atomic_write(path) as temporary:
        temporary.write_text(json.dumps(report, indent=1, allow_nan=False), encoding="utf-8")


def _escape_formula(cell: Any) -> Any:
    """Quote text that starts like a formula, which a spreadsheet would run."""
    is_formula = isinstance(cell, str) and cell.lstrip()[:1] in ("=", "+", "-", "@")
    return f"'{cell}" if is_formula else cell


def write_csv(rows: list[Row], path: Path) -> None:
    """Write one line for each figure, with a column for each label."""
    labels = list(dict.fromkeys(dim for row in rows for dim in row["labels"]))
    fields = ["name", "value", "unit", "min", "max", "verdict", "reason"]
    with atomic_write(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_escape_formula, [*labels, *fields]))
        for row in rows:
            cells = [*(row["labels"].get(dim) for dim in labels), *(row[key] for key in fields)]
            writer.writerow(map(_escape_formula, cells))
