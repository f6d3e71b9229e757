"""What can be shown of a link with no waveform: each part's network, and a block's thru."""

import os
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.core.diagnostics import collect_warnings, warning_attrs
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.settings import validate
from sdla_xr.link.archived_networks import MODEL_STOPBANDS, archived_networks
from sdla_xr.link.circuit.elements import CircuitElement
from sdla_xr.link.circuit.parts import BuildContext, LinkPart
from sdla_xr.link.config import LinkTables, toml
from sdla_xr.link.config.plain_parts import KeyPath
from sdla_xr.link.file_cache import FileCache
from sdla_xr.link.filters.designer import FilterDesigner
from sdla_xr.viz.charts.chart import FREQUENCY, MAGNITUDE, Chart, ChartTrace
from sdla_xr.viz.charts.style import palette_colour
from sdla_xr.viz.charts.traces import decibel_span
from sdla_xr.viz.dashboard.builder.draft import Tables
from sdla_xr.viz.dashboard.builder.edits import PATHS, block_names
from sdla_xr.viz.dashboard.builder.key_schema import find_key
from sdla_xr.viz.dashboard.cards import CardRow
from sdla_xr.viz.dashboard.results import DashboardResults
from sdla_xr.viz.dashboard.serialize import ViewSerializer

# With no waveform, an FIR file is read for 100 GS/s, as `Link.check` does, and a model is shown to
# half of that.
_SAMPLE_INTERVAL, _LAST_FREQUENCY = 1e-11, 50e9
# About one for each pixel of the small plot.
_THRU_POINTS = 400
# The plot reaches at least this far, so that a good thru looks good and its reflection shows.
_LOWEST_SHOWN_DB, _HIGHEST_SHOWN_DB = -30, 2
# -200 dB stands for zero.
_MIN_MAGNITUDE = 1e-10
# The keys of an aggressor and of a probe that are not about its own network.
OTHER_KEYS = ("at", "source", "waveform", "coupling", "load", "interposer", "bypass")
# What each port is for, by the role of the part and the number of ports that it uses.
_PORT_ROLES = {
    ("block", 2): ("Input", "Output"),
    ("block", 4): ("Input A", "Input B", "Output A", "Output B"),
    ("aggressor", 2): ("Aggressor", "Victim"),
    ("aggressor", 4): ("Aggressor A", "Aggressor B", "Victim A", "Victim B"),
    ("probe", 2): ("Tip", "Output"),
    ("probe", 3): ("Tip A", "Tip B", "Output"),
}


def _designer(tables: Tables, cache: FileCache) -> FilterDesigner:
    return FilterDesigner(validate(LinkTables, tables), cache, _SAMPLE_INTERVAL, None)


def network_results(tables: Tables, cache: FileCache) -> DashboardResults | None:
    """Return the networks of those parts that are complete, or None if there is none."""
    alone: list[Tables] = [
        {key: tables[key]} for key in ("tx", "probe", "scope", "rx") if key in tables
    ]
    for keys, name in block_names(tables).items():
        schema, block = find_key(tables, keys)
        alone += [{keys[0]: [schema.expand(block) | {"name": name}]}] if keys[0] in PATHS else []
    networks: dict[str, xr.Dataset] = {}
    with collect_warnings(quiet=True) as warnings:
        for one in alone:
            with suppress(SdlaError):  # the part's own form says what is wrong
                networks |= archived_networks(
                    _designer(one, cache), _LAST_FREQUENCY / MODEL_STOPBANDS
                )
    if not networks:
        return None
    tree = xr.DataTree.from_dict({f"networks/{name}": net for name, net in networks.items()})
    tree.attrs = {"link": toml.to_text(tables), **warning_attrs(warnings)}
    return DashboardResults(tree)


def thru_preview(tables: Tables, keys: KeyPath, cache: FileCache) -> dict[str, Any]:
    """Return a block's or a probe's ports, and a chart of the path that they make."""
    schema, value = find_key(tables, keys)
    table = {key: item for key, item in schema.expand(value).items() if key not in OTHER_KEYS}
    table |= {"name": "this", "probe": table.get("probe", keys == ("probe",))}
    answer: dict[str, Any] = {"notes": []}
    try:
        with collect_warnings(quiet=True) as warnings:
            link = validate(LinkTables, {"embed": [table]})
            role = "probe" if link.embed[0].is_probe else "block"
            part = LinkPart("this", role, link.embed[0], cache, None)
            role = "aggressor" if keys[0] == "aggressor" else role
            answer["ports"] = ports = _port_fields(part, role)
            if ports and not part.table.ports and _needs_ports(ports, role):
                return answer | {"notes": ["Choose the ports."]}
            designer = _designer({"embed": [table]}, cache)
            context = BuildContext(
                designer.sweep, next(designer.sweep.points()), designer.data_options
            )
            element = designer.parts["this"].fit_to_lines(context, designer.lines)
            chart = _thru_chart(element, role, designer.lines)
    except SdlaError as error:
        return answer | {"notes": [_note(error, cache)]}
    if ports and not part.table.ports:
        found = (c.values["ports"] for c in element.choices if c.code == "network.port_order")
        ports["values"] = next(found, ports["values"])
    # An aggressor has no thru, so what is said of a weak one does not hold for it.
    notes = [] if role == "aggressor" else [_note(w, cache) for w in (*warnings, *element.warnings)]
    notes += ["This is the first point of its sweep."] if designer.sweep.dims else []
    serializer = ViewSerializer()
    card = serializer.encode_rows([CardRow([chart])])[0]["cards"][0]
    return answer | {"card": card, "arrays": serializer.arrays, "notes": [*dict.fromkeys(notes)]}


def _note(message: object, cache: FileCache) -> str:
    """Shorten a message for the form, which shows whose it is and where its file lies."""
    return str(message).removeprefix("block 'this': ").removeprefix(f"{cache.folder}{os.sep}")


def _port_fields(part: LinkPart, role: str) -> dict[str, Any] | None:
    """Return the ports of the part's data, and what each of those in use is for."""
    if not part.loaded_networks or (network := part.loaded_networks[0].network) is None:
        return None
    labels = [int(port) for port in network["port_in"].values]
    given = [port for port in part.table.ports or () if isinstance(port, int)]
    counts = [count for own, count in _PORT_ROLES if own == role and count <= len(labels)]
    if not counts or part.table.kind not in ("file", "network"):
        return None
    count = len(given) if len(given) in counts else counts[-1]
    return {
        "labels": labels,
        "roles": _PORT_ROLES[role, count],
        "values": given if len(given) == count else labels[:count],
        "is_given": bool(given),
    }


def _needs_ports(ports: dict[str, Any], role: str) -> bool:
    is_coupled_pair = role == "aggressor" and len(ports["roles"]) == 4
    ports["is_needed"] = is_coupled_pair or len(ports["labels"]) > len(ports["roles"])
    return bool(ports["is_needed"])


def _thru_chart(element: CircuitElement, role: str, lines: int) -> Chart:
    """Chart what passes the element and what comes back; of a pair, the differential mode."""
    last = element.last_frequency if np.isfinite(element.last_frequency) else _LAST_FREQUENCY
    f = np.linspace(0, last, _THRU_POINTS)
    s, drive = element.s(f), np.array([1.0] if lines == 1 else [1.0, -1.0])
    has_one_output = element.ports - lines == 1
    out = np.ones(1) if has_one_output else drive
    reflection = np.einsum("o,oif,i->f", drive, s[:lines, :lines], drive) / lines
    thru = np.einsum("o,oif,i->f", out, s[lines:, :lines], drive) / lines
    terms = {"reflection": reflection, "coupling" if role == "aggressor" else "thru": thru}
    traces = []
    for k, (name, term) in enumerate(terms.items()):
        decibels = 20 * np.log10(np.abs(term).clip(_MIN_MAGNITUDE))
        traces.append(ChartTrace(f * FREQUENCY.scale, decibels, name, palette_colour(k)))
    # The axis shows all of the thru, and 0 dB.
    low, high = decibel_span(traces[1:])
    span = min(low, _LOWEST_SHOWN_DB), max(high, _HIGHEST_SHOWN_DB)
    is_inverted = role != "aggressor" and thru[0].real < -0.5 * abs(s[..., 0]).max()
    title = "Differential" if lines == 2 else "One line"
    note = "inverts the signal" if is_inverted else ""
    return Chart(title, FREQUENCY, MAGNITUDE.with_span(span), traces, note=note)
