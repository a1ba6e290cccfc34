"""Continuum values. Like the baseline, each call gives `trivial` and `1,0`, and caches nothing."""

import subprocess
import sys

import mpmath
import numpy as np
from flint import acb, acb_mat, arb

import fktheory as fk
from fktheory.homology import parse_observables
from fktheory.numeric.tables import TableRequest, build_value_table
from fktheory.parameters import parse_grid
from fktheory.precision import digits_to_bits, working_precision

from . import textbook_sums
from .timing import BenchmarkRow, format_seconds, measure_interleaved, measure_seconds

GENERIC = "2.5", "0.3+0.8i"


def make_timer(Q, tau, digits, calls=1):
    """Return a function that times one evaluation, from input text to decimal text."""

    def run_calls():
        for _ in range(calls):
            request = TableRequest(parse_grid(Q, tau), digits)
            build_value_table(request, parse_observables(["trivial", "1,0"]))

    return lambda: measure_seconds(run_calls) / calls


def measure_textbook(digits):
    with mpmath.workdps(digits + 5):
        return measure_seconds(
            lambda: textbook_sums.compute_probabilities(*map(mpmath.mpf, ("2.5", "0.3", "0.8")))
        )


def compare_with_textbook():
    if mpmath.libmp.BACKEND != "gmpy":
        raise ImportError("The baseline needs gmpy2: pip install '.[bench]'")
    for digits, calls, floor in ((50, 50, 15), (1000, 20, 250)):
        our_time, baseline_time = measure_interleaved(
            make_timer(*GENERIC, digits, calls), lambda digits=digits: measure_textbook(digits)
        )
        yield BenchmarkRow(
            f"{digits:,} digits, against textbook mpmath",
            format_seconds(our_time),
            format_seconds(baseline_time),
            baseline_time / our_time,
            floor,
        )
    rng, count = np.random.default_rng(1), 200_000
    states, moduli = (
        rng.uniform(0.5, 4, count),
        rng.uniform(-0.5, 0.5, count) + 1j * rng.uniform(0.5, 2, count),
    )
    fk.probability_array("R_h", 1, 1j)
    our_time, baseline_time = measure_interleaved(
        lambda: measure_seconds(lambda: fk.probability_array("R_h", states, moduli)) / count,
        lambda: measure_textbook(15),
    )
    yield BenchmarkRow(
        "A point of `probability_array`, against 15 digits",
        format_seconds(our_time),
        format_seconds(baseline_time),
        baseline_time / our_time,
        1000,
    )


def measure_theta(digits):
    """Return the seconds of one call of FLINT's genus-2 theta, at the Ω of the generic torus."""
    with working_precision(digits_to_bits(digits)):
        x, y = arb("0.3"), arb("0.8")
        form = acb_mat([[x * x + y * y, -x], [-x, 1]]) * acb(0, 5 / (6 * y))
        return measure_seconds(lambda: form.theta(acb_mat(2, 1)))


def measure_high_precision():
    states = {"1": 4, "2": 4, "3": 4, "4": 4, "5/2": 12}
    theta, *costs = measure_interleaved(
        lambda: measure_theta(40_000),
        *(make_timer(Q, GENERIC[1], 40_000) for Q in states),
        rounds=3,
    )
    for (Q, max_ratio), cost in zip(states.items(), costs, strict=True):
        work = f"Cost of 40,000 digits, Q = {Q}, over one genus-2 theta"
        yield BenchmarkRow(
            work, format_seconds(cost), format_seconds(theta), cost / theta, maximum=max_ratio
        )
    closed = max(make_timer(Q, tau, 40_000)() for Q in (1, 2, 3, 4) for tau in ("i", "2i", "1/2+i"))
    work = "Slowest of the paper's 12 points at 40,000 digits, over one genus-2 theta"
    yield BenchmarkRow(
        work, format_seconds(closed), format_seconds(theta), closed / theta, maximum=4
    )
    cost, theta = make_timer(3, GENERIC[1], 10**6)(), measure_theta(10**6)
    work = "Cost of 1,000,000 digits, Q = 3, over one genus-2 theta"
    yield BenchmarkRow(work, format_seconds(cost), format_seconds(theta), cost / theta, maximum=5)


def measure_startup():
    def make_process_timer(*arguments):
        return lambda: measure_seconds(
            lambda: subprocess.run(
                [sys.executable, "-P", *arguments], check=True, capture_output=True
            )
        )

    table = make_process_timer(
        "-m", "fktheory", "table", "--Q", "2.5", "--tau", "0.3+0.8i", "--observable", "1,0"
    )
    # gmpy2 makes mpmath slower to import, which would flatter us.
    our_time, baseline_time = measure_interleaved(
        table,
        make_process_timer("-c", "import sys; sys.modules['gmpy2'] = None; import mpmath"),
        rounds=21,
    )
    yield BenchmarkRow(
        "Cost of a `fktheory table` process, over `import mpmath`",
        format_seconds(our_time),
        format_seconds(baseline_time),
        our_time / baseline_time,
        maximum=4,
    )


BENCHMARKS = (compare_with_textbook, measure_high_precision, measure_startup)
