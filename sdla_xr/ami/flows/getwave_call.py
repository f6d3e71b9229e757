"""Passing a record through AMI_GetWave, and recognizing two known faults of models."""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from sdla_xr.ami.decision_point.clock_times import read_clock_times
from sdla_xr.ami.flows.configuration import AmiRunConfiguration
from sdla_xr.ami.flows.impulse_response import LEAD_SYMBOLS
from sdla_xr.ami.flows.init_call import InitResult
from sdla_xr.ami.flows.init_filter import InitFilter
from sdla_xr.ami.flows.stimulus import check_finite_input, first_non_finite
from sdla_xr.ami.host.instance import GetWaveReply, ModelInstance
from sdla_xr.ami.parser.parameters_out import parse_numbers
from sdla_xr.core.diagnostics import warn
from sdla_xr.core.long_rows import Row, as_row, pieces
from sdla_xr.core.progress import progress_task
from sdla_xr.core.spill import SpillArray
from sdla_xr.core.units import si

# An output is compared with a convolution over the response's length and this many symbols more,
# so that every tap has met varied data.
_COMPARED_SYMBOLS = 64
# Shares of the output's peak. Below the first, the output counts as zero. Within the second it is
# that convolution: this allows for a model in float32, and no other equalizer comes so near.
_ZERO_TOLERANCE, _CONVOLUTION_TOLERANCE = 1e-6, 1e-4
# AMI_Init equalizes if it changes the response by more than this share of its absolute area.
# Leaving out a smaller change moves the waveform by less than 1 %.
_MIN_INIT_CHANGE = 0.01


class GetWaveResult(NamedTuple):
    """What AMI_GetWave returned for a record.

    `sampling_instants` are an Rx model's clock times plus half a UI, in seconds on the record's
    time axis. `parameters_out` and `outputs`, its numbers, have an entry for each block.
    """

    wave: Row
    sampling_instants: Row
    clock_restarts_each_block: bool
    parameters_out: list[str]
    outputs: list[dict[str, float]]


def run_getwave(
    config: AmiRunConfiguration, instance: ModelInstance, x: Row, out: np.ndarray | SpillArray
) -> GetWaveResult:
    """Pass `x` through AMI_GetWave into `out`: an array as long, or an empty `SpillArray`."""
    axis, block_samples = config.axis, config.block_samples
    instants: Any = SpillArray(float) if isinstance(out, SpillArray) else [np.empty(0)]
    texts: list[str] = []
    outputs: list[dict[str, float]] = []
    restarts, parse = False, lru_cache(1)(parse_numbers)  # a settled model repeats its string
    with progress_task(f"Running {config.library.name}", config.padded_size) as advance:
        for reply in instance.getwave(x, config.padded_size, partial(check_finite_input, axis)):
            _check_finite_output(config, instance, reply)
            wave = reply.wave[: x.size - reply.start]
            if isinstance(out, SpillArray):
                out.append(wave)
            else:
                out[reply.start :][: wave.size] = wave
            if not config.is_tx:
                block_starts = reply.start + block_samples * np.arange(len(reply.clock_times))
                clock_times, restarted = read_clock_times(
                    reply.clock_times, block_starts, block_samples, config.sample_interval
                )
                # The data are sampled half a UI after each clock time (p. 208).
                instants.append(clock_times + (axis.start + config.bit_time / 2))
                restarts |= restarted
            # Parsed here, while the model works on the next slot.
            texts += [text.strip() for text in reply.parameters_out]
            outputs += map(parse, reply.parameters_out)
            advance(reply.wave.size)
    instants = np.concatenate(instants) if isinstance(instants, list) else as_row(instants)
    return GetWaveResult(as_row(out), instants, restarts, texts, outputs)


def _check_finite_output(
    config: AmiRunConfiguration, instance: ModelInstance, reply: GetWaveReply
) -> None:
    if (index := first_non_finite(reply.wave)) is not None:
        time = si(config.axis.start + (reply.start + index) * config.axis.step, "s")
        raise instance.process.error(
            f"AMI_GetWave returned a sample that is not a number, at {time}. "
            "The model may be unstable with these parameters",
            code="ami.bad_output",
        )


def convolves_with_init_output(
    config: AmiRunConfiguration, init: InitResult, x: Row, out: Row
) -> bool:
    """Return whether AMI_GetWave's `out` is just `x` convolved with all that AMI_Init returned.

    That applies the channel a second time, and delays the output by the response's leading zeros.
    """
    taps, samples_per_symbol = init.impulse_out * config.sample_interval, config.samples_per_symbol
    count = min(x.size, taps.size + _COMPARED_SYMBOLS * samples_per_symbol)
    x, out = x[:count], out[:count]
    # A quick test first: such an output begins with zeros.
    start = out[: LEAD_SYMBOLS * samples_per_symbol // 2]
    if np.abs(start).max() > _ZERO_TOLERANCE * np.abs(out).max() or not np.isfinite(taps).all():
        return False
    expected = InitFilter(taps, 0).apply(x)
    # The open-source ibisami does this, and one sample late.
    errors = (np.abs(out[delay:] - expected[: count - delay]).max() for delay in (0, 1))
    return bool(min(errors) < _CONVOLUTION_TOLERANCE * np.abs(expected).max())


def warn_if_channel_is_applied(
    config: AmiRunConfiguration, init: InitResult, x: Row, out: Row
) -> None:
    """Warn if the user has chosen an AMI_GetWave that convolves with a channel."""
    if np.count_nonzero(init.impulse_in) > 1 and convolves_with_init_output(config, init, x, out):
        warn(
            "ami.channel_applied_twice",
            f"{config.library}: AMI_GetWave convolves with all that AMI_Init returned, so the "
            "channel acts twice. Leave flow out, or give swing=1 for a unit impulse",
        )


def warn_if_unchanged(config: AmiRunConfiguration, init: InitResult, x: Row, out: Row) -> None:
    """Warn if AMI_GetWave passes `x` through, although AMI_Init equalizes."""
    change = np.abs(init.impulse_out - init.impulse_in).sum()
    init_equalizes = change > _MIN_INIT_CHANGE * np.abs(init.impulse_in).sum()
    if config.model.init_returns_impulse and init_equalizes and _is_same_signal(config, x, out):
        warn(
            "ami.getwave_unchanged",
            f"{config.library}: AMI_GetWave returns the waveform unchanged, though AMI_Init "
            "equalizes. Give flow='both' if the model works in AMI_Init with these "
            "parameters, or flow='getwave' if this is right",
        )


def _is_same_signal(config: AmiRunConfiguration, x: Row, out: Row) -> bool:
    """Return whether the two are equal, and not flat."""
    # The first block nearly always differs, which spares a pass over a long record.
    if not np.array_equal(x[: config.block_samples], out[: config.block_samples]):
        return False
    is_same = all(np.array_equal(part, out[at : at + part.size]) for at, part in pieces(x))
    return is_same and any((part != out[0]).any() for _, part in pieces(out))
