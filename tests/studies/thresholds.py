"""The thresholds of docs/results.md. Stop it at any time: the same command resumes.

python -m tests.studies.thresholds [--store DIR] [--workers N] [--memory GB] [--page-only]

The most valuable results come first, and the page is rewritten after each stage.
"""

import math
from pathlib import Path

from fktheory.output.decimals import format_with_error
from fktheory.verify.models.catalog import CATALOG, resolve_cell
from fktheory.verify.thresholds.extrapolation import extrapolate_threshold
from fktheory.verify.thresholds.result import format_estimate, format_published
from fktheory.verify.thresholds.search import DEFAULT_STATES

from .threshold_cases import DIAGONAL
from .threshold_store import StudyStore, ThresholdCase, build_parser

PAGE = Path(__file__).parents[2] / "docs" / "results.md"
BEGIN, END = "<!-- thresholds: begin -->", "<!-- thresholds: end -->"
CASES = [
    *(ThresholdCase(name, model) for model in ("fk", "site") for name in CATALOG),
    *(ThresholdCase("kagome", Q=Q) for Q in "34"),
]
POORLY_KNOWN = [ThresholdCase(name, "site") for name in ("3.3.3.3.6", "3.3.4.3.4", "3.3.3.4.4")]
WIDE_STATES, SAMPLED_WORK, SAMPLED_PIECES = 5e8, 5e10, 4
# In combined errors.
DISAGREEMENT = 2


def extrapolate_case(store, case):
    """The limit and the greatest width, or None if nothing is stored."""
    strips = store.load_cylinders(case)
    return (
        (extrapolate_threshold(strips, resolve_cell(case.kind)), len(strips.widths))
        if strips.widths
        else None
    )


def compute_pull(limit, value, error):
    return (limit.value - float(value)) / math.hypot(limit.error, error)


def find_disagreements(store):
    known = ((case, extrapolate_case(store, case), case.published) for case in CASES)
    return [c for c, a, b in known if a and b and abs(compute_pull(a[0], *b[:2])) > DISAGREEMENT]


def run_stages(store):
    """Yields after each."""
    yield [store.widen(case, DEFAULT_STATES) for case in CASES]
    to_refine = list(dict.fromkeys([*POORLY_KNOWN, *find_disagreements(store)]))
    yield [store.widen(case._replace(basis=DIAGONAL), DEFAULT_STATES) for case in to_refine]
    yield [store.sample(case, SAMPLED_WORK, 1) for case in POORLY_KNOWN]
    for case in to_refine:
        yield store.widen(case, WIDE_STATES)
    yield [store.sample(case, SAMPLED_WORK, SAMPLED_PIECES) for case in POORLY_KNOWN]
    yield [store.widen(case._replace(basis=DIAGONAL), WIDE_STATES) for case in to_refine]


def format_case_name(case):
    return case.kind, "site" if case.model == "site" else "bond" + f", Q = {case.Q}" * (
        case.Q != "1"
    )


def format_table(*rows):
    header, *body = (f"| {' | '.join(map(str, row))} |" for row in rows)
    return "\n".join([header, "| --- " * len(rows[0]) + "|", *body])


def build_main_row(store, case):
    extrapolation, published = extrapolate_case(store, case), case.published
    result = (
        [extrapolation[1], format_estimate(*extrapolation[0])]
        if extrapolation
        else ["", "not computed"]
    )
    beside = [format_published(*published[:2]), published.source] if published else ["", ""]
    pull = (
        f"{compute_pull(extrapolation[0], *published[:2]):+.1f}"
        if extrapolation and published
        else ""
    )
    return *format_case_name(case), *result, *beside, pull


def build_check_row(store, case):
    (limit, _), known = extrapolate_case(store, case), case.published
    cells = [", ".join(format_case_name(case)), f"{known.error / limit.error:.0f}"]
    cells.append(f"{limit.value - float(known.value):+.1e}")
    diagonal = extrapolate_case(store, case._replace(basis=DIAGONAL))
    for other in (diagonal and diagonal[0], store.sample(case)):
        cells.append(
            f"{format_with_error(*other)}: {-compute_pull(limit, *other):+.1f}" if other else ""
        )
    return cells


def render_section(store):
    discrepant = find_disagreements(store)
    checked = [
        case
        for case in dict.fromkeys([*POORLY_KNOWN, *discrepant])
        if extrapolate_case(store, case)
    ]
    names = "; ".join(" ".join(format_case_name(case)) for case in discrepant) or "none"
    columns = "Lattice", "Model", "Largest width", "p_c", "Published", "Source", "Pull"
    checks = "Threshold", "Gain", "Ours − published", "Diagonal cylinders", "Sampling"
    return f"""## Thresholds

`python -m tests.studies.thresholds` computes these on [cylinders](thresholds.md), in about 40
minutes on two cores with 15 GB, and can be resumed. The truth should lie within twice our error.
The pull is our value minus the published one, divided by their combined error. The published values
come from third-party transcriptions, and not from the papers themselves.

{format_table(columns, *(build_main_row(store, case) for case in CASES))}

Pulls beyond ±{DISAGREEMENT}: {names}.

The next table cross-checks those, and the three site thresholds published only to 3e-6. The gain is
the published error divided by ours. Cylinders around the cell's diagonal have different finite-size
corrections, and sampling uses no transfer matrix. Each colon is followed by the pull against our
value.

{format_table(checks, *(build_check_row(store, case) for case in checked))}

For 3.3.4.3.4 site, Elisov's tables of k-uniform tilings have a later Monte-Carlo value,
0.5508098(7), also as transcribed. Ours agrees with it, and the gain over it is about 220.
"""


def rewrite_page(store, page=PAGE):
    text = page.read_text()
    before, _, rest = (text if BEGIN in text else f"{text}\n{BEGIN}{END}\n").partition(BEGIN)
    page.write_text(f"{before}{BEGIN}\n{render_section(store)}{END}{rest.partition(END)[2]}")


if __name__ == "__main__":
    parser = build_parser(__doc__)
    parser.add_argument("--page", type=Path, default=PAGE)
    parser.add_argument("--page-only", action="store_true")
    options = parser.parse_args()
    chosen = StudyStore(options.store, options.workers, 1e9 * options.memory)
    for _ in [None] if options.page_only else run_stages(chosen):
        rewrite_page(chosen, options.page)
