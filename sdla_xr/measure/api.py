"""The public measurements: `eye`, `jitter`, `mask_test` and `bit_errors`, and all at once."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import xarray as xr
from numpy.typing import ArrayLike

from sdla_xr.cdr.argument_types import BurstArgument, ClockArgument, SymbolRateArgument
from sdla_xr.cdr.recover_clock import recover_clock
from sdla_xr.cdr.sweep import scalar_rate
from sdla_xr.core.diagnostics import record_choices
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.quantities import quantities
from sdla_xr.core.schema import Data
from sdla_xr.core.settings import validate
from sdla_xr.core.sweep import SweepInput, map_sweep, rename_clashes
from sdla_xr.measure.argument_types import MaskArgument, ThresholdArgument
from sdla_xr.measure.bit_errors import ERROR_LAYOUT, count_bit_errors
from sdla_xr.measure.choices import data_dependent_choices
from sdla_xr.measure.decisions import as_symbols, has_decisions, is_too_long, needs_slicing
from sdla_xr.measure.eye.mask import MASK_VARIABLES, apply_mask
from sdla_xr.measure.inputs import (
    Measurement,
    as_dataset,
    input_levels,
    is_receiver_result,
)
from sdla_xr.measure.pipeline import run_pipeline
from sdla_xr.measure.settings import MeasureSettings
from sdla_xr.receiver.argument_types import PatternArgument

# The variables that `measure` copies from the eye and from the error count, and their new names.
_FROM_EYE = {
    **{name: f"eye_{name}" for name in ("height", "width", "heights", "widths", "reason")},
    **{name: f"eye_{name}" for name in ("height_at_ber", "heights_at_ber")},
    **{name: f"eye_{name}" for name in ("height_at_ber_low", "height_at_ber_high")},
    **{name: name for name in ("random_noise", "bounded_noise", "isi")},
    **{name: name for name in ("mean_levels", "amplitude", "rlm", "rise_time", "fall_time")},
    **{name: name for name in ("mask_hits", "mask_margin")},
}
_FROM_SETUP_HOLD = {
    "reason": "setup_hold_reason",
    **{name: name for name in ("setup", "hold", "setups", "holds", "strobe_time")},
}
_FROM_BURSTS = {name: f"burst_{name}" for name in ("start", "stop", "direction")}
_FROM_ERRORS = {
    "reason": "pattern_reason",
    **{
        name: name for name in ("bit_errors", "error_ratio", "bits", "slips", "pattern", "inverted")
    },
}
_FROM_CODE = {
    name: f"code_{name}"
    for name in (
        *("errors", "error_ratio", "words", "slips", "parity_errors", "inverted", "reason"),
        *("data", "control", "wrong", "first_symbol"),
    )
}


@quantities(symbol_rate="Bd", threshold="V", voltage_range="V")
def eye(
    v: Data,
    symbol_rate: SymbolRateArgument = None,
    *,
    levels: int | None = None,
    clock: ClockArgument | None = None,
    bursts: BurstArgument = None,
    threshold: ThresholdArgument = None,
    bins: tuple[int, int] | None = None,
    voltage_range: tuple[float | str, float | str] | None = None,
    accumulate: bool = True,
    merge_traces: bool | None = None,
    reference_edge: Literal["auto", "before", "after", "middle"] = "auto",
    ber: float | None = None,
    contours: Sequence[float] | None = None,
    strict: bool = True,
) -> xr.Dataset:
    """Fold a waveform, or a receiver's result, into an eye diagram and measure its opening.

    Parameters
    ----------
    v : Dataset or DataArray
        A waveform in volts, or the result of `receive`. Extra dimensions are swept.
    symbol_rate : float, str, list of float or DataArray, optional
        In baud; it may be up to 1.2 % off. Several are a sweep. By default it is that of a
        receiver's clock, or is found from the edges.
    levels : {2, 3, 4}, optional
        NRZ, PAM3 (or MLT-3) or PAM4. By default those of a receiver's result or of a source's
        symbols, or else 2.
    clock : str, dict, DataArray or array of float, optional
        As for `recover_clock`: "pll", "constant", a table of settings, a clock waveform, or
        sampling instants in seconds. By default a receiver's own clock, or else a second-order PLL
        that hides jitter below the symbol rate / 1667.
    bursts : bool, str, dict or Dataset, optional
        By default idle time is found and left out. False takes the record as continuous, "read" or
        "write" selects the bursts of a strobe, and a table has the keys that `bursts` takes.
    threshold : float, str, list of float or DataArray, optional
        In volts: that of the middle eye, or a list with one for each eye, lowest first. A DataArray
        has those along `eye`, and may be swept. By default midway between the levels.
    bins : (int, int), optional
        The rows and columns of `density`, each a multiple of 4 from 16 to 4096. By default
        (256, 128).
    voltage_range : (float, float), optional
        The ends of the voltage axis, in volts. By default each sweep point gets its own.
    accumulate : bool, default True
        Whether the records along `acquisition` add up to one eye, at the first one's thresholds.
    merge_traces : bool, optional
        Whether parts of traces that coincide to within a row are drawn once, with their count.
        Every trace still counts, and none is merged near a mask. By default they are, in a record
        of over 262,144 samples.
    reference_edge : {"auto", "before", "after", "middle"}, default "auto"
        With an explicit clock, the tick on which each edge is folded, as for `jitter`. With "auto",
        jitter common to clock and data cancels. "middle" keeps the length of each symbol.
    ber : float, optional
        An error ratio, from 1e-30 to 0.1. If given, the noise is separated from the ISI, and the
        height at this ratio and the contours are added.
    contours : list of float, optional
        The error ratios of the contours; by default 1e-3, 1e-6, 1e-9 and 1e-12. Without `ber`, the
        height is stated at 1e-12.
    strict : bool, default True
        Whether a single record without a clock is an `SdlaError`. Otherwise, and always in a sweep
        or a lazy result, it is a warning, and the figures are NaN with a `reason`.

    Returns
    -------
    Dataset
        With the swept dimensions, and lazy if the input is:

        - `density(voltage_bin, phase)`: the traces in each cell. `phase` is in UI, with the
          crossings at 0 and 1; the coordinate `voltage` is in volts.
        - `height` (V): the lowest sample of the upper level less the highest of the lower one, at
          the clock's instants. Zero or less for a closed eye.
        - `width` (s): the time around those instants in which no trace crosses the threshold.
        - `heights`, `widths` and `thresholds` along `eye`. `height` and `width` are the worst.
        - `mean_levels(level)` and `amplitude` (V), and for PAM the level mismatch ratio `rlm`.
        - `rise_time` and `fall_time` (s): from 20 % to 80 % of the mean edge's own step.
        - `symbol_rate` (Bd, as measured), `symbol_count` and `samples_per_symbol`.
        - `band_limited`: false if traces were joined by straight lines, as for ideal steps.
        - `clock_lifted`: whether the clock follows the edges of a pre-equalized copy.
        - `burst_count`, 0 for continuous data, and of those the `read_bursts`, the `write_bursts`
          and the `self_clocked_bursts`.
        - `locked`, and the `reason` for any NaN or warning.

        With `ber` or `contours`, in volts:

        - `height_at_ber`, the worst of `heights_at_ber(eye)`: the range of thresholds at which the
          error ratio for each symbol is below `target_ber`. Its 95 % interval is from
          `height_at_ber_low` to `height_at_ber_high`.
        - `random_noise` (rms), `bounded_noise` and `isi` (both peak to peak), of the worst level.
        - `contour_lower` and `contour_upper` along `contour`, `eye` and `phase`; NaN where closed.

    See Also
    --------
    jitter : The width at a stated error ratio.
    mask_test : The eye with a mask.

    Notes
    -----
    Height and width are the worst in this record, so with noise they shrink as the record grows.
    For `height_at_ber` the ISI is fitted to the symbols, and the tails of what remains are fitted
    as those of the jitter are. The contours convolve the ISI with that noise and with the jitter.

    With the mean levels V0 to V3 and Vmid = (V0 + V3) / 2, `rlm` is
    ``min(3 ES1, 3 ES2, 2 - 3 ES1, 2 - 3 ES2)``, where ``ES1 = (V1 - Vmid) / (V0 - Vmid)`` and
    ``ES2 = (V2 - Vmid) / (V3 - Vmid)``.

    Examples
    --------
    >>> wave = sdla_xr.synthesize(10e9, 12.5e-12, symbols=2000, amplitude=0.8, dcd=10e-12)
    >>> eye = wave.sdla.eye(10e9)
    >>> print(f"{eye['height'].item():.1f} V, {eye['width'].item() * 1e12:.0f} ps")
    0.8 V, 90 ps
    """
    options: dict[str, Any] = {"bins": bins, "voltage_range": voltage_range}
    options |= {
        "accumulate": accumulate,
        "merge_traces": merge_traces,
        "reference_edge": reference_edge,
        "contours": ber is not None if contours is None else contours,
    }
    options |= {} if ber is None else {"ber": ber}
    return _run(
        "eye",
        v,
        symbol_rate,
        strict,
        levels=levels,
        clock=clock,
        bursts=bursts,
        threshold=threshold,
        **options,
    )


@quantities(symbol_rate="Bd", threshold="V")
def jitter(
    v: Data,
    symbol_rate: SymbolRateArgument = None,
    *,
    levels: int | None = None,
    clock: ClockArgument | None = None,
    ber: float = 1e-12,
    bursts: BurstArgument = None,
    threshold: ThresholdArgument = None,
    pattern_length: int | None = None,
    transitions: Literal["symmetric", "all"] = "symmetric",
    rj_method: Literal["tail", "spectral"] = "tail",
    reference_edge: Literal["auto", "before", "after", "middle"] = "auto",
    strict: bool = True,
) -> xr.Dataset:
    """Measure the time interval error (TIE) of each edge, and split it into its parts.

    Parameters
    ----------
    v : Dataset or DataArray
        A waveform in volts, or the result of `receive`. Extra dimensions are swept.
    symbol_rate : float, str, list of float or DataArray, optional
        In baud; it may be up to 1.2 % off. Several are a sweep. By default it is that of a
        receiver's clock, or is found from the edges.
    levels : {2, 3, 4}, optional
        NRZ, PAM3 (or MLT-3) or PAM4. By default those of a receiver's result or of a source's
        symbols, or else 2.
    clock : str, dict, DataArray or array of float, optional
        As for `recover_clock`: "pll", "constant", a table of settings, a clock waveform, or
        sampling instants in seconds. By default a receiver's own clock, or else a second-order PLL
        that hides jitter below the symbol rate / 1667. "constant" shows all the jitter.
    ber : float, default 1e-12
        The probability, for each edge and side, at which `tj` is stated. From 1e-30 to 0.1.
    bursts : bool, str, dict or Dataset, optional
        By default idle time is found and left out. False takes the record as continuous, "read" or
        "write" selects the bursts of a strobe, and a table has the keys that `bursts` takes.
    threshold : float, str, list of float or DataArray, optional
        In volts: that of the middle eye, or a list with one for each eye, lowest first. A DataArray
        has those along `eye`, and may be swept. By default midway between the levels.
    pattern_length : int, optional
        The number of symbols after which the data repeat, or 0 if they do not. By default it is
        found from the symbols.
    transitions : {"symmetric", "all"}, default "symmetric"
        The PAM4 edges to time: those from 0 to 3 and 1 to 2 and back, or all that cross the middle.
    rj_method : {"tail", "spectral"}, default "tail"
        "tail" tests whether the jitter without DDJ and PJ is Gaussian, and if not, takes RJ and BUJ
        from its tails. "spectral" always counts all of it as RJ.
    reference_edge : {"auto", "before", "after", "middle"}, default "auto"
        With an explicit clock, each edge is timed against the tick that samples the symbol before
        it or after it, or against the middle of the two. "auto" takes the tick that leaves less
        jitter, so that jitter common to clock and data cancels.
    strict : bool, default True
        Whether a single record without a clock is an `SdlaError`. Otherwise, and always in a sweep
        or a lazy result, it is a warning, and the figures are NaN with a `reason`.

    Returns
    -------
    Dataset
        With the swept dimensions. Times are in seconds, and peak to peak unless stated:

        - `tie(edge)` at `edge_time`, less its mean, with `tie_rms` and `tie_pp`.
        - `rj`: the rms of the Gaussian part, between `rj_low` and `rj_high` with 95 % confidence.
        - `buj`: bounded uncorrelated jitter, such as that of crosstalk or a modulated tone. It is
          0 if none is found, and NaN if the edges are too few to tell.
        - `pj`: of the sum of the tones. Each is in `tone_pj(tone)`, at `tone_frequency` (Hz).
        - `dcd`: between the means of the rising and the falling edges.
        - `eoj`: even-odd jitter, between the means of the edges of even and odd symbols.
        - `ddj`: of the part that follows from the symbols, without `dcd`; also `ddj_with_dcd`.
        - `tj` at `target_ber`, between `tj_low` and `tj_high` with 95 % confidence.
        - The dual-Dirac `dj`, and the true range `dj_pp`.
        - `width_at_ber`: one UI less `tj`; for PAM4, of the worst eye.
        - `bathtub(bathtub_phase)`: the probability that an edge lies beyond a phase in UI.
          `bathtub_measured` is the share that was counted.
        - `tie_histogram(tie_bin)` at `tie_value`, and the peak amplitudes
          `tie_spectrum(spectrum_bin)` at `tie_frequency` (Hz).
        - `edge_count`, `outlier_count`, `pattern_length`, `symbol_rate` (Bd) and `threshold` (V).
        - `clock_lifted`, `locked` and `reason`, as for `eye`. With fewer than 256 edges, or a
          closed eye, the split is NaN.

    Notes
    -----
    DDJ is the mean TIE of each edge of a repeating pattern, or else a regression on the symbols
    around the edge. PJ is a least-squares fit of up to 24 tones. Glitches, and single edges far
    beyond all others, count as deterministic. If the rest passes a test for a Gaussian, RJ is its
    rms. Otherwise bounded distributions, convolved with a Gaussian, are fitted to its histogram.

    `tj` comes from the measured distribution of all deterministic jitter, convolved with that of
    the rest. The dual-Dirac model then gives ``dj = tj - 2 Q(ber) rj``, with Q(1e-12) = 7.03.

    Examples
    --------
    >>> wave = sdla_xr.synthesize(10e9, 12.5e-12, symbols=8000, rj=1e-12, dcd=4e-12, seed=1)
    >>> jitter = wave.sdla.jitter(10e9)
    >>> {name: round(jitter[name].item() * 1e12) for name in ("rj", "pj", "dcd")}
    {'rj': 1, 'pj': 0, 'dcd': 4}
    """
    options: dict[str, Any] = {
        "ber": ber,
        "pattern_length": pattern_length,
        "transitions": transitions,
    }
    options |= {"rj_method": rj_method, "reference_edge": reference_edge}
    return _run(
        "jitter",
        v,
        symbol_rate,
        strict,
        levels=levels,
        clock=clock,
        bursts=bursts,
        threshold=threshold,
        **options,
    )


@quantities(symbol_rate="Bd", threshold="V", voltage_range="V")
def mask_test(
    v: Data,
    mask: MaskArgument,
    symbol_rate: SymbolRateArgument = None,
    *,
    levels: int | None = None,
    clock: ClockArgument | None = None,
    bursts: BurstArgument = None,
    threshold: ThresholdArgument = None,
    bins: tuple[int, int] | None = None,
    voltage_range: tuple[float | str, float | str] | None = None,
    accumulate: bool = True,
    merge_traces: bool | None = None,
    reference_edge: Literal["auto", "before", "after", "middle"] = "auto",
    strict: bool = True,
) -> xr.Dataset:
    """Test an eye against a mask, and give its hits and margin.

    Parameters
    ----------
    v : Dataset or DataArray
        A waveform in volts, the result of `receive`, or the result of `eye`. An eye takes none of
        the options below but `mask`.
    mask : dict, polygon or list of polygons
        A polygon is a list of (UI, volts) corners, with the crossings at 0 and 1 UI. The keys are:

        - `width` (UI) and `height` (V): a diamond on each eye's threshold. `top` (UI) flattens it
          into a hexagon.
        - `polygons`: a list of polygons.
        - `above` and `below` (V): everything beyond these volts.
    symbol_rate : float, str, list of float or DataArray, optional
        In baud; it may be up to 1.2 % off. Several are a sweep. By default it is that of a
        receiver's clock, or is found from the edges.
    levels : {2, 3, 4}, optional
        NRZ, PAM3 (or MLT-3) or PAM4. By default those of a receiver's result or of a source's
        symbols, or else 2.
    clock : str, dict, DataArray or array of float, optional
        As for `recover_clock`: "pll", "constant", a table of settings, a clock waveform, or
        sampling instants in seconds. By default a receiver's own clock, or else a second-order PLL
        that hides jitter below the symbol rate / 1667.
    bursts : bool, str, dict or Dataset, optional
        By default idle time is found and left out. False takes the record as continuous, "read" or
        "write" selects the bursts of a strobe, and a table has the keys that `bursts` takes.
    threshold : float, str, list of float or DataArray, optional
        In volts: that of the middle eye, or a list with one for each eye, lowest first. A DataArray
        has those along `eye`, and may be swept. By default midway between the levels.
    bins : (int, int), optional
        The rows and columns of `density`, each a multiple of 4 from 16 to 4096. By default
        (512, 512).
    voltage_range : (float, float), optional
        The ends of the voltage axis, in volts. By default each sweep point gets its own.
    accumulate : bool, default True
        Whether the records along `acquisition` add up to one eye, at the first one's thresholds.
    merge_traces : bool, optional
        Whether parts of traces that coincide to within a row are drawn once, with their count.
        Every trace still counts, and none is merged near a mask. By default they are, in a record
        of over 262,144 samples.
    reference_edge : {"auto", "before", "after", "middle"}, default "auto"
        With an explicit clock, the tick on which each edge is folded, as for `jitter`. With "auto",
        jitter common to clock and data cancels. "middle" keeps the length of each symbol.
    strict : bool, default True
        Whether a single record without a clock is an `SdlaError`. Otherwise, and always in a sweep
        or a lazy result, it is a warning, and the figures are NaN with a `reason`.

    Returns
    -------
    Dataset
        All that `eye` returns, and:

        - `mask_hits`: the samples inside the mask, from the density and rounded up. NaN if
          `voltage_range` cuts traces off.
        - `passed`: whether there are no hits.
        - `mask_margin`: the share by which the mask could grow before it is hit; negative if it
          must shrink.
        - `mask_phase` (UI) and `mask_voltage` (V) along `polygon` and `vertex`: the corners.

    Notes
    -----
    For the margin, a region between the levels grows about its own centre, and one outside them
    moves towards the middle. The test is as fine as the cells of the density.

    Examples
    --------
    >>> wave = sdla_xr.synthesize(10e9, 12.5e-12, symbols=2000, amplitude=0.8)
    >>> result = wave.sdla.mask_test({"width": 0.5, "height": 0.4}, 10e9)
    >>> result["passed"].item(), result["mask_hits"].item()
    (True, 0.0)
    """
    if mask is None:
        raise SdlaError(
            "mask: give polygons, or a table with 'width' and 'height'", code="argument.missing"
        )
    v = as_dataset(v)
    options: dict[str, Any] = {"levels": levels, "clock": clock, "threshold": threshold}
    options |= {"bursts": bursts, "bins": bins, "voltage_range": voltage_range}
    options |= {"merge_traces": merge_traces}
    options |= {} if reference_edge == "auto" else {"reference_edge": reference_edge}
    if not (isinstance(v, xr.Dataset) and "density" in v):
        return _run("eye", v, symbol_rate, strict, mask=mask, accumulate=accumulate, **options)
    options |= {"symbol_rate": symbol_rate, "accumulate": None if accumulate else False}
    if given := [name for name, value in options.items() if value is not None]:
        raise SdlaError(
            f"this is already an eye, so {given[0]} cannot apply; give it to .sdla.eye()",
            code="argument.conflict",
        )
    return _with_mask(v, validate(MeasureSettings, {"mask": mask}))


@quantities(symbol_rate="Bd", threshold="V")
def bit_errors(
    received: Data | ArrayLike,
    pattern: PatternArgument | None = None,
    *,
    levels: int | None = None,
    symbol_rate: SymbolRateArgument = None,
    clock: ClockArgument | None = None,
    bursts: BurstArgument = None,
    threshold: ThresholdArgument = None,
    strict: bool = True,
) -> xr.Dataset:
    """Count the bits that differ from the pattern that was sent, at any phase and polarity.

    Parameters
    ----------
    received : Dataset, DataArray or array of int
        The result of `receive`, counted from its `settled` symbol; symbols, with 0 as the lowest
        level; or a waveform in volts, which is sliced as `eye` does it. Only a waveform takes
        `symbol_rate`, `clock` and `threshold`.
    pattern : str or array of int, optional
        A name such as "prbs13q", or one period as digits or symbols. By default PRBS7, 9, 11, 13,
        15, 23 or 31 is detected.
    levels : {2, 3, 4}, optional
        NRZ, PAM3 (or MLT-3) or PAM4. By default those of a receiver's result or of a source's
        symbols, or else 2.
        Bare symbols have as many levels as their highest needs.
    symbol_rate : float, str, list of float or DataArray, optional
        In baud; it may be up to 1.2 % off. Several are a sweep. By default it is that of a
        receiver's clock, or is found from the edges.
    clock : str, dict, DataArray or array of float, optional
        As for `recover_clock`: "pll", "constant", a table of settings, a clock waveform, or
        sampling instants in seconds. By default a receiver's own clock, or else a second-order PLL
        that hides jitter below the symbol rate / 1667.
    bursts : bool, str, dict or Dataset, optional
        By default idle time is found and left out. False takes the record as continuous, "read" or
        "write" selects the bursts of a strobe, and a table has the keys that `bursts` takes.
    threshold : float, str, list of float or DataArray, optional
        In volts: that of the middle eye, or a list with one for each eye, lowest first. A DataArray
        has those along `eye`, and may be swept. By default midway between the levels.
    strict : bool, default True
        Whether a single record without a clock is an `SdlaError`. Otherwise, and always in a sweep
        or a lazy result, it is a warning, and the figures are NaN with a `reason`.

    Returns
    -------
    Dataset
        With the swept dimensions:

        - `bit_errors`, `bits`, their `error_ratio`, and `symbol_errors`. NaN if nothing matches.
        - `first_error`: the index of the first wrong symbol.
        - `slips`: how often symbols were lost or doubled.
        - `pattern`, its name, and whether it is `inverted`: by `swapped_wires`, `inverted_bits` or
          both.
        - `pattern_offset`: the place of symbol 0 in the pattern; NaN beyond PRBS15.
        - `reason`: why a figure is NaN, or what a warning was about.

    Notes
    -----
    PAM4 is Gray coded, with two bits a symbol. Three levels are PAM3, with three bits in two
    symbols, or MLT-3. After a slip the count goes on at the new phase. Each slip is at least one
    error, and gives a warning.

    Examples
    --------
    >>> bits = sdla_xr.prbs(9, 1000).copy()
    >>> bits[[200, 700]] ^= 1
    >>> count = sdla_xr.bit_errors(bits)
    >>> count["pattern"].item(), int(count["bit_errors"]), int(count["first_error"])
    ('prbs9', 2, 200)
    """
    options: dict[str, Any] = {"pattern": pattern, "levels": levels}
    data = as_dataset(received)
    if needs_slicing(data, symbol_rate, clock, threshold):
        return _run(
            "errors",
            data,
            symbol_rate,
            strict,
            clock=clock,
            bursts=bursts,
            threshold=threshold,
            **options,
        )
    settings, symbols = validate(MeasureSettings, options), as_symbols(data)
    levels = settings.levels or input_levels(data)
    inputs = [SweepInput("the symbols", symbols, symbols.dims[-1:])]
    if isinstance(data, xr.Dataset) and "undecided" in data:
        inputs.append(SweepInput("the undecided symbols", data["undecided"], ("symbol",)))
    count = partial(count_bit_errors, levels=levels, pattern=settings.pattern)
    result = map_sweep(count, inputs, ERROR_LAYOUT, in_blocks=is_too_long(symbols))
    source = data if isinstance(data, xr.Dataset) else symbols
    return record_choices(result, *data_dependent_choices(result, settings), after=source)


def measure(
    v: Data, settings: MeasureSettings | Mapping[str, Any] | None = None, *, strict: bool = True
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the eye and all measurements of a waveform or a receiver's result, from one pass.

    The measurements are what `jitter` returns, with the figures of the eye, of its mask and of
    the error count under the names that `Limits` knows. `eye_reason`, `jitter_reason` and
    `pattern_reason` say why any is NaN. Errors are counted in a receiver's symbols, and in a bare
    waveform if the settings have a `pattern` ("auto" detects it). With a `code`, the variables of
    `decode` have "code_" in front.
    """
    settings = validate(MeasureSettings, settings or {})
    wanted: list[Measurement] = ["eye", "jitter"]
    if settings.pattern is not None and not has_decisions(v):
        wanted.append("errors")
    if settings.code and not has_decisions(v):
        wanted.append("code")
    reserved = {*_FROM_EYE.values(), *_FROM_ERRORS.values(), *MASK_VARIABLES}
    reserved |= {*_FROM_CODE.values()}
    if settings.clock_jitter:
        from sdla_xr.measure.clock_jitter.api import CLOCK_JITTER_LAYOUT

        reserved |= CLOCK_JITTER_LAYOUT.names
    diagram, figures, *others = run_pipeline(
        v, None, settings, wanted, strict=strict, reserved=reserved
    )
    diagram = _with_mask(diagram, settings)
    figures = _copy_figures(figures.rename(reason="jitter_reason"), diagram, _FROM_EYE)
    counts = dict(zip(wanted[2:], others, strict=True))
    if has_decisions(v):
        counts["errors"] = bit_errors(v, settings.pattern, levels=settings.levels)
        if settings.code:
            from sdla_xr.measure.line_codes.decode import decode_symbols

            counts["code"] = decode_symbols(v, settings.code)
    for name, count in counts.items():
        count = rename_clashes(count, set(count["reason"].dims) - set(figures["locked"].dims))
        figures = _copy_figures(figures, count, _FROM_CODE if name == "code" else _FROM_ERRORS)
    if not is_receiver_result(v):
        figures = _with_burst_figures(figures, v, settings, strict)
    if settings.clock_jitter:
        figures = _add_clock_jitter(figures, v, settings, strict)
    return diagram, figures.assign_coords(
        eye=diagram["eye"].variable, level=diagram["level"].variable
    )


def _add_clock_jitter(
    figures: xr.Dataset, v: Data, settings: MeasureSettings, strict: bool
) -> xr.Dataset:
    """Add what `clock_jitter` gives for `v`, or for the clock of its data."""
    from sdla_xr.measure.clock_jitter.api import CLOCK_JITTER_LAYOUT, measure_clock

    assert settings.clock_jitter
    if settings.clock_jitter.recovered and not is_receiver_result(v):
        options: dict[str, Any] = {"clock": settings.clock, "levels": settings.levels or 2}
        v = recover_clock(v, settings.symbol_rate, **options, strict=strict)
    clock = measure_clock(v, settings.clock_jitter, strict=strict).rename(reason="clock_reason")
    clock = rename_clashes(clock, set(clock["clock_reason"].dims) - set(figures["locked"].dims))
    names = {*CLOCK_JITTER_LAYOUT.variables, "clock_reason"} & {*map(str, clock.variables)}
    figures = _copy_figures(figures, clock, {name: name for name in sorted(names)})
    return figures.set_coords(names & {*clock.coords})


def _with_burst_figures(
    figures: xr.Dataset, v: Data, settings: MeasureSettings, strict: bool
) -> xr.Dataset:
    """Add setup and hold, and the list of the bursts, where the settings ask for them."""
    taken = set(figures.variables) - set(figures["locked"].dims)
    if settings.setup_hold:
        from sdla_xr.measure.setup_hold import measure_setup_hold

        times = rename_clashes(measure_setup_hold(v, settings, strict=strict), taken)
        figures = _copy_figures(figures, times, _FROM_SETUP_HOLD)
    if settings.setup_hold or settings.bursts.is_expected:
        from sdla_xr.measure.bursts import list_bursts

        found = list_bursts(v, settings.symbol_rate, settings, strict=strict)
        figures = _copy_figures(figures, rename_clashes(found, taken), _FROM_BURSTS)
    return figures


def _run(
    name: Measurement, v: Data, symbol_rate: SymbolRateArgument, strict: bool, **options: Any
) -> xr.Dataset:
    settings = validate(MeasureSettings, {"symbol_rate": scalar_rate(symbol_rate), **options})
    return _with_mask(run_pipeline(v, symbol_rate, settings, [name], strict=strict)[0], settings)


def _with_mask(diagram: xr.Dataset, settings: MeasureSettings) -> xr.Dataset:
    return apply_mask(diagram, settings.mask) if settings.mask else diagram


def _copy_figures(target: xr.Dataset, source: xr.Dataset, names: Mapping[str, str]) -> xr.Dataset:
    copied = {new: source[old].variable for old, new in names.items() if old in source}
    return record_choices(target.assign(copied), after=source)
