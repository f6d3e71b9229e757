"""NumPy's .npy: a record, a table with or without times, or a set of records."""

import math
from pathlib import Path

import numpy as np

from sdla_xr.core.diagnostics import Choice
from sdla_xr.io.files import file_error
from sdla_xr.io.waveform.binary import NPY_MAGIC, locate_samples
from sdla_xr.io.waveform.description import (
    WRITE_BLOCK_SAMPLES,
    ExportTraces,
    FileDescription,
    WaveformReadOptions,
)
from sdla_xr.io.waveform.errors import truncated_error
from sdla_xr.io.waveform.generic.raw import add_raw_channels
from sdla_xr.io.waveform.samples import BinarySamples, load_samples
from sdla_xr.io.waveform.segments import are_equally_spaced, find_restarts
from sdla_xr.io.waveform.time_column import apply_time_column, looks_like_time
from sdla_xr.io.waveform.units import parse_time_unit

# Scopes have up to 8 channels. So up to this many rows or columns are channels; more are records.
_MAX_ARRAY_CHANNELS = 8


def recognise(head: bytes) -> bool:
    """Return whether a file begins as a .npy file does."""
    return head.startswith(NPY_MAGIC)


def read(file: Path, options: WaveformReadOptions) -> FileDescription:
    """Describe an array of 1 to 3 dimensions."""
    shape, strides, dtype, offset = _read_header(file)
    description = FileDescription(file, has_frames=len(shape) == 3)
    description.warn_of_rest(file.stat().st_size - offset - math.prod(shape) * dtype.itemsize)
    if len(shape) == 2 and shape[1] <= _MAX_ARRAY_CHANNELS and shape[0] > shape[1]:
        shape, strides = shape[::-1], strides[::-1]
    if len(shape) == 2 and shape[0] > _MAX_ARRAY_CHANNELS:
        message = f"its {shape[0]} rows are taken as acquisitions"
        description.add_choice("array", Choice("waveform_file.frames", message, frames=shape[0]))
        shape, strides = (shape[0], 1, shape[1]), (strides[0], 0, strides[1])
    frames, count, size = (1, 1, *shape)[-3:]
    frame_stride, channel_stride, sample_stride = (0, 0, *strides)[-3:]
    if count > size and count > _MAX_ARRAY_CHANNELS:
        cause = f"give the shape (acquisition, channel, time), not {shape}"
        raise file_error(file, cause, code="file.unsupported")
    layout = {"frames": frames, "frame_stride": frame_stride, "sample_stride": sample_stride}
    rows = [
        locate_samples(file, dtype, offset + k * channel_stride, size, **layout)
        for k in range(count)
    ]
    time = _pop_times(description, rows, options) if len(shape) == 2 and count > 1 else None
    if time is None and (options.time_column or options.time_unit):
        cause = "this array has no row or column of times; give sample_interval"
        raise file_error(file, cause, code="argument.conflict")
    add_raw_channels(description, rows, options)
    if time is not None:
        unit = parse_time_unit(options.time_unit or "s")
        description.channels = apply_time_column(
            description, description.channels, time, options, "sample {}".format, unit=unit
        )
    return description


def write_npy(file: Path, traces: ExportTraces, *, is_set: bool) -> None:
    """Write a set as (acquisition, trace, time), or one record as a table with times in front."""
    volts = traces.volts
    shape = volts.shape if is_set else (traces.axis.size, 1 + volts.shape[1])
    dtype = np.dtype(np.result_type(volts.dtype, np.float32) if is_set else float)
    with file.open("wb") as stream:
        header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(stream, header)
        if is_set:
            frames = max(1, WRITE_BLOCK_SAMPLES // (shape[1] * shape[2]))
            for frame in range(0, shape[0], frames):
                stream.write(volts[frame : frame + frames].values.astype(dtype).tobytes())
        else:
            for time, block in traces.blocks():
                stream.write(np.vstack([time, block]).T.tobytes())


def _pop_times(
    description: FileDescription, rows: list[BinarySamples], options: WaveformReadOptions
) -> np.ndarray | None:
    """Remove the row of times from `rows` and return it, if there is one."""
    if (column := options.time_column) is False:
        return None
    if column is not None:
        if not (isinstance(column, int) and 1 <= column <= len(rows)):
            cause = f"time_column is 1 to {len(rows)}, not {column!r}"
            raise file_error(description.file, cause, code="waveform_file.no_column")
        return load_samples(rows.pop(column - 1))[0]
    time = load_samples(rows[0])[0]
    restarts = find_restarts(time)  # of segments, if they cut the rows into equal blocks
    is_sorted = np.isfinite(time).all() and (
        not restarts.size or are_equally_spaced(restarts, time.size)
    )
    is_codes = time.dtype.kind != "f" and not options.time_unit
    if is_codes or not (is_sorted and looks_like_time(time, options)):
        return None
    message = f"the array's first row or column, in {options.time_unit or 'seconds'}"
    description.add_choice("time axis", Choice("waveform_file.time_column", message, column=1))
    del rows[0]
    return time


def _read_header(file: Path) -> tuple[tuple[int, ...], tuple[int, ...], np.dtype, int]:
    """Return the shape, the strides, the type and the first byte. Nothing is ever unpickled."""
    npy = np.lib.format
    with file.open("rb") as stream:
        try:
            is_version_1 = npy.read_magic(stream) == (1, 0)
            read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
            shape, fortran_order, dtype = read_header(stream)
        except Exception as error:  # it is parsed as Python text, which can raise nearly anything
            cause = f"the .npy header is damaged ({error})"
            raise file_error(file, cause, code="file.damaged") from None
        offset = stream.tell()
    if dtype.kind not in "iuf" or not 1 <= len(shape) <= 3 or min(shape) < 1:
        cause = f"a waveform is real numbers in 1 to 3 dimensions, not {dtype} of shape {shape}"
        raise file_error(file, cause, code="file.unsupported")
    if (end := offset + math.prod(shape) * dtype.itemsize) > file.stat().st_size:
        raise truncated_error(file, end)
    inner = [shape[:k] if fortran_order else shape[k + 1 :] for k in range(len(shape))]
    return shape, tuple(math.prod(part) * dtype.itemsize for part in inner), dtype, offset
