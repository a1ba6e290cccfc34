"""Site percolation and cells from files. Times are per site or bond, as the baseline's are."""

import tempfile
from pathlib import Path

from fktheory.verify import Lattice

from .sweeps import compile_baseline, make_sweep_timer, measure_bytes_per_site
from .timing import BenchmarkRow, format_seconds, measure_interleaved

# Not in the catalogue's order, so that nothing can know it by name.
KAGOME = "B A 1 0\nA B 0 0\nC B -1 1\nA C 0 0\nC A 0 1\nB C 0 0\n"


def make_kagome(L):
    with tempfile.TemporaryDirectory() as directory:
        (path := Path(directory, "kagome.cell")).write_text(KAGOME)
        return Lattice(L, kind=path)


def compare_with_textbook():
    with compile_baseline("textbook_percolation.c") as baseline:
        cases = (
            ("square", "site", Lattice(256), 0.592746, 17),
            ("kagome", "bond", make_kagome(148), 0.524405, 4.5),
            ("kagome", "site", make_kagome(148), 0.652704, 4.5),
        )
        for kind, model, lattice, p, floor in cases:
            measured, reference = measure_interleaved(
                make_sweep_timer(lattice, 1, model + "s", model),
                baseline(kind, model, lattice.width, 150, p),
            )
            task = f"{kind.capitalize()} {model} percolation, 65,000 sites, against textbook C"
            yield BenchmarkRow(
                task,
                format_seconds(measured),
                format_seconds(reference),
                reference / measured,
                floor,
            )


def compare_costs():
    cases = (
        (
            "Swendsen-Wang on kagome, over percolation",
            (make_kagome(148), 2),
            (make_kagome(148), 1),
            2.8,
        ),
        ("10⁷ kagome sites, over 65,000", (make_kagome(1826), 1), (make_kagome(148), 1), 1.5),
        (
            "10⁷ kagome sites at Q = 2, over 65,000",
            (make_kagome(1826), 2),
            (make_kagome(148), 2),
            1.5,
        ),
    )
    for task, first, second, maximum in cases:
        measured, reference = measure_interleaved(
            make_sweep_timer(*first, "bonds"), make_sweep_timer(*second, "bonds")
        )
        yield BenchmarkRow(
            f"Cost per bond of {task}",
            format_seconds(measured),
            format_seconds(reference),
            measured / reference,
            maximum=maximum,
        )
    large, small = measure_interleaved(
        *(make_sweep_timer(Lattice(L), 1, name="site") for L in (3162, 256))
    )
    task = "Cost per site of 10⁷ square sites, over 65,000"
    yield BenchmarkRow(
        task, format_seconds(large), format_seconds(small), large / small, maximum=2.5
    )


def measure_memory():
    for L, sites in ((577, "10⁶"), (1826, "10⁷")):
        yield measure_bytes_per_site(f"{sites} kagome sites at Q = 2", L, 2, make_kagome(1).kind)
    yield measure_bytes_per_site("10⁷ sites of square site percolation", 3162, 1, model="site")


BENCHMARKS = (compare_with_textbook, compare_costs, measure_memory)
