"""Estimate the critical p (or T) and nu from data at several p and sizes.

One fit of all sizes is made with the universal value of an observable, one with the duality
cross = Q*trivial, and one with neither. Newman-Ziff curves enter with their covariance.
A Binder cumulant will do, or raw series of E and M at one T for each size. The
magnetization, responses and cluster sizes get their exponents.
The exit status is 3 if every fit is rejected.

Examples:
  fktheory sample --Q 2 --size 8,16,32 --T 2.22:2.32:0.02 --sweeps 1e5 --run scan
  fktheory locate scan
  fktheory locate mine.csv --no-universal --nu 4/3
  fktheory locate lengths.csv --column xi_over_L=quantity
  fktheory locate series/* --name 'L{L}_T{T}.dat' --Q 2
"""

from typing import Any

from fktheory.cli.options import CommandOutcome, CommandParser, Options
from fktheory.output.result import to_table

from .options import add_sources, define_argument, select_options
from .read import add_discard
from .read_options import add_read_options, get_read_options

add_min_size = define_argument(
    "--min-size", type=float, default=0, metavar="L", help="fit from this size on"
)
add_critical_value = define_argument(
    "--critical-value", metavar="X", help="the known value of the quantity at the critical point"
)


def add_scaling_options(parser: CommandParser) -> None:
    nu_help = "'known' is that of Q (default: free)"
    parser.add_argument("--nu", default="free", metavar="free|known|X", help=nu_help)
    help_text = "assume no value at p_c, and find where the sizes cross; needs neither Q nor tau"
    parser.add_argument("--no-universal", action="store_true", help=help_text)
    add_critical_value(parser)
    add_min_size(parser)
    add_discard(parser)


def add_arguments(parser: CommandParser) -> None:
    add_sources(parser)
    help_text = "one that is monotonic in p (default: R_h), or a quantity"
    parser.add_argument("--observable", metavar="NAME", help=help_text)
    add_scaling_options(parser)
    add_read_options(parser, is_scan=True)


def get_scaling_options(options: Options) -> dict[str, Any]:
    """Return the keyword arguments of `locate` that `options` give."""
    keywords = select_options(options, "nu min_size discard critical_value")
    return {**keywords, "universal": not options.no_universal, **get_read_options(options)}


def run_command(options: Options) -> CommandOutcome:
    from ..scaling.locate import locate

    critical_point = locate(options.sources, options.observable, **get_scaling_options(options))
    return to_table(critical_point), 3 if critical_point.reason else 0
