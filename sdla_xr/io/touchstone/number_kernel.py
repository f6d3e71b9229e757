"""The compiled scanner of data lines: numbers, line ends and comments in one pass.

Up to 15 digits and a power of ten up to 1e22 are exact floats, so one operation rounds correctly
(Clinger's fast path). Longer numbers are multiplied in twice the precision, and are taken only if
both ends of the error bound round alike. Whatever is left in doubt goes to `fast_numbers`.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from sdla_xr.core.jit import kernel

_MAX_EXACT_POWER, _MAX_EXACT_WHOLE = 22, 2**53
# Beyond this power of ten, the low halves of the products would lose digits to underflow.
_MAX_POWER = 250
# A digit more than this would overflow an int64; later digits are kept as a fraction.
_MAX_WHOLE = 10**17
# The product errs by under 2**-100 of its value. This leaves room.
_ERROR_BOUND = 2.0**-90
_SPLITTER = 2.0**27 + 1  # Dekker's, which cuts a float into two of 26 bits
_NEWLINE, _SPACE, _BANG, _PLUS, _MINUS, _POINT, _ZERO, _NINE, _E, _I, _N, _F = b"\n !+-.09einf"
_LOWER_CASE = 0x20  # the bit that makes a letter so; with bit 0 too, "d" becomes "e"


def _powers_of_ten() -> np.ndarray:
    """Return each power as the nearest float, and what that leaves."""
    powers = [Fraction(10) ** k for k in range(-_MAX_POWER, _MAX_POWER + 1)]
    return np.array([(float(power), float(power - Fraction(float(power)))) for power in powers])


_POWERS = _powers_of_ten()


class ScannedBlock(NamedTuple):
    """The numbers, how many are on each line, and each comment's line, start and end."""

    values: np.ndarray
    counts: np.ndarray
    comments: np.ndarray


def scan_block(block: bytes) -> ScannedBlock | None:
    """Scan whole lines; None unless all words outside comments are decimal numbers or "-inf"."""
    # The last line end stops every loop, and the blanks let "-inf" be compared at once.
    codes = np.frombuffer(block + b"\n   ", np.uint8)
    lines = np.count_nonzero(codes == _NEWLINE)
    values, counts = np.empty(codes.size // 2), np.empty(lines, np.int64)
    comments = np.empty((lines, 3), np.int64)
    total, comment_count = _scan(codes, _POWERS, values, counts, comments)
    if total < 0:
        return None
    return ScannedBlock(values[:total].copy(), counts, comments[:comment_count])


@kernel()
def _scan(
    codes: np.ndarray,
    powers: np.ndarray,
    values: np.ndarray,
    counts: np.ndarray,
    comments: np.ndarray,
) -> tuple[int, int]:
    """Fill the arrays, and return the counts of numbers (-1 for an odd word) and of comments."""
    at = line = total = total_before = comment_count = 0
    while line < counts.size:
        code = codes[at]
        if code == _NEWLINE:
            counts[line], total_before = total - total_before, total
            line, at = line + 1, at + 1
        elif code <= _SPACE:
            at += 1
        elif code == _BANG:
            comments[comment_count, 0], comments[comment_count, 1] = line, at + 1
            while codes[at] != _NEWLINE:
                at += 1
            comments[comment_count, 2] = at
            comment_count += 1
        else:
            value, at = _read_number(codes, at, powers)
            if value != value or codes[at] > _BANG:
                return -1, 0
            values[total] = value
            total += 1
    return total, comment_count


@kernel(forceinline=True)
def _read_number(codes: np.ndarray, at: int, powers: np.ndarray) -> tuple[float, int]:
    """Return the number that starts here, or NaN, and the place after it."""
    is_negative = codes[at] == _MINUS
    at += is_negative | (codes[at] == _PLUS)
    start, point, whole, extra_digits, fraction, weight = at, -1, 0, 0, 0.0, 1.0
    while True:
        code = codes[np.uint64(at)]
        if _ZERO <= code <= _NINE:
            if whole < _MAX_WHOLE:
                whole = 10 * whole + (code - _ZERO)
            else:
                weight, extra_digits = weight / 10, extra_digits + 1
                fraction += weight * (code - _ZERO)
        elif code == _POINT and point < 0:
            point = at
        else:
            break
        at += 1
    if at - start == (point >= 0):  # no digit
        is_infinite = is_negative & (point < 0) & (code | _LOWER_CASE == _I)
        is_infinite &= (codes[at + 1] | _LOWER_CASE == _N) & (codes[at + 2] | _LOWER_CASE == _F)
        return -np.inf if is_infinite else np.nan, at + 3
    power = extra_digits + (point + 1 - at if point >= 0 else 0)
    if code | _LOWER_CASE | 1 == _E:
        exponent, at = _read_exponent(codes, at + 1)
        if at < 0:
            return np.nan, start
        power += exponent
    elif point < 0 and whole == 0:
        return 0.0, at  # "-0" is the integer, as in JSON
    return (1 - 2 * is_negative) * _scale(whole, fraction, power, powers), at


@kernel(forceinline=True)
def _read_exponent(codes: np.ndarray, at: int) -> tuple[int, int]:
    """Return the exponent and the place after it, which is -1 if it has no digit."""
    is_negative = codes[at] == _MINUS
    at += is_negative | (codes[at] == _PLUS)
    start, exponent = at, 0
    # A longer exponent leaves a digit unread, which the caller refuses.
    while _ZERO <= codes[np.uint64(at)] <= _NINE and exponent <= _MAX_POWER:
        exponent, at = 10 * exponent + (codes[np.uint64(at)] - _ZERO), at + 1
    return (1 - 2 * is_negative) * exponent, at if at > start else -1


@kernel(forceinline=True)
def _scale(whole: int, fraction: float, power: int, powers: np.ndarray) -> float:
    """Return (whole + fraction) * 10**power, correctly rounded, or else NaN."""
    a = np.float64(whole)
    if whole <= _MAX_EXACT_WHOLE and -_MAX_EXACT_POWER <= power <= 0:
        return a / powers[_MAX_POWER - power, 0]
    if not -_MAX_POWER <= power <= _MAX_POWER:
        return np.nan
    b, b_rest = powers[_MAX_POWER + power, 0], powers[_MAX_POWER + power, 1]
    a_high, b_high = _SPLITTER * a - (_SPLITTER * a - a), _SPLITTER * b - (_SPLITTER * b - b)
    a_low, b_low, product = a - a_high, b - b_high, a * b
    if whole <= _MAX_EXACT_WHOLE and 0 <= power <= _MAX_EXACT_POWER:
        return product
    rest = ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low
    rest += a * b_rest + ((whole - np.int64(a)) + fraction) * b
    lowest = product + (rest - _ERROR_BOUND * product)
    return lowest if lowest == product + (rest + _ERROR_BOUND * product) else np.nan
