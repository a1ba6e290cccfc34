"""False alarms and diagnoses of `validate` on temperature scans of a plain program.

python -m tests.studies.moments [correct] [bugs]

The constants of the tests and diagnoses were chosen on scans with other seeds.
"""

import sys
from collections import Counter, defaultdict

from fktheory import verify

from .moment_scans import build_table, list_correct_scans, list_faulty_scans

CORRECT_INDICES, BUG_INDICES = range(1200, 1367), range(1200, 1224, 2)
# All scans of one size share their references, which are about as long as the default ones.
REFERENCE_SWEEPS = {4: 100_000, 6: 100_000, 8: 100_000, 12: 60_000, 16: 60_000, 32: 30_000}
ERROR_BINS = (None, 5, None, 10, 20)
# The code of each bug; and, if it is in the analysis, the factor of each affected column.
BUGS = {
    "doubled": ("off-critical", None),
    "halved": ("off-critical", None),
    "open": ("other-boundary", None),
    "cylinder": ("other-boundary", None),
    "helical": ("other-tau", None),
    "no-warm-up": ("not-equilibrated", None),
    "stuck": ("not-equilibrated", None),
    "all-at-once": ("simultaneous-update", None),
    "accepted-only": ("biased-sampling", None),
    "fixed-flips": ("biased-sampling", None),
    "energy twice": ("mislabelled", lambda _: {"E": 2, "E_err": 2, "Cv": 4, "Cv_err": 4}),
    "no T": ("mislabelled", lambda T: {"Cv": T, "Cv_err": T}),
    "no N": ("mislabelled", lambda _: {"chi": 1 / 64, "chi_err": 1 / 64}),
    "small errors": (
        "errors-too-small",
        lambda _: {f"{name}_err": 0.25 for name in ("E", "M", "Cv", "chi", "U4")},
    ),
}


def validate_table(table, scan):
    options = {"lattice": "square", "size": scan.size}
    return verify.validate(table, Q=scan.Q, reference_sweeps=REFERENCE_SWEEPS[scan.size], **options)


def validate_correct_scan(scan):
    return validate_table(build_table(scan, ERROR_BINS[scan.index % len(ERROR_BINS)]), scan)


def list_bug_scans(bug, indices):
    return list_faulty_scans("none" if BUGS[bug][1] else bug, indices)


def build_bug_table(bug, scan):
    """Return the table of `scan` with `bug`. Half of all tables have errors."""
    has_errors = (scan.index // 2 + scan.index // 12) % 2 or bug == "small errors"
    table, get_factors = build_table(scan, 10 if has_errors else None), BUGS[bug][1]
    for name, factor in get_factors(table["T"]).items() if get_factors else ():
        if name in table:
            table[name] *= factor
    return table


def grade_result(bug, result):
    """Return the grade of the first diagnosis. A tie must include the right code."""
    if result:
        return "missed"
    first, *others = (diagnosis["code"] for diagnosis in result.diagnoses)
    if first == BUGS[bug][0]:
        return "right"
    if first == "ambiguous" and BUGS[bug][0] in others:
        return "tie"
    return "no cause" if first in ("unexplained", "too-short") else "misleading"


if __name__ == "__main__":
    tallies = defaultdict(Counter)
    for bug in BUGS if "bugs" in sys.argv else ():
        for scan in list_bug_scans(bug, BUG_INDICES):
            result = validate_table(build_bug_table(bug, scan), scan)
            tallies[bug].update([grade_result(bug, result), result.verdict])
    for scan in list_correct_scans(CORRECT_INDICES) if "correct" in sys.argv else ():
        length = "long" if scan.sweeps >= 10_000 else "short"
        tallies[f"L = {scan.size:2}, {length}"][validate_correct_scan(scan).verdict] += 1
    for key, tally in sorted(tallies.items()):
        print(key, dict(tally))
