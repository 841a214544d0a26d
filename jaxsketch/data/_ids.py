"""Find and read columns of ids. Ids stay text, even if they look like numbers."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa

from jaxsketch.data._numbers import plain_numbers
from jaxsketch.data._raw import Raw, default_name
from jaxsketch.data._readers.cells import to_text

ROLES = {
    "user": r"(user|customer)[ _-]?(id)?",
    "item": r"(item|movie|product)[ _-]?(id)?",
    "rating": r"ratings?|stars",
    "timestamp": r"time(stamp)?|date",
}


def named_as(raw: Raw, role: str) -> list[int]:
    """The columns that have one of the usual names of a role."""
    usual = re.compile(ROLES[role], re.IGNORECASE)
    return [column for column, name in enumerate(raw.names) if usual.fullmatch(name)]


def read_ids(raw: Raw, column: int) -> np.ndarray:
    """Read a column as Python strings. An empty string is a missing id."""
    names: Any
    if column in raw.texts:
        # The column is removed, so that ids do not decide the other columns' decimal mark.
        encoded: pa.DictionaryArray = raw.texts.pop(column).dictionary_encode()
        names, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    else:
        values, codes = np.unique(raw.column(column), return_inverse=True)
        levels = raw.levels.get(column)
        names = [
            "" if np.isnan(value) else levels[int(value)] if levels else to_text(value)
            for value in values.tolist()
        ]
    return np.array(names, object)[codes]


def row_numbers(raw: Raw, exclude: Collection[int]) -> set[int]:
    """The first column, if it has no name and holds distinct whole numbers, as an index does."""
    if 0 in exclude or raw.names[0] not in (default_name(0), "Unnamed: 0"):
        return set()
    if raw.names[1:2] == [default_name(1)]:  # No column has a name.
        return set()
    values = plain_numbers(raw.texts[0]) if 0 in raw.texts else raw.column(0)
    if values is None or np.any(values % 1) or len(np.unique(values)) < len(values):
        return set()
    raw.notes.append("Left out the first column, which has no name and numbers the rows.")
    return {0}
