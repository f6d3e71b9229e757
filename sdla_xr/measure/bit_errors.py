"""Counting bit errors: find the pattern that was sent, and give the figures of its match."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sdla_xr.core.diagnostics import WarningRecord
from sdla_xr.core.spill import read_blocks
from sdla_xr.core.sweep import LOCK_STATUS, PointResult, ResultLayout, ResultVariable
from sdla_xr.dsp import prbs
from sdla_xr.dsp.ternary import mlt3_bits
from sdla_xr.measure.pattern_match import (
    MIN_SYMBOLS,
    PatternCandidate,
    PatternMatch,
    SymbolRow,
    best_offset,
    bit_count,
    compare_pattern,
)
from sdla_xr.measure.prbs_coding import PrbsCoding

ERROR_LAYOUT = ResultLayout(
    {
        "bit_errors": ResultVariable(units="1"),
        "bits": ResultVariable((), np.int64, 0, "1"),
        "error_ratio": ResultVariable(units="1"),
        "symbol_errors": ResultVariable(units="1"),
        "slips": ResultVariable(units="1"),
        "first_error": ResultVariable(units="1"),
        "pattern": ResultVariable((), "U16", ""),
        "inverted": ResultVariable((), bool, False),
        "swapped_wires": ResultVariable((), bool, False),
        "inverted_bits": ResultVariable((), bool, False),
        "pattern_offset": ResultVariable(units="1"),
        "reason": LOCK_STATUS["reason"],
    }
)

# To choose between patterns, a slip counts as this many errors, so that a wrong pattern cannot win
# by slipping often (empirical).
SLIP_PENALTY = 16
# Unrelated bits break a recurrence, and differ from a pattern, half of the time. Beyond these
# shares there is no match.
MAX_SYNDROME_RATIO, MAX_ERROR_RATIO = 0.45, 0.4
# Every PRBS is ranked on this many symbols, and only the best few are compared in full.
RANKING_SYMBOLS, MAX_CANDIDATES = 2**20, 3
# The offset in the pattern is found from this many symbols. The fewest are about twice the longest
# order, so that they fit at only one place. A longer PRBS would take too long to search.
MIN_OFFSET_SYMBOLS, MAX_OFFSET_SYMBOLS, MAX_OFFSET_ORDER = 32, 256, 15

Pattern = str | list[int] | None


def count_bit_errors(
    symbols: Any,
    undecided: Any = None,
    *,
    levels: int | None,
    pattern: Pattern,
) -> PointResult:
    """Return the values of `ERROR_LAYOUT`, against `pattern`; None or "auto" detects a PRBS.

    Negative symbols at the ends are padding. An `undecided` symbol is at least one error. The
    rows may be numpy, dask or spilled, and are read a part at a time.
    """
    pattern = None if pattern == "auto" else pattern
    valid, highest, are_whole = valid_symbols(symbols)
    if len(valid) < MIN_SYMBOLS:
        return {
            "reason": f"there are {len(valid)} symbols, and finding a pattern needs {MIN_SYMBOLS}"
        }
    top = (levels or 4) - 1
    if highest > top or not are_whole:
        return {"reason": f"symbols must be whole numbers from 0 to {top}, without gaps"}
    levels = _level_count(levels or max(int(highest) + 1, 2), pattern)

    row = SymbolRow(symbols, undecided, valid.start, len(valid), levels)
    if match := _best_match(row, pattern):
        return _error_figures(match, row, pattern)
    wanted = "any PRBS" if pattern is None else "the pattern given"
    return {
        "reason": f"the symbols do not match {wanted}; check the pattern, the levels and the eye"
    }


def valid_symbols(symbols: Any) -> tuple[range, float, bool]:
    """Return the places between the padding, the highest symbol, and if each is a whole number."""
    first = stop = count = offset = 0
    highest, are_whole = 0.0, True
    for block in read_blocks(symbols):
        is_valid = block >= 0
        if own := int(np.count_nonzero(is_valid)):
            first = first if count else offset + int(is_valid.argmax())
            stop = offset + block.size - (int(is_valid[::-1].argmax()) if own < block.size else 0)
            values = block[is_valid] if block.dtype.kind == "f" else block
            highest = max(highest, float(values.max()))
            are_whole &= block.dtype.kind != "f" or np.array_equal(values, np.floor(values))
        count, offset = count + own, offset + block.size
    return range(first, first + count), highest, are_whole and stop - first == count


def _level_count(levels: int, pattern: Pattern) -> int:
    """Return `levels`, or more if the pattern needs them."""
    if pattern is None or (needed := prbs.pattern_levels(pattern)) <= levels:
        return levels
    is_written_out = not (prbs.parse_prbs_name(pattern) or prbs.parse_mlt3_name(pattern))
    fits = is_written_out and prbs.pattern_symbols(pattern).max() < levels
    return levels if fits else needed


def _best_match(row: SymbolRow, pattern: Pattern) -> PatternMatch | None:
    candidates = _candidates(row.read(0, RANKING_SYMBOLS)[0], row.levels, pattern)
    matches = filter(None, (compare_pattern(row, each) for each in candidates))
    return min(
        (match for match in matches if match.bit_errors <= MAX_ERROR_RATIO * bit_count(match, row)),
        key=lambda match: match.bit_errors + SLIP_PENALTY * match.slip_count,
        default=None,
    )


def _error_figures(match: PatternMatch, row: SymbolRow, pattern: Pattern) -> PointResult:
    bits, polarity, coding = bit_count(match, row), match.candidate.polarity, match.candidate.coding
    if coding and coding.is_inverted_mlt3:
        polarity = prbs.Polarity(inverted_bits=True)
    figures = {
        "bit_errors": match.bit_errors,
        "bits": bits,
        "error_ratio": match.bit_errors / bits,
        "symbol_errors": match.symbol_errors,
        "slips": match.slip_count,
        "first_error": row.first + match.first_error,
        "pattern": match.candidate.name,
        "inverted": any(polarity),
        **polarity._asdict(),
        "pattern_offset": _pattern_offset(match, row.levels, pattern, row.first),
    }
    if not match.slip_count:
        return figures
    count, first = match.slip_count, row.first + int(match.first_slip)
    times = f"{count} times" if count > 1 else "once"
    reason = (
        f"the pattern slips {times}, first at symbol {first}: symbols are lost or doubled, or the "
        "pattern restarts"
    )
    warning = WarningRecord("measure.slips", reason, count=count, first_symbol=first)
    return figures | {"reason": reason, "warning": warning}


def _pattern_offset(match: PatternMatch, levels: int, pattern: Pattern, skipped: int) -> float:
    """Return the index in the pattern of the record's symbol 0, or NaN if it cannot be found."""
    head = match.head[:MAX_OFFSET_SYMBOLS]
    coding = match.candidate.coding
    if (coding and coding.order > MAX_OFFSET_ORDER) or head.size < MIN_OFFSET_SYMBOLS:
        return np.nan
    cycle = prbs.pattern_symbols(coding.name if coding else pattern or [], levels=levels)
    if coding and coding.is_mlt3:  # its levels depend on where it began, and its bits do not
        cycle = prbs.prbs(coding.order, invert=coding.is_inverted_mlt3)
        head, skipped = mlt3_bits(head), skipped + 1
    return (best_offset(head, cycle) - skipped) % cycle.size


def _candidates(symbols: np.ndarray, levels: int, pattern: Pattern) -> Iterator[PatternCandidate]:
    """Yield the patterns and polarities that are worth comparing in full."""
    codings = _codings(levels, pattern)
    if pattern is not None and not codings:
        cycle = prbs.pattern_symbols(pattern, levels=levels).astype(np.int8)
        name = "clock" if pattern == "clock" else "given"
        yield from (PatternCandidate(name, each, cycle=cycle) for each in prbs.polarities(levels))
        return
    ranking = []
    for coding in codings:
        for polarity in [prbs.Polarity()] if coding.is_mlt3 else prbs.polarities(levels):
            ratio = coding.syndrome_ratio(polarity.apply(symbols, levels))
            ranking.append((ratio, coding, polarity))
    for ratio, coding, polarity in sorted(ranking)[:MAX_CANDIDATES]:
        if ratio < MAX_SYNDROME_RATIO:
            yield PatternCandidate(coding.name, polarity, coding)


def _codings(levels: int, pattern: Pattern) -> list[PrbsCoding]:
    """Return each PRBS that `pattern` may be; none if it is another pattern."""
    orders = mlt3_orders = list(prbs.POLYNOMIALS)
    if pattern is not None:
        named, mlt3_order = prbs.parse_prbs_name(pattern), prbs.parse_mlt3_name(pattern)
        orders, mlt3_orders = [named[0]] if named else [], [mlt3_order] if mlt3_order else []
    codings = [PrbsCoding(order, levels) for order in orders]
    if levels == 3:
        codings += [
            PrbsCoding(n, 3, True, inverse) for n in mlt3_orders for inverse in (False, True)
        ]
    return codings
