"""When a link's sweep takes more processes, and not only threads."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

import xarray as xr

from sdla_xr.core.cluster import active_client
from sdla_xr.core.parallel import core_count
from sdla_xr.core.worker_pool import WorkerPool
from sdla_xr.link.filters.designer import FilterDesigner

# A process takes as long to start as about this many sweep points take to equalize and measure.
POINTS_PER_WORKER = 8
# Each takes about 300 MB, and with more the steps that this process does alone would limit them.
MAX_WORKERS = 7
# Each worker gets the waveforms of the whole sweep. With more samples than this in all, their work
# is mostly in compiled loops, which threads run side by side.
MAX_SWEEP_SAMPLES = 2**26
_MODULES = ("sdla_xr.receiver.receive", "sdla_xr.measure.api", "numba")


@contextmanager
def start_workers(designer: FilterDesigner, v: xr.DataArray) -> Iterator[WorkerPool | None]:
    """Yield workers for a sweep's receiver and measurements, or None if none would help."""
    tables, points = designer.tables, designer.sweep.size
    for dim, size in v.sizes.items():
        if dim not in (*designer.sweep.dims, "channel", "time", "acquisition"):
            points *= size
    samples = points * len(tables.points) * v.sizes["time"] * v.sizes.get("acquisition", 1)
    count = min(core_count() - 1, points // POINTS_PER_WORKER, MAX_WORKERS)
    is_short = not v.chunks and samples <= MAX_SWEEP_SAMPLES
    if count and is_short and (tables.receiver or tables.measured_points) and not active_client():
        with closing(WorkerPool(count, _MODULES)) as pool:
            yield pool
    else:
        yield None
