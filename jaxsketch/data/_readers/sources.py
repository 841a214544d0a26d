"""Choose the reader for a source."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from jaxsketch.data._errors import DataError
from jaxsketch.data._options import LOG_FORMATS, Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._readers import (
    arff,
    binary,
    delimited,
    files,
    formats,
    libsvm,
    memory,
    openml,
    xlsx,
)

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_LAYOUT = ("separator", "header", "skip_rows", "sheet")
# For each format, its reader and the options that do not apply to it.
_READERS: dict[str, tuple[Callable[[Any, Options], Raw], tuple[str, ...]]] = {
    "csv": (delimited.read, ("sheet",)),
    "tsv": (delimited.read, ("sheet",)),
    "arff": (arff.read, (*_LAYOUT, "decimal")),
    "libsvm": (libsvm.read, (*_LAYOUT, "decimal")),
    "xlsx": (xlsx.read, ("encoding", "separator")),
    "parquet": (binary.read_parquet, ("encoding", *_LAYOUT)),
    "npy": (binary.read_npy, ("encoding", *_LAYOUT)),
    "npz": (binary.read_npz, ("encoding", *_LAYOUT)),
}
_BINARY = ("xlsx", "parquet", "npy", "npz")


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
    return File(name, kind or formats.text_format(text, options), text)


@contextlib.contextmanager
def errors_named_after(source: object) -> Iterator[None]:
    """Begin an error's message with the file that it is about."""
    try:
        yield
    except DataError as error:
        if isinstance(source, str | os.PathLike) and os.fspath(source):
            error.args = (f"{source}: {error}".encode(errors="backslashreplace").decode(),)
        raise


def with_options(raw: Raw, name: str, options: Options) -> Raw:
    """Complete a reader's table, and refuse one that is empty."""
    if len(raw.lines) == 0:
        raise DataError("There are no rows of data.")
    if not raw.names:
        raise DataError("There are no columns.")
    raw.name, raw.options = name, options
    return raw


def read(source: Any, options: Options) -> Raw:
    """Read the table in a path, a `File`, "openml:ID", a DataFrame or None."""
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
        return with_options(reader(source.contents, options), source.name, options)
    if isinstance(source, str):
        options.refuse("data from OpenML", *_LAYOUT, "decimal", "format")
        return with_options(*openml.read(source.partition(":")[2], options), options)
    options.refuse("data that is not in a file", *_LAYOUT, "encoding", "format")
    if source is None:
        from sklearn.datasets import load_digits

        pixels, digits = load_digits(return_X_y=True, as_frame=True)
        return with_options(memory.labelled(pixels, digits.rename("digit")), "digits", options)
    if isinstance(source, pd.DataFrame):
        return with_options(memory.from_frame(source), "DataFrame", options)
    raise DataError(
        f"Cannot load a {type(source).__name__}: give a path, 'openml:ID' or a DataFrame,"
        " or use `from_arrays`."
    )
