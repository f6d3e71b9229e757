"""From the Rx of a repeater to the stimulus of its Tx (pp. 260-264)."""

from bisect import bisect_left
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.ami.flows.edges import square_edges
from sdla_xr.ami.flows.stimulus import STIMULUS_PEAK
from sdla_xr.ami.flows.sweep import SweepOutput
from sdla_xr.core.errors import SdlaError, located
from sdla_xr.core.long_rows import (
    Row,
    as_result,
    as_row,
    is_long,
    is_streamed,
    join_parts,
    make_row,
    pieces,
)
from sdla_xr.core.sweep import PointResult, ResultLayout, ResultVariable, SweepInput, map_sweep
from sdla_xr.core.time_axis import TimeAxis, time_axis
from sdla_xr.link.ami.hops import Hop
from sdla_xr.link.ami.models import LinkModel
from sdla_xr.link.ami.transmitter import Stimulus

# Far more than any jitter budget moves a sampling instant.
_MAX_SHIFT_SYMBOLS = 1000


def repeated_stimulus(hop: Hop, received: SweepOutput, tx: LinkModel, channel: str) -> Stimulus:
    """Return a redriver's output as it is, or a retimer's decisions as a new stimulus."""
    with located(f"repeater {hop.repeater!r}"):
        if hop.repeater_type == "redriver":
            wave = received.drive
        else:
            wave = _retimed(received, tx.prepared.setup.levels, tx.bit_time)
        labels = [name for name, coord in wave.coords.items() if not coord.dims]
        wave = wave.drop_vars(labels).drop_attrs(deep=False).assign_attrs(units="V")
    wave, start = tx.model_input(wave.expand_dims(channel=[channel], axis=-2))
    return Stimulus(wave, valid_from=max(time_axis(received.result).start, start))


def _retimed(received: SweepOutput, levels: int, bit_time: float) -> xr.DataArray:
    result, whole = received.result, time_axis(received.drive)
    # A whole number of symbols after the first hop began, so that a fixed clock keeps its phase.
    samples = round(bit_time / whole.step)
    skipped = (whole.size - result.sizes["time"]) // samples * samples
    axis = TimeAxis(whole.start + skipped * whole.step, whole.step, whole.size - skipped)
    undecided = (
        result["undecided"] if "undecided" in result else xr.zeros_like(result["symbols"], bool)
    )
    inputs = [
        SweepInput("its clock's source", result["model_clock"]),
        SweepInput("the retimer's clock", result["clock"], ("symbol",)),
        SweepInput("its symbols", result["symbols"], ("symbol",)),
        SweepInput("its undecided symbols", undecided, ("symbol",)),
        SweepInput("its model's clock", received.decision_inputs.instants, ("_tick",)),
        SweepInput("its jitter", received.decision_inputs.shifts, ("_shift",)),
    ]
    layout = ResultLayout({"v": ResultVariable(("time",), units="V")}, {"time": axis.size})
    kernel = partial(_retime_record, axis, levels, bit_time)
    retimed = map_sweep(kernel, inputs, layout, in_blocks=is_streamed(received.drive))
    return retimed["v"].assign_coords(axis.coords())


def _retime_record(
    axis: TimeAxis,
    levels: int,
    bit_time: float,
    is_model_clock: np.ndarray,
    *rows: Any,
) -> PointResult:
    """Begin each symbol at its clock time. An undecided one repeats the one before."""
    clock, symbols, undecided, instants, shifts = map(as_row, rows)

    def decided(row: Row) -> Iterator[np.ndarray]:
        for first, part in pieces(row):
            span = slice(first, first + part.size)
            yield part[(symbols[span] >= 0) & ~undecided[span]]

    long = is_long(clock)
    volts = join_parts((part / (levels - 1) - STIMULUS_PEAK for part in decided(symbols)), long)
    if not (is_model_clock and volts.size):
        raise SdlaError(
            "a retimer's Rx model must have AMI_GetWave, return clock times within its output, and "
            "decide some symbols",
            code="ami.repeater",
        )
    times = (_without_shifts(part, instants, shifts) for part in decided(clock))
    positions = join_parts(((t - bit_time / 2 - axis.start) / axis.step for t in times), long)

    def read(first: int, stop: int) -> np.ndarray:
        # From the last symbol that has begun, or else the first one.
        low = max(bisect_left(positions, first - 1) - 1, 0)
        high = max(bisect_left(positions, stop) if long else positions.size, low + 1)
        steps, places = np.diff(volts[low:high]), positions[low + 1 : high] - first
        return square_edges(volts[low], places, steps, stop - first)

    return {"v": as_result(make_row(axis.size, read, positions))}


def _without_shifts(clock: np.ndarray, instants: Row, shifts: Row) -> np.ndarray:
    """Undo the Rx's jitter, which moves where it samples, and not the clock times (p. 240)."""
    if not (shifts.size and clock.size):
        return clock
    low, high = (bisect_left(instants, time) for time in (clock.min(), clock.max()))
    low = max(low - _MAX_SHIFT_SYMBOLS, 0)
    near = instants[low : high + _MAX_SHIFT_SYMBOLS]
    shifted = near + shifts[np.arange(low, low + near.size) % shifts.size]
    order = np.argsort(shifted)[: np.isfinite(shifted).sum()]
    return np.interp(clock, shifted[order], near[order])
