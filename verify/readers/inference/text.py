"""Parse a text into raw tables: delimited tables and log results, with their metadata."""

import re
from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from fktheory.errors import InputError, Notice, quote_value

from ..cells import is_number, normalize_cell, to_float
from ..errors import wrap_error
from ..formats.files import TextContent
from ..formats.lines import count_lines, is_blank, is_comment, split_leniently, split_line
from ..limits import MAX_HEADERS, MAX_METADATA_LINES, MAX_TITLES, require_count
from ..templates import TextTemplate
from . import headers
from .headers import Header, split_header
from .logs import LogParser
from .name_resolver import NameResolver
from .raw_table import MetadataLine, RawTable, attach_to_rows, format_line_list, tabulate_records
from .table_builder import TableBuilder

# Below this chunk size, importing pandas takes longer than bulk parsing saves.
BULK_BYTES = 2**18
_ELLIPSES = ("...", "..", "…", "⋮", "⋯")
_TWO_NUMBERS = re.compile(r'\d\.?[\s,;|"]+[+-]?\.?\d')
_SUMMARY_WORD = re.compile(
    r"(?i)mean|aver|avg|total|sum|std|median|min|max|exact|theor|expect|refer|liter|predict|fit"
)


class _TextParser:
    """Dispatches each line to a table, the log or the metadata. With no `header`, it is a log."""

    def __init__(self, header: Header | None, resolver: NameResolver, unit: str) -> None:
        self._first_header, self._resolver, self._unit = header, resolver, unit
        self._builder = builder = TableBuilder(header, resolver) if header else None
        self._builders = {_make_header_key(builder.header.names): builder} if builder else {}
        self._log, self._separator = LogParser(resolver), header.separator if header else "\t"
        # In a file of many blocks, the same header and settings recur.
        self._split_header = lru_cache(partial(split_header, resolver=resolver))
        self._title_templates = list(map(TextTemplate, resolver.options.line))
        self._metadata: dict[tuple[int, int], MetadataLine] = {}
        self._blank_lines: list[int] = []
        # A header that applies from the next row on, if that row fits it.
        self._pending_header: Header | None = None
        self._was_plain = True
        # (line number, text) of the lines skipped as titles, and of the remarks after rows.
        self._skipped: list[tuple[int, str]] = []
        self._remarks: list[tuple[int, str]] = []

    def parse_chunk(self, chunk: bytes, first_line: int) -> int:
        """Parse the complete lines in `chunk`, from number `first_line`; return the next number."""
        lines = np.arange(first_line, first_line + count_lines(chunk), dtype=np.int32)
        allows_bulk = len(chunk) >= BULK_BYTES and self._separator not in "|&"
        if allows_bulk and (builder := self._builder) and builder.has_column_types:
            is_clean = chunk.isascii() and not any(byte in chunk for byte in b"#=\0")
            is_plain = is_clean and self._was_plain and not self._pending_header
            if not (is_plain and builder.try_add_rows(chunk, lines)):
                self._parse_mixed_chunk(chunk, first_line, builder)
        else:
            self._parse_lines(chunk, lines.tolist())
        return first_line + len(lines)

    def _parse_mixed_chunk(self, chunk: bytes, line: int, builder: TableBuilder) -> None:
        """Parse irregular lines singly and plain rows in bulk, until another table begins."""
        chunk, size = builder.quote_classes(chunk), len(chunk)
        offset, runs, lines, irregular_count = 0, [], [], 0
        while offset < len(chunk) and self._builder is builder:
            if run := not self._pending_header and builder.plain_rows_pattern.match(chunk, offset):
                runs.append(run[0])
                lines.append(np.arange(line, line := line + run[0].count(b"\n"), dtype="i"))
                offset = run.end()
            else:
                end = chunk.index(b"\n", offset)
                self._parse_line(line, chunk[offset:end].decode())
                offset, line, irregular_count = end + 1, line + 1, irregular_count + 1
        self._was_plain = not irregular_count and len(chunk) == size
        if runs and not builder.try_add_rows(b"".join(runs), np.concatenate(lines)):
            state = self._builder, self._pending_header
            self._builder, self._pending_header = builder, None
            self._parse_lines(b"".join(runs), np.concatenate(lines).tolist())
            self._builder, self._pending_header = state
        self._parse_lines(chunk[offset:], range(line, line + len(chunk)))

    def _parse_lines(self, chunk: bytes, lines: Sequence[int]) -> None:
        """Parse each line of `chunk`. `lines` holds their line numbers."""
        for line, text in zip(lines, chunk.decode().split("\n")[:-1], strict=False):
            self._parse_line(line, text)

    def _parse_line(self, line: int, text: str) -> None:
        """Consume `text`, the line numbered `line`, as a header, a row or metadata."""
        header = self._first_header
        if is_blank(text):
            if self._resolver.options.each:
                self._blank_lines.append(line)
        elif header and line in header.lines:
            if remark := self._split_header(text, self._separator)[1]:
                self._add_metadata(line, remark, True)
        elif is_comment(text):
            if not (header and line > header.line and self._try_parse_header(line, text, True)):
                self._add_metadata(line, text, True)
        elif not header or line < header.line or self._resolver.is_setting(text):
            self._parse_free_text(line, text)
        else:
            try:
                is_consumed = self._builder and self._try_parse_row(line, text, self._builder)
            except InputError as error:
                raise wrap_error(error, f"{self._unit} {line}") from None
            if not is_consumed:
                require_count(len(self._skipped), MAX_TITLES, "titles between the rows")
                self._parse_free_text(line, text)

    def _is_explicit_title(self, text: str) -> bool:
        """Return whether the line `text` matches one of the user's title templates."""
        return any(template.match(text) is not None for template in self._title_templates)

    def _add_metadata(self, line: int, text: str, commented: bool = False, part: int = 0) -> None:
        """Store `text` as metadata. Two cells such as "Q;3" are stored as "Q = 3"."""
        cells = [cell for raw in text.split(self._separator) if (cell := raw.strip('" #'))]
        name = cells[0].rstrip(" =:") if len(cells) == 2 and self._separator != " " else ""
        if name.isidentifier() and (self._resolver.get_category(name) or is_number(cells[1])):
            text = f"{name} = {cells[1]}"
        text = text.replace('"', "").strip(" \t,;")
        self._metadata[line, part] = MetadataLine(line, text, 0, commented)
        require_count(len(self._metadata), MAX_METADATA_LINES, "lines of comments and settings")

    def _parse_free_text(self, line: int, text: str) -> None:
        """Parse a line that is no row. Near a table, a result with no error is only a summary."""
        log, remainder = self._log, text
        if not self._first_header:
            remainder = log.consume_line(line, log.to_assignment(text))
        elif log.has_full_result(text):
            remainder = log.consume_line(line, text)
        if remainder:
            self._add_metadata(line, remainder)
        if remainder and not self._is_explicit_title(text):
            self._skipped.append((line, remainder))
            log.require_no_result(line, remainder)

    def _is_new_header(self, names: list[str], is_commented: bool) -> bool:
        """Return whether `names`, from a comment if `is_commented`, start another table."""
        resolver, index = self._resolver, self._builder.label_index if self._builder else None
        if len(names) < 2 or resolver.by_position or not headers.is_name_row(names):
            return False
        known_count = sum(map(bool, map(resolver.get_category, names)))
        if is_commented:
            return bool(headers.score_header(names, resolver)) or known_count >= len(names) / 2
        has_label = index is not None and any(map(resolver.is_label, names[index : index + 1]))
        is_row = has_label or all(to_float(name) in (0, 1) for name in names)
        return bool(known_count or headers.score_header(names, resolver)) and not is_row

    def _try_parse_header(self, line: int, text: str, is_commented: bool) -> bool:
        """Return whether `text` is a header. If so, make it pending, and store it as metadata."""
        names = self._split_header(text, self._separator)[0]
        is_repeat = any(names) and _make_header_key(names) in self._builders
        is_new = not is_repeat and self._is_new_header(names, is_commented)
        if not (is_repeat or (is_new and not headers.LEGEND.match(text))):
            return False
        self._pending_header = Header(self._separator, names, range(line, line + 1))
        self._add_metadata(line, "" if is_repeat else text, is_commented or is_repeat)
        return True

    def _select_builder(self, row: str, builder: TableBuilder) -> TableBuilder:
        """Return the builder of the pending header if `row` fits it, and otherwise `builder`."""
        header, self._pending_header, separator = self._pending_header, None, self._separator
        excess = len(split_leniently(row, separator)) - len(header.names) if header else -1
        if header and 0 <= excess <= (separator == ","):
            if (key := _make_header_key(header.names)) not in self._builders:
                self._builders[key] = TableBuilder(header, self._resolver)
                self._add_metadata(header.line, "", True)
                require_count(len(self._builders), MAX_HEADERS, "different headers")
            builder = self._builder = self._builders[key]
        return builder

    def _try_parse_row(self, line: int, text: str, builder: TableBuilder) -> bool:
        """Parse `text` as a row or a header and return True; return False if it is a title."""
        row, *remarks = re.split(r"\s#\s", text, maxsplit=1) if "#" in text else (text,)
        if not (cells := split_line(row, self._separator)):
            return True
        builder = self._select_builder(row, builder)
        if cells[0].strip() in _ELLIPSES:
            raise InputError("the printed table omits rows: write it as CSV", code="elided-table")
        has_number = is_number(cells[0]) or is_number(cells[-1])
        if not has_number and self._try_parse_header(line, text, False):
            return True
        is_assignment = not builder.header.line and "=" in row
        if self._is_explicit_title(text) or builder.is_title(cells) or is_assignment:
            return False
        if self._separator != " " and row.endswith(self._separator):
            cells += [""] * (builder.width - len(cells))
        cells, extra = builder.split_remark(cells) if len(cells) != builder.width else (cells, [])
        if extra:
            remarks.append(self._separator.join(extra))
            self._remarks.append((line, " ".join(filter(None, extra))))
        for part, remark in enumerate(remarks):
            self._add_metadata(line, remark, True, part)
        builder.add_row(line, cells)
        return True

    def _require_no_stray_row(self, builders: Sequence[TableBuilder]) -> None:
        """Raise InputError if a skipped line resembles a row and starts unlike the first titles."""
        first_row = min(int(builder.lines[0][0]) for builder in builders)
        header = min(builder.header.line for builder in builders)
        has_labels, titles = any(builder.label_index is not None for builder in builders), set()
        for line, text in (*self._skipped, *self._remarks):
            if not (cells := _split_loosely(text, has_labels)):
                continue
            if line < first_row and not (is_number(cells[0]) or self._resolver.is_label(cells[0])):
                titles.add(cells[0])
            may_be_row = cells[0] not in titles and line >= header
            if may_be_row and any(builder.is_row_like(cells) for builder in builders):
                cause = f"{self._unit} {line}: {quote_value(text.strip())} looks like a row"
                remedy = "format it like the other rows, or make it a comment with #"
                raise InputError(cause, code="malformed-row", details=[remedy])

    def _build_delimited_tables(self) -> list[RawTable]:
        builders, separator = list(self._builders.values()), self._separator
        tables = [RawTable(*b.build_columns(), self._unit, b.header.line) for b in builders]
        if tables and len(tables[0].columns) > 1 and self._unit == "line":
            message = f"The columns are separated by {headers.SEPARATORS[separator]}."
            for table in tables:
                table.notes.append(Notice("separator", message))
                table.decimal_commas = separator == ";"
        if nonempty := [builder for builder in builders if builder.lines]:
            with_data = [b for b in nonempty if self._resolver.has_data_columns(b.header.names)]
            self._require_no_stray_row(with_data or nonempty)
        return tables

    def build_tables(self) -> list[RawTable]:
        """Return the nonempty delimited tables, followed by the table of log results."""
        tables = self._build_delimited_tables()
        tables.append(tabulate_records(self._log.rows, self._unit))
        if not (tables := [table for table in tables if len(table.lines)]):
            if self._first_header and self._first_header.line:
                raise InputError("the table has a header but no data", code="no-data")
            return []
        metadata = attach_to_rows(list(self._metadata.values()), [table.lines for table in tables])
        listing = format_line_list(self._remarks[:99])
        message = f"These {self._unit}s have a remark beside the table: {listing}."
        for table in tables:
            table.metadata, table.blank_lines = metadata, self._blank_lines
            table.notes += [Notice("remarks", message)] if listing else []
        return tables


def _split_loosely(text: str, has_labels: bool) -> list[str]:
    """Split `text` at any separator. Return [] if it cannot be a row, or is a summary line."""
    may_be_row = _TWO_NUMBERS.search(text) or (has_labels and "=" not in text)
    is_split = may_be_row and not _SUMMARY_WORD.search(text)
    return re.findall(r'[^\s,;|="*]+', text[:2000]) if is_split else []


def _make_header_key(names: Sequence[str]) -> tuple[str, ...]:
    """Return a key that is equal for repeats of a header, ignoring the generated index name."""
    return tuple(normalize_cell(name) for name in names if name.strip() not in ("", "index"))


def _is_log(head: headers.NumberedLines, resolver: NameResolver) -> bool:
    """Return whether the first lines `head` have a result such as "R_h = 0.52 +- 0.01"."""
    parser = LogParser(resolver)
    for line_number, line in head[:1000]:
        if not is_comment(line):
            parser.consume_line(line_number, line)
    return bool(parser.rows)


def extract_text_tables(text: TextContent, resolver: NameResolver) -> list[RawTable]:
    """Return the delimited tables of `text` and the table of its log results; possibly none."""
    if not (head := headers.read_head(text, resolver)):
        raise InputError("the file is empty", code="no-data")
    header = headers.find_known_header(head, resolver)
    if header is None and (resolver.by_position or not _is_log(head, resolver)):
        header = headers.find_known_header(head, resolver.catalog_resolver)
        header = header or headers.infer_unknown_header(head, resolver)
    if header and len(header.names) > 2 and {*header.names} & {*_ELLIPSES, "\\"}:
        cause = f"{text.unit} {header.line}: the printed table omits columns: write it as CSV"
        raise InputError(cause, code="elided-table")
    parser, line = _TextParser(header, resolver, text.unit), 1
    for chunk in text.iter_chunks():
        line = parser.parse_chunk(chunk, line)
    return parser.build_tables()
