"""Select the reference of each dataset, and partition the comparisons into groups."""

from collections.abc import Iterator, Sequence
from typing import Literal

from fktheory.errors import InputError, Notice, format_argument, format_parameter

from ..data.datasets import Dataset, split_datasets
from ..data.grouping import get_model_key, group_by_model
from ..data.parameters import SimulationParameters
from ..data.sample_statistics import SampleStatistics, compute_statistics
from ..models.unit_cell import require_planar
from ..references.corrections import build_finite_size_terms, compute_linear_size, require_limit
from ..references.lattices import SimulationBudget, find_loop_model, select_lattice_reference
from ..references.prediction import Prediction
from ..references.values import ContinuumReference
from .comparison import Comparison
from .comparison_group import ComparisonGroup
from .integrity import mark_repeats
from .moment_comparisons import compare_moments
from .stated_errors import moderate_stated_errors

type ReferenceChoice = Literal["auto", "continuum", "lattice"]


def _require_critical(points: Sequence[SimulationParameters]) -> None:
    """Raise InputError unless `points`, which the continuum is to predict, can all be critical."""
    name = next((point.temperature.name for point in points if point.temperature), "p")
    if any(point.name and point.p is not None for point in points):
        requirement = f"must be auto or lattice if {name} is not critical"
        raise InputError.from_parameter("against", "continuum", requirement, code="unsupported")
    if len({point.p_key for point in points if point.p is not None}) > 1:
        remedies = [
            f"Select the critical one with {format_argument('where', {name: 'VALUE'})}, or find it "
            "with 'fktheory locate'.",
            f"To test them all, state your lattice with {format_parameter('lattice')} (and "
            f"{format_argument('model', 'site')} for sites).",
        ]
        cause = f"the data have several {name}, but the continuum holds only at the critical one"
        raise InputError(cause, code="ambiguous-input", parameter="where", details=remedies)


def _predict(
    point: SimulationParameters,
    stats: SampleStatistics,
    against: ReferenceChoice,
    budget: SimulationBudget,
) -> tuple[Prediction, list[Notice]]:
    """Return the prediction of `stats` by the best reference that `against` allows."""
    notices = []
    if against != "continuum" and (reference := select_lattice_reference(point, stats, budget)):
        return Prediction.from_reference(stats, reference), []
    if against != "continuum" and point.model:
        option = format_parameter("reference_sweeps")
        cause = f"the {point.lattice} is too large to simulate quickly"
        cause += f"; {option} forces a simulation"
        if against == "lattice" or point.p is not None or point.tau is None:
            raise InputError(cause, code="limit-exceeded", parameter="reference_sweeps")
        notices = [Notice("continuum-fallback", f"The continuum is the reference, since {cause}.")]
    require_limit(point)
    terms = build_finite_size_terms(point)
    name = "with an allowance for finite size" if terms else "as no size is given"
    continuum = ContinuumReference(point, f"the continuum, {name}")
    return Prediction.from_reference(stats, continuum, terms), notices


def _get_growth_key(group: Sequence[Dataset]) -> object:
    """Return a key that is equal for sizes whose τ differ by a fixed twist, row or column."""
    point = group[0].point
    if point.lattice is None or any(other.lattice != point.lattice for other, _ in group):
        return id(group)
    (width, rise), (twist, height) = point.lattice.periods
    if point.tau is not None and not (rise or twist or width != height):
        return id(group)
    shape = width - height if abs(width - height) <= 1 else (width / (height or 1),)
    return get_model_key(point), rise, twist, shape


def _group_sizes(datasets: Sequence[Dataset]) -> list[list[Dataset]]:
    """Partition `datasets` into sequences that approach one continuum limit, by rising size."""
    boundaries = list(dict.fromkeys(point.boundary for point, _ in datasets))
    groups = sorted(group_by_model(datasets), key=lambda g: boundaries.index(g[0].point.boundary))
    merged: dict[object, list[Dataset]] = {}
    for group in groups:
        key = _get_growth_key(group)
        is_repeat = any(point.lattice == group[0].point.lattice for point, _ in merged.get(key, ()))
        merged.setdefault(id(group) if is_repeat else key, []).extend(group)
    return [sorted(g, key=lambda d: compute_linear_size(d.point) or 0) for g in merged.values()]


def _compare_probabilities(
    datasets: Sequence[Dataset], against: ReferenceChoice, budget: SimulationBudget
) -> Iterator[list[Comparison] | Notice]:
    """Yield the comparisons of each model and shape, and any notices."""
    if any(point.Q is None for point, _ in datasets):
        cause = f"Q is not given in a column 'Q' or a line '# Q = 2': use {format_parameter('Q')}"
        raise InputError(cause, code="missing-parameter", parameter="Q")
    if against == "lattice" and not all(p.name or find_loop_model(p) for p, _ in datasets):
        options = " and ".join(map(format_parameter, ("lattice", "size")))
        cause = f"{format_argument('against', against)} needs a named lattice: use {options}"
        raise InputError(cause, code="missing-parameter", parameter="lattice")
    for group in _group_sizes(datasets):
        _require_critical([point for point, _ in group if against == "continuum" or not point.name])
        comparisons = []
        for point, data in group:
            if point.lattice:
                require_planar(point.lattice.cell, f"observable {data.observables[0]}")
            is_percolation = bool(point.Q and point.Q.rational == 1)
            stats = compute_statistics(Dataset(point, data), independent=is_percolation)
            prediction, notices = _predict(point, stats, against, budget.divide(len(datasets)))
            comparisons.append(Comparison(point, data, stats, prediction, stats.errors))
            yield from notices
        yield list(mark_repeats(moderate_stated_errors(comparisons)))


def build_comparison_groups(
    datasets: Sequence[Dataset], against: ReferenceChoice, budget: SimulationBudget, alpha: float
) -> tuple[list[ComparisonGroup], list[Notice]]:
    """Return the groups of `datasets`, which divide `alpha` equally, and notices for the user.

    Probabilities come first, and make all other observables auxiliary.
    """
    probabilities, others = split_datasets(datasets)
    others = [] if probabilities and against == "continuum" else others
    main = list(_compare_probabilities(probabilities, against, budget))
    items = [*main, *compare_moments(others, budget, is_auxiliary=bool(main))]
    members = [item for item in items if isinstance(item, list)]
    groups = [ComparisonGroup(m, alpha / len(members), bool(main and m[0].scan)) for m in members]
    return groups, [item for item in items if isinstance(item, Notice)]
