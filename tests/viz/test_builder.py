"""Building a link: forms, edits, mistakes, undo and what is shown meanwhile, with no browser."""

import json
import threading
from functools import partial

import numpy as np
import pytest

import sdla_xr
from sdla_xr import Link
from sdla_xr.core.progress import progress_task
from sdla_xr.link import stages
from sdla_xr.link.config.json_schema import link_schema
from sdla_xr.models import BLOCK_MODELS
from sdla_xr.viz.dashboard.api import open_dashboard
from sdla_xr.viz.dashboard.builder import previews, wording
from sdla_xr.viz.dashboard.builder.key_schema import find_key
from sdla_xr.viz.dashboard.builder.values import parse_text, value_text
from tests.expect import raises
from tests.viz.building import Builder
from tests.viz.conftest import DATASETS

SOURCE = {"symbol_rate": 10e9, "sample_interval": 12.5e-12, "symbols": 300}
LINE = {"model": "line", "impedance": 60, "delay": 2e-10}


@pytest.fixture
def small(tmp_path):
    points = {"near": "line.in", "far": "rx.in"}
    link = Link(
        folder=tmp_path, source=SOURCE, embed=[{"name": "line", **LINE}], test_points=points
    )
    return Builder(link, folder=tmp_path)


def test_an_empty_link_says_what_is_next_and_shows_what_it_can(demo_folder):
    page = Builder(folder=demo_folder)
    assert page.view()["frame"]["views"] == []
    assert [*page.problems()] == [("acquisition",)]
    with raises("link.no_waveform", "page.html"):
        page.board.save(demo_folder / "page.html")
    page.add_block("deembed", 0)
    assert page.problems() == {("deembed", 0, "file"): ("needed", "Needed")}
    page.type("deembed", 0, "file", "fixture.s4p")
    answer = page.view()
    assert (answer["frame"]["views"], answer["outdated"]) == (["Blocks"], False)
    network = sdla_xr.read_touchstone(demo_folder / "fixture.s4p")
    np.testing.assert_array_equal(page.session.results.networks["fixture"]["s"], network["s"])
    page.type("acquisition", "b", "file", "scope_b.f32")
    assert [*page.problems()] == [("acquisition", "a")]
    page.type("acquisition", "a", "file", "scope_a.f32")
    assert page.problems()["acquisition", "sample_interval"][0] == "needed"
    page.type("acquisition", "sample_interval", "25 ps")
    assert (page.problems(), page.view()["view"]) == ({}, "Overview")
    assert page.board.link.tables == {
        "deembed": [{"name": "fixture", "file": "fixture.s4p"}],
        "acquisition": {"b": "scope_b.f32", "a": "scope_a.f32", "sample_interval": "25 ps"},
    }


def test_every_key_of_the_schema_has_a_field(small):
    schema = link_schema()
    for table in ("receiver", "measure", "statistical_eye", "com"):
        small.edit("set", table, value={})
    plain = ("receiver", "measure", "statistical_eye", "com", "filters", "bandwidth", "source")
    for table in plain:
        fields, own = small.fields(table), find_key({}, (table,))[0].table["properties"]
        assert {(table, key) for key in own} <= fields.keys()
        assert all(fields[table, key]["help"] for key in own)
        json.dumps(list(fields.values()), allow_nan=False)
    for name in BLOCK_MODELS:
        small.type("embed", 0, "model", name)
        own = schema["definitions"][f"model.{name}"]["properties"]
        assert {("embed", 0, key) for key in own} <= small.fields("embed", 0).keys()
    offered = set()
    for kind in ("file", "model", "transfer", "tdt", "parts", "ami"):
        small.edit("kind", "embed", 0, kind=kind)
        offered |= {keys[2] for keys in small.fields("embed", 0)}
    assert schema["definitions"]["EmbedTable"]["properties"].keys() - offered == {"flip", "bypass"}
    for name, keys in (wording.COMMON_KEYS | wording.INLINE_KEYS).items():
        table = schema["definitions"][name.replace("Limit", "Limit.s")]
        assert {*keys} <= table["properties"].keys()
    buttons = {button["table"][0] for button in small.ask("look")["buttons"]}
    drawn = {"acquisition", "source", "tx", "deembed", "scope", "embed", "rx", "test_points"}
    assert buttons | drawn | {"receiver"} == schema["properties"].keys()


def test_a_field_has_its_unit_default_and_value(small):
    field = small.fields("filters")["filters", "gain_limit"]
    assert (field["unit"], field["default"], field["text"]) == ("dB", "60", "")
    assert small.fields("embed", 0)["embed", 0, "delay"]["text"] == "200 ps"


@pytest.mark.parametrize(
    ("keys", "text", "value"),
    [
        (("acquisition", "sample_interval"), "25 ps", "25 ps"),
        (("acquisition", "average"), "true", True),
        (("acquisition", "a", "file"), "1, 2.csv", "1, 2.csv"),
        (("source", "rj"), "1 ps, 2e-12", ["1 ps", 2e-12]),
        (("source", "pattern"), "1, 0, 0", [1, 0, 0]),
        (("source", "levels"), "4", 4),
        (("embed", 0, "name"), "12", "12"),
        (("embed", 0, "file"), '[["a.s2p", "b.s2p"]]', [["a.s2p", "b.s2p"]]),
        (("embed", 0, "file"), '"a, b.s2p"', "a, b.s2p"),
        (("embed", 0, "ports"), "1,3,2,4", [1, 3, 2, 4]),
        (("rx", "impedance"), "inf", np.inf),
        (("measure", "at"), "1, far", ["1", "far"]),
        (
            ("measure", "mask", "polygons"),
            "[[[0, 0], [1, 1], [0.5, -1]]]",
            [[[0, 0], [1, 1], [0.5, -1]]],
        ),
        (("receiver", "dfe", "taps"), "[0.01]", [0.01]),
        (("receiver", "ffe", "taps"), "[1, 2", "[1, 2"),
    ],
)
def test_text_becomes_a_value_and_back(keys, text, value):
    schema = find_key({}, keys)[0]
    assert parse_text(text, schema) == value
    shown = parse_text(value_text(value, schema), schema)
    assert shown == (["1 ps", "2 ps"] if keys[-1] == "rj" else value)


@pytest.mark.parametrize("name", sorted(path.parent.name for path in DATASETS.glob("*/link.toml")))
def test_typing_what_each_field_shows_changes_nothing(name, monkeypatch):
    monkeypatch.setattr("sdla_xr.viz.dashboard.link_editor.LinkEditor.update", lambda *a: None)
    page = Builder(DATASETS / name / "link.toml", folder=DATASETS)
    before, state = stages.validated_tables(page.board.link), page.ask("look")
    items = [item for row in state["diagram"] for item in row["items"]] + state["buttons"]
    forms = {tuple(item["table"]) for item in items if item.get("table", [""])[0] in page.tables}
    fields = [
        f
        for keys in forms
        if page.ask("look", selected=keys)["form"]
        for f in page.fields(*keys).values()
    ]
    for field in [f for f in fields if f.get("text") and "do" not in f]:
        page.type(*field["keys"], field["text"])
    assert page.ask("look")["problems"] == []
    after = stages.validated_tables(page.board.link)
    assert after.model_copy(update={"limits": before.limits}) == before  # limits keep their text
    assert (after.limits_by_point, after.com_limit) == (before.limits_by_point, before.com_limit)


@pytest.mark.parametrize(
    ("keys", "text", "fact"),
    [
        (("embed", 0, "delay"), "200 pF", "capacitance"),
        (("embed", 0, "delay"), "long", "'long'"),
        (("embed", 0, "delay"), "2", "not plausible"),
        (("source", "symbols"), "many", "'many'"),
        (("source", "pattern"), "prbs8x", "prbs8x"),
        (("filters", "upsample"), "100", "64"),
        (("bandwidth", "passband"), "500 GHz", "sample rate"),
        (("rx", "impedance"), "-5", "0 or more"),
        (("receiver", "dfe", "taps"), "1000", "too many"),
        (("measure", "mask", "width"), "0.3", "'height'"),
        (("limits", "tj", "max"), "50", "seconds"),
    ],
)
def test_a_mistake_is_shown_at_its_field_and_loses_nothing(small, keys, text, fact):
    results, tables = small.session.results, small.tables
    small.type(*keys, text)
    ((at, (kind, message)),) = small.problems().items()
    assert (at, kind, fact in message) == (keys, "mistake", True), message
    form = keys[:2] if keys[0] == "embed" else keys[:1]
    assert small.fields(*form)[keys]["text"].removesuffix(" s") == text
    assert (small.view()["outdated"], small.session.results) == (True, results)
    assert small.edit("undo")["problems"] == []
    assert (small.tables, small.view()["outdated"]) == (tables, False)
    assert [p["keys"] for p in small.edit("redo")["problems"]] in ([keys], [])


def test_two_mistakes_each_stay_at_their_own_field(small):
    small.type("embed", 0, "delay", "2 pF")
    small.type("embed", 0, "impedance", "high")
    small.type("filters", "upsample", "0")
    assert len(small.problems()) == 3
    small.type("embed", 0, "impedance", "55")
    assert [*small.problems()] == [("embed", 0, "delay"), ("filters", "upsample")]
    assert small.ask("save", value="link.toml")["code"] == "plot.link_incomplete"
    answer = small.session.answer({"action": {"do": "change", "key": "passband", "value": 9}})
    assert answer["code"] == "plot.link_incomplete" and "pF" not in json.dumps(answer)


def test_a_missing_file_is_shown_at_its_field(small):
    small.add_block("embed", 1, file="absent.s2p")
    small.type("filters", "delay", "remove")
    assert "no such file" in small.problems()["embed", 1, "file"][1]


def test_test_points_follow_their_blocks(tmp_path):
    blocks = [LINE | {"delay": delay} for delay in (1e-10, 2e-10, 3e-10)]
    points = {"one": "embed1.out", "three": "embed3.in", "far": "rx.in"}
    page = Builder(Link(folder=tmp_path, embed=blocks, test_points=points), folder=tmp_path)
    start = page.tables
    page.edit("move", "embed", 0, path="embed", position=2)
    assert [block["delay"] for block in page.tables["embed"]] == [2e-10, 3e-10, 1e-10]
    assert page.tables["test_points"] == {"one": "embed3.out", "three": "embed2.in", "far": "rx.in"}
    page.type("embed", 2, "name", "cable")
    page.edit("move", "embed", 2, path="deembed", position=0)
    page.edit("remove", "embed", 1)
    assert page.tables["test_points"] == {"one": "cable.out", "three": "embed1.out", "far": "rx.in"}
    page.add_block("embed", 0, model="attenuator", loss="3 dB")
    assert page.tables["test_points"]["three"] == "embed2.out"
    assert page.tables["embed"][0] == {"name": "attenuator", "model": "attenuator", "loss": "3 dB"}
    for name in ("cable", "rx", "a/b"):
        assert name in page.ask("set", "embed", 0, "name", text=name)["error"]
    while page.edit("undo")["can_undo"]:
        pass
    assert page.tables == start


def test_a_renamed_test_point_keeps_its_uses(small):
    small.type("receiver", "at", "far")
    small.type("measure", "at", "near, far")
    small.edit("add_key", "limits", "++", text="far")
    small.edit("add_key", "limits", "far", "+", text="Eye height")
    assert small.ask("look")["problems"][0]["kind"] == "needed"
    small.type("limits", "far", "eye_height", "min", "10 mV")
    small.edit("rename", "test_points", "far", text="end")
    assert small.ask("rename", "test_points", "end", text="near")["code"] == "settings.invalid"
    small.edit("add_point", plane="line.out")
    tables = stages.validated_tables(small.board.link)
    assert [*tables.points] == ["near", "line_out", "end"]
    assert (tables.receiver_point, tables.measured_points) == ("end", ["near", "end"])
    assert tables.limits_by_point["end"].eye_height.min == 0.01


def test_a_use_of_a_removed_test_point_is_the_mistake(tmp_path):
    points = {"near": "tx.source", "far": "rx.in"}
    link = Link(folder=tmp_path, test_points=points, measure={"at": ["near"]})
    answer = Builder(link, folder=tmp_path).edit("set", "test_points", "near", value=None)
    assert [problem["keys"] for problem in answer["problems"]] == [("measure", "at")]


def test_a_built_link_gives_what_the_same_tables_give(small):
    small.type("embed", 0, "impedance", "45, 60")
    small.type("tx", "impedance", "40 ohm")
    small.edit("kind", "rx", kind="model")
    small.type("rx", "model", "termination")
    small.type("rx", "capacitance", "300 fF")
    small.edit("add_block", path="aggressor", position=0)
    small.edit("kind", "aggressor", 0, kind="")
    for key, text in {"symbol_rate": "8 GBd", "sample_interval": "12.5 ps"}.items():
        small.type("aggressor", 0, "source", key, text)
    small.type("aggressor", 0, "coupling", "-40 dB")
    assert small.problems() == {}
    source = {"symbol_rate": 8e9, "sample_interval": 12.5e-12}
    link = small.session.editor.original.replace(
        embed=[{"name": "line", **LINE, "impedance": [45, 60]}],
        tx=40,
        rx={"model": "termination", "capacitance": 3e-13},
        aggressor=[{"at": "far", "coupling": 0.01, "source": source}],
    )
    np.testing.assert_allclose(small.session.results.v, link.run()["waveforms"]["v"], atol=1e-7)


def test_the_plot_beside_the_ports_is_their_thru(demo_folder, monkeypatch):
    charts, make = [], previews._thru_chart
    monkeypatch.setattr(previews, "_thru_chart", lambda *a: charts.append(make(*a)) or charts[-1])
    page = Builder(folder=demo_folder)
    page.add_block("embed", 0, file="backplane.s4p")
    network = sdla_xr.read_touchstone(demo_folder / "backplane.s4p")
    found = page.look_up("thru", keys=["embed", 0])
    assert (found["ports"]["values"], found["notes"]) == ([1, 3, 2, 4], [])
    s = network["s"].values
    sdd21 = 20 * np.log10(abs(s[:, 1, 0] - s[:, 1, 2] - s[:, 3, 0] + s[:, 3, 2]) / 2)
    thru = charts[0].traces[1]
    expected = np.interp(thru.x[5:200], network["frequency"] / 1e9, sdd21)
    np.testing.assert_allclose(thru.y[5:200], expected, atol=0.1)
    page.type("embed", 0, "ports", "1, 3, 4, 2")
    assert page.look_up("thru", keys=["embed", 0])["card"]["note"] == "inverts the signal"
    page.type("embed", 0, "ports", "1, 2, 3, 4")
    assert page.look_up("thru", keys=["embed", 0])["notes"]
    assert charts[-1].traces[1].y[:10].max() < -20


def test_a_newer_edit_supersedes_work_in_progress(small, monkeypatch):
    started, edited, delays, run = threading.Event(), threading.Event(), [], Link.run

    def slow_run(link, *args, **options):
        with progress_task("Slow", 2) as advance:
            advance()
            started.set()
            assert edited.wait(60)
            advance()
        delays.append(link.tables["embed"][0]["delay"])
        return run(link, *args, **options)

    monkeypatch.setattr(Link, "run", slow_run)
    small.type("embed", 0, "delay", "1 ns")
    answers, shares = [], []
    listener = lambda task: shares.append((task.label, task.share))  # noqa: E731
    small.session.submit("views", lambda: answers.append(small.session.answer({}, True, listener)))
    assert started.wait(60)
    revision = small.type("embed", 0, "delay", "2 ns")["revision"]  # answered during the work
    edited.set()
    done = threading.Event()
    small.session.submit("views", done.set)
    assert done.wait(60)
    small.session.close()
    assert (delays, answers[0]["revision"], ("Slow", 0.5) in shares) == (["2 ns"], revision, True)


def test_a_scope_is_read_at_its_typed_address(tmp_path):
    wave = sdla_xr.make_waveform(np.sin(np.arange(3000) / 100) / 10, 25e-12)
    page = Builder(folder=tmp_path)
    page.edit("signal", kind="scope")
    page.type("acquisition", "b", "file", "")
    assert [*page.problems()] == [("acquisition", "resource")]
    with sdla_xr.SimulatedScope(wave) as scope:
        page.type("acquisition", "resource", scope.resource)
        assert page.problems() == {}
        assert page.view()["editor"]["live"]["count"] == 1
    assert float(page.session.results.v.sel(test_point="rx.in").max()) == pytest.approx(0.1, 0.02)


def test_a_request_that_does_not_fit_changes_nothing(small):
    tables = small.tables
    for do, keys, more in [
        ("set", ("embed", 5, "flip"), {"value": True}),
        ("set", ("embed",), {"value": 3}),
        ("set", ("test_points",), {"value": ["rx.in"]}),
        ("remove", ("embed", 3), {}),
        ("add_point", (), {"plane": "gone.in"}),
        ("move", ("embed", 0), {"path": "limits", "position": 0}),
        ("explode", (), {}),
    ]:
        assert small.ask(do, *keys, **more)["code"] == "argument.option"
    assert small.tables is tables


def test_saving_edits_the_opened_file_unless_it_has_changed(tmp_path):
    text = b'# Mine.\r\n\r\n[[embed]]\r\nmodel = "attenuator"\r\nloss = 6  # dB\r\n'
    (file := tmp_path / "mine.toml").write_bytes(text)
    page = Builder(file, folder=tmp_path)
    answer = page.type("embed", 0, "loss", "3")
    assert (answer["file"], answer["unsaved"]) == ("mine.toml", True)
    assert not page.edit("save", value="mine.toml")["unsaved"]
    assert file.read_bytes() == text.replace(b"6", b"3")
    file.write_bytes(text + b"# Added in an editor.\r\n")
    assert page.edit("save", value="mine.toml")["exists"] == "mine.toml"
    assert file.read_bytes().endswith(b"editor.\r\n")


def test_the_command_opens_a_link_whose_file_is_missing(tmp_path, monkeypatch):
    Link(folder=tmp_path, source=SOURCE, embed=["pad.s2p"]).save(tmp_path / "link.toml")
    with raises("file.not_found", "pad.s2p"):
        sdla_xr.dashboard(tmp_path / "link.toml")
    monkeypatch.setattr(sdla_xr, "dashboard", partial(open_dashboard, strict=False))
    page = Builder(tmp_path / "link.toml", folder=tmp_path)
    assert [*page.problems()] == [("embed", 0, "file")]
    pad = sdla_xr.models.attenuator(np.linspace(0, 50e9, 51), loss=6)
    pad.sdla.to_touchstone(tmp_path / "pad.s2p")
    page.edit("retry")
    assert (page.problems(), page.view()["view"]) == ({}, "Overview")
