"""Tones that are too slow for one block of a long record, from the whole of it. In UI."""

import numpy as np

from sdla_xr.measure.jitter.pj import PjModel, PjTone
from sdla_xr.measure.jitter.rj_dj_split import MAX_TURNS
from sdla_xr.measure.jitter.tie import TieRecord

# A block fits the amplitude of a faster tone by itself.
MAX_CYCLES_PER_BLOCK = 2
# The tones are fitted to so many means of the TIE for each block. Straight lines between those
# follow the fastest tone to 2e-5 of its size.
MEANS_PER_BLOCK = 1024


class SlowTones:
    """The `tones` of a record that has several `blocks`, in cycles per symbol."""

    def __init__(self, record: TieRecord, blocks: list[slice]) -> None:
        first, last = int(record.edge_symbols[0]), int(record.edge_symbols[-1])
        length = (last - first) // (MEANS_PER_BLOCK * len(blocks)) + 1
        sums, counts = np.zeros((2, (last - first) // length + 1))
        for block in blocks:
            groups = (record.edge_symbols[block] - first) // length
            own = slice(groups[0], groups[-1] + 1)
            sums[own] += np.bincount(groups - own.start, record.tie[block])
            counts[own] += np.bincount(groups - own.start)
        groups = np.flatnonzero(counts)
        residual = sums[groups] / counts[groups] / record.ui
        residual -= residual.mean()

        model = PjModel(groups, 0, 0.0)
        for _ in range(MAX_TURNS):
            if not model.fit(residual):
                break
        fastest = MAX_CYCLES_PER_BLOCK * len(blocks) / groups[-1]
        model.tones = [tone for tone in model.tones if tone.frequency < fastest]
        self.tones = [PjTone(tone.frequency / length, tone.amplitude) for tone in model.tones]
        self._symbols = _continued(first + (groups + 0.5) * length - 0.5)
        self._fitted = _continued(model.predict())
        self._periodic = _continued(model.periodic_jitter(model.tones))

    def at(self, symbols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return all that was fitted at these symbols, and the part of it that counts as PJ."""
        return (
            np.interp(symbols, self._symbols, self._fitted),
            np.interp(symbols, self._symbols, self._periodic),
        )


def _continued(values: np.ndarray) -> np.ndarray:
    """Add one value at each end, on the straight line."""
    return np.pad(values, 1, "reflect", reflect_type="odd")
