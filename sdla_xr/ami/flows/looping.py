"""Looping a capture, so that a model can train for longer than the record lasts."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.ami.flows.stimulus import check_finite_input
from sdla_xr.core import long_rows
from sdla_xr.core.diagnostics import Choice, record_choices
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.long_rows import as_row, is_long, is_streamed
from sdla_xr.core.sweep import PointResult, ResultLayout, ResultVariable, SweepInput, map_sweep
from sdla_xr.core.time_axis import TimeAxis, time_axis

# The loop closes where this many symbols are most like the first ones. That is twice the length
# of PRBS31's register, so a pattern that repeats is closed after whole periods.
_MATCHED_SYMBOLS = 64
# Room to search for that place, as a multiple of those symbols.
_MIN_RECORD_IN_MATCHES = 4


def loop_for_training(wave: xr.DataArray, symbols: int, samples_per_symbol: int) -> xr.DataArray:
    """Return the record with this many `symbols` of repeats before it, at earlier times."""
    axis, lead = time_axis(wave), symbols * samples_per_symbol
    if axis.size < (least := _MIN_RECORD_IN_MATCHES * _MATCHED_SYMBOLS) * samples_per_symbol:
        cause = f"a loop needs {least} symbols, and there are {axis.size // samples_per_symbol}"
        raise SdlaError(f"{cause}; give a longer waveform", code="waveform.too_short")
    longer = TimeAxis(axis.start - lead * axis.step, axis.step, lead + axis.size)
    layout = ResultLayout({"v": ResultVariable(("time",), units="V")}, {"time": longer.size})
    inputs = [SweepInput("the waveform", wave, ("time",))]
    kernel = partial(_loop_record, axis, lead, _MATCHED_SYMBOLS * samples_per_symbol)
    looped = map_sweep(kernel, inputs, layout, in_blocks=is_streamed(wave))["v"]
    message = f"AMI training: the waveform is looped for {symbols} symbols before it begins"
    choice = Choice("ami.looped", message, symbols=symbols)
    return record_choices(looped.assign_coords(longer.coords()), choice, after=wave)


def _loop_record(axis: TimeAxis, lead: int, matched: int, record: Any) -> PointResult:
    """Close the loop in the second half of the record, where it differs least from the start."""
    from scipy.signal import correlate

    x = as_row(record)
    check_finite_input(axis, x)
    start, step = x[:matched].astype(float), long_rows.PIECE_LENGTH if is_long(x) else x.size
    fits = []
    for first in range(x.size // 2, x.size - matched + 1, step):
        later = x[first : first + step + matched - 1].astype(float, copy=False)
        energy = np.concatenate([[0], np.cumsum(later**2)])
        misfit = energy[matched:] - energy[:-matched] - 2 * correlate(later, start, "valid")
        fits.append((misfit.min(), first + int(misfit.argmin())))
    period = min(fits)[1]
    repeats = x[np.arange(-lead, 0) % period].astype(float)
    return {"v": np.concatenate([repeats, record.astype(float)])}
