"""Probabilities on grids of Q and τ, in float64."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import homology
from ..boundaries import Boundary, parse_with_boundary
from ..errors import InputError
from ..exact_numbers import ExactNumber, Gaussian
from ..homology import Event, ObservableLike, Subgroup
from ..parameters import TAU_LIMIT, Branch, ContinuumPoint, parse_branch, parse_Q, parse_tau
from .floats import evaluate_tori
from .free_floats import evaluate_cylinders, evaluate_parallelograms
from .values import enclose_observables, require_formula

# Beyond these, float64 cannot keep the promised accuracy.
_MIN_Q, _MAX_WINDING, _MAX_SHIFT = 0.01, 1000, 1e3
_MIN_CYLINDER_Q = 0.1
_POINTS_PER_CALL = 2**17
_Reals = NDArray[np.float64]
_Moduli = NDArray[np.complex128]


def _to_complex_array(
    values: ArrayLike, parse: Callable[[object], ExactNumber], name: str
) -> NDArray[Any]:
    """Return the parameter `name`'s `values` as an array. `parse` converts non-numeric items."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError.from_parameter(name, values, "must be a rectangular array") from None
    if array.dtype.kind not in "iufc":
        parsed = [complex(parse(value)) for value in array.ravel().tolist()]
        array = np.array(parsed).reshape(array.shape)
    return array.astype(complex)


def _to_exact_number(value: complex) -> ExactNumber:
    return ExactNumber(str(value), Gaussian(Fraction(value.real), Fraction(value.imag)))


def _parse_point_arrays(Q: ArrayLike, tau: ArrayLike) -> tuple[_Reals, _Moduli, tuple[int, ...]]:
    """Return `Q` and `tau`, validated, broadcast and flattened, and their broadcast shape."""
    arrays = _to_complex_array(Q, parse_Q, "Q"), _to_complex_array(tau, parse_tau, "tau")
    try:
        states, moduli = np.broadcast_arrays(*arrays)
    except ValueError:
        requirement = f"must have a shape that broadcasts with Q's {arrays[0].shape}"
        raise InputError.from_parameter(
            "tau", arrays[1].shape, requirement, code="conflicting-parameters"
        ) from None
    valid_Q = (states.imag == 0) & (states.real > 0) & (states.real <= 4)
    valid_height = (moduli.imag >= 1 / TAU_LIMIT) & (moduli.imag <= TAU_LIMIT)
    valid_tau = valid_height & (abs(moduli.real) <= TAU_LIMIT)
    # The exact parser raises the error for the first invalid value.
    for parse, invalid in ((parse_Q, states[~valid_Q]), (parse_tau, moduli[~valid_tau])):
        if len(invalid):
            parse(invalid[0] if invalid[0].imag else invalid[0].real)
    return states.real.flatten(), moduli.flatten(), states.shape


def _evaluate_tori(event: Event, branch: Branch, states: _Reals, moduli: _Moduli) -> _Reals:
    """Return `event` at each point, with NaN where float64 is not accurate enough."""
    cycles = np.array(event.cycles, float).reshape(-1, 2)
    needs_balls = (states < _MIN_Q) | (abs(moduli.real) > _MAX_SHIFT)
    needs_balls |= bool((abs(cycles) > _MAX_WINDING).any())
    values = np.empty(len(states))
    flags = event.trivial, event.cross, event.winding, event.is_probability
    safe_Q, safe_tau = np.where(needs_balls, 1, states), np.where(needs_balls, 1j, moduli)
    evaluate_tori(flags, cycles, branch == "tricritical", safe_Q, safe_tau, values)
    values[needs_balls] = np.nan
    return values


def _evaluate_parallelograms(event: Event, moduli: _Moduli) -> _Reals:
    """Return the spanning `event` at each of `moduli`, with NaN where float64 is inaccurate."""
    from scipy.special import digamma

    alpha, values = np.arctan2(moduli.imag, abs(moduli.real)) / np.pi, np.empty((len(moduli), 4))
    evaluate_parallelograms(moduli, digamma(alpha) + digamma(1 - alpha), values)
    return values[:, ("span_h", "span_v", "span_e", "span_b").index(event.name)]


def _evaluate_cylinders(event: Event, states: _Reals, moduli: _Moduli) -> _Reals:
    """Return `event` for each Q in `states` and τ in `moduli`, with NaN where it is inaccurate."""
    values = np.empty((len(states), 3))
    evaluate_cylinders(states, moduli.imag.copy(), values)
    values[states < _MIN_CYLINDER_Q] = np.nan
    return values[:, ("span_v", "R_h", homology.CROSS).index(event.name)]


def _evaluate_points(
    event: Event, Q: ArrayLike, tau: ArrayLike, branch: Branch, boundary: Boundary
) -> _Reals:
    """Return `event` at each `Q` and `tau`: in float64 where that is accurate, else from balls."""
    states, moduli, shape = _parse_point_arrays(Q, tau)
    require_formula(boundary, None, branch)
    if boundary == "open" and (states != 1).any():
        require_formula(boundary, parse_Q(states[states != 1][0]), branch)
    values = np.full(len(states), np.nan)
    for start in range(0, 0 if event.clusters else len(values), _POINTS_PER_CALL):
        chunk = slice(start, start + _POINTS_PER_CALL)
        if boundary == "torus":
            values[chunk] = _evaluate_tori(event, branch, states[chunk], moduli[chunk])
        elif boundary == "open":
            values[chunk] = _evaluate_parallelograms(event, moduli[chunk])
        else:
            values[chunk] = _evaluate_cylinders(event, states[chunk], moduli[chunk])
    for i in np.flatnonzero(np.isnan(values)):
        exact_Q, exact_tau = _to_exact_number(states[i]), _to_exact_number(moduli[i])
        point = ContinuumPoint(exact_Q, exact_tau, branch, boundary)
        values[i] = float(enclose_observables([event], point, 16)[0])
    return values.reshape(shape)


def probability_array(
    observable: ObservableLike,
    Q: ArrayLike,
    tau: ArrayLike,
    *,
    branch: Branch = "critical",
    boundary: Boundary | None = None,
) -> NDArray[np.float64]:
    """Compute `probability` quickly, in float64, on arrays of Q and τ.

    Parameters
    ----------
    observable, branch, boundary
        As for `fktheory.probability`.
    Q, tau : array_like
        They are broadcast as numpy does, and count as the binary floats that they are.

    Returns
    -------
    numpy.ndarray
        Not certified, but tested: the relative error is below 1e-12 for values above 1e-250.

    Notes
    -----
    Cluster counts, Q < 0.01 (0.1 on a cylinder), and |Re τ|, |a| or |b| above 1000 go through the
    certified path, which is some hundred times slower. So do the few points with free sides at
    which floats would cancel.

    Examples
    --------
    >>> probability_array("R_h", Q=[1, 2], tau=[[1j], [2j]]).round(6)
    array([[0.521058, 0.627139],
           [0.748179, 0.825081]])
    >>> probability_array("span_h", Q=1, tau=[0.5j, 1j, 2j]).round(6)
    array([0.175647, 0.5     , 0.824353])
    """
    (event,), boundary = parse_with_boundary(homology.parse_observable(observable), boundary)
    return _evaluate_points(event, Q, tau, parse_branch(branch), boundary)


def compute_outcome_probabilities(
    Q: ArrayLike, tau: ArrayLike, boundary: Boundary
) -> dict[Subgroup, _Reals]:
    """Return the probabilities of the four outcomes with free sides, to an absolute 1e-12.

    `boundaries.py` names them. On a cylinder, `cross` is a cluster that spans and wraps.

    >>> print(*(p.round(4) for p in compute_outcome_probabilities(1, 1j, "open").values()))
    0.3221 0.3221 0.1779 0.1779
    """
    names = ("span_h", "span_v", "span_b") if boundary == "open" else ("R_h", "span_v", "cross")
    horizontal, vertical, both = (
        _evaluate_points(homology.parse_observable(name), Q, tau, "critical", boundary)
        for name in names
    )
    outcomes: dict[Subgroup, _Reals] = {
        homology.TRIVIAL: 1 - horizontal - vertical + both,
        homology.CROSS: both,
        homology.HORIZONTAL: horizontal - both,
        homology.VERTICAL: vertical - both,
    }
    return {outcome: np.maximum(value, 0) for outcome, value in outcomes.items()}
