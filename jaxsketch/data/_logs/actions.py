"""Read the actions of a logged table, and the actions that each row offered."""

import collections
import contextlib
import dataclasses
import json
import re
from collections.abc import Collection, Iterable
from decimal import Decimal

import numpy as np

from jaxsketch.data import _limits
from jaxsketch.data._encoding import Action
from jaxsketch.data._errors import DataError, fold, listing, quote
from jaxsketch.data._raw import Raw
from jaxsketch.data._screening import FEW_CATEGORIES
from jaxsketch.data._table import Items

_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
_NUMBER = re.compile(r"[+-]?(0|[1-9][0-9]{0,17})(\.[0-9]{0,9})?")  # 007 is an id, not a number.
_QUOTED = re.compile(r"""'([^']*)'|"([^"]*)\"""")


def read_actions(
    raw: Raw, column: int, lists: list[int], items: Items | None
) -> tuple[list[Action], np.ndarray, np.ndarray | None, Items | None]:
    """Read the column of actions, and the `lists` of the actions on offer.

    Returns:
        The K actions' names; each row's action, (T,); a mask of the actions on offer, (T, K), or
        None if all always were; and the items, with the actions' names as their ids.
    """
    played, codes = raw.distinct(column)
    gaps = {normalised(marker) for marker in ("", "?", *raw.options.missing)}
    is_gap = np.array([normalised(text) in gaps for text in played])
    raw.refuse(is_gap[codes], column, "the action is missing.")
    if len(played) > max(FEW_CATEGORIES, len(codes) / 2) and not (lists or items):
        raise DataError(
            f"{quote(raw.names[column])} has {len(played):,} different values in {len(codes):,}"
            " rows, so it does not look like actions. Name another column with --action."
        )
    known = {normalised(text) for text in played}
    offers = [(rows, [_split(c, known) for c in cells]) for cells, rows in map(raw.distinct, lists)]
    usual_first = [played[code] for code in np.argsort(-np.bincount(codes), kind="stable")]
    spellings = [*usual_first, *(word for _, cells in offers for words in cells for word in words)]
    listed = [] if items is None else items.ids.tolist()
    is_exact = column in raw.flagged("categorical")
    id_of = _ids(dict.fromkeys(spellings), listed, is_exact)
    if merged := [f"{quote(text)} = {quote(id_)}" for text, id_ in id_of.items() if text != id_]:
        raw.notes.append(
            f"Merged actions that are spelt in several ways: {listing(merged, 3)}."
            " --categorical takes a column as it is written."
        )
    name_of = _names({*id_of.values(), *listed}, is_exact)
    order = sorted(name_of, key=name_of.__getitem__)
    if len({id_of[text] for text in spellings}) < 2:
        raise DataError(f"A log needs two actions or more, but every one is {quote(played[0])}.")
    names, place = [name_of[id_] for id_ in order], {id_: k for k, id_ in enumerate(order)}
    actions = np.array([place[id_of[text]] for text in played], np.int32)[codes]
    if items is not None:  # An id such as 7.0 is the action 7.
        items = dataclasses.replace(items, ids=np.array([str(name_of[x]) for x in listed], object))
    if not lists:
        return names, actions, None, items

    _limits.check_cells(len(codes) * len(names) // 8)
    offered = np.zeros((len(codes), len(names)), bool)
    for rows, sets in offers:
        masks = np.zeros((len(sets), len(names)), bool)
        for mask, words in zip(masks, sets, strict=True):
            mask[[place[id_of[word]] for word in words]] = True
        offered |= masks[rows]
    problem = "the row's action, {}, is not among those on offer."
    raw.refuse(~offered[np.arange(len(codes)), actions], lists[0], problem, raw.strings(column))
    return names, actions, None if offered.all() else offered, items


def normalised(text: str) -> str:
    """A form that all spellings of one action share, such as 1 and 1.0, or Hat and HAT."""
    folded = fold(text).removesuffix(".") or text
    return f"{Decimal(folded).normalize() + 0:f}" if _NUMBER.fullmatch(folded) else folded


def _ids(spellings: Iterable[str], listed: list[str], is_exact: bool) -> dict[str, str]:
    """Map each spelling to the only item's id that matches it, or to the first such spelling."""
    alike, own = collections.defaultdict(list), set(listed)
    for id_ in listed:
        alike[normalised(id_)].append(id_)
    found = {}
    for text in spellings:
        equivalents = alike.setdefault(normalised(text), [text])
        found[text] = text if is_exact or text in own or len(equivalents) > 1 else equivalents[0]
    return found


def _names(ids: Collection[str], is_exact: bool) -> dict[str, Action]:
    """Map each id to its action's name, which is an int if all the ids are whole numbers."""
    numbers = {id_: id_ if is_exact else normalised(id_) for id_ in ids}
    are_whole = len(set(numbers.values())) == len(ids) and all(
        map(_WHOLE.fullmatch, numbers.values())
    )
    return {id_: int(number) if are_whole else id_ for id_, number in numbers.items()}


def _split(cell: str, known: Collection[str]) -> list[str]:
    """The names in a list such as a|b, a;b, "a, b", a b or ['a', 'b']."""
    if normalised(cell) in known:
        return [cell]
    if cell[:1] + cell[-1:] in ("[]", "()", "{}"):
        cell = cell[1:-1].strip()
        if cell.startswith(("'", '"')):
            with contextlib.suppress(ValueError):
                return [str(word) for word in json.loads(f"[{cell}]")]
            return [single or double for single, double in _QUOTED.findall(cell)]
    mark = next((mark for mark in "|;," if mark in cell), None)
    words = [cell] if normalised(cell) in known else map(str.strip, cell.split(mark))
    return [word for word in words if word]
