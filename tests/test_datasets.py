import runpy
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from sdla_xr import Link, com, read_touchstone, read_waveform
from sdla_xr.cli.commands.demo import EXAMPLES
from tests.cli.commands import invoke
from tests.expect import raises

DATASETS = Path(__file__).parent.parent / "datasets"


def test_the_script_makes_the_files_that_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["generate.py", str(tmp_path)])
    runpy.run_path(str(DATASETS / "generate.py"), run_name="__main__")
    made = sorted(path.relative_to(tmp_path) for path in tmp_path.glob("*/*"))
    kept = [path.relative_to(DATASETS) for path in DATASETS.glob("*/*.*")]
    assert made == sorted(path for path in kept if path.suffix not in (".toml", ".pyc", ".nc"))
    for name in made:
        options = {"sample_interval": 1.0} if name.suffix == ".f32" else {}
        read = read_touchstone if name.suffix.endswith("p") else read_waveform
        # Rounding may differ by one step of a file's last digit, or of its 16 bits.
        step = 3e-5 if name.suffix == ".wfm" else 2e-6
        xr.testing.assert_allclose(
            *(read(f / name, **options) for f in (tmp_path, DATASETS)), atol=step
        )


def test_the_wheel_holds_every_example():
    settings = tomllib.loads((DATASETS.parent / "pyproject.toml").read_text("utf-8"))
    included = settings["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"]
    assert included == {f"datasets/{name}": f"sdla_xr/examples/{name}" for name in EXAMPLES}
    assert {file.parent.name for file in DATASETS.glob("*/link.toml")} == set(EXAMPLES)


def error_against_truth(v, example, column):
    """The rms error over the span of truth.csv, as a share of the swing."""
    truth = read_waveform(DATASETS / example / "truth.csv")["v"].sel(channel=column)
    found = v.sel(time=truth["time"].values, method="nearest").values
    return float(np.sqrt(np.mean((found - truth.values) ** 2)) / np.ptp(truth.values))


def test_the_pam4_example_gives_back_its_transmitter():
    result = Link.from_file(DATASETS / "pam4" / "link.toml").run()
    v = result["waveforms"]["v"].sel(test_point="tx", mode="diff")
    assert error_against_truth(v, "pam4", "tx") < 2e-3  # the scope's noise is 0.1 % of it
    tx = result["measurements"].to_dataset().sel(test_point="tx").squeeze()
    assert tx["steady_state_voltage"].item() == pytest.approx(0.6 * (0.86 - 0.04 - 0.1), rel=0.005)
    assert tx["tx_rlm"].item() == pytest.approx(3 * 0.325, abs=0.005)
    assert tx["sigma_n"].item() == pytest.approx(9e-3, rel=0.03)
    assert tx["passed"]


def test_the_ddr_example_gives_the_bus_without_its_interposer():
    result = Link.from_file(DATASETS / "ddr" / "link.toml").run()
    data = result["waveforms"]["v"].sel(test_point="dram").squeeze()
    strobe = result["strobe"]["v"].sel(test_point="dram")
    # The scope's noise, raised by 22 dB, is 0.7 % of the swing.
    assert error_against_truth(data, "ddr", "dq") < 0.01
    assert error_against_truth(strobe, "ddr", "dqs") < 0.01
    at_tip = result["waveforms"]["v"].sel(test_point="probe_tip").squeeze()
    assert error_against_truth(at_tip, "ddr", "dq") > 0.02
    dram = result["measurements"].to_dataset().sel(test_point="dram").squeeze()
    assert dram["burst_count"] == 250 and dram["passed"]
    assert (dram["setup"] - dram["hold"]).item() / 2 == pytest.approx(20e-12, abs=3e-12)


def test_the_com_example_agrees_with_the_models_of_its_files():
    made = runpy.run_path(str(DATASETS / "generate.py"))
    margins = Link.from_file(DATASETS / "com" / "link.toml").run()["com"]
    assert margins["passed"].values.tolist() == [True, True, False]
    f = 10e6 * np.arange(5001)
    exact = com(made["kr4_channel"](f, 25), "KR4", next=[made["connector_crosstalk"](f)])
    np.testing.assert_allclose(margins["com"].sel(length="thru_25in"), exact["com"], atol=0.15)


def test_a_demo_runs_by_name_and_a_failed_limit_does_not_stop_it(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, printed = cli("demo", "com")
    assert status == 0 and "FAIL" in printed and "Warning" not in printed
    made = {file.name for file in (tmp_path / "sdla-demo-com").iterdir()}
    assert {"link.toml", "next.s4p", "result.nc", "dashboard.html"} <= made
    with raises("argument.option", "pam4"):
        invoke("demo", "pam")
