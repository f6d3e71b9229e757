"""Leaving idles out of the clock that `recover_clock` and `receive` return."""

import numpy as np
import xarray as xr

from sdla_xr.cdr.bursts.record import BurstRecord
from sdla_xr.cdr.bursts.recovery import recover_burst_clock
from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.cdr.recovered_clock import RecoveredClock
from sdla_xr.core.diagnostics import Choice
from sdla_xr.core.sweep import ResultVariable
from sdla_xr.core.time_axis import TimeAxis

BURST_COUNT = ResultVariable((), np.int64, 0)


def recover_idle_free_clock(
    record: BurstRecord, external: np.ndarray | None, external_axis: TimeAxis | None
) -> RecoveredClock | None:
    """Return the clock of a record's bursts; None for continuous data. Raises `NoLockError`.

    A single rest that may be a dropout is no idle here, so that the lock detector reports it.
    """
    clock = recover_burst_clock(record, external, external_axis)
    if clock and clock.bursts:
        return None if clock.warning and clock.warning.code == "measure.idle" else clock
    settings = record.bursts
    if settings.find is not False and (settings.gate is not None or settings.direction):
        raise NoLockError(
            "no bursts are found for the 'gate' or 'direction' to select from. Leave that out, or "
            "select one part with .sel(time=slice(...))"
        )
    return None


def burst_choices(result: xr.Dataset) -> list[Choice]:
    """Return the choice to leave idles out, if any point of a computed `result` has them."""
    count = result["burst_count"]
    if count.chunks is not None or not count.values.any():
        return []
    text = "bursts: idle time, preamble and postamble have no symbols; bursts = false keeps them"
    return [Choice("cdr.bursts", text)]
