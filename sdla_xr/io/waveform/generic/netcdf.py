"""Our own netCDF files: `v` or `code`, at the root or in the group `waveforms`."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.core.diagnostics import CHOICE_ATTRS, WARNING_ATTRS, read_choices, read_warnings
from sdla_xr.core.errors import SdlaError, located
from sdla_xr.core.time_axis import TimeAxis, time_axis
from sdla_xr.io.archive import encoding, read_archive
from sdla_xr.io.files import file_error, read_head
from sdla_xr.io.hdf5_guard import check_opens
from sdla_xr.io.waveform.description import ChannelDescription, FileDescription, clean_label
from sdla_xr.io.waveform.errors import not_volts_error
from sdla_xr.io.waveform.hdf5 import CLASSIC_MAGIC, check_dataset, open_hdf5
from sdla_xr.io.waveform.samples import Hdf5Samples
from sdla_xr.io.waveform.units import parse_unit

_SAMPLE_AXES = {"acquisition": "frame", "time": "sample"}
_ADC_DEFAULTS = {"scale": 1.0, "offset": 0.0, "code_min": np.nan, "code_max": np.nan}
# A gap shifts every later time, so a few probes show whether the whole axis must be read. They
# may be off by this share of a sample, as in `time_axis`.
_TIME_PROBES, _MAX_TIME_ERROR = 9, 0.05


def find_waveform_group(root: Any) -> Any:
    """Return the HDF5 group that holds the samples, or None."""
    for group in (root.get("waveforms"), root):
        if hasattr(group, "keys") and ("v" in group or "code" in group):
            return group
    return None


def _find_samples(file: Path, root: Any) -> tuple[Any, Any]:
    """Return the HDF5 group and its dataset `v` or `code`."""
    if (group := find_waveform_group(root)) is None:
        cause = "this holds no waveform: no variable 'v' or 'code'"
        raise file_error(file, cause, code="file.format")
    return group, check_dataset(file, group["v" if "v" in group else "code"])


def read_dataset(file: Path, chunks: Any) -> xr.Dataset:
    """Return the file's dataset with all its labels: lazy, or else in memory and closed."""
    group_path, is_archive = None, False
    if read_head(file, 4) not in CLASSIC_MAGIC:
        with open_hdf5(file) as root:
            group_path, is_archive = (
                _find_samples(file, root)[0].name,
                "format_version" in root.attrs,
            )
    try:
        wave = _open_group(file, group_path, is_archive, chunks)
        if chunks is None:
            with wave:
                wave = wave.compute(scheduler="synchronous")
    except SdlaError:
        raise
    except (OSError, RuntimeError, ValueError, LookupError, TypeError, AttributeError) as error:
        cause = f"this netCDF file is damaged or cut short ({error})"
        raise file_error(file, cause, code="file.damaged") from None
    name = "v" if "v" in wave else "code"
    if name not in wave or "time" not in wave[name].dims or wave[name].dtype.kind not in "fiu":
        cause = "this holds no waveform: no real 'v' or 'code' over 'time'"
        raise file_error(file, cause, code="file.format")
    if "reim" in wave[name].dims:
        raise not_volts_error(file, "complex numbers", "Save the real waveform")
    for variable in wave.variables.values():
        variable.encoding = {}
    if "channel" in wave.coords:
        wave.coords["channel"] = wave["channel"].variable.astype(str)
    return _to_si_units(file, wave)


def _open_group(file: Path, group_path: str | None, is_archive: bool, chunks: Any) -> xr.Dataset:
    if not is_archive:
        check_opens(file, "netCDF4")
        options = {"decode_times": False, "decode_timedelta": False, "chunks": chunks}
        return xr.open_dataset(file.absolute(), group=group_path, **options)
    tree = read_archive(file, chunks="auto" if chunks is None else chunks)
    name = (group_path or "").lstrip("/")
    wave = (tree[name] if name else tree).to_dataset()
    wave.set_close(tree.close)
    return wave


def _to_si_units(file: Path, wave: xr.Dataset) -> xr.Dataset:
    """Convert the nanoseconds or millivolts that other programs may write."""
    for name, si_unit in (("time", "s"), ("v", "V")):
        text = str(wave[name].attrs.get("units", si_unit)) if name in wave.variables else si_unit
        unit, factor = parse_unit(text) or (text, 1.0)
        if name == "time" and unit not in ("s", ""):
            cause = f"its time is in {text!r}; give it in seconds"
            raise file_error(file, cause, code="waveform.time_axis")
        if name == "v" and unit == "dB":
            raise not_volts_error(file, f"levels in {text}", "Save the waveform itself")
        if unit == si_unit != text:
            values = wave[name].variable * factor
            converted = wave.assign({name: (values.dims, values.data, {"units": si_unit})})
            converted.set_close(wave.close)
            wave = converted
    return wave


def describe_channels(file: Path) -> FileDescription | None:
    """Describe a file that holds only channels and frames; return None for any other.

    This is many times quicker than `read_dataset`, which matters for thousands of files.
    """
    with open_hdf5(file) as root:
        group, data = _find_samples(file, root)
        dims, is_codes = _dimension_names(data), "v" not in group
        if not _has_only_channels(group, data, dims):
            return None
        if is_codes and not _is_variable(group, "scale"):
            cause = "its codes have no 'scale'; add it as a coordinate"
            raise file_error(file, cause, code="waveform.invalid")
        sizes = {"acquisition": 1, "channel": 1} | dict(zip(dims, data.shape, strict=True))
        shape = sizes["acquisition"], sizes["channel"]
        axis = _read_time_axis(file, group)
        names = _read_coord(file, group, "channel", "", shape)
        starts = axis.start + _read_coord(file, group, "trigger_offset", 0.0, shape).astype(float)
        scale, offset, low, high = (
            _read_coord(file, group, name, default, shape) if is_codes else np.full(shape, default)
            for name, default in _ADC_DEFAULTS.items()
        )
        units = "V" if is_codes else clean_label(data.attrs.get("units", "V"))
        description = FileDescription(file, has_frames="acquisition" in dims, origin=axis.start)
        for k in range(shape[1]):
            axes = tuple(_SAMPLE_AXES.get(dim, k) for dim in dims)
            size = (shape[0], sizes["time"])
            samples = Hdf5Samples(file.absolute(), data.dtype, size, (data.name,), axes)
            channel = ChannelDescription(names[0, k], samples, starts[:, k], axis.step, units=units)
            channel.scale, channel.offset = scale[:, k], offset[:, k]
            channel.rails = None if np.isnan(low[0, k]) else (low[0, k], high[0, k])
            description.channels.append(channel)
        description.set_trigger_times(_read_coord(file, group, "trigger_time", 0.0, shape)[:, 0])
        for holder in (group, data):
            _add_stored_diagnostics(description, holder.attrs)
        return description


def _has_only_channels(group: Any, data: Any, dims: list[str]) -> bool:
    """Return whether the samples need no unpacking, no other units and no more dimensions."""
    is_packed = any(key in data.attrs for key in ("scale_factor", "add_offset", "missing_value"))
    if is_packed or (data.dtype.kind != "f" and "_FillValue" in data.attrs):
        return False
    if "time" not in dims or not set(dims) <= {"channel", *_SAMPLE_AXES} or "summary" in group:
        return False
    units = {clean_label(group[n].attrs.get("units", "")) for n in ("time", "v") if n in group}
    return data.dtype.kind in "fiu" and units <= {"", "s", "V", "A"}


def _add_stored_diagnostics(description: FileDescription, attrs: Any) -> None:
    """Keep the choices and warnings that a group or a variable was saved with."""
    texts = {}
    for name in (*CHOICE_ATTRS, *WARNING_ATTRS, encoding.JSON_ATTRS):
        if name not in attrs:
            continue
        value = attrs[name]
        if isinstance(value, np.ndarray) and value.size == 1:  # how netCDF stores non-ASCII text
            value = value.item()
        if isinstance(value, bytes | str):
            texts[name] = value.decode("utf-8", "replace") if isinstance(value, bytes) else value
    if texts:
        holder = xr.Dataset(attrs=encoding.decode_attrs(texts))
        description.stored_choices += read_choices(holder)
        description.stored_warnings += read_warnings(holder)


def _read_coord(
    file: Path, group: Any, name: str, default: Any, shape: tuple[int, int]
) -> np.ndarray:
    """Return a coordinate, or `default` if there is none, as (acquisition, channel)."""
    if not _is_variable(group, name):
        return np.full(shape, default)
    dataset = check_dataset(file, group[name])
    values = dataset[()]
    if dataset.dtype == "S1":  # text, with its characters along the last dimension
        values = np.char.decode(values.view(f"S{values.shape[-1]}")[..., 0], "utf-8", "replace")
    dims = ["channel"] if name == "channel" else _dimension_names(dataset)
    variable = xr.Variable(dims[: np.ndim(values)], values)
    return variable.set_dims({"acquisition": shape[0], "channel": shape[1]}).values


def _dimension_names(dataset: Any) -> list[str]:
    return [dim[0].name.rpartition("/")[2] if len(dim) else "?" for dim in dataset.dims]


def _is_variable(group: Any, name: str) -> bool:
    # netCDF keeps a dimension that has no coordinate as an empty dataset, with this in its NAME.
    return name in group and b"not a netCDF" not in bytes(group[name].attrs.get("NAME", b""))


def _read_time_axis(file: Path, group: Any) -> TimeAxis:
    if encoding.LONG_TIME in group.attrs:
        start, step, size = group.attrs[encoding.LONG_TIME]
        return TimeAxis(float(start), float(step), int(size))
    if not _is_variable(group, "time"):
        cause = "the waveform has no 'time' coordinate; add one, in seconds"
        raise file_error(file, cause, code="waveform.time_axis")
    time = check_dataset(file, group["time"])
    size = time.shape[0]
    probes = np.unique(np.linspace(0, size - 1, _TIME_PROBES).astype(int))
    values = time[probes].astype(float)
    step = (values[-1] - values[0]) / max(size - 1, 1)
    if not np.abs(values - values[0] - probes * step).max() < _MAX_TIME_ERROR * step:
        with located(str(file)):
            time_axis(xr.Dataset(coords={"time": time[()]}))  # raises, and says what is wrong
    return TimeAxis(float(values[0]), float(step), size)
