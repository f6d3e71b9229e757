"""The steps from one chunk's samples to its eye and its TIE, and merging what chunks give."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from sdla_xr.cdr.bursts.record import NoBurstError
from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.cdr.recovered_clock import RecoveredClock
from sdla_xr.core.diagnostics import WarningRecord
from sdla_xr.core.jit import as_kernel_record
from sdla_xr.core.sweep import (
    distinct_warnings,
)
from sdla_xr.measure.burst_counts import BurstCounts
from sdla_xr.measure.chunks import SampleChunk
from sdla_xr.measure.clock import (
    ChunkReference,
    ClockLine,
    recover_chunk_clock,
)
from sdla_xr.measure.crossings import (
    ThresholdCrossings,
    find_data_edges,
    find_threshold_crossings,
    launching_tick,
)
from sdla_xr.measure.eye.metrics import EyeAccumulator, accumulate_eye, add_eyes
from sdla_xr.measure.inputs import MeasurementSetup
from sdla_xr.measure.jitter.tie import TieRecord, measure_tie
from sdla_xr.measure.jitter.tie_store import join_tie
from sdla_xr.measure.signal_checks import check_signal, three_level_error, threshold_warning
from sdla_xr.measure.steady_threshold import choose_thresholds
from sdla_xr.measure.symbols import ReferenceEdge, SlicedSignal, slice_signal

# A chunk's TIE runs this many symbols into the next chunk, so that the edge between them is seen.
SEAM_SYMBOLS = 3
# In UI rms. A receiver's loop changes the length of one symbol to the next by less. More is the
# jitter of single ticks, such as an IBIS-AMI model's, of which the middle of two shows only 0.71.
MAX_SMOOTH_CYCLE_JITTER = 1e-3
# So many first symbols show that jitter to 1 %.
SMOOTHNESS_SYMBOLS = 2**14


class ChunkResult(NamedTuple):
    """What one chunk gives, or several merged. A `failure` occurred in this `acquisition`."""

    eye: EyeAccumulator | None = None
    tie: TieRecord | None = None
    pre_equalized: bool = False
    warnings: Sequence[WarningRecord] = ()
    failure: NoLockError | None = None
    acquisition: int | None = None
    bursts: BurstCounts = BurstCounts()
    # Also if all that one chunk holds is the end of a burst that began before it.
    has_bursts: bool = False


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
        stop = chunk.stop + SEAM_SYMBOLS * clock.ui
        timed = slice_signal(chunk.volts, clock, setup.levels, chunk.thresholds, chunk.start, stop)
        if timed.centres[1] >= chunk.stop:
            raise NoBurstError("the clock begins at the end of the chunk")
        signal = timed.before(chunk.stop)
    except NoLockError as error:
        # A copy has no traceback, which would keep the samples in memory.
        failure = type(error)(str(error), **error.values)
        if not isinstance(error, NoBurstError):
            failure = three_level_error(setup, chunk) or failure
        return ChunkResult(failure=failure, acquisition=chunk.acquisition)
    signal_warnings = check_signal(setup, signal, chunk.symbol_rate is not None)
    crossings = find_threshold_crossings(signal, reference.thresholds if reference else None)
    is_part = reference is not None and not chunk.is_whole_record
    tick = reference.tick if reference and is_part else _choose_tick(setup, signal, crossings)
    # What needs only the first symbols of a record takes them from its first chunk, as in memory.
    is_first = not (reference and is_part) or chunk.offset <= reference.offset
    doubt = threshold_warning(signal, crossings, setup.axis.step) if is_first else None
    warnings = distinct_warnings(clock.warning, signal_warnings, doubt)

    eye = tie = None
    bursts = BurstCounts.from_layout(signal.bursts, _continues_burst(chunk, clock, signal))
    if "eye" in setup.wanted:
        folded = signal if setup.has_receiver_clock else signal._replace(reference_edge=tick)
        eye = accumulate_eye(folded, crossings, settings, setup.merges_traces, is_first)
    if {"jitter", "errors", "code"} & {*setup.wanted}:
        if reference and chunk.is_whole_record:
            # Only the eye is shared; each acquisition is timed at its own threshold.
            crossings = find_threshold_crossings(signal)
        timed, symmetric = timed._replace(reference_edge=tick), settings.transitions == "symmetric"
        tie = measure_tie(timed, crossings, symmetric, chunk.offset, with_boundaries=is_first)
    result = ChunkResult(eye, tie, clock.pre_equalized, warnings)
    return result._replace(bursts=bursts, has_bursts=signal.bursts is not None)


def find_reference(setup: MeasurementSetup, chunk: SampleChunk) -> ChunkReference | None:
    """Return what this chunk fixes for the others; None if `measure_chunk` would fail on it."""
    chunk = chunk._replace(volts=as_kernel_record(chunk.volts))
    try:
        clock = recover_chunk_clock(setup, chunk)
        signal = slice_signal(
            chunk.volts, clock, setup.levels, chunk.thresholds, chunk.start, chunk.stop
        )
    except NoLockError:
        return None
    rate, delays = 1 / (signal.ui * setup.axis.step), clock.bursts.delays if clock.bursts else None
    reference = ChunkReference(rate, clock.delay, choose_thresholds(signal), delays)
    if chunk.is_whole_record:
        return reference
    crossings = find_threshold_crossings(signal, reference.thresholds)
    like = RecoveredClock(np.empty(0), clock.ui, prefilter=clock.prefilter)
    return reference._replace(
        like=None if clock.bursts else like._replace(eye_offset=clock.eye_offset),
        tick=_choose_tick(setup, signal, crossings),
        offset=chunk.offset,
    )


def _choose_tick(
    setup: MeasurementSetup, signal: SlicedSignal, crossings: ThresholdCrossings
) -> ReferenceEdge:
    """Return which tick of the clock each edge is timed against."""
    settings = setup.settings
    if setup.has_receiver_clock:
        cycle_jitter = np.diff(signal.centres[:SMOOTHNESS_SYMBOLS], 2).std()
        return "middle" if cycle_jitter < MAX_SMOOTH_CYCLE_JITTER * signal.ui else "after"
    if not setup.has_forwarded_clock:
        return "middle"
    if settings.reference_edge != "auto":
        return settings.reference_edge
    symmetric = settings.transitions == "symmetric"
    return launching_tick(signal, find_data_edges(signal, crossings, symmetric))


def _continues_burst(chunk: SampleChunk, clock: RecoveredClock, signal: SlicedSignal) -> bool:
    """Return whether the chunk's first symbol lies in a burst that the chunk before it counts."""
    if not clock.bursts or np.isinf(chunk.start):
        return False
    return not clock.bursts.begins[np.searchsorted(clock.centres, signal.centres[0])]


def sum_eyes(setup: MeasurementSetup, eyes: list[EyeAccumulator | None]) -> EyeAccumulator | None:
    """Return the sum of the eyes that there are."""
    add = partial(add_eyes, rows=setup.settings.density_bins[0])
    return reduce(add, filter(None, eyes)) if any(eyes) else None


def merge_results(setup: MeasurementSetup, results: list[ChunkResult]) -> ChunkResult:
    """Add the eyes and join the TIE of consecutive chunks; keep the warnings or first failure."""
    eye = sum_eyes(setup, [result.eye for result in results])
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
