"""The wall time of whole `validate` processes, with compiled kernels on disk and without."""

import tempfile
from functools import partial

from .timing import ROOT, BenchmarkRow, format_seconds, measure_seconds, run_python

FULL_SCAN = ROOT / "tests/data/field/moments/full_scan.csv", "--Q=2", "--lattice=square"
# A wrong program, whose diagnosis needs exact values and simulations of several boundaries.
SPANNING = ROOT / "tests/benchmarks/spanning.csv", "--Q=1", "--lattice=square", "--model=site"
METROPOLIS = ROOT / "docs/examples/metropolis.csv", "--Q=2", "--lattice=square"


def _measure_validate(arguments, **environment):
    command = "-m", "fktheory", "validate", *arguments
    return measure_seconds(lambda: run_python(*command, statuses=(0, 1), **environment))


def measure_verdict(name, arguments, max_first_seconds, max_seconds):
    with tempfile.TemporaryDirectory() as directory:
        first, second = (_measure_validate(arguments, NUMBA_CACHE_DIR=directory) for _ in range(2))
    for task, seconds, maximum in (
        (f"the first verdict on {name}, with compiling", first, max_first_seconds),
        (f"a later verdict on {name}", second, max_seconds),
    ):
        yield BenchmarkRow(
            f"Seconds for {task}", format_seconds(seconds), "", seconds, None, maximum
        )


BENCHMARKS = (
    partial(measure_verdict, "the README's `metropolis.csv`", METROPOLIS, 12, 6),
    partial(measure_verdict, "`spanning.csv`", SPANNING, 12, 4),
    partial(measure_verdict, "the seven columns of `full_scan.csv`", FULL_SCAN, 12, 9),
)
