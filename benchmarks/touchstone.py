"""Reading Touchstone files, beside scikit-rf; and how time and memory grow with the file."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import skrf
import xarray as xr

import sdla_xr
from benchmarks.harness import Row, best_time, peak_megabytes, race

POINTS = 6400


def _write(path: Path, points: int, format: str, digits: int | None, newline: bytes) -> Path:
    shape = (points, 4, 4)
    random = np.random.default_rng(0)
    s = random.uniform(1e-3, 1, shape) * np.exp(2j * np.pi * random.random(shape))
    network = sdla_xr.make_network(1e7 + 6.25e6 * np.arange(points), s)
    network.attrs["comments"] = "\n".join(f"Correction: S{k}(Full 4 Port)" for k in range(20))
    network.sdla.to_touchstone(path, format=format, digits=digits)
    path.write_bytes(b"".join(line + newline for line in path.read_bytes().splitlines()))
    return path


def _typed(
    number: Callable[[float], str] = "{:.9e}".format,
    *,
    gap: str = " ",
    after_row: Callable[[int], str] = lambda point: "",
    head: str = "# Hz S MA R 50\n",
    tail: str = "",
    uncoupled: float | None = None,
) -> str:
    """The text of a 4-port in polar pairs, as other programs lay it out."""
    random = np.random.default_rng(0)
    pairs = random.uniform([1e-3, -180], [1, 180], (POINTS, 4, 4, 2))
    if uncoupled is not None:
        pairs[:, :2, 2:, 0] = pairs[:, 2:, :2, 0] = uncoupled
    rows = (
        f"{10_000_000 + 6_250_000 * point}"
        + "".join(f"{gap}{gap.join(map(number, row))}\n" for row in matrix)
        + after_row(point)
        for point, matrix in enumerate(pairs.reshape(POINTS, 4, 8).tolist())
    )
    return head + "".join(rows) + tail


def _fortran(value: float) -> str:
    digits, exponent = f"{abs(value):.8e}".split("e")
    return f"{'-' * (value < 0)}.{digits.replace('.', '')}D{int(exponent) + 1:+03}"


def _port_comments(point: int) -> str:
    gamma = " ".join(f"{(point + k) * 1.1e-3:.9e}" for k in range(8))
    ohms = " ".join(f"{50 + port + point * 1.3e-4:.9e} 0" for port in range(4))
    return f"! Gamma ! {gamma}\n! Port Impedance {ohms}\n"


def _other_kinds() -> Iterator[tuple[str, str]]:
    yield "with tabs and plus signs", _typed("{:+.9E}".format, gap="\t")
    yield "with zero-padded numbers", _typed("{:016.9f}".format)
    yield "with Fortran's numbers, as -.123D+02", _typed(_fortran)
    yield "with -inf dB", _typed(head="# Hz S DB R 50\n", uncoupled=-np.inf)
    yield "with a comment at each frequency", _typed(after_row="! point {} of the sweep\n".format)
    yield "with port impedances at each frequency", _typed(after_row=_port_comments)
    head = (
        "[Version] 2.0\n# Hz S MA R 50\n[Number of Ports] 4\n"
        f"[Number of Frequencies] {POINTS}\n[Reference] 50 50 45 45\n[Network Data]\n"
    )
    yield "in version 2", _typed(head=head, tail="[End]\n")


def _agree(ours: xr.Dataset, peer: skrf.Network) -> None:
    np.testing.assert_array_equal(ours["frequency"], peer.f)
    np.testing.assert_allclose(ours["s"], peer.s, rtol=1e-13)
    np.testing.assert_array_equal(np.broadcast_to(ours["z0"], peer.z0.shape), peer.z0)


def write_files(folder: Path) -> dict[str, tuple[Path, Path]]:
    """Each kind's file, and the one for scikit-rf, which cannot read an exponent with D."""
    own = {
        "as analysers save it, with CRLF": _write(folder / "vna.s4p", POINTS, "DB", 8, b"\r\n"),
        "in magnitude and angle": _write(folder / "polar.s4p", POINTS, "MA", 9, b"\r\n"),
        "at full precision": _write(folder / "full.s4p", POINTS, "RI", None, b"\n"),
    }
    files = {style: (file, file) for style, file in own.items()}
    for k, (style, text) in enumerate(_other_kinds()):
        files[style] = folder / f"ours{k}.s4p", folder / f"peer{k}.s4p"
        files[style][0].write_text(text, newline="")
        files[style][1].write_text(text.replace("D+", "E+").replace("D-", "E-"), newline="")
    return files


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = [
            race(
                f"read a 4-port, {POINTS:,}-point file {style}",
                "scikit-rf",
                partial(sdla_xr.read_touchstone, file),
                partial(skrf.Network, str(peers_file)),
                _agree,
                target=3,
            )
            for style, (file, peers_file) in write_files(folder).items()
        ]
        usual = partial(sdla_xr.read_touchstone, folder / "vna.s4p")
        long = partial(
            sdla_xr.read_touchstone, _write(folder / "long.s4p", 10 * POINTS, "DB", 8, b"\r\n")
        )
        growth = {
            "x the time": best_time(long)[0] / best_time(usual)[0],
            "x the memory": peak_megabytes(long) / peak_megabytes(usual),
        }
    work = "read a file of 10 times the points"
    return rows + [Row(work, "itself", v, 13, unit, at_most=True) for unit, v in growth.items()]
