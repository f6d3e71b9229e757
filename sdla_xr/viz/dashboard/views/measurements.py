"""The Measurements view: every figure with its limit, or the main ones across a sweep."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from sdla_xr.viz.charts.chart import Chart, ChartAxis, ChartTrace, category_axis, extent
from sdla_xr.viz.charts.style import MASK, format_label
from sdla_xr.viz.charts.traces import make_traces
from sdla_xr.viz.dashboard.cards import CardRow, ViewRequest
from sdla_xr.viz.dashboard.results import DashboardResults
from sdla_xr.viz.dashboard.views.tables import figure_title, measurement_table, sweep_table

_TREND_AXES = (
    ChartAxis("eye_height", figure_title("eye_height"), "mV", 1e3),
    ChartAxis("eye_width", figure_title("eye_width"), "ps", 1e12),
    ChartAxis("tj", figure_title("tj"), "ps", 1e12),
)


def measurements_view(results: DashboardResults, request: ViewRequest) -> list[CardRow]:
    """Show the figures of one sweep point, or of one test point over the whole sweep."""
    points = results.measured_points
    sweep = {
        dim: labels
        for dim, labels in results.sweep.items()
        if dim in results.measurements(points[-1]).dims
    }
    if sweep and request.select("show", ["whole sweep", "one sweep point"]) == "whole sweep":
        point = request.select("test point", points, default=points[-1])
        trends = trend_charts(results.measurements(point).squeeze("test_point"), list(sweep))
        return [CardRow(trends, height=200), CardRow([sweep_table(results, point)])]
    results.measure(points)
    return [CardRow([measurement_table(results, points, request.select_sweep_point(sweep))])]


def trend_charts(
    measurements: xr.Dataset, dims: list[Hashable], figures: Sequence[ChartAxis] = _TREND_AXES
) -> list[Chart]:
    """Chart the figures that these axes name against the sweep's longest dimension."""
    dim = max(dims, key=lambda one: measurements.sizes[one])
    labels = measurements[dim]
    if labels.dtype.kind in "iuf":
        x = ChartAxis("sweep", str(dim), span=extent([labels.values], margin=0.05))
    else:
        x = category_axis("sweep", str(dim), [*map(format_label, labels.values)])
        labels = xr.DataArray(np.arange(1, labels.size + 1), dims=[dim])
    return [
        _trend_chart(measurements, labels, x, y)
        for y in figures
        if y.name in measurements and dim in measurements[y.name].dims
    ]


def _trend_chart(
    measurements: xr.Dataset, positions: xr.DataArray, x: ChartAxis, y: ChartAxis
) -> Chart:
    lines = make_traces(measurements[y.name].sortby(positions), positions.sortby(positions), (x, y))
    dots = [replace(line, style="dots") for line in lines]
    traces = dots if x.categories else lines + dots  # nothing lies between two names
    for name in (f"{y.name}_min", f"{y.name}_max"):
        limits = np.unique(measurements.get(name, np.nan)) * y.scale
        for limit in limits[np.isfinite(limits)]:
            traces.append(ChartTrace(np.array(x.span), np.full(2, limit), "limit", MASK, "dashed"))
    return Chart(y.label, x, y, traces)
