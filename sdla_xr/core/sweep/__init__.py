"""Sweeps: the extra dimensions that every function carries from its inputs to its result.

`dimensions` lines up the labelled inputs, `mapping` runs a kernel at each sweep point, and
`results` gathers what the kernel returns into a Dataset.
"""

from sdla_xr.core.sweep.dimensions import (
    Number,
    ParameterSweep,
    Point,
    Sweep,
    as_sweep,
    rename_clashes,
)
from sdla_xr.core.sweep.mapping import SweepInput, broadcast_inputs, map_points, map_sweep
from sdla_xr.core.sweep.results import (
    LOCK_STATUS,
    PointResult,
    ResultLayout,
    ResultVariable,
    distinct_warnings,
    join_results,
    label_results,
    object_array,
    point_warnings,
    report_warnings,
)

__all__ = [
    "LOCK_STATUS",
    "Number",
    "ParameterSweep",
    "Point",
    "PointResult",
    "ResultLayout",
    "ResultVariable",
    "Sweep",
    "SweepInput",
    "as_sweep",
    "broadcast_inputs",
    "distinct_warnings",
    "join_results",
    "label_results",
    "map_points",
    "map_sweep",
    "object_array",
    "point_warnings",
    "rename_clashes",
    "report_warnings",
]
