"""Build `Items` from a table that has a column of ids."""

import dataclasses

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from jaxsketch.data import _assemble, _categories
from jaxsketch.data._errors import DataError, count, quote
from jaxsketch.data._ids import named_as, read_ids, row_numbers
from jaxsketch.data._numbers import to_mask
from jaxsketch.data._options import Column, Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._readers import memory
from jaxsketch.data._table import Items

_LIST_SHARE = 0.05  # If fewer of a column's cells hold a bar, the bars are part of the text.
_MOST_DENSE_TAGS = 1000


def assemble(name: str, raw: Raw, item: Column | None, options: Options) -> Items:
    usual = next(iter(named_as(raw, "item")), 0)
    column = usual if item is None else raw.find(item, "--item-id")
    if column not in raw.texts and np.any(raw.column(column) % 1 > 0):
        raise DataError(
            f"{quote(raw.names[column])} holds fractions, and so no ids. Items' features need a"
            " column of ids, the first unless --item-id names another; rows do not go by position."
        )
    ids, seen = read_ids(raw, column), set()
    for row, id_ in enumerate(ids):
        if not id_ or id_ in seen:
            problem = f"the id {quote(id_)} comes twice" if id_ else "the id is missing"
            raise raw.cell_error(row, column, f"{problem}. --item-id names the column of ids.")
        seen.add(id_)
    raw.notes.append(f"The ids are in {quote(raw.names[column])}.")

    claimed = raw.find_all((*options.drop, *options.categorical), "A column")
    lists = [c for c, text in raw.texts.items() if c not in claimed and _holds_lists(text)]
    if lists:
        joined = memory.join([raw, *(_tags(raw, c, options) for c in lists)])
        raw = dataclasses.replace(raw, names=joined.names, numbers=joined.numbers)
    used = {column, *lists, *row_numbers(raw, exclude={column, *claimed})}
    table = _assemble.assemble(name, raw, options, used)
    return Items(name, ids, table.features, table.feature_names, table.notes)


def _holds_lists(text: pa.Array) -> bool:
    return to_mask(pc.match_substring(text, "|")).sum() > _LIST_SHARE * len(text)


def _tags(raw: Raw, column: int, options: Options) -> Raw:
    """Make an indicator column for each word in lists such as Comedy|Drama."""
    lists = pc.split_pattern(raw.texts[column], "|")
    tags = _categories.from_text(pc.utf8_trim_whitespace(lists.flatten()), ("", *options.missing))
    known = ~np.isnan(tags.codes)
    places = pc.list_parent_indices(lists).to_numpy()[known], tags.codes[known].astype(int)
    shape = len(lists), len(tags.levels)
    matrix = sparse.csc_array((np.ones(known.sum()), places), shape).sign()
    name = raw.names[column]
    raw.notes.append(f"Split {quote(name)} at '|' into {count(shape[1], 'feature')}.")
    raw.notes += _categories.merge_note(name, tags)
    numbers = matrix.toarray() if shape[1] <= _MOST_DENSE_TAGS else matrix
    return Raw([f"{name}={tag}" for tag in tags.levels], numbers, raw.lines)
