"""The result of clock recovery on one record, whatever the method."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sdla_xr.cdr.bursts.layout import BurstLayout
from sdla_xr.core.diagnostics import WarningRecord

if TYPE_CHECKING:
    from sdla_xr.cdr.prefilter import Prefilter


class RecoveredClock(NamedTuple):
    """A clock and the data edges that it follows. Positions are in samples from the first.

    Attributes
    ----------
    centres : ndarray
        Symbol k is sampled at `centres[k]`. The first and last may lie outside the record.
    ui : float
        The mean unit interval, in samples.
    edges : ndarray
        The positions of the edges that the clock follows. An external clock has none.
    edge_symbols : ndarray of int
        The number of the symbol that each edge begins.
    tie : ndarray
        The time interval error of each edge, in samples: positive if it comes after the clock's.
    pre_equalized : bool
        Whether the edges are those of a copy behind the CDR prefilter, and not the record's own.
    delay : float
        The seconds that were added to an external clock.
    settling_symbols : int
        The number of symbols that a PLL takes to forget how it started.
    locked : bool
        False if the data drift so far that the clock leaves the eye. `warning` then says where.
    warning : WarningRecord or None
        What the user must know about this clock.
    tracking_centres : ndarray or None
        Sampling positions that stay in the eye where `centres` do not, so that the symbols can
        still be read. See `pll.add_tracking_clock`.
    bursts : BurstLayout or None
        If the data come in bursts, `centres` skip the idle time, and this says where.
    prefilter : Prefilter or None
        The filter behind which the edges were counted, for the record's later segments.
    eye_offset : float
        The samples by which prefiltered edges were moved to the record's own eye.
    """

    centres: np.ndarray
    ui: float
    edges: np.ndarray = np.empty(0)
    edge_symbols: np.ndarray = np.empty(0, np.int64)
    tie: np.ndarray = np.empty(0)
    pre_equalized: bool = False
    delay: float = 0.0
    settling_symbols: int = 0
    locked: bool = True
    warning: WarningRecord | None = None
    tracking_centres: np.ndarray | None = None
    bursts: BurstLayout | None = None
    prefilter: "Prefilter | None" = None
    eye_offset: float = 0.0

    @property
    def span(self) -> tuple[float, float]:
        """The clock's positions at the first and last edge. Beyond them the line may be idle."""
        if not self.edges.size:
            return -np.inf, np.inf
        return self.edges[0] - self.tie[0], self.edges[-1] - self.tie[-1]


def symbols_within(centres: np.ndarray, start: float, stop: float) -> slice:
    """Return the symbols whose sampling positions lie in the samples from `start` up to `stop`."""
    first = np.searchsorted(centres, start)
    return slice(int(first), int(np.searchsorted(centres, stop - 1, side="right")))
