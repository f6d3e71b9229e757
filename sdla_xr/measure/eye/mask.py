"""The mask test: hits and margin of polygons on an eye's density. Corners are (UI, volts)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.core.diagnostics import Choice, record_choices, warn
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.sweep import rename_clashes
from sdla_xr.core.units import si
from sdla_xr.measure.eye.density import EyeDensity
from sdla_xr.measure.settings import Mask, MeasureSettings

MASK_VARIABLES = ("mask_hits", "mask_margin", "passed", "mask_phase", "mask_voltage")
# A cell with less than this share of a trace holds only rounding error.
MIN_CELL_COUNT = 1e-7
# Each column must hold every trace, to within this many traces and this share for float32 rounding.
LOST_TRACES, LOST_SHARE = 0.01, 1e-5
# The regions `above` and `below` are drawn to this share of the voltage axis beyond its end.
OUTER_REGION_MARGIN = 0.05
# Just over half a column, so that both neighbours count when a centre lies between two columns.
CENTRE_COLUMNS = 0.51
# Over the samples' range divided by the rows. A row is a whole number of finer ones, which adds up
# to a third, and the rest allows for the picture's margins and for overshoot between samples.
CELL_HEIGHT_BOUND = 1.5
# In UI: the rounding error of the phase axis.
PHASE_TOLERANCE = 1e-9
# The variables of an eye that the test reads, with their own dimensions.
_EYE_INPUTS = {
    "density": ["voltage_bin", "phase"],
    "voltage": ["voltage_bin"],
    "thresholds": ["eye"],
    "mean_levels": ["level"],
    "samples_per_symbol": [],
    "symbol_count": [],
}


def apply_mask(eye: xr.Dataset, mask: Mask) -> xr.Dataset:
    """Return `eye` with the mask's hits, margin, verdict and corners."""
    _check_whole_eye(eye)
    eye = rename_clashes(eye.drop_dims(["polygon", "vertex"], errors="ignore"), MASK_VARIABLES)
    examples = _mask_polygons(mask, np.zeros(eye.sizes["eye"]), np.zeros(1))
    sizes = {"polygon": len(examples), "vertex": max(map(len, examples))}
    hits, margin, corner_phase, corner_voltage = xr.apply_ufunc(
        _test_one_eye,
        *(eye[name].variable for name in _EYE_INPUTS),
        input_core_dims=list(_EYE_INPUTS.values()),
        output_core_dims=[[], [], list(sizes), list(sizes)],
        kwargs={"phase": eye["phase"].values, "mask": mask, "shape": tuple(sizes.values())},
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float, float, float, float],
        dask_gufunc_kwargs={"output_sizes": sizes, "allow_rechunk": True},
        keep_attrs=False,
    )
    is_cropped = np.isnan(hits) & (eye["reason"].variable == "")
    reason = "traces lie outside voltage_range, so the mask cannot be tested"
    result = eye.assign(
        mask_hits=(hits.dims, hits.data, {"units": "1"}),
        mask_margin=(margin.dims, margin.data, {"units": "1"}),
        passed=hits == 0,
        mask_phase=(corner_phase.dims, corner_phase.data, {"units": "UI"}),
        mask_voltage=(corner_voltage.dims, corner_voltage.data, {"units": "V"}),
        reason=eye["reason"].variable.where(~is_cropped, reason),
    )
    if not mask.width:
        return result
    return record_choices(result, Choice("mask.position", "mask: centred on each eye's threshold"))


def _check_whole_eye(eye: xr.Dataset) -> None:
    if missing := [name for name in _EYE_INPUTS if name not in eye.variables]:
        raise SdlaError(
            f"this eye has no {missing[0]!r}; give all that .sdla.eye() returned",
            code="mask.partial_eye",
        )
    selected = {dim for dims in _EYE_INPUTS.values() for dim in dims} - set(eye.dims)
    if selected or not _covers_one_ui(eye["phase"].values):
        dim = min(selected, default="phase")
        raise SdlaError(
            f"a mask needs the whole eye; select along {dim!r} afterwards",
            code="mask.partial_eye",
        )


def _in_first_ui(phase: np.ndarray) -> np.ndarray:
    return (phase >= 0) & (phase < 1)


def _covers_one_ui(phase: np.ndarray) -> bool:
    if phase.size < 2:
        return False
    return abs(_in_first_ui(phase).sum() * (phase[1] - phase[0]) - 1) <= PHASE_TOLERANCE


def _mask_polygons(mask: Mask, thresholds: np.ndarray, voltage: np.ndarray) -> list[np.ndarray]:
    """Return every region of the mask as corners, the user's own polygons first."""
    polygons = [np.array(polygon, float) for polygon in mask.polygons]
    if mask.width and mask.height:
        x = np.array([-mask.width, -mask.top, mask.top, mask.width, mask.top, -mask.top]) / 2
        y = np.array([0, 1, 1, 0, -1, -1]) * mask.height / 2
        polygons += [np.column_stack([0.5 + x, threshold + y]) for threshold in thresholds]
    margin = OUTER_REGION_MARGIN * np.ptp(voltage)
    for limit, side in ((mask.above, 1), (mask.below, -1)):
        if limit is not None:
            far = side * (np.maximum((side * voltage).max(), side * limit) + margin)
            polygons.append(np.array([[0, limit], [1, limit], [1, far], [0, far]]))
    return polygons


def _test_one_eye(
    density: np.ndarray,
    voltage: np.ndarray,
    thresholds: np.ndarray,
    levels: np.ndarray,
    samples_per_symbol: np.ndarray,
    symbol_count: np.ndarray,
    *,
    phase: np.ndarray,
    mask: Mask,
    shape: tuple[int, int],
) -> tuple[Any, ...]:
    """Return the hits, the margin, and the phases and volts of the corners, padded to `shape`."""
    polygons = _mask_polygons(mask, thresholds, voltage)
    corners = np.full((*shape, 2), np.nan)
    for k, polygon in enumerate(polygons):
        corners[k, : len(polygon)] = polygon
    columns = _in_first_ui(phase)
    cells = density[:, columns]
    # With voltage_range, traces may have left the picture, and they could lie in the mask.
    lost = np.abs(cells.sum(axis=0, dtype=float) - symbol_count).max()
    if not (np.isfinite(levels).all() and lost <= LOST_TRACES + LOST_SHARE * symbol_count):
        return np.nan, np.nan, corners[..., 0], corners[..., 1]
    _warn_if_off_centre(polygons[: len(mask.polygons)], thresholds)

    is_used = cells > MIN_CELL_COUNT
    row, column = np.nonzero(is_used)
    is_hit, margin = np.zeros(cells.shape, bool), np.inf
    for polygon in polygons:
        x = _phases_near(polygon, phase[columns], phase[1] - phase[0])
        is_hit |= _is_inside(polygon, x, voltage)
        margin = _margins(polygon, x[column], voltage[row], levels).min(initial=margin)
    # A trace in one column stands for this share of its symbol's samples.
    hits = np.ceil(cells[is_hit & is_used].sum(dtype=float) * samples_per_symbol / columns.sum())
    return hits, margin, corners[..., 0], corners[..., 1]


def _warn_if_off_centre(polygons: list[np.ndarray], thresholds: np.ndarray) -> None:
    def is_covered(volts: float) -> bool:
        return any(polygon[:, 1].min() < volts < polygon[:, 1].max() for polygon in polygons)

    if is_covered(0) and not any(map(is_covered, thresholds)):
        middle = np.median(thresholds)
        warn(
            "mask.off_centre",
            f"the mask lies around 0 V and the eye around {si(middle, 'V', 3)}, so the mask does "
            "not test the eye's opening. Polygons are in absolute volts: move them, or give "
            "'width' and 'height', which follow the eye",
            threshold=middle,
        )


def guarded_regions(
    settings: MeasureSettings,
    thresholds: np.ndarray,
    levels: np.ndarray,
    first: EyeDensity,
    span: float,
) -> np.ndarray:
    """Return where a trace can add a hit, or leave less margin than the `first` traces do.

    The result is in volts, as [polygon, lowest or highest, column]. All samples `span` these volts.
    """
    assert settings.mask
    mask, cell_height = settings.mask, CELL_HEIGHT_BOUND * span / settings.density_bins[0]
    if settings.voltage_range:
        cell_height = np.ptp(settings.voltage_range) / settings.density_bins[0] + first.row_height
    columns, stride = len(first.counts), max(int(cell_height / first.row_height), 1)
    phase = (np.arange(columns) + 0.5) / columns
    column, row = np.nonzero(first.counts[:, ::stride] > MIN_CELL_COUNT)
    y = (first.first_row + stride * row + 0.5) * first.row_height
    regions = []
    for polygon in _mask_polygons(mask, thresholds, y) if y.size else ():
        x = _phases_near(polygon, phase, 1 / columns)
        nearest = _margins(polygon, x[column], y, levels).argmin()
        # That trace counts at the middle of its cell, which may leave more margin.
        around = y[nearest] + cell_height * np.array([-0.5, 0.5])
        margin = max(_margins(polygon, x[column[[nearest] * 2]], around, levels).max(), 0)
        regions.append(_swept_volts(polygon, margin, x, levels))
    return np.reshape(regions, (-1, 2, columns)) + cell_height * np.array([[-0.5], [0.5]])


def _swept_volts(
    polygon: np.ndarray, margin: float, x: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Return the lowest and highest volts at the phases `x` that have this `margin` or less."""
    if not np.isfinite(margin):
        return np.tile([[-np.inf], [np.inf]], x.size)
    centre, middle = _centre(polygon), (levels[0] + levels[-1]) / 2
    if not _is_inner(polygon, levels):
        near = middle + (1 - margin) * (_sides_at(polygon, x) - middle)
        far = np.where(np.isnan(near), np.nan, np.copysign(np.inf, centre[1] - middle))
        volts = np.concatenate([near, far])
    else:  # a polygon that is not convex also passes over the lines from its centre to its corners
        grown = centre + (1 + margin) * (polygon - centre)
        volts = np.concatenate([_sides_at(np.array([centre, *side]), x) for side in _sides(grown)])
    return np.array([np.fmin.reduce(volts, initial=np.inf), np.fmax.reduce(volts, initial=-np.inf)])


def _centre(polygon: np.ndarray) -> np.ndarray:
    return (polygon.min(axis=0) + polygon.max(axis=0)) / 2


def _is_inner(polygon: np.ndarray, levels: np.ndarray) -> bool:
    """Return whether a polygon lies between the levels, and not above or below them."""
    volts, middle = polygon[:, 1], (levels[0] + levels[-1]) / 2
    return bool(levels[0] < _centre(polygon)[1] < levels[-1] or volts.min() < middle < volts.max())


def _phases_near(polygon: np.ndarray, phase: np.ndarray, column_width: float) -> np.ndarray:
    """Return the phases within half a UI of the polygon's centre, as the eye repeats every UI."""
    centre = _centre(polygon)[0]
    x = (phase - centre + 0.5) % 1 + centre - 0.5
    # The tip of a diamond could otherwise pass between two columns.
    x[np.abs(x - centre) < CENTRE_COLUMNS * column_width] = centre
    return x


def _sides_at(polygon: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the volts of each side at the phases `x`, as [side, phase]; NaN beyond its ends."""
    (x0, y0), (x1, y1) = (each.T[..., None] for each in (polygon, np.roll(polygon, -1, axis=0)))
    volts = y0 + (x - x0) * (y1 - y0) / np.where(x1 == x0, 1, x1 - x0)
    return np.where((x0 > x) != (x1 > x), volts, np.nan)


def _is_inside(polygon: np.ndarray, x: np.ndarray, voltage: np.ndarray) -> np.ndarray:
    """Return for each [row, column] whether an odd number of sides pass above its middle."""
    inside = np.zeros((voltage.size, x.size), bool)
    for side in _sides_at(polygon, x):
        inside ^= side > voltage[:, None]
    return inside


def _margins(polygon: np.ndarray, x: np.ndarray, y: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the margin that each of the points (x, y) leaves.

    A polygon between the levels grows about its centre. One outside them moves towards the middle.
    """
    centre, middle = _centre(polygon), (levels[0] + levels[-1]) / 2
    if _is_inner(polygon, levels):
        return _scale_to_touch(polygon - centre, x - centre[0], y - centre[1]) - 1
    side_from_middle = np.fmin.reduce(np.abs(_sides_at(polygon, x) - middle), initial=np.inf)
    towards_polygon = (y - middle) * np.sign(centre[1] - middle)
    return 1 - np.maximum(towards_polygon / side_from_middle, 0)


def _scale_to_touch(polygon: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the factor by which a polygon around the origin must grow to touch each point."""
    scale = np.full(x.size, np.inf)
    for a, b in _sides(polygon):
        if area := a[0] * b[1] - a[1] * b[0]:
            # The point is u a + w b, so this side reaches it when the polygon has grown by u + w.
            u, w = (x * b[1] - y * b[0]) / area, (a[0] * y - a[1] * x) / area
            np.minimum(scale, u + w, out=scale, where=(u >= 0) & (w >= 0))
    return scale


def _sides(polygon: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    return zip(polygon, np.roll(polygon, -1, axis=0), strict=True)
