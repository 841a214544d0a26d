"""Build `Ratings` from a table of users, items and ratings."""

import dataclasses

import numpy as np
import pandas as pd

from jaxsketch.data._errors import DataError, count, quote, quoted
from jaxsketch.data._ids import ROLES, named_as, read_ids
from jaxsketch.data._options import Column, Options
from jaxsketch.data._raw import Raw, default_name
from jaxsketch.data._table import Ratings
from jaxsketch.data._text_columns import required_numbers
from jaxsketch.data._times import read_times


def assemble(name: str, raw: Raw, given: dict[str, Column | None], options: Options) -> Ratings:
    raw.require_rows()
    columns = _roles(raw, given)
    roles = ", ".join(f"{role} {quote(raw.names[column])}" for role, column in columns.items())
    raw.notes.append(f"Columns: {roles}.")
    # Ids and times may hold commas or points, so they must not decide the decimal mark.
    own = {column: text for column, text in raw.texts.items() if column == columns["rating"]}
    alone = dataclasses.replace(raw, texts=own)
    values = required_numbers(alone, columns["rating"], options, "a rating")
    table = pd.DataFrame({role: read_ids(raw, columns[role]) for role in ("user", "item")})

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
    return Ratings(name, users, items, values[table.index], tuple(raw.notes))


def _roles(raw: Raw, given: dict[str, Column | None]) -> dict[str, int]:
    """Find each role's column: from its flag, from its usual name, or else by position."""
    if len(raw.names) < 3:
        raise DataError(
            f"Ratings need a user, an item and a rating; there are {quoted(raw.names)}."
        )
    found = {role: raw.find(c, f"--{role}") for role, c in given.items() if c is not None}
    if len(set(found.values())) < len(found):
        raise DataError("--user, --item, --rating and --timestamp must name different columns.")
    left = [column for column in range(len(raw.names)) if column not in found.values()]
    for role in ROLES:
        named = [column for column in named_as(raw, role) if column in left]
        if role not in found and len(named) == 1:
            found[role] = left.pop(left.index(named[0]))
    wanted = [role for role in ROLES if role not in found and role != "timestamp"]
    if "timestamp" not in found and raw.names == [default_name(i) for i in range(4)]:
        wanted.append("timestamp")  # As in MovieLens.
    if wanted and len(wanted) != len(left):
        raise DataError(
            f"Cannot tell which of {quoted(raw.names)} holds the {wanted[0]}. Give --{wanted[0]}."
        )
    found |= zip(wanted, left, strict=False)
    return {role: found[role] for role in ROLES if role in found}


def _latest(raw: Raw, table: pd.DataFrame, time_column: int | None) -> pd.DataFrame:
    """Keep the latest row for each user and item. The index holds the row numbers in `raw`."""
    repeats = table[table.duplicated(keep=False)]
    if repeats.empty:
        return table
    need = "must tell which of two ratings is the later"
    times = None if time_column is None else read_times(raw, time_column, repeats.index, need)
    if times is not None:
        repeats = repeats.iloc[np.argsort(times, kind="stable")]
    earlier = repeats.index[repeats.duplicated(keep="last")]
    raw.notes.append(
        f"Left out {count(len(earlier), 'rating')} of an item that the user rated again (first at"
        f" {raw.place(earlier.min())}); the {'last' if times is None else 'latest'} counts."
    )
    return table.drop(earlier)
