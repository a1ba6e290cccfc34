"""Serialization of a run. docs/sampling.md specifies the format."""

import copyreg
import hashlib
import io
import json
import math
import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fktheory.errors import InputError
from fktheory.parameters import parse_Q
from fktheory.pickling import reduce_object

from ..layouts.memory import get_configuration_shape
from ..models.catalog import lookup_cell
from ..models.critical import format_critical_p
from ..models.lattice import Lattice
from ..models.model import Model, parse_model
from ..models.moments import get_count_width
from .bins import OutcomeBins, format_outcome_key, parse_outcome_key
from .chain import ChainState
from .moment_bins import MomentBins, list_moments
from .replicas import REPLICA_GROUPS, REPLICAS, supports_replicas
from .run_data import RunData

FORMAT_VERSION = 4
_MAGIC = b"FKTHEORY"
_PREAMBLE = struct.Struct("<8sIQ")
_DIGEST_SIZE = 32


class CorruptCheckpointError(InputError):
    """A checkpoint is missing or fails its integrity checks."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause, code="corrupt-file")


def encode_checkpoint(run: RunData) -> bytes:
    model = run.model
    header: dict[str, object] = {
        "model": model.name,
        "branch": model.branch,
        "lattice": model.lattice.kind,
        "cell": model.lattice.cell.key,
        "periods": model.lattice.periods,
        "boundary": model.lattice.boundary,
        "Q": model.Q.text,
        "p": model.p and model.p.text,
        "p_used": model.p_text,
        "chains": list(map(_describe_chain, run.chains)),
    }
    if model.temperature:
        header["temperature"] = model.temperature.to_columns()
    elif model.convention:
        header["convention"] = model.convention
    text = json.dumps(header).encode()
    parts = [_PREAMBLE.pack(_MAGIC, FORMAT_VERSION, len(text)), text]
    for chain in run.chains:
        if chain.configuration is not None:
            parts.append(chain.configuration.astype("<u8", copy=False).tobytes())
        parts += [table.astype("<i8", copy=False).tobytes() for table in chain.bins[2:4]]
        if chain.moments:
            parts += [table.astype("<f8", copy=False).tobytes() for table in chain.moments[1:]]
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return b"".join([*parts, digest.digest()])


# Every function that creates a run imports this module.
copyreg.pickle(RunData, lambda run: reduce_object("Checkpoint", (encode_checkpoint(run),)))


def _describe_chain(chain: ChainState) -> dict[str, Any]:
    """Return the entry of `chain` in the checkpoint's JSON header."""
    return {
        "seed": chain.seed,
        "number": chain.number,
        "warmup": chain.warmup,
        "swept": chain.sweep_count,
        "stream": chain.rng_state,
        "planes": 0 if chain.configuration is None else len(chain.configuration),
        "bin_size": chain.bins.size,
        "bins": len(chain.bins.counts),
        "outcomes": list(map(format_outcome_key, chain.bins.outcomes)),
        "origin": chain.moments and chain.moments.origin,
        "replicas": chain.replicas,
    }


def decode_checkpoint(content: bytes) -> RunData:
    """Return the run in `content`, which may have any format version up to FORMAT_VERSION."""
    if len(content) < _PREAMBLE.size + _DIGEST_SIZE:
        raise CorruptCheckpointError(f"truncated to {len(content)} bytes")
    if (magic := content[: len(_MAGIC)]) != _MAGIC:
        raise CorruptCheckpointError(f"invalid header: expected {_MAGIC!r}, got {magic!r}")
    file, body = io.BytesIO(content), memoryview(content)[:-_DIGEST_SIZE]
    if hashlib.sha256(body).digest() != content[-_DIGEST_SIZE:]:
        raise CorruptCheckpointError("SHA-256 checksum mismatch")
    _, version, length = _PREAMBLE.unpack(file.read(_PREAMBLE.size))
    if version > FORMAT_VERSION:
        cause = f"format version {version} is newer than {FORMAT_VERSION}: upgrade fktheory"
        raise InputError(cause, code="unsupported", value=version)
    try:
        model = _read_model(header := json.loads(file.read(length)))
        chains = [_read_chain(model, entry, file) for entry in header["chains"]]
        if (remaining := len(body) - file.tell()) or not chains:
            raise ValueError(f"{len(chains)} chains, and {remaining} trailing bytes")
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise CorruptCheckpointError(f"invalid content: {error}") from None
    return RunData(model, chains)


def _read_model(header: dict[str, Any]) -> Model:
    if (cell := lookup_cell(header.get("cell", header["lattice"]))) is None:
        raise ValueError(f"unknown lattice {header['lattice']!r}")
    boundary, name = header.get("boundary", "torus"), header["model"]
    lattice = Lattice.from_periods(*header["periods"], kind=cell, boundary=boundary)
    p, options = header["p"], header.get("temperature", {})
    # If the catalog's critical p has changed since the run was stored, the stored p applies.
    if p is None and header.get("p_used"):
        current_p = format_critical_p(cell, name, parse_Q(header["Q"]))
        p = None if header["p_used"] == current_p else header["p_used"]
    p, options = (None, options) if options else (p, {"convention": header.get("convention")})
    return parse_model(lattice, header["Q"], p, name, header["branch"], **options)


def _read_array(file: io.BytesIO, dtype: str, *shape: int) -> NDArray[Any]:
    return np.frombuffer(file.read(8 * math.prod(shape)), "<" + dtype).astype(dtype).reshape(shape)


def _read_chain(model: Model, entry: dict[str, Any], file: io.BytesIO) -> ChainState:
    """Return the chain of `model` with the header `entry`, consuming its part of `file`."""
    replicas = entry.get("replicas", 1)
    if replicas != 1 and (replicas != REPLICAS or not supports_replicas(model)):
        raise ValueError(f"chain {entry['number']} cannot have {replicas} replicas")
    planes, words = get_configuration_shape(model.lattice, model.name, replicas)
    streams, groups = (1, 1) if replicas == 1 else (words, REPLICA_GROUPS)
    # The kernels check no bounds, so a configuration of another shape must not reach them.
    if entry["planes"] not in (0, planes) or len(entry["stream"]) != 4 * streams:
        raise ValueError(f"the state of chain {entry['number']} has the wrong shape")
    configuration = _read_array(file, "u8", entry["planes"], words)
    outcomes = tuple(map(parse_outcome_key, entry["outcomes"]))
    counts, open_bonds = (_read_array(file, "i8", entry["bins"], len(outcomes)) for _ in range(2))
    moments = None
    if (origin := entry.get("origin")) is not None:
        width = len(list_moments(model))
        if not width or len(origin) != (get_count_width(model) if entry["bins"] else 0):
            raise ValueError(f"the moments of chain {entry['number']} have the wrong shape")
        tables = (_read_array(file, "f8", rows, width) for rows in (entry["bins"], width))
        moments = MomentBins(tuple(map(int, origin)), *tables)
    chain = ChainState(
        seed=entry["seed"],
        number=entry["number"],
        warmup=entry["warmup"],
        sweep_count=entry["swept"],
        rng_state=tuple(entry["stream"]),
        configuration=configuration if entry["planes"] else None,
        bins=OutcomeBins(entry["bin_size"], outcomes, counts, open_bonds, groups),
        moments=moments,
        replicas=replicas,
    )
    if chain.sample_count != chain.bins.sweeps:
        raise ValueError(f"{chain.sample_count} samples, but {chain.bins.sweeps} in the bins")
    return chain
