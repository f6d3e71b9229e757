"""The Waveforms view: which span of time is shown, and in how much detail."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.core.units import si
from sdla_xr.link.config import EQUALIZED
from sdla_xr.viz.charts.chart import TIME, VOLTS, Chart, ChartAxis, ChartTrace, Span, extent
from sdla_xr.viz.charts.peak_detect import SCREEN_POINTS
from sdla_xr.viz.charts.style import join_notes
from sdla_xr.viz.charts.traces import Indexers
from sdla_xr.viz.charts.waveforms import WaveformTraces
from sdla_xr.viz.dashboard.cards import CardRow, ViewRequest
from sdla_xr.viz.dashboard.results import DashboardResults

# The page sends a new request when an axis of this name is zoomed.
RECORD_TIME = replace(TIME, name="record")
# A saved page cannot fetch more on zoom, and must stay small. It holds a record of up to this many
# samples whole; and of a record with many edges, this many first samples, or fewer in a sweep.
_SAVED_WHOLE_SAMPLES, _SAVED_FIRST_SAMPLES, _SAVED_SWEEP_SAMPLES = 25_000, 5000, 1500
# Reading a span rounds each end outward. This leaves room for that, to avoid peak detect.
_SPARE_SAMPLES = 4


class WaveformRecord(NamedTuple):
    """One trace to draw: a test point of `source`, with `delay` in ns taken off its time."""

    label: str
    colour: str
    source: WaveformTraces
    point: str
    delay: float = 0.0

    @property
    def span(self) -> Span:
        """The first and the last time as it is drawn, in ns."""
        axis = self.source.axis
        return axis.start * TIME.scale - self.delay, axis.last * TIME.scale - self.delay


def select_mode(results: DashboardResults, request: ViewRequest) -> str | None:
    """Offer the modes, and return the selected one."""
    return request.select("mode", results.modes, default="diff") if results.modes else None


def main_mode(results: DashboardResults) -> str | None:
    """Return the receiver's mode if the result keeps it, or else the differential one."""
    if results.receiver is not None and (mode := results.receiver["mode"].item()) in results.modes:
        return str(mode)
    return select_mode(results, ViewRequest({}))


def own_mode(results: DashboardResults, point: str, mode: str | None) -> str | None:
    """Return `mode`; or for the receiver's output, the only mode that it has."""
    if point in results.points or results.receiver is None:
        return mode
    return str(results.receiver["mode"].item())


def mode_note(results: DashboardResults, mode: str | None) -> str:
    """Name the mode, unless the link has only one."""
    count = len(results.modes) if results.filters is None else results.filters.sizes["mode"]
    return f"mode {mode}" if count > 1 else ""


def waveform_sources(
    results: DashboardResults, points: Sequence[str], mode: str | None, sweep_point: Indexers
) -> dict[str, WaveformTraces]:
    """Return the source of each test point that has a waveform in this mode."""
    sources = {p: results.waveforms(mode, sweep_point) for p in points if p in results.points}
    if EQUALIZED in points and results.has_equalized_waveform:
        assert results.receiver is not None
        if mode == results.receiver["mode"].item():
            sources[EQUALIZED] = results.equalized_waveform(sweep_point)
    return sources


def waveforms_view(results: DashboardResults, request: ViewRequest) -> list[CardRow]:
    """Show the test points side by side or overlaid."""
    sweep_point, mode = request.select_sweep_point(results.sweep), select_mode(results, request)
    points, layouts = results.all_points, ["side by side", "overlaid"]
    is_overlaid = len(points) > 1 and request.select("layout", layouts) == "overlaid"
    chart = waveform_card(results, request, points, mode, sweep_point, selectable=True)
    if is_overlaid:
        return [CardRow([chart], height=300)]
    # The receiver's output is shorter than the first record, which the note describes.
    sources = waveform_sources(results, points, mode, sweep_point)
    sizes = [_describe_samples(source.axis) for source in sources.values()]
    charts = [
        replace(
            chart,
            title=trace.label,
            note=chart.note.replace(sizes[0], size),
            colour=trace.colour,
            traces=[replace(trace, label="")],
            y=_fit_volts([trace], request.window or chart.x.span),
        )
        for trace, size in zip(chart.traces, sizes, strict=True)
    ]
    return [CardRow(charts, height=125, columns=1)]


def _describe_samples(axis: TimeAxis) -> str:
    return f"{axis.size:,} samples at {si(1 / axis.step, 'S/s')}"


def waveform_card(
    results: DashboardResults,
    request: ViewRequest,
    points: Sequence[str],
    mode: str | None,
    sweep_point: Indexers,
    *,
    selectable: bool = False,
) -> Chart:
    """Chart the test points. If `selectable`, offer the span and the removal of their delays."""
    sources = waveform_sources(results, points, mode, sweep_point)
    if not sources:
        return Chart("Waveform", RECORD_TIME, VOLTS, note=f"no waveform in mode {mode}")
    first_view = select_first_view(results, request, sweep_point, selectable)
    delays = select_delays(results, request, sweep_point) if selectable and len(points) > 1 else {}
    records = [
        WaveformRecord(point, results.colours[point], source, point, delays.get(point, 0))
        for point, source in sources.items()
    ]
    chart = records_chart(records, request, first_view, bool(results.sweep))
    return replace(chart, note=join_notes(mode_note(results, mode), chart.note))


def records_chart(
    records: Sequence[WaveformRecord], request: ViewRequest, first_view: Span | None, is_sweep: bool
) -> Chart:
    """Chart records over `first_view` in ns, or whole; or over the span that was zoomed to."""
    axis = records[0].source.axis
    if first_view:
        first_view = _start_after_all_begin(first_view, records)
    window, count, size_note = request.window or first_view, SCREEN_POINTS, ""
    if request.is_saved_page:
        window, count, size_note = _saved_window(axis, first_view, is_sweep)
    traces = _read_traces(records, window, count)
    note = join_notes(
        _describe_samples(axis),
        size_note,
        "peak detect" if any(trace.reduced for trace in traces) else "",
    )
    x = RECORD_TIME.with_span(first_view or extent([np.array(r.span) for r in records], 0))
    return Chart("Waveform", x, _fit_volts(traces, request.window or first_view), traces, note=note)


def select_first_view(
    results: DashboardResults, request: ViewRequest, sweep_point: Indexers, selectable: bool
) -> Span | None:
    """Return the span of the first edges in ns, or None to show the whole record."""
    waveforms = results.waveforms(main_mode(results), sweep_point)
    span = results.cached(("first edges",), sweep_point, waveforms.first_edges_span)
    if span and selectable:
        selected = request.select("span", ["first edges", "whole record"])
        return span if selected == "first edges" else None
    return span


def select_delays(
    results: DashboardResults, request: ViewRequest, sweep_point: Indexers
) -> dict[str, float]:
    """Offer to remove each filter's delay, and return what to subtract from each time, in ns."""
    filters = results.filters
    if filters is None or results.tables.get("filters", {}).get("delay") == "remove":
        return {}
    if request.select("time", ["true", "delay removed"]) == "true":
        return {}
    # Behind a repeater no filter gives a delay.
    seconds = filters["delay"].isel(sweep_point, missing_dims="ignore").fillna(0).values
    delays = dict(zip(results.points, (seconds * TIME.scale).tolist(), strict=True))
    if results.receiver is not None:
        delays[EQUALIZED] = delays[results.receiver["test_point"].item()]
    return delays


def _start_after_all_begin(span: Span, records: Sequence[WaveformRecord]) -> Span:
    """Move `span` later, if a trace has not begun at its start."""
    start = max(*(record.span[0] for record in records), span[0])
    return start, start + span[1] - span[0]


def _saved_window(
    axis: TimeAxis, first_view: Span | None, is_sweep: bool
) -> tuple[Span | None, int, str]:
    """Return the span and the number of points that a saved page holds, and a note if it is cut."""
    if first_view is None:
        whole = axis.size if axis.size <= _SAVED_WHOLE_SAMPLES else SCREEN_POINTS
        return None, _SAVED_SWEEP_SAMPLES if is_sweep else whole, ""
    count = _SAVED_SWEEP_SAMPLES if is_sweep else _SAVED_FIRST_SAMPLES
    start = first_view[0]
    stop = max(first_view[1], start + (count - _SPARE_SAMPLES) * axis.step * TIME.scale)
    note = f"only {si((stop - start) / TIME.scale, 's', 3)} are held" if axis.size > count else ""
    return (start, stop), count, note


def _read_traces(
    records: Sequence[WaveformRecord], window: Span | None, count: int
) -> list[ChartTrace]:
    """Read each record's trace. Those with the same source and delay share one read."""
    traces, reads = [], {}
    for label, colour, source, point, delay in records:
        if (source, delay) not in reads:
            span = window and (window[0] + delay, window[1] + delay)
            reads[source, delay] = {trace.label: trace for trace in source.traces(span, count)}
        trace = reads[source, delay][point]
        traces.append(replace(trace, x=trace.x - delay, label=label, colour=colour))
    return traces


def _fit_volts(traces: list[ChartTrace], span: Span | None) -> ChartAxis:
    return VOLTS.with_span(Chart("", TIME.with_span(span), VOLTS, traces).spans()[1])
