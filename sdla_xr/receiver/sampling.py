"""Resampling a record at several phases of its recovered clock."""

import numpy as np

from sdla_xr.dsp.interpolation import interpolate
from sdla_xr.receiver.settings import FfeSettings


def phases_per_ui(ffe: FfeSettings, wanted: int) -> int:
    """Return `wanted`, or the next larger number of phases on which each FFE tap falls."""
    return ffe.taps_per_symbol * -(-wanted // ffe.taps_per_symbol)


class PhaseSampler:
    """The record `x` at `phases` phases of each UI, from the centre of symbol `first` up to `stop`.

    Either may lie beyond the ends of `centres`; the clock then goes on at its mean rate. A phase is
    interpolated when it is first asked for, and has the `mean` of phase 0 taken off.
    """

    def __init__(
        self, x: np.ndarray, centres: np.ndarray, first: int, stop: int, phases: int
    ) -> None:
        index = np.arange(first, stop + 1)
        nearest = np.clip(index, 0, centres.size - 1)
        at = centres[nearest] + (index - nearest) * (centres[-1] - centres[0]) / (centres.size - 1)
        self.phases, self._x, self._at, self._steps = phases, x, at[:-1], np.diff(at) / phases
        samples = interpolate(x, self._at)
        self.mean = float(samples.mean())
        self._by_phase = {0: samples - self.mean}

    def samples(self, start: int, size: int) -> np.ndarray:
        """Return `size` samples one UI apart. The first lies `start` phases after the beginning."""
        symbol, phase = divmod(start, self.phases)
        if phase not in self._by_phase:
            self._by_phase[phase] = interpolate(self._x, self._at + phase * self._steps) - self.mean
        return self._by_phase[phase][symbol : symbol + size]
