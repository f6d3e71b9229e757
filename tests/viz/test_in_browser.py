"""The saved and the served page in Chromium. Any console error or outside request fails a test."""

import json
import re
import socket
import tomllib
from urllib.parse import urlsplit

import holoviews as hv
import numpy as np
import pytest
import xarray as xr

import sdla_xr
from tests.expect import diagnostic
from tests.instruments.watching import WatchedScope


def wait_for_frames(visit, count=5):
    """On a busy machine BokehJS lays out and redraws a few frames late."""
    for _ in range(count):
        visit.page.evaluate("new Promise(requestAnimationFrame)")


def drag(visit, title, start, end):
    wait_for_frames(visit)
    box = visit.chart(title).locator(".area").bounding_box()
    (x0, y0), (x1, y1) = (
        (box["x"] + a * box["width"], box["y"] + b * box["height"]) for a, b in (start, end)
    )
    visit.page.mouse.move(x0, y0)
    visit.page.mouse.down()
    visit.page.mouse.move(x1, y1, steps=3)
    visit.page.mouse.up()
    wait_for_frames(visit)


def test_the_demo_writes_a_page_that_works_offline(cli, visit, demo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("demo")[0] == 0
    file = tmp_path / "sdla-demo" / "dashboard.html"
    assert file.stat().st_size < 10e6
    page = visit(file)
    *eyes, wave = page.plotted()
    assert [eye["title"] for eye in eyes] == ["captured", "tx_pins", "far_end", "equalized"]
    assert len({eye["image"][0] for eye in eyes}) == 4
    assert [(eye["masks"], eye["x"]) for eye in eyes] == [(1, [])] * 4
    assert wave["labels"] == ["Time (ns)", "Voltage (mV)"]
    assert "4 of 4 limits pass" in page.text(".top")
    page.page.locator(".choices summary", has_text="Blocks").click()
    assert diagnostic(demo, "network.port_order").message in page.text("aside")

    page.click("tx_pins")
    for mode in ("diff", "a"):
        page.pick("mode", mode)
        eye, trace, magnitude, *_ = page.plotted()
        v = demo["waveforms"]["v"].sel(test_point="tx_pins", mode=mode)
        expected = v.sel(time=np.array(trace["x"][0]) / 1e9, method="nearest") * 1e3
        np.testing.assert_allclose(trace["y"][0], expected, atol=0.01)
    assert eye["image"] == eyes[1]["image"]
    assert trace["colours"] == magnitude["colours"] == [wave["colours"][1]]

    page.click("backplane")
    assert "Causality" in page.text(".table")
    page.pick("terms", "single-ended")
    page.pick("plot", "magnitude")
    grid, s = page.plotted(), demo["networks/backplane"]["s"]
    assert (len(grid), grid[4]["title"]) == (16, "S21")
    np.testing.assert_allclose(grid[4]["y"][0], 20 * np.log10(abs(s[:, 1, 0])), atol=2e-3)
    drag(page, "S21", (0.4, 0.3), (0.7, 0.6))
    assert len({tuple(cell["span"]) for cell in page.plotted()} - {tuple(grid[0]["span"])}) == 1
    for plot in ("phase", "impulse", "step", "checks", "impedance"):
        page.pick("plot", plot)
        grid, before = page.plotted(), grid
        assert grid[0]["y"] != before[0]["y"]
    page.chart("Smith").locator(".area").hover()
    assert page.chart("Smith").locator(".tip").inner_text().count("Ω") == 2

    for view in ("Waveforms", "Eyes", "Jitter", "Filters", "Receiver"):
        page.open(view)
        assert all(
            chart["image"] or chart["y"] or "taps" in chart["title"] for chart in page.plotted()
        )
    page.open("Jitter")
    page.chart("TIE histogram").get_by_role("button", name="far_end").click()
    assert len(page.plotted()[1]["y"]) == 3
    page.open("Measurements")
    assert f"{float(demo['measurements']['tj'][-1]) * 1e12:.3g} ps" in page.text(".table")


def test_the_served_demo_follows_changes_and_saves_them(served, visit, demo_folder):
    link = demo_folder / "link.toml"
    original, address = link.read_text(), served("dashboard", link).partition("?")[0]
    page = visit(address)

    def eyes():
        return [chart["image"] for chart in page.plotted()[:4]]

    first = eyes()
    page.enter("DFE taps", "1")
    assert (eyes()[:3], eyes()[3] != first[3]) == (first[:3], True)
    page.enter("Passband (GHz)", "9")
    limited = eyes()
    assert limited[1] != first[1]
    page.enter("Stopband (GHz)", "3")
    assert all(fact in page.text(".error") for fact in ("Not changed", "stopband", "passband"))
    assert (eyes(), page.page.get_by_label("Stopband (GHz)").input_value()) == (limited, "")
    assert "closed" in page.chart("far_end").inner_text()
    page.do(page.page.get_by_label("Bypass backplane").check)
    assert "closed" not in page.chart("far_end").inner_text()

    save = page.page.get_by_role("button", name="Save")
    page.do(save.click)
    saved = tomllib.loads((demo_folder / "link-edited.toml").read_text())
    assert (saved["bandwidth"], saved["embed"][0]["bypass"]) == ({"passband": 9e9}, True)
    page.page.get_by_label("File name").fill("link.toml")
    page.do(save.click)
    assert ("link.toml exists" in page.text(".prompt"), link.read_text()) == (True, original)
    page.do(page.page.get_by_role("button", name="Reset", exact=True).click)
    assert eyes() == first

    page.open("Waveforms")
    page.pick("span", "whole record")
    whole = page.plotted()[0]
    assert np.diff(whole["x"][0])[0] > 0.25
    page.do(lambda: drag(page, "captured", (0.5, 0.2), (0.52, 0.7)))
    for chart in page.plotted():
        assert np.diff(chart["x"][0])[0] == pytest.approx(0.025)
        assert chart["x"][0][0] <= chart["span"][0] < chart["span"][1] <= chart["x"][0][-1]
    zoomed = page.plotted()[0]["span"]
    page.page.keyboard.down("Shift")
    page.do(lambda: drag(page, "captured", (0.7, 0.5), (0.3, 0.5)))
    page.page.keyboard.up("Shift")
    page.page.wait_for_timeout(300)
    page.settle(0)
    panned = page.plotted()[0]["span"]
    assert (panned[0] > zoomed[0], np.ptp(panned)) == (True, pytest.approx(np.ptp(zoomed)))
    page.do(page.chart("captured").locator(".area").dblclick)
    assert page.plotted()[0] == whole

    port = urlsplit(address).port
    assert address == f"http://127.0.0.1:{port}/"
    origins = [
        f"http://localhost:{port}",
        "http://elsewhere.invalid",
        f"http://localhost:{port + 1}",
    ]
    assert [handshake(port, origin) for origin in origins] == [101, 403, 403]


def handshake(port, origin):
    """The status with which the test's own server answers a page from `origin`."""
    from bokeh.util.token import generate_jwt_token, generate_session_id

    lines = [
        *("GET /ws HTTP/1.1", f"Host: 127.0.0.1:{port}", f"Origin: {origin}"),
        *("Upgrade: websocket", "Connection: Upgrade", "Sec-WebSocket-Version: 13"),
        "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==",
        f"Sec-WebSocket-Protocol: bokeh, {generate_jwt_token(generate_session_id())}",
    ]
    with socket.create_connection(("127.0.0.1", port), timeout=60) as connection:
        connection.sendall("\r\n".join([*lines, "", ""]).encode())
        return int(connection.recv(64).split()[1])


def test_following_a_scope(served, visit, tmp_path):
    wave = sdla_xr.make_waveform(np.sin(np.arange(3000) / 100), 25e-12)
    with WatchedScope(wave, noise=0.02, seed=1) as scope:
        before = scope.settings
        (tmp_path / "link.toml").write_text(
            f'[acquisition]\nresource = "{scope.resource}"\na = "CH1"\n'
            '[test_points]\ntp = "rx.in"\n'
        )
        page = visit(served("dashboard", tmp_path / "link.toml"))
        first = page.plotted()[0]["y"]
        page.do(page.page.get_by_role("button", name="Follow scope").click)
        for _ in range(2):
            page.settle(page.answers)
        assert page.plotted()[0]["y"] != first
        page.page.get_by_role("button", name="Pause").click()
        page.page.locator('.dashboard[data-state="ready"]').wait_for()
        assert "Follow scope" in page.text(".settings")
        assert scope.settings == before


NAMES = [
    "a<img src=x onerror=alert(1)>",
    "</script><script>alert(2)</script> $$x^2$$ \\(y\\) @{v} $x {0} &amp; {{7*7}}",
]


def test_names_stay_text_on_the_page(served, visit, tmp_path):
    block, point = NAMES
    quoted = {name: json.dumps(name) for name in NAMES}
    sweep = json.dumps("k$$x$$<b>")
    (link := tmp_path / "<b>{{7*7}}&amp;.toml").write_text(
        "[source]\nsymbol_rate = 10e9\nsample_interval = 12.5e-12\nsymbols = 1500\n"
        f'[[embed]]\nname = {quoted[block]}\nmodel = "line"\nimpedance = [45, 60]\ndelay = 1e-10\n'
        f'sweep = {sweep}\n[test_points]\n{quoted[point]} = "rx.in"\n[measure]\n'
    )
    sdla_xr.dashboard(link, title=point).save(tmp_path / "page.html")
    for address, title in ((tmp_path / "page.html", point), (served("dashboard", link), link.name)):
        page = visit(address)
        assert title in page.text("h1")
        assert title in page.page.title().replace("\u2060", "")
        page.click(point)
        first = page.plotted()
        assert first[0]["title"] == point
        page.pick("k$$x$$<b>", "60")
        assert page.plotted()[1]["y"] != first[1]["y"]
        page.chart("Waveform").locator(".area").hover()
        assert point in page.chart("Waveform").locator(".tip").inner_text()
        assert point in page.text(".table")
        page.open("Measurements")
        assert "$$" not in page.plotted()[0]["labels"][0]
        page.click(block)
        assert page.board.locator("img, script, b b").count() == 0


def test_names_stay_text_in_plots(browser, tmp_path):
    v = xr.DataArray(
        np.zeros((2, 2, 50)), {"test_point": NAMES, NAMES[1]: NAMES, "time": np.arange(50.0)}
    )
    sweep = xr.concat([sdla_xr.make_network([1e9, 2e9], np.ones((2, 2, 2)) / 4)] * 2, NAMES[0])
    plots = [
        v.sdla.plot() + v.isel(test_point=1).sdla.plot(overlay=[]),
        sweep.assign_coords({NAMES[0]: NAMES}).sdla.plot(overlay=[]),
    ]
    for plot in plots:
        hv.save(plot, tmp_path / "plot.html", resources="inline")
        page, problems = browser.new_page(viewport={"width": 2000, "height": 800}), []
        page.on("dialog", lambda dialog, problems=problems: problems.append(dialog.message))
        page.on("pageerror", lambda error, problems=problems: problems.append(str(error)))
        # HoloViews links style sheets even from an "inline" file; they are not fetched.
        page.route(re.compile("^https?:"), lambda route: route.abort())
        page.goto((tmp_path / "plot.html").as_uri())
        page.locator("select").first.wait_for(timeout=60_000)
        options = " ".join(page.locator("option").all_text_contents()).replace("\u2060", "")
        assert all(name in options for name in NAMES)
        assert (problems, page.locator("img[onerror]").count()) == ([], 0)
        assert page.evaluate("typeof MathJax") == "undefined"
        page.close()


def test_a_quick_look_at_one_file(cli, visit, tmp_path):
    wave = sdla_xr.make_waveform(np.outer([1, -2], np.linspace(0, 0.1, 300)), 1e-10)
    wave.sdla.to_waveform_file(tmp_path / "wave.csv")
    assert cli("plot", tmp_path / "wave.csv", "-o", tmp_path / "wave.html")[0] == 0
    ends = [(c["x"][0][-1], c["y"][0][-1]) for c in visit(tmp_path / "wave.html").plotted()]
    np.testing.assert_allclose(ends, [(29.9, 100), (29.9, -200)], rtol=1e-4)
    f = np.linspace(1e8, 1e10, 100)
    sdla_xr.models.line(f, impedance=70, delay=1e-9).sdla.to_touchstone(tmp_path / "line.s2p")
    assert cli("plot", tmp_path / "line.s2p", "-o", tmp_path / "line.html")[0] == 0
    tdr = visit(tmp_path / "line.html").plotted()[2]
    assert np.interp(1, tdr["x"][0], tdr["y"][0]) == pytest.approx(70, abs=0.2)
