"""The clock and the training symbols of data that come in bursts. Positions are in samples.

`cdr.bursts` gives a clock that holds only the bursts' symbols. The FFE and the DFE also see the
line just before and after each burst, so that clock is carried on for a few symbols each way.
Those are the *idle* symbols. They feed the DFE with the line's level, but do not count as data.
"""

from typing import NamedTuple

import numpy as np

from sdla_xr.cdr.bursts.layout import BurstLayout
from sdla_xr.cdr.bursts.record import BurstRecord
from sdla_xr.cdr.idle_free_clock import recover_idle_free_clock
from sdla_xr.cdr.recovered_clock import RecoveredClock
from sdla_xr.dsp.interpolation import interpolate
from sdla_xr.dsp.slicer import ideal_levels, nearest_symbols
from sdla_xr.receiver.blind.acquisition import OPEN_EYE_MSE
from sdla_xr.receiver.blind.decisions import decide_symbols
from sdla_xr.receiver.record import ReceiverInput
from sdla_xr.receiver.settings import ReceiverSettings
from sdla_xr.receiver.training import (
    BLOCK_SYMBOLS_PER_LEVEL,
    TrainingSequence,
    check_symbol_count,
)

# Idle symbols on each side of a burst, beside those that the taps span, for the phase to move in.
IDLE_MARGIN = 4


class BurstClock(NamedTuple):
    """A clock with idle symbols, each symbol's amplitude, and the MSE of the data about theirs."""

    clock: RecoveredClock
    amplitudes: np.ndarray
    is_data: np.ndarray
    mse: float
    is_reliable: bool

    def counted_from(self, start: int) -> "BurstClock":
        """Return it for the part of the record that begins at sample `start`."""
        return self._replace(clock=self.clock._replace(centres=self.clock.centres - start))

    def training_sequence(self, symbols: slice, level_count: int) -> TrainingSequence:
        """Return the first of these `symbols` to train on. Raises `NoLockError`."""
        amplitudes, is_data = self.amplitudes[symbols], self.is_data[symbols]
        check_symbol_count(int(np.count_nonzero(is_data)))
        size = np.flatnonzero(is_data)[: BLOCK_SYMBOLS_PER_LEVEL * level_count][-1] + 1
        training = TrainingSequence(0, amplitudes[:size], int(size), self.is_reliable)
        idle = np.where(is_data, np.nan, amplitudes)
        return training._replace(eye_is_open=self.mse < OPEN_EYE_MSE, blind_mse=self.mse, idle=idle)


def count_bursts(idle: np.ndarray) -> int:
    """Return the number of bursts, given `LmsProblem.idle`; 0 for continuous data."""
    return int(np.count_nonzero(np.diff(np.isnan(idle).astype(int), prepend=0) > 0))


def find_bursts(record: ReceiverInput, settings: ReceiverSettings) -> BurstClock | None:
    """Return the bursts of a record; None for continuous data. Raises `NoLockError`."""
    if settings.needs_continuous_data:
        return None
    x, levels, rate = record.x, settings.levels, record.rate.item() or None
    data = BurstRecord(x, record.axis, settings.clock, settings.bursts, rate, levels)
    if not (clock := recover_idle_free_clock(data, record.external, record.external_axis)):
        return None
    assert clock.bursts
    ffe, dfe = settings.ffe_or_bypass, settings.dfe_or_bypass
    margin = IDLE_MARGIN + max(ffe.count // ffe.taps_per_symbol, dfe.count)
    centres, is_data = _with_idle_symbols(clock.centres, clock.bursts, clock.ui, margin)

    samples, ideal = interpolate(x, centres), ideal_levels(levels)
    decisions = decide_symbols(samples[is_data], levels)
    outer = decisions.means[[0, -1]]
    middle, scale = outer.mean(), np.ptp(outer) / 2 or 1.0
    scaled = (samples - middle) / scale
    # Beside the idle level there can be a preamble, or a burst that is left out.
    idle_level = np.nan_to_num((clock.bursts.idle_level - middle) / scale, nan=ideal[0])
    # ISI carries a line that rests at an outer level beyond that level's mean.
    possible = np.sort(np.append(ideal, np.clip(idle_level, -1, 1)))
    amplitudes = possible[nearest_symbols(scaled, possible)]
    amplitudes[is_data] = ideal[decisions.symbols]
    mse = float(np.mean((scaled - amplitudes)[is_data] ** 2)) * (levels - 1) ** 2
    filled = RecoveredClock(centres, clock.ui, delay=clock.delay, warning=clock.warning)
    return BurstClock(filled, amplitudes, is_data, mse, decisions.eye_is_open)


def _with_idle_symbols(
    centres: np.ndarray, layout: BurstLayout, ui: float, margin: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the clock with up to `margin` symbols on each side of a burst, and which are data."""
    firsts, lasts = centres[layout.firsts], centres[layout.lasts]
    gaps = np.maximum(np.rint((firsts[1:] - lasts[:-1]) / ui) - 1, 0)
    after, before = np.append(gaps // 2, margin), np.append(margin, gaps - gaps // 2)
    steps = np.arange(1, margin + 1)
    later = (lasts[:, None] + ui * steps)[steps <= after[:, None]]
    earlier = (firsts[:, None] - ui * steps)[steps <= before[:, None]]
    everything = np.concatenate([centres, later, earlier])
    order = np.argsort(everything, kind="stable")
    return everything[order], order < centres.size
