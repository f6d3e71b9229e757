"""The diagram of a draft, with the places at which a block or a test point can be put."""

from collections.abc import Sequence
from pathlib import PureWindowsPath
from typing import Any

from sdla_xr.link.config import EQUALIZED, toml
from sdla_xr.link.config.plain_parts import KeyPath, PlainTable, expand_part
from sdla_xr.link.diagram import DiagramBuilder, DiagramItem, DiagramRow
from sdla_xr.viz.charts.style import point_colours
from sdla_xr.viz.dashboard.diagram import item_view

_INPUTS = ("a", "b", "diff")


class _DraftDiagram(DiagramBuilder):
    """Adds a "plane" where there is no test point, and a "gap" between the blocks."""

    def __init__(self, tables: dict[str, Any]) -> None:
        plain = toml.plain_value(tables)
        super().__init__(plain, plain.get("test_points", {}))
        self.all_planes: list[str] = []

    def points_at(self, plane: str) -> list[DiagramItem]:
        has_emphasis = {"add_emphasis", "remove_emphasis"} & {*expand_part(self.tables.get("tx"))}
        if plane == "tx.emphasized" and not has_emphasis:
            return []
        self.all_planes.append(plane)
        is_default_point = not self.planes and plane != "scope.in"
        return super().points_at(plane) or [
            {"kind": "plane", "name": plane, "is_default_point": is_default_point}
        ]

    def gap(self, path: str, position: int) -> list[DiagramItem]:
        return [{"kind": "gap", "name": f"{path} {position}", "path": path, "position": position}]


def list_planes(tables: dict[str, Any]) -> list[str]:
    """Return the planes of a draft, in the order of the signal."""
    diagram = _DraftDiagram(tables)
    diagram.rows()
    return diagram.all_planes


def list_points(tables: dict[str, Any]) -> dict[str, str]:
    """Return the plane of each test point. With none placed, all planes but the scope's are."""
    return tables.get("test_points") or {p: p for p in list_planes(tables) if p != "scope.in"}


def draft_diagram(
    tables: dict[str, Any], marks: Sequence[tuple[KeyPath, str]], has_given_wave: bool
) -> list[DiagramRow]:
    """Return the rows. `marks` gives the kind of each problem, by the keys at which it lies."""
    diagram = _DraftDiagram(tables)
    rows, plain = diagram.rows(), diagram.tables
    by_title = {row["title"]: row["items"] for row in rows}
    detail = "from Python" if has_given_wave else _describe_signal(plain)
    keys = ["source" if "source" in plain else "acquisition"]
    signal = {"kind": "signal", "name": "Waveform", "detail": detail, "table": keys}
    if "source" in plain:
        rows[0]["items"].insert(0, signal)
    else:
        (by_title.get("Probed") or rows[0]["items"]).append(signal)
    if "receiver" not in plain:
        by_title["Simulated"].append({"kind": "absent", "name": "Receiver", "table": ["receiver"]})
    colours = point_colours([*list_points(tables), EQUALIZED])
    for item in (item for row in rows for item in row["items"]):
        if item["kind"] == "point" and item["name"] in diagram.planes:
            item["table"] = ["test_points", item["name"]]
        if item["kind"] == "point" or item.get("is_default_point"):
            item["colour"] = colours[item["name"]]
        if own := tuple(item.get("table", ())):
            item["problem"] = next((kind for at, kind in marks if at[: len(own)] == own), "")
        if item["kind"] == "block" and own[0] in ("deembed", "embed", "aggressor"):
            block = expand_part(plain[own[0]][own[1]])
            item["flipped"] = bool(block.get("flip"))
            item["detail"] = "choose…" if "" in block.values() else item["detail"]
        item |= item_view(item)
    return rows


def _describe_signal(tables: PlainTable) -> str:
    if "source" in tables:
        return "synthetic"
    table = tables.get("acquisition", {})
    if "resource" in table:
        return "from the scope"
    files = [
        str(expand_part(table[key]).get("file", table[key])) for key in _INPUTS if key in table
    ]
    return ", ".join(PureWindowsPath(file).name for file in files) or "choose…"
