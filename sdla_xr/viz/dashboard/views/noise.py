"""The Noise view: the eye at an error ratio, and the parts of noise and jitter."""

from dataclasses import replace

from sdla_xr.viz.charts.noise import height_chart, jitter_parts_chart
from sdla_xr.viz.dashboard.cards import CardRow, ViewRequest
from sdla_xr.viz.dashboard.results import DashboardResults, at_sweep_point
from sdla_xr.viz.dashboard.views.eyes import eye_card, select_measured_point
from sdla_xr.viz.dashboard.views.tables import figure_table

_VOLTAGE_FIGURES = ("eye_height", "eye_height_at_ber", "random_noise", "bounded_noise", "isi")
_JITTER_FIGURES = ("rj", "buj", "pj", "dcd", "ddj", "dj", "tj", "width_at_ber")
_HOW_TO_GET_CONTOURS = (
    "These contours count traces. For the noise, and the eye at an error ratio, "
    "set contours = true in [measure]."
)


def noise_view(results: DashboardResults, request: ViewRequest) -> list[CardRow]:
    """Show one test point's contours, noise and jitter, with the intervals of the figures."""
    point = select_measured_point(results, request)
    sweep_point = request.select_sweep_point(results.sweep)
    figures = at_sweep_point(results.measurements(point), sweep_point).squeeze("test_point")
    charts = [eye_card(results, point, sweep_point, contours=True)]
    voltage = figure_table(results, [point], sweep_point, _VOLTAGE_FIGURES, "Noise")
    eye = results.eye(point)
    if eye is not None and "contour_upper" in eye:
        charts.append(height_chart(at_sweep_point(eye, sweep_point)))
    else:
        voltage = replace(voltage, notes=[*voltage.notes, _HOW_TO_GET_CONTOURS])
    charts.append(jitter_parts_chart(figures))
    jitter = figure_table(results, [point], sweep_point, _JITTER_FIGURES, "Jitter")
    target = float(figures["target_ber"])
    jitter.notes.append(f"The target BER is {target:g}. In brackets: 95 % confidence intervals.")
    return [CardRow(charts, height=240), CardRow([voltage]), CardRow([jitter])]
