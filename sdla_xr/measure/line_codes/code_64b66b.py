"""64b/66b, as in IEEE 802.3 clause 49."""

import numpy as np

from sdla_xr.dsp.prbs import syndrome
from sdla_xr.measure.line_codes.alignment import DecodedWords, align_blocks, take_words, to_bytes

HEADER_BITS, PAYLOAD_BITS = 2, 64
# The descrambler adds to each payload bit those that were received this many places before.
SCRAMBLER_LAGS = (58, 39)
# The first byte of a control block. The first type holds eight control codes of seven bits.
ALL_CONTROL = 0x1E
BLOCK_TYPES = (ALL_CONTROL, 0x2D, 0x33, 0x4B, 0x55, 0x66, 0x78)
BLOCK_TYPES_THAT_END = (0x87, 0x99, 0xAA, 0xB4, 0xCC, 0xD2, 0xE1, 0xFF)
# Idle, low-power idle, error, and six reserved codes.
CONTROL_CODES = (0x00, 0x06, 0x1E, 0x2D, 0x33, 0x4B, 0x55, 0x66, 0x78)
CONTROL_CODE_BITS = 7
# Control blocks are Ethernet's if most are valid, or if this share are whole idle blocks. That
# many are left at a bit error ratio of 1 %, and random bits give none.
MIN_IDLE_SHARE = 0.05


def decode_words(bits: np.ndarray) -> DecodedWords:
    """Return the descrambled blocks of `bits`."""
    alignment, has_header = align_blocks(bits, HEADER_BITS + PAYLOAD_BITS)
    starts = alignment.starts
    received = take_words(bits, starts + HEADER_BITS, PAYLOAD_BITS).ravel()
    payload = syndrome(np.pad(received, (SCRAMBLER_LAGS[0], 0)), SCRAMBLER_LAGS)
    payload = payload.reshape(-1, PAYLOAD_BITS)
    # The descrambler needs the block before.
    is_known = ~alignment.follows_slip & (np.arange(starts.size) > 0)
    data = np.where(is_known[:, None], to_bytes(payload), -1)
    is_control = has_header & (bits[starts] == 1)

    is_checked = is_control & is_known
    is_idle, is_invalid = _check_control(payload[is_checked], data[is_checked, 0])
    is_wrong = ~has_header
    is_mostly_valid = 2 * is_invalid.sum() <= max(is_invalid.size, 2)
    is_ethernet = is_mostly_valid or is_idle.mean() >= MIN_IDLE_SHARE
    if is_ethernet:
        is_wrong[is_checked] = is_invalid
    invalid_words = is_wrong & has_header if is_ethernet else None
    counts = {"header_errors": ~has_header, "invalid_words": invalid_words}
    # Inverted, data blocks read as control blocks. The last term settles a tie.
    evidence = is_idle.sum() - is_invalid.sum() - is_control.sum() / (starts.size + 1)
    return DecodedWords(alignment, data, is_control, is_wrong, evidence, counts)


def _check_control(payload: np.ndarray, types: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which control blocks are a valid row of control codes, and which are invalid."""
    codes = payload[:, 8:].reshape(-1, 8, CONTROL_CODE_BITS)
    has_valid_codes = np.isin(to_bytes(codes), CONTROL_CODES).all(axis=(1, 2))
    has_valid_type = np.isin(types, BLOCK_TYPES + BLOCK_TYPES_THAT_END)
    is_all_control = types == ALL_CONTROL
    return is_all_control & has_valid_codes, ~has_valid_type | (is_all_control & ~has_valid_codes)
