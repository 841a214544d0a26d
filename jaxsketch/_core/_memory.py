"""The memory that this process may use: the host's, or less under a control group."""

import functools
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

RUNTIME_BYTES = 650 * 10**6  # Python, JAX, its compiler and two compiled programs.
_USABLE = 0.8
_FATAL = 0.95  # Near this share of its limit, a process may be killed.
_PAUSE = 0.8  # Past this share of its limit, a Dask worker starts no task.
_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


class Limit(NamedTuple):
    size: int
    owner: int = 0  # The same for the processes of one host that share this limit.


def limit() -> Limit:
    return min([Limit(psutil.virtual_memory().total), *_group_limits()])


def usable(total: int) -> int:
    """The bytes that a process's arrays may take, if it has `total` bytes."""
    return int(min(_USABLE * total, max(_FATAL * total - RUNTIME_BYTES, total / 20)))


def before_pause(limit: int) -> int:
    """Scale a Dask worker's limit down, so that filling its `usable` part does not pause it."""
    return int(limit * _PAUSE / _FATAL)


@functools.cache
def _group_limits() -> list[Limit]:
    found = []
    for path in _limit_files():
        try:
            found.append(Limit(int(path.read_text()), path.stat().st_ino))
        except (OSError, ValueError):  # It is absent, or says "max".
            continue
    return found


def _limit_files() -> Iterator[Path]:
    """The limit files of our control group and its ancestors, where SLURM and systemd write."""
    try:
        lines = _MEMBERSHIP.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers:
            mount, names = _MOUNT, ["memory.max", "memory.high"]
        elif "memory" in controllers.split(","):  # Version 1.
            mount, names = _MOUNT / controllers, ["memory.limit_in_bytes"]
        else:
            continue
        own = PurePosixPath(group.lstrip("/"))
        yield from (mount / place / name for place in (own, *own.parents) for name in names)
