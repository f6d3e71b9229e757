"""The waveform that a model is given: its sample interval, and the levels of a Tx's stimulus."""

import math
from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.core.diagnostics import Choice, record_choices, warn
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.long_rows import Row, make_row, map_rows, pieces
from sdla_xr.core.schema import as_waveform
from sdla_xr.core.time_axis import TimeAxis, time_axis
from sdla_xr.core.units import si
from sdla_xr.waveform.resample import resample_time

# A Tx model's stimulus runs from -0.5 to 0.5 V (p. 198).
STIMULUS_PEAK = 0.5
# Volts. Levels within 1 % of the peak are left alone, so that an exact stimulus stays exact.
_STIMULUS_TOLERANCE = 0.005
# Samples per symbol for symbols, and the least to which a waveform is resampled.
DEFAULT_SAMPLES_PER_SYMBOL = 32
# A waveform keeps its own whole number from here up. A coarser one is resampled: a model that
# works on whole samples would place its clock no finer than 1/8 UI.
_MIN_NATIVE_SAMPLES = 8
# A finer waveform is resampled to the next power of two, up to this, which limits the run time.
_MAX_RESAMPLED_SAMPLES = 128
# Below two samples a symbol, less 1 % for a rate that is only nominal, the rate is likely wrong.
_MIN_PLAUSIBLE_SAMPLES = 1.98


def model_sample_interval(bit_time: float, samples_per_symbol: int) -> float:
    """Return the interval for which `(int)(bit_time / sample_interval)`, as models write, is right.

    The plain quotient may be rounded up, and the model would then count one sample too few.
    """
    interval = bit_time / samples_per_symbol
    while bit_time / interval < samples_per_symbol:
        interval = math.nextafter(interval, 0)
    return interval


def is_symbols(data: Any) -> bool:
    """Return whether the input of `run_ami` is symbols, and not a waveform."""
    if isinstance(data, xr.Dataset):
        return "symbols" in data and "v" not in data
    if isinstance(data, xr.DataArray):
        return "symbol" in data.dims and "time" not in data.dims
    return isinstance(data, np.ndarray | list | tuple)


def has_pam4_symbols(data: Any) -> bool:
    """Return whether symbols, alone or beside their waveform, go above 1. Lazy ones are skipped."""
    if isinstance(data, xr.Dataset):
        data = data.get("symbols", ())
    elif not is_symbols(data):
        return False
    return not getattr(data, "chunks", None) and bool(np.isin(data, (2, 3)).any())


def square_stimulus(
    data: Any, bit_time: float, samples_per_symbol: int, levels: int
) -> xr.DataArray:
    """Return symbols as square pulses between -0.5 and 0.5 V, from time zero."""
    symbols = data["symbols"] if isinstance(data, xr.Dataset) else data
    if not isinstance(symbols, xr.DataArray):
        if np.ndim(symbols) != 1:
            cause = "give symbols as a flat list, or as a DataArray along 'symbol'"
            raise SdlaError(cause, code="argument.type")
        symbols = xr.DataArray(np.asarray(symbols), dims="symbol")
    symbols = symbols.compute().transpose(..., "symbol")
    if not symbols.size or not np.isin(symbols.values, range(levels)).all():
        raise SdlaError(
            f"symbols must be whole numbers from 0 to {levels - 1} here. Give a "
            "waveform as an xarray object: see sdla_xr.make_waveform()",
            code="argument.range",
        )
    volts = np.repeat(symbols.values / (levels - 1) - STIMULUS_PEAK, samples_per_symbol, axis=-1)
    labels = {name: c.variable for name, c in symbols.coords.items() if "symbol" not in c.dims}
    axis = TimeAxis(0.0, bit_time / samples_per_symbol, volts.shape[-1])
    v = xr.DataArray(volts, axis.coords(), (*symbols.dims[:-1], "time")).assign_coords(labels)
    choice = Choice(
        "ami.square_stimulus",
        f"AMI stimulus: square symbols from -0.5 to 0.5 V, {samples_per_symbol} samples each, "
        "from time 0",
        samples_per_symbol=samples_per_symbol,
    )
    return record_choices(v, choice, after=symbols)


def resample_for_model(
    data: Any, bit_time: float, samples_per_symbol: int | None
) -> tuple[xr.DataArray, int]:
    """Return the waveform at a whole number of samples a symbol, and that number."""
    v = as_waveform(data)
    try:
        axis = time_axis(v)
    except SdlaError:
        v = as_waveform(resample_time(v))  # makes uneven steps even, or says what is wrong
        axis = time_axis(v)
    native = bit_time / axis.step
    if not 1 <= native <= axis.size / 2:
        raise SdlaError(
            f"at {si(1 / bit_time, 'Bd')} this waveform has {native:.3g} samples a symbol and "
            f"{axis.size / native:.3g} symbols. Check symbol_rate, in baud, and the time axis",
            code="argument.range",
        )
    count = samples_per_symbol or _default_samples_per_symbol(axis, bit_time)
    if axis.matches(axis._replace(step=bit_time / count)):
        origin = "as the waveform has"
    else:
        if native < _MIN_PLAUSIBLE_SAMPLES:
            message = f"the waveform has only {native:.3g} samples a symbol; check symbol_rate"
            warn("ami.undersampled", message, samples_per_symbol=native)
        v, origin = as_waveform(resample_time(v, bit_time / count)), f"resampled from {native:.6g}"
    message = f"AMI samples: {count} a symbol, {origin}"
    choice = Choice("ami.samples", message, samples_per_symbol=count, original=native)
    return record_choices(v, choice), count


def _default_samples_per_symbol(axis: TimeAxis, bit_time: float) -> int:
    native = bit_time / axis.step
    whole = round(native)
    if whole >= _MIN_NATIVE_SAMPLES and axis.matches(axis._replace(step=bit_time / whole)):
        return whole
    next_power_of_two = 1 << math.ceil(math.log2(native))
    return max(DEFAULT_SAMPLES_PER_SYMBOL, min(next_power_of_two, _MAX_RESAMPLED_SAMPLES))


def scale_to_stimulus(x: Row, low: float, high: float) -> tuple[Row, Choice]:
    """Return a record with its outer levels `low` and `high` moved to -0.5 and 0.5 V."""
    if low == high:
        cause = "a Tx model needs a signal to send, and this waveform is flat"
        raise SdlaError(cause, code="waveform.invalid")
    if max(abs(low + STIMULUS_PEAK), abs(high - STIMULUS_PEAK)) <= _STIMULUS_TOLERANCE:
        message = "AMI stimulus: the waveform as it is, from -0.5 to 0.5 V"
        return x, Choice("ami.stimulus_levels", message, low=-STIMULUS_PEAK, high=STIMULUS_PEAK)
    message = (
        f"AMI stimulus: the waveform with its levels, {si(low, 'V')} and {si(high, 'V')}, "
        "scaled to -0.5 and 0.5 V; its edges and its jitter are kept"
    )
    choice = Choice("ami.stimulus_levels", message, low=low, high=high)
    return map_rows(lambda part: (part - (low + high) / 2) / (high - low), x), choice


def first_non_finite(x: np.ndarray) -> int | None:
    """Return the index of the first sample that is NaN or infinite, or None."""
    if math.isfinite(np.einsum("i->", x)):  # twice as quick as isfinite
        return None
    finite = np.isfinite(x)
    return None if finite.all() else int(finite.argmin())


def check_finite_input(axis: TimeAxis, x: Row, start: int = 0) -> None:
    """Refuse NaN or infinity in `x`, the part of a record on `axis` that begins at `start`."""
    for first, part in pieces(x):
        if (index := first_non_finite(part)) is not None:
            time = si(axis.start + (start + first + index) * axis.step, "s")
            raise SdlaError(
                f"the waveform is not a number at {time}; select a part without gaps",
                code="waveform.not_finite",
            )


def checked_input(axis: TimeAxis, x: Row) -> Row:
    """Return `x` after that check. A long record is checked as it is read."""

    def read(first: int, stop: int) -> np.ndarray:
        check_finite_input(axis, part := x[first:stop], first)
        return part

    return make_row(x.size, read, x)
