"""Charts of one COM result: the noise budget, pulse responses, distribution and gains."""

import numpy as np
import xarray as xr

from sdla_xr.viz.charts.chart import (
    FREQUENCY,
    MAGNITUDE,
    VOLTS,
    Chart,
    ChartAxis,
    ChartTrace,
    category_axis,
    extent,
)
from sdla_xr.viz.charts.style import GUIDE, LIMIT, palette_colour
from sdla_xr.viz.charts.traces import decibel_span

_UI = ChartAxis("ui", "Time from the sampling time", "UI")
_NAMES = {"isi": "ISI"}
# These only set the first view: the UI around the cursor, the room above the highest stem, and how
# far below DER_0 the distribution is shown. Its curves end well below that.
_PULSE_VIEW, _HEADROOM, _VIEW_DIVISOR, _FLOOR = (-4, 20), 1.15, 1e3, 1e-6
_DEFAULT_DER = 1e-4


def impairment_name(name: str) -> str:
    """Return an impairment's label as it is written."""
    return _NAMES.get(name, name)


def _impairments(com: xr.Dataset) -> tuple[str, ...]:
    return tuple(map(impairment_name, com["impairment"].values.tolist()))


def _summary(com: xr.Dataset) -> str:
    return f"COM {com['com'].item():.2f} dB"


def budget_chart(com: xr.Dataset) -> Chart:
    """Chart the COM that would be gained without each impairment."""
    names, cost = _impairments(com), com["budget"].values
    x = category_axis("impairment", "Impairment", names)
    y = ChartAxis("budget", "COM lost", "dB", span=(0, _HEADROOM * extent([cost], 0)[1]))
    shown = np.where(np.isfinite(cost), cost, np.nan)
    stems = ChartTrace(np.arange(1.0, len(names) + 1), shown, "", palette_colour(0), "stems")
    return Chart("Noise budget", x, y, [stems], note=_summary(com))


def pulse_chart(com: xr.Dataset) -> Chart:
    """Chart the victim before and behind the equalizers, the ISI left, and each aggressor."""
    curves = {"unequalized": com["unequalized_pulse"], "equalized": com["pulse"]}
    for name in com["aggressor"].values if "crosstalk_pulse" in com else ():
        curves[str(name)] = com["crosstalk_pulse"].sel(aggressor=name)
    traces = [
        ChartTrace(com["ui"].values, pulse.values * VOLTS.scale, label, palette_colour(k))
        for k, (label, pulse) in enumerate(curves.items())
    ]
    isi = com["residual_isi"].drop_sel(symbol=0)
    dots = isi["symbol"].values.astype(float), isi.values * VOLTS.scale
    traces.append(ChartTrace(*dots, "ISI behind the DFE", "#000000", "dots"))
    return Chart("Pulse responses", _UI.with_span(_PULSE_VIEW), VOLTS, traces, note=_summary(com))


def distribution_chart(com: xr.Dataset) -> Chart:
    """Chart the lower tail of all noise and of each impairment, with DER_0, A_ni and A_s."""
    der = float(com["target_der"].fillna(_DEFAULT_DER))
    volts = com["voltage"].values * VOLTS.scale
    y = ChartAxis("probability", "Cumulative probability", log=True, span=(der / _VIEW_DIVISOR, 1))
    curves = dict(zip(_impairments(com), com["impairment_distribution"].values, strict=True))
    curves["total"] = com["distribution"].values
    traces = [ChartTrace(volts[[0, -1]], np.full(2, der), "", GUIDE, "guide")]
    for k, (label, cdf) in enumerate(curves.items()):
        colour = "#000000" if label == "total" else palette_colour(k)
        traces.append(ChartTrace(volts, cdf.clip(der * _FLOOR), label, colour))
    for name, label, colour in (("a_ni", "-A_ni", GUIDE), ("a_s", "-A_s", LIMIT)):
        at = np.full(2, -com[name].item() * VOLTS.scale)
        traces.append(ChartTrace(at, np.array([der * _FLOOR, 1]), label, colour, "dashed"))
    return Chart("Noise and interference", VOLTS, y, traces, note=_summary(com))


def gain_chart(com: xr.Dataset) -> Chart:
    """Chart the gain of the channel, of each filter and equalizer, and of all together."""
    f = com["frequency"].values * FREQUENCY.scale
    traces = [
        ChartTrace(f, gain.values, str(gain["stage"].item()), palette_colour(k))
        for k, gain in enumerate(com["gain"].transpose("stage", "frequency"))
    ]
    return Chart("Gain of each stage", FREQUENCY, MAGNITUDE.with_span(decibel_span(traces)), traces)
