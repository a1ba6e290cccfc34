"""Memory limits and locks on each operating system, and a kernel cache that fails."""

import ctypes
import errno
import fcntl
import os
import runpy
import sys
from unittest import mock

import pytest

from fktheory import locks, memory, verify
from fktheory.verify.sampling import api
from tests.conftest import raises_input_error

_SHORT, _INT, _OFFSET = ctypes.c_short, ctypes.c_int32, ctypes.c_int64
# `struct flock`, from each system's fcntl.h.
FLOCK_FIELDS = {
    "linux": {"type": _SHORT, "whence": _SHORT, "start": _OFFSET, "len": _OFFSET, "pid": _INT},
    "darwin": {"start": _OFFSET, "len": _OFFSET, "pid": _INT, "type": _SHORT, "whence": _SHORT},
}


@pytest.mark.parametrize(
    ("membership", "group", "name"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7", "memory.max"),
        ("5:cpu:/\n4:memory:/slurm/job_7/step_0", "memory/slurm/job_7", "memory.limit_in_bytes"),
    ],
)
def test_memory_limit_includes_parent_cgroups(tmp_path, monkeypatch, membership, group, name):
    (tmp_path / "cgroup").write_text(membership)
    (tmp_path / group / "step_0").mkdir(parents=True)
    (tmp_path / group / "step_0" / name).write_text("max\n")
    (tmp_path / group / name).write_text(f"{2**27}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.get_memory_limit() == 2**27
    with raises_input_error("0.1 GiB", code="limit-exceeded"):
        verify.sample(verify.Lattice(4096, kind="kagome"), 1, 10)


@pytest.mark.parametrize("kind", ["cubic", "square"])
def test_memory_check_counts_moments_that_were_not_requested(kind, tmp_path, monkeypatch):
    """The cubic lattice always measures them, and a stored run continues to."""
    lattice, with_sizes = verify.Lattice(4, kind=kind), []
    if kind == "square":
        verify.sample(lattice, 1, 10, p=0.3, moments=True, run=tmp_path)
    monkeypatch.setattr(api, "compute_max_workers", lambda *args: with_sizes.append(args[2]) or 1)
    verify.sample(lattice, 1, 20, p=0.3, run=tmp_path)
    assert with_sizes[-1]


def test_memory_limit_is_physical_memory_on_windows(tmp_path, monkeypatch):
    expected = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.get_memory_limit() == pytest.approx(expected, rel=0.01)
    assert len(verify.threshold(["square", "kagome"], Q=2, max_width=2).to_frame()) == 2


@pytest.fixture
def lock_byte_7(tmp_path, monkeypatch):
    """Return a function that locks a byte as on `platform`, and returns the mocked system calls."""

    def lock_byte(platform):
        system = mock.Mock(F_WRLCK=3, LOCK_EX=fcntl.LOCK_EX, LOCK_NB=fcntl.LOCK_NB)
        monkeypatch.setattr(locks, "sys", mock.Mock(platform=platform))
        with locks.open_lock_file(tmp_path) as file, monkeypatch.context() as patch:
            patch.setitem(sys.modules, "fcntl", system)
            locks.acquire_lock(file, tmp_path, 7)
        return system

    return lock_byte


@pytest.mark.parametrize("platform", FLOCK_FIELDS)
def test_byte_lock_uses_field_order_of_platform(lock_byte_7, platform):
    fields = FLOCK_FIELDS[platform]
    structure = type("Flock", (ctypes.Structure,), {"_fields_": list(fields.items())})
    request = structure.from_buffer_copy(lock_byte_7(platform).fcntl.call_args.args[2])
    actual = {name: getattr(request, name) for name in fields}
    assert actual == {"type": 3, "whence": os.SEEK_SET, "start": 7, "len": 1, "pid": 0}


def test_byte_lock_uses_lockf_if_field_order_is_unknown(lock_byte_7):
    system = lock_byte_7("sunos5")
    assert system.method_calls == [mock.call.lockf(mock.ANY, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, 7)]


def test_directory_lock_excludes_second_writer_until_released(tmp_path):
    for _ in range(2):
        with locks.lock_directory(tmp_path), raises_input_error(code="locked", value=tmp_path):
            locks.lock_directory(tmp_path).__enter__()


@pytest.fixture
def load_kernel(tmp_path, monkeypatch):
    """Each call simulates a new process, and returns whether it had to compile."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    source = tmp_path / "twice.py"
    source.write_text(
        "from fktheory import jit\n@jit.compile_kernel\ndef twice(n):\n    return 2 * n\n"
    )

    def load():
        twice = runpy.run_path(str(source), run_name="builtins")["twice"]
        assert twice(21) == 42
        return "compiled" if twice.stats.cache_misses else "loaded"

    return load


@pytest.mark.parametrize("damage", ["flip", "truncate", "empty"])
def test_corrupt_kernel_cache_is_recompiled(load_kernel, tmp_path, damage):
    assert [load_kernel(), load_kernel()] == ["compiled", "loaded"]
    (path,) = tmp_path.rglob("*.nbc")
    content = bytearray(path.read_bytes())
    content[len(content) // 8] ^= 1
    path.write_bytes({"flip": content, "truncate": content[:500]}.get(damage, b""))
    assert [load_kernel(), load_kernel()] == ["compiled", "loaded"]


def test_full_disk_disables_kernel_cache(load_kernel, monkeypatch):
    def raise_enospc(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", raise_enospc)
    assert [load_kernel(), load_kernel()] == ["compiled", "compiled"]
