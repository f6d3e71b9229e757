"""Gathering what a kernel returns at each sweep point into one labelled Dataset."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sdla_xr.core.diagnostics import WarningRecord, issue_warning
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.spill import CHUNK_LENGTH
from sdla_xr.core.sweep.dimensions import Point, Sweep

# What a kernel returns for one point: a value for each variable that it could work out, and
# optionally a `WarningRecord` under "failure" (values are missing), and one or a list of them under
# "warning" (values are doubtful). Their messages, and the text of any "note" that is no warning,
# are the point's "reason", unless it gives one.
PointResult = dict[str, Any]
Warnings = WarningRecord | Iterable[WarningRecord | None] | None


class ResultVariable(NamedTuple):
    """A variable of each point's result. `fill` pads it, and stands in where it is missing."""

    dims: tuple[str, ...] = ()
    dtype: Any = np.float64
    fill: Any = np.nan
    units: str | None = None


# Dask needs the width of text beforehand; a longer reason is cut.
LOCK_STATUS = {"locked": ResultVariable((), bool, False), "reason": ResultVariable((), "U300", "")}


class ResultLayout(NamedTuple):
    """The variables of a result, and the sizes of its dimensions that are known beforehand."""

    variables: Mapping[str, ResultVariable]
    sizes: Mapping[str, int] = MappingProxyType({})

    @property
    def dims(self) -> set[str]:
        """The dimensions of one point's result."""
        return {dim for variable in self.variables.values() for dim in variable.dims}

    @property
    def names(self) -> set[str]:
        """Every name that the result uses, and that a sweep therefore cannot have."""
        return {*self.variables, *self.dims}


def object_array(shape: tuple[int, ...], make: Callable[[Point], Any]) -> np.ndarray:
    """Return an array of what `make` gives for each index."""
    out = np.empty(shape, object)
    for point in np.ndindex(shape):
        out[point] = make(point)
    return out


def distinct_warnings(*groups: Warnings) -> list[WarningRecord]:
    """Return the first record of each code. Each argument is a record, several of them, or None."""
    by_code: dict[str, WarningRecord] = {}
    for group in groups:
        for record in [group] if isinstance(group, WarningRecord) else group or ():
            if record:
                by_code.setdefault(record.code, record)
    return list(by_code.values())


def point_warnings(result: PointResult) -> list[WarningRecord]:
    """Return the failure of one point, if it has one, and its warnings."""
    return distinct_warnings(result.get("failure"), result.get("warning"))


def join_results(*parts: PointResult) -> PointResult:
    """Return the values of all `parts`, as `|` would, but with the warnings of every part."""
    values = {name: value for part in parts for name, value in part.items()}
    return values | {"warning": distinct_warnings(*(part.get("warning") for part in parts))}


def report_warnings(
    results: np.ndarray,
    describe: Callable[[Point], str],
    *,
    strict: bool = False,
    skip: Collection[str] = (),
) -> set[str]:
    """Issue one warning for each code among `results` that is not in `skip`, and return the codes.

    If `strict`, a failure is an error.
    """
    by_code: dict[str, list[tuple[Point, WarningRecord]]] = {}
    for point, result in np.ndenumerate(results):
        if strict and (failure := result.get("failure")):
            raise SdlaError(failure.message, code=failure.code)
        for record in point_warnings(result):
            if record.code not in skip:
                by_code.setdefault(record.code, []).append((point, record))
    for (point, record), *others in by_code.values():
        place = describe(point) + (f" and {len(others)} more (see 'reason')" if others else "")
        issue_warning(record.reworded(f"{place}: {record.message}") if place else record)
    return set(by_code)


def _value(result: PointResult, name: str) -> Any:
    if name == "reason" and name not in result:
        messages = [*(record.message for record in point_warnings(result)), result.get("note")]
        return ". Also, ".join(filter(None, messages))
    return result.get(name)


def _stack(name: str, variable: ResultVariable, core: tuple[int, ...], results: Any) -> Any:
    """Return one variable of all `results`, each padded to the shape `core`."""
    results = np.asarray(results, object)
    values = [_value(result, name) for result in results.flat]
    if any(hasattr(value, "dask") for value in values):
        return _stack_lazily(values, variable, core).reshape(results.shape + core)
    if len(values) == 1 and values[0] is not None and np.shape(values[0]) == core:
        # A lone waveform is too long to copy without need.
        return np.asarray(values[0], variable.dtype).reshape(results.shape + core)
    stacked = np.full((len(values), *core), variable.fill, variable.dtype)
    for k, value in enumerate(values):
        if value is not None:
            filled: tuple[Any, ...] = (k, *map(slice, np.shape(value)))
            stacked[filled] = value
    return stacked.reshape(results.shape + core)


def _stack_lazily(values: list[Any], variable: ResultVariable, core: tuple[int, ...]) -> Any:
    """Do the same along one axis for values of which some are dask arrays, too long to load."""
    import dask.array as da

    rows = []
    for value in values:
        row = da.asarray(np.empty((0, *core[1:])) if value is None else value)
        row = row.astype(variable.dtype)
        for axis, size in enumerate(core):
            if missing := size - row.shape[axis]:
                shape = (*row.shape[:axis], missing, *row.shape[axis + 1 :])
                chunks = [CHUNK_LENGTH // math.prod(core[1:]), *core[1:]]
                padding = da.full(shape, variable.fill, dtype=variable.dtype, chunks=chunks)
                row = da.concatenate([row, padding], axis)
        rows.append(row)
    return da.stack(rows)


def _longest_sizes(results: np.ndarray, layout: ResultLayout) -> dict[str, int]:
    sizes = dict(layout.sizes)
    for name, variable in layout.variables.items():
        for axis, dim in enumerate(variable.dims):
            lengths = [np.shape(r[name])[axis] for r in results.flat if r.get(name) is not None]
            sizes[dim] = max([sizes.get(dim, 0), *lengths])
    return sizes


def label_results(results: Any, layout: ResultLayout, sweep: Sweep) -> xr.Dataset:
    """Turn a numpy or dask array of `PointResult`, along the sweep's first dims, into a Dataset.

    In memory, each dimension takes its longest length. Dask needs every size in `layout.sizes`.
    """
    in_memory = isinstance(results, np.ndarray)
    dims = sweep.dims[: results.ndim]
    sizes = _longest_sizes(results, layout) if in_memory else layout.sizes
    variables = {}
    for name, variable in layout.variables.items():
        core = tuple(sizes[dim] for dim in variable.dims)
        stack = partial(_stack, name, variable, core)
        if in_memory:
            values = stack(results)
        else:
            values = results.map_blocks(
                stack,
                new_axis=range(results.ndim, results.ndim + len(core)),
                chunks=(*results.chunks, *((size,) for size in core)),
                meta=np.empty((0,) * (results.ndim + len(core)), variable.dtype),
            )
        units = {"units": variable.units} if variable.units else {}
        variables[name] = (*dims, *variable.dims), values, units
    taken = layout.names
    coords = {n: c for n, c in sweep.coords.items() if {*c.dims} <= {*dims} and n not in taken}
    return xr.Dataset(variables, coords)
