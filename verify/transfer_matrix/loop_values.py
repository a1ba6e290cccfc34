"""The loop model's probabilities on a small torus, summed by a transfer matrix in floats.

Z(m, u) is the weight of oriented loops that wind, in all, m times across the rows and u times
along them. Summed with cos(φ gcd(m, u)), it gives each winding loop the weight 2 cos φ: none
at φ = π/2, and n at φ = θ. The loops are domain walls, so m and u are even.
"""

import math
from fractions import Fraction
from functools import cached_property

from fktheory.boundaries import adapt_to_boundary
from fktheory.errors import InputError
from fktheory.exact_numbers import ExactNumber, Gaussian, apply_operation
from fktheory.homology import Cycle, Event, Subgroup, get_subgroup_sort_key
from fktheory.output.progress import Progress
from fktheory.pickling import pickle_as

from ..data.observables import Observable
from ..models.lattice import Lattice, classify_displacement
from ..models.model import Model

# Rounding errors are at most a tenth of the last decimal.
DECIMALS = 13
MAX_WIDTH, MAX_HEIGHT = 11, 100
# In floating-point operations, of which a core does some 3·10¹⁰ a second.
_QUICK_COST, _MAX_COST = 6e10, 2e13
_BUILD_COST = 1e8
_NEGLIGIBLE = 1e-16
_SUMS_ATTRIBUTES = "_lattice _progress _theta _loops _fluxes _along_rows _sizes _total"


def _rotate_to_narrowest(lattice: Lattice) -> Lattice:
    """Return `lattice` rotated by the multiple of 60° that minimizes its width."""
    rotations = [lattice]
    for _ in range(2):
        first, second = ((-y, x + y) for x, y in rotations[-1].periods)
        rotations.append(Lattice.from_periods(first, second, kind=lattice.cell))
    return min(rotations, key=lambda rotation: rotation.width)


def _estimate_cost(lattice: Lattice) -> float:
    """Return the floating-point operations of the sum on `lattice`; infinite beyond the limits."""
    width = _rotate_to_narrowest(lattice).width
    height = lattice.cells // width
    if width > MAX_WIDTH or height > MAX_HEIGHT:
        return math.inf
    # The flux-2 sector dominates, with one block for each angle and momentum.
    states = sum(math.comb(width, up) * math.comb(width - up, up - 2) for up in range(2, width + 1))
    products = 1.5 * math.log2(height)
    return (height + 6) * width * (2 * products * (states / width) ** 3 + _BUILD_COST)


def has_quick_loop_values(model: Model) -> bool:
    """Return whether the exact values of the loop `model` take at most a few seconds."""
    return _estimate_cost(model.lattice) <= _QUICK_COST


@pickle_as("LoopSums", *_SUMS_ATTRIBUTES.split(), "trivial_or_cross", "classes")
class LoopSums:
    """The probabilities of one loop model, to an absolute 10^(−DECIMALS)."""

    def __init__(self, model: Model, progress: bool = False) -> None:
        from .loop_transfer import OrientedLoops

        if _estimate_cost(model.lattice) > _MAX_COST:
            cause = f"the {model.lattice} is beyond the limit for exact values of the loop model: "
            cause += f"11x11, or up to {MAX_HEIGHT} rows of 10 sites or fewer; use sample instead"
            raise InputError(cause, code="limit-exceeded")
        self._lattice, self._progress = _rotate_to_narrowest(model.lattice), progress
        n = math.sqrt(model.float_Q)
        # Nienhuis's two critical points. 2 − n is formed so that it does not cancel near Q = 4.
        four_minus_Q = ExactNumber("4-Q", apply_operation("-", Gaussian(Fraction(4)), model.Q.node))
        gap = math.sqrt(float(four_minus_Q) / (2 + n))
        x = (2 - gap if model.branch == "critical" else 2 + gap) ** -0.5
        self._theta = 2 * math.asin(gap / 2)
        width, height = self._lattice.width, self._lattice.height
        loops = OrientedLoops(width, height, self._lattice.twist % width, x, self._theta)
        self._loops, self._fluxes = loops, range(2, width + 1, 2)

        with Progress("loop model", progress) as bar:
            bar.plan_steps(3 + len(self._fluxes))
            angles = self._theta, math.pi - self._theta, math.pi / 2
            even, odd, unwound = (loops.sum_with_phase(0, x).real for x in bar.track(angles))
            # The greatest common divisor of m and u depends only on u modulo m.
            folded = {m: loops.sum_by_winding(m, m) for m in bar.track(self._fluxes)}
        self._along_rows = (even + odd) / 2 - unwound
        self._sizes = {m: float(weights.sum()) for m, weights in folded.items()}
        across_rows = 0.0
        for m, weights in folded.items():
            for u in range(0, m, 2):
                unwound += 2 * weights[u] * _compute_loop_sign(math.gcd(m, u))
                across_rows += 2 * weights[u] * self._compute_winding_factor(math.gcd(m, u))
        # With no winding wall, the spins have weight 2 where the Potts model has 1 + Q.
        unwound *= (1 + model.float_Q) / 2
        self._total = unwound + self._along_rows + across_rows
        self.trivial_or_cross = float(unwound / self._total)

    def _compute_winding_factor(self, loops: int) -> float:
        """Return cos(θk) − cos(πk/2), for k = `loops` winding loops."""
        return math.cos(self._theta * loops) - _compute_loop_sign(loops)

    @cached_property
    def classes(self) -> dict[Cycle, float]:
        """The probability of each class that exceeds the rounding error."""
        lattice, loops = self._lattice, self._loops
        class_weights = {classify_displacement(lattice, 1, 0): self._along_rows}
        fluxes = [m for m in self._fluxes if self._sizes[m] > _NEGLIGIBLE * self._total]
        period = 2 * loops.height + 2
        with Progress("loop model, classes", self._progress) as bar:
            bar.plan_steps(len(fluxes))
            for m in bar.track(fluxes):
                weights = loops.sum_by_winding(m, period)
                # Each row contributes at most one winding.
                min_winding = math.ceil(-m * loops.shear / (2 * loops.width) - loops.height)
                for u in range(min_winding + min_winding % 2, min_winding + period, 2):
                    shift = u * loops.width + m * (lattice.twist % loops.width)
                    cycle = classify_displacement(lattice, shift, m * loops.height)
                    weight = 2 * weights[u % period] * self._compute_winding_factor(math.gcd(m, u))
                    class_weights[cycle] = class_weights.get(cycle, 0.0) + weight
        return {
            cycle: float(class_weights[cycle] / self._total)
            for cycle in sorted(class_weights, key=get_subgroup_sort_key)
            if class_weights[cycle] > 10.0**-DECIMALS / 20 * self._total
        }

    def compute_probability(self, requested: Event | Observable) -> float:
        observable = require_loop_observable(requested)
        if observable.cycles == (classify_displacement(self._lattice, 1, 0),):
            listed = float(self._along_rows / self._total)
        else:
            listed = sum(self.classes.get(cycle, 0.0) for cycle in observable.cycles)
        winding = 1 - self.trivial_or_cross - listed if observable.winding else listed
        return max(0.0, observable.trivial * self.trivial_or_cross + winding)


def _compute_loop_sign(loops: int) -> int:
    """Return cos(π loops/2), for an even number."""
    return 1 - loops % 4


def require_loop_observable(observable: Event | Observable) -> Event:
    """Return `observable`, which must be `trivial+cross` or a union of classes."""
    if isinstance(observable, Event):
        adapt_to_boundary(observable, "torus")
        # This excludes Z.
        is_event = observable.cycles or observable.winding != observable.trivial
        if is_event and not observable.clusters and observable.trivial == observable.cross:
            return observable
    cause = f"the exact loop model cannot give {observable}, only trivial+cross and classes"
    raise InputError(cause, code="unsupported", parameter="observable", value=observable.name)


def compute_loop_probabilities(model: Model) -> dict[Subgroup, float]:
    """Return the probability of every outcome. The duality shares `trivial+cross` as 1 to Q."""
    sums = LoopSums(model)
    trivial = sums.trivial_or_cross / (1 + model.float_Q)
    cross = sums.trivial_or_cross - trivial
    return {"trivial": trivial, "cross": cross, **dict(sums.classes.items())}
