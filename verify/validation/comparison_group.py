"""The comparisons that get one verdict, their tests, and the weighted Bonferroni procedure."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter

import numpy as np

from ..array_types import Floats
from ..data.datasets import Dataset
from ..data.grouping import group_by_key
from ..data.observables import Observable
from . import curves, goodness_of_fit, integrity, relations
from .comparison import Comparison
from .goodness_of_fit import TestOutcome, TestResult, compute_detectable_sigmas, compute_masked_bias
from .joint_tests import JointTests, test_dataset
from .residual_scans import ResidualScan

# A name, an alpha weight, and a function that yields no outcome if the test does not apply.
type _Test[Subject] = tuple[str, float, Callable[[Subject], Iterable[TestOutcome]]]

# The tests of one dataset of probabilities. Single values get the other weight.
_DATASET_TESTS: Sequence[_Test[Comparison]] = (
    ("joint", 0.45, test_dataset),
    ("relations", 0.01, relations.test_sum_rules),
    ("duality", 0.05, relations.test_duality),
    ("symmetry", 0.05, relations.test_symmetries),
    # A curve has no joint test, so the weights never exceed 1.
    ("curve", 0.5, curves.test_curve_rows),
    ("drift", 0.1, integrity.test_drift),
    ("scatter", 0.1, integrity.test_scatter),
)
# Estimated errors are inflated to hold down to this p-value, or to alpha/100 if that is smaller.
_TAIL_LEVEL = 1e-5
_SHIFT_WEIGHT = 0.15
# In units of an observable's scale: a pass needs a smaller detectable bias.
MAX_DETECTABLE_BIAS = 0.3
# The joint tests of probabilities, and those of moments. The datasets divide the remaining weight.
_JOINT_TESTS = (
    ("sizes", 0.1, JointTests.test_sizes),
    ("shift", _SHIFT_WEIGHT, JointTests.test_shifts),
    ("trend", 0.15, JointTests.test_trends),
    ("balance", 0.1, JointTests.test_balances),
    ("scan", 0.2, JointTests.test_scans),
)
_MOMENT_TESTS = (
    ("level", 0.3, ResidualScan.test_level),
    ("dispersion", 0.2, ResidualScan.test_dispersion),
)


def _combine_tests(tests: list[TestResult]) -> float:
    """Return the smallest ratio of p-value to weight among `tests`, at most 1."""
    return min([1.0, *(test.p_value / test.alpha_weight for test in tests)])


def _run_tests[Subject](tests: Iterable[_Test[Subject]], *subjects: Subject) -> list[TestResult]:
    """Return the worst outcome over `subjects` of each test, with the Bonferroni correction."""
    results = []
    for name, weight, test in tests:
        if outcomes := [outcome for subject in subjects for outcome in test(subject)]:
            p_value = goodness_of_fit.combine_bonferroni([p for p, _ in outcomes])
            results.append(TestResult(name, p_value, weight, min(outcomes)[1]))
    return results


def _run_dataset_tests(comparison: Comparison) -> list[TestResult]:
    """Return the results of all tests that apply, starting with that of the single values."""
    results = [] if comparison.scan else _run_tests(_DATASET_TESTS, comparison)
    first, *others = comparison.errors.test_values(1 - sum(t.alpha_weight for t in results))
    if comparison.repeat_warning:
        # Its p-value is negligible, so it needs no share of alpha.
        others += [TestResult("repeats", integrity.REPEAT_P_VALUE, 1.0, comparison.repeat_warning)]
    return [first, *results, *others]


@dataclass(frozen=True, eq=False)
class ComparisonGroup:
    """The probabilities of one model and shape, or the moments of one model, tested at `alpha`.

    An auxiliary group accompanies the main data: it can fail, but needs no power to pass.
    """

    comparisons: Sequence[Comparison]
    alpha: float
    is_auxiliary: bool = False

    def with_comparisons(self, comparisons: Iterable[Comparison]) -> ComparisonGroup:
        return replace(self, comparisons=list(comparisons))

    @property
    def datasets(self) -> list[Dataset]:
        return [Dataset(comparison.point, comparison.data) for comparison in self.comparisons]

    @cached_property
    def scans(self) -> dict[ResidualScan, list[Comparison]]:
        """The comparisons of moments by their scan. It is empty for probabilities."""
        return group_by_key((c for c in self.comparisons if c.scan), attrgetter("scan"))

    @cached_property
    def scan_biases(self) -> dict[ResidualScan, float]:
        """The bias that each scan detects with 90% power, in its `units`."""
        return {s: s.compute_detectable_bias(self.alpha / len(self.scans)) for s in self.scans}

    @cached_property
    def covered(self) -> list[Observable]:
        """The observables that fail, or in which a gross bias would have shown."""
        biases = self.detectable_biases
        failing = {scan.observable for scan in self.scans if scan.p_value < self.alpha}
        observables = dict.fromkeys(o for c in self.reliable for o in c.stats.observables)
        limit = MAX_DETECTABLE_BIAS if self.scans else np.inf
        return [o for o in observables if biases.get(o, np.inf) < limit or o in failing]

    @cached_property
    def reliable(self) -> list[Comparison]:
        """The comparisons whose errors have no reliability warning."""
        return [c for c in self.comparisons if not c.stats.reliability_warning]

    @cached_property
    def testable(self) -> list[Comparison]:
        """The comparisons that share the alpha which the joint tests leave."""
        return [comparison for comparison in self.comparisons if comparison.errors.is_testable]

    @cached_property
    def _joint(self) -> JointTests:
        return JointTests(self.reliable, min(_TAIL_LEVEL, self.alpha / 100))

    @cached_property
    def joint_tests(self) -> list[TestResult]:
        """The tests of all reliable comparisons together."""
        if self.scans:
            return _run_tests(_MOMENT_TESTS, *self.scans)
        return _run_tests(_JOINT_TESTS, self._joint)

    @cached_property
    def dataset_tests(self) -> dict[Comparison, list[TestResult]]:
        return {comparison: _run_dataset_tests(comparison) for comparison in self.comparisons}

    @cached_property
    def _dataset_weight(self) -> float:
        """The fraction of alpha that each testable dataset gets, after the joint tests."""
        return (1 - sum(t.alpha_weight for t in self.joint_tests)) / max(1, len(self.testable))

    def compute_p_value(self, comparisons: Sequence[Comparison]) -> float:
        """Return the weighted Bonferroni p-value of the joint tests and those of `comparisons`."""
        p_values = [_combine_tests(self.dataset_tests[c]) for c in comparisons]
        single = min(p_values, default=1.0) / self._dataset_weight
        return min(_combine_tests(self.joint_tests), single)

    @property
    def fails(self) -> bool:
        """Whether the reliable comparisons fail a test at level `alpha`."""
        return self.compute_p_value(self.reliable) < self.alpha

    def find_failed_tests(self, comparison: Comparison) -> list[TestResult]:
        """Return the tests that `comparison`, a member or a variant of one, fails by itself."""
        tests = self.dataset_tests.get(comparison) or _run_dataset_tests(comparison)
        level = self.alpha * self._dataset_weight if comparison.errors.is_testable else 0.0
        return [test for test in tests if test.p_value < level * test.alpha_weight]

    def compute_detectable_bias(self, comparison: Comparison) -> Floats:
        """Return the bias in each value of `comparison` that its test detects with 90% power."""
        errors, weight = comparison.errors, self.dataset_tests[comparison][0].alpha_weight
        level = self.alpha * self._dataset_weight * weight / max(1, len(errors.independent))
        return errors.compute_detectable_bias(level)

    @cached_property
    def detectable_biases(self) -> dict[Observable, float]:
        """For each observable, the bias in all datasets that some test detects with 90% power."""
        minima: dict[Observable, float] = {}
        if self.scans:
            for scan, bias in sorted(self.scan_biases.items(), key=lambda item: item[1]):
                minima.setdefault(scan.observable, bias)
            return {o: bias for o, bias in minima.items() if np.isfinite(bias)}
        shifts = self._joint.shifts if any(t.name == "shift" for t in self.joint_tests) else {}
        for observable, (value, sigma, allowance) in shifts.items():
            noise = compute_detectable_sigmas(self.alpha * _SHIFT_WEIGHT / len(shifts)) * sigma
            minima[observable] = noise + float(compute_masked_bias(allowance, value))
        for comparison in self.reliable or self.comparisons:
            biases = self.compute_detectable_bias(comparison).tolist()
            for observable, bias in zip(comparison.stats.observables, biases, strict=True):
                if np.isfinite(bias):
                    minima[observable] = min(bias, minima.get(observable, np.inf))
        return minima
