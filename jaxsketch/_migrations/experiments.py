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
def under_utf8_names(flags: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the flags with a temporary link in place of each path that is not UTF-8.

    `decode_escapes` can give such a path, and the readers of data refuse it.
    """
    with contextlib.ExitStack() as stack:
        links = {}
        for name in ("source", "item_features"):
            path = flags.get(name) or ""
            if (as_utf8 := path.encode(errors="replace").decode()) != path and os.path.exists(path):
                folder = stack.enter_context(tempfile.TemporaryDirectory())
                links[name] = os.path.join(folder, os.path.basename(as_utf8))
                os.symlink(Path(path).absolute(), links[name])
        yield flags | links
