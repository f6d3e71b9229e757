"""What the dashboard shows: the groups of a result, and what is computed from them."""

import re
import tomllib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from sdla_xr.core.diagnostics import (
    CHOICE_ATTRS,
    WARNING_ATTRS,
    WarningRecord,
    read_choices,
    read_warnings,
)
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.schema import Data, as_network, as_waveform
from sdla_xr.link.config import EQUALIZED
from sdla_xr.link.limits import verdict_rows
from sdla_xr.link.strobe import STROBE
from sdla_xr.viz.charts.style import point_colours
from sdla_xr.viz.charts.traces import Indexers
from sdla_xr.viz.charts.waveforms import WaveformTraces
from sdla_xr.waveform.adc_codes import decode

Cached = TypeVar("Cached")
# Bounds the memory of a long session on a large sweep; the oldest entry goes first.
_MAX_CACHE_ENTRIES = 256
_OWN_DIMS = ("test_point", "mode", "time")
# A variable that shows that each optional measurement was made, by its key in [measure].
_FIGURE_BY_KEY = {
    "sndr": "sndr",
    "output_jitter": "jrms",
    "tdecq": "tdecq",
    "code": "code_errors",
    "clock_jitter": "clock_frequency",
    "setup_hold": "setup",
    "bursts": "burst_start",
}


def at_sweep_point(data: xr.Dataset, sweep_point: Indexers) -> xr.Dataset:
    """Select a sweep point along those of its dimensions that `data` has."""
    return data.isel(sweep_point, missing_dims="ignore")


def as_result_tree(source: xr.DataTree | Data, name: str) -> xr.DataTree:
    """Give a lone network or waveform the shape of a result. Channels serve as test points."""
    if isinstance(source, xr.DataTree) and source.children:
        return source
    data = source.to_dataset() if isinstance(source, xr.DataTree) else source
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise SdlaError(
            "a dashboard shows a result, an archive, a Link or a link file, "
            f"not {type(data).__name__}",
            code="argument.type",
        )
    diagnostics = {k: v for k, v in data.attrs.items() if k in (*CHOICE_ATTRS, *WARNING_ATTRS)}
    root = xr.Dataset(attrs=diagnostics)
    if "frequency" in data.coords and "port_in" in data.coords:
        group = re.sub(r"^\.*$|/", "_", name)  # in a tree, dots and slashes are paths
        return xr.DataTree.from_dict({"/": root, f"networks/{group}": as_network(data)})
    v = as_waveform(decode(data) if isinstance(data, xr.Dataset) and "code" in data else data)
    if "test_point" not in v.coords:
        has_channels = "channel" in v.coords
        v = v.rename(channel="test_point") if has_channels else v.assign_coords(test_point=name)
    v = v if "test_point" in v.dims else v.expand_dims("test_point")
    return xr.DataTree.from_dict({"/": root, "waveforms": v.to_dataset(name="v")})


def _group(tree: xr.DataTree, name: str) -> xr.Dataset | None:
    return tree[name].to_dataset() if name in tree.children else None


def _volts(tree: xr.DataTree, name: str) -> xr.DataArray | None:
    group = _group(tree, name)
    return None if group is None else group.get("v")


def has_figures(measurements: xr.Dataset, key: str) -> bool:
    """Return whether the measurements hold what this key of [measure] asks for."""
    found_bursts = key == "bursts" and bool(np.any(measurements.get("burst_count", 0) > 0))
    return found_bursts or _FIGURE_BY_KEY[key] in measurements


def _test_point_names(data: Data | None) -> list[str]:
    return [] if data is None else [str(name) for name in data["test_point"].values]


def _mode_names(data: Data | None) -> list[str]:
    modes = data["mode"].values.tolist() if data is not None and "mode" in data.dims else []
    return sorted(modes, key=lambda mode: mode not in ("diff", "common"))


class DashboardResults:
    """The groups of a result tree, of which any may be missing. A `point` is a test point."""

    def __init__(self, tree: xr.DataTree) -> None:
        self.tree = tree
        self.v, self.strobe = _volts(tree, "waveforms"), _volts(tree, STROBE)
        self.filters, self.receiver = _group(tree, "filters"), _group(tree, "receiver")
        nodes = tree["networks"].children if "networks" in tree.children else {}
        self.networks = {name: node.to_dataset() for name, node in nodes.items()}
        self.statistical_eye, self.com = _group(tree, "statistical_eye"), _group(tree, "com")
        self._eye, self._measurements = _group(tree, "eye"), _group(tree, "measurements")
        shown = (self.v, self.filters, self._measurements, self.statistical_eye, self.com)
        if all(group is None for group in shown) and not self.networks:
            raise SdlaError(
                "there is nothing to show: a dashboard needs a link's result, a network or a "
                f"waveform, and this has the groups {list(tree.children)}",
                code="plot.wrong_data",
            )
        self.warnings, self.choices = read_warnings(tree), read_choices(tree)
        self.receiver_failure: WarningRecord | None = None
        self._cache: dict[tuple[Hashable, ...], Any] = {}
        try:
            self.tables = tomllib.loads(str(tree.attrs.get("link", "")))
        except tomllib.TOMLDecodeError:
            self.tables = {}
        self.measured_points = _test_point_names(self._measurements)
        self.points_with_limits = self.measured_points if self.tables.get("limits") else []

    @property
    def points(self) -> list[str]:
        """The test points before the receiver."""
        if self.v is None and self.filters is None:
            return [point for point in self.measured_points if point != EQUALIZED]
        return _test_point_names(self.filters if self.v is None else self.v)

    @property
    def all_points(self) -> list[str]:
        """The test points, and the receiver's output if there is one."""
        has_receiver = self.receiver is not None or EQUALIZED in self.measured_points
        return [*self.points, EQUALIZED] if has_receiver else self.points

    @property
    def colours(self) -> dict[str, str]:
        """The colour of each of `all_points`."""
        return point_colours(self.all_points)

    @property
    def sweep(self) -> dict[Hashable, Any]:
        """The labels along each dimension that is not the link's own."""
        # A link may keep no waveforms, and then its figures and filters have the dimensions.
        groups = ((self._measurements, "eye_height"), (self.filters, "delay"))
        others = [group[name] for group, name in groups if group is not None and name in group]
        arrays = others if self.v is None else [self.v]
        return {dim: a[dim].values for a in arrays for dim in a.dims if dim not in _OWN_DIMS}

    @property
    def modes(self) -> list[str]:
        """The modes of the waveforms, or else of the filters, with diff and common first."""
        return self.filter_modes if self.v is None else _mode_names(self.v)

    @property
    def filter_modes(self) -> list[str]:
        """The modes of the filters, of which a link may keep only some as waveforms."""
        return _mode_names(self.filters)

    @property
    def has_equalized_waveform(self) -> bool:
        """Whether there is a receiver, and the link has kept its output."""
        return self.receiver is not None and "v" in self.receiver

    def has_figures(self, key: str) -> bool:
        """Return whether any test point has the figures that this key of [measure] asks for."""
        return self._measurements is not None and has_figures(self._measurements, key)

    def cached(
        self, key: tuple[Hashable, ...], sweep_point: Indexers, make: Callable[[], Cached]
    ) -> Cached:
        """Return what `make` gave for this key and sweep point, calling it only the first time."""
        key = (*key, *sweep_point.items())
        if key not in self._cache:
            if len(self._cache) >= _MAX_CACHE_ENTRIES:
                self._cache.pop(next(iter(self._cache)))
            self._cache[key] = make()
        return self._cache[key]

    def waveforms(self, mode: str | None, sweep_point: Indexers) -> WaveformTraces:
        """Return all test points together, since a lazy link filters them in one pass."""
        assert self.v is not None
        v = self.v.isel(sweep_point).sel({"mode": mode} if "mode" in self.v.dims else {})
        return self.cached(("waveforms", mode), sweep_point, lambda: WaveformTraces(v))

    def equalized_waveform(self, sweep_point: Indexers) -> WaveformTraces:
        """Return the receiver's output."""
        assert self.receiver is not None
        v = self.receiver["v"].isel(sweep_point, missing_dims="ignore")
        v = v.assign_coords(test_point=EQUALIZED)
        return self.cached((EQUALIZED,), sweep_point, lambda: WaveformTraces(v))

    def measure(self, points: Sequence[str]) -> None:
        """Have these test points measured, side by side. A finished result has them already."""

    def eye(self, point: str) -> xr.Dataset | None:
        """Return the eye at a test point, if the result holds eyes."""
        return None if self._eye is None else self._eye.sel(test_point=point)

    def measurements(self, point: str) -> xr.Dataset:
        """Return the measurements at a test point, with `test_point` still a dimension."""
        assert self._measurements is not None
        return self._measurements.sel(test_point=[point])

    def verdict_rows(self, point: str, sweep_point: Indexers) -> list[dict[str, Any]]:
        """Return each figure at a test point, with its limit and verdict."""

        def make() -> list[dict[str, Any]]:
            return verdict_rows(at_sweep_point(self.measurements(point), sweep_point))

        return self.cached(("rows", point), sweep_point, make)


class Reference(NamedTuple):
    """The result "before", with which another is compared."""

    name: str
    results: DashboardResults
