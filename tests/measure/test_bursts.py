"""Bursts with and without a strobe, against the edges that the generator put there."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import sdla_xr
from tests.expect import codes, raises, warns
from tests.measure.burst_signals import bus, draw
from tests.measure.signals import PS, RATE, UI, bits, labelled, near, pam4, waveform

CASES = {
    "parked high": {},
    "tri-state": {"idle": 0, "strobe_idle": 0},
    "three UI": {"idle": 0, "idles": (3, 3)},
    "off the middle": {"idle": -0.2, "idles": (4, 30)},
    "long, parked low": {"idle": -0.5, "idles": (200, 1500), "strobe_idle": 0},
    "any phase": {"idle": 0, "idles": (5, 300), "whole_idles": False, "strobe_idle": 0.5},
    "reads and writes": {"idle": 0, "reads": 0.5, "strobe_idle": 0},
    "toggling preamble": {"idle": 0, "toggles": 2, "strobe_idle": 0},
    "toggling preamble, parked": {"toggles": 2},
    "skew of two UI": {"skew": 2.1, "idles": (10, 20)},
    "noisy idle": {"idle": 0, "noise": 0.02, "idles": (10, 100), "rj": 0.03},
}


def strobed(b, **options):
    return {"source": b.dqs, "edge": "both", **options}


@pytest.mark.parametrize("case", CASES)
def test_a_strobe_gives_the_eye_and_jitter_of_the_data_alone(case):
    b = bus(**CASES[case])
    eye, jitter = b.dq.sdla.eye(clock=strobed(b)), b.dq.sdla.jitter(clock=strobed(b))
    assert eye["symbol_count"] == b.bits.size
    assert (eye["read_bursts"], eye["write_bursts"]) == (b.is_read.sum(), (~b.is_read).sum())
    assert eye["symbol_rate"].item() == near(RATE, 1e-3)
    assert eye["height"].item() == near(1 - 6.5 * CASES[case].get("noise", 0.003), 0.03)
    assert eye["width"].item() == near(UI - np.ptp(b.tie), 0.03)
    assert jitter["edge_count"] == b.tie.size
    assert jitter["rj"].item() == near(b.tie.std(), 0.1)
    assert jitter["tj"].item() == near(14.07 * b.tie.std(), 0.12)
    assert b.dq.sdla.mask_test({"width": 0.5, "height": 0.5}, clock=strobed(b))["passed"]
    assert "measure.bursts" in codes(eye)

    found = b.dq.sdla.bursts(strobe=b.dqs)
    np.testing.assert_allclose(found["start"], b.starts, atol=0.1 * UI)
    np.testing.assert_array_equal(found["direction"] == "read", b.is_read)
    assert (found["preamble"] == CASES[case].get("toggles", 0)).all()


@pytest.mark.parametrize("whole", [True, False], ids=["in step", "any phase"])
@pytest.mark.parametrize(
    ("idle", "idles"),
    [(0, (3, 6)), (0, (10, 400)), (0.2, (4, 30)), (0.5, (200, 1500)), (-0.5, (8, 20))],
)
def test_packets_without_a_strobe_are_found_and_clocked(idle, idles, whole):
    b = bus(30, 100, idles, idle=idle, whole_idles=whole, seed=1)
    eye, jitter = b.dq.sdla.eye(), b.dq.sdla.jitter(RATE)
    assert eye["height"].item() == near(0.98, 0.02)
    assert eye["width"].item() == near(UI - np.ptp(b.tie), 0.02)
    assert eye["symbol_rate"].item() == near(RATE, 1e-4)
    assert jitter["rj"].item() == near(b.tie.std(), 0.07)
    assert jitter["tj"].item() == near(14.07 * b.tie.std(), 0.1)
    assert whole or eye["self_clocked_bursts"] >= 30
    found = b.dq.sdla.bursts()
    assert found["idle_level"].item() == near(idle, abs=0.01)
    if abs(idle) < 0.5:  # at a level, the first bits may be the same as the idle
        np.testing.assert_allclose(found["start"], b.starts, atol=0.1 * UI)
        assert (found["length"] == 100).all()
    else:
        # An idle that keeps the phase cannot be told from a run of data of the same length.
        assert found["burst_count"].item() == near(30, 0.2 if idles[0] < 128 else 0.05)


def test_bursts_in_step_share_a_clock_that_shows_a_slow_tone():
    b = bus(200, 16, (4, 40), idle=0, tone=0.1)
    jitter = b.dq.sdla.jitter()
    assert jitter["self_clocked_bursts"] == 0
    assert jitter["pj"].item() == near(10 * PS, 0.1)
    assert jitter["rj"].item() == near(1 * PS, 0.15)
    assert b.dq.sdla.jitter(bursts={"shared_clock": False})["tie_rms"] < 0.6 * jitter["tie_rms"]


def test_packets_from_two_clocks_each_keep_their_own_rate():
    rng, times, volts = np.random.default_rng(0), [], []
    for k in range(6):
        times += list(30 + 1100.3 * k + np.arange(1001) * (1 + 500e-6 * (-1) ** k))
        volts += [*(rng.integers(0, 2, 1000) - 0.5), 0]
    eye = draw(times, volts, 0, 6700, 0.002, rng).sdla.eye(RATE)
    assert eye["width"] > 0.97 * UI


def low_passed(v, tau):
    pole = np.exp(-1 / (8 * tau))
    return v.copy(data=signal.lfilter([1 - pole], [1, -pole], v.values - v.values[0]) + v.values[0])


def test_the_clocks_of_short_packets_do_not_turn_isi_into_rj():
    continuous = low_passed(waveform(bits(15, 3000), sigma=0.12, rj=PS, noise=0.003), 0.7)
    packets = low_passed(bus(50, 64, (200, 400), whole_idles=False).dq, 0.7)
    want, got = continuous.sdla.jitter(), packets.sdla.jitter()
    for name in ("rj", "ddj", "tj"):
        assert got[name].item() == near(want[name].item(), 0.1)


def test_weak_reads_among_strong_writes_are_not_four_levels():
    b = bus(80, idles=(8, 20), idle=0, strobe_idle=0, reads=0.5)
    burst = (np.searchsorted(b.starts - 4 * UI, b.dq["time"].values) - 1).clip(0)
    gain = np.where(b.is_read[burst], 0.5, 1)
    clock = {"source": b.dqs * gain, "edge": "both"}
    heights = [(b.dq * gain).sdla.eye(clock=clock, bursts=k)["height"] for k in (None, "write")]
    np.testing.assert_allclose(heights, [0.49, 0.98], atol=0.01)


@pytest.mark.parametrize("gap", [(2, 8), (20, 300)])
def test_packets_that_end_with_two_ui_of_zero_and_then_idle_high(gap):
    rng, times, volts, start = np.random.default_rng(0), [], [], 20
    for _ in range(30):
        times += list(start + np.r_[np.arange(65), 66])
        volts += [*np.r_[[0, 1, 0, 1, 0, 1, 0, 0], rng.integers(0, 2, 56)] - 0.5, 0, 0.5]
        start += 66 + rng.uniform(*gap)
    eye = draw(times, volts, 0.5, start + 20, 0.002, rng).sdla.eye()
    assert eye["burst_count"] == 30
    assert eye["height"] > 0.96
    assert eye["width"] > 0.98 * UI


def test_a_slow_release_to_the_termination_is_not_data():
    b = bus(40, 32, (30, 30), idle=0, noise=0.002)
    v = b.dq.copy()
    for start, last in zip(b.starts, b.bits[:, -1] - 0.5, strict=True):
        since = v["time"].values / UI - (start / UI + 32)
        tail = (since > -0.4) & (since < 25)
        v.values[tail] = last * np.exp(-since[tail].clip(0) / 3)
    for clock in (None, strobed(b)):
        assert v.sdla.eye(RATE, clock=clock)["height"] > 0.97


@pytest.mark.parametrize(("levels", "idles"), [(4, (6, 20)), (3, (200, 300))])
def test_bursts_of_more_levels(levels, idles):
    b = bus(40, 64, idles, idle=0, levels=levels)
    for clock in (None, strobed(b)):
        eye = b.dq.sdla.eye(RATE, levels=levels, clock=clock)
        np.testing.assert_allclose(eye["heights"], 1 / (levels - 1) - 0.02, atol=0.02)
        assert eye["burst_count"] == 40


def test_a_clock_that_runs_on_through_tri_state_idles():
    b = bus(idle=0, idles=(4, 30))
    clock = waveform(np.arange(b.dq.size // 8) % 2)
    eye = b.dq.sdla.eye(clock={"source": clock, "edge": "both"})
    assert eye["symbol_count"] == b.bits.size
    assert eye["height"] > 0.96


def test_a_strobe_as_instants_on_one_edge_or_with_a_stated_delay():
    b = bus(idle=0, reads=0.4, strobe_idle=0)
    instants = (b.starts[:, None] + (np.arange(16) + 0.5) * UI).ravel()
    for clock in (instants, {"source": b.dqs, "multiplier": 2}, strobed(b, delay=0)):
        eye = b.dq.sdla.eye(clock=clock)
        assert eye["symbol_count"] == b.bits.size
        assert eye["height"] > 0.96
    with raises("cdr.no_lock", "'both'"):
        b.dq.sdla.eye(clock=b.dqs)


def test_direction_ambles_and_gates_select_symbols():
    b = bus(idle=0, reads=0.3, strobe_idle=0)

    def count(options):
        return b.dq.sdla.eye(clock=strobed(b), bursts=options)["symbol_count"].item()

    assert count("read") == 16 * b.is_read.sum()
    assert count({"direction": "write", "preamble": 2, "postamble": 1}) == 13 * (~b.is_read).sum()
    assert count({"gate": [(0, b.starts[10] - UI)]}) == 160
    assert count({"gate": b.dq.copy(data=1.0 * (b.dq["time"].values < b.starts[20] - UI))}) == 320
    assert count(b.dq.sdla.bursts(strobe=b.dqs).isel(burst=[3, 7])) == 32
    with raises("cdr.no_lock", "strobe"):
        b.dq.sdla.eye(bursts="read")
    with raises("cdr.no_lock", "gate"):
        count({"gate": ("1 ms", "2 ms")})
    with raises("settings.invalid", "start, stop"):
        count({"gate": [(2e-9, 1e-9)]})


def test_a_gate_hides_other_traffic_on_continuous_data():
    v = waveform(bits(9, 4000), noise=0.002)
    v[12_000:20_000] = 0.3 * np.roll(v.values, 3)[12_000:20_000]
    eye = v.sdla.eye(RATE, bursts={"gate": [(0, 1490 * UI), (2510 * UI, 1)]})
    assert eye["height"] > 0.95
    assert eye["width"] > 0.97 * UI


def test_a_stated_termination_and_idle_time_find_idles_that_the_data_do_not_show():
    b = bus(5, 64, (20, 20), seed=3)
    assert b.dq.sdla.bursts()["burst_count"] == 1
    assert b.dq.sdla.bursts(min_idle="1.8 ns")["burst_count"] == 5
    b = bus(20, 64, (5, 9), idle=0.3)
    found = b.dq.sdla.bursts(termination="300 mV")
    np.testing.assert_allclose(found["start"], b.starts, atol=0.1 * UI)


CONTINUOUS = {
    "prbs31 from its longest runs": lambda: sdla_xr.synthesize(
        RATE, UI / 8, pattern="prbs31", symbols=3000, rj=1e-12
    ),
    "deep emphasis": lambda: waveform(bits(9, 3000)).sdla.emphasize(RATE, taps=[0.58, -0.42]),
    "heavy loss": lambda: waveform(bits(15, 3000), poles=[(1, 1.1)], noise=0.005),
    "pam4": lambda: waveform(pam4(13, 3000), noise=0.01).to_dataset().assign_coords(level=range(4)),
    "displaced edges": lambda: waveform(
        bits(15, 3000), shifts=np.where(np.arange(3000) % 97 == 0, 0.3, 0), rj=PS / 2
    ),
}


@pytest.mark.parametrize("case", CONTINUOUS)
def test_continuous_data_are_measured_as_if_bursts_were_not_sought(case):
    v = CONTINUOUS[case]()
    xr.testing.assert_equal(v.sdla.eye(RATE), v.sdla.eye(RATE, bursts=False))
    assert v.sdla.bursts(RATE)["burst_count"] == 1


def test_the_real_strobe(corpus):
    dqs = sdla_xr.read_waveform(corpus / "captures/ddr1_dqs.f32", sample_interval=25e-12)
    found = dqs.sdla.bursts().squeeze()
    assert found.sizes["burst"] == 17
    assert set(found["length"].values) == {14, 16, 18}
    assert found["length"].sum() == 280
    assert found["symbol_rate"].item() == near(352e6, 0.01)
    assert found["is_strobe"]


@pytest.mark.parametrize("skew", [0, 0.17, -0.3])
def test_setup_and_hold_are_the_distances_to_the_nearest_edges(skew):
    b = bus(idle=0, strobe_idle=0, skew=skew, noise=0.001)
    found = b.dq.sdla.setup_hold(b.dqs)
    assert found["setup"].item() == near((0.5 - skew) * UI - b.tie.max(), abs=0.3 * PS)
    assert found["hold"].item() == near((0.5 + skew) * UI + b.tie.min(), abs=0.3 * PS)
    assert found.sizes["strobe_edge"] == b.bits.size


def test_a_band_shortens_setup_by_the_time_that_an_edge_takes_to_cross_it():
    b = bus(rj=0, noise=0)
    # A Gaussian edge is one sigma, 0.12 UI, from its middle at 34.1 % of its step.
    found = b.dq.sdla.setup_hold(b.dqs, band="682.7 mV")
    assert found["setup"].item() == near(38 * PS, 0.01)
    assert found["hold"].item() == near(38 * PS, 0.01)


def test_reads_are_timed_against_a_delayed_strobe():
    b = bus(idle=0, strobe_idle=0, reads=0.5, skew=0.1, rj=0, noise=0)
    for direction in (None, "read"):
        found = b.dq.sdla.setup_hold(b.dqs, bursts=direction)
        assert found["direction"] == (direction or "write")
        assert found["setup"].item() == near(40 * PS, 0.01)
    reads = bus(reads=1)
    with warns("setup_hold.edge_aligned"):
        assert reads.dq.sdla.setup_hold(reads.dqs)["setup"] < 3 * PS


def test_sweeps_and_acquisitions_with_different_bursts():
    buses = [bus(12, idle=0, strobe_idle=0, reads=reads, seed=5) for reads in (0, 1, 0.5)]
    dq, dqs = (xr.concat([getattr(b, n) for b in buses], "acquisition") for n in ("dq", "dqs"))
    reads, clock = sum(b.is_read.sum() for b in buses), {"source": dqs, "edge": "both"}
    eye = dq.chunk(acquisition=1).sdla.eye(clock=clock, bursts="read")
    assert eye["height"].chunks is not None
    assert eye["symbol_count"] == 16 * reads
    assert dq.sdla.eye(clock=clock)["width"] > 0.92 * UI
    assert dq.sdla.bursts(strobe=dqs)["start"].sizes == {"acquisition": 3, "burst": 12}
    assert dq.chunk(acquisition=1).sdla.bursts(RATE)["burst_count"].values.tolist() == [12] * 3


def test_a_long_record_in_chunks_gives_the_same_edges(monkeypatch):
    monkeypatch.setattr("sdla_xr.measure.chunks.CHUNK_SAMPLES", 2**13)
    b = bus(60, idles=(10, 200), idle=0)
    whole, split = (v.sdla.jitter(RATE, clock=strobed(b)) for v in (b.dq, b.dq.chunk(time=5000)))
    assert split["edge_count"] == whole["edge_count"]
    assert split["rj"].item() == near(whole["rj"].item(), 0.05)


def test_no_bursts_is_an_error_with_a_cause():
    with raises("cdr.no_lock", "flat"):
        labelled(np.zeros(4000), UI / 8).sdla.bursts()


def test_plots_show_each_burst_and_the_least_times():
    from sdla_xr.viz.charts.bursts import bursts_chart, setup_hold_chart

    b = bus(10, idle=0, reads=0.5, strobe_idle=0)
    boxes = {t.label: t for t in bursts_chart(b.dq.sdla.bursts(strobe=b.dqs)).traces}
    np.testing.assert_allclose(boxes["read"].x[::6], b.starts[b.is_read] * 1e9, atol=0.01)
    found = b.dq.sdla.setup_hold(b.dqs)
    assert setup_hold_chart(found).traces[0].y.min() == near(found["setup"].item() / PS, 1e-9)


def random_mix(seed):
    """Return the errors in RJ, TJ and eye width of a random bus, with its strobe or without."""
    rng = np.random.default_rng(seed)
    has_strobe, idle = seed % 2 == 0, rng.choice([-0.5, -0.2, 0, 0, 0.2, 0.5])
    length = rng.choice([8, 16, 32] if has_strobe else [32, 64, 256])
    shortest = rng.choice([3, 10, 200]) if has_strobe or abs(idle) < 0.5 else rng.choice([10, 200])
    b = bus(
        3200 // length,
        length,
        (shortest, shortest * rng.uniform(1.5, 3)),
        idle=idle,
        strobe_idle=rng.choice([-0.5, 0, 0.5]),
        whole_idles=rng.random() < 0.5,
        reads=rng.choice([0, 0.5, 1]),
        skew=rng.uniform(-0.15, 0.15),
        toggles=rng.choice([0, 2]) * (shortest > 3),
        rj=rng.uniform(0.01, 0.03),
        noise=0.002,
        seed=seed,
    )
    v, clock = b.dq * rng.uniform(0.2, 2) + rng.uniform(0, 1), strobed(b) if has_strobe else None
    eye, jitter = v.sdla.eye(clock=clock), v.sdla.jitter(clock=clock)
    rj, tj = (jitter[name].item() / b.tie.std() for name in ("rj", "tj"))
    return rj - 1, tj / 14.07 - 1, (eye["width"].item() + np.ptp(b.tie)) / UI - 1


@pytest.mark.parametrize("seed", range(8))
def test_random_buses(seed):
    assert (np.abs(random_mix(seed)) < [0.05, 0.06, 0.04]).all()


def test_an_idle_that_is_left_inside_a_burst_is_warned_of():
    b = bus(30, 100, (12, 200), idle=0, seed=1)
    with warns("measure.idle", "stays between its levels"):
        b.dq.sdla.eye(RATE, bursts={"min_idle": 35 * UI})


@pytest.mark.parametrize("seed", range(8))
def test_a_short_pattern_that_emphasis_settles_at_the_middle_has_no_idles(seed):
    rng = np.random.default_rng(seed)
    symbols = np.resize(rng.integers(2, size=60), 3000) - 0.5
    volts = np.repeat(signal.lfilter([1, -0.26, -0.31], 1, symbols), 8)
    volts = signal.lfilter([0.5], [1, -0.5], volts) + rng.normal(0, 0.005, volts.size)
    wave = xr.DataArray(volts, {"time": np.arange(volts.size) * UI / 8}, "time")
    assert wave.sdla.eye(RATE)["burst_count"] == 0


def test_lone_symbols_that_loss_keeps_from_the_threshold_are_no_idle():
    sent = bits("random", 12_000)
    for start in (3000, 6000, 9000):  # as in the sparse stretches of PRBS31
        sent[start : start + 300] = np.arange(300) % 14 == 7
    v = waveform(sent, 4, sigma=0.25, poles=[(1, 1.8)], noise=0.002)[400:]
    eye = v.sdla.eye(RATE)
    assert (eye["burst_count"], eye["reason"]) == (0, "")
    assert v.sdla.bursts(symbol_rate=RATE)["burst_count"] == 1
