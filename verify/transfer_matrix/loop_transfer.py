"""The row transfer matrix of the honeycomb O(n) loop model, in real blocks.

Each loop is oriented, and each of its turns of ±60° has the phase exp(±iθ/6), where n = 2 cos θ.
A contractible loop then weighs n, and all weights are local. A row is a zigzag of 2W edges, with
legs below it at x = 0, 1, … and above it at x = 1/2, 3/2, …. A state is the flow −1, 0 or 1 up each
of W legs. Their sum, the flux, is conserved. Flow to the right has the phase exp(iφ/W) for each
unit of x, which tells how often the loops wind that way.

Translation splits the matrix by momentum. Reflection conjugates every phase, and so makes each
block real, which is four times as fast.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fktheory.pickling import pickle_as

from ..array_types import Floats, Integers


class _Orbits(NamedTuple):
    """The states of one flux, under translation and reflection. Codes are in base 3."""

    codes: Integers
    # The flows of each orbit's representative.
    flows: Integers
    # Each state is the representative of `orbit`, reflected if `mirrored`, translated by `shift`.
    orbit: Integers
    mirrored: NDArray[np.bool_]
    shift: Integers
    # For each orbit: its minimal period, and the shift that inverts its reflection, or −1.
    period: Integers
    axis: Integers


def _build_orbits(width: int, flux: int) -> _Orbits:
    powers, codes = 3 ** np.arange(width), np.arange(3**width)
    codes = codes[sum(codes // power % 3 for power in powers) == flux + width]
    digits = codes[:, np.newaxis] // powers % 3
    positions, shifts = np.arange(width), np.arange(width)[:, np.newaxis]
    # Column d undoes a shift by d, and column W + d a reflection followed by that shift.
    images = digits @ powers[np.concatenate([positions - shifts, shifts - positions]) % width].T
    representatives, orbit = np.unique(images.min(axis=1), return_inverse=True)
    inverse_transforms, rows = images.argmin(axis=1), np.searchsorted(codes, representatives)
    fixed = images[rows] == representatives[:, np.newaxis]
    period = width // fixed[:, :width].sum(axis=1)
    axis = np.where(fixed[:, width:].any(axis=1), fixed[:, width:].argmax(axis=1), -1)
    mirrored, shift = inverse_transforms >= width, inverse_transforms % width
    return _Orbits(codes, digits[rows] - 1, orbit, mirrored, shift, period, axis)


class _RowConfigurations(NamedTuple):
    """All configurations of a row above the representative of each orbit."""

    below: Integers
    above: Integers
    # Vertices visited; left turns less right turns; flow to the right, in half steps.
    length: Integers
    turns: Integers
    drift: Integers


def _enumerate_rows(orbits: _Orbits) -> _RowConfigurations:
    count, width = orbits.flows.shape
    below, first = np.repeat(np.arange(count), 3), np.tile(np.arange(-1, 2), count)
    paths = np.zeros((7, 3 * count), np.int32)
    paths[0], paths[5], paths[6] = below, first, first
    for leg in range(width):
        paths = np.tile(paths, 3)
        below, above, length, turns, drift, _, left = paths
        up, out = orbits.flows[below, leg], np.repeat(np.arange(-1, 2), paths.shape[1] // 3)
        middle = left + up
        right = middle - out
        above += (out + 1) * 3**leg
        length += ((left != 0) | (up != 0)).astype(int) + ((middle != 0) | (out != 0))
        # Along the zigzag, a path turns left in a trough and right on a crest. By a leg it turns
        # the other way.
        turns += np.where(up == 0, left, -left - middle)
        turns -= np.where(out == 0, middle, -middle - right)
        drift += middle + right
        left[:] = right
        paths = paths[:, (abs(middle) <= 1) & (abs(right) <= 1)]
    below, above, length, turns, drift, *_ = paths[:, paths[5] == paths[6]]
    states = np.asarray(np.searchsorted(orbits.codes, above))
    return _RowConfigurations(below, states, length, turns, drift)


@lru_cache(maxsize=8)
def _build_flux_sector(width: int, flux: int) -> tuple[_Orbits, _RowConfigurations]:
    orbits = _build_orbits(width, flux)
    return orbits, _enumerate_rows(orbits)


def _build_momentum_basis(
    orbits: _Orbits, momentum: int
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return a real basis of the ψ with this momentum that reflection conjugates, and its dual.

    Such a ψ is fixed by its value on the first state of each orbit: any complex number, or one of
    a fixed phase if that state is its own mirror image.
    """
    count, width = orbits.flows.shape
    wave = 2j * np.pi * momentum / width
    allowed = np.flatnonzero(momentum * orbits.period % width == 0)
    chiral = allowed[orbits.axis[allowed] < 0]
    phases = np.exp(wave * np.maximum(orbits.axis[allowed], 0) / 2)
    owners, values = np.concatenate([allowed, chiral]), np.append(phases, np.full(len(chiral), 1j))
    columns = np.arange(len(owners))
    on_representatives = sparse.csr_array((values, (owners, columns)), (count, len(owners)))
    basis = on_representatives[orbits.orbit]
    state = np.repeat(np.arange(len(orbits.codes)), np.diff(basis.indptr))
    basis.data = np.where(orbits.mirrored[state], basis.data.conj(), basis.data)
    basis.data *= np.exp(wave * orbits.shift[state])
    return basis, on_representatives.conj().T.tocsr()


def _compute_power_trace(matrix: Floats, power: int) -> float:
    """Return the trace of a power of the matrix, without forming the last product."""
    if power == 1:
        return float(np.trace(matrix))
    half = np.linalg.matrix_power(matrix, power // 2)
    return float(np.einsum("ij,ji->", half, half @ matrix if power % 2 else half))


@pickle_as("OrientedLoops", "width", "height", "shear", "_x", "_theta", "_scale")
class OrientedLoops:
    """Sums over oriented loops on a twisted torus, all divided by one common factor."""

    def __init__(self, width: int, height: int, twist: int, x: float, theta: float) -> None:
        """Prepare the sums. `x` is the weight of each vertex that a loop visits."""
        self.width, self.height, self._x, self._theta = width, height, x, theta
        # The horizontal offset of the top of the torus from its bottom, in half steps.
        self.shear = 2 * twist + height
        # Rows are normalized by an estimate of the leading eigenvalue, to prevent overflow.
        self._scale = 1.0
        largest = self._build_block(self._build_row_matrix(0, 0.0), 0, 0)
        vector = np.ones(len(largest))
        for _ in range(8):
            vector = largest @ (vector / np.linalg.norm(vector))
        self._scale = float(np.linalg.norm(vector))

    def _build_row_matrix(self, flux: int, angle: float) -> sparse.csr_array:
        """Return one row's matrix in the sector `flux`, with phase `angle` for each winding."""
        orbits, rows = _build_flux_sector(self.width, flux)
        phases = self._theta / 6 * rows.turns + angle / (2 * self.width) * rows.drift
        weights = self._x**rows.length / self._scale * np.exp(1j * phases)
        shape = len(orbits.flows), len(orbits.codes)
        return sparse.csr_array((weights, (rows.below, rows.above)), shape)

    def _build_block(self, row: sparse.csr_array, flux: int, momentum: int) -> Floats:
        """Return one real block. Its phase undoes the half step by which a row leans."""
        basis, dual = _build_momentum_basis(_build_flux_sector(self.width, flux)[0], momentum)
        dual = dual * np.exp(1j * np.pi * momentum / self.width)
        return np.ascontiguousarray((dual @ (row @ basis).toarray()).real)

    def sum_with_phase(self, flux: int, angle: float) -> complex:
        """Return Σ Z(flux, u) exp(iu·angle), where the loops wind u times along a row in all."""
        row, total = self._build_row_matrix(flux, angle), 0j
        # Where the sum is real by symmetry, its terms come in conjugate pairs.
        paired = flux == 0 or angle in (0, np.pi)
        for momentum in range(self.width):
            partner = (-momentum - flux * (angle != 0)) % self.width
            if paired and partner < momentum:
                continue
            trace = _compute_power_trace(self._build_block(row, flux, momentum), self.height)
            phase = (2 * np.pi * momentum + angle * flux) * self.shear / (2 * self.width)
            term = trace * np.exp(-1j * phase)
            total += term.real * (1 + (partner > momentum)) if paired else term
        return total

    def sum_by_winding(self, flux: int, period: int) -> Floats:
        """Return the sums of Z(flux, u) over each class of u modulo an even period."""
        angles = np.linspace(0, np.pi, period // 2 + 1)
        return np.fft.irfft(np.conj([self.sum_with_phase(flux, angle) for angle in angles]), period)
