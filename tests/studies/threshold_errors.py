"""Print how far the stated error of cylinders can be trusted, for docs/calibration.md.

python -m tests.studies.threshold_errors [--store DIR] [--workers N] [--memory GB] [--stored-only]
    [--quick]

Every result from two widths on is held against a reference with at most a third of its error:
a published value, wider cylinders in the best direction, or sampling. "Mean error" is the geometric
mean of all stated errors. --quick stops at 10⁶ states, and takes a few minutes.

    Cases                                   Sequences  Results  RMS   Greatest  Beyond 2
    Calibration                             9          68       0.19  0.8       0
    Other directions                        14         44       0.05  0.3       0
    Other site thresholds                   14         74       0.39  2.2       1
    Other Q                                 40         191      0.16  0.6       0
    Cells of low symmetry                   18         114      0.25  1.5       0
    Cells with crossing bonds               14         71       0.35  1.1       0
    Striped and anisotropic, tuned          32         225      0.51  3.0       3
    Striped and anisotropic, held out       32         230      0.41  2.6       2
    Large planar cells, tuned               15         36       0.09  0.4       0
    Large planar cells, held out            17         37       0.06  0.2       0
    The held-out stripes, against sampling  32         32       0.92  2.0       1
    Supercells of 2 × 2                     21         60       0.06  0.3       0
    Supercells of 3 × 3                     15         28       0.02  0.1       0

The priors were chosen on the first row: square sites and eight bond thresholds. The margin and the
floors were chosen on all rows but the held-out ones. The table omits the floor for cylinders of two
to four cell lengths. With widths limited to about 10⁷ states, that floor raises the mean error of
stripes by 5%, and of other rows by under 1%. The worse held-out outlier is at width 3.
"""

from statistics import geometric_mean

import numpy as np

from fktheory.verify.models.catalog import resolve_cell
from fktheory.verify.thresholds.extrapolation import ThresholdLimit, extrapolate_threshold
from fktheory.verify.thresholds.search import DEFAULT_STATES
from fktheory.verify.thresholds.strips import CylinderSeries

from .threshold_cases import CALIBRATION, CROSSING, HARD, HELD_OUT, LARGE, STRIPED
from .threshold_store import StudyStore, build_parser
from .thresholds import compute_pull, extrapolate_case, format_table

HELD_OUT_STATES, QUICK_STATES, SAMPLED_WORK = 2e7, 1e6, 3e9


def select_reference(store, case):
    best = case._replace(basis=None)
    candidates = [(extrapolate_case(store, best) or [None])[0], store.sample(best)]
    # Coarser published values are among the things that these cylinders put to the test.
    if case.published and case.published.error < 1e-10:
        candidates = [ThresholdLimit(float(case.published.value), case.published.error)]
    return min(filter(None, candidates), key=lambda candidate: candidate.error, default=None)


def extrapolate_widths(store, case, copies):
    """Return the limit at each greatest width, with `copies` × `copies` cells taken as one."""
    strips, cell = store.load_cylinders(case), resolve_cell(case.kind)
    roots = [
        root._replace(width=root.width // copies) for root in strips.widths[copies - 1 :: copies]
    ]
    around = tuple(copies * step for step in strips.layout.around)
    layout = strips.layout._replace(cut_size=copies * strips.layout.cut_size, around=around)
    return {
        width: extrapolate_threshold(CylinderSeries(layout, strips.Q, roots[:width]), cell)
        for width in range(2, 0 if strips.is_solved else len(roots) + 1)
    }


def compute_pulls(limits, reference):
    """Return the pull of each of `limits` that is at most a third as precise as `reference`."""
    return {
        width: (limit.value - reference.value) / limit.error
        for width, limit in limits.items()
        if limit.error >= 3 * reference.error
    }


def summarize_pulls(store, name, cases, copies=1):
    pulls, errors = {}, []
    for case in cases:
        limits = extrapolate_widths(store, case, copies)
        errors += [limit.error for limit in limits.values()]
        for width, pull in compute_pulls(limits, select_reference(store, case)).items():
            pulls[str(case), width] = abs(pull)
    scores, worst = np.array(list(pulls.values())), max(pulls, key=pulls.get)
    spread = f"{np.sqrt(np.mean(scores**2)):.2f}", f"{scores.max():.1f}", (scores > 2).sum()
    counts = len({case for case, _ in pulls}), len(scores)
    return name, *counts, *spread, "{}, width {}".format(*worst), f"{geometric_mean(errors):.3g}"


def summarize_sampling_pulls(store, name, cases):
    """Each cell's widest result against sampling alone, over both errors in quadrature."""
    pulls = {
        str(c): abs(compute_pull(extrapolate_case(store, c)[0], *store.sample(c))) for c in cases
    }
    scores = np.array(list(pulls.values()))
    spread = f"{np.sqrt(np.mean(scores**2)):.2f}", f"{scores.max():.1f}"
    return name, len(cases), len(cases), *spread, (scores > 2).sum(), max(pulls, key=pulls.get), ""


if __name__ == "__main__":
    parser = build_parser(__doc__)
    parser.add_argument("--stored-only", action="store_true")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    store = StudyStore(options.store, options.workers, 1e9 * options.memory)
    groups = {"Calibration": CALIBRATION, **HELD_OUT, **HARD}
    for case in [] if options.stored_only else [c for cases in groups.values() for c in cases]:
        if options.quick:
            store.widen(case, QUICK_STATES)
            continue
        is_default = case in CALIBRATION or case in STRIPED or case in LARGE
        store.widen(case, DEFAULT_STATES if is_default else HELD_OUT_STATES)
        if case.kind in CROSSING or case in STRIPED:
            store.sample(case, SAMPLED_WORK, 1)
    columns = "Cases", "Sequences", "Results", "RMS", "Greatest", "Beyond 2", "Where", "Mean error"
    rows = [summarize_pulls(store, *group) for group in groups.items()]
    rows.append(
        summarize_sampling_pulls(store, "The held-out stripes, against sampling", STRIPED[1::2])
    )
    plain = [*CALIBRATION, *HELD_OUT["Other site thresholds"]]
    rows += [summarize_pulls(store, f"Supercells of {n} × {n}", plain, n) for n in (2, 3)]
    print(format_table(columns, *rows))
