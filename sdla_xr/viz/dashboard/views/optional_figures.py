"""The Transmitter, Clock and Line code views: figures that a link measures only on request."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from sdla_xr.measure.limits import CODE_FIGURES, OPTIONAL_FIGURES, TRANSMITTER_FIGURES
from sdla_xr.viz.charts import clock_jitter, transmitter
from sdla_xr.viz.charts.chart import Chart
from sdla_xr.viz.charts.receiver import taps_chart
from sdla_xr.viz.charts.traces import Indexers
from sdla_xr.viz.charts.words import from_link_names, words_chart
from sdla_xr.viz.dashboard.cards import CardRow, TableCard, ViewRequest
from sdla_xr.viz.dashboard.results import DashboardResults, at_sweep_point
from sdla_xr.viz.dashboard.views.eyes import balanced_row, select_measured_point
from sdla_xr.viz.dashboard.views.tables import figure_table

ChartMakers = dict[str, Callable[[xr.Dataset], Chart]]

# Each chart by the variable that it draws.
_TRANSMITTER_CHARTS: ChartMakers = {
    "pulse": transmitter.fitted_pulse_chart,
    "jitter_histogram": transmitter.output_jitter_chart,
    "level_histogram": transmitter.tdecq_chart,
    "tx_taps": partial(taps_chart, stage="tx"),
    "transition_jrms": transmitter.transition_jitter_chart,
    "ffe_taps": partial(taps_chart, stage="ffe"),
}
_CLOCK_CHARTS: ChartMakers = {
    "period": clock_jitter.period_chart,
    "phase_noise": clock_jitter.phase_noise_chart,
    "ssc_profile": clock_jitter.ssc_chart,
}
_CODE_CHARTS: ChartMakers = {"code_wrong": lambda figures: words_chart(from_link_names(figures))}


def _charts(
    results: DashboardResults, point: str, sweep_point: Indexers, makers: ChartMakers
) -> list[CardRow]:
    """Return a row of the charts for which this test point has values."""
    figures = at_sweep_point(results.measurements(point), sweep_point)
    figures = figures.squeeze("test_point", drop=True)
    charts = [
        replace(make(figures), colour=results.colours[point])
        for name, make in makers.items()
        if name in figures and figures[name].notnull().any()
    ]
    return [balanced_row(charts, height=170, max_columns=3)] if charts else []


def _tables(
    results: DashboardResults, points: Sequence[str], at: Indexers, *groups: Sequence[str]
) -> list[CardRow]:
    """Return a table for each group of figures, unless it has neither values nor notes."""
    tables = [figure_table(results, points, at, names) for names in groups]
    filled = [t if len(t.header) > 1 else TableCard("", [], [], t.notes) for t in tables]
    return [CardRow([table]) for table in filled if table.rows or table.notes]


def transmitter_view(results: DashboardResults, request: ViewRequest) -> list[CardRow]:
    """Show the linear fit, the output jitter and TDECQ of one test point."""

    def has_values(point: str) -> bool:
        figures = results.measurements(point)
        return any(np.isfinite(figures.get(name, np.nan)).any() for name in _TRANSMITTER_CHARTS)

    results.measure(results.measured_points)
    points = [point for point in results.measured_points if has_values(point)]
    points = points or results.measured_points
    point = request.select("test point", points, default=points[-1])
    at = request.select_sweep_point(results.sweep)
    fit, edges, tdecq = TRANSMITTER_FIGURES.values()
    return [
        *_charts(results, point, at, _TRANSMITTER_CHARTS),
        *_tables(results, [point], at, fit, (*edges, *tdecq)),
    ]


def clock_view(results: DashboardResults, request: ViewRequest) -> list[CardRow]:
    """Show the periods, the phase noise and the SSC profile of one test point."""
    point, at = select_measured_point(results, request), request.select_sweep_point(results.sweep)
    ssc = [name for name in OPTIONAL_FIGURES["clock_jitter"] if name.startswith("ssc_")]
    others = [name for name in OPTIONAL_FIGURES["clock_jitter"] if name not in ssc]
    return [
        *_charts(results, point, at, _CLOCK_CHARTS),
        *_tables(results, [point], at, others, ssc),
    ]


def line_code_view(results: DashboardResults, request: ViewRequest) -> list[CardRow]:
    """Show the decoded words of one test point, and the errors of all."""
    point, at = select_measured_point(results, request), request.select_sweep_point(results.sweep)
    results.measure(results.measured_points)
    return [
        *_charts(results, point, at, _CODE_CHARTS),
        *_tables(results, results.measured_points, at, ("code_words", *CODE_FIGURES)),
    ]
