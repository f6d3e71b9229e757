"""The Bursts view: the data and the strobe with each burst, the eye, and setup and hold."""

from dataclasses import replace

import numpy as np
import xarray as xr

from sdla_xr.viz.charts.bursts import burst_boxes, setup_hold_chart
from sdla_xr.viz.charts.chart import TIME, Chart, Span, extent
from sdla_xr.viz.charts.style import GUIDE
from sdla_xr.viz.charts.traces import Indexers
from sdla_xr.viz.charts.waveforms import WaveformTraces
from sdla_xr.viz.dashboard.cards import CardRow, ViewRequest
from sdla_xr.viz.dashboard.results import DashboardResults, at_sweep_point
from sdla_xr.viz.dashboard.views.eyes import eye_card, select_measured_point
from sdla_xr.viz.dashboard.views.tables import figure_table
from sdla_xr.viz.dashboard.views.waveforms import WaveformRecord, records_chart, waveform_sources

_FIGURES = (
    *("burst_count", "write_bursts", "read_bursts", "self_clocked_bursts"),
    *("setup", "hold", "eye_height", "eye_width"),
)
# For legibility: the first view has this many bursts, and this fraction of them as a margin.
_FIRST_BURSTS, _MARGIN = 4, 0.06
_DATA_COLOUR = "#1b2430"  # the boxes have the palette's first colours


def bursts_view(results: DashboardResults, request: ViewRequest) -> list[CardRow]:
    """Show where one test point's bursts lie, its eye, and its setup and hold times."""
    point = select_measured_point(results, request)
    sweep_point = request.select_sweep_point(results.sweep)
    figures = at_sweep_point(results.measurements(point), sweep_point).squeeze("test_point")
    charts = [eye_card(results, point, sweep_point)]
    if "setups" in figures:
        charts.append(setup_hold_chart(figures))
    results.measure(results.measured_points)
    table = figure_table(results, results.measured_points, sweep_point, _FIGURES)
    if "burst_start" not in figures:
        table.notes.append("To see where the bursts lie, set bursts = true in [measure].")
    return [
        CardRow(_record_cards(results, request, figures, sweep_point), height=170),
        CardRow(charts, height=200, widths=(2, 3)[: len(charts)]),
        CardRow([table]),
    ]


def _record_cards(
    results: DashboardResults, request: ViewRequest, figures: xr.Dataset, sweep_point: Indexers
) -> list[Chart]:
    """Chart the data and any strobe, with a box around each burst; nothing without a waveform."""
    point, mode = str(figures["test_point"].item()), str(figures["mode"].item())
    if results.v is None or mode not in results.modes:
        return []
    sources = waveform_sources(results, [point], mode, sweep_point)
    records = [WaveformRecord("data", _DATA_COLOUR, one, point) for one in sources.values()]
    if not records:
        return []
    if results.strobe is not None and point in results.points:
        v = results.strobe.isel(sweep_point, missing_dims="ignore")
        strobe = results.cached(("strobe",), sweep_point, lambda: WaveformTraces(v))
        records.insert(0, WaveformRecord("strobe", GUIDE, strobe, point))
    names = {f"burst_{name}": name for name in ("start", "stop", "direction")}
    bursts = figures[list(names)].rename(names).compute() if "burst_start" in figures else None
    first_view = _first_bursts(bursts)
    if first_view and request.select("span", ["first bursts", "whole record"]) == "whole record":
        first_view = None
    chart = records_chart(records, request, first_view, bool(results.sweep))
    if bursts is not None:
        low, high = extent([trace.y for trace in chart.traces], _MARGIN / 2)
        chart.traces += burst_boxes(bursts, low, np.full(bursts.sizes["burst"], high))
        chart.y = chart.y.with_span(extent([np.array([low, high])], _MARGIN / 2))
    return [replace(chart, title="Bursts")]


def _first_bursts(bursts: xr.Dataset | None) -> Span | None:
    """Return the span of the first few bursts in ns, or None if there are no more than those."""
    if bursts is None or np.isfinite(bursts["start"].values).sum() <= _FIRST_BURSTS:
        return None
    ends = [bursts[name].values[:_FIRST_BURSTS] * TIME.scale for name in ("start", "stop")]
    return extent(ends, _MARGIN)
