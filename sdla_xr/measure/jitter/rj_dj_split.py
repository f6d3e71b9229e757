"""The split of the TIE into random jitter (RJ) and deterministic jitter (DJ), in UI.

Each edge's TIE is modelled as

    TIE = DDJ + PJ + clock wander + modulated tones + outlier + uncorrelated

1. DDJ (`ddj`, with the wander of `pll_wander`) and PJ (`pj`) are fitted in turn, each to what the
   other leaves, until neither changes. A pattern's means may have to return a `harmonic_tone`.
2. Narrow bands that are not Gaussian are filtered out (`modulated_tones`).
3. Single edges far beyond all others are outliers.
4. If the rest passes for Gaussian, RJ is its rms, corrected for the number of values fitted.
   Otherwise `tail_fit` splits it into RJ and bounded uncorrelated jitter (BUJ).

`buj` does step 2 and the tail fit. The spectral method leaves those out, so BUJ counts as RJ.

All but the uncorrelated part is known edge by edge, and is taken as bounded by what the record
shows. `bathtub` turns the two into TJ and the dual-Dirac DJ.
"""

from typing import NamedTuple

import numpy as np

from sdla_xr.measure.jitter.buj import split_buj
from sdla_xr.measure.jitter.components import JitterComponents, rms_correction
from sdla_xr.measure.jitter.ddj import DdjEstimate, DdjModel
from sdla_xr.measure.jitter.harmonic_tone import move_harmonic_tone
from sdla_xr.measure.jitter.outliers import find_outliers
from sdla_xr.measure.jitter.pj import PjModel
from sdla_xr.measure.jitter.pll_wander import ClockWander
from sdla_xr.measure.jitter.regression import variance
from sdla_xr.measure.jitter.spectrum import TieSpectrum
from sdla_xr.measure.jitter.tail_fit import assume_gaussian

# Bounds the time when the DDJ and PJ fits keep trading a small part of the TIE.
MAX_TURNS = 10
# Tones below this share of the TIE's rms change no figure, and are not searched for.
MIN_TONE_SHARE = 1e-3
# The first DDJ fit is disturbed by the tones that are still in the TIE, and its errors look like
# weak tones. So the first turn takes only tones above this share of the ISI's rms (empirical).
STRONG_TONE_SHARE = 0.2
# The DDJ is fitted again if its error may exceed this share of the residual's variance, or for a
# record without noise this variance in UI squared.
REFIT_VARIANCE_SHARE, REFIT_MIN_VARIANCE = 1e-3, 1e-12
# A disturbed fit may have missed terms, so count at least about as many as there are near lags.
MIN_DDJ_PARAMETERS = 30
# Wander above this share of the DDJ's rms has biased the DDJ fit enough to repeat it.
REFIT_WANDER_SHARE = 0.01
# Amplitude, phase and frequency.
PARAMETERS_PER_TONE = 3

# Outliers bias the fits if one reaches this many UI, and together they have this share of the
# energy of the RJ (both empirical). The split is then repeated without them.
GROSS_OUTLIER_UI, GROSS_OUTLIER_ENERGY_SHARE = 0.02, 0.05
# A pass removes the outliers within this ratio of the largest. Smaller ones may only be the bias
# that a large one gives the pattern's mean, which is at most 1/8 of it with 8 repeats.
GROSS_OUTLIER_RATIO = 4
# Each pass repeats the whole split, so this bounds the time.
MAX_OUTLIER_PASSES = 3
# In UI rms. A smaller residual is the error of the models and of interpolation. It adds under
# 0.015 UI to TJ, so its shape is not fitted.
MIN_RMS_FOR_TAILS = 1e-3


class _DdjAndPjFit:
    """The fit of DDJ and PJ to `tie`. Each disturbs the other's fit, so they are fitted in turn.

    `residual` is always `tie` less `ddj`, `wander` and `pj`. For a repeating pattern, `ddj` is the
    pattern's means, and includes the wander.
    """

    def __init__(self, tie: np.ndarray, model: DdjModel, clock: ClockWander) -> None:
        self._tie, self._model, self._clock = tie, model, clock
        from_first_edge = model.edge_symbols - model.edge_symbols[0]
        self.pj_model = PjModel(
            from_first_edge,
            model.pattern_length,
            MIN_TONE_SHARE * variance(tie) ** 0.5,
            clock.time_base,
        )
        self.pj = self.wander = np.zeros(tie.size)
        # The variance of the jitter that was still in the TIE when the DDJ was last fitted, and
        # that of the residual.
        self._disturbance = self._variance = 0.0
        if model.pattern_length:
            self._fit_ddj()
        else:
            self._fit_without_weak_tones()
        for _ in range(MAX_TURNS):
            has_new_tones = self._fit_pj()
            if self._ddj_is_outdated():
                self._fit_ddj()
            elif not has_new_tones:
                break

    def _fit_without_weak_tones(self) -> None:
        """Fit the DDJ and the strong tones. The errors of a first DDJ fit look like weak tones."""
        self._stages = self._model.fit(self._tie)
        self.ddj = self._model.predict(self._stages)
        # A fitted wander could take the place of a slow tone, so it waits for the strong tones.
        wander_waits = self._clock.is_fitted
        self._update_residual(self._tie, with_wander=not wander_waits)
        strong = STRONG_TONE_SHARE * self._model.isi_rms(self.ddj.shift)
        has_tones = self._may_have_tones(strong) and self._fit_pj(min_amplitude=strong)
        if self._ddj_is_outdated() or (wander_waits and has_tones and self.ddj.isi.any()):
            self._fit_ddj()
        elif wander_waits:
            self._update_residual(self._tie - self.pj, with_wander=True)

    def _may_have_tones(self, amplitude: float) -> bool:
        """Return False if the DDJ was fitted to a small part of the edges, with no such tone."""
        symbols = self._model.edge_symbols[self._model.fitted_edges]
        if 2 * symbols.size > self._tie.size or self._clock.time_base:
            return True
        residual = self.residual[self._model.fitted_edges]
        return bool(TieSpectrum(symbols - symbols[0]).find_peaks(residual, amplitude / 2, 1))

    def _fit_ddj(self) -> None:
        model, without_pj = self._model, self._tie - self.pj
        if model.pattern_length:
            self.ddj = model.average_pattern(without_pj)
        else:
            self._stages = model.fit(without_pj - self.wander)
            self.ddj = model.predict(self._stages)
        self._update_residual(without_pj, with_wander=not model.pattern_length)

    def _update_residual(self, without_pj: np.ndarray, *, with_wander: bool) -> None:
        """Follow a new fit of the DDJ, and estimate the wander that it causes if `with_wander`."""
        self.residual, self._disturbance = without_pj - self.ddj.shift, 0.0
        if with_wander:
            old, self.wander = (
                self.wander,
                self._clock.from_ddj(self._stages, self.ddj.shift, without_pj),
            )
            self._disturbance = variance(self.wander - old)
            self.residual -= self.wander
        self._variance = variance(self.residual)

    def _fit_pj(self, min_amplitude: float = 0.0) -> bool:
        """Improve the tones and search for more. Return whether there were any."""
        had_tones = bool(self.pj_model.tones)
        has_new_tones = self.pj_model.fit(self.residual, min_amplitude)
        if had_tones or has_new_tones:
            self.pj, before, self._variance = (
                self.pj_model.predict(),
                self._variance,
                variance(self.residual),
            )
            self._disturbance += before - self._variance
        return has_new_tones

    def _ddj_is_outdated(self) -> bool:
        """Return whether jitter that has since been explained may have disturbed the DDJ fit."""
        fitted = self._tie if self._model.pattern_length else self._tie[self._model.fitted_edges]
        # A fit of p values to n edges takes up p / n of the variance of anything unrelated to it.
        error = self._disturbance * max(self.ddj.parameter_count, MIN_DDJ_PARAMETERS) / fitted.size
        return bool(error > REFIT_VARIANCE_SHARE * self._variance + REFIT_MIN_VARIANCE)


class _SpectralSplit(NamedTuple):
    """The `parts` with all of the residual as RJ, and the model of their tones."""

    parts: JitterComponents
    pj_model: PjModel


def split_rj_dj(
    tie: np.ndarray,
    model: DdjModel,
    clock: ClockWander,
    *,
    use_tails: bool = True,
    clock_parameters: int = 0,
) -> JitterComponents:
    """Split the `tie` of the edges of `model`, to which so many `clock_parameters` were fitted."""
    parts, pj_model = _split_without_gross_outliers(tie, model, clock, clock_parameters)
    if not use_tails or parts.uncorrelated.sigma < MIN_RMS_FOR_TAILS:
        return parts
    return split_buj(tie, parts, pj_model, model, clock_parameters)


def _split_without_gross_outliers(
    tie: np.ndarray, model: DdjModel, clock: ClockWander, clock_parameters: int
) -> _SpectralSplit:
    """Repeat the split without any outliers that are large enough to have biased the fits."""
    parts, pj_model = _split_once(tie, model, clock, clock_parameters)
    if not parts.outliers.any():
        return _SpectralSplit(parts, pj_model)
    removed = np.zeros(tie.size)
    for count in range(MAX_OUTLIER_PASSES):
        if count:
            parts, pj_model = _split_once(tie - removed, model, clock, clock_parameters)
        # At an edge that was corrected, all that the fits do not explain belongs to the outlier.
        unexplained = np.where(removed, tie - removed - parts.deterministic, 0)
        outliers = unexplained + parts.outliers + removed
        size = np.abs(parts.outliers)
        rj_energy = tie.size * parts.uncorrelated.sigma**2
        if size.max() < GROSS_OUTLIER_UI or size @ size < GROSS_OUTLIER_ENERGY_SHARE * rj_energy:
            break
        removed = np.where((removed != 0) | (size > size.max() / GROSS_OUTLIER_RATIO), outliers, 0)
    deterministic = parts.deterministic - parts.outliers + outliers
    return _SpectralSplit(parts._replace(deterministic=deterministic, outliers=outliers), pj_model)


def _split_once(
    tie: np.ndarray, model: DdjModel, clock: ClockWander, clock_parameters: int
) -> _SpectralSplit:
    fit = _DdjAndPjFit(tie, model, clock)
    ddj, wander, pj, residual = fit.ddj, fit.wander, fit.pj, fit.residual
    if model.pattern_length:
        ddj, wander = _model_pattern(tie - pj, model, clock)
        if move_harmonic_tone(tie - wander, model, fit.pj_model):
            pj = fit.pj_model.predict()
            ddj, wander = _model_pattern(tie - pj, model, clock)
        means = model.average_pattern(tie - pj)
        residual, ddj = tie - pj - means.shift, ddj._replace(parameter_count=means.parameter_count)
    tones = fit.pj_model.tones

    unknown = 0 if model.pattern_length else model.unknown_history
    residual = residual[unknown:]
    is_outlier = find_outliers(residual)
    outliers, ordinary = np.zeros(tie.size), residual
    if is_outlier.any():
        outliers[unknown:][is_outlier], ordinary = residual[is_outlier], residual[~is_outlier]
    fitted = ddj.parameter_count + PARAMETERS_PER_TONE * len(tones) + clock_parameters
    rj = variance(ordinary) ** 0.5 * rms_correction(fitted, tie.size)

    if model.pattern_length:
        ddj = model.denoise_pattern(tie - pj - wander, ddj, rj**2)
    parts = JitterComponents(
        uncorrelated=assume_gaussian(rj, residual.size),
        deterministic=ddj.shift + pj + wander + outliers,
        ddj=ddj,
        pj=fit.pj_model.periodic_jitter(tones),
        tones=tones,
        buj=0.0,
        outliers=outliers,
        unknown_history=unknown,
    )
    return _SpectralSplit(parts, fit.pj_model)


def _model_pattern(
    tie: np.ndarray, model: DdjModel, clock: ClockWander
) -> tuple[DdjEstimate, np.ndarray]:
    """Return the modelled DDJ and the clock wander of a pattern, whose means hold both."""
    wander = np.zeros(tie.size)
    for _ in range(2):
        stages = model.fit(tie - wander)
        ddj = model.predict(stages)
        wander = clock.from_ddj(stages, ddj.shift, tie)
        if variance(wander) <= REFIT_WANDER_SHARE**2 * variance(ddj.shift):
            break
    return ddj, model.average_pattern(wander).shift
