"""The JSON Schema of the link file agrees with the classes that check a link."""

import json
import re
import tomllib
from pathlib import Path

import jsonschema
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdla_xr import SdlaError
from sdla_xr.core.settings import models_in, validate
from sdla_xr.core.units import describe_text, parse_quantity
from sdla_xr.link.config import LinkTables
from sdla_xr.link.config.json_schema import SCHEMA_FILE, link_schema
from sdla_xr.link.config.json_schema.special_keys import SHORT_FORMS
from sdla_xr.link.config.toml import rebase_paths
from sdla_xr.models import BLOCK_MODELS
from tests.cli.commands import invoke
from tests.expect import raises

ROOT = Path(__file__).parents[2]
REGENERATE = f"python -m sdla_xr schema -o {SCHEMA_FILE.relative_to(ROOT).as_posix()}"


@pytest.fixture(scope="module")
def schema():
    return link_schema()


@pytest.fixture(scope="module")
def faults(schema):
    validator = jsonschema.Draft7Validator(schema)
    return lambda text: [error.message for error in validator.iter_errors(tomllib.loads(text))]


def keys_of(schema):
    for name, table in {"": schema, **schema["definitions"]}.items():
        if not name.startswith("is."):
            yield from ((name, key, value) for key, value in table.get("properties", {}).items())


def test_the_kept_file_is_current(schema):
    assert json.loads(SCHEMA_FILE.read_text("utf-8")) == schema, f"run: {REGENERATE}"


def test_it_is_a_schema(schema):
    jsonschema.Draft7Validator.check_schema(schema)


def test_every_key_has_a_description_and_a_form(schema):
    missing = [f"{name}.{key}" for name, key, value in keys_of(schema) if not value["description"]]
    assert missing == [], "describe them in json_schema/descriptions.toml"
    untyped = [
        f"{name}.{key}"
        for name, key, value in keys_of(schema)
        if not (value.get("anyOf") or value.keys() & {"type", "enum"})
    ]
    assert untyped == [], "give their types in json_schema/special_keys.py"


def test_every_table_that_expands_a_short_form_declares_it():
    tables, pending = set(), [LinkTables]
    while pending:
        tables.add(table := pending.pop())
        table.model_rebuild()
        inner = {m for field in table.model_fields.values() for m in models_in(field.annotation)}
        pending += inner - tables
    expanding = {
        table.__name__
        for table in tables
        for validator in table.__pydantic_decorators__.model_validators.values()
        if validator.info.mode == "before" and not SHORT_FORMS.keys() & set(table.__mro__)
    }
    assert expanding == {"SourceTable"}  # it only converts units


def test_keys_carry_their_unit_default_and_kind_of_file(schema):
    keys = {f"{name}.{key}": value for name, key, value in keys_of(schema)}
    units = {
        "model.lossy_line.loss_per_length": "dB/m",
        "SourceTable.rj": "s",
        "Limits.tj": "s",
        "AcquisitionTable.timeout": "s",
        "ComParameters.f_b_GBd": "GBd",
        "DeviceTable.C_p_nF": "nF",
        "TxTable.impedance": "ohm",
    }
    assert {key: keys[key]["x-unit"] for key in units} == units
    assert keys["model.line.impedance"]["default"] == 50
    assert keys["FiltersTable.gain_limit"]["default"] == 60
    files = {"BlockTable.file": "network", "InputTable.file": "waveform", "SourceTable.ami": "ami"}
    assert {key: keys[key]["x-file"] for key in files} == files
    assert {f"model.{name}" for name in BLOCK_MODELS} <= schema["definitions"].keys()


def test_saving_a_link_elsewhere_moves_every_key_that_names_a_file(schema, tmp_path):
    for key in {key for _, key, value in keys_of(schema) if "x-file" in value} - {"thru"}:
        moved = rebase_paths({key: "x.toml"}, tmp_path, tmp_path / "below")
        assert moved == {key: "../x.toml"} or key == "aggressor"


def test_the_links_of_the_datasets_validate(faults):
    files = sorted(ROOT.glob("datasets/*/link.toml"))
    assert files and [fault for file in files for fault in faults(file.read_text("utf-8"))] == []


def test_the_reference_links_validate(faults, shared):
    files = sorted(shared.glob("reference/*/link.toml"))
    assert files and [fault for file in files for fault in faults(file.read_text("utf-8"))] == []


def test_the_links_of_the_manual_validate(faults):
    checked = 0
    for page in [ROOT / "README.md", *ROOT.glob("docs/*/*.md")]:
        for text in re.findall(r"^```toml\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
            if tomllib.loads(text).keys() & LinkTables.model_fields.keys():
                assert faults(text) == [], f"{page.name}:\n{text}"
                checked += 1
    assert checked > 10


@pytest.mark.parametrize(
    "text",
    [
        'tx = 45\nrx = "100 ohm"\nscope = "scope.s1p"\nbandwidth = "none"',
        'rx = [48, inf]\nembed = ["a.s4p", { file = [["a.s2p", "b.s2p"], "c.s4p"] }]',
        'embed = [{ model = "Lossy_Line", loss = ["6 dB", 9], loss_frequency = "5G" }]',
        'embed = [{ model = "shunt", capacitance = "0.3 pF", name = "pad", bypass = true }]',
        'tx = { model = "termination", capacitance = 1e-12, differential_impedance = [85, 100] }',
        'acquisition = { a = { file = "x.bin", channel = 1, scale = "4 mV" }, b = "y.wfm" }',
        'acquisition = { resource = "TCPIP::127.0.0.1::INSTR", a = "CH1", averages = 16 }',
        'source = { symbol_rate = "10 GBd", rj = ["1 ps", 2e-12], emphasis = ["P4", "p7"] }',
        'receiver = { ctle = "PCIe3", ffe = false, dfe = 5, clock = "bang_bang" }',
        'receiver = { ctle = { poles = "5 GHz", dc_gain_db = -6 }, ffe = { taps = 7 } }',
        'measure = { at = "rx.in", sndr = true, bursts = "read", contours = 1e-6 }',
        'measure = { code = "8b/10b", mask = [[0.3, 0], [0.5, "20 mV"], [0.7, 0]] }',
        'limits = { tj = { max = "50 ps" }, "rx.in" = { eye_height = { min = 0.1 } } }',
        'com = { parameters = "kr1", fext = "f.s4p", g_DC_dB = "-9:1:0", "c(-1)" = -0.1 }',
        'com = { parameters = { preset = "KR4", T_r_ns = ["7 ps", 0.01] }, dfe.floating = false }',
        'statistical_eye = { symbol_rate = "28 GBd", rj = [1e-13, 2e-13], emphasis = "auto" }',
    ],
)
def test_short_forms_units_and_sweeps_pass_both(faults, text):
    validate(LinkTables, tomllib.loads(text))
    assert faults(text) == []


@pytest.mark.parametrize(
    "text",
    [
        "bandwith = {}",
        '[embed]\nfile = "a.s4p"',
        'embed = [{ flie = "a.s4p" }]',
        'embed = [{ file = "a.s4p", model = "thru" }]',
        'embed = [{ file = "a.s4p", loss = 3 }]',
        'embed = [{ model = "lossy" }]',
        'embed = [{ model = "lossy_line", loss = 3 }]',
        'embed = [{ model = "delay", delay = "3 GHz" }]',
        'embed = [{ model = "delay", delay = 1e-9, impedance = 50 }]',
        'embed = [{ model = "thru", half = "left" }]',
        'rx = { model = "lossy_line", loss = 3, loss_frequency = 1e9 }',
        'acquisition = { a = "x.wfm", averages = 4 }',
        'acquisition = { a = "x.wfm" }\nsource = { symbol_rate = 1e9 }',
        "source = { rj = 1e-12 }",
        'source = { symbol_rate = "10 Gbps" }',
        'bandwidth = { stopband = "20 ps" }',
        "filters = { upsample = 0 }",
        'filters = { delay = "drop" }',
        'receiver = { ctle = "pcie9" }',
        "receiver = { dfe = -1 }",
        "measure = { levels = 5 }",
        "limits = { tj = 5e-11 }",
        'limits = { tj = { max = "5 mV" } }',
        "limits = { eye_hieght = { min = 0.1 } }",
        'aggressor = [{ file = "x.s4p", waveform = "x.wfm" }]',
    ],
)
def test_typical_mistakes_fail_both(faults, text):
    with pytest.raises(SdlaError):
        validate(LinkTables, tomllib.loads(text))
    assert faults(text)


@given(
    st.sampled_from(["25", "-1.5e-3", ".5", "1_000", "inf", "\N{MINUS SIGN}3."]),
    st.sampled_from(["", " "]),
    st.sampled_from(["", "G", "meg", "k", "m", "\N{MICRO SIGN}", "p"]),
)
def test_the_pattern_of_a_quantity_takes_all_that_is_parsed(number, space, prefix):
    spellings = ["", "s", "Hz", "HZ", "GBd", "V", "ohm", "\N{OHM SIGN}", "F", "in", "%", "dB/in"]
    for unit in ("s", "Hz", "Bd", "V", "ohm", "F", "m", "dB", "dB/m", "1", "V/V", "ppm"):
        example, pattern = describe_text(unit)
        for text in [example, *(number + space + prefix + word for word in spellings)]:
            try:
                parse_quantity(text, unit)
            except SdlaError:
                continue
            assert re.search(pattern, text), (unit, text)


def test_the_command_prints_or_writes_it(cli, schema, tmp_path):
    assert json.loads(cli("schema")[1]) == schema
    status, printed = cli("schema", "-o", tmp_path / "link.schema.json")
    assert status == 0 and f"#:schema {(tmp_path / 'link.schema.json').as_posix()}" in printed
    assert json.loads((tmp_path / "link.schema.json").read_text("utf-8")) == schema
    with raises("cli.output_format", "link.toml"):
        invoke("schema", "-o", tmp_path / "link.toml")
