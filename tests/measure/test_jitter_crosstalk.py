"""RJ and the eye's noise beneath crosstalk, and Gaussian noise that must not pass for it."""

import warnings

import numpy as np
import pytest
from scipy import signal, special

import sdla_xr
from sdla_xr.measure.jitter.boundary_fit import BoundaryResidual
from sdla_xr.measure.jitter.boundary_variances import crosstalk_variance, fit_variances
from tests.measure.signals import PS, RATE, UI, bits, near, waveform

SAMPLES, EDGE, NOISE = 6, 0.22, 0.006
SLOPE = 1 / (EDGE * np.sqrt(2 * np.pi))  # V/UI of a step of 1 V


def crosstalk(count, aggressors, rng):
    """The derivatives of the edges of aggressors, each (peak in volts, rate over the data's)."""
    times, total = np.arange(count * SAMPLES) / SAMPLES, 0
    for peak, rate in aggressors:
        steps = np.diff(rng.integers(0, 2, int(count * rate) + 12))
        places = times * rate + 4 + rng.random()
        for nearby in np.rint(places).astype(int) + np.arange(-3, 4)[:, None]:
            distance = (places - nearby) / rate / EDGE
            total = total + peak * steps[nearby] * np.exp(-(distance**2) / 2)
    return total


def noise(count, rms, rng, zero=np.inf):
    """Gaussian noise of a scope's bandwidth, or behind a CTLE with a zero at this frequency."""
    f = np.fft.rfftfreq(count * SAMPLES, 1 / SAMPLES)
    gain = np.exp(-2 * (np.pi * 0.2 * f) ** 2) * (1 + 1j * f / zero)
    values = np.fft.irfft(np.fft.rfft(rng.normal(size=count * SAMPLES)) * gain)
    return values * rms / values.std()


def jitter(v, **options):
    """The result, and whether it was warned to be in doubt."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sdla_xr.SdlaWarning)
        result = v.sdla.jitter(RATE, clock="constant", **options)
    assert {w.message.code for w in caught} <= {"jitter.few_edges"}
    return result, bool(caught)


@pytest.mark.parametrize(
    "aggressors",
    [
        [(0.04, 1.0002)],
        [(0.04, 1.0), (0.03, 1.0), (0.03, 1.0)],
        [(0.05, 1.0001), (0.04, 0.9997), (0.03, 1.0004)],
        [(0.02, 1 + 1e-4 * k) for k in range(-2, 4)],
        [(0.03, 1.031), (0.03, 0.97)],
        [(0.04, 0.5001), (0.03, 0.9998)],
    ],
    ids=["one", "in step", "three", "six", "other rates", "half rate"],
)
@pytest.mark.parametrize("buj", [0, 0.03])
def test_rj_beneath_crosstalk_in_a_short_record(aggressors, buj):
    rng, count = np.random.default_rng(5), 12_000
    shifts = buj * rng.choice([-1, 1], count)
    v = waveform(bits(15, count), SAMPLES, sigma=EDGE, rj=0.4 * PS, shifts=shifts)
    result, _ = jitter(v + crosstalk(count, aggressors, rng) + noise(count, NOISE, rng))
    true = np.hypot(0.4 * PS, NOISE / SLOPE * UI)
    assert float(result["rj"]) == near(true, 0.25)
    assert result["rj_low"] < 1.1 * true < 1.2 * result["rj_high"]


def test_large_gaussian_jitter_on_fast_edges_stays_rj_beside_crosstalk():
    rng, count = np.random.default_rng(6), 40_000
    v = waveform(bits(23, count), SAMPLES, sigma=0.15, rj=3 * PS)
    result, _ = jitter(v + crosstalk(count, [(0.04, 1.0002)], rng))
    assert float(result["rj"]) == near(3 * PS, 0.1)


@pytest.mark.parametrize("time_constant", [1, 5, 100])
def test_slow_random_jitter_stays_rj_beside_crosstalk(time_constant):
    rng, count = np.random.default_rng(10), 20_000
    shifts = signal.lfilter([1], [1, -np.exp(-1 / time_constant)], rng.normal(size=count))
    v = waveform(bits(15, count), SAMPLES, sigma=EDGE, shifts=shifts * 0.015 / shifts.std())
    result, _ = jitter(v + crosstalk(count, [(0.04, 1.0002), (0.03, 0.9997)], rng))
    assert float(result["rj"]) == near(1.5 * PS, 0.12)


@pytest.mark.parametrize("zero", [np.inf, 0.3, 0.05])
@pytest.mark.parametrize(("pattern", "count"), [(7, 4000), (23, 20_000)])
def test_gaussian_noise_of_any_colour_stays_rj(zero, pattern, count):
    rng = np.random.default_rng(7)
    v = waveform(bits(pattern, count), SAMPLES, sigma=EDGE, rj=0.5 * PS, tones=[(6 * PS, 3e8)])
    result, is_in_doubt = jitter(v + noise(count, 0.02, rng, zero))
    assert (float(result["buj"]), is_in_doubt) == (0, False)
    assert float(result["rj"]) == near(np.hypot(0.5 * PS, 0.02 / SLOPE * UI), 0.05)
    assert result["rj_low"] > 0.5 * result["rj"]


def test_the_height_at_a_ber_beneath_crosstalk():
    rng, count = np.random.default_rng(8), 12_000
    coupled = crosstalk(count, [(0.05, 1.0001), (0.04, 0.9997), (0.03, 1.0004)], rng)
    v = waveform(bits(15, count), SAMPLES, sigma=0.12, rj=0.3 * PS, tones=[(5 * PS, 2e8)])
    eye = (v + coupled + noise(count, NOISE, rng)).sdla.eye(RATE, ber=1e-12)
    assert eye["random_noise"].item() == near(NOISE, 0.25)
    # The furthest crosstalk is met about once, so the noise has the rest of the probability.
    true = 1 - np.ptp(coupled) + 2 * NOISE * special.ndtri(1e-12 * count)
    assert eye["height_at_ber"].item() == near(true, abs=0.04)


def test_slow_ripple_is_bounded_noise():
    v = waveform(bits(15, 6000), SAMPLES, noise=NOISE)
    eye = (v + 0.03 * np.sin(0.013 * np.arange(v.size))).sdla.eye(RATE, ber=1e-12)
    assert eye["random_noise"].item() == near(NOISE, 0.2)
    assert eye["bounded_noise"].item() == near(0.06, 0.1)


def test_the_variances_of_made_up_boundaries():
    rng, count = np.random.default_rng(9), 30_000
    steps = np.diff(rng.choice([-1.0, 1.0], count + 1))
    response = np.array([0, 0.8, 0.12, 0.04, 0.01, 0])
    moved = np.convolve(steps * rng.normal(0, 0.01, count), response)[1 : count + 1]
    coupled = np.diff(np.convolve(rng.choice([-0.02, 0.02], count + 2), [1, 0.4], "valid"))
    used = np.arange(count) % 400 < 300
    volts = (moved + coupled + rng.normal(0, 0.008, count)) * used
    fit = fit_variances(BoundaryResidual(volts, used, steps, np.arange(count), response, 0.5))
    assert np.sqrt(fit.parameters[:2]) == near(np.array([0.008, 0.01]), 0.1)
    assert crosstalk_variance(fit.parameters) == near(coupled.var(), 0.05)
