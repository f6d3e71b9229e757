import numpy as np
import pytest
from scipy import ndimage

from sdla_xr.dsp.moving import circular_gaussian, moving_maximum


@pytest.mark.parametrize("size", [1, 5, 100])
def test_the_filters_are_scipys(size):
    x = np.random.default_rng(0).random((2, size))
    for width in (1, 2, 3, 7, 32):
        for mode in ("wrap", "reflect"):
            found = moving_maximum(x, width, is_circular=mode == "wrap")
            np.testing.assert_array_equal(found, ndimage.maximum_filter1d(x, width, mode=mode))
    expected = ndimage.gaussian_filter1d(x, 3, mode="wrap", truncate=6)
    np.testing.assert_allclose(circular_gaussian(x, 3, 18), expected, rtol=1e-14)
