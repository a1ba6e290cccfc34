"""Datasets of several sizes at one p, as one series for each observable."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fktheory.boundaries import adapt_to_boundary
from fktheory.errors import InputError, Notice, format_parameter
from fktheory.homology import LATTICE_OBSERVABLES, Event, Observables, parse_observables

from ..array_types import Floats
from ..data.curves import evaluate_curve
from ..data.datasets import Batches, Dataset, Estimates, list_available_observables, split_datasets
from ..data.grouping import get_size
from ..data.observables import CATALOG, Observable, to_observable
from ..data.parameters import SimulationParameters
from ..data.sample_statistics import SampleStatistics, compute_statistics
from ..data.warm_up import discard_warm_up
from ..readers.options import ReadKeywords, parse_read_options
from ..readers.sources import read_source
from ..references.corrections import compute_thermal_exponent
from ..statistics.weighted_means import compute_weighted_means
from . import estimates
from .limits import ErrorKind

# With fewer effective hits, a probability is too far from normal to enter a fit.
_MIN_HITS = 10
# Values with no errors are trusted to at most this relative precision, which bounds the condition.
_MIN_RELATIVE_ERROR = 1e-11


class SizeSeries(NamedTuple):
    """One observable of the model at `point`. `notices` name the excluded datasets."""

    point: SimulationParameters
    observable: Observable
    sizes: Floats
    values: Floats
    errors: Floats
    notices: Sequence[Notice]
    error_kind: ErrorKind
    # Of all observables, for each dataset with reliable errors.
    statistics: Sequence[SampleStatistics]


def _split_quantities(dataset: Dataset) -> Iterator[Dataset | Notice]:
    """Yield a dataset for each quantity that `dataset` gives, or a notice if it is unreliable."""
    point, data = dataset
    if not isinstance(data, Batches):
        yield from (Dataset(point, data.select([observable])) for observable in data.observables)
        return
    statistics = compute_statistics(dataset, list_available_observables(dataset))
    if statistics.reliability_warning:
        yield estimates.describe_exclusion(point, statistics.reliability_warning)
        return
    for observable, value, error in zip(*statistics[:3], strict=True):
        arrays, bins = np.reshape([value, error, 0.0], (3, 1, 1)), statistics.degrees_of_freedom + 1
        yield Dataset(point, Estimates([observable], arrays[0], arrays[1], arrays[2], bins=bins))


def read_groups(
    source: Any, options: ReadKeywords, observables: Observables
) -> tuple[list[list[Dataset]], Sequence[Event], Sequence[str]]:
    """Return the groups of `source` that `observables` need, its events, and the reader's notes.

    Quantities come first; those of the catalog are taken unasked only if there is nothing else.
    An occupation curve is evaluated at its critical p.
    """
    read_result = read_source(source, read_options := parse_read_options(options))
    names: list[Any] = list(observables) if isinstance(observables, list | tuple) else [observables]
    names = [name for name in names if name is not None]
    probabilities, others = split_datasets(read_result.datasets)
    others, notices = discard_warm_up(others)
    items = [item for dataset in others for item in _split_quantities(dataset)]
    quantities = [item for item in items if not isinstance(item, Notice)]
    notices += [item for item in items if isinstance(item, Notice)]
    if not (probabilities or quantities or read_result.curves):
        raise InputError(" ".join(notices), code="insufficient-data")
    available = dict.fromkeys(dataset.observables[0].name for dataset in quantities)
    has_probabilities, roles = bool(probabilities or read_result.curves), read_options.columns
    if names or has_probabilities or available.keys() - CATALOG.keys():
        assigned = {*roles.values(), *(name for name in roles if roles[name] == "quantity")}
        selected = names or [name for name in available if name not in CATALOG or name in assigned]
        quantities = [dataset for dataset in quantities if dataset.observables[0].name in selected]
    if quantities:
        observables = [name for name in names if name not in available] or None
    elif not has_probabilities:
        estimates.raise_unselected(available)
    groups, events = estimates.group_at_single_p(quantities), parse_observables(observables, ())
    if events or not quantities:
        probabilities += map(evaluate_curve, read_result.curves)
        groups += estimates.group_at_single_p(probabilities)
    used = {o.name for group in groups for dataset in group for o in dataset.observables}
    listed = [*available, *(o.name for dataset in probabilities for o in dataset.observables)]
    notices = notices if quantities else []
    if not names and (omitted := ", ".join(dict.fromkeys(n for n in listed if n not in used))):
        message = f"Left out: {omitted}. Select any of them with {format_parameter('observable')}."
        notices.append(Notice("dataset-excluded", message))
    return groups, events, [*notices, *read_result.understood]


def iter_size_series(group: Sequence[Dataset], events: Sequence[Event]) -> Iterator[SizeSeries]:
    """Yield the series of the quantity of `group`, or else of `events` or of all that it lists."""
    (point, data), quantity = group[0], estimates.get_quantity(group)
    statistics = [(get_size(dataset.point), compute_statistics(dataset)) for dataset in group]
    if events and not quantity:
        events = [adapt_to_boundary(event, point.boundary) for event in events]
    elif isinstance(data, Batches) and data.stride and point.boundary == "torus":
        events = LATTICE_OBSERVABLES
    else:
        events = [event for _, item in statistics for event in item.events if event.name != "other"]
    is_exact = not any(item.errors.max() > 0 for _, item in statistics)
    reliable = [item for _, item in statistics if not item.reliability_warning]
    for observable in [quantity] if quantity else dict.fromkeys(map(to_observable, events)):
        rows, notices = [], []
        for size, item in statistics:
            value, error = estimates.estimate_observable(item, observable, point) or (np.nan, 0)
            if item.reliability_warning or (quantity and not (error > 0 or is_exact)):
                reason = item.reliability_warning or "it has no error"
                notices.append(estimates.describe_exclusion(f"L = {size:g}", reason))
            elif is_exact and np.isfinite(value):
                rows.append((size, value, 1.0))
            elif quantity or min(value, 1 - value) ** 2 > _MIN_HITS * error**2 > 0:
                # This is the standard deviation of Student's t, bounded for very few bins.
                dof = max(item.degrees_of_freedom, 2.5)
                rows.append((size, value, error / math.sqrt(1 - 2 / dof)))
        sizes, values, errors = compute_weighted_means(*np.reshape(rows, (-1, 3)).T)
        kind: ErrorKind = "stated" if any(map(_has_stated_errors, group)) else "known"
        if is_exact and rows:
            errors, kind = _estimate_rounding(group, values), "unknown"
            message = f"{observable} has no errors, so only its digits and scatter limit the fit."
            notices.append(Notice("no-errors", message))
        yield SizeSeries(point, observable, sizes, values, errors, notices, kind, reliable)


def _has_stated_errors(dataset: Dataset) -> bool:
    """Return whether the errors of `dataset` rest on neither a number of bins nor on its data."""
    point, data = dataset
    if isinstance(data, Estimates) and not data.binomial:
        return not data.bins
    is_percolation = point.Q is not None and point.Q.rational == 1
    return not (isinstance(data, Batches) or is_percolation)


def _estimate_rounding(group: Sequence[Dataset], values: Floats) -> Floats:
    """Return the rounding errors of `values`, from the most digits that `group` shows."""
    largest = abs(values).max() or 1.0
    magnitudes = abs(values) if values.min() * values.max() > 0 else np.full(len(values), largest)
    resolution = min(data.resolution.min() for _, data in group if isinstance(data, Estimates))
    return magnitudes * max(float(resolution / largest) / math.sqrt(12), _MIN_RELATIVE_ERROR)


def describe_off_critical(point: SimulationParameters, size: float, error: float) -> str | None:
    """Return how far `point` is from its lattice's known critical point, if that matters.

    It does if the shift of a dimensionless value at `size` may exceed `error`.
    """
    if point.p is None or not (model := point.model) or not model.critical_text:
        return None
    is_planar_critical = model.lattice.dimension == 2 and model.float_Q <= 4
    exponent = compute_thermal_exponent(point) if is_planar_critical else 2.0
    if abs(float(point.p) - float(model.critical_text)) * size**exponent <= error:
        return None
    name, actual, critical = "p", float(point.p), float(model.critical_text)
    if temperature := point.temperature:
        name, actual = temperature.name, float(temperature.value)
        critical = temperature.convert_p(critical)
    return f"{name} = {actual:.7g} is not the lattice's critical {name} = {critical:.7g}"
