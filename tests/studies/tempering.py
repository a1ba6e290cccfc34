"""From how many stored Ising configurations `validate` catches a bug in replica exchange.

python -m tests.studies.tempering

The spins are those at the third of six temperatures, which is near T_c.

Swaps on the energy per spin are detected at L = 8 in 19 of 20 runs of 20,000 configurations, in 14
of 10,000, and in none of 3,000. Twenty correct runs pass at each length.
"""

from collections import Counter

import numpy as np

from fktheory import verify
from tests.oracles.plain_tempering import run_replica_exchange

TEMPERATURES = np.array([2.0, 2.15, 2.3, 2.45, 2.6, 2.8])
SIZE, RUNS, STORED = 8, 20, (3000, 10_000, 20_000)


def validate_spins(spins):
    return verify.validate(
        spins, Q=2, T=TEMPERATURES[2], convention="ising", reference_sweeps=10**6
    )


if __name__ == "__main__":
    for has_bug in (True, False):
        runs = [
            run_replica_exchange(SIZE, TEMPERATURES, STORED[-1], has_bug, n)[2] for n in range(RUNS)
        ]
        for stored in STORED:
            tally = Counter(validate_spins(spins[:stored]).verdict for spins in runs)
            print(f"| {'bug' if has_bug else 'correct'} | {stored:,} | {dict(tally)} |", flush=True)
