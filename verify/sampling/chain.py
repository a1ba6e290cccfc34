"""One Markov chain as an immutable value, and the task that advances it."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..models.model import Model
from .bins import EMPTY_BINS, OutcomeBins
from .moment_bins import MomentBins
from .replicas import REPLICA_GROUPS

# Loading a configuration costs about one cluster sweep, so a task lasts at least about twenty. The
# upper limit bounds the work that an interruption loses.
_MIN_SECONDS_PER_BOND, _MAX_TASK_SECONDS = 3e-8, 10.0


class ChainState(NamedTuple):
    """The complete state of a chain, so that any worker can continue it without a shared disk."""

    seed: int
    number: int
    warmup: int
    # Sweeps so far, of all replicas, the warm-up included.
    sweep_count: int
    rng_state: tuple[int, ...]
    configuration: NDArray[np.uint64] | None
    bins: OutcomeBins
    # None if the chain measures no moments.
    moments: MomentBins | None = None
    # Sweep n belongs to replica n mod `replicas`. Each replica discards `warmup` sweeps.
    replicas: int = 1
    # If false, the `bins` of replicas only count the sweeps. That is for references of moments.
    has_homology: bool = True

    @property
    def total_warmup(self) -> int:
        """The number of warm-up sweeps of all replicas."""
        return self.warmup * self.replicas

    @property
    def sample_count(self) -> int:
        """The number of sweeps after the warm-up."""
        return max(0, self.sweep_count - self.total_warmup)

    def split_groups(self) -> list[ChainState]:
        """Return the measurements of each group of replicas that has any, as a chain of its own."""
        bins, groups, parts = self.bins, self.bins.groups, list[ChainState]()
        for group in range(min(groups, self.sample_count)):
            count = len(range(group, self.sample_count, groups))
            rows = slice(group, groups * -(-count // bins.size), groups)
            part = OutcomeBins(bins.size, bins.outcomes, bins.counts[rows], bins.open_bonds[rows])
            if moments := self.moments:
                # Only the total of the products over the groups is known, or used.
                share = moments.products * (count / self.sample_count)
                moments = MomentBins(moments.origin, moments.sums[rows], share)
            parts.append(ChainState(self.seed, self.number, 0, count, (), None, part, moments))
        return parts


def create_chain(
    model: Model,
    seed: int,
    number: int,
    warmup: int,
    moments: bool = False,
    replicas: int = 1,
    homology: bool = True,
) -> ChainState:
    """Create a chain. `model` is part of the seed, so that a scan's points are independent."""
    sequence = np.random.SeedSequence(seed, spawn_key=(model.fingerprint, number))
    sequences, bins = [sequence], EMPTY_BINS
    if replicas > 1:
        sequences = sequence.spawn(replicas // 64)
        bins = bins._replace(size=replicas // REPLICA_GROUPS, groups=REPLICA_GROUPS)
    streams = [np.random.SFC64(sequence).state["state"]["state"] for sequence in sequences]
    rng_state = tuple(np.transpose(streams).ravel().tolist())
    sums = MomentBins.from_model(model) if moments else None
    return ChainState(seed, number, warmup, 0, rng_state, None, bins, sums, replicas, homology)


def advance_chain(
    model: Model,
    chain: ChainState,
    target_samples: int,
    seconds: float,
    should_stop: Callable[[], bool] | None = None,
) -> ChainState:
    """Sweep `chain` until it has `target_samples`, about `seconds` have passed, or `should_stop()`.

    The point at which the task ends does not affect later sweeps.
    """
    from ..kernels.records import RECORD_SIZE
    from .updates import create_update

    if should_stop and should_stop():
        return chain
    seconds = max(seconds, min(_MIN_SECONDS_PER_BOND * model.lattice.bonds, _MAX_TASK_SECONDS))
    moments = chain.moments
    update = create_update(model, moments is not None, chain.replicas, chain.has_homology)
    # Chains start alternately ordered and disordered, so that a short warm-up shows as variance.
    if (configuration := chain.configuration) is None:
        configuration = update.make_initial_configuration(chain.number % 2 == 0)
    update.load_configuration(configuration)
    rng_state = np.array(chain.rng_state, np.uint64)
    records = np.empty((update.sweeps_per_call, update.record_size), np.int64)
    sweep_count, bins, deadline = chain.sweep_count, chain.bins, time.monotonic() + seconds
    warmup = chain.total_warmup
    while sweep_count < warmup + target_samples and not (should_stop and should_stop()):
        # If the chain ended within a sweep of all replicas, that sweep is repeated.
        in_warmup, repeated = sweep_count < warmup, sweep_count % chain.replicas
        batch = records[: warmup + (0 if in_warmup else target_samples) - sweep_count + repeated]
        update.sweep(rng_state, batch)
        batch = batch[repeated:]
        sweep_count += len(batch)
        if not in_warmup:
            before, bins = bins, update.add_outcomes(bins, batch)
            moments = moments and moments.add_sweeps(model, batch[:, RECORD_SIZE:], before, bins)
        if time.monotonic() > deadline:
            break
    if sweep_count == chain.sweep_count:
        return chain
    chain = chain._replace(sweep_count=sweep_count, rng_state=tuple(map(int, rng_state)))
    return chain._replace(configuration=update.copy_configuration(), bins=bins, moments=moments)
