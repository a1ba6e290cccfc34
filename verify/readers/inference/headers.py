"""Detect the separator and the header, if any, of the first table in a text."""

import re
from collections import Counter, deque
from collections.abc import Sequence
from itertools import chain, pairwise, repeat
from statistics import mode
from typing import NamedTuple

from fktheory.errors import InputError

from ..cells import is_missing, is_number, normalize_cell, to_float
from ..formats.files import TextContent
from ..formats.lines import enumerate_lines, is_blank, is_comment, split_leniently
from ..limits import MAX_COLUMNS, MAX_METADATA_LINES, require_count
from .errors import require_plausible_error
from .logs import LogParser
from .name_resolver import NameResolver

NumberedLines = Sequence[tuple[int, str]]

SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas"}
SEPARATORS |= {"|": "bars", "&": "ampersands", " ": "spaces"}
_HEAD_LINES, _HEAD_CHARACTERS, _SAMPLE_ROWS, _MAX_ADJACENT_METADATA = 5000, 2**21, 40, 60
_HEADER_PREFIX = re.compile(r"^ *[#%!/]*( *(columns?|fields|format|variables) *[:=] *)?", re.I)
_CLASS, _ASSIGNMENT = re.compile(r"\W*\d+,\d+\W*"), re.compile(r"\w\s*[=±].")
# A first name of these categories is the name of the index column itself.
_INDEX_CATEGORIES = ("other", "label")
# A size in a column's name, as in "R_h L=16".
_SIZE_IN_NAME = re.compile(r"(?<![^\W_])L ?= ?(\d+)")
# What may precede a name: "(2) " or "#" within a line, and "2:" within a word.
_COLUMN_MARK = re.compile(r'(^|\s)[(\[]\d+[)\]] +|(?<=\s)#(?=[^\W\d])|(?<=^")#')
_COLUMN_NUMBER = re.compile(r"^[(\[]?\d+[:.)\]](?=[^\W\d])")
_TRAILING_REMARK = re.compile(
    r"[\s,;]+(#\s|(--|//|!)\s+\w|\(\d+ [^\W\d]|[^\W\d]\w*\s*(=|:\s)\s*\S)"
)
_UNIT = re.compile(r"[(\[][^\d,]{0,12}[)\]]|\[1\]|\(1\)|1|[-–—%]|[a-zA-Zµ/_ ]{0,13}|1/\w+")
_DATA_ROW_START = re.compile(r'[\s"]*[+-]?\.?\d+(?!\d*([:)]|[,_]-?\d"))')
LEGEND = re.compile(
    r"(?i)[#%!/]+ *(?:col(?:umn)?\.? *)?[(\[$]?(\d{1,3})[)\]]? *[:=.)-]? +(?!.* \(2\) )(\D.*)"
)


class Header(NamedTuple):
    separator: str
    names: list[str]
    # Its line numbers; empty if the table has no header.
    lines: range = range(0)
    # If the text starts with a title: its number of fields, and its first word.
    title: tuple[int, str] = (0, "")
    # Of several candidates, the one with the highest score is used.
    score: int = 0

    @property
    def line(self) -> int:
        """The number of the header's last line, or 0 if it has none."""
        return self.lines[-1] if self.lines else 0


def read_head(text: TextContent, resolver: NameResolver) -> list[tuple[int, str]]:
    """Return the first nonblank lines, keeping only the end of each long run of metadata."""
    head: list[tuple[int, str]] = []
    metadata: deque[tuple[int, str]] = deque(maxlen=_MAX_ADJACENT_METADATA)
    size = metadata_count = 0
    for line_number, line in enumerate_lines(text):
        if resolver.is_metadata(line):
            metadata.append((line_number, line))
            metadata_count += 1
            require_count(metadata_count, MAX_METADATA_LINES, "lines of comments and settings")
        elif not is_blank(line):
            head += [*metadata, (line_number, line)]
            metadata.clear()
            size += len(line)
            if len(head) > _HEAD_LINES or (size > _HEAD_CHARACTERS and len(head) > 2):
                break
    return [*head, *metadata]


def is_name_row(cells: Sequence[str]) -> bool:
    """Return whether no cell is an assignment or a number, except a class such as 1,0."""
    return bool(cells) and not any(
        (is_number(cell) and not _CLASS.fullmatch(normalize_cell(cell)))
        or _ASSIGNMENT.search(cell[:200])
        for cell in cells
    )


def split_header(text: str, separator: str, resolver: NameResolver) -> tuple[list[str], str]:
    """Return the column names in `text`, and a trailing remark such as "time: 41"."""
    line = _HEADER_PREFIX.sub("", text)
    if len(set(_SIZE_IN_NAME.findall(line))) > 1:
        line = _SIZE_IN_NAME.sub(r"L\1", line)
    line = _COLUMN_MARK.sub(" ", line)
    remark = len(line) < 2000 and _TRAILING_REMARK.search(line)
    end = remark.start() if remark else len(line)
    names = split_leniently(line[:end], separator)
    if separator == " ":
        names = [_COLUMN_NUMBER.sub("", name) for name in names]
    elif len(names) == 1 and is_comment(text):
        # numpy.savetxt writes its header comment verbatim, regardless of the rows' separator.
        tokens = split_header(text, " ", resolver)[0]
        if 2 * sum(map(bool, map(resolver.get_category, tokens))) > len(tokens):
            names = tokens
    require_count(len(names), MAX_COLUMNS, "columns")
    gap = next((n for n in range(2, len(names)) if names[n - 1] and not names[n]), 0)
    if gap and not is_name_row(names[gap:]):
        return names[:gap], separator.join(names[gap:]) + line[end:]
    return names, line[end:]


def score_header(cells: Sequence[str], resolver: NameResolver) -> int:
    """Return the number of known names in `cells`, or 0 if they cannot be a data table's header."""
    if not is_name_row(cells) or not resolver.has_data_columns(cells):
        return 0
    if len(cells) == 1 and resolver.is_label(cells[0]):
        # Alone on its line, "cross" is a row of a series, but "R_h" is a column name.
        return int(bool(re.search(r"(?i)^(?!\s*\[)(\W*r[^a]|(?!no).*(wrap|span))", cells[0])))
    return sum(resolver.get_category(cell) is not None for cell in cells)


def _merge_header_levels(names: list[str], below: list[str], resolver: NameResolver) -> list[str]:
    """Return the joined names of a two-level header, such as "R_h" above "mean" and "error"."""
    are_fields = [resolver.get_category(word) == "field" for word in below]
    if all(are_fields) and all(map(str.strip, names)) and not len(below) % len(names):
        names = [name for name in names for _ in range(len(below) // len(names))]
    joined, above = [], ""
    for upper, lower, is_field in zip(chain(names, repeat("")), below, are_fields, strict=False):
        above = upper.strip() or (above if is_field else "")
        joined.append(f"{above} {lower}".strip())
    return joined


def _is_unit_row(cells: list[str], resolver: NameResolver) -> bool:
    """Return whether `cells` are units, as opposed to missing values or flags."""
    units = [cell.strip() for cell in cells if cell.strip() not in ("", "-", "1")]
    if len(cells) < 2 or any(is_missing(unit) or not _UNIT.fullmatch(unit) for unit in units):
        return False
    return not all(map(resolver.is_data_cell, units))


def _merge_subheader(names: list[str], rows: list[list[str]], resolver: NameResolver) -> list[str]:
    """Return `names` merged with `rows[0]` if that has fields, an index name or units; else []."""
    below, row = rows[:2]
    if any(map(resolver.is_label, below)):
        return []
    if is_name_row(below) and any(categories := list(map(resolver.get_category, below))):
        if categories.count("field") > 1:
            return _merge_header_levels(names, below, resolver)
        if len(names) + len(below) == len(row):
            return [*below, *names]
        if not "".join(names[: len(below)]).strip():
            return [*below, *names[len(below) :]]
    if set("".join(below)) - {" "} == {"-"} and len(names) > 1:
        return names
    if _is_unit_row(below, resolver) and len(below) == len(names) <= len(row):
        pairs = zip(names, below, strict=True)
        return [f"{name} (%)" if "%" in unit else name for name, unit in pairs]
    return []


def _add_index_name(
    names: list[str], rows: list[list[str]], resolver: NameResolver, indented: bool
) -> list[str]:
    """Return `names` with an entry for the unnamed index column that pandas and R write."""
    is_labeled = "label" not in map(resolver.get_category, names)
    is_labeled &= any(resolver.is_label(row[0]) and not row[0].isdecimal() for row in rows)
    index = "observable" if is_labeled else "index"
    if not names[0].strip():
        return [index if is_labeled else "", *names[1:]]
    if {len(row) for row in rows[:2]} != {len(names) + 1}:
        return names
    first = [row[0] for row in rows if len(row) == len(names) + 1]
    counter = list(map(str, range(len(first) + 1)))
    is_counted = first in (counter[:-1], counter[1:])
    is_counted &= resolver.get_category(names[0]) not in _INDEX_CATEGORIES
    return [index, *names] if is_labeled or indented or is_counted else names


def _has_header_width(text: str, separator: str, names: list[str], rows: list[list[str]]) -> bool:
    """Return whether `rows` are about as wide as `names`. An unquoted class adds one field."""
    excess = [len(row) - len(names) for row in rows[:3]]
    if is_comment(text):
        return any(0 <= extra <= (separator == ",") for extra in excess)
    has_remark = bool(rows) and "" in rows[0][len(names) :][:1]
    return any(-2 <= extra <= 1 for extra in excess) or separator in "\t;" or has_remark


def _extract_known_names(
    text: str, separator: str, row: list[str], resolver: NameResolver
) -> list[str]:
    """Return the names in `text`, the line above `row`, or [] if none of them is known."""
    names = split_header(text, separator, resolver)[0]
    # Known names, one above each number of the row, are a header whatever follows them.
    has_remark = not is_name_row(names) or (is_comment(text) and names[-1][:1] in "[(")
    is_numeric = len(row) > 1 and all(map(is_number, row[1:]))
    if has_remark and is_numeric and all(map(resolver.get_category, names[: len(row)])):
        names = names[: len(row)]
    is_known = resolver.has_data_columns(names) or any(map(resolver.get_category, names))
    return names if is_known and is_name_row(names) else []


def _evaluate_header(
    line: int, text: str, following: NumberedLines, separator: str, resolver: NameResolver
) -> Header | None:
    """Return `text` as a candidate header of the lines `following`, or None if it cannot be one."""
    last, below = line, following[0][1]
    names = _extract_known_names(text, separator, split_leniently(below, separator), resolver)
    if not names:
        return None
    rows = [split_leniently(row.partition(" # ")[0], separator) for _, row in following]
    for number, _ in following[:2]:
        if len(rows) < 2 or not (joined := _merge_subheader(names, rows, resolver)):
            break
        names, rows, last = joined, rows[1:], number
    rows = list(filter(None, rows))
    is_indented = separator == " " and text.startswith("  ") and below[0].isdigit()
    names = _add_index_name(names, rows, resolver, is_indented)
    is_metadata = len(names) == 1 and (separator != "," or {":", "="} & {*text, *below})
    # `rows` lack their trailing empty cells; a placeholder in the last one keeps them.
    is_padded = below.endswith(",") and len(split_leniently(below + "0", separator)) == len(names)
    if is_metadata or not (is_padded or _has_header_width(text, separator, names, rows)):
        return None
    score = score_header(names, resolver)
    score = score and 2 * score + (len(names) in map(len, rows[:3]))
    return Header(separator, names, range(line, last + 1), score=score)


def _list_candidates(head: NumberedLines, index: int, resolver: NameResolver) -> list[Header]:
    """Return the candidate headers at `head[index]`, one for each plausible separator."""
    line, text = head[index]
    following = head[index + 1 : index + 1 + _MAX_ADJACENT_METADATA + _SAMPLE_ROWS]
    following = [entry for entry in following if not resolver.is_metadata(entry[1])][:_SAMPLE_ROWS]
    is_caption = text.rstrip().endswith(":") or LEGEND.fullmatch(text)
    if not following or is_caption or LogParser(resolver).parse_line(text)[0]:
        return []
    candidates = (_evaluate_header(line, text, following, sep, resolver) for sep in SEPARATORS)
    return [candidate for candidate in candidates if candidate and candidate.score]


def _is_data_row(header: Header, text: str, resolver: NameResolver) -> bool:
    """Return whether `text` has a number or, in a short row, a label in the label column."""
    cells = split_leniently(text, header.separator)
    pairs = zip(header.names, cells if len(cells) < len(header.names) else (), strict=False)
    labels = (cell for name, cell in pairs if resolver.get_category(name) == "label")
    return any(map(resolver.is_label, labels)) or any(map(is_number, cells))


def _has_other_header(head: NumberedLines, resolver: NameResolver) -> bool:
    """Return whether the first row of only numbers and labels, if any, has names above it."""
    for (_, previous), (_, text) in pairwise([(0, ""), *head]):
        for separator in () if resolver.is_metadata(text) else SEPARATORS:
            row = split_leniently(text, separator)
            if len(row) > 1 and all(map(resolver.is_data_cell, row)):
                above = split_header(previous, separator, resolver)[0]
                return len(above) == len(row) and is_name_row(above) and not resolver.by_position
    return True


def find_known_header(head: NumberedLines, resolver: NameResolver) -> Header | None:
    """Return the best-scoring header above the first data row. Unrelated tables may precede it."""
    candidates: list[Header] = []
    for position, (line, text) in enumerate(head):
        is_metadata = resolver.is_metadata(text)
        if candidates and not is_metadata and _is_data_row(candidates[-1], text, resolver):
            break
        if is_metadata or not _DATA_ROW_START.match(text):
            candidates += _list_candidates(head, position, resolver)
        if candidates and not is_metadata and line > candidates[-1].line:
            break
    if not candidates:
        return None
    above = [entry for entry in head if entry[0] < candidates[0].lines[0]]
    best = max(candidates, key=lambda candidate: (candidate.score, candidate.line))
    return best if _has_other_header(above, resolver) else None


def _guess_separator(row: str) -> str:
    spaced = re.search(r"[^\s,]\s+[^\s,]", row)
    return next((s for s in "\t;" if s in row), "," if "," in row and not spaced else " ")


class _UnknownTable:
    """The most common separator and width of some `lines`, and the rows that have them."""

    def __init__(self, lines: NumberedLines, resolver: NameResolver) -> None:
        separator = mode([_guess_separator(text) for _, text in reversed(lines)] or " ")
        self._separator, self._resolver = separator, resolver
        self._cells = {n: split_leniently(text.partition(" # ")[0], separator) for n, text in lines}
        split = list(self._cells.values()) or [[]]
        rows = [row for row in split if row and resolver.is_data_cell(row[0])] or split
        widths = Counter(map(len, reversed(rows)))
        width = widths.most_common(1)[0][0] or 1
        # Unquoted classes take one field more than the other labels.
        labeled_widths = {len(row) for row in filter(None, rows) if resolver.is_label(row[0])}
        self._width = width = width - (separator == "," and width - 1 in labeled_widths)
        require_count(width, MAX_COLUMNS, "columns")
        self._rows, count = [row for row in rows if len(row) == width], len(split[0])
        starts_with_title = widths[count] < widths[width] and abs(count - width) > 1
        self._title = count if starts_with_title else 0, self._find_title_word(split[0])

    def _find_title_word(self, cells: list[str]) -> str:
        """Return `cells[0]` if it is an unknown word and the other cells are unlike a row's."""
        is_data, rows = self._resolver.is_data_cell, self._rows
        if not (cells and rows) or is_data(cells[0]) or not is_data(rows[0][0]):
            return ""
        forms = [[(is_number(c), c.strip().isdecimal()) for c in r[1:]] for r in (cells, rows[0])]
        is_word = cells[0][:1].isalpha() and not any(map(is_missing, cells))
        return cells[0] if is_word and forms[0] != forms[1] else ""

    def _is_pivot_header(self, row: list[str]) -> bool:
        """Return whether `row` heads a pivot table, as "p 8 16" does for --each L=8,16."""
        numbers = sorted(to_float(cell) for cell in row if is_number(cell))
        each = (sorted(map(to_float, cells)) for cells in self._resolver.options.each.values())
        return numbers in each and "rest" in self._resolver.explicit_roles and not is_number(row[0])

    def find_names(self, head: NumberedLines) -> Header | None:
        """Return a header of unknown names, one per column, just above the first numeric row."""
        line_numbers = list(self._cells)
        for line in line_numbers[:5]:
            if len(row := self._cells[line]) == self._width and self._is_pivot_header(row):
                return Header(self._separator, row, range(line, line + 1))
        numeric = (line for line, row in self._cells.items() if any(map(is_number, row)))
        start = next(numeric, max(line_numbers[:2], default=0))
        above = [(line, text) for line, text in head if line < start and not LEGEND.fullmatch(text)]
        for line, text in reversed(above[-3:]):
            names = split_header(text, self._separator, self._resolver)[0]
            fits = len(names) == self._width and is_name_row(names)
            if fits and not any(map(self._resolver.is_label, names)):
                return Header(self._separator, names, range(line, line + 1))
        return None

    def infer_names(self, head: NumberedLines) -> Header:
        """Return a header from comments such as "# 2: R_h", or from label-value-error rows."""
        legend = {int(m[1]): m[2].strip() for _, text in head if (m := LEGEND.fullmatch(text))}
        labeled = [r for r in self._rows if self._resolver.is_label(r[0]) and not is_number(r[0])]
        if labeled and self._width <= 3 and not (legend or self._resolver.by_position):
            legend = {1: "observable", 2: "result"}
            # A number after a count is not its error.
            if self._width == 3 and not all(row[1].strip().isdecimal() for row in labeled):
                legend[3] = "error"
                for _, value, error in labeled:
                    require_plausible_error(value, error)
        names = [legend.get(n + 1, "") for n in range(self._width)]
        return Header(self._separator, names, title=self._title)


def infer_unknown_header(head: NumberedLines, resolver: NameResolver) -> Header:
    """Return the header of a table with no known name, whose rows have the most common shape."""
    lines = [(n, t) for n, t in head if not is_comment(t) and "=" not in t][: 5 * _SAMPLE_ROWS]
    if not resolver.by_position and lines and all(resolver.is_label(t) for _, t in lines[:20]):
        return Header("\t", ["observable"])
    if len(head) == 1 and score_header(re.split(r"[\s,;#]+", head[0][1]), resolver):
        raise InputError("the table has a header but no data", code="no-data")
    table = _UnknownTable(lines, resolver)
    return table.find_names(head) or table.infer_names(head)
