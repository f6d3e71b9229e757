"""Long PAM links up to the limit of error correction: lock, SNR and the stated error ratio."""

import warnings

import numpy as np
import pytest
from scipy.stats import norm

import sdla_xr
from sdla_xr.dsp.prbs import pattern_symbols
from sdla_xr.receiver.error_ratio import NoiseMemory, simulate_bursts
from tests.expect import codes, diagnostic, raises, warns
from tests.receiver.long_channel import RATE, LongChannel

BARELY_OPEN, MISMATCH = "receiver.eye_barely_open", "receiver.error_ratio_mismatch"


@pytest.mark.parametrize(
    ("channel", "bound_db", "stated_rate"),
    [
        (LongChannel(35, per_symbol=6), 16.3, RATE),
        (LongChannel(40, per_symbol=2), 16.5, 1.005 * RATE),
        (LongChannel(40, per_symbol=3), 16.5, None),
        (LongChannel(35, pre=5, post=10, dfe=2), 17, RATE),
        (LongChannel(25, dfe=0), 15.2, RATE),
        (LongChannel(36, levels=3), 13.6, RATE),
        (LongChannel(36, levels=2), 8.6, RATE),
    ],
)
def test_a_link_runs_at_one_error_in_a_hundred(errors, channel, bound_db, stated_rate):
    # Errors come in bursts, so a count of 1,000 still scatters by 10 %.
    v, sent = channel.send(100_000, channel.noise_for(bound_db))
    with warns(BARELY_OPEN):
        result = v.sdla.receive(stated_rate, **channel.receiver)
    counted = errors(result, sent) / result.sizes["symbol"]
    assert 0.004 < counted < 0.02
    assert result["symbol_error_ratio"] == pytest.approx(counted, rel=0.3)
    assert bound_db - 0.5 < result["snr"] < bound_db + 0.35


@pytest.mark.parametrize(
    ("channel", "bound_db"),
    [
        (LongChannel(20), 25),
        (LongChannel(35), 21),
        (LongChannel(40), 21),
        (LongChannel(38), 28),
        (LongChannel(38, pre=3, post=8, dfe=6), 23),
    ],
)
def test_a_working_link_claims_no_errors_and_is_near_its_bound(errors, channel, bound_db):
    v, sent = channel.send(20_000, channel.noise_for(bound_db), seed=channel.loss)
    result = v.sdla.receive(RATE, **channel.receiver)
    assert errors(result, sent) == 0
    assert result["symbol_error_ratio"] < 1e-5
    assert -0.5 < result["snr"] - bound_db < 0.2


def test_the_bound_is_met_behind_a_ctle_with_the_receivers_own_noise():
    channel, gain, low = LongChannel(38), 10 ** (-12 / 20), 10 ** (-3 / 20)

    def response(f):
        return (gain + 2.5j * f) / (1 + 2.5j * f) / (1 + 1j * f) * (low + 80j * f) / (1 + 80j * f)

    ctle = {"preset": "ieee_802_3ck", "dc_gain_db": -12, "low_gain_db": -3}
    result = channel.send(20_000, 0)[0].sdla.receive(
        RATE, ctle=ctle, noise="2 mV", **channel.receiver
    )
    assert -0.5 < result["snr"] - channel.bound_db(2e-3, response) < 0.2


def test_edges_that_show_no_clock_do_not_refuse_a_link(errors):
    channel = LongChannel(40)
    v, sent = channel.send(30_000, channel.noise_for(17), time_error=lambda t: 1.5e-9 * t**2)
    with raises("cdr.no_lock"):
        v.sdla.receive(RATE, clock={"detector": "edge"}, **channel.receiver)
    for clock in ("pll", "bang_bang"):
        with warns(BARELY_OPEN):
            result = v.sdla.receive(RATE, clock=clock, **channel.receiver)
        assert result["clock_from_slicer"]
        assert errors(result, sent) < 0.01 * sent.size
    assert diagnostic(result, "receiver.phase_detector").values["detector"] == "bang_bang"


def test_far_beyond_the_limit_there_is_no_lock():
    channel = LongChannel(38)
    with raises("cdr.no_lock", "the clock is found"):
        channel.send(12_000, channel.noise_for(14))[0].sdla.receive(RATE, **channel.receiver)


@pytest.mark.parametrize("pattern", ["prbs13q", "prbs31q"])
def test_with_a_pattern_the_errors_are_counted(errors, pattern):
    channel, sent = LongChannel(38), pattern_symbols(pattern, 25_000, start=2_000_000)
    v, _ = channel.send(sent.size, channel.noise_for(16.4), sent=3 - sent)
    with warns(BARELY_OPEN):
        result = v.sdla.receive(RATE, pattern=pattern, **channel.receiver)
    counted = errors(result, 3 - sent) / result.sizes["symbol"]
    assert result["symbol_error_ratio"] == pytest.approx(counted, rel=0.01)


@pytest.mark.parametrize(("levels", "deviations"), [(2, 2.4), (3, 3.3), (4, 2.5), (4, 5.5)])
def test_gaussian_noise_gives_the_closed_form(make, levels, deviations):
    sigma = 0.5 / (levels - 1) / deviations
    sent = np.random.default_rng(0).integers(levels, size=30_000)
    v, _ = make(per_symbol=8, pattern=sent, symbols=sent.size, levels=levels, noise=sigma)
    with warnings.catch_warnings():
        sdla_xr.filter_warnings("ignore", "receiver.eye_barely_open")
        result = v.sdla.receive(10e9, levels=levels, clock=(np.arange(sent.size) + 0.5) / 10e9)
    expected = (2 - 2 / levels) * norm.sf(deviations)
    assert result["symbol_error_ratio"] == pytest.approx(expected, rel=0.02 * deviations**2)
    power = np.mean(np.linspace(-0.5, 0.5, levels) ** 2)
    assert result["snr"] == pytest.approx(10 * np.log10(power / sigma**2), abs=0.1)


def test_a_burst_has_the_length_of_its_markov_chain():
    # After an NRZ error, half of the symbols are pushed 2 b toward their threshold.
    tap, sigma = 0.6, 0.3
    goes_on = (norm.sf((1 - 2 * tap) / sigma) + norm.sf((1 + 2 * tap) / sigma)) / 2
    assert simulate_bursts(np.array([tap]), sigma, 2, NoiseMemory()).length == pytest.approx(
        1 / (1 - goes_on), rel=0.06
    )


def test_errors_that_the_snr_does_not_explain_are_named(make, errors):
    v, sent = make(per_symbol=8, symbols=30_000, noise=0.02)
    rng = np.random.default_rng(2)
    glitches = np.repeat(rng.normal(0, 0.3, sent.size) * (rng.random(sent.size) < 0.03), 8)
    with warns(MISMATCH, "SNR", "glitches", also=[BARELY_OPEN]):
        result = (v + glitches).sdla.receive(10e9)
    assert 0.5 < result["symbol_error_ratio"] * sent.size / errors(result, sent) < 2


def test_errors_that_were_sent_are_named(make):
    sent = sdla_xr.prbs(9, 6000)
    sent[100::100] ^= 1
    with warns(MISMATCH, "59 of", also=[BARELY_OPEN]):
        result = make(pattern=sent, noise=0.01)[0].sdla.receive(10e9, pattern="prbs9")
    assert result["symbol_error_ratio"] == pytest.approx(0.01, rel=0.03)


def test_bounded_isi_with_a_poor_snr_has_no_errors(make, errors):
    v, sent = make(per_symbol=16, noise=5e-3)
    result = (v + 0.3 * v.roll(time=16) + 0.25 * v.roll(time=48)).sdla.receive(10e9)
    assert result["snr"] < 9
    assert errors(result, sent) == 0
    assert result["symbol_error_ratio"] < 1e-9
    assert MISMATCH not in codes(result)
