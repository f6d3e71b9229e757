"""What keeps a draft from running, and at which key: a mistake, or a value that is still needed."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from sdla_xr.core.errors import SdlaError
from sdla_xr.core.settings import SettingsFault
from sdla_xr.link.config.plain_parts import KeyPath
from sdla_xr.viz.dashboard.builder.draft import DraftState, Tables
from sdla_xr.viz.dashboard.builder.edits import BLANK, block_names, table_faults, with_value
from sdla_xr.viz.dashboard.builder.key_schema import find_key, root_schema, walk_keys
from sdla_xr.viz.dashboard.builder.values import check_text


class LinkProblem(NamedTuple):
    """What is wrong or missing at `keys`."""

    keys: KeyPath
    message: str
    kind: Literal["mistake", "needed"] = "mistake"
    # Its cause may lie outside the link, in a file or a scope, so trying again can help.
    is_from_run: bool = False


def _is_under(keys: KeyPath, table: KeyPath) -> bool:
    return keys[: len(table)] == table


def find_problems(state: DraftState) -> list[LinkProblem]:
    """Return why the tables are not those of a link. This reads no file."""
    problems = [*_problems_of_keys(state.tables)]
    known = [problem.keys for problem in problems]
    for fault in table_faults(state.tables):
        # A table with a blank or a wrong value has faults that only follow from that.
        if not any(_is_under(k, fault.keys) or _is_under(fault.keys, k) for k in known):
            problems.append(LinkProblem(_key_at_fault(state, fault), fault.cause))
    return problems


def _problems_of_keys(tables: Tables) -> Iterator[LinkProblem]:
    for keys, schema, value in walk_keys(tables):
        if isinstance(value, dict) and schema.table:
            missing = [key for key in schema.required(value) if key not in value]
            yield from (LinkProblem((*keys, key), "Needed", "needed") for key in missing)
            if not value and "minProperties" in schema.table:
                yield LinkProblem(keys, "Give a minimum, a maximum or both", "needed")
        elif isinstance(value, str) and value == BLANK:
            yield LinkProblem(keys, "Needed", "needed")
        else:
            try:
                check_text(value, schema)
            except SdlaError as error:
                yield LinkProblem(keys, str(error))
    if {"b", "resource"} & {*(table := tables.get("acquisition", {}))} and not {"a", "diff"} & {
        *table
    }:
        yield LinkProblem(("acquisition", "a"), "Needed", "needed")


def _key_at_fault(state: DraftState, fault: SettingsFault) -> KeyPath:
    """Return the key to show a table's fault at: the latest edit without which it is gone.

    A key whose removal brings other faults is taken only if there is no better one.
    """
    tables, second_best = state.tables, list[KeyPath]()
    before = set(table_faults(tables))
    # A fault of the whole link lies with a key that names a plane or a test point which is gone.
    references = [keys for keys, _, _ in walk_keys(tables) if keys[-1:] == ("at",)]
    references += [(key, name) for key in ("limits", "test_points") for name in tables.get(key, ())]
    for keys in dict.fromkeys([*state.recent, *([] if fault.keys else references)]):
        is_inside = _is_under(keys, fault.keys) and keys != fault.keys
        if is_inside and not isinstance(keys[-1], int) and find_key(tables, keys)[1] is not None:
            after = set(table_faults(with_value(tables, keys, None)))
            if after < before and fault not in after:
                return next((inner for inner in second_best if _is_under(inner, keys)), keys)
            second_best += [] if fault in after else [keys]
    return second_best[0] if second_best else fault.keys


def run_problem(state: DraftState, error: SdlaError, ran_before: bool) -> LinkProblem:
    """Return the problem of a valid link that failed to run. `ran_before` is of the edit before."""
    if error.code == "link.no_waveform":
        return LinkProblem(("acquisition",), "Choose captures, a source or a scope", "needed")
    if error.code == "waveform_file.no_time_axis" and "acquisition" in state.tables:
        message = "Needed, as the capture has no time axis"
        return LinkProblem(("acquisition", "sample_interval"), message, "needed")
    keys, cause = _locate(state.tables, error)
    if error.code == "argument.missing" and keys:
        return LinkProblem(keys, str(cause), "needed")
    if error.code.startswith("scope.") and "acquisition" in state.tables:
        return LinkProblem(("acquisition", "resource"), str(cause), is_from_run=True)
    edited = [own for own in state.recent[:1] if (ran_before or keys) and _is_under(own, keys)]
    if error.code.startswith(("file.", "touchstone.")) and keys:
        files = _file_keys(state.tables, keys)
        edited = [own for own in edited if own in files] or files
    return LinkProblem(edited[0] if edited else keys, str(cause), is_from_run=True)


def _file_keys(tables: Tables, table: KeyPath) -> list[KeyPath]:
    found = (keys for keys, s, _ in walk_keys(tables) if "x-file" in s.raw and not s.table)
    return [keys for keys in found if _is_under(keys, table)]


def _locate(tables: Tables, error: SdlaError) -> tuple[KeyPath, SdlaError]:
    """Return the innermost table that an error's places name, and the error from inside it."""
    blocks = {f"block {name!r}": keys for keys, name in block_names(tables).items()}
    keys: KeyPath = ()
    shown = error
    while True:
        steps = tuple(error.place.split("."))
        is_table = steps[0] in root_schema().keys({}) and find_key(tables, steps)[1] is not None
        found = blocks.get(error.place, steps if is_table else ())
        inner = error.__context__
        # Only `located` wraps an error in one of the same code.
        if not (isinstance(inner, SdlaError) and inner.code == error.code and error.place):
            return (found, error) if found else (keys, shown)
        if found or not keys:
            keys, shown = found, inner
        error = inner
