"""Write docs/results.md. The runs are stored, so the same command resumes.

python -m tests.studies.results [RUN DIRECTORY]
"""

import re
import sys
from pathlib import Path

import numpy as np
from scipy import optimize, stats

import fktheory as fk
from fktheory import verify
from fktheory.output.decimals import format_with_error
from fktheory.output.formats import render_markdown
from fktheory.output.table import Table
from fktheory.parameters import parse_tau
from fktheory.verify.figures.style import create_figure, save_figure
from fktheory.verify.paper.published_table import OBSERVABLES, iter_table_1
from fktheory.verify.readers.cells import read_number
from fktheory.verify.scaling.effective_coupling import (
    compute_probability_at_coupling,
    fit_coupling_flow,
)

from . import campaign

DOCS = Path(__file__).parents[2] / "docs"
TRIVIAL_OR_CROSS = "trivial+cross"
FIRST_FITTED_WIDTH = 16
PUBLISHED = {(e.Q, e.tau, e.observable): read_number(e.monte_carlo) for e in iter_table_1()}


def predict_coupling(line, size):
    return 4 - 1 / (line.intercept + line.slope * np.log(size))


def render_rows(rows):
    return render_markdown(Table(rows)).rstrip()


def format_deviation(estimate, theory):
    value, error = estimate[:2]
    return f"{format_with_error(value, error)}, {(value - theory) / error:+.1f}σ"


def render_Q3_section(study):
    rows, scores, smaller = [], {None: [], 0.8: []}, {None: 0, 0.8: 0}
    for tau, runs in study.items():
        fits = {
            exponent: verify.extrapolate(runs, OBSERVABLES, method="akaike", exponent=exponent)
            for exponent in scores
        }
        for name in OBSERVABLES:
            theory, printed = float(fk.probability(name, 3, tau)), PUBLISHED[3, tau, name]
            free, fixed = (fit.limit(name) for fit in fits.values())
            for exponent, (value, error) in zip(fits, (free, fixed), strict=True):
                scores[exponent].append(abs(value - theory) / error)
                smaller[exponent] += error <= printed.error
            rows.append(
                {"τ": tau, "Observable": name, "Theory": f"{theory:.6f}"}
                | {
                    "ω = 4/5": format_deviation(fixed, theory),
                    "ω free": format_deviation(free, theory),
                }
                | {"The paper": format_with_error(printed.value, printed.error)}
            )
    return f"""## Q = 3

Square tori of widths {", ".join(map(str, campaign.Q3_SCHEDULE["i"]))} are extrapolated with
[`extrapolate --method akaike`](scaling.md#infinite-size-limits), with the correction exponent ω known or free.
Each limit is followed by its deviation from the theory. The paper's errors, such as `.61903|22`, are 95%
half-widths, and are divided by 1.96 here.

{render_rows(rows)}

With ω = 4/5, {smaller[0.8]} of the 15 errors are no larger than the paper's, and the largest deviation is {max(scores[0.8]):.1f}σ.
With ω free, these figures are {smaller[None]} and {max(scores[None]):.1f}σ. Unlike the paper's, our errors include the choice of the fit
and of the smallest size."""


def compute_apparent_limit(line, tau):
    """Of the power law through the line's values at the paper's heights 32, 128 and 512."""
    low, middle, high = (
        compute_probability_at_coupling(predict_coupling(line, height / complex(tau).imag), tau)
        for height in (32, 128, 512)
    )
    return high + (high - middle) ** 2 / (2 * middle - low - high)


def build_drift_row(tau, inverse_rows):
    """Errors grow by √(χ²/dof) where that exceeds 1."""
    modulus, fitted = (
        parse_tau(tau),
        [row for row in inverse_rows if row["L"] >= FIRST_FITTED_WIDTH],
    )
    line, random = fit_coupling_flow(fitted), np.random.default_rng(campaign.SEED)
    widening = max(1, line.chi2 / line.dof) ** 0.5
    resampled = [
        fit_coupling_flow(
            [
                row | {"inverse": random.normal(row["inverse"], row["inverse_error"])}
                for row in fitted
            ]
        )
        for _ in range(200)
    ]
    apparent = compute_apparent_limit(line, modulus)
    spread = np.std(
        [compute_apparent_limit(resampled_line, modulus) for resampled_line in resampled]
    )
    theory, printed = (
        float(fk.probability(TRIVIAL_OR_CROSS, 4, tau)),
        PUBLISHED[4, tau, TRIVIAL_OR_CROSS],
    )
    required_log_size = optimize.brentq(
        lambda x: (
            theory - compute_probability_at_coupling(predict_coupling(line, 10**x), modulus) - 0.01
        ),
        1,
        300,
    )
    return {
        "τ": tau,
        "Slope": format_with_error(line.slope, line.slope_error),
        "χ²/dof": f"{line.chi2:.1f}/{line.dof}",
        "p": f"{stats.chi2.sf(line.chi2, line.dof):.2g}",
        "Within 0.01 of theory at": f"L = 1e{round(required_log_size)}",
        "Apparent limit": format_with_error(apparent, widening * spread),
        "The paper": format_with_error(printed.value, printed.error),
        "Theory": f"{theory:.5f}",
        "Explained": f"{(theory - apparent) / (theory - printed.value):.0%}",
    }


def tabulate_couplings(study):
    """{τ: {L: the g of each run, as text}}"""
    couplings = {tau: {} for tau in study}
    for tau, runs in study.items():
        for run in runs:
            (row,) = verify.effective_coupling(run).to_dict("records")
            couplings[tau].setdefault(run.lattice.width, []).append(
                format_with_error(row["g"], row["g_error"])
            )
    return couplings


def compute_inverse_couplings(sizes):
    numbers = [(L, read_number(text)) for L, texts in sizes.items() for text in texts]
    return [
        {"L": L, "inverse": 1 / (4 - g.value), "inverse_error": g.error / (4 - g.value) ** 2}
        for L, g in numbers
    ]


def render_Q4_section(couplings):
    """From the couplings as they are printed, so that a reader can repeat the fit."""
    sizes = [
        {"L": L} | {f"g, τ = {tau}": " and ".join(by_size[L]) for tau, by_size in couplings.items()}
        for L in campaign.Q4_SCHEDULE
    ]
    lines = [
        build_drift_row(tau, compute_inverse_couplings(by_size))
        for tau, by_size in couplings.items()
    ]
    misfits = [
        f"""At τ = {line["τ"]} the line does not fit (p = {line["p"]}), and its errors are multiplied by √(χ²/dof). The
cause may be chance, underestimated errors at the largest sizes, or a failure of the linear form."""
        for line in lines
        if float(line["p"]) < 0.01
    ]
    return f"""## Q = 4 on the square lattice

The effective coupling g is the one that reproduces the measured `trivial+cross`, at fixed e₀ = 0 and
Q = 4. The continuum has g = 4. Where two values are given, the second has the seed {campaign.SEED + 1}.

{render_rows(sizes)}

A marginally irrelevant operator makes $1/(4-g)$ linear in ln L. The next table fits that line to the
values above for L ≥ {FIRST_FITTED_WIDTH}. The paper instead fitted a power law to `trivial+cross`, over heights 32 to 512.
The apparent limit is the result of applying that power law to our line.

{render_rows(lines)}

{" ".join(misfits)}

Where the line fits, g drifts logarithmically, and a power law mistakes that for convergence.
The last column is the fraction of the gap between the paper and the theory that this explains. The
fit does not measure the limit: it assumes g = 4, and no size comes near that. Its errors also omit
higher orders, which appear as differences in g between the tori."""


def extract_section(page, study="thresholds"):
    """What `python -m tests.studies.thresholds`, or another study, wrote."""
    markers = f"<!-- {study}: begin -->", f"<!-- {study}: end -->"
    match = re.search(".*".join(markers), page, re.DOTALL)
    return match[0] if match else "\n".join(markers)


def render_cost_table(studies):
    rows = []
    for name, study in studies.items():
        runs = [run for runs in study.values() for run in runs]
        bonds = sum(run.sweeps * run.lattice.bonds for run in runs)
        rows.append(
            {
                "Study": name,
                "Runs": len(runs),
                "Sweeps": f"{sum(r.sweeps for r in runs):.1e}",
                "Sweeps × bonds": f"{bonds:.1e}",
            }
        )
    return render_rows(rows)


def write_results_page(run_directory):
    studies = campaign.run_campaign(run_directory)
    three, four, loops = (studies[name] for name in ("Q = 3", "Q = 4", "Loop model, in the figure"))
    figure = create_figure()
    plotted_runs = [*three["i"][1::2], *four["i"], *loops["exp(iπ/3)"]]
    ax = verify.figures.deviation(plotted_runs, ax=figure.subplots())
    ax.set_xticks(2 ** np.arange(3, 9), 2 ** np.arange(3, 9))
    save_figure(figure, DOCS / "deviation.png")
    head = f"""# Results

This page compares the formulas with lattices. `python -m tests.studies.results` writes the sections on
Q = 3 and Q = 4, in about {campaign.CORE_MINUTES} minutes on one core of an AMD EPYC (Zen 3), and resumes from `runs/`.
The seed is {campaign.SEED}, and `tests/studies/campaign.py` lists the run lengths. Statistical errors are one σ.

![Lattice value minus continuum value, against the size](deviation.png)

The lattice values approach the formulas as a power of L at Q = 3, and only logarithmically at Q = 4.
The loop model removes that logarithm."""
    page = DOCS / "results.md"
    sections = (
        render_Q3_section(three),
        extract_section(page.read_text(), "loops"),
        render_Q4_section(tabulate_couplings(four)),
        extract_section(page.read_text(), "binder"),
    )
    final_sections = (
        f"## Simulation cost\n\n{render_cost_table(studies)}",
        extract_section(page.read_text()),
    )
    page.write_text("\n\n".join([head, *sections, *final_sections]) + "\n")


if __name__ == "__main__":
    write_results_page(Path(sys.argv[1] if len(sys.argv) > 1 else "runs"))
