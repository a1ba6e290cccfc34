"""Sets of frontier states and their transitions, for both tori and cylinders."""

from collections.abc import Callable

import numpy as np

from ..kernels import connectivity, side_connectivity
from ..kernels.bits import Words
from ..kernels.connectivity import TransferMove, TransferRules
from ..kernels.interning import INDEX_MASK, Targets, fill_table, intern_states
from ..kernels.packing import PADDING_WORDS, StatePacking, pack_blocks
from .moves import Step

# States per kernel call: a chunk fits in the cache, and SIGINT is handled between calls.
_CHUNK_SIZE = 4096
_MAX_LOAD_FACTOR = 0.7


class StateSet:
    """A hash set of packed states, indexed in insertion order."""

    def __init__(self, layout: StatePacking, expected: int = 0) -> None:
        self.layout, self.count = layout, 0
        self._words: Words = np.zeros(1, np.uint64)
        self._table: Targets = np.zeros(0, np.uint32)
        self._reserve(expected)

    @classmethod
    def from_blocks(cls, blocks: list[int], layout: StatePacking) -> StateSet:
        """Return the set of the single state with these `blocks` and no windings."""
        states = cls(layout)
        states.add(pack_blocks(blocks, layout), np.zeros(1, np.uint32))
        return states

    @property
    def bytes(self) -> int:
        return 8 * self.layout.words * self.count + self._table.nbytes

    def get_words(self, first: int) -> Words:
        """Return the packed words of the states from index `first` on."""
        return self._words[first * self.layout.words :]

    def add(self, candidates: Words, targets: Targets) -> None:
        """Insert `candidates`, and add the index of each to its entry of `targets`."""
        self._reserve(self.count + len(targets))
        known = self.layout.words, self._words, self.count, self._table
        self.count = intern_states(candidates, targets, *known, np.empty_like(targets))

    def close(self) -> None:
        """Free the hash table, once no more states will be added."""
        self._table = np.zeros(0, np.uint32)

    def _reserve(self, count: int) -> None:
        if count <= _MAX_LOAD_FACTOR * len(self._table):
            return
        if count > _MAX_LOAD_FACTOR * INDEX_MASK:
            raise MemoryError
        self.close()
        size, words = 1 << int(count / _MAX_LOAD_FACTOR).bit_length(), self.layout.words
        # Pages that are never written take no memory.
        grown = np.empty(int(_MAX_LOAD_FACTOR * size) * words + PADDING_WORDS, np.uint64)
        grown[: self.count * words] = self._words[: self.count * words]
        self._words, self._table = grown, np.zeros(size, np.uint32)
        fill_table(self._words, words, self.count, self._table)


def apply_step(
    source: StateSet,
    first: int,
    step: Step,
    rules: TransferRules,
    target: StateSet,
    check_resources: Callable[[], None],
) -> tuple[Targets, int]:
    """Apply `step` to the states of `source` from index `first`, and add them to `target`.

    Returns the targets [state, closed or open] and the winding overflow flags of `pack`.
    `check_resources` is called periodically, and may raise.
    """
    links, freed = np.array(step.links, np.int64).reshape(-1, 4), np.array(step.freed, np.int64)
    move = TransferMove(step.added, step.is_site, links, freed, step.dead_ends, step.sides)
    successors = (side_connectivity if rules.has_sides else connectivity).compute_successors
    targets, overflows = np.empty((source.count - first, 2), np.uint32), 0
    result_words = 2 * min(_CHUNK_SIZE, len(targets)) * target.layout.words
    results = np.empty(result_words + PADDING_WORDS, np.uint64)
    for start in range(0, len(targets), _CHUNK_SIZE):
        states, chunk = source.get_words(first + start), targets[start : start + _CHUNK_SIZE]
        overflows |= successors(states, source.layout, move, rules, target.layout, results, chunk)
        target.add(results, chunk.reshape(-1))
        check_resources()
    return targets, overflows
