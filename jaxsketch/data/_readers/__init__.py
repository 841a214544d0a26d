"""Choose the reader for a source. Each one returns a `Raw` table."""

import importlib
import os
import re
from pathlib import Path
from typing import Any

from jaxsketch.data._errors import DataError
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._readers import files, memory

_LAYOUT = ("separator", "header", "skip_rows", "sheet")
_SUFFIXES = {
    ".arff": "arff",
    ".libsvm": "libsvm",
    ".svm": "libsvm",
    ".svmlight": "libsvm",
    ".npz": "npz",
    ".parquet": "parquet",
    ".xlsx": "xlsx",
}
_ARFF = re.compile(r"^[ \t]*@(relation|attribute)\s", re.IGNORECASE | re.MULTILINE)
_LIBSVM = re.compile(r"[ \t]*[^\s,;]+(,[0-9]+)*([ \t]+(qid|[0-9]+):[^\s,;:]+)+[ \t]*(#.*)?")


def read(source: Any, options: Options) -> tuple[str, Raw]:
    """The name and the contents of `source`."""
    if isinstance(source, os.PathLike) or (
        isinstance(source, str) and not source.lower().startswith("openml:")
    ):
        return _read_file(Path(source), options)
    options.refuse("data that is not in a file", *_LAYOUT, "encoding", "format")
    if source is None:
        from sklearn.datasets import load_digits

        digits = load_digits()
        raw = memory.labelled(digits.data, digits.target)
        raw.names = [*digits.feature_names, "digit"]
        return "digits", raw
    if isinstance(source, str):
        return _reader("openml").read(source.partition(":")[2])
    if memory.is_frame(source):
        return "DataFrame", memory.from_frame(source)
    raise DataError(
        f"Cannot load a {type(source).__name__}: give a path, 'openml:ID' or a DataFrame,"
        " or use `from_arrays`."
    )


def _reader(name: str) -> Any:
    return importlib.import_module(f"{__name__}.{name}")


def _read_file(path: Path, options: Options) -> tuple[str, Raw]:
    data, name = files.read_bytes(path)
    declared = _SUFFIXES.get(name.suffix.lower())
    kind = options.format or files.binary_format(data)
    if kind in ("parquet", "npz", "xlsx"):
        unused = ("separator",) if kind == "xlsx" else _LAYOUT
        options.refuse(f"{kind} files", "encoding", *unused)
        return name.stem, _reader(kind).read(data, options)
    if kind is None and declared in ("parquet", "npz") and b"\0" in data[:4096]:
        raise DataError(f"The file is damaged, cut short or not {declared}.")

    text, notes = files.decode(data, options.encoding)
    del data
    kind = kind or _text_format(text) or (declared if declared in ("arff", "libsvm") else "csv")
    options.refuse(f"{kind} files", *(("sheet",) if kind in ("csv", "tsv") else _LAYOUT))
    if kind == "tsv" and options.separator is None:
        options.separator = "\t"
    raw = _reader("delimited" if kind in ("csv", "tsv") else kind).read(text, options)
    raw.notes[:0] = notes
    return name.stem, raw


def _text_format(text: str) -> str | None:
    if _ARFF.search(text, 0, 2**18):
        return "arff"
    lines = [line for line in text[: 2**20].split("\n")[:50] if line.strip() and line[0] != "#"]
    # A row of zeros is a bare label, which says nothing either way.
    telling = [line[:2000].rpartition(" ")[0] if len(line) > 2000 else line for line in lines]
    telling = [line for line in telling if not re.fullmatch(r"\s*[+-]?[0-9.]+\s*", line)]
    if 2 * sum(_LIBSVM.fullmatch(line) is not None for line in telling) > len(telling):
        return "libsvm"
    return None
