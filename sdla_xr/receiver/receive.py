"""The whole receiver on labelled waveforms: CTLE, clock recovery, FFE, DFE and slicer."""

import xarray as xr

from sdla_xr.cdr.argument_types import BurstArgument, SymbolRateArgument
from sdla_xr.cdr.sweep import scalar_rate
from sdla_xr.core.diagnostics import record_choices
from sdla_xr.core.quantities import quantities
from sdla_xr.core.schema import Data, as_waveform
from sdla_xr.core.settings import validate
from sdla_xr.core.sweep import PointResult
from sdla_xr.receiver.argument_types import (
    CtleArgument,
    DfeArgument,
    FfeArgument,
    NoiseArgument,
    PatternArgument,
    ReceiverClockArgument,
    StageOff,
)
from sdla_xr.receiver.chain import ReceiverChain
from sdla_xr.receiver.choices import receiver_choices
from sdla_xr.receiver.input_noise import largest_noise, noise_sweep
from sdla_xr.receiver.point import receive_point
from sdla_xr.receiver.record import RecordSource
from sdla_xr.receiver.results import ctle_values, receiver_values, receiver_variables, sweep_chain
from sdla_xr.receiver.settings import ReceiverSettings


@quantities(symbol_rate="Bd", phase="UI", noise="V", noise_bandwidth="Hz")
def receive(
    v: Data,
    symbol_rate: SymbolRateArgument = None,
    *,
    levels: int = 2,
    ctle: CtleArgument | StageOff = None,
    ffe: FfeArgument | StageOff = None,
    dfe: DfeArgument | StageOff = None,
    clock: ReceiverClockArgument = "pll",
    phase: float | str | None = None,
    pattern: PatternArgument | None = None,
    training: int | None = None,
    freeze: int | None = None,
    noise: NoiseArgument = None,
    noise_bandwidth: float | str | None = None,
    seed: int = 0,
    bursts: BurstArgument = None,
    strict: bool = True,
    **unknown: object,
) -> xr.Dataset:
    """Equalize a waveform, recover its clock and decide its symbols.

    The stages are a CTLE, clock recovery (CDR), an FFE, a DFE and a slicer. Each equalizer is
    optional.

    Parameters
    ----------
    v : DataArray or Dataset
        The waveform, in volts along `time`. Other dimensions are a sweep.
    symbol_rate : float, str, list of float or DataArray, optional
        In baud, and up to 1.2 % off. It is estimated if left out. Several rates are a sweep.
    levels : {2, 3, 4}, default 2
        2 for NRZ, 3 for PAM3 and MLT-3, 4 for PAM4.
    ctle : str or dict, optional
        "auto", a preset's name, or any other `setting` of `ctle`.
    ffe : int, list of float or dict, optional
        A number of taps to adapt, a list of fixed taps, or a table of `pre`, `post`,
        `taps_per_symbol`, `taps`, `adapt`, `limit` and `step`.
    dfe : int, list of float or dict, optional
        A number of taps to adapt, a list of fixed taps in volts, or a table of `taps`, `adapt`,
        `limit` (volts) and `step`.
    clock : str, dict, DataArray or array of float, default "pll"
        The CDR, a clock waveform, or sampling instants in seconds, as for `recover_clock`.
        "mueller_muller" and "bang_bang" are PLLs with that phase detector behind the equalizer. In
        a table they are the `detector`, beside the PLL's other keys. By default the PLL follows the
        edges, and changes to "mueller_muller" where noise on them would cost lock or SNR;
        ``{"detector": "edge"}`` forbids that.
    phase : float or str, optional
        Where to sample, in UI after the clock, from -1 to 1. If left out, it is where the
        equalizers give the best SNR, or where a detector that you ask for locks.
    pattern : str or list of int, optional
        A name such as "prbs15", or symbols, to adapt on in place of the slicer's decisions. Its
        position is found, also with inverted bits or swapped wires.
    training : int, optional
        The number of symbols at the start that follow `pattern`; by default all.
    freeze : int, optional
        The symbol from which the taps stop adapting. 0 keeps the MMSE solution.
    noise : float, str, list or DataArray, optional
        The receiver's own Gaussian noise, in volts rms, added in front of the CTLE. A list is a
        sweep along `input_noise`.
    noise_bandwidth : float or str, optional
        The noise is white from DC to this frequency, in Hz; by default half the sample rate.
    seed : int, default 0
        For that noise.
    bursts : bool, str or dict, optional
        As for `eye`. By default idles are found and left out; False takes them as data.
    strict : bool, default True
        Whether no lock is an error. In a sweep it never is.
    **unknown : object
        Any other keyword is an error that suggests the nearest option.

    Returns
    -------
    Dataset
        With the dimensions of any sweep in front of these:

        - ``v(time)``: volts at the slicer, feedback included, less the unsettled ends.
        - ``clock(symbol)``, ``samples(symbol)``, ``symbols(symbol)``: the sampling instants in
          seconds, the volts there, and the decisions. 0 is the lowest level.
        - ``symbol_rate`` (baud, as measured), ``locked``, ``reason``, and ``clock_lifted`` or
          ``clock_delay`` (seconds): as from `recover_clock`.
        - ``settled``: the first symbol to rely on. ``phase``: in UI.
        - ``snr``: at the slicer in dB, with right decisions in the DFE as in an MMSE bound.
          ``error_propagation``: the dB by which the feedback of wrong ones lowers it.
        - ``burst_count``: 0 for continuous data. Idles have no symbols.
        - ``symbol_error_ratio``: estimated from the slicer's errors, or counted against `pattern`.
        - ``clock_from_slicer``: whether a detector behind the equalizer gave the clock.
        - ``slicer_levels(level)``: in volts, at the end of the record.
        - ``ffe_taps(ffe_tap)``, ``dfe_taps(dfe_tap)``: the final taps, labelled by delay in UI.
          ``ffe_history`` and ``dfe_history`` hold them at the times ``history_time(update)``.
          ``ffe_main_tap`` is the label of the main tap; if that is not 0, delays count from it.
        - With a CTLE, the ``ctle_*`` variables that `ctle` returns.

    Raises
    ------
    SdlaError
        With the code ``cdr.no_lock`` if there is no clock or the eye stays closed. In a sweep, or
        with ``strict=False``, that is a warning instead. The point then has ``locked=False``, NaN
        for volts and times, and -1 for symbols.

    See Also
    --------
    ctle : The CTLE alone.
    recover_clock : The CDR alone.

    Notes
    -----
    With u the CTLE's output, t the clock, T the unit interval and a the decisions from -1 to 1,
    the slicer sees::

        y[k] = sum_i ffe[i] u(t[k] - i T) - sum_j dfe[j] a[k - j]

    The phase and the first taps are the minimum mean squared error (MMSE) solution on one block of
    2,048 symbols for each level. The symbols of that block come from `pattern`, or from a blind
    equalizer. Block least mean squares (LMS) then adapts the taps every
    32 symbols, with e[k] the slicer's error::

        ffe[i] -= step / power(u) * sum_k e[k] u(t[k] - i T)
        dfe[j] += step * sum_k e[k] a[k - j]

    A long record is trained on its start, and then taken in segments. Dask input of over 16.8
    million samples is never held whole, and gives dask arrays along `time` and `symbol`.

    Examples
    --------
    Two poles stand in for a channel whose ISI closes the eye.

    >>> sent = sdla_xr.synthesize(10e9, 25e-12, symbols=6000, pattern="prbs15")
    >>> far = sent.sdla.ctle({"poles": [0.7e9, 6e9]})["v"]
    >>> rx = sdla_xr.receive(far, 10e9, ffe={"pre": 1, "post": 2}, dfe=3)
    >>> rx["locked"].item(), rx["snr"].item() > 20
    (True, True)
    >>> rx["ffe_tap"].values
    array([-1.,  0.,  1.,  2.])
    """
    wave, noises = as_waveform(v), noise_sweep(noise)
    given = {
        "symbol_rate": scalar_rate(symbol_rate),
        "levels": levels,
        "ctle": ctle,
        "ffe": ffe,
        "dfe": dfe,
        "clock": clock,
        "phase": phase,
        "pattern": pattern,
        "training": training,
        "freeze": freeze,
        "noise": largest_noise(noises),
        "noise_bandwidth": noise_bandwidth,
        "seed": seed,
        "bursts": bursts,
    }
    chain = ReceiverChain(wave, symbol_rate, validate(ReceiverSettings, given | unknown))

    def point_values(source: RecordSource) -> PointResult:
        point = receive_point(chain, source)
        values = receiver_values(chain, point)
        symbol_rate = source.rate.item() or values["symbol_rate"]
        return values | ctle_values(chain, point.head.gains, symbol_rate)

    result = sweep_chain(chain, point_values, receiver_variables(chain), strict, noises)
    return record_choices(result, *receiver_choices(chain, result), after=wave)
