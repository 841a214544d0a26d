"""Read a file's bytes, decompress them, and decode them as text."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePath
from typing import Any

import pyarrow as pa

from jaxsketch.data import _limits
from jaxsketch.data._errors import DataError, decoding, quoted
from jaxsketch.data._readers import formats

# The first bytes of each compressed format, and the function that opens it.
_DECOMPRESSORS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
}


def name_of(path: Path) -> str:
    """The file's name without folders or extensions. A path that is not UTF-8 is refused."""
    try:
        text = os.fsencode(path).decode()
    except UnicodeError:
        raise DataError("The path is not UTF-8. Rename the file or its folder.") from None
    return PurePath(re.sub(r"(?i)\.(gz|bz2|xz|zst|zip)$", "", text)).stem


def read_bytes(path: Path) -> bytes:
    """The contents of a file, decompressed."""
    if re.match(r"(https?|ftp|s3):", str(path)):
        raise DataError("Addresses are not fetched. Download the file, and give its path.")
    try:
        _limits.check_bytes(path.expanduser().stat().st_size)
        data = _read_within_limit(path.expanduser().open("rb"))
    except DataError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read the file: {reason}.") from error
    with decoding("a valid archive"):
        for magic, decompress in _DECOMPRESSORS.items():
            if re.match(magic, data):
                return _read_within_limit(decompress(io.BytesIO(data)))
        is_archive = data.startswith(formats.ZIP) and not formats.binary_format(data)
        return _only_member(data) if is_archive else data


def unzipped_size(data: bytes) -> int:
    return sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())


def decode(data: bytes, encoding: str | None) -> str:
    """Decode a file as UTF-8, or with the given encoding. Every line then ends in a line feed."""
    encoding = encoding or "UTF-8"
    try:
        text = data.decode(encoding)
    except LookupError as error:
        raise DataError(f"--encoding {encoding!r} is not a known text encoding.") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise _not_text(f"Line {line} is not {encoding} text.") from error
    # Joined files have byte-order marks in the middle, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    if "\r" in text:
        text = re.sub(r"\r\r\n|\r\n?", "\n", text)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise _not_text(f"Line {line} holds a zero byte, so the file is not {encoding} text.")
    if not text or text.isspace():
        raise DataError("The file is empty.")
    return text


def _not_text(cause: str) -> DataError:
    return DataError(
        f"{cause} Give the --encoding, such as cp1252 or utf-16. If the file is not text, it is"
        f" damaged or in a format that is not read. {formats.READABLE}"
    )


def _only_member(data: bytes) -> bytes:
    archive = zipfile.ZipFile(io.BytesIO(data))
    # Folders and hidden files, such as those that macOS adds, do not count.
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
    if len(names) != 1:
        raise DataError(
            f"The archive holds {quoted(names) or 'no file'}. Unpack the one to read."
            f" {formats.READABLE}"
        )
    return _read_within_limit(archive.open(names[0]))


def _read_within_limit(stream: Any) -> bytes:
    buffer = io.BytesIO()
    with stream:
        while chunk := stream.read(2**24):
            _limits.check_bytes(buffer.tell() + len(chunk))
            buffer.write(chunk)
    return buffer.getvalue()
