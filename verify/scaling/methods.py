"""The methods that estimate the critical point of one group: what each assumes, and its fit."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Never

import numpy as np
from scipy import special

from fktheory.boundaries import Boundary
from fktheory.errors import InputError, Notice, format_argument, format_parameter
from fktheory.homology import CROSS, NAMED_EVENTS, TRIVIAL
from fktheory.numeric.binder import estimate_binder
from fktheory.output.decimals import format_with_error

from ..data.observables import BINDER, Observable
from ..data.scans import compute_normal_density
from . import constraints as known
from .constraints import build_constraints, compute_sites_per_length, subtract_boundary_shift
from .curves import ScalingCurve, convert_to_values, count_sizes, group_by_size, stack_profiles
from .driver import FitConstraints, ScalingFit, fit_scaling_form
from .free_form import FreeForm, add_interpolation_error
from .limits import NoLimitError, SizeData
from .probit_form import ProbitForm
from .scan_data import ScanData
from .size_forms import FormPrior, fit_asymptotic_form
from .size_order import count_crossings, is_separated

# p(L) − p_c falls at least as fast as L^(−1/ν), and 1/ν is at least 3/4 from Q = 1 on.
_SHIFT_EXPONENT_BOUNDS, _TORUS_SHIFT_EXPONENT = (1.0, 5.0), 2.3
# With free sides it falls as L^(−1 − 1/ν).
_FREE_BOUNDARY_SHIFT_EXPONENT = 1.75
# A probability of exactly 0 or 1 is assumed to lie beyond this |z|, if its error is below this.
_SATURATED_Z, _MAX_SATURATED_ERROR = 2.0, 0.1
# This is 1/2 where cross = Q·trivial.
DUALITY_RATIO = Observable(
    "cross-Q*trivial",
    (NAMED_EVENTS[CROSS], NAMED_EVENTS[TRIVIAL]),
    lambda means, point: means[0] / (means[0] + float(point.Q or 1) * means[1]),
)
# The fields that break the duality decay much faster than the others.
_DUALITY_EXPONENT = 3.0
# Corrections of this many times the default strength are inconsistent with the assumed model.
ANOMALOUS_STRENGTH = 10.0
# The grids that are certain of these digits of the cumulant give six in practice, and quickly.
_BINDER_DIGITS = 4
# Other forms of the cumulant, and the cubic lattice, cross more than twice as far from it.
_MAX_CROSSING_DISTANCE = 0.07
# Over a longer step in t·L, the interpolation to the critical value has an understated error.
_MAX_SCALED_STEP = 2.2
_UNTESTED_UNIVERSALITY = Notice(
    "untested-universality", "That holds only in two dimensions, and for this Q and shape."
)


class SizeCrossing(NamedTuple):
    size: float
    value: float
    error: float


def _find_crossing(curves: Sequence[ScalingCurve], value: float) -> tuple[float, float] | None:
    """Return the p at which the probit `curves` of one size take `value`, and its error.

    A scan that jumps past `value` in one or two steps has no fit, and only brackets it.
    """
    if fit := fit_scaling_form(ProbitForm, curves, FitConstraints(value, y=1.0)):
        return fit.p
    p, values, errors = stack_profiles(curves)
    (jumps,) = np.nonzero(np.diff(values > value))
    if len(jumps) != 1:
        return None
    ends = [jumps[0], jumps[0] + 1]
    is_unsaturated = np.minimum(values, 1 - values)[ends] > 0.9 * errors[ends]
    width = np.ptp(p[ends])
    if is_unsaturated.all() or errors[ends][~is_unsaturated].max() > _MAX_SATURATED_ERROR:
        return None
    if not is_unsaturated.any():
        return p[ends].mean(), width / math.sqrt(12)
    near, far = ends if is_unsaturated[0] else ends[::-1]
    z, level = special.ndtri([values[near], value])
    # The rise is at least as steep as the line to the next point, and may be far steeper.
    rise = abs(math.copysign(max(_SATURATED_Z, abs(level) + 1), values[far] - value) - z)
    shift = (p[far] - p[near]) * abs(level - z) / rise
    noise = width * errors[near] / compute_normal_density(z) / rise
    return p[near] + shift / 2, math.hypot(shift / math.sqrt(12), noise)


def extrapolate_crossings(
    crossings: Sequence[SizeCrossing], boundary: Boundary
) -> tuple[float, float, str]:
    """Return the limit of `crossings`, its error, and a description of the estimator."""
    sizes, values, errors = np.array(crossings).T
    prior_exponent = _TORUS_SHIFT_EXPONENT if boundary == "torus" else _FREE_BOUNDARY_SHIFT_EXPONENT
    prior = FormPrior(_SHIFT_EXPONENT_BOUNDS, prior_exponent, is_probability=False)
    try:
        limit = fit_asymptotic_form(SizeData(sizes, values, errors), prior)
    except NoLimitError:
        _, value, error = crossings[-1]
        if len(sizes) == 1:
            return value, error, "one size: the error leaves out finite size"
        # The shift that would remain if it fell only with the lowest exponent.
        ratio = (sizes[-1] / sizes[-2]) ** _SHIFT_EXPONENT_BOUNDS[0]
        remaining = abs(value - values[-2]) / (ratio - 1)
        return value, math.hypot(error, remaining), "largest size, with its drift as an error"
    return limit.value, limit.error, f"extrapolated from {len(sizes)} sizes"


class MethodResult(NamedTuple):
    """One estimate of the critical point, at which `observable` is assumed to be `value`."""

    name: str
    observable: Observable
    value: float | None
    curves: Sequence[ScalingCurve] = ()
    fit: ScalingFit | None = None
    crossings: Sequence[SizeCrossing] = ()
    # How finite size is treated, if there is one size.
    allowance: str = "The error allows for the finite-size shift of the usual lattices"


def fit_free_form(method: MethodResult, data: ScanData, y: float | None) -> MethodResult | None:
    """Return `method` with a free-form fit at 1/ν = `y`, or None if its curves fix no crossing."""
    curves = convert_to_values(method.curves)
    constraints = FitConstraints(method.value, y, compute_sites_per_length(data.point))
    if not (fit := fit_scaling_form(FreeForm, curves, constraints)):
        return None
    *_, largest = (curve for curve in curves if len(curve.t) > 1)
    fit = add_interpolation_error(fit, largest, constraints.sites_per_length)
    return method._replace(curves=curves, fit=fit)


def _raise_no_crossing(*remedies: str) -> Never:
    raise InputError("no crossing is found", code="no-crossing", details=remedies)


def _compute_scaled_step(curves: Sequence[ScalingCurve], value: float) -> float:
    """Return the shortest step in t·L over which the last of `curves` passes `value`, or 0."""
    steps = np.diff(curves[-1].t)[np.diff(curves[-1].z > value)] if curves else ()
    return float(min((abs(step) * curves[-1].size for step in steps), default=0))


def _find_universal_binder(
    data: ScanData, curves: Sequence[ScalingCurve], crossing: ScalingFit | None
) -> tuple[float | None, list[Notice]]:
    """Return the critical value if `data` are Binder cumulants of an Ising torus, and notices.

    `curves` must resolve it, and cross near it in the fit `crossing`. With no such fit, the column
    must have the documented name: a usual one, such as U4, may hold another form of the cumulant.
    """
    point = data.point
    is_ising = point.Q is not None and point.Q.rational == 2 and point.branch == "critical"
    is_torus = point.dimension == 2 and point.boundary == "torus"
    if not (data.observable == BINDER and is_ising and is_torus and point.name in (None, "fk")):
        return None, []

    def reject_value(reason: str) -> tuple[None, list[Notice]]:
        """Return no value, and a notice that gives `reason`."""
        return None, [Notice("no-universal-value", f"No universal value is used: {reason}.")]

    if point.tau is None:
        return reject_value("the shape tau is not known")
    try:
        value = estimate_binder(point.tau, _BINDER_DIGITS).value
    except InputError as error:
        return reject_value(error.cause)
    if _compute_scaled_step(curves, value) * compute_sites_per_length(point) > _MAX_SCALED_STEP:
        return reject_value(f"at L = {curves[-1].size:g}, add points near {BINDER} = {value:.5f}")
    if crossing:
        if abs(crossing.level[0] - value) < _MAX_CROSSING_DISTANCE:
            return value, []
        return reject_value(
            f"the sizes cross at {format_with_error(*crossing.level)}, and 1 - <m^4>/(3 <m^2>^2) "
            f"of this Ising torus is {value:.5f}. Check the dimension, the shape and the definition"
        )
    if any((c.z - 5 * np.sqrt(c.covariance.diagonal()) > 0.67)[c.order == 0].any() for c in curves):
        return reject_value("1 - <m^4>/(3 <m^2>^2) cannot exceed 2/3. Check the definition")
    for dataset in data.quantities.datasets:
        origin = dataset.get_origin(BINDER)
        if origin.is_usual and BINDER in dataset.data.observables:
            option = format_argument("columns", {origin.name: BINDER.name})
            return reject_value(f"if the column is 1 - <m^4>/(3 <m^2>^2), give {option}")
    return value, []


def _apply_free_form_methods(
    data: ScanData, observable: Observable
) -> tuple[list[MethodResult], list[Notice]]:
    """Return the methods that find a crossing of the quantity `observable`, and notices."""
    (curves, notices), options = data.build_curves(observable), data.options
    value, y, universal = options.critical_value, data.known_y, None
    curve_count = sum(len(curve.t) > 1 for curve in curves)
    method = MethodResult("crossing", observable, None, curves)
    crossing = fit_free_form(method, data, y) if curve_count > 1 else None
    if y and curve_count > 1 and not crossing and (crossing := fit_free_form(method, data, None)):
        message = "Warning: the scaling form misses the data at the given nu, which is not used."
        notices, y = [Notice("misfit", message), *notices], None
    if value is None and options.universal:
        crossing_fit = crossing.fit if crossing else None
        value, value_notices = _find_universal_binder(data, curves, crossing_fit)
        if value is not None and count_sizes(curves) == 1:
            value_notices.append(_UNTESTED_UNIVERSALITY)
        notices = [*value_notices, *notices]
    if curve_count < (2 if value is None else 1):
        _raise_no_crossing(
            f"Give {observable} with its errors at several p or T, and at two or more sizes; or "
            f"at one size, with {format_parameter('critical_value')}.",
            *(notice for notice in notices if notice.code == "no-universal-value"),
        )
    if value is not None:
        universal = fit_free_form(MethodResult("universal", observable, value, curves), data, y)
    # Corrections could absorb the gap between sizes that never cross, such as those of |m|.
    if not crossing and universal and universal.fit and is_separated(curves, universal.fit.t[0]):
        universal = None
    if crossing and value is not None and not universal:
        argument = format_argument("critical_value", value)
        target = f"the universal {value:.6f}" if options.critical_value is None else argument
        message = f"Warning: the data do not reach {target}, which is not used."
        notices = [Notice("critical-value-not-reached", message), *notices]
    if (crossing or universal) and count_crossings(curves) > 1:
        message = (
            "Warning: the sizes change their order more than once, and only one crossing is "
            "fitted. To find another, select only the rows near it."
        )
        notices = [Notice("multiple-crossings", message), *notices]
    return list(filter(None, [universal, crossing])), notices


def _plan_methods(data: ScanData) -> tuple[list[MethodResult], list[Notice]]:
    """Return the unfitted methods for a probability, from the most assumptions to the fewest."""
    point, observable, value = data.point, data.observable, data.options.critical_value
    # The universal values and the duality hold only in the plane.
    is_universal, notices = data.options.universal and value is None and point.dimension == 2, []
    if is_universal and point.Q is None:
        remedy = (
            f"Give {format_parameter('Q')}, a column 'Q' or a line '# Q = 2'; or use "
            f"{format_argument('universal', False)}."
        )
        cause = "Q is not given"
        raise InputError(cause, code="missing-parameter", parameter="Q", details=[remedy])
    if is_universal and observable and point.tau is None:
        message = "The shape tau is not known, so neither is the universal value."
        notices.append(Notice("no-universal-value", message))
    elif is_universal and observable and point.boundary == "open" and float(point.Q or 1) != 1:
        message = "With four free sides, a universal value is known only at Q = 1."
        notices.append(Notice("no-universal-value", message))
    elif is_universal and observable:
        value = known.compute_universal_value(point, observable)
    methods = []
    if observable and value and 0 < value < 1:
        methods.append(MethodResult("universal", observable, value))
    if is_universal and point.boundary == "torus":
        methods.append(MethodResult("duality", DUALITY_RATIO, 0.5))
    if observable:
        methods.append(MethodResult("crossing", observable, None))
    return methods, notices


def _fit_probit_form(method: MethodResult, data: ScanData) -> MethodResult:
    """Return `method` with the probit fit of its curves, if they determine one."""
    point, curves, size_count = data.point, method.curves, count_sizes(method.curves)
    constraints = build_constraints(point, curves)._replace(value=method.value, y=data.known_y)
    if method.name == "duality":
        constraints = constraints._replace(exponents=(_DUALITY_EXPONENT, constraints.exponents[1]))
    if size_count < (1 if method.value else 2):
        return method
    if size_count == 1 and point.boundary != "torus" and data.options.critical_value is None:
        arguments = point, method.observable, curves, constraints
        curves, constraints, text = subtract_boundary_shift(*arguments)
        method = method._replace(allowance=text)
    return method._replace(fit=fit_scaling_form(ProbitForm, curves, constraints))


def apply_methods(data: ScanData) -> tuple[list[MethodResult], list[Notice]]:
    """Return the methods that find a crossing of the observable of `data`, and notices."""
    if data.quantity:
        return _apply_free_form_methods(data, data.quantity)
    (planned, notices), point, methods = _plan_methods(data), data.point, []
    curves: dict[Observable, list[ScalingCurve]] = {}
    for method in planned:
        if method.observable not in curves:
            curves[method.observable], curve_notices = data.build_curves(method.observable)
            notices += curve_notices
        method = _fit_probit_form(method._replace(curves=curves[method.observable]), data)
        crossings = []
        for size, group in group_by_size(method.curves).items():
            if method.value and (crossing := _find_crossing(group, method.value)):
                crossings.append(SizeCrossing(size, *map(float, crossing)))
            elif method.value:
                message = f"At L = {size:g}, the values of p do not determine a crossing."
                notices.append(Notice("no-size-crossing", message))
        # Anomalous corrections could make any value fit, so some size must then reach it.
        is_plausible = method.fit and method.fit.hypothesis.strength < ANOMALOUS_STRENGTH
        if crossings or is_plausible or (method.fit and not method.value):
            methods.append(method._replace(crossings=crossings))
    required = data.observable or "R_h"
    expects_value = any(m.name == "universal" or (m.value and point.tau) for m in planned)
    if expects_value and not any(method.value for method in methods):
        required = "R_h, or trivial and cross," if point.boundary == "torus" else required
        hint = f"The curves cross at another value: use {format_argument('universal', False)}."
        remedy = f"Give {required} on both sides of p_c, far enough to show the slope."
        _raise_no_crossing(*([remedy, hint] if methods else [remedy]))
    if not methods:
        _raise_no_crossing(f"With no universal value, give {required} at two sizes, around p_c.")
    is_single_size = count_sizes(methods[0].curves) == 1
    if is_single_size and data.options.critical_value is None:
        notices.insert(0, _UNTESTED_UNIVERSALITY)
    if is_single_size and (length := known.estimate_bond_length(point, methods[0].curves)) > 1:
        message = (
            "Warning: so low a p_c implies long bonds, and so a larger finite-size shift. The "
            f"error assumes a bond length of {length:.2g} sites. Name the lattice with "
            f"{format_parameter('lattice')}, or add sizes."
        )
        notices.insert(0, Notice("long-bonds", message))
    return methods, notices
