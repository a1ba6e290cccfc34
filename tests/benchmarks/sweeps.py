"""The sampler. Times are per site and sweep, homology and binning included."""

import importlib.util
import math
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager
from itertools import product
from pathlib import Path

from fktheory import verify
from fktheory.verify import Lattice
from fktheory.verify.layouts.memory import GRID_COLUMNS
from fktheory.verify.models.lattice import count_torus_bonds
from fktheory.verify.models.model import parse_model
from fktheory.verify.sampling import job
from fktheory.verify.sampling.chain import advance_chain, create_chain

from .timing import (
    BenchmarkRow,
    format_seconds,
    measure_interleaved,
    measure_seconds,
    read_printed_numbers,
)

ISING_TEMPERATURE = 2 / math.log(1 + math.sqrt(2))
MIN_SPEEDUPS = {
    16: {1: 12, 2: 4.5, 3: 4.5, 4: 4.5},
    256: {1: 35, 2: 8, 3: 8, 4: 8},
    4096: {1: 20, 2: 7, 3: 7, 4: 7},
}
# With homology, and measuring only moments.
MIN_REPLICA_SPEEDUPS = {16: (12, 21), 32: (15, 21), 64: (15, 21)}


def choose_warmup(L):
    """Return the warm-up of both programs. At L = 4096 it is too short to equilibrate."""
    return 8 if L > 1024 else 200


def make_sweep_timer(lattice, Q, per="sites", name="fk", moments=False, replicas=1, homology=True):
    """Return a function that times one chain after its warm-up, as the baseline does."""
    model = parse_model(lattice, Q, name=name)
    chain = create_chain(model, 1, 0, choose_warmup(lattice.width), moments, replicas, homology)
    chain = advance_chain(model, chain, replicas, math.inf)
    # A measurement lasts about a tenth of a second, or more.
    is_shrunk = replicas > 1 or (model.has_independent_sweeps and lattice.kind in GRID_COLUMNS)
    sweeps = max(16, (2**29 if is_shrunk else 10**8) // count_torus_bonds(lattice))
    return lambda: (
        measure_seconds(lambda: advance_chain(model, chain, replicas + sweeps, math.inf))
        / sweeps
        / getattr(lattice, per)
    )


@contextmanager
def compile_baseline(name):
    """Compile the C program `name`, and yield a function from its arguments to a timer."""
    with tempfile.TemporaryDirectory() as directory:
        source, program = Path(__file__).with_name(name), Path(directory, "textbook")
        subprocess.run(["gcc", "-O3", "-march=native", source, "-lm", "-o", program], check=True)

        def make_timer(*arguments):
            command = [program, *map(str, arguments)]
            return lambda: float(subprocess.check_output(command).split()[0]) * 1e-9

        yield make_timer


def compare_with_textbook():
    with compile_baseline("textbook_sw.c") as baseline:
        for L, floors in MIN_SPEEDUPS.items():
            for Q, floor in floors.items():
                measured, reference = measure_interleaved(
                    make_sweep_timer(Lattice(L), Q),
                    baseline(Q, L, max(2, 8 * 10**6 // L**2), choose_warmup(L) * (Q > 1)),
                    rounds=1 if L > 1024 else 5,
                )
                yield BenchmarkRow(
                    f"Sweep, L = {L}, Q = {Q}, against textbook C",
                    format_seconds(measured),
                    format_seconds(reference),
                    reference / measured,
                    floor,
                )


def compare_replicas_with_textbook():
    with compile_baseline("textbook_sw.c") as baseline:
        for (L, floors), Q in product(MIN_REPLICA_SPEEDUPS.items(), (2, 3, 4)):
            *measured, reference = measure_interleaved(
                make_sweep_timer(Lattice(L), Q, replicas=256),
                make_sweep_timer(Lattice(L), Q, moments=True, replicas=256, homology=False),
                baseline(Q, L, 4 * 10**6 // L**2, choose_warmup(L)),
                rounds=3,
            )
            rows = zip(("with homology", "moments only"), measured, floors, strict=True)
            for label, seconds, floor in rows:
                task = f"256 replicas, {label}, L = {L}, Q = {Q}, against textbook C"
                times = format_seconds(seconds), format_seconds(reference)
                yield BenchmarkRow(task, *times, reference / seconds, floor)


def compare_with_other_programs():
    L, sweeps, others = 256, 100, {}
    if importlib.util.find_spec("mcising"):
        from mcising import IsingSimulation

        first = IsingSimulation(L, 1.0, 0.0, 0.0, 0.0, 1, "swendsen_wang")
        others["mcising"] = lambda: measure_seconds(
            lambda: first.sweep(sweeps, temperature=ISING_TEMPERATURE)
        )
    if importlib.util.find_spec("peapods"):
        import numpy as np
        from peapods import Ising

        second = Ising((L, L), temperatures=np.array([ISING_TEMPERATURE]))

        def run(interval):
            return measure_seconds(
                lambda: second.sample(sweeps, cluster_update_interval=interval, sequential=True)
            )

        others["peapods, less its Metropolis pass"] = lambda: run(1) - run(None)
    for name, measure in others.items():
        measure()
        measured, reference = measure_interleaved(
            make_sweep_timer(Lattice(L), 2), lambda measure=measure: measure() / sweeps / L**2
        )
        yield BenchmarkRow(
            f"Sweep, L = {L}, Q = 2, against {name}",
            format_seconds(measured),
            format_seconds(reference),
            reference / measured,
            10,
        )


def compare_with_square_sweep():
    cases = [
        *((f"Cost of L = {L}", Lattice(L), 2, "sites", 1.6) for L in (64, 1024, 4096)),
        *(
            (f"Cost of Chayes-Machta, Q = {Q}", Lattice(256), Q, "sites", 1.5)
            for Q in (1.5, 2.5, 3.5)
        ),
        *(
            (f"Cost per bond, {kind}", Lattice(256, kind=kind), 2, "bonds", 2)
            for kind in ("triangular", "honeycomb")
        ),
    ]
    for name, lattice, Q, per, maximum in cases:
        measured, square = measure_interleaved(
            make_sweep_timer(lattice, Q, per),
            make_sweep_timer(Lattice(256), 2, per),
            rounds=3 if lattice.width > 1024 else 5,
        )
        yield BenchmarkRow(
            f"{name}, over square L = 256, Q = 2",
            format_seconds(measured),
            format_seconds(square),
            measured / square,
            maximum=maximum,
        )


def measure_moments():
    for Q, replicas, maximum in (1, 1, 10), (2, 1, 1.15), (4, 1, 1.15), (4, 256, 1.2):
        measured, plain = measure_interleaved(
            *(make_sweep_timer(Lattice(64), Q, moments=x, replicas=replicas) for x in (True, False))
        )
        suffix = f", {replicas} replicas" if replicas > 1 else ""
        yield BenchmarkRow(
            f"Cost of a sweep with moments, over one without, L = 64, Q = {Q}{suffix}",
            format_seconds(measured),
            format_seconds(plain),
            measured / plain,
            maximum=maximum,
        )


def measure_workers_and_checkpoints():
    def run(**options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return measure_seconds(lambda: verify.sample(Lattice(256), 2, 24_000, rng=1, **options))

    parallel, serial = measure_interleaved(lambda: run(workers=2), lambda: run(workers=1), rounds=3)
    yield BenchmarkRow(
        "Two workers against one",
        format_seconds(parallel),
        format_seconds(serial),
        serial / parallel,
        1.4,
    )
    save, saving = job.save_run, []
    job.save_run = lambda *arguments: saving.append(measure_seconds(lambda: save(*arguments)))
    with tempfile.TemporaryDirectory() as directory:
        start = time.perf_counter()
        verify.sample(Lattice(256), 2, time_limit=10, rng=1, workers=1, run=directory)
        total = time.perf_counter() - start
    job.save_run = save
    yield BenchmarkRow(
        "Time in checkpoints, over the whole run",
        format_seconds(sum(saving)),
        format_seconds(total),
        sum(saving) / total,
        maximum=0.02,
    )


def measure_many_chains():
    def run(chains):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            settings = {"chains": chains, "warmup": 50, "rng": 1, "workers": 1}
            return measure_seconds(lambda: str(verify.sample(Lattice(8), 2, 409_600, **settings)))

    many, few = measure_interleaved(lambda: run(4096), lambda: run(8), rounds=1)
    yield BenchmarkRow(
        "Seconds that 4,096 chains add to 8",
        format_seconds(many),
        format_seconds(few),
        many - few,
        maximum=8,
    )


_PEAK = """
import sys, warnings
from fktheory import verify
warnings.simplefilter("ignore")
kind, model, Q, L = sys.argv[1:]
# Percolation needs enough sweeps to fill its batches.
sweeps = 128 if Q == "1" else 16
lattice = verify.Lattice(L, kind=kind)
verify.sample(lattice, Q, sweeps, p=0.6, model=model, warmup=2, workers=1, rng=1)
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def measure_bytes_per_site(task, L, Q, kind="square", model="fk"):
    def make_peak_meter(size):
        return lambda: (
            1024 * read_printed_numbers(sys.executable, "-c", _PEAK, kind, model, Q, size)[0]
        )

    # The peak of a process scatters by 3 MB, which matters beside 10⁶ sites.
    sites = Lattice(L, kind=kind).sites
    small, large = measure_interleaved(
        make_peak_meter(8), make_peak_meter(L), rounds=5 if sites < 2 * 10**6 else 1
    )
    sizes = f"{large / 2**20:.0f} MiB", f"{small / 2**20:.0f} MiB at L = 8"
    per_site = (large - small) / sites
    return BenchmarkRow(f"Bytes a site, {task}, 8 chains, one worker", *sizes, per_site, maximum=12)


def measure_memory():
    for L, Q in ((1024, 1), (4096, 1), (4096, 3)):
        yield measure_bytes_per_site(f"L = {L} at Q = {Q}", L, Q)


_REPLICA_PEAK = """
from fktheory.verify import Lattice
from fktheory.verify.models.model import parse_model
from fktheory.verify.sampling.chain import advance_chain, create_chain
for L in (8, 128):
    model = parse_model(Lattice(L), 4)
    advance_chain(model, create_chain(model, 1, 0, 2, True, 256), 2048, 60)
    print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def measure_replica_memory():
    small, large = (kib / 1024 for kib in read_printed_numbers(sys.executable, "-c", _REPLICA_PEAK))
    sizes = f"{large:.0f} MiB", f"{small:.0f} MiB at L = 8"
    yield BenchmarkRow(
        "MiB of a worker with 256 replicas, L = 128", *sizes, large - small, maximum=25
    )


BENCHMARKS = (
    compare_with_textbook,
    compare_replicas_with_textbook,
    compare_with_other_programs,
    compare_with_square_sweep,
    measure_moments,
    measure_workers_and_checkpoints,
    measure_many_chains,
    measure_memory,
    measure_replica_memory,
)
