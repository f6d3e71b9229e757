"""Writing changed tables into the text of a link file, whose comments and order stay."""

import re
import tomllib
from collections.abc import MutableMapping
from contextlib import suppress
from typing import Any, cast

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AoT, InlineTable, Table

# tomlkit gives the comments above a header to the table before it. While the tables change, those
# comments stand below their header behind this mark, so that they move and go with their table.
_MARK = "#\ue000"
_HEADER = r"[ \t]*\[.*\n"
_ABOVE_HEADER = re.compile(rf"^((?:[ \t]*#.*\n)+)({_HEADER})", re.M)
_BELOW_HEADER = re.compile(rf"^({_HEADER})((?:{_MARK}.*\n)+)", re.M)
# The table in which a key is a name that can change, and in which the order of the keys counts.
_TEST_POINTS = "test_points"


def update_text(text: str, tables: dict[str, Any]) -> str:
    """Return `text` changed to hold these plain `tables`. What is not changed stays as written.

    A block keeps its comments when it moves or is renamed. They go when it is removed.
    """
    with suppress(TOMLKitError, tomllib.TOMLDecodeError, KeyError, ValueError):
        updated = _update(text, tables)
        read_back = tomllib.loads(updated)
        if read_back == tables and [*read_back.get(_TEST_POINTS, ())] == [
            *tables.get(_TEST_POINTS, ())
        ]:
            return updated
    # tomlkit cannot change every layout. Then the comments are kept together at the top.
    comments = re.findall(r"""^(?:[^#"'\n]|"[^"\n]*"|'[^'\n]*')*(#.*)""", text, re.M)
    return "".join(f"{comment}\n" for comment in comments) + _update("", tables)


def inline_item(value: Any) -> Any:
    """Return a plain value as tomlkit writes it on one line."""
    if isinstance(value, dict):
        pairs = (
            f"{tomlkit.key(k).as_string()} = {inline_item(v).as_string()}" for k, v in value.items()
        )
        return tomlkit.value(f"{{ {', '.join(pairs)} }}" if value else "{}")
    if isinstance(value, list):
        return tomlkit.value(f"[{', '.join(inline_item(item).as_string() for item in value)}]")
    return tomlkit.item(value)


def _update(text: str, tables: dict[str, Any]) -> str:
    def move_below(found: re.Match[str]) -> str:
        marked = "".join(_MARK + line for line in found[1].splitlines(keepends=True))
        return found[2] + marked if found.start() else found[0]  # the first are about the file

    old = tomllib.loads(text)
    text = _ABOVE_HEADER.sub(move_below, text if text.endswith("\n") or not text else text + "\n")
    document = tomlkit.parse(_arrange_points(text, tables.get(_TEST_POINTS, {})))
    blocks = _match_blocks(document, tables)
    for key in old.keys() - tables.keys():
        del document[key]
    for key, value in tables.items():
        item = document.get(key)
        if key in blocks and (item is None or isinstance(item, AoT)):
            if item is None:
                document[key] = tomlkit.aot()
            cast(AoT, document[key]).body[:] = blocks[key]
        elif isinstance(value, dict) and item is None:
            document[key] = _update_table(tomlkit.table(), value)
        else:
            _update_key(document, key, value)
    text = _BELOW_HEADER.sub(lambda m: m[2].replace(_MARK, "") + m[1], tomlkit.dumps(document))
    text = text.replace(_MARK, "")
    return text if old == tables else _space_tables(text)


def _space_tables(text: str) -> str:
    """Put one empty line ahead of each header and its comments, and none at either end."""
    header = r"(?:#.*\n)*\[\[?[A-Za-z_]"
    spaced = re.sub(rf"(?m)^([^#\n].*\n)\n*(?={header})", r"\1\n", text)
    return spaced.strip("\n") + "\n" if spaced.strip() else ""


def _update_table(table: Any, values: dict[str, Any]) -> Any:
    for key in [key for key in table if key not in values]:
        del table[key]
    for key, value in values.items():
        _update_key(table, key, value)
    return table


def _update_key(table: Any, key: str, value: Any) -> None:
    if key in table and _unwrap(table[key]) == value and not isinstance(value, dict):
        return
    item = table.get(key)
    is_inline = isinstance(item, InlineTable)
    is_table = isinstance(value, dict) and isinstance(item, MutableMapping)
    # An inline table holds no comments, and tomlkit spaces added keys badly.
    if is_table and (not is_inline or item.keys() == value.keys()):
        _update_table(item, value)
    else:
        table[key] = inline_item(value)


def _unwrap(item: Any) -> Any:
    return item.unwrap() if hasattr(item, "unwrap") else item


def _match_blocks(document: tomlkit.TOMLDocument, tables: dict[str, Any]) -> dict[str, list[Table]]:
    """Return each list of tables, made from the written ones that are most like its entries."""
    lists = {
        key: value
        for key, value in tables.items()
        if value and isinstance(value, list) and all(isinstance(item, dict) for item in value)
    }
    new = {(key, k): item for key, items in lists.items() for k, item in enumerate(items)}
    old = {
        (key, k): table
        for key, item in document.items()
        if isinstance(item, AoT)
        for k, table in enumerate(item.body)
    }

    def likeness(pair: tuple[Any, Any]) -> tuple[bool, int, bool]:
        before, after = old[pair[0]].unwrap(), new[pair[1]]
        same = [key for key, value in after.items() if before.get(key) == value]
        return "name" in same, len(same), pair[0] == pair[1]

    matched: dict[Any, Any] = {}
    for pair in sorted(((a, b) for a in old for b in new), key=likeness, reverse=True):
        if any(likeness(pair)) and pair[1] not in matched and pair[0] not in matched.values():
            matched[pair[1]] = pair[0]
    result: dict[str, list[Table]] = {key: [] for key in lists}
    for place, values in new.items():
        table = old[matched[place]] if place in matched else tomlkit.table()
        result[place[0]].append(_update_table(table, values))
    return result


def _arrange_points(text: str, points: dict[str, str]) -> str:
    """Return the text with its test points renamed, added and ordered as `points` are."""
    document = tomlkit.parse(text)
    if not isinstance(table := document.get(_TEST_POINTS), Table) or [*table] == [*points]:
        return text
    # Each test point with the lines of comment above it, and what follows the last one.
    entries: dict[str, list[Any]] = {}
    lines: list[Any] = []
    for key, item in table.value.body:
        lines.append((key, item))
        if key is not None:
            entries[key.key], lines = lines, []
    head = [line for own in entries.values() for line in own if _MARK in line[1].as_string()]
    gone, body = [name for name in entries if name not in points], list(head)
    for name, plane in points.items():
        if name in entries:
            own = entries[name]
        elif old := next((one for one in gone if table[one] == plane), None):
            gone.remove(old)
            own = [*entries[old][:-1], (tomlkit.key(name), entries[old][-1][1])]
        else:
            own = [(tomlkit.key(name), tomlkit.item(plane))]
        body += [line for line in own if not any(line is marked for marked in head)]
    table.value.body[:] = [*body, *lines]
    return tomlkit.dumps(document)
