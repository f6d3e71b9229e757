"""Records that are longer than memory: one pass, and the figures of the record in memory."""

from collections import Counter

import numpy as np
import pytest
import xarray as xr

from sdla_xr.cdr import prefilter
from sdla_xr.core import long_rows, parallel
from sdla_xr.core.progress import follow_progress
from sdla_xr.measure import chunk_reader, chunk_steps, chunks
from sdla_xr.measure.api import measure
from tests.expect import raises, warns
from tests.measure.burst_signals import bus, draw
from tests.measure.signals import PS, RATE, UI, bits, near, pam4, waveform

MASK = {"width": 0.6, "height": 0.6}
CLOCK = {"bandwidth": 60e6}
COUNTS = ("edge_count", "burst_count", "read_bursts", "bits", "bit_errors", "slips")


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    """Chunks of 24,000 samples. No step may be given more than one with its overlaps."""
    monkeypatch.setattr(chunks, "CHUNK_SAMPLES", 24_000)
    monkeypatch.setattr(long_rows, "MAX_LOADED_SAMPLES", 30_000)
    monkeypatch.setattr(chunk_reader, "MIN_OVERLAP_SHARE", 1 / 8)
    monkeypatch.setattr(prefilter, "LEVEL_SAMPLES", 2**14)


def streamed(v, settings, monkeypatch):
    sizes, recover = [], chunk_steps.recover_chunk_clock

    def spy(setup, chunk, *others):
        sizes.append(max(chunk.volts.size, np.size(chunk.external_clock)))
        return recover(setup, chunk, *others)

    with monkeypatch.context() as patch:
        patch.setattr(chunk_steps, "recover_chunk_clock", spy)
        lazy = v.chunk({dim: 7000 for dim in ("time", "symbol") if dim in v.dims})
        eye, figures = measure(lazy, settings)
    assert max(sizes) < 45_000
    return eye.compute(), figures.compute()


def assert_same(found, expected, rel=2e-3):
    (eye, figures), (whole_eye, whole) = found, expected
    np.testing.assert_array_equal(eye["symbol_count"], whole_eye["symbol_count"])
    for name in {*COUNTS} & {*whole}:
        np.testing.assert_array_equal(figures[name], whole[name], name)
    for name in {"eye_height", "eye_width", "rise_time", "tie_rms"}:
        np.testing.assert_allclose(figures[name], whole[name], rel, err_msg=name)
    if "mask_margin" in whole:
        np.testing.assert_allclose(figures["mask_margin"], whole["mask_margin"], atol=0.01)
    np.testing.assert_allclose(figures["tj"], whole["tj"], 10 * rel)
    np.testing.assert_allclose(figures["tie"], whole["tie"], atol=100 * rel * PS)


@pytest.mark.parametrize(("clock", "loss"), [(CLOCK, 0.3), ("constant", 0.3), ("constant", 0.9)])
def test_a_long_record_gives_the_figures_of_the_record_in_memory(monkeypatch, clock, loss):
    v = waveform(bits(15, 30_000), 4, sigma=0.25, poles=[(1, loss)], rj=PS, noise=0.004)[400:]
    settings = {"symbol_rate": RATE, "clock": clock, "mask": MASK, "pattern": "auto"}
    whole = measure(v, settings)
    assert whole[1]["bit_errors"] == 0
    assert_same(streamed(v, settings, monkeypatch), whole, 5e-3)


def test_a_pll_behind_a_prefilter_has_no_steps_between_chunks(monkeypatch):
    v = waveform(bits(15, 30_000), 4, sigma=0.25, poles=[(1, 0.9)], rj=PS, noise=0.004)[400:]
    settings = {"symbol_rate": RATE, "clock": CLOCK, "pattern": "auto"}
    found, whole = streamed(v, settings, monkeypatch)[1], measure(v, settings)[1]
    assert found["clock_lifted"]
    assert (found["edge_count"], found["bit_errors"]) == (whole["edge_count"], 0)
    for name in ("eye_height", "tie_rms"):
        assert float(found[name]) == near(float(whole[name]), 0.005)
    # The copy has stray edges in long runs. One that is counted the other way moves this wide PLL.
    difference = (found["tie"] - whole["tie"]).values
    assert difference.std() < 0.005 * UI
    assert max(abs(part.mean()) for part in np.array_split(difference, 5)) < 0.002 * UI


def test_a_receivers_lazy_result(monkeypatch):
    v = waveform(bits(15, 30_000), 4, sigma=0.25, poles=[(1, 1.2)], noise=0.004)[400:]
    received = v.sdla.receive(RATE, ffe={"pre": 1, "post": 2}, dfe=1).assign(settled=7000)
    settings = {"mask": {"width": 0.3, "height": 0.05}}
    assert_same(streamed(received, settings, monkeypatch), measure(received, settings), 1e-3)


def test_a_clock_waveform_on_its_own_axis(monkeypatch):
    rng, sent = np.random.default_rng(0), bits(15, 15_000)
    starts = 10 + np.arange(sent.size) + rng.normal(0, 0.02, sent.size)
    data = draw(starts + rng.normal(0, 0.01, sent.size), sent - 0.5, 0.5, 15_020, 0.003, rng)
    clock = draw(starts + 0.4, 0.5 - np.arange(sent.size) % 2, -0.5, 15_020, 0.003, rng)
    clock = clock[20_000:90_000]
    settings = {"clock": {"source": clock, "edge": "both"}, "pattern": "auto"}
    lazy = {**settings, "clock": {"source": clock.chunk(time=5000), "edge": "both"}}
    assert_same(streamed(data, lazy, monkeypatch), measure(data, settings), 5e-3)


@pytest.mark.parametrize(
    ("options", "has_strobe"),
    [
        ({"count": 600, "idle": 0, "reads": 0.5, "strobe_idle": 0}, True),
        ({"count": 600, "idle": 0}, False),
        ({"count": 6, "length": 1200, "idles": (3000, 9000), "idle": 0}, True),
        ({"count": 6, "length": 1200, "idles": (3000, 9000), "idle": 0}, False),
        ({"count": 3, "length": 7000, "idles": (200, 300), "idle": 0}, False),
    ],
)
def test_bursts_across_seams_and_chunks_that_are_all_idle(monkeypatch, options, has_strobe):
    sent = bus(**options)
    clock = {"source": sent.dqs, "edge": "both"} if has_strobe else "constant"
    settings = {"symbol_rate": RATE, "clock": clock}
    (eye, figures), (whole_eye, whole) = (
        streamed(sent.dq, settings, monkeypatch),
        measure(sent.dq, settings),
    )
    assert figures["burst_count"] == options["count"]
    assert figures["read_bursts"] == sent.is_read.sum()
    # A first chunk with no idle inside is measured from its first edge, and a last one to its last.
    assert eye["symbol_count"] == near(int(whole_eye["symbol_count"]), abs=12)
    assert figures["edge_count"] == near(sent.tie.size, abs=2)
    assert float(figures["tie_rms"]) == near(sent.tie.std(), 0.05)
    assert float(figures["eye_height"]) == near(float(whole["eye_height"]), 0.005)


@pytest.mark.parametrize(
    "options",
    [
        {"count": 500, "reads": 0.5},
        {"count": 8, "length": 600, "idles": (100, 7000), "reads": 0.5},
        {"count": 2, "length": 7000},
    ],
)
def test_the_list_of_bursts_and_setup_and_hold(options):
    sent = bus(**options, idle=0, strobe_idle=0)
    dq, dqs = sent.dq.chunk(time=7000), sent.dqs.chunk(time=9000)
    for found, whole in (
        (dq.sdla.bursts(strobe=dqs), sent.dq.sdla.bursts(strobe=sent.dqs)),
        (dq.sdla.bursts(), sent.dq.sdla.bursts()),
    ):
        assert found["burst_count"] == options["count"]
        xr.testing.assert_equal(found[["length", "direction"]], whole[["length", "direction"]])
        np.testing.assert_allclose(found["stop"], whole["stop"], atol=0.02 * UI)
    found, whole = (v.sdla.setup_hold(strobe, band=0.2) for v, strobe in ((dq, dqs), sent[:2]))
    assert found["setups"].chunks
    assert (found["burst_count"], found["direction"]) == (whole["burst_count"], whole["direction"])
    for name in ("setup", "hold", "setups", "holds"):
        np.testing.assert_allclose(found[name], whole[name], atol=0.002 * UI)


def test_a_dropout_is_never_passed_over():
    v = waveform(bits(15, 40_000), 4, sigma=0.25, noise=0.003)
    v[50_000:110_000] = 0
    with warns("measure.idle", "rests once"):
        assert v.chunk(time=7000).sdla.jitter(RATE, clock=CLOCK)["burst_count"] == 2
    with raises("cdr.no_lock", "flat"):
        v.chunk(time=7000).sdla.jitter(RATE, clock=CLOCK, bursts=False)
    v[50_000:110_000] = np.random.default_rng(0).normal(0, 0.3, 60_000)
    with raises("cdr.no_lock"):
        v.chunk(time=7000).sdla.jitter(RATE, clock=CLOCK)


def test_sweep_points_are_read_once_together_with_progress_on_any_number_of_cores(monkeypatch):
    each = [waveform(pam4(13, 12_000, k), 8, sigma=0.15, rj=PS, seed=k) for k in range(2)]
    v, reads, shares = xr.concat(each, "acquisition"), Counter(), []
    gains = xr.DataArray([1.0, 0.5, 2.0], dims="test_point")

    def read(block, block_id=None):
        reads[block_id] += 1
        return block

    lazy = v.chunk(acquisition=1, time=7000)
    lazy = lazy.copy(data=lazy.data.map_blocks(read, meta=lazy.data._meta)) * gains
    settings = {"symbol_rate": RATE, "levels": 4, "clock": CLOCK, "pattern": "auto"}
    with follow_progress(lambda task: task.label == "Measuring" and shares.append(task.share)):
        found = measure(lazy, settings)
    assert set(reads.values()) == {1}
    assert len(set(shares)) > 2 and max(shares) == 1
    assert_same(found, measure(v * gains, settings), 0.01)
    for cores in (1, 5):
        monkeypatch.setattr(parallel, "core_count", lambda cores=cores: cores)
        for again, first in zip(measure(lazy, settings), found, strict=True):
            xr.testing.assert_identical(again, first)
