"""Newman-Ziff output and enumerations: observables against the occupied number, or their onsets."""

import math
from collections.abc import Iterator

import numpy as np

from fktheory.errors import InputError, Notice, format_parameter, quote_value
from fktheory.homology import Event

from ...array_types import Integers
from ...data.curves import CurveDataset, EnumeratedCounts, OccupationCurve
from ...data.parameters import SimulationParameters
from ..cells import read_integer, read_number
from ..columns import Rows, factorize
from ..errors import format_column_option
from ..schema import TOTAL, Kinds, Owner, TableField, TableSchema
from .entries import Entries, EntryTable, resolve_row_statistic
from .outcomes import RowOutcomes, resolve_events, resolve_outcomes
from .points import PointRows
from .pooling import require_poolable

# Onsets on no grid are thresholds in p itself, represented by a lattice of `_CONTINUUM` elements.
_CONTINUUM, _MAX_ELEMENTS_PER_CELL = 10**8, 24
# The run count of an enumeration, which makes its errors negligible.
_EXACT_RUNS = 10**12


def _make_duplicate_error() -> InputError:
    cause = "a curve requires several occupied numbers, and each observable once at each"
    remedies = (
        f"for several curves, use {format_column_option('NAME', 'size')} (or group)",
        f"for independent repetitions, use {format_column_option('NAME', 'chain')}",
    )
    return InputError(cause, code="duplicate-rows", details=remedies)


class _OccupationColumn:
    """The occupied numbers or fractions in the rows of one point."""

    def __init__(
        self, schema: TableSchema, field: TableField, point: SimulationParameters, rows: Rows
    ) -> None:
        if point.Q is not None and point.Q.rational != 1:
            requirement = "must be 1 for a curve against the occupied number"
            raise InputError.from_parameter("Q", point.Q, requirement, code="unsupported")
        self._field, self._lattice = field, point.lattice
        self.values = field.column.take(rows).to_floats()
        for row in rows[~(np.isfinite(self.values) & (self.values >= 0))][:1]:
            location, cell = schema.format_location(row, field), field.column.get_cell(row)
            cause = f"{location}: expected an occupied number or fraction, got {quote_value(cell)}"
            raise InputError(cause, code="invalid-value", value=cell)
        self._is_fraction = bool((self.values % 1).any())
        if self._is_fraction and (maximum := self.values.max()) > 1:
            cause = f"{field} must hold integers, or fractions up to 1, but reaches {maximum:g}"
            raise InputError(cause, code="invalid-value", value=maximum)
        # Binary floats are rounded too, however many digits are printed.
        cells = map(field.column.get_cell, rows[:200].tolist())
        self._resolution = max(1e-7, min(read_number(cell).resolution for cell in cells))
        elements, _ = resolve_row_statistic(schema.take_rows(rows[:1]), "elements")
        self.specified_elements = int(np.nan_to_num(elements[0]))
        if point.name and (lattice := point.lattice):
            self.specified_elements = lattice.sites if point.name == "site" else lattice.bonds

    def is_consistent_with(self, elements: int) -> bool:
        """Return whether the values are possible with `elements` sites or bonds."""
        numbers = self.values * elements
        is_on_grid = (abs(numbers - numbers.round()) <= 1.001 * self._resolution * elements).all()
        return bool(is_on_grid if self._is_fraction else self.values.max() <= elements)

    def is_continuous(self) -> bool:
        """Return whether the values are fractions too dense to lie on a grid."""
        steps = np.diff(np.unique(self.values))
        is_dense = len(steps) < 2 or steps.min() < 2.5 * self._resolution
        return self._is_fraction and bool(is_dense or len(steps) >= 0.99 * len(self.values))

    def infer_element_count(self, is_complete: bool = False) -> tuple[int, list[Notice]]:
        """Return the number of sites or bonds: as specified, or as the values imply; or else 0."""
        cells = self._lattice.cells if self._lattice and not self.specified_elements else 0
        for count in range(cells, _MAX_ELEMENTS_PER_CELL * cells + 1, cells) if cells else ():
            if self._is_fraction:
                is_match = self._resolution * count < 0.2 and self.is_consistent_with(count)
            else:
                is_match = is_complete and count - self.values.max() in (0, 1)
            if is_match:
                message = f"The values imply {count // cells} sites or bonds for each cell."
                return count, [Notice("inferred-elements", message)]
        return self.specified_elements, []

    def to_occupied_numbers(self, elements: int) -> Integers:
        """Return the values as numbers of occupied elements, out of `elements`."""
        names = ", ".join(map(format_parameter, ("lattice", "size", "boundary", "model")))
        if not elements:
            remedy = f"give the lattice ({names}), or add a line '# elements = N'"
            cause = "the number of sites or bonds is unknown"
            raise InputError(cause, code="missing-parameter", parameter="lattice", details=[remedy])
        if elements != _CONTINUUM and not self.is_consistent_with(elements):
            relation = "are not fractions of" if self._is_fraction else "exceed"
            cause = f"the values of {self._field} {relation} {elements:,} sites or bonds"
            raise InputError(cause, code="conflicting-parameters", details=[f"check {names}"])
        return np.array(np.rint(self.values * (elements if self._is_fraction else 1)), np.int64)


def build_from_onsets(schema: TableSchema, points: PointRows) -> Iterator[CurveDataset | Notice]:
    """Yield each point's curve from the occupied number at which each run first shows an event."""
    fields = schema.select_fields("onset")
    for point, rows in points:
        first, *_ = columns = [_OccupationColumn(schema, field, point, rows) for field in fields]
        require_poolable(schema, rows, first.values.copy, is_series=True)
        elements, notices = first.infer_element_count()
        yield from notices
        if not (elements and first.is_consistent_with(elements)) and first.is_continuous():
            elements = _CONTINUUM
            message = "The onsets lie on no grid, and are taken as thresholds in p itself."
            yield Notice("continuous-onsets", message)
        onsets = [np.sort(column.to_occupied_numbers(elements)) for column in columns]
        # A row just before each step makes the interpolated curve exact.
        occupied = np.union1d(steps := np.concatenate(onsets), np.maximum(steps - 1, 0))
        hits = np.transpose([column.searchsorted(occupied, "right") for column in onsets])
        observables = resolve_events([field.role.owner or "" for field in fields], point.boundary)
        curve = OccupationCurve(observables, occupied, hits / len(rows), elements, len(rows))
        yield CurveDataset(point, curve)


def _infer_run_count(entries: Entries) -> tuple[int, list[Notice]]:
    """Return the number of runs of a curve: its samples, or as its binomial errors imply."""
    samples, values, errors = entries["samples"], entries["value"], entries["error"]
    if (samples == samples[0]).all():
        return int(samples[0]), []
    if not np.isnan(samples).all():
        cause = "the rows of a curve share their runs, but their numbers of samples differ"
        raise InputError(cause, code="conflicting-parameters", parameter="samples")
    if not (is_informative := (errors > 0) & (abs(values - 0.5) < 0.45)).any():
        cause = f"a curve requires its number of runs: give {format_parameter('samples')}"
        raise InputError(cause, code="missing-parameter", parameter="samples")
    runs = np.median((values * (1 - values))[is_informative] / errors[is_informative] ** 2)
    notice = Notice("inferred-samples", "The number of runs is inferred from the errors.")
    return max(1, round(runs)), [notice]


def _build_curve(
    table: EntryTable, point: SimulationParameters, entries: Entries
) -> Iterator[CurveDataset | Notice]:
    """Yield the curve of one point, averaged over its chains and batches."""
    schema, rows, (runs, run_notices) = table.schema, entries["row"], _infer_run_count(entries)
    owner_codes, owner_indices = factorize(entries["owner"])
    long_field = schema.find_field(*Kinds.VALUE)
    wide_fields = schema.select_wide_fields(*Kinds.VALUE)
    kinds = [(long_field or wide_fields[n]).role.kind for n in owner_indices]
    is_count = "count" in kinds or ("histogram" in kinds and not (entries["value"] % 1).any())
    fractions = entries["value"] / (runs if is_count else 1)
    cause = f"<value> is neither a count nor a fraction of {runs:,} runs"
    table.reject(entries[abs(fractions - 0.5) > 0.5], cause)
    occupation = _OccupationColumn(schema, schema["occupied"], point, rows)
    is_complete = fractions[occupation.values.argmax()] in (0, 1)
    elements, element_notices = occupation.infer_element_count(is_complete)
    yield from (*run_notices, *element_notices)
    occupied, indices = np.unique(occupation.to_occupied_numbers(elements), return_inverse=True)
    cells = indices * len(owner_indices) + owner_codes
    repeats = np.bincount(cells, minlength=len(occupied) * len(owner_indices))
    replicas = schema.factorize_fields("chain", "batch")[rows]
    _, first_rows, replica_codes = np.unique(replicas, return_index=True, return_inverse=True)
    if np.ptp(repeats) or repeats[0] != len(first_rows) or len(occupied) < 2:
        raise _make_duplicate_error()
    responses = np.bincount(replica_codes, fractions) / len(rows)
    require_poolable(schema, rows[first_rows], responses.copy, is_series=False)
    means = (np.bincount(cells, fractions) / repeats).reshape(len(occupied), -1)
    curve_owners = [table.owners[n] for n in owner_indices]
    for n in (n for n, kind in enumerate(kinds) if kind == "histogram"):
        if abs(means[:, n].sum() - 1) > 1e-3:
            cause = f"{curve_owners[n]} decays, but is not a histogram of all {runs:,} runs"
            raise InputError(cause, code="invalid-value")
        means[:, n] = np.minimum(np.cumsum(means[:, n]), 1.0)
    # Fractions of few runs need few digits, and then have no rounding error.
    is_exact = np.allclose(fractions * runs, np.rint(fractions * runs), 0, 1e-6)
    resolution = 0.0 if is_exact else entries["resolution"].min()
    events, total_runs = resolve_events(curve_owners, point.boundary), runs * len(first_rows)
    curve = OccupationCurve(events, occupied, means, elements, total_runs, resolution)
    yield CurveDataset(point, curve)


def _parse_long_integer(cell: str) -> int:
    """Return the integer in `cell`, which may have more digits than a float holds."""
    return int(cell) if cell[:999].isdecimal() else read_integer(cell)


def _build_enumeration(
    schema: TableSchema, point: SimulationParameters, rows: Rows, labels: RowOutcomes | None
) -> OccupationCurve:
    """Return the curve of exact counts of configurations, which may exceed a float's precision."""
    occupation = _OccupationColumn(schema, schema["enumerated"], point, rows)
    elements = occupation.specified_elements or int(occupation.values.max())
    occupied = occupation.to_occupied_numbers(elements).tolist()
    counts: dict[Owner, dict[int, int]] = {}
    for field in schema.select_fields(*Kinds.VALUE, "samples"):
        numbers = schema.parse_cells(field, _parse_long_integer)
        is_total = field.role.kind == "samples"
        for row, number in zip(rows, occupied, strict=True):
            owner = labels.distinct[labels.codes[row]] if labels else field.role.owner or ""
            owner = TOTAL if is_total else schema.apply_winding_convention(owner)
            count = numbers[field.column.codes[row]]
            if counts.setdefault(owner, {}).setdefault(number, count) != count:
                raise _make_duplicate_error()
    specified_totals, occupied_numbers = counts.pop(TOTAL, {}), sorted(set(occupied))
    totals = [specified_totals.get(n, math.comb(elements, n)) for n in occupied_numbers]
    hits = [[owner_counts.get(n, 0) for owner_counts in counts.values()] for n in occupied_numbers]
    enumeration = EnumeratedCounts(occupied_numbers, hits, totals)
    table = zip(hits, totals, strict=True)
    means = np.array([[min(max(n, 0), total) / max(total, 1) for n in row] for row, total in table])
    events, axis = resolve_events(list(counts), point.boundary), np.array(occupied_numbers)
    return OccupationCurve(events, axis, means, elements, _EXACT_RUNS, 0, enumeration)


def build_curves(schema: TableSchema, points: PointRows) -> Iterator[CurveDataset | Notice]:
    """Yield the curve of each of `points`, from a table with a column of occupied numbers."""
    labels, notices = resolve_outcomes(schema)
    yield from notices
    if schema.find_field("enumerated"):
        for point, rows in points:
            yield CurveDataset(point, _build_enumeration(schema, point, rows, labels))
        return
    table = EntryTable(schema, labels, schema.select_wide_fields(*Kinds.VALUE))
    yield from table.notices
    are_events = [isinstance(owner, Event) and owner != TOTAL for owner in table.owners]
    for point, rows in points:
        if len(entries := table.select(rows, are_events)):
            yield from _build_curve(table, point, entries)
