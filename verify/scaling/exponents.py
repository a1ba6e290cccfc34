"""The scaling dimension of an observable, as a critical exponent with its known value."""

import math
import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from fktheory.errors import Notice, format_parameter
from fktheory.output.table import Row
from fktheory.parameters import parse_Q

from ..data import observables
from ..data.observables import Observable, ScalingExponent
from ..data.parameters import SimulationParameters
from ..references.corrections import compute_coupling, compute_thermal_exponent
from .constraints import compute_sites_per_length, is_planar_potts
from .curves import ScalingCurve
from .driver import FitConstraints, ScalingFit, fit_scaling_form
from .methods import MethodResult
from .populations import convert_curve, describe_conversion, list_possible_Q
from .power_form import CollapseForm, PowerForm
from .scan_data import ScanData

MIN_SIZE_COUNT = 3
_DEFAULT_EXPONENT = ScalingExponent("scaling_dimension")
# The (strength, ω) of corrections: on an Ising torus in the plane, for the order parameter and the
# responses on other tori, and with free sides or for a user's own quantity.
_ISING, _ORDER_PARAMETER, _RESPONSE, _GENERIC = (0.8, 1.6), (0.5, 0.9), (1.5, 0.9), (5.0, 1.0)
# {Q: (y_t, y_h)} in three dimensions: Xu et al. (arXiv:1310.5399), Kos et al. (arXiv:1603.04436).
_CUBIC_EIGENVALUES = {1.0: (1.1413, 2.52293), 2.0: (1.587375, 2.481851)}
# The typical x of the responses, whose columns are often too large or too small by a factor N.
_TYPICAL_DIMENSIONS = {observables.SPECIFIC_HEAT: 0.3, observables.SUSCEPTIBILITY: 1.7}
# A β/ν may be that of max n_q if it is the first number of errors below the known value, and that
# of the converted data is within the second. With Q, a gain in χ² of the third establishes it.
_MIN_DEFICIT, _MAX_CONVERTED_Z_SCORE, _MIN_CHI2_GAIN = 1.5, 4.0, 8.0
_CLUSTER_SIZE_NAME = re.compile("s|s?(mean|avg?|average)(s|size|cluster(size)?)?|clustersize")
# Without the largest cluster, S/L^(γ/ν) stays below half of the first, and at L = 8 to 128 the
# fitted γ/ν is too low by up to twice the second.
_MAX_CLUSTER_AMPLITUDE, _CLUSTER_BIAS = 0.3, 0.15


def _compute_known_exponent(name: str, point: SimulationParameters) -> float | None:
    """Return the exponent `name` of the Potts model at `point`, if it is known."""
    if is_planar_potts(point):
        g = compute_coupling(point)
        y_t, y_h = compute_thermal_exponent(point), (g + 2) * (g + 6) / (8 * g)
    elif point.Q and point.dimension == 3 and float(point.Q) in _CUBIC_EIGENVALUES:
        y_t, y_h = _CUBIC_EIGENVALUES[float(point.Q)]
    else:
        return None
    d = point.dimension
    values = {"beta/nu": d - y_h, "gamma/nu": 2 * y_h - d, "alpha/nu": 2 * y_t - d}
    value = (values | {"fractal_dimension": y_h}).get(name)
    return None if value is None else round(value, 12) + 0.0


def build_exponent_row(method: MethodResult, point: SimulationParameters) -> Row:
    """Return the record of the exponent that the collapse `method` measures."""
    assert method.fit is not None
    name, factor, dimensions = method.observable.scaling_exponent or _DEFAULT_EXPONENT
    x, error = method.fit.dimension
    return {
        "exponent": name,
        "observable": method.observable.name,
        "value": float(x - dimensions * point.dimension) / factor,
        "error": float(error) / abs(factor),
        "exact": _compute_known_exponent(name, point),
    }


def estimate_cluster_size_bias(
    observable: Observable, point: SimulationParameters, size: float, value: float, x: float
) -> tuple[float, list[Notice]]:
    """Return a further error of `x` if `value` may be a mean cluster size that omits the largest.

    The denominator of that Σ's²/Σ's has a correction L^(−β/ν), which looks like a pure power.
    """
    is_named = _CLUSTER_SIZE_NAME.fullmatch(re.sub(r"[\W_]", "", observable.name.lower()))
    is_likely = is_named or (point.Q and observable == observables.SUSCEPTIBILITY)
    known = _compute_known_exponent("gamma/nu", point._replace(Q=parse_Q(1)))
    has_largest = known and value > _MAX_CLUSTER_AMPLITUDE * size**known
    if has_largest or not (is_likely and float(point.Q or 1) == 1 and x > 1):
        return 0.0, []
    message = f"{observable} may omit the largest cluster, so the error covers the resulting bias."
    return _CLUSTER_BIAS, [Notice("cluster-size", f"Warning: {message}")]


def _normalize_response(
    observable: Observable, curves: Sequence[ScalingCurve], dimension: int
) -> tuple[Sequence[ScalingCurve], list[Notice]]:
    """Return `curves` of a response per site, if their growth shows another power of N."""
    first, last = curves[0], curves[-1]
    growth = math.log(last.z.max() / first.z.max()) / math.log(last.size / first.size)
    if not (power := round((growth - _TYPICAL_DIMENSIONS[observable]) / dimension)):
        return curves, []
    message = (
        f"Warning: {observable} grows as L^{growth:.2g}, and so is divided by N^{power}, with "
        f"N = L^{dimension}. Check {format_parameter('dimension')}."
    )
    rescaled = [curve.rescale(curve.size ** (power * dimension)) for curve in curves]
    return rescaled, [Notice("rescaled-response", message)]


def _select_corrections(observable: Observable, data: ScanData) -> tuple[float, float]:
    """Return the prior strength and the leading ω of the corrections to `observable`."""
    # Percolation often has free sides that are not stated. Wrapping probabilities exclude them.
    may_be_open = observable in observables.CLUSTER_OBSERVABLES and not data.scans
    if data.point.boundary != "torus" or may_be_open or not observable.scaling_exponent:
        return _GENERIC
    if is_planar_potts(data.point) and float(data.point.Q or 0) == 2:
        return _ISING
    is_response = observable.scaling_exponent.name in ("gamma/nu", "alpha/nu")
    return _RESPONSE if is_response else _ORDER_PARAMETER


def _fit_order_parameter(
    method: MethodResult, data: ScanData, fit_curves: partial[ScalingFit | None], power: int
) -> tuple[MethodResult, list[Notice]]:
    """Return `method`, a collapse of m^`power`, or that of its conversion from max n_q.

    Means alone hardly show a constant. But max n_q implies a Potts model, so as in `validate` the
    known β/ν selects the convention. In doubt, the errors cover both.
    """

    def compute_deficit(fit: ScalingFit | None, expected: float) -> float:
        """Return the number of errors by which the β/ν of `fit` is below `expected`."""
        return (fit.dimension[0] + power * expected) / fit.dimension[1] if fit else math.inf

    point, min_mean = data.point, max(0.0, min(curve.z.min() for curve in method.curves))
    for Q in list_possible_Q(point, min(min_mean ** (1 / power), data.quantities.min_m_sample)):
        expected = _compute_known_exponent("beta/nu", point._replace(Q=point.Q or parse_Q(Q)))
        if not expected or (deficit := compute_deficit(method.fit, expected)) < _MIN_DEFICIT:
            continue
        curves = [convert_curve(curve, Q, power) for curve in method.curves]
        fit = fit_curves(curves)
        z_score = abs(compute_deficit(fit, expected))
        if not fit or z_score > min(deficit, _MAX_CONVERTED_Z_SCORE):
            continue
        if point.Q and deficit**2 - z_score**2 > _MIN_CHI2_GAIN:
            return method._replace(curves=curves, fit=fit), [describe_conversion(Q)]
        remedy = "Scan" if point.Q else f"Give {format_parameter('Q')}, or scan"
        message = (
            f"Warning: {method.observable} may be that of max n_q, which tends to 1/Q, so the "
            f"errors cover both. {remedy} further into the disordered phase."
        )
        covering = method.fit.widen_errors(fit) if method.fit else None
        return method._replace(fit=covering), [Notice("possible-population", message)]
    return method, []


def fit_collapse(
    data: ScanData,
    observable: Observable,
    y: float | None,
    critical_fit: ScalingFit | None = None,
    corrections: tuple[float, float] | None = None,
) -> tuple[MethodResult, list[Notice]]:
    """Return the fit of `observable` to L^x F, whose `fit` is None if it fails, and notices.

    `y` fixes 1/ν. The t_c and ν of `critical_fit`, with their errors, are taken as priors.
    `corrections` are a strength and ω that replace those of the model, and need only two sizes.
    """
    (curves, notices), point = data.build_curves(observable), data.point
    method = MethodResult("collapse", observable, None, curves)
    if len(curves) < (2 if corrections else MIN_SIZE_COUNT):
        return method, notices
    values, errors = np.hstack([(curve.z, curve.profile.errors) for curve in curves])
    low, high = observable.get_bounds(point)
    has_both_signs = (values > 3 * errors).any() and (values < -3 * errors).any()
    if has_both_signs or (abs(values - values.clip(low, high)) > 3 * errors).any():
        return method, notices
    if observable in _TYPICAL_DIMENSIONS and min(curve.z.max() for curve in curves) > 0:
        normalized, rescaling = _normalize_response(observable, curves, point.dimension)
        method, notices = method._replace(curves=normalized), [*notices, *rescaling]
    strength, omega = corrections or _select_corrections(observable, data)
    constraints = FitConstraints(
        y=y,
        sites_per_length=compute_sites_per_length(point),
        exponents=(omega, omega),
        corrections=(strength,),
        critical_fit=critical_fit,
        has_background=observable == observables.SPECIFIC_HEAT,
    )
    # At the small 1/ν of percolation, the errors of PowerForm hold even with no prior on t_c.
    is_thermal = point.temperature or float(point.Q or 1) > 1
    form_type = CollapseForm if is_thermal and not (critical_fit or corrections) else PowerForm
    fit_curves = partial(fit_scaling_form, form_type, constraints=constraints)
    method = method._replace(fit=fit_curves(method.curves))
    if (fit := method.fit) and not corrections:
        (x, error), last = fit.dimension, method.curves[-1]
        bias, warnings = estimate_cluster_size_bias(observable, point, last.size, last.z.max(), x)
        method = method._replace(fit=fit._replace(dimension=(x, math.hypot(error, bias))))
        notices = [*notices, *warnings]
    # A user's own quantity may be the order parameter too.
    name, factor, _ = observable.scaling_exponent or ScalingExponent("beta/nu", -1)
    if name != "beta/nu" or corrections:
        return method, notices
    method, conversion = _fit_order_parameter(method, data, fit_curves, -factor)
    return method, [*notices, *conversion]
