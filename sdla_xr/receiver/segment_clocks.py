"""The clock that training found on a record's head, carried on through its segments.

Positions are in samples from the record's first. Each clock works in two steps: `prepare` needs
only one segment's samples, and may run on any thread; `advance` takes the segments in order.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from sdla_xr.cdr.lock_detect import NoLockError, check_finite
from sdla_xr.cdr.recovered_clock import RecoveredClock
from sdla_xr.cdr.recovery import recover_record_clock
from sdla_xr.cdr.segments import join_clocks
from sdla_xr.cdr.settings import ClockSettings
from sdla_xr.cdr.slicer_loop import LoopInput, run_slicer_loop
from sdla_xr.core.units import si
from sdla_xr.receiver import heads, timing
from sdla_xr.receiver.chain import ReceiverChain
from sdla_xr.receiver.record import ReceiverInput

# In symbols, on each side of any segment: for the last block of LMS, the sampling phase, the DFE's
# steps and the sinc. The FFE's span comes on top.
SEGMENT_MARGIN = 96
# A clock from the edges takes over after this many symbols of the head's, which fix their numbers.
FIRST_SYMBOLS = 64


class SegmentClock:
    """A clock whose `centres` are all known. `margins` are symbols needed beside a segment."""

    margins = SEGMENT_MARGIN, SEGMENT_MARGIN

    def __init__(self, centres: np.ndarray) -> None:
        self._centres = centres

    def prepare(self, window: ReceiverInput) -> Any:
        """Return what `advance` needs of a segment with its margins, behind any CTLE."""
        return None

    def advance(self, prepared: Any, origin: int, stop: float, is_last: bool) -> np.ndarray:
        """Return the next sampling positions, up to `stop`. The window began at `origin`."""
        return self._centres


class EdgeClock(SegmentClock):
    """A PLL on the edges, or a clock waveform. Each segment's is joined to the one before it."""

    def __init__(self, chain: ReceiverChain, head: RecoveredClock, origin: int) -> None:
        super().__init__(head.centres + origin)
        self._chain, self._head, self._is_first = chain, head, True
        self._rate, settings = 1 / (head.ui * chain.axis.step), chain.settings.clock
        self.margins = heads.overlap_symbols(settings, self._rate), heads.EDGE_MARGIN
        self._settings: ClockSettings = settings
        if settings.method == "constant":
            self._settings = ClockSettings()
        elif settings.method == "explicit":
            self._settings = settings.model_copy(update={"delay": head.delay})

    def prepare(self, window: ReceiverInput) -> np.ndarray:
        """Return the window's own clock."""
        chain, part = self._chain, self._chain.behind_settled_ctle(window)

        def recover(like: RecoveredClock | None) -> RecoveredClock:
            clock = recover_record_clock(
                part.x,
                part.axis,
                self._settings,
                self._rate,
                levels=chain.settings.levels,
                external=part.external,
                external_axis=part.external_axis,
                before_equalizer=chain.ffe.count > 1,
                decimate=True,
                like=like,
            )
            if clock.warning and not clock.locked:
                raise NoLockError(clock.warning.message, **clock.warning.values)
            return clock

        try:
            clock = recover(self._head)
        except NoLockError:  # the rate or the data have changed since the head
            clock = recover(None)
        return clock.centres

    def advance(self, prepared: np.ndarray, origin: int, stop: float, is_last: bool) -> np.ndarray:
        """Return the next sampling positions, up to `stop`. The window began at `origin`."""
        earlier, ui = self._centres, self._head.ui
        prepared += origin + self._chain.ctle_settling[0]
        centres = join_clocks(earlier, prepared, ui)
        if centres is None or (centres[-1] < stop - ui and not is_last):
            axis = self._chain.axis
            time = axis.start + axis.step * (earlier if centres is None else centres)[-1]
            raise NoLockError(
                f"the edges lose the {si(self._rate, 'Bd')} clock near {si(time, 's')}. "
                "If the signal stops or changes there, select one part with .sel(time=slice(...))",
                time=time,
            )
        if self._is_first:
            earlier = earlier[: max(FIRST_SYMBOLS, np.searchsorted(earlier, centres[0] + ui))]
        centres = centres[slice(*np.searchsorted(centres, [earlier[-1] + ui / 2, stop]))]
        if self._is_first:
            centres, self._is_first = np.concatenate([earlier, centres]), False
        self._centres = centres[-heads.JOINED_SYMBOLS :]
        return centres


class SlicerLoopClock(SegmentClock):
    """A loop behind the equalizer, which starts as it did on the head and keeps its state."""

    def __init__(
        self, chain: ReceiverChain, head: RecoveredClock, origin: int, loop: timing.SlicerClock
    ) -> None:
        super().__init__(head.centres + origin)
        self._chain, self._loop, self._state, self._origin = chain, loop, loop.state.copy(), origin
        self._offset: float | None = None  # of the sampling phase, from the loop's own

    def prepare(self, window: ReceiverInput) -> LoopInput:
        """Return the window behind the loop's own FFE."""
        solution, mean, signal, *_ = self._loop
        check_finite(window.x, window.axis)
        linear = timing.slicer_input(window.x, mean, signal.ui, solution, self._chain.settings)
        return signal._replace(x=linear.x)

    def advance(self, prepared: LoopInput, origin: int, stop: float, is_last: bool) -> np.ndarray:
        """Return the next sampling positions, up to `stop`. The window began at `origin`."""
        self._state[0] += self._origin - origin
        self._origin = origin
        centres = run_slicer_loop(prepared, self._loop.loop, self._state, stop - origin)
        if self._offset is None:
            count = min(centres.size, self._centres.size)
            self._offset = float(np.mean(self._centres[:count] - centres[:count])) - origin
        centres += origin + self._offset
        return centres[: np.searchsorted(centres, stop)] if is_last else centres


class LineClock(SegmentClock):
    """The constant clock nearest to all the `parts` of another; with `stated_ui`, at that rate."""

    def __init__(
        self, parts: Iterable[np.ndarray], rough_ui: float, stated_ui: float | None
    ) -> None:
        count, total, moment = 0, 0.0, 0.0
        for centres in parts:
            symbols = np.arange(count, count + centres.size, dtype=float)
            rest = centres - rough_ui * symbols
            count, total, moment = count + rest.size, total + rest.sum(), moment + symbols @ rest
        middle = (count - 1) / 2
        self._ui = stated_ui or rough_ui + (moment - middle * total) * 12 / (count**3 - count)
        self._start = total / count + (rough_ui - self._ui) * middle
        self._count, self._done = count, 0

    def prepare(self, window: ReceiverInput) -> None:
        """Return nothing, as the first pass has done the work."""

    def advance(self, prepared: None, origin: int, stop: float, is_last: bool) -> np.ndarray:
        """Return the next sampling positions, up to `stop`."""
        first = self._done
        self._done = min(int(np.ceil((stop - self._start) / self._ui)), self._count)
        return self._start + self._ui * np.arange(first, self._done)
