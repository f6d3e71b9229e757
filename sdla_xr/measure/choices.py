"""The automatic choices that a measurement records."""

from typing import Any

import numpy as np
import xarray as xr

from sdla_xr.cdr.settings import describe_clock
from sdla_xr.cdr.sweep import ClockSweep, prefilter_choice, single_value
from sdla_xr.core.diagnostics import Choice
from sdla_xr.measure.inputs import MeasurementSetup
from sdla_xr.measure.settings import MeasureSettings

# With fewer edges, bounded jitter that passes for Gaussian can make TJ read over 10 % high.
EDGES_FOR_WEAK_BUJ = 50_000


def setup_choices(
    setup: MeasurementSetup, clocks: ClockSweep, result: xr.Dataset, acquisitions: int | None
) -> list[Choice]:
    """Return the choices that led to `result`, whose eye adds up so many `acquisitions`."""
    choices = []
    if acquisitions:
        text = f"eye: {acquisitions} acquisitions add up, at the first one's thresholds"
        choices.append(Choice("eye.accumulate", text, count=acquisitions))
    if "eye" in setup.wanted and setup.merges_traces and setup.settings.merge_traces is None:
        text = "eye: where traces coincide one is drawn with their count, except near a mask"
        choices.append(Choice("eye.merge_traces", text))
    if setup.settings.levels is None and setup.levels != 2:
        text = f"levels: {setup.levels}, as in the input"
        choices.append(Choice("measure.levels_inherited", text, levels=setup.levels))
    if setup.is_trimmed:
        choices.append(
            Choice("measure.settled", "measured: from the receiver's first settled symbol")
        )
    choices += clocks.rate_choices(result)
    if setup.has_receiver_clock:
        text = "measuring clock: the receiver's, from its first settled symbol"
        choices.append(Choice("measure.clock", text, method="receiver"))
    elif setup.clock.method == "pll":
        text = (
            f"measuring clock: {describe_clock(setup.clock, single_value(result['symbol_rate']))}"
        )
        choices.append(Choice("measure.clock", text, method=setup.clock.method))
    if clocks.auto_delay:
        text = "measuring clock: delayed to lie midway between the data's edges"
        choices.append(Choice("measure.clock_delay", text))
    is_timed = setup.has_forwarded_clock and {"eye", "jitter"} & {*setup.wanted}
    if is_timed and setup.settings.reference_edge == "auto":
        text = "edges: against the clock's tick before each or after it, whichever gives less TIE"
        choices.append(Choice("jitter.reference_edge", text))
    if setup.settings.threshold is None:
        choices.append(Choice("measure.threshold", "threshold: midway between the levels"))
    return choices


def data_dependent_choices(result: xr.Dataset, settings: MeasureSettings) -> list[Choice]:
    """Return the choices that follow from the data, for a result or for any selection from it."""
    choices = []
    if "clock_lifted" in result and any(_distinct(result["clock_lifted"])):
        choice = prefilter_choice()
        choices.append(choice.reworded(f"measuring {choice.message}"))
    if "burst_count" in result:
        choices += _burst_choices(result)
    if "pattern_length" in result and settings.pattern_length is None:
        choices += _pattern_length_choices(result)
    if "buj" in result and settings.rj_method == "tail":
        choices += _tail_choices(result)
    is_detected = "pattern" in result and settings.pattern in (None, "auto")
    if is_detected and (names := [name for name in _distinct(result["pattern"]) if name]):
        text = f"pattern: {' or '.join(names)}, detected"
        choices.append(Choice("measure.pattern", text, patterns=names))
    return choices


def _burst_choices(result: xr.Dataset) -> list[Choice]:
    reads, writes, own, total = (
        any(_distinct(result[name]))
        for name in ("read_bursts", "write_bursts", "self_clocked_bursts", "burst_count")
    )
    choices = []
    if total:
        text = "bursts: idle time, preamble and postamble are left out; .sdla.bursts() lists them"
        choices.append(Choice("measure.bursts", text))
    if reads and writes:
        text = "bursts: reads and writes together, each with its own strobe delay"
        choices.append(Choice("measure.burst_directions", text))
    if own:
        choices.append(Choice("measure.burst_clocks", "bursts: each has a clock of its own"))
    return choices


def _pattern_length_choices(result: xr.Dataset) -> list[Choice]:
    if result["pattern_length"].chunks is not None:
        return [Choice("jitter.pattern", "jitter pattern: its length is found from the symbols")]
    split_only = result["pattern_length"].where(result["tj"].notnull(), -1)
    lengths = [length for length in _distinct(split_only) if length >= 0]
    kinds = " or ".join(f"repeats every {n} symbols" if n else "arbitrary data" for n in lengths)
    return [Choice("jitter.pattern", f"jitter pattern: {kinds}", lengths=lengths)] if kinds else []


def _tail_choices(result: xr.Dataset) -> list[Choice]:
    if result["buj"].chunks is not None:
        return [Choice("jitter.tails", "RJ: from the tails, wherever a test rejects one Gaussian")]
    is_split, has_buj = result["tj"].notnull(), result["buj"] > 0
    is_few = result["edge_count"] < EDGES_FOR_WEAK_BUJ
    cases = {
        "bounded": (has_buj, "from the tails, as one Gaussian is rejected"),
        "gaussian": (is_split & ~has_buj & ~is_few, "no bounded part is found in it"),
        "few_edges": (is_split & ~has_buj & is_few, "too few edges to tell it from weak BUJ"),
    }
    found = {name: text for name, (applies, text) in cases.items() if applies.any()}
    text = f"RJ: {'; or '.join(found.values())}"
    return [Choice("jitter.tails", text, outcomes=list(found))] if found else []


def _distinct(values: xr.DataArray) -> list[Any]:
    """Return each value once; none while they are lazy."""
    return np.unique(values.values).tolist() if values.chunks is None else []
