"""The receiver's settings, as plain values from Python or from a link file."""

from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from sdla_xr.cdr.bursts.settings import BurstSettings
from sdla_xr.cdr.settings import CLOCK_NAMES, ClockSettings, TimingSettings
from sdla_xr.core.errors import suggest
from sdla_xr.core.settings import (
    Count,
    Duration,
    Finite,
    Hertz,
    NonNegative,
    Positive,
    Settings,
    UnitIntervals,
    changed_keys,
    in_unit,
    plain,
)
from sdla_xr.dsp.prbs import pattern_symbols
from sdla_xr.receiver.ctle_presets import PRESETS

# Taps then converge with a time constant of about 1,000 symbols.
DEFAULT_LMS_STEP = 1e-3
# Below 1/32, at which one block's update of even a single tap overshoots.
MAX_LMS_STEP = 0.02
# These bound the time of the MMSE search, which grows with the square of the taps or faster.
MAX_TAPS = 128
MAX_TAPS_PER_SYMBOL = 8
# Far beyond any real CTLE, so a larger number is likely a ratio or a frequency.
MAX_CTLE_GAIN_DB = 60
# The training block loses up to 16 symbols at each end, and this leaves 32.
MIN_TRAINING_SYMBOLS = 64


def _as_list(value: Any) -> Any:
    value = plain(value)
    return value if isinstance(value, list | tuple) else [value]


NumberList = Annotated[list[Finite], BeforeValidator(_as_list), Field(min_length=1)]
CornerList = Annotated[list[Positive], BeforeValidator(_as_list), in_unit("Hz")]
DecibelList = Annotated[NumberList, in_unit("dB")]
NoiseList = Annotated[list[NonNegative], Field(min_length=1)]
TapLimit = Annotated[
    NonNegative | list[NonNegative | tuple[Finite, Finite]], BeforeValidator(plain)
]
LmsStep = Annotated[Positive, Field(le=MAX_LMS_STEP)]

# The key that chooses each form of CTLE, and the other keys that go with it.
_CTLE_FORMS = {
    "preset": {"dc_gain_db", "low_gain_db"},
    "poles": {"zeros", "dc_gain_db"},
    "frequency": {"gain_db", "phase_deg"},
    "fir": {"fir_interval", "fir_cursor"},
}


class CtleSettings(Settings):
    """A CTLE by `preset`, by `poles` and `zeros`, by a table over `frequency`, or by `fir` taps.

    Where a gain is a list, or a preset's is left out, the best value is picked.
    """

    preset: Annotated[str, AfterValidator(str.lower)] | None = None
    dc_gain_db: DecibelList | None = None
    low_gain_db: DecibelList | None = None
    poles: CornerList | None = None
    zeros: CornerList | None = None
    frequency: Annotated[NumberList, in_unit("Hz")] | None = None
    gain_db: DecibelList | None = None
    phase_deg: Annotated[NumberList, in_unit("deg")] | None = None
    fir: NumberList | None = None
    fir_interval: Duration | None = None
    fir_cursor: Count | None = None

    @model_validator(mode="before")
    @classmethod
    def _expand_short_form(cls, data: Any) -> Any:
        if isinstance(data, str):
            return {"preset": data}
        if isinstance(data, dict) and isinstance(gain := data.get("dc_gain_db"), str):
            return {**data, "dc_gain_db": None if gain == "auto" and "preset" in data else gain}
        return data

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        forms = [form for form in _CTLE_FORMS if getattr(self, form) is not None]
        if len(forms) != 1:
            raise ValueError("give one of 'preset', 'poles', 'frequency' (a table) or 'fir'")
        others = set(type(self).model_fields) - _CTLE_FORMS[forms[0]] - set(forms)
        if stray := changed_keys(self, others):
            raise ValueError(f"{stray[0]!r} does not go with {forms[0]!r}")
        if self.preset is not None:
            self._check_preset(self.preset)
        gains = (self.dc_gain_db or []) + (self.low_gain_db or [])
        if any(abs(gain) > MAX_CTLE_GAIN_DB for gain in gains):
            raise ValueError(f"a CTLE's gain is in dB, and within {MAX_CTLE_GAIN_DB} dB of unity")
        if self.poles is not None and len(self.zeros or []) > len(self.poles):
            raise ValueError("with more zeros than poles the gain grows without limit; add a pole")
        if self.frequency is not None:
            self._check_table(self.frequency)
        if self.fir is not None:
            self._check_fir(self.fir)
        return self

    def _check_preset(self, name: str) -> None:
        if name not in PRESETS:
            raise ValueError(f"unknown preset {name!r}. {suggest(name, PRESETS)}")
        if self.low_gain_db and not PRESETS[name].needs_rate:
            raise ValueError(f"{name!r} has no 'low_gain_db'; only the IEEE presets have")

    def _check_table(self, frequency: list[float]) -> None:
        columns = self.gain_db or [], self.phase_deg or frequency
        if any(len(column) != len(frequency) for column in columns):
            raise ValueError("a table needs one 'gain_db' (and 'phase_deg') for each frequency")
        steps = np.diff(frequency)
        if frequency[0] < 0 or steps.size == 0 or steps.min() <= 0:
            raise ValueError("a table needs two or more frequencies in Hz, in increasing order")

    def _check_fir(self, taps: list[float]) -> None:
        if not any(taps):
            raise ValueError("all the 'fir' taps are zero")
        if (self.fir_cursor or 0) >= len(taps):
            raise ValueError(f"'fir_cursor' counts from 0, and there are {len(taps)} taps")


def _tap_bounds(limit: Any, count: int) -> np.ndarray:
    """Return the lowest and highest value of each of `count` taps."""
    each = limit if isinstance(limit, list) else [np.inf if limit is None else limit] * count
    if len(each) != count:
        raise ValueError(f"'limit' has {len(each)} entries for {count} taps")
    pairs = [one if isinstance(one, tuple) else (-one, one) for one in each]
    if any(low > high for low, high in pairs):
        raise ValueError("a 'limit' given as a pair is [lowest, highest]")
    return np.array(pairs, dtype=float).reshape(count, 2)


class FfeSettings(Settings):
    """`pre` taps ahead of the main one and `post` behind it, `taps_per_symbol` to a symbol.

    Given `taps` are fixed, unless `adapt` is true. `limit` bounds all taps but the main one.
    """

    pre: Count | None = None
    post: Count | None = None
    taps_per_symbol: Annotated[Count, Field(ge=1, le=MAX_TAPS_PER_SYMBOL)] = 1
    taps: NumberList | None = None
    adapt: bool | None = None
    limit: TapLimit | None = None
    step: LmsStep = DEFAULT_LMS_STEP

    @model_validator(mode="before")
    @classmethod
    def _expand_short_form(cls, data: Any) -> Any:
        data = plain(data)
        data = {"taps": data} if isinstance(data, int | list | tuple) else data
        if not (isinstance(data, dict) and isinstance(count := plain(data.get("taps")), int)):
            return data
        if count < 1 or isinstance(count, bool):
            raise ValueError(f"expected a number of taps, not {str(count).lower()}")
        if data.get("pre") is not None or data.get("post") is not None:
            raise ValueError("give the number of taps as 'taps', or as 'pre' and 'post', not both")
        pre = count // 3  # a lossy channel has more postcursor ISI than precursor ISI
        return data | {"taps": None, "pre": pre, "post": count - 1 - pre}

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if self.taps is None and self.pre is None and self.post is None:
            raise ValueError("give the numbers of taps as 'pre' and 'post', or the 'taps'")
        if self.taps is None and self.adapt is False:
            raise ValueError("an FFE that does not adapt needs its 'taps'")
        if self.taps is not None:
            fits = 0 <= self.main < self.count and self.post in (None, self.count - self.main - 1)
            if not fits:
                raise ValueError(f"'pre' + 1 + 'post' must make the {self.count} 'taps' given")
            if self.taps[self.main] <= 0:
                raise ValueError("the main tap must be positive; 'pre' says how many precede it")
        _check_taps(self)
        return self

    @property
    def count(self) -> int:
        """The number of taps."""
        return len(self.taps) if self.taps else (self.pre or 0) + 1 + (self.post or 0)

    @property
    def main(self) -> int:
        """The index of the main tap, which has no delay."""
        if self.pre is not None or self.taps is None:
            return self.pre or 0
        return (
            int(np.argmax(np.abs(self.taps))) if self.post is None else self.count - 1 - self.post
        )

    @property
    def delays(self) -> np.ndarray:
        """The delay of each tap, in UI."""
        return (np.arange(self.count) - self.main) / self.taps_per_symbol

    def delays_from(self, main: int | None) -> np.ndarray:
        """Return the delay of each tap in UI, if the one with index `main` has none."""
        return self.delays - (0 if main is None else self.delays[main])

    @property
    def adapts(self) -> bool:
        """Whether LMS adapts the taps."""
        return self.taps is None or bool(self.adapt)

    @property
    def bounds(self) -> np.ndarray:
        """The lowest and the highest value of each tap."""
        bounds = _tap_bounds(self.limit, self.count)
        bounds[self.main] = -np.inf, np.inf
        return bounds


class DfeSettings(Settings):
    """`taps` is a count, or the volts that each earlier symbol of level +1 takes off.

    Given volts are fixed, unless `adapt` is true. `limit` is in volts.
    """

    taps: Annotated[Count | NumberList, BeforeValidator(plain), in_unit("V")]
    adapt: bool | None = None
    limit: Annotated[TapLimit, in_unit("V")] | None = None
    step: LmsStep = DEFAULT_LMS_STEP

    @model_validator(mode="before")
    @classmethod
    def _expand_short_form(cls, data: Any) -> Any:
        if isinstance(data, cls):
            return data
        data = data if isinstance(data, dict) else {"taps": data}
        taps = plain(data.get("taps", 0))
        if not (isinstance(taps, list | tuple) or (type(taps) is int and taps >= 0)):
            given = str(taps).lower() if isinstance(taps, bool) else repr(taps)
            raise ValueError(f"expected a number of taps or a list of volts, not {given}")
        return data

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if self.volts is None and self.adapt is False:
            raise ValueError("a DFE that does not adapt needs its 'taps' as a list of volts")
        _check_taps(self)
        return self

    @property
    def volts(self) -> list[float] | None:
        """The taps, if the user gave their values."""
        return self.taps if isinstance(self.taps, list) else None

    @property
    def count(self) -> int:
        """The number of taps."""
        return len(self.taps) if isinstance(self.taps, list) else self.taps

    @property
    def adapts(self) -> bool:
        """Whether LMS adapts the taps."""
        return self.volts is None or bool(self.adapt)

    @property
    def bounds(self) -> np.ndarray:
        """The lowest and the highest value of each tap."""
        return _tap_bounds(self.limit, self.count)


def _check_taps(stage: FfeSettings | DfeSettings) -> None:
    if stage.count > MAX_TAPS:
        raise ValueError(f"{stage.count} taps are too many; the most is {MAX_TAPS}")
    low, high = stage.bounds.T
    if isinstance(stage.taps, list) and np.any((stage.taps < low) | (stage.taps > high)):
        raise ValueError("the 'taps' given lie outside their 'limit'")


_SlicerDetector = Literal["mueller_muller", "bang_bang"]


class ReceiverClockSettings(ClockSettings):
    """The clock of a receiver, whose PLL can also take its phase from behind the equalizer."""

    detector: Literal["auto", "edge", _SlicerDetector] = "auto"

    @model_validator(mode="before")
    @classmethod
    def _expand_short_forms(cls, data: Any) -> Any:
        names = [*CLOCK_NAMES, *get_args(_SlicerDetector)]
        if isinstance(data, str) and data in get_args(_SlicerDetector):
            return {"detector": data}
        if isinstance(data, str) and data not in (*names, "explicit"):
            raise ValueError(f"unknown clock {data!r}. {suggest(data, names)}")
        if type(data) is ClockSettings:
            return {key: getattr(data, key) for key in data.model_fields_set}
        return super()._expand_short_forms(data)  # type: ignore[operator]

    @model_validator(mode="after")
    def _check_detector(self) -> Self:
        if self.slicer_detector and self.method != "pll":
            raise ValueError(f"{self.detector!r} drives a PLL, so it needs method 'pll'")
        return self

    @property
    def slicer_detector(self) -> _SlicerDetector | None:
        """The detector, if the user asks for one behind the equalizer."""
        return None if self.detector == "auto" or self.detector == "edge" else self.detector


def _none_if_off(value: Any) -> Any:
    """TOML has no null, so false, 0 and "none" switch a stage off."""
    return None if isinstance(value, int | str) and value in (0, "none", "off") else value


# Not validated, so that importing this module builds no pydantic schema.
_BYPASS_FFE = FfeSettings.model_construct(taps=[1.0])
_BYPASS_DFE = DfeSettings.model_construct(taps=0)


class ReceiverSettings(TimingSettings):
    """Everything that `receive` takes."""

    clock: ReceiverClockSettings = Field(default_factory=ReceiverClockSettings)
    noise: Annotated[NonNegative | NoiseList | None, BeforeValidator(plain), in_unit("V")] = None
    noise_bandwidth: Hertz | None = None
    seed: Count = 0
    ctle: Annotated[CtleSettings | None, BeforeValidator(_none_if_off)] = None
    ffe: Annotated[FfeSettings | None, BeforeValidator(_none_if_off)] = None
    dfe: Annotated[DfeSettings | None, BeforeValidator(_none_if_off)] = None
    phase: Annotated[UnitIntervals, Field(ge=-1, le=1)] | None = None
    pattern: Annotated[str | list[Count] | None, BeforeValidator(plain)] = None
    training: Annotated[Count, Field(ge=MIN_TRAINING_SYMBOLS)] | None = None
    freeze: Count | None = None
    bursts: BurstSettings = Field(default_factory=BurstSettings)

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.training is not None and self.pattern is None:
            raise ValueError("'training' counts the symbols of a 'pattern'; give that too")
        if self.noise is None and (stray := changed_keys(self, {"noise_bandwidth", "seed"})):
            raise ValueError(f"{stray[0]!r} describes the receiver's 'noise'; give that too")
        if self.pattern is not None:
            pattern_symbols(self.pattern, 1, levels=self.levels)
        if isinstance(self.bursts.gate, str):
            raise ValueError("give the receiver's 'bursts.gate' as [start, stop] in seconds")
        if self.expects_bursts and self.needs_continuous_data:
            raise ValueError(
                "neither a 'pattern' nor a phase detector behind the equalizer can be followed "
                "across idles; leave it out, or 'bursts'"
            )
        return self

    @property
    def expects_bursts(self) -> bool:
        """Whether the user has said that the data come in bursts, or has gated them."""
        bursts = self.bursts
        return bursts.is_expected or (bursts.gate is not None and bursts.find is not False)

    @property
    def needs_continuous_data(self) -> bool:
        """Whether a setting rules out that idles are skipped."""
        return self.pattern is not None or self.clock.slicer_detector is not None

    @property
    def ffe_or_bypass(self) -> FfeSettings:
        """The FFE, or if there is none, a single fixed tap of 1."""
        return self.ffe or _BYPASS_FFE

    @property
    def dfe_or_bypass(self) -> DfeSettings:
        """The DFE, or if there is none, one with no taps."""
        return self.dfe or _BYPASS_DFE

    @property
    def adapts_from_given_taps(self) -> bool:
        """Whether LMS starts from the user's taps, and so needs time to converge."""
        ffe, dfe = self.ffe_or_bypass, self.dfe_or_bypass
        return bool((ffe.taps and ffe.adapts) or (dfe.volts and dfe.adapts))
