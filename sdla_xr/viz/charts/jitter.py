"""Charts of jitter: the bathtub curve, and the histogram, spectrum and track of the TIE."""

from dataclasses import replace

import numpy as np
import xarray as xr

from sdla_xr.viz.charts.chart import ERROR_RATIO, TIME, Chart, ChartAxis, ChartTrace, extent
from sdla_xr.viz.charts.peak_detect import decimate_trace, join_parts, split_for_reading
from sdla_xr.viz.charts.style import GUIDE, join_notes
from sdla_xr.viz.charts.traces import make_traces, require_variable

_TIE = ChartAxis("tie", "TIE", "ps", 1e12)
# For a result that does not state its target.
_DEFAULT_TARGET_BER = 1e-12
# The bathtub first shows down to the target over this number. Its curve ends at this multiple of
# the target, well out of view, since a logarithmic axis cannot draw zero.
_BATHTUB_VIEW_DIVISOR, _BATHTUB_FLOOR = 100, 1e-8
# In UI: about the least difference in width that a chart shows.
_VISIBLE_WIDTH = 0.01
# In UI. A statistical eye need not lie midway between 0 and 1, so more is shown.
_STATISTICAL_SPAN = (-0.25, 1.25)
# For legibility: the points of a trace, for a chart of half the screen's width; and the spectrum's
# first view, of 80 dB with this margin.
_TRACE_POINTS = 2000
_SPECTRUM_RANGE, _SPECTRUM_MARGIN = 1e-4, 0.04
# Each part of a long trace keeps at least its lowest and its highest point.
_MIN_PART_POINTS = 2


def bathtub_chart(jitter: xr.Dataset) -> Chart:
    """Chart the model's error ratio across the eye as a line, and the measured edges as dots."""
    model = require_variable(jitter, "bathtub", ".sdla.jitter()")
    phase = jitter["bathtub_phase" if "bathtub_phase" in model.dims else "phase"]
    has_target = "target_ber" in jitter.variables
    target = float(jitter["target_ber"].min()) if has_target else _DEFAULT_TARGET_BER
    span = (0, 1) if "bathtub_phase" in model.dims else _STATISTICAL_SPAN
    x = ChartAxis("bathtub_phase", "Sampling phase", "UI", span=span)
    y = ERROR_RATIO.with_span((target / _BATHTUB_VIEW_DIVISOR, 1))
    target_line = ChartTrace(np.array(span, float), np.full(2, target), "", GUIDE, "guide")
    curves = make_traces(model.clip(min=target * _BATHTUB_FLOOR), phase, (x, y))
    chart = Chart("Bathtub", x, y, [target_line, *curves])
    if "bathtub_measured" in jitter:
        measured = jitter["bathtub_measured"]
        # A closed eye lacks edges, so its measured curve would show an opening that is not there.
        dots = make_traces(measured.where((measured > 0) & model.notnull()), phase, (x, y), "dots")
        chart.traces += [replace(t, x=t.x[::2], y=t.y[::2], reduced=True) for t in dots]
        chart.note = "dots measured, lines modelled"
    if _is_wider_than_eye(jitter):
        chart.note = join_notes(chart.note, "timed edges only: the eyes are narrower")
    return chart


def _is_wider_than_eye(jitter: xr.Dataset) -> bool:
    """Return whether crossings that are not timed, as in PAM4, close an eye more than TJ does."""
    if not {"tj", "width_at_ber", "symbol_rate"} <= set(jitter.variables):
        return False
    total = (jitter["tj"] + jitter["width_at_ber"]) * jitter["symbol_rate"]
    return bool((total < 1 - _VISIBLE_WIDTH).any())


def decimated_traces(
    jitter: xr.Dataset,
    y: str,
    x: str,
    dim: str,
    axes: tuple[ChartAxis, ChartAxis],
    source: str = ".sdla.jitter()",
) -> list[ChartTrace]:
    """Return the variable `y`, which `source` gives, against `x`, reduced for drawing."""
    values = require_variable(jitter, y, source)
    along, parts = jitter[x].transpose(..., dim), split_for_reading(values.sizes[dim])

    def read(part: slice) -> list[ChartTrace]:
        # The first part takes up most of a logarithmic axis.
        log = axes[0].log and part.start == 0
        points = _TRACE_POINTS if log else max(_TRACE_POINTS // len(parts), _MIN_PART_POINTS)
        traces = make_traces(values.isel({dim: part}), along.isel({dim: part}), axes)
        return [decimate_trace(trace, points, log) for trace in traces]

    return join_parts(map(read, parts))


def tie_histogram_chart(jitter: xr.Dataset) -> Chart:
    """Chart edges per picosecond, so that histograms with different bins can be compared."""
    y = ChartAxis("edge_density", "Edges", "per ps")
    traces = decimated_traces(jitter, "tie_histogram", "tie_value", "tie_bin", (_TIE, y))
    for trace in traces:
        bin_width = trace.x[1] - trace.x[0] if trace.x.size > 1 else 0
        trace.y, trace.style = trace.y / (bin_width or 1), "steps"
    return Chart("TIE histogram", _TIE, y, traces)


def tie_spectrum_chart(jitter: xr.Dataset) -> Chart:
    """Chart the spectrum of the TIE, on logarithmic axes."""
    x = ChartAxis("jitter_frequency", "Frequency", "MHz", 1e-6, log=True)
    y = ChartAxis("tie_amplitude", "TIE amplitude", "ps", 1e12, log=True)
    traces = decimated_traces(jitter, "tie_spectrum", "tie_frequency", "spectrum_bin", (x, y))
    low, high = extent([t.y for t in traces], _SPECTRUM_MARGIN, log=True)
    return Chart("TIE spectrum", x, y.with_span((max(low, high * _SPECTRUM_RANGE), high)), traces)


def tie_track_chart(jitter: xr.Dataset) -> Chart:
    """Chart each edge's TIE against time."""
    traces = decimated_traces(jitter, "tie", "edge_time", "edge", (TIME, _TIE))
    return Chart("TIE of each edge", TIME, _TIE, traces)
