"""The continuous-time linear equalizer (CTLE) on its own, on labelled waveforms."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.cdr.argument_types import SymbolRateArgument
from sdla_xr.cdr.lock_detect import NoLockError, check_finite
from sdla_xr.cdr.sweep import scalar_rate
from sdla_xr.core.diagnostics import record_choices
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.quantities import quantities
from sdla_xr.core.schema import Data, as_waveform
from sdla_xr.core.settings import validate
from sdla_xr.core.sweep import LOCK_STATUS, PointResult, ResultVariable
from sdla_xr.receiver.argument_types import CtleArgument, NoiseArgument
from sdla_xr.receiver.chain import ReceiverChain
from sdla_xr.receiver.choices import ctle_choices, noise_choices, settling_choices
from sdla_xr.receiver.ctle_response import CtleFamily, CtleGains
from sdla_xr.receiver.ctle_search import choose_ctle
from sdla_xr.receiver.heads import SEGMENT_SAMPLES, Heads
from sdla_xr.receiver.input_noise import largest_noise, noise_sweep
from sdla_xr.receiver.outputs import RecordOutputs
from sdla_xr.receiver.record import RecordSource
from sdla_xr.receiver.results import ctle_values, ctle_variables, response_frequencies, sweep_chain
from sdla_xr.receiver.settings import ReceiverSettings


@quantities(symbol_rate="Bd", noise="V", noise_bandwidth="Hz")
def ctle(
    v: Data,
    setting: CtleArgument,
    *,
    symbol_rate: SymbolRateArgument = None,
    levels: int = 2,
    noise: NoiseArgument = None,
    noise_bandwidth: float | str | None = None,
) -> xr.Dataset:
    """Pass a waveform through a continuous-time linear equalizer (CTLE).

    Parameters
    ----------
    v : DataArray or Dataset
        The waveform, in volts along `time`. Other dimensions are a sweep.
    setting : str or dict
        One of these, with frequencies in Hz:

        - ``{"poles": [...], "zeros": [...], "dc_gain_db": g}``.
        - ``{"frequency": [...], "gain_db": [...], "phase_deg": [...]}``: a table, which is minimum
          phase if it has no `phase_deg`.
        - ``{"fir": [...], "fir_interval": seconds, "fir_cursor": index of zero delay}``.
        - ``{"preset": name, "dc_gain_db": g}``, or only the name: "pcie3", "pcie4", "pcie5",
          "usb3_gen1_long", "usb3_gen1_short", "usb3_gen2", "ieee_93a", "ieee_802_3ck" or
          "ieee_802_3ck_c2c". The IEEE presets also take a ``"low_gain_db"``.
        - "auto": the form of "ieee_93a" with up to 20 dB of peaking and 6 dB at low frequency.

        Where a gain is a list, or a preset's is left out, the clock is recovered and the gain that
        gives the best SNR at the slicer is chosen.
    symbol_rate : float, str, list of float or DataArray, optional
        In baud. Only the IEEE presets and a choice of gain use it. It is then estimated if left
        out, and several rates are a sweep.
    levels : {2, 3, 4}, default 2
        2 for NRZ, 3 for PAM3 and MLT-3, 4 for PAM4. It matters only where the clock is recovered.
    noise : float, str, list or DataArray, optional
        The receiver's input noise in volts rms, as for `receive`. A choice of gain counts it, but
        it is not added to the result.
    noise_bandwidth : float or str, optional
        The noise is white from DC to this frequency, in Hz; by default half the sample rate.

    Returns
    -------
    Dataset
        With the dimensions of any sweep:

        - ``v(time)``: volts in true time, less the ends on which the filter has not settled.
        - ``ctle_gain_db(frequency)``, ``ctle_phase_deg(frequency)``: the response H.
        - ``ctle_dc_gain_db``, ``ctle_low_gain_db``: the gains used, where the form has them.
        - ``symbol_rate`` (baud), ``locked``, ``reason``: where each point has its own filter.

    See Also
    --------
    receive : Chooses the CTLE together with an FFE and a DFE.

    Notes
    -----
    Poles and zeros are real::

        H(f) = 10^(dc_gain_db / 20) product(1 + j f / zero) / product(1 + j f / pole)

    H is applied as an FIR, which is exact up to 0.4 of the sample rate. The IEEE presets have the
    form of IEEE 802.3 equation 93A-22. No preset's numbers were checked against its standard's own
    text. A gain outside a preset's table gives a warning.

    Examples
    --------
    >>> v = sdla_xr.synthesize(8e9, 25e-12, symbols=2000)["v"]
    >>> out = sdla_xr.ctle(v, {"preset": "pcie3", "dc_gain_db": -9})
    >>> out["ctle_gain_db"].sel(frequency=[0, 4e9], method="nearest").values.round(1)
    array([-9. , -1.8])
    """
    wave, noises = as_waveform(v), noise_sweep(noise)
    given = {"symbol_rate": scalar_rate(symbol_rate), "levels": levels, "ctle": setting}
    given |= {"noise": largest_noise(noises), "noise_bandwidth": noise_bandwidth}
    settings = validate(ReceiverSettings, given)
    chain = ReceiverChain(wave, symbol_rate, settings)
    family = chain.ctle
    if family is None:
        raise SdlaError(
            "ctle: give a setting, such as 'auto' or {'preset': 'pcie3'}", code="argument.missing"
        )
    if family.needs_search or (family.needs_rate and settings.symbol_rate is None):
        result = _filter_each_point(chain, family, noises)
        choices = chain.clock_sweep.rate_choices(result)
    else:
        result, choices = _filter_all_alike(chain, family, settings.symbol_rate or 0.0), []
    choices += [*noise_choices(chain), *ctle_choices(family, result), *settling_choices(chain)]
    return record_choices(result, *choices, after=wave)


def _filter_each_point(
    chain: ReceiverChain, family: CtleFamily, noise: xr.DataArray | None
) -> xr.Dataset:
    """Give each sweep point the CTLE that suits its own symbol rate and loss."""

    def filter_point(source: RecordSource) -> PointResult:
        gains, symbol_rate = _choose_for_point(chain, family, source)
        outputs = RecordOutputs(chain.kept, chain.dtype, spills=source.is_lazy)
        head, tail = chain.ctle_settling
        for start in range(chain.kept.start, chain.kept.stop, SEGMENT_SAMPLES):
            out = outputs.volts_from(start, min(start + SEGMENT_SAMPLES, chain.kept.stop))
            part = source.part(start - head, start + out.size + tail, noisy=False)
            check_finite(part.x, part.axis)
            out[:] = family.apply(part.x, gains, symbol_rate)[head:][: out.size]
            outputs.add_volts([out])
        values = ctle_values(chain, gains, symbol_rate)
        return {"v": outputs.values()["v"], "locked": True, "symbol_rate": symbol_rate, **values}

    variables = {
        "v": ResultVariable(("time",), chain.dtype, units="V"),
        "symbol_rate": ResultVariable(units="Bd"),
        **LOCK_STATUS,
        **ctle_variables(chain),
    }
    return sweep_chain(chain, filter_point, variables, strict=True, noise=noise)


def _choose_for_point(
    chain: ReceiverChain, family: CtleFamily, source: RecordSource
) -> tuple[CtleGains, float]:
    """Return the gains and the symbol rate, from the first head that gives them."""
    if not family.needs_search and source.rate.item() > 0:
        return family.fixed_gains, source.rate.item()

    def choose(part: slice) -> tuple[CtleGains, float]:
        record = source.part(part.start, part.stop)
        if family.needs_search:
            return choose_ctle(chain, family, record)[:2]
        # The estimate of the rate has failed, and this says why.
        return family.fixed_gains, 1 / (
            chain.clock_sweep.recover_part(record).ui * record.axis.step
        )

    *earlier, last = Heads(source, chain.settings, chain.kept.start).parts
    for part in earlier:
        with suppress(NoLockError):
            return choose(part)
    return choose(last)


def _filter_all_alike(chain: ReceiverChain, family: CtleFamily, symbol_rate: float) -> xr.Dataset:
    """Apply one filter to the whole sweep. It needs no clock, so it works chunk by chunk."""
    wave, gains = chain.wave.transpose(..., "time"), family.fixed_gains

    def filter_chunk(chunk: np.ndarray) -> np.ndarray:
        if not np.isfinite(chunk).all():
            raise SdlaError(
                "ctle: the waveform has gaps (NaN); select a part without them",
                code="waveform.not_finite",
            )
        volts = np.apply_along_axis(family.apply, -1, chunk, gains, symbol_rate)
        return volts.astype(chain.dtype, copy=False)

    if wave.chunks:
        depth, meta = {wave.ndim - 1: max(chain.ctle_settling)}, np.empty(0, chain.dtype)
        volts = wave.data.map_overlap(filter_chunk, depth, boundary="none", meta=meta)
    else:
        volts = filter_chunk(wave.values)
    values = ctle_values(chain, gains, symbol_rate)
    variables: dict[str, Any] = {"v": (wave.dims, volts[..., chain.kept], {"units": "V"})}
    for name, variable in ctle_variables(chain).items():
        variables[name] = variable.dims, values[name], {"units": variable.units}
    result = xr.Dataset(variables, wave.isel(time=chain.kept).coords)
    frequency = "frequency", response_frequencies(chain), {"units": "Hz"}
    return result.assign_coords(frequency=frequency)
