"""Series with a known distribution and a known autocorrelation time."""

import numpy as np


def generate_markov_series(rng, probabilities, length, tau_int):
    """Resample at a fixed rate: ρ(t) = stay^t and tau_int = (1 + stay)/(2(1 − stay))."""
    stay = (2 * tau_int - 1) / (2 * tau_int + 1)
    draws = rng.choice(
        len(probabilities), length, p=np.divide(probabilities, np.sum(probabilities))
    )
    redrawn = np.where(rng.random(length) >= stay, np.arange(length), 0)
    return draws[np.maximum.accumulate(redrawn)]
