"""The files that a link reads: found from its folder, read once, and checksummed."""

import glob
import hashlib
import re
import threading
from collections.abc import Callable, Hashable, Iterable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, TypeVar

import xarray as xr

from sdla_xr.core.diagnostics import WarningRecord, collect_warnings, issue_warning
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.parallel import map_in_threads
from sdla_xr.core.progress import progress_task
from sdla_xr.io.files import existing_file, natural_order, user_path

Value = TypeVar("Value")
# Bounds the memory of a long session. The oldest entry is dropped first.
MAX_CACHE_ENTRIES = 512
# A file is checksummed in parts of this size, so that a long one shows progress.
_CHECKSUM_BYTES = 2**22


class FileCache:
    """Shared by a link and its changed copies, so that changing one block re-reads no other."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._entries: dict[Hashable, tuple[Any, list[WarningRecord]]] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def __reduce__(self) -> tuple[Callable[[Path], "FileCache"], tuple[Path]]:
        """Pickle only the folder: another process reads the files again, once for all tasks."""
        return _cache_of_process, (self.folder,)

    def path(self, name: str) -> Path:
        """Return the path of a file that the link names."""
        path = self.folder / user_path(name)
        # A link file written on Windows still works elsewhere.
        return path if path.exists() or "\\" not in name else self.folder / name.replace("\\", "/")

    def is_glob(self, name: str) -> bool:
        """Return whether `name` has wildcards, and is not itself the name of a file."""
        return bool(re.search(r"[*?[]", name)) and not self.path(name).exists()

    def expand_glob(self, pattern: str) -> list[Path]:
        """Return the files that match, with the numbers in their names in rising order."""
        pattern = str(user_path(pattern.replace("\\", "/")))
        names = glob.glob(pattern, root_dir=self.folder, recursive=True)  # noqa: PTH207
        if not names:
            raise SdlaError(
                f"no file in {self.folder.resolve()} matches {pattern!r}", code="file.not_found"
            )
        return [self.folder / name for name in sorted(names, key=natural_order)]

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Return `make()`, which is called once for each key. Its warnings are issued each time."""
        # Sweep points on other threads wait for a block that they share, and do not build it too.
        with self._locks.setdefault(key, threading.Lock()):
            try:
                if (entry := self._entries.get(key)) is None:
                    with collect_warnings() as warnings:
                        entry = make(), warnings
                    for oldest in list(self._entries)[: -MAX_CACHE_ENTRIES + 1]:
                        self._entries.pop(oldest, None)
                    self._entries[key] = entry
            finally:
                self._locks.pop(key, None)
        value, warnings = entry
        for warning in warnings:
            issue_warning(warning)
        return value

    def file_key(self, path: Path) -> Hashable:
        """Return a cache key that changes when the file does."""
        status = existing_file(path).stat()
        return str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino

    def checksum(self, path: Path) -> str:
        """Return the line that `sha256sum` prints for the file."""
        name = path.relative_to(self.folder) if path.is_relative_to(self.folder) else path
        digest = self.get(("sha256", self.file_key(path)), partial(_sha256, path))
        return f"{digest}  {name.as_posix()}"

    def checksums(self, paths: Iterable[Path]) -> list[str]:
        """Return the `checksum` of each file, once."""
        return map_in_threads(self.checksum, dict.fromkeys(paths))


@lru_cache(maxsize=1)
def _cache_of_process(folder: Path) -> FileCache:
    return FileCache(folder)


def read_checksums(result: xr.DataTree) -> list[tuple[str, str]]:
    """Return the name and the digest of each input file that `result` lists."""
    lines = [line.partition("  ") for line in result.attrs.get("inputs", "").splitlines()]
    return [(name, digest) for digest, _, name in lines]


def _sha256(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file, progress_task("Checksum", path.stat().st_size) as advance:
        while part := file.read(_CHECKSUM_BYTES):
            digest.update(part)
            advance(len(part))
    return digest.hexdigest()
