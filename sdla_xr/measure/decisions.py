"""The input of an error count: symbols that are already decided, or a waveform to slice."""

from typing import Any

import xarray as xr

from sdla_xr.core.errors import SdlaError
from sdla_xr.measure.inputs import after_settling, is_receiver_result
from sdla_xr.measure.jitter import tie_store


def has_decisions(data: Any) -> bool:
    """Return whether `data` is a receiver's result with its symbols."""
    return is_receiver_result(data) and "symbols" in data


def needs_slicing(data: Any, *slicer_options: Any) -> bool:
    """Return whether `data` is a waveform. Anything else must come with no slicer option."""
    if "time" in getattr(data, "dims", ()) and not has_decisions(data):
        return True
    if any(option is not None for option in slicer_options):
        raise SdlaError(
            "these symbols are already decided, so symbol_rate, clock and threshold cannot apply; "
            "give the waveform alone to slice it again",
            code="argument.conflict",
        )
    return False


def is_too_long(symbols: xr.DataArray) -> bool:
    """Return whether lazy symbols must be read a part at a time."""
    is_split = symbols.chunks is not None and len(symbols.chunks[-1]) > 1
    return is_split and symbols.shape[-1] > tie_store.MAX_SYMBOLS_IN_MEMORY


def as_symbols(received: Any) -> xr.DataArray:
    """Return symbols along their last dimension, with -1 before a receiver had settled."""
    if isinstance(received, xr.Dataset):
        if "symbols" not in received:
            raise SdlaError(
                f"expected 'symbols' or a waveform, but there is only {list(received)}",
                code="argument.type",
            )
        received = after_settling(received, "symbols", -1)
    symbols = xr.DataArray(received)
    if symbols.dtype.kind not in "biuf" or ("symbol" not in symbols.dims and symbols.ndim != 1):
        raise SdlaError(
            f"expected numbers along 'symbol', not {symbols.dtype} along {symbols.dims}",
            code="argument.type",
        )
    return symbols.transpose(..., "symbol", missing_dims="ignore")
