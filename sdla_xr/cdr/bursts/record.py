"""One record of bursts with its settings, and leaving symbols out of its clock."""

from typing import NamedTuple

import numpy as np

from sdla_xr.cdr.bursts import packet_clock
from sdla_xr.cdr.bursts.edges import (
    OuterLevels,
    find_outer_levels,
    is_full_edge,
    symbol_changes,
)
from sdla_xr.cdr.bursts.idles import Idles, find_idles
from sdla_xr.cdr.bursts.layout import (
    BurstLayout,
    within,
)
from sdla_xr.cdr.bursts.settings import BurstSettings
from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.cdr.recovered_clock import RecoveredClock
from sdla_xr.cdr.settings import ClockSettings
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.core.units import si


class NoBurstError(NoLockError):
    """A record holds no burst of the kind that is wanted. Other acquisitions may."""


class BurstRecord(NamedTuple):
    """One record of data, and the settings with which to clock it.

    It `may_cut_idle` if it is part of a longer one, so that a rest at an end lies between bursts.
    """

    x: np.ndarray
    axis: TimeAxis
    clock: ClockSettings
    bursts: BurstSettings
    symbol_rate: float | None = None
    level_count: int = 2
    may_cut_idle: bool = False

    @property
    def gate(self) -> np.ndarray | None:
        """The (start, stop) of each interval in which the user's gate is open."""
        if isinstance(self.bursts.gate, str):
            raise SdlaError(
                "bursts.gate: only a link takes a file's name; give read_waveform() of it",
                code="argument.type",
            )
        if self.bursts.gate is None:
            return None
        return (np.array(self.bursts.gate) - self.axis.start) / self.axis.step

    def find_levels(self) -> OuterLevels:
        """Return the outer levels of the data inside the gate."""
        x, gate = self.x, self.gate
        if gate is not None and not (x := x[within(np.arange(x.size), gate)]).size:
            raise NoBurstError(
                f"the gate is not open between {si(self.axis.start, 's')} and "
                f"{si(self.axis.last, 's')}, where the waveform lies"
            )
        return find_outer_levels(x, self.level_count)

    def find_edges(self, levels: OuterLevels, ui: float, count: int | None = None) -> np.ndarray:
        """Return the edges, or the first `count`, that are gated and run from level to level."""
        edges, gate = symbol_changes(self.x, levels, self.level_count, max_count=count), self.gate
        edges = edges if gate is None else edges[within(edges, gate)]
        return edges[is_full_edge(self.x, edges, levels, ui, self.level_count)]

    def find_idles(self, levels: OuterLevels, ui: float) -> Idles:
        """Return the stretches between the idles that the data themselves show."""
        settings = self.bursts
        return find_idles(
            self.x,
            levels,
            ui,
            self.level_count,
            termination=settings.termination,
            min_idle=settings.min_idle and settings.min_idle / (ui * self.axis.step),
            thorough=settings.is_expected,
        )


def with_symbols(clock: RecoveredClock, layout: BurstLayout, keep: np.ndarray) -> RecoveredClock:
    """Return the clock with only the symbols to `keep`, whose bursts are `layout`."""
    tracking = None if clock.tracking_centres is None else clock.tracking_centres[keep]
    return clock._replace(centres=clock.centres[keep], tracking_centres=tracking, bursts=layout)


def trim_bursts(
    clock: RecoveredClock, leading: np.ndarray | int, trailing: np.ndarray | int
) -> RecoveredClock:
    """Leave out so many symbols of preamble, and of postamble, from each burst."""
    assert clock.bursts
    layout, keep = clock.bursts.trim(leading, trailing)
    if not keep.any():
        raise NoBurstError("the bursts hold nothing but preamble and postamble")
    return with_symbols(clock, layout, keep)


def trim_unsettled(
    record: BurstRecord, levels: OuterLevels, clock: RecoveredClock, edges: np.ndarray
) -> RecoveredClock:
    """Leave out the symbols in which the line leaves idle or returns. They count as no preamble."""
    layout = clock.bursts
    assert layout
    ends = packet_clock.count_unsettled_ends(record.x, levels, clock.centres, layout, edges)
    keep = layout.trim(*ends)[1]
    return with_symbols(clock, layout.select(keep), keep)
