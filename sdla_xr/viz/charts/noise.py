"""Charts of what closes an eye: its height against the error ratio, and the parts of its jitter."""

import numpy as np
import xarray as xr

from sdla_xr.viz.charts.chart import VOLTS, Chart, ChartAxis, ChartTrace, category_axis
from sdla_xr.viz.charts.style import palette_colour

_LOG_RATIO = ChartAxis("log_error_ratio", "Error ratio, log10")
_HEIGHT = ChartAxis("eye_height", "Eye height", VOLTS.unit, VOLTS.scale)
_JITTER = ChartAxis("jitter", "Peak to peak", "ps", 1e12)
_BOUNDED_PARTS = ("ddj", "dcd", "pj", "buj")
# In decades: the room beside the first and the last error ratio.
_MARGIN = 1.0


def height_chart(eye: xr.Dataset) -> Chart:
    """Chart the height within each contour at the clock, and at the target with its interval."""
    heights = (eye["contour_upper"] - eye["contour_lower"]).transpose("contour", "eye", "phase")
    phase = eye["phase"].values
    # The clock's instant may lie between two columns. The worst eye counts, and NaN is closed.
    at_clock = np.apply_along_axis(lambda row: np.interp(0.5, phase, row), -1, heights.values)
    worst = np.nan_to_num(at_clock).clip(0).min(axis=1) * _HEIGHT.scale
    x, target = np.log10(eye["contour"].values), np.log10([float(eye["target_ber"])])
    order = np.argsort(x)
    ends = [float(eye.get(f"height_at_ber{end}", np.nan)) for end in ("_low", "", "_high")]
    low, height, high = np.array(ends) * _HEIGHT.scale
    traces = [
        ChartTrace(x[order], worst[order], "contours", palette_colour(0)),
        ChartTrace(x[order], worst[order], "contours", palette_colour(0), "dots"),
        ChartTrace(target, np.array([height]), "at the target", palette_colour(1), "dots"),
        ChartTrace(target.repeat(2), np.array([low, high]), "95 % interval", palette_colour(1)),
    ]
    span = min(x.min(), target[0]) - _MARGIN, max(x.max(), target[0]) + _MARGIN
    shown = [trace for trace in traces if np.isfinite(trace.y).all()]
    return Chart("Height against error ratio", _LOG_RATIO.with_span(span), _HEIGHT, shown)


def jitter_parts_chart(jitter: xr.Dataset) -> Chart:
    """Chart the range of each bounded part, of RJ at the target error ratio, and of all."""
    parts = {name.upper(): float(jitter[name]) for name in _BOUNDED_PARTS if name in jitter}
    # DJ is defined as TJ - 2 Q RJ.
    parts |= {"2Q RJ": float(jitter["tj"] - jitter["dj"]), "TJ": float(jitter["tj"])}
    x, values = category_axis("part", "Part", list(parts)), np.array([*parts.values()])
    if not np.isfinite(values).any():
        return Chart("Parts of the jitter", x, _JITTER, note="nothing to show: see the tables")
    stems = ChartTrace(np.arange(1.0, values.size + 1), values * _JITTER.scale, style="stems")
    note = f"at {float(jitter['target_ber']):g}; TJ is not their sum"
    return Chart("Parts of the jitter", x, _JITTER, [stems], note=note)
