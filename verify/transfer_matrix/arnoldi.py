"""The leading eigenpair of a nonnegative operator, by the restarted Arnoldi method.

ARPACK fills its Krylov basis before testing the residual, so it gains little from a warm start.
"""

from collections.abc import Callable

import numpy as np

from ..array_types import Floats

KRYLOV_DIMENSION = 16
# Tolerances of the relative residual, which can stagnate since restarts add rounding errors.
_TOLERANCE, _STALLED_TOLERANCE = 3e-16, 2e-14
_MAX_RESTARTS = 200


def compute_leading_eigenpair(
    apply: Callable[[Floats], Floats], start: Floats
) -> tuple[float, Floats]:
    """Return the leading eigenvalue of `apply` to about 15 digits, and its eigenvector."""
    basis, previous_residual = np.empty((KRYLOV_DIMENSION + 1, len(start))), np.inf
    for _ in range(_MAX_RESTARTS):
        basis[0] = start / _compute_norm(start)
        projection = np.zeros((KRYLOV_DIMENSION + 1, KRYLOV_DIMENSION))
        for size in range(1, KRYLOV_DIMENSION + 1):
            # einsum starts no threads, so the last digit does not depend on the number of cores.
            image = apply(basis[size - 1])
            for _ in range(2):
                coefficients = np.einsum("kn,n", basis[:size], image)
                image -= np.einsum("k,kn", coefficients, basis[:size])
                projection[:size, size - 1] += coefficients
            remainder_norm = projection[size, size - 1] = _compute_norm(image)
            values, vectors = np.linalg.eig(projection[:size, :size])
            best = values.real.argmax()
            value, ritz_vector = float(values[best].real), vectors[:, best].real
            if (residual := remainder_norm * abs(vectors[-1, best] / value)) <= _TOLERANCE:
                break
            basis[size] = image / remainder_norm
        start = np.einsum("k,kn", ritz_vector, basis[:size])
        if residual <= _TOLERANCE or previous_residual <= residual <= _STALLED_TOLERANCE:
            return value, start
        previous_residual = residual
    raise ArithmeticError("the leading eigenvalue does not converge")


def _compute_norm(vector: Floats) -> float:
    return float(np.sqrt(np.einsum("n,n", vector, vector)))
