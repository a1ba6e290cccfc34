"""Every command and its Python function, cold and warm, on a small and a large input.

Times are wall times on all cores, with compiled kernels on disk. A cold time includes the start of
a new process. A warm time is that of a repeat in one process, after fktheory's memoized results
are cleared.
"""

import atexit
import shutil
import tempfile
import time
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from fktheory import jit, verify
from fktheory.verify import Lattice

from .timing import ROOT, BenchmarkRow, format_seconds, measure_seconds, run_python


class CommandCase(NamedTuple):
    """A command line, the equivalent Python expression if any, and a limit on the cold time."""

    command: str
    expression: str | None
    max_seconds: float


# Two rows for each command: a small input, then a large one. `_write_inputs` creates the files.
CASES = [
    CommandCase(*fields)
    for fields in (
        ("paper --sweeps 4000", None, 30),
        ("table --Q 1.7 --tau 0.2+1.3i", "fk.table('1.7', '0.2+1.3i')", 1),
        (
            "table --Q 0.01:4:0.01 --tau 0.2+1.3i --digits 300",
            "fk.table('0.01:4:0.01', '0.2+1.3i', digits=300)",
            5,
        ),
        ("formula --Q 2 --observable 1,1", "str(fk.symbolic.probability('1,1', 2))", 5),
        (
            "formula --Q 3 --form closed --observable trivial --observable 1,0",
            "[str(fk.symbolic.probability(o, 3, form='closed')) for o in ('trivial', '1,0')]",
            5,
        ),
        ("check --Q 1.7 --tau 0.2+1.3i", "fk.check('1.7', '0.2+1.3i')", 2),
        ("check --random 20 --digits 100", "fk.check(random=20, digits=100)", 5),
        ("exact --Q 3 --size 3x4", "verify.exact(Lattice(3, 4), 3).to_frame()", 5),
        (
            "exact --Q 1.5 --lattice triangular --size 4x7",
            "verify.exact(Lattice(4, 7, kind='triangular'), '1.5').to_frame()",
            8,
        ),
        ("lattices kagome", "Lattice(1, kind='kagome').tau", 2),
        ("lattices", None, 3),
        (
            "sample --Q 3 --size 12 --sweeps 1e4 --seed 2",
            "str(verify.sample(Lattice(12), 3, 10**4, seed=2))",
            5,
        ),
        (
            "sample --Q 2 --lattice honeycomb --size 24,48 --T 1.4:1.6:0.01 --sweeps 4000 --seed 2",
            "[str(run) for run in verify.scan([Lattice(L, kind='honeycomb') for L in (24, 48)], "
            "2, 4000, T='1.4:1.6:0.01', seed=2)]",
            8,
        ),
        ("status run1", "str(verify.load('run1'))", 3),
        ("status sites", "list(map(str, verify.load('sites')))", 5),
        ("merge run1 run2", "str(verify.merge(['run1', 'run2']))", 3),
        ("merge sites sites2", "list(map(str, verify.merge(['sites', 'sites2'])))", 6),
        ("classify few.npy", "verify.classify(np.load('few.npy'))", 5),
        ("classify many.npy", "verify.classify(np.load('many.npy'))", 6),
        ("read counts.csv", "verify.read('counts.csv')", 3),
        (
            "read series.csv --Q 2 --size 24 --T 2.3",
            "verify.read('series.csv', Q=2, size=24, T='2.3')",
            6,
        ),
        (
            "validate counts.csv --Q 3 --lattice square --size 10",
            "str(verify.validate('counts.csv', Q=3, lattice='square', size=10))",
            6,
        ),
        (
            "validate many.npy --Q 1 --lattice square",
            "str(verify.validate('many.npy', Q=1, lattice='square'))",
            10,
        ),
        (
            "validate counts.csv --Q 2 --lattice square --size 10",
            "str(verify.validate('counts.csv', Q=2, lattice='square', size=10))",
            10,
        ),
        ("extrapolate sizes.csv", "str(verify.extrapolate('sizes.csv'))", 5),
        ("extrapolate sizes", "str(verify.extrapolate('sizes'))", 6),
        ("locate spins", "str(verify.locate('spins'))", 10),
        ("locate sites", "str(verify.locate('sites'))", 10),
        (
            "threshold --lattice honeycomb --model site --max-width 4",
            "verify.threshold('honeycomb', model='site', max_width=4)",
            5,
        ),
        (
            "threshold --lattice 4.8.8 --Q 1,3 --max-width 8",
            "verify.threshold('4.8.8', [1, 3], max_width=8)",
            10,
        ),
        ("fit counts.csv --size 10", "str(verify.fit('counts.csv', size=10))", 10),
        ("fit sizes", "str(verify.fit('sizes'))", 8),
        (
            "plot aspect --Q 1.7 --output a.png",
            "verify.figures.against_aspect_ratio('1.7').figure.savefig('a.png')",
            6,
        ),
        (
            "plot collapse sites --output b.png",
            "verify.figures.collapse('sites').figure.savefig('b.png')",
            12,
        ),
    )
]

# Prints the seconds of the function, cold and warm, and of the warm command.
_DRIVER = """
import contextlib, io, sys, time, warnings
start, command, expression = sys.argv[1:]
import fktheory as fk
if "verify" in expression or "Lattice" in expression:
    import numpy as np
    from fktheory import verify
    from fktheory.verify import Lattice
if "symbolic" in expression:
    import fktheory.symbolic

def clear_caches():
    for name, module in list(sys.modules.items()):
        if name.startswith("fktheory") and name != "fktheory.jit":
            for value in list(vars(module).values()):
                if hasattr(type(value), "cache_clear"):
                    value.cache_clear()
    if "sympy" in sys.modules:
        sys.modules["sympy"].core.cache.clear_cache()

def measure_warm(function, argument):
    clear_caches()
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        function(argument)
    return time.perf_counter() - start

warnings.simplefilter("ignore")
eval(expression)
cold = time.time() - float(start)
warm = measure_warm(lambda text: eval(text), expression)
from fktheory.cli.main import COMMANDS, main
__import__(COMMANDS[command.split()[0]][0])
print(cold, warm, measure_warm(main, command.split()))
"""


@cache
def _write_inputs():
    """Return a temporary directory with the inputs of all CASES."""
    directory, rng = Path(tempfile.mkdtemp()), np.random.default_rng(2)
    atexit.register(shutil.rmtree, directory)
    for seed, suffix in (1, ""), (2, "2"):
        run = verify.sample(Lattice(10), 3, 20_000, seed=seed, run=directory / f"run{seed}")
        lattices = [Lattice(L, kind="triangular") for L in (8, 12, 16, 24, 32)]
        options = {"model": "site", "p": "0.47:0.53:0.005", "seed": seed}
        verify.scan(lattices, 1, 20_000, **options, run=directory / f"sites{suffix}")
    lattices = [Lattice(L) for L in (6, 10, 16)]
    verify.scan(lattices, 3, 10_000, T="0.96:1.04:0.02", seed=1, run=directory / "spins")
    lattices = [Lattice(L) for L in (6, 8, 10, 12, 16, 20, 24, 32)]
    runs = verify.scan(lattices, 3, 40_000, seed=1, run=directory / "sizes")
    rows = [(r.lattice.width, *r.estimate("R_h")[:2]) for r in runs]
    np.savetxt(directory / "sizes.csv", rows, "%g", ",", header="L,R_h,R_h_err", comments="")
    rows = [(name, *run.estimate(name)[:2]) for name in ("trivial", "cross", "R_h", "R_v")]
    lines = (f"{name},{value:.5f},{error:.5f}\n" for name, value, error in rows)
    (directory / "counts.csv").write_text("observable,value,error\n" + "".join(lines))
    for name, shape in ("few", (10, 2, 12, 12)), ("many", (3000, 2, 96, 96)):
        np.save(directory / f"{name}.npy", rng.integers(0, 2, shape, bool))
    noise = lfilter([0.05], [1, -0.8], rng.normal(size=(2, 10**6))).T + np.array([-1.4, 0.5])
    np.savetxt(directory / "series.csv", noise, "%.6f", ",", header="E,M", comments="")
    return directory


def _count_compiled_kernels():
    return len(list(jit._create_cache_directory(ROOT / "verify" / "kernels").iterdir()))


def measure_case(case):
    # The statuses of a verdict are no failures.
    run = partial(run_python, cwd=_write_inputs(), statuses=(0, 1, 3), MPLBACKEND="agg")
    kernel_count = None
    # A run that had to compile is repeated.
    while kernel_count != (kernel_count := _count_compiled_kernels()):
        cold = measure_seconds(lambda: run("-m", "fktheory", *case.command.split()))
    measured, baseline = f"{format_seconds(cold)} cold", ""
    if case.expression:
        output = run("-c", _DRIVER, time.time(), case.command, case.expression, statuses=(0,))
        function_cold, function_warm, warm = (format_seconds(float(x)) for x in output.split())
        measured += f", {warm} warm"
        baseline = f"In Python: {function_cold} cold, {function_warm} warm"
    task = f"Seconds for `{case.command}`"
    yield BenchmarkRow(task, measured, baseline, cold, maximum=case.max_seconds)


BENCHMARKS = [partial(measure_case, case) for case in CASES]
