"""The filter designer: a link's circuit at each sweep point, and all filters as one Dataset."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft

from sdla_xr.core.diagnostics import Choice, issue_warning, record_choices, warning_attrs
from sdla_xr.core.errors import SdlaError, located
from sdla_xr.core.schema import WAVEFORM_MODES
from sdla_xr.core.sweep import Point, Sweep, map_points
from sdla_xr.core.units import si
from sdla_xr.core.validation import check_number
from sdla_xr.link.circuit.build import DataOptions
from sdla_xr.link.circuit.parts import PORTS_PER_LINE, BuildContext, LinkPart
from sdla_xr.link.circuit.solver import LinkCircuit, probe_defaults
from sdla_xr.link.circuit.termination_voltage import termination_offsets
from sdla_xr.link.config import CHANNEL_SETS, LinkTables
from sdla_xr.link.file_cache import FileCache
from sdla_xr.link.filters.bandwidth import FilterBand
from sdla_xr.link.filters.fir_design import FirDesign, design_fir
from sdla_xr.link.filters.slow_tail import MAX_TAIL_SAMPLES
from sdla_xr.link.sweep import link_sweep
from sdla_xr.network.conditioning.options import check_conditioning
from sdla_xr.waveform.filtering import LEGS_TO_MODES

# All taps of all sweep points together: 2 GB.
MAX_TOTAL_TAPS = 2**28
# The number of bins of `transfer`. Its FFT is 20 % longer than the taps, and than twice the delay,
# so that the phase turns by less than pi from bin to bin and can be unwrapped.
BINS_PER_TAP, BINS_PER_DELAY_SAMPLE, MIN_TRANSFER_BINS = 0.6, 1.2, 256
# A power gain of zero is reported as -300 dB.
MIN_POWER_GAIN = 1e-30
# The power gain of a thru from these inputs to each mode. Gains are reported against it, so that
# taking the difference of two legs does not count as boost.
_THRU_POWER_GAINS = {("a",): [1], ("diff",): [0.25, 0.25, 1, 0.25], ("a", "b"): [1, 1, 2, 0.5]}
_CHANNEL_SET_NAMES = {
    ("a",): "one line",
    ("diff",): "one differential input",
    ("a", "b"): "two legs",
}


class FilterDesigner:
    """A link with its files read and its input channels decided, for one sample interval.

    `channels` is the names of the input channels, or their number, or None if that is not known.
    """

    def __init__(
        self,
        tables: LinkTables,
        cache: FileCache,
        interval: float | str,
        channels: Sequence[str] | int | None,
    ) -> None:
        self.tables = tables
        # An interval of a second or more was meant in another unit, or as a rate.
        self.interval = check_number("sample_interval", interval, "s", above=0, below=1)
        names = None if channels is None or isinstance(channels, int) else list(channels)
        if names is not None and names not in CHANNEL_SETS:
            raise SdlaError(
                f"channels must be one of {CHANNEL_SETS}, not {names}", code="argument.option"
            )
        lines = 1 if names == ["a"] and not tables.probe else None
        self.parts = {
            name: LinkPart(name, role, table, cache, lines)
            for name, (role, table) in tables.parts().items()
        }
        self.sweep = link_sweep(
            {name: v for part in self.parts.values() for name, v in part.sweep_inputs.items()}
        )
        options = tables.filters
        conditioning = check_conditioning(options.dc, options.zeros_at, denoise=options.denoise)
        self.data_options = DataOptions(conditioning, self.interval)
        self._choices: list[Choice] = []
        # Behind a differential probe, the scope has one channel for two lines.
        probe = self.parts.get("probe")
        self._differential_probe = probe is not None and self._port_counts(probe) == [3]
        self.channels = names or self._infer_channels(
            channels if isinstance(channels, int) else None
        )
        if self._differential_probe:
            if len(self.channels) == 2:
                raise SdlaError(
                    "probe: it has one output, so give [acquisition] 'diff' alone",
                    code="link.channels",
                    place="probe",
                )
            self.channels = ["diff"]

    def _port_counts(self, part: LinkPart) -> list[int]:
        """Return the ports of each of the part's elements, at the first sweep point."""
        context = BuildContext(self.sweep, next(self.sweep.points()), self.data_options)
        with located(part.place):
            return [element.ports for element in part.build_elements(context)]

    def _infer_channels(self, count: int | None) -> list[str]:
        """Return the input channels that their `count` and the parts' ports imply."""
        if count == 2:
            return ["a", "b"]
        is_pair = any(
            sum(self._port_counts(part)) > PORTS_PER_LINE[part.role] or part.is_differential
            for part in self.parts.values()
        )
        if not is_pair:
            channels = ["a"]
        elif count == 1 or self._differential_probe or self.tables.source:
            channels = ["diff"]
        else:
            channels = ["a", "b"]
        text = f"input: {_CHANNEL_SET_NAMES[tuple(channels)]}, as the blocks' ports imply"
        self._choices.append(Choice("link.input_channels", text, channels=channels))
        return channels

    @property
    def lines(self) -> int:
        """1 for a single line, and 2 for a pair."""
        return 1 if self.channels == ["a"] else 2

    @property
    def files(self) -> list[Path]:
        """Every file that the parts have read."""
        return list(dict.fromkeys(path for part in self.parts.values() for path in part.files))

    def lines_at(self, name: str) -> int:
        """Return the number of lines at the part `name`."""
        return 1 if self._differential_probe and name in ("scope", "scope.response") else self.lines

    def circuit(self, point: Point, options: DataOptions | None = None) -> LinkCircuit:
        """Return the circuit at one sweep point."""
        context = BuildContext(self.sweep, point, options or self.data_options)
        elements = probe_defaults(self.tables, self.lines) if self.tables.probe else {}
        for name, part in self.parts.items():
            elements[name] = part.circuit_element(context, self.lines_at(name))
        return LinkCircuit(self.tables, elements, self.channels, [*self.tables.points.values()])

    def design_points(
        self,
        max_tail: int = MAX_TAIL_SAMPLES,
        options: DataOptions | None = None,
        bands: list[FilterBand] | None = None,
    ) -> list[FirDesign]:
        """Design each sweep point. The error estimate gives other `options` and `bands`."""
        band_at = dict(zip(self.sweep.points(), bands, strict=True)) if bands else {}
        return self.map_points(partial(self._design_point, max_tail, options, band_at))

    def _design_point(
        self,
        max_tail: int,
        options: DataOptions | None,
        bands: dict[Point, FilterBand],
        point: Point,
    ) -> FirDesign:
        with located(self.sweep.describe(point)):
            circuit = self.circuit(point, options)
            return design_fir(circuit, self.interval, max_tail, bands.get(point))

    def map_points(self, work: Callable[[Point], Any], sweep: Sweep | None = None) -> list[Any]:
        """Return `work` of each point of `sweep` or the link's; on a cluster if one is open."""
        shape = (sweep or self.sweep).shape
        return map_points(work, shape, "Designing filters", on_cluster=True)

    def filters(self, max_tail: int = MAX_TAIL_SAMPLES) -> xr.Dataset:
        """Return the filters with their figures, choices and warnings, and issue the warnings."""
        designs = self.design_points(max_tail)
        warnings = self.sweep.summarize([design.warnings for design in designs])
        for warning in warnings:
            issue_warning(warning)
        filters = _add_figures(self.stack_taps(designs), designs, self.sweep, self.interval)
        if any(part.voltage is not None for part in self.parts.values()):
            filters = filters.assign_coords(dc_offset=self._dc_offset(filters))
        return record_choices(
            filters.assign_attrs(warning_attrs(warnings)),
            *self._choices,
            *self.sweep.summarize([design.choices for design in designs]),
            self._length_choice(filters["lag"].values),
        )

    def _dc_offset(self, filters: xr.Dataset) -> xr.Variable:
        """Return the volts that terminations to a voltage add to each filter's output."""
        gains = filters["taps"].sum("lag") + filters["slow_gain"]
        to_modes, offsets = LEGS_TO_MODES if self.lines == 2 else np.eye(1), []
        for point in self.sweep.points():
            voltages = {
                name: self.sweep.select(part.voltage, point)
                for name, part in self.parts.items()
                if part.voltage is not None
            }
            at_planes, in_record = termination_offsets(self.circuit(point), voltages)
            offsets.append(at_planes @ to_modes.T - gains.values[point] @ in_record)
        return xr.Variable(gains.dims[:-1], np.reshape(offsets, gains.shape[:-1]), {"units": "V"})

    def _length_choice(self, lag: np.ndarray) -> Choice:
        options = self.tables.filters
        return Choice(
            "link.filter_length",
            f"filters: {lag.size} taps, from {si(lag[0], 's')} to {si(lag[-1], 's')}, trimmed to "
            f"{options.tolerance * 100:g} % of the step response; delay "
            + ("kept" if options.delay == "keep" else "removed"),
            taps=lag.size,
            first_lag=lag[0],
            last_lag=lag[-1],
        )

    def stack_taps(self, designs: list[FirDesign]) -> xr.Dataset:
        """Return the taps of all sweep points, for each mode, on one axis of lags."""
        first = min(design.first_lag for design in designs)
        # Two taps at least, because their spacing tells the sample interval.
        length = max(2, max(design.first_lag + design.taps.shape[-1] for design in designs) - first)
        to_modes = LEGS_TO_MODES if self.lines == 2 else np.eye(1)
        shape: tuple[int, ...] = (len(self.tables.points), len(to_modes), len(self.channels))
        if len(designs) * np.prod(shape) * length > MAX_TOTAL_TAPS:
            raise SdlaError(
                f"{len(designs)} sweep points with {shape[0]} test points and {length} taps each "
                "need too much memory; name fewer test points, or run the sweep in parts",
                code="link.too_large",
            )
        taps = np.zeros((len(designs), *shape, length))
        for k, design in enumerate(designs):
            start = design.first_lag - first
            taps[k, ..., start : start + design.taps.shape[-1]] = np.einsum(
                "ml,plct->pmct", to_modes, design.taps
            )
        slow_gain = np.stack([np.einsum("ml,plc->pmc", to_modes, d.slow_gain) for d in designs])
        dims = (*self.sweep.dims, "test_point", "mode", "channel")
        shape = (*self.sweep.shape, *shape)
        return xr.Dataset(
            {"taps": ((*dims, "lag"), taps.reshape(*shape, length))},
            {
                # A coordinate, so that it stays with the taps when they are selected alone.
                "slow_gain": (dims, slow_gain.reshape(shape)),
                **self.sweep.coords,
                "test_point": list(self.tables.points),
                "plane": ("test_point", list(self.tables.points.values())),
                "mode": list(WAVEFORM_MODES[: len(to_modes)]),
                "channel": self.channels,
                "lag": ("lag", (first + np.arange(length)) * self.interval, {"units": "s"}),
            },
        )


def _add_figures(
    filters: xr.Dataset, designs: list[FirDesign], sweep: Sweep, interval: float
) -> xr.Dataset:
    """Add the transfer function of the taps, their gains, and each design's delay and band."""
    taps, lag = filters["taps"], filters["lag"].values
    delay = max(np.abs(design.delay).max() for design in designs) / interval
    bins = max(lag.size * BINS_PER_TAP, BINS_PER_DELAY_SAMPLE * delay, MIN_TRANSFER_BINS)
    size = 2 * fft.next_fast_len(int(bins), real=True)
    f = fft.rfftfreq(size, interval)
    transfer = fft.rfft(taps.values, size, workers=-1)
    transfer *= np.exp(-2j * np.pi * f * lag[0])
    thru = np.array(_THRU_POWER_GAINS[tuple(filters["channel"].values)])
    peak_gain = (transfer.real**2 + transfer.imag**2).sum(axis=-2).max(axis=-1) / thru
    noise_gain = np.einsum("...ct,...ct->...", taps.values, taps.values) / thru
    transfer[..., 0] += filters["slow_gain"].values
    point_dims = (*sweep.dims, "test_point")

    def in_db(power: np.ndarray) -> xr.Variable:
        decibels = 10 * np.log10(np.maximum(power, MIN_POWER_GAIN))
        return xr.Variable(taps.dims[:-2], decibels, {"units": "dB"})

    def stack(values: list, dims: tuple[Hashable, ...], units: str) -> xr.Variable:
        shape = [taps.sizes[dim] for dim in dims]
        return xr.Variable(dims, np.reshape(values, shape), {"units": units})

    return filters.assign(
        transfer=((*taps.dims[:-1], "frequency"), transfer),
        peak_gain=in_db(peak_gain),
        noise_gain=in_db(noise_gain),
        delay=stack([design.delay for design in designs], point_dims, "s"),
        trim_error=stack([design.trim_error for design in designs], point_dims, "1"),
        passband=stack([design.band.passband for design in designs], sweep.dims, "Hz"),
        stopband=stack([design.band.stopband for design in designs], sweep.dims, "Hz"),
    ).assign_coords(frequency=("frequency", f, {"units": "Hz"}))
