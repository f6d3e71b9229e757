"""The fast path for a block of decimal numbers that needs no compiled code.

With a comma after each, they are a JSON list. orjson checks the spelling of that and rounds as
`float` does, in a sixth of the time.
"""

import struct

import numpy as np
import orjson

# Each further leading zero costs a pass over the block, so longer runs are left to `float`.
_MAX_LEADING_ZEROS = 20
_SPACE, _COMMA, _PLUS, _MINUS, _POINT, _ZERO, _NINE = (np.uint8(ord(c)) for c in " ,+-.09")


def parse_decimal_block(block: bytes, word_ends: np.ndarray) -> np.ndarray | None:
    """Return the numbers in `block`; None unless all are plain decimal numbers or "-inf".

    `block` begins and ends with a blank. `word_ends[k]` says that a word ends with `block[k]`.
    """
    if b"f" in block or b"F" in block:
        return _parse_with_infinities(block, word_ends)
    if b"t" in block:  # JSON's true would pass for 1
        return None
    codes = np.frombuffer(block, np.uint8)
    if b"D" in block or b"d" in block:  # Fortran's exponents become "E" and "e"
        codes = codes + ((codes | _SPACE) == ord("d"))
    # Turn the blank after each word into a comma and all other blanks into spaces. `maximum` does
    # that because blanks have lower codes than a comma, and other characters higher than a space.
    json_text = np.maximum(codes[1:], word_ends.view(np.uint8) * (_COMMA - _SPACE) + _SPACE)
    if b"+" in block:  # which JSON allows only in an exponent
        leading = (codes[1:-1] == _PLUS) & (codes[:-2] <= _SPACE) & (codes[2:] != _MINUS)
        json_text[:-1] -= leading.view(np.uint8) * (_PLUS - _SPACE)
    # JSON refuses a block at its first odd number, so an attempt that fails costs little.
    if (values := _parse_json(json_text)) is None:
        json_text = _blank_leading_zeros(json_text)
        values = _parse_json(json_text)
    if values is None:
        values = _parse_json(_pad_decimal_points(json_text))
    return _parse_with_float(codes.tobytes()) if values is None else values


def _parse_with_infinities(block: bytes, word_ends: np.ndarray) -> np.ndarray | None:
    """Parse a block in which each word with an "f" must be "-inf", which is zero in dB."""
    codes = np.frombuffer(block, np.uint8).copy()
    ends = np.flatnonzero((codes | _SPACE) == ord("f"))
    if ends[0] < len("-inf"):
        return None
    fits = word_ends[ends] & (codes[ends - 4] <= _SPACE) & (codes[ends - 3] == _MINUS)
    for back, letter, replacement in zip((2, 1, 0), b"inf", b"1.0", strict=True):
        fits &= (codes[ends - back] | _SPACE) == letter
        codes[ends - back] = replacement
    if not fits.all() or (values := parse_decimal_block(codes.tobytes(), word_ends)) is None:
        return None
    values = values.copy()
    values[np.searchsorted(np.flatnonzero(word_ends), ends)] = -np.inf
    return values


def _parse_json(json_text: np.ndarray) -> np.ndarray | None:
    try:
        values = orjson.loads(b"".join((b"[", json_text.data, b"0]")))
        return np.frombuffer(struct.Struct(f"{len(values)}d").pack(*values))[:-1]
    except (ValueError, TypeError, struct.error):
        return None


def _blank_leading_zeros(json_text: np.ndarray) -> np.ndarray:
    """Turn "007" into "  7" and "-007" into "  -7": JSON takes no zero before a digit."""
    text = np.concatenate([[_SPACE] * 2, json_text, [_SPACE]])
    is_blank, here = (text == _SPACE) | (text == _COMMA), text[2:-1]
    is_spare = (here == _ZERO) & (text[3:] - _ZERO <= _NINE - _ZERO)
    # The first zero of a word with no sign, and of one with a minus; then the zeros that follow.
    unsigned, signed = is_blank[1:-2] & is_spare, is_blank[:-3] & (text[1:-2] == _MINUS) & is_spare
    zeros = unsigned | signed
    front = zeros.copy()
    text[1:-2] -= signed.view(np.uint8) * (_MINUS - _SPACE)
    for step in range(1, min(_MAX_LEADING_ZEROS, here.size)):
        front = front[:-1] & is_spare[step:]
        if not front.any():
            break
        zeros[step:] |= front
        moves = signed[step - 1 : -1] & front
        signed[step - 1 : -1] ^= moves
        signed[step:] |= moves
    here -= zeros.view(np.uint8) * (_ZERO - _SPACE)
    here += signed.view(np.uint8) * (_MINUS - _SPACE)
    return here


def _pad_decimal_points(json_text: np.ndarray) -> np.ndarray:
    """Turn ".5" into "0.5" and "5." into "5.0": JSON needs a digit on each side of a point."""
    points = np.flatnonzero(json_text == _POINT)
    neighbours = (json_text[points + side] for side in (-1, 1))
    digit_before, digit_after = ((c >= _ZERO) & (c <= _NINE) for c in neighbours)
    return np.insert(json_text, (points + digit_before)[digit_before != digit_after], _ZERO)


def _parse_with_float(block: bytes) -> np.ndarray | None:
    """Parse what JSON still refuses, such as "1e999"."""
    if block.translate(None, b"0123456789+-.eE \t\r\n"):
        return None
    try:
        return np.array(block.split(), float)
    except ValueError:
        return None
