"""The role rules that inspect a column's values. `rules.py` defines their order."""

import math
import re
from collections.abc import Iterable

import numpy as np

from fktheory.errors import format_argument
from fktheory.homology import NAMED_EVENTS, Event

from ...array_types import Floats
from ...data.curves import get_monotonicity
from ..cells import has_error, is_number, normalize_cell, strip_grouping, to_float
from ..columns import factorize_rows
from ..limits import MAX_SUMMARY_ROWS
from ..schema import IGNORED, Kinds, Role, TableField, TableSchema
from .errors import make_ambiguity_error, make_column_error
from .name_resolver import NameResolver

RoleChanges = Iterable[tuple[TableField, Role]]
# These names are equally common for a timer or a temperature.
_AMBIGUOUS_SWEEP_NAMES = {"time", "t", "index", "config", "step"}
_MAX_ENUMERATED_ELEMENTS, _MAX_GRID_VALUES = 1000, 100
_OCCUPIED = re.compile(r"(?i)^(?!.*(mean|avg)).*(bond|site|occ|open|edge)")


def ignore_fields(fields: Iterable[TableField]) -> RoleChanges:
    return ((field, IGNORED) for field in fields)


def _get_finite_values(field: TableField, max_rows: int | None = None) -> Floats:
    numbers: Floats = field.column.to_floats(max_rows)
    return numbers if (is_finite := np.isfinite(numbers)).all() else numbers[is_finite]


def _sample_cells(fields: list[TableField]) -> list[str]:
    """Return a bounded number of distinct cells from each of `fields`."""
    return [cell for field in fields for cell in field.column.list_distinct()]


def select_sweep_column(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Keep one sweep column. A name such as "time" qualifies only if its values rise evenly."""
    sweeps = schema.select_fields("sweep")
    sweeps.sort(key=lambda field: normalize_cell(field.name) in _AMBIGUOUS_SWEEP_NAMES)
    if not sweeps or normalize_cell(sweeps[0].name) not in _AMBIGUOUS_SWEEP_NAMES:
        return ignore_fields(sweeps[1:])
    numbers = sweeps[0].column.to_floats(1000)
    changes, steps = np.diff(numbers), np.diff(np.unique(numbers))
    # Sweep numbers may repeat if the table has several chains or parameter points.
    shared = (f for f in schema.select_fields(*Kinds.SETTING, *Kinds.MEASURED) if not f.role.owner)
    may_repeat = any(field.position and field.column.varies for field in shared)
    is_even = len(steps) and np.mean(steps == np.median(steps)) > 0.8
    advances = is_even and (may_repeat or np.mean(changes != 0) >= 0.8)
    is_rising = advances and np.mean(changes >= 0) > 0.8
    return ignore_fields(sweeps[1:] if is_rising and (numbers == numbers.round()).all() else sweeps)


def _is_parameter_grid(schema: TableSchema, field: TableField) -> bool:
    """Return whether `field` has a few nonnegative values, evenly spaced or shared by all sizes."""
    values, counts = np.unique(field.column.to_floats(10**6), return_counts=True)
    if not (2 < len(values) <= _MAX_GRID_VALUES and values[0] >= 0):
        return False
    size_count = int(schema.factorize_fields("size", "width").max()) + 1
    return bool(counts.min() >= size_count > 1 or np.ptp(np.diff(values)) < np.ptp(values) / 1000)


def resolve_scan_column(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """With no p, T or K, take a scanned "prob" as p, and "t" as T; reject a constant "t"."""
    if schema.find_field(*"pTK") or schema.options.parameters.keys() & {*"pTK"}:
        return
    for field in schema.columns if not (schema.has_labels or schema.find_field("occupied")) else ():
        if field.name.lower() in ("prob", "probability") and _is_parameter_grid(schema, field):
            yield field, Role("p")
    for field in (field for field in schema.fields if field.name == "t" and not field.key):
        if (_get_finite_values(field, 1000) % 1).any():
            if not field.column.varies:
                raise make_ambiguity_error(field, "a temperature or a time", "T", "ignore")
            if not resolver.is_percolation and _is_parameter_grid(schema, field):
                yield field, Role("T")


def ignore_process_rank(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Ignore "rank" in a table of probabilities or counts, where it is a process rank."""
    ranks = schema.select_fields("rank")
    numbers = map(to_float, _sample_cells(schema.select_wide_fields() if ranks else []))
    return ignore_fields(ranks if any(0 < n < 1 or n > 2 for n in numbers) else ())


def _is_curve(values: Floats) -> bool:
    """Return whether `values` cover much of their range in small steps."""
    is_wide = len(np.unique(values)) > 2 and np.ptp(values) > 0.5 * values.max() > 0
    return bool(is_wide and abs(np.diff(values)).mean() < np.ptp(values) / 8)


def _require_ignorable_n(schema: TableSchema, field: TableField, is_needed: bool) -> None:
    """Raise InputError if the column "n" may be the axis of a curve, or if it `is_needed`."""
    numbers = field.column.to_floats()
    is_rising = len(numbers) > 9 and np.mean(np.diff(numbers) > 0) > 0.8
    value_columns = map(_get_finite_values, schema.select_wide_fields("value"))
    if is_rising and any(map(_is_curve, value_columns)):
        raise make_ambiguity_error(field, "the number of open bonds or occupied sites", "occupied")
    if is_needed and len(steps := set(np.diff(numbers))) == 1 and min(steps) > 0:
        alternatives = "a counter, a size or an occupied number"
        raise make_ambiguity_error(field, alternatives, "sweep", "size", "occupied")
    if is_needed:
        alternatives = "the number of samples, the side length (not the number of sites) or neither"
        raise make_ambiguity_error(field, alternatives, "samples", "size", "ignore")


def resolve_n_column(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Make "n" a label's count or a count's sample size; else ignore it or raise InputError."""
    field, has_labels = schema.find_field("n"), schema.has_labels
    if not field or not (has_labels or schema.owners):
        return ()
    if has_labels and not schema.measured_field:
        return [(field, Role("count"))]
    error_sources = schema.select_fields("error", "error95", "samples", "onset", *Kinds.AXIS)
    has_error_source = any(source.position for source in error_sources)
    needs_samples = schema.find_field("count") or schema.select_fields("std", "variance")
    if needs_samples and not has_error_source:
        return [(field, Role("samples"))]
    size = schema.find_field("size")
    if not (size and (field.column.to_floats() == size.column.to_floats() ** 2).all()):
        cells = _sample_cells(schema.select_fields(*Kinds.MEASURED))
        has_inline_errors = set(map(has_error, cells)) == {True}
        _require_ignorable_n(schema, field, not (has_error_source or has_inline_errors))
    return [(field, IGNORED)]


def reject_ambiguous_curve(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Reject a p proportional to a bond count: the rows may be a curve, not a scan in p."""
    is_curve = schema.select_fields("onset", *Kinds.AXIS)
    applies = schema.find_field("p") and schema.select_wide_fields() and not is_curve
    for field in (f for f in schema.columns if applies and not f.key and _OCCUPIED.search(f.name)):
        p, n = _get_finite_values(schema["p"], 1000), _get_finite_values(field, 1000)
        is_integral = len(n) == len(p) and len(set(p)) >= 10 and n.any() and not (n % 1).any()
        if is_integral and np.allclose(n * p.max(), p * n.max(), 0, np.ptp(p) * n.max() / 100):
            alternatives = "the fixed number of open bonds or occupied sites, or their mean at p"
            raise make_ambiguity_error(field, alternatives, "occupied", "ignore")
    return ()


def ignore_scan_beside_flags(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Ignore "prob" or "sigma" in a long series of flags, where it is no value or error."""
    wide = schema.select_wide_fields("value")
    are_flags = {np.isin(field.column.to_floats(1000), (0, 1)).all() for field in wide}
    is_long_table = schema.has_labels or schema.find_field(*Kinds.AXIS)
    if are_flags != {True} or len(schema) <= 100 or is_long_table:
        return
    for field in schema.select_fields("value", "result", "error"):
        is_candidate = type(field.role.owner) is not str and (_get_finite_values(field) % 1).any()
        if is_candidate and field.column.distinct_count < len(schema) / 20:
            yield field, IGNORED


def _has_winding_numbers(schema: TableSchema, wide: list[TableField]) -> bool:
    """Return whether the integers in `wide` are winding numbers, mostly 0 or ±1, not counts."""
    numbers = np.concatenate([_get_finite_values(field) for field in wide])
    multiply_wound = {f.role.owner for f in wide if (abs(_get_finite_values(f)) > 1).any()}
    cells = _sample_cells(schema.select_fields("samples"))
    samples = next(filter(None, [schema.options.parameters.get("samples"), *cells, len(schema)]))
    is_per_sample = to_float(str(samples)) == len(schema) or numbers.min() < 0
    is_series = is_per_sample and len(schema) >= 10 and np.mean(abs(numbers) <= 1) >= 0.7
    is_possible = multiply_wound <= {NAMED_EVENTS["R_h"], NAMED_EVENTS["R_v"]} and not numbers.all()
    return bool(is_possible and (is_series or schema.measured_field))


def detect_flags(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Assign the role "flag" to columns of 0 and 1, or of winding numbers."""
    wide = schema.select_wide_fields("value")
    is_per_sample = len(schema) > 1 and not any(f.position for f in schema.select_fields("samples"))
    applies = is_per_sample or schema.has_labels or schema.measured_field
    if applies and not (schema.find_field(*Kinds.AXIS) or schema.select_wide_fields(*Kinds.ERROR)):
        numbers = {math.nan if has_error(cell) else to_float(cell) for cell in _sample_cells(wide)}
        are_integers = all(map(float.is_integer, numbers))
        if are_integers and (numbers <= {0, 1} or _has_winding_numbers(schema, wide)):
            yield from ((field, Role("flag", field.role.owner)) for field in wide)


def detect_histograms(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Assign "histogram" to a monotone event's column that decays as the occupation grows."""
    if not schema.find_field("occupied"):
        return
    for field in schema.select_fields(*Kinds.MEASURED):
        events = [field.role.owner] if field.role.owner else schema.labels.values()
        values = np.nan_to_num(field.column.to_floats())
        occupied = np.nan_to_num(schema["occupied"].column.to_floats())
        decays = values[occupied.argmax()] < values.max() / 2 > 1 / len(values) ** 2
        has_integer_sum = abs(values.sum() - round(values.sum())) < 1e-3 * values.sum()
        is_monotone = all(isinstance(e, Event) and get_monotonicity(e) == 1 for e in events)
        if decays and has_integer_sum and is_monotone:
            yield field, Role("histogram", field.role.owner)


def detect_counts(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Assign "count" to numbers with no errors if some exceed 1, and otherwise "value"."""
    fields = schema.select_fields("result") or schema.select_wide_fields("value")
    cells = _sample_cells(fields)
    error_fields = schema.select_wide_fields(*Kinds.ERROR) or schema.find_field(*Kinds.ERROR)
    has_errors = error_fields or any(map(has_error, cells)) or any(f.is_percentage for f in fields)
    # Only a count has thousands separators that cannot be a decimal mark.
    is_grouped = any(strip_grouping(cell).isdecimal() and not is_number(cell) for cell in cells)
    exceeds_unity = any((_get_finite_values(field) > 1).any() for field in fields)
    is_large = is_grouped or exceeds_unity or schema.select_wide_fields("count")
    is_count = is_large and not (has_errors or str in map(type, schema.labels.values()))
    return ((field, Role("count" if is_count else "value", field.role.owner)) for field in fields)


def _compute_binomials(schema: TableSchema, occupied: Floats, elements: Floats) -> Floats:
    """Return C(N, n) for each row, where N is the maximum of `elements` at the row's size."""
    sizes, max_elements = schema.factorize_fields("size", "width"), np.zeros(len(schema))
    np.maximum.at(max_elements, sizes, np.nan_to_num(elements).clip(0, _MAX_ENUMERATED_ELEMENTS))
    return np.array(list(map(math.comb, map(int, max_elements[sizes]), map(int, occupied))), float)


def _has_binomial_totals(schema: TableSchema, axis: TableField) -> bool:
    """Return whether over 60% of the sample counts are C(N, n), with n taken from `axis`."""
    samples = schema.find_field("samples")
    if not (samples and samples.column.varies and len(schema) <= MAX_SUMMARY_ROWS):
        return False
    occupied, totals = axis.column.to_floats(), samples.column.to_floats()
    if not np.isin(occupied, range(_MAX_ENUMERATED_ELEMENTS)).all():
        return False
    # N is the last n or, in a table that stops early, the number of configurations at n = 1.
    candidates = occupied, totals * (occupied == 1)
    binomials = (_compute_binomials(schema, occupied, N) for N in candidates)
    return any(np.isclose(totals, expected).mean() > 0.6 for expected in binomials)


def detect_enumeration_axis(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Assign "occupied" to a column n of any name if the sample counts are C(N, n)."""
    if len(schema) > 3 and not schema.find_field(*Kinds.AXIS):
        for field in schema.select_fields("n", "K", "sweep", "ignore")[:20]:
            if field.column.varies and _has_binomial_totals(schema, field):
                return [(field, Role("occupied"))]
    return ()


def detect_enumeration(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Assign "enumerated" to the axis n if the counts are out of all C(N, n) configurations."""
    axis, count_fields = schema.find_field("occupied"), schema.select_fields("count")
    if not axis or not count_fields or "samples" in schema.options.parameters:
        return
    if schema.find_field("samples"):
        if _has_binomial_totals(schema, axis):
            yield axis, Role("enumerated")
    elif np.isin(n := axis.column.to_floats(), range(_MAX_ENUMERATED_ELEMENTS)).all():
        # With no totals, an enumeration is recognized by a count of 1 at the largest n.
        counts = np.array([field.column.to_floats() for field in count_fields])
        if 1 in counts[:, n.argmax()] and (counts <= _compute_binomials(schema, n, n)).mean() > 0.8:
            yield axis, Role("enumerated")


def ignore_per_sample_seeds(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Ignore a seed that changes with most samples of a series: it identifies no chain."""
    rows = np.arange(min(len(schema), 10**5))
    chains = schema.select_fields("chain") if schema.is_series else []
    seeds = (f for f in chains if f.column.take(rows).distinct_count > len(rows) / 2 > 2)
    return ignore_fields(seeds)


def reject_summary_as_series(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Reject a series whose rows are all distinct and that has an unused numeric column."""
    count = len(schema)
    if not schema.is_series or schema.find_field("sweep") or not 1 < count <= MAX_SUMMARY_ROWS:
        return ()
    used = [field.column.codes for field in schema.fields if field.role != IGNORED]
    for field in schema.select_fields("ignore", "p"):
        is_numeric = len(values := _get_finite_values(field)) == count
        if is_numeric and field.position and len(factorize_rows(used, count)[1]) == count:
            role = "value" if (values % 1).any() else "count"
            option = format_argument("columns", {field.position: role})
            cause = f"no column is known to hold values or counts: assign one, as in {option}"
            raise make_column_error(field, cause)
    return ()
