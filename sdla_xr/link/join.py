"""Joining results that differ in length, or in the variables that they have."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

# What fills a missing value, by numpy's kind of type. Other kinds take NaN.
_FILL_VALUES = {"U": "", "O": "", "b": False, "i": -1, "u": 0}


def concat_padded(parts: list[xr.Dataset], along: Hashable) -> xr.Dataset:
    """Join along a dimension, which comes first. Fill in where a part is shorter or lacks data."""
    if len(parts) == 1:
        return parts[0]
    sizes = {d: max(p.sizes.get(d, 0) for p in parts) for part in parts for d in part.dims}
    names = dict.fromkeys(name for part in parts for name in part.variables)
    variables = {name: _concat_variable(name, parts, along, sizes) for name in names}
    return xr.Dataset(variables).set_coords({name for part in parts for name in part.coords})


def _concat_variable(
    name: Hashable, parts: list[xr.Dataset], along: Hashable, sizes: dict[Hashable, int]
) -> xr.Variable:
    present = [part.variables[name] for part in parts if name in part.variables]
    if all(along not in v.dims and v.equals(present[0]) for v in present):
        return present[0]
    dims = dict.fromkeys([along, *(dim for v in present for dim in v.dims)])
    fill: Any = _FILL_VALUES.get(present[0].dtype.kind, np.nan)
    pieces = []
    for part in parts:
        piece = part.variables.get(name, xr.Variable((), fill))
        padding = {d: (0, sizes[d] - n) for d, n in piece.sizes.items() if d != along}
        if any(after for _, after in padding.values()):
            piece = piece.pad(padding, constant_values=fill)
        pieces.append(
            piece.set_dims({dim: sizes[dim] for dim in dims} | {along: part.sizes[along]})
        )
    joined = xr.Variable.concat(pieces, along)
    joined.attrs = present[0].attrs
    return joined
