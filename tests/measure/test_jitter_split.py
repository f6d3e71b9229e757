"""DDJ from faint tails, tones while the rate changes, and DCD beside echoes."""

from dataclasses import replace

import numpy as np
import pytest

from sdla_xr.core.sweep import point_warnings
from sdla_xr.measure.jitter.ddj_terms import add_neighbours
from tests.measure.signals import near
from tests.measure.tie_records import edges_of, figures_of, linear_isi, tie_record
from tests.mixes import truth
from tests.mixes.draw import draw
from tests.mixes.judge import RIGHT, jitter_checks, record
from tests.mixes.waveform import transmit

NOISE = np.random.default_rng(5).normal(0, 0.01, 20_000)
LAGS = np.arange(2, 400)
TAILS = {
    "skin effect": 0.05 * LAGS**-1.5,
    "dielectric loss": 0.1 * LAGS**-2.0,
    "one pole, and so no slow tail": 0.06 * 0.55**LAGS,
    "droop": 0.06 * 0.5**LAGS - 2e-4 * np.exp(-LAGS / 100),
}


def random_bits(count, seed=0):
    return np.random.default_rng(seed).integers(2, size=count)


@pytest.mark.parametrize("weights", TAILS.values(), ids=TAILS)
@pytest.mark.parametrize("seed", range(3))
def test_ddj_holds_a_tail_that_is_too_faint_at_each_lag(weights, seed):
    symbols = random_bits(60_000, seed)
    isi = linear_isi(symbols, weights)
    tie = isi + np.random.default_rng(seed + 9).normal(0, 0.015, isi.size)
    figures = figures_of(tie_record(symbols, tie))
    assert figures["ddj"] == near(np.ptp(isi), 0.07)
    assert figures["dcd"] < 0.001


@pytest.mark.parametrize("pattern", [0, 127])
@pytest.mark.parametrize(("in_time", "in_symbols"), [(0.043, 0.11), (0.31, 0.25), (0.007, 0.5)])
def test_under_ssc_a_tone_may_be_steady_in_time_or_in_symbols(in_time, in_symbols, pattern):
    count = 60_000
    symbols = np.resize(random_bits(pattern or count), count)
    boundaries = np.cumsum(1 + 0.005 * np.abs(2 * (np.arange(count) / 47_000 % 1) - 1))
    edges = edges_of(symbols)
    pj = 0.03 * np.sin(2 * np.pi * in_time * boundaries[edges])
    pj += 0.01 * np.cos(2 * np.pi * in_symbols * edges)
    tie = pj + np.random.default_rng(1).normal(0, 0.01, edges.size)
    source = tie_record(symbols, tie, boundaries)
    figures = figures_of(source, "explicit")
    assert figures["tone_frequency"] == near([in_time, in_symbols / source.ui], 1e-4)
    assert figures["tone_pj"] == near([0.06, 0.02], 0.03)
    assert [figures["pj"], figures["rj"]] == near([np.ptp(pj), 0.01], 0.03)


@pytest.mark.parametrize("length", [511, 2047])
@pytest.mark.parametrize("offset", [0.06, -0.15, 0.3, 0])
def test_a_tone_beside_a_harmonic_of_the_pattern_is_pj_and_one_on_it_says_so(length, offset):
    symbols = np.resize(random_bits(length), 20_000)
    isi, edges = linear_isi(symbols, TAILS["dielectric loss"][:20]), edges_of(symbols)
    tone = 0.02 * np.sin(2 * np.pi * (17 / length + offset / symbols.size) * edges)
    figures = figures_of(tie_record(symbols, isi + tone + NOISE[: edges.size]))
    assert [figures["pj"], figures["ddj"]] == near([0.04, np.ptp(isi)], 0.05)
    codes = [warning.code for warning in point_warnings(figures)]
    assert codes == ([] if offset else ["jitter.harmonic_tone"])


def test_jitter_that_repeats_in_each_word_of_a_pattern_is_ddj():
    symbols = np.resize(random_bits(500), 20_000)
    tone = 0.02 * np.sin(2 * np.pi * edges_of(symbols) / 20)
    figures = figures_of(tie_record(symbols, tone + NOISE[: tone.size]))
    assert [figures["pj"], figures["ddj"]] == near([0, 0.04], 0.2)


@pytest.mark.parametrize("cycles", [2.3, 7.7, 31.4])
def test_a_slow_tone_is_found_across_idles(cycles):
    symbols = random_bits(20_000) * (np.arange(20_000) * 0.0013 % 1 < 0.3)
    edges = edges_of(symbols)
    tone = 0.01 * np.sin(2 * np.pi * cycles * edges / symbols.size)
    assert figures_of(tie_record(symbols, tone + NOISE[: edges.size]))["pj"] == near(0.02, 0.1)


def short_pattern(seed):
    return replace(draw(seed), pattern=7, aggressors=())


LINKS = {
    "a short pattern of PAM3": (short_pattern(10_078), "dcd"),
    "the same in bursts": (draw(10_130), "dcd"),
    "the drift of a PLL in the idles": (draw(10_130), "pj"),
    "a short pattern of PAM4": (short_pattern(10_069), "dcd"),
    "the first edge after an idle at a level": (draw(7170), "ddj"),
    "two weak tones in few edges": (draw(1138), "pj"),
    "a tone beside a harmonic of PRBS7": (draw(1026), "pj"),
    "a tone under SSC": (draw(3231), "pj"),
    "the same on PRBS7": (replace(draw(1289), symbol_count=40_000, ssc_frequency=2e-5), "pj"),
    "an echo that equals the transitions of PRBS7": (draw(241), "dcd"),
    "the same with DCD": (replace(draw(241), dcd=0.04, echoes=((122.6, 0.06),)), "dcd"),
    "the same beside DCD, without idles": (short_pattern(10_050), "dcd"),
    "the same without idles": (replace(draw(241), idles=None, echoes=((123.3, -0.06),)), "dcd"),
}


@pytest.mark.parametrize(("mix", "figure"), LINKS.values(), ids=LINKS)
def test_a_link_against_its_noise_free_waveform(mix, figure):
    sent = transmit(mix)
    true = truth.true_jitter(mix, sent, truth.true_eye(mix, sent))
    (check,) = (c for c in jitter_checks(mix, true, record(mix, sent)) if c.name == figure)
    assert check.verdict == RIGHT, str(check)


def test_the_compiled_sum_of_neighbours_equals_its_formula():
    rng = np.random.default_rng(0)
    values = rng.normal(size=20_000).astype(np.float32)
    index = 100 + np.flatnonzero((rng.random(19_000) < 0.5) & (np.arange(19_000) // 3000 != 2))
    lags, weights, factor = np.array([2, -3, 100]), rng.normal(size=3), rng.normal(size=index.size)
    out = np.ones(index.size)
    add_neighbours(values, index, lags, weights, factor, out)
    np.testing.assert_allclose(
        out, 1 + factor * (values[index[:, None] - lags] @ weights), atol=1e-5
    )
