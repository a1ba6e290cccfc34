"""Infer the schema of each table: apply the explicit options, then the rules in order."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from fktheory.errors import InputError, Notice, format_argument, format_parameter, quote_value

from ..cells import join_distinct
from ..formats import FileContent
from ..options import ReadOptions
from ..schema import IGNORED, Kinds, Role, TableField, TableSchema
from ..templates import TextTemplate
from . import errors
from .array_layout import attach_arrays
from .catalog_columns import iter_origins, list_untested_fields
from .name_resolver import NameResolver, find_name_indices, lookup_catalog_name
from .names import classify_nature, lookup_kind
from .raw_table import RawTable, format_line_list, is_fktheory_output
from .row_selection import EmptySelectionError, mark_excluded_columns, resolve_labels, select_rows
from .rules import NAME_RULES, VALUE_RULES, RoleRule, list_guessable_fields
from .settings import build_title_column, iter_setting_fields, parse_settings
from .table_detection import detect_tables

# The parts of a title that its template replaces by a wildcard: numbers, braces, a long tail.
_VARIABLE_TEXT = re.compile(r"[\d{}][\d{}.:]*|(?<=^.{200}).+")


def _find_field_indices(
    key: str, role: Role, fields: list[TableField], may_be_position: bool
) -> list[int]:
    """Return the indices of the fields that --column KEY=ROLE matches; one for an observable."""
    matches = find_name_indices(key, [field.name for field in fields])
    indices = [n for n in matches if fields[n].position or not role.owner]
    if not indices and may_be_position:
        indices = [n for n, field in enumerate(fields) if str(field.position or "") == key]
    may_be_setting = role.kind in (*Kinds.SETTING, "ignore")
    return [n for n in indices[: 1 if role.owner else None] if fields[n].position or may_be_setting]


def _create_schema(table: RawTable, resolver: NameResolver) -> TableSchema:
    """Return the initial schema of `table`, with only the roles that the options give."""
    if not len(table.lines):
        raise errors.NoMeasurementsError("there are no data", code="no-data")
    fields = [TableField(column, n) for n, column in enumerate(table.columns, 1)]
    fields += [*map(TableField, table.settings), *iter_setting_fields(table.metadata, table.lines)]
    fields = [field._replace(name_category=classify_nature(field.name)) for field in fields]
    for key, role in (table.explicit_roles | resolver.explicit_roles).items():
        for n in _find_field_indices(key, role, fields, key not in table.explicit_roles):
            fields[n] = fields[n]._replace(role=role.bind_to(fields[n]), rule="option", key=key)
    schema = TableSchema(tuple(fields), table.lines, table.unit, resolver.options)
    schema = replace(schema, decimal_commas=table.decimal_commas, notes=tuple(table.notes))
    return replace(schema, is_native=is_fktheory_output([field.name for field in fields]))


def _assign_role(field: TableField, role: Role | None, rule: RoleRule) -> TableField:
    """Return `field` with `role`. An inferred role is also recorded as its --column equivalent."""
    if not role or (role == field.role and field.rule) or (field.key and rule.scope == "guess"):
        return field
    is_guess = rule.scope != "fixed" or (field.inferred_role and role == IGNORED)
    inferred_role = role if is_guess else field.inferred_role
    return field._replace(role=role, rule=rule.name, inferred_role=inferred_role)


def _apply_rules(
    rules: Sequence[RoleRule], schema: TableSchema, resolver: NameResolver
) -> TableSchema:
    """Return `schema` after `rules` in order; with --no-guess only the "fixed" rules run."""
    for rule in rules:
        if schema.options.guess or rule.scope == "fixed":
            with schema.attach_preview_to_errors():
                roles = {id(field): role for field, role in rule.propose_changes(schema, resolver)}
            if roles:
                fields = (_assign_role(f, roles.get(id(f)), rule) for f in schema.fields)
                schema = replace(schema, fields=tuple(fields))
    return schema


def _finalize_schema(schema: TableSchema, table: RawTable, resolver: NameResolver) -> TableSchema:
    """Select the rows, apply the value rules, and add the fields by which rows are grouped."""
    if not schema.options.guess:
        errors.require_explicit_roles([*schema.columns, *list_guessable_fields(schema, resolver)])
    errors.require_unique_roles(schema)
    # In a scan and in fktheory's own output, p is literal, whichever rows --where selects.
    p_count, q_count = (
        max([1, *(field.column.distinct_count for field in schema.select_fields(*kinds))])
        for kinds in ("pTK", "Q")
    )
    names, options = {field.name for field in schema.fields}, schema.options
    options = replace(options, is_scan=options.is_scan or p_count > q_count or "d_dp" in names)
    # The output of `extrapolate` has an empty row wherever it found no limit.
    if {"refused", "goodness"} <= names:
        options = replace(options, skip_missing=True)
    schema = resolve_labels(select_rows(replace(schema, options=options)), resolver)
    schema = mark_excluded_columns(_apply_rules(VALUE_RULES, schema, resolver))
    if not schema.is_native:
        errors.require_supported_model(schema)
        errors.require_stated_boundary(schema)
        schema = replace(schema, untested=(*list_untested_fields(schema), *schema.untested))
    schema = replace(schema, origins=dict(iter_origins(schema, resolver)))
    # A grouping column such as L or T is also the parameter that its name denotes.
    groups = [f for f in schema.select_fields("group") if f.name_category == "parameter"]
    extra_fields = [field._replace(role=Role(lookup_kind(field.name) or "")) for field in groups]
    is_series = schema.is_series or bool(schema.select_fields("onset"))
    if (titles := build_title_column(table.metadata, schema.lines, is_series)).varies:
        extra_fields.append(TableField(titles, role=Role("title")))
    blocks = sorted({entry.next_row_line for entry in table.metadata})
    schema = replace(schema, fields=(*schema.fields, *extra_fields), blocks=blocks)
    return attach_arrays(schema, table) if table.arrays else schema


def _record_titles(schema: TableSchema, table: RawTable) -> TableSchema:
    """Report the lines that are neither data nor settings. --no-guess needs a --line for each."""
    templates, unit = list(map(TextTemplate, schema.options.line)), table.unit
    skipped = {
        line: text
        for line, text, _, is_comment in table.metadata
        if line and text and not is_comment and not parse_settings(text)
        if all(template.match(text) is None for template in templates)
    }
    if not skipped:
        return schema
    listing = format_line_list(list(skipped.items())[:1000])
    # A data template already specifies which lines are data.
    if not any(template.names for template in templates):
        if not schema.options.guess:
            option, flag = format_parameter("line"), format_argument("guess", False)
            cause = f"{flag} requires a {option} template for each skipped {unit}: {listing}"
            raise InputError(cause, code="missing-parameter", parameter="line")
        patterns = {_VARIABLE_TEXT.sub("{}", text) for text in skipped.values()}
        options = replace(schema.options, line=(*schema.options.line, *sorted(patterns)))
        schema = replace(schema, options=options)
    schema = replace(schema, unused=(*schema.unused, *list(skipped.values())[:1000]))
    message = f"These {unit}s are taken as titles or remarks: {listing}."
    return schema.with_notes(Notice("skipped-lines", message))


def _skip_table(schema: TableSchema, skipped: RawTable, data_tables: list[RawTable]) -> TableSchema:
    """Report `skipped` as unused. Raise InputError if it may be rows of one of `data_tables`."""
    widths = {len(table.columns) for table in data_tables} - {1}
    if skipped.unit != "record" and not skipped.header_line and len(skipped.columns) in widths:
        cause = f"{skipped.unit} {skipped.lines[0]} looks like a row, but is above the header"
        remedy = "move it below the header, or make it a comment with #"
        raise InputError(cause, code="malformed-row", details=[remedy])
    names = [column.name for column in skipped.columns]
    note = f"The table with the columns {join_distinct(map(quote_value, names))} is not used."
    untested = *schema.untested, *filter(lookup_catalog_name, names)
    schema = replace(schema, unused=(*schema.unused, *names), untested=untested)
    return schema.with_notes(Notice("unused-table", note))


def _build_schemas(cells: FileContent, resolver: NameResolver) -> list[TableSchema]:
    """Return a schema for each table in `cells` that has measurements in the selected rows."""
    if not (tables := detect_tables(cells, resolver)):
        raise errors.NoMeasurementsError("there are no data", code="no-data")
    initial = [_apply_rules(NAME_RULES, _create_schema(t, resolver), resolver) for t in tables]
    errors.require_named_columns(initial, resolver.options)
    pairs = list(zip(initial, tables, strict=True))
    data_pairs = [(s, t) for s, t in pairs if t.arrays or s.owners or s.has_labels]
    schemas, selection_error = [], EmptySelectionError("")
    for schema, table in data_pairs or pairs:
        try:
            with schema.attach_preview_to_errors():
                errors.require_measurements(schema, resolver, bool(data_pairs))
                schemas.append(_finalize_schema(schema, table, resolver))
        except EmptySelectionError as error:
            selection_error = error
    if not schemas:
        raise selection_error
    for schema, table in pairs:
        if (schema, table) not in data_pairs:
            schemas[-1] = _skip_table(schemas[-1], table, [t for _, t in data_pairs])
    return [*schemas[:-1], _record_titles(schemas[-1], tables[0])]


def infer_schemas(cells: FileContent, options: ReadOptions) -> list[TableSchema]:
    """Return the schemas of the tables in `cells`."""
    resolver = NameResolver(options)
    try:
        return _build_schemas(cells, resolver)
    except errors.NoMeasurementsError:
        # A moment identifies the data table only if no other observable does.
        with suppress(errors.NoMeasurementsError):
            return _build_schemas(cells, resolver.catalog_resolver)
        raise
