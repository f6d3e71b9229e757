"""One way to write a step for a row in memory and for one that is too long for that.

A `Row` is a numpy array or a `LongRow`. Slices and arrays of indices give numpy for both.
"""

import threading
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from sdla_xr.core import spill
from sdla_xr.core.parallel import run_in_threads
from sdla_xr.core.row_reader import RowReader
from sdla_xr.core.spill import SpillArray

# A lazy record of more samples than this is not loaded whole: in float64 it is over 130 MB.
MAX_LOADED_SAMPLES = 2**24
# A row is computed this much at a time: enough that dask's and the filters' overheads are small.
PIECE_LENGTH = spill.CHUNK_LENGTH
# Blocks of this length keep their temporary arrays in the cache.
_CACHE_LENGTH = 2**14
# A mapped value takes several array operations, so it is worth about this many filtered samples.
_SAMPLES_PER_VALUE = 4


class LongRow:
    """A row whose values `read(first, stop)` gives, in pieces that begin at `starts`.

    The last two pieces are kept, so that slices taken in order compute each piece once.
    """

    def __init__(
        self, size: int, read: Callable[[int, int], np.ndarray], starts: Iterable[int] = ()
    ) -> None:
        self.size, self._read = size, read
        self.bounds = [*(starts or range(0, size, PIECE_LENGTH)), size]
        self._pieces: dict[int, np.ndarray] = {}
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return self.size

    def _piece(self, number: int) -> np.ndarray:
        with self._lock:
            if number not in self._pieces:
                self._pieces = dict(list(self._pieces.items())[-1:])
                self._pieces[number] = self._read(*self.bounds[number : number + 2])
            return self._pieces[number]

    def _between(self, first: int, stop: int) -> np.ndarray:
        low, high = (bisect_right(self.bounds, at) - 1 for at in (first, stop - 1))
        parts = [
            self._piece(k)[max(first - self.bounds[k], 0) : stop - self.bounds[k]]
            for k in range(low, high + 1)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def __getitem__(self, key: int | slice | np.ndarray) -> Any:
        """Return one value, a slice with no step, or the values at indices from 0 up."""
        if isinstance(key, np.ndarray):
            return self._take(key)
        chosen = range(self.size)[key]
        if isinstance(chosen, int):
            return self._between(chosen, chosen + 1)[0]
        return self._between(chosen.start, chosen.stop) if chosen else np.empty(0)

    def _take(self, indices: np.ndarray) -> np.ndarray:
        order = np.argsort(indices, kind="stable")
        groups = np.split(indices[order], np.searchsorted(indices[order], self.bounds[1:-1]))
        parts = [self._between(g[0], g[-1] + 1)[g - g[0]] for g in groups if g.size]
        values = np.concatenate(parts or [np.empty(0)])
        values[order] = values.copy()
        return values


class _SpilledRow(LongRow):
    """Reads just what is asked for."""

    def __init__(self, values: SpillArray) -> None:
        super().__init__(len(values), self._between)
        self.values = values

    def _between(self, first: int, stop: int) -> np.ndarray:
        return self.values[first:stop]


Row = np.ndarray | LongRow


def is_streamed(record: xr.DataArray | None) -> bool:
    """Return whether a waveform is lazy, and too long to load whole."""
    return record is not None and bool(record.chunks) and record.sizes["time"] > MAX_LOADED_SAMPLES


def as_row(values: Any) -> Row:
    """Return a dask row or a `SpillArray` as a `LongRow`, and anything else as numpy."""
    if isinstance(values, SpillArray):
        return _SpilledRow(values)
    if not hasattr(values, "dask") or values.ndim != 1 or not values.size:
        return np.asarray(values)
    starts = [0]  # whole chunks, as reading a part of one computes all of it
    for end in accumulate(values.chunks[0]):
        if end - starts[-1] >= PIECE_LENGTH and end < values.size:
            starts.append(end)
    return LongRow(values.size, RowReader(values).read, starts)


def pieces(row: Row) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the parts of a row in order, each with its first index. One in memory is one part."""
    if isinstance(row, np.ndarray):
        yield 0, row
    else:
        yield from ((at, row[at : at + PIECE_LENGTH]) for at in range(0, row.size, PIECE_LENGTH))


def row_range(row: Row) -> tuple[Any, Any]:
    """Return the lowest and the highest value."""
    ends = np.array([(part.min(), part.max()) for _, part in pieces(row)])
    return ends.min(), ends.max()


def is_long(*rows: Any) -> bool:
    """Return whether any of these is a `LongRow`."""
    return any(isinstance(row, LongRow) for row in rows)


def make_row(size: int, read: Callable[[int, int], np.ndarray], *sources: Any) -> Row:
    """Return `read(0, size)`; or a `LongRow` that reads on demand, if any of `sources` is one."""
    return LongRow(size, read) if is_long(*sources) and size else read(0, size)


def map_rows(work: Callable[..., np.ndarray], *rows: Row, long: bool = False) -> Row:
    """Return `work` of equally long `rows`, each of whose values needs only those at its index.

    The result is a `LongRow` if any of them is, or if `long`.
    """
    size, long = rows[0].size, long or is_long(*rows)

    def read(first: int, stop: int) -> np.ndarray:
        head = work(*(row[first : min(first + _CACHE_LENGTH, stop)] for row in rows))
        if (start := first + head.size) == stop:
            return head
        out = np.empty(stop - first, head.dtype)
        out[: head.size] = head

        def fill(low: int, high: int) -> None:
            for at in range(start + low, start + high, _CACHE_LENGTH):
                end = min(at + _CACHE_LENGTH, start + high)
                out[at - first : end - first] = work(*(row[at:end] for row in rows))

        if long:  # in order, so that no piece is read twice
            fill(0, stop - start)
        else:
            run_in_threads(fill, stop - start, cost=_SAMPLES_PER_VALUE)
        return out

    return LongRow(size, read) if size and long else read(0, size)


def join_parts(parts: Iterable[np.ndarray], long: bool, dtype: DTypeLike = float) -> Row:
    """Return the parts as one row, which is kept in a `SpillArray` if `long`."""
    if not long:
        parts = list(parts)
        return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, dtype), *parts])
    values = SpillArray(dtype)
    for part in parts:
        values.append(part)
    return _SpilledRow(values)


def stored(row: Row) -> Row:
    """Return the row with its values computed, so that it is cheap to read again."""
    if isinstance(row, np.ndarray | _SpilledRow):
        return row
    return join_parts((part for _, part in pieces(row)), True, row[:1].dtype)


def as_result(row: Any) -> Any:
    """Return a `LongRow` as a dask array that is computed already, and anything else as it is."""
    if not isinstance(row, LongRow):
        return row
    kept = stored(row)
    assert isinstance(kept, _SpilledRow)
    return kept.values.to_dask(PIECE_LENGTH) if kept.size else kept.values[:]
