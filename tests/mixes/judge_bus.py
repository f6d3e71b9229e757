"""Measure a random bus through the public API, and hold each figure to its stated error.

`python -m tests.mixes.judge_bus COUNT [FIRST_SEED]` prints the shares of the verdicts.
"""

import sys

import numpy as np
import xarray as xr

from tests.mixes import truth
from tests.mixes.__main__ import main
from tests.mixes.bus import draw_bus, send, true_figures, true_setup_hold
from tests.mixes.judge import Check, heard


def records(bus, sent):
    time = {"time": (sent.times - sent.times[0]) / bus.rate}
    return (
        xr.DataArray(line.whole(sent.times) + offset, time, "time", name="v")
        for line, offset in ((sent.data, bus.offset), (sent.strobe, 0))
    )


def eye_checks(bus, sent, dq, options):
    result, said = heard(dq.sdla.eye, **options)
    reads = np.count_nonzero(sent.is_read[sent.is_first])
    # A burst whose data never change shows no direction, and is left out if there are both.
    changes = (sent.bits != np.roll(sent.bits, 1)) & ~sent.is_first
    is_still = np.add.reduceat(changes, np.flatnonzero(sent.is_first)) == 0
    is_still &= 0 < reads < bus.burst_count
    lengths = np.diff(np.flatnonzero(sent.is_first), append=sent.bits.size)
    counts = {"burst_count": bus.burst_count, "read_bursts": reads, "symbol_count": sent.bits.size}
    for name, count in counts.items():
        missing = lengths[is_still].sum() if name == "symbol_count" else is_still.sum()
        yield Check(name, float(result[name]), [count - missing, count], 0.1, **said)
    if not result.locked:
        return
    threshold = float(result.thresholds[0]) - bus.offset
    yield Check("threshold", threshold, 0, 0.015 * bus.swing, **said)
    true = true_figures(bus, sent, threshold)
    yield Check("height", float(result.height), true["height"], 0.02 * bus.swing, **said)
    yield Check("width", float(result.width) * bus.rate, true["width"], 0.02, **said)


def jitter_checks(bus, sent, dq, options):
    result, said = heard(dq.sdla.jitter, ber=truth.BER, **options)
    true = true_figures(bus, sent, np.nan_to_num(float(result.threshold) - bus.offset))

    def check(name, error, *interval):
        value, *ends = (abs(float(result[key])) * bus.rate for key in (name, *interval))
        return Check(name, value, true[name], error, tuple(ends), **said)

    standard_error = true["rj"] / np.sqrt(true["edge_count"])
    yield check("tie_rms", 0.03 * true["tie_rms"] + 0.001)
    yield check("tie_pp", 0.03 * min(true["tie_pp"]) + 0.005)
    # These three have the errors that the links have.
    yield check("rj", 0.1 * true["rj"] + 0.001, "rj_low", "rj_high")
    yield check("dcd", 0.05 * max(true["dcd"]) + 0.005 + 8 * standard_error)
    yield check("tj", 0.08 * true["tj"], "tj_low", "tj_high")


def setup_hold_checks(bus, sent, dq, clock):
    for of_reads in np.unique(sent.is_read).tolist():
        options = {"bursts": "read" if of_reads else None, "band": bus.band * bus.swing}
        result, said = heard(dq.sdla.setup_hold, strobe=clock, **options)
        threshold = np.nan_to_num(float(result.threshold) - bus.offset)
        yield Check("setup_threshold", threshold, 0, 0.015 * bus.swing, **said)
        true = true_setup_hold(bus, sent, threshold, of_reads)
        for name, time in zip(("setup", "hold"), true, strict=True):
            yield Check(name, float(result[name]) * bus.rate, time, 0.01, **said)


def bus_checks(bus):
    """Every figure of one bus. Times are judged at the threshold that was chosen, as is that."""
    sent = send(bus)
    dq, dqs = records(bus, sent)
    rate = bus.rate if bus.rate_is_stated else None
    clock = {"source": dqs, "edge": "both"}
    clock |= {"threshold": 0} if bus.strobe_threshold_is_stated else {}
    options = {"symbol_rate": rate, "clock": clock}
    return [
        *eye_checks(bus, sent, dq, options),
        *jitter_checks(bus, sent, dq, options),
        *setup_hold_checks(bus, sent, dq, clock),
    ]


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]), checks_of=lambda seed: bus_checks(draw_bus(seed)))
