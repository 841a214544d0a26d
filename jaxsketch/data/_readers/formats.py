"""Find a file's format from its contents, with one short test for each format that is read."""

import io
import itertools
import re
import zipfile
from collections.abc import Callable

from jaxsketch.data._errors import DataError, decoding
from jaxsketch.data._namespaces import split_line
from jaxsketch.data._options import Options

ZIP = b"PK\x03\x04"
SEPARATOR_HINT = re.compile(r'"?sep=(.)"?[\t;,| ]*\n', re.IGNORECASE)  # Excel's first line.
DOUBLE_COLON = re.compile(r"\s*[^\n,;\t]+::")  # MovieLens's separator, after the first cell.
READABLE = "Tables are read from CSV, TSV, xlsx, ARFF, LIBSVM, Parquet, .npy and .npz files."

_HEAD = 2**18  # The number of characters from which the format is detected.
_LINE = 2000  # A longer line is cut short for detection.

_NO_EVIDENCE = re.compile(r"|#.*|[+-]?[0-9.]+")
_ARFF = re.compile(r"^[ \t]*@(relation\s|attribute\s|data\s*$)", re.IGNORECASE | re.MULTILINE)
_LIBSVM = re.compile(r"[^\s,;:]+(, ?\d+)*([ \t]+(qid|\d+):[^\s,;:|]+)+[ \t]*(#.*)?")
# Vowpal Wabbit's action:cost:probability before a bar. The look-ahead rules out a time of day.
_LOGGED_LABEL = re.compile(
    r"(?:[^\s,;|]+\s+)*[^\s:,;|]+:(?![0-5]\d:[0-5]\d)[-+.\deE]+:[-+.\deE]+(?:\s[^,;|]*)?\|"
)

# Almost any text can be cut into cells, so the test for a table looks for signs of other formats.
_PREAMBLE = re.compile(r"%%|\\\w+\{|__label__|version https:|\|? ?:?-{3}.*\|")
_NESTED = re.compile(
    r"[\[{(][^\]})]*\s|[\[\]{}]+,?$"  # A bracket that spans words or lines,
    r"""|[^",;|\t]*[\[{(][^\]})"]*,"""  # a bracket that spans cells,
    r"|<[a-z!?/][^>]*(\s|>$)"  # a tag,
    r"|[-+.\d][^|]*+(\|\s*+[^\s|]++\s++[^\s|][^|]*+)+$"  # or lists of words after bars.
)
_TIME_OR_URL = re.compile(r"\w+://[^\s,;|]+|(?<![\d:])\d\d?(:[0-5]\d){1,2}(?![\d:])")


def binary_format(data: bytes) -> str | None:
    """The format that the first bytes announce. None means text, or an ordinary zip archive."""
    if data.startswith(b"PAR1") and b"\0" in data[:4096]:
        return "parquet"
    if data.startswith(b"\x93NUMPY"):
        return "npy"
    if data.startswith(ZIP):
        with decoding("a valid archive"):
            names = zipfile.ZipFile(io.BytesIO(data)).namelist()
        if "[Content_Types].xml" in names or "xl/workbook.xml" in names:
            return "xlsx"
        if all(name.endswith(".npy") for name in names):
            return "npz"
    return None


def text_format(text: str, options: Options) -> str:
    """The format of a text file. Raises `DataError` if it passes none of the tests."""
    head = text[:_HEAD]
    lines = [_shortened(line.strip()) for line in head.split("\n")]
    # Comments say nothing of the format, and a bare number may be a sparse row of zeros.
    sample = [line for line in lines if not _NO_EVIDENCE.fullmatch(line)][:50]
    if _ARFF.search(head):
        return "arff"
    if _most(_LIBSVM.fullmatch, sample):
        return "libsvm"
    if options.separator or SEPARATOR_HINT.match(head):
        return "csv"
    if head.lstrip().startswith(("{", "[")) and '"_multi"' in head:
        return "dsjson"
    if _most(lambda line: "|" in line, sample) and any(map(_LOGGED_LABEL.match, lines)):
        return "cb_adf" if _has_a_line_per_action(lines) else "cb"
    if (options.has_ids and DOUBLE_COLON.match(head)) or _is_table(sample):
        return "csv"
    raise DataError(
        f"The file is not in a format that is read. {READABLE} If it is one of those, give"
        " --format or --separator."
    )


def _shortened(line: str) -> str:
    return line[:_LINE].rsplit(None, 1)[0] if len(line) > _LINE else line


def _most(test: Callable[[str], object], lines: list[str]) -> bool:
    return 2 * sum(bool(test(line)) for line in lines) > len(lines)


def _has_a_line_per_action(lines: list[str]) -> bool:
    """Whether a Vowpal Wabbit log is in the --cb_adf format, and not in the --cb format."""
    if any(split_line(line)[0] == ["shared"] for line in lines if "shared" in line):
        return True
    # A --cb_adf example has one label among its lines, while each --cb line has its own.
    blocks = [list(block) for filled, block in itertools.groupby(lines, bool) if filled]
    labels = [sum(bool(_LOGGED_LABEL.match(line)) for line in b) for b in blocks if len(b) > 1]
    return 2 * sum(found <= 1 for found in labels) > len(labels)


def _is_table(lines: list[str]) -> bool:
    """Whether the lines are rows of plain values, or at least begin with a plain header."""
    if any(map(_PREAMBLE.match, lines[:3])):
        return False
    return not _most(_is_structured, lines) or any(_is_header(h, lines[-1]) for h in lines[:3])


def _is_header(line: str, row: str) -> bool:
    """Whether a line holds plain names, and has a separator in common with a row."""
    ours, theirs = (set(re.findall(r"[,;|\t](?!$)", own)) or {" "} for own in (line, row))
    return bool(ours & theirs) and len(_words(line)) > 1 and not _is_structured(line)


def _is_structured(line: str) -> bool:
    """Whether a line holds nested values or key:value pairs."""
    # A bracket that closes before a tab is one cell, such as the interval (0, 10].
    if _NESTED.match(line) and not re.match(r"[^\t]*[\])]\t", line):
        return True
    line = _TIME_OR_URL.sub("0", line).rstrip(",")
    words = _words(line)
    pairs = sum(bool(re.search(r":|(?<![<>!])=", word)) for word in words)
    if any(re.fullmatch(r"\d+:\d+:[-+.\deE]+", word) for word in words):  # field:index:value
        return True
    # Blanks are weak evidence of a table, so one pair is enough where nothing else divides cells.
    only_blanks = " " in line and not re.search(r"[,;\t]", line)
    return pairs > 0 if only_blanks else 2 * pairs > len(words)


def _words(line: str) -> list[str]:
    return re.findall(r"[^\s,;|]+", line)
