"""The data for which `locate` assumes the universal Binder cumulant, and those for which not."""

import math
from pathlib import Path

import pandas as pd
import pytest

from fktheory import verify
from fktheory.output.result import to_table
from tests.conftest import raises_input_error
from tests.reference_values import FIELD

T_C = 2 / math.log(1 + math.sqrt(2))
SCAN = pd.read_csv(Path(__file__).parents[3] / "docs" / "examples" / "binder.csv")


def locate_fits(frame, **options):
    """Return the result of `locate` for the cumulant in `frame`, and its fits by method."""
    result = verify.locate(frame, "binder", **{"Q": 2} | options)
    return result, {fit["method"]: fit for fit in to_table(result).metadata["fits"]}


def to_usual_name(frame):
    return frame.rename(columns={"binder": "U4", "binder_err": "U4_err"})


@pytest.mark.parametrize("frame", [SCAN, to_usual_name(SCAN)], ids=["binder", "U4"])
def test_ising_torus_takes_universal_value(frame):
    result, fits = locate_fits(frame)
    assert fits["universal"]["R_c"] == pytest.approx(1 - 1.167930998 / 3, abs=1e-6)
    assert result.T_c == fits["universal"]["T"]
    assert abs(result.T_c - T_C) < 3 * result.T_c_error < 2 * fits["crossing"]["T_error"]


def test_single_size_requires_documented_name():
    frame = SCAN.query("L == 16")
    result, _ = locate_fits(frame)
    assert abs(result.T_c - T_C) < 3 * result.T_c_error
    assert "untested-universality" in [notice.code for notice in result.warnings]
    with raises_input_error(code="no-crossing"):
        locate_fits(to_usual_name(frame))


@pytest.mark.parametrize(
    "options",
    [
        {"Q": 3},
        {"Q": None},
        {"universal": False},
        {"boundary": "cylinder"},
        {"boundary": "open"},
        {"dimension": 3},
        {"lattice": "cubic"},
        {"branch": "tricritical"},
        {"tau": "20i"},
    ],
    ids=str,
)
def test_other_models_take_no_universal_value(options):
    with raises_input_error(code="no-crossing"):
        locate_fits(SCAN.query("L == 16"), **options)


def test_coarse_scan_takes_no_universal_value():
    with raises_input_error("add points", code="no-crossing"):
        locate_fits(SCAN.query("L == 32 and T in (2.18, 2.34, 2.38)"))


def test_other_form_with_usual_name_takes_no_universal_value():
    frame = to_usual_name(SCAN.assign(binder=1.5 * SCAN.binder, binder_err=1.5 * SCAN.binder_err))
    result, fits = locate_fits(frame)
    assert list(fits) == ["crossing"]
    assert [notice.code for notice in result.warnings] == ["no-universal-value"]


def test_wrong_shape_or_dimension_falls_back_to_crossing():
    cubic = pd.read_csv(FIELD / "defaults" / "ising3d_binder.csv")
    cases = (SCAN, {"tau": "3i"}, "critical-value-mismatch"), (cubic, {}, "no-universal-value")
    for frame, options, code in cases:
        result, fits = locate_fits(frame, **options)
        assert result.T_c == fits["crossing"]["T"]
        assert result.warnings[0].code == code


def test_single_size_above_two_thirds_takes_no_universal_value():
    with raises_input_error(code="no-crossing"):
        locate_fits(SCAN.assign(binder=1.5 * SCAN.binder).query("L == 16"))
