"""A tone so near a harmonic of the pattern that the pattern's means have taken it for DDJ. In UI.

The means can hold any jitter that repeats, but the model of the DDJ cannot follow a sinusoid. So
what the model leaves shows the tone at its full size. It counts as PJ only if its frequency is
measurably off the harmonic, which that of DDJ never is.
"""

import numpy as np
from scipy import fft

from sdla_xr.measure.jitter.ddj import MIN_PATTERN_EDGES_FOR_ISI, DdjModel
from sdla_xr.measure.jitter.pj import MAX_TONES, PjModel
from sdla_xr.measure.jitter.regression import variance

# The strongest harmonic is examined if it stands out as it would in exp(-5) of all patterns.
OUTSTANDING_EXPONENT = 5
# The frequency must be so many standard errors off the harmonic, and at least this share of a bin.
OFFSET_SIGMAS, MIN_OFFSET_BINS = 4, 0.01
# Further off, the means take up under 5 % of a tone's power.
MAX_OFFSET_BINS = 1


def move_harmonic_tone(tie: np.ndarray, model: DdjModel, pj_model: PjModel) -> bool:
    """Give `pj_model` such a tone of `tie`, which has no wander. Return whether there is one."""
    length, span = model.pattern_length, pj_model.spectrum.span
    position, without_pj = model.edge_symbols % length, tie - pj_model.predict()
    left = without_pj - model.predict(model.fit_near_lags(without_pj)).shift
    power = np.abs(fft.rfft(np.bincount(position, left, length))[1 : (length + 1) // 2]) ** 2
    if power.size < MIN_PATTERN_EDGES_FOR_ISI or len(pj_model.tones) == MAX_TONES:
        return False
    others = (power.sum() - power.max()) / (power.size - 1)
    if not power.max() > (np.log(power.size) + OUTSTANDING_EXPONENT) * others:
        return False

    harmonic = (1 + power.argmax()) / length
    replaced = [t for t in pj_model.tones if abs(t.frequency - harmonic) * span < MAX_OFFSET_BINS]
    taken_back, free = pj_model.sum_tones(replaced), pj_model.without_pattern()
    tone = free.fit_tone(harmonic, left + taken_back)
    left = without_pj + taken_back - free.predict()
    left -= model.predict(model.fit(left)).shift
    free.refit(left, [tone])
    # The Cramer-Rao bound of a frequency, in bins.
    error = np.sqrt(6 * variance(left) / left.size) / np.pi
    offset, size = abs(tone.frequency - harmonic) * span, abs(tone.amplitude)
    if not (MIN_OFFSET_BINS < offset < MAX_OFFSET_BINS and offset * size > OFFSET_SIGMAS * error):
        return False
    pj_model.tones = [*(each for each in pj_model.tones if each not in replaced), tone]
    return True
