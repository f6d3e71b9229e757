"""Every use of xarray's private and experimental names, each with a fallback.

An xarray release that moves one of them then costs memory or speed, and breaks nothing.
"""

import sys
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import xarray as xr


def _find(module: str, name: str, fallback: Any = None) -> Any:
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError):
        return fallback


@dataclass
class _IndexSelResult:
    """What xarray reads from the result of `Index.sel`."""

    dim_indexers: dict[Any, Any]
    indexes: dict[Any, Any] = field(default_factory=dict)
    variables: dict[Any, Any] = field(default_factory=dict)
    drop_coords: list[Any] = field(default_factory=list)
    drop_indexes: list[Any] = field(default_factory=list)
    rename_dims: dict[Any, Any] = field(default_factory=dict)


IndexSelResult: Any = _find("xarray.core.indexing", "IndexSelResult", _IndexSelResult)
CoordinateTransform: Any = _find("xarray.indexes", "CoordinateTransform", object)
CoordinateTransformIndex: Any = _find("xarray.indexes", "CoordinateTransformIndex", object)

# Without these, a long time axis is stored as an ordinary array.
HAS_COMPUTED_COORDINATES = object not in (
    CoordinateTransform,
    CoordinateTransformIndex,
) and hasattr(xr.Variable, "_data")


def unloaded_data(variable: xr.Variable) -> Any:
    """Return the array behind `variable` without loading it."""
    return variable._data


def transform_of(variable: xr.Variable) -> Any:
    """Return the `CoordinateTransform` that computes `variable`, or None."""
    return getattr(unloaded_data(variable), "_transform", None)


def netcdf_lock() -> AbstractContextManager[Any] | None:
    """Return the lock that xarray holds while it calls the netCDF library, or None."""
    return _find("xarray.backends.netCDF4_", "NETCDF4_PYTHON_LOCK")


class _DaskOnceImported:
    """Stands for xarray's record of dask. Until dask.array is imported, nothing has its type."""

    def __init__(self, records: dict[str, Any], make_record: Any) -> None:
        self._records, self._make_record = records, make_record

    def __getattr__(self, name: str) -> Any:
        if name == "type" and not hasattr(sys.modules.get("dask.array"), "Array"):
            return ()
        self._records["dask"] = self._make_record("dask")
        return getattr(self._records["dask"], name)


def defer_dask_import() -> None:
    """Keep xarray from importing dask only to find that an array is not one of dask's."""
    records = _find("xarray.namedarray.pycompat", "_cached_duck_array_modules")
    make_record = _find("xarray.namedarray.pycompat", "DuckArrayModule")
    if isinstance(records, dict) and make_record:
        records.setdefault("dask", _DaskOnceImported(records, make_record))
    if is_collection := _find("xarray.namedarray.utils", "is_dask_collection"):
        vars(sys.modules["xarray.namedarray.utils"])["is_dask_collection"] = lambda x: (
            "dask" in sys.modules and is_collection(x)
        )
