"""The Receiver view."""

import xarray as xr

from sdla_xr.link.config import EQUALIZED
from sdla_xr.viz.charts.chart import Chart
from sdla_xr.viz.charts.receiver import adaptation_chart, ctle_chart, equalizer_stages, taps_chart
from sdla_xr.viz.dashboard.cards import CardRow, TableCard, ViewRequest
from sdla_xr.viz.dashboard.results import DashboardResults, at_sweep_point
from sdla_xr.viz.dashboard.views.eyes import eye_card
from sdla_xr.viz.dashboard.views.part_tables import receiver_table


def equalizer_cards(receiver: xr.Dataset) -> tuple[list[Chart], list[Chart]]:
    """Return the chart of the CTLE if there is one, and those of the FFE's and DFE's taps."""
    receiver = receiver.drop_dims(["time", "symbol"], errors="ignore").compute()
    ctle = [ctle_chart(receiver)] if "ctle_gain_db" in receiver else []
    return ctle, [taps_chart(receiver, stage) for stage in equalizer_stages(receiver)]


def receiver_view(results: DashboardResults, request: ViewRequest) -> list[CardRow]:
    """Show the eye before and after the receiver, its equalizers and their adaptation."""
    if results.receiver is None:
        notes = [str(results.receiver_failure)]
        return [CardRow([TableCard("The receiver gave no result", [], [], notes)])]
    sweep_point = request.select_sweep_point(results.sweep)
    receiver = at_sweep_point(results.receiver, sweep_point)
    ends = (str(receiver["test_point"].item()), EQUALIZED)
    points = [point for point in ends if point in results.measured_points]
    results.measure(points)
    eyes = [eye_card(results, point, sweep_point) for point in points]
    ctle, taps = equalizer_cards(receiver)
    adaptation = [adaptation_chart(receiver, stage) for stage in equalizer_stages(receiver)]
    return [
        CardRow(eyes + ctle, height=220, columns=max(len(eyes + ctle), 2)),
        CardRow(taps + adaptation, height=190),
        CardRow([receiver_table(receiver)]),
    ]
