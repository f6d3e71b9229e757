"""Cutting the TIE of a record into blocks, so that its length does not set the memory needed.

The cuts follow from the edges alone, and not from dask's chunks or the number of cores.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sdla_xr.measure.jitter.ddj import LOOKAHEAD
from sdla_xr.measure.jitter.ddj_terms import MAX_LAG
from sdla_xr.measure.jitter.tie import TieRecord

# Five times the edges that the fit of the tails needs. Splitting them takes about 200 MB.
BLOCK_EDGES = 2**20
# A block that idles stretch over more symbols for each of those edges is cut again, but not into
# parts with less than this share of them.
MAX_SYMBOLS_PER_EDGE, MIN_BLOCK_SHARE = 8, 1 / 256
# The model of a PLL runs for so many of its settling times before a block, which leaves 0.04 % of
# its initial error.
LEAD_SETTLING_TIMES = 2


class TieBlock(NamedTuple):
    """Part of a record as a `record` of its own, whose symbols count from `first_symbol`.

    Its first `lead` edges belong to the block before. They only bring the clock's model into step.
    """

    record: TieRecord
    lead: int = 0
    first_symbol: int = 0


def block_edges(record: TieRecord) -> list[slice]:
    """Return the edges of each block. Up to one and a half times `BLOCK_EDGES` are one block."""
    blocks = []
    for first, stop in _cut(0, len(record.tie), round(len(record.tie) / BLOCK_EDGES)):
        span = record.edge_symbols[stop - 1] - record.edge_symbols[first]
        wanted = math.ceil(span / (MAX_SYMBOLS_PER_EDGE * BLOCK_EDGES))
        most = int((stop - first) / (MIN_BLOCK_SHARE * BLOCK_EDGES))
        blocks += [slice(*part) for part in _cut(first, stop, min(wanted, most))]
    return blocks


def _cut(first: int, stop: int, count: int) -> Iterator[tuple[int, int]]:
    count = max(count, 1)
    return pairwise(first + (stop - first) * k // count for k in range(count + 1))


def read_block(record: TieRecord, edges: slice, mean_tie: float) -> TieBlock:
    """Return the block of these `edges` in memory, with its TIE taken from `mean_tie`."""
    total, first_symbol, first = len(record.tie), 0, 0
    if edges.start:
        history = max(LEAD_SETTLING_TIMES * record.settling_symbols, MAX_LAG)
        history = min(history, max(BLOCK_EDGES, MAX_LAG))
        # An even number keeps the even and the odd symbols apart.
        first_symbol = max(int(record.edge_symbols[edges.start]) - history, 0) // 2 * 2
        first = bisect_left(record.edge_symbols, first_symbol + 1, hi=edges.start)
    is_last, read = edges.stop == total, slice(first, edges.stop)
    last_symbol = (
        len(record.symbols) if is_last else record.edge_symbols[edges.stop - 1] + LOOKAHEAD
    )
    symbols = slice(first_symbol, int(last_symbol))
    ends = (
        record.positions[edges.start] if edges.start else -np.inf,
        np.inf if is_last else record.positions[edges.stop],
    )
    glitches = slice(*(bisect_left(record.glitch_positions, end) for end in ends))

    def share(count: int) -> slice:
        """Return this block's part of so many things whose places are not known."""
        return slice(count * edges.start // total, count * edges.stop // total)

    def own_count(count: int) -> int:
        return len(range(count)[share(count)])

    edge_symbols, block_symbols = record.edge_symbols[read], record.symbols[symbols]
    rows: dict[str, Any] = {
        "positions": record.positions[read],
        "edge_symbols": edge_symbols - first_symbol if first_symbol else edge_symbols,
        "tie": record.tie[read] - mean_tie,
        "glitch_positions": record.glitch_positions[glitches],
        "glitch_tie": record.glitch_tie[glitches] - mean_tie,
        "tie_by_eye": tuple(each[share(len(each))] for each in record.tie_by_eye),
        "symbols": block_symbols,
        "sliced": record.sliced[symbols],
        "active": None if record.active is None else record.active[symbols],
    }
    first_centre = record.first_centre + first_symbol * record.ui
    block = record._replace(
        **rows,
        first_centre=first_centre,
        last_centre=first_centre + (block_symbols.size - 1) * record.ui,
        unclear_symbols=own_count(record.unclear_symbols),
        clock_parameters=own_count(record.clock_parameters),
        boundaries=None if edges.start else record.boundaries,
    )
    return TieBlock(block, edges.start - first, first_symbol)
