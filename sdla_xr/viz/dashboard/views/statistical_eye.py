"""The Statistical eye view: the error map with its contours, the bathtub, taps and figures."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from sdla_xr.viz.charts.chart import Chart
from sdla_xr.viz.charts.eyes import eye_chart
from sdla_xr.viz.charts.jitter import bathtub_chart
from sdla_xr.viz.charts.receiver import equalizer_stages, taps_chart
from sdla_xr.viz.dashboard.cards import CardRow, ViewRequest
from sdla_xr.viz.dashboard.results import DashboardResults, at_sweep_point
from sdla_xr.viz.dashboard.views.tables import statistical_table


def statistical_sweep(results: DashboardResults) -> dict[Hashable, Any]:
    """Return the labels along each swept dimension of the statistical eye."""
    every = results.statistical_eye
    assert every is not None
    return {dim: every[dim].values for dim in every["height"].dims}


def statistical_cards(eye: xr.Dataset) -> list[Chart]:
    """Return the error map with its contours, and the bathtub, of one sweep point."""
    title = f"Statistical eye at {eye['test_point'].item()}"
    return [eye_chart(eye, title, contours=True), bathtub_chart(eye.drop_vars("test_point"))]


def statistical_eye_view(results: DashboardResults, request: ViewRequest) -> list[CardRow]:
    """Show the statistical eye at one sweep point."""
    assert results.statistical_eye is not None
    sweep_point = request.select_sweep_point(statistical_sweep(results))
    eye = at_sweep_point(results.statistical_eye, sweep_point).compute()
    return [
        CardRow(statistical_cards(eye), height=260),
        CardRow([taps_chart(eye, stage) for stage in equalizer_stages(eye, "taps")], height=150),
        CardRow([statistical_table(eye)]),
    ]
