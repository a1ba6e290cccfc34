"""No pass beside a gross deviation, no alarm from noisy errors, and a verdict's coverage."""

import numpy as np
import pandas as pd
import pytest

from fktheory import verify
from tests.reference_values import FIELD

from .test_field_verdicts import SITES, SPINS

DIRECTORY = FIELD / "defaults"


@pytest.mark.parametrize(
    ("file", "options", "verdict", "code", "fragment"),
    [
        ("column_short.csv", "--Q 1", "inconclusive", "finite-size", "0.596"),
        ("column_short.csv", SITES, "inconsistent", "unexplained", "column short"),
        ("set_aside.csv", "--Q 2 --tau i", "inconclusive", "too-short", "trivial is 0.6"),
        ("five_bins.csv", SITES, "consistent", None, None),
        ("energy_doubled.csv", SPINS, "inconsistent", "mislabelled", "energy"),
    ],
)
def test_each_file_gets_its_verdict(cli, file, options, verdict, code, fragment):
    result = cli("validate", DIRECTORY / file, options, "--format json").json
    assert result["verdict"] == verdict
    assert [(d["code"], fragment in d["message"]) for d in result["diagnoses"][:1]] == (
        [(code, True)] if code else []
    )


@pytest.mark.parametrize(
    ("error", "bins", "verdict"),
    [
        (0.0011, None, "inconclusive"),
        (0.0011, 1000, "inconsistent"),
        (0.0005, None, "inconsistent"),
    ],
)
def test_error_is_uncertain_unless_its_bins_are_stated(error, bins, verdict):
    # The value is 0.006 above Pinson's.
    data = pd.DataFrame({"R_h": [0.527058], "R_h_err": error})
    assert verify.validate(data, Q=1, tau="i", bins=bins).verdict == verdict


@pytest.mark.parametrize(("count", "verdict"), [(1, "inconclusive"), (9, "inconsistent")])
def test_errors_of_several_chains_are_pooled(count, verdict):
    # The mean is 4.5 errors above Pinson's value.
    errors = 0.0013 * count**0.5 * np.linspace(1.1, 0.9, count)
    data = pd.DataFrame({"chain": range(count), "R_h": 0.521058 + 0.006, "R_h_err": errors})
    data["R_h"] += errors * np.resize([0, 0.9, -0.9], count) * np.linspace(1, 0.7, count)
    assert verify.validate(data, Q=1, tau="i").verdict == verdict


def test_binomial_errors_are_exact():
    values = np.array([0.521058 + 0.0086, 0.351642])
    errors = np.sqrt(values * (1 - values) / 83_000)
    data = pd.DataFrame({"observable": ["R_h", "R_b"], "value": values, "error": errors})
    assert verify.validate(data, Q=1, tau="i").verdict == "inconsistent"


def test_coverage_and_warnings_reach_json(cli, tmp_path):
    (path := tmp_path / "a.csv").write_text("R_h,R_h_err,R_b,R_b_err\n0.521,0.00002,0,0\n")
    result = cli("validate --Q 1 --tau i --format json", path).json
    assert (result["tested"], result["untested"]) == (["R_h"], ["R_b"])
    text = " ".join(cli("validate --Q 1 --tau i", path).out.split())
    assert "Tested: R_h. Not tested: R_b." in text
    assert [warning.partition(": ")[2] in text for warning in result["warnings"]] == [True, True]
