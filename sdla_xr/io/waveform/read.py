"""`read_waveform`: one entry point for every waveform format."""

from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from sdla_xr.core.diagnostics import issue_warning, record_choices
from sdla_xr.core.errors import SdlaError, located
from sdla_xr.core.quantities import quantities
from sdla_xr.core.time_axis import TimeAxis, time_axis
from sdla_xr.io.archive import Chunks
from sdla_xr.io.files import PathLike, existing_file, file_error
from sdla_xr.io.waveform.assembly import assemble_waveform
from sdla_xr.io.waveform.channels import ChannelSelection, channel_positions, check_sample_interval
from sdla_xr.io.waveform.clipping import monitor_clipping
from sdla_xr.io.waveform.description import WaveformReadOptions, check_read_options
from sdla_xr.io.waveform.formats import choose_format, describe_file
from sdla_xr.waveform import adc_codes
from sdla_xr.waveform.resample import resample_time


@quantities(sample_interval="s", scale="V", offset="V")
def read_waveform(
    path: PathLike,
    *,
    sample_interval: float | str | None = None,
    channel: ChannelSelection = None,
    decode: bool = True,
    chunks: Chunks = None,
    format: str | None = None,
    dtype: DTypeLike | None = None,
    scale: float | str | None = None,
    offset: float | str | None = None,
    time_column: str | int | bool | None = None,
    time_unit: str | None = None,
) -> xr.Dataset:
    """Read a scope's or a simulator's file as a waveform in volts.

    Parameters
    ----------
    path : str or path
        The file. Its format is recognised by its content.
    sample_interval : float or str, optional
        Seconds between samples, for a file that has no time axis or an uneven one. It must
        agree with an even one.
    channel : str, int or list, optional
        One or several names or channel numbers; 2 is "CH2", or else the second. By default,
        all channels that are in volts.
    decode : bool, default True
        False gives ``code`` as it is stored, mapped into memory where the format allows, with
        ``volts = code * scale + offset``.
    chunks : "auto", int or dict, optional
        Read lazily with dask: a number of samples, or a size for each dimension.
    format : str, optional
        The format, in place of recognition: "tek-wfm", "tek-isf", "tek-h5",
        "keysight-bin", "keysight-h5", "lecroy-trc", "rohde-schwarz", "rigol", "spice-raw",
        "csv", "npy", "raw" or "netcdf".
    dtype : data-type, optional
        The type of raw samples, such as "int8" or ">f4".
    scale : float or str, optional
        Volts per code, for raw samples, ``.npy`` and text.
    offset : float or str, optional
        Volts at code 0, for raw samples, ``.npy`` and text.
    time_column : str, int or False, optional
        The times of a text or ``.npy`` table: a column's name, its number from 1, or False for
        none.
    time_unit : str, optional
        The unit of a time column that does not give one, such as "ns". By default seconds.

    Returns
    -------
    xarray.Dataset
        ``v(channel, time)`` in volts, with ``acquisition`` in front for a file of several
        frames. ``time`` is in seconds from the trigger, and exactly even. The coordinate
        ``trigger_offset``, where there is one, is to be added to it for each record.

    Examples
    --------
    >>> wave = sdla_xr.read_waveform("datasets/open_stub/scope_a.csv")
    >>> wave["v"].dims
    ('channel', 'time')
    >>> raw = sdla_xr.read_waveform("datasets/backplane/scope_a.f32", sample_interval=20e-12)
    >>> raw["v"].dtype
    dtype('float32')
    """
    file = existing_file(path)
    options = check_read_options(sample_interval, dtype, scale, offset, time_column, time_unit)
    format = choose_format(file, options, format)
    if format == "netcdf":
        wave = read_netcdf_waveform(file, options, channel, decode, chunks, check_clipping=True)
        return wave.assign_attrs(source=str(file))
    description = describe_file(file, format, options, channel)
    for record in dict.fromkeys(description.warnings):
        issue_warning(record)
    series = [[each] for each in description.channels]
    wave = assemble_waveform(
        series, description.origin, decode, chunks, str(file), check_clipping=True
    )
    if description.has_frames or description.frames > 1:
        wave = wave.assign_coords(description.coords)
    else:
        wave = wave.isel(acquisition=0).drop_vars("acquisition")
        wave = wave.drop_vars(adc_codes.ADC_COORDS, errors="ignore") if decode else wave
    wave = wave.assign_attrs(description.attrs, source=str(file), format=format)
    return record_choices(wave, *description.choices)


def read_netcdf_waveform(
    file: Path,
    options: WaveformReadOptions,
    channel: ChannelSelection,
    decode: bool,
    chunks: Chunks,
    *,
    check_clipping: bool,
) -> xr.Dataset:
    """Read a netCDF file with all its dimensions and labels, and apply the options."""
    from sdla_xr.io.waveform.generic import netcdf

    wave = netcdf.read_dataset(file, chunks)
    if channel is not None:
        if "channel" not in wave.dims:
            cause = f"it has no channels to choose from, only {list(wave.dims)}"
            raise file_error(file, cause, code="waveform_file.no_channel")
        wave = wave.isel(channel=channel_positions(wave["channel"].values.tolist(), channel, file))
    with located(str(file)):
        wave = _make_time_even(file, wave, options.sample_interval)
        if "v" in wave:
            wave["v"].attrs.setdefault("units", "V")
            has_label = {"channel", "test_point", "mode"} & set(wave.coords)
            if wave["v"].dims == ("time",) and not has_label:
                wave = wave.assign(v=wave["v"].expand_dims(channel=np.array(["ch1"])))
            return wave if decode else adc_codes.as_codes(wave)
        volts = adc_codes.decode(monitor_clipping(wave, str(file)) if check_clipping else wave)
    if not decode:
        return wave
    if "acquisition" in volts.dims:
        return volts
    return volts.drop_vars(adc_codes.ADC_COORDS, errors="ignore")


def _make_time_even(file: Path, wave: xr.Dataset, sample_interval: float | None) -> xr.Dataset:
    """Add a missing time axis, resample an uneven one, or check an even one."""
    if "time" not in wave.coords and sample_interval is not None:
        return wave.assign_coords(TimeAxis(0.0, sample_interval, wave.sizes["time"]).coords())
    try:
        step = time_axis(wave).step
    except SdlaError:
        if "v" not in wave:
            raise
        return resample_time(wave, sample_interval)
    check_sample_interval(file, step, sample_interval)
    return wave
