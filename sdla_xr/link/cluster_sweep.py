"""A link's sweep on a cluster: one task takes one point from the capture to its figures.

The filters are designed on the cluster first. All points need them all, because the longest one
decides at which sample every waveform starts.
"""

from collections.abc import Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from pydantic import BaseModel

from sdla_xr.core.cluster import active_client, map_on_cluster
from sdla_xr.core.diagnostics import (
    HeldWarnings,
    hold_warnings,
    issue_held_warnings,
    read_choices,
    record_choices,
)
from sdla_xr.core.errors import located
from sdla_xr.core.progress import progress_task
from sdla_xr.core.sweep import Point, Sweep, object_array, report_warnings
from sdla_xr.link.config import LinkTables
from sdla_xr.link.file_cache import FileCache
from sdla_xr.link.join import concat_padded
from sdla_xr.link.keep import select_kept
from sdla_xr.link.measurements import receive_and_measure
from sdla_xr.link.strobe import STROBE
from sdla_xr.waveform.filtering import apply

Groups = dict[str, xr.Dataset]

# One sweep point holds all of these. Acquisitions add up to one eye.
_POINT_DIMS = ("test_point", "mode", "channel", "time", "acquisition")


def sweep_for_cluster(tables: LinkTables, filters: xr.Dataset, v: xr.DataArray) -> Sweep | None:
    """Return the sweep to split into tasks; None without a cluster, or if `v` is in chunks."""
    if v.chunks or not active_client():
        return None
    # A setting that moves with a dimension needs that whole.
    whole = {*_POINT_DIMS, *_dims_in(tables.receiver), *_dims_in(tables.measure)}
    sweep = Sweep({"the waveform": v, "the filters": filters["passband"]}, core=whole)
    return sweep if sweep.size > 1 else None


def _dims_in(setting: Any) -> Iterator[Hashable]:
    if isinstance(setting, xr.DataArray | xr.Dataset):
        yield from setting.dims
    elif isinstance(setting, BaseModel):
        for _, value in setting:
            yield from _dims_in(value)


def apply_by_point(filters: xr.Dataset, v: xr.DataArray, sweep: Sweep) -> xr.Dataset:
    """Return what `apply` does, but lazily and with a chunk for each point of `sweep`."""
    swept = filters["passband"].sizes
    added = {dim: size for dim, size in swept.items() if dim not in v.dims}
    lazy = v.chunk().expand_dims(added).chunk(dict.fromkeys(sweep.dims, 1))
    own = [dim for dim in v.dims if dim not in ("channel", "time")]
    return apply(filters, lazy).transpose(*sorted(own, key=lambda dim: dim not in swept), ...)


def process_on_cluster(
    tables: LinkTables, cache: FileCache, groups: Groups, sweep: Sweep
) -> Groups:
    """Return the receiver, eyes and measurements of lazy `groups`, and the kept waveforms."""
    import dask

    signals = {name: groups[name] for name in ("waveforms", STROBE) if name in groups}

    def inputs(point: Point) -> Any:
        where = {dim: slice(k, k + 1) for dim, k in zip(sweep.dims, point, strict=True)}
        own = {name: group.isel(where, missing_dims="ignore") for name, group in signals.items()}
        return dask.delayed(tuple)([sweep.describe(point), own])

    work, items = partial(_process_point, tables, cache), list(map(inputs, sweep.points()))
    with progress_task("Sweep points", sweep.size) as advance:
        done = map_on_cluster(active_client(), work, items, advance)
    _report_warnings(sweep, [warnings for _, warnings in done])
    found = {name: _join_points([own[name] for own, _ in done], sweep) for name in done[0][0]}
    return found | ({"waveforms": groups["waveforms"].compute()} if tables.keep.waveforms else {})


def _process_point(
    tables: LinkTables, cache: FileCache, item: tuple[str, Groups]
) -> tuple[Groups, HeldWarnings]:
    (place, groups), warnings = item, HeldWarnings()
    with hold_warnings(warnings), located(place):
        found = receive_and_measure(tables, cache, groups, strict=False)
    return select_kept(tables.keep, found), warnings


def _report_warnings(sweep: Sweep, warnings: list[HeldWarnings]) -> None:
    """Issue those that every point has as they are, and the others once for each code."""
    shared = [held for held in warnings[0] if all(held in own for own in warnings)]
    issue_held_warnings(shared)
    others = iter([held[0] for held in own if held not in shared] for own in warnings)
    report_warnings(object_array(sweep.shape, lambda _: {"warning": next(others)}), sweep.describe)


def _join_points(parts: list[xr.Dataset], sweep: Sweep) -> xr.Dataset:
    choices = sweep.summarize([read_choices(part) for part in parts])
    # A point's waveform may start or end at other samples than its neighbour's.
    parts = list(xr.align(*parts, join="outer", exclude={*parts[0].dims} - {"time"}, copy=False))
    orders = {name: variable.dims for name, variable in parts[0].variables.items()}
    for dim, size in reversed(sweep.sizes.items()):
        rows = np.arange(len(parts)).reshape(-1, size)
        parts = [concat_padded([parts[k] for k in row], dim) for row in rows]
    variables = {
        name: variable.transpose(..., *orders.get(name, ()))
        for name, variable in parts[0].variables.items()
    }
    return record_choices(xr.Dataset(variables).set_coords(list(parts[0].coords)), *choices)
