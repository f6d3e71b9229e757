"""`[keep]`: which of a result's long arrays a link keeps."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from sdla_xr.core.settings import Settings
from sdla_xr.link.config.processing_tables import ModeName

PerEdgeArray = Literal["tie", "tie_spectrum", "words", "clock", "samples", "symbols"]
_ONE_OR_MORE = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)


class KeepTable(Settings):
    """`[keep]`: what the result and its archive hold. The figures do not depend on it."""

    waveforms: bool = Field(
        default=True,
        description="Keep the waveforms of the test points, the strobe and the receiver.",
    )
    modes: Annotated[list[ModeName], _ONE_OR_MORE, Field(min_length=1)] | None = Field(
        default=None, description="The modes of the test points to keep. By default all."
    )
    per_edge: bool | Annotated[list[PerEdgeArray], _ONE_OR_MORE] = Field(
        default=True,
        description="The arrays with a value for each edge or symbol: all, none or a list.",
    )
