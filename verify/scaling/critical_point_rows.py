"""The result of `locate` for one group, as plain rows, and the tables that display them."""

import math
from typing import Any, NotRequired, TypedDict

from fktheory.errors import Notice
from fktheory.output.decimals import format_with_error
from fktheory.output.table import Row, Table

from ..data.parameters import SimulationParameters
from .analysis import ScalingAnalysis, is_first_order
from .curves import count_sizes
from .estimates import get_group_columns
from .exponents import build_exponent_row
from .methods import MethodResult, extrapolate_crossings

# Above this relative error, ν is reported as undetermined.
_MAX_NU_RELATIVE_ERROR = 0.4
# Above this Q, corrections decay too slowly for any size to show the asymptotic ν.
_MARGINAL_Q = 3.4


class GroupRows(TypedDict):
    """`rows` are the limits of each method, `fits` its joint fit, and `crossings` its sizes."""

    label: Row
    headline: Row
    rows: list[Row]
    fits: list[Row]
    crossings: list[Row]
    # "T" or "K", if the data state either.
    variable: str | None
    # Converting T to p needs a Potts model with J = 1, which a quantity does not imply.
    has_p: bool
    notes: list[str]
    # Earlier pickles lack it.
    exponents: NotRequired[list[Row]]


def _convert_p(
    point: SimulationParameters, p: float, error: float, suffix: str = ""
) -> tuple[float | None, float | None, Row]:
    """Return `p` and its `error` in the input's unit, and columns of T and K if it has either.

    Without Q, a T or K defines no p.
    """
    if (temperature := point.temperature) is None:
        return p, error, {}
    columns: dict[str, Any] = {}
    for name in ("T", "K"):
        columns[name + suffix] = value = temperature._replace(name=name).convert_p(p)
        columns[f"{name}{suffix}_error"] = value * error / ((p - 1) * math.log1p(-p))
    if point.Q is None:
        return None, None, columns | {"convention": temperature.convention}
    if (unit := temperature.unit) != 1:
        p, error = -math.expm1(unit * math.log1p(-p)), error * unit * (1 - p) ** (unit - 1)
    return p, error, columns | {"convention": temperature.convention}


def _compute_nu(method: MethodResult, point: SimulationParameters) -> dict[str, float | None]:
    """Return the columns of ν and its error, which is None if ν was assumed."""
    if method.fit and count_sizes(method.curves) > 1 and not is_first_order(point):
        y, error = map(float, method.fit.y)
        if error < _MAX_NU_RELATIVE_ERROR * y:
            return {"nu": 1 / y, "nu_error": error / y**2 or None}
    return {"nu": None, "nu_error": None}


def compute_headline(analysis: ScalingAnalysis) -> Row:
    """Return the columns of the critical point and ν by the selected method, or the `reason`."""
    point, best = analysis.data.point, analysis.best
    transition = {"transition": analysis.transition}
    if best is None:
        keys = "p_c", "p_c_error", "nu", "nu_error", *_convert_p(point, 0.5, 0, "_c")[2]
        return dict.fromkeys(keys) | transition | {"reason": analysis.reason}
    estimate = best.fit.p if best.fit else extrapolate_crossings(best.crossings, point.boundary)
    p, error, temperatures = _convert_p(point, *estimate[:2], "_c")
    # The slope of the duality has larger corrections than that of R_h, which bias its ν.
    candidates = [m for m in analysis.methods if m.observable.is_probability]
    columns = (_compute_nu(m, point) for m in (candidates if best.name == "duality" else []))
    nu = next((column for column in columns if column["nu"]), _compute_nu(best, point))
    return {"p_c": p, "p_c_error": error, **nu, **temperatures, **transition}


def _describe_basis(method: MethodResult) -> Notice:
    """Return a note on the data and assumptions behind the headline `method`."""
    if method.fit is None:
        message = "The scan is too coarse for a fit, and only brackets p_c: add points near it."
        return Notice("coarse-scan", message)
    if count_sizes(method.curves) == 1:
        assumption = f"{method.observable} = {method.value:.6g}"
        assumption = "cross = Q*trivial" if method.name == "duality" else assumption
        message = (
            f"From one size, by the method {method.name}. It assumes that {assumption} at the "
            f"critical point, which one size cannot test. {method.allowance}; more sizes would "
            "measure it, and nu."
        )
        return Notice("single-size", message)
    slopes = ", and their measured d/dp" if any(c.order.any() for c in method.curves) else ""
    return Notice("joint-fit", f"From one fit of all sizes{slopes}, by the method {method.name}.")


def build_group_rows(analysis: ScalingAnalysis, is_labeled: bool) -> GroupRows:
    """Return `analysis` as plain data, with the group's parameters as a label if `is_labeled`."""
    point, quantity, best = analysis.data.point, analysis.data.quantity, analysis.best

    def build_row(method: MethodResult, p: float, error: float, **columns: Any) -> Row:
        value, value_error, temperatures = _convert_p(point, p, error)
        names = {"method": method.name, "observable": method.observable.name}
        return {**names, "value": value, "error": value_error, **columns, **temperatures}

    rows, fits, crossings = list[Row](), [], []
    for method in analysis.methods:
        if fit := method.fit:
            columns: dict[str, Any] = _compute_nu(method, point)
            level, error = (None, None) if method.name == "collapse" else fit.level
            columns |= {"R_c": level, "R_c_error": error or None}
            columns |= {"chi2": fit.chi2, "dof": fit.dof, "goodness": fit.goodness}
            fits.append(build_row(method, *fit.p, **columns))
        # If the universal value is rejected, its crossings are meaningless.
        if method.crossings and not analysis.reason:
            p, error, basis = extrapolate_crossings(method.crossings, point.boundary)
            rows.append(build_row(method, p, error, basis=basis))
            crossings += [build_row(method, c.value, c.error, L=c.size) for c in method.crossings]
    if best is None:
        rows = [dict.fromkeys(("method", "observable", "value", "error", "basis"))]
    elif best.fit and not rows:
        rows = [build_row(best, *best.fit.p, basis="joint fit of all sizes")]
    headline = compute_headline(analysis)
    notes: list[str] = [_describe_basis(best), *analysis.notices] if best else [*analysis.notices]
    if point.Q and float(point.Q) > _MARGINAL_Q and headline["nu_error"]:
        message = "Near Q = 4, corrections are logarithmic: nu is an effective exponent."
        notes.append(Notice("effective-exponent", message))
    label = get_group_columns(point) | ({"observable": quantity.name} if quantity else {})
    temperature = point.temperature
    return GroupRows(
        label=label if is_labeled else {},
        headline=headline,
        rows=rows,
        fits=fits,
        crossings=crossings,
        variable=temperature.name if temperature else None,
        has_p=not temperature or bool(point.Q and not quantity and temperature.unit == 1),
        notes=notes,
        exponents=[build_exponent_row(method, point) for method in analysis.collapses],
    )


def _format_cell(row: Row, key: str) -> str | None:
    """Return the value `key` of `row` with its error as text, or None if it has no value."""
    value, error = row[key], row["error" if key == "value" else f"{key}_error"]
    return None if value is None else format_with_error(value, error) if error else f"{value:.6g}"


def _format_heading(group: GroupRows) -> list[str]:
    headline, variable = group["headline"], group["variable"]
    label = ", ".join(f"{key} = {value}" for key, value in group["label"].items())
    title = [f"{label}:"] if label else []
    if reason := headline.get("reason"):
        return [*title, f"UNDECIDED: {reason}."]
    names = filter(None, [variable and f"{variable}_c", "p_c" if group["has_p"] else None, "nu"])
    lines = [f"{name} = {text}" for name in names if (text := _format_cell(headline, name))]
    if variable and group["has_p"]:
        lines[0] += f" ({headline['convention'].capitalize()} convention)"
    if headline.get("transition") == "first-order":
        lines.append("The transition is first order at this Q, and has no nu.")
    if headline["nu"] and not headline["nu_error"]:
        lines[-1] += " (assumed)"
    return title + lines


def build_display_tables(group: GroupRows) -> list[Table]:
    """Return the headline of `group` with its notes, its fits, and its size-by-size check."""

    def format_row(
        row: Row, names: tuple[str, ...] = ("method", "observable"), **cells: Any
    ) -> Row:
        estimate = _format_cell(row, group["variable"] or "value")
        return {**{name: row[name] for name in names}, group["variable"] or "p": estimate, **cells}

    fits = [
        dict(format_row(row, nu=_format_cell(row, "nu"), R_c=_format_cell(row, "R_c")))
        | {"chi²/dof": f"{row['chi2']:.1f}/{row['dof']}"}
        for row in group["fits"]
    ]
    exponents = [
        {"exponent": row["exponent"], "observable": row["observable"]}
        | {"value": _format_cell(row, "value")}
        | ({} if row["exact"] is None else {"exact": f"{row['exact']:.5g}"})
        for row in group.get("exponents", ())
    ]
    tables = [Table([], _format_heading(group), group["notes"]), Table(exponents), Table(fits)]
    if crossings := [format_row(row, L=row["L"]) for row in group["crossings"]]:
        limits = [format_row(row, ("method",), basis=row["basis"]) for row in group["rows"]]
        tables.append(Table(limits, ["Size by size, as a check:"]))
        tables.append(Table(crossings, ["At each size:"]))
    return [table for table in tables if table.rows or table.heading]
