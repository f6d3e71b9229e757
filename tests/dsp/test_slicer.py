import numpy as np
import pytest

from sdla_xr.dsp import slicer


def test_a_symbol_counts_the_thresholds_below_its_sample():
    samples = np.array([-2, -1, -0.5, 0, 0.5, 1, 2])
    symbols = slicer.slice_symbols(samples, [-1, 0, 1])
    assert symbols.dtype == np.int8
    assert symbols.tolist() == [0, 0, 1, 1, 2, 2, 3]


def test_thresholds_may_change_from_sample_to_sample():
    assert slicer.slice_symbols(np.zeros(2), [np.array([-1, 1])]).tolist() == [1, 0]


@pytest.mark.parametrize("levels", [[-0.3, 0.5], [-1, -0.2, 0.4, 1.1]])
def test_lloyds_method_finds_uneven_levels_despite_spikes(levels):
    rng = np.random.default_rng(0)
    sent = rng.integers(len(levels), size=8000)
    samples = np.take(levels, sent) + rng.normal(0, 0.03, sent.size)
    samples[:4] = 3
    found = slicer.estimate_levels(samples, len(levels))
    np.testing.assert_allclose(found, levels, atol=0.01)
    assert np.array_equal(slicer.nearest_symbols(samples, found)[4:], sent[4:])
    assert len(slicer.EYE_NAMES[len(levels)]) == slicer.midpoints(found).size


def test_a_level_that_never_occurs_keeps_its_default_and_has_no_extremes():
    samples, symbols = np.array([1.0, 3.0]), np.array([0, 0])
    assert slicer.level_means(samples, symbols, np.array([0, 9.0])).tolist() == [2, 9]
    low, high = slicer.level_extremes(samples, symbols, 2)
    assert (low.tolist(), high.tolist()) == ([1, np.inf], [3, -np.inf])


def test_the_compiled_statistics_equal_the_plain_ones():
    rng = np.random.default_rng(0)
    samples, symbols = rng.normal(size=70_000), rng.integers(3, size=70_000)
    compiled = slicer.level_statistics(samples, symbols, 4)
    np.testing.assert_array_equal(compiled, slicer._plain_statistics(samples, symbols, 4))
