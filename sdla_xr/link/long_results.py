"""Computing the figures of a lazy result, while its arrays for each edge stay lazy."""

import xarray as xr

from sdla_xr.core.progress import compute_with_progress

# Above this, a lazy variable holds a value for each edge or symbol of a long record, and comes
# from a temporary file. Everything else is small, and may be costly to compute twice.
MAX_COMPUTED_BYTES = 2**27


def compute_short_variables(groups: list[xr.Dataset]) -> list[xr.Dataset]:
    """Return `groups` with every variable in memory that is not too long for that."""
    short = [
        {name: v for name, v in group.variables.items() if v.nbytes <= MAX_COMPUTED_BYTES}
        for group in groups
    ]
    lazy = [{name: v.data for name, v in each.items() if v.chunks} for each in short]
    (computed,) = compute_with_progress("Measuring", lazy)
    groups = [group.copy() for group in groups]
    for group, values in zip(groups, computed, strict=True):
        for name, data in values.items():
            group.variables[name].data = data
    return groups
