"""Undo a modular transformation of a symbolic τ, by Euclid's algorithm."""

import sympy

_MAX_STEPS = 100


def list_reduction_steps(tau: sympy.Expr) -> list[tuple[int, sympy.Expr, bool]]:
    """Return the steps (n, t, inverted) to the simplest image of `tau`, or [] if none is found.

    In each, the current modulus is t + n, and the next one is −1/t if `inverted`, and else t. A
    number ends in the fundamental domain, and an expression as a polynomial.
    """
    steps = []
    for _ in range(_MAX_STEPS):
        tau = sympy.expand_complex(tau) if tau.is_number else sympy.cancel(tau)
        numerator, denominator = sympy.fraction(tau)
        if tau.is_number:
            shift = int(sympy.ceiling(sympy.re(tau) - sympy.S.Half))
            inverted = bool(abs(complex(tau - shift)) < 1 - 1e-9)
        else:
            inverted = bool(denominator.free_symbols)
            part = _compute_value_at_infinity(numerator, denominator) if inverted else tau.expand()
            shift = int(sympy.floor(part.as_coeff_Add()[0]))
        steps.append((shift, (tau - shift).expand() if not inverted else tau - shift, inverted))
        if not inverted:
            return steps
        if not tau.is_number and len(steps) > 1 and shift == 0 and steps[-2][0] == 0:
            # Two bare inversions in a row lead back: it is no image of a polynomial.
            break
        tau = -1 / (tau - shift)
    return []


def _compute_value_at_infinity(numerator: sympy.Expr, denominator: sympy.Expr) -> sympy.Expr:
    """Return p/r, for (pτ + q)/(rτ + s)."""
    variables = sorted((numerator * denominator).free_symbols, key=str)
    try:
        return sympy.div(numerator, denominator, *variables, field=True)[0]
    except sympy.PolynomialError:
        return sympy.S.Zero


def reduce_modulus(tau: sympy.Expr) -> sympy.Expr:
    """Return the simplest modular image of `tau`, or `tau` itself if none is found."""
    steps = list_reduction_steps(tau)
    return steps[-1][1] if steps else tau
