"""Reducing long records to screen resolution, keeping the lowest and highest of each pixel."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from sdla_xr.core.time_axis import time_axis
from sdla_xr.viz.charts.chart import ChartTrace, Span

# A lowest and a highest point for each of 2000 pixels.
SCREEN_POINTS = 4000
# The summary has one pair for this many samples: under 1 % of the record's memory, while a view
# that is too narrow for it reads only half a million samples.
_SUMMARY_BLOCK = 256
# This many samples are read at a time, to bound the memory that a lazy record needs.
_READ_SAMPLES = 2**22
# Outside the first view, a trace gets these fractions of the points before it and after it.
_SHARE_BEFORE, _SHARE_AFTER = 1 / 8, 1 / 4


def _block_extremes(low: np.ndarray, high: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    starts = np.arange(0, low.shape[-1], size)
    return np.fmin.reduceat(low, starts, axis=-1), np.fmax.reduceat(high, starts, axis=-1)


def decimate_trace(trace: ChartTrace, points: int = SCREEN_POINTS, log: bool = False) -> ChartTrace:
    """Keep about `points` of the trace's own points: the lowest and highest of each block."""
    size = trace.y.size
    if size <= points:
        return trace
    edges = np.geomspace(1, size, points // 2) - 1 if log else np.linspace(0, size - 1, points // 2)
    starts = np.unique(edges.astype(np.int64))
    counts = np.diff(starts, append=size)
    indices = [np.array([0, size - 1])]
    for extreme in (np.fmin, np.fmax):
        peaks = np.flatnonzero(trace.y == np.repeat(extreme.reduceat(trace.y, starts), counts))
        indices.append(np.append(peaks, size - 1)[np.searchsorted(peaks, starts)])
    keep = np.unique(np.concatenate(indices))
    readings = {axis: values[keep] for axis, values in trace.readings.items()}
    return replace(trace, x=trace.x[keep], y=trace.y[keep], readings=readings, reduced=True)


def split_for_reading(size: int) -> list[slice]:
    """Return the parts in which to read an array of this length, which may not fit in memory."""
    return [slice(k, k + _READ_SAMPLES) for k in range(0, max(size, 1), _READ_SAMPLES)]


def join_parts(parts: Iterable[Sequence[ChartTrace]]) -> list[ChartTrace]:
    """Return whole traces from the traces of each part, which are the same ones in each."""
    return [
        replace(
            own[0],
            x=np.concatenate([trace.x for trace in own]),
            y=np.concatenate([trace.y for trace in own]),
            reduced=any(trace.reduced for trace in own),
        )
        for own in zip(*parts, strict=True)
    ]


def decimate_around(
    trace: ChartTrace, span: Span | None, points: int = SCREEN_POINTS
) -> ChartTrace:
    """Do as `decimate_trace`, but spend most points on `span`, which the chart shows first."""
    if span is None or trace.x.size <= points:
        return decimate_trace(trace, points)
    first, stop = np.searchsorted(trace.x, span)
    shares = ((np.s_[:first], _SHARE_BEFORE), (np.s_[first:stop], 1), (np.s_[stop:], _SHARE_AFTER))
    parts = [
        decimate_trace(ChartTrace(trace.x[part], trace.y[part]), int(points * share))
        for part, share in shares
    ]
    (whole,) = join_parts([part] for part in parts)
    return replace(trace, x=whole.x, y=whole.y, reduced=whole.reduced)


class PeakDetector:
    """Any part of `v(..., time)` in a few thousand points, as a scope's peak detect shows it.

    The first wide view reads the record once, in pieces, and keeps a summary for all later ones.
    """

    def __init__(self, v: xr.DataArray) -> None:
        self.axis = time_axis(v)
        self._v = v.variable.transpose(..., "time")

    def _read(self, first: int, stop: int) -> np.ndarray:
        return self._v[..., first:stop].values

    @cached_property
    def _summary(self) -> tuple[np.ndarray, np.ndarray]:
        pieces = (self._read(part.start, part.stop) for part in split_for_reading(self.axis.size))
        lows, highs = zip(*(_block_extremes(p, p, _SUMMARY_BLOCK) for p in pieces), strict=True)
        return np.concatenate(lows, axis=-1), np.concatenate(highs, axis=-1)

    def samples_in(self, span: Span | None) -> tuple[int, int]:
        """Return the first sample that `span` needs, and the one after the last; at least two."""
        start, step, size = self.axis
        if span is None:
            return 0, size
        first = int(np.clip(np.floor((span[0] - start) / step), 0, size - 2))
        return first, int(np.clip(np.ceil((span[1] - start) / step) + 1, first + 2, size))

    def read(self, span: Span | None, points: int = SCREEN_POINTS) -> tuple[np.ndarray, np.ndarray]:
        """Return seconds and volts over `span`; up to `points` samples are not reduced."""
        start, step, _ = self.axis
        first, stop = self.samples_in(span)
        if stop - first <= points:
            return start + step * np.arange(first, stop), self._read(first, stop)
        width = math.ceil(2 * (stop - first) / points)
        if width < _SUMMARY_BLOCK:
            values = self._read(first, stop)
            low, high = _block_extremes(values, values, width)
        else:
            blocks = math.ceil(width / _SUMMARY_BLOCK)
            part = slice(first // _SUMMARY_BLOCK, math.ceil(stop / _SUMMARY_BLOCK))
            lows, highs = self._summary
            low, high = _block_extremes(lows[..., part], highs[..., part], blocks)
            first, width = part.start * _SUMMARY_BLOCK, blocks * _SUMMARY_BLOCK
        # On a falling edge the highest comes first, so that the edge is a line and not a sawtooth.
        middle = low / 2 + high / 2
        falling = np.diff(middle, axis=-1, append=middle[..., -1:]) < 0
        pairs = np.stack([np.where(falling, high, low), np.where(falling, low, high)], axis=-1)
        position = first - 0.5 + width * (np.arange(2 * low.shape[-1]) + 0.5) / 2
        return start + step * position, pairs.reshape(*low.shape[:-1], -1)
