"""Time interval error (TIE): how far each data edge lies after the clock. Units are samples."""

from typing import NamedTuple

import numpy as np

from sdla_xr.dsp.slicer import midpoints
from sdla_xr.measure.crossings import (
    ThresholdCrossings,
    crossing_phases,
    find_data_edges,
    find_glitches,
)
from sdla_xr.measure.jitter.boundaries import BoundarySamples, sample_boundaries
from sdla_xr.measure.steady_threshold import dcd_of_short_bursts
from sdla_xr.measure.symbols import SlicedSignal, fill_idles

# In a closed eye, a sample within this share of the level spacing from the threshold may be either
# symbol (empirical).
UNCLEAR_BAND = 0.05


class TieRecord(NamedTuple):
    """The edges of a record, or of one chunk of it. Positions count from the record's start."""

    # Edge i lies at positions[i], begins symbol edge_symbols[i], and is tie[i] after the clock.
    positions: np.ndarray
    edge_symbols: np.ndarray
    tie: np.ndarray
    # The same for crossings that belong to no edge.
    glitch_positions: np.ndarray
    glitch_tie: np.ndarray
    # For each eye of PAM4, the TIE in UI of every crossing of its threshold. Empty for NRZ.
    tie_by_eye: tuple[np.ndarray, ...]
    # What was most likely sent, and what a plain slicer reads.
    symbols: np.ndarray
    sliced: np.ndarray
    levels: int
    # The sampling instants of the first and the last symbol.
    first_centre: float
    last_centre: float
    # In volts.
    threshold: float
    # The symbols at the start during which a PLL settles.
    settling_symbols: int
    # The symbols that a closed eye leaves without an edge or without a clear level.
    unclear_symbols: int
    # With bursts the symbols run on through the idles, and these are the ones that are data.
    active: np.ndarray | None = None
    # From -1 to 1, the idle level if that lies between the levels. Otherwise `symbols` show it.
    idle_amplitude: float = np.nan
    # In UI, the DCD where the waveform shows it and the TIE does not; otherwise NaN.
    dcd: float = np.nan
    # How many phases and rates were fitted to these edges, if each burst has its own clock.
    clock_parameters: int = 0
    # The waveform between the first symbols, which shows crosstalk apart from jitter.
    boundaries: BoundarySamples | None = None

    @property
    def ui(self) -> float:
        """The mean unit interval."""
        return (self.last_centre - self.first_centre) / (self.symbols.size - 1)


def measure_tie(
    signal: SlicedSignal,
    crossings: ThresholdCrossings,
    symmetric_only: bool,
    offset: int,
    *,
    with_boundaries: bool = True,
) -> TieRecord:
    """Time the edges at the middle threshold. `offset` is the place of `signal` in its record."""
    edges = find_data_edges(signal, crossings, symmetric_only)
    glitch_positions, glitch_symbols = find_glitches(signal, crossings)
    tie_by_eye: tuple[np.ndarray, ...] = ()
    if signal.levels > 2:
        tie_by_eye = tuple(crossing_phases(signal, each) - 0.5 for each in crossings.positions)
    record = TieRecord(
        positions=edges.positions + offset,
        edge_symbols=edges.edge_symbols,
        tie=edges.positions - signal.clock_edges(edges.edge_symbols),
        glitch_positions=glitch_positions + offset,
        glitch_tie=glitch_positions - signal.clock_edges(glitch_symbols),
        tie_by_eye=tie_by_eye,
        symbols=signal.decisions.symbols,
        sliced=signal.decisions.sliced,
        levels=signal.levels,
        first_centre=signal.centres[0] + offset,
        last_centre=signal.centres[-1] + offset,
        threshold=crossings.middle_threshold,
        settling_symbols=signal.settling_symbols,
        unclear_symbols=edges.missing + _count_unclear_levels(signal, crossings),
    )
    if with_boundaries:
        boundaries = sample_boundaries(signal, edges.positions, signal.clock_edges)
        record = record._replace(boundaries=boundaries)
    return _with_idles(record, signal) if signal.bursts else record


def _with_idles(record: TieRecord, signal: SlicedSignal) -> TieRecord:
    """Number the symbols on through the idles, so that a number stands for a time."""
    assert signal.bursts
    places, symbols, idle_amplitude = fill_idles(signal)
    sliced, active = symbols.copy(), np.zeros(symbols.size, bool)
    sliced[places], active[places] = record.sliced, True
    return record._replace(
        edge_symbols=places[record.edge_symbols],
        symbols=symbols,
        sliced=sliced,
        settling_symbols=0,
        active=active,
        idle_amplitude=idle_amplitude,
        dcd=dcd_of_short_bursts(signal, record.threshold),
        clock_parameters=signal.bursts.clock_parameters,
    )


def _count_unclear_levels(signal: SlicedSignal, crossings: ThresholdCrossings) -> int:
    means = signal.decisions.means
    band = UNCLEAR_BAND * np.diff(means).mean()
    closed_thresholds = midpoints(means)[crossings.closed]
    return sum(
        int(np.count_nonzero(np.abs(signal.slicer_samples - threshold) < band))
        for threshold in closed_thresholds
    )
