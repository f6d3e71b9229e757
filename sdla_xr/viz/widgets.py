"""Showing a plot's extra dimensions as overlays or as HoloViews widgets."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import product
from typing import Any

import holoviews as hv
import numpy as np
from bokeh import models
from bokeh.models.annotations.labels import Title
from bokeh.models.callbacks import CustomJS
from bokeh.models.renderers.glyph_renderer import GlyphRenderer

from sdla_xr.core.errors import SdlaError, suggest
from sdla_xr.core.schema import Data
from sdla_xr.viz.charts.style import escape_markup, format_label
from sdla_xr.viz.charts.traces import Indexers, label_points
from sdla_xr.viz.holoviews import HoloViewsPlot, as_overlay, side_by_side

OverlayDims = str | Sequence[str] | None
# More curves than this are hard to tell apart by colour, so their dimension gets a widget.
_MAX_OVERLAID = 8
# To keep a plot quick to make, more frames than this are drawn only when a widget asks for them.
MAX_EAGER_FRAMES = 32
_FRAME_PROPERTIES: dict[type, tuple[str, ...]] = {
    Title: ("text",),
    models.Range1d: ("start", "end", "reset_start", "reset_end"),
    models.ColumnDataSource: ("data",),
    GlyphRenderer: ("visible",),
    models.Line: ("line_color",),
    models.Scatter: ("line_color", "fill_color"),
    models.LogColorMapper: ("low", "high"),
}


def widget_dims(data: Data, own: Sequence[Hashable], overlay: OverlayDims) -> list[Hashable]:
    """Return the dimensions that get a widget: those not the plot's `own`, and not overlaid."""
    extra = [dim for dim in data.dims if dim not in own]
    if overlay is None:
        return _default_widget_dims(data, [dim for dim in extra if data.sizes[dim] > 1])
    overlaid = [overlay] if isinstance(overlay, str) else list(overlay)
    for dim in overlaid:
        if dim not in extra:
            hint = suggest(dim, extra) if extra else "There are no extra dimensions."
            raise SdlaError(
                f"overlay: there is no dimension {dim!r} to overlay. {hint}", code="argument.option"
            )
    return [dim for dim in extra if dim not in overlaid]


def _default_widget_dims(data: Data, extra: list[Hashable]) -> list[Hashable]:
    """Overlay `test_point`, or else the first short dimension."""
    short = (dim for dim in extra if data.sizes[dim] <= _MAX_OVERLAID)
    overlaid = "test_point" if "test_point" in extra else next(short, None)
    return [dim for dim in extra if dim != overlaid]


def make_widget(dim: Hashable, labels: np.ndarray) -> hv.Dimension:
    """Return the HoloViews dimension for a widget, with a distinct value for each label."""
    if labels.dtype.kind in "iuf":
        values = labels.tolist()
    else:
        values = [escape_markup(format_label(label)) for label in labels]
    if len(set(values)) < len(values):
        values = [f"{value} ({k})" for k, value in enumerate(values)]
    default = "diff" if dim == "mode" and "diff" in values else values[0]
    return hv.Dimension(escape_markup(dim), values=values, default=default)


def draw_with_widgets(
    data: Data, dims: Sequence[Hashable], draw: Callable[[Any], HoloViewsPlot]
) -> HoloViewsPlot:
    """Call `draw` for each point along `dims`, and return the frames with a widget for each."""
    if not dims:
        return draw(data)
    widgets = [make_widget(dim, data[dim].values) for dim in dims]
    frames = {}
    for point, _ in label_points(data, dims):
        key = tuple(w.values[k] for w, k in zip(widgets, point.values(), strict=True))
        frames[key] = draw(data.isel(point))
    first = next(iter(frames.values()))
    if not isinstance(first, hv.Layout):
        return _holomap(frames, widgets)
    # HoloViews takes a layout of maps, but not a map of layouts.
    cells = {key: list(layout) for key, layout in frames.items()}
    maps = [
        _holomap({key: row[k] for key, row in cells.items()}, widgets) for k in range(len(first))
    ]
    return side_by_side(maps, first.shape[1])


def _holomap(frames: dict[Any, HoloViewsPlot], widgets: list[hv.Dimension]) -> HoloViewsPlot:
    # All frames must have one type, but a frame with no eye, for example, is a lone curve.
    if len({type(plot) for plot in frames.values()}) > 1:
        frames = {key: as_overlay(plot) for key, plot in frames.items()}
    frames = {key: announce_changes(plot) for key, plot in frames.items()}
    return Frames(frames, widgets, sort=False).opts(framewise=True, backend="bokeh")


def map_frames(
    labels: Mapping[Hashable, np.ndarray], draw: Callable[[Indexers], HoloViewsPlot], *, lazy: bool
) -> HoloViewsPlot:
    """Return `draw` of each combination of the labels: at once, or if `lazy` when it is shown."""
    if not labels:
        return draw({})
    widgets = [make_widget(dim, own) for dim, own in labels.items()]

    def frame(*key: Any) -> HoloViewsPlot:
        positions = (w.values.index(value) for w, value in zip(widgets, key, strict=True))
        plot = draw(dict(zip(labels, positions, strict=True)))
        return announce_changes(plot if isinstance(plot, hv.Table) else as_overlay(plot))

    if lazy:
        return LazyFrames(frame, kdims=widgets)
    return _holomap({key: frame(*key) for key in product(*(w.values for w in widgets))}, widgets)


def announce_changes(frame: HoloViewsPlot) -> HoloViewsPlot:
    """Make a frame of a map safe to save, in place. A layer has the hook, so that `*` keeps it."""
    layer = next(iter(frame)) if isinstance(frame, hv.Overlay) else frame
    hook = _redraw_on_new_data if isinstance(layer, hv.Table) else _announce_frame
    layer.opts(hooks=[hook], backend="bokeh")
    return frame


def _redraw_on_new_data(plot: Any, frame: HoloViewsPlot) -> None:
    """Keep a table from showing the frame before, which Bokeh 3.9 does if it has as many rows."""
    redraw = CustomJS(args={"table": plot.handles["table"]}, code="table.change.emit()")
    plot.handles["source"].js_on_change("data", redraw)


def _announce_frame(plot: Any, frame: HoloViewsPlot) -> None:
    """Report all that can differ between frames as changed, also where it has not.

    `hv.save` stores for each frame only what changed since the frame that it saved before. Going to
    it from any other frame would leave that one's title, ranges or data on the page.
    """
    for model in plot.state.references():
        for kind, names in _FRAME_PROPERTIES.items():
            for name in names if isinstance(model, kind) else ():
                model.trigger(name, getattr(model, name), getattr(model, name))


class Frames(hv.HoloMap):
    """A `HoloMap` whose `select` narrows its widgets, so that they offer no frame that is gone."""

    def select(self, selection_specs: Any = None, **selections: Any) -> HoloViewsPlot:
        """Select as `HoloMap` does."""
        plot = super().select(selection_specs, **selections)
        if not (isinstance(plot, Frames) and len(plot)):
            return plot
        return plot.clone(kdims=[_narrowed(d, list(plot.dimension_values(d))) for d in plot.kdims])


class LazyFrames(hv.DynamicMap):
    """A `DynamicMap` in which `select` narrows the widgets, and draws nothing until it must."""

    __pos_params = ("callback",)  # HoloViews reads this from each class to clone it

    def select(self, selection_specs: Any = None, **selections: Any) -> HoloViewsPlot:
        """Keep one label of a dimension, a list of them, or a range as (first, beyond the last)."""
        own = {d.name: selections.pop(d.name) for d in self.kdims if d.name in selections}
        if not own:
            return super().select(selection_specs, **selections) if selections else self
        kept = [_narrowed(d, own[d.name]) if d.name in own else d for d in self.kdims]
        if len(own) == len(kept) and all(map(np.isscalar, own.values())):
            plot = self[tuple(d.default for d in kept)]
        else:
            plot = LazyFrames(lambda *key: self[key], kdims=kept)
        return plot.select(selection_specs, **selections) if selections else plot


def _narrowed(widget: hv.Dimension, selection: Any) -> hv.Dimension:
    if isinstance(selection, tuple | slice):
        ends = slice(*selection) if isinstance(selection, tuple) else selection
        values = [v for v in widget.values if ends.start is None or v >= ends.start]
        values = [v for v in values if ends.stop is None or v < ends.stop]
    else:
        wanted = selection if isinstance(selection, list | set) else [selection]
        values = [value for value in widget.values if value in wanted]
    if not values:
        hint = suggest(str(selection), map(format_label, widget.values))
        raise SdlaError(f"{widget.name} has no label {selection!r}. {hint}", code="argument.option")
    default = widget.default if widget.default in values else values[0]
    return widget.clone(values=values, default=default)
