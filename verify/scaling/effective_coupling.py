"""The effective coupling of the four-state Potts model, and its flow with the size."""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np
from flint import arb
from scipy import optimize

from fktheory.errors import InputError, Notice, format_parameter
from fktheory.exact_numbers import ExactNumber
from fktheory.homology import NAMED_EVENTS, Event
from fktheory.numeric.couplings import Couplings
from fktheory.numeric.sectors import Sectors
from fktheory.output.decimals import format_with_error
from fktheory.output.table import Row, Table
from fktheory.parameters import parse_Q
from fktheory.precision import working_precision

from ..readers.options import ReadKeywords
from .estimates import get_group_columns
from .size_series import describe_off_critical, iter_size_series, read_groups

if TYPE_CHECKING:
    import pandas as pd

TRIVIAL_OR_CROSS = NAMED_EVENTS["trivial+cross"]
_G_RANGE = (2.2, 8.0)
_COLUMNS = "L", "observable", "value", "error", "g", "g_error", "inverse", "inverse_error"


def compute_probability_at_coupling(
    g: float, tau: ExactNumber, event: Event = TRIVIAL_OR_CROSS, Q: float = 4
) -> float:
    """Return the continuum probability of `event` at any coupling, with `Q` and its e₀ fixed."""
    with working_precision(96):
        couplings = Couplings.from_Q(parse_Q(Q), "critical")._replace(kappa=arb(g) / 4)
        return float(Sectors(couplings, tau).evaluate(event))


def _solve_coupling(value: float, error: float, tau: ExactNumber) -> tuple[float, float]:
    """Return the coupling g at which trivial+cross equals `value`, and its propagated error."""
    compute_probability = partial(compute_probability_at_coupling, tau=tau)
    low, high = _G_RANGE
    if not compute_probability(low) < value < compute_probability(high):
        cause = f"no coupling from {low} to {high} gives trivial+cross = {value:g}"
        raise InputError(cause, code="invalid-value", value=value)
    g = optimize.brentq(lambda g: compute_probability(g) - value, low, high)
    return g, error * 2e-4 / (compute_probability(g + 1e-4) - compute_probability(g - 1e-4))


class CouplingFlow(NamedTuple):
    """1/(4 − g) = intercept + slope·ln L."""

    intercept: float
    slope: float
    slope_error: float
    chi2: float
    dof: int


def fit_coupling_flow(rows: Sequence[Row]) -> CouplingFlow | None:
    """Fit 1/(4 − g) linearly in ln L, as for a marginal coupling. None with under three sizes."""
    usable = [row for row in rows if row["inverse"] is not None]
    if len(usable) < 3:
        return None
    keys = "L", "inverse", "inverse_error"
    sizes, values, errors = np.transpose([[row[key] for key in keys] for row in usable])
    line, covariance = np.polyfit(np.log(sizes), values, 1, w=1 / errors, cov="unscaled")
    chi2 = float(np.sum(((np.polyval(line, np.log(sizes)) - values) / errors) ** 2))
    (slope, intercept), dof = line.tolist(), len(usable) - 2
    slope_error = math.sqrt(covariance[0, 0] * max(1.0, chi2 / dof))
    return CouplingFlow(intercept, slope, slope_error, chi2, dof)


def build_coupling_table(source: Any, options: ReadKeywords, min_size: float = 0) -> Table:
    """Return g at each size of `source`, with its flow fitted from `min_size` on."""
    rows, notices = list[Row](), list[Notice]()
    groups, events, _ = read_groups(source, options, TRIVIAL_OR_CROSS.name)
    for group in groups:
        point, purpose = group[0].point, "for the effective coupling"
        if point.Q is None or point.Q.rational != 4:
            raise InputError.from_parameter("Q", point.Q and point.Q.text, f"must be 4 {purpose}")
        if point.boundary != "torus":
            raise InputError.from_parameter("boundary", point.boundary, f"must be torus {purpose}")
        if point.tau is None:
            cause = f"{format_parameter('tau')} is required {purpose}"
            raise InputError(cause, code="missing-parameter", parameter="tau")
        (series,), group_rows = iter_size_series(group, events), list[Row]()
        notices += series.notices
        for size, error in zip(series.sizes, series.errors, strict=True):
            if shift := describe_off_critical(point, size, error):
                cause = f"the critical point is required {purpose}, but {shift}"
                raise InputError(cause, code="off-critical")
        points = np.transpose([series.sizes, series.values, series.errors]).tolist()
        for size, value, error in points:
            g, g_error = _solve_coupling(value, error, point.tau)
            inverse = (1 / (4 - g), g_error / (4 - g) ** 2) if 4 - g > 3 * g_error else (None, None)
            cells = size, TRIVIAL_OR_CROSS.name, value, error, g, g_error, *inverse
            group_rows.append(get_group_columns(point) | dict(zip(_COLUMNS, cells, strict=True)))
        if line := fit_coupling_flow([row for row in group_rows if row["L"] >= min_size]):
            message = (
                f"tau = {point.tau}: 1/(4 - g) = {line.intercept:.3f} + "
                f"{format_with_error(line.slope, line.slope_error)} ln L, with "
                f"chi² = {line.chi2:.1f} on {line.dof} degrees of freedom."
            )
            notices.append(Notice("coupling-flow", message))
        rows += group_rows
    if not rows:
        cause = "the data do not give trivial+cross, which the coupling is fitted to"
        raise InputError(cause, code="insufficient-data")
    metadata = {"warnings": [notice for notice in notices if notice.code != "coupling-flow"]}
    return Table(rows, (), notices, metadata, list(map(_format_display_row, rows)))


def _format_display_row(row: Row) -> Row:
    return {
        "tau": row["tau"],
        "L": f"{row['L']:g}",
        TRIVIAL_OR_CROSS.name: format_with_error(row["value"], row["error"]),
        "g": format_with_error(row["g"], row["g_error"]),
        "1/(4 - g)": row["inverse"] and format_with_error(row["inverse"], row["inverse_error"]),
    }


def effective_coupling(source: Any, **options: Unpack[ReadKeywords]) -> "pd.DataFrame":
    """Find, for each size of a model at Q = 4, the coupling g that reproduces its trivial+cross.

    The continuum has g = 4, which the four-state Potts model approaches only as 1/ln L. The
    formula is evaluated with e₀ = 0 held fixed.

    Parameters
    ----------
    source : path, Run, DataFrame, Series, dict, array, or a list of those
        The data, in any layout of docs/files.md. `verify.read` shows how they are understood.
    **options
        The model, and how the data are read: any keyword of `verify.read`.

    Returns
    -------
    DataFrame
        A row for each size, with `g` and with `inverse` = 1/(4 − g), which grows as ln L. Each has
        its `_error`, a statistical one of one σ.

    Examples
    --------
    >>> data = {"L": 64, "trivial+cross": "0.804(1)"}
    >>> print(effective_coupling(data, Q=4, tau="i")["g"].round(2).item())
    3.69
    """
    return build_coupling_table(source, options).to_frame()
