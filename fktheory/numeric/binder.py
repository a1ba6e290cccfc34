"""The critical Ising Binder cumulant of a torus, by Richardson extrapolation of lattice sums."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from flint import acb, arb

from ..errors import InputError
from ..exact_numbers import ExactNumber
from ..homology import ModularMatrix
from ..output.decimals import format_upper_bound
from ..parameters import NumberLike, parse_tau
from ..pickling import pickle_as
from ..precision import parse_digits, working_precision
from .quantities import BINDER_PRECISION_BITS, reduce_binder_torus
from .spin_correlators import sum_grid_moments
from .values import describe_wide_ball

# The discretization errors in the spacing h, as (power of h, power of log h). They come from the
# operator products of coincident spins, without the total derivatives.
_SECOND_MOMENT_TERMS = ((1.75, 0), (2.75, 0), (3.75, 0), (5.75, 0), (6.75, 0), (7.75, 0))
# In ⟨m⁴⟩ − 3⟨m²⟩², the powers 7/4, 7/2 and 9/2 cancel. The logarithm is that of ∫⟨εε⟩.
_CUMULANT_TERMS = ((2.75, 0), (3.75, 0), (5.5, 0), (5.5, 1), (5.75, 0), (6.5, 0))
_MAX_CELL_ASPECT_RATIO = 1.4
# The time grows as the cube of the number of points.
_MAX_GRID_POINTS, _MAX_RESOLUTION = 1200, 20
# These are tried first, if they may give the requested digits: {resolution: digits}.
_COARSE_RESOLUTIONS = {6: 2, 8: 5}
_SAFETY_FACTOR = 2
# The extrapolation amplifies the rounding error of float64 to a fraction of this.
_ROUNDING_ERROR = 5e-11


@pickle_as("BinderCumulant")
class BinderCumulant(NamedTuple):
    """A value of 1 − ⟨m⁴⟩/(3⟨m²⟩²), and an estimated bound on its absolute error."""

    value: float
    error: float


def _extrapolate_to_zero(
    values: Sequence[float], resolutions: Sequence[int], terms: Sequence[tuple[float, int]]
) -> float:
    """Return the limit of `values` at infinite resolution, with as many `terms` as they fix."""
    h = resolutions[0] / np.array(resolutions)
    design = [h**power * np.log(h) ** logs for power, logs in ((0, 0), *terms[: len(h) - 1])]
    # Subtracting one value keeps the rounding error of the solver proportional to the differences.
    coefficients = np.linalg.solve(np.transpose(design), np.subtract(values, values[0]))
    return values[0] + float(coefficients[0])


def extrapolate_binder(
    tau: acb, matrix: ModularMatrix, resolution: int | None = None
) -> BinderCumulant:
    """Return the cumulant from the correlators at `tau` itself, which `matrix` reduces.

    The finest grid has `resolution` points along the shortest period: at least 6, and by default
    as many as the cost allows. The error is twice the largest change when the extrapolation takes
    one term more or fewer, or omits the one or two finest grids.
    """
    aspect_ratio = float(tau.imag / abs(matrix.r * tau + matrix.s) ** 2)
    elongation = math.ceil(aspect_ratio / _MAX_CELL_ASPECT_RATIO - 1e-9)
    finest = resolution or min(_MAX_RESOLUTION, math.isqrt(_MAX_GRID_POINTS // elongation))
    count = min(len(_CUMULANT_TERMS), finest - 3)
    resolutions = range(finest, finest - count - 2, -1)
    moments = [sum_grid_moments(tau, matrix, n, elongation) for n in resolutions]
    second_moments, cumulants = [m2 for m2, _ in moments], [m4 - 3 * m2**2 for m2, m4 in moments]

    def extrapolate_window(start: int, length: int) -> float:
        """Return the Binder cumulant from `length` resolutions, from index `start` on."""
        window = slice(start, start + length)
        m2 = _extrapolate_to_zero(second_moments[window], resolutions[window], _SECOND_MOMENT_TERMS)
        cumulant = _extrapolate_to_zero(cumulants[window], resolutions[window], _CUMULANT_TERMS)
        return -cumulant / (3 * m2**2)

    value = extrapolate_window(0, count)
    windows = (0, count - 1), (0, count + 1), (1, count), (2, count)
    spread = max(abs(extrapolate_window(*window) - value) for window in windows)
    return BinderCumulant(value, _SAFETY_FACTOR * spread + _ROUNDING_ERROR)


def _count_supported_digits(error: float) -> int:
    """Return the most decimals at which `error` plus the rounding is below one unit of the last."""
    return math.floor(-math.log10(2.2 * error))


def estimate_binder(tau: ExactNumber, digits: int) -> BinderCumulant:
    """Return the unrounded cumulant at `tau`, from the coarsest grids that give `digits`."""
    torus = reduce_binder_torus(tau)
    coarse = [n for n, max_digits in _COARSE_RESOLUTIONS.items() if digits <= max_digits]
    with working_precision(BINDER_PRECISION_BITS):
        reduced_tau = acb(torus.x.mid(), torus.y.mid())
        for resolution in (*coarse, None):
            value, error = extrapolate_binder(reduced_tau, ModularMatrix(1, 0, 0, 1), resolution)
            if _count_supported_digits(error) >= digits:
                break
    # The gradient of the cumulant in the fundamental domain is below 1.
    return BinderCumulant(value, error + float(torus.x.rad() + torus.y.rad()))


def format_binder(tau: ExactNumber, digits: int) -> tuple[str, float]:
    """Return the cumulant at `tau` with at most `digits` digits, and the error of that text."""
    value, error = estimate_binder(tau, digits)
    decimal_count = min(digits, _count_supported_digits(error))
    if decimal_count < 1:
        cause = describe_wide_ball(digits)
        raise InputError(cause, code="insufficient-precision", parameter="digits", value=digits)
    text = f"{value:.{decimal_count}f}"
    return text, float(format_upper_bound(arb(error + abs(float(text) - value))))


def binder_cumulant(tau: NumberLike, *, digits: int | None = None) -> BinderCumulant:
    """Return the universal Binder cumulant 1 − ⟨m⁴⟩/(3⟨m²⟩²) of the critical Ising torus.

    Parameters
    ----------
    tau : number or str
        The shape, as for `probability`. In the fundamental domain, Im τ must be at most 16.
    digits : int, optional
        The maximum number of significant digits. Five take a fraction of the time.

    Returns
    -------
    (value, error) : named tuple of float
        Extrapolated, not certified. `value` is rounded to the digits that `error` supports: 9 up
        to an aspect ratio of 4, and at least 6. `error` is an estimated bound, which includes
        that rounding.

    Examples
    --------
    >>> binder_cumulant("i", digits=8).value
    0.61068967
    """
    text, error = format_binder(parse_tau(tau), parse_digits(digits))
    return BinderCumulant(float(text), error)
