"""Automatic choices and warnings, as records with a stable code.

Programs read `code` and `values`; the text is only for people. An object keeps its records in two
attributes: a line of text for each in `choices` (or `warnings`), and the same records as JSON in
`choice_records` (or `warning_records`).
"""

import copy
import json
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, TypeVar

from sdla_xr.core.errors import UNKNOWN, SdlaWarning

if TYPE_CHECKING:
    import xarray as xr

Labelled = TypeVar("Labelled", "xr.Dataset", "xr.DataArray")

CHOICE_ATTRS = ("choices", "choice_records")
WARNING_ATTRS = ("warnings", "warning_records")
# Migration of files from release 0.1, whose text is fixed: the choices that a link acts on.
_TEXT_OF_0_1 = {"deskew:": "waveform.deskew", "alignment: each": "waveform.channel_alignment"}


class Diagnostic:
    """One automatic choice or one warning, as `.sdla.diagnostics` lists them.

    Parameters
    ----------
    code : str
        What it is about, such as ``"network.port_order"``. Codes stay the same from release to
        release. Most records from release 0.1 have the code ``"unknown"``.
    message : str
        The same for people to read. Its wording may change.
    **values : object
        The facts behind the message, as plain numbers in SI units, text or lists.

    Attributes
    ----------
    kind : {"choice", "warning"}
        Which of the two it is.
    test_points : tuple of str
        The test points of a link at which it holds; empty if it is not about single test points.

    Examples
    --------
    >>> net = sdla_xr.read_touchstone("datasets/backplane/backplane.s4p")
    >>> {record.kind for record in net.sdla.mixed_mode().sdla.diagnostics}
    {'choice'}
    """

    kind: ClassVar[Literal["choice", "warning"]]

    def __init__(self, code: str, message: str, /, **values: Any) -> None:
        self.code = code
        self.message = " ".join(message.splitlines())
        self.values: dict[str, Any] = {name: _plain(value) for name, value in values.items()}
        self.test_points: tuple[str, ...] = ()

    def __str__(self) -> str:
        points = ", ".join(f"'{point}'" for point in self.test_points)
        return f"{self.message} (at {points})" if points else self.message

    def __repr__(self) -> str:
        return f"<{self.kind} {self.code}: {self}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Diagnostic) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[object, ...]:
        return self.kind, self.code, self.message, self.test_points


class _Editable(Diagnostic):
    """What the package itself does with a record; each method returns a changed copy."""

    def reworded(self, message: str, /, **values: Any) -> Self:
        """Return the record with another message, and these values beside its own."""
        changed = type(self)(self.code, message, **(self.values | values))
        changed.test_points = self.test_points
        return changed

    def about(self, subject: str) -> Self:
        """Return the record with `subject`, such as a block's name, in front and in `values`."""
        return self.reworded(f"{subject}: {self.message}", subject=subject)

    def at(self, *test_points: str) -> Self:
        """Return the record as one that holds at these test points."""
        changed = copy.copy(self)
        changed.test_points = tuple(map(str, test_points))
        return changed


class Choice(_Editable):
    """An automatic choice. Its message is "topic: what was chosen"."""

    kind = "choice"


class WarningRecord(_Editable):
    """A warning as a value, to be kept, passed on, or issued with `issue_warning`."""

    kind = "warning"


Record = TypeVar("Record", Choice, WarningRecord)


def _plain(value: Any) -> Any:
    """Return `value` as something that JSON holds."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if value is None or isinstance(value, int | float | str) else str(value)


def merge_test_points(records: Iterable[Record]) -> list[Record]:
    """Return each record once, with all the test points at which it holds."""
    points: dict[Record, dict[str, None]] = {}
    for record in records:
        points.setdefault(record.at(), {}).update(dict.fromkeys(record.test_points))
    return [record.at(*names) for record, names in points.items()]


def _to_attrs(records: Iterable[Diagnostic], names: tuple[str, str]) -> dict[str, str]:
    by_line = {str(record): record for record in records}
    rows = [
        {"code": r.code, "message": r.message, "values": r.values, "test_points": r.test_points}
        for r in by_line.values()
    ]
    rows = [{key: value for key, value in row.items() if value} for row in rows]
    return dict(zip(names, ("\n".join(by_line), json.dumps(rows)), strict=True))


def _from_attrs(
    attrs: Mapping[Any, Any], kind: type[Record], names: tuple[str, str]
) -> list[Record]:
    """Return a record for each line of text; also for a line that was stored without one."""
    text, rows = (str(attrs.get(name, "")) for name in names)
    try:
        stored = [
            kind(row["code"], row["message"], **row.get("values", {})).at(
                *row.get("test_points", ())
            )
            for row in json.loads(rows or "[]")
        ]
    except (ValueError, LookupError, TypeError, AttributeError):  # edited by another program
        stored = []
    by_line = {str(record): record for record in stored}
    return [by_line.get(line) or kind(_migrated_code(line), line) for line in text.splitlines()]


def _migrated_code(line: str) -> str:
    """Return the code of a line that release 0.1 stored without one."""
    return next((code for start, code in _TEXT_OF_0_1.items() if line.startswith(start)), UNKNOWN)


def choice_attrs(choices: Iterable[Choice]) -> dict[str, str]:
    """Return the attributes that hold these choices, each once."""
    return _to_attrs(choices, CHOICE_ATTRS)


def warning_attrs(records: Iterable[WarningRecord]) -> dict[str, str]:
    """Return the attributes that hold these warnings, each once."""
    return _to_attrs(records, WARNING_ATTRS)


def read_choices(obj: "xr.Dataset | xr.DataArray | xr.DataTree") -> list[Choice]:
    """Return the automatic choices that led to `obj`, oldest first."""
    return _from_attrs(obj.attrs, Choice, CHOICE_ATTRS)


def read_warnings(obj: "xr.Dataset | xr.DataArray | xr.DataTree") -> list[WarningRecord]:
    """Return the warnings that are stored with `obj`, such as a link's result."""
    return _from_attrs(obj.attrs, WarningRecord, WARNING_ATTRS)


def record_choices(obj: Labelled, *choices: Choice, after: Any = ()) -> Labelled:
    """Return `obj` with `choices` added, behind its own and those of the objects in `after`."""
    sources: Any = after if isinstance(after, list | tuple) else [after]
    merged = [choice for source in (*sources, obj) for choice in read_choices(source)]
    merged += choices
    return obj.assign_attrs(choice_attrs(merged)) if merged else obj


_collectors: ContextVar[tuple[list[WarningRecord], ...]] = ContextVar("collectors", default=())
_quiet = ContextVar("quiet", default=False)
# Each warning, and whether it was quiet.
HeldWarnings = list[tuple[WarningRecord, bool]]
_held: ContextVar[HeldWarnings | None] = ContextVar("held", default=None)


@contextmanager
def collect_warnings(*, quiet: bool = False) -> Iterator[list[WarningRecord]]:
    """Collect the warnings issued inside. Each is issued once, or if `quiet` not at all."""
    collected: list[WarningRecord] = []
    collectors_token = _collectors.set((*_collectors.get(), collected))
    quiet_token = _quiet.set(quiet or _quiet.get())
    try:
        yield collected
    finally:
        _quiet.reset(quiet_token)
        _collectors.reset(collectors_token)


@contextmanager
def hold_warnings(held: HeldWarnings) -> Iterator[None]:
    """Keep the warnings inside from the collectors outside, until `issue_held_warnings`.

    Work on another thread or process thus reports in a fixed order.
    """
    tokens: tuple[Any, ...] = _collectors.set(()), _quiet.set(False), _held.set(held)
    try:
        yield
    finally:
        for token in tokens:
            token.var.reset(token)


def issue_held_warnings(held: HeldWarnings) -> None:
    """Issue what `hold_warnings` kept."""
    for record, quiet in held:
        with collect_warnings(quiet=quiet):
            issue_warning(record)


def warn(code: str, message: str, /, **values: Any) -> None:
    """Issue an `SdlaWarning` with this code."""
    issue_warning(WarningRecord(code, message, **values))


def issue_warning(record: WarningRecord) -> None:
    """Issue `record` as an `SdlaWarning` that points at the first caller outside the package."""
    new_to = [collected for collected in _collectors.get() if record not in collected]
    for collected in new_to:
        collected.append(record)
    is_quiet = _quiet.get() or len(new_to) < len(_collectors.get())
    if (held := _held.get()) is not None:
        held.append((record, is_quiet))
    if is_quiet or held is not None:
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and _package_of(frame.f_globals) in ("sdla_xr", "xarray"):
        frame, level = frame.f_back, level + 1
    warnings.warn(SdlaWarning(str(record), code=record.code), stacklevel=level)


def _package_of(module_globals: Mapping[str, Any]) -> str:
    return str(module_globals.get("__name__", "")).partition(".")[0]


def filter_warnings(
    action: Literal["default", "error", "ignore", "always", "module", "once"], code: str
) -> None:
    """Set what happens to the warnings that have one code.

    This adds a filter with `warnings.filterwarnings`, so `warnings.catch_warnings` undoes it.
    A link's result lists its warnings whatever the filters are.

    Parameters
    ----------
    action : {"default", "error", "ignore", "always", "module", "once"}
        As for Python's `warnings` module.
    code : str
        A code such as ``"waveform.clipped"``, or its first part, ``"waveform"``, for all of those.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     sdla_xr.filter_warnings("ignore", "waveform.clipped")
    ...     sdla_xr.filter_warnings("error", "cdr")
    """
    warnings.filterwarnings(action, rf".* \[{re.escape(code)}(\.\w+)?\]$", SdlaWarning)
