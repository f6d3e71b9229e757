"""What keeps `sdla-xr run` quick: the packages it leaves alone, and compiling ahead."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from sdla_xr.cli import compile_ahead
from sdla_xr.cli.process import COMPILE_NOTE
from sdla_xr.core.jit import has_tested_numba
from tests.usual_kernels import DEMO

ROOT = Path(__file__).parents[2]
SLOW_PACKAGES = [
    *("dask", "distributed", "h5py", "bokeh", "holoviews", "panel", "matplotlib", "pyvisa"),
    *(f"scipy.{name}" for name in ("signal", "stats", "optimize", "interpolate", "sparse")),
    *("scipy.ndimage", "numpy.f2py.crackfortran", "numba.np.linalg"),
]


def python(*words, **variables):
    command, environment = [sys.executable, *map(str, words)], os.environ | variables
    return subprocess.run(
        command, env=environment, cwd=ROOT, capture_output=True, text=True, check=True, timeout=600
    )


@pytest.mark.skipif(not has_tested_numba(), reason="this numba uses its own cache")
def test_the_demo_imports_no_slow_package(tmp_path):
    script = (
        "import atexit, sys; from sdla_xr.cli import main\n"
        f"atexit.register(lambda: print([p for p in {SLOW_PACKAGES} if p in sys.modules])); main()"
    )
    printed = python("-c", script, "run", DEMO, "-o", tmp_path / "result.nc").stdout
    assert "4 of 4 pass" in printed and printed.splitlines()[-1] == "[]"


def test_dask_arrays_are_still_known_once_dask_is_imported():
    script = (
        "import sys, xarray as xr; from sdla_xr.core.xarray_private import defer_dask_import\n"
        "defer_dask_import(); v = xr.DataArray([1.0, 2.0]); assert v.sum() == 3\n"
        "assert 'dask' not in sys.modules\n"
        "lazy = v.chunk(1); assert 'dask.array' in repr(lazy) and lazy.sum().chunks == ()\n"
        "assert lazy.compute().chunks is None"
    )
    python("-c", script)


@pytest.mark.skipif(not has_tested_numba(), reason="this numba uses its own cache")
def test_the_list_of_usual_kernels_is_that_of_the_demo(tmp_path):
    python("-m", "tests.usual_kernels", tmp_path / "list.json")
    found, kept = (
        sorted(map(str, json.loads(file.read_text())))
        for file in (tmp_path / "list.json", compile_ahead.KERNEL_LIST)
    )
    assert found == kept, "run `python -m tests.usual_kernels`"


@pytest.mark.skipif(not has_tested_numba(), reason="this numba uses its own cache")
def test_a_command_says_once_that_it_compiles_and_not_if_a_helper_has(tmp_path):
    command = (
        "import numpy as np; from sdla_xr.cli import process; from sdla_xr.dsp import gram\n"
        "process._MAX_COMPILE_HELPERS = 0\n"
        "with process.as_only_command():\n"
        "    for kind in {}: gram._add_products(np.ones((2, 2), kind), np.zeros((2, 2)))"
    )
    helper = (
        "import numba, numpy as np; from sdla_xr.cli import compile_ahead as ahead\n"
        "kind = ahead.describe_type(numba.typeof(np.ones((2, 2))))\n"
        "ahead.compile_entry('sdla_xr.dsp.gram', '_add_products', [kind, kind])"
    )
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    python("-c", helper, **cache)
    assert python("-c", command.format(["f8"]), **cache).stderr == ""
    assert python("-c", command.format(["f4", "i8"]), **cache).stderr == COMPILE_NOTE + "\n"
