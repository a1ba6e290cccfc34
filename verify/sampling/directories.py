"""Run directories: locking, saving, loading and resuming."""

import os
import re
import shutil
import warnings
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from fktheory.errors import InputError, Notice
from fktheory.locks import acquire_lock, lock_directory, open_lock_file
from fktheory.output.files import write_atomically

from ..models.model import Model
from .checkpoint import CorruptCheckpointError, decode_checkpoint, encode_checkpoint
from .run_data import RunData

PathLike = str | os.PathLike[str]

CHECKPOINT, PREVIOUS, SCAN_LOCK = "checkpoint.fkrun", "previous.fkrun", "scan.lock"


def contains_run(directory: Path) -> bool:
    return (directory / CHECKPOINT).exists() or (directory / PREVIOUS).exists()


def _list_point_directories(directory: Path) -> list[Path]:
    """Return the subdirectories of `directory` that contain a run: the points of a scan."""
    return sorted(filter(contains_run, directory.iterdir())) if directory.is_dir() else []


def is_scan(directory: Path) -> bool:
    """Return whether `directory` holds runs only in its subdirectories."""
    return not contains_run(directory) and bool(_list_point_directories(directory))


def _format_point_name(model: Model) -> str:
    """Return a readable directory name for a scan's point, made unique by its fingerprint."""
    lattice, identity = model.lattice, model.identity
    label = f"Q{identity['Q']:.12}_{lattice.width}x{lattice.height}_p{identity['p']:.12}"
    return re.sub(r"[^\w.-]", "-", label) + f"_{model.fingerprint:016x}"


def assign_directories(models: Sequence[Model], root: Path) -> list[Path]:
    """Return `root` for a single run, or else a subdirectory of it for each of `models`."""
    if len(models) == 1 and not _list_point_directories(root):
        return [root]
    if contains_run(root):
        cause = f"{root} contains a single run, but a scan needs a separate directory"
        raise InputError(cause, code="run-exists", parameter="run", value=root)
    return [root / _format_point_name(model) for model in models]


def _hash_to_offset(point: Path) -> int:
    """Return the byte of the scan's lock file that guards the directory `point`."""
    return zlib.crc32(point.name.encode(errors="replace")) >> 1


@contextmanager
def lock_runs(root: Path, directories: Sequence[Path]) -> Iterator[None]:
    """Be the only writer of `directories`: `root` itself, or points of the scan in `root`.

    Each point of a scan is one byte of the scan's lock file. So a job holds one file open for any
    number of points, and other jobs can still add other points.
    """
    with ExitStack() as stack:
        if root in directories:
            stack.enter_context(lock_directory(root))
            if ((point := root.resolve()).parent / SCAN_LOCK).exists():
                scan_lock = stack.enter_context(open_lock_file(point.parent, SCAN_LOCK))
                acquire_lock(scan_lock, root, _hash_to_offset(point))
        else:
            scan_lock = stack.enter_context(open_lock_file(root, SCAN_LOCK))
            for directory in directories:
                with lock_directory(directory):
                    acquire_lock(scan_lock, directory, _hash_to_offset(directory))
        yield


def save_run(directory: Path, run: RunData) -> None:
    """Replace the checkpoint atomically, and keep the previous one. The caller holds the lock."""
    checkpoint, staged = directory / CHECKPOINT, directory / f".{CHECKPOINT}.previous.partial"
    try:
        if checkpoint.exists():
            staged.unlink(missing_ok=True)
            try:
                os.link(checkpoint, staged)
            except OSError:
                shutil.copyfile(checkpoint, staged)
        write_atomically(checkpoint, encode_checkpoint(run))
        if staged.exists():
            staged.replace(directory / PREVIOUS)
    except OSError as error:
        cause = f"cannot save {checkpoint}: {error.strerror}"
        remedy = "Earlier checkpoints are intact. The same command resumes from the last."
        raise InputError(cause, code="write-failed", details=[remedy]) from None
    finally:
        staged.unlink(missing_ok=True)


def save_new_runs(runs: Sequence[RunData], root: Path, as_scan: bool) -> None:
    """Save `runs` in `root`, which must hold none yet; in subdirectories if `as_scan`."""

    def require_empty() -> None:
        if contains_run(root) or is_scan(root):
            cause = f"{root} already contains a run, which merging would overwrite"
            raise InputError(cause, code="run-exists", parameter="into", value=root)

    directories = [root / _format_point_name(run.model) if as_scan else root for run in runs]
    require_empty()
    with lock_runs(root, directories):
        require_empty()
        for run_directory, run in zip(directories, runs, strict=True):
            save_run(run_directory, run)


def _read_checkpoint(path: Path) -> RunData:
    try:
        return decode_checkpoint(path.read_bytes())
    except FileNotFoundError:
        raise CorruptCheckpointError(f"the checkpoint {path} is missing") from None
    except CorruptCheckpointError as error:
        raise CorruptCheckpointError(f"the checkpoint {path} is corrupt: {error}") from None
    except InputError as error:
        cause = f"cannot read {path}: {error.cause}"
        raise InputError(cause, code=error.code, value=error.value) from None


def _read_latest(run_directory: Path) -> tuple[RunData, str]:
    """Return the newest valid checkpoint in `run_directory`, and its file name."""
    try:
        return _read_checkpoint(run_directory / CHECKPOINT), CHECKPOINT
    except CorruptCheckpointError as error:
        try:
            run = _read_checkpoint(run_directory / PREVIOUS)
        except CorruptCheckpointError:
            raise CorruptCheckpointError(f"{error}; {PREVIOUS} is not valid either") from None
        message = f"{error}; using the previous checkpoint, with {run.sweeps:,} sweeps"
        warnings.warn(Notice("previous-checkpoint-used", message), stacklevel=1)
        return run, PREVIOUS


def load_run_data(directory: PathLike) -> RunData:
    run_directory = Path(directory)
    if run_directory.is_file():
        return _read_checkpoint(run_directory)
    if not contains_run(run_directory):
        cause = f"there is no stored run in {run_directory}"
        raise InputError(cause, code="missing-file", value=run_directory)
    return _read_latest(run_directory)[0]


def load_points(directory: PathLike) -> list[RunData]:
    """Return the run in `directory`, or all readable points of the scan in it."""
    run_directory = Path(directory)
    if not is_scan(run_directory):
        return [load_run_data(run_directory)]
    runs, errors = [], []
    for point in _list_point_directories(run_directory):
        try:
            runs.append(load_run_data(point))
        except CorruptCheckpointError as error:
            errors.append(error)
    if not runs:
        raise errors[0]
    for corruption in errors:
        warnings.warn(Notice("point-skipped", f"{corruption}; skipping this point"), stacklevel=1)
    return sort_points(runs)


def sort_points(runs: Iterable[RunData]) -> list[RunData]:
    """Return `runs` sorted by Q, size, shape and p."""

    def get_sort_key(run: RunData) -> tuple[object, ...]:
        lattice = run.model.lattice
        return run.model.float_Q, lattice.cells, lattice.tau or "", run.model.p_text or ""

    return sorted(runs, key=get_sort_key)


def resume_run(run_directory: Path, may_restart: bool) -> RunData | None:
    """Return the stored run, or None if there is none. The caller holds the lock.

    Corrupt files are renamed, so that the next save cannot rotate one over a valid checkpoint.
    """
    for partial_file in run_directory.glob(f".{CHECKPOINT}.*.partial"):
        partial_file.unlink()
    if not contains_run(run_directory):
        return None
    try:
        run, source = _read_latest(run_directory)
    except CorruptCheckpointError as error:
        if not may_restart:
            raise
        warnings.warn(Notice("point-restarted", f"{error}; restarting this point"), stacklevel=1)
        _mark_corrupt(run_directory / CHECKPOINT, run_directory / PREVIOUS)
        return None
    if source == PREVIOUS:
        _mark_corrupt(run_directory / CHECKPOINT)
        save_run(run_directory, run)
    return run


def _mark_corrupt(*paths: Path) -> None:
    """Give each of `paths` that exists the suffix .damaged."""
    for path in filter(Path.exists, paths):
        path.replace(path.with_suffix(".damaged"))
