"""Time interval error (TIE): how far each data edge lies after the clock. Units are samples."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.dsp.slicer import midpoints
from sdla_xr.measure.crossings import (
    DataEdges,
    ThresholdCrossings,
    crossing_phases,
    find_data_edges,
    find_glitches,
)
from sdla_xr.measure.jitter.boundaries import BoundarySamples, sample_boundaries
from sdla_xr.measure.symbols import SlicedSignal, fill_idles

# In a closed eye, a sample within this share of the level spacing from the threshold may be either
# symbol (empirical).
UNCLEAR_BAND = 0.05

# What an edge is timed against: the clock's tick "before" it, the one "after" it, whichever of the
# two leaves less jitter ("auto"), or the "middle" between them. A "receiver" has the middle if its
# clock is smooth, and otherwise the tick after.
ReferenceEdge = Literal["auto", "before", "after", "middle", "receiver"]
# In UI rms. A loop changes the length of one symbol to the next by less. More is the jitter of
# single ticks, such as an IBIS-AMI model's, of which the middle of two would show only 0.71.
MAX_SMOOTH_CYCLE_JITTER = 1e-3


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
    # How many phases and rates were fitted to these edges, if each burst has its own clock.
    clock_parameters: int = 0
    # The waveform between the first symbols, which shows crosstalk apart from jitter.
    boundaries: BoundarySamples | None = None

    @property
    def data(self) -> np.ndarray:
        """The sliced symbols, without those of any idles."""
        return self.sliced if self.active is None else self.sliced[self.active]

    @property
    def ui(self) -> float:
        """The mean unit interval."""
        return (self.last_centre - self.first_centre) / (self.symbols.size - 1)


def measure_tie(
    signal: SlicedSignal,
    crossings: ThresholdCrossings,
    symmetric_only: bool,
    offset: int,
    reference: ReferenceEdge = "middle",
) -> TieRecord:
    """Time the edges at the middle threshold. `offset` is the place of `signal` in its record."""
    edges = find_data_edges(signal, crossings, symmetric_only)
    glitch_positions, glitch_symbols = find_glitches(signal, crossings)
    if reference == "auto":
        reference = _own_tick(signal, edges)
    elif reference == "receiver":
        is_smooth = np.diff(signal.centres, 2).std() < MAX_SMOOTH_CYCLE_JITTER * signal.ui
        reference = "middle" if is_smooth else "after"
    tie_by_eye: tuple[np.ndarray, ...] = ()
    if signal.levels > 2:
        tie_by_eye = tuple(crossing_phases(signal, each) - 0.5 for each in crossings.positions)
    record = TieRecord(
        positions=edges.positions + offset,
        edge_symbols=edges.edge_symbols,
        tie=edges.positions - _clock_edges(signal, edges.edge_symbols, reference),
        glitch_positions=glitch_positions + offset,
        glitch_tie=glitch_positions - _clock_edges(signal, glitch_symbols, reference),
        tie_by_eye=tie_by_eye,
        symbols=signal.decisions.symbols,
        sliced=signal.decisions.sliced,
        levels=signal.levels,
        first_centre=signal.centres[0] + offset,
        last_centre=signal.centres[-1] + offset,
        threshold=crossings.middle_threshold,
        settling_symbols=signal.settling_symbols,
        unclear_symbols=edges.missing + _count_unclear_levels(signal, crossings),
        boundaries=sample_boundaries(
            signal, edges.positions, lambda each: _clock_edges(signal, each, reference)
        ),
    )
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
        clock_parameters=signal.bursts.clock_parameters,
    )


def _clock_edges(signal: SlicedSignal, symbols: np.ndarray, reference: ReferenceEdge) -> np.ndarray:
    """Return where these symbols begin by the clock: half a UI from a sampling instant."""
    if reference == "before":
        return signal.centres[symbols - 1] + signal.ui / 2
    if reference == "after":
        return signal.centres[symbols] - signal.ui / 2
    return (signal.centres[symbols - 1] + signal.centres[symbols]) / 2


def _own_tick(signal: SlicedSignal, edges: DataEdges) -> ReferenceEdge:
    """Return which tick of a forwarded clock launched the edges: it shares their jitter."""
    if not edges.positions.size:
        return "after"
    before, after = (
        np.var(edges.positions - signal.centres[edges.edge_symbols - lag]) for lag in (1, 0)
    )
    return "before" if before < after else "after"


def _count_unclear_levels(signal: SlicedSignal, crossings: ThresholdCrossings) -> int:
    means = signal.decisions.means
    band = UNCLEAR_BAND * np.diff(means).mean()
    closed_thresholds = midpoints(means)[crossings.closed]
    return sum(
        int(np.count_nonzero(np.abs(signal.slicer_samples - threshold) < band))
        for threshold in closed_thresholds
    )


def join_tie(chunks: Sequence[TieRecord]) -> TieRecord:
    """Return the TIE of a record from that of its chunks, which overlap by a few symbols."""
    if len(chunks) == 1:
        return chunks[0]
    if any(chunk.active is not None for chunk in chunks):
        chunks = [
            c._replace(active=np.ones(c.symbols.size, bool)) if c.active is None else c
            for c in chunks
        ]
    parts, symbol_count = [chunks[0]], chunks[0].symbols.size
    for chunk in chunks[1:]:
        parts.append(_without_overlap(chunk, parts[-1].last_centre, symbol_count))
        symbol_count += parts[-1].symbols.size
    names = [name for name, value in parts[0]._asdict().items() if isinstance(value, np.ndarray)]
    joined: dict[str, Any] = {
        n: np.concatenate([getattr(part, n) for part in parts]) for n in names
    }
    by_eye = zip(*(part.tie_by_eye for part in parts), strict=True)
    return parts[0]._replace(
        **joined,
        tie_by_eye=tuple(map(np.concatenate, by_eye)),
        last_centre=parts[-1].last_centre,
        unclear_symbols=sum(part.unclear_symbols for part in parts),
        clock_parameters=sum(part.clock_parameters for part in parts),
    )


def _without_overlap(chunk: TieRecord, previous_centre: float, symbols_before: int) -> TieRecord:
    """Drop the symbols up to `previous_centre`, and number the others from `symbols_before`."""
    overlap = round((previous_centre - chunk.first_centre) / chunk.ui) + 1
    if overlap < 0 and chunk.active is None:
        raise NoLockError("the signal stops within the record; select one part of it")
    edges, glitches = chunk.edge_symbols >= overlap, chunk.glitch_positions > previous_centre

    def shifted(values: np.ndarray, fill: int) -> np.ndarray:
        """Cut off the overlap, or fill in the idle before the chunk."""
        return np.pad(values[max(overlap, 0) :], (max(-overlap, 0), 0), constant_values=fill)

    return chunk._replace(
        positions=chunk.positions[edges],
        edge_symbols=chunk.edge_symbols[edges] + symbols_before - overlap,
        tie=chunk.tie[edges],
        glitch_positions=chunk.glitch_positions[glitches],
        glitch_tie=chunk.glitch_tie[glitches],
        symbols=shifted(chunk.symbols, chunk.symbols[0]),
        sliced=shifted(chunk.sliced, chunk.sliced[0]),
        active=None if chunk.active is None else shifted(chunk.active, False),
    )
