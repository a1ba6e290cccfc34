"""Rows with a missing value are an error, unless `skip_missing` is set."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from fktheory.errors import InputError, Notice, format_argument

from ..cells import ABSENT
from ..columns import Mask, NumberColumn
from ..schema import Kinds, Owner, TableField, TableSchema

# The number of dropped rows of each observable. The key None is for an unknown observable.
SkippedCounts = Counter[Owner | None]
# The roles whose cells may be missing.
_OPTIONAL = "ignore group a b u v tau_int bins model branch boundary convention tau J dimension"
# A row needs one column of such a set, if other rows have one.
_ALTERNATIVES = ("p T K", "size width periods", "height periods", "twist periods")


def _iter_missing_masks(schema: TableSchema) -> Iterator[tuple[TableField, Mask]]:
    """Yield each required field with a mask of the rows in which it is missing."""
    optional_kinds = " ".join([_OPTIONAL, *_ALTERNATIVES]).split()
    for field in schema.fields:
        (kind, owner), column = field.role, field.column
        if field.position and kind not in optional_kinds and owner not in schema.optional_owners:
            blank = column.mask_missing()
            # A record need not have every key.
            is_optional_key = owner or kind in (*Kinds.ERROR, "samples")
            if is_optional_key and not isinstance(column, NumberColumn):
                blank = blank & ~column.mask_where(ABSENT.__eq__)
            yield field, blank
    for kinds in _ALTERNATIVES:
        if (fields := schema.select_fields(*kinds.split())) and not schema.is_native:
            blank = np.logical_and.reduce([field.column.mask_missing() for field in fields])
            if not blank.all():
                yield fields[0], blank


def drop_missing_rows(schema: TableSchema) -> tuple[TableSchema, SkippedCounts, list[Notice]]:
    """Return `schema` without its incomplete rows, and the number dropped for each observable."""
    masks = [(field, blank) for field, blank in _iter_missing_masks(schema) if blank.any()]
    if not masks:
        return schema, Counter(), []
    missing: Mask = np.logical_or.reduce([blank for _, blank in masks])
    field, blank = min(masks, key=lambda pair: int(pair[1].argmax()))
    location, count = schema.format_location(int(blank.argmax())), int(missing.sum())
    if missing.all() or not schema.options.skip_missing:
        remedy = f"{format_argument('skip_missing', True)} drops all {count:,} such rows"
        detail = "no row is complete" if missing.all() else remedy
        cause = f"{location}: {field} is empty or NaN"
        raise InputError(cause, code="missing-value", details=[detail])
    message = f"{count:,} rows with an empty or NaN value are dropped, the first at {location}."
    skipped: SkippedCounts = Counter([None] * count if schema.find_field("rank", "a", "u") else ())
    if label_field := schema.find_field("observable"):
        cells = map(label_field.column.get_cell, np.flatnonzero(missing).tolist())
        skipped = Counter(map(schema.labels.get, cells))
    return schema.take_rows(~missing), skipped, [Notice("skipped-rows", message)]
