"""Seeded random memory buses: a data line and its strobe, with their true figures.

Times are in UI. As for the links, bounded effects are read from noise-free waveforms, and Gaussian
ones are added analytically.
"""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from tests.mixes import truth
from tests.mixes.waveform import FINE, Curve, impulse_response, impulses, scope_noise

# The line has settled after this many UI, in which the record begins.
LEAD_IN = 400
# Two edges of the strobe whose TIE agree in rms to a third of its stated error are equally right.
EQUAL_RMS_RATIO = 1.01


@dataclass(frozen=True)
class Bus:
    seed: int
    rate: float
    rate_is_stated: bool
    samples_per_ui: float
    burst_count: int
    length: int  # symbols; up to `most_joined` bursts follow each other with no idle
    most_joined: int
    gap: float  # the longest idle beyond the preamble
    whole_gaps: bool
    idle: float  # from -1 to 1
    strobe_idle: float
    toggles: int  # edges of the strobe before the data
    read_share: float
    skews: tuple  # of the data after the strobe, in writes and in reads
    read_gain: float
    swing: float
    offset: float
    rise_time: float
    loss: float
    skin_share: float
    echoes: tuple
    rj: float
    strobe_rj: float
    strobe_threshold_is_stated: bool
    common_rj: float  # of the clock that launches both
    common_tone: tuple  # (frequency, peak to peak)
    dcd: float
    strobe_dcd: float
    noise: float  # rms over the swing
    band: float  # over the swing


def draw_bus(seed):
    rng = np.random.default_rng([seed, 2])

    def log_uniform(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def sometimes(value):
        return value * bool(rng.random() < 0.5)

    swing = log_uniform(0.3, 1.5)
    return Bus(
        seed=seed,
        rate=log_uniform(0.4e9, 8.5e9),
        rate_is_stated=bool(sometimes(1)),
        samples_per_ui=log_uniform(4, 20),
        burst_count=int(log_uniform(300, 900)),
        length=int(rng.choice([8, 16])),
        most_joined=int(rng.choice([1, 4])),
        gap=log_uniform(4, 60),
        whole_gaps=bool(sometimes(1)),
        idle=float(rng.choice([0, 0, 1, -1])),
        strobe_idle=float(rng.choice([0, -1])),
        toggles=int(rng.choice([0, 2])),
        read_share=float(rng.choice([0, 1, rng.uniform(0.3, 0.7), 0.5])),
        skews=tuple(rng.uniform(-0.1, 0.1, 2).tolist()),
        read_gain=1 + sometimes(rng.uniform(-0.15, 0.15)),
        swing=swing,
        offset=sometimes(swing * rng.uniform(0.5, 1)),
        rise_time=rng.uniform(0.2, 0.35),
        loss=rng.uniform(0, 4),
        skin_share=rng.uniform(0.2, 0.8),
        echoes=tuple((log_uniform(1.5, 12), rng.uniform(-0.06, 0.06)) for _ in range(sometimes(2))),
        rj=log_uniform(0.003, 0.012),
        strobe_rj=log_uniform(0.001, 0.006),
        strobe_threshold_is_stated=seed % 2 == 0,
        common_rj=sometimes(log_uniform(0.005, 0.025)),
        common_tone=(log_uniform(0.001, 0.05), sometimes(log_uniform(0.03, 0.3))),
        dcd=sometimes(rng.uniform(-0.05, 0.05)),
        strobe_dcd=sometimes(rng.uniform(-0.03, 0.03)),
        noise=log_uniform(0.003, 0.015),
        band=sometimes(rng.uniform(0.05, 0.2)),
    )


@dataclass
class Line:
    """A waveform with its pattern alone, also with the common jitter, and whole."""

    pattern_only: Curve
    with_common: Curve
    whole: Curve
    launched: np.ndarray  # the time of each step, without jitter
    steps: np.ndarray
    impulse: Curve


@dataclass
class Traffic:
    data: Line
    strobe: Line
    delay: float  # of the channel
    # For each symbol of the bursts:
    bits: np.ndarray
    is_read: np.ndarray
    is_first: np.ndarray
    starts: np.ndarray
    ticks: np.ndarray  # when the strobe's edge for it was launched
    times: np.ndarray  # of the scope's samples
    strobe_threshold: float = 0.0


def received(bus, levels, launched, common, rj, dcd, length, rng):
    """The line that moves to each of `levels`, from -1 to 1, and begins at the last."""
    impulse, steps = impulse_response(bus), np.diff(levels, prepend=levels[-1]) * bus.swing / 2
    rest = levels[-1] * bus.swing / 2 * impulse.sum() / FINE

    def curve(times, noise=0):
        slope = signal.oaconvolve(impulses(times, steps, length), impulse)[:length]
        moved = (np.cumsum(slope) - slope / 2 - np.gradient(slope) / 12) / FINE
        return Curve(rest + moved + noise)

    times = launched + np.sign(steps) * dcd / 2
    noise = scope_noise(bus, bus.noise * bus.swing, length, rng)
    whole = curve(times + common + rng.normal(0, rj, times.size), noise)
    return Line(curve(times), curve(times + common), whole, launched, steps, Curve(impulse))


def send(bus):
    """Both lines about 0 V. The strobe goes low 2 UI before it toggles, and rises first."""
    rng = np.random.default_rng([bus.seed, 3])
    data, strobe, symbols, start = [], [], [], LEAD_IN + 20.0
    frequency, size = bus.common_tone
    for _ in range(bus.burst_count):
        count = bus.length * int(rng.integers(1, bus.most_joined + 1))
        is_read, bits = rng.random() < bus.read_share, rng.integers(2, size=count)
        grid = start + np.arange(count + 1)
        ticks = start + np.r_[-2 - bus.toggles, -bus.toggles : count + 1]
        common = rng.normal(0, bus.common_rj, ticks.size)
        common += size / 2 * np.sin(2 * np.pi * frequency * ticks)
        ticks, grid = ticks + 0.5 * (not is_read), grid + bus.skews[is_read]
        volts = np.r_[(2 * bits - 1) * (bus.read_gain if is_read else 1), bus.idle]
        data.append([volts, grid, common[-grid.size :]])
        toggling = 1 - 2 * (np.arange(count + bus.toggles) % 2)
        strobe.append([np.r_[-1, toggling, bus.strobe_idle], ticks, common])
        flags = np.full(count, is_read), np.arange(count) == 0
        symbols.append([bits, *flags, grid[:-1], ticks[-count - 1 : -1]])
        gap = 4 + bus.toggles + rng.uniform(0, bus.gap)
        start += count + (round(gap) if bus.whole_gaps else gap)
    length, step = int(start + 30) * FINE, np.cumsum(impulse_response(bus))
    data, strobe, symbols = (
        [np.concatenate(each) for each in zip(*rows, strict=True)]
        for rows in (data, strobe, symbols)
    )
    sent = Traffic(
        received(bus, *data, bus.rj, bus.dcd, length, rng),
        received(bus, *strobe, bus.strobe_rj, bus.strobe_dcd, length, rng),
        int(np.argmax(step > step[-1] / 2)) / FINE,
        *symbols,
        np.arange(LEAD_IN + rng.random(), start + 20, 1 / bus.samples_per_ui),
    )
    if not bus.strobe_threshold_is_stated:
        ticks = strobe_edges(sent)
        levels = sent.strobe.whole((ticks[1:] + ticks[:-1])[~sent.is_first[1:]] / 2)
        sent.strobe_threshold = (np.median(levels[levels > 0]) + np.median(levels[levels < 0])) / 2
    return sent


def nearest_crossings(curve, threshold, times):
    found = truth.crossings(curve, threshold)
    return found[np.searchsorted((found[1:] + found[:-1]) / 2, times)]


def gaussian_time(bus, line, rj, times):
    """The rms by which noise and the line's own RJ move its crossings at these times."""
    sources = np.searchsorted(line.launched, times)[:, None] + np.arange(-10, 0)
    gains = line.steps[sources] * line.impulse(times[:, None] - line.launched[sources])
    volts = np.sqrt((bus.noise * bus.swing) ** 2 + rj**2 * (gains**2).sum(1))
    return volts / np.abs(line.pattern_only.slope(times))


def strobe_edges(sent, kind="whole"):
    curve = getattr(sent.strobe, kind)
    return nearest_crossings(curve, sent.strobe_threshold, sent.ticks + sent.delay)


def true_tie(sent, threshold, kind, lag=0):
    """The symbols that begin with an edge, the edges' times, and their TIE and mean lateness.

    Each is timed against its own edge of the strobe, or against the one `lag` before that.
    """
    edges = np.flatnonzero((sent.bits != np.roll(sent.bits, 1)) & ~sent.is_first)
    times = nearest_crossings(getattr(sent.data, kind), threshold, sent.starts[edges] + sent.delay)
    late, is_read = times - strobe_edges(sent, kind)[edges - lag], sent.is_read[edges].astype(int)
    means = np.bincount(is_read, late, 2) / np.bincount(is_read, minlength=2).clip(1)
    return edges, times, late - means[is_read], means


def true_figures(bus, sent, threshold):
    """The figures at a `threshold`, each as the range that its definition leaves."""
    ties = [true_tie(sent, threshold, "whole", lag)[2] for lag in (0, 1)]
    lag = int(ties[1].var() < ties[0].var())
    edges, times, pattern, _ = true_tie(sent, threshold, "pattern_only", lag)
    tie, means = ties[lag], true_tie(sent, threshold, "whole")[3]
    centres = strobe_edges(sent) + means[sent.is_read.astype(int)] + 0.5
    samples = [sent.data.whole(centres + shift) for shift in (-0.01, 0, 0.01)]
    # ISI carries an edge's jitter on to its neighbours, which differ between the two lines.
    left_of_common = np.std(true_tie(sent, threshold, "with_common", lag)[2] - pattern)
    own = gaussian_time(bus, sent.data, bus.rj, times)
    strobes = gaussian_time(bus, sent.strobe, bus.strobe_rj, strobe_edges(sent, "pattern_only"))
    sigmas = np.sqrt(own**2 + strobes[edges - lag] ** 2 + left_of_common**2)
    rising = sent.bits[edges] > 0
    return {
        "height": [each[sent.bits > 0].min() - each[sent.bits == 0].max() for each in samples],
        "width": true_widths(sent, threshold, centres, tie),
        "tie_rms": tie.std(),
        "tie_pp": [np.ptp(each) for each in ties if each.std() < EQUAL_RMS_RATIO * tie.std()],
        "rj": np.sqrt(np.mean(sigmas**2)),
        # With what the ISI of an idle at a level adds, and without.
        "dcd": (abs(tie[rising].mean() - tie[~rising].mean()), abs(bus.dcd)),
        "tj": sum(truth.reach(side * pattern, sigmas, 1 / edges.size) for side in (1, -1)),
        "edge_count": edges.size,
    }


def true_widths(sent, threshold, centres, tie):
    """One UI less the range of the TIE. A step from or to idle counts if it cuts into a symbol."""
    found = np.r_[-np.inf, truth.crossings(sent.data.whole, threshold), np.inf]
    firsts, lasts = centres[sent.is_first], centres[np.roll(sent.is_first, -1)]
    before = (firsts - found[np.searchsorted(found, firsts) - 1]).min()
    after = (found[np.searchsorted(found, lasts)] - lasts).min()
    return min(before, 0.5 - tie.max()) + min(after, 0.5 + tie.min())


def true_setup_hold(bus, sent, threshold, of_reads):
    """The least times from a crossing of the band to an edge of the strobe, and on to the next."""
    ticks = strobe_edges(sent)[sent.is_read == of_reads] + 0.5 * of_reads
    limits = {threshold + side * bus.band * bus.swing / 2 for side in (-1, 1)}
    found = np.sort(np.concatenate([truth.crossings(sent.data.whole, at) for at in limits]))
    found = np.r_[-np.inf, found, np.inf]
    after = np.searchsorted(found, ticks)
    return (ticks - found[after - 1]).min(), (found[after] - ticks).min()
