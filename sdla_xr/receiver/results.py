"""The labelled results of `receive` and `ctle`: their variables, values and coordinates."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.cdr.idle_free_clock import BURST_COUNT
from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.core.sweep import (
    PointResult,
    ResultLayout,
    ResultVariable,
    SweepInput,
    distinct_warnings,
    map_sweep,
)
from sdla_xr.receiver.bursts import count_bursts
from sdla_xr.receiver.chain import ReceiverChain
from sdla_xr.receiver.ctle_response import CtleGains
from sdla_xr.receiver.ffe_dfe.lms import split_parameters
from sdla_xr.receiver.input_noise import input_noise
from sdla_xr.receiver.point import ReceivedPoint
from sdla_xr.receiver.record import RecordSource

# Enough for a plot, and the same for every record so that sweeps line up.
HISTORY_POINTS = 200
RESPONSE_POINTS = 257
# The CTLE's response is reported up to twice the symbol rate, or to half the sample rate.
RESPONSE_SPAN_IN_RATES = 2
# A null is reported as -300 dB, not as minus infinity.
MIN_REPORTED_GAIN = 1e-15


def receiver_variables(chain: ReceiverChain) -> dict[str, ResultVariable]:
    """Return the variables of the result of `receive`."""
    variables = {
        "v": ResultVariable(("time",), chain.dtype, units="V"),
        "symbols": ResultVariable(("symbol",), np.int8, -1),
        "samples": ResultVariable(("symbol",), units="V"),
        **chain.clock_sweep.variables(),
        "settled": ResultVariable((), np.int64, -1),
        "snr": ResultVariable(units="dB"),
        "error_propagation": ResultVariable(units="dB"),
        "symbol_error_ratio": ResultVariable(),
        "phase": ResultVariable(units="UI"),
        "clock_from_slicer": ResultVariable((), bool, False),
        "burst_count": BURST_COUNT,
        "slicer_levels": ResultVariable(("level",), units="V"),
        **ctle_variables(chain),
    }
    for name, stage, units in (("ffe", chain.settings.ffe, None), ("dfe", chain.settings.dfe, "V")):
        if stage:
            variables[f"{name}_taps"] = ResultVariable((f"{name}_tap",), units=units)
            variables[f"{name}_history"] = ResultVariable(("update", f"{name}_tap"), units=units)
            variables["history_time"] = ResultVariable(("update",), units="s")
    if chain.settings.ffe:
        variables["ffe_main_tap"] = ResultVariable(units="UI")
    return variables


def receiver_values(chain: ReceiverChain, point: ReceivedPoint) -> PointResult:
    """Return the values of `receiver_variables` for one record, but for those of the CTLE."""
    (trained, problem, *_), (clock, lock, history, times, output_mean) = (
        point.head.received,
        point.result,
    )
    ffe, dfe, level, offset = split_parameters(history, chain.ffe.count)
    main = trained.solution.main
    blocks = np.rint(np.linspace(0, len(history) - 1, HISTORY_POINTS)).astype(int)
    return {
        **chain.clock_sweep.point_result(clock),
        "warning": distinct_warnings(clock.warning, lock.warnings),
        **point.outputs.values(),
        "settled": lock.settled,
        "snr": 10 * np.log10(lock.snr),
        "error_propagation": 10 * np.log10(lock.propagation),
        "symbol_error_ratio": lock.error_ratio,
        "phase": trained.solution.phase,
        "clock_from_slicer": trained.slicer_clock is not None,
        "burst_count": count_bursts(problem.idle),
        "slicer_levels": output_mean + offset[-1] + level[-1] * problem.amplitudes,
        "ffe_taps": ffe[-1],
        "ffe_main_tap": 0.0 if main is None else chain.ffe.delays[main],
        "dfe_taps": dfe[-1],
        "ffe_history": ffe[blocks],
        "dfe_history": dfe[blocks],
        "history_time": times[blocks],
    }


def response_frequencies(chain: ReceiverChain) -> np.ndarray:
    """Return the frequencies at which the CTLE's response is reported, in Hz."""
    nyquist = 0.5 / chain.axis.step
    fraction = min(1, 2 * RESPONSE_SPAN_IN_RATES * chain.slowest_rate * chain.axis.step)
    return np.linspace(0, nyquist, RESPONSE_POINTS) * fraction


def ctle_variables(chain: ReceiverChain) -> dict[str, ResultVariable]:
    """Return the variables that describe the CTLE, if there is one."""
    if chain.ctle is None:
        return {}
    variables = {
        "ctle_gain_db": ResultVariable(("frequency",), units="dB"),
        "ctle_phase_deg": ResultVariable(("frequency",), units="degree"),
    }
    if chain.ctle.preset or chain.ctle.settings.poles is not None:
        variables["ctle_dc_gain_db"] = ResultVariable(units="dB")
    if chain.ctle.needs_rate:
        variables["ctle_low_gain_db"] = ResultVariable(units="dB")
    return variables


def ctle_values(chain: ReceiverChain, gains: CtleGains | None, symbol_rate: float) -> PointResult:
    """Return the values of `ctle_variables` for one pair of gains."""
    if chain.ctle is None or gains is None:
        return {}
    response = chain.ctle.response(gains, symbol_rate)(response_frequencies(chain))
    return {
        "ctle_dc_gain_db": gains[0],
        "ctle_low_gain_db": gains[1],
        "ctle_gain_db": 20 * np.log10(np.maximum(np.abs(response), MIN_REPORTED_GAIN)),
        "ctle_phase_deg": np.degrees(np.unwrap(np.angle(response))),
    }


def sweep_chain(
    chain: ReceiverChain,
    kernel: Callable[[RecordSource], PointResult],
    variables: dict[str, ResultVariable],
    strict: bool,
    noise: xr.DataArray | None,
) -> xr.Dataset:
    """Run `kernel`, which may raise `NoLockError`, at each sweep point, and label the result."""
    settings, inputs = chain.settings, chain.clock_sweep.inputs
    if noise is not None:
        inputs = [*inputs, SweepInput("noise", noise)]
    # The noise's band, as a share of the record's.
    share = 2 * settings.noise_bandwidth * chain.axis.step if settings.noise_bandwidth else 1.0

    def run_point(*rows: Any) -> PointResult:
        source = chain.clock_sweep.source(*(rows if noise is None else rows[:-1]))
        if noise is not None:
            source.noise = partial(input_noise, float(rows[-1]), share, settings.seed)
        try:
            return kernel(source)
        except NoLockError as error:
            return error.point_result()

    in_blocks = chain.clock_sweep.is_too_long_to_load
    ffe, used = chain.ffe, ResultLayout(variables).dims
    coords: dict[str, Any] = {
        "frequency": ("frequency", response_frequencies(chain), {"units": "Hz"}),
        "ffe_tap": ("ffe_tap", ffe.delays),
        "dfe_tap": ("dfe_tap", np.arange(1, chain.dfe.count + 1)),
        "level": ("level", np.arange(chain.settings.levels)),
    }
    coords = {dim: coord for dim, coord in coords.items() if dim in used}
    sizes = {dim: coord[1].size for dim, coord in coords.items()}
    sizes |= {"time": chain.kept.stop - chain.kept.start, "update": HISTORY_POINTS}
    result = map_sweep(
        run_point,
        inputs,
        ResultLayout(variables, sizes),
        max_sizes=chain.clock_sweep.max_sizes,
        strict=strict,
        parallel=not in_blocks,
        in_blocks=in_blocks,
    )
    return result.assign_coords(coords).assign_coords(_time_coords(chain.wave, chain.kept))


def _time_coords(wave: xr.DataArray, kept: slice) -> xr.Coordinates:
    others = [name for name, coord in wave.coords.items() if coord.dims != ("time",)]
    axis = wave.drop_vars(others).coords.to_dataset()
    return (axis if kept == slice(0, wave.sizes["time"]) else axis.isel(time=kept)).coords
