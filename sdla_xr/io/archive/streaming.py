"""Writing dask arrays into a netCDF file, a few chunks at a time.

This process does all the writing, so a cluster's workers need no access to the file, and one
that dies cannot damage it.
"""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.core.cluster import active_client
from sdla_xr.core.xarray_private import netcdf_lock

Progress = Callable[[float], object]

# Enough to keep a worker busy, with few finished chunks waiting in memory.
_CHUNKS_PER_THREAD = 2


class _CountedVariable:
    """A netCDF variable that reports the bytes put into it."""

    def __init__(self, variable: Any, count: Callable[[int], None]) -> None:
        self.variable, self.count = variable, count

    def __setitem__(self, where: Any, block: np.ndarray) -> None:
        # HDF5 is not thread-safe, and other threads may be reading another file through xarray.
        with netcdf_lock() or nullcontext():
            self.variable[where or ...] = block
            self.count(np.asarray(block).nbytes)


def write_lazy(
    file: Path, variables: Mapping[tuple[str, str], xr.Variable], progress: Progress | None
) -> None:
    """Add `variables`, keyed by (group, name), to the groups that `file` has already."""
    if not variables:
        return
    import netCDF4

    total, written = sum(v.nbytes for v in variables.values()), 0

    def count(size: int) -> None:
        nonlocal written
        written += size
        if progress:
            progress(written / max(total, 1))

    with netCDF4.Dataset(file, "a") as root:
        targets = []
        for (path, name), variable in variables.items():
            group = root if path == "/" else root[path]
            for dim, size in variable.sizes.items():
                if dim not in group.dimensions:
                    group.createDimension(str(dim), size)
            dims = [str(dim) for dim in variable.dims]
            made = group.createVariable(name, variable.dtype, dims, fill_value=False)
            made.setncatts(variable.attrs)
            made.set_auto_maskandscale(False)
            targets.append(_CountedVariable(made, count))
        _store([v.data for v in variables.values()], targets)


def _store(arrays: list[Any], targets: list[_CountedVariable]) -> None:
    import dask
    import dask.array as da

    scheduler = dask.base.get_scheduler(collections=arrays)
    in_this_process = getattr(scheduler, "__module__", "") in ("dask.threaded", "dask.local")
    # Without xarray's lock, chunks are computed and written in turns, as they are on a cluster.
    if in_this_process and netcdf_lock() is not None:
        da.store(arrays, targets, lock=False)  # type: ignore[arg-type]
        return
    client = active_client()
    threads = sum(client.nthreads().values()) if client else 2
    batch = _CHUNKS_PER_THREAD * max(threads, 1)
    for array, target in zip(arrays, targets, strict=True):
        blocks = array.to_delayed().ravel().tolist()
        places = da.core.slices_from_chunks(array.chunks)
        for first in range(0, len(blocks), batch):
            done = dask.compute(*blocks[first : first + batch])
            for place, block in zip(places[first : first + batch], done, strict=True):
                target[place] = block
