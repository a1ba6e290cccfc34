"""What a fit takes as known: universal values, exponents, and the priors of corrections."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from fktheory import probability
from fktheory.errors import InputError, format_parameter
from fktheory.parameters import parse_tau

from ..data.grouping import get_size
from ..data.observables import Observable
from ..data.parameters import SimulationParameters
from ..data.scans import compute_normal_density
from ..models.lattice import Lattice
from ..references.corrections import compute_coupling, compute_linear_size
from ..sampling.api import sample
from ..statistics.priors import LinearFit, MarginalCovariance
from .curves import ScalingCurve
from .driver import REFERENCE_SIZE, FitConstraints

# The leading correction exponent is 16/g − 4, within these bounds; the lower mimics a logarithm.
_EXPONENT_BOUNDS, _DEFAULT_EXPONENT = (0.3, 2.0), 1.3
# The prior widths of corrections by the power of x; the second from tests/studies/open_scaling.py.
_TORUS_PRIORS, _FREE_BOUNDARY_PRIORS = (0.025, 0.08, 0.02), (0.25, 0.25, 0.05)
# Open sides are less than L apart, which favors spanning. This is the prior mean and width of
# that shift in z, at the reference size. On a cylinder it has either sign.
_SPANNING_SHIFT = (0.17, 0.19)
# Nearest-neighbor lattices have v/√Q of 1/2 or more. Below this, it falls as 1/(bond length)².
_MIN_SHORT_BOND_ODDS = 0.45
# The widths in sites of the two pilot runs that measure a boundary's shift, and their sweeps.
_PILOT_SIZES, _PILOT_SWEEPS, _PILOT_SEED = (6, 12), 400_000, 0x5CA1E


def is_planar_potts(point: SimulationParameters) -> bool:
    """Return whether `point` states a Q of at most 4 in two dimensions, which is exactly solved."""
    return point.Q is not None and float(point.Q) <= 4 and point.dimension == 2


def compute_universal_value(point: SimulationParameters, observable: Observable) -> float:
    """Return the continuum probability `observable` at the Q, τ and boundary of `point`."""
    if point.Q is None or point.tau is None:
        name = "Q" if point.Q is None else "tau"
        cause = f"{format_parameter(name)} is required for the continuum value"
        raise InputError(cause, code="missing-parameter", parameter=name)
    options: Any = {"branch": point.branch, "boundary": point.boundary}
    return float(probability(observable.name, point.Q, point.tau, **options))


def compute_correction_exponent(point: SimulationParameters) -> float:
    """Return the Potts model's leading ω: 2 at Q = 1, 4/5 at Q = 3, and 0 at Q = 4."""
    return abs(16 / compute_coupling(point) - 4)


def compute_boundary_exponent(point: SimulationParameters) -> float:
    """Return the slowest power of 1/L that free sides add: 1 up to Q = 1, 2/3 at Q = 2, 0 at 4."""
    return 1.0 if not is_planar_potts(point) else min(1.0, abs(8 / compute_coupling(point) - 2))


def estimate_bond_length(point: SimulationParameters, curves: Sequence[ScalingCurve]) -> float:
    """Return the bond length in sites that a low p_c implies for an unnamed lattice, or 1."""
    largest = [curve for curve in curves if len(curve.z)][-1:]
    if point.name or not is_planar_potts(point) or not largest:
        return 1.0
    t = largest[0].t[abs(largest[0].z).argmin()]
    odds = float(np.exp(t)) / float(point.Q or 1) ** 0.5
    return odds**-0.5 if odds < _MIN_SHORT_BOND_ODDS and abs(largest[0].z).min() < 1 else 1.0


def compute_sites_per_length(point: SimulationParameters) -> float:
    """Return the number of sites along a unit of the size L."""
    return (compute_linear_size(point) or 1.0) / get_size(point)


def build_constraints(
    point: SimulationParameters, curves: Sequence[ScalingCurve]
) -> FitConstraints:
    """Return the constraints for a probit fit of `curves`, with the critical value and ν free."""
    (minimum, maximum), exponent, priors = _EXPONENT_BOUNDS, _DEFAULT_EXPONENT, _TORUS_PRIORS
    if point.boundary != "torus":
        exponent, priors = max(minimum, compute_boundary_exponent(point)), _FREE_BOUNDARY_PRIORS
    elif is_planar_potts(point):
        exponent = min(maximum, max(minimum, compute_correction_exponent(point)))
    unit = compute_sites_per_length(point) / estimate_bond_length(point, curves)
    return FitConstraints(None, None, unit, (exponent, exponent), priors)


@lru_cache(maxsize=32)
def _run_pilot(
    point: SimulationParameters, observable: Observable, sites: float
) -> tuple[float, float, float]:
    """Sample a critical copy `sites` wide; return its size, its shift in z, and the error."""
    assert point.lattice is not None
    lattice, factor = point.lattice, sites / (compute_linear_size(point) or sites)
    width, height = (max(2, round(factor * side)) for side in (lattice.width, lattice.height))
    twist = round(lattice.twist * width / lattice.width)
    pilot_lattice = Lattice(width, height, twist, kind=lattice.cell, boundary=lattice.boundary)
    sweeps = int(_PILOT_SWEEPS * min(1.0, 4 * sites**2 / pilot_lattice.sites))
    run = sample(pilot_lattice, point.Q, sweeps, model=point.name or "fk", rng=_PILOT_SEED)
    value, error = run.estimate(observable.name)[:2]
    pilot_point = point._replace(lattice=pilot_lattice, tau=parse_tau(str(pilot_lattice.tau)))
    z, limit = special.ndtri([value, compute_universal_value(pilot_point, observable)])
    return get_size(pilot_point), z - limit, error / float(compute_normal_density(z))


def _estimate_boundary_shift(
    point: SimulationParameters, observable: Observable, size: float, constraints: FitConstraints
) -> tuple[float, float] | None:
    """Return the shift in z at `size` and its error, from pilot runs if p_c is known."""
    critical = point._replace(p=None, temperature=None)
    model = critical.model
    if not (model and model.p_text and model.lattice.tau):
        return None
    pilots = [_run_pilot(critical, observable, sites) for sites in _PILOT_SIZES]
    sizes, shifts, errors = np.transpose(pilots)
    if not np.isfinite(shifts).all():
        return None
    inverse_sizes = REFERENCE_SIZE / (np.append(sizes, size) * constraints.sites_per_length)
    exponents = np.unique([constraints.exponents[0], 1.0, 2.0])
    terms = constraints.corrections[0] * np.power.outer(inverse_sizes, exponents)
    # The shift is a parameter that must cancel the terms in an exact datum of 0 at that size.
    covariance = MarginalCovariance(terms, np.append(errors, 1e-9))
    fit = LinearFit(np.append(shifts, 0.0), -np.eye(len(terms))[:, -1:], covariance)
    return float(fit.values[0]), float(fit.errors[0])


def subtract_boundary_shift(
    point: SimulationParameters,
    observable: Observable,
    curves: Sequence[ScalingCurve],
    constraints: FitConstraints,
) -> tuple[list[ScalingCurve], FitConstraints, str]:
    """Subtract the boundary's shift in z, which `curves` of a single size cannot determine.

    Return the shifted curves, constraints that include the shift's error, and a description.
    """
    size = max(curve.size for curve in curves if len(curve.z))
    decay = (REFERENCE_SIZE / (size * constraints.sites_per_length)) ** constraints.exponents[0]
    if shift := _estimate_boundary_shift(point, observable, size, constraints):
        summary = "The boundary's shift, measured on small copies of this lattice, is subtracted"
    else:
        prior = _SPANNING_SHIFT if point.boundary == "open" else (0.0, constraints.corrections[0])
        shift = prior[0] * decay, prior[1] * decay
        summary = "The value and error allow for the boundary's shift on the usual lattices"
        if point.name is None:
            summary += ", which naming the lattice and model would determine"
    shifted = [curve._replace(z=curve.z - shift[0] * (curve.order == 0)) for curve in curves]
    corrections = shift[1] / decay, *constraints.corrections[1:]
    return shifted, constraints._replace(corrections=corrections), summary
