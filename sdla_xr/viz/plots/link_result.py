"""Drawing a link's result with HoloViews, from the cards of the dashboard's views."""

import html
import math
import sys
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from sdla_xr.core.errors import SdlaError, suggest
from sdla_xr.core.schema import Data
from sdla_xr.link.limits import statistical_figures, verdict_rows
from sdla_xr.viz.charts.chart import TIME, Chart
from sdla_xr.viz.charts.com import budget_chart, pulse_chart
from sdla_xr.viz.charts.eyes import EYE_TIME, EYE_VOLTS
from sdla_xr.viz.charts.style import escape_markup, format_label
from sdla_xr.viz.charts.traces import Indexers
from sdla_xr.viz.dashboard.cards import Card, CardRow, TableCard, TableCell, ViewRequest
from sdla_xr.viz.dashboard.results import DashboardResults, as_result_tree, at_sweep_point
from sdla_xr.viz.dashboard.views import View, available_views
from sdla_xr.viz.dashboard.views.com import com_rows, com_sweep
from sdla_xr.viz.dashboard.views.eyes import eye_card
from sdla_xr.viz.dashboard.views.statistical_eye import statistical_cards, statistical_sweep
from sdla_xr.viz.dashboard.views.tables import figure_list
from sdla_xr.viz.dashboard.views.waveforms import RECORD_TIME, waveform_card
from sdla_xr.viz.holoviews import EYE_SIZE, HoloViewsPlot, draw_chart
from sdla_xr.viz.widgets import MAX_EAGER_FRAMES, map_frames

Source = xr.DataTree | Data
_CardMaker = Callable[[Indexers], Card]
# The labels along each dimension of a layout, and what makes each card at a position on them.
_LayoutParts = tuple[dict[Hashable, np.ndarray], list[_CardMaker]]

# In pixels, and only for the look: charts, and a table's width, column, row and most height.
_CHART_SIZE, _WAVEFORM_SIZE = (420, 300), (520, 300)
_TABLE_WIDTH, _COLUMN_WIDTH, _ROW_HEIGHT, _MAX_TABLE_HEIGHT = 560, 90, 25, 380
# An eye of `EYE_SIZE` shows hardly more cells, and each frame of a saved layout holds them all.
_MAX_LAYOUT_CELLS = 256
_SWITCH = {True: "on", False: "off"}


class _KeywordRequest(ViewRequest):
    """A request from Python, in which an option that does not exist is an error."""

    def __init__(self, keywords: Mapping[str, Any]) -> None:
        super().__init__({}, max_sweep_points=sys.maxsize)  # a plot cannot fetch more on zoom
        self._keywords = keywords
        self._names: dict[str, str] = {}
        self.offered: dict[str, list[str]] = {}

    def select(self, name: str, options: Sequence[str], default: str | None = None) -> str:
        key = name.strip().replace(" ", "_")
        if self._names.setdefault(key, name) != name:  # a sweep is named like another selector
            key += "_"
        self.offered[key] = list(options)
        if key not in self._keywords:
            return super().select(name, options, default)
        given = self._keywords[key]
        value = _SWITCH[given] if isinstance(given, bool) else format_label(given)
        if value not in options:
            raise SdlaError(
                f"{key}: there is no option {given!r}. {suggest(value, options)}",
                code="argument.option",
            )
        return value


class ResultDrawing:
    """The work behind `.sdla.plot` on a link's result. It keeps the charts that it has made."""

    def __init__(self, source: Source) -> None:
        self._results = _as_results(source)

    def views(self, reference: Source | None = None) -> dict[str, View]:
        """Return the views by name."""
        before = None if reference is None else _as_results(reference)
        return available_views(self._results, before)

    def _answer(
        self, name: str, reference: Source | None, selections: Mapping[str, Any]
    ) -> tuple[list[CardRow], dict[str, list[str]]]:
        """Return a view's rows, and the options of its selectors."""
        if (name == "Compare") != (reference is not None):
            raise SdlaError(
                "the view 'Compare' needs reference=, the result before; no other view takes it",
                code="argument.missing" if reference is None else "argument.conflict",
            )
        views, request = self.views(reference), _KeywordRequest(selections)
        if name not in views:
            raise SdlaError(
                f"there is no view {name!r} of this. {suggest(name, views)}", code="argument.option"
            )
        rows = views[name](self._results, request)
        for key in selections.keys() - request.offered.keys():
            hint = suggest(key, request.offered) if request.offered else "It has none."
            raise SdlaError(
                f"the view {name!r} has no selector {key!r} here. {hint}", code="argument.option"
            )
        return rows, request.offered

    def selectors(
        self, name: str, reference: Source | None, selections: Mapping[str, Any]
    ) -> dict[str, list[str]]:
        """Return the selectors that have several options."""
        _, offered = self._answer(name, reference, selections)
        return {key: options for key, options in offered.items() if len(options) > 1}

    def charts(
        self, name: str, reference: Source | None, selections: Mapping[str, Any]
    ) -> dict[str, HoloViewsPlot]:
        """Return a view's charts by title."""
        rows, _ = self._answer(name, reference, selections)
        charts = [card for row in rows for card in row.cards if isinstance(card, Chart)]
        titles = _distinct(chart.title for chart in charts)
        return dict(zip(titles, map(_draw_card, charts), strict=True))

    def view(
        self, name: str, reference: Source | None, selections: Mapping[str, Any]
    ) -> HoloViewsPlot:
        """Return a view's charts, and then its tables and their notes."""
        rows, _ = self._answer(name, reference, selections)
        cards = [card for row in rows for card in row.cards]
        plots = [_draw_card(card) for card in cards if isinstance(card, Chart)]
        tables = [card for card in cards if isinstance(card, TableCard)]
        plots += [_draw_card(table) for table in tables if table.rows]
        if notes := [note for table in tables for note in table.notes]:
            text = "".join(f"<p>{html.escape(escape_markup(note))}</p>" for note in notes)
            plots.append(hv.Div(text).opts(width=_TABLE_WIDTH, backend="bokeh"))
        matrix_columns = [row.columns for row in rows if row.small]
        return _as_layout(plots, max(matrix_columns, default=2))

    def layout(self, *arguments: Any, **options: Any) -> HoloViewsPlot:
        """Return the waveforms, eyes and figures; without them, the statistical eye and COM."""
        if arguments or options:
            raise SdlaError(
                "the plot of a link's result takes no arguments. Use .select(test_point=...) on "
                "what it gives, or .sdla.plot.view(name, ...)",
                code="argument.conflict",
            )
        results = self._results
        labels, makers = _test_point_parts(results)
        if not makers:
            labels, makers = _channel_parts(results)
        if not makers:
            return self.view(next(iter(self.views())), None, {})
        is_on_disk = results.v is not None and results.v.chunks is not None
        lazy = is_on_disk or math.prod(map(len, labels.values())) > MAX_EAGER_FRAMES
        # Each map has all the dimensions, or a saved page would not update some of them.
        maps = [map_frames(labels, partial(_draw_frame, make), lazy=lazy) for make in makers]
        return _as_layout(maps, 2)


def _as_results(source: Source) -> DashboardResults:
    return DashboardResults(as_result_tree(source, "data"))


def _as_layout(plots: Sequence[HoloViewsPlot], columns: int) -> HoloViewsPlot:
    return hv.Layout(plots).opts(shared_axes=False, backend="bokeh").cols(columns)


def _test_point_parts(results: DashboardResults) -> _LayoutParts:
    """Return the waveform, the eye and the figures, as far as the result has them."""
    points = results.all_points if results.v is not None else results.measured_points
    modes: dict[Hashable, np.ndarray] = {}
    if results.modes and results.v is not None:
        modes["mode"] = np.array(results.modes)

    def locate(at: Indexers) -> tuple[str, Indexers]:
        return points[at["test_point"]], {dim: at[dim] for dim in results.sweep}

    def measured_mode(point: str) -> str:
        return str(results.measurements(point)["mode"].item())

    def waveform(at: Indexers) -> Chart:
        (point, sweep_point), mode = locate(at), results.modes[at["mode"]] if modes else None
        chart = waveform_card(results, _KeywordRequest({}), [point], mode, sweep_point)
        return replace(chart, traces=[replace(trace, label="") for trace in chart.traces])

    def eye(at: Indexers) -> Chart:
        point, sweep_point = locate(at)
        if point not in results.measured_points:
            return Chart("Eye", EYE_TIME, EYE_VOLTS, note="not measured at this test point")
        return replace(
            eye_card(results, point, sweep_point), title=f"Eye of mode {measured_mode(point)}"
        )

    def figures(at: Indexers) -> TableCard:
        point, sweep_point = locate(at)
        is_measured = point in results.measured_points
        if not is_measured:
            return figure_list([])
        table = figure_list(results.verdict_rows(point, sweep_point))
        # Whichever mode the waveform is shown in.
        table.rows.insert(0, ["Measured mode", measured_mode(point), "", "", ""])
        return table

    makers: list[_CardMaker] = [waveform] if results.v is not None else []
    makers += [eye, figures] if results.measured_points else []
    return {"test_point": np.array(points), **modes, **results.sweep}, makers


def _channel_parts(results: DashboardResults) -> _LayoutParts:
    """Return the charts and figures of the statistical eye and COM, on the dimensions of both."""
    labels: dict[Hashable, np.ndarray] = {}
    makers: list[_CardMaker] = []
    if (eye := results.statistical_eye) is not None:
        labels |= statistical_sweep(results)
        makers += [
            lambda at: statistical_cards(at_sweep_point(eye, at).compute())[0],
            lambda at: statistical_cards(at_sweep_point(eye, at).compute())[1],
            lambda at: figure_list(verdict_rows(statistical_figures(at_sweep_point(eye, at)))),
        ]
    if (com := results.com) is not None:
        labels |= com_sweep(results)
        makers += [
            lambda at: budget_chart(at_sweep_point(com, at)),
            lambda at: pulse_chart(at_sweep_point(com, at)),
            lambda at: figure_list(com_rows(results, at)),
        ]
    return labels, makers


def _draw_frame(make: _CardMaker, at: Indexers) -> HoloViewsPlot:
    card = make(at)
    if isinstance(card, TableCard):  # all frames have one size
        return _draw_table(card, _MAX_TABLE_HEIGHT)
    return _draw_card(
        replace(card, image=card.image and card.image.with_max_cells(_MAX_LAYOUT_CELLS))
    )


def _draw_card(card: Card) -> HoloViewsPlot:
    if isinstance(card, TableCard):
        return _draw_table(card)
    if card.x.name == RECORD_TIME.name:  # so that it overlays any other plot against time
        return draw_chart(replace(card, x=TIME.with_span(card.x.span)), _WAVEFORM_SIZE)
    return draw_chart(card, EYE_SIZE if card.image else _CHART_SIZE)


def _draw_table(table: TableCard, height: int = 0) -> HoloViewsPlot:
    headings = _distinct(_cell_text(cell) or "Name" for cell in table.header)
    rows = [tuple(map(_cell_text, row)) for row in table.rows]
    if len(rows) == 1 and len(headings) * _COLUMN_WIDTH > _TABLE_WIDTH:  # it would not fit
        headings, rows = ["Name", "Value"], list(zip(headings, rows[0], strict=True))
    height = height or min((len(rows) + 2) * _ROW_HEIGHT, _MAX_TABLE_HEIGHT)
    width = max(_TABLE_WIDTH, len(headings) * _COLUMN_WIDTH)
    plot = hv.Table(rows, headings[:1], headings[1:])
    return plot.opts(width=width, height=height, index_position=None, backend="bokeh")


def _cell_text(cell: str | TableCell) -> str:
    if isinstance(cell, TableCell):
        mark = {"pass": "✓", "fail": "✗"}.get(cell.status)
        cell = " ".join(filter(None, (mark, cell.text, cell.detail)))
    return escape_markup(cell)


def _distinct(names: Iterable[str]) -> list[str]:
    """Number the second and any later use of a name."""
    given = list(names)
    uses = (given[: k + 1].count(name) for k, name in enumerate(given))
    return [name if use == 1 else f"{name} ({use})" for name, use in zip(given, uses, strict=True)]
