"""Parse log lines with a name, a value and an error, such as "R_h = 0.5211 +- 0.0003"."""

import re

from fktheory.errors import InputError, quote_value

from ..cells import NUMBER_IN_TEXT, is_number, normalize_line
from ..errors import format_label_option
from ..limits import MAX_SUMMARY_ROWS, require_count
from .name_resolver import NameResolver

# The label under "observable", and the text of each field by its kind.
LogRecord = dict[str, str]

_MAX_LINE_LENGTH, _MAX_NAME_WORDS, _LOOKBACK_ROWS = 2000, 6, 20
# A value follows an assignment operator or a space. A number before such an operator is a class.
_ASSIGNED_VALUE = re.compile(
    rf"(?i)(?: ?(=|:(?!\d+ ?[=:])|->|≈|~| is) ?| )({NUMBER_IN_TEXT})(?![\w±]|[.,]\d| ?[=:])"
)
# A time stamp; a dictionary as Julia and Mathematica print it; a count with its share or total.
_REWRITES = [
    (re.compile(pattern), new)
    for pattern, new in (
        (r"^\[[^\]]*\d:\d\d[^\]]*\]\s*", ""),
        (r"^(<\||Dict(\{.*?\})?\(|\((?=\w+ ?=))(.*)(\|>|\))$", r"\3"),
        (r'"([^"]{1,60})" ?(=>|->)', r"\1 ="),
        (r"([^\s(\[]+)[(\[]((?:\w+ ?= ?[\d.]+,? ?)+)[)\]] ?[=:]", r"\2; \1 ="),
        (r"[ :=]+(\d+) \([\d.]+ ?%\)", r" = \1"),
        (r"([:=] ?\d+) (out )?of (?=\d)", r"\1 / "),
    )
]
_COUNT_FRACTION = re.compile(r"(\d+)(?: / ?|/(?=\d{4}))(\d+)")
_MEASURED = re.compile(r"(?i)\b(measured|final|estimated|observed|simulated|average|mean|mc|and)$")
_THEORY = re.compile(r"(?i)\b(exact|expected|theory|theoretical|reference|predicted)\W*$")
_DERIVED = re.compile(
    r"(?i)exact|expect|theor|refer|predict|diff|devia|ratio|slope|deriv|tau|var|corr|fit|extrap|[-/]"
)
_WORD_START = re.compile(r"(?<![^\s;|])[^\s;|]|(?<=[,:])[^\W\d]")


def _normalize_line(line: str) -> str:
    text = normalize_line(line.partition("#")[0][:_MAX_LINE_LENGTH])
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    return text


def _is_value(match: re.Match[str]) -> bool:
    """Return whether `match` is a value, and not the second half of a class such as (1, 0)."""
    is_closed = match.string.startswith((")", "}", " )", " }"), match.end())
    return bool(match[1]) or "." in match[2] or not is_closed


def _has_error(value: str) -> bool:
    """Return whether the text `value` includes an error bar, as in 0.52(3) or 0.52±0.03."""
    return not set(value).isdisjoint("±(|")


def _fill_sample_counts(results: list[LogRecord]) -> list[LogRecord]:
    """Set "samples" in the `results` of one line, from "520 / 1000" or from the last result."""
    for result in results:
        if match := _COUNT_FRACTION.fullmatch(result.get("result", "")):
            result |= {"result": f"{match[1]}/{match[2]}", "samples": match[2]}
        if "samples" in results[-1]:
            result.setdefault("samples", results[-1]["samples"])
    return results


class LogParser:
    """Accumulates the results in log lines as `rows`: each a line number and a record."""

    def __init__(self, resolver: NameResolver) -> None:
        self._resolver, self.rows = resolver, list[tuple[int, LogRecord]]()
        # The latest result, or a label alone on its line. Fields on later lines belong to it.
        self._current: tuple[int, LogRecord] | None = None
        self._is_section = False

    def _split_label(self, text: str, has_error: bool = False) -> tuple[str, str] | None:
        """Split `text` into a prefix and a final label; None if qualified, as in "exact R_h"."""
        for start in [match.start() for match in _WORD_START.finditer(text)][-_MAX_NAME_WORDS:]:
            prefix, name = text[:start].rstrip(), text[start:].strip(" :=(-")
            is_delimited = re.search(r"^$|[:;,|\])>*\d-]$|= ?\S+$", prefix)
            is_unqualified = is_delimited or (has_error and _MEASURED.search(prefix))
            if is_unqualified and not _THEORY.search(prefix) and self._resolver.is_label(name):
                # In "R_h, R_b = …" the first value does not belong to the last name.
                is_listed = prefix.endswith(",") and self._resolver.is_label(prefix[:-1])
                return None if is_listed else (_MEASURED.sub("", prefix) + " ", name)
        return None

    def _find_parent_result(self, name: str, results: list[LogRecord]) -> LogRecord | None:
        """Return the recent result to which a field name such as "R_h_err" belongs."""
        if not (role := self._resolver.get_role(name)) or not role.owner or role.kind == "value":
            return None
        recent = reversed([*(result for _, result in self.rows[-_LOOKBACK_ROWS:]), *results])
        value_role, get_role = role._replace(kind="value"), self._resolver.get_role
        parent = next((r for r in recent if get_role(r["observable"]) == value_role), None)
        return parent if parent and role.kind not in parent else None

    def _get_field_kind(self, word: str, suffix: str, last: LogRecord | None) -> str | None:
        """Return the kind of field that `word` names. After a result, tau is its tau_int."""
        if word == "tau" and last and not re.search("[ij]", suffix[:9]):
            return "tau_int" if "±" in last.get("result", "") else None
        is_field = self._resolver.get_category(word) == "field"
        return self._resolver.get_kind(word) if is_field else None

    def parse_line(self, line: str) -> tuple[list[LogRecord], str]:
        """Return the results in `line` and the unparsed remainder, without storing them."""
        text = _normalize_line(line)
        results: list[LogRecord] = []
        remainder, end, last = "", 0, None
        for match in filter(_is_value, _ASSIGNED_VALUE.finditer(text)):
            prefix, value, suffix = text[end : match.start()], match[2], text[match.end() :]
            stem, _, word = prefix.rstrip(" :").rpartition(" ")
            field = self._get_field_kind(word.strip(",;(["), suffix, last)
            # With no assignment operator and no error, the line may be a row of a table.
            is_explicit = (has_error := _has_error(value)) or match[1]
            # A bare number that ends the line is the error of the last result.
            is_bare = not any((suffix, match[1], word.strip(",")))
            if is_explicit and (label := self._split_label(prefix, has_error)):
                results.append(last := {"observable": label[1], "result": value})
                remainder += label[0]
            elif field and (label := self._split_label(stem)):
                results.append(last := {"observable": label[1], field: value})
                remainder += label[0]
            elif is_explicit and (parent := self._find_parent_result(word, results)):
                parent[self._resolver.get_kind(word)] = value
                remainder, last = remainder + stem, results[-1] if results else None
            elif last and (field or is_bare) and not stem.strip(" ,;("):
                last[field or "error"] = value
            else:
                remainder, last = remainder + text[end : match.end()], None
            end = match.end()
        remainder += text[end:]
        remark = remainder.strip(" ,;") if any(map(str.isalnum, remainder)) else ""
        return _fill_sample_counts(results), line if remainder == text else remark

    def require_no_result(self, line_number: int, remainder: str) -> None:
        """Raise InputError if `remainder` has an estimate whose name contains an observable's."""
        text, end = normalize_line(remainder[:_MAX_LINE_LENGTH]), 0
        for match in _ASSIGNED_VALUE.finditer(text) if "±" in text or "(" in text else ():
            prefix, end = text[end : match.start()], match.end()
            tokens = re.split("[:;,|] ", prefix)[-1].split()[-_MAX_NAME_WORDS:]
            labels = [word for word in tokens if word[0] in "Rr" and self._resolver.is_label(word)]
            if labels and re.match(r"0?\.\d+ ?[±(]", match[2]) and not _DERIVED.search(prefix):
                name = " ".join(tokens)
                assign, skip = (format_label_option(name, role) for role in (labels[0], "ignore"))
                cause = f"line {line_number}: {quote_value(name)} is not a known observable"
                remedy = f"assign it with {assign}, or skip it with {skip}"
                raise InputError(cause, code="unknown-name", value=name, details=[remedy])

    def to_assignment(self, line: str) -> str:
        """Rewrite "R_h 0.52 0.01" as "R_h = 0.52 ± 0.01"; return any other `line` unchanged."""
        name, *numbers = line.split()
        is_result = len(numbers) == 2 and name[0].isalpha() and all(map(is_number, numbers))
        is_result = is_result and self._resolver.is_label(name)
        return f"{name} = {' ± '.join(numbers)}" if is_result else line

    def has_full_result(self, line: str) -> bool:
        """Return whether `line` has a result with an error or sample count, unlike a summary."""
        results = self.parse_line(line)[0]
        return any(len(result) > 2 or _has_error(result.get("result", "")) for result in results)

    def consume_line(self, line_number: int, line: str) -> str:
        """Store the results in `line`, and return the unparsed remainder."""
        results, remainder = self.parse_line(line)
        if not results:
            return "" if self._consume_continuation(line_number, line) else remainder
        self.rows += [(line_number, result) for result in results]
        require_count(len(self.rows), MAX_SUMMARY_ROWS, "lines of results")
        self._current, self._is_section = self.rows[-1], False
        return remainder

    def _consume_continuation(self, line_number: int, line: str) -> bool:
        """Store `line` if it is the label or a field of a multi-line result; return whether so."""
        resolver, is_indented = self._resolver, line[:1].isspace()
        name, value = (part.strip(" \t-[]") for part in re.split("[:=]", line + "=", maxsplit=1))
        value = value.removesuffix("=").strip(" \t-[]")
        if resolver.get_category(name) == "label" and line.lstrip().startswith("-"):
            # An item of a list in YAML.
            name, value = value.strip("\"'"), ""
        if resolver.is_label(name) and not name[0].isdigit():
            if value:
                cause = f"line {line_number}: {quote_value(name)} has no numeric value"
                raise InputError(cause, code="invalid-value", value=value)
            self._current, self._is_section = (line_number, {"observable": name}), True
            return True
        # An unindented sample count on its own line applies to all results.
        is_within = is_indented or self._is_section or resolver.get_kind(name) == "error"
        if self._current and is_within and resolver.get_category(name) == "field":
            if len(self._current[1]) == 1:
                self.rows.append(self._current)
            self._current[1][resolver.get_kind(name)] = value
            return True
        if not (value and is_indented):
            self._current, self._is_section = None, False
        return False
