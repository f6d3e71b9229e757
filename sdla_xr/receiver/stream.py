"""Running a trained receiver over a whole record, segment by segment, in bounded memory.

Each segment takes three steps. Filtering it and finding its edges need no other segment. Deciding
its symbols carries the state of the clock, the taps and the statistics on from the one before.
Writing its waveform again needs no other. The steps of neighbouring segments run side by side.
Positions are in samples from the record's first.
"""

import math
import operator
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sdla_xr.cdr.lock_detect import partial_signal_warning
from sdla_xr.cdr.recovered_clock import RecoveredClock
from sdla_xr.core.parallel import map_in_threads
from sdla_xr.core.progress import progress_task
from sdla_xr.dsp.interpolation import SINC_HALF_WIDTH
from sdla_xr.receiver import heads
from sdla_xr.receiver.chain import ReceivedRecord, ReceiverChain
from sdla_xr.receiver.ctle_response import CtleGains
from sdla_xr.receiver.ffe_dfe.lms import LMS_BLOCK, LmsResult, data_symbols
from sdla_xr.receiver.ffe_dfe.lms_kernel import run_lms
from sdla_xr.receiver.ffe_dfe.output_waveform import Feedback, VaryingFfe, write_slicer_waveform
from sdla_xr.receiver.lock_detect import LockDetector, ReceiverLock
from sdla_xr.receiver.outputs import RecordOutputs
from sdla_xr.receiver.record import RecordSource
from sdla_xr.receiver.segment_clocks import EdgeClock, LineClock, SegmentClock, SlicerLoopClock
from sdla_xr.receiver.training import SentSymbols

# Segments are taken this many at a time, or as many as have this many samples, if that is fewer.
# Three such batches are in memory.
BATCH_SEGMENTS, BATCH_SAMPLES = 2, 2**22
# In symbols. A shorter end with no edges is a run of data, as in 64b/66b, and is clocked.
MAX_END_RUN = 64
# The taps of a long record are kept at about this many instants.
HISTORY_BLOCKS = 4096
# Once a block this large has been freed, glibc keeps smaller ones for reuse. Otherwise it hands
# each segment's arrays back to the system, and getting them again takes a tenth of all the time.
REUSED_BYTES = 2**25 - 2**16


class TrainedHead(NamedTuple):
    """The receiver as it was trained on the samples `part`, and where the whole `signal` lies."""

    gains: CtleGains | None
    received: ReceivedRecord
    part: slice
    signal: slice


class StreamResult(NamedTuple):
    """What a record gave beside its `RecordOutputs`. The `clock` holds no sampling positions.

    `history[update, parameter]` holds LMS's parameters at `history_times`, in seconds.
    """

    clock: RecoveredClock
    lock: ReceiverLock
    history: np.ndarray
    history_times: np.ndarray
    output_mean: float


class Segment(NamedTuple):
    """The samples from `start` up to `stop`. A quiet one has no symbols."""

    start: int
    stop: int
    is_quiet: bool = False
    is_last: bool = False  # of those that have symbols


class Window(NamedTuple):
    """A segment behind the CTLE, with margins from sample `origin` on, prepared for its clock."""

    segment: Segment
    origin: int
    x: np.ndarray
    prepared: Any


class RecordStream:
    """One record on its way through the receiver that was trained on its `head`."""

    def __init__(
        self, chain: ReceiverChain, source: RecordSource, head: TrainedHead, outputs: RecordOutputs
    ) -> None:
        self._chain, self._source, self._head, self._outputs = chain, source, head, outputs
        trained, self._problem = head.received.trained, head.received.problem
        self._ui, self._is_whole = trained.clock.ui, head.part == slice(0, source.axis.size)
        self._sent = SentSymbols(trained.training, chain.settings)
        self._lock = LockDetector(trained.training, chain.settings)
        # LMS works on the record less its mean. This is that mean at the FFE's output.
        self._output_mean = self._problem.mean * self._problem.start[: chain.ffe.count].sum()
        self._count, self._written, self._waiting = 0, chain.kept.start, np.empty(0)
        self._first_centre = head.part.start + float(trained.clock.centres[0])
        # The last block of symbols, which the next segment's waveform begins in.
        self._last = np.array([self._first_centre]), np.zeros(1), self._problem.start[None]
        self._history: list[np.ndarray] = []  # the time, and then the parameters
        blocks = 0 if self._is_whole else source.axis.size / self._ui / LMS_BLOCK
        self._history_stride = max(int(blocks / HISTORY_BLOCKS), 1)
        self._clock = SegmentClock(trained.clock.centres)
        self._batches = [[Segment(0, source.axis.size, is_last=True)]]

    def run(self) -> StreamResult:
        """Fill the outputs, and return the rest. Raises `NoLockError`."""
        if self._is_whole:
            window = Window(self._batches[0][0], 0, self._head.received.trained.x, None)
            self._outputs.add_volts([write() for write in self._decide_all([window])])
            return self._result()
        np.empty(REUSED_BYTES, np.uint8)
        self._batches = self._make_batches()
        is_constant = self._chain.settings.clock.method == "constant"
        with progress_task("Receiver", len(self._batches) * (1 + is_constant)) as advance:
            self._clock = self._following_clock()
            if is_constant:
                parts = self._all_centres(advance)
                self._clock = LineClock(parts, self._ui, self._chain.stated_ui(self._source.rate))
            windows: list[Window] = []
            writes: list[Callable[[], Any]] = []
            for batch in [*self._batches, [], []]:
                tasks: list[Callable[[], Any]] = [partial(self._decide_all, windows)]
                tasks += [*self._preparations(batch), *writes]
                writes, *done = map_in_threads(operator.call, tasks)
                windows = done[: len(batch)]
                self._outputs.add_volts(done[len(batch) :])
                advance(1 if batch else 0)
        return self._result()

    def _make_batches(self) -> list[list[Segment]]:
        axis, (start, stop) = self._source.axis, (self._head.part.start, self._head.signal.stop)
        if axis.size - stop < MAX_END_RUN * self._ui:
            stop = axis.size
        length = heads.segment_samples(self._chain.settings.clock, self._ui, axis.step)

        def split(first: int, end: int, *, is_quiet: bool) -> list[Segment]:
            borders = np.linspace(first, end, math.ceil((end - first) / length) + 1).astype(int)
            return [Segment(a, b, is_quiet) for a, b in pairwise(borders.tolist())]

        *middle, last = split(start, stop, is_quiet=False)
        before, after = split(0, start, is_quiet=True), split(stop, axis.size, is_quiet=True)
        segments = [*before, *middle, last._replace(is_last=True), *after]
        count = int(np.clip(BATCH_SAMPLES // length, 1, BATCH_SEGMENTS))
        return [segments[first : first + count] for first in range(0, len(segments), count)]

    def _following_clock(self) -> SegmentClock:
        trained, origin = self._head.received.trained, self._head.part.start
        if trained.slicer_clock:
            return SlicerLoopClock(self._chain, trained.clock, origin, trained.slicer_clock)
        return EdgeClock(self._chain, trained.clock, origin)

    def _all_centres(self, advance: Callable[[], None]) -> Iterator[np.ndarray]:
        """Yield the sampling positions of each segment, with nothing else done."""
        for batch in self._batches:
            tasks = self._preparations([segment for segment in batch if not segment.is_quiet])
            yield from map(self._next_centres, map_in_threads(operator.call, tasks))
            advance()

    def _preparations(self, batch: list[Segment]) -> list[Callable[[], Window]]:
        """Read these segments, and return for each the task that makes its window."""
        chain, size = self._chain, self._source.axis.size
        span = np.ptp(chain.ffe.delays)
        before, after = (
            math.ceil((symbols + span) * self._ui) + settling + SINC_HALF_WIDTH
            for symbols, settling in zip(self._clock.margins, chain.ctle_settling, strict=True)
        )
        ranges = [(max(each.start - before, 0), min(each.stop + after, size)) for each in batch]
        if ranges:
            self._source.load(ranges[0][0], ranges[-1][1])

        def prepare(segment: Segment, start: int, stop: int) -> Window:
            record = chain.apply_ctle(self._source.part(start, stop), self._head.gains)
            prepared = None if segment.is_quiet else self._clock.prepare(record)
            return Window(segment, start, record.x, prepared)

        return [partial(prepare, each, *ends) for each, ends in zip(batch, ranges, strict=True)]

    def _next_centres(self, window: Window) -> np.ndarray:
        segment = window.segment
        stop = min(segment.stop, self._chain.kept.stop - 1)
        return self._clock.advance(window.prepared, window.origin, stop, segment.is_last)

    def _decide_all(self, windows: list[Window]) -> list[Callable[[], Any]]:
        """Decide the symbols of these segments, and return the tasks that write their waveform."""
        writes: list[Callable[[], Any]] = []
        for window in windows:
            trace, stop = self._last, window.segment.stop
            if not window.segment.is_quiet:
                centres, result = self._decide(window)
                latest = centres, result.feedback, result.history
                trace = latest
                if self._count > centres.size:
                    trace = tuple(map(np.concatenate, zip(self._last, latest, strict=True)))  # type: ignore[assignment]
                block = (len(result.history) - 1) * LMS_BLOCK
                self._last = centres[block:], result.feedback[block:], result.history[-1:]
                stop = stop if window.segment.is_last else int(centres[-1]) + 1
            elif not self._count:  # the first symbol's own segment has the samples just before it
                stop = min(stop, int(self._first_centre - self._ui))
            start = self._written
            self._written = int(np.clip(stop, start, self._chain.kept.stop))
            writes.append(partial(self._write, window, trace, start, self._written))
        return writes

    def _decide(self, window: Window) -> tuple[np.ndarray, LmsResult]:
        """Run LMS on the segment's whole blocks of symbols, and add them to the outputs."""
        axis, problem, is_last = self._source.axis, self._problem, window.segment.is_last
        centres = self._next_centres(window)
        if self._waiting.size:
            centres = np.concatenate([self._waiting, centres])
        count = centres.size if is_last else centres.size // LMS_BLOCK * LMS_BLOCK
        centres, self._waiting, sent = centres[:count], centres[count:], self._sent.take(count)
        # Blind decisions are no better than the slicer's own, so only a pattern trains LMS.
        training = sent if self._chain.settings.pattern is not None else sent[:0]
        part = problem._replace(x=window.x, centres=centres - window.origin, training=training)
        result = run_lms(part._replace(freeze=problem.freeze - self._count))
        self._problem = problem._replace(start=result.final, past=result.past)

        times = axis.step * centres
        times += axis.start
        blocks = np.arange(len(result.history))
        blocks = blocks[-(self._count // LMS_BLOCK) % self._history_stride :: self._history_stride]
        blocks = np.union1d(blocks, [len(result.history) - 1]) if is_last else blocks
        self._history.append(np.column_stack([times[blocks * LMS_BLOCK], result.history[blocks]]))
        self._count += count

        data = data_symbols(problem.idle)
        if problem.idle.size:
            sent = sent[np.isnan(problem.idle[: sent.size])]
        times, symbols, samples = times[data], result.symbols[data], result.samples[data]
        kept = self._lock.add(result.error[data], symbols, times, sent, is_last=is_last)
        samples += self._output_mean
        self._outputs.add_symbols(times[kept], symbols[kept], samples[kept])
        return centres, result

    def _write(self, window: Window, trace: tuple[np.ndarray, ...], start: int, stop: int) -> Any:
        """Work out the waveform from `start` up to `stop`, given the symbols around it."""
        chain, problem, (centres, feedback, history) = self._chain, self._problem, trace
        out = self._outputs.volts_from(start, stop)
        # A block's taps take over half a UI before its first symbol.
        starts = centres[::LMS_BLOCK] - (window.origin + self._ui / 2)
        taps = history[:, : chain.ffe.count]
        ffe = VaryingFfe(problem.ffe_delays, taps, starts, problem.mean, self._output_mean)
        dfe = Feedback(centres, feedback, self._ui, window.origin) if chain.dfe.count else None
        if out.size:
            write_slicer_waveform(window.x, ffe, dfe, start - window.origin, out)
        return out

    def _result(self) -> StreamResult:
        history, clock = np.concatenate(self._history), self._head.received.trained.clock
        lock = self._lock.finish(history[-1, 1:], self._chain.rate_is_estimated)
        if not self._is_whole:
            ui = (self._last[0][-1] - self._first_centre) / (self._count - 1)
            signal, warning = self._head.signal, clock.warning
            if not warning or warning.code == "cdr.partial_signal":  # that was the head's alone
                ends = np.array([signal.start, signal.stop])
                warning = partial_signal_warning(ends, ui, self._source.axis)
            clock = clock._replace(ui=float(ui), warning=warning)
        clock = clock._replace(centres=np.empty(0))
        return StreamResult(clock, lock, history[:, 1:], history[:, 0], self._output_mean)
