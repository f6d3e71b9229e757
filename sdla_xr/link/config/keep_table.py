"""`[keep]`: which of a result's long arrays a link keeps."""

from typing import Annotated, Literal

from pydantic import Field

from sdla_xr.core.settings import ONE_OR_MORE, Settings
from sdla_xr.link.config.processing_tables import ModeName

PerEdgeArray = Literal["tie", "tie_spectrum", "words", "clock", "samples", "symbols"]


class KeepTable(Settings):
    """`[keep]`: what the result and its archive hold. The figures do not depend on it."""

    waveforms: bool = Field(
        default=True,
        description="Keep the waveforms of the test points, the strobe and the receiver.",
    )
    modes: Annotated[list[ModeName], ONE_OR_MORE, Field(min_length=1)] | None = Field(
        default=None, description="The modes of the test points to keep. By default all."
    )
    per_edge: bool | Annotated[list[PerEdgeArray], ONE_OR_MORE] = Field(
        default=True,
        description="The arrays with a value for each edge or symbol: all, none or a list.",
    )
