"""Writing in a folder that may hold someone else's files."""

import hashlib
import itertools
import json
import os
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path

from jaxsketch._files import write_atomically, write_privately

RECORD = ".jaxsketch-files.json"
FORMAT_VERSION = 1


def publish(
    folder: Path,
    files: Mapping[str, bytes],
    unrecorded: Callable[[Path], bool],
    private: Collection[str] = (),
) -> dict[str, Path]:
    """Write `files`, each under its own name unless that holds what we did not write.

    The folder's record has the digests of what was written. In a folder from before there were
    records, `unrecorded` says whether a file is ours. Only their owner may read the `private` ones.
    Returns where each file went.
    """
    folder.mkdir(parents=True, exist_ok=True)
    record = _read_record(folder / RECORD)

    def is_free(path: Path, content: bytes) -> bool:
        if not path.is_file():
            return not os.path.lexists(path)
        known = [_digest(content), *record.get(path.name, ())]
        older = path.name in files and path.name not in record
        return _digest(path.read_bytes()) in known or (older and unrecorded(path))

    places = {
        name: next(path for path in _names(folder / name) if is_free(path, content))
        for name, content in files.items()
    }
    # The record goes first and holds both digests, so that a kill disowns no file.
    for name, path in places.items():
        record.setdefault(name, [])
        before = [path.read_bytes()] if path.exists() else []
        record[path.name] = sorted({*map(_digest, [files[name], *before])})
    stored = {"format_version": FORMAT_VERSION, "sha256": record}
    write_atomically(folder / RECORD, json.dumps(stored, indent=1).encode())
    for name, path in places.items():
        write = write_privately if name in private else write_atomically
        write(path, files[name])
        if path.name != name:
            warnings.warn(
                f"{folder / name} was edited, or is not from jaxsketch, so it was left as it is. "
                f"The new one is {path}.",
                stacklevel=4,
            )
    return places


def _names(path: Path) -> Iterator[Path]:
    yield path
    for number in itertools.count(2):
        yield path.with_stem(f"{path.stem}-{number}")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _read_record(path: Path) -> dict[str, list[str]]:
    try:
        stored = json.loads(path.read_bytes())
        newer = stored["format_version"] > FORMAT_VERSION
        record = {} if newer else {name: list(found) for name, found in stored["sha256"].items()}
    except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
        return {}
    if newer:
        raise ValueError(f"{path.parent} was written by a newer jaxsketch. Upgrade to use it.")
    return record
