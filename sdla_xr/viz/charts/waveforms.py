"""Traces of waveforms, over any span of time."""

import numpy as np
import xarray as xr

from sdla_xr.viz.charts.chart import TIME, VOLTS, ChartTrace, Span
from sdla_xr.viz.charts.peak_detect import SCREEN_POINTS, PeakDetector
from sdla_xr.viz.charts.traces import colour_points

# Edges are counted in this many first samples, with this fraction of the swing as hysteresis.
_SEARCH_SAMPLES, _HYSTERESIS = 19_990, 0.1
# For legibility: with fewer edges, the whole record is readable. Otherwise the first view has this
# many edges and at least this many samples, and starts a tenth of its length before the first.
_MAX_READABLE_EDGES = 100
_FIRST_EDGES, _MIN_FIRST_SAMPLES, _LEAD_IN_DIVISOR = 24, 100, 10


class WaveformTraces:
    """One trace for each record in `v(..., time)`. Spans are in nanoseconds, as the axis is."""

    def __init__(self, v: xr.DataArray) -> None:
        self._points = list(colour_points(v, [dim for dim in v.dims if dim != "time"]))
        self._peaks = PeakDetector(v)
        self.axis = self._peaks.axis

    def traces(self, span: Span | None = None, points: int = SCREEN_POINTS) -> list[ChartTrace]:
        """Return the traces over `span`, in about `points` points each."""
        seconds = span and (span[0] / TIME.scale, span[1] / TIME.scale)
        t, volts = self._peaks.read(seconds, points)
        millivolts = volts.astype(float) * VOLTS.scale
        first, stop = self._peaks.samples_in(seconds)
        reduced = stop - first > points
        return [
            ChartTrace(t * TIME.scale, millivolts[*point.values()], label, colour, reduced=reduced)
            for point, label, colour in self._points
        ]

    def first_edges_span(self) -> Span | None:
        """Return the span of the first edges, or None if the whole record is readable."""
        head = (self.axis.start, self.axis.start + _SEARCH_SAMPLES * self.axis.step)
        t, volts = self._peaks.read(head, 2 * _SEARCH_SAMPLES)
        rows = np.nan_to_num(volts.reshape(-1, t.size))
        v = rows[np.ptp(rows, axis=1).argmax()]
        level = (v - (v.max() + v.min()) / 2) / (np.ptp(v) or 1)
        decided = np.flatnonzero(np.abs(level) > _HYSTERESIS)
        edges = decided[1:][np.diff(level[decided] > 0)]
        if edges.size < _MAX_READABLE_EDGES:
            return None
        first = max(edges[0] - (edges[_FIRST_EDGES] - edges[0]) // _LEAD_IN_DIVISOR, 0)
        last = max(edges[_FIRST_EDGES], min(first + _MIN_FIRST_SAMPLES, t.size - 1))
        return t[first] * TIME.scale, t[last] * TIME.scale
