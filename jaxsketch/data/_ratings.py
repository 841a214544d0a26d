"""Load a table of users, items and ratings."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsketch.data._errors import DataError, count, quote, quoted
from jaxsketch.data._ids import USUAL_NAMES
from jaxsketch.data._options import Column, Options
from jaxsketch.data._raw import Raw, default_name
from jaxsketch.data._readers import sources
from jaxsketch.data._readers.sources import Source
from jaxsketch.data._table import Ratings
from jaxsketch.data._text_columns import required_numbers
from jaxsketch.data._times import read_ranks


def load_ratings(
    source: Source,
    *,
    user: Column | None = None,
    item: Column | None = None,
    rating: Column | None = None,
    timestamp: Column | None = None,
    **layout: Any,
) -> Ratings:
    r"""Read a table of users' ratings of items, for `envs.ratings`.

    Columns are given by name or by position from 1. Any other is found by a usual name, such as
    userId or movieId, or else by the order below. Ids stay text, so 007 is not 7.

    Args:
        source: A path, "openml:ID" or a DataFrame. The cells of a file may be divided by "::".
        user: The column of users' ids.
        item: The column of items' ids.
        rating: The column of ratings.
        timestamp: Numbers or dates, which say which of a user's ratings of one item
            counts. Without them, the last row does.
        **layout: `separator`, `decimal`, `encoding`, `header`, `skip_rows`, `missing`, `sheet` and
            `format`, as in `load`.

    Returns:
        The ratings, in the source's order.

    Raises:
        DataError: If the data is bad or ambiguous.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("ratings.dat").write_text("1::007::5::20\n1::7::3::30\n1::007::2::10\n")
        >>> table = js.data.load_ratings("ratings.dat")
        >>> table.items.tolist(), table.ratings.tolist()
        (['007', '7'], [5.0, 3.0])
    """
    options = Options.with_ids(layout)
    with sources.errors_named_after(source):
        raw = sources.read(source, options)
        columns = _roles(raw, user=user, item=item, rating=rating, timestamp=timestamp)
        roles = ", ".join(f"{role} {quote(raw.names[column])}" for role, column in columns.items())
        raw.notes.append(f"Columns: {roles}.")
        table = pd.DataFrame({role: raw.strings(columns[role]) for role in ("user", "item")})
        values = required_numbers(raw.only(columns["rating"]), columns["rating"], "a rating")
        complete = (table != "").all(axis=1).to_numpy() & ~np.isnan(values)
        if not complete.any():
            raise DataError(f"No row has a user, an item and a rating. Columns: {roles}.")
        if not complete.all():
            raw.notes.append(
                f"Left out {count(int((~complete).sum()), 'row')} with no user, item or rating"
                f" (first at {raw.place(int(complete.argmin()))})."
            )
        table = _latest(raw, table[complete], columns.get("timestamp"))
    users, items = (table[role].to_numpy(object) for role in ("user", "item"))
    return Ratings(raw.name, users, items, values[table.index], tuple(raw.notes))


def _roles(raw: Raw, **given: Column | None) -> dict[str, int]:
    """Find each role's column: from its flag, from its usual name, or else by position."""
    if len(raw.names) < 3:
        raise DataError(
            f"Ratings need a user, an item and a rating; there are {quoted(raw.names)}."
        )
    found = {role: raw.find(c, f"--{role}") for role, c in given.items() if c is not None}
    if len(set(found.values())) < len(found):
        raise DataError("--user, --item, --rating and --timestamp must name different columns.")
    left = [column for column in range(len(raw.names)) if column not in found.values()]
    for role in given:
        named = [column for column in raw.matching(USUAL_NAMES[role]) if column in left]
        if role not in found and len(named) == 1:
            found[role] = left.pop(left.index(named[0]))
    wanted = [role for role in given if role not in found and role != "timestamp"]
    if "timestamp" not in found and raw.names == [default_name(i) for i in range(4)]:
        wanted.append("timestamp")  # As in MovieLens.
    if wanted and len(wanted) != len(left):
        raise DataError(
            f"Cannot tell which of {quoted(raw.names)} holds the {wanted[0]}. Give --{wanted[0]}."
        )
    found |= zip(wanted, left, strict=False)
    return {role: found[role] for role in given if role in found}


def _latest(raw: Raw, table: pd.DataFrame, time_column: int | None) -> pd.DataFrame:
    """Keep the latest row for each user and item. The index holds the row numbers in `raw`."""
    repeats = table[table.duplicated(keep=False)]
    if repeats.empty:
        return table
    times = None if time_column is None else read_ranks(raw, time_column, repeats.index)
    if times is not None:
        repeats = repeats.iloc[np.argsort(times, kind="stable")]
    earlier = repeats.index[repeats.duplicated(keep="last")]
    raw.notes.append(
        f"Left out {count(len(earlier), 'rating')} of an item that the user rated again (first at"
        f" {raw.place(earlier.min())}); the {'last' if times is None else 'latest'} counts."
    )
    return table.drop(earlier)
