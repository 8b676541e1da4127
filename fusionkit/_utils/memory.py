"""Refuse a job that cannot fit in memory before it starts."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
#: The file that holds a group's limit, by the name of the controller: empty in version 2 of cgroups.
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}


@cache
def memory_limit() -> float:
    """Return the bytes of physical memory, or the limit of the container or job if that is lower."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _limit_files():
        with suppress(ValueError, OSError):
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files() -> Iterator[Path]:
    """Yield the files that may hold a memory limit: of the process's control groups and their parents."""
    for line in _MEMBERSHIPS.read_text().splitlines() if _MEMBERSHIPS.exists() else ():
        _, controller, group = line.split(":", 2)
        if controller in _LIMIT_FILES:
            group_path = Path(group.lstrip("/"))
            for folder in (group_path, *group_path.parents):
                yield _CGROUPS / controller / folder / _LIMIT_FILES[controller]


def require_memory(n_bytes: float, job: str, alternative: str) -> None:
    """Raise ``ValueError`` if ``job`` needs more memory than the machine has."""
    if n_bytes > memory_limit():
        raise ValueError(
            f"{job} needs about {n_bytes / 1e9:,.1f} GB of memory, and this machine has "
            f"{memory_limit() / 1e9:,.1f} GB. {alternative}"
        )
