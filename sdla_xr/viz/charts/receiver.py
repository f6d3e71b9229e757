"""Charts of a receiver: the CTLE's gain, and the FFE and DFE taps and their adaptation."""

import numpy as np
import xarray as xr

from sdla_xr.viz.charts.chart import (
    FREQUENCY,
    MAGNITUDE,
    TIME,
    Chart,
    ChartAxis,
    ChartTrace,
    extent,
)
from sdla_xr.viz.charts.style import MASK
from sdla_xr.viz.charts.traces import assign_colours, make_traces, prefix_labels, require_variable

_TAP_AXES = {
    "tx": ChartAxis("tx", "Tx tap", "V/V"),
    "ffe": ChartAxis("ffe", "FFE tap", "V/V"),
    "dfe": ChartAxis("dfe", "DFE tap", "mV", 1e3),
}
# COM's DFE taps are shares of the cursor, and not volts.
_DFE_SHARE = ChartAxis("dfe_share", "DFE tap", "of the cursor")


def equalizer_stages(receiver: xr.Dataset, variable: str = "history") -> list[str]:
    """Return which of "tx", "ffe" and "dfe" have a "history", or "taps"."""
    return [stage for stage in _TAP_AXES if f"{stage}_{variable}" in receiver]


def adaptation_chart(receiver: xr.Dataset, stage: str) -> Chart:
    """Chart each tap of the "ffe" or the "dfe" against time."""
    history, y = receiver[f"{stage}_history"].reset_coords(drop=True), _TAP_AXES[stage]
    time, dim = receiver["history_time"].transpose(..., "update"), f"{stage}_tap"
    traces = []
    for k, tap in enumerate(history[dim].values):
        traces += prefix_labels(
            make_traces(history.isel({dim: k}), time, (TIME, y)), f"tap {tap:g}"
        )
    return Chart(f"{stage.upper()} adaptation", TIME, y, assign_colours(traces))


def taps_chart(receiver: xr.Dataset, stage: str) -> Chart:
    """Chart the final taps of the "tx", the "ffe" or the "dfe"."""
    x, y = ChartAxis(f"{stage}_tap", "Position", "UI"), _TAP_AXES[stage]
    if stage == "dfe" and "com" in receiver:
        y = _DFE_SHARE
    receiver = receiver if x.name in receiver.dims else receiver.expand_dims(x.name)
    values = receiver[f"{stage}_taps"].reset_coords(drop=True)
    traces = make_traces(values, receiver[x.name], (x, y), "stems")
    note = "at the end of the record" if f"{stage}_history" in receiver else ""
    return Chart(f"{y.label}s", x, y, traces, note=note)


def ctle_chart(receiver: xr.Dataset) -> Chart:
    """Chart the CTLE's gain, and mark the Nyquist frequency."""
    gain = require_variable(receiver, "ctle_gain_db", "a receiver with a CTLE")
    traces = make_traces(
        gain.reset_coords(drop=True), receiver["frequency"], (FREQUENCY, MAGNITUDE)
    )
    if "symbol_rate" in receiver and (rate := float(receiver["symbol_rate"].mean())) > 0:
        nyquist = np.full(2, rate / 2 * FREQUENCY.scale)
        height = np.array(extent([t.y for t in traces], 0))
        traces.append(ChartTrace(nyquist, height, "Nyquist", MASK, "dashed"))
    return Chart("CTLE", FREQUENCY, MAGNITUDE, traces)
