"""The training sequence: the symbols that were sent in one block of the record."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.core.diagnostics import WarningRecord
from sdla_xr.dsp.interpolation import interpolate
from sdla_xr.dsp.slicer import ideal_levels, nearest_symbols
from sdla_xr.receiver.blind.acquisition import (
    MARGIN,
    MIN_VARIETY,
    OPEN_EYE_MSE,
    acquire_symbols,
    find_main_cursor,
    pattern_variety,
)
from sdla_xr.receiver.blind.level_count import is_sum_of_nrz, levels_in_use
from sdla_xr.receiver.ffe_dfe.lms import UNKNOWN_SYMBOL
from sdla_xr.receiver.pattern_sync import PatternBlocks, find_pattern, first_amplitudes
from sdla_xr.receiver.sampling import PhaseSampler
from sdla_xr.receiver.settings import ReceiverSettings

# The block's length for each level. A DFE tap is then found to 1/64 of the rms noise, or better.
BLOCK_SYMBOLS_PER_LEVEL = 2048
# Empirical: three blocks of the lock detector, which may drop symbols at both ends.
MIN_SYMBOLS = 96
# A short record gives up no more than this fraction at each end, where its filters are not full.
MAX_END_FRACTION = 1 / 16
# Blind decisions with a lower MSE are right 99 times in 100: a threshold is 2.9 deviations away.
RELIABLE_MSE = 0.12

# So many evenly spaced blocks are compared, each by the variety of its first symbols.
CANDIDATE_BLOCKS = 8
VARIETY_SYMBOLS = 1024
# The earliest block is taken that has this fraction of the best variety.
GOOD_VARIETY_FRACTION = 0.8
# Where all of those are idle, packets are sought window by window. The limit bounds the time.
PACKET_WINDOW = 256
MAX_PACKET_SEARCH = 2**18


class TrainingSequence(NamedTuple):
    """The amplitudes, from -1 to 1, taken to have been sent from symbol `first` on.

    The MMSE solver uses the first `block_size` of them. A known pattern may go on beyond that.
    """

    first: int
    amplitudes: np.ndarray
    block_size: int
    is_reliable: bool
    warning: WarningRecord | None = None
    eye_is_open: bool = False  # with no equalizer
    blind_mse: float = 0.0  # behind the best linear blind equalizer; 0 for a known pattern
    is_varied: bool = True  # unlike a preamble or an idle pattern
    idle: np.ndarray = np.empty(0)  # as in `LmsProblem`, for every symbol of the clock
    # Yields a known pattern without end. It begins at symbol `origin`.
    pattern: PatternBlocks | None = None
    origin: int = 0

    @property
    def stop(self) -> int:
        """The symbol after the last one."""
        return self.first + self.amplitudes.size

    def delayed(self, symbols: int, clock_size: int) -> "TrainingSequence":
        """Return it so many symbols later, less those beyond the ends of a clock of this size."""
        first = self.first + symbols
        cut = max(-first, 0)
        amplitudes = self.amplitudes[cut : clock_size - first]
        size = min(self.block_size - cut, amplitudes.size)
        idle = self.idle[np.clip(np.arange(self.idle.size) - symbols, 0, self.idle.size - 1)]
        moved = self._replace(idle=idle, origin=self.origin + symbols)
        return moved._replace(first=first + cut, amplitudes=amplitudes, block_size=size)

    def symbols(self, level_count: int) -> np.ndarray:
        """Return the symbol sent at each of the clock's up to `stop`, or `UNKNOWN_SYMBOL`."""
        sent = np.full(self.stop, UNKNOWN_SYMBOL, np.int8)
        sent[self.first :] = nearest_symbols(self.amplitudes, ideal_levels(level_count))
        sent[np.flatnonzero(~np.isnan(self.idle[: self.stop]))] = UNKNOWN_SYMBOL
        return sent


class SentSymbols:
    """The symbols that are known to have been sent, handed out in order for a whole record."""

    def __init__(self, training: TrainingSequence, settings: ReceiverSettings) -> None:
        self._known, self._count = training.symbols(settings.levels), 0
        self._later: Iterator[np.ndarray] = iter(())
        self._stop = settings.training
        if training.pattern and (self._stop or np.inf) > training.stop:
            self._later = training.pattern(training.stop - training.origin)

    def take(self, count: int) -> np.ndarray:
        """Return the next `count`; fewer if the rest are not known."""
        wanted = count if self._stop is None else min(count, max(self._stop - self._count, 0))
        while self._known.size < wanted and (block := next(self._later, None)) is not None:
            self._known = np.concatenate([self._known, block], dtype=np.int8)
        taken, self._known = self._known[:wanted], self._known[count:]
        self._count += count
        return taken


def find_training_sequence(
    x: np.ndarray, centres: np.ndarray, settings: ReceiverSettings
) -> TrainingSequence:
    """Find what was sent in one block of the record, from the user's pattern or blindly."""
    first, size = _choose_block(x, centres, settings)
    sampler = PhaseSampler(x, centres, first - MARGIN, first + size + MARGIN, 2)
    half_ui = np.column_stack([sampler.samples(half, size + 2 * MARGIN) for half in (0, 1)]).ravel()
    half_ui = (half_ui - half_ui.mean()) / (half_ui.std() or 1.0)
    samples = half_ui[2 * MARGIN :: 2][:size]
    amplitudes, mse, linear_mse, eye_is_open = acquire_symbols(half_ui, settings.levels)
    is_varied = pattern_variety(samples) >= MIN_VARIETY
    if is_varied and not eye_is_open:
        lag, sign = find_main_cursor(samples, amplitudes)
        overlap = slice(max(lag, 0), size + min(lag, 0))
        first, samples = first + overlap.start, samples[overlap]
        amplitudes = sign * np.roll(amplitudes, lag)[overlap]

    if settings.pattern is not None:
        count = max(_trainable_symbols(centres, settings) - first, samples.size)
        blocks = find_pattern(settings.pattern, settings.levels, samples, amplitudes)
        known = first_amplitudes(blocks, settings.levels, count)
        training = TrainingSequence(first, known, samples.size, True, eye_is_open=eye_is_open)
        return training._replace(pattern=blocks, origin=first)
    if is_varied and mse > OPEN_EYE_MSE:
        _check_other_level_counts(half_ui, settings.levels, mse)
    warning = None
    if not (is_varied or eye_is_open):
        warning = WarningRecord(
            "receiver.short_pattern",
            "the symbols may be wrong: the eye is closed, and the pattern is too short to "
            "separate it from the channel's ISI. Give the 'pattern'",
        )
    is_reliable = mse < RELIABLE_MSE
    return TrainingSequence(
        first, amplitudes, samples.size, is_reliable, warning, eye_is_open, linear_mse, is_varied
    )


def _check_other_level_counts(half_ui: np.ndarray, stated: int, stated_mse: float) -> None:
    """Refuse the `stated` number of levels, if another fits well: twice as well, if both do."""
    limit = stated_mse / 2 if stated_mse < RELIABLE_MSE else RELIABLE_MSE
    for count in (2, 3, 4):
        if count == stated:
            continue
        amplitudes, mse, *_ = acquire_symbols(half_ui, count)
        used = levels_in_use(nearest_symbols(amplitudes, ideal_levels(count)), count)
        if mse < limit and used == count and not (count == 3 and is_sum_of_nrz(amplitudes)):
            raise NoLockError(
                f"the data have {count} levels, not {stated}; set levels = {count}", levels=count
            )


def _trainable_symbols(centres: np.ndarray, settings: ReceiverSettings) -> int:
    return min(centres.size, settings.training or centres.size)


def check_symbol_count(count: int) -> None:
    """Raise `NoLockError` if a record has too few symbols to receive."""
    if count < MIN_SYMBOLS:
        raise NoLockError(
            f"{count} symbols are left once the filters have settled, and the slicer needs "
            f"{MIN_SYMBOLS} to find its levels. Record more",
            symbols=count,
        )


def _choose_block(
    x: np.ndarray, centres: np.ndarray, settings: ReceiverSettings
) -> tuple[int, int]:
    """Return the first symbol and the length of the block to train on."""
    check_symbol_count(centres.size)
    end = min(MARGIN, int(MAX_END_FRACTION * centres.size))
    available = _trainable_symbols(centres, settings) - 2 * end
    size = min(BLOCK_SYMBOLS_PER_LEVEL * settings.levels, available)
    if settings.pattern is not None or centres.size <= 2 * size:
        return end, size
    first, size = _most_varied_block(x, centres[end:-end], size)
    return first + end, size


def _most_varied_block(x: np.ndarray, centres: np.ndarray, size: int) -> tuple[int, int]:
    """Return the start and length of a block of varied data; idles and preambles train badly."""

    def varieties(starts: np.ndarray, length: int) -> np.ndarray:
        return np.array([pattern_variety(interpolate(x, centres[k:][:length])) for k in starts])

    count = min(centres.size // size, CANDIDATE_BLOCKS)
    starts = np.linspace(0, centres.size - size, count).astype(int)
    variety = varieties(starts, VARIETY_SYMBOLS)
    if variety.max() < MIN_VARIETY:
        windows = np.arange(0, min(centres.size, MAX_PACKET_SEARCH) - PACKET_WINDOW, PACKET_WINDOW)
        in_packet = varieties(windows, PACKET_WINDOW) >= MIN_VARIETY
        borders = np.flatnonzero(np.diff(in_packet, prepend=False, append=False))
        begins, lengths = borders[::2], borders[1::2] - borders[::2]
        if lengths.max(initial=0) > 1:
            longest = lengths.argmax()
            return int(windows[begins[longest]]), min(PACKET_WINDOW * int(lengths[longest]), size)
    return int(starts[np.argmax(variety >= GOOD_VARIETY_FRACTION * variety.max())]), size
