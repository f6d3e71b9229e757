"""Saving the link of a dashboard beside the file that it came from, with that file's comments."""

from pathlib import Path
from typing import Any

from sdla_xr.core.errors import SdlaError
from sdla_xr.io.files import atomic_write
from sdla_xr.io.text import decode_text
from sdla_xr.link import Link, stages
from sdla_xr.link.config import LinkTables, toml
from sdla_xr.viz.dashboard.builder.folder import WorkFolder


def _content(path: Path | None) -> bytes | None:
    try:
        return path.read_bytes() if path else None
    except OSError:
        return None


class LinkSaver:
    """The file that was opened, the one that was last opened or saved, and its `tables`."""

    def __init__(self, opened: Link, folder: WorkFolder) -> None:
        self._folder, self.tables = folder, opened.tables
        name = Path(stages.file_name(opened)).name
        self._opened = self._own = folder.base / name if name else None
        self._opened_content = self._own_content = _content(self._opened)

    def offered_name(self, trusted: bool) -> str:
        """Return the name that a page offers. One without the secret offers a copy."""
        if trusted:
            return self._own.name if self._own else "link.toml"
        return f"{self._opened.stem if self._opened else 'link'}-edited.toml"

    def save(self, link: Link, name: str, *, overwrite: bool, trusted: bool) -> dict[str, Any]:
        """Write the link, or say that the file `exists` and needs `overwrite`."""
        has_folder = any(c in name for c in "/\\:")
        if has_folder or not (name.lower().endswith(".toml") and name.isprintable()):
            raise SdlaError(
                f"give a file name that ends in .toml, with no folder, not {name!r}",
                code="file.unwritable",
            )
        path = self._folder.base / name
        self._folder.check_writable(path, self._opened)
        content = _content(path)
        is_own = path == self._own and content == self._own_content
        if content is not None and not (overwrite or (trusted and is_own)):
            return {"exists": name, "keeps_comments": is_own}
        if toml.has_python_data(link.tables):
            link.save(path)  # it says why it cannot
        self._write(toml.plain_value(link.tables), path)
        self._own, self._own_content, self.tables = path, _content(path), link.tables
        return {"message": f"Saved {path}"}

    def _write(self, tables: dict[str, Any], path: Path) -> None:
        from sdla_xr.link.config.toml_update import update_text

        opened = self._opened_content or b""
        in_order = {key: tables[key] for key in LinkTables.model_fields if key in tables}
        text = update_text(decode_text(opened), in_order)
        with atomic_write(path) as temporary:
            temporary.write_text(text, "utf-8", newline="\r\n" if b"\r\n" in opened else "\n")
