"""The energy and specific heat of the square Ising torus, from Kaufman's partition function."""

import mpmath as mp


def compute_log_partition(L, K):
    coupling = mp.cosh(2 * K) * mp.coth(2 * K)
    gammas = [mp.acosh(coupling - mp.cospi(mp.mpf(k) / L)) for k in range(1, 2 * L)]
    gammas = [2 * K + mp.log(mp.tanh(K)), *gammas]
    total = sum(
        mp.fprod(2 * f(L * gamma / 2) for gamma in gammas[parity::2])
        for f in (mp.cosh, mp.sinh)
        for parity in (0, 1)
    )
    return mp.log(total / 2) + L * L / 2 * mp.log(2 * mp.sinh(2 * K))


def compute_energy_and_specific_heat(L, T):
    """Return both per site."""
    _, first, second = mp.diffs(lambda K: compute_log_partition(L, K), 1 / mp.mpf(T), 2)
    return float(-first / L**2), float(second / (L * T) ** 2)
