"""Read Weka's ARFF, dense or sparse. SciPy's reader supports neither sparse rows nor strings."""

import bisect
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from jaxsketch.data import _limits, _numbers
from jaxsketch.data._errors import DataError, count, fold, quote, quoted
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._readers.cells import Cells, lines_of

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
_VALUE = re.compile(rf"""\s*+((?:[0-9]++\s++)?(?:{_QUOTED})|(?!['"])[^,%]*+)\s*+(,|%.*|$)""")
_WORD = rf"""{_QUOTED}|[^\s,%'"][^\s,%]*+"""
_WORDS = re.compile(rf"((?:[\s,]*+(?:{_WORD})(?![^\s,%]))*+)[\s,]*+(?:%.*)?")
_BLANK_AT_QUOTE = re.compile(r"""[^\s,]\s++['"]|['"]\s++[^\s,%]""")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}

Lines = Iterator[tuple[int, str]]


class _Attribute(NamedTuple):
    name: str
    numeric: bool
    levels: tuple[str, ...] | None  # None for numbers, strings and dates


class _Entries(NamedTuple):
    """Some values of one attribute, or of many numeric ones, with the row and column of each."""

    text: pa.Array
    rows: np.ndarray
    columns: np.ndarray

    def take(self, indices: np.ndarray) -> "_Entries":
        return _Entries(self.text.take(indices), self.rows[indices], self.columns[indices])


def read(text: str, options: Options) -> Raw:
    _limits.check_cells(text.count(","))
    lines = (
        (number, line)
        for number, line in enumerate(map(str.strip, lines_of(text)), 1)
        if line and line[0] != "%"
    )
    attributes = _read_header(lines)
    is_sparse = re.search(r"\n[ \t]*\{(\s*[0-9]+\s|\s*\})", text[_data_start(text) :]) is not None
    cells = Cells.collect(_rows(lines, len(attributes), is_sparse))
    raw = Raw(
        names=[attribute.name for attribute in attributes],
        numbers=np.empty((0, 0)),
        lines=cells.lines,
        unit="line",
        levels={i: a.levels for i, a in enumerate(attributes) if a.levels is not None},
    )
    markers = (*_numbers.MISSING, *options.missing)
    (_fill_sparse if is_sparse else _fill_dense)(raw, cells, attributes, markers)
    return raw


def _data_start(text: str) -> int:
    found = re.search(r"^[ \t]*@data", text, re.IGNORECASE | re.MULTILINE)
    return found.end() if found else 0


def _read_header(lines: Lines) -> list[_Attribute]:
    attributes: list[_Attribute] = []
    for number, line in lines:
        if line.lower().startswith("@data") and attributes:
            return attributes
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
            levels = (_unquote(value.strip()) for value in values)
            attributes.append(_Attribute(name, False, tuple(dict.fromkeys(levels))))
        elif known := re.match(r"(?i)(numeric|real|integer)\b|(string|date)\b", kind):
            attributes.append(_Attribute(name, bool(known[1]), None))
        else:
            raise DataError(f"Line {number}: attributes of type {quote(kind)} are not read.")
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
    if len(value) < 2 or value[0] not in "'\"" or value[-1] != value[0]:
        return value
    inner = value[1:-1]
    if "\\" in inner:
        inner = re.sub(r"\\(.)", lambda match: _ESCAPES.get(match[1], match[1]), inner)
    return inner.strip()


def _rows(lines: Lines, width: int, is_sparse: bool) -> Iterator[tuple[int, Sequence[str | None]]]:
    """Each line's values, with None if missing. In a sparse file, an index precedes each."""
    for number, line in lines:
        if line[-1] == "}" and re.search(r"[,\s]\{[0-9.eE+ -]+\}$", line[-40:]):
            raise DataError(f"Line {number} gives its row a weight, which is not supported.")
        if line[0] == "{":
            inner = re.fullmatch(r"\{(.*?)\}\s*(%.*)?", line)
            if inner is None or not is_sparse:
                raise DataError(f"Line {number} is not a whole sparse row: {quote(line)}.")
            values = _sparse_row(inner[1], number)
        else:
            values = _dense_row(line, number, width)
            if is_sparse:
                values = [part for i, value in enumerate(values) for part in (str(i), value)]
        if "'" in line or '"' in line or "?" in line:
            yield number, [None if v == "?" else _unquote(v) for v in map(str.strip, values)]
        else:
            yield number, values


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


def _sparse_row(text: str, number: int) -> list[str]:
    words = _words(text)
    if not text.strip() or (words and len(words) % 2 == 0 and "".join(words[::2]).isdecimal()):
        return words
    pairs = [entry.split(None, 1) for entry in _split(text, number)]
    if not all(len(pair) == 2 and pair[0].isdecimal() for pair in pairs):
        raise DataError(f"Line {number}: a sparse row needs pairs of index and value.")
    return [part for pair in pairs for part in pair]


def _fill_dense(
    raw: Raw, cells: Cells, attributes: list[_Attribute], markers: tuple[str, ...]
) -> None:
    rows = np.arange(len(cells))
    raw.numbers = np.zeros((len(cells), len(attributes)), order="F")
    for index, attribute in enumerate(attributes):
        entries = _Entries(cells.column(index), rows, np.broadcast_to(index, rows.shape))
        if attribute.numeric:
            raw.numbers[:, index] = _parse_numbers(raw, entries, markers)
        elif attribute.levels is not None:
            raw.numbers[:, index] = _codes(raw, entries, attribute.levels, markers)
        else:
            raw.texts[index] = entries.text.fill_null("?")


def _fill_sparse(
    raw: Raw, cells: Cells, attributes: list[_Attribute], markers: tuple[str, ...]
) -> None:
    width = len(attributes)
    rows = np.repeat(np.arange(len(cells)), cells.lengths // 2)
    pairs = np.arange(0, len(cells.values), 2)
    indices = _numbers.plain_numbers(cells.values.take(pairs))
    if indices is None:
        raise DataError("The indices in sparse rows must be written with the digits 0 to 9.")
    if np.any(indices >= width):
        bad = int(np.argmax(indices >= width))
        raise DataError(
            f"Line {raw.lines[rows[bad]]} has index {indices[bad]:.0f}, but attributes run from 0"
            f" to {width - 1}."
        )
    order = np.argsort(indices, kind="stable")
    entries = _Entries(cells.values.take(pairs + 1), rows, indices.astype(int)).take(order)
    twice = np.flatnonzero((np.diff(entries.rows) == 0) & (np.diff(entries.columns) == 0))
    if len(twice):
        raise raw.cell_error(entries.rows[twice[0]], entries.columns[twice[0]], "given twice.")

    starts = np.searchsorted(entries.columns, np.arange(width + 1))
    values = np.zeros(len(order))
    numeric = np.flatnonzero(np.array([a.numeric for a in attributes])[entries.columns])
    values[numeric] = _parse_numbers(raw, entries.take(numeric), markers)
    for index, attribute in enumerate(attributes):
        if attribute.numeric:
            continue
        span = np.arange(starts[index], starts[index + 1])
        own = entries.take(span)
        if attribute.levels is not None:
            values[span] = _codes(raw, own, attribute.levels, markers)
        else:
            text = np.full(len(cells), "", object)
            text[own.rows] = own.text.fill_null("?").to_pylist()
            raw.texts[index] = pa.array(text, pa.large_string())
    raw.numbers = sparse.csc_array((values, entries.rows, starts), shape=(len(cells), width))


def _parse_numbers(raw: Raw, entries: _Entries, markers: tuple[str, ...]) -> np.ndarray:
    values = _numbers.plain_numbers(entries.text)
    if values is not None:
        return values
    text = pc.if_else(_numbers.is_one_of(entries.text, markers), "nan", entries.text)
    values = _numbers.plain_numbers(text)
    if values is not None:
        return values
    bad = bisect.bisect(
        range(len(text)), False, key=lambda end: _numbers.plain_numbers(text[: end + 1]) is None
    )
    cell = quote(text[bad].as_py())
    problem = f"{cell} is not a number. Correct it, or use --missing {cell} if it marks a gap."
    raise raw.cell_error(entries.rows[bad], entries.columns[bad], problem)


def _codes(
    raw: Raw, entries: _Entries, levels: tuple[str, ...], markers: tuple[str, ...]
) -> np.ndarray:
    known: dict[str, float] = dict.fromkeys(map(fold, markers), np.nan)
    known |= {fold(level): code for code, level in enumerate(levels)}
    exact: dict[str | None, float] = {level: code for code, level in enumerate(levels)}
    exact[None] = np.nan
    encoded = entries.text.dictionary_encode(null_encoding="encode")
    cells = encoded.dictionary.to_pylist()
    codes = np.array(
        [exact[cell] if cell in exact else known.get(fold(cell), -1) for cell in cells], float
    )
    codes = codes[encoded.indices.to_numpy()]
    if np.any(codes < 0):
        bad = int(np.argmax(codes < 0))
        cell = quote(entries.text[bad].as_py())
        problem = f"{cell} is not among the declared values, {quoted(levels)}."
        raise raw.cell_error(entries.rows[bad], entries.columns[bad], problem)
    return codes
