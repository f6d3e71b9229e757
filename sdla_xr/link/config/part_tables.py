"""The tables of a link file that describe a piece of circuit."""

import inspect
import os
import re
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
import xarray as xr
from pydantic import AfterValidator, ConfigDict, Field, field_validator, model_validator

from sdla_xr.core.errors import suggest
from sdla_xr.core.quantities import convert_keys, declared_units
from sdla_xr.core.settings import (
    Baud,
    Decibels,
    FileName,
    Finite,
    Settings,
    Volts,
    Whole,
    in_unit,
)
from sdla_xr.core.units import is_quantity

# The keys that can supply a part's network. A table has at most one.
PART_KINDS = ("file", "network", "model", "transfer", "tdt", "parts")
# The models that can end a line.
TERMINATION_MODELS = ("termination", "series")
# Options that apply only to some of those kinds.
KINDS_OF_OPTION = {
    "tdr": ["tdt"],
    "incident": ["tdt"],
    "connect": ["parts"],
    "mixed_mode": ["file"],
    "half": ["file", "network"],
    "loss_scale": ["file", "network"],
    "ports": ["file", "network", "parts", "model"],
}


class _PlausibleRange(NamedTuple):
    """The magnitudes that a model's parameter can have, and the exponent that users forget."""

    unit: str
    low: float
    high: float
    exponent_hint: str


# By the last word of a parameter's name. Each bound lies far outside any real serial link, and
# catches the usual values in ns, GHz, pF or nH.
_PLAUSIBLE_RANGES = {
    **dict.fromkeys(
        ("delay", "skew", "spacing"), _PlausibleRange("seconds", 0, 1e-3, "e-9 for ns")
    ),
    **dict.fromkeys(("bandwidth", "frequency"), _PlausibleRange("Hz", 200, np.inf, "e9 for GHz")),
    "capacitance": _PlausibleRange("farads", 0, 1e-2, "e-12 for pF"),
    "inductance": _PlausibleRange("henries", 0, 1e-2, "e-9 for nH"),
}


def _check_name(name: str) -> str:
    # Names become netCDF groups and dimensions.
    if not re.fullmatch(r"\w([^/\x00-\x1f\x7f]*[^/\s\x00-\x1f\x7f])?", name):
        raise ValueError(f"{name!r} cannot be a name: start with a letter or digit, and use no '/'")
    return name


Name = Annotated[str, AfterValidator(_check_name)]


def check_keywords(given: Iterable[str], function: Callable[..., Any], own: Iterable[str]) -> None:
    """Check a table's extra keys against the keywords of the function that will take them."""
    parameters = inspect.signature(function).parameters.values()
    keywords = {p.name: p for p in parameters if p.name not in ("frequency", "path")}
    for key in given:
        if key not in keywords:
            raise ValueError(f"unknown key {key!r}. {suggest(key, [*keywords, *own])}")
    for name, parameter in keywords.items():
        if parameter.default is parameter.empty and name not in given:
            raise ValueError(f"the key {name!r} is missing")


def _model_function(name: str | None) -> Callable[..., Any]:
    """Return the block model of this name; with none, a function that takes no keys."""
    if name is None:
        return lambda: None
    from sdla_xr.models import BLOCK_MODELS

    if name not in BLOCK_MODELS:
        raise ValueError(f"there is no model {name!r}. {suggest(name, BLOCK_MODELS)}")
    return BLOCK_MODELS[name]


def _check_units(parameters: Mapping[str, Any]) -> None:
    """Refuse numbers that were meant in ns, pF or GHz, which would take long to fail later."""
    for key, value in parameters.items():
        plausible = _PLAUSIBLE_RANGES.get(key.rpartition("_")[2])
        if plausible is None or isinstance(value, str | Mapping):
            continue
        for number in np.asarray(value, dtype=object).flat:
            size = abs(float(number)) if isinstance(number, Real) else 0
            if size and not plausible.low <= size < plausible.high:
                raise ValueError(
                    f"{key!r} is in {plausible.unit}, so {size:g} is not plausible; "
                    f"write {size:g}{plausible.exponent_hint}"
                )


class PartTable(Settings):
    """S-parameters from a file, from Python or from a model, whose parameters are further keys."""

    model_config = ConfigDict(extra="allow")

    file: FileName | list[FileName | list[FileName]] | None = None
    network: Any = None
    model: str | None = None
    transfer: FileName | xr.DataArray | None = None
    tdt: FileName | xr.DataArray | xr.Dataset | None = None
    tdr: FileName | xr.DataArray | xr.Dataset | None = None
    incident: FileName | xr.DataArray | xr.Dataset | None = None
    parts: "dict[str, PartTable] | None" = None
    connect: list[Annotated[list[str], Field(min_length=2, max_length=2)]] | None = None
    ports: list[Whole] | list[str] | None = None
    mixed_mode: str | Literal[False] | None = None
    differential: bool | None = None
    half: Literal["left", "right"] | None = None
    measurement: FileName | xr.Dataset | None = None
    loss_scale: Any = None
    flip: bool = False
    sweep: Name | None = None

    @model_validator(mode="before")
    @classmethod
    def _expand_short_forms(cls, data: Any) -> Any:
        if isinstance(data, str | os.PathLike):
            return {"file": data}
        if isinstance(data, dict) and isinstance(model := data.get("model"), str):
            from sdla_xr.models import BLOCK_MODELS

            if function := BLOCK_MODELS.get(model.lower()):
                return convert_keys(data, declared_units(function)) | {"model": model.lower()}
        data = data.to_dataset() if isinstance(data, xr.DataTree) else data
        return {"network": data} if isinstance(data, xr.Dataset | xr.DataArray) else data

    @field_validator("network")
    @classmethod
    def _check_networks(cls, value: Any) -> Any:
        value = value.to_dataset() if isinstance(value, xr.DataTree) else value
        networks = value if isinstance(value, list | tuple) else [value]
        if not networks or not all(
            isinstance(n, xr.Dataset | xr.DataArray | None) for n in networks
        ):
            raise ValueError("expected a network from Python; in a link file, use the key 'file'")
        return value

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters of the model: all keys that are not options."""
        return dict(self.model_extra or {})

    @property
    def kind(self) -> str | None:
        """The key that supplies the network, or None for an ideal default."""
        return next((kind for kind in PART_KINDS if getattr(self, kind) is not None), None)

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        own = list(type(self).model_fields)
        if len(kinds := [kind for kind in PART_KINDS if getattr(self, kind) is not None]) > 1:
            raise ValueError(f"give {kinds[0]!r} or {kinds[1]!r}, not both")
        check_keywords(self.parameters, _model_function(self.model), own)
        _check_units(self.parameters)
        if self.file == []:
            raise ValueError("'file' is an empty list")
        return self

    @model_validator(mode="after")
    def _check_options(self) -> Self:
        for key, kinds in KINDS_OF_OPTION.items():
            if getattr(self, key) is not None and self.kind not in kinds:
                raise ValueError(f"{key!r} needs {' or '.join(map(repr, kinds))}")
        if self.differential and self.kind in (None, "model", "parts"):
            raise ValueError(
                "'differential' is for measured data. Give the values of one line (100 ohms across "
                "a pair is 50 on each), and in 'parts' set it on each file"
            )
        if self.measurement is not None and not self.half:
            raise ValueError("'measurement' helps to split a 2x-thru, so it needs 'half'")
        return self

    @model_validator(mode="after")
    def _check_ports(self) -> Self:
        if self.parts is not None and not self.ports:
            raise ValueError("'parts' needs 'ports', such as [\"first.1\", \"second.2\"]")
        if self.parts is None and any(isinstance(port, str) for port in self.ports or []):
            raise ValueError("'ports' is a list of port numbers, such as [1, 3, 2, 4]")
        return self


class BlockTable(PartTable):
    """One of `[[deembed]]` or `[[embed]]`. With `probe`, its network is a probe on the lines."""

    name: Name | None = None
    bypass: bool = False
    probe: bool = False

    @property
    def is_probe(self) -> bool:
        """Whether the block is a probe that touches the lines."""
        return self.probe or self.model in ("probe", "sma_probe")

    @model_validator(mode="after")
    def _check_probe(self) -> Self:
        if self.probe and not self.kind:
            raise ValueError("a probe needs a 'file' or a 'model'")
        return self


def is_bare_impedance(data: Any) -> bool:
    """Return whether a termination is given as ohms alone: "50 ohm" is, but "50ohm.s1p" is not."""
    if isinstance(data, str):
        return is_quantity(data) and not re.search(r"\.[a-zA-Z]|[/\\]", data)
    return isinstance(data, int | float | list | tuple) and not isinstance(data, bool)


class TerminationTable(PartTable):
    """A termination: `impedance` in ohms, or a one-port, or a two-port across both lines.

    `differential_impedance` puts half of its ohms from each line to ground. With `voltage`, a load
    ends at that many volts in place of ground.
    """

    impedance: Annotated[Any, in_unit("ohm")] = None
    differential_impedance: Annotated[Any, in_unit("ohm")] = None
    voltage: Volts | list[Volts] | None = None

    @model_validator(mode="before")
    @classmethod
    def _expand_bare_impedance(cls, data: Any) -> Any:
        return {"impedance": data} if is_bare_impedance(data) else data

    @field_validator("differential_impedance")
    @classmethod
    def _check_differential_impedance(cls, value: Any) -> Any:
        ohms = np.asarray(value if not isinstance(value, Mapping) else None)
        if value is not None and not (ohms.dtype.kind in "fiu" and np.all(ohms >= 0)):
            raise ValueError(f"expected ohms, 0 or more, or a list of them to sweep, not {value!r}")
        return value

    @field_validator("impedance")
    @classmethod
    def _check_impedance(cls, value: Any) -> Any:
        ohms = np.asarray(value if not isinstance(value, Mapping) else None)
        valid_shape = isinstance(value, xr.DataArray) or ohms.shape in ((), (1,), (2,))
        if value is not None and not (
            ohms.dtype.kind in "fiu" and valid_shape and np.all(ohms >= 0)
        ):
            raise ValueError(
                f"expected ohms, 0 or more, as one number or one for each line, not {value!r}. "
                "To sweep it, use model = \"termination\" with a list for 'resistance'"
            )
        return value

    @model_validator(mode="after")
    def _check_termination(self) -> Self:
        if self.differential_impedance is not None:
            self._check_differential_is_alone()
        if self.impedance is not None and self.kind:
            raise ValueError(f"give 'impedance' or {self.kind!r}, not both")
        if self.model not in (None, *TERMINATION_MODELS):
            raise ValueError(
                f"the model {self.model!r} is a block, and cannot end a line. Use 'termination' "
                "(from each line to ground) or 'series' (from one line to the other)"
            )
        return self

    def _check_differential_is_alone(self) -> None:
        """It may take the place of a termination model's resistance, but of nothing else."""
        other = None if self.model == "termination" else self.kind
        other = "resistance" if "resistance" in self.parameters else other
        if other := "impedance" if self.impedance is not None else other:
            raise ValueError(f"give 'differential_impedance' or {other!r}, not both")


class ScopeTable(TerminationTable):
    """`[scope]`: its input termination, and the `response` from its input to its record."""

    response: PartTable | None = None


class ProbeTable(PartTable):
    """`[probe]`: a probe on the measurement path. `load` terminates the probed link."""

    at: str | None = None
    load: TerminationTable | None = None
    interposer: PartTable | None = None

    @model_validator(mode="after")
    def _check_probe(self) -> Self:
        if not self.kind:
            raise ValueError("a probe needs a 'file' or a 'model'")
        return self


class EmphasisTable(Settings):
    """Tx emphasis: FIR taps, or de-emphasis and preshoot in dB, or a preset."""

    symbol_rate: Baud
    taps: list[Finite] | None = None
    cursor: Whole | None = None
    de_emphasis: Decibels | None = None
    preshoot: Decibels | None = None
    preset: str | None = None


class TxTable(TerminationTable):
    """`[tx]`: the source impedance and emphasis. `simulation` is for the simulation path only."""

    simulation: TerminationTable | None = None
    remove_emphasis: EmphasisTable | None = None
    add_emphasis: EmphasisTable | None = None

    @model_validator(mode="after")
    def _check_finite_impedance(self) -> Self:
        tables: list[TerminationTable] = [self, self.simulation or self]
        for ohms in (z for t in tables for z in (t.impedance, t.differential_impedance)):
            if ohms is not None and np.isinf(ohms).any():
                raise ValueError("a source with an infinite impedance drives nothing")
        return self
