"""A tone so near a harmonic of the pattern that the pattern's means have taken it for DDJ. In UI.

The means can hold any jitter that repeats, but the model of the DDJ cannot follow a sinusoid. So
what the model leaves shows the tone at its full size. It counts as PJ if its frequency is
measurably off the harmonic, which that of DDJ never is. It also does, with a warning, if it stands
alone: what the symbols cause has many harmonics, as they do.
"""

import numpy as np
from scipy import fft

from sdla_xr.core.diagnostics import WarningRecord
from sdla_xr.core.units import si
from sdla_xr.measure.jitter.ddj import MIN_PATTERN_EDGES_FOR_ISI, DdjModel
from sdla_xr.measure.jitter.pj import MAX_TONES, PjModel, PjTone
from sdla_xr.measure.jitter.regression import variance

# The strongest harmonic is examined if it stands out as it would in exp(-5) of all patterns.
OUTSTANDING_EXPONENT = 5
# The frequency must be so many standard errors off the harmonic, and at least this share of a bin.
OFFSET_SIGMAS, MIN_OFFSET_BINS = 4, 0.01
# Further off, the means take up under 5 % of a tone's power.
MAX_OFFSET_BINS = 1
# The near lags imitate up to half of a tone in PRBS7, and each turn gives half of that back.
NEAR_LAG_TURNS = 4
# A tone stands alone with so many times the power of any other harmonic that the model leaves. The
# tail of a line or the droop of a DC block gives the first harmonic at most 4 times the second's.
MIN_LONE_RATIO = 6
# In UI. A weaker lone tone changes no figure by more than the models' own errors.
MIN_LONE_AMPLITUDE = 1e-3
# Jitter that repeats within a word of up to so many symbols is a serializer's, and belongs to DDJ.
MAX_WORD_SYMBOLS = 80


def move_harmonic_tone(tie: np.ndarray, model: DdjModel, pj_model: PjModel) -> bool:
    """Give `pj_model` such a tone of `tie`, which has no wander. Return whether there is one."""
    length, span = model.pattern_length, pj_model.spectrum.span
    without_pj = tie - pj_model.predict()
    left = without_pj - model.predict(model.fit_near_lags(without_pj)).shift
    power = _harmonic_powers(left, model)
    if power.size < MIN_PATTERN_EDGES_FOR_ISI or len(pj_model.tones) == MAX_TONES:
        return False
    others = (power.sum() - power.max()) / (power.size - 1)
    if not power.max() > (np.log(power.size) + OUTSTANDING_EXPONENT) * others:
        return False

    harmonic = (1 + power.argmax()) / length
    replaced = [t for t in pj_model.tones if abs(t.frequency - harmonic) * span < MAX_OFFSET_BINS]
    taken_back, free = pj_model.sum_tones(replaced), pj_model.without_pattern()
    tone = free.fit_tone(harmonic, left + taken_back)
    for fit_ddj in [model.fit_near_lags] * NEAR_LAG_TURNS + [model.fit]:
        left = without_pj + taken_back - free.predict()
        left -= model.predict(fit_ddj(left)).shift
        free.refit(left, [tone])
    # The Cramer-Rao bound of a frequency, in bins.
    error = float(np.sqrt(6 * variance(left) / left.size) / np.pi)
    offset, size = float(abs(tone.frequency - harmonic) * span), abs(tone.amplitude)
    tone.repeats_with_pattern = offset <= max(
        MIN_OFFSET_BINS, OFFSET_SIGMAS * error / (size or np.nan)
    )
    is_lone = size**2 > max(
        MIN_LONE_RATIO * _harmonic_powers(left, model).max(), MIN_LONE_AMPLITUDE**2
    )
    is_of_words = length // np.gcd(length, 1 + power.argmax()) <= MAX_WORD_SYMBOLS
    if offset >= MAX_OFFSET_BINS or (tone.repeats_with_pattern and (is_of_words or not is_lone)):
        return False
    pj_model.tones = [*(each for each in pj_model.tones if each not in replaced), tone]
    return True


def _harmonic_powers(tie: np.ndarray, model: DdjModel) -> np.ndarray:
    """Return the squared amplitude of `tie` at each harmonic of the pattern, from the first on."""
    length = model.pattern_length
    sums = np.bincount(model.edge_symbols % length, tie, length)
    return np.abs(2 / tie.size * fft.rfft(sums)[1 : (length + 1) // 2]) ** 2


def harmonic_warning(tones: list[PjTone], ui: float) -> WarningRecord | None:
    """Return a warning if one of the `tones` repeats with the pattern. A UI lasts `ui` seconds."""
    if not (tone := next((each for each in tones if each.repeats_with_pattern), None)):
        return None
    frequency, size = tone.frequency / ui, 2 * abs(tone.amplitude) * ui
    return WarningRecord(
        "jitter.harmonic_tone",
        f"a tone of {si(size, 's', 2)} at {si(frequency, 'Hz', 4)} repeats with the pattern. It "
        "counts in pj, as no ISI explains it; if the pattern causes it, pj is up to that much less "
        "and ddj that much more. Record more, or use another pattern",
        frequency=frequency,
        tone_pj=size,
    )
