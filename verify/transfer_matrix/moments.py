"""Certified spin moments and cluster sizes of a finite lattice.

They come from counts of its states, or from Kaufman's closed form for an Ising torus of any size.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from flint import arb, arb_mat, arb_series

from fktheory.errors import InputError
from fktheory.precision import certify, set_series_length

from ..data import observables
from ..data.observables import ENERGY, MEAN_CLUSTER_SIZE, SPECIFIC_HEAT, Observable
from ..data.parameters import SimulationParameters
from ..models.model import Model
from ..models.moments import compute_variables
from .state_counts import MAX_COUNTS_COST, StateCounts, count_states, estimate_counts_cost
from .weights import compute_exact_energy


def list_exact_moments(model: Model) -> list[Observable]:
    """Return the observables of the catalog that counts or a closed form give for `model`."""
    can_count = estimate_counts_cost(model) <= MAX_COUNTS_COST
    candidates = observables.list_moment_observables(model)
    return [o for o in candidates if can_count or is_kaufman_observable(o, model)]


def require_exact_moment(observable: Observable, model: Model) -> None:
    """Raise InputError if `model` has no `observable`, or is too large for its exact value."""
    if observable == ENERGY:
        return model.require_energy()
    observables.require_defined(observable, model)
    if observable not in list_exact_moments(model):
        cause = f"the {model.lattice} is beyond the limit for the exact {observable}"
        limits = (
            "On a square torus the limit is 10x10 at Q = 2, 6x6 at Q = 3 and 5x5 at Q = 4. "
            "For cluster sizes it is 32 sites or bonds."
        )
        raise InputError(f"{cause}: use sample instead", code="limit-exceeded", details=[limits])
    if (observable, model.name) == (MEAN_CLUSTER_SIZE, "site") and model.compute_p().is_zero():
        raise InputError.from_parameter("p", 0, f"must be positive for the {observable}")


def compute_exact_moment(observable: Observable, model: Model, digits: int, progress: bool) -> arb:
    """Return `observable`, which passed `require_exact_moment`, to `digits` certified digits."""
    primaries: Any = observable.primaries
    # At p = 0 the energy may be exactly zero, which only the sum over bonds can certify.
    is_degenerate = observable == ENERGY and model.p is not None and model.p.rational == 0
    if is_degenerate or observable not in list_exact_moments(model):
        return compute_exact_energy(model, digits, progress)
    if is_kaufman_observable(observable, model):
        compute_means = partial(compute_energy_moments, model, [power for _, power in primaries])
    else:
        compute_means = partial(_compute_means, model, primaries, count_states(model, progress))
    point = SimulationParameters.from_model(model)
    return certify(lambda: [observable.evaluate(compute_means(), point)], digits + 2)[0]


def _compute_means(model: Model, moments: list[tuple[str, int]], states: StateCounts) -> list[Any]:
    """Return the means of `moments`, which are powers of one variable, at flint's precision."""
    (p, closed), size, variable = model.compute_weights(), model.element_count, moments[0][0]
    opened = p if model.has_independent_sweeps else arb(1)
    column = list(compute_variables(model, states.counts[:1])).index(variable)
    _, first, rows = np.unique(states.counts[:, column], return_index=True, return_inverse=True)
    marginal = np.zeros((len(first), size + 1), object)
    np.add.at(marginal, (rows, states.levels), states.multiplicities)
    by_level = arb_mat([[opened**n * closed ** (size - n)] for n in range(size + 1)])
    weights: Any = (arb_mat(marginal.tolist()) * by_level).entries()
    values: Any = compute_variables(model, states.counts[first].astype(object) * arb(1))[variable]
    return [
        sum(x**power * weight for x, weight in zip(values, weights, strict=True)) / sum(weights)
        for _, power in moments
    ]


def is_kaufman_observable(observable: Observable, model: Model) -> bool:
    """Return whether `observable` follows from the energy of an Ising torus at 0 < T < ∞."""
    lattice, is_ising = model.lattice, model.name == "fk" and model.Q.rational == 2
    return (
        is_ising
        and set(observable.primaries) <= set(SPECIFIC_HEAT.primaries)
        and (lattice.kind, lattice.boundary, lattice.twist % lattice.width)
        == ("square", "torus", 0)
        and lattice.sites > 1
        and (model.p is None or model.p.rational not in (0, 1))
    )


def compute_energy_moments(model: Model, powers: Sequence[int]) -> list[arb]:
    """Return ⟨e^k⟩ for each k of `powers`, at flint's current precision.

    With e = a + b·Σss', they are the derivatives of ⟨exp(te)⟩ = exp(at)·Z(K + bt)/Z(K) at t = 0.
    """
    lattice = model.lattice
    width, height = sorted((lattice.width, lattice.height))
    a, shifted = (model.compute_energy_per_site(arb(lattice.bonds + s) / 2) for s in (0, 1))
    with set_series_length(max(powers) + 1):
        # y = exp(−2K), and cosh γ_k = cosh 2K coth 2K − cos(πk/width), for 0 < k < 2·width.
        y = model.compute_weights()[1] * arb_series([0, 2 * (a - shifted)]).exp()
        if not (y[0] > 0 and y[0] < 1):
            return [arb("nan")] * len(powers)
        sinh = (1 / y - y) / 2
        center, products = sinh + 1 / sinh, [[arb_series([1])] * 2 for _ in range(2)]
        for k in range(width + 1):
            cosh = center - (arb(k) / width).cos_pi()
            gamma = (cosh + (cosh * cosh - 1).sqrt() if k else (1 - y) / (y + y * y)).log()
            growing, decaying = ((gamma * (sign * height) / 2).exp() for sign in (1, -1))
            for n, factor in enumerate((growing + decaying, growing - decaying)):
                products[k % 2][n] *= factor * factor if 0 < k < width else factor
        prefactor = (sinh.log() * lattice.sites / 2 + arb_series([0, a])).exp()
        series = prefactor * sum(product for pair in products for product in pair)
        return [math.factorial(k) * series[k] / series[0] for k in powers]
