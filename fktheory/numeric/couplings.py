"""The Coulomb-gas couplings of a Q, as balls."""

from typing import NamedTuple

from flint import arb, fmpq

from ..exact_numbers import ExactNumber
from ..parameters import Branch

# Where cos(π e₀) = Q/2 − 1 is rational at a rational e₀; this spares an arc cosine.
_RATIONAL_E0 = {1: fmpq(2, 3), 2: fmpq(1, 2), 3: fmpq(1, 3), 4: fmpq(0)}


class Couplings(NamedTuple):
    """√Q = 2 cos(π e₀/2), and κ = g/4 = 1 ∓ e₀/2 on the critical and tricritical branch."""

    Q: arb
    e0: arb
    kappa: arb

    @classmethod
    def from_Q(cls, Q: ExactNumber, branch: Branch) -> Couplings:
        states, rational = Q.to_ball().real, Q.rational
        if rational is not None and rational.denominator == 1:
            e0 = arb(_RATIONAL_E0[rational.numerator])
        else:
            # Unlike acos(√Q/2), this stays finite when the ball of Q reaches past 4.
            e0 = 2 * arb.atan2((4 - states).nonnegative_part().sqrt(), states.sqrt()) / arb.pi()
        return cls(states, e0, 1 - e0 / 2 if branch == "critical" else 1 + e0 / 2)

    def compute_brackets(self, count: int) -> list[arb]:
        """Return cos(π e₀ k) − (−1)^k, the bracket of eq. (13), for 0 ≤ k < `count`.

        Chebyshev's recurrence gives it as a polynomial in Q with no constant term, so it is exact
        at integer Q and does not cancel as Q → 0.
        """
        values, twice_cosine = [arb(0), self.Q / 2], self.Q - 2
        for k in range(1, count - 1):
            values.append(twice_cosine * values[k] - values[k - 1] + (-self.Q if k % 2 else self.Q))
        return values
