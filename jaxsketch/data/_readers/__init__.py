"""Choose the reader for a source. Each one returns a `Raw` table."""

import importlib
import os
import re
from pathlib import Path
from typing import Any

from jaxsketch.data._errors import DataError
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._readers import files, formats, memory

_LAYOUT = ("separator", "header", "skip_rows", "sheet")
_COLONS = re.compile(r"\s*[^\n,;\t]+::")  # Right after the first cell.
_SUFFIXES = {
    ".arff": "arff",
    ".libsvm": "libsvm",
    ".svm": "libsvm",
    ".svmlight": "libsvm",
    ".npy": "npy",
    ".npz": "npz",
    ".parquet": "parquet",
    ".xlsx": "xlsx",
}


def read(source: Any, options: Options) -> tuple[str, Raw]:
    """The name and the contents of `source`."""
    if is_file(source):
        return read_file(files.Contents(Path(source)), options)
    if isinstance(source, str):
        options.refuse("data from OpenML", *_LAYOUT, "format")
        return _reader("openml").read(source.partition(":")[2], options)
    options.refuse("data that is not in a file", *_LAYOUT, "encoding", "format")
    if source is None:
        from sklearn.datasets import load_digits

        digits = load_digits()
        raw = memory.labelled(digits.data, digits.target)
        raw.names = [*digits.feature_names, "digit"]
        return "digits", raw
    if memory.is_frame(source):
        return "DataFrame", memory.from_frame(source)
    raise DataError(
        f"Cannot load a {type(source).__name__}: give a path, 'openml:ID' or a DataFrame,"
        " or use `from_arrays`."
    )


def is_file(source: Any) -> bool:
    if isinstance(source, str):
        return not source.lower().startswith("openml:")
    return isinstance(source, os.PathLike)


def _reader(name: str) -> Any:
    return importlib.import_module(f"{__name__}.{name}")


def read_file(contents: files.Contents, options: Options) -> tuple[str, Raw]:
    data, name = contents.take(), contents.name
    declared = _SUFFIXES.get(name.suffix.lower())
    kind = options.format or files.binary_format(data)
    if kind in ("parquet", "npy", "npz", "xlsx"):
        unused = ("separator",) if kind == "xlsx" else _LAYOUT
        options.refuse(f"{kind} files", "encoding", *unused)
        return name.stem, _reader(kind).read(data, options)
    if kind is None and declared in ("parquet", "npy", "npz") and b"\0" in data[:4096]:
        raise DataError(f"The file is damaged, cut short or not {declared}.")

    text = files.decode(data, options.encoding)
    del data
    if options.has_ids and options.separator is None and _COLONS.match(text):
        options.separator = "::"
    kind = kind or formats.text_format(text, delimited=options.separator is not None)
    kind = kind or (declared if declared in ("arff", "libsvm") else "csv")
    options.refuse(f"{kind} files", *(("sheet",) if kind in ("csv", "tsv") else _LAYOUT))
    if kind == "tsv" and options.separator is None:
        options.separator = "\t"
    raw = _reader("delimited" if kind in ("csv", "tsv") else kind).read(text, options)
    return name.stem, raw
