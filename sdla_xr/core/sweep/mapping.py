"""Running a kernel at each sweep point: at once, or lazily and in parallel through dask."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sdla_xr.core.cluster import active_client, map_on_cluster
from sdla_xr.core.parallel import map_in_threads
from sdla_xr.core.progress import progress_task
from sdla_xr.core.sweep.dimensions import Point, Sweep, rename_clashes
from sdla_xr.core.sweep.results import (
    PointResult,
    ResultLayout,
    label_results,
    object_array,
    report_warnings,
)
from sdla_xr.core.worker_pool import current_pool

Kernel = Callable[..., PointResult]


class SweepInput(NamedTuple):
    """An input of a kernel, which gets it whole along the `core` dimensions.

    `name` is what to call it in an error.
    """

    name: str
    array: xr.DataArray
    core: tuple[Hashable, ...] = ()


def broadcast_inputs(
    inputs: Sequence[SweepInput], taken: Iterable[str] = (), last: str | None = None
) -> tuple[Sweep, list[Any]]:
    """Return the sweep of `inputs`, and the data of each with the shape (sweep..., core...).

    A swept dimension that has one of the `taken` names is renamed, and `last` is put innermost.
    """
    core = {dim for one in inputs for dim in one.core}
    names = {*taken, *core}
    arrays = [rename_clashes(one.array, names - {*one.core}) for one in inputs]
    sweep = Sweep({one.name: array for one, array in zip(inputs, arrays, strict=True)}, core)
    sweep.move_last(last)
    data = [sweep.broadcast(array, one.core) for one, array in zip(inputs, arrays, strict=True)]
    return sweep, data


def map_sweep(
    kernel: Kernel,
    inputs: Sequence[SweepInput],
    layout: ResultLayout,
    *,
    max_sizes: Mapping[str, int] | None = None,
    strict: bool = False,
    parallel: bool = False,
    in_blocks: bool = False,
) -> xr.Dataset:
    """Call `kernel` with each point's part of `inputs`, as numpy arrays, and label the results.

    Dask input gives a lazy result if the layout has every size. A size that depends on the data,
    such as the number of symbols, needs a bound in `max_sizes`, to which each point is padded.
    Without one, or for a single point, the input is computed one point at a time.

    A point's "warning" or "failure" is issued as a warning. If `strict`, the failure of a single
    point is an error instead. If `parallel`, points in memory run on all cores. If `in_blocks`,
    the kernel runs at once, and gets dask input as it is, to read a part at a time.
    """
    sweep, data = broadcast_inputs(inputs, layout.names)
    bounds = {**max_sizes, **layout.sizes} if max_sizes and sweep.size > 1 else layout.sizes
    is_lazy = any(hasattr(array, "dask") for array in data) and not in_blocks
    if is_lazy and layout.dims <= bounds.keys():
        results = _map_lazily(kernel, sweep, data)
        return label_results(results, layout._replace(sizes=bounds), sweep)
    results = _run_points(kernel, sweep.shape, data, parallel, in_blocks)
    report_warnings(results, sweep.describe, strict=strict and sweep.size == 1)
    return label_results(results, layout, sweep)


def map_points(
    work: Callable[[Point], Any],
    shape: tuple[int, ...],
    label: str,
    *,
    parallel: bool = True,
    on_cluster: bool = False,
) -> list[Any]:
    """Return `work` of each point of a sweep, in order, and report progress under `label`.

    If `on_cluster`, `work` holds little data, and goes to the cluster's workers if one is open.
    """
    points = list(np.ndindex(shape))
    if len(points) == 1:
        return [work(points[0])]
    with progress_task(label, len(points)) as advance:
        if on_cluster and (client := active_client()):
            return map_on_cluster(client, work, points, advance)
        if parallel and (pool := current_pool()):
            return pool.map(work, points, advance)

        def run(point: Point) -> Any:
            result = work(point)
            advance()
            return result

        return map_in_threads(run, points, None if parallel else 1)


def _run_points(
    kernel: Kernel,
    shape: tuple[int, ...],
    data: Sequence[Any],
    parallel: bool = False,
    in_blocks: bool = False,
) -> np.ndarray:
    def run(point: Point) -> PointResult:
        return kernel(*(array[point] if in_blocks else np.asarray(array[point]) for array in data))

    results = iter(map_points(run, shape, "Sweep points", parallel=parallel))
    return object_array(shape, lambda _: next(results))


def _run_chunk(kernel: Kernel, sweep: Sweep, numbers: np.ndarray, *data: np.ndarray) -> np.ndarray:
    """Run the points of one chunk, whose places in the whole sweep are `numbers`."""

    def describe(point: Point) -> str:
        return sweep.describe(tuple(map(int, np.unravel_index(numbers[point], sweep.shape))))

    results = _run_points(kernel, np.shape(numbers), data)
    report_warnings(results, describe)
    return results


def _map_lazily(kernel: Kernel, sweep: Sweep, data: Sequence[Any]) -> Any:
    """Return a dask array of `PointResult`, chunked as the first dask input is."""
    import dask.array as da

    count = len(sweep.dims)
    chunks = next(array for array in data if hasattr(array, "dask")).chunks[:count]
    swept = tuple(f"sweep {axis}" for axis in range(count))
    arguments = [da.from_array(np.arange(sweep.size).reshape(sweep.shape), chunks), swept]
    for k, array in enumerate(data):
        core = tuple(f"core {k} {axis}" for axis in range(array.ndim - count))
        arguments += [da.asarray(array).rechunk((*chunks, *[-1] * len(core))), swept + core]
    meta = np.empty((0,) * count, object)
    run = partial(_run_chunk, kernel, sweep)
    return da.blockwise(run, swept, *arguments, meta=meta, concatenate=True, align_arrays=False)
