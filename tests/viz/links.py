"""Small links, and asking a dashboard as its page does."""

from functools import cache
from pathlib import Path

import numpy as np

from sdla_xr import Link
from sdla_xr.core.diagnostics import collect_warnings
from sdla_xr.viz.dashboard.cards import ViewRequest
from sdla_xr.viz.dashboard.views import available_views

SOURCE = {"symbol_rate": 10e9, "sample_interval": 12.5e-12, "symbols": 2500, "noise": 2e-3}
LINE = {"name": "line", "model": "line", "impedance": 60, "delay": 2e-10}

_DATASETS = Path(__file__).parents[2] / "datasets"
_FAR = {"test_points": {"far": "rx.in"}}
# Idles in 8b/10b, with two wrong bits.
_TRAFFIC = np.tile([int(bit) for bit in "00111110101001000101"], 200)
_TRAFFIC[[1504, 2917]] ^= 1
_PRBS13Q = {"symbol_rate": 25e9, "sample_interval": 11e-12, "pattern": "prbs13q", "noise": 4e-3}
EXAMPLES = {
    "com": lambda: Link.from_file(_DATASETS / "com" / "link.toml"),
    "ddr": lambda: Link.from_file(_DATASETS / "ddr" / "link.toml"),
    "transmitter": lambda: Link(
        source=_PRBS13Q | {"symbols": 17_000}, measure={"sndr": True, "tdecq": {"ffe": 1}}, **_FAR
    ),
    "noise": lambda: Link(source=SOURCE | {"rj": 1e-12}, measure={"contours": True}, **_FAR),
    "code": lambda: Link(
        source={"symbol_rate": 1.25e9, "sample_interval": 1e-10, "pattern": _TRAFFIC.tolist()},
        measure={"code": "8b10b"},
        **_FAR,
    ),
    "clock": lambda: Link(
        source=SOURCE | {"pattern": "clock", "rj": 1e-12}, measure={"clock_jitter": True}, **_FAR
    ),
    "statistical": lambda: Link(embed=[LINE], statistical_eye={"symbol_rate": 10e9, "noise": 0.01}),
}


@cache
def example(name):
    """The result of a link with one kind of measurement. Some records are short for their TJ."""
    with collect_warnings(quiet=True):
        return EXAMPLES[name]().run()


def ask(board, view=None, action=None, **selections):
    answer = board._session.answer({"view": view, "selections": selections, "action": action})
    assert action or "error" not in answer
    return answer


def change(board, key, value, view="Measurements"):
    return ask(board, view, {"do": "change", "key": key, "value": value})


def cards(board, view, **selections):
    results, reference = board._session.results, board._session.reference
    views = available_views(results, reference and reference.results)
    return [card for row in views[view](results, ViewRequest(selections)) for card in row.cards]


def every_view(board):
    return {view: ask(board, view)["rows"] for view in ask(board)["frame"]["views"]}
