"""Probabilities, spin moments and cluster sizes of a small lattice, with no statistical error.

Repeat --size, --p, --T or --K, or give them lists, to scan all their combinations.

Examples:
  fktheory exact --Q 3 --size 4x3 --twist 1 --digits 25
  fktheory exact --Q 1/2 --lattice honeycomb --size 4 --p 0.6
  fktheory exact --Q 2 --lattice kagome --size 3 --T 2.1
  fktheory exact --model site --size 6
  fktheory exact --model site --size 10 --boundary open
  fktheory exact --Q 2 --size 4 --T 2.5 --observable energy
  fktheory exact --Q 2 --size 4,6 --T 2:3:0.5 --moments
  fktheory exact --Q 2 --size 1024 --observable specific_heat --digits 30
  fktheory exact --model loop --lattice triangular --Q 4 --size 8
  fktheory exact --size 3 --polynomials
  fktheory exact --lattice triangular --size 3 --duality
"""

from fktheory.cli.check import EXIT_STATUS
from fktheory.cli.options import CommandOutcome, CommandParser, Options, add_branch
from fktheory.errors import InputError, make_conflict_error
from fktheory.output.result import to_table
from fktheory.output.table import Table
from fktheory.parameters import parse_positive

from . import options as shared

_VALUE_OPTIONS = ("p", "T", "K", "convention", "digits", "observable", "branch", "moments")


def add_arguments(parser: CommandParser) -> None:
    mode_group = parser.add_mutually_exclusive_group()
    mode_group.add_argument("--Q", help="any Q > 0")
    polynomials_help = "give each sector, and the critical polynomial, in Q and v = p/(1 - p)"
    mode_group.add_argument("--polynomials", action="store_true", help=polynomials_help)
    mode_group.add_argument("--duality", action="store_true", help="prove the duality for every Q")
    shared.add_lattice(parser, repeats=True)
    shared.add_boundary(parser)
    shared.add_model(parser, ("fk", "bond", "site", "loop"))
    add_branch(parser, "critical; for the loop model")
    shared.add_p(parser, repeats=True)
    parser.add_argument("--digits", metavar="N", help="significant digits (default: 15)")
    moments_help = "give the spin moments or cluster sizes, in place of the probabilities"
    parser.add_argument("--moments", action="store_true", default=None, help=moments_help)
    shared.add_lattice_observables(
        parser, "every subgroup, or the boundary's", clusters=False, Z=True
    )


def run_command(options: Options) -> CommandOutcome:
    if not (options.polynomials or options.duality):
        return _compute_value_table(options), 0
    for name in _VALUE_OPTIONS:
        if (value := getattr(options, name)) is not None:
            mode = "--duality" if options.duality else "--polynomials"
            raise make_conflict_error(name, value, mode)
    if options.polynomials:
        return _compute_polynomial_table(options), 0
    from ..transfer_matrix.duality import lattice_duality

    certificate = lattice_duality(shared.build_single_lattice(options), model=options.model)
    return to_table(certificate), EXIT_STATUS[certificate.status]


def _compute_value_table(options: Options) -> Table:
    from ..models.model import list_scan_models
    from ..transfer_matrix.values import build_exact_table

    if options.Q is None and options.model != "site":
        cause = "one of --Q, --model site, --polynomials and --duality is required"
        raise InputError(cause, code="missing-parameter", parameter="Q")
    couplings = shared.select_options(options, "p T K")
    Q, branch = options.Q and parse_positive(options.Q, "Q"), options.branch or "critical"
    lattices = shared.build_lattices(options)
    models = list_scan_models(lattices, Q, couplings, options.model, branch, options.convention)
    return build_exact_table(models, options.observable, options.digits, bool(options.moments))


def _compute_polynomial_table(options: Options) -> Table:
    from ..transfer_matrix.polynomials import critical_polynomial, polynomials

    lattice, model = shared.build_single_lattice(options), options.model
    by_observable = polynomials(lattice, model=model)
    terms, factor = ("v^sites", "") if model == "site" else ("Q^clusters v^bonds", "Q*")
    heading, boundary_column = f"Sums of {terms} on the {lattice}", {"boundary": lattice.boundary}
    if lattice.boundary == "torus":
        by_observable["critical"] = critical_polynomial(lattice, model=model)
        heading, boundary_column = f"{heading}; 'critical' is cross - {factor}trivial", {}
    rows = [
        {**boundary_column, "observable": name, "value": f"({poly.as_expr()})"}
        for name, poly in by_observable.items()
    ]
    return Table(rows, [f"{heading}."])
