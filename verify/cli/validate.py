"""Judge the output of a simulation, and say what is wrong with it.

FILE holds counts, estimates with errors, a series with one row per sweep, or bond or spin arrays;
or it is a stored run. Exit status: 0 consistent, 1 inconsistent, 3 inconclusive.

Examples:
  fktheory validate counts.csv --Q 3 --lattice square --size 4x3 --twist 1
  fktheory validate out.dat --Q 1 --tau i --column 1=L --column 2=R_h --column 3=error
  fktheory validate spins.npy --Q 2 --report report.html
"""

import sys
from pathlib import Path

from fktheory.cli.options import CommandParser, Options
from fktheory.output.destinations import OutputPath
from fktheory.output.result import to_table
from fktheory.output.table import Table

from .options import select_options
from .read_options import add_read_options, get_read_options

EXIT_STATUS = {"consistent": 0, "inconsistent": 1, "inconclusive": 3}


def add_arguments(parser: CommandParser) -> None:
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE")
    add_read_options(parser)
    parser.add_argument(
        "--against",
        choices=("auto", "continuum", "lattice"),
        default="auto",
        help="default: the lattice if --lattice or the file names one, else the continuum",
    )
    alpha_help = "the level of the tests (default: 0.001)"
    parser.add_argument("--alpha", type=float, default=0.001, help=alpha_help)
    sweeps_help = "the length of our own simulation (default: up to 20 s)"
    parser.add_argument("--reference-sweeps", metavar="N", help=sweeps_help)
    details_help = "every table and test, on a terminal too"
    parser.add_argument("--details", action="store_true", help=details_help)
    report_help = "also write a page with a plot"
    parser.add_argument("--report", type=OutputPath, metavar="FILE.html", help=report_help)


def run_command(options: Options) -> tuple[Table | str, int]:
    from ..validation.api import validate

    is_terminal = options.format == "text" and not options.output and sys.stdout.isatty()
    details = options.details or not is_terminal
    keywords = select_options(options, "against alpha reference_sweeps")
    keywords |= get_read_options(options)
    result = validate(options.files, progress=True, details=details, **keywords)
    if options.report:
        result.write_report(options.report)
    return to_table(result) if details else f"{result}\n", EXIT_STATUS[result.verdict]
