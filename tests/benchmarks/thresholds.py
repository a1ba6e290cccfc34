"""Thresholds, on cylinders and by sampling."""

import logging
import math
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from fktheory import verify
from fktheory.verify.thresholds.api import threshold
from fktheory.verify.thresholds.tori import SampledTorus
from tests.studies.threshold_stripes import generate_catalog

from .timing import BenchmarkRow, format_seconds, measure_seconds, read_printed_numbers

SIZE, RUNS, CATALOG_SIZE = 256, 100, 24
# Prints the seconds, the peak memory in kB and the error.
DEFAULT = """
import resource, sys, time
from fktheory import verify
start = time.perf_counter()
found = verify.threshold(sys.argv[1], model=sys.argv[2], workers=2)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, found.error)
"""


def measure_default_effort():
    for kind, model, target in (("square", "site", 1e-8), ("kagome", "bond", 1e-10)):
        taken, peak, error = read_printed_numbers(sys.executable, "-c", DEFAULT, kind, model)
        work = f"Error of the {kind} {model} threshold with no options, two cores"
        yield BenchmarkRow(
            work, f"{format_seconds(taken)}, {peak / 1e6:.1f} GB", "", error, maximum=target
        )


def _measure_newman_ziff():
    """The seconds of one run, and the scatter of the occupied fraction at its first cross."""
    with tempfile.TemporaryDirectory() as directory:
        program, source = Path(directory, "nz"), Path(__file__).with_name("textbook_percolation.c")
        subprocess.run(["gcc", "-O3", "-march=native", source, "-o", program], check=True)
        # It prints only a mean, and always from one seed, so successive means tell each run.
        lines = [
            read_printed_numbers(program, "square", "site", SIZE, runs, 0)
            for runs in range(1, RUNS + 1)
        ]
    totals = [0.0, *(runs * mean for runs, (_, mean) in enumerate(lines, 1))]
    cost = statistics.median(nanoseconds for nanoseconds, _ in lines[RUNS // 2 :]) * 1e-9 * SIZE**2
    return cost, statistics.stdev(map(float.__sub__, totals[1:], totals))


def measure_thresholds():
    cost, scatter = _measure_newman_ziff()
    baseline = cost * (scatter / 1e-6) ** 2
    threshold("square", model="site", max_width=4)
    results = []
    taken = measure_seconds(
        lambda: results.append(threshold("square", model="site", max_width=14, workers=2))
    )
    work = f"Seconds to find the square site p_c, width 14, two cores: error {results[0].error:.0e}"
    yield BenchmarkRow(work, format_seconds(taken), "", taken, maximum=20)
    work = f"The same, against Newman-Ziff in C at L = {SIZE} to an error of 1e-6, one core"
    yield BenchmarkRow(
        work, format_seconds(taken), f"{baseline / 3600:.0f} h", baseline / taken, minimum=3000
    )

    p, lattice, runs = results[0].value, verify.Lattice(SIZE), []
    settings = {"p": repr(p), "model": "site", "rng": 1, "workers": 1}
    verify.sample(lattice, 1, 100, **settings)
    taken = measure_seconds(lambda: runs.append(verify.sample(lattice, 1, 50_000, **settings)))
    size = SampledTorus(SIZE, lattice.periods, math.log(p / (1 - p)), stride=0.0)
    size.apply_newton_step(runs[0], 1.0)
    ours = taken * (size.error * p * (1 - p) / 1e-6) ** 2
    work = f"Square site threshold by sampling at L = {SIZE} to an error of 1e-6, one core"
    yield BenchmarkRow(
        work, f"{ours / 3600:.1f} h", f"{baseline / 3600:.0f} h", baseline / ours, minimum=8
    )


def measure_catalog():
    """Both sides start from workers that have not yet loaded the kernels."""
    from distributed import Client, LocalCluster

    cells, results = generate_catalog(CATALOG_SIZE), []

    def measure_search(**options):
        return measure_seconds(
            lambda: results.append(threshold(cells, target_error=3e-4, **options))
        )

    # Neither side is to compile.
    threshold("kagome", method="sample", target_error=1e-2)
    threshold("kagome", max_width=2)
    local = measure_search(workers=2)
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        remote = measure_search(executor=client)
    assert results[0].to_frame().equals(results[1].to_frame())
    work = f"Cost of the thresholds of {CATALOG_SIZE} cells on two local workers, over Dask"
    yield BenchmarkRow(
        work, format_seconds(local), format_seconds(remote), local / remote, maximum=1.15
    )


BENCHMARKS = [measure_thresholds, measure_default_effort, measure_catalog]
