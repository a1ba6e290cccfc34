"""Hypotheses on moments, as other scans: another model, other weights or units, or more noise."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fktheory.errors import InputError, format_argument, quote_value

from ...data.observables import CATALOG, CLUSTER_SIZES, ENERGY, M2, Observable
from ...models.lattice import Lattice
from ...models.model import Model
from ...models.temperature import ENERGY_GAPS
from ...references.lattices import SimulationBudget
from ...references.moment_selection import MomentRequest, select_moment_references
from ...references.moments import MomentReference
from ..conventions import GROSS_MISFIT, NEAR_MISFIT, Factor, compute_misfit, find_factor
from ..moment_comparisons import predict_moment
from ..residual_scans import ResidualScan, Scans, are_consistent, find_worst_row
from .hypotheses import DETAILED_BALANCE_CAUSE, ERROR_FACTORS, HELICAL_MESSAGE, Diagnosis

# By stated model and observable.
type _References = Mapping[Model, Mapping[Observable, MomentReference]]

# The errors of short reference runs are uncertain, and their noise is shared between rows.
_REFERENCE_SAMPLES, _REFERENCE_MARGIN = 1500, 1.5
# In −2 ln of the odds: the gain over the stated model, and the penalty of a fitted parameter.
MIN_GAIN, FITTED_PENALTY = 6.0, 14.0
_TOLERANCE, _HELICAL_PENALTY, _NOISE_PENALTY, _MIN_SCAN_ROWS = 0.04, 2.0, 2.0, 4
_BOUNDARIES = {
    "torus": "periodic boundaries",
    "cylinder": "a cylinder, which is periodic in one direction only",
    "open": "open edges, with no periodic bonds",
}
_COUPLING_MISTAKES = {
    2.0: "T/2, as when the energy change of a flip is doubled",
    0.5: "2T, as when the energy change of a flip is halved, or 1 - exp(-K) is taken for "
    "1 - exp(-2K)",
}
# Approximate predictions would fit fewer values by chance.
_MIN_VALUES = 6
# The weight of a configuration is a power of its excitation energy, or of its m².
_ACCEPTED_POWER, _WOLFF_POWERS = 0.75, (0.15, 0.4, 0.9)
_MAX_COUPLING_CHANGE = 0.15
_ALTERNATIVES = "Another size, Q or column definition, or an omitted neighbor, can look the same."
_ACCEPTED_ONLY = Diagnosis(
    "biased-sampling",
    "The data resemble measurements after accepted flips only: a rejected flip must count the old "
    f"state again. {_ALTERNATIVES}",
)
_FIXED_FLIPS = Diagnosis(
    "biased-sampling",
    "The data resemble a Wolff run that is measured after a fixed number of flipped spins, which "
    f"favors large clusters: measure after a fixed number of clusters. {_ALTERNATIVES}",
)
# In −2 ln of the prior odds.
_COMMON_PENALTY = 4.0
_MIN_FITTED_ROWS, _MIN_FITTED_CHANGE = 3, 0.15
# The likely cause of each factor: in any column, and in the energy.
_CAUSES = {
    "*N": "a total, not divided by the number of sites",
    "/N": "a factor of N is missing",
    "*T": "a division by T is missing",
}
_ENERGY_CAUSES = _CAUSES | {
    "*2": "each bond is counted twice, or J = 2",
    "/2": "it is per bond, or the sum is divided by 2 once too often",
    "/4": "the sum is divided by the wrong number",
}
# Each is a·e + b·(bonds per site), where e is the energy per site in the Potts convention.
_ENERGY_FORMS = {
    "potts": ("-sum delta(s, s')", 1.0, 0.0),
    "ising": ("-sum s s'", 2.0, 1.0),
    "broken": ("sum (1 - delta(s, s'))", 1.0, 1.0),
}


class MomentHypothesis(NamedTuple):
    """`scans` as they would be under a mistake. `prior_penalty` is −2 ln of its prior odds."""

    diagnosis: Diagnosis
    scans: Scans
    prior_penalty: float = 0.0

    @property
    def score(self) -> float:
        """The prior penalty plus the deviance of all scans. Lower is better."""
        return self.prior_penalty + sum(scan.deviance for scan in self.scans)

    def compute_gain(self, stated: Scans) -> float:
        """Return the fall in score from `stated`, without the part due to a noisier reference."""
        pairs = zip(stated, self.scans, strict=True)
        noisier = (replace(s, reference_errors=fit.reference_errors) for s, fit in pairs)
        return sum(scan.deviance for scan in noisier) - self.score


def _fetch_references(
    scans: Scans, change: Callable[[Model], Model], budget: SimulationBudget, *extra: Observable
) -> _References:
    """Return the references of the observables of `scans` and `extra`, after `change`."""
    errors = dict.fromkeys([*(scan.observable for scan in scans), *extra], np.nan)
    models = list(dict.fromkeys(model for scan in scans for model in scan.models))
    requests = [MomentRequest(change(model), errors, _REFERENCE_SAMPLES) for model in models]
    references = select_moment_references(requests, budget._replace(sweeps=None).divide(8))
    if any(len(reference) < len(errors) for reference in references):
        raise InputError("the alternative model is too large to simulate", code="limit-exceeded")
    # The program divides its variances by the T that it prints.
    pairs = zip(models, references, strict=True)
    return {model: {o: r.with_model(model) for o, r in row.items()} for model, row in pairs}


def _predict_scans(scans: Scans, references: _References, tolerance: float) -> list[ResidualScan]:
    """Return `scans` against `references`, which are right to `tolerance` of the change."""

    def predict(scan: ResidualScan) -> ResidualScan:
        rows = (references[model][scan.observable] for model in scan.models)
        values, errors, spreads = np.transpose([predict_moment(r, scan.definition) for r in rows])
        errors = np.hypot(_REFERENCE_MARGIN * errors, tolerance * (values - scan.expected))
        return replace(scan, expected=values, reference_errors=errors, spreads=spreads)

    # A convention that was chosen under the stated model may be an artifact of the mistake.
    options = (map(predict, dict.fromkeys((scan, scan.documented))) for scan in scans)
    return [min(option, key=lambda scan: scan.deviance) for option in options]


def _alter_model(model: Model, factor: float = 1.0, name: Any = None, **shape: Any) -> Model:
    """Return `model` at `factor` times its coupling, with another `name` or lattice `shape`."""
    old = model.lattice
    fields: dict[str, Any] = {"twist": old.twist, "boundary": old.boundary} | shape
    lattice = Lattice(old.width, old.height, kind=old.cell, **fields) if shape else old
    # This also fixes p, where it is only stated as critical.
    coupled = model.with_coupling(factor * model.potts_coupling)
    return replace(coupled, lattice=lattice, name=name or model.name)


def _iter_other_models(model: Model) -> Iterator[tuple[str, str, Callable[[Model], Model]]]:
    """Yield the code and message of each mistake that simulates another model, and its change."""
    for factor, text in () if model.has_independent_sweeps else _COUPLING_MISTAKES.items():
        yield "off-critical", f"The data fit {text}.", partial(_alter_model, factor=factor)
    if model.has_independent_sweeps:
        kind, name = ("bond", "fk") if model.name == "site" else ("site", "site")
        message = f"The data fit {kind} percolation. If that is meant, use --model {kind}."
        yield "other-model", message, partial(_alter_model, name=name)
    for boundary, text in _BOUNDARIES.items():
        if boundary != model.lattice.boundary:
            option = format_argument("boundary", boundary)
            message = f"The data fit {text}. If that is meant, use {option}."
            yield "other-boundary", message, partial(_alter_model, boundary=boundary)
    if model.lattice.boundary == "torus" and not model.lattice.twist:
        message = f"{HELICAL_MESSAGE}: use {format_argument('twist', 1)}."
        yield "other-tau", message, partial(_alter_model, twist=1)


def _propose_other_models(scans: Scans, budget: SimulationBudget) -> Iterator[MomentHypothesis]:
    """Yield the other models that fit `scans` better than the stated one."""
    for code, message, change in _iter_other_models(scans[0].models[0]):
        with suppress(InputError):
            predicted = _predict_scans(scans, _fetch_references(scans, change, budget), _TOLERANCE)
            penalty = _HELICAL_PENALTY if code == "other-tau" else 0.0
            hypothesis = MomentHypothesis(Diagnosis(code, message), predicted, penalty)
            pairs = zip(scans, predicted, strict=True)
            shifts = [(p.expected - s.expected) / (p.reference_errors + 1e-100) for s, p in pairs]
            if hypothesis.compute_gain(scans) > MIN_GAIN and np.mean(np.hstack(shifts) ** 2) > 1:
                yield hypothesis


def _propose_other_weights(scans: Scans, budget: SimulationBudget) -> Iterator[MomentHypothesis]:
    """Yield the mistakes that weight the configurations by a function of the energy or of m²."""
    from scipy import optimize

    if not M2.is_defined(scans[0].models[0]) or sum(len(s.values) for s in scans) < _MIN_VALUES:
        return
    stated = _fetch_references(scans, lambda model: model, budget, M2)

    def predict(
        observable: Observable, get_slope: Callable[[Model, float], float], tolerance: float
    ) -> list[ResidualScan]:
        """Return the scans to first order in d ln(weight)/d `observable` = `get_slope`."""
        references = {}
        for model, row in stated.items():
            slope = get_slope(model, predict_moment(reference := row[M2], observable)[0])
            index = reference.primaries.index(observable.primaries[0])
            means = reference.means + slope * reference.sample_covariance[index]
            references[model] = dict.fromkeys(row, replace(reference, means=means))
        return _predict_scans(scans, references, tolerance)

    def compute_rate_slope(model: Model, energy: float) -> float:
        excitation = energy - float(model.compute_energy_per_site(model.lattice.bonds))
        return _ACCEPTED_POWER / max(excitation, 1e-12)

    def favor_large_clusters(power: float) -> Iterator[ResidualScan]:
        for scan in predict(M2, lambda _, m2: power / m2, 0.35):
            # Where one cluster fills the lattice, the bias depends on the exact number of flips.
            margins = abs(scan.distances) * np.exp(-abs(scan.distances) / (scan.spreads + 1e-100))
            yield replace(scan, reference_errors=np.hypot(scan.reference_errors, margins))

    def shift_coupling(change: float) -> MomentHypothesis:
        """Return the hypothesis that the true coupling is 1 + `change` times the stated one."""

        def get_slope(model: Model, _: float) -> float:
            gap = ENERGY_GAPS[model.energy_convention]
            return -change * min(model.potts_coupling, 1e3) / gap * model.lattice.sites

        message = f"The data fit about {1 / (1 + change):.3g} times the stated T. If T is right, "
        diagnosis = Diagnosis("off-critical", f"{message}look for {DETAILED_BALANCE_CAUSE}.")
        return MomentHypothesis(diagnosis, predict(ENERGY, get_slope, 0.1), FITTED_PENALTY)

    biased = [MomentHypothesis(_ACCEPTED_ONLY, predict(ENERGY, compute_rate_slope, 0.3))]
    biased += (MomentHypothesis(_FIXED_FLIPS, [*favor_large_clusters(x)]) for x in _WOLFF_POWERS)
    yield from (hypothesis for hypothesis in biased if hypothesis.compute_gain(scans) > 0)
    bounds, options = (-_MAX_COUPLING_CHANGE, _MAX_COUPLING_CHANGE), {"xatol": 1e-3}
    fit = optimize.minimize_scalar(lambda x: shift_coupling(x).score, None, bounds, options=options)
    # Many bugs resemble another T, so this one gets no benefit of cautious noise.
    if are_consistent((best := shift_coupling(fit.x)).scans):
        yield best


def _iter_energy_forms(column: Scans) -> Iterator[tuple[str, list[ResidualScan]]]:
    """Yield a message and the converted scans for each other sign or convention of an energy."""
    if column[0].observable != ENERGY:
        return
    yield "The energy has the other sign: change it.", [scan.convert(-1.0) for scan in column]
    stated, is_ising = column[0].models[0].energy_convention, column[0].models[0].Q.rational == 2
    target, stated_a, stated_b = _ENERGY_FORMS[stated]
    for name, (form, a, b) in _ENERGY_FORMS.items():
        for power in (0, 1) if name != stated and (is_ising or name != "ising") else ():
            scans = []
            for scan in column:
                offset = (b - a * stated_b / stated_a) * scan.models[0].lattice.bonds
                per_site = scan.convert(scan.site_count**power)
                scans.append(per_site.convert(a / stated_a, offset / scan.site_count))
            actual = f"{form} {'in total' if power else 'per site'}"
            yield f"The energy is in the other convention, {actual}: convert it to {target}.", scans


def _convert_by_factor(column: Scans, factor: Factor, penalty: float) -> MomentHypothesis:
    """Return the hypothesis, with prior `penalty`, that `column` is off by `factor`."""
    observable, message = column[0].observable, ""
    # A moment that is derived from another column has no units of its own.
    if origin := column[0].origin:
        role = f"{observable}{origin.factor}{factor.text}"
        cause = (_ENERGY_CAUSES if observable == ENERGY else _CAUSES).get(factor.text)
        message = f"Column {quote_value(origin.name)} holds {role}{f': {cause}' if cause else ''}."
        message += f" If that is meant, use {format_argument('columns', {origin.name: role})}."
    return MomentHypothesis(Diagnosis("mislabelled", message), factor.remove(column), penalty)


def _iter_conversions(column: Scans, is_fitted: bool) -> Iterator[MomentHypothesis]:
    """Yield changes of units for one `column`; if `is_fitted`, by any constant too."""
    if (factor := find_factor(column)).text:
        yield _convert_by_factor(column, factor, _COMMON_PENALTY)
    for message, scans in _iter_energy_forms(column):
        yield MomentHypothesis(Diagnosis("mislabelled", message), scans, _COMMON_PENALTY)
    ratios = np.concatenate([scan.values / (scan.expected + 1e-100) for scan in column])
    weights = np.concatenate([(scan.expected / scan.noise[0]) ** 2 for scan in column])
    constant = float(np.quantile(ratios, 0.5, weights=weights + 1e-100, method="inverted_cdf"))
    is_distinct = constant > 0 and abs(np.log(constant)) > _MIN_FITTED_CHANGE
    if is_fitted and len(ratios) >= _MIN_FITTED_ROWS and is_distinct:
        text = f"*{constant:.3g}" if constant > 1 else f"/{1 / constant:.3g}"
        yield _convert_by_factor(column, Factor(text, constant), FITTED_PENALTY)


def convert_units(scans: Scans, is_approximate: bool = False) -> MomentHypothesis:
    """Return the hypothesis that each failing column of `scans` is in other units, if any fit.

    A change must make the column pass or, if `is_approximate`, remove a gross misfit.
    """

    def is_valid(option: MomentHypothesis) -> bool:
        if is_approximate:
            return compute_misfit(option.scans) < NEAR_MISFIT / 2
        return are_consistent(option.scans, is_cautious=option.prior_penalty < FITTED_PENALTY)

    converted, messages, penalty = list[ResidualScan](), [], 0.0
    for observable in dict.fromkeys(scan.observable for scan in scans):
        column = [scan for scan in scans if scan.observable == observable]
        # Lost sizes are nearly a constant fraction, and are diagnosed by their direction.
        options = _iter_conversions(column, not (is_approximate or observable in CLUSTER_SIZES))
        is_near = is_approximate and compute_misfit(column) <= GROSS_MISFIT
        valid = [] if is_near or are_consistent(column) else filter(is_valid, options)
        if best := min(valid, key=lambda option: option.score, default=None):
            messages.append(best.diagnosis.message)
            penalty += best.prior_penalty
        converted += best.scans if best else column
    diagnosis = Diagnosis("mislabelled", " ".join(filter(None, messages)))
    return MomentHypothesis(diagnosis, converted, penalty)


def _propose_larger_noise(scans: Scans) -> Iterator[MomentHypothesis]:
    """Yield the smallest factor on the noise that fits, if the residuals have no common sign."""
    # A bias that is smooth along the scan is no noise, however large that is.
    z = find_worst_row(scans)[0].z_scores
    is_smooth = len(z) >= _MIN_SCAN_ROWS and np.mean(np.diff(z) ** 2) < 0.7 * np.mean(z**2)
    if is_smooth or any(scan.is_measured for scan in scans):
        return
    has_errors = any((scan.errors > 0).any() for scan in scans)
    # Only a scan can show that large deviations are noise.
    is_scan = has_errors and max(len(scan.values) for scan in scans) >= _MIN_SCAN_ROWS
    for factor in (*ERROR_FACTORS, 30) if is_scan else ERROR_FACTORS[:4]:
        if has_errors:
            noisier = [replace(scan, errors=factor * scan.errors) for scan in scans]
            diagnosis = Diagnosis(
                "errors-too-small",
                f"The data would fit with {factor:g} times their errors. Errors must allow for "
                "autocorrelation: take them from long bins, or give one row per sweep.",
            )
        else:
            noisier = [replace(scan, slowness=factor**2 * scan.slowness) for scan in scans]
            message = "The data scatter as widely as those of a very short run. Take more samples."
            diagnosis = Diagnosis("too-short", message)
        if are_consistent(noisier):
            yield MomentHypothesis(diagnosis, noisier, _NOISE_PENALTY)
            return


def list_hypotheses(scans: Scans, budget: SimulationBudget) -> list[MomentHypothesis]:
    """Return every hypothesis that is worth scoring on the failed `scans`."""
    _, converted, penalty = units = convert_units(scans)
    hypotheses = list(_propose_larger_noise(scans))
    # Constants that are fitted to many columns would describe any bug in a narrow scan.
    if penalty < 3 * FITTED_PENALTY:
        hypotheses.append(units)
    # Simulations are not worth their time if common factors explain everything.
    is_explained = 0 < penalty < FITTED_PENALTY and are_consistent(converted)
    if not is_explained and all(scan.observable.name in CATALOG for scan in scans):
        hypotheses += _propose_other_models(scans, budget)
        with suppress(InputError):
            hypotheses += _propose_other_weights(scans, budget)
    return hypotheses
