"""What differs between two results' links and input files."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from sdla_xr.link.config.toml import FROM_PYTHON
from sdla_xr.link.file_cache import read_checksums
from sdla_xr.viz.dashboard.cards import TableCard
from sdla_xr.viz.dashboard.results import DashboardResults
from sdla_xr.viz.dashboard.views.tables import NO_VALUE, Cells

_BLOCK_LISTS = ("deembed", "embed", "aggressor")
# A longer value, such as a pattern, is cut; and enough digits of a checksum to tell two apart.
_MAX_CHARACTERS, _CHECKSUM_DIGITS = 60, 12


def _settings(value: Any, place: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each value by its place. Blocks go by name, so that adding one moves no other."""
    if isinstance(value, list) and place in _BLOCK_LISTS:
        tables = [block if isinstance(block, dict) else {"file": block} for block in value]
        blocks = {table.get("name") or f"{place}{k}": table for k, table in enumerate(tables, 1)}
        yield place, list(blocks)
        for name, table in blocks.items():
            yield from _settings({k: v for k, v in table.items() if k != "name"}, f"{place}.{name}")
    elif isinstance(value, dict) and (value or not place):
        for key, item in value.items():
            yield from _settings(item, f"{place}.{key}" if place else key)
    else:
        yield place, value


def _checksums(results: DashboardResults) -> dict[str, str]:
    files = read_checksums(results.tree)
    return {f"SHA-256 of {name}": digest[:_CHECKSUM_DIGITS] for name, digest in files if name}


def _as_text(value: Any) -> str:
    if value is None:
        return NO_VALUE
    if isinstance(value, list):
        return ", ".join(map(_as_text, value))
    if isinstance(value, float):
        return min(
            f"{value:.12g}", np.format_float_scientific(value, trim="-", exp_digits=1), key=len
        )
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _shortened(text: str) -> str:
    return text if len(text) <= _MAX_CHARACTERS else text[: _MAX_CHARACTERS - 1] + "…"


def differences_table(before: DashboardResults, after: DashboardResults) -> TableCard:
    """Return each key of the link file that differs, and each file whose content differs."""
    title = "What differs in the link"
    if not (before.tables and after.tables):
        return TableCard(title, [], [], ["Not known: only a link's result holds its link."])
    old, new = (dict(_settings(one.tables)) for one in (before, after))
    old_files, new_files = _checksums(before), _checksums(after)
    for file in (name for name in new_files if name in old_files):
        old[file], new[file] = old_files[file], new_files[file]
    old["sdla_xr"], new["sdla_xr"] = (r.tree.attrs.get("sdla_xr_version") for r in (before, after))
    rows: list[Cells] = [
        [place, *(_shortened(_as_text(one.get(place))) for one in (old, new))]
        for place in old | new
        if old.get(place) != new.get(place)
    ]
    notes = [] if rows else ["The settings and the files are the same."]
    if not rows or any(value == FROM_PYTHON for value in (*old.values(), *new.values())):
        notes.append("Data from Python or from a scope is not compared.")
    return TableCard(title, ["Setting", "Before", "After"], rows, notes, wrap=True)
