"""Finding the idles of data that have no strobe. Positions are in samples.

An idle between the levels is a voltage at which the line stays for long or not at all. A level, be
it of PAM4, of an emphasis or of ISI, is also held for single symbols. Loss can leave lone
symbols at the middle too, but the stays of data become rarer with each UI, and idles do not.

An idle at a level is a run that data would not make: it is too long, or it is no whole number of
UI. Any other run keeps the clock's phase, so taking it as data does no harm to a measurement.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from sdla_xr.cdr.bursts.alignment import MAX_BETWEEN
from sdla_xr.cdr.bursts.edges import EDGE_BAND, OuterLevels, symbol_changes
from sdla_xr.cdr.bursts.layout import within
from sdla_xr.dsp.crossings import find_crossings
from sdla_xr.dsp.decimation import block_sums
from sdla_xr.dsp.prbs import POLYNOMIALS
from sdla_xr.dsp.subsample import subsample

# The search runs on means of blocks, 4 to 8 for each UI, which is quicker and lowers the noise.
_SEARCH_SAMPLES_PER_UI = 4
# Of the swing, each way: how near to its level an idle stays. It is less where a level is near.
_MAX_IDLE_BAND = 0.18
# The idle level is the most common value, in bins of this share of the swing, among this many.
_LEVEL_BIN, _LEVEL_SAMPLES = 0.05, 4096
# In UI within the band. An edge passes through in less than the first, and an idle of 2 UI stays
# for the second. What lies between is a single symbol at that voltage.
_MAX_PASSAGE, MIN_IDLE = 0.7, 1.5
# A level of random data is held for one or two symbols at least as often as for longer.
_MAX_SINGLES_PER_IDLE = 0.25
# In UI. Shorter stays are idles only if all are so, and as rare as the mark of 2 UI that ends a USB
# packet: one in so many edges. ISI on a short pattern can make common ones.
_MAX_MARK, _MIN_EDGES_PER_MARK = 2.4, 12
# Random data enter an idle, and leave it, on each side half the time. Less than this is a pattern.
_MIN_SIDE_SHARE = 0.15
# Loss can flatten 1010 into what looks like an idle, but then no runs are one UI long, as half of
# those of random data are. In a PRBS that lasts 31 UI at most, so a longer stay is always an idle.
_MIN_SINGLE_RUN_SHARE, MIN_SURE_IDLE = 0.15, 40
# In UI. The step into or out of an idle may cross the threshold this far from it, off the clock.
_STEP_REACH = 0.75

# In UI. Test patterns and line codes have shorter runs: 31 in PRBS31, 66 in 64b/66b.
MAX_DATA_RUN = 128
# In UI. Once the line is known to idle at a level, longer runs there are idles unless the other
# level has them too. USB has runs of up to 7.
_MAX_CODED_RUN = 7.5
# The clock's phase steps in a run that is this many standard deviations, and at least so many UI,
# from a whole number of UI. It may step in one that is half as many deviations away.
_STEP_DEVIATIONS, _MIN_STEP = 6, 0.15
# Such runs show idles if there are this many, and ten times as many at one level as at the other.
# An edge that is out of place spoils a run at each level.
_MIN_STEPS, _MAX_STEPS_AT_OTHER_LEVEL = 2, 0.1
# In UI. Shorter runs show the jitter, and a longer one may be an idle.
_MAX_SHORT_RUN = 2.5
# The standard deviation of a Gaussian, over its median absolute deviation.
_MAD_TO_SIGMA = 1.4826
# Short idles that keep the phase make long runs more common at one level. They are sought from
# just above the runs of 8b/10b, and must be 4 to 1 with this probability of being chance.
_MIN_COUNTED_IDLE, _MIN_IMBALANCE, _FALSE_ALARM = 6, 4, 1e-6
# A long run at the idle level is data if random data would give it more often than this.
_CHANCE_RUN = 1e-3
# A run that has the same so many runs on each side as another is a repeat of a pattern.
_CONTEXT_RUNS = 3
# In UI. So far before the first full edge of a burst, a crossing is taken as its data.
_WEAK_END_REACH = 24
# So many runs are enough to tell whether most of them are still.
_JUDGED_RUNS = 64
# A PRBS is recognized from this many runs.
_PRBS_RUNS = 512


class Idles(NamedTuple):
    """The (start, stop) of each stretch between idles, and the volts at which the line rests.

    Unless `is_sure`, the idles are only runs that are no whole number of UI, as jitter makes too.
    """

    bursts: np.ndarray
    level: float
    is_sure: bool


def find_idles(
    x: np.ndarray,
    levels: OuterLevels,
    ui: float,
    level_count: int,
    *,
    termination: float | None = None,
    min_idle: float | None = None,
    thorough: bool = False,
) -> Idles:
    """Return the bursts of a record. Continuous data are one burst.

    `termination` is the idle level in volts, and `min_idle` the shortest idle in UI. `thorough`
    also seeks short idles at a level that keep the clock's phase.
    """
    factor = max(int(ui / _SEARCH_SAMPLES_PER_UI), 1)
    if factor > 1:
        y = block_sums(x, factor)[0] - np.float32(factor * (levels.middle - float(x[0])))
    else:
        y = (x - x.dtype.type(levels.middle)).astype(np.float32, copy=False)
    ui /= factor
    y *= np.float32(1 / (factor * levels.swing))
    edges = symbol_changes(y, OuterLevels(0.0, 1.0), level_count, "line")

    stated = None if termination is None else float(levels.scaled(np.asarray(termination)))
    stays, level = _idles_between_levels(y, edges, ui, level_count, stated, min_idle)
    if stays.size:
        edges = edges[~within(edges, stays + _STEP_REACH * ui * np.array([-1, 1]))]
        # The edges and the ends of the stays cut the record into runs.
        cuts = np.unique(np.r_[0, edges, stays.ravel(), y.size - 1])
        is_stay = within((cuts[1:] + cuts[:-1]) / 2, stays)
        is_timed = ~np.convolve(is_stay, np.ones(3, bool), "same") if is_stay.size > 2 else ~is_stay
    else:
        cuts, is_stay = np.r_[0, edges, y.size - 1], np.zeros(edges.size + 1, bool)
        is_timed = ~is_stay
    is_timed[[0, -1]] = False
    volts = y[((cuts[1:] + cuts[:-1]) / 2).astype(np.intp)]
    runs = _Runs(np.where(is_stay, 0, np.diff(cuts) / ui), volts > 0, is_timed)
    unbroken = cache(partial(_unbroken_lengths, y, cuts, ui))
    is_parked = ~is_stay & _idles_at_a_level(runs, unbroken, min_idle, thorough and not stays.size)
    if is_parked.any() and min_idle is None and not _has_single_runs(edges, stays, ui):
        is_parked &= not _hide_symbols(y, np.c_[cuts[:-1], cuts[1:]][is_parked])
    if is_parked.any() and not stays.size:
        level = float(np.median(volts[is_parked]))

    is_data = np.r_[False, ~(is_stay | is_parked), False]
    bursts = cuts[np.flatnonzero(is_data[1:] != is_data[:-1])].reshape(-1, 2)
    # What is cut off by an end of the record, and has no edge, is more likely an idle.
    is_stub = ~np.diff(np.searchsorted(edges, bursts + np.array([0.5, -0.5])))[:, 0].astype(bool)
    is_stub &= (bursts[:, 0] == 0) | (bursts[:, 1] == y.size - 1)
    bursts = bursts[(np.diff(bursts)[:, 0] > _MAX_PASSAGE * ui) & ~is_stub]
    if is_parked.any() and not stays.size and level_count == 2:
        bursts = _with_weak_ends(y, bursts, ui)
    is_sure = thorough or bool(stays.size or (runs.lengths[1:-1] > MAX_DATA_RUN).any())
    if thorough and not stays.size and min_idle is None:
        is_sure = bool((runs.lengths > MAX_DATA_RUN).any() or _surplus_runs(runs).any())
    volts = levels.middle + level * levels.swing
    return Idles(bursts * factor + (factor - 1) / 2, volts, is_sure)


def _hide_symbols(y: np.ndarray, runs: np.ndarray) -> bool:
    """Return whether most of these (start, stop) hold symbols that loss keeps from the threshold.

    An idle is still. It is judged in its middle half, away from the tails of the bursts.
    """
    found = []
    for start, stop in runs[subsample(np.arange(len(runs)), _JUDGED_RUNS)]:
        quarter = (stop - start) / 4
        sizes = np.abs(y[int(start + quarter) : int(stop - quarter) + 1])
        least, usual, largest = np.quantile(sizes, [0, 0.5, 1])
        # Noise reaches as far outwards, and a symbol only towards the threshold.
        found.append(usual - least > max(_MAX_IDLE_BAND, largest - usual))
    return 2 * sum(found) >= len(found)


def _with_weak_ends(y: np.ndarray, bursts: np.ndarray, ui: float) -> np.ndarray:
    """Start bursts at lone symbols that ISI from an idle at a level keeps near the threshold."""
    crossings = np.r_[find_crossings(y, 0.0, "line").positions, np.inf]
    starts, stops = bursts.T
    gaps = starts - np.r_[-np.inf, stops[:-1]]
    reach = np.minimum(_WEAK_END_REACH * ui, gaps / 2)
    return np.c_[np.minimum(starts, crossings[np.searchsorted(crossings, starts - reach)]), stops]


def _idles_between_levels(
    y: np.ndarray,
    edges: np.ndarray,
    ui: float,
    level_count: int,
    stated: float | None,
    min_idle: float | None,
) -> tuple[np.ndarray, float]:
    """Return the (start, stop) of each idle between the levels of `y`, and the idle level."""
    if level_count == 3:  # the middle is a level
        return np.empty((0, 2)), np.nan
    for level in _resting_levels(y, ui, level_count) if stated is None else [stated]:
        if abs(level) >= MAX_BETWEEN:
            continue
        nearest = np.abs(np.linspace(-0.5, 0.5, level_count) - level).min()
        band = min(_MAX_IDLE_BAND, nearest / 2)
        shortest = MIN_IDLE if min_idle is None else min_idle - 1 / 2
        stays = _stays(y, level, band, min(shortest, _MAX_PASSAGE) * ui)
        is_central = abs(level) < _MAX_IDLE_BAND / 2
        is_shown = _are_idles(stays, edges, ui, level_count) and (
            is_central or not _is_emphasis(y, level, band, ui)
        )
        if stated is None and min_idle is None and not is_shown:
            shortest = _shortest_beyond_data(y, stays, edges, ui, band) if is_central else np.inf
        is_idle = np.diff(stays)[:, 0] >= shortest * ui
        if stated is None and min_idle is None and is_shown:
            is_idle &= ~_are_weak_symbols(y, stays, ui, band)
        if is_idle.any():
            return stays[is_idle], float(np.median(y[stays[is_idle].mean(axis=1).astype(np.intp)]))
    return np.empty((0, 2)), np.nan


def _resting_levels(y: np.ndarray, ui: float, level_count: int) -> list[float]:
    """Return where between its outer levels `y` stays for a UI: most often, and near the middle."""
    z = y[:: max(round(ui / 2), 1)]
    is_between = np.abs(z) < MAX_BETWEEN
    flat = np.flatnonzero(is_between[:-2] & is_between[1:-1] & is_between[2:])
    flat = flat[np.abs(z[flat + 2] - z[flat]) < _MAX_IDLE_BAND / 2]
    values = z[flat + 1]
    central = values[np.abs(values) < _MAX_IDLE_BAND / (level_count - 1)]
    found = [float(np.median(central))] if central.size else []
    if level_count == 2 and central.size < values.size:
        values = subsample(values, _LEVEL_SAMPLES)
        bins = np.rint((values + MAX_BETWEEN) / _LEVEL_BIN).astype(np.intp)
        common = np.abs(bins - np.bincount(bins).argmax()) <= 1
        found.insert(0, float(np.median(values[common])))
    return found


def _stays(y: np.ndarray, level: float, band: float, shortest: float) -> np.ndarray:
    """Return the (start, stop) of each stretch in which `y` is within `band` of `level`.

    Those of fewer than `shortest` samples are left out.
    """
    count = max(math.ceil(shortest), 1)
    is_near = (y > level - band) & (y < level + band)
    # Where so many samples in a row begin, with a blank on each side.
    is_run = np.zeros(max(y.size - count + 1, 0) + 2, bool)
    is_run[1:-1] = is_near[: is_run.size - 2]
    for lag in range(1, count):
        is_run[1:-1] &= is_near[lag : lag + is_run.size - 2]
    ends = np.flatnonzero(is_run[1:] != is_run[:-1]).reshape(-1, 2)
    return (ends + np.array([-0.5, count - 1.5])).clip(0, y.size - 1)


def _are_idles(stays: np.ndarray, edges: np.ndarray, ui: float, level_count: int) -> bool:
    """Return whether the `stays` at one voltage are idles, and not symbols of the data."""
    lengths = np.diff(stays)[:, 0] / ui
    singles, marks, idles = np.histogram(lengths, [_MAX_PASSAGE, MIN_IDLE, _MAX_MARK, np.inf])[0]
    may_be_marks = level_count == 2 and edges.size >= _MIN_EDGES_PER_MARK * marks
    are_marks = may_be_marks and singles + idles < _MAX_SINGLES_PER_IDLE * marks
    if not (are_marks or singles + marks < _MAX_SINGLES_PER_IDLE * idles):
        return False
    return _has_single_runs(edges, stays[lengths > _MAX_PASSAGE], ui)


def _are_weak_symbols(y: np.ndarray, stays: np.ndarray, ui: float, band: float) -> np.ndarray:
    """Return which `stays` are a weak lone symbol with its two edges, though as long as an idle.

    Where data make more brief stays than there are of 2 UI, one of those must show that it is an
    idle: the line must not turn round within it, at the far side of the band.
    """
    lengths, is_weak = np.diff(stays)[:, 0] / ui, np.zeros(len(stays), bool)
    marks = np.flatnonzero((lengths >= MIN_IDLE) & (lengths < _MAX_MARK))
    if 0 < marks.size < np.count_nonzero(lengths < MIN_IDLE):
        around = stays[marks].mean(axis=1)[:, None] + np.array([-0.5, 0, 0.5]) * ui
        before, middle, after = y[np.rint(around).astype(np.intp)].T
        is_weak[marks] = np.abs(middle - (before + after) / 2) > band / 2
    return is_weak


def _shortest_beyond_data(
    y: np.ndarray, stays: np.ndarray, edges: np.ndarray, ui: float, band: float
) -> float:
    """Return the UI from which `stays` at the middle are idles, where data make brief ones too.

    At most half of the stays of data go on for another UI. Those beyond the length at which the
    counts stop falling are idles if a binomial test rejects that, and if the line is still in them.
    """
    lengths = np.rint(np.diff(stays)[:, 0] / ui).clip(0, MIN_SURE_IDLE).astype(np.intp)
    counts = np.bincount(lengths, minlength=MIN_SURE_IDLE + 3)
    rarest = 2 + int(np.argmax(np.diff(counts[2:]) >= 0))
    lasting = counts[::-1].cumsum()[::-1][rarest:]
    idles = stays[lengths > rarest]
    # A short pattern repeats its longest stay, but has more of the shorter ones.
    if not counts[2 : rarest + 1].sum() < len(idles) <= edges.size / _MIN_EDGES_PER_MARK:
        return MIN_SURE_IDLE
    chance = special.bdtrc(lasting[1:] - 1, lasting[0], 0.5 ** np.arange(1, lasting.size)).min()
    if np.median(np.diff(idles)) < _MAX_CODED_RUN * ui:
        # Emphasis can settle such runs at the middle. The repeats of a pattern count once.
        spacings = np.rint(np.diff(idles[:, 0], prepend=0) / ui)
        chance **= np.count_nonzero(np.diff(np.sort(spacings)) > 1) / len(idles)
    # A flattened 1010 still swings from one symbol to the next, at one of two phases.
    around = idles.mean(axis=1)[:, None] + np.array([-0.75, -0.25, 0.25, 0.75]) * ui
    ripple = np.median(np.ptp(y[np.rint(around).astype(np.intp)], axis=1))
    is_shown = chance < _FALSE_ALARM and ripple < band and _has_single_runs(edges, idles, ui)
    return rarest + 1 / 2 if is_shown else MIN_SURE_IDLE


def _has_single_runs(edges: np.ndarray, stays: np.ndarray, ui: float) -> bool:
    """Return whether runs of one UI are common outside the `stays`, so that 1010 is not flat."""
    is_clear = ~within(edges, stays) if stays.size else np.ones(edges.size, bool)
    runs = np.diff(edges)[is_clear[1:] & is_clear[:-1]] / ui
    return bool(np.count_nonzero(np.rint(runs) == 1) > _MIN_SINGLE_RUN_SHARE * runs.size)


def _is_emphasis(y: np.ndarray, level: float, band: float, ui: float) -> bool:
    """Return whether the stays at a `level` off the middle are where runs of data settle to.

    Such a level has a mirror image, or in a short pattern is always entered and left the same way.
    """
    stays = (_stays(y, side * level, min(band, abs(level)), MIN_IDLE * ui) for side in (1, -1))
    own, mirrored = (each[np.diff(each)[:, 0] >= MIN_IDLE * ui] for each in stays)
    if len(mirrored) >= _MAX_SINGLES_PER_IDLE * len(own):
        return True
    around = (own + np.array([-0.5, 0.5]) * ui).clip(0, y.size - 1).astype(np.intp)
    from_above = (y[around] > level).mean(axis=0)
    is_varied = np.minimum(from_above, 1 - from_above).min() > _MIN_SIDE_SHARE
    return bool(np.median(np.diff(own)) < (_MAX_MARK if is_varied else _MAX_CODED_RUN) * ui)


class _Runs(NamedTuple):
    """The `lengths` of runs in UI, their level, and whether an edge lies at both of their ends."""

    lengths: np.ndarray
    is_high: np.ndarray
    is_timed: np.ndarray


def _idles_at_a_level(
    runs: _Runs, unbroken: Callable[[], np.ndarray], min_idle: float | None, thorough: bool
) -> np.ndarray:
    """Return which runs are idles. `unbroken` gives `_unbroken_lengths`, which few records need."""
    lengths = runs.lengths
    if min_idle is not None:
        is_long = lengths >= min_idle - 1 / 2
        high, low = (lengths[is_long & (runs.is_high == side)].sum() for side in (True, False))
        return (is_long & (runs.is_high == (high > low))) | (lengths > MAX_DATA_RUN)
    is_idle = (lengths > MAX_DATA_RUN) | _phase_steps(runs)
    if thorough and not is_idle[1:-1].any():
        is_idle |= _surplus_runs(runs)
    for side in np.unique(runs.is_high[1:-1][is_idle[1:-1]]):
        others = lengths[(runs.is_high != side) & ~is_idle & runs.is_timed]
        longest = max(np.max(others, initial=0) + 3 / 2, _MAX_CODED_RUN)
        is_long = (runs.is_high == side) & (lengths > longest) & ~is_idle
        if is_long.any():
            is_long &= unbroken() > longest
        is_idle |= is_long & ~_may_be_data(lengths, is_long, longest, others.size)
    return is_idle


def _unbroken_lengths(y: np.ndarray, cuts: np.ndarray, ui: float) -> np.ndarray:
    """Return the UI of each run's longest part that has no weak lone symbol in it."""
    dips = _stays(y, 0, EDGE_BAND, 1)
    is_edge = np.diff(np.searchsorted(cuts, dips + np.array([-1, 1])))[:, 0] > 0
    finer = np.sort(np.r_[cuts, dips[~is_edge].mean(axis=1)])
    return np.maximum.reduceat(np.diff(finer), np.searchsorted(finer, cuts[:-1])) / ui


def _may_be_data(
    lengths: np.ndarray, is_long: np.ndarray, longest: float, count: int
) -> np.ndarray:
    """Return which runs beyond `longest` could be among `count` runs of random data, by chance."""
    by_chance = count * 2.0 ** (1 - np.rint(lengths))
    may_be = (by_chance > _CHANCE_RUN) & (np.abs(lengths - np.rint(lengths)) < 2 * _MIN_STEP)
    # The repeats of a pattern are one draw of chance, so runs among the same neighbours count once.
    around = np.flatnonzero(may_be & is_long)[:, None] + np.r_[-_CONTEXT_RUNS : _CONTEXT_RUNS + 1]
    found = len(np.unique(np.rint(lengths.take(around, mode="clip")), axis=0))
    expected = count * 2.0 ** (1 - round(longest))
    return may_be & (found > 0 and special.pdtrc(found - 1, expected) > _CHANCE_RUN)


def _phase_steps(runs: _Runs) -> np.ndarray:
    """Return the runs after which the clock has a new phase, if those all lie at one level."""
    is_idle = np.zeros(runs.lengths.size, bool)
    is_short = runs.lengths < _MAX_SHORT_RUN
    candidates = np.flatnonzero(~is_short & runs.is_timed)
    short = subsample(np.flatnonzero(is_short & runs.is_timed), _LEVEL_SAMPLES)
    if min(candidates.size, short.size) < _MIN_STEPS:
        return is_idle
    # DCD lengthens the runs at one level, and shortens those at the other.
    signs = 2.0 * runs.is_high[short] - 1
    errors = (runs.lengths[short] - np.rint(runs.lengths[short])) * signs
    dcd = np.median(errors)
    spread = _STEP_DEVIATIONS * _MAD_TO_SIGMA * np.median(np.abs(errors - dcd))
    limit = max(spread, _MIN_STEP)
    lengths, is_high = runs.lengths[candidates], runs.is_high[candidates]
    whole = lengths - np.where(is_high, dcd, -dcd)
    errors = np.abs(whole - np.rint(whole))
    counts = np.bincount(is_high[errors > limit], minlength=2)
    if counts.max() < _MIN_STEPS or counts.min() > _MAX_STEPS_AT_OTHER_LEVEL * counts.max():
        return is_idle
    at_level = is_high == counts.argmax()
    shortest = lengths[at_level & (errors > limit)].min() - 1
    is_likely = (errors > max(spread, _MIN_STEP / 4) / 2) | (lengths > _MAX_CODED_RUN)
    is_idle[candidates[at_level & (lengths > shortest) & is_likely]] = True
    return is_idle


def _surplus_runs(runs: _Runs) -> np.ndarray:
    """Return the long runs at a level that has far more of them than the other, by a sign test."""
    counts = np.rint(runs.lengths).clip(0, MAX_DATA_RUN).astype(np.intp)
    low, high = (
        np.bincount(counts[runs.is_high == side], minlength=MAX_DATA_RUN + 1)[::-1].cumsum()[::-1]
        for side in (False, True)
    )
    more, fewer = np.maximum(low, high), np.minimum(low, high)
    chance = special.bdtr(fewer, more + fewer, 0.5)
    chance[(more < _MIN_IMBALANCE * fewer) | (np.arange(more.size) < _MIN_COUNTED_IDLE)] = 1
    shortest = int(chance.argmin())
    if chance[shortest] > _FALSE_ALARM or _is_prbs(counts[1:-1], runs.is_high[1:-1]):
        return np.zeros(counts.size, bool)
    return (counts >= shortest) & (runs.is_high == (high[shortest] > low[shortest]))


def _is_prbs(counts: np.ndarray, is_high: np.ndarray) -> bool:
    """Return whether these runs are those of a PRBS, whose long ones may all be at one level."""
    bits = np.repeat(is_high[:_PRBS_RUNS], counts[:_PRBS_RUNS])
    for order, lags in POLYNOMIALS.items():
        if bits.size > 2 * order:
            parity = sum(bits[order - lag : bits.size - lag].astype(int) for lag in (0, *lags)) % 2
            if not np.ptp(parity):
                return True
    return False
