"""Convert a curve against the occupied number into datasets, and test its rows."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from fktheory.errors import InputError
from fktheory.parameters import parse_p

from ..data.curves import CurveDataset, OccupationCurve, evaluate_curve, select_transition_points
from ..data.datasets import Counts, Dataset, Estimates
from ..data.sample_statistics import compute_statistics
from ..models.model import Model
from ..transfer_matrix.cost_model import has_occupied_counts
from ..transfer_matrix.polynomials import count_by_occupation
from .comparison import Comparison
from .goodness_of_fit import TestOutcome, combine_bonferroni, compute_marginal_p

_POINT_COUNT = 6
# On larger lattices, a reference run for each of those points would take too long.
_MAX_BONDS = 500_000


class _CurveEstimates(Estimates):
    """A curve's estimates at one p, with the `curve` attached so that its rows are tested."""

    curve: OccupationCurve


def iter_curve_datasets(curves: CurveDataset) -> Iterator[Dataset]:
    """Yield a dataset at the critical p and, for a named lattice, more across the transition."""
    point, curve = curves
    model, datasets = point.model, []
    if model is None or model.lattice.bonds > _MAX_BONDS:
        yield evaluate_curve(curves)
        return
    decimals = 2 + round(math.log10(model.element_count) / 2)
    p_values = dict.fromkeys(select_transition_points(curve, _POINT_COUNT).round(decimals).tolist())
    for p in (point.p, *map(parse_p, p_values)):
        moved = CurveDataset(point._replace(p=p, temperature=None), curve)
        # The rows need not cover every p, and the critical one may be unknown.
        with suppress(InputError):
            datasets.append(evaluate_curve(moved))
    (first_point, values), *others = datasets or [evaluate_curve(curves)]
    with_rows = _CurveEstimates(*values)
    with_rows.curve = curve
    yield from (Dataset(first_point, with_rows), *others)


def _count_exactly(curve: OccupationCurve, model: Model) -> Iterator[tuple[int, ...]]:
    """Yield, for each row of `curve`, the number of configurations in all and in each event."""
    table = count_by_occupation(model).items()
    for n in curve.occupied.tolist():
        hits = [sum(row[n] for s, row in table if event.contains(s)) for event in curve.events]
        yield math.comb(curve.elements, n), *hits


def _compare_enumeration(curve: OccupationCurve, model: Model) -> TestOutcome:
    """Return a p-value of 1 if every count of `curve` is correct, and else 0."""
    assert curve.enumeration is not None
    names, mismatches = ["the number of configurations", *curve.events], []
    exact_rows = _count_exactly(curve, model)
    for n, counts, total, exact in zip(*curve.enumeration, exact_rows, strict=True):
        mismatches += [
            f"with {n} occupied, {name} is {expected:,} and not {actual:,}"
            for name, expected, actual in zip(names, exact, (total, *counts), strict=True)
            if actual != expected
        ]
    if not mismatches:
        return 1.0, f"all {curve.values.size:,} counts are exactly right"
    return 0.0, mismatches[0] + (f"; {len(mismatches):,} counts differ" if mismatches[1:] else "")


def test_curve_rows(comparison: Comparison) -> Iterator[TestOutcome]:
    """Test each row of a curve against exact counts, if there is a curve and it has such counts."""
    data, model = comparison.data, comparison.point.model
    if not (isinstance(data, _CurveEstimates) and model and has_occupied_counts(model)):
        return
    curve = data.curve
    # Onsets may be thresholds in p itself, which have no occupied number.
    if curve.elements != model.element_count or any(event.clusters for event in curve.events):
        return
    if curve.enumeration:
        yield _compare_enumeration(curve, model)
        return
    p_values, runs = [], np.full(len(curve.events), float(curve.runs))
    for values, (total, *hits) in zip(curve.values, _count_exactly(curve, model), strict=True):
        dataset = Dataset(comparison.point, Counts(curve.events, values * runs, runs))
        stats = compute_statistics(dataset)._replace(rounding=max(curve.resolution / 2, 1e-12))
        expected = np.array([count / total for count in hits])
        p_values.append(combine_bonferroni(compute_marginal_p(stats, expected)))
    detail = f"{len(p_values)} rows; the worst has {curve.occupied[np.argmin(p_values)]} occupied"
    yield combine_bonferroni(p_values), detail
