"""From received bits to the figures of a line code: its polarity, its errors and its data.

A record is decoded in blocks of a fixed length. Each reads on into its neighbours, so that words,
slips and the scrambler's state are as without the cut, and keeps the words that start in it.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sdla_xr.cdr.sweep import single_value
from sdla_xr.core.diagnostics import Choice, WarningRecord
from sdla_xr.core.spill import SpillArray
from sdla_xr.core.sweep import (
    LOCK_STATUS,
    PointResult,
    ResultLayout,
    ResultVariable,
    distinct_warnings,
)
from sdla_xr.measure.bit_errors import valid_symbols
from sdla_xr.measure.line_codes import code_8b10b, code_64b66b, code_128b130b
from sdla_xr.measure.line_codes.alignment import DecodedWords, lock_words
from sdla_xr.measure.settings import LineCodeSettings

# The alignment takes about 20 bytes for each bit of a block.
BLOCK_BITS = 2**21
# On each side. This holds two of the ordered sets that show the state of PCI Express's scrambler.
OVERLAP_BITS = 2**17


class LineCode(NamedTuple):
    """A code's decoder, the bits of its shortest word, its bytes in a word, and its own counts."""

    decode_words: Callable[..., DecodedWords]
    shortest_word: int
    byte_count: int
    counts: tuple[str, ...]


LINE_CODES = {
    "8b10b": LineCode(code_8b10b.decode_words, 10, 1, ("invalid_words", "disparity_errors")),
    "64b66b": LineCode(code_64b66b.decode_words, 66, 8, ("header_errors", "invalid_words")),
    "128b130b": LineCode(
        code_128b130b.decode_words, 66, 16, ("header_errors", "invalid_words", "parity_errors")
    ),
}


def code_layout(settings: LineCodeSettings, max_bits: int | None = None) -> ResultLayout:
    """Return the variables of `decode_bits`. With `max_bits`, the number of words has a bound."""
    code = LINE_CODES[settings.name]
    counts = ("errors", "error_ratio", *code.counts, "slips", "first_error")
    variables = {
        **dict.fromkeys(counts, ResultVariable(units="1")),
        "words": ResultVariable((), np.int64, 0, "1"),
        "inverted": ResultVariable((), bool, False),
        "data": ResultVariable(
            ("word", "byte") if code.byte_count > 1 else ("word",), np.int16, -1
        ),
        "control": ResultVariable(("word",), bool, False),
        "wrong": ResultVariable(("word",), bool, False),
        "first_symbol": ResultVariable(("word",), np.int64, -1),
        "reason": LOCK_STATUS["reason"],
    }
    sizes = {"word": max_bits // code.shortest_word} if max_bits else {}
    return ResultLayout(variables, sizes | {"byte": code.byte_count})


def decode_bits(symbols: Any, settings: LineCodeSettings) -> PointResult:
    """Return the values of `code_layout`. Negative symbols at the ends are padding.

    From a dask or spilled row, the values for each word are dask arrays.
    """
    valid, highest, are_whole = valid_symbols(symbols)
    if highest > 1 or not are_whole:
        return _failure(f"{settings.name} needs NRZ: symbols of 0 and 1, without gaps")
    code, needed = LINE_CODES[settings.name], lock_words(len(valid))
    if len(valid) < needed * code.shortest_word:
        return _failure(f"there are {len(valid)} bits, and {settings.name} needs {needed} words")
    options = {} if settings.lane is None else {"lane": settings.lane}
    polarities = (False, True) if settings.inverted is None else (settings.inverted,)
    totals = {each: _WordTotals(settings, isinstance(symbols, np.ndarray)) for each in polarities}
    count = max(round(len(valid) / BLOCK_BITS), 1)
    for own in pairwise(valid.start + len(valid) * k // count for k in range(count + 1)):
        first, stop = (
            max(own[0] - OVERLAP_BITS, valid.start),
            min(own[1] + OVERLAP_BITS, valid.stop),
        )
        bits = np.asarray(symbols[first:stop]).astype(np.int8)
        for inverted, total in totals.items():
            total.add(code.decode_words(bits ^ np.int8(inverted), **options), first, own)
    locked = [inverted for inverted in polarities if totals[inverted].best_run >= needed]
    if not locked:
        return _failure(
            f"no alignment gives {needed} valid {settings.name} words in a row; check the code, "
            "the symbol rate and the eye"
        )
    inverted = max(locked, key=lambda each: totals[each].evidence)
    return totals[inverted].figures() | {"inverted": inverted}


def _failure(text: str) -> PointResult:
    return {"warning": WarningRecord("decode.no_alignment", text)}


class _WordTotals:
    """The words and the counts of one polarity, over the blocks so far."""

    def __init__(self, settings: LineCodeSettings, in_memory: bool) -> None:
        self.best_run, self.evidence = 0, 0.0
        self._code, self._warnings = LINE_CODES[settings.name], distinct_warnings()
        self._counts: dict[str, Any] = dict.fromkeys(("errors", "slips", "words"), 0)
        self._first_error = self._first_slip = np.nan
        self._rows: dict[str, Any] = {
            name: [] if in_memory else SpillArray(variable.dtype)
            for name, variable in code_layout(settings).variables.items()
            if variable.dims
        }

    def add(self, words: DecodedWords, offset: int, own: tuple[int, int]) -> None:
        """Add the `words`, decoded from bit `offset` on, that start between the `own` two bits."""
        starts, follows_slip = offset + words.alignment.starts, words.alignment.follows_slip
        # A slip may leave the words on both sides valid, but it is an error.
        is_wrong = words.is_wrong | (follows_slip & ~np.roll(words.is_wrong, 1))
        kept = slice(*np.searchsorted(starts, own))
        if is_wrong[kept].any():
            first = self._counts["words"] + is_wrong[kept].argmax()
            self._first_error = np.fmin(self._first_error, first)
        if follows_slip[kept].any():
            self._first_slip = np.fmin(self._first_slip, starts[kept][follows_slip[kept].argmax()])
        self._counts["words"] += starts[kept].size
        for name, flags in (words.counts | {"errors": is_wrong, "slips": follows_slip}).items():
            if flags is not None:
                self._counts[name] = self._counts.get(name, 0) + np.count_nonzero(flags[kept])
        rows = {"data": words.data, "control": words.is_control, "wrong": is_wrong}
        for name, values in (rows | {"first_symbol": starts}).items():
            self._rows[name].append(values[kept])
        self.best_run = max(self.best_run, words.alignment.best_run)
        self.evidence += words.evidence
        self._warnings = distinct_warnings(self._warnings, words.warning)

    def figures(self) -> PointResult:
        """Return the values of `code_layout`, but for the polarity."""
        counts, warnings = self._counts, list(self._warnings)
        if slips := counts["slips"]:
            first, times = int(self._first_slip), f"{slips} times" if slips > 1 else "once"
            text = (
                f"the word alignment slips {times}, first near symbol {first}: bits are lost or "
                "doubled, or the signal has a gap"
            )
            warnings.append(WarningRecord("decode.slips", text, count=slips, first_symbol=first))
        rows = {
            name: np.concatenate(row) if isinstance(row, list) else row.to_dask()
            for name, row in self._rows.items()
        }
        if self._code.byte_count > 1:
            rows["data"] = rows["data"].reshape(-1, self._code.byte_count)
        ratio = counts["errors"] / counts["words"]
        others = {"error_ratio": ratio, "first_error": self._first_error, "warning": warnings}
        return counts | rows | others


def code_choices(result: xr.Dataset, settings: LineCodeSettings) -> Iterator[Choice]:
    """Yield the choice of polarity, unless that was given."""
    if settings.inverted is not None:
        return
    found = single_value(result["inverted"].astype(float))
    inverted = None if found is None else bool(found)
    value = {None: "see 'inverted'", False: "upright", True: "inverted"}[inverted]
    text = (
        f"{settings.name} polarity: {value}; it is upright unless the control words show otherwise"
    )
    yield Choice("decode.polarity", text, inverted=inverted)
