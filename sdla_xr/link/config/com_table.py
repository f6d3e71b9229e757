"""`[com]`: the channel operating margin of a link's simulation path."""

import os
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field

from sdla_xr.core.settings import Settings, in_unit
from sdla_xr.measure.limits import Limit

# The name of the table, of its group in the result, and of its key in `[limits]`.
COM = "com"


def _as_sources(value: Any) -> list[Any]:
    from sdla_xr.standards.channel_files import as_sources

    return as_sources(value)


Sources = Annotated[list[Any], BeforeValidator(_as_sources)]


class ComTable(Settings):
    """`[com]`. `aggressors` says at which end each of the link's own transmits.

    Any other key overrides one of `parameters`.
    """

    model_config = ConfigDict(extra="allow")

    parameters: str | os.PathLike[str] | dict[str, Any]
    fext: Sources = Field(default_factory=list)
    next: Sources = Field(default_factory=list)
    ports: list[int] | None = None
    aggressors: dict[str, Literal["fext", "next", "none"]] = Field(default_factory=dict)


class ComLimits(Settings):
    """The entry of `[limits]` for COM. It replaces the parameters' `COM_min_dB`."""

    com: Annotated[Limit, in_unit("dB")] | None = None
