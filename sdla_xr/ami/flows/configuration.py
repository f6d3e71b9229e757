"""What is fixed before a model is loaded: its side, flow, levels and samples per symbol."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import xarray as xr

from sdla_xr.ami.budgets import RX_JITTER_NAMES, declared_budgets
from sdla_xr.ami.flows.stimulus import model_sample_interval
from sdla_xr.ami.kit import SIDES
from sdla_xr.ami.model import AmiModel
from sdla_xr.ami.parameter import AmiParameter
from sdla_xr.ami.settings import MAX_SAMPLES_PER_SYMBOL, MIN_SAMPLES_PER_SYMBOL, AmiOptions
from sdla_xr.core.diagnostics import Choice, warn
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.core.validation import check_option
from sdla_xr.io.files import file_error

_FLOW_DESCRIPTIONS = {
    "getwave": "AMI_GetWave equalizes; the response that AMI_Init returns is not applied",
    "init": "the equalizer in the response that AMI_Init returns is applied as a filter",
    "both": "the equalizer from AMI_Init is applied as a filter, and then AMI_GetWave",
}
# A lazy result is sized before the model's clock is known. It allows for a clock that is 5 % fast,
# far more than any real rate offset, and for a few ticks beyond the ends of the record.
_CLOCK_RATE_MARGIN, _SPARE_CLOCK_TIMES = 1.05, 8


@dataclass(frozen=True)
class ModelSetup:
    """A model and how it is run, whatever its input.

    `flow` is "getwave", "init" or "both"; `options.flow` may be "auto". `bit_time` is in seconds.
    `place` names the model in a link, and is empty outside one.
    """

    model: AmiModel
    library: Path
    options: AmiOptions
    flow: str
    is_tx: bool
    levels: int
    bit_time: float
    place: str

    @property
    def side(self) -> Literal["tx", "rx"]:
        """The side as which the model is run."""
        return "tx" if self.is_tx else "rx"

    @property
    def budget_names(self) -> list[str]:
        """The budgets that are to be applied."""
        return declared_budgets(self.model, self.side) if self.options.budgets else []

    @property
    def applies_init(self) -> bool:
        """Whether the response from AMI_Init is applied, as a filter."""
        return self.flow != "getwave"

    @property
    def calls_getwave(self) -> bool:
        """Whether AMI_GetWave is called."""
        return self.flow != "init"


@dataclass(frozen=True)
class AmiRunConfiguration(ModelSetup):
    """All that the points of a sweep share. `axis` is the time axis of the model's input."""

    axis: TimeAxis
    samples_per_symbol: int
    rescales_input: bool = False
    # The time of the first sample of the responses for AMI_Init, in samples.
    first_lag: int = 0
    aggressor_count: int = 0
    # Whether the input has yet to pass the channel, whose response comes after those for AMI_Init.
    applies_channel: bool = False
    # The samples at the start of the input that an earlier model had not settled for.
    unsettled: int = 0
    # Whether AMI_Init's response is used later, and so must be whole even beside AMI_GetWave.
    passes_response_on: bool = False
    # False if the user has asked for another clock.
    uses_model_clock: bool = True
    # Whether the record is lazy and too long to load, so that it passes through a piece at a time.
    streams: bool = False

    @property
    def sample_interval(self) -> float:
        """The seconds between samples that AMI_Init is told."""
        return model_sample_interval(self.bit_time, self.samples_per_symbol)

    @property
    def needs_response(self) -> bool:
        """Whether the response that AMI_Init returns is used."""
        return self.applies_init or (self.passes_response_on and self.model.init_returns_impulse)

    @property
    def keeps_stimulus(self) -> bool:
        """Whether a link convolves the stimulus itself with this Init-only Tx's response."""
        return bool(self.place) and self.is_tx and not self.calls_getwave

    @property
    def symbol_count(self) -> int:
        """The symbols in the record, rounded up."""
        return -(-self.axis.size // self.samples_per_symbol)

    @property
    def padded_size(self) -> int:
        """The samples that AMI_GetWave gets in all. Some models take whole symbols only."""
        return self.symbol_count * self.samples_per_symbol

    @property
    def block_samples(self) -> int:
        """The samples in each call to AMI_GetWave."""
        return min(self.options.block_size, self.symbol_count) * self.samples_per_symbol

    @property
    def block_count(self) -> int:
        """The number of calls to AMI_GetWave."""
        return -(-self.padded_size // self.block_samples) if self.calls_getwave else 0

    @property
    def max_clock_times(self) -> int:
        """The most clock times that a lazy result has room for."""
        return int(self.symbol_count * _CLOCK_RATE_MARGIN) + _SPARE_CLOCK_TIMES

    @property
    def shift_count(self) -> int:
        """The sampling instants for which the Rx's jitter is drawn."""
        return self.max_clock_times if {*self.budget_names} & {*RX_JITTER_NAMES} else 0


def choose_side(model: AmiModel, requested: str | None, given_symbols: bool) -> tuple[str, Choice]:
    """Return "tx" or "rx", and the choice that says why."""
    if requested and model.side and model.side != requested:
        warn(
            "ami.side_mismatch",
            f"{model.file}: this {model.side.capitalize()} model is run as "
            f"{requested.capitalize()}",
            side=requested,
        )
    if requested:
        side, reason = requested, "as asked"
    elif model.side:
        side, reason = model.side, "as its files say"
    elif side_in_name := _side_in_name(model):
        side, reason = side_in_name, "as its name suggests"
    elif given_symbols:
        side, reason = "tx", "as it is given symbols"
    else:
        side, reason = "rx", "by default"
    if given_symbols and side == "rx":
        raise file_error(
            model.file,
            "an Rx model takes a waveform (see sdla_xr.make_waveform()), not a plain list. If "
            "this is a Tx model and those are symbols, give side='tx'",
            code="argument.conflict",
        )
    name = model.ibis_model or model.name
    message = f"AMI model: {name}, run as {side.capitalize()} {reason}"
    return side, Choice("ami.side", message, model=name, side=side)


def _side_in_name(model: AmiModel) -> str | None:
    # Splits example_tx, TxModel and usb3tx into words.
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", f"{model.name} {model.file.stem}")
    sides = {word.lower() for word in words} & set(SIDES)
    return sides.pop() if len(sides) == 1 else None


def choose_flow(model: AmiModel, requested: str) -> tuple[str, Choice]:
    """Return which call equalizes: by default AMI_GetWave if it exists, and else AMI_Init.

    Both calls hold the same equalizer, so only one may be applied to a signal (p. 195). The
    exception is a model of version 5.0, unless it sets Use_Init_Output to False (p. 226).
    """
    getwave, init = model.getwave_exists, model.init_returns_impulse
    if not (getwave or init):
        raise file_error(
            model.file,
            "neither GetWave_Exists nor Init_Returns_Impulse is True, so the model gives nothing "
            "to apply; one of them must be True",
            code="ami.flow_unavailable",
        )
    flow = requested
    if requested == "auto":
        flow = "getwave" if getwave else "init"
        if getwave and init and _uses_init_output(model):
            message = f"AMI flow: {_FLOW_DESCRIPTIONS['both']}, as Use_Init_Output is True"
            return "both", Choice("ami.flow", message, flow="both")
    elif (flow != "init" and not getwave) or (flow != "getwave" and not init):
        needed = "Init_Returns_Impulse" if getwave else "GetWave_Exists"
        cause = f"flow={flow!r} needs {needed} True; leave flow out"
        raise file_error(model.file, cause, code="ami.flow_unavailable")
    return flow, Choice("ami.flow", f"AMI flow: {_FLOW_DESCRIPTIONS[flow]}", flow=flow)


def _uses_init_output(model: AmiModel) -> bool:
    parameter = model.reserved("Use_Init_Output")
    is_true = parameter is None or str(parameter.default).lower() != "false"
    if model.version.startswith("5.0"):
        return is_true
    if parameter and is_true:
        warn(
            "ami.use_init_output",
            f"{model.file}: Use_Init_Output belongs to version 5.0, and is ignored in this file of "
            f"version {model.version}. Give flow='both' if the model splits its equalizer between "
            "AMI_Init and AMI_GetWave, or flow='getwave' if it does not",
        )
    return False


def choose_levels(
    model: AmiModel, requested: int | None, overrides: Mapping[str, Any], values: Mapping[str, Any]
) -> tuple[int, dict[str, Any]]:
    """Return the number of levels, and any override of Modulation that the model then needs.

    `values` are those of all parameters, with the `overrides`.
    """
    if requested is not None:
        check_option("levels", requested, (2, 4))
    parameter = model.reserved("Modulation_Levels") or model.reserved("Modulation")
    if parameter is None:
        return int(requested or 2), {}
    name = parameter.name
    value_by_levels: dict[int, Any] = (
        {2: "NRZ", 4: "PAM4"} if parameter.type == "String" else {2: 2, 4: 4}
    )
    value = values[name]
    if isinstance(swept := overrides.get(name), xr.DataArray) and swept.size > 1:
        cause = f"{name} sets the number of levels, and cannot be swept"
        raise file_error(model.file, cause, code="ami.modulation")
    for levels, known_value in value_by_levels.items():
        if str(value).upper() == str(known_value) and requested in (None, levels):
            return levels, {}
    if requested and name not in overrides and parameter.format != "Value":
        return int(requested), {name: value_by_levels[requested]}
    conflict = f"levels is {requested}" if requested else "only NRZ and PAM4 can be run"
    raise file_error(model.file, f"{name} is {value!r}, but {conflict}", code="ami.modulation")


def choose_samples_per_symbol(
    model: AmiModel, requested: int | None, overrides: Mapping[str, Any], values: Mapping[str, Any]
) -> tuple[int | None, dict[str, Any]]:
    """Return the samples per symbol, if anything sets them, and any override the model needs.

    Samples_Per_Bit is not in the specification. Models that need one value declare it this way,
    in either section.
    """
    if (parameter := model.reserved("Samples_Per_Bit") or model.get("Samples_Per_Bit")) is None:
        return requested, {}
    name, value = parameter.name, values[parameter.name]
    usable = value in range(MIN_SAMPLES_PER_SYMBOL, MAX_SAMPLES_PER_SYMBOL + 1)
    if name in overrides:
        if isinstance(overrides[name], xr.DataArray) or requested not in (None, value):
            cause = f"{name} sets the sample interval; give samples_per_symbol alone"
            raise SdlaError(cause, code="argument.conflict")
        if not usable:
            limits = f"a whole number from {MIN_SAMPLES_PER_SYMBOL} to {MAX_SAMPLES_PER_SYMBOL}"
            cause = f"{name} sets the sample interval, so it must be {limits}, not {value!r}"
            raise file_error(model.file, cause, code="ami.parameter_value")
    elif requested and parameter.is_input:
        return requested, {name: requested}
    elif requested and usable and not _offers(parameter, requested):
        warn(
            "ami.samples_mismatch",
            f"{model.file}: its {name} is {parameter.allowed or value}, but it is given "
            f"{requested} samples a symbol, and may then be wrong. Leave samples_per_symbol out",
            declared=value,
            samples_per_symbol=requested,
        )
    return requested or (int(value) if usable else None), {}


def _offers(parameter: AmiParameter, value: int) -> bool:
    if parameter.format == "Value":
        return value == parameter.default
    try:
        parameter.check(value)
    except SdlaError:
        return False
    return True
