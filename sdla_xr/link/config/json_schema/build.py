"""The JSON Schema (draft 7) of the link file. docs/reference/link-schema.md gives its layout."""

import inspect
import json
import typing
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel

from sdla_xr.core.quantities import declared_units
from sdla_xr.core.settings import in_unit, models_in
from sdla_xr.core.units import Unit, any_case_pattern
from sdla_xr.instruments.settings import ScopeSettings
from sdla_xr.io.waveform import read_waveform
from sdla_xr.link.config.com_table import ComLimits, ComTable
from sdla_xr.link.config.json_schema.descriptions import (
    describe_key,
    documented_arguments,
    summary,
)
from sdla_xr.link.config.json_schema.forms import FormFinder, Schema, one_of, reference
from sdla_xr.link.config.json_schema.special_keys import (
    FILE_KINDS,
    KEY_TYPES,
    SHORT_FORMS,
    ComPreset,
    LinkLimits,
)
from sdla_xr.link.config.link_tables import LinkTables
from sdla_xr.link.config.part_tables import KINDS_OF_OPTION, PART_KINDS, PartTable
from sdla_xr.link.config.signal_tables import AcquisitionTable, InputTable, SourceTable
from sdla_xr.link.config.statistical_table import STATISTICAL_EYE, STATISTICAL_FIGURES
from sdla_xr.measure.limits import Limit, Limits
from sdla_xr.models import BLOCK_MODELS
from sdla_xr.standards.parameters.tables import TX_TAP, ComParameters, TxFfeTable
from sdla_xr.standards.parameters.values import TapGrid
from sdla_xr.waveform.synthesis import synthesize

SCHEMA_FILE = Path(__file__).with_name("link.schema.json")
# The functions whose keywords are a table's further keys.
_FUNCTIONS: dict[type[BaseModel], Callable[..., Any]] = {
    InputTable: read_waveform,
    SourceTable: synthesize,
}
_NO_DEFAULT = inspect.Parameter.empty
_HAS_INPUT = {"anyOf": [{"required": [name]} for name in ("a", "b", "diff")]}
# A schema of up to this many characters is written on one line.
_ONE_LINE = 160


def link_schema() -> dict[str, Any]:
    """Return the JSON Schema of the link file.

    It is made from the classes and functions that check a link, so it has every key, with its
    description, unit and default. It does not hold the rules between tables, such as that a test
    point lies on a plane that exists; `Link` checks those.

    Returns
    -------
    dict
        A schema of draft 7. `sdla-xr schema` writes the same as JSON.

    Examples
    --------
    >>> schema = sdla_xr.link_schema()
    >>> schema["definitions"]["BandwidthTable"]["properties"]["stopband"]["x-unit"]
    'Hz'
    """
    builder = _SchemaBuilder()
    root = builder.table(LinkTables)
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "sdla_xr link file",
        **root,
        "not": {"required": ["source", "acquisition"], "properties": {"acquisition": _HAS_INPUT}},
        "definitions": dict(sorted(builder.definitions.items())),
    }


def schema_text() -> str:
    """Return the schema as the text of a JSON file."""
    return _to_json(link_schema(), "") + "\n"


def _to_json(value: Any, indent: str) -> str:
    if len(line := json.dumps(value)) <= _ONE_LINE or not isinstance(value, dict | list):
        return line
    inner = indent + " "
    if isinstance(value, dict):
        rows = [f"{inner}{json.dumps(key)}: {_to_json(item, inner)}" for key, item in value.items()]
    elif all(isinstance(item, str) for item in value):
        return line
    else:
        rows = [inner + _to_json(item, inner) for item in value]
    return "\n".join([line[0], ",\n".join(rows), indent + line[-1]])


def _inherited(by_class: dict[type[BaseModel], Any], table: type[BaseModel]) -> list[Any]:
    """Return the entries of a class and of its bases, the nearest first."""
    return [by_class[base] for base in table.__mro__ if base in by_class]


def _is_com_parameters(table: type[BaseModel]) -> bool:
    return table.__module__ == ComParameters.__module__


def _com_tables(table: type[BaseModel] = ComParameters) -> Iterator[type[BaseModel]]:
    yield table
    for field in table.model_fields.values():
        for inner in models_in(field.annotation):
            yield from _com_tables(inner)


def _is_table(form: Schema) -> bool:
    """Return whether a form is a table, or a list of them. Other definitions begin with "text"."""
    inner = form.get("items", {})
    forms = [form, *(inner.get("anyOf", ()) if isinstance(inner, dict) else ())]
    return any("/text." not in item["$ref"] for item in forms if "$ref" in item)


def _file_kind(schema: Any) -> str | None:
    """Return the kind of file that a value, or an item of its list, can name."""
    if not isinstance(schema, dict):
        return None
    inner = (*schema.get("anyOf", ()), schema.get("items"))
    return schema.get("x-file") or next(filter(None, map(_file_kind, inner)), None)


class _SchemaBuilder:
    """Makes the schema of a table, and collects the definitions that it refers to."""

    def __init__(self) -> None:
        self.definitions: dict[str, Schema] = {}

    def table(self, table: type[BaseModel]) -> Schema:
        """Return the schema of a table in its long form."""
        table.model_rebuild()
        keys = self._fields(table)
        required = [key for key, field in table.model_fields.items() if field.is_required()]
        schema: Schema = {"description": summary(table), "type": "object", "properties": keys}
        if table in _FUNCTIONS:
            arguments = self._arguments(_FUNCTIONS[table], KEY_TYPES[table])
            keys |= arguments["properties"]
            required += arguments.get("required", [])
        if table is AcquisitionTable:
            scope = self._fields(ScopeSettings)
            keys |= scope
            schema["dependencies"] = {key: ["resource"] for key in scope if key != "resource"}
        # A preset gives whichever of COM's parameters are left out.
        if required and not _is_com_parameters(table):
            schema["required"] = required
        if issubclass(table, PartTable):
            return schema | self._part_rules(table, keys)
        return schema | {"additionalProperties": False} | self._further_keys(table, keys)

    def _fields(self, table: type[BaseModel]) -> dict[str, Schema]:
        keys = {}
        for key, field in table.model_fields.items():
            own = (types[key] for types in _inherited(KEY_TYPES, table) if key in types)
            annotation = next(own, field.rebuild_annotation())
            default = _NO_DEFAULT if field.default_factory or field.is_required() else field.default
            if annotation is not None:
                text = describe_key(table, key)
                keys[key] = self._key(key, annotation, text, default, table=table)
        return keys

    def _arguments(self, function: Callable[..., Any], own_types: dict[str, Any]) -> Schema:
        """Return the keys that are a function's keywords."""
        keys, required, units = {}, [], declared_units(function)
        for key, parameter in inspect.signature(function).parameters.items():
            if key in ("frequency", "path"):
                continue
            annotation = own_types.get(key) or _without_text(parameter.annotation)
            if key in units:
                annotation = Annotated[annotation, in_unit(units[key])]
            text = documented_arguments(function).get(key, "")
            keys[key] = self._key(key, annotation, text, parameter.default)
            required += [key] if parameter.default is _NO_DEFAULT else []
        return {"properties": keys} | ({"required": required} if required else {})

    def _key(
        self, key: str, annotation: Any, text: str, default: Any, table: type[BaseModel] = BaseModel
    ) -> Schema:
        kind = FILE_KINDS.get(key) or FILE_KINDS.get(table.__name__, "network")
        units: list[str] = []

        def table_forms(inner: type[BaseModel]) -> list[Schema]:
            if inner is Limit:
                return [self._limit(_unit_of(annotation), units)]
            short = _inherited(SHORT_FORMS, inner)[:1]
            forms = [self._refer_to(inner), *(f for s in short for f in finder.forms(s))]
            return forms + [{"enum": [False], "x-off": True}] * _is_com_parameters(table)

        finder = FormFinder(table_forms, self.definitions, kind)
        forms = finder.forms(annotation)
        if _is_com_parameters(table):
            forms = _as_com_override(forms)
        schema = {"description": text, **one_of(forms)}
        if not any(_is_table(form) for form in forms):
            units += finder.units_found
        marks = {"x-unit": next(iter(units), None), "x-file": _file_kind(schema)}
        marks["default"] = None if default is _NO_DEFAULT else json.loads(json.dumps(default))
        return schema | {name: mark for name, mark in marks.items() if mark is not None}

    def _refer_to(self, table: type[BaseModel]) -> Schema:
        if (name := table.__name__) not in self.definitions:
            self.definitions[name] = {}  # a table may hold itself
            self.definitions[name] = self.table(table)
        return reference(name)

    def _limit(self, unit: Unit | None, units: list[str]) -> Schema:
        """Refer to the table of a limit, whose bounds have the unit of their figure."""
        bound = Annotated[float, in_unit(unit)] if unit else float
        name = f"Limit.{unit or 'count'}"
        units += [unit] if unit else []
        self.definitions[name] = {
            "description": summary(Limit),
            "type": "object",
            "properties": {
                key: self._key(key, bound, describe_key(Limit, key), None)
                for key in Limit.model_fields
            },
            "minProperties": 1,
            "additionalProperties": False,
        }
        return reference(name)

    def _part_rules(self, table: type[BaseModel], keys: dict[str, Schema]) -> Schema:
        """Return the rules of a piece of circuit: one kind, its options, and its model's keys."""
        kinds = [kind for kind in PART_KINDS if kind in keys]
        rules: Schema = {
            kind: {"not": {"anyOf": [{"required": [other]} for other in kinds if other != kind]}}
            for kind in kinds
        }
        for option, needed in KINDS_OF_OPTION.items():
            keys[option]["x-needs"] = [kind for kind in needed if kind in kinds]
            rules[option] = {"anyOf": [{"required": [kind]} for kind in keys[option]["x-needs"]]}
        self.definitions["rules.part"] = {"dependencies": rules}
        self.definitions[own := f"keys.{table.__name__}"] = {"enum": list(keys)}
        cases = [{"if": {"required": ["model"]}, "else": {"propertyNames": reference(own)}}]
        for name in keys["model"]["anyOf"][0]["enum"]:
            function = BLOCK_MODELS[name]
            model = self._arguments(function, {})
            self.definitions[f"model.{name}"] = {"description": summary(function), **model}
            is_named = {"model": {"pattern": f"^{any_case_pattern(name)}$"}}
            self.definitions[f"is.{name}"] = {"properties": is_named, "required": ["model"]}
            allowed = [reference(own), {"enum": ["model", *model["properties"]]}]
            then = {"allOf": [reference(f"model.{name}")], "propertyNames": {"anyOf": allowed}}
            cases.append({"if": reference(f"is.{name}"), "then": then})
        return {"x-kinds": kinds, "allOf": [reference("rules.part"), *cases]}

    def _further_keys(self, table: type[BaseModel], keys: dict[str, Schema]) -> Schema:
        """Add the keys that a table takes beside its fields, and return its rules for others."""
        if table is LinkLimits:
            keys |= self._fields(Limits) | self._fields(ComLimits)
            figures = {name: keys[figure] for name, figure in STATISTICAL_FIGURES.items()}
            figures |= {figure: keys[figure] for figure in STATISTICAL_FIGURES.values()}
            keys[STATISTICAL_EYE] = {
                "description": describe_key(table, STATISTICAL_EYE),
                "type": "object",
                "properties": figures,
                "additionalProperties": False,
            }
            return {"additionalProperties": self._refer_to(Limits)}
        if table is ComParameters:
            keys["preset"] = self._key("preset", ComPreset, describe_key(table, "preset"), None)
        if table not in (ComTable, TxFfeTable):
            return {}
        tap = self._key("c", TapGrid, describe_key(TxFfeTable, "c"), None)
        patterns = {f"^{TX_TAP.pattern}$": tap}
        if table is ComTable:
            # An override may leave out its table, or be one text such as "ctle.g_DC_dB".
            for inner in _com_tables():
                for key, schema in self._fields(inner).items():
                    schema.pop("default", None)
                    keys.setdefault(key, schema | {"x-override": True})
            patterns[r"\."] = {}
        return {"patternProperties": patterns}


def _without_text(annotation: Any) -> Any:
    """Leave out the `str` beside `float` in a signature, which stands for text with a unit."""
    members = typing.get_args(annotation)
    if float not in members:
        return annotation
    is_swept = any(typing.get_origin(member) for member in members)
    return float | list[float] if is_swept else float


def _unit_of(annotation: Any) -> Unit | None:
    """Return the unit that `in_unit` gives anywhere in an annotation."""
    own = getattr(getattr(annotation, "func", None), "keywords", {}).get("unit")
    return own or next(filter(None, map(_unit_of, typing.get_args(annotation))), None)


def _as_com_override(forms: list[Schema]) -> list[Schema]:
    """Let a list sweep a single value, and one table change every one of a list of tables."""
    lists = [form for form in forms if form.get("type") == "array"]
    if any(map(_is_table, forms)):
        return [*forms, *(table for form in lists for table in form["items"]["anyOf"])]
    return forms if lists else [*forms, {"type": "array", "items": one_of(forms)}]
