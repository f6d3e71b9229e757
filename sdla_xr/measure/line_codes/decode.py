"""`decode`: the words and the errors of live traffic, by its line code."""

from functools import partial

import xarray as xr
from numpy.typing import ArrayLike

from sdla_xr.cdr.argument_types import ClockArgument, SymbolRateArgument
from sdla_xr.cdr.sweep import scalar_rate
from sdla_xr.core.diagnostics import record_choices
from sdla_xr.core.quantities import quantities
from sdla_xr.core.schema import Data
from sdla_xr.core.settings import validate
from sdla_xr.core.sweep import SweepInput, map_sweep
from sdla_xr.measure.decisions import as_symbols, is_too_long, needs_slicing
from sdla_xr.measure.inputs import as_dataset
from sdla_xr.measure.line_codes.figures import code_choices, code_layout, decode_bits
from sdla_xr.measure.pipeline import run_pipeline
from sdla_xr.measure.settings import LineCodeSettings, MeasureSettings


@quantities(symbol_rate="Bd", threshold="V")
def decode(
    received: Data | ArrayLike,
    code: str,
    *,
    inverted: bool | None = None,
    lane: int | None = None,
    symbol_rate: SymbolRateArgument = None,
    clock: ClockArgument | None = None,
    threshold: float | str | None = None,
    strict: bool = True,
) -> xr.Dataset:
    """Decode the line code of NRZ traffic, and count the words that break its rules.

    Parameters
    ----------
    received : Dataset, DataArray or array of int
        The result of `receive`, read from its `settled` symbol; bits; or a waveform in volts, which
        is sliced as `eye` does it. Only a waveform takes `symbol_rate`, `clock` and `threshold`.
        Extra dimensions are swept.
    code : {"8b10b", "64b66b", "128b130b"}
        The line code. The last is that of one lane of PCI Express, from 8 to 32 GT/s.
    inverted : bool, optional
        Whether the wires are swapped. By default they are not, unless the control words show it.
    lane : int, optional
        For "128b130b", the lane whose seed an EIEOS loads. By default the traffic shows it.
    symbol_rate : float, str, list of float or DataArray, optional
        In baud; it may be up to 1.2 % off. Several are a sweep. By default it is found from the
        edges.
    clock : str, dict, DataArray or array of float, optional
        As for `recover_clock`. By default a second-order PLL.
    threshold : float or str, optional
        In volts. By default midway between the levels that long runs settle to.
    strict : bool, default True
        Whether a single record without a clock is an `SdlaError`. Otherwise, and always in a sweep
        or a lazy result, it is a warning, and the figures are NaN with a `reason`.

    Returns
    -------
    Dataset
        With the swept dimensions. A word is 10, 66 or 130 bits:

        - `errors`: the wrong words, of so many `words`, and their `error_ratio`. NaN, with a
          warning, if the code is not found. `first_error` is the index of the first.
        - `data(word)` for 8b/10b, or else `data(word, byte)`: the descrambled bytes, or -1 where
          they are not known.
        - `control(word)`: a K character, a control block or an ordered set. `wrong(word)`: an
          error. `first_symbol(word)`: the index of its first bit.
        - `slips`: how often the alignment changes. Each is at least one error.
        - By kind: `invalid_words`, and `disparity_errors` or `header_errors`. For 128b/130b also
          `parity_errors`, which are not in `errors`.
        - `inverted`, and the `reason` for any NaN or warning.

    See Also
    --------
    bit_errors : Counts every wrong bit of a known pattern.

    Notes
    -----
    The alignment is the most likely one, and may change at a slip. 8b/10b shows every single wrong
    bit. The block codes protect only their headers and control blocks, so most wrong bits in their
    data go unseen.

    The codes follow IEEE 802.3 clauses 36 and 49 and the PCI Express base specification, as open
    implementations give them. They were not checked against the text of those standards.

    Examples
    --------
    >>> idle = "0011111010" "1001000101"  # K28.5 and D16.2
    >>> wave = sdla_xr.synthesize(1.25e9, 100e-12, pattern=idle, symbols=2000)
    >>> decoded = wave.sdla.decode("8b10b", symbol_rate=1.25e9).squeeze()
    >>> int(decoded["errors"]), [hex(byte) for byte in np.unique(decoded["data"])]
    (0, ['0x50', '0xbc'])
    """
    line_code = validate(LineCodeSettings, {"name": code, "inverted": inverted, "lane": lane})
    data = as_dataset(received)
    if not needs_slicing(data, symbol_rate, clock, threshold):
        return decode_symbols(data, line_code)
    options = {"symbol_rate": scalar_rate(symbol_rate), "clock": clock, "threshold": threshold}
    settings = validate(MeasureSettings, options | {"code": line_code})
    return run_pipeline(data, symbol_rate, settings, ["code"], strict=strict)[0]


def decode_symbols(data: Data | ArrayLike, settings: LineCodeSettings) -> xr.Dataset:
    """Decode bits, or a receiver's decisions."""
    bits = as_symbols(data)
    result = map_sweep(
        partial(decode_bits, settings=settings),
        [SweepInput("the symbols", bits, bits.dims[-1:])],
        code_layout(settings),
        max_sizes=code_layout(settings, bits.shape[-1]).sizes,
        in_blocks=is_too_long(bits),
    )
    source = data if isinstance(data, xr.Dataset) else bits
    return record_choices(result, *code_choices(result, settings), after=source)
