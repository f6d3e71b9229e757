"""Leaving out of a result what its link's `[keep]` does not ask for."""

from typing import get_args

import xarray as xr

from sdla_xr.core.errors import SdlaError, suggest
from sdla_xr.link.config import LinkTables
from sdla_xr.link.config.keep_table import KeepTable, PerEdgeArray
from sdla_xr.link.receiver import default_mode
from sdla_xr.link.strobe import STROBE

# Of the measurements: each long dimension, and the name that keeps the arrays along it.
# Setup and hold times, and the periods of a clock, go with the TIE.
_MEASURED_DIMS = {
    "edge": "tie",
    "strobe_edge": "tie",
    "cycle": "tie",
    "spectrum_bin": "tie_spectrum",
    "word": "words",
}


def needed_modes(tables: LinkTables, modes: list[str]) -> list[str]:
    """Return those of a link's `modes` that it keeps, equalizes or measures."""
    keep = tables.keep
    _check_modes(keep, modes)
    needed = {*(keep.modes or modes)} if keep.waveforms else set()
    for table in (tables.receiver, tables.measure):
        needed.add((table and table.mode) or default_mode(modes))
    # The error estimate has every mode, and a wrong mode's error lists those that there are.
    if tables.filters.error_estimate or not needed <= {*modes}:
        return modes
    return [mode for mode in modes if mode in needed]


def _check_modes(keep: KeepTable, modes: list[str]) -> None:
    for mode in keep.modes or ():
        if mode not in modes:
            raise SdlaError(
                f"keep.modes: this link has no mode {mode!r}. {suggest(mode, modes)}",
                code="link.no_mode",
                place="keep.modes",
            )


def select_kept(keep: KeepTable, groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Return the groups of a result with only what is kept. A group with nothing left goes."""
    groups = dict(groups)
    if keep.modes and "waveforms" in groups:
        modes = groups["waveforms"]["mode"].values.tolist()
        _check_modes(keep, modes)
        if (kept_modes := [mode for mode in modes if mode in keep.modes]) != modes:
            groups["waveforms"] = groups["waveforms"].sel(mode=kept_modes)
    if not keep.waveforms:
        for name in groups.keys() & {"waveforms", STROBE, "receiver"}:
            groups[name] = groups[name].drop_dims("time", errors="ignore")
    kept = get_args(PerEdgeArray) if keep.per_edge is True else keep.per_edge or ()
    dropped = [name for name in get_args(PerEdgeArray) if name not in kept]
    if "receiver" in groups:
        groups["receiver"] = groups["receiver"].drop_vars(dropped, errors="ignore")
    if "measurements" in groups:
        dims = [dim for dim, name in _MEASURED_DIMS.items() if name in dropped]
        groups["measurements"] = groups["measurements"].drop_dims(dims, errors="ignore")
    return {name: group for name, group in groups.items() if group.data_vars}
