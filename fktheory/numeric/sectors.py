"""Assemble observables from the sectors of a reduced torus, without cancellation."""

from functools import cached_property

from flint import acb, arb, arb_series

from ..exact_numbers import ExactNumber
from ..homology import HORIZONTAL, Cycle, Event
from .couplings import Couplings
from .lines import compute_class_sum, compute_cluster_count_sum, compute_cycle_sums
from .planes import compute_plane_sums
from .reduction import reduce_torus


class SectorWeights[Real: (arb, arb_series)]:
    """Sums of sectors. Weights omit the common factor √κ/(√Im τ |η|²).

    Classes refer to the reduced torus x + iy, on which {1,0} is the shortest cycle, and s = κ/y.
    """

    def __init__(self, Q: Real, s: Real, x: Real, y: Real, trivial: Real, longer: Real) -> None:
        """`longer` is the weight of all classes but {1,0}."""
        self.Q: Real = Q
        self.s: Real = s
        self._modulus: tuple[Real, Real] = x, y
        self._trivial: Real = trivial
        self._longer: Real = longer
        self._classes: dict[Cycle, Real] = {}

    def sum_class(self, s: Real) -> Real:
        """Return the weight of the class {a,b} for which κ |a − bτ|²/Im τ is `s`."""
        raise NotImplementedError

    def sum_cluster_count(self, s: Real, clusters: int) -> Real:
        """Return the part of `sum_class(s)` with exactly `clusters` wrapping clusters."""
        raise NotImplementedError

    @cached_property
    def total(self) -> Real:
        return (1 + self.Q) * self._trivial + self._get_class_weight(HORIZONTAL) + self._longer

    def compute_weight(self, observable: Event) -> Real:
        if observable.clusters is not None:
            s = self._compute_class_s(observable.cycles[0])
            return self.sum_cluster_count(s, observable.clusters)
        weight: Real = (int(observable.trivial) + int(observable.cross) * self.Q) * self._trivial
        if not observable.winding:
            return sum(map(self._get_class_weight, observable.cycles), weight)
        # On a long torus {1,0} is nearly everything, so it is left out, never subtracted.
        if HORIZONTAL not in observable.cycles:
            weight += self._get_class_weight(HORIZONTAL)
        excluded = (cycle for cycle in observable.cycles if cycle != HORIZONTAL)
        return sum((-self._get_class_weight(cycle) for cycle in excluded), weight + self._longer)

    def _get_class_weight(self, cycle: Cycle) -> Real:
        # Where Re τ is exactly 0, mirror images are equal.
        if cycle.b < 0 and isinstance(self._modulus[0], arb) and self._modulus[0].is_zero():
            cycle = Cycle(cycle.a, -cycle.b)
        if cycle not in self._classes:
            self._classes[cycle] = self.sum_class(self._compute_class_s(cycle))
        return self._classes[cycle]

    def _compute_class_s(self, cycle: Cycle) -> Real:
        """Return s |a − bτ|²."""
        along, across = cycle.a - cycle.b * self._modulus[0], cycle.b * self._modulus[1]
        return self.s * (along * along + across * across)


class Sectors(SectorWeights[arb]):
    """The weights of one (Q, τ) at flint's current precision, shared among observables."""

    def __init__(self, couplings: Couplings, tau: ExactNumber) -> None:
        self.couplings, self.torus = couplings, reduce_torus(tau)
        s = self.couplings.kappa / self.torus.y
        planes = compute_plane_sums(self.couplings, self.torus)
        first_row, shortest = compute_cycle_sums(s, self.couplings)
        trivial = (first_row + planes.alternating) / 2
        super().__init__(self.couplings.Q, s, self.torus.x, self.torus.y, trivial, planes.winding)
        self._classes[HORIZONTAL] = shortest

    def sum_class(self, s: arb) -> arb:
        return compute_class_sum(s, self.couplings)

    def sum_cluster_count(self, s: arb, clusters: int) -> arb:
        return compute_cluster_count_sum(s, self.Q, clusters)

    def evaluate(self, observable: Event) -> arb:
        """Return the probability, or Z, of `observable`, which refers to the unreduced torus."""
        if observable.is_probability:
            return self.compute_weight(observable.relabel_cycles(self.torus.matrix)) / self.total
        eta = abs(acb(self.torus.x, self.torus.y).modular_eta())
        return self.total * self.s.sqrt() / (eta * eta)
