"""Damage that hangs or crashes the HDF5 library gives an error; slowness does not."""

import shutil
import subprocess
import sys
import threading

import h5py
import numpy as np
import psutil
import pytest

import sdla_xr
from sdla_xr.io import hdf5_guard
from tests.expect import raises


@pytest.fixture(autouse=True)
def short_limit(monkeypatch):
    monkeypatch.setattr(hdf5_guard, "TIME_LIMIT", 0.2)
    monkeypatch.setattr(hdf5_guard, "_POLL_INTERVAL", 0.05)


@pytest.fixture
def healthy(tmp_path):
    sdla_xr.write_archive(sdla_xr.make_waveform(np.arange(50.0), 25e-12), tmp_path / "good.nc")
    return tmp_path / "good.nc"


def zero_the_heap(file):
    """HDF5 steps through a global heap by its objects' sizes, so it never passes one of zero."""
    data = bytearray(file.read_bytes())
    first_object = data.index(b"GCOL") + 16
    data[first_object : first_object + 64] = bytes(64)
    file.write_bytes(data)
    return file


@pytest.fixture
def damaged(healthy):
    return zero_the_heap(shutil.copy(healthy, healthy.with_name("bad.nc")))


@pytest.mark.parametrize(
    "read", [sdla_xr.read_archive, sdla_xr.read_waveform, sdla_xr.open_acquisitions]
)
def test_a_hang_becomes_an_error_and_the_next_file_opens(healthy, damaged, read):
    with raises("file.damaged", "bad.nc"):
        read(damaged)
    assert read(healthy)["v"].size == 50


@pytest.mark.parametrize("command", ["info", "convert", "run"])
def test_commands_give_an_error(cli, damaged, command):
    link = damaged.with_name("link.toml")
    link.write_text('[acquisition]\na = "bad.nc"\n')
    words = {
        "info": [damaged],
        "convert": [damaged, damaged.with_suffix(".csv")],
        "run": [link, "-o", damaged.with_name("out.nc")],
    }
    status, printed = cli(command, *words[command])
    assert status == 2 and "bad.nc" in printed and "damaged" in printed


def test_a_scopes_h5_file_is_guarded(tmp_path):
    with h5py.File(tmp_path / "scope.h5", "w") as root:
        root.create_group("Waveforms/Channel 1").attrs["YUnits"] = "Volt"
    with raises("file.damaged", "scope.h5"):
        sdla_xr.read_waveform(zero_the_heap(tmp_path / "scope.h5"))


def test_a_file_is_tried_again_when_it_changes(healthy):
    sdla_xr.read_archive(healthy)
    with raises("file.damaged"):
        sdla_xr.read_archive(zero_the_heap(healthy))


def test_waiting_is_not_a_hang_but_a_crash_is_an_error(healthy):
    probe = hdf5_guard._Probe()
    try:
        assert probe.check(str(healthy), "h5py", 0.2)
        child = psutil.Process(probe._process.pid)
        threading.Timer(1.0, probe._replies.put, [["passed", ""]]).start()
        assert probe._next_reply(child.pid, 0.2) == ["passed", ""]
        probe._replies.put(["begun", child.pid])
        child.kill()
        with pytest.raises(OSError, match="crashes"):
            probe.check(str(healthy), "h5py", 0.2)
    finally:
        probe.close()


def test_the_child_ends_with_its_parent(healthy):
    script = (
        "import sys, psutil, pathlib; from sdla_xr.io.hdf5_guard import check_opens\n"
        "check_opens(pathlib.Path(sys.argv[1]), 'h5py')\n"
        "print(psutil.Process().children()[0].pid)"
    )
    pid = subprocess.check_output([sys.executable, "-c", script, healthy], timeout=120)
    assert not psutil.pid_exists(int(pid))
