"""Convert metadata to columns: the settings, as in "# Q = 3", and the title of each row."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fktheory.homology import Event

from ...models.catalog import CATALOG
from ..cells import ABSENT, PLUS_MINUS, is_number
from ..columns import Rows, TableColumn, encode_cells, make_constant_column
from ..limits import MAX_CHANGING_SETTINGS, require_count
from ..parameter_sources import AMBIGUOUS_MODEL, PARAMETERS, detect_lattice, detect_model
from ..schema import TableField
from . import names
from .raw_table import MetadataLine

# The start of an expression, as in "kT/J", "sweeps/T", "1 - p" or "k_B T". After a value, as in
# "seed=1/T=2.3", and after a word with a space, a slash only separates two settings.
_OPERAND = (
    r"(?:[^\W\d]\w{0,3}(?: ?[*/·×] ?| x )|(?<![=:.])(?<![=:] )(?:\w+[*/·×]|1 / )"
    r"|(?:(?<!\w )(?<![=:.])1|[pTK]_?c) ?- ?|k_?[Bb]? )"
)
_NAME = re.compile(
    rf"(?<!\w)({_OPERAND}{{0,3}}(?:[^\W\d]\w*|(?<=/) ?\([\w *]{{1,12}}\)))"
    r"\s*(?:=|:(?!\d\d:|\d\d\b(?<=\d:\d\d)))\s*"
)
_COUPLING_DEFINITION = re.compile(r"\b(beta|β|K) ?= ?[1J] ?/ ?\(?(k_?[Bb]?[ *]*)?T\)?(?= ?=)")
# An assignment with no operator, as in "L 16" or in the name "run_T2.3_L16".
_IMPLICIT_ASSIGNMENT = re.compile(
    r"(?<![^\W_])(?!(?<=[/*])\w+ )(L|Lx|Ly|Q|q|T|p(?=[ _\t]*0\.)|beta|[Ss]ize|[Tt]emperature|"
    r"[Ff]ield|(?<!_)[hJ](?= )|h(?=\d\.))[ _\t]*"
    r"(\d+x\d+(?:x\d+)?|\d+(?:\.\d+)?)(?![^\W_]|[.,]\d| *[=:])"
)
# After any other word, "size" or "samples" is something else, such as a bin size.
_QUALIFIERS = {"lattice", "system", "linear", "of", "measured", "total", "with", "and", "at", "for"}
_EXCLUDING_QUALIFIERS = {"critical", "exact", "initial", "final", "max", "min", "start", "end"}
_SYMBOLS = {"q", "tau", "τ", "l", "lx", "ly", "p", "t", "k", "beta", "β", "j"}
# Not every sweep need be measured, and "total" may be a duration.
NOT_SAMPLES = {"sweeps", "nsweeps", "total"}
# A value continues after a space if the next token can only belong to it, as in "i + 0.5".
_CONTINUATION = re.compile(
    r"(?i)[+*/×^=]|[-x] *[\d.(]|- *(exp|sqrt|i)\b|[\d.]+(?![\d.]*[ ,]*[a-hk-z]{2})"
    r"|(i|pi|sqrt|exp|cos|sin|thousand|million|billion)\b"
)
_DIMENSION = r"[ -]?d(im\w*)? (ising|potts|xy|heisenberg|perc|site|bond|lattice|cubic|model|spin)"
_SITE_OCCUPATION = re.compile(r"(?i)\bsites? (are |is )?occupied with|\bsite occupation")
_SIZE = re.compile(r"\b\d+(?: *[x×] *\d+){1,2}\b")
_BOUNDARY = (
    r"((?:(?:no[nt]?|anti|semi|without)[ -]?)?(?:[pof]bc|(?:open|free|periodic|toroidal|helical|"
    r"cylindrical|fixed|twisted|screw|reflect\w+)(?= (?:boundar|b\.?c\b|in [xy]\b))))"
    r"(?: boundar\w+| b\.?c\.?)?+(?: conditions?)?+(?!\w| *[=:] *(?:false|no|off|0)\b)"
    r"(?: \(\wbc\))?( (?:in|along) [xy]\b(?! and [xy]))?"
)
_LATTICES = "|".join([*CATALOG, "hexagonal|(?:hyper)?cubic|bcc|fcc|diamond|dice|bethe|penrose"])
# A phrase in a title that states a parameter, the key of its setting, and the value's template.
_PHRASES = [
    ("antiferro", "J", "-1"),
    (_BOUNDARY, "Boundary conditions", r"\1\2"),
    (rf"((?:\w+[ -]cent\w+ )?(?:{_LATTICES}) (?:\d+x\d+ )?lattice)", "Lattice type", r"\1"),
    (r"(\d+)[ -]states? potts", "States", r"\1"),
    (r"(?:[,;\t] +|over )(\d+) (trials|samples|reali[sz]ations)(?=$|[,;)\t])", "Trials", r"\1"),
    (f"(1|one){_DIMENSION}", "Dimension", "1"),
    (f"(3|three){_DIMENSION}", "Dimension", "3"),
    (f"(4|four){_DIMENSION}", "Dimension", "4"),
]
_ANY_PHRASE = re.compile(rf"\b(?:{'|'.join(pattern for pattern, _, _ in _PHRASES)})")
_SIZE_IN_SENTENCE = re.compile(rf"(?i)({_SIZE.pattern}) +(?:\w+ +)?(?:lattice|torus|grid)")
# A word with its number, as in "Run 3 of 8"; a date or a time; and a number with its unit.
_NUMBERED = re.compile(
    r"(?i)([a-z]+)\W*_?-?[\d.]+( ?(of|/) ?\d+)?|\d+[:/-]\d\d([:/-]\d+)*|"
    r"[\d.]+ ?(%|m?s\b|sec|min|sweeps|steps|samples)"
)
type _Blocks = dict[int, list[str]]


class FileSetting(NamedTuple):
    """One assignment. `name` is the canonical parameter name, or "" for any other `key`."""

    key: str
    name: str
    text: str


def _extract_value(text: str) -> str:
    """Return the value at the start of `text`. For "1 - exp(-K) = 0.6" it is "0.6"."""
    depth, end = 0, len(text)
    for index, character in enumerate(text):
        before, after = text[:index].rstrip(), text[index + 1 :].lstrip(" ")
        depth += (character in "([{") - (character in ")]}")
        if character == " ":
            in_sum = before.endswith((*"+-*/×^=", " x")) or re.fullmatch(r"\d+x", before)
            continues = depth or in_sum or _CONTINUATION.match(after)
        elif character == ",":
            continues = depth or re.match(r"[\d(+-]", text[index + 1 :])
        else:
            continues = character not in ";\t\n" and not (character == "/" and _NAME.match(after))
        if depth < 0 or not continues:
            end = index
            break
    return text[:end].rpartition("=")[2].strip().rstrip(".:")


def _resolve_key(word: str, prefix: str) -> tuple[str, str]:
    """Return the key of `word` after the text `prefix`, and its canonical parameter name or ""."""
    previous_word = match[1] if (match := re.search(r"([^\W\d]+) +$", prefix[-40:])) else ""
    key = f"{previous_word} {word}".strip()
    word = key if names.lookup_kind(key) in PARAMETERS else word
    is_symbol = word.lower() in _SYMBOLS or not word.isidentifier()
    is_plain = word == key or previous_word.lower() in _QUALIFIERS or is_symbol
    is_plain &= previous_word.lower() not in _EXCLUDING_QUALIFIERS
    is_plain &= word.lower() not in NOT_SAMPLES
    if is_plain and (kind := names.lookup_kind(word) or "") in (*PARAMETERS, *names.SAMPLING):
        return word, kind
    return key, ""


def _parse_lattice_phrase(key: str, text: str) -> Iterator[FileSetting]:
    """Yield the size, the kind or both from the `text` after "lattice:", as in "4 x 4 square"."""
    phrase = re.split(r",(?! ?\d+[,)^²])|;|\s\w+\s*=", text)[0].strip()
    if size := _SIZE.search(phrase):
        yield FileSetting("size", "size", size[0])
    if not size or detect_lattice(phrase):
        yield FileSetting(key, "lattice", _SIZE.sub("", phrase).strip())


def _parse_assignments(text: str) -> Iterator[FileSetting]:
    """Yield each setting, such as Q = 3, in the line `text`."""
    end = 0
    while match := _NAME.search(text, end):
        key, name = _resolve_key(match[1], text[end : match.start()])
        value = _extract_value((rest := text[match.end() :])[:200])
        role = names.lookup_role(match[1])
        # Alone, "h" is a field, and not the horizontal direction.
        is_observable = role and isinstance(role.owner, Event) and not names.is_letter(match[1])
        if name == "tau" and is_number(value) and PLUS_MINUS.search(text, 0, match.start()):
            # After the result of another quantity, tau is that quantity's autocorrelation time.
            key, name = "tau_int of others", ""
        if name == "lattice":
            yield from _parse_lattice_phrase(key, rest)
        elif _SIZE.fullmatch(value) and re.fullmatch(r"L\w? ?[*×x] ?L\w?", match[1]):
            yield FileSetting("size", "size", value)
        elif name or (detect_model(value, exact=True) and " " not in key):
            yield FileSetting(key, name or "model", value)
        elif not is_observable and ("=" in match[0] or re.match(r"[+-]?\.?\d|[Ff]alse", value)):
            yield FileSetting(key, "", value)
        end = match.end() + (rest.find(value) + len(value) if name else 0)


@lru_cache(maxsize=1024)
def parse_settings(text: str) -> tuple[FileSetting, ...]:
    """Return the settings in `text`. An inferred one has a key that --no-guess rejects."""
    text = re.sub(r"={2,}|[*-]{3,}", ";", text[:2000].replace(" == ", " = "))
    text = _COUPLING_DEFINITION.sub(r"\1", text)
    sizes = (FileSetting("System size", "size", size) for size in _SIZE_IN_SENTENCE.findall(text))
    settings = [*sizes, *_parse_assignments(text)]
    if not settings:
        matches = _IMPLICIT_ASSIGNMENT.finditer(text)
        bare = (FileSetting(*_resolve_key(m[1], text[: m.start()]), m[2]) for m in matches)
        settings = [s for s in bare if s.name or names.lookup_unsupported_parameter(s.key)]
    if all(setting.name != "model" or not detect_model(setting.text) for setting in settings):
        model = detect_model(text) if re.search(r"(?i)perc|(site|bond)[ _-]model", text) else None
        model = model or detect_model(text.strip("#%!/ "), exact=True)
        if not model and _SITE_OCCUPATION.search(text):
            model = "site"
        if model in ("site", AMBIGUOUS_MODEL):
            settings = [setting for setting in settings if setting.name != "model"]
            settings.append(FileSetting("Model type", "model", model))
    return tuple(settings)


def _iter_phrase_settings(text: str) -> Iterator[FileSetting]:
    """Yield what phrases in `text` state. Two values in one line are joined, and so are invalid."""
    if not _ANY_PHRASE.search(text := text[:2000].lower()):
        return
    for pattern, key, template in _PHRASES:
        if values := {match.expand(template) for match in re.finditer(rf"\b{pattern}", text)}:
            yield FileSetting(key, names.lookup_kind(key) or "", " and ".join(sorted(values)))


def fill_down(name: str, starts: Sequence[int], texts: Sequence[str], lines: Rows) -> TableColumn:
    """Return a column over `lines` in which `texts[n]` applies from line `starts[n]` onward."""
    codes = encode_cells(texts, code_by_cell := dict[str, int]())
    if len(code_by_cell) == 1:
        return make_constant_column(name, texts[0], len(lines))
    lengths = np.diff(lines.searchsorted(np.array(starts, lines.dtype)), append=len(lines))
    runs = TableColumn(name, codes, list(code_by_cell)).take(np.flatnonzero(lengths))
    return TableColumn(name, np.repeat(runs.codes, lengths[lengths > 0]), runs.cells)


def _compute_scopes(blocks: _Blocks, first_row: int, name: str) -> _Blocks:
    """Return a setting's values by start line. They precede their rows, unless all follow them."""
    # A p, T or K that first appears between rows does not apply to the rows above it.
    is_late = name in ("p", "T", "K") and min(blocks) > first_row
    if len({text for texts in blocks.values() for text in texts}) == 1 and not is_late:
        return {0: next(iter(blocks.values()))}
    starts = sorted(blocks.keys() - {0})
    if 0 in blocks and (not starts or starts[0] > first_row):
        return dict(zip([0, *starts], [blocks[start] for start in (*starts, 0)], strict=True))
    scopes = {0: [ABSENT]} | {start: blocks[start] for start in starts}
    # A value after the last row may contradict the last block, so it is added to that block.
    scopes[starts[-1]] = list(dict.fromkeys(scopes[starts[-1]] + blocks.get(0, [])))
    return scopes


def iter_setting_fields(metadata: Sequence[MetadataLine], lines: Rows) -> Iterator[TableField]:
    """Yield a field for each setting, and a second one if a block has two values for it."""
    occurrences: dict[str, tuple[FileSetting, _Blocks, dict[str, list[int]]]] = {}
    for line, text, next_row_line, _ in metadata:
        for setting in (*parse_settings(text), *_iter_phrase_settings(text)):
            # All synonyms of a parameter share one entry.
            identity, value = setting.name or f"{setting.key}=", setting.text
            _, blocks, lines_by_value = occurrences.setdefault(identity, (setting, {}, {}))
            texts = blocks.setdefault(next_row_line, [])
            if value not in texts and len(texts) < (2 if setting.name else 1):
                texts.append(value)
            lines_by_value.setdefault(value, []).append(line)
    varying_count = sum(len(lines_by_value) > 1 for _, _, lines_by_value in occurrences.values())
    require_count(varying_count, MAX_CHANGING_SETTINGS, "settings that change")
    # The first row of any table in the text, not only of this one.
    first_row = min([int(lines[0]), *filter(None, (entry.next_row_line for entry in metadata))])
    for (key, name, _), blocks, lines_by_value in occurrences.values():
        scopes = _compute_scopes(blocks, first_row, name)
        for slot in range(max(map(len, scopes.values())) if name else 1):
            texts = [values[slot] if slot < len(values) else ABSENT for values in scopes.values()]
            yield TableField(fill_down(key, list(scopes), texts, lines), lines=lines_by_value)


def _drop_auxiliary_match(match: re.Match[str]) -> str:
    """Return the text of `match`, or "" if its name is absent or an auxiliary quantity's."""
    return match[0] if match[1] and not names.is_auxiliary(match[1]) else ""


def build_title_column(
    metadata: Sequence[MetadataLine], lines: Rows, is_series: bool
) -> TableColumn:
    """Return the title of each row, without the counters, seeds and times of repeated runs.

    A comment counts only if it contains a number. If `is_series`, that must have decimals, since a
    series has progress comments.
    """
    titles = {0: ""}
    for _, text, next_row_line, is_comment in metadata:
        if next_row_line and not parse_settings(text):
            stripped = _NUMBERED.sub(_drop_auxiliary_match, text[:200])
            title = " ".join(stripped.strip("#%!/=-*:, \t").split())
            if title and (not is_comment or re.search(r"\d\.\d" if is_series else r"\d", title)):
                titles[next_row_line] = f"{titles.get(next_row_line, '')} {title}".strip()[-200:]
    return fill_down("title", list(titles), list(titles.values()), lines)
