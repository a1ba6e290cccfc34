import math
import pickle

import numpy as np
import pandas as pd
import pytest

from fktheory import InputError, probability, verify
from fktheory.verify import Lattice
from tests.oracles.plain_lattice import list_edges, search_homology
from tests.reference_values import FIELD


def assert_recovers(result, max_error, **truths):
    for name, truth in truths.items():
        value, error = result.parameter(name)
        assert abs(value - truth) < 3.5 * error < 3.5 * max_error, name


@pytest.mark.parametrize("Q", [1, 2.5])
def test_Q_and_a_skew_tau_are_recovered(Q, cli, tmp_path):
    run = verify.sample(Lattice(32, 40, twist=-10), Q, 100_000, rng=1, run=tmp_path)
    assert_recovers(verify.fit(run), 0.1, Q=Q, tau_re=-10 / 32, tau_im=40 / 32)
    assert_recovers(verify.fit(run.to_frame(), Q=Q), 0.03, tau_re=-10 / 32, tau_im=40 / 32)
    result = cli("fit --format json", tmp_path).json
    assert [row["parameter"] for row in result["rows"]] == ["Q", "tau_re", "tau_im"]
    assert result["chi2"] < result["dof"] + 4 * math.sqrt(2 * result["dof"])


def test_fit_recovers_anisotropic_tau():
    # With these bonds the square lattice is critical, and a cell tan(θ/2) times as wide as high.
    theta, rng = 1.2, np.random.default_rng(1)
    odds = math.sin((math.pi - theta) / 3) / math.sin(theta / 3)
    across = odds / (1 + odds)
    bonds = rng.random((20_000, 2, 24, 24)) < np.reshape([across, 1 - across], (2, 1, 1))
    names = verify.classify(bonds)
    assert names[:20] == [
        search_homology(list_edges("square", 24, 24, 0), b.ravel())[0] for b in bonds[:20]
    ]
    counts = pd.Series(names).value_counts().to_dict()
    assert_recovers(
        verify.fit(counts, Q=1, size=24), 0.03, tau_re=0, tau_im=1 / math.tan(theta / 2)
    )
    diagnosis = verify.validate(counts, Q=1, size=24).diagnoses[0]
    assert (diagnosis["code"], "+1.4" in diagnosis["message"]) == ("other-tau", True)


@pytest.mark.parametrize(("file", "Q"), [("ising_sizes.csv", 2), ("potts3_sizes.csv", 3)])
def test_fit_recovers_Q_from_oracle_data(file, Q):
    result = verify.fit(FIELD / file, tau="i")
    assert_recovers(pickle.loads(pickle.dumps(result)), 0.1, Q=Q)


def test_unidentifiable_parameters_are_reported():
    result = verify.fit({"R_h": "0.5211(3)"})
    assert result.to_frame().value.isna().all()
    with pytest.raises(InputError, match="cannot fix Q"):
        result.parameter("Q")
    # The R quantities are even in Re τ.
    even = verify.sample(Lattice(32, twist=-10), 1, 200_000, rng=1).to_frame(["R_h", "R_v", "R_e"])
    assert "sign of tau_re" in str(verify.fit(even, Q=1))


@pytest.mark.parametrize(
    ("names", "Q", "tau"),
    [
        (["R_h", "R_b"], 1.98, 0.38 + 0.76j),
        (["trivial", "cross"], 3.21, 0.01 + 0.93j),
        (["trivial", "1,0"], 3.34, 0.32 + 1.24j),
        (["trivial", "1,0"], 0.58, 0.32 + 0.65j),
    ],
)
def test_errors_cover_other_solutions_that_fit_as_well(names, Q, tau):
    data = {name: f"{float(probability(name, Q, tau)):.6f}+-0.0003" for name in names}
    truths = {"Q": Q, "tau_re": tau.real, "tau_im": tau.imag}
    for row in verify.fit(data).to_frame().dropna().itertuples():
        assert abs(row.value - truths[row.parameter]) < 2 * row.error, row.parameter
    # With the advice followed, all three are found.
    names = ["trivial", "cross", "1,0", "0,1", "1,1", "1,-1"]
    data = {name: f"{float(probability(name, Q, tau)):.6f}+-0.0003" for name in names}
    assert_recovers(verify.fit(data), 0.03, **truths)


def test_data_of_no_Q_and_tau_get_a_warning():
    data = {"trivial": 4000, "cross": 4000, "1,0": 200, "0,1": 200, "1,1": 800, "1,-1": 800}
    assert "no Q and tau fit" in str(verify.fit(data))


def test_fit_rejects_invalid_requests(cli):
    cli("fit --Q 1 --tau i", FIELD / "site_sizes.csv").assert_refused(code="conflicting-parameters")
    cli("fit", FIELD / "p_scan.csv").assert_refused("--where p=")
