"""The table that every reader returns, before its columns become features and labels."""

import dataclasses
import difflib
import re
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from jaxsketch.data._errors import DataError, fold, quote, quoted
from jaxsketch.data._numbers import to_text
from jaxsketch.data._options import Column, Options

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
        point_is_decimal: Whether 1.234 is a fraction if no other number shows the decimal mark.
        name: The source's name, without folders or extensions.
        options: The settings of the load.
        aside: The columns that have been dropped, or given a role other than feature or label.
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
    point_is_decimal: bool = True
    name: str = ""
    options: Options = dataclasses.field(default_factory=Options)
    aside: set[int] = dataclasses.field(default_factory=set)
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
        elif new := {index: (x[x != 0], np.flatnonzero(x)) for index, x in columns}:
            data, rows = map(np.concatenate, zip(*new.values(), strict=True))
            starts = np.cumsum([0, *(len(values) for values, _ in new.values())])
            block = sparse.csc_array((data, rows, starts), (len(self.lines), len(new)))
            for index in new:
                self.stored(index)[:] = 0
            self.numbers += block @ sparse.eye_array(len(self.names), format="csr")[list(new)]

    def columns_where(self, test: Callable[[np.ndarray], np.ndarray]) -> list[int]:
        """The columns of `numbers` in which a stored value passes an elementwise test."""
        if isinstance(self.numbers, np.ndarray):
            return np.flatnonzero(test(self.numbers).any(axis=0)).tolist()
        entries = np.flatnonzero(test(self.numbers.data))
        return np.unique(np.searchsorted(self.numbers.indptr, entries, side="right") - 1).tolist()

    def distinct(self, column: int) -> tuple[list[str], np.ndarray]:
        """A column's distinct cells as text, with "" for a gap, and each row's index among them."""
        if column in self.texts:
            encoded = self.texts[column].dictionary_encode()
            return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
        codes, values = pd.factorize(self.column(column), use_na_sentinel=False)
        levels = self.levels.get(column)
        cells = [
            "" if np.isnan(value) else levels[int(value)] if levels else to_text(value)
            for value in values.tolist()
        ]
        return cells, codes

    def strings(self, column: int) -> np.ndarray:
        """A column as Python strings, which is how ids are read even if they look like numbers."""
        cells, codes = self.distinct(column)
        return np.array(cells, object)[codes]

    def checked(self, values: np.ndarray, column: int) -> np.ndarray:
        """Replace markers of missing values, such as -999, by NaN, and refuse infinities."""
        values = np.where(np.isin(values, self.options.markers), np.nan, values)
        problem = "the value is infinite. Correct it, or use --missing={}."
        self.refuse(np.isinf(values), column, problem, values)
        return values

    def refuse(self, wrong: np.ndarray, column: int, problem: str, shown: Any = None) -> None:
        """Raise `problem` for the first `wrong` row, with `shown[row]` in place of {}."""
        if wrong.any():
            row = int(wrong.argmax())
            if shown is not None:
                value = shown[row]
                problem = problem.format(quote(value) if isinstance(value, str) else f"{value:g}")
            raise self.cell_error(row, column, problem)

    def set_aside(self, columns: Collection[int], note: str = "") -> None:
        """Take columns out of the features. Their names replace {} in the note.

        Their text is released, since it takes memory and must not decide the decimal mark.
        """
        if columns and note:
            self.notes.append(note.format(self.quoted(columns)))
        self.aside.update(columns)
        self.texts = {index: text for index, text in self.texts.items() if index not in columns}

    def only(self, column: int) -> "Raw":
        """A view with only this column's text, so that ids and times imply no decimal mark."""
        texts = {index: text for index, text in self.texts.items() if index == column}
        return dataclasses.replace(self, texts=texts)

    def place(self, row: int) -> str:
        """Where the source has this row, such as "line 7"."""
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
        names = self.names if isinstance(column, str) else []
        found = [index for index, name in enumerate(names) if name == wanted]
        found = found or [index for index, name in enumerate(names) if fold(name) == fold(wanted)]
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

    def flagged(self, option: str) -> set[int]:
        """The columns that an option such as "drop" lists."""
        return {self.find(column, f"--{option}") for column in getattr(self.options, option)}

    def matching(self, pattern: str) -> list[int]:
        """The columns whose names match a pattern, in any case."""
        usual = re.compile(pattern, re.IGNORECASE)
        return [column for column, name in enumerate(self.names) if usual.fullmatch(name)]


def default_name(index: int) -> str:
    return f"column {index + 1}"
