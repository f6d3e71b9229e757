"""Filling the gap below the first frequency: the DC fit's input, and when not to rely on it."""

from typing import TYPE_CHECKING

import numpy as np

from sdla_xr.core.diagnostics import Choice, WarningRecord
from sdla_xr.core.units import si
from sdla_xr.network.conditioning.dc import DcFit, EvenSamples, extrapolate_linearly, fit_dc
from sdla_xr.network.conditioning.options import DcMethod
from sdla_xr.network.conditioning.uneven_grid import DelaySpline
from sdla_xr.network.grid import FrequencyGrid

if TYPE_CHECKING:
    from sdla_xr.network.conditioning.dc_interconnect import InterconnectFit

# The fit takes 4 points for each missing step and 320 at most, so a gap of more steps than this
# is fitted on every n-th point. That always leaves the least number of points.
_MAX_GAP_STEPS = 64
_MIN_STRIDED_POINTS = 16
# An uneven grid is read onto an even one. Its span is 8 times the longest delay, to hold the
# echoes; it has at least 8 steps, and no more points than the fit looks at.
_SPAN_IN_DELAYS = 8
_MIN_EVEN_STEPS = 8
_MAX_EVEN_POINTS = 640

# A fit whose errors are under this, a fifth of the limit for a warning, needs no model of loss.
_SETTLED_ERROR = 4e-4
# The uncertainty that is reported is this many standard deviations.
_SIGMAS = 2
# That does not show errors in the model of loss, so this share of what it adds counts too.
_LOSS_MODEL_ERROR = 0.5
# DC sets the level to which a step settles, so an error of 0.2 % of the step is reported. It is a
# warning if the gap is wide, and so holds a part of the data's spectrum. A gap of under this many
# steps holds little but the offset, and gets a warning from 1 %.
_REPORTED_UNCERTAINTY = 2e-3
_NARROW_GAP_STEPS, _NARROW_GAP_UNCERTAINTY = 2.5, 1e-2
# With a measured DC point, a first frequency under this many steps leaves no point missing.
_NO_GAP_STEPS = 1.5
# A straight line errs less than a fit that is uncertain by a tenth of the highest peak plus 0.01.
# The line is also used if the fit has gain and exceeds 1.5 times its own peak (all empirical).
_PEAK_POINTS = 64  # the peak is taken over this many of the lowest points
_MAX_RELATIVE_UNCERTAINTY = 0.1
_MAX_ABSOLUTE_UNCERTAINTY = 0.01
_MAX_PASSIVE_DC = 1.05
_MAX_DC_OVER_PEAK = 1.5


class LowBand:
    """The terms above DC, with the DC fit to their lowest points.

    `samples` are the evenly spaced points that were fitted. `spline` is None on an even grid.
    """

    def __init__(self, grid: FrequencyGrid, frequency: np.ndarray, terms: np.ndarray) -> None:
        self.grid, self.frequency, self.terms = grid, frequency, terms
        self.spline = None if grid.even else DelaySpline(frequency, terms)
        self.samples = self._thin() if self.spline is None else self._sample(self.spline)
        self.fit = fit_dc(self.samples)

    def _thin(self) -> EvenSamples:
        """Return an even grid's points, or only every n-th if the gap is wide."""
        first, step = self.grid.first, self.grid.step
        needed = int(np.ceil(first / step / _MAX_GAP_STEPS))
        stride = max(1, min(needed, self.frequency.size // _MIN_STRIDED_POINTS))
        return EvenSamples(first, step * stride, self.terms[:, ::stride])

    def _sample(self, spline: DelaySpline) -> EvenSamples:
        """Return even points for an uneven grid, no closer than the data or the delay needs."""
        first, last = self.grid.first, self.grid.last
        span = _SPAN_IN_DELAYS * max(spline.delay.max(), 1 / last)
        gap_steps = np.clip(np.ceil(first * span), 1, _MAX_GAP_STEPS)
        step = max(first / gap_steps, min(self.frequency[1] - first, 1 / span))
        step = min(step, (last - first) / _MIN_EVEN_STEPS)
        f = first + step * np.arange(min(_MAX_EVEN_POINTS, int((last - first) / step) + 1))
        return EvenSamples(first, step, spline(f))


class DcGap:
    """The terms below the first frequency: from a fit or a line, and through any known DC.

    `fit` is the band's own if the response has settled, and otherwise that of real interconnect.
    `uncertainty` is how far the worst DC value may be off. `choices` and `warnings` say if that
    matters. `excess_noise` is the error that the fit finds in the lowest measured points.
    """

    def __init__(
        self, band: LowBand, shape: tuple[int, ...], known_dc: np.ndarray | None, method: DcMethod
    ) -> None:
        self._band, self.known_dc = band, known_dc
        self._linear = np.full(len(band.terms), method == "linear")
        self.fit: DcFit | InterconnectFit = band.fit
        self.uncertainty, self.excess_noise = 0.0, band.terms[:, :0]
        self.choices: list[Choice] = []
        self.warnings: list[WarningRecord] = []
        if known_dc is not None and band.grid.first < _NO_GAP_STEPS * band.grid.step:
            return
        if method == "causal" and not _has_settled(band):
            from sdla_xr.network.conditioning import dc_interconnect

            self.fit = dc_interconnect.InterconnectFit(band.samples, shape, known_dc)
            if band.grid.even and band.samples.step == band.grid.step:
                self.excess_noise = self.fit.excess_noise
        model_error = _LOSS_MODEL_ERROR * (self.fit.dc - band.fit.dc)
        self.uncertainty = float(np.hypot(_SIGMAS * self.fit.uncertainty, model_error).max())
        if method == "causal":
            self._linear = self._find_unreliable_terms()
            self._report_uncertainty()

    def _report_uncertainty(self) -> None:
        is_narrow = self._band.samples.first < _NARROW_GAP_STEPS * self._band.samples.step
        limit = _NARROW_GAP_UNCERTAINTY if is_narrow else _REPORTED_UNCERTAINTY
        if self.uncertainty > _REPORTED_UNCERTAINTY:
            text = f"DC accuracy: about {min(self.uncertainty, 1):.1%} of a full thru"
            self.choices.append(Choice("network.dc_accuracy", text, uncertainty=self.uncertainty))
        if self._linear.any() or self.uncertainty > limit:
            self.warnings.append(self._uncertainty_warning())

    def _find_unreliable_terms(self) -> np.ndarray:
        fit, peak = self.fit, np.abs(self._band.terms[:, :_PEAK_POINTS]).max(axis=1)
        uncertain = (
            fit.uncertainty > _MAX_RELATIVE_UNCERTAINTY * peak.max() + _MAX_ABSOLUTE_UNCERTAINTY
        )
        return uncertain | (np.abs(fit.dc) > np.maximum(_MAX_PASSIVE_DC, _MAX_DC_OVER_PEAK * peak))

    def _uncertainty_warning(self) -> WarningRecord:
        first, count = self._band.grid.first, self._linear.sum()
        linear = f", and {count} terms took a straight line" if count else ""
        return WarningRecord(
            "network.dc_uncertain",
            f"DC may be off by {min(self.uncertainty, 1):.1%} or more{linear}: the data starts "
            f"too high ({si(first, 'Hz')}), has errors in its lowest points, or has not settled in "
            "its span. Measure from a lower frequency and with a smaller step, or add a DC point",
            first_frequency=first,
            uncertainty=self.uncertainty,
            linear_terms=count,
        )

    def __call__(self, f: np.ndarray) -> np.ndarray:
        """Return the terms at frequencies in the gap."""
        band, grid = self._band, self._band.grid
        values = self.fit(f)
        if self._linear.any():
            values[self._linear] = extrapolate_linearly(band.frequency, band.terms[self._linear], f)
        if not grid.even:
            # The fit was to the spline's samples; bend it to meet the first measured point.
            error = band.terms[:, :1] - self.fit(band.frequency[:1])
            values += error * ~self._linear[:, None] * (f / grid.first) ** 2
        if self.known_dc is not None:
            # Bend it to meet the known DC value too, over the first step only.
            linear_dc = extrapolate_linearly(band.frequency, band.terms, np.zeros(1)).real[:, 0]
            error = self.known_dc - np.where(self._linear, linear_dc, self.fit.dc)
            width = grid.step if grid.even else grid.first
            values += np.outer(error, np.clip(1 - f / width, 0, 1) ** 2)
        return values


def _has_settled(band: LowBand) -> bool:
    """Return whether the band's fit, which allows for no slow tails, is certain in every term."""
    gap = max(band.samples.first / band.samples.step, 1)
    return bool(
        max(gap**2 * band.fit.miss.max(), _SIGMAS * band.fit.uncertainty.max()) < _SETTLED_ERROR
    )
