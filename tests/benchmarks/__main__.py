"""Print the table of docs/performance.md. Run nothing else meanwhile.

python -m tests.benchmarks [MODULE ...]

Each module lists generators of rows in BENCHMARKS, and runs in its own process. A failure is
printed as a row, and the other benchmarks still run.
"""

import multiprocessing
import platform
import sys
import time

import llvmlite.binding

from .timing import print_failure, run_module

MODULES = "sweeps cells sides thresholds values reading series verdicts commands"

if __name__ == "__main__":
    processor = llvmlite.binding.get_host_cpu_name()
    print(f"Processor: {processor}; Python {platform.python_version()}\n")
    print("| Work | Ours | Baseline | Ratio | Limit |\n| --- | --- | --- | --- | --- |", flush=True)
    durations, has_failure = [], False
    for name in sys.argv[1:] or MODULES.split():
        start = time.perf_counter()
        process = multiprocessing.get_context("spawn").Process(target=run_module, args=(name,))
        process.start()
        process.join()
        if process.exitcode < 0:
            print_failure(name, f"killed by signal {-process.exitcode}")
        has_failure |= process.exitcode != 0
        durations.append(f"{name} {time.perf_counter() - start:.0f} s")
    print(f"\nDurations: {', '.join(durations)}")
    sys.exit(has_failure)
