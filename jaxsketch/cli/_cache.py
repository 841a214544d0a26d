"""The folder in which JAX keeps compiled programs. Whoever can write there can run code."""

import contextlib
import os
import zlib
from pathlib import Path

MOST_BYTES = 500 * 10**6  # This holds a few thousand programs.
_ENTRIES = "*-cache"
_CHECKED = ".jaxsketch-checked"  # Entries that are older than this file are known to be complete.
_ZSTD = b"\x28\xb5\x2f\xfd"


def own_folder() -> Path:
    """Return the default folder. It is made private, and its least used entries are evicted."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxsketch")
    for place in (folder, folder / "compiled"):
        place.mkdir(0o700, parents=True, exist_ok=True)
        place.chmod(0o700)
    # JAX's own size limit is not used: it reads a file per entry at each write, and fails on
    # entries that were written without a limit.
    total, entries = 0, _entries(place)
    for entry in sorted(entries, key=lambda e: -max(entries[e].st_atime, entries[e].st_mtime)):
        total += entries[entry].st_size
        if total > MOST_BYTES:
            entry.unlink(missing_ok=True)
    return place


def remove_torn_entries(folder: Path) -> None:
    """Remove half-written entries. JAX leaves one if it is killed, and never rewrites it."""
    checked = folder / _CHECKED
    since = checked.stat().st_mtime if checked.exists() else 0
    for entry, status in _entries(folder).items():
        if status.st_mtime >= since and not _is_complete(entry):
            entry.unlink(missing_ok=True)
    checked.touch()


def _entries(folder: Path) -> dict[Path, os.stat_result]:
    found = {}
    for entry in folder.glob(_ENTRIES):
        with contextlib.suppress(FileNotFoundError):  # Another command has just removed it.
            found[entry] = entry.stat()
    return found


def _is_complete(entry: Path) -> bool:
    """Whether an entry decompresses. JAX uses Zstandard if Python has it, and otherwise zlib."""
    import pyarrow

    try:
        content = entry.read_bytes()
        if content.startswith(_ZSTD):
            pyarrow.input_stream(pyarrow.py_buffer(content), "zstd").read()
        else:
            zlib.decompress(content)
    except (OSError, zlib.error):
        return False
    return True
