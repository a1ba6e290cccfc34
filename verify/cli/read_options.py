"""The options of every command that reads users' data."""

from typing import TYPE_CHECKING

from fktheory.cli.options import CommandParser, Options
from fktheory.errors import InputError

from .options import add_boundary, add_convention, add_lattice, add_model, add_p, get_single_value

if TYPE_CHECKING:
    from ..readers.options import ReadKeywords

# The help of each option that takes text, by its usage: first those that take it once.
_SINGLE_OPTIONS = {
    "--dimension D": "for data from no named lattice: N = L^D (default: 2)",
    "--samples N": "the number of samples behind each value",
    "--tau-int T": "of the samples behind counts or a series; 0.5 if independent",
    "--bins N": "the number of bins behind each error",
    "--name TEMPLATE": "the form of a file's name, as in 'run_L{L}.dat'",
}
_REPEATED_OPTIONS = {
    "--column NAME=ROLE": "what a column holds, by name, by position from 1, or as 'rest': "
    "observable, value, error, count, samples, sweep, chain, batch, group, rank, Q, size, p, T, "
    "R_h, R_h_err, span_v, energy, specific_heat*T, quantity, occupied, onset:R_h, ..., ignore, "
    "or a template such as 'p{p}'",
    "--each NAME=V1,V2,...": "a parameter's value for each block, file, or column of 'rest', "
    "in order",
    "--line TEMPLATE": "the form of a data line, as in '{observable} is {value} ({error}) {}'",
    "--where NAME=VALUE": "only the rows with this value in a column or a setting",
    "--label NAME=OBSERVABLE": "what a row's label means",
}


def add_array_options(parser: CommandParser, contents: tuple[str, ...]) -> None:
    """Add --array, which takes one of `contents`, --rows and --sheet."""
    parser.add_argument("--array", choices=contents, help="what an array holds")
    rows_help = "odd rows of a triangular array lie half a site to the right"
    parser.add_argument("--rows", choices=("offset",), help=rows_help)
    sheet_help = "a sheet of a workbook, or one of several arrays"
    parser.add_argument("--sheet", metavar="NAME", help=sheet_help)


def add_read_options(parser: CommandParser, is_scan: bool = False) -> None:
    """Add the read options. The data of a scan state p, T or K, so `is_scan` omits those."""
    parser.add_argument("--Q", help="as for the other parameters: needed if the file omits it")
    parser.add_argument("--tau")
    add_lattice(parser)
    add_boundary(parser)
    add_model(parser, ("fk", "bond", "site", "loop"), default=None)
    (add_convention if is_scan else add_p)(parser)
    parser.add_argument("--branch", choices=("critical", "tricritical"))
    for usage, help_text in _SINGLE_OPTIONS.items():
        name, metavar = usage.split()
        parser.add_argument(name, metavar=metavar, help=help_text)
    for usage, help_text in _REPEATED_OPTIONS.items():
        name, metavar = usage.split()
        parser.add_argument(name, action="append", metavar=metavar, help=f"{help_text}; repeats")
    guess_help = "take only documented names and these options; 'fktheory read' prints them"
    parser.add_argument("--no-guess", dest="guess", action="store_false", help=guess_help)
    parser.add_argument(
        "--winding",
        choices=("paper", "vector"),
        help="a pair is the class a - b*tau, or the winding u + v*tau (default: paper, but vector "
        "for columns named u, v or wx, wy)",
    )
    add_array_options(parser, ("bonds", "spins", "sites"))
    parser.add_argument("--skip-missing", action="store_true", help="leave out rows with NaN")


def _parse_assignments(texts: list[str] | None, parameter: str) -> dict[str, str]:
    """Return the NAME=VALUE `texts` of the option for `parameter` as a dictionary."""
    pairs = {}
    for text in texts or ():
        # A name may hold "=", and so may a template.
        is_template = "{" in text.partition("=")[2]
        name, equals, value = text.partition("=") if is_template else text.rpartition("=")
        if not equals or name in pairs:
            requirement = "takes NAME=VALUE, once for each name"
            raise InputError.from_parameter(parameter, text, requirement)
        pairs[name] = value
    return pairs


def _parse_filters(texts: list[str] | None) -> dict[str, list[str]]:
    """Return the accepted values of each name in the --where arguments `texts`."""
    filters: dict[str, list[str]] = {}
    for text in texts or ():
        name, equals, value = text.partition("=")
        if not equals or not name.strip():
            raise InputError.from_parameter("where", text, "takes NAME=VALUE")
        filters.setdefault(name.strip(), []).append(value.strip())
    return filters


def get_read_options(options: Options) -> ReadKeywords:
    """Return the keyword arguments of `verify.read` that the parsed `options` specify."""
    from ..readers.options import ReadKeywords

    values = {name: getattr(options, name, None) for name in ReadKeywords.__annotations__}
    for name in ("size", "twist", "periods"):
        values[name] = get_single_value(values[name], name)
    for name, destination in (("columns", "column"), ("labels", "label"), ("each", "each")):
        values[name] = _parse_assignments(getattr(options, destination), name)
    return values | {"where": _parse_filters(options.where)}  # type: ignore[return-value]
