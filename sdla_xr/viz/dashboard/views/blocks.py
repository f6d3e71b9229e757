"""The Blocks view: a block's S-parameters and their quality."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import xarray as xr

from sdla_xr.core.diagnostics import WarningRecord, collect_warnings, issue_warning
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.schema import is_mixed_mode
from sdla_xr.network.mixed_mode import mixed_mode, single_ended
from sdla_xr.viz.charts import networks
from sdla_xr.viz.charts.chart import Chart
from sdla_xr.viz.charts.impedance import impedance_chart, smith_chart, tdr_chart, tdr_traces
from sdla_xr.viz.charts.network_quality import dc_charts, passivity_chart, strongest_term
from sdla_xr.viz.charts.peak_detect import decimate_around
from sdla_xr.viz.charts.style import palette_colour
from sdla_xr.viz.charts.traces import Indexers, decibel_span
from sdla_xr.viz.dashboard.cards import Card, CardRow, TableCard, ViewRequest, or_error_card
from sdla_xr.viz.dashboard.link_parts import PlainTable, is_active, is_probe, network_table
from sdla_xr.viz.dashboard.results import DashboardResults
from sdla_xr.viz.dashboard.views.part_tables import quality_table

Content = TypeVar("Content")

_MATRIX_PLOTS = ("magnitude", "phase", "impulse", "step")
_PLOTS = ("summary", *_MATRIX_PLOTS, "impedance", "checks")
# A larger matrix does not fit on a screen, and is shown one driven port at a time.
_MAX_MATRIX_PORTS = 4
# The points of each trace. A saved sweep has fewer, to keep the file small.
_TRACE_POINTS, _SAVED_SWEEP_TRACE_POINTS = 3000, 800


def block_sweep(results: DashboardResults, name: str) -> dict[Hashable, Any]:
    """Return the labels along each swept dimension of a block."""
    s = results.networks[name]["s"]
    return {dim: s[dim].values for dim in s.dims if dim not in networks.NETWORK_OWN_DIMS}


def thru_cards(results: DashboardResults, name: str, sweep_point: Indexers) -> list[Chart | None]:
    """Return the magnitude of the first port's thru and reflection, and its TDR if it has one."""
    network = results.networks[name].isel(sweep_point).compute()
    table = network_table(results.tables, name, network)
    with collect_warnings(quiet=True):
        forms = _network_forms(network, _probe_pair(table, network))
        cards = _BlockCharts(next(iter(forms.values()))).thru_and_reflection()
    thinned = (_decimate_card(card, _TRACE_POINTS) for card in cards)
    return [card if isinstance(card, Chart) else None for card in thinned]


def blocks_view(results: DashboardResults, request: ViewRequest) -> list[CardRow]:
    """Show one block's quality figures, and the selected plots of it."""
    name = request.select("block", list(results.networks))
    swept = results.networks[name]
    sweep_point = request.select_sweep_point(block_sweep(results, name))

    def cached(key: str, make: Callable[[], Content]) -> Content:
        return results.cached(("block", name, key), sweep_point, make)

    network = cached("network", lambda: swept.isel(sweep_point).compute())
    table = network_table(results.tables, name, network)
    active = is_active(table) or network.attrs.get("path") == "response"
    plot = request.select("plot", _PLOTS)
    forms = cached("forms", lambda: _network_forms(network, _probe_pair(table, network)))
    form = request.select("terms", list(forms))
    with collect_warnings(quiet=True) as warnings:
        row = cached(form, lambda: _BlockCharts(forms[form])).row(plot, request)
        quality, known = cached("quality", lambda: _rated(network, active))
    # The charts repeat the table's warnings, with the figures of their own terms.
    shown = [*known, *(w for w in warnings if w.code not in {one.code for one in known})]
    notes = filter(None, [_describe_pairs(forms[form]), *quality.notes, *map(str, shown)])
    points = _SAVED_SWEEP_TRACE_POINTS if request.is_saved_page and sweep_point else _TRACE_POINTS
    return [
        CardRow([replace(quality, notes=list(dict.fromkeys(notes)))]),
        replace(row, cards=[_decimate_card(card, points) for card in row.cards]),
    ]


def _rated(network: xr.Dataset, active: bool) -> tuple[TableCard, list[WarningRecord]]:
    """Return the quality table, and the warnings that making it gave."""
    with collect_warnings(quiet=True) as warnings:
        table = or_error_card(partial(quality_table, network, active))
    return table, warnings


def _cache_with_warnings(compute: Callable[..., Content]) -> Callable[..., Content]:
    """Cache `compute`, and issue its warnings again at each call, so that each visit shows them."""

    @cache
    def first_call(*arguments: str) -> tuple[Content, list[WarningRecord]]:
        with collect_warnings(quiet=True) as warnings:
            return compute(*arguments), warnings

    def call(*arguments: str) -> Content:
        content, warnings = first_call(*arguments)
        for warning in warnings:
            issue_warning(warning)
        return content

    return call


def _probe_pair(table: PlainTable, network: xr.Dataset) -> list[tuple[int, int]] | None:
    """Return a differential probe's tips. Only one that is stored as read has its own order."""
    if not is_probe(table) or network.sizes.get("port_in") != 3:
        return None
    ports = table.get("ports") if "source" in network.attrs else None
    return [(ports[0], ports[1]) if ports else (1, 2)]


def _network_forms(
    network: xr.Dataset, pairs: list[tuple[int, int]] | None
) -> dict[str, xr.Dataset]:
    """Return the network in each form that it has; mixed mode first, if the pairing is certain."""
    if is_mixed_mode(network):
        try:
            return {"mixed-mode": network, "single-ended": single_ended(network)}
        except SdlaError:
            return {"mixed-mode": network}
    forms = {"single-ended": network}
    if not pairs and network.sizes.get("port_in", 1) % 4:
        return forms
    try:
        with collect_warnings(quiet=True) as warnings:
            mixed = {"mixed-mode": mixed_mode(network, pairs)}
    except SdlaError:
        return forms
    return forms | mixed if warnings else mixed | forms


def _describe_pairs(network: xr.Dataset) -> str:
    if not is_mixed_mode(network) or "positive" not in network.coords:
        return ""
    ports = zip(*(network[n].values for n in ("port_in", "positive", "negative")), strict=True)
    return "Ports: " + ", ".join(f"{k} = ({p}, {n})" if n else f"{k} = {p}" for k, p, n in ports)


def _decimate_card(card: Card, points: int) -> Card:
    if isinstance(card, TableCard) or card.is_smith:
        return card
    return replace(card, traces=[decimate_around(t, card.x.span, points) for t in card.traces])


class _BlockCharts:
    """The charts of one form of one block. Each time response is computed once."""

    def __init__(self, network: xr.Dataset) -> None:
        self._network = network
        self._inputs = networks.matrix_ports(network["s"], "in")
        self._quantity = _cache_with_warnings(partial(networks.compute_quantity, network))
        self._tdr_traces = _cache_with_warnings(partial(tdr_traces, network))
        self._dc_charts = _cache_with_warnings(partial(dc_charts, network))

    def row(self, plot: str, request: ViewRequest) -> CardRow:
        """Return the cards of one of `_PLOTS`."""
        ports, column = self._inputs, 0
        if len(ports) > _MAX_MATRIX_PORTS:
            labels = [f"{port.mode}{port.number}" for port in ports]
            column = labels.index(request.select("driven port", labels))
            ports = [ports[column]]
        elif plot in _MATRIX_PLOTS:
            matrix = or_error_card(partial(self._matrix_row, plot), plot.title())
            return CardRow([matrix]) if isinstance(matrix, TableCard) else matrix
        makers = self._chart_makers(plot, ports, column)
        cards = [or_error_card(make, title) for title, make in makers.items()]
        return CardRow(
            cards, height=190, columns=min(len(cards), 2), tall_first=plot == "impedance"
        )

    def thru_and_reflection(self) -> list[Card]:
        """Return the magnitude of the first port's reflection and strongest term, and its TDR."""
        reflection = networks.term_name(self._inputs[0], self._inputs[0])
        magnitude = self._column_chart("magnitude", 0)
        kept = (reflection, self._strongest(0))
        magnitude.traces = [trace for trace in magnitude.traces if trace.label in kept]
        magnitude.y = magnitude.y.with_span(decibel_span(magnitude.traces))
        return [magnitude, or_error_card(partial(self._tdr_chart, [reflection]))]

    def _strongest(self, column: int) -> str:
        driven = {dim: [label] for dim, label in self._inputs[column].labels.items()}
        return strongest_term(self._network.sel(driven))

    def _chart_makers(
        self, plot: str, ports: list[networks.MatrixPort], column: int
    ) -> dict[str, Callable[[], Chart]]:
        """Return a function for each chart of the plot, by the title to show if it fails."""
        if plot == "summary":
            same_mode = [networks.term_name(p, p) for p in ports if p.mode == ports[0].mode]
            return {
                "Magnitude": partial(self._column_chart, "magnitude", column),
                "Step response": partial(self._column_chart, "step", column),
                "TDR impedance": partial(self._tdr_chart, same_mode),
                "Group delay": partial(self._thru_chart, "group_delay", column),
            }
        if plot == "impedance":
            reflections = [networks.term_name(port, port) for port in ports]
            return {
                "Smith chart": partial(smith_chart, self._network, reflections),
                "Input impedance": partial(impedance_chart, self._network, reflections),
                "TDR impedance": partial(self._tdr_chart, reflections),
            }
        if plot == "checks":
            return {
                "Magnitude near DC": lambda: self._dc_charts()[0],
                "Phase near DC": lambda: self._dc_charts()[1],
                "Passivity": partial(passivity_chart, self._network),
                "Impulse response": partial(self._thru_chart, "impulse", column),
            }
        return {plot.title(): partial(self._column_chart, plot, column)}

    def _column_terms(self, quantity: str, column: int) -> list[networks.NamedTerm]:
        return [row[column] for row in networks.matrix_terms(self._quantity(quantity))]

    def _column_chart(self, quantity: str, column: int) -> Chart:
        """Chart all that comes out when one port is driven."""
        return networks.overlay_chart(self._column_terms(quantity, column), quantity)

    def _thru_chart(self, quantity: str, column: int) -> Chart:
        """Chart the strongest term of that column, in the same colour."""
        terms = self._column_terms(quantity, column)
        k = [name for name, _ in terms].index(self._strongest(column))
        chart = networks.overlay_chart([terms[k]], quantity)
        chart.traces[0].colour = palette_colour(k)
        return chart

    def _tdr_chart(self, names: list[str]) -> Chart:
        return tdr_chart([replace(t) for t in self._tdr_traces() if t.label in names])

    def _matrix_row(self, quantity: str) -> CardRow:
        grid = networks.matrix_charts(self._quantity(quantity), quantity)
        small = len(grid) > 2
        charts = [chart for row in grid for chart in row]
        return CardRow(charts, height=90 if small else 190, columns=len(grid[0]), small=small)
