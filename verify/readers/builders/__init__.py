"""Build measurements from a schema. Roles select the layout; values can only cause an error."""

from collections.abc import Iterator

from fktheory.errors import Notice
from fktheory.homology import Event

from ...data.curves import CurveDataset
from ...data.datasets import Dataset
from ..schema import Kinds, TableSchema
from . import configurations, curves, series, summaries, variables
from .missing import drop_missing_rows
from .points import group_by_parameters


def iter_measurements(schema: TableSchema) -> Iterator[Dataset | CurveDataset | Notice]:
    """Yield the measurements of `schema`, and the notices about them."""
    if schema.arrays:
        yield from configurations.build_from_configurations(schema)
        return
    schema, skipped, missing_notices = drop_missing_rows(schema)
    points, point_notices = group_by_parameters(schema)
    yield from (*missing_notices, *point_notices)
    has_events = any(isinstance(owner, Event) for owner in schema.owners)
    if schema.select_fields("onset"):
        yield from curves.build_from_onsets(schema, points)
    elif schema.find_field(*Kinds.AXIS):
        yield from curves.build_curves(schema, points)
    elif schema.is_series:
        yield from series.build_series(schema, points)
    elif has_events or schema.find_field("rank", "a", "u"):
        yield from summaries.build_summaries(schema, points, skipped)
    yield from variables.build_variables(schema, points)
