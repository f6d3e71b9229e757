"""The bookkeeping of networks in a row: port orders, reference impedances and labels."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sdla_xr.core.diagnostics import Choice, record_choices
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.schema import (
    NETWORK_DIMS,
    Data,
    as_network,
    as_square_network,
    is_mixed_mode,
    squared,
)
from sdla_xr.network.algebra import matrix_first, matrix_last
from sdla_xr.network.conditioning.resample import resample
from sdla_xr.network.grid import check_frequency
from sdla_xr.network.kernels import map_matrices, map_port_matrices, network_sweep
from sdla_xr.network.labels import concat_port_coords, network_name
from sdla_xr.network.mixed_mode import pair_like, set_reference, single_ended
from sdla_xr.network.ports import (
    check_order,
    find_order,
    find_positions,
    port_labels,
    port_order_choice,
)

PortOrders = Sequence[int] | Sequence[Sequence[int] | None] | None
# Takes the S matrices one at a time, so that a long chain is never in memory twice.
ChainKernel = Callable[[Iterator[np.ndarray]], np.ndarray]

INPUTS, OUTPUTS = 0, 1


class ChainSide(NamedTuple):
    """The `INPUTS` or the `OUTPUTS` of the network at one place in a chain."""

    network: int
    side: int


class NetworkChain:
    """Single-ended 2N-ports, each with the positions of its inputs and then its outputs.

    An order is None for a lazy network that finds it when it is computed.
    """

    def __init__(self, data: Sequence[Data], ports: PortOrders) -> None:
        given = [as_network(one) for one in data]
        self._mixed = given[0] if is_mixed_mode(given[0]) else None
        self.networks: list[xr.Dataset] = []
        self.choices: list[Choice] = []
        self._orders: list[np.ndarray | None] = []
        orders = _one_order_each(ports, len(given))
        for k, (network, order) in enumerate(zip(given, orders, strict=True)):
            if k and data[k] is data[k - 1] and order is not None and order is orders[k - 1]:
                self.networks.append(self.networks[-1])  # a repeated segment is checked once
                self._orders.append(self._orders[-1])
                continue
            if is_mixed_mode(network):
                order = _pair_order(network, order)
                network = single_ended(network)
            self._append(squared(network), order, given)
        self._size = self.networks[0].sizes["port_in"]
        self._sweep = network_sweep(self.networks)

    def _append(
        self, network: xr.Dataset, order: Sequence[int] | None, given: list[xr.Dataset]
    ) -> None:
        self.networks.append(network)
        labels, number = port_labels(network), len(self.networks)
        if len(labels) % 2 or len(labels) != self.networks[0].sizes["port_in"]:
            raise SdlaError(
                f"{network_name(network)} (number {number}) has {len(labels)} ports; networks in "
                "a row need the same even number. For other wiring use .sdla.connect()",
                code="network.port_count",
                place=network_name(network),
            )
        if order is not None:
            order = check_order(network, order)
        elif len(labels) == 2:
            order = labels
        else:
            # Lazy data stays lazy, unless `z0` or the port names must follow the order now.
            if not (network.variables["s"].chunks and _ports_are_alike(given)):
                order = find_order(network)
            self.choices.append(port_order_choice(order, f"port order of network {number}"))
        self._orders.append(None if order is None else np.array([labels.index(p) for p in order]))

    def resample(self, frequency: ArrayLike) -> None:
        """Bring all networks onto these frequencies."""
        f = check_frequency(frequency)
        self.networks = [
            n if np.array_equal(n.variables["frequency"].values, f) else resample(n, f)
            for n in self.networks
        ]

    def positions(self, k: int) -> np.ndarray:
        """Return where network `k` has its inputs and then its outputs, as far as is known."""
        order = self._orders[k]
        return np.arange(self._size) if order is None else order

    def match_reference(self, changed: ChainSide, kept: ChainSide) -> None:
        """Renormalize the ports of `changed` to the reference impedances of `kept`."""
        k = changed.network
        if _share_one_reference([self.networks[k], self.networks[kept.network]]):
            return
        sides = [ChainSide(k, INPUTS), ChainSide(k, OUTPUTS)]
        sides[changed.side] = kept
        self.networks[k] = set_reference(self.networks[k], self._port_coord("z0", sides, k))

    def apply(self, kernel: ChainKernel, inputs: ChainSide, outputs: ChainSide) -> xr.Dataset:
        """Return the network that `kernel` makes, numbered like the first.

        Its ports take their `z0` and names from `inputs` and `outputs`.
        """
        if any(order is None for order in self._orders):
            s = self._apply_at_each_point(kernel)
        else:
            matrices = [network.variables["s"] for network in self.networks]
            s = map_matrices(partial(_run_in_order, kernel, self._orders), *matrices)
        ends = [inputs, outputs]
        coords = self._sweep.coords | {dim: self.networks[0].variables[dim] for dim in NETWORK_DIMS}
        coords["z0"] = self._port_coord("z0", ends, 0)
        if any("port_name" in self.networks[end.network].coords for end in ends):
            coords["port_name"] = self._port_coord("port_name", ends, 0)
        result = xr.Dataset({"s": s}, coords)
        if self._mixed is not None:
            result = pair_like(result, self._mixed)
        return record_choices(result, *self.choices, after=self.networks)

    def _port_coord(self, name: str, sides: list[ChainSide], k: int) -> xr.Variable:
        """Return a coordinate of two sides, placed where network `k` has its inputs and outputs."""
        blank = xr.Variable("port_in", [""] * self._size)
        halves = [
            self.networks[n]
            .variables.get(name, blank)
            .isel(port_in=self.positions(n).reshape(2, -1)[side])
            for n, side in sides
        ]
        return concat_port_coords(halves).isel(port_in=np.argsort(self.positions(k)))

    def _apply_at_each_point(self, kernel: ChainKernel) -> xr.Variable:
        """Apply `kernel` lazily, finding the unknown port orders at each sweep point."""
        f, known = self.networks[0]["frequency"].values, self._orders
        ports = [port_labels(network) for network in self.networks]

        def run(*matrices: np.ndarray) -> list[np.ndarray]:
            orders = [
                find_positions(s, f, labels)[0] if order is None else order
                for s, order, labels in zip(matrices, known, ports, strict=True)
            ]
            return [matrix_last(_run_in_order(kernel, orders, *map(matrix_first, matrices)))]

        inputs = {
            f"network {k}": xr.DataArray(n.variables["s"]) for k, n in enumerate(self.networks, 1)
        }
        return map_port_matrices(run, inputs)[0].variable


def _one_order_each(ports: PortOrders, count: int) -> list[Any]:
    if ports is None or not any(p is None or np.ndim(p) for p in ports):
        return [ports] * count
    if len(ports) != count:
        raise SdlaError(
            f"ports holds {len(ports)} orders for {count} networks", code="network.ports"
        )
    return list(ports)


def _share_one_reference(networks: list[xr.Dataset]) -> bool:
    values = np.concatenate([network.variables["z0"].values.ravel() for network in networks])
    return bool((values == values[0]).all())


def _ports_are_alike(networks: list[xr.Dataset]) -> bool:
    return _share_one_reference(networks) and not any("port_name" in n.coords for n in networks)


def _pair_order(mixed: xr.Dataset, order: Sequence[int] | None) -> list[int]:
    """Return the single-ended port order for a mixed-mode network's order of pairs."""
    if "negative" not in mixed.coords or not mixed["negative"].all():
        raise SdlaError(
            "a mixed-mode network with unpaired ports needs .sdla.connect()", code="network.modes"
        )
    if order is None and mixed.sizes.get("port_in") != 2:
        order = find_order(as_square_network(mixed.sel(mode_out="diff", mode_in="diff")))
    pairs = mixed if order is None else mixed.sel(port_in=list(order))
    return np.column_stack([pairs["positive"].values, pairs["negative"].values]).ravel().tolist()


def _run_in_order(kernel: ChainKernel, orders: list[Any], *matrices: np.ndarray) -> np.ndarray:
    """Run `kernel` with the inputs first, and put its ports back in the first network's order."""
    ordered = (s[np.ix_(order, order)] for s, order in zip(matrices, orders, strict=True))
    back = np.argsort(orders[0])
    return kernel(ordered)[np.ix_(back, back)]
