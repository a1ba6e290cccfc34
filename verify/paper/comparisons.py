"""Compare the published values, the certified values and the simulations."""

import math
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal

import numpy as np

from fktheory.homology import CROSS, NAMED_EVENTS, TRIVIAL, parse_observable
from fktheory.numeric.values import enclosure
from fktheory.output.decimals import format_decimal
from fktheory.output.table import Row

from ..sampling.run import Run, get_run_data
from ..scaling.limits import NoLimitError, SizeData, fit_successive_differences
from ..scaling.size_forms import FormPrior, fit_asymptotic_form
from ..transfer_matrix.loop_limits import extrapolate_loop_probabilities
from ..validation.api import validate
from .published_table import OBSERVABLES, Table1Entry
from .simulations import PaperSimulations

_DIGITS, _LOW_COUNT = 20, 50
_THREE_STATE_EXPONENT = 4 / 5
# The longer shape converges sooner. A limit passes within this multiple of its error.
_LOOP_SHAPE, _LOOP_TOLERANCE_IN_ERRORS = "sqrt(3)*i", 2


def _compute_certified_text(observable: str, Q: int, tau: str) -> str:
    return format_decimal(enclosure(observable, Q, tau, digits=_DIGITS), _DIGITS)


def is_misprint(printed: str, value: str) -> bool:
    """Return whether `value`, rounded to the digits of `printed`, differs from it."""
    return Decimal(value).quantize(Decimal(printed)) != Decimal(printed)


def _compute_z_score(estimate: float, error: float, value: float) -> float:
    """Return the z-score. A low count underestimates `error`, so it is rescaled to `value`."""
    if estimate < _LOW_COUNT**0.5 * error:
        error *= math.sqrt(value / max(estimate, error))
    return (estimate - value) / error


def _estimate_entry(
    runs: Sequence[Run], entry: Table1Entry, full: bool
) -> tuple[float, float, int | None]:
    """Return the estimate, its error, and the lattice width, which is None for a limit."""
    rows = [(run.lattice.width, *run.estimate(entry.observable)[:2]) for run in runs]
    data = SizeData(*np.array(rows).T)
    with suppress(NoLimitError):
        if full:
            return *fit_successive_differences(data)[:2], None
        if entry.Q == 3:
            return *fit_asymptotic_form(data, FormPrior(_THREE_STATE_EXPONENT))[:2], None
    return float(data.values[-1]), float(data.errors[-1]), runs[-1].lattice.width


def compare_table_entry(entry: Table1Entry, simulations: PaperSimulations) -> Row:
    """Return the row with the published, certified and simulated values of `entry`."""
    value = _compute_certified_text(entry.observable, entry.Q, entry.tau)
    runs = simulations.square[entry.Q, entry.tau]
    estimate, error, width = _estimate_entry(runs, entry, simulations.full)
    exact, misprint = float(value), is_misprint(entry.analytic, value)
    last_digit_unit = Decimal(10) ** -len(entry.analytic.partition(".")[2])
    return {
        "Q": str(entry.Q),
        "tau": entry.tau,
        "observable": entry.observable,
        "printed": entry.analytic,
        "value": value,
        "misprint": misprint,
        "misrounded": misprint and abs(Decimal(entry.analytic) - Decimal(value)) < last_digit_unit,
        "estimate": estimate,
        "error": error,
        "z": _compute_z_score(estimate, error, exact) if width else (estimate - exact) / error,
        "L": width,
        "printed_estimate": entry.monte_carlo,
    }


def compare_duality_ratio(Q: int, tau: str, run: Run) -> Row:
    """Return the row that compares cross/trivial of `run` with Q, using their covariance."""
    row: Row = {"Q": str(Q), "tau": tau, "L": run.lattice.width}
    cross, trivial = (run.estimate(subgroup).value for subgroup in (CROSS, TRIVIAL))
    if not (cross and trivial):
        return {**row, "ratio": None, "error": None, "z": None}
    covariance = get_run_data(run).estimate_covariance([NAMED_EVENTS[CROSS], NAMED_EVENTS[TRIVIAL]])
    gradient = np.array([1 / trivial, -cross / trivial**2])
    error = math.sqrt(gradient @ covariance @ gradient)
    return {**row, "ratio": cross / trivial, "error": error, "z": (cross / trivial - Q) / error}


def compare_loop_run(run: Run) -> list[Row]:
    """Return a row for each observable that compares the loop-model `run` with Q = 4 theory."""
    rows: list[Row] = []
    for name in OBSERVABLES:
        value = _compute_certified_text(name, 4, str(run.lattice.tau))
        (estimate, error, *_) = run.estimate(parse_observable(name))
        z = _compute_z_score(estimate, error, float(value))
        row = {"observable": name, "value": value, "estimate": estimate, "error": error}
        rows.append(row | {"z": z, "L": run.lattice.width})
    return rows


def compare_loop_limits(Q: int, max_width: int) -> list[Row]:
    """Return rows that compare the formulas with the limits of the exact loop model."""
    rows: list[Row] = []
    limits = extrapolate_loop_probabilities(Q, _LOOP_SHAPE, max_width)
    for observable, (limit, error) in limits.items():
        value = _compute_certified_text(observable.name, Q, _LOOP_SHAPE)
        rows.append(
            {"Q": str(Q), "tau": _LOOP_SHAPE, "observable": observable.name, "value": value}
            | {"estimate": limit, "error": error, "widest": max_width}
            | {"passed": abs(limit - float(value)) <= _LOOP_TOLERANCE_IN_ERRORS * error}
        )
    return rows


def validate_runs(runs: Sequence[Run]) -> Row:
    """Return the verdict row of the joint test of `runs` of one model against the continuum."""
    validation, model = validate(list(runs), against="continuum"), get_run_data(runs[0]).model
    return {
        "Q": model.Q.text,
        "model": model.name,
        "widths": sorted({run.lattice.width for run in runs}),
        "verdict": validation.verdict,
        "p_value": validation.p_value,
        "detectable_bias": validation.detectable_bias,
    }
