"""The two time bases of a tone, and its phasor at each edge.

A tone that comes from the transmitter's own clock is steady in symbols. One from a power supply or
another oscillator is steady in time. The two differ if the rate changes, as it does with
spread-spectrum clocking, or between packets that each have their own phase.
"""

from typing import NamedTuple

import numpy as np

from sdla_xr.core.jit import kernel

# In UI, peak to peak. If the clock leaves a straight line by less, even a tone at half the rate
# loses only 4 % in the wrong time base.
MIN_CLOCK_DRIFT = 0.25
# The drift is judged from about so many edges.
DRIFT_EDGES = 2048
# Time is counted in these parts of a UI. Their rounding leaves at most 0.4 % of a tone.
TICKS_PER_UI = 256


class TimeBase(NamedTuple):
    """The time of each edge after the first, in whole `ticks`, of which so many make one step.

    A step is a symbol, or else a fixed time of `step_length` mean UI.
    """

    ticks: np.ndarray
    ticks_per_step: int = 1
    step_length: float = 1.0

    @property
    def steps(self) -> np.ndarray:
        """The nearest step to each edge."""
        if self.ticks_per_step == 1:
            return self.ticks
        return (self.ticks + self.ticks_per_step // 2) // self.ticks_per_step

    def add_tone(self, out: np.ndarray, frequency: float, amplitude: complex) -> None:
        """Add Re(`amplitude` z) to `out`, where the phasor z is 1 in the middle of the record."""
        _add_phasor(self.ticks, *self._tables(frequency, amplitude), out)

    def sums(self, frequency: float, time: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Sum, over the edges, the products of the phasor z, the `time` t and the `residual` r.

        The order is z, t z, t² z; z², t z², t² z²; r z, r t z; r + j r t.
        """
        out = np.empty(18)
        _sum_products(self.ticks, *self._tables(frequency, 1), time, residual, out)
        return out.view(complex)

    def _tables(self, frequency: float, amplitude: complex) -> tuple[np.ndarray, np.ndarray, int]:
        """Return two short tables whose products are the phasors, which is faster than exp()."""
        last = int(self.ticks[-1])
        per_tick, bits = 2j * np.pi * frequency / self.ticks_per_step, last.bit_length() // 2
        fine = np.exp(per_tick * np.arange(2**bits))
        coarse = amplitude * np.exp(per_tick * (np.arange(0, last + 1, 2**bits) - last / 2))
        return fine.view(float), coarse.view(float), bits


def clock_time_base(
    edge_symbols: np.ndarray, positions: np.ndarray, tie: np.ndarray, ui: float
) -> TimeBase | None:
    """Return the times of the clock at these edges; None if they hardly differ from the symbols.

    `positions`, `tie` and `ui` are in samples.
    """
    some = slice(None, None, edge_symbols.size // DRIFT_EDGES + 1)
    symbols, clock = edge_symbols[some] - edge_symbols[0], (positions[some] - tie[some]) / ui
    slope, offset = np.polyfit(symbols, clock, 1)
    if np.ptp(clock - slope * symbols - offset) < MIN_CLOCK_DRIFT:
        return None
    # With steps of the best line's slope, a tone has the same mean frequency in both time bases.
    times = positions - tie
    ticks = np.rint((times - times[0]) * (TICKS_PER_UI / (slope * ui))).astype(np.int64)
    return TimeBase(np.maximum.accumulate(ticks), TICKS_PER_UI, float(slope))


# The kernels take complex numbers as pairs of real ones, which compile in half the time.
@kernel(fastmath=True)
def _add_phasor(
    ticks: np.ndarray, fine: np.ndarray, coarse: np.ndarray, bits: int, out: np.ndarray
) -> None:
    for i in range(ticks.size):
        a, b = 2 * (ticks[i] & (1 << bits) - 1), 2 * (ticks[i] >> bits)
        real = fine[np.uint64(a)] * coarse[np.uint64(b)]
        out[i] += real - fine[np.uint64(a + 1)] * coarse[np.uint64(b + 1)]


@kernel(fastmath=True)
def _sum_products(
    ticks: np.ndarray,
    fine: np.ndarray,
    coarse: np.ndarray,
    bits: int,
    time: np.ndarray,
    residual: np.ndarray,
    out: np.ndarray,
) -> None:
    x0 = y0 = x1 = y1 = x2 = y2 = u0 = v0 = u1 = v1 = u2 = v2 = 0.0
    rx0 = ry0 = rx1 = ry1 = r0 = r1 = 0.0
    for i in range(ticks.size):
        a, b = 2 * (ticks[i] & (1 << bits) - 1), 2 * (ticks[i] >> bits)
        ax, ay = fine[np.uint64(a)], fine[np.uint64(a + 1)]
        bx, by = coarse[np.uint64(b)], coarse[np.uint64(b + 1)]
        x, y, t, r = ax * bx - ay * by, ax * by + ay * bx, time[i], residual[i]
        u, v, tt, rt = x * x - y * y, 2 * x * y, t * t, r * t
        x0, y0, x1, y1, x2, y2 = x0 + x, y0 + y, x1 + t * x, y1 + t * y, x2 + tt * x, y2 + tt * y
        u0, v0, u1, v1, u2, v2 = u0 + u, v0 + v, u1 + t * u, v1 + t * v, u2 + tt * u, v2 + tt * v
        rx0, ry0, rx1, ry1 = rx0 + r * x, ry0 + r * y, rx1 + rt * x, ry1 + rt * y
        r0, r1 = r0 + r, r1 + rt
    out[0], out[1], out[2], out[3], out[4], out[5] = x0, y0, x1, y1, x2, y2
    out[6], out[7], out[8], out[9], out[10], out[11] = u0, v0, u1, v1, u2, v2
    out[12], out[13], out[14], out[15], out[16], out[17] = rx0, ry0, rx1, ry1, r0, r1
