"""The ways in which a PRBS is put on 2, 3 or 4 levels, and synchronizing symbols to each."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sdla_xr.dsp import prbs, ternary

# A PRBS is found where this many bits in a row obey its recurrence, or its order if that is more.
# Random bits do so at one place in 17 million.
MIN_SYNC_BITS = 24
# By levels, the bits and the symbols of the shortest word that holds a whole number of both.
WORD_SIZES = {2: (1, 1), 3: (3, 2), 4: (2, 1)}

# Finds the pattern at or after a symbol. Returns that place, and a function that gives what all
# symbols should then be.
PatternPlace = tuple[int, Callable[[], np.ndarray]]
Synchronizer = Callable[[int], PatternPlace | None]


class PrbsCoding(NamedTuple):
    """A PRBS as NRZ, PAM3, PAM4 or MLT-3. No change of MLT-3's levels gives its inverted bits."""

    order: int
    levels: int
    is_mlt3: bool = False
    is_inverted_mlt3: bool = False

    @property
    def name(self) -> str:
        """The pattern's name."""
        return f"prbs{self.order}" + ("_mlt3" if self.is_mlt3 else "q" if self.levels == 4 else "")

    @property
    def word_size(self) -> tuple[int, int]:
        """The bits and the symbols in a word."""
        return WORD_SIZES[2 if self.is_mlt3 else self.levels]

    @property
    def leads(self) -> range:
        """The numbers of symbols that may come before the first whole word."""
        return range(1, 2) if self.is_mlt3 else range(self.word_size[1])

    def syndrome_ratio(self, symbols: np.ndarray) -> float:
        """Return the share of the bits that break the recurrence, at the best word boundary."""
        syndromes = (self._syndrome(self._register(symbols, lead)) for lead in self.leads)
        return min(int(np.count_nonzero(each)) / each.size for each in syndromes)

    def synchronizer(self, symbols: np.ndarray) -> Synchronizer:
        """Synchronize by loading the PRBS generator from a run of bits that obey its recurrence."""
        by_lead = [self._synchronizer_from(symbols, lead) for lead in self.leads]

        def synchronize(start: int) -> PatternPlace | None:
            found = filter(None, (each(start) for each in by_lead))
            return min(found, key=lambda pair: pair[0], default=None)

        return synchronize

    def differing_bits(self, read: np.ndarray, sent: np.ndarray) -> int:
        """Return how many bits differ between two rows of symbols that hold no slip."""
        if self.is_mlt3:
            return int(np.count_nonzero(ternary.mlt3_bits(read) != ternary.mlt3_bits(sent)))
        lead = min(self.leads, key=lambda k: self._unused_words(sent[k:]))
        stop = sent.size - (sent.size - lead) % self.word_size[1]
        whole = [prbs.symbol_bits(each[lead:stop], self.levels) for each in (read, sent)]
        # A wrong symbol outside the whole words counts as one bit.
        outside = np.r_[: min(lead, sent.size), max(stop, lead) : sent.size]
        return int(np.count_nonzero(whole[0] != whole[1]) + (read[outside] != sent[outside]).sum())

    def _unused_words(self, sent: np.ndarray) -> int:
        """Count the pair that PAM3 never sends, which shows a wrong word boundary."""
        if self.levels != 3:
            return 0
        return int(np.count_nonzero((sent[:-1:2] == 1) & (sent[1::2] == 1)))

    def _register(self, symbols: np.ndarray, lead: int) -> np.ndarray:
        if self.is_mlt3:
            return ternary.mlt3_bits(symbols) ^ np.int8(self.is_inverted_mlt3)
        return prbs.symbols_to_register(symbols[lead:], self.order, self.levels)

    def _syndrome(self, bits: np.ndarray) -> np.ndarray:
        return prbs.syndrome(bits, prbs.POLYNOMIALS[self.order])

    def _synchronizer_from(self, symbols: np.ndarray, lead: int) -> Synchronizer:
        bits, order, (word_bits, word_symbols) = (
            self._register(symbols, lead),
            self.order,
            self.word_size,
        )
        needed = max(order, MIN_SYNC_BITS)
        breaks = np.r_[-1, np.flatnonzero(self._syndrome(bits) != 0), bits.size - order]
        is_long = np.diff(breaks) > needed
        run_starts, last_starts = breaks[:-1][is_long] + 1, breaks[1:][is_long] - needed

        def expected(state: int, first: int, place: int) -> np.ndarray:
            # One more word at each end covers the symbols outside the whole words.
            sent = prbs.prbs_bits(order, state, -first - word_bits, bits.size + 2 * word_bits)
            return self._expected(sent, symbols, word_symbols - lead, place)

        def synchronize(start: int) -> PatternPlace | None:
            start_bit = -((lead - start) // word_symbols) * word_bits
            for run_start in run_starts[np.searchsorted(last_starts, start_bit) :]:
                first = int(max(run_start, start_bit))
                # All zeros obey every recurrence, but are no state of a PRBS.
                if state := int(bits[first : first + order] @ (1 << np.arange(order))[::-1]):
                    place = lead + -(-first // word_bits) * word_symbols
                    return place, partial(expected, state, first, place)
            return None

        return synchronize

    def _expected(self, bits: np.ndarray, read: np.ndarray, skip: int, place: int) -> np.ndarray:
        """Return the symbols of the register's `bits`, in step with those `read` from `place`."""
        if not self.is_mlt3:
            return prbs.register_to_symbols(bits, self.order, self.levels)[skip:][: read.size]
        near = slice(place, place + self.order + MIN_SYNC_BITS)
        sent = bits[: read.size] ^ np.int8(self.is_inverted_mlt3)
        options = (ternary.mlt3_symbols(sent, k) for k in range(ternary.MLT3_CYCLE.size))
        return min(options, key=lambda each: np.count_nonzero(each[near] != read[near]))
