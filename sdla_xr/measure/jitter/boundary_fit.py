"""What the symbols and the known jitter leave of the waveform at the symbols' boundaries.

The volts are fitted by least squares with the symbols around each boundary, the echoes that a
correlation finds, and the steps times their known lateness. Random jitter that is slow would pass
for crosstalk, as the steps take the DC out of it. So the lateness of boundaries further off, which
share no crosstalk with this one, is fitted too.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from sdla_xr.dsp.gram import gram_matrix
from sdla_xr.measure.jitter.boundaries import BoundarySamples

# The steps, by their lag, whose jitter moves the volts at a boundary.
JITTER_LAGS = range(-1, 5)
# The slope is fitted with more, as those that are left out would bias the others.
SLOPE_LAGS = range(-1, 12)
# Each symbol at these lags has a weight. The slow tail of a lossy line lies beyond, so there the
# symbols count through their sums over spans that end at these lags.
NEAR_LAGS, SPAN_ENDS = range(-3, 9), (9, 12, 16, 24, 40, 72, 140, 400)
# Echoes are searched up to this lag. One counts from so many standard errors, which noise reaches
# at one lag in 1,000, and only the strongest few, which bounds the time.
MAX_ECHO_LAG, MIN_ECHO_SCORE, MAX_ECHO_TERMS = 1024, 3.3, 32
# Slow jitter is predicted from the boundaries between each two of these distances.
SLOW_SPAN_ENDS = (5, 8, 16, 48, 200)
# It is fitted if that gains so many boundaries' variance, as chance does once in 1,000.
MIN_SLOW_GAIN = 18
# In UI rms. Less known jitter than this acts through the slope alone. It is not fitted, as that of
# a PLL is correlated with the unknown jitter, and would take part of that with it.
MIN_CURVED_LATENESS = 0.008
# Combinations of terms that are this much weaker than the strongest are not fitted.
SINGULAR_RATIO = 1e-10
# No boundary is taken to have less than this share of the mean variance.
MIN_VARIANCE_SHARE = 0.01


class BoundaryResidual(NamedTuple):
    """For each boundary: the unexplained `volts`, the `steps` of the symbols, and its time in UI.

    The volts are 0 where the boundary is not `used`. A step of 1 at each of `JITTER_LAGS` gives a
    boundary the slope `response`, in V/UI, and moves the signal by `height` volts. The slow
    jitter that was fitted has the variance `slow_jitter`, in UI².
    """

    volts: np.ndarray
    used: np.ndarray
    steps: np.ndarray
    times: np.ndarray
    response: np.ndarray
    height: float
    slow_jitter: float = 0.0

    @property
    def slopes(self) -> np.ndarray:
        """The slope at each boundary, in V/UI."""
        return np.convolve(self.steps, self.response)[-JITTER_LAGS.start :][: self.steps.size]

    @property
    def square_steps(self) -> np.ndarray:
        """The square of the step at each of `JITTER_LAGS`, as [lag, boundary]."""
        return np.array([delayed(self.steps**2, lag) for lag in JITTER_LAGS])

    def rough_variances(self) -> tuple[np.ndarray, float]:
        """Return the variance at each boundary, and the jitter's in UI², from the squares alone."""
        gains = self.response**2 @ self.square_steps
        terms = np.array([self.used, gains * self.used])
        jitter = max(least_squares(terms, self.volts**2)[1], 0)
        is_quiet = self.used & (gains <= np.percentile(gains[self.used], 25))
        steady = np.mean(self.volts[is_quiet] ** 2 - jitter * gains[is_quiet])
        least = MIN_VARIANCE_SHARE * self.volts.var() + np.finfo(float).tiny
        return max(steady, least) + jitter * gains, jitter


def delayed(values: np.ndarray, lag: int) -> np.ndarray:
    """Return the values `lag` places later along the last axis, with zeros where there are none."""
    shifted, size = np.zeros_like(values), values.shape[-1]
    if lag >= 0:
        shifted[..., lag:] = values[..., : max(size - lag, 0)]
    else:
        shifted[..., :lag] = values[..., -lag:]
    return shifted


def fit_boundaries(
    samples: BoundarySamples, lateness: np.ndarray, pattern_length: int, *, with_slow: bool = True
) -> BoundaryResidual:
    """Fit as many boundaries as there are values of their known `lateness`, in UI, or NaN."""
    count = lateness.size
    amplitudes, times = samples.amplitudes[:count], np.nan_to_num(samples.times[:count])
    used = np.isfinite(samples.volts[:count] + lateness)
    used[: NEAR_LAGS.stop], used[NEAR_LAGS.start :] = False, False
    volts, steps = np.where(used, samples.volts[:count], 0), _steps(amplitudes)
    is_quiet = used & (steps == 0)
    height = least_squares(np.array([is_quiet, amplitudes * is_quiet]), volts)[1]
    lateness, response = np.where(used, lateness, 0), _response(samples)
    volts += np.convolve(steps * lateness, response)[-JITTER_LAGS.start :][:count] * used
    terms = _terms(amplitudes, steps, lateness) * used
    residual = volts - least_squares(terms, volts) @ terms
    first = BoundaryResidual(residual, used, steps, times, response, height)

    # Jitter can make the edges far less certain than the quiet boundaries, so they count for less.
    variances = first.rough_variances()[0]
    weights = np.sqrt(variances.min() / variances)
    echoes = find_echoes(residual * weights**2, amplitudes, NEAR_LAGS.stop, pattern_length)
    around = _lateness_around(first) if with_slow else np.zeros((1, count))
    moves = -around * (first.slopes * used)
    if not _explains(moves * weights, residual * weights, used):
        around, moves = around[:0], moves[:0]
    terms = np.vstack([moves, terms, *(delayed(amplitudes, lag) * used for lag in echoes)])
    fitted = least_squares(terms * weights, volts * weights)
    # Each fitted value takes one boundary's worth of the variance with it.
    residual = (volts - fitted @ terms) / np.sqrt(1 - min(len(terms) / used.sum(), 0.5))
    return first._replace(volts=residual, slow_jitter=(fitted[: len(around)] @ around)[used].var())


def _explains(terms: np.ndarray, target: np.ndarray, used: np.ndarray) -> bool:
    """Return whether the `terms`, with a positive sum of weights, explain more than chance."""
    fitted = least_squares(terms, target)
    gain = np.square(fitted @ terms).sum()
    return bool(fitted.sum() > 0 and gain > MIN_SLOW_GAIN * target[used].var())


def _lateness_around(residual: BoundaryResidual) -> np.ndarray:
    """Return the mean lateness on both sides of each boundary, for each of the slow spans."""
    slopes, count, far = residual.slopes * residual.used, residual.used.size, SLOW_SPAN_ENDS[-1]
    sums = np.cumsum(np.pad([-slopes * residual.volts, slopes**2], [(0, 0), (far, far)]), axis=1)
    within = [
        sums[:, far + n - 1 :][:, :count] - sums[:, far - n :][:, :count] for n in SLOW_SPAN_ENDS
    ]
    products, energies = np.diff(within, axis=0).swapaxes(0, 1)
    # A span with hardly any steps says little, and is drawn towards 0.
    return np.asarray(products / (energies + np.square(slopes).max() + np.finfo(float).tiny))


def _steps(amplitudes: np.ndarray) -> np.ndarray:
    return np.diff(amplitudes, prepend=amplitudes[0])


def _response(samples: BoundarySamples) -> np.ndarray:
    known = np.flatnonzero(np.isfinite(samples.slopes[SLOPE_LAGS.stop : SLOPE_LAGS.start]))
    known += SLOPE_LAGS.stop
    steps = _steps(samples.amplitudes)[known - np.array(SLOPE_LAGS)[:, None]]
    return least_squares(steps, samples.slopes[known])[: len(JITTER_LAGS)]


def least_squares(terms: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the weight of each row of `terms`, which may depend on each other."""
    gram = gram_matrix(terms)
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    projections = np.einsum("ij,j", terms, target) / norms
    return np.linalg.lstsq(gram / np.outer(norms, norms), projections, SINGULAR_RATIO)[0] / norms


def _terms(amplitudes: np.ndarray, steps: np.ndarray, lateness: np.ndarray) -> np.ndarray:
    sums, moved, sizes = np.cumsum(amplitudes), steps * lateness, np.abs(steps)
    terms = [np.ones(steps.size), *(delayed(amplitudes, lag) for lag in NEAR_LAGS)]
    terms += [*np.diff([delayed(sums, end) for end in SPAN_ENDS], axis=0)]
    terms += [delayed(sizes, lag) for lag in range(-1, 3)]  # DCD
    if lateness.std() > MIN_CURVED_LATENESS:
        terms += [delayed(moved, lag) for lag in range(-1, 3)]
        terms += [sizes * lateness, moved * lateness, moved * lateness**2]
    squares = np.square(amplitudes)
    if np.ptp(squares):  # uneven levels
        terms += [delayed(each, lag) for each in (squares, squares * amplitudes) for lag in (0, 1)]
    return np.array(terms)


def find_echoes(
    residual: np.ndarray,
    amplitudes: np.ndarray,
    first: int,
    pattern_length: int,
    min_score: float = MIN_ECHO_SCORE,
) -> list[int]:
    """Return the lags from `first` on at which symbols explain the `residual`, if it is not 0."""
    size = fft.next_fast_len(residual.size + MAX_ECHO_LAG, real=True)
    # An idle at a level would swamp the data, so only the symbols of bursts count.
    centred = np.where(
        residual != 0,
        amplitudes - amplitudes @ (residual != 0) / max(np.count_nonzero(residual), 1),
        0,
    )
    products = fft.irfft(fft.rfft(residual, size) * fft.rfft(centred, size).conj(), size)
    last = min(pattern_length or MAX_ECHO_LAG, MAX_ECHO_LAG, residual.size)
    scores = np.abs(products[first:last])
    error = np.sqrt(np.square(residual * centred).sum())
    strongest = np.argsort(-scores)[:MAX_ECHO_TERMS]
    return (strongest[scores[strongest] > min_score * error] + first).tolist()
