"""Cylinders of increasing width, up to the resource limits."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from ..transfer_matrix.rows import RowLayout, schedule_row
from .result import DEFAULT_EFFORT, INTERRUPTED, MEMORY, TIME
from .tasks import TaskCoroutine
from .widths import CylinderRoot, SectorTask, find_cylinder_root

# Initial estimates. Each width recalibrates them for the next.
_STATES_PER_COST, _BYTES_PER_STATE, _SECONDS_PER_STATE = 0.1, 36, 2e-7
# Below the first count, the time is JIT compilation, and no deadline applies. Above the second, the
# measured rates replace the initial estimates.
_NEGLIGIBLE_STATES, _TIMED_STATES = 2e4, 1e6
_AGREEING_WIDTHS, _AGREEMENT, _MAX_SOLVED_NOISE = 3, 2.0, 1e-10


class ResourceLimits(NamedTuple):
    """Upper limits for the task of one cylinder."""

    width: float = math.inf
    states: float = math.inf
    bytes: float = math.inf
    deadline: float = math.inf


def estimate_initial_states(layout: RowLayout, width: int) -> float:
    """Return the prior estimate of the state count at `width`; too low for nonplanar cells."""
    return _STATES_PER_COST * schedule_row(layout, width).cost


@dataclass(eq=False)
class CylinderSeries:
    """The cylinder roots of one lattice at one Q. `stopped_by` names the limit that ended it."""

    layout: RowLayout
    Q: float
    widths: list[CylinderRoot] = field(default_factory=list)
    # Whether every root equals the threshold, as for a planar Ising model.
    is_exact: bool = False
    stopped_by: str = INTERRUPTED

    @property
    def is_solved(self) -> bool:
        """Whether there are enough widths, and all give one root, as on a solved lattice."""
        return len(self.widths) >= (1 if self.is_exact else _AGREEING_WIDTHS) and all(
            abs(root.v / self.widths[0].v - 1) <= _AGREEMENT * (root.noise + self.widths[0].noise)
            and root.noise <= _MAX_SOLVED_NOISE
            for root in self.widths
        )

    def _estimate_resources(self) -> tuple[float, float, float]:
        """Return the states, bytes and seconds of a sector at the next width, from the last two."""
        states = estimate_initial_states(self.layout, len(self.widths) + 1)
        per_state, rate = float(_BYTES_PER_STATE), _SECONDS_PER_STATE
        recent = self.widths[-2:]
        excess = [root.states / estimate_initial_states(self.layout, root.width) for root in recent]
        if excess:
            states *= excess[-1] * max(1.0, excess[-1] / excess[0])
        if self.widths and (last := self.widths[-1]).states > _TIMED_STATES:
            per_state, rate = 1.1 * last.bytes / last.states, last.seconds / last.states
        return states, states * per_state, states * rate

    def widen(
        self, limits: ResourceLimits, on_width: Callable[[CylinderSeries], str | None]
    ) -> TaskCoroutine[None]:
        """Add widths within `limits`, until `on_width`, called after each, returns a reason."""
        reason = None
        while not reason:
            try:
                reason = (yield from self._add_width(limits)) or on_width(self)
            except MemoryError:
                reason = MEMORY
            except TimeoutError:
                reason = TIME
            except ArithmeticError:
                reason = "the precision of doubles"
        self.stopped_by = reason

    def _add_width(self, limits: ResourceLimits) -> TaskCoroutine[str | None]:
        """Add the next width, or else return the name of the limit that it would exceed."""
        width, (states, load, seconds) = len(self.widths) + 1, self._estimate_resources()
        deadline = limits.deadline if states > _NEGLIGIBLE_STATES else math.inf
        if width > limits.width:
            return "the greatest width"
        if states > limits.states:
            return DEFAULT_EFFORT
        if load > limits.bytes or math.isinf(states):
            return MEMORY
        if time.time() + seconds > deadline:
            return TIME
        steps = schedule_row(self.layout, width).steps
        task = SectorTask(steps, self.Q, load, limits.bytes, deadline)
        self.widths.append((yield from find_cylinder_root(width, task, self.widths)))
        return None
