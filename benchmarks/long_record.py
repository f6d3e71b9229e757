"""De-embedding a record of 1e9 samples with `sdla-xr run`. Needs 8 GB of disk, on Linux."""

import tempfile
from pathlib import Path

import numpy as np

import sdla_xr
from benchmarks.harness import Row, run_command

CABLE = Path(__file__).parent.parent / "datasets" / "open_stub" / "cable_a.s2p"
LINK = f"""
acquisition = {{ a = "record.f32", sample_interval = 25e-12 }}
deembed = [{{ name = "cable", file = "{CABLE.as_posix()}" }}]
test_points = {{ pins = "cable.in" }}
"""


def run() -> list[Row]:
    piece = np.sin(2 * np.pi * np.arange(10**7) / 1000).astype(np.float32)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with (folder / "record.f32").open("wb") as file:
            for _ in range(100):
                piece.tofile(file)
        (folder / "link.toml").write_text(LINK)
        seconds, megabytes = run_command(["run", "link.toml"], folder)
        short = sdla_xr.Link.from_file(folder / "link.toml").run(
            sdla_xr.make_waveform(piece[: 10**5], 25e-12)
        )
        want = short["waveforms"]["v"].values.ravel()[:50_000]
        with sdla_xr.read_archive(folder / "result.nc", chunks={"time": 10**6}) as result:
            got = result["waveforms"]["v"].isel(time=slice(999_000_000, 999_050_000))
            np.testing.assert_allclose(got.values.ravel(), want, atol=1e-5)
    return [
        Row(
            "de-embed 1e9 samples into an archive",
            "",
            megabytes,
            2000,
            "MB",
            True,
            f"{seconds:.0f} s",
        )
    ]
