"""An observable costs one catalog entry, and one dataset can hold any mixture of them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from fktheory import verify
from fktheory.homology import parse_observable
from fktheory.parameters import parse_Q
from fktheory.verify.data.datasets import Batches, Dataset, Estimates, split_datasets
from fktheory.verify.data.observables import CATALOG, ENERGY, Moment, Observable, to_observable
from fktheory.verify.data.parameters import SimulationParameters
from fktheory.verify.data.sample_statistics import compute_statistics
from fktheory.verify.references.lattices import (
    SIMULATION_BUDGET,
    ExactReference,
    LoopReference,
    SimulatedReference,
    SimulationBudget,
)
from fktheory.verify.references.values import ContinuumReference
from fktheory.verify.validation.decision import decide_verdict
from fktheory.verify.validation.reference_selection import build_comparison_groups

from .test_energies import ISING, compute_potts_energy

POINT = SimulationParameters(parse_Q(2), None, verify.Lattice(3), "fk", None)
CROSS = to_observable(parse_observable("cross"))
BINDER = Observable(
    "binder", (Moment("m", 2), Moment("m", 4)), lambda m, _: 1 - m[1] / m[0] ** 2 / 3
)
VARIANCE = Observable(
    "variance",
    (Moment("energy"), Moment("energy", 2)),
    lambda means, point: point.lattice.sites * (means[1] - means[0] ** 2),
)


def sample_gaussian_series(shape, rho=0.8):
    """Return AR(1) series of unit variance."""
    noise = np.random.default_rng(1).normal(size=shape)
    return signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], noise)


def make_dataset(variable, values, is_series=True):
    return Dataset(POINT, Batches.from_values(variable, [values], is_series))


def test_derived_error_agrees_with_blocked_jackknife():
    m = 0.7 + 0.2 * sample_gaussian_series(40_000)
    stats = compute_statistics(make_dataset("m", m), [BINDER])
    m2, m4 = ((m**power).reshape(200, -1).mean(axis=1) for power in (2, 4))
    replicas = 1 - (m4.sum() - m4) * 199 / (m2.sum() - m2) ** 2 / 3
    assert stats.values[0] == pytest.approx(1 - m4.mean() / m2.mean() ** 2 / 3, rel=1e-12)
    assert stats.errors[0] == pytest.approx(199**0.5 * replicas.std(), rel=0.12)


def test_derived_error_includes_autocorrelation():
    # The variance of an AR(1) series has the error √(2(1 + ρ²)/(1 − ρ²)/n), whatever its mean.
    dataset = make_dataset("energy", -1.4 + sample_gaussian_series(100_000))
    stats = compute_statistics(dataset, [VARIANCE])
    assert stats.errors[0] == pytest.approx(9 * (2 * 1.64 / 0.36 / 100_000) ** 0.5, rel=0.12)
    assert abs(stats.values[0] - 9) < 4 * stats.errors[0]


def test_catalog_entry_is_derived_from_samples_but_not_from_batch_means(monkeypatch):
    monkeypatch.setitem(CATALOG, VARIANCE.name, VARIANCE)
    energies = sample_gaussian_series(2000)
    dataset = make_dataset("energy", energies)
    assert VARIANCE in dataset.data.derived_observables
    assert compute_statistics(dataset, [VARIANCE]).values == pytest.approx([9 * energies.var()])
    assert make_dataset("energy", energies, is_series=False).data.derived_observables == []


@pytest.mark.parametrize(("offset", "verdict"), [(0, "consistent"), (0.05, "inconsistent")])
def test_catalog_entry_is_validated(offset, verdict, monkeypatch):
    square = Observable("square", ENERGY.primaries, lambda means, _: means[0] ** 2)
    monkeypatch.setitem(CATALOG, square.name, square)
    exact = 2 * compute_potts_energy(2, 1.25) + 2
    frame = pd.DataFrame({"T": [2.5], "square": (exact + offset) ** 2, "error": 0.005})
    result = verify.validate(frame, columns={"square": "quantity"}, **ISING)
    row = result.to_frame().set_index("observable").loc["square"]
    assert (result.verdict, row.p_value < 1e-3) == (verdict, bool(offset))
    assert row.expected == pytest.approx(exact**2)


def test_mixed_batches_give_the_statistics_of_their_parts():
    series = sample_gaussian_series(20_000)
    sums = np.transpose([series > 0, series - 1.4])
    data = Batches([CROSS.event, Moment("energy")], [sums], [np.ones(len(sums))], stride=1.0)
    joint = compute_statistics(Dataset(POINT, data))
    parts = [compute_statistics(*part) for part in split_datasets([Dataset(POINT, data)])]
    assert [part.observables for part in parts] == [[CROSS], [ENERGY]]
    assert joint.values == pytest.approx([part.values[0] for part in parts])
    assert joint.errors == pytest.approx([part.errors[0] for part in parts], rel=0.05)
    # The long-run correlation of an indicator with its Gaussian variable is nearly 1.
    assert joint.covariance[0, 1] / joint.errors.prod() > 0.85


@pytest.mark.parametrize("wrong", [None, 0, 1])
def test_each_part_of_a_mixed_dataset_gets_its_verdict(wrong):
    exact = verify.exact(POINT.lattice, 2)
    values = np.array([[float(exact.probability(name)) for name in ("cross", "energy")]])
    values += 0.03 * (np.arange(2) == wrong)
    data = Estimates([CROSS, ENERGY], values, np.full((1, 2), 0.002), np.zeros((1, 2)))
    budget = SimulationBudget(SIMULATION_BUDGET)
    groups, _ = build_comparison_groups([Dataset(POINT, data)], "auto", budget, 1e-3)
    expected = ["inconsistent" if n == wrong else "consistent" for n in range(2)]
    assert [decide_verdict(group).verdict for group in groups] == expected


@pytest.mark.parametrize(
    ("reference", "expected"),
    [
        (ContinuumReference, {"cross", "1,0", "1,0:2"}),
        (ExactReference, {"cross", "1,0"}),
        (SimulatedReference, {"cross", "1,0", "1,0:2"}),
        (LoopReference, {"1,0"}),
    ],
)
def test_references_declare_their_observables(reference, expected):
    probabilities = [to_observable(parse_observable(name)) for name in ("cross", "1,0", "1,0:2")]
    candidates = [*probabilities, ENERGY, VARIANCE, BINDER]
    assert {o.name for o in candidates if reference.supports(o)} == expected


def test_validation_holds_no_class_of_the_verifier():
    result = verify.validate({"T": 2.5, "cross": "0.9(1)", "energy": "-1.0(1)"}, **ISING)
    assert b"verify" not in pickle.dumps(vars(result))
    result.diagnoses[0].clear()
    assert result.diagnoses[0]["code"]
