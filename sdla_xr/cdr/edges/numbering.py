"""Numbering the edges: which symbol does each one begin? Positions are in samples.

A counting loop follows the edges closely, and rounds each to its nearest symbol boundary. It is not
the user's PLL. Because the edges are numbered first, that PLL is exactly linear, and a TIE of many
UI keeps its true size.

Two counting loops run side by side. The slow one is less likely to slip on scattered edges, and
noise cannot lead it along. The fast one follows more jitter. `number_edges` uses one of the two for
the whole record: the fast one if it fits well or clearly better, and otherwise the slow one.
"""

from typing import NamedTuple

import numpy as np

from sdla_xr.cdr.edges.dcd import estimate_dcd, remove_dcd
from sdla_xr.cdr.prefilter import Prefilter
from sdla_xr.cdr.symbol_rate.spectral_line import BLOCK_EDGES, SEARCH_EDGES
from sdla_xr.core.jit import as_kernel_array, kernel

# The share of each edge's error by which a loop moves: time constants of 10 and 40 edges.
FAST_GAIN, SLOW_GAIN = 1 / 10, 1 / 40
# The integral gain over the square of the gain. At two symbols an edge, the damping is 1.1.
_INTEGRAL_RATIO = 0.1
# A loop's unit interval stays this near to its first. That covers spread-spectrum clocking, and
# keeps noise from leading the loop to another rate.
_MIN_UI_RATIO, _MAX_UI_RATIO = 0.98, 1.02
# For speed, a loop moves once for this many edges. That is well within its time constant.
_GROUP_EDGES = 4
# The loops start at the mean phase of this many edges: about one time constant of the slow one.
_START_EDGES = 48
# The fast loop fits any edges somewhat better, even noise. So it is used only if its worst block
# has an alignment above 0.7, or one above 0.5 that beats the slow loop's by 0.15. Empirical.
_FAST_LOOP_GOOD, _FAST_LOOP_MIN, _FAST_LOOP_MARGIN = 0.7, 0.5, 0.15

# A counting loop: the position of a symbol boundary, the unit interval, and that symbol's number.
_LoopState = tuple[float, float, float]


class NumberedEdges(NamedTuple):
    """Edge i lies at `positions[i]` and begins symbol `symbols[i]`.

    `alignment` has a value for each `BLOCK_EDGES` edges: the mean of cos(2 pi error in UI) against
    the counting loop. It is 1 for a perfect clock and 0 for noise. `pre_equalized` says that the
    edges are those behind a prefilter, and `prefilter` is the one that the search chose.
    """

    positions: np.ndarray
    symbols: np.ndarray
    alignment: np.ndarray
    pre_equalized: bool = False
    prefilter: Prefilter | None = None

    def worst_block(self) -> tuple[float, float]:
        """Return the lowest alignment, and the position at which its block begins."""
        block = int(self.alignment.argmin())
        return float(self.alignment[block]), float(self.positions[block * BLOCK_EDGES])


def number_edges(edges: np.ndarray, ui: float, *, pre_equalized: bool = False) -> NumberedEdges:
    """Count the symbols from the first edge on, following any drift from the rough `ui`."""
    corrected = remove_dcd(edges, estimate_dcd(edges, ui))
    # Run backwards in time over the first edges, so as to be in lock at the very first.
    backwards = -corrected[:SEARCH_EDGES][::-1]
    phasor = np.exp(2j * np.pi * (backwards[:_START_EDGES] - backwards[0]) / ui).sum()
    loops = np.array([[backwards[0] + np.angle(phasor) / (2 * np.pi) * ui, ui]] * 2)
    count_symbols(backwards, loops)
    loops[:, 0] *= -1
    symbols, alignment = count_symbols(corrected, loops)

    fast, slow = alignment.min(axis=1)
    use_fast = fast > _FAST_LOOP_GOOD or fast > max(slow + _FAST_LOOP_MARGIN, _FAST_LOOP_MIN)
    row = 0 if use_fast else 1
    return NumberedEdges(edges, symbols[row], alignment[row], pre_equalized)


def count_symbols(edges: np.ndarray, loops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the symbol numbers and the alignments: row 0 by the fast loop, row 1 by the slow.

    Each row of `loops` holds a boundary's position and the unit interval, and is updated.
    """
    symbols = np.empty((2, edges.size), np.int64)
    alignment = np.empty((2, max(edges.size // BLOCK_EDGES, 1)))
    _run_both_loops(as_kernel_array(edges), loops, symbols, alignment)
    return symbols, alignment


def reference_count(
    edges: np.ndarray, boundary: float, first_ui: float, gain: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each edge's symbol number and alignment: one loop of `count_symbols`, for reading."""
    ui, symbol = first_ui, -np.rint((edges[0] - boundary) / first_ui)
    symbols, errors = [], []
    for first in range(0, edges.size, _GROUP_EDGES):
        distance = edges[first : first + _GROUP_EDGES] - boundary
        steps = np.rint(distance / first_ui)
        error = distance - steps * ui
        error_ui = np.minimum(np.abs(error) / first_ui, 0.5)
        symbols.append(symbol + steps)
        errors.append(error_ui)
        correction = np.sum(error * (1 - 4 * error_ui**2))
        boundary += steps[-1] * ui + gain * correction
        symbol += steps[-1]
        ui += _INTEGRAL_RATIO * gain**2 * correction
        ui = min(max(ui, _MIN_UI_RATIO * first_ui), _MAX_UI_RATIO * first_ui)
    return np.concatenate(symbols), np.cos(2 * np.pi * np.concatenate(errors))


@kernel(fastmath=True, forceinline=True)
def _detect_phase(edge: float, loop: _LoopState, rate: float) -> tuple[float, float, float]:
    """Return the edge's distance from the loop in symbols, its correction, and its alignment."""
    boundary, ui, _ = loop
    steps = np.rint((edge - boundary) * rate)
    error = edge - boundary - steps * ui
    u = min(abs(error * rate), 0.5)
    # An edge half a UI away may be early or late, so its correction falls to zero.
    # The cubic is within 0.021 of cos(2 pi u), and also has a mean of zero for random edges.
    return steps, error * (1 - 4 * u * u), 1 - u * u * (24 - 32 * u)


@kernel(fastmath=True, forceinline=True)
def _advance(
    loop: _LoopState, steps: float, correction: float, first_ui: float, gain: float
) -> _LoopState:
    """Return the state of a second-order loop `steps` symbols later."""
    boundary, ui, symbol = loop
    next_ui = ui + correction * gain * gain * _INTEGRAL_RATIO
    next_ui = min(max(next_ui, first_ui * _MIN_UI_RATIO), first_ui * _MAX_UI_RATIO)
    return boundary + steps * ui + gain * correction, next_ui, symbol + steps


@kernel(fastmath=True)
def _run_both_loops(
    edges: np.ndarray, loops: np.ndarray, symbols: np.ndarray, alignment: np.ndarray
) -> None:
    """Run both loops in one pass. Each step waits for the last, so the second costs little."""
    fast_ui, slow_ui, blocks = loops[0, 1], loops[1, 1], alignment.shape[1]
    fast_rate, slow_rate = 1 / fast_ui, 1 / slow_ui
    fast = loops[0, 0], fast_ui, -np.rint((edges[0] - loops[0, 0]) * fast_rate)
    slow = loops[1, 0], slow_ui, -np.rint((edges[0] - loops[1, 0]) * slow_rate)
    for block in range(blocks):
        first = block * BLOCK_EDGES
        stop = first + BLOCK_EDGES if block + 1 < blocks else edges.size
        fast_sum = slow_sum = 0.0
        for group in range(first, stop, _GROUP_EDGES):
            fast_steps = slow_steps = fast_correction = slow_correction = 0.0
            for k in range(np.uint64(group), np.uint64(min(group + _GROUP_EDGES, stop))):
                fast_steps, correction, cosine = _detect_phase(edges[k], fast, fast_rate)
                fast_correction += correction
                fast_sum += cosine
                slow_steps, correction, cosine = _detect_phase(edges[k], slow, slow_rate)
                slow_correction += correction
                slow_sum += cosine
                symbols[0, k], symbols[1, k] = fast[2] + fast_steps, slow[2] + slow_steps
            fast = _advance(fast, fast_steps, fast_correction, fast_ui, FAST_GAIN)
            slow = _advance(slow, slow_steps, slow_correction, slow_ui, SLOW_GAIN)
        alignment[0, block] = fast_sum / (stop - first)
        alignment[1, block] = slow_sum / (stop - first)
    loops[0, 0], loops[0, 1], loops[1, 0], loops[1, 1] = fast[0], fast[1], slow[0], slow[1]
