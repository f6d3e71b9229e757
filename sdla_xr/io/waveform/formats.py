"""The list of waveform formats, and recognising a file's format by its content."""

import struct
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np

from sdla_xr.core.errors import SdlaError
from sdla_xr.core.validation import check_option
from sdla_xr.io.files import PathLike, existing_file, file_error, read_head, unreadable_error
from sdla_xr.io.waveform.binary import HEAD_BYTES, NPY_MAGIC
from sdla_xr.io.waveform.channels import ChannelSelection, select_channels
from sdla_xr.io.waveform.description import FileDescription, WaveformReadOptions
from sdla_xr.io.waveform.generic import raw
from sdla_xr.io.waveform.hdf5 import CLASSIC_MAGIC, HDF5_MAGIC, open_hdf5

# To add a format, list the module with its `read` here, and below too if it has a `recognise`
# for its first bytes. "netcdf" is a format too, but it is read as a whole Dataset.
_READERS = {
    "tek-wfm": "vendors.tek_wfm",
    "tek-isf": "vendors.tek_isf",
    "tek-h5": "vendors.tek_h5",
    "keysight-bin": "vendors.keysight_bin",
    "keysight-h5": "vendors.keysight_h5",
    "lecroy-trc": "vendors.lecroy_trc",
    "rohde-schwarz": "vendors.rohde_schwarz",
    "rigol": "vendors.rigol",
    "spice-raw": "vendors.spice_raw",
    "npy": "generic.npy",
    "raw": "generic.raw",
    "csv": "csv.read",
}
_SIGNATURES = (
    "tek-wfm",
    "tek-isf",
    "keysight-bin",
    "lecroy-trc",
    "rohde-schwarz",
    "spice-raw",
    "npy",
)
SUFFIXES_WITH_SIGNATURE = (".wfm", ".isf", ".trc", ".h5", ".npy", ".nc")
_CONTAINER_MAGIC = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\x1f\x8b\x08": "gzip-compressed",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"MATLAB ": "a MATLAB file",
}


def _reader(format: str) -> ModuleType:
    """Return a format's module, which is imported only when a file may need it."""
    return import_module(f"{__package__}.{_READERS[format]}")


def waveform_format(path: PathLike) -> str | None:
    """Return the name of a waveform file's format, from its first bytes; None for other files.

    Raw samples have no signature, and are known by an extension such as `.f32` or `.i8`.
    """
    try:
        return _detect_format(existing_file(path))
    except (SdlaError, OSError):
        return None


def _detect_format(file: Path) -> str | None:
    head = read_head(file, HEAD_BYTES)
    if file.suffix.lower() in raw.SUFFIX_TYPES and not head.startswith((NPY_MAGIC, HDF5_MAGIC)):
        return "raw"
    for name in _SIGNATURES:
        if _reader(name).recognise(head):
            return name
    if head.startswith(HDF5_MAGIC):
        from sdla_xr.io.waveform.generic import netcdf

        with open_hdf5(file) as root:
            if "Waveforms" in root:
                return "keysight-h5"
            if _reader("tek-h5").recognise(root):
                return "tek-h5"
            return None if netcdf.find_waveform_group(root) is None else "netcdf"
    if head.startswith(CLASSIC_MAGIC):
        return "netcdf" if b"\x04time" in head else None  # a name follows its length
    if file.name.lower().endswith(".wfm.bin"):
        return "rohde-schwarz"
    rigol, csv = _reader("rigol"), _reader("csv")
    if rigol.recognise(head):
        return "rigol"
    if csv.is_text(head):
        return "csv" if csv.recognise(file, head) else None
    return "rigol" if rigol.recognise_without_signature(file) else None


def choose_format(file: Path, options: WaveformReadOptions, format: str | None) -> str:
    """Return the format in which to read a file, after checking that `options` apply to it."""
    if format is None:
        format = _infer_format(file, options)
    else:
        check_option("format", format, [*_READERS, "netcdf"])
    if format not in ("raw", "npy", "csv") and (options.scale, options.offset) != (None, None):
        cause = "scale and offset are for raw files and text; this one gives its own volts"
        raise file_error(file, cause, code="argument.conflict")
    if format not in ("npy", "csv") and (options.time_column or options.time_unit):
        cause = "time_column and time_unit are for tables; leave them out"
        raise file_error(file, cause, code="argument.conflict")
    return format


def _infer_format(file: Path, options: WaveformReadOptions) -> str:
    """Return the best format for a file that the caller says is a waveform, or say why not."""
    if file.suffix.lower() == ".toml":
        cause = "this is a link file, for `sdla-xr check` or `sdla-xr run`"
        raise file_error(file, cause, code="file.format")
    if options.dtype is not None:
        if (format := _detect_format(file)) in (
            *_SIGNATURES,
            "csv",
            "netcdf",
            "keysight-h5",
            "tek-h5",
        ):
            cause = (
                f"this is a {format} file, and dtype is for raw samples; leave it out, or "
                "override with format='raw' (to write a .wfm file in another type, the option is "
                "--wfm-dtype)"
            )
            raise file_error(file, cause, code="argument.conflict")
        return "raw"
    if not file.stat().st_size:
        raise file_error(file, "the file is empty", code="file.truncated")
    if format := _detect_format(file):
        return format
    head = read_head(file, HEAD_BYTES)
    if head.startswith((HDF5_MAGIC, *CLASSIC_MAGIC)):
        return "netcdf"  # its reader says what is missing
    for magic, container in _CONTAINER_MAGIC.items():
        if head.startswith(magic):
            cause = f"this is {container}; unpack it, or save the waveform as CSV"
            raise file_error(file, cause, code="file.format")
    is_text = _reader("csv").is_text(head)
    if file.suffix.lower() in SUFFIXES_WITH_SIGNATURE and not is_text:
        cause = (
            f"this does not begin as a {file.suffix} file does; it is damaged, or of a kind that "
            "sdla_xr does not know. Save it again, or as CSV"
        )
        raise file_error(file, cause, code="file.format")
    return "csv" if is_text else "raw"


def describe_file(
    file: Path, format: str, options: WaveformReadOptions, selection: ChannelSelection
) -> FileDescription:
    """Read a file with its format's reader, and return its selected channels."""
    try:
        with np.errstate(all="ignore"):  # a damaged header holds any numbers; they are checked
            description = _reader(format).read(file, options)
    except (OSError, struct.error) as error:
        raise unreadable_error(file, error) from None
    return select_channels(description, options, selection)
