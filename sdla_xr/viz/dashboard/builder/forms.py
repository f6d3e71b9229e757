"""The form of whatever is selected: a block, a test point, the waveform, or one of the tables."""

from typing import Any

from sdla_xr.instruments.settings import ScopeSettings
from sdla_xr.link.config import EQUALIZED
from sdla_xr.link.config.com_table import COM
from sdla_xr.link.config.plain_parts import KeyPath
from sdla_xr.link.config.statistical_table import STATISTICAL_EYE
from sdla_xr.viz.dashboard.builder import edits
from sdla_xr.viz.dashboard.builder.diagram import list_points
from sdla_xr.viz.dashboard.builder.draft import Tables
from sdla_xr.viz.dashboard.builder.fields import FieldMaker, FormItem, adder, segments, set_edit
from sdla_xr.viz.dashboard.builder.key_schema import find_key, root_schema
from sdla_xr.viz.dashboard.builder.wording import table_title

_SIGNAL_LABELS = {"captures": "Captures", "source": "Synthetic source", "scope": "Scope"}
# The diagram has a place for these, so they need no button of their own.
_ON_DIAGRAM = {
    "acquisition",
    "source",
    "tx",
    "scope",
    "rx",
    "test_points",
    "receiver",
    *edits.PATHS,
}
# The order of the buttons: the most used first.
_FIRST_BUTTONS = ("measure", "limits", "bandwidth", "filters")


def form_keys(tables: Tables, keys: KeyPath) -> KeyPath | None:
    """Return the keys of the form that holds a key, or None if the link has no such form."""
    if not keys or keys[0] not in root_schema().keys({}):
        return None
    if keys[0] in ("acquisition", "source"):
        return ("source" if "source" in tables else "acquisition",)
    own = keys[:2] if keys[0] in (*edits.BLOCK_LISTS, "test_points") else keys[:1]
    must_exist = len(own) == 2 or own[0] in (*edits.OPTIONAL_TABLES, *edits.BLOCK_LISTS)
    is_gone = must_exist and find_key(tables, own)[1] is None
    return None if is_gone or own in zip((*edits.BLOCK_LISTS, "test_points"), strict=True) else own


def form_title(tables: Tables, keys: KeyPath) -> str:
    """Return the title of the form at `keys`."""
    if keys[0] in ("acquisition", "source"):
        return "Waveform"
    return edits.block_names(tables).get(keys) or (keys[1] if keys[1:] else table_title(keys[0]))


def table_buttons(tables: Tables) -> list[dict[str, Any]]:
    """Return a button for each table that the diagram does not show. It opens it, or adds it."""
    buttons = []
    for key in dict.fromkeys([*_FIRST_BUTTONS, *root_schema().keys({})]):
        if key in _ON_DIAGRAM or (key == "probe" and key in tables):
            continue
        button = {"label": table_title(key), "table": [key], "is_set": key in tables}
        if key == "aggressor":
            position = len(tables.get(key, []))
            button |= {
                "is_set": False,
                "edit": {"do": "add_block", "path": key, "position": position},
            }
        elif key in edits.OPTIONAL_TABLES and key not in tables:
            button["edit"] = set_edit((key,), {"model": "probe"} if key == "probe" else {})
        buttons.append(button | {"help": _about(tables, (key,))})
    return buttons


def _about(tables: Tables, keys: KeyPath) -> str:
    return str(find_key(tables, keys[:1])[0].raw.get("description", "")).replace("`", "")


def describe_form(tables: Tables, keys: KeyPath) -> dict[str, Any]:
    """Return a form's `title`, its `actions`, its common `items` and the `more` that are folded."""
    fields, key = FieldMaker(tables), keys[0]
    form: dict[str, Any] = {
        "keys": keys,
        "title": form_title(tables, keys),
        "help": _about(tables, keys),
    }
    if key in edits.BLOCK_LISTS:
        return form | _block_form(tables, keys, fields)
    if key == "test_points":
        return form | _point_form(keys, fields)
    if key in ("acquisition", "source"):
        return form | _signal_form(tables, fields)
    form |= _limits_form(tables, fields) if key == "limits" else fields.table(keys)
    if key == "probe":
        form["items"] = _with_thru(form["items"], keys)
    if key == "bandwidth":
        is_off = tables.get(key) == "none"
        edit = set_edit(keys, None if is_off else "none")
        switch = {"kind": "check", "keys": (key, "?"), "on": is_off, "edit": edit}
        switch |= {
            "label": "No limit",
            "name": "No limit",
            "help": "Pass all to half the sample rate.",
        }
        form["items"] = [switch] if is_off else [switch, *form["items"]]
    label = "Remove" if key in edits.OPTIONAL_TABLES else "Clear"
    return form | {
        "actions": [{"label": label, "edit": set_edit(keys, None)}] if key in tables else []
    }


def _with_thru(items: list[FormItem], keys: KeyPath) -> list[FormItem]:
    """Put the ports and their plot below what a part is made from."""
    later = (k for k, one in enumerate(items) if one.get("keys", ())[-1:] in (("at",), ("load",)))
    position = next(later, len(items))
    return [*items[:position], {"kind": "thru", "keys": (*keys, "ports", "?")}, *items[position:]]


def _block_form(tables: Tables, keys: KeyPath, fields: FieldMaker) -> dict[str, Any]:
    (path, position), (schema, value) = keys, find_key(tables, keys)
    block, form = schema.expand(value), fields.table(keys, skip=("flip", "bypass"))
    if edits.part_kind(schema, block) not in ("", "ami"):
        form["items"] = _with_thru(form["items"], keys)
    actions = []
    if path == "aggressor":
        key = "waveform" if "waveform" in block else "source"
        labels = {"source": "Synthetic source", "captures": "Waveform file"}
        chosen = "source" if key == "source" else "captures"
        form["items"].append(segments("Signal", labels, chosen, {"do": "signal", "keys": keys}))
        signal = fields.table((*keys, key), key.title())
        form["items"], form["more"] = form["items"] + signal["items"], form["more"] + signal["more"]
    else:
        other = "embed" if path == "deembed" else "deembed"
        last = len(tables[path]) - 1
        moves = {
            ("←", "Move towards the Tx", "Alt+ArrowLeft"): (path, position - 1, position > 0),
            ("→", "Move away from the Tx", "Alt+ArrowRight"): (path, position + 1, position < last),
            ("↓" if other == "embed" else "↑", "Move to the other path", ""): (other, 0, True),
        }
        for (sign, name, shortcut), (to, place, is_possible) in moves.items():
            edit = {"do": "move", "keys": keys, "path": to, "position": place}
            actions.append(
                {"label": sign, "name": name, "shortcut": shortcut, "edit": is_possible and edit}
            )
    for key in ("flip", "bypass"):
        is_on = bool(block.get(key))
        edit = set_edit((*keys, key), None if is_on else True)
        actions.append({"label": key.title(), "pressed": is_on, "shortcut": key[0], "edit": edit})
    actions.append(
        {"label": "Remove", "shortcut": "Delete", "edit": {"do": "remove", "keys": keys}}
    )
    return form | {"subtitle": table_title(path), "actions": actions}


def _point_form(keys: KeyPath, fields: FieldMaker) -> dict[str, Any]:
    name = {"kind": "text", "keys": (*keys, "name"), "label": "Name", "name": "Name"}
    name |= {"text": keys[1], "do": "rename", "help": "Its name in the results and in the limits."}
    plane = fields.key(keys, label="Plane") | {"is_required": True, "help": "Where it lies."}
    remove = {"label": "Remove", "shortcut": "Delete", "edit": set_edit(keys, None)}
    return {"subtitle": "Test point", "items": [name, plane], "more": [], "actions": [remove]}


def _signal_form(tables: Tables, fields: FieldMaker) -> dict[str, Any]:
    kind = edits.signal_kind(tables)
    if kind == "source":
        form = fields.table(("source",))
    else:
        skip = ["sample_interval"] if kind == "scope" else [*ScopeSettings.model_fields]
        form = fields.table(("acquisition",), skip=skip)
    for item in form["items"] + form["more"] if kind == "scope" else ():
        if item["kind"] == "group":  # a channel has none of a file's options
            item.update(items=[], more=[])
    choice = segments("Waveform from", _SIGNAL_LABELS, kind, {"do": "signal", "keys": ()})
    return form | {"items": [choice, *form["items"]], "actions": []}


def limit_places(tables: Tables) -> list[str]:
    """Return the names that can have limits of their own."""
    others = [EQUALIZED] * ("receiver" in tables) + [STATISTICAL_EYE] * (STATISTICAL_EYE in tables)
    return [*list_points(tables), *others]


def limit_figures(tables: Tables, keys: KeyPath) -> list[str]:
    """Return the figures that the table of limits at `keys` can have."""
    names = find_key(tables, keys)[0].keys({})
    return [name for name in names if name != STATISTICAL_EYE and (name != COM or COM in tables)]


def _limits_form(tables: Tables, fields: FieldMaker) -> dict[str, Any]:
    def section(title: str, keys: KeyPath, names: list[str], offered: list[str]) -> list[FormItem]:
        prefix = " ".join(keys[1:])
        rows = [fields.key((*keys, name), prefix) for name in names]
        rows = [row | {"remove": set_edit(row["keys"], None)} for row in rows]
        heading: FormItem = {"kind": "heading", "label": title, "keys": (*keys, "?")}
        heading |= {"remove": set_edit(keys, None)} if prefix else {}
        label = f"Add a limit at {prefix}" if prefix else "Add a limit"
        return [heading, *rows, adder(label, keys, [name for name in offered if name not in names])]

    given, figures = tables.get("limits", {}), limit_figures(tables, ("limits",))
    places = [key for key in given if key not in (*figures, COM) and isinstance(given[key], dict)]
    title = "At the receiver's output" if "receiver" in tables else "At the last test point"
    items = section(title, ("limits",), [key for key in given if key not in places], figures)
    for place in places:
        keys = ("limits", place)
        items += section(f"At {place}", keys, list(given[place]), limit_figures(tables, keys))
    others = [place for place in limit_places(tables) if place not in places]
    items.append({"kind": "heading", "label": "At another place", "keys": ("limits", "??")})
    items.append(adder("Add a test point", ("limits",), others) | {"keys": ("limits", "++")})
    return {"items": items, "more": []}
