"""What a view is made of: rows of charts and tables, and the selectors that it offers."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from sdla_xr.core.diagnostics import WarningRecord
from sdla_xr.core.errors import SdlaError
from sdla_xr.viz.charts.chart import Chart, Span
from sdla_xr.viz.charts.style import format_label
from sdla_xr.viz.charts.traces import Indexers

Content = TypeVar("Content")


@dataclass
class TableCell:
    """`status` is "pass", "fail", "warn" or empty; `detail` follows the text in small print."""

    text: str
    status: str = ""
    detail: str = ""
    colour: str = ""


@dataclass
class TableCard:
    """A table with notes under it. Without rows, it shows only its title and notes."""

    title: str
    header: list[str | TableCell]
    rows: list[list[str | TableCell]]
    notes: list[str] = field(default_factory=list)
    wrap: bool = False  # long cells take several lines


Card = Chart | TableCard


def or_error_card(make: Callable[[], Content], title: str = "") -> Content | TableCard:
    """Show an error in place of one card, such as the time response of a file of three points."""
    try:
        return make()
    except SdlaError as error:
        return TableCard(title, [], [], [str(error)])


@dataclass
class CardRow:
    """Cards in `columns`, each at least `height` pixels high; charts grow to fill the window.

    By default the cards are on one line, and as high as their content, which suits a table.
    """

    cards: Sequence[Card]
    height: int = 0
    columns: int = 0
    widths: Sequence[int] = ()
    small: bool = False  # cells of a matrix
    tall_first: bool = False  # the first card is two lines high


@dataclass
class ViewRequest:
    """One request for a view. The view offers a selector by asking for its value with `select`.

    A served page has a `window` of time that it zoomed to. A saved one holds every answer, and so
    offers at most `max_sweep_points` points of a sweep.
    """

    selections: Mapping[str, str]
    window: Span | None = None
    max_sweep_points: int | None = None
    selectors: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[WarningRecord] = field(default_factory=list)

    @property
    def is_saved_page(self) -> bool:
        """Whether the answer goes into a saved page, which cannot ask for more."""
        return self.max_sweep_points is not None

    def select(self, name: str, options: Sequence[str], default: str | None = None) -> str:
        """Offer a selector if there are several options, and return the selected one."""
        value = next(o for o in (self.selections.get(name), default, options[0]) if o in options)
        if len(options) > 1 and all(name != offered["name"] for offered in self.selectors):
            self.selectors.append({"name": name, "options": list(options), "value": value})
        return str(value)

    def select_sweep_point(
        self, sweep: Mapping[Hashable, np.ndarray], default: Indexers | None = None
    ) -> Indexers:
        """Offer a selector for each dimension of a sweep, and return the selected positions."""
        counts = {dim: len(labels) for dim, labels in sweep.items()}
        while self.max_sweep_points and math.prod(counts.values()) > self.max_sweep_points:
            counts[max(counts, key=counts.__getitem__)] -= 1
        return {
            dim: self._select_along(dim, labels, counts[dim], (default or {}).get(dim, 0))
            for dim, labels in sweep.items()
        }

    def _select_along(self, dim: Hashable, labels: np.ndarray, count: int, default: int) -> int:
        positions = np.linspace(0, len(labels) - 1, count).round().astype(int).tolist()
        nearest = int(np.abs(np.subtract(positions, default)).argmin())
        positions[nearest] = default
        options = [format_label(labels[k]) for k in positions]
        if len(set(options)) < len(options):
            options = [f"{option} ({k})" for option, k in zip(options, positions, strict=True)]
        if count < len(labels):
            message = f"this page plots {count} of the {len(labels)} along {dim}"
            self.warnings.append(
                WarningRecord(
                    "plot.partial_sweep", message, dimension=dim, plotted=count, total=len(labels)
                )
            )
        # The space keeps a sweep called "block" or "mode" apart from the views' own selectors.
        return positions[options.index(self.select(f"{dim} ", options, options[nearest]))]
