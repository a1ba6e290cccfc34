"""Detect the tables in a source's cells, and apply --line, --name and --each to them."""

from collections import ChainMap
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fktheory.errors import InputError, Notice, format_parameter, quote_value

from ..cells import is_number, join_distinct
from ..columns import TableColumn, encode_cells, make_constant_column
from ..errors import format_column_option, wrap_error
from ..formats import FileContent
from ..formats.files import TextContent, TreeContent
from ..formats.lines import enumerate_lines, is_blank, is_comment
from ..formats.workbook import Worksheet
from ..limits import MAX_METADATA_LINES, MAX_SUMMARY_ROWS, require_count
from ..parameter_sources import PARAMETERS, parse_parameter
from ..schema import IGNORED, Kinds, Role
from ..templates import TextTemplate
from .array_layout import resolve_matrix
from .errors import format_first_lines, make_no_table_error
from .headers import find_known_header, read_head
from .name_resolver import NameResolver, find_column_indices, parse_role
from .raw_table import MetadataLine, RawTable, attach_to_rows, make_array_table, tabulate_records
from .records import extract_tree_tables
from .reshape import reshape_table, unpivot_rest_columns
from .settings import fill_down
from .text import extract_text_tables


def _parse_template_roles(template: TextTemplate) -> dict[str, Role]:
    """Return the role of each placeholder by column name. An error takes the preceding owner."""
    roles, owner = {}, None
    for name in template.names:
        role = parse_role(name)
        if role.kind in ("error", "std") and not role.owner and owner:
            role = role._replace(owner=owner)
            name = role.option_text
        roles[name], owner = role, role.owner
    if len(roles) < len(template.names):
        cause = f"the template {quote_value(template)} names a role more than once"
        raise InputError(cause, code="invalid-value", value=str(template))
    return roles


def _require_valid_parameter(role: Role, text: str, location: str) -> None:
    """Raise InputError, prefixed with `location`, if `role` is a parameter and `text` invalid."""
    try:
        if role.kind in PARAMETERS:
            parse_parameter(role.kind, text)
    except InputError as error:
        raise wrap_error(error, location) from None


def _match_line(line: str, parsers: list[tuple[TextTemplate, dict[str, Role]]]) -> dict[str, str]:
    """Return the cells of `line` by name, from the first template that matches it."""
    for template, roles in parsers:
        if (cells := template.match(line)) is not None:
            return dict(zip(roles, cells, strict=True))
    return {}


def _parse_with_templates(text: TextContent, templates: list[TextTemplate]) -> list[RawTable]:
    """Return a table of the lines that match `templates`. A repeated role starts a new row."""
    templates = sorted(templates, key=lambda template: template.specificity, reverse=True)
    parsers = [(template, _parse_template_roles(template)) for template in templates]
    explicit_roles = dict(ChainMap(*(roles for _, roles in parsers)))
    matches_comments = any(map(is_comment, map(str, templates)))
    rows: list[tuple[int, dict[str, str]]] = []
    metadata, blank_lines, is_open = [], [], False
    for line_number, line in enumerate_lines(text):
        cells = _match_line(line, parsers) if matches_comments or not is_comment(line) else {}
        if is_blank(line):
            blank_lines.append(line_number)
        elif not cells:
            metadata.append(MetadataLine(line_number, line.strip(), 0, is_comment(line)))
        elif all(explicit_roles[name].kind in Kinds.SETTING for name in cells):
            for name, cell in cells.items():
                _require_valid_parameter(explicit_roles[name], cell, f"{text.unit} {line_number}")
            assignments = "; ".join(map(" = ".join, cells.items()))
            metadata.append(MetadataLine(line_number, assignments, 0, True))
            is_open = False
        else:
            if not is_open or not rows[-1][1].keys().isdisjoint(cells):
                rows.append((line_number, {}))
            rows[-1][1].update(cells)
            is_open = True
        require_count(len(rows), 10 * MAX_SUMMARY_ROWS, "lines that match --line")
        require_count(len(metadata), MAX_METADATA_LINES, "lines that do not match --line")
    if not rows:
        cause = f"no line with a measurement matches {format_parameter('line')}"
        preview = format_first_lines([entry.text for entry in metadata[:3]])
        raise InputError(cause, code="template-mismatch", parameter="line", details=preview)
    table = replace(tabulate_records(rows, text.unit), explicit_roles=explicit_roles)
    table.metadata, table.blank_lines = attach_to_rows(metadata, [table.lines]), blank_lines
    return [table]


def _find_text_tables(text: TextContent, resolver: NameResolver) -> list[RawTable]:
    templates = list(map(TextTemplate, resolver.options.line))
    if any(template.names for template in templates):
        tables = _parse_with_templates(text, templates)
    else:
        tables = extract_text_tables(text, resolver)
    if not tables:
        raise make_no_table_error([line for _, line in read_head(text, resolver)])
    tables[0].notes += dict.fromkeys(text.notes)
    return tables


def _extract_worksheet_settings(worksheet: Worksheet) -> list[str]:
    """Return "key = value" for each row, if `worksheet` is a two-column list of settings."""
    is_list = all(len(row) <= 2 and not is_number(row[0]) for row in worksheet.rows)
    return [" = ".join(row) for row in worksheet.rows if len(row) == 2] if is_list else []


def _is_data_worksheet(worksheet: Worksheet, resolver: NameResolver) -> bool:
    cells = {cell for row in worksheet.rows for cell in row}
    texts = [cell for cell in cells if not is_number(cell)]
    is_mapped = resolver.by_position and not _extract_worksheet_settings(worksheet)
    has_numbers = len(texts) < len(cells) or worksheet.error_message
    if has_numbers and (is_mapped or not texts or any(map(resolver.is_label, texts))):
        return True
    return bool(cells and find_known_header(read_head(worksheet.text, resolver), resolver))


def _select_worksheet(
    worksheets: list[Worksheet], candidates: list[Worksheet], requested: str | None
) -> Worksheet:
    """Return the worksheet named `requested`, or else the only one of `candidates`."""
    for worksheet in worksheets:
        if worksheet.name == requested:
            return worksheet
    if requested is None and len(candidates) == 1 and not candidates[0].is_hidden:
        return candidates[0]
    # Hidden worksheets are often outdated, so they are listed separately.
    visible = " or ".join(quote_value(sheet.name) for sheet in worksheets if not sheet.is_hidden)
    hidden = ", ".join(quote_value(sheet.name) for sheet in worksheets if sheet.is_hidden)
    hint = f" (hidden: {hidden})" if hidden else ""
    cause = f"select a sheet with {format_parameter('sheet')}: {visible or hidden}{hint}"
    raise InputError(cause, code="ambiguous-input", parameter="sheet", value=requested)


def _find_workbook_tables(worksheets: list[Worksheet], resolver: NameResolver) -> list[RawTable]:
    """Return the tables of the data worksheet. Its name and other worksheets may give settings."""
    candidates = [sheet for sheet in worksheets if _is_data_worksheet(sheet, resolver)]
    with_moments = (s for s in worksheets if _is_data_worksheet(s, resolver.catalog_resolver))
    with_numbers = (s for s in worksheets if any(is_number(c) for row in s.rows[:99] for c in row))
    candidates = candidates or list(with_moments) or list(with_numbers) or worksheets
    worksheet = _select_worksheet(worksheets, candidates, resolver.options.sheet)
    name = quote_value(worksheet.name)
    if worksheet.error_message:
        raise InputError(f"sheet {name}: {worksheet.error_message}", code="invalid-worksheet")
    tables, settings = _find_text_tables(worksheet.text, resolver), []
    tables[0].notes.append(Notice("selected-sheet", f"The sheet is {name}."))
    if others := [sheet for sheet in worksheets if sheet is not worksheet]:
        listing = join_distinct(quote_value(other.name) for other in others)
        tables[0].notes.append(Notice("unused-table", f"No table is read from {listing}."))
    for other in (sheet for sheet in others if sheet not in candidates and not sheet.is_hidden):
        settings += _extract_worksheet_settings(other)
    if any(map(str.isdecimal, worksheet.name)) and not worksheet.name.startswith("Sheet"):
        settings.append(worksheet.name)
    first = int(min(table.lines[0] for table in tables))
    entries = [MetadataLine(0, text, first, True) for text in settings]
    for table in tables:
        table.metadata = [*entries, *table.metadata]
    return tables


def _split_column(table: RawTable, key: str, template: TextTemplate) -> Iterator[TableColumn]:
    """Yield the columns into which `template` splits the column `key` of `table`."""
    for n in find_column_indices(key, table.columns):
        column, roles = table.columns[n], _parse_template_roles(template)
        parts = [template.match(cell.strip('" ')) for cell in column.cells]
        if None in parts:
            row = np.argmax(column.codes == parts.index(None))
            cell = quote_value(column.get_cell(int(row)))
            cause = f"{table.unit} {table.lines[row]}: {cell} does not match '{template}'"
            raise InputError(cause, code="template-mismatch", parameter="columns")
        table.explicit_roles |= roles
        for name, cells in zip(roles, zip(*filter(None, parts), strict=True), strict=False):
            codes = encode_cells(cells, known := dict[str, int]())
            yield TableColumn(name, codes[column.codes], list(known))


def _assign_block_values(table: RawTable, resolver: NameResolver) -> None:
    """Add the --each values to `table` by block. A blank line, title or comment ends a block."""
    breaks = np.array([*table.blank_lines, *(entry.next_row_line for entry in table.metadata)], int)
    starts = table.lines[np.unique([0, *table.lines.searchsorted(breaks) % len(table.lines)])]
    for name, values in resolver.options.each.items():
        if len(values) != len(starts):
            cause = f"{format_parameter('each')} has {len(values)} values for {len(starts)} blocks"
            details = (
                f"the blocks start at {table.unit} {join_distinct(map(str, starts))}",
                f"for one value per column, add {format_column_option('rest', 'ROLE')}",
            )
            raise InputError(cause, code="length-mismatch", parameter="each", details=details)
        _add_setting(table, fill_down(name, starts.tolist(), values, table.lines))


def _add_setting(table: RawTable, column: TableColumn) -> None:
    """Add `column`, from --each or --name, to the settings of `table`, with the role it names."""
    options = f"{format_parameter('each')} or {format_parameter('name')}"
    if (role := parse_role(column.name)).kind not in (*Kinds.SETTING, "ignore") or role.owner:
        cause = f"{options} can set only parameters, got {quote_value(column.name)}"
        raise InputError(cause, code="invalid-role", value=column.name)
    for cell in column.cells:
        _require_valid_parameter(role, cell, f"from {options}")
    table.settings.append(column)
    table.explicit_roles[column.name] = role


def _find_raw_tables(cells: FileContent, resolver: NameResolver) -> list[RawTable]:
    if isinstance(cells, TextContent):
        return _find_text_tables(cells, resolver)
    if isinstance(cells, list):
        return _find_workbook_tables(cells, resolver)
    if resolver.options.line:
        cause = f"{format_parameter('line')} requires text, but the data are arrays or nested"
        raise InputError(cause, code="unsupported", parameter="line")
    if isinstance(cells, TreeContent):
        return extract_tree_tables(cells.root, resolver)
    return [make_array_table(cells.arrays)]


def detect_tables(cells: FileContent, resolver: NameResolver) -> list[RawTable]:
    """Return every table and array in `cells`, reshaped, with the file's parameters as settings."""
    options, tables = resolver.options, []
    for raw_table in _find_raw_tables(cells, resolver):
        table = resolve_matrix(raw_table, options)
        for key, template in resolver.templates.items():
            table.columns += list(_split_column(table, key, template))
        if options.each and resolver.explicit_roles.get("rest", IGNORED) != IGNORED:
            table = unpivot_rest_columns(table, resolver)
        elif (table := reshape_table(table, resolver)) and options.each:
            _assign_block_values(table, resolver)
        for name, value in options.file_parameters.items():
            _add_setting(table, make_constant_column(name, value, len(table.lines)))
        tables.append(table)
    return tables
