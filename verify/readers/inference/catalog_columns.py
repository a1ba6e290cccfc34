"""Columns that hold observables of the catalog, such as E, M and Cv, and those left untested."""

import re
from collections.abc import Iterator

from fktheory.homology import Event

from ...data.datasets import ColumnOrigin
from ...data.observables import CATALOG
from ..cells import is_number, to_float
from ..factors import split_factor
from ..schema import IGNORED, Kinds, Role, TableField, TableSchema
from .name_resolver import NameResolver, lookup_catalog_name, parse_role
from .names import is_letter, list_stems, lookup_role, normalize_name
from .value_rules import RoleChanges, ignore_fields

# Up to this many rows are means, and so are not large integers.
_MAX_MEANS = 100


def _is_plausible(schema: TableSchema, resolver: NameResolver, field: TableField) -> bool:
    """Return whether `field` holds its observable. M may count samples, and c be a parameter."""
    values = [to_float(cell) for cell in field.column.list_distinct(100) if re.search(r"\d", cell)]
    if field.key or not values or not is_letter(field.name):
        return bool(field.key or values)
    are_counts = all(value > 1 and value.is_integer() for value in values)
    if resolver.is_percolation or (are_counts and (len(schema) <= _MAX_MEANS or not values[1:])):
        return False
    if not (schema.select_wide_fields() or schema.has_labels):
        return True
    has_spins = schema.find_field("T", "K") or schema.options.parameters.keys() & {"T", "K", "Q"}
    return bool(has_spins or min(values) < 0) and field.role.owner != "specific_heat"


def _rank_column(field: TableField) -> tuple[bool, ...]:
    """Return a key that is largest for the column closest to the catalog's definition."""
    markers = (bool(re.search(pattern, field.name.lower())) for pattern in (r"abs|\|", "per|/"))
    return bool(field.key), field.name == field.role.owner, *markers


def _get_stem(field: TableField) -> str:
    """Return the name of `field` without its part, such as "absm" for absM_err."""
    stems = (stem for stem, _ in list_stems(field.name) if lookup_catalog_name(stem))
    return normalize_name(next(stems, field.name))


def ignore_implausible_columns(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Keep the best column of each observable of the catalog, with its errors: absM before M."""
    for name in (owner for owner in schema.owners if owner in CATALOG):
        fields = [field for field in schema.columns if field.role.owner == name]
        values = [field for field in fields if field.role.kind == "value"]
        selected = [field for field in values if _is_plausible(schema, resolver, field)]
        best_rank = max(map(_rank_column, selected), default=None)
        selected = [field for field in selected if _rank_column(field) == best_rank]
        # Equally good columns are an error, unless the table has other data.
        selected = [] if selected[1:] and name in schema.optional_owners else selected
        stems = {_get_stem(field) for field in values if field not in selected}
        stems -= set(map(_get_stem, selected))
        parts = (f for f in fields if f not in values and (not selected or _get_stem(f) in stems))
        yield from ignore_fields([*parts, *(field for field in values if field not in selected)])


def iter_origins(schema: TableSchema, resolver: NameResolver) -> Iterator[tuple[str, ColumnOrigin]]:
    """Yield each observable of the catalog in `schema`, with its column or label."""
    columns, labels = resolver.options.columns, resolver.options.labels
    # An option also applies to a column such as E_mean, whose name it does not match.
    targets = {parse_role(v): v for k, v in columns.items() if k not in resolver.templates}
    label_targets = {normalize_name(label): target for label, target in labels.items()}
    sources = [
        (owner, cell.strip(), label_targets.get(normalize_name(cell)))
        for cell, owner in schema.labels.items()
    ]
    for field in schema.select_fields("value"):
        is_by_name = field.rule in ("documented name", "usual name")
        target = columns.get(field.key, field.key) or (not is_by_name and targets.get(field.role))
        sources.append((field.role.owner or "", field.name or field.option_name, target or None))
    for owner, name, target in sources:
        if not isinstance(owner, Event) and owner in CATALOG:
            role_name, factor = split_factor(target) if target else (name, "")
            yield owner, ColumnOrigin(name, role_name.strip() != owner, factor)


def _may_be_measurement(field: TableField, column_keys: set[str]) -> bool:
    """Return whether the ignored `field` has numbers that are no error, counter or timer."""
    role, name = lookup_role(field.name), field.name
    if field.name_category in ("parameter", "clock", "counter") or field.rule == "outranked":
        return False
    if not field.position:
        # A result in a line or a nested object beside the table is read as a setting.
        return bool(lookup_catalog_name(name)) and bool(field.column.to_floats(1)[0] % 1 > 0)
    is_other_role = role and not is_letter(name) and role.kind not in Kinds.MEASURED
    stems = (normalize_name(stem) for stem, kind in list_stems(name) if kind in Kinds.ERROR)
    is_index = not name and field.position == 1
    if is_other_role or is_index or role == Role("n") or not column_keys.isdisjoint(stems):
        return False
    # A column of NaN under an observable's name is a failed measurement.
    return bool(lookup_catalog_name(name)) or any(map(is_number, field.column.list_distinct(5)))


def list_untested_fields(schema: TableSchema) -> list[str]:
    """Return the names of the ignored fields that may be measurements."""
    keys = {normalize_name(field.name) for field in schema.columns}
    fields = (f for f in schema.fields if f.role == IGNORED and _may_be_measurement(f, keys))
    return [field.name or f"column {field.position}" for field in fields]
