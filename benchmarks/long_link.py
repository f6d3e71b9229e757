"""The demo's link on 1e9 samples from files, with the receiver, eyes, masks and jitter.

It needs 30 GB of temporary disk. `SDLA_XR_LONG_SAMPLES` sets another length.
"""

import os
import tempfile
from pathlib import Path

import numpy as np

import sdla_xr
from benchmarks.harness import Row, run_command

DEMO = Path(__file__).parent.parent / "datasets" / "backplane"
RATE, INTERVAL = 10.3125e9, 25e-12
# 33 symbols take 128 samples, so 33 repeats of PRBS15 join without a seam.
PERIOD = 128 * 32767
MOST_MEGABYTES, MOST_TIME_FOR_TENFOLD = 2000, 13


def one_period() -> np.ndarray:
    wave = sdla_xr.synthesize(RATE, INTERVAL, symbols=34 * 32767, pattern="prbs15", rj=0.7e-12)
    return wave["v"].values.ravel()[1280 : 1280 + PERIOD].astype(np.float32) / 2


def write_link(folder: Path, leg: np.ndarray, samples: int) -> sdla_xr.Link:
    noise = np.random.default_rng(0).normal(0, 1.4e-3, 2 * PERIOD).astype(np.float32)
    for name, sign in (("a", 1), ("b", -1)):
        with (folder / f"{name}.f32").open("wb") as file:
            for k, first in enumerate(range(0, samples, PERIOD)):
                shift = (7919 * k + 10**6 * (name == "b")) % PERIOD  # so the noise does not repeat
                (sign * leg + noise[shift : shift + PERIOD])[: samples - first].tofile(file)
    link = sdla_xr.Link.from_file(DEMO / "link.toml").replace(
        acquisition={"a": folder / "a.f32", "b": folder / "b.f32", "sample_interval": INTERVAL},
        keep={"waveforms": False, "per_edge": False},
    )
    link.save(folder / "link.toml")
    return link


def check(result, short, samples: int) -> None:
    got, want = (each["measurements"].to_dataset() for each in (result, short))
    is_open = want["eye_height"] > 0
    assert is_open.sel(test_point=["tx_pins", "equalized"]).all()
    for name in ("eye_height", "eye_width", "rj", "tj"):
        np.testing.assert_allclose(got[name][is_open], want[name][is_open], rtol=0.1, err_msg=name)
    equalized = got.sel(test_point="equalized")
    assert equalized["bit_errors"] == 0 and equalized["mask_hits"] == 0
    np.testing.assert_allclose(equalized["bits"], samples * INTERVAL * RATE, rtol=0.01)


def run() -> list[Row]:
    longest, leg = int(float(os.environ.get("SDLA_XR_LONG_SAMPLES", 1e9))), one_period()
    costs = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        short = write_link(folder, leg, PERIOD).run()
        for samples in (longest // 10, longest):
            write_link(folder, leg, samples)
            costs.append(run_command(["run", "link.toml"], folder))
            check(sdla_xr.read_archive(folder / "result.nc"), short, samples)
    (tenth, _), (seconds, megabytes) = costs
    work = f"the demo's whole link on {longest:.0e} samples from files"
    return [
        Row(work, "resident memory", megabytes, MOST_MEGABYTES, "MB", True, f"{seconds:.0f} s"),
        Row(work, "a tenth of them", seconds / tenth, MOST_TIME_FOR_TENFOLD, "x the time", True),
    ]
