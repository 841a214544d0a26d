"""Choose the reader for a source."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxsketch.data._errors import DataError
from jaxsketch.data._options import LOG_FORMATS, Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._readers import (
    arff,
    arrays,
    delimited,
    files,
    formats,
    libsvm,
    memory,
    openml,
    parquet,
    xlsx,
)

_LAYOUT = ("separator", "header", "skip_rows", "sheet")
# For each format, its reader and the options that do not apply to it.
_READERS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "csv": (delimited.read, ("sheet",)),
    "tsv": (delimited.read, ("sheet",)),
    "arff": (arff.read, (*_LAYOUT, "decimal")),
    "libsvm": (libsvm.read, (*_LAYOUT, "decimal")),
    "xlsx": (xlsx.read, ("encoding", "separator")),
    "parquet": (parquet.read, ("encoding", *_LAYOUT)),
    "npy": (arrays.read_npy, ("encoding", *_LAYOUT)),
    "npz": (arrays.read_npz, ("encoding", *_LAYOUT)),
}
_BINARY = ("xlsx", "parquet", "npy", "npz")
_DOUBLE_COLON = re.compile(r"\s*[^\n,;\t]+::")  # MovieLens's separator, after the first cell.


class File(NamedTuple):
    """A file whose format is known. `contents` is text, or bytes for a binary format."""

    name: str
    format: str
    contents: Any


def is_path(source: Any) -> bool:
    if isinstance(source, str):
        return not source.lower().startswith("openml:")
    return isinstance(source, os.PathLike)


def open_file(path: Path, options: Options) -> File:
    """Read a file, and find its format unless the options give it."""
    name, data = files.name_of(path), files.read_bytes(path)
    kind = options.format or formats.binary_format(data)
    if kind and kind in _BINARY:
        return File(name, kind, data)
    text = files.decode(data, options.encoding)
    if kind == "tsv":
        options.separator = options.separator or "\t"
    if options.has_ids and _DOUBLE_COLON.match(text) and not options.separator:
        kind = kind or formats.log_format(text)  # A log's features may hold "::" too.
        options.separator = None if kind in LOG_FORMATS else "::"
    kind = kind or formats.text_format(text, has_separator=options.separator is not None)
    return File(name, kind, text)


def read(source: Any, options: Options) -> tuple[str, Raw]:
    """Return the name and the table of a path, a `File`, "openml:ID", a DataFrame or None."""
    if is_path(source):
        source = open_file(Path(source), options)
    if isinstance(source, File):
        if source.format in LOG_FORMATS:
            raise DataError(
                f"The file looks like Vowpal Wabbit's {LOG_FORMATS[source.format]}. `jaxsketch"
                " evaluate` reads such logs. If the file is a table, give --format csv."
            )
        reader, unused = _READERS[source.format]
        options.refuse(f"{source.format} files", *unused)
        return source.name, reader(source.contents, options)
    if isinstance(source, str):
        options.refuse("data from OpenML", *_LAYOUT, "decimal", "format")
        return openml.read(source.partition(":")[2], options)
    options.refuse("data that is not in a file", *_LAYOUT, "encoding", "format")
    if source is None:
        return "digits", memory.digits()
    if isinstance(source, pd.DataFrame):
        return "DataFrame", memory.from_frame(source)
    raise DataError(
        f"Cannot load a {type(source).__name__}: give a path, 'openml:ID' or a DataFrame,"
        " or use `from_arrays`."
    )
