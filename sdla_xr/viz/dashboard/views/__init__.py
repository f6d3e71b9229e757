"""The dashboard's views. Each takes the results and a request, and returns rows of cards."""

from collections.abc import Callable
from functools import partial

from sdla_xr.measure.limits import TRANSMITTER_FIGURES
from sdla_xr.viz.dashboard.cards import CardRow, ViewRequest
from sdla_xr.viz.dashboard.results import DashboardResults
from sdla_xr.viz.dashboard.views.blocks import blocks_view
from sdla_xr.viz.dashboard.views.bursts import bursts_view
from sdla_xr.viz.dashboard.views.com import com_view
from sdla_xr.viz.dashboard.views.compare import compare_view
from sdla_xr.viz.dashboard.views.eyes import eyes_view, jitter_view
from sdla_xr.viz.dashboard.views.filters import filters_view
from sdla_xr.viz.dashboard.views.measurements import measurements_view
from sdla_xr.viz.dashboard.views.noise import noise_view
from sdla_xr.viz.dashboard.views.optional_figures import (
    clock_view,
    line_code_view,
    transmitter_view,
)
from sdla_xr.viz.dashboard.views.overview import overview, single_test_point_view
from sdla_xr.viz.dashboard.views.receiver import receiver_view
from sdla_xr.viz.dashboard.views.statistical_eye import statistical_eye_view
from sdla_xr.viz.dashboard.views.waveforms import waveforms_view

View = Callable[[DashboardResults, ViewRequest], list[CardRow]]


def available_views(
    results: DashboardResults, reference: DashboardResults | None = None
) -> dict[str, View]:
    """Return the views that have something to show, by the name on their tab."""
    is_link, has = results.filters is not None, results.has_figures
    is_measured = bool(results.measured_points)
    has_receiver = results.receiver is not None or results.receiver_failure is not None
    views: dict[str, tuple[View, bool]] = {
        "Overview": (overview, is_link or is_measured),
        "Waveforms": (waveforms_view, results.v is not None),
        "Eyes": (eyes_view, is_measured),
        "Jitter": (jitter_view, is_measured),
        "Noise": (noise_view, is_measured),
        "Bursts": (bursts_view, has("bursts") or has("setup_hold")),
        "Clock": (clock_view, has("clock_jitter")),
        "Line code": (line_code_view, has("code")),
        "Transmitter": (transmitter_view, any(map(has, TRANSMITTER_FIGURES))),
        "Statistical eye": (statistical_eye_view, results.statistical_eye is not None),
        "COM": (com_view, results.com is not None),
        "Filters": (filters_view, is_link),
        "Receiver": (receiver_view, has_receiver),
        "Measurements": (measurements_view, is_measured),
        "Test point": (single_test_point_view, is_link),
        "Blocks": (blocks_view, bool(results.networks)),
    }
    shown = {name: view for name, (view, available) in views.items() if available}
    if reference is not None:
        shown = {"Compare": partial(compare_view, reference)} | shown
    return {name: partial(_without_empty_rows, view) for name, view in shown.items()}


def _without_empty_rows(
    view: View, results: DashboardResults, request: ViewRequest
) -> list[CardRow]:
    return [row for row in view(results, request) if row.cards]
