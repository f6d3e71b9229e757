"""What the dashboard refuses: files outside its folder, and building without the secret."""

import json
import shutil

import h5py
import numpy as np
import pytest

import sdla_xr
from sdla_xr import Link
from sdla_xr.link.config.json_schema import link_schema
from sdla_xr.viz.dashboard.builder.key_schema import KeySchema
from sdla_xr.viz.dashboard.server import DashboardPage, ServerSecret
from tests.expect import raises
from tests.viz.building import Builder

SOURCE = {"symbol_rate": 10e9, "sample_interval": 12.5e-12, "symbols": 200}
OUTSIDE = "file.outside_folder"


def symlink(path, target):
    try:
        path.symlink_to(target, target_is_directory=target.is_dir())
    except OSError:
        pytest.skip("this user cannot make symbolic links")


@pytest.fixture
def inside(tmp_path, monkeypatch):
    """The folder that is served. Beside it lies "inside2", with a file that must stay unseen."""
    pad = sdla_xr.models.attenuator(np.linspace(0, 50e9, 51), loss=6)
    for folder, name in (("inside", "pad"), ("inside/sub", "deep"), ("inside2", "private")):
        (tmp_path / folder).mkdir()
        pad.sdla.to_touchstone(tmp_path / folder / f"{name}.s2p")
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "inside2"))
    return tmp_path / "inside"


@pytest.fixture
def page(inside):
    link = Link(folder=inside, source=SOURCE, embed=[{"name": "pad", "file": "pad.s2p"}])
    return Builder(link, folder=inside)


def test_a_path_outside_the_folder_is_refused(page, inside):
    outside, tables = inside.parent / "inside2", page.tables
    names = [
        *("../inside2/private.s2p", "..\\inside2\\private.s2p", "sub/../../inside2/private.s2p"),
        *(str(outside / "private.s2p"), "~/private.s2p", "~", "..", "../absent.s2p", "a\0b"),
        *("../*/*.s2p", "**/../../inside2/*.s2p", "*/../../*/p*", str(outside / "*"), "../insid*"),
        *("Q:\\data\\private.s2p", "Q:private.s2p", "\\\\host.invalid\\share\\private.s2p"),
        "pad.s2p, ../inside2/private.s2p",
        '[["pad.s2p", "../inside2/private.s2p"]]',
    ]
    for name in names:
        assert page.ask("set", "embed", 0, "file", text=name).get("code") == OUTSIDE, name
    whole = {"file": "../inside2/private.s2p"}
    for value in (whole, whole["file"], {"parts": {"x": whole["file"]}, "ports": ["x.1", "x.2"]}):
        assert page.ask("set", "embed", 0, value=value)["code"] == OUTSIDE
    assert page.tables is tables
    for name in ("sub/../pad.s2p", "sub\\deep.s2p", str(inside / "sub" / "deep.s2p"), "**/*.s2p"):
        page.type("embed", 0, "file", name)
        assert page.problems() == {}


def file_keys(schema, keys=(), seen=()):
    if "x-file" in schema.raw:
        yield keys
    if schema.item and schema.item.table and len(keys) == 1:
        yield from file_keys(schema.item, (*keys, 0), seen)
    for key in schema.keys({}) if schema.name not in seen or not schema.name else ():
        yield from file_keys(schema.child(key, {}), (*keys, key), (*seen, schema.name))


def test_every_key_that_names_a_file_is_checked(inside):
    page, keys = Builder(folder=inside), list(file_keys(KeySchema(link_schema())))
    for path in ("deembed", "embed", "aggressor"):
        page.edit("add_block", path=path, position=0)
    last = {own[-1] for own in keys}
    assert last >= {
        "strobe",
        "gate",
        "reference",
        "library",
        "impulse",
        "fext",
        "parameters",
        "tdr",
    }
    assert ("receiver", "clock", "source") in keys
    for own in keys:
        if own[-1] != "name":
            answer = page.ask("set", *own, value="../inside2/private.s2p")
            assert answer.get("code") == OUTSIDE, own


def test_symbolic_links_do_not_lead_outside(page, inside):
    outside = inside.parent / "inside2"
    symlink(inside / "sub" / "leak.s2p", outside / "private.s2p")
    symlink(inside / "door", outside)
    symlink(inside / "same.s2p", inside / "pad.s2p")
    symlink(inside / "out.toml", outside / "out.toml")
    for name in (
        "sub/leak.s2p",
        "door/private.s2p",
        "door/../inside2/x",
        "*/p*.s2p",
        "sub/*",
        "sub",
    ):
        answer = page.ask("set", "embed", 0, "file", text=name)
        assert answer["code"] == OUTSIDE
        assert "private" in name or "private" not in answer["error"]
    names = [entry["name"] for entry in page.look_up("list", kind="network")["entries"]]
    assert names == ["sub", "pad.s2p", "same.s2p"]
    assert page.ask("overwrite", value="out.toml")["code"] == OUTSIDE
    assert [file.name for file in outside.iterdir()] == ["private.s2p"]
    page.type("embed", 0, "file", "same.s2p")
    (inside / "same.s2p").unlink()  # it is turned outside after it was accepted
    symlink(inside / "same.s2p", outside / "private.s2p")
    assert "outside" in page.problems()["embed", 0, "file"][1]
    assert "card" not in page.look_up("thru", keys=["embed", 0])


def test_only_folders_under_it_are_listed(page, inside):
    (inside / ".hidden").write_text("")
    listing = page.look_up("list", folder="sub", kind="waveform")
    assert [(e["value"], e["is_usual"]) for e in listing["entries"]] == [("sub/deep.s2p", False)]
    assert ".hidden" not in json.dumps(page.look_up("list", folder="", kind="network"))
    for folder in ("..", "sub/../..", "../inside2", str(inside.parent), "Q:\\"):
        with raises(OUTSIDE):
            page.look_up("list", folder=folder, kind="network")


def test_files_that_other_files_name_are_checked(inside):
    secret = inside.parent / "inside2"
    with h5py.File(secret / "data.h5", "w") as root:
        root["v"] = np.zeros(100)
    with h5py.File(inside / "wave.h5", "w") as root:
        root["v"] = h5py.ExternalLink(str(secret / "data.h5"), "v")
    page = Builder(folder=inside, allow_ami=True)
    page.type("acquisition", "a", "file", "wave.h5")
    assert "refers to other files" in page.problems()["acquisition", "a", "file"][1]

    (secret / "rx.ami").write_text("(rx)")
    (inside / "rx.ibs").write_text(
        "[IBIS Ver] 7.0\n[Model] rx\nModel_type Input\n[Algorithmic Model]\n"
        "Executable Linux_gcc_64 rx.so ../inside2/rx.ami\n[End Algorithmic Model]\n[End]\n"
    )
    page.edit("set", "acquisition", value=None)
    page.edit("set", "source", value=SOURCE)
    page.type("receiver", "ami", "file", "rx.ibs")
    ((_, message),) = page.problems().values()
    assert "'rx.ami' is outside" in message


def test_a_scope_cannot_name_a_library_or_a_device(inside):
    page = Builder(folder=inside)
    page.edit("signal", kind="scope")
    for key, text in (
        ("backend", "../inside2/visa.so@ivi"),
        ("resource", "ASRL../inside2/x::INSTR"),
    ):
        assert page.ask("set", "acquisition", key, text=text)["code"] == OUTSIDE


def test_what_the_opened_link_names_keeps_working(inside):
    outside = inside.parent / "inside2"
    shutil.copy(outside / "private.s2p", outside / "other.s2p")
    Link(folder=inside, source=SOURCE, embed=["../inside2/private.s2p"]).save(inside / "link.toml")
    page = Builder(inside / "link.toml", folder=inside)
    page.add_block("embed", 1, file="../inside2/private.s2p")
    page.type("embed", 0, "loss_scale", "2")
    assert page.problems() == {}
    assert "card" in page.look_up("thru", keys=["embed", 1])
    for name in ("../inside2/other.s2p", "../inside2/*.s2p"):
        assert page.ask("set", "embed", 0, "file", text=name)["code"] == OUTSIDE


def test_ami_still_needs_permission(page, inside):
    (inside / "rx.ami").write_text("(rx)")
    page.type("receiver", "ami", "file", "rx.ami")
    assert "--allow-ami" in page.problems()["receiver", "ami", "file"][1]


def send(component, monkeypatch, **message):
    """Return the answer of a page's server side to one message."""
    sent = []
    monkeypatch.setattr(component._session, "submit", lambda thread, work: work())
    monkeypatch.setattr(DashboardPage, "_send_msg", lambda self, data: sent.append(data))
    component._handle_msg(message | {"id": 1})
    return next(data for data in sent if "id" in data)


REQUESTS = [
    {"build": {"do": "look"}},
    {"build": {"do": "set", "keys": ["embed", 0, "file"], "text": "sub/deep.s2p"}},
    {"look_up": {"do": "list", "kind": "network"}},
    {"look_up": {"do": "thru", "keys": ["embed", 0]}},
    {"action": {"do": "keep_reference"}},
]


def test_a_request_without_the_secret_is_refused(page, monkeypatch):
    secret, tables = ServerSecret(), page.tables
    served, in_app = DashboardPage(page.session, secret), page.board.__panel__()
    wrong = [None, "", "wrong", secret.printed[:-1], secret.printed + "0", "é\ud800", True, [1]]
    for component, given in [*((served, one) for one in wrong), (in_app, None), (in_app, "None")]:
        for request in REQUESTS:
            answer = send(component, monkeypatch, secret=given, trusted=True, **request)
            assert answer["code"] == "plot.needs_secret"
            assert "sub" not in answer["error"] and "entries" not in answer
        greeting = send(component, monkeypatch, secret=given, hello=True)
        assert not greeting.get("builds") and secret.printed not in json.dumps(greeting)
    assert page.tables is tables
    assert "frame" not in send(served, monkeypatch, secret="wrong")
    bypass = {"do": "change", "key": "embed:0", "value": True}
    assert "error" not in send(served, monkeypatch, action=bypass)
    assert page.tables["embed"][0]["bypass"]
    for request in REQUESTS:
        assert "error" not in send(served, monkeypatch, secret=secret.printed, **request)
    # Each request is checked on its own, also on a page that has sent the secret before.
    assert send(served, monkeypatch, **REQUESTS[2])["code"] == "plot.needs_secret"


def test_the_secret_on_the_browsers_command_line_works_once(page, monkeypatch):
    secret = ServerSecret()
    served, once = DashboardPage(page.session, secret), secret.for_browser()
    assert send(served, monkeypatch, secret=once, **REQUESTS[2])["code"] == "plot.needs_secret"
    assert send(served, monkeypatch, secret=once, hello=True)["secret"] == secret.printed
    assert send(served, monkeypatch, secret=once, hello=True)["code"] == "plot.needs_secret"


@pytest.mark.parametrize(("server", "builds"), [("", True), ("voila/0.5", False)])
def test_a_notebook_builds_with_no_secret_in_its_output(page, monkeypatch, server, builds):
    monkeypatch.setenv("SERVER_SOFTWARE", server)
    monkeypatch.setattr("panel.extension", lambda: None)
    monkeypatch.setattr(DashboardPage, "_repr_mimebundle_", lambda self, *_: self)
    greeting = send(page.board._repr_mimebundle_(), monkeypatch, hello=True)
    assert (greeting["builds"], greeting["secret"]) == (builds, None)
