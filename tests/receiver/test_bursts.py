"""Records with idles: the symbols, taps and figures are those of the bursts alone."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import sdla_xr
from tests.expect import codes, raises
from tests.mixes.draw import draw
from tests.mixes.judge import record
from tests.mixes.waveform import transmit

RATE, PER_SYMBOL = 5e9, 10
POSTCURSORS, NOISE = np.array([0.12, 0.05]), 0.004


def send(idle, *, levels=2, burst=200, gap=60, in_step=True, lead=0, seed=0):
    """Return a waveform, and the time in UI and the symbol of each one in a burst."""
    rng, parts, times, symbols = np.random.default_rng(seed), [], [], []
    for number in range(8000 // burst):
        extra = 0 if in_step else rng.integers(PER_SYMBOL)
        parts.append(np.full(int(gap * rng.uniform(1, 1.5)) * PER_SYMBOL + extra, float(idle)))
        sent = rng.integers(levels, size=burst + (0 if number else lead))
        sent[[0, -1]] = levels - 1
        times.append((sum(map(len, parts)) - 0.5) / PER_SYMBOL + 0.5 + np.arange(sent.size))
        symbols.append(sent)
        parts.append(np.repeat(np.linspace(-1, 1, levels)[sent], PER_SYMBOL))
    x = 0.4 * np.concatenate([*parts, parts[0]])
    x = x + sum(h * np.roll(x, k * PER_SYMBOL) for k, h in enumerate(POSTCURSORS / (levels - 1), 1))
    x = gaussian_filter1d(x, 1.2) + rng.normal(0, NOISE, x.size) + 0.1
    wave = sdla_xr.make_waveform(x, 1 / (RATE * PER_SYMBOL))["v"][0]
    return wave, np.concatenate(times), np.concatenate(symbols)


def places_of(clock, times):
    """Return which symbol each instant samples, having checked that it lies in one."""
    clock = clock.values * RATE
    places = np.searchsorted(times, clock - 0.5).clip(max=times.size - 1)
    assert np.abs(times[places] - clock).max() < 0.35
    assert np.unique(places).size == places.size > 0.97 * times.size
    return places


@pytest.mark.parametrize(
    ("signal", "receiver"),
    [
        ({"idle": 0}, {}),
        ({"idle": 0, "burst": 16, "gap": 6}, {}),
        ({"idle": 0, "in_step": False}, {"ffe": 3}),
        ({"idle": 0.3, "gap": 1500, "burst": 1000}, {"symbol_rate": None, "ffe": 3}),
        ({"idle": -1, "gap": 300}, {}),
        ({"idle": 0, "levels": 4}, {"levels": 4}),
        ({"idle": 0, "lead": 12_000, "gap": 10}, {}),
        ({"idle": 0}, {"ctle": "auto"}),
    ],
)
def test_only_the_bursts_count(signal, receiver):
    v, times, sent = send(**signal)
    result = v.sdla.receive(**{"symbol_rate": RATE, "dfe": 2} | receiver)
    assert np.array_equal(result["symbols"], sent[places_of(result["clock"], times)])
    assert result["burst_count"] == np.count_nonzero(np.diff(times) > 2) + 1
    assert "cdr.bursts" in codes(result)
    assert result["symbol_rate"].item() == pytest.approx(RATE, rel=2e-4)
    levels = signal.get("levels", 2)
    power = np.mean(np.linspace(-0.4, 0.4, levels) ** 2)
    assert result["snr"] > 10 * np.log10(power / NOISE**2) - 1
    error = result["samples"] - result["slicer_levels"][result["symbols"]]
    assert np.abs(error).max() < 6 * NOISE  # the first symbols of each burst too
    if not receiver.keys() & {"ffe", "ctle"}:
        np.testing.assert_allclose(result["dfe_taps"], 0.4 * POSTCURSORS / (levels - 1), atol=1e-3)
    assert result.sdla.eye()["height"] > 0.5 * np.diff(result["slicer_levels"]).min()


def test_idles_do_not_mislead_the_estimate_of_the_rate():
    mix = draw(11199)  # taken as continuous, its PRBS7 shows a line at a sixth of the rate
    result = record(mix, transmit(mix)).sdla.receive(ffe=5, dfe=2)
    assert result["symbol_rate"].item() == pytest.approx(mix.rate, rel=1e-3)


def test_idles_can_be_kept_or_gated():
    v, times, _ = send(-1, gap=300)
    kept = v.sdla.receive(RATE, dfe=2, bursts=False)
    assert kept["burst_count"] == 0
    assert kept.sizes["symbol"] > 2 * times.size
    gated = v.sdla.receive(RATE, dfe=2, bursts={"gate": [0, (times[1999] + 50) / RATE]})
    places_of(gated["clock"], times[:2000])
    with raises("settings.invalid", "across idles"):
        v.sdla.receive(RATE, bursts=True, pattern="prbs7")


@pytest.mark.parametrize("signal", [{"idle": 0, "in_step": False}, {"idle": -1, "gap": 300}])
def test_recover_clock_skips_idles_too(signal):
    v, times, _ = send(**signal)
    result = v.sdla.recover_clock()
    places_of(result["clock"], times)
    assert result["burst_count"] == 40
    assert "cdr.bursts" in codes(result)
