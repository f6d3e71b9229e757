"""Finding the position and polarity of a known pattern in a record, to train the equalizer on."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice, product

import numpy as np

from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.dsp.prbs import (
    Polarity,
    parse_mlt3_name,
    parse_prbs_name,
    pattern_symbols,
    polarities,
    prbs,
    register_to_symbols,
    symbols_to_register,
)
from sdla_xr.dsp.slicer import ideal_levels, nearest_symbols
from sdla_xr.dsp.ternary import MLT3_CYCLE, mlt3_bits, mlt3_symbols

# The period of a longer PRBS, 8 million bits or more, is too long to correlate with. Its shift
# register is seeded with decided bits instead.
MAX_CORRELATED_ORDER = 15
# A seed with one wrong bit is useless, so several are tried, from successive parts of the data.
# If one decision in 20 is wrong, all 32 seeds of PRBS31 fail once in 1,500 records.
SEED_ATTEMPTS = 32
# Seeds are compared on this many symbols. A nearly right seed of PRBS31 fails within them.
SEED_CHECK_SYMBOLS = 2048
# A wrong seed or polarity agrees with far less than this, so no further one need be tried.
CERTAIN_AGREEMENT = 0.95
# The correlation uses x[k] - x[k - 1] + this * x[k], an emphasis that sharpens its peak in a closed
# eye. Empirical. The plain samples are tried too: in a signal that has emphasis already, more would
# make the negative post-cursor the largest, and the pattern would seem inverted and one UI late.
EMPHASIS_DC_GAIN = 0.3
# A pattern that is its own inverse matches equally both ways, so upright has this advantage.
INVERSION_MARGIN = 1.05
# The match is checked with a least-squares equalizer of this span, in UI. For the wrong pattern it
# explains almost none of the variance, and for the right one almost all.
CHECK_PRECURSORS, CHECK_POSTCURSORS = 2, 8
MAX_UNEXPLAINED_SHARE = 0.5
# A periodic pattern leaves some taps undetermined, and these are dropped from the fit.
CHECK_RCOND = 1e-9
# A pattern is made this many symbols at a time, as a long record's would not fit in memory.
PATTERN_BLOCK = 2**16

# Yields the symbols of a pattern in blocks without end, from the given one on.
PatternBlocks = Callable[[int], Iterator[np.ndarray]]


def synchronize_pattern(
    pattern: str | list[int], level_count: int, samples: np.ndarray, decided: np.ndarray, count: int
) -> np.ndarray:
    """Return `count` amplitudes of the pattern that `find_pattern` finds."""
    return first_amplitudes(
        find_pattern(pattern, level_count, samples, decided), level_count, count
    )


def first_amplitudes(blocks: PatternBlocks, level_count: int, count: int) -> np.ndarray:
    """Return the first `count` amplitudes of a pattern."""
    symbols = np.concatenate(list(islice(blocks(0), count // PATTERN_BLOCK + 1)))
    return ideal_levels(level_count)[symbols[:count]]


def find_pattern(
    pattern: str | list[int], level_count: int, samples: np.ndarray, decided: np.ndarray
) -> PatternBlocks:
    """Return the pattern, in step with the symbol-spaced `samples`.

    `decided` are the amplitudes of blind decisions, and may be poor. The data may have inverted
    bits, swapped wires, or both.
    """
    ideal, named = ideal_levels(level_count), parse_prbs_name(pattern)
    order = named[0] if named else parse_mlt3_name(pattern) or 0
    if order > MAX_CORRELATED_ORDER:
        seed = nearest_symbols(decided, ideal)
        blocks = partial(_prbs_blocks, order, seed, level_count, not named)
    else:
        period = pattern_symbols(pattern, levels=level_count)
        variants = [ideal[each.apply(period, level_count)] for each in polarities(level_count)]
        if order and not named:
            # Inverted bits have an odd number of ones, so their MLT-3 takes four periods to repeat.
            inverted = mlt3_symbols(np.tile(prbs(order, invert=True), MLT3_CYCLE.size))
            variants = [*np.tile(variants, MLT3_CYCLE.size), ideal[inverted]]
        aligned = nearest_symbols(_align_period(np.array(variants), samples), ideal)
        blocks = partial(_periodic_blocks, aligned)
    if not _matches(first_amplitudes(blocks, level_count, samples.size), samples):
        name = repr(pattern) if isinstance(pattern, str) else "given"
        raise NoLockError(
            f"the record does not begin with the pattern {name}. Check the pattern and levels, "
            "give its length as 'training', or leave it out to adapt blindly"
        )
    return blocks


def _periodic_blocks(period: np.ndarray, start: int) -> Iterator[np.ndarray]:
    for first in itertools.count(start, PATTERN_BLOCK):
        yield period[np.arange(first, first + PATTERN_BLOCK) % period.size]


def _prbs_blocks(
    order: int, seed: np.ndarray, level_count: int, is_mlt3: bool, start: int
) -> Iterator[np.ndarray]:
    """Each block is seeded with the symbols that were made beyond the one before it."""
    size = PATTERN_BLOCK + SEED_CHECK_SYMBOLS
    while True:
        symbols = _continue_prbs(order, seed, level_count, start + size, is_mlt3=is_mlt3)[start:]
        yield symbols[:PATTERN_BLOCK]
        seed, start = symbols[PATTERN_BLOCK:], 0


def _align_period(variants: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Return that row of `variants`, with that shift, which correlates best with the samples."""
    size = variants.shape[1]
    centred = samples - samples.mean()
    emphasized = np.diff(samples, prepend=samples[0]) + EMPHASIS_DC_GAIN * centred
    places = np.arange(samples.size) % size
    folded = np.array([np.bincount(places, each, size) for each in (emphasized, centred)])
    folded = folded / np.linalg.norm(folded, axis=1, keepdims=True).clip(np.finfo(float).tiny)
    spectra = np.fft.rfft(variants - variants.mean(axis=1, keepdims=True))
    correlation = np.fft.irfft(spectra * np.fft.rfft(folded).conj()[:, None], size)
    correlation[:, 0] *= INVERSION_MARGIN
    _, variant, shift = np.unravel_index(np.argmax(correlation), correlation.shape)
    return np.roll(variants[variant], -shift)


def _continue_prbs(
    order: int, decided: np.ndarray, level_count: int, count: int, *, is_mlt3: bool
) -> np.ndarray:
    """Return `count` symbols of the PRBS that agrees best with the `decided` symbols."""
    attempts = []
    # An odd step also tries both places at which a pair of PAM3 symbols can begin.
    seed_places = range(0, min(decided.size // 2, SEED_ATTEMPTS * order), order)
    for at, extend in product(seed_places, _extenders(order, level_count, is_mlt3)):
        checked = decided[at : at + SEED_CHECK_SYMBOLS]
        attempts.append((np.mean(extend(checked, checked.size) == checked), at, extend))
        if attempts[-1][0] > CERTAIN_AGREEMENT:
            break
    _, at, extend = max(attempts, key=lambda attempt: attempt[0])
    return np.concatenate([decided[:at], extend(decided[at:], count - at)])


def _extenders(
    order: int, level_count: int, is_mlt3: bool
) -> Iterator[Callable[[np.ndarray, int], np.ndarray]]:
    """Yield, for each polarity, a function that extends the first symbols to a given number."""

    def run_register(bits: np.ndarray, count: int) -> np.ndarray:
        return prbs(order, count, state=int("".join(map(str, bits[:order])), 2) or 1)

    def extend_pam(polarity: Polarity, seed: np.ndarray, size: int) -> np.ndarray:
        bits = symbols_to_register(polarity.apply(seed[:order], level_count), order, level_count)
        symbols = register_to_symbols(run_register(bits, 2 * size + 2), order, level_count)
        return polarity.apply(symbols[:size], level_count)

    def extend_mlt3(place: int, inverted: int, seed: np.ndarray, size: int) -> np.ndarray:
        bits = run_register(mlt3_bits(seed[: order + 1]) ^ inverted, size - 1) ^ inverted
        return mlt3_symbols(np.append(0, bits), place)

    if is_mlt3:  # swapped wires only move it two places on in its cycle
        for place, inverted in product(range(MLT3_CYCLE.size), (0, 1)):
            yield partial(extend_mlt3, place, inverted)
    else:
        yield from (partial(extend_pam, polarity) for polarity in polarities(level_count))


def _matches(known: np.ndarray, samples: np.ndarray) -> bool:
    """Return whether a linear equalizer can turn `samples` into roughly the `known` amplitudes."""
    inner = np.arange(CHECK_POSTCURSORS, samples.size - CHECK_PRECURSORS)
    lags = range(-CHECK_PRECURSORS, CHECK_POSTCURSORS + 1)
    inputs = np.array([np.ones(inner.size), *(samples[inner - lag] for lag in lags)]).T
    target = known[inner]
    residual = target - inputs @ np.linalg.lstsq(inputs, target, rcond=CHECK_RCOND)[0]
    return bool(residual.var() <= MAX_UNEXPLAINED_SHARE * target.var())
