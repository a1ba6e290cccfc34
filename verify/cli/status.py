"""The estimates of a stored run or scan as of its last checkpoint, even while it is running.

Example:
  fktheory status potts3 --format json
"""

from pathlib import Path

from fktheory.cli.options import CommandOutcome, CommandParser, Options

from .options import add_lattice_observables


def add_arguments(parser: CommandParser) -> None:
    parser.add_argument("directory", type=Path, metavar="DIR")
    parser.add_argument(
        "--convention", choices=("ising", "potts"), help="of the energy (default: the run's own)"
    )
    add_lattice_observables(parser, "the usual ones, and every class seen")


def run_command(options: Options) -> CommandOutcome:
    from ..sampling.directories import load_points
    from ..sampling.reporting import tabulate_runs

    runs = load_points(options.directory)
    if options.convention:
        runs = [run.with_convention(options.convention) for run in runs]
    return tabulate_runs(runs, options.observable), 0
