"""The event that each row of a long table or a series represents."""

from collections.abc import Callable, Sequence
from functools import reduce
from math import gcd
from typing import Any, NamedTuple

import numpy as np

from fktheory.boundaries import Boundary, adapt_to_boundary
from fktheory.errors import InputError, Notice, format_argument, format_parameter
from fktheory.homology import NAMED_EVENTS, SPANNING_EVENTS, Cycle, Event

from ...array_types import Floats
from ...data.events import CERTAIN_EVENT, build_membership, with_standard_name
from ..cells import is_missing, read_integer, read_number
from ..columns import Rows, factorize_rows
from ..errors import format_column_option
from ..schema import OTHER, Owner, TableField, TableSchema

_BY_RANK = NAMED_EVENTS["trivial"], NAMED_EVENTS["winding"], NAMED_EVENTS["cross"]
_FieldParser = tuple[TableField, Callable[[str], Any]]


class RowOutcomes(NamedTuple):
    """The outcome of row n is `distinct[codes[n]]`."""

    codes: Rows
    distinct: Sequence[Owner]


def resolve_events(owners: Sequence[Owner], boundary: Boundary | None = None) -> list[Event]:
    """Return the events in `owners`, adapted to any `boundary`. "other" is all unlisted classes."""
    events = [owner for owner in owners if isinstance(owner, Event)]
    cycles = sorted({cycle for event in events if not event.winding for cycle in event.cycles})
    events = [event._replace(cycles=tuple(cycles)) if event == OTHER else event for event in events]
    return [adapt_to_boundary(event, boundary) for event in events] if boundary else events


def project_to_boundary(
    schema: TableSchema, outcomes: Sequence[Event], boundary: Boundary
) -> tuple[list[Event], Floats]:
    """Return the events that the disjoint `outcomes` determine, and indicators[outcome, event]."""
    named = resolve_events(schema.owners, boundary)
    if schema.find_field("rank", "a", "u"):
        adapt_to_boundary(NAMED_EVENTS["trivial"], boundary)
    on_cylinder = [SPANNING_EVENTS["span_v"], NAMED_EVENTS["R_h"]]
    defaults = SPANNING_EVENTS.values() if boundary == "open" else on_cylinder
    events = list(dict.fromkeys([*defaults, *named]))
    atoms = build_membership([*events, *outcomes]).matrix[:, :-1]
    event_atoms, outcome_atoms = np.split(atoms, [len(events)])
    for n in np.flatnonzero(~outcome_atoms.any(axis=1))[:1]:
        raise InputError(f"the outcome {outcomes[n]} is impossible", code="invalid-value")
    overlaps = outcome_atoms @ event_atoms.T / outcome_atoms.sum(axis=1, keepdims=True)
    is_fixed = np.isin(overlaps, (0, 1)).all(axis=0)
    return [events[n] for n in np.flatnonzero(is_fixed)], overlaps[:, is_fixed]


def _parse_rank(text: str) -> int:
    if (rank := read_integer(text)) not in (0, 1, 2):
        remedy = f"for an MPI rank, use {format_column_option('rank', 'chain')}"
        cause = f"a rank must be 0, 1 or 2, got {rank}"
        raise InputError(cause, code="invalid-value", value=rank, details=[remedy])
    return rank


def _parse_winding(text: str) -> int:
    return 0 if is_missing(text) else read_integer(text)


def _parse_distinct_rows(
    schema: TableSchema, parsers: Sequence[_FieldParser], *extra_codes: Rows
) -> tuple[Rows, list[tuple[int, list[Any]]]]:
    """Return a code for each row, and each distinct combination's first row and parsed cells."""
    parsed = [(field.column.codes, schema.parse_cells(field, parse)) for field, parse in parsers]
    keys = [*(codes for codes, _ in parsed), *extra_codes]
    row_codes, first_rows = factorize_rows(keys, len(schema))
    return row_codes, [(row, [cells[codes[row]] for codes, cells in parsed]) for row in first_rows]


def _make_subgroup_event(rank: int, pair: list[int], as_vector: bool, location: str) -> Event:
    """Return the event of homology `rank`; `pair` is a class, or a winding if `as_vector`."""
    if rank != 1 or not pair:
        return _BY_RANK[rank]
    if gcd(*pair) != 1:
        cause = f"{location}: a class must be a coprime pair, got {pair[0]},{pair[1]}"
        remedy = "count in units of the periods, and give trivial and cross as 0 and 2 in 'rank'"
        raise InputError(cause, code="invalid-value", value=tuple(pair), details=[remedy])
    return Event.from_subgroup(Cycle.from_winding(*pair) if as_vector else Cycle.from_pair(*pair))


def _parse_windings(schema: TableSchema) -> tuple[RowOutcomes, list[Notice]]:
    """Return the outcomes given by columns of ranks and winding pairs."""
    names = next((pair for pair in ("ab", "uv") if all(map(schema.find_field, pair))), "")
    rank, pair = schema.find_field("rank"), list(map(schema.__getitem__, names))
    # Counts of classes need no rank, since the pair 0,0 is then rejected.
    if not rank and not (pair and schema.find_field("count")):
        first, second = [field.option_name for field in pair] or ["X", "Y"]
        option = format_argument("columns", {first: "R_h", second: "R_v"})
        cause = "a winding pair requires a column 'rank' to distinguish trivial from cross"
        remedy = f"if any non-zero value means wrapping, use {option}"
        raise InputError(cause, code="missing-column", details=[remedy])
    as_vector = schema.options.winding == "vector" if schema.options.winding else names == "uv"
    meaning = "the winding u + v·tau, which is the class {u,-v}" if as_vector else "the class {a,b}"
    message = f"Each pair is {meaning}; {format_parameter('winding')} changes that."
    parsers = [(f, _parse_rank if f is rank else _parse_winding) for f in (rank, *pair) if f]
    codes, rows = _parse_distinct_rows(schema, parsers)
    ranked = ((schema.format_location(row), cells if rank else [1, *cells]) for row, cells in rows)
    events = [_make_subgroup_event(n[0], n[1:], as_vector, location) for location, n in ranked]
    return RowOutcomes(codes, events), [Notice("winding-convention", message)] if pair else []


def _intersect_flags(schema: TableSchema, labels: RowOutcomes) -> RowOutcomes:
    """Intersect each row's event with its set flags and the complements of its unset ones."""
    fields, label_events = schema.select_fields("flag"), resolve_events(labels.distinct)
    owners = [schema.apply_winding_convention(field.role.owner or "") for field in fields]
    events = resolve_events(owners)
    has_clusters = any(event.clusters for event in (*events, *label_events))
    if has_clusters or len(label_events) < len(labels.distinct):
        cause = "flags cannot be combined with cluster counts: write only labels such as 1,0:2"
        raise InputError(cause, code="unsupported")
    parsers = [(field, lambda text: bool(read_number(text).value)) for field in fields]
    (codes, rows), outcomes = _parse_distinct_rows(schema, parsers, labels.codes), []
    for row, flags in rows:
        pairs, label_event = list(zip(events, flags, strict=True)), label_events[labels.codes[row]]
        parts = (event if is_set else event.to_complement() for event, is_set in pairs)
        name = " ".join([str(label_event), *(f"{event}={flag:d}" for event, flag in pairs)]).strip()
        outcomes.append(with_standard_name(reduce(Event.intersect, parts, label_event), name))
    return RowOutcomes(codes, outcomes)


def resolve_outcomes(schema: TableSchema) -> tuple[RowOutcomes | None, list[Notice]]:
    """Return the outcome of each row, or None for a wide table, which has several in a row."""
    labels, notices = None, list[Notice]()
    if field := schema.find_field("observable"):
        owners = [schema.labels[cell] for cell in field.column.cells]
        labels = RowOutcomes(field.column.codes, owners)
    elif schema.find_field("rank", "a", "u"):
        labels, notices = _parse_windings(schema)
    if schema.select_fields("flag"):
        certain = RowOutcomes(np.zeros(len(schema), np.int8), [CERTAIN_EVENT])
        labels = _intersect_flags(schema, labels or certain)
    return labels, notices
