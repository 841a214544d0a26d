"""Find the header and the data in a grid of text, and skip titles, units and totals."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow.compute as pc

from jaxsketch.data import _limits
from jaxsketch.data._errors import DataError, count, quote
from jaxsketch.data._numbers import looks_like_number
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw, default_name
from jaxsketch.data._readers.cells import Cells

WRAPPED = (
    "If whole lines are wrapped in quotes, as when a spreadsheet opens a file as one column and"
    " saves it, use the original file."
)
_HEAD_ROWS = 100  # The table starts within this many rows that are not empty.
_HEAD_CELLS = 50_000
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_UNIT = re.compile(r"|\(.*\)|\[.*\]")


def to_raw(cells: Cells, options: Options, *, unit: str) -> Raw:
    """Read a grid. `unit` is what the source calls a row: "line" or "row"."""
    if len(cells := cells.select(cells.used > 0)) == 0:
        raise DataError("There are no rows of data.")
    grid, notes = _Grid(cells, options.gaps, unit), []
    top = 0 if options.skip_rows is not None else grid.first_full_row()
    has_header = grid.is_header(top) if options.header is None else options.header
    if not has_header:  # Then only rows that cannot be data are titles.
        top = next((row for row in range(top) if not grid.is_title(row)), top)
    if top:
        notes.append(f"Skipped {count(top, unit)} above the table.")
    names, top = (grid.names(top, notes), top + 1) if has_header else ([], top)
    if not has_header:
        notes.append("There is no header, so columns are given by position.")
    elif top < len(grid.head) and grid.is_units(top):
        notes.append(f"Skipped the units in {grid.place(top)}.")
        top += 1
    body = cells.select(slice(top, None))
    _check_widths(body, grid.width, unit)
    body = _without_summaries(body, names, notes, unit)
    names = [name or default_name(i) for i, name in enumerate(names or [""] * grid.width)]
    texts = {index: body.column(index) for index in range(grid.width)}
    numbers = np.zeros((len(body), grid.width), order="F")
    return Raw(names, numbers, body.lines, unit, texts, notes=notes)


class _Grid:
    """The top of a grid, with what is needed to tell a title from a header from data."""

    def __init__(self, cells: Cells, gaps: set[str], unit: str) -> None:
        self.cells, self.gaps, self.unit = cells, gaps, unit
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
        last = range(max(len(cells) - rows, len(cells) // 2), len(cells))
        columns = list(zip(*map(self._padded, last), strict=True))
        self.filled_columns = sum(map(any, columns))
        kinds = enumerate(map(self._kinds, columns))
        self.numeric = [i for i, (numbers, words) in kinds if len(numbers) >= max(len(words), 1)]

    def first_full_row(self) -> int:
        """The row where the table starts, below any titles."""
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

    def is_title(self, row: int) -> bool:
        first = next(filter(None, self.cells.row(row)))
        return first.startswith("#") or (self.filled[row] <= 1 and not looks_like_number(first))

    def is_units(self, row: int) -> bool:
        return self._has_only_words(row) and all(map(_UNIT.fullmatch, self.head[row]))

    def is_header(self, row: int) -> bool:
        """A header has words above numbers, and names that do not recur among the categories."""
        numbers, words = self._kinds(self.head[row][index] for index in self.numeric)
        if (words and not numbers) or self.cells.lengths[row] < self.width:
            return not numbers or bool(words)
        (seen, unseen), counts_up = self._recurrences(row), _counts_up(numbers)
        if not seen and (not numbers or (counts_up and (words or unseen))):
            return True
        if seen > unseen:  # A word in a column of numbers is then reported as a bad cell.
            return False
        if numbers and not words and (seen or not (unseen or counts_up)):
            return False
        raise DataError(
            f"Cannot tell whether {self.place(row)}, {_shown(self.head[row])},"
            " names the columns or is data. Give --header or --no-header."
        )

    def names(self, row: int, notes: list[str]) -> list[str]:
        names = self.cells.row(row)[: max(self.width, self.cells.used[row])]
        if len(names) == self.width - 1:  # R leaves the column of row names out of the header.
            first = self.cells.select(slice(row + 1, None)).column(0)
            if len(first.unique()) == len(first):
                notes.append("The header is one cell short, so the first column has no name.")
                return ["", *names]
        if len(names) != self.width:
            raise DataError(
                f"The header in {self.place(row)} has {count(len(names), 'cell')}, but the rows"
                f" have {self.width:,}. Check --separator and --skip-rows."
            )
        return names

    def place(self, row: int) -> str:
        return f"{self.unit} {self.cells.lines[row]}"

    def _has_only_words(self, row: int) -> bool:
        numbers, words = self._kinds(self.head[row][index] for index in self.numeric)
        return bool(words) and not numbers

    def _padded(self, row: int) -> list[str]:
        return (self.cells.row(row) + [""] * self.width)[: self.width]

    def _kinds(self, cells: Iterable[str]) -> tuple[list[str], list[str]]:
        """Split the cells that are not missing into numbers and words."""
        present = [cell for cell in cells if cell.lower() not in self.gaps]
        words = [cell for cell in present if not looks_like_number(cell)]
        return [*filter(looks_like_number, present)], words

    def _recurrences(self, row: int) -> tuple[int, int]:
        """Count the row's cells that recur in their column of categories, and those that do not."""
        below = self.cells.select(slice(row + 1, None))
        below = below.select(below.lengths >= self.width)
        seen = unseen = 0
        for index in sorted(set(range(self.width)) - set(self.numeric))[:200]:
            if (cell := self.head[row][index].lower()) not in self.gaps:
                values = pc.utf8_lower(below.column(index)).unique()
                if pc.index(values, cell).as_py() >= 0:
                    seen += 1
                elif 2 * len(values) <= len(below):
                    unseen += 1
        return seen, unseen


def _shown(cells: list[str]) -> str:
    return quote(", ".join(cells[:20]), 60)


def _counts_up(cells: list[str]) -> bool:
    """Whether the cells are consecutive whole numbers, like years or pandas' column names."""
    if len(cells) < 3 or not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        return False
    return all(int(cell) == number for number, cell in enumerate(cells, int(cells[0])))


def _check_widths(body: Cells, width: int, unit: str) -> None:
    wrong = (body.lengths < width) | (body.used > width)
    if wrong.any():
        row = int(wrong.argmax())
        title = f" If it is a title, give --skip-rows {body.lines[row]}." * (row == 0)
        is_wrapped = body.used[row] == 1 and re.search("[\t;|,]", body.row(row)[0])
        wrapped = f" {WRAPPED}" if is_wrapped else ""
        raise DataError(
            f"{unit.capitalize()} {body.lines[row]} has {count(int(body.lengths[row]), 'cell')}"
            f" where others have {width:,}: {_shown(body.row(row))}. Correct it, or check"
            f" --separator.{title}{wrapped}"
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
