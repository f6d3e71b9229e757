"""Where the receiver puts what it finds for each sample and symbol: in memory, or on disk."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from sdla_xr.core.spill import SpillArray

# In bytes: the smallest page of memory.
PAGE_SIZE = 4096
# Room is made for this many times the symbols expected, as the rate may be higher than stated.
SYMBOL_MARGIN = 1.03


class _GrowingArray:
    """An array in memory that is appended to, as a `SpillArray` is."""

    def __init__(self, dtype: DTypeLike, capacity: int) -> None:
        self._values, self._size = np.empty(capacity, dtype), 0

    def append(self, values: np.ndarray) -> None:
        size = self._size + values.size
        if size > self._values.size:
            self._values = np.resize(self._values, max(size, 2 * self._size))
        self._values[self._size : size], self._size = values, size

    @property
    def values(self) -> np.ndarray:
        """All that was appended."""
        return self._values[: self._size]


class RecordOutputs:
    """The waveform of the samples `kept`, and the symbols' instants, decisions and volts.

    If `spills`, they go to temporary files, and come back as dask arrays.
    """

    def __init__(self, kept: slice, dtype: np.dtype, *, spills: bool) -> None:
        self._first, self._dtype, self._spills = kept.start, dtype, spills
        self._volts = np.empty(0 if spills else kept.stop - kept.start, dtype)
        self.begin(0)

    def begin(self, symbol_count: float) -> None:
        """Forget what was added, and expect about so many symbols."""
        capacity = int(symbol_count * SYMBOL_MARGIN)
        self._spilled_volts = SpillArray(self._dtype)
        self._columns = {
            name: SpillArray(dtype) if self._spills else _GrowingArray(dtype, capacity)
            for name, dtype in (
                ("clock", np.float64),
                ("symbols", np.int8),
                ("samples", np.float64),
            )
        }

    def touch_memory(self) -> None:
        """Make the system provide the waveform's memory now, which takes as long as filling it."""
        self._volts[:: PAGE_SIZE // self._dtype.itemsize] = 0

    def volts_from(self, start: int, stop: int) -> np.ndarray:
        """Return an array to fill with these samples of the record, and to pass to `add_volts`."""
        if self._spills:
            return np.empty(stop - start, self._dtype)
        return self._volts[start - self._first : stop - self._first]

    def add_volts(self, parts: list[np.ndarray]) -> None:
        """Take the next parts of the waveform, in order."""
        for part in parts if self._spills else ():
            self._spilled_volts.append(part)

    def add_symbols(self, times: np.ndarray, symbols: np.ndarray, samples: np.ndarray) -> None:
        """Take the next symbols."""
        for column, values in zip(self._columns.values(), (times, symbols, samples), strict=True):
            column.append(values)

    def values(self) -> dict[str, Any]:
        """Return the result's variables `v`, `clock`, `symbols` and `samples`."""
        columns = {
            name: column.to_dask() if isinstance(column, SpillArray) else column.values
            for name, column in self._columns.items()
        }
        return {"v": self._spilled_volts.to_dask() if self._spills else self._volts, **columns}
