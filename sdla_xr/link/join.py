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
        lacking = {dim: sizes[dim] for dim in dims} | {along: part.sizes[along]}
        pieces.append(piece.set_dims(lacking | dict(piece.sizes)))
    join = _concat_lazily if any(piece.chunks for piece in pieces) else _concat_in_memory
    data = join([piece.data for piece in pieces], [sizes[dim] for dim in dims][1:], fill)
    return xr.Variable(tuple(dims), data, present[0].attrs)


def _concat_in_memory(pieces: list[Any], shape: list[int], fill: Any) -> np.ndarray:
    """Join along the first axis, with the others padded to `shape`. Each value is written once."""
    joined = np.empty((sum(map(len, pieces)), *shape), np.result_type(*pieces))
    first = 0
    for piece in pieces:
        target, first = joined[first : first + len(piece)], first + len(piece)
        target[tuple(map(slice, piece.shape))] = piece
        for axis, size in enumerate(piece.shape):
            np.moveaxis(target, axis, 0)[size:] = fill
    return joined


def _concat_lazily(pieces: list[Any], shape: list[int], fill: Any) -> Any:
    def pad(piece: Any) -> Any:
        widths = [(0, 0), *((0, n - own) for n, own in zip(shape, piece.shape[1:], strict=True))]
        return np.pad(piece, widths, constant_values=fill) if np.any(widths) else piece

    return np.concatenate(list(map(pad, pieces)))
