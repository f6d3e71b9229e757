import numpy as np
import pytest
import xarray as xr
from scipy.signal import resample

import sdla_xr
from tests.expect import diagnostic, raises, warns

RATE = 10e9
FULL = {"ctle": "auto", "ffe": {"pre": 2, "post": 4}, "dfe": 5}


def with_echoes(v, echoes, per_symbol=16):
    """Adds copies that come whole symbols late (or early): known cursors."""
    return v + sum(size * v.roll(time=lag * per_symbol) for lag, size in echoes.items())


@pytest.mark.parametrize(
    ("signal", "receiver"),
    [
        ({"loss": 18}, {"dfe": 5}),
        ({"loss": 15, "per_symbol": 32, "symbols": 2000}, {"dfe": 5}),
        ({"loss": 15, "per_symbol": 2.5}, {"ctle": "auto"}),
        ({"loss": 20, "pattern": "prbs7"}, {"ffe": 9}),
        ({"loss": 30, "pattern": "prbs31", "per_symbol": 2.87}, FULL),
        ({"loss": 25, "ssc": 5000, "rate": 2.5e9, "symbols": 45_000}, FULL),
        ({"loss": 25, "symbols": 1500}, FULL),
        ({"loss": 7, "levels": 4}, {"dfe": 5}),
        ({"loss": 28, "levels": 4, "pattern": "prbs13q", "per_symbol": 3.01}, FULL),
        ({"loss": 18, "levels": 4}, {"ffe": {"pre": 6, "post": 14, "taps_per_symbol": 2}}),
    ],
)
def test_a_closed_eye_is_read_without_error(make, errors, signal, receiver):
    v, sent = make(noise=7e-4, **signal)
    v, levels = 2e-3 * v + 0.45, signal.get("levels", 2)
    with raises("cdr.no_lock", "eye is closed"):
        v.sdla.receive(levels=levels)
    result = v.sdla.receive(levels=levels, **receiver)
    assert result["settled"] == 0
    assert errors(result, sent) == 0


@pytest.mark.parametrize("per_symbol", [3, 4.3, 16])
def test_the_waveform_at_the_clock_is_what_the_slicer_saw(make, per_symbol):
    v, _ = make(per_symbol=per_symbol, loss=16, noise=1e-3, symbols=3000)
    result = (v + 0.2).sdla.receive(RATE, ffe={"pre": 1}, dfe=4, ctle="usb3_gen1_long")
    time = result["time"].values
    fine = time[0] + np.arange(32 * time.size) * (time[1] - time[0]) / 32
    seen = np.interp(result["clock"], fine, resample(result["v"].values, fine.size))
    levels = result["slicer_levels"].values
    assert np.abs(seen - result["samples"].values)[20:-20].max() < 0.015 * np.ptp(levels)
    assert np.array_equal(result["samples"] > levels.mean(), result["symbols"] == 1)


def test_without_equalizers_the_waveform_is_untouched(make):
    v, sent = make()
    result = v.sdla.receive(RATE)
    assert np.array_equal(result["v"], v)
    assert np.array_equal(result["symbols"], sent)
    np.testing.assert_allclose(result["slicer_levels"], [-0.5, 0.5], atol=0.02)


@pytest.mark.parametrize("levels", [2, 4])
def test_dfe_taps_are_the_postcursors(make, errors, levels):
    v, sent = make(per_symbol=16, levels=levels, noise=2e-3)
    result = with_echoes(v, {1: 0.6, 2: 0.35, 3: -0.2}).sdla.receive(RATE, levels=levels, dfe=4)
    np.testing.assert_allclose(result["dfe_taps"], [0.3, 0.175, -0.1, 0], atol=4e-3)
    assert result["dfe_tap"].values.tolist() == [1, 2, 3, 4]
    assert errors(result, sent) == 0


def test_ffe_taps_are_the_channels_inverse(make):
    v, _ = make(per_symbol=16)
    result = with_echoes(v, {1: 0.4}).sdla.receive(RATE, ffe={"pre": 1, "post": 5})
    np.testing.assert_allclose(result["ffe_taps"], [0, *(-0.4) ** np.arange(6)], atol=0.015)
    assert result["ffe_tap"].values.tolist() == [-1, 0, 1, 2, 3, 4, 5]


def test_fixed_taps_do_just_what_they_say(make):
    v, _ = make(per_symbol=16, offset=0.1)
    taps = [-0.1, 0.8, -0.15]
    result = v.sdla.receive(RATE, ffe=taps)
    expected = 0.8 * with_echoes(v, {-1: -0.1 / 0.8, 1: -0.15 / 0.8})
    np.testing.assert_allclose(result["v"], expected.sel(time=result["time"]), atol=1e-3)
    assert np.all(result["ffe_history"] == xr.DataArray(taps, dims="ffe_tap"))
    result = with_echoes(v, {1: 0.5}).sdla.receive(RATE, dfe=[0.25])
    np.testing.assert_allclose(result["samples"], result["symbols"] - 0.35, atol=0.01)


def test_limits_hold(make):
    v = with_echoes(make(per_symbol=16)[0], {1: 0.4, 2: 0.2, 3: -0.1})
    result = v.sdla.receive(RATE, dfe={"taps": 3, "limit": [0.15, 0.2, [0, 0.1]]})
    np.testing.assert_allclose(result["dfe_taps"], [0.15, 0.1, 0], atol=0.01)
    assert result["dfe_history"][:, 0].max() <= 0.15
    result = v.sdla.receive(RATE, ffe={"post": 3, "limit": 0.25})
    assert result["ffe_history"][:, 1].min() == -0.25


def test_taps_converge_from_those_given_and_then_freeze(make, errors):
    v, sent = make(per_symbol=16, symbols=12_000, noise=0.02)
    dfe = {"taps": [0, 0], "adapt": True, "step": 2e-3}
    result = with_echoes(v, {1: 0.7, 2: 0.4}).sdla.receive(RATE, dfe=dfe, freeze=8000)
    history = result["dfe_history"].values
    assert history[0].tolist() == [0, 0]
    np.testing.assert_allclose(history[-1], [0.35, 0.2], atol=0.01)
    assert np.all(history[result["history_time"] > 8010 / RATE] == history[-1])
    assert 300 < result["settled"] < 3000
    assert errors(result, sent) == 0


def test_taps_follow_a_channel_that_changes(make):
    v, _ = make(per_symbol=16, symbols=20_000)
    echo = v.copy(data=np.interp(v["time"], [0, 1.5e-6], [0.2, 0.5]))
    result = with_echoes(v, {1: echo}).sdla.receive(RATE, dfe=1)
    assert result["dfe_taps"].item() == pytest.approx(0.25, abs=0.005)


@pytest.mark.parametrize(
    ("pattern", "levels"),
    [("prbs9", 2), ("prbs31", 2), ("prbs13q", 4), ("prbs23", 4), ("00111110101100000101", 2)],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_training_on_a_pattern(make, errors, pattern, levels, sign):
    v, sent = make(loss=17, noise=1e-3, pattern=pattern, levels=levels)
    result = (sign * v[1234:]).sdla.receive(RATE, levels=levels, pattern=pattern, ffe=7, dfe=3)
    assert errors(result, sent if sign > 0 else levels - 1 - sent) == 0
    assert diagnostic(result, "receiver.dfe_adaptation").values == {"taps": 3, "blind": False}


def test_training_on_a_preamble_alone(make, errors):
    sent = np.random.default_rng(3).integers(0, 2, 6000)
    v, _ = make(loss=20, pattern=sent)
    assert errors(v.sdla.receive(RATE, pattern=sent[:900], training=800, **FULL), sent) == 0
    with raises("cdr.no_lock", "pattern 'prbs7'"):
        v.sdla.receive(RATE, pattern="prbs7", **FULL)


def test_data_after_a_long_clock_preamble(make, errors):
    sent = np.append(np.arange(6000) % 2, np.random.default_rng(3).integers(0, 2, 14_000))
    v, _ = make(loss=16, noise=1e-3, pattern=sent, symbols=sent.size)
    assert errors(v.sdla.receive(RATE, dfe=5), sent) == 0


def test_a_short_pattern_in_a_closed_eye_warns(make):
    v, _ = make(loss=14, pattern="00111110101100000101")
    with warns("receiver.short_pattern", "'pattern'"):
        v.sdla.receive(RATE, dfe=3)


def test_uneven_pam4_levels_are_measured(make):
    v, _ = make(per_symbol=16, levels=4, noise=5e-3)
    result = np.tanh(1.5 * v).sdla.receive(RATE, levels=4)
    expected = np.tanh(1.5 * np.linspace(-0.5, 0.5, 4))
    np.testing.assert_allclose(result["slicer_levels"], expected, atol=5e-3)


def test_the_wrong_number_of_levels(make):
    with raises("cdr.no_lock", "levels = 4"):
        make(levels=4, loss=10)[0].sdla.receive(RATE, **FULL)
    with warns("receiver.looks_like_nrz", "levels = 2"):
        make()[0].sdla.receive(RATE, levels=4)


def test_silence_before_and_after_is_not_data(make, errors):
    v, sent = make(loss=18)
    x = np.pad(v.values, 3000) + np.random.default_rng(4).normal(0, 2e-3, v.size + 6000)
    result = sdla_xr.make_waveform(x, 25e-12)["v"][0].sdla.receive(RATE, dfe=5)
    assert sent.size - 100 < result.sizes["symbol"] <= sent.size
    assert errors(result, sent) == 0


@pytest.mark.parametrize("symbols", [100, 500, 3000])
@pytest.mark.parametrize("noise", [0, 5e-3])
def test_a_signal_that_drops_out_gives_no_bits(make, symbols, noise):
    v, _ = make(symbols=20_000, loss=6)
    v[40_000 : 40_000 + 4 * symbols] = np.random.default_rng(5).normal(0, noise, 4 * symbols)
    with raises("cdr.no_lock", ".sel(") as caught:
        v.sdla.receive(RATE, dfe=2)
    assert caught.match(r"near (9\d\d.* ns|1.* us)")


def test_a_noisy_eye_warns_with_about_the_true_error_rate(make, errors):
    v, sent = make(per_symbol=8, symbols=20_000, noise=0.18)
    with warns("receiver.eye_barely_open") as caught:
        result = v.sdla.receive(RATE)
    assert f"{result['symbol_error_ratio'].item():.2g}" in str(caught[0])
    assert result["symbol_error_ratio"] == pytest.approx(errors(result, sent) / sent.size, rel=0.3)


def test_a_results_clock_can_be_given_back(make):
    v, _ = make(loss=18, noise=1e-3)
    first = v.sdla.receive(RATE, dfe=5)
    again = v.sdla.receive(dfe=5, clock=first["clock"])
    np.testing.assert_allclose(again["dfe_taps"], first["dfe_taps"], atol=2e-3)
    assert np.array_equal(again["symbols"][-5000:], first["symbols"][-5000:])
    fixed = v.sdla.receive(RATE, dfe=5, phase=first["phase"].item())
    assert fixed["clock"][-50:].values[0] in first["clock"].values


@pytest.fixture
def sweep(make):
    waves = [make(loss=loss, noise=1e-3, symbols=3000)[0] for loss in (4, 20)]
    v = xr.concat(waves, xr.DataArray(["short", "long"], dims="corner", name="corner"))
    return (v * xr.DataArray([1, 0.5], dims="gain")).transpose("time", "gain", "corner")


def test_a_sweep_point_equals_a_single_call(sweep):
    result = sweep.sdla.receive(RATE, **FULL)
    alone = sweep.sel(corner="long", gain=1).sdla.receive(RATE, **FULL)
    point = result.sel(corner="long", gain=1).isel(symbol=slice(alone.sizes["symbol"]))
    xr.testing.assert_allclose(point, alone, rtol=1e-9, atol=1e-15)


def test_a_dask_sweep_stays_lazy(sweep):
    lazy = sweep.chunk(corner=1, time=5000).sdla.receive(RATE, **FULL)
    assert all(variable.chunks for variable in lazy.data_vars.values())
    eager = sweep.sdla.receive(RATE, **FULL)
    lazy = lazy.compute()
    xr.testing.assert_allclose(
        lazy.isel(symbol=slice(eager.sizes["symbol"])), eager, rtol=1e-9, atol=1e-15
    )
    assert np.all(lazy["symbols"][..., eager.sizes["symbol"] :] == -1)


def test_a_sweep_point_without_lock_has_no_bits(sweep, tmp_path):
    with warns("cdr.no_lock", "gain=0, corner=long and 1 more"):
        result = sweep.sdla.receive(RATE)
    result.to_netcdf(tmp_path / "result.nc")
    result = xr.load_dataset(tmp_path / "result.nc").isel(gain=0)
    assert result["locked"].values.tolist() == [True, False]
    assert np.all(result["symbols"].sel(corner="long") == -1)
    assert result["clock"].sel(corner="long").count() == 0
    with warns("cdr.no_lock"):
        flagged = sweep[:, 0, 1].sdla.receive(RATE, strict=False, ffe=[1, 0.5])
    assert not flagged["locked"]
    assert flagged.sizes["symbol"] == 0


@pytest.mark.parametrize(
    ("settings", "fact"),
    [
        ({"dfee": 5}, "unknown key 'dfee'. Did you mean 'dfe'"),
        ({"ffe": {"pre": 1, "pots": 2}}, "ffe: unknown key 'pots'. Did you mean 'post'"),
        ({"clock": {"bandwith": 1e6}}, "Did you mean 'bandwidth'"),
        ({"clock": "constnt"}, "Did you mean 'constant'"),
        ({"clock": {"order": 1, "damping": 1}}, "no 'damping'"),
        ({"clock": {"method": "constant", "bandwidth": 1e6}}, "belongs to method 'pll'"),
        ({"ctle": "pcie_3"}, "Did you mean 'pcie3'"),
        ({"ctle": {"zeros": [1e9, 2e9], "poles": [5e9]}}, "more zeros than poles"),
        ({"ctle": {"frequency": [0, 1e9], "gain_db": [0]}}, "for each frequency"),
        ({"dfe": -1}, "number of taps"),
        ({"dfe": 2.5}, "number of taps"),
        ({"dfe": True}, "not true"),
        ({"dfe": {"taps": 3, "limit": [0.1, 0.1]}}, "2 entries for 3 taps"),
        ({"dfe": {"taps": [0.2], "limit": 0.1}}, "outside their 'limit'"),
        ({"ffe": {"taps": [1, 0.1], "pre": 1, "post": 1}}, "must make the 2"),
        ({"levels": 5}, "levels: expected 2, 3 or 4"),
        ({"pattern": "prbs8"}, "prbs"),
        ({"training": 100}, "'pattern'"),
    ],
)
def test_bad_settings(make, settings, fact):
    with raises("settings.invalid", fact):
        make(symbols=500)[0].sdla.receive(RATE, **settings)


def test_a_loop_bandwidth_near_the_symbol_rate_is_refused(make):
    with raises("cdr.bandwidth", "4 GHz"):
        make(symbols=500)[0].sdla.receive(RATE, clock={"bandwidth": 4e9})


def test_a_list_of_symbol_rates_is_a_sweep(make):
    v, _ = make(loss=10, symbols=3000)
    rates = [0.8 * RATE, RATE]
    with warns("cdr.no_lock", "symbol_rate=8"):
        result = v.sdla.receive(rates, dfe=2)
    assert result["swept_symbol_rate"].values.tolist() == rates
    assert result["locked"].values.tolist() == [False, True]
    assert np.array_equal(result["symbols"][1], v.sdla.receive(RATE, dfe=2)["symbols"])


def test_a_mislabelled_sweep_of_rates_is_refused(sweep):
    with raises("sweep.mismatch", "corner", "symbol_rate"):
        sweep.sdla.receive(xr.DataArray([RATE, RATE], {"corner": ["short", "other"]}))


@pytest.mark.parametrize("name", ["level", "phase", "snr", "clock"])
def test_a_sweep_that_has_the_name_of_a_result_is_renamed(name):
    v = sdla_xr.synthesize(10e9, 25e-12, symbols=2000)["v"][0]
    found = (v * xr.DataArray([1, 0.5, 0.2], {name: [1, 2, 3]})).sdla.receive(10e9, dfe=1)
    assert found["slicer_levels"].dims == (f"swept_{name}", "level")
    assert found["slicer_levels"].values[:, 1] == pytest.approx([0.5, 0.25, 0.1], rel=0.02)


def test_a_list_of_counts_for_the_dfe_is_explained(make):
    with raises("cdr.no_lock", "DFE", "in volts"):
        make()[0].sdla.receive(10e9, dfe=[1, 3, 5])


def test_a_whole_number_of_ffe_taps_is_a_count(make):
    v, _ = make(loss=10)
    counted = v.sdla.receive(RATE, ffe={"taps": 5, "limit": 2})
    divided = v.sdla.receive(RATE, ffe={"pre": 1, "post": 3, "limit": 2})
    np.testing.assert_allclose(counted["ffe_taps"], divided["ffe_taps"])
    np.testing.assert_allclose(
        v.sdla.receive(RATE, ffe=5)["ffe_taps"], divided["ffe_taps"], atol=1e-3
    )
    with raises("settings.invalid", "ffe", "'taps'", "'pre'", "not both"):
        v.sdla.receive(RATE, ffe={"taps": 5, "pre": 1})


def test_a_given_phase_means_the_same_behind_a_searched_ctle(make):
    v, _ = make(per_symbol=16, loss=10, noise=1e-3)
    fixed, searched = (
        v.sdla.receive(RATE, ctle={"preset": "usb3_gen2", "dc_gain_db": gain}, phase=0.1)
        for gain in (-6, [-6, -6.001])
    )
    np.testing.assert_allclose(searched["clock"], fixed["clock"], atol=1e-3 / RATE)
