"""The symbol error ratio (SER) at the slicer, estimated without knowing what was sent.

Errors here are in units of the distance from a level to its threshold, and *inward* if they point
toward a threshold. A sample with an inward error of 1.2 is decided wrongly, and then shows an error
of 0.8 from the wrong level. So the errors that can be seen are the true ones, folded back at 1.

Gaussian noise of the measured power is tried first. It stands if it predicts how many of the
samples lie far out. Otherwise a Gaussian tail with its own centre and width is laid through those
counts, as on the Q scale of a jitter bathtub. Either way, a DFE turns each error into a burst.
The power that those bursts add is taken out again, which leaves the noise that starts them.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

# The tail is tested at two ranks, counted from the largest error. The outer is at least 10, whose
# position is known to 0.1 deviation. The inner is 10 times more, up to a quarter of the samples.
MIN_OUTER_RANK, RANK_RATIO, MAX_TAIL_SHARE = 10, 10, 0.25
# Right at the threshold a count says nothing, as folding cancels it. So the outer rank is at least
# `RANK_RATIO` times the number of errors beyond this.
AT_THRESHOLD = 0.98
# A count is Poisson distributed, and leaves this many deviations once in 400.
MAX_DEVIATIONS = 3
# Each round cuts the remaining error to a third or less, up to an SER of 0.05.
UNFOLDING_ROUNDS = 12
# A few samples beyond this error, 100 times more than the tail explains, are glitches. They are as
# likely to have crossed the threshold as not.
NEAR_THRESHOLD, GLITCH_RATIO = 0.9, 100
# Bursts are simulated this often and for this many symbols, which gives their length to 4 %.
BURST_TRIALS, MAX_BURST_SYMBOLS = 1024, 128
# Below this SER the estimate is an extrapolation over many decades, and bursts are left out.
MIN_SER_WITH_BURSTS = 1e-15
# An error's correlation with this many later symbols counts. It makes bursts a fifth longer.
MEMORY_SYMBOLS = 3


class ErrorEstimate(NamedTuple):
    """The SER, the SER that Gaussian noise of the same power would give, and what follows."""

    ratio: float
    gaussian_ratio: float
    burst_length: float  # the mean number of wrong symbols that one error leads to, itself included
    mse: float  # as it would be with the symbols that were sent, in the slicer and in the DFE
    propagated_mse: float  # what the feedback of wrong decisions adds to that


class Burst(NamedTuple):
    """The mean consequences of one wrong decision behind a DFE.

    `length` counts the wrong symbols, that one included. The squared errors of later symbols grow
    in all by `power`, and by `seen_power` if each is taken from the level that is decided.
    """

    length: float = 1.0
    power: float = 0.0
    seen_power: float = 0.0


class NoiseMemory(NamedTuple):
    """What a slicer's error says about each of the next symbols, for an error of 1.

    `noise` is the mean of that symbol's own error. `tilt` is the slope of the logarithm of its
    probability over its amplitude: an MMSE equalizer leaves precursors, so errors depend on it.
    """

    noise: np.ndarray = np.empty(0)
    tilt: np.ndarray = np.empty(0)

    @classmethod
    def measure(cls, errors: np.ndarray, amplitudes: np.ndarray) -> "NoiseMemory":
        """Return that of these symbols' errors, in the units of this module."""
        lags, power = range(1, MEMORY_SYMBOLS + 1), errors @ errors + 1e-300
        noise = np.array([errors[:-lag] @ errors[lag:] for lag in lags]) / power
        precursors = np.array([errors[:-lag] @ amplitudes[lag:] for lag in lags])
        return cls(noise, precursors / (np.mean(amplitudes**2) * power + 1e-300))


class _Tail(NamedTuple):
    """Inward errors exceed t with the probability `sides * Q((t - centre) / sigma)`."""

    sides: float  # the mean number of thresholds beside a symbol's level
    centre: float
    sigma: float

    def beyond(self, t: float) -> float:
        return self.sides * math.erfc((t - self.centre) / (self.sigma * 2**0.5 + 1e-300)) / 2

    def seen_beyond(self, t: float) -> float:
        return self.beyond(t) - self.beyond(2 - t)

    def hidden_power(self) -> float:
        """Return the mean of e**2 - (2 - e)**2 over the errors e beyond 1, which folding hides."""
        z = min((1 - self.centre) / (self.sigma + 1e-300), 1e3)
        density = self.sides * self.sigma * NormalDist().pdf(z)
        return 4 * (density - (1 - self.centre) * self.beyond(1))


def gaussian_error_ratio(mse: float, level_count: int) -> float:
    """Return the SER for Gaussian noise that leaves this MSE, with no feedback of wrong symbols."""
    return _gaussian_tail(mse, 2 - 2 / level_count).beyond(1)


def estimate_error_ratio(
    histogram: np.ndarray, mse: float, level_count: int, feedback: np.ndarray, memory: NoiseMemory
) -> ErrorEstimate:
    """Estimate the SER from a `histogram` of the inward errors from 0 to 1, the others being 0.

    `feedback` is the DFE's taps over the outer level.
    """
    top, bins = level_count - 1, histogram.size
    beyond = np.append(np.cumsum(histogram[::-1])[::-1], 0)  # each border of the bins
    count, at_threshold = int(beyond[0]), int(beyond[round(AT_THRESHOLD * bins)])
    inner = RANK_RATIO * max(MIN_OUTER_RANK, RANK_RATIO * at_threshold)
    inner = min(inner, int(MAX_TAIL_SHARE * count))

    def error_of(rank: int) -> float:
        at = np.count_nonzero(beyond >= rank) - 1
        return float(at + (beyond[at] - rank + 0.5) / histogram[at]) / bins

    points = [(error_of(rank), rank / count) for rank in (max(inner // RANK_RATIO, 1), inner)]

    tail = gaussian = _gaussian_tail(mse, 2 - 2 / level_count)
    expected = [(gaussian.seen_beyond(t) * count, share * count) for t, share in points]
    if any(abs(mean - rank) > MAX_DEVIATIONS * rank**0.5 for mean, rank in expected):
        tail = _tail_through(points, gaussian.sides)
    ratio, near_share = tail.beyond(1), beyond[round(NEAR_THRESHOLD * bins)] / count
    if near_share > GLITCH_RATIO * tail.seen_beyond(NEAR_THRESHOLD):
        ratio += near_share / 2
    burst = Burst()
    if ratio > MIN_SER_WITH_BURSTS and feedback.size:
        burst = simulate_bursts(feedback, gaussian.sigma, level_count, memory)
    share, noise = _without_bursts(mse, tail.hidden_power(), ratio * burst.seen_power, gaussian)
    ser, gaussian_ser = (
        min(each * share * burst.length, top / level_count) for each in (ratio, gaussian.beyond(1))
    )
    return ErrorEstimate(ser, gaussian_ser, burst.length, noise, ratio * share * burst.power)


def _without_bursts(
    mse: float, hidden: float, added: float, gaussian: _Tail
) -> tuple[float, float]:
    """Return the share of the estimated errors that the noise alone starts, and its MSE.

    With all of those errors, folding would hide the power `hidden` and bursts would add `added`.
    """
    share, noise = 1.0, mse + hidden
    for _ in range(UNFOLDING_ROUNDS if added > 0 else 0):
        # Half steps, because fewer bursts leave more noise, which starts more bursts.
        noise = (noise + max(mse + share * (hidden - added), 0)) / 2
        lowered = gaussian._replace(sigma=gaussian.sigma * (noise / (mse + hidden)) ** 0.5)
        share = lowered.beyond(1) / gaussian.beyond(1) if gaussian.beyond(1) else 1.0
    return share, noise


def _gaussian_tail(mse: float, sides: float) -> _Tail:
    """Return the Gaussian noise whose folded errors have this MSE."""
    tail = _Tail(sides, 0.0, mse**0.5)
    for _ in range(UNFOLDING_ROUNDS):
        if (hidden := tail.hidden_power()) < np.spacing(mse):
            break
        tail = _Tail(sides, 0.0, min(mse + hidden, 1) ** 0.5)
    return tail


def _tail_through(points: list[tuple[float, float]], sides: float) -> _Tail:
    """Return the tail that shows, at an outer and an inner error, that share of samples beyond."""
    (outer, _), (inner, _) = points
    tail = _Tail(sides, outer, 0.0)
    for _ in range(UNFOLDING_ROUNDS):
        shares = (min((share + tail.beyond(2 - t)) / sides, 0.5) for t, share in points)
        far, close = (-NormalDist().inv_cdf(share) for share in shares)
        if far <= close:  # the errors do not thin out toward the threshold: there is no eye
            return _Tail(sides, 0.0, 1.0)
        sigma = (outer - inner) / (far - close)
        tail = _Tail(sides, outer - sigma * far, sigma)
        if tail.beyond(1) < np.spacing(1.0):
            break
    return tail


def simulate_bursts(
    feedback: np.ndarray, sigma: float, level_count: int, memory: NoiseMemory
) -> Burst:
    """Return what one wrong decision does to random data through the DFE's taps `feedback`.

    The noise, of deviation `sigma`, is too weak to start another burst by itself.
    """
    rng = np.random.default_rng(0)
    wrong_by = np.zeros((BURST_TRIALS, feedback.size))  # in levels, the latest symbol first
    wrong_by[:, 0], totals = 1, np.array([BURST_TRIALS, 0.0, 0.0])
    first_error = 1 + sigma**2  # about the mean of those that cross the threshold
    means, tilts = (first_error * np.append(each, np.zeros(MAX_BURST_SYMBOLS)) for each in memory)
    for k in range(MAX_BURST_SYMBOLS):
        count, logarithms = len(wrong_by), tilts[k] * np.linspace(-1, 1, level_count)
        weights = np.cumsum(np.exp(logarithms - logarithms.max()))
        sent = np.searchsorted(weights, weights[-1] * rng.random(count))
        noise = np.clip(rng.normal(means[k], sigma, count), -AT_THRESHOLD, AT_THRESHOLD)
        fed_back = -2 * wrong_by @ feedback
        steps = np.clip(sent + np.rint((noise + fed_back) / 2), 0, level_count - 1) - sent
        seen = noise + fed_back - 2 * steps
        totals += np.count_nonzero(steps), fed_back @ fed_back, seen @ seen - noise @ noise
        wrong_by = np.column_stack([steps, wrong_by[:, :-1]])
        wrong_by = wrong_by[wrong_by.any(axis=1)]
        if not wrong_by.size:
            break
    return Burst(*(totals / BURST_TRIALS).tolist())
