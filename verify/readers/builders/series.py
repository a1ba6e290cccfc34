"""Build batches from a time series: its Markov chains, and binned counts of outcomes."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fktheory.errors import InputError, Notice
from fktheory.homology import Event, get_subgroup_sort_key

from ...data.datasets import Batches, Counts, Data, Dataset
from ...data.events import add_unobserved_events, are_disjoint, build_membership
from ...data.parameters import SimulationParameters
from ..cells import read_number, strip_grouping
from ..columns import NumberColumn, Rows, group_rows
from ..errors import format_column_option, wrap_error
from ..limits import MAX_CHAINS
from ..schema import TableSchema
from .entries import resolve_tau_int
from .outcomes import project_to_boundary, resolve_events, resolve_outcomes
from .points import PointRows
from .pooling import require_poolable

# Enough to resolve any autocorrelation time that matters, at a cost that does not grow.
_MAX_BINS = 2**14
# Fewer samples cannot resolve an autocorrelation time. In percolation they are independent trials.
_MIN_CORRELATED_SAMPLES = 200
# Fewer values give no variance.
MIN_BATCHES = 5


def _get_sort_key(event: Event) -> tuple[object, ...]:
    first = get_subgroup_sort_key(event.cycles[0]) if event.cycles else (0, 0, not event.trivial)
    return event.winding, first, event.clusters or 0


def bin_series(
    schema: TableSchema,
    point: SimulationParameters,
    outcomes: Sequence[Event],
    chains: Sequence[Rows],
    rows: Rows,
    **batch_fields: Any,
) -> Data:
    """Return the binned counts of `chains`, which are indices into the disjoint `outcomes`."""
    if point.boundary == "torus":
        observables = sorted(add_unobserved_events(outcomes), key=_get_sort_key)
        indicators = np.eye(len(observables))[list(map(observables.index, outcomes))]
    else:
        observables, indicators = project_to_boundary(schema, outcomes, point.boundary)
    total = sum(map(len, chains))
    size, counts = -(-total // _MAX_BINS), []
    for chain in chains:
        bins = (chain[start : start + size] for start in range(0, len(chain), size))
        counts.append(np.array([np.bincount(part, None, len(outcomes)) for part in bins], float))
    sums, sizes = [part @ indicators for part in counts], [part.sum(axis=1) for part in counts]
    is_percolation = point.Q and point.Q.rational == 1
    are_independent = total < _MIN_CORRELATED_SAMPLES and is_percolation and not schema.arrays
    if (tau_int := resolve_tau_int(schema, rows)) or are_independent:
        hits = np.concatenate(sums).sum(axis=0)
        return Counts(observables, hits, np.full(len(hits), float(total)), tau_int=tau_int)
    return Batches(observables, sums, sizes, **{"stride": 1.0, **batch_fields})


def _parse_sweep_numbers(schema: TableSchema) -> NDArray[Any] | None:
    """Return each row's sweep number, or None if `schema` has no such column."""
    if (field := schema.find_field("sweep")) is None:
        return None
    if isinstance(field.column, NumberColumn):
        return field.column.values

    def parse(cell: str) -> float:
        if cell.isdecimal():
            return float(cell)
        return read_number(strip_grouping(cell, schema.decimal_commas)).value

    try:
        numbers = schema.parse_cells(field, parse)
    except InputError as error:
        option = format_column_option(field.option_name, "ignore")
        raise wrap_error(error, "", f"if these are not sweep numbers, use {option}") from None
    return np.array(numbers)[field.column.codes]


class ChainSplitter:
    """Splits a table with one row for each sweep into its Markov chains."""

    def __init__(self, schema: TableSchema) -> None:
        self._schema, self._chain_codes = schema, schema.factorize_fields("chain")
        self.sweeps = _parse_sweep_numbers(schema)

    def split_rows(self, rows: Rows) -> tuple[list[Rows], list[Notice]]:
        """Return the `rows` of each chain in time order. A repeated sweep number starts a chain."""
        schema, chains = self._schema, group_rows(self._chain_codes[rows], rows)
        if len(chains) > MAX_CHAINS:
            option = format_column_option(schema["chain"].option_name, "ignore")
            cause = f"{len(chains):,} chains exceed the limit of {MAX_CHAINS:,}"
            remedy = f"for one series, use {option}"
            raise InputError(cause, code="limit-exceeded", details=[remedy])
        if self.sweeps is None:
            return chains, []
        ordered, notices = [], []
        for chain in chains:
            sweeps = self.sweeps if len(chain) == len(schema) else self.sweeps[chain]
            if not len(restarts := np.flatnonzero(sweeps[1:] <= sweeps[:-1]) + 1):
                ordered.append(chain)
                continue
            location = schema.format_location(chain[restarts[0]])
            if len(np.unique(sweeps)) == len(sweeps) and (sweeps == sweeps.round()).all():
                ordered.append(chain[np.argsort(sweeps)])
                notices.append(Notice("sorted-rows", "The rows are sorted by sweep number."))
            elif len(restarts) > min(len(chain) / 10, MAX_CHAINS):
                remedy = f"name the column of chains with {format_column_option('NAME', 'chain')}"
                cause = f"{location}: the sweep number does not increase"
                raise InputError(cause, code="ambiguous-input", details=[remedy])
            else:
                ordered += np.split(chain, restarts)
                message = f"Sweep numbers restart at {location}, which begins a new chain."
                notices.append(Notice("chain-restart", message))
        return ordered, notices


def build_series(schema: TableSchema, points: PointRows) -> Iterator[Dataset | Notice]:
    """Yield the binned series of each of `points`, from a table with one outcome in each row."""
    (labels, notices), chains = resolve_outcomes(schema), ChainSplitter(schema)
    yield from notices
    remedies = [f"name any column of values or counts with {format_column_option('NAME', 'value')}"]
    if labels is None or len(events := resolve_events(labels.distinct)) < len(labels.distinct):
        raise InputError("a quantity has no values", code="missing-column", details=remedies)
    # The response of a row is 0 if it is trivial, 1 if it is cross, and 1/2 for a class.
    responses = np.array([(1 + event.cross - event.trivial) / 2 for event in events])
    for point, rows in points:
        codes = labels.codes if len(rows) == len(schema) else labels.codes[rows]
        require_poolable(schema, rows, partial(responses.take, codes), is_series=True)
        used = np.arange(len(events)) if len(rows) == len(schema) else np.unique(codes)
        row_events = resolve_events([labels.distinct[code] for code in used.tolist()])
        if not are_disjoint(outcomes := list(dict.fromkeys(row_events))):
            matrix = build_membership(outcomes).matrix
            first, second = np.flatnonzero(matrix[:, matrix.sum(axis=0).argmax()])[:2]
            pair = f"{outcomes[first]} and {outcomes[second]}"
            cause = f"{pair} overlap, so the rows cannot be one outcome per sweep"
            raise InputError(cause, code="missing-column", details=remedies)
        parts, notices = chains.split_rows(rows)
        yield from notices
        index, stride = np.zeros(len(events), np.int16), 1.0
        index[used] = list(map(outcomes.index, row_events))
        if chains.sweeps is not None and len(longest := max(parts, key=len)) > 1:
            stride = float(np.median(np.diff(chains.sweeps[longest[:100_000]].astype(float))))
        steps = [index[codes if part is rows else labels.codes[part]] for part in parts]
        data = bin_series(schema, point, outcomes, steps, rows, stride=stride, sequences=steps)
        yield Dataset(point, data)
