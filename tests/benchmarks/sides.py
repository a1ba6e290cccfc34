"""Lattices with free sides against the torus that they are cut from, and exact values of both."""

from functools import partial

from fktheory import verify
from fktheory.verify import Lattice

from .sweeps import make_sweep_timer
from .timing import BenchmarkRow, format_seconds, measure_interleaved, measure_seconds


def compare_with_torus():
    for L in (16, 256):
        for label, Q, name in (("sites", 1, "site"), ("Q = 1", 1, "fk"), ("Q = 2", 2, "fk")):
            lattices = Lattice(L, boundary="open"), Lattice(L)
            cut, torus = measure_interleaved(
                *(make_sweep_timer(lattice, Q, name=name) for lattice in lattices)
            )
            task = f"Cost of an open sweep, L = {L}, {label}, over the torus"
            yield BenchmarkRow(
                task, format_seconds(cut), format_seconds(torus), cut / torus, maximum=1.35
            )


def compute_partition_function(lattice, **model):
    return verify.exact(lattice, **model).probability("Z")


def measure_exact():
    cases = (
        ("10 × 10 open sites", 10, {"boundary": "open", "model": "site"}, 5),
        ("the 6 × 6 torus at Q = 2", 6, {"Q": 2}, 8),
    )
    for label, L, model, maximum in cases:
        compute_partition_function(Lattice(2, 40), **model)
        elapsed = measure_seconds(partial(compute_partition_function, Lattice(L), **model))
        yield BenchmarkRow(
            f"Seconds for `exact` on {label}", format_seconds(elapsed), "", elapsed, maximum=maximum
        )


BENCHMARKS = (compare_with_torus, measure_exact)
