"""Find the header and the data in a grid of text, and skip titles, units and totals."""

import re

import numpy as np
import pyarrow.compute as pc

from jaxsketch.data import _limits
from jaxsketch.data._errors import DataError, count, quote
from jaxsketch.data._numbers import MISSING, looks_like_number
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw, default_name
from jaxsketch.data._readers.cells import Cells

WRAPPED = (
    "whole lines are wrapped in quotes, as when a spreadsheet opens a file as one column and saves"
    " it. Use the original file, or split the column and save it again"
)

_HEAD_ROWS = 100  # The table starts within this many rows that are not empty.
_HEAD_CELLS = 50_000
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_UNIT = re.compile(r"|\(.*\)|\[.*\]")


def to_raw(cells: Cells, options: Options, *, unit: str) -> Raw:
    """Read a grid. `unit` is what the source calls a row: "line" or "row"."""
    if len(cells := cells.select(cells.used > 0)) == 0:
        raise DataError("There are no rows of data.")
    grid = _Grid(cells, options, unit)
    names, body = grid.split()
    _check_widths(body, grid.width, unit)
    body = _without_summaries(body, names, grid.notes, unit)
    return Raw(
        names=[name or default_name(i) for i, name in enumerate(names or [""] * grid.width)],
        numbers=np.zeros((len(body), grid.width), order="F"),
        lines=body.lines,
        unit=unit,
        texts={index: body.column(index) for index in range(grid.width)},
        notes=grid.notes,
    )


class _Grid:
    """The top of a grid, with what is needed to tell a title from a header from data."""

    def __init__(self, cells: Cells, options: Options, unit: str) -> None:
        self.cells, self.options, self.unit = cells, options, unit
        self.notes: list[str] = []
        usual = np.bincount(cells.lengths)
        length = len(usual) - 1 - int(usual[::-1].argmax())  # In a tie, the longer length wins.
        self.width = int(cells.used[cells.lengths == length].max())
        _limits.check_columns(self.width, dense=True)
        if self.width < 2:
            remedy = "Give the --separator." if unit == "line" else "Check --sheet."
            raise DataError(f"There is only one column; features and a label are needed. {remedy}")
        rows = min(len(cells), _HEAD_ROWS, max(12, _HEAD_CELLS // self.width))
        self.head = [self._padded(row) for row in range(rows)]
        self.filled = [sum(map(bool, row)) for row in self.head]
        self.gaps = {*MISSING, *map(str.lower, options.missing)}
        last = range(max(len(cells) - rows, len(cells) // 2), len(cells))
        columns = list(zip(*map(self._padded, last), strict=True))
        self.numeric = [index for index, column in enumerate(columns) if self._is_numeric(column)]
        self.filled_columns = sum(map(any, columns))

    def split(self) -> tuple[list[str], Cells]:
        """The names in the header, if there is one, and the rows of data."""
        top = 0 if self.options.skip_rows is not None else self._first_full_row()
        has_header = self._is_header(top) if self.options.header is None else self.options.header
        if not has_header:  # Then only rows that cannot be data are titles.
            top = next((row for row in range(top) if not self._is_title(row)), top)
        if top:
            self.notes.append(f"Skipped {count(top, self.unit)} above the table.")
        if not has_header:
            self.notes.append("There is no header, so columns are given by position.")
            return [], self.cells.select(slice(top, None))
        names, start = self._names(top), top + 1
        below = self.head[start] if start < len(self.head) else []
        if below and self._has_only_words(start) and all(map(_UNIT.fullmatch, below)):
            self.notes.append(f"Skipped the units in {self._place(start)}.")
            start += 1
        return names, self.cells.select(slice(start, None))

    def _names(self, header: int) -> list[str]:
        names = self.cells.row(header)[: max(self.width, self.cells.used[header])]
        if len(names) == self.width - 1:  # R leaves the column of row names out of the header.
            first = self.cells.select(slice(header + 1, None)).column(0)
            if len(first.unique()) == len(first):
                self.notes.append("The header is one cell short, so the first column has no name.")
                return ["", *names]
        if len(names) != self.width:
            raise DataError(
                f"The header in {self._place(header)} has {count(len(names), 'cell')}, but the rows"
                f" have {self.width:,}. Check --separator and --skip-rows."
            )
        return names

    def _place(self, row: int) -> str:
        return f"{self.unit} {self.cells.lines[row]}"

    def _padded(self, row: int) -> list[str]:
        return (self.cells.row(row) + [""] * self.width)[: self.width]

    def _is_numeric(self, column: tuple[str, ...]) -> bool:
        present = [cell for cell in column if cell.lower() not in self.gaps]
        return bool(present) and 2 * sum(map(looks_like_number, present)) >= len(present)

    def _kinds(self, row: int) -> tuple[list[str], list[str]]:
        """A row's cells in the numeric columns, split into numbers and words."""
        cells = [
            self.head[row][i] for i in self.numeric if self.head[row][i].lower() not in self.gaps
        ]
        return [*filter(looks_like_number, cells)], [c for c in cells if not looks_like_number(c)]

    def _has_only_words(self, row: int) -> bool:
        numbers, words = self._kinds(row)
        return bool(words) and not numbers

    def _is_title(self, row: int) -> bool:
        first = next(filter(None, self.cells.row(row)))
        return first.startswith("#") or (self.filled[row] <= 1 and not looks_like_number(first))

    def _first_full_row(self) -> int:
        full = [
            row
            for row, filled in enumerate(self.filled)
            if 2 * filled > max(2, self.filled_columns)
            and self.cells.lengths[row] >= self.width - 1
            and self.cells.used[row] <= self.width
        ]
        # A header is fuller than a line such as "Exported, 2024" or names for groups of columns.
        for row in full[1:]:
            if self.filled[row] > self.filled[full[0]] and self._has_only_words(row):
                return row if self.filled[row] > max(self.filled[:row]) else full[0]
        return full[0] if full else 0

    def _is_header(self, row: int) -> bool:
        cells, (numbers, words) = self.head[row], self._kinds(row)
        if (words and not numbers) or self.cells.lengths[row] < self.width:
            return not numbers or bool(words)
        seen, unseen = self._recurrences(row)
        counts_up = _counts_up(numbers)
        if not numbers and not (seen and unseen):
            return not seen
        if not seen and counts_up and (words or unseen):
            return True
        if not words and (seen or not (unseen or counts_up)):
            return False
        if words and seen and not unseen:  # Data with a stray word, which is reported later.
            return False
        raise DataError(
            f"Cannot tell whether {self._place(row)}, {quote(', '.join(cells[:20]), 60)}, names the"
            " columns or is data. Give --header or --no-header."
        )

    def _recurrences(self, row: int) -> tuple[int, int]:
        """Count the categorical columns in which the row's cell recurs below, and does not."""
        below = self.cells.select(slice(row + 1, None))
        below = below.select(below.lengths >= self.width)
        seen = unseen = 0
        for index in sorted(set(range(self.width)) - set(self.numeric))[:200]:
            cell = self.head[row][index].lower()
            values = pc.utf8_lower(below.column(index)).unique()
            if cell in self.gaps:
                continue
            if pc.index(values, cell).as_py() >= 0:
                seen += 1
            elif 2 * len(values) <= len(below):
                unseen += 1
        return seen, unseen


def _counts_up(cells: list[str]) -> bool:
    """Whether the cells are consecutive whole numbers, like years or pandas' column names."""
    if len(cells) < 3 or not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        return False
    return all(int(cell) == number for number, cell in enumerate(cells, int(cells[0])))


def _check_widths(body: Cells, width: int, unit: str) -> None:
    wrong = (body.lengths < width) | (body.used > width)
    if wrong.any():
        row = int(wrong.argmax())
        remedy = "Correct it, or check --separator"
        first = body.row(row)[0]
        if body.used[row] == 1 and any(first.count(mark) >= width - 1 for mark in "\t;|,"):
            remedy = f"It seems that {WRAPPED}"
        elif row == 0:
            remedy += f"; if it is a title, give --skip-rows {body.lines[row]}"
        raise DataError(
            f"{unit.capitalize()} {body.lines[row]} has {count(int(body.lengths[row]), 'cell')}"
            f" where others have {width:,}: {quote(', '.join(body.row(row)[:20]), 60)}. {remedy}."
        )


def _without_summaries(body: Cells, names: list[str], notes: list[str], unit: str) -> Cells:
    """Drop repeats of the header, which joined files have, and a last row of totals."""
    repeats = np.arange(len(body) if names else 0)
    for index, name in reversed(list(enumerate(names))):
        if len(repeats):
            repeats = repeats[np.array(pc.equal(body.select(repeats).column(index), name))]
    if len(repeats):
        first = f"{unit} {body.lines[repeats[0]]}"
        notes.append(f"Skipped {count(len(repeats), 'repeat')} of the header (first at {first}).")
        body = body.select(np.delete(np.arange(len(body)), repeats))
    if len(body) > 2:
        index, cell = next(pair for pair in enumerate(body.row(len(body) - 1)) if pair[1])
        if _TOTAL.fullmatch(cell) and pc.equal(body.column(index), cell).true_count == 1:
            notes.append(f"Skipped the {quote(cell)} in {unit} {body.lines[-1]}.")
            body = body.select(slice(-1))
    return body
