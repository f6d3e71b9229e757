"""AMI_Resolve, Dependency tables, and which parameters are reserved."""

import numpy as np
import pytest
import xarray as xr

import sdla_xr
from tests.ami.links import DT, RATE, UI, output, run_alone
from tests.expect import codes, diagnostic, raises, warns

NRZ = sdla_xr.synthesize(RATE, DT, symbols=600)
PAM4 = sdla_xr.synthesize(RATE, DT, symbols=1500, pattern="prbs13q", rise_time=40e-12)
RESOLVES = {"Resolve_Exists": True}
DEPENDENT = "(Usage Dep) (Type Float) (Value 9)"


def test_ami_resolve_comes_before_init_at_each_sweep_point(flexible):
    declared = RESOLVES | {"PAM4_UpperThreshold": DEPENDENT, "PAM4_LowerThreshold": -0.3}
    result = run_alone(PAM4, flexible("dual", declared, setting=[3, 4])).squeeze()
    np.testing.assert_allclose(result["thresholds"], [[-0.3, 0, 0.3], [-0.3, 0, 0.4]])
    assert (output(result, "resolved") == 1).all() and "PAM4" not in result["parameters_in"].item(0)
    np.testing.assert_allclose(result.sdla.eye()["thresholds"], result["thresholds"])


def test_a_failure_of_ami_resolve(flexible, variant):
    with raises("ami.call_failed", "AMI_Resolve", "(setting 0)"):
        run_alone(NRZ, flexible("dual", RESOLVES, setting=0))
    with raises("ami.function_missing", "AMI_Resolve"):
        sdla_xr.run_ami(NRZ, variant("tx_ffe", "(Resolve_Exists True)"), RATE)
    assert output(run_alone(NRZ, flexible(setting=0)), "resolved") == 0


def table(header, *rows, default=None):
    def entry(name, words):
        return f"({name} (Usage Info) (Type String) (List {words}))"

    entries = [entry("Parameter", header), *(entry(f"Row{k}", row) for k, row in enumerate(rows))]
    return f"(Dependency {' '.join(entries)} {entry('Default_Row', default) if default else ''})"


@pytest.mark.parametrize(
    ("rule", "gains"),
    [
        ("Out_Match", [1, 7, 7, 7]),
        ("Out_Closest", [1, 1, 3, 3]),
        ("Out_Range", [1, 1, 1, 3]),
        ("Out_PWL", [1, 1.5, 2.5, 4]),
    ],
)
def test_the_rules_of_a_dependency_table(flexible, rule, gains):
    rows = table(
        f'"[Corner] In" "setting In" "gain {rule}"',
        "Typ 2 9",
        "Slow 2 1",
        "Slow 6 3",
        default="x 0 7",
    )
    model = flexible(specific=f"(t {rows})", setting=[2, 3, 5, 8]) | {"corner": "slow"}
    result = run_alone(NRZ, model, clock=False)
    np.testing.assert_allclose(result["v"].max("time").squeeze(), np.array(gains) / 2, rtol=1e-6)


def test_tables_follow_each_other_and_the_user_comes_first(flexible):
    by_rate = table('"[GBAUD] In" "setting Out_Closest"', "5 1", "11 2")
    by_setting = table('"setting In" "gain Out_Match" "Rx_Noise Out_Match"', "1 2 0", "2 3 0.01")
    model = flexible("dual", {"Rx_Noise": 0.0}, f"(a {by_rate}) (b {by_setting})")
    result = run_alone(NRZ, model)
    assert "(gain 3.0)" in result["parameters_in"].item()
    assert (result["v"] - 3 * NRZ["v"]).std() == pytest.approx(0.01, rel=0.1)
    assert sdla_xr.read_ami(model["file"]).resolve({"setting": 2, "gain": 5})["gain"] == 5
    with warns("ami.dependency_not_applied", "gain"):
        run_alone(NRZ, model | {"parameters": {"setting": 4}})


def test_a_models_own_parameters_are_never_reserved(flexible):
    values = {"DC_Offset": 0.2, "Ignore_Bits": 9999, "Modulation": '"PAM8"', "Rx_Noise": 1}
    own = " ".join(f"({name} (Usage In) (Value {value}))" for name, value in values.items())
    model = flexible(specific=own)
    for version in ("7.0", "5.0"):
        model["file"].write_text(model["file"].read_text().replace("7.0", version))
        result = run_alone(NRZ, model, flow="getwave")
        np.testing.assert_array_equal(result["v"], NRZ["v"])
        assert "(DC_Offset 0.2)" in result["parameters_in"].item()
        assert diagnostic(result, "ami.not_reserved").values == {"parameters": ["Rx_Noise"]}


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("ignore_bits", 100),
        ("Rx_Use_Clock_Input", '"Times"'),
        ("Rx_Decision_Time", 0),
        ("Repeater_Type", '"Retimer"'),
        ("Ts4file", '"x.s4p"'),
        ("Rx_R", 50),
        ("PAM4_Mapping", '"0123"'),
        ("Rx_From_The_Future", 1),
    ],
)
def test_a_reserved_parameter_that_is_not_applied_is_a_warning(flexible, name, value):
    with warns("ami.reserved_not_applied", name):
        result = run_alone(PAM4, flexible("dual", {name: value}), clock=False)
    assert result.sizes["time"] == PAM4.sizes["time"]


def test_one_that_changes_nothing_is_none(flexible):
    neutral = {"Rx_Use_Clock_Input": '"None"', "PAM4_Mapping": '"0132"', "BCI_Protocol": '"x"'}
    assert run_alone(PAM4, flexible("dual", neutral))["locked"]


@pytest.mark.parametrize(("declared", "gain"), [(None, 4), (True, 4), (False, 2)])
def test_use_init_output_in_version_5(flexible, declared, gain):
    model = flexible("dual", {} if declared is None else {"Use_Init_Output": declared}, gain=2)
    if declared:
        with warns("ami.use_init_output"):
            assert run_alone(NRZ, model)["v"].max() == pytest.approx(1)
    model["file"].write_text(model["file"].read_text().replace('"7.0"', '"5.0"'))
    assert run_alone(NRZ, model)["v"].max() == pytest.approx(gain / 2)


def test_pam4_offsets_in_ui_and_the_default_centre(flexible):
    outer = {"PAM4_LowerThreshold": -0.3, "PAM4_UpperThreshold": 0.36}
    results = [
        run_alone(PAM4 + 0.03, flexible("dual", outer | {"PAM4_UpperEyeOffset": offset}))
        for offset in (0.0, 0.45 * UI, "(Type UI) (Value 0.45)")
    ]
    centred, in_seconds, in_ui = (result["symbols"].values for result in results)
    assert (in_seconds == in_ui).all() and (in_ui != centred).any()
    np.testing.assert_array_equal(results[0]["thresholds"].squeeze(), [-0.3, 0, 0.36])


def test_samples_per_bit(flexible):
    takes = flexible(specific="(Samples_Per_Bit (Usage In) (Type Integer) (Value 16))")
    with raises("ami.parameter_value", "Samples_Per_Bit", 2048):
        run_alone(NRZ, takes | {"parameters": {"Samples_Per_Bit": 2048}})
    states = flexible(specific="(Samples_Per_Bit (Usage Info) (Type Integer) (Value 16))")
    with warns("ami.samples_mismatch", 16, 32):
        run_alone(NRZ, states, samples_per_symbol=32, clock=False)
    run_alone(NRZ, states, samples_per_symbol=16, clock=False)


def test_a_lazy_sweep_records_how_its_input_is_changed(flexible):
    sweep = (NRZ["v"] * xr.DataArray([1.0, 0.5], dims="case")).chunk(case=1)
    assert "ami.stimulus_levels" in codes(run_alone(sweep, flexible(), side="tx"))
    offset = flexible("dual", {"DC_Offset": "(Usage In) (Type Float) (Value 0)"})
    assert "ami.dc_offset" in codes(run_alone(sweep, offset))


def test_the_warning_of_a_recovered_clock_is_its_reason(flexible, monkeypatch):
    from sdla_xr.ami.decision_point import recovery
    from sdla_xr.core.diagnostics import WarningRecord

    recover, warning = recovery.recover_record_clock, WarningRecord("cdr.slips", "it slips")
    monkeypatch.setattr(
        recovery, "recover_record_clock", lambda *a, **k: recover(*a, **k)._replace(warning=warning)
    )
    with warns("cdr.slips"):
        assert run_alone(NRZ, flexible(tick=-1))["reason"] == "it slips"
