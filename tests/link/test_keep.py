from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from sdla_xr import Link, make_waveform, read_archive
from tests import expect

DATASETS = Path(__file__).parents[2] / "datasets"


@pytest.fixture(scope="module")
def link():
    demo = Link.from_file(DATASETS / "backplane" / "link.toml")
    source = {"symbol_rate": 10.3125e9, "amplitude": 0.2}
    return demo.replace(
        aggressor=[{"model": "attenuator", "loss": 50, "at": "far_end", "source": source}],
        receiver={"symbol_rate": 10.3125e9, "ffe": {"pre": 1, "post": 2}, "dfe": 5},
        measure={"at": ["tx_pins", "equalized"]},
        limits={"bit_errors": {"max": 0}},
    )


@pytest.fixture(scope="module")
def whole(link):
    return link.run()


def assert_same_figures(result, whole):
    for name in ("eye_height", "eye_width", "rj", "tj", "bit_errors", "passed"):
        xr.testing.assert_allclose(
            result["measurements"][name], whole["measurements"][name], rtol=1e-3, atol=0
        )


def test_only_the_named_modes_and_arrays_are_kept(link, whole):
    result = link.replace(keep={"modes": ["common", "a"], "per_edge": ["tie", "symbols"]}).run()
    want = whole["waveforms"]["v"].sel(mode=["a", "common"])
    xr.testing.assert_allclose(result["waveforms"]["v"], want, atol=1e-6)
    assert {*whole["receiver"]} - {*result["receiver"]} == {"clock", "samples"}
    assert {*whole["measurements"]} - {*result["measurements"]} == {"tie_spectrum"}
    assert_same_figures(result, whole)


def test_with_nothing_kept_the_archive_has_nothing_as_long_as_the_record(
    cli, tmp_path, link, whole
):
    link.replace(keep={"waveforms": False, "per_edge": False}).save(tmp_path / "link.toml")
    status, printed = cli("run", tmp_path / "link.toml", "-o", tmp_path / "result.nc")
    assert status == 0 and "not kept" in printed and "far_end" in printed
    result = read_archive(tmp_path / "result.nc")
    assert "waveforms" not in result
    dims = {dim for node in result.subtree for dim in node.dims}
    assert dims.isdisjoint({"time", "symbol", "edge", "spectrum_bin"})
    assert_same_figures(result, whole)
    assert expect.codes(result) == expect.codes(whole)
    assert cli("info", tmp_path / "result.nc")[0] == 0
    status, printed = cli("convert", tmp_path / "result.nc", tmp_path / "out.csv")
    assert status == 2 and "keep" in printed


def test_the_error_estimate_stays_without_the_waveforms():
    link = Link.from_file(DATASETS / "open_stub" / "link.toml")
    link = link.replace(filters={"error_estimate": True})
    kept = link.replace(keep={"waveforms": False}).run()["waveforms"]
    assert "v" not in kept
    xr.testing.assert_equal(kept["error"], link.run()["waveforms"]["error"])


def test_what_the_link_does_not_have_cannot_be_kept():
    link = Link(test_points={"far": "rx.in"})
    with expect.raises("link.no_mode", "keep.modes"):
        link.replace(keep={"modes": "diff"}).run(make_waveform(np.ones(999), 1e-11))
    with expect.raises("settings.invalid", "per_edge"):
        link.replace(keep={"per_edge": ["edges"]})
