"""The two transfer matrices of a cylinder, and their leading eigenvalues.

In one, nothing wraps: a move that closes a cycle around the cylinder is dropped. In the other, one
marked cluster spans: a move that completes it is dropped (Jacobsen, arXiv:1507.03027).
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..array_types import Floats
from ..kernels.connectivity import TransferRules
from ..kernels.interning import Targets
from ..kernels.packing import EMPTY, FIRST, MARKED, choose_packing
from ..kernels.propagation import apply_transpose
from .arnoldi import KRYLOV_DIMENSION, compute_leading_eigenpair
from .frontier import StateSet, apply_step
from .moves import Step

# Called periodically with the bytes in use. It may raise.
ResourceCheck = Callable[[int], None]

_MAX_POWER_ITERATIONS, _MAX_GROWTH_RATIO = 50, 4.0


class RowMatrix(NamedTuple):
    """The transfer matrix of one row, as one sparse factor for each step."""

    factors: list[Targets]
    # Whether states were dropped because a winding exceeded `winding_bits`.
    is_truncated: bool
    peak_bytes: int


def build_row_matrix(
    steps: Sequence[Step], spans: bool, winding_bits: int, check_resources: ResourceCheck
) -> RowMatrix:
    """Return the matrix of `steps` on all reachable states, in the sector that `spans` selects."""
    by_sites, slots = steps[0].is_site, len(steps[-1].frontier)
    start = [MARKED if spans else EMPTY if by_sites else FIRST + slot for slot in range(slots)]
    if spans:
        winding_bits = 0
        steps = [s._replace(links=tuple(link._replace(u=0) for link in s.links)) for s in steps]
    layers = [StateSet.from_blocks(start, choose_packing(slots, winding_bits, 0))]
    layers += [StateSet(choose_packing(len(step.frontier), winding_bits, 0)) for step in steps[:-1]]
    parts: list[list[Targets]] = [[] for _ in steps]
    expanded_counts, overflows, rules = [0] * len(steps), 0, TransferRules(0, not by_sites)

    def count_bytes() -> int:
        return sum(layer.bytes + 8 * layer.count for layer in layers)

    while expanded_counts[0] < layers[0].count:
        for n, step in enumerate(steps):
            first, expanded_counts[n] = expanded_counts[n], layers[n].count
            next_layer = layers[(n + 1) % len(steps)]
            transition = apply_step(
                layers[n], first, step, rules, next_layer, lambda: check_resources(count_bytes())
            )
            parts[n].append(transition[0])
            overflows |= transition[1]
    vector_entries = (KRYLOV_DIMENSION + 12) * expanded_counts[0] + 2 * max(expanded_counts)
    peak = max(count_bytes(), 8 * (sum(expanded_counts) + vector_entries))
    check_resources(peak)
    del next_layer, layers[:]
    return RowMatrix([np.concatenate(parts.pop(0)) for _ in steps], bool(overflows), peak)


class Eigenvalue(NamedTuple):
    """significand · 2^exponent"""

    significand: float
    exponent: int

    def compute_log_ratio(self, other: Eigenvalue) -> float:
        exponents = self.exponent - other.exponent
        clamped = max(-500, min(500, exponents))
        ratio = math.ldexp(self.significand / other.significand, clamped)
        return math.log(ratio) + (exponents - clamped) * math.log(2)


class _ScaledOperator:
    """The transposed matrix at (Q, v), diagonally scaled to a leading eigenvector near 1.

    Otherwise the entries would span many powers of Q, and only the largest would converge.
    """

    def __init__(
        self, matrix: RowMatrix, Q: float, v: float, guess: Floats, check_resources: ResourceCheck
    ) -> None:
        self._steps, self._check_resources = matrix.factors[::-1], check_resources
        self._buffers = np.empty((2, max(map(len, self._steps))))
        self._weights = np.tile(np.outer([1, v], [1, Q, Q * Q, 0]), (len(self._steps), 1, 1))
        self.exponent, self.units = 0, guess
        for _ in range(_MAX_POWER_ITERATIONS):
            before, self.units = self.units, self._apply_rescaled_row(self.units)
            # A state from which every move is dropped has the entry 0.
            is_live = self.units > 0
            growth = before[is_live] / self.units[is_live]
            if growth.max() <= _MAX_GROWTH_RATIO * growth.min():
                break
        self._per_unit = np.divide(1, self.units, where=is_live, out=np.zeros(len(guess)))

    def _apply_rescaled_row(self, vector: Floats) -> Floats:
        """Apply a row, and scale each step by a power of two so that nothing overflows."""
        for n in range(len(self._steps)):
            vector = self._apply_step(n, vector)
            exponent = math.frexp(vector.max())[1]
            vector *= 2.0**-exponent
            self._weights[n] *= 2.0**-exponent
            self.exponent += exponent
        return vector.copy()

    def _apply_step(self, n: int, later: Floats) -> Floats:
        """Return the transposed factor `n` times the vector `later`, in a reused buffer."""
        earlier: Floats = self._buffers[n % 2, : len(self._steps[n])]
        apply_transpose(later, self._steps[n], self._weights[n], earlier)
        self._check_resources(0)
        return earlier

    def __call__(self, vector: Floats) -> Floats:
        vector = vector * self.units
        for n in range(len(self._steps)):
            vector = self._apply_step(n, vector)
        return vector * self._per_unit


def compute_eigenvalues(
    matrix: RowMatrix, Q: float, odds: Sequence[float], check_resources: ResourceCheck
) -> list[Eigenvalue]:
    """Return the leading eigenvalue at each v in `odds`, for the weights v^open Q^clusters.

    Each solve starts from the earlier eigenvectors, so it is cheap if the v are close.
    """
    eigenvalues: list[Eigenvalue] = []
    eigenvectors: list[tuple[float, Floats]] = []
    for v in odds:
        size = len(matrix.factors[0])
        guess = _extrapolate_eigenvector(eigenvectors, v) if eigenvectors else np.ones(size)
        operator = _ScaledOperator(matrix, Q, v, guess, check_resources)
        value, vector = compute_leading_eigenpair(operator, np.sign(operator.units))
        eigenvalues.append(Eigenvalue(value, operator.exponent))
        vector *= operator.units
        eigenvectors = [*eigenvectors[-2:], (v, vector / vector.sum())]
    return eigenvalues


def _extrapolate_eigenvector(eigenvectors: Sequence[tuple[float, Floats]], v: float) -> Floats:
    guess = np.zeros_like(eigenvectors[0][1])
    for node, vector in eigenvectors:
        factors = ((v - other) / (node - other) for other, _ in eigenvectors if other != node)
        guess += math.prod(factors) * vector
    # The leading eigenvector is positive, so a positive start cannot miss it.
    return abs(guess)
