"""What kind of part a network of a result is, from the link's tables in plain form."""

import xarray as xr

from sdla_xr.link.config.plain_parts import PlainTable, expand_part, is_probe, named_blocks

_RESPONSE_MODELS = ("fir", "pole_zero", "scope_response")


def network_table(tables: PlainTable, name: str, network: xr.Dataset) -> PlainTable:
    """Return the table of the probe or the block that `network` is; empty for any other part."""
    if network.attrs.get("path") == "probe":
        return expand_part(tables.get("probe")) | {"probe": True}
    return (named_blocks(tables, "deembed") | named_blocks(tables, "embed")).get(name, {})


def is_active(table: PlainTable) -> bool:
    """Return whether the part is a probe or a response, which need not be passive or reciprocal."""
    files = table.get("file", [])
    files = files if isinstance(files, list) else [files]
    return (
        is_probe(table)
        or "transfer" in table
        or table.get("model") in _RESPONSE_MODELS
        or any(str(file).lower().endswith(".flt") for file in files)
        or any(is_active(expand_part(part)) for part in table.get("parts", {}).values())
    )
