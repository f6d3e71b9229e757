import dask.array
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, special

import sdla_xr
from sdla_xr.measure.jitter.phasors import TimeBase
from tests.expect import diagnostic, raises, warns
from tests.measure.signals import (
    PS,
    RATE,
    UI,
    bits,
    labelled,
    near,
    pam4,
    retimed,
    true_ddj,
    waveform,
)

SHORT, LONG = [(1, 0.5)], [(0.6, 0.5), (0.25, 3)]
TONES = [(6 * PS, 77.7e6), (3 * PS, 311.1e6), (2 * PS, 1.7131e9)]
SOURCES = [(7, 4), (9, 5.3), (11, 8), (15, 32), (23, 4), (31, 16), ("random", 4.3)]


def check(result, *, rj=0, pj=0, dcd=0, ddj=0, absent=0.1):
    """Each part within 5 %, and those left out under `absent`. All are in picoseconds."""
    for name, value in {"rj": rj, "pj": pj, "dcd": dcd, "ddj": ddj}.items():
        assert float(result[name]) / PS == near(value, 0.05, abs=0 if value else absent), name


@pytest.mark.parametrize(("pattern", "samples"), [(7, 8), ("random", 4.3)])
@pytest.mark.parametrize(
    ("injected", "expected"),
    [
        ({}, {}),
        ({"rj": 2 * PS}, {"rj": 2}),
        ({"tones": [(10 * PS, 100e6)]}, {"pj": 10}),
        ({"dcd": 8 * PS}, {"dcd": 8}),
    ],
)
def test_each_part_alone(pattern, samples, injected, expected):
    v = waveform(bits(pattern, 20_000), samples, sigma=0.25, **injected)
    check(v.sdla.jitter(RATE), **expected)


@pytest.mark.parametrize(("pattern", "samples"), SOURCES)
def test_parts_mixed_with_tones_between_bins(pattern, samples):
    v = waveform(bits(pattern, 20_000), samples, sigma=0.25, rj=PS, dcd=4 * PS, tones=TONES)
    result = v.sdla.jitter(RATE, clock="constant")
    check(result, rj=1, pj=11, dcd=4)
    found = result.dropna("tone", subset=["tone_pj"])
    np.testing.assert_allclose(found["tone_pj"], [size for size, _ in TONES], rtol=0.05)
    np.testing.assert_allclose(found["tone_frequency"], [f for _, f in TONES], atol=30e3)
    assert result["pattern_length"] == (2**pattern - 1 if pattern in (7, 9, 11) else 0)


@pytest.mark.parametrize(("pattern", "poles"), [(7, LONG), (9, SHORT), (31, LONG)])
@pytest.mark.parametrize("clock", ["constant", "pll"])
def test_ddj_of_a_lossy_channel(pattern, poles, clock):
    sent = bits(pattern, 20_000)
    ddj = true_ddj(sent, 0.2, poles) / PS
    check(waveform(sent, 4, poles=poles).sdla.jitter(RATE, clock=clock), ddj=ddj, absent=0.3)
    v = retimed(sent, 8, poles, rj=PS, dcd=4 * PS, tones=TONES[:1])
    check(v.sdla.jitter(RATE, clock=clock), rj=1, pj=6, dcd=4, ddj=ddj)


def test_a_lossy_channel_amplifies_the_jitter_of_its_source():
    sent, tau = bits(7, 20_000), 0.5
    rng = np.random.default_rng(5)
    k = np.flatnonzero(np.diff(sent)) + 1
    own = rng.normal(0, 0.01, k.size)
    shifts = np.zeros(sent.size)
    shifts[k] = own

    def crossings(times):
        out, left = [], 1.0  # the share of a full step that remains when each edge starts
        for gap in np.diff(times, prepend=-99):
            left = 1 - left * np.exp(-gap / tau)
            out.append(tau * np.log(2 * left))
        return times + np.array(out)

    distorted = k - 0.02 * np.diff(sent)[k - 1]
    at_output = crossings(distorted) - crossings(k)
    rj = np.std(crossings(distorted + own) - crossings(distorted))
    rising = sent[k] == 1
    dcd = at_output[~rising].mean() - at_output[rising].mean()
    v = waveform(sent, 32, sigma=0.03, poles=[(1, tau)], dcd=4 * PS, shifts=shifts)
    result = v.sdla.jitter(RATE, clock="constant")
    assert float(result["dcd"]) == near(dcd * UI, rel=0.02)
    assert float(result["rj"]) == near(rj * UI, rel=0.02)
    assert dcd * UI > 4.5 * PS


def test_a_far_reflection_is_ddj_and_not_rj():
    v = waveform(bits("random", 20_000), 8, rj=0.5 * PS)
    result = (v + 0.05 * v.shift(time=8 * 300 + 4, fill_value=0))[4000:].sdla.jitter(RATE)
    assert float(result["rj"]) == near(0.5 * PS, rel=0.1)
    # The echo adds +-25 mV to an edge whose slope is 1 V / (0.2 UI sqrt(2 pi)).
    assert float(result["ddj"]) == near(0.05 * 0.2 * UI * np.sqrt(2 * np.pi), rel=0.05)


@pytest.mark.parametrize("frequency", [0.8e6, 1.3e6, RATE / 127 + 0.2e6, RATE / 127 - 0.7e6])
def test_slow_tones_and_tones_beside_a_harmonic_of_the_pattern(frequency):
    v = waveform(bits(7, 20_000), 4, sigma=0.25, rj=PS, tones=[(5 * PS, frequency)])
    check(v.sdla.jitter(RATE, clock="constant"), rj=1, pj=5, absent=0.3)


@settings(max_examples=8)
@given(st.floats(6.1, 9.3), st.floats(3, 30), st.floats(0.3, 2), st.integers(0, 99))
def test_any_tone_on_random_data(exponent, pj, rj, seed):
    tones = [(pj * PS, 10**exponent)]
    v = waveform(bits("random", 20_000, seed), 4, sigma=0.25, rj=rj * PS, tones=tones, seed=seed)
    check(v.sdla.jitter(RATE, clock="constant"), rj=rj, pj=pj, absent=0.3)


def test_even_and_odd_symbols_that_differ_are_a_tone_at_half_the_rate():
    shifts = 0.02 * (-1.0) ** np.arange(20_000)
    result = waveform(bits(7, 20_000), rj=PS, shifts=shifts).sdla.jitter(RATE, clock="constant")
    check(result, rj=1, pj=4)
    assert float(result["tone_frequency"][0]) == near(RATE / 2, rel=1e-4)


@pytest.mark.parametrize("cycle", ["10", "1100", "00111110101100000101"])
def test_short_patterns(cycle):
    sent = np.resize([int(bit) for bit in cycle], 20_000)
    result = waveform(sent, 16, sigma=0.12, rj=PS, dcd=4 * PS, tones=TONES[:1]).sdla.jitter(RATE)
    check(result, rj=1, pj=6, dcd=4, absent=0.3)
    assert result["pattern_length"] == len(cycle)


def test_pam4():
    v = waveform(pam4(13, 20_000), 8, sigma=0.15, rj=PS, dcd=3 * PS, tones=TONES[:1])
    check(v.sdla.jitter(RATE, levels=4), rj=1, pj=6, dcd=3)
    # From level 0 to 2 an edge meets the middle three quarters of the way.
    lopsided = 2 * 0.15 * special.ndtri(0.75) * UI / PS
    check(v.sdla.jitter(RATE, levels=4, transitions="all"), rj=1, pj=6, dcd=3, ddj=lopsided)


def test_the_packages_own_source_at_an_unstated_rate():
    options = {"rj": PS, "pj": 8 * PS, "pj_frequency": 41e6, "dcd": 5 * PS}
    wave = sdla_xr.synthesize(8e9, 25e-12, symbols=20_000, rise_time=60e-12, offset=1.2, **options)
    result = wave.sdla.jitter(clock="constant").squeeze("channel")
    check(result, rj=1, pj=8, dcd=5)
    assert float(result["threshold"]) == near(1.2, abs=1e-3)
    assert diagnostic(result, "cdr.symbol_rate").values["symbol_rate"] == near(8e9, 1e-5)


def test_a_pll_hides_what_it_follows():
    v = waveform(bits(7, 40_000), 4, sigma=0.25, rj=PS, tones=[(20 * PS, 4e6)])
    result = v.sdla.jitter(RATE, clock={"order": 1, "bandwidth": 4e6})
    check(result, rj=1, pj=20 / np.sqrt(2))


def test_tie_of_several_symbols_against_a_constant_clock():
    v = waveform(bits(9, 20_000), rj=PS, tones=[(3 * UI, 1.5e6)])
    with warns("cdr.drift", "constant"):
        result = v.sdla.jitter(RATE, clock="constant")
    check(result, rj=1, pj=300, absent=0.3)
    assert result["width_at_ber"] == 0


@pytest.mark.parametrize(("ber", "factor"), [(1e-12, 14.069), (1e-6, 9.507)])
def test_total_jitter_and_bathtub(ber, factor):
    result = waveform(bits(7, 20_000), rj=PS, dcd=10 * PS).sdla.jitter(RATE, ber=ber)
    # Half of the edges lie in each Gaussian.
    exact = 10 * PS - 2 * special.ndtri(2 * ber) * PS
    assert float(result["tj"]) == near(exact, rel=0.015)
    assert float(result["tj"]) == near(float(result["dj"] + factor * result["rj"]), 1e-4)
    is_open = result["bathtub_phase"][result["bathtub"] < ber]
    assert np.ptp(is_open.values) * UI == near(UI - exact, abs=UI / 100)
    seen = result["bathtub_measured"] > 0.02
    np.testing.assert_allclose(result["bathtub"][seen], result["bathtub_measured"][seen], 0.15)


def test_trend_histogram_and_spectrum():
    sent = bits(15, 20_000)
    shifts = np.random.default_rng(3).normal(0, 0.01, sent.size)
    shifts += 0.04 * np.sin(2 * np.pi * 0.012345 * np.arange(sent.size))
    result = waveform(sent, shifts=shifts).sdla.jitter(RATE, clock="constant")
    number = np.rint(result["edge_time"].values / UI).astype(int)
    np.testing.assert_allclose(result["tie"], shifts[number] * UI, atol=0.1 * PS)
    assert result["tie_histogram"].sum() == result["edge_count"] == result["tie"].size
    peak = result.isel(result["tie_spectrum"].argmax(...))
    assert float(peak["tie_frequency"]) == near(123.45e6, abs=0.5e6)
    assert float(peak["tie_spectrum"]) == near(4 * PS, rel=0.05)


def test_too_little_data_and_closed_eyes_give_reasons():
    few = waveform(bits(7, 200), rj=PS).sdla.jitter(RATE)
    assert np.isnan([few[name] for name in ("rj", "pj", "dcd", "ddj", "dj", "tj")]).all()
    assert "record more" in few["reason"].item()
    assert float(few["tie_rms"]) == near(PS, rel=0.3)
    closed = waveform(bits(15, 5000), 4, poles=[(1, 1.8)]).sdla.jitter(RATE)
    assert np.isnan(closed["tj"])
    assert "closed" in closed["reason"].item()
    wrong = waveform(bits(7, 5000)).sdla.jitter(RATE, pattern_length=100)
    assert np.isnan(wrong["ddj"])
    assert "do not repeat every 100" in wrong["reason"].item()


def test_no_lock():
    noise = labelled(np.random.default_rng(0).normal(size=16_000), UI / 8)
    with raises("cdr.no_lock"):
        noise.sdla.jitter(RATE)
    both = xr.concat([waveform(bits(7, 2000), rj=PS), noise], "corner")
    with warns("cdr.no_lock", "corner=1"):
        result = both.sdla.jitter(RATE)
    assert result["locked"].values.tolist() == [True, False]
    assert np.isnan(result["tj"]).values.tolist() == [False, True]


def test_sweeps_broadcast_and_stay_lazy(tmp_path):
    wave = sdla_xr.synthesize(RATE, UI / 8, symbols=4000, rj=[PS, 2 * PS], seed=[0, 1])
    wave = wave.rename(seed="acquisition")["v"].transpose("time", ...)
    result = wave.sdla.jitter(RATE)
    assert set(result["rj"].dims) == {"swept_rj", "acquisition", "channel"}
    np.testing.assert_allclose(result["rj"] / result["swept_rj"], 1, rtol=0.05)
    lazy = wave.chunk(acquisition=1).sdla.jitter(RATE)
    assert isinstance(lazy["tj"].data, dask.array.Array)
    xr.testing.assert_allclose(lazy["tj"].compute(), result["tj"], atol=0)
    result.to_netcdf(tmp_path / "jitter.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "jitter.nc"), result)


def test_a_receivers_clock_is_used_as_it_is():
    v = retimed(bits(15, 20_000), 8, SHORT, rj=PS, tones=TONES[:1])
    ddj = true_ddj(bits(15, 20_000), 0.2, SHORT) / PS
    result = v.sdla.receive(RATE).sdla.jitter()
    check(result, rj=1, pj=6, ddj=ddj, absent=0.3)
    assert diagnostic(result, "measure.clock").values == {"method": "receiver"}
    check(v.sdla.jitter(clock=(np.arange(20_000) + 0.45) * UI), rj=1, pj=6, ddj=ddj, absent=0.3)


@pytest.mark.parametrize(
    ("options", "fact"),
    [({"ber": 12}, "ber"), ({"levels": 5}, "levels"), ({"clock": "konstant"}, "'constant'")],
)
def test_bad_options(options, fact):
    with raises("settings.invalid", fact):
        waveform(bits(7, 500)).sdla.jitter(RATE, **options)


@pytest.mark.parametrize(
    ("samples", "ramp", "noise"),
    [(8, 0.5, 0), (8, 0.5, 5e-4), (16, 0.15, 0), (10, 0.3, 0), (5.3, 0.6, 0)],
)
def test_edges_that_are_straight_ramps(samples, ramp, noise):
    sent = bits(7, 8000)
    k = np.flatnonzero(np.diff(sent)) + 1
    late = np.random.default_rng(0).normal(0, 0.005, k.size) + 0.03 * (0.5 - sent[k])
    corners = ((k + late)[:, None] + [-ramp / 2, ramp / 2]).ravel()
    volts = np.column_stack([sent[k - 1], sent[k]]).ravel() - 0.5
    v = labelled(np.interp(np.arange(int(8000 * samples)) / samples, corners, volts), UI / samples)
    v += np.random.default_rng(1).normal(0, noise, v.size)
    check(v.sdla.jitter(symbol_rate=RATE, clock="constant"), rj=0.5, dcd=3)
    eye = v.sdla.eye(symbol_rate=RATE)
    assert not eye["band_limited"]
    assert float(eye["height"]) == near(1, abs=0.02)


@pytest.mark.parametrize("samples", [2.5, 3, 3.25, 4, 8, 32])
def test_smooth_edges_without_noise_are_not_taken_for_ramps(samples):
    for sent in (bits(7, 1000), np.arange(1000) % 2):
        assert waveform(sent, samples).sdla.eye(RATE)["band_limited"]


@pytest.mark.parametrize("method", ["eye", "jitter"])
def test_pam4_that_is_taken_for_nrz_warns(method):
    v = waveform(pam4(13, 3000), noise=0.02)
    with warns("measure.levels", "levels = 4"):
        getattr(v.sdla, method)(symbol_rate=RATE)
    with warns("measure.levels", "levels = 4"):
        getattr(v.sdla, method)(symbol_rate=RATE, levels=2)
    # Strong de-emphasis has four levels too.
    v = waveform(bits(15, 3000))
    assert getattr((v - 0.5 * v.roll(time=8)).sdla, method)(symbol_rate=RATE)["reason"] == ""


@pytest.mark.parametrize(("samples", "tau"), [(16, 0.385), (16, 0.3), (8, 0.6), (32, 0.3)])
def test_ddj_of_ideal_steps_behind_one_pole(samples, tau):
    pole = np.exp(-1 / (tau * samples))
    v = signal.lfilter([1 - pole], [1, -pole], np.repeat(bits(7, 4000) - 0.5, samples))
    result = labelled(v, UI / samples).sdla.jitter(symbol_rate=RATE, clock="constant")
    assert float(result["ddj"]) == near(-tau * UI * np.log(1 - np.exp(-1 / tau)), 0.02)


@pytest.mark.parametrize("volts", [None, [-0.5, -0.12, 0.12, 0.5]])
def test_dcd_of_pam4_with_slow_edges(volts):
    v = waveform(pam4(13, 8000), sigma=0.25, rj=PS, dcd=4 * PS, volts=volts)
    assert float(v.sdla.jitter(RATE, levels=4)["dcd"]) == near(4 * PS, 0.05)


@pytest.mark.parametrize(
    ("pattern", "edges"), [(15, [2000]), (15, [20]), (7, [2000]), (9, slice(1000, None, 101))]
)
def test_edges_that_no_gaussian_explains_count_in_tj_and_not_in_rj(pattern, edges):
    sent = bits(pattern, 8000)
    shifts = np.zeros(sent.size)
    shifts[np.flatnonzero(np.diff(sent))[edges] + 1] = 0.3
    v = waveform(sent, sigma=0.15, rj=PS, dcd=4 * PS, tones=TONES[:1], shifts=shifts)
    # A PLL would follow so many, and that wander is random.
    result = v.sdla.jitter(RATE, clock="constant" if isinstance(edges, slice) else "pll")
    check(result, rj=1, pj=6, dcd=4, absent=0.3)
    assert result["outlier_count"] == np.count_nonzero(shifts)
    assert result["tie_pp"] < result["tj"] < result["tie_pp"] + 14 * PS
    assert result["width_at_ber"] < v.sdla.eye(RATE)["width"]
    assert result["bathtub"].sel(bathtub_phase=0.2, method="nearest") > 0.9 / result["edge_count"]
    # At a ratio that they are too rare for, they do not count.
    assert v.sdla.jitter(RATE, ber=0.05)["tj"] < 13 * PS


@pytest.mark.parametrize("around", [[1, 1, 1], [0, 1, 1]])
def test_a_glitch_is_warned_of_and_counts_in_tj(around):
    sent = bits(15, 3000)
    v = waveform(sent, 16, sigma=0.1, rj=PS)
    k = next(k for k in range(2000, 2100) if sent[k - 1 : k + 2].tolist() == around)
    v[16 * k + 4 : 16 * k + 6] *= -1
    with warns("jitter.glitch", f" {k / 10:.1f}", " ns"):
        result = v.sdla.jitter(RATE)
    assert float(result["tj"]) == near((5.5 / 16) * UI + 13 * PS, abs=3 * PS)


def test_noise_that_chatters_on_slow_edges_is_no_glitch():
    result = waveform(bits(15, 4000), 32, sigma=0.35, noise=0.07).sdla.jitter(RATE)
    assert float(result["tj"]) == near(14.07 * float(result["rj"]), 0.02)


def test_the_width_of_pam4_is_that_of_its_worst_eye():
    result = waveform(pam4(13, 8000), sigma=0.15, rj=PS).sdla.jitter(RATE, levels=4)
    # An edge from level 0 to 3 meets the upper threshold five sixths of the way. One crossing
    # in six is that late, and one as early.
    closure = 2 * 0.15 * special.ndtri(5 / 6) * UI - 2 * special.ndtri(1e-12 * 6) * PS
    assert float(result["width_at_ber"]) == near(UI - closure, abs=1.5 * PS)
    assert float(result["tj"]) == near(14.07 * PS, 0.05)


def test_the_compiled_sums_of_a_tone_equal_their_formulas():
    rng = np.random.default_rng(0)
    n, r = np.flatnonzero(rng.random(3000) < 0.5), rng.normal(size=3000)
    z, t, r = np.exp(0.37j * (n - n[-1] / 2)), n / 1500 - 1, r[: n.size]
    terms = [z, t * z, t**2 * z, z**2, t * z**2, (t * z) ** 2, r * z, r * t * z, r + 1j * r * t]
    sums = TimeBase(n).sums(0.37 / (2 * np.pi), t, r)
    np.testing.assert_allclose(sums, np.sum(terms, axis=1), 1e-9)
