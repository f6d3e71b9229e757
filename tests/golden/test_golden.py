"""Public calls give the results recorded in `results/`, first taken from release 0.1.0.

SDLA_XR_GOLDEN_EXACT=1 tightens the tolerances, for the CPU and libraries that made the record.
`python -m tests.golden.record [subject ...]` rewrites it.
"""

import os
import re

import numpy as np
import pytest

import sdla_xr
from tests.golden import catalog, summary

CASES = [(subject, name) for subject in catalog.SUBJECTS for name in catalog.cases(subject)]
# A float32 capture, and an FFE whose least-squares problem is nearly singular.
SENSITIVE = {("links", "dataset_backplane"), ("receiver", "fractional_ffe")}
RETURN_NO_DATA = {"SdlaError", "SdlaWarning", "dashboard", "models"}
RETURN_NO_DATA |= {"Diagnostic", "SdlaAccessor", "filter_warnings", "link_schema", "report"}


@pytest.fixture(scope="module")
def recorded():
    return {subject: catalog.read(subject) for subject in catalog.SUBJECTS}


@pytest.mark.parametrize(("subject", "name"), CASES, ids=["-".join(case) for case in CASES])
def test_case(subject, name, recorded):
    assert name in recorded[subject], f"run `python -m tests.golden.record {subject}`"
    exact = os.environ.get("SDLA_XR_GOLDEN_EXACT") == "1"
    found = catalog.run(catalog.cases(subject)[name])
    portable = summary.PORTABLE_SENSITIVE if (subject, name) in SENSITIVE else summary.PORTABLE
    tolerances = summary.EXACT if exact else portable
    if lines := summary.differences(recorded[subject][name], found, tolerances):
        pytest.fail("\n".join(f"{subject}-{name}: {line}" for line in lines), pytrace=False)


def test_every_recorded_result_has_a_case(recorded):
    assert {(subject, name) for subject in recorded for name in recorded[subject]} <= set(CASES)


def test_every_public_function_is_called():
    text = "".join(path.read_text("utf-8") for path in (catalog.HERE / "cases").glob("*.py"))
    called = set(re.findall(r"\b(?:sdla_xr|sdla)\.(\w+)\(", text))
    assert set(sdla_xr.__all__) - RETURN_NO_DATA - called == set()
    assert set(sdla_xr.models.__all__) - set(re.findall(r"\bmodels\.(\w+)\(", text)) == set()


@pytest.mark.parametrize("change", ["one value", "swap", "nan", "float32"])
def test_a_change_between_the_stored_samples_shows(change):
    before = np.sin(np.arange(10_000.0))
    after = before.astype("float32" if change == "float32" else "float64")
    after[[5, 6]] = {
        "one value": before[[5, 6]] + [1e-3, 0],
        "swap": before[[6, 5]],
        "nan": np.nan,
        "float32": before[[5, 6]],
    }[change]
    old, new = summary.summarize(before), summary.summarize(after)
    assert not summary.differences(old, old, summary.EXACT)
    assert summary.differences(old, new, summary.PORTABLE)
