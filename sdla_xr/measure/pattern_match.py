"""Comparing symbols with one pattern: synchronize to it, follow its slips, and count.

A record goes through in blocks of a fixed length. Each begins with the end of the pattern as the
block before left it, so a slip between two blocks shows like any other.
"""

from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from sdla_xr.core.spill import CHUNK_LENGTH
from sdla_xr.dsp import prbs
from sdla_xr.measure.prbs_coding import PatternPlace, PrbsCoding, Synchronizer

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
# Where the pattern is found again, the old phase is surely lost if so many symbols differ from it.
MIN_SLIP_ERROR_RATIO = 0.4
# Each slip costs a pass over a block. After this many, the rest count as errors.
MAX_SLIPS = 200
# Long enough that a block's own cost hardly counts, and short enough that slips cost little. The
# first block grows until the pattern is found in it, up to the second length.
BLOCK_SYMBOLS, MAX_FIRST_BLOCK_SYMBOLS = 2**17, 2**23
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


class SymbolRow:
    """So many symbols from `first` on, of numpy, dask or spilled rows that are read in parts."""

    def __init__(self, symbols: Any, undecided: Any, first: int, size: int, levels: int) -> None:
        self.first, self.size, self.levels = first, size, levels
        self._rows = [symbols] if undecided is None else [symbols, undecided]
        # Each read of a lazy row has a cost of its own, so more is read than one block.
        self._held, self._parts = range(0), [np.zeros(0)]

    def read(self, start: int, stop: int) -> list[np.ndarray]:
        """Return these symbols and, if that is known, whether each is undecided."""
        stop = min(stop, self.size)
        if start not in self._held or stop > self._held.stop:
            self._held = range(start, min(max(stop, start + CHUNK_LENGTH), self.size))
            part = slice(self.first + start, self.first + self._held.stop)
            self._parts = [np.asarray(row[part]).astype(np.int8, copy=False) for row in self._rows]
        return [part[start - self._held.start : stop - self._held.start] for part in self._parts]


def compare_pattern(row: SymbolRow, candidate: PatternCandidate) -> PatternMatch | None:
    """Compare the symbols with one candidate; None if they do not synchronize to it."""
    match, start, carried = None, 0, np.zeros(0, np.int8)
    carried_count = max(SYNC_SYMBOLS, candidate.cycle.size)
    size = block_size = max(BLOCK_SYMBOLS, carried_count + SEAM_SYMBOLS)
    while start < row.size:
        read = row.read(start, start + size + SEAM_SYMBOLS)[0]
        symbols = np.concatenate([carried, candidate.polarity.apply(read, row.levels)])
        is_last = start + read.size == row.size
        own = slice(carried.size, symbols.size - (0 if is_last else SEAM_SYMBOLS))
        slips_left = MAX_SLIPS - (match.slip_count if match else 0)
        if not (followed := _follow_slips(symbols, candidate, own, slips_left)):
            if is_last or size >= MAX_FIRST_BLOCK_SYMBOLS:
                return None
            size *= 4
            continue
        (expected, slips, phase), size = followed, block_size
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
    for undecided in row.read(start, start + is_wrong.size)[1:]:
        more = (undecided != 0) & ~is_wrong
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
    symbols: np.ndarray, candidate: PatternCandidate, own: slice, max_slips: int
) -> tuple[np.ndarray, list[int], np.ndarray] | None:
    """Return what the symbols should be, the slips among the `own`, and the phase after those."""
    synchronize = candidate.synchronizer(symbols)
    if own.start and not candidate.coding:
        # A long cycle may repeat parts of itself, so a few symbols would not show the place in it.
        start, expected = 0, np.resize(symbols[: candidate.cycle.size], symbols.size)
    elif found := synchronize(0):
        start, expected = found[0], found[1]()
    else:
        return None
    slips: list[int] = []
    phase = expected
    while len(slips) <= max_slips:
        if not (found := _next_slip(symbols, expected, start, candidate, synchronize)):
            break
        start, shifted = found[0], found[1]()
        # Put the slip where changing to the new phase leaves the fewest errors.
        span = slice(slips[-1] if slips else own.start, start)
        cost = (symbols[span] != expected[span]).astype(int) - (symbols[span] != shifted[span])
        slip = span.start + int(np.argmin(np.concatenate([[0], cost.cumsum()])))
        if slip >= own.stop:
            break
        slips.append(slip)
        expected, phase = np.concatenate([expected[:slip], shifted[slip:]]), shifted
    return expected, slips, phase


def _next_slip(
    symbols: np.ndarray,
    expected: np.ndarray,
    start: int,
    candidate: PatternCandidate,
    synchronize: Synchronizer,
) -> PatternPlace | None:
    """Return where the pattern is next found at another phase than `expected`."""
    is_wrong = symbols != expected
    while (loss := _next_loss(is_wrong, start)) and (found := synchronize(loss)):
        start = found[0]
        # After a burst of errors the phase is the same. Many errors can also imitate another one.
        near = slice(start, start + SYNC_SYMBOLS)
        if is_wrong[near][:MIN_SYMBOLS].mean() > MIN_SLIP_ERROR_RATIO:
            return found
        nearby = candidate.synchronizer(symbols[near])(0) if is_wrong[near].any() else None
        if nearby and np.count_nonzero(symbols[near] != nearby[1]()) < is_wrong[near].sum():
            return found
    return None


def _next_loss(is_wrong: np.ndarray, start: int) -> int | None:
    """Return where synchronization is next lost. Behind that, the errors are too many to list."""
    for stop in (start + SEAM_SYMBOLS * 4**k for k in count()):
        errors = start + np.flatnonzero(is_wrong[start:stop])
        losses = np.flatnonzero(errors[LOSS_ERRORS:] - errors[:-LOSS_ERRORS] < LOSS_WINDOW)
        if losses.size:
            return int(errors[losses[0] + LOSS_ERRORS])
        if stop >= is_wrong.size:
            break
    return None


def _cycle_synchronizer(cycle: np.ndarray, symbols: np.ndarray) -> Synchronizer:
    """Synchronize by correlating blocks of symbols with one `cycle` of the pattern."""

    def synchronize(start: int) -> PatternPlace | None:
        while start + MIN_SYMBOLS <= symbols.size:
            block = symbols[start : start + SYNC_SYMBOLS]
            offset = best_offset(block, cycle)
            if (
                np.mean(block != np.resize(np.roll(cycle, -offset), block.size))
                < MAX_SYNC_ERROR_RATIO
            ):
                return start, partial(np.resize, np.roll(cycle, start - offset), symbols.size)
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
