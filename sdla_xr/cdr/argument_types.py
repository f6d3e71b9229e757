"""The types of the `clock`, `bursts` and `symbol_rate` arguments, for editors and type checkers.

This module loads neither numba nor pydantic. `settings.ClockSettings` checks the values.
"""

from collections.abc import Sequence
from typing import Literal, TypeAlias, TypedDict

import numpy as np
import xarray as xr

ClockName: TypeAlias = Literal["pll", "pll1", "pll2", "constant"]
# A clock waveform, a result that has a `clock`, or sampling instants in seconds.
ClockSource: TypeAlias = xr.DataArray | xr.Dataset | np.ndarray | Sequence[float]


class ClockOptions(TypedDict, total=False):
    """The keys of a `clock` table.

    Attributes
    ----------
    method : {"pll", "constant", "explicit"}
        By default "pll", or "explicit" if there is a `source`.
    order : {1, 2}
        The order of the PLL; by default 2.
    bandwidth : float or str
        The -3 dB point of the PLL's jitter transfer H, in Hz.
    observed_bandwidth : float or str
        The -3 dB point of 1 - H, in Hz; by default the symbol rate / 1667.
    damping : float
        The damping factor of a second-order PLL; by default 0.707.
    fit_rate : bool
        False holds a constant clock at exactly the stated symbol rate.
    source : DataArray, Dataset or array of float
        An explicit clock: a waveform, or sampling instants in seconds.
    edge : {"rising", "falling", "both"}
        Which edges of a clock waveform are ticks; by default "rising".
    multiplier : int
        The number of symbols for each tick of an explicit clock; by default 1.
    delay : float, str or "auto"
        Seconds added to an explicit clock. "auto" puts it midway between the data's edges, and is
        the default for a waveform.
    threshold : float or str
        The volts at which a clock waveform ticks, such as 0 for a differential strobe. By default
        midway between its levels, which hides part of its duty-cycle distortion if edges are slow.
    """

    method: Literal["pll", "constant", "explicit"]
    order: Literal[1, 2]
    bandwidth: float | str
    observed_bandwidth: float | str
    damping: float
    fit_rate: bool
    source: ClockSource
    edge: Literal["rising", "falling", "both"]
    multiplier: int
    delay: float | str
    threshold: float | str


class BurstOptions(TypedDict, total=False):
    """The keys of a `bursts` table.

    Attributes
    ----------
    find : bool
        False takes the record as continuous. True says that it has bursts, so that short idles at
        a level are sought too.
    direction : {"read", "write"}
        Measure only these bursts of a strobe.
    preamble, postamble : int
        How many symbols to leave out at the start, and at the end, of each burst. With a strobe
        they are found from the data by default.
    termination : float or str
        The volts at which the line idles; by default they are measured.
    min_idle : float or str
        Without a strobe, the seconds from which a rest is an idle.
    shared_clock : bool
        Without a strobe, whether all bursts have one clock. By default they do if they are in step.
    gate : list of (float, float), Dataset or DataArray
        Measure only within these (start, stop) in seconds, within these results of `bursts`, or
        while this waveform is high.
    """

    find: bool
    direction: Literal["read", "write"]
    preamble: int
    postamble: int
    termination: float | str
    min_idle: float | str
    shared_clock: bool
    gate: Sequence[Sequence[float | str]] | np.ndarray | xr.Dataset | xr.DataArray


BurstArgument: TypeAlias = (
    bool | Literal["read", "write"] | BurstOptions | xr.Dataset | xr.DataArray | None
)
ClockArgument: TypeAlias = ClockName | ClockOptions | ClockSource
# In baud. A list or a DataArray is a sweep; None asks for an estimate from the edges.
SymbolRateArgument: TypeAlias = (
    float | str | Sequence[float | str] | np.ndarray | xr.DataArray | None
)
