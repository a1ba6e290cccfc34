"""The finite-size scaling of one group: consistency checks, and the method of the headline."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

from fktheory.errors import InputError, Notice, format_parameter
from fktheory.output.decimals import format_with_error

from ..data.observables import BINDER, CATALOG, DIMENSIONLESS, Observable
from ..data.parameters import SimulationParameters
from .curves import ScalingCurve, convert_to_values, estimate_scatter
from .driver import MIN_P_VALUE, ScalingFit
from .exponents import MIN_SIZE_COUNT, fit_collapse
from .methods import ANOMALOUS_STRENGTH, MethodResult, apply_methods, fit_free_form
from .scan_data import ScanData
from .size_order import can_be_critical_line, guess_crossing, is_separated

# Phase coexistence takes a Binder cumulant below the first value, where that of the smallest size
# stays above the second. In a disordered phase it is 0 or more.
_COEXISTENCE_CUMULANT, _MIN_SMALL_CUMULANT = -0.4, 0.1
# The cumulant of max n_q in the plane crosses above the first value, and stays above the second.
_POPULATION_CROSSING, _POPULATION_MINIMUM = 0.628, 0.55
_KNOWN_POINT_SIGMAS = 5.0
# On small sizes, a BKT transition collapses with 1/ν below this range, and a first-order one above.
_COLLAPSE_Y_RANGE = 0.75, 1.8
_DISAGREEMENT_SIGMAS = 4.0
# A fit is rejected below this p-value, if χ²/dof is also this multiple of the squared scatter.
_MISFIT_P_VALUE, _MISFIT_RATIO = 1e-6, 3.0
# The x of a user's quantity is fitted at the (strength, ω) of a dimensionless one, since generic
# corrections could mimic any small x. Its priors are the crossing, with this many times its errors.
_DIMENSIONLESS_CORRECTIONS, _PRIOR_INFLATION = (0.5, 0.9), 10.0
# The z-scores of x from which it gets a collapse, and from which the crossing's errors cover it.
_COLLAPSE_Z_SCORE, _COVERED_Z_SCORE = 2.0, 1.5
# The error of x from the form itself, which matters on a precise and coarse scan.
_MIN_DIMENSION_ERROR = 0.01
# The collapse replaces a crossing only if the extreme sizes miss it by this many errors.
_SEPARATION_SIGMAS = 2.5
# An x lowers the apparent 1/ν, which is at least 3/4 in the usual models.
_MIN_USUAL_Y = 0.7
_REMEDIES = {
    "no-crossing": "Only a dimensionless quantity has a crossing, such as a Binder cumulant, xi/L "
    "or a spanning probability. If this is one, check how it is measured, and scan both sides of "
    "the transition.",
    "one-sided-crossing": "If the transition is continuous, add points near it on the ordered "
    "side, or give the {Q} of a Potts model.",
    "no-collapse": f"Give {MIN_SIZE_COUNT} or more sizes, each scanned across the transition; or a "
    "Binder cumulant.",
    "unidentified-transition": "Give the {Q} of a Potts model, or a Binder cumulant.",
    "largest-population": "Use m = (Q max n_q - 1)/(Q - 1). If m does vanish in the disordered "
    "phase, scan further into that phase, or state any dimension other than 2.",
    "first-order": "It has no exponents, and is not located.",
    "known-point-mismatch": "Check the program, the model and the unit of T, or name no lattice.",
}


def is_first_order(point: SimulationParameters) -> bool:
    """Return whether the Potts model at the Q and dimension of `point` has a latent heat."""
    return point.Q is not None and float(point.Q) > (4 if point.dimension == 2 else 2.7)


def detect_coexistence(curves: Sequence[ScalingCurve]) -> Notice | None:
    """Return an objection if `curves` are Binder cumulants whose minimum falls far below zero."""
    if len(curves) < 2 or not all(0.6 < curve.z.max() < 0.67 for curve in curves):
        return None
    # The error of the minimum is as large as its depth, so it is not used.
    if curves[0].z.min() > _MIN_SMALL_CUMULANT and curves[-1].z.min() < _COEXISTENCE_CUMULANT:
        message = "the transition is first order: the cumulant dips below 0 as the size grows"
        return Notice("first-order", message)
    return None


def _check_known_point(method: MethodResult, point: SimulationParameters) -> Notice | None:
    """Return an objection if the fit of `method` excludes a named lattice's critical point."""
    if not (method.fit and point.model and (text := point.model.critical_text)):
        return None
    (p, error), unit = method.fit.p, point.temperature.unit if point.temperature else 1.0
    known = -math.expm1(math.log1p(-float(text)) / unit)
    if abs(p - known) < _KNOWN_POINT_SIGMAS * error:
        return None
    temperature = point.temperature
    name, convert = (temperature.name, temperature.convert_p) if temperature else ("p", float)
    estimate = format_with_error(convert(p), abs(convert(p - error) - convert(p)))
    message = (
        f"the fit gives {name}_c = {estimate}, but the model that {format_parameter('lattice')} "
        f"names has {convert(known):.6g}"
    )
    return Notice("known-point-mismatch", message)


def check_transition(method: MethodResult, point: SimulationParameters) -> Notice | None:
    """Return an objection if the sizes of `method` or the model at `point` contradict its fit."""
    curves = [curve for curve in convert_to_values(method.curves) if len(curve.t) > 1]
    may_be_other = point.Q is None or is_first_order(point)
    if (fit := method.fit) and method.name == "collapse":
        (y, error), (low, high) = fit.y, _COLLAPSE_Y_RANGE
        if may_be_other and point.temperature and not low + 2 * error < y < high - 2 * error:
            message = f"{method.observable} alone does not exclude a BKT or first-order transition"
            return Notice("unidentified-transition", message)
    elif fit and len(curves) > 1:
        is_anomalous = fit.hypothesis.strength >= ANOMALOUS_STRENGTH
        if is_anomalous and is_separated(curves, fit.t[0]) and not guess_crossing(curves, None):
            return Notice("no-crossing", f"the sizes of {method.observable} never cross")
        if may_be_other and method.value is None and can_be_critical_line(curves, fit.t[0]):
            message = (
                f"the sizes of {method.observable} fan out on only one side of their crossing, as "
                "at a BKT or first-order transition"
            )
            return Notice("one-sided-crossing", message)
        (level, error), minimum = fit.level, curves[-1].z.min()
        is_high = _POPULATION_CROSSING + error < level < 2 / 3 and minimum > _POPULATION_MINIMUM
        if method.observable == BINDER and error and point.dimension == 2 and is_high:
            message = f"{BINDER} stays near 2/3, as it does for max n_q, which does not tend to 0"
            return Notice("largest-population", message)
    return _check_known_point(method, point)


class ScalingAnalysis(NamedTuple):
    """The results of all methods on `data`, of which `best`, if any, gives the headline.

    `reason` says why the most precise method was rejected.
    """

    data: ScanData
    methods: Sequence[MethodResult]
    best: MethodResult | None
    notices: Sequence[Notice]
    reason: Notice | None = None
    # The collapse of each observable that has an exponent.
    collapses: Sequence[MethodResult] = ()

    @property
    def fit(self) -> ScalingFit | None:
        """The fit of the headline, if there is one."""
        return self.best.fit if self.best else None

    @property
    def transition(self) -> str:
        """Whether the transition is "continuous", "first-order" or "undecided"."""
        if is_first_order(self.data.point) or (self.reason and self.reason.code == "first-order"):
            return "first-order"
        return "continuous" if self.best else "undecided"

    def replace_fit(self, fit: ScalingFit, notice: Notice) -> ScalingAnalysis:
        """Return the analysis with `fit` as that of the headline, and `notice` as the reason."""
        assert self.best is not None
        best = self.best._replace(fit=fit)
        methods = [best if method is self.best else method for method in self.methods]
        return self._replace(methods=methods, best=best, notices=[*self.notices, notice])


def _check_critical_value(methods: Sequence[MethodResult]) -> Notice | None:
    """Return an objection if the sizes cross far from the value that a method assumes."""
    for method, other in combinations(methods, 2):
        if method.observable == other.observable and method.value is not None and other.fit:
            value, error = other.fit.level
            if abs(value - method.value) > _DISAGREEMENT_SIGMAS * error:
                message = (
                    f"the curves cross at {method.observable} = {format_with_error(value, error)}, "
                    f"and not at the universal {method.value:.6f}"
                )
                return Notice("critical-value-mismatch", message)
    return None


def _check_methods_agree(methods: Sequence[MethodResult]) -> Notice | None:
    """Return an objection if two of `methods` give significantly different critical points."""
    estimates = [(method.name, *method.fit.t) for method in methods if method.fit]
    for (name, t, error), (other_name, other_t, other_error) in combinations(estimates, 2):
        if abs(t - other_t) > _DISAGREEMENT_SIGMAS * math.hypot(error, other_error):
            return Notice("methods-disagree", f"the methods {name} and {other_name} disagree")
    return None


def _check_fit(method: MethodResult) -> Notice | None:
    """Return an objection if the crossing drifts, or understated errors cannot explain χ²."""
    if not (fit := method.fit):
        return None
    if fit.goodness is not None and fit.goodness < _MISFIT_P_VALUE:
        scatter = max(1.0, estimate_scatter(method.curves)[0])
        if fit.chi2 / fit.dof > _MISFIT_RATIO * scatter**2:
            statistic = f"chi² = {fit.chi2:.3g} on {fit.dof} degrees of freedom"
            return Notice("misfit", f"the scaling form misses the data ({statistic})")
    if fit.has_drift and not fit.y[1]:
        return Notice("misfit", "the scaling form misses the data at the given nu")
    message = f"the sizes of {method.observable} have no fixed crossing: it drifts as they grow"
    return Notice("drifting-crossing", message) if fit.has_drift else None


def _find_fit_warnings(method: MethodResult) -> list[Notice]:
    if (fit := method.fit) and fit.goodness is not None and fit.goodness < MIN_P_VALUE:
        message = (
            f"Warning: the scaling form does not fit (chi² = {fit.chi2:.3g} on {fit.dof} degrees "
            "of freedom), so its errors are inflated to match. The errors of the data may be "
            "understated, nu may be wrong, or the smallest sizes too small."
        )
        return [Notice("inflated-errors", message)]
    if fit and fit.hypothesis.strength >= ANOMALOUS_STRENGTH:
        message = (
            "Warning: the fit needs far stronger corrections than the usual lattices have. Check "
            f"Q, the shape and nu, or exclude small sizes with {format_parameter('min_size')}."
        )
        return [Notice("strong-corrections", message)]
    return []


def _rank_precision(method: MethodResult) -> tuple[bool, float]:
    """Return a sort key for `method`: fits before crossings, then by the error of p_c."""
    return not method.fit, method.fit.p[1] if method.fit else method.crossings[-1].error


def _select_method(
    data: ScanData, methods: Sequence[MethodResult], notices: Sequence[Notice]
) -> ScalingAnalysis:
    """Select the most precise method or, if a check rejects it, one with fewer assumptions."""
    best, value_mismatch = min(methods, key=_rank_precision), _check_critical_value(methods)
    if not (objection := value_mismatch or _check_methods_agree(methods) or _check_fit(best)):
        return ScalingAnalysis(data, methods, best, [*_find_fit_warnings(best), *notices])
    last = methods[-1]
    fallback = last if last.value is None else None
    # A probability that crosses at another value need not have the probit form either.
    if not fallback or _check_fit(fallback) or (value_mismatch and not data.quantity):
        unconstrained = MethodResult("free-form", last.observable, None, last.curves)
        if fallback := fit_free_form(unconstrained, data, None):
            methods = [*methods, fallback]
    advice = "Check what is measured, and any Q, shape, nu or value that you gave."
    fallback_objection = _check_fit(fallback) if fallback else None
    if fallback and not fallback_objection:
        message = f"Warning: {objection}. {advice} The headline assumes no universal value."
        notices = [Notice(objection.code, message), *_find_fit_warnings(fallback), *notices]
        return ScalingAnalysis(data, methods, fallback, notices, objection)
    if fallback_objection and fallback_objection.code != objection.code:
        objection = Notice(objection.code, f"{objection}; and {fallback_objection}")
    option = format_parameter("min_size")
    advice += f" Try larger sizes, {option}, or more points near the crossing."
    return ScalingAnalysis(data, methods, None, [Notice("remedy", advice), *notices], objection)


def _reject(data: ScanData, reason: Notice, notices: Sequence[Notice]) -> ScalingAnalysis:
    """Return an analysis of `data` that shows no fit, with the remedy for `reason`."""
    remedy = _REMEDIES[reason.code].format(Q=format_parameter("Q"))
    return ScalingAnalysis(data, [], None, [Notice("remedy", remedy), *notices], reason)


def _analyze_collapse(data: ScanData, quantity: Observable) -> ScalingAnalysis:
    """Return the critical point and exponent from the collapse of `quantity`."""
    method, notices = fit_collapse(data, quantity, data.known_y)
    if method.fit and not _check_fit(method):
        notices = [*_find_fit_warnings(method), *notices]
        return ScalingAnalysis(data, [method], method, notices, collapses=[method])
    reason = Notice("no-collapse", f"the sizes of {quantity} do not collapse on one curve")
    return _reject(data, reason, notices)


def _analyze_crossing(data: ScanData) -> ScalingAnalysis:
    """Apply every method that the dimensionless observable of `data` allows, and select one."""
    methods, notices = apply_methods(data)
    notices = list(dict.fromkeys([*notices, *data.notices]))
    if methods:
        return _select_method(data, methods, notices)
    reason = f"the sizes of {data.observable} do not clearly cross within the scan"
    return _reject(data, Notice("no-crossing", reason), notices)


def _analyze_user_quantity(data: ScanData, quantity: Observable) -> ScalingAnalysis:
    """Return the crossing or the collapse of `quantity`, whose scaling dimension x is unknown."""
    crossing = _analyze_crossing(data)
    fit = crossing.fit
    prior = fit.inflate_errors(_PRIOR_INFLATION) if fit else None
    scaled = fit_collapse(data, quantity, data.known_y, prior, _DIMENSIONLESS_CORRECTIONS)[0]
    if not (other := scaled.fit):
        return crossing
    z_score = abs(other.dimension[0]) / math.hypot(other.dimension[1], _MIN_DIMENSION_ERROR)
    has_enough_sizes = len(scaled.curves) >= MIN_SIZE_COUNT
    is_missed = not fit or is_separated(scaled.curves, fit.t[0], _SEPARATION_SIGMAS)
    if has_enough_sizes and is_missed and z_score > _COLLAPSE_Z_SCORE:
        return _analyze_collapse(data, quantity)
    if not fit or (has_enough_sizes and z_score < _COVERED_Z_SCORE and fit.y[0] > _MIN_USUAL_Y):
        return crossing
    message = (
        f"These sizes do not show that {quantity} is dimensionless, so the errors cover a crossing "
        f"that drifts. Add a size, or give {format_parameter('critical_value')}."
    )
    return crossing.replace_fit(fit.widen_errors(other), Notice("possible-drift", message))


def _analyze_observable(data: ScanData) -> ScalingAnalysis:
    """Return the crossing of a dimensionless observable, and otherwise its collapse."""
    if not (quantity := data.quantity) or quantity.scaling_exponent == DIMENSIONLESS:
        return _analyze_crossing(data)
    if quantity.scaling_exponent:
        return _analyze_collapse(data, quantity)
    if quantity.name in CATALOG:
        reason = Notice("no-collapse", f"{quantity} is mostly regular, and does not scale")
        return _reject(data, reason, [])
    is_dimensionless = data.options.critical_value is not None
    return _analyze_crossing(data) if is_dimensionless else _analyze_user_quantity(data, quantity)


def _add_exponents(analysis: ScalingAnalysis) -> ScalingAnalysis:
    """Return `analysis` with the collapse of each companion at its critical point."""
    data, collapses, notices = analysis.data, [*analysis.collapses], [*analysis.notices]
    if not (analysis.best and (fit := analysis.fit)) or analysis.transition != "continuous":
        return analysis._replace(collapses=())
    fixed_y = None if fit.y[1] else fit.y[0]
    for observable in data.companions:
        try:
            method, curve_notices = fit_collapse(data, observable, fixed_y, fit)
        except InputError as error:
            notices.append(Notice(error.code, f"There is no exponent: {error.cause}."))
            continue
        notices += curve_notices
        if method.fit and not (_check_fit(method) or _check_methods_agree([analysis.best, method])):
            collapses.append(method)
        else:
            message = (
                f"There is no exponent of {observable}: that needs {MIN_SIZE_COUNT} sizes, values "
                "per site and of one sign, and their collapse at this critical point."
            )
            notices.append(Notice("no-exponent", message))
    if data.point.name is None and any(m.observable.scaling_exponent for m in collapses):
        message = f"The exponents assume N = L^{data.point.dimension} sites."
        notices.append(Notice("assumed-dimension", message))
    return analysis._replace(collapses=collapses, notices=list(dict.fromkeys(notices)))


def _add_unit_error(analysis: ScalingAnalysis) -> ScalingAnalysis:
    """Return `analysis` with errors that cover any unverified unit of the reweighted energy."""
    data, fit = analysis.data, analysis.fit
    if not (fit and data.quantity and (shift := data.quantities.estimate_unit_error(fit))):
        return analysis
    alternative = "" if data.point.Q else f", or give the {format_parameter('Q')} of a Potts model"
    message = (
        "The data do not show the unit of the energy, so the error covers a factor of 2 in it. "
        f"To reduce it, add a run of one size at another T{alternative}."
    )
    widened = fit._replace(t=(fit.t[0], math.hypot(fit.t[1], shift)))
    return analysis.replace_fit(widened, Notice("unverified-energy-unit", message))


def analyze_scans(data: ScanData) -> ScalingAnalysis:
    """Return the critical point of `data` by the best method that they allow, with exponents."""
    if data.quantity and (objection := detect_coexistence(data.build_curves(data.quantity)[0])):
        return _reject(data, objection, data.notices)
    analysis = _analyze_observable(data)
    if analysis.best and (objection := check_transition(analysis.best, data.point)):
        return _reject(data, objection, data.notices)
    return _add_unit_error(_add_exponents(analysis))
