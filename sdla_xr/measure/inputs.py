"""What a measurement takes from its input: the waveform, and a receiver's clock and levels."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from sdla_xr.cdr.argument_types import SymbolRateArgument
from sdla_xr.cdr.settings import ClockSettings, TimingSettings
from sdla_xr.cdr.sweep import ClockSweep
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.schema import Data, as_waveform
from sdla_xr.core.sweep import SweepInput
from sdla_xr.core.time_axis import TimeAxis, time_axis
from sdla_xr.dsp.slicer import middle_eye
from sdla_xr.measure.settings import MeasureSettings

# A record of up to so many samples has every trace drawn, which takes about 0.05 s.
MAX_UNMERGED_SAMPLES = 2**18

Measurement = Literal["eye", "jitter", "errors", "code"]


class MeasurementSetup(NamedTuple):
    """The settings of one call with their defaults filled in. It holds no samples."""

    wanted: Sequence[Measurement]
    settings: MeasureSettings
    clock: ClockSettings
    levels: int
    axis: TimeAxis
    # The time axis of a clock waveform, if the clock is one.
    external_axis: TimeAxis | None
    # Whether the clock is that of the receiver whose output is measured.
    has_receiver_clock: bool
    # Whether the samples before that receiver had settled were cut off.
    is_trimmed: bool

    @property
    def has_forwarded_clock(self) -> bool:
        """Whether the clock is the user's own, so that each tick has its own jitter."""
        return self.clock.method == "explicit" and not self.has_receiver_clock

    @property
    def merges_traces(self) -> bool:
        """Whether segments of traces that coincide are drawn once, with their count."""
        given = self.settings.merge_traces
        return self.axis.size > MAX_UNMERGED_SAMPLES if given is None else given


def read_input(
    data: Data,
    symbol_rate: SymbolRateArgument,
    settings: MeasureSettings,
    wanted: Sequence[Measurement],
) -> tuple[MeasurementSetup, ClockSweep]:
    """Return the setup, and the arrays to sweep over, for a waveform or a receiver's result."""
    data = as_dataset(data)
    wave, clock = as_waveform(data), settings.clock or ClockSettings()
    if not wave.size:
        raise SdlaError(
            f"the waveform is empty: its sizes are {dict(wave.sizes)}", code="waveform.too_short"
        )
    has_receiver_clock = is_receiver_result(data) and settings.clock is None
    settled_at = _settling_time(data) if is_receiver_result(data) and settings.clock else None
    if settled_at is not None:
        axis = time_axis(wave)
        wave = wave.isel(time=slice(int((settled_at - axis.start) / axis.step), None))
    source = data if has_receiver_clock else clock.source
    if is_receiver_result(source):
        instants = after_settling(source, "clock", np.nan)
        clock = clock.model_copy(update={"method": "explicit", "source": instants})
    timing = TimingSettings.model_construct(symbol_rate=settings.symbol_rate, clock=clock)
    clocks = ClockSweep(wave, symbol_rate, timing)
    levels = settings.levels or input_levels(data) or 2
    thresholds = settings.threshold
    if thresholds is None and is_receiver_result(data):
        thresholds = data.get("eye_thresholds")
    clocks.inputs.insert(2, _threshold_input(thresholds, levels))
    setup = MeasurementSetup(
        wanted=wanted,
        # Each chunk brings its part of an explicit clock, so dask need not send all to every task.
        settings=settings.model_copy(update={"clock": None}),
        clock=clock.model_copy(update={"source": None}),
        levels=levels,
        axis=clocks.axis,
        external_axis=clocks.external.axis if clocks.external else None,
        has_receiver_clock=has_receiver_clock,
        is_trimmed=settled_at is not None,
    )
    return setup, clocks


def _threshold_input(given: Any, levels: int) -> SweepInput:
    """Return the threshold of each eye, with NaN where it is left to the measurement."""
    dim, eyes = "threshold_of_eye", levels - 1
    if isinstance(given, list):
        given = xr.DataArray(given, dims="eye")
    given = xr.DataArray(np.nan if given is None else given).reset_coords(drop=True)
    if "eye" in given.dims and given.sizes["eye"] == eyes:
        return SweepInput(
            "threshold", given.drop_vars("eye", errors="ignore").rename(eye=dim), (dim,)
        )
    if "eye" in given.dims or (levels == 3 and given.notnull().any()):
        raise SdlaError(
            f"threshold: give one for each eye, lowest first: {eyes} for {levels} levels, not "
            f"{given.sizes.get('eye', 1)}. For a sweep, give a DataArray",
            code="argument.conflict",
        )
    is_middle = xr.DataArray(np.arange(eyes) == middle_eye(levels), dims=dim)
    return SweepInput("threshold", given.where(is_middle), (dim,))


def as_dataset(data: Any) -> Any:
    """Return a group of a link's result as a Dataset, and anything else as it is."""
    return data.to_dataset() if isinstance(data, xr.DataTree) else data


def is_receiver_result(data: Any) -> bool:
    """Return whether `data` has a sampling instant for each symbol."""
    return isinstance(data, xr.Dataset) and "clock" in data and "symbol" in data["clock"].dims


def input_levels(data: Any) -> int | None:
    """Return the number of levels that a receiver's result, or a source's symbols, show."""
    if not isinstance(data, xr.Dataset):
        return None
    if "level" in data.dims and "level" not in data.get("v", xr.DataArray()).dims:
        return data.sizes["level"]
    if "symbols" in data and data["symbols"].size and not data["symbols"].chunks:
        return int(np.clip(data["symbols"].max().item() + 1, 2, 4))
    return None


def after_settling(data: Any, name: str, fill: float) -> xr.DataArray:
    """Return a receiver's variable along `symbol`, with `fill` before the receiver had settled."""
    if "settled" not in data:
        return data[name]
    count, chunks = data.sizes["symbol"], data[name].chunksizes.get("symbol")
    if chunks:
        import dask.array as da
    index = xr.Variable(
        "symbol", da.arange(count, chunks=(chunks,)) if chunks else np.arange(count)
    )
    return data[name].where(index >= data["settled"], fill)


def _settling_time(data: Any) -> float | None:
    """Return when every sweep point has settled; None if that is at once, or not yet computed."""
    if "settled" not in data or data["settled"].chunks is not None:
        return None
    if not (data["settled"] > 0).any():
        return None
    first_settled = after_settling(data, "clock", np.nan).fillna(np.inf).min("symbol")
    return float(first_settled.where(np.isfinite).max())
