"""`fit`: the Q and τ that best describe critical probabilities."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
from scipy import special

from fktheory.boundaries import Boundary
from fktheory.errors import InputError, Notice, format_parameter
from fktheory.output.decimals import format_with_error
from fktheory.output.result import Result
from fktheory.output.table import Row, Table
from fktheory.pickling import pickle_as

from ..array_types import Floats
from ..data import sample_statistics
from ..data.datasets import Dataset, split_datasets
from ..data.grouping import get_size
from ..data.parameters import SimulationParameters
from ..data.sample_statistics import SampleStatistics, select_independent_observables
from ..readers.options import ReadKeywords, parse_read_options
from ..readers.sources import read_source
from ..references import least_squares
from ..references.least_squares import DISTORTION_BOUNDS, DISTORTION_STARTS, Q_STARTS, distort_tau
from ..references.prediction import Prediction, predict_continuum
from ..references.residuals import ResidualCovariance, StackedResiduals, compute_fit_covariance
from .estimates import describe_exclusion, group_at_single_p
from .size_series import describe_off_critical

_PARAMETER_NAMES = ("Q", "tau_re", "tau_im")
_MAX_DATASETS = 64
# Errors must cover real amplitudes, which at Q = 3 and 4 come near their bounds.
_CORRECTION_BOUND_FACTOR = 2.0
# Above these errors, of Q, Re τ and ln Im τ, a parameter is undetermined.
_MAX_ERRORS = np.array([0.75, 0.4, 0.4])
# Below these p-values a fit gives no parameter, or its errors are scaled by its scatter.
_MIN_P_VALUE, _SCALING_P_VALUE = 1e-3, 0.05
_REQUIRED_OBSERVABLES = {
    "Q": "trivial, cross and a class",
    "tau_re": "the classes 1,1 and 1,-1",
    "tau_im": "trivial, cross and the classes 1,0 and 0,1",
}


@pickle_as("Fit", "_rows", "chi2", "dof", "_notes", "_boundary")
class Fit(Result):
    """The Q and τ that `fit` found, with statistical errors of one σ.

    `parameter(name)` gives one. In `to_frame()`, one that the data cannot fix has the value None.

    Attributes
    ----------
    chi2 : float
        The misfit, with the allowance for finite size counted as noise.
    dof : int
        Its degrees of freedom.
    """

    def __init__(
        self, rows: Sequence[Row], chi2: float, dof: int, notes: Sequence[str], boundary: Boundary
    ) -> None:
        self._rows, self.chi2, self.dof = rows, chi2, dof
        self._notes, self._boundary = notes, boundary

    def parameter(self, name: str) -> tuple[float, float]:
        """Return the value and the error of "Q", "tau_re" or "tau_im"."""
        rows = {row["parameter"]: row for row in self._rows}
        if name not in rows:
            raise InputError.from_parameter("name", name, f"must be one of {', '.join(rows)}")
        if rows[name]["value"] is None:
            notice = self._describe_misfit() or _describe_undetermined(name, self._boundary)
            raise InputError(str(notice), code=notice.code, parameter="name", value=name)
        return rows[name]["value"], rows[name]["error"]

    def _describe_misfit(self) -> Notice | None:
        if self.dof and special.chdtrc(self.dof, self.chi2) < _MIN_P_VALUE:
            return Notice("misfit", "no Q and tau fit these data")
        return None

    def _build_table(self) -> Table:
        goodness = float(special.chdtrc(self.dof, self.chi2)) if self.dof else None
        heading = f"chi² = {self.chi2:.3g} on {self.dof} degrees of freedom"
        warnings, display = [misfit] if (misfit := self._describe_misfit()) else [], []
        for name, value, error in (row.values() for row in self._rows):
            if value is None and not misfit:
                warnings.append(_describe_undetermined(name, self._boundary))
            text = "not fixed" if value is None else format_with_error(value, error)
            display.append({"parameter": name, "value(error)": text})
        if goodness is None:
            warnings.append(Notice("untested-fit", "no degree of freedom is left to test the fit"))
        heading += "" if goodness is None else f", p = {goodness:.2g}"
        notes = [*(f"Warning: {warning}." for warning in warnings), *self._notes]
        statistics = {"chi2": self.chi2, "dof": self.dof, "goodness": goodness}
        metadata = {**statistics, "warnings": warnings, "notes": self._notes}
        return Table(self._rows, [heading], notes, metadata, display)


def _describe_undetermined(name: str, boundary: Boundary) -> Notice:
    required = _REQUIRED_OBSERVABLES[name]
    if boundary != "torus":
        required = "larger sizes, or on a cylinder both span_v and R_h"
    remedy = f"give {required}, or hold {format_parameter('Q' if name == 'Q' else 'tau')}"
    return Notice("undetermined-parameter", f"the data cannot fix {name}: {remedy}")


def _build_covariance(statistics: SampleStatistics, prediction: Prediction) -> ResidualCovariance:
    """Return a covariance that is conservative whether or not the estimates share samples."""
    noise = compute_fit_covariance(statistics, prediction).as_normal(0.05)
    if noise.has_correlations:
        return noise
    rows = select_independent_observables(statistics)
    noise = compute_fit_covariance(statistics, prediction, rows)
    sigmas = np.sqrt(np.diag(noise.covariance))
    correlated = prediction.compute_correlations(noise.rows) * np.outer(sigmas, sigmas)
    return noise._replace(covariance=noise.covariance + correlated).as_normal(0.05)


def _widen_corrections(prediction: Prediction) -> Prediction:
    """Return `prediction` with each correction's bound times _CORRECTION_BOUND_FACTOR."""
    terms = [t._replace(bound=_CORRECTION_BOUND_FACTOR * t.bound) for t in prediction.terms]
    return replace(prediction, terms=terms)


class _ContinuumFitProblem(NamedTuple):
    """The parameters are Q, and the shear and ln stretch of `tau`. Only those at `free` vary."""

    datasets: Sequence[tuple[SampleStatistics, SimulationParameters]]
    tau: complex
    free: list[int]
    Q: float

    def expand_parameters(self, varied: Floats) -> Floats:
        """Return Q and the two distortions of τ, with the free ones set to `varied`."""
        parameters = np.array([self.Q, 0.0, 0.0])
        parameters[self.free] = varied
        return parameters

    def predict(self, varied: Floats) -> list[Prediction]:
        """Return the prediction for each dataset, at the free parameters `varied`."""
        Q, *distortion = self.expand_parameters(varied)
        tau = distort_tau(self.tau, *distortion)
        return [_widen_corrections(predict_continuum(*pair, Q, tau)) for pair in self.datasets]

    def stack_residuals(self, varied: Floats) -> StackedResiduals:
        """Return the datasets stacked, with covariances at the free parameters `varied`."""
        statistics = [pair[0] for pair in self.datasets]
        covariances = list(map(_build_covariance, statistics, self.predict(varied)))
        if not (stack := StackedResiduals(statistics, covariances)).size:
            raise InputError("the data have too few samples for a fit", code="insufficient-data")
        return stack

    def solve(self, notes: Sequence[str]) -> Fit:
        """Return the best fit, with errors that also cover alternative optima."""
        shapes, (low, high) = DISTORTION_STARTS, DISTORTION_BOUNDS
        bounds = [[Q_STARTS[0], *low][n] for n in self.free], [[4.0, *high][n] for n in self.free]
        states = Q_STARTS[1::2] if 0 in self.free else [self.Q]
        all_starts = [(Q, *shape) for Q in states for shape in shapes]
        starts = np.unique(np.array(all_starts)[:, self.free], axis=0).tolist()
        best = np.array([self.Q, 0.0, 0.0])[self.free]
        # Which rows are well sampled, and their noise, depend on the parameters.
        for iteration in range(3):
            stack, guesses = self.stack_residuals(best), [[*best]] if iteration else starts
            best = least_squares.fit_parameters(stack, self.predict, guesses, bounds)
        model = stack.build_noise_model(self.predict(best))

        def compute_chi2(varied: Floats) -> float:
            residuals = stack.compute_residuals(self.predict(varied))
            return float(np.sum(model.standardize(residuals) ** 2))

        Q, *distortion = optimum = self.expand_parameters(best)
        tau, errors = distort_tau(self.tau, *distortion), np.zeros(3)
        chi2, dof = compute_chi2(best), max(0, stack.size - len(self.free))
        mirrored = optimum - [0, 2 * tau.real, 0]
        is_even = compute_chi2(mirrored[self.free]) < chi2 + 4
        solution = stack, self.predict, best
        errors[self.free] = least_squares.estimate_parameter_errors(*solution, bounds)
        rank = max(len(select_independent_observables(pair[0])) for pair in self.datasets)
        alternatives = []
        if rank < len(self.free) + 2:
            alternatives = least_squares.find_alternative_optima(*solution, starts, bounds)
        for alternative, excess_sigmas in alternatives:
            difference = self.expand_parameters(alternative) - optimum
            if is_even:
                difference[1] = abs(tau.real + difference[1]) - abs(tau.real)
            errors = np.maximum(errors, abs(difference) / max(1.0, excess_sigmas))
        is_determined = errors < _MAX_ERRORS
        if 1 in self.free and is_determined[1] and is_even and abs(tau.real) > errors[1]:
            tau = complex(abs(tau.real), tau.imag)
            message = "The data do not fix the sign of tau_re; 1,1 and 1,-1 would."
            notes = [Notice("undetermined-sign", message), *notes]
        if (goodness := special.chdtrc(dof, chi2) if dof else 1.0) < _MIN_P_VALUE:
            is_determined[:] = False
        elif goodness < _SCALING_P_VALUE:
            errors *= (chi2 / dof) ** 0.5
        values, sigmas = (Q, tau.real, tau.imag), errors * [1, 1, tau.imag]
        rows = []
        for n in self.free:
            value, error = (float(values[n]), float(sigmas[n])) if is_determined[n] else 2 * (None,)
            rows.append({"parameter": _PARAMETER_NAMES[n], "value": value, "error": error})
        return Fit(rows, chi2, dof, notes, self.datasets[0][1].boundary)


def _compute_reliable_statistics(
    datasets: Sequence[Dataset],
) -> tuple[list[tuple[SampleStatistics, SimulationParameters]], list[Notice]]:
    """Return the statistics of `datasets`, which must be of one model and p, and notices."""
    if not datasets:
        cause = "fit needs probabilities at the critical point, not a curve or a quantity"
        raise InputError(cause, code="insufficient-data")
    remedy = [f"Select rows with {format_parameter('where')}."]
    if len(group_at_single_p(datasets)) > 1:
        cause = "the data are of several models or shapes"
        raise InputError(cause, code="ambiguous-input", parameter="where", details=remedy)
    if len(datasets) > _MAX_DATASETS:
        cause = f"fit takes at most {_MAX_DATASETS} datasets, got {len(datasets)}"
        raise InputError(cause, code="limit-exceeded", value=len(datasets), details=remedy)
    pairs, notices = [], []
    for dataset in datasets:
        point, statistics = dataset.point, sample_statistics.compute_statistics(dataset)
        size = get_size(point) if point.lattice else 1.0
        if warning := statistics.reliability_warning:
            notices.append(describe_exclusion(point, warning))
        elif shift := describe_off_critical(point, size, statistics.errors.max()):
            raise InputError(f"fit requires the critical point, but {shift}", code="off-critical")
        else:
            pairs.append((statistics, point))
    if not pairs:
        raise InputError(f"the errors are unreliable: {warning}", code="insufficient-data")
    if any(dataset.point.lattice is None for dataset in datasets):
        notices.append(Notice("no-size", "No size is given, so the errors leave out finite size."))
    return pairs, notices


def fit(source: Any, **options: Unpack[ReadKeywords]) -> Fit:
    """Find the Q and τ whose continuum probabilities best fit data at the critical point.

    `Q=` or `tau=` holds that parameter, and the other is fitted. With neither, both are, whatever
    the data state. With free sides Re τ is held, and an open lattice needs `Q=1`.

    Parameters
    ----------
    source : path, Run, DataFrame, Series, dict, array, or a list of those
        The data, in any layout of docs/files.md. `verify.read` shows how they are understood.
    **options
        The model, and how the data are read: any keyword of `verify.read`.

    Returns
    -------
    Fit
        Statistical: its errors are one σ, and include the finite size that `validate` allows for.

    Examples
    --------
    >>> data = {"trivial": "0.2264(3)", "cross": "0.4528(3)", "1,0": "0.1464(2)"}
    >>> value, error = fit(data, tau="i").parameter("Q")
    >>> abs(value - 2) < error < 0.005
    True
    """
    holds_Q = options.get("Q") is not None or options.get("model") == "site"
    holds_tau = options.get("tau") is not None
    if holds_Q and holds_tau:
        cause = f"{format_parameter('Q')} and {format_parameter('tau')} leave nothing to fit"
        raise InputError(f"{cause}: use validate", code="conflicting-parameters")
    read_result = read_source(source, parse_read_options(options))
    pairs, notices = _compute_reliable_statistics(split_datasets(read_result.datasets)[0])
    point = pairs[0][1]
    if point.boundary == "open":
        if not (holds_Q and point.Q and point.Q.rational == 1):
            requirement = "must be 1 with four free sides, since no other formula is known"
            raise InputError.from_parameter("Q", options.get("Q"), requirement, code="unsupported")
        message = "Spanning determines one shape parameter, so tau_re is held and tau_im fitted."
        notices.append(Notice("shear-held", message))
    # Off the torus, Re τ is held.
    shape = [] if holds_tau else [1, 2] if point.boundary == "torus" else [2]
    Q, free = float(point.Q or 2), shape if holds_Q else [0, *shape]
    tau = complex(point.tau or 1j)
    problem = _ContinuumFitProblem(pairs, tau, free, Q if holds_Q else min(Q, 4.0))
    return problem.solve([*notices, *read_result.understood])
