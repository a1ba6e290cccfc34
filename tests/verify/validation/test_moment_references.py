import math
from itertools import product

import numpy as np
import pytest

from fktheory.verify import Lattice
from fktheory.verify.data.observables import (
    CLUSTER_OBSERVABLES,
    ENERGY,
    MAGNETIZATION,
    SPECIFIC_HEAT,
    SPIN_OBSERVABLES,
    Moment,
    Observable,
)
from fktheory.verify.models.model import parse_model
from fktheory.verify.references import moment_selection
from fktheory.verify.references.lattices import SIMULATION_BUDGET, SimulationBudget
from fktheory.verify.references.moment_selection import (
    MomentRequest,
    build_moment_curve,
    select_moment_references,
)
from fktheory.verify.references.moments import (
    build_counted_reference,
    build_energy_reference,
    build_kaufman_reference,
)
from fktheory.verify.references.reweighting import build_reweighted_curve
from tests.oracles import plain_enumeration as plain

BUDGET = SimulationBudget(SIMULATION_BUDGET)
THERMAL = [ENERGY, SPECIFIC_HEAT]


def make_ising(size, T, **options):
    return parse_model(Lattice(size), 2, T=T, **options)


def select(model, errors, budget=BUDGET):
    return select_moment_references([MomentRequest(model, errors)], budget)[0]


@pytest.mark.parametrize(
    ("build", "observables"),
    [
        (build_energy_reference, [ENERGY]),
        (build_kaufman_reference, THERMAL),
        (build_counted_reference, [*THERMAL, MAGNETIZATION]),
    ],
)
def test_exact_references_match_plain_enumeration(build, observables):
    weights, e, m = plain.enumerate_spins(*plain.list_pairs("square", (3, 3, 0), "torus"), 2, 2.5)
    samples = np.array([e, 9 * (e - weights @ e) ** 2 / 2.5**2, m])[: len(observables)]
    reference = build(make_ising(3, 2.5))
    values, errors = reference.predict_moments(observables)
    assert values == pytest.approx(samples @ weights)
    assert errors.max() < 1e-12
    expected = np.atleast_2d(np.cov(samples, aweights=weights, ddof=0))
    assert reference.predict_covariances(observables)[1] == pytest.approx(expected, rel=1e-4)


def test_each_observable_gets_the_cheapest_reference():
    errors = {SPECIFIC_HEAT: 0.1, MAGNETIZATION: 0.1}
    kinds = [[x.kind for x in select(make_ising(L, 2), errors).values()] for L in (4, 12)]
    assert kinds == [["exact values"] * 2, ["exact values", "our simulation"]]
    assert list(select(make_ising(4096, 2), errors)) == [SPECIFIC_HEAT]


@pytest.mark.parametrize("error", [0.006, 0.002])
def test_simulation_has_about_half_the_error_of_the_data(error):
    reference = select(make_ising(12, 2.5), {MAGNETIZATION: error})[MAGNETIZATION]
    assert 0.25 < reference.predict_moments([MAGNETIZATION])[1][0] / error < 0.62


def test_budget_bounds_a_simulation_and_the_cache_does_not_change_it():
    arguments = make_ising(12, 2.5), {MAGNETIZATION: 1e-9}, SimulationBudget(2e7)
    select(make_ising(12, 2.5), {MAGNETIZATION: 0.005})
    reference = select(*arguments)[MAGNETIZATION]
    assert "16,000 sweeps" in reference.name
    moment_selection._cache.clear()
    assert np.array_equal(select(*arguments)[MAGNETIZATION].means, reference.means)


def test_simulated_errors_are_calibrated_against_exact_counts():
    models = [make_ising(6, T) for T in np.linspace(1.8, 4, 40)]
    targets = [(model, {MAGNETIZATION: math.nan}, 1000) for model in models]
    z_scores, ratios = [], []
    for reference in moment_selection.simulate_moments(targets, BUDGET):
        values, errors = reference.predict_moments(SPIN_OBSERVABLES)
        counted = build_counted_reference(reference.model)
        z_scores.append((values - counted.predict_moments(SPIN_OBSERVABLES)[0]) / errors)
        pair = (np.diag(x.predict_covariances(SPIN_OBSERVABLES)[1]) for x in (reference, counted))
        ratios.append(np.divide(*pair))
    assert np.sqrt(np.mean(np.square(z_scores), axis=0)) == pytest.approx(1, abs=0.35)
    assert np.mean(ratios, axis=0) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("kind", "shape", "Q"), [("square", (3, 3, 0), 3), ("cubic", (2, 2, 0), 4)]
)
def test_majority_order_parameter_matches_plain_enumeration(kind, shape, Q):
    N, pairs = plain.list_pairs(kind, shape, "torus")
    spins = np.array(list(product(range(Q), repeat=N)))
    majority = (Q * np.max([(spins == q).mean(axis=1) for q in range(Q)], axis=0) - 1) / (Q - 1)
    expected = [plain.enumerate_spins(N, pairs, Q, 1.8)[0] @ majority**n for n in (1, 4)]
    observables = [Observable("", (Moment("majority", n),)) for n in (1, 4)]
    model = parse_model(Lattice(*shape, kind=kind), Q, T=1.8)
    assert build_counted_reference(model).predict_moments(observables)[0] == pytest.approx(expected)
    (reference,) = moment_selection.simulate_moments([(model, {ENERGY: 0}, None)], BUDGET)
    values, errors = reference.predict_moments(observables)
    assert (abs(values - expected) < 4 * errors).all()


def test_frozen_simulation_has_positive_variances():
    reference = select(make_ising(12, 0.4), {MAGNETIZATION: 0})[MAGNETIZATION]
    assert reference.predict_moments([MAGNETIZATION])[0] == [1]
    assert np.min(reference.predict_covariances([MAGNETIZATION])) > 1e-14


def test_equal_models_keep_their_conventions():
    lattice = Lattice(12, boundary="open")
    models = [parse_model(lattice, 2, "0.5", convention=name) for name in ("ising", "potts")]
    selected = select_moment_references([MomentRequest(m, {ENERGY: 0.1}) for m in models], BUDGET)
    ising, potts = (x[ENERGY].predict_moments([ENERGY])[0] for x in selected)
    assert ising == pytest.approx(2 * potts + lattice.bonds / lattice.sites)


@pytest.mark.parametrize("options", [{"T": 2}, {"K": 0.3, "convention": "potts"}, {"p": 0.4}, {}])
def test_with_coupling_inverts_potts_coupling(options):
    model = parse_model(Lattice(4), 2, **options)
    halved = model.with_coupling(model.potts_coupling / 2)
    assert (1 - float(halved.p)) ** 2 == pytest.approx(1 - float(model.p_text))
    assert halved.energy_convention == model.energy_convention


def test_reweighted_curve_follows_kaufman_form():
    low, high = make_ising(16, 1), make_ising(16, 5)
    curve = build_moment_curve(low, SPIN_OBSERVABLES, [low, high], BUDGET)
    for model in (make_ising(16, T) for T in (1, 1.6, 2.1, 2.3, 2.5, 3.3, 5)):
        values, errors = curve(model).predict_moments(THERMAL)
        expected = build_kaufman_reference(model).predict_moments(THERMAL)[0]
        assert (abs(values - expected) < 4 * errors).all()
        assert (errors < 0.07 * abs(expected)).all()
    assert build_moment_curve(make_ising(2048, 2), SPIN_OBSERVABLES, [low, high], BUDGET) is None


@pytest.mark.parametrize("name", ["site", "bond"])
def test_reweighted_cluster_sizes_follow_exact_counts(name):
    models = [parse_model(Lattice(3), 1, p, name) for p in (0.05, 0.3, 0.6, 0.95)]
    curve = build_reweighted_curve(models[0], [models[0], models[-1]], SIMULATION_BUDGET)
    for model in models:
        values, errors = curve(model).predict_moments(CLUSTER_OBSERVABLES)
        expected = build_counted_reference(model).predict_moments(CLUSTER_OBSERVABLES)[0]
        assert (abs(values - expected) < 4 * errors).all()
        assert (errors < 0.03 * expected).all()
