"""RJ, BUJ and the distribution of what the split leaves of each edge's TIE, in UI.

The edges are scaled to one rms (`edge_scales`). If the waveform between the symbols shows
`crosstalk`, that gives the Gaussian's rms, and the histogram only the tails. Otherwise the
histogram gives both (`tail_fit`).
"""

from typing import NamedTuple

import numpy as np

from sdla_xr.measure.jitter.components import JitterComponents, WaveformEvidence
from sdla_xr.measure.jitter.crosstalk import Crosstalk, find_crosstalk, lacks_dc
from sdla_xr.measure.jitter.distribution import Q_GRID, QScaleDistribution
from sdla_xr.measure.jitter.edge_scales import EdgeScales, EdgeSlopes, find_edge_scales
from sdla_xr.measure.jitter.lateness import interpolate_lateness
from sdla_xr.measure.jitter.normality import SUSPECT_P_VALUE
from sdla_xr.measure.jitter.tail_fit import (
    GaussianTest,
    TailFit,
    fit_as_tested,
    fit_with_sigma,
    look_for_bounded,
)
from sdla_xr.measure.jitter.tie import TieRecord

# With fewer edges, a size of step cannot show a shape of its own.
MIN_EDGES_FOR_SHAPE = 400
# The boundaries are used only if they give the edges' rms within this factor.
MAX_RMS_RATIO = 1.5
# Crosstalk with less than this share of the edges' variance changes RJ by under 3 %.
MIN_CROSSTALK_SHARE = 0.06
# Equalized noise lacks DC too. To save time, a long record that passes for Gaussian is tried on so
# many boundaries, and all are fitted only if those give a p-value below this.
TRIAL_BOUNDARIES, MAX_TRIAL_P_VALUE = 2**14, 0.1
# The boundaries show bounded jitter if the Gaussian's share of the rms is surely below this.
MAX_GAUSSIAN_SHARE = 0.999
# An edge is as slow as it is this many rms of its jitter further out: of the crosstalk for TJ,
# and of all of it for the upper end of TJ's interval.
OUTWARD_RMS = 1.5


class UncorrelatedJitter(NamedTuple):
    """Edge i has the distribution `fits[kinds[i]]`; `overall` has the sizes over all edges."""

    overall: TailFit
    fits: list[TailFit]
    kinds: np.ndarray
    evidence: WaveformEvidence


def fit_uncorrelated(
    record: TieRecord, parts: JitterComponents, first_split: int
) -> UncorrelatedJitter:
    """Fit the tails of the edges from `first_split` on."""
    known, symbols = slice(parts.unknown_history, None), record.edge_symbols[first_split:]
    fit, (slopes, crosstalk) = parts.uncorrelated, parts.evidence
    if parts.rms_correction is None:
        return UncorrelatedJitter(fit, [fit], np.zeros(symbols.size, np.intp), parts.evidence)
    residual = record.tie[first_split:] / record.ui - parts.deterministic[known]
    steps, isi = np.ones(symbols.size, np.int8), parts.ddj.isi[known]
    if record.levels > 2:
        steps = np.abs(record.symbols[symbols].astype(np.int8) - record.symbols[symbols - 1])
    if record.boundaries:
        measured = record.boundaries.edge_slopes[first_split:][: steps.size]
        slopes = EdgeSlopes(steps[: measured.size], isi[: measured.size].copy(), measured)
    scales = find_edge_scales(residual, steps, isi, slopes)

    # Outliers are part of the deterministic jitter, and leave a residual of 0.
    used = parts.outliers[known] == 0 if parts.outliers.any() else slice(None)
    kinds = scales.kinds[used]
    values = residual[used] / scales.rms[kinds]
    test = look_for_bounded(values, symbols[used])
    if record.boundaries:
        crosstalk = _find_crosstalk(record, parts, first_split, test)
    shares = _gaussian_shares(crosstalk, record.levels, scales, steps) if crosstalk else []
    groups = _split_groups(values, scales, kinds)
    if crosstalk and shares:
        shapes = _fit_with_boundaries(values, groups, test, crosstalk, shares)
    else:
        shapes = _fit_histograms(values, groups, test, 0)

    counts = np.bincount(kinds, minlength=scales.rms.size)
    rms = scales.rms * parts.rms_correction
    if all(shape.is_gaussian for shape in shapes):  # the split has counted every value fitted
        rms *= fit.sigma / shapes[0].sigma / np.sqrt(np.average(rms**2, weights=counts))
    fits = [shapes[group].scaled(each) for group, each in zip(scales.groups, rms, strict=True)]
    coupled = crosstalk.bounded_share(2 / (record.levels - 1)) if crosstalk and shares else 0
    return UncorrelatedJitter(
        _over_all_edges(fits, counts, scales.groups),
        [_slowed(*each, coupled) for each in zip(fits, rms * scales.growth, strict=True)],
        scales.kinds,
        WaveformEvidence(slopes, crosstalk),
    )


def _split_groups(values: np.ndarray, scales: EdgeScales, kinds: np.ndarray) -> list[np.ndarray]:
    """Return the values of each group of steps, or all of them for a group that has too few."""
    if not scales.groups.any():
        return [values]
    is_large = scales.groups[kinds] > 0
    groups = values[~is_large], values[is_large]
    return [own if own.size >= MIN_EDGES_FOR_SHAPE else values for own in groups]


def _fit_histograms(
    values: np.ndarray, groups: list[np.ndarray], test: GaussianTest, hidden: float
) -> list[TailFit]:
    """Return the fit of each group of steps, from the distribution of the edges alone."""
    if not test.is_passed and all(own is not values for own in groups):
        # The transmitter's bounded jitter is the same for all steps, so their shapes may differ.
        p_values = [look_for_bounded(own, None).p_value for own in groups]
        if min(p_values) < SUSPECT_P_VALUE:
            tests = [test._replace(p_value=p, is_passed=p >= SUSPECT_P_VALUE) for p in p_values]
            return [fit_as_tested(*pair, hidden) for pair in zip(groups, tests, strict=True)]
    return [fit_as_tested(values, test, hidden)] * len(groups)


def _fit_with_boundaries(
    values: np.ndarray,
    groups: list[np.ndarray],
    test: GaussianTest,
    crosstalk: Crosstalk,
    shares: list[np.ndarray],
) -> list[TailFit]:
    """Return the same, with the Gaussian's `shares` of the rms that the boundaries give."""
    if crosstalk.is_bounded:
        return [
            fit_with_sigma(*pair, test.correlation) for pair in zip(groups, shares, strict=True)
        ]
    fits = _fit_histograms(values, groups, test, crosstalk.hidden)
    for k, (own, share) in enumerate(zip(groups, shares, strict=True)):
        # ISI blurs the transmitter's bounded jitter in the TIE, but not at the boundaries.
        is_sharper = share[2] < MAX_GAUSSIAN_SHARE and share[1] * own.std() < fits[k].sigma
        if is_sharper and not test.is_passed:
            fits[k] = fit_with_sigma(own, share, test.correlation)
    return [fit._replace(p_value=min(fit.p_value, crosstalk.p_value)) for fit in fits]


def _over_all_edges(fits: list[TailFit], counts: np.ndarray, groups: np.ndarray) -> TailFit:
    """Return the rms of the Gaussians, and the mean bounded size of the group with the largest."""
    variances = np.square([[fit.sigma, *fit.sigma_range] for fit in fits])
    sigma, low, high = np.sqrt(np.average(variances, axis=0, weights=counts))
    bounded = np.bincount(groups, counts * [fit.bounded for fit in fits])
    return min(fits, key=lambda fit: fit.p_value)._replace(
        sigma=sigma,
        sigma_range=(low, high),
        bounded=(bounded / np.bincount(groups, counts)).max(),
        is_gaussian=all(fit.is_gaussian for fit in fits),
    )


def _slowed(fit: TailFit, growth: float, coupled: float) -> TailFit:
    """Return the tails with a Gaussian that grows as an edge is pushed outwards and gets slower.

    It grows by the share `growth` for each rms, of which crosstalk has the share `coupled`.
    """
    (narrow, wide), gaussian = fit.distribution_range, Q_GRID * fit.sigma * growth * OUTWARD_RMS
    return fit._replace(
        distribution=QScaleDistribution(fit.distribution.quantiles + gaussian * coupled),
        distribution_range=(narrow, QScaleDistribution(wide.quantiles + gaussian)),
    )


def _find_crosstalk(
    record: TieRecord, parts: JitterComponents, first_split: int, test: GaussianTest
) -> Crosstalk | None:
    samples, first = record.boundaries, parts.unknown_history
    assert samples
    edges = record.edge_symbols[first_split:]
    if not (count := int(np.searchsorted(edges, samples.volts.size))):
        return None
    at_edges = parts.deterministic[first:][:count] - parts.ddj.shift[first:][:count]
    tones = parts.pj_model if record.levels > 3 else None  # or else every edge is timed
    origin = record.edge_symbols[first_split - first]
    lateness = interpolate_lateness(edges[:count], at_edges, tones, origin)
    length = parts.pattern_length
    if not test.is_suspect:
        if not lacks_dc(samples, lateness, length, MIN_CROSSTALK_SHARE):
            return None
        if lateness.size > 2 * TRIAL_BOUNDARIES and record.active is None:
            trial = find_crosstalk(samples, lateness[:TRIAL_BOUNDARIES], length)
            if trial and trial.p_value > MAX_TRIAL_P_VALUE:
                return trial
    return find_crosstalk(samples, lateness, length)


def _gaussian_shares(
    crosstalk: Crosstalk, levels: int, scales: EdgeScales, steps: np.ndarray
) -> list[np.ndarray]:
    """Return the Gaussian's share of each group's rms; none if the boundaries belie the edges."""
    kinds, shares = scales.kinds, []
    for group in range(int(scales.groups.max()) + 1):
        own = scales.groups[kinds] == group
        step = 2 / (levels - 1) * np.mean(1 / steps[own] ** 2) ** -0.5
        ratio = crosstalk.edge_rms(step) / np.sqrt(np.mean(scales.rms[kinds[own]] ** 2))
        if not 1 / MAX_RMS_RATIO < ratio < MAX_RMS_RATIO:
            return []
        shares.append(crosstalk.gaussian_shares(step))
    return shares
