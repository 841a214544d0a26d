"""Read Weka's ARFF, dense or sparse. SciPy's reader supports neither sparse rows nor strings."""

import array
import collections
import functools
import math
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy import sparse

from jaxsketch.data import _limits
from jaxsketch.data._errors import DataError, count, fold, quote, quoted
from jaxsketch.data._numbers import as_float
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._readers.cells import lines_of, trimmed

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_NAME = rf"""(?i)@attribute\s+(?P<name>{_QUOTED}|(?!['"])[^\s{{]++)\s*"""
_ATTRIBUTE = re.compile(
    _NAME + r"(\{(?P<levels>.*?)\}\s*(%.*)?|(numeric|real|integer|(?P<string>string|date))\b.*)"
)
_UNCLOSED = re.compile(_NAME + r"\{[^}]*$")
_BEFORE_COMMENT = re.compile(rf"(?:[\s,]++|{_QUOTED}|[^\s,%]++)*+")
_CELL = re.compile(rf"(?:^|,)((?:\s++|(?:{_QUOTED})(?![^\s,])|[^\s,]++)*+)")
_WORD = re.compile(rf"(?:{_QUOTED})(?![^\s,])|[^\s,]+")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}


class _Attribute:
    """A column of numbers, of declared categories, or of strings, which get codes as they come."""

    def __init__(self, name: str, kind: str, levels: Iterable[str], gaps: set[str]) -> None:
        self.name, self.kind, self._gaps = name, kind, gaps
        self.codes = {level: code for code, level in enumerate(dict.fromkeys(levels))}
        self._folded = {fold(level): code for level, code in self.codes.items()}

    def read(self, cell: str) -> float:
        """The number or the code in a cell, or NaN if it is missing."""
        text = _unquote(cell)
        if self.kind == "string":
            return self.codes.setdefault(text, len(self.codes))
        if self.kind == "numeric":
            value = as_float(text)
        elif cell.strip() == "?":  # A quoted '?' may be a declared value.
            value = math.nan
        else:
            value = self.codes.get(text, self._folded.get(fold(text), math.nan))
        if math.isnan(value) and fold(text) not in self._gaps:
            valid = f"among the declared {quoted([*self.codes])}" if self.codes else "a number"
            raise DataError(
                f"{quote(text)} in column {quote(self.name)} is not {valid}. Correct it, or use"
                f" --missing {quote(text)} if it marks a gap."
            )
        return value


def read(text: str, options: Options) -> Raw:
    _limits.check_cells(text.count(","))
    stripped = enumerate(map(str.strip, lines_of(text)), 1)
    lines = ((number, line) for number, line in stripped if line and line[0] != "%")
    if not (attributes := list(_read_header(lines, options.gaps))):
        raise DataError("There is no @attribute line before @data.")
    readers = [
        float if attribute.kind == "numeric" else functools.cache(attribute.read)
        for attribute in attributes
    ]
    all_columns = array.array("i", range(len(attributes)))
    values, indices, starts = array.array("d"), array.array("i"), [0]
    line_numbers, is_sparse = [], False
    for number, line in lines:
        try:
            columns, cells = _read_row(line, all_columns)
            try:
                row = [readers[c](cell) for c, cell in zip(columns, cells, strict=True)]
            except ValueError:  # A number is missing, in quotes or wrong.
                row = [attributes[c].read(cell) for c, cell in zip(columns, cells, strict=True)]
        except DataError as error:
            raise DataError(f"Line {number}: {error}") from None
        values.fromlist(row)
        indices.extend(columns)
        starts.append(len(values))
        line_numbers.append(number)
        is_sparse |= line[0] == "{"

    shape = len(line_numbers), len(attributes)
    if is_sparse:
        matrix = sparse.csr_array((values, indices, starts), shape).tocsc()
    else:
        matrix = np.reshape(values, shape)
    raw = Raw([attribute.name for attribute in attributes], matrix, np.array(line_numbers), "line")
    for column, attribute in enumerate(attributes):
        if attribute.kind == "nominal":
            raw.levels[column] = tuple(attribute.codes)
        elif attribute.kind == "string":
            raw.texts[column] = trimmed(list(attribute.codes)).take(raw.column(column).astype(int))
            raw.stored(column)[:] = 0
    return raw


def _read_header(lines: Iterator[tuple[int, str]], gaps: set[str]) -> Iterator[_Attribute]:
    for number, line in lines:
        if line.lower().startswith("@data"):
            return
        if line.lower().startswith("@relation"):
            continue
        if _UNCLOSED.match(line):  # The list of values goes on in the next lines.
            parts = [line]
            while "}" not in parts[-1] and (more := next(lines, None)):
                parts.append(more[1])
            line = " ".join(parts)
        if not (match := _ATTRIBUTE.fullmatch(line)):
            raise DataError(
                f"Line {number}: expected @attribute or @data, not {quote(line, 80)}. An attribute"
                " is numeric, string, date, or a list of values in braces."
            )
        name = _unquote(match["name"])
        if (listed := match["levels"]) is not None:
            cells = cells if len(cells := _cells(listed)) > 1 else _words(listed) or cells
            yield _Attribute(name, "nominal", map(_unquote, cells), gaps)
        elif match["string"]:  # A sparse row leaves out the code 0, so that is the empty string.
            yield _Attribute(name, "string", [""], gaps)
        else:
            yield _Attribute(name, "numeric", [], gaps)
    raise DataError("There is no @data line. If the file is not ARFF, give --format.")


def _read_row(line: str, all_columns: Sequence[int]) -> tuple[Sequence[int], list[str]]:
    """Return the indices of the columns that a row gives, and their values, still in quotes."""
    if "%" in line and (code := _BEFORE_COMMENT.match(line)):
        line = code[0].rstrip()
    if line[-1] == "}" and re.search(r"[,\s]\{[0-9.eE+ -]+\}$", line[-40:]):
        raise DataError("the row has a weight, which is not supported.")
    if line[0] == "{":
        return _read_sparse_row(line, len(all_columns))
    # Try commas before blanks, since people leave values such as New York unquoted.
    cells = _cells(line)
    if len(cells) == len(all_columns) + 1 and not cells[-1].strip():
        cells.pop()
    if len(cells) == len(all_columns):
        return all_columns, cells
    if len(words := _words(line)) == len(all_columns):
        return all_columns, words
    found = count(len(cells if len(cells) > 1 else words), "value")
    raise DataError(f"the row has {found} for {len(all_columns):,} attributes.")


def _read_sparse_row(line: str, width: int) -> tuple[list[int], list[str]]:
    """Read a row such as {0 1.5, 2 red}."""
    if not _are_pairs(words := _words(line[1:-1])):
        words = [part for cell in _cells(line[1:-1]) for part in cell.split(None, 1)]
    if line[-1] != "}" or not _are_pairs(words):
        raise DataError(f"{quote(line)} is not a whole sparse row of index and value pairs.")
    columns = list(map(int, words[::2]))
    if (last := max(columns, default=0)) >= width:
        raise DataError(f"the row has index {last}, but attributes run from 0 to {width - 1}.")
    if len(set(columns)) < len(columns):
        twice = collections.Counter(columns).most_common(1)[0][0]
        raise DataError(f"the index {twice} is given twice.")
    return columns, words[1::2]


def _are_pairs(words: list[str]) -> bool:
    return len(words) % 2 == 0 and all(map(str.isdecimal, words[::2]))


def _cells(text: str) -> list[str]:
    """Split at the commas that are outside quotes."""
    return _CELL.findall(text) if "'" in text or '"' in text else text.split(",")


def _words(text: str) -> list[str]:
    """Split at blanks as well as commas, as Weka does."""
    return _WORD.findall(text) if "'" in text or '"' in text else text.replace(",", " ").split()


def _unquote(cell: str) -> str:
    if not (cell := cell.strip()).startswith(("'", '"')):
        return cell
    if not re.fullmatch(_QUOTED, cell):
        raise DataError(f"{quote(cell)} has a quote that is unclosed or out of place.")
    return re.sub(r"\\(.)", lambda match: _ESCAPES.get(match[1], match[1]), cell[1:-1]).strip()
