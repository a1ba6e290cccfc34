"""Which Q and tau do the class probabilities of critical data show?

--Q or --tau holds that parameter, and the other is fitted. With neither, both are fitted, whatever
the file states. This measures a universality class, or the true shape of an anisotropic lattice.

Examples:
  fktheory fit counts.csv
  fktheory fit anisotropic.csv --Q 1 --size 64
"""

from fktheory.cli.options import CommandOutcome, CommandParser, Options
from fktheory.output.result import to_table

from .options import add_sources
from .read_options import add_read_options, get_read_options


def add_arguments(parser: CommandParser) -> None:
    add_sources(parser)
    add_read_options(parser)


def run_command(options: Options) -> CommandOutcome:
    from ..scaling.fit_q_tau import fit

    return to_table(fit(options.sources, **get_read_options(options))), 0
