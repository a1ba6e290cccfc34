"""Modular invariance of the Binder cumulant, to the accuracy of its extrapolation."""

import math
from collections.abc import Iterator, Mapping

from flint import acb, arb

from ..homology import ModularMatrix
from ..numeric.binder import estimate_binder, extrapolate_binder
from ..numeric.quantities import BINDER, BINDER_PRECISION_BITS, reduce_binder_torus
from ..numeric.reduction import reduce_ball
from ..output.certificate import EquationCheck, Status
from ..output.decimals import format_upper_bound
from ..precision import MAX_DIGITS, working_precision
from .cases import CheckCase

# The length of the unreduced theta series grows as 1/√Im τ.
MIN_IMAGINARY_PART = 1e-4
# A larger error means that the extrapolation did not converge. Agreement is then no pass, but a
# larger difference still fails, since both sides have the same discretization error.
_MAX_ERROR = 1e-6
# The rounding error of the cumulant, per unit of cancellation in the theta series.
_ROUNDING_ERROR = 1e-11


def _evaluate_unreduced(tau: acb, matrix: ModularMatrix) -> float:
    """Return the cumulant from the correlators at `matrix`·`tau`, or NaN if that is too costly."""
    with working_precision(2 * BINDER_PRECISION_BITS):
        image = (matrix.p * tau + matrix.q) / (matrix.r * tau + matrix.s)
        if float(image.imag) < MIN_IMAGINARY_PART:
            return math.nan
        return extrapolate_binder(image, reduce_ball(image).matrix).value


def iter_binder_checks(case: CheckCase, point_cells: Mapping[str, str]) -> Iterator[EquationCheck]:
    """Compare the unreduced value at `case` with those at its images, and with `table`'s."""
    public_value, error = estimate_binder(case.point.tau, MAX_DIGITS)
    cancellation = math.exp(math.pi * float(reduce_binder_torus(case.point.tau).y) / 4)
    with working_precision(2 * BINDER_PRECISION_BITS):
        tau = case.point.tau.to_ball().mid()
    value = _evaluate_unreduced(tau, ModularMatrix(1, 0, 0, 1))
    others = {name: _evaluate_unreduced(tau, matrix) for name, matrix in case.maps.items()}
    for relation, other in (others | {"evaluator": public_value}).items():
        difference = abs(other - value)
        status: Status = "undecided"
        if difference > min(2 * error, _MAX_ERROR) + _ROUNDING_ERROR * cancellation:
            status = "failed"
        elif difference <= 2 * error <= _MAX_ERROR:
            status = "passed"
        bound = format_upper_bound(arb((difference + 2 * error) / public_value))
        yield EquationCheck(relation, point_cells, BINDER, status, bound)
