"""The infinite-size limit of each observable, from stored runs or tables of several sizes.

The default error includes the choice of model. No limit is fitted to theory.
A Newman-Ziff curve counts at its critical p.

Examples:
  fktheory extrapolate scan
  fktheory extrapolate sizes.dat --method power --exponent 0.8 --second-term
  fktheory extrapolate peaks.csv --column Tc=quantity --exponent 1
  fktheory extrapolate potts4 --method coupling
"""

from fktheory.cli.options import CommandOutcome, CommandParser, Options, add_observables
from fktheory.errors import make_conflict_error
from fktheory.output.result import to_table

from .locate import add_min_size
from .options import add_sources, select_options
from .read_options import add_read_options, get_read_options


def add_arguments(parser: CommandParser) -> None:
    add_sources(parser)
    add_observables(parser, "those of the data")
    parser.add_argument(
        "--method",
        choices=("auto", "akaike", "power", "log", "paper", "coupling"),
        default="auto",
        help="auto averages series of powers; akaike averages free fits, with wider errors; power "
        "fits a L^-w; log fits a/ln(L/L0); paper is eq. (21); "
        "coupling gives the effective g of each size at Q = 4",
    )
    parser.add_argument("--exponent", metavar="W", help="fix the leading exponent")
    parser.add_argument("--second-term", action="store_true", help="with power or log")
    add_min_size(parser)
    add_read_options(parser)


def run_command(options: Options) -> CommandOutcome:
    read_options = get_read_options(options)
    if options.method == "coupling":
        from ..scaling.effective_coupling import build_coupling_table

        for name in ("observable", "exponent", "second_term"):
            if value := getattr(options, name):
                raise make_conflict_error(name, value, "--method coupling")
        return build_coupling_table(options.sources, read_options, options.min_size), 0
    from ..scaling.extrapolate import extrapolate

    keywords = select_options(options, "method exponent second_term min_size")
    return to_table(extrapolate(options.sources, options.observable, **keywords, **read_options)), 0
