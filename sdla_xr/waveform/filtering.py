"""Applying labelled FIR filters to labelled waveforms."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.core.data_units import to_si
from sdla_xr.core.diagnostics import Choice, record_choices
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.parallel import core_count
from sdla_xr.core.schema import WAVEFORM_MODES, Data, as_waveform
from sdla_xr.core.sweep import Sweep
from sdla_xr.core.time_axis import TimeAxis, time_axis
from sdla_xr.core.units import si
from sdla_xr.dsp.fir import convolve

# Rows a, b, diff = a - b and common = (a + b) / 2.
LEGS_TO_MODES = np.array([[1, 0], [0, 1], [1, -1], [0.5, 0.5]])
# Taps that agree this well with the sums of the legs' taps differ only by float64 rounding.
_MODE_TAP_TOLERANCE = 1e-14
# In samples: how far any tap may lie from a sample instant, and how far the step between two taps
# may be from one sample. The second catches a wrong rate in a filter too short to drift.
_MAX_LAG_ERROR, _MAX_LAG_STEP_ERROR = 0.01, 1e-4
# The output of one dask task, small enough for every worker thread to hold a few.
_CHUNK_BYTES = 2**26
# A chunk is at least this many filter lengths, so that the overlap adds at most a quarter.
_MIN_CHUNK_IN_FILTER_LENGTHS = 4
# A record this long is computed one part after another, and each part would find its mean anew.
_MIN_SAMPLES_TO_KEEP_MEAN = 2**23
# Stands in for `channel`, as the dimension to sum over, in a filter that has no channels.
_NO_CHANNEL = "_none"


def apply(filters: Data, wave: Data) -> xr.Dataset:
    """Filter a waveform with FIR filters, such as those of a link.

    Parameters
    ----------
    filters : xarray.Dataset or xarray.DataArray
        `taps(..., channel, lag)`, with `lag` in seconds at the waveform's sample interval. A
        filter with no `channel` is applied to each channel on its own.
    wave : xarray.Dataset or xarray.DataArray
        An evenly sampled waveform. Its channels are matched by label where the labels agree, and
        otherwise in order.

    Returns
    -------
    xarray.Dataset
        `v(..., time)` in volts, with the other dimensions of both inputs, such as `test_point`
        and `mode`. It keeps true time and the waveform's sample instants, and leaves out the
        samples for which a filter reaches past the record. float32 stays float32, and dask input
        stays lazy.

    Notes
    -----
    ``v(t)`` is the sum over `channel` and `lag` of ``taps * wave(t - lag)``, computed by
    overlap-save. If the filters have a `slow_gain`, that times the record's mean is added. So is
    their `dc_offset`, which terminations to a voltage give.

    Examples
    --------
    >>> taps = xr.DataArray([0.5, 0.5], {"lag": [0, 1e-12]})
    >>> wave = sdla_xr.make_waveform([1.0, 3.0, 5.0, 7.0], 1e-12)
    >>> taps.sdla.apply(wave)["v"].values.round(6)
    array([[2., 4., 6.]])
    """
    v, dataset = as_waveform(wave), _as_filters(filters)
    axis = time_axis(v)
    taps, first_lag = _trim_zero_taps(dataset["taps"].compute(), axis.step)
    length = taps.sizes["lag"]
    if axis.size <= length:
        raise SdlaError(
            f"the record has {axis.size} samples ({si(axis.size * axis.step, 's')}), but the "
            f"filter needs more than {length} ({si(length * axis.step, 's')}) to settle. Capture "
            "a longer record, or shorten the filter with a larger [filters] tolerance or a "
            "max_length",
            code="waveform.too_short",
        )
    v, choices = _match_channels(taps, v)
    for dim in set(taps.dims) & set(v.dims) & {"test_point", "mode"}:
        raise SdlaError(
            f"the waveform has several of {dim!r}; choose one with .sel({dim}=...)",
            code="waveform.invalid",
        )
    Sweep({"the filters": taps, "the waveform": v}, core=["channel", "lag", "time"])

    sum_dim = "channel" if "channel" in taps.dims else _NO_CHANNEL
    out = _filter_variable(taps, v, sum_dim)
    if "slow_gain" in dataset and dataset["slow_gain"].any():
        out = out + _slow_response(dataset["slow_gain"], v, sum_dim).astype(out.dtype)
    if "dc_offset" in dataset:
        out = out + dataset["dc_offset"].variable.astype(out.dtype)
    out.attrs["units"] = v.attrs.get("units", "V")
    start = axis.start + (first_lag + length - 1) * axis.step
    result = xr.Dataset({"v": out}, TimeAxis(start, axis.step, axis.size - length + 1).coords())
    consumed = {"time", "lag", "slow_gain", "dc_offset", sum_dim}
    for name, coord in (*v.coords.items(), *taps.coords.items()):
        if consumed.isdisjoint({name, *coord.dims}) and (coord.dims or name not in out.dims):
            result.coords[name] = coord.variable
    return record_choices(result, *choices, after=[v, dataset])


def _as_filters(filters: Data | xr.DataTree) -> xr.Dataset:
    dataset = filters.to_dataset() if isinstance(filters, xr.DataTree) else filters
    dataset = dataset.to_dataset(name="taps") if isinstance(dataset, xr.DataArray) else dataset
    dataset = to_si(dataset)
    if "taps" not in dataset or "lag" not in dataset["taps"].dims:
        raise SdlaError(
            "these are not filters: they need 'taps' along 'lag'. Write filters.sdla.apply(wave)",
            code="waveform.invalid_filter",
        )
    return dataset


def _trim_zero_taps(taps: xr.DataArray, step: float) -> tuple[xr.DataArray, int]:
    """Check the taps, and return them without zeros at the ends, and the first lag in samples."""
    if "lag" not in taps.coords:
        raise SdlaError(
            "the taps have no 'lag' coordinate, so their timing is unknown",
            code="waveform.invalid_filter",
        )
    if not np.isfinite(taps.values).all():
        raise SdlaError(
            "the taps hold NaN; when joining filters, pass fill_value=0 to xr.concat",
            code="waveform.invalid_filter",
        )
    lag = taps["lag"].values / step
    off_grid = np.abs(lag - (round(lag[0]) + np.arange(lag.size))).max() > _MAX_LAG_ERROR
    if off_grid or (lag.size > 1 and abs(lag[1] - lag[0] - 1) > _MAX_LAG_STEP_ERROR):
        own_step = si((lag[-1] - lag[0]) * step / max(lag.size - 1, 1), "s", 6)
        raise SdlaError(
            f"the filters are for a sample interval of {own_step}, but the waveform's is "
            f"{si(step, 's', 6)}; make them with sample_interval=wave.sdla.sample_interval",
            code="waveform.filter_interval",
        )
    nonzero = np.flatnonzero(taps.transpose(..., "lag").values.reshape(-1, lag.size).any(axis=0))
    first, last = (nonzero[0], nonzero[-1]) if nonzero.size else (0, 0)
    return taps.isel(lag=slice(first, last + 1)), round(lag[first])


def _match_channels(taps: xr.DataArray, v: xr.DataArray) -> tuple[xr.DataArray, list[Choice]]:
    """Return the channels of `v` that the filters take, and what was chosen."""
    if "channel" in taps.dims:
        return take_channels(v, taps["channel"].values.tolist())
    if "channel" in taps.coords:
        own = taps["channel"].item()
        present = v["channel"].values.ravel().tolist() if "channel" in v.coords else [own]
        if v.sizes.get("channel", 1) > 1 or {own, present[0]} == {"a", "b"}:
            raise SdlaError(
                f"this is the filter for channel {own!r} alone; select that channel of the "
                "waveform too",
                code="waveform.channels",
            )
    return v, []


def take_channels(v: xr.DataArray, wanted: list[str]) -> tuple[xr.DataArray, list[Choice]]:
    """Return the `wanted` channels of `v`, by label or else in order, and what was chosen."""
    v = _ensure_channel_dim(v, wanted)
    present = [str(name) for name in v["channel"].values]
    lower = [name.lower() for name in present]
    if all(lower.count(name) == 1 for name in wanted):
        order = [lower.index(name) for name in wanted]
        v = v if order == list(range(len(present))) else v.isel(channel=order)
        return v.assign_coords(channel=wanted), []
    # A label such as "b" says what the channel is, and its position must not overrule that.
    conflict = any(
        old in WAVEFORM_MODES and old != new for old, new in zip(lower, wanted, strict=False)
    )
    if len(present) != len(wanted) or (conflict and len(present) > 1):
        raise SdlaError(
            f"the link takes the channels {wanted}, but the waveform has {present}. Select them "
            "with .sel(channel=[...]), or say what they are with link.filters(..., channels=[...])",
            code="waveform.channels",
        )
    pairs = ", ".join(f"{old!r} as {new}" for old, new in zip(present, wanted, strict=True))
    choice = Choice("waveform.channel_order", f"channels: {pairs}", given=present, used_as=wanted)
    return v.assign_coords(channel=wanted), [choice]


def _ensure_channel_dim(v: xr.DataArray, wanted: list[str]) -> xr.DataArray:
    """Give `v` a `channel` dimension; the modes of a test point can serve as its channels."""
    if "channel" in v.dims:
        return v
    if "mode" not in v.dims:
        return v.drop_vars("mode", errors="ignore").expand_dims("channel")
    if set(wanted) <= set(v["mode"].values.tolist()):
        return v.drop_vars("channel", errors="ignore").rename(mode="channel")
    return v.expand_dims("channel")


def _slow_response(gain: xr.DataArray, v: xr.DataArray, sum_dim: str) -> xr.Variable:
    """Return the part of the response that outlasts the taps; it acts on the record's mean."""
    level = gain.variable * _record_mean(v.variable)
    return level.sum(sum_dim) if sum_dim in level.dims else level


def _record_mean(volts: xr.Variable) -> xr.Variable:
    if not volts.chunks:
        return volts.mean("time", dtype=float, skipna=False)
    import dask
    import dask.array as da
    from dask.graph_manipulation import clone

    # Read the record a second time, or dask would hold every chunk until the mean is known.
    mean = volts.copy(data=clone(volts.data)).mean("time", dtype=float, skipna=False)
    if volts.sizes["time"] < _MIN_SAMPLES_TO_KEEP_MEAN:
        return mean
    task = dask.delayed(_ComputedOnce(mean.data), name=f"mean-{mean.data.name}", pure=True)()
    return mean.copy(data=da.from_delayed(task, mean.shape, mean.dtype).rechunk(mean.data.chunks))


class _ComputedOnce:
    """A small dask array's values, kept for the next time that a graph asks for them."""

    def __init__(self, array: Any) -> None:
        from dask.utils import SerializableLock

        self.array, self.lock = array, SerializableLock()

    def __call__(self) -> np.ndarray:
        with self.lock:
            if not isinstance(self.array, np.ndarray):
                self.array = np.asarray(self.array.compute(scheduler="synchronous"))
            return self.array


def _filter_variable(taps: xr.DataArray, v: xr.DataArray, sum_dim: str) -> xr.Variable:
    """Sort the dimensions into shared ones, the waveform's own and the filters' own, and filter."""
    if sum_dim not in taps.dims:
        taps, v = taps.expand_dims(sum_dim), v.expand_dims(sum_dim)
    core = (sum_dim, "lag", "time")
    shared = [d for d in v.dims if d in taps.dims and d not in core]
    records = [d for d in v.dims if d not in taps.dims and d not in core]
    last: list[Hashable] = [d for d in ("test_point", "mode") if d in taps.dims]
    outputs = [d for d in taps.dims if d not in (*shared, *core, *last)] + last
    h = taps.transpose(*shared, *outputs, sum_dim, "lag").values
    x = v.variable.transpose(*shared, *records, sum_dim, "time").data
    shape, mix = h.shape[len(shared) : -2], None
    if "mode" in last and tuple(taps["mode"].values) == WAVEFORM_MODES and _modes_are_leg_sums(h):
        h, mix = h[..., :2, :, :], LEGS_TO_MODES  # this halves the number of inverse FFTs
    h = h.reshape(*h.shape[: len(shared)], -1, *h.shape[-2:])
    if isinstance(x, np.ndarray):
        y = _filter_array(x, h, shape, mix, core_count())
    else:
        y = _filter_lazily(x, h, shape, mix)
    return xr.Variable([*shared, *records, *outputs, "time"], y)


def _modes_are_leg_sums(h: np.ndarray) -> bool:
    """Return whether the diff and common taps of h(..., mode, channel, lag) follow from a and b."""
    from_legs = np.einsum("ml,...lct->...mct", LEGS_TO_MODES, h[..., :2, :, :])
    return np.allclose(from_legs, h, rtol=0, atol=_MODE_TAP_TOLERANCE)


def _filter_array(
    x: np.ndarray, h: np.ndarray, shape: tuple[int, ...], mix: np.ndarray | None, threads: int = 1
) -> np.ndarray:
    """Filter x(shared..., records..., channel, time) by h(shared..., output, channel, lag).

    The result is (shared..., records..., `shape`..., time).
    """
    banks = h.reshape(-1, *h.shape[-3:])
    inputs = x.reshape(len(banks), -1, *x.shape[-2:])
    parts = [convolve(one, taps, mix, threads) for one, taps in zip(inputs, banks, strict=True)]
    y = parts[0] if len(parts) == 1 else np.stack(parts)
    return y.reshape(*x.shape[:-2], *shape, -1)


def _rechunk_for_output(x: Any, overlap: int, output_bytes_per_sample: int) -> Any:
    """Size the chunks of x(..., channel, time) for the output, which is many times the input."""
    samples, channel_axis = x.shape[-1], x.ndim - 2
    shortest = max(_MIN_CHUNK_IN_FILTER_LENGTHS * overlap, 2)
    budget = max(_CHUNK_BYTES // output_bytes_per_sample, shortest)
    size = min(max(x.chunksize[-1], shortest), budget)
    count = max(samples // size, 1)
    along_time = (size,) * (count - 1) + (samples - size * (count - 1),)
    chunks: dict[int, Any] = {channel_axis: -1, channel_axis + 1: along_time}
    for axis in reversed(range(channel_axis)):
        budget = max(budget // size, 1)
        size = x.chunksize[axis]
        if size > budget:
            chunks[axis] = size = budget
    return x.rechunk(chunks)


def _filter_lazily(x: Any, h: np.ndarray, shape: tuple[int, ...], mix: np.ndarray | None) -> Any:
    """Do as `_filter_array` for a dask array; each chunk overlaps the next by the filter length."""
    import dask.array as da

    dtype = np.result_type(x.dtype, np.float32)
    overlap = h.shape[-1] - 1
    x = _rechunk_for_output(x, overlap, dtype.itemsize * math.prod(shape))
    if x.numblocks[-1] > 1 and overlap:
        x = da.overlap.overlap(x, {x.ndim - 1: (0, overlap)}, "none", allow_rechunk=False)
    input_axes = tuple(f"in{k}" for k in range(x.ndim - 2))
    output_axes = {f"out{k}": size for k, size in enumerate(shape)}
    shared = h.ndim - 3
    return da.blockwise(
        _filter_array,
        (*input_axes, *output_axes, "time"),
        x,
        (*input_axes, "channel", "time"),
        da.from_array(h, (*x.chunks[:shared], -1, -1, -1)),
        (*input_axes[:shared], "output", "channel", "lag"),
        new_axes=output_axes,
        adjust_chunks={"time": lambda size: size - overlap},
        concatenate=True,
        meta=np.empty((0,) * (len(input_axes) + len(shape) + 1), dtype),
        shape=shape,
        mix=mix,
    )
