"""Show what is understood of a file, with no verdict.

It gives one row for each observable at each point, the rule that gave each column its role, and
the options that repeat this reading with --no-guess.

Examples:
  fktheory read results.csv
  fktheory read runs/*.dat --name 'run_L{L}.dat' --format csv
  fktheory read series/* --name 'L{L}_T{T}.dat' --reweight 2.26:2.3:0.01
  fktheory read out.log --line '{observable} is {value} ({error})'
"""

from fktheory.cli.options import CommandOutcome, CommandParser, Options

from .options import add_sources, define_argument
from .read_options import add_read_options, get_read_options

add_discard = define_argument(
    "--discard", metavar="N", help="the warm-up samples of each series (default: detected)"
)


def add_arguments(parser: CommandParser) -> None:
    add_sources(parser)
    help_text = "estimate the moments of raw series at these temperatures, or at START:STOP:STEP"
    parser.add_argument("--reweight", action="append", metavar="T1,T2,...", help=help_text)
    add_discard(parser)
    add_read_options(parser)


def run_command(options: Options) -> CommandOutcome:
    from ..readers.api import build_read_table

    read_options = get_read_options(options)
    return build_read_table(options.sources, read_options, options.reweight, options.discard), 0
