"""What a load learnt about its columns. It is plain data: text, numbers and arrays of numbers."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np


class Notation(NamedTuple):
    """How a column writes its numbers."""

    unit: str = ""
    decimal: str | None = "."  # None if nothing has told


class Nominal(NamedTuple):
    """A column of categories, each of which is coded by its place in `levels`."""

    levels: tuple[str, ...]
    exact: bool  # whether case and spacing tell two categories apart
    has_gaps: bool  # whether the code after the last is that of a missing value
    is_pooled: bool = False  # whether the last level stands for all rare and all new categories

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each code."""
        return (*self.levels, "(missing)") if self.has_gaps else self.levels


class Standardiser(NamedTuple):
    """Column j is standardised as (x * power[j] - centre[j]) * factor[j]."""

    power: np.ndarray
    centre: np.ndarray
    factor: np.ndarray


class Encoder(NamedTuple):
    """All that it takes to turn a row of the source into features.

    Attributes:
        columns: The names of all of the source's columns.
        label: The label's place in `columns`, if there is one.
        aside: The places of the columns that were dropped, or returned in `Table.extra`.
        inputs: The places of the columns that make features, in order.
        notations: By place in `inputs`, the columns of numbers that were text.
        nominals: By place in `inputs`, the columns of categories.
        missing: The caller's markers of a missing value.
        one_hot: Whether a category becomes indicators, and not its code.
        sparse: Whether the features are sparse.
        means: Of each feature before scaling. They stand in for a value that is not known.
        scale: "unit", "standard" or "none".
        standardiser: None if nothing is scaled.
        intercept: Whether a 1 is appended.
        limits: (2, features): the least and the most that a request's features count as, before
            scaling. None if they are taken as they are.
    """

    columns: tuple[str, ...]
    label: int | None
    aside: tuple[int, ...]
    inputs: np.ndarray
    notations: dict[int, Notation]
    nominals: dict[int, Nominal]
    missing: tuple[str, ...]
    one_hot: bool
    sparse: bool
    means: np.ndarray
    scale: str
    standardiser: Standardiser | None
    intercept: bool
    limits: np.ndarray | None = None

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """What JSON can hold, and the arrays."""
        fields = self._asdict()
        arrays = {name: fields.pop(name) for name in ("inputs", "means")}
        if standardiser := fields.pop("standardiser"):
            arrays |= standardiser._asdict()
        if (limits := fields.pop("limits")) is not None:
            arrays["limits"] = limits
        for name in ("notations", "nominals"):
            fields[name] = [[column, *value] for column, value in fields[name].items()]
        return fields, arrays

    @classmethod
    def restore(cls, fields: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> "Encoder":
        parts = [arrays[name] for name in Standardiser._fields if name in arrays]
        restored = {
            **fields,
            **{name: tuple(fields[name]) for name in ("columns", "aside", "missing")},
            "notations": {c: Notation(*rest) for c, *rest in fields["notations"]},
            "nominals": {c: Nominal(tuple(names), *rest) for c, names, *rest in fields["nominals"]},
            "standardiser": Standardiser(*parts) if parts else None,
            "limits": arrays.get("limits"),
        }
        return cls(**restored, inputs=arrays["inputs"], means=arrays["means"])
