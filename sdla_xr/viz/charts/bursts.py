"""Charts of bursts, and of setup and hold times."""

import numpy as np
import xarray as xr

from sdla_xr.core.units import si
from sdla_xr.viz.charts.chart import TIME, VOLTS, Chart, ChartAxis, ChartTrace, extent
from sdla_xr.viz.charts.peak_detect import decimate_trace, join_parts, split_for_reading
from sdla_xr.viz.charts.style import GUIDE, PALETTE
from sdla_xr.viz.charts.waveforms import WaveformTraces

_LENGTH = ChartAxis("burst_length", "Symbols in burst")
_VALID_TIME = ChartAxis("valid_time", "Time valid", "ps", 1e12)
_KINDS = {"": ("burst", PALETTE[0]), "write": ("write", PALETTE[0]), "read": ("read", PALETTE[1])}
# For legibility: the dots of one trace. The least and the greatest of each group are kept.
_MAX_DOTS = 4000


def burst_boxes(bursts: xr.Dataset, bottom: float, tops: np.ndarray) -> list[ChartTrace]:
    """Return a box around each burst, as one trace for each direction."""
    traces = []
    for direction, (label, colour) in _KINDS.items():
        chosen = (bursts["direction"].values == direction) & np.isfinite(bursts["start"].values)
        if chosen.any():
            start, stop = (bursts[name].values[chosen] * TIME.scale for name in ("start", "stop"))
            top, low, gap = tops[chosen], np.full(start.size, bottom), np.full(start.size, np.nan)
            x = np.column_stack([start, start, stop, stop, start, gap]).ravel()
            y = np.column_stack([low, top, top, low, low, gap]).ravel()
            traces.append(ChartTrace(x, y, label, colour))
    return traces


def bursts_chart(bursts: xr.Dataset) -> Chart:
    """Chart the bursts of one record against time: on its waveform `v` if that is there."""
    bursts = bursts.compute()
    note = f"{int(bursts['burst_count'])} bursts"
    if "v" not in bursts:
        boxes = burst_boxes(bursts, 0, bursts["length"].values)
        return Chart("Bursts", TIME, _LENGTH, boxes, note=note)
    (wave,) = WaveformTraces(bursts["v"]).traces()
    wave.label, wave.colour = "", GUIDE
    low, high = extent([wave.y])
    boxes = burst_boxes(bursts, low, np.full(bursts.sizes["burst"], high))
    return Chart("Bursts", TIME, VOLTS, [wave, *boxes], note=note)


def setup_hold_chart(result: xr.Dataset) -> Chart:
    """Chart the setup and the hold time at each edge of the strobe."""
    parts = split_for_reading(result["strobe_time"].size)

    def read(part: slice, name: str, colour: str) -> ChartTrace:
        times, values = result["strobe_time"][part].values, result[f"{name}s"][part].values
        x, y = times[np.isfinite(values)], values[np.isfinite(values)]
        trace = ChartTrace(x * TIME.scale, y * _VALID_TIME.scale, name, colour, "dots")
        return decimate_trace(trace, _MAX_DOTS // len(parts), False)

    kinds = (("setup", PALETTE[0]), ("hold", PALETTE[1]))
    traces = join_parts([read(part, *kind) for kind in kinds] for part in parts)
    note = ", ".join(f"{name} {si(float(result[name]), 's', 3)}" for name in ("setup", "hold"))
    return Chart("Setup and hold", TIME, _VALID_TIME, traces, note=note)
