"""Load the items' features from a table that has a column of ids."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from scipy import sparse

from jaxsketch.data import _categories
from jaxsketch.data._errors import DataError, count, quote
from jaxsketch.data._ids import USUAL_NAMES, drop_index
from jaxsketch.data._load import assemble
from jaxsketch.data._options import Column, Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._readers import memory, sources
from jaxsketch.data._readers.sources import Source
from jaxsketch.data._table import Items

_LIST_SHARE = 0.05  # If fewer of a column's cells hold a bar, the bars are part of the text.
_MOST_DENSE_TAGS = 1000


def load_items(
    source: Source,
    *,
    item: Column | None = None,
    drop: Iterable[Column] = (),
    categorical: Iterable[Column] = (),
    scale: str = "unit",
    **layout: Any,
) -> Items:
    r"""Read a table of items' features, for `envs.ratings`.

    It is read as by `load`, and a column of lists such as Comedy|Drama gives one feature per word.

    Args:
        source: A path, "openml:ID" or a DataFrame. The cells of a file may be divided by "::".
        item: The column of ids, by name or by position from 1. By default one with a usual
            name, such as movieId, or else the first. They stay text.
        drop: Columns to leave out.
        categorical: Columns to take as categories just as they are written.
        scale: "unit", "standard", "longest" or "none"; see `rescale`.
        **layout: As in `load_ratings`.

    Returns:
        The ids, and a row of features for each.

    Raises:
        DataError: If the data is bad or ambiguous, or an id comes twice.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("films.csv").write_text("id,genres\n007,Action|Spy\n7,Crime|Action\n")
        >>> js.data.load_items("films.csv").feature_names
        ('genres=Action', 'genres=Crime', 'genres=Spy')
    """
    options = Options.with_ids(layout, drop=drop, categorical=categorical, scale=scale)
    with sources.errors_named_after(source):
        raw = sources.read(source, options)
        ids, claimed = _take_ids(raw, item), raw.flagged("drop") | raw.flagged("categorical")
        bars = {c: pc.mean(pc.match_substring(text, "|")).as_py() for c, text in raw.texts.items()}
        if lists := [c for c, share in bars.items() if share > _LIST_SHARE and c not in claimed]:
            joined = memory.join([raw, *(_tags(raw, column) for column in lists)])
            raw = dataclasses.replace(raw, names=joined.names, numbers=joined.numbers)
            raw.set_aside(lists)
        drop_index(raw, unless=claimed)
        table = assemble(raw)
    return Items(raw.name, ids, table.features, table.feature_names, table.notes)


def _take_ids(raw: Raw, item: Column | None) -> np.ndarray:
    usual = next(iter(raw.matching(USUAL_NAMES["item"])), 0)
    column = usual if item is None else raw.find(item, "--item-id")
    if column not in raw.texts and np.any(raw.column(column) % 1 > 0):
        raise DataError(
            f"{quote(raw.names[column])} holds fractions, and so no ids. Items' features need a"
            " column of ids, the first unless --item-id names another; rows do not go by position."
        )
    ids, remedy = raw.strings(column), "--item-id names the column of ids."
    raw.refuse(ids == "", column, f"the id is missing. {remedy}")
    raw.refuse(pd.Index(ids).duplicated(), column, f"the id {{}} comes twice. {remedy}", ids)
    raw.set_aside({column}, "The ids are in {}.")
    return ids


def _tags(raw: Raw, column: int) -> Raw:
    """Make an indicator column for each word in lists such as Comedy|Drama."""
    name, lists = raw.names[column], pc.split_pattern(raw.texts[column], "|")
    words = pc.utf8_trim_whitespace(lists.flatten()).dictionary_encode()
    cells, indices = words.dictionary.to_pylist(), words.indices.to_numpy()
    tags = _categories.from_text(name, cells, indices, ("", *raw.options.missing))
    known = ~np.isnan(tags.codes)
    places = pc.list_parent_indices(lists).to_numpy()[known], tags.codes[known].astype(int)
    shape = len(lists), len(tags.levels)
    matrix = sparse.csc_array((np.ones(known.sum()), places), shape).sign()
    raw.notes += [f"Split {quote(name)} at '|' into {count(shape[1], 'feature')}.", *tags.notes]
    numbers = matrix.toarray() if shape[1] <= _MOST_DENSE_TAGS else matrix
    return Raw([f"{name}={tag}" for tag in tags.levels], numbers, raw.lines)
