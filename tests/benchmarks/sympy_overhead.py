"""Run sympy's own tests with and without `fktheory.symbolic`, and compare their processor times.

python -m tests.benchmarks.sympy_overhead [core/evalf] [core/subs] [series/limits] [series/series]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import sympy

# The minimum time of this many runs is reported.
REPEATS = {"core/evalf": 5, "core/subs": 5, "series/limits": 1, "series/series": 1}


def start_tests(name, working_directory, *plugin):
    package, topic = name.split("/")
    path = Path(sympy.__file__).parent / package / "tests" / f"test_{topic}.py"
    options = "-q", "-p", "no:cacheprovider", "-m", "not slow and not tooslow", *plugin
    command = [sys.executable, "-m", "pytest", *options, str(path)]
    return subprocess.Popen(command, cwd=working_directory, stdout=subprocess.PIPE, text=True)


def wait_for_tests(process):
    outcome = process.stdout.read().splitlines()[-1].partition(" in ")[0]
    return os.wait4(process.pid, 0)[2].ru_utime, outcome


def run_concurrently(name):
    """Run the tests with and without the patches at once, so that both see the same load."""
    with tempfile.TemporaryDirectory() as empty:
        both = start_tests(name, empty), start_tests(name, empty, "-p", "fktheory.symbolic")
        return list(map(wait_for_tests, both))


if __name__ == "__main__":
    for name in sys.argv[1:] or REPEATS:
        runs = [run_concurrently(name) for _ in range(REPEATS[name])]
        (alone, before), (beside, after) = map(min, zip(*runs, strict=True))
        print(f"{name}: {alone:.1f} s, times {beside / alone:.2f}; {before}; {after}", flush=True)
