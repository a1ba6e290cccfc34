"""Entries: a structured array of a table's counts or estimates, with their error information."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fktheory.errors import InputError, Notice, format_argument, format_parameter
from fktheory.precision import parse_count

from ...array_types import Floats
from ...data.datasets import Estimates
from ...data.observables import to_observable
from ..cells import ABSENT, Z_95, MissingValueError, read_integer, read_number
from ..columns import Rows, factorize_rows
from ..errors import ParameterConflictError, format_column_option
from ..parameter_sources import make_unparsed_notice
from ..schema import Kinds, Owner, TableField, TableSchema
from .outcomes import RowOutcomes

# NaN means unknown. `owner` indexes a list of owners, and `spelling` separates "1,0" from "-1,0".
# `binomial` marks an error that assumes independent samples, which the input does not confirm.
_FLOAT_FIELDS = ("value", "error", "resolution", "samples", "tau_int", "bins")
_ENTRY_FIELDS = [("row", "i4"), ("owner", "i2"), ("spelling", "i4"), ("binomial", "?")]
_ENTRY_FIELDS += [(name, "f8") for name in _FLOAT_FIELDS]
BLANK_ENTRY = np.array((0, 0, 0, False, *[np.nan] * 6), np.dtype(_ENTRY_FIELDS, align=True))
Entries = NDArray[Any]
# A standard deviation of at least this fraction of √(R(1 − R)) is that of single samples.
_MIN_SINGLE_SAMPLE_RATIO, _MAX_BINS = 0.5, 1000


def _parse_tau_int(text: str) -> float:
    if not 0 < (value := read_number(text).value) < 1e15:
        raise InputError.from_parameter("tau_int", text, "must be positive")
    return max(value, 0.5)


def _parse_samples(text: str) -> int:
    # Whatever the file's decimal mark, 3.000 samples are more likely 3000 than 3. But 500.000 is
    # how "%.3f" prints 500.
    number = read_integer(text, decimal_commas=text.strip()[1:2] == ".")
    return parse_count(number, "samples", 1, 2**62)


_PARSERS: dict[str, Callable[[str], float]] = {
    "samples": _parse_samples,
    "tau_int": _parse_tau_int,
    "bins": lambda text: parse_count(read_integer(text), "bins", 2, 2**62),
    "elements": lambda text: parse_count(read_integer(text), "elements", 1, 2**40),
}


def resolve_row_statistic(
    schema: TableSchema, name: str, owner: Owner | None = None
) -> tuple[Floats, list[Notice]]:
    """Return each row's samples, tau_int, bins or elements: from an option, column or setting."""
    option = _PARSERS[name](given[name]) if name in (given := schema.options.parameters) else None
    resolved = np.broadcast_to(np.float64(option or np.nan), len(schema))
    shared, notices = [field for field in schema.select_fields(name) if not field.role.owner], []

    def parse(field: TableField, cell: str) -> float:
        """Return the value of `cell`, or NaN if it is missing or is an unparsable setting."""
        try:
            return _PARSERS[name](cell)
        except MissingValueError:
            return np.nan
        except InputError:
            if field.position:
                raise
            notices.append(make_unparsed_notice(str(field.role), cell))
            return np.nan

    for field in filter(None, (schema.find_field(name, owner=owner) if owner else None, *shared)):
        values = np.array(schema.parse_cells(field, partial(parse, field)), float)
        # A setting may give the samples of all batches together, and the option those of one.
        if option and (field.position or name != "samples") and (abs(values - option) > 0).any():
            cause = f"{name} is {values[abs(values - option) > 0][0]:g} in {field}, but {option:g}"
            raise ParameterConflictError.from_cause(f"{cause} in {format_parameter(name)}", name)
        resolved = np.where(np.isnan(resolved), values[field.column.codes], resolved)
    return resolved, notices


def resolve_tau_int(schema: TableSchema, rows: Rows) -> float | None:
    """Return the largest tau_int that an option, column or setting states for `rows`, if any."""
    return float(np.nanmax(resolve_row_statistic(schema, "tau_int")[0][rows], initial=0)) or None


def to_estimates(owners: Sequence[Owner], cells: Entries) -> Estimates:
    """Return `cells[run, owner]` as estimates."""
    observables = list(map(to_observable, owners))
    values, errors, resolutions = (cells[key].copy() for key in ("value", "error", "resolution"))
    return Estimates(observables, values, errors, resolutions)


class EntryTable:
    """The `entries[row, column]` of a long table with `labels`, or else of `wide_fields`."""

    def __init__(
        self, schema: TableSchema, labels: RowOutcomes | None, wide_fields: Sequence[TableField]
    ) -> None:
        long_field = schema.find_field(*Kinds.VALUE) if labels else None
        if not (fields := [long_field] if long_field else wide_fields):
            raise InputError("the column of values is missing or empty", code="missing-column")
        owners = [schema.apply_winding_convention(f.role.owner or "") for f in fields]
        spellings = labels.distinct if labels else owners
        index_by_owner = {owner: n for n, owner in enumerate(dict.fromkeys(spellings))}
        self.schema, self.owners, self.notices = schema, list(index_by_owner), list[Notice]()
        owner_indices = np.array([index_by_owner[owner] for owner in spellings])
        self.entries = np.full((len(schema), len(fields)), BLANK_ENTRY)
        for n, field in enumerate(fields):
            entries, spelling = self.entries[:, n], labels.codes if labels else n
            entries["row"] = np.arange(len(schema))
            entries["owner"], entries["spelling"] = owner_indices[spelling], spelling
            entries["value"], entries["error"], entries["resolution"] = self._parse_numbers(field)
            for name in ("samples", "tau_int", "bins"):
                entries[name], notices = resolve_row_statistic(schema, name, field.role.owner)
                self.notices += notices
            if error_field := schema.find_field(*Kinds.ERROR, owner=field.role.owner):
                self._fill_errors(entries, field, error_field)

    def select(self, rows: Rows, is_selected: Sequence[bool]) -> Entries:
        """Return the non-missing entries of `rows` whose owner `is_selected`, as a flat array."""
        subset = self.entries.take(rows, axis=0).ravel()
        return subset.compress(~np.isnan(subset["value"]) & np.take(is_selected, subset["owner"]))

    def reject(
        self, invalid: Entries, cause: str, *remedies: str, code: str = "invalid-value"
    ) -> None:
        """Raise for the first of `invalid`, if any. `cause` may refer to <value> and <owner>."""
        for entry in invalid[:1]:
            cause = cause.replace("<value>", f"{entry['value']:g}")
            cause = cause.replace("<owner>", str(self.owners[entry["owner"]]))
            cause = f"{self.schema.format_location(entry['row'])}: {cause}"
            raise InputError(cause, code=code, value=float(entry["value"]), details=remedies)

    def require_unique(self, entries: Entries, keys: list[Rows]) -> None:
        """Raise for the first of `entries` whose combination of `keys` is a duplicate."""
        codes, first_indices = factorize_rows(keys, len(entries))
        repeats = entries[first_indices[codes] != np.arange(len(entries))]
        chain, each = format_column_option("NAME", "chain"), format_argument("each", {"L": "8,16"})
        remedies = (
            f"for independent runs, add a column 'run', or use {chain}",
            f"if blocks differ in a parameter, give it as in {each}",
        )
        self.reject(repeats, "duplicate row for <owner>", *remedies, code="duplicate-rows")

    def _parse_numbers(self, field: TableField) -> Floats:
        """Return the value, the error and the resolution of each row of `field`."""

        def parse(cell: str) -> tuple[float | None, ...]:
            if cell == ABSENT:
                return None, None, None
            if field.role.kind == "count":
                return read_integer(cell, self.schema.decimal_commas), None, 1
            return read_number(field.with_unit(cell))

        return np.array(self.schema.parse_cells(field, parse), float)[field.column.codes].T

    def _fill_errors(self, entries: Entries, field: TableField, error_field: TableField) -> None:
        """Set the errors of `entries`, which are those of `field`, from `error_field`."""
        if error_field.is_percentage != field.is_percentage:
            cause = f"only one of {field} and {error_field} is in %: give both in one unit"
            raise InputError(cause, code="ambiguous-input")
        kind, widths = error_field.role.kind, self._parse_numbers(error_field)[0]
        has_error = ~np.isnan(widths + entries["value"])
        subset, widths = entries[has_error], widths[has_error]
        is_redundant = ~np.isnan(subset["error"]) | (field.role.kind == "count")
        cause = f"{error_field} gives an error for a count, or for a value that already has one"
        remedy = f"use {format_column_option(error_field.option_name, 'ignore')}"
        self.reject(subset[is_redundant], cause, remedy, code="ambiguous-input")
        if kind == "variance":
            # <x²> - <x>² of a constant x may round to a small negative number.
            is_negative = widths < -1e-5 * subset["value"] ** 2
            self.reject(subset[is_negative], "the variance of <value> is negative")
            widths = np.sqrt(widths.clip(0))
        subset["error"] = widths / (Z_95 if kind == "error95" else 1)
        if kind in ("std", "variance"):
            self._convert_std_to_error(subset, error_field)
            message = "Each error is the standard deviation over the square root of the count."
            self.notices.append(Notice("errors-from-std", message))
        entries[has_error] = subset

    def _convert_std_to_error(self, entries: Entries, field: TableField) -> None:
        """Replace the standard deviations in `entries["error"]` with standard errors, in place."""
        value, deviation, bins = entries["value"], entries["error"], entries["bins"]
        is_probability = np.take([not isinstance(o, str) for o in self.owners], entries["owner"])
        bernoulli_std = np.sqrt(np.maximum(value * (1 - value), 0)) * is_probability
        is_large = deviation >= _MIN_SINGLE_SAMPLE_RATIO * bernoulli_std
        is_single = np.where(is_probability, is_large, np.isnan(bins))
        count = np.where(is_single | np.isnan(bins), entries["samples"], bins)
        # The standard error of a mean is often called its standard deviation too.
        remedies = (
            f"for the error of the mean, use {format_column_option(field.option_name, 'error')}",
            f"for the standard deviation of single samples, give {format_parameter('samples')}",
            f"for that of batch means, give {format_parameter('bins')}",
        )
        cause = f"{field} is a standard deviation with no sample count"
        self.reject(entries[np.isnan(count)], cause, *remedies, code="ambiguous-input")
        min_deviation = np.minimum(_MIN_SINGLE_SAMPLE_RATIO, 10 / np.sqrt(count)) * bernoulli_std
        is_invalid = np.isnan(bins) & (count > _MAX_BINS) & (deviation < min_deviation)
        cause = f"{field} is too small for the standard deviation of single samples"
        self.reject(entries[is_invalid], cause, *remedies, code="ambiguous-input")
        errors = deviation * np.sqrt(np.fmax(2 * entries["tau_int"] * is_single, 1) / count)
        entries["error"] = np.where(is_single & (errors == 0), 1 / count, errors)
        entries["binomial"] = is_single & np.isnan(entries["tau_int"])
        are_bins = ~is_single & np.isnan(bins) & (count <= _MAX_BINS)
        entries["bins"] = np.where(are_bins, np.maximum(count, 2), bins)
