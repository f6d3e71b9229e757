"""The Filters view."""

from dataclasses import replace

import xarray as xr

from sdla_xr.viz.charts.chart import Chart
from sdla_xr.viz.charts.filters import OPPOSITE_MODE, filter_chart, select_drive
from sdla_xr.viz.charts.peak_detect import decimate_around
from sdla_xr.viz.charts.style import join_notes
from sdla_xr.viz.charts.traces import Indexers
from sdla_xr.viz.dashboard.cards import CardRow, ViewRequest
from sdla_xr.viz.dashboard.results import DashboardResults, at_sweep_point
from sdla_xr.viz.dashboard.views.part_tables import filter_table
from sdla_xr.viz.dashboard.views.waveforms import mode_note

_QUANTITIES = ("magnitude", "phase", "impulse", "step")


def filters_at(results: DashboardResults, mode: str | None, sweep_point: Indexers) -> xr.Dataset:
    """Return the filters of one mode and one sweep point."""
    assert results.filters is not None
    return at_sweep_point(results.filters, sweep_point).sel(mode=mode).compute()


def filter_cards(
    results: DashboardResults, mode: str | None, sweep_point: Indexers, drive: str | None = None
) -> dict[str, Chart]:
    """Return the chart of each quantity, with the test points overlaid."""

    def make() -> dict[str, Chart]:
        filters = select_drive(filters_at(results, mode, sweep_point), drive)
        charts = {name: filter_chart(filters, name, remove_delay=True) for name in _QUANTITIES}
        for chart in charts.values():
            chart.traces = [decimate_around(trace, chart.x.span) for trace in chart.traces]
        return charts

    return results.cached(("filters", mode, drive), sweep_point, make)


def filters_view(results: DashboardResults, request: ViewRequest) -> list[CardRow]:
    """Show the filters of one mode, from the same mode or from the opposite one."""
    sweep_point = request.select_sweep_point(results.sweep)
    mode = request.select("mode", results.filter_modes, default="diff")
    filters, drive = filters_at(results, mode, sweep_point), None
    is_pair = filters.sizes["channel"] == 2
    if is_pair and request.select("input", ["direct", "cross"]) == "cross":
        drive = OPPOSITE_MODE[str(mode)]
    source = drive or (mode if is_pair else filters["channel"].item())
    path = f"{mode} from {source}" if mode_note(results, mode) else ""
    charts = [
        replace(chart, note=join_notes(path, chart.note))
        for chart in filter_cards(results, mode, sweep_point, drive).values()
    ]
    return [CardRow(charts, height=190, columns=2), CardRow([filter_table(results, filters)])]
