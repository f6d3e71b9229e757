"""Reading blocks and probes from a link's tables in plain form, which need not be valid."""

from typing import Any

from sdla_xr.link.config.part_tables import is_bare_impedance

PlainTable = dict[str, Any]
# The keys and list positions that lead to a value.
KeyPath = tuple[Any, ...]


def expand_part(part: Any) -> PlainTable:
    """Return a part's table, which may have been given as a bare file or impedance."""
    if isinstance(part, dict) and isinstance(part.get("model"), str):
        return part | {"model": part["model"].lower()}
    if part is None or isinstance(part, dict):
        return part or {}
    return {"file" if isinstance(part, str) and not is_bare_impedance(part) else "impedance": part}


def named_blocks(tables: PlainTable, path: str) -> dict[str, PlainTable]:
    """Return the tables of the blocks in a path such as "embed", by name."""
    blocks = map(expand_part, tables.get(path, []))
    return {block.get("name") or f"{path}{k}": block for k, block in enumerate(blocks, 1)}


def is_probe(table: PlainTable) -> bool:
    """Return whether the part is a probe."""
    return bool(table.get("probe")) or table.get("model") in ("probe", "sma_probe")
