"""How long the package takes to import, and the command line to answer and to run the demo."""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import xarray as xr

import sdla_xr
from benchmarks.harness import Row, best_in_turns, best_time

DEMO = Path(__file__).parents[1] / "datasets" / "backplane" / "link.toml"
PROGRAM = shutil.which("sdla-xr", path=str(Path(sys.executable).parent)) or "sdla-xr"


def call(*command: str | Path, **variables: str) -> str:
    """Return what the command printed to standard error. A limit that fails is an error too."""
    environment = os.environ | variables
    return subprocess.run(
        command, check=True, capture_output=True, text=True, env=environment
    ).stderr


def _ratio(work: str, seconds: float, xarray: float, most: float) -> Row:
    detail = f"{seconds * 1e3:.0f} ms"
    return Row(work, "import xarray", seconds / xarray, most, "x as long", True, detail)


def _demo_rows(folder: Path) -> list[Row]:
    """The first run has an empty cache of kernels, as after installing."""
    run = partial(call, PROGRAM, "run", DEMO, "-o", NUMBA_CACHE_DIR=str(folder / "cache"))
    first, note = best_time(partial(run, folder / "first.nc"), 1)
    xarray = partial(call, sys.executable, "-c", "import xarray")
    (later, printed), (import_time, _) = best_in_turns(partial(run, folder / "r.nc"), xarray, 4, 1)
    assert "compiling" in note and "compiling" not in printed
    expected = sdla_xr.Link.from_file(DEMO).run()["measurements"].to_dataset()
    for name in ("first.nc", "r.nc"):
        found = sdla_xr.read_archive(folder / name)["measurements"].to_dataset()
        xr.testing.assert_equal(found, expected)
    work = "the first sdla-xr run, which compiles"
    return [
        _ratio("sdla-xr run on the demo", later, import_time, 5),
        Row(work, "a later one", first - later, 5, "s more", True, f"{first:.1f} s"),
    ]


def run() -> list[Row]:
    # pip does this when it installs, so xarray has its bytecode. A checkout may have none.
    compileall.compile_dir(Path(sdla_xr.__file__).parent, quiet=2)
    xarray, ours, usage = (
        best_time(partial(call, *command), 7)[0]
        for command in (
            (sys.executable, "-c", "import xarray"),
            (sys.executable, "-c", "import sdla_xr"),
            (PROGRAM, "--help"),
        )
    )
    with tempfile.TemporaryDirectory() as folder:
        return [
            _ratio("import sdla_xr", ours, xarray, 1.3),
            _ratio("sdla-xr --help", usage, xarray, 0.5),
            *_demo_rows(Path(folder)),
        ]
