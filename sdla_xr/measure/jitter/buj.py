"""Modulated tones and outliers, out of what the spectral method takes for RJ. In UI."""

import numpy as np

from sdla_xr.measure.jitter.bathtub import jitter_cdf, overstates_tails
from sdla_xr.measure.jitter.components import JitterComponents, rms_correction
from sdla_xr.measure.jitter.ddj import DdjModel
from sdla_xr.measure.jitter.modulated_tones import find_modulated_tones
from sdla_xr.measure.jitter.outliers import find_outliers, isolated_outliers
from sdla_xr.measure.jitter.pj import MAX_TONES, PjModel
from sdla_xr.measure.jitter.tail_fit import assume_gaussian, fit_bounded, fit_tails


def split_buj(
    tie: np.ndarray,
    parts: JitterComponents,
    pj_model: PjModel,
    model: DdjModel,
    clock_parameters: int,
) -> JitterComponents:
    """Return the `parts` of the spectral method, ready for the fit of the tails of the rest."""
    known, fitted = slice(parts.unknown_history, None), clock_parameters
    explained, is_outlier = parts.deterministic - parts.outliers, parts.outliers[known] != 0
    periodic, tones, buj = pj_model.predict(), parts.tones, 0.0
    if modulated := find_modulated_tones(tie - parts.deterministic, pj_model):
        explained, periodic = explained + modulated.jitter, periodic + modulated.jitter
        fitted += modulated.parameter_count
        tones = [tone for tone in tones if tone not in modulated.sidebands]
        buj = np.ptp((modulated.jitter + pj_model.sum_tones(modulated.sidebands))[known])
        is_outlier = find_outliers((tie - explained)[known])

    residual = (tie - explained)[known]
    is_outlier = isolated_outliers(residual, is_outlier)
    outliers = np.r_[np.zeros(parts.unknown_history), np.where(is_outlier, residual, 0)]
    correction, fit = rms_correction(fitted, tie.size), parts.uncorrelated
    residual = residual[~is_outlier]
    if modulated or np.count_nonzero(is_outlier) != np.count_nonzero(parts.outliers):
        fit = assume_gaussian(float(residual.std()) * correction, residual.size)
    parts = parts._replace(
        rms_correction=correction, pattern_length=model.pattern_length, pj_model=pj_model
    )

    # If only part of a wide signal was fitted, the peaks of that part and of the rest do not add.
    if modulated or len(parts.tones) == MAX_TONES:
        ordinary = periodic[known][~is_outlier]
        rest = fit_tails(residual, model.edge_symbols[known][~is_outlier]).scaled(correction)
        if overstates_tails(jitter_cdf(ordinary, rest.distribution), ordinary + residual):
            fit, explained = fit_bounded(ordinary + residual), explained - periodic
            tones = [tone for tone in tones if abs(tone.amplitude) ** 2 / 2 > residual.var()]
            bounded = max(fit.bounded - np.ptp(pj_model.periodic_jitter(tones)), 0)
            parts, buj = parts._replace(rms_correction=None), bounded - fit.bounded
    return parts._replace(
        uncorrelated=fit,
        buj=buj,
        deterministic=explained + outliers,
        pj=parts.pj if len(tones) == len(parts.tones) else pj_model.periodic_jitter(tones),
        tones=tones,
        outliers=outliers,
    )
