"""The memory that this process may use."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _iter_cgroup_files() -> Iterator[Path]:
    """Yield the memory limit files of this process's cgroups (v1 and v2) and their ancestors."""
    groups = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        leaf = PurePosixPath(groups[controller].lstrip("/"))
        yield from (_CGROUPS / controller / level / name for level in (leaf, *leaf.parents))


def get_memory_limit() -> int:
    """Return the minimum of the physical memory, `ulimit -v` and the cgroup limits, in bytes."""
    limits: list[int] = [psutil.virtual_memory().total]
    # Windows has no `resource` module.
    with suppress(ImportError):
        import resource

        if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limits.append(address_space)
    for path in _iter_cgroup_files():
        with suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    return min(limits)
