"""The jitter that a strobe adds to the TIE at each place of a burst, in UI.

A strobe has its own duty-cycle distortion, and ISI from its preamble and its idle. Both repeat in
every burst, whatever the data. Bursts begin at any symbol, so no tone or pattern explains them.
"""

import numpy as np
from scipy import special

from sdla_xr.measure.jitter.ddj import DdjModel

# The first places of a burst each have a mean of their own. Later ones differ only by their parity.
OWN_PLACES = 12
# The means count if noise alone would make them differ as much with this probability (an F-test).
FALSE_ALARM = 1e-4
# With fewer edges for each mean, its standard error would be over a quarter of the RJ.
MIN_EDGES_PER_PLACE = 16


def strobe_pattern(tie: np.ndarray, model: DdjModel, active: np.ndarray) -> np.ndarray | None:
    """Return what each edge's place in its burst adds to its `tie`; None if nothing shows.

    `active` says which symbols lie in bursts.
    """
    firsts = np.flatnonzero(np.diff(active, prepend=False) & active)
    ages = model.edge_symbols - firsts[np.searchsorted(firsts, model.edge_symbols, "right") - 1]
    places = np.where(ages < OWN_PLACES, ages, OWN_PLACES + ages % 2)
    counts = np.bincount(places)
    used = np.count_nonzero(counts)
    if used < 2 or tie.size < MIN_EDGES_PER_PLACE * used:
        return None
    pattern = np.zeros(tie.size)
    for _ in range(2):  # the first fit of the ISI is disturbed by the pattern
        residual = tie - model.predict(model.fit_near_lags(tie - pattern)).shift
        pattern = (np.bincount(places, residual) / counts.clip(1))[places] - residual.mean()
    between, within = pattern.var() / (used - 1), (residual - pattern).var() / (tie.size - used)
    limit = special.fdtri(used - 1, tie.size - used, 1 - FALSE_ALARM)
    return pattern if between > limit * within else None
