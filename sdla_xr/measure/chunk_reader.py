"""Reading the chunks of records that are longer than memory, each with its part of a clock."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sdla_xr.core.row_reader import RowReader
from sdla_xr.core.sweep import Point
from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.measure import chunks
from sdla_xr.measure.chunks import SampleChunk
from sdla_xr.measure.clock import overlap_samples
from sdla_xr.measure.inputs import MeasurementSetup

# The least overlap, over the length of a chunk. It holds most bursts that cross a seam.
MIN_OVERLAP_SHARE = 1 / 32
# At least so many chunks are read together, so that several cores have work.
MIN_CHUNKS_AT_ONCE = 4
# Each chunk that is being measured holds about 100 MB, and each record's jitter split 250 MB.
MAX_THREADS = 3
# A chunk with no clock is idle if it moves by less than this share of the range of the data.
MAX_IDLE_SWING = 0.5


class RecordChunks:
    """The chunks of the `records`, which are indices into arrays as `split_records` takes them."""

    def __init__(
        self,
        setup: MeasurementSetup,
        slowest_rate: float | None,
        records: Sequence[Point],
        arrays: Sequence[Any],
    ) -> None:
        volts, rates, thresholds, *clock = arrays
        self.setup, self.records = setup, records
        length = chunks.CHUNK_SAMPLES
        settling = 0 if clock else overlap_samples(setup, slowest_rate)
        self.overlap = max(settling, int(MIN_OVERLAP_SHARE * length))
        self.seams = chunks.find_seams(setup.axis.size, length, self.overlap)
        self._volts = RowReader(*(volts[record] for record in records))
        self._clocks = RowReader(*(clock[0][record] for record in records)) if clock else None
        self._rates = [float(rates[record]) or None for record in records]
        self._thresholds = [np.asarray(thresholds[record]) for record in records]
        self._has_acquisitions = volts.shape[-2] > 1

    def __len__(self) -> int:
        """Return the number of chunks of all records."""
        return len(self.records) * (len(self.seams) - 1)

    def __iter__(self) -> Iterator[list[tuple[int, SampleChunk]]]:
        """Yield a few chunks at a time, each with its place in `records`."""
        count, at_once = len(self.seams) - 1, -(-MIN_CHUNKS_AT_ONCE // len(self.records))
        instants = []
        if self._clocks and not self.setup.external_axis:
            instants = [_InstantReader(row) for row in self._clocks.rows]
        for first in range(0, count, at_once):
            numbers = range(first, min(first + at_once, count))
            start, stop = self._samples(first)[0], self._samples(numbers[-1])[1]
            self._volts.load(start, stop)
            if self._clocks and self.setup.external_axis:
                self._clocks.load(*self._clock_samples(start, stop))
            places = range(len(self.records))
            yield [(row, self._chunk(k, row, instants)) for k in numbers for row in places]

    def _samples(self, k: int) -> tuple[int, int]:
        stop = min(self.seams[k + 1] + self.overlap, self.seams[-1])
        return max(self.seams[k] - self.overlap, 0), stop

    def _clock_times(self, start: int, stop: int) -> np.ndarray:
        """Return from when until when the clock is needed for these samples."""
        axis, delay = self.setup.axis, self.setup.clock.delay
        times = axis.start + axis.step * np.array([start, stop])
        return times - (delay if isinstance(delay, float) else 0.0)

    def _clock_samples(self, start: int, stop: int) -> tuple[int, int]:
        axis = self.setup.external_axis
        assert axis
        places = (self._clock_times(start, stop) - axis.start) / axis.step
        first, last = np.rint(places).clip(0, axis.size).astype(int).tolist()
        return first, last

    def _chunk(self, k: int, row: int, instants: list["_InstantReader"]) -> SampleChunk:
        samples, clock, part = self._samples(k), None, None
        if instants:
            clock = instants[row].read(*self._clock_times(*samples))
        elif self._clocks and (axis := self.setup.external_axis):
            first, last = self._clock_samples(*samples)
            clock = self._clocks.read(first, last, row)
            part = TimeAxis(axis.start + first * axis.step, axis.step, last - first)
        return SampleChunk(
            self._volts.read(*samples, row),
            self._rates[row],
            self._thresholds[row],
            clock,
            self.records[row][-1] if self._has_acquisitions else None,
            *chunks.chunk_bounds(self.seams, self.overlap, k),
            external_axis=part,
        )


class _InstantReader:
    """Sampling instants by time, for spans that move forwards. NaN are left out."""

    def __init__(self, row: Any) -> None:
        self._reader, self._next, self._times = RowReader(row), 0, np.empty(0)

    def read(self, start: float, stop: float) -> np.ndarray:
        """Return the instants from `start` until `stop`, in seconds."""
        times, size = self._times[self._times >= start], self._reader.row.size
        while self._next < size and not (times.size and times[-1] > stop):
            block = self._reader.read(self._next, self._next + chunks.CHUNK_SAMPLES)
            self._next += block.size
            times = np.concatenate([times, block[block >= start]])
        self._times = times
        return times[times <= stop]
