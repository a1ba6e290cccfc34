"""The critical p of any lattice, as the root of cross = Q*trivial, with its error.

It takes about half a minute for each Q. Any of --max-width, --time-limit and --target-error
replaces that limit. Ctrl-C gives the result so far.

--lattice repeats, and takes a directory, a Systre archive, JSON or JSON lines of many cells. Each
gets that limit and a row; one that fails gets a reason. FILE:NAME is one cell of such a file.

Examples:
  fktheory threshold --lattice square --model site
  fktheory threshold --lattice my-cell.txt --target-error 1e-7
  fktheory threshold --lattice kagome --Q 2,3,4 --max-width 6
  fktheory threshold --lattice nets.arc --target-error 1e-4 --run nets --format csv
"""

import signal
from pathlib import Path

from fktheory.cli.options import CommandOutcome, CommandParser, Options, add_executor
from fktheory.output.result import to_table

from .options import add_convention, add_model, add_seed, open_executor, select_options


def add_arguments(parser: CommandParser) -> None:
    lattice_help = "a name from 'fktheory lattices', a file of bonds 'i j dx dy', or many cells"
    parser.add_argument("--lattice", action="append", metavar="NAME|FILE|DIR", help=lattice_help)
    add_model(parser)
    Q_help = "0 < Q <= 4 (default: 1); repeats, and takes a list or a range"
    parser.add_argument("--Q", action="append", help=Q_help)
    parser.add_argument(
        "--method",
        choices=("auto", "strip", "sample"),
        default="auto",
        help="cylinders, or Monte Carlo on tori (default: auto, which samples only large cells)",
    )
    parser.add_argument("--max-width", metavar="N", help="the widest cylinder, in cells")
    parser.add_argument("--time-limit", metavar="TIME", help="continue for up to 90, 45m or 12h")
    error_help = "continue until the error is below E"
    parser.add_argument("--target-error", type=float, metavar="E", help=error_help)
    add_convention(parser)
    run_help = "store each width; resume or extend"
    parser.add_argument("--run", type=Path, metavar="DIR", help=run_help)
    add_seed(parser, 1)
    add_executor(parser, "local workers (default: all cores)")


def run_command(options: Options) -> CommandOutcome:
    from ..thresholds.api import threshold

    forwarded = "model method max_width time_limit target_error seed convention run workers"
    settings = select_options(options, forwarded)
    lattices = options.lattice or ["square"]
    kind = lattices if len(lattices) > 1 else lattices[0]
    with open_executor(options) as executor:
        result = threshold(kind, options.Q or 1, executor=executor, progress=True, **settings)
    table = to_table(result)
    codes = [notice.code for notice in table.metadata["warnings"]]
    return table, 128 + signal.SIGINT if "interrupted" in codes else 0
