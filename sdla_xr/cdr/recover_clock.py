"""The public `recover_clock`, on labelled waveforms."""

from contextlib import suppress

import numpy as np
import xarray as xr

from sdla_xr.cdr.argument_types import BurstArgument, ClockArgument, SymbolRateArgument
from sdla_xr.cdr.bursts.record import BurstRecord
from sdla_xr.cdr.bursts.settings import BurstSettings
from sdla_xr.cdr.idle_free_clock import BURST_COUNT, burst_choices, recover_idle_free_clock
from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.cdr.recovered_clock import RecoveredClock, symbols_within
from sdla_xr.cdr.settings import TimingSettings
from sdla_xr.cdr.sweep import ClockSweep, scalar_rate
from sdla_xr.core.diagnostics import record_choices
from sdla_xr.core.jit import as_kernel_record
from sdla_xr.core.quantities import quantities
from sdla_xr.core.schema import Data, as_waveform
from sdla_xr.core.settings import validate
from sdla_xr.core.sweep import PointResult, ResultLayout, map_sweep


class _ClockArguments(TimingSettings):
    bursts: BurstSettings


@quantities(symbol_rate="Bd")
def recover_clock(
    v: Data,
    symbol_rate: SymbolRateArgument = None,
    *,
    clock: ClockArgument = "pll",
    levels: int = 2,
    bursts: BurstArgument = None,
    strict: bool = True,
) -> xr.Dataset:
    """Recover the instant at which to sample each symbol: half a unit interval from the edges.

    Parameters
    ----------
    v : DataArray or Dataset
        The waveform, in volts along `time`, with at least two samples a symbol. The eye may be
        closed. Other dimensions are a sweep.
    symbol_rate : float, str, list of float or DataArray, optional
        The rate in baud. It may be up to 1.2 % off, and is estimated if left out. A list or a
        DataArray is a sweep. The result calls a list's dimension `swept_symbol_rate`.
    clock : str, dict, DataArray, Dataset or array of float, default "pll"
        The method:

        - "pll" or "pll2": a second-order PLL with a damping of 0.707 and an observed bandwidth of
          the symbol rate / 1667. "pll1" is of first order.
        - "constant": the least-squares line through the edges.
        - A table of a PLL's `order`, `damping`, and `bandwidth` or `observed_bandwidth` in Hz.
        - ``{"method": "constant", "fit_rate": False}``: exactly the stated rate.
        - A clock waveform, which is moved to the centre of the eye; or sampling instants in
          seconds, which are used as they are. Either can be the `source` of a table with `edge`
          ("rising", "falling" or "both"), `multiplier`, `delay` (seconds or "auto"), and
          `threshold` (volts).
    levels : {2, 3, 4}, default 2
        NRZ, PAM3 or MLT-3, or PAM4.
        In an open PAM4 eye, the clock follows only the symmetric transitions.
    bursts : bool, str or dict, optional
        As for `eye`. By default idles are found and get no clock; False takes them as data.
    strict : bool, default True
        Whether a single waveform that gives no lock is an error. If false, and always in a sweep,
        it is a warning, and `locked` is false with NaN for the clock and the rate.

    Returns
    -------
    Dataset
        With the sweep's dimensions:

        - `clock` (symbol): the sampling instants in seconds. Quiet ends of the record get none.
          Sweep points with fewer symbols are padded with NaN.
        - `symbol_rate`: the measured mean rate in baud.
        - `burst_count`: 0 for continuous data.
        - `locked`, and `reason`: why there is no lock, or the text of a warning.
        - `clock_lifted`: whether the edges came from an equalized copy, because ISI spreads the
          waveform's own. With an explicit clock, `clock_delay` in seconds takes its place.

    Raises
    ------
    SdlaError
        With the code ``"cdr.no_lock"`` for noise, a flat line, a dropout, a wrong symbol rate, or
        data that drift out of the clock's eye.

    See Also
    --------
    receive : Equalize, recover the clock and decide the symbols.

    Notes
    -----
    The PLL is linear, starts in lock, and has a gain that does not depend on the transition
    density. Its jitter transfer is ``H = wc / (s + wc)`` for the first order, and
    ``H = (2 z wn s + wn^2) / (s^2 + 2 z wn s + wn^2)`` for the second, with damping z.
    `bandwidth` is the -3 dB point of H, the jitter that the clock follows. `observed_bandwidth`
    is that of 1 - H, the jitter that is left to measure. The default, symbol rate / 1667, is that
    of the "golden PLL" of Fibre Channel and SAS.

    Examples
    --------
    >>> v = sdla_xr.synthesize(10e9, 25e-12, symbols=2000)
    >>> found = v.sdla.recover_clock(clock={"bandwidth": 10e6})
    >>> round(found["symbol_rate"].item() / 1e9, 3), found["locked"].item()
    (10.0, True)
    >>> (found["clock"].values.ravel()[:3] * 1e12).round()
    array([ 50., 150., 250.])
    """
    wave = as_waveform(v)
    given = {"symbol_rate": scalar_rate(symbol_rate), "clock": clock, "levels": levels}
    settings = validate(_ClockArguments, given | {"bursts": bursts})
    sweep = ClockSweep(wave, symbol_rate, settings)
    axis, clock_axis = sweep.axis, sweep.external.axis if sweep.external else None

    def recover(x: np.ndarray, rate: np.ndarray, ticks: np.ndarray | None = None) -> RecoveredClock:
        record = BurstRecord(
            x, axis, settings.clock, settings.bursts, rate.item() or None, settings.levels
        )
        is_asked = settings.bursts.is_expected or settings.bursts.gate is not None
        # Unless bursts are expected, the continuous clock says best what is wrong.
        with suppress(*([] if is_asked else [NoLockError])):
            if found := recover_idle_free_clock(record, ticks, clock_axis):
                return found
        return sweep.recover(x, axis, rate, ticks)

    def recover_point(x: np.ndarray, *others: np.ndarray) -> PointResult:
        try:
            recovered = recover(as_kernel_record(x), *others)
        except NoLockError as error:
            return error.point_result()
        centres = recovered.centres[symbols_within(recovered.centres, 0, x.size)]
        count = recovered.bursts.firsts.size if recovered.bursts else 0
        values = {"clock": axis.start + axis.step * centres, "burst_count": count}
        return values | sweep.point_result(recovered)

    layout = ResultLayout(sweep.variables() | {"burst_count": BURST_COUNT})
    result = map_sweep(
        recover_point, sweep.inputs, layout, max_sizes=sweep.max_sizes, strict=strict
    )
    choices = [*burst_choices(result), *sweep.choices(result, slice(0, axis.size))]
    return record_choices(result, *choices, after=wave)
