"""The critical point of the Ising model on a drawn planar lattice, from Kac and Ward's matrix."""

import numpy as np


def compute_critical_p(bonds, positions):
    """Return the p at which the matrix first has the eigenvalue 1/tanh K. `positions` are in cells.

    It maps a directed bond to each successor but its reverse, with half the turning angle as phase.
    """
    darts = [*bonds, *((j, i, -dx, -dy) for i, j, dx, dy in bonds)]
    steps = [complex(*(np.add(positions[j], (dx, dy)) - positions[i])) for i, j, dx, dy in darts]
    matrix = np.zeros((len(darts), len(darts)), complex)
    for a, first in enumerate(darts):
        for b, second in enumerate(darts):
            if first[1] == second[0] and abs(a - b) != len(bonds):
                matrix[a, b] = np.exp(0.5j * np.angle(steps[b] / steps[a]))
    values = np.linalg.eigvals(matrix)
    tanh = 1 / values[abs(values.imag) < 1e-6].real.max()
    return 2 * tanh / (1 + tanh)
