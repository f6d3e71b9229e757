"""A link's strobe: an input beside the data, which takes the same path to each test point.

The filters delay the data, by several UI through a fixture. A strobe that did not pass them too
would no longer frame its bursts.
"""

import xarray as xr

from sdla_xr.cdr.settings import ClockSettings
from sdla_xr.core.diagnostics import Choice, record_choices
from sdla_xr.core.errors import located
from sdla_xr.core.schema import Data
from sdla_xr.link.receiver import default_mode
from sdla_xr.waveform.filtering import apply

# The key in [acquisition], the clock's `source` that stands for it, and its variable in a capture.
STROBE = "strobe"
# The data's time axis changes with a deskew, so in a capture the strobe has its own.
_OWN_TIME = "strobe_time"


def with_strobe(wave: xr.Dataset, strobe: xr.DataArray) -> xr.Dataset:
    """Return the capture with the one channel of `strobe` as its variable "strobe"."""
    own = strobe.isel(channel=0, missing_dims="ignore").reset_coords(drop=True)
    return wave.assign({STROBE: own.rename(time=_OWN_TIME)})


def strobe_at_test_points(filters: xr.Dataset, wave: Data) -> xr.Dataset | None:
    """Return the capture's strobe at each test point; None if it has none."""
    if not isinstance(wave, xr.Dataset) or STROBE not in wave:
        return None
    strobe, channels = wave[STROBE].reset_coords(drop=True).rename("v"), filters["channel"].values
    if _OWN_TIME in strobe.dims:
        strobe = strobe.rename({_OWN_TIME: "time"})
    # In a link of two legs, the strobe is the differential signal of a pair like the data's.
    shares = xr.DataArray([0.5, -0.5] if channels.size == 2 else [1.0], {"channel": channels})
    mode = default_mode(filters["mode"].values.tolist())
    with located("acquisition.strobe"):
        result = apply(filters.sel(mode=mode, drop=True), strobe * shares.astype(strobe.dtype))
    text = "strobe: taken through the same filters as the data"
    return record_choices(result.drop_attrs(deep=False), Choice("link.strobe", text))


def strobe_clock(clock: ClockSettings | None, strobe: xr.DataArray) -> ClockSettings | None:
    """Return the measuring clock that the link's `strobe` gives; None if `clock` is another one."""
    if clock and not (isinstance(clock.source, str) and clock.source == STROBE):
        return None
    given = clock.model_dump(exclude_unset=True) if clock else {}
    return ClockSettings.model_validate({"edge": "both", **given, "source": strobe})
