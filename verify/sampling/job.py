"""The chains of one model, their stopping rule, and their checkpoint schedule."""

import math
import time
import warnings
from pathlib import Path
from typing import NamedTuple

from fktheory.errors import InputError, Notice, format_argument, format_parameter

from ..models.model import Model
from .chain import ChainState, create_chain
from .directories import resume_run, save_run
from .moment_bins import list_moments
from .replicas import choose_replicas, get_min_samples
from .run_data import RUN_TOO_SHORT, RunData

DEFAULT_CHAINS = 8
# The target error is checked at fixed chain lengths, so that the seed determines the result.
_FIRST_CHECK_LENGTH, _CHECK_GROWTH = 500, 1.15
_MIN_SAVE_SECONDS, _MAX_SAVE_SECONDS = 1.0, 60.0
_WORK_PER_SAVE = 100
# Low estimates of a run's length: 2·tau_int·P(1 − P) over `Model.decay_sweeps`, and a sweep's time.
_VARIANCE_PER_DECAY, _SECONDS_PER_BOND, _MIN_BONDS = 0.15, 2e-9, 200


class SamplingConfig(NamedTuple):
    """The requested settings. None selects the stored run's value, or else the default."""

    sweeps: int | None
    target_error: float | None = None
    seed: int | None = None
    chains: int | None = None
    warmup: int | None = None
    moments: bool = False
    # If false, replicas measure only the moments, and the run must not be stored.
    homology: bool = True
    replicas: int | None = None

    def resolve_replicas(self, model: Model, time_limit: float | None = None) -> int:
        """Return `replicas`, or else the faster count for the expected length of a run of `model`.

        `time_limit` counts only if it is the sole criterion, so it never changes a seeded result.
        """
        sweeps = self.sweeps or math.inf
        if error := self.target_error:
            # Off the critical point, every probability may be 0 or 1.
            variance = _VARIANCE_PER_DECAY * model.decay_sweeps if model.p is None else error
            sweeps = min(sweeps, variance / error / error)
        elif time_limit and not self.sweeps:
            sweeps = time_limit / (_SECONDS_PER_BOND * max(_MIN_BONDS, model.lattice.bonds))
        samples = sweeps / (self.chains or DEFAULT_CHAINS)
        return self.replicas or choose_replicas(model, samples, self.warmup, self.homology)


class SamplingJob:
    """The mutable state of one model's run. The caller holds the lock of `directory`."""

    def __init__(
        self,
        model: Model,
        config: SamplingConfig,
        directory: Path | None,
        default_seed: int,
        in_scan: bool,
    ) -> None:
        self.model, self.config, self.directory = model, config, directory
        self._started = time.monotonic()
        self._next_save = self._started + _MIN_SAVE_SECONDS
        stored = resume_run(directory, may_restart=in_scan) if directory else None
        self.is_dirty = stored is None
        if stored is not None:
            self.chains = self._restore_chains(stored)
        else:
            seed = default_seed if config.seed is None else config.seed
            warmup = model.default_warmup if config.warmup is None else config.warmup
            numbers = range(config.chains or DEFAULT_CHAINS)
            # The cubic lattice has nothing else to measure.
            is_implied = model.lattice.dimension == 3 and bool(list_moments(model))
            moments = config.moments or is_implied
            options = moments, config.resolve_replicas(model), config.homology
            self.chains = [create_chain(model, seed, n, warmup, *options) for n in numbers]
        has_replicas = self.chains[0].replicas > 1
        self._check_length = get_min_samples(model) if has_replicas else _FIRST_CHECK_LENGTH
        while self._check_length < max(chain.sample_count for chain in self.chains):
            self._check_length = math.ceil(self._check_length * _CHECK_GROWTH)
        self._error_ratio = math.inf

    def _restore_chains(self, run: RunData) -> list[ChainState]:
        """Return the chains of the stored `run`. Raise if its parameters are not this job's."""
        directory, config = self.directory, self.config
        if len(run.seeds) > 1:
            cause = f"{directory} contains a merged run: extend the originals, and merge them again"
            raise InputError(cause, code="unsupported", parameter="run", value=directory)
        settings = (
            ("seed", run.seeds[0], config.seed),
            ("chains", len(run.chains), config.chains),
            ("warmup", run.chains[0].warmup, config.warmup),
        )
        differences = [
            f"{format_parameter(name)} is {stored}, not {requested}"
            for name, stored, requested in settings
            if requested not in (None, stored)
        ]
        if config.moments and not run.has_moments:
            differences.append(f"it was started without {format_argument('moments', True)}")
        differences += filter(None, [run.model.describe_difference(self.model)])
        if differences:
            cause = f"the run in {directory} has different parameters: {'; '.join(differences)}"
            raise InputError(cause, code="model-mismatch", parameter="run", value=directory)
        if config.sweeps is not None and config.sweeps < run.sweeps:
            text = f"the run in {directory} already has {run.sweeps:,} sweeps; all are kept"
            warnings.warn(Notice("sweeps-exceeded", text), stacklevel=1)
        return list(run.chains)

    @property
    def run(self) -> RunData:
        return RunData(self.model, self.chains)

    def _get_quota(self, number: int) -> float:
        """Return the part of `config.sweeps` that chain `number` is to measure."""
        if self.config.sweeps is None:
            return math.inf
        return (self.config.sweeps + len(self.chains) - 1 - number) // len(self.chains)

    def get_target(self, number: int) -> int:
        """Return the sample count that chain `number` must reach before the next error check."""
        limit = self._check_length if self.config.target_error else 2**62
        return int(min(self._get_quota(number), limit))

    def is_pending(self, number: int) -> bool:
        """Return whether chain `number` has fewer samples than its target."""
        return self.chains[number].sample_count < self.get_target(number)

    def list_pending(self) -> list[int]:
        """Return the chains below their target, which grows until `config.target_error` is met."""
        while True:
            numbers = list(filter(self.is_pending, range(len(self.chains))))
            target = self.config.target_error
            if numbers or not target or self._check_length >= self._get_quota(0):
                return numbers
            run = self.run
            self._error_ratio = run.max_error / target
            if self._error_ratio <= 1 and all(w.code != RUN_TOO_SHORT for w in run.warnings):
                return []
            self._check_length = math.ceil(self._check_length * _CHECK_GROWTH)

    def update_chain(self, number: int, chain: ChainState) -> None:
        self.is_dirty |= chain.sweep_count != self.chains[number].sweep_count
        self.chains[number] = chain

    def save(self, only_if_due: bool = False) -> None:
        """Save any changes. Saves are due at growing intervals, and take at most 1% of the time."""
        start = time.monotonic()
        if self.directory is None or not self.is_dirty or (only_if_due and start < self._next_save):
            return
        save_run(self.directory, self.run)
        self.is_dirty, now = False, time.monotonic()
        by_age = min(max(_MIN_SAVE_SECONDS, (now - self._started) / 10), _MAX_SAVE_SECONDS)
        self._next_save = now + max(by_age, _WORK_PER_SAVE * (now - start))

    def estimate_progress(self) -> tuple[float, float]:
        """Return the completed and the expected number of site updates (infinite while unknown)."""
        expected = math.inf
        if self.config.target_error:
            expected = self._check_length / _CHECK_GROWTH * max(1.0, self._error_ratio**2)
        quotas = ((chain, min(self._get_quota(n), expected)) for n, chain in enumerate(self.chains))
        total = sum(max(c.sweep_count, c.total_warmup + quota) for c, quota in quotas if quota)
        sites = self.model.lattice.sites
        return sites * sum(chain.sweep_count for chain in self.chains), sites * total
