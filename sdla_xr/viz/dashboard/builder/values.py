"""From the text of a field to the value of its key, and back."""

import os
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, get_args

import tomlkit

from sdla_xr.core.errors import SdlaError, suggest
from sdla_xr.core.units import Unit, parse_quantity, si
from sdla_xr.link.config import toml
from sdla_xr.link.config.toml_update import inline_item
from sdla_xr.viz.dashboard.builder.key_schema import KeySchema

# The units that engineers write with a prefix.
PREFIXED_UNITS = ("s", "Hz", "Bd", "V", "F", "H")
# More digits than anyone types, and fewer than would show a float's rounding.
_DIGITS = 12


def parse_text(text: str, schema: KeySchema) -> Any:
    """Return the value that was typed; None for nothing. Text that makes no sense stays as it is.

    Commas make a list, and brackets, braces or quotes begin a value as TOML writes it.
    """
    if not (text := text.strip()):
        return None
    if text[0] in '[{"' and schema.takes("array", "object"):
        with suppress(tomllib.TOMLDecodeError, RecursionError):
            return tomllib.loads(f"value = {text}")["value"]
        return text
    is_list_only = all(form.get("type") == "array" for form in schema.forms)
    if is_list_only or ("," in text and schema.takes("array")):
        parts = filter(None, map(str.strip, text.split(",")))
        return [_parse_item(part, schema.item or schema) for part in parts]
    return _parse_item(text, schema)


def _parse_item(text: str, schema: KeySchema) -> Any:
    listed = [*schema.choices, *([True, False] if schema.takes("boolean") else [])]
    for value in listed:
        if _plain_text(value) == text:
            return value
    for number_type in (int, float) if schema.takes("integer", "number") else ():
        with suppress(ValueError):
            return number_type(text)
    return text


def _plain_text(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def value_text(value: Any, schema: KeySchema) -> str:
    """Return the text that a field shows for a value."""
    if value is None:
        return ""
    if toml.has_python_data({"": value}):
        return toml.FROM_PYTHON
    value = toml.plain_value(value)
    items = value if isinstance(value, list) else [value]
    if not any(isinstance(item, list | dict) for item in items):
        if isinstance(value, str) and not (schema.item and "," in value):
            return value
        if parse_text(", ".join(map(_plain_text, items)), schema) == value:
            return ", ".join(_item_text(item, shown_unit(value, schema)) for item in items)
    return tomlkit.dumps({"": [inline_item(value)]}).partition("[")[2].rstrip()[:-1]


def shown_unit(value: Any, schema: KeySchema) -> str:
    """Return the unit of a value. A DFE's taps are volts as a list, but a count alone."""
    is_count = schema.takes("integer") and (value is None or isinstance(value, int))
    return "" if is_count else schema.raw.get("x-unit", "")


def _item_text(item: Any, unit: Any) -> str:
    if isinstance(item, bool) or not isinstance(item, int | float):
        return _plain_text(item)
    if unit in PREFIXED_UNITS:
        with suppress(SdlaError, OverflowError):
            if parse_quantity(text := si(item, unit, _DIGITS), unit) == item:
                return text
    return repr(item).removesuffix(".0")


def flatten(value: Any) -> Iterator[Any]:
    """Yield a value, or all that its lists hold."""
    if isinstance(value, list | tuple):
        for item in value:
            yield from flatten(item)
    else:
        yield os.fspath(value) if isinstance(value, os.PathLike) else value


def check_text(value: Any, schema: KeySchema) -> None:
    """Raise if there is text in a value that takes only numbers, quantities or listed words."""
    item = schema.item or schema
    if any(
        s.takes_words or s.table or (s.takes("array") and s is not schema) for s in (schema, item)
    ):
        return
    words = [word for word in (*schema.choices, *item.choices) if isinstance(word, str)]
    for text in (one for one in flatten(value) if isinstance(one, str)):
        if text.lower() in map(str.lower, words):
            continue
        if (unit := schema.raw.get("x-unit", "")) in get_args(Unit):
            parse_quantity(text, unit)
        elif unit:  # COM's keys are in multiples such as GHz, and check their text themselves
            return
        elif schema.takes("integer", "number") or item.takes("integer", "number"):
            cure = f". {suggest(text, words)}" if words else ""
            raise SdlaError(f"expected a number, not {text!r}{cure}", code="settings.invalid")
