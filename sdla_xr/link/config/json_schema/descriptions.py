"""The description of each key: from its field, `descriptions.toml`, or a function's docstring."""

import inspect
import re
import tomllib
from functools import cache
from importlib import resources
from pkgutil import resolve_name
from typing import Any

from pydantic import BaseModel

# The entries of a table in descriptions.toml that are not keys.
_DOCSTRINGS, _SUMMARY = "_docstrings", "_summary"
# A link file has these where Python has those.
_TOML_WORDS = {r"\bTrue\b": "true", r"\bFalse\b": "false", r"\bdict\b": "table", "``": "`"}
_PYTHON_ONLY = re.compile(r"\bData(Array|set)\b")


@cache
def _written() -> dict[str, dict[str, Any]]:
    file = resources.files(__package__) / "descriptions.toml"
    return tomllib.loads(file.read_text("utf-8"))


def summary(documented: Any) -> str:
    """Return the first line of a docstring, unless descriptions.toml has another."""
    own = _written().get(documented.__name__, {}).get(_SUMMARY)
    return own or (inspect.getdoc(documented) or "").partition("\n")[0]


@cache
def documented_arguments(documented: Any) -> dict[str, str]:
    """Return the text for each name under Parameters or Attributes in a numpydoc docstring."""
    text = inspect.getdoc(documented) or ""
    section = re.search(r"^(?:Parameters|Attributes)\n-+\n(.*?)(?=^\w+\n-+$|\Z)", text, re.M | re.S)
    found: dict[str, str] = {}
    for names, body in re.findall(
        r"^(\w.*?) :.*\n((?:(?: .*)?\n)*)", f"{section and section[1]}\n", re.M
    ):
        for python, toml in _TOML_WORDS.items():
            body = re.sub(python, toml, body)
        sentences = re.split(r"(?<=\.) ", " ".join(body.split()))
        kept = [sentence for sentence in sentences if not _PYTHON_ONLY.search(sentence)]
        found |= dict.fromkeys(names.split(", "), " ".join(kept))
    return found


def describe_key(table: type[BaseModel], key: str) -> str:
    """Return the description of a key, or "" if it has none."""
    if (field := table.model_fields.get(key)) and field.description:
        return field.description
    entries = [_written().get(base.__name__, {}) for base in table.__mro__]
    sources = (name for entry in entries for name in entry.get(_DOCSTRINGS, ()))
    docstrings = (documented_arguments(resolve_name(f"sdla_xr.{name}")) for name in sources)
    return next((texts[key] for texts in (*entries, *docstrings) if key in texts), "")
