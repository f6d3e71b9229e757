"""The Eyes and Jitter views."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from sdla_xr.core.errors import SdlaError
from sdla_xr.viz.charts import jitter
from sdla_xr.viz.charts.chart import Chart, ChartTrace, extent
from sdla_xr.viz.charts.eyes import EYE_TIME, EYE_VOLTS, eye_chart, opening_outline
from sdla_xr.viz.charts.traces import Indexers
from sdla_xr.viz.dashboard.cards import CardRow, ViewRequest
from sdla_xr.viz.dashboard.results import DashboardResults, at_sweep_point

_JITTER_CHARTS = (
    jitter.bathtub_chart,
    jitter.tie_histogram_chart,
    jitter.tie_spectrum_chart,
    jitter.tie_track_chart,
)


def eye_card(
    results: DashboardResults, point: str, sweep_point: Indexers, contours: bool = False
) -> Chart:
    """Return the chart of one test point's eye."""
    eye = results.eye(point)
    if eye is None:
        return Chart(point, EYE_TIME, EYE_VOLTS, note="no eye in this result")

    def make() -> Chart:
        return eye_chart(at_sweep_point(eye, sweep_point), point, contours=contours)

    chart = results.cached(("eye", point, contours), sweep_point, make)
    return replace(chart, colour=results.colours[point])


def select_measured_point(results: DashboardResults, request: ViewRequest) -> str:
    """Offer the measured test points. The last comes first, as limits hold there by default."""
    return request.select("test point", results.measured_points, results.measured_points[-1])


def balanced_row(charts: Sequence[Chart], height: int, max_columns: int) -> CardRow:
    """Spread the charts evenly over as few lines as possible."""
    lines = math.ceil(len(charts) / max_columns)
    return CardRow(charts, height, columns=math.ceil(len(charts) / lines))


def jitter_card(
    results: DashboardResults,
    points: Sequence[str],
    sweep_point: Indexers,
    make_chart: Callable[[xr.Dataset], Chart] = jitter.bathtub_chart,
) -> Chart | None:
    """Return one jitter chart with the test points overlaid; None if the result lacks its data."""

    def chart_at(point: str) -> Chart:
        measurements = at_sweep_point(results.measurements(point), sweep_point)
        return results.cached((make_chart, point), sweep_point, lambda: make_chart(measurements))

    results.measure(points)
    try:
        charts = [chart_at(point) for point in points]
    except SdlaError:  # a link may keep no arrays along its edges
        return None
    filled = [c for c in charts if any(np.isfinite(t.y).any() for t in c.traces if t.label)]
    if not filled:
        return replace(charts[0], traces=[], note="nothing to show: see Measurements")
    spans = [c.y.span for c in filled if c.y.span]
    span = (min(s[0] for s in spans), max(s[1] for s in spans)) if spans else None
    traces = [trace for chart in filled for trace in chart.traces]
    return replace(filled[0], y=filled[0].y.with_span(span), traces=traces)


def eyes_view(results: DashboardResults, request: ViewRequest) -> list[CardRow]:
    """Show the eyes side by side, or their openings and bathtubs overlaid."""
    sweep_point, points = request.select_sweep_point(results.sweep), results.measured_points
    several = len(points) > 1
    results.measure(points)
    if several and request.select("layout", ["side by side", "overlaid"]) == "overlaid":
        both = [_openings_card(results, sweep_point), jitter_card(results, points, sweep_point)]
        return [CardRow([chart for chart in both if chart], height=300)]
    contours = request.select("contours", ["off", "on"]) == "on"
    charts = [eye_card(results, point, sweep_point, contours) for point in points]
    if several and request.select("scale", ["own", "same"]) == "same":
        charts = on_one_scale(charts)
    return [balanced_row(charts, height=220, max_columns=2 if len(charts) <= 4 else 3)]


def on_one_scale(eyes: Sequence[Chart]) -> list[Chart]:
    """Return the eyes with the same range of voltage, and of time if they have the same axis."""
    corners = np.reshape([chart.image.bounds for chart in eyes if chart.image], (-1, 4))
    x, y = extent([corners[:, ::2]], 0), extent([corners[:, 1::2]], 0)
    same_x = len({chart.x.name for chart in eyes if chart.image}) == 1
    return [
        replace(chart, x=chart.x.with_span(x if same_x else None), y=chart.y.with_span(y))
        for chart in eyes
    ]


def _openings_card(results: DashboardResults, sweep_point: Indexers) -> Chart:
    traces, closed = [], []
    for point in results.measured_points:
        xy = np.empty((0, 2))
        if (eye := results.eye(point)) is not None:
            xy = opening_outline(at_sweep_point(eye, sweep_point).compute())
        if np.isfinite(xy).any():
            traces.append(ChartTrace(xy[:, 0], xy[:, 1], point, results.colours[point]))
        else:
            closed.append(point)
    note = f"closed: {', '.join(closed)}" if closed else "where no trace passes"
    x = EYE_TIME.with_span(extent([t.x for t in traces], margin=0.1))
    return Chart("Eye openings", x, EYE_VOLTS, traces, note=note)


def jitter_view(results: DashboardResults, request: ViewRequest) -> list[CardRow]:
    """Show the bathtub, and the histogram, spectrum and track of the TIE."""
    sweep_point, points = request.select_sweep_point(results.sweep), results.measured_points
    if len(points) > 1:
        selected = request.select("jitter at", ["all together", *points])
        points = [selected] if selected in points else points
    charts = [jitter_card(results, points, sweep_point, make) for make in _JITTER_CHARTS]
    return [CardRow([chart for chart in charts if chart], height=220, columns=2)]
