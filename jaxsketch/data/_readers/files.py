"""From a path to bytes, and from bytes to text."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path, PurePath
from typing import Any

import pyarrow as pa

from jaxsketch.data import _limits
from jaxsketch.data._errors import DataError, decoding, quoted, readable
from jaxsketch.data._readers import formats

_COMPRESSIONS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
}
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zip")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_MAX_WRAPPINGS = 3


class Contents:
    """A file's bytes, held so that a reader can free them once it has their text."""

    def __init__(self, path: Path) -> None:
        self._data, self.name = read_bytes(path)

    def take(self) -> bytes:
        data, self._data = self._data, b""
        return data

    def head(self, encoding: str | None) -> str:
        """The start of the text, or whatever a binary file's bytes spell."""
        with contextlib.suppress(UnicodeError):  # UTF-16 asks for its mark.
            return self._stream(encoding).read(2**18).replace("\ufeff", "")
        return ""

    def lines(self, encoding: str | None) -> Iterator[tuple[int, str]]:
        """Each line that holds anything, if only its end, after its number."""
        damage = None if "\ufffd".encode() in self._data else "\ufffd"  # It may be the text's own.
        for number, line in enumerate(self._stream(encoding), 1):
            if not line.isascii():
                if damage and damage in line:
                    tried = encoding or "UTF-8"
                    raise DataError(f"Line {number} is not {tried} text. Give the --encoding.")
                line = line.replace("\ufeff", "")
            if line := line.removesuffix("\x1a"):
                yield number, line

    def _stream(self, encoding: str | None) -> io.TextIOWrapper:
        chosen = encoding or _evident_encoding(self._data) or "utf-8"
        try:
            return io.TextIOWrapper(io.BytesIO(self._data), chosen, errors="replace")
        except LookupError as error:
            raise DataError(f"--encoding {encoding!r} is not a known text encoding.") from error


def read_bytes(path: Path) -> tuple[bytes, PurePath]:
    """The decompressed contents of a file, and its name without the compression's suffix."""
    if re.match(r"(https?|ftp|s3):", str(path)):
        raise DataError("Addresses are not fetched. Download the file, and give its path.")
    try:
        path = path.expanduser()
        _limits.check_bytes(path.stat().st_size)
        with path.open("rb") as stream:
            data = read_within_limit(stream)
    except DataError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read the file: {reason}.") from error
    name = PurePath(readable(path.name))
    for _ in range(_MAX_WRAPPINGS):
        with decoding("a valid archive"):
            inner = _unwrap(data)
        if inner is None:
            break
        data = inner
        if name.suffix.lower() in _COMPRESSED_SUFFIXES:
            name = name.with_suffix("")
    return data, name


def binary_format(data: bytes) -> str | None:
    """The format that the first bytes announce, or None for text."""
    if data.startswith(b"PAR1") and b"\0" in data[:4096]:
        return "parquet"
    if data.startswith(b"\x93NUMPY"):
        return "npy"
    if data.startswith(b"PK\x03\x04"):
        with decoding("a valid archive"):
            return _zip_format(zipfile.ZipFile(io.BytesIO(data)))
    formats.refuse_binary(data)
    return None


def unzipped_size(data: bytes) -> int:
    return sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())


def decode(data: bytes, encoding: str | None) -> str:
    """The text, with every line ended by a line feed."""
    chosen = encoding or _evident_encoding(data) or "UTF-8"
    try:
        text = data.decode(chosen)
    except LookupError as error:
        raise DataError(f"--encoding {encoding!r} is not a known text encoding.") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        problem = f"Line {line} is not {chosen} text. Give the --encoding, such as cp1252."
        raise DataError(problem) from error
    # A mark also turns up inside files that were joined; DOS ends files with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    if "\r" in text:
        text = re.sub(r"\r\r\n|\r\n?", "\n", text)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"Line {line} holds a zero byte: the file is damaged, is not text, or needs --encoding."
        )
    if not text or text.isspace():
        raise DataError("The file is empty.")
    return text


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # UTF-16 with no mark: digits and separators have a zero in every other byte.
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if abs(even - odd) > min(len(data), 4096) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _unwrap(data: bytes) -> bytes | None:
    for magic, opener in _COMPRESSIONS.items():
        if re.match(magic, data):
            with opener(io.BytesIO(data)) as stream:
                return read_within_limit(stream)
    if not data.startswith(b"PK\x03\x04"):
        return None
    archive = zipfile.ZipFile(io.BytesIO(data))
    if _zip_format(archive):
        return None
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
    if "content.xml" in names:
        raise DataError("OpenDocument files are not read. Save the table as xlsx or CSV.")
    if len(names) != 1:
        raise DataError(f"The archive holds {quoted(names) or 'no file'}. Unpack the one to read.")
    _limits.check_bytes(archive.getinfo(names[0]).file_size)
    return archive.read(names[0])


def _zip_format(archive: zipfile.ZipFile) -> str | None:
    names = archive.namelist()
    if "[Content_Types].xml" in names or "xl/workbook.xml" in names:
        return "xlsx"
    return "npz" if all(name.endswith(".npy") for name in names) else None


def read_within_limit(stream: Any) -> bytes:
    buffer = io.BytesIO()
    while chunk := stream.read(2**24):
        _limits.check_bytes(buffer.tell() + len(chunk))
        buffer.write(chunk)
    return buffer.getvalue()
