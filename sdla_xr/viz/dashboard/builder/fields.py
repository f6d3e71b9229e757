"""The fields of a table, made from the link's schema, as plain values for the page."""

from collections.abc import Sequence
from typing import Any

from sdla_xr.link.config import EQUALIZED
from sdla_xr.link.config.plain_parts import KeyPath
from sdla_xr.viz.dashboard.builder import edits
from sdla_xr.viz.dashboard.builder.diagram import list_planes, list_points
from sdla_xr.viz.dashboard.builder.draft import Tables
from sdla_xr.viz.dashboard.builder.key_schema import KeySchema, find_key
from sdla_xr.viz.dashboard.builder.values import shown_unit, value_text
from sdla_xr.viz.dashboard.builder.wording import (
    COMMON_KEYS,
    COMMON_PART_KEYS,
    EXAMPLES,
    INLINE_KEYS,
    KIND_LABELS,
    key_label,
)

FormItem = dict[str, Any]
# Of a model's parameters, the first ones are the usual ones, and this many fit beside its plot.
_COMMON_PARAMETERS = 6
_UNIT_SIGNS = {"ohm": "Ω", "1": "", "deg": "°"}


def set_edit(keys: KeyPath, value: Any) -> dict[str, Any]:
    """Return the request that sets a key, or with None removes it."""
    return {"do": "set", "keys": keys, "value": value}


def segments(label: str, options: dict[str, str], chosen: str, edit: dict[str, Any]) -> FormItem:
    """Return buttons of which one is chosen. Each sends `edit` with its own `kind`."""
    buttons = [
        {"label": text, "pressed": kind == chosen, "edit": edit | {"kind": kind}}
        for kind, text in options.items()
    ]
    return {"kind": "segments", "label": label, "buttons": buttons}


def adder(label: str, keys: KeyPath, options: Sequence[str] = ()) -> FormItem:
    """Return a field that adds a key to a table whose keys the user names."""
    text = "Choose a name from the list, or type it." if options else "Type a name for it."
    return {
        "kind": "adder",
        "label": label,
        "keys": (*keys, "+"),
        "options": [*options],
        "help": text,
    }


def _unused_part_keys(keys: KeyPath) -> tuple[str, ...]:
    """Return the keys that a part's class has, but its form does not."""
    if keys[0] == "aggressor" and len(keys) == 2:  # its signal has a section of its own
        return "source", "waveform", "probe"
    return ("voltage",) if keys in (("tx",), ("tx", "simulation")) else ()  # only a load has one


def _part_keys(schema: KeySchema, table: Tables, skip: list[str]) -> tuple[list[str], list[str]]:
    """Return the common keys of a part and the others, of those that go with its kind."""
    kind, parameters = edits.part_kind(schema, table), [*schema.model(table).get("properties", ())]
    own = [key for key in schema.keys({}) if key in table or edits.suits_kind(schema, key, kind)]
    own = [key for key in dict.fromkeys([*parameters, *own]) if key not in skip]
    first = [
        k for k in parameters if k in (*schema.required(table), *parameters[:_COMMON_PARAMETERS])
    ]
    usual = [kind, *first, *COMMON_PART_KEYS, *(["ports"] if kind == "parts" else [])]
    common = [key for key in dict.fromkeys(usual) if key in own]
    return common, [key for key in own if key not in common]


class FieldMaker:
    """Describes the keys of the draft `tables`. `prefix` names the table that holds a key."""

    def __init__(self, tables: Tables) -> None:
        self._tables = tables

    def table(self, keys: KeyPath, prefix: str = "", skip: Sequence[str] = ()) -> FormItem:
        """Return a table's common `items`, and the `more` that are folded."""
        schema, value = find_key(self._tables, keys)
        table = schema.expand(value)
        if "x-kinds" in schema.table:
            return self._part(keys, prefix, skip)
        if "properties" not in schema.table:
            named = [self._entry((*keys, key), prefix) for key in table]
            return {"items": [*named, adder(f"Add to {prefix}", keys)], "more": []}
        own = [key for key in dict.fromkeys([*schema.keys(table), *table]) if key not in skip]
        is_com = "x-override" in schema.raw or "parameters" in keys
        usual = COMMON_KEYS.get(schema.name, own if not is_com or len(keys) > 2 else ())
        common = [key for key in dict.fromkeys([*schema.required(table), *usual]) if key in own]
        return {
            "items": [self.key((*keys, key), prefix) for key in common],
            "more": [self.key((*keys, key), prefix) for key in own if key not in common],
        }

    def _part(self, keys: KeyPath, prefix: str, skip: Sequence[str]) -> FormItem:
        schema, value = find_key(self._tables, keys)
        table = schema.expand(value)
        common, rest = _part_keys(schema, table, [*skip, *_unused_part_keys(keys), "name"])
        labels = {kind: KIND_LABELS.get(kind, kind.title()) for kind in edits.part_kinds(schema)}
        has_name = "name" in schema.keys({})
        labels[""] = "Ohms" if "impedance" in schema.keys({}) else "Thru" if has_name else "None"
        if keys == ("probe",):
            del labels[""]
        kind, edit = edits.part_kind(schema, table), {"do": "kind", "keys": keys}
        items = [segments(f"{prefix} made from".strip(), labels, kind, edit)]
        if has_name:
            default = edits.block_names(self._tables)[keys]
            items.insert(0, self.key((*keys, "name"), prefix) | {"default": default})
        items += [self.key((*keys, key), prefix) for key in common]
        return {"items": items, "more": [self.key((*keys, key), prefix) for key in rest]}

    def _entry(self, keys: KeyPath, prefix: str) -> FormItem:
        """Describe a key that the user has named."""
        return self.key(keys, prefix, label=str(keys[-1])) | {"remove": set_edit(keys, None)}

    def key(self, keys: KeyPath, prefix: str = "", label: str = "") -> FormItem:
        """Return a field, or for a table a group of them."""
        schema, value = find_key(self._tables, keys)
        label = label or key_label(keys[-1])
        own = label if label[1:2].isupper() or not prefix else label[0].lower() + label[1:]
        item = {
            "keys": keys,
            "label": label,
            "name": f"{prefix} {own}".strip(),
            "help": self._help(keys, schema, value),
            "is_set": value is not None,
        }
        if schema.is_table(value):
            return item | self._group(keys, schema, value, str(item["name"]))
        return item | self._field(keys, schema, value)

    def _help(self, keys: KeyPath, schema: KeySchema, value: Any) -> str:
        parent = find_key(self._tables, keys[:-1])[0]
        about = parent.model({"model": value}) if keys[-1] == "model" else {}
        text = str(about.get("description") or schema.raw.get("description", "")).replace("`", "")
        if schema.item and "x-unit" in schema.raw and schema.takes("number"):
            text += " Put commas between the values of a list."
        return text

    def _group(self, keys: KeyPath, schema: KeySchema, value: Any, name: str) -> FormItem:
        table = schema.expand(value)
        short = [] if "x-kinds" in schema.table else schema.short_keys[:1]
        inline = INLINE_KEYS.get(schema.name.partition(".")[0], short)
        if short and short[0] in table and schema.name == "FfeSettings":  # a count, or fixed taps
            inline = short
        fields = [self.key((*keys, key), name) for key in inline]
        if schema.is_switch:
            is_on = value not in (None, False)
            edit = set_edit(keys, None if is_on else True)
            fields = [
                {"kind": "check", "keys": (*keys, "?"), "name": name, "on": is_on, "edit": edit}
            ]
        elif len(fields) == 1:
            fields[0] |= {"name": name, "help": schema.raw.get("description", "").replace("`", "")}
        group = {"kind": "group", "inline": fields, **self.table(keys, name, inline)}
        group["is_open"] = bool(table.keys() - {*inline}) or (value == {} and not fields)
        can_clear = value is not None and not schema.is_switch and (group["is_open"] or not fields)
        return group | ({"remove": set_edit(keys, None)} if can_clear else {})

    def _field(self, keys: KeyPath, schema: KeySchema, value: Any) -> FormItem:
        default = value_text(schema.raw.get("default"), schema)
        if schema.forms == [schema.raw] and schema.raw.get("type") == "boolean" and default:
            is_on = schema.raw["default"] if value is None else bool(value)
            edit = set_edit(keys, None if is_on != schema.raw["default"] else not is_on)
            return {"kind": "check", "on": is_on, "edit": edit}
        options = [value_text(choice, KeySchema({})) for choice in schema.choices]
        options += (
            ["true", "false"] if any(f.get("type") == "boolean" for f in schema.forms) else []
        )
        is_closed = not (schema.takes_words or schema.takes("number", "integer", "array"))
        if places := self._places(keys):
            options, is_closed = places, not schema.item
        text, unit = value_text(value, schema), shown_unit(value, schema)
        is_channel = keys[0] == "acquisition" and edits.signal_kind(self._tables) == "scope"
        return {
            "kind": "select" if is_closed and not schema.table else "text",
            "text": text,
            "default": default,
            "example": EXAMPLES.get(keys[-1])
            or next(iter(schema.examples(of_quantities=True)), ""),
            "shows_example": keys[-1] in EXAMPLES,
            "unit": _UNIT_SIGNS.get(unit, unit),
            "options": [*dict.fromkeys([*options, *schema.examples(of_quantities=False)])],
            "file": None if is_channel else schema.raw.get("x-file"),
            "takes_list": schema.item is not None,
            "as_table": set_edit(keys, {}) if "properties" in schema.table else None,
        }

    def _places(self, keys: KeyPath) -> list[str]:
        """Return the planes or test points among which a key chooses, if it is such a key."""
        if keys[0] == "test_points":
            return list_planes(self._tables)
        if keys == ("probe", "at"):
            names = [n for own, n in edits.block_names(self._tables).items() if own[0] == "deembed"]
            return ["tx.out", *(f"{name}.{end}" for name in names for end in ("in", "out"))]
        if keys[-1] != "at" or "parameters" in keys:
            return []
        has_output = keys[0] == "measure" and "receiver" in self._tables
        return [*list_points(self._tables), *([EQUALIZED] if has_output else [])]
