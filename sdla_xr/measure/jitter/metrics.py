"""The variables that `jitter()` returns, from the TIE of one record."""

import numpy as np
import xarray as xr

from sdla_xr.cdr.settings import ClockSettings
from sdla_xr.core.diagnostics import Choice, WarningRecord, record_choices
from sdla_xr.core.sweep import LOCK_STATUS, PointResult, ResultLayout, ResultVariable, join_results
from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.measure.jitter.bathtub import counted_bathtub
from sdla_xr.measure.jitter.components import JitterComponents
from sdla_xr.measure.jitter.ddj import DdjModel
from sdla_xr.measure.jitter.pattern_length import find_pattern_length, repeats_every
from sdla_xr.measure.jitter.pj import MAX_TONES
from sdla_xr.measure.jitter.pll_wander import ClockWander
from sdla_xr.measure.jitter.rj_dj_split import split_rj_dj
from sdla_xr.measure.jitter.spectrum import TieSpectrum
from sdla_xr.measure.jitter.tie import TieRecord
from sdla_xr.measure.jitter.total_jitter import BATHTUB_PHASE, total_jitter_figures
from sdla_xr.measure.settings import MeasureSettings

# With fewer edges, the standard error of RJ, 1 / sqrt(2 n), is over 4 %.
MIN_EDGES_TO_SPLIT = 256
# With fewer edges, a histogram and a spectrum show nothing.
MIN_EDGES_FOR_TIE = 8
# The eye is closed if the unclear symbols are more than one, and more than this share of the edges.
# Fewer are rare errors in an open eye (empirical).
MAX_UNCLEAR_SHARE = 2e-3
# The edges during which a PLL settles are not split, but at most one in this many is left out.
SKIPPED_EDGES_DIVISOR = 4
# The histogram extends beyond the TIE by this share of its range, which is at least so many UI.
HISTOGRAM_MARGIN, MIN_HISTOGRAM_RANGE = 0.02, 1e-6
HISTOGRAM_BINS = 128

_SECONDS = ResultVariable(units="s")
_COUNT = ResultVariable((), np.int64, 0)
_JITTER_VARIABLES = {
    "tie": ResultVariable(("edge",), units="s"),
    **dict.fromkeys(["rj", "pj", "dcd", "ddj", "dj", "tj", "ddj_with_dcd", "dj_pp"], _SECONDS),
    **dict.fromkeys(["width_at_ber", "tie_rms", "tie_pp"], _SECONDS),
    **dict.fromkeys(["buj", "eoj", "rj_low", "rj_high", "tj_low", "tj_high"], _SECONDS),
    "edge_time": ResultVariable(("edge",), units="s"),
    "tie_histogram": ResultVariable(("tie_bin",), units="1"),
    "tie_value": ResultVariable(("tie_bin",), units="s"),
    "tie_spectrum": ResultVariable(("spectrum_bin",), units="s"),
    "tie_frequency": ResultVariable(("spectrum_bin",), units="Hz"),
    "bathtub": ResultVariable(("bathtub_phase",), units="1"),
    "bathtub_measured": ResultVariable(("bathtub_phase",), units="1"),
    "tone_frequency": ResultVariable(("tone",), units="Hz"),
    "tone_pj": ResultVariable(("tone",), units="s"),
    "symbol_rate": ResultVariable(units="Bd"),
    "threshold": ResultVariable(units="V"),
    **dict.fromkeys(["edge_count", "outlier_count", "pattern_length"], _COUNT),
    "clock_lifted": ResultVariable((), bool, False),
    **LOCK_STATUS,
}


def jitter_layout(max_edges: int | None = None) -> ResultLayout:
    """Return the variables of a jitter result. A lazy one is padded to `max_edges`."""
    sizes = {"tie_bin": HISTOGRAM_BINS, "bathtub_phase": BATHTUB_PHASE.size, "tone": MAX_TONES}
    if max_edges:
        sizes |= {"edge": max_edges, "spectrum_bin": max_edges // 2}
    return ResultLayout(_JITTER_VARIABLES, sizes)


def label_jitter(result: xr.Dataset, ber: float, clock: ClockSettings) -> xr.Dataset:
    """Add the coordinates of a jitter result."""
    result = result.set_coords(["edge_time", "tie_value", "tie_frequency"]).assign_coords(
        bathtub_phase=("bathtub_phase", BATHTUB_PHASE, {"units": "UI"}), target_ber=ber
    )
    if clock.method != "pll":
        return result
    text = "jitter: split without the edges of the PLL's first four time constants"
    return record_choices(result, Choice("jitter.pll_settling", text))


def jitter_figures(
    record: TieRecord, axis: TimeAxis, settings: MeasureSettings, clock: ClockSettings
) -> PointResult:
    """Return the values of `jitter_layout` that the record gives, and a "reason" for the rest."""
    figures: PointResult = {
        "symbol_rate": 1 / (record.ui * axis.step),
        "threshold": record.threshold,
        "edge_count": record.tie.size,
        "warning": _check_levels(record),
    }
    if record.tie.size >= MIN_EDGES_FOR_TIE:
        # A receiver may sample off the middle of the eye, and that is not jitter.
        mean = record.tie.mean()
        record = record._replace(tie=record.tie - mean, glitch_tie=record.glitch_tie - mean)
        figures |= _tie_figures(record, axis)
    if record.unclear_symbols > max(MAX_UNCLEAR_SHARE * record.tie.size, 1):
        cure = "Equalize first, with .sdla.receive() or .sdla.ctle()"
        reason = f"the eye is closed: {_describe_unclear(record)}. {cure}"
        return figures | {"reason": reason, "tie_rms": np.nan, "tie_pp": np.nan}
    if reason := _reason_not_to_split(record, settings):
        return figures | {"reason": reason}
    return join_results(figures, _split_figures(record, axis, settings, clock))


def _check_levels(record: TieRecord) -> WarningRecord | None:
    if record.levels == 2:
        return None
    present = np.count_nonzero(np.bincount(record.symbols))
    if present == record.levels:
        return None
    return WarningRecord(
        "jitter.missing_levels",
        f"only {present} of {record.levels} levels occur, but width_at_ber is for all their "
        "eyes. If this is NRZ, set levels = 2",
        present=present,
    )


def _describe_unclear(record: TieRecord) -> str:
    return (
        f"{record.unclear_symbols} of {record.symbols.size} symbols have no clear level or no edge "
        "at the threshold"
    )


def _reason_not_to_split(record: TieRecord, settings: MeasureSettings) -> str:
    """Return why the jitter cannot be split, or "" if it can."""
    edge_count, symbols, length = record.tie.size, record.symbols, settings.pattern_length
    if edge_count < MIN_EDGES_TO_SPLIT:
        cure = "record more" if settings.threshold is None else "check threshold, or record more"
        return (
            f"there are {edge_count} edges, and splitting jitter needs {MIN_EDGES_TO_SPLIT}; {cure}"
        )
    if length and symbols.size < 2 * length:
        return (
            f"{symbols.size} symbols do not hold a pattern of {length} twice; record more, or "
            "leave pattern_length out"
        )
    if length and not repeats_every(symbols, length):
        return f"the symbols do not repeat every {length}; correct pattern_length or leave it out"
    return ""


def _tie_figures(record: TieRecord, axis: TimeAxis) -> PointResult:
    """Return the figures that need no model: the TIE's trend, histogram, spectrum and bathtub."""
    tie, tie_in_ui, ui = record.tie * axis.step, record.tie / record.ui, record.ui * axis.step
    margin = max(np.ptp(tie), MIN_HISTOGRAM_RANGE * ui) * HISTOGRAM_MARGIN
    counts, borders = np.histogram(tie, HISTOGRAM_BINS, (tie.min() - margin, tie.max() + margin))
    spectrum = TieSpectrum(record.edge_symbols - record.edge_symbols[0])
    frequency, amplitude = spectrum.for_display(tie_in_ui)
    return {
        "tie": tie,
        "edge_time": axis.start + axis.step * record.positions,
        "tie_rms": tie.std(),
        "tie_pp": np.ptp(tie),
        "tie_histogram": counts,
        "tie_value": (borders[:-1] + borders[1:]) / 2,
        "tie_spectrum": amplitude * ui,
        "tie_frequency": frequency / ui,
        "bathtub_measured": counted_bathtub(tie_in_ui, BATHTUB_PHASE),
    }


def _split_figures(
    record: TieRecord, axis: TimeAxis, settings: MeasureSettings, clock: ClockSettings
) -> PointResult:
    """Split the TIE into RJ and DJ, and return the figures that follow from those."""
    pattern_length = settings.pattern_length
    if pattern_length is None:
        pattern_length = find_pattern_length(record.symbols)
    settling_edges = int(np.searchsorted(record.edge_symbols, record.settling_symbols))
    skipped = min(settling_edges, record.tie.size // SKIPPED_EDGES_DIVISOR)
    model = DdjModel(record.edge_symbols[skipped:], record.symbols, record.levels, pattern_length)
    if record.active is not None:
        model.set_idle_level(~record.active, record.idle_amplitude)
    wander = ClockWander(record, model, skipped, clock, axis.step)
    clock_tie = wander.from_other_edges()
    tie = record.tie[skipped:] / record.ui - clock_tie
    parts = split_rj_dj(
        tie,
        model,
        wander,
        use_tails=settings.rj_method == "tail",
        clock_parameters=record.clock_parameters,
    )
    parts = parts._replace(deterministic=parts.deterministic + clock_tie)

    first_split = skipped + parts.unknown_history
    edge_symbols = record.edge_symbols[first_split:]
    rising = record.symbols[edge_symbols] > record.symbols[edge_symbols - 1]
    if rising.all() or not rising.any():
        return {"reason": "the edges all rise or all fall; try transitions='all'"}
    ui = record.ui * axis.step
    without_isi = (tie - parts.ddj.isi - parts.outliers)[parts.unknown_history :]
    figures = {
        "pattern_length": pattern_length,
        "eoj": _even_odd_jitter(without_isi, edge_symbols, rising) * ui,
        **_ddj_figures(parts, rising, ui),
        **_pj_figures(parts, ui, wander.time_base.step_length if wander.time_base else 1.0),
        **total_jitter_figures(record, parts, first_split, axis, settings),
    }
    if record.unclear_symbols:
        effect = "each counts in tj as an edge that misses the eye"
        figures["reason"] = f"{_describe_unclear(record)}; {effect}"
    return figures


def _ddj_figures(parts: JitterComponents, rising: np.ndarray, ui: float) -> PointResult:
    known = slice(parts.unknown_history, None)
    shift = parts.ddj.shift[known]
    asymmetry = shift - parts.ddj.isi[known]
    dcd = asymmetry[~rising].mean() - asymmetry[rising].mean()
    return {
        "dcd": abs(dcd) * ui,
        "ddj": np.ptp(shift + dcd * rising) * ui,
        "ddj_with_dcd": np.ptp(shift) * ui,
    }


def _pj_figures(parts: JitterComponents, ui: float, step_length: float) -> PointResult:
    tones = sorted(parts.tones, key=lambda tone: -abs(tone.amplitude))
    return {
        "pj": np.ptp(parts.pj) * ui,
        "tone_pj": np.array([2 * abs(tone.amplitude) for tone in tones]) * ui,
        "tone_frequency": np.array([t.frequency / step_length**t.is_steady_in_time for t in tones])
        / ui,
    }


def _even_odd_jitter(tie: np.ndarray, edge_symbols: np.ndarray, rising: np.ndarray) -> float:
    """Return how far the edges of even and of odd symbols lie apart; NaN if one kind is absent.

    Edges are compared with those of the same direction, so that DCD does not count. In a pattern
    such as 1010 there are none, and the two are the same thing.
    """
    kind = 2 * rising + edge_symbols % 2
    counts, sums = (np.bincount(kind, weights, 4).reshape(2, 2) for weights in (None, tie))
    if not counts.sum(axis=0).all():
        return np.nan
    if not counts.all(axis=1).any():
        counts, sums = counts.sum(axis=0, keepdims=True), sums.sum(axis=0, keepdims=True)
    differences = np.diff(sums / counts.clip(1))[:, 0]
    return abs(float(np.average(differences, weights=counts.min(axis=1))))
