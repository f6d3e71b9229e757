"""Tables of figures. A `FigureRow` is one figure, as `link.limits.verdict_rows` gives it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.core.units import si
from sdla_xr.link.com_rows import channel_rows
from sdla_xr.link.limits import NO_LIMITS, statistical_figures, verdict_of, verdict_rows
from sdla_xr.viz.charts.style import format_label
from sdla_xr.viz.charts.traces import Indexers
from sdla_xr.viz.dashboard.cards import TableCard, TableCell
from sdla_xr.viz.dashboard.results import DashboardResults, at_sweep_point

FigureRow = dict[str, Any]
Cells = list[str | TableCell]

MAIN_FIGURES = (
    "eye_height",
    "eye_width",
    "rlm",
    "setup",
    "hold",
    "rj",
    "dj",
    "tj",
    "mask_margin",
    "bit_errors",
    "code_errors",
    "sndr",
    "tdecq",
)
# If one of these is missing, a note says why, even if it has no limit.
_ALWAYS_EXPLAINED = ("eye_height", "eye_width", "rj", "dj", "tj")
_TITLES = {
    **{name: name.upper() for name in ("rj", "buj", "eoj", "pj", "dcd", "ddj", "dj", "tj", "rlm")},
    "tj_high": "TJ, upper 95 % bound",
    "ssc_deviation": "SSC deviation",
    "ssc_frequency": "SSC frequency",
    "ssc_lowest": "SSC lowest",
    "ssc_highest": "SSC highest",
    **{name: name.upper() for name in ("sndr", "tdecq", "oma")},
    **{name: name for name in ("sigma_e", "sigma_n")},
    "c_eq": "C_eq",
    "tx_rlm": "RLM of the pattern",
    "tx_eoj": "EOJ of the twelve edges",
    "tie_rms": "TIE rms",
    "tie_pp": "TIE peak to peak",
    "width_at_ber": "Width at target BER",
    "eye_height_at_ber": "Height at target BER",
    **{name: name.upper() for name in ("isi", "com", "vec", "erl", "icn", "fom_ild")},
    "a_s": "A_s",
    "a_ni": "A_ni",
    "j3u": "J3u",
    "j4u": "J4u",
    "jrms": "J rms",
    "burst_count": "Bursts",
    "read_bursts": "Reads",
    "write_bursts": "Writes",
    "self_clocked_bursts": "Self-clocked",
    "code_words": "Words",
}
_COUNTS = (
    *("mask_hits", "bit_errors", "slips", "code_errors", "code_slips", "code_parity_errors"),
    *("burst_count", "read_bursts", "write_bursts", "self_clocked_bursts", "code_words"),
)
_FEMTOSECOND = 1e-15
_RATES = ("symbol_rate", "clock_frequency")
RECEIVER_FIGURES = {
    "symbol_rate": ("Symbol rate", "Bd"),
    "snr": ("SNR at the slicer", "dB"),
    "symbol_error_ratio": ("Symbol error ratio", ""),
    "phase": ("Sampling phase", "UI"),
    "ctle_dc_gain_db": ("CTLE DC gain", "dB"),
    "ctle_low_gain_db": ("CTLE low-frequency gain", "dB"),
}
_NO_LIMIT = {"min": None, "max": None, "verdict": "", "reason": ""}
NO_VALUE = "\u2013"
# Two figures within this fraction of each other differ only by rounding.
_ROUNDING = 1e-9


def figure_title(name: str) -> str:
    """Return the heading for a figure such as "eye_height"."""
    return _TITLES.get(name, name.replace("_", " ").capitalize())


def format_value(row: FigureRow, digits: int | None = None) -> str:
    """Return a figure's value with its unit."""
    value, unit, name = row["value"], row["unit"], row["name"]
    if value is None:
        return "\u221e" if row["reason"] == "infinite" else NO_VALUE
    if name in _COUNTS:
        return f"{value:,.0f}"
    if name == "mask_margin":
        return f"{100 * value:.0f} %"
    if unit in ("dB", "ppm"):
        return f"{value:.2f} dB" if unit == "dB" else f"{value:,.0f} ppm"
    if unit == "s" and 0 < abs(value) < _FEMTOSECOND:  # there is no smaller prefix
        return f"{value / _FEMTOSECOND:.2f} fs"
    return si(value, unit, digits or (6 if name in _RATES else 3)) if unit else f"{value:.3g}"


def format_limit(row: FigureRow) -> str:
    """Return a figure's limit, or nothing if it has none."""

    def format_end(end: float) -> str:
        if row["name"] == "mask_margin":
            return f"{100 * end:g} %"
        unit = row["unit"]
        return si(end, unit, digits=9) if unit not in ("", "ppm") else f"{end:g} {unit}".strip()

    ends = (("≥", row["min"]), ("≤", row["max"]))
    return ", ".join(f"{sign} {format_end(end)}" for sign, end in ends if end is not None)


def figure_cell(rows: Sequence[FigureRow], name: str) -> TableCell:
    """Return one figure with its verdict and its limit."""
    row = next((row for row in rows if row["name"] == name), None)
    if row is None:
        return TableCell(NO_VALUE)
    return TableCell(format_value(row), row["verdict"], format_limit(row))


def figures_to_show(rows: Sequence[FigureRow], only: Sequence[str] | None = None) -> list[str]:
    """Name the figures that have a limit, and those (of `only`) that have a value."""
    shown = {
        row["name"]
        for row in rows
        if row["verdict"] or (row["value"] is not None and (only is None or row["name"] in only))
    }
    return [name for name in dict.fromkeys(row["name"] for row in rows) if name in shown]


def _reasons(rows: Sequence[FigureRow]) -> list[str]:
    """Return why figures are missing. RLM needs no note: NRZ has none, or the eye's note says."""
    explained = [r for r in rows if r["verdict"] or r["name"] in _ALWAYS_EXPLAINED]
    return list(dict.fromkeys(r["reason"] for r in explained if r["reason"] and r["name"] != "rlm"))


def point_cell(results: DashboardResults, point: str) -> TableCell:
    """Return a test point's name in its colour."""
    return TableCell(point, colour=results.colours[point])


def measurement_table(
    results: DashboardResults, points: Sequence[str], sweep_point: Indexers
) -> TableCard:
    """Return a row for each figure, and a column for each test point."""
    by_point = {point: results.verdict_rows(point, sweep_point) for point in points}
    names = figures_to_show([row for rows in by_point.values() for row in rows])
    body: list[Cells] = [
        [figure_title(name), *(figure_cell(rows, name) for rows in by_point.values())]
        for name in names
    ]
    notes = [f"{point}: {reason}" for point, rows in by_point.items() for reason in _reasons(rows)]
    return TableCard("Measurements", ["", *(point_cell(results, p) for p in points)], body, notes)


def summary_table(
    results: DashboardResults, points: Sequence[str], sweep_point: Indexers
) -> TableCard:
    """Return a row of the main figures for each test point."""
    by_point = {point: results.verdict_rows(point, sweep_point) for point in points}
    names = figures_to_show([row for rows in by_point.values() for row in rows], MAIN_FIGURES)
    body: list[Cells] = [
        [point_cell(results, point), *(figure_cell(rows, name) for name in names)]
        for point, rows in by_point.items()
    ]
    header: Cells = ["Test point", *map(figure_title, names)]
    if results.points_with_limits:
        header.append("Verdict")
        for cells, rows in zip(body, by_point.values(), strict=True):
            cells.append(verdict_cell(rows))
    return TableCard("", header, body)


def figure_table(
    results: DashboardResults,
    points: Sequence[str],
    sweep_point: Indexers,
    names: Sequence[str],
    title: str = "",
) -> TableCard:
    """Return a row for each test point, of those named figures that any has, with any interval."""
    by_point = {point: figure_rows(results, point, sweep_point, names) for point in points}
    every = [row for rows in by_point.values() for row in rows]
    shown = sorted(figures_to_show(every), key=names.index)
    body: list[Cells] = [
        [point_cell(results, point), *(_cell_with_interval(rows, name) for name in shown)]
        for point, rows in by_point.items()
    ]
    reasons = {
        f"{point}: {row['reason']}": None
        for point, rows in by_point.items()
        for row in rows
        if row["reason"] and (row["name"] in shown or not shown)
    }
    return TableCard(title, ["Test point", *map(figure_title, shown)], body, list(reasons))


def figure_rows(
    results: DashboardResults, point: str, sweep_point: Indexers, names: Sequence[str]
) -> list[FigureRow]:
    """Return the named figures that a test point has, also those on which no limit can be set."""
    rows = {row["name"]: row for row in results.verdict_rows(point, sweep_point)}
    figures = at_sweep_point(results.measurements(point), sweep_point)

    def value(name: str) -> float | None:
        number = float(figures[name].squeeze()) if name in figures else np.nan
        return number if np.isfinite(number) else None

    for name in (name for name in names if name in figures and name not in rows):
        unit = str(figures[name].attrs.get("units", "")).removeprefix("1")
        rows[name] = {"name": name, "value": value(name), "unit": unit, **_NO_LIMIT}
    return [
        rows[name] | {"low": value(f"{name}_low"), "high": value(f"{name}_high")}
        for name in names
        if name in rows
    ]


def _cell_with_interval(rows: Sequence[FigureRow], name: str) -> TableCell:
    cell = figure_cell(rows, name)
    for row in rows:
        if row["name"] == name and None not in (row["low"], row["high"]):
            low, high = (format_value(row | {"value": row[end]}) for end in ("low", "high"))
            cell.detail = f"({low} to {high}) {cell.detail}".strip()
    return cell


def verdict_cell(rows: list[FigureRow]) -> TableCell:
    """Return the verdict on all these figures."""
    verdict = verdict_of(rows)
    return TableCell(verdict, "" if verdict == NO_LIMITS else verdict)


def figure_list(rows: Sequence[FigureRow]) -> TableCard:
    """Return a row for each figure of one place, with its limit, and why it fails or is missing."""
    shown = {*figures_to_show(rows), *_ALWAYS_EXPLAINED}
    body: list[Cells] = [
        [figure_title(r["name"]), format_value(r), format_limit(r), r["verdict"], r["reason"]]
        for r in rows
        if r["name"] in shown
    ]
    return TableCard("", ["Figure", "Value", "Limit", "Verdict", "Reason"], body)


def change_table(
    before: Sequence[FigureRow], after: Sequence[FigureRow], only: Sequence[str] | None, title: str
) -> TableCard:
    """Return each figure before and after, and the change, which is after minus before."""
    names = figures_to_show([*after, *before], only)
    old, new = ({row["name"]: row for row in rows} for rows in (before, after))
    body: list[Cells] = [
        [
            figure_title(name),
            figure_cell(before, name),
            figure_cell(after, name),
            _change_cell(old.get(name), new.get(name)),
        ]
        for name in names
    ]
    notes = [
        f"{side}: {reason}"
        for side, rows in (("Before", before), ("After", after))
        for reason in _reasons(rows)
    ]
    return TableCard("", [title, "Before", "After", "Change"], body, notes)


def _change_cell(before: FigureRow | None, after: FigureRow | None) -> TableCell:
    if before is None or after is None or before["value"] is None or after["value"] is None:
        return TableCell(NO_VALUE)
    change = after["value"] - before["value"]
    if abs(change) <= _ROUNDING * abs(before["value"]):
        return TableCell("0")
    return TableCell("+" * (change > 0) + format_value(after | {"value": change}, digits=3))


def statistical_table(eye: xr.Dataset) -> TableCard:
    """Return the figures, the CTLE's gains and the verdict of one statistical eye."""
    rows = verdict_rows(statistical_figures(eye))
    cells: dict[str, str | TableCell] = {"Target BER": f"{float(eye['target_ber']):g}"}
    cells |= {figure_title(row["name"]): figure_cell(rows, row["name"]) for row in rows}
    for name, (title, unit) in RECEIVER_FIGURES.items():
        if name in eye.data_vars:
            cells[title] = f"{float(eye[name]) + 0:.3g} {unit}"
    if "crosstalk_rms" in eye:
        cells["Crosstalk rms"] = si(float(eye["crosstalk_rms"]), "V", 3)
    cells["Verdict"] = verdict_cell(rows)
    return TableCard("", [*cells], [[*cells.values()]], _reasons(rows))


def sweep_table(results: DashboardResults, point: str) -> TableCard:
    """Return a row of the main figures for each sweep point, at one test point."""
    dims = [dim for dim in results.sweep if dim in results.measurements(point).dims]
    all_rows = results.verdict_rows(point, {})
    by_label: dict[str, list[FigureRow]] = {}
    for row in all_rows:
        labels = row["labels"]
        label = ", ".join(f"{dim} {format_label(labels[dim])}" for dim in dims if dim in labels)
        by_label.setdefault(label or "all together", []).append(row)
    names = figures_to_show(all_rows, MAIN_FIGURES)
    body: list[Cells] = [
        [label, *(figure_cell(rows, name) for name in names)] for label, rows in by_label.items()
    ]
    return TableCard(f"{point}, over the sweep", ["", *map(figure_title, names)], body)


def limit_rows(results: DashboardResults) -> list[FigureRow]:
    """Return every figure that has a limit, at every place and sweep point."""
    rows = [row for point in results.points_with_limits for row in results.verdict_rows(point, {})]
    if results.statistical_eye is not None:
        rows += verdict_rows(statistical_figures(results.statistical_eye))
    for group in ("com", "erl"):
        if group in results.tree.children:
            rows += channel_rows(results.tree[group].to_dataset(), [group])
    return [row for row in rows if row["verdict"]]


def overall_verdict(results: DashboardResults) -> TableCell | None:
    """Return the verdict on all limits at all sweep points, or None if there are no limits."""
    if results.receiver_failure:
        return TableCell("Receiver failed", "fail")
    verdicts = [row["verdict"] for row in limit_rows(results)]
    if not verdicts:
        return None
    if failed := verdicts.count("fail"):
        return TableCell(f"{failed} of {len(verdicts)} limits fail", "fail")
    return TableCell(f"{len(verdicts)} of {len(verdicts)} limits pass", "pass")


def join_tables(tables: Sequence[TableCard]) -> TableCard:
    """Join tables that each have one row about the same test point."""
    first, *rest = tables
    header = first.header + [cell for table in rest for cell in table.header[1:]]
    row = first.rows[0] + [cell for table in rest for cell in table.rows[0][1:]]
    return TableCard("", header, [row])
