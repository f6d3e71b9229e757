"""Finding and numbering the edges that show a record's clock, at a stated rate or with none."""

import numpy as np

from sdla_xr.cdr.edges.deep_jitter import number_edges_without_tone
from sdla_xr.cdr.edges.numbering import NumberedEdges, number_edges
from sdla_xr.cdr.lock_detect import NoLockError, check_edge_alignment, check_finite
from sdla_xr.cdr.prefilter import (
    decimation_factor,
    find_edges,
    find_edges_in_sums,
    search_window,
    whitening_prefilter,
)
from sdla_xr.cdr.settings import RATE_TOLERANCE, samples_per_symbol
from sdla_xr.cdr.symbol_rate.candidates import RateCandidate, RateEvidence, prefiltered_candidate
from sdla_xr.cdr.symbol_rate.estimate import estimate_rate, is_ambiguous
from sdla_xr.cdr.symbol_rate.spectral_line import MIN_EDGES, MIN_STRENGTH, find_line
from sdla_xr.cdr.symbol_rate.verify import verify_rate
from sdla_xr.core.jit import kernel
from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.core.units import si
from sdla_xr.dsp.crossings import middle_and_swing
from sdla_xr.dsp.decimation import block_sums
from sdla_xr.dsp.interpolation import SINC_HALF_WIDTH

# An end of the record is quiet while it stays within this share of the swing from its first level.
# That is above usual noise, and below the smallest step of PAM4, which is half the swing.
_QUIET_BAND = 0.2
# That level is the mean of this many samples.
_END_SAMPLES = 5
# Before an equalizer, raw edges with more than 0.07 UI rms of jitter give way to those of a
# whitened copy, if these have less than 0.13 UI rms.
_MIN_RAW_STRENGTH, _MIN_WHITENED_STRENGTH = 0.9, 0.7
# If a block of edges has a lower alignment (0.19 UI rms), the prefilter is chosen again there.
_RETRY_ALIGNMENT = 0.5
# No sideband of a tone in the jitter is stronger than 0.58, so a better alignment is the clock's.
_MAX_SIDEBAND_ALIGNMENT = 0.6


def find_clock_edges(
    x: np.ndarray,
    axis: TimeAxis,
    symbol_rate: float | None,
    *,
    before_equalizer: bool = False,
    decimate: bool = False,
    line: RateCandidate | None = None,
) -> NumberedEdges:
    """Return the numbered edges of a record, or raise `NoLockError`.

    The arguments are those of `recovery.recover_record_clock`. A known `line` is not sought again.
    """
    factor = decimation_factor(samples_per_symbol(symbol_rate, axis.step)) if symbol_rate else 1
    # Decimating reads every sample, and so saves the separate check for NaN.
    sums, is_finite = block_sums(x, factor) if decimate and factor > 1 else (None, False)
    if not is_finite:
        check_finite(x, axis)
    active = active_part(x)
    x = x[active]
    axis = TimeAxis(axis.start + active.start * axis.step, axis.step, x.size)

    try:
        line = line or _find_clock_line(x, axis.step, symbol_rate, before_equalizer)
        if sums is None:
            positions = line.prefilter.find_record_edges(x) if line.prefilter else find_edges(x)
        else:
            first, origin = divmod(active.start, factor)
            sums = sums[first : active.stop // factor]
            positions = find_edges_in_sums(sums, factor, line.prefilter, origin)
        edges = _number_on_line(x, axis, positions, line)
    except NoLockError:
        if not (deep := _number_under_deep_jitter(x, axis, symbol_rate)):
            raise
        edges = deep
    else:
        if edges.worst_block()[0] < _MAX_SIDEBAND_ALIGNMENT:
            edges = _number_under_deep_jitter(x, axis, symbol_rate) or edges
    return edges._replace(positions=edges.positions + active.start) if active.start else edges


def _number_on_line(
    x: np.ndarray, axis: TimeAxis, positions: np.ndarray, line: RateCandidate
) -> NumberedEdges:
    """Number the edges at the rate of this spectral line, or raise `NoLockError`."""
    if positions.size < MIN_EDGES:
        raise _no_clock_error(x, "no clock can be found")
    edges = number_edges(positions, line.ui, pre_equalized=not line.is_raw)
    edges = edges._replace(prefilter=line.prefilter)
    if edges.worst_block()[0] < _RETRY_ALIGNMENT:
        edges = _retry_from_worst_block(x, edges, line.ui)
    check_edge_alignment(edges, 1 / (line.ui * axis.step), axis)
    return edges


def _number_under_deep_jitter(
    x: np.ndarray, axis: TimeAxis, symbol_rate: float | None
) -> NumberedEdges | None:
    """Return the record's own edges, if deep periodic jitter is all that hides their clock."""
    evidence = RateEvidence(x)
    if evidence.edges.size < MIN_EDGES:
        return None
    rough_ui = 1 / (symbol_rate * axis.step) if symbol_rate else find_line(evidence.edges)[0]
    # A short pattern's ISI can look like a tone. The first edges are tried alone, to save time.
    if evidence.pattern.is_short(rough_ui) or not number_edges_without_tone(
        evidence.edges, rough_ui
    ):
        return None
    if not (edges := number_edges_without_tone(find_edges(x), rough_ui)):
        return None
    rate = np.ptp(edges.symbols) / (np.ptp(edges.positions) * axis.step)
    if symbol_rate and abs(rate / symbol_rate - 1) > RATE_TOLERANCE:
        raise _wrong_rate_error(symbol_rate, rate)
    check_edge_alignment(edges, rate, axis)
    return edges


def find_other_ui(x: np.ndarray, ui: float) -> float | None:
    """Return the data's own unit interval, if they show one that is not `ui`."""
    true_clock = verify_rate(RateEvidence(x[active_part(x)]), ui)[1]
    return true_clock.ui if true_clock else None


def _find_clock_line(
    x: np.ndarray, step: float, symbol_rate: float | None, before_equalizer: bool
) -> RateCandidate:
    """Return the rough unit interval, with the prefilter whose edges the clock is to follow."""
    evidence = RateEvidence(x)
    if symbol_rate is None:
        if evidence.pattern.is_sparse and evidence.second_half.pattern.shows_rate:
            evidence = evidence.second_half  # the record begins with a preamble
        line = _estimated_line(x, evidence)
    else:
        line = _stated_line(evidence, step, symbol_rate)
    has_isi = line.is_raw and line.strength < _MIN_RAW_STRENGTH
    if before_equalizer and has_isi and not evidence.pattern.is_short(line.ui):
        prefilter = whitening_prefilter(x, line.ui)
        whitened = prefiltered_candidate(search_window(x, line.ui), prefilter, line.ui)
        if whitened.strength > _MIN_WHITENED_STRENGTH:
            return whitened
    return line


def _estimated_line(x: np.ndarray, evidence: RateEvidence) -> RateCandidate:
    line = estimate_rate(evidence)
    if is_ambiguous(evidence, line):
        raise NoLockError(
            "cannot estimate the symbol rate: the pattern repeats after too few transitions; give "
            "symbol_rate"
        )
    if line is None:
        raise _no_clock_error(x, "no symbol rate can be found")
    return line


def _stated_line(evidence: RateEvidence, step: float, symbol_rate: float) -> RateCandidate:
    line, true_clock = verify_rate(evidence, samples_per_symbol(symbol_rate, step))
    if true_clock:
        raise _wrong_rate_error(symbol_rate, 1 / (true_clock.ui * step))
    if line.strength < MIN_STRENGTH:
        raise _no_clock_error(evidence.x, f"there is no clock near {si(symbol_rate, 'Bd')}")
    return line


def _wrong_rate_error(symbol_rate: float, data_rate: float) -> NoLockError:
    return NoLockError(
        f"the data do not run within {RATE_TOLERANCE:.1%} of {si(symbol_rate, 'Bd')}, but "
        f"near {si(data_rate, 'Bd', 3)}. Check symbol_rate and the sample interval, or leave "
        "symbol_rate out",
        data_rate=data_rate,
    )


def _retry_from_worst_block(x: np.ndarray, edges: NumberedEdges, ui: float) -> NumberedEdges:
    """Try the prefilter that suits the worst block: the first one may suit only a preamble."""
    alignment, position = edges.worst_block()
    start = int(max(min(position, x.size - search_window(x, ui).size), 0))
    line = RateEvidence(x[start:]).best_candidate(ui)
    positions = find_edges(x, line.prefilter)
    if positions.size < MIN_EDGES:
        return edges
    retry = number_edges(positions, ui, pre_equalized=not line.is_raw)
    retry = retry._replace(prefilter=line.prefilter)
    return retry if retry.worst_block()[0] > alignment else edges


def _no_clock_error(x: np.ndarray, problem: str) -> NoLockError:
    """Return the error that names the simplest cause: a flat line, too few edges, or noise."""
    if np.ptp(x) == 0:
        return NoLockError("the waveform is a flat line")
    count = find_edges(x, max_count=MIN_EDGES).size
    if count < MIN_EDGES:
        return NoLockError(
            f"the waveform has {count} edges, and a clock needs {MIN_EDGES}; record more",
            edge_count=count,
        )
    return NoLockError(
        f"{problem}: the waveform looks like noise. Check the channel and the units of time"
    )


def active_part(x: np.ndarray) -> slice:
    """Return the record without the quiet stretches before a signal arrives and after it ends."""
    band = _QUIET_BAND * middle_and_swing(x)[1]
    first = _first_outside_band(x, 0, 1, float(x[:_END_SAMPLES].mean()), band)
    last = _first_outside_band(x, x.size - 1, -1, float(x[-_END_SAMPLES:].mean()), band)
    if first >= last:
        return slice(0, x.size)
    return slice(max(first - SINC_HALF_WIDTH, 0), last + SINC_HALF_WIDTH)


@kernel()
def _first_outside_band(x: np.ndarray, i: int, direction: int, level: float, band: float) -> int:
    while 0 <= i < x.size and abs(x[i] - level) <= band:
        i += direction
    return i
