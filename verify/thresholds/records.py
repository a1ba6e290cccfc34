"""The state of a threshold search, and its storage in the format of docs/thresholds.md."""

import hashlib
import json
import math
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from fktheory.errors import InputError, Notice, get_first_line
from fktheory.exact_numbers import ExactNumber
from fktheory.locks import acquire_lock, open_lock_file
from fktheory.output.files import write_atomically

from ..models.model import ModelName
from ..models.unit_cell import UnitCell
from .tori import TorusSeries
from .widths import CylinderRoot

FORMAT, FORMAT_VERSION = "fktheory thresholds", 1
# Hidden, so that it is no entry if the directory also holds cell files.
_LOCK_FILE = ".threshold.lock"


class SearchRecord(NamedTuple):
    """The state for one cell, model and Q. `samples` has `TorusSeries.to_dict` for each seed."""

    around: tuple[int, ...] = ()
    widths: tuple[CylinderRoot, ...] = ()
    samples: Mapping[str, Any] = {}


def _compute_digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:24]


class RecordStore:
    """One file for each cell, model and Q, named by their hash. Without a directory, a no-op."""

    def __init__(self, directory: str | os.PathLike[str] | None, model: ModelName) -> None:
        self._directory, self._model = None if directory is None else Path(directory), model
        if self._directory is not None:
            with suppress(OSError):
                self._directory.mkdir(parents=True, exist_ok=True)
            if not (self._directory.is_dir() and os.access(self._directory, os.W_OK)):
                raise InputError.from_parameter("run", directory, "must be a writable directory")

    def _locate_record(self, cell: UnitCell, Q: ExactNumber) -> tuple[Path, dict[str, Any]]:
        """Return the path of the record of `cell` at `Q`, and the fields that identify it."""
        assert self._directory is not None
        identity = {"cell": cell.key, "model": self._model, "Q": float(Q)}
        return self._directory / f"{_compute_digest(identity)}.threshold.json", identity

    @contextmanager
    def lock(self, keys: Iterable[tuple[UnitCell, ExactNumber]]) -> Iterator[tuple[Notice, ...]]:
        """Lock the records of `keys`, each as one byte of a lock file. Yield any warnings."""
        if self._directory is None:
            yield ()
            return
        offsets = {int(self._locate_record(*key)[0].name[:8], 16) >> 1 for key in keys}
        with open_lock_file(self._directory, _LOCK_FILE) as file:
            with warnings.catch_warnings(record=True, action="always") as caught:
                for offset in offsets:
                    acquire_lock(file, self._directory, offset)
            yield tuple(Notice("no-locks", str(warning.message)) for warning in caught[:1])

    def save(self, cell: UnitCell, Q: ExactNumber, record: SearchRecord) -> None:
        if self._directory is None:
            return
        path, identity = self._locate_record(cell, Q)
        widths = [width._asdict() for width in record.widths]
        content = {"format": FORMAT, "version": FORMAT_VERSION, **identity}
        content |= {"around": record.around, "widths": widths, "samples": record.samples}
        content["checksum"] = _compute_digest(content)
        write_atomically(path, json.dumps(content, allow_nan=False).encode() + b"\n")

    def load(self, cell: UnitCell, Q: ExactNumber) -> SearchRecord:
        if self._directory is None or not self._locate_record(cell, Q)[0].exists():
            return SearchRecord()
        path, identity = self._locate_record(cell, Q)
        try:
            content = json.loads(path.read_bytes())
            if content["version"] > FORMAT_VERSION:
                cause = f"{path} has format version {int(content['version'])}, and this fktheory"
                cause += f" reads up to {FORMAT_VERSION}: update it"
                raise InputError(cause, code="unsupported")
            if content.pop("checksum") != _compute_digest(content) or content | identity != content:
                raise ValueError("checksum or cell mismatch")
            widths = tuple(CylinderRoot(**width) for width in content["widths"])
            for stored in content["samples"].values():
                TorusSeries(cell, self._model, Q, math.e).restore(stored)
            return SearchRecord(tuple(content["around"]), widths, content["samples"])
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            cause = f"{path} is corrupt ({get_first_line(error)}): delete it to restart that cell"
            raise InputError(cause, code="corrupt-file") from None
