"""A clock that the user supplies, as a waveform or as sampling instants.

The settings call this method "explicit".
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from sdla_xr.cdr.edges.eye_centre import eye_centre_offset
from sdla_xr.cdr.edges.pam3 import find_pam3_edges
from sdla_xr.cdr.edges.search import find_clock_edges, find_other_ui
from sdla_xr.cdr.lock_detect import NoLockError, check_finite
from sdla_xr.cdr.recovered_clock import RecoveredClock
from sdla_xr.cdr.settings import RATE_TOLERANCE, ClockSettings
from sdla_xr.cdr.symbol_rate.spectral_line import MIN_EDGES
from sdla_xr.core.diagnostics import WarningRecord
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.jit import as_kernel_array
from sdla_xr.core.schema import as_waveform
from sdla_xr.core.time_axis import TimeAxis, time_axis
from sdla_xr.core.units import si
from sdla_xr.dsp.crossings import Crossings, crossing_phasors, find_crossings, middle_and_swing
from sdla_xr.dsp.edge_shape import choose_interpolation
from sdla_xr.dsp.interpolation import interpolate

# Of the swing, each way. A clock has a full swing in every cycle, so it can take more than data.
_HYSTERESIS = 0.1
# These first edges give the levels to 2 % of the noise, and these the shape of an edge.
_LEVEL_EDGES, _SHAPE_EDGES = 4096, 512
# In a half cycle. With fewer samples, a band-limited edge can look like a ramp.
_MIN_SAMPLES_FOR_SHAPE = 3.9
# The length of the mean phasor of the data's edges against the clock. Gaussian jitter of 0.29 UI
# rms gives 0.2. A clock that slips n cycles over the record gives at most 1 / (pi n).
MIN_COHERENCE = 0.2


class ExternalClock(NamedTuple):
    """The clock along `dim`: volts on `axis`, or, with no axis, instants in seconds."""

    values: xr.DataArray
    dim: str
    axis: TimeAxis | None


def read_external_clock(settings: ClockSettings) -> ExternalClock:
    """Return the settings' `source`, in whichever form it was given, as one labelled array."""
    source = settings.source
    if isinstance(source, xr.Dataset):
        source = source["clock"] if "clock" in source.data_vars else as_waveform(source)
    if isinstance(source, xr.DataArray) and "time" in source.dims:
        source = as_waveform(source)
        # A clock read from its own file has a channel label of its own, which is not the data's.
        single = [dim for dim, size in source.sizes.items() if size == 1]
        source = source.squeeze(single).reset_coords(drop=True)
        return ExternalClock(source, "time", time_axis(source))
    if not isinstance(source, xr.DataArray):
        source = xr.DataArray(np.atleast_1d(source))
    if source.dtype.kind not in "fiu" or (source.ndim != 1 and "symbol" not in source.dims):
        raise SdlaError(
            "clock: an explicit clock is a waveform, or sampling instants in seconds (one row, or "
            f"along 'symbol'), not {source.dtype} of shape {source.shape}",
            code="cdr.explicit_clock",
        )
    if "symbol" not in source.dims:
        source = source.rename({source.dims[0]: "symbol"})
    return ExternalClock(source.reset_coords(drop=True), "symbol", None)


def has_auto_delay(settings: ClockSettings, clock_axis: TimeAxis | None) -> bool:
    """Return whether the delay comes from the data. By default only a clock waveform's does."""
    return settings.delay == "auto" or (settings.delay is None and clock_axis is not None)


def apply_external_clock(
    x: np.ndarray,
    axis: TimeAxis,
    values: np.ndarray,
    clock_axis: TimeAxis | None,
    settings: ClockSettings,
    symbol_rate: float | None,
    levels: int = 2,
) -> RecoveredClock:
    """Turn one external clock's `values` into sampling positions in the record `x`."""
    if not np.isfinite(values).any():
        raise NoLockError(
            "its clock is empty or all NaN. If that comes from a receiver, see its 'reason'"
        )
    check_finite(x, axis)
    times = _tick_times(values, clock_axis, settings)
    _check_ticks(times, axis)
    if settings.multiplier > 1:
        ticks = np.arange((times.size - 1) * settings.multiplier + 1) / settings.multiplier
        times = np.interp(ticks, np.arange(times.size), times)
    clock_rate = (times.size - 1) / (times[-1] - times[0])
    check_clock_rate(clock_rate, symbol_rate)
    centres = (times - axis.start) / axis.step
    if has_auto_delay(settings, clock_axis):
        delay = _delay_to_eye_centre(
            x, axis, centres, clock_rate, levels, rate_given=bool(symbol_rate)
        )
    else:
        delay = settings.delay if isinstance(settings.delay, float) else 0.0
    centres += delay / axis.step
    return RecoveredClock(centres, (centres[-1] - centres[0]) / (centres.size - 1), delay=delay)


def check_clock_rate(clock_rate: float, symbol_rate: float | None) -> None:
    """Refuse an explicit clock that does not tick at the stated symbol rate."""
    if symbol_rate and abs(clock_rate / symbol_rate - 1) > RATE_TOLERANCE:
        raise NoLockError(
            f"the explicit clock ticks at {si(clock_rate, 'Hz')}, but the symbol rate is "
            f"{si(symbol_rate, 'Bd')}. Set the clock's 'edge' to 'both' or its 'multiplier'",
            clock_rate=clock_rate,
        )


def _tick_times(
    values: np.ndarray, clock_axis: TimeAxis | None, settings: ClockSettings
) -> np.ndarray:
    """Return the instants themselves, or the times of a clock waveform's edges, in seconds."""
    if clock_axis is None:
        return values[np.isfinite(values)].astype(float)
    crossings, edge = clock_crossings(values, clock_axis, settings.threshold), settings.edge
    positions = crossings.positions
    if edge != "both":
        positions = positions[crossings.rising == (edge == "rising")]
    return clock_axis.start + positions * clock_axis.step


def clock_crossings(volts: np.ndarray, axis: TimeAxis, threshold: float | None = None) -> Crossings:
    """Return the edges of a clock waveform, by default midway between its high and its low level.

    The levels are read in the middle of each half cycle, as those of data are, so that a threshold
    of its own adds no duty-cycle distortion to the clock.
    """
    check_finite(volts, axis)
    volts = as_kernel_array(volts)
    middle, swing = middle_and_swing(volts)
    middle, hysteresis = middle if threshold is None else threshold, _HYSTERESIS * swing
    first = find_crossings(volts, middle, hysteresis=hysteresis, max_count=_LEVEL_EDGES).positions
    if first.size < MIN_EDGES:
        return find_crossings(volts, middle, hysteresis=hysteresis)
    if threshold is None:
        levels = interpolate(volts, (first[:-1] + first[1:]) / 2)
        middle = (np.median(levels[::2]) + np.median(levels[1::2])) / 2
    is_dense = np.median(np.diff(first)) > _MIN_SAMPLES_FOR_SHAPE
    head = volts[int(first[0]) : int(first[:_SHAPE_EDGES][-1])]
    curve = choose_interpolation(head) if is_dense else "sinc"
    return find_crossings(volts, middle, curve, hysteresis=hysteresis)


def _check_ticks(times: np.ndarray, axis: TimeAxis) -> None:
    if np.any(np.diff(times) <= 0):
        raise SdlaError(
            "clock: the instants of an explicit clock must increase", code="cdr.explicit_clock"
        )
    if np.count_nonzero((times >= axis.start) & (times <= axis.last)) < 2:
        raise NoLockError(
            f"the explicit clock does not tick between {si(axis.start, 's')} and "
            f"{si(axis.last, 's')}, where the waveform lies"
        )


def _delay_to_eye_centre(
    x: np.ndarray,
    axis: TimeAxis,
    ticks: np.ndarray,
    clock_rate: float,
    levels: int,
    *,
    rate_given: bool,
) -> float:
    """Return the delay, in seconds, that puts the positions `ticks` midway between data edges."""
    ui = 1 / (clock_rate * axis.step)
    try:
        numbered = (find_pam3_edges if levels == 3 else find_clock_edges)(x, axis, clock_rate)
    except NoLockError:
        if not rate_given and (data_ui := find_other_ui(x, ui)):
            mismatch = _rate_mismatch(data_ui, ui, axis.step)
            raise NoLockError(mismatch.message, **mismatch.values) from None
        raise
    edges = numbered.positions
    edges = edges[(edges > ticks[0]) & (edges < ticks[-1])]
    phasor_sum = crossing_phasors(edges, ticks).sum()
    if abs(phasor_sum) <= MIN_COHERENCE * edges.size:
        raise NoLockError("the data's edges are not synchronous with the explicit clock")
    if numbered.pre_equalized:
        return eye_centre_offset(x, ticks, ui, levels) * axis.step
    return float(np.angle(-phasor_sum) / (2 * np.pi * clock_rate))


def skipped_symbols_warning(x: np.ndarray, ui: float, step: float) -> WarningRecord | None:
    """Return a warning if the record's symbols are shorter than a clock's `ui` samples."""
    data_ui = find_other_ui(x, ui)
    return _rate_mismatch(data_ui, ui, step) if data_ui and data_ui < ui else None


def _rate_mismatch(data_ui: float, clock_ui: float, step: float) -> WarningRecord:
    relation, cure = "slower", "check its 'edge' and 'multiplier'"
    if data_ui < clock_ui:
        relation = "faster"
        cure = "for a half-rate clock set 'edge' to 'both', or give a 'multiplier'"
    data_rate, clock_rate = 1 / (data_ui * step), 1 / (clock_ui * step)
    return WarningRecord(
        "cdr.skipped_symbols",
        f"the data run at {si(data_rate, 'Bd', 3)}, {relation} than the explicit clock ticks "
        f"({si(clock_rate, 'Hz', 3)}). It needs one tick for every symbol: {cure}",
        data_rate=data_rate,
        clock_rate=clock_rate,
    )
