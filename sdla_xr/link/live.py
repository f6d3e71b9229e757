"""Live mode: a link run on each acquisition of its scope, and shown on that scope."""

from collections.abc import Callable, Generator, Mapping
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.core.diagnostics import warn
from sdla_xr.core.errors import SdlaError, suggest
from sdla_xr.core.schema import WAVEFORM_MODES
from sdla_xr.core.settings import Settings
from sdla_xr.core.time_axis import TimeAxis, time_axis
from sdla_xr.instruments import Scope
from sdla_xr.instruments.settings import PositiveCount
from sdla_xr.link.config import LinkTables
from sdla_xr.link.inputs import open_link_scope, prepare_scope_record
from sdla_xr.link.receiver import default_mode

_RECEIVER_TRACES = ("equalized", "data", "clock")
# The edges of a drawn clock or data trace last this long, so that the scope's interpolation finds
# each one at its true time.
EDGE_SAMPLES = 2


class LiveSettings(Settings):
    """How many acquisitions to follow, and which trace to show in which of the scope's slots."""

    count: PositiveCount | None = None
    references: dict[PositiveCount, str]
    math: dict[PositiveCount, str]
    folder: str | None = None


def scope_acquisition(
    tables: LinkTables, given: Mapping[str, Any], resource: str | None, averages: int | None
) -> dict[str, Any]:
    """Return the `given` link's [acquisition] table, with scope channels in place of any files."""
    acquisition = tables.acquisition
    table = dict(given.get("acquisition") or {})
    if not acquisition.inputs or not (acquisition.scope or resource):
        raise SdlaError(
            "live mode needs a scope: give [acquisition] a resource and its channels, as in "
            'resource = "TCPIP::<host>::INSTR", a = "CH1", b = "CH2"',
            code="link.no_scope",
        )
    if not acquisition.scope:
        table.pop("sample_interval", None)
        table |= {name: f"CH{k + 1}" for k, name in enumerate(acquisition.all_inputs)}
    changes = {"resource": resource, "averages": averages}
    return table | {key: value for key, value in changes.items() if value is not None}


def check_traces(tables: LinkTables, settings: LiveSettings) -> None:
    """Check that the link has each trace, and warn of what a math channel leaves out."""
    for trace in settings.references.values():
        _check_trace(tables, trace, _RECEIVER_TRACES)
    for trace in settings.math.values():
        _check_trace(tables, trace, ())
    if settings.math and tables.acquisition.deskew:
        warn(
            "link.math_without_deskew",
            "math channels leave out the link's deskew: set it on the scope instead",
        )
    if settings.math and tables.aggressor:
        warn(
            "link.math_without_aggressors",
            "math channels leave out the link's aggressors: send the test point to a reference",
        )


def follow_scope(
    tables: LinkTables, run: Callable[..., xr.DataTree], settings: LiveSettings
) -> Generator[xr.DataTree, None, None]:
    """Yield `run(wave, filters=...)` for each acquisition, after sending its traces."""
    table, folder = tables.acquisition, settings.folder
    channels = {name: given.file for name, given in table.inputs.items()}
    filters, filters_axis = None, TimeAxis(0, 0, 0)
    # Closing the scope also restores the settings that its stream has changed.
    with open_link_scope(table) as (scope, request):
        sources = {name: given.file for name, given in table.all_inputs.items()}
        for record in islice(scope.stream(sources, **request), settings.count):
            axis = time_axis(record)._replace(start=0)
            new_time_base = not axis.matches(filters_axis)
            wave = prepare_scope_record(record, table)
            result = run(wave, filters=None if new_time_base else filters)
            if new_time_base:
                filters, filters_axis = result["filters"].to_dataset(), axis
                for slot, trace in settings.math.items():
                    taps = _select_trace(filters["taps"], trace)
                    scope.load_filter(taps, slot, channels, label=trace, folder=folder)
            _send_references(scope, result, settings.references, folder)
            yield result


def _check_trace(tables: LinkTables, trace: str, receiver_traces: tuple[str, ...]) -> None:
    points = list(tables.points)
    if _split_trace(trace)[0] in points:
        return
    if trace not in receiver_traces:
        modes = [f"{point}:{mode}" for point in points for mode in WAVEFORM_MODES if ":" in trace]
        hint = suggest(trace, [*points, *receiver_traces, *modes])
        raise SdlaError(f"there is no trace {trace!r} to show there. {hint}", code="link.trace")
    if tables.receiver is None:
        raise SdlaError(
            f"the trace {trace!r} comes from a receiver: add [receiver] to the link",
            code="link.trace",
        )


def _split_trace(trace: str) -> tuple[str, str | None]:
    """Return the test point and the mode of "test_point:mode"."""
    point, _, mode = trace.rpartition(":")
    return (point, mode) if point and mode in WAVEFORM_MODES else (trace, None)


def _select_trace(array: xr.DataArray, trace: str) -> xr.DataArray:
    point, mode = _split_trace(trace)
    modes = array["mode"].values.tolist()
    mode = mode or default_mode(modes)
    if mode not in modes:
        raise SdlaError(
            f"{trace}: this link's test points have only the modes {modes}", code="link.no_mode"
        )
    return array.sel(test_point=point, mode=mode)


def _send_references(
    scope: Scope, result: xr.DataTree, traces: dict[int, str], folder: str | None
) -> None:
    """Send each trace to its slot. Of a burst, the last frame is sent."""
    last_frame: dict[str, Any] = {"acquisition": -1, "missing_dims": "ignore"}
    waveforms = result["waveforms"].to_dataset()["v"].isel(**last_frame)
    for slot, trace in traces.items():
        if _split_trace(trace)[0] in waveforms["test_point"].values:
            v = _select_trace(waveforms, trace)
        else:
            v = _receiver_trace(result["receiver"].to_dataset().isel(**last_frame), trace)
        scope.send_reference(v, slot, label=trace, folder=folder)


def _receiver_trace(receiver: xr.Dataset, trace: str) -> xr.DataArray:
    """Return the slicer's input, or its decisions or its clock drawn from -0.5 to 0.5 V."""
    if receiver["clock"].ndim > 1:
        raise SdlaError(
            f"{trace}: a reference holds one trace, but this link is a sweep", code="link.trace"
        )
    decided = receiver["symbols"].values >= 0
    clock, symbols = receiver["clock"].values[decided], receiver["symbols"].values[decided]
    if clock.size < 2:
        raise SdlaError(
            f"{trace}: the receiver did not lock, so there is nothing to show", code="cdr.no_lock"
        )
    v = receiver["v"].sel(time=slice(clock[0], clock[-1]))
    if trace == "equalized":
        return v
    axis = time_axis(v)
    # In UI, with whole numbers at the sampling instants.
    phase = np.interp(axis.start + axis.step * np.arange(axis.size), clock, np.arange(clock.size))
    slope = max(np.mean(np.diff(clock)) / (EDGE_SAMPLES * axis.step), 1)
    if trace == "clock":
        # A triangle wave that rises through zero at each instant, made steep and clipped.
        triangle = 0.25 - np.abs((phase + 0.25) % 1 - 0.5)
        return v.copy(data=np.clip(slope * triangle, -0.5, 0.5))
    levels = symbols / (receiver["slicer_levels"].size - 1) - 0.5
    # The data moves to the next level midway between two instants.
    position = np.floor(phase) + np.clip(0.5 + slope * (phase % 1 - 0.5), 0, 1)
    return v.copy(data=np.interp(position, np.arange(clock.size), levels))
