"""Downloads, the side panel and the kept reference, in Chromium."""

import csv
import io

import numpy as np
import pytest
from matplotlib.image import imread

import sdla_xr
from sdla_xr import Link
from tests.viz.links import LINE, SOURCE

FORMULA = '=HYPERLINK("x");@SUM(1),+2'


def download(page, card, kind):
    with page.page.expect_download() as started:
        card.get_by_role("button", name=kind, exact=True).click()
    return started.value.suggested_filename, started.value.path().read_bytes()


def read_csv(page, card):
    lines = download(page, card, "CSV")[1].decode("utf-8-sig").splitlines()
    header, *rows = csv.reader(line for line in lines if not line.startswith("#"))
    return " ".join(line for line in lines if line.startswith("#")), header, rows


@pytest.mark.filterwarnings("ignore:.*jitter.few_edges")
def test_a_saved_page_gives_each_chart_as_csv_and_png(visit, tmp_path):
    source = SOURCE | {"symbols": 4000}
    result = Link(source=source, embed=[LINE], test_points={FORMULA: "rx.in"}, measure={}).run()
    board = sdla_xr.dashboard(result)
    board._session.results.networks.clear()  # the blocks take most of the time to save
    board.save(tmp_path / "page.html")
    page, v = visit(tmp_path / "page.html"), result["waveforms"]["v"].sel(mode="diff").squeeze()

    notes, header, rows = read_csv(page, page.chart("Waveform"))
    assert header == ["Trace", "Time (ns)", "Voltage (mV)"] and "Peak detect" not in notes
    assert {row[0] for row in rows} == {"'=HYPERLINK(\"x\");'@SUM(1),+2"}
    ns, mv = np.array([row[1:] for row in rows], float).T
    np.testing.assert_allclose(mv, 1e3 * v.sel(time=ns / 1e9, method="nearest"), atol=0.01)

    notes, header, rows = read_csv(page, page.chart("HYPERLINK"))
    assert header[-1] == "Traces" and not set(notes) & set(',;"')
    cells, density = np.array([row[1:] for row in rows], float), result["eye"]["density"].squeeze()
    assert cells[:, 2].sum() == pytest.approx(float(density.sum()), rel=1e-3)
    volts = density["voltage"].broadcast_like(density)
    upper = float(volts.weighted(density * (volts > 0)).mean())
    assert np.average(cells[:, 1], weights=cells[:, 2] * (cells[:, 1] > 0)) == pytest.approx(
        1e3 * upper, rel=1e-3
    )
    assert read_csv(page, page.page.locator(".table"))[2][0][0].startswith("'=")

    name, data = download(page, page.chart("HYPERLINK"), "PNG")
    picture = imread(io.BytesIO(data))[..., :3]
    assert name == "HYPERLINK_x_SUM_1_2.png"
    assert picture[:24].min() < 0.3 < picture[:24].mean()  # the title on white
    assert (picture.max(axis=2) < 0.2).mean() > 0.3  # the eye's dark background

    page.open("Waveforms")
    page.pick("span", "whole record")
    notes, _, rows = read_csv(page, page.chart("HYPERLINK"))
    assert "Peak detect" in notes and len(rows) < v.size
    assert max(float(row[2]) for row in rows) == pytest.approx(1e3 * float(v.max()), abs=0.01)


def test_a_served_link_keeps_a_reference_and_folds_its_choices(served, visit, tmp_path):
    Link(source=SOURCE, embed=[LINE | {"impedance": 90}], measure={}).save(tmp_path / "link.toml")
    page = visit(served("dashboard", tmp_path / "link.toml"))
    filters = page.page.locator(
        ".choices details", has=page.page.get_by_text("Filters", exact=True)
    )
    assert "flat to" not in page.text("aside")
    filters.locator("summary").click()
    page.do(page.page.get_by_role("button", name="Keep as reference").click)
    page.enter("Passband (GHz)", "9")
    assert "flat to 9 GHz" in page.text("aside")  # it has stayed open
    page.open("Compare")
    page.page.set_viewport_size({"width": 900, "height": 800})
    assert page.page.locator(".tabs").evaluate("tabs => tabs.scrollWidth <= tabs.clientWidth")
    before, after = page.plotted()[:2]
    assert before["image"] != after["image"]
    assert "bandwidth.passband" in page.text(".cards")
    rows = read_csv(page, page.chart("Waveform"))[2]
    assert {row[0] for row in rows} == {"before", "after"}
    page.do(page.page.get_by_role("button", name="Forget").click)
    assert "Compare" not in page.text(".tabs")
