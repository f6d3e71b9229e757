"""Reading the link file's JSON Schema: what one key takes, and the keys of a table."""

import os
from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any

import xarray as xr

from sdla_xr.link.config.json_schema import link_schema
from sdla_xr.link.config.part_tables import is_bare_impedance
from sdla_xr.link.config.plain_parts import KeyPath

Form = dict[str, Any]
_TYPES = {"string": str, "integer": int, "number": int | float, "boolean": bool, "array": list}
# The marks of a form that stands for a table, or for leaving it out.
_SHORT_MARKS = {"x-short-for", "x-stands-for", "x-off", "x-other-spelling"}


@cache
def root_schema() -> "KeySchema":
    """Return the schema of the whole link."""
    return KeySchema(link_schema())


def _definition(name: str) -> Form:
    return root_schema().raw["definitions"].get(name, {})


def _resolve(schema: Form) -> list[Form]:
    """Return the forms that a value can take. One that was a definition has its `name`."""
    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2]
        return [_definition(name) | schema | {"name": name}]
    return [f for one in schema["anyOf"] for f in _resolve(one)] if "anyOf" in schema else [schema]


def _fits(form: Form, value: Any) -> bool:
    if "enum" in form:
        return isinstance(value, str | int) and value in form["enum"]
    kind: Any = _TYPES.get(form.get("type", ""), ())
    return isinstance(value, kind) and isinstance(value, bool) == (kind is bool)


class KeySchema:
    """What one key takes. An empty schema takes anything."""

    def __init__(self, raw: Form) -> None:
        self.raw, self.forms = raw, _resolve(raw)
        self.table = next((form for form in self.forms if form.get("type") == "object"), {})
        self.name: str = self.table.get("name", "")
        self.others = [form for form in self.forms if form is not self.table]

    @cached_property
    def item(self) -> "KeySchema | None":
        """The schema of any item of its lists, or None if it takes no list."""
        lists = [form["items"] for form in self.forms if form.get("type") == "array"]
        items = [one for own in lists for one in (own if isinstance(own, list) else [own])]
        return KeySchema({"anyOf": items}) if items else None

    @property
    def takes_anything(self) -> bool:
        """Whether the schema says nothing of the value."""
        return any(not {"type", "enum"} & form.keys() for form in self.forms)

    def takes(self, *types: str) -> bool:
        """Return whether a value can be of one of these JSON types."""
        return self.takes_anything or any(form.get("type") in types for form in self.forms)

    @property
    def takes_words(self) -> bool:
        """Whether it takes other text than a quantity and its `choices`."""
        return self.takes_anything or any(
            form.get("type") == "string" and not {"enum", "x-other-spelling"} & form.keys()
            for form in self.forms
            if not form.get("name", "").startswith("text.")
        )

    @property
    def choices(self) -> list[Any]:
        """The values that it lists."""
        return [value for form in self.forms for value in form.get("enum", ())]

    def examples(self, *, of_quantities: bool) -> list[str]:
        """Return the examples of its words, or of its text with a unit."""
        forms = [f for f in self.forms if f.get("name", "").startswith("text.") == of_quantities]
        return [text for form in forms for text in form.get("examples", ())]

    @property
    def is_switch(self) -> bool:
        """Whether `true` stands for its table with all defaults."""
        return bool(self.table) and {"type": "boolean"} in self.others

    def is_table(self, value: Any) -> bool:
        """Return whether the value is a table, or can be written out as one."""
        if isinstance(value, dict):
            return bool(self.table)
        is_short = (
            _SHORT_MARKS & form.keys() or form == {"type": "boolean"} for form in self.others
        )
        return bool(self.table) and all(is_short)

    def expand(self, value: Any) -> dict[str, Any]:
        """Return a copy of the table for which a value stands."""
        if isinstance(value, dict):
            return dict(value)
        if isinstance(value, xr.Dataset | xr.DataArray | xr.DataTree):
            return {"network" if "x-kinds" in self.table else "source": value}
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        if "impedance" in self.short_keys and is_bare_impedance(value):
            return {"impedance": value}
        form = next((form for form in self.others if _fits(form, value)), {})
        if "x-stands-for" in form:
            return dict(form["x-stands-for"][value])
        return {form["x-short-for"]: value} if "x-short-for" in form else {}

    def shorten(self, table: dict[str, Any]) -> Any:
        """Return a table's short form if it has one, such as a file's name alone."""
        if not table:
            return True if self.is_switch else table
        value = next(iter(table.values()))
        is_short = isinstance(value, str | int) and value and self.expand(value) == table
        return value if is_short else table

    @property
    def short_keys(self) -> list[str]:
        """The keys that a short form can stand for."""
        return [form["x-short-for"] for form in self.others if "x-short-for" in form]

    def model(self, table: dict[str, Any]) -> Form:
        """Return the schema of the parameters of a part's model, if it names one."""
        is_part = "x-kinds" in self.table
        return _definition(f"model.{table.get('model')}".lower()) if is_part else {}

    def keys(self, table: dict[str, Any]) -> list[str]:
        """Return the keys that this table can have, in the schema's order."""
        return [*self.table.get("properties", {}) | self.model(table).get("properties", {})]

    def required(self, table: dict[str, Any]) -> list[str]:
        """Return the keys that this table must have."""
        return [*self.table.get("required", ()), *self.model(table).get("required", ())]

    def child(self, key: Any, table: Any) -> "KeySchema":
        """Return the schema of a key of this table, or of a position in this list."""
        if isinstance(key, int):
            return self.item or KeySchema({})
        known = self.table.get("properties", {}) | self.model(table).get("properties", {})
        further = self.table.get("additionalProperties")
        return KeySchema(known.get(key) or (further if isinstance(further, dict) else {}))


def find_key(tables: dict[str, Any], keys: KeyPath) -> tuple[KeySchema, Any]:
    """Return the schema and the value at `keys`. The value is None if it is left out."""
    schema = root_schema()
    value: Any = tables
    for key in keys:
        if isinstance(key, int):
            items = value if isinstance(value, list) else []
            schema, value = schema.child(key, items), dict(enumerate(items)).get(key)
        else:
            table = schema.expand(value)
            schema, value = schema.child(key, table), table.get(key)
    return schema, value


def walk_keys(
    value: Any, schema: KeySchema | None = None, keys: KeyPath = ()
) -> Iterator[tuple[KeyPath, KeySchema, Any]]:
    """Yield the keys, the schema and the value of each table and each key, in their long form."""
    schema = schema or root_schema()
    if schema.is_table(value):
        table = schema.expand(value)
        if table or isinstance(value, dict):
            yield keys, schema, table
        for key, item in table.items():
            yield from walk_keys(item, schema.child(key, table), (*keys, key))
    elif isinstance(value, list) and schema.item and schema.item.table:
        for k, item in enumerate(value):
            yield from walk_keys(item, schema.item, (*keys, k))
    else:
        yield keys, schema, value
