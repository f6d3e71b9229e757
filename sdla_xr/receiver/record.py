"""One sweep point's record, from which the receiver reads a part at a time."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sdla_xr.cdr.edges.search import active_part
from sdla_xr.core.jit import as_kernel_record
from sdla_xr.core.row_reader import RowReader
from sdla_xr.core.time_axis import TimeAxis

if TYPE_CHECKING:
    from sdla_xr.receiver.bursts import BurstClock

# Chunks are computed together up to this many samples, so that dask's cost for a call is small.
READ_AHEAD = 2**22
# The swing of a long record is taken from so many evenly spaced parts of this many samples.
SWING_PARTS, SWING_PART_SAMPLES = 4, 2**12
# A part's clock waveform reaches this many of its samples further each way, beside a stated delay.
CLOCK_MARGIN = 2**12

# Gives the noise to add to the samples from a start up to a stop.
NoiseFunction = Callable[[int, int], np.ndarray]


class ReceiverInput(NamedTuple):
    """One point's samples, or a part of them, with its symbol rate (0 if unknown) and any clock.

    The clock is the user's `external` one, as instants or on `external_axis`, or that of `bursts`.
    """

    x: np.ndarray
    axis: TimeAxis
    rate: np.ndarray
    external: np.ndarray | None = None
    external_axis: TimeAxis | None = None
    bursts: "BurstClock | None" = None

    def part(self, start: int, stop: int) -> "ReceiverInput":
        """Return the samples from `start` up to `stop`."""
        x, bursts = self.x[start:stop], self.bursts
        bursts = bursts and bursts.counted_from(start)
        return self._replace(x=x, axis=_part_of_axis(self.axis, start, x.size), bursts=bursts)


def _part_of_axis(axis: TimeAxis, start: int, size: int) -> TimeAxis:
    return TimeAxis(axis.start + start * axis.step, axis.step, size)


class RecordSource:
    """One point's waveform `row`, with its rate, its external clock and the receiver's noise."""

    def __init__(self, row: Any, axis: TimeAxis, rate: Any) -> None:
        self.axis, self.rate, self._reader = axis, np.asarray(rate), RowReader(row)
        self.is_lazy = self._reader.is_lazy
        self.noise: NoiseFunction | None = None
        self._clock: RowReader | None = None
        self._clock_axis: TimeAxis | None = None
        self._clock_delay = 0.0

    def set_clock(self, row: Any, axis: TimeAxis | None, delay: float) -> None:
        """Add a clock waveform on `axis`, or with no axis, instants. `delay` is in seconds."""
        self._clock = RowReader(row if axis else np.asarray(row))
        self._clock_axis, self._clock_delay = axis, delay

    @property
    def has_instants(self) -> bool:
        """Whether the user gave the sampling instants, which may leave any part out."""
        return self._clock is not None and self._clock_axis is None

    def load(self, start: int, stop: int) -> None:
        """Compute these samples now, so that several threads can then take parts of them."""
        self._reader.load(start, stop, READ_AHEAD)
        if self._clock and self._clock_axis:
            self._clock.load(*self._clock_samples(self._clock_axis, start, stop), READ_AHEAD)

    def part(self, start: int, stop: int, *, noisy: bool = True) -> ReceiverInput:
        """Return the samples from `start` up to `stop`; if `noisy`, with the receiver's noise."""
        x = as_kernel_record(self._reader.read(start, stop))
        if self.noise and noisy:
            x = as_kernel_record(
                (x + self.noise(start, start + x.size)).astype(x.dtype, copy=False)
            )
        record = ReceiverInput(x, _part_of_axis(self.axis, start, x.size), self.rate)
        if self._clock is None:
            return record
        if self._clock_axis is None:
            return record._replace(external=self._clock.row)
        first, last = self._clock_samples(self._clock_axis, start, stop)
        axis = _part_of_axis(self._clock_axis, first, last - first)
        return record._replace(external=self._clock.read(first, last), external_axis=axis)

    def _clock_samples(self, clock: TimeAxis, start: int, stop: int) -> tuple[int, int]:
        """Return the part of a clock waveform that goes with these samples."""
        if start == 0 and stop >= self.axis.size:
            return 0, clock.size
        times = self.axis.start + self.axis.step * np.array([start, stop]) - self._clock_delay
        places = (times - clock.start) / clock.step + [-CLOCK_MARGIN, CLOCK_MARGIN]
        first, last = np.clip(places, 0, clock.size).astype(int).tolist()
        return first, last

    def find_signal(self) -> slice:
        """Return the record without its quiet ends, reading little more than those."""
        size = self.axis.size
        starts = np.linspace(0, size - SWING_PART_SAMPLES, SWING_PARTS + 2)[1:-1].astype(int)
        typical = np.concatenate([self._reader.read(k, k + SWING_PART_SAMPLES) for k in starts])

        def quiet_length(read: Callable[[int, int], np.ndarray]) -> int:
            level = read(0, SWING_PART_SAMPLES)[: SWING_PART_SAMPLES // 16]
            for first in range(0, size, typical.size):
                block = read(first, min(first + typical.size, size))
                # The signal behind the block gives `active_part` the swing to go by.
                found = active_part(as_kernel_record(np.r_[level, block, typical])).start
                if found < level.size + block.size:
                    return max(first + found - level.size, 0)
            return 0

        start = quiet_length(self._reader.read)
        end = quiet_length(lambda a, b: self._reader.read(size - b, size - a)[::-1])
        return slice(start, size - end) if start < size - end else slice(0, size)
