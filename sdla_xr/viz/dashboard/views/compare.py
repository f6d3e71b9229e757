"""The Compare view: a result ("after") beside a reference ("before")."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdla_xr.link.limits import statistical_figures, verdict_rows
from sdla_xr.viz.charts import com as com_charts
from sdla_xr.viz.charts.chart import Chart
from sdla_xr.viz.charts.style import format_label, join_notes, palette_colour
from sdla_xr.viz.charts.traces import Indexers
from sdla_xr.viz.dashboard.cards import Card, CardRow, TableCard, ViewRequest
from sdla_xr.viz.dashboard.results import DashboardResults, at_sweep_point
from sdla_xr.viz.dashboard.views.blocks import block_sweep, thru_cards
from sdla_xr.viz.dashboard.views.com import com_rows, com_sweep, select_com_case
from sdla_xr.viz.dashboard.views.eyes import eye_card, jitter_card, on_one_scale
from sdla_xr.viz.dashboard.views.filters import filter_cards
from sdla_xr.viz.dashboard.views.link_differences import differences_table
from sdla_xr.viz.dashboard.views.overview import keep_point
from sdla_xr.viz.dashboard.views.statistical_eye import statistical_cards, statistical_sweep
from sdla_xr.viz.dashboard.views.tables import MAIN_FIGURES, FigureRow, change_table
from sdla_xr.viz.dashboard.views.waveforms import (
    WaveformRecord,
    main_mode,
    mode_note,
    own_mode,
    records_chart,
    select_delays,
    select_first_view,
    waveform_sources,
)

_COLOURS = {"before": palette_colour(1), "after": palette_colour(0)}
Sweep = Mapping[Hashable, np.ndarray]
# The mode that is shown before, and the one after.
Modes = tuple[str | None, str | None]


class _ComparedSide(NamedTuple):
    """One of the two results, and the place in it that is shown."""

    name: str
    results: DashboardResults
    at: Indexers
    point: str = ""


Sides = tuple[_ComparedSide, _ComparedSide]


def compare_view(
    before: DashboardResults, after: DashboardResults, request: ViewRequest
) -> list[CardRow]:
    """Show both results' charts on one scale, their figures, and what differs in their links."""

    def both(has: Callable[[DashboardResults], object]) -> bool:
        return all(has(one) for one in (before, after))

    subjects = {
        "summary": (_summary, both(lambda r: r.all_points)),
        "waveforms": (_waveforms, both(lambda r: r.v is not None)),
        "filters": (_filters, both(lambda r: r.filters is not None)),
        "figures": (_figures, both(lambda r: r.measured_points)),
        "statistical eye": (_statistical_eyes, both(lambda r: r.statistical_eye is not None)),
        "COM": (_com, both(lambda r: r.com is not None)),
        "blocks": (_blocks, both(lambda r: r.networks)),
    }
    links = differences_table(before, after)
    offered = [name for name, (_, available) in subjects.items() if available]
    if not offered:
        note = "The two have no kind of result in common, such as test points or COM."
        return [CardRow([TableCard("Nothing to compare", [], [], [note]), links])]
    *charts, tables = subjects[request.select("compare", offered)][0](before, after, request)
    if tables.height:
        return [*charts, tables]
    return [*charts, CardRow([*tables.cards, links], widths=(4, 3) if tables.cards else ())]


def _matching_point(request: ViewRequest, old: Sweep, new: Sweep, at: Indexers) -> Indexers:
    """Return the reference's sweep point with the same labels; where it has none, offer its own."""
    point: Indexers = {}
    for dim, labels in old.items():
        own = [format_label(label) for label in labels]
        label = format_label(new[dim][at[dim]]) if dim in at else None
        if dim in at and own[at[dim] : at[dim] + 1] == [label]:
            point[dim] = at[dim]  # labels may repeat
        elif label in own:
            point[dim] = own.index(label)
        else:
            (point[dim],) = request.select_sweep_point({f"{dim} before": labels}).values()
    return point


def _sides(
    before: DashboardResults,
    after: DashboardResults,
    request: ViewRequest,
    points: Callable[[DashboardResults], list[str]],
) -> Sides:
    """Offer a test point and a sweep point. The reference has selectors only for what it lacks."""
    old, new = points(before), points(after)
    shared = [point for point in new if point in old]
    point = request.select("test point", new, default=(shared or new)[-1])
    old_point = point if point in old else request.select("test point before", old, old[-1])
    at = request.select_sweep_point(after.sweep)
    old_at = _matching_point(request, before.sweep, after.sweep, at)
    return _ComparedSide("before", before, old_at, old_point), _ComparedSide(
        "after", after, at, point
    )


def _unmatched_note(sides: Sides, old: Sweep) -> str:
    """Name the place in the reference, since a selector with one option is not shown."""
    before, after = sides
    labels = [f"{dim} {format_label(old[dim][k])}" for dim, k in before.at.items()]
    return ", ".join([before.point] * (before.point != after.point) + labels)


def _overlay(charts: Sequence[Chart | None], *, by_term: bool = False) -> list[Chart]:
    """Overlay the chart before and the one after; nothing if one is missing.

    With `by_term`, the traces keep their names and colours, and those before are dashed.
    """
    old, new = charts
    if old is None or new is None:
        return []
    traces, empty = [], []
    for name, chart in (("before", old), ("after", new)):
        for trace in chart.traces:
            if trace.style == "guide":
                traces.append(trace)
            elif by_term:
                style = "dashed" if name == "before" else trace.style
                traces.append(replace(trace, label=f"{trace.label}, {name}", style=style))
            else:
                traces.append(replace(trace, label=name, colour=_COLOURS[name]))
        empty += [] if chart.traces else [f"none {name}"]
    filled = [chart for chart in (old, new) if chart.traces] or [new]
    axes = {}
    for name in ("x", "y"):
        spans = np.array([getattr(chart, name).span or (np.nan, np.nan) for chart in filled])
        span = None if np.isnan(spans).any() else (spans.min(), spans.max())
        axes[name] = getattr(new, name).with_span(span)
    note = join_notes(filled[0].note if filled[0].note == filled[-1].note else "", *empty)
    return [replace(new, x=axes["x"], y=axes["y"], traces=traces, note=note, colour="")]


def _eye_pair(sides: Sides, eyes: Sequence[Chart]) -> list[Chart]:
    return [
        replace(eye, title=f"{side.name}: {side.point}", colour=_COLOURS[side.name])
        for side, eye in zip(sides, on_one_scale(eyes), strict=True)
    ]


def _changes(
    sides: Sides, old_sweep: Sweep, rows: Sequence[list[FigureRow]], only: Sequence[str] | None
) -> TableCard:
    table = change_table(rows[0], rows[1], only, sides[1].point)
    if note := _unmatched_note(sides, old_sweep):
        table.notes.append(f"Before: {note}")
    return table


def _point_changes(sides: Sides, only: Sequence[str] | None = None) -> TableCard:
    rows = [side.results.verdict_rows(side.point, side.at) for side in sides]
    table = _changes(sides, sides[0].results.sweep, rows, only)
    if modes := _unlike_measured_modes(sides):
        table.notes.append("Measured in mode {} before, and in mode {} after.".format(*modes))
    return table


def _unlike_measured_modes(sides: Sides) -> list[str]:
    """Return the mode that is measured on each side; nothing if it is the same."""
    modes = [str(side.results.measurements(side.point)["mode"].item()) for side in sides]
    return modes if modes[0] != modes[1] else []


def _summary(
    before: DashboardResults, after: DashboardResults, request: ViewRequest
) -> list[CardRow]:
    """Show one test point's eyes, bathtubs, waveforms, filters and main figures."""
    sides = _sides(before, after, request, lambda one: one.all_points)
    eyes: list[Chart] = []
    tables: list[Card] = []
    if all(side.point in side.results.measured_points for side in sides):
        eyes = _eye_pair(sides, [eye_card(s.results, s.point, s.at) for s in sides])
        if modes := _unlike_measured_modes(sides):
            eyes = [
                replace(eye, note=join_notes(f"mode {mode}", eye.note))
                for eye, mode in zip(eyes, modes, strict=True)
            ]
        eyes += _overlay([jitter_card(s.results, [s.point], s.at) for s in sides])
        tables = [_point_changes(sides, MAIN_FIGURES)]
    waves, filters = (_shared_mode(sides, of) for of in (_waveform_modes, _filter_modes))
    curves = _waveform_overlay(sides, request, waves) + _filter_overlays(sides, filters)[:1]
    widths = (2, 1) if len(curves) == 2 else ()
    return [CardRow(eyes, height=190), CardRow(curves, height=140, widths=widths), CardRow(tables)]


def _waveform_modes(side: _ComparedSide) -> list[str]:
    only = own_mode(side.results, side.point, None)
    return [only] if only else side.results.modes


def _filter_modes(side: _ComparedSide) -> list[str]:
    return side.results.filter_modes


def _shared_mode(
    sides: Sides,
    modes_of: Callable[[_ComparedSide], list[str]],
    request: ViewRequest | None = None,
) -> Modes:
    """Offer the modes that both have. With none, as beside a link of one line, each has its own."""
    old, new = map(modes_of, sides)
    if shared := [mode for mode in new if mode in old]:
        default = "diff" if request else main_mode(sides[1].results)
        mode = (request or ViewRequest({})).select("mode", shared, default)
        return mode, mode
    return (
        "diff" if "diff" in old else next(iter(old), None),
        "diff" if "diff" in new else next(iter(new), None),
    )


def _modes_note(sides: Sides, modes: Modes) -> str:
    old, new = modes
    return mode_note(sides[1].results, new) if old == new else f"mode {old} before, {new} after"


def _waveform_overlay(
    sides: Sides, request: ViewRequest, modes: Modes, *, selectable: bool = False
) -> list[Chart]:
    records = []
    for side, mode in zip(sides, modes, strict=True):
        if side.results.v is None:
            return []
        sources = waveform_sources(side.results, [side.point], mode, side.at)
        if not sources:
            return []
        delays = select_delays(side.results, request, side.at) if selectable else {}
        source, delay = sources[side.point], delays.get(side.point, 0)
        records.append(WaveformRecord(side.name, _COLOURS[side.name], source, side.point, delay))
    old, new = records
    moved = ""
    if old.span[0] >= new.span[1] or new.span[0] >= old.span[1]:
        shift = old.span[0] - new.span[0]
        old, moved = old._replace(delay=old.delay + shift), f"before is moved by {-shift:.6g} ns"
    first_view = select_first_view(sides[1].results, request, sides[1].at, selectable)
    chart = records_chart([new, old], request, first_view, bool(sides[1].results.sweep))
    note = join_notes(_modes_note(sides, modes), moved, chart.note)
    return [replace(chart, traces=chart.traces[::-1], note=note)]


def _filter_overlays(sides: Sides, modes: Modes) -> list[Chart]:
    if any(s.results.filters is None or s.point not in s.results.points for s in sides):
        return []
    old, new = (
        [keep_point(c, s.point) for c in filter_cards(s.results, mode, s.at).values()]
        for s, mode in zip(sides, modes, strict=True)
    )
    charts = [chart for pair in zip(old, new, strict=True) for chart in _overlay(pair)]
    return [replace(c, note=join_notes(_modes_note(sides, modes), c.note)) for c in charts]


def _waveforms(
    before: DashboardResults, after: DashboardResults, request: ViewRequest
) -> list[CardRow]:
    sides = _sides(before, after, request, lambda one: one.all_points)
    modes = _shared_mode(sides, _waveform_modes, request)
    charts = _waveform_overlay(sides, request, modes, selectable=True)
    missing = TableCard("Waveform", [], [], ["One of the results does not keep this waveform."])
    return [CardRow(charts or [missing], height=300)]


def _filters(
    before: DashboardResults, after: DashboardResults, request: ViewRequest
) -> list[CardRow]:
    sides = _sides(before, after, request, lambda one: one.points)
    charts = _filter_overlays(sides, _shared_mode(sides, _filter_modes, request))
    return [CardRow(charts, height=190, columns=2)]


def _figures(
    before: DashboardResults, after: DashboardResults, request: ViewRequest
) -> list[CardRow]:
    return [CardRow([_point_changes(_sides(before, after, request, lambda r: r.measured_points))])]


def _statistical_eyes(
    before: DashboardResults, after: DashboardResults, request: ViewRequest
) -> list[CardRow]:
    old_sweep, sweep = statistical_sweep(before), statistical_sweep(after)
    at = request.select_sweep_point(sweep)
    places = (
        ("before", before, _matching_point(request, old_sweep, sweep, at)),
        ("after", after, at),
    )
    sides, charts, rows = [], [], []
    for name, results, own in places:
        assert results.statistical_eye is not None
        eye = at_sweep_point(results.statistical_eye, own).compute()
        sides.append(_ComparedSide(name, results, own, str(eye["test_point"].item())))
        charts.append(statistical_cards(eye))
        rows.append(verdict_rows(statistical_figures(eye)))
    pair, (eyes, bathtubs) = (sides[0], sides[1]), zip(*charts, strict=True)
    return [
        CardRow([*_eye_pair(pair, eyes), *_overlay(bathtubs)], height=260),
        CardRow([_changes(pair, old_sweep, rows, None)]),
    ]


def _com(before: DashboardResults, after: DashboardResults, request: ViewRequest) -> list[CardRow]:
    at = select_com_case(after, request)
    old_at = _matching_point(request, com_sweep(before), com_sweep(after), at)
    sides = _ComparedSide("before", before, old_at), _ComparedSide("after", after, at)
    cases = [at_sweep_point(s.results.com, s.at) for s in sides if s.results.com is not None]
    charts = []
    if all(case["com"].notnull() for case in cases):
        old, new = (com_charts.budget_chart(case) for case in cases)
        # Side by side, or one stem would hide the other.
        old.traces[0].x, new.traces[0].x = old.traces[0].x - 1 / 16, new.traces[0].x + 1 / 16
        charts = _overlay([old, new])
        for make, label, title in (
            (com_charts.pulse_chart, "equalized", "Equalized pulse"),
            (com_charts.gain_chart, "channel", "Gain of the channel"),
        ):
            charts += _overlay([_one_trace(make(case), label, title) for case in cases])
    rows = [com_rows(side.results, side.at) for side in sides]
    return [CardRow(charts, height=240), CardRow([_changes(sides, com_sweep(before), rows, None)])]


def _one_trace(chart: Chart, label: str, title: str) -> Chart:
    traces = [trace for trace in chart.traces if trace.label == label]
    return replace(chart, title=title, traces=traces, y=chart.y.with_span(None))


def _blocks(
    before: DashboardResults, after: DashboardResults, request: ViewRequest
) -> list[CardRow]:
    name = request.select("block", list(after.networks))
    old_name = (
        name if name in before.networks else request.select("block before", [*before.networks])
    )
    old_sweep, sweep = block_sweep(before, old_name), block_sweep(after, name)
    at = request.select_sweep_point(sweep)
    old = thru_cards(before, old_name, _matching_point(request, old_sweep, sweep, at))
    pairs = zip(old, thru_cards(after, name, at), strict=True)
    charts = [chart for pair in pairs for chart in _overlay(pair, by_term=True)]
    return [CardRow(charts, height=260), CardRow([])]
