"""The figures that need no model: the TIE's trend, histogram, spectrum and counted bathtub."""

from bisect import bisect_left
from itertools import pairwise

import numpy as np

from sdla_xr.core.spill import as_array
from sdla_xr.core.sweep import PointResult
from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.measure.jitter.spectrum import TieSpectrum
from sdla_xr.measure.jitter.tie import TieRecord
from sdla_xr.measure.jitter.total_jitter import BATHTUB_PHASE

# The histogram extends beyond the TIE by this share of its range, which is at least so many UI.
HISTOGRAM_MARGIN, MIN_HISTOGRAM_RANGE = 0.02, 1e-6
HISTOGRAM_BINS = 128
# With fewer edges, a histogram and a spectrum show nothing.
MIN_EDGES_FOR_TIE = 8


def tie_figures(
    record: TieRecord, blocks: list[slice], axis: TimeAxis
) -> tuple[PointResult, float]:
    """Return the figures of the TIE about its mean, and that mean in samples.

    A receiver may sample off the middle of the eye, and that is not jitter.
    """
    count, ui = len(record.tie), record.ui
    ties = (record.tie[block] for block in blocks)
    sums, lows, highs = np.transpose([(tie.sum(), tie.min(), tie.max()) for tie in ties])
    mean = sums.sum() / count
    low, high = (lows.min() - mean) / ui, (highs.max() - mean) / ui
    margin = max(high - low, MIN_HISTOGRAM_RANGE) * HISTOGRAM_MARGIN
    borders = np.linspace(low - margin, high + margin, HISTOGRAM_BINS + 1)

    energy, below, bathtub = 0.0, np.zeros(borders.size, np.int64), np.zeros(BATHTUB_PHASE.size)
    for block in blocks:
        ordered = record.tie[block] - mean
        ordered /= ui
        ordered.sort()
        energy += np.einsum("i,i", ordered, ordered)
        below += np.searchsorted(ordered, borders)
        # At each phase, the edges that are later, and those that are over a UI earlier.
        bathtub += ordered.size - np.searchsorted(ordered, BATHTUB_PHASE)
        bathtub += np.searchsorted(ordered, BATHTUB_PHASE - 1)
    frequency, amplitude = _mean_spectrum(record, len(blocks))
    seconds = ui * axis.step
    return {
        "tie": (as_array(record.tie) - mean) * axis.step,
        "edge_time": as_array(record.positions) * axis.step + axis.start,
        "tie_rms": np.sqrt(energy / count) * seconds,
        "tie_pp": (high - low) * seconds,
        "tie_histogram": np.diff(below),
        "tie_value": (borders[:-1] + borders[1:]) / 2 * seconds,
        "tie_spectrum": amplitude * axis.step,
        "tie_frequency": frequency / seconds,
        "bathtub_measured": bathtub / count,
    }, float(mean)


def _mean_spectrum(record: TieRecord, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies, and the rms of the amplitudes in so many equal parts of the record."""
    first, last = int(record.edge_symbols[0]), int(record.edge_symbols[-1])
    span = -((first - last) // count)
    starts = first + span * np.arange(count)
    ends = [*(bisect_left(record.edge_symbols, start) for start in starts), len(record.tie)]
    power, weight, frequency = np.zeros(()), 0, np.zeros(0)
    for start, edges in zip(starts, pairwise(ends), strict=True):
        if (size := edges[1] - edges[0]) >= MIN_EDGES_FOR_TIE:
            spectrum = TieSpectrum(record.edge_symbols[slice(*edges)] - start, span)
            frequency, amplitude = spectrum.for_display(record.tie[slice(*edges)])
            if count == 1:
                return frequency, amplitude
            power, weight = power + size * amplitude**2, weight + size
    return frequency, np.sqrt(power / weight)
