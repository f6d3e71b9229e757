"""The time-domain flow for one model and one record: AMI_Init, AMI_GetWave and AMI_Close."""

import math
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np

from sdla_xr.ami.budgets import Budgets, draw_jitter, noise_source, read_budgets, warn_of_unreturned
from sdla_xr.ami.flows.channel import ChannelInput
from sdla_xr.ami.flows.configuration import AmiRunConfiguration
from sdla_xr.ami.flows.edges import move_edges, symbol_boundaries
from sdla_xr.ami.flows.getwave_call import (
    GetWaveResult,
    convolves_with_init_output,
    run_getwave,
    warn_if_channel_is_applied,
    warn_if_unchanged,
)
from sdla_xr.ami.flows.init_call import InitResult, extract_filter, initialize_model
from sdla_xr.ami.flows.init_filter import InitFilter
from sdla_xr.ami.flows.outer_levels import estimate_outer_levels
from sdla_xr.ami.flows.reserved_parameters import (
    choose_ignore_bits,
    dependent_values,
    parameter_values,
    resolve_choice,
    resolve_exists,
)
from sdla_xr.ami.flows.stimulus import check_finite_input, checked_input, scale_to_stimulus
from sdla_xr.ami.parameter import AmiParameter
from sdla_xr.ami.parameters_in import format_parameters_in
from sdla_xr.core.diagnostics import Choice
from sdla_xr.core.long_rows import Row, is_long, join_parts, map_rows, pieces
from sdla_xr.core.spill import SpillArray
from sdla_xr.core.units import si

# The doubles in a 4 kB page, and about as many as can be paged in within a millisecond.
_PAGE_SAMPLES, _SAMPLES_PAGED_AT_ONCE = 512, 2**20


@dataclass
class ModelRun:
    """What one instance of a model gave for one record.

    The first `invalid_start` and the last `invalid_end` samples of `v` are not valid. `values` are
    those of all the model's parameters. `clock_shifts` are the Rx's jitter, in seconds.
    """

    values: dict[str, Any]
    init: InitResult
    getwave: GetWaveResult | None = None
    v: Row | None = None
    stimulus: Row | None = None
    budgets: Budgets = field(default_factory=Budgets)
    clock_shifts: Row = field(default_factory=lambda: np.empty(0))
    # The samples that the filters so far take to settle.
    unsettled: int = 0
    invalid_start: int = 0
    invalid_end: int = 0
    printed: str = ""
    choices: list[Choice] = field(default_factory=list)

    def exclude_filter_ends(self, equalizer: InitFilter) -> None:
        """Mark the samples as invalid for which the filter reaches beyond the record."""
        self.unsettled += max(equalizer.last_lag, 0)
        self.invalid_start = max(self.invalid_start, self.unsettled)
        self.invalid_end += max(-equalizer.first_lag, 0)
        message = "AMI ends: the samples for which the filter has not settled are left out"
        self.choices.append(Choice("ami.filter_ends", message))


def run_time_domain(
    config: AmiRunConfiguration,
    x: Row | None,
    responses: np.ndarray,
    overrides: Mapping[str, Any],
    added: Row | None = None,
) -> ModelRun:
    """Run a new instance of the model on the record `x`.

    `responses` has a row for each column of AMI_Init's matrix. If `config.applies_channel`, `x`
    first passes one more, and `added`, such as crosstalk, joins it behind that. If `x` is None,
    AMI_GetWave is not called. That gives the shape of the result.
    """
    values = parameter_values(config, overrides)
    channel = ChannelInput(config, responses[-1], x, added) if config.applies_channel else None
    if x is None:
        choices = _choices_for_any_record(config)
    else:
        x, measured_values, choices = _prepare_input(
            config, channel.received() if channel else x, values, overrides
        )
        values |= measured_values
    parameters_in = format_parameters_in(config.model, values)
    buffer = np.empty(x.size if isinstance(x, np.ndarray) and config.calls_getwave else 0)

    page_in, matrix = _page_in(buffer), responses[: 1 + config.aggressor_count]
    with initialize_model(config, matrix, parameters_in, page_in) as (instance, init):
        run = _start_run(config, values, init, choices)
        if x is not None and config.is_tx and run.budgets.jitter:
            x = _add_tx_jitter(config, run.budgets, x)
        run.v = run.stimulus = x
        _apply_filters(config, run, channel)
        if config.calls_getwave and run.v is not None:
            out = SpillArray(float) if is_long(run.v) else buffer
            _take_getwave_output(config, run, run.v, run_getwave(config, instance, run.v, out))
        instance.close()
        run.printed = instance.process.read_printed()
    if config.budget_names and not config.is_tx and run.v is not None:
        _add_rx_budgets(config, run, run.v)
    if config.budget_names and run.v is not None:
        _check_budgets_were_returned(config, run)
    return run


def _last_outputs(run: ModelRun) -> dict[str, float]:
    """Return AMI_Init's outputs. Only noise may change from call to call; its last value holds."""
    blocks = run.getwave.outputs if run.getwave else []
    noise = {name: value for block in blocks for name, value in block.items() if "Noise" in name}
    return run.init.outputs | noise


def _check_budgets_were_returned(config: AmiRunConfiguration, run: ModelRun) -> None:
    model, names, outputs = config.model, config.budget_names, _last_outputs(run)
    warn_of_unreturned(model, names, outputs, "the result")
    if config.passes_response_on:
        from_getwave = [name for name in names if name in outputs]
        warn_of_unreturned(model, from_getwave, run.init.outputs, "the statistical eye")


def _start_run(
    config: AmiRunConfiguration, values: dict[str, Any], init: InitResult, choices: list[Choice]
) -> ModelRun:
    """Return the run with what AMI_Resolve and AMI_Init have settled."""
    if resolve_exists(config.model):
        found = dependent_values(config.model, init.resolved)
        values, choices = values | found, [*choices, resolve_choice(found)]
    ignore_bits, ignore_choices = choose_ignore_bits(config, values, init.outputs)
    run = ModelRun(values, init, unsettled=config.unsettled, choices=choices + ignore_choices)
    run.invalid_start = max(ignore_bits * config.samples_per_symbol, config.unsettled)
    if config.budget_names:
        run.budgets = read_budgets(config.model, config.side, values, init.outputs, config.bit_time)
    return run


def _apply_filters(
    config: AmiRunConfiguration, run: ModelRun, channel: ChannelInput | None
) -> None:
    """Apply the response from AMI_Init if the flow does, and note the time to settle."""
    if channel and config.applies_init:
        settling, run.v = channel.equalized(run.init, run.v)
        message = "AMI equalizer: the stimulus is convolved with the response from AMI_Init"
        run.choices.append(Choice("ami.init_convolution", message))
        run.exclude_filter_ends(settling)
    elif channel:
        run.exclude_filter_ends(channel.filter)
    elif config.applies_init:
        equalizer, choice = extract_filter(config, run.init)
        run.choices.append(choice)
        run.exclude_filter_ends(equalizer)
        run.v = None if run.v is None else equalizer.apply_to_row(run.v)


def _random_numbers(config: AmiRunConfiguration) -> np.random.Generator:
    """Return a stream that differs from model to model, and is the same at each sweep point."""
    name = f"{config.place} {config.side}"
    return np.random.default_rng([config.options.seed, zlib.crc32(name.encode())])


def _add_tx_jitter(config: AmiRunConfiguration, budgets: Budgets, x: Row) -> Row:
    """Move the edges of the stimulus (p. 235)."""
    boundaries = symbol_boundaries(checked_input(config.axis, x), config.samples_per_symbol)
    # The boundary nearest to the first sample has the clock index 0. They begin 2 UI before it.
    first = int(np.abs(boundaries[:4]).argmin())
    count, rng = boundaries.size - first, _random_numbers(config)
    shifts = chain([np.zeros(first)], draw_jitter(budgets.jitter, count, config.bit_time, rng))
    in_samples = (part / config.axis.step for part in shifts)
    return move_edges(x, boundaries, join_parts(in_samples, is_long(x)))


def _add_rx_budgets(config: AmiRunConfiguration, run: ModelRun, v: Row) -> None:
    """Add the noise to the output, and draw the jitter of the sampling instants (pp. 240-249)."""
    budgets = read_budgets(config.model, "rx", run.values, _last_outputs(run), config.bit_time)
    jitter_rng, noise_rng = _random_numbers(config).spawn(2)
    if budgets.noise or budgets.uniform_noise:
        draw = noise_source(budgets, config.samples_per_symbol, noise_rng)
        run.v = join_parts((part + draw(part.size) for _, part in pieces(v)), is_long(v))
    has_clock_times = run.getwave is not None and run.getwave.sampling_instants.size > 1
    terms = budgets.jitter
    if not (has_clock_times and config.uses_model_clock):
        terms += budgets.clock_jitter
    shifts = draw_jitter(terms, config.shift_count, config.bit_time, jitter_rng)
    run.clock_shifts = join_parts(shifts, is_long(v))


def _choices_for_any_record(config: AmiRunConfiguration) -> list[Choice]:
    """Return what `_prepare_input` will do in a lazy sweep, whose levels are not known yet."""
    if config.rescales_input:
        message = "AMI stimulus: the outer levels of each record are scaled to -0.5 and 0.5 V"
        return [Choice("ami.stimulus_levels", message)]
    if _dc_offset_parameter(config):
        return [Choice("ami.dc_offset", "AMI DC_Offset: taken off each record")]
    return []


def _dc_offset_parameter(config: AmiRunConfiguration) -> AmiParameter | None:
    parameter = None if config.is_tx else config.model.reserved("DC_Offset")
    return parameter if parameter and parameter.is_input else None


def _page_in(buffer: np.ndarray) -> Iterator[None]:
    """Touch each page of a new array, so that the later copy into it need not wait for memory."""
    for first in range(0, buffer.size, _SAMPLES_PAGED_AT_ONCE):
        buffer[first : first + _SAMPLES_PAGED_AT_ONCE : _PAGE_SAMPLES] = 0
        yield


def _prepare_input(
    config: AmiRunConfiguration,
    x: Row,
    values: Mapping[str, Any],
    overrides: Mapping[str, Any],
) -> tuple[Row, dict[str, float], list[Choice]]:
    """Scale a Tx model's stimulus, or take DC_Offset off an Rx model's input.

    Return the record, the value of DC_Offset if it was measured, and the choices made.
    """
    if config.applies_init:  # otherwise each part is checked on its way to AMI_GetWave
        x = checked_input(config.axis, x)
    if config.rescales_input:
        x, choice = scale_to_stimulus(x, *_outer_levels(config, x))
        return x, {}, [choice]
    if (parameter := _dc_offset_parameter(config)) is None:
        return x, {}, []
    if parameter.name in overrides:
        offset, measured = float(values[parameter.name] or 0), {}
    else:
        low, high = _outer_levels(config, x)
        offset = (low + high) / 2
        measured = {parameter.name: offset}
    message = f"AMI DC_Offset: {si(offset, 'V')}, taken off the waveform"
    x = map_rows(lambda part: part - offset, x)
    return x, measured, [Choice("ami.dc_offset", message, offset=offset)]


def _outer_levels(config: AmiRunConfiguration, x: Row) -> tuple[float, float]:
    low, high = estimate_outer_levels(x, config.samples_per_symbol)
    if not math.isfinite(high - low):
        check_finite_input(config.axis, x)  # raises the error that says where
    return low, high


def _take_getwave_output(
    config: AmiRunConfiguration, run: ModelRun, x: Row, getwave: GetWaveResult
) -> None:
    """Add AMI_GetWave's output for `x` to `run`. Unless the user set the flow, check it."""
    run.getwave, run.v = getwave, getwave.wave
    if getwave.clock_restarts_each_block:
        message = "AMI clock times: the model counts them from the start of each block"
        run.choices.append(Choice("ami.clock_times_per_block", message))
    if config.options.flow != "auto":
        warn_if_channel_is_applied(config, run.init, x, getwave.wave)
        return
    if not convolves_with_init_output(config, run.init, x, getwave.wave):
        if not config.applies_init:
            warn_if_unchanged(config, run.init, x, getwave.wave)
        return
    equalizer, choice = extract_filter(config, run.init)
    run.choices.append(choice)
    if equalizer.first_lag < 0:  # a causal filter starts up as AMI_GetWave itself would
        run.exclude_filter_ends(equalizer)
    message = (
        "AMI_GetWave: it applies all that AMI_Init returned, the given impulse included, so the "
        "equalizer alone is applied in its place; flow='getwave' keeps its output"
    )
    run.choices.append(Choice("ami.getwave_replaced", message))
    run.v = equalizer.apply_to_row(x)
