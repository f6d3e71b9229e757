"""The height at an error ratio and the contours, against closed forms."""

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, special

from tests.measure.burst_signals import bus
from tests.measure.signals import PS, RATE, bits, near, waveform


def true_height(gap, offsets, sigma, ber, levels=2):
    """The opening between two levels, whose samples are at equally likely `offsets` plus noise."""

    def excess(margin):
        return np.log(special.ndtr((offsets - margin) / sigma).mean() / levels / ber + 1e-300)

    return gap - 2 * optimize.brentq(excess, 0, gap)


@pytest.mark.parametrize(
    ("levels", "echo", "crosstalk"),
    [(2, 0, 0), (2, 0.2, 0), (2, 0.1, 0.04), (4, 0.05, 0), (3, 0, 0)],
)
def test_noise_is_told_from_isi_and_crosstalk(levels, echo, crosstalk):
    rng, sigma = np.random.default_rng(0), 0.01
    clean = waveform(rng.integers(0, levels, 20_000), sigma=0.1)
    aggressor = waveform(bits("random", 20_000, seed=7), sigma=0.1).values
    v = clean + echo * np.roll(clean.values, 8 * 7) + 2 * crosstalk * aggressor
    eye = (v + rng.normal(0, sigma, v.size)).sdla.eye(RATE, levels=levels, ber=1e-12)
    offsets = np.add.outer(echo * np.linspace(-0.5, 0.5, levels), [-crosstalk, crosstalk])
    want = true_height(1 / (levels - 1), offsets, sigma, 1e-12, levels)
    np.testing.assert_allclose(eye["heights_at_ber"], want, atol=0.008)
    assert eye["random_noise"].item() == near(sigma, 0.06)
    assert eye["bounded_noise"].item() == near(2 * crosstalk, abs=0.005)
    assert eye["isi"].item() == near(echo, abs=0.005)
    assert eye["height_at_ber"] < eye["height"]


@pytest.mark.parametrize("pattern", [7, 23])
def test_late_echoes_are_isi(pattern):
    clean = waveform(bits(pattern, 8000), sigma=0.1)
    v = clean + sum(0.03 * np.roll(clean.values, 8 * delay) for delay in (55, 90, 301))
    v = (v + np.random.default_rng(0).normal(0, 0.01, v.size))[8 * 301 :]
    eye = v.sdla.eye(RATE, ber=1e-12)
    assert (eye["random_noise"].item(), eye["bounded_noise"].item()) == (near(0.01, 0.06), 0)
    assert eye["isi"].item() == near(0.09, abs=0.005)


def test_the_contour_is_as_wide_as_jitter_and_noise_on_the_edges_allow():
    v = waveform(bits(15, 20_000), rj=2 * PS, noise=0.01, sigma=0.12)
    eye = v.sdla.eye(RATE, contours=[1e-4, 1e-12], bins=(64, 512))
    rms = np.hypot(0.02, 0.01 * 0.12 * np.sqrt(2 * np.pi))  # in UI
    for ber in (1e-4, 1e-12):
        is_open = eye["contour_upper"].sel(contour=ber, eye="middle").notnull()
        # Half of the symbols begin with an edge.
        assert is_open.sum().item() / 256 == near(1 + 2 * special.ndtri(2 * ber) * rms, abs=0.025)
    tallest = (eye["contour_upper"] - eye["contour_lower"]).sel(contour=1e-12).max()
    assert tallest.item() == near(eye["height_at_ber"].item(), 0.01)


def test_bursts_and_lazy_acquisitions_add_up():
    buses = [bus(40, idle=0, noise=0.01, seed=seed) for seed in range(4)]
    v = xr.concat([b.dq for b in buses], "acquisition").chunk(acquisition=1)
    eye = v.sdla.eye(RATE, ber=1e-9)
    assert eye["height_at_ber"].chunks is not None
    assert float(eye["height_at_ber"]) == near(true_height(1, np.zeros(1), 0.01, 1e-9), 0.015)


def test_too_few_traces_or_a_closed_eye_say_why():
    few = waveform(bits(7, 300), noise=0.01).sdla.eye(RATE, ber=1e-12)
    assert np.isnan(few["height_at_ber"])
    assert "record more" in few["reason"].item()
    closed = waveform(bits(15, 3000), poles=[(1, 2.0)]).sdla.eye(RATE, ber=1e-12)
    assert closed["height_at_ber"] == 0
