"""The default PLL on a model's output. A long output goes through it in overlapping segments."""

from collections.abc import Iterator

import numpy as np

from sdla_xr.ami.flows.configuration import AmiRunConfiguration
from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.cdr.recovered_clock import RecoveredClock, symbols_within
from sdla_xr.cdr.recovery import recover_record_clock
from sdla_xr.cdr.segments import join_clocks
from sdla_xr.cdr.settings import ClockSettings
from sdla_xr.core.jit import as_kernel_record
from sdla_xr.core.long_rows import Row, is_long, join_parts
from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.core.units import si

# The overlap is 100 time constants of the default loop. Its middle half matches the two clocks.
SEGMENT_SYMBOLS, OVERLAP_SYMBOLS = 2**18, 2**15


def recover_instants(
    config: AmiRunConfiguration, x: Row, axis: TimeAxis
) -> tuple[Row, RecoveredClock]:
    """Return the sampling instants in seconds, and the clock of the first segment."""
    samples = config.samples_per_symbol
    length, overlap = SEGMENT_SYMBOLS * samples if is_long(x) else x.size, OVERLAP_SYMBOLS * samples

    def recover(first: int, like: RecoveredClock | None) -> RecoveredClock:
        part = as_kernel_record(x[first : first + length])
        part_axis = TimeAxis(axis.start + first * axis.step, axis.step, part.size)
        clock = recover_record_clock(
            part, part_axis, ClockSettings(), 1 / config.bit_time, levels=config.levels, like=like
        )
        if clock.warning and not clock.locked:
            raise NoLockError(clock.warning.message, **clock.warning.values)
        return clock

    def centres() -> Iterator[np.ndarray]:
        earlier, stop = head.centres, length
        while stop < x.size:
            first, stop = stop - overlap, stop - overlap + length
            later = first + recover(first, head).centres
            common = earlier[earlier < first + 3 * overlap // 4]
            joined = join_clocks(common, later[later > first + overlap // 4], head.ui)
            if joined is None:
                time = axis.start + first * axis.step
                raise NoLockError(f"the edges lose the clock near {si(time, 's')}", time=time)
            yield common
            earlier = joined[joined > common[-1] + head.ui / 2]
        yield earlier

    head = recover(0, None)
    parts = (axis.start + axis.step * part[symbols_within(part, 0, x.size)] for part in centres())
    return join_parts(parts, is_long(x)), head
