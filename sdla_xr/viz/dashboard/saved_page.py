"""The dashboard as one file that needs no server and no network."""

import base64
import html
import json
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from sdla_xr.core.diagnostics import WarningRecord, issue_warning
from sdla_xr.io.files import PathLike, atomic_write
from sdla_xr.viz.dashboard.bokeh_figures import page_script
from sdla_xr.viz.dashboard.cards import ViewRequest
from sdla_xr.viz.dashboard.results import DashboardResults, Reference
from sdla_xr.viz.dashboard.serialize import MAX_IMAGE_CELLS, ViewSerializer, content_name
from sdla_xr.viz.dashboard.session import page_frame
from sdla_xr.viz.dashboard.views import View, available_views

# A sweep has an eye for each point, so each gets fewer cells, to keep the file small.
_MAX_IMAGE_CELLS_IN_SWEEP = 256

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data: blob:; \
style-src 'unsafe-inline'; script-src 'unsafe-inline' 'unsafe-eval'">
<title>{title}</title>
<link rel="icon" href="data:,">
</head>
<body style="margin: 0">
<div id="dashboard" style="height: 100vh"></div>
<script>{bokeh}</script>
<script>
{script}
startSaved(document.getElementById("dashboard"), "{views}", {arrays});
</script>
</body>
</html>
"""


class _SavedAnswer(NamedTuple):
    selectors: list[dict[str, Any]]
    rows: list[dict[str, Any]]


class _AnswerTreeBuilder:
    """Computes every answer of a view, as a tree with a branch for each option of a selector."""

    def __init__(self, results: DashboardResults, max_sweep_points: int) -> None:
        self._results, self._max_sweep_points = results, max_sweep_points
        cells = _MAX_IMAGE_CELLS_IN_SWEEP if results.sweep else MAX_IMAGE_CELLS
        self.serializer = ViewSerializer(cells)
        # Each distinct card once, by the name that the tree's rows hold.
        self.cards: dict[str, Any] = {}
        self.warnings: list[WarningRecord] = []

    def _store_card(self, card: dict[str, Any]) -> str:
        name = content_name(json.dumps(card).encode())
        self.cards[name] = card
        return name

    def _compute(self, view: View, selections: dict[str, str]) -> _SavedAnswer:
        request = ViewRequest(selections, max_sweep_points=self._max_sweep_points)
        rows = self.serializer.encode_rows(view(self._results, request))
        self.warnings += request.warnings
        rows = [row | {"cards": [self._store_card(card) for card in row["cards"]]} for row in rows]
        return _SavedAnswer(request.selectors, rows)

    def build(
        self, view: View, selections: dict[str, str], answer: _SavedAnswer | None = None
    ) -> dict[str, Any]:
        """Return the tree below these `selections`, whose `answer` may be known already."""
        answer = answer or self._compute(view, selections)
        selector = next((one for one in answer.selectors if one["name"] not in selections), None)
        if selector is None:
            return {"rows": answer.rows}
        children = []
        for option in selector["options"]:
            known = answer if option == selector["value"] else None
            children.append(self.build(view, selections | {selector["name"]: option}, known))
        return {"selector": selector, "children": children}


def write_page(
    title: str,
    results: DashboardResults,
    path: PathLike,
    max_sweep_points: int,
    reference: Reference | None = None,
) -> None:
    """Write every view, with every selection, into one HTML file."""
    from bokeh.util.paths import static_path

    with atomic_write(path) as temporary_file:
        builder = _AnswerTreeBuilder(results, max_sweep_points)
        views = available_views(results, reference and reference.results)
        trees = {name: builder.build(view, {}) for name, view in views.items()}
        frame = page_frame(title, results, reference)
        for warning in dict.fromkeys(builder.warnings):
            frame["warnings"].append(f"{warning}; the served dashboard has them all")
            issue_warning(
                warning.reworded(f"{path}: {warning}; raise members (--members) for more")
            )
        content = {"frame": frame, "trees": trees, "cards": builder.cards}
        compressed = zlib.compress(json.dumps(content, allow_nan=False).encode())
        page = _PAGE.format(
            title=html.escape(title),
            bokeh=(Path(static_path()) / "js" / "bokeh.min.js").read_text(encoding="utf-8"),
            script=page_script(),
            # In base 64, no name from a user's file can end the script that holds it.
            views=base64.b64encode(compressed).decode(),
            arrays=json.dumps(builder.serializer.arrays),
        )
        temporary_file.write_text(page, encoding="utf-8")
