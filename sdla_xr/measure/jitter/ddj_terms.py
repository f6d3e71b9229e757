"""The terms of the model of data-dependent jitter (DDJ), and their sum at each edge."""

from typing import NamedTuple

import numpy as np

from sdla_xr.core.jit import kernel

# The lags that are always tried, the likeliest first. Lags 0 and 1 are the edge's own two symbols,
# and negative lags are later symbols, whose precursors reach the edge.
NEAR_LAGS = np.array([2, -1, 3, -2, *range(4, 25), -3])
# Reflections are searched for up to this lag: 200 ns at 10 GBd.
MAX_LAG = 2048
# The slow tail of a lossy line, or the droop of a DC block, is too faint to show at any one lag. So
# the means of the symbols between these lags are tried too.
SLOW_LAGS = np.r_[25:89:16, 89:473:64, 473:2010:256]
# Even those means may be too faint, while their sum moves the edge after a long run. Skin effect
# and dielectric loss leave tails that fall with these powers of the lag, and each is one term.
TAIL_EXPONENTS = np.array([1.5, 2.0])
# Nearer lags depend on the shape of the edge.
FIRST_TAIL_LAG = 4
# The sums for so many symbols stay in the processor's first cache.
_TILE_SYMBOLS = 2048


class DdjTerm(NamedTuple):
    """Regressors: the symbol at each of `lags`, over the edge's step, times shift ** `power`.

    An `asymmetric` term uses the size of the step without its sign, so it changes sign when the
    data are inverted. It models rising and falling edges of different shape. In a term that
    `is_slow`, each regressor is the mean of the symbols from one lag to the next.
    """

    lags: np.ndarray
    power: int = 0
    asymmetric: bool = False
    is_slow: bool = False

    @property
    def size(self) -> int:
        """The number of regressors."""
        return self.lags.size - self.is_slow

    @property
    def is_linear(self) -> bool:
        """Whether the weights are a pulse response, over the slope of an edge."""
        return not (self.power or self.asymmetric)

    def tail_shapes(self) -> np.ndarray:
        """Return the weights that stand for the tail of a lossy line, a row for each exponent."""
        powers = TAIL_EXPONENTS[:, None]
        if self.is_slow:
            return np.diff((self.lags - 0.5) ** (1 - powers)) / (1 - powers)
        in_tail = (self.lags >= FIRST_TAIL_LAG) & (self.lags < SLOW_LAGS[0]) & self.is_linear
        return in_tail * self.lags.clip(1) ** -powers

    def factor(self, inverse_step: np.ndarray, last_isi: np.ndarray) -> np.ndarray:
        """Return what multiplies the term's symbols at each edge."""
        factor = np.abs(inverse_step) if self.asymmetric else inverse_step
        for _ in range(self.power):
            factor = factor * last_isi
        return factor


# Products are smaller than the ISI that they come from, so higher powers need fewer lags; the
# counts are empirical. At lag 0 the symbol is the edge's own, which gives the bare power.
CURVATURE_TERMS = [
    DdjTerm(NEAR_LAGS[:16], power=1),
    DdjTerm(np.append(NEAR_LAGS[:6], 0), power=2),
    DdjTerm(np.array([0]), power=3),
    DdjTerm(NEAR_LAGS[:6], asymmetric=True),
    DdjTerm(np.array([0, 2]), power=1, asymmetric=True),
]
# With echoes, each of those terms also takes so many of the strongest lags, near or far.
ECHO_CURVATURE_LAGS = (64, 32, 8, 0, 0)
SLOW_TERM = DdjTerm(SLOW_LAGS, is_slow=True)


class DdjStage(NamedTuple):
    """One fitted estimate: `gain` times the ISI of the stage before, plus terms with their weights.

    Each kind of transition has one of the `offsets`. The terms' powers are of the ISI of the stage
    before, less `isi_mean` and over `isi_rms`. That is cut off at `isi_limit`, or the powers would
    run away at an edge unlike those fitted. The terms hold `fitted` independent values.
    """

    offsets: np.ndarray
    gain: float
    terms: list[tuple[DdjTerm, np.ndarray]]
    fitted: int
    isi_mean: float
    isi_rms: float
    isi_limit: float


def linear_weights(stages: list[DdjStage]) -> dict[int, float]:
    """Return the weight that all the stages together give to each single lag."""
    total: dict[int, float] = {}
    for stage in stages:
        total = {lag: stage.gain * weight for lag, weight in total.items()}
        for term, weights in stage.terms:
            if term.is_linear and not term.is_slow:
                for lag, weight in zip(term.lags.tolist(), weights.tolist(), strict=True):
                    total[lag] = total.get(lag, 0.0) + weight
    return total


def add_neighbours(
    values: np.ndarray,
    index: np.ndarray,
    lags: np.ndarray,
    weights: np.ndarray,
    factor: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to out[i]: factor[i] times the sum over j of weights[j] * values[index[i] - lags[j]]."""
    tile = np.empty(_TILE_SYMBOLS, np.float32)
    _add_neighbours(values, index, lags, weights.astype(np.float32), factor, tile, out)


@kernel(fastmath=True)
def _add_neighbours(
    values: np.ndarray,
    index: np.ndarray,
    lags: np.ndarray,
    weights: np.ndarray,
    factor: np.ndarray,
    tile: np.ndarray,
    out: np.ndarray,
) -> None:
    """Sum at every symbol, which vector instructions do faster than at the edges alone."""
    i = 0
    while i < index.size:
        first = index[i]
        count = index[-1] + 1 - first
        if count > tile.size:
            count = tile.size
        for k in range(count):
            tile[k] = 0
        for j in range(lags.size):
            start, weight = np.uint64(first - lags[j]), weights[j]
            for k in range(count):
                tile[k] += weight * values[start + np.uint64(k)]
        while i < index.size and index[i] < first + count:
            out[np.uint64(i)] += factor[np.uint64(i)] * tile[np.uint64(index[np.uint64(i)] - first)]
            i += 1
