"""The results of a link that is being changed: each part is computed when it is first shown."""

import operator
import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sdla_xr.core.diagnostics import (
    WarningRecord,
    collect_warnings,
    merge_test_points,
    read_choices,
)
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.parallel import map_in_threads
from sdla_xr.link import Link, stages
from sdla_xr.link.config import EQUALIZED
from sdla_xr.link.receiver import known_signalling
from sdla_xr.viz.dashboard.results import DashboardResults, has_figures


class _TestPointMeasurement(NamedTuple):
    eye: xr.Dataset
    measurements: xr.Dataset
    warnings: list[WarningRecord]


class _ReceiverRun(NamedTuple):
    result: xr.Dataset | None
    failure: WarningRecord | None
    warnings: list[WarningRecord]


def same_tables(first: Any, second: Any) -> bool:
    """Return whether two links' tables are equal. Data from Python must be the same object."""
    if isinstance(first, dict) and isinstance(second, dict):
        return list(first) == list(second) and same_tables([*first.values()], [*second.values()])
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(same_tables, first, second))
    if isinstance(first, str | int | float | np.generic | np.ndarray | os.PathLike):
        return type(first) is type(second) and np.array_equal(first, second)  # type: ignore[arg-type]
    return first is second


def _measuring_settings(link: Link, point: str) -> list[Any]:
    """Return all but the waveform that the figures of a test point follow."""
    tables = stages.validated_tables(link)
    limits = tables.limits_by_point
    return [
        link.tables.get("measure"),
        known_signalling(tables.source, tables.receiver),
        tables.receiver is None,  # without a stated rate, the receiver's is used
        limits[point].model_dump(exclude_none=True) if point in limits else None,
    ]


class LiveLinkResults(DashboardResults):
    """A link's receiver on the test points in `front_end`. Each eye is measured when first shown.

    If `previous` has the same `front_end`, all of it that the change leaves alone is reused.
    """

    def __init__(
        self, link: Link, front_end: xr.DataTree, previous: "LiveLinkResults | None" = None
    ) -> None:
        super().__init__(front_end)
        self.link, self.tables = link, stages.plain_tables(link)
        self.measured_points = []
        self._by_point: dict[str, _TestPointMeasurement] = {}
        self._shown: set[str] = set()  # the test points whose measurements were asked for
        self._receiver_run: _ReceiverRun | None = None
        tables = stages.validated_tables(link)
        reusable = previous if previous and previous.tree is front_end else None
        kept = self._unchanged(reusable) if reusable else {}
        # The eyes that were on screen will be wanted again, so they need not wait for the receiver.
        expected = {*tables.limits_by_point, *(previous._shown if previous else ())} - kept.keys()
        ready = self._run_side_by_side([p for p in tables.measured_points if p in expected])
        self.measured_points = [p for p in tables.measured_points if p in self.all_points]
        self.points_with_limits = [p for p in tables.limits_by_point if p in self.measured_points]
        for point in self.measured_points:
            if measurement := kept.get(point) or ready.get(point):
                self._store(point, measurement)
        self.measure(self.points_with_limits)  # every view shows the verdict
        if previous and previous.has_figures("bursts") and not self.has_figures("bursts"):
            self.measure(self.measured_points)  # or the Bursts view would close
        self._shown = set()

    def _unchanged(self, previous: "LiveLinkResults") -> dict[str, _TestPointMeasurement]:
        """Take over the receiver and charts that have not changed, and return such measurements."""
        links = self.link, previous.link
        if same_tables(*(link.tables.get("receiver") for link in links)):
            self._receiver_run = previous._receiver_run
        kept = {
            point: measurement
            for point, measurement in previous._by_point.items()
            if point in stages.validated_tables(self.link).measured_points
            and (point != EQUALIZED or self._receiver_run)
            and same_tables(*(_measuring_settings(link, point) for link in links))
        }
        changed = {EQUALIZED, *previous._by_point} - kept.keys()
        self._cache = {key: v for key, v in previous._cache.items() if changed.isdisjoint(key)}
        return kept

    def _run_side_by_side(self, points: list[str]) -> dict[str, _TestPointMeasurement]:
        """Run any receiver, and meanwhile measure those of the test points that do not need it."""
        tables = stages.validated_tables(self.link)

        def receive() -> dict[str, _TestPointMeasurement]:
            self._receiver_run = self._receiver_run or self._run_receiver()
            self.receiver, self.receiver_failure, warnings = self._receiver_run
            self._add_diagnostics(warnings, [] if self.receiver is None else [self.receiver])
            return measure(EQUALIZED) if EQUALIZED in points and self.receiver is not None else {}

        def measure(point: str) -> dict[str, _TestPointMeasurement]:
            return {point: self._measure_point(point)}

        has_receiver = tables.receiver is not None and self.v is not None
        jobs: list[Callable[[], dict[str, _TestPointMeasurement]]] = [receive] * has_receiver
        # Without a stated rate, the test points take the one that the receiver finds.
        stated = known_signalling(tables.source, tables.measure, tables.receiver)
        if "symbol_rate" in stated or not has_receiver:
            jobs += [partial(measure, point) for point in points if point in self.points]
        return {p: one for done in map_in_threads(operator.call, jobs) for p, one in done.items()}

    def has_figures(self, key: str) -> bool:
        """Return whether the link asks for these figures, or a test point so far has them."""
        table = stages.validated_tables(self.link).measure
        asked = table and (table.bursts.is_expected if key == "bursts" else getattr(table, key))
        found = (has_figures(one.measurements, key) for one in self._by_point.values())
        has_strobe = key == "setup_hold" and self.strobe is not None
        return bool(self.measured_points and (asked or has_strobe or any(found)))

    def _run_receiver(self) -> _ReceiverRun:
        with collect_warnings(quiet=True) as warnings:
            try:
                result = stages.run_receiver(self.link, self.tree).compute()
            except SdlaError as error:
                # Keep the test points: they show why there is no lock.
                failure = WarningRecord(error.code, str(error))
                return _ReceiverRun(None, failure, [*warnings, failure])
        return _ReceiverRun(result, None, warnings)

    def _add_diagnostics(
        self, warnings: list[WarningRecord], results: Sequence[xr.Dataset]
    ) -> None:
        self.warnings = list(dict.fromkeys(self.warnings + warnings))
        new_choices = [choice for result in results for choice in read_choices(result)]
        self.choices = merge_test_points(self.choices + new_choices)

    def _store(self, point: str, measurement: _TestPointMeasurement) -> None:
        self._by_point[point] = measurement
        self._add_diagnostics(measurement.warnings, [measurement.eye, measurement.measurements])

    def _measure_point(self, point: str) -> _TestPointMeasurement:
        with collect_warnings(quiet=True) as warnings:
            eye, measurements = stages.measure_point(self.link, self.tree, self.receiver, point)
            if eye.chunks or measurements.chunks:
                import dask

                eye, measurements = dask.compute(eye, measurements)
        return _TestPointMeasurement(eye, measurements, warnings)

    def measure(self, points: Sequence[str]) -> None:
        """Measure those of the test points that are not yet measured, side by side."""
        self._shown.update(points)
        missing = [point for point in points if point not in self._by_point]
        for point, one in zip(missing, map_in_threads(self._measure_point, missing), strict=True):
            self._store(point, one)

    def eye(self, point: str) -> xr.Dataset:
        """Return the eye at a test point, measuring it if needed."""
        self.measure([point])
        return self._by_point[point].eye.sel(test_point=point)

    def measurements(self, point: str) -> xr.Dataset:
        """Return the measurements at a test point, measuring it if needed."""
        self.measure([point])
        return self._by_point[point].measurements
