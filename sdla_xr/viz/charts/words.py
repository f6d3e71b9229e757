"""The chart of decoded words: their values, and where the errors lie."""

import numpy as np
import xarray as xr

from sdla_xr.viz.charts.chart import Chart, ChartAxis, ChartTrace
from sdla_xr.viz.charts.peak_detect import join_parts, split_for_reading
from sdla_xr.viz.charts.style import LIMIT, palette_colour

# More dots of one kind only slow the page, so the rest are thinned out evenly.
_MAX_DOTS = 10_000
# Errors are drawn in a row of their own, below the bytes.
_ERROR_ROW, _BYTE_SPAN = -16.0, (-32.0, 270.0)
_VARIABLES = ("data", "control", "wrong", "words", "errors", "reason")


def from_link_names(data: xr.Dataset) -> xr.Dataset:
    """Return a link's measurements with the names that `decode` gives to the words."""
    return data.rename({f"code_{name}": name for name in _VARIABLES if f"code_{name}" in data})


def words_chart(decoded: xr.Dataset) -> Chart:
    """Chart the byte of each word, or the first byte of each block, by its kind."""
    decoded = decoded.isel(byte=0, missing_dims="ignore")
    count = int(decoded["words"])
    x = ChartAxis("word", "Word", span=(0, max(count, 1)))
    y = ChartAxis("byte", "Value of the first byte", span=_BYTE_SPAN)
    if not count:
        return Chart("Decoded words", x, y, note=f"no words: {decoded['reason'].values.item()}")

    parts = split_for_reading(decoded["data"].size)
    traces = join_parts(_dots(decoded, part, _MAX_DOTS // len(parts)) for part in parts)
    note = f"{int(decoded['errors']):,} wrong of {count:,}"
    return Chart("Decoded words", x, y, [trace for trace in traces if trace.x.size], note=note)


def _dots(decoded: xr.Dataset, part: slice, most: int) -> list[ChartTrace]:
    """Return the data, the control words and the errors of one part, with `most` dots of each."""
    values, is_control, wrong = (decoded[k][part].values for k in ("data", "control", "wrong"))

    def dots(shown: np.ndarray, heights: np.ndarray, label: str, colour: str) -> ChartTrace:
        places = np.flatnonzero(shown)
        stride = places.size // most + 1
        x, y = places[::stride].astype(float), heights[places[::stride]].astype(float)
        return ChartTrace(x + part.start, y, label, colour, "dots", reduced=stride > 1)

    return [
        dots(~is_control & (values >= 0), values, "data", palette_colour(0)),
        dots(is_control & (values >= 0), values, "control", palette_colour(1)),
        dots(wrong, np.full(values.size, _ERROR_ROW), "error", LIMIT),
    ]
