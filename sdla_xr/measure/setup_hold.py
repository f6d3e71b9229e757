"""The public `setup_hold`: how long data are valid before and after each edge of their strobe."""

from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.cdr.argument_types import BurstArgument, ClockOptions
from sdla_xr.cdr.bursts.layout import READ, WRITE
from sdla_xr.cdr.bursts.record import BurstRecord
from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.core.diagnostics import Choice, WarningRecord, record_choices
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.quantities import quantities
from sdla_xr.core.schema import Data
from sdla_xr.core.settings import validate
from sdla_xr.core.sweep import LOCK_STATUS, PointResult, ResultLayout, ResultVariable
from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.dsp.crossings import find_crossings
from sdla_xr.dsp.edge_shape import choose_interpolation
from sdla_xr.dsp.interpolation import interpolate
from sdla_xr.dsp.slicer import midpoints
from sdla_xr.measure.burst_stream import LongRecord, join_setup_hold
from sdla_xr.measure.bursts import clock_in_bursts, map_records, strobe_table
from sdla_xr.measure.settings import MeasureSettings
from sdla_xr.measure.steady_threshold import choose_thresholds
from sdla_xr.measure.symbols import SHAPE_SYMBOLS, slice_signal

# In UI. A strobe whose edges usually lie nearer than this to the data's is that of a read.
MAX_READ_SKEW = 1 / 8

_SECONDS, _BY_EDGE = ResultVariable(units="s"), ResultVariable(("strobe_edge",), units="s")
_LAYOUT = ResultLayout(
    {
        **dict.fromkeys(["setup", "hold", "strobe_delay"], _SECONDS),
        **dict.fromkeys(["setups", "holds", "strobe_time"], _BY_EDGE),
        "direction": ResultVariable((), "U5", ""),
        "threshold": ResultVariable(units="V"),
        "symbol_rate": ResultVariable(units="Bd"),
        "burst_count": ResultVariable((), np.int64, 0),
        **LOCK_STATUS,
    }
)


@quantities(threshold="V", band="V", delay="s")
def setup_hold(
    v: Data,
    strobe: Data | ClockOptions,
    *,
    levels: int | None = None,
    threshold: float | str | None = None,
    band: float | str = 0.0,
    delay: float | str | None = None,
    bursts: BurstArgument = None,
    strict: bool = True,
) -> xr.Dataset:
    """Measure how long the data are valid before each edge of their strobe, and after it.

    Parameters
    ----------
    v : Dataset or DataArray
        The data, in volts. Extra dimensions are swept.
    strobe : Dataset, DataArray or dict
        A strobe or a clock that latches the data with both edges; or a table as for `clock`, such
        as ``{"source": clock, "edge": "rising"}``.
    levels : {2, 3, 4}, optional
        The number of levels. By default those of a source's symbols, or else 2.
    threshold : float or str, optional
        The receiver's reference, in volts. By default midway between the levels. For more than two
        levels, the thresholds are spaced evenly about it.
    band : float or str, default 0
        The volts, peak to peak about the threshold, within which the data are not valid. For input
        levels VIL and VIH that is VIH - VIL.
    delay : float or str, optional
        Seconds added to the strobe. By default none, or half a UI with ``bursts="read"``.
    bursts : bool, str, dict or Dataset, optional
        As for `eye`. Where there are reads and writes, the writes are measured by default.
    strict : bool, default True
        Whether a single record that cannot be measured is an `SdlaError`. Otherwise, and always in
        a sweep, it is a warning, and the figures are NaN with a `reason`.

    Returns
    -------
    Dataset
        With the swept dimensions. Times are in seconds:

        - `setup` and `hold`: the least of the record.
        - `setups` and `holds` along `strobe_edge`, at `strobe_time`. They are NaN where the data do
          not change within a UI, and 0 where they are inside the band at the edge.
        - `direction`: "read" or "write" if only those were measured; `strobe_delay`.
        - `threshold` (V), `symbol_rate` (Bd), `burst_count`, `locked` and `reason`.

    See Also
    --------
    bursts : Which bursts are reads and which are writes.

    Notes
    -----
    Setup is the time from the last crossing of the band to the strobe's edge, and hold from that
    edge to the next crossing. Edges of the preamble and the postamble are left out. There is no
    derating for slew rate.

    Examples
    --------
    >>> dq = sdla_xr.synthesize(1e9, 50e-12, symbols=500)
    >>> dqs = sdla_xr.synthesize(1e9, 50e-12, symbols=500, pattern="clock")
    >>> found = dq.sdla.setup_hold(dqs.assign_coords(time=dqs["time"] + 400e-12))
    >>> round(found["setup"].item() * 1e12), round(found["hold"].item() * 1e12)
    (400, 600)
    """
    if strobe is None:
        raise SdlaError("strobe: give the waveform that latches the data", code="argument.missing")
    clock = strobe_table(strobe) | ({} if delay is None else {"delay": delay})
    given: dict[str, Any] = {"levels": levels, "clock": clock, "threshold": threshold}
    settings = validate(MeasureSettings, given | {"bursts": bursts, "setup_hold": {"band": band}})
    return measure_setup_hold(v, settings, strict=strict)


def measure_setup_hold(v: Data, settings: MeasureSettings, *, strict: bool) -> xr.Dataset:
    """Return what `setup_hold` does, from checked settings."""
    if not (settings.clock and settings.clock.method == "explicit"):
        raise SdlaError(
            "setup and hold need a strobe: give it as the clock's 'source'", code="argument.missing"
        )
    threshold = settings.threshold
    if isinstance(threshold, list | xr.DataArray):
        raise SdlaError(
            "setup and hold take one threshold, midway between the levels", code="argument.conflict"
        )
    band = settings.setup_hold.band if settings.setup_hold else 0.0
    kernel, long_kernel = (
        partial(f, threshold, band) for f in (_setup_hold_figures, _long_figures)
    )
    result = map_records(
        kernel, long_kernel, _LAYOUT, v, settings.symbol_rate, settings, strict=strict
    )
    choices = []
    if threshold is None:
        choices.append(Choice("measure.threshold", "threshold: midway between the levels"))
    if settings.bursts.direction is None and (result["direction"] == "write").any():
        text = "setup and hold: of the writes; for the reads, set bursts = 'read'"
        choices.append(Choice("setup_hold.direction", text))
    if settings.bursts.direction == "read" and not isinstance(settings.clock.delay, float):
        text = "setup and hold: the strobe of the reads is delayed by half a UI"
        choices.append(Choice("setup_hold.delay", text))
    return record_choices(result.set_coords("strobe_time"), *choices)


def _setup_hold_figures(
    threshold: float | None,
    band: float,
    record: BurstRecord,
    strobe: np.ndarray | None,
    strobe_axis: TimeAxis | None,
) -> PointResult:
    def with_delay(seconds: float | str) -> BurstRecord:
        return record._replace(clock=record.clock.model_copy(update={"delay": seconds}))

    (start, step, _), direction, stated = record.axis, record.bursts.direction, record.clock.delay
    delay = stated if isinstance(stated, float) else 0.0
    clock, layout = clock_in_bursts(with_delay(delay), strobe, strobe_axis)
    if direction == "read" and not isinstance(stated, float):
        delay = clock.ui * step / 2
        clock, layout = clock_in_bursts(with_delay(delay), strobe, strobe_axis)
    elif {READ, WRITE} <= {*np.unique(layout.directions)}:
        direction = "write"
        record = record._replace(bursts=record.bursts.model_copy(update={"direction": direction}))
        clock, layout = clock_in_bursts(with_delay(delay), strobe, strobe_axis)

    levels = record.find_levels()
    if threshold is None:
        threshold = _eye_threshold(with_delay("auto"), strobe, strobe_axis)
        threshold = levels.middle if threshold is None else threshold
    thresholds = threshold + levels.swing * midpoints(np.linspace(-0.5, 0.5, record.level_count))
    setups, holds = _valid_times(record.x, clock.centres, clock.ui, thresholds, band)
    if np.isnan(setups).all() or np.isnan(holds).all():
        raise NoLockError("the data do not cross the threshold near any edge of the strobe")
    figures: PointResult = {
        "setup": np.nanmin(setups) * step,
        "hold": np.nanmin(holds) * step,
        "setups": setups * step,
        "holds": holds * step,
        "strobe_time": start + step * clock.centres,
        "strobe_delay": delay,
        "direction": direction,
        "threshold": threshold,
        "symbol_rate": 1 / (clock.ui * step),
        "burst_count": layout.firsts.size,
        "burst_times": start + step * clock.centres[layout.firsts],
    }
    usual_skew = np.nanquantile(np.fmin(setups, holds), 1 / 4)  # not every symbol has both edges
    if usual_skew < MAX_READ_SKEW * clock.ui and not (direction or isinstance(stated, float)):
        figures["warning"] = WarningRecord(
            "setup_hold.edge_aligned",
            "the strobe's edges lie on the data's, as in a read, so setup and hold are near zero. "
            "Set bursts = 'read' to delay the strobe by half a UI, or give a delay",
        )
    return figures


def _long_figures(threshold: float | None, band: float, record: LongRecord) -> PointResult:
    """Measure chunk by chunk, all at the first one's threshold."""
    if threshold is None:
        with closing(record.map(partial(_setup_hold_figures, None, band))) as chunks:
            threshold = next(chunks).values["threshold"]
    kernel = partial(_setup_hold_figures, threshold, band)
    figures = join_setup_hold(record.map(kernel))
    if figures["direction"] == "write" and figures["warning"]:  # some chunks had only reads
        settings = record.setup.settings
        writes = settings.bursts.model_copy(update={"direction": "write"})
        record.setup = record.setup._replace(
            settings=settings.model_copy(update={"bursts": writes})
        )
        return join_setup_hold(record.map(kernel))
    return figures


def _eye_threshold(
    record: BurstRecord, strobe: np.ndarray | None, strobe_axis: TimeAxis | None
) -> float | None:
    """Return the middle of the thresholds that `eye` takes; None if there is no open eye."""
    try:
        clock = clock_in_bursts(record, strobe, strobe_axis)[0]
        count = record.level_count
        signal = slice_signal(record.x, clock, count, np.full(count - 1, np.nan))
    except NoLockError:
        return None
    is_open = signal.decisions.eye_is_open
    return float(np.median(choose_thresholds(signal).volts)) if is_open else None


def _valid_times(
    x: np.ndarray, ticks: np.ndarray, ui: float, thresholds: np.ndarray, band: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples from the last crossing to each tick, and to the next; NaN beyond a UI."""
    curve = choose_interpolation(x[int(ticks[0]) : int(ticks[0] + SHAPE_SYMBOLS * ui)])
    limits = np.unique([thresholds - band / 2, thresholds + band / 2])
    crossings = np.sort(np.concatenate([find_crossings(x, at, curve).positions for at in limits]))
    following = np.searchsorted(crossings, ticks)
    padded = np.r_[-np.inf, crossings, np.inf]
    times = np.array([ticks - padded[following], padded[following + 1] - ticks])
    times[times > ui] = np.nan
    times[:, (np.abs(interpolate(x, ticks)[:, None] - thresholds) < band / 2).any(axis=1)] = 0
    return times[0], times[1]
