"""The rules that assign roles to columns. The tables at the end define their order.

A rule takes the current schema, and returns (field, role) for each change. If the input is
ambiguous, it raises an error that names the option to add.
"""

import re
from collections import Counter
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from fktheory.errors import InputError, format_argument
from fktheory.homology import NAMED_EVENTS, SPANNING_EVENTS

from ...data.observables import CATALOG, ONSET_PREFIX
from ..cells import has_error, is_number, normalize_cell
from ..parameter_sources import detect_model
from ..schema import IGNORED, Kinds, Role, TableField, TableSchema
from . import catalog_columns, names, value_rules
from .errors import make_ambiguity_error, make_column_error, make_spanning_error
from .name_resolver import NameResolver, lookup_documented_role
from .settings import NOT_SAMPLES
from .value_rules import RoleChanges, ignore_fields

_ELEMENTS = re.compile("(n|num|numberof|total)?(sites|bonds)")


def _assign_by_name(schema: TableSchema, lookup: Callable[[str], Role | None]) -> RoleChanges:
    """Yield the role `lookup(name)` for each unassigned column, and each per-dataset setting."""
    for field in schema.fields:
        if not field.rule and (role := lookup(field.name)):
            is_irrelevant = role.kind in ("chain", "batch") and not field.column.varies
            is_irrelevant |= bool(field.lines) and field.name.lower() in NOT_SAMPLES
            is_setting = role.kind in Kinds.SETTING and not role.owner
            if field.position or (is_setting and not is_irrelevant):
                yield field, role


def assign_derived_roles(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Derive roles from explicit ones: with --column w=R_h, `w_err` is the error of R_h."""
    roles = {names.normalize_name(f.name): f.role for f in schema.fields if f.key and f.role.owner}
    return _assign_by_name(schema, lambda name: resolver.derive_role(name, roles))


def assign_rank_roles(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Assign trivial, winding and cross to R0, R1 and R2 if they occur together."""
    events = names.map_rank_names(field.name for field in schema.columns if not field.rule)
    owners = {key: Role("value", observable) for key, observable in events.items()}
    return _assign_by_name(schema, lambda name: resolver.derive_role(name, owners))


def ignore_overridden_columns(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Ignore a column whose name implies a role that --column gives to another column."""
    explicit_roles = {field.role for field in schema.columns if field.key}
    explicit_roles -= {Role("error"), Role("error95"), Role("chain"), IGNORED}
    return ignore_fields(field for field in schema.columns if field.role in explicit_roles)


def assign_native_roles(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Ignore the float copies of parameters in fktheory's output, and the `value` of `paper`."""
    fields = {field.name: field for field in schema.columns}
    if {"value(error)", "tau_int"} <= fields.keys():
        cause = "fktheory's text output cannot be read back: write it with --format json or csv"
        raise InputError(cause, code="unsupported")
    if {"misprint", "estimate", "value"} <= fields.keys():
        yield fields["value"], IGNORED
    for name, field in fields.items():
        if match := re.fullmatch(r"(Q|p|T|K)_float|(tau)_(?:re|im)", name):
            yield field, IGNORED if (match[1] or match[2]) in fields else Role(match[1] or name)


def detect_model_column(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Assign "model" to a column of any name whose cells are "site" or "bond"."""
    for field in schema.select_fields("ignore", "observable"):
        is_phrase = field.lines and " " in field.name
        applies = detect_model(field.column.get_cell(0), exact=True) and not is_phrase
        if applies and all(detect_model(cell, exact=True) for cell in field.column.list_distinct()):
            yield field, Role("model")


def detect_label_column(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Assign "observable" to a lone column of labels; ignore a "name" column with no label."""
    cells = schema.columns[0].column.list_distinct() if len(schema.columns) == 1 else []
    if all(map(resolver.is_label, cells)) and not all(map(is_number, cells)):
        yield schema.columns[0], Role("observable")
    elif len(named := schema.select_fields("observable")) > 1 or schema.owners:
        for field in named:
            if not any(map(resolver.is_label, field.column.list_distinct())):
                yield field, IGNORED


def resolve_letter_pairs(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Resolve letters in pairs: h, v are flags; h, w a size; a, b or u, v a class."""
    named = {normalize_cell(field.name): field for field in schema.columns}
    if "h" in named and "v" not in named:
        yield named["h"], Role("height") if "w" in named else IGNORED
        if "w" in named:
            yield named["w"], Role("width")
    for kind, partner in (("a", "b"), ("b", "a"), ("u", "v"), ("v", "u")):
        is_flag = kind == "v" and schema.find_field("value", owner=NAMED_EVENTS["R_h"])
        role = Role("value", NAMED_EVENTS["R_v"]) if is_flag else IGNORED
        if not schema.find_field(partner):
            yield from ((field, role) for field in schema.select_fields(kind))


def assign_rest_role(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Apply --column rest=ROLE to the columns that have no role yet."""
    role = resolver.explicit_roles.get("rest")
    if role and all(field.key != "rest" for field in schema.fields):
        yield from ((field, role.bind_to(field)) for field in schema.columns if not field.rule)


def assign_error_owners(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """In a wide table, assign a column named only "error" to the preceding observable."""
    owners = list({field.role.owner for field in schema.select_wide_fields()}) or schema.owners
    if not owners or (schema.has_labels and schema.measured_field):
        return
    unowned = [field for field in schema.select_fields(*Kinds.ERROR) if not field.role.owner]
    counts = Counter(field.role for field in unowned)
    for field in unowned:
        previous_role = schema.fields[max(0, field.position - 2)].role
        is_alone = len(owners) == counts[field.role] == 1
        if previous_role.owner or (is_alone and (field.key or previous_role != IGNORED)):
            yield field, Role(field.role.kind, previous_role.owner or owners[0])
        elif previous_role == IGNORED:
            yield field, IGNORED
        else:
            option = format_argument("columns", {field.position: f"{field.role.kind}:OBSERVABLE"})
            cause = f"{field} follows no observable: assign it with {option}"
            raise make_column_error(field, cause)


def resolve_spanning(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Reject an ambiguous P_cross. Ignore spanning on a torus, where it has no reference."""
    guessed = {f.name: f for f in schema.select_wide_fields(*Kinds.MEASURED) if f.inferred_role}
    owners = {name: field.role.owner for name, field in guessed.items()}
    for name in names.find_ambiguous_cross_names(owners, schema.owners):
        raise make_spanning_error(guessed[name])
    wide, boundary = schema.select_wide_fields(), schema.options.parameters.get("boundary", "torus")
    spans = [field for field in wide if str(field.role.owner) in SPANNING_EVENTS]
    is_free = schema.find_field("boundary") or boundary != "torus"
    return ignore_fields(spans if len(spans) < len(wide) and not is_free else ())


def detect_sample_counts(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Assign "samples" to a count that accompanies a mean and its error or deviation."""
    for field in schema.select_fields("n", "count"):
        kind, owner = field.role
        is_estimate = schema.find_field("value", "result", owner=owner)
        is_estimate = is_estimate and schema.find_field(*Kinds.ERROR, owner=owner)
        is_shared = not owner and not schema.has_labels
        has_wide_errors = is_shared and schema.select_wide_fields(*Kinds.ERROR)
        if kind == "n" and owner:
            yield field, Role("samples", owner)
        elif kind == "count" and (is_estimate or has_wide_errors):
            is_redundant = schema.find_field("samples", owner=owner)
            yield field, IGNORED if is_redundant else Role("samples", owner)


def ignore_redundant_columns(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Prefer an error to a deviation, and a count to its fraction except in a wide table."""
    for field in schema.select_fields("std", "variance", *Kinds.MEASURED):
        precedence = ("value", "count") if field.role.owner else ("count", "value", "result")
        kinds = Kinds.ERROR if field.role.kind in Kinds.ERROR else precedence
        best = schema.find_field(*kinds, owner=field.role.owner)
        if best and best.role != field.role:
            yield field, IGNORED


def assign_label_values(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """If labels have no value column, p with an error is the value, and "sweeps" the index."""
    if schema.has_labels and not schema.measured_field:
        if schema.find_field("error"):
            yield from ((f, Role("value")) for f in schema.select_fields("p") if f.position)
        sweeps = (field for field in schema.columns if normalize_cell(field.name) == "sweeps")
        yield from ((field, Role("sweep")) for field in sweeps)


def detect_sweep_counter(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Assign "sweep" to a number of samples that grows in every row of a series of moments."""
    for field in schema.select_fields("samples"):
        is_candidate = len(schema) > 100 and not schema.select_wide_fields()
        is_candidate &= not schema.select_fields("sweep", *Kinds.ERROR, *Kinds.LABEL)
        if is_candidate and (np.diff(field.column.to_floats(100)) > 0).all():
            yield field, Role("sweep")


def reject_unknown_value_keys(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Reject a number under an unknown key of an observable that has no other value."""
    for field in (field for field in schema.columns if not field.rule and " of " in field.name):
        key, _, name = field.name.partition(" of ")
        role = resolver.get_role(name)
        if not (role and role.owner) or schema.find_field(*Kinds.MEASURED, owner=role.owner):
            continue
        if 0 < field.column.to_floats(1)[0] < 1 and not names.is_auxiliary(key):
            raise make_ambiguity_error(field, f"{role} or something else", str(role), "ignore")
    return ()


def ignore_empty_columns(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Ignore a column with no value in any row, unless the table requires it."""
    required = list(map(Role, ("observable", "ignore", *Kinds.MEASURED)))
    optional = (field for field in schema.columns if field.role not in required)
    candidates = (field for field in optional if not field.column.list_distinct(1))
    return ignore_fields(field for field in candidates if field.column.mask_missing().all())


def detect_mean_onsets(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Take onsets as a mean over runs if they have errors, or each point has only one."""
    if not (onsets := schema.select_fields("onset")):
        return
    events = {onset.role.owner for onset in onsets}
    has_errors = any(schema.find_field(*Kinds.ERROR, owner=event) for event in events)
    has_errors |= has_error(onsets[0].column.get_cell(0))
    if has_errors or np.bincount(schema.factorize_fields(*Kinds.POINT)).max() <= 1:
        for field in (field for field in schema.fields if field.role.owner in events):
            kind, event = field.role
            yield field, Role("value" if kind == "onset" else kind, f"{ONSET_PREFIX}{event}")


def resolve_curve_columns(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """In a curve, find the elements, and ignore a varying p and measurements of another kind."""
    if (onsets := schema.select_fields("onset")) or schema.find_field(*Kinds.AXIS):
        yield from ignore_fields(f for f in schema.select_fields("p") if f.column.varies)
        others = (field for field in schema.fields if field.role.owner and field not in onsets)
        yield from ignore_fields(field for field in others if onsets or field.role.owner in CATALOG)
        sizes = [f for f in schema.fields if _ELEMENTS.fullmatch(names.normalize_name(f.name))]
        if len(sizes) == 1 and not sizes[0].column.varies and not schema.find_field("elements"):
            yield sizes[0], Role("elements")


def resolve_long_or_wide(schema: TableSchema, resolver: NameResolver) -> RoleChanges:
    """Ignore per-observable columns in a long table, and unowned values in a wide table."""
    owned = [field for field in schema.columns if field.role.owner and field.role.kind != "flag"]
    if schema.is_series:
        events = (field for field in owned if field in schema.select_wide_fields())
        return ignore_fields([*events, *schema.select_fields("occupied")])
    if schema.has_labels or schema.select_fields("flag"):
        return ignore_fields(owned)
    return ignore_fields(f for f in schema.select_fields(*Kinds.MEASURED) if not f.role.owner)


class RoleRule(NamedTuple):
    """A rule, with the `name` that `fktheory read` prints.

    With --no-guess only the scope "fixed" runs. A "guess" changes no explicit role. A rule that
    "refines" may change the kind of a column for which --column gave only the observable.
    """

    name: str
    propose_changes: Callable[[TableSchema, NameResolver], RoleChanges]
    scope: Literal["fixed", "guess", "refines"] = "guess"


# These rules assign roles by name. --where and the labels are applied after them.
NAME_RULES = (
    RoleRule("part of a named column", assign_derived_roles, "fixed"),
    RoleRule("documented name", lambda s, _: _assign_by_name(s, lookup_documented_role), "fixed"),
    RoleRule("R0, R1, R2", assign_rank_roles),
    RoleRule("usual name", lambda schema, _: _assign_by_name(schema, names.lookup_role)),
    RoleRule("name has other meanings", catalog_columns.ignore_implausible_columns),
    RoleRule("displaced by an option", ignore_overridden_columns),
    RoleRule("our own output", assign_native_roles),
    RoleRule("cells name a model", detect_model_column),
    RoleRule("cells name observables", detect_label_column),
    RoleRule("clock", value_rules.select_sweep_column),
    RoleRule("scanned t or prob", value_rules.resolve_scan_column),
    RoleRule("rank of a process", value_rules.ignore_process_rank),
    RoleRule("letters in pairs", resolve_letter_pairs),
    RoleRule("the rest", assign_rest_role, "fixed"),
    RoleRule("error follows its value", assign_error_owners, "fixed"),
    RoleRule("spanning on a torus", resolve_spanning),
    RoleRule("count of a result", detect_sample_counts),
    RoleRule("outranked", ignore_redundant_columns),
    RoleRule("samples are C(N, n)", value_rules.detect_enumeration_axis),
    RoleRule("the letter n", value_rules.resolve_n_column),
    RoleRule("labels need numbers", assign_label_values),
    RoleRule("counts the sweeps", detect_sweep_counter),
    RoleRule("p beside an occupied number", value_rules.reject_ambiguous_curve),
    RoleRule("value under an unknown key", reject_unknown_value_keys),
)
# These rules refine the roles by the columns' values.
VALUE_RULES = (
    RoleRule("empty column", ignore_empty_columns),
    RoleRule("mean of onsets", detect_mean_onsets, "fixed"),
    RoleRule("beside a curve", resolve_curve_columns),
    RoleRule("scan beside flags", value_rules.ignore_scan_beside_flags),
    RoleRule("flags", value_rules.detect_flags, "refines"),
    RoleRule("long or wide", resolve_long_or_wide),
    RoleRule("counts", value_rules.detect_counts, "refines"),
    RoleRule("enumeration", value_rules.detect_enumeration, "refines"),
    RoleRule("histogram of onsets", value_rules.detect_histograms, "refines"),
    RoleRule("seed of each sample", value_rules.ignore_per_sample_seeds),
    RoleRule("summary with no number", value_rules.reject_summary_as_series),
)


def list_guessable_fields(schema: TableSchema, resolver: NameResolver) -> list[TableField]:
    """Return the fields that only a heuristic could assign, which --no-guess must reject."""
    changes = *_assign_by_name(schema, names.lookup_role), *detect_model_column(schema, resolver)
    return [field for field, _ in changes]
