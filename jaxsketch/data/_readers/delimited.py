"""Read CSV, TSV and other text whose cells are divided by a separator."""

import collections
import contextlib
import csv
import functools
import itertools
import re
from collections.abc import Iterable, Iterator

from jaxsketch.data import _limits
from jaxsketch.data._errors import DataError
from jaxsketch.data._numbers import looks_like_number
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._readers import formats, layout
from jaxsketch.data._readers.cells import Cells, lines_of

_SEPARATORS = "\t;|,"  # In order of preference, since commas also occur within cells.
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 2**17
_WRAPPED_LINE = re.compile(r'"(?:[^"\t;|,]|"")*+[\t;|,](?:[^"]|"")*+"[\s;,]*')


def read(text: str, options: Options) -> Raw:
    skipped, separator = int(options.skip_rows or 0), options.separator
    if options.format == "tsv":
        separator = separator or "\t"
    if hint := formats.SEPARATOR_HINT.match(text):
        skipped, separator = max(skipped, 1), separator or hint[1]
    if options.has_ids and formats.DOUBLE_COLON.match(text):
        separator = separator or "::"
    sample = _sample(itertools.islice(lines_of(text), skipped, None))
    if 2 * sum(_WRAPPED_LINE.fullmatch(line) is not None for line in sample) > len(sample):
        raise DataError(f"Most lines have only one cell. {layout.WRAPPED}")
    separator = separator or max(_SEPARATORS + " ", key=functools.partial(_score, sample))
    if separator != " ":
        _limits.check_cells(text.count(separator) + text.count("\n"))
    if separator == "::" and options.header is None:
        options.header = not any(c.isdecimal() for line in sample[:1] for c in line)
    lines = itertools.islice(lines_of(text), skipped, None)
    raw = layout.to_raw(Cells.collect(_rows(lines, separator, skipped)), options, unit="line")
    # Semicolons are usual in countries where 1.234 means 1234.
    raw.point_is_decimal = separator != ";"
    return raw


def _rows(lines: Iterable[str], separator: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    if separator == "::":  # Such files have no quotes, and their titles may begin with one.
        yield from enumerate((line.split("::") for line in lines), skipped + 1)
        return
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    # With one more line at the end, a quote that is never closed always spans lines.
    reader = csv.reader(itertools.chain(lines, ["\0"]), delimiter=separator, skipinitialspace=True)
    line = skipped + 1
    try:
        for row in reader:
            end = skipped + reader.line_num
            if end > line and _has_unclosed_quote(row, separator):
                raise DataError(f"Line {line} opens a quote that it does not close.")
            if row != ["\0"]:
                yield line, row
            line = end + 1
    except csv.Error as error:
        raise DataError(
            f"Line {line} has an unclosed quote or a huge cell ({error}). Check --separator."
        ) from error


def _has_unclosed_quote(row: list[str], separator: str) -> bool:
    """Whether a cell that spans lines ran to the file's end, or took in what looks like a row."""
    if row[-1].endswith("\0"):
        return True
    spanning = [cell for cell in row if "\n" in cell]
    return len(row) > 1 and any(
        all(part.count(separator) >= len(row) - 1 for part in cell.split("\n")[1:-1])
        and cell.count(separator) >= cell.count("\n") * (len(row) - 1)
        and any(map(looks_like_number, cell.replace("\n", separator).split(separator)))
        for cell in spanning
    )


def _sample(lines: Iterable[str]) -> list[str]:
    sample: list[str] = []
    size = 0
    for line in lines:
        if line.strip() and not (line.startswith("# ") and not sample):
            sample.append(line)
            size += len(line)
        if len(sample) >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and len(sample) > 8):
            break
    return sample


def _score(sample: list[str], separator: str) -> float:
    """Score how well `separator` cuts `sample` into rows of equal length that hold numbers.

    `csv.Sniffer` is not used, because it cuts at decimal commas.
    """
    rows = []
    if any(separator in line for line in sample):
        with contextlib.suppress(DataError):  # The sample may end within a quote.
            for _, row in _rows(sample, separator, 0):
                rows.append(row)
    widths = collections.Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        # A stray quote may hide every row; reading with this separator will point it out.
        return 0.01 * (separator != " " and all(separator in line for line in sample))
    width, matching = widths.most_common(1)[0]
    cells = [cell.strip() for row in rows[-20:] if len(row) == width for cell in row[:50]]
    words = [cell for cell in cells if cell and not looks_like_number(cell)]
    if separator == " ":
        # Blanks are mostly padding, unless the other marks are all decimal commas.
        rest = (cell for cell in rows[-1] if not looks_like_number(cell))
        if "\t" in sample[-1] or any(mark in cell for cell in rest for mark in _SEPARATORS):
            return 0.0
    return matching / len(rows) + 1 - len(words) / max(len(cells), 1)
