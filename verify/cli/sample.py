"""Monte-Carlo estimates of each outcome's probability, with errors that include autocorrelation.

Repeat --Q, --size, --p, --T or --K, or give them lists, to scan all their combinations.

Examples:
  fktheory sample --Q 2 --size 64 --sweeps 100000 --seed 1
  fktheory sample --Q 3 --size 256x128 --twist 64 --target-error 1e-3 --run potts3
  fktheory sample --Q 1 --size 16,32 --p 0.48:0.52:0.01 --sweeps 1e5 --run scan
  fktheory sample --Q 2 --size 32 --T 2.2:2.3:0.02 --sweeps 1e5
  fktheory sample --Q 2 --lattice cubic --size 8,16 --sweeps 1e5 --observable binder
  fktheory sample --model site --lattice kagome --size 64 --sweeps 1e5
  fktheory sample --model site --boundary open --size 64 --sweeps 1e5
  fktheory sample --model loop --lattice triangular --Q 4 --size 16 --sweeps 1e6
"""

import sys
from itertools import product
from pathlib import Path

from fktheory.cli.options import CommandOutcome, CommandParser, Options, add_branch, add_executor
from fktheory.output.formats import render_text

from . import options as shared


def add_arguments(parser: CommandParser) -> None:
    list_help = "repeats, and takes a list or a range START:STOP:STEP"
    parser.add_argument("--Q", action="append", help=f"0 < Q <= 4; {list_help}")
    shared.add_lattice(parser, repeats=True)
    shared.add_boundary(parser)
    shared.add_model(parser, ("fk", "bond", "site", "loop"))
    shared.add_p(parser, repeats=True)
    add_branch(parser)
    moments_help = "also measure spin moments or cluster sizes; naming one as --observable "
    parser.add_argument("--moments", action="store_true", help=f"{moments_help}implies it")
    parser.add_argument("--sweeps", metavar="N", help="measured sweeps, over all chains")
    time_help = "stop after 90, 45m, 12h or 12:00:00"
    parser.add_argument("--time-limit", metavar="TIME", help=time_help)
    error_help = "stop once each probability has this error"
    parser.add_argument("--target-error", type=float, metavar="E", help=error_help)
    shared.add_seed(parser)
    parser.add_argument("--warmup", metavar="N", help="sweeps a chain (default: by Q and the size)")
    parser.add_argument("--chains", metavar="N", help="default: 8, which use up to 8 cores")
    add_executor(parser, "local threads (default: all cores)")
    parser.add_argument("--run", type=Path, metavar="DIR", help="store here; resume or extend")
    shared.add_lattice_observables(parser, "the usual ones, and every class seen")


def run_command(options: Options) -> CommandOutcome:
    from ..data.observables import ENERGY, Observable, parse_requested
    from ..models.model import list_scan_models
    from ..sampling.api import scan
    from ..sampling.reporting import tabulate_runs
    from ..sampling.run import get_run_data
    from ..sampling.run_data import require_measurable
    from ..sampling.scheduling import SamplingInterrupted

    tori = shared.build_lattices(options)
    if observables := parse_requested(options.observable):
        coupling_options = shared.select_options(options, "p T K")
        models = list_scan_models(
            tori, options.Q, coupling_options, options.model, options.branch, options.convention
        )
        for observable, model in product(observables, models):
            require_measurable(observable, model)
    forwarded = "p T K convention model branch chains warmup target_error time_limit run workers"
    settings = shared.select_options(options, forwarded)
    is_implied = any(isinstance(o, Observable) and o != ENERGY for o in observables)
    settings["moments"] = options.moments or is_implied
    try:
        with shared.open_executor(options) as executor:
            settings |= {"rng": options.seed, "executor": executor, "progress": True}
            runs = scan(tori, options.Q, options.sweeps, **settings)
    except SamplingInterrupted as interruption:
        if options.run is None and len(interruption.runs) == 1:
            table = tabulate_runs([get_run_data(interruption.runs[0])], options.observable)
            print(render_text(table), file=sys.stderr)
        raise
    return tabulate_runs(list(map(get_run_data, runs)), options.observable), 0
