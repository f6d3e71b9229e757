import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import sdla_xr
from tests.expect import warns
from tests.measure.burst_signals import draw
from tests.measure.signals import PS, RATE, UI, bits, labelled, near, pam4, step, true_ddj, waveform


def gaussian_height(sigma):
    """A lone symbol between two Gaussian edges, and its mirror image."""
    return 2 * (2 * special.ndtr(0.5 / sigma) - 1) - 1


@pytest.mark.parametrize("samples", [3.3, 4, 16])
def test_figures_of_gaussian_edges(samples):
    eye = waveform(bits(7, 3000), samples, sigma=0.3).sdla.eye(RATE)
    assert eye["height"].dims == eye["width"].dims == ()
    assert float(eye["height"]) == near(gaussian_height(0.3), abs=3e-3)
    assert float(eye["width"]) == near(UI, abs=0.6 * PS)
    for name in ("rise_time", "fall_time"):
        assert float(eye[name]) == near(2 * special.ndtri(0.8) * 0.3 * UI, rel=0.01)
    assert float(eye["amplitude"]) == near((1 + gaussian_height(0.3)) / 2, abs=3e-3)


def test_width_is_what_jitter_leaves():
    v = waveform(bits(7, 5000), tones=[(20 * PS, 101e6)], dcd=10 * PS)
    assert float(v.sdla.eye(RATE, clock="constant")["width"]) == near(70 * PS, rel=0.005)
    lossy = waveform(bits(9, 5000), poles=[(1, 0.6)])[800:].sdla.eye(RATE, clock="constant")
    assert float(lossy["width"]) == near(UI - true_ddj(bits(9, 5000), 0.2, [(1, 0.6)]), 0.005)


@pytest.mark.parametrize("samples", [3, 4, 4.7])
def test_density_is_smooth_with_few_samples_locked_to_the_symbols(samples):
    eye = waveform(bits(7, 2000), samples, sigma=0.3).sdla.eye(RATE)
    density = eye["density"]
    np.testing.assert_allclose(density.sum("voltage_bin"), eye["symbol_count"], rtol=1e-5)
    assert eye["phase"].values[[0, -1]] == near([-0.5, 1.5], abs=0.01)
    # The inner edge of the picture is the lone symbol, at every phase.
    inner = eye["voltage"].where((density > 0) & (eye["voltage"] > 0)).min("voltage_bin")
    inner = inner.sel(phase=slice(0.1, 0.9))
    phase = inner["phase"].values
    lone = special.ndtr(phase / 0.3) - special.ndtr((phase - 1) / 0.3) - 0.5
    np.testing.assert_allclose(inner, lone, atol=0.02)


def test_steep_edges_are_joined():
    eye = waveform(bits(7, 500), 64, sigma=0.03).sdla.eye(RATE)
    between = np.abs(eye["voltage"]) < 0.49
    assert (eye["density"].sum("phase")[between] > 0).all()


@pytest.mark.parametrize("samples", [4, 9])
def test_square_steps_do_not_ring(samples):
    eye = labelled(np.repeat(pam4(7, 500), samples), UI / samples).sdla.eye(RATE, levels=4)
    np.testing.assert_allclose(eye["heights"], 1, atol=1e-6)
    assert not eye["band_limited"]
    assert waveform(bits(7, 500), samples, sigma=0.15, noise=0.03).sdla.eye(RATE)["band_limited"]


def test_pam4_eyes_and_level_mismatch():
    volts = [-0.5, -0.2, 0.15, 0.5]
    eye = waveform(pam4(13, 4000), 16, sigma=0.1, volts=volts).sdla.eye(RATE, levels=4)
    np.testing.assert_allclose(eye["mean_levels"], volts, atol=1e-3)
    np.testing.assert_allclose(eye["heights"], np.diff(volts), atol=1e-3)
    assert float(eye["rlm"]) == near(0.8, abs=3e-3)
    assert eye["height"] == eye["heights"].sel(eye="lower")
    # The upper eye closes last on the edge from level 0 to 3, and first on its way back.
    upper = 1 - 2 * 0.1 * special.ndtri(0.825)
    assert float(eye["widths"].sel(eye="upper")) == near(upper * UI, rel=0.01)
    assert eye["width"] == eye["widths"].min()


@pytest.mark.parametrize("pattern", [7, 15])
@pytest.mark.parametrize("tau", [0.8, 1.2, 1.5, 1.8, 2.5])
def test_height_behind_loss_is_that_of_the_true_symbols(pattern, tau):
    sent = bits(pattern, 3000)
    v = waveform(sent, 4, sigma=0.25, poles=[(1, tau)])[400:]
    clock = v.sdla.recover_clock(RATE, clock="constant")["clock"].values[10:-10] / UI
    lags = np.arange(-1, 60)
    k = np.floor(clock - 0.6).astype(int)
    edges = k[:, None] + 2 - np.arange(lags.size)
    volts = sent[edges[:, -1] - 1] - 0.5
    volts += (np.diff(sent, prepend=0)[edges] * step(clock[:, None] - edges, 0.25, [(1, tau)])).sum(
        1
    )
    true = volts[sent[k] == 1].min() - volts[sent[k] == 0].max()
    eye = v.sdla.eye(RATE, clock="constant")
    assert float(eye["height"]) == near(true, abs=0.01)
    assert (eye["width"] > 0) == (true > 0)


@pytest.mark.parametrize(
    "closed",
    [
        lambda: (waveform(bits(15, 5000), noise=0.2), 2),
        lambda: (waveform(bits(15, 5000), rj=17 * PS, sigma=0.15), 2),
        lambda: (waveform(pam4(13, 5000), noise=0.07), 4),
        lambda: (waveform(pam4(7, 5000), poles=[(1, 0.7)]), 4),
        lambda: (waveform(np.resize(bits(7, 127)[:40], 5000), poles=[(1, 2.5)])[800:], 2),
    ],
)
def test_a_closed_eye_never_reads_as_open(closed):
    v, levels = closed()
    eye = v.sdla.eye(RATE, levels=levels, clock="constant")
    assert eye["height"] <= 0
    assert eye["width"] == 0


@pytest.mark.parametrize(
    "cursors", [[0.4, 1, 0.8], [0.45, 1, 0.6, -0.06], [0.2, 1, 0.9], [0.34, 1, 0.67, -0.06, 0.27]]
)
@pytest.mark.parametrize("pattern", [7, "random"])
def test_a_gap_between_symbols_that_have_crossed_over_is_no_eye(cursors, pattern):
    samples = np.convolve(bits(pattern, 3000) - 0.5, cursors, "valid")
    volts, index = np.unique(samples.round(9), return_inverse=True)
    v = waveform(index, 6, volts=list(volts), sigma=0.15, noise=0.003)
    assert v.sdla.eye(clock=(np.arange(2990) + 0.5) * UI)["height"] <= 0


def test_a_noisy_eye_that_is_just_open_reads_as_open():
    sent = bits(15, 5000)
    v = waveform(sent, 16, sigma=0.1, noise=0.11)
    samples = v.values[8::16]
    true = samples[sent == 1].min() - samples[sent == 0].max()
    assert 0 < true < 0.25
    assert float(v.sdla.eye(clock=(np.arange(5000) + 0.5) * UI)["height"]) == near(true, 1e-6)


def test_a_third_level_on_the_threshold_is_a_closed_eye():
    v = waveform(bits(7, 4000), rj=PS)
    assert v.sdla.eye(clock=np.arange(4000) * UI)["height"] <= 0
    assert np.isnan(v.sdla.jitter(clock=np.arange(4000) * UI)["tj"])


@pytest.mark.parametrize("idle", [20, 40, 400])
def test_idle_ends_are_not_data(idle):
    v = waveform(bits(7, 1000))
    padded = labelled(np.pad(v.values, idle), UI / 8)
    assert float(padded.sdla.eye(RATE)["height"]) == near(gaussian_height(0.2), 0.005)


def test_drift_from_a_constant_clock_closes_the_eye():
    v = waveform(bits(7, 20_000), 4, sigma=0.25, tones=[(2 * UI, 0.5e6)])
    with warns("cdr.drift", "constant"):
        assert v.sdla.eye(RATE, clock="constant")["height"] < -0.9
    assert v.sdla.eye(RATE)["width"] > 0.95 * UI


@settings(max_examples=10)
@given(st.floats(-6, 3), st.floats(-5, 5), st.sampled_from([1, -1]))
def test_gain_and_offset_scale_the_eye(exponent, offset, sign):
    v, gain = waveform(bits(7, 600), noise=0.02, rj=PS), 10**exponent
    plain, moved = v.sdla.eye(RATE), ((sign * v + offset) * gain).sdla.eye(RATE)
    assert float(moved["height"]) == near(float(plain["height"]) * gain, rel=1e-3)
    assert float(moved["width"]) == near(float(plain["width"]), rel=1e-3)
    assert np.count_nonzero(moved["density"].sum("phase")) > 180


def test_sweep_points_keep_their_own_swing_and_rate(tmp_path):
    rates = xr.DataArray([5e9, 10e9], dims="gear")
    swings = xr.DataArray([0.01, 1.0], dims="test_point")
    v = sdla_xr.synthesize(rates, 5e-12, symbols=500, amplitude=swings)["v"].squeeze("channel")
    for eye in (v.sdla.eye(), v.transpose("time", ...).sdla.eye(rates)):
        np.testing.assert_allclose(eye["width"] * rates, 1, rtol=0.01)
        np.testing.assert_allclose(eye["height"] / swings, 1, rtol=0.01)
        np.testing.assert_allclose(eye["voltage"].max("voltage_bin") / swings, 0.6, atol=0.1)
    eye.to_netcdf(tmp_path / "eye.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "eye.nc"), eye)
    common = v.sdla.eye(rates, voltage_range=(-1, 1), bins=(64, 32))
    np.testing.assert_allclose(common["voltage"][0, 0], np.linspace(-1, 1, 129)[1::2], atol=1e-12)


def test_a_receiver_opens_the_eye_and_brings_its_clock_and_levels():
    v = waveform(pam4(13, 6000), 8, poles=[(1, 0.7)], noise=0.002)[800:]
    received = v.sdla.receive(RATE, levels=4, ffe={"pre": 1, "post": 2}, dfe=2)
    eye = received.sdla.eye()
    assert eye.sizes["eye"] == 3
    settled = received.isel(symbol=slice(int(received["settled"]), None))
    samples = settled["samples"].groupby(settled["symbols"])
    slicer = samples.min().values[1:] - samples.max().values[:-1]
    np.testing.assert_allclose(eye["heights"], slicer, atol=0.03 * float(eye["amplitude"]))
    assert eye["height"] > 0
    late = received.assign(settled=3000)
    assert late.sdla.eye()["symbol_count"] == near(received.sizes["symbol"] - 3000, abs=3)
    assert received["v"].sdla.eye(clock=late, levels=4)["height"] == late.sdla.eye()["height"]


def test_no_lock_gives_no_figures():
    noise = labelled(np.random.default_rng(0).normal(size=8000), UI / 8)
    both = xr.concat([waveform(bits(7, 1000)), noise], "corner")
    with warns("cdr.no_lock", "corner=1"):
        results = both.sdla.eye(RATE), both.sdla.receive(RATE).sdla.eye()
    for eye in results:
        assert np.isnan(eye["height"]).values.tolist() == [False, True]
        assert eye["reason"].values[1]


def test_real_captures(corpus):
    read = sdla_xr.read_waveform
    v = read(corpus / "captures/10gbase-r.f32", sample_interval=25e-12)["v"].squeeze()
    # Its 26,000 edges are not Gaussian, and leave RJ open by a factor of four.
    with warns("jitter.few_edges"):
        eye, jitter = v.sdla.eye(), v.sdla.jitter()
    assert float(eye["symbol_rate"]) / 10.3125e9 - 1 == near(-5.3e-6, abs=1e-6)
    assert 0 < eye["height"] < eye["amplitude"]
    assert float(eye["width"] + jitter["tie_pp"]) == near(1 / 10.3125e9, rel=1e-3)
    assert jitter["tie_pp"] < jitter["tj"] < 3 * jitter["tie_pp"]
    assert jitter["rj"] < jitter["tie_rms"]


@pytest.mark.parametrize(
    ("size", "symbols"), [(-0.17, 1), (-0.31, 1), (-0.37, 1), (0.35, 1), (0.35, 1.5), (-0.35, 1.25)]
)
def test_rise_time_leaves_out_emphasis_and_echoes(size, symbols):
    v = waveform(bits(9, 2000), sigma=0.17)
    eye = (v + size * v.roll(time=round(8 * symbols))).sdla.eye(RATE)
    assert eye["band_limited"]
    for name in ("rise_time", "fall_time"):
        assert float(eye[name]) == near(2 * special.ndtri(0.8) * 0.17 * UI, rel=0.03)


@pytest.mark.parametrize("poles", [[1 / (40 * PS), 1e13], 5e10 * np.exp([1.1j, -1.1j])])
def test_rise_time_of_a_slow_tail_and_of_ringing_is_that_of_the_whole_step(poles):
    def response(t):
        a, b = poles
        t = t.clip(0)
        return np.real(1 - (b * np.exp(-a * t) - a * np.exp(-b * t)) / (b - a))

    sent, t = bits(9, 1000), np.arange(32 * 8) * UI / 32
    changes = np.kron(np.diff(sent, prepend=0), np.arange(32) == 0)
    v = np.convolve(changes, np.diff(response(t), prepend=0)).cumsum()[: changes.size]
    fine = np.linspace(0, 2 * UI, 4001)
    first, last = (fine[np.argmax(response(fine) > share)] for share in (0.2, 0.8))
    assert float(labelled(v, UI / 32).sdla.eye(RATE)["rise_time"]) == near(last - first, 0.04)


@pytest.mark.parametrize("lead", [0.0, 0.5, 0.3])
def test_jitter_common_to_a_forwarded_clock_cancels_in_the_eye(lead):
    rng, sent = np.random.default_rng(0), bits(9, 3000)
    starts = 10 + np.arange(sent.size) + rng.uniform(-0.1, 0.1, sent.size)
    data = draw(starts, sent - 0.5, 0.5, 3020, 0, rng)
    clock = draw(starts + lead, 0.5 - np.arange(sent.size) % 2, -0.5, 3020, 0, rng)
    options = {"clock": {"source": clock, "edge": "both"}}
    mask = {"width": 0.9, "height": 0.2}
    eye = data.sdla.mask_test(mask, **options)
    assert float(eye["width"]) == near(UI, 0.005)
    assert float(eye["mask_margin"]) == near(1 / 0.9 - 1, abs=0.02)
    # The shortest symbol lasts 0.8 UI.
    as_sent = data.sdla.mask_test(mask, **options, reference_edge="middle")
    assert float(as_sent["width"]) == near(0.8 * UI, 0.03)
    assert not as_sent["passed"]


@pytest.mark.parametrize("reference_edge", ["before", "after", "middle"])
def test_every_trace_counts_on_a_very_uneven_clock(reference_edge):
    v = waveform(bits(9, 12_000), 4, sigma=0.25)
    instants = (np.arange(20, 11_980) + 0.5 + 0.35 * (-1) ** np.arange(11_960)) * UI
    options = {"bursts": False, "reference_edge": reference_edge, "merge_traces": True}
    with warnings.catch_warnings(action="ignore", category=sdla_xr.SdlaWarning):
        eye = v.sdla.eye(clock=instants, **options)
    np.testing.assert_allclose(eye["density"].sum("voltage_bin"), instants.size, rtol=1e-5)
