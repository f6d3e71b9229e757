"""The steps that clock bursts from their own edges. Units are samples."""

import numpy as np

from sdla_xr.cdr.bursts import packet_clock
from sdla_xr.cdr.bursts.alignment import MAX_BETWEEN
from sdla_xr.cdr.bursts.edges import (
    OuterLevels,
    is_symmetric_edge,
    symbol_changes,
    ui_from_runs,
)
from sdla_xr.cdr.bursts.idles import MIN_SURE_IDLE
from sdla_xr.cdr.bursts.layout import (
    shrink,
    within,
)
from sdla_xr.cdr.bursts.record import BurstRecord, trim_unsettled, with_symbols
from sdla_xr.cdr.lock_detect import check_run_lengths
from sdla_xr.cdr.recovered_clock import RecoveredClock
from sdla_xr.cdr.settings import RATE_TOLERANCE, samples_per_symbol
from sdla_xr.cdr.symbol_rate.spectral_line import SEARCH_EDGES
from sdla_xr.core.diagnostics import WarningRecord
from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.core.units import si

# Bursts hold nearly all edges. If most are the ends of long runs, the pattern is a slow one.
_MIN_EDGES_PER_BURST = 3
# The runs give the unit interval to about 1 %. One that is further off is a wrong one.
_MAX_ROUGH_ERROR = 0.025
# In UI. A lone idle across which the phase moves by less than this may be a dropout.
_MAX_DROPOUT_STEP = 0.1
# A step from or to an idle at a level is off the clock if it is so many times as far from it as
# any edge, and so many UI more. It follows the longest run, and so has the most ISI.
_END_JITTER_RATIO, _END_SLACK = 1.5, 0.1


def clock_without_strobe(record: BurstRecord) -> RecoveredClock | None:
    """Return the clock of bursts that have no strobe."""
    rate = record.symbol_rate
    stated_ui = samples_per_symbol(rate, record.axis.step) if rate else None
    levels = record.find_levels()
    if not (ui := _rough_ui(record, levels, stated_ui)):
        return None  # continuous clock recovery equalizes, or says what is wrong
    return _clock_bursts(record, levels, ui, stated_ui)


def _clock_bursts(
    record: BurstRecord,
    levels: OuterLevels,
    ui: float,
    stated_ui: float | None,
    may_restart: bool = True,
) -> RecoveredClock | None:
    """Return that clock from a rough `ui`. If that proves wrong, the idles are sought again."""
    x, axis, gate = record.x, record.axis, record.gate
    spans, idle_level, is_sure = record.find_idles(levels, ui)
    if gate is not None:
        spans = _intersect(spans, gate)
    if len(spans) < _fewest_bursts(record, idle_level, is_sure):
        return None
    positions = record.find_edges(levels, ui)
    # An edge that begins or ends a burst may be the step from or to idle, which is off the clock.
    positions = positions[within(positions, shrink(spans, ui / 2))]
    if positions.size < _MIN_EDGES_PER_BURST * len(spans) / 2:
        return None
    on_time = positions
    if record.level_count == 4:
        on_time = positions[is_symmetric_edge(x, positions, levels, ui)]
        refined = packet_clock.refine_ui(on_time, spans, ui) if on_time.size else ui
        if abs(refined / ui - 1) <= _MAX_ROUGH_ERROR:
            ui = refined
        elif may_restart and not stated_ui:
            return _clock_bursts(record, levels, refined, None, may_restart=False)
    edges = packet_clock.number_packet_edges(on_time, spans, ui)
    check_run_lengths(np.diff(edges.symbols)[np.diff(edges.bursts) == 0], 1 / (ui * axis.step))
    if not (is_sure or gate is not None or all(map(edges.has_real_steps, (ui, edges.fit_ui())))):
        return None
    margin = 0.5 - _END_JITTER_RATIO * np.abs(on_time - edges.phase_steps(ui)[0]).max() / ui
    edges = edges.without_level_isi(x, levels) if record.level_count == 4 else edges.without_isi()
    ui = stated_ui if stated_ui and not record.clock.fit_rate else edges.fit_ui()
    clock = _clock_packets(record, edges, spans, ui)
    assert clock.bursts
    clock = clock._replace(bursts=clock.bursts._replace(idle_level=idle_level))
    if abs(levels.scaled(np.asarray(idle_level))) >= MAX_BETWEEN:
        # After an idle at a level, ISI makes the first symbol the weakest. It counts if whole.
        assert clock.bursts
        is_whole = within(clock.centres, shrink(spans, max(margin - _END_SLACK, 0) * ui))
        return with_symbols(clock, clock.bursts.select(is_whole), is_whole)
    return trim_unsettled(record, levels, clock, positions)


def _fewest_bursts(record: BurstRecord, idle_level: float, is_sure: bool) -> int:
    """Return 2, as quiet ends alone make no burst; or 1 if the record is known to have idles."""
    is_known = record.bursts.is_expected or (record.may_cut_idle and is_sure)
    return 1 if record.bursts.gate is not None or (is_known and np.isfinite(idle_level)) else 2


def _rough_ui(record: BurstRecord, levels: OuterLevels, stated_ui: float | None) -> float | None:
    """Return the unit interval that the first runs show; None if none, or not the stated one."""
    if not levels.swing:
        return None
    gate, count = record.gate, 2 * SEARCH_EDGES
    edges = symbol_changes(
        record.x, levels, record.level_count, "line", count if gate is None else None
    )
    edges = edges if gate is None else edges[within(edges, gate)][:count]
    ui = ui_from_runs(edges, stated_ui, record.level_count)
    return ui if ui and abs(ui / (stated_ui or ui) - 1) <= RATE_TOLERANCE else None


def _clock_packets(
    record: BurstRecord, edges: packet_clock.PacketEdges, spans: np.ndarray, ui: float
) -> RecoveredClock:
    """Fit the clock of numbered edges, and warn if the only idle may be a dropout."""
    axis, gate, shared = record.axis, record.gate, record.bursts.shared_clock
    clock = packet_clock.fit_packet_clock(edges, spans, ui, axis, record.clock, shared)
    if gate is None and not (record.bursts.is_expected or record.may_cut_idle) and len(spans) == 2:
        steps = edges.phase_steps(ui)[1]
        if np.all(np.abs(steps - np.rint(steps)) < _MAX_DROPOUT_STEP):
            clock = clock._replace(warning=clock.warning or _dropout_warning(spans, ui, axis))
    return clock


def _intersect(spans: np.ndarray, gate: np.ndarray) -> np.ndarray:
    """Return the intervals that lie in both sets."""
    cuts = np.unique(np.r_[spans.ravel(), gate.ravel()])
    middles = (cuts[1:] + cuts[:-1]) / 2
    is_open = np.r_[False, within(middles, spans) & within(middles, gate), False]
    return cuts[np.flatnonzero(is_open[1:] != is_open[:-1])].reshape(-1, 2)


def _dropout_warning(spans: np.ndarray, ui: float, axis: TimeAxis) -> WarningRecord | None:
    symbols = round((spans[1, 0] - spans[0, 1]) / ui)
    if symbols < MIN_SURE_IDLE:
        return None
    return WarningRecord(
        "measure.idle",
        f"the signal rests once, for {symbols} symbols from "
        f"{si(axis.start + spans[0, 1] * axis.step, 's')}, and that is left out. If it is an idle, "
        "set bursts = true; to count it as a dropout, set bursts = false",
        symbols=symbols,
    )
