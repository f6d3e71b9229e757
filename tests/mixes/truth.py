"""The true figures of a mix, from the manual's definitions, in UI and volts.

Bounded effects are read from the noise-free waveform, and Gaussian ones are added analytically.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, signal, special

from tests.mixes.waveform import FINE

BER = 1e-12
DAMPING = 0.707
NATURAL_FREQUENCY = 2 * np.pi / 1667  # at this damping, also the -3 dB point of 1 - H
# A clock on a pre-equalized copy, or on noisy edges, lies this far from the mean crossing.
PHASE_DOUBT = 0.02
# The transmitter's edges, by their distance from a symbol, whose RJ reaches that symbol.
NEIGHBOURS = np.arange(-8, 3)
FFE_PRE, FFE_POST, DFE_TAPS = 3, 8, 4


@dataclass
class Eye:
    centres: np.ndarray  # the ideal clock's instant for every symbol
    levels: np.ndarray
    heights: list  # at the clock's instants, and `PHASE_DOUBT` to either side
    is_open: bool


@dataclass
class Jitter:
    edge_count: int
    rj: float
    rj_with_wander: float  # with what the clock follows of the jitter, which is Gaussian too
    pj: float
    dcd: tuple  # with and without what ISI adds to it in a finite pattern
    ddj: float
    tj: tuple  # with the bounded parts as they met in the record, and as independent
    ssc_left: float  # the range of what the PLL leaves of the SSC
    rms: float
    uncorrelated_rms: float


def followed(phase):
    """What the manual's second-order PLL makes of a phase, given for each symbol."""
    top = [2 * DAMPING * NATURAL_FREQUENCY, NATURAL_FREQUENCY**2]
    line = phase[0] + (phase[1] - phase[0]) * np.arange(phase.size)
    return line + signal.lfilter(*signal.bilinear(top, [1, *top]), phase - line)


def followed_share(mix, edge_count):
    """The share of the variance of white jitter that the clock follows.

    A PLL averages the edges of about 250 UI, and a packet's own clock those of half the packet.
    """
    edges_per_ui = edge_count / mix.symbol_count
    if mix.idles:
        edges_per_ui *= 1 + mix.idles.gap / mix.idles.burst
        if mix.idles.kind == "packets":
            return 1 / (edges_per_ui * mix.idles.burst / 2)
    return 1 / (edges_per_ui * 250) if mix.clock == "pll" else 0.0


def ideal_clock(mix, sent):
    if mix.clock == "constant":
        return sent.grid + sent.delay
    return followed(sent.grid) + followed(np.r_[0, 0, sent.periodic[2:]]) + sent.delay


def crossings(curve, threshold):
    above = curve.values > threshold
    before = np.flatnonzero(above[1:] != above[:-1])
    low, high = curve.values[before], curve.values[before + 1]
    return (before + (threshold - low) / (high - low)) / FINE


def timed_edges(mix, sent, levels):
    """The symbols that begin with a timed edge, and the threshold of each."""
    now, before = sent.symbols, np.roll(sent.symbols, 1)
    timed = sent.active & np.roll(sent.active, 1) & (now != before)
    if levels.size == 3:
        return np.flatnonzero(timed), (levels[now] + levels[before])[timed] / 2
    timed &= now + before == levels.size - 1
    return np.flatnonzero(timed), np.full(timed.sum(), sent.threshold)


def edge_times(curve, centres, edges, thresholds):
    """The crossing nearest to the boundary before each of these symbols."""
    times = np.empty(edges.size)
    for threshold in np.unique(thresholds):
        these = thresholds == threshold
        found = crossings(curve, threshold)
        times[these] = found[
            np.searchsorted((found[1:] + found[:-1]) / 2, centres[edges[these]] - 0.5)
        ]
    return times


def mean_levels(mix, sent, centres):
    volts, symbols = sent.whole(centres[sent.active]), sent.symbols[sent.active]
    return np.array([volts[symbols == level].mean() for level in range(len(mix.levels))])


def worst_height(sent, centres):
    volts, symbols = sent.whole(centres[sent.active]), sent.symbols[sent.active]
    return min(
        volts[symbols > eye].min() - volts[symbols <= eye].max() for eye in range(symbols.max())
    )


def true_eye(mix, sent):
    centres = ideal_clock(mix, sent)
    if worst_height(sent, centres) > -0.2 * np.diff(mean_levels(mix, sent, centres)).min():
        edges, thresholds = timed_edges(mix, sent, mean_levels(mix, sent, centres))
        late = edge_times(sent.bounded, centres, edges, thresholds) - centres[edges] + 0.5
        rising = sent.steps[edges] > 0
        centres = centres + (late[rising].mean() + late[~rising].mean()) / 2
    heights = [worst_height(sent, centres + shift) for shift in (0, -PHASE_DOUBT, PHASE_DOUBT)]
    # Edges are timed at the threshold, so an eye that DCD has moved off it counts as closed.
    is_upper = sent.symbols[sent.active] >= len(mix.levels) / 2
    slices = np.array_equal(sent.whole(centres[sent.active]) > sent.threshold, is_upper)
    is_open = min(heights) > 0 and (slices or len(mix.levels) == 3)
    return Eye(centres, mean_levels(mix, sent, centres), heights, is_open)


def true_width(mix, sent, eye):
    thresholds = (eye.levels[1:] + eye.levels[:-1]) / 2
    if thresholds.size != 2:
        thresholds[thresholds.size // 2] = sent.threshold
    centres, widths = eye.centres[sent.active], []
    for threshold in thresholds:
        found = np.r_[-np.inf, crossings(sent.whole, threshold), np.inf]
        after = np.searchsorted(found, centres)
        widths.append((found[after] - centres).min() + (centres - found[after - 1]).min())
    return min(widths)


def gaussian_volts(mix, sent, symbols, times):
    """The rms at these times, near these symbols, of the noise and of the transmitter's RJ."""
    sources = symbols[:, None] + NEIGHBOURS
    gains = sent.steps[sources] * sent.impulse(times[:, None] - sent.grid[sources])
    return np.sqrt(sent.noise**2 + mix.rj**2 * (gains**2).sum(1))


def reach(means, sigmas, weights):
    """The value that a weighted sum of Gaussians exceeds with the probability `BER`."""
    means, sigmas, weights = (a.ravel() for a in np.broadcast_arrays(means, sigmas, weights))
    low, high = (means + 2 * sigmas).max(), (means + 9 * sigmas).max()
    near = means + 9 * sigmas >= low

    def excess(value):
        tails = special.log_ndtr((means[near] - value) / sigmas[near])
        return special.logsumexp(tails, b=weights[near]) - np.log(BER)

    return optimize.brentq(excess, low, high, xtol=1e-6)


def reaches(pattern, uncorrelated, sigmas, total):
    """`reach` with the two bounded parts as they met in the record, and as if independent."""
    counts, bounds = np.histogram(uncorrelated, 40)
    worst = np.argsort(pattern + 7 * sigmas)[-1000:, None]
    means = pattern[worst] + (bounds[1:] + bounds[:-1]) / 2
    independent = reach(
        means[:, counts > 0], sigmas[worst], counts[counts > 0] / counts.sum() / total
    )
    return np.array([reach(pattern + uncorrelated, sigmas, 1 / total), independent])


def true_heights_at_ber(mix, sent, eye):
    """The worst eye's height at `BER`, for each phase and each of the two `reaches`."""
    active, heights = np.flatnonzero(sent.active)[:65_536], []
    symbols = sent.symbols[active]
    offset = np.mean(eye.centres[active] - sent.grid[active])
    sigmas = gaussian_volts(mix, sent, active, eye.centres[active])
    for shift in (-PHASE_DOUBT, PHASE_DOUBT):
        pattern = sent.pattern_only(sent.grid[active] + offset + shift)
        rest = sent.bounded(eye.centres[active] + shift) - pattern
        each = []
        for lower in range(symbols.max()):
            up, down = symbols == lower + 1, symbols == lower
            top = -reaches(-pattern[up], -rest[up], sigmas[up], active.size)
            each.append(top - reaches(pattern[down], rest[down], sigmas[down], active.size))
        heights.extend(np.min(each, 0))
    return np.maximum(heights, 0)


def true_jitter(mix, sent, eye):
    edges, thresholds = timed_edges(mix, sent, eye.levels)
    rising = sent.steps[edges] > 0
    pattern = edge_times(sent.pattern_only, eye.centres, edges, thresholds) - sent.grid[edges]
    pattern -= pattern.mean()
    dcd = pattern[rising].mean() - pattern[~rising].mean()
    middles = (sent.symbols[edges] + sent.symbols[edges - 1]) / (eye.levels.size - 1) - 1
    even_thresholds = mix.offset + middles * np.ptp(eye.levels) / 2
    isi = edge_times(sent.isi_only, eye.centres, edges, even_thresholds) - sent.grid[edges]
    times = edge_times(sent.bounded, eye.centres, edges, thresholds)
    rest = times - eye.centres[edges] - pattern
    rest -= rest.mean()
    sigmas = gaussian_volts(mix, sent, edges, times) / np.abs(sent.bounded.slope(times))

    ssc_left = (sent.grid - followed(sent.grid))[edges] if mix.ssc else np.zeros(edges.size)
    periodic = ssc_left.copy()
    if mix.tones:
        angles = 2 * np.pi * np.outer(sent.grid[edges], [tone for tone, _ in mix.tones])
        basis = np.c_[np.cos(angles), np.sin(angles)]
        periodic += basis @ np.linalg.lstsq(basis, rest - ssc_left + ssc_left.mean())[0]
    # The clock follows a little of the BUJ, which the manual counts as random.
    wander = np.std(rest - periodic) * np.sqrt(followed_share(mix, edges.size))
    tj = [
        reaches(pattern, rest, each, edges.size) + reaches(-pattern, -rest, each, edges.size)
        for each in (sigmas, np.hypot(sigmas, wander))
    ]
    rj = np.sqrt(np.mean(sigmas**2))
    return Jitter(
        edge_count=edges.size,
        rj=rj,
        rj_with_wander=np.hypot(rj, wander),
        pj=np.ptp(periodic),
        dcd=(abs(dcd), abs(dcd - isi[rising].mean() + isi[~rising].mean())),
        ddj=np.ptp(pattern - dcd * rising),
        tj=tuple(np.ravel(tj)),
        ssc_left=np.ptp(ssc_left),
        rms=np.hypot(rj, np.std(pattern - dcd * rising + rest)),
        uncorrelated_rms=np.hypot(rj, np.std(rest - periodic)),
    )


def true_rate(sent):
    """The mean rate over the nominal one, and the range of the rate within the record."""
    inside = sent.active & np.roll(sent.active, -1)
    lengths = np.diff(sent.grid)[inside[:-1]]
    return 1 / lengths.mean(), np.ptp(lengths)


def best_snr(mix, sent, eye):
    """The SNR in dB of the best FFE and DFE, which know the symbols, at the best phase."""
    rows = np.flatnonzero(sent.active)[FFE_POST:-FFE_PRE]
    # From all of the record, as the receiver's SNR is: crosstalk drifts through the eye.
    rows = rows[np.linspace(0, rows.size - 1, min(rows.size, 8000)).astype(int), None]
    amplitudes = np.cumsum(sent.steps) * 2 / mix.swing
    wanted = amplitudes[rows[:, 0]]
    past = amplitudes[rows - np.arange(1, DFE_TAPS + 1)]
    ratios = []
    for phase in np.arange(-0.4, 0.41, 0.1):
        volts = sent.whole(eye.centres[: rows.max() + FFE_PRE + 1] + phase) - mix.offset
        basis = np.c_[volts[rows + np.arange(-FFE_POST, FFE_PRE + 1)], past]
        error = wanted - basis @ np.linalg.solve(basis.T @ basis, basis.T @ wanted)
        ratios.append(np.mean(wanted**2) / np.mean(error**2) - 1)  # less 1 removes the bias
    return 10 * np.log10(max(ratios))


def gaussian_error_ratio(snr, levels):
    margin = np.sqrt(10 ** (snr / 10) * 3 / (levels**2 - 1))
    return 2 * (1 - 1 / levels) * special.ndtr(-margin)
