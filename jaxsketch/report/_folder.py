"""Writes a report's files into a folder, and never overwrites a file of the user's.

The folder has a record of the SHA-256 digest of each file that jaxsketch wrote there. A file is
replaced only if the record has its present digest. Any other file stays, whether the user made
it, edited it, or has it from a release that kept no record.
"""

import hashlib
import itertools
import json
import os
import warnings
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import pandas as pd

from jaxsketch._storage._files import write_atomically, write_privately

RECORD = ".jaxsketch-files.json"
FORMAT_VERSION = 1


def publish(
    folder: Path, files: Mapping[str, bytes | str | pd.DataFrame], private: Collection[str] = ()
) -> dict[str, Path]:
    """Write each file under its name, or under a name such as summary-2.csv if that is taken.

    Args:
        folder: it is made if it is missing.
        files: the content for each name. Text is written as UTF-8, and a DataFrame as CSV.
        private: the names of the files that only their owner may read.

    Returns:
        The path that each name was written to.
    """
    contents = {name: _as_bytes(content) for name, content in files.items()}
    folder.mkdir(parents=True, exist_ok=True)
    record = _read_record(folder / RECORD)

    def may_write(path: Path, content: bytes) -> bool:
        if not path.is_file():
            return not os.path.lexists(path)
        return _digest(path.read_bytes()) in [_digest(content), *record.get(path.name, ())]

    paths = {
        name: next(path for path in _numbered(folder / name) if may_write(path, content))
        for name, content in contents.items()
    }
    # The record is written first, with the old and the new digest. It is then right about each
    # file even if the process is killed halfway.
    for name, path in paths.items():
        before = [path.read_bytes()] if path.exists() else []
        record[path.name] = sorted({*map(_digest, [contents[name], *before])})
    stored = {"format_version": FORMAT_VERSION, "sha256": record}
    write_atomically(folder / RECORD, json.dumps(stored, indent=1).encode())
    for name, path in paths.items():
        write = write_privately if name in private else write_atomically
        write(path, contents[name])
        if path.name != name:
            warnings.warn(
                f"{folder / name} was edited, or there is no record that jaxsketch wrote it, so it "
                f"was left as it is. The new one is {path}.",
                stacklevel=4,
            )
    return paths


def _as_bytes(content: bytes | str | pd.DataFrame) -> bytes:
    if isinstance(content, pd.DataFrame):
        table = content.map(_quote_formula).rename(columns=_quote_formula)
        # With this line ending, pandas quotes a cell that holds a CR or an LF.
        content = table.to_csv(index=False, lineterminator="\r\n")
    return content.encode() if isinstance(content, str) else content


def _quote_formula(cell: object) -> object:
    """Mark as text a cell that a spreadsheet would run as a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return cell


def _numbered(path: Path) -> Iterator[Path]:
    yield path
    for number in itertools.count(2):
        yield path.with_stem(f"{path.stem}-{number}")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _read_record(path: Path) -> dict[str, list[str]]:
    """Return the digests of each file. A missing or damaged record lists no file."""
    try:
        stored = json.loads(path.read_bytes())
        if stored["format_version"] <= FORMAT_VERSION:
            return {name: list(digests) for name, digests in stored["sha256"].items()}
    except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
        return {}
    raise ValueError(f"{path.parent} was written by a newer jaxsketch. Upgrade to use it.")
