"""Drawing a `Chart` with matplotlib."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, to_rgba
from matplotlib.ticker import MaxNLocator

from sdla_xr.viz.charts.chart import Chart, ChartAxis, ChartImage, ChartTrace, Span
from sdla_xr.viz.charts.style import EYE_BACKGROUND, MASK, MASK_EDGE, PALETTE, colour_grades
from sdla_xr.viz.report.sheet import INK, MUTED, RULE, SHADE, Sheet, TextStyle, Typesetter

Ticks = dict[float, str]

_TITLE, _NOTE, _TICK = TextStyle(8.5, INK, bold=True), TextStyle(7, MUTED), TextStyle(6.5, MUTED)
# In points, and only for the look: the room below the axes, for the y title and right of the axes,
# a legend's sample and the gap after an entry, and the room that a tick needs along x and y.
_BELOW, _Y_TITLE, _RIGHT, _SAMPLE, _GAP = 26, 15, 8, 13, 8
_X_TICK_ROOM, _Y_TICK_ROOM = 30, 16
# For legibility: the most legend entries, the most dots that can be large, and the points from
# which a trace may be so dense that it needs a thinner line.
_MAX_LEGEND_ENTRIES, _MAX_LARGE_DOTS, _MAX_THICK_POINTS = 16, 50, 1500
# A trace of more points is stored as pixels, which keeps the file small and quick to show.
_MAX_VECTOR_POINTS = 20_000
# Ticks from this size up, or with a step below its inverse, are written with an exponent.
_LARGE_TICK = 1e7


def _linear_ticks(span: Span, count: int, whole: bool) -> Ticks:
    locator = MaxNLocator(count, steps=[1, 2, 5, 10], integer=whole)
    values = locator.tick_values(*span)
    step, size = values[1] - values[0], np.abs(values).max()
    if size >= _LARGE_TICK or step < 1 / _LARGE_TICK:
        digits = max(math.ceil(math.log10(size / step)), 0) + 1
        return {value: f"{value:.{digits}g}" for value in values}
    decimals = max(-math.floor(math.log10(step) + 1e-6), 0)
    return {value: f"{round(value, decimals) + 0:.{decimals}f}" for value in values}


def _log_ticks(span: Span, count: int) -> Ticks:
    low, high = np.log10(span)
    if high - low < 1:
        return _linear_ticks(span, count, False)
    step = math.ceil((high - low) / count)
    powers = range(step * math.floor(low / step), math.ceil(high) + 1, step)
    return {10.0**power: f"{10.0**power:g}" if abs(power) < 4 else f"1e{power}" for power in powers}


def _ticks(axis: ChartAxis, span: Span, count: float, whole: bool = False) -> Ticks:
    """Return the labels of about `count` ticks, by their place."""
    low, high = sorted(span)
    if axis.categories:
        ticks: Ticks = dict(enumerate(axis.categories, 1))
    elif axis.log:
        ticks = _log_ticks((low, high), max(int(count), 2))
    else:
        ticks = _linear_ticks((low, high), max(int(count), 3), whole)
    rounding = 0 if axis.log else 1e-9 * (high - low)
    return {at: label for at, label in ticks.items() if low - rounding <= at <= high + rounding}


def _draw_image(axes: Axes, image: ChartImage) -> None:
    left, bottom, right, top = image.bounds
    low, high = image.colour_limits
    axes.set_facecolor(EYE_BACKGROUND)
    axes.imshow(
        np.maximum(image.values, low),  # NaN stays, and shows the background
        cmap=ListedColormap(colour_grades(error_ratio=image.quantity.log)),
        norm=LogNorm(low, high),
        extent=(left, right, bottom, top),
        origin="lower",
        aspect="auto",
        interpolation="none",
    )


def _trace_style(trace: ChartTrace) -> dict[str, Any]:
    style: dict[str, Any] = {"linewidth": 0.5 if trace.style == "guide" else 0.9}
    if trace.style in ("dots", "stems"):
        size = 1.5 if trace.x.size > _MAX_LARGE_DOTS else 3.5
        return style | {"linestyle": "", "marker": "o", "markersize": size, "markeredgewidth": 0}
    return style | {"linestyle": (0, (4, 2)) if trace.style == "dashed" else "-"}


def _draw_trace(axes: Axes, trace: ChartTrace) -> None:
    colour, style = trace.colour or PALETTE[0], _trace_style(trace)
    if trace.style == "stems":
        axes.vlines(trace.x, 0, trace.y, colour, linewidth=0.9)
    if trace.style == "line" and trace.x.size > _MAX_THICK_POINTS:
        style["linewidth"] = 0.7
    axes.plot(
        trace.x,
        trace.y,
        color=colour,
        drawstyle="steps-mid" if trace.style == "steps" else "default",
        solid_joinstyle="bevel",
        rasterized=trace.x.size > _MAX_VECTOR_POINTS,
        **style,
    )


class ChartPainter:
    """A chart in a box of `width` points: its title, note and legend, and below those its axes."""

    def __init__(self, chart: Chart, width: float, typesetter: Typesetter) -> None:
        self._chart, self._width, self._typesetter = chart, width, typesetter
        title = _TITLE._replace(colour=chart.colour or INK)
        self._lines = [
            (line, style)
            for text, style in ((chart.title, title), (chart.note, _NOTE))
            if text
            for line in typesetter.wrap(text, style, width - _RIGHT)
        ]
        self._legend = list(self._place_legend())
        legend_lines = 1 + self._legend[-1][0] if self._legend else 0
        text_height = sum(style.line_height for _, style in self._lines)
        self.head_height = text_height + legend_lines * _NOTE.line_height + 4

    def _place_legend(self) -> Iterator[tuple[int, float, str, ChartTrace | None]]:
        """Yield the line, the offset, the text and the trace of each entry."""
        by_label: dict[str, ChartTrace | None] = {}
        for trace in self._chart.traces:
            if trace.label and trace.style != "guide":
                by_label.setdefault(trace.label, trace)
        if (hidden := len(by_label) - _MAX_LEGEND_ENTRIES) > 0:
            by_label = dict([*by_label.items()][:_MAX_LEGEND_ENTRIES]) | {f"{hidden} more": None}
        line, x = 0, 0.0
        for label, shown in by_label.items():
            text = self._typesetter.shorten(label, _NOTE, self._width - _SAMPLE - _GAP)
            size = _SAMPLE + self._typesetter.width(text, _NOTE)
            if x and x + size > self._width:
                line, x = line + 1, 0.0
            yield line, x, text, shown
            x += size + _GAP

    def draw(self, sheet: Sheet, x: float, top: float, head_height: float, height: float) -> None:
        """Draw the axes `head_height` below the top, so that those of a row line up."""
        y = top
        for line, style in self._lines:
            sheet.text(x, y, line, style)
            y += style.line_height
        for row, offset, text, trace in self._legend:
            at = y + row * _NOTE.line_height
            sheet.text(x + offset + _SAMPLE, at, text, _NOTE)
            if trace:
                self._draw_sample(sheet, x + offset, at + 0.65 * _NOTE.size, trace)
        self._draw_axes(sheet, x, top + head_height, height - _BELOW)

    def _draw_sample(self, sheet: Sheet, x: float, y: float, trace: ChartTrace) -> None:
        style, size = _trace_style(trace) | {"linewidth": 1.2}, _SAMPLE - 3
        if self._chart.image:  # its traces are light, for the dark background
            sheet.box(x - 1, y - 2.5, (size + 2, 5), EYE_BACKGROUND)
        ends = (x + size / 2,) if "marker" in style else (x, x + size)
        sheet.line(ends, (y,) * len(ends), trace.colour or PALETTE[0], **style)

    def _draw_axes(self, sheet: Sheet, x: float, top: float, height: float) -> None:
        chart, spans = self._chart, self._chart.spans()
        y_ticks = _ticks(chart.y, spans[1], height / _Y_TICK_ROOM)
        widths = (self._typesetter.width(label, _TICK) for label in y_ticks.values())
        left = _Y_TITLE + max(3 * _TICK.size, *widths, 0) + 3
        width = self._width - left - _RIGHT
        axes = sheet.axes(x + left, top, width, height)
        self._draw_layers(sheet, axes)
        axes.set(
            xscale="log" if chart.x.log else "linear", yscale="log" if chart.y.log else "linear"
        )
        if chart.is_smith:
            axes.set(xlim=spans[0], ylim=spans[1], aspect="equal")
            axes.set_axis_off()
            return
        x_ticks = self._x_ticks(spans[0], width)
        for axis, ticks in ((axes.xaxis, x_ticks), (axes.yaxis, y_ticks)):
            labels = [self._typesetter.prepare(label, _TICK) for label in ticks.values()]
            axis.set_ticks(list(ticks), labels, **sheet.font(_TICK))
            axis.set_ticks([], minor=True)
        axes.set(xlim=spans[0], ylim=spans[1], axisbelow=True)
        axes.tick_params(length=2, width=0.5, pad=2, color=RULE)
        axes.spines[:].set(color=RULE, linewidth=0.5)
        if not chart.image:
            axes.grid(color=SHADE, linewidth=0.6)
        x_title = self._axis_title(chart.x, self._width)
        # It is centred on the axes, unless it would then reach beyond the chart.
        middle = min(left + width / 2, self._width - self._typesetter.width(x_title, _NOTE) / 2)
        lines = 1 + any("\n" in label for label in x_ticks.values())
        sheet.text(x + middle, top + height + 5 + lines * _NOTE.size, x_title, _NOTE, "center")
        axes.set_ylabel(self._axis_title(chart.y, height + _BELOW), **sheet.font(_NOTE))
        axes.yaxis.set_label_coords((_Y_TITLE - 5 - left) / width, 0.5)

    def _axis_title(self, axis: ChartAxis, room: float) -> str:
        """Return the title, with its label cut if it is too long. The unit always stays."""
        unit = axis.title.removeprefix(axis.label)
        room -= self._typesetter.width(unit, _NOTE)
        label = self._typesetter.shorten(axis.label, _NOTE, room)
        return label + self._typesetter.prepare(unit, _NOTE)

    def _x_ticks(self, span: Span, width: float) -> Ticks:
        """Return ticks that do not overlap. Names take two lines first, and are then thinned."""
        axis, has_taps = self._chart.x, any(t.style == "stems" for t in self._chart.traces)
        ticks = _ticks(axis, span, width / _X_TICK_ROOM * (2 if has_taps else 1), has_taps)
        if not ticks:
            return ticks
        labels = {at: self._typesetter.shorten(t, _TICK, width / 2) for at, t in ticks.items()}
        widest = max(self._typesetter.width(label, _TICK) for label in labels.values()) + 2
        each = width / (abs(span[1] - span[0]) if axis.categories else len(ticks))
        lines = 2 if axis.categories and widest > each else 1
        kept = [*labels.items()][:: math.ceil(widest / each / lines)]
        return {at: "\n" * (k % lines) + label for k, (at, label) in enumerate(kept)}

    def _draw_layers(self, sheet: Sheet, axes: Axes) -> None:
        chart = self._chart
        if chart.image:
            _draw_image(axes, chart.image)
        for mask in chart.masks:
            axes.fill(*mask.T, facecolor=to_rgba(MASK, 0.4), edgecolor=MASK_EDGE, linewidth=0.6)
        for trace in chart.traces:
            _draw_trace(axes, trace)
        for x, y, text in chart.annotations:
            label = self._typesetter.prepare(text, _TICK)
            axes.text(x, y, label, ha="center", va="center", clip_on=True, **sheet.font(_TICK))
