"""The priors of `extrapolate`, from what is known of the observable and the model.

Feasible sizes cannot distinguish the logarithms of Q = 4 from a power. So unless Q is stated or the
data exclude a Q near 4, a probability's error covers both. Theory enters only in that decision.
"""

import numpy as np
from scipy import special

from fktheory import probability
from fktheory.boundaries import is_spanning
from fktheory.homology import CROSS, NAMED_EVENTS, TRIVIAL, Event
from fktheory.parameters import parse_tau

from ..data.observables import CATALOG, DIMENSIONLESS, SPECIFIC_HEAT, Observable
from ..statistics.weighted_means import compute_weighted_mean
from .constraints import compute_boundary_exponent, compute_correction_exponent
from .effective_coupling import compute_probability_at_coupling
from .estimates import estimate_observable
from .limits import EXPONENT_BOUNDS
from .size_forms import PRIOR_EXPONENT, FormPrior
from .size_series import SizeSeries

# Up to Q = 1, free sides are known to add 1/L. A range, unlike one value, still detects a drift.
_FREE_BOUNDARY_EXPONENTS = (0.85, 1.15)
# The `min_scale` of a single class, whose values can look flat because two larger terms cancel.
_CLASS_MIN_SCALE = 0.06
# A quantity's corrections decay about as 1/L, as those of a pseudo-critical point do. The second
# is the prior odds that they decay as 1/ln L, unless Q is stated.
_QUANTITY_EXPONENT, _QUANTITY_LOG_ODDS = 1.0, 0.07
# Above this Q, ω is below 0.7, where the prior of the powers is too low to cover the limit.
_SLOW_Q = 3.2
# The (Q, g) whose probabilities span those of such models. Lattices at Q = 4 have g > 3.4 at L = 8.
_SLOW_COUPLINGS = (_SLOW_Q, 3.4), (4, 3.4), (4, 4.0)
# On a planar torus cross/trivial is Q, at any τ and nearly so at any size.
_DUALITY_EXCESS = Observable(
    "duality excess",
    (NAMED_EVENTS[CROSS], NAMED_EVENTS[TRIVIAL]),
    lambda means, _: means[0] - _SLOW_Q * means[1],
)
# Between free sides, the probit of spanning at Q ≥ 3 is below percolation's by more than this.
_SPANNING_DEFICIT = 0.3
_EXCLUSION_SIGMAS = 3.0


def _can_converge_slowly(series: SizeSeries, event: Event) -> bool:
    """Return whether `series`, the probabilities of `event` at an unknown Q, allow Q > _SLOW_Q."""
    point, value, margin = series.point, series.values[-1], _EXCLUSION_SIGMAS * series.errors[-1]
    if point.dimension == 3:
        return False
    excesses = [estimate_observable(item, _DUALITY_EXCESS, point) for item in series.statistics]
    if point.boundary == "torus" and point.dimension == 2 and any(excesses):
        excess, error = compute_weighted_mean(*np.transpose(list(filter(None, excesses))))
        return excess > -_EXCLUSION_SIGMAS * error
    # Wrapping around a cylinder depends too little on Q to exclude any.
    is_uninformative = point.boundary != "torus" and not is_spanning(event)
    if point.tau is None or point.branch != "critical" or is_uninformative:
        return True
    if point.boundary != "torus":
        percolation = float(probability(event.name, 1, point.tau, boundary=point.boundary))
        return bool(value - margin < special.ndtr(special.ndtri(percolation) - _SPANNING_DEFICIT))
    shapes = [point.tau]
    # Sizes L × L of an unnamed lattice count as a square, but may be a rhombus.
    if point.name is None and complex(point.tau) == 1j:
        shapes += map(parse_tau, ("exp(i*pi/3)", "exp(2*i*pi/3)"))
    for tau in shapes:
        values = [compute_probability_at_coupling(g, tau, event, Q) for Q, g in _SLOW_COUPLINGS]
        if min(values) - margin < value < max(values) + margin:
            return True
    return False


def build_probability_prior(series: SizeSeries, event: Event) -> FormPrior:
    """Return the prior of a probability, about the leading correction exponent of its model."""
    point, omega = series.point, PRIOR_EXPONENT
    if point.boundary != "torus":
        omega = compute_boundary_exponent(point)
        if point.Q and float(point.Q) <= 1:
            return FormPrior(_FREE_BOUNDARY_EXPONENTS, omega)
    # The weights of the loop model are tuned to cancel the slowest correction.
    elif point.Q and 2 < float(point.Q) <= 4 and not point.is_loop_model:
        omega = compute_correction_exponent(point)
    bounds = min(EXPONENT_BOUNDS[0], omega / 2), EXPONENT_BOUNDS[1]
    # Above Q = 4, values drift for as long as the size is below the correlation length.
    log_odds = float(float(point.Q) > 4 if point.Q else _can_converge_slowly(series, event))
    prior = FormPrior(bounds if omega else "log", min(PRIOR_EXPONENT, omega), logarithmic=log_odds)
    is_class = event.cycles and not event.winding
    return prior._replace(min_scale=_CLASS_MIN_SCALE) if is_class else prior


def build_quantity_prior(series: SizeSeries, may_be_power_law: bool) -> FormPrior:
    """Return the prior of a quantity. It `may_be_power_law` if p is critical and its sign fixed."""
    point, observable = series[:2]
    log_odds = _QUANTITY_LOG_ODDS if point.Q is None else float(point.Q.rational == 4)
    prior = FormPrior(EXPONENT_BOUNDS, _QUANTITY_EXPONENT, False, logarithmic=log_odds)
    if observable.scaling_exponent == DIMENSIONLESS:
        return prior
    if observable.scaling_exponent is None:
        # The catalog's observables with no exponent are bounded densities.
        return prior if observable.name in CATALOG else prior._replace(power_law=1.0, drift=1.0)
    model = point.model
    is_critical = model and model.critical_text and observable.is_defined(model)
    limit_odds = 0.0 if is_critical and may_be_power_law else 0.3
    # The specific heat has a large background, which a drift includes.
    drift_odds = 5.0 if observable == SPECIFIC_HEAT else 1.0
    return prior._replace(convergent=limit_odds, power_law=1.0, drift=drift_odds)
