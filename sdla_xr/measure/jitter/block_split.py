"""The split of one block of edges, as figures and as what adds those of several blocks."""

from typing import NamedTuple

import numpy as np

from sdla_xr.cdr.settings import ClockSettings
from sdla_xr.core.sweep import PointResult
from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.measure.jitter.components import JitterComponents, WaveformEvidence
from sdla_xr.measure.jitter.ddj import DdjEstimate, DdjModel
from sdla_xr.measure.jitter.harmonic_tone import harmonic_warning
from sdla_xr.measure.jitter.pattern_length import MIN_REPEATS, find_pattern_length
from sdla_xr.measure.jitter.pll_wander import ClockWander
from sdla_xr.measure.jitter.rj_dj_split import split_rj_dj
from sdla_xr.measure.jitter.slow_tones import SlowTones
from sdla_xr.measure.jitter.strobe_pattern import strobe_pattern
from sdla_xr.measure.jitter.tie import TieRecord
from sdla_xr.measure.jitter.tie_blocks import TieBlock
from sdla_xr.measure.jitter.total_jitter import total_jitter_figures
from sdla_xr.measure.settings import MeasureSettings

# The edges during which a PLL settles are not split, but at most one in this many is left out.
SKIPPED_EDGES_DIVISOR = 4


class BlockSplit(NamedTuple):
    """What one block of so many edges, over so many symbols, gives. Jitter is in UI.

    `ends` has the lowest and the highest value of "pj", "ddj" and "ddj_with_dcd". `dcd` is positive
    if falling edges are late. `counts` and `sums` are of the TIE without ISI, by falling or rising
    edge and by even or odd symbol. `tones` has rows of cycles per UI, and peak to peak.
    """

    edge_count: int
    span: int
    pattern_length: int
    ends: dict[str, tuple[float, float]]
    dcd: float
    counts: np.ndarray
    sums: np.ndarray
    tones: np.ndarray
    tails: PointResult


def split_block(
    block: TieBlock,
    slow: SlowTones | None,
    axis: TimeAxis,
    settings: MeasureSettings,
    clock: ClockSettings,
    first: BlockSplit | None = None,
) -> BlockSplit:
    """Split the TIE of a block into RJ and DJ.

    One of several blocks has `slow` tones, and takes what the waveform shows from the `first`.
    """
    record, skipped = block.record, block.lead
    if not block.first_symbol and not block.lead:
        settling_edges = int(np.searchsorted(record.edge_symbols, record.settling_symbols))
        skipped = min(settling_edges, record.tie.size // SKIPPED_EDGES_DIVISOR)
    pattern_length = settings.pattern_length
    if pattern_length is None:
        pattern_length = find_pattern_length(record.symbols)
    elif slow and record.symbols.size < MIN_REPEATS * pattern_length:
        pattern_length = 0
    model = DdjModel(record.edge_symbols[skipped:], record.symbols, record.levels, pattern_length)
    if record.active is not None:
        model.set_idle_level(~record.active, record.idle_amplitude)

    wander = ClockWander(record, model, skipped, clock, axis.step)
    known, slow_pj = wander.from_other_edges(), None
    if slow and slow.tones:
        slow_tie, slow_pj = slow.at(model.edge_symbols + block.first_symbol)
        known = known + slow_tie
    tie = record.tie[skipped:] / record.ui
    tie -= known
    of_strobe = None
    if record.active is not None and clock.method == "explicit":
        of_strobe = strobe_pattern(tie, model, record.active)
    parts = split_rj_dj(
        tie if of_strobe is None else tie - of_strobe,
        model,
        wander,
        use_tails=settings.rj_method == "tail",
        clock_parameters=record.clock_parameters,
    )
    if of_strobe is not None:
        ddj = parts.ddj._replace(shift=parts.ddj.shift + of_strobe, isi=parts.ddj.isi + of_strobe)
        parts = parts._replace(deterministic=parts.deterministic + of_strobe, ddj=ddj)
    evidence = first.tails["evidence"] if first else WaveformEvidence()
    parts = parts._replace(deterministic=parts.deterministic + known, evidence=evidence)
    first_split = skipped + parts.unknown_history - block.lead
    tails = total_jitter_figures(_without_lead(block), parts, first_split, axis, settings)
    tails["warning"].append(harmonic_warning(parts.tones, record.ui * axis.step))

    pj = parts.pj if slow_pj is None else parts.pj + slow_pj
    step = wander.time_base.step_length if wander.time_base else 1.0
    tones = [(t.frequency / step**t.is_steady_in_time, 2 * abs(t.amplitude)) for t in parts.tones]
    dcd, ends, counts, sums = _by_direction(tie, parts, model, record.dcd)
    return BlockSplit(
        edge_count=record.tie.size - block.lead,
        span=int(model.edge_symbols[-1] - model.edge_symbols[0]),
        pattern_length=pattern_length,
        ends=ends | {"pj": (pj.min(), pj.max())},
        dcd=dcd,
        counts=counts,
        sums=sums,
        tones=np.reshape(tones, (-1, 2)),
        tails=tails,
    )


def _without_lead(block: TieBlock) -> TieRecord:
    record, own = block.record, slice(block.lead, None)
    return record._replace(
        positions=record.positions[own], edge_symbols=record.edge_symbols[own], tie=record.tie[own]
    )


def _by_direction(
    tie: np.ndarray, parts: JitterComponents, model: DdjModel, dcd: float
) -> tuple[float, dict[str, tuple[float, float]], np.ndarray, np.ndarray]:
    """Return `dcd`, the `ends` of the DDJ, `counts` and `sums` for a `BlockSplit`.

    The `dcd` is found here if it is NaN.
    """
    known = slice(parts.unknown_history, None)
    shift, isi, rising = parts.ddj.shift[known], parts.ddj.isi[known], model.is_rising[known]
    kind = model.edge_symbols[known] & 1
    kind += rising.view(np.int8) << 1
    counts = np.bincount(kind, minlength=4).reshape(2, 2)
    without_isi = tie[known] - isi
    without_isi -= parts.outliers[known]
    sums = np.bincount(kind, without_isi, 4).reshape(2, 2)

    if np.isnan(dcd):
        dcd = _duty_cycle_distortion(model, parts.ddj, known)
    without_dcd = np.multiply(rising, dcd, out=without_isi)
    without_dcd += shift
    # About their means, as each block's DDJ also takes up its share of any slow wander.
    rows = {"ddj": without_dcd, "ddj_with_dcd": shift}
    ends = {name: tuple(np.r_[row.min(), row.max()] - row.mean()) for name, row in rows.items()}
    return dcd, ends, counts, sums


def _duty_cycle_distortion(model: DdjModel, estimate: DdjEstimate, edges: slice) -> float:
    """Return how much later these edges fall than rise, without what ISI adds to that.

    Each kind of rising edge is compared with its mirror image, as the kinds differ in their ISI
    and a short pattern has unequal numbers of them.
    """
    if model.levels == 3:  # the thresholds follow the levels' means, and so take out the mean ISI
        shift, rising = estimate.shift[edges], model.is_rising[edges]
        means = np.bincount(rising, shift, 2) / np.bincount(rising, minlength=2).clip(1)
        return float(means[0] - means[1])
    kinds, asymmetry = model.levels**2, estimate.shift[edges] - estimate.isi[edges]
    counts, sums = (
        np.bincount(model.transitions[edges], weights, 2 * kinds).reshape(2, kinds).sum(axis=0)
        for weights in (None, asymmetry)
    )
    rises = np.flatnonzero(np.arange(kinds) // model.levels < np.arange(kinds) % model.levels)
    counts, sums = (np.array([each[rises], each[kinds - 1 - rises]]) for each in (counts, sums))
    if not counts.all(axis=0).any():
        counts, sums = counts.sum(axis=1, keepdims=True), sums.sum(axis=1, keepdims=True)
    weights = counts.sum(axis=0) * counts.all(axis=0)
    return float(np.diff(sums / counts.clip(1), axis=0)[0] @ weights / max(weights.sum(), 1))
