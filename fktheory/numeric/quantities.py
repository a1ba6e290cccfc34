"""The continuum observables that are not events: their names, and where each is defined."""

from collections.abc import Collection, Iterable
from typing import Final

from ..boundaries import Boundary, parse_boundary, parse_with_boundary
from ..errors import InputError
from ..exact_numbers import ExactNumber
from ..homology import Event, Observables, parse_observable
from ..parameters import Branch, ContinuumPoint
from ..precision import working_precision
from .reduction import ReducedTorus, reduce_torus
from .values import require_formula

BINDER: Final = "binder"
EXCESS_CLUSTERS: Final = "excess_clusters"
MAX_BINDER_ASPECT_RATIO = 16
# Enough for float64 results at any τ within the limits.
BINDER_PRECISION_BITS = 192
# Each quantity is defined on the critical torus, at this Q.
QUANTITY_Q = {BINDER: 2, EXCESS_CLUSTERS: 1}


def parse_with_quantities(
    observables: Observables, boundary: object, names: Collection[str] = tuple(QUANTITY_Q)
) -> tuple[tuple[Event | str, ...], Boundary]:
    """Return the result of `parse_with_boundary`, with each of the quantities `names` as its name.

    >>> [str(observable) for observable in parse_with_quantities(["r_h", "Binder"], None)[0]]
    ['R_h', 'binder']
    """
    if isinstance(observables, Event) or not isinstance(observables, Iterable):
        return parse_with_boundary(observables, boundary)
    items = [observables] if isinstance(observables, str) else list(observables)
    keys = [item.strip().lower() if isinstance(item, str) else None for item in items]
    if not any(key in names for key in keys):
        return parse_with_boundary(items, boundary)  # type: ignore[arg-type]
    if boundary is not None and parse_boundary(boundary) != "torus":
        requirement = f"must be torus for {next(key for key in keys if key in names)}"
        raise InputError.from_parameter("boundary", boundary, requirement, code="unsupported")
    return tuple(
        key if key and key in names else parse_with_boundary(parse_observable(item), "torus")[0][0]  # type: ignore[arg-type]
        for key, item in zip(keys, items, strict=True)
    ), "torus"


def require_quantity(name: str, Q: ExactNumber, branch: Branch) -> None:
    """Raise InputError unless the quantity `name` is defined at `Q` and `branch`."""
    if Q.rational != QUANTITY_Q[name]:
        requirement = f"must be {QUANTITY_Q[name]} for {name}"
        raise InputError.from_parameter("Q", Q.text, requirement, code="unsupported")
    if branch != "critical":
        requirement = f"must be critical for {name}"
        raise InputError.from_parameter("branch", branch, requirement, code="unsupported")


def require_defined(observables: Collection[Event | str], points: Iterable[ContinuumPoint]) -> None:
    """Raise InputError unless each of `observables` can be computed at each of `points`."""
    quantities = [observable for observable in observables if isinstance(observable, str)]
    for Q, tau, branch, boundary in points:
        require_formula(boundary, Q, branch)
        for name in quantities:
            require_quantity(name, Q, branch)
        if BINDER in quantities:
            reduce_binder_torus(tau)


def reduce_binder_torus(tau: ExactNumber) -> ReducedTorus:
    """Return `tau` reduced. Raise InputError if that torus is too long for the Binder cumulant."""
    with working_precision(BINDER_PRECISION_BITS):
        torus = reduce_torus(tau)
    if not float(torus.y) <= MAX_BINDER_ASPECT_RATIO + 1e-9:
        requirement = f"must have an aspect ratio of at most {MAX_BINDER_ASPECT_RATIO} for {BINDER}"
        details = [f"in the fundamental domain, this torus has Im tau = {float(torus.y):.9g}"]
        raise InputError.from_parameter(
            "tau", tau.text, requirement, code="limit-exceeded", details=details
        )
    return torus
