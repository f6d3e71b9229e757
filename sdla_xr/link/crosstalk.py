"""Aggressors: other signals that reach a test point through a coupling network."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from sdla_xr.core.diagnostics import Choice, read_choices, record_choices
from sdla_xr.core.errors import SdlaError, located
from sdla_xr.core.schema import as_waveform
from sdla_xr.core.sweep import Sweep
from sdla_xr.core.time_axis import TimeAxis, time_axis
from sdla_xr.core.units import si
from sdla_xr.link import inputs
from sdla_xr.link.config import AggressorTable, InputTable, LinkTables
from sdla_xr.link.file_cache import FileCache
from sdla_xr.link.filters.designer import FilterDesigner
from sdla_xr.waveform.deskew import deskew
from sdla_xr.waveform.filtering import apply
from sdla_xr.waveform.resample import resample_time

if TYPE_CHECKING:
    from sdla_xr.link.ami.aggressors import HopAggressors

# The n-th synthetic aggressor skips n times this many symbols, so that one with the victim's
# pattern is not in step with it. A prime, so that it is no multiple of a short pattern's length.
SKIPPED_SYMBOLS = 1237
# Its default seed is this plus n, so that its noise and jitter differ from the victim's.
FIRST_SEED = 1000

_WAVEFORM_DIMS = ("test_point", "mode", "time")


def add_aggressors(
    tables: LinkTables,
    cache: FileCache,
    waveforms: xr.Dataset,
    victim_filters: xr.Dataset,
    models: "HopAggressors | None" = None,
) -> tuple[xr.Dataset, list[Path]]:
    """Add each aggressor at its test point. Return the waveforms, and the files that were read.

    In a link with IBIS-AMI models, `models` gives the analog ends and runs each aggressor's Tx.
    """
    axis, files = time_axis(waveforms), list[Path]()
    channels = ["diff"] if "diff" in victim_filters["mode"] else ["a"]
    for number, (name, table) in enumerate(tables.blocks("aggressor").items(), 1):
        point = tables.find_test_point(table.at, name)
        with located(f"aggressor {name!r}"):
            coupling = coupling_link(tables, name, point)
            coupling = models.coupling_link(name, coupling) if models else coupling
            designer = FilterDesigner(coupling, cache, axis.step, channels)
            filters = designer.filters()
            signal = _aggressor_signal(table, cache, axis, filters, number, name, models)
            in_modes = filters.sel(mode=waveforms["mode"].values)
            coupled = apply(in_modes, signal.assign_coords(channel=channels))
            if tables.filters.delay == "remove" and table.source is None:
                coupled = _advance(
                    coupled, victim_filters["delay"].sel(test_point=point, drop=True)
                )
            coupled, is_true_time = _cut_to_axis(coupled, axis, is_captured=table.source is None)
            waveforms = _add_at_point(waveforms, coupled["v"], point, table)
        files += designer.files
        if isinstance(table.waveform, InputTable):
            files += inputs.input_files(table.waveform, cache)
        timing = "at its true time" if is_true_time else "with no set timing to the victim"
        text = f"added at {point!r}, {timing}"
        waveforms = record_choices(
            waveforms,
            *(choice for choice in read_choices(filters) if choice.values.get("subject") == name),
            Choice("link.aggressor", text, test_point=point, true_time=is_true_time).about(name),
        )
    return waveforms, files


def coupling_link(tables: LinkTables, name: str, point: str) -> LinkTables:
    """Return a link that holds only the aggressor's network, between 50 ohm ends."""
    block = tables.blocks("aggressor")[name].model_copy(update={"name": name})
    return LinkTables(
        test_points={point: "rx.in"},
        bandwidth=tables.bandwidth,
        filters=tables.filters.model_copy(update={"delay": "keep"}),
    ).model_copy(update={"embed": [block]})


def _add_at_point(
    waveforms: xr.Dataset, coupled: xr.DataArray, point: str, table: AggressorTable
) -> xr.Dataset:
    v = waveforms["v"]
    added = coupled.isel(test_point=0, drop=True).astype(v.dtype)
    # This checks the dimensions that both have. Along one that `sweep` names, labels may differ.
    to_match = added.drop_vars(table.sweep, errors="ignore") if table.sweep else added
    Sweep({"the victim": v, "the aggressor": to_match}, core=_WAVEFORM_DIMS)
    weight = (v["test_point"] == point).astype(v.dtype) * (0.0 if table.bypass else table.coupling)
    total = v.variable + added.variable * weight.variable.astype(v.dtype)
    total = total.transpose(..., *_WAVEFORM_DIMS)
    total.attrs = v.attrs
    labels = {name: c.variable for name, c in added.coords.items() if name not in v.coords}
    return waveforms.assign(v=total).assign_coords(labels)


def _aggressor_signal(
    table: AggressorTable,
    cache: FileCache,
    axis: TimeAxis,
    filters: xr.Dataset,
    number: int,
    name: str,
    models: "HopAggressors | None",
) -> xr.Dataset:
    """Return the signal before its coupling network, on the victim's sample instants."""
    if table.source is not None:
        given = table.source.model_extra or {}
        fastest = float(xr.DataArray(given["symbol_rate"]).max())
        overrides = {
            "sample_interval": axis.step,
            "symbols": math.ceil((axis.size + filters.sizes["lag"]) * axis.step * fastest)
            + SKIPPED_SYMBOLS * number,
            "seed": given.get("seed", FIRST_SEED + number),
        }
        if models:
            wave = models.synthesize(name, filters, **overrides)
        else:
            wave = inputs.synthesize_source(table.source, f"{name}_source", **overrides)
    elif isinstance(table.waveform, InputTable):
        wave = inputs.read_input(table.waveform, cache)
    else:
        assert table.waveform is not None
        wave = as_waveform(table.waveform).to_dataset(name="v")
    v = as_waveform(wave)
    if v.sizes.get("channel", 1) != 1:
        raise SdlaError(
            "its waveform must have one channel: the differential signal, or that of one line",
            code="link.channels",
        )
    v = v if "channel" in v.dims else v.drop_vars("channel", errors="ignore").expand_dims("channel")
    start = axis.start - math.ceil((axis.start - time_axis(v).start) / axis.step) * axis.step
    return resample_time(v, axis.step, start=start)


def _advance(coupled: xr.Dataset, delay: xr.DataArray) -> xr.Dataset:
    """Move the aggressor earlier by the delay that was removed from its victim."""
    axis = time_axis(coupled)
    whole_samples = round(float(delay.mean()) / axis.step) * axis.step
    moved = coupled.assign_coords(axis._replace(start=axis.start - whole_samples).coords())
    return deskew(moved, delay - whole_samples)


def _cut_to_axis(coupled: xr.Dataset, axis: TimeAxis, is_captured: bool) -> tuple[xr.Dataset, bool]:
    """Return as many samples as the victim has, and whether they are those of the same time."""
    own = time_axis(coupled)
    if own.size < axis.size:
        raise SdlaError(
            f"its waveform lasts {si(own.size * own.step, 's')} after filtering, but the test "
            f"point lasts {si(axis.size * axis.step, 's')}; give a longer one",
            code="waveform.too_short",
        )
    first = round((axis.start - own.start) / axis.step)
    if is_captured and 0 <= first <= own.size - axis.size:
        return coupled.isel(time=slice(first, first + axis.size)), True
    return coupled.isel(time=slice(own.size - axis.size, None)), False
