"""Eye height, width and levels, from sums and extremes that add up over chunks and acquisitions."""

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from sdla_xr.core.sweep import LOCK_STATUS, PointResult, ResultLayout, ResultVariable
from sdla_xr.dsp.slicer import EYE_NAMES, level_statistics
from sdla_xr.measure.crossings import ThresholdCrossings, phase_range
from sdla_xr.measure.eye.contour import CONTOUR_VARIABLES, contour_figures
from sdla_xr.measure.eye.density import (
    EyeDensity,
    add_densities,
    draw_density,
    phase_axis,
    rebin_density,
)
from sdla_xr.measure.eye.mask import guarded_regions
from sdla_xr.measure.eye.noise import EyeTraces, add_traces, collect_traces
from sdla_xr.measure.eye.rise_time import FALLING, RISING, EdgeSums, sum_edges, transition_time
from sdla_xr.measure.settings import MeasureSettings
from sdla_xr.measure.symbols import SlicedSignal

_EYE_VARIABLES = {
    "density": ResultVariable(("voltage_bin", "phase"), np.float32, units="1"),
    "height": ResultVariable(units="V"),
    "width": ResultVariable(units="s"),
    "heights": ResultVariable(("eye",), units="V"),
    "widths": ResultVariable(("eye",), units="s"),
    "thresholds": ResultVariable(("eye",), units="V"),
    "mean_levels": ResultVariable(("level",), units="V"),
    "amplitude": ResultVariable(units="V"),
    "rlm": ResultVariable(units="1"),
    "rise_time": ResultVariable(units="s"),
    "fall_time": ResultVariable(units="s"),
    "symbol_rate": ResultVariable(units="Bd"),
    "symbol_count": ResultVariable((), np.int64, 0),
    "samples_per_symbol": ResultVariable(units="1"),
    "band_limited": ResultVariable((), bool, True),
    "clock_lifted": ResultVariable((), bool, False),
    "voltage": ResultVariable(("voltage_bin",), units="V"),
    **LOCK_STATUS,
}


def eye_layout(levels: int, settings: MeasureSettings) -> ResultLayout:
    """Return the variables of an eye with so many levels."""
    bins = settings.density_bins
    variables = {name: v for name, v in _EYE_VARIABLES.items() if name != "rlm" or levels > 2}
    sizes = {"voltage_bin": bins[0], "phase": bins[1], "eye": levels - 1, "level": levels}
    if settings.contours:
        return ResultLayout(
            variables | CONTOUR_VARIABLES, sizes | {"contour": len(settings.contours)}
        )
    return ResultLayout(variables, sizes)


def label_eye(result: xr.Dataset, settings: MeasureSettings) -> xr.Dataset:
    """Add the coordinates of an eye."""
    if settings.contours:
        result = result.assign_coords(contour=settings.contours, target_ber=settings.ber)
    return result.set_coords("voltage").assign_coords(
        phase=("phase", phase_axis(result.sizes["phase"]), {"units": "UI"}),
        eye=EYE_NAMES[result.sizes["level"]],
        level=np.arange(result.sizes["level"]),
    )


class EyeAccumulator(NamedTuple):
    """All that the figures of an eye need, in a size that does not grow with the data."""

    density: EyeDensity
    edge_sums: EdgeSums
    # For each level: the count, sum and extremes of its samples at the clock's instants.
    counts: np.ndarray
    sums: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    # For each eye: its threshold, whether it is closed, and the extremes of its crossings' phases,
    # in UI after a sampling instant.
    thresholds: np.ndarray
    closed: np.ndarray
    earliest: np.ndarray
    latest: np.ndarray
    # The length of the data, in samples.
    duration: float
    band_limited: bool
    # The first traces, if the noise is to be separated.
    traces: EyeTraces | None = None


def accumulate_eye(
    signal: SlicedSignal,
    crossings: ThresholdCrossings,
    settings: MeasureSettings,
    merge: bool,
    with_edges: bool,
) -> EyeAccumulator:
    """Return the eye of one signal. `merge` draws segments of traces that coincide only once.

    Without `with_edges`, it adds nothing to the mean edges.
    """
    symbols, (rows, columns) = signal.decisions.symbols, settings.density_bins
    guard = None
    if settings.mask:
        means, thresholds = signal.decisions.means, crossings.thresholds
        guard = partial(guarded_regions, settings, thresholds, means)
    counts, sums, lowest, highest = level_statistics(signal.samples, symbols, signal.levels)
    earliest, latest = np.transpose([phase_range(signal, each) for each in crossings.positions])
    return EyeAccumulator(
        density=draw_density(signal, rows, columns // 2, merge, guard),
        edge_sums=sum_edges(signal, crossings) if with_edges else EdgeSums.zeros(),
        counts=counts,
        sums=sums,
        lowest=lowest,
        highest=highest,
        thresholds=crossings.thresholds,
        closed=crossings.closed,
        earliest=earliest,
        latest=latest,
        duration=signal.ui * symbols.size,
        band_limited=signal.band_limited,
        traces=collect_traces(signal) if settings.contours else None,
    )


def add_eyes(a: EyeAccumulator, b: EyeAccumulator, rows: int) -> EyeAccumulator:
    """Return the eye of the data of both, which must have used the same thresholds."""
    return EyeAccumulator(
        density=add_densities(a.density, b.density, rows),
        edge_sums=EdgeSums(*map(np.add, a.edge_sums, b.edge_sums)),
        counts=a.counts + b.counts,
        sums=a.sums + b.sums,
        lowest=np.minimum(a.lowest, b.lowest),
        highest=np.maximum(a.highest, b.highest),
        thresholds=a.thresholds,
        closed=a.closed | b.closed,
        earliest=np.minimum(a.earliest, b.earliest),
        latest=np.maximum(a.latest, b.latest),
        duration=a.duration + b.duration,
        band_limited=a.band_limited and b.band_limited,
        traces=a.traces and b.traces and add_traces(a.traces, b.traces),
    )


def density_figures(eye: EyeAccumulator, settings: MeasureSettings) -> PointResult:
    """Return the density and its voltage axis."""
    density, voltage = rebin_density(eye.density, settings.density_bins[0], settings.voltage_range)
    return {"density": density, "voltage": voltage}


def eye_figures(
    eye: EyeAccumulator, sample_interval: float, settings: MeasureSettings
) -> PointResult:
    """Return the figures of `eye_layout` but for the density, and a "reason" for any missing."""
    samples_per_symbol = eye.duration / eye.counts.sum()
    ui = samples_per_symbol * sample_interval
    figures: PointResult = {
        "symbol_rate": 1 / ui,
        "symbol_count": eye.counts.sum(),
        "samples_per_symbol": samples_per_symbol,
        "thresholds": eye.thresholds,
        "band_limited": eye.band_limited,
    }
    if not eye.counts.all():
        present = np.count_nonzero(eye.counts)
        reason = f"only {present} of {eye.counts.size} levels occur; check levels and threshold"
        return figures | {"reason": reason}
    levels = eye.sums / eye.counts
    heights = eye.lowest[1:] - eye.highest[:-1]
    heights = np.where(eye.closed, np.minimum(heights, 0), heights)
    is_open = (heights > 0) & np.isfinite(eye.earliest)
    # From the latest crossing before a sampling instant to the earliest after it.
    widths = np.where(is_open, eye.earliest + 1 - eye.latest, 0) * ui
    figures |= {
        "height": heights.min(),
        "width": widths.min(),
        "heights": heights,
        "widths": widths,
        "mean_levels": levels,
        "amplitude": levels[-1] - levels[0],
        "rise_time": transition_time(eye.edge_sums, RISING) * ui,
        "fall_time": transition_time(eye.edge_sums, FALLING) * ui,
    }
    if np.isnan(figures["rise_time"] + figures["fall_time"]):
        figures["reason"] = "no edges run from the lowest level to the highest and back"
    if levels.size > 2:
        figures["rlm"] = level_mismatch_ratio(levels)
    if eye.traces:
        figures |= _figures_at_ber(eye, levels, heights, settings)
    return figures


def _figures_at_ber(
    eye: EyeAccumulator, levels: np.ndarray, heights: np.ndarray, settings: MeasureSettings
) -> PointResult:
    """Return the noise, the contours and the heights at the target error ratio."""
    assert eye.traces
    assert settings.contours
    if heights.min() <= 0:
        reason = "the eye is closed, so its symbols are not known and its noise cannot be separated"
        at_ber = np.where(heights > 0, np.nan, 0)
        closed = dict.fromkeys(["height_at_ber", "height_at_ber_low", "height_at_ber_high"], 0.0)
        return {**closed, "heights_at_ber": at_ber, "reason": reason}
    phase = phase_axis(settings.density_bins[1])
    figures = contour_figures(eye.traces, levels, settings.ber, settings.contours, phase)
    if "heights_at_ber" in figures:
        # What was seen even once, also beyond the traces that were fitted, is not rarer than `ber`.
        if settings.ber * eye.counts.sum() < 1:
            figures["heights_at_ber"] = np.minimum(figures["heights_at_ber"], heights)
            figures["height_at_ber_high"] = min(figures["height_at_ber_high"], heights.min())
        height = figures["height_at_ber"] = figures["heights_at_ber"].min()
        figures["height_at_ber_low"] = min(figures["height_at_ber_low"], height)
        figures["height_at_ber_high"] = max(figures["height_at_ber_high"], height)
    return figures


def level_mismatch_ratio(levels: np.ndarray) -> float:
    """Return the RLM of four levels: min(3 ES1, 3 ES2, 2 - 3 ES1, 2 - 3 ES2), at most 1.

    That of three is the smaller spacing over the mean one.
    """
    if levels.size == 3:
        return np.diff(levels).min() / np.diff(levels).mean()
    middle = (levels[0] + levels[3]) / 2
    three_es = 3 * (levels[[1, 2]] - middle) / (levels[[0, 3]] - middle)
    return min(three_es.min(), (2 - three_es).min())
