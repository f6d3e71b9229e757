"""The link's diagram for a result: with the test points' colours, and the view of each item."""

from sdla_xr.link.diagram import DiagramItem, DiagramRow, diagram_rows
from sdla_xr.viz.dashboard.results import DashboardResults


def link_diagram(results: DashboardResults) -> list[DiagramRow]:
    """Return rows with a `title` and `items`. An item opens its `view` with its `selections`."""
    if results.filters is None and not results.tables:
        return []
    planes = {}
    if (filters := results.filters) is not None:
        planes = dict(
            zip(*(filters[n].values.tolist() for n in ("test_point", "plane")), strict=True)
        )
    rows = diagram_rows(results.tables, planes)
    for row in rows:
        # A receiver that has failed has no output.
        items = [i for i in row["items"] if i["kind"] != "point" or i["name"] in results.colours]
        row["items"] = [item | _appearance(item, results) for item in items]
    return rows


def item_view(item: DiagramItem) -> DiagramItem:
    """Return the view that shows an item, and its selections."""
    if item["kind"] == "point":
        return {"view": "Test point", "selections": {"test point": item["name"]}}
    if item.get("table") == ["receiver"]:
        return {"view": "Receiver", "selections": {}}
    return {"view": "Blocks", "selections": {"block": item["part"]}} if "part" in item else {}


def _appearance(item: DiagramItem, results: DashboardResults) -> DiagramItem:
    if item["kind"] == "point":
        return item_view(item) | {"colour": results.colours[item["name"]]}
    return {} if "part" in item and item["part"] not in results.networks else item_view(item)
