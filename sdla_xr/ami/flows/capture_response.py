"""Estimating, from a capture and its own symbols, the response that turns a stimulus into it.

The specification has no flow for a measured waveform. AMI_Init is given the response to the
stimulus of -0.5 and 0.5 V that fits the capture best, so it sees the swing, edge and emphasis.
"""

from contextvars import Context
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from sdla_xr.ami.decision_point.symbols import sample_at
from sdla_xr.ami.flows.edges import symbol_boundaries
from sdla_xr.ami.flows.stimulus import STIMULUS_PEAK
from sdla_xr.ami.responses import on_lags
from sdla_xr.core.diagnostics import Choice, WarningRecord, collect_warnings
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.schema import make_waveform
from sdla_xr.core.sweep import PointResult, ResultLayout, ResultVariable, SweepInput, map_sweep
from sdla_xr.core.time_axis import time_axis
from sdla_xr.core.units import si
from sdla_xr.dsp.slicer import estimate_levels, midpoints, slice_symbols

# The fit uses this many symbols from the start of the record, which reduce its noise 64-fold. A
# closed eye gets more, as its equalizer must settle first.
_FITTED_SYMBOLS, ESTIMATE_SYMBOLS = 4096, 12_000
# The lengths of pulse that are tried, in UI, and how many of those lie before the cursor. The
# longest is still shorter than the period of PRBS7.
_PULSE_SPANS = ((96, 8), (48, 6), (24, 4), (12, 3), (6, 2))
# A fit needs this many symbols for each one that its pulse spans.
_SYMBOLS_PER_UNKNOWN = 4
# The symbols tell the cursors apart if each keeps this share of its power once the others are
# accounted for. A pattern that repeats within the pulse keeps none.
_MIN_INDEPENDENT_POWER = 0.01
# An eye is open if hardly any samples, this share, lie within 1/8 of the level spacing from a
# threshold. With Gaussian spread, fewer than 1e-4 of the symbols are then wrong.
_MAX_UNCLEAR_SHARE, _UNCLEAR_BAND = 0.002, 0.125
# The equalizer for an eye that is not open, which is enough for about 30 dB of loss.
_FFE: Any = {"pre": 2, "post": 6}
_DFE_TAPS = 4


def estimate_response(
    wave: xr.DataArray, samples_per_symbol: int, levels: int, legs: bool = False
) -> tuple[xr.DataArray, Choice]:
    """Return the impulse response that the start of each record shows, and the choice.

    With `legs`, each `channel` gets its own, and their difference gives the symbols. Where no
    response can be found, there is a warning, and that of an ideal 1 V source stands in.
    """
    step = time_axis(wave).step
    head = wave.isel(time=slice(ESTIMATE_SYMBOLS * samples_per_symbol))
    head = head if legs else head.expand_dims("_leg")
    leg_dim = "channel" if legs else "_leg"
    length, lead = _PULSE_SPANS[0]
    layout = ResultLayout(
        {"_response": ResultVariable((leg_dim, "time")), "_peak": ResultVariable()},
        {leg_dim: head.sizes[leg_dim], "time": length * samples_per_symbol},
    )
    kernel = partial(_estimate_at_point, samples_per_symbol, step, levels)
    found = map_sweep(kernel, [SweepInput("the waveform", head, (leg_dim, "time"))], layout)
    response = on_lags(found["_response"], -lead * samples_per_symbol, step)
    message, peak = "estimated from the waveform and its symbols", None
    if not wave.chunks and found["_peak"].size == 1:
        peak = found["_peak"].item()
        message += f"; its pulse peaks at {si(peak, 'V', 3)}"
    if peak is not None and np.isnan(peak):
        message, peak = "that of an ideal 1 V source, as the waveform shows none", None
    choice = Choice("ami.estimated_response", f"AMI source response: {message}", pulse_peak=peak)
    return response if legs else response.squeeze(leg_dim), choice


def _estimate_at_point(
    samples_per_symbol: int, step: float, levels: int, legs: np.ndarray
) -> PointResult:
    legs = legs.astype(float, copy=False)
    x = legs[0] if len(legs) == 1 else legs[0] - legs[1]
    length, lead = _PULSE_SPANS[0]
    ideal = np.zeros((len(legs), length * samples_per_symbol))
    ideal[:, lead * samples_per_symbol] = np.array([1, -1][: len(legs)]) / (len(legs) * step)
    if not 0 < np.ptp(x) < np.inf:  # nothing to adapt to, or a gap that the run itself reports
        return {"_response": ideal}
    decided = _slice_open_eye(x, samples_per_symbol, levels)
    decided = decided or _slice_equalized(x, samples_per_symbol, step, levels)
    pulses = _fit_pulses(legs, *decided, samples_per_symbol, levels) if decided else None
    if pulses is None:
        cause = "its pattern is too short or too regular" if decided else "no symbols are found"
        message = (
            f"the waveform's pulse response cannot be estimated, as {cause}. AMI_Init sees an "
            "ideal 1 V source instead; give swing or impulse"
        )
        return {"_response": ideal, "warning": WarningRecord("ami.response_unknown", message)}
    steps = np.cumsum(pulses, axis=1).reshape(len(legs), -1)
    peak = (pulses[0] if len(legs) == 1 else pulses[0] - pulses[1]).max()
    return {"_response": np.diff(steps, prepend=0) / step, "_peak": peak}


def _slice_open_eye(
    x: np.ndarray, samples_per_symbol: int, levels: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the sampling instants, in samples, and the symbols; None if the eye is not open."""
    x = x[: _FITTED_SYMBOLS * samples_per_symbol]
    boundaries = symbol_boundaries(x, samples_per_symbol)[:]
    centres = boundaries + samples_per_symbol / 2
    centres = centres[(centres >= 0) & (centres <= x.size - 1)]
    samples = sample_at(x, centres)
    means = estimate_levels(samples, levels)
    distance = np.abs(samples[:, None] - midpoints(means)).min(axis=1)
    if not np.mean(distance <= _UNCLEAR_BAND * np.diff(means).mean()) <= _MAX_UNCLEAR_SHARE:
        return None
    return centres, slice_symbols(samples, midpoints(means))


def _slice_equalized(
    x: np.ndarray, samples_per_symbol: int, step: float, levels: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the same from the built-in receiver; None if that does not lock."""
    from sdla_xr.receiver.receive import receive

    wave, rate = make_waveform(x, step)["v"].squeeze(), 1 / (samples_per_symbol * step)

    def receive_quietly() -> xr.Dataset:
        with collect_warnings(quiet=True):
            return receive(wave, rate, levels=levels, ffe=_FFE, dfe=_DFE_TAPS)

    try:  # in a context of its own, so that its warnings reach no link's result
        received = Context().run(receive_quietly)
    except SdlaError:
        return None
    settled = received.isel(symbol=slice(int(received["settled"]), None))
    return settled["clock"].values / step, settled["symbols"].values


def _fit_pulses(
    legs: np.ndarray, centres: np.ndarray, symbols: np.ndarray, samples_per_symbol: int, levels: int
) -> np.ndarray | None:
    """Return the least-squares pulse as (leg, symbol, sample), on the longest of `_PULSE_SPANS`."""
    # Whole samples where the clock allows it, so that a square wave stays square.
    offsets = np.arange(samples_per_symbol) - (samples_per_symbol - 1) / 2
    inside = (centres + offsets[0] >= 0) & (centres + offsets[-1] <= legs.shape[1] - 1)
    starts = centres[inside] + offsets[0]
    stimulus = symbols[inside] / (levels - 1) - STIMULUS_PEAK
    for length, lead in _PULSE_SPANS:
        if stimulus.size < (1 + _SYMBOLS_PER_UNKNOWN) * length:
            continue
        # Row n holds the symbols that act on one UI of the waveform, the latest first.
        history = sliding_window_view(stimulus, length)[:, ::-1]
        means = np.correlate(stimulus, np.ones(len(history)))[::-1] / len(history)
        history = np.subtract(history, means, order="F")  # which takes out any DC offset
        if (inverse := _invert(history.T @ history)) is None:
            continue
        own = starts[length - 1 - lead :][: len(history)]
        pulses = np.stack(
            [inverse @ (history.T @ _sample_runs(leg, own, samples_per_symbol)) for leg in legs]
        )
        # A long run settles to one level at every phase, or the impulse response would not end.
        sums, weights = pulses.sum(axis=1, keepdims=True), inverse.sum(axis=1)
        pulses += (sums.mean(axis=2, keepdims=True) - sums) * (weights / weights.sum())[:, None]
        before = _PULSE_SPANS[0][1] - lead
        return np.pad(pulses, ((0, 0), (before, _PULSE_SPANS[0][0] - length - before), (0, 0)))
    return None


def _sample_runs(x: np.ndarray, starts: np.ndarray, count: int) -> np.ndarray:
    """Return `sample_at` for `count` samples from each start on. A row shares one fraction."""
    before = np.minimum(starts.astype(np.intp), x.size - 1 - count)
    rows = sliding_window_view(x, count + 1)[before]
    samples = np.diff(rows)
    samples *= (starts - before)[:, None]
    samples += rows[:, :-1]
    return samples


def _invert(gram: np.ndarray) -> np.ndarray | None:
    """Return the inverse, or None if the symbols cannot tell some cursors apart."""
    try:
        independent_power = np.diag(np.linalg.cholesky(gram)) ** 2 / np.diag(gram)
    except np.linalg.LinAlgError:
        return None
    return np.linalg.inv(gram) if independent_power.min() > _MIN_INDEPENDENT_POWER else None
