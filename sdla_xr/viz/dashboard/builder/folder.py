"""The folder that bounds the files which the page can list, read and write."""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from functools import lru_cache
from pathlib import Path, PureWindowsPath
from typing import Any

from sdla_xr.core.errors import SdlaError
from sdla_xr.io.files import (
    natural_order,
    read_head,
    restrict_reading,
    unreadable_error,
    user_path,
)
from sdla_xr.io.waveform.hdf5 import HDF5_MAGIC, open_hdf5
from sdla_xr.link.config.plain_parts import KeyPath
from sdla_xr.link.config.toml import relative_name
from sdla_xr.viz.dashboard.builder.key_schema import walk_keys
from sdla_xr.viz.dashboard.builder.values import flatten

# A capture may be a folder of 100,000 records, which are chosen by their folder or by a pattern.
MAX_LISTED_FILES = 2000
_WILDCARD = re.compile(r"[*?[]")
# The extensions that are offered first, by the kind of file that a key takes.
_USUAL_SUFFIXES = {
    "network": r"[syzgh]\d+p|ts|nc|flt",
    "waveform": r"wfm|isf|trc|h5|bin|csv|tsv|txt|dat|npy|nc|raw|[fiu]\d+",
    "ami": "ami|ibs|ibis",
    "library": "so|dll|dylib",
    "parameters": "toml",
}
# Any other backend is the path of a native library, or of a file for one.
_VISA_BACKENDS = ("@py", "@ivi")


def _outside_error(name: object, cause: str = "is outside") -> SdlaError:
    return SdlaError(
        f"{str(name)!r} {cause} the folder in which the dashboard was started. Copy the file "
        "there, or start the dashboard in a folder above it",
        code="file.outside_folder",
    )


def _named_files(tables: dict[str, Any]) -> Iterator[tuple[KeyPath, str]]:
    """Yield each name of a file, a folder or a pattern, with its keys."""
    for keys, schema, value in walk_keys(tables):
        if "x-file" in schema.raw:
            yield from ((keys, name) for name in flatten(value) if name and isinstance(name, str))


@lru_cache(maxsize=MAX_LISTED_FILES)
def _refers_to_other_files(file: Path, _changed_ns: int) -> bool:
    """Return whether this is an HDF5 file with links to other files, or with its data in them."""
    if read_head(file, len(HDF5_MAGIC)) != HDF5_MAGIC:
        return False
    import h5py

    def is_external(name: str, link: object) -> bool | None:
        item = root[name] if isinstance(link, h5py.HardLink) else None
        is_stored_outside = isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)
        return True if is_stored_outside or isinstance(link, h5py.ExternalLink) else None

    with open_hdf5(file) as root:
        return bool(root.visititems_links(is_external))


class WorkFolder:
    """All under `root`, and what the `opened` tables name. Relative names start from `base`."""

    def __init__(self, root: Path, base: Path, opened: dict[str, Any]) -> None:
        self.root, self.base, self._opened = root.resolve(), base, opened
        self._opened_names = {name for _, name in _named_files(opened)}
        self._opened_files: set[Path] = set()

    def holds(self, path: Path) -> bool:
        """Return whether a path lies under the root, with all its symbolic links followed."""
        try:
            return Path(os.path.realpath(path)).is_relative_to(self.root)
        except (OSError, ValueError):
            return False

    def opening(self) -> AbstractContextManager[None]:
        """Let the opened link read any file inside, and let that file be read from then on."""
        return restrict_reading(self._allow)

    def reading(self) -> AbstractContextManager[None]:
        """Refuse to read any other file inside, such as one that another file names."""
        return restrict_reading(self._check_file)

    def _allow(self, file: Path) -> None:
        with suppress(ValueError):
            self._opened_files.add(Path(os.path.realpath(file)))

    def _check_file(self, file: Path) -> None:
        with suppress(ValueError):
            if Path(os.path.realpath(file)) in self._opened_files:
                return
        if not self.holds(file):
            raise _outside_error(file.name)
        with suppress(OSError):  # the reader says why it cannot be read
            if file.is_file() and _refers_to_other_files(file, file.stat().st_ctime_ns):
                raise _outside_error(file.name, "refers to other files, which may be outside")

    def refusals(
        self, tables: dict[str, Any], checked: dict[str, Any] | None = None
    ) -> dict[KeyPath, SdlaError]:
        """Return an error for each key that names what the page may not read.

        The names in the `checked` tables are passed over, as one may stand for many files.
        """
        found = dict(self._scope_refusals(tables.get("acquisition", {})))
        known = {name for _, name in _named_files(checked or {})}
        for keys, name in _named_files(tables):
            try:
                if name not in known:
                    self._check_name(name)
            except SdlaError as error:
                found[keys] = error
        return found

    def _scope_refusals(self, table: dict[str, Any]) -> Iterator[tuple[KeyPath, SdlaError]]:
        opened = self._opened.get("acquisition", {})
        if table.get("backend") not in (None, opened.get("backend"), *_VISA_BACKENDS):
            text = 'the page takes "@py" or "@ivi". Name any other library in the link file'
            yield ("acquisition", "backend"), SdlaError(text, code="file.outside_folder")
        resource = table.get("resource")
        if resource != opened.get("resource") and re.search(r"[/\\]", str(resource)):
            text = "this address holds a path. Name such a device in the link file"
            yield ("acquisition", "resource"), SdlaError(text, code="file.outside_folder")

    def _check_name(self, name: str) -> None:
        # The link tries a name as it is, and then with the slashes of Windows turned.
        spellings = dict.fromkeys([name, name.replace("\\", "/")])
        if name in self._opened_names:
            for path in (path for one in spellings for path in self._reach(one)):
                self._allow(path)
            return
        if not name.isprintable() or self._is_on_other_drive(name):
            raise _outside_error(name)
        for spelling in spellings:
            fixed, *rest = _WILDCARD.split(spelling, maxsplit=1)
            start = user_path(fixed + "*" if rest else fixed)
            # A wildcard can stand for any number of folders, so ".." behind it can lead anywhere.
            if not self.holds(self.base / start) or ".." in re.split(r"[/\\]", "".join(rest)):
                raise _outside_error(name)
            if not all(map(self.holds, self._reach(spelling))):
                raise _outside_error(name, "leads to files outside")

    def _is_on_other_drive(self, name: str) -> bool:
        """Go by the text alone, since looking at a network path would connect to its host."""
        drive = PureWindowsPath(name).drive
        return bool(drive) and drive.lower() != self.root.drive.lower()

    def _reach(self, name: str) -> Iterator[Path]:
        """Yield all that a name can stand for: itself, its matches, and the files in a folder."""
        path = user_path(name)
        yield self.base / path
        if _WILDCARD.search(name):
            matches = glob.iglob(str(path), root_dir=self.base, recursive=True)  # noqa: PTH207
            yield from (self.base / match for match in matches)
        with suppress(OSError):
            yield from (file for file in (self.base / path).iterdir() if file.is_file())

    def file_stamps(self, tables: dict[str, Any]) -> list[str]:
        """Return a text for each file that the tables name, which changes when the file does."""
        stamps = []
        for _, name in _named_files(tables):
            for spelling in dict.fromkeys([name, name.replace("\\", "/")]):
                for path in filter(os.path.isfile, self._reach(spelling)):
                    with suppress(OSError):
                        status = path.stat()
                        stamps.append(f"{path} {status.st_size} {status.st_mtime_ns}")
        return stamps

    def check_writable(self, path: Path, opened_file: Path | None) -> None:
        """Refuse to save a link through a symbolic link that leads out, unless it was opened so."""
        if path.is_symlink() and path != opened_file and not self.holds(path):
            raise _outside_error(path.name, "leads outside")

    def listing(self, folder: str | None, kind: str) -> dict[str, Any]:
        """List a folder under the root; by default the link's own. Hidden files are left out."""
        start = self.base if self.holds(self.base) else self.root
        path = start if folder is None else self.root / folder
        if self._is_on_other_drive(folder or "") or not self.holds(path):
            raise _outside_error(folder)
        path = path.resolve()
        try:
            found = [p for p in path.iterdir() if not p.name.startswith(".") and self.holds(p)]
        except OSError as error:
            raise unreadable_error(folder or path.name, error) from None
        found = [p for p in found if p.name.isprintable() and (p.is_dir() or p.is_file())]
        found.sort(key=lambda p: (not p.is_dir(), natural_order(p.name.lower())))
        return {
            "root": str(self.root),
            "steps": list(path.relative_to(self.root).parts),
            "value": relative_name(path, self.base),
            "entries": [self._entry(p, kind) for p in found[:MAX_LISTED_FILES]],
            "left_out": max(len(found) - MAX_LISTED_FILES, 0),
        }

    def _entry(self, path: Path, kind: str) -> dict[str, Any]:
        if path.is_dir():
            return {"name": path.name, "is_folder": True, "is_usual": True}
        value = relative_name(path, self.base)
        return {
            "name": path.name,
            "value": f"./{value}" if value.startswith("~") else value,
            "bytes": path.stat().st_size,
            "is_usual": bool(re.fullmatch(_USUAL_SUFFIXES.get(kind, ".*"), path.suffix[1:], re.I)),
        }
