"""Tell a file's format from its contents, and name the formats that are not read.

Almost any text can be cut into cells, and would then pass for a table of categories.
"""

import re

from jaxsketch.data._errors import DataError

_BINARY = {
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"\x89HDF": "HDF5",
    rb"%PDF": "a PDF",
    rb"(?s).{257}ustar[\x00 ]": "a tar archive",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive",
    rb"ARROW1\x00|FEA1\x00": "Feather (Arrow)",
    rb"Obj\x01": "Avro",
    rb"SQLite format 3\x00": "an SQLite database",
    rb"MATLAB [57]\.": "a MATLAB file",
    rb"RD[XAB][23]\n|X\n\x00\x00\x00[\x02\x03]": "an R data file",
    rb"<stata_dta>": "a Stata file",
    rb"\$FL[23]@": "an SPSS file",
}
_OPENINGS = {
    r"(?is)<(!doctype|html|\?xml)|<\w[^<>]*>\s*<\w.*(</|/>)": "a web page or XML",
    r"""\[\s*(\{|\[(?![^\W\d]))|\{\s*["}]""": "JSON or JSON lines",
    r'\[[-+.\d"][^\]\n]*,[^\]\n]*\],?\n': "JSON lines",
    r"\{\\rtf": "RTF",
    r"version https://git-lfs": "a Git LFS pointer",
    r"(?i)%%MatrixMarket": "Matrix Market",
    r"(?:[^\n]*\n){1,5}\|?(?: *:?-{3,}:? *\|)+(?: *:?-{3,}:? *)?\n": "a Markdown table",
}
_STATEMENTS = {
    r"(?i)(insert into .*values\s*(\(.*\)[;,]?)?|create table .*\((.*\);)?)$": "SQL",
    r"\\begin\{(tabular|longtable)": "LaTeX",
    r"(?i)@problemname ": "a .ts file of time series",
}
_LINES = {
    r"""\{(["']|\w+:).*""": "JSON lines or Python dictionaries",
    r"\{\d+\s.*\}": "sparse ARFF rows with no header",
    r"\[[^\[\]]*[, ][^\[\]]*\],?|\([^()]*,[^()]*\),?": "a list or a tuple on each line",
    r"__label__\S+\s.*": "fastText's format",
    r"(- +)?[^\W\d][\w.-]*:( [^,;|\t]*)?|- +[\[{].*": "YAML",
    r"\[+[\w.-]+\]+|[^\W\d][\w.-]* = [^\t]*": "TOML or INI",
}

_ARFF = re.compile(r"^[ \t]*@(relation|attribute)\s", re.IGNORECASE | re.MULTILINE)
_LIBSVM = re.compile(r"[^\s,;]+(,[0-9]+)*([ \t]+(qid|[0-9]+):[^\s,;:|]+)+[ \t]*(#.*)?")

_NUMBER = r"[+-]?[0-9.]+(?:[eE][+-]?[0-9]+)?"
_CLOCK = re.compile(r"(.*T)?\d\d?:[0-5]\d(:[0-5]\d(\.\d+)?)?(Z|[+-][\d:]+|[ap]m)?", re.IGNORECASE)
_PAIR = re.compile(r"[^:=,;|]+([:=][^:=,;|/\\]+){1,2}")
_LABELS = re.compile(r"[^\s,;:=]+(, ?[^\s,;:=]+)*\s+")
_WABBIT = "Vowpal Wabbit's format"
# What may stand before the first bar: labels, costs and weights, and then a tag.
_WABBIT_HEAD = re.compile(
    rf"(?:[^\s|]*\t)?(?:shared(?:\s[^|]*)?|(?:ccb|slates) (?:shared|action|slot)[^|]*|"
    rf"(?:{_NUMBER}(?:[:,]{_NUMBER})*\s+)+(?:[^\s|]+\s*)?|'[^\s|]*\s*|{_NUMBER})?\|"
)
_WABBIT_LOG = re.compile(rf"(?:[^|]*\s)?([^\s:|]+:{_NUMBER}:{_NUMBER})(?:\s[^|]*)?\|.*")
_WABBIT_FEATURES = re.compile(r"\s*\S+\s+\S[^|]*|[^\s|]+\s+[^|]*[^\s|](\s+\|[^|]+)+")

_SAMPLE_CHARACTERS, _SAMPLE_LINES, _LONG_LINE = 2**20, 50, 2000


def refuse_binary(data: bytes) -> None:
    for magic, kind in _BINARY.items():
        if re.match(magic, data[:1024]):
            raise _not_read(kind)


def text_format(text: str, *, delimited: bool) -> str | None:
    """Either "arff" or "libsvm", or None for text that may be a table of cells.

    Args:
        text: The file's contents.
        delimited: Whether the caller has named a separator, so that only an opening overrules it.
    """
    opening = text[:_LONG_LINE].lstrip()
    for pattern, kind in _OPENINGS.items():
        if re.match(pattern, opening):
            raise _not_read(kind)
    if _ARFF.search(text, 0, 2**18):
        return "arff"
    lines = _sample(text)
    if not delimited and lines and (other := _other_format(lines)):
        raise _not_read(other)
    return "libsvm" if _most(_LIBSVM, lines) else None


def is_wabbit(text: str) -> bool:
    lines = _sample(text)
    return bool(lines) and _is_wabbit(lines)


def _not_read(kind: str) -> DataError:
    logs = " `jaxsketch evaluate` reads its logs of bandits." * (kind == _WABBIT)
    return DataError(
        f"The file looks like {kind}, which is not read. Save the table as CSV, LIBSVM, Parquet,"
        " xlsx, .npy or .npz; if it is one of those, give --format." + logs
    )


def _sample(text: str) -> list[str]:
    """The first lines that tell something: a bare number may be a sparse row of zeros."""
    lines = map(str.strip, text[:_SAMPLE_CHARACTERS].split("\n"))
    telling = [line for line in lines if not re.fullmatch(r"|#.*|[+-]?[0-9.]+", line)]
    return [
        re.sub(r"\s+\S*$", "", line[:_LONG_LINE]) if len(line) > _LONG_LINE else line
        for line in telling[:_SAMPLE_LINES]
    ]


def _most(pattern: str | re.Pattern[str], lines: list[str]) -> bool:
    return 2 * sum(re.fullmatch(pattern, line) is not None for line in lines) > len(lines)


def _other_format(lines: list[str]) -> str | None:
    if _is_wabbit(lines):
        return _WABBIT
    for pattern, kind in _STATEMENTS.items():
        if any(re.match(pattern, line) for line in lines):
            return kind
    named = (kind for pattern, kind in _LINES.items() if _most(pattern, lines))
    return next(named, None) or _sparse_dialect(lines)


def _is_pair(token: str) -> bool:
    return _PAIR.fullmatch(token) is not None and _CLOCK.fullmatch(token) is None


def _is_wabbit(lines: list[str]) -> bool:
    """Whether the bars open namespaces of features, and do not divide cells."""
    logged = (_WABBIT_LOG.fullmatch(line) for line in lines if "|" in line)
    if 2 * sum(bool(match and _is_pair(match[1])) for match in logged) > len(lines):
        return True
    if not all(_WABBIT_HEAD.match(line) or _WABBIT_LOG.fullmatch(line) for line in lines):
        return False
    telling = (
        _WABBIT_FEATURES.fullmatch(line.partition("|")[2])
        or any(map(_is_pair, re.split(r"[\s|]+", line)))
        for line in lines
    )
    return 4 * sum(map(bool, telling)) >= len(lines)


def _sparse_dialect(lines: list[str]) -> str | None:
    """The name of a format of key:value pairs, unless it is plain LIBSVM."""
    rows = [row for row in map(_sparse_row, lines) if row]
    has_header = _sparse_row(lines[0]) is None and re.search(r"[^\W\d]", lines[0])
    is_libsvm = _most(_LIBSVM, lines)
    if 2 * len(rows) <= len(lines) or (has_header and not is_libsvm):
        return None
    if re.fullmatch(r"[0-9]+(\s+[0-9]+){1,2}", lines[0]):
        return "the format of extreme classification (a line of counts, then sparse rows)"
    if any("," in labels for labels, _ in rows):
        return "sparse text with a list of labels on each line (multi-label LIBSVM)"
    if is_libsvm:
        return None
    if all(pair.count(":") == 2 for _, pairs in rows for pair in pairs):
        return "libffm's sparse text of field:index:value"
    return "sparse text of key:value pairs other than LIBSVM's label and index:value"


def _sparse_row(line: str) -> tuple[str, list[str]] | None:
    """The labels and the pairs of a line that is made of pairs."""
    line = line.partition(" #")[0]
    labels = found[0] if (found := _LABELS.match(line)) else ""
    tokens = line[len(labels) :].split()
    pairs = list(filter(_is_pair, tokens))
    # Among pairs, one that looks like a time of day is a pair too.
    if pairs and all(map(_PAIR.fullmatch, tokens)):
        return labels, pairs
    tokens = re.split(r"[\s,;]+", line)
    pairs = list(filter(_is_pair, tokens))
    return ("", pairs) if 2 * len(pairs) > len(tokens) else None
