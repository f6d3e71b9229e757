"""The lock detector: whether the slicer's decisions are data, and from which symbol on.

Errors here are in units of the distance from a level to its threshold. So the mean squared error
(MSE) is 1/3 for samples that are spread evenly, with no eye, and 1 for a silent line.
"""

from typing import NamedTuple

import numpy as np

from sdla_xr.cdr.lock_detect import NoLockError, check_run_lengths, square_wave_warning
from sdla_xr.core.diagnostics import WarningRecord
from sdla_xr.core.sweep import distinct_warnings
from sdla_xr.core.units import si
from sdla_xr.receiver.blind.level_count import is_sum_of_nrz, levels_in_use
from sdla_xr.receiver.error_ratio import ErrorEstimate, estimate_error_ratio, gaussian_error_ratio
from sdla_xr.receiver.ffe_dfe.lms import LmsResult, data_symbols, split_parameters
from sdla_xr.receiver.settings import ReceiverSettings
from sdla_xr.receiver.slicer_statistics import STATISTICS_BLOCK, SlicerStatistics, block_mse
from sdla_xr.receiver.training import TrainingSequence

# The typical MSE is the median over at most this many blocks of the second half, for speed.
MEDIAN_BLOCKS = 512

# Above this symbol error ratio (SER), a decision-directed loop adapts to its own mistakes. It is
# twice the 1e-2 up to which links with error correction are run, so that those always lock.
MAX_LOCKED_SER = 2e-2
# Above this, a record of 5,000 symbols is expected to hold an error, so the user is warned.
MAX_QUIET_SER = 2e-4
# A count of this many errors is as good as the estimate from the slicer's errors, and replaces it.
MIN_STATED_COUNT = 100
# Two error ratios disagree if one is this many times the other, and the numbers of errors that they
# stand for are this many deviations apart. The ratio is about 0.7 dB of SNR at an SER of 1e-3.
MISMATCH_RATIO, MISMATCH_DEVIATIONS = 3, 3
# Blind training symbols have errors of their own, which their MSE gives only roughly. They count
# against the slicer if they differ from it this many times more often, and in this many symbols.
BLIND_ERROR_MARGIN, MIN_BLIND_COUNT = 10, 8
# By number of levels. Empirical: it separates a noisy eye from the 1/3 of no eye.
MAX_LOCKED_MSE = {2: 0.235, 3: 0.22, 4: 0.22}
# ISI is bounded, so more MSE is allowed where training symbols confirm the decisions.
CONFIRMED_MSE_ALLOWANCE = 0.2
# The decisions are compared with the training sequence if more symbols than this overlap.
MIN_COMPARED_SYMBOLS = 32

# At the ends the signal may not have begun, or may have ended. Outliers are sought in this many
# symbols, plus the DFE's length, and dropped with all beyond them.
END_SYMBOLS = 64
# An outlier's squared error is 20 times the typical one (4.5 deviations), within limits: it is
# over half way to the threshold in a clean eye, and silence is an outlier even in a noisy one.
OUTLIER_MSE_RATIO = 20
OUTLIER_SQUARED_ERROR_RANGE = (0.3, 0.8)

# Taps that start from the user's values have converged once the MSE, averaged over a few blocks,
# stays below ratio * typical + floor. That average scatters by 1/8, so the ratio is 4 deviations.
CONVERGENCE_BLOCKS = 4
CONVERGED_MSE_RATIO, CONVERGED_MSE_FLOOR = 1.5, 0.01
# The rest of the record counts as converged in any case, so that the lock is tested on it.
MAX_CONVERGING_FRACTION = 0.75

# A dropout is where the MSE toward the thresholds, over one block or eight, exceeds both a fixed
# value and a multiple of the whole record's MSE. Empirical: the first rule finds a short silence,
# and the second a longer stretch of noise or a closed eye.
DROPOUT_RULES = [(0.6, 4), (0.24, 2)]
# With more levels, more of the error lies toward a threshold, and it varies less. The lower
# multiple finds a slip of the clock, where the MSE is 1/3, even at the highest SER.
MULTILEVEL_DROPOUT_RULES = [(0.6, 4), (0.24, 1.5)]

# A lesser dip is warned of. Behind a DFE a silence can be one, as the feedback makes symbols of its
# own. Neither noise nor the worst pattern gives a block this many times the record's MSE.
MIN_DIP_MSE, DIP_MSE_RATIO = 0.15, 10

MIN_RUNS = 16  # fewer say too little about the shortest run
TRANSITION_CHECK_SYMBOLS = 4096
MIN_TRANSITION_CHECK_SYMBOLS = 256  # 16 for each of PAM4's 16 transitions


class ReceiverLock(NamedTuple):
    """The symbols to return, the first of those to rely on, the SNR as a ratio, and the SER.

    `propagation` is the factor by which the feedback of wrong decisions lowers that SNR.
    `worst_error` is the largest error toward a threshold.
    """

    kept: slice
    settled: int
    snr: float
    propagation: float
    error_ratio: float
    worst_error: float
    warnings: list[WarningRecord]


def detect_lock(
    result: LmsResult,
    times: np.ndarray,
    training: TrainingSequence,
    settings: ReceiverSettings,
    rate_is_estimated: bool,
) -> ReceiverLock:
    """Check the decisions made at `times`, in seconds. Raise `NoLockError` if they are not data."""
    detector, data = LockDetector(training, settings), data_symbols(training.idle)
    sent = training.symbols(settings.levels)
    if training.idle.size:
        sent = sent[np.isnan(training.idle[: sent.size])]
    detector.add(result.error[data], result.symbols[data], times[data], sent, is_last=True)
    return detector.finish(result.history[-1], rate_is_estimated)


class LockDetector:
    """Takes a record's data symbols in order, in whole blocks but for the last, and judges them."""

    def __init__(self, training: TrainingSequence, settings: ReceiverSettings) -> None:
        self._training, self._settings = training, settings
        self._count = self._first = self._settled = self._stop = 0
        self._sums = SlicerStatistics(settings.levels)

    def add(
        self,
        error: np.ndarray,
        symbols: np.ndarray,
        times: np.ndarray,
        sent: np.ndarray,
        *,
        is_last: bool,
    ) -> slice:
        """Take the next symbols, and return those of them to keep. `sent` may be shorter."""
        settings, is_first = self._settings, self._count == 0
        kept, settled = slice(0, error.size), 0
        if is_first or is_last or settings.adapts_from_given_taps:
            typical_mse = _typical_mse(error, settings.levels)
            ends = _trim_ends(error, typical_mse, settings)
            kept = slice(ends.start if is_first else 0, ends.stop if is_last else error.size)
            settled = kept.start
            if is_first:
                self._first = self._settled = settled
            if settings.adapts_from_given_taps:
                settled = max(settled, self._restart_if_converging(error[: kept.stop], typical_mse))
        part = slice(settled, kept.stop)
        self._sums.add(error, symbols, times, sent, part)
        self._stop, self._count = self._count + kept.stop, self._count + error.size
        return kept

    def _restart_if_converging(self, error: np.ndarray, typical_mse: float) -> int:
        """Return where these errors have converged. If earlier ones had not, forget those."""
        if (
            self._count
            and self._sums.mse <= CONVERGED_MSE_RATIO * typical_mse + CONVERGED_MSE_FLOOR
        ):
            return 0
        latest = error.size - 2 * STATISTICS_BLOCK  # this leaves at least one whole block
        symbol = _convergence_symbol(block_mse(error, self._settings.levels), typical_mse)
        symbol = max(min(symbol, latest), 0)
        self._settled = max(self._settled, self._count + symbol)
        self._sums = SlicerStatistics(self._settings.levels)
        return symbol

    def finish(self, parameters: np.ndarray, rate_is_estimated: bool) -> ReceiverLock:
        """Judge all symbols, given LMS's last `parameters`. Raises `NoLockError`."""
        settings, training, sums = self._settings, self._training, self._sums
        levels, mse = settings.levels, sums.mse
        if not np.isfinite(mse):
            raise NoLockError("the taps grow without limit. Lower their 'step'")
        _, dfe, level, _ = split_parameters(parameters, settings.ffe_or_bypass.count)
        estimate = estimate_error_ratio(sums.histogram, mse, levels, dfe / level, sums.memory)
        noise = max(estimate.mse - sums.level_mse, 1e-30)
        snr = sums.level_power / noise
        counted = _counted_errors(sums.wrong, sums.compared, training, levels)
        ser, mismatch = _stated_error_ratio(estimate, sums.count, counted, snr)
        _check_eye_is_open(ser, mse, training, settings)
        _check_for_dropout(sums)

        symbols = sums.first_symbols
        is_square_wave = _check_runs(symbols, sums.symbol_rate)
        warnings = distinct_warnings(
            _fewer_levels_warning(symbols, training, settings)
            or [_error_ratio_warning(ser), mismatch],
            square_wave_warning() if is_square_wave and rate_is_estimated else training.warning,
            _dip_warning(sums),
        )
        kept, propagation = slice(self._first, self._stop), 1 + estimate.propagated_mse / noise
        settled = self._settled - self._first
        return ReceiverLock(kept, settled, snr, propagation, ser, sums.worst_error, warnings)


def _typical_mse(error: np.ndarray, level_count: int) -> float:
    """Return the median over the blocks of the second half."""
    count = error.size // STATISTICS_BLOCK
    blocks = error[: count * STATISTICS_BLOCK].reshape(count, -1)
    some = blocks[count // 2 :: 1 + count // (2 * MEDIAN_BLOCKS)]
    return float(np.median(block_mse(some.ravel(), level_count)))


def _trim_ends(error: np.ndarray, typical_mse: float, settings: ReceiverSettings) -> slice:
    """Return the symbols between the outliers at the two ends, less those that fill the DFE."""
    dfe_count = settings.dfe_or_bypass.count
    length = min(END_SYMBOLS + dfe_count, error.size // 4)
    squared_limit = np.clip(OUTLIER_MSE_RATIO * typical_mse, *OUTLIER_SQUARED_ERROR_RANGE)
    limit = squared_limit**0.5 / (settings.levels - 1)
    early, late = (np.flatnonzero(np.abs(end) > limit) for end in (error[:length], error[-length:]))
    first = min(int(early.max(initial=-1)) + 1 + dfe_count, error.size // 2)
    return slice(first, error.size - length + int(late.min(initial=length)))


def _convergence_symbol(by_block: np.ndarray, typical_mse: float) -> int:
    """Return the symbol from which the MSE stays near its typical value."""
    early = by_block[: int(MAX_CONVERGING_FRACTION * by_block.size)]
    average = np.convolve(early, np.ones(CONVERGENCE_BLOCKS) / CONVERGENCE_BLOCKS)
    high = np.flatnonzero(average > CONVERGED_MSE_RATIO * typical_mse + CONVERGED_MSE_FLOOR)
    return STATISTICS_BLOCK * (int(high.max(initial=-1)) + 1)


def _counted_errors(
    wrong: int, compared: int, training: TrainingSequence, level_count: int
) -> tuple[int, int] | None:
    """Return the errors and the symbols compared, if the training sequence can tell them."""
    if not training.is_reliable or compared <= MIN_COMPARED_SYMBOLS:
        return None
    if training.blind_mse:
        own = gaussian_error_ratio(training.blind_mse, level_count) * compared
        if wrong < MIN_BLIND_COUNT + BLIND_ERROR_MARGIN * own:
            return None
    return wrong, compared


def _stated_error_ratio(
    estimate: ErrorEstimate, size: int, counted: tuple[int, int] | None, snr: float
) -> tuple[float, WarningRecord | None]:
    """Return the SER of `size` symbols, and a warning if the count or the SNR disagrees with it."""

    def disagree(first: float, second: float, symbols: int) -> bool:
        low, high = sorted(ratio * symbols / estimate.burst_length for ratio in (first, second))
        return high > MISMATCH_RATIO * low and high - low > MISMATCH_DEVIATIONS * (low + 1) ** 0.5

    ser, problem = estimate.ratio, None
    if counted and disagree(counted[0] / counted[1], ser, counted[1]):
        problem = (
            f"{counted[0]} of {counted[1]} symbols differ from the training sequence, but the "
            f"slicer's errors suggest a ratio of {ser:.1g}. The count is stated. Errors that leave "
            "the eye clean come from the transmitter, a wrong pattern, or ISI that crosses it"
        )
    if counted and (problem or counted[0] >= MIN_STATED_COUNT):
        ser = counted[0] / counted[1]
    # An open eye with bounded ISI always beats its SNR. That matters only once it has errors.
    if not problem and ser * size >= 1 and disagree(ser, estimate.gaussian_ratio, size):
        cause = "ISI, which is bounded"
        if ser > estimate.gaussian_ratio:
            cause = "glitches, crosstalk, jitter or a signal that changes"
        problem = (
            f"the symbol error ratio is {ser:.1g}, but Gaussian noise at the SNR of "
            f"{10 * np.log10(snr):.1f} dB would give {estimate.gaussian_ratio:.1g}. Do not judge "
            f"this link by its SNR: the errors come from {cause}"
        )
    if not problem:
        return ser, None
    values = {"estimated": estimate.ratio, "from_snr": estimate.gaussian_ratio}
    return ser, WarningRecord(
        "receiver.error_ratio_mismatch", problem, symbol_error_ratio=ser, **values
    )


def _check_eye_is_open(
    ser: float, mse: float, training: TrainingSequence, settings: ReceiverSettings
) -> None:
    max_mse = MAX_LOCKED_MSE[settings.levels]
    if training.is_reliable:
        max_mse += CONFIRMED_MSE_ALLOWANCE
    if not (ser > MAX_LOCKED_SER or mse > max_mse):
        return
    if training.is_reliable:
        share = f" and about {ser:.0%} of its decisions are wrong" if ser > MAX_LOCKED_SER else ""
        cure = "A stronger equalizer can open it: try ctle='auto', an FFE, or more DFE taps"
        if settings.dfe and settings.dfe.volts:
            cure = f"Check the DFE's list, which is its taps in volts; a count adapts them. {cure}"
        reason = f"the eye is closed at the slicer{share}. {cure}"
    else:
        others = " or ".join(str(count) for count in (4, 2, 3) if count != settings.levels)
        reason = (
            f"no equalizer tried shows {settings.levels} levels. Check whether levels should be "
            f"{others}; otherwise there is too much noise, jitter or loss"
        )
    raise NoLockError(f"the clock is found, but {reason}", symbol_error_ratio=ser, mse=mse)


def _check_for_dropout(sums: SlicerStatistics) -> None:
    rules = DROPOUT_RULES if sums.level_count == 2 else MULTILEVEL_DROPOUT_RULES
    for worst, (fixed_limit, ratio) in zip(sums.worst_inward_mse, rules, strict=True):
        if worst > max(fixed_limit, ratio * sums.mse):
            time = sums.worst_time
            raise NoLockError(
                f"the eye closes near {si(time, 's')}. If the signal stops or changes there, "
                "select one part with .sel(time=slice(...))",
                time=time,
            )


def _dip_warning(sums: SlicerStatistics) -> WarningRecord | None:
    if sums.worst_inward_mse[0] <= max(MIN_DIP_MSE, DIP_MSE_RATIO * sums.mse):
        return None
    return WarningRecord(
        "receiver.eye_dips",
        f"the eye nearly closes for a moment near {si(sums.worst_time, 's')}, so the symbols there "
        "may be wrong. If the signal stops or idles there, select one part, or set bursts = true",
        time=sums.worst_time,
    )


def _check_runs(symbols: np.ndarray, symbol_rate: float) -> bool:
    """Check that the run lengths suit the rate, and return whether all are one symbol."""
    runs = np.diff(np.flatnonzero(np.diff(symbols)))
    if runs.size <= MIN_RUNS:
        return False
    check_run_lengths(runs, symbol_rate)
    return bool(runs.max() == 1)


def _error_ratio_warning(ser: float) -> WarningRecord | None:
    if ser <= MAX_QUIET_SER:
        return None
    message = f"the eye is barely open: about {ser:.2g} of the symbols will be wrong"
    return WarningRecord("receiver.eye_barely_open", message, symbol_error_ratio=ser)


def _fewer_levels_warning(
    symbols: np.ndarray, training: TrainingSequence, settings: ReceiverSettings
) -> WarningRecord | None:
    levels = settings.levels
    if levels == 2 or settings.pattern is not None or symbols.size <= MIN_TRANSITION_CHECK_SYMBOLS:
        return None
    head = symbols[:TRANSITION_CHECK_SYMBOLS]
    used = levels_in_use(head, levels)
    # Duobinary and AMI are such sums too, but they show three levels with no equalizer.
    if used == levels == 3 and not training.eye_is_open and is_sum_of_nrz(head - 1):
        used = 2
    if used == levels:
        return None
    seen = int(np.unique(levels * head[1:] + head[:-1]).size)
    name = "NRZ" if used == 2 else "PAM3 or MLT-3"
    return WarningRecord(
        "receiver.looks_like_nrz" if used == 2 else "receiver.looks_like_pam3",
        f"the symbols follow each other as {used} levels would, not as {levels}; if this is "
        f"{name}, set levels = {used}",
        transitions=seen,
    )
