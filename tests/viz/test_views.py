"""The side panel, the views of the optional measurements, and what a change reuses."""

import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sdla_xr
from sdla_xr import Link
from sdla_xr.core.diagnostics import Choice, WarningRecord
from sdla_xr.core.units import si
from sdla_xr.link import stages
from sdla_xr.viz.dashboard.side_panel import side_panel, stage_of
from tests.viz.links import EXAMPLES, LINE, SOURCE, ask, cards, change, every_view, example


def by_title(board, view, **selections):
    return {card.title: card for card in cards(board, view, **selections)}


def cells(table, row=0):
    return dict(zip(table.header, table.rows[row], strict=True))


def test_choices_are_grouped_by_code_and_not_by_text():
    choices = [
        Choice("jitter.tails", "ctle: only looks like the receiver's"),
        Choice("receiver.ctle_gain", "no colon at all"),
        Choice("unknown", "from release 0.1"),
        Choice("link.bandwidth", "a"),
        Choice("link.bypass", "b"),
    ]
    groups = side_panel([WarningRecord("waveform.clipped", "clipped")], choices * 2)
    assert [(title, [record.code for record in records]) for title, records in groups] == [
        ("Warnings", ["waveform.clipped"]),
        ("Blocks", ["link.bypass"]),
        ("Filters", ["link.bandwidth"]),
        ("Receiver", ["receiver.ctle_gain"]),
        ("Eye and jitter", ["jitter.tails"]),
        ("Other", ["unknown"]),
    ]


def test_every_choice_in_the_manual_has_a_stage():
    page = (Path(__file__).parents[2] / "docs/reference/codes.md").read_text("utf-8")
    codes = re.findall(r"^\| `(\S+)` \|[^|]*choice", page, re.M)
    assert len(codes) > 100
    assert [code for code in codes if stage_of(code) == "Other"] == []


def test_the_noise_view_has_the_intervals_and_the_height_at_each_ratio():
    result = example("noise")
    figures, view = (
        result["measurements"].to_dataset().squeeze(),
        by_title(sdla_xr.dashboard(result), "Noise"),
    )
    for table, heading, name, unit in (
        ("Noise", "Height at target BER", "eye_height_at_ber", "V"),
        ("Jitter", "TJ", "tj", "s"),
    ):
        low, value, high = (si(float(figures[name + e]), unit, 3) for e in ("_low", "", "_high"))
        cell = cells(view[table])[heading]
        assert (cell.text, cell.detail) == (value, f"({low} to {high})")
    assert [trace.label for trace in view["far"].traces][-1] == "BER 1e-12"
    heights = view["Height against error ratio"].traces[0]
    assert heights.x.tolist() == [-12, -9, -6, -3] and (np.diff(heights.y) > 0).all()
    assert heights.y[0] == pytest.approx(1e3 * float(figures["eye_height_at_ber"]), rel=0.02)
    parts = view["Parts of the jitter"]
    rj = parts.traces[0].y[parts.x.categories.index("2Q RJ")]
    assert rj == pytest.approx(14.07e12 * float(figures["rj"]), rel=1e-3)


def test_the_bursts_view_marks_each_burst_and_has_setup_and_hold():
    result = example("ddr")
    figures = result["measurements"].to_dataset().sel(test_point="dram")
    view = by_title(sdla_xr.dashboard(result), "Bursts")
    strobe, data, boxes = view["Bursts"].traces
    np.testing.assert_allclose(boxes.x[::6], figures["burst_start"].dropna("burst") * 1e9)
    for trace, group in ((strobe, "strobe"), (data, "waveforms")):
        v = result[group]["v"].sel(test_point="dram").squeeze()
        np.testing.assert_allclose(trace.y / 1e3, v.sel(time=trace.x / 1e9, method="nearest"))
    for trace in view["Setup and hold"].traces:
        assert trace.y.min() == pytest.approx(1e12 * float(figures[trace.label]))
    assert cells(view[""], 1)["Setup"].status == "pass"


def test_the_transmitter_clock_and_line_code_views():
    result = example("transmitter")
    view, figures = cards(sdla_xr.dashboard(result), "Transmitter"), result["measurements"]
    assert [c.title for c in view[:4]] == [
        "Fitted pulse",
        "Levels behind the FFE",
        "Tx taps",
        "FFE taps",
    ]
    assert view[0].traces[0].y.max() == pytest.approx(1e3 * figures["pulse_peak"].item(), rel=0.01)
    assert cells(view[4])["SNDR"].text == f"{figures['sndr'].item():.2f} dB"
    periods, *_, table = cards(sdla_xr.dashboard(example("clock")), "Clock")[:4]
    assert periods.traces[0].y.mean() == pytest.approx(200, rel=1e-3)
    words, table = cards(sdla_xr.dashboard(example("code")), "Line code")
    assert (words.traces[-1].x.size, cells(table)["Code errors"].text) == (2, "2")


def test_the_com_view_starts_on_the_case_that_decides():
    com, board = example("com")["com"]["com"], sdla_xr.dashboard(example("com"))
    assert ask(board)["frame"]["views"] == ["COM", "Blocks"]
    assert cards(board, "COM")[0].note == f"COM {float(com.min()):.2f} dB"
    trend, _, table = cards(board, "COM", cases="all cases")
    np.testing.assert_allclose(trend.traces[1].y, com.sel(package=2))
    verdicts = [row[1].status for row in table.rows]
    assert verdicts == ["pass" if value >= 3 else "fail" for value in com.values.ravel()]


@pytest.mark.parametrize(
    ("view", "table"),
    [
        ("Statistical eye", {"statistical_eye": {"symbol_rate": 10e9}}),
        ("COM", {"com": {"parameters": "100GBASE-KR4", "g_DC_dB": [-6]}}),
    ],
)
def test_a_link_with_no_waveform_can_be_changed_and_saved(view, table, tmp_path):
    loss = {"name": "loss", "model": "lossy_line", "delay": 1e-9, "loss": 15, "loss_frequency": 5e9}
    Link(embed=[LINE, loss], **table).save(tmp_path / "link.toml")
    board = sdla_xr.dashboard(tmp_path / "link.toml")
    first = ask(board, view)
    assert [row["title"] for row in first["frame"]["diagram"]] == ["Simulated"]
    board._session.answer({"action": {"do": "keep_reference"}}, trusted=True)
    changed = change(board, "embed:1", True, view)
    assert changed["rows"] != first["rows"]
    assert changed["rows"] == ask(sdla_xr.dashboard(board.link.run()), view)["rows"]
    assert cards(board, "Compare")[-2].rows[0][3].text.startswith("+")
    ask(board, action={"do": "save", "value": "new.toml"})
    assert Link.from_file(tmp_path / "new.toml").tables["embed"][1]["bypass"] is True


@pytest.mark.parametrize("name", ["code", "clock", "noise"])
def test_a_link_has_the_views_of_its_result(name):
    live, finished = sdla_xr.dashboard(EXAMPLES[name]()), sdla_xr.dashboard(example(name))
    assert ask(live, "Filters")["frame"]["views"] == ask(finished)["frame"]["views"]


@pytest.mark.parametrize("keep", [{"waveforms": False}, {"per_edge": False}, {"modes": ["common"]}])
def test_a_result_that_keeps_less_still_shows(keep):
    tables = {"test_points": {"far": "rx.in"}, "receiver": {"dfe": 1}, "keep": keep}
    result = Link(source=SOURCE, embed=[LINE], **tables).run()
    views = every_view(sdla_xr.dashboard(result, reference=result))
    assert all(views.values()) and ("Waveforms" in views) == keep.get("waveforms", True)
    assert len(result.sdla.plot()) == 2 + keep.get("waveforms", True)


def test_a_blocks_notes_stay_on_a_second_visit():
    f = np.linspace(3e9, 10e9, 141)  # too far from DC for a step response
    board = sdla_xr.dashboard(sdla_xr.models.line(f, impedance=90, delay=1.7e-9))
    first = cards(board, "Blocks", plot="step")[0].notes
    assert set(first) > set(cards(board, "Blocks", plot="magnitude")[0].notes)
    assert cards(board, "Blocks", plot="step")[0].notes == first


def test_a_change_runs_only_the_stages_that_it_affects(monkeypatch):
    points = {"near": "line.in", "far": "rx.in"}
    link = Link(source=SOURCE, embed=[LINE], test_points=points, receiver={"dfe": 1})
    board, calls = sdla_xr.dashboard(link), []
    ask(board)

    def record(owner, name, label):
        call = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(label(a)) or call(*a, **k))

    record(Link, "run", lambda _: "filters")
    record(stages, "run_receiver", lambda _: "receiver")
    record(stages, "measure_point", lambda arguments: arguments[-1])
    for tables, expected in (
        ({"limits": {"near": {"eye_height": {"min": 9}}}}, {"near"}),
        ({"receiver": {"dfe": 2}}, {"receiver", "equalized"}),
        ({"measure": {"mask": {"width": 0.3, "height": 0.1}}}, {"near", "far", "equalized"}),
        ({"rx": {"impedance": 70}}, {"filters", "receiver", "near", "far", "equalized"}),
    ):
        calls.clear()
        board._session.editor.draft.commit(board.link.replace(**tables).tables)
        shown = ask(board, "Overview")
        assert sorted(calls) == sorted(expected)
        fresh = ask(sdla_xr.dashboard(board.link), "Overview")
        assert (shown["rows"], shown["frame"]["verdict"]) == (
            fresh["rows"],
            fresh["frame"]["verdict"],
        )


def test_an_eye_that_has_left_the_screen_is_not_measured(monkeypatch):
    points = {"near": "line.in", "far": "rx.in"}
    board = sdla_xr.dashboard(Link(source=SOURCE, embed=[LINE], test_points=points, measure={}))
    ask(board, "Eyes")
    change(board, "passband", 20, "Filters")
    monkeypatch.setattr(stages, "measure_point", lambda *_: pytest.fail("an eye was measured"))
    assert "error" not in change(board, "passband", 15, "Filters")


def test_swapping_networks_from_python_runs_the_link_again():
    f = np.linspace(0, 40e9, 201)
    pads = [sdla_xr.make_network(f, g * np.ones((201, 1, 1)) * (1 - np.eye(2))) for g in (1, 0.5)]
    board = sdla_xr.dashboard(Link(source=SOURCE, embed=pads, test_points={"mid": "embed2.in"}))
    before = cards(board, "Waveforms")[0].traces[0].y.max()
    board._session.editor.draft.commit(board.link.replace(embed=pads[::-1]).tables)
    ask(board)
    assert cards(board, "Waveforms")[0].traces[0].y.max() == pytest.approx(before / 2, rel=0.02)


# Comparing two results


def line_result(ohms, **tables):
    tables = {"test_points": {"far": "rx.in"}, "measure": {}} | tables
    return Link(source=SOURCE, embed=[LINE | {"impedance": ohms}], **tables).run()


def test_two_results_are_compared_on_one_scale():
    before, after = line_result(90, rx={"impedance": 30}), line_result(50)
    view = cards(sdla_xr.dashboard(after, reference=before), "Compare")
    old, new, bathtubs, waves, filters, figures, link = view
    assert (old.title, new.title, old.spans()) == ("before: far", "after: far", new.spans())
    assert old.image.bounds != new.image.bounds
    for trace, result in zip(waves.traces, (before, after), strict=True):
        v = result["waveforms"]["v"].sel(test_point="far", mode="diff")
        np.testing.assert_allclose(trace.y / 1e3, v.sel(time=trace.x / 1e9, method="nearest"))
    assert (
        [t.label for t in filters.traces] == [t.label for t in waves.traces] == ["before", "after"]
    )
    assert filters.traces[0].y[0] == pytest.approx(20 * np.log10(2 * 30 / 80), abs=0.01)
    assert {trace.label for trace in bathtubs.traces} == {"", "before", "after"}
    heights = [result["measurements"]["eye_height"].item() for result in (before, after)]
    assert [cell.text for cell in figures.rows[0][1:]] == [
        *(si(height, "V", 3) for height in heights),
        "+" + si(heights[1] - heights[0], "V", 3),
    ]
    assert link.rows == [["embed.line.impedance", "90", "50"], ["rx.impedance", "30", "\u2013"]]


def test_sweep_points_are_matched_by_label():
    before, after = line_result([50, 70]), line_result([70, 90])
    board = sdla_xr.dashboard(after, reference=before)
    same = cards(board, "Compare", compare="figures", **{"line_impedance ": "70"})[0]
    assert (same.rows[1][1], same.notes) == (same.rows[1][2], ["Before: line_impedance 70"])
    assert same.rows[1][0] == "Eye height"
    answer = ask(board, "Compare", **{"line_impedance ": "90"})
    assert answer["selectors"][-1]["name"] == "line_impedance before "


def test_captures_at_other_times_and_with_other_names_are_compared():
    v = sdla_xr.synthesize(**SOURCE)["v"].squeeze(drop=True)
    late = xr.DataArray(v.values, {"time": v["time"].values + 1e-3}).assign_coords(test_point="old")
    (chart, *_) = cards(sdla_xr.dashboard(v, reference=late), "Compare")
    assert "before is moved by" in chart.note
    old, new = chart.traces
    np.testing.assert_allclose(np.interp(new.x, old.x, old.y)[2:-2], new.y[2:-2], atol=0.5)


def test_the_command_compares_and_sees_a_changed_file(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, ohms in (("before", 70), ("after", 50)):
        line = sdla_xr.models.line(np.linspace(0, 40e9, 401), impedance=ohms, delay=1e-10)
        line.sdla.to_touchstone("line.s2p")
        link = Link(source=SOURCE, embed=["line.s2p"], test_points={"far": "rx.in"})
        sdla_xr.write_archive(link.run(), f"{name}.nc")
    shown = []
    monkeypatch.setattr("sdla_xr.viz.dashboard.Dashboard.save", lambda b, *_, **__: shown.append(b))
    assert cli("dashboard", "before.nc", "after.nc", "-o", "page.html")[0] == 0
    assert [row[0] for row in cards(shown[0], "Compare")[-1].rows] == ["SHA-256 of line.s2p"]
    old, new = cards(shown[0], "Compare", compare="blocks")[1].traces
    assert (old.y.max(), new.y.max()) == (pytest.approx(70, abs=2), pytest.approx(50, abs=0.1))


@pytest.mark.parametrize(("name", "is_narrower"), [("transmitter", True), ("noise", False)])
def test_a_bathtub_of_pam4_says_that_the_eyes_are_narrower(name, is_narrower):
    bathtub = cards(sdla_xr.dashboard(example(name)), "Jitter")[0]
    assert ("eyes are narrower" in bathtub.note) == is_narrower


@pytest.mark.parametrize("replaced", ["capture", "block"])
def test_a_file_that_is_saved_again_is_read_again_at_the_next_change(tmp_path, replaced):
    def save(capture=1, block=1):
        v = capture * sdla_xr.synthesize(2e9, 50e-12, symbols=200, rise_time=200e-12)["v"]
        pad = sdla_xr.models.attenuator(50e6 * np.arange(201), loss=-20 * np.log10(block / 2))
        if replaced == "capture" or block == 1:
            v.sdla.to_waveform_file(tmp_path / "v.csv")
        if replaced == "block" or capture == 1:
            pad.sdla.to_touchstone(tmp_path / "pad.s2p")

    def swing():
        return float(np.ptp(board._session.results.v.values))

    save()
    tables = {"acquisition": {"a": "v.csv"}, "embed": ["pad.s2p"], "test_points": {"far": "rx.in"}}
    board = sdla_xr.dashboard(Link(folder=tmp_path, **tables), folder=tmp_path)
    before, editor = swing(), board._session.editor
    save(**{replaced: 0.25})
    editor.draft.commit(editor.draft.state.tables | {"limits": {}})
    ask(board)
    assert swing() == pytest.approx(before / 4, rel=1e-3)
