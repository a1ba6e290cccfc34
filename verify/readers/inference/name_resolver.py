"""Resolve names to roles, by the tables of `names.py` and the options --column and --label."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property
from typing import Literal

from fktheory.errors import InputError, format_suggestion, quote_value
from fktheory.homology import NAMED_EVENTS, SPANNING_EVENTS, parse_observable

from ...data.curves import get_monotonicity
from ...data.observables import CATALOG
from ..cells import normalize_cell, to_float
from ..columns import TableColumn
from ..errors import format_label_option
from ..factors import split_factor
from ..formats.lines import is_comment
from ..options import ReadOptions
from ..parameter_sources import PARAMETERS
from ..schema import IGNORED, OTHER, TOTAL, Owner, Role
from ..templates import TextTemplate
from .names import FIELDS, KINDS, is_letter, list_stems, lookup_event, lookup_role, normalize_name

# A "label" column names what each row measures; a "field" is a part of a measurement, such as
# its mean or its error. An "array" holds configurations.
NameCategory = Literal["measured", "label", "field", "parameter", "array", "other"]

_OPTION_ONLY_ROLES = ("group", "ignore", "quantity", "enumerated", "histogram")
_ROLES = [*(kind for kind in KINDS if kind not in ("n", "result")), *_OPTION_ONLY_ROLES]
_OWNED_KINDS = (FIELDS.keys() - {"n", "result"}) | {"flag", "onset", "histogram"}
_ALIASES = {"L": "size", "beta": "K", "err": "error", "mean": "value", "run": "chain"}
_ALIASES |= {"wx": "u", "wy": "v"}
_ARRAY_NAME = re.compile(r"(?i)(bond|spin|site|occup|config|snapshot|lattices|grids?$)\w*.*")
_OTHER_NAMES = {"other": OTHER, "Z": None}
_RANK_NAME, _SETTING = re.compile(r"r[02]|[rp][012]d"), re.compile(r"\s*[^\W\d]\w*\s*=")


def lookup_documented_owner(name: str) -> Owner | None:
    """Return the observable with exactly the documented `name`, or None. Nothing is guessed."""
    with suppress(InputError):
        if re.fullmatch(r"-?\d+,-?\d+(:\d+)?", name):
            return parse_observable(name)
    return name if name in CATALOG else (NAMED_EVENTS | SPANNING_EVENTS | _OTHER_NAMES).get(name)


def lookup_documented_role(name: str) -> Role | None:
    """Return the role that docs/files.md specifies for `name`. --no-guess accepts only these."""
    if name in _ALIASES or (name in _ROLES and name not in _OPTION_ONLY_ROLES):
        return Role(_ALIASES.get(name, name))
    if name in ("wrap_x", "wrap_y"):
        return lookup_role(name)
    stem = name.removesuffix("_err") if name.endswith("_err") else name.removeprefix("d")
    owner = lookup_documented_owner(stem)
    return Role("value" if stem == name else "error", owner) if owner else None


def parse_role(target: str) -> Role:
    """Parse the ROLE of --column. A quantity has no owner yet, since it takes its column's name."""
    target, factor = split_factor(target)
    if factor and not lookup_catalog_name(target):
        cause = f"a factor applies only to {', '.join(CATALOG)}, got {quote_value(target + factor)}"
        raise InputError(cause, code="invalid-role", value=target + factor)
    kind, colon, rest = map(str.strip, target.partition(":"))
    if (kind := kind.lower()) == "onset" or (colon and kind in _OWNED_KINDS):
        owner = lookup_event(rest, True)
        if kind in ("onset", "histogram") and (owner is None or get_monotonicity(owner) != 1):
            cause = f"{quote_value(target)}: an onset requires a monotonically increasing event"
            remedy = "use onset:R_h, or R_v, R_e, R_b, cross, span_v, …"
            raise InputError(cause, code="invalid-role", value=target, details=[remedy])
        if owner or kind not in ("count", "flag"):
            return Role(kind, owner or rest)
    role_by_name = {name.lower(): Role(name) for name in _ROLES}
    role = role_by_name.get(normalize_cell(target)) or lookup_role(target)
    if role is None or (role.owner is None and role.kind not in _ROLES):
        hint = format_suggestion(target, [*_ROLES, *SPANNING_EVENTS, *CATALOG])
        details = "use an observable, KIND:OBSERVABLE (error:R_h), or one of:", ", ".join(_ROLES)
        cause = f"unknown role {quote_value(target)}{hint}"
        raise InputError(cause, code="invalid-role", value=target, details=details)
    return role


def find_name_indices(name: str, names: Sequence[str]) -> list[int]:
    """Return the indices of `name` in `names`, preferring exact matches, since T is not t."""
    for normalize in (str.strip, normalize_cell, normalize_name):
        key = normalize(name)
        if indices := [n for n, other in enumerate(names) if other and normalize(other) == key]:
            return indices
    return []


def find_column_indices(key: str, columns: Sequence[TableColumn]) -> list[int]:
    """Return the indices of the `columns` that `key` matches, by name or by 1-based position."""
    by_position = [n for n in range(len(columns)) if str(n + 1) == key]
    return find_name_indices(key, [column.name for column in columns]) or by_position


def _is_template(target: str) -> bool:
    """Return whether `target` has a placeholder in braces, and is no class such as {1,0}."""
    return "{}" in target or ("{" in target and not lookup_event(target))


def lookup_catalog_name(name: str) -> str | None:
    """Return the observable of the catalog whose values a column or label `name` holds, if any."""
    role = lookup_role(name)
    return str(role.owner) if role and role.kind == "value" and role.owner in CATALOG else None


def _parse_label_role(name: str, target: str) -> Role:
    """Return the role that --label `name`=`target` assigns."""
    if (word := normalize_cell(target)) in ("ignore", "quantity"):
        return IGNORED if word == "ignore" else Role("value", name.strip())
    if lookup_role(target) == Role("samples"):
        return Role("value", TOTAL)
    if owner := lookup_event(target) or lookup_catalog_name(split_factor(target)[0]):
        return Role("value", owner)
    cause = f"{format_label_option(name, target)}: {quote_value(target)} is not an observable"
    raise InputError(cause, code="unknown-name", parameter="labels", value=target)


class NameResolver:
    """Maps names to roles under `options`. Moments identify a table only `with_catalog`."""

    def __init__(self, options: ReadOptions, with_catalog: bool = False) -> None:
        self.options, self._with_catalog = options, with_catalog
        self.is_percolation = options.parameters.get("Q") == "1"
        self.is_percolation |= options.parameters.get("model") == "site"
        columns, labels = options.columns.items(), options.labels.items()
        self.templates = {k: TextTemplate(v) for k, v in columns if _is_template(v)}
        self.explicit_roles = {k: parse_role(v) for k, v in columns if k not in self.templates}
        self.labels = {normalize_name(k): _parse_label_role(k, v) for k, v in labels}
        # --column refers to positions, so the table may have no header.
        self.by_position = any(name.isdecimal() for name in options.columns)
        self._roles_by_key = {
            normalize_name(name): Role("value", name) if role.kind == "quantity" else role
            for name, role in self.explicit_roles.items()
            if not name.isdecimal()
        }
        self._roles_by_key |= {normalize_name(name): Role("observable") for name in self.templates}
        self.explicit_roles |= dict.fromkeys(self.templates, IGNORED)
        self.get_category = cache(self._compute_category)

    @cached_property
    def catalog_resolver(self) -> NameResolver:
        """The resolver for a source in which no event or quantity identifies a table."""
        return NameResolver(self.options, with_catalog=True)

    def _is_catalog_data(self, name: str) -> bool:
        """Return whether `name` identifies a table. In percolation, M or E is no moment."""
        return self._with_catalog and not (self.is_percolation and is_letter(name))

    def derive_role(self, name: str, owners: Mapping[str, Role] = {}) -> Role | None:
        """Return the role implied by the explicit role of a stem of `name`, or None."""
        for stem, kind in list_stems(name) if owners or self._roles_by_key or self.labels else ():
            key = normalize_name(stem)
            role = owners.get(key) or self._roles_by_key.get(key) or self.labels.get(key)
            if role and role.owner not in (None, TOTAL) and role.kind in ("value", "count", "flag"):
                return Role(kind, role.owner)
            if role == IGNORED and (default_role := lookup_role(name)) and default_role.owner:
                return role
        return None

    def get_role(self, name: str) -> Role | None:
        return self.derive_role(name) or lookup_role(name)

    def _get_detection_role(self, name: str) -> Role | None:
        """Return the role for table detection, where only a measurement overrides a known name."""
        explicit = self._roles_by_key.get(normalize_name(name), IGNORED)
        default = self.get_role(name)
        if explicit.owner or explicit.kind == "observable":
            return explicit
        default = lookup_role(name) if default == IGNORED else default
        if default and default.owner in CATALOG and not self._is_catalog_data(name):
            requested = *self._roles_by_key.values(), *self.labels.values()
            return default if Role("value", default.owner) in requested else None
        return default or (None if explicit == IGNORED else explicit)

    def _compute_category(self, name: str) -> NameCategory | None:
        """Return the category of a column or key called `name`, for table detection."""
        role = self._get_detection_role(name)
        if role is None or role.kind == "occupied":
            if _RANK_NAME.fullmatch(normalize_name(name)):
                return "measured"
            return "array" if _ARRAY_NAME.fullmatch(name) else role and "other"
        if role.owner or role.kind == "rank":
            # Without "v", "h" may be a magnetic field.
            return "other" if name.strip() == "h" and "h" not in self._roles_by_key else "measured"
        if role.kind in FIELDS or role.kind in PARAMETERS:
            return "field" if role.kind in FIELDS else "parameter"
        return "label" if role.kind == "observable" else "other"

    def select_items[Value](
        self, items: Mapping[str, Value], *categories: NameCategory | None
    ) -> dict[str, Value]:
        """Return the `items` whose name is in one of `categories`."""
        return {name: item for name, item in items.items() if self.get_category(name) in categories}

    def get_kind(self, name: str) -> str:
        """Return the canonical kind of the field `name`, such as "error" for "stderr"."""
        kind = role.kind if (role := self._get_detection_role(name)) else name
        return "result" if kind == "value" else kind

    def has_data_columns(self, names: Sequence[str]) -> bool:
        """Return whether a table with the columns `names` could hold measurements."""
        if any(self.get_category(name) in ("measured", "label") for name in names):
            return True
        kinds = {self.get_kind(name) for name in names if self.get_category(name)}
        has_flags = {"h", "v"} <= set(map(normalize_cell, names))
        return {"a", "b"} <= kinds or {"u", "v"} <= kinds or has_flags

    def is_setting(self, line: str) -> bool:
        """Return whether `line` starts like "L = 8", and no cell template contains "="."""
        return bool(_SETTING.match(line)) and "=" not in "".join(map(str, self.templates.values()))

    def is_metadata(self, line: str) -> bool:
        """Return whether `line` is a comment or a setting."""
        return is_comment(line) or self.is_setting(line)

    def is_label(self, text: str) -> bool:
        """Return whether the cell `text` names an observable or a quantity."""
        if self.labels and (role := self.labels.get(normalize_name(text))) and role.owner != TOTAL:
            return True
        if self._is_catalog_data(text) and lookup_catalog_name(text):
            return True
        try:
            is_rank = text[:1] in "RrPp" and _RANK_NAME.fullmatch(normalize_name(text))
            return bool(is_rank) or (lookup_event(text) is not None and normalize_cell(text) != "0")
        except InputError:
            return False

    def is_data_cell(self, cell: str) -> bool:
        """Return whether `cell` is a number or the label of an observable."""
        return not math.isnan(to_float(cell)) or self.is_label(cell)
