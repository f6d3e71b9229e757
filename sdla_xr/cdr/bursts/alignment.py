"""Data against their strobe: reads and writes, the delay to the eye, preamble and postamble.

On a memory bus, a write has its strobe edges in the middle of the data eye, and a read has them on
the data edges. Positions are in samples of the data.
"""

from typing import NamedTuple

import numpy as np

from sdla_xr.cdr.bursts.edges import EDGE_BAND, OuterLevels
from sdla_xr.cdr.bursts.layout import DIRECTION_NAMES, READ, UNKNOWN, WRITE, BurstLayout
from sdla_xr.dsp.crossings import crossing_phasors
from sdla_xr.dsp.interpolation import interpolate

# A second kind of burst exists if one of them has edges whose phasors add up to this, which takes
# three edges that agree. One or two may have crossed by jitter.
_MIN_SECOND_KIND = 2.5
# Two well separated groups of phases settle in two rounds.
_GROUPING_ROUNDS = 3
# In UI after a tick: halfway from the edges of a read to those of a write.
_MAX_LAST_EDGE = 1 / 4

# A place in the bursts carries data if it shows both rising and falling edges. Random data fail to
# do so in this many bursts with a probability of 2 x 0.75^24 = 0.2 %.
MIN_BURSTS_FOR_AMBLES = 24
# Each kind of edge occurs in a quarter of the bursts. In less than this share, it is a glitch.
_MIN_EDGE_SHARE = 0.02
# In UI: how far outside the strobe's burst data are sought, and how long a preamble may be.
MAX_SKEW, MAX_AMBLE = 4, 9
# Of the swing. A line idles between the levels if it is nearer to the middle than this.
MAX_BETWEEN = 0.35


class StrobePhases(NamedTuple):
    """The direction of each burst, and by direction where the data edges lie after a tick.

    `phases` are in UI, from -0.5 to 0.5, and NaN for a direction that does not occur. `coherence`
    is the length of the mean phasor of all edges against those.
    """

    directions: np.ndarray
    phases: np.ndarray
    coherence: float

    @property
    def eye_delays(self) -> np.ndarray:
        """By direction, the UI from a tick to the middle of its symbol, from -0.25 to 0.75."""
        return (self.phases + 3 / 4) % 1 - 1 / 4


def find_directions(
    edges: np.ndarray, ticks: np.ndarray, layout: BurstLayout, ui: float
) -> StrobePhases:
    """Sort the bursts into reads and writes by the phase of the data `edges` against the `ticks`.

    The phases form one group or two. Of two, the one nearer to the ticks is the reads. A burst
    without edges belongs to the only group, or else to none.
    """
    following = np.searchsorted(ticks, edges)
    is_inside = ~np.r_[layout.begins, True][following]
    # A read's last edge may follow its last tick. The step to idle comes much later.
    since = (edges - ticks[following - 1]) / ui
    is_last = ~is_inside & (following > 0) & (since < _MAX_LAST_EDGE)
    phasors = np.r_[crossing_phasors(edges[is_inside], ticks), np.exp(2j * np.pi * since[is_last])]
    sums = np.zeros(layout.firsts.size, complex)
    np.add.at(sums, layout.numbers[np.r_[following[is_inside], following[is_last]] - 1], phasors)

    # Squaring maps two opposite groups onto one, and so gives the axis that they lie on.
    axis = np.exp(0.5j * np.angle(np.sum(sums**2)))
    means = np.array([axis, -axis])
    for _ in range(_GROUPING_ROUNDS):
        group = (sums[:, None] * means.conj()).real.argmax(axis=1)
        means = np.exp(1j * np.angle([sums[group == k].sum() for k in (0, 1)]))
    has_both = (means[0] * means[1].conj()).real < 0 and all(
        np.abs(sums[group == k]).max(initial=0) >= _MIN_SECOND_KIND for k in (0, 1)
    )
    if has_both:
        directions = np.where(group == means.real.argmax(), READ, WRITE) * (sums != 0)
    else:
        directions = np.full(sums.size, READ if sums.sum().real > 0 else WRITE)
    totals = np.array([sums[directions == k].sum() for k in range(len(DIRECTION_NAMES))])
    phases = np.where(totals != 0, np.angle(totals) / (2 * np.pi), np.nan)
    phases[UNKNOWN] = np.nan
    return StrobePhases(directions, phases, float(np.abs(totals).sum()) / max(phasors.size, 1))


def find_data_span(
    x: np.ndarray,
    levels: OuterLevels,
    centres: np.ndarray,
    layout: BurstLayout,
    chosen: np.ndarray,
    ui: float,
) -> tuple[int, int]:
    """Return by how many UI the data of the `chosen` bursts begin, and end, after their strobe.

    A line that leaves or returns to idle moves one way only, so the data are where edges of both
    kinds occur. This is (0, 0) if the bursts are too few or too much alike to tell.
    """
    if chosen.sum() < MIN_BURSTS_FOR_AMBLES:
        return 0, 0
    firsts, lasts = layout.firsts, layout.lasts
    half_idles = np.r_[np.inf, centres[firsts[1:]] - centres[lasts[:-1]], np.inf] / (2 * ui)
    inwards = np.arange(-MAX_SKEW, min(MAX_AMBLE + 1, np.median((lasts - firsts)[chosen])) + 1)
    offsets = []
    for ends, room, sign in ((firsts, half_idles[:-1], 1), (lasts, half_idles[1:], -1)):
        volts = levels.scaled(interpolate(x, centres[ends[chosen], None] + sign * ui * inwards))
        is_clear = (np.abs(volts) > EDGE_BAND) & (-inwards < room[chosen, None])
        steps = np.diff(np.where(is_clear, np.sign(volts), 0), axis=1)
        rarer = np.minimum((steps == 2).mean(axis=0), (steps == -2).mean(axis=0))
        carries_data = rarer > _MIN_EDGE_SHARE
        if carries_data.sum() < 2:
            return 0, 0
        offsets.append(sign * int(inwards[carries_data.argmax()]))
    return offsets[0], offsets[1]


def split_skew_and_ambles(begin: int, end: int) -> tuple[int, int, int]:
    """Return the skew, the preamble and the postamble, in UI, that `find_data_span` shows."""
    skew = min(begin, end, key=abs) if begin * end > 0 else 0
    return skew, max(begin - skew, 0), max(skew - end, 0)


def resting_level(x: np.ndarray, centres: np.ndarray, layout: BurstLayout, ui: float) -> float:
    """Return the median voltage in the middle of the idles; NaN if the record has none."""
    starts, stops = np.r_[0, centres[layout.lasts]], np.r_[centres[layout.firsts], x.size - 1]
    middles = ((starts + stops) / 2)[(stops - starts > 2 * ui) & (starts >= 0) & (stops < x.size)]
    return float(np.median(x[middles.astype(int)])) if middles.size else np.nan


def count_idle_ends(
    x: np.ndarray, levels: OuterLevels, centres: np.ndarray, layout: BurstLayout, level_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return how many symbols at each end of each burst rest at an idle level between levels."""
    is_idle = np.zeros(centres.size, bool)
    if level_count != 3 and abs(layout.idle_level - levels.middle) < MAX_BETWEEN * levels.swing:
        band = EDGE_BAND / (level_count - 1) * levels.swing
        is_idle = np.abs(interpolate(x, centres) - layout.idle_level) < band
    return layout.count_at_ends(is_idle)
