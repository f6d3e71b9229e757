"""Link files as TOML: copying their tables, and writing them back."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.io.files import user_path

# What an archive's copy of the link shows in place of a network or a waveform.
FROM_PYTHON = "(given from Python)"
# Keys whose text names a file: directly, as a waveform, or as the short form of a part's table.
_FILE_KEYS = (
    {"file", "transfer", "measurement", "library", "ami", "impulse"}
    | {"a", "b", "diff", "waveform", "source", "tdt", "tdr", "incident"}
    | {"tx", "rx", "scope", "probe", "embed", "deembed"}
    | {"interposer", "response", "load", "simulation", "fext", "next"}
    | {"strobe", "gate", "reference"}
)
# Tables whose keys the user names, so that a key may look like one of `_FILE_KEYS` by chance.
_USER_KEYED_TABLES = ("test_points", "parameters", "limits", "parts")


def copy_tables(value: Any) -> Any:
    """Copy dicts, lists and arrays, and drop keys that are None. xarray objects are shared."""
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, Mapping) and not isinstance(value, xr.Dataset | xr.DataTree):
        return {key: copy_tables(item) for key, item in value.items() if item is not None}
    return [copy_tables(item) for item in value] if isinstance(value, list | tuple) else value


def _to_plain(value: Any, python_data: list[Any]) -> Any:
    """Return `value` in TOML's types. What has no such form is added to `python_data`."""
    if isinstance(value, dict):
        return {str(key): _to_plain(item, python_data) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _to_plain(value.tolist(), python_data)
    if isinstance(value, list):
        return [_to_plain(item, python_data) for item in value]
    if isinstance(value, os.PathLike):
        return Path(value).as_posix()
    if isinstance(value, str | int | float):
        return value
    python_data.append(value)
    return FROM_PYTHON


def plain_value(value: Any) -> Any:
    """Return a value in TOML's types, with `FROM_PYTHON` in place of what they cannot hold."""
    return _to_plain(value, [])


def has_python_data(tables: dict[str, Any]) -> bool:
    """Return whether the tables hold anything that TOML cannot, such as a network."""
    python_data: list[Any] = []
    _to_plain(tables, python_data)
    return bool(python_data)


def to_text(tables: dict[str, Any]) -> str:
    """Return the tables as TOML, with `FROM_PYTHON` in place of what it cannot hold."""
    import tomli_w

    return tomli_w.dumps(plain_value(tables))


def to_file_text(tables: dict[str, Any]) -> str:
    """Return the tables as TOML to edit. Blocks are written as `[[embed]]`, so more can follow."""
    import tomlkit

    return tomlkit.dumps(plain_value(tables))


def rebase_paths(value: Any, old: Path, new: Path, is_file: bool = False) -> Any:
    """Rewrite paths relative to the folder `old` so that they reach the same files from `new`."""
    if isinstance(value, dict):
        return _rebase_table(value, old, new)
    if isinstance(value, list):
        return [rebase_paths(item, old, new, is_file) for item in value]
    if not (is_file and isinstance(value, str | os.PathLike)) or user_path(value).is_absolute():
        return value
    return relative_name(old.resolve() / value, new)


def relative_name(path: Path, folder: Path) -> str:
    """Return the name by which a link file in `folder` reaches `path`."""
    try:
        return Path(os.path.relpath(path, folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.as_posix()


def _rebase_table(table: dict[str, Any], old: Path, new: Path) -> dict[str, Any]:
    if "resource" in table:  # its a and b are a scope's channels
        return table
    result = {
        key: item if key in _USER_KEYED_TABLES else rebase_paths(item, old, new, key in _FILE_KEYS)
        for key, item in table.items()
    }
    if str(table.get("parameters")).lower().endswith(".toml"):  # the file of [com]
        result["parameters"] = rebase_paths(table["parameters"], old, new, True)
    if "parts" in table:
        result["parts"] = {
            name: rebase_paths(part, old, new, True) for name, part in table["parts"].items()
        }
    return result
