"""The one reader and writer of `.npz` archives, which hold named arrays and no pickle."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxsketch._storage._files import write_atomically, write_privately

# NumPy and zipfile raise all of these, depending on which bytes of a file are damaged.
_DAMAGE = (OSError, ValueError, EOFError, TypeError, RuntimeError, zipfile.BadZipFile, zlib.error)


def write_archive(
    path: str | os.PathLike[str], arrays: Mapping[str, Any], *, private: bool = False
) -> None:
    """Replace a file, whole or not at all. A `private` file is readable only by its owner."""
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    (write_privately if private else write_atomically)(Path(path), buffer.getbuffer())


def read_archive(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """Read all the arrays of an archive.

    Raises:
        OSError: if the file cannot be opened.
        ValueError: if it is not an archive of arrays, or fails its checksums.
    """
    with Path(path).open("rb") as file:
        try:
            with np.load(file) as archive:
                return dict(archive)
        except _DAMAGE:
            raise ValueError(f"{path} is not an .npz archive, or it is damaged.") from None


def read_versioned(
    path: str | os.PathLike[str], kind: str, newest: int
) -> tuple[int, Any, dict[str, np.ndarray]]:
    """Read the archive of a "state" or an "agent", and refuse a format above `newest`.

    Returns:
        The format's version, the settings (None if there are none), and the other arrays.
    """
    try:
        arrays = read_archive(path)
        version = int(arrays.pop(f"jaxsketch_{kind}_version"))
        if version <= newest:
            text = arrays.pop(f"jaxsketch_{kind}_settings", np.array("null")).item()
            return version, json.loads(text), arrays
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise ValueError(f"{path} is not a saved {kind}, or it is damaged.") from None
    raise ValueError(f"{path} has format {version}, from a newer jaxsketch. Upgrade to read it.")


def with_prefix(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Put `prefix` before each name, so that several groups of arrays can share an archive."""
    return {prefix + name: array for name, array in arrays.items()}


def under_prefix(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Take out the group of arrays that `with_prefix` named."""
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}
