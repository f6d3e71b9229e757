"""Checking that a model's own clock follows the data. Some models have no CDR at all."""

import numpy as np

from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.core.diagnostics import WarningRecord
from sdla_xr.core.long_rows import Row, make_row, pieces, row_range
from sdla_xr.core.sweep import PointResult
from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.core.units import si
from sdla_xr.dsp.crossings import crossing_phasors, find_crossings
from sdla_xr.dsp.subsample import golden_fractions

_CURE = "Give clock='pll' to recover one from the model's output"
# In UI. A doubled tick is 0 from the last and a missing one leaves 2. These limits catch both,
# and allow a CDR's phase steps while it locks.
_MIN_TICK_SPACING, _MAX_TICK_SPACING = 0.25, 1.75
# The edges are compared with the clock in this many windows of this many symbols. A window is
# short enough that an offset of 1000 ppm moves the edges by only a quarter of a UI within it.
_WINDOW_COUNT, _WINDOW_SYMBOLS = 24, 256
# A window with fewer edges is skipped. With this many, edges at random phases give a real part
# of 0.11 rms, which seldom reaches `_MIN_CENTRING`.
_MIN_WINDOW_EDGES = 40
# The real part of a window's phasor is cos(2 pi d) for a clock that is d UI from the eye's centre.
# This limit is d = 0.3 UI for clean edges.
_MIN_CENTRING = -0.3
# The length of the windows' mean phasor, over their mean length, is 1 for a fixed offset and near
# 0 for a drift through whole UIs. This limit is a steady drift of 0.45 UI over the record.
_MIN_COHERENCE = 0.7


def outside_record_failure(instants: Row, axis: TimeAxis) -> PointResult:
    """Return the result for a model whose sampling `instants` do not belong to its output."""
    first, last = row_range(instants)
    return NoLockError(
        f"the model's clock times run from {si(first, 's')} to {si(last, 's')}, and its output "
        f"from {si(axis.start, 's')} to {si(axis.last, 's')}. {_CURE}",
        first_time=first,
        last_time=last,
    ).point_result()


def check_model_clock(
    x: Row, axis: TimeAxis, positions: Row, samples_per_symbol: int, threshold: float
) -> PointResult:
    """Return "locked", and any failure or warning, for a clock that samples `x` at `positions`."""
    try:
        _check_spacing(axis, positions, samples_per_symbol)
        return {"locked": True, "warning": _check_phase(x, axis, positions, threshold)}
    except NoLockError as error:
        return {"locked": False, **error.point_result()}


def _check_spacing(axis: TimeAxis, positions: Row, samples_per_symbol: int) -> None:
    gaps = make_row(positions.size - 1, lambda a, b: np.diff(positions[a : b + 1]), positions)
    shortest, longest = (gap / samples_per_symbol for gap in row_range(gaps))
    if not _MIN_TICK_SPACING < shortest <= longest < _MAX_TICK_SPACING:
        errors = ((first, np.abs(part - samples_per_symbol)) for first, part in pieces(gaps))
        worst = min((-error.max(), first + int(error.argmax())) for first, error in errors)[1]
        spacing, time = gaps[worst] / samples_per_symbol, axis.start + positions[worst] * axis.step
        raise NoLockError(
            f"the model's clock times are {spacing:.3g} UI apart near {si(time, 's')}. {_CURE}",
            spacing_ui=spacing,
            time=time,
        )


def _check_phase(x: Row, axis: TimeAxis, positions: Row, threshold: float) -> WarningRecord | None:
    """Raise if the data drift through the clock. Return a warning if it is fixed near the edges."""
    count = min(_WINDOW_COUNT, max(positions.size // _WINDOW_SYMBOLS, 1))
    # The windows are unevenly spaced, so that a steady drift cannot move a whole UI between all.
    last_start = max(positions.size - _WINDOW_SYMBOLS, 0)
    starts = (golden_fractions(count, ordered=True) * last_start).astype(int)
    phasors = np.array(
        [_centring_phasor(x, positions[k : k + _WINDOW_SYMBOLS], threshold) for k in starts]
    )
    if phasors.real.min() > _MIN_CENTRING:
        return None
    if abs(phasors.mean()) < _MIN_COHERENCE * np.abs(phasors).mean():
        time = axis.start + positions[int(starts[phasors.real.argmin()])] * axis.step
        raise NoLockError(
            "the data drift through the model's clock, which meets the edges near "
            f"{si(time, 's')}. Give the exact symbol_rate. {_CURE}",
            time=time,
        )
    return WarningRecord(
        "ami.clock_off_centre",
        f"the model's clock samples nearer the edges than the eye centre. {_CURE}",
    )


def _centring_phasor(x: Row, positions: np.ndarray, threshold: float) -> complex:
    """Return 1 if the edges fall midway between `positions`, -1 if on them, and 0 if anywhere."""
    first = int(positions[0])
    edges = find_crossings(x[first : int(positions[-1]) + 1], threshold, "midpoint").positions
    if edges.size < _MIN_WINDOW_EDGES:
        return 0j
    return -crossing_phasors(first + edges, positions).mean()
