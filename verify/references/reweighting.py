"""Smooth reference curves, by multiple-histogram reweighting of short runs."""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from ..array_types import Floats, Integers
from ..models.model import Model
from ..sampling.chain import create_chain
from .lattices import REFERENCE_SEED, SimulatedReference, describe_lattice, estimate_sweep_cost
from .moments import MomentCurve, MomentReference, average_moments, compute_log_weights

# The standard deviation of the log weight ratio of two adjacent runs.
_SPACING = 1.2
# Beyond these couplings a lattice is disordered or frozen, and is reweighted from the nearest run.
_MIN_COUPLING, _MAX_COUPLING = 0.002, 10.0
_MIN_SWEEPS, _MAX_SWEEPS, _BUDGET_FRACTION = 400, 6000, 0.1


def _record_sweeps(model: Model, sweeps: int) -> tuple[Integers, Integers]:
    """Return the levels and the counts of `sweeps` configurations, as in `StateCounts`."""
    from ..kernels.records import OPEN_BONDS, RECORD_SIZE
    from ..sampling.updates import create_update

    update, chain = create_update(model, True), create_chain(model, REFERENCE_SEED + 1, 0, 0)
    update.load_configuration(update.make_initial_configuration(True))
    records = np.empty((model.default_warmup + sweeps, update.record_size), np.int64)
    update.sweep(np.array(chain.rng_state, np.uint64), records)
    level_column = OPEN_BONDS if model.has_independent_sweeps else RECORD_SIZE
    return records[-sweeps:, level_column], records[-sweeps:, RECORD_SIZE:]


@lru_cache(maxsize=8)
def _sample_states(
    model: Model, coupling: float, last: float, sweeps: int
) -> tuple[Integers, Integers, Floats]:
    """Return the levels, counts and log multiplicities of samples from `coupling` to `last`."""
    runs: list[tuple[Integers, Integers]] = []
    log_densities, all_levels = list[Floats](), np.arange(model.element_count + 1)
    while True:
        levels, _ = run = _record_sweeps(point := model.with_coupling(coupling), sweeps)
        log_density = compute_log_weights(point, all_levels)
        if runs:
            # Bridge sampling gives the ratio of this partition function to the previous one.
            half = (log_density - log_densities[-1]) / 2
            log_density -= special.logsumexp(half[runs[-1][0]]) - special.logsumexp(-half[levels])
        runs.append(run)
        log_densities.append(log_density)
        if coupling >= last:
            break
        spread = levels.std() / (-math.expm1(-coupling) if model.has_independent_sweeps else 1)
        coupling = min(last, coupling + _SPACING / max(spread, 1 / (0.1 + coupling / 4)))
    levels, counts = map(np.concatenate, zip(*runs, strict=True))
    return levels, counts, -special.logsumexp(log_densities, axis=0)[levels]


def build_reweighted_curve(model: Model, ends: list[Model], updates: float) -> MomentCurve | None:
    """Return the moments of `model` between the couplings of two `ends`, if `updates` suffice."""
    couplings = sorted(end.potts_coupling for end in ends)
    low, high = np.clip(couplings, _MIN_COUPLING, _MAX_COUPLING).tolist()
    run_count = 2 + math.sqrt(model.element_count) * min(high - low, 1.5) / 2
    affordable = _BUDGET_FRACTION * updates / run_count / estimate_sweep_cost(model)
    if (sweeps := min(_MAX_SWEEPS, int(affordable) - model.default_warmup)) < _MIN_SWEEPS:
        return None
    levels, counts, log_counts = _sample_states(model.with_coupling(low), low, high, sweeps)
    name = f"our own simulations of {describe_lattice(model)}, reweighted"

    def reweight(point: Model) -> MomentReference:
        """Return the reference at `point`, from the pooled samples reweighted to it."""
        log_weights = log_counts + compute_log_weights(point, levels)
        is_relevant = log_weights > log_weights.max() - 20
        weights = special.softmax(log_weights[is_relevant])
        primaries, means, covariance = average_moments(point, counts[is_relevant], weights)
        size = 1 / (weights @ weights) / (1 + point.decay_sweeps)
        moments = point, primaries, means, covariance / size, covariance
        return MomentReference(*moments, name, SimulatedReference.kind)

    return reweight
