"""Writing changed tables into a link file's text, with its comments and order kept."""

import tomllib
from pathlib import Path

import pytest

from sdla_xr.link.config.toml_update import update_text

TEXT = """\
# About the file.

[acquisition]
# Leg A came from channel 1.
a = "a.f32"  # positive
sample_interval = 25e-12

# The short cable.
[[embed]]
name = "cable"   # blue
file = 'cable.s2p'

# The long board,
# measured in May.
[[embed]]
name = "board"
file = "board.s4p"
ports = [
    1, 3,  # inputs
    2, 4,
]

# Where we look.
[test_points]
# At the connector.
near = "cable.in"  # J1
far = "rx.in"

[limits]  # from the standard
tj = { max = 50e-12 }  # table 3
"""
LINKS = sorted((Path(__file__).parents[2] / "datasets").glob("*/link.toml"))


def changed(change, text=TEXT):
    tables = tomllib.loads(text)
    change(tables)
    updated = update_text(text, tables)
    assert tomllib.loads(updated) == tables
    return updated


@pytest.mark.parametrize("text", [TEXT, *(link.read_text("utf-8") for link in LINKS)])
def test_no_change_gives_the_same_text(text):
    assert changed(lambda tables: None, text) == text


def test_a_changed_value_keeps_its_comment_and_all_else():
    def change(tables):
        tables["acquisition"]["a"] = "c.f32"
        tables["limits"]["tj"]["max"] = "40 ps"

    assert changed(change) == TEXT.replace("a.f32", "c.f32").replace("50e-12", '"40 ps"')


def test_comments_move_and_go_with_their_block():
    first, second, rest = (TEXT.index(start) for start in ("# The short", "# The long", "# Where"))
    cable, board = TEXT[first:second], TEXT[second:rest]
    assert changed(lambda t: t["embed"].reverse()) == TEXT.replace(cable + board, board + cable)
    assert changed(lambda t: t["embed"].pop(0)) == TEXT.replace(cable, "")
    assert changed(lambda t: t.pop("embed")) == TEXT.replace(cable + board, "")
    moved = changed(lambda t: t.update(deembed=[t["embed"].pop(0)]))
    assert moved == TEXT.replace(cable, "") + "\n" + cable.replace("[embed]", "[deembed]")[:-1]
    renamed = changed(lambda t: t["embed"][0].update(name="lead", flip=True))
    assert renamed == TEXT.replace('"cable"', '"lead"').replace("s2p'\n", "s2p'\nflip = true\n")
    added = changed(lambda t: t["embed"].insert(1, {"model": "line"}))
    assert added == TEXT.replace(board, f'[[embed]]\nmodel = "line"\n\n{board}')


def test_test_points_keep_their_order_and_comments():
    points = {"start": "tx.source", "J 1": "cable.in", "far": "rx.in"}
    expected = TEXT.replace("near =", '"J 1" =').replace("# At", 'start = "tx.source"\n# At')
    assert changed(lambda t: t.update(test_points=points)) == expected


def test_new_keys_and_tables():
    def change(tables):
        tables["limits"]["tj"]["min"] = 0
        tables |= {"bandwidth": "none", "receiver": {"ffe": {"pre": 1}}, "measure": {}}

    text = changed(change)
    assert "tj = { max = 5e-11, min = 0 }  # table 3" in text
    assert text.endswith("\n\n[receiver]\nffe = { pre = 1 }\n\n[measure]\n")
    assert all(line in text for line in TEXT.splitlines() if "tj" not in line)


@pytest.mark.parametrize(
    "text",
    [
        'embed = ["a.s2p", { file = "b.s2p" }]  # one\ntx = 45  # two\n',
        "tx.impedance = 45  # one\n[[embed]]\nparts.a = 'a.s2p'  # two\nparts.b.model = 'line'\n",
        "[[embed]]  # one\nfile = 'a'\n[tx]\n[[embed]]\n[embed.ami]  # two\nrx = 'r'\n",
        "[tx.add_emphasis]  # one\npreset = 'P1'\n[[embed]]\nfile = 'a'\n[tx] # two\nimpedance = 4",
    ],
)
def test_unusual_layouts_keep_their_comments(text):
    def change(tables):
        tables["embed"] = [{"file": "new.s2p"}, *tables["embed"][::-1]]
        tables["tx"] = {**(tables["tx"] if isinstance(tables["tx"], dict) else {}), "impedance": 40}

    updated = changed(change, text)
    assert "# one" in updated and "# two" in updated
