"""References for the probabilities of a named lattice, and the budget of all simulations."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from fktheory.errors import InputError, format_parameter
from fktheory.homology import Event
from fktheory.parameters import parse_p, parse_Q
from fktheory.precision import digits_to_bits, working_precision

from ..array_types import Floats
from ..data.observables import Observable
from ..data.parameters import SimulationParameters
from ..data.sample_statistics import SampleStatistics
from ..models.critical import require_critical_p
from ..models.model import Model
from ..sampling.api import execute_points
from ..sampling.job import DEFAULT_CHAINS, SamplingConfig
from ..sampling.run import get_run_data
from ..sampling.run_data import RunData
from ..transfer_matrix.cost_model import has_polynomials, is_within_time_budget
from ..transfer_matrix.loop_values import compute_loop_probabilities, has_quick_loop_values
from ..transfer_matrix.weights import compute_sector_weights
from .values import Reference, TabulatedReference

# No user's run is likely to share this stream.
REFERENCE_SEED = 0x5EED_FC_0111193_0111193_0111193
# Site updates for all reference simulations of one input: about 20 s on two cores.
SIMULATION_BUDGET = 1.2e10
_SWEENY_COST, _MIN_SITES = 200, 400
_MIN_SWEEPS, _MIN_DECAY_TIMES = 2000, 400
# The effective size of a reference simulation, over that of the data.
_OVERSAMPLING = 8
# Up to this many datasets each get the full time budget for exact values; more must share it.
_MAX_EXACT_DATASETS = 8
_STEP_IN_LOG_V = 1e-5
_compute_loop_table = lru_cache(maxsize=64)(compute_loop_probabilities)


class SimulationBudget(NamedTuple):
    """The limit on reference simulations: site `updates`, unless the user sets `sweeps`."""

    updates: float
    sweeps: int | None = None
    progress: bool = False

    def divide(self, count: int) -> SimulationBudget:
        """Return the budget of one of `count` simulations that share this one equally."""
        return self._replace(updates=self.updates / count)


def build_exact_reference(model: Model, p: float | None = None) -> TabulatedReference:
    """Return the exact probabilities of `model`, or of the same model at another `p`."""
    if p is not None:
        model = replace(model, p=parse_p(float(p)), temperature=None)
    weights = compute_sector_weights(model, 16)
    with working_precision(digits_to_bits(16)):
        total = sum(weights.values())
        return TabulatedReference({s: float(weight / total) for s, weight in weights.items()})


_compute_exact_table = lru_cache(maxsize=64)(build_exact_reference)


def describe_lattice(model: Model) -> str:
    """Return the lattice of `model` as a phrase for the name of a reference."""
    return f"{'site percolation on ' if model.name == 'site' else ''}the {model.lattice}"


class ExactReference(TabulatedReference):
    """The transfer-matrix values of `model`, computed on first use."""

    def __init__(self, model: Model) -> None:
        self._model, self.name = model, f"the exact values of {describe_lattice(model)}"

    def predict(self, events: Sequence[Event]) -> Floats:
        return _compute_exact_table(self._model).predict(events)

    @cached_property
    def _perturbed(self) -> TabulatedReference:
        """The exact reference at a slightly larger p, for finite differences."""
        p = special.expit(special.logit(self._model.float_p) + _STEP_IN_LOG_V)
        return build_exact_reference(self._model, p)

    def compute_slopes(self, events: Sequence[Event]) -> Floats:
        return (self._perturbed.predict(events) - self.predict(events)) / _STEP_IN_LOG_V


class LoopReference(TabulatedReference):
    """The exact probabilities of a loop `model`, which cannot tell `trivial` from `cross`."""

    def __init__(self, model: Model) -> None:
        name = f"the exact values of the loop model on the {model.lattice}"
        super().__init__(_compute_loop_table(model), name)

    @staticmethod
    def supports(observable: Observable) -> bool:
        event = observable.event
        return event is not None and not event.clusters and event.trivial == event.cross


def find_loop_model(point: SimulationParameters) -> Model | None:
    """Return the loop model that `point` states, if its exact values are affordable."""
    lattice, Q = point.lattice, point.Q
    if not point.is_loop_model or lattice is None or Q is None or point.p:
        return None
    if lattice.kind != "triangular" or point.boundary != "torus" or not 1 <= float(Q) <= 4:
        return None
    model = Model(lattice, Q, None, "loop", point.branch)
    return model if has_quick_loop_values(model) else None


class SimulatedReference(Reference):
    """The estimates of our own run, `run_data`."""

    kind = "our simulation"

    def __init__(self, run_data: RunData) -> None:
        self._run, self._series = run_data, run_data.binned_series
        self.effective_size = run_data.sweeps / (2 * self._series.max_tau_int)
        length = f"{run_data.sweeps:,} sweeps, with its errors"
        self.name = f"our own simulation of {describe_lattice(run_data.model)}, {length}"

    def _build_indicators(self, events: Sequence[Event]) -> Floats:
        """Return matrix[event, outcome], even for events that the boundary has no names for."""
        return np.array([[e.contains(*x) for x in self._run.outcomes] for e in events], float)

    def predict(self, events: Sequence[Event]) -> Floats:
        return np.array(list(map(self._series.compute_probability, self._build_indicators(events))))

    def compute_covariance(self, events: Sequence[Event]) -> Floats:
        return self._series.estimate_covariance(list(self._build_indicators(events)))

    @cached_property
    def _outcome_slopes(self) -> Floats:
        """The covariance of each outcome with the number of open bonds or occupied sites."""
        run = self._run
        bins = (chain.bins.rebin(chain.bins.size, run.outcomes) for chain in run.chains)
        open_bonds = np.sum([binned.open_bonds.sum(axis=0, dtype=float) for binned in bins], axis=0)
        uncorrelated = open_bonds.sum() * self._series.totals / run.sweeps
        return np.asarray((open_bonds - uncorrelated) / run.sweeps)

    def compute_slopes(self, events: Sequence[Event]) -> Floats:
        return self._build_indicators(events) @ self._outcome_slopes


def estimate_sweep_cost(model: Model) -> float:
    """Return the cost of one sweep of `model`, in site updates."""
    return max(model.lattice.bonds / 2, _MIN_SITES) * (_SWEENY_COST if model.float_Q < 1 else 1)


def get_min_sweeps(model: Model) -> int:
    """Return the length of the shortest run of `model` whose errors are reliable."""
    return int(max(_MIN_SWEEPS, _MIN_DECAY_TIMES * model.decay_sweeps))


def require_long_enough(warnings: Sequence[str], sweeps: int) -> None:
    """Raise InputError if a reference simulation of `sweeps` has `warnings`."""
    if warnings:
        cause = f"{format_parameter('reference_sweeps')} = {sweeps:,} is too small: {warnings[0]}"
        raise InputError(cause, code="invalid-value", parameter="reference_sweeps", value=sweeps)


def _choose_sweeps(model: Model, stats: SampleStatistics, budget: SimulationBudget) -> int | None:
    """Return a run length that is more precise than `stats`; None if `budget` allows no run."""
    if budget.sweeps:
        return budget.sweeps
    affordable = budget.updates / estimate_sweep_cost(model) - DEFAULT_CHAINS * model.default_warmup
    minimum, size = get_min_sweeps(model), np.median(stats.effective_size)
    target = max(_OVERSAMPLING * size * max(1.0, model.decay_sweeps), 10 * minimum)
    return int(min(target, affordable)) if affordable >= minimum else None


@lru_cache(maxsize=16)
def _simulate(model: Model, sweeps: int, progress: bool) -> RunData:
    config = SamplingConfig(sweeps, seed=REFERENCE_SEED)
    return get_run_data(execute_points([(model, config)], progress=progress)[0])


def has_exact_values(model: Model, time_fraction: float = 1.0) -> bool:
    """Return whether exact values fit `time_fraction` of the budget, or come from polynomials."""
    # Above Q = 4 there is no simulation to fall back on.
    is_affordable = is_within_time_budget(model, 1.0 if model.float_Q > 4 else time_fraction)
    return is_affordable or has_polynomials(model)


def select_lattice_reference(
    point: SimulationParameters, stats: SampleStatistics, budget: SimulationBudget
) -> Reference | None:
    """Return the exact or else the simulated reference; None with no model, or over `budget`."""
    loop_model = find_loop_model(point)
    if loop_model and all(map(LoopReference.supports, stats.observables)):
        return LoopReference(loop_model)
    if (model := point.model) is None:
        return None
    if point.p is None:
        require_critical_p(model.lattice.cell, model.name, model.Q)
    fraction = min(1.0, _MAX_EXACT_DATASETS * budget.updates / SIMULATION_BUDGET)
    if all(map(ExactReference.supports, stats.observables)) and has_exact_values(model, fraction):
        return ExactReference(model)
    parse_Q(model.Q)
    if (sweeps := _choose_sweeps(model, stats, budget)) is None:
        return None
    run_data = _simulate(model, sweeps, budget.progress)
    require_long_enough(run_data.warnings, sweeps)
    return SimulatedReference(run_data)
