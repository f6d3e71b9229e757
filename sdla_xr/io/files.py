"""Opening and replacing users' files, and the errors, warnings and choices that name them."""

import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from sdla_xr.core.diagnostics import Choice, WarningRecord
from sdla_xr.core.errors import SdlaError, nearest_word

PathLike = str | os.PathLike[str]

# Characters of a file's name that go into its temporary name, which must not grow too long.
_TEMPORARY_STEM_LENGTH = 40


def _place(file: object, line: int | None) -> str:
    return str(file) if line is None else f"{file}, line {line}"


def file_error(file: object, cause: str, *, code: str, line: int | None = None) -> SdlaError:
    """Return the error "file, line N: cause"."""
    return SdlaError(f"{_place(file, line)}: {cause}", code=code, place=str(file))


def unreadable_error(file: object, error: Exception) -> SdlaError:
    """Return the error for a file that the operating system could not read."""
    cause = getattr(error, "strerror", None) or error
    return file_error(file, f"cannot be read: {cause}", code="file.unreadable")


def file_warning(file: object, record: WarningRecord, line: int | None = None) -> WarningRecord:
    """Return `record` as "file, line N: message", with `file` and `line` among its values."""
    values = {"file": str(file)} | ({} if line is None else {"line": int(line)})
    return record.reworded(f"{_place(file, line)}: {record.message}", **values)


def file_choice(topic: str, file: Path, record: Choice | WarningRecord) -> Choice:
    """Return `record` as the choice "topic: file name: message"."""
    values = record.values | {"file": file.name}
    return Choice(record.code, f"{topic}: {file.name}: {record.message}", **values)


def skipped_file_choice(error: SdlaError) -> Choice:
    """Return the choice to leave out of a set the file that gave `error`."""
    return Choice("file.skipped", f"files: left out {error}", file=error.place, cause=error.code)


def natural_order(path: str | Path) -> list[Any]:
    """Return a sort key that puts lane2 before lane10: the name's text and numbers, in turn."""
    parts = re.split("([0-9]+)", str(path))
    return [int(part) if k % 2 else part for k, part in enumerate(parts)]


def user_path(path: PathLike) -> Path:
    """Return `path` with "~" expanded."""
    if not isinstance(path, str | os.PathLike):
        raise SdlaError(
            f"expected the path of a file, not a {type(path).__name__}", code="argument.type"
        )
    # Path.expanduser raises for a name such as "~$data.csv", which is no user's home.
    return Path(os.path.expanduser(path))  # noqa: PTH111


_read_check: ContextVar[Callable[[Path], None] | None] = ContextVar("read check", default=None)


@contextmanager
def restrict_reading(check: Callable[[Path], None]) -> Iterator[None]:
    """Call `check` with each file that is about to be read inside. It raises to refuse the file."""
    token = _read_check.set(check)
    try:
        yield
    finally:
        _read_check.reset(token)


def existing_file(path: PathLike) -> Path:
    """Return `path`, or raise an error that says why it cannot be read."""
    file = user_path(path)
    if check := _read_check.get():
        check(file)
    try:
        if file.is_dir():
            raise file_error(file, "this is a folder, not a file", code="file.unreadable")
        if not file.is_file():
            names = [p.name for p in file.parent.iterdir()] if file.parent.is_dir() else []
            near = nearest_word(file.name, names)
            hint = f" Did you mean {near!r}?" if near else ""
            raise file_error(file, f"no such file.{hint}", code="file.not_found")
        file.open("rb").close()
    except OSError as error:
        raise unreadable_error(file, error) from None
    return file


def read_head(file: Path, size: int) -> bytes:
    """Return the first `size` bytes of a file."""
    with file.open("rb") as stream:
        return stream.read(size)


def unwritable_error(file: object, cause: object) -> SdlaError:
    """Return the error for a file that could not be written."""
    return file_error(file, f"cannot be written: {cause}", code="file.unwritable")


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path beside `path` to write to; it replaces `path` only on success."""
    file = user_path(path)
    try:
        if not file.parent.is_dir():
            raise unwritable_error(file, f"there is no folder {file.parent}")
        if file.exists() and not file.is_file():
            kind = "a folder" if file.is_dir() else "a device or a pipe, not a file"
            raise unwritable_error(file, f"this is {kind}")
        target = Path(os.path.realpath(file)) if file.is_symlink() else file
        stem = file.stem[:_TEMPORARY_STEM_LENGTH]
        temporary = target.with_name(f".{stem}.{uuid.uuid4().hex[:8]}.partial{file.suffix}")
        try:
            yield temporary
            if os.name == "posix":  # on Windows, this would only make `temporary` read-only
                with suppress(OSError):  # the file may be new, or its disk may have no permissions
                    shutil.copymode(target, temporary)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise unwritable_error(file, error.strerror or error) from None
