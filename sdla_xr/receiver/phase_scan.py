"""The error power that the MMSE taps leave at each sampling phase, and the FFE's best main tap.

Sampling one UI earlier is the same as turning a precursor tap of the FFE into a postcursor tap. So
a scan over many UI also tries each tap as the main one, which is the search for the best decision
delay of an MMSE equalizer.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from sdla_xr.receiver.mmse import MAX_PHASE_ADVANCE, feedback_penalty, unbounded_mmse_taps
from sdla_xr.receiver.sampling import PhaseSampler, phases_per_ui
from sdla_xr.receiver.settings import DfeSettings, FfeSettings, ReceiverSettings
from sdla_xr.receiver.training import TrainingSequence

# Within 1/16 UI of its best phase, an FFE loses under 0.1 dB.
SCANNED_PHASES_PER_UI = 8
# Another tap becomes the main one only if that lowers the error power by this share, 0.09 dB, and
# by the second share for each UI that it lies away. Chance then does not decide between equals.
MOVE_PENALTY, MOVE_PENALTY_PER_UI = 0.02, 0.005
# It must also lower it by this much, over the level squared, so that a clean eye is left alone.
# Behind a CTLE it need not, as the choice of its gains would then jump with that limit.
MIN_MOVE_GAIN = 4e-5
# Over the squared distance to a threshold, which is then 3.8 deviations away: about one error in a
# training block.
ERROR_FREE_MSE = 0.07
# Empirical: errors in the block change the costs by under 1 dB. The number bounds the time.
RIVAL_COST_RATIO, MAX_RIVALS = 1.25, 2


class MainTap(NamedTuple):
    """The index of the FFE's largest positive tap, and its phase in UI after the clock."""

    tap: int
    phase: float


class PhaseErrors(NamedTuple):
    """The MSE over the level squared, the cost by which phases are compared, and the main tap."""

    mse: np.ndarray
    cost: np.ndarray
    main: np.ndarray


def main_tap_is_free(ffe: FfeSettings, dfe: DfeSettings) -> bool:
    """Return whether any tap can be the main one. Given taps and limits refer to the user's."""
    is_given = ffe.taps or dfe.volts or ffe.limit is not None or dfe.limit is not None
    return ffe.count > 1 and not is_given


def phase_range(phase_count: int, earlier: float = 0, later: float = 0) -> range:
    """Return the phases that the solver searches, and those so many UI `earlier` and `later`."""
    first, last = -(MAX_PHASE_ADVANCE + earlier) * phase_count, (1 + later) * phase_count
    return range(int(first), int(last) + 1)


def find_main_taps(
    x: np.ndarray,
    centres: np.ndarray,
    training: TrainingSequence,
    settings: ReceiverSettings,
) -> list[MainTap]:
    """Return the main tap and phase of least cost on the training block, and then any rivals.

    Wrong training symbols favour the taps that would make the same mistakes. So where a blind block
    may hold errors, the next best main taps are returned too, to be judged by their own decisions.
    """
    ffe, dfe, levels = settings.ffe_or_bypass, settings.dfe_or_bypass, settings.levels
    count, size = phases_per_ui(ffe, SCANNED_PHASES_PER_UI), training.block_size
    phases = phase_range(count, -ffe.delays[0], ffe.delays[-1])
    margin = ffe.count // ffe.taps_per_symbol + 2
    first = training.first - margin
    sampler = PhaseSampler(x, centres, first, first + size + 2 * margin, count)
    sent = training.amplitudes[:size]
    covariances = CovarianceAtPhase([sampler], margin, sent, (ffe, dfe), phases)
    stack = covariances.at(phases, np.ones((1, 1)))[:, 0]
    errors = phase_errors(stack, settings, moves_main=True)
    ranked = np.argsort(errors.cost, kind="stable")
    ranked = ranked[np.sort(np.unique(errors.main[ranked], return_index=True)[1])]
    least = errors.cost[ranked[0]]
    has_errors = training.blind_mse > 0 and least * (levels - 1) ** 2 > ERROR_FREE_MSE
    rivals = ranked[1 : 1 + MAX_RIVALS] if has_errors and dfe.count else ranked[:0]
    chosen = [ranked[0], *rivals[errors.cost[rivals] < RIVAL_COST_RATIO * least]]
    taps = [(int(errors.main[at]), phases[at] / count) for at in chosen]
    return [MainTap(tap, phase - ffe.delays[tap]) for tap, phase in taps]


def with_move_penalty(
    cost: np.ndarray | float, delay: np.ndarray | float, settings: ReceiverSettings
) -> np.ndarray:
    """Return the `cost` of a solution whose main tap lies `delay` UI from the user's."""
    moved = cost * (1 + MOVE_PENALTY + MOVE_PENALTY_PER_UI * np.abs(delay))
    return np.where(delay == 0, cost, moved + (0 if settings.ctle else MIN_MOVE_GAIN))


class CovarianceAtPhase:
    """The covariance of the FFE's inputs, the earlier symbols and the present one, as in `mmse`.

    Each of the `signals` begins `margin` symbols before `sent`. Phases a whole UI apart have the
    same inputs for other symbols, so they share their products. The block thus moves by one symbol
    at each whole UI, which is a step of about 1 / size in the covariance. To smooth that out, the
    weight of the symbols rises from zero over the share `taper` of the block, at each end.
    """

    def __init__(
        self,
        signals: Sequence[PhaseSampler],
        margin: int,
        sent: np.ndarray,
        stages: tuple[FfeSettings, DfeSettings],
        phases: range,
        taper: float = 0.0,
    ) -> None:
        (ffe, dfe), phase_count = stages, signals[0].phases
        self._phase_count, self._count = phase_count, ffe.count
        self._lags = np.array([*range(1, dfe.count + 1), 0])
        self._first_lag = first = phases[0] // phase_count
        last = phases[-1] // phase_count + dfe.count
        size, shape = sent.size - (last - first), (len(signals), ffe.count)
        symbols = np.array([sent[last - lag :][:size] for lag in range(first, last + 1)])
        scale = _tapered_scale(size, taper)
        symbols = (symbols - (symbols @ scale**2)[:, None]) * scale
        self._among_symbols = symbols @ symbols.T
        delays = (np.arange(ffe.count) - ffe.main) * (phase_count // ffe.taps_per_symbol)
        rows, self._products = np.empty((len(signals) * ffe.count, size)), {}
        for phase in {phase % phase_count for phase in phases}:
            starts = (margin + last) * phase_count + phase - delays
            for row, (sampler, start) in enumerate(product(signals, starts)):
                np.multiply(sampler.samples(int(start), size), scale, out=rows[row])
            means = rows @ scale
            among = (rows @ rows.T - means * means[:, None]).reshape(shape * 2)
            among = among.swapaxes(1, 2).reshape(len(signals) ** 2, -1)
            self._products[phase] = among, (rows @ symbols.T).reshape(len(signals), -1)

    def at(self, phases: Sequence[int], weights: np.ndarray) -> np.ndarray:
        """Return that of each sum `weights[sum, signal]`, as [phase, sum, variable, variable]."""
        count, size = self._count, self._count + self._lags.size
        pairs = (weights[:, :, None] * weights[:, None, :]).reshape(len(weights), -1)
        out = np.empty((len(phases), len(weights), size, size))
        for covariance, phase in zip(out, phases, strict=True):
            whole, own = divmod(phase, self._phase_count)
            among, with_symbols = self._products[own]
            lags = self._lags + whole - self._first_lag
            covariance[:, :count, :count] = (pairs @ among).reshape(-1, count, count)
            with_symbols = (weights @ with_symbols).reshape(len(weights), count, -1)[..., lags]
            covariance[:, :count, count:] = with_symbols
            covariance[:, count:, :count] = with_symbols.swapaxes(1, 2)
            covariance[:, count:, count:] = self._among_symbols[lags][:, lags]
        return out


def _tapered_scale(size: int, taper: float) -> np.ndarray:
    """Return the square roots of weights that sum to 1, and rise linearly from each end."""
    from_end = np.minimum(np.arange(1, size + 1), np.arange(size, 0, -1))
    weights = np.minimum(from_end, max(taper * size, 1))
    return np.sqrt(weights / weights.sum())


def phase_errors(
    covariance: np.ndarray,
    settings: ReceiverSettings,
    taps: np.ndarray | None = None,
    *,
    moves_main: bool = False,
) -> PhaseErrors:
    """Judge a stack of covariances with these `taps`, by default the MMSE taps with no bounds."""
    ffe, dfe = settings.ffe_or_bypass, settings.dfe_or_bypass
    taps = unbounded_mmse_taps(covariance, ffe, dfe) if taps is None else taps
    signed = taps * np.repeat([1.0, -1.0], [ffe.count, dfe.count])
    products = (signed[:, None] @ covariance[:, :-1])[:, 0]
    power = np.einsum("si,si->s", signed, products[:, :-1])
    symbol_power = covariance[:, -1, -1] + 1e-300
    level = products[:, -1] / symbol_power
    mse = np.maximum(power - level**2 * symbol_power, np.spacing(np.abs(power)))
    follows = level != 0 if moves_main else level > 0
    level = np.where(follows, level, 1)
    mse = np.where(follows, mse / level**2, np.inf)
    forward, feedback = np.split(taps / level[:, None], [ffe.count], axis=1)
    if not moves_main:
        if ffe.adapts:  # as the solver does, prefer a phase at which the main tap is the largest
            mse *= np.abs(forward).max(axis=1) / forward[:, ffe.main]
        return PhaseErrors(mse, mse, np.full(mse.size, ffe.main))
    main = forward.argmax(axis=1)
    cost = mse + feedback_penalty(mse) * np.sum(feedback**2, axis=1)
    cost = with_move_penalty(cost, ffe.delays[main], settings)
    return PhaseErrors(mse, cost, main)
