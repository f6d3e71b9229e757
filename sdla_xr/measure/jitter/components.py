"""The parts into which the TIE is split, in UI."""

from typing import NamedTuple

import numpy as np

from sdla_xr.measure.jitter.crosstalk import Crosstalk
from sdla_xr.measure.jitter.ddj import DdjEstimate
from sdla_xr.measure.jitter.edge_scales import EdgeSlopes
from sdla_xr.measure.jitter.pj import PjModel, PjTone
from sdla_xr.measure.jitter.tail_fit import TailFit


class WaveformEvidence(NamedTuple):
    """What the waveform at the start of a record shows, and the TIE does not."""

    slopes: EdgeSlopes | None = None
    crosstalk: Crosstalk | None = None


class JitterComponents(NamedTuple):
    """For each edge the deterministic parts of its TIE, and the distribution of the rest.

    `deterministic` is the sum of the DDJ, the fitted tones, the clock wander, any modulated tones
    and `outliers`, which is 0 at ordinary edges. The DDJ of the first `unknown_history` edges is
    not known. `buj` is the range of the modulated tones. If the tails of the rest are still to be
    fitted, its true rms is `rms_correction` times that of the residual. The later blocks of a long
    record are given the `evidence` of the first.
    """

    uncorrelated: TailFit
    deterministic: np.ndarray
    ddj: DdjEstimate
    pj: np.ndarray
    tones: list[PjTone]
    buj: float
    outliers: np.ndarray
    unknown_history: int
    rms_correction: float | None = None
    pattern_length: int = 0
    pj_model: PjModel | None = None
    evidence: WaveformEvidence = WaveformEvidence()


def rms_correction(fitted: int, edge_count: int) -> float:
    """Return the true rms over the residual's: each fitted value takes one edge's variance."""
    return float((1 - min(fitted / edge_count, 0.5)) ** -0.5)
