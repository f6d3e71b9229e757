"""Records of edges with a known TIE, which need no waveform. Times are in UI."""

import numpy as np

from sdla_xr.cdr.settings import ClockSettings
from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.measure.jitter.metrics import jitter_figures
from sdla_xr.measure.jitter.tie import TieRecord
from sdla_xr.measure.settings import MeasureSettings


def edges_of(symbols):
    return np.flatnonzero(np.diff(symbols)) + 1


def linear_isi(symbols, weights):
    """The shift of each NRZ edge by the symbols before it; `weights` begin at lag 2."""
    amplitudes, edges = 2.0 * symbols - 1, edges_of(symbols)
    volts = np.convolve(amplitudes, np.r_[0, 0, weights])[edges]
    return -volts * amplitudes[edges]


def tie_record(symbols, tie, boundaries=None):
    """The record of edges that lie `tie` after a clock with these symbol `boundaries`."""
    edges, none, symbols = edges_of(symbols), np.zeros(0), symbols.astype(np.int8)
    clock = np.arange(symbols.size, dtype=float) if boundaries is None else boundaries
    ends = clock[0] + 0.5, clock[-1] + 0.5
    return TieRecord(
        clock[edges] + tie, edges, tie, none, none, (), symbols, symbols, 2, *ends, 0, 0, 0
    )


def figures_of(record, method="constant", **settings):
    """The figures at one sample a second, so that they are in UI."""
    axis = TimeAxis(0, 1.0, len(record.symbols))
    clock = ClockSettings.model_construct(method=method)
    return jitter_figures(record, axis, MeasureSettings(**settings), clock)
