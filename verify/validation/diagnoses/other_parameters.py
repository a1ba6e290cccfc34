"""Correct data at another p, Q or τ than the stated one."""

import cmath
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from fktheory.errors import InputError
from fktheory.parameters import parse_positive, parse_tau

from ...array_types import Floats
from ...models.lattice import with_boundary
from ...models.model import Model
from ...references.corrections import NuisanceTerm, compute_linear_size, compute_thermal_exponent
from ...references.lattices import ExactReference, build_exact_reference
from ...references.least_squares import Q_STARTS, fit_tau
from ...references.prediction import Prediction, predict_continuum
from ...references.values import TiltedReference, compute_log_slopes
from ..comparison import Comparison
from .hypotheses import DETAILED_BALANCE_CAUSE, Diagnosis, DiagnosisContext, Hypothesis

_TILTS = (-30, -15, -8, -5, -3, -1, -0.3, 0, 0.3, 1, 3, 5, 8, 15, 30)
# On exact tori of aspect up to 3, a tilt of x is right to 0.04·x²·√(P(1 − P)) up to x = 2.
_CURVATURE_TOLERANCE, _MAX_TOLERANCE = 0.08, 0.6
# Times x: for the growth with L; for a scan; and for bonds drawn at one p on spins of another.
_SIZE_TOLERANCE, _SCAN_TOLERANCE, _WIDE_TOLERANCE = 0.03, 0.1, 0.6
_LARGE_TILT, _WIDE_PENALTY = 0.5, 3.0
# The minimum tilt from a factor of 2 in K, or from spin clusters.
_FACTOR_TILT, _FACTOR_TILT_PER_SIZE = 1.3, 0.12
_FACTOR_ERRORS = {
    2.0: "1 - exp(-2K) taken for 1 - exp(-K)",
    0.5: "1 - exp(-K) taken for 1 - exp(-2K)",
}
_INTEGER_PENALTY, _FRACTIONAL_PENALTY = 2.0, 4.0
# A program with integer spin states cannot simulate any Q. Half-integers are the other common
# choice, and must be near the best fit, so that a finite-size allowance alone cannot select one.
_HALF_INTEGERS, _HALF_INTEGER_TOLERANCE = (0.5, 1.5, 2.5, 3.5), 0.02
# A fitted Q nearer than this to the stated one, such as 2.02 for 2, indicates some other fault.
_MIN_RELATIVE_CHANGE = 0.1
# The factor that replaces i in tau, and its meaning.
_SHAPES = {
    "exp(i*pi/3)": "the cells are rhombi of 60 degrees, as on the triangular lattice",
    "exp(2*i*pi/3)": "the cells are rhombi of 120 degrees, as on the triangular lattice",
    "i*sqrt(3)/2": "the rows are staggered, as on the triangular lattice",
    "2i": "the torus is twice as high",
    "i/2": "the torus is half as high",
}
_COMMON_PENALTY, _FITTED_PENALTY = 2.0, 7.0
# A shape that differs by less indicates some other fault.
_MIN_DISTORTION = 0.02


def _format_difference(name: str, fitted: float, stated: float) -> str:
    """Format `fitted` and `stated` with enough decimals to distinguish them."""
    decimals = max(4, 1 - math.floor(math.log10(abs(fitted - stated) or 1.0)))
    return f"{name} = {fitted:.{decimals}f}, not {name} = {stated:.{decimals}f}"


def _describe_fitted_p(
    context: DiagnosisContext, fitted: float, tilt: float, qualifier: str = ""
) -> Diagnosis:
    """Return the diagnosis that the data fit p = `fitted`, with likely causes for `tilt`."""
    stated, temperature = context.point.bond_probability, context.point.temperature
    assert stated is not None
    message = f"The data fit {qualifier}{_format_difference('p', fitted, stated)}"
    if temperature and 0 < fitted < 1:
        values = map(temperature.convert_p, (fitted, stated))
        message += f": {_format_difference(temperature.name, *values)}"
    message += ", and likewise at the other points." if context.is_scan else "."
    for power, mistake in _FACTOR_ERRORS.items():
        if context.Q != 1 and abs(fitted - 1 + (1 - stated) ** power) < 0.01:
            return Diagnosis("off-critical", f"{message} That is what {mistake} gives.")
    return Diagnosis("off-critical", message + _describe_other_causes(context, tilt))


def _describe_other_causes(context: DiagnosisContext, tilt: float) -> str:
    """Return a sentence on the bugs that are indistinguishable from a wrong p, if any."""
    causes = [] if context.Q == 1 else [DETAILED_BALANCE_CAUSE]
    if tilt > _LARGE_TILT and not context.from_configurations:
        causes.append(context.false_hit_cause)
    name = "T" if context.spin_states else "p"
    return f" If {name} is right, look for {'; or '.join(causes)}." if causes else ""


def _describe_direction(context: DiagnosisContext, tilt: float) -> Diagnosis:
    """Return the diagnosis that p is too high or too low, by the sign of `tilt`."""
    above, Q = tilt > 0, context.Q
    stated = "stated" if context.point.name and context.point.p else "critical"
    has_sizes = len(set(map(compute_linear_size, context.points))) > 1
    direction = "more often, as above" if above else "less often, as below"
    message = f"Clusters {context.verb} {direction} the {stated} p"
    message += ", and more so at larger sizes." if has_sizes else "."
    if context.spin_states:
        message += f" The spins look too {'cold' if above else 'hot'}."
    if Q != 1 and abs(tilt) > min(_FACTOR_TILT, _FACTOR_TILT_PER_SIZE * context.sizes.max()):
        spins = above and Q > 1 and not context.spin_states
        message += f" Look for {_FACTOR_ERRORS[2.0 if above else 0.5]}"
        message += ", or spin clusters taken for FK clusters." if spins else "."
    message += _describe_other_causes(context, tilt)
    if not context.point.name:
        message += " A scan over p would let 'fktheory locate' find the critical one."
    return Diagnosis("off-critical", message)


def _fit_exact_p(context: DiagnosisContext, tilt: float) -> Hypothesis:
    """Return the hypothesis of the p whose exact values fit best. `tilt` selects the advice."""

    def predict(p: float) -> list[Prediction]:
        return [
            prediction.with_terms(reference=build_exact_reference(model, p))
            for prediction, model in zip(context.predictions, context.exact_models, strict=True)
        ]

    best = context.fit_parameter(predict, np.linspace(0, 1, 21).tolist())
    return Hypothesis(_describe_fitted_p(context, best, tilt), predict(best), 0.0, 1)


def _compute_tilt_rates(context: DiagnosisContext) -> tuple[Floats, bool]:
    """Return d tilt/d ln v of each dataset, and whether a lattice fixes their common factor."""
    growth = np.array([compute_linear_size(point) or 1.0 for point in context.points])
    growth **= compute_thermal_exponent(context.point)
    log_slopes = (compute_log_slopes(p.reference, p.events) for p in context.predictions)
    known = {n: (x[1] - x[0]) / 2 for n, x in enumerate(log_slopes) if x is not None}
    if known:
        growth *= known[max(known)] / growth[max(known)]
        growth[list(known)] = list(known.values())
    return growth, bool(known)


def fit_tilt(
    context: DiagnosisContext, rates: Floats, tolerance: float
) -> tuple[float, list[Prediction]]:
    """Return the best-fitting tilt of the last dataset, and the predictions at that tilt."""

    def predict(last: float) -> list[Prediction]:
        """Return the tilted predictions, given the tilt `last` of the last dataset."""
        predictions = []
        for prediction, ratio in zip(context.predictions, rates / rates[-1], strict=True):
            x = last * ratio
            bound = min(tolerance * abs(x) + _CURVATURE_TOLERANCE * x**2, _MAX_TOLERANCE)
            # Equal tilts share their model error.
            term = NuisanceTerm(("shape", ratio), bound)
            tilted = TiltedReference(prediction.reference, x)
            predictions.append(prediction.with_terms(term, reference=tilted))
        return predictions

    best = context.fit_parameter(predict, _TILTS)
    return best, predict(best)


def _is_always_wrapping(comparison: Comparison) -> bool:
    """Return whether nearly every sample of `comparison` is cross, and it has no exact values."""
    crosses = [event.cross for event in comparison.stats.events]
    is_exact = isinstance(comparison.prediction.reference, ExactReference)
    return np.allclose(comparison.stats.values, crosses, 0, 1e-3) and not is_exact


def propose_off_critical(context: DiagnosisContext) -> Iterator[Hypothesis]:
    """Yield hypotheses of another p: exact on small lattices, otherwise as a fitted tilt."""
    if context.Q == 1 and all(map(_is_always_wrapping, context.comparisons)):
        # Any p that is high enough fits, and so does any bug that invents wraps.
        return
    rates, is_scaled = _compute_tilt_rates(context)
    if context.spin_states:
        tilt, predictions = fit_tilt(context, rates, _WIDE_TOLERANCE)
        yield Hypothesis(_describe_direction(context, tilt), predictions, 0.0, fitted_parameters=1)
        return
    tolerance = _SCAN_TOLERANCE if context.is_scan else _SIZE_TOLERANCE
    tilt, predictions = fit_tilt(context, rates, tolerance)
    stated = context.point.name and context.point.bond_probability
    if context.exact_models and not context.is_scan:
        yield _fit_exact_p(context, tilt)
    elif is_scaled and stated and abs(tilt) < 3:
        fitted = special.expit(special.logit(stated) + tilt / rates[-1])
        diagnosis = _describe_fitted_p(context, fitted, tilt, "about ")
        yield Hypothesis(diagnosis, predictions, 0.0, fitted_parameters=1)
    else:
        yield Hypothesis(_describe_direction(context, tilt), predictions, 0.0, fitted_parameters=1)
    if abs(tilt) > _LARGE_TILT and context.Q != 1:
        # Spin clusters are not the FK model at any p, yet wrap far more often throughout.
        tilt, predictions = fit_tilt(context, rates, _WIDE_TOLERANCE)
        yield Hypothesis(_describe_direction(context, tilt), predictions, _WIDE_PENALTY, 1)


def _is_solved_for_any_Q(model: Model) -> bool:
    """Return whether the torus of `model` has an exact duality at a generic Q, tested at 5/2."""
    torus = with_boundary(model.lattice, "torus")
    return replace(model, lattice=torus, Q=parse_positive("5/2", "Q")).has_exact_duality


def propose_other_Q(context: DiagnosisContext) -> Iterator[Hypothesis]:
    """Yield hypotheses of the integer or half-integer Q that are near the best fit."""
    models = context.exact_models
    # Site percolation has no Q to get wrong, and spins show theirs.
    if context.spin_states or context.point.name == "site":
        return
    stated, off_critical = context.Q, any(model.p is not None for model in models)
    is_exact = bool(models) and (off_critical or all(map(_is_solved_for_any_Q, models)))
    if not is_exact and (not context.is_critical or context.point.boundary == "open"):
        return

    def predict(Q: float) -> list[Prediction]:
        if not is_exact:
            return list(map(partial(predict_continuum, Q=Q), context.stats, context.points))
        exact = (ExactReference(replace(m, Q=parse_positive(float(Q), "Q"))) for m in models)
        return [p.with_terms(reference=r) for p, r in zip(context.predictions, exact, strict=True)]

    grid = [*Q_STARTS, 6.0, 8.0] if is_exact else Q_STARTS
    best = context.fit_parameter(predict, grid)
    for n in range(1, int(max(grid)) + 1):
        if n != stated and abs(n - best) < 1:
            message = f"The data fit Q = {n} (best fit {best:.3f}), not Q = {context.point.Q}."
            yield Hypothesis(Diagnosis("other-Q", message), predict(n), _INTEGER_PENALTY)
    if context.observable_count < 2 or stated == 1:
        return
    is_free = not stated.is_integer() and abs(best / stated - 1) > _MIN_RELATIVE_CHANGE
    Q = best if is_free else min(_HALF_INTEGERS, key=lambda half: abs(half - best))
    if stated != Q and abs(Q - best) < _HALF_INTEGER_TOLERANCE:
        diagnosis = Diagnosis("other-Q", f"The data fit Q = {Q:.3f}, not Q = {context.point.Q}.")
        yield Hypothesis(diagnosis, predict(Q), _FRACTIONAL_PENALTY + 2 * (not is_free), is_free)


def propose_other_shapes(context: DiagnosisContext) -> Iterator[Hypothesis]:
    """Yield hypotheses of another τ, for an unnamed lattice with at least two observables."""
    point = context.point
    if point.name or point.tau is None or context.observable_count < 2:
        return
    stated = complex(point.tau)

    def predict(tau: complex) -> list[Prediction]:
        # With a fixed twist, each size has a different Re τ.
        offsets = [(complex(other.tau or stated) - stated).real for other in context.points]
        rows = zip(context.stats, context.points, offsets, strict=True)
        return [predict_continuum(stats, other, tau=tau + offset) for stats, other, offset in rows]

    for unit, meaning in _SHAPES.items():
        tau = stated.real + stated.imag * complex(parse_tau(unit))
        text = unit if cmath.isclose(stated, 1j) else f"{tau.real:.9g}+{tau.imag:.9g}i"
        message = (
            f"The data fit tau = {text}, not tau = {point.tau}: {meaning}. If that is your torus, "
            "state it with --tau."
        )
        with suppress(InputError):
            yield Hypothesis(Diagnosis("other-tau", message), predict(tau), _COMMON_PENALTY)
    if context.observable_count > 2:
        tau = fit_tau(context.stack, predict, stated)
        if abs(tau - stated) > _MIN_DISTORTION * stated.imag:
            message = (
                f"The data fit tau = {round(tau.real, 3) + 0:.3f}+{tau.imag:.3f}i, not tau = "
                f"{point.tau}: the lattice is sheared or anisotropic. 'fktheory fit' gives errors."
            )
            yield Hypothesis(Diagnosis("other-tau", message), predict(tau), _FITTED_PENALTY, 2)
