"""Files that are either whole or absent."""

import contextlib
import os
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

TEMPORARY = ".jaxsketch-tmp"

_ABANDONED_SECONDS = 24 * 3600
_MOST_LISTED = 1000
_crowded: set[Path] = set()  # Listing these at every write would cost more than the write.


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    """Replace a file's content. Its mode stays, and a link is followed."""
    _write(path, content, private=False)


def write_privately(path: Path, content: bytes | memoryview) -> None:
    """The same, but the file is for its owner alone, unless it has been opened to just a group."""
    _write(path, content, private=True)


def _write(path: Path, content: bytes | memoryview, private: bool) -> None:
    target = Path(os.path.realpath(path))
    try:
        if target.exists() and not target.is_file():  # A pipe or a device must stay one.
            target.write_bytes(content)
        else:
            _remove_leftovers(target.parent)
            _replace(target, content, private)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error


@contextlib.contextmanager
def one_writer(folder: Path) -> Iterator[None]:
    """Wait for other processes that are in this block for the same folder. It leaves no file."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, ImportError):  # Not every system locks a folder.
            import fcntl

            stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _replace(target: Path, content: bytes | memoryview, private: bool) -> None:
    temporary = target.with_name(f".{uuid.uuid4().hex}{TEMPORARY}")
    mode = target.stat().st_mode & 0o777 if target.exists() else 0o666
    is_closed = private and bool(mode & 0o007)
    mode = 0o600 if is_closed else mode
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            _lock(file, exclusive=True)
            # The umask may have narrowed it. Some file systems have no modes.
            with contextlib.suppress(OSError):
                if not is_closed:
                    shutil.copymode(target, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":  # It cannot rename an open file.
                file.close()
            temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _remove_leftovers(folder: Path) -> None:
    """Remove the temporary files of writers that were killed."""
    if folder in _crowded or not os.access(folder, os.R_OK):
        return
    names = os.listdir(folder)
    if len(names) > _MOST_LISTED:
        _crowded.add(folder)
    for name in names:
        if name.startswith(".") and name.endswith(TEMPORARY):
            with contextlib.suppress(OSError):
                if _is_abandoned(folder / name):
                    (folder / name).unlink()


def _is_abandoned(temporary: Path) -> bool:
    status = temporary.stat()
    if time.time() - status.st_mtime > _ABANDONED_SECONDS:
        return True
    if not status.st_size:  # Its writer may be about to lock it.
        return False
    with temporary.open("rb") as file:
        return _lock(file, exclusive=False)


def _lock(file: BinaryIO, exclusive: bool) -> bool:
    """Whether the lock was taken. The system releases it when its holder dies."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(file, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except OSError:
        return False
    return True
