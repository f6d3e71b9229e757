"""Clock recovery settings, as plain values from Python or from a link file."""

from typing import Annotated, Any, Literal, Self

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, Field, model_validator

from sdla_xr.core.errors import SdlaError, suggest
from sdla_xr.core.quantities import to_unit
from sdla_xr.core.settings import (
    WHOLE,
    Baud,
    Count,
    Hertz,
    Levels,
    Positive,
    Seconds,
    Settings,
    Volts,
    changed_keys,
)
from sdla_xr.core.units import si

# The "golden PLL" of Fibre Channel and SAS has an observed bandwidth of the symbol rate / 1667.
GOLDEN_PLL_DIVISOR = 1667
# How far the true rate may lie from a stated one: over twice the usual 0.5 % spread-spectrum swing.
RATE_TOLERANCE = 0.012
# Two samples a symbol, less 1 % so that a rate that is slightly high still passes.
MIN_SAMPLES_PER_SYMBOL = 1.98
# No real record has more. The rate was probably given in GBd, or the time in another unit.
_MAX_SAMPLES_PER_SYMBOL = 1e6

_Order = Annotated[Literal[1, 2], WHOLE]

CLOCK_NAMES: dict[str, dict[str, Any]] = {
    "constant": {"method": "constant"},
    "pll": {},
    "pll1": {"order": 1},
    "pll2": {"order": 2},
}
_KEYS_OF_METHOD = {
    "pll": {"order", "bandwidth", "observed_bandwidth", "damping"},
    "constant": {"fit_rate"},
    "explicit": {"source", "edge", "multiplier", "delay", "threshold"},
}


def _instants_in_seconds(source: Any) -> Any:
    return source if "time" in getattr(source, "dims", ()) else to_unit(source, "s")


class ClockSettings(Settings):
    """How the sampling instants are found. `argument_types.ClockOptions` explains each key."""

    method: Literal["pll", "constant", "explicit"] = "pll"
    order: _Order = 2
    bandwidth: Hertz | None = None
    observed_bandwidth: Hertz | None = None
    damping: Positive = 0.5**0.5
    fit_rate: bool = True
    source: Annotated[Any, BeforeValidator(_instants_in_seconds)] = None
    edge: Literal["rising", "falling", "both"] = "rising"
    multiplier: Annotated[Count, Field(ge=1)] = 1
    delay: Seconds | Literal["auto"] | None = None
    threshold: Volts | None = None

    @model_validator(mode="before")
    @classmethod
    def _expand_short_forms(cls, data: Any) -> Any:
        if isinstance(data, str):
            if data == "explicit":
                raise ValueError("give the explicit clock itself: a waveform or an array of times")
            if data not in CLOCK_NAMES:
                raise ValueError(f"unknown clock {data!r}. {suggest(data, CLOCK_NAMES)}")
            return CLOCK_NAMES[data]
        if isinstance(data, xr.DataArray | xr.Dataset | np.ndarray | list | tuple):
            return {"method": "explicit", "source": data}
        if isinstance(data, dict) and data.get("source") is not None:
            return {"method": "explicit", **data}
        return {} if data is None else data

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        for method, keys in _KEYS_OF_METHOD.items():
            if method != self.method and (stray := changed_keys(self, keys)):
                raise ValueError(f"{stray[0]!r} belongs to method {method!r}, not {self.method!r}")
        if self.method == "explicit" and self.source is None:
            raise ValueError("an explicit clock needs a 'source': a waveform or an array of times")
        if self.bandwidth and self.observed_bandwidth:
            raise ValueError("give 'bandwidth' or 'observed_bandwidth', not both")
        if self.order == 1 and changed_keys(self, {"damping"}):
            raise ValueError("a first-order PLL has no 'damping'; leave it out or set order = 2")
        return self


class TimingSettings(Settings):
    """The arguments that every function with clock recovery takes."""

    symbol_rate: Baud | None = None
    levels: Levels = 2
    clock: ClockSettings = Field(default_factory=ClockSettings)


def samples_per_symbol(symbol_rate: float, sample_interval: float) -> float:
    """Return the unit interval in samples, or refuse a rate that the record cannot hold."""
    ui = 1 / (symbol_rate * sample_interval)
    if ui < MIN_SAMPLES_PER_SYMBOL:
        raise SdlaError(
            f"{si(symbol_rate, 'Bd')} sampled every {si(sample_interval, 's')} is {ui:.3g} samples "
            "a symbol, and at least 2 are needed. Check symbol_rate and the sample interval",
            code="cdr.samples_per_symbol",
        )
    if ui > _MAX_SAMPLES_PER_SYMBOL:
        raise SdlaError(
            f"a symbol at {si(symbol_rate, 'Bd')} would last {ui:.3g} samples; give symbol_rate in "
            "baud, such as 10e9, and time in seconds",
            code="cdr.samples_per_symbol",
        )
    return ui


def describe_clock(settings: ClockSettings, symbol_rate: float | None) -> str:
    """Return the clock's method in words, for the record of choices."""
    if settings.method == "explicit":
        return "explicit"
    if settings.method == "constant":
        return "constant, rate and phase fitted" if settings.fit_rate else "constant, phase fitted"
    if settings.bandwidth:
        width = f"closed-loop bandwidth {si(settings.bandwidth, 'Hz')}"
    elif settings.observed_bandwidth:
        width = f"observed bandwidth {si(settings.observed_bandwidth, 'Hz')}"
    else:
        value = f" = {si(symbol_rate / GOLDEN_PLL_DIVISOR, 'Hz')}" if symbol_rate else ""
        width = f"observed bandwidth symbol rate / {GOLDEN_PLL_DIVISOR}{value}"
    if settings.order == 1:
        return f"first-order PLL, {width}"
    return f"second-order PLL, {width}, damping {settings.damping:.3g}"
