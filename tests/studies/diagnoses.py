"""How often `validate` names the right bug, on data from plain_bugs.c.

python -m tests.studies.diagnoses [tuning] [verbose]

Every bug is planted on each lattice that can have it, and judged with the lattice named and
unnamed, at one size and at three, as class counts and as the R quantities. A hash parts those cases
into two halves. The constants of the diagnoses were chosen on one; the table is of the other.

The sizes are L = 16, and L = 8, 16 and 32. The first diagnosis is "right" if it has the bug's code,
or is `unexplained` with the bug among its causes. It is "second" if it has another code and its
message names the bug; those bugs resemble a higher p.

    Bugs                                          Missed  Right  Second  Unexplained  Misleading
    Four in the model                             0       34     0       7            0
    Four at the boundary                          4       48     0       0            0
    Two that take spin clusters                   0       25     0       0            0
    Seven in finding or naming the wraps          2       48     9       0            2
    Errors five times too small; a repeated seed  3       18     0       0            1
    Two random bits modulo 3 as a color           0       0      12      0            0
    All                                           9       173    21      7            3
"""

import sys
import zlib
from collections import Counter
from itertools import product

import numpy as np
import pandas as pd

from fktheory import verify

from .pools import NAMES, load_series

SAMPLES, BATCHES = 20_000, 40
SIZES = (16,), (8, 16, 32)
TAUS = {"square": "i", "triangular": "exp(i*pi/3)", "honeycomb": "exp(i*pi/3)"}
# Site thresholds: Jacobsen, arXiv:1507.03027 and 1401.7847.
SITES = {"square": 0.59274605, "triangular": 0.5, "honeycomb": 0.69704023}
R_QUANTITIES = {
    "R_h": [0, 1, 1, 0, 1, 1, 1],
    "R_v": [0, 1, 0, 1, 1, 1, 1],
    "R_e": [0, 1, 1, 1, 1, 1, 1],
    "R_b": [0, 1, 0, 0, 1, 1, 1],
}
# {bug: (its code, what the program does)}. None: it has no code of its own.
BUGS = {
    "no bug": (None, {}),
    "no bug, Ising": (None, {"Q": 2}),
    "p off by 0.01": ("off-critical", {"p": lambda p: p + 0.01}),
    "1 − e^(−K) for 1 − e^(−2K)": ("off-critical", {"Q": 2, "p": lambda p: 1 - (1 - p) ** 0.5}),
    "three states, stated as two": ("other-Q", {"Q": 3, "stated": 2}),
    "a fixed number of bonds": ("fixed-number", {"bug": "fixed-number"}),
    "y is not periodic": ("not-periodic", {"bug": "open-y", "update": "site"}),
    "spanning of an open lattice": ("spanning", {"bug": "spanning", "update": "site"}),
    "helical boundaries": ("other-tau", {"bug": "helical", "samples": 10 * SAMPLES}),
    "spirals count as no wrap": ("missed-spirals", {"outcomes": [0, 1, 2, 3, 0, 0, 0]}),
    "spin clusters": ("spin-clusters", {"Q": 2, "bug": "either-sign"}),
    "spin clusters of one sign": ("spin-clusters", {"Q": 2, "bug": "one-sign"}),
    "the other sign of winding": ("mirrored", {"outcomes": [0, 1, 2, 3, 5, 4, 6], "as": "classes"}),
    "`cross` given as R_b": ("mislabelled", {"R_b": [0, 1, 0, 0, 0, 0, 0], "as": "R"}),
    "R_e misses the wraps in y": ("impossible", {"R_e": [0, 1, 1, 0, 1, 1, 1], "as": "R"}),
    "errors a fifth of their size": ("errors-too-small", {"errors": 0.2, "as": "R"}),
    "one seed for every batch": ("repeated-data", {"Q": 2, "repeats": True}),
    "covering every row counts as a wrap": ("spanning", {"bug": "extent"}),
    "a wrong sign in the displacements": (None, {"bug": "sign"}),
    "only the first loop is looked at": (None, {"bug": "first-loop"}),
    "diagonal bonds missing at one seam": (None, {"bug": "diagonal-seam", "on": "triangular"}),
    "two random bits modulo 3 as a colour": (None, {"Q": 3, "bug": "biased-colour"}),
}
# The words by which a message of any code names the bug among the causes to look for.
CAUSES = {
    "covering every row counts as a wrap": "covers every row",
    "a wrong sign in the displacements": "wrong sign in the displacements",
    "only the first loop is looked at": "the first loop",
    "diagonal bonds missing at one seam": "at one seam",
    "two random bits modulo 3 as a colour": "not drawn uniformly",
}
GRADES = "missed", "right", "named second", "unexplained", "misleading"


def compute_critical_p(lattice, update, Q):
    """Of bonds: the root of v² = Q, v³ + 3v² = Q or v³ = 3Qv + Q², with v = p/(1 − p)."""
    if update == "site":
        return SITES[lattice]
    cubics = {
        "square": [1, 0, -Q],
        "triangular": [1, 3, 0, -Q],
        "honeycomb": [1, 0, -3 * Q, -Q * Q],
    }
    v = np.roots(cubics[lattice]).real.max()
    return round(v / (1 + v), 9)


def to_long_counts(hits, size, samples):
    """From {observable: the hits of each batch of so many samples}."""
    wide = pd.DataFrame(hits).rename_axis("batch").reset_index()
    long = wide.melt("batch", var_name="observable", value_name="count").sort_values(
        "batch", kind="stable"
    )
    return long.assign(L=size, samples=samples).drop(columns=["batch"] * (len(wide) == 1))


def build_table(settings, lattice, size, layout):
    Q = settings.get("Q", 1)
    update = settings.get("update", "bond" if Q == 1 else "cluster")
    p = round(settings.get("p", float)(compute_critical_p(lattice, update, Q)), 9)
    samples = settings.get("samples", SAMPLES) // (4 if size > 16 and "samples" in settings else 1)
    outcomes = load_series(lattice, update, settings.get("bug", "none"), size, Q, p, samples)
    outcomes = np.take(settings.get("outcomes", range(7)), outcomes)
    counts = np.eye(7, dtype=int)[outcomes].reshape(1 if Q == 1 else BATCHES, -1, 7).sum(axis=1)
    if settings.get("repeats"):
        counts[:] = counts[0]
    if layout == "classes":
        return pd.DataFrame(counts, columns=NAMES).assign(L=size)
    hits = {name: counts @ settings.get(name, members) for name, members in R_QUANTITIES.items()}
    if "errors" not in settings:
        return to_long_counts(hits, size, samples // len(counts))
    values = np.ravel(list(hits.values())) / samples
    errors = settings["errors"] * np.sqrt(values * (1 - values) / samples)
    return pd.DataFrame({"L": size, "observable": list(hits), "value": values, "error": errors})


def validate_case(bug, lattice, named, sizes, layout):
    settings = BUGS[bug][1]
    data = pd.concat(
        [build_table(settings, lattice, size, layout) for size in sizes], ignore_index=True
    )
    model = "site" if settings.get("update") == "site" else "fk"
    options = {"lattice": lattice, "model": model} if named else {"tau": TAUS[lattice]}
    return verify.validate(data, Q=settings.get("stated", settings.get("Q", 1)), **options)


def iter_cases(bug, is_tuning):
    settings = BUGS[bug][1]
    for case in product(TAUS, (True, False), SIZES, ("classes", "R")):
        applies = settings.get("on", case[0]) == case[0] and settings.get("as", case[3]) == case[3]
        if applies and zlib.crc32(repr((bug, case)).encode()) >> 8 & 1 == is_tuning:
            yield case


def classify_result(bug, result):
    """Of the first diagnosis. It is right with the bug's code, or as `unexplained` with its cause.

    With another code it is misleading, unless its own message goes on to name the cause.
    """
    first = result.diagnoses[0] if result.diagnoses else {"code": "too-short"}
    if first["code"] in ("too-short", "finite-size"):
        return "missed"
    if first["code"] == BUGS[bug][0]:
        return "right"
    is_named = bug in CAUSES and CAUSES[bug] in first["message"]
    if first["code"] == "unexplained":
        return "right" if is_named else "unexplained"
    return "named second" if is_named else "misleading"


if __name__ == "__main__":
    total = Counter()
    for bug in BUGS:
        tally = Counter()
        for case in iter_cases(bug, "tuning" in sys.argv):
            result = validate_case(bug, *case)
            tally[mark := classify_result(bug, result)] += 1
            if "verbose" in sys.argv and mark != "right" and result.diagnoses:
                print("   ", case, result.verdict, [item["code"] for item in result.diagnoses])
        total += Counter() if bug.startswith("no bug") else tally
        print(f"| {bug} | `{BUGS[bug][0]}` |", *(f"{tally[item]} |" for item in GRADES), flush=True)
    print("| All bugs | |", *(f"{total[item]} |" for item in GRADES))
