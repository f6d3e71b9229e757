"""An array that grows at its end, and moves to a temporary file when it gets large."""

import io
import tempfile
import threading
import uuid
import weakref
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from sdla_xr.core.errors import SdlaError

# A link holds a few dozen of these arrays at once, which together stay well under 1 GB.
MAX_BYTES_IN_MEMORY = 2**24
# The values in one dask chunk: enough that a task's own cost does not count.
CHUNK_LENGTH = 2**21


class SpillArray:
    """A one-dimensional array for results that may be longer than memory.

    The file is read and never mapped, because mapped pages count as the process's memory. It lies
    in the system's temporary folder, and goes when this object and its dask arrays do.
    """

    ndim = 1

    def __init__(self, dtype: DTypeLike) -> None:
        self.dtype, self._length = np.dtype(dtype), 0
        self._file: IO[bytes] = io.BytesIO()
        self._lock, self._name = threading.Lock(), f"spill-{uuid.uuid4().hex}"

    def __len__(self) -> int:
        return self._length

    @property
    def shape(self) -> tuple[int]:
        """The length, as numpy gives it."""
        return (self._length,)

    @property
    def size(self) -> int:
        """The length."""
        return self._length

    def append(self, values: ArrayLike) -> None:
        """Add `values` at the end."""
        data = np.ascontiguousarray(values, self.dtype).reshape(-1)
        with self._lock:
            try:
                self._make_room((self._length + data.size) * self.dtype.itemsize)
                self._file.seek(0, io.SEEK_END)
                self._file.write(data.view(np.uint8).data)
                self._file.flush()
            except OSError as error:
                raise SdlaError(
                    f"{tempfile.gettempdir()}: a long record's results cannot be kept there "
                    f"({error.strerror}). Free some space, or set TMPDIR to another folder",
                    code="file.unwritable",
                ) from None
            self._length += data.size

    def _make_room(self, size: int) -> None:
        if size > MAX_BYTES_IN_MEMORY and isinstance(self._file, io.BytesIO):
            file = tempfile.TemporaryFile(prefix="sdla_xr-")  # noqa: SIM115
            weakref.finalize(self, file.close)
            file.write(self._file.getbuffer())
            self._file = file

    def __getitem__(self, key: int | slice | tuple[int | slice]) -> Any:
        """Return one value, or a slice as a new numpy array."""
        chosen = range(self._length)[key[0] if isinstance(key, tuple) else key]
        if isinstance(chosen, int):
            return self._read(chosen, 1)[0]
        if not chosen:
            return np.empty(0, self.dtype)
        first, last = sorted((chosen[0], chosen[-1]))
        return self._read(first, last + 1 - first)[:: chosen.step]

    def _read(self, first: int, count: int) -> np.ndarray:
        values = np.empty(count, self.dtype)
        with self._lock:
            self._file.seek(first * self.dtype.itemsize)
            self._file.readinto(values.view(np.uint8).data)  # type: ignore[attr-defined]
        return values

    def to_dask(self, chunks: int = CHUNK_LENGTH) -> Any:
        """Return the values so far as a dask array."""
        import dask.array as da

        name, meta = f"{self._name}-{self._length}-{chunks}", np.empty(0, self.dtype)
        return da.from_array(self, chunks, name=name, fancy=False, asarray=False, meta=meta)

    def __reduce__(self) -> tuple[Any, ...]:
        """Send the values themselves to another process, which cannot read this one's file."""
        return np.asarray, (self[:],)

    def __dask_tokenize__(self) -> tuple[str, int]:
        return self._name, self._length


def read_blocks(row: Any, size: int = CHUNK_LENGTH) -> Iterator[np.ndarray]:
    """Yield the values of a numpy, dask or `SpillArray` row in order, `size` at a time."""
    return (np.asarray(row[first : first + size]) for first in range(0, len(row), size))


def as_array(row: Any) -> Any:
    """Return a `SpillArray` as a dask array, and any other array as it is."""
    return row.to_dask() if isinstance(row, SpillArray) else row
