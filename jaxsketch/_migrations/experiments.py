"""Reads what earlier releases wrote in experiment.toml."""

import os
import urllib.parse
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
