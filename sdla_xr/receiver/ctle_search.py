"""Choosing a CTLE's gains: a survey finds the best, and the receiver is run to confirm them.

Behind an FFE, dozens of settings can be equally good and yet give different volts. The very best of
them is a matter of chance, so the choice is drawn toward their mean, which is not. The gains of
"auto" are also taken between its steps. So a small change of the record moves them only a little.

The survey assumes one clock and fixed taps. In the receiver, each setting has its own recovered
clock and its taps adapt, so its SNR is somewhat lower. Trials measure by how much.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.receiver.chain import ReceivedRecord, ReceiverChain
from sdla_xr.receiver.ctle_response import CtleFamily, CtleGains
from sdla_xr.receiver.ctle_survey import CtleSurvey
from sdla_xr.receiver.mmse import parabola_step
from sdla_xr.receiver.record import ReceiverInput

# Settings are compared on this many symbols at most, which gives each SNR to 0.03 dB.
COMPARED_SYMBOLS = 2**15
# In dB. In the mean of the good settings, the weight falls by e for each such loss of SNR. That is
# also about what the mean loses against the best.
GOOD_SNR_SCALE = 0.05
# The same for the setting that gives the first decisions. The survey slightly favours the setting
# whose clock it uses, so that one must not jump either.
FIRST_SNR_SCALE = 0.3
# In dB, for a setting whose output does not follow the data.
NO_MERIT = -100.0
# In dB of SNR, for a setting 1 dB from that mean; it grows with the square. Chance tilts the SNR by
# about 0.002 dB for each dB of gain, which then moves the choice by 0.05 dB.
DISTANCE_PENALTY = 0.02
# In dB. "auto" is surveyed at every second DC gain. Then, at DC gains this far from the best, the
# best low-frequency gain is found by parabolas of these half widths.
DC_GAIN_OFFSETS, LOW_GAIN_HALF_WIDTHS = np.arange(-6, 7) / 2, (0.4, 0.1)
# The same as `GOOD_SNR_SCALE` for the mean of those, which is the choice. It evens out the errors
# of their searches, about 0.01 dB.
REFINED_SNR_SCALE = 0.02
# In dB. Empirical: the most that such refining gains, below an SNR of 40 dB.
MAX_PEAK_GAIN = 1.5
# Of more settings than this, a quarter are enough to find one that gives the first decisions.
MAX_FIRST_SETTINGS = 40
# In dB. A trial overrules the survey only by more than this, as chance moves it by half as much.
EQUAL_SNR = 0.15
# In dB. The noise of LMS takes about this from every trial's SNR.
LMS_LOSS = 0.05
# This bounds the time. Trials fall short of the survey most above 30 dB, where the clock's own
# jitter limits the SNR.
MAX_RIVALS = 6


class CtleChoice(NamedTuple):
    """The gains chosen, the symbol rate, and the trial of those gains, if it locked.

    That trial covers the samples `part`.
    """

    gains: CtleGains
    symbol_rate: float
    received: ReceivedRecord | None
    part: slice


def choose_ctle(chain: ReceiverChain, ctle: CtleFamily, record: ReceiverInput) -> CtleChoice:
    """Return the gains that give the best SNR at the slicer. Raises `NoLockError`."""
    dc_gains = ctle.dc_gains[:: 2 if ctle.is_continuous else 1]
    grid = np.array(list(product(dc_gains, ctle.low_gains)))
    stride = 2 if len(grid) > MAX_FIRST_SETTINGS else 1
    coarse = np.array(list(product(dc_gains[::stride], ctle.low_gains[::stride])))
    # The mildest setting changes the data little, and takes off the noise above their band.
    mild = chain.apply_ctle(record, ctle.fixed_gains)
    first_clock = chain.first_clock(mild, before_equalizer=True)
    clock, training = first_clock.clock, chain.training_sequence(mild, first_clock)
    centres = clock.centres[training.first :][: training.block_size]
    survey = CtleSurvey(chain, ctle, record.x, centres, training.amplitudes[: centres.size])

    length = int(COMPARED_SYMBOLS * clock.ui)
    if record.bursts:  # their idles take time, but few symbols
        length = (
            int(clock.centres[COMPARED_SYMBOLS])
            if clock.centres.size > COMPARED_SYMBOLS
            else record.x.size
        )
    start = 0 if centres[-1] < length else min(int(centres[0]), record.x.size - length)
    part = record.part(start, start + length)
    trials: dict[CtleGains, ReceivedRecord | None] = {}

    def measure(gains: CtleGains) -> float:
        if gains not in trials:
            try:
                trials[gains] = chain.receive(chain.apply_ctle(part, gains))
            except NoLockError:
                trials[gains] = None
        trial = trials[gains]
        return 10 * np.log10(trial.lock.snr) if trial else -np.inf

    first = _mean_of_good(coarse, survey.evaluate(coarse).merit, FIRST_SNR_SCALE)
    if not ctle.is_continuous:
        first = grid[_distance_penalty(grid, first).argmin()]
    measure(gains := _as_gains(first))
    if trial := trials[gains]:  # its decisions cover more symbols, and its clock is better
        main = trial.trained.solution.main if chain.moves_main_tap else None
        survey = CtleSurvey(chain, ctle, part.x, *trial.reliable_symbols(), main)
    gains = confirm_setting(*_survey_settings(survey, grid, ctle.is_continuous), measure)
    symbol_rate = record.rate.item() or 1 / (clock.ui * record.axis.step)
    return CtleChoice(gains, symbol_rate, trials[gains], slice(start, start + part.x.size))


def _as_gains(row: np.ndarray) -> CtleGains:
    return float(row[0]), float(row[1])


def _survey_settings(
    survey: CtleSurvey, grid: np.ndarray, is_continuous: bool
) -> tuple[CtleGains, dict[CtleGains, float]]:
    """Return the gains that the survey prefers, and the SNR that it expects of some settings."""
    snr, merit, phases = survey.evaluate(grid)

    def best_among(chosen: np.ndarray) -> tuple[np.ndarray, float, float]:
        mean = _mean_of_good(grid[chosen], merit[chosen], GOOD_SNR_SCALE)
        at = np.argmax(np.where(chosen, merit - _distance_penalty(grid, mean), -np.inf))
        if not is_continuous:
            return grid[at], merit[at], phases[at]
        gains = _refine_gains(survey, grid, grid[at], phases[at], mean)
        return gains, survey.evaluate(gains[None], phases[at]).merit.item(), phases[at]

    best, best_merit, phase = best_among(np.ones(len(grid), bool))
    # With another main tap there can be a narrow peak between the settings surveyed.
    rivals = (np.abs(phases - phase) > 0.5) & (merit > best_merit - MAX_PEAK_GAIN)
    if is_continuous and rivals.any() and (rival := best_among(rivals))[1] > best_merit + EQUAL_SNR:
        best = rival[0]
    return _as_gains(best), dict(zip(map(_as_gains, grid), snr.tolist(), strict=True))


def _mean_of_good(gains: np.ndarray, merit: np.ndarray, scale: float) -> np.ndarray:
    """Return the mean of the `gains`, whose weights fall by e for each `scale` of lost merit."""
    merit = np.nan_to_num(merit, nan=NO_MERIT, neginf=NO_MERIT)
    weights = np.exp((merit - merit.max()) / scale)
    return weights @ gains / weights.sum()


def _distance_penalty(gains: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return DISTANCE_PENALTY * np.sum((gains - mean) ** 2, axis=-1)


def _refine_gains(
    survey: CtleSurvey, grid: np.ndarray, start: np.ndarray, phase: float, mean: np.ndarray
) -> np.ndarray:
    """Return the best gains near `start`, within the range of the `grid` and to 0.01 dB."""

    def cost(gains: np.ndarray) -> np.ndarray:
        merit = survey.evaluate(gains.reshape(-1, 2), phase).merit.reshape(gains.shape[:-1])
        return 10 ** ((_distance_penalty(gains, mean) - merit) / 10)

    lowest, highest = grid.min(axis=0), grid.max(axis=0)
    valley, along_low = start + np.outer(DC_GAIN_OFFSETS, [1, 0]), np.array([0, 1])
    valley = valley[(valley[:, 0] >= lowest[0]) & (valley[:, 0] <= highest[0])]
    for half in LOW_GAIN_HALF_WIDTHS:
        costs = cost(valley + half * np.arange(-1, 2)[:, None, None] * along_low)
        valley[:, 1] = np.clip(valley[:, 1] + half * parabola_step(*costs), lowest[1], highest[1])
    best = _mean_of_good(valley, -10 * np.log10(cost(valley)), REFINED_SNR_SCALE)
    return best.round(2) + 0.0  # adding zero turns -0.0 into 0.0


def confirm_setting(
    preferred: CtleGains, expected: dict[CtleGains, float], measure: Callable[[CtleGains], float]
) -> CtleGains:
    """Return the `preferred` gains, unless others have a clearly better SNR by `measure`.

    Only those are tried whose `expected` SNR, in dB, says that they could.
    """
    best, needed = preferred, measure(preferred) + EQUAL_SNR
    for gains in sorted(expected, key=expected.__getitem__, reverse=True)[:MAX_RIVALS]:
        if expected[gains] - LMS_LOSS < needed:
            break
        if measure(gains) > needed:
            best, needed = gains, measure(gains)
    return best
