"""Errors for input whose schema cannot be inferred. None suggests an observable for a name."""

import re
from collections.abc import Iterable, Sequence

from fktheory.errors import (
    InputError,
    format_argument,
    format_parameter,
    format_suggestion,
    quote_value,
)

from ...data.observables import CATALOG
from ..cells import is_number, join_distinct, to_float
from ..errors import (
    ParameterConflictError,
    format_column_option,
    format_label_option,
    format_where_option,
)
from ..options import ReadOptions
from ..schema import CANONICAL_LAYOUT, IGNORED, Kinds, Role, TableField, TableSchema
from .name_resolver import NameResolver, find_name_indices
from .names import SPANS_OR_WRAPS, is_wrapping_like, list_stems, lookup_unsupported_parameter

_OBSERVABLE_HELP = "OBSERVABLE is the event that your program tests: see docs/conventions.md"
_LINE_EXAMPLE = "{observable} is {value} ({error})"
_NUMBER = re.compile(r"\d+(?:\.\d+)?")
# A setting with such a name and a noninteger value is more likely a parameter than a result.
_SYMBOLS = set("afgrwxyzFG")
_PERIODIC_FLAG = re.compile(r"(?i)(^|\.|\b(is|use)_)(periodic|pbc)(_?([xy]|bc|boundar\w+))?$")
# A value that is stated but not evaluated, as in "h = 0.1*J", "h = [0.1, 0.2]" or "field = on".
_UNEVALUATED = re.compile(r"(?i)on|true|yes|(?=.*[1-9])([-+*/^(),.[\] \dfj]|sqrt|pi|t_?c?)+")
_UNIT_OF_J = re.compile(r"(?i)(?:(?<![a-z])|beta)j(?![a-z\d])")
# Columns of these kinds may occur more than once. Repeated parameters must agree.
_REPEATABLE = (*Kinds.POINT, "ignore", "chain", "batch")


class NoMeasurementsError(InputError):
    """A source has no table, or none with a recognized measurement."""


def make_ambiguity_error(field: TableField, alternatives: str, *roles: str) -> InputError:
    """Return the error that `field` could be `alternatives`, offering each of `roles`."""
    choices = (format_column_option(field.option_name, role) for role in roles)
    remedy = f"use {' or '.join(choices)}"
    return make_column_error(field, f"{field} could be {alternatives}", remedy)


def make_column_error(field: TableField, cause: str, *details: str) -> InputError:
    """Return the error that the role of `field` is ambiguous."""
    code = "ambiguous-input"
    return InputError(cause, code=code, parameter="columns", value=field.name, details=details)


def make_spanning_error(field: TableField) -> InputError:
    """Return the error for a column whose name may denote spanning or wrapping."""
    option = format_column_option(field.option_name, "span_h")
    return make_column_error(field, *_describe_spanning(field.name, option))


def _describe_spanning(name: str, option: str) -> tuple[str, ...]:
    """Return the cause and the remedy lines for `name`. `option` assigns span_h to it."""
    return (
        f"{quote_value(name)} is ambiguous: it may denote spanning or wrapping",
        f"with free boundaries, use {option} for left to right,",
        "span_v for top to bottom, span_e for either, or span_b for both",
        "with periodic boundaries, use a wrapping observable of docs/conventions.md",
    )


def make_label_error(
    label: str, prefix: str = "", error_type: type[InputError] = InputError
) -> InputError:
    """Return the error for an ambiguous or unknown `label`. `prefix` gives its location."""
    code, cause = "unknown-name", f"{quote_value(label)} is not an observable"
    remedy = [
        f"assign it with {format_label_option(label, 'OBSERVABLE')} (or quantity), "
        f"or skip it with {format_label_option(label, 'ignore')}",
        _OBSERVABLE_HELP,
    ]
    if SPANS_OR_WRAPS.search(label):
        code = "ambiguous-input"
        cause, *remedy = _describe_spanning(label, format_label_option(label, "span_h"))
    return error_type(prefix + cause, code=code, parameter="labels", value=label, details=remedy)


def make_no_table_error(lines: list[str]) -> InputError:
    """Return the NoMeasurementsError for a text with no table, given its first `lines`."""
    for line in lines:
        name = re.split("[=:]", line)[0].strip()
        if SPANS_OR_WRAPS.search(name) and is_wrapping_like(name) and name != line.strip():
            return make_label_error(name, error_type=NoMeasurementsError)
    details = (
        f"assign a name with {format_label_option('NAME', 'OBSERVABLE')} (or quantity),",
        f"or give a template, as in {format_argument('line', _LINE_EXAMPLE)}",
        CANONICAL_LAYOUT,
        *format_first_lines(lines),
    )
    cause = "the file has no table, and no result with a known name"
    return NoMeasurementsError(cause, code="no-measurements", details=details)


def make_unknown_column_error(parameter: str, name: str, known: list[str]) -> InputError:
    """Return the error that the option `parameter` refers to `name`, which is not `known`."""
    cause = f"{format_parameter(parameter)} names {quote_value(name)}"
    listing = join_distinct(map(quote_value, known))
    cause += f"{format_suggestion(name, known)}, but the columns are {listing}"
    return InputError(cause, code="unknown-name", parameter=parameter, value=name)


def format_first_lines(lines: Sequence[str]) -> list[str]:
    """Return a preview of the first three `lines`, for the details of an error."""
    return ["The first lines:", *(f"  {quote_value(line)}" for line in lines[:3])]


def require_plausible_error(value: str, error: str) -> None:
    """Raise InputError if the unnamed number `error` is large enough to be a second value."""
    if to_float(error) > max(0.02, abs(to_float(value)) / 2):
        pair = f"{quote_value(error)} after {quote_value(value)}"
        cause = f"{pair} could be its error or another value"
        remedy = "name it, for example 'error', or number the rows in a column 'run'"
        raise InputError(cause, code="ambiguous-input", value=error, details=[remedy])


def require_each_order(names: Sequence[str], options: ReadOptions) -> None:
    """Raise InputError if the file or column `names` contain the --each values in another order."""
    for parameter, values in options.each.items():
        spelling = {to_float(value): value for value in values}
        candidates = [{*map(float, _NUMBER.findall(name))} & spelling.keys() for name in names]
        order = [spelling[matches.pop()] for matches in candidates if len(matches) == 1]
        if options.guess and sorted(order) == sorted(values) and order != list(values):
            listing = join_distinct(map(quote_value, names))
            cause = f"{format_parameter('each')} applies in order, but the names are {listing}"
            remedy = (
                f"use {format_argument('each', {parameter: ','.join(order)})}, or "
                f"{format_argument('guess', False)} if those numbers are not {parameter}"
            )
            raise InputError(cause, code="ambiguous-input", parameter="each", details=[remedy])


def require_named_columns(schemas: Sequence[TableSchema], options: ReadOptions) -> None:
    """Raise InputError if a key of --column matches no field of any of `schemas`."""
    fields = [field for schema in schemas for field in schema.fields]
    names = [field.name for field in fields]
    for key in options.columns.keys() - {"", "rest", *(field.key for field in fields)}:
        stems = [stem for name in ["", *names[:999]] for stem, _ in list_stems(name)]
        if not find_name_indices(key, stems) and not (options.each and "rest" in options.columns):
            known = list(filter(None, names)) or [str(f.position) for f in schemas[0].columns]
            raise make_unknown_column_error("columns", key, known)


def require_unique_roles(schema: TableSchema) -> None:
    """Raise InputError if two columns have the same role, unless that role is repeatable."""
    field_by_role: dict[Role, TableField] = {}
    for field in (field for field in schema.columns if field.role.kind not in _REPEATABLE):
        if (first := field_by_role.setdefault(field.role, field)) != field:
            names = " and ".join(f"{f.position} ({quote_value(f.name)})" for f in (first, field))
            choices = (format_argument("columns", {f.position: "ignore"}) for f in (first, field))
            cause = f"columns {names} both look like {field.role}"
            remedy = f"if both are, stack their rows or label them with {format_parameter('each')}"
            raise make_column_error(field, cause, remedy, f"otherwise use {' or '.join(choices)}")


def require_explicit_roles(fields: Iterable[TableField]) -> None:
    """Raise InputError if no rule or option gave one of `fields` a role."""
    for field in (field for field in fields if not field.rule):
        cause = f"{field} has no documented name, which {format_argument('guess', False)} requires"
        assign, skip = (format_column_option(field.option_name, r) for r in ("ROLE", "ignore"))
        raise make_column_error(field, cause, f"assign it with {assign}, or skip it with {skip}")


def _describe_model_change(schema: TableSchema, field: TableField) -> str | None:
    """Return what the unused `field` may denote, if its name and values could change the model."""
    meaning, harmless_values = lookup_unsupported_parameter(field.name) or ("", ())
    is_symbol = field.name in _SYMBOLS - schema.options.where.keys() and not field.position
    if not (meaning or is_symbol):
        return None
    cells = field.column.list_distinct()
    values = [to_float(cell) for cell in cells if is_number(cell) or _UNEVALUATED.fullmatch(cell)]
    if not meaning:
        return "a parameter of the model" if any(value % 1 > 0 for value in values) else None
    # A column with a new value in every row is a measurement, or else its rows are not pooled.
    is_measured = field.position and len(values) > max(1, 0.9 * min(len(schema), 1000))
    is_harmless = all(value in harmless_values for value in values)
    return None if is_harmless or (is_measured and "field" not in field.name.lower()) else meaning


def require_supported_model(schema: TableSchema) -> None:
    """Raise InputError if a field that no option mentions may change the model, as h = 0.5 does."""
    J = schema.find_field("J")
    is_scaled = J and set(map(to_float, J.column.list_distinct())) != {1}
    for field in schema.fields:
        if is_scaled and field.role.kind not in ("J", "ignore") and _UNIT_OF_J.search(field.name):
            cause = f"{field} is already in units of J, which is stated and is not 1"
            remedy = f"if all columns are, use {format_column_option('J', 'ignore')}"
            raise make_column_error(field, cause, remedy)
        is_dropped = field.role == IGNORED and not (field.key or field.rule == "the rest")
        if is_dropped and (meaning := _describe_model_change(schema, field)):
            name, values = field.option_name, join_distinct(field.column.list_distinct(), 4)
            cause = f"{field} is {values}: that may be {meaning}, which is not supported"
            remedies = [f"if it does not matter, use {format_column_option(name, 'ignore')}"]
            remedies += [f"if it is a known parameter, use {format_column_option(name, 'ROLE')}"]
            if field.column.varies:
                remedies.append(f"to select rows, use {format_where_option(name)}")
            raise ParameterConflictError(
                cause, code="unsupported", parameter="columns", value=name, details=remedies
            )


def require_stated_boundary(schema: TableSchema) -> None:
    """Raise InputError if a torus would be assumed despite a flag such as periodic = False."""
    is_stated = schema.find_field("boundary") or "boundary" in schema.options.parameters
    if is_stated or any("span_" in str(owner) for owner in schema.owners):
        return
    for field in schema.select_fields("ignore"):
        is_flag = _PERIODIC_FLAG.search(field.name) and not (field.key or field.rule)
        if is_flag and 0 in field.column.to_floats(1000):
            cause = f"{field} is false: name the free sides with {format_parameter('boundary')}"
            raise ParameterConflictError(cause, code="missing-parameter", parameter="boundary")


def _suggest_from_names(unknown: list[TableField], may_be_onsets: bool) -> list[str]:
    """Return the remedy lines for the numeric columns `unknown`, whose names are not known."""
    if wrapping := {f.option_name: "OBSERVABLE" for f in unknown if is_wrapping_like(f.name)}:
        option = format_argument("columns", dict(list(wrapping.items())[:4]))
        onsets = ", or onset:OBSERVABLE for the point at which each run first shows it"
        return [f"use {option}{onsets if may_be_onsets else ''}", _OBSERVABLE_HELP]
    for name in (field.option_name for field in unknown if re.fullmatch(r"[Uu]\w?", field.name)):
        roles = (format_column_option(name, role) for role in ("binder", "energy", "quantity"))
        return [f"{name} has several usual meanings: use {' or '.join(roles)}"]
    keys = [field.option_name for field in unknown[:4]] or ["POSITION"]
    option = format_argument("columns", dict.fromkeys(keys, "ROLE"))
    pivot = format_column_option("rest", "ROLE"), format_argument("each", {"L": "8,16,32"})
    return [
        f"use {option}{'' if 0 < len(unknown) <= 4 else ' for each column'}",
        "ROLE is a parameter such as L or p, error, count, samples, an OBSERVABLE, or quantity",
        f"OBSERVABLE is one of {', '.join(CATALOG)}, or an event: see docs/conventions.md",
        *([] if unknown else [f"for one column per size, use {' '.join(pivot)}"]),
    ]


def _suggest_options(schema: TableSchema, resolver: NameResolver) -> list[str]:
    """Return the remedy lines for a table in which no column is known to be an observable."""
    cells = {field.position: field.column.list_distinct() for field in schema.columns[:50]}
    numeric = [n for n, sample in cells.items() if sample and all(map(is_number, sample))]
    if not any(field.name for field in schema.columns) and len(cells) - len(numeric) > 2:
        return [
            f"for sentences, give a template, as in {format_argument('line', _LINE_EXAMPLE)}",
            f"for a table, use {format_column_option('POSITION', 'ROLE')}",
        ]
    labels = [n for n in cells if n not in numeric and any(map(resolver.is_label, cells[n]))]
    if labels and (after := [n for n in numeric if n > labels[0]]):
        are_integers = all(to_float(cell).is_integer() for cell in cells[after[0]])
        roles = zip(after, ("count",) if are_integers else ("value", "error"), strict=False)
        return [f"use {format_argument('columns', {labels[0]: 'observable', **dict(roles)})}"]
    if len(cells) > 8 and len(set().union(*cells.values())) < 9:
        choices = (format_argument("array", content) for content in ("spins", "sites"))
        return [f"for configurations, use {' or '.join(choices)}"]
    named = [f for f in schema.columns if f.name and f.position in numeric and not f.key]
    unknown = [field for field in named if field.role.kind in ("ignore", "value", "result")]
    return _suggest_from_names(unknown, len(schema) > 20)


def require_measurements(schema: TableSchema, resolver: NameResolver, has_data: bool) -> None:
    """Raise InputError unless `has_data`, or if a name such as "spanning" would be ignored."""
    has_explicit_owner = any(field.key and field.role.owner for field in schema.fields)
    if not (schema.select_wide_fields() or schema.has_labels or has_explicit_owner):
        for field in (field for field in schema.columns if not field.rule):
            if SPANS_OR_WRAPS.search(field.name) and is_wrapping_like(field.name):
                raise make_spanning_error(field)
    if not has_data:
        names = join_distinct((quote_value(f.name) for f in schema.columns if f.name), 8)
        cause = f"none of the columns {names} names an observable"
        cause = cause if names else "there is no header"
        remedy = _suggest_options(schema, resolver)
        raise NoMeasurementsError(cause, code="no-measurements", details=remedy)
