"""A link's pass/fail limits: stored beside its measurements, and read back as verdicts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.core.diagnostics import WarningRecord, issue_warning
from sdla_xr.link.config import EQUALIZED, LinkTables, MeasureTable
from sdla_xr.link.config.statistical_table import STATISTICAL_EYE, STATISTICAL_FIGURES
from sdla_xr.measure.limits import CODE_FIGURES, TRANSMITTER_FIGURES, Limits, rows, verdicts

_MASK_FIGURES = ["mask_hits", "mask_margin"]
_PATTERN_FIGURES = ["bit_errors", "error_ratio", "slips"]
# The verdict of a place at which nothing was tested.
NO_LIMITS = "no limits"


def check_limits_are_measured(tables: LinkTables) -> list[WarningRecord]:
    """Return a warning for each limit that must fail because nothing measures its figure."""
    table, warnings = tables.measure or MeasureTable(), []
    for point, limits in tables.limits_by_point.items():
        missing_keys: dict[str, str] = {}
        if table.mask is None:
            missing_keys |= dict.fromkeys(_MASK_FIGURES, "a 'mask'")
        if table.pattern is None and not (tables.receiver and point == EQUALIZED):
            missing_keys |= dict.fromkeys(_PATTERN_FIGURES, "a 'pattern', such as \"auto\"")
        if table.code is None:
            missing_keys |= dict.fromkeys(CODE_FIGURES, "a 'code', such as \"8b10b\"")
        if point == EQUALIZED:
            names = [name for names in TRANSMITTER_FIGURES.values() for name in names]
            missing_keys |= dict.fromkeys(names, "a test point for it, and [limits.<that point>]")
        warnings += [
            WarningRecord(
                "link.limit_not_measured",
                f"limits: {name} is not measured at {point!r}, so it fails; give [measure] {key}",
                figure=name,
                test_point=point,
            )
            for name, key in missing_keys.items()
            if getattr(limits, name)
        ]
    return warnings


def apply_limits(figures: xr.Dataset, tables: LinkTables) -> xr.Dataset:
    """Add the verdicts and the limits to the measurements, if the link has limits on them."""
    limits = tables.limits_by_point
    if not limits:
        return figures
    for warning in check_limits_are_measured(tables):
        issue_warning(warning)
    return _add_verdicts(figures, limits)


def apply_statistical_limits(eye: xr.Dataset, tables: LinkTables) -> xr.Dataset:
    """Add the verdict and the limits to a statistical eye, if the link has limits on it."""
    limits = tables.statistical_limits
    if limits == Limits():
        return eye
    figures = statistical_figures(eye)
    judged = _add_verdicts(figures.copy(), {STATISTICAL_EYE: limits}).isel(test_point=0, drop=True)
    return eye.assign({n: v.variable for n, v in judged.data_vars.items() if n not in figures})


def statistical_figures(eye: xr.Dataset) -> xr.Dataset:
    """Return a statistical eye's figures and any limits, as a link's measurements hold them."""
    stored = [f"{name}_{end}" for name in STATISTICAL_FIGURES.values() for end in ("min", "max")]
    names = STATISTICAL_FIGURES | {"reason": "eye_reason"} | {n: n for n in stored if n in eye}
    figures = eye[list(names)].reset_coords(drop=True).rename(names)
    return figures.expand_dims(test_point=[STATISTICAL_EYE])


def _add_verdicts(figures: xr.Dataset, limits: Mapping[str, Limits]) -> xr.Dataset:
    """Add `verdict`, `passed`, and each limit as `<figure>_min` or `_max`, along `test_point`.

    `passed` says that no limit failed, so it is also true where `verdict` is "no limits".
    """
    points = figures["test_point"].values.tolist()
    passed = [
        verdicts(figures.sel(test_point=p, drop=True), limits.get(p, Limits()))["passed"]
        for p in points
    ]
    # A test point without limits has no scalar coordinates, and all must have the same.
    passed = [one.reset_coords(drop=True) for one in passed]
    figures["passed"] = xr.concat(xr.broadcast(*passed), "test_point").variable
    has_limits = xr.Variable("test_point", [limits.get(p, Limits()) != Limits() for p in points])
    figures["verdict"] = xr.apply_ufunc(
        _verdict_text,
        figures["passed"].variable,
        has_limits,
        dask="parallelized",
        output_dtypes=[np.array(NO_LIMITS).dtype],
    )
    for name in Limits.model_fields:
        for bound in ("min", "max"):
            values = [getattr(getattr(limits.get(p), name, None), bound, None) for p in points]
            if any(value is not None for value in values):
                figures[f"{name}_{bound}"] = ("test_point", np.array(values, dtype=float))
    return figures


def _verdict_text(passed: np.ndarray, has_limits: np.ndarray) -> np.ndarray:
    return np.where(has_limits, np.where(passed, "pass", "fail"), NO_LIMITS)


def verdict_of(rows: list[dict[str, Any]]) -> str:
    """Return "fail" if any of these figures fails, "pass" if any has a limit, or "no limits"."""
    found = {row["verdict"] for row in rows}
    return next((verdict for verdict in ("fail", "pass") if verdict in found), NO_LIMITS)


def verdict_rows(measurements: xr.Dataset) -> list[dict[str, Any]]:
    """Return a result's measurements with their limits and verdicts, one row for each figure."""
    table = []
    for point in measurements["test_point"].values:
        figures = measurements.sel(test_point=point)
        limits = _stored_limits(figures)
        if _errors_not_counted(figures):
            figures = figures.drop_vars(_PATTERN_FIGURES, errors="ignore")
        table += rows(figures, limits)
    return table


def _stored_limits(figures: xr.Dataset) -> dict[str, dict[str, float]]:
    """Return the limits that `apply_limits` stored for one test point."""
    limits: dict[str, dict[str, float]] = {}
    for name in Limits.model_fields:
        for bound in ("min", "max"):
            key = f"{name}_{bound}"
            if key in figures and np.isfinite(value := float(figures.variables[key])):
                limits.setdefault(name, {})[bound] = value
    return limits


def _errors_not_counted(figures: xr.Dataset) -> bool:
    """Return whether the error counts are only fill: missing, with no reason given."""
    if "pattern_reason" not in figures:
        return False
    return bool(((figures["pattern_reason"] == "") & figures["bit_errors"].isnull()).all())
