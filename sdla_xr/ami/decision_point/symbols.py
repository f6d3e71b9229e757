"""Sampling an Rx model's output at its clock, and slicing the samples into symbols."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sdla_xr.ami.decision_point.pam4 import (
    OFFSET_COLUMNS,
    THRESHOLD_COLUMNS,
    threshold_order_warning,
)
from sdla_xr.core.long_rows import Row, is_long, make_row, map_rows, stored
from sdla_xr.core.sweep import PointResult
from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.dsp.slicer import estimate_levels, midpoints, slice_symbols
from sdla_xr.dsp.subsample import subsample_indices

# Enough samples for each level's mean to about 1 % of its spread, whatever the record's length.
_LEVEL_SAMPLES = 2**14
# NRZ is sliced at 0 V, as in the specification, if that lies in the middle half between the two
# levels. Otherwise the signal has a DC offset, and is sliced midway.
_MAX_NRZ_OFFSET = 0.25


def sample_at(x: Row, positions: np.ndarray) -> np.ndarray:
    """Interpolate on straight lines. A sinc would ring, as the output of a DFE has steps in it."""
    before = np.minimum(positions.astype(np.intp), x.size - 2)
    if isinstance(x, np.ndarray):
        low, high = x[before], x[1:][before]
    else:  # in one pass
        low, high = x[np.stack([before, before + 1], axis=1).ravel()].reshape(-1, 2).T
    return low + (high - low) * (positions - before)


def _sample_levels(x: Row, positions: Row, count: int) -> tuple[Row, np.ndarray]:
    """Return the samples at `positions`, and their `count` levels."""
    samples = stored(map_rows(partial(sample_at, x), positions, long=is_long(x)))
    return samples, estimate_levels(samples[subsample_indices(samples.size, _LEVEL_SAMPLES)], count)


def decide_nrz(x: Row, positions: Row, sensitivity: float) -> PointResult:
    """Return the samples at `positions`, their symbols, their levels and the threshold.

    A sample within `sensitivity` volts of the threshold is "undecided" (p. 247).
    """
    samples, levels = _sample_levels(x, positions, 2)
    thresholds = midpoints(levels)
    if abs(thresholds[0]) < _MAX_NRZ_OFFSET * np.ptp(levels):
        thresholds = np.zeros(1)
    symbols = make_row(samples.size, lambda a, b: slice_symbols(samples[a:b], thresholds), samples)
    result = _decisions(samples, symbols, levels, thresholds)
    if sensitivity:
        result["undecided"] = map_rows(lambda s: np.abs(s - thresholds[0]) < sensitivity, samples)
    return result


def decide_pam4(
    x: Row,
    axis: TimeAxis,
    positions: Row,
    settings: np.ndarray,
    row_at: Callable[[np.ndarray], np.ndarray],
    sensitivity: float,
) -> PointResult:
    """Return the same for PAM4, with the model's own thresholds and offsets where it has them.

    `settings` are from `pam4_slicer_settings`, and `row_at` gives the row for each position. The
    thresholds that are returned are those at the end of the record.
    """
    samples, levels = _sample_levels(x, positions, 4)
    default = midpoints(levels)
    stated = settings[:, THRESHOLD_COLUMNS]
    thresholds = np.where(np.isnan(stated), default, stated)
    thresholds[~(np.diff(thresholds) > 0).all(axis=1)] = default  # as before a model has adapted
    offsets = np.nan_to_num(settings[:, OFFSET_COLUMNS]) / axis.step

    def slice_eyes(samples: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Each eye has a slicer of its own, which samples at its own offset."""
        rows = row_at(positions)
        symbols, undecided = np.zeros(positions.size, np.int8), np.zeros(positions.size, bool)
        for eye_thresholds, eye_offsets, is_offset in eyes:
            eye_samples = samples
            if is_offset:
                eye_samples = sample_at(x, np.clip(positions + eye_offsets[rows], 0, x.size - 1))
            symbols += slice_symbols(eye_samples, [eye_thresholds[rows]])
            if sensitivity:
                undecided |= np.abs(eye_samples - eye_thresholds[rows]) < sensitivity
        return np.where(undecided, ~symbols, symbols)

    eyes = list(zip(thresholds.T, offsets.T, offsets.any(axis=0), strict=True))
    # One row holds both answers: an undecided symbol has its bits inverted, and so is negative.
    marked = stored(map_rows(slice_eyes, samples, positions))
    symbols = map_rows(lambda part: np.maximum(part, ~part), marked)
    last = row_at(positions[-1:])[0]
    return _decisions(samples, symbols, levels, thresholds[last]) | {
        "undecided": map_rows(lambda part: part < 0, marked),
        "eye_thresholds": np.where(thresholds[last] == stated[last], stated[last], np.nan),
        "warning": threshold_order_warning(stated[last]),
    }


def _decisions(
    samples: Row, symbols: Row, levels: np.ndarray, thresholds: np.ndarray
) -> PointResult:
    return {
        "samples": samples,
        "symbols": symbols,
        "slicer_levels": levels,
        "thresholds": thresholds,
    }
