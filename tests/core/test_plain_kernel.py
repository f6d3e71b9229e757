"""With a numba whose private parts were never tried, kernels compile in its usual way."""

import numpy as np

from sdla_xr.core import jit


@jit.kernel()
def _double(x):
    return 2 * x


def test_kernels_call_each_other_and_keep_their_closures(monkeypatch):
    def make(step):
        @jit.kernel()
        def total(values):
            return _double(values.sum()) + step

        return total

    monkeypatch.setattr(jit, "TESTED_NUMBA_VERSIONS", set())
    first, second = make(1), make(5)
    assert (first(np.arange(4)), second(np.arange(4))) == (13, 17)
    assert first._compiled.signatures
