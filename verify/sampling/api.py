"""`sample` and `scan`: validate the arguments, and run the jobs."""

import secrets
import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from itertools import repeat
from pathlib import Path
from typing import Literal

from fktheory.boundaries import Boundary
from fktheory.errors import Notice, StatisticsWarning, make_conflict_error
from fktheory.executors import MAX_WORKERS, count_available_cores, to_executor
from fktheory.output.progress import Progress
from fktheory.parameters import Branch, NumberLike, Numbers
from fktheory.precision import parse_count

from ..layouts.memory import compute_max_workers, estimate_chain_bytes
from ..models.lattice import Lattice, require_lattice
from ..models.model import Model, ModelName, list_scan_models, parse_model
from ..models.temperature import Convention
from . import arguments
from .arguments import Seed
from .directories import PathLike, assign_directories, lock_runs
from .job import DEFAULT_CHAINS, SamplingConfig, SamplingJob
from .run import Run, get_run_data
from .scheduling import run_jobs


def sample(
    lattice: Lattice,
    Q: NumberLike | None = None,
    sweeps: int | None = None,
    *,
    p: NumberLike | None = None,
    T: NumberLike | None = None,
    K: NumberLike | None = None,
    convention: Convention | None = None,
    rng: Seed = None,
    seed: Seed = None,
    model: ModelName | Literal["bond"] = "fk",
    boundary: Boundary | None = None,
    branch: Branch = "critical",
    moments: bool = False,
    chains: int | None = None,
    warmup: int | None = None,
    target_error: float | None = None,
    time_limit: float | str | None = None,
    run: PathLike | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Run:
    """Estimate the probability of each outcome on a lattice, and other observables, by Monte Carlo.

    The update is percolation at Q = 1, Swendsen-Wang at Q = 2, 3, 4, Chayes-Machta between them
    and Sweeny's below 1.

    Parameters
    ----------
    lattice : Lattice
    Q : number or str
        The number of states, from 1e-6 to 4.
    p, T, K : number or str, optional
        The probability of a bond or a site, the temperature, or the coupling J/T: at most one of
        them. The default is the critical point.
    sweeps : int, optional
        The number of measurements, over all chains. Sampling ends with the first of `sweeps`,
        `target_error` and `time_limit` that is reached, and needs at least one.
    convention : {"ising", "potts"}, optional
        Of T, K and the energy: p = 1 − exp(−2K), or 1 − exp(−K). By default "ising" at Q = 2 alone.
    rng, seed : int, numpy Generator or SeedSequence, optional
        Aliases for the seed, which fixes the result for any `workers`. The default is random.
    model : {"fk", "bond", "site", "loop"}
        "bond" is "fk", the random-cluster model. "site" is site percolation, which needs no Q.
        "loop" is the O(n) loop model with n = √Q, on a triangular torus.
    boundary : {"torus", "cylinder", "open"}, optional
        Cuts a torus open, as the same argument of `Lattice` does.
    branch : {"critical", "tricritical"}
        Of the loop model.
    moments : bool
        Whether to measure the specific heat and the moments of the magnetization too, at Q = 2, 3
        or 4, or the cluster sizes of percolation. On the cubic lattice they are always measured.
    chains : int, optional
        The number of independent chains, which limits the cores in use. The default is 8.
    warmup : int, optional
        The sweeps that each chain discards first. The default follows from Q and the size.
    target_error : float, optional
        Stop once the error of every probability is below this.
    time_limit : float or str, optional
        Stop after this many seconds, or after a time such as "12h".
    run : str or path, optional
        A directory that stores the run. The same call resumes it, and more `sweeps` extend it.
    workers : int, optional
        The number of local threads. The default is one for each core.
    executor : Executor or Dask client, optional
        Runs the tasks instead of local threads.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    Run
        Its estimates are statistical, with one-σ errors that allow for autocorrelation.

    Examples
    --------
    >>> run = sample(Lattice(2, 2), Q=1, sweeps=100_000, rng=1)
    >>> cross = run.estimate("cross")
    >>> abs(cross.value - 69 / 256) < 4 * cross.error
    True
    """
    seconds, seed = arguments.parse_duration(time_limit), arguments.select_seed(rng, seed)
    config = arguments.parse_config(sweeps, target_error, seconds, seed, chains, warmup, moments)
    lattice = require_lattice(lattice, boundary)
    point = parse_model(lattice, Q, p, model, branch, T=T, K=K, convention=convention), config
    runs = execute_points([point], run, seconds, workers, executor, progress)
    return _emit_warnings(runs, config)[0]


def scan(
    lattices: Lattice | Iterable[Lattice],
    Q: Numbers | None = None,
    sweeps: int | None = None,
    *,
    p: Numbers | None = None,
    T: Numbers | None = None,
    K: Numbers | None = None,
    convention: Convention | None = None,
    rng: Seed = None,
    seed: Seed = None,
    model: ModelName | Literal["bond"] = "fk",
    boundary: Boundary | None = None,
    branch: Branch = "critical",
    moments: bool = False,
    chains: int | None = None,
    warmup: int | None = None,
    target_error: float | None = None,
    time_limit: float | str | None = None,
    run: PathLike | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> list[Run]:
    """Sample every combination of several lattices, Q and p.

    All points share the workers and the time limit. Each has its own random streams and its own
    subdirectory of `run`, and gives what `sample` would give for it with the same seed.

    Parameters
    ----------
    lattices : Lattice, or a list of them
    Q, p, T, K : number, str, or a list of those
        As for `sample`, or a range "START:STOP:STEP". A scan has at most 500 points.
    sweeps, convention, rng, seed, model, boundary, branch, moments, chains, warmup
        As for `sample`.
    target_error, time_limit, run, workers, executor, progress
        As for `sample`.

    Returns
    -------
    list of Run
        One for each point, by Q, then by lattice, then by p. The estimates are statistical.

    Examples
    --------
    >>> [run.p for run in scan(Lattice(4), Q=1, p="0.4:0.6:0.1", sweeps=1000, rng=1)]
    ['0.4', '0.5', '0.6']
    """
    couplings = {"p": p, "T": T, "K": K}
    models = list_scan_models(lattices, Q, couplings, model, branch, convention, boundary)
    seconds, seed = arguments.parse_duration(time_limit), arguments.select_seed(rng, seed)
    config = arguments.parse_config(sweeps, target_error, seconds, seed, chains, warmup, moments)
    points = [(point_model, config) for point_model in models]
    return _emit_warnings(execute_points(points, run, seconds, workers, executor, progress), config)


def _emit_warnings(runs: list[Run], config: SamplingConfig) -> list[Run]:
    """Issue the warnings of `runs`, and one for a missed target of `config`. Return `runs`."""
    for data in map(get_run_data, runs):
        notices, target = list(data.warnings), config.target_error
        if target and data.sweeps and data.max_error > target:
            text = f"the final error of {data.max_error:.2g} is above the target of {target:g}"
            notices.append(Notice("target-error-missed", text))
        prefix = f"{data.model}: " if len(runs) > 1 else ""
        for notice in notices:
            warnings.warn(Notice(notice.code, prefix + notice), StatisticsWarning, stacklevel=3)
    return runs


def execute_points(
    points: Sequence[tuple[Model, SamplingConfig]],
    directory: PathLike | None = None,
    time_limit: float | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> list[Run]:
    """Sample the model of each of `points` with its configuration, on shared workers."""
    for point in points:
        arguments.require_supported(*point)
    seconds = time_limit and time_limit / max(1, len(points))
    points = [
        (model, config._replace(replicas=config.resolve_replicas(model, seconds)))
        for model, config in points
    ]
    if workers is not None and executor is not None:
        raise make_conflict_error("workers", workers, "an executor")
    pool = to_executor(executor) or _choose_worker_count(points, workers)
    # JSON readers that use floats read a seed of 52 bits exactly.
    root, seed = None if directory is None else Path(directory), secrets.randbits(52)
    directories = assign_directories([model for model, _ in points], root) if root else []
    with lock_runs(root, directories) if root else nullcontext():
        jobs = [
            SamplingJob(*point, run_directory, seed, in_scan=run_directory != root)
            for point, run_directory in zip(points, directories or repeat(None), strict=False)
        ]
        if isinstance(pool, int):
            # A stored run or a cubic lattice may measure moments that were not requested.
            points = [(job.model, job.config._replace(moments=job.run.has_moments)) for job in jobs]
            pool = _choose_worker_count(points, pool)
        run_jobs(jobs, pool, time_limit, Progress("sampling", progress))
    return [Run(job.run) for job in jobs]


def _choose_worker_count(points: list[tuple[Model, SamplingConfig]], workers: int | None) -> int:
    """Return `workers`, or else the core count, reduced so that `points` fit in memory."""
    requested = count_available_cores() if workers is None else workers
    requested = parse_count(requested, "workers", 1, MAX_WORKERS)
    reserved_bytes = sum(
        estimate_chain_bytes(model.lattice, model.name, config.replicas or 1)
        * min(config.chains or DEFAULT_CHAINS, config.sweeps or arguments.MAX_CHAINS)
        for model, config in points
    )
    limits = (
        compute_max_workers(model.lattice, reserved_bytes, config.moments, config.replicas or 1)
        for model, config in points
    )
    return min(requested, *limits)
