"""Find the columns of ids in a table of ratings, items or decisions."""

from collections.abc import Collection

import numpy as np

from jaxsketch.data._raw import Raw, default_name
from jaxsketch.data._text_columns import plain_numbers

USUAL_NAMES = {
    "user": r"(user|customer)[ _-]?(id)?",
    "item": r"(item|movie|product)[ _-]?(id)?",
    "rating": r"ratings?|stars",
    "timestamp": r"time(stamp)?|date",
}


def drop_index(raw: Raw, unless: Collection[int | None]) -> None:
    """Set aside the first column if it has no name and holds distinct whole numbers."""
    is_unnamed = raw.names[0] in (default_name(0), "Unnamed: 0")
    if 0 in {*raw.aside, *unless} or not is_unnamed or raw.names[1:2] == [default_name(1)]:
        return
    values = plain_numbers(raw, 0) if 0 in raw.texts else raw.column(0)
    if values is not None and not np.any(values % 1) and len(np.unique(values)) == len(values):
        raw.set_aside({0}, "Left out the first column, which has no name and numbers the rows.")
