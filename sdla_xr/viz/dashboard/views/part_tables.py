"""The tables of a link's parts: its filters, its receiver and its blocks."""

import numpy as np
import xarray as xr

from sdla_xr.core.units import si
from sdla_xr.link.check import check_network, check_physical
from sdla_xr.network.quality.ieee370 import quality
from sdla_xr.viz.dashboard.cards import TableCard, TableCell
from sdla_xr.viz.dashboard.results import DashboardResults
from sdla_xr.viz.dashboard.views.tables import RECEIVER_FIGURES, Cells, point_cell

_STATUS_BY_RATING = {"good": "pass", "acceptable": "", "inconclusive": "warn", "poor": "fail"}
# Frequency steps within this fraction of each other are even, but for a file's rounding.
_EVEN_STEP_TOLERANCE = 0.05


def _round(value: xr.DataArray, decimals: int) -> float:
    """Round, and never give -0."""
    return round(float(value), decimals) + 0


def filter_table(results: DashboardResults, filters: xr.Dataset) -> TableCard:
    """Return the delay and gains of the filters of one mode and one sweep point."""
    body: list[Cells] = []
    for point in filters["test_point"].values.tolist():
        one = filters.sel(test_point=point)
        gains = [f"{_round(one[name], 1):.1f} dB" for name in ("peak_gain", "noise_gain")]
        delay = si(_round(one["delay"], 13), "s")  # to 0.1 ps
        body.append([point_cell(results, point), one["plane"].item(), delay, *gains])
    return TableCard("", ["Test point", "Plane", "Delay", "Peak gain", "Noise gain"], body)


def receiver_table(receiver: xr.Dataset) -> TableCard:
    """Return the lock status and settings of the receiver at one sweep point."""
    locked = receiver["locked"].all()
    cells = {"Clock": "locked" if locked else f"no lock: {receiver['reason'].item()}"}
    for name, (title, unit) in RECEIVER_FIGURES.items():
        if name in receiver and not receiver[name].ndim and np.isfinite(receiver[name]):
            value = float(receiver[name]) + 0  # no "-0"
            cells[title] = si(value, unit, digits=7) if unit == "Bd" else f"{value:.3g} {unit}"
    return TableCard("", [*cells], [[*cells.values()]])


def quality_table(network: xr.Dataset, is_active: bool) -> TableCard:
    """Return a block's grid and IEEE 370 figures. An active one is rated only for causality."""
    f, figures = network["frequency"].values, quality(network)
    ohms = np.unique(np.round(network["z0"].values[np.isfinite(network["z0"].values)], 2))
    steps = np.diff(f)
    is_even = steps.size and np.ptp(steps) < _EVEN_STEP_TOLERANCE * steps.max()
    cells: dict[str, str | TableCell] = {
        "Frequencies": f"{si(f[0], 'Hz')} to {si(f[-1], 'Hz')}",
        "Points": f"{f.size:,}",
        "Time span": si(1 / steps.mean(), "s") if is_even else "uneven steps",
        "Reference": ", ".join(f"{z:g}" for z in ohms) + " Ω" if ohms.size <= 4 else "varies",
    }
    for name in ("causality", "passivity", "reciprocity"):
        text, rating = f"{float(figures[name]):.2f} %", str(figures[f"{name}_rating"].item())
        if is_active and name != "causality":
            cells[name.title()] = TableCell(text, detail="not required")
        else:
            cells[name.title()] = TableCell(text, _STATUS_BY_RATING[rating], rating)
    return TableCard("", [*cells], [[*cells.values()]], _quality_notes(network, is_active))


def _quality_notes(network: xr.Dataset, is_active: bool) -> list[str]:
    # The link has already resampled such a block, so its grid says nothing about the data.
    is_resampled = "path" in network.attrs and "source" not in network.attrs
    notes = ["As the link uses it, on one grid."] if is_resampled else []
    if not is_active:
        notes += map(str, check_physical(network) if is_resampled else check_network(network))
    return notes
