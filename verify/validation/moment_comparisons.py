"""Compare the observables that are not probabilities with references for their named lattice."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fktheory.errors import InputError, Notice, format_argument, format_parameter, quote_value

from ..data.datasets import Dataset, list_available_observables
from ..data.grouping import get_model_key, group_by_key
from ..data.observables import CATALOG, DIRECT_MEANS, ONSET_PREFIX, Observable
from ..data.parameters import SimulationParameters
from ..data.sample_statistics import SampleStatistics, compute_statistics
from ..models.critical import require_critical_p
from ..models.model import Model
from ..references.lattices import SimulationBudget
from ..references.moment_selection import MomentRequest, select_moment_references
from ..references.moments import MomentReference, build_onset_reference
from ..references.prediction import Prediction
from .comparison import Comparison
from .conventions import Convention, find_factor, list_conventions, select_convention
from .residual_scans import ResidualScan, are_consistent
from .slow_dynamics import estimate_moment_inflation


class _Row(NamedTuple):
    dataset: Dataset
    model: Model
    stats: SampleStatistics
    reference: MomentReference


@lru_cache(maxsize=8192)
def predict_moment(reference: MomentReference, observable: Observable) -> tuple[float, ...]:
    """Return the value of `observable`, its error, and its spread in one configuration."""
    variances = reference.predict_covariances([observable])
    value = reference.predict_moments([observable])[0].item()
    return value, *(math.sqrt(variance.item()) for variance in variances)


def _build_scan(rows: Sequence[_Row], convention: Convention) -> ResidualScan:
    """Return the scan of `rows`, which are of one observable and lattice, under `convention`."""
    definition, points = convention.observable, [row.dataset.point for row in rows]
    first, stats = rows[0].dataset, [row.stats for row in rows]
    expected, errors, spreads = np.array([predict_moment(r.reference, definition) for r in rows]).T
    scan = ResidualScan(
        observable := stats[0].observables[0],
        definition,
        first.get_origin(observable) if observable in first.observables else None,
        points,
        values=np.hstack([s.values for s in stats]),
        errors=np.hstack([s.errors for s in stats]),
        error_dofs=np.array([s.degrees_of_freedom for s in stats]),
        rounding=np.hstack([s.rounding for s in stats]),
        samples=np.array([s.samples or np.nan for s in stats]),
        slowness=np.array(list(map(estimate_moment_inflation, points))),
        is_reliable=np.array([not s.reliability_warning for s in stats]),
        bounds=np.array(list(map(definition.get_bounds, points))),
        expected=expected,
        reference_errors=errors,
        spreads=spreads,
        lowest_fraction=np.ones(len(rows)),
        is_measured=stats[0].correlations == "measured",
    )
    return convention.convert(scan)


def _compare_model(columns: Sequence[Sequence[_Row]]) -> Iterator[list[Comparison] | Notice]:
    """Yield a notice of each other convention, then the comparisons of one model's `columns`."""
    comparisons, is_sampler_wrong = [], False
    ranks = {observable: rank for rank, observable in enumerate(DIRECT_MEANS)}
    for rows in sorted(columns, key=lambda rows: ranks.get(rows[0].stats.observables[0], np.inf)):
        ordered = sorted(rows, key=lambda row: (row.model.lattice.sites, row.model.potts_coupling))
        lattices = group_by_key(ordered, lambda row: row.model.lattice).values()
        (dataset, model, *_), observable = rows[0], rows[0].stats.observables[0]
        origin = dataset.get_origin(observable)
        convention, *others = list_conventions(observable, model.float_Q, origin.name)
        scans = [_build_scan(members, convention) for members in lattices]
        # Single samples give every moment by its documented definition.
        is_mean = dataset.observables == [observable] and not getattr(dataset.data, "stride", None)
        if is_mean and origin.is_usual and not are_consistent(scans):
            options = {c: [_build_scan(x, c) for x in lattices] for c in (convention, *others)}
            scans = options[convention := select_convention(options, is_sampler_wrong)]
        if observable in DIRECT_MEANS and not are_consistent(scans, is_cautious=True):
            is_sampler_wrong |= not are_consistent(find_factor(scans).remove(scans), True)
        if convention.description:
            suffix = "" if convention.is_exact else " In some rows, that fixes only a range."
            text = f"{quote_value(origin.name)} is taken as {observable}: {convention.description}."
            yield Notice("convention", text + suffix)
        for members, scan in zip(lattices, scans, strict=True):
            for n, (dataset, _, stats, reference) in enumerate(members):
                stats = stats._replace(values=scan.values[[n]], errors=scan.errors[[n]])
                prediction = Prediction([convention.observable], False, reference)
                comparisons.append(Comparison(*dataset, stats, prediction, stats.errors, scan, n))
    yield comparisons


def _require_model(point: SimulationParameters, observable: Observable) -> Model:
    """Return the model of `point`; raise InputError unless it has a reference for `observable`."""
    if observable.name not in CATALOG and not observable.name.startswith(ONSET_PREFIX):
        option = format_argument("columns", {"NAME": "binder"})
        remedy = f"If it is one of {', '.join(CATALOG)}, say so as in {option}."
        cause = f"{quote_value(observable)} has no reference value"
        raise InputError(cause, code="no-reference", value=observable.name, details=[remedy])
    if point.Q is None:
        cause = f"Q is not given: use {format_parameter('Q')}"
        raise InputError(cause, code="missing-parameter", parameter="Q")
    if (model := point.model) is None:
        example, remedies = format_argument("lattice", "square"), []
        cause = f"{observable} depends on the lattice, so name yours, as in {example}"
        if point.lattice is None:
            size, name = format_argument("size", 16), format_argument("name", "L{L}.csv")
            cause = f"{observable} needs both the lattice and its size, as in {example} {size}"
            remedies = [f"With one file for each size, {name} reads the size from its name."]
        raise InputError(cause, code="missing-parameter", parameter="lattice", details=remedies)
    if not observable.is_defined(model):
        cause = f"the {observable} is defined only for {observable.domain}"
        raise InputError(cause, code="unsupported", value=observable.name)
    if point.p is None:
        require_critical_p(model.lattice.cell, model.name, model.Q)
    return model


def _iter_rows(
    datasets: Sequence[Dataset], budget: SimulationBudget
) -> Iterator[_Row | InputError]:
    """Yield each observable of each of `datasets` with its reference, or the reason for none."""
    pending, requests = [], dict[object, MomentRequest]()
    for dataset in datasets:
        for observable in list_available_observables(dataset):
            try:
                model = _require_model(dataset.point, observable)
                stats = compute_statistics(dataset, [observable])
                if observable.name not in CATALOG:
                    reference = build_onset_reference(model, observable)
                    yield _Row(dataset, model, stats, reference)
                    continue
            except InputError as error:
                yield error
                continue
            key = model, model.energy_convention
            request = requests.setdefault(key, MomentRequest(model, {}, stats.samples))
            error_bar = np.fmin(stats.errors[0], request.errors.get(observable, np.nan))
            requests[key] = request._replace(errors={**request.errors, observable: error_bar})
            pending.append((key, dataset, model, stats))
    references = select_moment_references([*requests.values()], budget)
    selected = dict(zip(requests, references, strict=True))
    for key, dataset, model, stats in pending:
        if moment_reference := selected[key].get(stats.observables[0]):
            yield _Row(dataset, model, stats, moment_reference)
        else:
            option = format_parameter("reference_sweeps")
            cause = f"the {model.lattice} is too large to simulate its {stats.observables[0]}"
            cause += f" quickly; {option} forces a simulation"
            yield InputError(cause, code="limit-exceeded", parameter="reference_sweeps")


def compare_moments(
    datasets: Sequence[Dataset], budget: SimulationBudget, is_auxiliary: bool
) -> Iterator[list[Comparison] | Notice]:
    """Yield the comparisons of each model, and notices of conventions and of what is untested.

    Unless `is_auxiliary`, it is an InputError if nothing can be tested.
    """
    columns, errors = dict[tuple[object, ...], list[_Row]](), list[InputError]()
    for row in _iter_rows(datasets, budget):
        if isinstance(row, InputError):
            errors.append(row)
        else:
            (point, data), observable = row.dataset, row.stats.observables[0]
            layout = row.dataset.get_origin(observable).is_usual, type(data)
            columns.setdefault((get_model_key(point), observable, layout), []).append(row)
    if errors and not (columns or is_auxiliary):
        raise min(errors, key=lambda error: error.code == "no-reference")
    for error in errors:
        message = " ".join([f"Not tested: {error.cause}.", *error.details])
        yield Notice("untested-observable", message)
    for model_key in dict.fromkeys(key[0] for key in columns):
        yield from _compare_model([rows for key, rows in columns.items() if key[0] == model_key])
