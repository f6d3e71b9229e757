"""The networks of a link, as its result holds them."""

import numpy as np
import xarray as xr

from sdla_xr.core.schema import NETWORK_DIMS, make_network
from sdla_xr.core.sweep import Point
from sdla_xr.link.circuit.elements import REFERENCE_OHMS, CircuitElement
from sdla_xr.link.circuit.parts import BuildContext, LinkPart
from sdla_xr.link.filters.designer import FilterDesigner
from sdla_xr.link.sweep import link_sweep
from sdla_xr.network.algebra import matrix_last

# A model has no last frequency, so it is stored to this many stopbands, to show it past the band.
MODEL_STOPBANDS = 1.5
# The stored grid spans this many durations of the response, so that it can be used as a block.
SPAN_PER_DURATION = 4
# Enough frequency steps for a smooth plot, and few enough for a small archive.
MIN_STEPS, MAX_STEPS = 1000, 20_000


def archived_networks(designer: FilterDesigner, stopband: float) -> dict[str, xr.Dataset]:
    """Return each network by name. `attrs["path"]` says where in the link it is."""
    paths = {name: path for path in ("deembed", "embed") for name in designer.tables.blocks(path)}
    networks = {}
    for name, part in designer.parts.items():
        if part.table.kind:
            network = _network_as_read(part)
            network = _network_as_used(designer, part, stopband) if network is None else network
            networks[name] = network.assign_attrs(path=paths.get(name, part.role))
    return networks


def _network_as_read(part: LinkPart) -> xr.Dataset | None:
    """Return the part's data if it is a single network that the link does not change."""
    if len(part.loaded_networks) != 1 or part.values or part.table.flip:
        return None
    network = part.loaded_networks[0].network
    # A copy, because the user may change the result, and the link caches the original.
    return None if network is None else network.copy(deep=True)


def _network_as_used(designer: FilterDesigner, part: LinkPart, stopband: float) -> xr.Dataset:
    """Return a model, or several files, on one grid and with the thru paths 1-2 and 3-4."""
    sweep, lines = link_sweep(part.sweep_inputs), designer.lines_at(part.name)

    def element_at(point: Point) -> CircuitElement:
        return part.fit_to_lines(BuildContext(sweep, point, designer.data_options), lines)

    def extent(point: Point) -> tuple[float, float]:
        element = element_at(point)
        return element.last_frequency, max(element.span, SPAN_PER_DURATION * element.duration)

    lasts, spans = zip(*designer.map_points(extent, sweep), strict=True)
    last = MODEL_STOPBANDS * stopband if np.isinf(min(lasts)) else min(lasts)
    f = np.linspace(0, last, int(np.clip(round(last * max(spans)), MIN_STEPS, MAX_STEPS)) + 1)
    s = np.stack(designer.map_points(lambda point: matrix_last(element_at(point).s(f)), sweep))
    if part.role == "block" and s.shape[-1] == 4:
        s = s[..., [0, 2, 1, 3], :][..., [0, 2, 1, 3]]
    network = make_network(f, s[0], REFERENCE_OHMS).assign_coords(sweep.coords)
    return network.assign(s=((*sweep.dims, *NETWORK_DIMS), s.reshape(*sweep.shape, *s.shape[1:])))
