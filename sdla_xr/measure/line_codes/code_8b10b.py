"""8b/10b, as in IEEE 802.3 clause 36. Code words are written in the order sent: abcdei fghj."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy import special

from sdla_xr.core.diagnostics import WarningRecord
from sdla_xr.measure.line_codes.alignment import (
    DecodedWords,
    WordAlignment,
    align_words,
    validity_scores,
)

WORD_BITS = 10
# The sub-blocks of Dx.y at negative running disparity: six bits for each x, and four for each y.
_SIX_BITS = """
    100111 011101 101101 110001 110101 101001 011001 111000 111001 100101 010101
    110100 001101 101100 011100 010111 011011 100011 010011 110010 001011 101010
    011010 111010 110011 100110 010110 110110 001110 101110 011110 101011
"""
_FOUR_BITS = "1011 1001 0101 1100 1101 1010 0110 1110"
_K28_SIX_BITS, _ALTERNATE_SEVEN = "001111", "0111"
# These x take the alternate y = 7, which avoids a run of five, after each running disparity.
_ALTERNATE_X = {-1: (17, 18, 20), 1: (11, 13, 14)}
# These are balanced, and yet have a form for each running disparity.
_BALANCED_PAIRS = ("111000", "1100")
# In the table, a control word is its byte plus this.
CONTROL = 0x100
K28_1, K28_5, K28_7 = CONTROL + 0x3C, CONTROL + 0xBC, CONTROL + 0xFC
# The score of a word with a comma, whose seven bits a valid stream has at no other alignment.
COMMA_SCORE = 7

# The inverse of a valid stream is valid too, so only a protocol's own words show the polarity.
# These are bytes that follow K28.5, with None for any.
_ORDERED_SETS: list[list[int | None]] = [
    [0x50],  # 1000BASE-X idle, D16.2
    [0xC5],  # 1000BASE-X idle, D5.6
    [0x95, 0xB5, 0xB5],  # Fibre Channel idle
    [0x4A, 0x4A, 0x7B],  # SATA ALIGN
    [*[None] * 5, *[0x4A] * 10],  # PCI Express TS1
    [*[None] * 5, *[0x45] * 10],  # PCI Express TS2
]
# They count only if random bytes would give as many in under one record of a million.
ORDERED_SET_CHANCE, MAX_FALSE_POLARITY = 2 / 256, 1e-6


def _inverse(block: str) -> str:
    return block.translate(str.maketrans("01", "10"))


def _sub_block(block: str, disparity: int) -> tuple[str, int]:
    """Return the form of a sub-block at this running disparity, and the disparity after it."""
    is_balanced = 2 * block.count("1") == len(block)
    has_two_forms = not is_balanced or block in _BALANCED_PAIRS
    sent = _inverse(block) if disparity > 0 and has_two_forms else block
    return sent, disparity if is_balanced else -disparity


def _code_words() -> Iterator[tuple[str, int, int]]:
    """Yield each code word, with its value and the running disparity at which it is sent."""
    sixes, fours = _SIX_BITS.split(), _FOUR_BITS.split()
    for byte in range(256):
        y, x = divmod(byte, 32)
        for disparity in (-1, 1):
            six, middle = _sub_block(sixes[x], disparity)
            four = _ALTERNATE_SEVEN if y == 7 and x in _ALTERNATE_X[middle] else fours[y]
            yield six + _sub_block(four, middle)[0], byte, disparity
        if x == 28 or (y == 7 and x in (23, 27, 29, 30)):
            four = _sub_block(_ALTERNATE_SEVEN if y == 7 else fours[y], 1)[0]
            word = (_K28_SIX_BITS if x == 28 else sixes[x]) + four
            yield word, CONTROL + byte, -1
            yield _inverse(word), CONTROL + byte, 1


@cache
def _tables() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return for any ten bits their value or -1, and the running disparity before and after.

    A disparity is 0 if the word is sent at both, or is invalid.
    """
    values, before = np.full(2**WORD_BITS, -1, np.int16), np.zeros(2**WORD_BITS, np.int8)
    for word, value, disparity in _code_words():
        values[int(word, 2)] = value
        before[int(word, 2)] += disparity
    is_balanced = np.bitwise_count(np.arange(2**WORD_BITS)) == WORD_BITS // 2
    return values, before, np.where(is_balanced, before, -before)


def decode_words(bits: np.ndarray) -> DecodedWords:
    """Return the words of `bits`, aligned by their commas and by which are valid."""
    padded, words = np.pad(bits, (0, WORD_BITS)).astype(np.int16), np.zeros(bits.size, np.int16)
    for k in range(WORD_BITS):
        words = 2 * words + padded[k : k + bits.size]
    table = _tables()[0]
    scores = validity_scores(table >= 0)
    scores[np.isin(table, (K28_1, K28_5, K28_7))] = COMMA_SCORE
    scores = scores[words]
    alignment = align_words(scores, WORD_BITS)
    values = table[words[alignment.starts]]
    is_invalid = values < 0
    has_wrong_disparity = _disparity_errors(words[alignment.starts], is_invalid, alignment)
    return DecodedWords(
        alignment,
        data=np.where(is_invalid, -1, values % CONTROL),
        is_control=values >= CONTROL,
        is_wrong=is_invalid | has_wrong_disparity,
        evidence=_ordered_set_count(values),
        counts={"invalid_words": is_invalid, "disparity_errors": has_wrong_disparity},
        warning=_alignment_warning(scores, alignment),
    )


def _disparity_errors(
    words: np.ndarray, is_invalid: np.ndarray, alignment: WordAlignment
) -> np.ndarray:
    """Return which words are sent at the wrong running disparity.

    After an error the disparity is unknown until a word shows it, so one wrong bit counts once.
    """
    _, before, after = (table[words] for table in _tables())
    # Other words leave the disparity as it is.
    changes = np.flatnonzero((before != 0) | is_invalid | alignment.follows_slip)
    is_known = ~alignment.follows_slip[changes[1:]]
    conflicts = 1 + np.flatnonzero(is_known & (after[changes[:-1]] * before[changes[1:]] < 0))
    is_wrong = np.zeros(words.size, bool)
    for k in conflicts.tolist():
        is_wrong[changes[k]] = not is_wrong[changes[k - 1]]
    return is_wrong


def _ordered_set_count(values: np.ndarray) -> int:
    """Return how many known ordered sets there are, or 0 if chance could give as many."""
    commas = np.flatnonzero(values == K28_5)
    padded, count = np.pad(values, (0, max(map(len, _ORDERED_SETS))), constant_values=-1), 0
    for ordered_set in _ORDERED_SETS:
        same = [padded[commas + k] == b for k, b in enumerate(ordered_set, 1) if b is not None]
        count += int(np.all(same, axis=0).sum())
    if count and special.bdtrc(count - 1, commas.size, ORDERED_SET_CHANCE) < MAX_FALSE_POLARITY:
        return count
    return 0


def _alignment_warning(scores: np.ndarray, alignment: WordAlignment) -> WarningRecord | None:
    """Return a warning if another alignment is as likely, as in a stream of one word."""
    inner = alignment.starts[:-1]
    if all(scores[inner + k].sum() < scores[inner].sum() for k in range(1, WORD_BITS)):
        return None
    return WarningRecord(
        "decode.ambiguous",
        "the bits are valid 8b/10b at more than one alignment, so the data may be wrong; record a "
        "part with a comma",
    )
