"""Spreading the workers of one host over its devices.

An executor does not tell its workers their numbers, and workers may come and go. So each takes the
first numbered lock file that is free, and number k means device k mod n. The system releases the
lock of a process that dies.
"""

import contextlib
import itertools
import os
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from jaxsketch._core._digest import digest
from jaxsketch.sweeps import machines

_idle: list[tuple[Any, filelock.BaseFileLock | None]] = []  # Held by this process, but unused.
_idle_lock = threading.Lock()


@contextlib.contextmanager
def take() -> Iterator[Any]:
    """Yield a device that as few other workers as possible are using."""
    devices = machines.local_devices()
    if len(devices) == 1:
        yield devices[0]
        return
    user_and_devices = digest((os.path.expanduser("~"), machines.visible_devices()))
    folder = Path(tempfile.gettempdir(), f"jaxsketch-{user_and_devices}")
    with _idle_lock:
        claim = _idle.pop() if _idle else _claim(folder, devices)
    try:
        yield claim[0]
    finally:
        _idle.append(claim)


def _claim(folder: Path, devices: list[Any]) -> tuple[Any, filelock.BaseFileLock | None]:
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        for number, device in enumerate(itertools.cycle(devices)):
            lock = filelock.FileLock(folder / f"worker-{number}.lock", thread_local=False)
            with contextlib.suppress(filelock.Timeout):
                lock.acquire(timeout=0)
                return device, lock
    # The locks only balance the load, so a worker that cannot make one still runs.
    return devices[os.getpid() % len(devices)], None
