"""Certify modular invariance, the duality and the known closed forms, with proven bounds.

With no options, a standard set of points takes every route through the code, on both branches.
Exit status 1 means that a relation is disproved, and 3 that one is undecided.

Examples:
  fktheory check
  fktheory check --Q 3 --tau 0.3+0.8i --digits 1000 --matrix 2,1,5,3
  fktheory check --random 20 --seed 7
  fktheory check --boundary cylinder
  fktheory check --observable binder
"""

from ..errors import InputError
from ..output.result import to_table
from . import options as shared
from .options import CommandOutcome, CommandParser, Options

EXIT_STATUS = {"passed": 0, "failed": 1, "undecided": 3}


def add_arguments(parser: CommandParser) -> None:
    parser.add_argument("--Q", action="append", help="repeats (with only --tau: 1, 2, 3, 4, 5/2)")
    parser.add_argument("--tau", action="append", help="repeats (with only --Q: two generic ones)")
    shared.add_observables(parser, "one of each kind", Z=True, quantities=["binder at Q = 2"])
    parser.add_argument("--digits", default=50, metavar="N", help="default: 50")
    matrix_help = "also check tau -> (P tau + Q)/(R tau + S), with PS - QR = 1; repeats"
    parser.add_argument("--matrix", action="append", metavar="P,Q,R,S", help=matrix_help)
    shared.add_branch(parser, "both for standard and random points, else critical")
    shared.add_boundary(parser)
    random_help = "check N random points, each with a random matrix"
    shared.add_count(parser, "random", (1, 100_000), help=random_help)
    parser.add_argument("--seed", metavar="N", help="of the random points (default: 1)")


def run_command(options: Options) -> CommandOutcome:
    from ..relations.checking import check

    if options.seed is not None and not options.random:
        raise InputError("--seed requires --random", code="missing-parameter", parameter="random")
    certificate = check(
        options.Q,
        options.tau,
        options.observable,
        digits=options.digits,
        branch=options.branch,
        boundary=options.boundary,
        matrices=options.matrix or (),
        random=options.random or 0,
        seed=options.seed or 1,
        progress=True,
    )
    return to_table(certificate), EXIT_STATUS[certificate.status]
