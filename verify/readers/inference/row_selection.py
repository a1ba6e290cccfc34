"""Filter rows by --where and by label, and resolve each label to an observable."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from fktheory.errors import InputError, Notice, format_parameter, quote_value
from fktheory.homology import Event

from ...data.observables import CATALOG
from ..cells import join_distinct, normalize_cell, to_float
from ..columns import NumberColumn
from ..errors import ParameterConflictError, format_label_option
from ..schema import IGNORED, TOTAL, Kinds, Owner, Role, TableField, TableSchema
from . import errors, name_resolver, names
from .name_resolver import NameResolver, find_name_indices

LabelOwners = dict[str, Owner | None]


class EmptySelectionError(ParameterConflictError):
    """--where matches no row of one table. It may still match rows of another."""


def _try_lookup_event(cell: str) -> Event | None:
    with suppress(InputError):
        return names.lookup_event(cell)
    return None


def is_selected(values: Sequence[str], cell: str) -> bool:
    """Return whether `cell` equals one of `values`, as text, as a number or as an event."""
    return any(
        normalize_cell(cell) == normalize_cell(value)
        or _try_lookup_event(cell) == (_try_lookup_event(value) or "")
        or math.isclose(to_float(cell), to_float(value), rel_tol=1e-12)
        for value in values
    )


def _find_where_field(schema: TableSchema, name: str) -> TableField:
    """Return the field that --where `name` matches, by name, position or role."""
    known = [field.name or str(field.position) for field in schema.fields]
    role = names.lookup_role(name)
    matches = [schema.fields[n] for n in find_name_indices(name, known)]
    matches += [f for f in schema.fields if str(f.position) == name or f.role == role]
    if not matches:
        raise errors.make_unknown_column_error("where", name, known)
    return matches[0]


def select_rows(schema: TableSchema) -> TableSchema:
    """Return `schema` with only the rows that match --where."""
    for name, values in schema.options.where.items():
        field, condition = _find_where_field(schema, name), f"{name} = {' or '.join(values)}"
        if isinstance(column := field.column, NumberColumn) and len(schema) > 10**5:
            dtype = np.promote_types(column.values.dtype, "f4")
            mask = np.isin(column.values, np.array(list(map(to_float, values)), dtype))
        else:
            mask = column.mask_where(partial(is_selected, values))
        if not mask.any():
            available = join_distinct(map(quote_value, column.list_distinct()))
            cause = f"no row has {condition}: {field} holds {available}"
            raise EmptySelectionError(cause, code="empty-selection", parameter="where", value=name)
        if field.role.owner or field.role.kind in (*Kinds.LABEL, "b", "v"):
            if not schema.measured_field:
                cause = f"{format_parameter('where')} {name} would select samples by their outcome"
                raise InputError(cause, code="invalid-value", parameter="where", value=name)
            excluded = {_try_lookup_event(c) for c in column.cells if not is_selected(values, c)}
            schema = replace(schema, excluded=schema.excluded | excluded)
        note = f"{mask.sum():,} of {len(schema):,} rows have {condition}, and are kept."
        schema = schema.take_rows(mask).with_notes(Notice("rows-selected", note))
    return schema


def mark_excluded_columns(schema: TableSchema) -> TableSchema:
    """Add to `schema.excluded` the ignored columns that are, or may be, observables."""
    if schema.has_labels:
        return schema
    roles = {f.name: names.lookup_role(f.name) for f in schema.columns if f.role == IGNORED}
    unknown = {None for name, role in roles.items() if not role and names.is_wrapping_like(name)}
    owners = [role.owner for role in roles.values() if role and role.kind == "value"]
    events = {owner for owner in owners if isinstance(owner, Event)}
    return replace(schema, excluded=schema.excluded | events | unknown)


def _infer_labels(schema: TableSchema, field: TableField, cells: set[str]) -> LabelOwners:
    """Return the owners of the labels `cells`, inferred from their usual names."""
    ranks, parts = names.map_rank_names(cells), schema.select_fields(*Kinds.MEASURED, *Kinds.ERROR)

    def infer_owner(cell: str) -> Owner | None:
        """Return the observable or total that the label `cell` names, or None."""
        if not (name := name_resolver.lookup_catalog_name(cell)):
            event = ranks.get(names.normalize_name(cell)) or names.lookup_event(cell)
            owner = event and schema.apply_winding_convention(event)
            return TOTAL if names.lookup_role(cell) == Role("samples") else owner
        # With other observables, an incomplete moment or a letter is reported as untested.
        rows = field.column.mask_where(cell.__eq__)
        has_gaps = any(part.column.mask_missing()[rows].any() for part in parts)
        is_complete = schema.find_field(*Kinds.ERROR) and not has_gaps
        has_events = any(map(_try_lookup_event, field.column.cells))
        return name if (is_complete and not names.is_letter(cell)) or not has_events else None

    owners = schema.parse_cells(field, lambda cell: infer_owner(cell) if cell in cells else None)
    return {c: owner for c, owner in zip(field.column.cells, owners, strict=True) if c in cells}


def _drop_unknown_labels(
    schema: TableSchema, field: TableField, unknown: list[str], explicit: LabelOwners
) -> TableSchema:
    """Drop the rows labeled `unknown`. Raise InputError if a label may denote an observable."""
    dropped = field.column.mask_where(set(unknown).__contains__)
    numbers = schema.measured_field
    values = numbers.column.to_floats() if numbers else np.zeros(len(schema))
    known_values = values[~dropped & np.isfinite(values)]
    are_counts = (known_values > 1).any() and not (known_values % 1).any()
    is_implausible = abs(values - values.round()) > 0 if are_counts else abs(values - 0.5) > 0.5
    plausible = {field.column.cells[n] for n in np.unique(field.column.codes[~is_implausible])}
    may_drop = numbers and schema.options.guess and not dropped.all()
    ambiguous = set(filter(names.is_wrapping_like, plausible) if may_drop else unknown)
    for cell in (cell for cell in unknown if cell in ambiguous and cell not in explicit):
        location = schema.format_location(int(field.column.mask_where(cell.__eq__).argmax()))
        error_type = errors.NoMeasurementsError if dropped.all() else InputError
        raise errors.make_label_error(cell, f"{location}: ", error_type)
    if not numbers or dropped.all():
        cause = "cannot ignore a label of a series, or all labels of a table"
        remedy = f"use {format_label_option('NAME', 'other')}"
        raise InputError(cause, code="invalid-value", parameter="labels", details=[remedy])
    hidden = (c for c in plausible.intersection(unknown) if are_counts or not names.is_auxiliary(c))
    excluded = schema.excluded | {*map(_try_lookup_event, hidden)}
    note = f"These rows are not used: {join_distinct(map(quote_value, unknown), 40)}."
    schema = replace(schema.take_rows(~dropped), excluded=excluded)
    return schema.with_notes(Notice("unused-rows", note))


def resolve_labels(schema: TableSchema, resolver: NameResolver) -> TableSchema:
    """Return `schema` with the owner of each label, and without the rows that have none."""
    if (field := schema.find_field("observable")) is None:
        return schema
    cells, options = field.column.list_distinct(10**6), schema.options
    if cells and all(normalize_cell(cell).isdecimal() for cell in cells) and not options.labels:
        cause = f"the labels are numbers: use {format_label_option('NUMBER', 'OBSERVABLE')}"
        raise InputError(cause, code="ambiguous-input", parameter="labels")
    documented, explicit = LabelOwners(), LabelOwners()
    for cell in cells:
        owner = name_resolver.lookup_documented_owner(cell.strip())
        documented[cell] = owner and schema.apply_winding_convention(owner)
        if role := resolver.labels.get(names.normalize_name(cell)):
            explicit[cell] = role.owner
    unresolved = {c for c in cells if c not in explicit and documented[c] in (None, *CATALOG)}
    guessed = _infer_labels(schema, field, unresolved) if options.guess else {}
    labels = documented | explicit | guessed
    if ambiguous := names.find_ambiguous_cross_names(guessed, labels.values()):
        raise errors.make_label_error(ambiguous[0])
    if unused := [cell for cell, owner in labels.items() if owner is None]:
        schema = _drop_unknown_labels(schema, field, unused, explicit)
    owners = {cell: owner for cell, owner in labels.items() if owner}
    renamed = {c: owner for c, owner in owners.items() if normalize_cell(c) != str(owner).lower()}
    if listing := join_distinct(f"{quote_value(c, 30)} as {owner}" for c, owner in renamed.items()):
        schema = schema.with_notes(Notice("label-roles", f"Labels: {listing}."))
    label_options = {cell.strip(): str(owner or "ignore") for cell, owner in guessed.items()}
    options = replace(options, labels={**options.labels, **label_options})
    unknown = tuple(cell for cell in unused[:1000] if cell not in explicit)
    schema = replace(schema, unused=(*schema.unused, *unused[:1000]), untested=unknown)
    return replace(schema, labels=owners, options=options)
