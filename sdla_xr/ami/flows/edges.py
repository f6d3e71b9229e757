"""The edges of a waveform with a whole number of samples a symbol: finding and moving them.

A model that brings its own clock is run without the package's CDR, which takes long to load.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator

import numpy as np

from sdla_xr.core import long_rows
from sdla_xr.core.long_rows import Row, is_long, join_parts, make_row, pieces, row_range

# The timing is averaged over this many symbols. That is enough edges to even out ISI, and short
# enough to follow spread-spectrum clocking, which drifts by 0.64 UI in it about the mean rate.
_AVERAGED_SYMBOLS = 255
# The rate may be this share off the nominal one, as elsewhere in the package.
_MAX_RATE_OFFSET = 0.012
# The mean rate comes from this many symbols at most, which span a period of spread spectrum.
_DRIFT_SYMBOLS = 2**21
# The slope is taken over a quarter of a UI, so that the noise of single samples counts little.
_SLOPE_UI_DIVISOR = 8


def symbol_boundaries(x: Row, samples_per_symbol: int) -> Row:
    """Return the sample at which each symbol begins, from before the record until after it.

    The squared slope of a signal has a spectral line at the symbol rate, whose phase is that of
    the edges (square-law timing recovery).
    """
    phasors = join_parts(_phasors(x, samples_per_symbol), is_long(x), complex)
    head = phasors[:_DRIFT_SYMBOLS]
    frequencies = np.fft.fftfreq(1 << (2 * head.size).bit_length())
    spectrum = np.abs(np.fft.fft(head, frequencies.size))
    drift = frequencies[np.argmax(spectrum * (np.abs(frequencies) <= _MAX_RATE_OFFSET))]
    parts = (part * samples_per_symbol for part in _boundaries(phasors, drift))
    return join_parts(parts, is_long(x))


def _phasors(x: Row, samples_per_symbol: int) -> Iterator[np.ndarray]:
    """Yield each whole symbol's squared slope at the symbol rate."""
    gap = max(samples_per_symbol // _SLOPE_UI_DIVISOR, 1)
    angles = 2 * np.pi * np.arange(samples_per_symbol) / samples_per_symbol
    size = x.size // samples_per_symbol * samples_per_symbol
    step = max(long_rows.PIECE_LENGTH // samples_per_symbol, 1) * samples_per_symbol
    for first in range(0, size, step):
        low, stop = max(first - gap, 0), min(first + step, size)
        part = x[low : stop + gap].astype(float, copy=False)
        slope = np.zeros(part.size)
        slope[gap:-gap] = part[2 * gap :] - part[: -2 * gap]
        energy = np.square(slope[first - low : stop - low]).reshape(-1, samples_per_symbol)
        yield energy @ np.cos(angles) + 1j * (energy @ np.sin(angles))


def _boundaries(phasors: Row, drift: float) -> Iterator[np.ndarray]:
    """Yield the boundaries, in UI. The edges' count rises by one a symbol, and is whole at each."""
    window, reach = np.hanning(_AVERAGED_SYMBOLS), _AVERAGED_SYMBOLS // 2
    angle, time, phase = np.empty(0), -2.0, None
    for first, part in pieces(phasors):
        low, stop = max(first - reach, 0), first + part.size
        near = phasors[low : stop + reach]
        turned = near * np.exp(-2j * np.pi * drift * np.arange(low, low + near.size))
        mean = np.convolve(turned, window)[reach + first - low :][: part.size]
        angle = np.unwrap(np.r_[angle[-1:], np.angle(mean)])[-part.size :]
        n = np.arange(first, stop)
        phases = angle / (2 * np.pi) + drift * n
        times, phases = np.r_[time, n + 0.5], np.r_[phases[0] if phase is None else phase, phases]
        time, phase = times[-1], phases[-1]
        if stop == phasors.size:
            times, phases = np.r_[times, stop + 3], np.r_[phases, phase]
        edge_count = times - phases
        yield np.interp(np.arange(np.ceil(edge_count[0]), edge_count[-1]), edge_count, times)


def square_edges(level: float, positions: np.ndarray, heights: np.ndarray, size: int) -> np.ndarray:
    """Return `level` plus a step of each height, which is complete at the sample `positions`.

    A step between two samples is shared by them, so its timing is exact behind any channel.
    """
    whole, fraction = np.divmod(np.clip(positions, 0, size), 1)
    index = whole.astype(np.intp)
    steps = np.bincount(index, heights * (1 - fraction), size + 2)
    steps += np.bincount(index + 1, heights * fraction, size + 2)
    return level + np.cumsum(steps[:size])


def move_edges(x: Row, boundaries: Row, shifts: Row) -> Row:
    """Return `x` with its changes near each boundary moved by that one's shift, in samples."""
    margin = math.ceil(max(map(abs, row_range(shifts)))) + 2

    def read(first: int, stop: int) -> np.ndarray:
        low = max(first - margin, 0)
        part = x[low : stop + margin].astype(float, copy=False)
        ends = (bisect_left(boundaries, at) for at in (low, low + part.size))
        near = slice(max(next(ends) - 1, 0), next(ends) + 1)
        steps, places = np.diff(part), boundaries[near] - low
        samples = 1 + np.flatnonzero(steps)
        nearest = np.searchsorted((places[:-1] + places[1:]) / 2, samples - 0.5)
        moved = samples + shifts[near][nearest]
        return square_edges(part[0], moved, steps[samples - 1], part.size)[first - low : stop - low]

    return make_row(x.size, read, x)
