"""Building one circuit element: from a model, from wired parts, or from measured data."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import sdla_xr
from sdla_xr.core.diagnostics import Choice, WarningRecord, read_choices
from sdla_xr.core.errors import SdlaError, suggest
from sdla_xr.core.schema import NETWORK_DIMS
from sdla_xr.link.circuit import elements
from sdla_xr.link.circuit.elements import REFERENCE_OHMS, CircuitElement
from sdla_xr.link.config import PartTable
from sdla_xr.network.conditioning.options import Conditioning, dc_choices
from sdla_xr.network.ports import (
    check_order,
    find_order,
    port_labels,
    port_order_choice,
    port_order_warnings,
)
from sdla_xr.network.renormalize import to_real_reference

# Whether a block passes both ways is tested at a few frequencies from DC to this, in Hz.
DIRECTION_TEST_POINTS, DIRECTION_TEST_FREQUENCY = 8, 1e10
# A path that is this much weaker than the opposite one is zero but for rounding.
ONE_WAY_RATIO = 1e-9
# A network with no more points than this has none to spare for the error estimate's trials.
MIN_POINTS_TO_DROP_FROM = 16


@dataclass(frozen=True)
class DataOptions:
    """How measured data is used. The error estimate drops points to see what that changes."""

    conditioning: Conditioning
    sample_interval: float
    drop_lowest_points: int = 0
    drop_top_share: float = 0.0


class NetworkUse(NamedTuple):
    """How a table uses its network. `role` is that of the part, or "crosstalk"."""

    role: str
    ports: tuple[Any, ...] | None
    mixed_mode_ports: tuple[int, ...] | None
    differential: bool
    loss_scale: float | None


def from_model(table: PartTable, parameters: dict[str, Any], role: str) -> CircuitElement:
    """Return the element of a block model, with its inputs first."""
    element = elements.from_function(sdla_xr.models.BLOCK_MODELS[str(table.model)], parameters)
    order = table.ports or ([1, 3, 2, 4] if element.ports == 4 and role != "part" else None)
    if order is None:
        return element
    if sorted(order) != list(range(1, element.ports + 1)):
        raise SdlaError(
            f"the model {table.model!r} has ports 1 to {element.ports}, not {order}",
            code="link.ports",
        )
    return elements.reorder_ports(element, [int(port) - 1 for port in order])


def from_parts(table: PartTable, parts: dict[str, CircuitElement]) -> CircuitElement:
    """Return the element that `parts` make when they are wired as the table says."""
    ports = [f"{name}.{k + 1}" for name, part in parts.items() for k in range(part.ports)]
    outer = [str(port) for port in table.ports or []]
    connections = table.connect or []
    used = [*outer, *(port for connection in connections for port in connection)]
    for port in used:
        if port not in ports:
            raise SdlaError(f"there is no port {port!r}. {suggest(port, ports)}", code="link.ports")
        if used.count(port) > 1:
            raise SdlaError(f"the port {port!r} is used twice", code="link.ports")
    joins = [(ports.index(a), ports.index(b)) for a, b in connections]
    element = elements.connect([*parts.values()], joins, [ports.index(port) for port in outer])
    if unused := [port for port in ports if port not in used]:
        text = f"the ports {', '.join(unused)} are terminated in 50 ohm"
        return element.with_choice(Choice("link.unused_ports", text, ports=unused))
    return element


def flip(element: CircuitElement, role: str) -> CircuitElement:
    """Exchange the inputs and the outputs. An interposer's taps stay last."""
    ports = element.ports
    ends = ports * 2 // 3 if role == "interposer" and ports % 3 == 0 else ports
    if ends % 2 and ends > 1:
        raise SdlaError(
            f"a {ports}-port has no two ends to flip; give their order with 'ports'",
            code="link.flip",
        )
    half = ends // 2
    flipped = elements.reorder_ports(
        element, [*range(half, ends), *range(half), *range(ends, ports)]
    )
    top = min(element.last_frequency, DIRECTION_TEST_FREQUENCY)
    s = np.abs(flipped.s(np.linspace(0, top, DIRECTION_TEST_POINTS)))
    if role == "block" and s[half:, :half].sum() < ONE_WAY_RATIO * s[:half, half:].sum():
        raise SdlaError(
            "it passes one way only, so it would pass nothing if flipped; remove 'flip'",
            code="link.flip",
        )
    return flipped


def from_flt(path: Path, sample_interval: float) -> CircuitElement:
    """Return the element of a Tektronix FIR filter file."""
    from sdla_xr.io.flt import read_flt

    taps = read_flt(path, sample_interval=sample_interval)["taps"]
    cursor = round(-taps["lag"].values[0] / sample_interval)
    values = np.pad(taps.values, (max(-cursor, 0), max(cursor + 1 - taps.size, 0)))
    parameters = {"taps": values, "spacing": sample_interval, "cursor": max(cursor, 0)}
    element = elements.from_function(sdla_xr.models.fir, parameters)
    return replace(element, duration=values.size * sample_interval)


def from_network(network: xr.Dataset, use: NetworkUse, options: DataOptions) -> CircuitElement:
    """Return the element of measured S-parameters, with its inputs first."""
    network, choices, warnings = _select_ports(network.compute(), use)
    if use.loss_scale is not None:
        network = sdla_xr.models.scale_loss(network, use.loss_scale)
    if use.role == "response":
        # Its S21 is a ratio of voltages, which no reference impedance changes.
        network = network.assign_coords(z0=("port_in", [REFERENCE_OHMS] * network.sizes["port_in"]))
    network = to_real_reference(network)
    f, z0 = network["frequency"].values, network["z0"].values.real
    s = network["s"].transpose(*NETWORK_DIMS).values
    if use.differential:
        if z0.size > (1 if use.role == "termination" else 2):
            raise SdlaError(
                "differential data is a one-port for a termination, and a one- or two-port for a "
                f"block, not a {z0.size}-port",
                code="link.port_count",
            )
        z0 = z0 / 2
        text = "taken as the differential mode of two uncoupled lines"
        choices.append(Choice("link.differential_data", text))
    choices += [*read_choices(network), *dc_choices(f, options.conditioning)]
    keep = _points_to_keep(f, options)
    is_pair = use.role == "block" and z0.size == 4
    element = elements.from_samples(f[keep], s[keep], z0, options.conditioning, is_pair=is_pair)
    if use.role == "crosstalk":
        # Its noise is small beside the victim's swing, however large beside its own signal.
        element = replace(element, noise=np.zeros_like)
    return replace(
        element,
        choices=(*choices, *element.choices),
        warnings=(*warnings, *element.warnings),
        last_frequency=float(f[-1]),
    )


def _points_to_keep(f: np.ndarray, options: DataOptions) -> np.ndarray:
    """Return a mask without the points that `options` drops. A DC point always stays."""
    keep = np.ones(f.size, bool)
    if f.size > MIN_POINTS_TO_DROP_FROM:
        first = 1 if f[0] == 0 else 0
        keep[first : first + options.drop_lowest_points] = False
        keep[f.size - int(options.drop_top_share * f.size) :] = False
    return keep


def _select_ports(
    network: xr.Dataset, use: NetworkUse
) -> tuple[xr.Dataset, list[Choice], list[WarningRecord]]:
    """Return the ports that the link uses, in its order, with the choices and warnings on that."""
    labels, choices, warnings = port_labels(network), [], []
    if use.ports is not None:
        ports = list(use.ports)
    elif use.mixed_mode_ports is not None:
        ports = list(use.mixed_mode_ports)
        text = f"ports: {ports}, as its mixed-mode data pairs them"
        choices.append(Choice("network.port_order", text, ports=ports))
    elif use.role not in ("block", "crosstalk") or len(labels) != 4:
        return network, [], []
    elif use.role == "crosstalk":
        raise SdlaError(
            "the port order of a crosstalk network cannot be found, because it has no thru path. "
            "Give ports = [aggressor A, aggressor B, victim A, victim B]",
            code="link.ports",
        )
    else:
        ports = find_order(network)
        choices.append(port_order_choice(ports, "ports"))
        warnings = port_order_warnings(ports)
    if not set(ports) <= set(labels) or len(set(ports)) < len(ports):
        raise SdlaError(
            f"ports = {ports} must name different ports out of {labels}", code="link.ports"
        )
    if unused := [port for port in labels if port not in ports]:
        text = f"the {len(unused)} other ports are terminated in their reference impedance"
        choices.append(Choice("link.unused_ports", text, ports=unused))
    selected = network.sel(port_out=ports, port_in=ports)
    if use.role == "block" and use.ports:
        check_order(selected, ports)
    return selected, choices, warnings
