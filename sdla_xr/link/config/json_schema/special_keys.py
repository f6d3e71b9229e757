"""What the annotations of a link's tables do not show: short forms, and keys typed as `Any`."""

import typing
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field

from sdla_xr.ami.settings import AmiSettings, RepeaterSettings
from sdla_xr.cdr.bursts.settings import BurstSettings
from sdla_xr.cdr.settings import CLOCK_NAMES, ClockSettings
from sdla_xr.core.settings import (
    Count,
    Decibels,
    FileName,
    Finite,
    Levels,
    NonNegative,
    Seconds,
    Settings,
    Volts,
    in_unit,
)
from sdla_xr.link.config.com_table import ComTable
from sdla_xr.link.config.json_schema.forms import Extra, words
from sdla_xr.link.config.link_tables import LinkTables
from sdla_xr.link.config.part_tables import (
    TERMINATION_MODELS,
    EmphasisTable,
    PartTable,
    TerminationTable,
)
from sdla_xr.link.config.processing_tables import BandwidthTable
from sdla_xr.link.config.signal_tables import InputTable, SourceTable
from sdla_xr.link.config.statistical_table import StatisticalEyeTable
from sdla_xr.measure.settings import LineCodeSettings, Mask, Polygon
from sdla_xr.measure.statistical_eye.emphasis import PCIE_PRESETS
from sdla_xr.models import BLOCK_MODELS
from sdla_xr.receiver.ctle_presets import PRESETS
from sdla_xr.receiver.settings import (
    CtleSettings,
    DecibelList,
    DfeSettings,
    FfeSettings,
    ReceiverClockSettings,
)
from sdla_xr.standards.parameters.presets import COM_PRESETS, HOST_BOARDS
from sdla_xr.standards.parameters.tables import ComParameters, HostBoardTable


def _suggested(*examples: str) -> Any:
    """Return the annotation of any text, of which an editor offers these."""
    return Annotated[str, Extra({"examples": list(examples)})]


def _short_for(key: str, annotation: Any) -> Any:
    return Annotated[annotation, Extra({"x-short-for": key})]


def _named_tables(tables: dict[str, Any]) -> Any:
    return Annotated[str, Extra({"enum": list(tables), "x-stands-for": tables})]


Ohms: Any = Annotated[NonNegative, in_unit("ohm")]
LineOhms: Any = Ohms | Annotated[list[Ohms], Field(min_length=1, max_length=2)]
TapCount: Any = Annotated[Count, Field(ge=1)]
TxPreset: Any = words(PCIE_PRESETS)
CtlePreset: Any = words(PRESETS)
ComPreset: Any = _suggested(*COM_PRESETS)
Instants: Any = list[Seconds]
TxEmphasis: Any = TxPreset | Decibels | list[Finite] | list[TxPreset] | dict[str, Any]
_PATTERNS = ("prbs7", "prbs9", "prbs15", "prbs23", "prbs31", "prbs13q", "ssprq", "clock")
_CODES = typing.get_args(LineCodeSettings.model_fields["name"].annotation)
LineCode: Any = (
    words(_CODES)
    | Annotated[
        str, Extra({"pattern": "^(8[bB]/10|64[bB]/66|128[bB]/130)[bB]$", "x-other-spelling": True})
    ]
)
_SLICER_CLOCKS = {name: {"detector": name} for name in ("mueller_muller", "bang_bang")}

# What may stand in place of each table. A table that is not listed has those of its base class.
SHORT_FORMS: dict[type[BaseModel], Any] = {
    InputTable: _short_for("file", FileName),
    PartTable: _short_for("file", FileName),
    TerminationTable: _short_for("file", FileName) | _short_for("impedance", LineOhms),
    AmiSettings: _short_for("file", FileName),
    RepeaterSettings: FileName,
    BandwidthTable: _named_tables({"auto": {}}),
    ClockSettings: _named_tables(CLOCK_NAMES) | _short_for("source", Instants),
    ReceiverClockSettings: (
        _named_tables(CLOCK_NAMES | _SLICER_CLOCKS) | _short_for("source", Instants)
    ),
    CtleSettings: _short_for("preset", CtlePreset),
    FfeSettings: _short_for("taps", TapCount | list[Finite]),
    DfeSettings: _short_for("taps", Count | list[Volts]),
    BurstSettings: _short_for("find", bool) | _short_for("direction", Literal["read", "write"]),
    Mask: _short_for("polygons", Polygon | list[Polygon]),
    LineCodeSettings: _short_for("name", LineCode),
    HostBoardTable: _suggested(*HOST_BOARDS),
}


class LinkLimits(Settings):
    """Stands for `[limits]`, whose keys are figures and test points."""


# What a link file can give for a key, where its annotation says more or less. None is nothing.
KEY_TYPES: dict[type[BaseModel], dict[str, Any]] = {
    LinkTables: {"limits": LinkLimits},
    PartTable: {
        "network": None,
        "model": words(BLOCK_MODELS),
        "loss_scale": NonNegative | list[NonNegative],
    },
    TerminationTable: {
        "model": words(TERMINATION_MODELS),
        "impedance": LineOhms,
        "differential_impedance": Ohms | list[Ohms],
    },
    InputTable: {
        "dtype": _suggested("int8", "int16", "float32", "float64"),
        "chunks": Literal["auto"] | Count,
    },
    SourceTable: {
        "pattern": _suggested(*_PATTERNS) | list[Count],
        "levels": Levels,
        "emphasis": TxEmphasis,
        "seed": Count | list[Count],
    },
    EmphasisTable: {"preset": TxPreset},
    StatisticalEyeTable: {"emphasis": Literal["auto"] | TxEmphasis},
    ClockSettings: {"source": FileName | Instants},
    CtleSettings: {"preset": CtlePreset, "dc_gain_db": DecibelList | Literal["auto"]},
    FfeSettings: {"taps": TapCount | list[Finite]},
    BurstSettings: {"gate": list[tuple[Seconds, Seconds]] | tuple[Seconds, Seconds] | FileName},
    LineCodeSettings: {"name": LineCode},
    ComTable: {
        "parameters": ComPreset | FileName | ComParameters,
        "fext": FileName | list[FileName],
        "next": FileName | list[FileName],
    },
}

# What the file under a key holds. Under any other key it is a network.
FILE_KINDS = {
    **dict.fromkeys(("a", "b", "diff", "strobe", "waveform", "InputTable"), "waveform"),
    **dict.fromkeys(("tdt", "tdr", "incident", "impulse"), "waveform"),
    **dict.fromkeys(("source", "gate", "reference"), "waveform"),
    **dict.fromkeys(("ami", "AmiSettings", "RepeaterSettings"), "ami"),
    "library": "library",
    "parameters": "parameters",
}
