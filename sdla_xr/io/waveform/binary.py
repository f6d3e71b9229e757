"""Reading the header of a binary file, and checking where it puts the samples."""

import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sdla_xr.io.files import file_error
from sdla_xr.io.waveform.errors import damaged_error, truncated_error
from sdla_xr.io.waveform.samples import BinarySamples

# Every format's signature, and every text preamble, lies within this many bytes.
HEAD_BYTES = 8192
NPY_MAGIC = b"\x93NUMPY"
# `seek` takes a signed 64-bit position; this leaves room for the length that is added to it.
_MAX_POSITION = 2**62


def read_fields(file: Path, stream: BinaryIO, position: int, layout: str) -> tuple[Any, ...]:
    """Return the fields at byte `position`, as `struct.unpack` reads `layout`."""
    size = struct.calcsize(layout)
    if not 0 <= position < _MAX_POSITION:
        raise damaged_error(file, 0, "the header points outside the file")
    stream.seek(position)
    if len(raw := stream.read(size)) < size:
        raise truncated_error(file, position + size, "the header")
    return struct.unpack(layout, raw)


def setting_as_float(settings: Mapping[str, str], key: str, default: float | None) -> float:
    """Return a header's setting, `default` if it is absent, or NaN if there is no number."""
    try:
        return float(settings[key]) if key in settings or default is None else default
    except (KeyError, ValueError):
        return np.nan


def locate_samples(
    file: Path,
    dtype: Any,
    offset: int,
    size: int,
    *,
    frames: int = 1,
    frame_stride: int | None = None,
    sample_stride: int | None = None,
) -> BinarySamples:
    """Describe `size` samples in each frame, after checking that the file holds them all."""
    dtype = np.dtype(dtype)
    if sample_stride is None:
        sample_stride = dtype.itemsize
    if frame_stride is None or frames == 1:
        frame_stride = size * sample_stride
    if size < 1 or frames < 1:
        raise file_error(file, "the file holds no samples", code="waveform.too_short")
    if offset < 0 or sample_stride < 1 or frame_stride < 1:
        raise damaged_error(file, 0, "the header gives the samples an impossible position")
    strides = (frame_stride, sample_stride)
    samples = BinarySamples(file.absolute(), dtype, offset, (frames, size), strides)
    if samples.end > file.stat().st_size:
        raise truncated_error(file, samples.end)
    return samples


def adc_rails(dtype: np.dtype) -> tuple[float, float] | None:
    """Return the rails of codes that span their type. An 8-bit ADC fills only the top byte."""
    if dtype.kind not in "iu" or dtype.itemsize > 2:
        return None
    lowest_bit = 256 ** (dtype.itemsize - 1)
    high = np.iinfo(dtype).max + 1 - lowest_bit
    return (-high if dtype.kind == "i" else 0), high
