"""The empty Bokeh figures that the page fills with data, and the page's own files."""

import json
from functools import cache
from importlib.resources import files
from typing import Any

from sdla_xr.viz.charts.style import COLOUR_GRADES, EYE_BACKGROUND, MASK, MASK_EDGE, colour_grades

_TEXT_COLOUR, _GRID_COLOUR = "#4a5565", "#e9edf2"


def _empty_figure(log_x: bool, log_y: bool) -> dict[str, Any]:
    from bokeh import models
    from bokeh.embed import json_item
    from bokeh.plotting import figure

    zoom = models.BoxZoomTool(name="zoom")
    wheel = models.WheelZoomTool(dimensions="width", modifiers={"ctrl": True})
    plot: Any = figure(
        x_axis_type="log" if log_x else "linear",
        y_axis_type="log" if log_y else "linear",
        x_range=models.Range1d(start=1, end=10),
        y_range=models.Range1d(start=1, end=10),
        sizing_mode="stretch_both",
        tools=[zoom, models.PanTool(name="pan"), wheel],
        active_drag=zoom,
        active_scroll=wheel,
        toolbar_location=None,
        stylesheets=[
            ":host(:focus), :host(:focus-within), :host(:focus-visible) { outline: none; }"
        ],
        outline_line_color="#d5dbe3",
        min_border=6,
        min_border_top=9,
        min_border_right=14,
        lod_threshold=None,
    )
    plot.grid.grid_line_color = _GRID_COLOUR
    for axis, log in ((plot.xaxis[0], log_x), (plot.yaxis[0], log_y)):
        axis.update(
            axis_line_color=None, minor_tick_line_color=None, major_tick_line_color="#d5dbe3"
        )
        axis.update(
            major_tick_in=0, major_tick_out=3, major_label_standoff=3, axis_label_standoff=3
        )
        axis.update(major_label_text_color=_TEXT_COLOUR, major_label_text_font_size="11px")
        axis.update(axis_label_text_color=_TEXT_COLOUR, axis_label_text_font_size="11px")
        axis.update(axis_label_text_font_style="normal", major_label_policy=models.NoOverlap())
        if not log:
            axis.formatter.update(power_limit_high=10, power_limit_low=-4)
    _add_glyphs(plot)
    return dict(json_item(plot))


def _add_glyphs(plot: Any) -> None:
    """Add one renderer of each kind, with an empty source that the page finds by its name."""
    from bokeh import models

    def source(name: str, columns: str) -> Any:
        return models.ColumnDataSource({column: [] for column in columns.split()}, name=name)

    grades = models.LinearColorMapper(palette=[EYE_BACKGROUND, *colour_grades()], low=0, high=256)
    image = source("image", "image x y dw dh")
    plot.image(image="image", x="x", y="y", dw="dw", dh="dh", color_mapper=grades, source=image)
    masks = source("masks", "xs ys")
    plot.patches("xs", "ys", fill_color=MASK, fill_alpha=0.4, line_color=MASK_EDGE, source=masks)
    for name, dash in (("lines", "solid"), ("dashed", "dashed")):
        lines = source(name, "xs ys colour width")
        style = {"line_color": "colour", "line_width": "width", "line_join": "bevel"}
        plot.multi_line("xs", "ys", line_dash=dash, source=lines, **style)
    dots = source("dots", "x y colour size")
    plot.scatter("x", "y", size="size", fill_color="colour", line_color=None, source=dots)
    style = {"text_align": "center", "text_baseline": "middle", "text_font_size": "10px"}
    plot.text(
        "x", "y", "text", text_color=_TEXT_COLOUR, source=source("annotations", "x y text"), **style
    )


def _read_static(name: str) -> str:
    return (files(__package__) / "static" / name).read_text(encoding="utf-8")


@cache
def page_script(*, served: bool = False) -> str:
    """Return the JavaScript that defines `startSaved`, and if `served` also `startServed`."""
    kinds = {
        "plain": (False, False),
        "log_x": (True, False),
        "log_y": (False, True),
        "log_xy": (True, True),
    }
    figures = {name: _empty_figure(*logs) for name, logs in kinds.items()}
    constants = {
        "FIGURES": figures | {"categorical": figures["plain"]},
        "EYE_BACKGROUND": EYE_BACKGROUND,
        "STYLE": "".join(_read_static(f"{name}.css") for name in ("style", "views", "builder")),
        "COLOUR_GRADES": COLOUR_GRADES,
    }
    head = "".join(f"const {name} = {json.dumps(value)};\n" for name, value in constants.items())
    names = ["dom", "export", "chart", "diagnostics", "controls", "app"]
    names += ["builder_form", "builder_files", "builder", "served"] if served else []
    return head + "".join(_read_static(f"{name}.js") for name in names)
