"""Build the datasets of moments and users' quantities: means, batch means or raw series."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from fktheory.errors import InputError, Notice, quote_value

from ...array_types import Floats
from ...data.datasets import Batches, Dataset
from ...data.observables import CATALOG, ENERGY, MAGNETIZATION, SUSCEPTIBILITY
from ...data.parameters import SimulationParameters
from ...statistics.batching import is_running_average
from ..cells import ABSENT, has_error, read_number
from ..columns import NumberColumn, Rows
from ..errors import format_column_option
from ..factors import evaluate_factor
from ..schema import Kinds, TableSchema
from .entries import EntryTable, resolve_tau_int, to_estimates
from .outcomes import RowOutcomes
from .points import PointRows
from .pooling import require_poolable
from .series import MIN_BATCHES, ChainSplitter

# More rows than this at a point, with no number of samples, are a series.
_MAX_BATCHES = 100
# This many values are in order by chance once in 20,000 times.
_MIN_SORTED_VALUES = 8
_RUNNING_LOG_ODDS, _RUNNING_ROWS, _FEW_VALUES = 2.0, 2000, 32
# The power of J in the unit of an observable.
_J_POWERS = {ENERGY.name: 1, SUSCEPTIBILITY.name: -1}
# No energy or magnetization per site is larger.
_MAX_PER_SITE = 8


def _compute_innovation_variance(values: Floats) -> float:
    """Return the residual variance of the regression of `values` on their predecessors."""
    (previous, covariance), (_, current) = np.cov(values[:-1], values[1:])
    return float(current - covariance**2 / (previous or 1))


def _is_running_mean(values: Floats) -> bool:
    """Return whether `values` are far likelier the running mean of an AR(1) series than one.

    The first eighth is skipped, since a warm-up also has large early increments. A few values
    are tested against independent batches instead.
    """
    if len(values) < _FEW_VALUES:
        early, late = np.array_split(np.diff(values[len(values) // 8 + 1 :]) ** 2, 2)
        return bool(late.mean() < early.mean() / 2) and is_running_average(values[:, np.newaxis])
    counts, start = np.arange(1.0, len(values) + 1), len(values) // 8
    samples = np.diff(counts * values, prepend=0)
    variances = [_compute_innovation_variance(series[start:]) for series in (values, samples)]
    if min(variances) < 1e-24 or not (values % 1).any():
        return False
    log_jacobians = np.log(counts[start + 1 :])
    log_odds = log_jacobians.sum() + len(log_jacobians) / 2 * np.log(variances[0] / variances[1])
    # A sparse series, as at a low temperature, is not normal.
    is_dense = np.diff(values[start:][:100]).astype(bool).mean() > 0.7
    return bool(log_odds > _RUNNING_LOG_ODDS and is_dense)


class _VariableBuilder:
    """Builds the datasets of `name`, which is no event, in the units of the catalog."""

    def __init__(self, schema: TableSchema, name: str) -> None:
        if schema.select_fields("onset", *Kinds.AXIS):
            cause = f"the quantity {name} cannot be a function of the occupied number"
            raise InputError(cause, code="unsupported")
        field = schema.find_field("value", owner=name) or schema.find_field(*Kinds.VALUE)
        if field is None:
            raise InputError(f"the values of {name} are missing", code="missing-column")
        self._schema, self._name, self._field = schema, name, field
        self._origins = {name: schema.origins[name]} if name in schema.origins else {}
        self._is_present = np.ones(len(schema), bool)
        if not isinstance(field.column, NumberColumn):
            self._is_present &= ~field.column.mask_where(ABSENT.__eq__)
        if not field.role.owner:
            labels = schema["observable"].column
            self._is_present &= labels.mask_where(lambda cell: schema.labels[cell] == name)

    @cached_property
    def _values(self) -> Floats:
        return self._field.column.to_floats()

    def _has_errors(self, rows: Rows) -> bool:
        error_field = self._schema.find_field(*Kinds.ERROR, owner=self._field.role.owner)
        if error_field and error_field.column.take(rows[:100]).list_distinct(100):
            return True
        return any(map(has_error, map(self._field.column.get_cell, rows[:5].tolist())))

    def _compute_unit(self, point: SimulationParameters, row: int) -> float:
        """Return the ratio of the values in `row` to the catalog's: a stated factor, and J."""
        J, origin = 1.0, self._origins.get(self._name)
        if origin and self._schema.find_field("J"):
            J = float(self._schema.merge_parameters(row).values.get("J", 1))
        factor = evaluate_factor(origin.factor if origin else "", point, J)
        return factor * J ** _J_POWERS.get(self._name, 0)

    def _are_single_samples(self, point: SimulationParameters, rows: Rows, unit: float) -> bool:
        """Return whether the totals in `rows` are integers, where those of one sample must be."""
        Q = point.Q and point.Q.rational
        is_discrete = Q == 2 if self._name == MAGNETIZATION.name else self._name == ENERGY.name
        if not (is_discrete and Q and Q > 1 and Q.denominator == 1 and point.site_count):
            return True
        cells = map(self._field.column.get_cell, rows[:: len(rows) // 100].tolist())
        values, _, resolutions = np.array(list(map(read_number, cells)), float).T / abs(unit)
        scale = 1 if abs(values).max() > _MAX_PER_SITE else point.site_count
        totals, tolerances = values * scale, (resolutions + 2e-7 * abs(values)) * scale
        return bool(np.mean(abs(totals - totals.round()) <= tolerances) > 0.95)

    def _require_unsorted(self, rows: Rows) -> None:
        """Raise InputError if the values in `rows` are sorted, and so are no samples."""
        steps = np.diff(self._values[rows])
        # The bins of a joint histogram repeat. So do the falling energies of a quench.
        is_sorted = (steps >= 0).all() or (steps < 0).all()
        if is_sorted and np.count_nonzero(steps) + 1 >= _MIN_SORTED_VALUES:
            cause = f"the values of {self._name} are sorted, so the rows are not samples or batches"
            remedies = (
                f"for a scan, name its parameter, as in {format_column_option('NAME', 'T')}",
                "for a histogram, give the mean with its error",
            )
            raise InputError(cause, code="monotonic-batches", details=remedies)

    def _build_batches(
        self, point: SimulationParameters, rows: Rows, chains: Sequence[Rows], is_series: bool
    ) -> Iterator[Dataset | Notice]:
        """Yield the `chains` of `rows` as a series if `is_series`, and else as batch means."""
        schema, unit = self._schema, self._compute_unit(point, rows[0])
        # A row with a variance or a cumulant is not one sample.
        is_raw = is_series and all(len(CATALOG[name].primaries) == 1 for name in schema.origins)
        if is_raw and not (is_raw := self._are_single_samples(point, rows, unit)):
            message = f"The totals of {self._name} are not integers, so each row is taken as a mean"
            yield Notice("block-means", f"{message} of samples, and gives no higher moment.")
        series = [self._values[chain] / unit for chain in chains]
        if is_raw and self._name == MAGNETIZATION.name:
            series = list(map(abs, series))
        tau_int = resolve_tau_int(schema, rows) if is_series else None
        data = Batches.from_values(self._name, series, is_series)
        yield Dataset(point, data._replace(counted=is_raw, tau_int=tau_int, origins=self._origins))

    def _build_estimates(self, points: PointRows) -> Iterator[Dataset | Notice]:
        """Yield the estimates of each of `points`, with a row for each independent run.

        Their errors are NaN if none are given.
        """
        schema = self._schema.take_rows(np.concatenate([rows for _, rows in points]))
        wide_fields = list(filter(None, [schema.find_field("value", owner=self._name)]))
        labels = None if wide_fields else RowOutcomes(np.zeros(len(schema), np.int8), [self._name])
        table = EntryTable(schema, labels, wide_fields)
        yield from table.notices
        runs = schema.factorize_fields("chain", "batch", "sweep")
        parts = np.split(table.entries[:, 0], np.cumsum([len(rows) for _, rows in points]))
        for (point, rows), entries in zip(points, parts, strict=False):
            table.reject(entries[entries["error"] < 0], "the error of <owner> is negative")
            require_poolable(schema, entries["row"], entries["value"].copy, is_series=False)
            table.require_unique(entries, [runs[entries["row"]]])
            counts = entries["bins"].mean(), entries["samples"].sum()
            bins, samples = (count if count > 0 else None for count in counts)
            data = to_estimates([self._name], entries[:, np.newaxis])
            # Trailing zeros may be omitted, so the finest resolution holds for all runs.
            data.resolution.fill(data.resolution.min())
            data = data._replace(bins=bins, samples=samples, origins=self._origins)
            yield Dataset(point, data.divide(self._compute_unit(point, rows[0])))

    def iter_datasets(self, points: PointRows) -> Iterator[Dataset | Notice]:
        """Yield a dataset for each of `points` that has values, and the notices about them."""
        schema, means, splitter = self._schema, PointRows(), None
        has_sizes = any(field.position for field in schema.select_fields("samples"))
        are_batches = has_sizes or schema.select_fields("batch")
        for point, all_rows in points:
            rows = all_rows[self._is_present[all_rows]]
            if len(rows) < MIN_BATCHES or self._has_errors(rows):
                means += [(point, rows)] if len(rows) else []
                continue
            for row in rows[~np.isfinite(self._values[rows])][:1]:
                cell = quote_value(self._field.column.get_cell(row))
                cause = f"{schema.format_location(row, self._field)}: {cell} is not a number"
                raise InputError(cause, code="invalid-value")
            is_series = len(rows) > _MAX_BATCHES and not are_batches
            require_poolable(schema, rows, self._values[rows].copy, is_series)
            self._require_unsorted(rows)
            splitter = splitter or ChainSplitter(schema)
            chains = splitter.split_rows(rows)[0]
            longest = self._values[max(chains, key=len)[:_RUNNING_ROWS]]
            is_running = len(longest) >= MIN_BATCHES and _is_running_mean(longest)
            if np.ptp(self._values[rows]) and not is_running:
                yield from self._build_batches(point, rows, chains, is_series)
                continue
            means.append((point, np.array([chain[-1] for chain in chains])))
            if is_running:
                message = f"{self._name} ({self._field}) converges like a running mean: only its "
                yield Notice("running-mean", f"{message}last value is used, and it has no error.")
        yield from self._build_estimates(means) if means else ()


def _join_series(first: Batches, second: Batches) -> Batches | None:
    """Return the columns of both as one series, or None unless they are of the same samples."""
    if list(map(len, first.sizes)) != list(map(len, second.sizes)):
        return None
    sums = list(map(np.hstack, zip(first.sums, second.sums, strict=True)))
    primaries, origins = [*first.primaries, *second.primaries], {**first.origins, **second.origins}
    return first._replace(primaries=primaries, sums=sums, origins=origins)


def build_variables(schema: TableSchema, points: PointRows) -> Iterator[Dataset | Notice]:
    """Yield the datasets of all owners that are no events. Raw series at a point form one."""
    names = [owner for owner in schema.owners if isinstance(owner, str)]
    datasets, series_indices = list[Dataset](), dict[int, int]()
    for name in sorted(names, key=schema.optional_owners.__contains__):
        try:
            items = list(_VariableBuilder(schema, name).iter_datasets(points))
        except InputError as error:
            if name not in schema.optional_owners:
                raise
            reason = "; ".join([error.cause, *error.details])
            items = [Notice("unused-quantity", f"The {name} is not used: {reason}.")]
        for item in items:
            if isinstance(item, Notice):
                yield item
                continue
            point, data = item
            if isinstance(data, Batches) and data.counted and data.origins:
                index = series_indices.setdefault(id(point), len(datasets))
                first = datasets[index].data if index < len(datasets) else None
                if isinstance(first, Batches) and (joined := _join_series(first, data)):
                    datasets[index] = Dataset(point, joined)
                    continue
            datasets.append(item)
    yield from datasets
    fields = schema.select_fields("J") if _J_POWERS.keys() & schema.origins else []
    if any((field.column.to_floats() != 1).any() for field in fields):
        yield Notice("units-of-J", "T, the energy and the susceptibility are converted to J = 1.")
