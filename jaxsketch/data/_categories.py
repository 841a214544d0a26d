"""Encode a column's values as indices into a list of its categories."""

import dataclasses
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from jaxsketch.data._errors import fold, listing, quote


@dataclasses.dataclass(frozen=True)
class Categories:
    codes: np.ndarray  # Floats, with NaN for a missing value.
    levels: tuple[str, ...]
    merged: tuple[str, ...] = ()  # For the notes: each group of spellings that became one level.


def from_numbers(values: np.ndarray) -> Categories:
    present = ~np.isnan(values)
    codes = np.full(len(values), np.nan)
    distinct, codes[present] = np.unique(values[present], return_inverse=True)
    return Categories(codes, tuple(repr(x + 0.0).removesuffix(".0") for x in distinct.tolist()))


def from_text(text: pa.Array, missing: Iterable[str], *, exact: bool = False) -> Categories:
    """Sorted categories, each in its commonest spelling. Case and spacing matter if `exact`."""
    encoded = text.dictionary_encode()
    cells, indices = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    gaps = {fold(marker) for marker in missing}
    groups: dict[str, list[int]] = {}
    for index in np.argsort(-np.bincount(indices), kind="stable").tolist():
        folded = fold(cells[index])
        if folded not in gaps:
            groups.setdefault(cells[index] if exact else folded, []).append(index)
    ordered = [groups[key] for key in sorted(groups, key=_order)]
    codes = np.full(len(cells), np.nan)
    for code, group in enumerate(ordered):
        codes[group] = code
    merged = [" = ".join(quote(cells[i]) for i in group[:4]) for group in ordered if len(group) > 1]
    return Categories(codes[indices], tuple(cells[group[0]] for group in ordered), tuple(merged))


def merge_note(name: str, categories: Categories) -> list[str]:
    if not categories.merged:
        return []
    return [
        f"Merged values of {quote(name)} that differ only in case or spaces:"
        f" {listing(categories.merged, 3)}. --categorical takes a column as it is written."
    ]


def _order(level: str) -> tuple[float, str]:
    """Numbers first and by value, so that 2 comes before 10."""
    try:
        value = float(level)
    except ValueError:
        return np.inf, level
    return np.inf if np.isnan(value) else value, level
