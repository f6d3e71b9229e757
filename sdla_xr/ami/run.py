"""`run_ami`: running an IBIS-AMI model on labelled waveforms."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import xarray as xr
from numpy.typing import ArrayLike

from sdla_xr.ami.flows import stimulus
from sdla_xr.ami.flows.capture_response import estimate_response
from sdla_xr.ami.flows.impulse_response import check_impulse
from sdla_xr.ami.host.instance import start_process_early
from sdla_xr.ami.kit import SIDES, read_ami
from sdla_xr.ami.model import AmiModel
from sdla_xr.ami.prepared import InitInput, PreparedModel, check_timing, prepare_model
from sdla_xr.ami.responses import unit_impulse
from sdla_xr.ami.settings import AmiOptions
from sdla_xr.cdr.argument_types import ClockArgument
from sdla_xr.core.diagnostics import Choice, record_choices
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.quantities import quantities
from sdla_xr.core.schema import Data
from sdla_xr.core.settings import validate
from sdla_xr.core.time_axis import time_axis
from sdla_xr.core.units import si
from sdla_xr.core.validation import check_option
from sdla_xr.io.files import PathLike


@quantities(symbol_rate="Bd", swing="V", timeout="s")
def run_ami(
    v: Data | ArrayLike,
    model: AmiModel | PathLike,
    symbol_rate: float | str,
    *,
    library: PathLike | None = None,
    parameters: Mapping[Any, Any] | None = None,
    corner: Literal["typ", "slow", "fast"] = "typ",
    side: Literal["tx", "rx"] | None = None,
    levels: int | None = None,
    impulse: Data | None = None,
    swing: float | str | None = None,
    crosstalk: Sequence[Data] = (),
    flow: Literal["auto", "getwave", "init", "both"] = "auto",
    clock: ClockArgument | Literal[False] | None = None,
    rescale: bool = True,
    samples_per_symbol: int | None = None,
    block_size: int = 1024,
    ignore_bits: int | None = None,
    loop: bool = False,
    budgets: bool = True,
    seed: int = 0,
    timeout: float | str = 60.0,
) -> xr.Dataset:
    """Run an IBIS-AMI Tx or Rx model on a waveform.

    This runs the model's native code with your rights. It gets a process of its own, which
    protects your session from a crash but is not a sandbox.

    Parameters
    ----------
    v : Dataset, DataArray or array of int
        The waveform, in volts along `time`. Other dimensions are a sweep. A Tx model also takes
        symbols, where 0 is the lowest level.
    model : AmiModel, str or path
        An `.ami` or `.ibs` file, or a model from `read_ami`.
    symbol_rate : float or str
        The nominal rate, in baud.
    library : str or path, optional
        The `.so`, `.dll` or `.dylib` file. By default, the one that `read_ami` finds.
    parameters : dict, optional
        Overrides of the model's defaults, nested as in its file or by dotted name. A list or a
        DataArray of values is a sweep.
    corner : {"typ", "slow", "fast"}
        Which value each parameter with the format Corner takes.
    side : {"tx", "rx"}, optional
        By default, what the model's files or else its name say; otherwise Tx for symbols and Rx
        for a waveform.
    levels : {2, 4}, optional
        NRZ or PAM4. By default 4 if the input's symbols show it, or else the model's Modulation,
        or else 2.
    impulse : DataArray or Dataset, optional
        The impulse response for AMI_Init, in 1/s along `time`: from a stimulus of -0.5 and 0.5 V
        to the Rx. It is not applied to the waveform. By default, an Rx model gets the one that the
        waveform and its own symbols show, and a Tx model a unit impulse.
    swing : float or str, optional
        The source's volts peak to peak. It scales `impulse`, or a unit impulse in place of the
        estimate.
    crosstalk : list of DataArray, optional
        The aggressors' impulse responses, on the time scale of `impulse`. AMI_Init gets the
        strongest, up to its Max_Init_Aggressors.
    flow : {"auto", "getwave", "init", "both"}
        Which call equalizes. "auto" takes AMI_GetWave if the model has it, and else AMI_Init;
        or both, for a model of version 5.0 that does not set Use_Init_Output to False.
    clock : str, dict, DataArray, Dataset, array of float or False, optional
        Any clock that `recover_clock` takes, or False for none. By default, an Rx model's own clock
        times, or a PLL if it returns none. A Tx model gets no clock by default.
    rescale : bool, default True
        Move the outer levels of a Tx model's input to the -0.5 and 0.5 V that it expects.
    samples_per_symbol : int, optional
        The waveform is resampled to this. By default, the model's Samples_Per_Bit; or the
        waveform's own, if that is a whole number from 8 up; or else 32, 64 or 128.
    block_size : int, default 1024
        The symbols in each call to AMI_GetWave.
    ignore_bits : int, optional
        The symbols to leave out at the start. By default, the model's Ignore_Bits if
        AMI_GetWave is called.
    loop : bool, default False
        Send repeats of the waveform for those symbols, so that all of it is left to measure.
    budgets : bool, default True
        Apply the jitter, noise and sensitivity that the model declares.
    seed : int, default 0
        For that jitter and noise. All sweep points share their random numbers.
    timeout : float or str, default 60.0
        The seconds to wait for each call into the model.

    Returns
    -------
    Dataset
        With the sweep's dimensions:

        - `v` (time): the output in volts, on the input's time scale. The model's own latency is
          left in.
        - `history` (block, parameter) and `init_output` (parameter): the numbers that each call to
          AMI_GetWave, and AMI_Init, returned. `block_end` is each block's end in seconds.
        - `history_text`, `init_text`, `message` and `printed`: the model's own text.
        - `parameters_in`, `impulse_in` (lag) and `impulse_out` (lag): what AMI_Init was given, and
          the response that it returned, in 1/s. `crosstalk_in` and `crosstalk_out` (aggressor,
          lag) are the same for any aggressors.
        - `symbol_rate` in baud, which is measured if there is a clock.

        With a clock, as from `receive`:

        - `clock`, `samples` and `symbols` (symbol): the sampling instants in seconds, the volts
          there, and the decisions.
        - `thresholds` (eye) and `slicer_levels` (level), in volts.
        - `settled`: the first symbol after the model's start-up.
        - `locked`, `reason`, and `model_clock`: whether the clock is the model's own.
        - If the model declares them: `sensitivity` in volts, with `undecided` (symbol) for the
          samples within it of a threshold; and `eye_thresholds` (eye), which `eye` then uses.

    See Also
    --------
    read_ami : List a model's parameters without running it.
    receive : The built-in receiver.

    Notes
    -----
    The calls are those of the IBIS specification, version 7.0: AMI_Resolve, AMI_Init, AMI_GetWave
    block by block, and AMI_Close, with a new instance for each sweep point. The output is
    sampled half a unit interval after each of the model's clock times.

    If AMI_Init equalizes, the filter ``E = R conj(G) / (|G|^2 + floor^2)`` is applied, where G and
    R are the spectra of the given and the returned response. So the channel, which the waveform
    holds already, is not applied twice. Only a `Link` applies the kit's analog model.

    A dask record of more than 2**24 samples passes through the model at once, a part at a time,
    in bounded memory. `v` and the values for each symbol are then dask arrays that read from
    temporary files.

    A Tx's jitter moves the edges of its input. An Rx's noise is added to its output, and its
    jitter moves the sampling instants.

    Examples
    --------
    These need a vendor's model.

    >>> v = sdla_xr.synthesize(10e9, symbols=5000)
    >>> result = v.sdla.run_ami("rx.ibs", 10e9, parameters={"boost": [3, 6]})  # doctest: +SKIP
    >>> result.sdla.eye()["height"]  # doctest: +SKIP
    >>> sent = sdla_xr.run_ami(sdla_xr.prbs(7, 5000), "tx.ibs", 10e9)  # doctest: +SKIP
    """
    arguments = {
        "library": library,
        "corner": corner,
        "flow": flow,
        "rescale": rescale,
        "samples_per_symbol": samples_per_symbol,
        "block_size": block_size,
        "ignore_bits": ignore_bits,
        "loop": loop,
        "swing": swing,
        "budgets": budgets,
        "seed": seed,
        "timeout": timeout,
    }
    options = validate(AmiOptions, arguments)
    bit_time = 1 / check_timing(symbol_rate, None if clock is False else clock)
    if side is not None:
        check_option("side", side, SIDES)
    if not isinstance(model, AmiModel):
        model = read_ami(model, side=side)

    choices = []
    if levels is None and stimulus.has_pam4_symbols(v):
        levels = 4
        choices.append(Choice("ami.levels", "levels: 4, as the symbols show", levels=4))
    given_symbols = stimulus.is_symbols(v)
    prepared = prepare_model(
        model, options, parameters, bit_time, side=side, levels=levels, given_symbols=given_symbols
    )
    if model.ibis_file:
        message = "AMI analog model: not applied to a waveform; a Link applies it"
        choices.append(Choice("ami.analog_model", message, source="none"))
    rescales = prepared.setup.is_tx and options.rescale and not given_symbols
    with start_process_early(prepared.setup.library, model.file.parent):
        wave = prepared.model_input(v)
        given = _init_input(prepared, wave, impulse, crosstalk)
        output = prepared.run(prepared.with_training(wave), given, clock=clock, rescales=rescales)
    return record_choices(output.result, *choices)


def _init_input(
    prepared: PreparedModel, wave: xr.DataArray, impulse: Data | None, crosstalk: Sequence[Data]
) -> InitInput:
    """Return the user's responses, or else the one that the waveform shows, or a unit impulse."""
    setup, step = prepared.setup, time_axis(wave).step
    if not isinstance(crosstalk, list | tuple):
        cause = "crosstalk must be a list, with an impulse response for each aggressor"
        raise SdlaError(cause, code="argument.type")
    aggressors = [check_impulse(one, step, is_crosstalk=True) for one in crosstalk]
    swing, choices = setup.options.swing, []
    if impulse is not None:
        through, description = check_impulse(impulse, step), "the channel's impulse response"
        # The result's lags count from the first sample of this response.
        start = time_axis(through).start
        through, *aggressors = (
            h.assign_coords(time=h["time"].values - start) for h in (through, *aggressors)
        )
    elif setup.is_tx or swing:
        through, description = unit_impulse(step), "a unit impulse, as no channel is given"
    else:
        through, choice = estimate_response(wave, round(setup.bit_time / step), setup.levels)
        choices, description = [choice], "the response that the waveform shows"
    if swing:
        through, description = swing * through, f"{description}, from a {si(swing, 'V')} source"
    message = f"AMI_Init input: {description}"
    choices.append(Choice("ami.init_input", message, has_channel=impulse is not None))
    return InitInput(through, dict(enumerate(aggressors)), choices=choices)
