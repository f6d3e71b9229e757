"""Checks that a signal is what the settings take it for."""

from collections.abc import Iterator

import numpy as np

from sdla_xr.cdr.external_clock import skipped_symbols_warning
from sdla_xr.cdr.lock_detect import NoLockError, check_run_lengths
from sdla_xr.cdr.symbol_rate.spectral_line import MIN_EDGES
from sdla_xr.core.diagnostics import WarningRecord
from sdla_xr.core.units import si
from sdla_xr.measure.chunks import SampleChunk
from sdla_xr.measure.clock import recover_chunk_clock
from sdla_xr.measure.crossings import ThresholdCrossings
from sdla_xr.measure.inputs import MeasurementSetup
from sdla_xr.measure.level_check import count_levels
from sdla_xr.measure.steady_threshold import SLOPE_SPAN
from sdla_xr.measure.symbols import SlicedSignal, slice_signal
from sdla_xr.receiver.blind.decisions import FIT_SYMBOLS

# Loss can flatten a run of 1010 too, but in a PRBS that lasts at most about 31 symbols.
MIN_IDLE_SYMBOLS = 40
# A signal that is known to come in bursts more likely rests for so long than sends a flat 1010.
_MIN_IDLE_IN_BURST = 8
# A sample is idle within this share of the level spacing from the middle. The nearest level is 0.5.
IDLE_BAND = 0.1
_LEVEL_NAMES = {2: "two levels (NRZ)", 3: "three levels (PAM3 or MLT-3)", 4: "four levels (PAM4)"}


def check_signal(
    setup: MeasurementSetup, signal: SlicedSignal, rate_given: bool
) -> Iterator[WarningRecord]:
    """Yield a warning for each thing that is wrong with the settings or with the signal."""
    if setup.has_forwarded_clock and not signal.bursts:
        yield from _check_rate(setup, signal, rate_given)
    if warning := levels_warning(signal.slicer_samples, setup.levels):
        yield warning
    shortest = _MIN_IDLE_IN_BURST if signal.bursts else MIN_IDLE_SYMBOLS
    if setup.levels != 3 and (idle := _longest_idle(signal)) >= shortest:
        yield WarningRecord(
            "measure.idle",
            f"the signal stays between its levels for {idle} symbols, which counts against the "
            "eye and the jitter; select a part without that idle or dropout, or give a gate",
            symbols=idle,
        )


def levels_warning(samples: np.ndarray, levels: int) -> WarningRecord | None:
    """Return a warning if another number of levels explains the samples."""
    found = count_levels(samples, levels)
    if found in (None, levels):
        return None
    return WarningRecord(
        "measure.levels",
        f"the data show {_LEVEL_NAMES[found]}, but were measured with {levels}; "
        f"set levels = {found}",
        levels=found,
    )


def threshold_warning(
    signal: SlicedSignal, crossings: ThresholdCrossings, sample_interval: float
) -> WarningRecord | None:
    """Return a warning if another threshold fits the data too, with how far that moves the DCD."""
    used, other = crossings.middle_threshold, crossings.other_threshold
    if np.isnan(other) or not crossings.middle_positions.size:
        return None
    edges, half = crossings.middle_positions[:FIT_SYMBOLS], SLOPE_SPAN * signal.ui / 2
    slope = np.median(np.abs(signal.volts_at(edges + half) - signal.volts_at(edges - half)))
    change = 2 * abs(other - used) / slope * 2 * half * sample_interval
    return WarningRecord(
        "measure.echo_or_edges",
        "in this pattern, a late echo and unequal rising and falling edges look alike. The "
        f"threshold is {si(used, 'V', 3)} for the likelier, and {si(other, 'V', 3)} for the other, "
        f"which moves dcd, and at most as far the width and tj, by {si(change, 's', 2)}. Use "
        "PRBS15 or longer, or give threshold",
        other_threshold=other,
        dcd_change=change,
    )


def three_level_error(setup: MeasurementSetup, chunk: SampleChunk) -> NoLockError | None:
    """Return the error for data that gave no clock because they have three levels, if they do."""
    if setup.levels == 3 or setup.has_receiver_clock:
        return None
    try:
        clock = recover_chunk_clock(setup._replace(levels=3), chunk)
        samples = slice_signal(chunk.volts, clock, 3, np.full(2, np.nan)).slicer_samples
    except NoLockError:
        return None
    warning = levels_warning(samples, setup.levels)
    return (
        NoLockError(warning.message, levels=3)
        if warning and warning.values["levels"] == 3
        else None
    )


def _check_rate(
    setup: MeasurementSetup, signal: SlicedSignal, rate_given: bool
) -> Iterator[WarningRecord]:
    """Yield a warning if the data are faster or slower than the user's clock.

    Clock recovery tests its own rate. A stated one is only doubted if the eye is open at both.
    """
    is_tested = not rate_given or signal.decisions.eye_is_open
    if is_tested and (warning := skipped_symbols_warning(signal.volts, signal.ui, setup.axis.step)):
        yield warning
    try:
        changes = np.flatnonzero(np.diff(signal.decisions.symbols[:FIT_SYMBOLS]))
        if changes.size >= MIN_EDGES:
            check_run_lengths(np.diff(changes), 1 / (signal.ui * setup.axis.step))
    except NoLockError as error:
        yield WarningRecord(
            "measure.rate",
            "the clock ticks several times in each symbol, so the data run at "
            f"{si(error.values['data_rate'], 'Bd', 3)}. Check its 'edge' and 'multiplier'",
            **error.values,
        )


def _longest_idle(signal: SlicedSignal) -> int:
    """Return the longest run of symbols near the middle, far from every level."""
    lowest, highest = signal.decisions.means[[0, -1]]
    middle, spacing = (lowest + highest) / 2, (highest - lowest) / (signal.levels - 1)
    samples, band = signal.slicer_samples, IDLE_BAND * spacing
    idle = np.flatnonzero((samples > middle - band) & (samples < middle + band))
    run_ends = np.r_[-1, np.flatnonzero(np.diff(idle) > 1), idle.size - 1]
    return int(np.diff(run_ends).max())
