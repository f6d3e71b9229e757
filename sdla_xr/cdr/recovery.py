"""Clock recovery on one record, by any method. The receiver and the measurements both call this."""

import numpy as np

from sdla_xr.cdr.edges.eye_centre import eye_centre_offset
from sdla_xr.cdr.edges.pam3 import find_pam3_edges
from sdla_xr.cdr.edges.pam4 import select_pam4_edges
from sdla_xr.cdr.edges.search import find_clock_edges
from sdla_xr.cdr.external_clock import apply_external_clock
from sdla_xr.cdr.lock_detect import (
    check_rate,
    drift_warning,
    partial_signal_warning,
    square_wave_warning,
)
from sdla_xr.cdr.pll import fit_clock, loop_settings_warning
from sdla_xr.cdr.recovered_clock import RecoveredClock
from sdla_xr.cdr.settings import ClockSettings
from sdla_xr.cdr.symbol_rate.candidates import RateCandidate
from sdla_xr.core.jit import as_kernel_record
from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.dsp.crossings import middle_and_swing

# An end of the record that has no edges is clocked only if it could be one run of data. At a data
# level that is up to 64 symbols, about the longest run of 64b/66b. Near the middle level it is more
# likely the quiet before a simulated signal arrives, and the limit is 16 symbols.
_MAX_END_RUN, MAX_QUIET_END = 64, 16
# Of the swing, from the middle: half as far as the inner levels of PAM4 lie.
_QUIET_LEVEL = 1 / 8


def recover_record_clock(
    x: np.ndarray,
    axis: TimeAxis,
    settings: ClockSettings,
    symbol_rate: float | None,
    *,
    levels: int = 2,
    external: np.ndarray | None = None,
    external_axis: TimeAxis | None = None,
    before_equalizer: bool = False,
    decimate: bool = False,
    like: RecoveredClock | None = None,
) -> RecoveredClock:
    """Recover the clock of one record: a PLL, a constant clock, or an external one.

    Parameters
    ----------
    x : ndarray
        The record, in volts.
    axis : TimeAxis
        Its time axis.
    settings : ClockSettings
        The method and its settings. Their `source` is not read; see `external`.
    symbol_rate : float or None
        The rate in baud, within `RATE_TOLERANCE`. None asks for an estimate.
    levels : {2, 3, 4}
        NRZ, PAM3 or MLT-3, or PAM4.
    external : ndarray, optional
        For the method "explicit": this record's clock waveform, or its instants in seconds.
    external_axis : TimeAxis, optional
        The time axis of a clock waveform; None for instants.
    before_equalizer : bool
        An equalizer will remove the record's ISI, so the clock should not follow it. The CDR
        prefilter is then used even for an eye that is open.
    decimate : bool
        Take the edges of an oversampled record from a copy with 4 to 8 samples a symbol. That is
        faster, and good enough for the clock, but not for measuring the edges.
    like : RecoveredClock, optional
        The clock of the segment before this one. Its `ui`, prefilter and `eye_offset` are used with
        no search.

    Returns
    -------
    RecoveredClock
        If the data drift out of its eye, `locked` is false. Its TIE is then still valid.

    Raises
    ------
    NoLockError
        If the record shows no clock, or none at the stated rate.
    """
    if settings.method == "explicit":
        assert external is not None
        return apply_external_clock(x, axis, external, external_axis, settings, symbol_rate, levels)
    check_rate(symbol_rate)
    x = as_kernel_record(x)

    options = {"before_equalizer": before_equalizer, "decimate": decimate}
    if levels == 3:
        edges = find_pam3_edges(x, axis, symbol_rate, **options)
    else:
        line = like and RateCandidate(like.ui, 1.0, like.prefilter)
        edges = find_clock_edges(x, axis, symbol_rate, line=line, **options)
    prefilter = edges.prefilter
    ui = (edges.positions[-1] - edges.positions[0]) / max(edges.symbols[-1], 1)
    warning = partial_signal_warning(edges.positions, ui, axis)
    if not warning and symbol_rate is None and np.diff(edges.symbols).max() == 1:
        warning = square_wave_warning()
    if levels == 4:
        edges = select_pam4_edges(x, edges, ui, **options)

    positions, symbols = edges.positions, edges.symbols
    leading, trailing = _symbols_beyond_edges(x, positions, ui)
    symbols += leading - symbols[0]
    count = symbols[-1] + trailing + 1
    stated_ui = None if symbol_rate is None else 1 / (symbol_rate * axis.step)
    clock = fit_clock(positions, symbols, count, settings, axis.step, stated_ui)
    clock = clock._replace(pre_equalized=edges.pre_equalized, prefilter=prefilter)
    if edges.pre_equalized:  # the prefilter has moved the edges
        centres = clock.centres
        is_known = like and prefilter is not None and prefilter is like.prefilter
        offset = (
            like.eye_offset
            if like and is_known
            else eye_centre_offset(x, centres, clock.ui, levels)
        )
        centres += offset  # in place, as the arrays are long
        positions += offset
        clock = clock._replace(centres=centres, edges=positions, eye_offset=offset)

    drift = drift_warning(clock, axis, settings)
    unusual = loop_settings_warning(settings, 1 / (ui * axis.step), axis.size * axis.step)
    if drift and unusual:
        drift = drift.reworded(f"{drift.message}. Also, {unusual.message}")
    return clock._replace(locked=drift is None, warning=drift or unusual or warning)


def _symbols_beyond_edges(x: np.ndarray, edges: np.ndarray, ui: float) -> tuple[int, int]:
    """Return how many symbols to clock before the first edge, and after the last."""
    middle, swing = middle_and_swing(x)

    def count(length: float, volts: float) -> int:
        at_data_level = abs(volts - middle) > _QUIET_LEVEL * swing
        limit = _MAX_END_RUN if at_data_level else MAX_QUIET_END
        # One more for the part of a symbol, and one for the clock's own offset from the edge.
        return int(length) + 2 if length < limit else 0

    return count(edges[0] / ui, x[0]), count((x.size - edges[-1]) / ui, x[-1])
