"""Reads what earlier releases wrote in experiment.toml."""

import contextlib
import os
import tempfile
import urllib.parse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_ESCAPE = "percent-encoded"


def decode_escapes(value: Any) -> Any:
    """Replace each `{ percent-encoded = "caf%E9.csv" }` in a TOML value by the name it spells.

    Earlier releases wrote a file's name in this form if it was not UTF-8.
    """
    if isinstance(value, list):
        return [decode_escapes(item) for item in value]
    if not isinstance(value, dict):
        return value
    if list(value) == [_ESCAPE] and isinstance(value[_ESCAPE], str):
        return os.fsdecode(urllib.parse.unquote_to_bytes(value[_ESCAPE]))
    return {key: decode_escapes(item) for key, item in value.items()}


@contextlib.contextmanager
def under_utf8_name(path: str | None) -> Iterator[str | None]:
    """Yield a temporary link to a file that an escape named, since the readers refuse its path.

    Any other value is yielded as it is.
    """
    if path is None or path == _as_utf8(path) or not os.path.exists(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        link = Path(folder, _as_utf8(Path(path).name))
        link.symlink_to(Path(path).absolute())
        yield str(link)


def _as_utf8(name: str) -> str:
    return name.encode(errors="replace").decode()
