"""The tables of a link as Python keywords, typed so that an editor can complete them."""

import os
from collections.abc import Mapping, Sequence
from typing import Literal, TypedDict

import xarray as xr

TableArgument = Mapping[str, object]
# A table, or its short form: a file name or a network.
PartArgument = TableArgument | str | os.PathLike[str] | xr.Dataset | xr.DataArray | xr.DataTree
# The same, or ohms: one number, or one for each line.
TerminationArgument = PartArgument | float | Sequence[float | str]


class LinkKeywords(TypedDict, total=False):
    """The keywords of `Link` and `Link.replace`. None leaves a table out."""

    acquisition: TableArgument | None
    source: TableArgument | None
    tx: TerminationArgument | None
    deembed: Sequence[PartArgument] | None
    probe: PartArgument | None
    scope: TerminationArgument | None
    embed: Sequence[PartArgument] | None
    rx: TerminationArgument | None
    aggressor: Sequence[TableArgument] | None
    test_points: Mapping[str, str] | None
    bandwidth: TableArgument | Literal["auto", "none"] | None
    filters: TableArgument | None
    receiver: TableArgument | None
    measure: TableArgument | None
    statistical_eye: TableArgument | None
    com: TableArgument | None
    keep: TableArgument | None
    limits: TableArgument | None
