"""Group rows into points of equal simulation parameters: model, lattice, shape and p."""

import math
import re
from functools import lru_cache

import numpy as np

from fktheory.boundaries import is_spanning
from fktheory.errors import InputError, Notice, format_argument, format_parameter, quote_value
from fktheory.exact_numbers import ExactNumber
from fktheory.parameters import parse_positive, parse_tau

from ...data.observables import get_onset_event
from ...data.parameters import SimulationParameters
from ...models.catalog import format_cell_title, resolve_cell
from ...models.critical import has_critical_p
from ...models.lattice import Lattice
from ...models.model import ModelName
from ...models.unit_cell import CubicCell
from ..cells import escape_controls, join_distinct, normalize_cell, to_float
from ..columns import Rows, factorize_rows, group_rows
from ..errors import ParameterConflictError, format_where_option
from ..limits import MAX_DATASETS, require_count
from ..parameter_sources import AMBIGUOUS_MODEL, MergedParameters, strip_lattice_qualifiers
from ..schema import Kinds, TableSchema
from .probability import resolve_bond_probability

# A τ typed with three decimals still matches its lattice.
_TAU_TOLERANCE = 1e-3
# Rows may differ in these and still resolve to one point, if another source overrides them.
_OVERRIDABLE = ("p", "T", "K", "J", "model", "lattice")
PointRows = list[tuple[SimulationParameters, Rows]]


@lru_cache(maxsize=1024)
def _compute_lattice_tau(lattice: Lattice) -> ExactNumber | None:
    return None if (text := lattice.tau) is None else parse_tau(text)


def _resolve_lattice(merged: MergedParameters) -> Lattice | None:
    """Return the lattice from the periods or the size, or None. τ supplies a missing height."""
    values, boundary = merged.values, merged.values.get("boundary", "torus")
    cell = merged.cell or resolve_cell("square")
    if "periods" in values:
        periods = values["periods"]
        lattice = Lattice.from_periods(periods[:2], periods[2:], kind=cell, boundary=boundary)
        for name in ("width", "height", "twist"):
            merged.set_value(name, getattr(lattice, name), merged.sources["periods"])
        return lattice
    if "width" not in values:
        return None
    width, height, twist = values["width"], values.get("height"), values.get("twist")
    needs_height = height is None and "tau" in values
    if needs_height and (shape := _compute_lattice_tau(Lattice(1, kind=cell))):
        tau, step = complex(values["tau"]) * width, complex(shape)
        height = max(1, round(tau.imag / step.imag))
        twist = round(tau.real - height * step.real) if twist is None else twist
    return Lattice(width, height, twist or 0, kind=cell, boundary=boundary)


def _resolve_tau(merged: MergedParameters, lattice: Lattice | None) -> ExactNumber | None:
    """Return the τ of `lattice` if it has one, which a specified τ must match; else the latter."""
    tau: ExactNumber | None = merged.values.get("tau")
    is_tau_final = tau is not None and not merged.cell
    if lattice is None or is_tau_final or (lattice_tau := _compute_lattice_tau(lattice)) is None:
        return tau
    if tau is not None and abs(complex(lattice_tau) / complex(tau) - 1) > _TAU_TOLERANCE:
        location = merged.sources["tau"].location
        cause = f"tau is {tau} in {location}, but the {lattice} has tau = {lattice_tau}"
        raise ParameterConflictError.from_cause(cause, "tau")
    if not merged.cell:
        if re.search("[a-z]{3}", strip_lattice_qualifiers(merged.values.get("lattice", ""))):
            options = ", ".join(map(format_parameter, ("lattice", "tau", "dimension")))
            name, remedy = merged.values["lattice"], f"give one of {options}"
            cause = f"the lattice {quote_value(name)} is unknown, and so is the shape"
            code = "unknown-name"
            raise InputError(cause, code=code, parameter="lattice", value=name, details=[remedy])
        message = "No tau is given; it follows from the size, with square cells."
        merged.add_note("inferred-tau", message)
    return lattice_tau


def _resolve_dimension(merged: MergedParameters, lattice: Lattice | None) -> int:
    """Return the dimension that is stated, or that a depth or a named lattice implies; else 2."""
    values, sources = merged.values, merged.sources
    if (depth := values.get("depth", 1)) > 1:
        merged.set_value("dimension", 3, sources["depth"])
        if not lattice or (lattice.width, lattice.height) != (depth, depth):
            cause = f"{sources['depth'].location}: a third size of {depth} requires a cube"
            remedy = f"give it the role ignore, with {format_argument('dimension', 3)}"
            raise InputError(cause, code="unsupported", value=depth, details=[remedy])
    if cell := merged.cell:
        merged.set_value("dimension", 3 if isinstance(cell, CubicCell) else 2, sources["lattice"])
    if (dimension := int(values.get("dimension", 2))) != 2 and "tau" in values:
        cause = f"tau requires dimension 2, but {sources['dimension'].location} gives {dimension}"
        raise ParameterConflictError.from_cause(cause, "tau")
    return dimension


def _require_aspect(
    merged: MergedParameters, lattice: Lattice | None, tau: ExactNumber | None
) -> None:
    """Raise unless a stated aspect ratio, or its inverse, is that of `lattice` or of `tau`."""
    if (aspect := merged.values.get("aspect")) is None:
        return
    ratios = [lattice.height / lattice.width] if lattice else []
    ratios += [complex(tau).imag] if tau else []
    if all(abs(abs(math.log(r)) - abs(math.log(float(aspect)))) > 0.02 for r in ratios or [1]):
        cause = f"the aspect ratio is {aspect} in {merged.sources['aspect'].location}"
        cause += ", and neither the size nor tau states which side is the longer"
        tall, wide = (format_argument("tau", text) for text in (f"{aspect}*i", f"i/({aspect})"))
        remedy = f"give a width and a height, or {tall} if it is tall, or {wide} if it is wide"
        raise InputError(cause, code="ambiguous-input", parameter="tau", details=[remedy])


def _resolve_q(merged: MergedParameters) -> ExactNumber | None:
    """Return Q, which is 1 for site percolation."""
    Q: ExactNumber | None = merged.values.get("Q")
    if merged.values.get("model") != "site":
        return Q
    if Q is None:
        return parse_positive(1, "Q")
    if Q.rational != 1 and merged.is_option("model"):
        cause = f"site percolation has Q = 1, not {Q}"
        raise merged.sources["Q"].make_conflict_error(merged.sources["model"], cause)
    return Q


def _resolve_model_name(merged: MergedParameters, Q: ExactNumber | None) -> ModelName | None:
    """Return "fk" or "site" if the data are of that model on a known lattice, and else None."""
    values, cell = merged.values, merged.cell
    model = values.get("model", "fk")
    if cell is None:
        if "lattice" in values:
            merged.add_note("unknown-lattice", f"Unknown lattice {quote_value(values['lattice'])}.")
        return None
    is_option = merged.is_option("lattice")
    if model == AMBIGUOUS_MODEL and is_option:
        location, option = merged.sources["model"].location, format_parameter("model")
        cause = f"{location} mentions both sites and bonds: choose one with {option}"
        raise InputError(cause, code="ambiguous-input", parameter="model")
    is_title = merged.sources["lattice"].text.endswith(" lattice")
    if is_title and not merged.is_option("model") and Q is not None and Q.rational == 1:
        return None  # A title alone gives the shape, and selects no percolation model.
    model = "fk" if model == "percolation" and is_option else model
    if model not in ("fk", "site") or (model == "site" and Q is not None and Q.rational != 1):
        message = f"The model ({quote_value(model)}) is neither FK nor site percolation."
        merged.add_note("unknown-model", message)
        return None
    has_p = is_option or values.keys() & {"p", "T", "K"}
    if not has_p and Q is not None and not has_critical_p(cell, model, Q):
        message = f"No critical p is known on the {format_cell_title(cell)} lattice."
        merged.add_note("unknown-critical-p", message)
        return None
    return "site" if model == "site" else "fk"


def resolve_parameters(merged: MergedParameters) -> tuple[SimulationParameters, list[Notice]]:
    """Return the simulation parameters that `merged` specifies, and notices of any assumptions."""
    values = merged.values
    if "tau_im" in values:
        tau_from_parts = parse_tau(f"{values.get('tau_re', 0)}+({values['tau_im']})*i")
        merged.set_value("tau", tau_from_parts, merged.sources["tau_im"])
    Q, lattice = _resolve_q(merged), _resolve_lattice(merged)
    name = _resolve_model_name(merged, Q)
    if name and lattice is None:
        name = None
        merged.add_note("unused-lattice", "The lattice is not used, since no size is given.")
    dimension = _resolve_dimension(merged, lattice)
    tau = _resolve_tau(merged, lattice) if dimension == 2 else None
    _require_aspect(merged, lattice, tau)
    tau_re = None if "tau_im" in values else values.get("tau_re")
    if tau_re is not None and abs(float(tau_re) - complex(tau or 0).real) > _TAU_TOLERANCE:
        location = merged.sources["tau_re"].location
        cause = f"tau_re is {tau_re} in {location}, but tau is {tau or 'unknown'}"
        remedy = f"give tau_im too, or the whole of {format_parameter('tau')}"
        raise ParameterConflictError.from_cause(cause, "tau", remedy)
    p, temperature = resolve_bond_probability(merged, Q, name)
    label = None if name or "model" not in values else escape_controls(values["model"])
    branch, boundary = values.get("branch", "critical"), values.get("boundary", "torus")
    point = SimulationParameters(Q, tau, lattice, name, p, branch, label, temperature)
    convention = None if temperature else values.get("convention")
    point = point._replace(boundary=boundary, convention=convention, dimension=dimension)
    return point, merged.notes


def _canonicalize_cell(cell: str) -> object:
    """Return `cell` as a float if it is a number, and else as normalized text."""
    return number if (number := to_float(cell)) == number else normalize_cell(cell)


def _split_by_title(schema: TableSchema, point: SimulationParameters, rows: Rows) -> PointRows:
    """Split `rows` by title, since a title may specify a parameter in an unrecognized form."""
    title = schema.find_field("title")
    if not title or len(parts := group_rows(title.column.codes[rows], rows)) == 1:
        return [(point, rows)]
    # A list of counts may have titles between its rows, if no label repeats.
    is_list = schema.find_field("value", "count") and not schema.find_field("occupied")
    labels = ("observable", "rank", "a", "b", "u", "v", "flag")
    if is_list and len(np.unique(schema.factorize_fields(*labels)[rows])) == len(rows):
        return [(point, rows)]
    titles = (escape_controls(title.column.get_cell(part[0])[:80]) for part in parts)
    groups = [(*point.group, ("title", text)) for text in titles]
    return [(point._replace(group=group), part) for group, part in zip(groups, parts, strict=True)]


def _require_no_scan(schema: TableSchema, rows: list[int]) -> None:
    """Raise if `rows` have different parameters, and form one point only through an override."""
    for field in schema.select_fields(*_OVERRIDABLE):
        values = [field.column.get_cell(row).strip() for row in rows]
        if len(set(map(_canonicalize_cell, values))) > 1:
            listing = join_distinct(map(quote_value, values), 6)
            cause = f"{field} takes the values {listing}, and such rows are never pooled"
            remedy = f"select one with {format_where_option(field.option_name)}"
            raise InputError(cause, code="unpoolable-rows", details=[remedy])


def group_by_parameters(schema: TableSchema) -> tuple[PointRows, list[Notice]]:
    """Return each point with its rows, according to the columns, the settings and the options."""
    codes = [field.column.codes for field in schema.select_fields(*Kinds.POINT)]
    row_codes, first_rows = factorize_rows(codes, len(schema))
    require_count(len(first_rows), MAX_DATASETS, "parameter points")
    events = (get_onset_event(o) if isinstance(o, str) else o for o in schema.owners)
    is_open = set(map(is_spanning, filter(None, events))) == {True}
    point_by_key: dict[object, tuple[int, SimulationParameters, list[int]]] = {}
    groups = [(f.name or f.option_name, f.column) for f in schema.select_fields("group")]
    indices, notices = [], []
    for row in first_rows.tolist():
        merged = schema.merge_parameters(row)
        if is_open and "boundary" not in merged.values:
            merged.values["boundary"] = "open"
            message = "The boundary is taken as open, since only spanning is given."
            merged.add_note("inferred-boundary", message)
        point, point_notices = resolve_parameters(merged)
        notices += point_notices
        cells = [(name, column.get_cell(row).strip()) for name, column in groups]
        group = tuple((escape_controls(name), escape_controls(cell)) for name, cell in cells)
        key = point.key, tuple(_canonicalize_cell(cell) for _, cell in group)
        point = point._replace(group=group)
        index, _, merged_rows = point_by_key.setdefault(key, (len(point_by_key), point, []))
        indices.append(index)
        merged_rows.append(row)
    point_codes, points = np.array(indices, np.int16)[row_codes], []
    parts = group_rows(point_codes, np.arange(len(schema), dtype=np.int32))
    for (_, point, merged_rows), rows in zip(point_by_key.values(), parts, strict=True):
        _require_no_scan(schema, merged_rows)
        points += _split_by_title(schema, point, rows)
    require_count(len(points), MAX_DATASETS, "data sets")
    return points, list(dict.fromkeys(notices))[:20]
