"""The expression of an observable: as text, as LaTeX, or as a program in Mathematica or Python.

A class may be written with letters, as a,b or a,b:j. The Python needs only mpmath.

Examples:
  fktheory formula --Q 2 --observable 1,0
  fktheory formula --observable a,b --form sum --format latex
  fktheory formula --Q 3 --observable R_h --output wrapping.py
  fktheory formula --boundary cylinder --Q 2
"""

import sys
from collections.abc import Callable, Sequence
from typing import Any

from ..boundaries import Boundary, parse_with_boundary
from ..errors import make_conflict_error
from ..homology import Event
from ..output.table import Latex, Table
from .options import CommandParser, Options, add_boundary, add_branch, add_observables

_TEXT_LEGEND = (
    "theta3(z, t) is the sum of exp(i*pi*t*n^2) cos(2*n*z) over all n, and theta4(t) is "
    "theta3(pi/2, t). eta is Dedekind's function. Z_c(kappa, tau) is the sum of eq. (7) over all "
    "m and m'."
)
_LATEX_LEGEND = {
    r"\tau_": r"\tau = \tau_r + i\tau_i",
    r"\theta": r"\theta_3(z \,|\, t) = \sum_n e^{i\pi t n^2} \cos 2nz, \quad "
    r"\theta_4(t) = \theta_3(\pi/2 \,|\, t)",
    r"\eta": r"\eta(\tau) = e^{i\pi\tau/12} \prod_{n \ge 1} (1 - e^{2\pi i n\tau})",
    "Z_c": r"Z_c(\kappa; \tau) = \frac{\sqrt{\kappa/\operatorname{Im}\tau}}{|\eta(\tau)|^2} "
    r"\sum_{m,n} e^{-\pi\kappa |n - m\tau|^2/\operatorname{Im}\tau}",
}


def add_arguments(parser: CommandParser) -> None:
    parser.add_argument("--Q", help="default: a symbol")
    parser.add_argument("--tau", help="default: a symbol")
    add_observables(parser, Z=True)
    parser.add_argument(
        "--form",
        choices=("closed", "sum"),
        default="closed",
        help="theta functions and Z_c where they exist (default), or the lattice sums",
    )
    parser.add_argument("--weight", action="store_true", help="give Z(G), not Z(G)/Z")
    add_branch(parser)
    add_boundary(parser)
    parser.formats += ("mathematica", "python")


def run_command(options: Options) -> tuple[Table | str, int]:
    import sympy

    from ..symbolic import arguments, coprime, sectors, sums
    from ..symbolic.printing import cancel_common_factors

    # Exact Q and τ may be longer than Python prints by default.
    sys.set_int_max_str_digits(0)
    options.Q = arguments.Q if options.Q is None else options.Q
    options.tau = arguments.tau if options.tau is None else options.tau
    lettered = options.observable and list(map(arguments.parse_symbolic_event, options.observable))
    events, boundary = parse_with_boundary(lettered, options.boundary)
    if boundary != "torus":
        return _render_free_boundary_formulas(events, boundary, options), 0
    is_code = options.format in ("mathematica", "python")
    # For critical percolation, the closed form of Z is the constant 1.
    is_percolation = arguments.to_expression(options.Q, "Q") == 1
    has_unit_Z = is_percolation and (options.branch, options.form) == ("critical", "closed")
    build = sectors.weight if options.weight or has_unit_Z else sectors.probability

    def build_expressions(**couplings: Any) -> dict[str, Any]:
        """Return each event's expression by name, with `couplings` as further arguments."""
        keywords = {key: getattr(options, key) for key in ("Q", "tau", "branch", "form")}
        expressions = {event.name: build(event, **keywords, **couplings) for event in events}
        return {
            name: cancel_common_factors(expr if is_code else coprime.remove_coprime_factors(expr))
            for name, expr in expressions.items()
        }

    if is_code:
        return _export_program(build_expressions(), boundary, options), 0
    if options.format in ("latex", "pdf"):
        return _build_typeset_table(build_expressions, options), 0
    rows, display = [], []
    for name, expr in build_expressions().items():
        text, latex = str(cancel_common_factors(sums.rewrite_as_sums(expr))), sympy.latex(expr)
        rows.append({"observable": name, "expression": text, "latex": latex})
        cell = Latex(latex) if options.format == "markdown" else text
        display.append({"observable": name, "expression": cell})
    return Table(rows, notes=[_TEXT_LEGEND] if options.form == "closed" else [], display=display), 0


def _export_program(expressions: dict[str, Any], boundary: Boundary, options: Options) -> str:
    """Return `expressions` as Python or Mathematica functions."""
    from ..symbolic import arguments, printing

    prefix = "weight" if options.weight else "probability"
    if options.format == "python":
        return printing.export_python(expressions, prefix, arguments.to_modulus(options.tau))
    return printing.export_mathematica(expressions, prefix, boundary)


def _render_free_boundary_formulas(
    events: Sequence[Event], boundary: Boundary, options: Options
) -> Table | str:
    """Return the formulas of `events` under `boundary`, as a table or as a program's text."""
    import sympy

    from ..numeric.values import require_formula
    from ..parameters import parse_Q
    from ..symbolic import arguments, free_sides, printing

    Q = parse_Q(options.Q) if isinstance(options.Q, str) else None
    require_formula(boundary, Q, options.branch)
    if options.weight:
        raise make_conflict_error("weight", True, f"--boundary {boundary}")
    tau = arguments.to_modulus(options.tau)
    couplings = arguments.derive_couplings(options.Q, "critical")
    formulas = {
        event.name: free_sides.build_parallelogram_formula(event, tau)
        if boundary == "open"
        else free_sides.build_cylinder_formula(event, couplings, tau, options.form == "closed")
        for event in events
    }
    if options.format in ("mathematica", "python"):
        codes = {name: formula.code for name, formula in formulas.items()}
        return _export_program(codes, boundary, options)

    is_typeset = options.format in ("latex", "pdf", "markdown")
    format_part = printing.format_breakable_latex if is_typeset else str
    to_cell = Latex if is_typeset else str
    rows, display, notes = [], [], []
    for name, (abbreviated, definitions, expanded, _) in formulas.items():
        row = {"observable": name, "boundary": boundary, "expression": str(expanded)}
        row["latex"] = sympy.latex(expanded)
        if boundary == "open":
            row["where"] = "; ".join(f"{left} = {right}" for left, right in definitions)
        rows.append(row)
        display.append({"observable": name, "expression": to_cell(format_part(abbreviated))})
        notes += [f"{format_part(left)} = {format_part(right)}" for left, right in definitions]
    return Table(rows, notes=list(map(to_cell, dict.fromkeys(notes))), display=display)


def _build_typeset_table(
    build_expressions: Callable[..., dict[str, Any]], options: Options
) -> Table:
    """Return the formulas with symbols for irrational couplings, and a legend of their notation."""
    import sympy

    from ..symbolic.arguments import derive_couplings, e0, g
    from ..symbolic.printing import format_breakable_latex

    couplings = derive_couplings(options.Q, options.branch)
    is_symbolic = not couplings.e0.is_Rational
    expressions = build_expressions(g=g, e0=e0) if is_symbolic else build_expressions()
    cells = {name: Latex(format_breakable_latex(expr)) for name, expr in expressions.items()}
    legend = [text for sign, text in _LATEX_LEGEND.items() if sign in " ".join(cells.values())]
    if is_symbolic:
        sign = "-" if options.branch == "critical" else "+"
        charge = rf"\sqrt{{{sympy.latex(couplings.Q)}}} = 2\cos(\pi e_0/2), \quad 0 \le e_0 < 1"
        legend.insert(0, rf"g = 4 {sign} 2e_0, \quad {charge}")
    display = [{"observable": name, "expression": cell} for name, cell in cells.items()]
    return Table([], notes=list(map(Latex, legend)), display=display)
