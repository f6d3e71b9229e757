"""The MMSE solver: the sampling phase, and the FFE and DFE taps to start from.

It works on one block whose symbols are known. `mmse_taps` gives the taps for one phase in closed
form. `MmseSolver` searches the phases for the least cost, which is the mean squared error (MSE)
over the level squared, or 1 / SNR, plus small penalties.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.dsp.gram import gram_matrix
from sdla_xr.receiver.blind.equalizer import lagged
from sdla_xr.receiver.sampling import PhaseSampler, phases_per_ui
from sdla_xr.receiver.settings import DfeSettings, FfeSettings
from sdla_xr.receiver.training import TrainingSequence

# Noise 50 dB below the signal is assumed beside the record's own. It keeps needless taps small.
NOISE_FLOOR = 1e-5
# The cost of the DFE taps' power, since decision errors propagate through them. Empirical.
FEEDBACK_PENALTY = 2e-3
# Where an FFE can do their work instead, that cost is at most this share of the error power. It
# then takes under 0.1 dB from any SNR, and still settles a tie for the FFE.
RELATIVE_FEEDBACK_PENALTY = 0.03
# The cost of sampling one UI from the clock; it grows with the square. Empirical. It only breaks
# ties, so below an SNR of about 10 dB it is whole, and in a clean eye it falls to a tenth.
PHASE_PENALTY = 1e-2
PHASE_PENALTY_MIN_SCALE, PHASE_PENALTY_SCALE_PER_COST = 0.1, 10
# Added to the variance of each earlier symbol, as in a short pattern they depend on each other.
PAST_SYMBOL_RIDGE = 1e-4
# Added to the variance of the present symbol, which is zero if the block has only one level.
SYMBOL_RIDGE = 1e-12

# The sampling phase is then within 1/32 UI of the best one.
MIN_PHASES_PER_UI = 16
# Between those phases, the best is found by parabolas of these half widths, in steps.
REFINING_HALF_WIDTHS = (1.0, 0.2)
# The coarse scan takes every fourth phase.
COARSE_PHASE_STRIDE = 4
# The UI by which strong peaking or a DFE can bring the best phase of a slow pulse forward.
MAX_PHASE_ADVANCE = 1.5
# Symbols at each end of the block for the phase search to move in.
PHASE_MARGIN = 4
# With fewer, the taps would fit a quarter of the noise or more.
MIN_SYMBOLS_PER_TAP = 4


class MmseSolution(NamedTuple):
    """A receiver for which ffe . samples - dfe . earlier symbols = offset + level * symbol."""

    ffe: np.ndarray
    dfe: np.ndarray
    level: float
    offset: float
    phase: float = 0.0  # in UI after the clock
    cost: float = np.inf
    mse: float = np.inf  # over the level squared, with no penalty
    main: int | None = None  # the FFE tap that is 1 and has no delay, as given to `MmseSolver`


def feedback_penalty(mse: np.ndarray | float) -> np.ndarray:
    """Return the cost of the DFE taps' power behind an FFE that leaves this relative `mse`."""
    return np.minimum(RELATIVE_FEEDBACK_PENALTY * mse, FEEDBACK_PENALTY)


def check_block_size(size: int, tap_count: int) -> None:
    """Raise `NoLockError` if a training block is too short to set so many taps."""
    if size < MIN_SYMBOLS_PER_TAP * tap_count:
        raise NoLockError(
            f"{size} symbols are too few to set {tap_count} taps. Use more data or fewer taps",
            symbols=size,
        )


def mmse_taps(
    covariance: np.ndarray, ffe: FfeSettings, dfe: DfeSettings, bounds: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the FFE and DFE taps of the best unbiased SNR within `bounds`, and their level.

    `covariance` is that of the FFE's inputs, the earlier symbols and the present symbol. The main
    tap is 1. While a tap breaks its bounds, the worst is held there and the rest are solved again.
    """
    count = ffe.count + dfe.count
    held, signs = _held_taps(ffe, dfe)
    while True:
        taps = _solve_free_taps(covariance, held, signs, ffe.count)
        clipped = np.clip(taps, bounds[:, 0], bounds[:, 1])
        excess = np.abs(taps - clipped)
        if not np.any(excess > 0):
            correlation = covariance[count, :count] @ (taps * signs)
            return taps, float(correlation / (covariance[count, count] + SYMBOL_RIDGE))
        # FFE taps first, since the feedback that is needed follows from them.
        worst = np.argmax(excess[: ffe.count] if excess[: ffe.count].any() else excess)
        held[worst] = clipped[worst]


def unbounded_mmse_taps(covariances: np.ndarray, ffe: FfeSettings, dfe: DfeSettings) -> np.ndarray:
    """Return the taps of `mmse_taps` with no bounds, for a whole stack of covariances."""
    return _solve_free_taps(covariances, *_held_taps(ffe, dfe), ffe.count)


def _held_taps(ffe: FfeSettings, dfe: DfeSettings) -> tuple[np.ndarray, np.ndarray]:
    """Return the value of each tap, NaN if it is free, and its sign: the feedback is subtracted."""
    held = np.full(ffe.count + dfe.count, np.nan)
    held[ffe.main] = 1
    if ffe.taps and not ffe.adapts:
        held[: ffe.count] = ffe.taps
    if dfe.volts and not dfe.adapts:
        held[ffe.count :] = dfe.volts
    return held, np.array([1.0] * ffe.count + [-1.0] * dfe.count)


def _solve_free_taps(
    covariance: np.ndarray, held: np.ndarray, signs: np.ndarray, ffe_count: int
) -> np.ndarray:
    """Return `held` with the MMSE taps in place of its NaNs.

    The output of the held taps counts as one input, beside those of the free FFE taps. A regression
    of these inputs on the symbols gives their main cursors h and their postcursors H, and leaves a
    covariance R of noise and of ISI that the DFE cannot cancel. The SNR, (w . h)**2 / (w . R w), is
    greatest for the weights w = inverse(R) h. The free DFE taps are then H w.
    """
    free = np.flatnonzero(np.isnan(held))
    input_count = 1 + int(np.count_nonzero(free < ffe_count))
    # The new variables: the held taps' output, the input of each free tap, the present symbol.
    basis = np.zeros((held.size + 1, free.size + 2))
    basis[: held.size, 0] = np.where(np.isnan(held), 0, held) * signs
    basis[np.append(free, held.size), np.arange(1, free.size + 2)] = 1
    reduced = basis.T @ covariance @ basis
    inputs, symbols = slice(input_count), slice(input_count, None)
    ridge = np.diag([PAST_SYMBOL_RIDGE] * (free.size + 1 - input_count) + [SYMBOL_RIDGE])
    cursors = np.linalg.solve(reduced[..., symbols, symbols] + ridge, reduced[..., symbols, inputs])
    postcursors, main_cursors = cursors[..., :-1, :], cursors[..., -1, :]
    taps = np.empty((*covariance.shape[:-2], held.size))
    taps[...] = held
    if input_count == 1:
        taps[..., free] = postcursors[..., 0]
        return taps
    residual = reduced[..., inputs, inputs] - reduced[..., inputs, symbols] @ cursors
    residual += (NOISE_FLOOR * covariance[..., :1, :1] + 1e-300) * np.eye(input_count)
    weights = np.linalg.solve(residual, main_cursors[..., None])
    if postcursors.size:
        inverse_mse = main_cursors[..., None, :] @ weights + SYMBOL_RIDGE
        feedback_power = postcursors.swapaxes(-1, -2) @ postcursors
        residual += feedback_penalty(1 / inverse_mse) * feedback_power
        weights = np.linalg.solve(residual, main_cursors[..., None])
    weights /= np.where(weights[..., :1, :] == 0, 1, weights[..., :1, :])
    taps[..., free] = np.concatenate([weights[..., 1:, :], postcursors @ weights], axis=-2)[..., 0]
    return taps


def parabola_step(early: ArrayLike, middle: ArrayLike, late: ArrayLike) -> np.ndarray:
    """Return the step toward the least of three costs at -1, 0 and 1; at most 2 either way."""
    with np.errstate(invalid="ignore", divide="ignore"):
        curvature = np.maximum(np.add(early, late) - np.multiply(2, middle), 0)
        return np.clip(np.nan_to_num(np.subtract(early, late) / (2 * curvature)), -2, 2)


def _local_minimum(
    cost: Callable[[int], float], options: Sequence[int], coarse: Sequence[int]
) -> int:
    """Return the best of `options`: scan the `coarse` ones, and then go downhill in steps."""
    at = min(coarse, key=cost)
    while (new := min((k for k in (at, at - 1, at + 1) if k in options), key=cost)) != at:
        at = new
    return at


class MmseSolver:
    """The search for the best receiver on the training block of the record `x`.

    `x` has passed any CTLE. Solutions are for the record less `mean`. `main` is the index of the
    main tap of an FFE that adapts to a rounded pulse. There, and `behind_ctle`, the phase is chosen
    by the SNR, also between the steps of the search. Otherwise a wide eye counts too.
    """

    def __init__(
        self,
        x: np.ndarray,
        centres: np.ndarray,
        training: TrainingSequence,
        ffe: FfeSettings,
        dfe: DfeSettings,
        main: int | None = None,
        *,
        behind_ctle: bool = False,
    ) -> None:
        size = training.block_size
        check_block_size(size, ffe.count + dfe.count)
        self._main, self._by_snr = main, behind_ctle or main is not None
        if main is not None and main != ffe.main:
            ffe = FfeSettings(
                pre=main, post=ffe.count - 1 - main, taps_per_symbol=ffe.taps_per_symbol
            )
        self._ffe, self._dfe = ffe, dfe
        self._bounds = np.vstack([ffe.bounds, dfe.bounds])
        self._phases = phases_per_ui(ffe, MIN_PHASES_PER_UI)
        margin = ffe.count // ffe.taps_per_symbol + PHASE_MARGIN
        first, stop = training.first - margin, training.first + size + margin
        self._sampler = PhaseSampler(x, centres, first, stop, self._phases)
        self.mean = self._sampler.mean
        # The fit starts at the first symbol for which the DFE is full, at this index of the block.
        self._start = (margin + dfe.count) * self._phases
        lags = [*range(1, dfe.count + 1), 0]
        self._symbols = lagged(training.amplitudes[:size], lags)[:, dfe.count :]

    def solve(self, search_phase: bool, *, nearby: bool = False) -> MmseSolution:
        """Return the solution of least cost; without `search_phase`, at whole UIs of the clock.

        With `nearby`, the search only goes downhill from the clock.
        """
        ui, refines = self._phases, self._by_snr
        if search_phase:
            phases: Sequence[int] = range(-int(MAX_PHASE_ADVANCE * ui), ui + 1)
            coarse: Sequence[int] = range(
                phases[0] if refines else -ui, ui + 1, COARSE_PHASE_STRIDE
            )
            if nearby:
                coarse = [0]
        else:  # the only freedom is which symbol counts as the present one
            phases = coarse = [-ui, 0, ui]
        solution = self._best_phase(phases, coarse, refine=search_phase and refines)
        if not np.isfinite(solution.cost):
            raise NoLockError("the equalizer's output does not follow the data. Check its taps")
        return solution

    def _best_phase(
        self, phases: Sequence[int], coarse: Sequence[int], refine: bool
    ) -> MmseSolution:
        """Return the best solution that samples the block at one of `phases`, or between two."""
        ffe = self._ffe
        delays = np.rint(ffe.delays * self._phases).astype(int)
        count, size = ffe.count, self._symbols.shape[1]
        # The FFE's inputs, the symbols, and ones to give the means. Only the inputs change.
        rows = np.vstack([np.zeros((count, size)), self._symbols, np.ones(size)])
        products = gram_matrix(rows) / size

        def inputs_at(phase: int) -> np.ndarray:
            for tap, delay in enumerate(delays):
                rows[tap] = self._sampler.samples(self._start + phase - delay, size)
            return rows[:count]

        def moments_of(inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rows[:count] = inputs
            products[:count] = rows[:count] @ rows.T / size
            products[:, :count] = products[:count].T
            means = products[-1, :-1].copy()
            return means, products[:-1, :-1] - means * means[:, None]

        @cache
        def moments(phase: int) -> tuple[np.ndarray, np.ndarray]:
            return moments_of(inputs_at(phase))

        @cache
        def solution(phase: int) -> MmseSolution:
            means, covariance = moments(phase)
            smoothed = covariance
            if not refine:  # averaged with that a little early and late, so that a wide eye wins
                smoothed = (moments(phase - 1)[1] + 2 * covariance + moments(phase + 1)[1]) / 4
            return self._solve_at(phase / self._phases, means, covariance, smoothed)

        best = _local_minimum(lambda phase: solution(phase).cost, phases, coarse)
        if not (refine and phases[0] < best < phases[-1]):
            return solution(best)
        around = np.array([inputs_at(best + step).copy() for step in (-1, 0, 1)])

        def between(shift: float) -> MmseSolution:
            if shift in (-1, 0, 1):
                return solution(best + int(shift))
            # The inputs at that phase are those at the three around it, on a parabola.
            weights = [shift * (shift - 1) / 2, 1 - shift**2, shift * (shift + 1) / 2]
            means, covariance = moments_of(np.tensordot(weights, around, 1))
            return self._solve_at((best + shift) / self._phases, means, covariance, covariance)

        shift = 0.0
        for half in REFINING_HALF_WIDTHS:
            shift += half * float(
                parabola_step(*(between(shift + k * half).cost for k in (-1, 0, 1)))
            )
        return min(between(shift), solution(best), key=lambda each: each.cost)

    def _solve_at(
        self, phase: float, means: np.ndarray, covariance: np.ndarray, smoothed: np.ndarray
    ) -> MmseSolution:
        """Return the taps for one `covariance`, with their cost under the `smoothed` one."""
        taps, level = mmse_taps(covariance, self._ffe, self._dfe, self._bounds)
        ffe, dfe = taps[: self._ffe.count], taps[self._ffe.count :]
        to_error = np.concatenate([ffe, -dfe, [-level]])
        mse = to_error @ smoothed @ to_error
        plain_mse = to_error @ covariance @ to_error / level**2 if level > 0 else np.inf
        is_relative = ffe.size > 1 or self._by_snr
        penalty = float(feedback_penalty(plain_mse)) if is_relative else FEEDBACK_PENALTY
        mse += penalty * dfe @ dfe + NOISE_FLOOR * covariance[0, 0] * ffe @ ffe
        cost = mse / level**2 if level > 0 else np.inf
        # Prefer a phase at which the main tap is the largest.
        largest, main = (np.abs(ffe) if self._main is None else ffe).max(), ffe[self._ffe.main]
        if self._ffe.adapts and largest > main:
            cost *= largest / main
        if self._main is None:
            floor = 0 if self._by_snr else PHASE_PENALTY_MIN_SCALE
            scale = min(PHASE_PENALTY_SCALE_PER_COST * cost + floor, 1)
            cost += PHASE_PENALTY * phase**2 * scale
        offset = float(to_error @ means)
        return MmseSolution(ffe, dfe, level, offset, phase, cost, plain_mse, self._main)
