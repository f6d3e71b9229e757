"""What the schema does not say of a form: its labels, and which keys come first."""

import re

# The keys that are shown unfolded, by the table's name in the schema. Required keys always are,
# and so are all keys of a table that is not listed here.
COMMON_KEYS: dict[str, tuple[str, ...]] = {
    "AcquisitionTable": ("resource", "a", "b", "diff", "sample_interval", "deskew", "averages"),
    "SourceTable": (
        "sample_interval",
        "pattern",
        "symbols",
        "levels",
        "amplitude",
        "rise_time",
        "noise",
        "rj",
    ),
    "ReceiverTable": ("at", "symbol_rate", "levels", "ctle", "ffe", "dfe", "clock"),
    "MeasureTable": ("at", "symbol_rate", "levels", "clock", "ber", "mask", "pattern", "code"),
    "StatisticalEyeTable": ("at", "symbol_rate", "levels", "amplitude", "ctle", "ffe", "dfe"),
    "FiltersTable": ("delay", "upsample", "error_estimate"),
    "ComTable": ("fext", "next", "aggressors"),
    "InputTable": ("channel",),
    "AmiSettings": ("model", "parameters", "corner"),
    "CtleSettings": ("dc_gain_db", "poles", "zeros"),
}
# The same for a part, beside what it is made from and the parameters of its model.
COMMON_PART_KEYS = (
    *("impedance", "differential_impedance", "voltage", "incident", "tdr", "connect"),
    *("at", "coupling", "source", "waveform", "load", "interposer", "response"),
    *("remove_emphasis", "add_emphasis"),
)
# The keys of a table inside another that are shown on its own line, if it has no short form.
INLINE_KEYS: dict[str, tuple[str, ...]] = {
    "FfeSettings": ("pre", "post"),
    "Mask": ("width", "height"),
    "ClockSettings": ("method",),
    "ReceiverClockSettings": ("method",),
    "Limit": ("min", "max"),
}
TITLES = {
    "tx": "Tx",
    "rx": "Rx",
    "measure": "Measurements",
    "keep": "What is kept",
    "scope": "Scope input",
    "deembed": "Block to remove",
    "embed": "Block to add",
}
# How to type what no schema can show in a few words.
EXAMPLES = {
    "resource": "TCPIP::host::INSTR",
    "connect": '[["a.2", "b.1"]]',
    "polygons": "[[0.3, 0], [0.5, 0.1], [0.7, 0]]",
}
KIND_LABELS = {"tdt": "TDT", "parts": "Circuit", "ami": "AMI"}
_LABELS = {
    "a": "Leg A",
    "b": "Leg B",
    "diff": "or A - B alone",
    "resource": "VISA address",
    "de_emphasis": "De-emphasis",
    "dc_gain_db": "DC gain",
    "gain_db": "Gain",
    "low_gain_db": "Low gain",
    "phase_deg": "Phase",
    "fext": "FEXT",
    "next": "NEXT",
}
_ACRONYMS = re.compile(
    "ami|ber|buj|com|ctle|dc|dcd|ddj|dfe|dj|eoj|ffe|fir|isi|oma|pj|rj|rlm|sndr|ssc|tdecq|tdr|tdt"
    "|tie|tj"
)


def key_label(key: str) -> str:
    """Return a key as words: "Sample interval" for `sample_interval`."""
    if key in _LABELS or not re.fullmatch(r"[a-z]{2,}(_[a-z]{2,})*", key):
        return _LABELS.get(key, key)
    text = " ".join(word.upper() if _ACRONYMS.fullmatch(word) else word for word in key.split("_"))
    return text[0].upper() + text[1:]


def table_title(key: str) -> str:
    """Return the title of one of the link's tables."""
    return TITLES.get(key) or key_label(key)
