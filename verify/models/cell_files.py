"""Files of named cells: Systre archives, JSON and JSON lines. A plain list is one unnamed cell.

A record may have keys beside its bonds. None that can change the model is ignored.
"""

import json
import os
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from fktheory.errors import InputError, format_suggestion, quote_value
from fktheory.exact_numbers import ExactNumber
from fktheory.parameters import parse_positive

from ..text_encoding import detect_encoding
from .bond_lists import BOND_SYNTAX, find_column_order

_MAX_CELL_BYTES, _MAX_CATALOG_BYTES = 2**22, 2**28
_NAME_KEYS = ("name", "id", "symbol", "label", "title")
_BOND_KEYS = ("bonds", "edges", "key")
# These match a key in lowercase, with underscores between its words.
_DESCRIPTIVE_KEY = re.compile(
    r"_.*|(.*_)?(name|id|index|label|title|tag|comment|note|description|reference|ref|source|author"
    r"|year|date|version|checksum|count|number|coordinate|coord|position|vector|group|symmetry"
    r"|threshold|pc|p_c|error|degree)s?(_.*)?|(n|num)_?(sites|vertices|nodes|bonds|edges|cells)"
    r"|meta(data)?|symbol|sites|vertices|nodes|basis|coordination|multigraph"
)
_MODEL_KEY = re.compile(
    r"(?!_)(.*_)?(weight|weighted|coupling|strength|probability|probabilities|multiplicity|j|field"
    r"|directed|undirected|direction|oriented|periodic|boundary|dim|dimension|model)s?(_.*)?"
)
_MODEL_TEXT = re.compile(r"(site|bond|fk|potts|ising|loop|directed|weighted)( percolation| model)?")
# Values that state what a plain cell implies.
_DEFAULTS: dict[str, object] = {"undirected": True, "periodic": True, "dim": 2, "dimension": 2}
_DEFAULTS |= dict.fromkeys(("directed", "oriented", "weighted", "field"), False)


class RawCellEntry(NamedTuple):
    """An unvalidated file entry: the argument of `UnitCell`, or None and the `reason`."""

    name: str | None
    bonds: Any
    reason: str | None = None
    # The (key, value) pairs of its record and of the enclosing object, other than the bonds.
    extra_keys: tuple[tuple[Any, Any], ...] = ()

    def require_compatible_keys(self, model: str, Q_values: Collection[ExactNumber]) -> None:
        """Raise unless each of `extra_keys` is descriptive, or agrees with `model` and Q."""
        for key, value in self.extra_keys:
            name = re.sub(r"\W+|(?<=[a-z])(?=[A-Z])", "_", str(key)).lower()
            if not _is_compatible(name, value, model, Q_values):
                cause = f"the key {quote_value(key)} = {quote_value(value)} may change the model, "
                cause += f"which is '{model}' with equal, undirected bonds: "
                cause += "remove it, or prefix it with '_'"
                raise InputError(cause, code="unsupported-key", value=key)


def _is_compatible(name: str, value: Any, model: str, Q_values: Collection[ExactNumber]) -> bool:
    """Return whether the key `name` with `value` can be ignored for `model` at `Q_values`."""
    items = value if isinstance(value, list | tuple) else [value]
    if value is None or name.startswith("_") or (isinstance(value, Collection) and not len(value)):
        return True
    if name in _DEFAULTS:
        return isinstance(value, int | float) and value == _DEFAULTS[name]
    if name in ("q", "states"):
        with suppress(InputError):
            return {float(Q) for Q in Q_values} <= {float(parse_positive(value, "Q"))}
        return False
    if name in ("weight", "weights"):
        return all(isinstance(item, int | float) and item == 1 for item in items)
    is_model_key = _MODEL_KEY.fullmatch(name)
    if not is_model_key and _DESCRIPTIVE_KEY.fullmatch(name):
        return True
    if isinstance(value, str) and (match := _MODEL_TEXT.fullmatch(value.strip().lower())):
        if match[1] == "ising" and any(Q.rational != 2 for Q in Q_values):
            return False
        return model == ("fk" if match[1] in ("bond", "potts", "ising") else match[1])
    # Free text describes the cell, whereas a number or flag may be a parameter.
    return not is_model_key and all(
        isinstance(item, str) and not re.fullmatch(r"[-+.\d eE/]+", item) for item in items
    )


class _JsonObject(dict[str, Any]):
    """A JSON object whose `pairs` preserve duplicate keys."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        self.pairs = pairs


def _parse_systre_archive(text: str) -> Iterator[RawCellEntry]:
    fields: dict[str, str] = {}
    for line in text.splitlines():
        tag, value = [*line.split(maxsplit=1), "", ""][:2]
        if fields and tag in ("end", "key") and (tag == "end" or "key" in fields):
            reason = None if tag == "end" and "key" in fields else "the entry has no key, or no end"
            bonds = None if reason else f"key {fields.pop('key')}"
            yield RawCellEntry(fields.get("id"), bonds, reason, tuple(fields.items()))
            fields = {}
        if tag.isalpha() and tag != "end":
            fields[tag] = value.strip()
    if fields:
        yield RawCellEntry(fields.get("id"), None, "the archive is truncated in this entry")


def _flatten_bond(bond: Any) -> Any:
    """Convert [i, j, [dx, dy]] or a mapping to [i, j, dx, dy]. Other values pass through."""
    if isinstance(bond, Mapping):
        fields: list[tuple[str, Any]] = []
        for key, value in bond.items():
            is_shift = isinstance(value, list | tuple) and len(value) == 2
            fields += zip(("dx", "dy"), value, strict=True) if is_shift else [(str(key), value)]
        order = find_column_order([key for key, _ in fields])
        return [fields[n][1] for n in order] if order else repr(bond)
    is_nested = isinstance(bond, list | tuple) and len(bond) == 3
    return [*bond[:2], *bond[2]] if is_nested and isinstance(bond[2], list | tuple) else bond


def _get_first_field(record: Mapping[Any, Any], keys: tuple[str, ...]) -> Any:
    """Return the value in `record` of the first of `keys` that it has in any case, or None."""
    fields = {str(key).lower(): value for key, value in record.items()}
    return next((fields[key] for key in keys if fields.get(key) is not None), None)


def is_cell_record(value: object) -> bool:
    return isinstance(value, Mapping) and _get_first_field(value, _BOND_KEYS) is not None


def parse_cell_entry(value: Any, name: str | None = None) -> RawCellEntry:
    """Return the entry for `value`, a record or a bond list. `name` is the default name."""
    bonds, pairs = value, list[tuple[Any, Any]]()
    if isinstance(value, Mapping):
        record_name = _get_first_field(value, _NAME_KEYS)
        name = name if record_name is None else str(record_name).strip()
        bonds = _get_first_field(value, _BOND_KEYS)
        pairs = value.pairs if isinstance(value, _JsonObject) else list(value.items())
    if not isinstance(bonds, list | tuple | str):
        return RawCellEntry(name, None, "the entry has no list 'bonds' or 'edges'")
    extra_keys = tuple(pair for pair in pairs if pair[1] is not bonds)
    flattened = bonds if isinstance(bonds, str) else list(map(_flatten_bond, bonds))
    return RawCellEntry(name, flattened, None, extra_keys)


def _is_bond(value: object) -> bool:
    value = value if is_cell_record(value) else _flatten_bond(value)
    return isinstance(value, list) and bool(value) and not isinstance(value[0], list | dict)


def _iter_json_entries(tree: Any, name: str | None = None) -> Iterator[RawCellEntry]:
    """Yield the cells in the JSON `tree`. `name` is its key in the enclosing object."""
    if isinstance(tree, list) and tree and not _is_bond(tree[0]):
        yield from map(parse_cell_entry, tree)
    elif isinstance(tree, _JsonObject) and name is None and not is_cell_record(tree):
        # Either a mapping from names to cells, or lists of records beside metadata.
        cells = [(key, value) for key, value in tree.pairs if isinstance(value, list | dict)]
        lists = [("", x) for _, x in cells if isinstance(x, list) and any(map(is_cell_record, x))]
        members = lists or cells or tree.pairs
        member_ids = {id(value) for _, value in members}
        shared_keys = tuple(pair for pair in tree.pairs if id(pair[1]) not in member_ids)
        for key, value in members:
            for entry in _iter_json_entries(value, key):
                yield entry._replace(extra_keys=entry.extra_keys + shared_keys)
    else:
        yield parse_cell_entry(tree, name)


def _try_parse_json(text: str) -> Any:
    with suppress(ValueError, RecursionError):
        return json.loads(text, object_pairs_hook=_JsonObject)
    return None


def _describe_json_error(text: str) -> str:
    try:
        json.loads(text)
    except json.JSONDecodeError as error:
        is_truncated = not text[error.pos :].strip() or error.msg.startswith("Unterminated")
        return "truncated" if is_truncated else f"line {error.lineno}, column {error.colno}"
    except ValueError, RecursionError:
        pass
    return "a number is too long, or the nesting too deep"


def _parse_named_entries(text: str) -> list[RawCellEntry] | None:
    """Return the entries of a Systre archive, JSON or JSON lines; None for any other `text`."""
    text = re.sub(r"\r\n?", "\n", text)
    has_key = re.search(r"^[ \t]*key[ \t]", text, re.MULTILINE)
    if has_key and re.search(r"^[ \t]*(end[ \t]*$|id[ \t])", text, re.MULTILINE):
        return list(_parse_systre_archive(text))
    # Removing comment lines is safe, since JSON strings contain no line breaks.
    text = re.sub(r"(?m)^[ \t]*(#|//|```).*", "", text)
    if not text.lstrip().startswith(("{", "[")):
        return None
    if (tree := _try_parse_json(text)) is not None:
        return list(_iter_json_entries(tree))
    numbered = enumerate(text.split("\n"), 1)
    lines = [(n, _try_parse_json(line.rstrip(", \t"))) for n, line in numbered if line.strip()]
    if not any(is_cell_record(record) for _, record in lines[:2]):
        if re.match(r'[\s\[]*\{\s*"[^"]*"\s*:', text):
            raise InputError(f"invalid JSON: {_describe_json_error(text)}", code="corrupt-file")
        return None
    return [
        parse_cell_entry(record) if record else RawCellEntry(None, None, f"line {n} is not JSON")
        for n, record in lines
    ]


def _require_file_size(size: int, is_catalog: bool) -> None:
    if size > (max_bytes := _MAX_CATALOG_BYTES if is_catalog else _MAX_CELL_BYTES):
        file_kind = "a catalogue" if is_catalog else "a unit cell"
        cause = f"the file is too large for {file_kind}: the limit is {max_bytes >> 20} MiB"
        raise InputError(cause, code="limit-exceeded", value=size)


def _read_text(path: Path) -> str:
    """Return the text at `path`. It may be longer if it starts as JSON or a Systre archive does."""
    with path.open("rb") as file:
        content = file.read(4096)
        start = content.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
        is_catalog = bool(re.search(rb"(?:^|[\r\n])(?:key\s|[{\[])", start))
        _require_file_size(path.stat().st_size, is_catalog)
        # A pipe has no size.
        content += file.read(_MAX_CATALOG_BYTES if is_catalog else _MAX_CELL_BYTES)
    _require_file_size(len(content), is_catalog)
    text = content.decode(detect_encoding(content))
    if re.search(r"[\x00-\x08]", text):
        raise InputError(f"the file is not text; {BOND_SYNTAX}", code="unsupported")
    return text.rstrip("\x1a")


def read_cell_entries(path: Path) -> list[RawCellEntry]:
    """Return the entries of the file at `path` in order. If there are several, all are named."""
    text = _read_text(path)
    if (entries := _parse_named_entries(text)) is None:
        _require_file_size(len(text), is_catalog=False)
        return [RawCellEntry(None, text)]
    if not entries:
        raise InputError("the file contains no cell", code="insufficient-data")
    if len(entries) == 1:
        return entries
    return [entry._replace(name=entry.name or f"entry {n}") for n, entry in enumerate(entries, 1)]


def split_file_and_name(text: str) -> tuple[str, str] | None:
    """Split FILE:NAME at the first colon whose prefix is a file, or return None."""
    colons = [n for n, character in enumerate(text[:4096]) if character == ":"]
    return next(((text[:n], text[n + 1 :]) for n in colons if os.path.isfile(text[:n])), None)


def read_cell_entry(path: Path, name: str | None) -> RawCellEntry:
    """Return the entry `name` of the file at `path`, or its only entry if `name` is None."""
    entries = read_cell_entries(path)
    matches = [entry for entry in entries if name in (None, entry.name)]
    if not matches:
        hint = format_suggestion(name, [entry.name for entry in entries if entry.name])
        cause = f"no cell is named {quote_value(name)}{hint}"
        raise InputError(cause, code="unknown-name", value=name)
    if len(matches) > 1:
        example = quote_value(f"{path}:{entries[0].name}", 200)
        suffix = f": select one, as in {example}" if name is None else f" named {quote_value(name)}"
        cause = f"the file contains {len(matches):,} cells{suffix}"
        raise InputError(cause, code="ambiguous-input", value=name)
    return matches[0]
