"""Enclose what an integrand can do between its samples, so that no narrow peak is missed.

The cell of a sample extends to its two neighbors. Each subexpression gets a ball for its range on
each cell. Where the argument of a nonlinear function varies too much on a cell for the samples to
resolve the function, its sample is widened to that range. The width reaches the integrand through
ball arithmetic, and counts as quadrature error.

Ranges of elementary subexpressions are proven. Those of special functions, ours included, are
estimated from their samples, since closed forms cancel by more than a ball over a cell allows. A
cell counts as resolved only if the ranges of the arguments are too narrow to hide a peak, and the
samples vary slowly or monotonically.
"""

import math
from collections.abc import Sequence
from functools import cache, reduce
from itertools import pairwise
from operator import add
from typing import NamedTuple

import sympy
from flint import acb, arb

from ..errors import InputError, quote_value
from ..precision import working_precision
from .operators import UNKNOWN, BallOperator, apply_operator, is_operator
from .rays import Evaluator, Ray, evaluate_node

# An argument of exp, sin or the like is resolved if its range on a cell has at most this radius.
_MAX_RADIUS = 2
# Higher powers can form narrow peaks.
_MAX_POLYNOMIAL_DEGREE = 8
_LINEAR = sympy.Add, sympy.Mul, sympy.re, sympy.im, sympy.conjugate
# These vary on the scale of their argument's distance from 0.
_SCALE_FREE = sympy.Pow, sympy.log, sympy.Abs, sympy.arg


class _NodeEnclosure(NamedTuple):
    """For each sample: the value, its cell's range, and the widened value where one is needed."""

    points: list[acb]
    ranges: list[acb]
    widened: dict[int, acb]
    # Whether it depends on the variable through a special function.
    is_estimated: bool = False

    def get_value(self, index: int) -> acb:
        """Return the value of the sample `index`, widened if it is unresolved."""
        return self.widened.get(index, self.points[index])


def widen_ball(value: acb, error: arb) -> acb:
    """Add `error` to the radius of `value`. A real ball stays real."""
    radius = arb(0, error.abs_upper())
    return value + acb(radius, 0 if value.imag.is_zero() else radius)


def _compute_hulls(points: Sequence[acb]) -> list[acb]:
    """Return the union of each point with its neighbors: the ranges of a monotonic function."""
    return [reduce(acb.union, points[max(0, i - 1) : i + 2]) for i in range(len(points))]


def _get_max_modulus(points: Sequence[acb]) -> arb:
    return reduce(arb.max, (point.abs_upper() for point in points))


def _is_monotonic(points: Sequence[acb]) -> bool:
    """Return whether the modulus of `points` is monotonic, within their radii."""
    steps = [abs(after) - abs(before) for before, after in pairwise(points)]
    return not (any(step > 0 for step in steps) and any(step < 0 for step in steps))


def _is_smooth(points: Sequence[acb]) -> bool:
    """Return whether `points` are monotonic, or differ by under a quarter of their maximum."""
    if _is_monotonic(points):
        return True
    limit = _get_max_modulus(points) / 4
    return not any(abs(after - before) > limit for before, after in pairwise(points))


def _is_narrow(ball: acb | arb, degree: float = 1) -> bool:
    """Return whether the power `degree` of `ball` varies by a bounded factor."""
    return bool(ball.rad() * max(2, degree / _MAX_RADIUS) < abs(ball.mid()))


def _is_resolved_modulus(tau: acb) -> bool:
    """Return whether the range `tau` hides no peak. For Im τ < 1, peaks are Im τ wide in Re τ."""
    return _is_narrow(tau.imag) and not (tau.imag < 1 and 2 * tau.real.rad() > tau.imag)


def _list_resolved(node: sympy.Expr, operands: list[_NodeEnclosure]) -> list[bool]:
    """Return for each cell whether the samples resolve the elementary function `node`."""
    ranges = operands[0].ranges
    if isinstance(node, _LINEAR):
        return [True] * len(ranges)
    if not isinstance(node, _SCALE_FREE):
        return [ball.rad() <= _MAX_RADIUS for ball in ranges]
    if node.is_Pow and not node.exp.is_number:
        logarithms = (b.log() * e for b, e in zip(ranges, operands[1].ranges, strict=True))
        return [ball.rad() <= _MAX_RADIUS for ball in logarithms]
    degree = abs(complex(node.exp)) if node.is_Pow else 1
    if degree <= _MAX_POLYNOMIAL_DEGREE:
        points = operands[0].points
        is_polynomial = node.is_Pow and node.exp.is_Integer and node.exp > 0
        # Our functions vary exponentially on long tori, where a ball of their range contains 0.
        ratios = (after / before for before, after in pairwise(points))
        is_exponential = operands[0].is_estimated and _is_monotonic(points)
        if is_polynomial or (is_exponential and all(ratio.real > 0 for ratio in ratios)):
            return [True] * len(ranges)
    return [_is_narrow(ball, degree) for ball in ranges]


class _RangeEncloser:
    """Encloses the subexpressions of `ray.body`, given an evaluator for each sample in order."""

    def __init__(self, ray: Ray, evaluators: Sequence[Evaluator]) -> None:
        self._ray, self._evaluators = ray, evaluators
        self._indices = range(len(evaluators))
        self.enclose = cache(self._enclose_node)

    def _enclose_node(self, node: sympy.Expr) -> _NodeEnclosure:
        """Return the values of `node` at the samples, and its ranges on their cells."""
        points = [evaluate_node(evaluator, node) for evaluator in self._evaluators]
        if (symbol := self._ray.symbol) not in node.free_symbols:
            return _NodeEnclosure(points, points, {})
        if node.is_Symbol:
            return _NodeEnclosure(points, _compute_hulls(points), {})
        if isinstance(node, sympy.Piecewise):
            return self._enclose_piecewise(node, points)
        if isinstance(node, sympy.floor | sympy.ceiling):
            inner = self.enclose(node.args[0]).ranges
            jumps = {i: widen_ball(x, arb(1)) for i, x in enumerate(inner) if x.contains_integer()}
            return _NodeEnclosure(points, [jumps.get(i, points[i]) for i in self._indices], jumps)
        if node.is_Add and node.is_polynomial(symbol):
            # The mean value form, since the terms of an expanded polynomial cancel.
            variable, slopes = self.enclose(symbol), self.enclose(node.diff(symbol)).ranges
            changes = (slopes[i] * (variable.ranges[i] - variable.points[i]) for i in self._indices)
            return _NodeEnclosure(points, list(map(add, points, changes)), {})
        if not is_operator(node):
            return self._enclose_foreign(node, points)
        operands = list(map(self.enclose, node.args))
        cells = [[operand.ranges[i] for operand in operands] for i in self._indices]
        is_estimated = isinstance(node, BallOperator) or any(x.is_estimated for x in operands)
        is_smooth = not is_estimated or _is_smooth(points)
        if isinstance(node, BallOperator):
            ranges = [UNKNOWN] * len(points)
            resolved = [_is_resolved_modulus(node.get_modulus(*cell)) for cell in cells]
        else:
            ranges = [apply_operator(node, cell) for cell in cells]
            resolved = _list_resolved(node, operands)
        if node.is_Pow and node.exp.is_Number and node.exp < 0:
            for i, (_, exponent) in enumerate(cells):
                if not ranges[i].is_finite() and (lower := self._bound_below(node.base, i)) > 0:
                    ranges[i] = acb((lower**exponent.real).union(arb(0)))
        widened = {}
        for i in self._indices:
            has_pole = isinstance(node, sympy.tan) and not ranges[i].is_finite()
            if has_pole or not (resolved[i] and (is_smooth or node.is_Add)):
                widened[i], resolved[i] = ranges[i], False
            elif any(i in operand.widened for operand in operands):
                widened[i] = apply_operator(node, [operand.get_value(i) for operand in operands])
        enclosure = _NodeEnclosure(points, ranges, widened, is_estimated)
        if is_estimated and is_smooth:
            # Ball arithmetic would overestimate the range of terms that cancel.
            self._estimate_ranges(enclosure, resolved)
        return enclosure

    def _bound_below(self, node: sympy.Expr, index: int) -> arb:
        """Return a lower bound of a real `node` on a cell. A wide ball of exp(u) contains 0."""
        cell = self.enclose(node).ranges[index]
        if not cell.imag.is_zero():
            return arb.nan()
        if isinstance(node, sympy.exp | sympy.cosh):
            inner = self.enclose(node.args[0]).ranges[index]
            if inner.imag.is_zero():
                x = inner.real
                return x.lower().exp() if isinstance(node, sympy.exp) else x.abs_lower().cosh()
        if node.is_Add or node.is_Mul:
            bounds = [self._bound_below(part, index) for part in node.args]
            if all(bound > 0 for bound in bounds):
                return sum(bounds, arb(0)) if node.is_Add else math.prod(bounds, start=arb(1))
        return cell.real.lower()

    def _estimate_ranges(self, enclosure: _NodeEnclosure, resolved: Sequence[bool]) -> None:
        """Set each resolved cell's range to its value ± the distance to the farther neighbor."""
        values = list(map(enclosure.get_value, self._indices))
        for i, hull in enumerate(_compute_hulls(values)):
            if resolved[i]:
                enclosure.ranges[i] = hull.union(2 * values[i] - hull)

    def _enclose_piecewise(self, node: sympy.Piecewise, points: list[acb]) -> _NodeEnclosure:
        """Use the active branch, or the union of all on a cell where a condition may change."""
        conditions = sympy.Tuple(*(condition for _, condition in node.args))
        switches = list(map(self.enclose, self._ray.iter_operands(conditions)))
        branches = [self.enclose(branch) for branch, _ in node.args]
        ranges, widened = [], {}
        for i, point in enumerate(points):
            is_switching = any(switch.ranges[i].contains(0) for switch in switches)
            finite = (branch for branch in branches if branch.points[i].is_finite())
            active = [branch for branch in finite if branch.points[i].overlaps(point)]
            candidates = branches if is_switching or not active else active
            ranges.append(reduce(acb.union, (branch.ranges[i] for branch in candidates)))
            if is_switching:
                widened[i] = ranges[i]
            elif any(i in branch.widened for branch in candidates):
                widened[i] = reduce(acb.union, (branch.get_value(i) for branch in candidates))
        return _NodeEnclosure(points, ranges, widened, any(b.is_estimated for b in branches))

    def _enclose_foreign(self, node: sympy.Expr, points: list[acb]) -> _NodeEnclosure:
        """Enclose a function that flint lacks, or an inner Sum or Integral, from its samples."""
        self._require_separable(node)
        operands = list(map(self.enclose, self._ray.iter_operands(node)))
        is_smooth, is_monotonic = _is_smooth(points), _is_monotonic(points)
        enclosure = _NodeEnclosure(points, _compute_hulls(points), {}, is_estimated=True)
        resolved = []
        for i in self._indices:
            cells = [operand.ranges[i] for operand in operands]
            is_known = is_smooth and not any(i in operand.widened for operand in operands)
            resolved.append(is_known and all(cell.rad() <= _MAX_RADIUS / 2 for cell in cells))
            if not resolved[i]:
                if not all(map(_is_narrow, cells)):
                    enclosure.ranges[i] = UNKNOWN
                elif not is_monotonic:
                    enclosure.ranges[i] = widen_ball(points[i], 4 * _get_max_modulus(points))
                enclosure.widened[i] = enclosure.ranges[i]
        self._estimate_ranges(enclosure, resolved)
        return enclosure

    def _require_separable(self, node: sympy.Expr) -> None:
        """Raise if a function that can form a peak couples the variable to an inner index."""
        for part in node.atoms(sympy.Function):
            symbols = part.free_symbols
            is_coupled = self._ray.symbol in symbols and symbols - self._ray.body.free_symbols
            if is_coupled and not isinstance(part, (BallOperator, *_LINEAR)):
                cause = f"an Integral over {self._ray.symbol} cannot enclose {quote_value(part)}, "
                cause += "which also depends on the variable of an inner Sum or Integral"
                raise InputError(cause, code="unsupported")


def compute_hidden_errors(ray: Ray, evaluators: Sequence[Evaluator]) -> list[arb]:
    """Return for each sample how far unresolved subexpressions can move `ray.body` on its cell."""
    with working_precision(max(evaluator.bits for evaluator in evaluators)):
        points, _, widened, _ = _RangeEncloser(ray, evaluators).enclose(ray.body)
        errors = [arb(0)] * len(points)
        for i, ball in widened.items():
            # The sample's own radius, as from a Float, does not shrink under bisection.
            excess = (ball - points[i].mid()).abs_upper() - 4 * points[i].rad()
            errors[i] = excess.max(arb(0)).abs_upper() if ball.is_finite() else arb.pos_inf()
    return errors
