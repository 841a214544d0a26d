"""Read Weka's ARFF, dense or sparse. SciPy's reader supports neither sparse rows nor strings."""

import collections
import contextlib
import functools
import math
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa
from scipy import sparse

from jaxsketch.data import _limits
from jaxsketch.data._errors import DataError, count, fold, quote, quoted
from jaxsketch.data._numbers import MISSING, as_float
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._readers.cells import Cells, lines_of, trimmed

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
_VALUE = re.compile(rf"""\s*+((?:[0-9]++\s++)?(?:{_QUOTED})|(?!['"])[^,%]*+)\s*+(,|%.*|$)""")
_WORD = rf"""{_QUOTED}|[^\s,%'"][^\s,%]*+"""
_WORDS = re.compile(rf"((?:[\s,]*+(?:{_WORD})(?![^\s,%]))*+)[\s,]*+(?:%.*)?")
_BLANK_AT_QUOTE = re.compile(r"""[^\s,]\s++['"]|['"]\s++[^\s,%]""")
_SPARSE_ROW = re.compile(r"\n[ \t]*\{(\s*[0-9]+\s|\s*\})")
_ESCAPED = re.compile(r"\\(.)")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}

Lines = Iterator[tuple[int, str]]


def read(text: str, options: Options) -> Raw:
    _limits.check_cells(text.count(","))
    stripped = enumerate(map(str.strip, lines_of(text)), 1)
    lines = ((number, line) for number, line in stripped if line and line[0] != "%")
    raw = Raw([], np.empty((0, 0)), np.empty(0), unit="line")
    strings, gaps = _read_header(lines, raw), {*MISSING, *map(fold, options.missing)}
    width, is_sparse = len(raw.names), _SPARSE_ROW.search(text, _data_start(text)) is not None
    indices: list[int] = []
    cells = Cells.collect(_rows(lines, width, indices if is_sparse else None))
    raw.lines, shape = cells.lines, (len(cells), width)
    readers = {c: _category_reader(levels, gaps) for c, levels in raw.levels.items()}
    readers |= {column: functools.partial(_string, seen) for column, seen in strings.items()}

    def convert(places: np.ndarray, reader: Callable[[str], float] | None) -> np.ndarray:
        """Read each distinct cell at these places once. With no reader, the cells are numbers."""
        text = cells.values.take(places)
        if reader is None:
            with contextlib.suppress(pa.ArrowInvalid):
                return text.cast(pa.float64()).to_numpy()
        encoded, values = text.dictionary_encode(), []
        try:
            for cell in encoded.dictionary.to_pylist():
                values.append(reader(cell) if reader else _number(cell, gaps))
        except DataError as error:
            place = places[text.index(cell).as_py()]
            row = int(np.searchsorted(cells.starts, place, "right")) - 1
            column = indices[place] if is_sparse else place % width
            raise raw.cell_error(row, column, str(error)) from None
        return np.array(values)[encoded.indices.to_numpy()]

    if is_sparse:  # There may be very many columns of numbers, so they are converted together.
        bounds = np.append(cells.starts, len(indices))
        places = sparse.csr_array((np.arange(len(indices)), indices, bounds), shape).tocsc()
        is_number = np.repeat(~np.isin(range(width), list(readers)), np.diff(places.indptr))
        raw.numbers = places.astype(float)
        raw.numbers.data[is_number] = convert(places.data[is_number], None)
        for column, reader in readers.items():
            span = slice(*places.indptr[column : column + 2])
            raw.numbers.data[span] = convert(places.data[span], reader)
    else:
        raw.numbers = np.zeros(shape, order="F")
        for column in range(width):
            raw.numbers[:, column] = convert(cells.starts + column, readers.get(column))
    for column, seen in strings.items():
        raw.texts[column] = trimmed(list(seen)).take(raw.column(column).astype(int))
        raw.stored(column)[:] = 0
    return raw


def _rows(lines: Lines, width: int, indices: list[int] | None) -> Iterator[tuple[int, list[str]]]:
    """Each line's values, still in their quotes. A sparse file adds their columns to `indices`."""
    for number, line in lines:
        if line[-1] == "}" and re.search(r"[,\s]\{[0-9.eE+ -]+\}$", line[-40:]):
            raise DataError(f"Line {number} gives its row a weight, which is not supported.")
        if line[0] == "{":
            columns, values = _sparse_row(line, number, width, indices is not None)
        else:
            columns, values = range(width), _dense_row(line, number, width)
        if indices is not None:
            indices += columns
        yield number, values


def _number(cell: str, gaps: set[str]) -> float:
    if math.isnan(value := as_float(text := _unquote(cell))) and fold(text) not in gaps:
        remedy = f"Correct it, or use --missing {quote(text)} if it marks a gap."
        raise DataError(f"{quote(text)} is not a number. {remedy}")
    return value


def _category_reader(levels: tuple[str, ...], gaps: set[str]) -> Callable[[str], float]:
    exact = {level: code for code, level in enumerate(levels)}
    folded = dict.fromkeys(gaps, math.nan) | {fold(level): exact[level] for level in levels}

    def code_of(cell: str) -> float:
        text = _unquote(cell)
        if (code := math.nan if cell == "?" else exact.get(text, folded.get(fold(text)))) is None:
            raise DataError(f"{quote(text)} is not among the declared values, {quoted(levels)}.")
        return code

    return code_of


def _string(seen: dict[str, int], cell: str) -> float:
    return seen.setdefault(_unquote(cell), len(seen))


def _data_start(text: str) -> int:
    found = re.search(r"^[ \t]*@data", text, re.IGNORECASE | re.MULTILINE)
    return found.end() if found else 0


def _read_header(lines: Lines, raw: Raw) -> dict[int, dict[str, int]]:
    """Fill in the names and the categories, and return a table of codes for each column of text."""
    strings: dict[int, dict[str, int]] = {}
    for number, line in lines:
        if line.lower().startswith("@data") and raw.names:
            return strings
        if line.lower().startswith("@relation"):
            continue
        match = _ATTRIBUTE.fullmatch(line)
        if match is None:
            raise DataError(f"Line {number}: expected @attribute or @data, not {quote(line)}.")
        name, kind = _unquote(match[1]), match[2]
        if kind.startswith("{"):
            parts = [kind]
            while "}" not in parts[-1] and (more := next(lines, None)):
                parts.append(more[1])
            listed = re.fullmatch(r"\{(.*?)\}\s*(%.*)?", " ".join(parts))
            if listed is None:
                raise DataError(f"Line {number}: the values of {quote(name)} do not end with }}.")
            has_commas = "," in re.sub(_QUOTED, "", listed[1])
            values = ([] if has_commas else _words(listed[1])) or _split(listed[1], number)
            raw.levels[len(raw.names)] = tuple(dict.fromkeys(map(_unquote, values)))
        elif not (known := re.match(r"(?i)(numeric|real|integer)\b|(string|date)\b", kind)):
            raise DataError(f"Line {number}: attributes of type {quote(kind)} are not read.")
        elif known[2]:
            strings[len(raw.names)] = {"": 0}  # A sparse row leaves out the code 0.
        raw.names.append(name)
    raise DataError("There is no @data line. If the file is not ARFF, give --format.")


def _split(line: str, number: int) -> list[str]:
    """The values between commas, still in their quotes."""
    if not ("'" in line or '"' in line or "%" in line):
        return line.split(",")
    values, position = [], 0
    while match := _VALUE.match(line, position):
        values.append(match[1])
        if match[2] != ",":
            return values
        position = match.end()
    raise DataError(f"Line {number} has a quote that is unclosed or out of place.")


def _words(line: str) -> list[str]:
    """Split at blanks as well as commas, as Weka does. Empty if a quote is out of place."""
    if not ("'" in line or '"' in line or "%" in line):
        return line.replace(",", " ").split()
    match = _WORDS.fullmatch(line)
    return re.findall(_WORD, match[1]) if match else []


def _unquote(value: str) -> str:
    value = value.strip()
    if len(value) < 2 or value[0] not in "'\"" or value[-1] != value[0]:
        return value
    return _ESCAPED.sub(lambda match: _ESCAPES.get(match[1], match[1]), value[1:-1]).strip()


def _dense_row(line: str, number: int, width: int) -> list[str]:
    # Commas come first where they fit, since people leave values such as New York unquoted.
    has_quotes = "'" in line or '"' in line
    if has_quotes and _BLANK_AT_QUOTE.search(line) and len(words := _words(line)) == width:
        return words
    values = _split(line, number)
    if len(values) == width + 1 and not values[-1].strip():
        values.pop()
    if len(values) != width:
        if len(words := _words(line)) == width:
            return words
        found = count(len(values if "," in line else words or values), "value")
        raise DataError(f"Line {number} has {found} for {width:,} attributes.")
    return values


def _sparse_row(
    line: str, number: int, width: int, is_sparse: bool
) -> tuple[Sequence[int], list[str]]:
    """The indices and the values in a row such as {0 1.5, 2 red}."""
    if not (is_sparse and (inner := re.fullmatch(r"\{(.*?)\}\s*(%.*)?", line))):
        raise DataError(f"Line {number} is not a whole sparse row: {quote(line)}.")
    words = _words(text := inner[1])
    if text.strip() and (len(words) % 2 or not "".join(words[::2]).isdecimal()):
        pairs = [entry.split(None, 1) for entry in _split(text, number)]
        if not all(len(pair) == 2 and pair[0].isdecimal() for pair in pairs):
            raise DataError(f"Line {number}: a sparse row needs pairs of index and value.")
        words = [part for pair in pairs for part in pair]
    columns = list(map(int, words[::2]))
    if (last := max(columns, default=0)) >= width:
        raise DataError(
            f"Line {number} has index {last}, but attributes run from 0 to {width - 1}."
        )
    if len(set(columns)) < len(columns):
        twice = collections.Counter(columns).most_common(1)[0][0]
        raise DataError(f"Line {number}: the index {twice} is given twice.")
    return columns, words[1::2]
