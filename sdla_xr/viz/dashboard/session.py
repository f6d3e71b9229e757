"""Answering the page's requests with plain values."""

import math
import time
from dataclasses import asdict
from typing import Any

from sdla_xr.core.errors import SdlaError
from sdla_xr.viz.charts.chart import Span
from sdla_xr.viz.dashboard.cards import ViewRequest
from sdla_xr.viz.dashboard.controls import control_groups
from sdla_xr.viz.dashboard.diagram import link_diagram
from sdla_xr.viz.dashboard.link_editor import LinkEditor
from sdla_xr.viz.dashboard.results import DashboardResults, Reference
from sdla_xr.viz.dashboard.serialize import ViewSerializer
from sdla_xr.viz.dashboard.side_panel import encode_choices
from sdla_xr.viz.dashboard.views import available_views
from sdla_xr.viz.dashboard.views.tables import overall_verdict


def page_frame(
    title: str, results: DashboardResults, reference: Reference | None = None
) -> dict[str, Any]:
    """Return all that surrounds a view. Warnings and choices become text here."""
    verdict, before = overall_verdict(results), reference and reference.results
    warnings = [
        *results.warnings,
        *(w.about("before") for w in (before.warnings if before else [])),
    ]
    return {
        "title": title,
        "views": list(available_views(results, before)),
        "diagram": link_diagram(results),
        "verdict": verdict and asdict(verdict),
        "warnings": list(dict.fromkeys(map(str, warnings))),
        "choices": encode_choices(results.choices),
        "reference": reference and reference.name,
    }


def _zoom_window(ends: Any) -> Span | None:
    is_valid = ends and all(isinstance(end, int | float) and math.isfinite(end) for end in ends)
    return (min(ends), max(ends)) if is_valid else None


class DashboardSession:
    """One state for all the pages that are open, so that a reload loses no change."""

    def __init__(self, title: str, source: DashboardResults | LinkEditor) -> None:
        self.title = title
        self.editor = source if isinstance(source, LinkEditor) else None
        self._source = source
        self.reference: Reference | None = None

    @property
    def results(self) -> DashboardResults:
        """What the views show at present."""
        return self._source.results if isinstance(self._source, LinkEditor) else self._source

    def answer(self, message: dict[str, Any]) -> dict[str, Any]:
        """Do the message's `action`, if it has one, and return its `view` for its `selections`."""
        answer: dict[str, Any] = {"served": True}
        if action := message.get("action"):
            try:
                answer |= self._do_action(**action)
            except SdlaError as error:
                prefix = "Not changed: " if action["do"] == "change" else ""
                answer |= {"error": f"{prefix}{error}", "code": error.code}
        before = self.reference and self.reference.results
        views, serializer = available_views(self.results, before), ViewSerializer()
        name = message["view"] if message.get("view") in views else next(iter(views))
        request = ViewRequest(message.get("selections") or {}, _zoom_window(message.get("window")))
        try:
            answer["rows"] = serializer.encode_rows(views[name](self.results, request))
        except SdlaError as error:
            answer |= {"rows": [], "error": str(error), "code": error.code}
        return answer | {
            "view": name,
            "selectors": request.selectors,
            "arrays": serializer.arrays,
            "frame": page_frame(self.title, self.results, self.reference),
            "editor": self._editor_state(),
        }

    def _do_action(self, do: str, key: str = "", value: Any = None) -> dict[str, Any]:
        editor = self.editor
        if editor is None:
            raise SdlaError(
                "a finished result cannot be changed; serve its link file instead",
                code="plot.read_only",
            )
        if do == "change":
            editor.change(key, value)
        elif do == "reset":
            editor.reset()
        elif do == "keep_reference":
            self.reference = Reference(f"the result of {time.strftime('%H:%M:%S')}", self.results)
        elif do == "drop_reference":
            self.reference = None
        elif do == "follow":
            editor.follow(bool(value))
        elif do == "advance":
            editor.advance()
        elif do in ("save", "overwrite"):
            path = editor.save_path(str(value).strip())
            if path.exists() and do == "save":
                return {"exists": path.name}
            editor.save(path)
            return {"message": f"Saved {path}"}
        return {}

    def _editor_state(self) -> dict[str, Any] | None:
        if (editor := self.editor) is None:
            return None
        filters, receiver = editor.results.filters, editor.results.receiver
        live = {"following": editor.following, "count": editor.acquisitions}
        return {
            "groups": control_groups(editor.link, editor.original, filters, receiver),
            "unsaved": editor.unsaved,
            "file": editor.default_file_name,
            "live": live if editor.reads_scope else None,
        }

    def close(self) -> None:
        """Release the scope, if one is being followed."""
        if self.editor:
            self.editor.follow(False)
