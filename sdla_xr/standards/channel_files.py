"""Sets of channel files: which belong together, and a figure for each along `channel`."""

import glob
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from sdla_xr.core.diagnostics import (
    WarningRecord,
    choice_attrs,
    collect_warnings,
    issue_warning,
    read_choices,
    warn,
)
from sdla_xr.core.sweep import Sweep, rename_clashes
from sdla_xr.io.files import user_path
from sdla_xr.io.touchstone.read_many import find_files, label_by_name

# In the name of an aggressor's file, this stands for the name of each channel.
CHANNEL_NAME = "{}"
_CROSSTALK_NAME = re.compile(r"(?<![a-z])[fn]ext(?![a-z])", re.I)


def is_file_set(source: object) -> bool:
    """Return whether `source` is a folder, or a pattern with wildcards."""
    if not isinstance(source, str | os.PathLike):
        return False
    path = user_path(source)
    return path.is_dir() or (not path.exists() and bool(re.search(r"[*?[]", str(path))))


def as_sources(given: Any) -> list[Any]:
    """Return no aggressor, one, or several as a list."""
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def map_channels(figure: Callable[..., xr.Dataset], thrus: Any, **aggressors: Any) -> xr.Dataset:
    """Call `figure(thru, **aggressors)` for each file of a set, through dask's scheduler.

    Each channel keeps its own frequencies and port order, and may have its own aggressors.
    """
    import dask

    files = find_files(thrus)
    kept = _without_crosstalk(files)
    if len(kept) < len(files) and aggressors and not any(map(as_sources, aggressors.values())):
        warn(
            "com.crosstalk_files",
            f"{thrus}: {len(files) - len(kept)} files are named as crosstalk and are left out. To "
            'use them, give patterns such as "set/*_THRU.s4p" and fext="set/{}_FEXT*.s4p"',
        )
    channels = _name_channels(thrus, kept)
    tasks = []
    for name, file in channels.items():
        own = {kind: _own_aggressors(given, name) for kind, given in aggressors.items()}
        tasks.append(dask.delayed(_ChannelTask(figure, file.absolute(), own), traverse=False)())
    results, warnings = zip(*dask.compute(*tasks), strict=True)
    names = xr.DataArray(list(channels), {"channel": list(channels)}, "channel")
    sweep = Sweep({"the channels": names})
    for record in sweep.summarize(warnings):
        issue_warning(record)
    choices = sweep.summarize([read_choices(result) for result in results])
    parts = [rename_clashes(result, ["channel"]) for result in results]
    if any("aggressor" in part.dims for part in parts):
        none = names.values[:0]
        parts = [p if "aggressor" in p.dims else p.assign_coords(aggressor=none) for p in parts]
    joined = xr.concat(parts, names, "all", "minimal", "override", join="outer")
    return joined.assign_attrs(choice_attrs(choices))


def _without_crosstalk(files: list[Path]) -> list[Path]:
    """A folder often holds the crosstalk too. A pattern may be meant to match such a name."""
    return [file for file in files if not _CROSSTALK_NAME.search(file.stem)] or files


def list_channel_files(thrus: str, aggressors: list[str]) -> list[Path]:
    """Return every file that is read for this channel or set of channels, and its aggressors."""
    files, sources = find_files(thrus), aggressors
    if is_file_set(thrus):
        files = _without_crosstalk(files)
        with collect_warnings(quiet=True):
            names = _name_channels(thrus, files)
            sources = [one for name in names for one in _own_aggressors(aggressors, name)]
    return files + [file for source in sources for file in find_files(source)]


class _ChannelTask:
    """One channel's work. It returns its warnings, which a dask worker could not show."""

    def __init__(
        self, figure: Callable[..., xr.Dataset], thru: Path, aggressors: Mapping[str, Any]
    ) -> None:
        self.figure, self.thru, self.aggressors = figure, thru, aggressors

    def __call__(self) -> tuple[xr.Dataset, list[WarningRecord]]:
        with collect_warnings(quiet=True) as warnings:
            return self.figure(self.thru, **self.aggressors), warnings


def _name_channels(thrus: Any, files: list[Path]) -> dict[str, Path]:
    """Name each file by what a lone * matched, or else as `read_touchstones` does."""
    before, star, after = user_path(thrus).as_posix().partition("*")
    if not star or re.search(r"[*?[]", before + after):
        return {str(name): file for name, file in label_by_name(files).items()}
    return {file.as_posix().removeprefix(before).removesuffix(after): file for file in files}


def _own_aggressors(given: Any, name: str) -> list[Any]:
    """Return one channel's aggressors. A pattern with its name may match none."""
    own: list[Any] = []
    for source in as_sources(given):
        if not isinstance(source, str | os.PathLike):
            own.append(source)
        elif CHANNEL_NAME not in (text := str(user_path(source).absolute())):
            own.append(text)
        elif not is_file_set(text):
            own.append(text.replace(CHANNEL_NAME, name))
        elif glob.glob(pattern := text.replace(CHANNEL_NAME, glob.escape(name))):  # noqa: PTH207
            own.append(pattern)
        else:
            warn("com.crosstalk_files", f"{name}: no file matches {pattern}, so it has none")
    return own
