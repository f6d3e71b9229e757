"""Turning the data lines of a Touchstone file into numbers, quickly and exactly."""

import re
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sdla_xr.core.errors import SdlaError
from sdla_xr.io.files import file_error
from sdla_xr.io.text import clean_text, parse_number, quote
from sdla_xr.io.touchstone.fast_numbers import parse_decimal_block

if TYPE_CHECKING:
    from sdla_xr.io.touchstone.number_kernel import ScannedBlock

Comment = tuple[int, str]  # its line and its text

BLOCK_BYTES = 2**18  # small enough that its masks stay in the cache
# The compiled scanner gives the same numbers twice as fast, but numba takes 0.2 s to load.
# A program that reads one or two ordinary files never waits for that.
BYTES_BEFORE_COMPILED = 2**22
# A word and its gap take two characters, so a shorter line has under 256 words: a byte counts them.
_MAX_SHORT_LINE = 500
# "-Infinity" and "-1.#IND000" are shorter than this; a longer word that holds "inf" is text.
_MAX_NAN_LENGTH = 12

_WORD = re.compile(rb"[^\x00-\x20]+")
_COMMENT = re.compile(rb"!(.*)")
_SEPARATING_COMMA = re.compile(rb"\.|,(?![0-9])|,[0-9eEdD+-]+,")


class NumberStream(NamedTuple):
    """Numbers in file order. Line `lines[k]` of the file begins with `values[starts[k]]`."""

    values: np.ndarray
    starts: np.ndarray
    lines: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        """The count of numbers that each line holds."""
        return np.diff(self.starts, append=self.values.size)

    def line_of(self, index: int) -> int:
        """Return the line on which `values[index]` stands."""
        return int(self.lines[np.searchsorted(self.starts, index, side="right") - 1])

    def begins_line(self, index: np.ndarray) -> np.ndarray:
        """Return which of `values[index]` are the first on their line."""
        return self.starts[np.searchsorted(self.starts, index, side="right") - 1] == index

    def split(self, index: int) -> tuple["NumberStream", "NumberStream"]:
        """Return the numbers before and from `index`, which begins a line."""
        k = np.searchsorted(self.starts, index)
        return (
            NumberStream(self.values[:index], self.starts[:k], self.lines[:k]),
            NumberStream(self.values[index:], self.starts[k:] - index, self.lines[k:]),
        )


class _Scanner:
    """Uses the compiled scanner once this process has read enough to be worth loading it."""

    def __init__(self) -> None:
        self.bytes_read = 0

    def scan(self, block: bytes) -> "ScannedBlock | None":
        self.bytes_read += len(block)
        if self.bytes_read <= BYTES_BEFORE_COMPILED:
            return None
        from sdla_xr.io.touchstone.number_kernel import scan_block

        return scan_block(block)


_scanner = _Scanner()


def join_numbers(parts: Sequence[NumberStream]) -> NumberStream:
    """Join consecutive parts of a file."""
    if not parts:
        return NumberStream(np.empty(0), np.empty(0, int), np.empty(0, int))
    offsets = np.cumsum([0, *(part.values.size for part in parts[:-1])])
    return NumberStream(
        np.concatenate([part.values for part in parts]),
        np.concatenate([part.starts + at for part, at in zip(parts, offsets, strict=True)]),
        np.concatenate([part.lines for part in parts]),
    )


def scan_numbers(
    file: Path, data: bytes, start: int, stop: int, line: int
) -> tuple[list[NumberStream], list[Comment], int]:
    """Return the numbers and comments of `data[start:stop]`, from `line` on, and the next line."""
    parts: list[NumberStream] = []
    comments: list[Comment] = []
    while start < stop:
        end = data.find(b"\n", start + BLOCK_BYTES, stop) + 1 or stop
        block = data[start:end]
        if scanned := _scanner.scan(block):
            comment_lines, firsts, lasts = (scanned.comments + np.array([line, 0, 0])).T.tolist()
            texts = map(bytes.decode, map(block.__getitem__, map(slice, firsts, lasts)))
            comments += zip(comment_lines, texts, strict=True)
            part, lines = _as_stream(scanned.values, scanned.counts, line), scanned.counts.size - 1
        else:
            part, lines = _parse_block(file, _take_comments(block, line, comments), line)
        parts.append(part)
        start, line = end, line + lines
    return parts, comments, line


def _take_comments(block: bytes, line: int, comments: list[Comment]) -> bytes:
    """Return `block`, which begins at `line`, without its comments, and add those to the list."""
    if b"!" not in block:
        return block
    pieces = _COMMENT.split(block)
    lines_before = [content.count(b"\n") for content in pieces[:-1:2]]
    lines_before[0] += line
    texts = b"\n".join(pieces[1::2]).decode().split("\n")
    comments += zip(accumulate(lines_before), texts, strict=True)
    return b"".join(pieces[::2])


def _as_stream(values: np.ndarray, counts: np.ndarray, line: int) -> NumberStream:
    used = np.flatnonzero(counts)
    return NumberStream(values, (np.cumsum(counts) - counts)[used], used + line)


def _parse_block(file: Path, block: bytes, line: int) -> tuple[NumberStream, int]:
    """Return the numbers of whole lines without comments, and the count of line ends."""
    if not block.isascii():
        block = clean_text(block.decode()).encode()
    if b"," in block:
        block = block.replace(b",", b" " if _SEPARATING_COMMA.search(block) else b".")
    block = b"".join((b"\n", block.replace(b";", b" ").replace(b"\x7f", b" "), b" "))
    counts, word_ends = _count_words(block)
    numbers = _as_stream(np.empty(counts.sum()), counts, line)
    if (values := parse_decimal_block(block, word_ends)) is not None:
        return numbers._replace(values=values), counts.size - 1
    for k, word in enumerate(_WORD.findall(block)):
        if (value := parse_number(word.decode())) is None:
            raise _not_a_number_error(file, numbers.line_of(k), word.decode())
        numbers.values[k] = value
    return numbers, counts.size - 1


def parse_plain_lines(lines: list[str]) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the numbers and each line's count of them; None unless all are plain numbers."""
    block = "\n".join(["", *lines]).encode() + b" "
    if b"," in block or b"!" in block:
        return None
    if scanned := _scanner.scan(block):
        return scanned.values, scanned.counts[1:]
    counts, word_ends = _count_words(block)
    values = parse_decimal_block(block, word_ends)
    return None if values is None else (values, counts)


def _count_words(block: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Return the count of words after each line end, and which characters end a word."""
    codes = np.frombuffer(block, np.uint8)
    gap = codes <= ord(" ")
    breaks = np.flatnonzero(codes == ord("\n"))
    short = np.diff(breaks, append=codes.size).max() < _MAX_SHORT_LINE
    word_ends = gap[1:] > gap[:-1]
    counts = np.add.reduceat(word_ends.view(np.uint8), breaks, dtype=np.uint8 if short else int)
    return counts.astype(int), word_ends


def _not_a_number_error(file: Path, line: int, word: str) -> SdlaError:
    if re.search("nan|inf|#ind", word, re.IGNORECASE) and len(word) < _MAX_NAN_LENGTH:
        cause = f"{word!r} is not a finite number. Export the file again, or delete this frequency"
        return file_error(file, cause, code="touchstone.not_finite", line=line)
    if re.fullmatch(r"[+-]|[+-]?[0-9.]*([eEdD][+-]?)?", word) and word.count(".") < 2:
        cause = f"{word!r} is only part of a number: the file is cut short or damaged"
        return file_error(file, cause, code="file.truncated", line=line)
    cause = (
        f"expected a number, not {quote(word)}. Start a comment with '!', or check that this is "
        "a Touchstone file"
    )
    return file_error(file, cause, code="file.damaged", line=line)
