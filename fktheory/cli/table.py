"""Certified continuum values: every printed digit is proven, however small the value.

Only binder is extrapolated. It has an error, and no more digits than that supports.

Examples:
  fktheory table --Q 2 --tau 1/2+i --digits 50
  fktheory table --Q 1:4:1/2 --tau i --tau 2i --observable R_h --format csv
  fktheory table --Q 1,2,3 --tau i --digits 6 --wide --format latex
  fktheory table --Q 3 --tau 3i --all-but 1e-6
  fktheory table --Q 1 --tau 2i --boundary open
  fktheory table --Q 2 --tau i --observable binder
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from ..errors import make_conflict_error
from . import options as shared
from .options import CommandOutcome, CommandParser, Options


def add_arguments(parser: CommandParser) -> None:
    list_help = "repeats, and takes a list A,B,C or a range START:STOP:STEP"
    parser.add_argument("--Q", action="append", required=True, help=f"0 < Q <= 4; {list_help}")
    parser.add_argument("--tau", action="append", required=True, help=f"Im tau > 0; {list_help}")
    quantities = "binder at Q = 2", "excess_clusters at Q = 1"
    shared.add_observables(parser, Z=True, quantities=quantities)
    parser.add_argument(
        "--digits", default=15, metavar="N", help="significant digits (default: 15)"
    )
    shared.add_branch(parser)
    shared.add_boundary(parser)
    mode_group = parser.add_mutually_exclusive_group()
    mode_group.add_argument(
        "--derivative",
        choices=("Q", "tau_re", "tau_im"),
        help="give derivatives in Q, Re tau or Im tau",
    )
    mode_group.add_argument(
        "--all-but", metavar="P", help="list the most probable subgroups, until less than P is left"
    )
    parser.add_argument("--wide", action="store_true", help="one column for each observable")
    shared.add_executor(parser, "processes that share the points (default: 1)")


def run_command(options: Options) -> CommandOutcome:
    from ..numeric import quantities, tables
    from ..parameters import parse_grid
    from ..precision import parse_digits

    observables, boundary = quantities.parse_with_quantities(options.observable, options.boundary)
    points = parse_grid(options.Q, options.tau, options.branch, boundary)
    request = tables.TableRequest(points, parse_digits(options.digits), progress=True)
    if options.derivative:
        _check_mode_options(options, observables, "--derivative")
        values = tables.build_derivative_table(request, options.observable, options.derivative)
    elif options.all_but:
        from ..numeric.most_probable import build_most_probable_table

        _check_mode_options(options, observables, "--all-but")
        if options.observable:
            raise make_conflict_error("observable", options.observable, "--all-but")
        values = build_most_probable_table(request, options.all_but)
    else:
        with _open_executor(options) as executor:
            values = tables.build_value_table(request._replace(executor=executor), observables)
    return tables.pivot_observables(values) if options.wide else values, 0


def _check_mode_options(options: Options, observables: tuple[object, ...], mode: str) -> None:
    """Raise InputError if `mode`, --derivative or --all-but, conflicts with another argument."""
    for name in ("workers", "scheduler"):
        if value := getattr(options, name):
            raise make_conflict_error(name, value, f"{mode}, which runs in one process")
    for observable in observables:
        if isinstance(observable, str):
            raise make_conflict_error("observable", observable, mode)
    if options.boundary not in (None, "torus"):
        raise make_conflict_error("boundary", options.boundary, f"{mode}, which is for a torus")


def _open_executor(options: Options) -> AbstractContextManager[Any]:
    """Return a context that yields the cluster or the process pool of `options`, or None."""
    if not options.scheduler and (options.workers or 1) == 1:
        return nullcontext()
    from ..executors import connect_dask_cluster, open_process_pool

    if options.scheduler:
        return connect_dask_cluster(options.scheduler)
    return open_process_pool(options.workers)
