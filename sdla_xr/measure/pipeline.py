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

`chunk_steps.measure_chunk` takes one chunk as far as its TIE and its eye. `measure_records` merges
those, the TIE over the chunks of a record and the eye over acquisitions too, and takes them to
figures. `stream` does the same in one pass over records that are longer than memory. `run_pipeline`
does either for labelled data.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.cdr.argument_types import SymbolRateArgument
from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.core.diagnostics import issue_warning, record_choices
from sdla_xr.core.schema import Data
from sdla_xr.core.sweep import (
    PointResult,
    ResultLayout,
    ResultVariable,
    broadcast_inputs,
    join_results,
    label_results,
    point_warnings,
    report_warnings,
)
from sdla_xr.measure import chunks
from sdla_xr.measure.bit_errors import ERROR_LAYOUT, count_bit_errors
from sdla_xr.measure.burst_counts import with_burst_counts
from sdla_xr.measure.choices import data_dependent_choices, setup_choices
from sdla_xr.measure.chunk_steps import (
    ChunkResult,
    find_reference,
    measure_chunk,
    merge_results,
    sum_eyes,
)
from sdla_xr.measure.clock import (
    fit_common_line,
    overlap_samples,
    regress_edges,
)
from sdla_xr.measure.eye import metrics as eye_metrics
from sdla_xr.measure.inputs import Measurement, MeasurementSetup, read_input
from sdla_xr.measure.jitter import metrics as jitter_metrics
from sdla_xr.measure.jitter.tie_store import data_symbols
from sdla_xr.measure.line_codes.figures import code_choices, code_layout, decode_bits
from sdla_xr.measure.settings import MeasureSettings


def measure_records(setup: MeasurementSetup, samples: Any) -> list[Any]:
    """Take an array of `SampleChunk` to an array of figures for each wanted measurement."""
    shared = []
    if samples.shape[-2:] != (1, 1):
        shared.append(chunks.map_each(partial(find_reference, setup), samples[..., :1, :1]))
    if samples.shape[-1] > 1 and setup.clock.method == "constant":
        # This pass runs now: in one graph, every sample would wait in memory for the line.
        regressions = chunks.map_each(partial(regress_edges, setup), samples, *shared)
        shared.append(chunks.map_records_now(partial(fit_common_line, setup), regressions))
    results = chunks.map_acquisitions(partial(_measure_block, setup), samples, *shared)

    merge = partial(merge_results, setup)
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

    figures = _measure_arrays(setup, clocks.slowest_rate, arrays)

    # The number of edges is known only by finding them, but a sweep is padded anyway.
    max_edges = clocks.max_sizes["symbol"] if clocks.max_sizes and sweep.size > 1 else None
    if chunks.is_lazy(*figures) and (max_edges or not {"jitter", "code"} & {*wanted}):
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


def _measure_arrays(
    setup: MeasurementSetup, slowest_rate: float | None, arrays: list[Any]
) -> list[Any]:
    """Return what `measure_records` does, for the arrays that `split_records` takes."""
    has_bursts = setup.settings.bursts.is_expected or setup.settings.bursts.gate
    # A graph of tasks would hold every edge, or a whole clock. Only such an eye stays small in it.
    is_sum = [*setup.wanted] == ["eye"] and setup.clock.method != "explicit" and not has_bursts
    if chunks.is_long(arrays[0]) and not is_sum:
        from sdla_xr.measure.stream import stream_records

        return stream_records(setup, slowest_rate, partial(_figures, setup), *arrays)
    # In a graph, a chunk of nothing but idle could not be told from a fault.
    samples = chunks.split_records(
        None if has_bursts else overlap_samples(setup, slowest_rate), *arrays
    )
    return chunks.by_sweep_point(partial(measure_records, setup), samples)


def _with_rate(layout: ResultLayout) -> ResultLayout:
    """Add the rate that a waveform is sliced at, which goes into the record of choices."""
    return layout._replace(variables={**layout.variables, "symbol_rate": ResultVariable()})


def _measure_block(setup: MeasurementSetup, *arguments: list[Any]) -> list[ChunkResult]:
    """Measure several acquisitions. The first result holds all their eyes, to bound the memory."""
    results, eye = [], None
    for result in map(partial(measure_chunk, setup), *arguments):
        eye = sum_eyes(setup, [eye, result.eye])
        results.append(_without_eye(result))
    return [results[0]._replace(eye=eye), *results[1:]]


def _without_eye(result: ChunkResult) -> ChunkResult:
    return result._replace(eye=None)


def _without_tie(result: ChunkResult) -> ChunkResult:
    return result._replace(tie=None)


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
        figures = jitter_metrics.jitter_figures(result.tie, setup.axis, setup.settings, setup.clock)
    elif name == "code" and setup.settings.code:
        figures = decode_bits(data_symbols(result.tie), setup.settings.code)
    else:
        figures = count_bit_errors(
            data_symbols(result.tie), levels=setup.levels, pattern=setup.settings.pattern
        )
    return join_results(status, figures)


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
