"""The link's block diagram: rows of boxes and test points, in the order of the signal."""

from collections.abc import Mapping
from pathlib import PureWindowsPath
from typing import Any

from sdla_xr.core.errors import SdlaError
from sdla_xr.core.quantities import to_unit
from sdla_xr.link.config import EQUALIZED
from sdla_xr.link.config.plain_parts import KeyPath, PlainTable, expand_part, is_probe, named_blocks
from sdla_xr.link.config.toml import FROM_PYTHON

DiagramItem = dict[str, Any]
DiagramRow = dict[str, Any]
_DETAIL_BY_KEY = {
    "network": "from Python",
    "parts": "circuit",
    "transfer": "response",
    "tdt": "TDT",
}


def diagram_rows(tables: PlainTable, planes: Mapping[str, str]) -> list[DiagramRow]:
    """Return rows with a `title` and `items`. `planes` gives the plane of each test point.

    An item has a `name` and a `kind`: "block", "end", "point" or "tap". A block or an end also has
    a `detail`, `bypassed`, the keys that lead to its `table`, and its network's name as `part`.
    """
    return DiagramBuilder(tables, planes).rows()


def _ohms(value: Any) -> Any:
    try:
        return to_unit(value, "ohm")
    except SdlaError:
        return None


def _describe_part(table: PlainTable, default: str) -> str:
    """Return a few words on what a part is made of."""
    if table.get("bypass"):
        return "bypassed"
    if model := table.get("model"):
        return str(model).replace("_", " ")
    if (across := _ohms(table.get("differential_impedance"))) is not None:
        return f"{across:g} Ω differential" if isinstance(across, int | float) else "swept"
    if (impedance := _ohms(table.get("impedance"))) is not None:
        ohms = impedance if isinstance(impedance, list) else [impedance]
        is_fixed = len(ohms) <= 2 and all(isinstance(z, int | float) for z in ohms)
        return " / ".join(f"{z:g}" for z in ohms) + " Ω" if is_fixed else "swept"
    if file := table.get("file"):
        if file == FROM_PYTHON:
            return "from Python"
        # This takes both kinds of slash, whichever system wrote the archive.
        return f"{len(file)} files" if isinstance(file, list) else PureWindowsPath(str(file)).name
    return next((detail for key, detail in _DETAIL_BY_KEY.items() if key in table), default)


def _describe_receiver(table: PlainTable) -> str:
    def is_off(stage: Any) -> bool:
        return stage is None or (isinstance(stage, int | str) and stage in (0, "off", "none"))

    stages = [name.upper() for name in ("ctle", "ffe", "dfe") if not is_off(table.get(name))]
    return "IBIS-AMI" if table.get("ami") else " + ".join(stages) or "slicer"


def _tap(name: str = "tap") -> DiagramItem:
    return {"kind": "tap", "name": name}


class DiagramBuilder:
    """Builds the rows. A subclass can add items at the planes and between the blocks."""

    def __init__(self, tables: PlainTable, planes: Mapping[str, str]) -> None:
        self.tables, self.planes = tables, planes
        # A probe in a path has a row of its own, which is collected while the path is built.
        self._probe_rows: list[list[DiagramItem]] = []

    def rows(self) -> list[DiagramRow]:
        """Return what `diagram_rows` does."""
        tx = expand_part(self.tables.get("tx"))
        transmitter, source = self._box("tx", tx, ("tx",), label="Tx"), self.points_at("tx.source")
        rows = self._measured_rows([transmitter, *source])
        if "simulation" in tx:
            keys = "tx", "simulation"
            transmitter = self._box("tx.simulation", tx["simulation"], keys, label="Tx")
        rows["Simulated"] = [
            transmitter,
            *([] if rows else source),
            *self.points_at("tx.emphasized"),
            *self._path("embed"),
            *self.points_at("rx.in"),
            self._box("rx", self.tables.get("rx"), ("rx",), label="Rx"),
        ]
        self._add_receiver(rows)
        rows |= {f"Probe {k}": row for k, row in enumerate(self._probe_rows, 1)}
        rows |= self._crosstalk_rows()
        return [{"title": title, "items": items} for title, items in rows.items()]

    def points_at(self, plane: str) -> list[DiagramItem]:
        """Return the test points on a plane."""
        return [self._point(name) for name, own in self.planes.items() if own == plane]

    def gap(self, path: str, position: int) -> list[DiagramItem]:
        """Return what lies ahead of the block at `position`, or behind the last one."""
        return []

    @property
    def has_measured_path(self) -> bool:
        """Whether anything is measured: not with only a source, COM or a statistical eye."""
        has_own = self.tables.get("deembed") or "scope.in" in self.planes.values()
        needs_none = self.tables.keys() & {"com", "statistical_eye"}
        simulates = "source" in self.tables or (needs_none and "acquisition" not in self.tables)
        return bool(has_own) or not simulates

    def _point(self, name: str) -> DiagramItem:
        return {"kind": "point", "name": name}

    def _box(
        self, name: str, part: Any, keys: KeyPath, default: str = "50 Ω", label: str = ""
    ) -> DiagramItem:
        """Return a block; or with a `label`, an end of the path, such as the Tx or the scope."""
        table = expand_part(part)
        return {
            "kind": "end" if label else "block",
            "name": label or name,
            "detail": _describe_part(table, default),
            "bypassed": bool(table.get("bypass")),
            "part": name,
            "table": list(keys),
        }

    def _path(self, path: str, probe_plane: str | None = None) -> list[DiagramItem]:
        """Return the blocks of "deembed" or "embed", with their test points and the probe's tap."""

        def plane_items(plane: str) -> list[DiagramItem]:
            return self.points_at(plane) + ([_tap()] if plane == probe_plane else [])

        items = self.gap(path, 0)
        for k, (name, table) in enumerate(named_blocks(self.tables, path).items()):
            default = "IBIS-AMI" if "ami" in table else "ideal thru"
            block = self._box(name, table, (path, k), default)
            if is_probe(table):
                tap = _tap(f"{name} tap")
                self._probe_rows.append([tap, block, *self.points_at(f"{name}.probe")])
                block = tap
            items += [*plane_items(f"{name}.in"), block, *plane_items(f"{name}.out")]
            items += self.gap(path, k + 1)
        return items

    def _scope(self) -> list[DiagramItem]:
        table = expand_part(self.tables.get("scope"))
        items = [self._box("scope", table, ("scope",), label="Scope")]
        if "response" in table:
            response, keys = table["response"], ("scope", "response")
            items.append(self._box("scope.response", response, keys, "response", "Response"))
        return items

    def _measured_rows(self, start: list[DiagramItem]) -> dict[str, list[DiagramItem]]:
        if "probe" in self.tables:
            return self._probed_rows(start)
        if not self.has_measured_path:
            return {}
        line = [*self._path("deembed"), *self.points_at("scope.in")]
        return {"Measured": [*start, *line, *self._scope()]}

    def _probed_rows(self, start: list[DiagramItem]) -> dict[str, list[DiagramItem]]:
        probe = expand_part(self.tables["probe"])
        plane = probe.get("at")
        line = self._path("deembed", plane)
        if plane == "tx.out":
            line.insert(0, _tap())
        elif not plane:
            line.append(_tap())
        default_load = "open" if probe.get("model") == "sma_probe" else "50 Ω"
        load = self._box("load", probe.get("load"), ("probe", "load"), default_load, "Load")
        branch = [_tap()]
        if "interposer" in probe:
            branch.append(self._box("interposer", probe["interposer"], ("probe", "interposer")))
        branch += [*self.points_at("probe.in"), self._box("probe", probe, ("probe",), "ideal")]
        return {"Measured": [*start, *line, load], "Probed": [*branch, *self._scope()]}

    def _points_named(self, name: str) -> list[DiagramItem]:
        """Return the test point that has this name or lies on this plane, if there is one."""
        names = [point for point, plane in self.planes.items() if plane == name]
        return [self._point(point) for point in ([name] if name in self.planes else names[:1])]

    def _add_receiver(self, rows: dict[str, list[DiagramItem]]) -> None:
        """Add the receiver after the Rx, or in a row of its own if it takes another test point."""
        if (table := self.tables.get("receiver")) is None:
            return
        box = {"kind": "block", "name": "Receiver", "detail": _describe_receiver(table)}
        items = [box | {"bypassed": False, "table": ["receiver"]}, self._point(EQUALIZED)]
        start = self._points_named(table.get("at", "rx.in"))
        if start and self.planes[start[0]["name"]] != "rx.in":
            rows["Received"] = [*start, *items]
        else:
            rows["Simulated"] += items

    def _crosstalk_rows(self) -> dict[str, list[DiagramItem]]:
        rows = {}
        for k, (name, table) in enumerate(named_blocks(self.tables, "aggressor").items()):
            source = {"kind": "end", "name": "Aggressor", "detail": "", "bypassed": False}
            rows[f"Crosstalk {k + 1}"] = [
                source | {"table": ["aggressor", k]},
                self._box(name, table, ("aggressor", k), "direct"),
                *self._points_named(table.get("at", "")),
            ]
        return rows
