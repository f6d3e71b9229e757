"""Interpolating logarithmic and segmented sweeps, which have no impulse response to zero-fill."""

from collections.abc import Callable

import numpy as np

from sdla_xr.network.grid import NEGATIVE_DELAY_FRACTION

# The delay search looks at this many steps, spread over the sweep, which bounds its cost.
_SEARCH_STEPS = 400
# It covers most of the span of the finest steps (a quantile, to ignore a few stray ones), but at
# most 64 turns of the widest step, with 32 trials in each turn.
_FINE_STEP_QUANTILE = 0.02
_SEARCHED_SPAN = 0.9
_MAX_TURNS = 64
_TRIALS_PER_TURN = 32
# Of delays that fit equally well, this slight penalty picks the shortest.
_DELAY_PENALTY = 1e-3
_TINY = 1e-300  # for a term that is all zeros

# A point this much closer than its neighbours are would turn noise into slope, and is dropped.
_MIN_STEP_RATIO = 0.05
# A quintic spline is the more accurate, but swings on few points or where the step jumps by this
# factor (both empirical). There the spline is cubic.
_MAX_CUBIC_POINTS = 12
_MAX_QUINTIC_STEP_JUMP = 6

# The spline is tested by leaving points out, which takes this many.
_MIN_TEST_POINTS = 16
# Halving the step divides a quintic's error by 2**6. An error of 0.3 with half of the points thus
# means about 0.5 % with all of them.
_MAX_HALF_GRID_ERROR = 0.3
# A hole is a step this many times wider than both of its neighbours. Only the first few are
# tested, as each takes a spline. A trial hole has the true width, so its limit is the error itself.
_HOLE_RATIO = 3
_MAX_HOLES_TESTED = 8
_MAX_HOLE_ERROR = 3e-3
# A trial hole's middle is this many widths from the real hole, which leaves one width between.
_TRIAL_HOLE_DISTANCE = 1.5


def dominant_delays(f: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Return the delay of each term whose removal brings neighbouring points closest together."""
    steps = np.diff(f)
    subset = np.unique(np.linspace(0, steps.size - 1, _SEARCH_STEPS).astype(int))
    steps, rotations = steps[subset], (terms[:, 1:] * terms[:, :-1].conj())[:, subset]
    span = min(1 / np.quantile(steps, _FINE_STEP_QUANTILE), _MAX_TURNS / steps.max())
    spacing = 1 / (_TRIALS_PER_TURN * steps.max())
    trials = np.arange(-NEGATIVE_DELAY_FRACTION * span, _SEARCHED_SPAN * span, spacing)
    # The small steps pick the right turn of the phase, and the large ones refine it.
    score = (rotations @ np.exp(2j * np.pi * np.outer(steps, trials))).real
    best_possible = np.abs(rotations).sum(axis=1, keepdims=True)
    penalty = _DELAY_PENALTY * best_possible * np.abs(trials) / span
    coarse = trials[np.argmax(score - penalty, axis=1)]
    # A weighted least-squares fit of the remaining phase gives the rest.
    residual = rotations * np.exp(2j * np.pi * np.outer(coarse, steps))
    weight = np.abs(residual) * steps
    return coarse - np.vecdot(weight, np.angle(residual)) / (2 * np.pi * (weight @ steps) + _TINY)


class DelaySpline:
    """A spline through each term with its `delay` removed, so that it no longer spirals."""

    def __init__(self, f: np.ndarray, terms: np.ndarray) -> None:
        self.delay = dominant_delays(f, terms)
        steps = np.diff(f)
        neighbour = np.minimum(np.r_[np.inf, steps[:-1]], np.r_[steps[1:], np.inf])
        keep = np.r_[True, (steps > _MIN_STEP_RATIO * neighbour) | np.isinf(neighbour)]
        self._f = f[keep]
        self._undelayed = terms[:, keep] * np.exp(2j * np.pi * np.outer(self.delay, self._f))
        self._spline = self._fit(slice(None))

    def _fit(self, points: slice | np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        from scipy.interpolate import make_interp_spline

        f = self._f[points]
        log_jump = np.abs(np.diff(np.log(np.diff(f)))).max(initial=0)
        if f.size > _MAX_CUBIC_POINTS and log_jump < np.log(_MAX_QUINTIC_STEP_JUMP):
            degree = 5
        else:
            degree = 3 if f.size > 3 else 1
        return make_interp_spline(f, self._undelayed[:, points], min(degree, f.size - 1), axis=1)

    def __call__(self, frequency: np.ndarray) -> np.ndarray:
        """Return the terms at frequencies within the data."""
        return self._spline(frequency) * np.exp(-2j * np.pi * np.outer(self.delay, frequency))

    def find_coarse_frequency(self) -> float | None:
        """Return where there is a hole, or where every second point fails to predict the others."""
        if self._f.size < _MIN_TEST_POINTS:
            return None
        if hole := self._find_hole():
            return hole
        left_out = self._f[1:-1:2]
        error = np.abs(self._fit(slice(None, None, 2))(left_out) - self._undelayed[:, 1:-1:2])
        wrong = np.flatnonzero(error.max(axis=0) > _MAX_HALF_GRID_ERROR)
        return float(left_out[wrong[0]]) if wrong.size > 1 else None

    def _find_hole(self) -> float | None:
        """Return the start of a wide step, if the spline cannot bridge equal holes beside it."""
        f, steps = self._f, np.diff(self._f)
        holes = 1 + np.flatnonzero(steps[1:-1] > _HOLE_RATIO * np.maximum(steps[:-2], steps[2:]))
        for k in holes[:_MAX_HOLES_TESTED]:
            distance = _TRIAL_HOLE_DISTANCE * steps[k]
            middles = np.array([f[k] - distance, f[k + 1] + distance])
            left_out = (np.abs(f[:, None] - middles) < steps[k] / 2).any(axis=1)
            left_out &= (f > f[3]) & (f < f[-4])  # a cubic needs 4 points at each end
            if not left_out.any():
                return float(f[k])
            error = self._fit(~left_out)(f[left_out]) - self._undelayed[:, left_out]
            if np.abs(error).max() > _MAX_HOLE_ERROR:
                return float(f[k])
        return None
