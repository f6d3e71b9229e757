"""The SNR that each setting of a CTLE allows with the MMSE taps, on a block of known symbols.

A CTLE's response is linear in each of its two gains, taken as ratios. So every setting's output is
a weighted sum of the outputs of the four extreme ones, and its covariance follows from theirs. The
block is therefore filtered four times, however many settings there are. The covariance changes
smoothly with the sampling phase, so it is interpolated between those that are sampled.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from sdla_xr.dsp.sinc import Sinc
from sdla_xr.dsp.slicer import ideal_power
from sdla_xr.receiver.chain import ReceiverChain
from sdla_xr.receiver.ctle_response import CtleFamily
from sdla_xr.receiver.mmse import mmse_taps, parabola_step, unbounded_mmse_taps
from sdla_xr.receiver.phase_scan import (
    SCANNED_PHASES_PER_UI,
    CovarianceAtPhase,
    PhaseErrors,
    phase_errors,
    phase_range,
)
from sdla_xr.receiver.sampling import PhaseSampler, phases_per_ui

# Symbols at each end of the block, for the CTLE to settle in.
CTLE_MARGIN = 64
# In UI. The best main tap of a good setting lies this near to that of another. It bounds the time.
MAIN_TAP_REACH = 2
# The covariance is interpolated between phases by a sinc of so many on each side, in this Kaiser
# window. At 8 phases a UI, that is within 1e-6 up to twice the symbol rate.
SINC_PHASES, KAISER_BETA = 8, 12.5
# That needs a covariance with no steps. Without a taper over this share of the block at each end,
# they put the error power off by 1e-5, which is 0.4 dB at an SNR of 40 dB and moves with the ends.
TAPERED_SHARE = 1 / 8
# So much is added to each error power over the level squared, so that this error decides nothing.
# Added to the inputs, it would count as noise against the settings that leave more to the FFE.
INTERPOLATION_FLOOR = 3e-6
# The search for the best phase starts from this many minima, found at every second phase.
MAX_MINIMA, PHASE_STRIDE = 3, 2
# It goes on by parabolas of these half widths, in phases.
PHASE_HALF_WIDTHS = (0.7, 0.2, 0.05)
# The phases on each side that this needs, as each parabola moves by at most twice its half width.
NODES = SINC_PHASES + 2
# In dB, for a setting whose output does not follow the data.
NO_MERIT = -100.0
# This many elements of covariances are solved together, which bounds the memory at 32 MB.
MAX_STACKED_ELEMENTS = 2**22


class SurveyResult(NamedTuple):
    """The SNR of each setting in dB, and the phase in UI at which it has that.

    `merit` is the SNR less the small penalties by which the receiver chooses its taps and phase.
    """

    snr: np.ndarray
    merit: np.ndarray
    phase: np.ndarray


class CtleSurvey:
    """A block `x` that has passed no CTLE, whose amplitudes `sent` lie within a UI of `centres`.

    `main` is the FFE's main tap at `centres`, if a scan chose it; each setting may then have its
    own.
    """

    def __init__(
        self,
        chain: ReceiverChain,
        ctle: CtleFamily,
        x: np.ndarray,
        centres: np.ndarray,
        sent: np.ndarray,
        main: int | None = None,
    ) -> None:
        ffe, ui = chain.ffe, float(np.median(np.diff(centres)))
        self._chain, self._moves_main = chain, main is not None
        margin = ffe.count // ffe.taps_per_symbol + CTLE_MARGIN
        first = max(int(centres[0] - 2 * margin * ui), 0)
        part, centres = x[first : int(centres[-1] + 2 * margin * ui)], centres - first
        self._phase_count = count = phases_per_ui(ffe, SCANNED_PHASES_PER_UI)
        self._phases = phase_range(count) if chain.follows_data else range(-count, 2 * count, count)
        if main is not None:
            # Scanned phases are those of the user's main tap, which lies this much earlier.
            earlier, delays = round(ffe.delays[main] * count), ffe.delays_from(main)
            around = phase_range(count, *np.minimum([-delays[0], delays[-1]], MAIN_TAP_REACH))
            self._phases = range(around.start + earlier, around.stop + earlier)
        self._extremes = [sorted({g[0], g[-1]}) for g in (ctle.dc_gains, ctle.low_gains)]
        rate = 1 / (ui * ctle.step)
        outputs = (ctle.apply(part, (dc, low), rate) for dc, low in product(*self._extremes))
        signals = [PhaseSampler(y, centres, -margin, centres.size + margin, count) for y in outputs]
        built = self._phases
        if chain.follows_data:
            built = range(built.start - NODES, built.stop + NODES)
        stages = ffe, chain.dfe
        self._covariances = CovarianceAtPhase(signals, margin, sent, stages, built, TAPERED_SHARE)

    def evaluate(self, gains: np.ndarray, near: np.ndarray | None = None) -> SurveyResult:
        """Judge `gains[setting, (DC, low frequency)]`, in dB, at all phases or each `near` one."""
        phases, chain, nearest = self._phases, self._chain, None
        if near is not None and chain.follows_data:
            nearest = np.clip(np.rint(near * self._phase_count), phases[0], phases[-1]).astype(int)
            phases = range(nearest.min(), nearest.max() + 1)
        elements = (len(phases) + 2 * NODES) * (chain.ffe.count + chain.dfe.count + 1) ** 2
        weights, size = self._weights(gains), max(MAX_STACKED_ELEMENTS // elements, 1)
        parts = [slice(k, k + size) for k in range(0, len(gains), size)]
        found = np.hstack(
            [
                self._best_phases(weights[k], phases, None if nearest is None else nearest[k])
                for k in parts
            ]
        )
        with np.errstate(divide="ignore"):
            snr, merit = 10 * np.log10(ideal_power(chain.settings.levels) / found[:2])
        merit = np.nan_to_num(merit, nan=NO_MERIT, neginf=NO_MERIT)
        return SurveyResult(snr, merit, found[2] / self._phase_count)

    def _best_phases(
        self, weights: np.ndarray, phases: range, near: np.ndarray | None
    ) -> np.ndarray:
        """Return each setting's error power over the level squared, its cost and its best phase."""
        settings = np.arange(len(weights))
        if not self._chain.follows_data:
            mse = self._errors(self._covariances.at(phases, weights)).mse
            least = mse.reshape(len(phases), -1).min(axis=0)
            return np.array([least, least, 0 * settings])
        stack = self._covariances.at(range(phases.start - NODES, phases.stop + NODES), weights)
        if near is None:
            starts = self._lowest_minima(stack[NODES:-NODES:PHASE_STRIDE]) * PHASE_STRIDE
        else:
            starts = near[None] - phases.start
        nodes = stack[starts[..., None] + np.arange(2 * NODES + 1), settings[:, None]]
        nodes = nodes.reshape(starts.size, 2 * NODES + 1, -1)

        def errors_at(shifts: np.ndarray) -> PhaseErrors:
            between = (_sinc_weights(shifts) @ nodes).reshape(-1, *stack.shape[2:])
            mse, cost, main = self._errors(between)
            return PhaseErrors(mse + INTERPOLATION_FLOOR, cost + INTERPOLATION_FLOOR, main)

        shift = np.zeros((starts.size, 1))
        for half in PHASE_HALF_WIDTHS:
            costs = errors_at(shift + half * np.arange(-1, 2)).cost.reshape(-1, 3)
            shift[:, 0] += half * parabola_step(*costs.T)
        errors = errors_at(shift)
        best = errors.cost.reshape(starts.shape).argmin(axis=0) * settings.size + settings
        return np.array([*errors[:2], phases.start + starts.ravel() + shift[:, 0]])[:, best]

    def _lowest_minima(self, stack: np.ndarray) -> np.ndarray:
        """Return where in `stack[phase, setting]` the cost has its minima, as [rank, setting]."""
        costs = self._errors(stack, bounded=False).cost.reshape(stack.shape[:2])
        if self._chain.ffe.limit is not None or self._chain.dfe.limit is not None:
            _apply_bounds(costs, lambda at: self._errors(stack[at]).cost.item())
            return costs.argmin(axis=0)[None]
        padded = np.pad(costs, ((1, 1), (0, 0)), constant_values=np.inf)
        is_minimum = (costs <= padded[:-2]) & (costs <= padded[2:])
        return np.lexsort((costs, ~is_minimum), axis=0)[:MAX_MINIMA]

    def _weights(self, gains: np.ndarray) -> np.ndarray:
        """Return the weights of the extreme settings in each one, as [setting, extreme]."""
        dc, low = map(_weights_of_extremes, gains.T, self._extremes)
        return (dc[:, :, None] * low[:, None, :]).reshape(len(gains), -1)

    def _errors(self, covariances: np.ndarray, *, bounded: bool = True) -> PhaseErrors:
        ffe, dfe = self._chain.ffe, self._chain.dfe
        stack = covariances.reshape(-1, *covariances.shape[-2:])
        taps, bounds = unbounded_mmse_taps(stack, ffe, dfe), np.vstack([ffe.bounds, dfe.bounds])
        if bounded:
            for k in np.flatnonzero((taps != np.clip(taps, *bounds.T)).any(axis=1)):
                taps[k] = mmse_taps(stack[k], ffe, dfe, bounds)[0]
        return phase_errors(stack, self._chain.settings, taps, moves_main=self._moves_main)


def _weights_of_extremes(gains_db: np.ndarray, extremes_db: list[float]) -> np.ndarray:
    """Return, for each gain, the weights of the lowest and the highest that give it as a ratio."""
    if len(extremes_db) == 1:
        return np.ones((gains_db.size, 1))
    lowest, highest = 10 ** (np.array(extremes_db) / 20)
    share = (10 ** (gains_db / 20) - lowest) / (highest - lowest)
    return np.column_stack([1 - share, share])


def _sinc_weights(shifts: np.ndarray) -> np.ndarray:
    """Return the weights of the values at -`NODES` to `NODES` in those at `shifts`."""
    whole = np.floor(shifts).astype(int)
    taps = Sinc(0.5, SINC_PHASES, KAISER_BETA).taps(shifts - whole)
    weights = np.zeros((*shifts.shape, 2 * NODES + 1))
    places = whole[..., None] + np.arange(1 - SINC_PHASES, SINC_PHASES + 1) + NODES
    np.put_along_axis(weights, places, taps, axis=-1)
    return weights


def _apply_bounds(costs: np.ndarray, bounded: Callable[[tuple[int, int]], float]) -> None:
    """Correct `costs[phase, setting]` for the taps' bounds, wherever one could be the least."""
    for setting, unbounded in enumerate(costs.T.copy()):
        costs[:, setting] = np.inf
        for phase in np.argsort(unbounded):
            if unbounded[phase] >= costs[:, setting].min():  # bounds can only raise it
                break
            costs[phase, setting] = bounded((phase, setting))
