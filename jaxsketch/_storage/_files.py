"""Atomic writes: a reader sees either the whole old file or the whole new one."""

import contextlib
import functools
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

TEMPORARY = ".jaxsketch-tmp"

_ABANDONED_SECONDS = 3600


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    """Replace a file's content. The file keeps its mode, and a link is followed."""
    _write(path, content, private=False)


def write_privately(path: Path, content: bytes | memoryview) -> None:
    """Write atomically with mode 0600. A file that only its group may read keeps its mode."""
    _write(path, content, private=True)


@contextlib.contextmanager
def one_writer(folder: Path) -> Iterator[None]:
    """Hold a lock on a folder that other processes wait for. It leaves no file behind."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, ImportError):  # Not every system can lock a folder.
            import fcntl

            stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _write(path: Path, content: bytes | memoryview, private: bool) -> None:
    target = Path(os.path.realpath(path))
    try:
        if target.exists() and not target.is_file():  # A pipe or a device must not be replaced.
            target.write_bytes(content)
        else:
            _remove_leftovers(target.parent)
            _replace(target, content, private)
    except OSError as error:  # Name the user's path, and not the temporary file.
        raise OSError(error.errno, error.strerror, str(path)) from error


def _replace(target: Path, content: bytes | memoryview, private: bool) -> None:
    temporary = target.with_name(f".{uuid.uuid4().hex}{TEMPORARY}")
    mode = target.stat().st_mode & 0o777 if target.exists() else 0o666
    restrict = private and bool(mode & 0o007)
    mode = 0o600 if restrict else mode
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if not restrict:  # The umask may have narrowed the old file's mode.
                with contextlib.suppress(OSError):  # There may be no old file, or no modes.
                    shutil.copymode(target, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


@functools.cache  # Once a process is enough, and listing a large folder is slow.
def _remove_leftovers(folder: Path) -> None:
    """Remove the temporary files of writers that were killed."""
    for leftover in folder.glob(f".*{TEMPORARY}"):
        with contextlib.suppress(OSError):  # Another process may have just removed it.
            if time.time() - leftover.stat().st_mtime > _ABANDONED_SECONDS:
                leftover.unlink()
