"""The search for the FFE's main tap and phase, and what wrong decisions cost behind a long DFE."""

import numpy as np
import pytest

from sdla_xr.dsp.prbs import pattern_symbols
from tests.expect import codes, diagnostic, warns
from tests.receiver.long_channel import RATE, LongChannel

MAIN_TAP, BARELY_OPEN = "receiver.ffe_main_tap", "receiver.eye_barely_open"
SENT = pattern_symbols("prbs31q", 20_000, start=2_000_000)
FEW_POST_TAPS = LongChannel(36, pre=3, post=0, dfe=12)


def true_snr(result, sent):
    """The unbiased SNR in dB, had the DFE been given the symbols that were sent, and as it was."""
    amplitudes, got = np.linspace(-1, 1, 4), result["symbols"].values
    lag = max(range(200), key=lambda k: np.sum(sent[k:][:1000] == got[:1000]))
    true = amplitudes[sent[lag:][: got.size]]
    wrongly_fed = np.convolve(amplitudes[got] - true, np.append(0, result["dfe_taps"]))
    for samples in (result["samples"].values + wrongly_fed[: got.size], result["samples"].values):
        level = np.polyfit(true, samples, 1)[0]
        yield 10 * np.log10(np.var(level * true) / np.var(samples - level * true))


@pytest.mark.parametrize("pattern", [None, "prbs31q"])
@pytest.mark.parametrize(
    "channel",
    [
        LongChannel(36, pre=3, post=1, dfe=12),
        FEW_POST_TAPS,
        LongChannel(38, per_symbol=2, pre=0, post=6, dfe=3),
        LongChannel(40, per_symbol=8, pre=6, post=2, dfe=1),
    ],
)
def test_the_bound_is_met_however_the_taps_are_divided(errors, channel, pattern):
    v, _ = channel.send(SENT.size, channel.noise_for(22), sent=SENT)
    result = v.sdla.receive(RATE, pattern=pattern, **channel.receiver)
    assert errors(result, SENT) == 0
    assert result["snr"].item() == pytest.approx(22, abs=0.35)


def test_a_moved_main_tap_is_recorded_and_can_be_held():
    v, _ = FEW_POST_TAPS.send(12_000, FEW_POST_TAPS.noise_for(26))
    moved = v.sdla.receive(RATE, **FEW_POST_TAPS.receiver)
    pre = diagnostic(moved, MAIN_TAP).values["pre"]
    assert moved["ffe_taps"].values.argmax() == pre < 3
    asked = v.sdla.receive(RATE, levels=4, ffe={"pre": pre, "post": 3 - pre}, dfe=12)
    assert MAIN_TAP not in codes(asked)
    np.testing.assert_allclose(asked["ffe_taps"], moved["ffe_taps"], atol=0.03)
    assert asked["phase"].item() == pytest.approx(moved["phase"].item(), abs=0.02)
    at_clock = moved["v"].interp(time=moved["clock"][100:-100], method="cubic")
    assert (at_clock - moved["samples"][100:-100]).std() < 0.1 * moved["samples"].std()

    held = v.sdla.receive(RATE, levels=4, ffe={"pre": 3, "post": 2, "limit": 2}, dfe=12)
    assert MAIN_TAP not in codes(held)
    assert held["ffe_history"].sel(ffe_tap=0)[0] == 1

    lazy = v.chunk().sdla.receive(RATE, noise=[0, 1e-4], **FEW_POST_TAPS.receiver)
    assert diagnostic(lazy, MAIN_TAP).values["pre"] is None
    assert lazy["snr"].values == pytest.approx(moved["snr"].item(), abs=0.2)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("post", "dfe"), [(8, 6), (1, 12)])
def test_behind_a_long_dfe_only_wrong_feedback_is_lost(post, dfe, seed):
    rng = np.random.default_rng(seed)
    channel = LongChannel(rng.uniform(35, 40), 4, int(rng.choice([2, 3, 4, 8])), 3, post, dfe)
    v, sent = channel.send(30_000, channel.noise_for(16.9), seed=seed)
    with warns(BARELY_OPEN):
        result = v.sdla.receive(RATE, **channel.receiver)
    right, actual = true_snr(result, sent)
    assert 0.003 < result["symbol_error_ratio"] < 0.02
    assert right > 16.9 - 0.5
    assert result["snr"].item() == pytest.approx(right, abs=0.2)
    assert result["error_propagation"].item() == pytest.approx(right - actual, abs=0.5)


@pytest.mark.parametrize("loss", [30, 36])
def test_a_moved_main_tap_keeps_the_time_of_the_input(loss):
    channel = FEW_POST_TAPS._replace(loss=loss)
    v, _ = channel.send(8000, channel.noise_for(26))
    result = v.sdla.receive(RATE, **channel.receiver)
    assert result["ffe_main_tap"] == result["ffe_taps"].idxmax() < 0
    held = v.sdla.receive(RATE, levels=4, ffe={"pre": 3, "post": 2, "limit": 2}, dfe=12)
    ours, theirs = (each["clock"].values * RATE - each["phase"].item() for each in (result, held))
    same = np.searchsorted(theirs, ours[20:-20] - 0.5)
    assert np.abs(theirs[same] - ours[20:-20]).max() < 0.1
    assert np.array_equal(held["symbols"][same], result["symbols"][20:-20])
