"""A measured eye split into what follows from the symbols, vertical noise and jitter.

At each phase the traces are fitted by least squares as

    volts = table[previous, own, next symbol] + sum of pulse[lag] * amplitude[k - lag]

The table holds uneven levels and unequal edges, and the sum all other ISI. What is left where the
traces are flat is noise. What is left of their crossings, less the noise's share, is jitter.
The Gaussian share of both comes from `jitter.crosstalk`, if that finds any, and otherwise from
their histograms. Phases are in UI from the sampling instant.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from sdla_xr.dsp.gram import gram_matrix
from sdla_xr.measure.jitter.bathtub import LATE, jitter_cdf
from sdla_xr.measure.jitter.boundaries import BoundarySamples, sample_boundaries
from sdla_xr.measure.jitter.boundary_fit import MAX_ECHO_LAG, find_echoes
from sdla_xr.measure.jitter.crosstalk import Crosstalk, find_crosstalk, lacks_dc, usable_boundaries
from sdla_xr.measure.jitter.distribution import MIN_RMS, Q_GRID, QScaleDistribution, gaussian
from sdla_xr.measure.jitter.lateness import find_periodic_lateness
from sdla_xr.measure.jitter.normality import (
    PERCENTILES,
    correlation_factor,
    false_alarm,
    gaussian_p_value,
)
from sdla_xr.measure.jitter.pattern_length import find_pattern_length
from sdla_xr.measure.jitter.pj import PjModel
from sdla_xr.measure.jitter.tail_fit import (
    GaussianTest,
    TailFit,
    fit_as_tested,
    fit_tails,
    fit_with_sigma,
    look_for_bounded,
)
from sdla_xr.measure.symbols import SlicedSignal, fill_idles
from sdla_xr.receiver.blind.decisions import FIT_RCOND

# Jitter moves a trace by up to half a UI, so an eye's whole width needs a UI on each side. The
# steps are fine enough for a cubic on edges as fast as 0.1 UI.
TRACE_PHASES = np.linspace(-1, 1, 65)
CENTRE = TRACE_PHASES.size // 2
# The span of the ISI, in UI. Later echoes are searched for.
PRECURSORS, POSTCURSORS = 4, 40
# So many traces fix the rms of the noise to 0.3 %, and take 30 MB.
MAX_TRACES = 2**16
# Fewer fix it to no better than 3 %, and are few beside the 50 to 100 values that are fitted.
MIN_TRACES = 512
# Jitter does not disturb a trace where it adds less than this share of the noise's rms.
MAX_JITTER_SHARE = 0.2
# A lag has ISI if its weight is this many standard errors at any of these phases. Noise passes
# that at one lag in 120.
MIN_LAG_SCORE, TESTED_PHASES = 3, (-0.5, 0, 0.5)
# A later lag needs this many, which noise passes at any of them in one record of 100.
MIN_ECHO_SCORE = 4.4
# At most this share of the traces is left out for the sake of a late echo.
MAX_UNKNOWN_SHARE = 0.1
# ISI below this share of the residual's rms adds under 1 % to it, at whatever phase it comes.
STRONG_ISI_SHARE = 0.15
# Noise whose values are worth less than one over this each is searched for tones.
MAX_TONELESS_CORRELATION = 2
# Beside crosstalk, the Gaussian has at most this share of the noise's rms.
MAX_GAUSSIAN_SHARE = 0.99
# The jitter's distribution is taken at so many points, up to so many rms beyond its bounded part.
JITTER_POINTS, JITTER_REACH = 128, 13
_BY_TRACE = ("volts", "symbols", "places", "in_step")


class EyeTraces(NamedTuple):
    """For each symbol: its `volts` at `TRACE_PHASES`, the `symbols` around it, and its place.

    `symbols` are the previous, own and next one, with the number of levels standing for an idle
    between the levels. `places` point into the `amplitudes` of all symbols, which are NaN before
    each signal. The `boundaries` are those of the first signal. So many symbols before each trace
    are `in_step` with it: back to the last packet that had a clock of its own.
    """

    volts: np.ndarray
    symbols: np.ndarray
    places: np.ndarray
    amplitudes: np.ndarray
    boundaries: BoundarySamples
    in_step: np.ndarray


class EyeParts(NamedTuple):
    """The traces without noise and jitter, as `terms` times `weights[term, phase]`, and those two.

    The noise at each level is `noise` times its entry in `noise_scales`. `jitter` is in UI. Each
    trace has the level `own`.
    """

    own: np.ndarray
    terms: np.ndarray
    weights: np.ndarray
    noise: TailFit
    noise_scales: np.ndarray
    jitter: QScaleDistribution


def collect_traces(signal: SlicedSignal) -> EyeTraces:
    """Return the first traces of a signal, from where its symbols' history is known."""
    symbols, top = signal.decisions.symbols, signal.levels - 1
    places, amplitudes = np.arange(symbols.size), 2 * symbols / top - 1
    in_step = np.full(symbols.size, np.inf)
    if signal.bursts:
        places, symbols, idle = fill_idles(signal)
        amplitudes = 2 * symbols / top - 1
        if np.isfinite(idle):
            is_idle = np.bincount(places) == 0
            symbols[is_idle], amplitudes[is_idle] = signal.levels, idle
        if signal.bursts.clock_parameters:
            in_step = places - np.r_[-np.inf, places[signal.bursts.lasts]][signal.bursts.numbers]
    chosen = np.flatnonzero((places >= POSTCURSORS) & (places < symbols.size - PRECURSORS))
    chosen = chosen[:MAX_TRACES]
    needed = amplitudes[: places[chosen].max(initial=0) + PRECURSORS + 1].astype(np.float32)
    positions = signal.centres[chosen, None] + signal.ui * TRACE_PHASES
    return EyeTraces(
        signal.volts_at(positions).astype(np.float32),
        symbols[places[chosen, None] + np.arange(-1, 2)],
        places[chosen] + MAX_ECHO_LAG,
        np.pad(needed, (MAX_ECHO_LAG, 0), constant_values=np.nan),
        sample_boundaries(signal, np.empty(0), lambda k: signal.centres[k] - signal.ui / 2),
        in_step[chosen],
    )


def add_traces(a: EyeTraces, b: EyeTraces) -> EyeTraces:
    """Return the traces of both, up to `MAX_TRACES`."""
    room = MAX_TRACES - len(a.volts)
    if not room:
        return a
    return EyeTraces(
        np.concatenate([a.volts, b.volts[:room]]),
        np.concatenate([a.symbols, b.symbols[:room]]),
        np.concatenate([a.places, b.places[:room] + a.amplitudes.size]),
        np.concatenate([a.amplitudes, b.amplitudes]),
        a.boundaries,
        np.concatenate([a.in_step, b.in_step[:room]]),
    )


def split_eye(traces: EyeTraces, levels: np.ndarray) -> EyeParts:
    """Separate the ISI, the noise and the jitter of traces whose mean `levels` are known."""
    length = find_pattern_length(traces.boundaries.amplitudes)
    traces, terms = _isi_terms(traces, levels.size, length)
    terms, weights, rank = _fit_traces(terms, traces.volts)
    model = terms @ weights
    # Each fitted value takes one trace's worth of the variance with it.
    residual = (traces.volts[:, CENTRE] - model[:, CENTRE]) / np.sqrt(1 - rank / len(terms))

    lateness, edge_slope = _edge_errors(traces, model, levels)
    slopes = np.abs(model[:, CENTRE + 1] - model[:, CENTRE - 1]) / np.ptp(TRACE_PHASES[:3])
    is_flat = slopes <= np.median(slopes)
    if lateness.size:
        is_flat |= slopes * lateness.std() < MAX_JITTER_SHARE * residual[is_flat].std()
    own, residual = traces.symbols[is_flat, 1], residual[is_flat]
    counts = np.bincount(own, minlength=levels.size)
    scales = np.sqrt(np.bincount(own, residual**2, levels.size) / np.maximum(counts, 1))
    scales = np.where(scales > MIN_RMS, scales / max(residual.std(), MIN_RMS), 1)
    residual /= scales[own]
    test = look_for_bounded(residual, np.flatnonzero(is_flat))
    if test.is_passed and test.correlation > MAX_TONELESS_CORRELATION:
        test = _test_beside_tones(residual, np.flatnonzero(is_flat)) or test
    crosstalk, periodic = _find_crosstalk(traces.boundaries, length, is_suspect=test.is_suspect)
    if crosstalk and crosstalk.is_bounded:
        shares = np.sqrt(np.percentile(crosstalk.noise, PERCENTILES)) / residual.std()
        noise = fit_with_sigma(residual, shares.clip(max=MAX_GAUSSIAN_SHARE), test.correlation)
        return EyeParts(
            traces.symbols[:, 1], terms, weights, noise, scales, _jitter_beside(crosstalk, periodic)
        )
    noise = fit_as_tested(residual, test, crosstalk.hidden if crosstalk else 0)
    jitter = _jitter_alone(lateness, noise, edge_slope)
    return EyeParts(traces.symbols[:, 1], terms, weights, noise, scales, jitter)


def _isi_terms(traces: EyeTraces, levels: int, pattern_length: int) -> tuple[EyeTraces, np.ndarray]:
    """Return the traces whose history is known, and their terms: the table and lags with ISI."""
    kinds = np.unique(traces.symbols @ (levels + 1) ** np.arange(3), return_inverse=True)[1]
    table = kinds[:, None] == np.arange(kinds.max() + 1)
    lags = np.r_[-PRECURSORS:-1, 2 : POSTCURSORS + 1]
    others = traces.amplitudes[traces.places[:, None] - lags]
    volts = traces.volts[:, np.searchsorted(TRACE_PHASES, TESTED_PHASES)]
    terms, weights, _ = _fit_traces(np.column_stack([table, others]), volts)
    residual = volts - terms @ weights
    # A lag that is only noise would widen the ISI.
    scores = np.abs(weights[-lags.size :]) * others.std() * np.sqrt(len(terms))
    is_real = (scores > MIN_LAG_SCORE * residual.std(axis=0)).any(axis=1)

    by_place = np.bincount(
        traces.places, residual[:, TESTED_PHASES.index(0)], traces.amplitudes.size
    )
    amplitudes = np.nan_to_num(traces.amplitudes)
    found = find_echoes(by_place, amplitudes, POSTCURSORS + 1, pattern_length, MIN_ECHO_SCORE)
    echoes = traces.amplitudes[traces.places[:, None] - np.array(found, np.intp)]
    # An echo is left in the noise if too many traces begin too early to know its source.
    echoes = echoes[:, np.isnan(echoes).mean(axis=0) < MAX_UNKNOWN_SHARE]
    terms = np.column_stack([table, others[:, is_real], echoes])
    is_known = np.isfinite(echoes).all(axis=1)
    if np.isfinite(traces.in_step).any() and len(terms) >= 2 * MIN_TRACES:
        # The ISI of a packet that is out of step has another phase, and would count as noise.
        is_strong = (np.abs(weights[-lags.size :]) > STRONG_ISI_SHARE * residual.std(axis=0)).any(1)
        reach = max([*lags[is_real & is_strong], *found], default=0) + 1
        is_known &= traces.in_step >= min(reach, np.quantile(traces.in_step, 0.5, method="lower"))
    if is_known.all():
        return traces, terms
    known = {name: getattr(traces, name)[is_known] for name in _BY_TRACE}
    return traces._replace(**known), terms[is_known]


def _test_beside_tones(residual: np.ndarray, symbols: np.ndarray) -> GaussianTest | None:
    """Return the test of noise that holds tones, such as ripple; None if it holds none.

    A tone is correlated for ever, which would leave the test with too few independent values.
    """
    rest, tones = residual / residual.std(), PjModel(symbols - symbols[0], 0, 0)
    if not tones.add_tones(rest, 0):
        return None
    factor = correlation_factor(rest, symbols)
    p_value = gaussian_p_value(residual, factor)
    return GaussianTest(p_value, factor, is_passed=p_value >= false_alarm(residual.size))


def _find_crosstalk(
    samples: BoundarySamples, length: int, *, is_suspect: bool
) -> tuple[Crosstalk | None, np.ndarray]:
    """Return the parts at the boundaries if any may be crosstalk, and the periodic jitter there."""
    lateness = np.zeros(samples.volts.size)
    # Periodic jitter has no DC either, as it acts through the steps.
    if usable_boundaries(samples, lateness).size and (
        is_suspect or lacks_dc(samples, lateness, length)
    ):
        lateness = find_periodic_lateness(samples, length)
        if is_suspect or lacks_dc(samples, lateness, length):
            return find_crosstalk(samples, lateness, length), lateness[np.isfinite(lateness)]
    return None, lateness


def _jitter_beside(crosstalk: Crosstalk, periodic: np.ndarray) -> QScaleDistribution:
    """Return the distribution of the jitter, with its bounded part taken as two-valued."""
    variance = np.exp(np.log(crosstalk.random_jitter).mean())
    peak, sigma = np.sqrt(max(crosstalk.jitter[0] - variance, 0)), np.sqrt(variance)
    cdf = jitter_cdf(np.r_[periodic - peak, periodic + peak] - periodic.mean(), sigma)
    reach = np.linspace(0, np.abs(cdf.offsets).max() + JITTER_REACH * sigma, JITTER_POINTS)
    q = -special.ndtri(cdf.tail(reach, LATE).clip(np.finfo(float).tiny))
    return QScaleDistribution(
        np.sign(Q_GRID) * np.interp(np.abs(Q_GRID), q, reach) + Q_GRID * MIN_RMS
    )


def _fit_traces(terms: np.ndarray, volts: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the terms, their weights at each phase, and how many of them are independent."""
    terms = terms.astype(float)
    weights, _, rank, _ = np.linalg.lstsq(gram_matrix(terms.T), terms.T @ volts, rcond=FIT_RCOND)
    return terms, weights, int(rank)


def _edge_errors(
    traces: EyeTraces, model: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return by how many UI the largest steps follow the model's, and their slope in V/UI."""
    own, following = traces.symbols[:, 1].astype(int), traces.symbols[:, 2].astype(int)
    steps = np.where(following < levels.size, following - own, 0)
    chosen = np.flatnonzero((np.abs(steps) == np.abs(steps).max()) & (steps != 0))
    middle, sign = (levels[own[chosen]] + levels[following[chosen]]) / 2, np.sign(steps[chosen])
    rows, phase_step, found = np.arange(chosen.size), np.ptp(TRACE_PHASES[:2]), []
    for volts in (traces.volts, model):
        rising = (volts[chosen, CENTRE:] - middle[:, None]) * sign[:, None]
        after = (rising > 0).argmax(axis=1)
        change = np.where(after > 0, rising[rows, after] - rising[rows, after - 1], np.nan)
        found.append(((after - rising[rows, after] / change) * phase_step, change / phase_step))
    (measured, _), (modelled, slopes) = found
    crosses = np.isfinite(measured - modelled)
    if not crosses.any():
        return np.empty(0), np.inf
    return (measured - modelled)[crosses], float(np.mean(slopes[crosses] ** -2.0) ** -0.5)


def _jitter_alone(lateness: np.ndarray, noise: TailFit, slope: float) -> QScaleDistribution:
    """Return the distribution of `lateness` without what the noise adds on edges of this slope."""
    if not lateness.size:
        return gaussian(0)
    fit = fit_tails(lateness)
    sigma = np.sqrt(max(fit.sigma**2 - (noise.sigma / slope) ** 2, 0))
    bounded = min(noise.bounded / slope, fit.bounded) / 2
    side = np.sign(Q_GRID)
    reach = side * (fit.distribution.quantiles - Q_GRID * (fit.sigma - sigma)) - bounded
    return QScaleDistribution(np.maximum.accumulate(side * reach.clip(0) + Q_GRID * MIN_RMS))
