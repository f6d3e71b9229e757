"""Measuring records that are longer than memory, in one pass over their chunks.

The records of several sweep points are read together, so that a filter that gives them all runs
once. Their chunks are measured side by side, and added up in order, so that the results do not
depend on the number of cores. What is kept for each edge goes to temporary files.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.core.diagnostics import WarningRecord
from sdla_xr.core.parallel import map_in_threads
from sdla_xr.core.progress import progress_task
from sdla_xr.core.sweep import PointResult, distinct_warnings
from sdla_xr.measure.chunk_reader import MAX_IDLE_SWING, MAX_THREADS, RecordChunks
from sdla_xr.measure.chunk_steps import ChunkResult, find_reference, measure_chunk, merge_results
from sdla_xr.measure.chunks import SampleChunk
from sdla_xr.measure.clock import ChunkReference, ClockLine, fit_common_line, regress_edges
from sdla_xr.measure.inputs import Measurement, MeasurementSetup
from sdla_xr.measure.jitter.tie_store import TieStore

# The records of so many sweep points are read together. Each holds about 30 MB.
MAX_RECORDS_AT_ONCE = 8

Figures = Callable[[Measurement, ChunkResult], PointResult]
# The constant clock of each chunk, for each record.
Lines = list[list[ClockLine | None]]


def stream_records(
    setup: MeasurementSetup, slowest_rate: float | None, figures: Figures, *arrays: Any
) -> list[np.ndarray]:
    """Return what `pipeline.measure_records` does, for the `arrays` that `split_records` takes."""
    *shape, acquisitions, _ = arrays[0].shape
    points = list(np.ndindex(*shape))
    results = {
        name: np.empty((*shape, 1 if name == "eye" else acquisitions, 1), object)
        for name in setup.wanted
    }
    for first in range(0, len(points), MAX_RECORDS_AT_ONCE):
        group = points[first : first + MAX_RECORDS_AT_ONCE]
        references: list[ChunkReference | None] = [None] * len(group)
        eyes: list[list[ChunkResult]] = [[] for _ in group]
        for acquisition in range(acquisitions):
            records = [(*point, acquisition) for point in group]
            reader = RecordChunks(setup, slowest_rate, records, arrays)
            totals = _measure_chunks(setup, reader, references)
            for name in results.keys() - {"eye"}:
                found = _figures_of_each(figures, name, [t._replace(eye=None) for t in totals])
                for record, values in zip(records, found, strict=True):
                    results[name][(*record, 0)] = values
            for eye, total in zip(eyes, totals, strict=True):
                eye[:] = [merge_results(setup, [*eye, total._replace(tie=None)])]
        for point, (eye_total,) in zip(group, eyes, strict=True) if "eye" in results else ():
            results["eye"][(*point, 0, 0)] = figures("eye", eye_total)
    return list(results.values())


def _figures_of_each(
    figures: Figures, name: Measurement, totals: list[ChunkResult]
) -> list[PointResult]:
    return map_in_threads(lambda total: figures(name, total), totals, MAX_THREADS)


def _measure_chunks(
    setup: MeasurementSetup, reader: RecordChunks, references: list[ChunkReference | None]
) -> list[ChunkResult]:
    """Return the total of each record. Its first chunk with a clock gives a missing reference."""
    sums = [_RecordSum(setup) for _ in references]
    is_constant = setup.clock.method == "constant"

    def measure(job: tuple[int, SampleChunk, ClockLine | None]) -> tuple[ChunkResult, float]:
        row, chunk, line = job
        result = measure_chunk(setup, chunk, references[row], line)
        return result, float(np.ptp(chunk.volts))

    def add_batch(batch: list[tuple[int, SampleChunk]], lines: Lines | None) -> None:
        jobs = [
            (row, chunk, lines[row].pop(0) if lines else None)
            for row, chunk in _prepare(setup, batch, references)
        ]
        for job, found in zip(jobs, map_in_threads(measure, jobs, MAX_THREADS), strict=True):
            sums[job[0]].add(*found)

    with progress_task("Measuring", len(reader) * (1 + is_constant)) as advance:
        lines = _fit_lines(setup, reader, references, advance) if is_constant else None
        for batch in reader:
            add_batch(batch, lines)
            advance(len(batch))
            batch.clear()  # before the next samples are read
    return [each.total() for each in sums]


def _prepare(
    setup: MeasurementSetup,
    batch: list[tuple[int, SampleChunk]],
    references: list[ChunkReference | None],
) -> list[tuple[int, SampleChunk]]:
    """Find the references that are still missing, and mark the chunks that may cut an idle."""

    def mark(row: int, chunk: SampleChunk) -> SampleChunk:
        reference = references[row]
        has_bursts = reference is not None and reference.like is None
        # A rest at an end of the whole record is only an idle if there are others.
        is_inner = np.isfinite(chunk.start) and np.isfinite(chunk.stop)
        return chunk._replace(may_cut_idle=bool(has_bursts or is_inner))

    def first_reference(row: int) -> ChunkReference | None:
        own = (find_reference(setup, mark(row, chunk)) for r, chunk in batch if r == row)
        return references[row] or next(filter(None, own), None)

    references[:] = map_in_threads(first_reference, range(len(references)), MAX_THREADS)
    return [(row, mark(row, chunk)) for row, chunk in batch]


def _fit_lines(
    setup: MeasurementSetup,
    reader: RecordChunks,
    references: list[ChunkReference | None],
    advance: Callable[[float], None],
) -> Lines:
    """Return the constant clock for each chunk of each record, from a pass of its own."""
    regressions: list[list[Any]] = [[] for _ in references]

    def regress(job: tuple[int, SampleChunk]) -> Any:
        return regress_edges(setup, job[1], references[job[0]])

    for batch in reader:
        jobs = _prepare(setup, batch, references)
        for (row, _), found in zip(jobs, map_in_threads(regress, jobs, MAX_THREADS), strict=True):
            regressions[row].append(found)
        advance(len(jobs))
    return [fit_common_line(setup, each) for each in regressions]


class _RecordSum:
    """The sum of one record's chunks, which come in order."""

    def __init__(self, setup: MeasurementSetup) -> None:
        self._setup, self._store = setup, TieStore()
        self._sum: list[ChunkResult] = []
        # The chunks with no clock, each with its range in volts, and the range of the others.
        self._failed: list[tuple[ChunkResult, float]] = []
        self._data_range = 0.0
        self._has_bursts = self._begins_continuous = False

    def add(self, result: ChunkResult, span: float) -> None:
        """Add the next chunk, whose samples `span` so many volts."""
        if result.failure:
            self._failed.append((result, span))
            return
        self._data_range = max(self._data_range, span)
        self._begins_continuous |= not (self._sum or result.has_bursts)
        self._has_bursts |= result.has_bursts
        try:
            if result.tie:
                self._store.append(result.tie)
        except NoLockError as error:
            self._failed.append((ChunkResult(failure=NoLockError(str(error))), np.inf))
        self._sum = [merge_results(self._setup, [*self._sum, result._replace(tie=None)])]

    def total(self) -> ChunkResult:
        """Return the whole record's result. Between bursts, a quiet chunk is an idle."""
        quiet = MAX_IDLE_SWING * self._data_range if self._has_bursts else -np.inf
        failed = [r for r, span in self._failed if not span < quiet]
        total = merge_results(self._setup, [*self._sum, *failed])
        if total.failure:
            return total
        if self._has_bursts:
            count = total.bursts.burst_count + self._begins_continuous
            warnings = distinct_warnings(total.warnings, self._rest_warning(count))
            total = total._replace(
                bursts=total.bursts._replace(burst_count=count), warnings=warnings
            )
        return total._replace(tie=self._store.record())

    def _rest_warning(self, burst_count: int) -> WarningRecord | None:
        """Return a warning if all that the chunks took for idles may be one dropout."""
        bursts, is_explicit = self._setup.settings.bursts, self._setup.clock.method == "explicit"
        if burst_count > 2 or bursts.is_expected or bursts.gate or is_explicit:
            return None
        return WarningRecord(
            "measure.idle",
            "the signal rests once, and that is left out. If it is an idle, set bursts = true; to "
            "count it as a dropout, set bursts = false",
        )
