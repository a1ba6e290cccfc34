"""Combine stored runs of one model that have different seeds, as from a job array.

Scans are merged point by point.

Example:
  fktheory merge job1 job2 job3 --into combined
"""

from pathlib import Path

from fktheory.cli.options import CommandOutcome, CommandParser, Options

from .options import add_lattice_observables


def add_arguments(parser: CommandParser) -> None:
    parser.add_argument("directories", nargs="+", type=Path, metavar="DIR")
    parser.add_argument("--into", type=Path, metavar="DIR", help="also store the result here")
    add_lattice_observables(parser, "the usual ones, and every class seen")


def run_command(options: Options) -> CommandOutcome:
    from ..sampling.reporting import tabulate_runs
    from ..sampling.run import get_run_data
    from ..sampling.storage import merge

    merged = merge(options.directories, into=options.into)
    runs = merged if isinstance(merged, list) else [merged]
    return tabulate_runs(list(map(get_run_data, runs)), options.observable), 0
