"""SNDR, output jitter and TDECQ at a link's test points, as part of its measurements."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from sdla_xr.core.diagnostics import read_choices, record_choices
from sdla_xr.core.errors import located
from sdla_xr.dsp.prbs import pattern_levels
from sdla_xr.io.waveform import read_waveform
from sdla_xr.link.config import EQUALIZED, LinkTables, MeasureTable
from sdla_xr.link.config.transmitter_tables import (
    TRANSMITTER_TABLES,
    OutputJitterTable,
    SndrTable,
    TdecqTable,
)
from sdla_xr.link.file_cache import FileCache
from sdla_xr.link.receiver import load_external_clock, select_mode
from sdla_xr.measure.limits import TRANSMITTER_FIGURES

AnyTable = SndrTable | OutputJitterTable | TdecqTable

# The eye and the jitter have these names too, for what they measure in another way.
_RENAMED = {"rlm": "tx_rlm", "eoj": "tx_eoj", "level": "tx_level"}


def _requests(tables: LinkTables) -> Iterator[tuple[str, AnyTable, list[str]]]:
    """Yield the key, table and test points of each measurement that is asked for or has a limit."""
    measured = [point for point in tables.measured_points if point != EQUALIZED]
    limits = tables.limits_by_point
    for key, names in TRANSMITTER_FIGURES.items():
        wanted = {p for p, own in limits.items() if any(getattr(own, name) for name in names)}
        if table := getattr(tables.measure, key, None):
            at = measured if table.at is None else table.at
            wanted |= {tables.find_test_point(name, f"measure.{key}.at") for name in at}
        if points := [point for point in measured if point in wanted]:
            yield key, table or TRANSMITTER_TABLES[key](), points


def default_levels(tables: LinkTables) -> dict[str, int]:
    """Return the eye's `levels` as the transmitter's test pattern implies them, if there is one."""
    for _, table, _ in _requests(tables):
        pattern = getattr(table, "pattern", "auto")
        return {"levels": 4 if pattern == "auto" else pattern_levels(pattern)}
    return {}


def add_transmitter_figures(
    figures: xr.Dataset,
    tables: LinkTables,
    cache: FileCache,
    waveforms: xr.Dataset,
    symbol_rate: float | None,
) -> xr.Dataset:
    """Return the measurements with the transmitter's. These are NaN at the other test points."""
    measure = tables.measure or MeasureTable()
    for key, table, points in _requests(tables):
        v = select_mode(waveforms["v"].sel(test_point=points), measure.mode, "measure")
        with located(f"measure.{key}"):
            if clock := table.clock or measure.clock:
                table = table.model_copy(update={"clock": load_external_clock(clock, cache)})
            result = _measure(v, symbol_rate, table, cache)
        own = _as_measurements(result, key, figures["test_point"].values)
        choices = [choice.about(key).at(*points) for choice in read_choices(result)]
        figures = record_choices(figures.merge(own, compat="override", join="exact"), *choices)
    return figures


def _measure(
    v: xr.DataArray, symbol_rate: float | None, table: AnyTable, cache: FileCache
) -> xr.Dataset:
    from sdla_xr.standards.transmitter.output_jitter import measure_output_jitter
    from sdla_xr.standards.transmitter.sndr import measure_sndr
    from sdla_xr.standards.transmitter.tdecq import measure_tdecq

    noise = table.instrument_noise
    if isinstance(table, OutputJitterTable):
        return measure_output_jitter(v, symbol_rate, table, noise, strict=False)
    if isinstance(table, TdecqTable):
        return measure_tdecq(v, symbol_rate, table, noise, strict=False)
    reference = None
    if table.reference:
        reference = read_waveform(cache.path(table.reference))["v"].squeeze(drop=True)
    return measure_sndr(v, symbol_rate, table, noise, reference, strict=False)


def _as_measurements(result: xr.Dataset, key: str, points: np.ndarray) -> xr.Dataset:
    """Return a result along all the test `points`, with names that no other measurement has."""
    from sdla_xr.standards.transmitter.sweep import CAPTURE_VARIABLES

    fill = {name: variable.fill for name, variable in CAPTURE_VARIABLES.items()}
    fill["reason"] = "not measured at this test point"
    result = result.drop_vars("plane", errors="ignore").reindex(test_point=points, fill_value=fill)
    for name, variable in CAPTURE_VARIABLES.items():  # filling may turn text into objects
        result[name] = result[name].astype(variable.dtype)
    names = {name: f"{key}_{name}" for name in CAPTURE_VARIABLES}
    return result.rename(names | {old: new for old, new in _RENAMED.items() if old in result})
