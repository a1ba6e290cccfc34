"""Test the formulas of Arguin's paper against simulations, and recompute its Table 1.

The first screen gives the result at each Q, the misprints and the certificates. It takes about a
minute on two cores.

Examples:
  fktheory paper
  fktheory paper --folder results
  fktheory paper --full --run paper-runs --scheduler tcp://head:8786
"""

from pathlib import Path

from fktheory.cli.options import CommandOutcome, CommandParser, Options, add_count, add_executor
from fktheory.output.destinations import reserve_output

from .options import add_seed, open_executor


def add_arguments(parser: CommandParser) -> None:
    full_help = "use the paper's sizes and sample counts, which take about 100 core-hours"
    parser.add_argument("--full", action="store_true", help=full_help)
    add_count(parser, "sweeps", (100, 10**15), help="for every simulation")
    add_seed(parser, default=1)
    run_help = "store the simulations; resume them"
    parser.add_argument("--run", type=Path, metavar="DIR", help=run_help)
    add_executor(parser, "local threads (default: all cores)")
    directory_help = "also write tables and figures here"
    parser.add_argument("--folder", type=Path, metavar="DIR", help=directory_help)


def run_command(options: Options) -> CommandOutcome:
    from ..paper.reproduction import OUTPUT_FILE_NAMES, reproduce_paper, write_output_directory
    from ..paper.simulations import run_simulations

    if options.folder:
        options.folder.mkdir(parents=True, exist_ok=True)
        for name in OUTPUT_FILE_NAMES:
            reserve_output("folder", options.folder / name)
    with open_executor(options) as executor:
        execution = {"directory": options.run, "workers": options.workers, "executor": executor}
        simulations = run_simulations(options.full, options.sweeps, options.seed, **execution)
    table = reproduce_paper(simulations)
    if options.folder:
        write_output_directory(options.folder, table, simulations)
    return table, 0 if table.metadata["passed"] else 1
