"""Load and merge stored runs and scans."""

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from fktheory.errors import InputError

from ..data.grouping import group_by_key
from .directories import PathLike, is_scan, load_points, save_new_runs, sort_points
from .run import Run, get_run_data
from .run_data import RunData

type Mergeable = Run | Sequence[Run] | PathLike


def load(directory: PathLike) -> Run | list[Run]:
    """Read the run or the scan that is stored in a directory, even while it is running.

    If the last checkpoint is corrupt, the previous one is used, with a warning.

    Parameters
    ----------
    directory : str or path
        The `run` of `sample` or `scan`, or the `into` of `merge`.

    Returns
    -------
    Run, or for a scan a list of them
        The state at the last checkpoint. The estimates are statistical.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> from fktheory.verify import Lattice, sample
    >>> with TemporaryDirectory() as directory:
    ...     _ = sample(Lattice(4), Q=1, sweeps=1000, run=directory)
    ...     load(directory).sweeps
    1000
    """
    runs = list(map(Run, load_points(directory)))
    return runs if is_scan(Path(directory)) else runs[0]


class _MergeInput(NamedTuple):
    name: str
    run: RunData
    in_scan: bool


def _iter_merge_inputs(sources: Iterable[Mergeable]) -> Iterator[_MergeInput]:
    for n, source in enumerate(sources, 1):
        if isinstance(source, Run):
            yield _MergeInput(f"run {n}", get_run_data(source), False)
        elif isinstance(source, str | os.PathLike):
            in_scan = is_scan(Path(source))
            yield from (_MergeInput(str(source), run, in_scan) for run in load_points(source))
        elif isinstance(source, Iterable) and all(isinstance(run, Run) for run in source):
            yield from (_MergeInput(f"scan {n}", get_run_data(run), True) for run in source)
        else:
            requirement = "must contain only runs, scans or their directories"
            raise InputError.from_parameter("runs", source, requirement)


def _merge_chains(parts: Sequence[_MergeInput]) -> RunData:
    """Return one run with the chains of `parts`. Raise if models differ or a chain repeats."""
    first = parts[0]
    owners: dict[tuple[int, int], str] = {}
    for name, run, _ in parts:
        if difference := run.model.describe_difference(first.run.model):
            cause = f"{name} and {first.name} have different models: {difference}"
            raise InputError(cause, code="model-mismatch")
        for chain in run.chains:
            if (chain.seed, chain.number) in owners:
                cause = f"{owners[chain.seed, chain.number]} and {name} both contain chain "
                cause += f"{chain.number} of seed {chain.seed}, which would be counted twice"
                raise InputError(cause, code="duplicate-chain")
            owners[chain.seed, chain.number] = name
    chains = sorted((chain for part in parts for chain in part.run.chains), key=lambda c: c[:2])
    return RunData(first.run.model, chains)


def merge(runs: Iterable[Mergeable] | PathLike, *, into: PathLike | None = None) -> Run | list[Run]:
    """Combine runs of one model, such as those of a job array. The inputs are not modified.

    Parameters
    ----------
    runs : list of Run, of lists of them, or of directories
        Runs or scans, with different seeds.
    into : str or path, optional
        A new directory in which to store the result. It can be read, but not extended.

    Returns
    -------
    Run, or a list of them
        It holds all their chains, and its estimates are statistical. If a scan is among `runs`,
        the result is a list, with each point that any of them holds.

    Examples
    --------
    >>> from fktheory.verify import Lattice, sample
    >>> both = merge([sample(Lattice(4), Q=1, sweeps=1000, seed=seed) for seed in (1, 2)])
    >>> both.sweeps, both.seeds
    (2000, (1, 2))
    """
    parts = list(_iter_merge_inputs([runs] if isinstance(runs, str | os.PathLike | Run) else runs))
    if not parts:
        raise InputError.from_parameter("runs", runs, "must contain at least one run")
    as_scan = any(part.in_scan for part in parts)
    points = group_by_key(parts, lambda part: part.run.model.fingerprint if as_scan else 0)
    merged = sort_points(map(_merge_chains, points.values()))
    if into is not None:
        save_new_runs(merged, Path(into), as_scan)
    return list(map(Run, merged)) if as_scan else Run(merged[0])
