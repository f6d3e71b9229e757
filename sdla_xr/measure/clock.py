"""The clock of one chunk, made to agree with the other chunks of its eye. Units are samples."""

from typing import NamedTuple

import numpy as np

from sdla_xr.cdr.bursts.record import BurstRecord, NoBurstError
from sdla_xr.cdr.bursts.recovery import recover_burst_clock, select_symbols
from sdla_xr.cdr.lock_detect import NoLockError, drift_warning
from sdla_xr.cdr.pll import add_tracking_clock, settling_symbols
from sdla_xr.cdr.recovered_clock import RecoveredClock
from sdla_xr.cdr.recovery import recover_record_clock
from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.measure.chunks import SampleChunk
from sdla_xr.measure.inputs import MeasurementSetup
from sdla_xr.measure.steady_threshold import Thresholds
from sdla_xr.measure.symbols import ReferenceEdge

# Chunks overlap by this many settling times of the PLL, 12 time constants, so that it forgets its
# start. The symbols added serve the other clocks, and the ends that the slicer leaves out.
OVERLAP_SETTLING_TIMES, OVERLAP_SYMBOLS = 3, 256
# In samples, if the rate is not known: enough for the default PLL at 50 samples a symbol.
DEFAULT_OVERLAP = 2**18


class ChunkReference(NamedTuple):
    """What the first chunk of an eye fixes for all the others, so that they can be added."""

    symbol_rate: float
    # In seconds, of an explicit clock.
    delay: float
    thresholds: Thresholds
    # In samples, of a strobe, for reads and for writes.
    strobe_delays: np.ndarray | None = None
    # The rest is for the chunks of a record that is split: its clock without the arrays, unless it
    # has bursts; the tick that edges are timed against; and where this chunk lies.
    like: RecoveredClock | None = None
    tick: ReferenceEdge = "middle"
    offset: int = 0


class ClockLine(NamedTuple):
    """A constant clock: symbol k of a chunk begins at `origin + k * ui` in the chunk's record."""

    origin: float
    ui: float


class EdgeRegression(NamedTuple):
    """The least-squares line through one chunk's edges. Points are (symbol, position in record)."""

    edge_count: int
    mean: np.ndarray
    # The sum of the squared distances of the symbol numbers from their mean.
    symbol_squares: float
    ui: float
    # The chunk's first edge, and the first edge after it.
    first: np.ndarray
    following: np.ndarray


def overlap_samples(setup: MeasurementSetup, slowest_rate: float | None) -> int:
    """Return how many samples of its neighbour a chunk needs for its clock to settle."""
    if not slowest_rate:
        return DEFAULT_OVERLAP
    settling = settling_symbols(setup.clock, slowest_rate)
    symbols = OVERLAP_SETTLING_TIMES * settling + OVERLAP_SYMBOLS
    return int(symbols / (slowest_rate * setup.axis.step))


def recover_chunk_clock(
    setup: MeasurementSetup,
    chunk: SampleChunk,
    reference: ChunkReference | None = None,
    line: ClockLine | None = None,
) -> RecoveredClock:
    """Find the chunk's edges and fit its clock to them, or use the given `line`."""
    settings, rate = setup.clock, chunk.symbol_rate
    if reference and settings.method != "explicit":
        rate = rate or reference.symbol_rate
    record = chunk_record(setup, chunk, rate)
    axis, external_axis = record.axis, chunk.external_axis or setup.external_axis
    if not setup.has_receiver_clock:
        delays = reference.strobe_delays if reference else None
        if clock := recover_burst_clock(record, chunk.external_clock, external_axis, delays):
            return clock
    if reference and settings.method == "explicit":
        settings = settings.model_copy(update={"delay": reference.delay})
    clock = recover_record_clock(
        chunk.volts,
        axis,
        settings,
        rate,
        levels=setup.levels,
        external=chunk.external_clock,
        external_axis=external_axis,
        like=reference.like if reference and not chunk.is_whole_record else None,
    )
    if line:
        clock = clock._replace(
            centres=line.origin + line.ui * (np.arange(clock.centres.size) + 0.5) - chunk.offset,
            tie=clock.edges - (line.origin + line.ui * clock.edge_symbols - chunk.offset),
        )
        clock = clock._replace(warning=drift_warning(clock, axis, settings) or clock.warning)
    return select_symbols(record, add_tracking_clock(clock, axis.step))


def chunk_record(setup: MeasurementSetup, chunk: SampleChunk, rate: float | None) -> BurstRecord:
    """Return the chunk on its own time axis. Raises `NoBurstError` beyond an explicit clock."""
    start, step, _ = setup.axis
    axis = TimeAxis(start + chunk.offset * step, step, chunk.volts.size)
    clock_axis = chunk.external_axis or setup.external_axis
    if not chunk.is_whole_record and _lacks_ticks(chunk.external_clock, clock_axis, axis):
        raise NoBurstError("the explicit clock does not tick where the waveform lies")
    settings = setup.clock, setup.settings.bursts, rate, setup.levels
    return BurstRecord(chunk.volts, axis, *settings, chunk.may_cut_idle)


def _lacks_ticks(clock: np.ndarray | None, clock_axis: TimeAxis | None, axis: TimeAxis) -> bool:
    """Return whether there is an explicit clock, and it leaves out the samples on this `axis`."""
    if clock is None:
        return False
    if clock_axis:
        return not clock.size or clock_axis.last < axis.start or clock_axis.start > axis.last
    return int(np.count_nonzero((clock >= axis.start) & (clock <= axis.last))) < 2


def regress_edges(
    setup: MeasurementSetup, chunk: SampleChunk, reference: ChunkReference | None
) -> EdgeRegression | None:
    """Return the line through the chunk's own edges, or None if it has no clock."""
    try:
        clock = recover_chunk_clock(setup, chunk, reference)
    except NoLockError:
        return None
    first, stop = np.searchsorted(clock.edges, [chunk.start, chunk.stop])
    if stop - first < 2:
        return None
    points = np.column_stack([clock.edge_symbols, clock.edges + chunk.offset])
    mean = points[first:stop].mean(axis=0)
    symbols, positions = (points[first:stop] - mean).T
    squares = float(symbols @ symbols)
    # Without fit_rate, the clock has the stated rate.
    ui = symbols @ positions / squares if setup.clock.fit_rate else clock.ui
    ends = points[[first, min(stop, len(points) - 1)]]
    return EdgeRegression(stop - first, mean, squares, ui, *ends)


def fit_common_line(
    setup: MeasurementSetup, regressions: list[EdgeRegression | None]
) -> list[ClockLine | None]:
    """Return the least-squares line through all edges of a record, as each chunk numbers them."""
    known = [each for each in regressions if each]
    if len(known) < len(regressions):
        return [None] * len(regressions)
    counts, means, squares, uis, firsts, followings = map(np.array, zip(*known, strict=True))
    # Two chunks see nearly the same edge at their seam, which relates their symbol numbers.
    seams = firsts[1:] - followings[:-1]
    first_symbols = np.concatenate([[0], np.cumsum(np.rint(seams[:, 1] / uis[1:]) - seams[:, 0])])
    means[:, 0] += first_symbols
    mean = counts @ means / counts.sum()
    symbols, positions = (means - mean).T
    ui = uis[0]
    if setup.clock.fit_rate:  # the sums within the chunks, and those between their means
        ui = (squares @ uis + counts @ (symbols * positions)) / (
            squares.sum() + counts @ symbols**2
        )
    return [ClockLine(mean[1] + ui * (first - mean[0]), ui) for first in first_symbols]
