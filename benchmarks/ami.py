"""An IBIS-AMI run, child process and all, beside a bare ctypes loop over the same library."""

import ctypes
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

import sdla_xr
from benchmarks.harness import Row, best_in_turns, peak_megabytes
from sdla_xr.ami.model import AmiModel
from sdla_xr.ami.run import run_ami
from sdla_xr.core.time_axis import TimeAxis

MODELS = Path(__file__).parents[1] / "tests" / "ami" / "models"
RATE, SAMPLES, SYMBOLS, BLOCK = 10e9, 32, 1_000_000, 1024


def directly(model: AmiModel, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least that keeps the input and returns the output and the clock times."""
    library = ctypes.CDLL(str(model.library))
    pointer, long, double = ctypes.c_void_p, ctypes.c_long, ctypes.c_double
    library.AMI_Init.argtypes = [pointer, long, long, double, double, *[pointer] * 4]
    library.AMI_GetWave.argtypes = [pointer, long, pointer, pointer, pointer]
    handle, out, message = pointer(), pointer(), pointer()
    impulse = np.zeros(128 * SAMPLES)
    impulse[0] = RATE * SAMPLES
    times = 1 / RATE / SAMPLES, 1 / RATE
    texts = model.parameter_string().encode(), *map(ctypes.byref, (out, handle, message))
    library.AMI_Init(impulse.ctypes.data, impulse.size, 0, *times, *texts)
    wave, clocks, found = x.copy(), np.full(2 * BLOCK, -1.0), []
    for first in range(0, wave.size, BLOCK * SAMPLES):
        block = wave[first : first + BLOCK * SAMPLES]
        arrays = block.ctypes.data, block.size, clocks.ctypes.data
        library.AMI_GetWave(*arrays, ctypes.byref(out), handle)
        found.append(clocks[: np.argmax(clocks == -1)].copy())
    library.AMI_Close(handle)
    return wave, np.concatenate(found)


def _streaming_row(v: xr.DataArray, model: AmiModel, expected: xr.Dataset) -> Row:
    """A lazy record and one that is twice as long must need the same memory."""
    results, peaks = [], []
    for repeats in (1, 2):
        samples = da.tile(da.from_array(v.values, 2**21, name=False), repeats)
        axis = TimeAxis(0.0, 1 / RATE / SAMPLES, samples.size)
        lazy = xr.DataArray(samples, axis.coords(), "time")
        run = partial(run_ami, lazy, model, RATE, block_size=BLOCK, ignore_bits=0)
        peaks.append(peak_megabytes(lambda run=run: results.append(run())))
    for name in ("v", "clock", "symbols"):
        assert results[0][name].chunks and np.array_equal(results[0][name], expected[name])
    work, detail = "IBIS-AMI Rx on a lazy record twice as long", f"{peaks[1]:.0f} MB"
    return Row(work, "itself", peaks[1] / peaks[0], 1.5, "x the memory", True, detail)


def run() -> list[Row]:
    levels = np.repeat(sdla_xr.prbs(31, SYMBOLS) - 0.5, SAMPLES)
    v = sdla_xr.make_waveform(levels, 1 / RATE / SAMPLES)["v"].squeeze()
    rows = []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for name, kind in (("rx_dfe", "Rx CTLE, DFE and clock"), ("tx_ffe", "Tx FFE")):
            build = ["gcc", "-shared", "-fPIC", "-O2", MODELS / f"{name}.c", "-lm"]
            subprocess.run([*build, "-o", Path(folder, f"{name}.so")], check=True)
            model = sdla_xr.read_ami(shutil.copy(MODELS / f"{name}.ami", folder))
            ours = partial(run_ami, v, model, RATE, block_size=BLOCK, ignore_bits=0)
            peer = partial(directly, model, levels)
            (our_time, result), (peer_time, (wave, clock_times)) = best_in_turns(ours, peer, 7, 1)
            assert np.array_equal(result["v"], wave)
            if clock_times.size:
                np.testing.assert_allclose(result["clock"], clock_times + 0.5 / RATE, rtol=1e-12)
            rows.append(
                Row(
                    f"IBIS-AMI {kind}, {v.size / 1e6:.0f} M samples",
                    "the same library, called directly",
                    our_time / peer_time,
                    1.3,
                    unit="x as long",
                    at_most=True,
                    detail=f"{our_time * 1e3:.0f} ms, directly {peer_time * 1e3:.0f} ms",
                )
            )
            if clock_times.size:
                rows.append(_streaming_row(v, model, result))
    return rows
