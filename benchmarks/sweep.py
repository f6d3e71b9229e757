"""How many cores a sweep of 20 channels with a receiver keeps busy, and what they gain."""

import time
import warnings
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

import sdla_xr
from benchmarks.harness import Row
from sdla_xr.core.parallel import on_one_core

DEMO = Path(__file__).parent.parent / "datasets" / "backplane"
# Of 2 cores.
LEAST_BUSY = 1.8


def cpu_seconds() -> float:
    used = psutil.Process().cpu_times()
    return used.user + used.system + used.children_user + used.children_system


def timed(wave: xr.Dataset | None) -> tuple[xr.DataTree, float, float]:
    """The result, the time that it took, and the cores that were busy."""
    channels = {"name": "backplane", "file": "backplane.s4p", "loss_scale": np.linspace(0.5, 1, 20)}
    link = sdla_xr.Link.from_file(DEMO / "link.toml").replace(
        embed=[channels], test_points={"far_end": "rx.in"}, keep={"modes": "diff"}
    )
    start, used = time.perf_counter(), cpu_seconds()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sdla_xr.SdlaWarning)  # the unequalized eyes are closed
        result = link.run(wave)
    seconds = time.perf_counter() - start
    return result, seconds, (cpu_seconds() - used) / seconds


def run() -> list[Row]:
    source = sdla_xr.synthesize(10.3125e9, 25e-12, symbols=260_000, pattern="prbs31", noise=2e-3)
    leg = source["v"].values.ravel()[:1_000_000] / 2
    long = sdla_xr.make_waveform(np.array([leg, -leg], "f4"), 25e-12)
    sdla_xr.Link.from_file(DEMO / "link.toml").run()  # compiles
    rows = []
    for name, wave in (("the demo", None), ("1 M samples", long)):
        with on_one_core():
            want, one_core, _ = timed(wave)
        result, seconds, busy = timed(wave)
        xr.testing.assert_allclose(result["measurements"].dataset, want["measurements"].dataset)
        assert not result["measurements"]["bit_errors"].sel(test_point="equalized").any()
        detail = f"{seconds:.1f} s; on one core {one_core:.1f} s"
        work = f"a sweep of 20 channels with a receiver, on {name}"
        rows.append(Row(work, "2 cores", busy, LEAST_BUSY, "cores busy", detail=detail))
    return rows
