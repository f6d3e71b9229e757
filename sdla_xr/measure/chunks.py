"""Cutting records into chunks, and mapping functions over those, at once or lazily through dask.

Chunks, and what is made of them, are held in numpy or dask arrays of objects, with the shape
(sweep..., acquisition, chunk). A record is one chunk, unless it is long and dask has split it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sdla_xr.core import long_rows
from sdla_xr.core.sweep import Point, map_points, object_array
from sdla_xr.core.time_axis import TimeAxis

# 16 MB of samples: long enough that the overlap and dask's overhead cost little.
CHUNK_SAMPLES = 2**21
# A chunk is at least this many overlaps long, so overlaps add about half to the work at most.
MIN_OVERLAPS_PER_CHUNK = 4
# In samples. Chunks meet between samples, since an ideal clock often lies exactly on one or midway,
# where rounding could give a symbol to both chunks or to neither.
SEAM_OFFSET = 0.37
# One task of a reduction holds this many partial results in memory.
FAN_IN = 4


class SampleChunk(NamedTuple):
    """Part of one record, from its sample `offset`. Other positions count from there."""

    volts: np.ndarray
    # In baud, if the user stated it.
    symbol_rate: float | None
    # The user's threshold of each eye, in volts; NaN where there is none.
    thresholds: np.ndarray
    external_clock: np.ndarray | None
    # The record's number, if several add up to one eye.
    acquisition: int | None
    offset: int
    # The chunk measures the symbols from `start` up to `stop`. The rest overlaps its neighbours.
    start: float
    stop: float
    # The time axis of a clock waveform, if `external_clock` is only a part of it.
    external_axis: TimeAxis | None = None
    # Whether the chunk may begin or end in an idle, of which it shows only one side.
    may_cut_idle: bool = False

    @property
    def is_whole_record(self) -> bool:
        """Whether the record has no other chunks."""
        return bool(np.isinf(self.start) and np.isinf(self.stop))


def is_lazy(*arrays: Any) -> bool:
    """Return whether any of these is a dask array."""
    return any(hasattr(array, "dask") for array in arrays)


def is_long(volts: Any) -> bool:
    """Return whether the records along the last axis are lazy, in pieces, and too long to hold."""
    is_in_pieces = is_lazy(volts) and volts.numblocks[-1] > 1
    return is_in_pieces and volts.shape[-1] > long_rows.MAX_LOADED_SAMPLES


def find_seams(size: int, length: int, overlap: int) -> list[int]:
    """Return where the chunks of a record begin, and its end. They have about this `length`."""
    count = max(round(size / max(length, MIN_OVERLAPS_PER_CHUNK * overlap)), 1)
    return [size * k // count for k in range(count + 1)]


def chunk_bounds(seams: list[int], overlap: int, k: int) -> tuple[int, float, float]:
    """Return the `offset`, the `start` and the `stop` of chunk `k`."""
    offset = max(seams[k] - overlap, 0)
    start = seams[k] - SEAM_OFFSET - offset if k > 0 else -np.inf
    return offset, start, seams[k + 1] - SEAM_OFFSET - offset if k + 2 < len(seams) else np.inf


def split_records(overlap: int | None, volts: Any, rates: Any, *external: Any) -> Any:
    """Return the `SampleChunk`s of `volts`, which has the shape (sweep..., acquisition, time).

    `rates` have the same leading shape, as have the `external` thresholds and any clock.
    Neighbouring chunks both hold the `overlap` samples on each side of their seam. With None,
    records stay whole.
    """
    *outer_shape, size = volts.shape
    acquisitions = np.arange(outer_shape[-1]) if outer_shape[-1] > 1 else np.full(1, None)
    if not is_lazy(volts, *external):
        return _wrap_block([0, size], 0, [0], acquisitions, volts, rates, *external)
    import dask.array as da

    seams = [0, size]
    if overlap is not None and is_lazy(volts) and volts.numblocks[-1] > 1:
        seams = find_seams(size, CHUNK_SAMPLES, overlap)
    count = len(seams) - 1
    outer = next(filter(is_lazy, (volts, *external))).chunks[:-1]
    if count > 1:
        outer = tuple((1,) * length for length in outer_shape)
    volts = da.asarray(volts).rechunk((*outer, tuple(np.diff(seams).tolist())))
    if count > 1:
        volts = da.overlap.overlap(volts, {len(outer): overlap}, "none", allow_rechunk=False)

    record = tuple(f"axis {k}" for k in range(len(outer)))
    arguments = [da.arange(count, chunks=1), ("chunk",)]
    arguments += [da.from_array(acquisitions, outer[-1:]), record[-1:]]
    arguments += [volts, (*record, "chunk"), da.from_array(rates, outer), record]
    for k, array in enumerate(external):
        arguments += [da.asarray(array).rechunk((*outer, -1)), (*record, f"core {k}")]
    wrap, meta = partial(_wrap_block, seams, overlap or 0), _empty_like(volts)
    options = {"adjust_chunks": {"chunk": 1}, "align_arrays": False, "concatenate": True}
    return da.blockwise(wrap, (*record, "chunk"), *arguments, meta=meta, **options)


def _wrap_block(
    seams: list[int],
    overlap: int,
    number: Any,
    acquisitions: np.ndarray,
    volts: np.ndarray,
    rates: np.ndarray,
    thresholds: np.ndarray,
    external: np.ndarray | None = None,
) -> np.ndarray:
    """Return chunk `number` of each of these records."""
    offset, start, stop = chunk_bounds(seams, overlap, int(number[0]))

    def wrap(record: Point) -> SampleChunk:
        rate, clock = float(rates[record]) or None, None if external is None else external[record]
        return SampleChunk(
            volts[record],
            rate,
            thresholds[record],
            clock,
            acquisitions[record[-1]],
            offset,
            start,
            stop,
        )

    return object_array(rates.shape, wrap)[..., None]


def by_sweep_point(function: Callable[[Any], list[Any]], array: Any) -> list[Any]:
    """Return the arrays that `function` makes of `array`.

    In memory, each core finishes a sweep point before the next, and keeps only its results.
    """
    if is_lazy(array):
        return function(array)
    shape = array.shape[:-2]
    results = zip(
        *map_points(lambda point: function(array[point]), shape, "Measuring"), strict=True
    )
    return [np.stack(each).reshape(shape + each[0].shape) for each in results]


def map_each(function: Callable[..., Any], *arrays: Any) -> Any:
    """Return `function` of each element of `arrays`, which broadcast to the shape of the first."""

    def each(*row: list[Any]) -> list[Any]:
        return list(map(function, *row))

    return map_acquisitions(each, *arrays)


def map_acquisitions(function: Callable[..., list[Any]], *arrays: Any) -> Any:
    """Like `map_each`, but `function` maps lists: the acquisitions that are in memory together."""
    if is_lazy(*arrays):
        import dask.array as da

        block = partial(map_acquisitions, function)
        return da.map_blocks(block, *arrays, chunks=arrays[0].chunks, meta=_empty_like(arrays[0]))
    rows = [np.broadcast_to(array, arrays[0].shape).swapaxes(-2, -1) for array in arrays]
    out = np.empty(rows[0].shape, object)
    for index in np.ndindex(out.shape[:-1]):
        for k, value in enumerate(function(*(list(row[index]) for row in rows))):
            out[index][k] = value
    return out.swapaxes(-2, -1)


def reduce_last(merge: Callable[[list[Any]], Any], array: Any, axis_count: int) -> Any:
    """Merge the elements along the last axes, which keep a length of 1; with dask, in a tree."""
    lead = array.ndim - axis_count

    def reduce_block(block: np.ndarray, **_: Any) -> np.ndarray:
        shape = block.shape[:lead] + (1,) * axis_count
        return object_array(shape, lambda index: merge(list(block[index[:lead]].flat)))

    if not is_lazy(array):
        return reduce_block(array)
    import dask.array as da

    options = {"axis": tuple(range(lead, array.ndim)), "keepdims": True, "split_every": FAN_IN}
    meta = _empty_like(array)
    return da.reduction(array, reduce_block, reduce_block, dtype=object, meta=meta, **options)


def map_records_now(function: Callable[[list[Any]], list[Any]], array: Any) -> Any:
    """Compute a dask `array` of split records, and map the list of each record's chunks."""
    import dask.array as da

    values = array.compute()
    mapped = object_array(values.shape[:-1], lambda record: function(list(values[record])))
    return da.from_array(object_array(values.shape, lambda i: mapped[i[:-1]][i[-1]]), array.chunks)


def compute(arrays: list[Any]) -> list[np.ndarray]:
    """Return the arrays in memory. Lazy ones are computed together, to read the samples once."""
    if not is_lazy(*arrays):
        return arrays
    import dask

    return dask.compute(arrays)[0]


def _empty_like(array: Any) -> np.ndarray:
    """Return the `meta` that tells dask that a result holds objects."""
    return np.empty((0,) * array.ndim, object)
