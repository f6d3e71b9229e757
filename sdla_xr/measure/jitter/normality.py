"""The test of whether values are Gaussian, also if neighbours are correlated.

Two statistics share the test's level. The kurtosis is the first thing that a weak bounded part
changes. The histogram shows every other shape.

Correlated values hold less evidence than independent ones. For a Gaussian process with the
autocorrelation r, the variance of the k-th cumulant grows by the sum of r ** k over all lags, and
both statistics are corrected by the larger sum for the third and the fourth.
"""

import numpy as np
from scipy import fft, special

# The level of each test: so often are Gaussian values taken for something else.
GAUSSIAN_FALSE_ALARM = 1e-4
# In a short record the level is this over the number of values, up to a limit.
_FEW_VALUES, _MAX_FALSE_ALARM = 3, 0.01
# A Gaussian that stands, but with a lower p-value than this, is a sign of a bounded part.
SUSPECT_P_VALUE = 5e-3
# The ends of a 95 % interval, with the median between them; and the same as a Gaussian's Q.
PERCENTILES, CONFIDENCE_Q = (2.5, 50, 97.5), 1.96
# The histogram's bins are this wide, in rms. The outermost expect at least this many values, for
# the chi-square distribution to hold.
_BIN_WIDTH, _MIN_EXPECTED = 0.25, 10
# The autocorrelation is taken over this many symbols at most, which bounds the time.
_MAX_CORRELATED_SYMBOLS = 2**19
# A lag with fewer pairs of values says nothing of their correlation.
_MIN_PAIRS = 16
# The mean, the rms and the number of values are fitted.
_FITTED = 3
# The variance is followed in blocks of so many symbols, which shows beats of up to 3,900 ppm.
_BEAT_BLOCK = 128
# The floor of a periodogram is taken in so many parts of it.
_FLOOR_PARTS = 8
# In cycles per symbol. Half of a test's level goes to the slower beats, of aggressors that have the
# data's nominal rate.
_SLOW_BEAT = 1e-3


def false_alarm(count: int) -> float:
    """Return the level of a test on so many values. Few could hide too much at the usual one."""
    return float(np.clip(_FEW_VALUES / max(count, 1), GAUSSIAN_FALSE_ALARM, _MAX_FALSE_ALARM))


def gaussian_p_value(values: np.ndarray, correlation_factor: float = 1.0) -> float:
    """Return how often Gaussian values would look at least this far from Gaussian."""
    z = (values - values.mean()) / values.std()
    count = z.size / correlation_factor
    p_kurtosis = special.ndtr(excess_kurtosis(z) / kurtosis_error(count))

    half = max(int(-special.ndtri(min(_MIN_EXPECTED / count, 0.5)) / _BIN_WIDTH), 2)
    bins = np.clip(z / _BIN_WIDTH + (half + 1), 0, 2 * half + 1).astype(np.intp)
    borders = np.r_[-np.inf, np.arange(-half, half + 1) * _BIN_WIDTH, np.inf]
    expected = np.diff(special.ndtr(borders)) * z.size
    statistic = deviance(np.bincount(bins, minlength=expected.size), expected) / correlation_factor
    p_histogram = special.chdtrc(expected.size - _FITTED, statistic)
    return float(min(2 * p_kurtosis, 2 * p_histogram, 1))


def steady_variance_p_value(values: np.ndarray, symbols: np.ndarray) -> float:
    """Return how often values of a steady variance would show so strong a beat in it.

    An aggressor whose rate is a little off the data's drifts through the UI, so its effect rises
    and falls, even where its distribution looks Gaussian. The test is Fisher's, on the periodogram
    of the squared differences. Those are free of slow random jitter.
    """
    squares = np.square(np.diff(values))
    blocks = np.bincount((symbols[1:] - symbols[0]) // _BEAT_BLOCK, squares - squares.mean())
    power = np.abs(fft.rfft(blocks)[1 : (blocks.size + 1) // 2]) ** 2
    if not power.any():
        return 1.0
    return min(float(power.size * (1 - power.max() / power.sum()) ** (power.size - 1)), 1.0)


def beat_p_value(squares: np.ndarray, times: np.ndarray) -> float:
    """Return how often steady noise would show so strong a line in its `squares`, less their mean.

    They belong to consecutive symbols at these `times`, in UI. An aggressor may share the data's
    SSC or keep its own rate, so the periodogram is taken both over the symbols and over the time.
    """
    # Padding puts a point near the top of each line.
    size = _FLOOR_PARTS * fft.next_fast_len(2 * squares.size // _FLOOR_PARTS + 1)
    rows = np.array([squares, squares * np.exp(-2j * np.pi * (times % 1))], np.complex64)
    power = np.abs(fft.fft(rows, size)).reshape(2, _FLOOR_PARTS, -1) ** 2
    floor = np.median(power[..., ::4], axis=-1, keepdims=True) / np.log(2)
    ratios = (power / floor.clip(np.finfo(np.float32).tiny)).reshape(2, size)
    is_slow = np.abs(fft.fftfreq(size)) < _SLOW_BEAT
    chances = [each.size * np.exp(-float(each.max())) for each in (ratios[:, is_slow], ratios)]
    return min(2 * min(chances), 1.0)


def excess_kurtosis(values: np.ndarray) -> float:
    """Return 0 for a Gaussian, -1.2 for a uniform distribution, -2 for two equal Diracs."""
    squares = np.square(values - values.mean())
    return float(np.square(squares).mean() / squares.mean() ** 2 - 3)


def kurtosis_error(count: float) -> float:
    """Return the standard error of the kurtosis of so many independent Gaussian values."""
    return float(np.sqrt(24 / count))


def deviance(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return twice the Poisson log-likelihood ratio along the last axis: the G statistic."""
    return 2 * special.kl_div(counts, expected).sum(axis=-1)


def correlation_factor(values: np.ndarray, symbols: np.ndarray) -> float:
    """Return how many `values`, at these symbol numbers, are worth one independent value."""
    symbols = symbols - symbols[0]
    count = int(np.searchsorted(symbols, _MAX_CORRELATED_SYMBOLS))
    symbols, values = symbols[:count], values[:count] - values[:count].mean()
    size = fft.next_fast_len(2 * int(symbols[-1]) + 1, real=True)
    rows = np.zeros((2, size), np.float32)
    rows[0, symbols], rows[1, symbols] = values / max(values.std(), np.finfo(float).tiny), 1
    products, pairs = fft.irfft(np.abs(fft.rfft(rows)) ** 2, size)[:, 1 : symbols[-1] // 2]
    is_known = pairs > _MIN_PAIRS - 0.5
    pairs = np.rint(pairs[is_known])
    r = products[is_known] / pairs
    # Chance alone gives r a variance of 1 / pairs, which would add up over the many lags.
    fourth = float(pairs @ np.square(r * r) - np.sum(3 / pairs))
    return 1 + 2 * max(float(pairs @ (r * r * r)), fourth, 0) / count
