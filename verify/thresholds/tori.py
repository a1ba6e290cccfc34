"""The root of cross = Q·trivial on tori of increasing size, by Newton steps on samples.

Each stage doubles the work, and samples three sizes at their current roots. The largest gives the
threshold, and the others bound its finite-size shift. The variable is x = ln v, in which
ln(cross/trivial) is nearly linear. The placement only approximates the conformal shape, so a torus
is stretched while one homology class dominates.
"""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from fktheory.errors import InputError
from fktheory.exact_numbers import ExactNumber
from fktheory.homology import CROSS, TRIVIAL, Cycle, Event
from fktheory.parameters import parse_p

from ..array_types import Integers
from ..models.lattice import Lattice, Vector, measure_length, reduce_periods
from ..models.model import Model, ModelName
from ..models.unit_cell import UnitCell
from ..sampling.api import execute_points
from ..sampling.job import SamplingConfig
from ..sampling.run import Run, get_run_data
from ..statistics.weighted_means import compute_weighted_mean
from .result import DEFAULT_EFFORT, INTERRUPTED, TIME

# The unit of work is one bond update at Q = 1.
DEFAULT_WORK, _INITIAL_WORK = 1.2e10, 2e7
_CLUSTER_COST, _SWEENY_COST, _MIN_SWEEP_COST = 2, 100, 400
_MIN_SITES = 64
_WORK_FRACTIONS = (1 / 16, 2 / 16, 13 / 16)
_MIN_SWEEPS, _MIN_DECAY_TIMES, _MIN_EVENT_COUNT = 1000, 400, 10
# The shift decays asymptotically as L⁻⁴. Conservatively, doubling L divides it by this factor.
_SHIFT_DECAY = 4
# A class dominates if it has this frequency at Q = 1, and this multiple of that of any other. The
# torus is then too short along it, by a factor of about 1.7 or more.
_COMMON_CLASS, _DOMINANCE = 0.3, 10
# Initial stages on tori below this size ignore the deadline.
_LARGE_SITES = 2e5
_MAX_INITIAL_STAGES, _MAX_STRETCHED_SITES = 100, 1e6


class SamplingFailedError(InputError):
    """Sampling found no initial root. Any cylinder estimate remains valid."""


@dataclass
class SampledTorus:
    """The root `x` of one torus: the weighted mean of its Newton `steps`, each (x, error).

    Its fields are the keys of a size in a stored search.
    """

    width: int
    periods: Sequence[Vector]
    x: float
    # The step size while cross or trivial is too rare for a Newton step.
    stride: float
    last_sign: float = 0.0
    steps: Sequence[tuple[float, float]] = ()

    @property
    def p(self) -> float:
        return 1 / (1 + math.exp(-self.x))

    @property
    def error(self) -> float:
        return compute_weighted_mean(*np.transpose(self.steps))[1] if self.steps else math.inf

    def apply_newton_step(self, run: Run, Q: float) -> None:
        """Update the root by a Newton step from `run`, which was sampled at the current root."""
        cross, trivial = run.estimate(CROSS), run.estimate(TRIVIAL)
        is_rare = min(cross.value, trivial.value) * run.sweeps < _MIN_EVENT_COUNT
        if is_rare or not (cross.d_dp and trivial.d_dp):
            self._step_toward_root(Q * trivial.value - cross.value)
            return
        gradient, p = np.array([1 / cross.value, -1 / trivial.value]), self.p
        events = [Event.from_subgroup(CROSS), Event.from_subgroup(TRIVIAL)]
        noise = math.sqrt(gradient @ get_run_data(run).estimate_covariance(events) @ gradient)
        slope = p * (1 - p) * float(gradient @ [cross.d_dp, trivial.d_dp])
        gap = math.log(cross.value / (Q * trivial.value))
        if slope <= 0:
            self._step_toward_root(-gap)
            return
        # The error of a step is proportional to its length, from slope noise and curvature.
        relative_error = math.hypot(2 * noise, gap / 2)
        error = math.hypot(noise, gap * relative_error) / slope
        steps = [*self.steps, (self.x - gap / slope, error)]
        self.steps, self.x = steps, compute_weighted_mean(*np.transpose(steps))[0]

    def _step_toward_root(self, direction: float) -> None:
        """Move the root by an adaptive stride in `direction`, until a Newton step exists."""
        if self.steps:
            return
        sign = math.copysign(1.0, direction)
        self.stride *= 0.4 if sign == -self.last_sign else 1.5
        self.x, self.last_sign = self.x + sign * min(self.stride, 2), sign


class TorusSamplingConfig(NamedTuple):
    """The stopping criteria, seed and workers of the sampling."""

    work: float
    deadline: float
    target_error: float
    seed: int
    workers: int | None
    executor: Executor | None
    # With a cylinder estimate, the deadline also applies to initial stages on large tori.
    has_fallback: bool = False


class TorusSeries:
    """The sampled tori of one lattice at one Q. `stopped_by` names the limit that ended it."""

    def __init__(self, cell: UnitCell, name: ModelName, Q: ExactNumber, v: float) -> None:
        self._cell, self._name, self.Q, self.stopped_by = cell, name, Q, INTERRUPTED
        self._stages, self._spent, self._work = 0, 0.0, _INITIAL_WORK
        # The first torus is as close to square as possible in the barycentric placement.
        single_cell = Lattice(1, kind=cell)
        short, long = reduce_periods(single_cell)
        across = round(measure_length(single_cell, long) / measure_length(single_cell, short))
        along = math.ceil(math.sqrt(_MIN_SITES / (across * single_cell.sites)))
        periods = np.multiply([short, long], [[along * across], [along]])
        self.sizes = [self._make_torus(along * across, periods, math.log(v))]

    def to_dict(self) -> dict[str, Any]:
        """Return the state that `restore` loads, in JSON types."""
        sizes = list(map(asdict, self.sizes))
        return {"stages": self._stages, "spent": self._spent, "work": self._work, "sizes": sizes}

    def restore(self, stored: dict[str, Any]) -> None:
        self._stages, self._spent, self._work = stored["stages"], stored["spent"], stored["work"]
        self.sizes = [SampledTorus(**size) for size in stored["sizes"]]

    def _make_torus(self, width: int, periods: Integers, x: float) -> SampledTorus:
        """Return a torus with no samples yet, whose root starts at `x`."""
        lattice = Lattice.from_periods(*periods.tolist(), kind=self._cell)
        return SampledTorus(width, lattice.periods, x, stride=lattice.sites**-0.375)

    def _add_larger_torus(self) -> None:
        """Add a torus twice as wide as the last."""
        last = self.sizes[-1]
        self.sizes.append(self._make_torus(2 * last.width, 2 * np.array(last.periods), last.x))

    def _replace_by_longer_torus(self, a: int, b: int) -> None:
        """Replace all tori by the last one, doubled along the cycle of the class (`a`, `b`)."""
        last = self.sizes[-1]
        # This second period and the cycle of the class generate the same period lattice.
        c, d = (pow(b, -1, a), (1 - b * pow(b, -1, a)) // a) if a else (b, 0)
        periods = np.array([[2 * a, -2 * b], [c, d]]) @ last.periods
        self.sizes = [self._make_torus(last.width * (1 if a == 0 else 2), periods, last.x)]

    @property
    def value(self) -> float:
        """The estimate of the critical p, from the largest torus."""
        return self.sizes[-1].p

    @property
    def has_value(self) -> bool:
        return len(self.sizes) >= len(_WORK_FRACTIONS) and math.isfinite(self.sizes[-1].error)

    @property
    def errors(self) -> tuple[float, float]:
        """The statistical error of p, and that of the finite size."""
        scale = self.value * (1 - self.value)
        return scale * self.sizes[-1].error, scale * self._estimate_shift(0)

    def _estimate_shift(self, sigmas: float) -> float:
        """Return the shift of the largest torus, from differences reduced by `sigmas` errors."""
        small, middle, large = self.sizes[-3:]
        early = abs(small.x - middle.x) - sigmas * math.hypot(small.error, middle.error)
        # `late` is mostly noise, and only covers the case that `early` is small by coincidence.
        late = abs(middle.x - large.x) - 2 * math.hypot(middle.error, large.error)
        return max(early / _SHIFT_DECAY, late, 0.0) / (_SHIFT_DECAY - 1)

    def _find_initial_roots(self, config: TorusSamplingConfig) -> None:
        """Find an isotropic shape, and a root on each of the first three sizes."""
        while not self.has_value:
            sites = self._build_model(self.sizes[-1]).lattice.sites
            deadline = config.deadline if config.has_fallback and sites > _LARGE_SITES else math.inf
            (run,) = self._run_stage([_INITIAL_WORK / 16], config._replace(deadline=deadline))
            if time.time() > deadline:
                raise SamplingFailedError("the time limit expired", code="limit-exceeded")
            if self._stages > _MAX_INITIAL_STAGES:
                cause = f"cross is too rare to sample at Q = {self.Q}"
                raise SamplingFailedError(cause, code="insufficient-data")
            if dominant := _find_dominant_class(run, float(self.Q)):
                if sites > _MAX_STRETCHED_SITES:
                    cause = "the lattice is too anisotropic"
                    raise SamplingFailedError(cause, code="limit-exceeded")
                self._replace_by_longer_torus(*dominant)
            elif len(self.sizes) < len(_WORK_FRACTIONS) and self.sizes[-1].steps:
                self._add_larger_torus()

    def sample(self, config: TorusSamplingConfig, on_stage: Callable[[TorusSeries], None]) -> None:
        """Sample until a limit of `config`, calling `on_stage` at each resumable state."""
        if not self.has_value:
            self._find_initial_roots(config)
            on_stage(self)
        rate = math.inf
        while math.hypot(*self.errors) > config.target_error:
            start, spent = time.time(), self._spent
            by_work = config.work - spent
            by_time = 0.9 * (config.deadline - start) * rate if start < config.deadline else 0.0
            if not (remaining_work := min(by_work, by_time)) > self._work / 4:
                self.stopped_by = DEFAULT_EFFORT if by_work < by_time else TIME
                return
            work = remaining_work if remaining_work < 3 * self._work else 2 * self._work
            if self._estimate_shift(2) > 0.3 * self.sizes[-1].error and self._can_grow(work):
                self._add_larger_torus()
            try:
                self._run_stage([work * fraction for fraction in _WORK_FRACTIONS], config)
            finally:
                if not self.has_value:
                    self.sizes.pop()
            rate = (self._spent - spent) / (time.time() - start)
            self._work = max(work, self._spent - spent)
            on_stage(self)
        self.stopped_by = "the target error"

    def _build_model(self, size: SampledTorus) -> Model:
        p = parse_p(repr(min(max(size.p, 1e-15), 1 - 1e-15)))
        return Model(Lattice.from_periods(*size.periods, kind=self._cell), self.Q, p, self._name)

    def _can_grow(self, work: float) -> bool:
        """Return whether a stage of `work` bond updates suffices for a torus twice as wide."""
        model = self._build_model(self.sizes[-1])
        return 8 * _compute_min_sweeps(model) * _estimate_sweep_cost(model) <= work

    def _run_stage(self, works: Sequence[float], config: TorusSamplingConfig) -> list[Run]:
        """Sample the last tori for `works` bond updates, update their roots and return the runs."""
        self._stages += 1
        seed = int(np.random.default_rng([self._stages, config.seed]).integers(2**52))
        sizes, deadline, points = self.sizes[-len(works) :], config.deadline, []
        for model, work in zip(map(self._build_model, sizes), works, strict=True):
            sweeps = max(int(work / _estimate_sweep_cost(model)), _compute_min_sweeps(model))
            points.append((model, SamplingConfig(sweeps, seed=seed)))
        seconds = max(deadline - time.time(), 1e-3) if math.isfinite(deadline) else None
        runs = execute_points(points, None, seconds, config.workers, config.executor)
        for size, run, (model, _) in zip(sizes, runs, points, strict=True):
            if run.sweeps >= _compute_min_sweeps(model):
                size.apply_newton_step(run, float(self.Q))
            self._spent += run.sweeps * _estimate_sweep_cost(model)
        return runs


def _find_dominant_class(run: Run, Q: float) -> tuple[int, int] | None:
    """Return the class that dominates `run`, along which its torus is too short, or else None."""
    cycles = {c for c, _ in get_run_data(run).outcomes if isinstance(c, Cycle)}
    frequencies = sorted((run.estimate(Event.from_subgroup(c)).value, c) for c in cycles)
    *_, (second, _), (first, cycle) = [(0.0, (0, 0))] * 2 + frequencies
    return cycle if first >= max(_COMMON_CLASS * min(1.0, Q) ** 0.5, _DOMINANCE * second) else None


def _compute_min_sweeps(model: Model) -> int:
    """Return the sweep count needed to measure an autocorrelation time and a rare cross."""
    rare_event_factor = 1 / min(1.0, math.sqrt(model.float_Q))
    return math.ceil(max(_MIN_SWEEPS * rare_event_factor, _MIN_DECAY_TIMES * model.decay_sweeps))


def _estimate_sweep_cost(model: Model) -> float:
    update_cost = _CLUSTER_COST if model.float_Q > 1 else _SWEENY_COST
    factor = 1 if model.has_independent_sweeps else update_cost
    return max(model.lattice.bonds * factor, _MIN_SWEEP_COST)
