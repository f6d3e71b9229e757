"""The thresholds of a sliced signal. The middle one lies between the levels that long runs reach.

Duty-cycle distortion (DCD) moves the mean of every level the same way, so a threshold between the
means would hide part of it. A `pulse_fit` of the samples takes out the effect of the transitions.
"""

from typing import NamedTuple

import numpy as np

from sdla_xr.dsp.slicer import level_extremes, middle_eye, midpoints
from sdla_xr.measure.pulse_fit import (
    FITTED_TRANSITIONS,
    POSTCURSORS,
    PRECURSORS,
    PulseTerms,
    SampleFit,
    fit_pulse,
)
from sdla_xr.measure.symbols import SlicedSignal, symbol_grid
from sdla_xr.measure.transition_echo import beyond_the_tail, equals_an_echo, find_transition_echo

# Extrapolating from less of the pulse response than this would amplify the fit's error too much.
MIN_FITTED_SHARE = 0.6
# Of the swing. Thresholds that differ by less give a DCD within about 0.003 UI.
MIN_THRESHOLD_DOUBT = 0.002
# In bursts of this mean length, half of the edges have an idle within their pulse response.
MAX_SHORT_BURST = 2 * POSTCURSORS
# The slope of an edge is taken over this many UI.
SLOPE_SPAN = 0.1


class Thresholds(NamedTuple):
    """The `volts` of each eye's threshold, and the `other` middle one that fits the data too."""

    volts: np.ndarray
    other: float = np.nan


def choose_thresholds(signal: SlicedSignal) -> Thresholds:
    """Return the threshold of each eye: the user's, or else midway between the mean levels.

    The middle one lies midway between the levels that long runs settle to.
    """
    thresholds, eye = midpoints(signal.decisions.means), middle_eye(signal.levels)
    is_given = np.isfinite(signal.given_thresholds)
    thresholds[is_given] = signal.given_thresholds[is_given]
    if not signal.decisions.eye_is_open or is_given[eye] or signal.levels == 3:
        return Thresholds(thresholds)
    if not (fit := fit_pulse(symbol_grid(signal), signal.decisions.means)):
        return Thresholds(thresholds)
    steady, other = _steady_thresholds(signal, fit)
    # Edges of unequal speed can put that level outside an eye that is open at the midpoint.
    lowest, highest = level_extremes(signal.slicer_samples, signal.decisions.symbols, signal.levels)
    bottom, top = highest[eye], lowest[eye + 1]
    if bottom < steady < top or not bottom < thresholds[eye] < top:
        thresholds[eye] = steady
    is_far = abs(other - thresholds[eye]) > MIN_THRESHOLD_DOUBT * np.ptp(signal.decisions.means)
    return Thresholds(thresholds, other if is_far else np.nan)


def _steady_thresholds(signal: SlicedSignal, fit: SampleFit) -> tuple[float, float]:
    """Return the likeliest middle threshold, and another that fits too, or NaN."""
    terms = fit.terms(fit.grid.samples[fit.fitted])
    if signal.bursts or signal.levels > 2 or not equals_an_echo(fit):
        return _settled_middle(fit, terms), np.nan
    of_edges = _settled_middle(fit, terms, beyond_the_tail(terms))
    if np.abs(terms.dcd).sum() < 2 * MIN_THRESHOLD_DOUBT * np.ptp(signal.decisions.means):
        return of_edges, np.nan
    positions = fit.grid.positions[fit.fitted]
    echo = find_transition_echo(fit, lambda phase: signal.volts_at(positions + phase * signal.ui))
    if not echo:
        return of_edges, np.nan
    of_echo = _settled_middle(fit, terms, echo.volts)
    return (of_echo, of_edges) if echo.is_likeliest else (of_edges, of_echo)


def _settled_middle(fit: SampleFit, terms: PulseTerms, echo: np.ndarray | float = 0.0) -> float:
    """Return the voltage between the middle levels, if `echo` of the transitions' terms is one."""
    constant = terms.constant + np.sum(fit.transitions.mean(axis=1) * echo)
    pulse, end, inner = terms.pulse, 1 + FITTED_TRANSITIONS, fit.amplitudes[1:-1]
    # Earlier transitions act through the tail of the pulse response, in proportion to its area.
    share = (pulse[:end].sum() + pulse[end] / 2) / pulse.sum() if pulse.sum() > 0 else 1.0
    density = fit.transitions.mean(where=fit.in_data)
    constant -= density * np.sum(terms.dcd - echo) * (1 / np.clip(share, MIN_FITTED_SHARE, 1) - 1)
    if not inner.size:
        return float(constant)
    # The inner levels' own terms correct their amplitudes at the main cursor.
    corrections = terms.others[: inner.size] / pulse[PRECURSORS]
    return float(constant + pulse.sum() * np.mean(inner + corrections))


def dcd_of_short_bursts(signal: SlicedSignal, threshold: float) -> float:
    """Return by how many UI NRZ falls later than it rises, without the ISI of an idle at a level.

    NaN unless the bursts are short. The later part of the pulse response then adds the same to
    every edge, so the TIE cannot tell it from DCD; the waveform in the idles can.
    """
    bursts, means = signal.bursts, signal.decisions.means
    if not bursts or means.size > 2 or signal.centres.size > MAX_SHORT_BURST * bursts.firsts.size:
        return np.nan
    grid = symbol_grid(signal)
    if np.isfinite(grid.idle) or not (fit := fit_pulse(grid, means)):
        return np.nan
    middle = _settled_middle(fit, fit.terms(grid.samples[fit.fitted]))
    boundaries = grid.positions[fit.fitted] + signal.ui / 2
    effects = fit.terms(signal.volts_at(boundaries)).dcd
    steps = np.diff(fit.sent)[fit.fitted] / 2 * fit.in_data
    if not steps.any():
        return np.nan
    edges, half = steps != 0, SLOPE_SPAN * signal.ui / 2
    before, after = (signal.volts_at(boundaries[edges] + shift) for shift in (-half, half))
    slope = np.mean((after - before) * steps[edges]) / SLOPE_SPAN
    offset = middle - threshold + fit.transitions[:, edges].mean(axis=1) @ effects
    return float(2 * offset / slope)
