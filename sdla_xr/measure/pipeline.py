"""The measurement pipeline. Data flow one way, from each typed record to the next.

=========  ==========================  ================================  ===========================
step       function                    gives                             module
=========  ==========================  ================================  ===========================
samples    `split_records`             `SampleChunk`                     `chunks`
clock      `recover_chunk_clock`       `RecoveredClock`, with its edges  `clock`
symbols    `slice_signal`              `SlicedSignal`                    `symbols`
crossings  `find_threshold_crossings`  `ThresholdCrossings`              `crossings`
TIE        `measure_tie`               `TieRecord`                       `jitter.tie`
eye        `accumulate_eye`            `EyeAccumulator`                  `eye.metrics`
figures    `jitter_figures` and so on  a dict for each sweep point       `*.metrics`, `bit_errors`
labels     `label_results`             a Dataset                         `core.sweep`
=========  ==========================  ================================  ===========================

`measure_chunk` takes one chunk as far as its TIE and its eye. `measure_records` merges those, the
TIE over the chunks of a record and the eye over acquisitions too, and takes them to figures.
`run_pipeline` does that for labelled data.
"""

from collections.abc import Iterable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sdla_xr.cdr.argument_types import SymbolRateArgument
from sdla_xr.cdr.bursts.record import NoBurstError
from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.cdr.settings import ClockSettings
from sdla_xr.core.diagnostics import WarningRecord, issue_warning, record_choices
from sdla_xr.core.jit import as_kernel_record
from sdla_xr.core.schema import Data
from sdla_xr.core.sweep import (
    PointResult,
    ResultLayout,
    ResultVariable,
    broadcast_inputs,
    distinct_warnings,
    join_results,
    label_results,
    point_warnings,
    report_warnings,
)
from sdla_xr.measure import chunks
from sdla_xr.measure.bit_errors import ERROR_LAYOUT, count_bit_errors
from sdla_xr.measure.burst_counts import BurstCounts, with_burst_counts
from sdla_xr.measure.choices import data_dependent_choices, setup_choices
from sdla_xr.measure.chunks import SampleChunk
from sdla_xr.measure.clock import (
    ChunkReference,
    ClockLine,
    fit_common_line,
    overlap_samples,
    recover_chunk_clock,
    regress_edges,
)
from sdla_xr.measure.crossings import find_data_edges, find_threshold_crossings, launching_tick
from sdla_xr.measure.eye import metrics as eye_metrics
from sdla_xr.measure.eye.metrics import EyeAccumulator, accumulate_eye, add_eyes
from sdla_xr.measure.inputs import Measurement, MeasurementSetup, read_input
from sdla_xr.measure.jitter import metrics as jitter_metrics
from sdla_xr.measure.jitter.tie import TieRecord, measure_tie
from sdla_xr.measure.jitter.tie_store import data_symbols, join_tie
from sdla_xr.measure.line_codes.figures import code_choices, code_layout, decode_bits
from sdla_xr.measure.settings import MeasureSettings
from sdla_xr.measure.signal_checks import check_signal, three_level_error
from sdla_xr.measure.symbols import SlicedSignal, choose_thresholds, slice_signal

# A chunk's TIE runs this many symbols into the next chunk, so that the edge between them is seen.
SEAM_SYMBOLS = 3
# In UI rms. A receiver's loop changes the length of one symbol to the next by less. More is the
# jitter of single ticks, such as an IBIS-AMI model's, of which the middle of two shows only 0.71.
MAX_SMOOTH_CYCLE_JITTER = 1e-3


class ChunkResult(NamedTuple):
    """What one chunk gives, or several merged. A `failure` occurred in this `acquisition`."""

    eye: EyeAccumulator | None = None
    tie: TieRecord | None = None
    pre_equalized: bool = False
    warnings: Sequence[WarningRecord] = ()
    failure: NoLockError | None = None
    acquisition: int | None = None
    bursts: BurstCounts = BurstCounts()


def measure_chunk(
    setup: MeasurementSetup,
    chunk: SampleChunk,
    reference: ChunkReference | None = None,
    line: ClockLine | None = None,
) -> ChunkResult:
    """Take one chunk from its samples to its eye and its TIE."""
    settings, chunk = setup.settings, chunk._replace(volts=as_kernel_record(chunk.volts))
    try:
        clock = recover_chunk_clock(setup, chunk, reference, line)
        slice_between = partial(slice_signal, chunk.volts, clock, setup.levels, chunk.thresholds)
        signal = slice_between(chunk.start, chunk.stop)
    except NoLockError as error:
        # A copy has no traceback, which would keep the samples in memory.
        failure = type(error)(str(error), **error.values)
        if not isinstance(error, NoBurstError):
            failure = three_level_error(setup, chunk) or failure
        return ChunkResult(failure=failure, acquisition=chunk.acquisition)
    signal_warnings = check_signal(setup, signal, chunk.symbol_rate is not None)
    warnings = distinct_warnings(clock.warning, signal_warnings)
    crossings = find_threshold_crossings(signal, reference.thresholds if reference else None)
    symmetric_only, tick = settings.transitions == "symmetric", signal.reference_edge
    if setup.has_forwarded_clock and settings.reference_edge == "auto":
        tick = launching_tick(signal, find_data_edges(signal, crossings, symmetric_only))
    elif setup.has_forwarded_clock and settings.reference_edge != "auto":
        tick = settings.reference_edge
    signal = signal._replace(reference_edge=tick)

    eye = tie = None
    bursts = BurstCounts.from_layout(signal.bursts)
    if "eye" in setup.wanted:
        eye = accumulate_eye(signal, crossings, settings, setup.merges_traces)
    if {"jitter", "errors", "code"} & {*setup.wanted}:
        if not chunk.is_whole_record:
            signal = slice_between(signal.centres[0], chunk.stop + SEAM_SYMBOLS * signal.ui)
        elif reference:  # only the eye is shared; each acquisition is timed at its own threshold
            crossings = find_threshold_crossings(signal)
        if setup.has_receiver_clock and not _is_smooth(signal):
            tick = "after"
        signal = signal._replace(reference_edge=tick)
        tie = measure_tie(signal, crossings, symmetric_only, chunk.offset)
    return ChunkResult(eye, tie, clock.pre_equalized, warnings, bursts=bursts)


def _is_smooth(signal: SlicedSignal) -> bool:
    return bool(np.diff(signal.centres, 2).std() < MAX_SMOOTH_CYCLE_JITTER * signal.ui)


def measure_records(setup: MeasurementSetup, samples: Any) -> list[Any]:
    """Take an array of `SampleChunk` to an array of figures for each wanted measurement."""
    shared = []
    if samples.shape[-2:] != (1, 1):
        shared.append(chunks.map_each(partial(_find_reference, setup), samples[..., :1, :1]))
    if samples.shape[-1] > 1 and setup.clock.method == "constant":
        # This pass runs now: in one graph, every sample would wait in memory for the line.
        regressions = chunks.map_each(partial(regress_edges, setup), samples, *shared)
        shared.append(chunks.map_records_now(partial(fit_common_line, setup), regressions))
    results = chunks.map_acquisitions(partial(_measure_block, setup), samples, *shared)

    merge = partial(_merge, setup)
    eyes = chunks.reduce_last(merge, chunks.map_each(_without_tie, results), axis_count=2)
    records = chunks.reduce_last(merge, chunks.map_each(_without_eye, results), axis_count=1)
    return [
        chunks.map_each(partial(_figures, setup, name), eyes if name == "eye" else records)
        for name in setup.wanted
    ]


def run_pipeline(
    data: Data,
    symbol_rate: SymbolRateArgument,
    settings: MeasureSettings,
    wanted: Sequence[Measurement],
    *,
    strict: bool,
    reserved: Iterable[str] = (),
) -> list[xr.Dataset]:
    """Return each `wanted` measurement of a waveform or a receiver's result, from one pass over it.

    A swept dimension is renamed if a result uses its name, or if that is `reserved`.
    """
    setup, clocks = read_input(data, symbol_rate, settings, wanted)
    layouts = {
        "eye": with_burst_counts(eye_metrics.eye_layout(setup.levels, settings)),
        "jitter": with_burst_counts(jitter_metrics.jitter_layout()),
        "errors": _with_rate(ERROR_LAYOUT),
    }
    if settings.code:
        layouts["code"] = _with_rate(code_layout(settings.code))
    taken = set(reserved).union(*(layouts[name].names for name in wanted))
    summed_dim = "acquisition" if "eye" in wanted and settings.accumulate else None
    sweep, arrays = broadcast_inputs(clocks.inputs, taken, last=summed_dim)
    if summed_dim not in sweep.dims:  # each record is the only acquisition of its eye
        summed_dim, arrays = None, [np.expand_dims(array, len(sweep.dims)) for array in arrays]

    samples = chunks.split_records(overlap_samples(setup, clocks.slowest_rate), *arrays)
    figures = chunks.by_sweep_point(partial(measure_records, setup), samples)

    # The number of edges is known only by finding them, but a sweep is padded anyway.
    max_edges = clocks.max_sizes["symbol"] if clocks.max_sizes and sweep.size > 1 else None
    if chunks.is_lazy(samples) and (max_edges or not {"jitter", "code"} & {*wanted}):
        if settings.code:
            layouts["code"] = _with_rate(code_layout(settings.code, max_edges))
        layouts["jitter"] = with_burst_counts(jitter_metrics.jitter_layout(max_edges))
        figures = [chunks.map_each(_issue_warnings, each) for each in figures]
    else:
        figures = chunks.compute(figures)
        # The results share the clock's warnings. Those with a point for each record go first.
        reported: set[str] = set()
        by_size = sorted(figures, key=lambda each: -each.size)
        is_strict = strict and by_size[0].size == 1
        for each in by_size:
            reported |= report_warnings(each, sweep.describe, strict=is_strict, skip=reported)

    results = []
    for name, each in zip(wanted, figures, strict=True):
        by_point = each[..., 0] if summed_dim and name != "eye" else each[..., 0, 0]
        results.append(label_results(by_point, layouts[name], sweep))
    choices = setup_choices(setup, clocks, results[0], sweep.sizes.get(summed_dim))
    results = [record_choices(each, *choices, after=clocks.inputs[0].array) for each in results]
    return list(map(partial(_label, setup), wanted, results))


def _with_rate(layout: ResultLayout) -> ResultLayout:
    """Add the rate that a waveform is sliced at, which goes into the record of choices."""
    return layout._replace(variables={**layout.variables, "symbol_rate": ResultVariable()})


def _find_reference(setup: MeasurementSetup, chunk: SampleChunk) -> ChunkReference | None:
    chunk = chunk._replace(volts=as_kernel_record(chunk.volts))
    try:
        clock = recover_chunk_clock(setup, chunk)
        signal = slice_signal(
            chunk.volts, clock, setup.levels, chunk.thresholds, chunk.start, chunk.stop
        )
    except NoLockError:
        return None  # measure_chunk fails in the same way, and reports it
    rate, delays = 1 / (signal.ui * setup.axis.step), clock.bursts.delays if clock.bursts else None
    return ChunkReference(rate, clock.delay, choose_thresholds(signal), delays)


def _measure_block(setup: MeasurementSetup, *arguments: list[Any]) -> list[ChunkResult]:
    """Measure several acquisitions. The first result holds all their eyes, to bound the memory."""
    results, eye = [], None
    for result in map(partial(measure_chunk, setup), *arguments):
        eye = _sum_eyes(setup, [eye, result.eye])
        results.append(_without_eye(result))
    return [results[0]._replace(eye=eye), *results[1:]]


def _without_eye(result: ChunkResult) -> ChunkResult:
    return result._replace(eye=None)


def _without_tie(result: ChunkResult) -> ChunkResult:
    return result._replace(tie=None)


def _sum_eyes(setup: MeasurementSetup, eyes: list[EyeAccumulator | None]) -> EyeAccumulator | None:
    add = partial(add_eyes, rows=setup.settings.density_bins[0])
    return reduce(add, filter(None, eyes)) if any(eyes) else None


def _merge(setup: MeasurementSetup, results: list[ChunkResult]) -> ChunkResult:
    """Add the eyes and join the TIE of consecutive chunks; keep the warnings or first failure."""
    eye = _sum_eyes(setup, [result.eye for result in results])
    # Data without a burst add nothing, and are a failure only if all are like that.
    results = [r for r in results if not isinstance(r.failure, NoBurstError)] or results
    if failed := next((result for result in results if result.failure), None):
        return failed._replace(eye=eye)
    ties = [result.tie for result in results if result.tie]
    try:
        tie = join_tie(ties) if ties else None
    except NoLockError as error:
        return ChunkResult(failure=error)
    warnings = distinct_warnings(*(result.warnings for result in results))
    pre_equalized = any(result.pre_equalized for result in results)
    bursts = BurstCounts(*map(sum, zip(*(result.bursts for result in results), strict=True)))
    return ChunkResult(eye, tie, pre_equalized, warnings, bursts=bursts)


def _figures(setup: MeasurementSetup, name: Measurement, result: ChunkResult) -> PointResult:
    """Return the values of one measurement, for one eye or one record."""
    # If part of the data failed, the rest still gives a density.
    density = eye_metrics.density_figures(result.eye, setup.settings) if result.eye else {}
    if failure := result.failure:
        if name == "eye" and result.acquisition is not None:
            failure = NoLockError(
                f"in acquisition {result.acquisition}, {failure}", **failure.values
            )
        return density | failure.point_result()
    status = {"locked": True, "clock_lifted": result.pre_equalized, "warning": result.warnings}
    status |= result.bursts._asdict()
    if result.eye:
        return join_results(
            status, density, eye_metrics.eye_figures(result.eye, setup.axis.step, setup.settings)
        )
    assert result.tie
    if name == "jitter":
        clock = _clock_for_split(setup.clock, result.tie)
        figures = jitter_metrics.jitter_figures(result.tie, setup.axis, setup.settings, clock)
    elif name == "code" and setup.settings.code:
        figures = decode_bits(data_symbols(result.tie), setup.settings.code)
    else:
        figures = count_bit_errors(
            data_symbols(result.tie), levels=setup.levels, pattern=setup.settings.pattern
        )
    return join_results(status, figures)


def _clock_for_split(clock: ClockSettings, tie: TieRecord) -> ClockSettings:
    """Return the clock as the jitter split must take it. That of bursts does not follow DDJ."""
    if tie.active is None or clock.method != "pll":
        return clock
    return ClockSettings(method="constant")


def _issue_warnings(figures: PointResult) -> PointResult:
    """Issue the warnings of a lazy result when it is computed."""
    for record in point_warnings(figures):
        issue_warning(record)
    return figures


def _label(setup: MeasurementSetup, name: Measurement, result: xr.Dataset) -> xr.Dataset:
    """Add the coordinates and the choices that belong to one measurement."""
    result = record_choices(result, *data_dependent_choices(result, setup.settings))
    if name == "eye":
        return eye_metrics.label_eye(result, setup.settings)
    if name == "jitter":
        return jitter_metrics.label_jitter(result, setup.settings.ber, setup.clock)
    if name == "code" and setup.settings.code:
        result = record_choices(result, *code_choices(result, setup.settings.code))
    return result.drop_vars("symbol_rate")
