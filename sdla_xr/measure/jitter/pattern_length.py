"""The length of a repeating data pattern."""

import numpy as np
from scipy import fft

from sdla_xr.core.spill import CHUNK_LENGTH

# Averaging each edge over n repeats also absorbs 1/n of the variance of the random jitter. With
# fewer repeats than this, the data are treated as arbitrary.
MIN_REPEATS = 8
# Long enough for PRBS15. It bounds the size of the autocorrelation's FFT.
MAX_PATTERN_LENGTH = 2**15
# At the pattern's length the autocorrelation is 1, apart from symbol errors and end effects.
MIN_CORRELATION = 0.97
# Each candidate costs a pass over the record, and the shortest ones are the likeliest.
MAX_CANDIDATES = 16
# A wrong symbol differs from the repeat before and the one after, so this allows 1 in 10,000.
MAX_MISMATCH_RATIO = 2e-4


def find_pattern_length(symbols: np.ndarray) -> int:
    """Return the length of a pattern that repeats often enough to be averaged, or 0."""
    head = symbols[: MIN_REPEATS * MAX_PATTERN_LENGTH].astype(np.float32)
    longest = min(symbols.size // MIN_REPEATS, head.size // 2)
    if longest < 2:
        return 0
    head -= head.mean()
    size = fft.next_fast_len(head.size + longest, real=True)
    correlation = fft.irfft(np.abs(fft.rfft(head, size)) ** 2, size)[: longest + 1]
    correlation /= head.size - np.arange(longest + 1)
    candidates = np.flatnonzero(correlation[2:] > MIN_CORRELATION * correlation[0]) + 2
    for length in candidates[:MAX_CANDIDATES]:
        if repeats_every(symbols, length):
            return int(length)
    return 0


def repeats_every(symbols: np.ndarray, length: int) -> bool:
    """Return whether the symbols repeat after `length`, apart from rare errors."""
    count, mismatches = len(symbols) - length, 0
    for first in range(0, count, CHUNK_LENGTH):
        later = symbols[first + length : first + length + CHUNK_LENGTH]
        mismatches += int(np.count_nonzero(later != symbols[first : first + later.size]))
    return mismatches <= MAX_MISMATCH_RATIO * count
