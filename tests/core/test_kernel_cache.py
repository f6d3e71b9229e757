"""Compiled kernels come from the disk cache only while all that went into them is unchanged."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from sdla_xr.core.compile_events import on_compile
from sdla_xr.core.jit import has_tested_numba, kernel

pytestmark = pytest.mark.skipif(not has_tested_numba(), reason="this numba uses its own cache")
FILES = {
    "parts": """
from typing import NamedTuple
import numpy as np
from sdla_xr.core.jit import kernel
GAIN, OFFSET, TABLE = 2, 100, np.array([1000])
class Pair(NamedTuple):
    first: int
    second: int
@kernel(forceinline=True)
def shift(x):
    return x + 10
""",
    "loops": """
import parts
from parts import GAIN, TABLE, shift
from sdla_xr.core.jit import kernel
@kernel()
def total(pair):
    return shift(GAIN * pair.first) + parts.OFFSET + TABLE[0]
def make(step):
    @kernel()
    def add(x):
        return x + step
    return add
""",
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Import the files afresh, as after an upgrade. Gives the answer, and whether it compiled."""
    for name, text in FILES.items():
        (tmp_path / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")

    def call(work=lambda loops: loops.total(loops.parts.Pair(1, 3))):
        compiles = []
        try:
            with on_compile(lambda: compiles.append(1)):
                return work(__import__("loops")), bool(compiles)
        finally:
            for name in FILES:
                del sys.modules[name]

    return call


def entries(folder: Path) -> list[Path]:
    return list(folder.glob("__pycache__/*.nbc"))


@pytest.mark.parametrize(
    ("old", "new", "answer"),
    [
        ("= 2,", "= 3,", 1113),
        (" 100,", " 200,", 1212),
        ("[1000]", "[2000]", 2112),
        ("x + 10", "x + 20", 1122),
        ("first: int\n    second: int", "second: int\n    first: int", 1116),
    ],
    ids=["constant", "attribute", "table", "called kernel", "fields of an argument"],
)
def test_a_change_in_another_file_compiles_again(run, tmp_path, old, new, answer):
    assert [run(), run()] == [(1112, True), (1112, False)]
    (tmp_path / "parts.py").write_text(FILES["parts"].replace(old, new))
    assert [run(), run()] == [(answer, True), (answer, False)]


def test_old_versions_are_removed(run, tmp_path):
    run()
    (tmp_path / "parts.py").write_text(FILES["parts"].replace("= 2,", "= 3,"))
    run()
    assert len(entries(tmp_path)) == 1


def test_a_damaged_entry_is_compiled_again(run, tmp_path):
    run()
    [entry] = entries(tmp_path)
    entry.write_bytes(entry.read_bytes()[:-50])
    assert [run(), run()] == [(1112, True), (1112, False)]


def test_closures_compiled_by_other_processes_stay_apart(run, tmp_path):
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    for step in (1, 2):
        script = f"import sys; sys.path += {sys.path!r}; import loops; loops.make({step})(0)"
        subprocess.run([sys.executable, "-B", "-c", script], check=True, env=environment)
    assert run(lambda loops: [loops.make(step)(10) for step in (1, 2)]) == ([11, 12], False)


@kernel()
def _halves(x):
    return x[: x.size // 2], x[x.size // 2 :]


@kernel()
def _doubled(x):
    return 2 * x


@kernel()
def _sum_of_doubled(x):
    return _doubled(x)[0] + _doubled(x)[1]


def test_kernels_may_make_and_return_arrays():
    x = np.arange(4.0)
    assert [half.tolist() for half in _halves(x)] == [[0, 1], [2, 3]]
    assert _sum_of_doubled(x) == 2


def test_a_kernel_is_pickled_by_name():
    from sdla_xr.dsp.interpolation import value_at

    assert pickle.loads(pickle.dumps(value_at)) is value_at
