"""The fast path against Python's own `float`, and damaged files against every reader."""

import itertools
import math
import random
import warnings
from decimal import Decimal, localcontext
from pathlib import Path

import numpy as np
import pytest
from scipy import special

from sdla_xr import SdlaError, SdlaWarning, read_flt, read_touchstone
from sdla_xr.io.flt import is_flt
from sdla_xr.io.touchstone import fast_numbers, is_touchstone, number_kernel, numbers, parameters
from tests.expect import raises


@pytest.fixture(params=[math.inf, 0], ids=["numpy", "compiled"])
def either_scanner(request, monkeypatch):
    monkeypatch.setattr(numbers, "BYTES_BEFORE_COMPILED", request.param)


def scan(text):
    parts, comments, _ = numbers.scan_numbers(Path("x"), text.encode(), 0, len(text), 1)
    return numbers.join_numbers(parts), comments


def fast(words):
    block = f"\n{words} ".encode()
    gap = np.frombuffer(block, np.uint8) <= 32
    values = fast_numbers.parse_decimal_block(block, gap[1:] > gap[:-1])
    return None if values is None else values.tolist()


def compiled(words):
    scanned = number_kernel.scan_block(words.encode())
    return scanned and scanned.values.tolist()


@pytest.mark.parametrize("fast", [fast, compiled])
def test_the_fast_path_takes_just_what_float_takes(fast):
    for size in range(1, 6):
        for word in map("".join, itertools.product("01+-.e", repeat=size)):
            try:
                expected = [7, float(word), 8]
            except ValueError:
                expected = None
            assert fast(f"7 {word} 8") == expected, word
    assert fast("-inf 1D2 -INF -0012.5d-1 -Inf") == [-math.inf, 100, -math.inf, -1.25, -math.inf]
    for word in ("inf", "+inf", "-in", "-inf0", "1-inf", "-.inf", "--inf", "-inff", "f", "-nan"):
        assert fast(f"7 {word} 8") is None and fast(word) is None, word
    for word in ("true", "false", "null", "[1]", "[1 2]", "{}", '"1"', "1_0", "NaN", "0x1"):
        assert fast(f"7 {word} 8") is None, word


def test_the_fast_path_rounds_ties_and_extremes_as_float_does():
    rng = np.random.default_rng(0)
    words = ["9007199254740993", "18446744073709551615", "9" * 30, "4.9e-324", "2.4e-324", "1e-400"]
    with localcontext(prec=200):
        for x in (rng.normal(size=300) * 10.0 ** rng.integers(-20, 20, 300)).tolist():
            tie = (Decimal(x) + Decimal(math.nextafter(x, math.inf))) / 2
            words += [f"{near:e}" for near in (tie, tie.next_minus(), tie.next_plus())]
    assert fast(" ".join(words)) == [float(word) for word in words]


def test_the_compiled_scanner_rounds_as_float_does_or_declines():
    rng = random.Random(0)
    words = [
        f"{rng.randrange(10 ** rng.randint(1, 40))}.{rng.randrange(1000)}e{rng.randint(-200, 200)}"
        for _ in range(10_000)
    ]
    words += [repr(rng.gauss(0, 1) * 10.0 ** rng.randint(-30, 12)) for _ in range(10_000)]
    assert sum(compiled(word) == [float(word)] for word in words) > 0.999 * len(words)
    # Ties, and their neighbours at each distance, which it can tell apart up to 27 digits.
    for _ in range(3000):
        x = rng.random() * 10.0 ** rng.randint(-240, 260)
        with localcontext(prec=1000):
            tie = (Decimal(x) + Decimal(math.nextafter(x, math.inf))) / 2
        words.append(f"{tie:.{rng.randint(15, 45)}e}")
    words += ["9007199254740993", "4.9e-324", "1e999", "1e-400", "0e999", "1e0000000001", "1e23"]
    for word in words:
        assert compiled(word) in (None, [float(word)]), word


def test_polar_pairs_are_exact_to_rounding():
    degrees = np.r_[np.random.default_rng(0).uniform(-720, 720, 20_000), -180:181:15]
    pairs = np.column_stack([np.full(degrees.size, 2.0), degrees])
    expected = 2 * (special.cosdg(degrees) + 1j * special.sindg(degrees))
    np.testing.assert_allclose(parameters.to_complex(pairs, "MA")[:, 0], expected, rtol=2e-15)


@pytest.mark.parametrize(
    "style", ["{!r}", "{:+.20E}", "{:.7g}", "{:.30f}", "{:012.3f}", "{:+040.5g}"]
)
def test_large_blocks_are_exact_and_keep_their_lines(either_scanner, style):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(6000, 5)) * 10.0 ** rng.integers(-25, 9, (6000, 5))
    lines = [" ".join(map(style.format, row)) for row in values.tolist()]
    found, comments = scan("\r\n\r\n".join(lines) + " ! last")
    assert found.values.tolist() == [float(word) for line in lines for word in line.split()]
    assert found.line_of(5 * 5000 + 4) == 10001
    assert comments == [(11999, " last")]
    lines[5000] += " 1.2.3"
    with raises("file.damaged", "line 5001", "'1.2.3'"):
        scan("\n".join(lines))


ROW = " .1 0 .2 -1e-1 .3 0 .4 90\n"
TOUCHSTONES = [
    f"! Port[1] = a\n# GHz S MA R 50\n1{ROW}2{ROW}3{ROW}1 .7 .6 69 .3\n2 .7 .6 69 .3\n",
    f"# Hz Y RI\n1{ROW}! Gamma ! 1 2 3 4\n! Port Impedance50 1\n! 52 2\n"
    f"2{ROW}! Port Impedance 5 1 6 1\n",
    f"!S-parameter uses the power definition\n# MHz DB R (9+1j)\n1{ROW}{ROW}{ROW}{ROW}",
    "[Version] 2.0\n# kHz H RI\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n"
    "[Number of Frequencies] 2\n[Number of Noise Frequencies] 1\n[Reference] 50\n25\n"
    f"[Network Data]\n1{ROW}2{ROW}[Noise Data]\n1 .7 .6 69 19\n[End]\n",
    "[Version] 2.1\n# Z\n[Number of Ports] 3\n[Matrix Format] Lower\n! a::b\n! c::d\n! e::f\n"
    "[Mixed-Mode Order] D1,2 S3 C1,2\n[Begin Information]\nx\n[End Information]\n"
    f"[Network Data]\n1 1 0\n2 0{ROW}[End]\n",
]
FILTERS = [
    "# note\n5e10; 0.25, 0.5, -2.5e-1\n2.5e10 1, 2\n",
    "# Lag of the middle tap in seconds: 1e-9\n# [DELAY] 0\n@ 0,25; 0,5; 0,25\n",
]
PIECES = [*"\n\r\t !#[],;.-+eE0159@\x00\xa0\xb2\u0663", "1e999", "-inf", "nan", "1e-320", "9" * 30]
PIECES += ["R", "1e308", " 0 ", " -1 ", "[End]", "[Noise Data]", "[Reference]", "D1,1", "1j"]


def damage(rng, samples):
    text = rng.choice(samples)
    for _ in range(rng.choice([1, 1, 2, 3, 6])):
        at, lines, words = rng.randrange(len(text) + 1), text.splitlines(True), text.split(" ")
        match rng.randrange(7):
            case 0:
                text = text[:at]
            case 1:
                text = text[:at] + text[at + rng.randrange(1, 9) :]
            case 2:
                text = text[:at] + rng.choice(PIECES) + text[at + rng.randrange(2) :]
            case 3:
                lines.insert(
                    rng.randrange(len(lines) + 1), rng.choice(rng.choice(samples).splitlines(True))
                )
                text = "".join(lines)
            case 4:
                text = "".join(line for line in lines if rng.random() > 0.15)
            case 5:
                words[rng.randrange(len(words))] = rng.choice(PIECES)
                text = " ".join(words)
            case 6:
                text = text.replace(rng.choice(PIECES), rng.choice(PIECES))
    data = bytearray(text.encode(rng.choice(["utf-8"] * 6 + ["utf-16", "latin-1"]), "replace"))
    if data and rng.random() < 0.1:
        data[rng.randrange(len(data))] = rng.randrange(256)
    return bytes(data)


def read_damaged_touchstone(rng, folder, samples=TOUCHSTONES):
    file = folder / rng.choice(["x.s1p", "x.s2p", "x.s2p", "x.s4p", "x.ts"])
    file.write_bytes(damage(rng, samples))
    options = rng.choice(
        [{}] * 5 + [{"mixed_mode": "diff_first"}, {"ports": 2}, {"repeated": "last"}]
    )
    is_touchstone(file)
    network = read_touchstone(file, **options)
    frequency = network["frequency"].values
    assert frequency[0] >= 0 and (np.diff(frequency) > 0).all()
    assert np.isfinite(network["s"].values).all() or "mode_in" in network.dims


def read_damaged_filter(rng, folder):
    file = folder / "x.flt"
    file.write_bytes(damage(rng, FILTERS))
    is_flt(file)
    filters = read_flt(file, rng.choice([None, 2e-11]))
    assert np.isfinite(filters["taps"]).all() and (np.diff(filters["lag"]) > 0).all()


def test_both_scanners_give_the_same_network_or_error(tmp_path, monkeypatch):
    def outcome(bytes_before_compiled):
        monkeypatch.setattr(numbers, "BYTES_BEFORE_COMPILED", bytes_before_compiled)
        try:
            network = read_touchstone(tmp_path / "x.s2p")
        except SdlaError as error:
            return str(error)
        return network.attrs, network["s"].values.tobytes(), network["z0"].values.tobytes()

    rng = random.Random(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SdlaWarning)
        for _ in range(500):
            (tmp_path / "x.s2p").write_bytes(data := damage(rng, TOUCHSTONES))
            assert outcome(0) == outcome(math.inf), data


@pytest.mark.parametrize("attempt", [read_damaged_touchstone, read_damaged_filter])
def test_damaged_files_give_a_result_or_an_error_that_names_them(tmp_path, attempt):
    rng, refused = random.Random(0), 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SdlaWarning)
        for _ in range(1000):
            try:
                attempt(rng, tmp_path)
            except SdlaError as error:
                assert str(tmp_path) in str(error) and error.code != "unknown"
                refused += 1
    assert 100 < refused < 950
