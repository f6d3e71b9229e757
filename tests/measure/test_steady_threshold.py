"""The threshold and the DCD where echoes, idles or a barely open eye could mislead their fit."""

from dataclasses import replace

import numpy as np
import pytest

from tests.expect import warns
from tests.measure.signals import PS, RATE, bits, near, waveform
from tests.mixes import truth
from tests.mixes.draw import draw
from tests.mixes.judge import RIGHT, eye_checks, jitter_checks, record
from tests.mixes.waveform import transmit

LINKS = {
    "a lone symbol that crosses between two samples": (draw(12_239), eye_checks, ("width",)),
    "a barely open eye of PAM4 bursts": (draw(10_444), eye_checks, ("height", "width")),
    "a long tail behind long idles at a level": (draw(11_108), eye_checks, ("width",)),
    "short PAM4 bursts at an unknown rate": (draw(12_065), eye_checks, ("symbol_rate", "height")),
    "runs of PAM4 that suggest another rate": (draw(17_651), eye_checks, ("symbol_rate", "width")),
    "a PLL that follows the DDJ of PAM4 bursts": (draw(12_216), jitter_checks, ("pj",)),
    "the same in the width": (draw(17_696), eye_checks, ("width",)),
    "an echo from a packet that is out of step": (draw(17_346), eye_checks, ("height_at_ber",)),
    "the same in PAM4": (draw(17_951), eye_checks, ("height_at_ber",)),
    "a far echo in PRBS7 beside much DCD": (draw(17_490), jitter_checks, ("dcd",)),
    "an echo that resembles the transitions of PAM4": (draw(16_348), jitter_checks, ("dcd",)),
}


@pytest.mark.parametrize(("mix", "checks", "figures"), LINKS.values(), ids=LINKS)
def test_a_link_that_was_silently_wrong(mix, checks, figures):
    sent = transmit(mix)
    eye, wave = truth.true_eye(mix, sent), record(mix, sent)
    jitter = truth.true_jitter(mix, sent, eye)
    found = (
        checks(mix, sent, eye, jitter, wave) if checks is eye_checks else checks(mix, jitter, wave)
    )
    verdicts = {check.name: check.verdict for check in found}
    assert [verdicts[name] for name in figures] == [RIGHT] * len(figures)


@pytest.mark.parametrize(("delay", "size"), [(119.4, -0.05), (120.5, 0.06), (121.4, 0.04)])
def test_an_echo_that_equals_the_transitions_leaves_the_threshold_and_names_the_other(delay, size):
    mix = replace(draw(17_107), echoes=((delay, size),), dcd=0.02)
    sent = transmit(mix)
    with warns("measure.echo_or_edges", "moves dcd"):
        eye = record(mix, sent).sdla.eye(mix.rate)
    assert float(eye["thresholds"][0]) == near(sent.threshold, abs=0.003 * mix.swing)


@pytest.mark.parametrize("dcd", [2 * PS, -10 * PS])
@pytest.mark.parametrize("poles", [(), [(1, 0.3)], [(1, 0.6)]])
@pytest.mark.parametrize("noise", [0, 0.02])
def test_plain_dcd_in_prbs7_is_no_echo(dcd, poles, noise):
    eye = waveform(bits(7, 6000), dcd=dcd, poles=poles, noise=noise).sdla.eye(RATE)
    assert eye["reason"] == ""
    assert float(eye["thresholds"][0]) == near(0, abs=0.003)


@pytest.mark.parametrize(("rise", "fall"), [(0.1, 0.2), (0.25, 0.35), (0.5, 0.3)])
def test_unequal_edges_in_prbs7_are_no_echo(rise, fall):
    sent = bits(7, 6000)
    v = waveform(sent)
    steps = np.repeat(np.diff(sent, prepend=sent[0]), 8) * (np.arange(v.size) % 8 == 0)
    lags = (np.arange(200) + 0.5) / 8
    smooth = np.exp(-0.5 * (np.arange(-8, 9) / 1.6) ** 2)
    behind = sum(
        np.convolve(steps * (steps * sign > 0), np.exp(-lags / tau))[: v.size]
        for sign, tau in ((1, rise), (-1, fall))
    )
    volts = np.convolve(np.repeat(sent, 8) - 0.5 - behind, smooth / smooth.sum(), "same")
    eye = v.copy(data=volts)[80:-80].sdla.eye(RATE)
    assert float(eye["thresholds"][0]) == near(0, abs=0.005)
