"""`validate` on a long series beside pandas, and how the cost of reading grows.

Times are CPU times, each of a process of its own.
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.oracles.markov import generate_markov_series
from tests.reference_values import get_lattice_values

from .timing import BenchmarkRow, format_seconds, measure_interleaved

_VALIDATE = ["-m", "fktheory", "validate", "--Q", "3", "--lattice", "square", "--size", "4"]
_PANDAS = ["-c", "import sys, pandas; pandas.read_csv(sys.argv[1])"]
# The start of Python and the imports would hide the growth, so they are left out.
_READ = """
import sys, time, pandas, scipy.special
from fktheory.verify.readers.options import parse_read_options
from fktheory.verify.readers.sources import read_source

def get_peak_kb():
    return next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line)

start = time.process_time()
read_source(sys.argv[1], parse_read_options({"Q": 1}))
print(time.process_time() - start, get_peak_kb())
"""


def _generate_series(rows):
    values = get_lattice_values("square 4 4 0 3")
    labels = np.array([f'"{name}"' if "," in name else name for name in values], object)
    steps = generate_markov_series(np.random.default_rng(1), list(values.values()), rows, 3)
    yield "sweep,observable\n"
    yield from (f"{n},{label}\n" for n, label in enumerate(labels[steps]))


def _sample_hits(count):
    return np.random.default_rng(1).binomial(1000, 0.52, count).tolist()


def _generate_columns(count):
    yield "samples,R_h" + "".join(f",energy{n}" for n in range(count)) + "\n"
    for hits in _sample_hits(20):
        yield f"1000,{hits}" + "".join(f",{(hits + n) % 97}" for n in range(count)) + "\n"


def _generate_blocks(count):
    return (f"Run {n}\nsamples R_h\n1000 {hits}\n\n" for n, hits in enumerate(_sample_hits(count)))


def _generate_settings(count):
    yield "samples R_h\n"
    yield from (f"# Q = 1\n1000 {hits}\n" for hits in _sample_hits(count))


def _generate_curve(rows):
    yield f"# elements = {rows}\n# runs = 1000\noccupied R_h\n"
    hits = np.sort(np.random.default_rng(1).binomial(rows, 0.5, 1000)).searchsorted(range(rows))
    yield from (f"{n} {count}\n" for n, count in enumerate(hits.tolist()))


def _write_lines(directory, lines):
    with tempfile.NamedTemporaryFile("w", dir=directory, delete=False) as file:
        file.writelines(lines)
    return Path(file.name)


def _measure_process_seconds(arguments, path):
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, *arguments, path], stdout=subprocess.DEVNULL, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def _measure_read_cost(path):
    """Return the CPU seconds and the peak memory in MB, each the minimum of two runs."""
    outputs = (subprocess.check_output([sys.executable, "-c", _READ, path]) for _ in range(2))
    return np.min([np.array(output.split(), float) for output in outputs], axis=0) / [1, 1000]


def _measure_growth(unit, count, small, large):
    (small_seconds, small_mb), (large_seconds, large_mb) = (
        _measure_read_cost(small),
        _measure_read_cost(large),
    )
    work = f"{10 * count:,} {unit}, over {count:,}"
    yield BenchmarkRow(
        f"Time to read {work}",
        format_seconds(large_seconds),
        format_seconds(small_seconds),
        large_seconds / small_seconds,
        maximum=15,
    )
    yield BenchmarkRow(
        f"Peak memory for {work}",
        f"{large_mb:.0f} MB",
        f"{small_mb:.0f} MB",
        large_mb / small_mb,
        maximum=12,
    )


def measure_long_series():
    with tempfile.TemporaryDirectory() as directory:
        small, large = (_write_lines(directory, _generate_series(rows)) for rows in (10**6, 10**7))
        validate_seconds, pandas_seconds = measure_interleaved(
            lambda: _measure_process_seconds(_VALIDATE, large),
            lambda: _measure_process_seconds(_PANDAS, large),
            rounds=3,
        )
        work = "`validate` on 10⁷ rows, over `pandas.read_csv`, as whole processes"
        yield BenchmarkRow(
            work,
            format_seconds(validate_seconds),
            format_seconds(pandas_seconds),
            validate_seconds / pandas_seconds,
            maximum=2.5,
        )
        yield from _measure_growth("rows", 10**6, small, large)


def measure_growth():
    for unit, lines, count in (
        ("columns", _generate_columns, 1500),
        ("blocks", _generate_blocks, 3000),
        ("setting lines", _generate_settings, 5000),
        ("rows of a curve", _generate_curve, 200_000),
    ):
        with tempfile.TemporaryDirectory() as directory:
            yield from _measure_growth(
                unit, count, *(_write_lines(directory, lines(n * count)) for n in (1, 10))
            )


BENCHMARKS = (measure_long_series, measure_growth)
