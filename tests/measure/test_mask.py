from typing import get_type_hints

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, optimize, special

from sdla_xr.measure.argument_types import MaskOptions
from sdla_xr.measure.settings import Mask
from tests.expect import codes, raises, warns
from tests.measure.signals import RATE, UI, bits, labelled, near, pam4, waveform

DIAMOND = [(0.2, 0), (0.5, 0.2), (0.8, 0), (0.5, -0.2)]


@pytest.fixture(scope="module")
def v():
    return waveform(bits(7, 1000), 16, sigma=0.25)


def lone_symbol(phase):
    return special.ndtr(phase / 0.25) - special.ndtr((phase - 1) / 0.25) - 0.5


def test_margin_of_a_box_is_where_its_corner_meets_the_lone_symbol(v):
    result = v.sdla.mask_test({"width": 0.4, "top": 0.4, "height": 0.3}, RATE)
    grown = optimize.brentq(lambda s: lone_symbol(0.5 + 0.2 * s) - 0.15 * s, 1, 2.4)
    assert float(result["mask_margin"]) == near(grown - 1, abs=0.015)
    assert result["mask_hits"] == 0
    assert result["passed"]


def test_polygons_diamonds_and_eyes_agree(v):
    by_size = v.sdla.mask_test({"width": 0.6, "height": 0.4}, RATE)
    by_corners = v.sdla.mask_test(np.array(DIAMOND), RATE)
    of_eye = v.sdla.eye(RATE).sdla.mask_test([DIAMOND])
    assert float(by_size["mask_margin"]) == near(1 / 0.6 - 1, abs=0.015)
    assert float(by_corners["mask_margin"]) == near(float(by_size["mask_margin"]), abs=1e-3)
    assert float(of_eye["mask_margin"]) == near(float(by_size["mask_margin"]), abs=0.04)
    np.testing.assert_allclose(by_corners["mask_phase"][0], np.array(DIAMOND)[:, 0])
    np.testing.assert_allclose(by_corners["mask_voltage"][0], np.array(DIAMOND)[:, 1])


def test_hits_are_the_samples_inside():
    v = waveform(bits(9, 3000), 16.37, sigma=0.25)
    result = v.sdla.mask_test({"width": 0.7, "top": 0.7, "height": 0.7}, RATE, clock="constant")
    inside = (np.abs(v["time"] / UI % 1 - 0.5) < 0.35) & (np.abs(v) < 0.35)
    assert float(result["mask_hits"]) == near(int(inside.sum()), 0.03)
    assert result["mask_margin"] < 0
    assert not result["passed"]


def test_one_glitch_fails_a_long_record():
    v = waveform(bits(7, 50_000), 4, sigma=0.25)
    dip = 1 - 0.8 * np.exp(-0.5 * ((v["time"] / UI - 31_000.5) / 0.25) ** 2)
    mask = {"width": 0.3, "height": 0.3}
    assert v.sdla.mask_test(mask, RATE)["passed"]
    assert (v * dip).sdla.mask_test(mask, RATE)["mask_hits"] >= 1


def test_outer_regions(v):
    assert float(v.sdla.mask_test({"above": 0.625}, RATE)["mask_margin"]) == near(0.2, abs=0.005)
    low = v.sdla.mask_test({"below": -0.4}, RATE)
    assert float(low["mask_margin"]) == near(-0.25, abs=0.005)
    assert low["mask_hits"] > 1000


def test_pam4_has_a_shape_in_each_eye():
    v = waveform(pam4(13, 2000), 16, sigma=0.1)
    result = v.sdla.mask_test({"width": 0.1, "height": 0.2}, RATE, levels=4)
    np.testing.assert_allclose(result["mask_voltage"].mean("vertex"), [-1 / 3, 0, 1 / 3], atol=1e-3)
    assert float(result["mask_margin"]) == near(2 / 3, abs=0.02)


def test_sweeps_stay_lazy_and_no_lock_does_not_pass(v):
    sweep = xr.concat([v, 0.2 * v, labelled(np.zeros(v.size), UI / 16)], "corner")
    lazy = sweep.chunk(corner=1).sdla.mask_test(DIAMOND, RATE)
    assert lazy["mask_hits"].chunks
    with warns("cdr.no_lock", "flat"):
        assert lazy["passed"].values.tolist() == [True, False, False]


def test_traces_outside_the_picture_do_not_pass(v):
    result = v.sdla.mask_test({"above": 0.45}, RATE, voltage_range=(-0.4, 0.4))
    assert not result["passed"]
    assert "voltage_range" in result["reason"].item()


def test_part_of_an_eye_is_refused(v):
    with raises("mask.partial_eye", "'phase'"):
        v.sdla.eye(RATE).sel(phase=slice(0, 0.4)).sdla.mask_test(DIAMOND)


@pytest.mark.parametrize(
    ("mask", "fact"),
    [
        ({"widht": 0.5, "height": 0.1}, "'width'"),
        ({"width": 40e-12, "height": 0.1}, "unit intervals"),
        ({"width": 0.5}, "both"),
        ([(20e-12, 0), (50e-12, 0.1), (80e-12, 0)], "UI, volts"),
        ([(0.2, 0), (0.5, 0), (0.8, 0)], "no area"),
        ({}, "empty"),
        ([], "polygons"),
    ],
)
def test_bad_masks(v, mask, fact):
    with raises("settings.invalid", "mask", fact):
        v.sdla.mask_test(mask, RATE)


def test_editors_are_shown_every_key():
    assert list(get_type_hints(MaskOptions)) == list(Mask.model_fields)


def test_options_that_cannot_apply_to_an_eye_are_refused(v):
    with raises("argument.conflict", "threshold"):
        v.sdla.eye(RATE).sdla.mask_test(DIAMOND, threshold=0.1)


def lowered(v, symbol, phase, depth, sigma=0.22):
    """The record with a band-limited dip towards 0 V, at this phase of one symbol."""
    return v * (1 - depth * np.exp(-0.5 * ((v["time"] / UI - symbol - phase) / sigma) ** 2))


@pytest.fixture(scope="module", params=[0, 0.004], ids=["clean", "noisy"])
def long(request):
    """Four samples a symbol, at whole quarters of a UI; and a symbol late in a run of five."""
    sent = bits(9, 70_000)
    symbol = 60_002 + int(np.argmax(np.convolve(sent[60_000:], np.ones(5), "valid") == 5))
    v = waveform(sent, 4, sigma=0.25, noise=request.param, rj=request.param * UI)
    return v, symbol, {"clock": (np.arange(sent.size) + 0.5) * UI}


def test_one_trace_among_merged_ones_fails_a_mask_and_shows_in_the_eye(long):
    v, symbol, clock = long
    mask = {"width": 0.3, "height": 0.3}
    assert v.sdla.mask_test(mask, **clock)["passed"]
    hit = lowered(v, symbol, 0.5, 0.8).sdla.mask_test(mask, **clock)
    assert hit["mask_hits"] == 1
    assert "eye.merge_traces" in codes(hit)
    eye = lowered(v, symbol, 0.5, 0.8).sdla.eye(**clock)
    assert eye.sdla.mask_test(mask)["mask_hits"] == 1
    middle = eye["density"].sel(phase=0.5, method="nearest")
    assert float(middle.where(abs(eye["voltage"]) < 0.3).sum()) == near(1, 1e-6)


@pytest.mark.parametrize(("depth", "passes"), [(0.56, True), (0.64, False)])
def test_one_trace_that_cuts_a_corner_between_samples(long, depth, passes):
    v, symbol, clock = long
    # The corner is at 0.2 V, midway between two samples. The trace dips to 0.22 V or to 0.18 V.
    corner = [(0.375, 0.2), (0.375, -0.2), (0.625, -0.2), (0.625, 0.0)]
    dipped = lowered(v, symbol, 0.375, depth)
    assert dipped[4 * symbol : 4 * symbol + 4].min() > 0.21
    for merge in (True, False):
        assert dipped.sdla.mask_test(corner, **clock, merge_traces=merge)["passed"] == passes


MASKS = [
    {"width": 0.3, "height": 0.04},
    {"width": 0.5, "top": 0.3, "height": 0.5},
    {"width": 0.9, "height": 0.8},
    {"above": 0.6, "below": -0.505},
    [[(0.2, 0.1), (0.5, 0), (0.8, 0.1), (0.5, -0.1)], [(0.9, 0.7), (1.2, 0.7), (1.0, 0.56)]],
]


@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize(
    ("samples", "options"),
    [
        (3.9, {"noise": 0.003, "rj": 0.01 * UI}),
        (4, {"poles": [(1, 0.6)]}),
        (9.3, {"noise": 0.02, "poles": [(1, 1.3)]}),
    ],
)
def test_merging_changes_neither_hits_nor_margin(mask, samples, options):
    v = waveform(bits(15, 25_000), samples, sigma=0.25, **options)[200:]
    merged, each = (
        v.sdla.mask_test(mask, RATE, voltage_range=(-0.75, 0.75), merge_traces=merge)
        for merge in (True, False)
    )
    assert float(merged["mask_hits"]) == near(float(each["mask_hits"]), 1e-4)
    assert float(merged["mask_margin"]) == near(float(each["mask_margin"]), 1e-9)
    assert not merged["density"].equals(each["density"])
    np.testing.assert_allclose(merged["density"].sum("voltage_bin"), each["symbol_count"], 1e-5)
    # No trace moves by more than a row or two, and none is drawn where there is none.
    used, drawn = each["density"].values > 0, merged["density"].values > 0
    assert np.count_nonzero(drawn & ~used) <= 2  # rounding in float32
    assert not (used & ~ndimage.binary_dilation(drawn, np.ones((3, 1)), iterations=2)).any()
    below = np.cumsum(merged["density"] - each["density"], axis=0) / each["symbol_count"]
    assert abs(below).mean() < 1e-3
