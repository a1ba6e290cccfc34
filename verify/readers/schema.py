"""`TableSchema`: the immutable result of schema inference for one table."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from fktheory.errors import InputError, Notice, format_parameter, quote_value
from fktheory.homology import Cycle, Event

from ..data.datasets import ColumnOrigin
from ..data.events import CERTAIN_EVENT
from ..data.grouping import group_by_key
from ..data.observables import CATALOG
from ..models.catalog import resolve_cell
from ..models.unit_cell import CubicCell, UnitCell
from .cells import escape_controls, is_number, join_distinct
from .columns import Mask, Rows, TableColumn, factorize_rows
from .errors import ParameterConflictError, wrap_error
from .options import ReadOptions
from .parameter_sources import PARAMETERS, MergedParameters, ParameterSource

# What a column or a row measures: an event, or the name of a quantity.
Owner = Event | str
# Special labels: all classes that are not listed, and a row with the number of samples.
OTHER, TOTAL = Event("other", winding=True), CERTAIN_EVENT._replace(name="samples")

CANONICAL_LAYOUT = (
    "The layout that always works is a CSV file with the columns L, p, observable, value, error: "
    "see the start of docs/files.md."
)


class Kinds:
    """Groups of the kinds of roles."""

    # The columns with measured values, with their errors, and with the outcome of a row.
    VALUE = ("value", "count", "histogram")
    ERROR = ("error", "error95", "std", "variance")
    LABEL = ("observable", "rank", "a", "u")
    # Until the rules have run, a "result" may be a value or a count.
    MEASURED = ("value", "count", "result")
    # The axis of a curve: sampled, or with every configuration counted.
    AXIS = ("occupied", "enumerated")
    # The roles whose values identify a point.
    POINT = (*PARAMETERS, "group")
    # The roles that apply to many rows, and so may be given by a setting.
    SETTING = (*POINT, "samples", "tau_int", "bins", "elements", "chain", "batch")


class Role(NamedTuple):
    """The kind of data in a column. In a wide table, `owner` is its observable or quantity."""

    kind: str
    owner: Owner | None = None

    def __str__(self) -> str:
        if self.owner is None or self.kind == "value":
            return str(self.owner or self.kind)
        return f"{self.kind} of {self.owner}"

    @property
    def option_text(self) -> str:
        """The role in the syntax of --column."""
        is_builtin = self.owner in CATALOG or not isinstance(self.owner, str)
        is_bare = not self.owner or (is_builtin and self.kind == "value")
        return str(self) if is_bare else f"{self.kind}:{self.owner}"

    def bind_to(self, field: TableField) -> Role:
        """Return this role for `field`. The kind "quantity" takes the field's name as its owner."""
        name = field.name or f"column {field.position}"
        return Role("value", name) if self.kind == "quantity" else self


IGNORED = Role("ignore")


class TableField(NamedTuple):
    """A column, or a setting with its value for each row."""

    column: TableColumn
    # From 1, or 0 for a setting.
    position: int = 0
    role: Role = IGNORED
    # The rule that assigned the role, and the NAME of any --column option that matched the field.
    rule: str = ""
    key: str = ""
    # If the role was inferred: the one that --column must give to reproduce it.
    inferred_role: Role | None = None
    # What the name suggests, whatever the role: "parameter", "counter", "clock" and so on.
    name_category: str = ""
    # For a setting in a text: the line numbers at which each value is given.
    lines: Mapping[str, Sequence[int]] = {}

    @property
    def name(self) -> str:
        return self.column.name

    @property
    def option_name(self) -> str:
        """The NAME by which an option such as --column refers to this field."""
        is_plain = self.name.replace(".", "_").isidentifier()
        return self.name if is_plain or not self.position else str(self.position)

    @property
    def is_percentage(self) -> bool:
        """Whether its unit is %. A quantity keeps whatever unit it has."""
        return self.name.endswith(("(%)", "[%]")) and not isinstance(self.role.owner, str)

    def with_unit(self, cell: str) -> str:
        """Return `cell` with "%" appended, if it is a bare number in a column of percentages."""
        return f"{cell}%" if self.is_percentage and is_number(cell) and "%" not in cell else cell

    def take(self, rows: Rows) -> TableField:
        return self._replace(column=self.column.take(rows))

    def __str__(self) -> str:
        name = quote_value(self.name) if self.name else self.position
        return f"column {name}" if self.position else f"the setting {name}"


def _truncate_cell(cell: str) -> str:
    """Shorten a long `cell` in the middle, to preserve the exponent at its end."""
    cell = cell.strip()
    return cell if len(cell) <= 16 else f"{cell[:10]}…{cell[-5:]}"


@dataclass(frozen=True, eq=False)
class TableSchema:
    """The columns and settings of one table, with the role of each and the effective options."""

    fields: tuple[TableField, ...]
    # The position of each row in the source, and the unit of those positions, such as "line".
    lines: Rows
    unit: str
    # The user's options, with what was inferred besides roles: labels, --array, --winding.
    options: ReadOptions
    # The owner that each distinct cell of the label column denotes.
    labels: Mapping[str, Owner] = dataclasses.field(default_factory=dict)
    # The observables in the source that are excluded. None is an unknown one.
    excluded: frozenset[Event | None] = frozenset()
    # The lines at which a new block starts, after a title or a comment.
    blocks: Sequence[int] = ()
    # Each has the shape (n, planes, height, width), or one more axis in front for the rows.
    arrays: Sequence[Any] = ()
    decimal_commas: bool = False
    # fktheory wrote the table, and leaves a cell empty where it does not apply.
    is_native: bool = False
    notes: tuple[Notice, ...] = ()
    # The labels, lines and other tables that contribute no data.
    unused: tuple[str, ...] = ()
    # The unused columns and labels that may be measurements.
    untested: tuple[str, ...] = ()
    # For each observable of the catalog.
    origins: Mapping[str, ColumnOrigin] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def _indices_by_kind(self) -> dict[str, list[int]]:
        return group_by_key(range(len(self.fields)), lambda n: self.fields[n].role.kind)

    @cached_property
    def _field_by_role(self) -> dict[Role, TableField]:
        return {field.role: field for field in reversed(self.fields)}

    @cached_property
    def columns(self) -> list[TableField]:
        """The fields that are columns of the file, and not settings."""
        return [field for field in self.fields if field.position]

    def select_fields(self, *kinds: str) -> list[TableField]:
        """Return the fields whose role has one of `kinds`, in their original order."""
        indices = sorted(n for kind in kinds for n in self._indices_by_kind.get(kind, ()))
        return [self.fields[n] for n in indices]

    def find_field(self, *kinds: str, owner: Owner | None = None) -> TableField | None:
        """Return the first field of `owner` with one of `kinds`, trying those in order."""
        fields = (self._field_by_role.get(Role(kind, owner)) for kind in kinds)
        return next(filter(None, fields), None)

    def __getitem__(self, kind: str) -> TableField:
        return self._field_by_role[Role(kind)]

    def select_wide_fields(self, *kinds: str) -> list[TableField]:
        """Return the fields that an observable owns, restricted to `kinds` if any are given."""
        fields = self.select_fields(*kinds) if kinds else self.fields
        return [field for field in fields if isinstance(field.role.owner, Event)]

    @property
    def has_labels(self) -> bool:
        """Whether a column gives each row's observable or outcome, as in a long table."""
        return bool(self.find_field(*Kinds.LABEL))

    @property
    def measured_field(self) -> TableField | None:
        """The values or counts that no observable owns, as in a long table."""
        return self.find_field(*Kinds.MEASURED)

    @property
    def is_series(self) -> bool:
        """Whether each row is one sample, with an outcome and no count."""
        has_outcome = self.has_labels or self.select_fields("flag")
        return bool(has_outcome) and not self.find_field(*Kinds.VALUE, "result")

    @cached_property
    def owners(self) -> list[Owner]:
        """The distinct observables and quantities that the columns and labels name."""
        owners = (*(field.role.owner for field in self.fields), *self.labels.values())
        return [owner for owner in dict.fromkeys(owners) if owner not in (None, TOTAL) and owner]

    @cached_property
    def auxiliary_fields(self) -> list[TableField]:
        """The varying fields that do not by themselves prevent rows from being pooled."""
        fields = self.select_fields("ignore", "sweep", "chain", "batch")
        return [field for field in fields if field.column.varies]

    @cached_property
    def optional_owners(self) -> set[Owner]:
        """The moments beside events or quantities, which are left untested if they are faulty."""
        columns = self.options.columns
        quantities = {f.role.owner for f in self.fields if columns.get(f.key) == "quantity"}
        moments: set[Owner] = {o for o in self.owners if o in CATALOG and o not in quantities}
        has_others = len(moments) < len(self.owners) or self.find_field("rank", "a", "u")
        return moments if has_others else set()

    def factorize_fields(self, *kinds: str) -> Rows:
        """Return a code for each row's combination of cells in the fields of `kinds`."""
        codes = [field.column.codes for field in self.select_fields(*kinds)]
        return factorize_rows(codes, len(self))[0]

    def apply_winding_convention(self, owner: Owner) -> Owner:
        """Return `owner`, with (u, v) converted to the class {u,−v} under winding="vector"."""
        is_vector = self.options.winding == "vector"
        if is_vector and isinstance(owner, Event) and owner.name[0].isdigit():
            return Event.from_subgroup(Cycle.from_winding(*owner.cycles[0]), owner.clusters)
        return owner

    def take_rows(self, selection: Mask | Rows) -> TableSchema:
        rows: Any = np.flatnonzero(selection) if selection.dtype == bool else selection
        fields = tuple(field.take(rows) for field in self.fields)
        return replace(self, fields=fields, lines=self.lines[rows])

    def with_notes(self, *notes: Notice) -> TableSchema:
        return replace(self, notes=(*self.notes, *notes))

    def format_location(self, row: int, field: TableField | None = None) -> str:
        """Return the location of `row`, or of its cell in `field`, for a message."""
        if field is None or field.position:
            return f"{self.unit} {self.lines[row]}" + (f", {field}" if field else "")
        lines = field.lines.get(field.column.get_cell(row), [0])
        return f"{self.unit} {lines[0]}" if lines[0] else "the file"

    def parse_cells[T](self, field: TableField, parse: Callable[[str], T]) -> list[T]:
        """Apply `parse` to each distinct cell of `field`, adding the location to an error."""
        values: list[T] = []
        try:
            values.extend(map(parse, field.column.cells))
        except InputError as error:
            row = int(np.argmax(field.column.codes == len(values)))
            raise wrap_error(error, self.format_location(row, field)) from None
        return values

    def list_parameter_sources(self, row: int) -> list[ParameterSource]:
        """Return the parameter values for `row`: of the settings, the columns, then the options."""
        sources, is_scan = [], self.options.is_scan
        for field in sorted(self.select_fields(*PARAMETERS), key=lambda field: field.position > 0):
            scan_column = field.option_name if field.column.varies else ""
            name, text = field.role.kind, field.with_unit(field.column.get_cell(row))
            origin: Literal["column", "setting"] = "column" if field.position else "setting"
            location = self.format_location(row, field)
            sources.append(ParameterSource(name, text, location, origin, is_scan, scan_column))
        return sources + ParameterSource.list_from_options(self.options)

    def merge_parameters(self, row: int) -> MergedParameters:
        return MergedParameters(self.list_parameter_sources(row))

    def resolve_unit_cell(self) -> UnitCell:
        """Return the unit cell of the configurations in `arrays`."""
        default = resolve_cell("triangular" if self.options.rows == "offset" else "square")
        values = self.merge_parameters(0).values
        if isinstance(cell := values.get("lattice", default), CubicCell):
            return CubicCell(values.get("width", self.arrays[0].shape[-1] if self.arrays else 1))
        if isinstance(cell, UnitCell):
            return cell
        cause = f"unknown lattice {quote_value(cell)}: give one with {format_parameter('lattice')}"
        raise InputError(cause, code="unknown-name", parameter="lattice", value=cell)

    def to_explicit_options(self) -> ReadOptions:
        """Return the options that reproduce this schema without inference."""
        pairs = [(column.name or "rest", "ignore") for column in self.columns if not column.rule]
        for field in self.fields:
            if role := field.inferred_role:
                pairs.append((field.key or field.name or field.option_name, role.option_text))
        # Among columns with the same name, any other role overrides "ignore".
        inferred = dict(sorted(pairs, key=lambda pair: pair[1] != "ignore"))
        return replace(self.options, columns={**self.options.columns, **inferred}, guess=False)

    @contextmanager
    def attach_preview_to_errors(self) -> Iterator[None]:
        """Add the first parsed rows and the column roles to an `InputError` raised in the block."""
        try:
            yield
        except InputError as error:
            is_complete = CANONICAL_LAYOUT in error.details
            if self.columns and not (is_complete or isinstance(error, ParameterConflictError)):
                preview = *self._format_preview(), self.describe_roles()[0], CANONICAL_LAYOUT
                error.details = (*error.details, *preview)
            raise

    def _format_preview(self) -> list[str]:
        """Return the lines of an aligned table with the first rows and columns."""
        rows, columns = range(min(len(self), 3)), []
        for field in self.columns[:12]:
            cells = field.name or str(field.position), *map(field.column.get_cell, rows)
            texts = [escape_controls(_truncate_cell(cell)) for cell in cells]
            columns.append([text.ljust(max(map(len, texts))) for text in texts])
        lines = (f"| {' | '.join(row)} |" for row in zip(*columns, strict=True))
        return ["The first rows, as parsed:", *lines]

    def describe_roles(self) -> list[Notice]:
        """Return a description of the used and unused columns and settings."""
        used, unused, settings, ignored = [], [], [], []
        for field in self.fields:
            name = quote_value(field.name, 30) if field.name else str(field.position)
            if field.position and field.role == IGNORED:
                unused.append(name)
            elif field.position:
                used.append(f"{name} as {field.role}")
            elif field.role == IGNORED and (cells := field.column.list_distinct(12)):
                suffix = ", …" if cells[1:] else ""
                ignored.append(quote_value(f"{field.name} = {cells[0]}{suffix}", 50))
            elif field.role.kind not in ("title", "ignore"):
                cells = field.column.list_distinct(12)
                settings += [f"{field.role} = {cell[:60]}" for cell in cells]
        rows = "1 row" if len(self) == 1 else f"{len(self):,} rows"
        columns = f"{rows}. Columns: {join_distinct(used, 40) or 'none is known'}."
        columns += f" Not used: {join_distinct(unused, 40)}." if unused else ""
        not_used = f"These settings are not used: {join_distinct(ignored, 40)}."
        notices = (
            (self.columns, "columns", columns),
            (settings, "settings", f"The file states {join_distinct(settings)}."),
            (ignored, "unused-settings", not_used),
        )
        return [Notice(code, message) for subject, code, message in notices if subject]
