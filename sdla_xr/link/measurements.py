"""The eyes and measurements of a link's test points and of its receiver's output."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.core.diagnostics import Choice, merge_test_points, read_choices, record_choices
from sdla_xr.core.errors import SdlaError, located
from sdla_xr.core.long_rows import is_streamed
from sdla_xr.core.parallel import map_in_threads
from sdla_xr.io.waveform import read_waveform
from sdla_xr.link.config import EQUALIZED, LinkTables, MeasureTable
from sdla_xr.link.file_cache import FileCache
from sdla_xr.link.join import concat_padded
from sdla_xr.link.limits import apply_limits
from sdla_xr.link.receiver import (
    known_signalling,
    load_external_clock,
    receive_test_point,
    select_mode,
)
from sdla_xr.link.strobe import STROBE, strobe_clock
from sdla_xr.measure.limits import OPTIONAL_FIGURES
from sdla_xr.measure.settings import MeasureSettings

# Symbol rates this close are one nominal rate: spread-spectrum clocking moves a rate by 0.5 %.
SAME_RATE_TOLERANCE = 0.01

EyeAndFigures = tuple[xr.Dataset, xr.Dataset]


def receive_and_measure(
    tables: LinkTables, cache: FileCache, groups: dict[str, xr.Dataset], *, strict: bool = True
) -> dict[str, xr.Dataset]:
    """Return the groups that follow from the test points: receiver, eye and measurements.

    If `strict`, a receiver with no lock is an error unless there is a sweep.
    """
    waveforms, receiver, strobe = groups["waveforms"], groups.get("receiver"), groups.get(STROBE)
    table, found = tables.measure or MeasureTable(), {}
    if tables.receiver and not tables.receiver.ami:
        receive = partial(receive_test_point, tables, cache, waveforms, strict=strict)
        if "symbol_rate" in _signalling(tables, table, None) and tables.measured_points:
            return _receive_while_measuring(_Meter(tables, cache, None, strobe), receive, waveforms)
        found["receiver"] = receiver = receive()
    if tables.measured_points:
        found["eye"], found["measurements"] = measure_test_points(
            tables, cache, waveforms, receiver, strobe
        )
    return found


def _receive_while_measuring(
    meter: "_Meter", receive: Callable[[], xr.Dataset], waveforms: xr.Dataset
) -> dict[str, xr.Dataset]:
    """Run the receiver beside the test points' measurements, which need no rate from it."""

    def equalize() -> tuple[xr.Dataset, list[EyeAndFigures]]:
        receiver = receive()
        return receiver, meter.measure_equalized(receiver)

    jobs: list[Callable[[], Any]] = [equalize, partial(meter.measure_points, waveforms)]
    (receiver, equalized), at_points = _run_jobs(jobs, waveforms)
    eye, figures = meter.join([*at_points, *equalized], waveforms, receiver)
    return {"receiver": receiver, "eye": eye, "measurements": figures}


def measure_test_points(
    tables: LinkTables,
    cache: FileCache,
    waveforms: xr.Dataset,
    receiver: xr.Dataset | None,
    strobe: xr.Dataset | None = None,
) -> EyeAndFigures:
    """Return the eyes and the figures along `test_point`. The receiver's output is "equalized"."""
    meter = _Meter(tables, cache, receiver, strobe)
    jobs = [partial(meter.measure_points, waveforms), partial(meter.measure_equalized, receiver)]
    at_points, equalized = _run_jobs(jobs, waveforms)
    return meter.join([*at_points, *equalized], waveforms, receiver)


def _run_jobs(jobs: Sequence[Callable[[], Any]], waveforms: xr.Dataset) -> list[Any]:
    """Run the jobs side by side; or in turn if each streams, on all cores and with much memory."""
    return map_in_threads(operator.call, jobs, 1 if is_streamed(waveforms["v"]) else None)


class _Meter:
    """A link's measurement settings, with their files read. `receiver` may give the rate."""

    def __init__(
        self,
        tables: LinkTables,
        cache: FileCache,
        receiver: xr.Dataset | None,
        strobe: xr.Dataset | None,
    ) -> None:
        from sdla_xr.link.transmitter import default_levels

        self.tables, self.cache = tables, cache
        self.table = table = tables.measure or MeasureTable()
        keys = table.model_fields_set & {*MeasureSettings.model_fields}
        self.settings = settings = {key: getattr(table, key) for key in keys}
        self.signalling = default_levels(tables) | _signalling(tables, table, receiver)
        self.points = [point for point in tables.measured_points if point != EQUALIZED]
        with located("measure"):
            settings |= _options_for_limits(tables, table)
            self.strobe_settings = _strobe_options(table, strobe, self.points)
            if table.clock and not self.strobe_settings:
                settings["clock"] = load_external_clock(table.clock, cache)
            elif self.strobe_settings:  # the receiver's output has the receiver's clock
                settings.pop("clock", None)
            if isinstance(gate := table.bursts.gate, str):
                given = table.bursts.model_dump(exclude_unset=True)
                settings["bursts"] = given | {"gate": read_waveform(cache.path(gate))}

    def measure_points(self, waveforms: xr.Dataset) -> list[EyeAndFigures]:
        """Return the result of all test points together, or nothing if none is measured."""
        from sdla_xr.measure.api import measure

        if not self.points:
            return []
        with located("measure"):
            v = select_mode(waveforms["v"], self.table.mode, "measure")
            if v["test_point"].values.tolist() != self.points:  # a list copies the samples
                v = v.sel(test_point=self.points)
            return [
                measure(v, self.strobe_settings | self.settings | self.signalling, strict=False)
            ]

    def measure_equalized(self, receiver: xr.Dataset | None) -> list[EyeAndFigures]:
        """Return the result of the receiver's output, or nothing if that is not measured."""
        from sdla_xr.measure.api import measure

        if receiver is None or EQUALIZED not in self.tables.measured_points:
            return []
        # The receiver's own clock brings its rate.
        rate = {"symbol_rate": self.signalling.get("symbol_rate") if self.table.clock else None}
        with located("measure"):
            eye, figures = measure(receiver, self.settings | rate, strict=False)
        return [(_label_as_equalized(eye), _label_as_equalized(figures))]

    def join(
        self, results: list[EyeAndFigures], waveforms: xr.Dataset, receiver: xr.Dataset | None
    ) -> EyeAndFigures:
        """Join the results along `test_point`, and add the transmitter's figures and verdicts."""
        from sdla_xr.link.transmitter import add_transmitter_figures

        is_equalized = receiver is not None and EQUALIZED in self.tables.measured_points
        inherited = read_choices(receiver) if receiver is not None and is_equalized else []
        own = [c for result in results for c in _choices_by_point(result, self.table, inherited)]
        eye, figures = (
            concat_padded(list(parts), "test_point").copy() for parts in zip(*results, strict=True)
        )
        eye.attrs, figures.attrs = {}, {}
        choices = [*inherited, *merge_test_points(own)]
        eye, figures = record_choices(eye, *choices), record_choices(figures, *choices)
        symbol_rate = self.signalling.get("symbol_rate")
        figures = add_transmitter_figures(figures, self.tables, self.cache, waveforms, symbol_rate)
        return eye, apply_limits(figures, self.tables)


def _options_for_limits(tables: LinkTables, table: MeasureTable) -> dict[str, Any]:
    """Return the optional measurements that the limits need."""
    limited = {
        name for limits in tables.limits_by_point.values() for name, limit in limits if limit
    }
    return {
        key: True
        for key, figures in OPTIONAL_FIGURES.items()
        if not getattr(table, key) and limited & {*figures}
    }


def _strobe_options(
    table: MeasureTable, strobe: xr.Dataset | None, points: list[str]
) -> dict[str, Any]:
    """Return the clock that the link's strobe gives, with setup and hold, if it is used."""
    if strobe is not None:
        clock = strobe_clock(table.clock, strobe["v"].sel(test_point=points))
        return {"clock": clock, "setup_hold": True} if clock else {}
    if table.clock and isinstance(table.clock.source, str) and table.clock.source == STROBE:
        raise SdlaError(
            "clock: the capture has no strobe. Give [acquisition] 'strobe', or a file's name here",
            code="link.channels",
        )
    return {}


def _signalling(
    tables: LinkTables, table: MeasureTable, receiver: xr.Dataset | None
) -> dict[str, Any]:
    """Return the rate and levels that the link gives, or else the rate that the receiver found."""
    known = known_signalling(tables.source, table, tables.receiver)
    # A clock that does not fit its rate needs an exact one, and not a sweep's median.
    fits_rate = table.clock is None or table.clock.fit_rate
    if receiver is not None and "symbol_rate" not in known and fits_rate:
        rates = receiver["symbol_rate"].values
        rates = rates[np.isfinite(rates)]
        if rates.size and np.ptp(rates) < SAME_RATE_TOLERANCE * rates.min():
            known["symbol_rate"] = float(np.median(rates))
    return known


def _label_as_equalized(result: xr.Dataset) -> xr.Dataset:
    result = result.drop_vars(["test_point", "plane"]).expand_dims(test_point=[EQUALIZED])
    return result.assign_coords(plane=("test_point", ["receiver"]))


def _choices_by_point(
    result: EyeAndFigures, table: MeasureTable, inherited: list[Choice]
) -> list[Choice]:
    """Return the choices made in measuring, once for each test point at which they hold."""
    from sdla_xr.measure.choices import data_dependent_choices

    eye, figures = result
    not_shared = {*inherited, *data_dependent_choices(figures, table)}
    shared = [c for c in read_choices(eye) + read_choices(figures) if c not in not_shared]
    return [
        choice.at(point)
        for point in figures["test_point"].values
        for choice in shared + data_dependent_choices(figures.sel(test_point=point), table)
    ]
