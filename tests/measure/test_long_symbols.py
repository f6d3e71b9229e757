"""Bit errors and line codes, counted block by block."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

from sdla_xr import bit_errors, decode
from sdla_xr.dsp.prbs import pattern_symbols
from sdla_xr.measure import pattern_match
from sdla_xr.measure.jitter import tie_store
from sdla_xr.measure.line_codes import figures
from tests.measure.test_line_codes import LENGTHS, traffic

pytestmark = pytest.mark.filterwarnings("ignore::sdla_xr.SdlaWarning")

BLOCK = 3000
# A pattern that repeats long parts of itself.
GIVEN = np.random.default_rng(0).integers(2, size=(3, 700))[[0, 1, 1, 1, 1, 1, 1, 2]].ravel()
PATTERNS = [("prbs31", 2), ("prbs13q", 4), ("prbs15", 3), ("prbs11_mlt3", 3), (GIVEN.tolist(), 2)]


def use_small_blocks(monkeypatch):
    monkeypatch.setattr(pattern_match, "BLOCK_SYMBOLS", BLOCK)
    monkeypatch.setattr(pattern_match, "SEAM_SYMBOLS", 1024)
    monkeypatch.setattr(figures, "BLOCK_BITS", 2500)
    monkeypatch.setattr(figures, "OVERLAP_BITS", 8000)
    monkeypatch.setattr(tie_store, "MAX_SYMBOLS_IN_MEMORY", 1000)


def lazy(symbols, chunks=1777):
    return xr.DataArray(da.from_array(symbols, chunks), dims="symbol")


@pytest.mark.parametrize(("pattern", "levels"), PATTERNS, ids=[*"abcde"])
def test_one_wrong_symbol_or_slip_counts_once_wherever_a_block_ends(pattern, levels, monkeypatch):
    sent, cases = pattern_symbols(pattern, 20_000, levels=levels), []
    seam = BLOCK if isinstance(pattern, str) else GIVEN.size + 1024
    for place in [*range(seam - 3, seam + 3), seam - 40, 2 * seam]:
        wrong = sent.copy()
        wrong[place] = (wrong[place] + 1) % levels
        cases += [(wrong, place), (np.delete(sent, place), None)]
    whole = [bit_errors(symbols, pattern, levels=levels) for symbols, _ in cases]
    use_small_blocks(monkeypatch)
    for (symbols, place), expected in zip(cases, whole, strict=True):
        found = bit_errors(symbols, pattern, levels=levels)
        xr.testing.assert_equal(found, expected)
        if place:
            assert (found["symbol_errors"], found["first_error"], found["slips"]) == (1, place, 0)
        elif isinstance(pattern, str):
            assert found["slips"] == 1


def test_lazy_decisions_are_counted_through_a_dead_block(monkeypatch):
    use_small_blocks(monkeypatch)
    sent = pattern_symbols("prbs23", 30_000)
    read, undecided = sent.copy(), np.zeros(sent.size, bool)
    read[8000:16_000], undecided[[5, 29_000]] = 0, True
    data = xr.Dataset({"symbols": lazy(read), "undecided": lazy(undecided), "settled": 100})
    found = bit_errors(data)
    assert found["bit_errors"] == sent[8000:16_000].sum() + 1
    assert (found["bits"], found["slips"], found["pattern"]) == (29_900, 0, "prbs23")


def test_the_pattern_may_begin_after_several_blocks(monkeypatch):
    use_small_blocks(monkeypatch)
    sent = pattern_symbols("prbs15", 40_000)
    assert bit_errors(np.r_[[0] * 13_000, sent[13_000:]])["bit_errors"] == sent[:13_000].sum()


def test_many_errors_imitate_no_slip():
    sent = pattern_symbols("prbs7", 300_000)
    wrong = np.random.default_rng(0).random(sent.size) < 0.14
    found = bit_errors(sent ^ wrong)
    assert (found["bit_errors"], found["slips"]) == (wrong.sum(), 0)


@pytest.mark.parametrize("code", LENGTHS)
def test_a_line_code_in_blocks_equals_the_whole(code, monkeypatch):
    stream = traffic(code)[0] ^ 1
    stream[[2501, 4444]] ^= 1
    streams = [stream, *(np.delete(stream, place) for place in (2490, 2560, 2700))]
    whole = [decode(each, code) for each in streams]
    assert [int(each["slips"]) for each in whole] == [0, 1, 1, 1]
    use_small_blocks(monkeypatch)
    for each, expected in zip(streams, whole, strict=True):
        found = decode(lazy(each), code)
        assert found["data"].chunks
        xr.testing.assert_equal(found, expected)


def test_a_sweep_of_long_rows_is_padded_lazily(monkeypatch):
    stream = traffic("64b66b")[0]
    rows = xr.DataArray(
        [stream, np.r_[stream[:-700], [-1] * 700], 0 * stream], dims=("x", "symbol")
    )
    whole = decode(rows, "64b66b")
    use_small_blocks(monkeypatch)
    xr.testing.assert_equal(decode(rows.chunk(symbol=999), "64b66b"), whole)
