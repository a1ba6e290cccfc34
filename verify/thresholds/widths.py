"""The p at which the leading eigenvalues of the two sectors of one cylinder are equal.

Each task rebuilds its states, which costs more than several eigenvalues. So it evaluates several v
around the predicted root, and the root is interpolated.
"""

import math
import threading
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fktheory.memory import get_memory_limit

from ..array_types import Floats
from ..transfer_matrix.moves import Step
from .tasks import USABLE_MEMORY, TaskCoroutine

if TYPE_CHECKING:
    from ..transfer_matrix.cylinder import Eigenvalue

# The rounding error of the logarithm of the eigenvalue ratio.
_ROUNDING = 3e-15
_MIN_SPREAD, _MAX_SPREAD, _MAX_STEP = 1e-8, 1.0, 3.0
_MIN_NODES, _MAX_NODES, _MAX_ITERATIONS = 3, 9, 60
# Three bits suffice for a planar graph, and fit in one byte with the block label.
_MIN_WINDING_BITS, _MAX_WINDING_BITS = 3, 7
_MAX_REFINEMENT_STATES = 4e6


class SectorTask(NamedTuple):
    """One sector of one cylinder. `load` is its estimated size in bytes."""

    steps: tuple[Step, ...]
    Q: float
    load: float
    max_bytes: float
    # A `time.time` value, which is comparable between the machines of a cluster.
    deadline: float
    spans: bool = True
    odds: tuple[float, ...] = ()
    winding_bits: int = _MIN_WINDING_BITS

    def run(self, cancel_event: threading.Event | None) -> SectorSpectrum:
        """Return the leading eigenvalues. Raise TimeoutError once `cancel_event` is set."""
        from ..transfer_matrix.cylinder import build_row_matrix, compute_eigenvalues

        start, max_bytes = time.time(), min(self.max_bytes, USABLE_MEMORY * get_memory_limit())

        def check_resources(used_bytes: int) -> None:
            if used_bytes > max_bytes:
                raise MemoryError
            if time.time() > self.deadline or (cancel_event and cancel_event.is_set()):
                raise TimeoutError

        matrix = build_row_matrix(self.steps, self.spans, self.winding_bits, check_resources)
        values = compute_eigenvalues(matrix, self.Q, self.odds, check_resources)
        resources = sum(map(len, matrix.factors)), matrix.peak_bytes, time.time() - start
        return SectorSpectrum(values, matrix.is_truncated, *resources)


class SectorSpectrum(NamedTuple):
    """The leading eigenvalue at each of a task's `odds`, and the resources used."""

    eigenvalues: list[Eigenvalue]
    is_truncated: bool
    states: int
    bytes: int
    seconds: float


class CylinderRoot(NamedTuple):
    """The root v = p/(1 − p) on a cylinder, a bound on its relative error, and its cost."""

    width: int
    v: float
    noise: float
    # The state count, memory and time of the larger sector.
    states: int
    bytes: int
    seconds: float

    @property
    def p(self) -> float:
        return self.v / (1 + self.v)


def find_cylinder_root(
    width: int, task: SectorTask, earlier: Sequence[CylinderRoot]
) -> TaskCoroutine[CylinderRoot]:
    """Return the root at `width`. `task` is the template for both sectors."""
    guess, spread = _predict_root(width, earlier) if earlier else (math.sqrt(task.Q), _MAX_SPREAD)
    v, noise, spectra = yield from _solve_crossing(task, guess, spread)
    if spectra[1].is_truncated:
        v, noise, spectra = yield from _refine_winding_cutoff(task, v, noise, spectra)
    costs = [(spectrum.states, spectrum.bytes, spectrum.seconds) for spectrum in spectra]
    return CylinderRoot(width, v, noise, *map(max, *costs))


def _predict_root(width: int, earlier: Sequence[CylinderRoot]) -> tuple[float, float]:
    """Return the v at `width` from a series in 1/width², and the uncertainty of its logarithm."""
    predictions = []
    for count in range(1, min(len(earlier), 5) + 1):
        powers = np.array([0, *range(4, 2 * count + 2, 2)])
        terms = np.array([(width / root.width) ** powers for root in earlier[-count:]])
        logs = [math.log(root.v / earlier[-1].v) for root in earlier[-count:]]
        predictions.append(np.linalg.solve(terms, logs).sum())
    spread = 5 * abs(np.diff(predictions)[-2:]).max() if len(earlier) > 1 else 0.1
    return earlier[-1].v * math.exp(predictions[-1]), min(max(spread, _MIN_SPREAD), _MAX_SPREAD)


def _solve_crossing(
    task: SectorTask, guess: float, spread: float
) -> TaskCoroutine[tuple[float, float, list[SectorSpectrum]]]:
    """Return the root, its noise and the spectra, starting within `spread` of `guess` in ln v."""
    # The eigenvalues are nonlinear on the scale width^(−1/ν) in ln v, and 1/ν ≤ 3/2.
    curvature = max(2.0, len(task.steps[-1].frontier) ** 1.5 / 2)
    for _ in range(_MAX_ITERATIONS):
        count = _MIN_NODES
        while count < _MAX_NODES and spread * (curvature * spread) ** (count - 1) > _ROUNDING / 4:
            count += 1
        chebyshev_nodes = sorted(np.cos(np.linspace(0, np.pi, count)), key=abs)
        odds = tuple(guess * math.exp(spread * node) for node in chebyshev_nodes)
        spectra = yield [task._replace(spans=spans, odds=odds) for spans in (True, False)]
        pairs = zip(spectra[0].eigenvalues, spectra[1].eigenvalues, strict=True)
        gaps = np.array([spanning.compute_log_ratio(trivial) for spanning, trivial in pairs])
        shifts = np.log1p((np.array(odds) - guess) / guess)
        slope = np.ptp(gaps) / np.ptp(shifts)
        noise, nearest = _ROUNDING / max(slope, _ROUNDING), np.argsort(abs(gaps))
        shift = shifts[nearest[0]] - gaps[nearest[0]] / max(slope, _ROUNDING)
        if spread < 100 * noise < _MAX_SPREAD:
            spread = 200 * noise
        elif abs(shift) > 2 * spread:
            step = min(abs(shift), _MAX_STEP)
            guess, spread = guess * math.exp(math.copysign(step, shift)), min(step, _MAX_SPREAD)
        else:
            subsets = nearest[:-2], nearest[:-1], nearest
            crude, rough, fine = (_interpolate_at_zero(gaps[i], shifts[i]) for i in subsets)
            # Each node reduces the error by `gain`, but symmetry can cancel every second term.
            gain = min(1.0, curvature * spread)
            change = max(abs(fine - rough), gain * abs(rough - crude))
            if gain * change <= noise / 2:
                return guess + guess * math.expm1(fine), float(noise), spectra
            guess *= math.exp(fine if abs(fine - shift) < spread else shift)
            spread = max(min(10 * change, spread / 4), _MIN_SPREAD)
    raise ArithmeticError("the eigenvalues of the two sectors do not cross")


def _interpolate_at_zero(x: Floats, y: Floats) -> float:
    """Evaluate at x = 0 the polynomial through the points (x, y), by Lagrange's formula."""
    points = zip(x, y, strict=True)
    return math.fsum(b * math.prod(c / (c - a) for c in x if c != a) for a, b in points)


def _refine_winding_cutoff(
    task: SectorTask, v: float, noise: float, spectra: list[SectorSpectrum]
) -> TaskCoroutine[tuple[float, float, list[SectorSpectrum]]]:
    """Return the root with more winding bits, and noise that includes the truncation error.

    One more bit doubles the retained turns of a spiral, and about squares the truncation error.
    """
    bits = task.winding_bits
    coarse, _, _ = yield from _solve_crossing(task._replace(winding_bits=bits - 1), v, 1e-3)
    while (truncation_error := abs(v / coarse - 1) ** 1.5 * spectra[1].is_truncated) > noise:
        refined_states = spectra[1].states * 2 ** len(task.steps[-1].frontier)
        if bits == _MAX_WINDING_BITS or refined_states > _MAX_REFINEMENT_STATES:
            break
        bits, coarse, spread = bits + 1, v, min(max(truncation_error, _MIN_SPREAD), _MAX_SPREAD)
        v, noise, spectra = yield from _solve_crossing(task._replace(winding_bits=bits), v, spread)
    return v, max(noise, truncation_error), spectra
