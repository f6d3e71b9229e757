"""128b/130b, as on one lane of PCI Express at 8, 16 and 32 GT/s."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sdla_xr.core.diagnostics import WarningRecord
from sdla_xr.measure.line_codes import pcie_scrambler as scrambler
from sdla_xr.measure.line_codes.alignment import DecodedWords, align_blocks, take_words, to_bytes

HEADER_BITS, PAYLOAD_BITS = 2, 128
BLOCK_BITS = HEADER_BITS + PAYLOAD_BITS
# A skip ordered set (SKP) has one to five groups of four of these bytes, by the data rate. Then
# comes SKP_END and the scrambler's state in three bytes, or SKP_END_CTL and other data.
SKP_BYTES, SKP_END, SKP_END_CTL = (0xAA, 0x99), 0xE1, 0x78
SKP_TAIL_BYTES = 4
# The electrical idle exit ordered set (EIEOS) at each data rate. It reloads the scrambler's seed.
EIEOS_FORMS = [([0] * run + [0xFF] * run) * (8 // run) for run in (1, 2, 4)]
# The start of data stream ordered set (SDS) begins with this byte, and restarts the parity.
SDS = 0xE1
# An ordered set with this many wrong bits is still recognized. Scrambled bits differ in about 64.
MAX_WRONG_BITS = 8


class Blocks(NamedTuple):
    """The aligned blocks. `tails` are the last four bytes of each SKP, by its block."""

    payload: np.ndarray
    is_data: np.ndarray
    is_eieos: np.ndarray
    follows_slip: np.ndarray
    tails: dict[int, np.ndarray]


class StateSighting(NamedTuple):
    """The scrambler's `origin` at the start of a run, as one block shows it.

    A SKP's may have a bit error. An idle block's and a seed are sure.
    """

    block: int
    origin: int
    is_sure: bool


class ScramblerRun(NamedTuple):
    """Blocks through which the scrambler runs on, and the bits by which it has moved at each."""

    span: range
    places: np.ndarray
    is_seeded: bool
    sightings: list[StateSighting]


def _bits_of(values: Sequence[int]) -> np.ndarray:
    return np.unpackbits(np.array(values, np.uint8), bitorder="little").view(np.int8)


@cache
def _marker_pattern() -> re.Pattern[bytes]:
    """Return what finds a SKP or an EIEOS in bits that take one byte each."""

    def any_of(*forms: Sequence[int]) -> bytes:
        return b"(?:" + b"|".join(_bits_of(form).tobytes() for form in forms) + b")"

    skp = any_of(*([byte] * 4 for byte in SKP_BYTES)) + b"{1,5}" + any_of([SKP_END], [SKP_END_CTL])
    return re.compile(b"\x01\x00(?:(" + skp + b".{24})|" + any_of(*EIEOS_FORMS) + b")")


def decode_words(bits: np.ndarray, lane: int | None = None) -> DecodedWords:
    """Return the blocks of `bits`. Data blocks are descrambled, and ordered sets are as sent."""
    found = list(_marker_pattern().finditer(bits.tobytes()))
    alignment, has_header = align_blocks(bits, BLOCK_BITS, {m.start(): len(m[0]) for m in found})
    starts = alignment.starts
    payload = take_words(bits, starts + HEADER_BITS, PAYLOAD_BITS)
    skp_ends = {m.start(): m.end() for m in found if m[1]}
    is_skp, is_eieos, is_damaged = _recognize(payload, np.isin(starts, list(skp_ends)))
    is_control = is_skp | is_eieos | (has_header & (bits[starts] == 1))
    ends = {int(k): skp_ends.get(starts[k], starts[k] + BLOCK_BITS) for k in np.flatnonzero(is_skp)}
    tails = {k: to_bytes(bits[end - 8 * SKP_TAIL_BYTES : end]) for k, end in ends.items()}
    blocks = Blocks(payload, ~is_control, is_eieos, alignment.follows_slip, tails)

    is_idle, sent = blocks.is_data & scrambler.is_output(payload), to_bytes(payload)
    data, has_wrong_state, warning = _descramble(blocks, is_idle, lane)
    is_damaged |= has_wrong_state
    data[is_control] = sent[is_control]
    for k, end in ends.items():  # a short SKP has fewer bytes
        data[k, (end - starts[k]) // 8 :] = -1
    counts = {
        "header_errors": ~has_header,
        "invalid_words": is_damaged & has_header,
        "parity_errors": _parity_errors(blocks, sent[:, 0]),
    }
    # Inverted, data blocks read as ordered sets. The last term settles a tie.
    evidence = len(found) + is_idle.sum() - is_control.sum() / (starts.size + 1)
    is_wrong = ~has_header | is_damaged
    return DecodedWords(alignment, data, is_control, is_wrong, evidence, counts, warning)


def _recognize(payload: np.ndarray, is_whole_skp: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return which blocks are a SKP, which an EIEOS, and which of those have wrong bits."""
    packed = to_bytes(payload)

    def distance(forms: Sequence[Sequence[int]]) -> np.ndarray:
        differences = [packed[:, : len(form)] ^ np.array(form, np.int16) for form in forms]
        return np.bitwise_count(differences).sum(axis=2).min(axis=0)

    from_skp = distance(
        [[byte] * 12 + [end] for byte in SKP_BYTES for end in (SKP_END, SKP_END_CTL)]
    )
    from_eieos = distance(EIEOS_FORMS)
    is_skp, is_eieos = is_whole_skp | (from_skp <= MAX_WRONG_BITS), from_eieos <= MAX_WRONG_BITS
    # The record may end inside a SKP that is longer than a block.
    is_damaged = (is_skp & ~is_whole_skp & (np.arange(is_skp.size) < is_skp.size - 1)) | (
        is_eieos & (from_eieos > 0)
    )
    return is_skp, is_eieos, is_damaged


def _scrambler_runs(blocks: Blocks, is_idle: np.ndarray) -> Iterator[ScramblerRun]:
    """Yield the runs between slips and EIEOS that hold data."""
    borders = np.flatnonzero(blocks.follows_slip[1:] | blocks.is_eieos[:-1]) + 1
    for first, stop in pairwise([0, *borders.tolist(), blocks.is_data.size]):
        if blocks.is_data[first:stop].any():
            span = range(first, stop)
            moves = ~np.isin(span, list(blocks.tails))  # it stands still in a SKP
            places: np.ndarray = np.subtract(np.cumsum(moves), moves) * PAYLOAD_BITS
            is_seeded = first > 0 and blocks.is_eieos[first - 1] and not blocks.follows_slip[first]
            sightings = list(_sightings(blocks, span, places, is_idle))
            yield ScramblerRun(span, places, bool(is_seeded), sightings)


def _add_seeds(runs: list[ScramblerRun], lane: int | None) -> WarningRecord | None:
    """Add the lane's seed to the sightings of each run that follows an EIEOS."""
    seeds, seeded = scrambler.LANE_SEEDS, [run for run in runs if run.is_seeded]
    shown = [each.origin for run in seeded for each in run.sightings if each.origin in seeds]
    is_guess = lane is None and not shown
    seed = shown[0] if lane is None and shown else seeds[(lane or 0) % len(seeds)]
    needy = [run for run in seeded if not (is_guess and run.sightings)]
    for run in needy:
        run.sightings.insert(0, StateSighting(run.span.start, seed, True))
    if is_guess and needy:
        text = "nothing shows the lane, so the data is descrambled as lane 0's; give 'lane'"
        return WarningRecord("decode.lane_unknown", text)
    return None


def _descramble(
    blocks: Blocks, is_idle: np.ndarray, lane: int | None
) -> tuple[np.ndarray, np.ndarray, WarningRecord | None]:
    """Return the bytes of each block, which show a wrong scrambler state, and any warning."""
    data = np.full((is_idle.size, PAYLOAD_BITS // 8), -1, np.int16)
    has_wrong_state, runs = np.zeros(is_idle.size, bool), list(_scrambler_runs(blocks, is_idle))
    warning = _add_seeds(runs, lane)
    for span, places, _, sightings in runs:
        if not sightings:
            warning = WarningRecord(
                "decode.not_descrambled",
                "no SKP, EIEOS or idle block shows the scrambler's state, so some data is "
                "missing; record 375 blocks or more",
            )
            continue
        changes = _state_changes(sightings, has_wrong_state)
        borders = [span.start, *(each.block for each in changes[1:]), span.stop]
        for each, (first, stop) in zip(changes, pairwise(borders), strict=True):
            if (own := places[first - span.start : stop - span.start]).size:
                state = scrambler.advance(each.origin, int(own[0]))
                added = scrambler.output_bits(state, int(own[-1] - own[0]) + PAYLOAD_BITS)
                added = added.reshape(-1, PAYLOAD_BITS)[(own - own[0]) // PAYLOAD_BITS]
                data[first:stop] = to_bytes(blocks.payload[first:stop] ^ added)
    return data, has_wrong_state, warning


def _sightings(
    blocks: Blocks, span: range, places: np.ndarray, is_idle: np.ndarray
) -> Iterator[StateSighting]:
    """Yield the state in each SKP, and in the first idle block before and after each."""
    skps = [k for k in blocks.tails if k in span]
    for first, stop in pairwise([span.start, *skps, span.stop]):
        states = []
        if first < stop and first in blocks.tails and blocks.tails[first][0] == SKP_END:
            high, middle, low = blocks.tails[first][1:].tolist()
            states.append((first, (high << 16 | middle << 8 | low) & scrambler.STATE_MASK, False))
        for k in (first + np.flatnonzero(is_idle[first:stop])[:1]).tolist():
            states.append((k, scrambler.state_of_output(blocks.payload[k]), True))
        for k, state, is_sure in states:
            origin = scrambler.advance(state, -int(places[k - span.start]))
            yield StateSighting(k, origin, is_sure)


def _state_changes(sightings: list[StateSighting], is_damaged: np.ndarray) -> list[StateSighting]:
    """Return the sightings at which a new state begins, and mark those that are errors.

    A SKP that no other sighting confirms has a bit error, and is passed over if there are others.
    """
    votes = Counter(each.origin for each in sightings)
    sure = {each.origin for each in sightings if each.is_sure or votes[each.origin] > 1}
    changes: list[StateSighting] = []
    for each in sightings:
        if sure and each.origin not in sure:
            is_damaged[each.block] = True
        elif not changes or each.origin != changes[-1].origin:
            is_damaged[each.block] |= bool(changes)
            changes.append(each)
    return changes


def _parity_errors(blocks: Blocks, first_bytes: np.ndarray) -> np.ndarray | None:
    """Return which are SKPs without the parity of the data blocks since the last SKP or SDS."""
    is_restart = ~blocks.is_data & (first_bytes == SDS)
    is_restart[list(blocks.tails)] = True
    others = np.flatnonzero(~blocks.is_data | blocks.follows_slip)
    results = {
        k: (blocks.payload[first + 1 : k].sum() + (blocks.tails[k][1] >> 7)) % 2
        for first, k in pairwise(others.tolist())
        if k in blocks.tails and is_restart[first] and k > first + 1 and not blocks.follows_slip[k]
    }
    is_wrong = np.zeros(is_restart.size, bool)
    is_wrong[list(results)] = list(results.values())
    return is_wrong if results else None
