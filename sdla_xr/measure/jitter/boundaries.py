"""The waveform at the boundaries between symbols, whether or not an edge lies there.

At an edge, noise and crosstalk cannot be told from jitter. Between equal symbols there is no
jitter, so the boundaries hold evidence that the TIE does not.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdla_xr.measure.symbols import SlicedSignal, fill_idles

# So many boundaries fix the Gaussian part of the noise to about 1 %, and bound the time.
MAX_BOUNDARIES = 2**16
# The slope of an edge is averaged over so many boundaries, and taken over this share of a UI.
SLOPE_BOUNDARIES, SLOPE_SPAN = 2**12, 0.04
# With fewer boundaries than this, the middles of the symbols are sampled too, for more evidence.
FEW_BOUNDARIES = 2**13


class BoundarySamples(NamedTuple):
    """The first boundaries of a record. Entry k of each array is for the start of symbol k.

    `volts` is NaN outside the bursts, `slopes` are in V/UI and NaN after the first few, `times` are
    in UI, and the symbols' `amplitudes` run from -1 to 1. `edge_slopes` are those of the first
    edges, where each crosses its threshold. `middles` are the same half a UI later, if any.
    """

    volts: np.ndarray
    slopes: np.ndarray
    times: np.ndarray
    amplitudes: np.ndarray
    edge_slopes: np.ndarray
    middles: "BoundarySamples | None" = None


def sample_boundaries(
    signal: SlicedSignal, edges: np.ndarray, clock_edges: Callable[[np.ndarray], np.ndarray]
) -> BoundarySamples:
    """Sample a signal where `clock_edges` says that the symbols begin, and at its `edges`."""
    symbols, idle = signal.decisions.symbols, np.nan
    inner = np.arange(1, min(symbols.size, MAX_BOUNDARIES))
    places = inner
    if signal.bursts:
        all_places, symbols, idle = fill_idles(signal)
        inner = inner[~signal.bursts.begins[inner] & (all_places[inner] < MAX_BOUNDARIES)]
        places = all_places[inner]
    amplitudes = symbols[:MAX_BOUNDARIES] * (2 / (signal.levels - 1)) - 1
    if np.isfinite(idle):
        amplitudes[np.bincount(all_places)[:MAX_BOUNDARIES] == 0] = idle
    early = slice(SLOPE_BOUNDARIES)

    def sample(positions: np.ndarray) -> BoundarySamples:
        volts, slopes, times = np.full((3, amplitudes.size), np.nan)
        volts[places], times[places] = signal.volts_at(positions), positions / signal.ui
        slopes[places[early]] = _slopes(signal, positions[early])
        return BoundarySamples(volts, slopes, times, amplitudes, np.empty(0))

    starts = clock_edges(inner)
    middles = sample(starts + signal.ui / 2) if inner.size < FEW_BOUNDARIES else None
    return sample(starts)._replace(edge_slopes=_slopes(signal, edges[early]), middles=middles)


def _slopes(signal: SlicedSignal, positions: np.ndarray) -> np.ndarray:
    half = SLOPE_SPAN / 2 * signal.ui
    return (signal.volts_at(positions + half) - signal.volts_at(positions - half)) / SLOPE_SPAN
