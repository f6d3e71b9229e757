"""The edits of a link's tables. Each returns new tables, and keeps what refers to a name right."""

import re
from collections.abc import Iterable
from pathlib import PureWindowsPath
from typing import Any

from pydantic import ValidationError

from sdla_xr.core.errors import SdlaError
from sdla_xr.core.settings import SettingsFault, list_faults
from sdla_xr.link.config import EQUALIZED, LinkTables
from sdla_xr.link.config.plain_parts import KeyPath
from sdla_xr.link.config.statistical_table import STATISTICAL_EYE
from sdla_xr.viz.dashboard.builder.diagram import list_planes, list_points
from sdla_xr.viz.dashboard.builder.draft import Tables
from sdla_xr.viz.dashboard.builder.key_schema import KeySchema, find_key, root_schema, walk_keys

PATHS = ("deembed", "embed")
BLOCK_LISTS = (*PATHS, "aggressor")
# The tables that ask for something by being there, even if they are empty.
OPTIONAL_TABLES = [key for key, field in LinkTables.model_fields.items() if field.default is None]
# The value of a key that has been chosen, and has yet to be filled in.
BLANK = ""
_IMPEDANCES = ("impedance", "differential_impedance")
# The options of measured data that the schema does not tie to one kind of part.
_DATA_OPTIONS = ("differential", "measurement")
_SIGNALS: dict[str, Tables] = {
    "captures": {},
    "source": {"source": {}},
    "scope": {"acquisition": {"resource": BLANK, "a": "CH1", "b": "CH2"}},
}


def table_faults(tables: Tables) -> list[SettingsFault]:
    """Return why these are not the tables of a link."""
    try:
        LinkTables.model_validate(tables)
    except ValidationError as error:
        return list_faults(error, LinkTables, tables)
    return []


def with_value(tables: Tables, keys: KeyPath, value: Any) -> Tables:
    """Set one key, or with None remove it. A table that this empties is removed too."""
    return _with_value(tables, root_schema(), keys, value, ())


def _with_value(outer: Any, schema: KeySchema, keys: KeyPath, value: Any, done: KeyPath) -> Any:
    key, rest = keys[0], keys[1:]
    items = dict(enumerate(outer or [])) if isinstance(key, int) else schema.expand(outer)
    if isinstance(key, int) and key not in items:
        raise SdlaError("this block is no longer in the link", code="argument.option")
    if rest:
        inner, before = schema.child(key, items), items.get(key)
        value = _with_value(before, inner, rest, value, (*done, key))
        if not value and not _may_be_empty((*done, key), inner):
            value = None
        elif done and isinstance(value, dict) and isinstance(key, str):
            value = value if isinstance(before, dict) and value else inner.shorten(value)
    items[key] = value
    kept = {name: item for name, item in items.items() if item is not None}
    return [*kept.values()] if isinstance(key, int) else kept


def _may_be_empty(keys: KeyPath, schema: KeySchema) -> bool:
    is_entry = isinstance(keys[-1], int) or keys[-2:-1] == ("parts",)
    is_chosen = keys[-1] in ("parts", "source") or "minProperties" in schema.table
    return is_entry or is_chosen or schema.is_switch or keys in zip(OPTIONAL_TABLES, strict=True)


def set_key(tables: Tables, keys: KeyPath, value: Any) -> Tables:
    """Set a key as the user did, with all that follows from it."""
    outer, key = keys[:-1], keys[-1]
    schema, owner = find_key(tables, outer)
    table, is_block = schema.expand(owner), len(keys) == 3 and keys[0] in BLOCK_LISTS
    if is_block and key == "name":
        return _rename_block(tables, keys, value)
    is_kind = key in schema.table.get("x-kinds", ()) or keys == ("acquisition", "resource")
    if value is None and is_kind and key in table:
        value = BLANK
    if is_kind and key == "model":
        kept = schema.keys({"model": value})
        table = {name: item for name, item in table.items() if name in kept}
        tables = with_value(tables, outer, table | {key: value})
    else:
        tables = with_value(tables, keys, value)
    if is_block and key in ("file", "model") and value and isinstance(value, str):
        tables = _name_after(tables, outer, table, value)
    is_new_table = keys in (("receiver",), (STATISTICAL_EYE,))
    return _with_point_at_rx(tables) if is_new_table else tables


def part_kinds(schema: KeySchema) -> list[str]:
    """Return what a part can be made from. The last, "", is an impedance or an ideal thru."""
    has_ami = "ami" in schema.keys({})
    return [*schema.table["x-kinds"], *(["ami"] if has_ami else []), ""]


def part_kind(schema: KeySchema, table: Tables) -> str:
    """Return what a part is made from."""
    return next((kind for kind in ("network", *part_kinds(schema)) if kind in table), "")


def suits_kind(schema: KeySchema, key: str, kind: str) -> bool:
    """Return whether a key, other than a model's parameter, goes with this kind of part."""
    if key in ("network", *part_kinds(schema)):
        return key == kind
    if key in _IMPEDANCES:
        return not kind or (kind == "model" and key != "impedance")
    if key in _DATA_OPTIONS:
        return kind in ("file", "network")
    needs = schema.child(key, {}).raw.get("x-needs")
    return needs is None or kind.replace("network", "file") in needs


def set_kind(tables: Tables, keys: KeyPath, kind: str) -> Tables:
    """Make a part from a file, a model or the like, in place of what it was made from."""
    schema, value = find_key(tables, keys)
    table = schema.expand(value)
    if kind not in part_kinds(schema):
        raise SdlaError(f"a part cannot be made from {kind!r}", code="argument.option")
    if kind == part_kind(schema, table):
        return tables
    own = [key for key in schema.keys({}) if key != "ports" and suits_kind(schema, key, kind)]
    table = {key: item for key, item in table.items() if key in own}
    if kind:
        table[kind] = {} if kind == "parts" else BLANK
    return with_value(tables, keys, table if table or _may_be_empty(keys, schema) else None)


def signal_kind(tables: Tables) -> str:
    """Return where the link's waveform comes from."""
    if "source" in tables:
        return "source"
    return "scope" if "resource" in tables.get("acquisition", {}) else "captures"


def set_signal(tables: Tables, keys: KeyPath, kind: str) -> Tables:
    """Choose where the waveform comes from: the link's own, or with `keys` an aggressor's."""
    if keys:
        if (key := "source" if kind == "source" else "waveform") in find_key(tables, keys)[1]:
            return tables
        tables = with_value(with_value(tables, (*keys, "source"), None), (*keys, "waveform"), None)
        return with_value(tables, (*keys, key), {})
    if kind == signal_kind(tables):
        return tables
    return _SIGNALS[kind] | {k: v for k, v in tables.items() if k not in ("acquisition", "source")}


def _blocks(tables: Tables, path: str) -> list[Tables]:
    schema = find_key(tables, (path, 0))[0]
    return [schema.expand(block) for block in tables.get(path, [])]


def block_names(tables: Tables) -> dict[KeyPath, str]:
    """Return the name of each block and aggressor, by its keys."""
    return {
        (path, k): block.get("name") or f"{path}{k + 1}"
        for path in BLOCK_LISTS
        for k, block in enumerate(_blocks(tables, path))
    }


def _unused_name(stem: str, taken: Iterable[str]) -> str:
    used = {*taken}
    names = (stem if k == 1 else f"{stem}{k}" for k in range(1, len(used) + 2))
    return next(name for name in names if name not in used)


def _rename_block(tables: Tables, keys: KeyPath, name: Any) -> Tables:
    block = {"name": name} | _blocks(tables, keys[0])[keys[1]] | {"name": name}
    changed = with_value(tables, keys[:2], {k: v for k, v in block.items() if v is not None})
    before, after = block_names(tables), block_names(changed)
    for fault in table_faults({"embed": [{"name": name} for name in after.values()]}):
        raise SdlaError(fault.cause, code="settings.invalid")
    return _follow_blocks(changed, {before[keys[:2]]: after[keys[:2]]})


def _name_after(tables: Tables, keys: KeyPath, before: Tables, source: str) -> Tables:
    """Name a block after its file or model, unless the user has given it another name."""

    def stem(text: Any) -> str:
        return re.sub(r"\W+", "_", PureWindowsPath(str(text)).stem).strip("_")

    old_stem = stem(before.get("file") or before.get("model") or "")
    if "name" in before and before["name"] != old_stem:
        return tables
    others = [name for own, name in block_names(tables).items() if own != keys]
    try:
        return _rename_block(tables, (*keys, "name"), _unused_name(stem(source) or "block", others))
    except SdlaError:  # a reserved name, such as "probe"
        return tables


def _replace_references(tables: Tables, renamed: dict[str, str]) -> Tables:
    """Give their new names to the planes or test points that `at` and `[limits]` name."""
    for keys, _, value in list(walk_keys(tables)):
        if keys[-1:] == ("at",) and keys[0] != "test_points" and "parameters" not in keys:
            names = [
                renamed.get(str(v), v) for v in (value if isinstance(value, list) else [value])
            ]
            tables = with_value(tables, keys, names if isinstance(value, list) else names[0])
    return _rename_keys(tables, ("limits",), renamed)


def _rename_keys(tables: Tables, keys: KeyPath, renamed: dict[str, str]) -> Tables:
    if not isinstance(table := find_key(tables, keys)[1], dict):
        return tables
    return with_value(tables, keys, {renamed.get(key, key): item for key, item in table.items()})


def _follow_planes(tables: Tables, moved: dict[str, str]) -> Tables:
    points = tables.get("test_points", {})
    for name, plane in points.items():
        tables = with_value(tables, ("test_points", name), moved.get(plane, plane))
    return _replace_references(
        tables, {old: new for old, new in moved.items() if old not in points}
    )


def _renamed_planes(renamed: dict[str, str]) -> dict[str, str]:
    ends = ("in", "out", "probe")
    return {f"{old}.{end}": f"{new}.{end}" for old, new in renamed.items() for end in ends}


def _follow_blocks(tables: Tables, renamed: dict[str, str]) -> Tables:
    tables = _rename_keys(tables, ("com", "aggressors"), renamed)
    return _follow_planes(tables, _renamed_planes(renamed))


def _rearrange(tables: Tables, lists: dict[str, list[KeyPath | Tables]]) -> Tables:
    """Fill these lists with the blocks at these keys, or with new ones.

    A block with no name is named by its position, so its test points must follow it.
    """
    before, changed = block_names(tables), tables
    for path, entries in lists.items():
        blocks = [tables[e[0]][e[1]] if isinstance(e, tuple) else e for e in entries]
        changed = with_value(changed, (path,), blocks or None)
    after = block_names(changed)
    renamed = {
        before[entry]: after[path, k]
        for path, entries in lists.items()
        for k, entry in enumerate(entries)
        if isinstance(entry, tuple)
    }
    return _follow_blocks(changed, renamed)


def _entries(tables: Tables, path: str, without: KeyPath = ()) -> list[KeyPath | Tables]:
    if path not in BLOCK_LISTS:
        raise SdlaError(f"{path!r} holds no blocks", code="argument.option")
    return [(path, k) for k in range(len(tables.get(path, []))) if (path, k) != without]


def add_block(tables: Tables, path: str, position: int) -> Tables:
    """Put in a block, or an aggressor, whose file is yet to be chosen."""
    block: Tables = {"file": BLANK}
    if path == "aggressor":
        block |= {"at": [*list_points(tables)][-1], "source": {}}
    entries = _entries(tables, path)
    entries.insert(position, block)
    return _rearrange(tables, {path: entries})


def move_block(tables: Tables, keys: KeyPath, path: str, position: int) -> Tables:
    """Move a block so that it has this `position` in this path."""
    lists = {own: _entries(tables, own, without=keys) for own in (keys[0], path)}
    lists[path].insert(position, keys)
    return _rearrange(tables, lists)


def remove_block(tables: Tables, keys: KeyPath) -> Tables:
    """Take a block out. Its test points move to the plane that is left in its place."""
    (path, position), names = keys, block_names(tables)
    if path == "aggressor":
        tables = (
            with_value(tables, ("com", "aggressors", names[keys]), None)
            if "com" in tables
            else tables
        )
    else:
        plane = "rx.in" if path == "embed" else "probe.in" if "probe" in tables else "scope.in"
        if (path, position + 1) in names:
            plane = f"{names[path, position + 1]}.in"
        elif position:
            plane = f"{names[path, position - 1]}.out"
        tables = _follow_planes(tables, dict.fromkeys(_renamed_planes({names[keys]: ""}), plane))
        if plane == "probe.in" and find_key(tables, ("probe", "at"))[1] == plane:
            tables = with_value(tables, ("probe", "at"), None)
    return _rearrange(tables, {path: _entries(tables, path, without=keys)})


def add_point(tables: Tables, plane: str) -> tuple[Tables, str]:
    """Place a test point, in the order of the signal. Return the tables and its name."""
    planes, points = list_planes(tables), [*tables.get("test_points", {}).items()]
    if plane not in planes:
        raise SdlaError(f"there is no plane {plane!r}", code="argument.option")
    name = _unused_name(plane.replace(".", "_"), dict(points))
    later = planes[planes.index(plane) + 1 :]
    position = next((k for k, (_, own) in enumerate(points) if own in later), len(points))
    points.insert(position, (name, plane))
    if len(points) == 1:  # until now the plane was a test point of its own name
        tables = _rename_keys(tables, ("limits",), {plane: name})
    return _with_point_at_rx(tables | {"test_points": dict(points)}), name


def _with_point_at_rx(tables: Tables) -> Tables:
    """Give the receiver and the statistical eye the test point that they take by default."""
    is_needed = any("at" not in tables[k] for k in ("receiver", STATISTICAL_EYE) if k in tables)
    has_one = "rx.in" in list_points(tables).values()
    return add_point(tables, "rx.in")[0] if is_needed and not has_one else tables


def rename_point(tables: Tables, old: str, new: str) -> Tables:
    """Rename a test point, and all that refers to it."""
    figures = find_key(tables, ("limits",))[0].keys({})
    if not new:
        raise SdlaError("a test point needs a name", code="settings.invalid")
    if new != old and new in (*tables["test_points"], EQUALIZED, *figures):
        raise SdlaError(f"the name {new!r} is taken", code="settings.invalid")
    return _replace_references(_rename_keys(tables, ("test_points",), {old: new}), {old: new})
