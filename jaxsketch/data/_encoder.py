"""The record of how a table's columns became features. It holds only text and numbers."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxsketch.data import _limits
from jaxsketch.data._errors import quote
from jaxsketch.data._numbers import Notation
from jaxsketch.data._scaling import Rows, Standardiser


class Nominal(NamedTuple):
    """A column of categories, each of which is coded by its index in `levels`."""

    levels: tuple[str, ...]
    exact: bool  # Whether case and spacing distinguish two categories.
    has_gaps: bool  # Whether the code after the last level stands for a missing value.
    is_pooled: bool = False  # Whether the last level stands for all rare and new categories.

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each code."""
        return (*self.levels, "(missing)") if self.has_gaps else self.levels


class Encoder(NamedTuple):
    """Everything that is needed to turn a row of the source into features.

    Attributes:
        columns: The names of all of the source's columns.
        label: The label's index in `columns`, if there is one.
        aside: The indices of the columns that were dropped, or returned in `Table.extra`.
        inputs: The indices of the columns that make features, in order.
        notations: The numeric columns that were text, by their index in `inputs`.
        nominals: The categorical columns, by their index in `inputs`.
        missing: The caller's markers of a missing value.
        one_hot: Whether a category becomes indicators, and not its code.
        sparse: Whether the features are sparse.
        scale: "unit", "standard", "longest" or "none".
        intercept: Whether a 1 is appended.
        means: The mean of each feature before scaling, which replaces an unknown value.
        standardiser: None if nothing is scaled.
        limits: (2, features), the bounds to which a request's features are clipped before
            scaling. None if they are not clipped.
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
    scale: str
    intercept: bool
    means: np.ndarray = np.empty(0)
    standardiser: Standardiser | None = None
    limits: np.ndarray | None = None

    def input_names(self) -> list[str]:
        return [self.columns[column] for column in self.inputs.tolist()]

    def indicators(self) -> dict[int, tuple[str, ...]]:
        """For each one-hot column, the categories that have a feature.

        In sparse data the first category has none, since it is the zero that is not stored.
        """
        nominals = self.nominals if self.one_hot else {}
        return {column: nominal.names[self.sparse :] for column, nominal in nominals.items()}

    def starts(self) -> np.ndarray:
        """The index of each input's first feature, and then the number of features."""
        widths, indicators = np.ones(len(self.inputs), int), self.indicators()
        widths[list(indicators)] = [len(levels) for levels in indicators.values()]
        return np.concatenate([[0], np.cumsum(widths)])

    def feature_names(self) -> tuple[str, ...]:
        names, indicators = [], self.indicators()
        for column, name in enumerate(self.input_names()):
            levels = indicators.get(column)
            names += [name] if levels is None else [f"{name}={level}" for level in levels]
        return (*names, "intercept") if self.intercept else tuple(names)

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Split the encoder into fields for JSON and arrays for an .npz archive."""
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


class OneHot:
    """Replaces each column of codes by indicators. A NaN spreads to all its column's features."""

    def __init__(self, encoder: Encoder) -> None:
        self._starts = starts = encoder.starts()
        _limits.check_columns(int(starts[-1]))
        self.is_nominal = np.isin(np.arange(len(encoder.inputs)), list(encoder.nominals))
        self._applies = bool(encoder.indicators())
        if self._applies:
            # The input column that each feature comes from.
            self._inputs = np.repeat(np.arange(len(encoder.inputs)), np.diff(starts))
            self._is_indicator = self.is_nominal[self._inputs]
            self._codes = np.arange(starts[-1], dtype=float) - starts[self._inputs]
            widest = quote(encoder.input_names()[np.diff(starts).argmax()])
            self._remedy = (
                f"One-hot encoding made so many. Use --drop {widest} or --categories integer."
            )

    def __call__(self, values: Any) -> Rows:
        is_dense = isinstance(values, np.ndarray)
        if not self._applies:
            return values if is_dense else values.tocsr()
        shape = values.shape[0], len(self._inputs)
        if is_dense:
            _limits.check_cells(shape[0] * shape[1], self._remedy)
            features = values.take(self._inputs, axis=1)
            is_code = self._is_indicator & ~np.isnan(features)
            np.copyto(features, features == self._codes, where=is_code)
            return features
        rows, columns, data = sparse.find(values)
        rows, columns, data = (part[~np.isnan(data)] for part in (rows, columns, data))
        is_code = self.is_nominal[columns]
        places = self._starts[columns] + np.where(is_code, data - 1, 0).astype(int)
        known = sparse.csr_array((np.where(is_code, 1.0, data), (rows, places)), shape)
        return known + (values != values)[:, self._inputs] * np.nan
