"""The threshold search for one cell: cylinders first, then sampling if they are imprecise.

The next step depends only on the records, so a search can be resumed after any step.
"""

import math
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from fktheory.errors import InputError, Notice, format_argument
from fktheory.exact_numbers import ExactNumber
from fktheory.executors import count_available_cores

from ..models.catalog import format_cell_title
from ..models.geometry import has_planar_placement
from ..models.model import ModelName
from ..models.temperature import Convention
from ..models.unit_cell import UnitCell
from ..transfer_matrix.rows import choose_row_layout
from .extrapolation import ThresholdLimit, compute_aspect_ratio, extrapolate_threshold
from .records import SearchRecord
from .result import DEFAULT_EFFORT, MEMORY, TIME, ThresholdEstimate, format_estimate
from .strips import CylinderSeries, ResourceLimits, estimate_initial_states
from .tasks import TaskCoroutine, run_tasks
from .tori import DEFAULT_WORK, SamplingFailedError, TorusSamplingConfig, TorusSeries

ThresholdMethod = Literal["auto", "strip", "sample"]

# The default effort: the states of one sector in all steps of a row, and the memory for all tasks.
DEFAULT_STATES, DEFAULT_BYTES = 7e7, 3.2e9
# The sectors differ by about √Q, which must exceed the rounding error or the sampling noise.
MIN_Q = {"strip": 1e-20, "sample": 1e-3}
# The error of sampling with the default effort at Q = 1; the cylinder error above which sampling is
# better on any cell; and the slowdown of sampling at other Q.
_SAMPLED_ERROR, _MAX_STRIP_ERROR, _CLUSTER_SLOWDOWN = 2e-5, 1e-4, 10
# The fraction of a time limit that cylinders get before the decision whether to sample.
_STRIP_TIME_FRACTION = 1 / 3
# Cylinders below this state count cost less than the first stage of sampling.
_CHEAP_STATES = 3e5


class SearchSettings(NamedTuple):
    """The options for each cell. `points` maps each Q to the convention for its K."""

    model: ModelName
    points: Mapping[ExactNumber, Convention]
    method: ThresholdMethod
    max_width: int | None
    seconds: float
    target_error: float
    seed: int
    progress: bool
    workers: int | None
    executor: Executor | None
    # The tasks of a search share `memory`, and stop once `cancel_event` is set.
    memory: float
    cancel_event: threading.Event | None = None

    @property
    def is_default(self) -> bool:
        """Whether no limit on the width, error or time replaces the default effort."""
        return not (self.max_width or self.target_error or math.isfinite(self.seconds))

    @property
    def max_bytes(self) -> float:
        return min(self.memory, DEFAULT_BYTES) if self.is_default else self.memory


def require_Q(Q: ExactNumber, method: str) -> None:
    """Raise InputError if `Q` is too small for `method`."""
    if float(Q) < (minimum := MIN_Q[method]):
        requirement = f"must be at least {minimum:g} for the method '{method}'"
        raise InputError.from_parameter("Q", Q.text, requirement, code="limit-exceeded")


@dataclass(eq=False)
class ThresholdSearch:
    """The search for `cell` at `Q`, which resumes from `record` and updates it.

    `on_step(search, text)` is called after each width or stage.
    """

    cell: UnitCell
    Q: ExactNumber
    settings: SearchSettings
    record: SearchRecord
    on_step: Callable[[ThresholdSearch, str], None]
    strips: CylinderSeries | None = None
    tori: TorusSeries | None = None
    warnings: tuple[Notice, ...] = ()
    # The extrapolation for each number of widths.
    _limits: dict[int, ThresholdLimit] = field(default_factory=dict)

    def initialize_strips(self) -> None:
        """Start or resume the cylinders, unless they are too costly or the method is "sample"."""
        record, settings, by_sites = self.record, self.settings, self.settings.model == "site"
        if settings.method == "sample" or not (layout := choose_row_layout(self.cell, by_sites)):
            return
        stored = record.widths[: settings.max_width] if record.around == layout.around else ()
        is_exact = self.Q.rational == 2 and has_planar_placement(self.cell)
        # An error estimate requires two widths.
        max_states = min(math.inf if is_exact else self._compute_max_states(), DEFAULT_STATES)
        is_required = stored or settings.method == "strip"
        if is_required or estimate_initial_states(layout, 2 - is_exact) <= max_states:
            self.strips = CylinderSeries(layout, float(self.Q), list(stored), is_exact)

    def _compute_max_states(self) -> float:
        """Return the state count at which a cylinder costs as much as sampling to the target."""
        settings, Q = self.settings, self.Q
        if settings.is_default:
            return DEFAULT_STATES
        if settings.method != "auto" or not settings.target_error or float(Q) < MIN_Q["sample"]:
            return math.inf
        gain = min(_SAMPLED_ERROR / settings.target_error, 1e100)
        slowdown = 1 if Q.rational == 1 else _CLUSTER_SLOWDOWN
        return max(_CHEAP_STATES, DEFAULT_STATES * gain**2 * slowdown)

    def _extrapolate(self, strips: CylinderSeries) -> ThresholdLimit:
        if (count := len(strips.widths)) not in self._limits:
            self._limits[count] = extrapolate_threshold(strips, self.cell)
        return self._limits[count]

    def _find_stop_reason(self, strips: CylinderSeries) -> str | None:
        if strips.is_solved and strips.is_exact:
            return "an exact root"
        if strips.is_solved and not self.settings.max_width:
            return "equal widths"
        if strips.widths and self._extrapolate(strips).error <= self.settings.target_error:
            return "the target error"
        return None

    def widen(self, deadline: float) -> TaskCoroutine[None]:
        """Add wider cylinders, if there are any, until a limit or `deadline` stops them."""
        strips, settings = self.strips, self.settings
        if strips and (reason := self._find_stop_reason(strips)):
            strips.stopped_by = reason
        elif strips:
            states = max(self._compute_max_states(), DEFAULT_STATES * strips.is_exact)
            limits = settings.max_width or math.inf, states, settings.max_bytes, deadline
            yield from strips.widen(ResourceLimits(*limits), self._record_width)

    def _record_width(self, strips: CylinderSeries) -> str | None:
        """Record the newest root of `strips`, and return the reason to stop, if any."""
        self.record = self.record._replace(around=strips.layout.around, widths=tuple(strips.widths))
        last, estimate = strips.widths[-1], format_estimate(*self._extrapolate(strips))
        self.on_step(self, f"width {last.width}: {last.p:#.15g}; p_c so far {estimate}")
        return self._find_stop_reason(strips)

    def needs_sampling(self) -> bool:
        strips, target = self.strips, self.settings.target_error
        if not (strips and strips.widths):
            return True
        # If cylinders stopped because sampling is cheaper, only sampling reaches the target.
        is_effort_limited = target and strips.stopped_by == DEFAULT_EFFORT
        max_error = target if is_effort_limited else max(_MAX_STRIP_ERROR, target)
        return MIN_Q["sample"] <= strips.Q and self._extrapolate(strips).error > max_error

    def sample(self, deadline: float) -> None:
        """Sample tori until a limit or `deadline`. With cylinders, a failure is only a warning."""
        settings, widths = self.settings, self.strips.widths if self.strips else []
        v = widths[-1].v if widths else math.sqrt(float(self.Q))
        self.tori = TorusSeries(self.cell, settings.model, self.Q, v)
        if stored := self.record.samples.get(str(settings.seed)):
            self.tori.restore(stored)
        limits = DEFAULT_WORK if settings.is_default else math.inf, deadline, settings.target_error
        config = TorusSamplingConfig(*limits, settings.seed, settings.workers, settings.executor)
        try:
            self.tori.sample(config._replace(has_fallback=len(widths) > 1), self._record_stage)
        except SamplingFailedError as error:
            if not widths:
                error.cause += f": use {format_argument('method', 'strip')}"
                raise
            message = f"{format_cell_title(self.cell)}, Q = {self.Q}: no samples, since {error}"
            self.warnings = (Notice("sampling-failed", message),)

    def _record_stage(self, tori: TorusSeries) -> None:
        samples = {**self.record.samples, str(self.settings.seed): tori.to_dict()}
        self.record = self.record._replace(samples=samples)
        estimate = format_estimate(tori.value, math.hypot(*tori.errors))
        self.on_step(self, f"sampling width {tori.sizes[-1].width}; p_c so far {estimate}")

    def build_estimates(self) -> list[ThresholdEstimate]:
        """Return the most precise current estimate as a list, which is empty if there is none."""
        strips, tori = self.strips, self.tori
        candidates = [self._build_strip_estimate(strips)] if strips and strips.widths else []
        candidates += [self._build_sample_estimate(tori)] if tori and tori.has_value else []
        return sorted(candidates, key=lambda candidate: candidate.error or 0.0)[:1]

    def _build_strip_estimate(self, strips: CylinderSeries) -> ThresholdEstimate:
        roots, around = strips.widths, strips.layout.around
        widths = [(root.width, root.p, root.noise * root.p * (1 - root.p)) for root in roots]
        text = f"cylinders of up to {len(widths)} cells around, along {around}."
        if strips.is_exact:
            text += " At Q = 2 on a planar lattice, the root at any width is exact."
        elif strips.is_solved:
            text += " All give the same root, as on an exactly solved lattice."
        elif compute_aspect_ratio(strips, self.cell) > 1:
            text += " The cell is longer than they are wide, so the error is a cautious bound."
        limit = self.Q, self.settings.points[self.Q], *self._extrapolate(strips), "strip"
        details = {"widths_agree": strips.is_solved}
        return ThresholdEstimate(
            *limit, widths, text, strips.stopped_by, details, self.cell, warnings=self.warnings
        )

    def _build_sample_estimate(self, tori: TorusSeries) -> ThresholdEstimate:
        widths = [(size.width, size.p, size.error * size.p * (1 - size.p)) for size in tori.sizes]
        (statistical, shift), seed = tori.errors, self.settings.seed
        text = (
            f"samples of tori up to {widths[-1][0]} cells wide, with seed {seed}. The error "
            f"is {statistical:.2g} from statistics and {shift:.2g} from the finite size."
        )
        limit = self.Q, self.settings.points[self.Q], tori.value, math.hypot(*tori.errors), "sample"
        details = {"statistical_error": statistical, "finite_size_error": shift, "seed": seed}
        return ThresholdEstimate(*limit, widths, text, tori.stopped_by, details, self.cell)


def _widen_all(searches: list[ThresholdSearch], settings: SearchSettings, deadline: float) -> None:
    """Widen the cylinders of all `searches` in parallel, until `deadline` at the latest."""
    pool = settings.executor or settings.workers or count_available_cores()
    capacity = math.inf if settings.executor else settings.max_bytes
    run_tasks([s.widen(deadline) for s in searches], pool, lambda: capacity, settings.cancel_event)


def run_searches(searches: list[ThresholdSearch], start: float) -> list[ThresholdEstimate]:
    """Return the estimates of `searches`, which are of one cell and share the time from `start`."""
    cell, settings = searches[0].cell, searches[0].settings
    for search in searches:
        search.initialize_strips()
    deadline = start + settings.seconds
    strip_fraction = _STRIP_TIME_FRACTION if settings.method == "auto" else 1
    _widen_all(searches, settings, start + strip_fraction * settings.seconds)
    if settings.method != "strip":
        to_sample = [search for search in searches if search.needs_sampling()]
        unsampled = (search for search in searches if search not in to_sample)
        timed_out = [s for s in unsampled if s.strips and s.strips.stopped_by == TIME]
        time_fraction = len(timed_out) / max(1, len(timed_out) + len(to_sample))
        _widen_all(timed_out, settings, time.time() + time_fraction * (deadline - time.time()))
        for search in to_sample:
            require_Q(search.Q, "sample")
        for index, search in enumerate(to_sample):
            search.sample(time.time() + (deadline - time.time()) / (len(to_sample) - index))
    estimates = [estimate for search in searches for estimate in search.build_estimates()]
    if len(estimates) < len(searches):
        reason = next((search.strips.stopped_by for search in searches if search.strips), MEMORY)
        cause = f"the narrowest cylinder of the {format_cell_title(cell)} lattice exceeds {reason}"
        cause += f": use {format_argument('method', 'sample')}"
        raise InputError(cause, code="limit-exceeded")
    return estimates
