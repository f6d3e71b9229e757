"""A link's result as HoloViews objects: its layout, and every chart of the dashboard."""

import re
import xml.etree.ElementTree as ET

import holoviews as hv
import numpy as np
import pytest
import xarray as xr
from bokeh.models import Plot

import sdla_xr
from sdla_xr import Link
from sdla_xr.core.diagnostics import collect_warnings
from sdla_xr.viz.charts.chart import Chart
from sdla_xr.viz.dashboard.cards import ViewRequest
from sdla_xr.viz.dashboard.results import DashboardResults
from sdla_xr.viz.dashboard.views import available_views
from sdla_xr.viz.plots import link_result
from tests.expect import raises
from tests.viz.links import EXAMPLES, LINE, SOURCE, example

ALL_VIEWS = {
    *("Compare", "Overview", "Waveforms", "Eyes", "Jitter", "Noise", "Bursts", "Clock", "COM"),
    *("Line code", "Transmitter", "Statistical eye", "Filters", "Receiver", "Measurements"),
    *("Test point", "Blocks"),
}


def elements(plot, kind):
    return plot.traverse(lambda element: element, [lambda element: type(element) is kind])


def column(table, figure):
    return table.dframe().set_index("Figure").loc[figure]


def test_the_layout_holds_the_results_own_values(demo):
    layout = demo.sdla.plot()
    assert [[d.name for d in part.kdims] for part in layout] == [["test_point", "mode"]] * 3
    for point, mode in (("far_end", "common"), ("tx_pins", "diff")):
        wave, eye, figures = layout.select(test_point=point, mode=mode)
        (curve,), (image,) = elements(wave, hv.Curve), elements(eye, hv.Image)
        v = demo["waveforms"]["v"].sel(test_point=point, mode=mode)
        np.testing.assert_allclose(
            curve["v"] / 1e3, v.sel(time=curve["time"] / 1e9, method="nearest")
        )
        density = demo["eye"]["density"].sel(test_point=point)
        assert np.nanmax(image["density"]) == pytest.approx(float(density.max()))
        height = float(demo["measurements"]["eye_height"].sel(test_point=point))
        assert column(figures, "Eye height")["Value"] == f"{height * 1e3:.3g} mV"
        assert column(figures, "Measured mode")["Value"] == "diff"
    narrowed = layout.select(test_point=["far_end", "equalized"], mode="a")
    assert len(list(hv.render(narrowed).select({"type": Plot}))) == 2
    assert layout._repr_mimebundle_()


def test_a_big_sweep_draws_only_what_is_shown(monkeypatch):
    ohms = list(range(40, 80))
    link = Link(source=SOURCE | {"symbols": 200}, embed=[LINE | {"impedance": ohms}])
    result, drawn, draw = link.run(), [], link_result.draw_chart
    monkeypatch.setattr(link_result, "draw_chart", lambda *a: drawn.append(1) or draw(*a))
    layout = result.sdla.plot()
    some = layout.select(line_impedance=(60, 63), test_point="rx.in")
    assert [d.values for d in some.values()[0].kdims if d.name != "mode"] == [
        ["rx.in"],
        [60, 61, 62],
    ]
    assert drawn == []
    hv.render(layout)
    assert len(drawn) <= 2
    assert some._repr_mimebundle_()
    (curve,) = elements(some.select(test_point="rx.in", line_impedance=62, mode="diff"), hv.Curve)
    v = result["waveforms"]["v"].sel(test_point="rx.in", mode="diff", line_impedance=62)
    np.testing.assert_allclose(curve["v"] / 1e3, v.sel(time=curve["time"] / 1e9, method="nearest"))
    with raises("argument.option", "line_impedance", "99"):
        layout.select(line_impedance=99)


def test_com_and_a_statistical_eye_have_a_layout():
    result = example("com")
    *_, figures = result.sdla.plot().select(length="thru_25in", package=2)
    com = float(result["com"]["com"].sel(length="thru_25in", package=2))
    assert column(figures, "COM")["Value"] == f"{com:.2f} dB"
    assert elements(example("statistical").sdla.plot(), hv.Image)


def test_every_chart_of_the_dashboard_is_a_holoviews_object(demo):
    """Each view is walked once, with every option of the selectors that change its charts."""
    seen = set()
    for result in (demo, *map(example, EXAMPLES)):
        plot, results = result.sdla.plot, DashboardResults(result)
        for name, view in available_views(results, results).items():
            if name in seen and name != "Compare":
                continue
            more = {"reference": result} if name == "Compare" else {}
            offered = plot.selectors(name, **more)
            kinds = [key for key in ("compare", "plot", "layout", "cases") if key in offered]
            for selection in [{key: option} for key in kinds for option in offered[key]] or [{}]:
                if (name, *selection.values()) not in seen:
                    rows = view(results, ViewRequest(selection, max_sweep_points=99))
                    charts = [c for row in rows for c in row.cards if isinstance(c, Chart)]
                    assert_same(charts, plot.charts(name, **more, **selection))
                seen |= {name, (name, *selection.values())}
    assert {name for name in seen if isinstance(name, str)} == ALL_VIEWS


def assert_same(charts, plots):
    assert list(plots) == [chart.title for chart in charts]
    for chart, plot in zip(charts, plots.values(), strict=True):
        drawn = plot.traverse(lambda element: element, [hv.Curve, hv.Scatter])
        for trace, element in zip(chart.traces, drawn, strict=bool(chart.traces)):
            np.testing.assert_array_equal(element.array([0, 1]), np.c_[trace.x, trace.y])
        assert len(elements(plot, hv.Image)) == bool(chart.image)


def test_a_view_has_its_tables_and_notes(demo):
    view = demo.sdla.plot.view("Noise", test_point="tx_pins")
    text = " ".join(table.dframe().to_string() for table in elements(view, hv.Table))
    assert f"{float(demo['measurements']['tj'].sel(test_point='tx_pins')) * 1e12:.3g} ps" in text
    assert "contours = true" in elements(view, hv.Div)[0].data
    assert len(list(hv.render(view).select({"type": Plot}))) == 2


def test_a_selection_that_does_not_exist_is_refused(demo):
    plot = demo.sdla.plot
    with raises("argument.option", "'Eye'", "Eyes"):
        plot.view("Eye")
    with raises("argument.option", "'far'", "far_end"):
        plot.charts("Noise", test_point="far")
    with raises("argument.option", "'countours'", "contours"):
        plot.charts("Eyes", countours=True)
    with raises("argument.missing", "reference"):
        plot.view("Compare")
    with raises("plot.wrong_data", "result['eye']"):
        plot.eye()


@pytest.mark.parametrize("eager_frames", [32, 0])
def test_a_saved_layout_shows_no_part_of_another_frame(
    browser, demo, tmp_path, monkeypatch, eager_frames
):
    monkeypatch.setattr(link_result, "MAX_EAGER_FRAMES", eager_frames)
    layout = demo.sdla.plot().select(test_point=["captured", "equalized"], mode=["diff", "a"])
    hv.save(layout, tmp_path / "layout.html", resources="inline")
    page = browser.new_page()
    page.route(re.compile("^https?:"), lambda route: route.abort())
    page.goto((tmp_path / "layout.html").as_uri())
    read = """() => {
        const all = [...Bokeh.documents[0].all_models];
        const sum = (a) => Array.from(a).reduce((total, v) => total + (v || 0), 0);
        const eye = all.find((m) => m.title?.text?.startsWith("Eye"));
        const data = (key) => all.find((m) => m.data?.[key]).data[key];
        return [eye.title.text, eye.y_range.end, sum(data("image")[0]), data("Value")[2]];
    }"""
    for point, mode in (("equalized", "diff"), ("equalized", "a"), ("captured", "a")):
        for widget, label in enumerate((point, mode)):
            page.locator("select").nth(widget).select_option(label=label, timeout=60_000)
        _, eye, figures = layout.select(test_point=point, mode=mode)
        (image,), height = elements(eye, hv.Image), column(figures, "Eye height")["Value"]
        page.wait_for_function(f"({read})()[3] === '{height}'", timeout=60_000)
        # What is drawn, which can lag behind the table's data.
        page.locator(".slick-cell").get_by_text(height, exact=True).wait_for(timeout=20_000)
        title, top, total, _ = page.evaluate(read)
        assert height in title
        assert top == pytest.approx(image.bounds.lbrt()[3])
        assert total == pytest.approx(np.nansum(image["density"], dtype=float), rel=1e-4)
    page.close()


def test_a_saved_table_shows_the_verdict_of_the_selected_point(browser, tmp_path):
    limits = {"near": {"eye_height": {"min": 0.5}}, "far": {"eye_height": {"min": 0.5}}}
    pad = {"name": "pad", "model": "attenuator", "loss": 12}
    points = {"near": "pad.in", "far": "rx.in"}
    with collect_warnings(quiet=True):
        result = Link(source=SOURCE, embed=[pad], test_points=points, limits=limits).run()
    tables = list(result.sdla.plot().select(mode=["diff", "a"]))[-1]
    hv.save(tables, tmp_path / "table.html", resources="inline")
    page = browser.new_page()
    page.route(re.compile("^https?:"), lambda route: route.abort())
    page.goto((tmp_path / "table.html").as_uri())
    for point, mode, verdict in (
        ("far", "a", "fail"),
        ("near", "a", "pass"),
        ("far", "diff", "fail"),
    ):
        page.locator("select").nth(1).select_option(label=mode, timeout=60_000)
        page.locator("select").nth(0).select_option(label=point)
        page.locator(".slick-cell").get_by_text(verdict, exact=True).wait_for(timeout=20_000)
    page.close()


@pytest.mark.parametrize("refine", [False, True])
def test_a_saved_plot_with_two_widgets_shows_the_selected_frame(browser, tmp_path, refine):
    gains = xr.DataArray([[1, 1], [1, 3]], {"lane": ["x", "y"], "corner": ["p", "q"]})
    v = sdla_xr.make_waveform([0.0, 1.0, 0.0], 1e-9)["v"].squeeze(drop=True) * gains
    hv.save(
        v.sdla.plot.waveform(overlay=[], refine=refine), tmp_path / "v.html", resources="inline"
    )
    page = browser.new_page()
    page.route(re.compile("^https?:"), lambda route: route.abort())
    page.goto((tmp_path / "v.html").as_uri())
    peak = "[...Bokeh.documents[0].all_models].find((m) => m.data?.v).data.v[1]"
    top = "[...Bokeh.documents[0].all_models].find((m) => m.y_range).y_range.end"
    # Three frames are the same, so a page that holds only changes would stay at the fourth.
    steps = ((0, "y", 1), (1, "q", 3), (0, "x", 1), (0, "y", 3), (1, "p", 1))
    for widget, label, volts in steps:
        page.locator("select").nth(widget).select_option(label=label, timeout=60_000)
        page.wait_for_function(f"{peak} === {1e3 * volts}", timeout=20_000)
        assert page.evaluate(top) == pytest.approx(1e3 * volts, rel=0.2)
    page.close()


def test_a_link_shows_its_diagram(demo_link):
    def words(link):
        return [text.text for text in ET.fromstring(link._repr_svg_()).findall("{*}text")]

    names = ["Tx", "fixture", "captured", "Scope", "Tx", "tx_pins", "backplane", "far_end", "Rx"]
    assert [word for word in words(demo_link) if word in names] == names
    assert "a<script>& " in words(Link(test_points={"a<script>&\x01": "rx.in"}))
    network = sdla_xr.models.line(np.linspace(0, 1e9, 5), impedance=50, delay=1e-9)
    assert "from Python" in words(Link(embed=[network]))
