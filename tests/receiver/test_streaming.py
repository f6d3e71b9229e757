"""A long record, taken in segments: the same for any chunks, and as good as when taken whole."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import sdla_xr
from sdla_xr.core import spill, time_axis
from sdla_xr.core.progress import follow_progress
from sdla_xr.receiver import heads, record
from tests.expect import raises, warns
from tests.receiver.long_channel import RATE as FAST_RATE
from tests.receiver.long_channel import LongChannel

RATE, COUNT = 10e9, 70_000
FFE = {"pre": 1, "post": 2}


@pytest.fixture
def shorten(monkeypatch):
    """Makes a record of `COUNT` symbols a long one, of four segments."""

    def shorten():
        for name in ("WHOLE_SYMBOLS", "HEAD_SYMBOLS", "SEGMENT_SYMBOLS", "MAX_WHOLE_SAMPLES"):
            monkeypatch.setattr(heads, name, 4096)
        monkeypatch.setattr(heads, "MAX_HEAD_SYMBOLS", 4096)
        monkeypatch.setattr(record, "READ_AHEAD", 4096)

    return shorten


def assert_alike(streamed, whole, *, ui=0.01, volts=0.04):
    """The two have the same symbols at the same instants, and the same waveform."""
    rate = whole["symbol_rate"].item()
    shift = int(np.abs(whole["clock"].values - streamed["clock"].values[50]).argmin()) - 50
    assert abs(streamed.sizes["symbol"] - whole.sizes["symbol"]) < 40
    ours, theirs = (
        each.isel(symbol=slice(k, k + whole.sizes["symbol"] - 130))
        for each, k in ((streamed, 50), (whole, 50 + shift))
    )
    assert np.array_equal(ours["symbols"], theirs["symbols"])
    later = (ours["clock"] - theirs["clock"]).values * rate
    assert abs(later.mean()) < 0.04  # the phase is chosen in steps of 1/16 UI
    assert later.std() < ui
    assert np.ptp(later) < 10 * ui
    assert np.abs(streamed["v"] - whole["v"])[400:-400].max() < volts
    assert streamed["snr"].item() == pytest.approx(whole["snr"].item(), abs=0.2)
    assert streamed["symbol_rate"].item() == pytest.approx(rate, rel=3e-6)


@pytest.mark.parametrize(
    ("signal", "receiver"),
    [
        ({"loss": 5}, {"dfe": 2}),
        ({"loss": 18, "per_symbol": 9.3}, {"dfe": 9, "freeze": 30_000}),
        ({"loss": 18, "per_symbol": 3.3}, {"ctle": "auto", "ffe": FFE, "dfe": 3}),
        ({"loss": 12}, {"ffe": 5, "clock": "constant"}),
        ({"loss": 8}, {"dfe": 1, "clock": {"method": "constant", "fit_rate": False}}),
        ({"loss": 8}, {"dfe": 1, "clock": "pll1", "phase": -0.2}),
        ({"loss": 12}, {"ffe": 4, "dfe": 1, "clock": "bang_bang"}),
        ({"loss": 2, "levels": 4}, {"levels": 4, "dfe": 1}),
        ({"loss": 2, "levels": 3}, {"levels": 3}),
        ({"loss": 14, "pattern": "prbs31"}, {"dfe": 4, "pattern": "prbs31"}),
        ({"loss": 14}, {"dfe": 4, "pattern": "prbs15", "training": 50_000}),
        (
            {"loss": 10},
            {"ctle": {"preset": "pcie4", "dc_gain_db": -6}, "noise": 5e-3, "noise_bandwidth": 8e9},
        ),
        ({"loss": 10}, {"dfe": {"taps": [0, 0], "adapt": True}}),
    ],
)
def test_segments_equal_the_whole_whatever_the_chunks(make, errors, shorten, signal, receiver):
    v, sent = make(symbols=COUNT, noise=2e-3, **signal)
    whole = v.sdla.receive(RATE, **receiver)
    shorten()
    streamed = v.sdla.receive(RATE, **receiver)
    assert errors(streamed, sent) == 0
    assert_alike(streamed, whole)
    assert (streamed["settled"] > 0) == (whole["settled"] > 0)
    for chunks in (9_001, 100_000):
        lazy = v.chunk(time=chunks).sdla.receive(RATE, **receiver)
        assert {name for name in lazy if lazy[name].chunks} == {"v", "clock", "symbols", "samples"}
        xr.testing.assert_identical(lazy.compute(), streamed)


@pytest.mark.parametrize("clock", ["pll", "mueller_muller"])
def test_spread_spectrum_is_followed_through_the_segments(errors, shorten, clock):
    channel = LongChannel(14, levels=2, pre=1, post=2, dfe=2)
    v, sent = channel.send(COUNT, 0.004, time_error=lambda t: 0.005 * t**2 / (2 * COUNT))
    options = {"clock": {"detector": "edge"} if clock == "pll" else clock, **channel.receiver}
    whole = v.sdla.receive(**options)
    shorten()
    streamed = v.chunk(time=50_000).sdla.receive(**options).compute()
    assert errors(streamed, sent) == 0
    assert streamed["snr"].item() == pytest.approx(whole["snr"].item(), abs=0.2)
    assert streamed["symbol_rate"].item() == pytest.approx(FAST_RATE * 0.9975, rel=3e-5)


def test_each_tick_of_a_clock_waveform_keeps_its_symbol(make, shorten):
    v, _ = make(symbols=COUNT, loss=6, noise=2e-3)
    ticks = sdla_xr.synthesize(RATE, 20e-12, symbols=COUNT, pattern=[0, 1], rj=2e-12)["v"]
    clock = {"source": ticks, "edge": "both"}
    whole = v.sdla.receive(RATE, dfe=2, clock=clock)
    shorten()
    clock["source"] = ticks.chunk(time=30_000)
    assert_alike(
        v.chunk(time=20_000).sdla.receive(RATE, dfe=2, clock=clock).compute(), whole, ui=0.001
    )


@pytest.mark.parametrize("receiver", [{"dfe": 2}, {"ffe": 4, "dfe": 2, "clock": "mueller_muller"}])
def test_long_quiet_ends_are_left_out(make, errors, shorten, receiver):
    v, sent = make(symbols=45_000, loss=10)
    x = np.pad(v.values, (170_000, 90_000)) + np.random.default_rng(0).normal(0, 2e-3, 440_000)
    v = sdla_xr.make_waveform(x, 25e-12)["v"][0]
    with warns("cdr.partial_signal"):
        whole = v.sdla.receive(RATE, **receiver)
    shorten()
    with warns("cdr.partial_signal", "stops at 8.75"):
        streamed = v.chunk(time=50_000).sdla.receive(RATE, **receiver).compute()
    assert errors(streamed, sent) == 0
    assert_alike(streamed, whole, volts=0.2)


@pytest.mark.parametrize("receiver", [{"dfe": 2}, {"ffe": 4, "clock": "mueller_muller"}])
@pytest.mark.parametrize(("value", "length"), [(0, 3000), (0, 30_000), (np.nan, 1)])
def test_a_late_gap_gives_no_lock(make, shorten, receiver, value, length):
    v, _ = make(symbols=COUNT, loss=8, noise=2e-3)
    v[200_000 : 200_000 + length] = value
    shorten()
    with raises("cdr.no_lock", "5"):
        v.chunk(time=50_000).sdla.receive(RATE, **receiver)


def test_a_short_silence_behind_a_dfe_is_warned_of(make):
    v, _ = make(loss=8, noise=2e-3)
    v[20_000:20_300] = 0
    with warns("receiver.eye_dips", "near 50"):
        v.sdla.receive(RATE, dfe=2)


def test_errors_are_counted_against_the_pattern_to_the_end(make, shorten):
    sent = np.array(sdla_xr.prbs(31, 200_000, state=0x5A5A1234))
    sent[150_000::100] ^= 1
    v, _ = make(symbols=sent.size, per_symbol=2.5, pattern=sent, noise=2e-3)
    shorten()
    with warns("receiver.eye_barely_open"), warns("receiver.error_ratio_mismatch", "500 of"):
        result = v.sdla.receive(RATE, pattern="prbs31")
    assert result["symbol_error_ratio"].item() == pytest.approx(500 / sent.size, rel=0.01)


def test_a_long_preamble_is_not_trained_on(make, errors, monkeypatch):
    sent = np.append(np.arange(40_000) % 2, np.random.default_rng(3).integers(0, 2, 100_000))
    v, _ = make(per_symbol=2.5, loss=16, noise=1e-3, pattern=sent, symbols=sent.size)
    assert errors(v.sdla.receive(RATE, dfe=4), sent) == 0


def test_a_sweep_and_the_ctle_alone_stream_too(make, shorten):
    v, _ = make(symbols=COUNT, loss=12, noise=2e-3)
    shorten()
    both = xr.concat([v, 0 * v], "lane").chunk(time=50_000)
    tasks = []
    with warns("cdr.no_lock"), follow_progress(lambda task: tasks.append((task.label, task.share))):
        swept = both.sdla.receive(RATE, dfe=3)
    assert swept["locked"].values.tolist() == [True, False]
    assert np.array_equal(swept["symbols"][0], v.sdla.receive(RATE, dfe=3)["symbols"])
    assert {("Receiver", 0.5), ("Receiver", 1)} <= {*tasks}
    lazy = v.chunk(time=50_000).sdla.ctle("auto", symbol_rate=RATE)
    assert lazy["v"].chunks
    xr.testing.assert_identical(lazy.compute(), v.sdla.ctle("auto", symbol_rate=RATE))


def test_memory_is_flat_and_each_chunk_is_computed_about_once(make, shorten, monkeypatch):
    period = make(symbols=3 * 32_767, loss=10)[0].values[131_068 : 2 * 131_068].astype("f4")
    shorten()
    monkeypatch.setattr(spill, "MAX_BYTES_IN_MEMORY", 2**16)
    monkeypatch.setattr(time_axis, "LONGEST_STORED_AXIS", 2**16)
    computed = []

    def chunk(number):
        computed.append(number)
        return period.copy()

    def peak(count):
        parts = [da.from_delayed(dask.delayed(chunk)(k), period.shape, "f4") for k in range(count)]
        axis = time_axis.TimeAxis(0.0, 25e-12, count * period.size)
        v = xr.DataArray(da.concatenate(parts), axis.coords(), "time")
        computed.clear()
        tracemalloc.start()
        assert v.sdla.receive(RATE, dfe=3)["snr"] > 20
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert len(computed) < count + 12
        return size

    peak(3)  # imports
    assert peak(32) < 1.3 * peak(8)
