"""Charts of a transmitter: its fitted pulse, its output jitter, and the histograms of TDECQ."""

from dataclasses import replace

import numpy as np
import xarray as xr

from sdla_xr.viz.charts.chart import (
    TIME,
    VOLTS,
    Chart,
    ChartAxis,
    ChartTrace,
    category_axis,
    extent,
)
from sdla_xr.viz.charts.style import GUIDE
from sdla_xr.viz.charts.traces import active_span, assign_colours, make_traces, prefix_labels


def fitted_pulse_chart(fit: xr.Dataset) -> Chart:
    """Chart the linear fit's pulse, and first show the part in which it moves."""
    traces = _measured(make_traces(fit["pulse"], fit["time"], (TIME, VOLTS)))
    span = active_span(traces) if traces else None
    return Chart("Fitted pulse", TIME.with_span(span), VOLTS, traces, note=_note(fit, "sndr"))


def output_jitter_chart(jitter: xr.Dataset) -> Chart:
    """Chart the share of the twelve edges' pool in each picosecond."""
    x, y = ChartAxis("tie", "TIE", "ps", 1e12), ChartAxis("edge_share", "Share of edges", "per ps")
    shares = jitter["jitter_histogram"] / jitter["pool_size"]
    times = jitter["jitter_value"].transpose(..., "jitter_bin")
    traces = _measured(make_traces(shares, times, (x, y), "steps"))
    traces = [replace(t, y=t.y / (t.x[1] - t.x[0] or 1)) for t in traces]
    return Chart("Jitter of the twelve edges", x, y, traces)


def transition_jitter_chart(jitter: xr.Dataset) -> Chart:
    """Chart the rms jitter of each of the twelve edges, for one capture."""
    x = category_axis("transition", "Transition", [*map(str, jitter["transition"].values)])
    y = ChartAxis("jrms", "Jitter, rms", "ps", 1e12)
    values = jitter["transition_jrms"].values * y.scale
    stems = ChartTrace(np.arange(1.0, values.size + 1), values, style="stems")
    return Chart("Jitter of each edge", x, y, _measured([stems]))


def tdecq_chart(result: xr.Dataset) -> Chart:
    """Chart the two histograms behind the FFE, and the thresholds."""
    x = ChartAxis("equalized_level", "Level from the mean", "OMA")
    y = ChartAxis("sample_share", "Share of samples", log=True)
    levels = ((result["level_value"] - result["p_ave"]) / result["oma"]).transpose(..., "level_bin")
    traces = []
    for window in result["window"].values:
        shares = result["level_histogram"].sel(window=window, drop=True)
        own = make_traces(shares.where(shares > 0), levels, (x, y))
        traces += prefix_labels(_measured(own), f"{window:g} UI")
    height = np.array(extent([t.y for t in traces], log=True))
    guides = [ChartTrace(np.full(2, k / 3), height, "", GUIDE, "guide") for k in (-1, 0, 1)]
    note = _note(result, "tdecq")
    return Chart("Levels behind the FFE", x, y, [*guides, *assign_colours(traces)], note=note)


def _measured(traces: list[ChartTrace]) -> list[ChartTrace]:
    """Leave out the test points and sweep points that have no values."""
    return [trace for trace in traces if np.isfinite(trace.y).any()]


def _note(result: xr.Dataset, name: str) -> str:
    """Return the figure in dB as text, if there is just one."""
    values = result[name].values.ravel() if name in result else np.empty(0)
    values = values[np.isfinite(values)]
    return f"{name.upper()} {values[0]:.2f} dB" if values.size == 1 else ""
