"""`extrapolate`: infinite-size limits of runs and tables."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Literal, Unpack, get_args

import numpy as np

from fktheory.errors import InputError, Notice, format_argument, quote_value
from fktheory.homology import ObservableLike, Observables, parse_observable
from fktheory.output.decimals import format_with_error
from fktheory.output.result import Result
from fktheory.output.table import Row, Table
from fktheory.parameters import NumberLike, parse_positive
from fktheory.pickling import pickle_as

from ..data.observables import DIMENSIONLESS
from ..readers.options import ReadKeywords
from ..readers.result import WARNING_CODES
from .estimates import get_group_columns
from .exponents import estimate_cluster_size_bias
from .limits import Exponent, InfiniteSizeLimit, NoLimitError, SizeData, fit_by_method
from .size_forms import ScalingDimension, fit_asymptotic_form
from .size_priors import build_probability_prior, build_quantity_prior
from .size_series import SizeSeries, describe_off_critical, iter_size_series, read_groups

ExtrapolationMethod = Literal["auto", "akaike", "power", "log", "paper"]

# A quantity's corrections are at most this multiple of its range over the sizes.
_QUANTITY_SCALE_FACTOR = 30.0
# An ω below this is near or under the lowest that "akaike" fits.
_SLOW_EXPONENT = 0.5
_DIMENSION_KEYS = "scaling_dimension", "scaling_dimension_error"
_WARNING_CODES = {"no-limit", "no-errors", "dataset-excluded", "not-equilibrated", "cluster-size"}


@pickle_as("Extrapolation", "_rows", "_notes")
class Extrapolation(Result):
    """The infinite-size limits that `extrapolate` found, with statistical errors.

    `limit(observable)` gives one. `to_frame()` has a row for each, with the exponent and the
    goodness of fit. Where the data fix no limit, `value` is None and `refused` says why. Values
    that vanish or diverge as L^x then have x in `scaling_dimension`, with its `_error`.
    """

    def __init__(self, rows: Sequence[Row], notes: Sequence[str]) -> None:
        self._rows, self._notes = rows, notes

    def limit(self, observable: ObservableLike) -> tuple[float, float]:
        """Return the limit of an observable or quantity, and its error.

        For data with several Q or τ, use `to_frame`.
        """
        names = {row["observable"] for row in self._rows}
        name = str(observable) if str(observable) in names else parse_observable(observable).name
        rows = [row for row in self._rows if row["observable"] == name]
        if len(rows) != 1:
            cause = f"there are {len(rows)} limits of {quote_value(name)}, not one: see to_frame()"
            code = "ambiguous-input" if rows else "unknown-name"
            raise InputError(cause, code=code, parameter="observable", value=observable)
        if rows[0]["value"] is None:
            raise InputError(f"{name} has no limit: {rows[0]['refused']}", code="no-limit")
        return rows[0]["value"], rows[0]["error"]

    def _build_table(self) -> Table:
        fitted = [row for row in self._rows if row["chi2"] is not None]
        refused: dict[str, dict[str, None]] = {}
        for row in self._rows:
            if row["refused"]:
                refused.setdefault(row["refused"], {})[row["observable"]] = None
        notices = [
            Notice("no-limit", f"No limit for {' '.join(names)}: {reason}.")
            for reason, names in refused.items()
        ]
        keys = "lattice", "model", "branch", "boundary", "group"
        varying_keys = [key for key in keys if len({row.get(key) for row in fitted}) > 1]
        display = [_format_display_row(row, varying_keys) for row in fitted]
        notes = [*notices, *self._notes]
        codes = _WARNING_CODES.union(WARNING_CODES)
        warnings = [note for note in notes if getattr(note, "code", None) in codes]
        return Table(self._rows, notes=notes, metadata={"warnings": warnings}, display=display)


def _format_display_row(row: Row, varying_keys: Sequence[str]) -> Row:
    if row["value"] is None:
        limit = f"∝ L^{format_with_error(*(row[key] for key in _DIMENSION_KEYS))}"
    else:
        limit = format_with_error(row["value"], row["error"])
    return {
        **{key: row.get(key) for key in varying_keys},
        **{key: row[key] for key in ("Q", "tau", "observable") if key in row},
        "limit(error)": limit,
        "exponent": "log" if row["exponent"] is None else f"{row['exponent']:.2f}",
        "chi²/dof": f"{row['chi2']:.1f}/{row['dof']}",
        "p": row["goodness"] and f"{row['goodness']:.2f}",
        "from L": f"{row['smallest_size']:g}",
    }


def extrapolate_series(
    series: SizeSeries,
    method: ExtrapolationMethod = "auto",
    exponent: float | None = None,
    second_term: bool = False,
    min_size: float = 0,
) -> InfiniteSizeLimit:
    """Return the limit of `series`, or its `ScalingDimension` if it vanishes or diverges.

    A quantity is rescaled to the range of a probability, and tested for a limit by any `method`.
    """
    point, observable, mask = series.point, series.observable, series.sizes >= min_size
    sizes, values, errors = series.sizes[mask], series.values[mask], series.errors[mask]
    data = SizeData(sizes, values, errors, series.error_kind, point.boundary != "torus")
    data.require_sizes(2)
    is_dimensionless = observable.scaling_exponent == DIMENSIONLESS
    magnitude = 1.0 if is_dimensionless else math.hypot(values[-1], errors[-1])
    off_critical = describe_off_critical(point, sizes[-1], errors[-1] / magnitude)
    if off_critical and is_dimensionless:
        raise NoLimitError(f"{off_critical}, so the limit is trivial", code="off-critical")
    if event := observable.event:
        unit, prior = 1.0, build_probability_prior(series, event)
    else:
        unit = _QUANTITY_SCALE_FACTOR * max(np.ptp(values), errors.max())
        prior = build_quantity_prior(series, not off_critical and data.is_single_signed)
    data = data._replace(values=values / unit, errors=errors / unit)
    is_logarithmic = method == "log" or (prior.exponent == "log" and method == "akaike")
    form: Exponent | None = exponent or ("log" if is_logarithmic else None)
    try:
        if method == "auto" or not observable.is_probability:
            fit = fit_asymptotic_form(data, prior._replace(exponent=form or prior.exponent))
            if isinstance(fit, ScalingDimension):
                if off_critical:
                    cause = f"the values do not converge, and {off_critical}"
                    raise NoLimitError(cause, code="off-critical")
                return fit
    except NoLimitError as reason:
        if method == "auto" or reason.code in ("no-convergence", "off-critical"):
            raise
    if method != "auto":
        fit = fit_by_method(data, method, form, second_term)
    is_slow = (event and prior.logarithmic) or prior.modal_exponent < _SLOW_EXPONENT
    if method == "akaike" and is_slow and not form:
        # Free powers miss such a limit, so two errors also cover the interval of "auto".
        with suppress(NoLimitError):
            value, error = fit_asymptotic_form(data, prior)[:2]
            fit = fit._replace(error=max(fit.error, error + abs(value - fit.value) / 2))
    return fit._replace(value=float(unit * fit.value), error=float(unit * fit.error))


def _build_result_columns(fit: InfiniteSizeLimit) -> dict[str, Any]:
    """Return the row keys of a limit or a scaling dimension."""
    columns = fit._asdict() | {"goodness": fit.goodness}
    if not isinstance(fit, ScalingDimension):
        return columns
    trend = "vanish" if fit.value < 0 else "grow with the size"
    trend = trend if abs(fit.value) > 2 * fit.error else "may converge or drift as ln L"
    reason = Notice("no-finite-limit", f"the values {trend}, so their scaling dimension is given")
    columns |= dict(zip(_DIMENSION_KEYS, fit[:2], strict=True))
    return columns | {"value": None, "error": None, "refused": reason}


def extrapolate(
    source: Any,
    observable: Observables = None,
    *,
    method: ExtrapolationMethod = "auto",
    exponent: NumberLike | None = None,
    second_term: bool = False,
    min_size: float = 0,
    **options: Unpack[ReadKeywords],
) -> Extrapolation:
    """Find the limit of each observable or quantity as the size grows.

    A quantity that vanishes or diverges as L^x gets its scaling dimension x instead. The limit is
    not fitted to theory, but its error covers logarithms unless `Q` or the data exclude Q near 4.

    Parameters
    ----------
    source : path, Run, DataFrame, Series, dict, array, or a list of those
        The data, in any layout of docs/files.md. `verify.read` shows how they are understood.
    observable : str or list, optional
        By default all probabilities, or else all moments. `columns={"Tc": "quantity"}` takes any
        column instead. A warning lists what is left out.
    method : {"auto", "akaike", "power", "log", "paper"}
        "power" fits limit + a·L^(−ω), and "log" limit + a/ln(L/L₀). "paper" is the regression of
        eq. (21). "auto" is a Bayesian average over series of powers, so that its error includes
        the choice of model. "akaike" averages fits of one or two free terms instead, with wider
        errors. For probabilities at Q = 4, both use logarithms.
    exponent : number, optional
        The leading ω. By default it is free, from 0.4 to 3.5.
    second_term : bool
        Adds a faster term to "power" or "log".
    min_size : float
        Smaller sizes are left out.
    **options
        The model, and how the data are read: any keyword of `verify.read`.

    Returns
    -------
    Extrapolation
        Statistical: with "auto", the truth lies within two errors in about 95% of cases or more.
        docs/guarantees.md says what each method's error means.

    Examples
    --------
    >>> sizes = [8, 16, 32, 64, 128]
    >>> data = {"L": sizes, "R_h": [0.5 + 0.3 / L for L in sizes], "error": [1e-5] * 5}
    >>> value, error = extrapolate(data).limit("R_h")
    >>> abs(value - 0.5) < error < 1e-3
    True
    """
    if method not in (methods := get_args(ExtrapolationMethod)):
        raise InputError.from_parameter("method", method, f"must be one of {', '.join(methods)}")
    omega = None if exponent is None else float(parse_positive(exponent, "exponent"))
    if omega and not 0.01 <= omega <= 10:
        raise InputError.from_parameter("exponent", exponent, "must be from 0.01 to 10")
    code = "conflicting-parameters"
    if omega and method in ("log", "paper"):
        requirement = f"must be auto, akaike or power with {format_argument('exponent', exponent)}"
        raise InputError.from_parameter("method", method, requirement, code=code)
    if second_term and method not in ("power", "log"):
        requirement = f"must be power or log with {format_argument('second_term', True)}"
        raise InputError.from_parameter("method", method, requirement, code=code)
    groups, events, reader_notes = read_groups(source, options, observable)
    rows, notices = list[Row](), dict[Notice, None]()
    for series in (series for group in groups for series in iter_size_series(group, events)):
        row = get_group_columns(series.point) | {"observable": series.observable.name}
        row |= dict.fromkeys((*InfiniteSizeLimit._fields, "goodness", "refused", *_DIMENSION_KEYS))
        notices |= dict.fromkeys(series.notices)
        try:
            limit = extrapolate_series(series, method, omega, second_term, min_size)
            if isinstance(limit, ScalingDimension):
                largest = series.observable, series.point, series.sizes[-1], series.values[-1]
                bias, warnings = estimate_cluster_size_bias(*largest, limit.value)
                limit = limit._replace(error=math.hypot(limit.error, bias))
                notices |= dict.fromkeys(warnings)
            rows.append(row | _build_result_columns(limit))
        except NoLimitError as reason:
            rows.append(row | {"refused": Notice(reason.code, reason.cause)})
    if not rows:
        raise InputError("the data list no observable with a limit", code="insufficient-data")
    if all(row["chi2"] is None for row in rows):
        first = rows[0]["refused"]
        raise InputError(f"the data fix no limit: {first}", code=first.code)
    return Extrapolation(rows, [*notices, *reader_notes])
