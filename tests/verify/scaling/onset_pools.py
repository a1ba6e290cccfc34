"""Datasets of every kind, resampled with replacement from a pool of plain Newman-Ziff runs."""

from functools import cache

import numpy as np
import pandas as pd

from fktheory.homology import NAMED_EVENTS
from fktheory.verify.data.curves import OccupationCurve
from tests.oracles import plain_percolation as plain


class OnsetPool:
    def __init__(self, L, histograms):
        """histograms[event][n] runs have their onset at n."""
        self.L, self.elements = L, len(histograms["R_h"]) - 1
        self._histograms = histograms

    def _compute_frequencies(self, event):
        return self._histograms[event] / self._histograms[event].sum()

    def _convolve_onsets(self, p, event):
        numbers = np.flatnonzero(self._histograms[event])
        return numbers, plain.convolve_runs(numbers, self.elements, p)

    def compute_probability(self, p, event="R_h"):
        numbers, per_run = self._convolve_onsets(p, event)
        return (self._compute_frequencies(event)[numbers] @ per_run).clip(0, 1)

    def draw_independent(self, p, samples, rng):
        hits = rng.binomial(samples, self.compute_probability(p))
        return pd.DataFrame({"L": self.L, "p": p, "samples": samples, "R_h": hits})

    def draw_coupled(self, p, samples, rng):
        hits = rng.multinomial(
            samples, np.diff(self.compute_probability(p), prepend=0, append=1)
        ).cumsum()
        return pd.DataFrame({"L": self.L, "p": p, "samples": samples, "R_h": hits[:-1]})

    def draw_convolved(self, p, samples, rng):
        return self.draw_with_errors(p, samples, rng).drop(columns="error").assign(samples=samples)

    def draw_with_errors(self, p, samples, rng):
        numbers, per_run = self._convolve_onsets(p, "R_h")
        frequencies = rng.multinomial(samples, self._compute_frequencies("R_h")[numbers]) / samples
        errors = np.sqrt(
            (frequencies @ per_run**2 - (frequencies @ per_run) ** 2).clip(1e-18) / samples
        )
        values = (frequencies @ per_run).round(7)
        return pd.DataFrame({"L": self.L, "p": p, "R_h": values, "error": errors})

    def draw_occupation_table(self, runs, rng):
        curve = self.draw_occupation_curve(runs, rng)
        columns = {"occupied": curve.occupied, "R_h": curve.values[:, 0], "samples": runs}
        return pd.DataFrame({"L": self.L, **columns})

    def draw_occupation_curve(self, runs, rng):
        heights = rng.multinomial(runs, self._compute_frequencies("R_h")).cumsum() / runs
        occupied = np.arange(self.elements + 1)
        return OccupationCurve(
            [NAMED_EVENTS["R_h"]], occupied, heights[:, np.newaxis], self.elements, runs
        )


def sample_onset_histograms(L, model, runs, seed=1):
    onsets, length = plain.sample_onsets(L, runs, model, seed), plain.count_elements(L, model) + 1
    return {event: np.bincount(onsets[event], minlength=length) for event in plain.EVENTS}


@cache
def get_pool(L, model="bond", runs=20_000):
    return OnsetPool(L, sample_onset_histograms(L, model, runs, seed=L))
