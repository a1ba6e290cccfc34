"""Checks against pooling rows that may have been simulated at different parameters.

These checks only raise errors. A column is auxiliary if its full name is a known one. Otherwise its
values decide: a parameter lies on a grid, is monotonic or comes in equal blocks, and the data
correlate with it. An auxiliary column is noise or a row counter.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from fktheory.errors import InputError, format_parameter, quote_value
from fktheory.homology import Event

from ...array_types import Floats
from ..cells import join_distinct
from ..columns import Rows, TableColumn
from ..errors import format_column_option, format_where_option
from ..schema import TOTAL, Kinds, TableField, TableSchema
from .entries import Entries, EntryTable

# Fewer values show no pattern. A series with many values among its first rows is not a scan.
_MIN_VALUES, _MAX_DISTINCT, _FIRST_ROWS = 5, 2000, 20_000
_FEW_ROWS = 10
# A trend in the data requires this R² against a column, at one of these significance levels.
_MIN_R_SQUARED, _STRICT_ALPHA, _LOOSE_ALPHA = 0.6, 0.003, 0.05
# At these ratios of variance to binomial variance, batches are of several points, or may be.
_MAX_DISPERSION, _SUSPECT_DISPERSION = 40, 4
_EMBEDDED_PARAMETER = re.compile(r"(?<![A-Za-z])((L|p|T|K|Q|q|beta)[_=]?)(\d+(?:\.\d+)?)")
_FRACTION = re.compile(r"(?<![:\d])\d+[.,]\d*[1-9]")


def _compute_trend_p_value(
    values: Floats, responses: Floats, min_r_squared: float = _MIN_R_SQUARED
) -> float:
    """Return the p-value of a linear trend, or 1 if its R² is at most `min_r_squared`."""
    from scipy.special import betainc

    if len(values) < 3 or not np.isfinite([values, responses]).all():
        return 1.0
    x, y = (series / (abs(series).max() or 1) for series in (values, responses))
    x, y = x - x.mean(), y - y.mean()
    r_squared = min(1.0, float((x @ y) ** 2 / ((x @ x) * (y @ y) or 1)))
    return float(betainc(len(x) / 2 - 1, 0.5, 1 - r_squared)) if r_squared > min_r_squared else 1.0


def _has_fractions(column: TableColumn) -> bool:
    """Return whether a cell of `column` is a number with a fractional part."""
    return any(map(_FRACTION.search, column.list_distinct(_MAX_DISTINCT)))


def _has_embedded_parameters(column: TableColumn) -> bool:
    """Return whether the cells differ in embedded parameters, as in "L16" and "run_p48"."""
    cells = column.list_distinct(_MAX_DISTINCT)
    return len({tuple(_EMBEDDED_PARAMETER.findall(cell)) for cell in cells}) > 1


def _is_evenly_spaced(values: Floats, tolerance: float = 0.02) -> bool:
    steps = np.diff(np.unique(values))
    return len(steps) < 2 or bool(np.ptp(steps) <= tolerance * steps.max())


def _is_counter(values: Floats) -> bool:
    """Return whether `values` are consecutive integers, sweep numbers in hundreds, or seeds."""
    step = np.diff(np.sort(values))[0]
    is_seed = abs(values).min() > 1e5 and (values % 16).any()
    is_long = (len(values) >= _MIN_VALUES or values.min() == 0) and len(set(values)) == len(values)
    has_counter_step = step == 1 or step >= 100 or len(values) >= 30
    is_regular = is_long and has_counter_step and _is_evenly_spaced(values)
    return bool(not (values % 1).any() and (is_seed or is_regular))


def _is_noise(values: Floats) -> bool:
    """Return whether `values` look measured: unordered, or monotonic with irregular steps."""
    counts, steps = np.unique(values, return_counts=True)[1], np.diff(values)
    is_balanced = np.ptp(counts) == 0 and (counts[0] > 1 or _is_evenly_spaced(values))
    if len(values) < _MIN_VALUES or is_balanced:
        return False
    if (steps >= 0).all() or (steps <= 0).all():
        # A timestamp is monotonic too, but its increments are noise.
        sign_changes = np.count_nonzero(np.diff(np.sign(np.diff(steps))))
        are_distinct = len(np.unique(steps.round(9))) > 0.8 * len(steps)
        is_long = len(values) >= 2 * _MIN_VALUES
        return bool(is_long and are_distinct and sign_changes > len(steps) / 3)
    return bool(np.count_nonzero(steps) > len(counts) or len(counts) > len(values) / 2)


def _is_in_blocks(codes: Rows) -> bool:
    """Return whether `codes` are grouped by value, come in runs of equal length, or cycle."""
    if np.median(counts := np.bincount(codes)) < _MIN_VALUES:
        return False
    run_lengths = np.diff(np.flatnonzero(np.diff(codes, prepend=-1)), append=len(codes))
    median_length = np.median(run_lengths[:_FIRST_ROWS])
    are_equal = median_length >= _MIN_VALUES and np.mean(run_lengths == median_length) > 0.6
    if len(run_lengths) == len(counts) or are_equal:
        return True
    parts = (np.bincount(codes[: len(codes) * n // 6], minlength=len(counts)) for n in range(1, 7))
    return all(np.ptp(part) <= max(1, median_length) for part in parts)


def _is_scanned(column: TableColumn, rows: Rows, is_series: bool) -> bool:
    """Return whether `column` has evenly spaced fractions, in equal blocks or in a cycle."""
    for subset in (rows[:: -(-len(rows) // _MAX_DISTINCT)], rows[:_MAX_DISTINCT]):
        distinct, counts = np.unique(values := column.take(subset).to_floats(), return_counts=True)
        count = len(distinct)
        if count < 4 - is_series or not np.isfinite(distinct).all() or not (distinct % 1).any():
            continue
        is_cyclic = count < len(values) and (values[count:] == values[:-count]).all()
        is_blocked = np.count_nonzero(np.diff(values)) < count
        is_equal = np.ptp(counts) <= counts.min() / 20 and counts.min() >= 20 * is_series
        if (is_cyclic or is_blocked) and is_equal and _is_evenly_spaced(distinct, 1e-5):
            return True
    return False


def _has_parameter_syntax(column: TableColumn) -> bool:
    """Return whether the cells contain fractions or embedded parameters, unlike a counter's."""
    return _has_fractions(column) or _has_embedded_parameters(column)


def _is_categorical_parameter(field: TableField, row_count: int, is_series: bool) -> bool:
    """Return whether non-numeric cells could name simulation conditions, not just identify rows."""
    count = len(field.column.list_distinct(_FIRST_ROWS))
    is_identifier = count >= _MIN_VALUES and count > 0.8 * row_count and not is_series
    is_index = _has_index_role(field) or is_identifier
    return count > 1 and (_has_parameter_syntax(field.column) or not is_index)


def _has_index_role(field: TableField) -> bool:
    """Return whether `field` is a sweep, chain or batch whose name is not a parameter's."""
    return field.role.kind != "ignore" and field.name_category != "parameter"


def _is_numeric_parameter(field: TableField, values: Floats, is_series: bool) -> bool:
    """Return whether `values` look like those of a parameter, even with no trend in the data."""
    # Among a few rows, a parameter cannot be told from noise, so an option must name the column.
    has_few_rows = field.role.kind == "ignore" and len(values) < _FEW_ROWS
    is_unexplained = field.name_category == "suspect" or has_few_rows
    if not is_series and _is_noise(values) and (field.key or not is_unexplained):
        return False
    if _is_counter(values) and (field.name_category != "parameter" or len(values) >= 30):
        return False
    # Evenly spaced fractions are never an index.
    return not _has_index_role(field) or bool(_is_evenly_spaced(values) and (values % 1).any())


def _make_pooling_error(field: TableField, has_trend: bool) -> InputError:
    """Return the error that `field` may be a parameter, with only the remedies that are safe."""
    name, column, cells = field.option_name, field.column, field.column.list_distinct()
    is_named, has_fractions = field.name_category == "parameter", _has_fractions(column)
    is_numeric = np.isfinite(column.to_floats(_FIRST_ROWS)).all()
    assign = partial(format_column_option, name)
    remedies = [f"select the rows of one value with {format_where_option(name)}"]
    if is_named and field.key:
        remedies.append(f"or omit {assign(field.role)}")
    elif is_numeric:
        role, others = ("p", "T, K, size, Q") if has_fractions else ("size", "occupied, Q, T, K")
        remedies.append(f"or give its role with {assign(role)} (or {others})")
    else:
        if _has_embedded_parameters(column):
            template = _EMBEDDED_PARAMETER.sub(r"\1{\2}", cells[0].strip()[:100])
            remedies.append(f"if the cells contain parameters, use {assign(template)}")
        remedies.append(f"to test each value separately, use {assign('group')}")
    if not (is_named or has_trend or _has_embedded_parameters(column)):
        # With only a few values, the test for a trend has no power.
        if (len(cells) >= _MIN_VALUES or not is_numeric) and not has_fractions:
            remedies.append(f"if it only indexes repetitions, use {assign('chain')}")
        elif is_numeric:
            remedies.append(f"if all rows are critical, use {assign('group')}")
        if is_numeric and not field.key and _is_noise(column.to_floats(_FIRST_ROWS)):
            remedies.append(f"if it is a measurement, use {assign('ignore')}")
    values = join_distinct((quote_value(cell.strip(), 20) for cell in cells), 6)
    cause = f"{field} varies ({values}) and may be a parameter, so its rows are not pooled"
    return InputError(cause, code="unpoolable-rows", value=field.name, details=remedies)


def _is_incidental(field: TableField) -> bool:
    """Return whether the name of `field` is auxiliary, and no run is named like "T2.3"."""
    is_counter = field.role.kind == "chain" or field.name_category == "counter"
    is_named = field.name_category in ("incidental", "counter")
    return is_named and not (is_counter and _has_parameter_syntax(field.column))


def _can_partition_series(field: TableField) -> bool:
    """Return whether `field` has few enough values, in blocks, to be a parameter of a series."""
    if len(np.unique(field.column.to_floats(_FIRST_ROWS))) > _MAX_DISTINCT:
        return False
    is_short_list = field.name_category == "parameter" and field.column.distinct_count <= 20
    return (is_short_list and _has_fractions(field.column)) or _is_in_blocks(field.column.codes)


def _require_auxiliary(field: TableField, responses: Floats, is_series: bool, alpha: float) -> None:
    """Raise if the values of `field`, with the `responses` at each, suggest a parameter."""
    column = field.column
    if is_series:
        responses = np.bincount(column.codes, responses) / np.bincount(column.codes)
        values = TableColumn("", np.arange(len(responses)), column.cells).to_floats()
    else:
        values = column.to_floats()
    if (is_finite := np.isfinite(values)).sum() < 2:
        is_parameter = _is_categorical_parameter(field, len(values), is_series)
    else:
        alpha, finite = alpha if field.role.kind == "ignore" else _STRICT_ALPHA, values[is_finite]
        has_trend = _compute_trend_p_value(finite, responses[is_finite]) < alpha
        varies = np.ptp(finite) > 0
        is_parameter = varies and (has_trend or _is_numeric_parameter(field, finite, is_series))
    if is_parameter:
        may_have_trend = _compute_trend_p_value(values, responses) <= _LOOSE_ALPHA
        raise _make_pooling_error(field, may_have_trend)


def _require_no_weights(field: TableField, rows: Rows) -> None:
    """Raise if the unused `field`, whose name is that of a weight, varies in `rows`."""
    values = field.column.take(rows[:_FIRST_ROWS]).to_floats()
    if np.ptp(values) > 0 and not (np.diff(values) == 1).all():
        cause = f"{field} may weight the rows, as in a histogram, which is not supported"
        remedies = (
            "give the weighted mean with its error, or one row for each sample in time order",
            f"if it is no weight, use {format_column_option(field.option_name, 'ignore')}",
        )
        raise InputError(cause, code="unsupported", value=field.name, details=remedies)


def require_poolable(
    schema: TableSchema,
    rows: Rows,
    get_responses: Callable[[], Floats],
    is_series: bool,
    alpha: float = _STRICT_ALPHA,
) -> None:
    """Check each field in which `rows` differ. `get_responses` returns a value for each row."""
    if len(rows) < 2:
        return
    for field in schema.auxiliary_fields:
        if field.name_category == "weight" and not field.key:
            if not schema.select_fields(*Kinds.ERROR):
                _require_no_weights(field, rows)
        elif _is_incidental(field):
            if _has_fractions(field.column) and _is_scanned(field.column, rows, is_series):
                raise _make_pooling_error(field.take(rows), False)
        elif field.name_category != "clock":
            subset = field if is_series and len(rows) == len(schema) else field.take(rows)
            if subset.column.varies and (not is_series or _can_partition_series(subset)):
                _require_auxiliary(subset, get_responses(), is_series, alpha)


def _is_monotonic_scan(responses: Floats, samples: float) -> bool:
    """Return whether `responses` rise or fall throughout, as in a scan and unlike in batches."""
    rise, count = abs(responses[-1] - responses[0]), len(responses)
    is_large = count >= _MIN_VALUES and rise > 6 / np.sqrt(samples) if samples > 0 else count >= 10
    # An equilibrating chain is left for validation to diagnose.
    is_equilibrating = np.ptp(responses[count // 2 :]) < rise / 6 and 0.02 < responses[-1] < 0.98
    is_long = rise > 0.25 and abs(np.diff(responses)).sum() < 1.5 * rise
    indices = np.arange(0.0, count)
    is_linear = rise > 0.05 and _compute_trend_p_value(indices, responses, 0.97) < _STRICT_ALPHA
    return bool(is_large and not is_equilibrating and rise <= 1 and (is_long or is_linear))


def require_single_point(table: EntryTable, entries: Entries, rows: Rows) -> None:
    """Check that the rows in which an observable repeats can be pooled. Others may differ."""
    schema, owners = table.schema, table.owners
    counts = np.bincount(entries["owner"], minlength=len(owners))
    # Choose the most frequent observable, preferring one that is monotonic in p.
    ranks = [
        (n * (o != TOTAL), isinstance(o, Event) and o.cross != o.trivial)
        for n, o in zip(counts, owners, strict=True)
    ]
    repeats = entries[entries["owner"] == (best := ranks.index(max(ranks)))]
    if len(repeats) < 2:
        # Nothing repeats, so only a column that is named as a parameter can separate the rows.
        for field in schema.auxiliary_fields:
            if field.name_category == "parameter" and (subset := field.take(rows)).column.varies:
                _require_auxiliary(subset, np.zeros(len(rows)), False, _STRICT_ALPHA)
        return
    trials = np.nan_to_num(repeats["samples"], nan=1) if schema.select_fields("count") else 1
    responses, samples = repeats["value"] / trials, repeats["samples"][0]
    mean = responses.mean()
    is_overdispersed = responses.var(ddof=1) * samples > _SUSPECT_DISPERSION * mean * (1 - mean)
    alpha = 2 * _LOOSE_ALPHA if is_overdispersed else _STRICT_ALPHA
    require_poolable(schema, repeats["row"], responses.copy, False, alpha)
    if _is_monotonic_scan(responses, samples):
        span = f"from {responses[0]:.3g} to {responses[-1]:.3g}"
        cause = f"{owners[best]} changes monotonically {span}, so the rows are not batches"
        remedies = (
            f"name the scanned column, as in {format_column_option('NAME', 'p')}",
            f"for a number of open bonds or sites, use {format_column_option('NAME', 'occupied')}",
        )
        raise InputError(cause, code="monotonic-batches", details=remedies)


def require_homogeneous(
    observables: Sequence[Event], hits: Floats, trials: Floats, tau_int: float | None
) -> None:
    """Raise if batches are overdispersed, since opposite biases would cancel in their sum."""
    fractions, mean = hits / trials, hits.sum(axis=0) / trials.sum(axis=0)
    variance = (trials * (fractions - mean) ** 2).sum(axis=0) / (len(hits) - 1)
    expected = 2 * (tau_int or 0.5) * mean * (1 - mean)
    is_overdispersed = (variance > _MAX_DISPERSION * expected) & (np.ptp(fractions, axis=0) > 0.02)
    for n in np.flatnonzero(is_overdispersed)[:1]:
        span = f"from {fractions[:, n].min():.3g} to {fractions[:, n].max():.3g}"
        cause = f"the batches of {observables[n]} range {span}, far beyond their binomial errors"
        remedies = (
            f"name the column in which they differ, as in {format_column_option('NAME', 'p')}",
            f"for correlated samples, give {format_parameter('tau_int')}",
        )
        raise InputError(cause, code="overdispersed-batches", details=remedies)
