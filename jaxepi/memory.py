"""How much memory this process may still take."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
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
    machine = psutil.virtual_memory()
    return max(min([machine.available, *_room_in_cgroups(machine.total)]), 0)


def _room_in_cgroups(total: int) -> Iterator[int]:
    for folder, (limit, used, droppable) in _limited_groups(ROOT, total):
        with suppress(OSError, ValueError):
            room = int((folder / limit).read_text()) - int((folder / used).read_text())
            yield room + _statistic(folder, droppable)


@cache
def _limited_groups(root: Path, total: int) -> list[tuple[Path, list[str]]]:
    """The limit may be on any group above this process's own. Looking for them takes a millisecond."""
    try:
        memberships = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return []
    found = []
    for _, controllers, group in memberships:
        for version in _VERSIONS.keys() & controllers.split(","):
            (mount, *names), own = _VERSIONS[version], Path(group.lstrip("/"))
            for folder in (root / mount / level for level in (own, *own.parents)):
                with suppress(OSError, ValueError):  # no such group here, or a limit of "max"
                    found += [(folder, names)] * (int((folder / names[0]).read_text()) < total)
    return found


def _statistic(folder: Path, name: str) -> int:
    with suppress(OSError, ValueError, KeyError):
        return int(dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))[name])
    return 0
