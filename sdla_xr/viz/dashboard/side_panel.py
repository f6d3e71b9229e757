"""A result's warnings, and its automatic choices by the stage that made them."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import NamedTuple

from sdla_xr.core.diagnostics import Diagnostic

_OTHER = "Other"
# The stages in the order of the signal, each with the patterns of its codes. The longest that
# matches counts. Records from release 0.1 have no codes, and go under `_OTHER`.
_STAGES = {
    "Capture": (
        *("file.*", "scope.*", "units.*", "waveform.*", "waveform_file.*", "archive.*"),
        *("link.source*", "link.input_channels*", "link.strobe*", "cli.capture"),
    ),
    "Blocks": ("touchstone.*", "network.*", "model.*", "flt.*", "link.*", "cli.block_order"),
    "Filters": (
        *("link.bandwidth*", "link.filter*", "link.slow_tail*", "link.extrapolation*"),
        *("link.sparameter_noise*", "link.aggressor*"),
    ),
    "IBIS-AMI": ("ami.*", "link.ami_*", "link.repeater*"),
    "Clock recovery": ("cdr.*", "measure.clock*"),
    "Receiver": ("receiver.*", "link.receiver_point*"),
    "Bursts": ("bursts.*", "setup_hold.*", "measure.burst*"),
    "Eye and jitter": ("measure.*", "jitter.*", "clock_jitter.*", "mask.*", "eye.accumulate*"),
    "Line code": ("decode.*",),
    "Transmitter": ("transmitter.*",),
    "Statistical eye": ("eye.*", "link.statistical_*"),
    "COM": ("com.*", "link.com_*"),
    _OTHER: ("*",),
}
_STAGE_BY_PATTERN = {one: stage for stage, patterns in _STAGES.items() for one in patterns}


class PanelGroup(NamedTuple):
    """The warnings, or the choices of one stage."""

    title: str
    records: list[Diagnostic]


def stage_of(code: str) -> str:
    """Return the stage of a link that a choice with this code belongs to."""
    matches = (pattern for pattern in _STAGE_BY_PATTERN if fnmatchcase(code, pattern))
    return _STAGE_BY_PATTERN[max(matches, key=len)]


def side_panel(warnings: Iterable[Diagnostic], choices: Iterable[Diagnostic]) -> list[PanelGroup]:
    """Return the warnings, and then each stage's choices. Empty groups are left out."""
    groups: dict[str, dict[str, Diagnostic]] = {title: {} for title in ("Warnings", *_STAGES)}
    for record in (*warnings, *choices):
        title = "Warnings" if record.kind == "warning" else stage_of(record.code)
        groups[title].setdefault(str(record), record)
    return [PanelGroup(title, list(own.values())) for title, own in groups.items() if own]


def encode_choices(choices: Iterable[Diagnostic]) -> list[dict[str, object]]:
    """Return the choices by stage, as plain values for the page."""
    return [
        {"title": title, "items": [{"code": r.code, "text": str(r)} for r in records]}
        for title, records in side_panel([], choices)
    ]
