"""Rohde & Schwarz RTO, RTE and RTP: settings in `name.bin`, samples in `name.Wfm.bin`.

Either file may be given. RigolWFM refuses history exports and reads all at once.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdla_xr.io.files import existing_file, file_error, read_head
from sdla_xr.io.text import MIN_PLAUSIBLE, decode_text
from sdla_xr.io.waveform.binary import adc_rails, locate_samples, read_fields, setting_as_float
from sdla_xr.io.waveform.description import (
    ChannelDescription,
    FileDescription,
    WaveformReadOptions,
)
from sdla_xr.io.waveform.errors import (
    damaged_error,
    envelope_error,
    not_over_time_error,
    not_volts_error,
    truncated_error,
)
from sdla_xr.io.waveform.samples import load_samples

_SAMPLE_TYPES = {0: "<i1", 1: "<i2", 3: "<i4", 4: "<f4", 5: "<f8", 6: "<f4"}
_TYPE_WITH_TIMES = 6  # a time stands before each row of samples
_TIME_TYPE = np.dtype("<f8")
_HEADER_BYTES = 8  # the sample type and the record length
# Settings files are far smaller; this stops a file of samples from being read as text.
_MAX_SETTINGS_BYTES = 2**23
# Settings are used as counts too, and a larger one would not fit in 64 bits.
_MAX_SETTING = 1e18
_NOT_VOLTS = {"DIGITAL": "digital lines", "_IQ|COMPLEX": "IQ data", "HISTOGRAM": "a histogram"}
_DEFAULT_DIVISIONS = 10
_CODES_IN_8_BITS = 256


class _RohdeSchwarzSettings(NamedTuple):
    """The values of a settings file, with errors that name it."""

    file: Path
    values: dict[str, str]

    def number(self, key: str, default: float | None = None) -> float:
        value = setting_as_float(self.values, key, default)
        if not abs(value) < _MAX_SETTING:
            cause = f"the settings have no number for {key}; export it again"
            raise file_error(self.file, cause, code="file.damaged")
        return value

    def is_on(self, key: str) -> bool:
        return self.values.get(key, "").endswith("_ON")


def recognise(head: bytes) -> bool:
    """Return whether a file begins as the XML settings of an export do."""
    return b"<?xml" in head[:8] and b"<Database" in head and b'SaveItemType="Data"' in head


def find_partner(file: Path, ending: str) -> Path | None:
    """Return the other file of an export, with `ending` in any letter case."""
    stem = re.sub(r"(\.wfm)?\.\w+$", "", file.name, flags=re.IGNORECASE)
    candidates = (file.with_name(stem + e) for e in (ending, ending.lower(), ending.upper()))
    return next((existing_file(other) for other in candidates if other.is_file()), None)


def read_settings(file: Path) -> dict[str, str]:
    """Return the values in a settings file, XML or CSV. The keys of channel slot 2 end in ":2"."""
    text = decode_text(read_head(file, _MAX_SETTINGS_BYTES))
    values = dict(re.findall(r"^(\w+):([^:\n]*)", text, re.MULTILINE))
    for element in text.split("<Prop ")[1:]:
        fields = dict(re.findall(r'\b(\w{1,32})="([^"]*)"', element))
        name = fields.get("Name", "")
        values.setdefault(name, fields.get("Value", ""))
        for key, value in fields.items():
            if key.startswith("I_"):
                values.setdefault(f"{name}:{key[2:]}", value)
    return values


def sample_interval_key(values: dict[str, str]) -> str:
    """Return the setting that holds the sample interval."""
    return "SignalResolution" if "SignalResolution" in values else "Resolution"


def read(file: Path, options: WaveformReadOptions) -> FileDescription:
    """Describe the channels of an export, with a frame for each acquisition of its history."""
    settings_file, samples_file = _find_both_files(file)
    settings = _RohdeSchwarzSettings(settings_file, read_settings(settings_file))
    check_content(settings_file, settings.values)
    dtype, has_times = _read_sample_type(samples_file)
    slots = _channel_slots(settings)
    step, start, size, rows, settling = _record_layout(settings, slots)

    # A frame is an optional time stamp, then rows of an optional time and a sample of each channel.
    stamp_bytes = _TIME_TYPE.itemsize if settings.is_on("TimestampState") else 0
    time_bytes = _TIME_TYPE.itemsize if has_times else 0
    row_bytes = time_bytes + dtype.itemsize * len(slots)
    frame_bytes = stamp_bytes + rows * row_bytes
    frames = _count_frames(samples_file, settings, frame_bytes)
    layout = {"frames": frames, "frame_stride": frame_bytes}
    first_row = _HEADER_BYTES + stamp_bytes + settling * row_bytes

    def time_in_each_frame(offset: int) -> np.ndarray:
        return load_samples(locate_samples(samples_file, _TIME_TYPE, offset, 1, **layout))[:, 0]

    description = FileDescription(file)
    starts = time_in_each_frame(first_row) if has_times else np.array([start])
    if stamp_bytes:
        description.set_trigger_times(time_in_each_frame(_HEADER_BYTES))
    for k, slot in enumerate(slots):
        offset = first_row + time_bytes + k * dtype.itemsize
        samples = locate_samples(
            samples_file, dtype, offset, size, sample_stride=row_bytes, **layout
        )
        source = settings.values.get(_slot_key("Source", slot), "")
        name = source.split("SOURCE_")[-1].removesuffix("_TR1")
        units = settings.values.get("BaseUnit", "V").split("_")[-1] if slot is None else "V"
        channel = ChannelDescription(name, samples, starts, step, units=units)
        if dtype.kind == "i":
            channel.scale, channel.offset = _vertical_scale(settings, slot, dtype)
            channel.rails = adc_rails(dtype)
        description.channels.append(channel)
    return description


def _find_both_files(file: Path) -> tuple[Path, Path]:
    holds_samples = file.name.lower().endswith(".wfm.bin")
    other = find_partner(file, ".bin" if holds_samples else ".Wfm.bin")
    if other is None:
        cause = (
            "this is half of a Rohde & Schwarz export. Keep name.bin (the settings) and "
            "name.Wfm.bin (the samples) in one folder"
        )
        raise file_error(file, cause, code="file.not_found")
    return (other, file) if holds_samples else (file, other)


def check_content(file: Path, values: dict[str, str]) -> None:
    """Refuse an export whose settings say that it is not a record of volts."""
    kinds = " ".join(values.get(key, "") for key in ("SourceType", "SignalFormat", "TraceType"))
    if "SPECTRUM" in kinds:
        raise not_over_time_error(file, "Hz")
    for word, content in _NOT_VOLTS.items():
        if re.search(word, kinds):
            raise not_volts_error(file, content)
    modes = (values.get(key, "") for key in ("TraceType", "DecimationMode", "TraceArithmetics"))
    if re.search("ENVELOPE|PEAK", " ".join(modes)):
        raise envelope_error(file)


def _read_sample_type(file: Path) -> tuple[np.dtype, bool]:
    """Return the type of the samples, and whether each row has a time."""
    with file.open("rb") as stream:
        kind, _ = read_fields(file, stream, 0, "<II")
    if kind not in _SAMPLE_TYPES:
        raise damaged_error(file, 0, f"sample type {kind} is unknown")
    return np.dtype(_SAMPLE_TYPES[kind]), kind == _TYPE_WITH_TIMES


def _channel_slots(settings: _RohdeSchwarzSettings) -> list[str | None]:
    """Return the slots of the exported channels; a single channel has the slot None."""
    if not settings.is_on("MultiChannelExport"):
        return [None]
    keys = [key for key in settings.values if key.startswith("MultiChannelExportState:")]
    return [key.split(":")[1] for key in keys if settings.is_on(key)]


def _slot_key(key: str, slot: str | None) -> str:
    return key if slot is None else f"MultiChannel{key}:{slot}"


def _record_layout(
    settings: _RohdeSchwarzSettings, slots: list[str | None]
) -> tuple[float, float, int, int, int]:
    """Return the step, the start, and the rows that are valid, stored, and skipped in front."""
    number = settings.number
    step, start = number(sample_interval_key(settings.values)), number("XStart")
    size = int(number("SignalRecordLength", number("RecordLength")))
    rows = int(number("SignalHardwareRecordLength", size))
    if not (step > MIN_PLAUSIBLE and slots):
        cause = "the settings give no sample interval or no channel"
        raise file_error(settings.file, cause, code="file.damaged")
    from_start_times = round((start - number("HardwareXStart", start)) / step)
    settling = int(number("LeadingSettlingSamples", from_start_times))
    if not 0 <= settling <= settling + size <= rows or rows < 1:
        cause = "the record lengths contradict each other; export it again"
        raise file_error(settings.file, cause, code="file.damaged")
    return step, start, size, rows, settling


def _count_frames(file: Path, settings: _RohdeSchwarzSettings, frame_bytes: int) -> int:
    frames, remainder = divmod(file.stat().st_size - _HEADER_BYTES, frame_bytes)
    if frames < (stated := max(1, int(settings.number("NumberOfAcquisitions", 1)))):
        raise truncated_error(file, _HEADER_BYTES + stated * frame_bytes)
    if remainder:
        cause = f"its size does not fit the settings in {settings.file.name}"
        raise file_error(file, cause, code="file.damaged")
    return frames


def _vertical_scale(
    settings: _RohdeSchwarzSettings, slot: str | None, dtype: np.dtype
) -> tuple[float, float]:
    """Return the volts per code and the offset."""
    division = settings.number(_slot_key("VerticalScale", slot))
    levels = max(settings.number("NofQuantisationLevels"), 1)
    if dtype.itemsize == 1 and levels > _CODES_IN_8_BITS:  # the count is that of 16-bit codes
        levels /= _CODES_IN_8_BITS
    scale = division * settings.number("VerticalDivisionCount", _DEFAULT_DIVISIONS) / levels
    position = settings.number(_slot_key("VerticalPosition", slot)) * division
    return scale, settings.number(_slot_key("VerticalOffset", slot)) - position
