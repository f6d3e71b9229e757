"""A link's built-in receiver, and what an IBIS-AMI one shares with it."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.cdr.settings import ClockSettings
from sdla_xr.core.diagnostics import Choice, record_choices
from sdla_xr.core.errors import SdlaError, located, suggest
from sdla_xr.io.waveform import read_waveform
from sdla_xr.link.config import LinkTables, MeasureTable, ReceiverTable, SourceTable
from sdla_xr.link.file_cache import FileCache
from sdla_xr.link.filters.designer import FilterDesigner
from sdla_xr.receiver.settings import ReceiverSettings


def default_mode(modes: Sequence[str]) -> str:
    """Return the mode that is used if a table names none."""
    return "diff" if "diff" in modes else modes[0]


def select_mode(v: xr.DataArray, mode: str | None, table_name: str) -> xr.DataArray:
    """Return one mode of the test points: by default the differential one, or the only one."""
    modes = v["mode"].values.tolist()
    mode = mode or default_mode(modes)
    if mode not in modes:
        raise SdlaError(
            f"{table_name}.mode: this link has no mode {mode!r}. {suggest(mode, modes)}",
            code="link.no_mode",
            place=f"{table_name}.mode",
        )
    v = v.sel(mode=mode)
    v.attrs = {"units": "V"}  # `drop_attrs` would copy the samples
    return v


def known_signalling(
    source: SourceTable | None, *tables: ReceiverTable | MeasureTable | None
) -> dict[str, Any]:
    """Return `symbol_rate` and `levels`, each from the first table that sets it, or the source."""
    known: dict[str, Any] = {}
    if source is not None:
        given = source.model_extra or {}
        known = {"levels": source.level_count} if source.level_count > 2 else {}
        known |= {k: given[k] for k in ("symbol_rate", "levels") if np.isscalar(given.get(k))}
    for table in reversed(tables):
        for key in ("symbol_rate", "levels"):
            if table and key in table.model_fields_set and getattr(table, key) is not None:
                known[key] = getattr(table, key)
    return known


def channel_taps(designer: FilterDesigner, plane: str, mode: str | None) -> xr.DataArray:
    """Return the FIR taps from the Tx's voltage into a matched load to one mode of `plane`."""
    from_source = copy.copy(designer)
    changes = {"source": SourceTable.model_construct(), "test_points": {plane: plane}}
    from_source.tables = designer.tables.model_copy(update=changes)
    from_source.channels = ["a"] if designer.lines == 1 else ["diff"]
    taps = from_source.stack_taps(from_source.design_points())["taps"]
    return select_mode(taps, mode, "receiver").isel(test_point=0, channel=0)


def load_external_clock(clock: ClockSettings, cache: FileCache) -> ClockSettings:
    """Return the settings with an external clock's waveform in place of its file name."""
    if not isinstance(clock.source, str):
        return clock
    return clock.model_copy(update={"source": read_waveform(cache.path(clock.source))})


def receive_test_point(
    tables: LinkTables, cache: FileCache, waveforms: xr.Dataset, *, strict: bool = True
) -> xr.Dataset:
    """Run the built-in receiver. If `strict`, no lock is an error unless there is a sweep."""
    from sdla_xr.receiver.receive import receive

    table = tables.receiver
    assert table is not None
    point = tables.receiver_point
    v = select_mode(waveforms["v"].sel(test_point=point), table.mode, "receiver")
    signalling = known_signalling(tables.source, table, tables.measure)
    settings = {key: getattr(table, key) for key in ReceiverSettings.model_fields} | signalling
    with located("receiver"):
        settings["clock"] = load_external_clock(table.clock, cache)
        result = receive(v, **settings, strict=strict)
        return record_choices(result, *receiver_point_choices(tables))


def receiver_point_choices(tables: LinkTables) -> list[Choice]:
    """Return the choice of the receiver's test point, unless the link names it."""
    if tables.receiver is None or tables.receiver.at is not None:
        return []
    point = tables.receiver_point
    return [Choice("link.receiver_point", f"receiver: at {point!r}", test_point=point)]
