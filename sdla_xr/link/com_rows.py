"""The figures of a channel, such as COM, as report rows like those of `limits.verdict_rows`."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.link.config.com_table import COM

# The reported variables of each group, with their headings.
CHANNEL_FIGURES = {
    "com": {"com": "COM", "a_s": "A_s", "a_ni": "A_ni", "vec": "VEC", "insertion_loss": "loss"},
    "erl": {"erl": "ERL"},
    "icn": {"icn": "ICN"},
    "ild": {"fom_ild": "FOM_ILD"},
}


def sweep_points(data: xr.Dataset, name: str) -> list[tuple[dict[str, Any], xr.Dataset]]:
    """Return the labels and the data at each point of the variable `name`."""
    figure, points = data[name], []
    for index in np.ndindex(figure.shape):
        at = dict(zip(figure.dims, index, strict=True))
        labels = {str(dim): figure[dim].values.item(k) for dim, k in at.items()}
        points.append((labels, data.isel(at)))
    return points


def channel_rows(data: xr.Dataset, names: Iterable[str] = (COM,)) -> list[dict[str, Any]]:
    """Return a row for each figure at each sweep point. `<name>_min` and `_max` are its limits."""
    first, *others = names
    return [
        {"labels": {"test_point": COM, **labels}, **_row(point, name)}
        for labels, point in sweep_points(data, first)
        for name in (first, *others)
    ]


def _row(point: xr.Dataset, name: str) -> dict[str, Any]:
    value, unit = point[name].item(), point[name].attrs["units"]
    low, high = (point[k].item() if k in point else None for k in (f"{name}_min", f"{name}_max"))
    low = low if low != -np.inf else None
    limits = [
        f"{sign} {end:g} {unit}" for sign, end in ((">=", low), ("<=", high)) if end is not None
    ]
    passed = (low is None or value >= low) and (high is None or value <= high)
    reason = str(point["reason"].item()) if "reason" in point else ""
    return {
        "name": name,
        "value": value if np.isfinite(value) else None,
        "unit": unit,
        "min": low,
        "max": high,
        "limit": ", ".join(limits),
        "verdict": ("pass" if passed else "fail") if limits else "",
        "reason": "infinite" if np.isinf(value) else reason,
    }
