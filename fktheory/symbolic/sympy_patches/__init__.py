"""Apply every patch of sympy, which has no public hook for evaluating a whole expression.

sympy and the code of `lambdify` evaluate subexpressions separately, and combine the rounded
results, which cancel on a long torus. So each numerical entry point is wrapped to delegate
expressions that contain our functions. Other expressions cost one traversal of their distinct
nodes, and then reach sympy's code unchanged. Only `acos` is corrected for all expressions.
"""

from collections.abc import Callable
from functools import wraps
from pkgutil import resolve_name
from typing import Any

import sympy

from . import evalf, lambdify, limits


def _patch(path: str, replacement: Callable[..., Any]) -> None:
    """Route calls of sympy's `path` through `replacement`, whose first argument is the original."""
    owner_path, _, name = path.rpartition(".")
    owner = resolve_name(f"sympy.{owner_path}")
    original = getattr(owner, name)

    @wraps(original)
    def call_replacement(*arguments: Any, **options: Any) -> Any:
        return replacement(original, *arguments, **options)

    setattr(owner, name, call_replacement)


_patch("core.evalf.EvalfMixin.evalf", evalf.evaluate_in_balls)
_patch("core.evalf.EvalfMixin.n", evalf.evaluate_in_balls)
_patch("functions.elementary.trigonometric.acos._eval_evalf", evalf.evaluate_acos)
_patch("core.basic.Basic.subs", evalf.substitute_exactly)
_patch("core.expr.Expr.series", limits.expand_series)
_patch("series.limits.Limit.doit", limits.compute_limit)
_patch("functions.elementary.integers.get_integer_part", evalf.compute_integer_part)
_patch("utilities.lambdify._EvaluatorPrinter.doprint", lambdify.generate_source)
_patch("solvers.solvers.findroot", lambdify.find_root)

# Mathematica's printer lacks these two, and would write re[tau].
sympy.re._mcode = lambda part, printer: f"Re[{printer._print(part.args[0])}]"
sympy.im._mcode = lambda part, printer: f"Im[{printer._print(part.args[0])}]"
