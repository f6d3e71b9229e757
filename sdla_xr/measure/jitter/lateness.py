"""The known lateness of the data at every boundary, from that at the timed edges. In UI."""

import numpy as np

from sdla_xr.measure.jitter.boundaries import BoundarySamples
from sdla_xr.measure.jitter.boundary_fit import fit_boundaries
from sdla_xr.measure.jitter.pj import PjModel

# Tones are searched for so many times, as strong ones hide weak ones.
TONE_SEARCHES = 2


def interpolate_lateness(
    edges: np.ndarray, lateness: np.ndarray, tones: PjModel | None, origin: int
) -> np.ndarray:
    """Return it for each symbol up to the last of the `edges`; NaN before the first.

    The `tones`, which count symbols from `origin`, may be fast. The rest is interpolated.
    """
    symbols = np.arange(edges[-1] + 1)
    fast = tones.tones_at(symbols - origin) if tones else np.zeros(symbols.size)
    return np.asarray(fast + np.interp(symbols, edges, lateness - fast[edges], left=np.nan))


def find_periodic_lateness(samples: BoundarySamples, pattern_length: int) -> np.ndarray:
    """Return the tones that the boundaries themselves show, where no split of the TIE is known."""
    residual = fit_boundaries(
        samples, np.zeros(samples.volts.size), pattern_length, with_slow=False
    )
    sizes = np.abs(residual.steps) * residual.used
    edges = np.flatnonzero(sizes > sizes.max() / 2)
    left, tones = -residual.volts[edges] / residual.slopes[edges], PjModel(edges - edges[0], 0, 0)
    for _ in range(TONE_SEARCHES):
        tones.add_tones(left, 0)
        tones.refit(left, tones.tones)
    return interpolate_lateness(edges, tones.predict(), tones, edges[0])
