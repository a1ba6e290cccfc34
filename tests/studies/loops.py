"""Rewrite the section of docs/results.md on the loop model, in about two minutes.

python -m tests.studies.loops
"""

# ruff: noqa: E501 (the text is that of the page)

import fktheory as fk
from fktheory.output.decimals import format_with_error
from fktheory.verify.transfer_matrix.loop_limits import SHAPES, extrapolate_loop_probabilities

from .results import DOCS, extract_section, render_rows

WIDEST = 10
STATES = {"critical": ("1", "2", "5/2", "3", "4"), "tricritical": ("1", "2", "3")}
SHOWN = dict(zip(SHAPES, ("exp(iπ/3)", "i√3"), strict=True))


def build_branch_table(branch):
    """Return the table, and the greatest distance from the formula: absolute, and in errors."""
    rows, gaps = [], []
    for Q in STATES[branch]:
        for shape, shown in SHOWN.items():
            row = {"Q": Q, "τ": shown}
            for observable, (value, error) in extrapolate_loop_probabilities(
                Q, shape, WIDEST, branch
            ).items():
                theory = float(fk.probability(observable, Q, shape, branch=branch))
                row |= {observable.name: format_with_error(value, error)}
                row |= {f"Formula, {observable}": f"{theory:.9f}"}
                gaps.append((abs(value - theory), abs(value - theory) / error))
            rows.append(row)
    return render_rows(rows), *map(max, zip(*gaps, strict=True))


def render_section():
    (dense, gap, score), (dilute, wider_gap, wider_score) = map(build_branch_table, STATES)
    return f"""<!-- loops: begin -->
## The loop model

The O(n) [loop model](sampling.md#the-loop-model) is expected to share the Potts model's scaling limit,
with no logarithms at Q = 4. `python -m tests.studies.loops` sums it exactly with a transfer matrix of
oriented loops, on L × L tori and on L × 2L tori with twist −L. Each limit comes from a polynomial in
L⁻² through L = {WIDEST - 4} to {WIDEST}. Its error is the largest change from using one size more or fewer.

{dense}

Every limit is within {gap:.1e} of the formula, and within {score:.1f} times its error.
That the square-lattice Potts model has the same limit rests on universality.

### The tricritical branch

For the dilute loop model, the power $L^{{6-48/g}}$ of the next thermal operator replaces the polynomial's
last term.

{dilute}

Every limit is within {wider_gap:.1e} of the formula, and within {wider_score:.1f} times its error.
<!-- loops: end -->"""


if __name__ == "__main__":
    page, written = DOCS / "results.md", render_section()
    page.write_text(page.read_text().replace(extract_section(page.read_text(), "loops"), written))
