"""Running a link: from its waveform to the tree that becomes the archive."""

from pathlib import Path

import xarray as xr

from sdla_xr.core.diagnostics import (
    choice_attrs,
    read_choices,
)
from sdla_xr.core.parallel import one_blas_thread
from sdla_xr.core.schema import Data
from sdla_xr.core.worker_pool import use_pool
from sdla_xr.io.archive import VERSION_ATTRS
from sdla_xr.link import front_end, inputs
from sdla_xr.link.archived_networks import archived_networks
from sdla_xr.link.cluster_sweep import apply_by_point, process_on_cluster, sweep_for_cluster
from sdla_xr.link.config import LinkTables
from sdla_xr.link.crosstalk import add_aggressors
from sdla_xr.link.file_cache import FileCache
from sdla_xr.link.keep import needed_modes, select_kept
from sdla_xr.link.measurements import receive_and_measure
from sdla_xr.link.strobe import STROBE, strobe_at_test_points
from sdla_xr.link.sweep_workers import start_workers
from sdla_xr.waveform.filtering import apply


@one_blas_thread()
def run_link(
    tables: LinkTables,
    cache: FileCache,
    wave: Data | None,
    is_own_wave: bool,
    filters: xr.Dataset | None,
) -> xr.DataTree:
    """Return the link's result for `wave`, which is its own or else the caller's.

    It is None for a [source] in a link with IBIS-AMI models, which decide what that sends.
    """
    if tables.ami_models:
        from sdla_xr.link.ami.gather import gather_files, gather_groups
        from sdla_xr.link.ami.run import run_hops

        hops = run_hops(tables, cache, wave, is_own_wave, filters)
        groups, link_files = gather_groups(tables, hops), gather_files(hops, cache)
        groups |= receive_and_measure(tables, cache, groups)
    else:
        assert wave is not None
        groups, link_files = _run_signal_chain(tables, cache, wave, is_own_wave, filters)
    if tables.statistical_eye and tables.ami_models:
        from sdla_xr.link.ami.statistical import ami_statistical_eye

        groups["statistical_eye"] = ami_statistical_eye(tables, hops)
    elif tables.statistical_eye:
        from sdla_xr.link.statistical_eye import link_statistical_eye

        lines = 2 if "diff" in groups["filters"]["mode"] else 1
        groups["statistical_eye"] = link_statistical_eye(tables, cache, lines).eye

    if tables.com:
        from sdla_xr.link.com import link_com

        margin = link_com(tables, cache)
        groups["com"], link_files = margin.result, [*link_files, *margin.files]

    files = _waveform_files(tables, cache) if is_own_wave else []
    files += [*link_files, *_clock_files(tables, cache)]
    return _make_tree(tables, groups, cache.checksums(files))


def _run_signal_chain(
    tables: LinkTables,
    cache: FileCache,
    wave: Data,
    is_own_wave: bool,
    filters: xr.Dataset | None,
) -> tuple[dict[str, xr.Dataset], list[Path]]:
    """Return the groups of a link with no IBIS-AMI model, and the files of its blocks."""
    designer, v = front_end.prepare_design(tables, cache, wave, is_own_wave)
    with start_workers(designer, v) as workers:  # they start while the filters are designed
        filters = front_end.filters_for(designer, v, filters)
        v = front_end.check_bandwidth(designer, filters, v, is_own_wave)
        used_filters = filters.sel(mode=needed_modes(tables, filters["mode"].values.tolist()))
        sweep = sweep_for_cluster(tables, filters, v)
        waveforms = apply_by_point(used_filters, v, sweep) if sweep else apply(used_filters, v)
        waveforms, aggressor_files = add_aggressors(tables, cache, waveforms, filters)
        groups = front_end.result_groups(designer, filters, v, waveforms)
        if (strobe := strobe_at_test_points(filters, wave)) is not None:
            groups[STROBE] = strobe
        if sweep:
            groups |= process_on_cluster(tables, cache, groups, sweep)
        else:
            with use_pool(workers):
                groups |= receive_and_measure(tables, cache, groups)
    return groups, [*designer.files, *aggressor_files]


def run_without_waveform(tables: LinkTables, cache: FileCache) -> xr.DataTree:
    """Return the result of a link that has only a statistical eye, COM, or both."""
    groups, networks, files = {}, {}, list[Path]()
    if tables.com:
        from sdla_xr.link.com import link_com

        groups["com"], designer, last_frequency, files = link_com(tables, cache)
        networks = archived_networks(designer, last_frequency)
    if tables.statistical_eye:
        from sdla_xr.link.statistical_eye import link_statistical_eye

        groups["statistical_eye"], victim, eye_files = link_statistical_eye(tables, cache)
        networks |= archived_networks(victim.designer, float(victim.filters["stopband"].max()))
        files += eye_files
    groups |= {f"networks/{name}": network for name, network in networks.items()}
    return _make_tree(tables, groups, cache.checksums(files))


def _waveform_files(tables: LinkTables, cache: FileCache) -> list[Path]:
    if tables.acquisition.scope:
        return []
    tables_of_inputs = tables.acquisition.all_inputs.values()
    return [path for table in tables_of_inputs for path in inputs.input_files(table, cache)]


def _clock_files(tables: LinkTables, cache: FileCache) -> list[Path]:
    clocks = [table.clock for table in (tables.receiver, tables.measure) if table and table.clock]
    names = [clock.source for clock in clocks if isinstance(clock.source, str)]
    names = [name for name in names if name != STROBE]
    if tables.measure and isinstance(tables.measure.bursts.gate, str):
        names.append(tables.measure.bursts.gate)
    return [cache.path(name) for name in names]


def _make_tree(
    tables: LinkTables, groups: dict[str, xr.Dataset], checksums: list[str]
) -> xr.DataTree:
    # The filters already list the networks' choices, under each block's name.
    top_level = [group for name, group in groups.items() if "/" not in name]
    choices = [choice for group in top_level for choice in read_choices(group)]
    result = xr.DataTree.from_dict(select_kept(tables.keep, groups))
    result.attrs = {**VERSION_ATTRS, "inputs": "\n".join(checksums), **choice_attrs(choices)}
    return result
