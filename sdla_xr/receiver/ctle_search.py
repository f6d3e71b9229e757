"""Choosing a CTLE's gains: a survey finds the best, and the receiver is run to confirm them.

Behind an FFE, dozens of settings can be equally good and yet give different volts. The very best of
them is a matter of chance, so the choice is drawn toward their mean, which is not. The gains of
"auto" are also taken between its steps, by `ctle_refine`.

The survey assumes one clock and fixed taps. In the receiver, each setting has its own recovered
clock and its taps adapt, so its SNR is somewhat lower. Trials measure by how much.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.receiver.chain import ReceivedRecord, ReceiverChain
from sdla_xr.receiver.ctle_refine import DISTANCE_PENALTY, mean_of_good, refine_gains
from sdla_xr.receiver.ctle_response import CtleFamily, CtleGains
from sdla_xr.receiver.ctle_survey import CtleSurvey
from sdla_xr.receiver.record import ReceiverInput

# Settings are compared on this many symbols at most, which gives each SNR to 0.03 dB.
COMPARED_SYMBOLS = 2**15
# In dB. In the mean of the good settings, the weight falls by e for each such loss of SNR. That is
# also about what the mean loses against the best.
GOOD_SNR_SCALE = 0.05
# The same for the setting that gives the first decisions. The survey slightly favours the setting
# whose clock it uses, so that one must not jump either.
FIRST_SNR_SCALE = 0.3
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

    first = mean_of_good(coarse, survey.evaluate(coarse).merit, FIRST_SNR_SCALE)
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
    surveyed = survey.evaluate(grid)
    if is_continuous:
        best = refine_gains(survey, grid, surveyed)
    else:
        mean = mean_of_good(grid, surveyed.merit, GOOD_SNR_SCALE)
        best = grid[np.argmax(surveyed.merit - _distance_penalty(grid, mean))]
    return _as_gains(best), dict(zip(map(_as_gains, grid), surveyed.snr.tolist(), strict=True))


def _distance_penalty(gains: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return DISTANCE_PENALTY * np.sum((gains - mean) ** 2, axis=-1)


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
