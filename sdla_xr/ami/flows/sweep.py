"""Running a new instance of a model at each sweep point, and labelling the results."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sdla_xr.ami.decision_point.clock import DECISION_LAYOUT, DecisionInputs
from sdla_xr.ami.decision_point.pam4 import SETTINGS_PER_BLOCK, pam4_slicer_settings
from sdla_xr.ami.flows.configuration import AmiRunConfiguration
from sdla_xr.ami.flows.impulse_response import LEAD_SYMBOLS, start_up_samples
from sdla_xr.ami.flows.reserved_parameters import MIN_RESULT_SYMBOLS
from sdla_xr.ami.flows.time_domain import ModelRun, run_time_domain
from sdla_xr.core.diagnostics import Choice
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.long_rows import Row, as_result, as_row
from sdla_xr.core.sweep import (
    PointResult,
    ResultLayout,
    ResultVariable,
    SweepInput,
    broadcast_inputs,
    map_sweep,
    rename_clashes,
)
from sdla_xr.io.files import file_error

_TEXT = ResultVariable((), object, "")
_VARIABLES = {
    "v": ResultVariable(("time",), units="V"),
    "history": ResultVariable(("block", "parameter")),
    "history_text": ResultVariable(("block",), object, ""),
    "init_output": ResultVariable(("parameter",)),
    "init_text": _TEXT,
    "message": _TEXT,
    "printed": _TEXT,
    "parameters_in": _TEXT,
    "impulse_in": ResultVariable(("lag",), fill=0.0, units="1/s"),
    "impulse_out": ResultVariable(("lag",), fill=0.0, units="1/s"),
    "crosstalk_in": ResultVariable(("aggressor", "lag"), fill=0.0, units="1/s"),
    "crosstalk_out": ResultVariable(("aggressor", "lag"), fill=0.0, units="1/s"),
    # These go to the decision point or to a link, and not to the user.
    "_instants": ResultVariable(("_tick",)),
    "_slicer_settings": ResultVariable(("_setting",)),
    "_start_up": ResultVariable((), np.int64, 0),
    "_shifts": ResultVariable(("_shift",), fill=0.0),
    "_sensitivity": ResultVariable(fill=0.0),
    "_budgets": ResultVariable((), object, None),
    "_init_slicer_settings": ResultVariable(("_init_setting",)),
    "_stimulus": ResultVariable(("time",), units="V"),
}
_TEXT_NAMES = [name for name, variable in _VARIABLES.items() if variable.fill == ""]
# A swept dimension with one of these names is renamed.
_RESULT_NAMES = ResultLayout(_VARIABLES).names | DECISION_LAYOUT.names


class SweepOutput(NamedTuple):
    """The labelled `result`, what the decision point needs of it, and what a link needs.

    `drive` is what goes on into the next channel: the output from its first sample on, or the
    stimulus of an Init-only Tx. It is valid from the time at which `result` begins. `budgets` holds
    each point's `Budgets`, and `slicer_settings` its PAM4 settings as AMI_Init leaves them.
    """

    result: xr.Dataset
    decision_inputs: DecisionInputs
    choices: list[Choice]
    drive: xr.DataArray
    budgets: xr.DataArray
    slicer_settings: xr.DataArray


class _CommonShape:
    """What the results of all points must share: the valid samples and the output parameters."""

    def __init__(self) -> None:
        self.invalid_start = self.invalid_end = self.impulse_rows = 0
        self.output_names: dict[str, None] = {}
        self._choices_by_code: dict[str, dict[Choice, None]] = {}

    def add_output_names(self, names: Iterable[str]) -> None:
        self.output_names.update(dict.fromkeys(names))

    def add_run(self, run: ModelRun) -> None:
        self.invalid_start = max(self.invalid_start, run.invalid_start)
        self.invalid_end = max(self.invalid_end, run.invalid_end)
        self.impulse_rows = max(self.impulse_rows, run.init.impulse_in.size)
        for outputs in (run.init.outputs, *(run.getwave.outputs if run.getwave else ())):
            self.add_output_names(outputs)
        for choice in run.choices:
            self._choices_by_code.setdefault(choice.code, {})[choice] = None

    def tabulate(self, rows: list[dict[str, float]]) -> np.ndarray:
        """Return a column for each output name so far, with NaN where a row lacks it."""
        missing = dict.fromkeys(self.output_names, np.nan)
        values = [list((missing | row).values())[: len(missing)] for row in rows]
        return np.array(values, dtype=float).reshape(len(rows), len(self.output_names))

    def choices(self) -> list[Choice]:
        """Return one choice of each code. A line for every point's own levels would be too many."""
        return [
            first.reworded(f"{first.message} (at one sweep point; the others differ)")
            if others
            else first
            for first, *others in self._choices_by_code.values()
        ]


def run_sweep(
    config: AmiRunConfiguration,
    wave: xr.DataArray,
    responses: list[xr.DataArray],
    overrides: Mapping[str, Any],
    added: xr.DataArray | None = None,
) -> SweepOutput:
    """Run the model at each point of the waveform's, the responses' and the parameters' sweeps.

    `responses` share one time axis; they and `added` are as for `run_time_domain`.
    """
    swept = {name: v.compute() for name, v in overrides.items() if isinstance(v, xr.DataArray)}
    records = [_sweep_input("the waveform", wave, "time")]
    records += [] if added is None else [_sweep_input("the crosstalk", added, "time")]
    columns = [
        _sweep_input(
            f"impulse {k + 1}" if k else "impulse", h.drop_vars("time").rename(time="lag"), "lag"
        )
        for k, h in enumerate(responses)
    ]
    parameters = [_sweep_input(f"the parameter {name}", v) for name, v in swept.items()]
    inputs = [*records, *columns, *parameters]
    is_lazy = any(one.array.chunks for one in inputs) and broadcast_inputs(inputs)[0].size > 1
    is_lazy &= not config.streams
    shape = _CommonShape()

    def run_model(samples: Sequence[Row], others: Sequence[np.ndarray]) -> ModelRun:
        values = others[len(columns) :]
        point = {name: value.item() for name, value in zip(swept, values, strict=True)}
        return _run_at_point(config, samples, np.stack(others[: len(columns)]), overrides, point)

    def init_point(*arguments: np.ndarray) -> PointResult:
        shape.add_run(run_model([], arguments))
        return {}

    def run_point(*arguments: np.ndarray) -> PointResult:
        others = [np.asarray(one) for one in arguments[len(records) :]]
        run = run_model([as_row(one) for one in arguments[: len(records)]], others)
        if is_lazy:
            _check_fits(config, run, shape)
        else:
            shape.add_run(run)
        return _point_result(config, run, shape)

    sizes = {"time": config.axis.size, "block": config.block_count}
    sizes["_setting"] = SETTINGS_PER_BLOCK * max(config.block_count, 1)
    sizes |= {"_shift": config.shift_count, "_init_setting": SETTINGS_PER_BLOCK}
    sizes["aggressor"] = config.aggressor_count
    if is_lazy:
        # Dask needs every size now. AMI_Init gives them, and needs none of the waveform.
        known = [_without_lazy_data(config, column) for column in columns]
        map_sweep(init_point, [*known, *parameters], ResultLayout({}))
        shape.add_output_names(
            name
            for name, p in config.model.items()
            if p.usage in ("Out", "InOut") and p.type != "String"
        )
        sizes["parameter"], sizes["lag"] = len(shape.output_names), shape.impulse_rows
        sizes["_tick"] = config.max_clock_times
    layout = ResultLayout(_variables(config), sizes)
    result = map_sweep(run_point, inputs, layout, in_blocks=config.streams)
    result = _label_result(config, result, wave, shape)
    result = result.isel(time=slice(config.axis.size - shape.invalid_end))
    for_decisions = ["_instants", "_slicer_settings", "_start_up", "_shifts", "_sensitivity"]
    instants, settings, start_up, shifts, sensitivity = (result[name] for name in for_decisions)
    private = [name for name in result.data_vars if str(name).startswith("_")]
    return SweepOutput(
        result.drop_vars(private).isel(time=slice(shape.invalid_start, None)),
        DecisionInputs(instants, settings, start_up, shifts, sensitivity, shape.invalid_start),
        shape.choices(),
        result["_stimulus" if config.keeps_stimulus else "v"].rename("v"),
        result["_budgets"],
        result["_init_slicer_settings"],
    )


def _variables(config: AmiRunConfiguration) -> dict[str, ResultVariable]:
    # Without Init_Returns_Impulse, whatever is in the matrix afterwards is not a response.
    unused = [] if config.model.init_returns_impulse else ["impulse_out", "crosstalk_out"]
    unused += [] if config.aggressor_count else ["crosstalk_in", "crosstalk_out"]
    unused += [] if config.keeps_stimulus else ["_stimulus"]
    return {name: variable for name, variable in _VARIABLES.items() if name not in unused}


def _without_lazy_data(config: AmiRunConfiguration, column: SweepInput) -> SweepInput:
    """Return the input, or a unit impulse as long if it is still to be estimated from a record."""
    if not column.array.chunks:
        return column
    impulse = np.eye(1, column.array.sizes["lag"])[0] / config.sample_interval
    return column._replace(array=xr.DataArray(impulse, dims="lag"))


def _sweep_input(name: str, array: xr.DataArray, *core: str) -> SweepInput:
    return SweepInput(name, rename_clashes(array, _RESULT_NAMES - {*core}), core)


def _run_at_point(
    config: AmiRunConfiguration,
    samples: Sequence[Row],
    responses: np.ndarray,
    overrides: Mapping[str, Any],
    point: Mapping[str, Any],
) -> ModelRun:
    """Run the model with the swept parameters' values at one `point`, which an error names."""
    x, added = [*samples, None, None][:2]
    try:
        if not responses[0].any():
            raise SdlaError(
                "no signal reaches the model: its channel is zero", code="ami.no_signal"
            )
        return run_time_domain(config, x, responses, {**overrides, **point}, added)
    except SdlaError as error:
        if not point:
            raise
        values = ", ".join(f"{name} = {value!r}" for name, value in point.items())
        message = f"{error}\nIn the sweep, this was {values}"
        raise SdlaError(message, code=error.code, place=error.place) from None


def _check_fits(config: AmiRunConfiguration, run: ModelRun, shape: _CommonShape) -> None:
    """Check a point of a lazy sweep against the shape that was fixed before it ran."""
    ends_fit = run.invalid_start <= shape.invalid_start and run.invalid_end <= shape.invalid_end
    if not ends_fit or run.init.impulse_in.size > shape.impulse_rows:
        raise file_error(
            config.library,
            "the model's start-up depends on the waveform, which a lazy sweep cannot allow for; "
            "call .compute() on the waveform first, or give flow='init' and an impulse",
            code="ami.needs_compute",
        )
    if run.getwave and run.getwave.sampling_instants.size > config.max_clock_times:
        cause = "the model gives more clock times than symbols"
        raise file_error(config.library, cause, code="ami.bad_output")


def _point_result(config: AmiRunConfiguration, run: ModelRun, shape: _CommonShape) -> PointResult:
    init, getwave = run.init, run.getwave
    block_outputs = getwave.outputs if getwave else []
    slicer_settings = partial(pam4_slicer_settings, config.model, run.values, init.outputs)
    result = {
        "v": run.v,
        "history": shape.tabulate(block_outputs),
        "init_output": shape.tabulate([init.outputs])[0],
        "init_text": init.parameters_out,
        "message": init.message,
        "printed": run.printed,
        "parameters_in": init.parameters_in,
        "impulse_in": init.impulse_in,
        "impulse_out": init.impulse_out,
        "crosstalk_in": init.crosstalk_in,
        "crosstalk_out": init.crosstalk_out,
        "_slicer_settings": slicer_settings(block_outputs or [{}], config.bit_time).ravel(),
        "_init_slicer_settings": slicer_settings([{}], config.bit_time).ravel(),
        "_shifts": run.clock_shifts,
        "_sensitivity": run.budgets.sensitivity,
        "_budgets": run.budgets,
        "_stimulus": run.stimulus if config.keeps_stimulus else None,
    }
    if getwave:
        result["history_text"] = np.array(getwave.parameters_out, dtype=object)
        result["_instants"] = getwave.sampling_instants
        if config.model.init_returns_impulse:
            result["_start_up"] = start_up_samples(
                init.impulse_in, init.impulse_out, config.samples_per_symbol
            )
    return {name: as_result(value) for name, value in result.items()}


def _label_result(
    config: AmiRunConfiguration, result: xr.Dataset, wave: xr.DataArray, shape: _CommonShape
) -> xr.Dataset:
    """Add the coordinates, and check that enough samples are valid at every point."""
    start, step, size = config.axis
    samples_per_symbol = config.samples_per_symbol
    invalid = shape.invalid_start + shape.invalid_end
    if size - invalid < MIN_RESULT_SYMBOLS * samples_per_symbol:
        raise file_error(
            config.library,
            f"the model's filter takes {invalid // samples_per_symbol} symbols to settle, and the "
            f"waveform has only {size // samples_per_symbol}; give a longer one",
            code="waveform.too_short",
        )
    blocks = np.arange(config.block_count)
    block_ends = np.minimum((blocks + 1) * config.block_samples, size)
    lags = (
        np.arange(result.sizes["lag"]) + config.first_lag - LEAD_SYMBOLS * samples_per_symbol
    ) * step
    texts = {
        name: variable.astype(str)
        for name, variable in result.variables.items()
        if name in _TEXT_NAMES and not variable.chunks
    }
    result = result.assign(texts).assign_coords(wave["time"].reset_coords(drop=True).coords)
    return result.assign_coords(
        block=blocks,
        block_end=("block", start + block_ends * step, {"units": "s"}),
        parameter=np.array(list(shape.output_names), dtype=str),
        lag=("lag", lags, {"units": "s"}),
    )
