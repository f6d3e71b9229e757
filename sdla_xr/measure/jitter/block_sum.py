"""The figures of a record, from the splits of its blocks.

A range runs from the lowest value of any block to the highest. The record's distribution is the
mixture of those of its blocks, so jitter that grows in only one of them counts in TJ as it should.
"""

from collections.abc import Sequence
from statistics import mode
from typing import Any, Literal

import numpy as np

from sdla_xr.core.spill import read_blocks
from sdla_xr.core.sweep import PointResult, distinct_warnings
from sdla_xr.measure.jitter.bathtub import EARLY, LATE, JitterCdf, dual_dirac_dj, tail_reach
from sdla_xr.measure.jitter.block_split import BlockSplit
from sdla_xr.measure.jitter.pj import MAX_TONES
from sdla_xr.measure.jitter.slow_tones import SlowTones
from sdla_xr.measure.jitter.tie import TieRecord
from sdla_xr.measure.jitter.total_jitter import are_intervals_wide

# Tones of different blocks are one within so many cycles per block: the width of a peak.
SAME_TONE_BINS = 2
# Each halves the interval between the blocks' own reaches, so these leave 1e-6 of it.
MIXTURE_BISECTIONS = 20


def sum_blocks(
    splits: Sequence[BlockSplit], slow: SlowTones | None, record: TieRecord, ui: float, ber: float
) -> PointResult:
    """Return the figures of the `record`, whose UI lasts `ui` seconds."""
    counts, sums = np.sum([(split.counts, split.sums) for split in splits], axis=0)
    if not counts.sum(axis=1).all():
        return {"reason": "the edges all rise or all fall; try transitions='all'"}
    shares = np.array([split.edge_count for split in splits]) / len(record.tie)
    tones = _join_tones(splits, slow)
    return {
        "pattern_length": mode(split.pattern_length for split in splits),
        "eoj": _even_odd_jitter(counts, sums) * ui,
        "dcd": abs(shares @ [split.dcd for split in splits]) * ui,
        **{name: np.ptp([split.ends[name] for split in splits]) * ui for name in splits[0].ends},
        "tone_frequency": tones[:, 0] / ui,
        "tone_pj": tones[:, 1] * ui,
        **_mix_tails([split.tails for split in splits], shares, record, ui, ber),
    }


def _even_odd_jitter(counts: np.ndarray, sums: np.ndarray) -> float:
    """Return how far the edges of even and of odd symbols lie apart; NaN if one kind is absent.

    Edges are compared with those of the same direction, so that DCD does not count. In a pattern
    such as 1010 there are none, and the two are the same thing.
    """
    if not counts.sum(axis=0).all():
        return np.nan
    if not counts.all(axis=1).any():
        counts, sums = counts.sum(axis=0, keepdims=True), sums.sum(axis=0, keepdims=True)
    differences = np.diff(sums / counts.clip(1))[:, 0]
    return abs(float(np.average(differences, weights=counts.min(axis=1))))


def _join_tones(splits: Sequence[BlockSplit], slow: SlowTones | None) -> np.ndarray:
    """Return the strongest tones, each as its mean over the blocks that have it."""
    tones = [(tone.frequency, 2 * abs(tone.amplitude)) for tone in slow.tones] if slow else []
    left = np.concatenate([split.tones for split in splits])
    block = np.repeat(np.arange(len(splits)), [len(split.tones) for split in splits])
    width = SAME_TONE_BINS / np.median([split.span for split in splits])
    for _ in range(MAX_TONES):
        if not left.size:
            break
        distance = np.abs(left[:, 0] - left[left[:, 1].argmax(), 0])
        nearest = np.argsort(distance)[: np.count_nonzero(distance < width)]
        same = nearest[np.unique(block[nearest], return_index=True)[1]]
        tones.append(left[same].mean(axis=0))
        left, block = np.delete(left, same, 0), np.delete(block, same)
    return np.reshape(sorted(tones, key=lambda tone: -tone[1])[:MAX_TONES], (-1, 2))


def _mix_tails(
    blocks: list[PointResult], shares: np.ndarray, record: TieRecord, ui: float, ber: float
) -> PointResult:
    """Return what `total_jitter_figures` gives for each block, for the mixture of all."""
    if len(blocks) == 1:
        return blocks[0]

    def column(name: str) -> np.ndarray:
        return np.array([block[name] for block in blocks])

    low, tj, high = (
        _mixed_reach(cdfs, shares, ber, LATE) + _mixed_reach(cdfs, shares, ber, EARLY)
        for cdfs in zip(*(block["cdfs"] for block in blocks), strict=True)
    )
    rj = {name: np.sqrt(shares @ column(name) ** 2) for name in ("rj_low", "rj", "rj_high")}
    closure = tj
    if record.tie_by_eye:  # as for one block: the counted spread, widened as far as `tj` is
        extrapolation = max(tj - _counted_spread(record.tie, ber) / record.ui, 0)
        closure = max(tj, *(_counted_spread(row, ber) + extrapolation for row in record.tie_by_eye))
    warnings = distinct_warnings(*(block["warning"] for block in blocks))
    # Among many blocks, one may be in doubt by chance while the whole record is not.
    if not are_intervals_wide((rj["rj_low"] / ui, rj["rj_high"] / ui), (low, tj, high)):
        warnings = [warning for warning in warnings if warning.code != "jitter.few_edges"]
    return rj | {
        "tj_low": min(low, tj) * ui,
        "tj": tj * ui,
        "tj_high": max(high, tj) * ui,
        "buj": np.fmax.reduce(column("buj")),
        "dj": dual_dirac_dj(tj, rj["rj"] / ui, ber) * ui,
        "dj_pp": np.ptp(column("dj_ends")) * ui,
        "width_at_ber": max(1 - closure, 0) * ui,
        "bathtub": np.einsum("i,ij", shares, column("bathtub")),
        "outlier_count": column("outlier_count").sum(),
        "warning": warnings,
    }


def _mixed_reach(
    cdfs: Sequence[JitterCdf], shares: np.ndarray, ber: float, side: Literal[1, -1]
) -> float:
    """Return `tail_reach` of a mixture, which lies between those of its parts."""
    reaches = [tail_reach(cdf, ber, side) for cdf in cdfs]
    inner, outer = min(reaches), max(reaches)
    for _ in range(MIXTURE_BISECTIONS):
        middle = (inner + outer) / 2
        if shares @ [cdf.tail(side * middle, side) for cdf in cdfs] > ber:
            inner = middle
        else:
            outer = middle
    return outer


def _counted_spread(row: Any, ber: float) -> float:
    """Return the range of a long row without the share `ber` of its values at each end."""
    count, kept = int(ber * len(row)) + 1, np.zeros(0)
    for block in read_blocks(row):
        kept = np.sort(np.r_[kept, block])
        kept = np.delete(kept, slice(count, -count))
    return float(kept[-count] - kept[count - 1]) if kept.size else 0.0
