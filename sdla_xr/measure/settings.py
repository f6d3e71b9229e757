"""What to measure, as plain values from Python or from a link file."""

from typing import Annotated, Any, Literal, Self

import numpy as np
import xarray as xr
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from sdla_xr.cdr.bursts.settings import BurstSettings
from sdla_xr.cdr.settings import ClockSettings
from sdla_xr.core.settings import (
    Baud,
    Count,
    Finite,
    Levels,
    NonNegative,
    Positive,
    Settings,
    UnitIntervals,
    Volts,
    in_unit,
    plain,
    table_or_switch,
)
from sdla_xr.dsp.prbs import pattern_levels
from sdla_xr.measure.clock_jitter.settings import OptionalClockJitter

# In UI. Anything narrower was probably given in seconds.
MIN_MASK_WIDTH = 1e-3
# In UI: the ends of an eye's phase axis.
FIRST_PHASE, LAST_PHASE = -0.5, 1.5
# A polygon with less than this share of its bounding box has no area, apart from rounding.
MIN_AREA_SHARE = 1e-9
# The rows and columns of an eye's density. A mask test is only as fine as the cells, so has more.
EYE_BINS, MASK_BINS = (256, 128), (512, 512)
# The error ratios of a measured eye's contours, unless others are given.
EYE_CONTOURS = (1e-3, 1e-6, 1e-9, 1e-12)


def _check_pattern(value: Any) -> Any:
    if value != "auto":
        pattern_levels(value)
    return value


def _plain_unless_labelled(value: Any) -> Any:
    return value if isinstance(value, xr.DataArray) and value.ndim else plain(value)


Thresholds = Annotated[
    Finite | list[Finite] | xr.DataArray | None,
    BeforeValidator(_plain_unless_labelled),
    in_unit("V"),
]
Ber = Annotated[Finite, Field(ge=1e-30, le=0.1)]
Corner = Annotated[tuple[UnitIntervals, Volts], BeforeValidator(plain)]
Polygon = Annotated[list[Corner], BeforeValidator(plain), Field(min_length=3)]
Pattern = Annotated[str | list[int], BeforeValidator(plain), AfterValidator(_check_pattern)]
# Half a UI, a quarter of the columns, must be a whole number of them.
Bins = Annotated[Count, Field(ge=16, le=4096, multiple_of=4)]


class Mask(Settings):
    """Regions that no trace may enter.

    `width` (UI) and `height` (volts) make a diamond in the middle of each eye, and `top` (UI)
    flattens it into a hexagon. `polygons` are lists of (UI, volts); the crossings lie at 0 and
    1 UI. `above` and `below` forbid everything beyond these volts.
    """

    width: Annotated[Positive, in_unit("UI")] | None = None
    height: Annotated[Positive, in_unit("V")] | None = None
    top: Annotated[NonNegative, in_unit("UI")] = 0.0
    polygons: Annotated[list[Polygon], BeforeValidator(plain)] = Field(default_factory=list)
    above: Volts | None = None
    below: Volts | None = None

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, data: Any) -> Any:
        data = plain(data)
        if not isinstance(data, list | tuple):
            return data
        try:
            is_one_polygon = np.isscalar(data[0][0])
        except (TypeError, LookupError):
            raise ValueError(
                "expected polygons of (UI, volts) corners, or a table with 'width' and 'height'"
            ) from None
        return {"polygons": [data] if is_one_polygon else data}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.width is None) != (self.height is None) or (self.top and not self.width):
            raise ValueError("a diamond or hexagon needs both 'width' (UI) and 'height' (volts)")
        if self.width and not (MIN_MASK_WIDTH <= self.width <= 1 and self.top <= self.width):
            raise ValueError(
                f"'width' is in unit intervals, from {MIN_MASK_WIDTH:g} to 1, and 'top' must not "
                "exceed it"
            )
        if not (self.width or self.polygons) and self.above is None and self.below is None:
            raise ValueError("the mask is empty: give 'width' and 'height', or 'polygons'")
        if self.above is not None and self.below is not None and self.above <= self.below:
            raise ValueError("'above' must be higher than 'below'")
        for number, polygon in enumerate(self.polygons, 1):
            _check_polygon(number, polygon)
        return self


def _check_polygon(number: int, corners: list[tuple[float, float]]) -> None:
    x, y = np.array(corners).T
    if x.min() < FIRST_PHASE or x.max() > LAST_PHASE or np.ptp(x) < MIN_MASK_WIDTH:
        raise ValueError(
            f"polygon {number} runs from {x.min():g} to {x.max():g}; corners are (UI, volts), "
            f"between {FIRST_PHASE} and {LAST_PHASE} UI with the eye's middle at 0.5"
        )
    twice_area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1))
    if twice_area <= MIN_AREA_SHARE * np.ptp(x) * np.ptp(y):
        raise ValueError(f"polygon {number} has no area; list its corners in order")


def _code_name(value: Any) -> Any:
    return value.lower().replace("/", "") if isinstance(value, str) else value


class LineCodeSettings(Settings):
    """A line code by `name`, with the options of `decode`."""

    name: Annotated[Literal["8b10b", "64b66b", "128b130b"], BeforeValidator(_code_name)]
    inverted: Annotated[bool | None, BeforeValidator(plain)] = None
    lane: Count | None = None

    @model_validator(mode="before")
    @classmethod
    def _expand_short_form(cls, data: Any) -> Any:
        return {"name": data} if isinstance(data, str) else data

    @model_validator(mode="after")
    def _check_lane(self) -> Self:
        if self.lane is not None and self.name != "128b130b":
            raise ValueError("'lane' sets the scrambler of 128b130b; leave it out")
        return self


class SetupHoldSettings(Settings):
    """`band`: the volts, peak to peak about the threshold, within which data are not valid."""

    band: Annotated[NonNegative, in_unit("V")] = 0.0


def _contour_list(value: Any) -> Any:
    if isinstance(value, bool):
        return list(EYE_CONTOURS) if value else None
    return [value] if isinstance(value := plain(value), float) else value


class MeasureSettings(Settings):
    """Everything that `eye`, `jitter`, `mask_test` and `bit_errors` take.

    `symbol_rate`, `levels` and `clock`, if left out, are those of a receiver's result; for a bare
    waveform they are the rate that its edges show, 2, and the default PLL.
    """

    symbol_rate: Baud | None = None
    levels: Levels | None = None
    clock: ClockSettings | None = None
    bursts: BurstSettings = Field(default_factory=BurstSettings)
    threshold: Thresholds = None
    ber: Ber = 1e-12
    pattern_length: Count | None = None
    transitions: Literal["symmetric", "all"] = "symmetric"
    rj_method: Literal["tail", "spectral"] = "tail"
    reference_edge: Literal["auto", "before", "after", "middle"] = "auto"
    clock_jitter: OptionalClockJitter = None
    mask: Mask | None = None
    pattern: Pattern | None = None
    code: LineCodeSettings | None = None
    bins: tuple[Bins, Bins] | None = None
    voltage_range: Annotated[tuple[Finite, Finite], BeforeValidator(plain), in_unit("V")] | None = (
        None
    )
    accumulate: bool = True
    merge_traces: bool | None = None
    contours: Annotated[list[Ber] | None, BeforeValidator(_contour_list)] = None
    setup_hold: Annotated[SetupHoldSettings | None, BeforeValidator(table_or_switch)] = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.voltage_range and self.voltage_range[0] >= self.voltage_range[1]:
            raise ValueError("'voltage_range' is (lowest, highest), in volts")
        return self

    @property
    def density_bins(self) -> tuple[int, int]:
        """The rows and columns of the eye's density."""
        return self.bins or (MASK_BINS if self.mask else EYE_BINS)
