"""A model that is ready to run: what `run_ami` and a link share."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sdla_xr.ami import responses
from sdla_xr.ami.decision_point.clock import add_decisions
from sdla_xr.ami.flows import configuration, reserved_parameters, stimulus
from sdla_xr.ami.flows.configuration import AmiRunConfiguration, ModelSetup
from sdla_xr.ami.flows.init_call import initialize_model, resolve_alone
from sdla_xr.ami.flows.looping import loop_for_training
from sdla_xr.ami.flows.sweep import SweepOutput, run_sweep
from sdla_xr.ami.kit import find_library
from sdla_xr.ami.model import AmiModel, resolve_values
from sdla_xr.ami.parameters_in import format_parameters_in, overrides_by_name
from sdla_xr.ami.settings import AmiOptions
from sdla_xr.cdr.argument_types import ClockArgument
from sdla_xr.cdr.settings import TimingSettings
from sdla_xr.core.diagnostics import Choice, record_choices
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.long_rows import is_streamed
from sdla_xr.core.settings import validate
from sdla_xr.core.sweep import ParameterSweep, as_sweep
from sdla_xr.core.time_axis import TimeAxis, time_axis


class InitInput(NamedTuple):
    """The responses for AMI_Init, in 1/s along `time`, and how they were chosen."""

    through: xr.DataArray
    aggressors: Mapping[Hashable, xr.DataArray] = MappingProxyType({})
    choices: Sequence[Choice] = ()


class Upstream(NamedTuple):
    """What lies before a model in a link.

    Its input is valid from `valid_from` seconds on. With a `channel`, the input passes that
    response first, and `added`, on the input's time axis, joins it behind that.
    """

    valid_from: float = -np.inf
    channel: xr.DataArray | None = None
    added: xr.DataArray | None = None


@dataclass(frozen=True)
class PreparedModel:
    """A model with its settings checked. `overrides` are by full name, and may be DataArrays."""

    setup: ModelSetup
    overrides: Mapping[str, Any]
    # None if the input decides.
    samples_per_symbol: int | None
    choices: Sequence[Choice]

    def model_input(self, v: Any) -> xr.DataArray:
        """Return a waveform, or symbols, as a waveform at the model's sample interval."""
        bit_time, samples = self.setup.bit_time, self.samples_per_symbol
        if stimulus.is_symbols(v):
            samples = samples or stimulus.DEFAULT_SAMPLES_PER_SYMBOL
            return stimulus.square_stimulus(v, bit_time, samples, self.setup.levels)
        return stimulus.resample_for_model(v, bit_time, samples)[0]

    @cached_property
    def sweep(self) -> ParameterSweep:
        """The sweep of the model's parameters."""
        return ParameterSweep(self.overrides, reserved=())

    @cached_property
    def values_by_point(self) -> list[dict[str, Any]]:
        """All values at each point of `sweep`. This calls AMI_Resolve if a simulator needs it."""
        setup, model = self.setup, self.setup.model
        points = [reserved_parameters.parameter_values(setup, point) for point in self.sweep]
        if reserved_parameters.resolves_before_init(model):
            for values in points:
                resolved = resolve_alone(setup, format_parameters_in(model, values))
                values |= reserved_parameters.dependent_values(model, resolved)
        return points

    def reserved_values(self, name: str) -> list[Any]:
        """Return a reserved parameter's value at each point of `sweep`; None if there is none."""
        parameter = self.setup.model.reserved(name)
        return [parameter and values[parameter.name] for values in self.values_by_point]

    @cached_property
    def training_symbols(self) -> int:
        """The most symbols that any point leaves out while the model adapts."""
        setup, parameter = self.setup, self.setup.model.reserved("Ignore_Bits")
        is_output = parameter is not None and parameter.usage in ("Out", "InOut")
        asks_init = is_output and setup.calls_getwave and setup.options.ignore_bits is None
        return max(
            reserved_parameters.count_ignore_bits(
                setup, values, self._init_outputs(values) if asks_init else {}
            )
            for values in self.values_by_point
        )

    def _init_outputs(self, values: Mapping[str, Any]) -> Mapping[str, float]:
        """Return the numbers that AMI_Init returns for an ideal channel."""
        samples = self.samples_per_symbol or stimulus.DEFAULT_SAMPLES_PER_SYMBOL
        axis = TimeAxis(0.0, self.setup.bit_time / samples, samples)
        config = AmiRunConfiguration(**vars(self.setup), axis=axis, samples_per_symbol=samples)
        impulse, text = np.array([[1 / axis.step]]), format_parameters_in(config.model, values)
        with initialize_model(config, impulse, text) as (instance, init):
            instance.close()
        return init.outputs

    def with_training(self, wave: xr.DataArray) -> xr.DataArray:
        """Return the model's input, behind repeats of it if the user has asked for a loop."""
        if not (self.setup.options.loop and self.training_symbols):
            return wave
        samples = round(self.setup.bit_time / time_axis(wave).step)
        return loop_for_training(wave, self.training_symbols, samples)

    def run(
        self,
        wave: xr.DataArray,
        given: InitInput,
        upstream: Upstream = Upstream(),  # noqa: B008 (it is immutable)
        *,
        clock: Any = None,
        rescales: bool = False,
        passes_response_on: bool = False,
    ) -> SweepOutput:
        """Run the model on a `model_input`. `clock` is as for `run_ami`."""
        axis = time_axis(wave)
        aggressors, aggressor_choices = self._select_aggressors(given.aggressors)
        channel = [] if upstream.channel is None else [upstream.channel]
        columns = responses.line_up([given.through, *aggressors.values(), *channel], axis.step)
        config = AmiRunConfiguration(
            **vars(self.setup),
            axis=axis,
            samples_per_symbol=round(self.setup.bit_time / axis.step),
            rescales_input=rescales,
            first_lag=responses.first_lag(columns[0]),
            aggressor_count=len(aggressors),
            applies_channel=bool(channel),
            unsettled=round(max(upstream.valid_from - axis.start, 0) / axis.step),
            passes_response_on=passes_response_on,
            uses_model_clock=clock is None,
            streams=is_streamed(wave) or is_streamed(upstream.added),
        )
        output = run_sweep(config, wave, columns, self.overrides, upstream.added)
        result, clock_choices = add_decisions(config, output.result, output.decision_inputs, clock)
        if aggressors:
            result = result.assign_coords(aggressor=list(aggressors))
        choices = [*self.choices, *given.choices, *aggressor_choices, *output.choices]
        return output._replace(result=record_choices(result, *choices, *clock_choices, after=wave))

    def _select_aggressors(
        self, aggressors: Mapping[Hashable, xr.DataArray]
    ) -> tuple[dict[Hashable, xr.DataArray], list[Choice]]:
        """Return as many as the model takes (p. 227), the strongest first, and the choice."""
        if not aggressors:
            return {}, []
        limit = int(min(value or 0 for value in self.reserved_values("Max_Init_Aggressors")))
        strength = {name: self._pulse_energy(h) for name, h in aggressors.items()}
        order = sorted(aggressors, key=strength.__getitem__, reverse=True)
        taken, left = order[:limit], order[limit:]
        message = f"AMI aggressors: AMI_Init gets {len(taken)} of {len(order)}"
        message += f", the strongest, as Max_Init_Aggressors is {limit}" if left else ""
        choice = Choice("ami.aggressors", message, given=taken, left_out=left)
        return {name: aggressors[name] for name in taken}, [choice]

    def _pulse_energy(self, response: xr.DataArray) -> float:
        step = time_axis(response).step
        pulse = responses.pulse_of(response, self.setup.bit_time)
        return float((pulse**2).sum("time").max()) * step


def prepare_model(
    model: AmiModel,
    options: AmiOptions,
    parameters: Mapping[Any, Any] | None,
    bit_time: float,
    *,
    side: str | None,
    levels: int | None,
    given_symbols: bool = False,
    place: str = "",
    sweep_prefix: str = "",
    applied_by_link: Sequence[str] = (),
    will_run: bool = True,
) -> PreparedModel:
    """Check the settings and make the choices that need no native code.

    A list among `parameters` is a sweep, whose dimension has `sweep_prefix` before its name. Unless
    the model `will_run`, its library need not exist.
    """
    chosen_side, side_choice = configuration.choose_side(model, side, given_symbols)
    flow, flow_choice = configuration.choose_flow(model, options.flow)
    overrides = {
        name: v if isinstance(model[name].default, tuple) else as_sweep(sweep_prefix + name, v)
        for name, v in overrides_by_name(model, parameters).items()
    }
    first = _check_sweeps(model, overrides)
    values = resolve_values(model, first, options.corner, bit_time)[0]
    levels, level_override = configuration.choose_levels(model, levels, overrides, values)
    samples, samples_override = configuration.choose_samples_per_symbol(
        model, options.samples_per_symbol, overrides, values
    )
    needed = level_override | samples_override
    model.resolve(needed)
    library = find_library(model, options.library) if will_run else model.file
    setup = ModelSetup(model, library, options, flow, chosen_side == "tx", levels, bit_time, place)
    if will_run:
        reserved_parameters.check_supporting_files(model)
        values = reserved_parameters.parameter_values(setup, first | needed, warns=False)
        reserved_parameters.warn_of_unapplied(setup, values, applied_by_link)
    choices = [
        side_choice,
        Choice("ami.library", f"AMI library: {library}", file=library),
        flow_choice,
        *reserved_parameters.declaration_choices(setup),
    ]
    return PreparedModel(setup, overrides | needed, samples, choices)


def check_timing(symbol_rate: Any, clock: ClockArgument | None) -> float:
    """Return the one symbol rate. The clock is checked too, so that a mistake costs no run."""
    symbol_rate = as_sweep("symbol_rate", symbol_rate)
    if isinstance(symbol_rate, xr.DataArray):
        if np.unique(symbol_rate.values).size != 1:
            cause = "give one nominal symbol_rate: it sets the model's sample interval"
            raise SdlaError(cause, code="argument.type")
        symbol_rate = symbol_rate.values.item(0)
    rate = validate(TimingSettings, {"symbol_rate": symbol_rate, "clock": clock}).symbol_rate
    if rate is None:
        cause = "an IBIS-AMI model needs the symbol_rate, in baud"
        raise SdlaError(cause, code="argument.missing")
    return rate


def _check_sweeps(model: AmiModel, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Check every value of a sweep before its first point runs. Return the overrides there."""
    swept = {name: v.values for name, v in overrides.items() if isinstance(v, xr.DataArray)}
    for name, values in swept.items():
        if not values.size:
            cause = f"{name} is an empty sweep; give it at least one value"
            raise SdlaError(cause, code="sweep.empty")
        for value in values.flat:
            model.resolve({name: value})
    return {**overrides, **{name: values.item(0) for name, values in swept.items()}}
