"""The steps that clock bursts from a strobe, or from a clock that runs on. Units are samples."""

import numpy as np

from sdla_xr.cdr.bursts import alignment
from sdla_xr.cdr.bursts.edges import (
    OuterLevels,
)
from sdla_xr.cdr.bursts.layout import (
    DIRECTION_NAMES,
    READ,
    UNKNOWN,
    WRITE,
    BurstLayout,
    mean_ui,
    shrink,
    within,
)
from sdla_xr.cdr.bursts.record import (
    BurstRecord,
    NoBurstError,
    trim_bursts,
    trim_unsettled,
    with_symbols,
)
from sdla_xr.cdr.bursts.strobe import StrobeTicks, find_strobe_ticks, group_ticks
from sdla_xr.cdr.external_clock import MIN_COHERENCE, check_clock_rate, has_auto_delay
from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.cdr.recovered_clock import RecoveredClock
from sdla_xr.cdr.symbol_rate.spectral_line import SEARCH_EDGES
from sdla_xr.core.jit import as_kernel_record
from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.core.units import si

# A clock that ticks without a pause through this share of its record is no strobe.
_MIN_CONTINUOUS_SHARE = 0.9
# Half of the runs of random data are one symbol long. With a tick for every other symbol those are
# under this many ticks, and more than this share cannot be jitter.
_MAX_HALF_RUN, _MAX_HALF_RUN_SHARE = 0.6, 0.2
_EDGE_CURE = "For a half-rate strobe set the clock's 'edge' to 'both', or give a 'multiplier'"


def _strobe_ticks(
    values: np.ndarray, axis: TimeAxis | None, threshold: float | None
) -> StrobeTicks | None:
    """Return the ticks, in seconds, of a clock waveform or of instants; None if they are uneven."""
    if axis is None:
        times = values[np.isfinite(values)].astype(float)
        return group_ticks(times, np.ones(times.size, bool)) if np.all(np.diff(times) > 0) else None
    is_finite = np.isfinite(values).all()
    ticks = find_strobe_ticks(as_kernel_record(values), threshold) if is_finite else None
    return ticks and ticks._replace(positions=axis.start + axis.step * ticks.positions)


def clock_with_strobe(
    record: BurstRecord,
    values: np.ndarray,
    clock_axis: TimeAxis | None,
    known_delays: np.ndarray | None,
) -> RecoveredClock | None:
    """Return the clock of bursts that have a strobe, or a clock that runs on through the idles."""
    axis, settings = record.axis, record.clock
    if not (ticks := _strobe_ticks(values, clock_axis, settings.threshold)):
        return None
    is_strobe = ticks.begins.sum() > 1
    if clock_axis:
        is_strobe |= (
            np.ptp(ticks.positions) < _MIN_CONTINUOUS_SHARE * clock_axis.size * clock_axis.step
        )
    ticks = ticks.for_symbols(settings.edge if clock_axis else "both", settings.multiplier)
    positions = (ticks.positions - axis.start) / axis.step
    ui = mean_ui(positions, ticks.begins)
    if not np.isfinite(ui):
        raise NoLockError(f"no burst of the strobe has three ticks. {_EDGE_CURE}")
    levels = record.find_levels()
    if not levels.swing:
        return None
    idles = None
    if not is_strobe:
        idles = record.find_idles(levels, ui)
        if len(idles.bursts) < 2 or not idles.is_sure:
            return None
    check_clock_rate(1 / (ui * axis.step), record.symbol_rate)

    clock = RecoveredClock(positions, ui, bursts=BurstLayout.from_begins(ticks.begins))
    clock = _in_record(record, clock)
    runs = np.diff(record.find_edges(levels, ui / 2, 2 * SEARCH_EDGES))
    if np.count_nonzero(runs < _MAX_HALF_RUN * ui) > _MAX_HALF_RUN_SHARE * runs.size:
        raise NoLockError(f"the data run faster than the strobe ticks. {_EDGE_CURE}")
    edges = record.find_edges(levels, ui)
    if idles:
        edges = edges[within(edges, shrink(idles.bursts, ui / 2))]
    auto_delay = has_auto_delay(settings, clock_axis)
    clock = _delay_strobe(record, clock, edges, auto_delay, known_delays)
    if not idles:
        return _trim_strobe(record, levels, clock, auto_delay)
    assert clock.bursts
    keep = within(clock.centres, idles.bursts)
    layout = BurstLayout.from_begins(clock.bursts.begins, idles.level).select(keep)
    clock = with_symbols(clock, layout._replace(delays=clock.bursts.delays), keep)
    return trim_unsettled(record, levels, clock, edges)


def _in_record(record: BurstRecord, clock: RecoveredClock) -> RecoveredClock:
    """Keep the bursts of a strobe that reach into the record, and into the gate."""
    layout, gate = clock.bursts, record.gate
    assert layout
    is_inside = (clock.centres >= 0) & (clock.centres < record.x.size)
    if gate is not None:
        is_inside &= within(clock.centres, gate)
    keep = np.logical_or.reduceat(is_inside, layout.firsts)[layout.numbers]
    if not keep.any():
        raise NoBurstError(
            f"the strobe has no burst between {si(record.axis.start, 's')} and "
            f"{si(record.axis.last, 's')}{'' if gate is None else ' inside the gate'}"
        )
    return with_symbols(clock, layout.select(keep), keep)


def _delay_strobe(
    record: BurstRecord,
    clock: RecoveredClock,
    edges: np.ndarray,
    auto_delay: bool,
    known_delays: np.ndarray | None,
) -> RecoveredClock:
    """Tell reads from writes, and delay the ticks of each into the eye."""
    layout, ui, settings = clock.bursts, clock.ui, record.clock
    assert layout
    found = alignment.find_directions(edges, clock.centres, layout, ui)
    delays, is_known = found.eye_delays * ui, found.coherence > MIN_COHERENCE
    if auto_delay and not is_known:
        raise NoLockError(f"the data's edges are not synchronous with the strobe. {_EDGE_CURE}")
    if not auto_delay:
        stated = (settings.delay if isinstance(settings.delay, float) else 0.0) / record.axis.step
        # No one delay suits both reads and writes, so it differs between them by half a UI.
        is_mixed = is_known and np.isfinite(delays[[READ, WRITE]]).all()
        halves = np.rint(2 * (delays - stated) / ui) * (is_mixed and not record.bursts.direction)
        delays = stated + halves * ui / 2 if is_mixed else np.full(delays.size, stated)
    elif known_delays is not None:
        delays = np.where(np.isfinite(known_delays), known_delays, delays)
    directions = (found.directions * is_known)[layout.numbers]
    keep = np.isfinite(delays[directions])
    layout = layout._replace(directions=directions, delays=delays).select(keep)
    clock = clock._replace(centres=clock.centres + delays[directions])
    main = delays[np.bincount(directions[keep]).argmax()]
    return with_symbols(clock, layout, keep)._replace(delay=float(main) * record.axis.step)


def _trim_strobe(
    record: BurstRecord, levels: OuterLevels, clock: RecoveredClock, auto_delay: bool
) -> RecoveredClock:
    """Remove a skew of whole UI, and the preamble and postamble that the data show."""
    layout, settings, x = clock.bursts, record.bursts, record.x
    assert layout
    directions, ambles = layout.directions[layout.firsts], np.zeros((len(DIRECTION_NAMES), 3), int)
    for kind in (UNKNOWN, WRITE, READ):
        span = alignment.find_data_span(
            x, levels, clock.centres, layout, directions == kind, clock.ui
        )
        ambles[kind] = alignment.split_skew_and_ambles(*span)
        if not auto_delay:
            ambles[kind] = 0, max(span[0], 0), max(-span[1], 0)
    skews, preambles, postambles = ambles.T
    centres = clock.centres + skews[layout.directions] * clock.ui
    idle_level = settings.termination
    if idle_level is None:
        idle_level = alignment.resting_level(x, centres, layout, clock.ui)
    layout = layout._replace(idle_level=idle_level)
    leading, trailing = alignment.count_idle_ends(x, levels, centres, layout, record.level_count)
    return trim_bursts(
        clock._replace(centres=centres, bursts=layout),
        np.maximum(leading, preambles[directions]) * (settings.preamble is None),
        np.maximum(trailing, postambles[directions]) * (settings.postamble is None),
    )
