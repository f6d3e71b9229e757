"""The work behind `.sdla.plot`: checking the data, and choosing its charts and widgets."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import holoviews as hv
import xarray as xr

from sdla_xr.core.errors import SdlaError
from sdla_xr.core.schema import as_network, is_mixed_mode
from sdla_xr.network.mixed_mode import mixed_mode as to_mixed_mode
from sdla_xr.network.mixed_mode import single_ended
from sdla_xr.network.terms import term
from sdla_xr.viz.charts import com, networks
from sdla_xr.viz.charts.chart import TIME, VOLTS, Chart, Span
from sdla_xr.viz.charts.eyes import eye_chart
from sdla_xr.viz.charts.filters import filter_chart, select_drive
from sdla_xr.viz.charts.networks import NETWORK_OWN_DIMS
from sdla_xr.viz.charts.peak_detect import SCREEN_POINTS
from sdla_xr.viz.charts.receiver import equalizer_stages
from sdla_xr.viz.charts.traces import label_points, require_variable
from sdla_xr.viz.charts.waveforms import WaveformTraces
from sdla_xr.viz.charts.words import from_link_names, words_chart
from sdla_xr.viz.holoviews import (
    EYE_SIZE,
    HALF_SIZE,
    HoloViewsPlot,
    draw_chart,
    draw_matrix,
    side_by_side,
)
from sdla_xr.viz.widgets import (
    MAX_EAGER_FRAMES,
    OverlayDims,
    announce_changes,
    draw_with_widgets,
    make_widget,
    widget_dims,
)

# These keep a plot quick to draw: the cells of a grid (8 ports), and the samples that are drawn one
# by one.
_MAX_GRID_CELLS = 64
_MAX_EXACT_SAMPLES = 20_000
COM_CHARTS = {
    "budget": com.budget_chart,
    "pulses": com.pulse_chart,
    "distribution": com.distribution_chart,
}
_CURVE_DIMS = (
    "bathtub_phase",
    "phase",
    "tie_bin",
    "spectrum_bin",
    "edge",
    "frequency",
    "cycle",
    "offset_bin",
    "ssc_bin",
    "time",
    "jitter_bin",
    "level_bin",
    "window",
)


def network_in_mode(data: xr.Dataset, mixed_mode: bool | None) -> xr.Dataset:
    """Return the network in mixed mode or single-ended; None keeps it as it is."""
    network = as_network(data)
    if mixed_mode is None or mixed_mode == is_mixed_mode(network):
        return network
    return to_mixed_mode(network) if mixed_mode else single_ended(network)


def plot_response(
    data: xr.Dataset,
    quantity: str,
    terms: Sequence[str],
    mixed_mode: bool | None,
    overlay: OverlayDims,
    drive: str | None = None,
    **options: Any,
) -> HoloViewsPlot:
    """Plot a quantity, such as "magnitude" or "step", of filters, a network or a time response."""
    if ("transfer" in data or "taps" in data) and quantity != "pulse":
        if terms or mixed_mode is not None or options.keys() - {"unwrap", "remove_delay"}:
            raise SdlaError(
                "filters have no terms or time options: use .sel(), and drive=",
                code="argument.conflict",
            )
        return _plot_filters(select_drive(data, drive), quantity, overlay, options)
    if drive or options.pop("remove_delay", False):
        raise SdlaError(
            "drive and remove_delay are for filters, and this is a network",
            code="argument.conflict",
        )
    if not networks.is_time_response(data, quantity):
        data = network_in_mode(data, mixed_mode)
    elif options or mixed_mode is not None:
        raise SdlaError(
            "this is already a time response; give those options when making it",
            code="argument.conflict",
        )
    if terms:
        return _plot_terms(data, quantity, terms, overlay, options)
    return _plot_matrix(networks.compute_quantity(data, quantity, **options), quantity, overlay)


def _plot_filters(
    filters: xr.Dataset, quantity: str, overlay: OverlayDims, options: dict[str, Any]
) -> HoloViewsPlot:
    main = filters["taps" if "taps" in filters else "transfer"]
    dims = widget_dims(main, ("lag", "frequency"), overlay)
    return draw_with_widgets(
        filters, dims, lambda part: draw_chart(filter_chart(part, quantity, **options))
    )


def _plot_terms(
    data: xr.Dataset,
    quantity: str,
    names: Sequence[str],
    overlay: OverlayDims,
    options: dict[str, Any],
) -> HoloViewsPlot:
    if networks.is_time_response(data, quantity):
        terms = networks.select_terms(data[quantity].compute(), names)
    else:
        selected = [term(data, name) for name in names]
        terms = [(str(s.name), networks.compute_quantity(s, quantity, **options)) for s in selected]
    by_name = xr.Dataset({name: values.reset_coords(drop=True) for name, values in terms})

    def draw(part: xr.Dataset) -> HoloViewsPlot:
        each = [(str(name), values) for name, values in part.items()]
        return draw_chart(networks.overlay_chart(each, quantity))

    return draw_with_widgets(by_name, widget_dims(by_name, NETWORK_OWN_DIMS, overlay), draw)


def _plot_matrix(values: xr.DataArray, quantity: str, overlay: OverlayDims) -> HoloViewsPlot:
    """Plot a grid of terms; with too many ports, one column and a widget for the driven port."""

    def draw_grid(part: xr.DataArray) -> HoloViewsPlot:
        return draw_matrix(networks.matrix_charts(part, quantity))

    def draw_column(part: xr.DataArray) -> HoloViewsPlot:
        column = [row[0] for row in networks.matrix_terms(part)]
        return draw_chart(networks.overlay_chart(column, quantity))

    cells = math.prod(len(networks.matrix_ports(values, side)) for side in ("out", "in"))
    if cells <= _MAX_GRID_CELLS:
        return draw_with_widgets(values, widget_dims(values, NETWORK_OWN_DIMS, overlay), draw_grid)
    dims: list[Hashable] = [dim for dim in values.dims if dim in ("mode_in", "port_in")]
    dims += widget_dims(values, NETWORK_OWN_DIMS, overlay or ())
    return draw_with_widgets(values, dims, draw_column)


def plot_network_chart(
    data: xr.Dataset, overlay: OverlayDims, make_chart: Callable[[xr.Dataset], Chart]
) -> HoloViewsPlot:
    """Plot one chart of a network, or of its TDR or its quality."""
    main = next(n for n in ("s", "impedance", "largest_singular_value") if n in data.data_vars)
    dims = widget_dims(data[main], NETWORK_OWN_DIMS, overlay)
    return draw_with_widgets(data, dims, lambda part: draw_chart(make_chart(part)))


def plot_waveform(v: xr.DataArray, overlay: OverlayDims, refine: bool | None) -> HoloViewsPlot:
    """Plot volts against time; with `refine`, as a `DynamicMap` that reads what is in view."""
    dims = widget_dims(v, ["time"], overlay)
    is_long = v.sizes["time"] > _MAX_EXACT_SAMPLES
    if refine is None:
        refine = is_long or math.prod(v.sizes[dim] for dim in dims) > MAX_EAGER_FRAMES

    def draw(source: WaveformTraces, span: Span | None = None) -> HoloViewsPlot:
        traces = source.traces(span, SCREEN_POINTS if is_long else _MAX_EXACT_SAMPLES)
        return draw_chart(Chart("Waveform", TIME, VOLTS, traces), fix_x=False)

    if not refine:
        return draw_with_widgets(v, dims, lambda part: draw(WaveformTraces(part)))
    widgets = [make_widget(dim, v[dim].values) for dim in dims]
    sources: dict[tuple[int, ...], WaveformTraces] = {}

    def redraw(*labels: Any, **streams: Any) -> HoloViewsPlot:
        point = tuple(w.values.index(label) for w, label in zip(widgets, labels, strict=True))
        if point not in sources:
            sources[point] = WaveformTraces(v.isel(dict(zip(dims, point, strict=True))))
        x_range = streams.get("x_range")
        is_zoomed = x_range and all(end is not None and math.isfinite(end) for end in x_range)
        plot = draw(sources[point], x_range if is_zoomed else None)
        return announce_changes(plot) if widgets and not is_zoomed else plot

    plot = hv.DynamicMap(redraw, kdims=widgets, streams=[hv.streams.RangeX()])
    plot[tuple(w.default for w in widgets)]  # so that bad input fails here, not when shown
    return plot


def plot_eyes(data: xr.Dataset, mask: bool, contours: bool) -> HoloViewsPlot:
    """Plot measured or statistical eyes: test points side by side, and widgets for the rest."""
    require_variable(data, "voltage", ".sdla.eye()")
    main = data["density" if "density" in data else "error_map"]
    if missing := {"voltage_bin", "phase"} - set(main.dims):
        raise SdlaError(
            f"this is a cut through an eye, with no {min(missing)!r}; use xarray's .plot()",
            code="plot.wrong_data",
        )

    def draw_one(eye: xr.Dataset) -> HoloViewsPlot:
        title = str(eye["test_point"].item()) if "test_point" in eye else "Eye"
        return draw_chart(eye_chart(eye, title, mask=mask, contours=contours), EYE_SIZE)

    def draw(part: xr.Dataset) -> HoloViewsPlot:
        points = label_points(part, ["test_point"] if "test_point" in part.dims else [])
        return side_by_side([draw_one(part.isel(point)) for point, _ in points])

    extra = [dim for dim in main.dims if dim not in ("voltage_bin", "phase", "test_point")]
    data = data.isel({dim: 0 for dim in extra if data.sizes[dim] == 1}).compute()
    return draw_with_widgets(data, [dim for dim in extra if dim in data.dims], draw)


def plot_curve(
    data: xr.Dataset,
    name: str,
    overlay: OverlayDims,
    make_chart: Callable[[xr.Dataset], Chart],
    source: str = ".sdla.jitter()",
) -> HoloViewsPlot:
    """Plot the chart of the variable `name`, which `source` gives."""
    dims = widget_dims(require_variable(data, name, source), _CURVE_DIMS, overlay)
    return draw_with_widgets(data, dims, lambda part: draw_chart(make_chart(part)))


def plot_each_record(
    data: xr.Dataset, name: str, source: str, make_chart: Callable[[xr.Dataset], Chart]
) -> HoloViewsPlot:
    """Plot one record at a time, with a widget for each dimension of the variable `name`."""
    dims = require_variable(data, name, source).dims
    data = data.isel({dim: 0 for dim in dims if data.sizes[dim] == 1})
    swept = [dim for dim in dims if dim in data.dims]
    return draw_with_widgets(data, swept, lambda part: draw_chart(make_chart(part)))


def plot_equalizers(
    data: xr.Dataset, make_chart: Callable[[xr.Dataset, str], Chart], variable: str = "history"
) -> HoloViewsPlot:
    """Plot a chart of each equalizer that has a "history", or "taps", side by side."""
    if not (stages := equalizer_stages(data, variable)):
        raise SdlaError(
            "this plot needs taps, which .sdla.receive() gives with ffe= or dfe=",
            code="plot.wrong_data",
        )

    def draw(part: xr.Dataset) -> HoloViewsPlot:
        return side_by_side([draw_chart(make_chart(part, stage), HALF_SIZE) for stage in stages])

    main, own_dims = data[f"{stages[0]}_{variable}"], ["update", f"{stages[0]}_tap"]
    return draw_with_widgets(data, widget_dims(main, own_dims, ()), draw)


def plot_words(data: xr.Dataset) -> HoloViewsPlot:
    """Plot decoded words, from `decode` or from a link's measurements."""
    data = from_link_names(data)
    dims = widget_dims(require_variable(data, "wrong", ".sdla.decode()"), ["word"], ())
    return draw_with_widgets(data, dims, lambda part: draw_chart(words_chart(part)))


def plot_com(data: xr.Dataset, *make_charts: Callable[[xr.Dataset], Chart]) -> HoloViewsPlot:
    """Plot these charts one below another, with a widget for the package case and each sweep."""
    require_variable(data, "budget", ".sdla.com()")
    dims = require_variable(data, "com", ".sdla.com()").dims
    data = data.isel({dim: 0 for dim in dims if data.sizes[dim] == 1}).compute()

    def draw(part: xr.Dataset) -> HoloViewsPlot:
        return side_by_side([draw_chart(make(part)) for make in make_charts], columns=1)

    return draw_with_widgets(data, data["com"].dims, draw)
