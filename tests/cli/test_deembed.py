"""`sdla-xr deembed` against known waveforms, and against the link file that it implies."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sdla_xr
from sdla_xr.core.diagnostics import read_choices
from tests.cli.commands import invoke
from tests.expect import raises, warns

DATASETS = Path(__file__).parents[2] / "datasets"
PAM4 = ("ch1.wfm", "ch2.wfm", "--remove", "fixture.s4p", "--bandwidth", "38 GHz")
STEP = 25e-12
F = 50e6 * np.arange(401)


@pytest.fixture
def pam4(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATASETS / "pam4", tmp_path / "pam4"))


@pytest.fixture
def pads(tmp_path, monkeypatch):
    """A capture of two legs, attenuators of 6 and 12 dB, and a one-way gain of 2."""
    monkeypatch.chdir(tmp_path)
    v = sdla_xr.synthesize(2e9, STEP, symbols=300, rise_time=150e-12)["v"].values[0]
    both = sdla_xr.make_waveform(np.stack([v / 2, -v / 2]), STEP)
    both.sdla.to_waveform_file("both.csv")
    v.astype("<f4").tofile("one.f32")
    for name, ratio in (("half", 2), ("quarter", 4)):
        sdla_xr.models.attenuator(F, loss=20 * np.log10(ratio)).sdla.to_touchstone(f"{name}.s2p")
    return xr.DataArray(v, {"time": STEP * np.arange(v.size)})


def worst_error(file, time, wanted):
    v = sdla_xr.read_waveform(file)["v"].squeeze()
    found = np.interp(time, v["time"], v, left=np.nan, right=np.nan)
    return np.abs(found - wanted).max() / np.ptp(wanted)


def gain(file, sent):
    middle = sent.sel(time=slice(40e-9, 110e-9))
    v = sdla_xr.read_waveform(file)["v"].squeeze().interp(time=middle["time"])
    return float((v * middle).sum() / (middle**2).sum())


def saved(name="link.toml"):
    return tomllib.loads(Path(name).read_text("utf-8"))


def test_the_saved_link_gives_the_same_archive_from_another_folder(pam4, cli):
    Path("links").mkdir()
    options = "--symbol-rate", "26.5625GBd", "--levels", 4, "--save-link", "links/link.toml"
    status, printed = cli("deembed", *PAM4, *options)
    assert status == 0
    assert all(
        fact in printed for fact in ("[1, 3, 2, 4]", "leg B is ch2.wfm", "38 GHz", "26.5625 GBd")
    )
    assert cli("run", "links/link.toml", "-o", "again.nc")[0] == 0
    first, again = map(sdla_xr.read_archive, ("result.nc", "again.nc"))
    for group in ("waveforms", "filters", "eye", "measurements"):
        xr.testing.assert_equal(first[group].to_dataset(), again[group].to_dataset())
    captured, answer = first["measurements"]["eye_height"].values.ravel()
    assert answer > 0.12 and captured < 0.05


def test_a_waveform_file_holds_the_transmitter(pam4, cli):
    status, printed = cli("deembed", *PAM4, "-o", "tx.wfm")
    assert status == 0 and "rx.in in the mode diff" in printed
    truth = sdla_xr.read_waveform("truth.csv")["v"].squeeze()
    assert worst_error("tx.wfm", truth["time"], truth.values) < 6e-3  # the scope's noise
    invoke("deembed", *PAM4, "-o", "leg.csv", "--test-point", "fixture.out", "--mode", "b")
    leg = sdla_xr.read_waveform("ch2.wfm")["v"].squeeze()[5000:6000]
    assert worst_error("leg.csv", leg["time"], leg.values) < 5e-3


def test_blocks_keep_their_order_and_get_names_of_their_own(pads, cli):
    shutil.copy("half.s2p", "scope.s2p")
    blocks = "--remove", "half.s2p", "--remove", "scope.s2p", "--add", "half.s2p"
    printed = cli("deembed", "both.csv", *blocks, "-o", "v.csv", "--save-link", "link.toml")[1]
    assert "Tx -> half -> scope_2 -> scope" in printed and "Tx -> half_2 -> Rx" in printed
    assert gain("v.csv", pads) == pytest.approx(2, rel=1e-3)
    assert [saved()["acquisition"][leg]["file"] for leg in "ab"] == ["both.csv"] * 2


def test_channels_can_be_chosen_and_each_leg_can_have_its_own_file(pads):
    legs = "--channel", "2", "--channel", "1"
    invoke("deembed", "both.csv", *legs, "--remove", "half.s2p,quarter.s2p", "-o", "v.csv")
    assert gain("v.csv", pads) == pytest.approx(-(2 + 4) / 2, rel=1e-3)


def test_one_raw_signal_is_a_line_or_a_pair_as_its_files_are(pads, cli):
    raw = "one.f32", "--sample-interval", "25 ps", "--save-link", "link.toml", "-o", "v.npy"
    assert "one line" in cli("deembed", *raw, "--add", "quarter.s2p")[1]
    assert "a" in saved()["acquisition"] and gain("v.npy", pads) == pytest.approx(0.25, rel=1e-3)
    invoke("deembed", *raw, "--add", "quarter.s2p", "--signal", "diff")
    assert "diff" in saved()["acquisition"]
    sdla_xr.models.coupled_pair(F, delay=0).sdla.to_touchstone("pair.ts", version="2")
    assert "A - B" in cli("deembed", *raw, "--remove", "pair.ts")[1]
    assert gain("v.npy", pads) == pytest.approx(1, rel=1e-3)


def test_ports_and_flip_override_what_is_found(pads):
    sdla_xr.models.coupled_pair(F, delay=0).sdla.to_touchstone("pair.s4p")
    blocks = "--remove", "pair.s4p", "--add", "pair.s4p", "--add", "half.s2p"
    options = "--ports", "pair_2=1,3,4,2", "--ports", "1,3,2,4", "--flip", "half.s2p"
    with warns("network.ports_contradict_data"):
        invoke("deembed", "both.csv", *blocks, *options, "-o", "v.csv", "--save-link", "link.toml")
    assert gain("v.csv", pads) == pytest.approx(-0.5, rel=1e-3)  # the added pair is crossed
    assert saved()["deembed"][0]["ports"] == [1, 3, 2, 4]
    assert saved()["embed"][1] == {"name": "half", "file": "half.s2p", "flip": True}


@pytest.mark.parametrize(
    ("arguments", "code", "fact"),
    [
        ("both.csv", "argument.missing", "--remove"),
        ("both.csv --add half.s2p -o both.csv", "cli.overwrites_input", "both.csv"),
        ("both.csv --add half.s2p --csv half.s2p", "cli.overwrites_input", "half.s2p"),
        ("both.csv --add half.s2p -o v.csv --csv v.csv", "argument.conflict", "same name"),
        ("both.csv --add half.s2p -o v.pdf", "cli.output_format", "sdla-xr report"),
        ("both.csv --add half.s2p --save-link half.s2p", "cli.output_format", "link.toml"),
        ("both.csv --add half.s2p -o v.csv --test-point half", "argument.option", "half.in"),
        ("both.csv --add half.s2p --test-point rx.in", "argument.conflict", "--test-point"),
        ("both.csv --add half.s2p --mode a", "argument.conflict", "--mode"),
        ("both.csv --add half.s2p --ports 1,3,2,4", "argument.conflict", "4 ports"),
        ("both.csv --add half.s2p --ports 1-2", "argument.type", "1,3,2,4"),
        ("both.csv --add half.s2p --flip halv.s2p", "argument.option", "half.s2p"),
        ("both.csv --add half.s2p --signal diff", "argument.conflict", "two legs"),
        ("both.csv --add half.s2p --bandwidth 5ps", "units.wrong_kind", "--bandwidth"),
        ("both.csv --add half.s2p --symbol-rate 2Gbps", "units.wrong_kind", "bit rate"),
        ("both.csv both.csv --add half.s2p quarter.s2p", "argument.conflict", "its own --remove"),
        ("both.csv one.f32 --add half.s2p", "link.channels", "--channel"),
        ("both.csv --add halv.s2p", "file.not_found", "half.s2p"),
        ("one.f32 --add half.s2p", "waveform_file.no_time_axis", "--sample-interval"),
    ],
)
def test_a_mistake_is_named_and_changes_no_file(pads, arguments, code, fact):
    before = {file: file.read_bytes() for file in Path().iterdir()}
    with raises(code, fact):
        invoke("deembed", *arguments.split())
    assert {file: file.read_bytes() for file in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("case", "arguments", "planes"),
    [
        (
            "open_stub",
            "ch1.csv ch2.csv --remove cable_a.s2p,cable_b.s2p --remove tee_a.s2p,tee_b.s2p",
            {"tp1": "cable_a.in", "tp2": "rx.in"},
        ),
        (
            "three_cables",
            "ch1.csv --add cable.s2p --add cable.s2p --add cable.s2p",
            {"second": "cable_2.out", "third": "rx.in"},
        ),
    ],
)
def test_the_reference_links_come_out_as_ngspice_has_them(
    shared, tmp_path, monkeypatch, case, arguments, planes
):
    monkeypatch.chdir(shared / "reference" / case)
    band = "--bandwidth", "15GHz", "--stopband", "19GHz"
    invoke("deembed", *arguments.split(), *band, "-o", tmp_path / "result.nc")
    v = sdla_xr.read_archive(tmp_path / "result.nc")["waveforms"]["v"]
    header = Path("expected.csv").read_text().partition("\n")[0].split(",")
    time, *columns = np.loadtxt("expected.csv", delimiter=",", skiprows=1).T
    for name, wanted in zip(header[1:], columns, strict=True):
        point, mode = name.split(":")
        found = np.interp(time, v["time"], v.sel(test_point=planes[point], mode=mode))
        assert np.abs(found - wanted).max() < 2e-4 * max(map(np.ptp, columns))


def test_the_archive_holds_how_the_arguments_were_read(pads, cli):
    blocks = "--remove", "half.s2p", "--remove", "quarter.s2p", "--add", "half.s2p"
    printed = cli("deembed", "both.csv", *blocks, "--save-link", "link.toml")[1]
    assert printed.count("Tx -> half -> quarter -> scope") == 1
    capture, removed, added, *others = read_choices(sdla_xr.read_archive("result.nc"))
    assert (capture.code, capture.values) == ("cli.capture", {"inputs": ["a", "b"]})
    assert (removed.values["blocks"], added.values["blocks"]) == (["half", "quarter"], ["half_2"])
    assert "link.bandwidth" in {choice.code for choice in others}
    # The guides add a block in this way.
    more = Path("link.toml").read_text("utf-8") + '\n[[embed]]\nfile = "quarter.s2p"\n'
    assert len(tomllib.loads(more)["embed"]) == 2
