"""A summand or integrand along a ray from one limit, and how far out it still has structure."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from operator import mul
from typing import NamedTuple, Protocol

import sympy
from flint import acb, arb
from sympy.concrete.expr_with_limits import ExprWithLimits

from ..errors import InputError
from ..precision import working_precision
from .operators import UNKNOWN, AliasExpression, BallOperator, is_operator

# Elementary subexpressions are probed up to this many doublings, or halvings, of the distance.
_ELEMENTARY_DOUBLINGS = 200
# A subexpression with more sign changes and extrema than this counts as oscillating.
_MAX_FEATURES = 4
_AS_PIECEWISE = sympy.sign, sympy.Heaviside, sympy.KroneckerDelta, sympy.Max, sympy.Min


class Evaluator(Protocol):
    """Evaluates expressions at one point, with a working precision of `bits`."""

    bits: int

    def evaluate(self, expr: sympy.Basic) -> acb: ...


def evaluate_node(evaluator: Evaluator, node: sympy.Basic) -> acb:
    """Return `node` at the evaluator's point, or UNKNOWN, as in an inactive Piecewise branch."""
    with suppress(InputError), working_precision(evaluator.bits):
        return evaluator.evaluate(node)
    return UNKNOWN


def _to_canonical(node: sympy.Basic) -> sympy.Basic:
    """Express the discontinuities of `node` as Piecewise or floor, and compact our sums."""
    if isinstance(node, sympy.DiracDelta):
        raise InputError(f"{node} has no numerical value", code="undefined-value")
    if isinstance(node, AliasExpression):
        with suppress(NotImplementedError):
            return node.to_compact()
    if isinstance(node, sympy.Mod | sympy.frac):
        return node.rewrite(sympy.floor, deep=False)
    return node.rewrite(sympy.Piecewise, deep=False) if isinstance(node, _AS_PIECEWISE) else node


class Ray(NamedTuple):
    """`body` at `symbol` = `origin` + `direction`·distance.

    `sampler(expr, point, tolerance)` returns an evaluator whose precision suffices for `expr`.
    """

    body: sympy.Expr
    symbol: sympy.Symbol
    sampler: Callable[[sympy.Expr, sympy.Expr, arb], Evaluator]
    origin: sympy.Expr
    direction: int

    def sample(self, distance: arb, tolerance: arb) -> Evaluator:
        """Return the evaluator at the midpoint of `distance`, accurate to `tolerance` in `body`."""
        ratio = distance.mid().fmpq()
        point = self.origin + self.direction * sympy.Rational(int(ratio.p), int(ratio.q))
        return self.sampler(self.body, point, tolerance)

    def canonicalize(self) -> Ray:
        """Return this ray with the discontinuities of `body` as Piecewise or floor."""
        return self._replace(body=self.body.replace(lambda node: True, _to_canonical))

    def iter_operands(self, node: sympy.Basic) -> Iterator[sympy.Expr]:
        """Yield the maximal subexpressions below `node` that vary and have no bound variable."""
        for part in node.args:
            if self.symbol not in part.free_symbols:
                continue
            if part.is_Relational:
                part = part.lhs - part.rhs
            if isinstance(part, sympy.Expr) and part.free_symbols <= self.body.free_symbols:
                yield part
            else:
                yield from self.iter_operands(part)

    def find_horizon(self, start: arb, ratio: float, max_doublings: int) -> int:
        """Return k such that no subexpression has a feature beyond the distance start·ratio^k.

        A feature is a sign change, or an extremum of the subexpression times the distance. Every
        peak comes from one, even where larger terms mask it in `body`. `ratio` is 2 or 1/2.
        Special functions are costly, and are probed only up to `max_doublings`. So it is a feature
        too where one of their arguments passes ±1, near which they vary.
        """
        nodes, stack = {self.body}, [self.body]
        while stack:
            operands = set(self.iter_operands(stack.pop())) - nodes
            nodes |= operands
            stack += operands
        scales: set[sympy.Expr] = set()
        for node in filter(self._is_special, nodes):
            scales.update(self.iter_operands(node))
            scales.update(node.list_scales() if isinstance(node, BallOperator) else ())
        nodes |= scales
        costly = {node for node in nodes if any(map(self._is_special, node.atoms(sympy.Expr)))}
        histories: dict[sympy.Expr, list[acb]] = {node: [] for node in nodes}
        distances = [start * arb(ratio) ** k for k in range(_ELEMENTARY_DOUBLINGS)]
        for k, distance in enumerate(distances):
            evaluator = None
            # The probe ends where `body` cancels too far to be evaluated.
            with suppress(InputError):
                evaluator = self.sample(distance, arb(0)) if k <= max_doublings else None
            if evaluator is None:
                max_doublings, nodes = -1, nodes - costly
                evaluator = self._replace(body=sympy.S.One).sample(distance, arb(0))
            for node in nodes:
                histories[node].append(evaluate_node(evaluator, node))
        horizon = 0
        for node, balls in histories.items():
            for parts in ([ball.real for ball in balls], [ball.imag for ball in balls]):
                horizon = max(horizon, _find_last_feature(list(map(mul, parts, distances))))
                if node in scales:
                    horizon = max([horizon, *_list_sign_changes([abs(x) - 1 for x in parts])[:2]])
        return horizon

    def _is_special(self, node: sympy.Basic) -> bool:
        """Return whether the top of `node` applies a special function to the variable."""
        is_call = isinstance(node, sympy.Function | ExprWithLimits)
        is_elementary = isinstance(node, sympy.Piecewise) or is_operator(node)
        is_special = isinstance(node, BallOperator) or (is_call and not is_elementary)
        return is_special and self.symbol in node.free_symbols


def _list_sign_changes(values: Sequence[arb]) -> list[int]:
    """Return the indices at which the sign differs from the previous certain sign."""
    signs = [(index, value > 0) for index, value in enumerate(values) if value > 0 or value < 0]
    return [index for (_, before), (index, after) in pairwise(signs) if before != after]


def _find_last_feature(values: Sequence[arb]) -> int:
    """Return an index past all sign changes and extrema, or past two of an oscillation."""
    differences = [after - before for before, after in pairwise(values)]
    features = sorted({*_list_sign_changes(values), *_list_sign_changes(differences)})
    if len(features) > _MAX_FEATURES:
        return features[1] + 2
    return features[-1] + 1 if features else 0
