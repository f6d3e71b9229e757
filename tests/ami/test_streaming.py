"""A long lazy record passes through a model in parts, and gives the result that memory gives."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import sdla_xr
from sdla_xr.ami.decision_point import recovery
from sdla_xr.core import long_rows, spill
from sdla_xr.core.progress import follow_progress
from tests.ami.links import DT, RATE, UI, lowpass, run_alone
from tests.expect import raises

NRZ = sdla_xr.synthesize(RATE, DT, symbols=3000, noise=5e-3, rj=1e-12)["v"]
PAM4 = sdla_xr.synthesize(RATE, DT, symbols=3000, levels=4, noise=2e-3)["v"]
RX_BUDGETS = {
    "Rx_Rj": 1e-12,
    "Rx_DCD": 1e-12,
    "Rx_Dj": 2e-12,
    "Rx_Noise": 0.01,
    "Rx_UniformNoise": 0.02,
    "Rx_Receiver_Sensitivity": float(np.median(abs(NRZ))),
}
PAM4_SLICER = {
    "PAM4_LowerThreshold": -0.3,
    "PAM4_UpperThreshold": 0.36,
    "PAM4_UpperEyeOffset": 0.3 * UI,
    "Rx_Receiver_Sensitivity": 0.14,
}
TX_JITTER = {"Tx_Rj": 1e-12, "Tx_Sj": 150e-12, "Tx_Sj_Frequency": 1e7}
OFFSET = {"DC_Offset": "(Usage In) (Type Float) (Value 0)"}
# Each has the waveform, the kind of model, its reserved and its own parameters, and the options.
CASES = {
    "rx": (NRZ[..., :-7], "dual", {"Ignore_Bits": 100}, {"boost": 1, "dfe": 2}, {}),
    "rx budgets": (NRZ, "getwave", RX_BUDGETS, {}, {"block_size": 100}),
    "pam4": (PAM4, "dual", PAM4_SLICER, {}, {"levels": 4}),
    "dc offset": (NRZ + 0.3, "dual", OFFSET, {}, {"swing": 1}),
    "init only": (NRZ, "init", {}, {"boost": 1, "pre": -0.1}, {}),
    "no clock times": (NRZ, "getwave", {}, {"tick": -1}, {}),
    "own clock": (NRZ, "dual", {}, {"post": -0.1}, {"clock": "pll", "flow": "both"}),
    "loop": (NRZ, "dual", {"Ignore_Bits": 4000}, {"dfe": 1}, {"loop": True}),
    "tx": (0.2 * NRZ, "dual", TX_JITTER, {"post": -0.2}, {"side": "tx"}),
    "resampled": (NRZ, "dual", {}, {}, {"samples_per_symbol": 12}),
    "sweep": (NRZ, "dual", {}, {"gain": [1.0, 0.5], "tick": [0.0, 0.2]}, {}),
}


@pytest.fixture
def streaming(monkeypatch):
    """Call it to make these short records long, with many pieces even of their symbols."""

    def start():
        monkeypatch.setattr(long_rows, "MAX_LOADED_SAMPLES", 1000)
        monkeypatch.setattr(long_rows, "PIECE_LENGTH", 2503)
        monkeypatch.setattr(spill, "MAX_BYTES_IN_MEMORY", 5000)

    return start


def assert_same(streamed, loaded):
    assert streamed["v"].chunks and not streamed["history"].chunks
    assert set(streamed.variables) == set(loaded.variables)
    for name, expected in loaded.variables.items():
        found = streamed.variables[name]
        assert (found.dims, found.dtype) == (expected.dims, expected.dtype), name
        if expected.dtype.kind == "f":
            scale = np.nan_to_num(np.abs(expected.values)).max(initial=0)
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 * scale, err_msg=name)
        else:
            np.testing.assert_array_equal(found, expected, err_msg=name)


@pytest.mark.parametrize("case", CASES)
def test_a_streamed_record_equals_one_in_memory(flexible, streaming, case):
    v, kind, reserved, parameters, options = CASES[case]
    table = flexible(kind, reserved, **parameters)
    loaded = run_alone(v, table, **options)
    streaming()
    streamed = run_alone(v.chunk(time=7001), table, **options)
    assert_same(streamed, loaded)
    assert "undecided" not in loaded or 0 < loaded["undecided"].mean() < 1


@pytest.mark.parametrize("repeater", [None, "redriver", "retimer"])
@pytest.mark.parametrize("kind", ["dual", "init"])
def test_a_link_streams_its_capture(flexible, streaming, repeater, kind):
    ami = {
        "type": repeater,
        "rx": flexible("dual", {"Rx_Rj": 1e-12}, gain=2),
        "tx": flexible(post=-0.1),
    }
    link = sdla_xr.Link(
        embed=[*[{"name": "chip", "ami": ami}] * bool(repeater), lowpass([9e9])],
        receiver={"symbol_rate": RATE, "ami": flexible(kind, boost=0.5)},
        measure={"at": []},
    )
    loaded = link.run(NRZ, allow_ami=True)["receiver"].to_dataset()
    streaming()
    streamed = link.run(NRZ.chunk(time=9001), allow_ami=True)["receiver"].to_dataset()
    assert_same(streamed, loaded)


def test_a_recovered_clock_follows_wander_across_segments(flexible, streaming, monkeypatch):
    v = sdla_xr.synthesize(RATE, 2 * DT, symbols=40_000, rj=1e-12, pj=2e-10, pj_frequency=3e5)["v"]
    table = flexible("getwave", tick=-1)
    loaded = run_alone(v, table, swing=1)
    streaming()
    monkeypatch.setattr(long_rows, "PIECE_LENGTH", 2**15)
    monkeypatch.setattr(recovery, "SEGMENT_SYMBOLS", 18_000)
    monkeypatch.setattr(recovery, "OVERLAP_SYMBOLS", 10_000)
    streamed = run_alone(v.chunk(time=50_000), table, swing=1)
    assert streamed["clock"].chunks and streamed["locked"]
    np.testing.assert_array_equal(streamed["symbols"], loaded["symbols"])
    np.testing.assert_allclose(streamed["clock"], loaded["clock"], rtol=0, atol=0.005 * UI)


def test_a_gap_is_named_by_its_time(flexible, streaming):
    streaming()
    v = NRZ.where(NRZ["time"] != NRZ["time"][round(250e-9 / DT)]).chunk(time=7001)
    for kind in ("getwave", "init"):
        with raises("waveform.not_finite", "250 ns"):
            run_alone(v, flexible(kind), swing=1)


def test_one_pass_in_bounded_memory_with_progress(flexible, monkeypatch):
    monkeypatch.setattr(long_rows, "MAX_LOADED_SAMPLES", 2**16)
    monkeypatch.setattr(long_rows, "PIECE_LENGTH", 2**15)
    monkeypatch.setattr(spill, "MAX_BYTES_IN_MEMORY", 2**16)
    part, read, shares = np.repeat(sdla_xr.prbs(15, 2**11) - 0.5, 32), [], []

    def chunk(block_id=None):
        read.append(block_id[0])
        return part.copy()

    samples = da.map_blocks(chunk, chunks=((part.size,) * 100,), meta=part[:0])
    v = xr.DataArray(samples, {"time": DT * np.arange(samples.size)}, "time")
    table = flexible("getwave")
    run_alone(v[:20_000].compute(), table, swing=1)  # imports
    read.clear()
    tracemalloc.start()
    try:
        with follow_progress(lambda task: shares.append(task.share)):
            result = run_alone(v, table, swing=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert read == [*range(100), 0]  # the start is read again, to check for two faults of models
    assert shares == sorted(shares) and len(set(shares)) > 20 and shares[-1] == 1
    assert result["symbols"].chunks and peak < samples.nbytes / 3
