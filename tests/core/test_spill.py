import pickle
import tempfile
import tracemalloc

import numpy as np
import pytest

from sdla_xr.core import spill
from sdla_xr.core.spill import SpillArray, read_blocks
from tests import expect


@pytest.mark.parametrize("limit", [0, 1000, 2**24])
@pytest.mark.parametrize("dtype", ["f8", "i1", "?"])
def test_it_reads_as_the_values_that_were_appended(monkeypatch, limit, dtype):
    monkeypatch.setattr(spill, "MAX_BYTES_IN_MEMORY", limit)
    values = np.random.default_rng(0).integers(0, 2, 3000).astype(dtype)
    array = SpillArray(dtype)
    for part in np.split(values, [0, 7, 900, 900, 2500]):
        array.append(part)
        assert array[:3].tolist() == values[: min(len(array), 3)].tolist()
    for key in (5, -1, np.s_[:], np.s_[10:2000:7], np.s_[::-3], np.s_[2990:9999], np.s_[9:2]):
        np.testing.assert_array_equal(array[key], values[key], strict=True)
    np.testing.assert_array_equal(np.concatenate(list(read_blocks(array, 700))), values)
    np.testing.assert_array_equal(array.to_dask(700)[5:].compute(), values[5:], strict=True)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(array.to_dask(700))), values)


def test_a_long_array_takes_little_memory(monkeypatch):
    monkeypatch.setattr(spill, "MAX_BYTES_IN_MEMORY", 2**18)
    array, block = SpillArray("f8"), np.ones(2**14)
    tracemalloc.start()
    for _ in range(100):
        array.append(block)
    total = sum(part.sum() for part in read_blocks(array, block.size))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == 100 * block.size
    assert peak < 8 * block.nbytes


def test_a_missing_temporary_folder_is_an_error_with_a_cure(monkeypatch, tmp_path):
    monkeypatch.setattr(spill, "MAX_BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    with expect.raises("file.unwritable"):
        SpillArray("f8").append([1.0])
