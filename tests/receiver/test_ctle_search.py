"""The choice of a CTLE's gains, the receiver's input noise, and the cap on the LMS step."""

import warnings
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import sdla_xr
from sdla_xr.receiver.ctle_refine import refine_gains
from sdla_xr.receiver.ctle_search import confirm_setting
from sdla_xr.receiver.ctle_survey import SurveyResult
from tests.expect import codes, diagnostic, raises
from tests.receiver.signals import _lossy

RATE = 10e9


def random_nrz_link(seed):
    rng = np.random.default_rng(seed)
    _, loss, per_symbol = rng.random(), rng.uniform(8, 26), rng.uniform(3, 8)
    count, noise = np.exp(rng.uniform(np.log([8000, 3e-4]), np.log([40_000, 0.015])))
    step, sent = 1e-10 / per_symbol, rng.integers(2, size=int(count))
    rj = rng.uniform(0, 1e-12)
    x = sdla_xr.synthesize(RATE, step, symbols=sent.size, pattern=sent, rj=rj)["v"].values[0]
    x = _lossy(x, per_symbol, loss) + rng.normal(0, noise, x.size)
    return sdla_xr.make_waveform(x, step)["v"][0]


@pytest.mark.parametrize(
    ("signal", "receiver"),
    [
        ({"loss": 13, "noise": 2e-3}, {}),
        ({"loss": 21, "noise": 1e-3}, {"dfe": 2}),
        ({"loss": 18, "noise": 1e-3, "levels": 4}, {"ffe": 3, "dfe": 1, "levels": 4}),
        ({"loss": 15}, {"dfe": {"taps": 3, "limit": 0.02}, "noise": 6e-3}),
    ],
)
def test_the_choice_is_within_0_2_db_of_an_exhaustive_search(make, signal, receiver):
    v, _ = make(symbols=4000, **signal)
    grid = {"dc_gain_db": [-4, -6, -7, -8, -9, -10, -11, -13], "low_gain_db": [0, -1, -2, -4]}

    def snr(**gains):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            ctle = {"preset": "auto", **gains}
            return v.sdla.receive(RATE, ctle=ctle, strict=False, **receiver)["snr"].item()

    each = [
        snr(dc_gain_db=a, low_gain_db=b) for a in grid["dc_gain_db"] for b in grid["low_gain_db"]
    ]
    assert snr(**grid) > np.nanmax(each) - 0.2 > np.nanmin(each) + 1
    assert snr() > np.nanmax(each) - 0.2


@pytest.mark.parametrize(
    "receiver", [{"dfe": 2}, {"ffe": {"pre": 2, "post": 4}, "dfe": 5}, {"ffe": 5}]
)
def test_the_eye_stays_when_the_record_is_trimmed(make, receiver):
    v, _ = make(symbols=12_000, loss=22, noise=1e-3)
    parts = (v, v[137:], v[1501:-900], v[:-5000])
    heights = [p.sdla.receive(RATE, ctle="auto", **receiver).sdla.eye()["height"] for p in parts]
    assert np.ptp(heights) < 0.02 * np.mean(heights)


@pytest.mark.parametrize("seed", range(6))
def test_the_level_stays_on_random_links_when_they_are_trimmed(make, seed):
    rng = np.random.default_rng(seed)
    signal = {"loss": rng.uniform(12, 24), "per_symbol": rng.uniform(3, 6), "noise": 4e-3}
    v, _ = make(symbols=10_000, pattern=rng.integers(2, size=10_000), **signal)
    receiver = [{"dfe": 3}, {"ffe": 4, "dfe": 5}, {"ffe": 7, "dfe": 1}][seed % 3]
    parts = v, v[v.size // 10 :], v[: -v.size // 10]
    levels = [
        np.ptp(p.sdla.receive(RATE, ctle="auto", **receiver)["slicer_levels"].values) for p in parts
    ]
    assert np.ptp(levels) < 0.015 * levels[0]


@pytest.mark.parametrize(
    ("seed", "receiver"),
    [
        (271, {"ffe": {"pre": 2, "post": 4}, "dfe": 1}),
        (577, {"ffe": {"pre": 1, "post": 2}, "dfe": 5}),
        (732, {"ffe": 5}),
    ],
)
def test_the_level_stays_where_distant_settings_are_as_good(seed, receiver):
    v = random_nrz_link(seed)
    levels = [
        np.ptp(part.sdla.receive(RATE, ctle="auto", **receiver)["slicer_levels"].values)
        for part in (v, v[137:], v[v.size // 10 :], v[: -v.size // 10])
    ]
    assert np.ptp(levels) < 0.015 * levels[0]


def test_at_45_db_a_setting_that_leaves_much_to_the_ffe_is_found():
    v, receiver = random_nrz_link(202), {"ffe": {"pre": 3, "post": 8}, "dfe": 4}
    best = {"preset": "auto", "dc_gain_db": 0, "low_gain_db": -6}  # of the whole-dB settings
    chosen, best = (v.sdla.receive(RATE, ctle=c, **receiver)["snr"] for c in ("auto", best))
    assert chosen > best - 0.1 > 44.5


def test_the_choice_moves_smoothly_from_one_peak_to_another():
    def choose(lead):
        def evaluate(gains, near=None):
            dc, low = gains.T
            along = 0.04 * np.cos((dc + 2) * np.pi / 4) - lead * (dc + 6) / 8
            snr = 40 + along - 0.1 * np.maximum(-11 - dc, 0) ** 2 - 3 * (low + 2.4) ** 2
            return SurveyResult(snr, snr, 0 * snr)

        grid = np.array(list(product(range(0, -21, -2), range(0, -7, -1))), float)
        return refine_gains(SimpleNamespace(evaluate=evaluate), grid, evaluate(grid))

    # The peaks are at -2 and -10 dB, and the second is higher by `lead`.
    dc, low = np.transpose([choose(lead) for lead in np.linspace(-0.3, 0.3, 61)])
    assert dc[0] > -2
    assert dc[-1] < -9
    assert np.abs(np.diff(dc)).max() < 1
    assert low == pytest.approx(-2.4, abs=0.02)


def test_a_long_record_is_compared_where_its_data_are(make, errors):
    sent = np.append(np.arange(34_000) % 2, np.random.default_rng(3).integers(0, 2, 36_000))
    v, _ = make(per_symbol=2.5, loss=16, noise=1e-3, pattern=sent, symbols=sent.size)
    whole, data = (part.sdla.receive(RATE, ctle="auto", dfe=1) for part in (v, v[86_000:]))
    assert abs(whole["ctle_dc_gain_db"] - data["ctle_dc_gain_db"]) <= 1
    assert errors(whole, sent) == 0


def test_trials_overrule_the_survey_only_if_clearly_better():
    expected = {(-dc, 0): 20 - 0.004 * (dc - 7) ** 2 for dc in range(13)}
    assert confirm_setting((-4, 0), expected, expected.__getitem__) == (-4, 0)
    for gain, chosen in ((0.05, (-4, 0)), (0.5, (-9, 0))):
        measured = {gains: snr - 1 + gain * (gains == (-9, 0)) for gains, snr in expected.items()}
        assert confirm_setting((-4, 0), expected, measured.__getitem__) == chosen


@pytest.mark.parametrize("per_symbol", [4, 16])
def test_noise_has_its_rms_and_its_bandwidth(make, per_symbol):
    v, _ = make(per_symbol=per_symbol)
    result = v.sdla.receive(RATE, noise=0.02)
    assert (result["v"] - v).std() == pytest.approx(0.02, rel=0.02)
    assert diagnostic(result, "receiver.noise_bandwidth").values == pytest.approx(
        {"noise_bandwidth": RATE * per_symbol / 2}
    )
    # 10 mV in 5 GHz and 40 mV in 80 GHz have one density.
    for noise, bandwidth in (("10 mV", "5 GHz"), (0.04, 80e9)):
        added = v.sdla.receive(RATE, noise=noise, noise_bandwidth=bandwidth, seed=4)["v"] - v
        power = 2 * np.abs(np.fft.rfft(added.values, norm="forward")) ** 2
        f = np.fft.rfftfreq(v.size, 1 / (RATE * per_symbol))
        assert power[f < 5e9].sum() ** 0.5 == pytest.approx(0.01, rel=0.04)
        assert (power[f > 5.1e9].sum() < 1e-7) == (bandwidth == "5 GHz")


def test_auto_peaks_less_for_more_noise_and_the_sweep_stays_lazy(make):
    v, _ = make(loss=18, symbols=4000)
    lazy = v.chunk().sdla.receive(RATE, ctle="auto", dfe=4, noise=[1e-4, 0.015])
    assert lazy["snr"].chunks
    assert lazy["snr"].dims == ("input_noise",)
    quiet, noisy = lazy["ctle_dc_gain_db"].values
    assert noisy > quiet + 1
    alone = v.sdla.ctle("auto", symbol_rate=RATE, noise=xr.DataArray([0, 0.05], dims="corner"))
    total = (alone["ctle_dc_gain_db"] + alone["ctle_low_gain_db"]).values
    assert total[1] > total[0]


def test_bad_noise(make):
    v, _ = make(symbols=500)
    with raises("argument.range", "noise"):
        v.sdla.receive(RATE, noise=[1e-3, -1e-3])
    with raises("settings.invalid", "noise_bandwidth", "'noise'"):
        v.sdla.receive(RATE, noise_bandwidth=5e9)


def test_a_cap_on_the_lms_step_is_recorded(make):
    v, _ = make(loss=8, symbols=2000)
    capped = diagnostic(v.sdla.receive(RATE, dfe={"taps": 5, "step": 0.02}), "receiver.lms_step")
    assert capped.values == {"stage": "dfe", "step": 1 / 160, "requested": 0.02}
    assert "receiver.lms_step" not in codes(v.sdla.receive(RATE, dfe={"taps": 5, "step": 0.005}))
