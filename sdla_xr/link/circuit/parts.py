"""One part of a link: its table, its loaded data, its sweeps, and its element at each point."""

import inspect
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import sdla_xr
from sdla_xr.core.diagnostics import Choice, WarningRecord
from sdla_xr.core.errors import SdlaError, located
from sdla_xr.core.schema import NETWORK_DIMS
from sdla_xr.core.sweep import Point, Sweep, rename_clashes
from sdla_xr.link.circuit import build, elements
from sdla_xr.link.circuit.build import DataOptions, NetworkUse
from sdla_xr.link.circuit.elements import REFERENCE_OHMS, CircuitElement
from sdla_xr.link.circuit.load import Alternative, LoadedNetwork, load_alternatives, selected_mode
from sdla_xr.link.config import AggressorTable, BlockTable, FunctionBlock, PartTable
from sdla_xr.link.file_cache import FileCache
from sdla_xr.link.sweep import RESULT_NAMES, make_swept_values, swept_labels
from sdla_xr.network.mixed_mode import MIN_DIFFERENTIAL_Z0

# By role. A "part" is wired into another by its port numbers, and so may have any number.
PORTS_PER_LINE = {
    "block": 2,
    "termination": 1,
    "probe": 2,
    "interposer": 3,
    "response": 2,
    "part": 0,
}
_EXPECTED_NETWORK = {
    "block": "a two-port for one line, or a four-port for a pair",
    "termination": "a one-port for each line, or a two-port across a pair",
    "probe": "a three-port (tip A, tip B, output), or a two-port for each line",
    "interposer": "a six-port, or a three-port (in, out, tap) for each line",
    "response": "a two-port, or one for each channel",
}


class BuildContext(NamedTuple):
    """The sweep point for which elements are built, and how measured data is used."""

    sweep: Sweep
    point: Point
    options: DataOptions


# The differential impedances of PCI Express and USB, up to that of most other standards.
USUAL_DIFFERENTIAL_OHMS = (85, 100)


class LinkPart:
    """A table with its files read. `lines` is None while the link's inputs are not known."""

    def __init__(
        self, name: str, role: str, table: PartTable, cache: FileCache, lines: int | None
    ) -> None:
        self.name, self.role, self.table, self.cache = name, role, table, cache
        self.place = f"block {name!r}" if isinstance(table, BlockTable) else name
        # Model parameters, the impedance, the loss scale and the file's index; any may be swept.
        self.values: dict[str, Any] = {}
        self.alternatives: list[Alternative] = []
        self.subparts: dict[str, LinkPart] = {}
        with located(self.place):
            self._load(lines)
            # Of a termination; it may be swept, but is no value of the element.
            self.voltage = self._as_sweep("voltage", getattr(table, "voltage", None))

    def _load(self, lines: int | None) -> None:
        table = self.table
        if isinstance(table, FunctionBlock):
            self.values = table.parameters
        elif table.model:
            signature = inspect.signature(sdla_xr.models.BLOCK_MODELS[table.model])
            for key, value in table.parameters.items():
                # A list sweeps only a parameter that takes a DataArray, and not FIR taps or poles.
                can_sweep = "DataArray" in str(signature.parameters[key].annotation)
                self.values[key] = self._as_sweep(key, value) if can_sweep else value
        elif table.parts is not None:
            for key, subtable in table.parts.items():
                self.subparts[key] = LinkPart(f"{self.name}.{key}", "part", subtable, self.cache, 1)
        elif table.kind:
            ports_per_line = PORTS_PER_LINE[self.role] if lines != 1 and not table.sweep else 0
            self.alternatives, labels = load_alternatives(table, self.cache, ports_per_line)
            if labels:
                name = f"{self.name}_file" if table.sweep else self.name
                self.values["file"] = make_swept_values(
                    range(len(labels)), labels, name, table.sweep
                )
            if table.loss_scale is not None:
                self.values["loss_scale"] = self._as_sweep("loss_scale", table.loss_scale)
        elif self.role == "termination":
            self.values["impedance"] = getattr(table, "impedance", None)
        across = getattr(table, "differential_impedance", None)
        if self.role == "termination" and across is not None:
            each_line = self._as_sweep("differential_impedance", across) / 2
            self.values["resistance" if table.model else "impedance"] = each_line

    def _as_sweep(self, key: str, value: Any) -> Any:
        if not isinstance(value, list | tuple | np.ndarray):
            return rename_clashes(value, RESULT_NAMES) if isinstance(value, xr.DataArray) else value
        if np.ndim(np.array(value, dtype=object)) != 1 or np.asarray(value).dtype.kind not in "fiu":
            raise SdlaError(
                f"{key} must be a number, or a list of numbers to sweep, not {value!r}",
                code="argument.type",
            )
        return make_swept_values(list(value), list(value), f"{self.name}_{key}", self.table.sweep)

    @property
    def sweep_inputs(self) -> dict[str, xr.DataArray]:
        """All values and networks that may add a dimension, by what to call them in an error."""
        inputs = {
            f"the {key} of {self.place}": swept_labels(value)
            for key, value in (self.values | {"voltage": self.voltage}).items()
            if isinstance(value, xr.DataArray)
        }
        for k, data in enumerate(self.loaded_networks, 1):
            if data.network is not None and data.network["s"].ndim > len(NETWORK_DIMS):
                inputs[f"network {k} of {self.place}"] = swept_labels(
                    data.network["s"], NETWORK_DIMS
                )
        for subpart in self.subparts.values():
            inputs |= subpart.sweep_inputs
        return inputs

    @property
    def loaded_networks(self) -> list[LoadedNetwork]:
        """Its own measured data, for all lines and alternatives."""
        return [data for alternative in self.alternatives for data in alternative]

    def walk(self) -> list["LinkPart"]:
        """Return this part and all that are wired inside it."""
        return [self, *(part for subpart in self.subparts.values() for part in subpart.walk())]

    @property
    def files(self) -> list[Path]:
        """Every file that it has read."""
        return [
            path for part in self.walk() for data in part.loaded_networks for path in data.files
        ]

    @property
    def is_differential(self) -> bool:
        """Whether any of its data is the differential mode of a pair, and not one line."""
        return any(
            part._is_differential(data.network)
            for part in self.walk()
            for data in part.loaded_networks
        )

    def _is_differential(self, network: xr.Dataset | None) -> bool:
        if self.table.differential is not None:
            return self.table.differential
        return network is not None and selected_mode(network) == "diff"

    def circuit_element(self, context: BuildContext, lines: int) -> CircuitElement:
        """Return what the circuit holds: a thru if bypassed, and for a probe block its lines."""
        if not isinstance(self.table, BlockTable):
            return self.fit_to_lines(context, lines)
        thru = elements.on_each_line(elements.THRU, lines)
        if self.table.is_probe:
            element = elements.attach_probe(self.fit_to_lines(context, lines), lines)
            if not self.table.bypass:
                return element
            choice = Choice("link.bypass", "its load is bypassed")
            return replace(element, s=thru.s).with_choice(choice)
        if self.table.bypass:
            return thru.with_choice(Choice("link.bypass", "bypassed"))
        return self.fit_to_lines(context, lines)

    def fit_to_lines(self, context: BuildContext, lines: int) -> CircuitElement:
        """Return the part as one element for a link of `lines` lines, even if it is bypassed."""
        with located(self.place):
            given = self.build_elements(context)
        if self.role == "block" and given[0].ports == 1:
            choice = Choice("link.shunt_block", "a one-port, connected from the line to ground")
            given = [elements.shunt(element).with_choice(choice) for element in given]
        per_line, ports = PORTS_PER_LINE[self.role], given[0].ports
        if ports == per_line and len(given) <= lines:
            if lines == 1:
                return given[0]
            pair = self._make_pair(given)
            return replace(pair, warnings=(*pair.warnings, *self._check_line_ohms(context)))
        spans_pair = ports == 2 * per_line or (self.role, ports) == ("probe", 3)
        if spans_pair and lines == 2 and len(given) == 1 and self.role != "response":
            return given[0]
        raise self._port_count_error(ports, len(given), lines, spans_pair)

    def _port_count_error(self, ports: int, count: int, lines: int, spans_pair: bool) -> SdlaError:
        per_line = PORTS_PER_LINE[self.role]
        found = f"{count} values" if count > 1 else f"{ports} ports"
        cure = f"expected {_EXPECTED_NETWORK[self.role]}"
        if lines == 1 and (spans_pair or ports * count == 2 * per_line):
            cure = "this link has one line: give [acquisition] 'a' and 'b', or 'diff', for a pair"
        elif ports > 2 * per_line and self.role == "block":
            cure += ", or pick a lane with ports = [input A, input B, output A, output B]"
        elif ports == 3 and self.role == "block":
            cure += ". If it is a probe, set probe = true"
        return SdlaError(
            f"{self.place}: it has {found}, but {cure}", code="link.port_count", place=self.place
        )

    def _make_pair(self, given: list[CircuitElement]) -> CircuitElement:
        """Return the pair of two lines' elements, or of one element that is used for both."""
        pair = elements.uncoupled_pair(given[0], given[-1])
        if len(given) > 1 or not any(part.alternatives for part in self.walk()):
            return pair
        if (ohms := self._undeclared_reference()) >= MIN_DIFFERENTIAL_Z0:
            warning = WarningRecord(
                "link.maybe_differential",
                f"its reference of {ohms:g} ohm suggests differential data, but it was used on "
                "each line. Say which it is with differential = true or false",
                z0=ohms,
            )
            pair = replace(pair, warnings=(*pair.warnings, warning))
        return pair.with_choice(Choice("link.used_on_each_line", "used on each line"))

    def _check_line_ohms(self, context: BuildContext) -> list[WarningRecord]:
        """Warn of a usual differential impedance that terminates each line of a pair."""
        given = self.values.get("resistance" if self.table.model else "impedance")
        is_stated = getattr(self.table, "differential_impedance", None) is not None
        if self.role != "termination" or given is None or is_stated:
            return []
        ohms = np.ravel(context.sweep.select(given, context.point))
        low, high = USUAL_DIFFERENTIAL_OHMS
        if not ((low <= ohms) & (ohms <= high)).all():
            return []
        each, across = float(ohms.mean()), 2 * float(ohms.mean())
        text = (
            f"{each:g} ohm on each line is {across:g} ohm differential. For {each:g} ohm across "
            f"the pair, write differential_impedance = {each:g}; to keep this value without a "
            f"warning, write differential_impedance = {across:g}"
        )
        return [WarningRecord("link.impedance_per_line", text, impedance=each)]

    def _undeclared_reference(self) -> float:
        """Return the highest reference of any data that does not say if it is differential."""
        networks = [
            data.network
            for part in self.walk()
            for data in part.loaded_networks
            if data.network is not None and part.table.differential is None
        ]
        references = [
            float(network["z0"].real.min())
            for network in networks
            if network.sizes["port_in"] <= 2 and selected_mode(network) != "diff"
        ]
        return max(references, default=0)

    def build_elements(self, context: BuildContext) -> list[CircuitElement]:
        """Return the part as its table gives it: one element, or one for each line."""
        table = self.table
        values = {key: context.sweep.select(v, context.point) for key, v in self.values.items()}
        if table.model:
            given = [self._build_model(values)]
        elif table.parts is not None:
            given = [self._build_subparts(context)]
        elif self.alternatives:
            alternative = self.alternatives[values.get("file", 0)]
            given = [self._build_data(d, values.get("loss_scale"), context) for d in alternative]
        elif self.role == "termination":
            ohms = REFERENCE_OHMS if values["impedance"] is None else values["impedance"]
            given = [elements.resistor(float(one)) for one in np.ravel(ohms)]
        else:
            given = [elements.THRU]
        return [self._flip(element) for element in given] if table.flip else given

    def _build_model(self, parameters: dict[str, Any]) -> CircuitElement:
        table = self.table
        values = repr({name: np.asarray(value).tolist() for name, value in parameters.items()})
        key = ("model", table.model, values, str(table.ports), self.role)
        if isinstance(table, FunctionBlock):
            return self.cache.get(key, lambda: elements.from_function(table.function, parameters))
        return self.cache.get(key, lambda: build.from_model(table, parameters, self.role))

    def _flip(self, element: CircuitElement) -> CircuitElement:
        # Cached, because the test in `flip` would evict the element's cached grid at every point.
        key = ("flipped", element, self.role)
        return self.cache.get(key, lambda: build.flip(element, self.role))

    def _build_subparts(self, context: BuildContext) -> CircuitElement:
        parts = {}
        for key, subpart in self.subparts.items():
            with located(subpart.place):
                parts[key] = subpart.build_elements(context)[0]
        return build.from_parts(self.table, parts)

    def _build_data(
        self, data: LoadedNetwork, loss_scale: float | None, context: BuildContext
    ) -> CircuitElement:
        sweep, point, options = context
        network, table = data.network, self.table
        if network is None:
            return build.from_flt(data.files[0], options.sample_interval)
        role = "crosstalk" if isinstance(table, AggressorTable) else self.role
        # A ratio of voltages is the same for a pair as for each of its lines.
        is_voltage_ratio = role == "response" or table.kind in ("transfer", "tdt")
        use = NetworkUse(
            role,
            ports=None if table.ports is None else tuple(table.ports),
            # Wired parts keep the port numbers of their data, whatever its pairs.
            mixed_mode_ports=None if role == "part" else data.mixed_mode_ports,
            differential=self._is_differential(network) and not is_voltage_ratio,
            loss_scale=loss_scale,
        )
        position = tuple(
            (d, k) for d, k in zip(sweep.dims, point, strict=True) if d in network.dims
        )
        drop = options.drop_lowest_points, options.drop_top_share
        return self.cache.get(
            ("data", data.cache_key, position, use, options.conditioning, drop),
            lambda: build.from_network(sweep.select(network, point), use, options),
        )
