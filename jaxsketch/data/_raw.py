"""The table that every reader returns, before its columns become features and labels."""

import dataclasses
import difflib
import re
from collections.abc import Callable, Collection, Iterable
from typing import TypeAlias

import numpy as np
import pyarrow as pa
from scipy import sparse

from jaxsketch.data._errors import DataError, fold, quote, quoted
from jaxsketch.data._numbers import marker_values
from jaxsketch.data._options import Column

Matrix: TypeAlias = np.ndarray | sparse.csc_array


@dataclasses.dataclass
class Raw:
    """A table as its source holds it.

    Attributes:
        names: The columns' names.
        numbers: (rows, columns), with NaN for a missing value. Text columns hold zeros.
        lines: The position of each row in the source, counted from 1.
        unit: What `lines` counts: "line" or "row".
        texts: Columns of trimmed text, which may turn out to be numbers or categories.
        levels: The categories of each categorical column. `numbers` holds their indices.
        targets: The columns that the source gives as labels.
        ignored: The columns that the source says are not features.
        has_label: Whether a column is the label even if the caller has not said so.
        point_is_decimal: Whether 1.234 is a fraction if no other number shows the decimal mark.
        notes: Sentences for the user on what has been changed or noticed so far.
    """

    names: list[str]
    numbers: Matrix
    lines: np.ndarray
    unit: str = "row"
    texts: dict[int, pa.Array] = dataclasses.field(default_factory=dict)
    levels: dict[int, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    targets: list[int] = dataclasses.field(default_factory=list)
    ignored: list[int] = dataclasses.field(default_factory=list)
    has_label: bool = True
    point_is_decimal: bool = True
    notes: list[str] = dataclasses.field(default_factory=list)

    def column(self, index: int) -> np.ndarray:
        """A dense copy of one column of `numbers`."""
        values = self.numbers[:, [index]]
        return (values if isinstance(values, np.ndarray) else values.toarray()).ravel()

    def stored(self, index: int) -> np.ndarray:
        """A view of the values that one column of `numbers` stores."""
        if isinstance(self.numbers, np.ndarray):
            return self.numbers[:, index]
        return self.numbers.data[self.numbers.indptr[index] : self.numbers.indptr[index + 1]]

    def set_columns(self, columns: Iterable[tuple[int, np.ndarray]]) -> None:
        """Replace columns of `numbers`, each given with its index."""
        if isinstance(self.numbers, np.ndarray):
            for index, values in columns:
                self.numbers[:, index] = values
        elif new := dict(columns):
            for index in new:
                self.stored(index)[:] = 0
            spread = sparse.eye_array(len(self.names), format="csr")[list(new)]
            self.numbers += sparse.csc_array(np.column_stack(list(new.values()))) @ spread

    def columns_where(self, test: Callable[[np.ndarray], np.ndarray]) -> list[int]:
        """The columns of `numbers` in which a stored value passes an elementwise test."""
        if isinstance(self.numbers, np.ndarray):
            return np.flatnonzero(test(self.numbers).any(axis=0)).tolist()
        entries = np.flatnonzero(test(self.numbers.data))
        return np.unique(np.searchsorted(self.numbers.indptr, entries, side="right") - 1).tolist()

    def mark_missing(self, columns: np.ndarray, missing: Iterable[str]) -> None:
        """Do in place to these columns of `numbers` what `checked` does."""
        markers = marker_values(missing)
        affected = self.columns_where(lambda values: np.isinf(values) | np.isin(values, markers))
        for _, column in among(columns, affected):
            self.checked(self.column(column), column, missing)
            stored = self.stored(column)
            stored[np.isin(stored, markers)] = np.nan

    def checked(self, values: np.ndarray, column: int, missing: Iterable[str]) -> np.ndarray:
        """Replace markers of missing values, such as -999, by NaN, and refuse infinities."""
        values = np.where(np.isin(values, marker_values(missing)), np.nan, values)
        if np.isinf(values).any():
            row = int(np.isinf(values).argmax())
            problem = f"the value is infinite. Correct it, or use --missing={values[row]}."
            raise self.cell_error(row, column, problem)
        return values

    def require_rows(self) -> None:
        if len(self.lines) == 0:
            raise DataError("There are no rows of data.")

    def place(self, row: int) -> str:
        return f"{self.unit} {self.lines[row]}"

    def quoted(self, columns: Iterable[int]) -> str:
        """The names of these columns, for a message."""
        return quoted([self.names[column] for column in sorted(columns)])

    def cell_error(self, row: int, column: int, problem: str) -> DataError:
        name = quote(self.names[column])
        return DataError(f"{self.place(row).capitalize()}, column {name}: {problem}")

    def keep_rows(self, keep: np.ndarray) -> None:
        self.numbers, self.lines = self.numbers[keep], self.lines[keep]
        mask = pa.array(keep)
        self.texts = {index: text.filter(mask) for index, text in self.texts.items()}

    def find(self, column: Column, flag: str) -> int:
        """The index of the column that `flag` gave by name, or by position from 1."""
        wanted = str(column)
        is_position = re.fullmatch(r"-?[0-9]{1,18}", wanted) is not None
        in_range = is_position and 1 <= int(wanted) <= len(self.names)
        found = self._named(wanted) if isinstance(column, str) else []
        if len(found) == 1:
            if in_range and found[0] != int(wanted) - 1:
                self.notes.append(
                    f"{flag} {wanted} was taken as a name: that of column {found[0] + 1}."
                )
            return found[0]
        if in_range:
            return int(wanted) - 1
        if found:
            positions = " and ".join(str(index + 1) for index in found[:2])
            raise DataError(
                f"Columns {positions} are both called {quote(wanted)}. Give {flag} a position."
            )
        if is_position:
            raise DataError(f"{flag} {wanted}: positions run from 1 to {len(self.names):,}.")
        close = difflib.get_close_matches(wanted, self.names[:10_000], n=1)
        hint = f"Did you mean {quote(close[0])}?" if close else f"There are {quoted(self.names)}."
        raise DataError(f"{flag}: there is no column {quote(wanted)}. {hint}")

    def find_all(self, columns: Iterable[Column], flag: str) -> set[int]:
        return {self.find(column, flag) for column in columns}

    def _named(self, wanted: str) -> list[int]:
        exact = [index for index, name in enumerate(self.names) if name == wanted]
        folded = fold(wanted)
        return exact or [index for index, name in enumerate(self.names) if fold(name) == folded]


def among(columns: np.ndarray, wanted: Collection[int]) -> list[tuple[int, int]]:
    """Pairs of (position in `columns`, column) for the columns that are `wanted`."""
    places = np.flatnonzero(np.isin(columns, list(wanted)))
    return list(zip(places.tolist(), columns[places].tolist(), strict=True))


def default_name(index: int) -> str:
    return f"column {index + 1}"
