"""From a type annotation to the forms that its value can take in TOML, each as a JSON Schema."""

import types
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator
from pydantic.fields import FieldInfo

from sdla_xr.core.settings import FileName
from sdla_xr.core.units import Unit, any_case_pattern, describe_text, si

Schema = dict[str, Any]

_PLAIN_TYPES = {bool: "boolean", int: "integer", float: "number", str: "string"}
_NUMBER_BOUNDS = {
    "ge": "minimum",
    "gt": "exclusiveMinimum",
    "le": "maximum",
    "lt": "exclusiveMaximum",
    "multiple_of": "multipleOf",
}
_BOUNDS = {
    "number": _NUMBER_BOUNDS,
    "integer": _NUMBER_BOUNDS,
    "array": {"min_length": "minItems", "max_length": "maxItems"},
    "string": {"min_length": "minLength"},
}
_FILE_NAME_MARK = typing.get_args(FileName)[1]
_SCALED_UNITS: tuple[Unit, ...] = ("Bd", "Hz", "s", "F", "H", "m")
# The values that a validator may take as "leave this out".
_OFF_VALUES = (False, 0, "none", "off")


@dataclass(eq=False)
class Extra:
    """In `Annotated`: keywords that each form of the value gets as they are."""

    keywords: Schema


def words(names: Iterable[str]) -> Any:
    """Return the annotation of one of these words, in any case."""
    listed = list(names)
    other_case = Extra({"pattern": f"^{any_case_pattern(*listed)}$", "x-other-spelling": True})
    return Annotated[str, Extra({"enum": listed})] | Annotated[str, other_case]


def reference(name: str) -> Schema:
    """Return a reference to a definition."""
    return {"$ref": f"#/definitions/{name}"}


def one_of(forms: Sequence[Schema]) -> Schema:
    """Return the schema of a value with these forms. Draft 7 ignores what is beside a "$ref"."""
    unique = [form for k, form in enumerate(forms) if form not in forms[:k]]
    return dict(unique[0]) if len(unique) == 1 and "$ref" not in unique[0] else {"anyOf": unique}


@dataclass(frozen=True)
class FormFinder:
    """Finds the forms of the value of one key.

    `table_forms` gives those of a table. `file_kind` is what a file under this key holds.
    """

    table_forms: Callable[[type[BaseModel]], list[Schema]]
    definitions: dict[str, Schema]
    file_kind: str
    unit: Unit | None = None
    # The unit of a bare number, where that is a multiple of `unit`.
    number_unit: str = ""
    units_found: list[str] = field(default_factory=list)

    def forms(self, annotation: Any) -> list[Schema]:
        """Return the forms of an annotation. What only Python can give has none."""
        origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
        if origin is Annotated:
            return self._annotated(arguments[0], list(_flatten(arguments[1:])))
        if origin in (typing.Union, types.UnionType):
            return [form for member in arguments for form in self.forms(member)]
        if origin is Literal:
            return [{"enum": list(arguments)}]
        if origin in (list, Sequence, tuple, dict, Mapping):
            return self._container(origin, arguments)
        if annotation is Any:
            # A quantity that a function checks later. Its list is a sweep.
            return self.forms(float | list[float]) if self.unit else [{}]
        if isinstance(annotation, type) and issubclass(annotation, BaseModel):
            return self.table_forms(annotation)
        return self._plain(annotation)

    def _plain(self, annotation: Any) -> list[Schema]:
        if annotation not in _PLAIN_TYPES:
            return []
        form = {"type": _PLAIN_TYPES[annotation]}
        if not (self.unit and annotation is float):
            return [form]
        self.units_found.append(self.number_unit or self.unit)
        name, (example, pattern) = f"text.{self.unit.replace('/', '_')}", describe_text(self.unit)
        self.definitions[name] = {"type": "string", "pattern": pattern, "examples": [example]}
        return [form, reference(name)]

    def _container(self, origin: Any, arguments: tuple[Any, ...]) -> list[Schema]:
        if origin in (dict, Mapping):
            values = self.forms(arguments[1])
            return [{"type": "object", "additionalProperties": one_of(values)}] if values else []
        if origin is tuple:
            items, size = [one_of(self.forms(item)) for item in arguments], len(arguments)
            return [{"type": "array", "items": items, "minItems": size, "maxItems": size}]
        items = self.forms(arguments[0])
        return [{"type": "array", "items": one_of(items)}] if items else []

    def _annotated(self, annotation: Any, marks: list[Any]) -> list[Schema]:
        validators = [mark.func for mark in marks if isinstance(mark, BeforeValidator)]
        units = [getattr(function, "keywords", {}).get("unit") for function in validators]
        finder = replace(self, unit=next(filter(None, units), self.unit))
        for unit, number_unit in (found for v in validators for found in _multiples(v)):
            finder = replace(self, unit=unit, number_unit=number_unit)
        forms = [_constrain(form, marks) for form in finder.forms(annotation)]
        if _FILE_NAME_MARK in marks:
            forms = [{**form, "x-file": self.file_kind} for form in forms]
        for function in validators:
            forms = [*forms, *_forms_that_validator_adds(function, forms)]
        return forms


def _flatten(marks: Iterable[Any]) -> Iterator[Any]:
    for mark in marks:
        yield from mark.metadata if isinstance(mark, FieldInfo) else [mark]


def _multiples(function: Callable[..., Any]) -> Iterator[tuple[Unit, str]]:
    """Yield the unit of a validator that turns text into GHz or the like, and that multiple."""
    for unit in () if isinstance(function, partial) else _SCALED_UNITS:
        with suppress(ValueError, TypeError):
            if isinstance(number := function(f"1 {unit}"), float):
                yield unit, si(1 / number, unit).removeprefix("1 ")
                return


def _constrain(form: Schema, marks: list[Any]) -> Schema:
    result = dict(form)
    for mark in marks:
        if isinstance(mark, Extra):
            result |= mark.keywords
        for name, keyword in _BOUNDS.get(form.get("type", ""), {}).items():
            if (bound := getattr(mark, name, None)) is not None:
                result[keyword] = bound
    return result


def _forms_that_validator_adds(function: Callable[..., Any], forms: list[Schema]) -> list[Schema]:
    """Return the short forms that a validator writes out. They are found by calling it."""

    def convert(value: Any) -> Any:
        with suppress(ValueError, TypeError):
            return function(value)
        return value

    added: list[Schema] = []
    if any(convert(item) in ([item], [item, item]) for item in ("word", 0.5)):
        for items in (form["items"] for form in forms if form.get("type") == "array"):
            added += items.get("anyOf", [items])
    if isinstance(convert("1:1:2"), list) and convert("1:1:2") == [1, 2]:
        added.append({"type": "string", "pattern": "^[^:]+:[^:]+:[^:]+$", "examples": ["-9:1:0"]})
    if off := [value for value in _OFF_VALUES if convert(value) is None]:
        is_switch = isinstance(convert(True), dict | list)
        added.append({"type": "boolean"} if is_switch else {"enum": off, "x-off": True})
    return added
