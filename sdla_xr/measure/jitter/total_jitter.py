"""RJ, BUJ, TJ and the bathtub from the parts of a split, and the checks of those figures."""

from collections.abc import Iterable

import numpy as np

from sdla_xr.core.diagnostics import WarningRecord
from sdla_xr.core.sweep import PointResult
from sdla_xr.core.time_axis import TimeAxis
from sdla_xr.core.units import si
from sdla_xr.measure.jitter.bathtub import (
    JitterCdf,
    compare_bathtubs,
    counted_total_jitter,
    dual_dirac_dj,
    jitter_cdf_by_kind,
    model_bathtub,
    total_jitter,
)
from sdla_xr.measure.jitter.components import JitterComponents
from sdla_xr.measure.jitter.normality import SUSPECT_P_VALUE
from sdla_xr.measure.jitter.outliers import OUTLIER_MARGIN, outlier_q
from sdla_xr.measure.jitter.rj_dj_split import MIN_RMS_FOR_TAILS
from sdla_xr.measure.jitter.tail_fit import TailFit
from sdla_xr.measure.jitter.tie import TieRecord
from sdla_xr.measure.jitter.uncorrelated import fit_uncorrelated
from sdla_xr.measure.settings import MeasureSettings

BATHTUB_PHASE = np.linspace(0, 1, 257)
# With fewer edges, even two-valued BUJ as large as the RJ passes for Gaussian.
MIN_EDGES_FOR_BUJ = 1000
# TJ is in doubt if an end of its interval lies further from it than this share: twice the error
# that the tail fit has with 200,000 edges.
MAX_TJ_DOUBT = 0.16
# RJ is in doubt if its interval spans more than this factor, and more than this many UI.
MAX_RJ_DOUBT, MIN_RJ_DOUBT_UI = 2, 0.005


def total_jitter_figures(
    record: TieRecord,
    parts: JitterComponents,
    first_split: int,
    axis: TimeAxis,
    settings: MeasureSettings,
) -> PointResult:
    """Return RJ, BUJ, TJ, DJ and the bathtub.

    Glitches and the edges before `first_split` count too, where the split cannot explain them.
    """
    tie, glitch_tie = record.tie / record.ui, record.glitch_tie / record.ui
    ui, ber = record.ui * axis.step, settings.ber
    fit, fits, kinds, evidence = fit_uncorrelated(record, parts, first_split)
    deterministic = parts.deterministic[parts.unknown_history :]
    modelled = deterministic - parts.outliers[parts.unknown_history :]
    q = outlier_q(tie.size)
    earliest = modelled.min() + min(each.distribution.at(-q) for each in fits) - OUTLIER_MARGIN
    latest = modelled.max() + max(each.distribution.at(q) for each in fits) + OUTLIER_MARGIN
    unsplit = tie[:first_split]
    unsplit_outliers = unsplit[(unsplit < earliest) | (unsplit > latest)]
    is_far = (glitch_tie < earliest) | (glitch_tie > latest)
    # An unclear symbol counts as an edge at the sampling instant, on each side.
    missed = np.repeat([-0.5, 0.5], record.unclear_symbols)
    unmodelled = np.r_[unsplit_outliers, glitch_tie[is_far], missed]
    bounded = np.r_[deterministic, unmodelled]

    kinds = np.pad(kinds, (0, unmodelled.size))
    cdf = jitter_cdf_by_kind(bounded, [each.distribution for each in fits], kinds)
    tj = total_jitter(cdf, ber)
    others = zip(*((each.narrowest, *each.distribution_range) for each in fits), strict=True)
    lowest_cdf, low_cdf, high_cdf = (cdf._replace(uncorrelated=each) for each in others)
    lowest, high = total_jitter(lowest_cdf, ber), total_jitter(high_cdf, ber)
    low = total_jitter(low_cdf, ber) if fit.hidden else lowest
    tj_range = np.array([min(low, tj), tj, max(high, tj)]) * ui
    is_in_doubt = _is_in_doubt(fit, tj_range)
    tj_range[0] = min(lowest, tj) * ui
    warnings = [
        _glitch_warning(record.glitch_positions[is_far], axis),
        _doubt_warning(np.array(fit.sigma_range) * ui, tj_range, tie.size) if is_in_doubt else None,
        _bathtub_warning(cdf, np.r_[tie[first_split:], unmodelled], ui, settings),
    ]
    dj_ends = bounded.min() - fit.bounded / 2, bounded.max() + fit.bounded / 2
    figures: PointResult = {
        **dict(zip(("tj_low", "tj", "tj_high"), tj_range, strict=True)),
        "rj": fit.sigma * ui,
        "rj_low": fit.sigma_range[0] * ui,
        "rj_high": fit.sigma_range[1] * ui,
        "buj": (parts.buj + fit.bounded) * ui,
        "dj": dual_dirac_dj(tj, fit.sigma, ber) * ui,
        "dj_pp": np.ptp(dj_ends) * ui,
        "width_at_ber": max(1 - _worst_closure(tie, record.tie_by_eye, tj, ber), 0) * ui,
        "bathtub": model_bathtub(cdf, BATHTUB_PHASE),
        "outlier_count": np.count_nonzero(parts.outliers) + unsplit_outliers.size,
        "warning": warnings,
        # These are for the later blocks of a long record, and for joining them.
        "cdfs": (lowest_cdf, cdf, high_cdf),
        "dj_ends": dj_ends,
        "evidence": evidence,
    }
    if settings.rj_method == "spectral":
        figures["buj"] = np.nan
    elif tie.size < MIN_EDGES_FOR_BUJ and fit.sigma >= MIN_RMS_FOR_TAILS and not figures["buj"]:
        figures["buj"] = np.nan
        figures["note"] = (
            f"{tie.size} edges are too few to tell bounded jitter from RJ, so buj is NaN, and rj "
            "and tj may read high; record more"
        )
    return figures


def _glitch_warning(positions: np.ndarray, axis: TimeAxis) -> WarningRecord | None:
    if not positions.size:
        return None
    time = axis.start + axis.step * positions[0]
    return WarningRecord(
        "jitter.glitch",
        f"the signal crosses the threshold away from any edge, first at {si(time, 's', 7)}. "
        "Such glitches count in tj, dj and the bathtub, but not in tie",
        time=time,
    )


def _is_in_doubt(fit: TailFit, tj_range: np.ndarray) -> bool:
    """Return whether the edges show signs of BUJ, but are too few to say how much."""
    shows_buj = fit.p_value <= SUSPECT_P_VALUE or not fit.is_gaussian
    return shows_buj and are_intervals_wide(fit.sigma_range, tj_range)


def are_intervals_wide(rj_range: Iterable[float], tj_range: Iterable[float]) -> bool:
    """Return whether RJ's (low, high) or TJ's (low, value, high), in UI, calls for a warning."""
    (rj_low, rj_high), (low, tj, high) = rj_range, tj_range
    doubts_rj = rj_high > max(MAX_RJ_DOUBT * rj_low, rj_low + MIN_RJ_DOUBT_UI)
    return doubts_rj or max(high - tj, tj - low) > MAX_TJ_DOUBT * tj


def _doubt_warning(rj_range: np.ndarray, tj_range: np.ndarray, edge_count: int) -> WarningRecord:
    (low, _, high), (rj_low, rj_high) = tj_range, rj_range
    return WarningRecord(
        "jitter.few_edges",
        f"{edge_count} edges are too few to tell RJ from bounded jitter, so rj may lie from "
        f"{si(rj_low, 's', 3)} to {si(rj_high, 's', 3)}, and tj from {si(low, 's', 3)} to "
        f"{si(high, 's', 3)}; record more",
        edge_count=edge_count,
        rj_low=rj_low,
        rj_high=rj_high,
        tj_low=low,
        tj_high=high,
    )


def _bathtub_warning(
    cdf: JitterCdf, tie: np.ndarray, ui: float, settings: MeasureSettings
) -> WarningRecord | None:
    if not (mismatch := compare_bathtubs(cdf, tie)):
        return None
    modelled, counted = mismatch.modelled * ui, mismatch.counted * ui
    cause = "The parts of the jitter depend on each other, or change with time: plot the TIE"
    if settings.rj_method == "spectral":
        cause = "What counts as RJ may not be Gaussian: use rj_method='tail'"
    return WarningRecord(
        "jitter.bathtub_mismatch",
        f"the model's bathtub disagrees with the counted one, so tj is in doubt: at a probability "
        f"of {mismatch.probability:.1e} it has {si(modelled, 's', 3)} of jitter, and the edges "
        f"have {si(counted, 's', 3)}. {cause}",
        probability=mismatch.probability,
        modelled=modelled,
        counted=counted,
    )


def _worst_closure(
    tie: np.ndarray, tie_by_eye: tuple[np.ndarray, ...], tj: float, ber: float
) -> float:
    """Return the share of a UI that jitter takes from the worst eye.

    The asymmetric edges and the outer eyes of PAM4 are not split. Their spread is counted, and then
    widened by as much as `tj` exceeds the counted spread of `tie`.
    """
    if not tie_by_eye:
        return tj
    extrapolation = max(tj - counted_total_jitter(tie, ber), 0)
    return max(tj, *(counted_total_jitter(each, ber) + extrapolation for each in tie_by_eye))
