"""Tables of settings, checked by pydantic, with its errors reworded to name the key."""

import os
import typing
from collections.abc import Iterator
from functools import partial
from numbers import Integral
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails

from sdla_xr.core.errors import SdlaError, suggest
from sdla_xr.core.quantities import to_unit
from sdla_xr.core.units import Unit

# Characters of a wrong value that a message shows; it may be a whole array.
_SHOWN_LENGTH = 60


def plain(value: Any) -> Any:
    """Arrays as lists, and a lone labelled or numpy number as a number."""
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def _no_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, not {str(value).lower()}")
    return value


def _whole(value: Any) -> Any:
    return int(value) if isinstance(_no_boolean(value), Integral) else value


def _path_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def table_or_switch(value: Any) -> Any:
    """Let `true` stand for a table with its defaults, and `false` for none."""
    return ({} if value else None) if isinstance(value, bool) else value


# Takes numpy's integers and lone labelled ones too, but no booleans.
WHOLE = BeforeValidator(lambda value: _whole(plain(value)))
Whole = Annotated[int, BeforeValidator(_whole)]
Count = Annotated[Whole, Field(ge=0), BeforeValidator(plain)]
Levels = Annotated[Literal[2, 3, 4], WHOLE]
FileName = Annotated[str, BeforeValidator(_path_text), Field(min_length=1)]
# Lets one name stand for a list of one.
ONE_OR_MORE = BeforeValidator(lambda v: [v] if isinstance(v, str) else v)
NameList = Annotated[list[str], ONE_OR_MORE]
Finite = Annotated[float, BeforeValidator(_no_boolean), Field(allow_inf_nan=False)]
Positive = Annotated[Finite, Field(gt=0)]
NonNegative = Annotated[Finite, Field(ge=0)]


def in_unit(unit: Unit) -> BeforeValidator:
    """Let a field take text such as "25 ps", as in `Annotated[NonNegative, in_unit("s")]`."""
    return BeforeValidator(partial(to_unit, unit=unit))


Seconds = Annotated[Finite, in_unit("s")]
Duration = Annotated[Positive, in_unit("s")]
Hertz = Annotated[Positive, in_unit("Hz")]
Baud = Annotated[Positive, in_unit("Bd")]
Volts = Annotated[Finite, in_unit("V")]
Decibels = Annotated[Finite, in_unit("dB")]
UnitIntervals = Annotated[Finite, in_unit("UI")]
Share = Annotated[Finite, in_unit("1")]


class Settings(BaseModel):
    """A table of settings: immutable, and an unknown key is an error."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, arbitrary_types_allowed=True, defer_build=True
    )


def changed_keys(settings: Settings, keys: set[str]) -> list[str]:
    """Those of `keys` that are not at their defaults."""
    fields = type(settings).model_fields
    pairs = ((key, getattr(settings, key), fields[key].default) for key in sorted(keys))
    return [k for k, v, default in pairs if (v is not None if default is None else v != default)]


Model = TypeVar("Model", bound=BaseModel)


def validate(model: type[Model], data: Any, where: str = "") -> Model:
    """Build `model` from plain values, or raise an `SdlaError` that starts with `where`."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        message = explain(error, model, data, where)
        raise SdlaError(message, code=_error_code(error), place=where) from None


def _error_code(error: ValidationError) -> str:
    """A wrong unit has the same code in a table as in an argument."""
    causes = (detail.get("ctx", {}).get("error") for detail in error.errors())
    codes = (cause.code for cause in causes if isinstance(cause, SdlaError))
    return next((code for code in codes if code.startswith("units.")), "settings.invalid")


def explain(error: ValidationError, model: type[BaseModel], data: Any, where: str = "") -> str:
    """One line for each wrong key, such as "link.toml, embed 'cable': unknown key 'flie'"."""
    lines = []
    for fault in list_faults(error, model, data):
        place = ", ".join(filter(None, [where, _place(fault.keys, data)]))
        lines.append(f"{place}: {fault.cause}" if place else fault.cause)
    return "\n".join(dict.fromkeys(lines))


class SettingsFault(NamedTuple):
    """What is wrong, and the keys and positions that lead to the value or to its table."""

    keys: tuple[Any, ...]
    cause: str


def list_faults(error: ValidationError, model: type[BaseModel], data: Any) -> list[SettingsFault]:
    """Return one fault for each wrong key."""
    found: dict[tuple[Any, ...], list[ErrorDetails]] = {}
    for detail in error.errors():
        found.setdefault(_path(detail, data), []).append(detail)
    faults = []
    for path, details in found.items():
        # A union gives an error for each of its types; the deepest one is for the type meant.
        if any(other[: len(path)] == path != other for other in found):
            continue
        detail = min(details, key=lambda d: d["type"].endswith(("_type", "_parsing", "_of")))
        faults.append(SettingsFault(*_cause(detail, model, path)))
    return faults


def _cause(
    detail: ErrorDetails, model: type[BaseModel], path: tuple[Any, ...]
) -> tuple[tuple[Any, ...], str]:
    """The path to name in the message, and what is wrong there."""
    if detail["type"] == "extra_forbidden":
        return path[:-1], f"unknown key {path[-1]!r}. {suggest(path[-1], _keys(model, path[:-1]))}"
    if detail["type"] == "missing" and isinstance(path[-1], str):
        return path[:-1], f"the key {path[-1]!r} is missing"
    if detail["type"] == "value_error":
        return path, str(detail["ctx"]["error"])
    wanted = detail["msg"].replace("Input should be", "expected")
    wanted = "expected a table" if detail["type"] == "model_type" else wanted
    return path, f"{wanted.partition(', unable')[0]}, not {repr(detail['input'])[:_SHOWN_LENGTH]}"


def _path(detail: ErrorDetails, data: Any) -> tuple[Any, ...]:
    """The keys and positions that lead to a fault, without pydantic's names of union members."""
    path = []
    for step in detail["loc"]:
        in_table = isinstance(data, dict) and step in data
        in_list = isinstance(data, list | tuple) and isinstance(step, int) and step < len(data)
        if in_table or in_list:
            path.append(step)
            data = data[step]
    if detail["type"] in ("missing", "extra_forbidden") and path[-1:] != [detail["loc"][-1]]:
        path.append(detail["loc"][-1])
    return tuple(path)


def _place(path: tuple[Any, ...], data: Any) -> str:
    words = ""
    for step in path:
        try:
            data = data[step]
        except (LookupError, TypeError):
            data = None
        if isinstance(step, str):
            words += f".{step}" if words else step
        elif isinstance(data, dict) and isinstance(data.get("name"), str):
            words += f" {data['name']!r}"
        else:
            words += f" (entry {step + 1})"
    return words.replace("'.", "', ").replace(").", "), ")


def models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """The settings classes that occur in a type annotation."""
    if inner := typing.get_args(annotation):
        for member in inner:
            yield from models_in(member)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation


def _keys(model: type[BaseModel], path: tuple[Any, ...]) -> list[str]:
    models = [model]
    for step in path:
        fields = [m.model_fields[step] for m in models if step in m.model_fields]
        if fields:
            models = [inner for field in fields for inner in models_in(field.annotation)]
    return list(dict.fromkeys(f.alias or k for m in models for k, f in m.model_fields.items()))
