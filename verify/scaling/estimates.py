"""The estimates that an analysis takes from datasets, and the groups that those form.

A quantity is an observable that is not a probability: a catalog entry, or a user's own column.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Never

import numpy as np

from fktheory.errors import InputError, Notice, format_argument, format_parameter, quote_value
from fktheory.homology import Event

from ..array_types import Floats
from ..data.curves import CurveDataset
from ..data.datasets import Dataset
from ..data.events import are_disjoint, find_linear_combination
from ..data.grouping import group_by_model
from ..data.observables import Observable, linearize
from ..data.parameters import SimulationParameters
from ..data.sample_statistics import SampleStatistics

type DatasetGroup = Sequence[Dataset | CurveDataset]


def linearize_events(
    statistics: SampleStatistics, observable: Observable, point: SimulationParameters
) -> tuple[float, Floats] | None:
    """Return a function of probabilities and its gradient in `statistics.values`, if defined."""
    combinations = [
        find_linear_combination(statistics.events, event, statistics.conditional)
        for event in observable.primaries
        if isinstance(event, Event)
    ]
    if not (combinations and all(combinations)):
        return None
    weights, constants = map(np.array, zip(*filter(None, combinations), strict=True))
    means = weights @ statistics.values + constants
    if observable.is_probability:
        return float(means[0]), weights[0]
    # A ratio is undefined if none of its events occurred.
    if means.sum() <= 0:
        return None
    (value,), (gradient,) = linearize([observable], observable.primaries, means, point)
    return float(value), gradient @ weights


def _propagate_error(statistics: SampleStatistics, weights: Floats) -> float:
    """Return the error of `weights` @ values; with unknown correlations, its upper bound."""
    if statistics.covariance is not None and np.count_nonzero(weights) > 1:
        return math.sqrt(max(0.0, float(weights @ statistics.covariance @ weights)))
    if statistics.correlations == "multinomial" and are_disjoint(statistics.events):
        variance = weights**2 @ statistics.values - (weights @ statistics.values) ** 2
        return math.sqrt(max(0.0, variance) / statistics.effective_size[0])
    return float(abs(weights) @ statistics.errors)


def estimate_observable(
    statistics: SampleStatistics, observable: Observable, point: SimulationParameters
) -> tuple[float, float] | None:
    """Return the value and error of `observable`, or None if `statistics` do not determine it."""
    if linearization := linearize_events(statistics, observable, point):
        return linearization[0], _propagate_error(statistics, linearization[1])
    if observable not in statistics.observables:
        return None
    index = statistics.observables.index(observable)
    # The rounding error is capped, since the digits that were not printed may be zeros.
    resolutions = np.minimum(2 * statistics.rounding, statistics.errors)
    errors = np.hypot(statistics.errors, resolutions / math.sqrt(12))
    return float(statistics.values[index]), float(errors[index])


def get_quantity(group: Sequence[Dataset]) -> Observable | None:
    """Return the observable of `group`, or None if it holds probabilities."""
    first = group[0].observables[0]
    return None if first.is_probability else first


def group_at_single_p(datasets: Sequence[Dataset]) -> list[list[Dataset]]:
    """Return `datasets` grouped by model; raise InputError if a group scans p, T or K."""
    for group in (groups := group_by_model(datasets)):
        if len({point.p_key for point, _ in group}) > 1:
            name = next((point.temperature.name for point, _ in group if point.temperature), "p")
            selection = format_argument("where", {name: "VALUE"})
            remedy = f"Select the critical one with {selection}, or find it with locate."
            cause = f"the data have several {name}"
            raise InputError(cause, code="ambiguous-input", parameter="where", details=[remedy])
    return groups


def get_group_columns(point: SimulationParameters) -> dict[str, object]:
    """Return the output columns of `point` that depend on neither the size nor p."""
    columns = point._replace(p=None, temperature=None).to_columns()
    size_keys = "width", "height", "twist", "periods"
    return {key: value for key, value in columns.items() if key not in size_keys}


def raise_unselected(names: Iterable[str]) -> Never:
    """Raise the InputError for data that give only `names`, none of which is selected."""
    remedy = (
        f"Select it with {format_parameter('observable')}, or assign another column with "
        f"{format_argument('columns', {'NAME': 'quantity'})}."
    )
    cause = f"the data give only {', '.join(map(quote_value, names))}"
    raise InputError(cause, code="missing-parameter", parameter="observable", details=[remedy])


def describe_exclusion(dataset_label: object, reason: str) -> Notice:
    return Notice("dataset-excluded", f"{dataset_label} is left out: {reason}.")
