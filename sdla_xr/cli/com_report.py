"""What `sdla-xr com` works out for a channel's files, and what it prints."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.cli.output import plain, show, show_table
from sdla_xr.cli.run_report import Row, all_passed
from sdla_xr.core.diagnostics import choice_attrs, read_choices
from sdla_xr.core.errors import SdlaError
from sdla_xr.io.archive import VERSION_ATTRS
from sdla_xr.io.files import user_path
from sdla_xr.link.com_rows import CHANNEL_FIGURES, channel_rows, sweep_points
from sdla_xr.link.file_cache import FileCache
from sdla_xr.standards.channel_files import list_channel_files
from sdla_xr.standards.com.api import com
from sdla_xr.standards.crosstalk_noise import icn, ild
from sdla_xr.standards.erl import erl
from sdla_xr.standards.parameters.load import is_parameter_file, load_parameters, merge_tables
from sdla_xr.standards.parameters.tables import ComParameters

# With more results than this, each one's equalizer and budget are left to the archive.
MAX_DETAILED = 4


def channel_figures(
    source: str,
    thru: str | None,
    fext: list[str] | None,
    near: list[str] | None,
    overrides: dict[str, Any],
) -> xr.DataTree:
    """Return COM, and ERL, ICN and ILD if the parameters have their tables."""
    p = load_parameters(ComParameters, source, overrides).sets[0]
    ports = None
    if thru is None:
        if p.channel.thru is None:
            raise SdlaError(
                f"{source} names no channel. Give its file after the parameters, or 'thru' in "
                "[channel]",
                code="argument.missing",
            )
        folder = user_path(source).parent if is_parameter_file(source) else Path()
        thru, ports = str(folder / user_path(p.channel.thru)), p.channel.port_order
        fext = fext or [str(folder / user_path(name)) for name in p.channel.fext]
        near = near or [str(folder / user_path(name)) for name in p.channel.next]
    # An override means one key for all figures, although `erl` has a T_r_ns of its own.
    tables = merge_tables(ComParameters, source, overrides)[0]
    groups = {"com": com(thru, tables, fext=fext, next=near, ports=ports)}
    if p.erl:
        groups["erl"] = erl(thru, tables, ports=ports)
    if p.icn:
        groups["icn"] = icn(thru, tables, fext=fext, next=near, ports=ports)
        groups["ild"] = ild(thru, tables, ports=ports)
    result = xr.DataTree.from_dict(groups)
    files = [user_path(source)] if is_parameter_file(source) else []
    files += list_channel_files(thru, [*(fext or ()), *(near or ())])
    checksums = FileCache(Path.cwd()).checksums(file.absolute() for file in files)
    result.attrs = {**VERSION_ATTRS, "title": p.title, "inputs": "\n".join(checksums)}
    result.attrs |= choice_attrs(read_choices(groups["com"]))
    return result


def figure_rows(result: xr.DataTree) -> list[Row]:
    """Return a row for each figure at each sweep point, in the form of `sdla-xr run`."""
    rows = []
    for group, names in CHANNEL_FIGURES.items():
        if group in result.children:
            rows += channel_rows(result[group].to_dataset(), names)
    return rows


def _place(labels: dict[str, Any]) -> str:
    named = (
        label if dim == "channel" else f"{dim} {label}"
        for dim, label in labels.items()
        if dim != "test_point"
    )
    return ", ".join(named) or "channel"


def _cell(row: Row) -> str:
    if row["value"] is None:
        return "inf" if row["reason"] == "infinite" else "-"
    return f"{1e3 * row['value']:.2f} mV" if row["unit"] == "V" else f"{row['value']:.2f} dB"


def show_figures(result: xr.DataTree, rows: list[Row]) -> None:
    """Print the tables of figures, the equalizer and budget of a few results, and the verdict."""
    title = result.attrs["title"] or "Channel operating margin"
    _show_rows(rows, CHANNEL_FIGURES["com"], title)
    _show_rows(
        rows,
        CHANNEL_FIGURES["erl"] | CHANNEL_FIGURES["icn"] | CHANNEL_FIGURES["ild"],
        "Without packages",
    )
    margins = result["com"].to_dataset()
    if margins["com"].size <= MAX_DETAILED:
        for labels, point in sweep_points(margins, "com"):
            _show_details(point, _place(labels))
    lowest = float(margins["com"].min(skipna=False))
    verdict, style = ("PASS", "bold green") if all_passed(rows) else ("FAIL", "bold red")
    text = f"{verdict}: the lowest COM is {lowest:.2f} dB"
    if not margins.sizes.get("aggressor"):
        text += ", with no crosstalk"
    if not all_passed([row for row in rows if row["name"] == "erl"]):
        text += "; ERL is below its limit"
    show(text, style)


def _show_rows(rows: list[Row], headings: dict[str, str], title: str) -> None:
    by_place: dict[str, dict[str, Row]] = {}
    for row in rows:
        if row["name"] in headings:
            by_place.setdefault(_place(row["labels"]), {})[row["name"]] = row
    names = [name for name in headings if any(name in own for own in by_place.values())]
    table = []
    for place, own in by_place.items():
        verdict = " ".join(
            f"{r['verdict'].upper()} ({r['limit']})" for r in own.values() if r["limit"]
        )
        cells = [_cell(own[name]) if name in own else "" for name in names]
        table.append([place, *cells, plain(verdict, "bold red" if "FAIL" in verdict else "green")])
    if table:
        show_table(["", *(headings[name] for name in names), ""], table, title)


def _show_details(point: xr.Dataset, title: str) -> None:
    if np.isnan(point["com"]):
        return
    taps = zip(point["tx_tap"].values, point["tx_taps"].values, strict=True)
    costs = zip(point["impairment"].values, point["budget"].values, strict=True)
    rows = [
        ["Tx taps", ", ".join(f"c({i}) {tap:g}" for i, tap in taps)],
        ["CTLE", f"g_DC {point['g_dc'].item():g} dB, g_DC2 {point['g_dc2'].item():g} dB"],
        ["COM lost to", ", ".join(f"{name} {cost:.2f} dB" for name, cost in costs)],
    ]
    show_table(["", ""], rows, title)
