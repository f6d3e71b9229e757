"""The height of a measured eye at an error ratio, and its contours.

The traces without noise and jitter, from `noise.split_eye`, are counted at each phase. Convolving
those counts with the noise, and then with the jitter, gives the error ratio at each threshold and
phase. As in the statistical eye it is per symbol, and for each eye.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from sdla_xr.core.sweep import PointResult, ResultVariable
from sdla_xr.dsp.crossings import lagrange_value
from sdla_xr.measure.eye.noise import (
    CENTRE,
    MIN_TRACES,
    TRACE_PHASES,
    EyeParts,
    EyeTraces,
    split_eye,
)
from sdla_xr.measure.jitter.distribution import QScaleDistribution
from sdla_xr.measure.statistical_eye.error_map import (
    CENTRE_PHASE,
    PHASES,
    PHASES_PER_UI,
    contour_volts,
    convolve_jitter,
    opening,
)

# The rows of the error map. Rounding a trace to one moves it by up to 0.05 % of the swing.
MAP_ROWS = 1024

_VOLTS = ResultVariable(units="V")
CONTOUR_VARIABLES = {
    **dict.fromkeys(["height_at_ber", "random_noise", "bounded_noise", "isi"], _VOLTS),
    **dict.fromkeys(["height_at_ber_low", "height_at_ber_high"], _VOLTS),
    "heights_at_ber": ResultVariable(("eye",), units="V"),
    "contour_lower": ResultVariable(("contour", "eye", "phase"), units="V"),
    "contour_upper": ResultVariable(("contour", "eye", "phase"), units="V"),
}


def contour_figures(
    traces: EyeTraces, levels: np.ndarray, ber: float, contours: Sequence[float], phase: np.ndarray
) -> PointResult:
    """Return the values of `CONTOUR_VARIABLES`, with the contours at the eye's own `phase`."""
    own = traces.symbols[:, 1]
    if len(own) < MIN_TRACES or np.unique(own).size < levels.size:
        reason = f"there are {len(own)} traces, and separating the noise needs {MIN_TRACES}"
        return {"reason": f"{reason}, on every level; record more"}
    parts = split_eye(traces, levels)
    volts, errors = _error_map(parts, levels)
    heights = [
        opening(volts, centre, ber, int(centre.argmin())) for centre in errors[:, :, CENTRE_PHASE]
    ]
    bounds = np.stack([contour_volts(volts, each, np.array(contours)) for each in errors], axis=2)
    bounds[..., (PHASES <= 0) | (PHASES >= 1)] = np.nan
    lower, upper = np.apply_along_axis(lambda row: np.interp(phase, PHASES, row), -1, bounds)
    clean = parts.terms @ parts.weights[:, CENTRE]
    worst_scale = parts.noise_scales.max()
    return {
        "heights_at_ber": np.array(heights),
        **_height_interval(parts, volts, errors[:, :, CENTRE_PHASE], ber),
        "random_noise": parts.noise.sigma * worst_scale,
        "bounded_noise": parts.noise.bounded * worst_scale,
        "isi": max(np.ptp(clean[parts.own == level]) for level in range(levels.size)),
        "contour_lower": lower,
        "contour_upper": upper,
    }


def _height_interval(
    parts: EyeParts, volts: np.ndarray, errors: np.ndarray, ber: float
) -> PointResult:
    """Return the heights that the widest and the narrowest tails of the noise would give.

    Other tails reach as far at another error ratio, so the height is read at that ratio.
    """
    q, noise, found = -special.ndtri(ber), parts.noise, []
    for other in (noise.narrowest, noise.distribution_range[1]):
        same = np.mean([side * noise.distribution.q(other.at(side * q)) for side in (-1, 1)])
        found.append(min(opening(volts, e, special.ndtr(-same), int(e.argmin())) for e in errors))
    return {"height_at_ber_low": min(found), "height_at_ber_high": max(found)}


def _error_map(parts: EyeParts, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the volts of each row, and the error ratio as [eye, row, phase]."""
    weights = _at_map_phases(parts.weights)
    # No eye reaches beyond the outer levels, so traces that do are counted a little outside them.
    margin = np.ptp(levels) / 8
    volts = np.linspace(levels[0] - margin, levels[-1] + margin, MAP_ROWS)
    step = volts[1] - volts[0]
    errors = np.zeros((levels.size - 1, MAP_ROWS, PHASES.size))
    for level, scale in enumerate(parts.noise_scales):
        terms = parts.terms[parts.own == level]
        counts = np.empty((MAP_ROWS, PHASES.size))
        for column, each in enumerate(weights.T):
            rows = np.rint((terms @ each - volts[0]) / step).clip(0, MAP_ROWS - 1)
            counts[:, column] = np.bincount(rows.astype(np.intp), minlength=MAP_ROWS)
        # The Q of noise that takes a trace up by each number of rows, from the most to the least.
        q = parts.noise.distribution.q(np.arange(MAP_ROWS - 1, -MAP_ROWS, -1) * step / scale)
        for eyes, side in ((errors[:level], 1), (errors[level:], -1)):
            if len(eyes):
                eyes += sliding_window_view(special.ndtr(side * q), MAP_ROWS)[::-1].copy() @ counts
    return volts, convolve_jitter(errors / parts.own.size, _jitter_pdf(parts.jitter), 1)


def _at_map_phases(weights: np.ndarray) -> np.ndarray:
    """Return each term's weights at the phases of the map, on cubics through the nearest four."""
    places = np.interp(PHASES - 0.5, TRACE_PHASES, np.arange(TRACE_PHASES.size))
    before = places.astype(np.intp).clip(1, TRACE_PHASES.size - 3)
    starts = TRACE_PHASES.size * np.arange(len(weights))[:, None]
    t = np.tile(places - before, len(weights))
    return lagrange_value(weights.ravel(), (starts + before).ravel(), t, 4).reshape(len(starts), -1)


def _jitter_pdf(jitter: QScaleDistribution) -> np.ndarray:
    """Return the probability that a trace is sampled late by each step of the map, up to 1 UI."""
    q = jitter.q((np.arange(-PHASES_PER_UI, PHASES_PER_UI) + 0.5) / PHASES_PER_UI)
    # Each tail is taken from its own end, where the differences do not round away.
    below, above = np.r_[0, special.ndtr(q), 1], np.r_[1, special.ndtr(-q), 0]
    return np.where(below[1:] <= 0.5, np.diff(below), -np.diff(above))[::-1]
