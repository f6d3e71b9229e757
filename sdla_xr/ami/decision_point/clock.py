"""Adding the clock and the symbols to a model's output, as `receive` gives them.

The clock is the one that the user asks for, or else the model's own. If the model returns no
clock times, a PLL recovers one from its output. Only recovery imports numba.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from sdla_xr.ami.budgets import SENSITIVITY
from sdla_xr.ami.decision_point.clock_check import check_model_clock, outside_record_failure
from sdla_xr.ami.decision_point.pam4 import SETTINGS_PER_BLOCK, states_thresholds
from sdla_xr.ami.decision_point.symbols import decide_nrz, decide_pam4
from sdla_xr.ami.flows.configuration import AmiRunConfiguration
from sdla_xr.cdr.argument_types import ClockArgument
from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.cdr.settings import ClockSettings, describe_clock
from sdla_xr.core.diagnostics import Choice, WarningRecord, read_choices
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.long_rows import (
    Row,
    as_result,
    as_row,
    is_long,
    join_parts,
    make_row,
    map_rows,
    pieces,
)
from sdla_xr.core.sweep import (
    LOCK_STATUS,
    PointResult,
    ResultLayout,
    ResultVariable,
    SweepInput,
    join_results,
    map_sweep,
)
from sdla_xr.core.time_axis import TimeAxis, time_axis
from sdla_xr.dsp.slicer import EYE_NAMES, middle_eye

DECISION_LAYOUT = ResultLayout(
    {
        "clock": ResultVariable(("symbol",), units="s"),
        "symbols": ResultVariable(("symbol",), np.int8, -1),
        "samples": ResultVariable(("symbol",), units="V"),
        "symbol_rate": ResultVariable(units="Bd"),
        "settled": ResultVariable((), np.int64, -1),
        "slicer_levels": ResultVariable(("level",), units="V"),
        "thresholds": ResultVariable(("eye",), units="V"),
        "model_clock": ResultVariable((), bool, False),
        **LOCK_STATUS,
        # Only for a model that declares a sensitivity, or PAM4 thresholds.
        "undecided": ResultVariable(("symbol",), bool, False),
        "sensitivity": ResultVariable(units="V"),
        "eye_thresholds": ResultVariable(("eye",), units="V"),
    }
)
# The choices of `recover_clock` that describe the clock.
_CLOCK_CHOICE_CODES = ("cdr.method", "cdr.prefilter", "cdr.clock_delay")
# In UI. A model's latency may put its last clock times a little past the record. Some models count
# on from the symbols that they tried in AMI_Init; their times run far past it, and fit other data.
_MAX_CLOCK_OVERRUN = 64


class DecisionInputs(NamedTuple):
    """What a sweep of a model hands to the decision point, beside the output waveform."""

    # Along "_tick": the model's clock times plus half a UI, in seconds, padded with NaN.
    instants: xr.DataArray
    # Along "_setting": the rows from `pam4_slicer_settings`, one after another.
    slicer_settings: xr.DataArray
    # The samples that the model takes to fill with signal.
    start_up: xr.DataArray
    # Along "_shift": the seconds by which the Rx's jitter moves each instant; empty if it has none.
    shifts: xr.DataArray
    # In volts.
    sensitivity: xr.DataArray
    # The samples that were cut from the start of the output.
    samples_cut: int


class _PointInputs(NamedTuple):
    """The same at one sweep point."""

    instants: Row
    slicer_settings: np.ndarray
    start_up: np.ndarray
    shifts: Row
    sensitivity: np.ndarray


def add_decisions(
    config: AmiRunConfiguration,
    result: xr.Dataset,
    inputs: DecisionInputs,
    clock: ClockArgument | Literal[False] | None,
) -> tuple[xr.Dataset, list[Choice]]:
    """Return `result` with its clock and symbols, and the choices made. `clock` is the user's."""
    result = result.assign_coords(level=np.arange(config.levels))
    if clock is False or (clock is None and config.is_tx):
        return result.assign(symbol_rate=((), 1 / config.bit_time, {"units": "Bd"})), []
    v = result["v"]
    decision_point = _DecisionPoint(config, time_axis(v), inputs.samples_cut)
    if clock is None:
        decisions = _map_points(decision_point.decide_on_model_clock, config, v, inputs)
        choices = list(decision_point.choices)
        if v.chunks and not config.streams:  # no point has run yet
            message = "AMI clock: the model's, where it gives one (see 'model_clock'), or recovered"
            choices.append(Choice("ami.clock", message, source="model or recovered"))
    else:
        from sdla_xr.cdr.recover_clock import recover_clock

        rate, levels = 1 / config.bit_time, config.levels
        recovered = recover_clock(v, rate, clock=clock, levels=levels, strict=False)
        inputs = inputs._replace(instants=recovered["clock"].rename(symbol="_tick"))
        decisions = _map_points(decision_point.decide_on_given_clock, config, v, inputs)
        decisions = decisions.assign(recovered[["locked", "reason", "symbol_rate"]].data_vars)
        choices = [_recovery_choice("as asked")]
        choices += [c for c in read_choices(recovered) if c.code in _CLOCK_CHOICE_CODES]
    order = list(dict.fromkeys(["v", *decisions.data_vars, *result.data_vars]))
    result = result.assign_coords(eye=EYE_NAMES[config.levels])
    return result.assign(decisions.data_vars)[order], choices


def _recovery_choice(reason: str) -> Choice:
    message = f"AMI clock: recovered from the model's output, {reason}"
    return Choice("ami.clock", message, source="recovered")


def _map_points(
    kernel: Callable[[Row, _PointInputs], PointResult],
    config: AmiRunConfiguration,
    v: xr.DataArray,
    inputs: DecisionInputs,
) -> xr.Dataset:
    sweep_inputs = [
        SweepInput("the model's output", v, ("time",)),
        SweepInput("the clock", inputs.instants, ("_tick",)),
        SweepInput("the model's thresholds", inputs.slicer_settings, ("_setting",)),
        SweepInput("the model's start-up", inputs.start_up),
        SweepInput("the model's jitter", inputs.shifts, ("_shift",)),
        SweepInput("the model's sensitivity", inputs.sensitivity),
    ]
    variables = dict(DECISION_LAYOUT.variables)
    if SENSITIVITY not in config.budget_names:
        del variables["undecided"], variables["sensitivity"]
    if config.levels == 2 or not states_thresholds(config.model):
        del variables["eye_thresholds"]
    layout = ResultLayout(variables, {"eye": config.levels - 1, "level": config.levels})
    max_symbols = max(config.max_clock_times, inputs.instants.sizes["_tick"])
    max_sizes = {"symbol": max_symbols} if v.chunks else None

    def decide(x: Any, *others: Any) -> PointResult:
        result = kernel(as_row(x), _PointInputs(*map(as_row, others)))  # type: ignore[arg-type]
        return {name: as_result(value) for name, value in result.items()}

    return map_sweep(decide, sweep_inputs, layout, max_sizes=max_sizes, in_blocks=config.streams)


class _DecisionPoint:
    """The work at one sweep point, on an output `x` along `axis`. It collects the `choices`."""

    def __init__(self, config: AmiRunConfiguration, axis: TimeAxis, samples_cut: int) -> None:
        self.config, self.axis, self.samples_cut = config, axis, samples_cut
        self.choices: dict[Choice, None] = {}

    def decide_on_given_clock(self, x: Row, point: _PointInputs) -> PointResult:
        instants, shifts = point.instants, point.shifts

        def shifted(first: int, stop: int) -> np.ndarray:
            return instants[first:stop] + shifts[np.arange(first, stop) % shifts.size]

        positions = self._positions(
            make_row(instants.size, shifted, instants, shifts) if shifts.size else instants
        )
        return self._decide(x, positions, point) if positions.size > 1 else {}

    def decide_on_model_clock(self, x: Row, point: _PointInputs) -> PointResult:
        config, axis = self.config, self.axis
        padded = point.instants
        count = bisect_left(padded, True, key=math.isnan)
        instants = make_row(count, lambda first, stop: padded[first:stop], padded)
        if instants.size < 2:
            try:
                instants, warning = self._recover_instants(x)
            except NoLockError as error:
                return error.point_result()
            except SdlaError as error:  # the waveform is still worth returning
                return NoLockError(str(error)).point_result()
            result = self.decide_on_given_clock(x, point._replace(instants=instants))
            return join_results({"warning": warning}, result)
        positions = self._positions(instants)
        overruns = instants[-1] > config.axis.last + _MAX_CLOCK_OVERRUN * config.bit_time
        if overruns or positions.size < 2:
            return outside_record_failure(instants, axis)
        message = "AMI clock: the model's clock times, plus half a unit interval"
        self.choices[Choice("ami.clock", message, source="model")] = None
        if not point.shifts.size:
            result = self._decide(x, positions, point)
        elif not (result := self.decide_on_given_clock(x, point._replace(instants=instants))):
            return outside_record_failure(instants, axis)
        threshold = float(result["thresholds"][middle_eye(config.levels)])
        status = check_model_clock(x, axis, positions, config.samples_per_symbol, threshold)
        return join_results(result, status, {"model_clock": True})

    def _recover_instants(self, x: Row) -> tuple[Row, WarningRecord | None]:
        """Return the sampling instants of the default PLL, in seconds, and any warning."""
        from sdla_xr.ami.decision_point.recovery import recover_instants
        from sdla_xr.cdr.sweep import prefilter_choice

        axis, settings = self.axis, ClockSettings()
        instants, clock = recover_instants(self.config, x, axis)
        method = f"clock: {describe_clock(settings, 1 / (clock.ui * axis.step))}"
        self.choices[_recovery_choice("as the model gives no clock times")] = None
        self.choices[Choice("cdr.method", method, method=settings.method)] = None
        if clock.pre_equalized:
            self.choices[prefilter_choice()] = None
        return instants, clock.warning

    def _positions(self, instants: Row) -> Row:
        """Return the sampling instants that lie in the output, in samples."""
        axis = self.axis

        def inside(times: np.ndarray) -> np.ndarray:
            positions = times - axis.start
            positions /= axis.step
            is_inside = (positions >= 0) & (positions <= axis.size - 1)
            first = int(is_inside.argmax()) if is_inside.size else 0
            run = slice(first, first + np.count_nonzero(is_inside))
            return positions[run if is_inside[run].all() else is_inside]  # a slice is no copy

        return join_parts((inside(part) for _, part in pieces(instants)), is_long(instants))

    def _decide(self, x: Row, positions: Row, point: _PointInputs) -> PointResult:
        axis, sensitivity = self.axis, point.sensitivity.item()
        if self.config.levels == 2:
            decisions = decide_nrz(x, positions, sensitivity)
        else:
            settings = point.slicer_settings.reshape(-1, SETTINGS_PER_BLOCK)

            def row_at(places: np.ndarray) -> np.ndarray:
                blocks = (places + self.samples_cut) // self.config.block_samples
                return np.minimum(blocks, len(settings) - 1).astype(np.intp)

            decisions = decide_pam4(x, axis, positions, settings, row_at, sensitivity)
        first_settled = bisect_left(positions, point.start_up.item() - self.samples_cut)
        return decisions | {
            "clock": map_rows(lambda part: axis.start + part * axis.step, positions),
            "symbol_rate": (positions.size - 1) / ((positions[-1] - positions[0]) * axis.step),
            # At least half of the record is left to measure.
            "settled": min(first_settled, positions.size // 2),
            "locked": True,
            "sensitivity": sensitivity,
        }
