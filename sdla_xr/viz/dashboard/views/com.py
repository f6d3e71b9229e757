"""The COM view: one case in detail, or all the cases of a sweep."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.link.com_rows import CHANNEL_FIGURES, channel_rows
from sdla_xr.viz.charts import com as charts
from sdla_xr.viz.charts.chart import Chart, ChartAxis
from sdla_xr.viz.charts.peak_detect import decimate_around
from sdla_xr.viz.charts.receiver import equalizer_stages, taps_chart
from sdla_xr.viz.charts.style import format_label
from sdla_xr.viz.charts.traces import Indexers, label_points
from sdla_xr.viz.dashboard.cards import CardRow, TableCard, ViewRequest
from sdla_xr.viz.dashboard.results import DashboardResults, at_sweep_point
from sdla_xr.viz.dashboard.views.measurements import trend_charts
from sdla_xr.viz.dashboard.views.tables import Cells, FigureRow, figure_cell, figure_title

_TREND_AXES = (ChartAxis("com", "COM", "dB"), ChartAxis("insertion_loss", "Insertion loss", "dB"))
_TRACE_POINTS = 1500


def com_sweep(results: DashboardResults) -> dict[Hashable, Any]:
    """Return the labels along each dimension of COM, of which one is the package case."""
    assert results.com is not None
    return {dim: results.com[dim].values for dim in results.com["com"].dims}


def com_view(results: DashboardResults, request: ViewRequest) -> list[CardRow]:
    """Show COM of every case, or the budget, pulses, distribution, gains and taps of one."""
    assert results.com is not None
    sweep = com_sweep(results)
    swept = [dim for dim, labels in sweep.items() if dim != "package" and len(labels) > 1]
    if swept and request.select("cases", ["one case", "all cases"]) == "all cases":
        cases = list(label_points(results.com, list(sweep)))
        trends = trend_charts(results.com, swept, _TREND_AXES)
        return [CardRow(trends, height=220), CardRow([com_table(results, cases)])]
    at = select_com_case(results, request)
    com = at_sweep_point(results.com, at).compute()
    packages = [
        (at | package, label or "package 1")
        for package, label in label_points(results.com, ["package"] if "package" in sweep else [])
    ]
    table = CardRow([com_table(results, packages)])
    if not com["com"].notnull():
        return [table]
    taps = [taps_chart(com, stage) for stage in equalizer_stages(com, "taps")]
    gains = _thinned(charts.gain_chart(com))
    return [
        CardRow(com_cards(com), height=210, widths=(2, 3, 3)),
        CardRow([gains, *taps], height=170, widths=(3, *[2] * len(taps))),
        table,
    ]


def select_com_case(results: DashboardResults, request: ViewRequest) -> Indexers:
    """Offer each dimension of COM. The case with the lowest COM comes first, as it decides."""
    assert results.com is not None
    com = results.com["com"]
    worst = np.unravel_index(com.fillna(np.inf).values.argmin(), com.shape)
    first = dict(zip(com.dims, map(int, worst), strict=True))
    return request.select_sweep_point(com_sweep(results), first)


def com_cards(com: xr.Dataset) -> list[Chart]:
    """Return the budget, the pulse responses and the distribution of one case."""
    makers = (charts.budget_chart, charts.pulse_chart, charts.distribution_chart)
    return [_thinned(make(com)) for make in makers]


def _thinned(chart: Chart) -> Chart:
    return replace(
        chart, traces=[decimate_around(t, chart.x.span, _TRACE_POINTS) for t in chart.traces]
    )


def com_rows(results: DashboardResults, at: Indexers) -> list[FigureRow]:
    """Return COM and its amplitudes for one case, and ERL, ICN and ILD if the result has them."""
    return [
        row
        for group, names in CHANNEL_FIGURES.items()
        if group in results.tree.children
        for row in channel_rows(at_sweep_point(results.tree[group].to_dataset(), at), names)
    ]


def com_table(results: DashboardResults, cases: list[tuple[Indexers, str]]) -> TableCard:
    """Return a row for each case, with the CTLE's gains and what limits it most."""
    assert results.com is not None
    body: list[Cells] = []
    names: list[str] = []
    notes = []
    for at, label in cases:
        rows, com = com_rows(results, at), at_sweep_point(results.com, at)
        names = list(dict.fromkeys(row["name"] for row in rows))
        gains = ", ".join(format_label(float(com[name]) + 0) for name in ("g_dc", "g_dc2"))
        cause = charts.impairment_name(str(com["limited_by"].item()))
        body.append([label, *(figure_cell(rows, name) for name in names), f"{gains} dB", cause])
        if reason := str(com["reason"].item()):
            notes.append(f"{label}: {reason}")
    if not results.com.sizes.get("aggressor"):
        notes.append("No crosstalk is included.")
    return TableCard("", ["", *map(figure_title, names), "g_DC, g_DC2", "Limited by"], body, notes)
