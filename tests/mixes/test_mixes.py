"""A quick share of the random links. `python -m tests.mixes 300` runs more."""

import ast
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import special

from tests.mixes import truth
from tests.mixes.draw import draw
from tests.mixes.judge import RIGHT, WARNED, WRONG, Check, checks
from tests.mixes.waveform import RISE_TIME_IN_SIGMAS, scope_sigma, transmit

# Links that once gave a wrong figure with no warning.
MENDED = {
    "noise on the small steps of PAM4": (104, "tj"),
    "the same beside two-valued BUJ": (208, "tj"),
    "noise on the slow edges of lone symbols": (1288, "tj"),
    "DCD of packets": (44, "dcd"),
    "DCD behind an idle at a level and an echo": (54, "dcd"),
    "a tone in few, short bursts": (54, "pj"),
    "the first symbol after an idle at a level": (73, "width"),
    "that symbol barely crosses the threshold": (155, "width"),
    "a long run of data at the idle level": (35, "burst_count"),
    "slow PAM4 bursts": (115, "burst_count"),
    "the rate of PAM4 bursts": (1040, "height"),
    "slow PAM3 bursts": (135, "burst_count"),
    "the slow return to idle": (270, "height"),
    "short idles beside lone symbols near the middle": (3018, "burst_count"),
    "the same, with some idles of over 40 UI": (3043, "burst_count"),
    "the same, with idles from 5 UI": (3258, "burst_count"),
    "the same in PAM4 packets": (3289, "burst_count"),
    "the same in NRZ packets": (3294, "height"),
    "a pattern that repeats a long run at the idle level": (3064, "burst_count"),
    "a weak lone symbol beside idles of 4 UI": (5668, "burst_count"),
    "a weak lone symbol within a run at the idle level": (10083, "burst_count"),
    "short bursts whose idles make their edges look like steps": (1031, "height"),
    "crosstalk that looks like noise": (20, "height_at_ber"),
    "crosstalk that hides beside BUJ": (147, "tj"),
    "three aggressors that look like RJ, in PAM3 bursts": (7013, "rj"),
    "the same in continuous NRZ": (7042, "rj"),
    "two aggressors beside BUJ behind a lossy line": (7077, "rj"),
    "the same in PAM4 packets of 400 edges": (9021, "rj"),
    "two-valued BUJ that ISI blurs": (9137, "rj"),
    "a PLL's wander beside BUJ and a static aggressor": (9144, "rj"),
    "crosstalk that pushes slow edges further": (7022, "tj"),
    "noise on small steps beside BUJ on large ones": (7123, "tj"),
    "the step that a PLL leaves of SSC, in a short pattern": (11104, "rj"),
}
# Links that hold too little evidence for the figure, which must then say so and stay bounded.
IN_DOUBT = {
    "three aggressors that hide two-valued BUJ": (87, "rj"),
    "crosstalk that shows only in the middles of the symbols": (10042, "rj"),
    "noise and BUJ on the edges of weak lone symbols": (155, "tj"),
    "three aggressors and two large tones in 1,200 edges": (7101, "rj"),
    "uniform BUJ in 700 edges of few bursts": (12010, "rj"),
    "large uniform BUJ beneath crosstalk": (12104, "rj"),
    "uniform BUJ in 400 edges": (1165, "rj"),
    "noise on PAM3 edges that flatten": (1131, "tj"),
}


@pytest.mark.parametrize("seed", range(24))
def test_a_random_link(seed):
    for check in checks(draw(seed)):
        assert check.verdict != WRONG, str(check)


@pytest.mark.parametrize(("seed", "figure"), MENDED.values(), ids=MENDED)
def test_a_figure_that_was_silently_wrong(seed, figure):
    (check,) = (check for check in checks(draw(seed)) if check.name == figure)
    assert check.verdict == RIGHT, str(check)


@pytest.mark.parametrize(("seed", "figure"), IN_DOUBT.values(), ids=IN_DOUBT)
def test_a_figure_that_is_in_doubt(seed, figure):
    (check,) = (check for check in checks(draw(seed)) if check.name == figure)
    assert check.verdict != WRONG, str(check)


def test_the_truths_of_a_lossless_link_are_the_closed_forms():
    absent = {"loss": 0, "echoes": (), "aggressors": (), "buj": 0, "ssc": 0, "idles": None}
    timing = {"rj": 0.01, "dcd": 0.03, "tones": ((0.0123, 0.05),), "clock": "constant"}
    shape = {"levels": (-1, 1), "swing": 1, "noise": 0.02, "rise_time": 0.2, "samples_per_ui": 16}
    mix = replace(draw(0), **absent, **timing, **shape)
    sent = transmit(mix)
    eye = truth.true_eye(mix, sent)
    jitter = truth.true_jitter(mix, sent, eye)
    slope = 1 / np.hypot(0.2 / RISE_TIME_IN_SIGMAS, scope_sigma(mix)) / np.sqrt(2 * np.pi)
    assert jitter.rj == pytest.approx(np.hypot(0.01, 0.02 / slope), rel=0.01)
    assert (jitter.pj, *jitter.dcd, jitter.ddj) == pytest.approx((0.05, 0.03, 0.03, 0), abs=5e-4)
    # Each level holds half of the symbols.
    height = 1 + 2 * 0.02 * special.ndtri(2 * truth.BER)
    assert truth.true_heights_at_ber(mix, sent, eye) == pytest.approx(height, abs=0.005)


@pytest.mark.parametrize(
    ("value", "said", "expected"),
    [
        (1.05, {}, RIGHT),
        (1.2, {}, WRONG),
        (1.2, {"codes": {"measure.idle"}}, WRONG),
        (1.2, {"codes": {"jitter.few_edges"}}, WARNED),
        (1.2, {"interval": (1, 1.3)}, WARNED),
        (1.5, {"interval": (1, 2)}, WRONG),
        (2, {"codes": {"jitter.few_edges"}}, WRONG),
        (np.nan, {}, WRONG),
        (np.nan, {"reason": "the eye is closed"}, WARNED),
    ],
)
def test_only_a_warning_about_the_figure_excuses_it(value, said, expected):
    assert Check("tj", value, 1.0, 0.08, **said).verdict == expected


@pytest.mark.parametrize("name", ["draw", "waveform", "truth", "bus"])
def test_the_generator_imports_nothing_from_the_package(name):
    tree = ast.parse(Path(__file__).with_name(f"{name}.py").read_text("utf-8"))
    imports = [ast.unparse(n) for n in ast.walk(tree) if isinstance(n, ast.Import | ast.ImportFrom)]
    assert not [line for line in imports if "sdla_xr" in line or "judge" in line]
