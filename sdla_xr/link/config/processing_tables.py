"""The tables of a link file that set up the filters, the receiver and the measurements."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from sdla_xr.ami.settings import AmiSettings
from sdla_xr.core.settings import (
    Decibels,
    Duration,
    Hertz,
    NameList,
    Positive,
    Settings,
    Share,
    Whole,
    in_unit,
)
from sdla_xr.link.config.transmitter_tables import TransmitterKeys
from sdla_xr.measure.settings import MeasureSettings
from sdla_xr.receiver.settings import ReceiverSettings

# In Hz. No serial link has a band edge this low, so a smaller number was meant as GHz.
MIN_BAND_EDGE = 1e3

ModeName = Literal["a", "b", "diff", "common"]


class BandwidthTable(Settings):
    """`[bandwidth]`: the band edges in Hz, or the boost in dB that ends an automatic band."""

    passband: Hertz | None = None
    stopband: Hertz | None = None
    max_boost: Annotated[Positive, in_unit("dB")] = 20.0

    @property
    def is_automatic(self) -> bool:
        """Whether neither band edge is given."""
        return not (self.passband or self.stopband)

    @model_validator(mode="after")
    def _check_edges(self) -> Self:
        if self.passband and self.stopband and self.passband >= self.stopband:
            raise ValueError("'stopband' must lie above 'passband'")
        for value in (self.passband, self.stopband):
            if value and value < MIN_BAND_EDGE:
                raise ValueError(f"frequencies are in Hz: write {value:g}e9 for {value:g} GHz")
        return self


class FiltersTable(Settings):
    """`[filters]`: how the FIR filters are designed.

    `tolerance` is a share of the step response, `gain_limit` is in dB, and `max_length` in seconds.
    """

    tolerance: Annotated[Share, Field(ge=1e-8, le=0.1)] = 5e-5
    gain_limit: Annotated[Decibels, Field(gt=0, le=200)] = 60.0
    delay: Literal["keep", "remove"] = "keep"
    max_length: Duration | None = None
    upsample: Annotated[Whole, Field(ge=1, le=64)] = 1
    dc: Literal["causal", "linear"] = "causal"
    zeros_at: Literal["settled"] | Annotated[Share, Field(ge=0, lt=1)] = "settled"
    denoise: bool = True
    error_estimate: bool = False


class ReceiverTable(ReceiverSettings):
    """`[receiver]`: the built-in receiver or an IBIS-AMI model, at the test point `at`."""

    at: str | None = None
    mode: ModeName | None = None
    ami: AmiSettings | None = None

    @model_validator(mode="after")
    def _check_ami_alone(self) -> Self:
        built_in = ("ctle", "ffe", "dfe", "phase", "pattern", "training", "freeze", "noise")
        for key in built_in if self.ami else ():
            if getattr(self, key) is not None:
                raise ValueError(f"an IBIS-AMI model is the whole receiver: leave {key!r} out")
        if self.ami and self.bursts.model_dump(exclude_none=True):
            raise ValueError("an IBIS-AMI model is the whole receiver: leave 'bursts' out")
        if self.ami and self.clock.slicer_detector:
            raise ValueError("an IBIS-AMI model has its own slicer: leave the clock's detector out")
        return self


class MeasureTable(MeasureSettings, TransmitterKeys):
    """`[measure]`: the eye and jitter measurements, at the test points `at`."""

    at: NameList | None = None
    mode: ModeName | None = None
