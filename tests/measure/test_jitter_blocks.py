"""The jitter of a long record, split block by block. Times are in UI."""

import tracemalloc

import numpy as np
import pytest
from scipy import fft, optimize, special

from sdla_xr.core import spill
from sdla_xr.measure.jitter import spectrum, tie_blocks, tie_store
from sdla_xr.measure.jitter.tie_store import TieStore
from tests.measure.signals import PS, RATE, near, waveform
from tests.measure.tie_records import edges_of, figures_of, linear_isi, tie_record

RJ, BLOCK = 0.01, 10_000
SYMBOLS = np.random.default_rng(0).integers(2, size=120_000)
EDGES = edges_of(SYMBOLS)
NOISE = np.random.default_rng(1).normal(0, RJ, EDGES.size)
ISI = linear_isi(SYMBOLS, 0.08 * 0.5 ** np.arange(2, 12))


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(tie_blocks, "BLOCK_EDGES", BLOCK)
    monkeypatch.setattr(tie_store, "MAX_SYMBOLS_IN_MEMORY", BLOCK)
    monkeypatch.setattr(spill, "MAX_BYTES_IN_MEMORY", 1000)


def true_tj(means, sigmas):
    """By the definition, for Gaussians of these means and sigmas."""

    def reach(side):
        def excess(x):
            return special.ndtr((side * means - x) / sigmas).mean() * 1e12 - 1

        return optimize.brentq(excess, -2, 2)

    return reach(1) + reach(-1)


def stored(symbols, tie, length):
    """The record, joined from chunks of so many symbols that overlap by three."""
    store, edges = TieStore(), edges_of(symbols)
    for first in range(0, symbols.size - 3, length):
        stop = min(first + length + 3, symbols.size)
        own = tie[slice(*np.searchsorted(edges, [first + 1, stop]))]
        store.append(tie_record(symbols[first:stop], own, np.arange(first, stop, dtype=float)))
    return store.record()


@pytest.mark.parametrize("cycles", [0.3, 1.5, 9, 14, 777.7])
def test_a_tone_of_any_speed_beside_ddj_and_dcd(cycles, small_blocks):
    tone = 0.05 * np.sin(2 * np.pi * cycles * EDGES / SYMBOLS.size + 0.6)
    bounded = ISI + tone + 0.02 * SYMBOLS[EDGES] + 0.004 * (EDGES % 2)
    figures = figures_of(tie_record(SYMBOLS, bounded + NOISE))
    if cycles < 1:  # only what is no straight line
        tone -= np.polyval(np.polyfit(EDGES, tone, 1), EDGES)
    else:
        assert figures["tone_frequency"][0] * SYMBOLS.size == near(cycles, 0.01)
        assert figures["tone_pj"][0] == near(0.1, 0.02)
    assert figures["pj"] == near(np.ptp(tone) + 0.004, abs=0.004)
    assert [figures["rj"], figures["dcd"]] == near([RJ, 0.02], 0.02)
    assert [figures["ddj"], figures["eoj"]] == near([np.ptp(ISI), 0.004], 0.06)
    assert figures["tj"] == near(true_tj(bounded, RJ), 0.02)


def test_jitter_that_grows_in_one_block_sets_tj(small_blocks):
    sigmas = np.where(np.arange(EDGES.size) * 6 // EDGES.size == 4, 2 * RJ, RJ)
    figures = figures_of(tie_record(SYMBOLS, ISI + NOISE * sigmas / RJ))
    assert figures["tj"] == near(true_tj(ISI, sigmas), 0.03)
    assert figures["rj"] == near(np.sqrt(np.mean(sigmas**2)), 0.02)


@pytest.mark.parametrize("edge", [EDGES.size // 2 - 1, EDGES.size // 2, EDGES.size - 1])
def test_one_late_edge_counts_once_wherever_it_lies(edge, small_blocks):
    tie = NOISE.copy()
    tie[edge] = 0.3
    figures = figures_of(tie_record(SYMBOLS, tie))
    assert (figures["outlier_count"], figures["tie_histogram"].sum()) == (1, EDGES.size)
    assert figures["tie_pp"] == near(np.ptp(tie), 1e-9)
    assert figures["bathtub_measured"][64] * EDGES.size == near(1, 1e-9)
    assert figures["tj"] == near(true_tj(np.where(tie == 0.3, tie, 0), RJ), 0.02)


@pytest.mark.parametrize(("length", "stated"), [(1022, None), (20_000, 20_000)])
def test_a_pattern_that_is_short_or_long_beside_a_block(length, stated, small_blocks):
    symbols = np.resize(SYMBOLS[:length], SYMBOLS.size)
    isi = linear_isi(symbols, 0.08 * 0.5 ** np.arange(2, 12))
    tie = isi + np.random.default_rng(2).normal(0, RJ, isi.size)
    figures = figures_of(tie_record(symbols, tie), pattern_length=stated)
    assert figures["pattern_length"] == (0 if stated else length)
    assert [figures["ddj"], figures["rj"]] == near([np.ptp(isi), RJ], 0.05)


def test_spilled_chunks_of_any_length_give_the_figures_of_the_record_in_memory(small_blocks):
    tie = ISI + NOISE + 0.03 * np.sin(EDGES / 9000)
    expected = figures_of(tie_record(SYMBOLS, tie))
    for length in (7001, 50_000):
        found = figures_of(stored(SYMBOLS, tie, length))
        assert hasattr(found["tie"], "dask")
        for name in expected.keys() - {"warning", "cdfs"}:
            np.testing.assert_allclose(found[name], expected[name], 1e-9, 1e-12, err_msg=name)


def test_memory_does_not_grow_with_the_record(small_blocks):
    def peak(repeats):
        symbols = np.random.default_rng(3).integers(2, size=repeats * 40_000)
        tie = np.random.default_rng(4).normal(0, RJ, edges_of(symbols).size)
        record = stored(symbols, tie, 20_000)
        tracemalloc.start()
        figures_of(record)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(1)  # loads the kernels and dask
    # The edges alone would add 3.4 MB.
    assert peak(8) < peak(1) + 1e6


@pytest.mark.parametrize("levels", [2, 4])
def test_a_pll_and_its_wander_run_on_across_blocks(levels, monkeypatch):
    sent = np.random.default_rng(0).integers(levels, size=40_000 * levels)
    v = waveform(sent, 4, sigma=0.25, poles=[(1, 0.5 / levels)], rj=PS, tones=[(9 * PS, 7e6)])
    whole = v.sdla.jitter(RATE, levels=levels)
    monkeypatch.setattr(tie_blocks, "BLOCK_EDGES", BLOCK)
    split = v.sdla.jitter(RATE, levels=levels)
    for name in ("rj", "pj", "ddj", "tj", "dj_pp", "width_at_ber", "tie_rms"):
        assert float(split[name]) == near(float(whole[name]), 0.02, abs=0.3 * PS), name
    assert float(split["tie_spectrum"].max()) == near(float(whole["pj"]) / 2, 0.2)


@pytest.mark.parametrize("columns", [2, 36, 250])
def test_the_four_step_fft_equals_a_plain_one(columns):
    values = np.random.default_rng(0).normal(size=columns * spectrum.FFT_ROWS).astype(np.float32)
    np.testing.assert_allclose(spectrum._long_magnitudes(values), abs(fft.rfft(values)), atol=2e-3)
