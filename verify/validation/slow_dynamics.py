"""Autocorrelation that the data do not show, and that a correct Markov chain could still have.

Total counts show none. A short series of single-spin updates may never sample its slow mode, and
then understates its variance tenfold. In probabilities, that mode mostly tilts `cross` against
`trivial`, so it is one more nuisance term. docs/calibration.md has the study of the constants.
"""

import math
from dataclasses import replace

from ..data.datasets import Batches
from ..data.parameters import SimulationParameters
from ..models.lattice import Lattice
from ..models.model import Model
from ..references.corrections import DEFAULT_SIZE, NuisanceTerm
from .comparison import Comparison
from .comparison_group import ComparisonGroup
from .diagnoses.hypotheses import Diagnosis

# Under random-site Metropolis, the slowest mode adds 0.12 ξ^2.17 to 2·tau_int of |m| at Q = 2.
# Heat-bath updates are slower, and so is every further state.
_LOCAL_AMPLITUDE, _LOCAL_EXPONENT, _PER_STATE = 0.2, 2.17, 3.0
# 1/ξ is 1/L and these multiples of ln(K/K_c) in quadrature, when disordered and when ordered.
_INVERSE_LENGTHS = 0.55, 1.0
# The weight of that mode in `trivial`, over its weight in |m|.
_TILT_WEIGHT = 0.4
_FIRST_ORDER_INFLATION = 1000.0
# A series may understate its variance by a factor 1 + A/n. These are A for n as the measured
# effective size, and as that of single-spin updates.
_UNSEEN_MEASURED, _UNSEEN_LOCAL = 6000, 250
_MAX_UNSEEN = 12
# Batches of at least this many samples are taken as independent.
_LONG_BATCH = 500
# The bound on the slow mode in σ, and the fraction of its variance in other directions.
_SLOW_MODE_SIGMAS, _TRANSVERSE_FRACTION = 4.0, 1 / 30
_MAX_INFLATION = 1e9


def _estimate_cluster_inflation(comparison: Comparison) -> float:
    """Return 2·tau_int of Swendsen-Wang for totals that state none, and else 1."""
    Q, lattice = comparison.point.Q, comparison.point.lattice or Lattice(DEFAULT_SIZE)
    if Q is None or not comparison.stats.presumed_independent:
        return 1.0
    return _FIRST_ORDER_INFLATION if float(Q) > 4 else max(1.0, Model(lattice, Q).decay_sweeps)


def compute_reduced_coupling(point: SimulationParameters) -> float:
    """Return ln(K/K_c) at `point`, which is positive if it is ordered; 0 if K_c is unknown."""
    if not ((model := point.model) and model.critical_text):
        return 0.0
    critical = -math.log1p(-float(model.critical_text))
    return math.log(min(max(model.potts_coupling, 1e-9), 1e9) / critical)


def _estimate_slow_mode(point: SimulationParameters, t: float = 0.0) -> tuple[float, float]:
    """Return the slowest mode's term in 2·tau_int of |m|, and ξ, at the reduced coupling `t`."""
    Q, lattice = min(max(float(point.Q or 2), 2), 5), point.lattice or Lattice(DEFAULT_SIZE)
    size, slope = lattice.sites ** (1 / lattice.dimension), _INVERSE_LENGTHS[t > 0] * (Q - 1) ** 1.5
    length = 1 / math.hypot(1 / size, slope * t)
    return _LOCAL_AMPLITUDE * _PER_STATE ** (Q - 2) * length**_LOCAL_EXPONENT, length


def _estimate_local_inflation(comparison: Comparison) -> float:
    """Return 2·tau_int of a probability under single-spin updates, which need an integer Q ≥ 2."""
    Q = float(comparison.point.Q or 1)
    return 1 + _TILT_WEIGHT * _estimate_slow_mode(comparison.point)[0] * (Q >= 2 and Q.is_integer())


def estimate_moment_inflation(point: SimulationParameters) -> float:
    """Return 2·tau_int of a moment under single-spin updates or single Wolff flips, if slower."""
    if point.model and point.model.has_independent_sweeps:
        return 1.0
    slow_mode, length = _estimate_slow_mode(point, t := compute_reduced_coupling(point))
    return max(2 + slow_mode, (point.site_count or 0) / (2 + 2 * length**2) if t < 0 else 0)


def _get_effective_size(comparison: Comparison) -> float:
    """Return the effective size of the probability with the largest error."""
    return float(comparison.stats.effective_size[comparison.stats.errors.argmax()])


def _estimate_hidden_inflation(comparison: Comparison) -> float:
    """Return the factor by which an unsampled slow mode could increase the measured variance."""
    stats, data, local = comparison.stats, comparison.data, _estimate_local_inflation(comparison)
    if stats.presumed_independent:
        return local
    if not stats.samples or (isinstance(data, Batches) and data.streams):
        return 1.0
    # No dynamics stays in one outcome for longer than `local`.
    is_stuck = stats.covariance is None and stats.samples > local
    if is_stuck or local == 1 or (stats.samples_per_row or math.inf) >= _LONG_BATCH:
        return 1.0
    measured = _UNSEEN_MEASURED / _get_effective_size(comparison)
    return min(1 + min(measured, _UNSEEN_LOCAL * local / stats.samples), _MAX_UNSEEN)


def _with_slow_mode(comparison: Comparison) -> Comparison:
    """Return `comparison` with the extra uncertainty that an unseen slow mode could cause."""
    if comparison.scan:
        return replace(comparison, scan=comparison.scan.cautious)
    hidden = _estimate_hidden_inflation(comparison)
    cluster = _estimate_cluster_inflation(comparison)
    trials, samples = _get_effective_size(comparison), comparison.stats.samples
    if hidden > cluster and trials and samples and not comparison.stats.presumed_independent:
        # A series that has sampled its slow mode can hide little more, but half of it still can.
        comparison = replace(comparison, hidden_inflation=hidden)
        hidden = min(hidden, _estimate_local_inflation(comparison) * trials / samples)
    if hidden <= cluster or not trials:
        return comparison if cluster == 1 else comparison.inflate_variance(cluster)
    transverse = max(cluster, 1 + (hidden - 1) * _TRANSVERSE_FRACTION)
    bound = _SLOW_MODE_SIGMAS * (hidden**0.5 - transverse**0.5) / trials**0.5
    return replace(
        comparison.inflate_variance(transverse),
        prediction=comparison.prediction.with_terms(NuisanceTerm(comparison, bound, "tilt")),
        hidden_inflation=max(hidden, comparison.hidden_inflation),
    )


def with_slow_dynamics(group: ComparisonGroup) -> ComparisonGroup:
    """Return `group` with the largest autocorrelation that its data could hide."""
    comparisons = list(map(_with_slow_mode, group.reliable))
    return group if comparisons == group.reliable else group.with_comparisons(comparisons)


def has_certain_drift(group: ComparisonGroup, comparison: Comparison) -> bool:
    """Return whether `comparison` fails the drift test even under the slowest dynamics."""
    inflation = _MAX_UNSEEN + _estimate_local_inflation(comparison)
    failed = group.find_failed_tests(replace(comparison, hidden_inflation=inflation))
    return any(test.name == "drift" for test in failed)


def format_rounded(value: float) -> str:
    """Format `value` to two digits, as 330 and not 3.3e+02."""
    return f"{float(f'{value:.2g}'):g}"


def find_required_tau(group: ComparisonGroup) -> float | None:
    """Return the tau_int at which totals that state none would no longer fail, within 10%."""
    totals = [comparison for comparison in group.reliable if comparison.stats.presumed_independent]
    if group.scans or not totals or float(totals[0].point.Q or 1) == 1:
        return None
    low, high = 1.0, _MAX_INFLATION
    while high > 1.2 * low:
        middle = math.sqrt(low * high)
        inflated = (c.inflate_variance(middle) if c in totals else c for c in group.reliable)
        low, high = (middle, high) if group.with_comparisons(inflated).fails else (low, middle)
    return math.sqrt(low * high) / 2 if high < _MAX_INFLATION else None


def describe_slow_dynamics(group: ComparisonGroup, drifts: bool) -> Diagnosis:
    """Return the diagnosis of a failure that hidden autocorrelation could explain."""
    if group.scans:
        return Diagnosis(
            "too-short",
            "The data miss the reference, but by no more than a short run or errors from a few "
            "bins can. Run ten times as long, and give errors with their number of bins.",
        )
    if (tau := find_required_tau(group)) is None:
        fault = "The run's start differs from its end" if drifts else "The data miss the reference"
        return Diagnosis(
            "too-short",
            f"{fault} by more than the errors, but single-spin updates can do that in so short a "
            "run. Run ten times as long. If yours are cluster updates, the failure is real"
            + (": discard a longer warm-up." if drifts else "."),
        )
    largest = group.reliable[-1]
    typical = f"Swendsen-Wang has up to {_estimate_cluster_inflation(largest) / 2:.2g} at this size"
    if (local := _estimate_local_inflation(largest) / 2) > 1:
        typical += f", and single-spin updates up to {format_rounded(local)}"
    return Diagnosis(
        "errors-too-small",
        "The counts are taken as independent samples. An autocorrelation time of tau_int = "
        f"{format_rounded(tau)} or more would explain the difference: {typical}. Give counts per "
        "batch, or a series, or state the --tau-int that you measured (0.5 if independent).",
    )
