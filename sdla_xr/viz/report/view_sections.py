"""The dashboard's views as sections of a report, with a choice made for each selector."""

import json
import math
import operator
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import xarray as xr

from sdla_xr.core.validation import check_option
from sdla_xr.viz.charts.style import format_label, join_notes
from sdla_xr.viz.charts.traces import Indexers
from sdla_xr.viz.dashboard.cards import CardRow, TableCard, ViewRequest
from sdla_xr.viz.dashboard.results import DashboardResults, at_sweep_point
from sdla_xr.viz.dashboard.views import View, available_views
from sdla_xr.viz.dashboard.views.blocks import block_sweep
from sdla_xr.viz.dashboard.views.eyes import eye_card
from sdla_xr.viz.dashboard.views.statistical_eye import statistical_sweep
from sdla_xr.viz.dashboard.views.tables import statistical_table

SweepLabels = Mapping[Hashable, np.ndarray]

# These come first, in this order. Other views follow as on the dashboard.
_FIRST_VIEWS = ("Eyes", "Measurements", "Transmitter", "Bursts", "COM", "Statistical eye", "Jitter")
# These only combine the others.
_REPEATING_VIEWS = ("Overview", "Test point")
# These show one test point, and are repeated for each that has limits.
_VIEWS_OF_ONE_POINT = ("Transmitter", "Bursts", "Noise", "Clock", "Line code")
# The selectors whose value a picture must state, as its charts do not.
_NAMED = ("block", "test point")
# The selections with which a view shows a whole sweep, and then one point of it.
_WHOLE_AND_ONE = {
    "Measurements": ({"show": "whole sweep"}, {"show": "one sweep point"}),
    "COM": ({"cases": "all cases"}, {"cases": "one case"}),
}


class ReportText(NamedTuple):
    """A paragraph, or a heading within a section."""

    text: str
    is_heading: bool = False


ReportPart = CardRow | ReportText


@dataclass
class FixedRequest(ViewRequest):
    """A request for one sweep point. `label` names it afterwards, if the view has a sweep."""

    sweep_point: Indexers = field(default_factory=dict)
    label: str = ""

    def select_sweep_point(self, sweep: SweepLabels, default: Indexers | None = None) -> Indexers:
        """Return the given point along these dimensions, and the first along others."""
        point = {dim: self.sweep_point.get(dim, 0) for dim in sweep}
        self.label = _label(sweep, point)
        return point


def _label(sweep: SweepLabels, point: Indexers) -> str:
    return ", ".join(f"{dim} {format_label(sweep[dim][k])}" for dim, k in point.items())


def _lowest(figure: xr.DataArray, passed: xr.DataArray | None = None) -> Indexers:
    """Return the sweep point of the lowest figure, among those that fail if any does."""
    figure = figure.compute().fillna(-np.inf)
    if passed is not None and not passed.all():
        figure = figure.where(~passed.compute().astype(bool), np.inf)
    position = np.unravel_index(int(np.argmin(figure.values)), figure.shape)
    return dict(zip(figure.dims, map(int, position), strict=True))


def _worst_point(results: DashboardResults, view: str) -> tuple[Indexers, str]:
    """Return the sweep point that a view shows in detail, and why."""
    is_unmeasured = not results.measured_points and view != "Statistical eye"
    if results.com is not None and (view == "COM" or is_unmeasured):
        return _lowest(results.com["com"]), "the lowest COM"
    if results.statistical_eye is not None and (view == "Statistical eye" or is_unmeasured):
        return _lowest(results.statistical_eye["height"]), "the lowest eye"
    if not results.measured_points:
        return {}, "the first of the sweep"
    every = [
        results.measurements(p).squeeze("test_point", drop=True) for p in results.measured_points
    ]
    passed = reduce(operator.and_, (own.get("passed", xr.DataArray(True)) for own in every))
    among = "" if passed.all() else ", of those that fail"
    reason = f"the lowest eye at {results.measured_points[-1]}{among}"
    return _lowest(every[-1]["eye_height"], passed), reason


def _some_points(sweep: SweepLabels, members: int, needed: Indexers) -> tuple[list[Indexers], str]:
    """Return at most `members` points, evenly spread and with the `needed` one, and a note."""
    shape = [len(labels) for labels in sweep.values()]
    total = math.prod(shape)
    chosen = np.linspace(0, total - 1, min(members, total)).round().astype(int)
    own = int(np.ravel_multi_index([needed.get(dim, 0) for dim in sweep], shape)) if sweep else 0
    chosen[np.abs(chosen - own).argmin()] = own
    points = [dict(zip(sweep, map(int, np.unravel_index(k, shape)), strict=True)) for k in chosen]
    return points, f"{len(points)} of the {total} sweep points are shown." * (members < total)


def _each_point(
    results: DashboardResults, view: View, sweep: SweepLabels, members: int, block: str = ""
) -> Iterator[ReportPart]:
    """Yield a view at several points of a sweep."""
    points, note = _some_points(sweep, members, _worst_point(results, "")[0])
    yield from [ReportText(note)] if note else []
    for point in points:
        request = FixedRequest({"block": block}, sweep_point=point)
        rows = view(results, request)
        if heading := ", ".join(filter(None, (block, request.label))):
            yield ReportText(heading, is_heading=True)
        yield from rows


def _eyes_side_by_side(results: DashboardResults, members: int) -> Iterator[ReportPart]:
    """Yield the eyes of the only measured test point at several points of a sweep."""
    points, note = _some_points(results.sweep, members, _worst_point(results, "")[0])
    yield from [ReportText(note)] if note else []
    eyes = [(eye_card(results, results.measured_points[0], at), at) for at in points]
    titles = (join_notes(eye.title, _label(results.sweep, at)) for eye, at in eyes)
    yield CardRow([replace(eye, title=title) for (eye, _), title in zip(eyes, titles, strict=True)])


def _statistical_sweep(results: DashboardResults) -> Iterator[ReportPart]:
    """Yield the figures of a statistical eye at every point of its sweep, if it has one."""
    assert results.statistical_eye is not None
    if not (sweep := statistical_sweep(results)):
        return
    points = _some_points(sweep, math.prod(map(len, sweep.values())), {})[0]
    tables = [statistical_table(at_sweep_point(results.statistical_eye, at)) for at in points]
    rows = [[_label(sweep, at), *own.rows[0]] for at, own in zip(points, tables, strict=True)]
    yield CardRow([TableCard("", ["", *tables[0].header], rows)])


def _parts(results: DashboardResults, name: str, view: View, members: int) -> Iterator[ReportPart]:
    if name == "Eyes" and results.sweep and len(results.measured_points) == 1:
        yield from _eyes_side_by_side(results, members)
    elif name == "Eyes":
        yield from _each_point(results, view, results.sweep, members)
    elif name == "Blocks":
        for block in results.networks:
            yield from _each_point(results, view, block_sweep(results, block), members, block)
    else:
        yield from _statistical_sweep(results) if name == "Statistical eye" else ()
        if name == "COM" and results.com is not None:
            title = json.loads(results.com.attrs.get("parameters", "{}")).get("title")
            yield from [ReportText(f"Parameters: {title}")] if title else []
        yield from _worst_point_parts(results, name, view)


def _worst_point_parts(results: DashboardResults, name: str, view: View) -> Iterator[ReportPart]:
    """Yield the whole sweep if the view can show it, and then the worst point in detail."""
    sweep_point, reason = _worst_point(results, name)
    whole, one = _WHOLE_AND_ONE.get(name, ({}, {}))
    points = results.points_with_limits if name in _VIEWS_OF_ONE_POINT else []
    points = [point for point in points if _has_limits(results, point)]
    for point in points or [""]:
        request = FixedRequest(one | {"test point": point}, sweep_point=sweep_point)
        rows = view(results, request)
        offered = {selector["name"]: selector["value"] for selector in request.selectors}
        if point and offered.get("test point", point) != point and len(points) > 1:
            continue  # the view has nothing at this test point
        if whole.keys() & offered.keys():
            yield from view(results, FixedRequest(whole))
        if "test point" in offered:
            yield ReportText(f"At {offered['test point']}", is_heading=True)
        if request.label:
            yield ReportText(f"In detail: {request.label} ({reason}).")
        yield from (_without_title(row, name) for row in rows)
    if name == "Measurements":
        ber = float(results.measurements(results.measured_points[-1])["target_ber"].max())
        yield ReportText(f"The target BER, at which TJ is stated, is {ber:g}.")


def _without_title(row: CardRow, title: str) -> CardRow:
    """Take the title off a table if the section has the same."""
    is_same = [isinstance(card, TableCard) and card.title == title for card in row.cards]
    cards = [
        replace(c, title="") if same else c for c, same in zip(row.cards, is_same, strict=True)
    ]
    return replace(row, cards=cards)


def _has_limits(results: DashboardResults, point: str) -> bool:
    return any(row["verdict"] for row in results.verdict_rows(point, {}))


def view_sections(
    results: DashboardResults, members: int
) -> Iterator[tuple[str, list[ReportPart]]]:
    """Yield the title and the parts of each view that has something to show."""
    views = available_views(results)
    has_noise = any("random_noise" in results.measurements(p) for p in results.measured_points)
    left_out = {*_REPEATING_VIEWS, *([] if has_noise else ["Noise"])}
    for name in dict.fromkeys([*_FIRST_VIEWS, *views]):
        if name in views and name not in left_out:
            yield name, list(_parts(results, name, views[name], members))


def first_view(results: DashboardResults, name: str | None) -> tuple[str, list[CardRow], list[str]]:
    """Return the name, the rows and the notes of one view; by default the dashboard's first."""
    views = available_views(results)
    by_word = {own.lower(): own for own in views}
    name = by_word[check_option("--view", (name or next(iter(views))).lower(), by_word)]
    sweep_point, reason = _worst_point(results, name)
    request = FixedRequest({}, sweep_point=sweep_point)
    rows = views[name](results, request)
    notes = [f"This is {request.label} ({reason})."] if request.label else []
    notes += [
        f"{one['name']}: {one['value']}" for one in request.selectors if one["name"] in _NAMED
    ]
    return name, rows, notes + [f"Warning: {warning}" for warning in results.warnings]
