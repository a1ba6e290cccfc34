"""A chain's measurements, in a bounded number of bins whose size doubles as the chain grows.

The bins hold integers and depend only on the sweeps so far, so they are independent of how the
chain was divided into tasks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fktheory.homology import CROSS, TRIVIAL, Cycle, Subgroup, get_subgroup_sort_key

from ..array_types import Integers
from ..statistics.binned_series import merge_bins

MAX_BINS = 1024

# A subgroup, with its number of wrapping clusters if it is a class, and else 0.
Outcome = tuple[Subgroup, int]


class OutcomeBins(NamedTuple):
    """counts[bin, outcome] is the number of sweeps, and open_bonds[bin, outcome] their bond sum.

    The sweeps go to `groups` series in turn, whose bins are interleaved. It is a power of two.
    """

    size: int
    outcomes: tuple[Outcome, ...]
    counts: Integers
    open_bonds: Integers
    groups: int = 1

    @property
    def sweeps(self) -> int:
        return int(self.counts.sum())

    def rebin(self, size: int, outcomes: Sequence[Outcome], min_bins: int = 0) -> OutcomeBins:
        """Return the data in bins of `size`, a multiple of `self.size`, over more `outcomes`."""
        column_of = {outcome: column for column, outcome in enumerate(outcomes)}
        columns = [column_of[outcome] for outcome in self.outcomes]

        def reshape(old: Integers) -> Integers:
            by_group = old.reshape(len(old) // self.groups, self.groups, len(columns))
            merged = merge_bins(by_group, size // self.size)
            new = np.zeros((max(min_bins, len(merged)), self.groups, len(outcomes)), np.int64)
            new[: len(merged), :, columns] = merged
            return new.reshape(len(new) * self.groups, len(outcomes))

        tables = reshape(self.counts), reshape(self.open_bonds)
        return OutcomeBins(size, tuple(outcomes), *tables, self.groups)

    def add_sweeps(
        self, unique: Sequence[Outcome], inverse: Integers, open_bonds: Integers
    ) -> OutcomeBins:
        """Return the bins with further sweeps, of which number n had outcome unique[inverse[n]]."""
        from ..kernels.records import accumulate_outcomes

        start, size = self.sweeps, self.size
        end = start + len(inverse)
        while end > size * MAX_BINS:
            size *= 2
        outcomes = sort_outcomes({*self.outcomes, *unique})
        grown = self.rebin(size, outcomes, -(-end // (size * self.groups)))
        columns = np.array([outcomes.index(outcome) for outcome in unique])[inverse]
        tables = (table.reshape(-1, self.groups, len(outcomes)) for table in grown[2:4])
        accumulate_outcomes(columns, open_bonds.copy(), start, size * self.groups, *tables)
        return grown


EMPTY_BINS = OutcomeBins(1, (), np.zeros((0, 0), np.int64), np.zeros((0, 0), np.int64))


def sort_outcomes(outcomes: set[Outcome]) -> list[Outcome]:
    return sorted(outcomes, key=lambda outcome: (get_subgroup_sort_key(outcome[0]), outcome[1]))


def format_outcome_key(outcome: Outcome) -> str:
    subgroup, clusters = outcome
    return f"{subgroup}:{clusters}" if isinstance(subgroup, Cycle) else subgroup


def parse_outcome_key(name: str) -> Outcome:
    if name in (TRIVIAL, CROSS):
        return (TRIVIAL if name == TRIVIAL else CROSS), 0
    cycle, clusters = name.split(":")
    a, b = map(int, cycle.split(","))
    return Cycle.from_pair(a, b), int(clusters)
