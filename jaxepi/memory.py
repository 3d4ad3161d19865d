"""How much memory this process may still take."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

ROOT = Path("/")
# By cgroup version: the folder, the files of the limit and of its use, and the entry for cache that can be dropped.
_VERSIONS = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def free_bytes() -> int:
    """In a container or a Slurm job that is less than the machine has free."""
    return max(min([psutil.virtual_memory().available, *_room_in_cgroups()]), 0)


def _room_in_cgroups() -> Iterator[int]:
    """The limit may be on any group above this process's own."""
    try:
        memberships = [line.split(":", 2) for line in (ROOT / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in memberships:
        for version in _VERSIONS.keys() & controllers.split(","):
            mount, limit, used, droppable = _VERSIONS[version]
            own = Path(group.lstrip("/"))
            for folder in (ROOT / mount / level for level in (own, *own.parents)):
                with suppress(OSError, ValueError):  # no such group here, or a limit of "max"
                    room = int((folder / limit).read_text()) - int((folder / used).read_text())
                    yield room + _statistic(folder, droppable)


def _statistic(folder: Path, name: str) -> int:
    with suppress(OSError, ValueError, KeyError):
        return int(dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))[name])
    return 0
