"""Data of another boundary condition: spanning taken for wrapping, or a seam that is open."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import repeat
from typing import NamedTuple

import numpy as np
from scipy import special

from fktheory.boundaries import BOUNDARIES, Boundary
from fktheory.errors import InputError
from fktheory.homology import HORIZONTAL, NAMED_EVENTS, TRIVIAL, VERTICAL, Cycle, Event
from fktheory.parameters import parse_tau

from ...array_types import Floats
from ...data.datasets import Batches, Counts, Dataset, Estimates
from ...data.observables import list_events, to_observable
from ...data.parameters import SimulationParameters
from ...models.lattice import Lattice, with_boundary
from ...references.corrections import NuisanceTerm, require_limit
from ...references.least_squares import fit_parameters
from ...references.prediction import Prediction
from ...references.values import TabulatedReference
from ..comparison import Comparison
from ..comparison_group import ComparisonGroup
from .hypotheses import NO_SPIRALS, Diagnosis, DiagnosisContext, Hypothesis, Reinterpretation
from .relabelings import map_cycles

_SIDE_BOUND, _MIN_MISSING_SPIRALS = 2.0, 10
_OPEN_PENALTY, _OTHER_PENALTY, _NO_SPIRALS_PENALTY = 0.0, 2.0, 2.0
# These cells stay the same when x and y are exchanged.
_SYMMETRIC = "square", "triangular", "honeycomb"
_WRAPPING_DEFINITION = (
    "To wrap, a cluster must close a loop around the torus: touching two opposite sides, or "
    "covering every row, is not enough."
)
# The names of crossing in x, in y, either way and both ways.
_NAMES: dict[Boundary, tuple[str, ...]] = {
    "torus": ("R_h", "R_v", "R_e", "R_b"),
    "cylinder": ("R_h", "span_v"),
    "open": ("span_h", "span_v", "span_e", "span_b"),
}
_DESCRIPTIONS = {
    "torus": "wrapping on a torus",
    "cylinder": "a cylinder, periodic in {axis} only",
    "open": "spanning of an open lattice",
}
_MIN_MISSING_HITS, _NOT_PERIODIC_PENALTY = 10, -6.0
_FRACTIONS = (1e-4, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)
# The free ends bring corrections that depend on the size, and a scan moves the fraction as well.
_SIZE_TOLERANCE, _SCAN_TOLERANCE = 0.3, 3.0


class _AlternativeBoundary(NamedTuple):
    """Another boundary. If `transposed`, x and y are exchanged: a cylinder periodic in y."""

    boundary: Boundary
    transposed: bool = False

    def transform_point(self, point: SimulationParameters) -> SimulationParameters:
        lattice, tau = point.lattice, point.tau
        if self.transposed:
            tau = tau and parse_tau(1 / complex(tau).conjugate())
            lattice = lattice and Lattice(lattice.height, lattice.width, kind=lattice.cell)
        lattice = lattice and with_boundary(lattice, self.boundary)
        return point._replace(lattice=lattice, tau=tau, boundary=self.boundary)

    def transform_events(self, events: Sequence[Event]) -> list[Event]:
        return list(map(map_cycles(lambda a, b: (b, a) if self.transposed else (a, b)), events))

    def transform_dataset(self, dataset: Dataset) -> Dataset:
        point, data = self.transform_point(dataset.point), dataset.data
        events = self.transform_events(list_events(data.observables))
        if isinstance(data, Counts):
            return Dataset(point, data._replace(events=events))
        if isinstance(data, Batches):
            return Dataset(point, data._replace(primaries=events))
        # This drops the rows of a curve, which are those of the stated boundary.
        return Dataset(point, Estimates(list(map(to_observable, events)), *data[1:]))

    def build_diagnosis(self, stated: Boundary, events: Sequence[Event]) -> Diagnosis:
        names = _NAMES[self.boundary][:: -1 if self.transposed else 1]
        pairs = zip(_NAMES[stated], names, strict=False)
        renamed = [f"{a} as {b}" for a, b in pairs if a != b and a in map(str, events)]
        description = _DESCRIPTIONS[self.boundary].format(axis="y" if self.transposed else "x")
        message = f"The data fit {description}. If that is meant, use --boundary {self.boundary}"
        if self.transposed:
            message += ", exchange width and height"
        if renamed:
            message += f", and give {', '.join(renamed)} (by --column or --label OLD=NEW)"
        elif self.boundary == "open":
            message += f", and give {', '.join(names)}"
        if (stated, self.boundary) == ("torus", "open"):
            return Diagnosis("spanning", f"{message}. {_WRAPPING_DEFINITION}")
        return Diagnosis("other-boundary", f"{message}.")


def _iter_boundaries(
    point: SimulationParameters, events: Sequence[Event]
) -> Iterator[_AlternativeBoundary]:
    if any(event.clusters for event in events):
        return
    yield from (_AlternativeBoundary(other) for other in BOUNDARIES if other != point.boundary)
    is_symmetric = not point.name or (point.lattice and point.lattice.kind in _SYMMETRIC)
    if point.boundary == "open" and is_symmetric and not (point.lattice and point.lattice.twist):
        yield _AlternativeBoundary("cylinder", transposed=True)


def iter_boundary_alternatives(group: ComparisonGroup) -> Iterator[Reinterpretation]:
    """Yield the datasets of a named lattice under each other boundary, to be revalidated."""
    (point, data), events = group.datasets[-1], group.comparisons[-1].stats.events
    is_classified = isinstance(data, Batches) and (data.from_configurations or data.streams)
    for other in _iter_boundaries(point, events) if point.model and not is_classified else ():
        with suppress(InputError):
            datasets = list(map(other.transform_dataset, group.datasets))
            yield other.build_diagnosis(point.boundary, events), datasets


def propose_other_boundaries(context: DiagnosisContext) -> Iterator[Hypothesis]:
    """Yield the continuum values under each other boundary, for an unnamed lattice."""
    events = context.stats[-1].events
    for other in () if context.point.name else _iter_boundaries(context.point, events):
        with suppress(InputError):
            require_limit(other.transform_point(context.point))
            points = map(other.transform_point, context.points)
            continuum = map(Prediction.from_continuum, context.stats, points, context.sizes)
            predictions = [p.with_events(other.transform_events(p.events)) for p in continuum]
            diagnosis = other.build_diagnosis(context.point.boundary, events)
            penalty = _OPEN_PENALTY if other.boundary == "open" else _OTHER_PENALTY
            yield Hypothesis(diagnosis, predictions, penalty)


def _predict_without_spirals(context: DiagnosisContext, logits: Floats) -> list[Prediction]:
    """Return predictions in which only NO_SPIRALS occur, with log odds `logits` to the first."""
    probabilities = special.softmax([0.0, *logits]).tolist()
    table = TabulatedReference(dict(zip(NO_SPIRALS, probabilities, strict=True)))
    terms = ([NuisanceTerm(n, (_SIDE_BOUND / size) ** n) for n in (1, 2)] for size in context.sizes)
    return list(map(Prediction.from_reference, context.stats, repeat(table), terms))


def propose_no_spirals(context: DiagnosisContext) -> Iterator[Hypothesis]:
    """Yield the hypothesis that no cluster spirals, if the data lack many that are expected."""
    missing = context.count_missing_spirals(context.predictions)
    if missing > _MIN_MISSING_SPIRALS and not context.from_configurations:
        predict = partial(_predict_without_spirals, context)
        best = fit_parameters(context.stack, predict, [[0.0] * 3], ([-12.0] * 3, [12.0] * 3))
        message = "No cluster ever spirals, as when spanning is taken for wrapping."
        diagnosis = Diagnosis("spanning", f"{message} {_WRAPPING_DEFINITION}")
        yield Hypothesis(diagnosis, predict(best), _NO_SPIRALS_PENALTY, 3)


def _is_subset(event: Event, superset: Event) -> bool:
    difference = event._replace(clusters=None).intersect(superset.to_complement())
    return not any(difference[1:5])


def _count_missing_hits(comparison: Comparison, wraps: Event, other: Cycle) -> float:
    """Return the expected count of `wraps` if the data list them and have none; else −inf.

    It is scaled down where the class `other` is also too rare, as far below the critical p.
    """
    stats, expected = comparison.stats, comparison.prediction.expected
    rows = [n for n, event in enumerate(stats.events) if _is_subset(event, wraps)]
    if not rows or stats.values[rows].any():
        return -np.inf
    seen = [event.contains(other) and not event.trivial for event in stats.events]
    fraction = min(1.0, stats.values[seen].sum() / (expected[seen].sum() or 1.0))
    return float(fraction * expected[rows].max() * stats.effective_size.max())


def _predict_single_cycle(context: DiagnosisContext, cycle: Cycle) -> list[Prediction]:
    """Return the best fit to `context` in which only trivial and the class `cycle` occur."""
    tolerance = _SCAN_TOLERANCE if context.is_scan else _SIZE_TOLERANCE * (len(context.stats) > 1)

    def predict(fraction: float) -> list[Prediction]:
        table = TabulatedReference({TRIVIAL: 1 - fraction, cycle: fraction})
        terms = ([NuisanceTerm(n, tolerance)] for n in range(len(context.stats)))
        return list(map(Prediction.from_reference, context.stats, repeat(table), terms))

    return predict(context.fit_parameter(predict, _FRACTIONS))


def propose_not_periodic(context: DiagnosisContext) -> Iterator[Hypothesis]:
    """Yield the hypothesis that nothing wraps in one direction of the stated boundary."""
    periodic_count = {"open": 0, "cylinder": 1, "torus": 2}[context.point.boundary]
    for axis, name, other in [("x", "R_h", VERTICAL), ("y", "R_v", HORIZONTAL)][:periodic_count]:
        missing = (_count_missing_hits(c, NAMED_EVENTS[name], other) for c in context.comparisons)
        if sum(missing) > _MIN_MISSING_HITS:
            message = (
                f"Nothing ever wraps in {axis}, though clusters do the other way. The bonds across "
                f"the seam in {axis} are missing, or their winding is not recorded."
            )
            if axis == "y":
                message += " If you meant a cylinder, give R_h alone, with --boundary cylinder."
            best = _predict_single_cycle(context, other)
            yield Hypothesis(Diagnosis("not-periodic", message), best, _NOT_PERIODIC_PENALTY, 1)
