import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

from sdla_xr.core import parallel
from sdla_xr.dsp.decimation import block_sums
from tests.expect import raises

RATE = 10e9


@pytest.mark.parametrize(
    ("signal", "receiver"),
    [
        ({"per_symbol": 32, "loss": 6}, {"dfe": 5}),
        ({"per_symbol": 17.3, "loss": 18}, {"dfe": 9}),
        ({"per_symbol": 3.3, "loss": 18}, {"ffe": 5, "dfe": 2}),
        ({"per_symbol": 4}, {}),
    ],
)
def test_the_result_is_the_same_on_any_number_of_cores(make, monkeypatch, signal, receiver):
    v, _ = make(symbols=3000, noise=1e-3, **signal)
    alone = v.sdla.receive(RATE, **receiver)
    monkeypatch.setattr(parallel, "MIN_SAMPLES_PER_THREAD", 500)
    monkeypatch.setattr(parallel, "core_count", lambda: 3)
    shared = v.sdla.receive(RATE, **receiver)
    np.testing.assert_allclose(shared["clock"], alone["clock"], rtol=0, atol=1e-16)
    xr.testing.assert_allclose(shared, alone, atol=1e-6)


@pytest.mark.parametrize(("per_symbol", "loss"), [(4, 6), (32, 18)])
@pytest.mark.parametrize("receiver", [{"dfe": 5}, {"ffe": 5}, {"ctle": "auto", "dfe": 2}])
def test_float32_stays_float32_even_on_a_large_offset(make, per_symbol, loss, receiver):
    v, _ = make(per_symbol=per_symbol, loss=loss, symbols=3000, noise=1e-3)
    v = (0.02 * v + 3).astype(np.float32)
    single, double = (v.astype(kind).sdla.receive(RATE, **receiver) for kind in ("f4", "f8"))
    assert (single["v"].dtype, double["v"].dtype) == (np.float32, np.float64)
    assert np.array_equal(single["symbols"], double["symbols"])
    np.testing.assert_allclose(single["v"], double["v"], rtol=0, atol=1e-6)
    np.testing.assert_allclose(single["clock"], double["clock"], rtol=0, atol=1e-15)


@pytest.mark.parametrize("size", [0, 3, 9, 10, 25, 103])
@pytest.mark.parametrize("stride", [1, 2, 5])
def test_sums_cover_every_sample(size, stride):
    x = np.random.default_rng(0).normal(size=size)
    sums, finite = block_sums(x, stride)
    expected = (x - x[:1])[: size // stride * stride].reshape(-1, stride).sum(axis=1)
    np.testing.assert_allclose(sums, expected, atol=1e-5)
    assert finite
    assert not any(
        block_sums(np.where(np.arange(size) == k, np.nan, x), stride)[1] for k in range(size)
    )


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_gap_in_an_oversampled_record_is_found(make, bad):
    v, _ = make(per_symbol=32, symbols=3000)
    v[80_001] = bad
    with raises("cdr.no_lock", "not a number", "250 ns"):
        v.sdla.receive(RATE)


def test_kernels_run_where_no_folder_can_hold_their_cache():
    # Taking numba's locators away is what a read-only install and home folder come to.
    script = (
        "from numba.core import caching; caching.CacheImpl._locator_classes = []\n"
        "from sdla_xr import eye, receive, statistical_eye\n"
        "from sdla_xr.dsp.interpolation import interpolate\n"
        "assert abs(interpolate([2.0] * 50, [20.5])[0] - 2) < 1e-9"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
