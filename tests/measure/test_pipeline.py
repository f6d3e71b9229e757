"""One pass for all figures, sweeps, acquisitions and chunks."""

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr

import sdla_xr
from sdla_xr.measure import chunk_steps, chunks, crossings
from sdla_xr.measure.api import measure
from sdla_xr.measure.limits import CODE_FIGURES, OPTIONAL_FIGURES, TRANSMITTER_FIGURES, Limits
from tests.expect import codes, diagnostic, raises, warns
from tests.measure.signals import PS, RATE, UI, bits, labelled, near, pam4, waveform

SETTINGS = {"symbol_rate": RATE, "mask": {"width": 0.4, "height": 0.2}, "pattern": "auto"}


@pytest.fixture(scope="module")
def v():
    each = [waveform(bits(7, 3000), rj=rj * PS) for rj in (1, 3)]
    return xr.concat([*each, 0 * each[0]], "corner").assign_coords(corner=["good", "poor", "dead"])


def test_one_pass_gives_what_the_single_functions_give(v, monkeypatch, tmp_path):
    calls, recover = [], chunk_steps.recover_chunk_clock
    monkeypatch.setattr(
        chunk_steps, "recover_chunk_clock", lambda *a: calls.append(1) or recover(*a)
    )
    eye, figures = measure(v[0], SETTINGS)
    assert len(calls) == 1
    xr.testing.assert_equal(eye, v[0].sdla.mask_test(SETTINGS["mask"], RATE))
    assert figures["tj"] == v[0].sdla.jitter(RATE)["tj"]
    assert (figures["eye_height"], figures["bit_errors"]) == (eye["height"], 0)
    on_request = [*OPTIONAL_FIGURES.values(), *TRANSMITTER_FIGURES.values(), CODE_FIGURES]
    assert set(Limits.model_fields) - set(figures) == {"rlm"}.union(*on_request)
    figures.to_netcdf(tmp_path / "figures.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "figures.nc"), figures)


def test_a_receivers_result():
    v = waveform(bits(9, 5000), poles=[(1, 1.4)], noise=0.003)[800:]
    eye, bare = measure(v)
    assert bare["eye_height"] < 0
    assert eye["clock_lifted"] and bare["clock_lifted"] and "cdr.prefilter" in codes(eye)
    figures = measure(v.sdla.receive(RATE, ffe={"pre": 1, "post": 2}))[1]
    assert (figures["pattern"], figures["bit_errors"]) == ("prbs9", 0)
    assert figures["eye_height"] > 0
    assert np.isfinite(figures["tj"])


@pytest.mark.parametrize("name", ["rj", "amplitude", "level", "eye", "mask_margin", "slips"])
def test_a_sweep_may_be_named_like_any_figure(v, name):
    gains = xr.DataArray([1.0, 2.0, 3.0], {name: [10, 20, 30]})
    eye, figures = measure((v[0] * gains).to_dataset(name="v"), SETTINGS)
    assert eye["height"].dims == figures["tj"].dims == (f"swept_{name}",)
    assert figures[f"swept_{name}"].values.tolist() == [10, 20, 30]
    np.testing.assert_allclose(figures["amplitude"], gains, rtol=0.02)


def records(gains):
    each = [gain * waveform(bits(7, 500, k), noise=0.01, seed=k) for k, gain in enumerate(gains)]
    return xr.concat(each, "acquisition")


def test_acquisitions_add_up_in_memory_and_by_chunk():
    v = records([1, 0.5, 3, 1, 0.9])
    each, total = v.sdla.eye(RATE, accumulate=False), v.sdla.eye(RATE)
    assert each["height"].dims == ("acquisition",)
    assert total["height"] == each["height"].min()
    assert total["symbol_count"] == each["symbol_count"].sum()
    np.testing.assert_allclose(total["density"].sum("voltage_bin"), total["symbol_count"], 1e-5)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too soon")):
        lazy = v.chunk(acquisition=2).sdla.eye(RATE)
    xr.testing.assert_allclose(lazy.compute(), total, atol=1e-18)


def test_one_bad_acquisition_is_not_passed_over():
    v = records([1, 1, 0, 1])
    with raises("cdr.no_lock", "acquisition 2", "flat"):
        v.sdla.eye(RATE)
    with warns("cdr.no_lock", "acquisition 2"):
        eye = v.chunk(acquisition=2).sdla.eye(RATE).compute()
    assert np.isnan(eye["height"])
    assert not eye["locked"]


@pytest.mark.parametrize("clock", [{"bandwidth": 60e6}, "constant", (np.arange(20_000) + 0.5) * UI])
def test_a_record_chunked_along_time_is_taken_chunk_by_chunk(monkeypatch, clock):
    monkeypatch.setattr(chunks, "CHUNK_SAMPLES", 16_000)
    v = waveform(bits(15, 20_000), 4, sigma=0.25, rj=PS, tones=[(15 * PS, 0.7e6)], noise=0.01)
    sizes, slice_signal = [], chunk_steps.slice_signal
    monkeypatch.setattr(
        chunk_steps, "slice_signal", lambda x, *a: sizes.append(x.size) or slice_signal(x, *a)
    )
    lazy = v.chunk(time=7000).sdla.eye(RATE, clock=clock)
    assert isinstance(lazy["density"].data, dask.array.Array)
    assert not sizes or clock == "constant"  # whose line is fitted at once
    by_chunk, timed = lazy.compute(), v.chunk(time=7000).sdla.jitter(RATE, clock=clock)
    assert max(sizes) < v.size / 2
    whole, reference = v.sdla.eye(RATE, clock=clock), v.sdla.jitter(RATE, clock=clock)
    assert by_chunk["symbol_count"] == whole["symbol_count"]
    for name in ("height", "width", "amplitude", "rise_time"):
        assert float(by_chunk[name]) == near(float(whole[name]), rel=5e-3)
    np.testing.assert_allclose(timed["tie"], reference["tie"], atol=0.2 * PS)
    assert float(timed["rj"]) == near(float(reference["rj"]), rel=0.01)


@pytest.mark.parametrize("clock", [{"bandwidth": 60e6}, {"method": "constant", "fit_rate": False}])
def test_chunks_of_pam4_acquisitions_give_the_figures_of_whole_records(monkeypatch, clock):
    monkeypatch.setattr(chunks, "CHUNK_SAMPLES", 16_000)
    each = [waveform(pam4(13, 8000, k), 8, sigma=0.15, rj=PS, seed=k) for k in range(2)]
    v = xr.concat(each, "acquisition")
    settings = {"symbol_rate": RATE, "levels": 4, "clock": clock, "pattern": "auto"}
    whole, split = measure(v, settings)[1], measure(v.chunk(time=9000), settings)[1].compute()
    for name in ("edge_count", "bits", "bit_errors", "slips"):
        np.testing.assert_array_equal(split[name], whole[name])
    for name in ("eye_height", "eye_width", "rj", "width_at_ber"):
        np.testing.assert_allclose(split[name], whole[name], rtol=0.02)


def test_a_chunk_without_signal_fails_its_record(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_SAMPLES", 16_000)
    v = waveform(bits(15, 20_000), 4, sigma=0.25)
    v[28_000:52_000] = 0
    with raises("cdr.no_lock", "flat"):
        v.chunk(time=7000).sdla.jitter(RATE, clock="constant")


@pytest.mark.parametrize("method", ["eye", "jitter", "mask_test", "bit_errors"])
def test_a_list_of_symbol_rates_is_a_sweep(v, method):
    mask = [SETTINGS["mask"]] if method == "mask_test" else []
    function = getattr(sdla_xr, method)
    with warns("cdr.no_lock", "symbol_rate=7"):
        result = function(v[0], *mask, symbol_rate=[RATE, 7e9])
    assert result["swept_symbol_rate"].values.tolist() == [RATE, 7e9]
    figure = {"eye": "height", "jitter": "tj", "mask_test": "mask_margin"}.get(method, "bit_errors")
    assert result[figure][0] == function(v[0], *mask, symbol_rate=RATE)[figure]
    assert np.isnan(result[figure][1])


def test_rates_of_another_sweep_are_refused(v):
    rates = xr.DataArray([RATE, RATE, RATE], {"corner": ["a", "b", "c"]})
    with raises("sweep.mismatch", "'corner'", "symbol_rate"):
        v.sdla.eye(rates)


def test_an_empty_waveform_is_refused():
    with raises("waveform.too_short", "'time': 0"):
        labelled(np.zeros(0), UI).sdla.eye(RATE)


def test_choices_have_codes_and_values():
    figures = measure(records([1, 1]), SETTINGS)[1]
    assert codes(figures) >= {"measure.threshold", "jitter.pll_settling", "mask.position"}
    assert diagnostic(figures, "eye.accumulate").values == {"count": 2}
    assert diagnostic(figures, "measure.pattern").values == {"patterns": ["prbs7"]}
    repeating = waveform(bits(7, 3000)).sdla.jitter(RATE)
    assert diagnostic(repeating, "jitter.pattern").values == {"lengths": [127]}


def test_walking_the_clock_finds_the_places_that_a_search_does():
    rng = np.random.default_rng(0)
    idles = 500 * (rng.random(50_000) < 0.01)
    centres = np.cumsum(rng.uniform(3.5, 4.5, 50_000) + idles)
    positions = np.sort(np.r_[rng.uniform(-50, centres[-1] + 50, 40_000), centres[::7]])
    found = crossings._following(centres, positions, 4.0)
    np.testing.assert_array_equal(found, np.searchsorted(centres, positions))
