"""COM as it is used: parameters, forms of data, sweeps, folders, the command, links and plots."""

import hashlib
import json
from pathlib import Path

import holoviews as hv
import numpy as np
import pytest
import tomli_w
import xarray as xr

import sdla_xr as sx
from tests.expect import diagnostic, raises, warns
from tests.standards.channels import SMALL, aggressor, lossy_pair, two_port


@pytest.fixture(scope="module")
def result():
    return lossy_pair().sdla.com(SMALL, fext=[aggressor()])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("channels")
    (folder / "set").mkdir()
    networks = {"a_THRU": lossy_pair(), "a_FEXT1": aggressor(), "b_THRU": lossy_pair(14, 25)}
    for name, network in networks.items():
        network.sdla.to_touchstone(folder / "set" / f"{name}.s4p")
    files = {"thru": "set/a_THRU.s4p", "fext": ["set/a_FEXT1.s4p"], "port_order": [1, 3, 2, 4]}
    (folder / "p.toml").write_text(tomli_w.dumps(sx.com_parameters(SMALL) | {"channel": files}))
    return folder


def same(a, b, tolerance=1e-6):
    np.testing.assert_allclose(a["fom"], b["fom"], atol=tolerance)


def test_the_result_is_labelled_and_can_be_archived(result, tmp_path):
    assert result["com"].dims == ("package",) and result["package"].values.tolist() == [1, 2]
    assert result["worst_com"] == result["com"].min() and result["passed"]
    assert diagnostic(result, "com.search").values["tx_settings"] == 12
    assert json.loads(result.attrs["parameters"])["f_b_GBd"] == 10
    sx.write_archive(result, tmp_path / "com.nc")
    xr.testing.assert_identical(sx.read_archive(tmp_path / "com.nc").to_dataset(), result)


def reordered(network):
    order = [1, 3, 2, 4]
    return sx.make_network(network["frequency"], network["s"].sel(port_out=order, port_in=order))


FORMS = {
    "mixed": lambda n: n.sdla.mixed_mode([(1, 3), (2, 4)]),
    "diff": lambda n: FORMS["mixed"](n).sel(mode_in="diff", mode_out="diff"),
    "plain": lambda n: sx.make_network(n["frequency"], FORMS["diff"](n)["s"], 100),
    "line": lambda n: sx.make_network(n["frequency"], FORMS["diff"](n)["s"], 50),
    "other order": reordered,
    "other reference": lambda n: n.sdla.renormalize(42.5),
    "array": lambda n: n["s"].transpose("port_in", ...),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_data_gives_the_same(result, form):
    same(sx.com(FORMS[form](lossy_pair()), SMALL, fext=FORMS[form](aggressor())), result)


def test_the_reference_resistance_changes_nothing(result):
    same(lossy_pair().sdla.com(SMALL, fext=aggressor(), R_0=45), result, 1e-3)


def test_a_file_and_text_with_units_give_the_same(result, folder):
    changes = {"f_b_GBd": "10 GBd", "T_r_ns": "30 ps", "C_p_nF": "87 fF", "A_v": "413 mV"}
    files = folder / "set"
    same(
        sx.com(files / "a_THRU.s4p", folder / "p.toml", fext=files / "*FEXT*", **changes),
        result,
        1e-4,
    )


def test_sweeps_of_parameters(result):
    lengths = xr.DataArray([0.012, 0.05], dims="length", attrs={"units": "m"})
    swept = lossy_pair().sdla.com(
        SMALL, fext=aggressor(), SNR_TX_dB=[27, 33], z_p_tx_mm=[lengths, 1.8]
    )
    assert swept["com"].dims == ("SNR_TX_dB", "length", "package")
    same(swept.sel(SNR_TX_dB=33, length=0, package=1), result.sel(package=1))
    assert (swept["com"].diff("SNR_TX_dB") > 0).all()


def test_the_equalizer_of_a_result_can_be_fixed(result):
    taps = {f"c({i})": result["tx_taps"].sel(tx_tap=i, drop=True) for i in (-2, -1, 1)}
    gains = {"g_DC_dB": result["g_dc"], "g_DC2_dB": result["g_dc2"]}
    fixed = lossy_pair().sdla.com(SMALL, fext=aggressor(), tx_ffe=taps, **gains)
    xr.testing.assert_allclose(fixed["com"], result["com"])
    assert diagnostic(fixed, "com.search").values["ctle_settings"] == 1


def test_a_lazy_sweep_stays_lazy_and_runs_on_a_cluster(result, folder):
    distributed = pytest.importorskip("distributed")
    pairs = lossy_pair([14, 18]).chunk(loss=1)
    lazy = pairs.sdla.com(SMALL, fext=aggressor())
    assert lazy["com"].chunks and lazy["passed"].chunks and pairs.sdla.erl(SMALL)["erl"].chunks
    options = {"processes": False, "n_workers": 1, "dashboard_address": None}
    cluster = distributed.LocalCluster(**options, protocol="tcp", host="127.0.0.1")
    with cluster, distributed.Client(cluster):
        files = sx.com(folder / "set/a*THRU.s4p", SMALL, fext=folder / "set/a_FEXT1.s4p")
        same(files.isel(channel=0), result, 1e-4)
        same(lazy.compute().sel(loss=14), result)


def test_a_set_of_files_with_their_own_aggressors(result, folder):
    with warns("com.crosstalk_files", "b_FEXT"):
        found = sx.com(folder / "set/*_THRU.s4p", SMALL, fext=folder / "set/{}_FEXT*.s4p")
    assert found["passed"].to_series().to_dict() == {"a": True, "b": False}
    same(found.sel(channel="a"), result, 1e-4)
    assert found["sigma_xt"].sel(channel="b").max() == 0
    with warns("com.crosstalk_files", "1 files"):
        assert sx.com(folder / "set", SMALL)["channel"].values.tolist() == ["a_THRU", "b_THRU"]
    assert sx.ild(folder / "set", SMALL)["fom_ild"].dims == ("channel",)


@pytest.mark.parametrize(
    ("changes", "facts"),
    [
        ({"SNR_TX": 30}, ["SNR_TX", "SNR_TX_dB"]),
        ({"ctle": {"g_dc": 0}}, ["ctle", "g_dc"]),
        ({"A_v": None}, ["A_v", "missing"]),
        ({"f_b_GBd": 10e9}, ["f_b_GBd"]),
        ({"C_p_nF": 87}, ["C_p_nF"]),
        ({"tx_ffe": {"c(0)": 0.8}}, ["c(0)"]),
        ({"tx_ffe": {"c-1": 0}}, ["c-1"]),
        ({"c(1)": -0.6}, ["c0_min"]),
        ({"g_DC_dB": "0:1"}, ["g_DC_dB", "min:step:max"]),
        ({"b_max": [0.5]}, ["b_min"]),
        ({"z_p_tx_mm": 12}, ["z_p_tx_mm", "Z_c"]),
        ({"floating_taps": [5]}, ["floating_taps", 13]),
        ({"rx_ffe": {"pre": 1, "post": 1}}, ["floating"]),
        ({"host_board": "CR4", "Z_c": 90}, ["device", "host_board"]),
    ],
)
def test_wrong_parameters(changes, facts):
    with raises("settings.invalid", *facts):
        lossy_pair().sdla.com(SMALL, **changes)


def test_wrong_sources_of_parameters(tmp_path):
    with raises("com.unknown_preset", "100GBASE-KR1"):
        lossy_pair().sdla.com("400GBASE-KR8")
    with raises("file.not_found", "none.toml"):
        lossy_pair().sdla.com(tmp_path / "none.toml")
    with raises("settings.invalid", "erl", "missing"):
        lossy_pair().sdla.erl("100GBASE-KR4")
    (tmp_path / "p.toml").write_text('preset = "KR4"\n[dfe]\nbmax = [1]')
    with raises("settings.invalid", "p.toml", "bmax", "b_max"):
        lossy_pair().sdla.com(tmp_path / "p.toml")


def test_data_that_stops_short(result):
    with warns("com.band", "thru", "8 GHz", "10 GHz"):
        short = lossy_pair().sel(frequency=slice(8e9)).sdla.com(SMALL, fext=aggressor())
    same(short, result, 0.1)
    with raises("com.band_too_short", "next1", "4 GHz"):
        lossy_pair().sdla.com(SMALL, next=aggressor().sel(frequency=slice(4e9)))
    with warns("com.band", "ICN"):
        lossy_pair().sdla.icn(SMALL, next=aggressor().sel(frequency=slice(8e9)))


def test_paths_that_are_not_what_they_are_given_as(result):
    with warns("com.wrong_path", "fext1"):
        assert not lossy_pair().sdla.com(SMALL, fext=lossy_pair())["passed"]
    with warns("com.inverted", also=["network.ports_contradict_data"]):
        same(lossy_pair().sdla.com(SMALL, fext=aggressor(), ports=[3, 1, 2, 4]), result)
    with warns("com.no_signal", also=["com.wrong_path"]):
        nothing = two_port(0).sdla.com(SMALL)
    assert nothing["com"].isnull().all() and not nothing["passed"]
    with raises("network.port_order_unknown", "fext1"):
        FORMS["plain"](lossy_pair()).sdla.com(SMALL, fext=aggressor())


def test_erl_of_one_pair():
    whole = lossy_pair().sdla.mixed_mode()
    one = whole.sel(port_in=[1], port_out=[1]).sdla.erl(SMALL)
    assert one["erl"] == whole.sdla.erl(SMALL)["port_erl"].sel(port=1)


def test_the_command(result, folder, cli, tmp_path):
    outputs = ["-o", tmp_path / "r.nc", "--csv", tmp_path / "r.csv"]
    status, printed = cli("com", folder / "p.toml", *outputs)
    assert status == 0 and f"{result['worst_com']:.2f} dB" in printed and "ERL" in printed
    same(sx.read_archive(tmp_path / "r.nc")["com"], result, 1e-4)
    assert "fom_ild" in (tmp_path / "r.csv").read_text()
    assert cli("com", folder / "p.toml", "--set", "COM_min_dB=20 dB")[0] == 1
    assert cli("com", folder / "p.toml", folder / "set/*_THRU.s4p")[0] == 1
    own = folder / "set/a_*RU.s4p", "--fext", folder / "set/a_FEXT*"
    assert cli("com", folder / "p.toml", *own, *outputs)[0] == 0
    lines = sx.read_archive(tmp_path / "r.nc").attrs["inputs"].splitlines()
    digests = {Path(name): digest for digest, _, name in (line.partition("  ") for line in lines)}
    assert digests.keys() == {folder / "p.toml", *folder.glob("set/a_*")}
    assert all(hashlib.sha256(f.read_bytes()).hexdigest() == own for f, own in digests.items())
    assert cli("com", "KR1")[0] == cli("com", folder / "p.toml", "--set", "SNR=3")[0] == 2


def test_the_three_plots(result):
    plots = result.sdla.plot()
    assert len(plots) == 3
    budget = result.sel(package=1).sdla.plot.com("budget")
    np.testing.assert_allclose(budget.Scatter.I["budget"], result["budget"].sel(package=1))
    assert len(result.sdla.plot.pulse()) == 2  # a frame for each package case
    hv.render(plots, backend="bokeh")
    with raises("plot.wrong_data", "com"):
        lossy_pair().sdla.plot.com()


def test_an_aggressor_in_another_port_order_than_the_thru():
    thru = lossy_pair(14, 80)
    s = thru["s"].values.copy()
    s[:, ::2, 1::2] *= 0.01
    s[:, 1::2, ::2] *= 0.01
    f, other = thru["frequency"].values, [0, 2, 1, 3]
    assert sx.icn(thru, SMALL, fext=sx.make_network(f, s))["icn"] > 0
    with warns("com.aggressor_ports", "fext1", also=["network.ports_contradict_data"]):
        sx.icn(thru, SMALL, fext=sx.make_network(f, s[:, other][..., other]))


def test_icn_and_ild_notice_exchanged_files():
    with warns("com.wrong_path", "next1"):
        sx.icn(lossy_pair(), SMALL, next=lossy_pair())
    with warns("com.wrong_path", "thru"):
        sx.ild(aggressor(), SMALL, ports=[1, 3, 2, 4])


@pytest.mark.parametrize(
    ("key", "value"),
    [("T_r_ns", 7.5e-12), ("C_d_nF", 120e-15), ("L_s_nH", 120e-12), ("eta_0_V2_per_GHz", 8.2e-18)],
)
def test_a_number_in_si_units_is_refused(key, value):
    with raises("settings.invalid", key, "SI"):
        sx.com_parameters("KR1", **{key: value})


def test_the_command_sets_the_rise_time_of_com_and_not_that_of_erl(tmp_path, cli):
    lossy_pair().sdla.to_touchstone(tmp_path / "thru.s4p")
    (tmp_path / "p.toml").write_text(tomli_w.dumps(sx.com_parameters(SMALL)))
    changes = ["--set", "T_r_ns=8 ps", "--set", "ERL_min_dB=60", "-o", tmp_path / "r.nc"]
    status, printed = cli("com", tmp_path / "p.toml", tmp_path / "thru.s4p", *changes)
    assert status == 1 and "with no crosstalk; ERL is below its limit" in printed
    tree = sx.read_archive(tmp_path / "r.nc")
    assert json.loads(tree["com"].attrs["parameters"])["T_r_ns"] == 0.008
    assert tree["erl"]["erl"] == pytest.approx(sx.erl(lossy_pair(), SMALL)["erl"].item(), abs=0.01)
    assert sx.ild(lossy_pair(), SMALL, T_r_ns=0.008)["fom_ild"] > 0
