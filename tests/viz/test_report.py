"""Reports and pictures: what they say, that it stays on the page, and that charts are true."""

import base64
import hashlib
import re
import shutil
import subprocess
import sys
import warnings
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.image import imread

import sdla_xr
from sdla_xr.viz.charts.chart import Chart, ChartAxis, ChartImage, ChartTrace
from sdla_xr.viz.charts.style import EYE_BACKGROUND
from sdla_xr.viz.dashboard.cards import CardRow, TableCard, TableCell
from sdla_xr.viz.dashboard.results import DashboardResults
from sdla_xr.viz.report import pages, sheet
from sdla_xr.viz.report.chart import ChartPainter
from sdla_xr.viz.report.content import ReportContent, ReportSection, report_content
from sdla_xr.viz.report.view_sections import ReportText
from tests.cli.commands import invoke
from tests.expect import raises, warns

DATASETS = Path(__file__).parents[2] / "datasets"
ODD = r"$\frac{a$ <b>&amp; Ωж"
X, Y = ChartAxis("x", "X"), ChartAxis("y", "Y")


def pdf_text(file, *options):
    if not shutil.which("pdftotext"):
        pytest.skip("there is no pdftotext on PATH to read a PDF with")
    command = ["pdftotext", "-enc", "UTF-8", *(options or ["-layout"]), file, "-"]
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout


def assert_within_margins(file):
    boxes = re.findall(
        r'xMin="(.*?)" yMin="(.*?)" xMax="(.*?)" yMax="(.*?)"', pdf_text(file, "-bbox")
    )
    left, top, right, bottom = np.array(boxes, float).T
    assert left.min() > 40 and right.max() < 595 - 36 and top.min() > 32 and bottom.max() < 825


class Page(HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(Path(file).read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data + "|"


def sections(result, members=6):
    content = report_content(DashboardResults(result), "", "", members)
    return {section.title: section for section in content.sections}


def texts(section):
    return [part.text for part in section.parts if isinstance(part, ReportText)]


def content_of(*parts):
    return ReportContent(
        "title", "", "", TableCell("none"), [ReportSection("Section", list(parts))]
    )


@pytest.fixture(scope="module")
def swept():
    """Five losses, of which the second and the highest fail. The second is the worst."""
    line = {"model": "attenuator", "name": "pad", "loss": [3, 20, 6, 1, 15]}
    return sdla_xr.Link(
        source={"symbol_rate": 5e9, "sample_interval": 25e-12, "symbols": 3000, "rj": 1e-12},
        embed=[line],
        test_points={ODD: "rx.in"},
        limits={"eye_height": {"min": "300 mV"}},
    ).run()


def test_the_pdf_of_the_demo_holds_all_as_text(demo, tmp_path, cli):
    sdla_xr.write_archive(demo, tmp_path / "result.nc")
    assert cli("report", tmp_path / "result.nc", "-o", tmp_path / "r.pdf")[0] == 0
    text = pdf_text(tmp_path / "r.pdf")
    height = demo["measurements"]["eye_height"].sel(test_point="equalized").item()
    assert re.search(rf"equalized +Eye height +{height * 1e3:.3g} mV +≥ 40 mV +PASS", text)
    digest = hashlib.sha256((DATASETS / "backplane" / "fixture.s4p").read_bytes()).hexdigest()
    assert re.search(rf"fixture\.s4p +{digest}", text)
    for fact in ("PASS: 4 of 4", "CTLE + FFE + DFE", "Bathtub", "Sdd21", "ports: [1, 3, 2, 4]"):
        assert fact in text
    assert (tmp_path / "r.pdf").read_bytes().count(b"/Subtype /Image") >= 4  # the eyes
    assert_within_margins(tmp_path / "r.pdf")


def test_a_sweep_shows_its_failures_first_and_its_worst_point(swept):
    found = sections(swept, members=2)
    rows = found["Verdicts"].parts[0].cards[0].rows
    assert [row[-1].text for row in rows] == ["FAIL", "FAIL", "PASS", "PASS", "PASS"]
    assert texts(found["Eyes"]) == ["2 of the 5 sweep points are shown."]
    assert [eye.title[-11:] for eye in found["Eyes"].parts[1].cards] == [
        "pad_loss 20",
        "pad_loss 15",
    ]
    assert "pad_loss 20" in texts(found["Jitter"])[0]
    assert len(found["Measurements"].parts[1].cards[0].rows) == 5


def test_html_is_one_file_in_which_names_stay_text(swept, tmp_path):
    sdla_xr.report(swept, tmp_path / "r.html", title="<script>alert(1)</script> 中文", members=1)
    page = Page(tmp_path / "r.html")
    assert not page.tags & {"script", "iframe"} and "svg" in page.tags
    assert all(source.startswith(("data:", "#")) for source in page.sources)
    assert all(
        fact in page.text for fact in (ODD, "<script>alert(1)</script> 中文", "FAIL: 2 of 5")
    )
    pictures = [s.partition("base64,")[2] for s in page.sources if "svg+xml" in s]
    assert ODD in "".join(ElementTree.fromstring(base64.b64decode(pictures[0])).itertext())


@pytest.mark.parametrize(
    ("tables", "wanted"),
    [
        ({"statistical_eye": {"symbol_rate": 5e9, "noise": [1e-3, 2e-3]}}, {"Statistical eye"}),
        (
            {
                "source": {"symbol_rate": 5e9, "sample_interval": 25e-12, "symbols": 3000},
                "measure": {"at": "rx.in"},
                "keep": {"waveforms": False, "per_edge": False},
            },
            {"Eyes", "Measurements", "Jitter", "Filters"},
        ),
    ],
)
def test_a_result_with_no_waveforms_has_the_sections_that_it_can(tables, wanted):
    found = sections(sdla_xr.Link(embed=[{"model": "attenuator", "loss": 3}], **tables).run())
    assert wanted <= found.keys() and not {"Waveforms", "Verdicts"} & found.keys()
    if "statistical_eye" in tables:
        assert len(found["Statistical eye"].parts[0].cards[0].rows) == 2


def test_an_archive_of_the_first_release_has_a_report():
    old = sdla_xr.read_archive(Path(__file__).parents[1] / "io" / "archives" / "version1.nc")
    assert {"Link", "Eyes", "Blocks", "Automatic choices"} <= sections(old).keys()


def test_com_from_a_link_file_names_the_channel_that_fails(tmp_path):
    invoke("report", DATASETS / "com" / "link.toml", "-o", tmp_path / "r.pdf", "--members", 1)
    text = pdf_text(tmp_path / "r.pdf")
    assert re.search(r"length thru_40in, package 2 +COM +2\.\d\d dB +≥ 3 dB +FAIL", text)
    assert "Parameters: 100GBASE-KR4" in text
    assert (
        "In detail: length thru_40in, package 2" in text and "backplane, length thru_40in" in text
    )


def test_one_touchstone_file_has_a_report(tmp_path):
    invoke("report", DATASETS / "ddr" / "trace.s2p", "-o", tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert all(fact in page.text for fact in ("trace.s2p", "40 MHz to 20 GHz", "No limits are set"))


def test_long_tables_and_names_wrap_and_lose_nothing(tmp_path):
    name = "/".join(["a_long_folder"] * 30)
    tall = TableCard("", ["Name", "Heading"], [[f"row{k}", "x"] for k in range(120)])
    wide = TableCard("", [f"column{k}" for k in range(30)], [[f"cell{k}" for k in range(30)]])
    long = TableCard("", [], [[name, "word " * 2000], [ODD, "\x1b[31m"]], ["W" * 300])
    pages.write_pdf(content_of(CardRow([tall, wide, long])), tmp_path / "r.pdf", "a4")
    text = pdf_text(tmp_path / "r.pdf")
    assert all(f"row{k} " in text for k in range(120)) and all(
        f"cell{k}" in text for k in range(30)
    )
    assert all("Heading" in page for page in text.split("\f") if "row" in page)
    assert text.count("word") == 2000 and text.count("W") == 300 and ODD in text
    assert_within_margins(tmp_path / "r.pdf")


def test_a_character_that_no_font_has_is_written_as_its_code(tmp_path, monkeypatch):
    monkeypatch.setattr(sheet, "_family_with", lambda character: None)
    with warns("plot.missing_font", "中"):
        pages.write_pdf(content_of(ReportText("lane 中")), tmp_path / "r.pdf", "letter")
    assert "lane [U+4E2D]" in pdf_text(tmp_path / "r.pdf")


def test_another_installed_font_supplies_what_the_usual_one_lacks(tmp_path):
    letter = "\N{MATHEMATICAL ITALIC SMALL A}"  # in DejaVu Serif, which matplotlib also brings
    pages.write_pdf(content_of(ReportText(f"lane {letter}")), tmp_path / "r.pdf", "a4")
    assert "U+" not in pdf_text(tmp_path / "r.pdf")
    assert len(set(re.findall(rb"/BaseFont /\w+\+(\w+)", (tmp_path / "r.pdf").read_bytes()))) == 2


def test_names_in_any_script_are_drawn_with_the_fonts_at_hand(tmp_path):
    name = "中文 한글 עברית ไทย 😀 \udcff"
    trace = ChartTrace(np.arange(3.0), np.arange(3.0), name)
    chart = Chart(name, ChartAxis("x", name, categories=(name, ODD)), Y, [trace])
    with warnings.catch_warnings():
        sdla_xr.filter_warnings("ignore", "plot.missing_font")
        pages.write_pdf(content_of(CardRow([chart])), tmp_path / "r.pdf", "a4")
    assert re.search(r"中|\[U\+4E2D\]", pdf_text(tmp_path / "r.pdf"))


def drawn(chart):
    with sheet.report_style():
        paper = sheet.Sheet(300, 200, sheet.Typesetter(embeds_fonts=True))
        ChartPainter(chart, 300, paper.typesetter).draw(paper, 0, 0, 30, 170)
    return paper.figure


@pytest.mark.parametrize(
    ("span", "log"),
    [((0, 1), False), ((1e6, 1e6 + 0.01), False), ((-3e-9, 1e-9), False), ((1e-15, 1), True)],
)
def test_each_tick_says_where_it_is(span, log):
    (axes,) = drawn(Chart("", X, ChartAxis("y", "Y", log=log, span=span))).axes
    labels = [float(label.get_text()) for label in axes.get_yticklabels()]
    assert len(labels) >= 3 and axes.get_ylim() == span
    np.testing.assert_allclose(
        labels, axes.get_yticks(), rtol=1e-12, atol=1e-12 * (not log) * span[1]
    )


def test_names_on_a_narrow_axis_take_two_lines_and_a_long_title_keeps_its_unit():
    names = ("intersymbol", "crosstalk", "random jitter", "receiver noise", "transmitter", "others")
    x = ChartAxis("x", "long " * 40, "mV", span=(0.5, 6.5), categories=names)
    figure = drawn(Chart("", x, Y))
    labels = [label.get_text() for label in figure.axes[0].get_xticklabels()]
    assert labels == ["\n" * (k % 2) + name for k, name in enumerate(names)]
    assert figure.texts[-1].get_text().endswith("… (mV)")


def test_an_image_and_a_trace_lie_at_their_coordinates(tmp_path):
    values = np.full((4, 4), np.nan)
    values[3, 0] = 1  # the highest y and the lowest x
    image = ChartImage(np.arange(4.0), np.arange(4.0), values, Y)
    dot = ChartTrace(np.array([3.0]), np.array([1.0]), colour="#00ff00", style="dots")
    figure = drawn(Chart("", X, Y, [dot], image))
    figure.savefig(tmp_path / "a.png", dpi=figure.dpi)
    pixels = imread(tmp_path / "a.png")[::-1]

    def colour_at(x, y):
        column, row = figure.axes[0].transData.transform((x, y)).astype(int)
        return matplotlib.colors.to_hex(pixels[row, column])

    assert [colour_at(0, 3), colour_at(0, 0), colour_at(3, 1)] == [
        "#f0342c",
        EYE_BACKGROUND,
        "#00ff00",
    ]


def test_plot_writes_png_and_svg_and_keeps_the_users_settings(tmp_path):
    with matplotlib.rc_context({"text.usetex": True, "savefig.bbox": "tight"}):
        invoke("plot", DATASETS / "backplane" / "fixture.s4p", "-o", tmp_path / "a.svg")
        invoke("plot", DATASETS / "ddr" / "dq.wfm", "-o", tmp_path / "a.PNG")
        assert matplotlib.rcParams["text.usetex"]
    words = "".join(ElementTree.parse(tmp_path / "a.svg").getroot().itertext())
    assert all(fact in words for fact in ("fixture.s4p", "Sdd21", "TDR impedance"))
    pixels = imread(tmp_path / "a.PNG")[..., :3]
    assert pixels.shape[1] > 1000 and (pixels[200:400].min(axis=2) < 0.6).mean() > 0.01  # the trace


def test_matplotlib_loads_only_to_draw_and_pyplot_never(tmp_path):
    code = (
        "import sys, sdla_xr; net = sdla_xr.models.attenuator([0, 1e9, 2e9, 3e9], loss=3); "
        "write = sdla_xr.report; print('matplotlib' in sys.modules); write(net, sys.argv[1]); "
        "print({'matplotlib.pyplot', 'panel', 'holoviews'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, tmp_path / "r.pdf"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["False", "set()"]


def test_mistakes_are_refused_before_any_work(tmp_path):
    link, fixture = DATASETS / "com" / "link.toml", DATASETS / "backplane" / "fixture.s4p"
    for arguments, code, fact in [
        (["report", link, "-o", tmp_path / "r.docx"], "file.unsupported", ".pdf"),
        (["report", link, "-o", tmp_path / "no" / "r.pdf"], "file.unwritable", "no folder"),
        (["report", link, "--members", 0], "argument.range", "members"),
        (["report", link, "--paper", "a3"], "argument.option", "letter"),
        (["report", tmp_path / "none.nc"], "file.not_found", "none.nc"),
        (["plot", fixture, "-o", tmp_path / "a.jpg"], "file.unsupported", ".png"),
        (
            ["plot", fixture, "-o", tmp_path / "a.png", "--view", "eyes"],
            "argument.option",
            "blocks",
        ),
    ]:
        with raises(code, fact):
            invoke(*arguments)
    assert not list(tmp_path.iterdir())
