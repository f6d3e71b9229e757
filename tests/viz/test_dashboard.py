"""What the dashboard answers, with no browser."""

import base64
import socket
import subprocess
import sys
import tomllib
import zlib

import numpy as np
import pytest
import xarray as xr

import sdla_xr
from sdla_xr import Link
from sdla_xr.link import measurements
from sdla_xr.viz.dashboard.controls import control_values, table_after_change
from sdla_xr.viz.dashboard.serialize import ViewSerializer
from tests.expect import raises, warns
from tests.viz.conftest import DATASETS
from tests.viz.links import LINE, SOURCE, ask, cards, change, every_view


def paths(board):
    rows = ask(board)["frame"]["diagram"]
    return {row["title"]: " ".join(item["name"] for item in row["items"]) for row in rows}


def test_a_link_shows_what_its_run_gives(demo_link, demo):
    live, finished = sdla_xr.dashboard(demo_link), sdla_xr.dashboard(demo)
    assert ask(live, "Measurements")["rows"] == ask(finished, "Measurements")["rows"]
    assert ask(live)["frame"]["verdict"]["text"] == "4 of 4 limits pass"
    assert paths(live) == paths(finished)
    assert paths(live) == {
        "Measured": "Tx fixture captured Scope",
        "Simulated": "Tx tx_pins backplane far_end Rx Receiver equalized",
    }


def test_a_receiver_change_measures_one_eye_and_no_filter(demo_link, monkeypatch):
    board = sdla_xr.dashboard(demo_link)
    ask(board)
    measured, measure = [], measurements.measure_test_points
    monkeypatch.setattr(Link, "run", lambda *a, **k: pytest.fail("the link was run again"))
    monkeypatch.setattr(
        measurements,
        "measure_test_points",
        lambda t, *a: measured.extend(t.measure.at) or measure(t, *a),
    )
    for key, value in (("ctle", "pcie4"), ("ctle_gain", "-9"), ("ffe_post", 0), ("dfe", 2)):
        assert "error" not in change(board, key, value, "Overview")
    assert measured == ["equalized"] * 4
    monkeypatch.undo()
    receiver = board.link.tables["receiver"]
    assert (receiver["ctle"], receiver["ffe"], receiver["dfe"]) == (
        {"preset": "pcie4", "dc_gain_db": -9},
        {"pre": 1, "post": 0},
        {"taps": 2},
    )
    again = sdla_xr.dashboard(board.link.run())
    assert ask(board, "Measurements")["rows"] == ask(again, "Measurements")["rows"]


@pytest.fixture
def small():
    points = {"near": "line.in", "far": "rx.in"}
    return Link(source=SOURCE, embed=[LINE], test_points=points, receiver={"dfe": 1})


@pytest.mark.parametrize(
    ("key", "value", "code", "fact"),
    [
        ("passband", "500", "settings.invalid", "sample rate"),
        ("passband", "nan", "argument.type", "'nan'"),
        ("stopband", "ten", "argument.type", "'ten'"),
        ("dfe", -1, "argument.type", "-1"),
        ("dfe", 1000, "settings.invalid", "dfe"),
        ("ctle", "pcie9", "settings.invalid", "pcie9"),
        ("ctle_gain", 3, "argument.conflict", "CTLE"),
        ("embed:7", True, "argument.option", "embed:7"),
    ],
)
def test_a_refused_change_changes_nothing(small, key, value, code, fact):
    board = sdla_xr.dashboard(small)
    answer = change(board, key, value)
    assert answer["code"] == code and fact in answer["error"]
    assert (board.link, answer["editor"]["unsaved"]) == (small, False)


def test_undoing_each_change_restores_the_tables():
    own = {"ctle": {"poles": [5e9], "zeros": [1e9]}, "ffe": [-0.1, 1], "dfe": [0.01]}
    link = original = Link(receiver=own, bandwidth="none")
    away = {"ctle": "off", "ffe_post": 2, "dfe": 0, "passband": 9}
    for key, value in [*away.items(), *((k, control_values(original)[k]) for k in away)]:
        link = link.replace(**dict([table_after_change(link, original, key, value)]))
        assert control_values(link)[key] == value
    assert link.tables == original.tables


def test_parts_given_in_short_form_show_and_can_be_bypassed(tmp_path):
    f = np.linspace(0, 40e9, 201)
    pad = sdla_xr.make_network(f, 0.5 * np.ones((201, 1, 1)) * (1 - np.eye(2)))
    pad.sdla.to_touchstone(tmp_path / "pad.s2p")
    matched = sdla_xr.make_network(f, np.zeros((201, 1, 1)))
    tables = {"embed": [tmp_path / "pad.s2p", pad], "tx": 50, "rx": matched}
    link = Link(
        source=SOURCE, bandwidth={"passband": "20e9"}, test_points={"far": "rx.in"}, **tables
    )
    board = sdla_xr.dashboard(link)
    (row,) = ask(board)["frame"]["diagram"]
    details = [item["detail"] for item in row["items"] if "detail" in item]
    assert details == ["50 Ω", "pad.s2p", "from Python", "from Python"]
    before = cards(board, "Waveforms")[0].traces[0].y.max()
    for key in ("embed:0", "embed:1"):
        assert "error" not in change(board, key, True)
    assert cards(board, "Waveforms")[0].traces[0].y.max() == pytest.approx(4 * before, rel=0.02)


def test_part_of_a_result_shows_as_a_waveform(demo):
    far = demo["waveforms"]["v"].sel(test_point="far_end", mode="diff")
    for part in (demo["waveforms"], far, demo["receiver"]):
        frame = ask(sdla_xr.dashboard(part))["frame"]
        assert (frame["views"], frame["diagram"]) == (["Waveforms"], [])


def test_a_record_of_a_capture_shows_in_volts(tmp_path):
    wave = sdla_xr.make_waveform(np.linspace(0, 0.1, 300), 1e-10)
    with sdla_xr.SimulatedScope(wave) as played, sdla_xr.open_scope(played.resource) as scope:
        (file,) = scope.capture(tmp_path, "CH1", count=1)
    (chart,) = cards(sdla_xr.dashboard(file), "Waveforms")
    np.testing.assert_allclose(chart.traces[0].y, np.linspace(0, 100, 300), atol=0.5)


def test_a_probe_is_paired_by_the_ports_that_the_link_gives(tmp_path):
    s = np.zeros((101, 3, 3))
    s[:, 0, 1:] = 0.25, -0.25  # the output is port 1
    sdla_xr.make_network(np.linspace(0, 40e9, 101), s).sdla.to_touchstone(tmp_path / "probe.s3p")
    link = Link(probe={"file": tmp_path / "probe.s3p", "ports": [2, 3, 1]})
    board = sdla_xr.dashboard(link, wave=sdla_xr.synthesize(**SOURCE))
    assert "(2, 3)" in cards(board, "Blocks")[0].notes[0]


def test_a_small_ripple_on_a_large_value_reaches_the_page():
    values, serializer = 10 + 1e-4 * np.sin(np.arange(100)), ViewSerializer()
    packed = serializer.encode_numbers(values)
    planes = zlib.decompress(base64.b64decode(serializer.arrays[packed["name"]]))
    sent = np.frombuffer(planes, np.uint8).reshape(4, -1).T.copy().view("<f4").ravel()
    np.testing.assert_allclose(sent.astype(float) + packed["start"], values, rtol=0, atol=1e-8)


def test_saving_asks_before_it_overwrites(small, tmp_path):
    file = tmp_path / "link.toml"
    small.save(file)
    before, board = file.read_text(), sdla_xr.dashboard(file)
    assert change(board, "embed:0", True)["editor"]["unsaved"]
    assert ask(board, action={"do": "save", "value": "link.toml"})["exists"] == "link.toml"
    for name in ("../out.toml", "link.txt", "a\\b.toml", ""):
        answer = ask(board, action={"do": "overwrite", "value": name})
        assert answer["code"] == "file.unwritable" and repr(name) in answer["error"]
    assert (file.read_text(), list(tmp_path.iterdir())) == (before, [file])
    assert not ask(board, action={"do": "overwrite", "value": "link.toml"})["editor"]["unsaved"]
    assert tomllib.loads(file.read_text())["embed"][0]["bypass"] is True
    ask(board, action={"do": "reset"})
    assert board.link.tables == tomllib.loads(before)


def test_a_receiver_that_fails_leaves_the_test_points():
    noise = sdla_xr.make_waveform(np.random.default_rng(0).normal(size=30_000), 12.5e-12)
    link = Link(test_points={"far": "rx.in"}, receiver={"symbol_rate": 10e9})
    board = sdla_xr.dashboard(link, wave=noise)
    frame = ask(board)["frame"]
    assert frame["verdict"]["text"] == "Receiver failed"
    failure = board._session.results.receiver_failure
    assert failure.code == "cdr.no_lock" and str(failure) in frame["warnings"]
    assert all(every_view(board).values())
    assert cards(board, "Eyes")[0].note.startswith("no eye: ")


def test_ami_models_need_permission(small):
    link = small.replace(receiver={"symbol_rate": 10e9, "ami": {"file": "rx.ibs"}})
    with raises("link.ami_not_allowed", "--allow-ami"):
        sdla_xr.dashboard(link)


def test_waveforms_are_the_results_own(demo):
    board, v = sdla_xr.dashboard(demo), demo["waveforms"]["v"]
    for mode in ("diff", "b"):
        charts = {c.title: c.traces[0] for c in cards(board, "Waveforms", mode=mode)}
        assert ("equalized" in charts) == (mode == "diff")
        trace, far = charts["far_end"], v.sel(test_point="far_end", mode=mode)
        np.testing.assert_allclose(trace.y / 1e3, far.sel(time=trace.x / 1e9, method="nearest"))
    trace = cards(board, "Waveforms", time="delay removed")[2].traces[0]
    true = trace.x / 1e9 + float(demo["filters"]["delay"].sel(test_point="far_end"))
    far = v.sel(test_point="far_end", mode="diff")
    np.testing.assert_allclose(trace.y / 1e3, far.sel(time=true, method="nearest"))
    whole = cards(board, "Waveforms", span="whole record")[2]
    assert whole.traces[0].y.max() == pytest.approx(1e3 * float(far.max()))
    assert "peak detect" in whole.note


@pytest.mark.filterwarnings("ignore:.*jitter.few_edges")  # the record is short, and TJ is not used
def test_a_sweep_of_pam4(small, tmp_path):
    link = small.replace(
        source=SOURCE | {"levels": 4},
        embed=[LINE | {"impedance": [50, 60, 70]}],
        test_points={"far": "rx.in"},
        receiver=None,
        limits={"eye_height": {"min": 0.3}},
    )
    result = link.run()
    board = sdla_xr.dashboard(result)
    (dim,) = result["measurements"]["eye_height"].squeeze().dims
    heights = result["measurements"]["eye_height"].values.ravel()
    np.testing.assert_allclose(cards(board, "Measurements")[0].traces[0].y, heights * 1e3)
    assert cards(board, "Eyes", **{f"{dim} ": "70"})[0].note.startswith(
        f"{heights[2] * 1e3:.3g} mV"
    )
    assert ask(board)["frame"]["verdict"]["text"] == f"{(heights < 0.3).sum()} of 3 limits fail"
    with warns("plot.partial_sweep", "1 of the 3", dim):
        board.save(tmp_path / "page.html", members=1)


def test_a_sweep_of_names_has_them_on_its_axis(small):
    ohms = xr.DataArray([50, 70], {"board": ["good", "poor"]})
    link = small.replace(embed=[LINE | {"impedance": ohms}], receiver=None, measure={})
    height = cards(sdla_xr.dashboard(link), "Measurements")[0]
    (dots,) = height.traces
    assert (height.x.categories, dots.x.tolist(), dots.style) == (("good", "poor"), [1, 2], "dots")
    assert dots.y[0] > dots.y[1]


def test_a_set_of_acquisitions():
    v = sdla_xr.synthesize(**SOURCE)["v"]
    wave = xr.concat([v, 0.9 * v], "acquisition").assign_coords(acquisition=[0, 1])
    link = Link(embed=[LINE], test_points={"far": "rx.in"}, receiver={"symbol_rate": 10e9})
    board = sdla_xr.dashboard(link, wave=wave)
    assert all(every_view(board).values())
    first, second = (cards(board, "Waveforms", **{"acquisition ": k})[0] for k in "01")
    assert second.traces[0].y.max() == pytest.approx(0.9 * first.traces[0].y.max(), rel=0.02)


def test_an_archive_with_no_receiver(tmp_path, monkeypatch):
    sdla_xr.write_archive(Link.from_file(DATASETS / "open_stub/link.toml").run(), tmp_path / "r.nc")
    for largest_loaded in (2**28, 0):  # in memory, and lazily
        monkeypatch.setattr("sdla_xr.viz.dashboard.api.MAX_LOADED_BYTES", largest_loaded)
        board = sdla_xr.dashboard(tmp_path / "r.nc")
        assert [*every_view(board)] == ["Overview", "Waveforms", "Filters", "Test point", "Blocks"]
    assert change(board, "passband", 5)["code"] == "plot.read_only"


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        (
            "three_cables",
            {"Measured": "Tx Scope", "Simulated": "Tx cable1 cable2 second cable3 third Rx"},
        ),
        ("probe", {"Measured": "Tx near tips tap far Load", "Probed": "tap probe Scope"}),
    ],
)
def test_one_line_and_probe_links(shared, name, expected):
    board = sdla_xr.dashboard(shared / "reference" / name / "link.toml")
    assert paths(board).items() >= expected.items()
    assert all(every_view(board).values())


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 2, 2), (40, 3, 3), (40, 6, 6)])
def test_odd_networks_still_show(shape):
    f = 1e8 * np.arange(1, shape[0] + 1)
    s = 0.1 * np.exp(-2j * np.pi * f * 1e-9)[:, None, None] * np.ones(shape)
    board = sdla_xr.dashboard(sdla_xr.make_network(f, s))
    for plot in ask(board)["selectors"][0]["options"]:
        assert ask(board, plot=plot)["rows"][1]["cards"]


def test_errors_name_the_file_or_port(cli, tmp_path, demo_folder):
    touchstone = demo_folder / "fixture.s4p"
    (tmp_path / "bad.nc").write_text("nothing")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        cases = [
            (("dashboard", touchstone), "sdla-xr plot"),
            (("dashboard", tmp_path / "link.toml"), "link.toml"),
            (("dashboard", tmp_path / "bad.nc"), "bad.nc"),
            (("plot", touchstone, "-o", touchstone), ".html"),
            (("plot", touchstone, "-o", tmp_path / "absent" / "page.html"), "absent"),
            (("plot", touchstone, "--port", port), f"port {port}"),
        ]
        for arguments, fact in cases:
            status, printed = cli(*arguments)
            assert (status, fact in printed) == (2, True), printed
        with raises("plot.cannot_serve", port):
            sdla_xr.dashboard(sdla_xr.make_waveform([0.0, 1.0], 1e-9)).serve(
                port=port, browser=False
            )
    with raises("file.format", "fixture.s4p"):
        sdla_xr.dashboard(touchstone)
    with raises("file.not_found", "link.toml"):
        sdla_xr.dashboard(tmp_path / "link.toml")
    with raises("file.damaged", "bad.nc"):
        sdla_xr.dashboard(tmp_path / "bad.nc")


@pytest.mark.skipif(sys.platform == "win32", reason="one process cannot be sent Ctrl-C there")
def test_ctrl_c_ends_the_server_quietly():
    # A test run in the background inherits an ignored SIGINT.
    script = (
        "import signal, sdla_xr; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "board = sdla_xr.dashboard(sdla_xr.make_waveform([0.0, 1.0], 1e-9)); "
        "board.serve(browser=False, ready=lambda address: signal.raise_signal(signal.SIGINT))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_probe_in_a_path_branches_off_and_need_not_be_passive():
    response = {"name": "response", "model": "scope_response", "bandwidth": 20e9}
    embed = [{"name": "p", "model": "probe", "gain": 0.2}, response, LINE]
    points = {"shown": "p.probe", "far": "rx.in"}
    board = sdla_xr.dashboard(Link(source=SOURCE, embed=embed, test_points=points))
    assert paths(board) == {
        "Simulated": "Tx p tap response line far Rx",
        "Probe 1": "p tap p shown",
    }
    for name, verdict in {
        "p": "not required",
        "response": "not required",
        "line": "good",
    }.items():
        facts = cards(board, "Blocks", block=name)[0]
        assert [cell.detail for cell in facts.rows[0][-2:]] == [verdict] * 2
        assert "calibrat" not in " ".join(facts.notes)
