"""Comparing symbols with one pattern: synchronize to it, follow its slips, and count.

A record goes through in blocks of a fixed length. Each begins with the end of the pattern as the
block before left it, so a slip between two blocks shows like any other.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from sdla_xr.dsp import prbs
from sdla_xr.measure.prbs_coding import PrbsCoding, Synchronizer

# PRBS31 needs 31 bits for its state, and as many again to confirm it.
MIN_SYMBOLS = 64
# A pattern that is no PRBS is found where under `MAX_SYNC_ERROR_RATIO` of a block of
# `SYNC_SYMBOLS` differ from it. Unrelated symbols differ in half or more.
SYNC_SYMBOLS, MAX_SYNC_ERROR_RATIO = 512, 0.2
# While no block matches, the search skips ahead by one part in this many, which bounds its time.
SYNC_SKIP_DIVISOR = 8
# Synchronization is lost where a quarter of the symbols in a window are wrong. That lies midway
# between none and the half that a slip gives.
LOSS_WINDOW, LOSS_ERRORS = 128, 32
# Each slip costs a pass over a block. After this many, the rest of it counts as errors.
MAX_SLIPS = 200
# Long enough that a block's own cost does not count, and short enough to stay in the cache.
BLOCK_SYMBOLS = 2**21
# A block reads on by so many symbols, to see a slip near its end; and may end so many early.
SEAM_SYMBOLS = 4096
# A block ends between this many right symbols on each side, so that it cuts no wrong word.
CLEAN_SYMBOLS = 2
# Correlations are rounded to these decimals, so that the first of equal peaks wins.
_CORRELATION_DECIMALS = 6


class PatternCandidate(NamedTuple):
    """A pattern that may have been sent: a PRBS with its `coding`, or else one `cycle` of it."""

    name: str
    polarity: prbs.Polarity
    coding: PrbsCoding | None = None
    cycle: np.ndarray = np.zeros(0, np.int8)

    def synchronizer(self, symbols: np.ndarray) -> Synchronizer:
        """Return what finds the pattern in these symbols."""
        if self.coding:
            return self.coding.synchronizer(symbols)
        return _cycle_synchronizer(self.cycle, symbols)


class PatternMatch(NamedTuple):
    """The symbols compared with one candidate. `head` is what the first of them should be."""

    candidate: PatternCandidate
    head: np.ndarray
    bit_errors: int = 0
    symbol_errors: int = 0
    slip_count: int = 0
    first_error: float = np.nan
    first_slip: float = np.nan


class SymbolRow(NamedTuple):
    """So many symbols from `first` on, of numpy, dask or spilled rows that are read in parts."""

    symbols: Any
    undecided: Any
    first: int
    size: int
    levels: int

    def read(self, start: int, stop: int, *, undecided: bool = False) -> np.ndarray:
        """Return these symbols, or whether each is undecided."""
        part = slice(self.first + start, self.first + min(stop, self.size))
        if undecided:
            return np.asarray(self.undecided[part]).astype(bool)
        return np.asarray(self.symbols[part]).astype(np.int8, copy=False)


def compare_pattern(row: SymbolRow, candidate: PatternCandidate) -> PatternMatch | None:
    """Compare the symbols with one candidate; None if their first block never synchronizes."""
    match, start, carried = None, 0, np.zeros(0, np.int8)
    carried_count = max(SYNC_SYMBOLS, candidate.cycle.size)
    block_size = max(BLOCK_SYMBOLS, carried_count + SEAM_SYMBOLS)
    while start < row.size:
        read = row.read(start, start + block_size + SEAM_SYMBOLS)
        symbols = np.concatenate([carried, candidate.polarity.apply(read, row.levels)])
        synchronize = candidate.synchronizer(symbols)
        # A long cycle may repeat parts of itself, so a few symbols would not show the place in it.
        is_continued = carried.size and not candidate.coding
        cycle = carried[: candidate.cycle.size]
        found = (0, np.resize(cycle, symbols.size)) if is_continued else synchronize(0)
        if not found:
            return None
        is_last = start + read.size == row.size
        own = slice(carried.size, symbols.size - (0 if is_last else SEAM_SYMBOLS))
        expected, slips, phase = _follow_slips(symbols, synchronize, found, own)
        is_wrong = symbols != expected
        if not is_last:
            own = slice(own.start, _clean_end(is_wrong, max([own.start, *slips]), own.stop))
        match = match or PatternMatch(candidate, expected[: min([*slips, SYNC_SYMBOLS])].copy())
        slips = [each - own.start for each in slips]
        match = _add_block(match, row, start, (symbols[own], expected[own]), is_wrong[own], slips)
        start, carried = start + own.stop - own.start, phase[: own.stop][-carried_count:]
    return match


def bit_count(match: PatternMatch, row: SymbolRow) -> int:
    """Return the number of bits that the symbols stand for."""
    if row.levels != 3:
        return row.size * (row.levels // 2)
    # The bits behind a three-level pattern that is written out are not known.
    bits, symbols = match.candidate.coding.word_size if match.candidate.coding else (1, 1)
    return row.size * bits // symbols


def _add_block(
    match: PatternMatch,
    row: SymbolRow,
    start: int,
    read_and_sent: tuple[np.ndarray, np.ndarray],
    is_wrong: np.ndarray,
    slips: list[int],
) -> PatternMatch:
    """Return `match` with the errors of the block that begins at `start`."""
    # No polarity changes which bits differ.
    if row.levels != 3:
        read, sent = (prbs.symbol_bits(each[is_wrong], row.levels) for each in read_and_sent)
        bit_errors = int(np.count_nonzero(read != sent))
    elif coding := match.candidate.coding:
        stretches = zip(*(np.split(each, slips) for each in read_and_sent), strict=True)
        bit_errors = sum(coding.differing_bits(*pair) for pair in stretches)
    else:
        bit_errors = int(np.count_nonzero(is_wrong))
    # A lost or doubled symbol may leave all others right, but it is an error.
    hidden = [k for k in slips if not is_wrong[max(k - 1, 0) : k + 1].any()]
    is_wrong[np.array(hidden, int)] = True
    bit_errors = max(bit_errors + len(hidden), len(slips))
    if row.undecided is not None:
        more = row.read(start, start + is_wrong.size, undecided=True) & ~is_wrong
        is_wrong, bit_errors = is_wrong | more, bit_errors + int(np.count_nonzero(more))
    symbol_errors = int(np.count_nonzero(is_wrong))
    return match._replace(
        bit_errors=match.bit_errors + bit_errors,
        symbol_errors=match.symbol_errors + symbol_errors,
        slip_count=match.slip_count + len(slips),
        first_error=np.fmin(
            match.first_error, start + is_wrong.argmax() if symbol_errors else np.nan
        ),
        first_slip=np.fmin(match.first_slip, start + slips[0] if slips else np.nan),
    )


def _clean_end(is_wrong: np.ndarray, after: int, stop: int) -> int:
    """Return the last place up to `stop`, and behind `after`, that has no error beside it."""
    for end in range(stop, max(after + CLEAN_SYMBOLS, stop - SEAM_SYMBOLS), -1):
        if not is_wrong[end - CLEAN_SYMBOLS : end + CLEAN_SYMBOLS].any():
            return end
    return stop


def _follow_slips(
    symbols: np.ndarray, synchronize: Synchronizer, found: tuple[int, np.ndarray], own: slice
) -> tuple[np.ndarray, list[int], np.ndarray]:
    """Return what the symbols should be, the slips among the `own`, and the phase after those."""
    start, expected = found
    slips: list[int] = []
    phase = expected
    while len(slips) <= MAX_SLIPS:
        errors = start + np.flatnonzero(symbols[start:] != expected[start:])
        losses = np.flatnonzero(errors[LOSS_ERRORS:] - errors[:-LOSS_ERRORS] < LOSS_WINDOW)
        if not losses.size or not (again := synchronize(int(errors[losses[0] + LOSS_ERRORS]))):
            break
        start, shifted = again
        block = slice(start, start + SYNC_SYMBOLS)
        if np.array_equal(shifted[block], expected[block]):
            continue  # a burst of errors, and no slip
        # Put the slip where changing to the new phase leaves the fewest errors.
        span = slice(slips[-1] if slips else own.start, start)
        cost = (symbols[span] != expected[span]).astype(int) - (symbols[span] != shifted[span])
        slip = span.start + int(np.argmin(np.concatenate([[0], cost.cumsum()])))
        if slip >= own.stop:
            break
        slips.append(slip)
        expected, phase = np.concatenate([expected[:slip], shifted[slip:]]), shifted
    return expected, slips, phase


def _cycle_synchronizer(cycle: np.ndarray, symbols: np.ndarray) -> Synchronizer:
    """Synchronize by correlating blocks of symbols with one `cycle` of the pattern."""

    def synchronize(start: int) -> tuple[int, np.ndarray] | None:
        while start + MIN_SYMBOLS <= symbols.size:
            block = symbols[start : start + SYNC_SYMBOLS]
            expected = np.resize(np.roll(cycle, start - best_offset(block, cycle)), symbols.size)
            if np.mean(block != expected[start : start + block.size]) < MAX_SYNC_ERROR_RATIO:
                return start, expected
            start += max(block.size, start // SYNC_SKIP_DIVISOR)
        return None

    return synchronize


def best_offset(block: np.ndarray, cycle: np.ndarray) -> int:
    """Return the index in `cycle` at which `block` correlates best."""
    repeated = np.resize(cycle, cycle.size + block.size) - cycle.mean()
    size = fft.next_fast_len(repeated.size, real=True)
    spectrum = fft.rfft(repeated, size) * fft.rfft(block - cycle.mean(), size).conj()
    correlation = fft.irfft(spectrum, size)[: cycle.size]
    return int(np.argmax(np.round(correlation, _CORRELATION_DECIMALS)))
