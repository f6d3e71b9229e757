"""Results that lack some arrays, come from release 0.1, or are too long to load."""

from pathlib import Path

import dask.array
import holoviews as hv
import numpy as np
import pytest
import xarray as xr

import sdla_xr
from sdla_xr import Link
from sdla_xr.core.diagnostics import collect_warnings
from sdla_xr.viz.charts import peak_detect
from sdla_xr.viz.charts.chart import Chart
from sdla_xr.viz.dashboard import api
from tests.viz.links import LINE, SOURCE, cards, every_view, example

VERSION_1 = Path(__file__).parents[1] / "io" / "archives" / "version1.nc"
KEEPS = {
    "all": {},
    "no waveforms": {"waveforms": False},
    "common": {"modes": ["common"]},
    "no edges": {"per_edge": False},
}


@pytest.fixture(scope="module")
def archives(tmp_path_factory):
    """An archive for each of `KEEPS`, and one of release 0.1."""
    link = Link(
        source=SOURCE,
        embed=[LINE],
        test_points={"far": "rx.in"},
        receiver={"dfe": 1},
        limits={"eye_height": {"min": 10}},
    )
    paths = {name: tmp_path_factory.mktemp("kept") / "result.nc" for name in KEEPS}
    for name, keep in KEEPS.items():
        with collect_warnings(quiet=True):
            result = link.replace(keep=keep).run()
        sdla_xr.write_archive(result.drop_nodes("networks"), paths[name])  # slow to draw
    return paths | {"0.1": VERSION_1}


def charts(board, view, **selections):
    return {c.title: c for c in cards(board, view, **selections) if isinstance(c, Chart)}


@pytest.mark.parametrize("name", [*list(KEEPS)[1:], "0.1"])
def test_a_partial_result_is_shown_everywhere(archives, name, cli, tmp_path):
    path, whole = archives[name], archives["all"]
    assert all(every_view(sdla_xr.dashboard(path)).values())
    assert cli("dashboard", whole, path, "-o", tmp_path / "page.html")[0] == 0
    board = sdla_xr.dashboard(whole, reference=path)
    for subject in ("summary", "waveforms", "filters", "figures"):
        assert cards(board, "Compare", compare=subject)
    assert cli("plot", path, "-o", tmp_path / "picture.svg")[0] == 0
    assert cli("report", path, "-o", tmp_path / "report.html")[0] == 0
    assert name == "0.1" or "FAIL: 1 of 1" in (tmp_path / "report.html").read_text("utf-8")
    assert hv.render(sdla_xr.read_archive(path).sdla.plot(), backend="bokeh").children


def test_keeping_one_mode_hides_neither_the_filters_nor_the_receivers_output(archives):
    whole, common = (sdla_xr.dashboard(archives[name]) for name in ("all", "common"))
    for view, title, point in (("Filters", "step", ""), ("Test point", "Waveform", "equalized")):
        wanted, found = (
            next(c for c in charts(b, view, **{"test point": point}).values() if title in c.title)
            for b in (whole, common)
        )
        assert "diff" in found.note
        assert np.ptp(found.traces[0].y) == pytest.approx(np.ptp(wanted.traces[0].y), rel=0.05)
    board = sdla_xr.dashboard(archives["all"], reference=archives["common"])
    for point, mode in (("far", "common"), ("equalized", "diff")):
        wave = charts(board, "Compare", **{"test point": point})["Waveform"]
        assert wave.note.startswith(f"mode {mode}") and "before" not in wave.note
        np.testing.assert_allclose(*(trace.y for trace in wave.traces), atol=0.01)


def test_each_waveform_states_its_own_length(archives):
    result = sdla_xr.read_archive(archives["all"])
    shown = charts(sdla_xr.dashboard(result), "Waveforms")
    for point, group in (("far", "waveforms"), ("equalized", "receiver")):
        assert f"{result[group].sizes['time']:,} samples" in shown[point].note


def test_a_comparison_says_if_the_modes_that_are_measured_differ():
    link = Link(source=SOURCE, test_points={"far": "rx.in"})
    with collect_warnings(quiet=True):
        before, after = (link.replace(measure={"mode": mode}).run() for mode in ("a", "diff"))
    shown = cards(sdla_xr.dashboard(after, reference=before), "Compare")
    assert shown[0].note.startswith("mode a") and shown[1].note.startswith("mode diff")
    assert "mode a before" in " ".join(shown[-2].notes)


@pytest.mark.parametrize(
    ("name", "view", "dim"),
    [
        ("noise", "Jitter", "edge"),
        ("ddr", "Bursts", "strobe_edge"),
        ("code", "Line code", "word"),
        ("clock", "Clock", "cycle"),
    ],
)
def test_long_arrays_are_read_in_parts(name, view, dim, monkeypatch, tmp_path):
    result = example(name).drop_nodes(["networks", "waveforms"], errors="ignore")
    wanted, size = charts(sdla_xr.dashboard(result), view), result["measurements"].sizes[dim]
    sdla_xr.write_archive(result, tmp_path / "long.nc")
    monkeypatch.setattr(api, "MAX_LOADED_BYTES", 0)
    monkeypatch.setattr(peak_detect, "_READ_SAMPLES", size // 3 + 1)
    loaded, finalize = [], dask.array.core.finalize

    def record(parts):
        loaded.append(np.shape(whole := finalize(parts)))
        return whole

    monkeypatch.setattr(dask.array.Array, "__dask_postcompute__", lambda _: (record, ()))
    board = sdla_xr.dashboard(tmp_path / "long.nc")
    every_view(board)
    for title, chart in charts(board, view).items():
        for found, own in zip(chart.traces, wanted[title].traces, strict=True):
            for axis in ("x", "y") if found.style == "line" or name == "code" else ("y",):
                ends = [xr.DataArray(getattr(t, axis)).quantile([0, 1]) for t in (found, own)]
                np.testing.assert_allclose(*ends, rtol=1e-6, err_msg=title)
    lengths = {length for shape in loaded for length in shape}
    assert size // 3 + 1 in lengths and size not in lengths
