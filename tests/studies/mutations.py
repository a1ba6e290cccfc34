"""Plant mistakes in the certified code, one at a time, and count those that `check` catches.

    python -m tests.studies.mutations [MISTAKES [SEED]]

Nobody chooses the mistakes: they are drawn from every small change of an operator, a comparison or
a constant. One counts if it changes a printed value at the probes, none of which `check` visits.
"""

import ast
import multiprocessing
import random
import resource
import sys
import time
from collections import Counter
from importlib.machinery import SourceFileLoader
from pathlib import Path

from flint import arb, ctx

PACKAGE = Path(__file__).parents[2] / "fktheory"
# The float64 path gives no certified value, and `check` does not run it.
FILES = [
    *(
        path
        for path in sorted(PACKAGE.glob("numeric/*.py"))
        if path.stem not in ("arrays", "floats", "free_floats")
    ),
    PACKAGE / "homology.py",
    PACKAGE / "output/decimals.py",
]
SWAPS = {
    **{ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult},
    **{ast.Pow: ast.Mult, ast.USub: ast.UAdd, ast.And: ast.Or, ast.Or: ast.And},
    **{ast.Lt: ast.Gt, ast.Gt: ast.Lt, ast.LtE: ast.Gt, ast.GtE: ast.Lt},
    **{ast.Eq: ast.NotEq, ast.NotEq: ast.Eq, ast.In: ast.NotIn, ast.NotIn: ast.In},
}
NAMES = ["trivial", "cross", "winding", "trivial+cross", "R_h", "R_v", "R_e", "R_b", "R_1", "Z"]
NAMES += ["1,0", "0,1", "1,-1", "3,2", "1,0:1", "1,0:3", "0,1:2"]
PROBES = [
    ("2", "0.21+0.9i", 30, "critical"),
    ("3", "-1.62+0.03i", 30, "tricritical"),
    ("4", "9i", 30, "critical"),
    ("1", "0.45+3.5i", 30, "critical"),
    ("sqrt(2)", "exp(i/9)/3", 30, "tricritical"),
    ("1e-9", "0.4+1e4i", 30, "critical"),
    ("3.3", "1.3i", 400, "critical"),
    ("0.7", "-0.5+1.2i", 400, "critical"),
    ("0.2", "0.15+55i", 280, "critical"),
    ("2", "0.35+70i", 700, "critical"),
    ("3", "0.1+1.2i", 1500, "critical"),
    ("2.2", "0.37+i", 1500, "tricritical"),
]
FREE_PROBES = [
    ("1", ["0.6i", "0.7+2.3i", "-1.2+0.4i"], None, "open"),
    (["2", "0.7", "3.0003"], ["0.4i", "1.7i", "19i"], ["span_v", "R_h", "1,0:3"], "cylinder"),
]
CPU_SECONDS, MEMORY_BYTES = 10, 2**31


def iter_mutable_nodes(tree):
    """Yield each node that can be mutated, excluding annotations."""
    annotations = (
        getattr(node, key, None) for node in ast.walk(tree) for key in ("annotation", "returns")
    )
    skipped = {inner for annotation in annotations if annotation for inner in ast.walk(annotation)}
    for node in ast.walk(tree):
        operator = node.ops[0] if isinstance(node, ast.Compare) else getattr(node, "op", None)
        number = isinstance(node, ast.Constant) and isinstance(node.value, int | float)
        if node not in skipped and (number or type(operator) in SWAPS):
            yield node


def apply_mutation(path, index):
    """Return the AST of `path` with mutation number `index`, and a description of it."""
    tree = ast.parse(path.read_text())
    node = list(iter_mutable_nodes(tree))[index]
    before = ast.unparse(node)
    if isinstance(node, ast.Constant):
        node.value = not node.value if isinstance(node.value, bool) else node.value + 1
    elif isinstance(node, ast.Compare):
        node.ops[0] = SWAPS[type(node.ops[0])]()
    else:
        node.op = SWAPS[type(node.op)]()
    return tree, f"{path.name}:{node.lineno}: {before} -> {ast.unparse(node)}"


def run_probes(fk):
    """Yield a list of decimals per probe, or None if the probe raises."""
    from fktheory.boundaries import parse_with_boundary
    from fktheory.numeric.most_probable import build_most_probable_table
    from fktheory.numeric.tables import TableRequest, build_value_table
    from fktheory.parameters import parse_grid

    def make_table_probe(Q, tau, names, digits, branch="critical", boundary="torus"):
        def probe():
            request = TableRequest(parse_grid(Q, tau, branch, boundary), digits)
            values = build_value_table(request, parse_with_boundary(names, boundary)[0])
            return [row["value"] for row in values.rows]

        return probe

    def probe_most_probable():
        request = TableRequest(parse_grid("2.7", "1.4+0.1i"), 15)
        return [row["value"] for row in build_most_probable_table(request, "1e-12").rows]

    def make_derivative_probe(Q, tau, wrt, branch):
        names = "cross", "R_b", "1,0", "0,1", "1,0:3", "Z"
        return lambda: [str(fk.derivative(n, Q, tau, wrt=wrt, branch=branch)) for n in names]

    probes = [make_table_probe(Q, tau, NAMES, digits, branch) for Q, tau, digits, branch in PROBES]
    probes += [make_table_probe(*point, 30, boundary=boundary) for *point, boundary in FREE_PROBES]
    probes.append(probe_most_probable)
    for wrt in ("Q", "tau_re", "tau_im"):
        probes += [
            make_derivative_probe("2.7", "1.4+0.1i", wrt, "critical"),
            make_derivative_probe("2", "0.1+4i", wrt, "tricritical"),
        ]
    for probe in probes:
        try:
            yield probe()
        except Exception:
            yield None


def is_different(first, second):
    """Return whether two decimals differ by more than the rounding of their last digit."""
    digits = len(second.partition("e")[0].replace(".", "").lstrip("-0"))
    with ctx.workdps(digits + 20):
        return not abs(arb(first) - arb(second)) <= abs(arb(second)) * arb(10) ** (2 - digits)


def has_changed_value(fk, baseline):
    return any(
        actual is not None
        and (len(actual) != len(expected) or any(map(is_different, actual, expected)))
        for actual, expected in zip(run_probes(fk), baseline, strict=True)
    )


def run_in_subprocess(work, path=None, tree=None):
    """Return `work(fktheory)` with `tree` loaded for `path`, or None on a crash or timeout."""

    def run():
        resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS, CPU_SECONDS))
        resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))
        original = SourceFileLoader.get_code
        SourceFileLoader.get_code = lambda self, name: (
            compile(tree, path, "exec") if self.path == str(path) else original(self, name)
        )
        sys.stderr = None
        import fktheory

        sender.send(work(fktheory))

    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        return None
    finally:
        process.join()


def run_checks(fk):
    statuses = (fk.check(boundary=boundary).status for boundary in ("torus", "cylinder", "open"))
    return next((status for status in statuses if status != "passed"), "passed")


def measure_checks(fk):
    start = time.process_time()
    return run_checks(fk), time.process_time() - start


def main(mutation_count=80, seed=2):
    status, seconds = run_in_subprocess(measure_checks)
    print(f"With no mistake: {status}, in {seconds:.1f} s")
    baseline = run_in_subprocess(lambda fk: list(run_probes(fk)))
    assert status == "passed"
    assert None not in baseline
    candidates = [
        (p, n) for p in FILES for n, _ in enumerate(iter_mutable_nodes(ast.parse(p.read_text())))
    ]
    random.Random(seed).shuffle(candidates)
    outcomes, tried = Counter(), 0
    while candidates and outcomes.total() < mutation_count:
        (path, index), tried = candidates.pop(), tried + 1
        tree, description = apply_mutation(path, index)
        if run_in_subprocess(lambda fk: has_changed_value(fk, baseline), path, tree):
            outcome = run_in_subprocess(run_checks, path, tree) or "stopped with an error"
            outcomes[outcome] += 1
            print(f"{'MISSED' if outcome == 'passed' else outcome}: {description}", flush=True)
    caught = outcomes.total() - outcomes["passed"]
    print(
        f"Of {tried} mistakes, {outcomes.total()} change a value. {caught} were caught:", outcomes
    )
    return caught >= 0.95 * outcomes.total()


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
