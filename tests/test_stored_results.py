"""Pickles of earlier releases open with their values, and new pickles name no internal class."""

import io
import lzma
import pickle
import re
import subprocess
import sys
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fktheory as fk
from fktheory import pickling, verify
from fktheory.output.result import Result

from .conftest import raises_input_error

DATA = Path(__file__).parent / "data"
# {(release, name): (pickle, attributes, CSV rows, text)}
STORED = {
    (release, name): entry
    for release, suffix in (("0.2.0", "_more"), ("0.3.0", ""), ("0.4.0", ""))
    for name, entry in pickle.loads(
        lzma.decompress((DATA / f"results_{release}{suffix}.pickle.xz").read_bytes())
    ).items()
}
INCOMPLETE = "0.2.0", "impossible_unread"
each_release = pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])


def load_result(release, name):
    return pickle.loads(STORED[release, name][0])


def round_trip(result):
    """Return a pickled copy of `result`, and assert that the pickle names only stable globals."""

    class CheckingUnpickler(pickle.Unpickler):
        def find_class(self, module, name):
            assert (module, name) == ("fktheory.pickling", "restore_object") or (
                module.partition(".")[0] in ("builtins", "fractions", "numpy")
            )
            return super().find_class(module, name)

    return CheckingUnpickler(io.BytesIO(pickle.dumps(result))).load()


def assert_same_values(result, attributes, rows):
    for name, value in attributes.items():
        expected = pytest.approx(value, rel=1e-9, abs=0) if isinstance(value, float) else value
        assert getattr(result, name) == expected, name
    if rows is not None:
        actual, expected = (pd.read_csv(io.StringIO(x)) for x in (result.to_frame().to_csv(), rows))
        # Later releases add columns.
        pd.testing.assert_frame_equal(actual[expected.columns], expected, rtol=1e-9, atol=1e-300)


def find_decimals(text):
    return set(re.findall(r"\d+\.\d+", text))


@pytest.mark.parametrize(("release", "name"), [key for key in STORED if key != INCOMPLETE])
def test_stored_result_keeps_attributes_rows_and_printed_numbers(release, name):
    _, attributes, rows, text = STORED[release, name]
    result = load_result(release, name)
    # A sympy expression names its function classes.
    is_symbolic = name in ("identity", "expression")
    for copy in (result, pickle.loads(pickle.dumps(result)) if is_symbolic else round_trip(result)):
        assert_same_values(copy, attributes, rows)
        if isinstance(copy, Result):
            # The headline of an inconclusive verdict now gives a reason in place of p and alpha.
            assert find_decimals(str(copy)) >= find_decimals(re.sub("^INCONCLUSIVE .*", "", text))
        else:
            assert str(copy) == text


def test_validation_stored_before_its_joint_tests_reports_their_absence():
    result, expected = load_result(*INCOMPLETE), dict(STORED[INCOMPLETE][1])
    assert result.detectable_bias == pytest.approx(expected.pop("detectable_bias"), rel=0.02)
    assert_same_values(result, expected, None)
    assert "joint tests" in " ".join(str(result).split())


def test_results_of_0_2_0_open_from_one_pickle():
    stored = pickle.loads(lzma.decompress((DATA / "results_0.2.0.pickle.xz").read_bytes()))
    kinds = {type(result).__name__ for result, _, _ in stored.values()}
    assert kinds >= {"Threshold", "Fit", "Validation", "CriticalPoint", "Extrapolation"}
    for result, attributes, rows in stored.values():
        assert_same_values(result, attributes, rows)
        assert str(round_trip(result)) == str(result)


@pytest.mark.parametrize(
    "key", [("0.2.0", "sizes"), ("0.3.0", "run"), ("0.3.0", "certificate"), ("0.3.0", "threshold")]
)
def test_stored_result_opens_before_fktheory_is_imported(key):
    command = [sys.executable, "-c", "import pickle, sys; print(pickle.load(sys.stdin.buffer))"]
    output = subprocess.check_output(command, input=STORED[key][0])
    assert find_decimals(output.decode()) >= find_decimals(STORED[key][3])


def test_new_pickle_does_not_import_migrations():
    code = "import pickle, sys; pickle.load(sys.stdin.buffer); print(*sys.modules)"
    content = pickle.dumps([load_result("0.2.0", name) for name in ("certificate", "exact")])
    modules = subprocess.check_output([sys.executable, "-c", code], input=content).split()
    assert b"fktheory.pickling" in modules
    assert b"fktheory.verify.migrations" not in modules


@each_release
def test_stored_run_estimates_and_merges(release):
    run, lattice = load_result(release, "run"), verify.Lattice(4, 3, twist=1)
    expected = float(verify.exact(lattice, 2).probability("R_h"))
    assert abs(run.estimate("R_h").value - expected) < 4 * run.estimate("R_h").error
    assert len(run.series("R_h")) == 2
    np.testing.assert_array_equal(run.bonds(), round_trip(run).bonds())
    assert run.bonds()[0].size == lattice.bonds
    other = verify.sample(lattice, Q=2, sweeps=500, rng=2, chains=1)
    assert verify.merge([run, other]).sweeps == run.sweeps + 500


@each_release
def test_stored_exact_values_compute_the_energy(release):
    stored, fresh = (
        load_result(release, "exact_T"),
        verify.exact(verify.Lattice(3), 2, T="2.4", digits=25),
    )
    for observable in ("R_h", "1,1", "energy"):
        assert str(stored.probability(observable)) == str(fresh.probability(observable))


@each_release
def test_stored_validation_writes_report(release, tmp_path):
    load_result(release, "inconsistent").write_report(tmp_path / "report.html")
    assert '<h1 class="inconsistent">' in (tmp_path / "report.html").read_text(encoding="utf-8")


@each_release
def test_stored_threshold_is_indexable(release):
    result = load_result(release, "threshold")
    assert (result[0].value, result[0].lattice) == (
        STORED[release, "threshold"][1]["value"],
        "square",
    )


@each_release
def test_stored_lattice_and_cell_equal_new_ones(release):
    cell = verify.UnitCell([(0, 0, 1, 0), (0, 0, 0, 1), (0, 1, 0, 0), (1, 0, 1, 1)])
    assert {load_result(release, "cell"), cell} == {cell}
    assert {load_result(release, "lattice_cell")} == {verify.Lattice(3, kind=cell)}
    assert verify.exact(load_result(release, "lattice"), 1).probability("R_h") > 0


NEW_RESULTS = {
    "certificate": lambda: fk.check(2, "i", digits=10),
    "exact": lambda: verify.exact(verify.Lattice(2), "sqrt(2)", T="2.4"),
    "extrapolation": lambda: verify.extrapolate(
        DATA / "field/quantities/tc_by_size.csv", columns={"Tc": "quantity"}
    ),
    "fit": lambda: verify.fit(DATA / "field/ising_sizes.csv"),
    "located": lambda: verify.locate(DATA / "field/steep_scan.csv", Q=1),
    "loops": lambda: verify.exact(verify.Lattice(3, kind="triangular"), 2, model="loop"),
    "run": lambda: verify.sample(verify.Lattice(3), Q=2, T="2.4", sweeps=2000, rng=1),
    "threshold": lambda: verify.threshold("square", model="site", max_width=3),
    "validation": lambda: verify.validate(DATA / "cases/mislabelled.csv", Q=1, tau="i"),
}


@pytest.mark.parametrize("name", NEW_RESULTS)
def test_new_pickle_holds_every_attribute(name):
    result = NEW_RESULTS[name]()
    copy = round_trip(result)
    missing = vars(result).keys() - vars(copy).keys()
    assert all(isinstance(getattr(type(result), key, None), cached_property) for key in missing)
    assert str(copy) == str(result)
    pd.testing.assert_frame_equal(copy.to_frame(), result.to_frame())


def test_every_tag_has_a_constructor():
    assert all(callable(pickling.get_constructor(tag)) for tag in pickling.CONSTRUCTORS)


def test_pickle_of_later_version_is_rejected(monkeypatch):
    version = pickling.FORMAT_VERSION + 1
    with monkeypatch.context() as patch:
        patch.setattr(pickling, "FORMAT_VERSION", version)
        content = pickle.dumps(verify.Lattice(3))
    with raises_input_error(code="unsupported", value=version):
        pickle.loads(content)
