"""The list of bursts, and setup and hold, for a record that is longer than memory."""

from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple

import numpy as np

from sdla_xr.cdr.bursts.record import BurstRecord, NoBurstError
from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.core.jit import as_kernel_record
from sdla_xr.core.parallel import map_in_threads
from sdla_xr.core.progress import progress_task
from sdla_xr.core.spill import SpillArray
from sdla_xr.core.sweep import PointResult, distinct_warnings
from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.measure.chunk_reader import MAX_IDLE_SWING, MAX_THREADS, RecordChunks
from sdla_xr.measure.chunks import SampleChunk
from sdla_xr.measure.clock import chunk_record
from sdla_xr.measure.inputs import MeasurementSetup

# What a measurement on bursts does with one record, and with its strobe and that one's time axis.
BurstKernel = Callable[[BurstRecord, np.ndarray | None, TimeAxis | None], PointResult]

_BY_BURST = ("start", "stop", "length", "preamble", "postamble", "direction")
_BY_EDGE = ("setups", "holds", "strobe_time")


class ChunkFigures(NamedTuple):
    """What a `BurstKernel` gives for one chunk, whose own part runs between these seconds."""

    values: PointResult
    start: float
    stop: float

    def owns(self, times: np.ndarray) -> np.ndarray:
        """Return which of these times lie in the chunk's own part."""
        return (times >= self.start) & (times < self.stop)


class LongRecord:
    """One sweep point's lazy record, with its rate and any strobe."""

    def __init__(self, setup: MeasurementSetup, volts: Any, rate: Any, *strobe: Any) -> None:
        self.setup, self._rate = setup, float(rate) or None
        rows = volts, np.asarray(rate), np.empty(0), *strobe
        self._arrays = [row[None] for row in rows]

    def map(self, kernel: BurstKernel) -> Generator[ChunkFigures, None, None]:
        """Yield the figures of each chunk that has bursts. Raises `NoLockError` at the end."""
        reader = RecordChunks(self.setup, self._rate, [(0,)], self._arrays)
        failures, data_range = [], -np.inf
        with progress_task("Measuring bursts", len(reader)) as advance:
            for batch in reader:
                for found, span in map_in_threads(
                    lambda job: self._run(kernel, job[1]), batch, MAX_THREADS
                ):
                    if isinstance(found, NoLockError):
                        failures.append((found, span))
                    else:
                        data_range = max(data_range, span)
                        yield found
                advance(len(batch))
        for error, span in sorted(failures, key=lambda each: isinstance(each[0], NoBurstError)):
            is_idle = isinstance(error, NoBurstError) or span < MAX_IDLE_SWING * data_range
            if np.isinf(data_range) or not is_idle:
                raise error

    def _run(
        self, kernel: BurstKernel, chunk: SampleChunk
    ) -> tuple[ChunkFigures | NoLockError, float]:
        """Return the chunk's figures or its failure, and the volts that it spans."""
        chunk = chunk._replace(volts=as_kernel_record(chunk.volts), may_cut_idle=True)
        span = float(np.ptp(chunk.volts))
        try:
            record = chunk_record(self.setup, chunk, chunk.symbol_rate)
            values = kernel(record, chunk.external_clock, chunk.external_axis)
        except NoLockError as error:
            return type(error)(str(error), **error.values), span  # with no traceback to the samples
        start, step, _ = record.axis
        return ChunkFigures(values, start + step * chunk.start, start + step * chunk.stop), span


def join_bursts(chunks: Iterator[ChunkFigures]) -> PointResult:
    """Return the list of a record's bursts. One that crosses a seam ends in a later chunk."""
    parts: list[dict[str, np.ndarray]] = []
    first: PointResult = {}
    rates, idle_levels, warnings = [], [], []
    for chunk in chunks:
        values, first = chunk.values, first or chunk.values
        rates.append(values["symbol_rate"])
        idle_levels += [values["idle_level"]] if np.isfinite(values["idle_level"]) else []
        warnings.append(values.get("warning"))
        crossing = np.flatnonzero((values["start"] < chunk.start) & (values["stop"] > chunk.start))
        if parts and crossing.size:
            last, stop = parts[-1], values["stop"][crossing[0]]
            last["length"][-1] += round((stop - last["stop"][-1]) * values["symbol_rate"])
            last["stop"][-1], last["postamble"][-1] = stop, values["postamble"][crossing[0]]
            last["direction"][-1] = last["direction"][-1] or values["direction"][crossing[0]]
        # The two chunks at a seam may place a start on different sides of it.
        after = parts[-1]["stop"][-1] - 1 / (2 * values["symbol_rate"]) if parts else -np.inf
        if (is_new := (values["start"] > after) & (values["start"] < chunk.stop)).any():
            parts.append({name: values[name][is_new] for name in _BY_BURST})
    rows = {name: np.concatenate([part[name] for part in parts]) for name in _BY_BURST}
    return (
        first
        | rows
        | {
            "burst_count": rows["start"].size,
            "symbol_rate": np.mean(rates),
            "idle_level": np.median(idle_levels) if idle_levels else np.nan,
            "warning": distinct_warnings(*warnings),
        }
    )


def join_setup_hold(chunks: Iterator[ChunkFigures]) -> PointResult:
    """Return setup and hold of a record, with the times of each edge in temporary files."""
    rows = {name: SpillArray(float) for name in _BY_EDGE}
    total: PointResult = {"setup": np.nan, "hold": np.nan, "burst_count": 0, "warning": []}
    for chunk in chunks:
        values, is_own = chunk.values, chunk.owns(chunk.values["strobe_time"])
        for name, row in rows.items():
            row.append(values[name][is_own])
        total = values | total
        for name in ("setup", "hold"):
            total[name] = np.fmin.reduce(values[f"{name}s"][is_own], initial=total[name])
        total["burst_count"] += np.count_nonzero(chunk.owns(values["burst_times"]))
        total["direction"] = total["direction"] or values["direction"]
        total["warning"] = distinct_warnings(total["warning"], values.get("warning"))
    return total | {name: row.to_dask() for name, row in rows.items()}
