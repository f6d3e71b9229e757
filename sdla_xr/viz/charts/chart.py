"""The parts of a chart: axes, traces and an image, and the range that it first shows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

Span = tuple[float, float]
TraceStyle = Literal["line", "dashed", "dots", "stems", "steps", "guide"]

# Margins are fractions of the range that is shown, and only set the look.
_MARGIN, _STEM_MARGIN = 0.06, 0.15
# Values are constant if they differ only by rounding: by this fraction of their size, or of
# `_MIN_SIZE`. They are then shown with this fraction of their size each side, and at least 0.5.
_CONSTANT_TOLERANCE, _MIN_SIZE, _CONSTANT_MARGIN = 1e-9, 1e-3, 0.05
# The lowest colour against the highest. An error ratio needs the range past 1e-15.
_DENSITY_RANGE, _ERROR_RATIO_RANGE = 1e-2, 1e-16
# Keeps the logarithmic colour scale of an empty image finite.
_MIN_IMAGE_PEAK = 1e-30


@dataclass(frozen=True)
class ChartAxis:
    """`scale` turns SI values into `unit`. Units are fixed, so that any two plots can overlay."""

    name: str
    label: str
    unit: str = ""
    scale: float = 1.0
    log: bool = False
    span: Span | None = None  # what to show at first, in `unit`
    categories: tuple[str, ...] = ()  # to write at 1, 2, ... in place of numbers

    def with_span(self, span: Span | None) -> Self:
        """Return the axis with another first range."""
        return replace(self, span=span)

    @property
    def title(self) -> str:
        """The label with its unit."""
        return f"{self.label} ({self.unit})" if self.unit else self.label


FREQUENCY = ChartAxis("frequency", "Frequency", "GHz", 1e-9)
TIME = ChartAxis("time", "Time", "ns", 1e9)
VOLTS = ChartAxis("v", "Voltage", "mV", 1e3)
MAGNITUDE = ChartAxis("magnitude", "Magnitude", "dB")
PHASE = ChartAxis("phase", "Phase", "deg")
GROUP_DELAY = ChartAxis("group_delay", "Group delay", "ns", 1e9)
IMPULSE = ChartAxis("impulse", "Impulse", "1/ns", 1e-9)
STEP = ChartAxis("step", "Step", "V/V")
ERROR_RATIO = ChartAxis("error_ratio", "Error ratio", log=True)


@dataclass
class ChartTrace:
    """Points in the axes' units. `readings` are further values for the mouse to show."""

    x: np.ndarray
    y: np.ndarray
    label: str = ""
    colour: str = ""  # empty for any colour
    style: TraceStyle = "line"
    readings: dict[ChartAxis, np.ndarray] = field(default_factory=dict)
    reduced: bool = False  # only some of the points, such as the peaks, stand for the data


@dataclass(eq=False)
class ChartImage:
    """`values[row, column]` at the evenly spaced `y` and `x`, in logarithmic colours.

    NaN is an empty cell.
    """

    x: np.ndarray
    y: np.ndarray
    values: np.ndarray
    quantity: ChartAxis

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """Left, bottom, right and top."""
        dx, dy = ((a[-1] - a[0]) / (a.size - 1) / 2 for a in (self.x, self.y))
        return self.x[0] - dx, self.y[0] - dy, self.x[-1] + dx, self.y[-1] + dy

    def with_max_cells(self, count: int) -> "ChartImage":
        """Halve each side of over `count` cells. A cell is the highest of those that it joins."""
        values, centres = self.values, [self.y, self.x]
        for axis in (0, 1):
            while values.shape[axis] > count and values.shape[axis] % 2 == 0:
                pairs = np.swapaxes(values, 0, axis)
                values = np.swapaxes(np.fmax(pairs[::2], pairs[1::2]), 0, axis)
                centres[axis] = centres[axis].reshape(-1, 2).mean(axis=1)
        return ChartImage(centres[1], centres[0], values, self.quantity)

    @cached_property
    def colour_limits(self) -> Span:
        """The values of the first and the last colour. Smaller values get the first."""
        high = float(np.fmax.reduce(self.values, axis=None, initial=_MIN_IMAGE_PEAK))
        return high * (_ERROR_RATIO_RANGE if self.quantity.log else _DENSITY_RANGE), high


@dataclass
class Chart:
    """All that one plot shows."""

    title: str
    x: ChartAxis
    y: ChartAxis
    traces: list[ChartTrace] = field(default_factory=list)
    image: ChartImage | None = None
    masks: list[np.ndarray] = field(default_factory=list)  # each (corner, xy)
    annotations: list[tuple[float, float, str]] = field(default_factory=list)
    note: str = ""
    is_smith: bool = False  # equal scales and no axes
    colour: str = ""  # of the one test point that it shows

    def spans(self) -> tuple[Span, Span]:
        """Return what to show at first along x and y."""
        if self.image:
            left, bottom, right, top = self.image.bounds
            return self.x.span or (left, right), self.y.span or (bottom, top)
        traces = [t for t in self.traces if t.style != "guide"]
        has_stems = any(t.style == "stems" for t in traces)
        x_margin = _STEM_MARGIN if has_stems else 0
        x = self.x.span or extent([t.x for t in traces], x_margin, self.x.log)
        visible = [t.y[(t.x >= x[0]) & (t.x <= x[1])] for t in traces]
        if has_stems:
            visible.append(np.zeros(1))
        return x, self.y.span or extent(visible, log=self.y.log)


def category_axis(name: str, label: str, categories: Sequence[str]) -> ChartAxis:
    """Return an axis that has these words at 1, 2 and so on."""
    return ChartAxis(name, label, span=(0.5, len(categories) + 0.5), categories=tuple(categories))


def extent(arrays: Sequence[np.ndarray], margin: float = _MARGIN, log: bool = False) -> Span:
    """Return a span that holds all the finite values with a `margin`, and is never empty."""
    values = np.concatenate([np.ravel(a) for a in arrays] + [np.empty(0)])
    values = np.log10(values[values > 0]) if log else values
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    constant = high - low <= _CONSTANT_TOLERANCE * max(abs(low), abs(high), _MIN_SIZE)
    pad = max(_CONSTANT_MARGIN * abs(high), 0.5) if constant else margin * (high - low)
    return (10 ** (low - pad), 10 ** (high + pad)) if log else (low - pad, high + pad)
