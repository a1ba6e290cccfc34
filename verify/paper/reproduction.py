"""The report of the reproduction, laid out for a terminal of 80 columns."""

from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path

from fktheory.errors import InputError
from fktheory.output.certificate import Certificate
from fktheory.output.decimals import format_with_error
from fktheory.output.destinations import write_output
from fktheory.output.formats import RENDERERS
from fktheory.output.result import to_table
from fktheory.output.table import Row, Table
from fktheory.relations.checking import check

from ..models.lattice import Lattice
from ..sampling.run import get_run_data
from ..transfer_matrix.duality import lattice_duality
from . import comparisons
from .published_table import iter_table_1
from .simulations import PaperSimulations

_Q_VALUES, _DUALITY_LATTICES = (1, 2, 3, 4), ("square", "triangular", "honeycomb")
_CHECK_DIGITS = 50
_TABLE_NAMES = ("table1.txt", "table1.json", "table1.csv", "table1.md", "table1.tex")
_TABLE_FILES = dict(zip(_TABLE_NAMES, RENDERERS.values(), strict=True))
_FIGURE_NAMES = ("figure1", "figure2", "aspect", "Q")
_FIGURE_FILES = [f"{name}.{suffix}" for name in _FIGURE_NAMES for suffix in ("png", "pdf")]
OUTPUT_FILE_NAMES = (*_TABLE_FILES, *_FIGURE_FILES)
_MAX_DISPLAYED_WARNINGS = 3
_TITLE = "Arguin, Homology of FK clusters on the torus (arXiv:hep-th/0111193), recomputed."
_VERDICT_LEGEND = (
    "p tests all sizes together, with an allowance for finite size, so it is often 1. "
    "'excludes' is the bias that it would have found."
)
_TABLE_LEGEND = (
    "Table 1 follows. 'printed' is the paper's analytic value, and * marks a misprint. 'dev' is "
    "our estimate less the certified value, in our σ (for a rare event, that of the expected "
    "count). In the paper's own estimates, the digits after | are a 95% half-width."
)
_Q4_NOTE = (
    "Q = 4 differs from the continuum at any size that fits in memory: a marginally irrelevant "
    "coupling makes the corrections fall as 1/ln L. So 'gap' is the plain difference from the "
    "certified value. The paper's own estimates, extrapolated as if by a power, lie off too. The "
    "loop model below has no such logarithm."
)
_LIMITS_NOTE = (
    "The error is the most that a limit moves with one width more or fewer. It agrees if it is "
    "within two errors. That the Potts model has the same limits rests on universality."
)


def _is_logarithmic(verdict: Row) -> bool:
    """Return whether `verdict` is for the Q = 4 Potts model, whose corrections are logarithmic."""
    return (verdict["Q"], verdict["model"]) == ("4", "fk")


def format_conclusion(verdicts: Sequence[Row], limits: Sequence[Row], is_certified: bool) -> str:
    def join_Q_values(verdict: str, rows: Sequence[Row] = verdicts) -> str:
        """Return the Q of those `rows` that have `verdict`, separated by commas."""
        return ", ".join(dict.fromkeys(row["Q"] for row in rows if row["verdict"] == verdict))

    if not is_certified:
        return "FAILED: a certificate did not pass."
    if failed_limits := ", ".join(dict.fromkeys(row["Q"] for row in limits if not row["passed"])):
        return f"FAILED: the exact loop model disagrees with the formulas at Q = {failed_limits}."
    if inconsistent := join_Q_values("inconsistent"):
        return f"FAILED: the simulations disagree with the formulas at Q = {inconsistent}."
    decidable = [row for row in verdicts if not _is_logarithmic(row)]
    if inconclusive := join_Q_values("inconclusive", decidable):
        return f"INCONCLUSIVE: the simulations are too short to judge Q = {inconclusive}."
    return "PASSED: the formulas fit the Potts model at Q = 1 to 3, and loops at Q = 1 to 4."


def _format_agreement(entries: Sequence[Row], logarithmic: bool) -> str:
    """Return the largest z-score of `entries` as text; if `logarithmic`, the largest gap."""
    if logarithmic:
        max_difference = max(abs(row["estimate"] - float(row["value"])) for row in entries)
        return f"still up to {max_difference:.2f} away"
    widths = {row["L"] for row in entries}
    size_text = "extrapolated" if None in widths else f"at width {max(widths)}"
    return f"{len(entries)} within {max(abs(row['z']) for row in entries):.1f}σ, {size_text}"


def _build_verdict_table(verdicts: Sequence[Row], entries: Sequence[Sequence[Row]]) -> Table:
    """Tabulate the verdicts. `entries` are the compared values behind each."""
    display = [
        {
            "Q": row["Q"],
            "model": "loop" if row["model"] == "loop" else "Potts",
            "widths": "-".join(map(str, sorted({row["widths"][0], row["widths"][-1]}))),
            "p": "undecided" if row["verdict"] == "inconclusive" else f"{row['p_value']:.2g}",
            "excludes": f"{row['detectable_bias']:.2g}",
            "values against the formulas": _format_agreement(compared_rows, _is_logarithmic(row)),
        }
        for row, compared_rows in zip(verdicts, entries, strict=True)
    ]
    return Table(display, notes=[_VERDICT_LEGEND])


def _format_correction(row: Row) -> str:
    """Return "X for Y": the misprint in `row`, and the right value to as many digits."""
    corrected = Decimal(row["value"]).quantize(Decimal(row["printed"]))
    return f"{row['printed']} for {str(corrected).lstrip('0')}"


def _build_summary(
    rows: Sequence[Row], limits: Sequence[Row], continuum: Certificate, lattices: Certificate
) -> Table:
    """Summarize the loop model's `limits`, the misprints in `rows`, and the two certificates."""
    bound = max(abs(row["estimate"] - float(row["value"])) for row in limits)
    corrections = [_format_correction(r) for r in rows if r["misprint"] and not r["misrounded"]]
    heading = [
        f"With no sampling, the loop model's limits are within {bound:.0e} at Q = 1 to 4.",
        f"Misprints: {len(corrections)} of the {len(rows)} analytic entries of Table 1 are off "
        f"by more than a unit of the last digit ({', '.join(corrections)}), and "
        f"{sum(row['misrounded'] for row in rows)} are only misrounded.",
    ]
    note = (
        f"Certificates: {len(to_table(continuum).rows)} equations of modular invariance, the "
        f"duality and closed forms {continuum.status}, to {continuum.bound}. The duality as an "
        f"exact polynomial identity, on three lattices, {lattices.status}."
    )
    return Table([], heading, [note])


def _format_z_score(row: Row) -> str | None:
    return None if row["z"] is None else f"{row['z']:+.1f}"


def _build_Q_table(Q: int, rows: Sequence[Row], simulations: PaperSimulations) -> Table:
    """Return the part of Table 1 at `Q`, from its `rows` and their `simulations`."""
    runs = simulations.square[Q, "i"]
    sizes = f"width {runs[-1].lattice.width}"
    if extrapolated_count := sum(row["L"] is None for row in rows):
        method = "by eq. (21)" if simulations.full else "with the exponent 4/5"
        sizes = f"widths {runs[0].lattice.width} to {runs[-1].lattice.width}, extrapolated {method}"
        sizes += " where the data allow" if extrapolated_count < len(rows) else ""
    heading = f"Q = {Q}: {sizes}, {runs[-1].sweeps:,} sweeps each"
    gaps = [row["estimate"] - float(row["value"]) for row in rows]
    display = [
        {
            "tau": row["tau"] if index % 5 == 0 else "",
            "observable": row["observable"],
            "printed": row["printed"] + (" *" if row["misprint"] else ""),
            "certified": f"{float(row['value']):.8f}",
            "estimate": format_with_error(row["estimate"], row["error"]),
            **({"dev": _format_z_score(row)} if Q < 4 else {"gap": f"{gap:+.4f}"}),
            "paper's": row["printed_estimate"],
        }
        for index, (row, gap) in enumerate(zip(rows, gaps, strict=True))
    ]
    return Table(rows, [heading], [_Q4_NOTE] if Q == 4 else [], display=display)


def _build_misprint_table(rows: Sequence[Row]) -> Table:
    misprinted = [row for row in rows if row["misprint"]]
    display = [
        {key: row[key] for key in ("Q", "tau", "observable", "printed")}
        | {"certified": f"{float(row['value']):.10f}", "only misrounded": row["misrounded"]}
        for row in misprinted
    ]
    return Table(display, ["The misprints:"])


def _build_duality_table(ratios: Sequence[Row]) -> Table:
    display = [
        {key: row[key] for key in ("Q", "tau", "L")}
        | {"cross/trivial": row["ratio"] and format_with_error(row["ratio"], row["error"])}
        | {"dev": _format_z_score(row)}
        for row in ratios
    ]
    heading = "The duality, measured: cross/trivial should be Q at every size."
    return Table(ratios, [heading], display=display)


def _build_limit_table(rows: Sequence[Row]) -> Table:
    """Return the table of `rows` that compare the loop model's limits with the formulas."""
    display = [
        {key: row[key] for key in ("Q", "observable")}
        | {"certified": f"{float(row['value']):.9f}"}
        | {"limit": format_with_error(row["estimate"], row["error"]), "agrees": row["passed"]}
        for row in rows
    ]
    heading = (
        f"The loop model, summed at tau = {rows[0]['tau']} up to width {rows[0]['widest']}, "
        "and extrapolated by a polynomial in 1/L^2."
    )
    return Table(rows, [heading], [_LIMITS_NOTE], display=display)


def _truncate_warnings(warnings: list[str]) -> list[str]:
    omitted_count = len(warnings) - _MAX_DISPLAYED_WARNINGS
    if omitted_count < 2:
        return warnings
    summary = f"{omitted_count} more of the kind are in the JSON output"
    return [*warnings[:_MAX_DISPLAYED_WARNINGS], summary]


def reproduce_paper(simulations: PaperSimulations) -> Table:
    """Return the report that compares `simulations`, certified values and the paper."""
    rows = [comparisons.compare_table_entry(entry, simulations) for entry in iter_table_1()]
    largest_runs = {point: runs[-1] for point, runs in simulations.square.items()}
    ratios = [comparisons.compare_duality_ratio(*point, run) for point, run in largest_runs.items()]
    loop = comparisons.compare_loop_run(simulations.loop[-1])
    groups = [*map(simulations.get_square_runs, _Q_VALUES), simulations.loop]
    verdicts = list(map(comparisons.validate_runs, groups))
    max_width = 10 if simulations.full else 9
    limits = [row for Q in _Q_VALUES for row in comparisons.compare_loop_limits(Q, max_width)]
    continuum = check(Q=list(_Q_VALUES), digits=_CHECK_DIGITS)
    lattices = lattice_duality([Lattice(4, 3, twist=1, kind=kind) for kind in _DUALITY_LATTICES])
    runs = [run for group in groups for run in group]
    warnings = [f"{get_run_data(run).model}: {warning}" for run in runs for warning in run.warnings]
    is_certified = continuum.passed and lattices.passed
    metadata = {
        "seed": simulations.loop[0].seeds[0],
        "passed": is_certified
        and all(row["passed"] for row in limits)
        and all(row["verdict"] != "inconsistent" for row in verdicts),
        "verdicts": verdicts,
        "check": {"status": continuum.status, "bound": continuum.bound},
        "lattice_duality": {"status": lattices.status},
        "ratios": ratios,
        "loop_model": loop,
        "loop_limits": limits,
        "warnings": warnings,
    }
    rows_by_Q = {Q: [row for row in rows if row["Q"] == str(Q)] for Q in _Q_VALUES}
    result = format_conclusion(verdicts, limits, is_certified)
    blocks = [
        _build_verdict_table(verdicts, [*rows_by_Q.values(), loop]),
        _build_summary(rows, limits, continuum, lattices),
        Table([], [_TABLE_LEGEND]),
        *(_build_Q_table(Q, rows_by_Q[Q], simulations) for Q in _Q_VALUES),
        _build_limit_table(limits),
        _build_misprint_table(rows),
        _build_duality_table(ratios),
        # The conclusion is repeated, since a terminal shows the end of the output.
        Table([], [*(f"Warning: {warning}." for warning in _truncate_warnings(warnings)), result]),
    ]
    return Table(rows, [_TITLE, result], metadata=metadata, display=[], appendices=blocks)


def write_output_directory(directory: Path, table: Table, simulations: PaperSimulations) -> None:
    """Write `table` in every text format, the paper's two figures and two more to `directory`."""
    from .. import figures
    from ..figures.configurations import sample_configuration
    from ..figures.style import create_figure, save_figure

    for name, render in _TABLE_FILES.items():
        write_output(directory / name, render(table))
    named_figures = {"figure1": create_figure(11, 4.3)}
    named_figures |= {name: create_figure() for name in _FIGURE_NAMES[1:]}
    lattice, seed = Lattice(24), simulations.loop[0].seeds[0]
    axes = named_figures["figure1"].subplots(1, 3)
    for ax, subgroup in zip(axes, ("trivial", "1,1", "cross"), strict=True):
        figures.configuration(sample_configuration(lattice, 2, subgroup, rng=seed), lattice, ax=ax)
    size_series = [*simulations.square[3, "i"], *simulations.square[4, "i"], *simulations.loop]
    ax = named_figures["figure2"].subplots()
    try:
        figures.deviation(size_series, ax=ax)
    except InputError:
        ax.set_title("The runs are too short for reliable errors: raise --sweeps.")
    figures.against_aspect_ratio(2, ax=named_figures["aspect"].subplots())
    figures.against_Q("1/2+i", ax=named_figures["Q"].subplots())
    for name in _FIGURE_FILES:
        save_figure(named_figures[Path(name).stem], directory / name)
