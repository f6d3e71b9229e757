"""The Mueller-Müller and bang-bang loops behind the equalizer."""

import numpy as np
import pytest
from scipy.optimize import brentq

import sdla_xr
from sdla_xr.cdr import slicer_loop
from tests.expect import codes, diagnostic, raises, warns
from tests.receiver.long_channel import FINE, RATE, LongChannel

DETECTORS = ["mueller_muller", "bang_bang"]


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize(("levels", "dfe"), [(2, []), (3, [0.3]), (4, [0.25, 0.1, -0.02])])
def test_the_compiled_loop_equals_the_plain_one(detector, levels, dfe):
    rng, amplitudes = np.random.default_rng(levels), np.linspace(-1, 1, levels)
    x = np.convolve(np.repeat(rng.choice(amplitudes, 300), 4), 0.36 * 0.7 ** np.arange(20))
    signal = slicer_loop.LoopInput(
        x + rng.normal(0, 0.08, x.size), 4.01, amplitudes, np.array(dfe), 0.4, 0.03
    )
    loop = slicer_loop.SlicerLoop(detector, 1.3, 0.03, 4e-4)
    state = slicer_loop.start_state(signal, 18.3, 1e-3)
    fast = np.hstack([slicer_loop.run_slicer_loop(signal, loop, state, k) for k in (500, 1150)])
    plain = slicer_loop.reference_slicer_loop(signal, loop, 18.3, 1e-3, 1150)
    np.testing.assert_allclose(fast, plain, atol=1e-9)
    assert np.ptp(np.diff(fast)) > 0.01


@pytest.mark.parametrize("loss", [4, 8])
def test_each_detector_locks_where_the_pulse_says(loss):
    channel = LongChannel(loss, levels=2, per_symbol=8)
    pulse = channel.pulse()
    peak = np.argmax(pulse) / FINE

    def h(t):
        return np.interp(t * FINE, np.arange(pulse.size), pulse)

    v, _ = channel.send(8000, 5e-3)
    # The other cursors move a crossing both ways alike, so its median is where these two are equal.
    for detector, reach in (("mueller_muller", 1), ("bang_bang", 0.5)):
        expected = brentq(lambda t, d=reach: h(t + d) - h(t - d), peak - 0.5, peak + 0.5)
        result = v.sdla.receive(RATE, clock=detector)
        error = (result["clock"].values * RATE - expected + 0.5) % 1 - 0.5
        assert abs(error.mean()) < 0.01
        assert error.std() < 0.02
        later = v.sdla.receive(RATE, clock=detector, phase=-0.1)
        assert (later["clock"][-1] - result["clock"][-1]) * RATE % 1 == pytest.approx(0.9, abs=1e-3)


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("order", [1, 2])
def test_the_loop_has_the_bandwidth_asked_for(detector, order):
    channel, frequency, size = LongChannel(15, pre=2, post=6), 1e-3, 0.04
    v, _ = channel.send(30_000, 0.01, time_error=lambda t: size * np.sin(2 * np.pi * frequency * t))
    clock = {"detector": detector, "order": order, "bandwidth": frequency * RATE}
    t = v.sdla.receive(RATE, clock=clock, **channel.receiver)["clock"].values * RATE
    followed = t - np.arange(t.size)
    followed = 2 * abs(np.mean((followed - followed.mean()) * np.exp(2j * np.pi * frequency * t)))
    assert followed / size == pytest.approx(0.5**0.5, rel=0.15)


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize(
    ("signal", "receiver"),
    [
        ({"loss": 0, "per_symbol": 16}, {}),
        ({"loss": 14}, {"dfe": 5}),
        ({"loss": 16, "pattern": "prbs7"}, {"ctle": "auto", "dfe": 2}),
        ({"loss": 20, "ssc": 5000, "rate": 2.5e9, "symbols": 45_000}, {"ffe": 7, "dfe": 2}),
        ({"loss": 14, "pattern": "mlt3"}, {"ffe": 7, "levels": 3}),
        (
            {"loss": 20, "levels": 4},
            {"ffe": {"pre": 4, "post": 9, "taps_per_symbol": 2}, "levels": 4},
        ),
    ],
)
def test_data_are_received_without_error(make, errors, detector, signal, receiver):
    v, sent = make(noise=1e-3, **signal)
    result = v.sdla.receive(signal.get("rate", 10e9), clock=detector, **receiver)
    assert errors(result, sent) == 0
    assert diagnostic(result, "receiver.phase_detector").values == {"detector": detector}
    assert "receiver.sampling_phase" not in codes(result)


def test_a_constant_clock_is_the_line_through_the_slicers(errors):
    channel = LongChannel(40, per_symbol=2)
    v, sent = channel.send(12_000, channel.noise_for(20))
    result = v.sdla.receive(RATE, clock="constant", **channel.receiver)
    assert result["clock_from_slicer"]
    assert np.ptp(np.diff(result["clock"])) * RATE < 1e-6
    assert errors(result, sent) < 5


@pytest.mark.parametrize(
    ("clock", "fact"),
    [
        ("mueller_mueller", "Did you mean 'mueller_muller'"),
        ({"detector": "bang_bang", "method": "constant"}, "needs method 'pll'"),
    ],
)
def test_bad_settings(make, clock, fact):
    with raises("settings.invalid", fact):
        make(symbols=500)[0].sdla.receive(10e9, clock=clock)


def test_a_link_file_takes_a_detector_and_sweeps_the_noise(tmp_path):
    (tmp_path / "link.toml").write_text(
        """
        [source]
        symbol_rate = 10e9
        sample_interval = 25e-12
        symbols = 4000
        pattern = "prbs11_mlt3"
        [[embed]]
        model = "lossy_line"
        loss = 10
        loss_frequency = 5e9
        delay = 1e-9
        [receiver]
        ffe = 5
        clock = { detector = "bang_bang", bandwidth = "8 MHz" }
        noise = ["2 mV", "8 mV"]
        noise_bandwidth = "10 GHz"
        [measure]
        """
    )
    with warns("jitter.few_edges"):
        result = sdla_xr.Link.from_file(tmp_path / "link.toml").run()
    sdla_xr.write_archive(result, tmp_path / "result.nc")
    result = sdla_xr.read_archive(tmp_path / "result.nc")
    receiver = result["receiver"]
    assert receiver["input_noise"].values.tolist() == [2e-3, 8e-3]
    assert receiver["clock_from_slicer"].all()
    assert receiver.sizes["level"] == 3
    assert np.diff(receiver["snr"]) < -3
