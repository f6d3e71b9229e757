"""Answering the builder's requests. None of them runs the link, so each is quick."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sdla_xr.core.errors import SdlaError, suggest
from sdla_xr.link.config.plain_parts import KeyPath
from sdla_xr.link.file_cache import FileCache
from sdla_xr.viz.dashboard.builder import edits, forms
from sdla_xr.viz.dashboard.builder.diagram import draft_diagram
from sdla_xr.viz.dashboard.builder.draft import DraftState, Tables
from sdla_xr.viz.dashboard.builder.key_schema import find_key
from sdla_xr.viz.dashboard.builder.previews import OTHER_KEYS, thru_preview
from sdla_xr.viz.dashboard.builder.problems import LinkProblem, find_problems
from sdla_xr.viz.dashboard.builder.values import parse_text
from sdla_xr.viz.dashboard.builder.wording import key_label

if TYPE_CHECKING:
    from sdla_xr.viz.dashboard.link_editor import LinkEditor

Request = dict[str, Any]
# The new tables, and the key that the page then selects.
Edited = tuple[Tables, KeyPath]
_ANY_STEP = "Press anything on the diagram to edit it. + adds a block, and a ring a test point."


def _keys(request: Request, name: str = "keys") -> KeyPath:
    return tuple(request.get(name) or ())


def _set(tables: Tables, request: Request) -> Edited:
    keys, value = _keys(request), request.get("value")
    if "text" in request:
        value = parse_text(str(request["text"]), find_key(tables, keys)[0])
    return edits.set_key(tables, keys, value), keys


def _append(tables: Tables, request: Request) -> Edited:
    """Add one more file to a key's list."""
    schema, given = find_key(tables, keys := _keys(request))
    before = given if isinstance(given, list) else [given] if given else []
    return edits.set_key(tables, keys, [*before, request["value"]] if schema.item else given), keys


def _add_key(tables: Tables, request: Request) -> Edited:
    """Add a key that the user names: a limit, a part of a circuit, or a model's parameter."""
    outer, name = _keys(request)[:-1], str(request["text"]).strip()
    if outer[0] == "limits":
        known = forms.limit_figures(tables, outer)
        known = forms.limit_places(tables) if _keys(request)[-1] == "++" else known
        name = name if name in known else name.lower().replace(" ", "_")
        if name not in known:
            raise SdlaError(f"there is no {name!r}. {suggest(name, known)}", code="argument.option")
    schema, value = find_key(tables, keys := (*outer, name))
    if value is not None or not name:
        return tables, keys
    blank = (
        {"file": edits.BLANK} if "x-kinds" in schema.table else {} if schema.table else edits.BLANK
    )
    return edits.with_value(tables, keys, blank), keys


def _add_block(tables: Tables, request: Request) -> Edited:
    path, position = request["path"], int(request["position"])
    return edits.add_block(tables, path, position), (path, position, "file")


def _move(tables: Tables, request: Request) -> Edited:
    path, position = request["path"], int(request["position"])
    return edits.move_block(tables, _keys(request), path, position), (path, position)


def _add_point(tables: Tables, request: Request) -> Edited:
    tables, name = edits.add_point(tables, request["plane"])
    return tables, ("test_points", name, "name")


def _rename(tables: Tables, request: Request) -> Edited:
    name = str(request["text"]).strip()
    return edits.rename_point(tables, _keys(request)[1], name), ("test_points", name)


_EDITS: dict[str, Callable[[Tables, Request], Edited]] = {
    "set": _set,
    "append": _append,
    "add_key": _add_key,
    "add_block": _add_block,
    "move": _move,
    "add_point": _add_point,
    "rename": _rename,
    "remove": lambda tables, r: (edits.remove_block(tables, _keys(r)), ()),
    "kind": lambda tables, r: (edits.set_kind(tables, _keys(r), r["kind"]), (*_keys(r), r["kind"])),
    "signal": lambda tables, r: (
        edits.set_signal(tables, _keys(r), r["kind"]),
        _keys(r) or ("source",),
    ),
}


class LinkBuilder:
    """Edits the draft of an editor for a page that has the secret."""

    def __init__(self, editor: "LinkEditor") -> None:
        self._editor = editor
        # Previews are made while the link runs, so they share no data with it.
        self._preview_cache = FileCache(editor.folder.base)

    def look_up(self, request: Request) -> dict[str, Any]:
        """Return a folder's listing, or the thru of a block. This edits nothing."""
        folder, state = self._editor.folder, self._editor.draft.state
        if request["do"] == "list":
            return folder.listing(request.get("folder"), str(request.get("kind")))
        keys, tables = _keys(request), state.tables
        refused = folder.refusals({key: tables[key] for key in keys[:1] if key in tables})
        blocked = [*(problem.keys for problem in find_problems(state)), *refused]
        inside = [own[len(keys) :] for own in blocked if own[: len(keys)] == keys]
        if find_key(tables, keys)[1] is None or any(
            not own or own[0] not in OTHER_KEYS for own in inside
        ):
            return {"notes": []}
        with folder.reading():
            return thru_preview(tables, keys, self._preview_cache)

    def answer(self, request: Request) -> dict[str, Any]:
        """Do what the request says, and describe the link with the form of its `selected` keys."""
        editor, answer = self._editor, {}
        with editor.draft.lock:
            try:
                answer = self._do(request)
            except SdlaError as error:
                answer = {"error": str(error), "code": error.code}
            state = editor.draft.state
            steps = {"can_undo": bool(editor.draft.past), "can_redo": bool(editor.draft.future)}
        selected = _keys(request, "selected")
        if "edited" in answer and request.get("selects"):
            selected = answer["edited"]
        return answer | steps | self._describe(state, forms.form_keys(state.tables, selected))

    def _do(self, request: Request) -> dict[str, Any]:
        editor, do = self._editor, request.get("do", "look")
        steps = {"undo": editor.draft.undo, "redo": editor.draft.redo, "reset": editor.reset}
        steps["retry"] = editor.draft.renew
        if do in ("save", "overwrite"):
            return editor.save(str(request.get("value")), overwrite=do == "overwrite", trusted=True)
        if do in steps:
            steps[do]()
        elif do != "look":
            return {"edited": self._edit(do, request)}
        return {}

    def _edit(self, do: str, request: Request) -> KeyPath:
        draft, folder = self._editor.draft, self._editor.folder
        try:
            tables, keys = _EDITS[do](draft.state.tables, request)
            # Only tables that can be described may become the draft, whatever was asked.
            trial = DraftState(tables)
            self._describe(trial, forms.form_keys(tables, keys), find_problems(trial))
        except (LookupError, TypeError, AttributeError, OverflowError) as error:
            message = "this does not fit the link as it is now"
            raise SdlaError(message, code="argument.option") from error
        for refusal in folder.refusals(tables, checked=draft.state.tables).values():
            raise refusal
        draft.commit(tables, keys[:2] if keys[:1] == ("test_points",) else keys)
        return keys

    def _describe(
        self, state: DraftState, selected: KeyPath | None, problems: list[LinkProblem] | None = None
    ) -> dict[str, Any]:
        editor, tables = self._editor, state.tables
        problems = editor.problems(state) if problems is None else problems
        marks = [(problem.keys, problem.kind) for problem in problems]
        return {
            "revision": state.revision,
            "unsaved": editor.unsaved,
            "file": editor.saver.offered_name(trusted=True),
            "diagram": draft_diagram(tables, marks, editor.runner.given_wave is not None),
            "buttons": forms.table_buttons(tables),
            "problems": [
                _describe_problem(tables, problem, editor.folder.base) for problem in problems
            ],
            "next": "" if problems else _next_step(tables),
            "form": selected and forms.describe_form(tables, selected),
        }


def _describe_problem(tables: Tables, problem: LinkProblem, folder: Path) -> dict[str, Any]:
    own = forms.form_keys(tables, problem.keys)
    inner = [key_label(key) for key in problem.keys[len(own or ()) :] if isinstance(key, str)]
    place = " · ".join([forms.form_title(tables, own), *inner]) if own else ""
    # A file is called as its field calls it, which leaves room for the cause.
    message = problem.message.removeprefix(f"{folder}{os.sep}")
    return problem._asdict() | {"place": place, "message": message}


def _next_step(tables: Tables) -> str:
    """Return what is usually done next to a link that runs."""
    if not tables.keys() & {*edits.PATHS, "probe"}:
        return "Press + to add a block: on the measured path, it is removed from the capture."
    if not tables.keys() & {"source", "acquisition"}:
        return _ANY_STEP
    if "test_points" not in tables:
        return "Every ring is a test point now. Press those that you want, and name them."
    if not tables.keys() & {"receiver", "measure", "limits"}:
        return "Add the receiver or the measurements to see eyes and jitter."
    return _ANY_STEP if "limits" in tables else "Add limits to get a verdict."
