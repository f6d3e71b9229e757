"""The variables that `jitter()` returns, from the TIE of one record."""

import numpy as np
import xarray as xr

from sdla_xr.cdr.settings import ClockSettings
from sdla_xr.core.diagnostics import Choice, WarningRecord, record_choices
from sdla_xr.core.progress import progress_task
from sdla_xr.core.spill import read_blocks
from sdla_xr.core.sweep import LOCK_STATUS, PointResult, ResultLayout, ResultVariable, join_results
from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.measure.jitter.block_split import split_block
from sdla_xr.measure.jitter.block_sum import sum_blocks
from sdla_xr.measure.jitter.pattern_length import repeats_every
from sdla_xr.measure.jitter.pj import MAX_TONES
from sdla_xr.measure.jitter.slow_tones import SlowTones
from sdla_xr.measure.jitter.tie import TieRecord
from sdla_xr.measure.jitter.tie_blocks import block_edges, read_block
from sdla_xr.measure.jitter.tie_figures import HISTOGRAM_BINS, MIN_EDGES_FOR_TIE, tie_figures
from sdla_xr.measure.jitter.total_jitter import BATHTUB_PHASE
from sdla_xr.measure.settings import MeasureSettings

# With fewer edges, the standard error of RJ, 1 / sqrt(2 n), is over 4 %.
MIN_EDGES_TO_SPLIT = 256
# The eye is closed if the unclear symbols are more than one, and more than this share of the edges.
# Fewer are rare errors in an open eye (empirical).
MAX_UNCLEAR_SHARE = 2e-3

_SECONDS = ResultVariable(units="s")
_COUNT = ResultVariable((), np.int64, 0)
_JITTER_VARIABLES = {
    "tie": ResultVariable(("edge",), units="s"),
    **dict.fromkeys(["rj", "pj", "dcd", "ddj", "dj", "tj", "ddj_with_dcd", "dj_pp"], _SECONDS),
    **dict.fromkeys(["width_at_ber", "tie_rms", "tie_pp"], _SECONDS),
    **dict.fromkeys(["buj", "eoj", "rj_low", "rj_high", "tj_low", "tj_high"], _SECONDS),
    "edge_time": ResultVariable(("edge",), units="s"),
    "tie_histogram": ResultVariable(("tie_bin",), units="1"),
    "tie_value": ResultVariable(("tie_bin",), units="s"),
    "tie_spectrum": ResultVariable(("spectrum_bin",), units="s"),
    "tie_frequency": ResultVariable(("spectrum_bin",), units="Hz"),
    "bathtub": ResultVariable(("bathtub_phase",), units="1"),
    "bathtub_measured": ResultVariable(("bathtub_phase",), units="1"),
    "tone_frequency": ResultVariable(("tone",), units="Hz"),
    "tone_pj": ResultVariable(("tone",), units="s"),
    "symbol_rate": ResultVariable(units="Bd"),
    "threshold": ResultVariable(units="V"),
    **dict.fromkeys(["edge_count", "outlier_count", "pattern_length"], _COUNT),
    "clock_lifted": ResultVariable((), bool, False),
    **LOCK_STATUS,
}


def jitter_layout(max_edges: int | None = None) -> ResultLayout:
    """Return the variables of a jitter result. A lazy one is padded to `max_edges`."""
    sizes = {"tie_bin": HISTOGRAM_BINS, "bathtub_phase": BATHTUB_PHASE.size, "tone": MAX_TONES}
    if max_edges:
        sizes |= {"edge": max_edges, "spectrum_bin": max_edges // 2}
    return ResultLayout(_JITTER_VARIABLES, sizes)


def label_jitter(result: xr.Dataset, ber: float, clock: ClockSettings) -> xr.Dataset:
    """Add the coordinates of a jitter result."""
    result = result.set_coords(["edge_time", "tie_value", "tie_frequency"]).assign_coords(
        bathtub_phase=("bathtub_phase", BATHTUB_PHASE, {"units": "UI"}), target_ber=ber
    )
    if clock.method != "pll":
        return result
    text = "jitter: split without the edges of the PLL's first four time constants"
    return record_choices(result, Choice("jitter.pll_settling", text))


def jitter_figures(
    record: TieRecord, axis: TimeAxis, settings: MeasureSettings, clock: ClockSettings
) -> PointResult:
    """Return the values of `jitter_layout` that the record gives, and a "reason" for the rest.

    The record's arrays may be `SpillArray`s. The values for each edge are then dask arrays.
    """
    figures: PointResult = {
        "symbol_rate": 1 / (record.ui * axis.step),
        "threshold": record.threshold,
        "edge_count": record.tie.size,
        "warning": _check_levels(record),
    }
    blocks, mean_tie = [], 0.0
    if record.tie.size >= MIN_EDGES_FOR_TIE:
        blocks = block_edges(record)
        without_model, mean_tie = tie_figures(record, blocks, axis)
        figures |= without_model
    if record.unclear_symbols > max(MAX_UNCLEAR_SHARE * record.tie.size, 1):
        cure = "Equalize first, with .sdla.receive() or .sdla.ctle()"
        reason = f"the eye is closed: {_describe_unclear(record)}. {cure}"
        return figures | {"reason": reason, "tie_rms": np.nan, "tie_pp": np.nan}
    if reason := _reason_not_to_split(record, settings):
        return figures | {"reason": reason}
    return join_results(figures, _split_figures(record, blocks, mean_tie, axis, settings, clock))


def _check_levels(record: TieRecord) -> WarningRecord | None:
    if record.levels == 2:
        return None
    levels = range(record.levels)
    present = sum(any(level in block for block in read_blocks(record.symbols)) for level in levels)
    if present == record.levels:
        return None
    return WarningRecord(
        "jitter.missing_levels",
        f"only {present} of {record.levels} levels occur, but width_at_ber is for all their "
        "eyes. If this is NRZ, set levels = 2",
        present=present,
    )


def _describe_unclear(record: TieRecord) -> str:
    return (
        f"{record.unclear_symbols} of {record.symbols.size} symbols have no clear level or no edge "
        "at the threshold"
    )


def _reason_not_to_split(record: TieRecord, settings: MeasureSettings) -> str:
    """Return why the jitter cannot be split, or "" if it can."""
    edge_count, symbols, length = record.tie.size, record.symbols, settings.pattern_length
    if edge_count < MIN_EDGES_TO_SPLIT:
        cure = "record more" if settings.threshold is None else "check threshold, or record more"
        return (
            f"there are {edge_count} edges, and splitting jitter needs {MIN_EDGES_TO_SPLIT}; {cure}"
        )
    if length and symbols.size < 2 * length:
        return (
            f"{symbols.size} symbols do not hold a pattern of {length} twice; record more, or "
            "leave pattern_length out"
        )
    if length and not repeats_every(symbols, length):
        return f"the symbols do not repeat every {length}; correct pattern_length or leave it out"
    return ""


def _split_figures(
    record: TieRecord,
    blocks: list[slice],
    mean_tie: float,
    axis: TimeAxis,
    settings: MeasureSettings,
    clock: ClockSettings,
) -> PointResult:
    """Split the TIE of each block into RJ and DJ, and return the figures of all."""
    if len(blocks) == 1:
        slow = None
        splits = [split_block(read_block(record, blocks[0], mean_tie), slow, axis, settings, clock)]
    else:
        slow, splits = SlowTones(record, blocks), []
        with progress_task("Splitting jitter", len(blocks)) as advance:
            for edges in blocks:
                block = read_block(record, edges, mean_tie)
                splits.append(split_block(block, slow, axis, settings, clock, *splits[:1]))
                advance()
    figures = sum_blocks(splits, slow, record, record.ui * axis.step, settings.ber)
    if record.unclear_symbols and "reason" not in figures:
        effect = "each counts in tj as an edge that misses the eye"
        figures["reason"] = f"{_describe_unclear(record)}; {effect}"
    return figures
