"""The cheapest reference for each moment: exact, or else a simulation more precise than the data.

The lengths of simulations depend on the data and the budget alone, so a verdict is reproducible.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fktheory.executors import count_available_cores
from fktheory.output.progress import Progress
from fktheory.parameters import parse_Q

from ..data.observables import ENERGY, Observable, Primary
from ..models.model import Model
from ..sampling.job import DEFAULT_CHAINS, SamplingConfig, SamplingJob
from ..sampling.moment_bins import list_moments
from ..sampling.replicas import choose_replicas, get_min_samples, supports_replicas
from ..sampling.run_data import RunData
from ..sampling.scheduling import run_jobs
from . import lattices
from .lattices import REFERENCE_SEED, SIMULATION_BUDGET, SimulatedReference, SimulationBudget
from .moments import MomentCurve, MomentReference, find_exact_curve, find_exact_references
from .reweighting import build_reweighted_curve

# The reference's error over that of the data. Half widens a test by 12%.
_ERROR_RATIO = 0.5
# Data without errors are assumed to have this many independent samples, or fewer if stated.
_ASSUMED_SAMPLES = 2500
# A run grows by a power of two, up to this one, before its errors are estimated again.
_MAX_GROWTH = 8
# Runs are extended up to this fraction of the budget. Their minimum lengths may take all of it.
_EXTENSION_FRACTION = 0.4
# Replicas run from the start if their shortest runs, of all models, take this fraction or less.
_REPLICA_FRACTION = 0.1
_CACHE_SIZE = 4096
_cache: dict[tuple[object, ...], MomentReference] = {}


class MomentRequest(NamedTuple):
    """The `errors` of the data of `model`, which are 0 or NaN if unknown, and their `samples`."""

    model: Model
    errors: Mapping[Observable, float]
    samples: float | None = None


def _summarize_run(run: RunData) -> MomentReference:
    """Return the moments of `run`; or its energy from the bonds, if it has no spins."""
    primaries: list[Primary] = [*(list_moments(run.model) or ENERGY.primaries)]
    if run.has_moments:
        plain = [Observable("", (primary,)) for primary in primaries]
        means, sample_covariance = run.moments.means, run.moments.compute_sample_covariance(plain)
        # The primaries are nearly collinear, so errors are estimated along their principal axes.
        axes = np.linalg.eigh(sample_covariance).eigenvectors
        along = [
            Observable("", (*primaries,), partial(lambda a, x, _: a @ x, axis)) for axis in axes.T
        ]
        covariance = axes @ run.moments.estimate(along)[1] @ axes.T
    else:
        means, covariance = np.array([run.energy.value]), np.array([[run.energy.error**2]])
        sample_covariance = covariance * run.sweeps / (2 * run.binned_series.max_tau_int)
    moments = run.model, primaries, means, covariance, sample_covariance
    name, kind = SimulatedReference(run).name, SimulatedReference.kind
    return MomentReference(*moments, name, kind, run.warnings)


def _compute_variance_ratio(reference: MomentReference, request: MomentRequest) -> float:
    """Return the largest ratio of a variance of `reference` to the one that `request` requires."""
    (model, errors, samples), warnings = request, reference.warnings
    covariances = reference.with_model(model).predict_covariances(list(errors))
    variances, sample_variances = map(np.diag, covariances)
    stated = np.array(list(errors.values())) ** 2
    # Errors below those of independent samples are wrong, or are those of a frozen chain.
    stated = np.where(stated > 0, np.maximum(stated, sample_variances / (samples or math.inf)), 0)
    assumed = sample_variances / min(samples or math.inf, _ASSUMED_SAMPLES)
    required = np.where(stated > 0, stated, assumed) * _ERROR_RATIO**2
    return max(float(np.max(variances / required.clip(min=1e-300))), _MAX_GROWTH * bool(warnings))


def _configure_run(model: Model, sweeps: int, chains: int, is_cheap: bool) -> SamplingConfig:
    """Return a run of `chains`, or of half as many with replicas if faster or if `is_cheap`."""
    replicas = choose_replicas(model, math.inf if is_cheap else 2 * sweeps / chains, None, False)
    chains, moments = chains // 2 if replicas > 1 else chains, bool(list_moments(model))
    config = SamplingConfig(sweeps, None, REFERENCE_SEED, chains, None, moments)
    return config._replace(homology=replicas == 1, replicas=replicas)


def _extend_runs(
    models: Sequence[Model],
    configs: Mapping[int, SamplingConfig],
    jobs: dict[object, SamplingJob],
    progress: bool,
) -> dict[int, MomentReference]:
    """Return the result of `configs` by index in `models`: cached, or from the extended `jobs`."""
    # Models that differ only in their convention compare equal.
    keys = {n: (models[n], models[n].energy_convention, configs[n]) for n in configs}
    results, pending = {n: _cache[key] for n, key in keys.items() if key in _cache}, {}
    for n in sorted(keys.keys() - results):
        job = SamplingJob(models[n], configs[n], None, 0, False)
        pending[n] = jobs.setdefault((n, configs[n].replicas), job)
        pending[n].config = configs[n]
    run_jobs([*pending.values()], count_available_cores(), None, Progress("sampling", progress))
    if len(_cache) > _CACHE_SIZE:
        _cache.clear()
    for n, job in pending.items():
        results[n] = _cache[keys[n]] = _summarize_run(job.run)
    return results


def simulate_moments(
    requests: Sequence[MomentRequest], budget: SimulationBudget
) -> list[MomentReference | None]:
    """Return a reference for each of `requests`; None for the largest ones, if over `budget`."""
    for model in (models := [model for model, _, _ in requests]):
        parse_Q(model.Q)
    costs = list(map(lattices.estimate_sweep_cost, models))
    sweeps = {n: budget.sweeps or lattices.get_min_sweeps(model) for n, model in enumerate(models)}
    # Two chains check the warm-up, as they start ordered and disordered.
    chains = 2 if len(models) >= DEFAULT_CHAINS else DEFAULT_CHAINS

    def compute_total_cost() -> float:
        return sum(costs[n] * (k + chains * models[n].default_warmup) for n, k in sweeps.items())

    while not budget.sweeps and compute_total_cost() > budget.updates:
        largest = max(costs[n] for n in sweeps)
        sweeps = {n: count for n, count in sweeps.items() if costs[n] < largest}
    supported = [n for n in sweeps if supports_replicas(models[n])]
    minima = {n: chains // 2 * get_min_samples(models[n]) for n in supported}
    replica_cost = sum(costs[n] * count for n, count in minima.items())
    if is_cheap := not budget.sweeps and replica_cost <= _REPLICA_FRACTION * budget.updates:
        sweeps |= minima
    jobs: dict[object, SamplingJob] = {}
    before, results = dict[int, int](), dict[int, MomentReference]()
    while sweeps != before:
        before = dict(sweeps)
        configs = {n: _configure_run(models[n], sweeps[n], chains, is_cheap) for n in sweeps}
        results = _extend_runs(models, configs, jobs, budget.progress)
        ratios = {n: _compute_variance_ratio(results[n], requests[n]) for n in sweeps}
        spare = 0 if budget.sweeps else _EXTENSION_FRACTION * budget.updates - compute_total_cost()
        # Each round doubles the runs that fall shortest first. A factor of √2 is tolerated.
        for factor in 2 ** np.arange(math.log2(_MAX_GROWTH)):
            for n in sorted(ratios, key=ratios.__getitem__, reverse=True):
                if ratios[n] > math.sqrt(2) * factor and (cost := costs[n] * sweeps[n]) <= spare:
                    sweeps[n], spare = 2 * sweeps[n], spare - cost
    for n, reference in results.items():
        lattices.require_long_enough(reference.warnings, sweeps[n])
    return [results[n].with_model(m) if n in results else None for n, m in enumerate(models)]


def select_moment_references(
    requests: Sequence[MomentRequest], budget: SimulationBudget
) -> list[dict[Observable, MomentReference]]:
    """Return the reference of each observable of each of `requests`, if `budget` allows one."""
    fraction = budget.updates / SIMULATION_BUDGET / max(1, len(requests))
    references, pending = [], {}
    for n, (model, errors, samples) in enumerate(requests):
        references.append(find_exact_references(model, list(errors), fraction))
        if remaining := {o: error for o, error in errors.items() if o not in references[n]}:
            pending[n] = MomentRequest(model, remaining, samples)
    for n, reference in zip(pending, simulate_moments([*pending.values()], budget), strict=True):
        references[n] |= dict.fromkeys(pending[n].errors, reference) if reference else {}
    return references


def build_moment_curve(
    model: Model, observables: Sequence[Observable], ends: list[Model], budget: SimulationBudget
) -> MomentCurve | None:
    """Return the reference for `observables` as a function of `model`, between two `ends`.

    If it is simulated, its errors are approximate, and correlated between nearby models.
    """
    if (curve := find_exact_curve(model, observables)) or not list_moments(model):
        return curve
    return build_reweighted_curve(model, ends, budget.updates)
