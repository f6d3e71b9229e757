"""From a link's waveform to its test points: the filters, their check, and the result's groups."""

import numpy as np
import xarray as xr

from sdla_xr.core.diagnostics import (
    Choice,
    collect_warnings,
    issue_warning,
    read_warnings,
    record_choices,
    warn,
)
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.schema import Data, as_waveform
from sdla_xr.core.sweep import Sweep, rename_clashes
from sdla_xr.core.time_axis import time_axis
from sdla_xr.link import inputs
from sdla_xr.link.archived_networks import archived_networks
from sdla_xr.link.config import CHANNEL_SETS, LinkTables
from sdla_xr.link.file_cache import FileCache
from sdla_xr.link.filters.bandwidth_loss import BandwidthLoss
from sdla_xr.link.filters.designer import FilterDesigner
from sdla_xr.link.filters.error_estimate import estimate_error
from sdla_xr.link.filters.slow_tail import tail_limit
from sdla_xr.link.sweep import RESULT_NAMES
from sdla_xr.waveform.filtering import take_channels
from sdla_xr.waveform.resample import upsample


def design_filters(
    tables: LinkTables,
    cache: FileCache,
    wave: Data,
    is_own_wave: bool = True,
    filters: xr.Dataset | None = None,
) -> tuple[FilterDesigner, xr.DataArray, xr.Dataset]:
    """Return the designer, the waveform as the filters take it, and those: new, or the caller's."""
    designer, v = prepare_design(tables, cache, wave, is_own_wave)
    return designer, v, filters_for(designer, v, filters)


def prepare_design(
    tables: LinkTables, cache: FileCache, wave: Data, is_own_wave: bool
) -> tuple[FilterDesigner, xr.DataArray]:
    """Return the designer, and the waveform as the filters take it."""
    designer, v = set_up_designer(tables, cache, wave)
    if not is_own_wave:
        v = inputs.prepare_given_waveform(v, designer.channels, tables.acquisition)
    return designer, v


def filters_for(designer: FilterDesigner, v: xr.DataArray, given: xr.Dataset | None) -> xr.Dataset:
    """Return the `given` filters after checking them, or else new ones."""
    if given is not None:
        return _reuse(given, designer.sweep)
    return designer.filters(tail_limit(v.sizes["time"]))


def check_bandwidth(
    designer: FilterDesigner,
    filters: xr.Dataset,
    v: xr.DataArray,
    is_own_wave: bool,
    only_plane: str | None = None,
) -> xr.DataArray:
    """Warn if an automatic band removes signal, on any plane or on `only_plane`. Return `v`."""
    if not designer.tables.automatic_bandwidth:
        return v
    loss = BandwidthLoss.from_filters(designer, filters)
    if only_plane:
        loss = loss._replace(
            gain=loss.gain * np.equal([*designer.tables.points.values()], only_plane)[:, None]
        )
    if v.chunks and not is_own_wave:  # the caller's lazy data must stay uncomputed
        return loss.check_when_computed(v)
    loss.check(v)
    return v


def result_groups(
    designer: FilterDesigner, filters: xr.Dataset, v: xr.DataArray, waveforms: xr.Dataset
) -> dict[str, xr.Dataset]:
    """Return the groups of the test points' `waveforms`, the filters and the networks."""
    options = designer.tables.filters
    if options.upsample > 1:
        waveforms = upsample(waveforms, options.upsample, float(filters["passband"].max()))
    if options.error_estimate:
        waveforms = waveforms.assign(
            estimate_error(designer, filters, v, tail_limit(v.sizes["time"]))
        )
    groups = {"waveforms": waveforms, "filters": filters}
    for name, network in archived_networks(designer, float(filters["stopband"].max())).items():
        groups[f"networks/{name}"] = network
    return groups


def set_up_designer(
    tables: LinkTables, cache: FileCache, wave: Data
) -> tuple[FilterDesigner, xr.DataArray]:
    """Return the filter designer for this waveform, and the waveform with its channel names."""
    v = rename_clashes(as_waveform(wave), RESULT_NAMES - {"channel", "time", "mode", "test_point"})
    designer = FilterDesigner(tables, cache, time_axis(v).step, _input_channels(tables, v))
    labels = _channel_labels(v)
    if designer.channels == ["diff"] and not tables.source and labels in (["a"], ["b"], ["common"]):
        warn(
            "link.leg_as_diff",
            f"the waveform is labelled {labels[0]!r}, but a link of pairs takes a single channel "
            "as A - B. Give both legs, or label it 'diff'",
            label=labels[0],
        )
    v, choices = take_channels(v, designer.channels)
    return designer, v if tables.source else record_choices(v, *choices)


def _channel_labels(v: xr.DataArray) -> list[str]:
    labels = v.coords.get("channel", v.coords.get("mode"))
    return [] if labels is None else sorted(str(name).lower() for name in labels.values.ravel())


def _input_channels(tables: LinkTables, v: xr.DataArray) -> list[str] | int:
    """Return the link's input channels, or their number if nothing names them."""
    if tables.acquisition.inputs:
        return list(tables.acquisition.inputs)
    if "channel" not in v.dims and "mode" in v.dims:
        modes = v["mode"].values.tolist()
        return next((names for names in CHANNEL_SETS if set(names) <= set(modes)), 1)
    names = _channel_labels(v)
    if names in (["a", "b"], ["diff"]):
        return names
    if v.sizes.get("channel", 1) > 2:
        raise SdlaError(
            f"a link takes one channel or two, but the waveform has {names}; "
            "choose with .sel(channel=[...])",
            code="link.channels",
        )
    return v.sizes.get("channel", 1)


def _reuse(filters: xr.Dataset | xr.DataTree, sweep: Sweep) -> xr.Dataset:
    """Check the caller's filters, and carry their warnings into the result."""
    dataset = filters.to_dataset() if isinstance(filters, xr.DataTree) else filters
    if not isinstance(dataset, xr.Dataset) or "passband" not in dataset:
        raise SdlaError(
            "filters must be the whole Dataset from link.filters(); for other filters use "
            ".sdla.apply()",
            code="argument.type",
        )
    if dict(dataset["passband"].sizes) != sweep.sizes:
        raise SdlaError(
            f"these filters sweep {dict(dataset['passband'].sizes)}, but the link sweeps "
            f"{sweep.sizes}. For a part of the sweep, use filters.sdla.apply(wave)",
            code="sweep.mismatch",
        )
    # Quietly, because the user saw them when the filters were designed.
    with collect_warnings(quiet=True):
        for warning in read_warnings(dataset):
            issue_warning(warning)
    choice = Choice("link.filters_reused", "filters: given, and not designed again from this link")
    return record_choices(dataset, choice)
