"""How many bursts a measurement holds, as figures that add up over chunks and acquisitions."""

from typing import NamedTuple, Self

import numpy as np

from sdla_xr.cdr.bursts.layout import READ, WRITE, BurstLayout
from sdla_xr.core.sweep import ResultLayout, ResultVariable


class BurstCounts(NamedTuple):
    """All bursts, the reads and the writes among them, and those that have their own clock."""

    burst_count: int = 0
    read_bursts: int = 0
    write_bursts: int = 0
    self_clocked_bursts: int = 0

    @classmethod
    def from_layout(cls, layout: BurstLayout | None, skips_first: bool = False) -> Self:
        """Count the bursts of one chunk; continuous data have none."""
        if layout is None:
            return cls()
        directions = layout.directions[layout.firsts[int(skips_first) :]]
        reads, writes = (int(np.sum(directions == kind)) for kind in (READ, WRITE))
        return cls(directions.size, reads, writes, directions.size * (layout.clock_parameters > 0))


def with_burst_counts(layout: ResultLayout) -> ResultLayout:
    """Return the layout with a variable for each count."""
    counts = dict.fromkeys(BurstCounts._fields, ResultVariable((), np.int64, 0))
    return layout._replace(variables={**layout.variables, **counts})
