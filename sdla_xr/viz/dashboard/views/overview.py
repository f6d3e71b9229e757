"""The views that combine the others: the Overview, and all about one test point."""

from dataclasses import replace

from sdla_xr.viz.charts.chart import Chart
from sdla_xr.viz.charts.filters import FILTER_DECIBEL_RANGE
from sdla_xr.viz.charts.style import join_notes
from sdla_xr.viz.charts.traces import active_span, decibel_span
from sdla_xr.viz.dashboard.cards import CardRow, ViewRequest
from sdla_xr.viz.dashboard.results import DashboardResults, at_sweep_point
from sdla_xr.viz.dashboard.views.eyes import balanced_row, eye_card, jitter_card
from sdla_xr.viz.dashboard.views.filters import filter_cards, filters_at
from sdla_xr.viz.dashboard.views.part_tables import filter_table
from sdla_xr.viz.dashboard.views.receiver import equalizer_cards
from sdla_xr.viz.dashboard.views.tables import join_tables, summary_table
from sdla_xr.viz.dashboard.views.waveforms import (
    main_mode,
    mode_note,
    own_mode,
    select_mode,
    waveform_card,
)


def overview(results: DashboardResults, request: ViewRequest) -> list[CardRow]:
    """Show all eyes, the waveforms and the main figures; without eyes, the filters."""
    sweep_point, mode = request.select_sweep_point(results.sweep), main_mode(results)
    waves = []
    if results.v is not None:
        waves = [waveform_card(results, request, results.all_points, mode, sweep_point)]
    if points := results.measured_points:
        results.measure(points)
        charts = [eye_card(results, point, sweep_point) for point in points]
        if len(charts) == 1 and (bathtub := jitter_card(results, points, sweep_point)):
            charts.append(bathtub)
        return [
            balanced_row(charts, height=210, max_columns=4),
            CardRow(waves, height=140),
            CardRow([summary_table(results, points, sweep_point)]),
        ]
    by_quantity = filter_cards(results, mode, sweep_point)
    return [
        CardRow(waves, height=220),
        CardRow([by_quantity["magnitude"], by_quantity["step"]], height=200),
        CardRow([filter_table(results, filters_at(results, mode, sweep_point))]),
    ]


def single_test_point_view(results: DashboardResults, request: ViewRequest) -> list[CardRow]:
    """Show one test point's eye, waveform and figures, and its filter or equalizers."""
    point = request.select("test point", results.all_points)
    sweep_point = request.select_sweep_point(results.sweep)
    has_filter = point in results.points
    mode = select_mode(results, request) if has_filter else own_mode(results, point, None)
    waves = []
    if results.v is not None and (has_filter or results.has_equalized_waveform):
        waves = [waveform_card(results, request, [point], mode, sweep_point, selectable=True)]
    tables = []
    if has_filter:
        by_quantity = filter_cards(results, mode, sweep_point)
        charts = [keep_point(by_quantity[q], point) for q in ("magnitude", "impulse", "step")]
        filters = filters_at(results, mode, sweep_point).sel(test_point=[point])
        tables.append(filter_table(results, filters))
    else:
        assert results.receiver is not None
        ctle, taps = equalizer_cards(at_sweep_point(results.receiver, sweep_point))
        charts = ctle + taps
    top = CardRow(waves, height=220)
    if point in results.measured_points:
        eye = eye_card(results, point, sweep_point)
        measured_mode = mode_note(results, results.measurements(point)["mode"].item())
        eye = replace(eye, note=join_notes(measured_mode, eye.note))
        top = CardRow([eye, *waves], height=220, widths=(2, 3) if waves else ())
        tables.append(summary_table(results, [point], sweep_point))
    return [top, CardRow(charts, height=170), CardRow([join_tables(tables)] if tables else [])]


def keep_point(chart: Chart, point: str) -> Chart:
    """Return one test point of a filter chart, with the axes fitted to it."""
    traces = [trace for trace in chart.traces if trace.label == point]
    if chart.y.span:
        y = chart.y.with_span(decibel_span(traces, FILTER_DECIBEL_RANGE))
        return replace(chart, traces=traces, y=y)
    return replace(chart, traces=traces, x=chart.x.with_span(active_span(traces)))
