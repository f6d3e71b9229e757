"""What each release offered and wrote still works. The files here were made by those releases."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest

import sdla_xr
from tests.test_public_api import public_api

HERE = Path(__file__).parent


def by_name(lines):
    """Each line's arguments as Python's syntax tree, or its keys or flags as a list."""
    found = {}
    for line in lines:
        head, _, last = line.rpartition(").")
        if line.startswith("link file"):
            name, _, keys = line.partition(":")
            found[name] = keys.split()
        elif line.startswith("sdla-xr"):
            _, name, *flags = line.split()
            found[f"sdla-xr {name}"] = flags
        else:
            name, bracket, arguments = last.partition("(")
            arguments = re.sub("<[^>]*>", "...", arguments)  # such as <built-in function print>
            tree = ast.parse(f"def f({arguments}: pass").body[0].args if bracket else []
            found[head + name] = tree
    return found


def defaults(arguments):
    positional = [*arguments.posonlyargs, *arguments.args]
    values = [None] * (len(positional) - len(arguments.defaults)) + arguments.defaults
    pairs = zip([*positional, *arguments.kwonlyargs], values + arguments.kw_defaults, strict=True)
    return {argument.arg: value and ast.unparse(value) for argument, value in pairs}


@pytest.mark.parametrize("file", sorted(HERE.glob("public_api_*.txt")), ids=lambda file: file.name)
def test_every_released_name_argument_key_and_flag_is_still_there(file):
    present, changed = by_name(public_api()), []
    for name, old in by_name(file.read_text("utf-8").splitlines()).items():
        new = present[name]
        if isinstance(old, list):
            assert {*old} <= {*(new if old else ())}, name
            continue
        assert [a.arg for a in old.args] == [a.arg for a in new.args[: len(old.args)]], name
        assert (new.vararg or not old.vararg) and (new.kwarg or not old.kwarg), name
        was, now = defaults(old), defaults(new)
        changed += [(name, key) for key, value in was.items() if value and now[key] != value]
        assert all(now[key] for key in now.keys() - was.keys()), f"{name} needs a new argument"
    assert changed == []


def test_a_capture_folder_of_release_0_1_opens_whole():
    records = sdla_xr.open_acquisitions(HERE / "capture_0.1.0").load()
    assert dict(records["v"].sizes) == {"acquisition": 2, "channel": 1, "time": 256}
    assert records["channel"].item() == "CH1"
    assert records.sdla.sample_interval == pytest.approx(50e-12)
    # As that release reads it.
    np.testing.assert_allclose(records["v"].sum("time"), [[-4.14898434], [-4.27765742]])
