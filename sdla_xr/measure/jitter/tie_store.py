"""Joining the TIE of a record's chunks, in temporary files if the record is long."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.core.spill import SpillArray, read_blocks
from sdla_xr.measure.jitter.tie import TieRecord

# Up to about 100 MB of edges stay in memory.
MAX_SYMBOLS_IN_MEMORY = 2**22

_ROWS = (
    *("positions", "edge_symbols", "tie", "glitch_positions", "glitch_tie"),
    *("symbols", "sliced", "active"),
)


class TieStore:
    """Takes the TIE of a record's chunks in order. They overlap by a few symbols.

    If it `may_spill`, the arrays of a long record are `SpillArray`s.
    """

    def __init__(self, *, may_spill: bool = True) -> None:
        self._may_spill, self._symbol_count, self._has_idles = may_spill, 0, False
        # The values that are no arrays, so far.
        self._head: TieRecord | None = None
        # The arrays in the order of `_ROWS`, and then the TIE of each eye.
        self._rows: list[Any] = []

    def append(self, chunk: TieRecord) -> None:
        """Add the next chunk."""
        self._has_idles |= chunk.active is not None
        if chunk.active is None:
            chunk = chunk._replace(active=np.ones(chunk.symbols.size, bool))
        if head := self._head:
            chunk = _without_overlap(chunk, head.last_centre, self._symbol_count, self._has_idles)
            self._head = head._replace(
                last_centre=chunk.last_centre,
                unclear_symbols=head.unclear_symbols + chunk.unclear_symbols,
                clock_parameters=head.clock_parameters + chunk.clock_parameters,
            )
        else:
            none: dict[str, Any] = dict.fromkeys(_ROWS)
            self._head = chunk._replace(**none, tie_by_eye=())
            self._rows = [[] for _ in (*_ROWS, *chunk.tie_by_eye)]
        arrays = *(getattr(chunk, name) for name in _ROWS), *chunk.tie_by_eye
        for row, values in zip(self._rows, arrays, strict=True):
            row.append(values)
        self._symbol_count += chunk.symbols.size
        if self._may_spill and self._symbol_count > MAX_SYMBOLS_IN_MEMORY:
            self._rows = [_spilled(row) if isinstance(row, list) else row for row in self._rows]

    def record(self) -> TieRecord | None:
        """Return the TIE of all the chunks, or None if there were none."""
        if not self._head:
            return None
        rows = [np.concatenate(row) if isinstance(row, list) else row for row in self._rows]
        named: dict[str, Any] = dict(zip(_ROWS, rows, strict=False))
        record = self._head._replace(**named, tie_by_eye=tuple(rows[len(_ROWS) :]))
        return record if self._has_idles else record._replace(active=None)


def join_tie(chunks: Sequence[TieRecord]) -> TieRecord | None:
    """Return the TIE of a record, in memory, from that of its chunks."""
    if len(chunks) == 1:
        return chunks[0]
    store = TieStore(may_spill=False)
    for chunk in chunks:
        store.append(chunk)
    return store.record()


def data_symbols(record: TieRecord) -> Any:
    """Return the sliced symbols, without those of any idles."""
    if record.active is None:
        return record.sliced
    if isinstance(record.sliced, np.ndarray):
        return record.sliced[record.active]
    data = SpillArray(record.sliced.dtype)
    for sliced, active in zip(read_blocks(record.sliced), read_blocks(record.active), strict=True):
        data.append(sliced[active])
    return data


def _spilled(parts: list[np.ndarray]) -> SpillArray:
    row = SpillArray(parts[0].dtype)
    for part in parts:
        row.append(part)
    return row


def _without_overlap(
    chunk: TieRecord, previous_centre: float, symbols_before: int, has_idles: bool
) -> TieRecord:
    """Drop the symbols up to `previous_centre`, and number the others from `symbols_before`."""
    assert chunk.active is not None
    overlap = round((previous_centre - chunk.first_centre) / chunk.ui) + 1
    if overlap < 0 and not has_idles:
        raise NoLockError("the signal stops within the record; select one part of it")
    edges = slice(int(np.searchsorted(chunk.edge_symbols, overlap)), None)
    glitches = chunk.glitch_positions > previous_centre

    def shifted(values: np.ndarray, fill: int) -> np.ndarray:
        """Cut off the overlap, or fill in the idle before the chunk."""
        if overlap >= 0:
            return values[overlap:]
        return np.pad(values, (-overlap, 0), constant_values=fill)

    return chunk._replace(
        positions=chunk.positions[edges],
        edge_symbols=chunk.edge_symbols[edges] + (symbols_before - overlap),
        tie=chunk.tie[edges],
        glitch_positions=chunk.glitch_positions[glitches],
        glitch_tie=chunk.glitch_tie[glitches],
        symbols=shifted(chunk.symbols, chunk.symbols[0]),
        sliced=shifted(chunk.sliced, chunk.sliced[0]),
        active=shifted(chunk.active, False),
    )
