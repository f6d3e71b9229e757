"""The public `bursts`: where a strobe or a data line is active."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from sdla_xr.cdr.argument_types import ClockOptions, SymbolRateArgument
from sdla_xr.cdr.bursts.alignment import resting_level
from sdla_xr.cdr.bursts.layout import DIRECTION_NAMES, BurstLayout, mean_ui
from sdla_xr.cdr.bursts.record import BurstRecord
from sdla_xr.cdr.bursts.recovery import recover_burst_clock, select_symbols
from sdla_xr.cdr.bursts.strobe import find_strobe_ticks
from sdla_xr.cdr.lock_detect import NoLockError, check_finite
from sdla_xr.cdr.recovered_clock import RecoveredClock
from sdla_xr.cdr.recovery import recover_record_clock
from sdla_xr.cdr.settings import RATE_TOLERANCE, ClockSettings, TimingSettings
from sdla_xr.cdr.sweep import ClockSweep, scalar_rate, single_value
from sdla_xr.core.diagnostics import Choice, record_choices
from sdla_xr.core.jit import as_kernel_record
from sdla_xr.core.quantities import quantities
from sdla_xr.core.schema import Data, as_waveform
from sdla_xr.core.settings import validate
from sdla_xr.core.sweep import LOCK_STATUS, PointResult, ResultLayout, ResultVariable, map_sweep
from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.core.units import si
from sdla_xr.measure.burst_stream import BurstKernel, LongRecord, join_bursts
from sdla_xr.measure.chunks import is_long
from sdla_xr.measure.inputs import MeasurementSetup, as_dataset, input_levels
from sdla_xr.measure.settings import MeasureSettings

_COUNT_BY_BURST = ResultVariable(("burst",), np.int64, 0)
_LAYOUT = ResultLayout(
    {
        "start": ResultVariable(("burst",), units="s"),
        "stop": ResultVariable(("burst",), units="s"),
        **dict.fromkeys(["length", "preamble", "postamble"], _COUNT_BY_BURST),
        "direction": ResultVariable(("burst",), "U5", ""),
        "burst_count": ResultVariable((), np.int64, 0),
        "symbol_rate": ResultVariable(units="Bd"),
        "idle_level": ResultVariable(units="V"),
        "is_strobe": ResultVariable((), bool, False),
        **LOCK_STATUS,
    }
)


@quantities(symbol_rate="Bd", termination="V", min_idle="s", gate="s")
def bursts(
    v: Data,
    symbol_rate: SymbolRateArgument = None,
    *,
    strobe: Data | ClockOptions | None = None,
    levels: int | None = None,
    direction: Literal["read", "write"] | None = None,
    preamble: int | None = None,
    postamble: int | None = None,
    termination: float | str | None = None,
    min_idle: float | str | None = None,
    gate: Sequence[Sequence[float | str]] | np.ndarray | Data | None = None,
    strict: bool = True,
) -> xr.Dataset:
    """Find the bursts of a strobe or of a data line: the stretches between its idles.

    Parameters
    ----------
    v : Dataset or DataArray
        A strobe or data, in volts. Extra dimensions are swept.
    symbol_rate : float, str, list of float or DataArray, optional
        In baud; a strobe has one edge for each symbol. By default it is found from the edges.
    strobe : Dataset, DataArray or dict, optional
        The strobe of the data `v`, which clocks a symbol with each edge; or a table as for `clock`.
    levels : {2, 3, 4}, optional
        The number of levels of the data. By default those of a source's symbols, or else 2.
    direction : {"read", "write"}, optional
        List only these bursts. It needs a `strobe`.
    preamble, postamble : int, optional
        How many symbols to leave out at the start, and at the end, of each burst. With a `strobe`
        they are found from the data by default.
    termination : float or str, optional
        The volts at which the line idles. By default they are measured.
    min_idle : float or str, optional
        For data without a strobe, the seconds from which a rest is an idle. By default a rest is
        one if the data would not make it.
    gate : list of (float, float), Dataset or DataArray, optional
        Look only within these (start, stop) in seconds, within these results of `bursts`, or while
        this waveform is high.
    strict : bool, default True
        Whether a single record without bursts or a clock is an `SdlaError`. Otherwise, and always
        in a sweep, it is a warning, with no bursts and a `reason`.

    Returns
    -------
    Dataset
        With the swept dimensions. Sweep points with fewer bursts are padded with NaN.

        - `start` and `stop` (s) along `burst`: of its first and last symbol. For a strobe they lie
          half a UI before its first edge and after its last. Continuous data are one burst.
        - `length`: its symbols; `preamble` and `postamble`: those that were left out.
        - `direction`: "read" or "write", or "" if that is not known.
        - `burst_count`, `symbol_rate` (Bd) and `idle_level` (V).
        - `is_strobe`: whether `v` was taken as a strobe, because it only toggles.
        - `locked` and `reason`, as for `eye`.

    See Also
    --------
    eye, jitter, mask_test : They leave idle time out, and take these options as `bursts`.
    setup_hold : The timing of data against their strobe.

    Notes
    -----
    A strobe's burst is three or more edges at most 1.5 UI apart. A read has its data edges nearer
    to the strobe's edges, and a write midway between them.

    Data alone are idle where they stay at a voltage between the levels that no single symbol has.
    A run at a level is an idle if it is over 128 UI long, if the clock's phase steps in it, or if
    long runs are far more common at that level than at the other (a sign test).

    Examples
    --------
    >>> toggles = ([0] * 8 + [1, 0] * 4) * 3 + [0] * 8
    >>> dqs = sdla_xr.synthesize(1e9, 125e-12, pattern=toggles, symbols=len(toggles))
    >>> found = dqs.sdla.bursts().squeeze()
    >>> (found["start"].values * 1e9).round(1), found["length"].values
    (array([ 7.5, 23.5, 39.5]), array([8, 8, 8]))
    """
    options: dict[str, Any] = {
        "find": True,
        "direction": direction,
        "preamble": preamble,
        "postamble": postamble,
    }
    options |= {"termination": termination, "min_idle": min_idle, "gate": gate}
    given = {"levels": levels, "clock": strobe_table(strobe), "bursts": options}
    settings = validate(MeasureSettings, given | {"symbol_rate": scalar_rate(symbol_rate)})
    return list_bursts(v, symbol_rate, settings, strict=strict)


def list_bursts(
    v: Data, symbol_rate: SymbolRateArgument, settings: MeasureSettings, *, strict: bool
) -> xr.Dataset:
    """Return what `bursts` does, from checked settings."""
    result = map_records(
        _burst_figures, _long_burst_figures, _LAYOUT, v, symbol_rate, settings, strict=strict
    )
    choices = []
    if result["is_strobe"].any():
        choices.append(Choice("bursts.strobe", "bursts: of a strobe, as the waveform only toggles"))
    if settings.bursts.termination is None and (level := single_value(result["idle_level"])):
        text = f"idle level: {si(level, 'V', 3)}, measured"
        choices.append(Choice("bursts.idle_level", text, level=level))
    return record_choices(result, *choices)


def strobe_table(strobe: Any) -> Any:
    """Return the clock's table for a strobe, which by default ticks on both edges."""
    if strobe is None:
        return None
    return {
        "edge": "both",
        **(
            strobe
            if isinstance(strobe, Mapping) and not isinstance(strobe, xr.Dataset)
            else {"source": as_dataset(strobe)}
        ),
    }


def map_records(
    kernel: BurstKernel,
    long_kernel: Callable[[LongRecord], PointResult],
    layout: ResultLayout,
    v: Data,
    symbol_rate: SymbolRateArgument,
    settings: MeasureSettings,
    *,
    strict: bool,
) -> xr.Dataset:
    """Run `kernel` on each whole record of a sweep, or `long_kernel` if they are too long."""
    data, clock = as_dataset(v), settings.clock or ClockSettings()
    wave, levels = as_waveform(data), settings.levels or input_levels(data) or 2
    timing = TimingSettings.model_construct(symbol_rate=settings.symbol_rate, clock=clock)
    sweep = ClockSweep(wave, symbol_rate, timing)
    axis, clock_axis = sweep.axis, sweep.external.axis if sweep.external else None
    clock, options = clock.model_copy(update={"source": None}), settings.bursts

    in_blocks = is_long(wave.transpose(..., "time").data)

    def run(x: Any, rate: np.ndarray, *strobe: Any) -> PointResult:
        try:
            if in_blocks:
                setup = MeasurementSetup(
                    (), settings, clock, levels, axis, clock_axis, False, False
                )
                return {"locked": True} | long_kernel(LongRecord(setup, x, rate, *strobe))
            record = BurstRecord(
                as_kernel_record(x), axis, clock, options, rate.item() or None, levels
            )
            return {"locked": True} | kernel(record, strobe[0] if strobe else None, clock_axis)
        except NoLockError as error:
            return error.point_result()

    result = map_sweep(
        run, sweep.inputs, layout, max_sizes=sweep.max_sizes, strict=strict, in_blocks=in_blocks
    )
    return record_choices(result, *sweep.rate_choices(result), after=wave)


def clock_in_bursts(
    record: BurstRecord, strobe: np.ndarray | None, strobe_axis: TimeAxis | None
) -> tuple[RecoveredClock, BurstLayout]:
    """Return the clock of a record's bursts, and their layout. Continuous data are one burst."""
    clock = recover_burst_clock(record, strobe, strobe_axis)
    if clock is None:
        clock = recover_record_clock(
            record.x,
            record.axis,
            record.clock,
            record.symbol_rate,
            levels=record.level_count,
            external=strobe,
            external_axis=strobe_axis,
        )
        whole = BurstLayout.from_begins(np.arange(clock.centres.size) == 0)
        clock = select_symbols(record, clock._replace(bursts=whole))
    assert clock.bursts
    return clock, clock.bursts


def _as_strobe(record: BurstRecord) -> RecoveredClock | None:
    """Return the edges of a record that only toggles, as a clock; None for data."""
    check_finite(record.x, record.axis)
    ticks = find_strobe_ticks(record.x) if record.level_count == 2 else None
    if not ticks or ticks.may_be_data:
        return None
    ui, layout = mean_ui(ticks.positions, ticks.begins), BurstLayout.from_begins(ticks.begins)
    if record.symbol_rate and abs(record.symbol_rate * ui * record.axis.step - 1) > RATE_TOLERANCE:
        return None
    layout = layout._replace(idle_level=resting_level(record.x, ticks.positions, layout, ui))
    return select_symbols(record, RecoveredClock(ticks.positions, ui, bursts=layout))


def _long_burst_figures(record: LongRecord) -> PointResult:
    return join_bursts(record.map(_burst_figures))


def _burst_figures(
    record: BurstRecord, strobe: np.ndarray | None, strobe_axis: TimeAxis | None
) -> PointResult:
    own = _as_strobe(record) if strobe is None else None
    clock = own or clock_in_bursts(record, strobe, strobe_axis)[0]
    layout, (start, step, _) = clock.bursts, record.axis
    assert layout
    firsts, lasts = layout.firsts, layout.lasts
    return {
        "start": start + step * (clock.centres[firsts] - clock.ui / 2),
        "stop": start + step * (clock.centres[lasts] + clock.ui / 2),
        "length": lasts - firsts + 1,
        "preamble": layout.preambles[firsts],
        "postamble": layout.postambles[firsts],
        "direction": np.array(DIRECTION_NAMES)[layout.directions[firsts]],
        "burst_count": firsts.size,
        "symbol_rate": 1 / (clock.ui * step),
        "idle_level": layout.idle_level,
        "is_strobe": own is not None,
    }
