"""Extrapolation of exact loop-model probabilities to infinite size, with no continuum formula.

The model's weights cancel the dilution field, so corrections go as L⁻², L⁻⁴, …, even at Q = 4.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from fktheory.homology import Event, parse_observable
from fktheory.parameters import Branch

from ..models.lattice import Lattice
from ..models.model import parse_model
from .loop_values import LoopSums

SHAPES: dict[str, Callable[[int], Lattice]] = {
    "exp(i*pi/3)": lambda width: Lattice(width, kind="triangular"),
    "sqrt(3)*i": lambda width: Lattice(width, 2 * width, twist=-width, kind="triangular"),
}
# These need the fewest angles of the transfer matrix.
OBSERVABLES = tuple(map(parse_observable, ("trivial+cross", "1,0")))
FITTED_WIDTHS = 5


def _list_correction_powers(Q: float, branch: Branch) -> list[float]:
    """Return the powers of 1/L, in rising order."""
    powers = [2.0 * k for k in range(FITTED_WIDTHS + 1)]
    if branch == "tricritical":
        # The subleading thermal field h_{1,5} decays slowly enough to matter on this branch.
        thermal = 12 / (1 + math.acos(math.sqrt(Q) / 2) / math.pi) - 6
        if all(abs(thermal - power) > 0.01 for power in powers):
            powers.append(thermal)
    return sorted(powers)


def _extrapolate_series(
    widths: Sequence[int], values: Sequence[float], powers: Sequence[float]
) -> float:
    """Return the constant term of the series in `powers` that interpolates the last `values`."""
    ratios = widths[-1] / np.array(widths[-len(powers) :], float)
    return float(np.linalg.solve(ratios[:, np.newaxis] ** powers, values[-len(powers) :])[0])


def extrapolate_loop_probabilities(
    Q: int | str, shape: str, max_width: int, branch: Branch = "critical"
) -> dict[Event, tuple[float, float]]:
    """Return the limits of OBSERVABLES on SHAPES[`shape`], from widths up to `max_width`.

    Each is paired with its error: its largest change when the fit uses one width more or fewer.
    """
    widths = range(max_width - FITTED_WIDTHS, max_width + 1)
    models = [parse_model(SHAPES[shape](width), Q, None, "loop", branch) for width in widths]
    sums, limits = list(map(LoopSums, models)), {}
    powers = _list_correction_powers(models[0].float_Q, branch)
    for observable in OBSERVABLES:
        values = [loop_sums.compute_probability(observable) for loop_sums in sums]
        fits = (powers[: FITTED_WIDTHS + change] for change in (-1, 0, 1))
        fewer, value, more = (_extrapolate_series(widths, values, terms) for terms in fits)
        limits[observable] = value, max(abs(fewer - value), abs(more - value))
    return limits
