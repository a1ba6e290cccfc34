"""Correct values under wrong labels: signs, axes and event names."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fktheory.boundaries import Boundary
from fktheory.homology import NAMED_EVENTS, Cycle, Event, parse_observable

from ...data.events import are_disjoint
from ...models.lattice import Lattice
from ...models.model import Model
from ...references.lattices import ExactReference
from ...references.prediction import Prediction
from ...transfer_matrix.cost_model import has_polynomials
from .hypotheses import Diagnosis, DiagnosisContext, Hypothesis

type Relabeling = Callable[[Event], Event]

_MIRRORED = Diagnosis(
    "mirrored",
    "The data fit with {a,b} read as {a,-b}: the twist or the winding has the other sign. Class "
    "{a,b} is the cycle a - b*tau, with y upwards. If your pairs are winding vectors, use "
    "--winding vector; if they are classes, --winding paper.",
)
_SWAPPED = Diagnosis(
    "axes-swapped",
    "The data fit with x and y exchanged: check width against height, R_h against R_v, and the "
    "order of the array's indices.",
)
# Counts that are given with no total are nearly always of outcomes that exclude each other.
_OVERLAP_PENALTY = 6.0
# Values that a symmetry makes equal differ by the noise of a simulated reference.
_EQUALITY_SIGMAS = 5.0
_CONFUSIONS = (
    {"1,0": "R_h", "0,1": "R_v", "R_1": "R_h"},
    {"cross": "R_b"},
    {"1,0": "R_h", "0,1": "R_v", "cross": "R_b"},
    {"R_h": "1,0", "R_v": "0,1"},
    {"R_b": "cross"},
    {"R_h": "1,0", "R_v": "0,1", "R_b": "cross"},
    {"1,0": "R_h"},
    {"0,1": "R_v"},
    {"R_h": "1,0"},
    {"R_v": "0,1"},
    {"trivial": "cross", "cross": "trivial"},
    {"R_e": "R_b", "R_b": "R_e"},
    {"R_h": "R_e"},
    {"R_e": "winding"},
    {"winding": "R_e"},
    {"cross": "trivial+cross"},
    {"trivial": "trivial+cross"},
    {"span_h": "span_e"},
    {"span_v": "span_e"},
    {"span_e": "span_h"},
    {"span_b": "span_h"},
    {"span_h": "span_b"},
    {"span_v": "span_b"},
    {"span_e": "span_b", "span_b": "span_e"},
)


def _substitute_event(confusion: dict[str, str], event: Event) -> Event:
    """Return the event that the name mapping `confusion` gives for `event`."""
    return parse_observable(confusion[event.name]) if event.name in confusion else event


def _substitute_without_spirals(confusion: dict[str, str], event: Event) -> Event:
    event, no_spirals = _substitute_event(confusion, event), NAMED_EVENTS["R_b"].to_complement()
    return event if event.cross or event.clusters else event.intersect(no_spirals)


def map_cycles(relabel: Callable[[int, int], tuple[int, int]]) -> Relabeling:
    """Return the function that applies `relabel` to each class (a, b) of an event."""
    return lambda e: e._replace(cycles=tuple(Cycle.from_pair(*relabel(*c)) for c in e.cycles))


def _iter_relabelings(
    events: Sequence[Event], boundary: Boundary
) -> Iterator[tuple[Diagnosis, Relabeling, float]]:
    """Yield each plausible mislabeling of `events`: its diagnosis, map and prior penalty."""
    yield _MIRRORED, map_cycles(lambda a, b: (a, -b)), 0.0
    if any(event.clusters for event in events) and boundary != "torus":
        return
    yield _SWAPPED, map_cycles(lambda a, b: (b, a)), 1.0
    yield _SWAPPED, map_cycles(lambda a, b: (b, -a)), 1.0
    for confusion in _CONFUSIONS if boundary != "cylinder" else ():
        if names := dict.fromkeys(event.name for event in events if event.name in confusion):
            pairs = " and ".join(f"'{name}' is really {confusion[name]}" for name in names)
            diagnosis = Diagnosis("mislabelled", f"The data fit if {pairs}.")
            yield diagnosis, partial(_substitute_event, confusion), 2.0
            if confusion.get("cross") == "R_b":
                # The spirals may then be missing from their own rows.
                yield diagnosis, partial(_substitute_without_spirals, confusion), 2.0


def _predict_transposed(prediction: Prediction, model: Model) -> Prediction:
    """Return `prediction` with width and height exchanged, if that lattice is cheap to solve."""
    old = model.lattice
    lattice = Lattice(old.height, old.width, old.twist, kind=old.cell, boundary=old.boundary)
    other = replace(model, lattice=lattice)
    reference = ExactReference(other) if has_polynomials(other) else None
    return prediction.with_terms(reference=reference)


def propose_relabelings(context: DiagnosisContext) -> Iterator[Hypothesis]:
    """Yield the mirrorings, axis swaps and name confusions that give distinct predictions."""
    stated, hypotheses = context.predictions, []
    events = list(dict.fromkeys(event for prediction in stated for event in prediction.events))
    is_conditional = context.stats[-1].conditional and are_disjoint(events)
    for diagnosis, relabel, penalty in _iter_relabelings(events, context.point.boundary):
        overlaps = is_conditional and not are_disjoint(list(map(relabel, events)))
        predictions = [p.with_events(list(map(relabel, p.events))) for p in stated]
        hypotheses.append(Hypothesis(diagnosis, predictions, penalty + _OVERLAP_PENALTY * overlaps))
    if models := context.exact_models:
        hypotheses.append(Hypothesis(_SWAPPED, list(map(_predict_transposed, stated, models)), 1.0))
    # A relabeling that a symmetry makes equivalent to an earlier one is no separate hypothesis.
    seen = [np.concatenate([prediction.expected for prediction in stated])]
    trials = np.concatenate([[p.reference.effective_size] * len(p.expected) for p in stated])
    for hypothesis in hypotheses:
        expected = np.concatenate([prediction.expected for prediction in hypothesis.predictions])
        noise = _EQUALITY_SIGMAS * np.sqrt(expected.clip(1 / trials) / trials)
        if not any((abs(expected - other) <= 1e-9 * other + noise).all() for other in seen):
            seen.append(expected)
            yield hypothesis
