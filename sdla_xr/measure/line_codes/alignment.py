"""Word alignment: the most likely places of the words in a row of bits, also across slips.

A score is a log-likelihood ratio in bits, of the line code against random bits.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sdla_xr.core.diagnostics import WarningRecord
from sdla_xr.core.jit import kernel

# About half of all random words, and half of all sync headers, are valid. A link that is worth
# decoding has no more than a few percent that are not.
VALID_SCORE, INVALID_SCORE = 1, -5
# A slip is assumed only where it saves as much as four invalid words.
SLIP_SCORE = -20
# Leaving out a word's worth of bits scores less than an invalid word, so that it hides none.
SKIPPED_WORD_SCORE = -6
# Random bits are taken for the code in one record of 2 to this power.
LOCK_MARGIN = 12
# A block that is recognized by its content has 40 or more known bits.
MARKER_SCORE = 40
# Scrambled bits change half of the time. Bits that nearly always do, as a clock pattern's, would
# show a valid sync header anywhere.
MAX_TRANSITION_DENSITY = 0.75


class WordAlignment(NamedTuple):
    """The first bit of each word, and whether bits were left out in front of it.

    `best_run` is the score of the best stretch, in valid words, to compare with `lock_words`.
    """

    starts: np.ndarray
    follows_slip: np.ndarray
    best_run: int


class DecodedWords(NamedTuple):
    """The words of one polarity. `data` is a byte for each, or a row of bytes; -1 is unknown.

    `evidence` is larger for the polarity that was sent. `counts` has, for each of the code's own
    kinds of error, whether each word has it; or None if that cannot be checked.
    """

    alignment: WordAlignment
    data: np.ndarray
    is_control: np.ndarray
    is_wrong: np.ndarray
    evidence: float
    counts: dict[str, np.ndarray | None]
    warning: WarningRecord | None = None


def validity_scores(is_valid: np.ndarray) -> np.ndarray:
    """Return the score of a word at each bit."""
    return np.where(is_valid, np.int8(VALID_SCORE), np.int8(INVALID_SCORE))


def align_words(
    scores: np.ndarray, length: int, *, other_lengths: dict[int, int] | None = None
) -> WordAlignment:
    """Return the words with the best total score, by dynamic programming.

    `scores` has one for each bit of the record, for a word that starts there. Words have `length`
    bits, except those that start at the keys of `other_lengths`.
    """
    lengths = np.full(scores.size, length, np.uint8)
    for start, other in (other_lengths or {}).items():
        lengths[start] = other
    starts = _best_starts(scores, lengths, SLIP_SCORE, SKIPPED_WORD_SCORE / length)
    follows_slip = np.zeros(starts.size, bool)
    follows_slip[1:] = np.diff(starts) != lengths[starts[:-1]]
    # The lock test takes the best stretch, so that a record with a dead part still gives a count.
    each = np.minimum(scores[starts], VALID_SCORE) + SLIP_SCORE * follows_slip
    totals = np.concatenate([[0], np.cumsum(each)])
    best = (totals - np.minimum.accumulate(totals)).max()
    return WordAlignment(starts, follows_slip, int(best))


def lock_words(bit_count: int) -> int:
    """Return how many valid words in a row show the code, in a record of this many bits."""
    return int(np.ceil(np.log2(max(bit_count, 1)) + LOCK_MARGIN))


@kernel()
def _best_starts(scores: np.ndarray, lengths: np.ndarray, slip: float, skip: float) -> np.ndarray:
    size = scores.size
    # ended[p] is the best total of words of which the last ends at bit p, and has last[p] bits.
    ended, last = np.full(size + 1, -np.inf), np.zeros(size + 1, np.uint8)
    is_after_gap = np.zeros(size + 1, np.bool_)
    # A gap's total is that of its best beginning so far, which `begins_gap` marks.
    begins_gap, gap = np.zeros(size + 1, np.bool_), -np.inf
    final, final_total = 0, -np.inf
    for p in range(size + 1):
        if ended[p] + skip * (size - p) > final_total:
            final, final_total = p, ended[p] + skip * (size - p)
        is_after_gap[p] = gap > ended[p]
        total = max(gap, ended[p])
        if skip * p > total:  # all bits so far are left out, which is no slip
            total, is_after_gap[p], last[p] = skip * p, False, 0
        if ended[p] + slip > gap:
            gap, begins_gap[p] = ended[p] + slip, True
        gap += skip
        end = p + int(lengths[min(p, size - 1)])
        if end <= size and total + scores[p] > ended[end]:
            ended[end], last[end] = total + scores[p], lengths[p]
    starts, count, p = np.empty(size // 8 + 1, np.int64), 0, final
    while last[p]:
        p -= int(last[p])
        starts[count] = p
        count += 1
        if is_after_gap[p]:
            p -= 1
            while not begins_gap[p]:
                p -= 1
    return starts[:count][::-1]


def align_blocks(
    bits: np.ndarray, length: int, markers: dict[int, int] | None = None
) -> tuple[WordAlignment, np.ndarray]:
    """Align blocks by their sync header of 01 or 10. Also return whose header is valid.

    `markers` gives the start and length of blocks that were recognized by their content.
    """
    is_valid = np.append(bits[:-1] != bits[1:], False)
    scores = validity_scores(is_valid)
    scores[list(markers or ())] = MARKER_SCORE
    alignment = align_words(scores, length, other_lengths=markers)
    if is_valid.mean() >= MAX_TRANSITION_DENSITY:
        alignment = alignment._replace(best_run=0)
    return alignment, is_valid[alignment.starts]


def take_words(bits: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """Return `length` bits from each of `starts`, as [word, bit], with zeros past the end."""
    return sliding_window_view(np.pad(bits, (0, length)), length)[starts]


def to_bytes(bits: np.ndarray) -> np.ndarray:
    """Return the bytes along the last axis, each sent with its least significant bit first."""
    return np.packbits(bits, axis=-1, bitorder="little").astype(np.int16)
