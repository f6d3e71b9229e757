"""The gains of "auto" between its steps.

The good settings lie along a curve: each DC gain has its best low-frequency gain. Behind an FFE the
SNR along it can be level for 10 dB, or have several equal peaks, so the highest point is a matter
of chance. The choice is therefore drawn toward a mean over that curve, which changes smoothly.
"""

from typing import NamedTuple

import numpy as np

from sdla_xr.receiver.ctle_survey import CtleSurvey, SurveyResult
from sdla_xr.receiver.mmse import parabola_step

# In dB. In the mean of the last candidates, the weight falls by e for each such loss of SNR. It
# evens out the errors of their searches, about 0.01 dB.
REFINED_SNR_SCALE = 0.02
# The same for the mean over the curve. Trimming changes the lead of one peak over another by up to
# half of this. With a larger scale, the choice can lose 0.2 dB between two peaks.
CURVE_SNR_SCALE = 0.1
# In dB of SNR, for a setting 1 dB from a mean; it grows with the square. Chance tilts the SNR by
# about 0.002 dB for each dB of gain, which then moves the choice by 0.05 dB.
DISTANCE_PENALTY = 0.02
# In dB. Empirical: the most that is gained between the surveyed low-frequency gains, and then
# between the DC gains, where settings far apart compete.
MAX_LOW_GAIN_BENEFIT, MAX_DC_GAIN_BENEFIT = 1.5, 0.4
# In dB. The low-frequency gains tried around a surveyed one, and around a neighbour's best. Near an
# SNR of 40 dB the peak is about 0.5 dB wide, and a parabola through points outside it misses it.
WIDE_LOW_OFFSETS, NARROW_LOW_OFFSETS = np.arange(-2, 3) / 4, np.arange(-1, 2) / 6
# In dB. The DC gains between the surveyed ones, and those of the last candidates.
SKIPPED_DC_OFFSETS, LAST_DC_OFFSETS = np.array([1.0, -1.0]), np.arange(-3, 4) / 2


class _Candidates(NamedTuple):
    """Gains in dB as [setting, (DC, low frequency)], with the survey's merit and phase of each."""

    gains: np.ndarray
    merit: np.ndarray
    phase: np.ndarray

    def take(self, which: np.ndarray) -> "_Candidates":
        return _Candidates(*(each[which] for each in self))

    def within(self, loss: float) -> "_Candidates":
        return self.take(self.merit >= self.merit.max() - loss)

    def best_of_each_dc_gain(self) -> "_Candidates":
        order = np.argsort(-self.merit, kind="stable")
        return self.take(order[np.unique(self.gains[order, 0], return_index=True)[1]])


def mean_of_good(gains: np.ndarray, merit: np.ndarray, scale: float) -> np.ndarray:
    """Return the mean of the `gains`, whose weights fall by e for each `scale` of lost merit."""
    weights = np.exp((merit - merit.max()) / scale)
    return weights @ gains / weights.sum()


def refine_gains(survey: CtleSurvey, grid: np.ndarray, surveyed: SurveyResult) -> np.ndarray:
    """Return the preferred gains within the range of the `grid`, to 0.01 dB."""
    lowest, highest = grid.min(axis=0), grid.max(axis=0)

    def beside(seeds: _Candidates, dc_offsets: np.ndarray, low_offsets: np.ndarray) -> _Candidates:
        gains = (seeds.gains[:, None] + np.outer(dc_offsets, [1, 0])).reshape(-1, 2)
        inside = (gains[:, 0] >= lowest[0]) & (gains[:, 0] <= highest[0])
        phases = np.repeat(seeds.phase, dc_offsets.size)[inside]
        return _best_low_gains(survey, gains[inside], phases, low_offsets, (lowest[1], highest[1]))

    rows = _Candidates(grid, surveyed.merit, surveyed.phase).best_of_each_dc_gain()
    rows = beside(rows.within(MAX_LOW_GAIN_BENEFIT), np.zeros(1), WIDE_LOW_OFFSETS)
    skipped = beside(rows.within(MAX_DC_GAIN_BENEFIT), SKIPPED_DC_OFFSETS, NARROW_LOW_OFFSETS)
    curve = _Candidates(
        *map(np.concatenate, zip(rows, skipped, strict=True))
    ).best_of_each_dc_gain()

    mean = mean_of_good(curve.gains[:, 0], curve.merit, CURVE_SNR_SCALE)

    def drawn_to_mean(settings: _Candidates) -> np.ndarray:
        return settings.merit - DISTANCE_PENALTY * (settings.gains[:, 0] - mean) ** 2

    best = curve.take(np.atleast_1d(drawn_to_mean(curve).argmax()))
    last = beside(best, LAST_DC_OFFSETS, NARROW_LOW_OFFSETS)
    # Adding zero turns -0.0 into 0.0.
    return mean_of_good(last.gains, drawn_to_mean(last), REFINED_SNR_SCALE).round(2) + 0.0


def _best_low_gains(
    survey: CtleSurvey,
    gains: np.ndarray,
    phases: np.ndarray,
    offsets: np.ndarray,
    limits: tuple[float, float],
) -> _Candidates:
    """Try evenly spaced `offsets` of each low-frequency gain, and a parabola around the best."""
    each = np.arange(len(gains))
    low = np.clip(gains[:, 1], limits[0] - offsets[0], limits[1] - offsets[-1]) + offsets[:, None]
    tried = np.stack(np.broadcast_arrays(gains[:, 0], low), axis=-1)
    merit = survey.evaluate(tried.reshape(-1, 2), np.tile(phases, offsets.size)).merit
    merit = merit.reshape(low.shape)
    best = merit.argmax(axis=0)
    middle = np.clip(best, 1, offsets.size - 2)
    step = parabola_step(*10 ** (-merit[middle + np.arange(-1, 2)[:, None], each] / 10))
    vertex = tried[middle, each]
    vertex[:, 1] = np.clip(vertex[:, 1] + step * (offsets[1] - offsets[0]), *limits)
    found = survey.evaluate(vertex, phases)
    is_better = found.merit > merit[best, each]
    gains = np.where(is_better[:, None], vertex, tried[best, each])
    return _Candidates(gains, np.maximum(found.merit, merit[best, each]), found.phase)
