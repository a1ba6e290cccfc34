"""Bounds on the finite-size corrections of an unknown model.

A term with the bound B moves the probabilities by at most B in the metric Σ δP²/P, and so any one
event by at most B·√(P(1 − P)). docs/verdicts.md compares the bounds with real lattices.
"""

import math
from collections.abc import Hashable, Iterator
from typing import Literal, NamedTuple

from fktheory.errors import InputError, format_parameter

from ..data.parameters import SimulationParameters
from ..models.geometry import compute_geometry
from ..models.lattice import measure_length, reduce_periods

type NuisancePattern = Literal["any", "dual", "coupling", "tilt"]

# Powers of 1/L that any model may have. Those that break the duality fall as L^(1/ν − 4), which is
# L^(−5/2) or faster. So cross/trivial tells one Q from another even at L = 8.
_POWERS: tuple[tuple[float, float, NuisancePattern], ...] = (
    (1.5, 1.0, "dual"),
    (2, 2.5, "dual"),
    (2, 1.5, "any"),
    (3, 8.0, "any"),
)
# All faster terms, which need not be smooth in L.
_REST_EXPONENT, _REST_BOUND = 4, 16.0
_DILUTION_BOUND, _UNIT_OF_LENGTH = 1.0, 2.5
_TRANSVERSE_FRACTION, _SECOND_ORDER_FRACTION = 0.5, 0.8
_TRICRITICAL_BOUND = 1.0
# The size that slow dynamics and diagnoses assume if none is stated.
DEFAULT_SIZE = 32
# A free side is displaced by a fraction of a spacing, which breaks the duality.
_SIDE_POWERS = (1, 2.0), (2, 3.0)
_SIDE_FIELD_BOUND, _MAX_CYLINDER_Q = 3.5, 3


class NuisanceTerm(NamedTuple):
    """A bounded correction. Terms of one `name` share their amplitudes across datasets.

    A "dual" term keeps cross = Q·trivial. A "coupling" term acts as a change of g at fixed Q. A
    "tilt" moves weight between `cross` and `trivial`, as a small change of p does.
    """

    name: Hashable
    bound: float
    pattern: NuisancePattern = "any"


def compute_coupling(point: SimulationParameters) -> float:
    """Return the Coulomb-gas coupling g for the Q and branch of `point`."""
    assert point.Q is not None
    e0 = 2 / math.pi * math.acos(math.sqrt(min(float(point.Q), 4)) / 2)
    return 4 - 2 * e0 if point.branch == "critical" else 4 + 2 * e0


def compute_thermal_exponent(point: SimulationParameters) -> float:
    """Return 1/ν, the power of L with which the effect of a wrong p grows."""
    return 3 - 6 / compute_coupling(point)


def compute_linear_size(point: SimulationParameters) -> float | None:
    """Return the shortest period in units of the site spacing or, if longer, of a bond."""
    if (lattice := point.lattice) is None:
        return None
    length, cell = measure_length(lattice, reduce_periods(lattice)[0]), lattice.cell
    return min(length * math.sqrt(cell.sites), length / compute_geometry(cell).spacing)


def _compute_field_strength(exponent: float, size: float) -> float:
    """Return ω/((eL)^ω − 1), which is a power of 1/L below Q = 4, and 1/(1 + ln L) there."""
    logarithm = 1 + math.log(max(size, 1.0))
    return exponent / math.expm1(exponent * logarithm) if exponent else 1 / logarithm


def _iter_boundary_terms(point: SimulationParameters, size: float) -> Iterator[NuisanceTerm]:
    """Yield the bounded corrections that free sides add at `point`, for the linear `size`."""
    for power, bound in _SIDE_POWERS:
        yield NuisanceTerm(("side", power), bound * size**-power)
    # At Q = 1 this exponent is 1, and the field is the first term above.
    if float(point.Q or 1) != 1:
        strength = _compute_field_strength(8 / compute_coupling(point) - 2, size)
        yield NuisanceTerm("side field", _SIDE_FIELD_BOUND * strength)


def _iter_dilution_terms(point: SimulationParameters, size: float) -> Iterator[NuisanceTerm]:
    """Yield the terms of the dilution field: to first order a shift of g, exactly so at Q = 4."""
    exponent = abs(16 / compute_coupling(point) - 4)
    # A model's own unit of length enters to the power ω, and so not at all at Q = 4.
    bound = _DILUTION_BOUND * _UNIT_OF_LENGTH ** min(exponent, 1.5)
    first = bound * _compute_field_strength(exponent, size)
    yield NuisanceTerm("dilution", first, "coupling")
    yield NuisanceTerm("dilution, across", _TRANSVERSE_FRACTION * min(exponent, 1) * first, "dual")
    yield NuisanceTerm("dilution squared", _SECOND_ORDER_FRACTION * first**2, "dual")


def require_limit(point: SimulationParameters) -> None:
    """Raise InputError if the continuum limit at `point` is unknown or approached too slowly."""
    Q = float(point.Q or 1)
    if point.boundary == "open" and Q != 1:
        requirement = "must be 1 for a continuum formula with four free sides"
    elif point.boundary == "cylinder" and Q > _MAX_CYLINDER_Q and point.lattice:
        requirement = f"must be at most {_MAX_CYLINDER_Q} for a cylinder to be near its limit"
    else:
        return
    remedy = f"Name your lattice with {format_parameter('lattice')}, and give its size."
    raise InputError.from_parameter("Q", point.Q, requirement, code="unsupported", details=[remedy])


def build_finite_size_terms(
    point: SimulationParameters, size: float | None = None
) -> tuple[NuisanceTerm, ...]:
    """Return the nuisance terms at `size`, by default that of `point`; none without a size."""
    if (size := size or compute_linear_size(point)) is None:
        return ()
    terms = [NuisanceTerm((n, kind), bound * size**-n, kind) for n, bound, kind in _POWERS]
    if point.boundary != "torus":
        # The boundary terms are larger than the bulk powers, and absorb them.
        terms = list(_iter_boundary_terms(point, size))
    terms.append(NuisanceTerm(("rest", point.lattice), _REST_BOUND * size**-_REST_EXPONENT))
    if point.branch != "critical":
        terms.append(NuisanceTerm(1, _TRICRITICAL_BOUND / size))
    # The weights of the loop model are tuned to cancel this field.
    if point.label != "loop":
        terms += _iter_dilution_terms(point, size)
    return tuple(terms)
