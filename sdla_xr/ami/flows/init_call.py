"""Loading a model and calling AMI_Resolve and AMI_Init, again if its response needs more rows."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from sdla_xr.ami.flows.configuration import AmiRunConfiguration, ModelSetup
from sdla_xr.ami.flows.impulse_response import TAIL_SYMBOLS, has_decayed, pad_impulse
from sdla_xr.ami.flows.init_filter import InitFilter, deconvolve
from sdla_xr.ami.flows.reserved_parameters import resolve_exists
from sdla_xr.ami.flows.stimulus import first_non_finite
from sdla_xr.ami.host.instance import InitReply, ModelInstance, start_instance
from sdla_xr.ami.host.shared_memory import SharedMemoryLayout
from sdla_xr.ami.parser.parameters_out import parse_numbers
from sdla_xr.core.diagnostics import Choice, warn
from sdla_xr.core.units import si

# A line of a model's msg that begins like "WARNING:" or "Error!".
_WARNING_LINE = re.compile(r"^\W*(warn(ing)?|error)\s*[:!].*", re.IGNORECASE | re.MULTILINE)
# Empirical. The filter reproduces a linear equalizer's pulse response far closer than this share
# of its peak. A DFE's taps behind a band-limited channel miss it by more.
_MAX_PULSE_ERROR = 0.02
# Without AMI_GetWave the shared memory is laid out for this block, whatever block_size is.
_UNUSED_BLOCK_SAMPLES = 1024


class InitResult(NamedTuple):
    """What AMI_Init was given and what it returned. `outputs` are the numbers in its string.

    The crosstalk has a row for each aggressor. `resolved` is the string from AMI_Resolve.
    """

    parameters_in: str
    impulse_in: np.ndarray
    impulse_out: np.ndarray
    parameters_out: str
    outputs: dict[str, float]
    message: str
    crosstalk_in: np.ndarray
    crosstalk_out: np.ndarray
    resolved: str


@contextmanager
def initialize_model(
    config: AmiRunConfiguration,
    impulse: np.ndarray,
    parameters_in: str,
    while_loading: Iterable[None] = (),
) -> Iterator[tuple[ModelInstance, InitResult]]:
    """Yield a new instance of the model after AMI_Init, and what that returned.

    `impulse` has a row for the through channel and for each aggressor. `while_loading` are steps of
    work that this process takes for as long as it would only wait for the child to start.
    """
    block_samples = config.block_samples if config.calls_getwave else _UNUSED_BLOCK_SAMPLES
    folder, timeout = config.model.file.parent, config.options.timeout
    for tail_symbols in TAIL_SYMBOLS:
        impulse_in = pad_impulse(impulse, config.samples_per_symbol, tail_symbols)
        layout = SharedMemoryLayout(impulse_in.size, block_samples, config.samples_per_symbol)
        with start_instance(config.library, folder, layout, timeout) as instance:
            for _ in while_loading:
                if instance.process.has_reply:
                    break
            _check_functions(config, instance)
            resolved = _call_resolve(config, instance, parameters_in)
            reply = instance.init(
                impulse_in, config.sample_interval, config.bit_time, parameters_in
            )
            if config.needs_response and not _is_complete(config, instance, impulse_in[0], reply):
                if tail_symbols != TAIL_SYMBOLS[-1]:
                    instance.close()
                    continue
                warn(
                    "ami.impulse_truncated",
                    f"{config.library}: the response from AMI_Init has not died away after "
                    f"{tail_symbols} symbols, and is cut off there",
                    symbols=tail_symbols,
                )
            if line := _WARNING_LINE.search(reply.message):
                text = line.group().strip()[:300]
                warn("ami.model_warning", f"{config.library.name} says: {text}", text=text)
            result = InitResult(
                parameters_in,
                impulse_in[0],
                reply.impulse[0],
                reply.parameters_out.strip(),
                parse_numbers(reply.parameters_out),
                reply.message.strip(),
                impulse_in[1:],
                reply.impulse[1:],
                resolved,
            )
            yield instance, result
            return


def resolve_alone(setup: ModelSetup, parameters_in: str) -> str:
    """Return the string from AMI_Resolve, out of a process that calls nothing else."""
    layout = SharedMemoryLayout(0, _UNUSED_BLOCK_SAMPLES, _UNUSED_BLOCK_SAMPLES)
    folder, timeout = setup.model.file.parent, setup.options.timeout
    with start_instance(setup.library, folder, layout, timeout) as instance:
        _check_functions(setup, instance)
        return _call_resolve(setup, instance, parameters_in)


def _call_resolve(setup: ModelSetup, instance: ModelInstance, parameters_in: str) -> str:
    return instance.resolve(setup.bit_time, parameters_in) if resolve_exists(setup.model) else ""


def _check_functions(config: ModelSetup, instance: ModelInstance) -> None:
    """Wait for the library to load, and check that it has the functions that the flow calls."""
    functions = instance.wait_until_loaded()
    if resolve_exists(config.model) and "AMI_Resolve" not in functions:
        raise instance.process.error(
            f"this library has no AMI_Resolve, though {config.model.file.name} says "
            "Resolve_Exists True; ask the vendor for matching files",
            code="ami.function_missing",
        )
    if config.calls_getwave and "AMI_GetWave" not in functions:
        cure = "; use flow='init'" if config.model.init_returns_impulse else ""
        raise instance.process.error(
            f"this library has no AMI_GetWave, though {config.model.file.name} says "
            f"GetWave_Exists True{cure}",
            code="ami.function_missing",
        )


def _is_complete(
    config: AmiRunConfiguration, instance: ModelInstance, impulse_in: np.ndarray, reply: InitReply
) -> bool:
    """Return whether the returned response ends within its rows. An unusable one is an error."""
    if first_non_finite(reply.impulse.ravel()) is not None or not reply.impulse[0].any():
        cause = "the response that AMI_Init returned is all zero, or not finite"
        raise instance.process.error(cause, reply.message, code="ami.bad_output")
    return has_decayed(impulse_in, reply.impulse[0], config.samples_per_symbol)


def extract_filter(config: AmiRunConfiguration, init: InitResult) -> tuple[InitFilter, Choice]:
    """Return the equalizer in AMI_Init's response as a filter, with a warning if it is not one."""
    equalizer = deconvolve(init.impulse_in, init.impulse_out, config.samples_per_symbol)
    if equalizer.pulse_error > _MAX_PULSE_ERROR:
        warn(
            "ami.init_not_a_filter",
            f"{config.library}: no filter turns the channel's impulse response into the one that "
            "AMI_Init returned; the nearest misses its pulse response by "
            f"{equalizer.pulse_error:.0%}. The model probably has a DFE, which only AMI_GetWave "
            "can apply to a waveform",
            pulse_error=equalizer.pulse_error,
        )
    first, last = (n * config.sample_interval for n in (equalizer.first_lag, equalizer.last_lag))
    message = f"AMI equalizer: a filter with lags from {si(first, 's')} to {si(last, 's')}"
    return equalizer, Choice("ami.init_filter", message, first_lag=first, last_lag=last)
