"""Options that the lattice commands share."""

import re
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager, nullcontext
from operator import methodcaller
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fktheory.boundaries import Boundary
from fktheory.cli.options import CommandParser, Options, add_observables, make_count_type
from fktheory.cli.options import add_boundary as add_boundary
from fktheory.cli.options import add_count as add_count
from fktheory.errors import InputError, format_parameter, make_conflict_error
from fktheory.executors import connect_dask_cluster
from fktheory.homology import MAX_WINDING, SPANNING_EVENTS, parse_integers

if TYPE_CHECKING:
    from ..models.lattice import Lattice

_MOMENT_NAMES = (
    "energy, specific_heat, magnetization, m2, m4, susceptibility, binder, largest_cluster, "
    "mean_cluster_size, cluster_density"
)


def define_argument(name: str, **keywords: Any) -> Callable[[CommandParser], object]:
    """Return a function that adds the argument `name`, with argparse's `keywords`, to a parser."""
    return methodcaller("add_argument", name, **keywords)


add_sources = define_argument("sources", nargs="+", type=Path, metavar="FILE-OR-DIR")
add_lattice_kind = define_argument(
    "--lattice",
    metavar="NAME|FILE",
    help="square, triangular, honeycomb, kagome, another name from 'fktheory lattices', cubic, "
    "or a file with one bond 'i j dx dy' a line",
)
add_convention = define_argument(
    "--convention",
    choices=("ising", "potts"),
    help="p = 1 - exp(-2K), or 1 - exp(-K); also that of any energy (default: ising at "
    "Q = 2, else potts)",
)


def add_lattice(parser: CommandParser, repeats: bool = False) -> None:
    """Add --size, --periods, --twist and --lattice. With `repeats`, several sizes are taken."""
    repeat_help = "; repeats" if repeats else ""
    size_help = "in cells" + ("; repeats, and takes a list such as 8,16,32" if repeats else "")
    shape = parser.add_mutually_exclusive_group()
    shape.add_argument("--size", action="append", metavar="L|WxH", help=size_help)
    shape.add_argument(
        "--periods", action="append", metavar="X1,Y1,X2,Y2", help=f"any two periods{repeat_help}"
    )
    add_twist(parser, repeats)


def add_twist(parser: CommandParser, repeats: bool = False) -> None:
    """Add --twist and --lattice to `parser`. With `repeats`, each size may have its own twist."""
    parse_twist = make_count_type("twist", -MAX_WINDING, MAX_WINDING)

    def parse_twists(text: str) -> list[int]:
        return list(map(parse_twist, _split_integer_lists([text], "twist") if repeats else [text]))

    help_text = "(x, y) is (x + N, y + height)"
    help_text += "; one for all sizes, or one each" if repeats else ""
    parser.add_argument("--twist", action="extend", type=parse_twists, metavar="N", help=help_text)
    add_lattice_kind(parser)


def resolve_boundary(options: Options) -> Boundary:
    """Return --boundary; by default "open" if all observables are spanning, else "torus"."""
    from ..data.observables import CATALOG

    names = {name.strip().lower() for name in options.observable or ()} - CATALOG.keys()
    return options.boundary or ("open" if names and names <= SPANNING_EVENTS.keys() else "torus")


def add_lattice_observables(parser: CommandParser, default: str, **flags: Any) -> None:
    """Add --observable, with the names that only a finite lattice has."""
    add_observables(parser, default, **flags)
    action = parser._actions[-1]
    action.help = str(action.help).replace("; repeats", f", {_MOMENT_NAMES}; repeats")


def add_model(
    parser: CommandParser, names: Sequence[str] = ("fk", "bond", "site"), default: str | None = "fk"
) -> None:
    default_help = f" (default: {default})" if default else ""
    help_text = f"bond is another name for fk; site is site percolation, with Q = 1{default_help}"
    parser.add_argument("--model", choices=names, default=default, help=help_text)


def add_p(parser: CommandParser, repeats: bool = False) -> None:
    """Add the mutually exclusive --p, --T and --K, and --convention."""
    repeat_help = "; repeats, and takes a list or a range START:STOP:STEP" if repeats else ""
    action = "append" if repeats else "store"
    group = parser.add_mutually_exclusive_group()
    for name, help_text in (
        ("p", "of a bond or a site, or 'critical' (the default)"),
        ("T", "the temperature, in place of --p"),
        ("K", "the coupling J/T, in place of --p"),
    ):
        group.add_argument(f"--{name}", action=action, help=help_text + repeat_help)
    add_convention(parser)


def _split_integer_lists(texts: Sequence[str] | None, parameter: str) -> list[str]:
    """Return the items of a repeated `parameter`, whose `texts` may be lists such as 8,16,32."""
    for text in texts or ():
        if re.search(r",0\d", text):
            requirement = "takes no thousands separator: a comma separates values"
            raise InputError.from_parameter(parameter, text, requirement, code="ambiguous-input")
    return [part for text in texts or () for part in text.split(",")]


def get_single_value[Value](values: list[Value] | None, parameter: str) -> Value | None:
    """Return the only item of `values`, or None. Raise InputError if `parameter` has more."""
    if values and len(values) > 1:
        cause = f"{format_parameter(parameter)} is given {len(values)} times, and takes one value"
        raise InputError(cause, code="repeated-parameter", parameter=parameter, value=values)
    return values[0] if values else None


def select_options(options: Options, names: str) -> dict[str, Any]:
    """Return the `options` with the space-separated `names`, as keyword arguments."""
    return {name: getattr(options, name) for name in names.split()}


def build_lattices(options: Options) -> list[Lattice]:
    from ..models.catalog import resolve_cell
    from ..models.lattice import Lattice, parse_size

    kind, boundary = resolve_cell(options.lattice or "square"), resolve_boundary(options)
    if options.periods:
        if options.twist:
            raise make_conflict_error("twist", options.twist, "--periods, which fixes the torus")
        usage = "--periods takes X1,Y1,X2,Y2"
        periods = (parse_integers(text, 4, usage, "periods") for text in options.periods)
        return [Lattice.from_periods(n[:2], n[2:], kind=kind, boundary=boundary) for n in periods]
    if not (sizes := _split_integer_lists(options.size, "size")):
        cause = "--size or --periods is required"
        raise InputError(cause, code="missing-parameter", parameter="size")
    twists = options.twist or [0]
    if len(twists) not in (1, len(sizes)):
        requirement = f"takes one value, or one for each of the {len(sizes)} sizes"
        raise InputError.from_parameter("twist", twists, requirement, code="conflicting-parameters")
    return [
        Lattice(*parse_size(size), twists[index % len(twists)], kind=kind, boundary=boundary)
        for index, size in enumerate(sizes)
    ]


def build_single_lattice(options: Options) -> Lattice:
    get_single_value(_split_integer_lists(options.size, "size"), "size")
    get_single_value(options.periods, "periods")
    return build_lattices(options)[0]


def add_seed(parser: CommandParser, default: int | None = None) -> None:
    help_text = f"default: {'drawn at random, and printed' if default is None else default}"
    add_count(parser, "seed", (0, 2**128 - 1), default=default, help=help_text)


def open_executor(options: Options) -> AbstractContextManager[Executor | None]:
    """Return a context that gives the executor of --scheduler, or None."""
    return nullcontext() if options.scheduler is None else connect_dask_cluster(options.scheduler)
