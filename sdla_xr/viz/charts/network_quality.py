"""Charts for checking a network: its extrapolation to DC, and its passivity."""

from dataclasses import replace

import numpy as np
import xarray as xr

from sdla_xr.core.schema import Data, as_network
from sdla_xr.network.conditioning.extrapolate import extrapolate_dc
from sdla_xr.network.conditioning.options import DcMethod
from sdla_xr.network.quality.ieee370 import quality
from sdla_xr.network.terms import phase, term
from sdla_xr.viz.charts.chart import (
    FREQUENCY,
    MAGNITUDE,
    PHASE,
    Chart,
    ChartAxis,
    ChartTrace,
    extent,
)
from sdla_xr.viz.charts.networks import matrix_ports, term_name, term_traces, to_decibels
from sdla_xr.viz.charts.style import GUIDE, LIMIT, PALETTE
from sdla_xr.viz.charts.traces import prefix_labels

_LOW_FREQUENCY = ChartAxis("low_frequency", "Frequency", "MHz", 1e-6)
# Terms are compared over this many first points, where a thru has hardly any loss yet.
_LOW_FREQUENCY_POINTS = 20
# A probe reflects more than it passes, but what it passes matters; so reflections count for less.
_REFLECTION_WEIGHT = 1e-3
# Terms within this ratio of the strongest count as equal, so that S21 is chosen before S12.
_EQUAL_STRENGTH = 0.9
# For legibility: the least measured points that are shown near DC, and the margin beside them.
_MIN_MEASURED_POINTS, _DC_MARGIN = 12, 0.03
# The passivity chart covers at least this many dB each side of 0, so that rounding looks flat.
_MIN_PASSIVITY_RANGE_DB = 0.01


def strongest_term(network: Data) -> str:
    """Name the first of the terms that pass the most at low frequency: a thru, if there is one."""
    s = abs(as_network(network)["s"].isel(frequency=slice(_LOW_FREQUENCY_POINTS))).compute()
    strengths = {}
    for into in matrix_ports(s, "in"):
        for out in matrix_ports(s, "out"):
            weight = _REFLECTION_WEIGHT if out.number == into.number else 1
            mean = float(s.sel(out.labels | into.labels).fillna(0).mean())
            strengths[term_name(out, into)] = mean * weight
    threshold = _EQUAL_STRENGTH * max(strengths.values())
    return next(name for name, strength in strengths.items() if strength >= threshold)


def dc_charts(network: Data, name: str | None = None, method: DcMethod = "causal") -> list[Chart]:
    """Chart the first measured points and the extrapolated ones: magnitude, and then phase."""
    network = as_network(network).compute()
    s = term(extrapolate_dc(network, method), name or strongest_term(network))
    added = s.sizes["frequency"] - network.sizes["frequency"]
    near_dc = {"frequency": slice(added + max(_MIN_MEASURED_POINTS, added))}
    note = f"{added} added by the {method} method" if added else "the data start at DC"
    charts = []
    for y, values in ((MAGNITUDE, to_decibels(s)), (PHASE, phase(s, unwrap=True))):
        lines = term_traces(values[near_dc], _LOW_FREQUENCY, y)
        traces = [trace for line in lines for trace in _split_at_first_measured(line, added)]
        x = _LOW_FREQUENCY.with_span(extent([t.x for t in traces], _DC_MARGIN))
        title = f"{s.name} {y.label.lower()} near DC"
        charts.append(Chart(title, x, replace(y, name=f"low_{y.name}"), traces, note=note))
    return charts


def _split_at_first_measured(line: ChartTrace, added: int) -> list[ChartTrace]:
    """Return a faint line, with dots in one colour for measured points and another for added."""
    parts = {"measured" if added else "data": np.s_[added:], "extrapolated": np.s_[:added]}
    traces = [replace(line, label="", colour=GUIDE, style="guide")]
    for (name, part), colour in zip(parts.items(), PALETTE, strict=False):
        if line.x[part].size:
            dots = ChartTrace(line.x[part], line.y[part], line.label, colour, "dots")
            traces += prefix_labels([dots], name)
    return traces


def passivity_chart(data: Data) -> Chart:
    """Chart the largest singular value, of a network or from what `.sdla.quality()` gave."""
    is_quality = isinstance(data, xr.Dataset) and "largest_singular_value" in data
    gain = (data if is_quality else quality(data))["largest_singular_value"]
    y = ChartAxis("largest_gain", "Largest gain", "dB")
    traces = term_traces(to_decibels(gain), FREQUENCY, y)
    limit = ChartTrace(traces[0].x[[0, -1]], np.zeros(2), "passive below", LIMIT, "dashed")
    around_zero = np.array([-_MIN_PASSIVITY_RANGE_DB, _MIN_PASSIVITY_RANGE_DB])
    y = y.with_span(extent([*(t.y for t in traces), around_zero]))
    return Chart("Passivity", FREQUENCY, y, [*traces, limit], note="the largest singular value")
