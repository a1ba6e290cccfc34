"""Mistakes in the clusters or the seam, each of which reweights the outcomes predictably."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product

import numpy as np

from fktheory.homology import Event
from fktheory.parameters import parse_Q, parse_tau

from ...array_types import Floats
from ...data.events import build_membership
from ...data.parameters import SimulationParameters
from ...references.corrections import NuisanceTerm
from ...references.prediction import Prediction
from ...references.values import ContinuumReference, ReweightedReference
from .hypotheses import HELICAL_MESSAGE, NO_SPIRALS, Diagnosis, DiagnosisContext, Hypothesis

_MISSED_SPIRALS = Diagnosis(
    "missed-spirals",
    "The data fit if clusters that wind both ways at once, such as {1,1}, are counted as not "
    "wrapping. That happens when the lattice is copied side by side and a site is compared with "
    "its copy. Keep each site's displacement to its root: any loop that does not close wraps.",
)
# Unless the lattice is triangular, the two signs can block each other at a face.
_BLOCKED_FRACTION = 0.002
_EITHER_SIGN_PENALTY, _SINGLE_SIGN_PENALTY = -1.0, 1.0
_SPIN_ADVICE = (
    "not FK clusters. Those are smaller: join equal neighbours only with the probability "
    "p = 1 - exp(-2K), as Swendsen-Wang does. Or store the spins, and let validate do that."
)
# At a fixed number, the classes gain this fraction of their weight, over √L. Square bonds have 0.9.
_AMPLITUDES = (0.25, 0.5, 1.0, 2.0, 3.0)
# The relative difference between the gains of the classes.
_SHAPE_TOLERANCE = 0.25
_FIXED_NUMBER = Diagnosis(
    "fixed-number",
    "The data fit a fixed number of open bonds, occupied sites or discs: that makes trivial and "
    "cross too rare, by a term in L^-1/2. Open each with the probability p, or draw the number "
    "from its binomial or Poisson law.",
)
_ROW_PENALTY, _COLUMN_PENALTY = 1.0, 2.0
# Over L^(5/2): the lattice's own corrections change a little with its shape.
_HELICAL_TOLERANCE = 3.0


def _reweight_prediction(
    stated: Prediction, reweight: Callable[[Sequence[Event], Floats], Floats], *terms: NuisanceTerm
) -> Prediction:
    """Return `stated` with its outcomes changed by `reweight`, and with further `terms`."""
    return stated.with_terms(*terms, reference=ReweightedReference(stated.reference, reweight))


def _merge_spirals(space: Sequence[Event], probabilities: Floats) -> Floats:
    """Return `probabilities` of the outcomes of `space`, with undetected ones taken as trivial."""
    is_detected = [subgroup in NO_SPIRALS for subgroup, _ in build_membership(space).outcomes]
    weights = np.where(is_detected, probabilities, 0.0)
    weights[0] += 1 - weights.sum()
    return weights


def propose_missed_spirals(context: DiagnosisContext) -> Iterator[Hypothesis]:
    """Yield the hypothesis that a site is compared only with its images along the axes."""
    if context.point.boundary == "torus" and not context.from_configurations:
        predictions = [_reweight_prediction(p, _merge_spirals) for p in context.predictions]
        yield Hypothesis(_MISSED_SPIRALS, predictions, prior_penalty=1.0)


def _merge_signs(_: Sequence[Event], probabilities: Floats) -> Floats:
    """Convert the `probabilities` for clusters of one spin sign to those for either sign."""
    # Where no cluster of one sign wraps, those of the other sign form a cross.
    trivial, cross, *classes = probabilities
    blocked = _BLOCKED_FRACTION * trivial
    return np.array([blocked, cross + trivial - blocked, *classes])


def propose_spin_clusters(context: DiagnosisContext) -> Iterator[Hypothesis]:
    """Yield hypotheses of Ising spin clusters: of one sign, they are tricritical at Q = 1."""
    is_critical_torus = context.is_critical and context.point.boundary == "torus"
    if context.Q != 2 or context.spin_states or not is_critical_torus:
        return
    points = [point._replace(Q=parse_Q(1), branch="tricritical") for point in context.points]
    single_sign = list(map(Prediction.from_continuum, context.stats, points, context.sizes))
    either = [_reweight_prediction(prediction, _merge_signs) for prediction in single_sign]
    for description, predictions, penalty in (
        ("equal spins", either, _EITHER_SIGN_PENALTY),
        ("spins of one sign", single_sign, _SINGLE_SIGN_PENALTY),
    ):
        message = f"The data fit clusters of {description}, {_SPIN_ADVICE}"
        yield Hypothesis(Diagnosis("spin-clusters", message), predictions, penalty)


def _scale_cycle_weights(gain: float, _: Sequence[Event], probabilities: Floats) -> Floats:
    """Return `probabilities` with those of the classes multiplied by 1 + `gain`."""
    return np.concatenate([probabilities[:2], (1 + gain) * probabilities[2:]])


def propose_fixed_number(context: DiagnosisContext) -> Iterator[Hypothesis]:
    """Yield the hypothesis of a fixed occupied number, with a fitted amplitude, at Q = 1.

    A fixed p mixes numbers over a range √N, which is L^(−1/4) of the critical window. Without that,
    each probability loses its curvature in p times L^(−1/2). The classes peak at p_c, and gain.
    """
    if context.Q != 1 or context.observable_count < 2:
        return

    def predict(amplitude: float) -> list[Prediction]:
        gains = amplitude / np.sqrt(context.sizes)
        reweights = [partial(_scale_cycle_weights, gain) for gain in gains]
        terms = [NuisanceTerm("shape", _SHAPE_TOLERANCE * gain, "dual") for gain in gains]
        return list(map(_reweight_prediction, context.predictions, reweights, terms))

    best = predict(context.fit_parameter(predict, _AMPLITUDES))
    yield Hypothesis(_FIXED_NUMBER, best, prior_penalty=2.0, fitted_parameters=1)


def _reweight_to_twist(
    point: SimulationParameters, step: int, across: bool, space: Sequence[Event], weights: Floats
) -> Floats:
    """Scale `weights` by the continuum's change under the twist, which suits any lattice."""
    assert point.lattice is not None
    tau, width = complex(point.tau or 0), point.lattice.width
    # The periods become (W, 0), (step, H), or if `across` (W, step), (0, H).
    tau = tau / (1 + step * tau / abs(tau) / width) if across else tau + step / width
    before = ContinuumReference(point).predict_outcomes(space)
    after = ContinuumReference(point._replace(tau=parse_tau(tau))).predict_outcomes(space)
    return weights * np.divide(after, before, out=np.ones_like(after), where=before > 0)


def _has_lattice_tau(point: SimulationParameters) -> bool:
    """Return whether the stated τ is the lattice's; if not, the lattice gives only a size."""
    lattice_tau = point.lattice and point.lattice.tau
    return bool(lattice_tau) and complex(parse_tau(lattice_tau)) == complex(point.tau or 0)


def _is_untwisted(point: SimulationParameters) -> bool:
    """Return whether `point` has a lattice with no twist, or a τ that is not that lattice's."""
    if (lattice := point.lattice) is None:
        return False
    return not (lattice.twist or lattice.periods[0][1]) or not _has_lattice_tau(point)


def _format_advice(point: SimulationParameters, step: int, across: bool) -> str:
    """Return the options that give `point` a twist of `step`, in y if `across`."""
    assert point.lattice is not None
    option = f"--twist {step}"
    if across:
        width = point.lattice.width
        periods = f"{width},{step},0,{round(width * abs(complex(point.tau or 0)))}"
        option = f"--periods {periods} for that size (or {option}, with x and y exchanged)"
    if point.name:
        return f"use {option}"
    if _has_lattice_tau(point):
        return f"leave out --tau and use {option}"
    return f"name your --lattice in place of --tau, and use {option}"


def propose_helical(context: DiagnosisContext) -> Iterator[Hypothesis]:
    """Yield a hypothesis for each direction and sign of a twist of one site."""
    is_plain_torus = context.point.boundary == "torus" and all(map(_is_untwisted, context.points))
    if not (is_plain_torus and context.is_critical) or context.observable_count < 2:
        return
    terms = [NuisanceTerm("helix", _HELICAL_TOLERANCE * size**-2.5) for size in context.sizes]
    for across, step in product((False, True), (1, -1)):
        reweights = [partial(_reweight_to_twist, point, step, across) for point in context.points]
        predictions = list(map(_reweight_prediction, context.predictions, reweights, terms))
        message = f"{HELICAL_MESSAGE}: {_format_advice(context.point, step, across)}."
        penalty = _COLUMN_PENALTY if across else _ROW_PENALTY
        yield Hypothesis(Diagnosis("other-tau", message), predictions, penalty)
