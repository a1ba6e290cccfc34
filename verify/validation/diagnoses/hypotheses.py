"""A hypothesis is an alternative prediction for every dataset of a failed group."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from fktheory.homology import CROSS, HORIZONTAL, TRIVIAL, VERTICAL, Subgroup

from ...data.datasets import Batches, Dataset
from ...data.scans import select_even_indices
from ...models.model import Model
from ...references.corrections import DEFAULT_SIZE, compute_linear_size
from ...references.lattices import ExactReference
from ...references.least_squares import fit_parameters
from ...references.prediction import Prediction
from ...references.residuals import StackedResiduals, compute_fit_covariance
from ...transfer_matrix.cost_model import has_polynomials
from ..comparison_group import ComparisonGroup
from ..goodness_of_fit import combine_bonferroni, compute_allowed_p

# A hypothesis fits if its p-value is at least this, or alpha if that is smaller.
_FIT_LEVEL = 1e-3
_MAX_COMPARISONS = 12
_MAX_MISSING_SPIRALS = 20
NO_SPIRALS: tuple[Subgroup, ...] = TRIVIAL, CROSS, HORIZONTAL, VERTICAL
ERROR_FACTORS = 1.5, 2, 3, 5, 7, 10, 15
HELICAL_MESSAGE = (
    "The data fit helical boundaries, where a row's end joins the next row. They are no bug, but "
    "twist the torus"
)
DETAILED_BALANCE_CAUSE = (
    "an update that breaks detailed balance, as do colours that are not drawn uniformly, or a "
    "wrong rule for a swap of replicas"
)
# The bugs that overcount spanning or wrapping clusters.
_FALSE_HIT_CAUSES = {
    "span": "false spans, from a test that stops one column short, from an index that wraps round, "
    "or from diagonal neighbours",
    "wrap": "false wraps, from a wrong sign in the displacements of the union-find, or from "
    "counting a cluster that only covers every row or column",
}


class Diagnosis(NamedTuple):
    code: str
    message: str


# Advice, and the data as they would be if it were followed.
type Reinterpretation = tuple[Diagnosis, Sequence[Dataset]]


class Hypothesis(NamedTuple):
    """A candidate mistake. `prior_penalty` is −2 ln of its prior odds against a wrong p."""

    diagnosis: Diagnosis
    predictions: Sequence[Prediction]
    prior_penalty: float
    fitted_parameters: int = 0
    # The factor on the stated variances.
    inflation: float = 1.0


class DiagnosisContext:
    """A failed group, prepared for scoring hypotheses. `point` is that of its largest size."""

    def __init__(self, group: ComparisonGroup) -> None:
        usable = group.reliable or group.comparisons
        self.comparisons = [usable[n] for n in select_even_indices(len(usable), _MAX_COMPARISONS)]
        self.points = [comparison.point for comparison in self.comparisons]
        self.stats = [comparison.stats for comparison in self.comparisons]
        self.predictions = [comparison.prediction for comparison in self.comparisons]
        self.level, self.point = min(group.alpha, _FIT_LEVEL), self.points[-1]
        assert self.point.Q is not None
        self.Q, data = float(self.point.Q), self.comparisons[-1].data
        self.spin_states = data.spin_states if isinstance(data, Batches) else None
        # If we classified the configurations, the user's wrapping test cannot be at fault.
        self.from_configurations = isinstance(data, Batches) and data.from_configurations
        tests = group.joint_tests
        self.failed_joint_tests = [t for t in tests if t.p_value < group.alpha * t.alpha_weight]
        noises = map(compute_fit_covariance, self.stats, self.predictions)
        self.stack = StackedResiduals(self.stats, [noise.as_normal(_FIT_LEVEL) for noise in noises])
        self.sizes = np.array([compute_linear_size(p) or DEFAULT_SIZE for p in self.points], float)
        self.is_scan = len({point.p_key for point in self.points}) > 1
        # Whether the continuum values apply to all datasets.
        self.is_critical = all(p.tau and not (p.name and p.p) for p in self.points)
        # The largest number of independent observables in one dataset.
        self.observable_count = max(len(c.errors.independent) for c in self.comparisons)
        # For messages.
        self.verb = "span" if self.point.boundary == "open" else "wrap"
        self.false_hit_cause = _FALSE_HIT_CAUSES[self.verb]

    @cached_property
    def exact_models(self) -> list[Model]:
        """The model of each dataset if all are cheap to solve at other parameters; else empty."""
        is_exact = all(isinstance(p.reference, ExactReference) for p in self.predictions)
        models = [model for point in self.points if (model := point.model)]
        return models if is_exact and all(map(has_polynomials, models)) else []

    def fit_parameter(
        self, predict: Callable[[float], list[Prediction]], grid: Sequence[float]
    ) -> float:
        """Return the best-fitting argument of `predict` within the range of `grid`."""
        if not self.stack.size:
            # No value is normal enough for least squares, as in a series that never changes.
            return max(sorted(grid, key=abs), key=lambda x: self.compute_marginal_p(predict(x)))
        starts, bounds = [[value] for value in grid], ([min(grid)], [max(grid)])
        return float(fit_parameters(self.stack, lambda x: predict(x[0]), starts, bounds)[0])

    def count_missing_spirals(self, predictions: Sequence[Prediction]) -> float:
        """Return the expected number of spirals if the data list them and have none; else 0."""
        expected = 0.0
        for stats, prediction in zip(self.stats, predictions, strict=True):
            rows = [not (e.clusters or any(map(e.contains, NO_SPIRALS))) for e in stats.events]
            if stats.values[rows].any():
                return 0.0
            expected += float(prediction.expected[rows] @ stats.effective_size[rows])
        return expected

    def compute_deviance(self, predictions: Sequence[Prediction], inflation: float = 1.0) -> float:
        """Return the data's deviance from `predictions`, with variances times `inflation`."""
        if not self.stack.size:
            return 0.0
        model = self.stack.build_noise_model(predictions, inflation)
        return model.compute_deviance(self.stack.compute_residuals(predictions))

    def compute_marginal_p(
        self, predictions: Sequence[Prediction], inflation: float = 1.0
    ) -> float:
        """Return the Bonferroni p-value of the marginal tests of all values."""
        inflated = (stats.inflate_variance(inflation) for stats in self.stats)
        return combine_bonferroni(np.hstack([*map(compute_allowed_p, inflated, predictions)]))

    def compute_fit_p(self, hypothesis: Hypothesis) -> float:
        """Return the goodness-of-fit p-value of the data under `hypothesis`."""
        _, predictions, _, _, inflation = hypothesis
        # An allowance can reduce a rare class to zero, but no real correction does.
        if self.count_missing_spirals(predictions) / inflation > _MAX_MISSING_SPIRALS:
            return 0.0
        marginal_p = self.compute_marginal_p(predictions, inflation)
        if marginal_p < self.level or not self.stack.size:
            return marginal_p
        # Observables of unknown correlation may count one fluctuation twice.
        multiplicity = 1 if all(noise.has_correlations for noise in self.stack.noises) else 2
        model = self.stack.build_noise_model(predictions, inflation * multiplicity)
        chi2 = model.minimize_chi2(self.stack.compute_residuals(predictions))
        return min(marginal_p, float(special.chdtrc(self.stack.size, chi2)))
